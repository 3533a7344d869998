"""From the real-valued ends of a descent to the best integer policy near them.

The optimum of the relaxation is near that of the discrete system, but rounding it need not give
the best integers. So gradient search ends with a local search in the discrete system, in one of
three ways:

- `finish_by_zooming` is the usual one. It races all roundings, and then the winner's neighbours.
- `finish_by_climbing` is for more parameters than a window can hold. It moves one at a time.
- `finish_by_scoring` picks among a fixed set of roundings. It makes no decisions in Python, so it
  runs under `jax.jit` and `jax.vmap`. It also serves families whose parameters are whole arrays.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Values, array_module
from jaxinv.core.family import Family
from jaxinv.core.model import Model
from jaxinv.search.racing import Round, race
from jaxinv.search.scoring import Scorer, SearchResult
from jaxinv.search.windows import MAX_WINDOWS, Window, zoom
from jaxinv.simulate import evaluate
from jaxinv.simulate.statistics import controlled_mean

# A family with many parameters has too many roundings to try. Each of these shifts is added to all
# its parameters before rounding. They are a judgement: the descent should be right within a unit.
SHIFTS = np.array([0, 0.25, -0.25, 0.5, -0.5, 1, -1], np.float32)


class Finish(NamedTuple):
    """The result of a local search."""

    point: np.ndarray  # the integer parameters
    is_optimum: bool  # false if the search gave up before it reached a local optimum
    start: int  # the index of the descent's start that led here


def roundings(ends: Values, family: Family) -> Array:
    """Rounds each end down and up in each parameter: `(starts * 2**parameters, parameters)`."""
    offsets = np.array(list(itertools.product([0, 1], repeat=family.size)), np.int32)
    # An end at its lower bound may be below it by a rounding error.
    floors = array_module(ends).floor(ends + 1e-3).astype(np.int32)
    return (floors[:, None] + offsets[None]).reshape(-1, family.size)


def finish_by_zooming(scorer: Scorer, ends: np.ndarray, rounds: list[Round]) -> Finish:
    """Races the roundings of `ends`, `(starts, parameters)`, and then zooms in on the winner."""
    candidates = np.asarray(roundings(ends, scorer.family))
    winner = race(scorer, candidates, rounds)
    if winner is None:
        winner = candidates[0]
    window = Window.between(scorer.family, winner, winner)
    point, is_optimum = zoom(scorer, window, rounds, favourite=winner)
    index = int(np.equal(candidates, winner).all(1).argmax())
    return Finish(point, is_optimum, start=index // 2**scorer.family.size)


def finish_by_climbing(scorer: Scorer, ends: np.ndarray, rounds: list[Round]) -> Finish:
    """Rounds the one end in `ends`, and improves it by moves of one unit in one parameter.

    Each iteration tries all such moves, and finds those that gain by more than two standard errors.
    It then makes all of them together, or only the best one if that does better.
    """
    family, (key, periods) = scorer.family, rounds[1]
    unit_moves = np.eye(family.size, dtype=int)

    def sure_gains(point: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Returns each candidate's gain over `point`, less two standard errors."""
        scores = scorer.run(key, np.vstack([point, candidates]), periods)
        costs, control = np.array(scores.replicates, float)
        gains, stderrs = controlled_mean(costs[:1] - costs[1:], control[1:])
        return np.nan_to_num(gains - 2 * stderrs, nan=-np.inf)

    point = np.round(ends[0]).astype(int)
    for _ in range(MAX_WINDOWS):
        neighbours = np.maximum(point + np.vstack([unit_moves, -unit_moves]), family.least)
        gains = sure_gains(point, neighbours)
        if gains.max() <= 0:
            return Finish(point, is_optimum=True, start=0)
        combined = point + (neighbours - point)[gains > 0].sum(0)
        if sure_gains(point, combined[None])[0] > gains.max():
            point = combined
        else:
            point = neighbours[gains.argmax()]
    return Finish(point, is_optimum=False, start=0)


def finish_by_scoring(
    choosing_key: Array,
    scoring_key: Array,
    model: Model,
    family: Family,
    ends: Array,
    settled: Array,
    periods: int,
    seeds: int,
) -> SearchResult:
    """Simulates a fixed set of integer points around `ends`, and scores the best of them afresh.

    Args:
        choosing_key, scoring_key: For the comparison, and for the final scoring.
        model, family: What is searched.
        ends: Where the starts of the descent ended, of shape `(starts, parameters)`.
        settled: Whether each start had settled, of shape `(starts,)`.
        periods, seeds: The length and the number of the sample paths.
    """
    simulate = partial(evaluate, system=model, periods=periods, seeds=seeds)
    if family.is_wide:
        least = np.array([family.least], np.int32)
        points = jnp.maximum(jnp.int32(jnp.round(ends + SHIFTS[:, None])), least)
        profits = jnp.stack([simulate(choosing_key, policy=family.grid(p)).profit for p in points])
    else:
        points = roundings(ends, family)
        profits = simulate(choosing_key, policy=family.grid(points)).profit
    best = jnp.argmax(jnp.nan_to_num(profits, nan=-np.inf))
    policy = family.grid(points[best])
    evaluation = simulate(scoring_key, policy=policy)
    start = best // (len(points) // len(ends))
    converged = settled[start] & evaluation.settled & model.search_scales().sees_shortages
    return SearchResult(policy, evaluation, converged)
