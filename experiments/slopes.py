"""The gradient of `relaxed_profit` against differences of the exact chain's profit."""

import itertools
from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxinv as ji
from experiments.common import column, grouped, page, system_of, table
from experiments.runner import Experiment, Record
from jaxinv import plots

DEMANDS = {
    "poisson:0.3": "slow",
    "poisson:1": "slow",
    "poisson:2": "slow",
    "poisson:10": "steady",
    "geometric:3": "lumpy",
    "negbin:1,6": "lumpy",
    "pmf:.7,0,0,0,0,.2,0,0,0,0,.1": "with gaps",
    "pmf:.9,0,0,0,0,0,0,0,.1": "with gaps",
}
PATIENCES = 0, 0.3, 0.6, 0.85, 0.95
SLOPES = "patience", "demand", "level", "s", "q"
STEP = 1e-4  # of the chain's differences in patience and in mean demand
NEAR_ZERO = 0.25  # of the holding cost; a smaller slope has no useful relative error
USUAL_PATHS = 128  # for which the standard error is stated
WARMUP, SUPPORT = 500, 256  # the same for all, so that they share compiled code


def cases(quick: bool) -> list[Record]:
    sizes = {"periods": 400 if quick else 4_000, "seeds": 8, "runs": 4 if quick else 32}
    pairs = enumerate(itertools.product(DEMANDS, PATIENCES))
    rows = [
        {"demand": demand, "lead_time": i % 3, "patience": patience, "price": (4, 9)[i % 2]} | sizes
        for i, (demand, patience) in pairs
    ]
    return rows[1:2] if quick else rows


@partial(jax.jit, static_argnums=(4, 5))
@partial(jax.vmap, in_axes=(0, None, None, None, None, None))
def gradients(
    key: jax.Array, system: ji.System, level: float, q: float, periods: int, seeds: int
) -> tuple:
    profit = partial(ji.relaxed_profit, key, periods=periods, seeds=seeds, warmup=WARMUP)

    def in_the_model(patience: float, pmf: jax.Array) -> jax.Array:
        return profit(
            system.replace(patience=patience, demand=ji.demand.pmf(pmf)), ji.BaseStock(level)
        )

    return (
        *jax.grad(in_the_model, (0, 1))(system.patience, system.demand.pmf),
        jax.grad(lambda s: profit(system, ji.BaseStock(s)))(level + 0.5),
        *jax.grad(lambda s, q: profit(system, ji.SQ(s, q)), (0, 1))(level, q),
    )


def run(key: jax.Array, case: Record) -> list[Record]:
    """Five slopes of one system's profit: by automatic differentiation, and from the exact chain.

    The mean demand is moved by exponential tilting, which keeps the distribution's support, and
    keeps a Poisson distribution Poisson.
    """
    system = system_of(case)
    pmf, mean, variance = system.demand.pmf, system.demand.mean, system.demand.variance
    tilt = pmf * (np.arange(len(pmf)) - mean) / variance  # for a unit of mean demand
    level = max(round(0.85 * mean * (system.lead_time + 1)), 1)  # short of the best: not flat
    q = max(round(variance**0.5 / 2), 1)

    def exact(policy: ji.Policy | None = None, **changes: object) -> float:
        moved = system.replace(**changes)
        return ji.stationary(moved, policy or ji.BaseStock(level), tolerance=1e-12).profit

    more, less = (ji.demand.pmf(pmf + sign * STEP * tilt) for sign in (1, -1))
    truths = (
        (exact(patience=system.patience + STEP) - exact()) / STEP,
        (exact(demand=more) - exact(demand=less)) / (2 * STEP),
        exact(ji.BaseStock(level + 1)) - exact(),
        (exact(ji.SQ(level + 1, q)) - exact(ji.SQ(level - 1, q))) / 2,
        (exact(ji.SQ(level, q + 1)) - exact(ji.SQ(level, q - 1))) / 2,
    )
    padded = system.replace(demand=system.demand.padded(SUPPORT))
    keys, sizes = jax.random.split(key, case["runs"]), (case["periods"], case["seeds"])
    first, by_mass, *rest = gradients(keys, padded, float(level), float(q), *sizes)
    runs = np.array([first, np.asarray(by_mass)[:, : len(pmf)] @ tilt, *rest], float)
    return [
        case
        | {"s": level, "q": q, "slope": name, "exact": truth}
        | {"estimate": found.mean(), "stderr": stats.sem(found)}
        | {"usual_stderr": found.std(ddof=1) * (case["seeds"] / USUAL_PATHS) ** 0.5}
        for name, truth, found in zip(SLOPES, truths, runs, strict=True)
    ]


def _percentages(rows: list[Record]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of slopes that are not near zero: their size, the estimate's error, and the usual one."""
    names = "exact", "estimate", "usual_stderr"
    exact, estimate, stderr = np.reshape([[x[name] for name in names] for x in rows], (-1, 3)).T
    size, is_clear = abs(exact), abs(exact) >= NEAR_ZERO
    size, error, stderr = size[is_clear], (estimate - exact)[is_clear], stderr[is_clear]
    return size, 100 * error / size, 100 * stderr / size


def _holds(row: Record) -> bool:
    allowed = max(0.03 * abs(row["exact"]), 3 * row["stderr"])
    return abs(row["estimate"] - row["exact"]) <= allowed


def summary(rows: list[Record]) -> str:
    lines = []
    for (name,), group in grouped(rows, "slope").items():
        size, error, stderr = _percentages(group)
        worst = [f"{np.max(abs(x), initial=0):.2f}" for x in (error, stderr)]
        lines.append([name, f"{sum(map(_holds, group))} of {len(group)}", len(size), *worst])
    header = "slope in", "within 3% or 3 standard errors", "not near zero", "largest error (%)"
    header = *header, f"largest standard error at {USUAL_PATHS} paths (%)"
    return page("Gradients against the exact chain", table(header, lines))


def error_plot(rows: list[Record]) -> Figure:
    figure, panels = plots.figure(1, len(SLOPES), (11, 3.2))
    kinds = dict(zip(dict.fromkeys(DEMANDS.values()), plots.COLOURS, strict=False))
    for axes, ((name,), group) in zip(panels, grouped(rows, "slope").items(), strict=True):
        axes.axhspan(-3, 3, color="0.93")
        axes.axhline(0, color="0.6", linewidth=0.8)
        for kind, colour in kinds.items():
            size, error, stderr = _percentages([x for x in group if DEMANDS[x["demand"]] == kind])
            axes.errorbar(
                size, error, stderr, fmt="o", color=colour, markersize=3, elinewidth=0.8, label=kind
            )
        title = {"level": "base-stock level", "s": "s of (s,q)", "q": "q of (s,q)"}.get(name, name)
        largest = max(map(abs, column(group, "exact")))
        axes.set(xscale="log", xlim=(0.2, 1.5 * max(largest, 8)), ylim=(-4, 4))
        axes.set(title=title, xlabel="size of the exact slope")
    panels[0].set_ylabel("error of the gradient (%)")
    handles, kinds_of_demand = panels[0].get_legend_handles_labels()
    labels = [f"demand: {kind}" for kind in kinds_of_demand]
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return figure


SLOPE_ERRORS = Experiment(cases, run, lambda rows: (summary(rows), error_plot(rows)))
