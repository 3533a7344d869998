"""Seasonal indices, pooled over all items, then over groups, then for each item alone.

An index is the ratio of sales at one place in the cycle to the mean of the cycle around it. Pooling
gives a slow item the season that only many together can show (Dekker, van Donselaar and Ouwehand,
2004). The index of a period comes from earlier cycles only, so that `calibration` can learn from
past forecasts how far to shrink it.
"""

from typing import NamedTuple

import numpy as np

# Each index is shrunk toward 1, as if so many more Poisson sales had shown no season: a prior with
# a standard deviation of 30%, or of 11% for each of the several indices that make up a year.
PRIOR_SALES, YEARLY_PRIOR_SALES = 10, 80
PRIOR_PERIODS = 2  # likewise, since a season also varies from cycle to cycle
# The weight of a cycle against the next. A year drifts against weeks, and against Easter.
YEARLY_FADING, FADING = 0.5, 0.98


class Cycle(NamedTuple):
    length: int  # in periods
    exponent: float  # of its indices, before any evidence: 0 ignores them
    smoothing: int = 0  # periods on each side that share in its smoothest index
    is_yearly: bool = False


class _Sums(NamedTuple):
    """For each period, over the same period of earlier cycles; `(periods, items)`.

    Units are divided by the item's variance over its mean, which makes them about as telling as
    Poisson sales. A lumpy item, or a large and noisy one, then does not drown the others.
    """

    sold: np.ndarray
    usual: np.ndarray  # what the means of those cycles would have sold
    periods: np.ndarray


def _earlier_cycles(
    demand: np.ndarray, is_seen: np.ndarray, cycle: Cycle, reach: int, ahead: int
) -> _Sums:
    """For each period, the sales at its place in earlier cycles, and those cycles' moving means.

    Their ratio is the classical ratio to a moving average. No period's sums use one that is less
    than `reach` before it, so a forecast of so many periods has not seen what it forecasts.
    """
    length, time = cycle.length, np.arange(len(demand))
    lag = -(-reach // length) * length
    centred = np.maximum(time - length // 2, 0) + length
    last = np.minimum(centred, time + lag - reach + 1).clip(max=len(time))
    first = np.maximum(last - length, 0)

    def totals(x: np.ndarray) -> np.ndarray:
        """Before each period, and after the last."""
        return np.cumsum(np.pad(x, [(1, 0), (0, 0)]), 0, np.float32)

    sold, seen = totals(is_seen * demand), totals(is_seen)
    usual = is_seen * (sold[last] - sold[first]) / np.maximum(seen[last] - seen[first], 1)
    # Differences between periods that share their season, or nearly, show the noise alone.
    step = 1 if cycle.is_yearly else length
    squares = np.zeros_like(demand)
    squares[step:] = is_seen[step:] * is_seen[:-step] * (demand[step:] - demand[:-step]) ** 2 / 2
    # Before there are any, the periods with no sale show how lumpy an item is at least.
    lumps = sold / np.maximum(totals(is_seen * (demand > 0)), 1) - sold / np.maximum(seen, 1)
    weight = 1 / np.maximum(totals(squares) / (sold + 1e-6), lumps.clip(1))[last]

    sums = np.zeros((3, len(time) + ahead, demand.shape[1]), np.float32)
    parts = weight * is_seen * demand, weight * usual, usual > 0
    for total, part in zip(sums, parts, strict=True):
        total[lag : lag + len(time)] = part[: max(len(total) - lag, 0)]
    for t in range(lag + length, len(time) + ahead):
        sums[:, t] += (YEARLY_FADING if cycle.is_yearly else FADING) * sums[:, t - length]
    return _Sums(*sums)


def _index(
    sums: _Sums, explained: np.ndarray, pool: np.ndarray, cycle: Cycle, smoothing: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sales over what earlier indices have `explained`, in each item's pool.

    Returns:
        That index; and for each period, the share of its variation so far that is not noise.
    """
    from scipy import ndimage, sparse

    members = sparse.csr_array((np.ones(len(pool), np.float32), (np.arange(len(pool)), pool)))

    def pooled(x: np.ndarray) -> np.ndarray:
        total = x if members.shape[1] == len(pool) else x @ members
        window = np.ones(2 * smoothing + 1)
        return ndimage.correlate1d(total, window, 0, mode="constant") if smoothing else total

    sold, usual, periods = map(pooled, sums._replace(usual=sums.usual * explained))
    prior = PRIOR_PERIODS * usual / np.maximum(periods, 1)
    prior += YEARLY_PRIOR_SALES if cycle.is_yearly else PRIOR_SALES
    index = (sold + prior) / (usual + prior)
    # As in the estimator of James and Stein. A Poisson count has its mean for its variance.
    noise, squares = (x.sum(1, dtype=float).cumsum() for x in (usual, (sold - usual) ** 2))
    signal = np.clip(1 - noise / (squares + 1e-9), 0, 1) * (noise > 0)
    return index if members.shape[1] == len(pool) else index[:, pool], signal


def seasonal_indices(
    demand: np.ndarray,
    is_seen: np.ndarray,
    groups: np.ndarray,
    cycles: list[Cycle],
    reach: int,
    ahead: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Indices that multiply to each item's season, from the broadest and smoothest to the finest.

    Args:
        demand, is_seen: `(periods, items)`.
        groups: the number of each item's group.
        cycles: the shortest first.
        reach: the periods that a forecast looks ahead, which no index may have seen.
        ahead: periods past the last, for which indices are wanted.

    Returns:
        The logarithms of the indices, `(periods + ahead, items, indices)`; and a first guess at the
        exponent of each, before every period and after the last: `(periods + 1, indices)`.
    """
    periods, items = demand.shape
    pools = {x.max() + 1: x for x in (np.zeros(items, int), groups, np.arange(items))}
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
    shrunk = np.zeros((periods + 1, len(exponents)), np.float32)
    for i, (cycle, smoothing, size) in enumerate(kinds):
        if i == 0 or cycle != kinds[i - 1][0]:
            adjusted = demand / np.exp(logs[:periods] @ exponents)
            sums = _earlier_cycles(adjusted, is_seen, cycle, reach + 3 * cycle.smoothing, ahead)
            explained = np.ones_like(sums.sold)
        index, signal = _index(sums, explained, pools[size], cycle, smoothing)
        explained, logs[..., i] = explained * index, np.log(index)
        shrunk[:, i] = exponents[i] * signal[reach - 1 : reach + periods]
    return logs, shrunk
