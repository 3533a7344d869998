"""Seasonal indices with shrinkage, pooled over all items, then over groups, then for each item.

This is step 1 of the forecast (see `forecast`). An index is the classical ratio to a moving
average: the sales at one position in the cycle, such as Mondays, over the mean of the cycle around
them. It is summed over earlier cycles and over a pool of items, and shrunk toward 1:

    index = (sales + c) / (baseline + c).

The baseline is what the moving averages would have sold. For Poisson sales this is the posterior
mean under a gamma prior with mean 1 and variance `1 / c`.

A slow item sells too little to show its own season, but many items together do (Dekker, van
Donselaar and Ouwehand, 2004). So each cycle has a sequence of indices, from the broadest pool and
the smoothest window to the single item and the single period. Each index describes what the ones
before it have left unexplained. An item's seasonal factor is their product,

    s_t = prod_j index_jt ^ gamma_j,

where the exponents `gamma` shrink the indices once more. This module gives a first guess at them,
and `calibration` fits them. That fit is honest because the index of a period uses only sales that
were known when the period had to be forecast.
"""

from typing import NamedTuple

import numpy as np

# These constants are judgements; see the end of the docstring of `forecast`.
# The constant part of `c`, in units sold. It gives the prior a standard deviation `1 / sqrt(c)` of
# about 30%, or of 11% for each of the several indices that make up a yearly season.
PRIOR_UNITS, YEARLY_PRIOR_UNITS = 10, 80
# `c` also holds the baseline of this many periods, because a season varies from cycle to cycle
# however much is sold.
PRIOR_PERIODS = 2
# The weight of a cycle relative to the next one. A year is forgotten faster than a week, as it
# drifts against the weeks and against movable holidays.
DISCOUNT, YEARLY_DISCOUNT = 0.98, 0.5
# A history holds few years, so only a large pool can vouch for a yearly index. Its prior exponent
# is divided by `1 + SMALL_POOL_PENALTY / (items per pool)`.
SMALL_POOL_PENALTY = 10


class Cycle(NamedTuple):
    """A seasonal cycle that the sales may have, such as the week or the year.

    Attributes:
        length: The number of periods in the cycle.
        exponent: The prior exponent of its indices. With 0 they are ignored, unless calibration
            finds evidence for them.
        half_width: The smoothest index averages over this many periods on each side.
        is_yearly: Whether the cycle is a year, which has a stronger prior and a shorter memory.
    """

    length: int
    exponent: float
    half_width: int = 0
    is_yearly: bool = False


class _CycleSums(NamedTuple):
    """For each period, discounted sums over the same position in earlier cycles.

    Each array is `(periods + ahead, items)`. Units are weighted by `_precision`.
    """

    sales: np.ndarray
    baseline: np.ndarray  # what the moving averages of those cycles would have sold
    periods: np.ndarray  # the number of periods in the sums


