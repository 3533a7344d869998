"""The eight tables of Lim, Wei and Zhang, computed anew and compared cell by cell.

Tables 1 to 4 are about base-stock policies and the bounds, Tables 5 and 6 about (s,q) policies,
and Tables 7 and 8 about the regret of the learner.
"""

from functools import partial

import jax
import numpy as np

import jaxinv as ji
from experiments.common import (
    SYSTEM,
    column,
    grouped,
    page,
    published,
    system_of,
    system_terms,
    table,
    with_error,
)
from experiments.runner import Experiment, Record

LEGEND = """\
Each cell gives ours, with its standard error, and then the printed figure in brackets. It is
**bold** if the two differ by more than 3 of our standard errors plus the printed rounding, or,
for a whole number, at all. The paper gives no standard errors of its own.

"""


def cell(case: Record, name: str, ours: float, stderr: float = 0, printed: str = "") -> Record:
    """One cell of a table: our figure, and the paper's from the column `printed` or `name`."""
    theirs = case[printed or name]
    differs = abs(float(ours) - theirs) > 3 * stderr + 0.005
    return system_terms(case) | {
        "cell": name,
        "ours": ours,
        "stderr": stderr,
        "printed": theirs,
        "differs": differs,
    }


def sample(name: str, quick: bool) -> list[Record]:
    """The cases of a published table; if `quick`, four of them."""
    rows = published(name)
    return (
        [row for row in rows if row["lead_time"] == 2 and row["price"] == 4][:4] if quick else rows
    )


def base_stock_case(key: jax.Array, case: Record) -> list[Record]:
    """A row of Tables 1 to 4: the best level, the backlog level, and the bound on the gap."""
    system = system_of(case)
    choosing, scoring = jax.random.split(key)
    bounds, best = ji.bounds(scoring, system), ji.grid_search(choosing, system)
    at_s_bar = ji.evaluate(scoring, system, ji.BaseStock(bounds.s_bar))
    loss = ji.loss_pct(scoring, system, ji.BaseStock(bounds.s_bar), best.policy)
    return [
        cell(case, "profit_s_bar", at_s_bar.profit, at_s_bar.stderr),
        cell(case, "profit_s_star", best.profit, best.stderr),
        cell(case, "s_star", best.policy.s),
        cell(case, "s_bar", bounds.s_bar),
        cell(case, "upper_gap_pct", bounds.gap_pct, 100 * bounds.lower_stderr / bounds.upper),
        cell(case, "s_bar_loss_pct", *loss),
    ]


def sq_case(key: jax.Array, case: Record) -> list[Record]:
    """A row of Tables 5 and 6: the best (s,q) policy, and its loss to base-stock."""
    system = system_of(case)
    choosing, scoring = jax.random.split(key)
    base_stock, sq = (ji.grid_search(choosing, system, family) for family in ("base-stock", "sq"))
    queue = base_stock.evaluation.backorders, base_stock.evaluation.stderrs["backorders"]
    loss = ji.loss_pct(scoring, system, sq.policy, base_stock.policy)
    return [
        cell(case, "s", sq.policy.s),
        cell(case, "q", sq.policy.q),
        cell(case, "s_star", base_stock.policy.s),
        cell(case, "backorders_s_star", *queue),
        cell(case, "sq_loss_pct", *loss),
    ]


def online_cases(quick: bool) -> list[Record]:
    systems = grouped(sample("paper_online", quick), *SYSTEM)
    return [system_terms(rows[0]) | {"seeds": 12 if quick else 32} for rows in systems.values()]


def online_case(key: jax.Array, case: Record) -> list[Record]:
    """The rows of Tables 7 and 8 for one system, for each of the three learners."""
    learners = {"ucb": ji.UCB(), "grid-ucb": ji.GridUCB(), "gradient": ji.GradientLearner()}
    study = ji.regret_study(key, system_of(case), learners, seeds=case["seeds"])
    cells = []
    for row in grouped(published("paper_online"), *SYSTEM)[tuple(system_terms(case).values())]:
        i = study.periods.tolist().index(row["periods"])
        for name, x in study.regrets.items():
            profit = (x.average_profit[i], x.profit_stderr[i])
            regret = (x.regret_pct[i], x.regret_stderr[i])
            found = [
                cell(row, f"{name} profit", *profit, "average_profit"),
                cell(row, f"{name} regret_pct", *regret, "regret_pct"),
            ]
            cells += [
                entry | {"periods": row["periods"], "excess_regret_pct": x.excess_regret_pct[i]}
                for entry in found
            ]
    return cells


def cell_table(cells: list[Record]) -> str:
    def text(x: Record) -> str:
        ours = x["ours"] if isinstance(x["ours"], int) else with_error(x["ours"], x["stderr"], 3)
        return f"**{ours} [{x['printed']}]**" if x["differs"] else f"{ours} [{x['printed']}]"

    keys = [*SYSTEM, *(["periods"] if "periods" in cells[0] else [])]
    lines = [[*key, *map(text, row)] for key, row in grouped(cells, *keys).items()]
    return LEGEND + table([*keys, *(name for (name,) in grouped(cells, "cell"))], lines)


def agreement_table(cells: list[Record]) -> str:
    """For each quantity, how many cells agree with the paper's, and how far off the worst is."""
    lines = []
    for (name,), group in grouped(cells, "cell").items():
        ours, printed = (np.array(column(group, x)) for x in ("ours", "printed"))
        agreeing = len(group) - sum(column(group, "differs"))
        largest = f"{abs(ours - printed).max():.3g}"
        if name.startswith("profit"):
            largest = f"{100 * abs(ours / printed - 1).max():.2f}%"
        lines.append([f"`{name}`", f"{agreeing} of {len(group)}", largest])
    return table(["quantity", "cells that agree", "largest difference"], lines)


def show_base_stock(cells: list[Record]) -> str:
    return page("The paper's Tables 1 to 4", agreement_table(cells), cell_table(cells))


def show_sq(cells: list[Record]) -> str:
    return page("The paper's Tables 5 and 6", agreement_table(cells), cell_table(cells))


def show_online(cells: list[Record]) -> str:
    """Each learner's mean regret at the longest horizon, and then all the cells."""
    horizon = max(column(cells, "periods"))
    last = [x for x in cells if x["periods"] == horizon and x["cell"].endswith("regret_pct")]
    lines = [["the paper, as printed", f"{np.mean(column(last, 'printed')):.2f}", None, None]]
    for (name,), group in grouped(last, "cell").items():
        means = [f"{np.mean(column(group, x)):.2f}" for x in ("ours", "excess_regret_pct")]
        below = sum(x["ours"] < x["printed"] for x in group)
        lines.append([f"`{name.split()[0]}`", *means, f"{below} of {len(group)}"])
    header = [
        "learner",
        "mean regret (%)",
        "mean excess regret (%)",
        "cases below the printed regret",
    ]
    summary = f"After {horizon:,} periods, over all cases:"
    return page("The paper's Tables 7 and 8", summary, table(header, lines), cell_table(cells))


BASE_STOCK = Experiment(partial(sample, "paper_base_stock"), base_stock_case, show_base_stock)
SQ = Experiment(partial(sample, "paper_sq"), sq_case, show_sq)
ONLINE = Experiment(online_cases, online_case, show_online)
