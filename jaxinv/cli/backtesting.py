"""The backtest command."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxinv import plots
from jaxinv.cli.inputs import key_of
from jaxinv.cli.report import Report, number, progress, table
from jaxinv.cli.sales import prepared_from, report_problems
from jaxinv.plan.backtest import CONTESTANTS, compare
from jaxinv.plan.method import Method
from jaxinv.plan.records import Replayed
from jaxinv.plan.replay import BLOCKS_OF_TIME, mean_and_stderr
from jaxinv.tables.write import write_table

RIVALS = CONTESTANTS[1:]
SERVICE = "immediate_fill_rate", "on_hand", "waste"


class _Scores(NamedTuple):
    """Of one item, or of all together."""

    figures: dict[str, dict[str, float]]  # by contestant; all but the total are per period
    gains: dict[str, tuple[float, float, float]]  # on each rival: the mean, and a 95% interval

    @classmethod
    def of(cls, runs: Mapping[str, Replayed]) -> "_Scores":
        def figures(run: Replayed) -> dict[str, float]:
            served = run.at_once.sum() / run.demand.sum() if run.demand.any() else 1.0
            means = {"on_hand": run.on_hand.mean(), "waste": run.waste.mean()}
            profits = {"profit": run.profits.mean(), "total_profit": run.profits.sum()}
            return profits | {"immediate_fill_rate": served} | means

        gains = np.stack([runs["plan"].profits - runs[x].profits for x in RIVALS], 1)
        means, errors = mean_and_stderr(gains, np.full(len(RIVALS), len(gains)))
        reaches = special.stdtrit(min(BLOCKS_OF_TIME, len(gains)) - 1, 0.975) * errors
        intervals = zip(means, means - reaches, means + reaches, strict=True)
        return cls(
            {x: figures(runs[x]) for x in CONTESTANTS}, dict(zip(RIVALS, intervals, strict=True))
        )

    def data(self) -> dict[str, object]:
        rivals = {
            x: {**self.figures[x], "gain": y[0], "gain_interval": y[1:]}
            for x, y in self.gains.items()
        }
        return {**self.figures["plan"], **rivals}

    def row(self) -> dict[str, float]:
        row = {name: x["profit"] for name, x in self.figures.items()}
        for rival, gain in self.gains.items():
            row |= {
                f"gain_on_{rival}{end}": x
                for end, x in zip(("", "_low", "_high"), gain, strict=True)
            }
        return row | {f"{x}_{y}": self.figures[x][y] for y in SERVICE for x in CONTESTANTS}

    def line(self, shown: list[str]) -> list[str]:
        show = partial(number, digits=2)
        cells = [
            number(self.figures[x][y], digits=2 + (y == SERVICE[0]))
            for y in shown
            for x in CONTESTANTS
        ]
        return cells + ["{} ({} to {})".format(*map(show, x)) for x in self.gains.values()]


def backtest(options: Namespace) -> Report:
    """With a target of service the table shows fill rate and stock, and with a shelf life waste."""
    steady = Method.steady(key_of(options), options.family)
    known, unmatched = prepared_from(options)
    with progress("periods", options.last) as report:
        items = compare(known.items, known.forecasts, options.last, options.start, steady, report)
    report_problems(items)

    played = [x for x in items if x.runs]
    totals = jax.tree.map(lambda *runs: np.sum(runs, 0), *(x.runs for x in played))
    scores, total = {x.item: _Scores.of(x.runs) for x in played}, _Scores.of(totals)
    data = [
        {"item": x.item, "orders": x.runs["plan"].orders.astype(int) if x.runs else None}
        | (scores[x.item].data() if x.runs else {"profit": None})
        | {"warnings": x.warnings, "error": x.error}
        for x in items
    ]
    named, periods = [*scores.items(), ("all items", total)], len(totals["plan"].orders)
    writes: list[Callable[[], None]] = []
    if options.out:
        writes.append(partial(write_table, options.out, [{"item": k, **x.row()} for k, x in named]))
    if options.plot:
        profits = {name: totals[name].profits for name in CONTESTANTS}
        writes.append(lambda: plots.save(plots.contest(profits), options.plot))

    titles = {"profit": "profit"}
    if any(x.terms.fill_rate for x in known.items):
        titles |= {"immediate_fill_rate": "fill rate", "on_hand": "stock"}
    if any(x.terms.shelf_life for x in known.items):
        titles["waste"] = "waste"
    above = [
        "",
        *(cell for x in titles.values() for cell in (x, "", "")),
        "gain in profit (95%)",
        "",
    ]
    header = ["item", *CONTESTANTS * len(titles), *(f"on {x}" for x in RIVALS)]
    lines = ([name, *x.line(list(titles))] for name, x in named)
    text = f"\nMeans a period over the last {periods}, each planned from earlier data alone."
    text += f"\n\n{table([above, header, *lines])}"
    return Report(
        {"items": data, "total": total.data(), "periods": periods} | unmatched, text, writes
    )
