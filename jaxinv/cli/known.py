"""Commands for a known system: evaluate, optimize, bounds and solve."""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np

import jaxinv as ji
from jaxinv import plots
from jaxinv.cli.inputs import check_outputs, key_of, memory_of, scoring_key_of, system_of
from jaxinv.cli.report import Report, number, progress, table, warn
from jaxinv.models.backorder import Rule, System
from jaxinv.search.grid import around
from jaxinv.search.scoring import SearchResult

SERVICE = "fill_rate", "immediate_fill_rate", "cycle_service"
AVERAGES = "profit", "cost", *SERVICE, "on_hand", "backorders", "lost", "overshoot"
GRID_AFFORDABLE = 50  # lead time, up to which a grid search takes seconds


def _averages(result: ji.Evaluation | ji.Stationary) -> tuple[dict[str, object], list[list[str]]]:
    """JSON keys and table rows, from a simulation or an exact evaluation."""
    data = {name: float(getattr(result, name)) for name in AVERAGES}
    stderr, stderrs = getattr(result, "stderr", None), getattr(result, "stderrs", {})
    stderrs = {name: stderrs[name] for name in AVERAGES if name in stderrs}
    errors = {"profit": stderr, "cost": stderr, **stderrs}
    rows = [[name.replace("_", " "), number(data[name], errors.get(name))] for name in AVERAGES]
    return {**data, "stderr": stderr or 0.0, "stderrs": stderrs}, rows


def _simulate(options: Namespace, system: System, policy: ji.Policy) -> ji.Evaluation:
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
    system, policy = system_of(options), ji.parse_policy(options.policy)
    is_stored = options.policy.strip().lower().startswith("file:")
    check_outputs(options, options.policy.partition(":")[2] if is_stored else None)
    if options.plot and not isinstance(policy, Rule):
        raise ValueError("--plot needs a rule with a few parameters, such as base-stock")
    if policy.shape != ():
        raise ValueError("the file holds a grid of policies; evaluate it from Python")
    system.warn_if_waiting_is_free()
    result: ji.Evaluation | ji.Stationary
    flags: dict[str, object]
    if options.exact:
        with progress("steps") as report:
            result = ji.stationary(system, policy, memory=memory_of(options), progress=report)
        flags = {"converged": result.converged, "states": len(result.probability)}
    else:
        result = _simulate(options, system, policy)
        flags = {"settled": result.settled}
    data, rows = _averages(result)

    writes = []
    if options.plot and isinstance(policy, Rule):
        best = ji.grid_search(key_of(options), system, policy.family).policy
        writes.append(_surface_plot(options, system, {"best": best, "evaluated": policy}))
    return Report(data | flags, table([["policy", options.policy], *rows]), writes)


def _surface_plot(
    options: Namespace, system: System, marks: dict[str, Rule], path: np.ndarray | None = None
) -> Callable[[], None]:
    points = np.array([policy.parameters for policy in marks.values()])
    shown = points if path is None else np.vstack([points, *path])
    profits = ji.profit_surface(key_of(options), system, next(iter(marks.values())), shown)
    return lambda: plots.save(plots.surface(profits, marks, path), options.plot)


def _saving(options: Namespace, policy: ji.Policy) -> list[Callable[[], None]]:
    return [partial(ji.save_policy, options.save, policy)] if options.save else []


def _timed(
    search: Callable[..., SearchResult], *arguments: object, **more: object
) -> tuple[SearchResult, float]:
    start = time.perf_counter()
    return search(*arguments, **more), time.perf_counter() - start


def _by_grid(options: Namespace, system: System, family: str) -> tuple[SearchResult, float]:
    with progress("windows") as report:
        more = {"progress": report, "fill_rate": getattr(options, "fill_rate", None)}
        return _timed(ji.grid_search, key_of(options), system, family, **more)


def _by_gradient(options: Namespace, system: System) -> tuple[SearchResult, float]:
    steps = {} if options.steps is None else {"steps": options.steps}
    if options.family != "neural":
        return _timed(ji.gradient_search, key_of(options), system, options.family, **steps)
    with progress("steps", options.steps or 2_000) as report:
        return _timed(ji.train_neural, key_of(options), system, **steps, progress=report)


