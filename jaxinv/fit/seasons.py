"""Signs of a season, pooled over all items, then over groups, then for each item alone.

The sign for a period comes from earlier cycles only, so a forecast that uses it is an honest one,
and how far to trust each sign can be learnt from how it has done.
"""

from typing import NamedTuple

import numpy as np

PRIOR_UNITS, PRIOR_PERIODS_OF_SEASON = 10, 2  # of made-up sales that show no season


class Cycle(NamedTuple):
    length: int
    trust: float  # before any evidence
    blur: int = 0  # periods on each side that share in a smooth sign
    is_yearly: bool = False


def _earlier_cycles(
    demand: np.ndarray, weight: np.ndarray, cycle: Cycle, reach: int, ahead: int
) -> np.ndarray:
    """For each period, sums over the same period of earlier cycles: sales, their usual, and weight.

    They use no period that is less than `reach` before it.
    """
    length, time = cycle.length, np.arange(len(demand))
    lag = -(-reach // length) * length
    last = np.minimum(np.maximum(time - length // 2, 0) + length, time + lag - reach + 1).clip(
        max=len(time)
    )
    first = np.maximum(last - length, 0)
    sold, seen = (
        np.cumsum(np.pad(x, [(1, 0), (0, 0)]), 0, float) for x in (weight * demand, weight)
    )
    usual = (sold[last] - sold[first]) / np.maximum(seen[last] - seen[first], 1)
    sums = np.zeros((3, lag + len(time) + ahead, demand.shape[1]), np.float32)
    sums[:, lag : lag + len(time)] = weight * demand, weight * usual, weight * (usual > 0)
    fading = 0.9 if cycle.is_yearly else 0.98
    for t in range(lag + length, len(time) + ahead):
        sums[:, t] += fading * sums[:, t - length]
    return sums[:, : len(time) + ahead]


def _index(sums: np.ndarray, explained: np.ndarray, pool: np.ndarray, blur: int) -> np.ndarray:
    """Sales over what is `explained` so far, in each item's pool, shrunk toward 1."""
    from scipy.ndimage import correlate1d

    order = np.argsort(pool, kind="stable")
    _, starts = np.unique(np.sort(pool), return_index=True)
    parts = np.add.reduceat(
        np.stack([sums[0], sums[1] * explained, sums[2]])[..., order], starts, -1
    )
    sold, usual, periods = correlate1d(parts, np.ones(2 * blur + 1), 1, mode="constant")
    prior = PRIOR_UNITS + PRIOR_PERIODS_OF_SEASON * usual / np.maximum(periods, 1)
    return ((sold + prior) / (usual + prior))[:, pool]


def season_signs(
    demand: np.ndarray,
    weight: np.ndarray,
    groups: np.ndarray,
    cycles: list[Cycle],
    reach: int,
    ahead: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Logarithms of indices, `(periods + ahead, items, signs)`; and the first trust in each."""
    periods, count = demand.shape
    pools = {x.max() + 1: x for x in (np.zeros(count, int), groups, np.arange(count))}
    signs, trusts = [np.zeros((periods + ahead, count), np.float32)], [0.0]
    for cycle in (x for x in cycles if 2 <= x.length < periods + ahead):
        known = np.exp(sum(x * y[:periods] for x, y in zip(trusts, signs, strict=True)))
        sums = _earlier_cycles(demand / known, weight, cycle, reach + 3 * cycle.blur, ahead)
        explained = np.ones_like(signs[0])
        for blur in dict.fromkeys([cycle.blur, cycle.blur // 2, 0]):
            for size, pool in pools.items():
                explained = explained * (index := _index(sums, explained, pool, blur))
                signs.append(np.log(index))
                # A year is seen seldom, so only many items together can vouch for it.
                trusts.append(cycle.trust / (1 + 10 * size / count * cycle.is_yearly))
    return np.stack(signs, -1), np.array(trusts, np.float32)
