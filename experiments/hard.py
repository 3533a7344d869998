"""`grid-ucb` where learning is hardest: awkward demand, and the published lost-sales cases."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxinv as ji
from experiments.common import about, markdown, published, system_of, with_error
from experiments.runner import Experiment, Record

PERIODS = 1_000
# The learner was tuned on some of the first seven, and on none of the others.
AWKWARD = {
    "intermittent": ("poisson:0.4", 8),
    "intermittent, in packs": ("pmf:0.7,0,0,0,0,0.3", 8),
    "heavy-tailed": ("negbin:5,50", 8),
    "two-peaked": ("pmf:0.05,0.15,0.2,0.1" + ",0" * 14 + ",0.1,0.15,0.15,0.1", 8),
    "very intermittent": ("poisson:0.1", 30),
    "very heavy-tailed": ("negbin:5,100", 8),
    "intermittent and heavy-tailed": ("negbin:0.5,2", 8),
    "new: slow": ("poisson:0.2", 15),
    "new: slow and geometric": ("geometric:0.7", 10),
    "new: in pairs": ("pmf:0.6,0,0.25,0,0.1,0,0.05", 8),
    "new: rare bulk orders": ("pmf:0.4,0.35,0.2" + ",0" * 9 + ",0.05", 8),
    "new: nearly constant": ("binomial:6,0.9", 8),
    "new: lumpy": ("negbin:2,16", 12),
    "new: none or many": ("pmf:0.5" + ",0" * 6 + ",0.15,0.2,0.15", 6),
}
WAYS = {"family": "sq", "start": "full"}, {"family": "capped", "start": "empty"}


class Schedule(ji.Policy):
    """Follows a rule whose parameters change from period to period."""

    is_grid = False
    rules: ji.Policy

    def order(self, state):
        return jax.tree.map(lambda x: x[state.period], self.rules).order(state)


def plug_in_excess(key, system, study, start: str, seeds: int) -> tuple[float, float]:
    """Excess regret of one who sees all demand, knows the patience, and reviews as `grid-ucb` does.

    It plays the best of the same grid for the demands seen so far; before any, the true best.
    """
    setting, reviews = study.setting, [2]
    while (later := reviews[-1] + max(reviews[-1] // 4, 2)) < PERIODS:
        reviews.append(later)
    points = np.indices([most + 1 for most in setting.limits]).reshape(2, -1)
    points = jnp.asarray(points[:, points[1] <= points[0] + setting.q_max])  # a larger cap is idle
    epochs = np.searchsorted(reviews, np.arange(PERIODS), "right")
    opening = ji.State(setting.full_stock * (start == "full"), 0, [0] * system.lead_time)
    size = len(system.demand.pmf)

    def excess(seed):
        def follow(policy):
            return ji.rollout(key, system, policy, periods=PERIODS, start=opening, seed=seed)

        def choose(seen):
            counts = jnp.bincount(best.demand, jnp.float32(np.arange(PERIODS) < seen), length=size)
            model = system.replace(demand=ji.demand.pmf(counts / seen))
            own = jax.random.fold_in(jax.random.key(seen), seed)
            run = ji.evaluate(own, model, setting.rule(*points), periods=4_000, seeds=1, warmup=100)
            return points[:, jnp.nanargmin(run.cost)]

        best = follow(study.best.policy)
        chosen = jnp.vstack([study.best.policy.parameters, jax.lax.map(choose, np.array(reviews))])
        return (best.profit - follow(Schedule(setting.rule(*chosen[epochs].T))).profit).mean()

    losses = (
        100
        * np.asarray(jax.jit(lambda x: jax.lax.map(excess, x))(np.arange(seeds)))
        / study.best.profit
    )
    return losses.mean(), losses.std(ddof=1) / seeds**0.5


def hard_cases(quick: bool) -> list[Record]:
    terms = {"lead_time": 2, "patience": 0.5, "seeds": 12 if quick else 100}
    cases = [
        terms | way | {"kind": kind, "demand": demand, "price": price}
        for kind, (demand, price) in AWKWARD.items()
        for way in WAYS
    ]
    return cases[:1] if quick else cases


def hard_case(key: jax.Array, case: Record) -> list[Record]:
    system, options = system_of(case), {name: case[name] for name in ("family", "start", "seeds")}
    study = ji.regret_study(key, system, {"it": ji.GridUCB()}, periods=PERIODS, **options)
    floor, stderr = plug_in_excess(key, system, study, case["start"], case["seeds"])
    ours = {name: curve[-1] for name, curve in study.regrets["it"]._asdict().items()}
    return [case | ours | {"floor_pct": floor, "floor_stderr": stderr}]


def show_hard(rows: list[Record]) -> str:
    keys = ["kind", "price", "family", "start"]
    lines = [
        [
            *(x[key] for key in keys),
            with_error(x["excess_regret_pct"], x["excess_regret_stderr"]),
            with_error(x["floor_pct"], x["floor_stderr"]),
            with_error(x["excess_regret_pct"] - x["floor_pct"], None),
        ]
        for x in rows
    ]
    head = "Excess regret (%) over 1,000 periods, at lead time 2 and patience 0.5.\n\n"
    return head + markdown([*keys, "grid-ucb", "plug-in that sees demand", "difference"], lines)


def rival_cases(quick: bool) -> list[Record]:
    rows = published("lost_sales_online")
    return [row | {"seeds": 12 if quick else 200} for row in (rows[:1] if quick else rows)]


def rival_case(key: jax.Array, case: Record) -> list[Record]:
    options = WAYS[1] | {"periods": 2_000, "seeds": case["seeds"]}
    study = ji.regret_study(key, system_of(case), {"it": ji.GridUCB()}, **options)
    curves = study.regrets["it"]
    known = curves.average_profit + curves.excess_regret_pct / 100 * float(study.best.profit)
    return [
        about(case)
        | {"periods": n, "profit": curves.average_profit[i], "stderr": curves.profit_stderr[i]}
        | {"six": case[f"profit_{n}"], "ted": case[f"ted_{n}"], "known": known[i]}
        for i, n in enumerate(study.periods)
        if f"ted_{n}" in case
    ]


def show_rivals(rows: list[Record]) -> str:
    lines = [
        [
            *(x[key] for key in ("price", "lead_time", "periods")),
            with_error(x["profit"], x["stderr"]),
            x["six"],
            x["ted"],
            f"{x['profit'] - x['ted']:+.2f}",
            with_error(x["known"], None),
        ]
        for x in rows
    ]
    header = "price,lead time,periods,grid-ucb,best of six,ted,ahead of ted,best capped policy"
    head = "Average profit with lost sales and Poisson(10) demand, from an empty start.\n\n"
    return head + markdown(header.split(","), lines)


HARD = Experiment(hard_cases, hard_case, show_hard)
RIVALS = Experiment(rival_cases, rival_case, show_rivals)
