"""The plan and backtest commands."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxinv import plots
from jaxinv.cli.inputs import check_outputs, key_of
from jaxinv.cli.reading import histories_of
from jaxinv.cli.report import Report, number, progress, table
from jaxinv.cli.sales import backtest_data, fit_data, flat, report_problems, steady_plan
from jaxinv.plan.advice import ItemOrder, advise
from jaxinv.plan.contest import CONTESTANTS, Gain, contest
from jaxinv.plan.replay import Replayed
from jaxinv.sales import Defaults, Prepared, forecasts_in, prepared
from jaxinv.tables.write import check_table_path, write_table

_BY_PERIOD = "forecast", "forecast_sd", "projected_stock"
_OUTLOOK = *_BY_PERIOD, "risk_before", "risk_on_arrival", "profit", "fill_rate"


def _prepared(options: Namespace) -> tuple[Prepared, dict[str, object]]:
    """And the JSON key for the items that only one of the two files has."""
    for source in filter(None, (options.file, options.items, options.in_stock, options.forecast)):
        check_outputs(options, source)
    if options.out:
        check_table_path(options.out)
    if isinstance(options.lead_time, str):
        raise ValueError(f"{options.command} cannot take a random lead time")
    names = *Defaults.__annotations__, "items", "decimal", "encoding"
    found = prepared(histories_of(options), {x: getattr(options, x) for x in names})  # type: ignore[arg-type]
    if options.holding is options.unit_cost is options.holding_rate is None:
        options.holding = 1.0
    return found, {"unmatched": {"only_in_sales": found.unlisted, "only_in_items": found.unknown}}


def _order_data(x: ItemOrder) -> dict[str, Any]:
    """The keys of the steady plan tell of the coming period."""
    data = {"item": x.item, "next_order": x.next_order, "doubt": x.doubt} | fit_data(x)
    data |= {name: getattr(x, name) for name in _OUTLOOK}
    if x.forecast is not None and x.forecast_sd is not None:
        data |= {
            "mean": float(x.forecast[0]),
            "mean_stderr": x.forecast_stderr,
            "variance": float(x.forecast_sd[0] ** 2),
        }
    knows_stock = x.history.stock is not None or x.history.in_stock is not None
    return data | {
        "stockouts": int(x.history.sold_out.sum()) if knows_stock else None,
        "planned_patience": x.patience,
        "policy": None if x.level is None else f"sq:{x.level},0",
        "stderr": None if x.error else 0.0,
        "backtest": backtest_data(x.backtest),
    }


def _order_row(data: dict[str, Any]) -> dict[str, Any]:
    """What a buyer needs comes first."""
    row = {x: data[x] for x in ("item", "next_order", "doubt", "risk_before", "risk_on_arrival")}
    coming = [] if data["error"] else data["forecast"][:8]
    row |= {f"forecast_{k}": round(float(x), 2) for k, x in enumerate(coming, 1)}
    return row | {k: v for k, v in flat(data).items() if k not in _BY_PERIOD}


def _order_list(items: list[ItemOrder]) -> str:
    def percent(x: float | None) -> str | None:
        return None if x is None else f"{x:.0%}"

    def line(x: ItemOrder) -> list[object]:
        order = x.next_order if x.next_order is not None or x.error else f"up to {x.level}"
        coming = None if x.forecast is None else " ".join(f"{y:.1f}" for y in x.forecast[:4])
        risks = percent(x.risk_before), percent(x.risk_on_arrival)
        return [x.item, order, coming, *risks, x.error or x.doubt or ""]

    orders = [x.next_order for x in items if x.next_order is not None]
    count = np.count_nonzero(orders)
    head = f"Order {sum(orders):,} units now, for {count:,} of {len(items):,} items."
    if not orders:
        head = "Order enough to bring the stock on hand and on order up to these levels."
    risks = "runs out before it comes", "or as it comes"
    columns = ["item", "order", "forecast, next 4 periods", *risks, "check"]
    ranked = sorted(items, key=lambda x: not x.next_order)
    return f"\n{head}\n\n{table([columns, *map(line, ranked)])}"


def plan(options: Namespace) -> Report:
    if options.family and options.forecast:
        raise ValueError("--family gives the steady plan, which takes no --forecast")
    known, unmatched = _prepared(options)
    if options.family:
        report = steady_plan(options, known.items)
        return report._replace(data=report.data | unmatched)
    items = advise(known.items, forecasts_in(options.forecast, known.items))
    report_problems(items)
    data = [_order_data(x) for x in items]
    writes: list[Callable[[], None]] = []
    if options.out:
        writes.append(partial(write_table, options.out, [_order_row(x) for x in data]))
    if options.plot:
        writes.append(lambda: plots.save(plots.orders(items), options.plot))
    tuning = {"tuned": any(x.is_tuned for x in items)}
    text = "" if options.json else _order_list(items)
    return Report({"items": data} | tuning | unmatched, text, writes)


def _scores(runs: dict[str, Replayed]) -> dict[str, Any]:
    """Profits are per period."""

    def score(run: Replayed) -> dict[str, float]:
        served = run.at_once.sum() / run.demand.sum() if run.demand.any() else 1.0
        return {
            "profit": run.profits.mean(),
            "total_profit": run.profits.sum(),
            "immediate_fill_rate": served,
        }

    ours = runs["plan"]
    gains = {x: Gain.of(ours.profits - runs[x].profits) for x in CONTESTANTS[1:]}
    return score(ours) | {
        x: score(runs[x]) | {"gain": y.mean, "gain_interval": y[1:]} for x, y in gains.items()
    }


def _score_line(name: str, scores: dict[str, Any]) -> list[object]:
    show, rivals = partial(number, digits=2), [scores[x] for x in CONTESTANTS[1:]]
    gains = ["{} ({} to {})".format(*map(show, (x["gain"], *x["gain_interval"]))) for x in rivals]
    return [name, *(show(x["profit"]) for x in (scores, *rivals)), *gains]


def _score_row(name: str, scores: dict[str, Any]) -> dict[str, str | float]:
    row = {"item": name, "plan": scores["profit"]} | {
        x: scores[x]["profit"] for x in CONTESTANTS[1:]
    }
    for rival in CONTESTANTS[1:]:
        gain = f"gain_on_{rival}"
        row[gain] = scores[rival]["gain"]
        row[f"{gain}_low"], row[f"{gain}_high"] = scores[rival]["gain_interval"]
    return row


def backtest(options: Namespace) -> Report:
    known, unmatched = _prepared(options)
    forecasts = forecasts_in(options.forecast, known.items)
    with progress("periods", options.last) as report:
        terms = options.last, options.start, options.family
        items = contest(key_of(options), known.items, forecasts, *terms, report)
    report_problems(items)
    played = [x for x in items if x.runs]
    totals = {x: Replayed(*np.sum([item.runs[x] for item in played], 0)) for x in CONTESTANTS}
    scores = {x.item: _scores(dict(x.runs)) for x in played}
    total, periods = _scores(totals), len(totals["plan"].orders)
    data = [
        {"item": x.item, "orders": x.runs["plan"].orders.astype(int) if x.runs else None}
        | scores.get(x.item, {"profit": None})
        | {"warnings": x.warnings, "error": x.error}
        for x in items
    ]
    named = [*scores.items(), ("all items", total)]
    writes: list[Callable[[], None]] = []
    if options.out:
        writes.append(partial(write_table, options.out, [_score_row(*x) for x in named]))
    if options.plot:
        profits = {name: x.profits for name, x in totals.items()}
        writes.append(lambda: plots.save(plots.contest(profits), options.plot))
    header = ["item", *CONTESTANTS, "gain on textbook (95%)", "gain on steady (95%)"]
    text = f"\nProfit a period over the last {periods}, each planned from earlier data alone."
    text += f"\n\n{table([header, *(_score_line(*x) for x in named)])}"
    return Report({"items": data, "total": total, "periods": periods} | unmatched, text, writes)
