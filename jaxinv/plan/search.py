"""A pattern search over whole numbers, for many items at once (Hooke and Jeeves, 1961).

Each item has a centre, and a step for each parameter. A round scores a grid around the centre, and
moves the centre to the best point. Along an axis on which that point is inside the grid, the step
shrinks. Where it is on the edge, the step grows, so the search can leave its first ranges. An item
is finished when its best point is inside a grid with the finest steps.

The score must be the same function in every round, as it is with common random numbers. The centre
is always among the candidates, so its score then never falls. The search is local.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import MAX_UNITS

# These three are judgements, which were not measured one by one.
MAX_ROUNDS = 20  # bounds the time of a search that keeps moving; its plan then has a warning
MAX_RADIUS = 15  # steps from the centre to the edge, so that one parameter takes 32 candidates
GROWTH = 1.5  # of a step at the edge: faster growth travels farther, but overshoots more
VECTOR_WIDTH = 8  # 32-bit numbers in an AVX2 register; the candidates are padded to a multiple

# Maps the indices of some items, and their candidates `(items, candidates, parameters)`, to scores
# `(items, candidates)`. The first candidate is the fallback. Higher is better, and NaN is worst.
Score = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Optimum(NamedTuple):
    """The result of a search.

    Attributes:
        points: The best point of each item, `(items, parameters)`.
        scores: Its score, `(items,)`.
        converged: False where the search ran out of rounds, `(items,)`.
    """

    points: np.ndarray
    scores: np.ndarray
    converged: np.ndarray


def pattern_search(
    score: Score,
    ranges: tuple[np.ndarray, np.ndarray],
    lower_bounds: np.ndarray,
    resolution: np.ndarray,
    fallback: np.ndarray,
    candidates: int,
) -> Optimum:
    """Maximises the score of each item. Its `fallback` is returned if that scores as well.

    Args:
        score: The objective; see `Score`.
        ranges: The low and the high ends of the first grid, each `(items, parameters)`.
        lower_bounds: The least value of each parameter, `(parameters,)`.
        resolution: The step at which an item's search may end, `(items,)`. It is at least 1.
        fallback: A point that is scored in every round, `(items, parameters)`.
        candidates: The most points in a round; but each axis gets at least three values.
    """
    (low, high), offsets = ranges, _grid_offsets(len(lower_bounds), candidates)
    radius, finest_steps = offsets.max(), np.maximum(np.floor(resolution), 1)[:, None]
    centres = np.round((low + high) / 2).clip(lower_bounds, MAX_UNITS)
    steps = np.maximum(np.round((high - low) / (2 * radius)), 1)
    best_scores, fallback_scores = np.full((2, len(centres)), -np.inf)

    active = np.arange(len(centres))
    for _ in range(MAX_ROUNDS):
        grid = (centres[active, None] + steps[active, None] * offsets).clip(lower_bounds, MAX_UNITS)
        scores = score(active, np.concatenate([fallback[active, None], grid], 1))
        scores = np.where(np.isnan(scores), -np.inf, scores)
        winners = scores[:, 1:].argmax(1)  # a tie goes to the point nearest the centre
        centres[active] = grid[np.arange(len(active)), winners]
        best_scores[active], fallback_scores[active] = scores[:, 1:].max(1), scores[:, 0]

        on_edge = (np.abs(offsets[winners]) == radius) & (centres[active] > lower_bounds)
        continues = (on_edge | (steps[active] > finest_steps[active])).any(1)
        # With three values on an axis, every move is to the edge, and says nothing of the step.
        longer = np.ceil(steps[active] * (GROWTH if radius > 1 else 1))
        shorter = np.maximum(steps[active] // max(radius, 2), 1)
        steps[active] = np.where(on_edge, longer, shorter)
        active = active[continues]
        if not len(active):
            break

    converged = ~np.isin(np.arange(len(centres)), active)
    points = np.where((fallback_scores >= best_scores)[:, None], fallback, centres)
    return Optimum(points, np.maximum(best_scores, fallback_scores), converged)


def _grid_offsets(axes: int, candidates: int) -> np.ndarray:
    """Returns the widest grid that leaves room for the fallback, nearest to its centre first."""
    values_per_axis = (candidates - 1) ** (1 / axes) + 1e-9
    radius = int(np.clip((values_per_axis - 1) // 2, 1, MAX_RADIUS))
    grid = np.array(list(itertools.product(range(-radius, radius + 1), repeat=axes)))
    grid = grid[np.argsort(np.abs(grid).sum(1), kind="stable")]
    return np.pad(grid, [(0, -(len(grid) + 1) % VECTOR_WIDTH), (0, 0)])
