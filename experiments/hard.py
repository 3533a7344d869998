"""`GridUCB` where learning is hardest: on awkward demands, and against published learners."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxinv as ji
from experiments.common import grouped, page, published, system_of, system_terms, table, with_error
from experiments.runner import Experiment, Record

PERIODS = 1_000
MARGIN = 1.5  # points of excess regret above the plug-in's, within which a case counts as learned
# The demand and the price of each case.
AWKWARD = {
    "intermittent": ("poisson:0.4", 8),
    "intermittent, in packs": ("pmf:0.7,0,0,0,0,0.3", 8),
    "heavy-tailed": ("negbin:5,50", 8),
    "two-peaked": ("pmf:0.05,0.15,0.2,0.1" + ",0" * 14 + ",0.1,0.15,0.15,0.1", 8),
    "very intermittent": ("poisson:0.1", 30),
    "very heavy-tailed": ("negbin:5,100", 8),
    "intermittent and heavy-tailed": ("negbin:0.5,2", 8),
    "slow": ("poisson:0.2", 15),
    "rare bulk orders": ("pmf:0.4,0.35,0.2" + ",0" * 9 + ",0.05", 8),
    "slow and geometric": ("geometric:0.7", 10),
    "in pairs": ("pmf:0.6,0,0.25,0,0.1,0,0.05", 8),
    "rarely, in threes": ("pmf:0.85,0,0,0.15", 15),
    "skewed": ("negbin:1.5,6", 10),
    "nearly constant": ("binomial:6,0.9", 8),
    "lumpy": ("negbin:2,16", 12),
    "none or many": ("pmf:0.5" + ",0" * 6 + ",0.15,0.2,0.15", 6),
}
HELD_OUT = {  # these played no part in tuning the learner
    "rarely, in tens": ("pmf:0.9" + ",0" * 9 + ",0.1", 20),
    "slow and very lumpy": ("negbin:1,8", 12),
    "ones and sixes": ("pmf:0.5,0.4,0,0,0,0,0.1", 8),
    "geometric": ("geometric:3", 6),
}
PROBLEMS = {"family": "sq", "start": "full"}, {"family": "capped", "start": "empty"}


class Schedule(ji.Policy):
    """Follows a rule whose parameters change from period to period."""

    is_grid = False
    rules: ji.Policy

    def order(self, state):
        return jax.tree.map(lambda x: x[state.period], self.rules).order(state)


@partial(jax.jit, static_argnames="seeds")
def plug_in_losses(key, system, grid, best, start, seeds: int):
    """The loss on each path of a plug-in learner that sees all demand and knows the patience.

    It reviews when `GridUCB` does, and plays the policy of the same grid that is best for the
    empirical distribution of the demands so far. Before its first review it plays the true best
    policy. It knows more than any real learner, so its regret serves as a floor.
    """
    reviews, time = [2], np.arange(PERIODS)
    while (later := reviews[-1] + max(reviews[-1] // 4, 2)) < PERIODS:
        reviews.append(later)
    epochs = np.searchsorted(reviews, time, "right")

    def loss(seed):
        def follow(policy):
            return ji.rollout(key, system, policy, periods=PERIODS, start=start, seed=seed)

        def choose(seen):
            shares = (time < seen) / seen
            pmf = jnp.bincount(ideal.demand, shares, length=len(system.demand.pmf))
            model = system.replace(demand=ji.demand.pmf(pmf))
            own = jax.random.fold_in(jax.random.key(seen), seed)
            return jnp.nanargmin(ji.evaluate(own, model, grid, periods=4_000, seeds=1).cost)

        ideal = follow(best)
        chosen = jax.lax.map(choose, np.array(reviews))
        rules = jax.tree.map(lambda x, y: jnp.append(x, y[chosen])[epochs], best, grid)
        return (ideal.profit - follow(Schedule(rules)).profit).mean()

    return jax.lax.map(loss, np.arange(seeds))


def plug_in_excess(key, system, study, start: str, seeds: int) -> tuple[float, float]:
    """The plug-in learner's excess regret in percent, and its standard error."""
    setting = study.setting
    points = np.indices([most + 1 for most in setting.limits]).reshape(2, -1).T
    points = points[points[:, 1] <= points[:, 0] + setting.q_max]  # a larger cap never binds
    size = next(x for x in (128, 512, len(points)) if x >= len(points))  # few sizes to compile
    grid = setting.rule(*np.resize(points, (size, 2)).T)
    opening = ji.State(setting.full_stock * (start == "full"), 0, np.zeros(system.lead_time, int))
    system = system.replace(demand=system.demand.padded(256))
    losses = plug_in_losses(key, system, grid, study.best.policy, opening, seeds)
    percents = 100 * np.asarray(losses) / study.best.profit
    return percents.mean(), percents.std(ddof=1) / seeds**0.5


