"""Regret curves of the three learners, and the regret of the paper's learner against its bonus."""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxinv as ji
from experiments.common import column, grouped, page, system_of, system_terms, table, with_error
from experiments.runner import Experiment, Record
from jaxinv import plots

USUAL_SYSTEM = {"demand": "poisson:10", "lead_time": 2, "price": 4}
LEARNERS = {"ucb": ji.UCB(), "grid-ucb": ji.GridUCB(), "gradient": ji.GradientLearner()}


def curve_rows(case: Record, study: ji.Study, name: str, *place: int) -> list[Record]:
    """A learner's regret at each checkpoint from period 10 on; `place` indexes a grid."""
    curves = {k: x[place] for k, x in study.regrets[name]._asdict().items()}
    return [
        system_terms(case) | {"learner": name, "periods": n} | {k: v[i] for k, v in curves.items()}
        for i, n in enumerate(study.periods)
        if n >= 10
    ]


def growth_exponent(periods: np.ndarray, average: np.ndarray, last: int, span: int = 100) -> float:
    """The slope of log total regret, from `last / span` periods to `last`."""
    late = (periods >= last / span) & (periods <= last) & (average > 0)
    return np.polyfit(np.log(periods[late]), np.log((periods * average)[late]), 1)[0]


def curve_cases(quick: bool) -> list[Record]:
    size = {"periods": 1_000, "seeds": 12} if quick else {"periods": 10_000, "seeds": 100}
    return [USUAL_SYSTEM | size | {"patience": 0.7}]


def curve_case(key: jax.Array, case: Record) -> list[Record]:
    """The exponent is the slope of log cumulative excess regret over the last two decades."""
    study = ji.regret_study(
        key, system_of(case), LEARNERS, periods=case["periods"], seeds=case["seeds"]
    )
    rows = []
    for name, curves in study.regrets.items():
        exponent = growth_exponent(study.periods, curves.excess_regret_pct, case["periods"])
        rows += [row | {"exponent": exponent} for row in curve_rows(case, study, name)]
    return rows


def show_curves(rows: list[Record]) -> tuple[Figure, str]:
    lines = []
    for (name,), (*_, last) in grouped(rows, "learner").items():
        regret = with_error(last["excess_regret_pct"], last["excess_regret_stderr"], 3)
        lines.append([f"`{name}`", f"{last['periods']:,}", regret, f"{last['exponent']:.2f}"])
    header = ["learner", "periods", "excess regret (%)", "exponent over the last two decades"]
    summary = "Poisson(10), lead time 2, patience 0.7, price 4."
    return plot_curves(rows), page("Regret of the three learners", summary, table(header, lines))


def plot_curves(rows: list[Record]) -> Figure:
    systems = grouped(rows, "patience")
    figure, panels = plots.figure(1, len(systems), (4.8 + 1.6 * len(systems), 4))
    for axes, ((patience,), group) in zip(panels, systems.items(), strict=True):
        for ((name,), curve), colour in zip(
            grouped(group, "learner").items(), plots.COLOURS, strict=False
        ):
            n, mean, stderr = (
                np.array(column(curve, x))
                for x in ("periods", "excess_regret_pct", "excess_regret_stderr")
            )
            axes.plot(n, mean, label=f"{name}: total grows as $N^{{{curve[0]['exponent']:.2f}}}$")
            axes.fill_between(
                n, mean - 1.96 * stderr, mean + 1.96 * stderr, color=colour, alpha=0.2, linewidth=0
            )
        axes.set(
            xscale="log",
            yscale="log",
            xlabel="periods N",
            ylabel="excess regret so far (%), 95% band",
        )
        axes.set(title=f"Poisson(10), lead time 2, price 4, patience {patience}", ylim=(1e-3, 100))
        axes.legend(frameon=False, loc="lower left")
    return figure


def bonus_cases(quick: bool) -> list[Record]:
    size = {"periods": 1_000, "seeds": 12} if quick else {"periods": 100_000, "seeds": 256}
    return [USUAL_SYSTEM | size | {"patience": 0.7}]


def bonus_case(key: jax.Array, case: Record) -> list[Record]:
    heights = np.array([1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0])
    sizes = {"periods": case["periods"], "seeds": case["seeds"]}
    study = ji.regret_study(key, system_of(case), {"ucb": ji.UCB(chi1=heights)}, **sizes)
    rows = [
        row | {"H": height}
        for i, height in enumerate(heights)
        for row in curve_rows(case, study, "ucb", i)
    ]
    return [row for row in rows if row["periods"] in (1_000, 10_000, 100_000)]


def show_bonus(rows: list[Record]) -> Figure:
    figure, (axes,) = plots.figure()
    for (periods,), group in grouped(rows, "periods").items():
        errors = [1.96 * x for x in column(group, "regret_stderr")]
        axes.errorbar(
            column(group, "H"), column(group, "regret_pct"), errors, label=f"{periods:,} periods"
        )
    axes.set(
        xscale="log",
        xlabel="bonus H (the paper's is 0.0001)",
        ylabel="regret of ucb (%), 95% interval",
    )
    axes.set(title="Poisson(10), lead time 2, price 4, patience 0.7", ylim=(0, None))
    axes.legend(frameon=False, loc="upper left")
    return figure


CURVES = Experiment(curve_cases, curve_case, show_curves)
BONUS = Experiment(bonus_cases, bonus_case, show_bonus)
