"""`jaxinv evaluate`: a policy's long-run averages, by simulation or from its Markov chain."""

from argparse import Namespace
from functools import partial

import numpy as np

import jaxinv as ji
from jaxinv import plots
from jaxinv.cli import figures
from jaxinv.cli.averages import describe_averages
from jaxinv.cli.inputs import check_outputs, key_of, memory_of
from jaxinv.cli.models import model_of
from jaxinv.cli.report import Report, progress_bar, table, warn

# If the state leaves its limits in more than this share of periods, an exact result is refused, and
# not just warned of. It is a judgement: a thousand times the share at which the library warns.
MAX_LEAK = 1e-3


def run(options: Namespace) -> Report:
    """Evaluate `--policy` on the model: exactly if `--exact` is given, and otherwise by simulation.

    A policy under which the stock or the queue grows without bound is treated as bad input.
    """
    model, policy = model_of(options), ji.parse_policy(options.policy)
    is_stored = options.policy.strip().lower().startswith("file:")
    check_outputs(options, options.policy.partition(":")[2] if is_stored else None)
    if policy.shape != ():
        raise ValueError("the file holds a grid of policies; evaluate it from Python")
    if isinstance(model, ji.System):
        model.warn_if_waiting_is_free()

    result = (_solve_chain if options.exact else _simulate)(options, model, policy)
    data, rows = describe_averages(model, result)
    if isinstance(result, ji.Stationary):
        data |= {"converged": result.converged, "states": len(result.probability)}
    else:
        data |= {"settled": result.settled}

    writes = []
    if options.plot:
        writes.append(figures.save_later(options, _drawing(options, model, policy, result)))
    return Report(data, table([["policy", options.policy], *rows]), writes)


def _simulate(options: Namespace, model: ji.Model, policy: ji.Policy) -> ji.Evaluation:
    """Simulate the policy. Refuse it if it has no long-run averages, and warn if the run was too
    short for its averages or their standard errors to be trusted."""
    with progress_bar("periods", options.periods * options.seeds) as progress:
        result = ji.evaluate(
            key_of(options),
            model,
            policy,
            periods=options.periods,
            seeds=options.seeds,
            warmup=options.warmup,
            progress=progress,
        )
    if not result.stable:
        raise ValueError(
            "under this policy the queue or the stock grows without bound: it has no average"
        )
    if not result.settled:
        warn("the system was still drifting after the warm-up; raise --warmup")
    if np.isnan(result.stderr):
        warn("the run is too short for a standard error; raise --seeds or --periods")
    return result


def _solve_chain(options: Namespace, model: ji.Model, policy: ji.Policy) -> ji.Stationary:
    with progress_bar("steps") as progress:
        result = ji.stationary(model, policy, memory=memory_of(options), progress=progress)
    if result.leak > MAX_LEAK:
        raise ValueError(
            "under this policy the queue or the stock grows without bound, or far past the "
            "limits of the exact method; without --exact, a simulation tells which"
        )
    return result


def _drawing(
    options: Namespace, model: ji.Model, policy: ji.Policy, result: ji.Evaluation | ji.Stationary
) -> figures.Drawing:
    """Choose the plot: a network's nodes, a rule beside the best of its family, or a path."""
    if isinstance(model, ji.models.Network):
        return partial(plots.nodes, model.by_node(result.averages), policy)
    if isinstance(policy, ji.Rule) and policy.family in model.policy_families():
        best = ji.grid_search(key_of(options), model, policy.family).policy
        return figures.nearby_profits(options, model, {"best": best, "evaluated": policy})
    return figures.sample_path(options, model, policy)
