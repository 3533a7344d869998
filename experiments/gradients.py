"""Gradient search against grid search on the paper's systems, with the model known.

Most cases use the default temperature. At lead time 2 and price 4, the final temperature is
swept.
"""

import time

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxinv as ji
from experiments.common import column, grouped, page, published, system_of, system_terms
from experiments.runner import Experiment, Record
from jaxinv import plots

DEFAULT_TEMPERATURE = 0.1  # at the end of a descent


def cases(quick: bool) -> list[Record]:
    tables = {"base-stock": "paper_base_stock", "sq": "paper_sq"}
    rows = [
        system_terms(row) | {"family": family}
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
        for t in [DEFAULT_TEMPERATURE, *others]
        for row in (rows if t == DEFAULT_TEMPERATURE else swept)
    ]


def run(key: jax.Array, case: Record) -> list[Record]:
    """Run both searches on one system, and compare the two policies on fresh sample paths."""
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


def show(rows: list[Record]) -> tuple[Figure, str]:
    default = [x for x in rows if x["temperature"] == DEFAULT_TEMPERATURE]
    same = sum(x["gradient"] == x["grid"] for x in default)
    summary = (
        f"At the default temperature, gradient search finds the grid search's policy in {same} of "
        f"{len(default)} cases, and loses at most {max(column(default, 'loss_pct')):.4f}% of the "
        f"profit. The nearest descent ends at most {max(column(default, 'ends_apart')):.2f} units "
        "from the policy that is finally chosen."
    )
    return plot(rows), page("Gradient search against grid search", summary)


def plot(rows: list[Record]) -> Figure:
    """Three panels: the loss to the grid search, the two searches' times, and the sweep."""
    figure, (losses, times, sweep) = plots.figure(1, 3, (9.6, 3.5))
    for ((family,), group), colour, marker in zip(
        grouped(rows, "family").items(), plots.COLOURS, "ox", strict=False
    ):
        usual = [row for row in group if row["temperature"] == DEFAULT_TEMPERATURE]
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
        sweep.plot(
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
    sweep.set(
        xscale="log",
        xlabel="final temperature (st. dev. of demand)",
        ylabel="end of descent to chosen policy (units)",
    )
    sweep.set_title("lead time 2, price 4", fontsize=9)
    sweep.legend(frameon=False)
    return figure


GRADIENT = Experiment(cases, run, show)
