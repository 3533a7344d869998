"""Gradient search against the discrete optimum, with the model known."""

import time
from typing import Any

import jax
import numpy as np

import jaxinv as ji
from experiments.common import about, column, grouped, published, system_of
from experiments.runner import Experiment, Record
from jaxinv import plots

USUAL = 0.1  # the default last temperature


def cases(quick: bool) -> list[Record]:
    tables = {"base-stock": "paper_base_stock", "sq": "paper_sq"}
    rows = [
        about(row) | {"family": family}
        for family, name in tables.items()
        for row in published(name)
    ]
    rows = (
        [row for row in rows if row["family"] == "base-stock" and row["lead_time"] == 2][:1]
        if quick
        else rows
    )
    swept = [row for row in rows if row["lead_time"] == 2 and row["price"] == 4]
    others = [0.5] if quick else [0.01, 0.03, 0.2, 0.3, 0.5, 1.0]
    return [
        row | {"temperature": t}
        for t in [USUAL, *others]
        for row in (rows if t == USUAL else swept)
    ]


def run(key: jax.Array, case: Record) -> list[Record]:
    """Times are the one part of a result that a rerun does not repeat."""
    system, last = system_of(case), case["temperature"]
    descending, choosing, scoring = jax.random.split(key, 3)
    start = time.perf_counter()
    found = ji.gradient_search(
        descending, system, case["family"], temperature=(max(0.5, last), last)
    )
    middle = time.perf_counter()
    best = ji.grid_search(choosing, system, case["family"])
    times = {"gradient_seconds": middle - start, "grid_seconds": time.perf_counter() - middle}
    loss, stderr = ji.loss_pct(scoring, system, found.policy, best.policy)
    policies = {
        "gradient": found.policy.spec,
        "grid": best.policy.spec,
        "converged": found.converged,
        "ends_apart": abs(found.path[-1] - found.policy.parameters).max(1).min(),
    }
    return [case | policies | {"loss_pct": loss, "loss_stderr": stderr} | times]


def show(rows: list[Record]) -> Any:
    page, (losses, times, heat) = plots.figure(1, 3, (9.6, 3.5))
    for ((family,), group), colour, marker in zip(
        grouped(rows, "family").items(), plots.COLOURS, "ox", strict=False
    ):
        usual = [row for row in group if row["temperature"] == USUAL]
        style = {"marker": marker, "color": colour, "label": family, "markersize": 4}
        losses.plot(column(usual, "price"), column(usual, "loss_pct"), linestyle="", **style)
        times.plot(
            column(usual, "grid_seconds"), column(usual, "gradient_seconds"), linestyle="", **style
        )
        swept = sorted(
            grouped(
                (x for x in group if (x["lead_time"], x["price"]) == (2, 4)), "temperature"
            ).items()
        )
        heat.plot(
            [t for (t,), _ in swept], [np.mean(column(x, "ends_apart")) for _, x in swept], **style
        )
    losses.set(xscale="log", xlabel="price", ylabel="profit lost to the grid's optimum (%)")
    losses.set_xticks([4, 8, 16, 32, 64], [4, 8, 16, 32, 64])
    losses.minorticks_off()
    times.axline((1, 1), (2, 2), color="0.6", linewidth=0.8)
    times.set(xscale="log", yscale="log", xlabel="grid search (s)", ylabel="gradient search (s)")
    times.set(xlim=(0.05, 20), ylim=(0.05, 20))
    losses.set_ylim(-0.01, 0.1)
    times.set_title("first calls include compiling", fontsize=9)
    heat.set(
        xscale="log",
        xlabel="last temperature (st. dev.)",
        ylabel="descent's end to the winner (units)",
    )
    heat.set_title("lead time 2, price 4", fontsize=9)
    heat.legend(frameon=False)
    return page


GRADIENT = Experiment(cases, run, show)
