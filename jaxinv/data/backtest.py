"""Plan on the earlier part of a history, and replay the later part."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.data.choose import SEEDS, WIDTH, Choice, best_of, cheapest, parameters
from jaxinv.data.history import History
from jaxinv.data.items import obstacle, sales_of
from jaxinv.fit.impute import impute_demand
from jaxinv.model import State, System
from jaxinv.policies import SQ, Rule
from jaxinv.search.scoring import Scorer

FEWEST_REPLAYED = 10


class Replay(NamedTuple):
    """A policy's average profit in the replay; `stderr` is from the customers' coins alone."""

    policy: Rule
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


def split_point(history: History) -> int | None:
    """Where the last third of the recorded periods begins; None if either part is too short."""
    (recorded,) = np.nonzero(np.isfinite(history.sales))
    later = len(recorded) // 3
    if later < FEWEST_REPLAYED or obstacle(sales_of(history, recorded[-later])):
        return None
    return int(recorded[-later])


def textbook_rule(system: System, sales: np.ndarray) -> SQ:
    """Order up to the mean plus `z` standard deviations of raw sales over `lead_time + 1` periods.

    `z` is the normal quantile of `(price + backorder cost) / (price + backorder cost + holding)`.
    """
    shortage, covered = float(system.price + system.backorder_cost), system.lead_time + 1
    ratio = np.clip(shortage / (shortage + float(system.holding)), 1e-9, 1 - 1e-9)
    safety = NormalDist().inv_cdf(ratio) * math.sqrt(covered) * sales.std(ddof=1)
    return SQ(max(round(covered * sales.mean() + safety), 0), 0)


def _later_demand(key: Array, system: System, history: History, split: int) -> tuple[Any, str]:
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
) -> Backtest:
    """Replay the cheapest of `plans`, one for each family, made from the periods before `split`.

    All policies start alike, with the earlier mean on the shelf and in each order on its way.
    """
    earlier = history.sales[:split][np.isfinite(history.sales[:split])]
    later, replayed = _later_demand(key, system, history, split)
    usual = np.int32(round(earlier.mean()))
    start = State(usual, np.int32(0), np.full(system.lead_time, usual))
    rules: set[type[Rule]] = {SQ, *(type(plan.policy) for plan in plans)}
    scorers = {rule: Scorer(system, rule, SEEDS, WIDTH, later, start) for rule in rules}

    def replay(policy: Rule) -> Replay:
        costs, _ = scorers[type(policy)].replicates(key, parameters(policy)[None], len(later))
        profits = float(system.price) * later.mean() - np.float64(costs[0])
        return Replay(policy, float(profits.mean()), float(profits.std(ddof=1) / SEEDS**0.5))

    found = [best_of(key, scorers[type(x.policy)], len(later), x.policy) for x in plans]
    planned, textbook, best = (
        replay(policy)
        for policy in (
            cheapest(plans).policy,
            textbook_rule(system, earlier),
            cheapest(found).policy,
        )
    )
    hindsight = max(best, planned, textbook, key=lambda x: np.nan_to_num(x.profit, nan=-np.inf))
    return Backtest(len(earlier), len(later), replayed, planned, textbook, hindsight)
