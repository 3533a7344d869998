"""Commands for a known system: evaluate, optimize, bounds and solve."""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np

import jaxinv as ji
from jaxinv import plots
from jaxinv.cli import figures
from jaxinv.cli.inputs import check_outputs, key_of, memory_of, scoring_key_of, system_of
from jaxinv.cli.models import model_of
from jaxinv.cli.report import Report, number, progress, table, warn
from jaxinv.exact.gaps import optimality_loss
from jaxinv.search.grid import around
from jaxinv.search.scoring import SearchResult

SERVICE = "fill_rate", "immediate_fill_rate", "cycle_service"
AVERAGES = "profit", "cost", *SERVICE, "on_hand", "backorders", "lost", "overshoot"
OF_SOME_MODELS = "waste", "expedited", "regular"
MOST_NODES = 12  # in a table; JSON has all
RUNAWAY = 1e-3  # of periods that end outside the limits of the state
GRID_AFFORDABLE = 50  # lead time, up to which a grid search takes seconds
BY_GRADIENT = "neural", "echelon"  # the families that have too many parameters for a grid
BEST_RULES = "capped", "waste-adjusted", "dual-index", "echelon"  # of each model: a network's rival


def _averages(
    model: ji.Model, result: ji.Evaluation | ji.Stationary
) -> tuple[dict[str, object], list[list[str]]]:
    """JSON keys and table rows, from a simulation or an exact evaluation."""
    names = *AVERAGES, *(name for name in OF_SOME_MODELS if name in result.averages)
    values = {name: None if (x := getattr(result, name)) is None else float(x) for name in names}
    stderr, stderrs = getattr(result, "stderr", None), getattr(result, "stderrs", {})
    stderrs = {name: stderrs[name] for name in names if name in stderrs}
    errors = {"profit": stderr, "cost": stderr, **stderrs}
    rows = [
        [name.replace("_", " "), number(value, errors.get(name))]
        for name, value in values.items()
        if value is not None
    ]
    data = {**values, "stderr": stderr or 0.0, "stderrs": stderrs}
    if isinstance(model, ji.models.Network):
        nodes = model.by_node(result.averages)
        data["nodes"] = [x._asdict() for x in nodes]
        rows += [[f"on hand at {x.node}", number(x.on_hand)] for x in nodes[:MOST_NODES]]
    return data, rows


def _simulate(options: Namespace, system: ji.Model, policy: ji.Policy) -> ji.Evaluation:
    work = options.periods * options.seeds
    sizes = {"periods": options.periods, "seeds": options.seeds, "warmup": options.warmup}
    with progress("periods", work) as report:
        result = ji.evaluate(key_of(options), system, policy, **sizes, progress=report)
    if not result.stable:
        raise ValueError(
            "under this policy the queue or the stock grows without bound: it has no average"
        )
    if not result.settled:
        warn("the system was still drifting after the warm-up; raise --warmup")
    if np.isnan(result.stderr):
        warn("the run is too short for a standard error; raise --seeds or --periods")
    return result


def evaluate(options: Namespace) -> Report:
    """A policy's averages, by simulation or from its chain."""
    model, policy = model_of(options), ji.parse_policy(options.policy)
    is_stored = options.policy.strip().lower().startswith("file:")
    check_outputs(options, options.policy.partition(":")[2] if is_stored else None)
    if policy.shape != ():
        raise ValueError("the file holds a grid of policies; evaluate it from Python")
    if isinstance(model, ji.System):
        model.warn_if_waiting_is_free()
    result: ji.Evaluation | ji.Stationary
    flags: dict[str, object]
    if options.exact:
        with progress("steps") as report:
            result = ji.stationary(model, policy, memory=memory_of(options), progress=report)
        if result.leak > RUNAWAY:
            raise ValueError(
                "under this policy the queue or the stock grows without bound, or far past the "
                "limits of the exact method; without --exact, a simulation tells which"
            )
        flags = {"converged": result.converged, "states": len(result.probability)}
    else:
        result = _simulate(options, model, policy)
        flags = {"settled": result.settled}
    data, rows = _averages(model, result)

    writes = []
    if options.plot:
        drawing: figures.Drawing
        if isinstance(model, ji.models.Network):
            drawing = partial(plots.nodes, model.by_node(result.averages), policy)
        elif isinstance(policy, ji.Rule) and policy.family in model.policy_families():
            best = ji.grid_search(key_of(options), model, policy.family).policy
            drawing = figures.of_a_family(options, model, {"best": best, "evaluated": policy})
        else:
            drawing = figures.of_a_policy(options, model, policy)
        writes.append(figures.saving(options, drawing))
    return Report(data | flags, table([["policy", options.policy], *rows]), writes)