def hard_cases(quick: bool) -> list[Record]:
    terms = {"lead_time": 2, "patience": 0.5, "seeds": 12 if quick else 100}
    cases = [
        terms | way | {"kind": kind, "demand": demand, "price": price, "held_out": kind in HELD_OUT}
        for kind, (demand, price) in (AWKWARD | HELD_OUT).items()
        for way in PROBLEMS
    ]
    return cases[:1] if quick else cases


def hard_case(key: jax.Array, case: Record) -> list[Record]:
    system, options = system_of(case), {name: case[name] for name in ("family", "start", "seeds")}
    study = ji.regret_study(key, system, {"grid-ucb": ji.GridUCB()}, periods=PERIODS, **options)
    floor, stderr = plug_in_excess(key, system, study, case["start"], case["seeds"])
    ours = {name: curve[-1] for name, curve in study.regrets["grid-ucb"]._asdict().items()}
    return [case | ours | {"floor_pct": floor, "floor_stderr": stderr}]


def show_hard(rows: list[Record]) -> str:
    keys = ["kind", "price", "family", "start"]
    lines = [
        [
            x["kind"] + " (held out)" * x["held_out"],
            *(x[key] for key in keys[1:]),
            with_error(x["excess_regret_pct"], x["excess_regret_stderr"]),
            with_error(x["floor_pct"], x["floor_stderr"]),
            with_error(x["excess_regret_pct"] - x["floor_pct"], None),
        ]
        for x in rows
    ]
    counts = [
        [
            *problem,
            sum(x["excess_regret_pct"] - x["floor_pct"] <= MARGIN for x in group),
            len(group),
        ]
        for problem, group in grouped(rows, "family", "start", "held_out").items()
    ]
    return page(
        "Hard cases for `grid-ucb`",
        table(
            ["family", "start", "held out", f"within {MARGIN} points of the plug-in", "of"], counts
        ),
        "Excess regret (%) over 1,000 periods, at lead time 2 and patience 0.5:",
        table([*keys, "grid-ucb", "plug-in that sees demand", "difference"], lines),
    )


def rival_cases(quick: bool) -> list[Record]:
    rows = published("lost_sales_online")
    return [row | {"seeds": 12 if quick else 200} for row in (rows[:1] if quick else rows)]


def rival_case(key: jax.Array, case: Record) -> list[Record]:
    """Average profits at the published horizons, with the default first guess and a bold one."""
    options = PROBLEMS[1] | {"periods": 2_000, "seeds": case["seeds"]}
    learners = {"grid-ucb": ji.GridUCB(), "bold": ji.GridUCB(first_share=1.0)}
    study = ji.regret_study(key, system_of(case), learners, **options)
    curves, bold = study.regrets["grid-ucb"], study.regrets["bold"]
    known = curves.average_profit + curves.excess_regret_pct / 100 * float(study.best.profit)
    return [
        system_terms(case)
        | {"periods": n, "profit": curves.average_profit[i], "stderr": curves.profit_stderr[i]}
        | {"bold": bold.average_profit[i], "bold_stderr": bold.profit_stderr[i]}
        | {"six": case[f"profit_{n}"], "ted": case[f"ted_{n}"], "known": known[i]}
        for i, n in enumerate(study.periods)
        if f"ted_{n}" in case
    ]


def show_rivals(rows: list[Record]) -> str:
    lines = [
        [
            *(x[key] for key in ("price", "lead_time", "periods")),
            with_error(x["profit"], x["stderr"]),
            with_error(x["bold"], x["bold_stderr"]),
            x["six"],
            x["ted"],
            f"{x['profit'] - x['ted']:+.2f}",
            f"{x['bold'] - x['ted']:+.2f}",
            with_error(x["known"], None),
        ]
        for x in rows
    ]
    header = "price,lead time,periods,grid-ucb,with first_share=1,best of six,ted,ahead of ted,"
    header += "with first_share=1,best capped policy"
    late = [x for x in rows if x["periods"] >= 500]
    ahead = sum(x["profit"] > x["six"] for x in late)
    near, near_if_bold = (sum(x[k] >= x["ted"] - 0.1 for x in late) for k in ("profit", "bold"))
    summary = (
        "Average profit with lost sales and Poisson(10) demand, from an empty start. In the "
        f"{len(late)} rows of 500 periods or more, `grid-ucb` is ahead of the best of six "
        f"published learners in {ahead}. It is ahead of `ted`, a network trained beforehand, or "
        f"within 0.1 of it, in {near}; with `first_share=1`, in {near_if_bold}."
    )
    return page("`grid-ucb` against published learners", summary, table(header.split(","), lines))


HARD = Experiment(hard_cases, hard_case, show_hard)
RIVALS = Experiment(rival_cases, rival_case, show_rivals)
