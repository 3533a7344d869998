"""A pattern search over whole numbers, for many items at once (Hooke and Jeeves, 1961).

Each item has a centre and a step for each parameter. A round scores a grid around the centre, and
moves the centre to the best point. Along an axis where that point is inside the grid the step
shrinks, and where it is on the rim the step grows. Every round meets the same scenarios, so the
score never falls.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import MAX_UNITS

MOST_ROUNDS = 20
LONGEST_REACH = 15  # steps from the centre to the rim
VECTOR = 8  # numbers that a CPU works on at once

# From the numbers of some items and their candidates, `(items, candidates, parameters)`, to the
# scores `(items, candidates)`. The first candidate is the fallback. NaN is the worst score.
Score = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Found(NamedTuple):
    """For each item."""

    points: np.ndarray  # `(items, parameters)`
    scores: np.ndarray
    converged: np.ndarray


def _offsets(axes: int, candidates: int) -> np.ndarray:
    """The widest grid that leaves room for the fallback; the points nearest its centre first."""
    reach = int(np.clip(((candidates - 1) ** (1 / axes) + 1e-9 - 1) // 2, 1, LONGEST_REACH))
    grid = np.array(list(itertools.product(range(-reach, reach + 1), repeat=axes)))
    grid = grid[np.argsort(np.abs(grid).sum(1), kind="stable")]
    return np.pad(grid, [(0, -(len(grid) + 1) % VECTOR), (0, 0)])


def pattern_search(
    score: Score,
    ranges: tuple[np.ndarray, np.ndarray],
    least: np.ndarray,
    finest: np.ndarray,
    fallback: np.ndarray,
    candidates: int,
) -> Found:
    """The best point for each item; or its `fallback`, if that scores as well.

    Args:
        score: see `Score`.
        ranges: the low and the high ends of the first grid, each `(items, parameters)`.
        least: that each parameter may be.
        finest: the step at which an item's search ends, `(items,)`.
        fallback: `(items, parameters)`.
        candidates: in a round, at most; but there are at least three along each axis.
    """
    (low, high), offsets = ranges, _offsets(len(least), candidates)
    reach, finest = offsets.max(), np.maximum(np.floor(finest), 1)[:, None]
    centres = np.round((low + high) / 2).clip(least, MAX_UNITS)
    steps = np.maximum(np.round((high - low) / (2 * reach)), 1)
    best, of_fallback = np.full((2, len(centres)), -np.inf)

    rows = np.arange(len(centres))
    for _ in range(MOST_ROUNDS):
        points = (centres[rows, None] + steps[rows, None] * offsets).clip(least, MAX_UNITS)
        scores = score(rows, np.concatenate([fallback[rows, None], points], 1))
        scores = np.where(np.isnan(scores), -np.inf, scores)
        winners, each = scores[:, 1:].argmax(1), np.arange(len(rows))  # on a tie, the nearest
        centres[rows] = points[each, winners]
        best[rows], of_fallback[rows] = scores[each, 1 + winners], scores[:, 0]

        on_rim = (np.abs(offsets[winners]) == reach) & (centres[rows] > least)
        goes_on = (on_rim | (steps[rows] > finest[rows])).any(1)
        shorter = np.maximum(steps[rows] // max(reach, 2), 1)
        steps[rows] = np.where(on_rim, np.ceil(steps[rows] * (1.5 if reach > 1 else 1)), shorter)
        if not len(rows := rows[goes_on]):
            break
    converged = ~np.isin(np.arange(len(centres)), rows)
    points = np.where((of_fallback >= best)[:, None], fallback, centres)
    return Found(points, np.maximum(best, of_fallback), converged)
