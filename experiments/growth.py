"""How regret grows with the horizon (the paper's Theorem 6), and with the number of policies."""

import time
from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxinv as ji
from experiments.common import column, grouped, page, system_of, table, with_error
from experiments.regret import LEARNERS, curve_rows, growth_exponent
from experiments.runner import Experiment, Record
from jaxinv import plots

RESAMPLES = 400  # of the bootstrap: ten lie beyond each end of a 95% interval


def theorem_cases(quick: bool) -> list[Record]:
    """Demand is bounded, and can be 0 and 1, as the theorem asks."""
    system = {"demand": "binomial:3,0.5", "lead_time": 1, "patience": 0.5, "price": 4}
    size = {"periods": 10**4, "seeds": 12} if quick else {"periods": 10**8, "seeds": 32}
    # The bonus of an untried policy stays at H (`chi1`). It is optimistic only if H spans the best
    # profit, 4.4, and the -4 with which the first period may credit a policy. H = 1 does not.
    ranges = [{"s_max": s, "q_max": q} for s, q in [(5, 1), (7, 2), (11, 3)]]
    cases = [system | size | x | {"chi1": 10.0} for x in ranges]
    return cases[:1] if quick else [*cases, cases[1] | {"chi1": 1.0, "periods": 10**7}]


def theorem_case(key: jax.Array, case: Record) -> list[Record]:
    """Run Algorithm 1, and estimate the exponent with which its total regret grows.

    The `onset` is the end of the last decade in which total regret grew faster than N^0.6. The
    intervals are 95% ones, from a bootstrap over the paths.
    """
    options = {name: case[name] for name in ("periods", "seeds", "s_max", "q_max")}
    study = ji.regret_study(key, system_of(case), {"ucb": ji.UCB(chi1=case["chi1"])}, **options)

    def growth(paths: np.ndarray) -> tuple[float, int]:
        slope = partial(growth_exponent, study.periods, paths.mean(0))
        onset = max((n for n in study.periods if n >= 100 and slope(n, 10) > 0.6), default=100)
        return slope(case["periods"]), onset

    paths, rng = study.by_path["ucb"].average_excess, np.random.default_rng(0)
    resampled = [growth(rng.choice(paths, len(paths))) for _ in range(RESAMPLES)]
    lows, highs = np.quantile(resampled, [0.025, 0.975], axis=0, method="nearest")
    found = {
        "policies": (case["s_max"] + 1) * (case["q_max"] + 1),
        "H": case["chi1"],
        "best_profit": study.best.profit,
    }
    for name, *values in zip(["exponent", "onset"], growth(paths), lows, highs, strict=True):
        found |= dict(zip([name, f"{name}_low", f"{name}_high"], values, strict=True))
    return [row | found for row in curve_rows(case, study, "ucb")]


def show_theorem(rows: list[Record]) -> tuple[Figure, str]:
    lines = [
        [
            policies,
            f"{height:g}",
            f"{curve[-1]['periods']:,}",
            "{exponent:.3f} ({exponent_low:.3f} to {exponent_high:.3f})".format(**curve[0]),
            "{onset:,.0f} ({onset_low:,.0f} to {onset_high:,.0f})".format(**curve[0]),
        ]
        for (policies, height), curve in grouped(rows, "policies", "H").items()
    ]
    header = ["policies", "H", "periods", "exponent over the last two decades"]
    header += ["end of the last decade with an exponent above 0.6"]
    summary = "The growth of Algorithm 1's total excess regret, with 95% intervals."
    return plot_theorem(rows), page("Theorem 6", summary, table(header, lines))


