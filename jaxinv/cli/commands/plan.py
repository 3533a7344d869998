"""`jaxinv plan`: a forecast, and the order to place now, for each item of a sales file.

By default the plan follows a forecast that moves with the sales, and the command prints a list of
orders. With `--family` it takes demand to be steady, and prints each item's policy instead. Each
plan is first turned into JSON keys, from which the spreadsheet of `--out` is made too.
"""

from argparse import Namespace
from functools import partial
from typing import Any, TypeAlias

from jaxinv import plots
from jaxinv.cli import figures
from jaxinv.cli.inputs import key_of
from jaxinv.cli.report import Data, Report, Rows, Write, number, progress_bar, table, warn
from jaxinv.cli.sales import fit_data, load_items, report_problems, unmatched_data
from jaxinv.core.family import spec_of
from jaxinv.core.policy import Policy
from jaxinv.plan.method import Method
from jaxinv.plan.planner import plan_items
from jaxinv.plan.records import Backtest, ItemPlan
from jaxinv.tables.write import write_table

PlanData: TypeAlias = dict[str, Any]  # the JSON keys of one item

BACKTEST_RULES = "plan", "textbook", "hindsight"
PER_PERIOD_KEYS = "forecast", "forecast_sd", "projected_stock"
SCALAR_KEYS = "risk_before", "risk_on_arrival", "level", "profit", "stderr", "fill_rate"
SIMULATED_KEYS = "immediate_fill_rate", "on_hand", "waste"  # each comes with its standard error
LEADING_COLUMNS = "item", "next_order", "doubt", "risk_before", "risk_on_arrival"
FORECASTS_PRINTED, FORECASTS_WRITTEN = 4, 8  # periods: what fits a terminal, and a spreadsheet


def run(options: Namespace) -> Report:
    """Plan every item, from a moving forecast or, with `--family`, for a steady demand.

    With `--json` the text is not made, since for thousands of items that takes noticeable time.
    """
    if options.family and options.forecast:
        raise ValueError("--family gives the steady plan, which takes no --forecast")
    key = key_of(options)
    method = Method.steady(key, options.family) if options.family else Method(key)
    loaded = load_items(options)
    steps_per_item = 3 if method.is_steady else 1
    with progress_bar("steps", steps_per_item * len(loaded.items)) as progress:
        plans = plan_items(loaded.items, method, loaded.forecasts, progress)
    report_problems(plans)

    specs = _SpecCache()
    items = [_plan_data(plan, specs, method.is_steady) for plan in plans]
    writes: list[Write] = []
    if options.out:
        writes.append(partial(write_table, options.out, [_spreadsheet_row(x) for x in items]))
    if options.plot:
        if len(plans) > plots.MAX_ITEMS:
            warn(f"the plot shows the first {plots.MAX_ITEMS} items; pick others with --columns")
        draw = plots.plans if method.is_steady else plots.orders
        writes.append(figures.save_later(options, partial(draw, plans)))

    text = ""
    if not options.json:
        text = _policy_list(items) if method.is_steady else _order_list(items)
    data: Data = {"items": items, "tuned": not method.is_steady}
    return Report(data | unmatched_data(loaded), text, writes)


class _SpecCache:
    """Writes policies as text. Thousands of items share a few policies, so each is written once."""

    def __init__(self) -> None:
        self._by_id: dict[int, str] = {}

    def spec(self, policy: Policy | None) -> str | None:
        if policy is None:
            return None
        if id(policy) not in self._by_id:
            self._by_id[id(policy)] = spec_of(policy)
        return self._by_id[id(policy)]


def _plan_data(plan: ItemPlan, specs: _SpecCache, is_steady: bool) -> PlanData:
    """Return one item's plan as JSON keys. An item with an error has the same keys, mostly None.

    With a moving forecast, `mean` and `variance` are those of the coming period's demand.
    """
    data = {"item": plan.item, "next_order": plan.next_order, "doubt": plan.doubt} | fit_data(plan)
    data |= {name: getattr(plan, name) for name in (*PER_PERIOD_KEYS, *SCALAR_KEYS)}
    if not is_steady and plan.forecast is not None and plan.forecast_sd is not None:
        shows_stockouts = plan.history.stock is not None or plan.history.in_stock is not None
        data |= {
            "mean": float(plan.forecast[0]),
            "mean_stderr": plan.forecast_stderr,
            "variance": float(plan.forecast_sd[0] ** 2),
            "stockouts": int(plan.history.sold_out.sum()) if shows_stockouts else None,
        }
    evaluation = plan.evaluation
    data["fill_rate_stderr"] = evaluation and float(evaluation.stderrs["fill_rate"])
    for name in SIMULATED_KEYS:
        data[name] = evaluation and float(getattr(evaluation, name))
        data[f"{name}_stderr"] = evaluation and float(evaluation.stderrs[name])
    return data | {
        "planned_patience": plan.patience,
        "policy": specs.spec(plan.policy),
        "backtest": plan.backtest and _backtest_data(plan.backtest, specs),
    }