def _saving(options: Namespace, policy: ji.Policy) -> list[Callable[[], None]]:
    return [partial(ji.save_policy, options.save, policy)] if options.save else []


def _usual_method(family: str) -> str:
    return "gradient" if family in BY_GRADIENT else "grid"


def _searched(
    options: Namespace, model: ji.Model, family: str, method: str, steps: int | None = None
) -> tuple[SearchResult, float]:
    """What a search finds, and the seconds that it takes."""
    key, start = key_of(options), time.perf_counter()
    given: dict = {} if steps is None else {"steps": steps}
    if method == "grid":
        with progress("windows") as report:
            fill_rate = getattr(options, "fill_rate", None)
            found = ji.grid_search(key, model, family, progress=report, fill_rate=fill_rate)
    elif family == "neural":
        with progress("steps", steps or 2_000) as report:
            found = ji.train_neural(key, model, **given, progress=report)
    else:
        found = ji.gradient_search(key, model, family, **given)
    return found, time.perf_counter() - start


def _beside_a_rival(
    options: Namespace, model: ji.Model, found: SearchResult, seconds: float
) -> tuple[dict[str, object], list[list[str]], ji.Rule | None]:
    """A gradient search's result against the grid's, and a network's against the best rule.

    Returns:
        JSON keys, table rows, and the rival; nothing if finding one would take too long.
    """
    family = options.family
    if family == "neural":
        family = next(x for x in BEST_RULES if x in model.policy_families())
    method = _usual_method(family)
    is_the_same_search = (family, method) == (options.family, options.method)
    if is_the_same_search or (model.search_scales().delay or 0) > GRID_AFFORDABLE:
        return {}, [], None
    rival, rival_seconds = _searched(options, model, family, method)
    name, scoring = "grid" if method == "grid" else family, scoring_key_of(options)
    loss = ji.loss_pct(scoring, model, found.policy, rival.policy)
    about = {"policy": rival.policy.spec, "profit": rival.profit, "stderr": rival.stderr}
    data = {"seconds": seconds, name: about | {"cost": rival.cost, "seconds": rival_seconds}}
    data |= {"loss_pct": loss[0], "loss_stderr": loss[1]}
    rows = [
        [f"{name}'s policy", rival.policy.spec],
        [f"{name}'s profit", number(rival.profit, rival.stderr)],
    ]
    if np.isfinite(loss[0]):
        rows.append(["loss to it (%)", number(*loss)])
    else:  # there is no profit to take a share of
        gain = ji.compare(scoring, model, found.policy, rival.policy)
        data |= {"gain": gain.profit, "gain_stderr": gain.stderr}
        rows.append(["gain over it", number(*gain)])
    times = f"{seconds:.1f} by gradient, {rival_seconds:.1f} by {name}, with compiling"
    return data, [*rows, ["seconds", times]], rival.policy


def _search_drawn(
    options: Namespace, model: ji.Model, found: SearchResult, rival: ji.Rule | None
) -> figures.Drawing:
    if options.family == "neural":
        return partial(plots.training, np.asarray(found.path))
    if isinstance(model, ji.models.Network):
        return partial(plots.nodes, model.by_node(found.evaluation.averages), found.policy)
    if options.fill_rate is not None:
        others = around(key_of(options), model, found.policy)[1]
        return partial(plots.service, others, found, options.fill_rate)
    if isinstance(found.policy, ji.SeasonalBaseStock):
        return partial(plots.levels, ji.demand.parse(options.demand), found.policy)
    marks = {"best": found.policy} if rival is None else {"grid": rival, "gradient": found.policy}
    path = None if found.path is None else np.asarray(found.path)
    return figures.of_a_family(options, model, marks, path)


