"""The plan command."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxinv import plots
from jaxinv.cli.inputs import key_of
from jaxinv.cli.report import Report, number, progress, table, warn
from jaxinv.cli.sales import fit_data, prepared_from, report_problems
from jaxinv.core.family import spec_of
from jaxinv.core.policy import Policy
from jaxinv.plan.method import Method
from jaxinv.plan.planner import plan_items
from jaxinv.plan.records import Backtest, ItemPlan
from jaxinv.tables.write import write_table

REPLAYS = "plan", "textbook", "hindsight"
BY_PERIOD = "forecast", "forecast_sd", "projected_stock"
AVERAGES = "immediate_fill_rate", "on_hand", "waste"  # each with its standard error
FIRST_COLUMNS = "item", "next_order", "doubt", "risk_before", "risk_on_arrival"


class _Specs(dict[int, str]):
    """Thousands of items share a few policies, so each is spelt once."""

    def of(self, policy: Policy | None) -> str | None:
        if policy is not None and id(policy) not in self:
            self[id(policy)] = spec_of(policy)
        return self.get(id(policy))


def _backtest_data(tested: Backtest, specs: _Specs) -> dict[str, object]:
    replays = {name: getattr(tested, name) for name in REPLAYS}
    return tested._asdict() | {
        k: x._asdict() | {"policy": specs.of(x.policy)} for k, x in replays.items()
    }


def _plan_data(plan: ItemPlan, specs: _Specs, is_steady: bool) -> dict[str, Any]:
    """With a moving forecast, `mean` and `variance` are those of the coming period."""
    data = {"item": plan.item, "next_order": plan.next_order, "doubt": plan.doubt} | fit_data(plan)
    names = *BY_PERIOD, "risk_before", "risk_on_arrival", "level", "profit", "stderr", "fill_rate"
    data |= {name: getattr(plan, name) for name in names}
    if not is_steady and plan.forecast is not None and plan.forecast_sd is not None:
        knows_stock = plan.history.stock is not None or plan.history.in_stock is not None
        data |= {
            "mean": float(plan.forecast[0]),
            "mean_stderr": plan.forecast_stderr,
            "variance": float(plan.forecast_sd[0] ** 2),
            "stockouts": int(plan.history.sold_out.sum()) if knows_stock else None,
        }
    found = plan.evaluation
    data["fill_rate_stderr"] = found and float(found.stderrs["fill_rate"])
    for name in AVERAGES:
        data[name] = found and float(getattr(found, name))
        data[f"{name}_stderr"] = found and float(found.stderrs[name])
    return data | {
        "planned_patience": plan.patience,
        "policy": specs.of(plan.policy),
        "backtest": plan.backtest and _backtest_data(plan.backtest, specs),
    }


def _row(data: dict[str, Any]) -> dict[str, Any]:
    """A plan as one row of a spreadsheet. What a buyer needs comes first."""
    row = {x: data[x] for x in FIRST_COLUMNS}
    coming = [] if data["error"] else data["forecast"][:8]
    row |= {f"forecast_{k}": round(float(x), 2) for k, x in enumerate(coming, 1)}
    nested = *BY_PERIOD, "patience_interval", "backtest", "warnings", "error"
    row |= {k: x for k, x in data.items() if k not in nested}
    row["patience_low"], row["patience_high"] = data["patience_interval"] or (None, None)
    tested = data["backtest"]
    for name in REPLAYS:
        row |= {f"backtest_{name}_{x}": tested and tested[name][x] for x in ("policy", "profit")}
    row["backtest_replayed"] = tested and tested["replayed"]
    return row | {"warnings": "; ".join(data["warnings"]), "error": data["error"]}


def _order_list(plans: list[ItemPlan], specs: _Specs) -> str:
    """What to order, with the items that need an order first."""

    def percent(x: float | None) -> str | None:
        return None if x is None else f"{x:.0%}"

    def line(x: ItemPlan) -> list[object]:
        order = (
            x.next_order
            if x.next_order is not None or x.error
            else f"up to {x.level} ({specs.of(x.policy)})"
        )
        coming = None if x.forecast is None else " ".join(f"{y:.1f}" for y in x.forecast[:4])
        risks = percent(x.risk_before), percent(x.risk_on_arrival)
        return [x.item, order, coming, *risks, x.error or x.doubt or ""]

    orders = [x.next_order for x in plans if x.next_order is not None]
    count = np.count_nonzero(orders)
    head = f"Order {sum(orders):,} units now, for {count:,} of {len(plans):,} items."
    if not orders:
        head = "Order by these rules, which usually bring stock and orders up to these levels."
    risks = "runs out before it comes", "or as it comes"
    columns = ["item", "order", "forecast, next 4 periods", *risks, "check"]
    ranked = sorted(plans, key=lambda x: not x.next_order)
    return f"\n{head}\n\n{table([columns, *map(line, ranked)])}"


def _policy_list(data: list[dict[str, Any]]) -> str:
    """The steady plan: each item's rule, and its backtest."""
    rows = [["item", "mean", "patience", "policy", "profit", "fill rate", "next order"]]
    tests = [["backtest", "periods", *REPLAYS, "replayed"]]
    for x in data:
        fitted = number(x["mean"], digits=2), number(x["planned_patience"], digits=2)
        expected = number(x["profit"], x["stderr"], 2), number(x["fill_rate"], digits=3)
        rows.append([x["item"], *fitted, x["policy"], *expected, x["next_order"]])
        if tested := x["backtest"]:
            profits = (number(tested[name]["profit"], digits=2) for name in REPLAYS)
            tests.append([x["item"], tested["replayed_periods"], *profits, tested["replayed"]])
    return table(rows) + (f"\n\n{table(tests)}" if tests[1:] else "")


def plan(options: Namespace) -> Report:
    """Plan from a moving forecast; or, with a family, from a steady one."""
    if options.family and options.forecast:
        raise ValueError("--family gives the steady plan, which takes no --forecast")
    key = key_of(options)
    method = Method.steady(key, options.family) if options.family else Method(key)
    known, unmatched = prepared_from(options)
    with progress("steps", (3 if method.is_steady else 1) * len(known.items)) as report:
        plans = plan_items(known.items, method, known.forecasts, report)
    report_problems(plans)

    specs = _Specs()
    data = [_plan_data(x, specs, method.is_steady) for x in plans]
    writes: list[Callable[[], None]] = []
    if options.out:
        writes.append(partial(write_table, options.out, [_row(x) for x in data]))
    if options.plot:
        if len(plans) > plots.MOST_ITEMS:
            warn(f"the plot shows the first {plots.MOST_ITEMS} items; pick others with --columns")
        draw = plots.plans if method.is_steady else plots.orders
        writes.append(lambda: plots.save(draw(plans), options.plot))
    text = (
        ""
        if options.json
        else _policy_list(data)
        if method.is_steady
        else _order_list(plans, specs)
    )
    return Report({"items": data, "tuned": not method.is_steady} | unmatched, text, writes)
