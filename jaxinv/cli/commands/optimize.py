"""`jaxinv optimize`: the best policy of a family, by a grid search or by gradients.

A gradient method finds only a local optimum, so its result is compared with a benchmark. For a
rule, that is the grid search's result in the same family. For a neural policy, it is the best
policy of the model's strongest family of rules.
"""

import time
from argparse import Namespace
from functools import partial

import numpy as np

import jaxinv as ji
from jaxinv import plots
from jaxinv.cli import figures
from jaxinv.cli.averages import describe_averages
from jaxinv.cli.inputs import check_outputs, key_of, scoring_key_of
from jaxinv.cli.models import model_of
from jaxinv.cli.report import Data, Report, Rows, Write, number, table
from jaxinv.cli.searches import default_method, search
from jaxinv.search.grid import simulate_surface
from jaxinv.search.scoring import SearchResult

# The benchmark is skipped at longer lead times. It is a judgement: up to here a grid search takes
# seconds, and beyond it the benchmark would take much longer than the search that was asked for.
MAX_BENCHMARK_LEAD_TIME = 50
STRONGEST_FAMILIES = "capped", "waste-adjusted", "dual-index", "echelon"  # one for each model


def run(options: Namespace) -> Report:
    """Search the family, and report the best policy with its averages.

    The result of a gradient method is reported beside a benchmark, if one is affordable.
    """
    model = model_of(options)
    _choose_family_and_method(options, model)
    check_outputs(options)

    started = time.perf_counter()
    best = search(options, model, options.family, options.method, options.steps)
    seconds = time.perf_counter() - started

    # A neural policy cannot be written as text, only referred to by its file.
    spec = getattr(best.policy, "spec", f"file:{options.save}" if options.save else None)
    averages, rows = describe_averages(model, best.evaluation)
    data = {"policy": spec, **averages, "converged": best.converged}
    rows.insert(0, ["policy", spec or "a neural network (keep it with --save)"])

    benchmark = None
    if (family := _benchmark_family(options, model)) is not None:
        benchmark, more_data, more_rows = _compare(options, model, best, seconds, family)
        data |= more_data
        rows += more_rows

    writes: list[Write] = []
    if options.save:
        writes.append(partial(ji.save_policy, options.save, best.policy))
    if options.plot:
        writes.append(figures.save_later(options, _drawing(options, model, best, benchmark)))
    return Report(data, table(rows), writes)


def _choose_family_and_method(options: Namespace, model: ji.Model) -> None:
    """Fill in the defaults of `--family` and `--method`, and refuse options that conflict."""
    families = [*model.policy_families(), "neural"]
    options.family = options.family or families[0]
    if options.family not in families:
        raise ValueError(f"--family must be one of {', '.join(families)}, not {options.family!r}")
    options.method = options.method or default_method(options.family)
    if options.method == "grid" and options.family == "neural":
        raise ValueError("--family neural needs --method gradient")
    if options.method == "grid" and options.steps is not None:
        raise ValueError("--steps needs --method gradient")
    if options.method != "grid" and options.fill_rate is not None:
        raise ValueError("--fill-rate needs --method grid, and a family with a few parameters")


def _benchmark_family(options: Namespace, model: ji.Model) -> str | None:
    """Return the family to compare a gradient method's result with, if there is to be one."""
    if options.method == "grid" or (model.search_scales().delay or 0) > MAX_BENCHMARK_LEAD_TIME:
        return None
    if options.family == "neural":
        return next(family for family in STRONGEST_FAMILIES if family in model.policy_families())
    return options.family if default_method(options.family) == "grid" else None


def _compare(
    options: Namespace, model: ji.Model, best: SearchResult, seconds: float, family: str
) -> tuple[ji.Rule, Data, Rows]:
    """Search the benchmark's family, and compare the two results on fresh sample paths.

    Returns:
        The benchmark's policy, and the comparison as JSON keys and as table rows.
    """
    method, started = default_method(family), time.perf_counter()
    benchmark = search(options, model, family, method)
    benchmark_seconds = time.perf_counter() - started

    name, key = "grid" if method == "grid" else family, scoring_key_of(options)
    loss_pct, loss_stderr = ji.loss_pct(key, model, best.policy, benchmark.policy)
    data: Data = {
        "seconds": seconds,
        name: {
            "policy": benchmark.policy.spec,
            "profit": benchmark.profit,
            "stderr": benchmark.stderr,
            "cost": benchmark.cost,
            "seconds": benchmark_seconds,
        },
        "loss_pct": loss_pct,
        "loss_stderr": loss_stderr,
    }
    rows: Rows = [
        ["benchmark policy", f"{benchmark.policy.spec}, by {method} search"],
        ["benchmark profit", number(benchmark.profit, benchmark.stderr)],
    ]
    if np.isfinite(loss_pct):
        rows.append(["loss to benchmark (%)", number(loss_pct, loss_stderr)])
    else:  # the benchmark makes no profit to take a percentage of
        gain = ji.compare(key, model, best.policy, benchmark.policy)
        data |= {"gain": gain.profit, "gain_stderr": gain.stderr}
        rows.append(["gain over benchmark", number(gain.profit, gain.stderr)])
    times = f"{seconds:.1f}, and {benchmark_seconds:.1f} for the benchmark, including compilation"
    rows.append(["seconds", times])
    return benchmark.policy, data, rows


def _drawing(
    options: Namespace, model: ji.Model, best: SearchResult, benchmark: ji.Rule | None
) -> figures.Drawing:
    """Choose the plot that suits the search. By default it shows the profits around the best
    policy, with the path of a gradient search and its benchmark."""
    if options.family == "neural":
        return partial(plots.training, np.asarray(best.path))
    if isinstance(model, ji.models.Network):
        return partial(plots.nodes, model.by_node(best.evaluation.averages), best.policy)
    if options.fill_rate is not None:
        _, nearby = simulate_surface(key_of(options), model, best.policy)
        return partial(plots.service, nearby, best, options.fill_rate)
    if isinstance(best.policy, ji.SeasonalBaseStock):
        return partial(plots.levels, ji.demand.parse(options.demand), best.policy)
    marked = {"best": best.policy}
    if benchmark is not None:
        marked = {"grid": benchmark, "gradient": best.policy}
    search_path = None if best.path is None else np.asarray(best.path)
    return figures.nearby_profits(options, model, marked, search_path)
