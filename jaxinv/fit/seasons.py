"""Seasonal indices, pooled over all items, then over groups, then for each item alone.

An index is the ratio of sales at one place in the cycle to the mean of the cycle around it. Pooling
gives a slow item the season that only many together can show (Dekker, van Donselaar and Ouwehand,
2004). The index of a period comes from earlier cycles only, so that `calibration` can learn from
past forecasts how far to shrink it.
"""

from typing import NamedTuple

import numpy as np

# Each index is shrunk toward 1, as if so many more sales, and periods, had shown no season.
PRIOR_SALES, PRIOR_PERIODS = 10, 2
# The weight of a cycle against the next. A year drifts against weeks, and against Easter.
YEARLY_FADING, FADING = 0.6, 0.98


class Cycle(NamedTuple):
    length: int  # in periods
    exponent: float  # of its indices, before any evidence: 0 ignores them
    smoothing: int = 0  # periods on each side that share in its smoothest index
    is_yearly: bool = False


class _Sums(NamedTuple):
    """For each period, over the same period of earlier cycles; `(periods, items)`."""

    sold: np.ndarray
    usual: np.ndarray  # what the means of those cycles would have sold
    periods: np.ndarray
    lumps: np.ndarray  # `usual`, each weighed by the units that come at once


def _earlier_cycles(
    demand: np.ndarray, is_seen: np.ndarray, cycle: Cycle, reach: int, ahead: int
) -> _Sums:
    """The sums for a period use none that is less than `reach` before it."""
    length, time = cycle.length, np.arange(len(demand))
    lag = -(-reach // length) * length
    centred = np.maximum(time - length // 2, 0) + length
    last = np.minimum(centred, time + lag - reach + 1).clip(max=len(time))
    first = np.maximum(last - length, 0)

    def over_a_cycle(x: np.ndarray) -> np.ndarray:
        totals = np.cumsum(np.pad(x, [(1, 0), (0, 0)]), 0, float)
        return np.asarray(totals[last] - totals[first], np.float32)

    sold, seen = over_a_cycle(is_seen * demand), np.maximum(over_a_cycle(is_seen), 1)
    usual = is_seen * sold / seen
    # The variance over the mean that periods with no sale add: the size of a rare sale.
    lump = sold / np.maximum(over_a_cycle(is_seen * (demand > 0)), 1) - sold / seen
    sums = np.zeros((4, len(time) + ahead, demand.shape[1]), np.float32)
    for total, part in zip(sums, (is_seen * demand, usual, usual > 0, usual * lump), strict=True):
        total[lag : lag + len(time)] = part[: max(len(total) - lag, 0)]
    for t in range(lag + length, len(time) + ahead):
        sums[:, t] += (YEARLY_FADING if cycle.is_yearly else FADING) * sums[:, t - length]
    return _Sums(*sums)


def _index(sums: _Sums, explained: np.ndarray, pool: np.ndarray, smoothing: int) -> np.ndarray:
    """Sales over what earlier indices have `explained`, in each item's pool."""
    from scipy import ndimage, sparse

    members = sparse.csr_array((np.ones(len(pool), np.float32), (np.arange(len(pool)), pool)))

    def pooled(x: np.ndarray) -> np.ndarray:
        total = x if members.shape[1] == len(pool) else x @ members
        window = np.ones(2 * smoothing + 1)
        return ndimage.correlate1d(total, window, 0, mode="constant") if smoothing else total

    sold, usual, periods, lumps = map(pooled, sums._replace(usual=sums.usual * explained))
    prior = PRIOR_SALES * np.maximum(lumps / (usual + 1e-6), 1)
    prior += PRIOR_PERIODS * usual / np.maximum(periods, 1)
    index = (sold + prior) / (usual + prior)
    return index if members.shape[1] == len(pool) else index[:, pool]


def seasonal_indices(
    demand: np.ndarray,
    is_seen: np.ndarray,
    groupings: list[np.ndarray],
    cycles: list[Cycle],
    reach: int,
    ahead: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Indices that multiply to each item's season, from the broadest and smoothest to the finest.

    Args:
        demand, is_seen: `(periods, items)`.
        groupings: each gives the number of every item's group.
        cycles: the shortest first.
        reach: the periods that a forecast looks ahead, which no index may have seen.
        ahead: periods past the last, for which indices are wanted.

    Returns:
        The logarithms of the indices, `(periods + ahead, items, indices)`; and the exponent of each
        before any evidence.
    """
    periods, items = demand.shape
    pools = {x.max() + 1: x for x in (np.zeros(items, int), *groupings, np.arange(items))}
    kinds = [
        (cycle, smoothing, size)
        for cycle in cycles
        if 2 <= cycle.length < periods + ahead
        for smoothing in dict.fromkeys([cycle.smoothing, cycle.smoothing // 2, 0])
        for size in sorted(pools)
    ]
    # A year is seen seldom, so only many items together can vouch for it.
    priors = [x.exponent / (1 + 10 * size / items * x.is_yearly) for x, _, size in kinds]
    exponents = np.array(priors or [0], np.float32)
    logs = np.zeros((periods + ahead, items, len(exponents)), np.float32)
    for i, (cycle, smoothing, size) in enumerate(kinds):
        if i == 0 or cycle != kinds[i - 1][0]:
            adjusted = demand / np.exp(logs[:periods] @ exponents)
            sums = _earlier_cycles(adjusted, is_seen, cycle, reach + 3 * cycle.smoothing, ahead)
            explained = np.ones_like(sums.sold)
        index = _index(sums, explained, pools[size], smoothing)
        explained, logs[..., i] = explained * index, np.log(index)
    return logs, exponents
