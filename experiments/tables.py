"""The paper's eight tables, cell by cell."""

import jax

import jaxinv as ji
from experiments.common import SYSTEM, about, grouped, markdown, published, system_of, with_error
from experiments.runner import Experiment, Record

LEGEND = """\
Each cell gives ours, with its standard error, and then the printed figure in brackets. It is
**bold** if the two differ by more than 3 of our standard errors plus the printed rounding, or,
for a whole number, at all. The paper gives no standard errors of its own.

"""


def cell(case: Record, name: str, ours: float, stderr: float = 0, printed: str = "") -> Record:
    theirs = case[printed or name]
    differs = abs(float(ours) - theirs) > 3 * stderr + 0.005
    return about(case) | {
        "cell": name,
        "ours": ours,
        "stderr": stderr,
        "printed": theirs,
        "differs": differs,
    }


def sample(name: str, quick: bool) -> list[Record]:
    rows = published(name)
    return (
        [row for row in rows if row["lead_time"] == 2 and row["price"] == 4][:4] if quick else rows
    )


def base_stock_case(key: jax.Array, case: Record) -> list[Record]:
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
    system = system_of(case)
    choosing, scoring = jax.random.split(key)
    seeing, blind = (ji.grid_search(choosing, system, family) for family in ("base-stock", "sq"))
    queue = seeing.evaluation.backorders, seeing.evaluation.stderrs["backorders"]
    loss = ji.loss_pct(scoring, system, blind.policy, seeing.policy)
    return [
        cell(case, "s", blind.policy.s),
        cell(case, "q", blind.policy.q),
        cell(case, "s_star", seeing.policy.s),
        cell(case, "backorders_s_star", *queue),
        cell(case, "sq_loss_pct", *loss),
    ]


def online_cases(quick: bool) -> list[Record]:
    systems = grouped(sample("paper_online", quick), *SYSTEM)
    return [about(rows[0]) | {"seeds": 12 if quick else 32} for rows in systems.values()]


def online_case(key: jax.Array, case: Record) -> list[Record]:
    learners = {"ucb": ji.UCB(), "grid-ucb": ji.GridUCB(), "gradient": ji.GradientLearner()}
    study = ji.regret_study(key, system_of(case), learners, seeds=case["seeds"])
    cells = []
    for row in grouped(published("paper_online"), *SYSTEM)[tuple(about(case).values())]:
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


def show(cells: list[Record]) -> str:
    def text(x: Record) -> str:
        ours = x["ours"] if isinstance(x["ours"], int) else with_error(x["ours"], x["stderr"], 3)
        return f"**{ours} [{x['printed']}]**" if x["differs"] else f"{ours} [{x['printed']}]"

    keys = [*SYSTEM, *(["periods"] if "periods" in cells[0] else [])]
    lines = [[*key, *map(text, row)] for key, row in grouped(cells, *keys).items()]
    return LEGEND + markdown([*keys, *(name for (name,) in grouped(cells, "cell"))], lines)


BASE_STOCK = Experiment(lambda quick: sample("paper_base_stock", quick), base_stock_case, show)
BLIND = Experiment(lambda quick: sample("paper_sq", quick), sq_case, show)
ONLINE = Experiment(online_cases, online_case, show)
