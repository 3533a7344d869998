"""The fit command, and the steady plan."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxinv import plots
from jaxinv.cli.inputs import key_of
from jaxinv.cli.reading import by_message, histories_of
from jaxinv.cli.report import Report, number, progress, table, warn
from jaxinv.core.family import spec_of
from jaxinv.plan.advice import ItemOrder
from jaxinv.plan.backtest import Backtest
from jaxinv.plan.contest import ItemReplay
from jaxinv.plan.items import ItemFit
from jaxinv.plan.orders import ItemPlan
from jaxinv.plan.terms import Item
from jaxinv.sales import fit_sales, steady_plans
from jaxinv.tables.write import write_table

REPLAYS = "plan", "textbook", "hindsight"


def report_problems(items: Sequence[ItemFit | ItemPlan | ItemOrder | ItemReplay]) -> None:
    """Warn of each problem once, naming its items; it is an error if no item is left."""
    lines = by_message((x.item, [*x.warnings, x.error]) for x in items)
    if all(item.error for item in items):
        raise ValueError("; ".join(list(dict.fromkeys(lines[str(x.error)] for x in items))[:5]))
    for line in lines.values():
        warn(line)


def fit_data(item: ItemFit | ItemPlan | ItemOrder) -> dict[str, Any]:
    fit = item.fit
    return {
        "item": item.item,
        "periods": int(np.isfinite(item.history.sales).sum()),
        "mean": fit and fit.demand.mean,
        "mean_stderr": fit and fit.mean_stderr,
        "variance": fit and fit.demand.variance,
        "patience": fit and fit.patience,
        "patience_interval": fit and fit.patience_interval,
        "stockouts": fit and fit.patience_interval and fit.stockouts,
        "warnings": item.warnings,
        "error": item.error,
    }


def backtest_data(tested: Backtest | None) -> dict[str, Any] | None:
    replays = {name: getattr(tested, name) for name in REPLAYS if tested}
    specs = {name: x._asdict() | {"policy": spec_of(x.policy)} for name, x in replays.items()}
    return tested._asdict() | specs if tested else None


def _plan_data(item: ItemPlan) -> dict[str, Any]:
    result = item.evaluation
    return fit_data(item) | {
        "planned_patience": item.patience,
        "policy": item.policy and spec_of(item.policy),
        **{x: result and float(getattr(result, x)) for x in ("profit", "stderr", "fill_rate")},
        "next_order": item.next_order,
        "backtest": backtest_data(item.backtest),
    }


def flat(data: dict[str, Any]) -> dict[str, Any]:
    """A plan as one row of a spreadsheet."""
    row = {
        x: data[x] for x in data if x not in ("patience_interval", "backtest", "warnings", "error")
    }
    row["patience_low"], row["patience_high"] = data["patience_interval"] or (None, None)
    tested = data["backtest"]
    for name in REPLAYS:
        row |= {f"backtest_{name}_{x}": tested and tested[name][x] for x in ("policy", "profit")}
    row["backtest_replayed"] = tested and tested["replayed"]
    return row | {"warnings": "; ".join(data["warnings"]), "error": data["error"]}


def fit(options: Namespace) -> Report:
    histories = histories_of(options)
    with progress("items", len(histories)) as report:
        items = fit_sales(histories, progress=report)
    report_problems(items)
    data: list[dict[str, Any]] = [fit_data(x) | {"pmf": x.fit and x.fit.demand.pmf} for x in items]
    rows: list[list[object]] = [
        ["item", "periods", "mean", "variance", "stock-outs", "patience (95%)"]
    ]
    for x in data:
        patience = None if x["error"] else "cannot tell"
        if x["patience"] is not None:
            patience = "{:.2f} ({:.2f} to {:.2f})".format(x["patience"], *x["patience_interval"])
        moments = number(x["mean"], x["mean_stderr"], 2), number(x["variance"], digits=2)
        rows.append([x["item"], x["periods"], *moments, x["stockouts"], patience])
    return Report({"items": data}, table(rows))


def steady_plan(options: Namespace, known: list[Item]) -> Report:
    with progress("steps", 3 * len(known)) as report:
        items = steady_plans(key_of(options), known, options.family, report)
    report_problems(items)

    data = [_plan_data(item) for item in items]
    rows = [["item", "mean", "patience", "policy", "profit", "fill rate", "next order"]]
    tests = [["backtest", "periods", *REPLAYS, "replayed"]]
    for x in data:
        fitted = number(x["mean"], digits=2), number(x["planned_patience"], digits=2)
        expected = number(x["profit"], x["stderr"], 2), number(x["fill_rate"], digits=3)
        rows.append([x["item"], *fitted, x["policy"], *expected, x["next_order"]])
        if tested := x["backtest"]:
            profits = (number(tested[name]["profit"], digits=2) for name in REPLAYS)
            tests.append([x["item"], tested["replayed_periods"], *profits, tested["replayed"]])

    writes: list[Callable[[], None]] = (
        [partial(write_table, options.out, [flat(x) for x in data])] if options.out else []
    )
    if options.plot:
        if len(items) > plots.MOST_ITEMS:
            warn(f"the plot shows the first {plots.MOST_ITEMS} items; pick others with --columns")
        writes.append(lambda: plots.save(plots.plans(items), options.plot))
    return Report(
        {"items": data}, table(rows) + (f"\n\n{table(tests)}" if tests[1:] else ""), writes
    )