def _backtest_data(backtest: Backtest, specs: _SpecCache) -> Data:
    data = backtest._asdict()
    for rule in BACKTEST_RULES:
        replay = getattr(backtest, rule)
        data[rule] = replay._asdict() | {"policy": specs.spec(replay.policy)}
    return data


def _spreadsheet_row(item: PlanData) -> PlanData:
    """Flatten an item's JSON keys into one row of `--out`. The order and its risks come first,
    since a buyer needs those, and the warnings come last."""
    row = {name: item[name] for name in LEADING_COLUMNS}
    if not item["error"]:
        for period, mean in enumerate(item["forecast"][:FORECASTS_WRITTEN], start=1):
            row[f"forecast_{period}"] = round(float(mean), 2)
    set_apart = *PER_PERIOD_KEYS, "patience_interval", "backtest", "warnings", "error"
    row |= {name: value for name, value in item.items() if name not in set_apart}
    row["patience_low"], row["patience_high"] = item["patience_interval"] or (None, None)

    backtest = item["backtest"]
    for rule in BACKTEST_RULES:
        row[f"backtest_{rule}_policy"] = backtest and backtest[rule]["policy"]
        row[f"backtest_{rule}_profit"] = backtest and backtest[rule]["profit"]
    row["backtest_replayed"] = backtest and backtest["replayed"]
    return row | {"warnings": "; ".join(item["warnings"]), "error": item["error"]}


def _order_list(items: list[PlanData]) -> str:
    """Tabulate the orders to place now, with the items that need an order first."""
    orders = [item["next_order"] for item in items if item["next_order"] is not None]
    if orders:
        to_order = sum(order != 0 for order in orders)
        headline = f"Order {sum(orders):,} units now, for {to_order:,} of {len(items):,} items."
    else:
        headline = "Order by these rules. Each usually raises stock plus orders to the level shown."
    forecast = f"forecast, next {FORECASTS_PRINTED} periods"
    header = "item", "order", forecast, "stock-out risk before arrival", "on arrival", "check"
    ranked = sorted(items, key=lambda item: not item["next_order"])
    return f"\n{headline}\n\n{table([header, *map(_order_row, ranked)])}"


def _order_row(item: PlanData) -> list[object]:
    order = item["next_order"]
    if order is None and not item["error"]:  # its stock is not known, so give its rule
        order = f"up to {item['level']} ({item['policy']})"
    forecast = None
    if item["forecast"] is not None:
        forecast = " ".join(f"{mean:.1f}" for mean in item["forecast"][:FORECASTS_PRINTED])
    risks = item["risk_before"], item["risk_on_arrival"]
    percentages = [None if risk is None else f"{risk:.0%}" for risk in risks]
    return [item["item"], order, forecast, *percentages, item["error"] or item["doubt"] or ""]


def _policy_list(items: list[PlanData]) -> str:
    """Tabulate the steady plan: each item's policy, and below that the profits in its backtest."""
    policies: Rows = [["item", "mean", "patience", "policy", "profit", "fill rate", "next order"]]
    backtests: Rows = [["backtest", "periods", *BACKTEST_RULES, "replayed"]]
    for item in items:
        fitted = number(item["mean"], digits=2), number(item["planned_patience"], digits=2)
        expected = number(item["profit"], item["stderr"], 2), number(item["fill_rate"], digits=3)
        policies.append([item["item"], *fitted, item["policy"], *expected, item["next_order"]])
        if backtest := item["backtest"]:
            profits = [number(backtest[rule]["profit"], digits=2) for rule in BACKTEST_RULES]
            periods, replayed = backtest["replayed_periods"], backtest["replayed"]
            backtests.append([item["item"], periods, *profits, replayed])
    return f"{table(policies)}\n\n{table(backtests)}" if len(backtests) > 1 else table(policies)