def plot_theorem(rows: list[Record]) -> Figure:
    """Total regret against the horizon, and the onset of root-N growth against the grid's size."""
    figure, (left, right) = plots.figure(1, 2, (9, 4))
    curves = grouped(rows, "policies", "exponent", "onset", "H")
    for ((count, exponent, _, height), curve), colour in zip(
        curves.items(), plots.COLOURS, strict=False
    ):
        n = np.array(column(curve, "periods"))
        total, stderr = (
            n * curve[0]["best_profit"] / 100 * column(curve, f"excess_regret_{x}")
            for x in ("pct", "stderr")
        )
        interval = "({exponent_low:.3f} to {exponent_high:.3f})".format(**curve[0])
        label = f"{count} policies, H = {height:g}: $N^{{{exponent:.3f}}}$ {interval}"
        left.plot(n, total, label=label)
        left.fill_between(
            n, total - 1.96 * stderr, total + 1.96 * stderr, color=colour, alpha=0.2, lw=0
        )
    n = np.array(sorted(set(column(rows, "periods"))))
    left.plot(n, 100 * n**0.5, color="0.5", linestyle=":", label="root N")
    left.set(xscale="log", yscale="log", xlabel="periods N", ylabel="total excess regret, 95% band")
    left.set_ylim(bottom=1)
    left.legend(frameon=False, fontsize="x-small", loc="lower right")
    firsts = [curve[0] for curve in curves.values() if curve[0]["H"] > 1]
    counts, onsets, lows, highs = (
        np.array(column(firsts, x)) for x in ("policies", "onset", "onset_low", "onset_high")
    )
    right.errorbar(counts, onsets, np.clip([onsets - lows, highs - onsets], 0, None), marker="o")
    right.set(xscale="log", yscale="log")
    right.set(xlabel="policies", ylabel="periods until growth is below $N^{0.6}$")
    right.set_xticks(counts, counts)
    right.set_xticks([], minor=True)
    return figure


def size_cases(quick: bool) -> list[Record]:
    """Demand grows with the grid, so that the best policy stays well inside it."""
    sizes = [(4, 19, 4), (25, 99, 9), (140, 499, 19), (600, 1_999, 49)][: 1 if quick else 4]
    terms = {"lead_time": 2, "patience": 0.7, "price": 4, "seeds": 12 if quick else 16}
    return [terms | {"demand": f"poisson:{mean}", "s_max": s, "q_max": q} for mean, s, q in sizes]


def size_case(key: jax.Array, case: Record) -> list[Record]:
    """Each learner's regret on one grid, and the processor time of all cores together."""
    options = {name: case[name] for name in ("seeds", "s_max", "q_max")}
    study = partial(ji.regret_study, key, system_of(case), **options)
    best, rows = study({}).best, []
    for name, learner in LEARNERS.items():
        seconds = []
        for _ in range(2):
            start = time.process_time()
            found = study({name: learner}, best=best)
            seconds.append(time.process_time() - start)
        times = {"first_call_seconds": seconds[0], "seconds": seconds[1] / case["seeds"]}
        count = (case["s_max"] + 1) * (case["q_max"] + 1)
        rows.append(curve_rows(case, found, name)[-1] | times | {"policies": count})
    return rows


def show_sizes(rows: list[Record]) -> tuple[Figure, str]:
    def cell(x: Record) -> str:
        return with_error(x["excess_regret_pct"], x["excess_regret_stderr"])

    lines = [
        [f"{policies:,}", f"`{demand}`", *map(cell, group)]
        for (policies, demand), group in grouped(rows, "policies", "demand").items()
    ]
    header = ["policies", "demand", *(f"`{name}`" for name in LEARNERS)]
    summary = "Excess regret (%) over 1,000 periods."
    return plot_sizes(rows), page("Learning on larger grids", summary, table(header, lines))


def plot_sizes(rows: list[Record]) -> Figure:
    figure, (left, right) = plots.figure(1, 2, (9, 3.8))
    for (name,), group in grouped(rows, "learner").items():
        counts, errors = column(group, "policies"), column(group, "excess_regret_stderr")
        left.errorbar(
            counts, column(group, "excess_regret_pct"), 1.96 * np.array(errors), marker="o"
        )
        right.plot(counts, column(group, "seconds"), marker="o", label=name)
    left.set(ylabel="excess regret (%), 95% interval")
    right.set(ylabel="core-seconds a path, once compiled")
    for axes in left, right:
        axes.set(xscale="log", yscale="log", xlabel="policies in the grid")
    right.legend(frameon=False)
    return figure


THEOREM = Experiment(theorem_cases, theorem_case, show_theorem)
SIZES = Experiment(size_cases, size_case, show_sizes)
