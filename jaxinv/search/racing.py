"""Choosing the best of a set of policies by racing (Maron and Moore, 1994).

A race has up to three rounds, each eight times as long as the one before. In a round, all the
remaining policies meet common random numbers, and each is compared with the leader by the mean and
the standard error of their paired difference. Policies that are clearly worse are eliminated, so
the long rounds are spent on close contenders. The race ends early if no contender could still beat
the leader by an amount that matters.

The thresholds below are judgements, which trade time against the chance of a wrong winner.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_PERIODS, check_count
from jaxinv.core.model import Model
from jaxinv.search.scoring import BATCH, Scorer
from jaxinv.simulate import Evaluation
from jaxinv.simulate.hashing import subkeys
from jaxinv.simulate.statistics import controlled_mean

ELIMINATION_STDERRS = 4  # a policy that trails the leader by more standard errors is eliminated
STOPPING_STDERRS = 3  # the margin by which the race must be decided, to end early
INDIFFERENCE = 1e-4  # costs that differ by less than this share need not be told apart

ROUND_DIVISORS = 64, 8, 1  # each round has this fraction of the last round's periods
MIN_ROUND = 100  # periods
MIN_TIME_SCALES = 64  # the least length of the last round, in the model's time scales
MIN_STOCK_OUTS = 300  # that a round should see: their number then has a relative error of about 6%
MAX_PERIODS_FOR_STOCK_OUTS = 200_000  # the most to which a round is lengthened to see them

RACING, FINAL_SCORING = 2, 3  # purposes for `subkeys`; a simulation uses 0 and 1
INFEASIBLE = 1e20  # the scale of the stand-in cost of a policy that misses the fill rate


class Round(NamedTuple):
    """One round of a race: the key of its sample paths, and their length."""

    key: Array
    periods: int


def plan_rounds(key: Array, scorer: Scorer, periods: int) -> list[Round]:
    """Returns the rounds of a race whose last round has at least `periods` periods.

    Rounds are lengthened if the model is slow to forget its state, or if stock-outs are rare. The
    short rounds are left out where they would eliminate the wrong policies.
    """
    periods = check_count("periods", periods, 1, MAX_PERIODS)
    scales = scorer.model.search_scales()
    longest = max(periods, int(MIN_TIME_SCALES * scales.time_scale))
    shortest = max(min(periods, MIN_ROUND), periods_to_see_stock_outs(scorer.model, scorer.seeds))
    lengths = [max(longest // divisor, shortest) for divisor in ROUND_DIVISORS]
    rounds = list(map(Round, subkeys(key, len(lengths), RACING), lengths))
    if scorer.fill_rate is not None:
        return rounds[2:]  # a short round cannot confirm a policy that only just meets the target
    if scales.orders_in_lots:
        return rounds[1:]  # order cycles fall out of step, so common random numbers help less
    return rounds


def periods_to_see_stock_outs(model: Model, seeds: int) -> int:
    """Returns the length at which `seeds` paths see `MIN_STOCK_OUTS` under a good policy."""
    periods = MIN_STOCK_OUTS * model.search_scales().shortage_odds / seeds
    return int(min(periods, MAX_PERIODS_FOR_STOCK_OUTS))


def race(
    scorer: Scorer,
    points: np.ndarray,
    rounds: Iterable[Round],
    is_preferred: np.ndarray | None = None,
) -> np.ndarray | None:
    """Returns the parameters of the best policy, or None if no policy has a long-run profit.

    Args:
        scorer: Simulates the policies.
        points: Their parameters, of shape `(policies, parameters)`.
        rounds: From the shortest to the longest.
        is_preferred: A mask of the policies that win near-ties. The best of them wins if it is
            within about a standard error of the leader. By default, all are preferred alike.
    """
    if is_preferred is None:
        is_preferred = np.ones(len(points), bool)
    winner = None
    for key, periods in rounds:
        scores = scorer.run(key, points, periods)
        # Both have shape (policies, replicates). Demand less its mean is a control variate.
        costs, control = np.array(scores.replicates, float)
        if scorer.fill_rate is not None:
            costs = _subject_to_fill_rate(scorer.fill_rate, scores.averages, costs)
        mean_costs, _ = controlled_mean(costs, control)
        if np.isnan(mean_costs).all():
            break

        leader = np.nanargmin(mean_costs)
        gaps, stderrs = controlled_mean(costs - costs[leader], control)
        has_own_cost = scorer.fill_rate is None and scores.averages.cost is not None
        leader_cost = scores.averages.cost[leader] if has_own_cost else mean_costs[leader]
        negligible = INDIFFERENCE * abs(leader_cost)

        tied = np.flatnonzero(is_preferred & (gaps <= stderrs + negligible / 10))
        winner = points[tied[np.argmin(gaps[tied])] if len(tied) else leader]

        ranking = np.argsort(gaps, kind="stable")
        survivors = ranking[gaps[ranking] <= ELIMINATION_STDERRS * stderrs[ranking]][:BATCH]
        possible_gains = STOPPING_STDERRS * stderrs[survivors] - gaps[survivors]
        if possible_gains.max() <= negligible:
            break
        points, is_preferred = points[survivors], is_preferred[survivors]
    return winner


def _subject_to_fill_rate(target: float, averages: Evaluation, costs: np.ndarray) -> np.ndarray:
    """Replaces by NaN the costs of policies that do not meet `target` by two standard errors.

    If no policy meets it, each gets a stand-in cost that grows with its shortfall, so that the
    search moves toward policies that do.
    """
    if averages.immediate_fill_rate is None:
        raise ValueError(
            "fill_rate= needs an immediate_fill_rate among the model's service_figures"
        )
    stderrs = averages.stderrs["immediate_fill_rate"]
    shortfalls = (target - averages.immediate_fill_rate + 2 * stderrs)[:, None]
    meets_target = shortfalls <= 1e-7  # allowing for rounding error
    if meets_target.any():
        return np.where(meets_target, costs, np.nan)
    return (2 + shortfalls) * INFEASIBLE + 0 * costs  # an unstable policy stays NaN