def optimize(options: Namespace) -> Report:
    system, is_neural = system_of(options), options.family == "neural"
    options.method = options.method or ("gradient" if is_neural else "grid")
    by_grid = options.method == "grid"
    if by_grid and (is_neural or options.steps is not None):
        raise ValueError(f"{'--family neural' if is_neural else '--steps'} needs --method gradient")
    if options.fill_rate is not None and not by_grid:
        raise ValueError("--fill-rate needs --method grid, and a family with a few parameters")
    check_outputs(options)
    found, seconds = (
        _by_grid(options, system, options.family) if by_grid else _by_gradient(options, system)
    )
    spec = getattr(found.policy, "spec", f"file:{options.save}" if options.save else None)
    averages, rows = _averages(found.evaluation)
    data = {"policy": spec, **averages, "converged": found.converged}
    rows.insert(0, ["policy", spec or "a network (keep it with --save)"])
    marks = {"best": found.policy}

    if not by_grid and system.lead_time <= GRID_AFFORDABLE:
        grid, grid_seconds = _by_grid(options, system, "capped" if is_neural else options.family)
        loss = ji.loss_pct(scoring_key_of(options), system, found.policy, grid.policy)
        rival = {"policy": grid.policy.spec, "profit": grid.profit, "stderr": grid.stderr}
        data |= {"seconds": seconds, "grid": {**rival, "seconds": grid_seconds}}
        data |= {"loss_pct": loss[0], "loss_stderr": loss[1]}
        rows += [
            ["grid's policy", rival["policy"]],
            ["grid's profit", number(grid.profit, grid.stderr)],
            ["loss to it (%)", number(*loss)],
            ["seconds", f"{seconds:.1f} by gradient, {grid_seconds:.1f} by grid, with compiling"],
        ]
        marks = {"grid": grid.policy, "gradient": found.policy}

    writes = _saving(options, found.policy)
    if options.plot and is_neural:
        writes.append(lambda: plots.save(plots.training(np.asarray(found.path)), options.plot))
    elif options.plot and options.fill_rate is not None:
        others = around(key_of(options), system, found.policy)[1]
        writes.append(
            lambda: plots.save(plots.service(others, found, options.fill_rate), options.plot)
        )
    elif options.plot and isinstance(found.policy, ji.SeasonalBaseStock):
        writes.append(lambda: plots.save(plots.levels(system, found.policy), options.plot))
    elif options.plot:
        path = None if by_grid else np.asarray(found.path)
        writes.append(_surface_plot(options, system, marks, path))
    return Report(data, table(rows), writes)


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


def solve(options: Namespace) -> Report:
    from jaxinv.models.backorder.exact.rivals import simple_rules

    system = system_of(options)
    check_outputs(options)
    with progress("sweeps") as report:
        best = ji.solve(
            system,
            tolerance=options.tolerance,
            memory=memory_of(options),
            progress=report,
            horizon=options.horizon,
        )
    data = {
        name: value
        for name, value in best._asdict().items()
        if name != "policy" and value is not None
    }
    summary = [
        ["optimal profit", f"{best.profit:.6f}, from {best.lower:.6f} to {best.upper:.6f}"],
        ["cost", number(best.cost, digits=6)],
        ["states", f"{best.states:,}"],
    ]
    if options.horizon:
        totals = [[f"total {x}", number(data[f"total_{x}"], digits=6)] for x in ("profit", "cost")]
        return Report(data, table([*totals, summary[-1]]), _saving(options, best.policy))
    rows = [["best simple policy", "profit", "gap (%)"]]
    for policy, gap in simple_rules(key_of(options), scoring_key_of(options), system, best):
        data[policy.family.replace("-", "_")] = {"policy": policy.spec, **gap._asdict()}
        rows.append(
            [policy.spec, number(gap.profit), number(gap.gap_pct, gap.gap_stderr or None, 3)]
        )
    return Report(data, f"{table(summary)}\n\n{table(rows)}", _saving(options, best.policy))
