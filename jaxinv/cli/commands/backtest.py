"""`jaxinv backtest`: a rolling-origin backtest of the planner on the last periods of a sales file.

`jaxinv.plan.backtest` replays those periods under the plan, and under two benchmarks: the textbook
rule and the steady plan. All three meet the same demand, so the plan's gain over a benchmark is a
paired difference. This module scores the replays, for each item and for all items together.
"""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxinv import plots
from jaxinv.cli import figures
from jaxinv.cli.inputs import key_of
from jaxinv.cli.report import Data, Report, Write, number, progress_bar, table
from jaxinv.cli.sales import load_items, report_problems, unmatched_data
from jaxinv.plan.backtest import METHODS, backtest_items
from jaxinv.plan.method import Method
from jaxinv.plan.records import ItemReplay, Replayed
from jaxinv.plan.replay import STDERR_BLOCKS, mean_and_stderr
from jaxinv.sales import PlannerInputs
from jaxinv.tables.write import write_table

BENCHMARKS = METHODS[1:]  # the first is the plan


class _Gain(NamedTuple):
    """The plan's mean gain in profit per period over a benchmark, with its 95% interval."""

    mean: float
    low: float
    high: float


class _Scores(NamedTuple):
    """The results of one item, or of all items together.

    Attributes:
        measures: The `_measures` of the plan and of each benchmark, by its name.
        gains: The plan's gain over each benchmark.
    """

    measures: dict[str, dict[str, float]]
    gains: dict[str, _Gain]


def run(options: Namespace) -> Report:
    """Replay the last periods under the plan and its benchmarks, and report each item's scores and
    the total. An item that could not be replayed is listed with its error."""
    steady = Method.steady(key_of(options), options.family)
    loaded = load_items(options)
    with progress_bar("periods", options.last) as progress:
        items = backtest_items(
            loaded.items, loaded.forecasts, options.last, options.start, steady, progress
        )
    report_problems(items)

    replayed = [item for item in items if item.runs]
    totals = jax.tree.map(lambda *by_item: np.sum(by_item, 0), *(item.runs for item in replayed))
    scores, total = {item.item: _score(item.runs) for item in replayed}, _score(totals)
    periods = len(totals["plan"].orders)
    data: Data = {
        "items": [_item_data(item, scores) for item in items],
        "total": _scores_data(total),
        "periods": periods,
    }

    named_scores = [*scores.items(), ("all items", total)]
    writes: list[Write] = []
    if options.out:
        rows = [_spreadsheet_row(name, item_scores) for name, item_scores in named_scores]
        writes.append(partial(write_table, options.out, rows))
    if options.plot:
        profits = {name: totals[name].profits for name in METHODS}
        writes.append(figures.save_later(options, partial(plots.backtest_gain, profits)))

    headline = f"Averages over the last {periods} periods, each planned from earlier data only."
    text = f"\n{headline}\n\n{_score_table(named_scores, _measures_to_print(loaded))}"
    return Report(data | unmatched_data(loaded), text, writes)


def _measures(replay: Replayed) -> dict[str, float]:
    """Summarize one replay. All but `total_profit` and the fill rate are means per period."""
    fill_rate = replay.at_once.sum() / replay.demand.sum() if replay.demand.any() else 1.0
    return {
        "profit": replay.profits.mean(),
        "total_profit": replay.profits.sum(),
        "immediate_fill_rate": fill_rate,
        "on_hand": replay.on_hand.mean(),
        "waste": replay.waste.mean(),
    }


def _score(replays: Mapping[str, Replayed]) -> _Scores:
    """Score the replays. The intervals come from batch means, with Student's t distribution."""
    differences = [replays["plan"].profits - replays[name].profits for name in BENCHMARKS]
    periods = len(differences[0])
    means, stderrs = mean_and_stderr(np.stack(differences, 1), np.full(len(BENCHMARKS), periods))
    half_widths = special.stdtrit(min(STDERR_BLOCKS, periods) - 1, 0.975) * stderrs
    gains = {
        name: _Gain(mean, mean - half_width, mean + half_width)
        for name, mean, half_width in zip(BENCHMARKS, means, half_widths, strict=True)
    }
    return _Scores({name: _measures(replays[name]) for name in METHODS}, gains)


def _scores_data(scores: _Scores) -> Data:
    """Return the plan's measures as JSON keys, with each benchmark's under its name."""
    data: Data = dict(scores.measures["plan"])
    for name, gain in scores.gains.items():
        interval = gain.low, gain.high
        data[name] = {**scores.measures[name], "gain": gain.mean, "gain_interval": interval}
    return data


def _item_data(item: ItemReplay, scores: Mapping[str, _Scores]) -> Data:
    results: Data = {"orders": None, "profit": None}
    if item.runs:
        orders = item.runs["plan"].orders.astype(int)
        results = {"orders": orders, **_scores_data(scores[item.item])}
    return {"item": item.item, **results, "warnings": item.warnings, "error": item.error}


def _spreadsheet_row(item: str, scores: _Scores) -> dict[str, str | float]:
    row: dict[str, str | float] = {"item": item}
    for name in METHODS:
        row[name] = scores.measures[name]["profit"]
    for name, gain in scores.gains.items():
        column = f"gain_on_{name}"
        row |= {column: gain.mean, f"{column}_low": gain.low, f"{column}_high": gain.high}
    for measure in "immediate_fill_rate", "on_hand", "waste":
        for name in METHODS:
            row[f"{name}_{measure}"] = scores.measures[name][measure]
    return row


def _measures_to_print(loaded: PlannerInputs) -> dict[str, str]:
    """Return the titles of the measures that matter for these items, by the measures' names."""
    titles = {"profit": "profit"}
    if any(item.terms.fill_rate for item in loaded.items):
        titles |= {"immediate_fill_rate": "fill rate", "on_hand": "stock"}
    if any(item.terms.shelf_life for item in loaded.items):
        titles["waste"] = "waste"
    return titles


def _score_table(named_scores: Sequence[tuple[str, _Scores]], titles: Mapping[str, str]) -> str:
    """Tabulate the scores. Each measure has a group of columns, one for the plan and one for each
    benchmark, and the plan's gains come last."""
    group_titles, header = [""], ["item"]
    for title in titles.values():
        group_titles += [title] + [""] * len(BENCHMARKS)
        header += METHODS
    group_titles += ["gain in profit (95% interval)", ""]
    header += [f"over {name}" for name in BENCHMARKS]

    rows = [group_titles, header]
    for item, scores in named_scores:
        row = [item]
        for measure in titles:
            digits = 3 if measure == "immediate_fill_rate" else 2
            row += [number(scores.measures[name][measure], digits=digits) for name in METHODS]
        for gain in scores.gains.values():
            mean, low, high = (number(value, digits=2) for value in gain)
            row.append(f"{mean} ({low} to {high})")
        rows.append(row)
    return table(rows)
