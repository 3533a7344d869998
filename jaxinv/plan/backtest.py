"""Plan on the earlier part of a history, and replay the later part."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.core.policy import Policy
from jaxinv.fit.impute import impute_demand
from jaxinv.history import History
from jaxinv.models.backorder import SQ, State, System
from jaxinv.models.backorder.rules import family_of
from jaxinv.plan.choose import SEEDS, Choice, best_of_each, cheapest, scorer_for
from jaxinv.plan.items import obstacle, sales_of
from jaxinv.plan.terms import textbook_level
from jaxinv.search.scoring import Search, Trial

FEWEST_REPLAYED = 10


class Replay(NamedTuple):
    """A policy's average profit in the replay; `stderr` is from the customers' coins alone."""

    policy: Policy
    profit: float
    stderr: float


class Backtest(NamedTuple):
    """The `plan` and the `textbook` rule saw the fitted periods only; `hindsight` saw the rest."""

    fitted_periods: int
    replayed_periods: int
    replayed: str  # what stood for demand
    plan: Replay
    textbook: Replay
    hindsight: Replay


def split_point(history: History, lead_time: int) -> int | None:
    """Where the last third of the recorded periods begins; None if either part is too short."""
    (recorded,) = np.nonzero(np.isfinite(history.sales))
    later = len(recorded) // 3
    fewest = max(FEWEST_REPLAYED, 2 * lead_time)  # until an order arrives, all policies earn alike
    if later < fewest or obstacle(sales_of(history, recorded[-later])):
        return None
    return int(recorded[-later])


def textbook_rule(system: System, sales: np.ndarray) -> SQ:
    return SQ(int(textbook_level(system, sales.mean(), sales.var(ddof=1))), 0)


def _later_demand(
    key: Array, system: System, history: History, split: int
) -> tuple[np.ndarray, str]:
    """What to replay, and what that is in words."""
    sales, stock = sales_of(history)
    later = sales[split:]
    text = "recorded demand" if history.is_demand else "recorded sales, taken as demand"
    # Sales under the old policy lack those who left, and bunch those who waited.
    if stock is not None and (sold_out := (stock[split:] == 0).sum()):
        begin = np.flatnonzero(stock[:split] > 0)[-1]
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        model = system.demand.pmf, float(system.patience)
        later = impute_demand(rng, *model, sales[begin:], stock[begin:])[split - begin :]
        text = f"sales, with demand around {sold_out} sold-out periods drawn from the fit"
    if missing := np.isnan(later).sum():
        text += f"; {missing} missing periods are skipped"
    return later[np.isfinite(later)], text


def backtest(
    key: Array, system: System, history: History, split: int, plans: Sequence[Choice]
) -> Search[Backtest]:
    """Replay the cheapest of `plans`, one for each family, made from the periods before `split`.

    All policies start alike, with the earlier mean on the shelf and in each order on its way.
    """
    earlier = sales_of(history, split).sales[np.isfinite(history.sales[:split])]
    later, replayed = _later_demand(key, system, history, split)
    usual = np.int32(round(earlier.mean()))
    start = State(usual, np.int32(0), np.full(system.lead_time, usual))
    rules: list[type[Policy]] = [type(plan.policy) for plan in plans]
    scorers = {
        x: scorer_for(system, family_of(x), demands=later, start=start)
        for x in dict.fromkeys([*rules, SQ])
    }
    found = yield from best_of_each(key, [scorers[rule] for rule in rules], len(later), plans)

    policies = cheapest(plans).policy, textbook_rule(system, earlier), cheapest(found).policy
    replays = {}
    for rule, scorer in scorers.items():
        if members := [policy for policy in policies if type(policy) is rule]:
            scores = yield Trial(
                scorer, key, np.array([scorer.family.point(x) for x in members]), len(later)
            )
            assert scores.replicates is not None
            profits = float(system.price) * later.mean() - np.float64(scores.replicates.cost)
            for policy, row in zip(members, profits, strict=True):
                stderr = float(row.std(ddof=1) / SEEDS**0.5)
                replays[policy] = Replay(policy, float(row.mean()), stderr)
    planned, textbook, best = (replays[policy] for policy in policies)
    hindsight = max(best, planned, textbook, key=lambda x: np.nan_to_num(x.profit, nan=-np.inf))
    return Backtest(len(earlier), len(later), replayed, planned, textbook, hindsight)