def seasonal_indices(
    demand: np.ndarray,
    is_observed: np.ndarray,
    groups: np.ndarray,
    cycles: list[Cycle],
    horizon: int,
    ahead: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Computes every seasonal index of every item, and a first guess at each one's exponent.

    Args:
        demand: The demand, `(periods, items)`.
        is_observed: 1 for the periods to learn from, and else 0, `(periods, items)`.
        groups: The number of each item's group, `(items,)`.
        cycles: The cycles to look for, the shortest first.
        horizon: The number of periods that a forecast spans. An index uses no demand from fewer
            than this many periods before its own.
        ahead: The number of periods past the last for which indices are wanted.

    Returns:
        The logarithms of the indices, `(periods + ahead, items, indices)`; and the guess at their
        exponents before every period and after the last, `(periods + 1, indices)`. If no cycle fits
        in the history, there is a single index of 1.
    """
    periods, items = demand.shape
    # The ways to pool the items, by their number of pools, so that equal ways appear once.
    poolings = {
        pools.max() + 1: pools for pools in (np.zeros(items, int), groups, np.arange(items))
    }
    kinds = [
        (cycle, half_width, pool_count)
        for cycle in cycles
        if 2 <= cycle.length < periods + ahead
        for half_width in dict.fromkeys([cycle.half_width, cycle.half_width // 2, 0])
        for pool_count in sorted(poolings)
    ]
    priors = [_prior_exponent(cycle, pool_count, items) for cycle, _, pool_count in kinds]
    prior_exponents = np.array(priors or [0], np.float32)
    log_indices = np.zeros((periods + ahead, items, len(prior_exponents)), np.float32)
    exponents = np.zeros((periods + 1, len(prior_exponents)), np.float32)

    current_cycle = None
    for i, (cycle, half_width, pool_count) in enumerate(kinds):
        if cycle != current_cycle:
            current_cycle = cycle
            deseasonalised = demand / np.exp(log_indices[:periods] @ prior_exponents)
            # Smoothing windows reach forward in time, and each builds on those before it.
            gap = horizon + 3 * cycle.half_width
            sums = _sums_over_earlier_cycles(deseasonalised, is_observed, cycle, gap, ahead)
            explained = np.ones_like(sums.sales)
        index, signal = _pooled_index(sums, explained, poolings[pool_count], cycle, half_width)
        explained = explained * index
        log_indices[..., i] = np.log(index)
        exponents[:, i] = prior_exponents[i] * signal[horizon - 1 : horizon + periods]
    return log_indices, exponents


def _prior_exponent(cycle: Cycle, pool_count: int, items: int) -> float:
    """Returns the exponent of an index before any evidence."""
    if not cycle.is_yearly:
        return cycle.exponent
    return cycle.exponent / (1 + SMALL_POOL_PENALTY * pool_count / items)


def _running_totals(values: np.ndarray) -> np.ndarray:
    """Returns the totals before each period and after the last, `(periods + 1, items)`."""
    return np.cumsum(np.pad(values, [(1, 0), (0, 0)]), 0, np.float32)


def _sums_over_earlier_cycles(
    demand: np.ndarray, is_observed: np.ndarray, cycle: Cycle, gap: int, ahead: int
) -> _CycleSums:
    """Sums the sales, and their moving averages, over the same position in earlier cycles.

    The sums of a period use no demand from fewer than `gap` periods before it.
    """
    length, time = cycle.length, np.arange(len(demand))
    lag = -(-gap // length) * length  # the gap, rounded up to whole cycles

    # The moving average of a period spans one cycle. It is centred, unless it would then reach into
    # the gap before the period, `lag` later, that first uses it.
    centred_end = np.maximum(time - length // 2, 0) + length
    end = np.minimum(centred_end, time + lag - gap + 1).clip(max=len(time))
    start = np.maximum(end - length, 0)
    units, observed = _running_totals(is_observed * demand), _running_totals(is_observed)
    window_periods = np.maximum(observed[end] - observed[start], 1)
    baseline = is_observed * (units[end] - units[start]) / window_periods
    weight = _precision(demand, is_observed, units, observed, cycle)[end]

    sums = np.zeros((3, len(time) + ahead, demand.shape[1]), np.float32)
    terms = weight * is_observed * demand, weight * baseline, baseline > 0
    for total, term in zip(sums, terms, strict=True):
        total[lag : lag + len(time)] = term[: max(len(total) - lag, 0)]
    discount = YEARLY_DISCOUNT if cycle.is_yearly else DISCOUNT
    for t in range(lag + length, len(time) + ahead):
        sums[:, t] += discount * sums[:, t - length]
    return _CycleSums(*sums)


def _precision(
    demand: np.ndarray,
    is_observed: np.ndarray,
    units: np.ndarray,
    observed: np.ndarray,
    cycle: Cycle,
) -> np.ndarray:
    """Returns each item's mean over its variance, at most 1, before each period and after the last.

    Weighted by this, a unit of any item is about as informative as a unit of Poisson demand. A
    lumpy item, or a large and noisy one, then does not drown the others in its pool. `units` and
    `observed` are the running totals of the demand and of the observed periods.
    """
    # Two periods that share their season, or nearly so, differ by noise alone.
    step = 1 if cycle.is_yearly else cycle.length
    both_observed = is_observed[step:] * is_observed[:-step]
    squares = np.zeros_like(demand)
    squares[step:] = both_observed * (demand[step:] - demand[:-step]) ** 2 / 2
    dispersion = _running_totals(squares) / (units + 1e-6)

    # Even with no such pair, the zeros give a lower bound: variance / mean >= size - mean.
    mean_size = units / np.maximum(_running_totals(is_observed * (demand > 0)), 1)
    lower_bound = mean_size - units / np.maximum(observed, 1)
    return 1 / np.maximum(dispersion, lower_bound.clip(1))


def _pooled_index(
    sums: _CycleSums, explained: np.ndarray, pools: np.ndarray, cycle: Cycle, half_width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Computes one index: the ratio of sales to baseline in each item's pool, shrunk toward 1.

    Args:
        sums: The sums over earlier cycles.
        explained: The product of the cycle's earlier indices, which multiplies the baseline.
        pools: The number of each item's pool, `(items,)`.
        cycle: The cycle.
        half_width: The sums are also pooled over this many periods on each side.

    Returns:
        The index, `(periods + ahead, items)`; and for each period, the share of the index's
        variation so far that is signal rather than noise, `(periods + ahead,)`.
    """
    from scipy import ndimage, sparse

    items = len(pools)
    membership = sparse.csr_array((np.ones(items, np.float32), (np.arange(items), pools)))
    is_pooled = membership.shape[1] != items

    def pool(values: np.ndarray) -> np.ndarray:
        totals = values @ membership if is_pooled else values
        if not half_width:
            return totals
        return ndimage.correlate1d(totals, np.ones(2 * half_width + 1), 0, mode="constant")

    sales, baseline, periods = pool(sums.sales), pool(sums.baseline * explained), pool(sums.periods)
    prior = PRIOR_PERIODS * baseline / np.maximum(periods, 1)
    prior += YEARLY_PRIOR_UNITS if cycle.is_yearly else PRIOR_UNITS
    index = (sales + prior) / (baseline + prior)

    # The positive-part James-Stein factor. With no season, the sales would be Poisson, and their
    # squared deviations from the baseline would add up to about the baseline itself.
    noise = baseline.sum(1, dtype=float).cumsum()
    squares = ((sales - baseline) ** 2).sum(1, dtype=float).cumsum()
    signal = np.clip(1 - noise / (squares + 1e-9), 0, 1) * (noise > 0)
    return (index[:, pools] if is_pooled else index), signal