def optimize(options: Namespace) -> Report:
    """The best policy of a family. What gradients find is set beside a rival."""
    model = model_of(options)
    options.family = options.family or next(iter(model.policy_families()))
    if options.family not in (known := [*model.policy_families(), "neural"]):
        raise ValueError(f"--family must be one of {', '.join(known)}, not {options.family!r}")
    options.method = options.method or _usual_method(options.family)
    by_grid, is_neural = options.method == "grid", options.family == "neural"
    if by_grid and (is_neural or options.steps is not None):
        raise ValueError(f"{'--family neural' if is_neural else '--steps'} needs --method gradient")
    if options.fill_rate is not None and not by_grid:
        raise ValueError("--fill-rate needs --method grid, and a family with a few parameters")
    check_outputs(options)

    found, seconds = _searched(options, model, options.family, options.method, options.steps)
    spec = getattr(found.policy, "spec", f"file:{options.save}" if options.save else None)
    averages, rows = _averages(model, found.evaluation)
    data = {"policy": spec, **averages, "converged": found.converged}
    rows.insert(0, ["policy", spec or "a network (keep it with --save)"])
    more, further_rows, rival = (
        ({}, [], None) if by_grid else _beside_a_rival(options, model, found, seconds)
    )
    writes = _saving(options, found.policy)
    if options.plot:
        writes.append(figures.saving(options, _search_drawn(options, model, found, rival)))
    return Report(data | more, table(rows + further_rows), writes)


def bounds(options: Namespace) -> Report:
    system = system_of(options)
    system.warn_if_waiting_is_free()
    found = ji.bounds(key_of(options), system)
    rows: list[list[object]] = [
        ["backlog level s_bar", found.s_bar],
        ["lower bound on its profit", number(found.lower, found.lower_stderr or None)],
        ["upper bound on any profit", number(found.upper)],
        ["gap (%)", number(found.gap_pct, digits=2)],
    ]
    return Report(found._asdict(), table(rows))


def _simple_rules(
    options: Namespace, model: ji.Model, best: ji.Solution
) -> tuple[dict[str, object], list[list[str]]]:
    """The best rule of each family, as JSON keys and table rows, with its gap to the optimum."""
    from jaxinv.models.backorder.exact.simple_rules import best_simple_rules

    if isinstance(model, ji.System):
        rules = best_simple_rules(key_of(options), model)
    else:
        found = [_searched(options, model, x, _usual_method(x)) for x in model.policy_families()]
        rules = [(x.policy, x.policy) for x, _ in found]
    data: dict[str, object] = {}
    rows = [["best simple policy", "profit", "gap (%)", "cost", "cost gap (%)"]]
    for rule, as_run in rules:
        loss, stderr = optimality_loss(scoring_key_of(options), model, best, as_run)
        gap, percent = ji.Gap.of(best, loss, stderr), 100 / best.cost if best.cost > 0 else np.nan
        data[rule.family.replace("-", "_")] = {
            "policy": rule.spec,
            **gap._asdict(),
            "cost": best.cost + loss,
            "cost_gap_pct": percent * loss,
            "cost_gap_stderr": percent * stderr,
        }
        by_profit = number(gap.profit), number(gap.gap_pct, gap.gap_stderr or None, 3)
        by_cost = number(best.cost + loss), number(percent * loss, percent * stderr or None, 3)
        rows.append([rule.spec, *by_profit, *by_cost])
    return data, rows


def solve(options: Namespace) -> Report:
    """The optimal policy; and in the long run, how far the best simple rules are from it."""
    model = model_of(options)
    check_outputs(options)
    with progress("sweeps") as report:
        best = ji.solve(
            model,
            tolerance=options.tolerance,
            memory=memory_of(options),
            progress=report,
            horizon=options.horizon,
        )
    data = {k: x for k, x in best._asdict().items() if k != "policy" and x is not None}
    writes = _saving(options, best.policy)
    if options.plot:
        drawing = figures.of_a_policy(options, model, best.policy, options.horizon)
        writes.append(figures.saving(options, drawing))
    summary = [
        ["optimal profit", f"{best.profit:.6f}, from {best.lower:.6f} to {best.upper:.6f}"],
        ["cost", number(best.cost, digits=6)],
        ["states", f"{best.states:,}"],
    ]
    if options.horizon:
        names = "profit", "cost"
        totals = [[f"total {x}", number(data.get(f"total_{x}"), digits=6)] for x in names]
        return Report(data, table([*totals, summary[-1]]), writes)
    try:
        rules, rows = _simple_rules(options, model, best)
    except ValueError as error:  # the optimum stands all the same
        warn(f"no simple rule is set beside the optimum: {error}")
        return Report(data, table(summary), writes)
    return Report(data | rules, f"{table(summary)}\n\n{table(rows)}", writes)
