"""An ablation of `GridUCB` on the hard demands: each variant changes one of its rules.

Unlike the other studies it is not written on the public API alone, since it overrides private
methods of the learner.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxinv as ji
from experiments import hard
from experiments.common import grouped, page, system_of, table, with_error
from experiments.runner import Experiment, Record
from jaxinv.learn import model_based

SIGHT = 15  # times the root of the time
VARIANTS = {
    "as it is": {},
    "no optimism": {"optimism": 0.0},
    "a bonus for every policy": {"is_shaped": False},
    "a prior that stays at s_max's mean": {"follows": False},
    "a first guess at s_max's mean": {"is_cautious": False},
    "with the bonus phased in": {"phases_in": True},
    "with 15 sqrt(t) periods of stock": {"must_see": True},
}


class Variant(ji.GridUCB):
    """With a switch for each rule, so that all variants are one grid, and compile once."""

    is_grid = True
    is_shaped: bool = True
    follows: bool = True
    is_cautious: bool = True
    phases_in: bool = False
    must_see: bool = False

    def _first_mean(self, setting):
        return super()._first_mean(setting) / jnp.where(
            self.is_cautious, 1, model_based.FIRST_SHARE
        )

    def _prior_mean(self, setting, memory):
        highest = super()._first_mean(setting) / model_based.FIRST_SHARE
        return jnp.where(self.follows, super()._prior_mean(setting, memory), highest)

    def _bonus(self, share, memory):
        bonus = jnp.where(self.is_shaped, super()._bonus(share, memory), self.optimism)
        return bonus / jnp.where(self.phases_in, jnp.sqrt(1 + 1_000 / memory.time), 1)

    def _upper_bounds(self, averages, memory):
        """A policy that sells nothing is passed over, until enough periods have had stock."""
        in_stock = memory.time - (memory.sales == ~0).sum()
        is_barred = self.must_see & (in_stock < SIGHT * jnp.sqrt(memory.time))
        is_barred &= averages.sales.max(0) == 0
        return super()._upper_bounds(averages, memory) - 1e9 * is_barred


def cases(quick: bool) -> list[Record]:
    chosen = [x for x in hard.hard_cases(False) if x["start"] == "empty" and not x["held_out"]]
    return [x | {"seeds": 4 if quick else 40} for x in (chosen[:1] if quick else chosen)]


def run(key: jax.Array, case: Record) -> list[Record]:
    """Each variant's excess regret, and its paired difference from the first."""
    fields = {
        name: np.array([changes.get(name, usual) for changes in VARIANTS.values()])
        for name, usual in vars(Variant()).items()
    }
    options = {name: case[name] for name in ("family", "start", "seeds")}
    learners = {"it": Variant(**fields)}
    study = ji.regret_study(key, system_of(case), learners, periods=hard.PERIODS, **options)
    percents = 100 * study.by_path["it"].average_excess[..., -1] / float(study.best.profit)
    return [
        case
        | {"variant": name, "excess_regret_pct": own.mean(), "more": (own - percents[0]).mean()}
        | {"more_stderr": (own - percents[0]).std(ddof=1) / len(own) ** 0.5}
        for name, own in zip(VARIANTS, percents, strict=True)
    ]


def show(rows: list[Record]) -> str:
    def cell(group: list[Record]) -> str:
        if group[0]["variant"] == next(iter(VARIANTS)):
            return with_error(np.mean([x["excess_regret_pct"] for x in group]), None)
        stderr = np.linalg.norm([x["more_stderr"] for x in group]) / len(group)
        return with_error(np.mean([x["more"] for x in group]), stderr)

    groups = {kind: group for (kind,), group in grouped(rows, "kind").items()} | {"**mean**": rows}
    lines = [[kind, *map(cell, grouped(x, "variant").values())] for kind, x in groups.items()]
    head = (
        "Excess regret (%) of `grid-ucb` over 1,000 periods, learning a capped policy from an "
        "empty shelf; and the points that each change adds to it, on the same paths."
    )
    return page("An ablation of `grid-ucb`", head, table(["kind", *VARIANTS], lines))


ABLATION = Experiment(cases, run, show)
