"""Choosing among all policies of a family, under models that are only plausible."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number
from jaxinv.learn.fitted import averages_under
from jaxinv.models.backorder import System
from jaxinv.models.backorder.agents import Blind
from jaxinv.models.backorder.rules import family_of
from jaxinv.models.backorder.setting import Setting

LANES = 128  # policies at a time
# By the number of parameters. A grid that is larger than a survey is searched coarse to fine.
SURVEY_SIDES = (4096,), (128, 32), (16,) * 3, (8,) * 4, (8,) * 5
NEAR_SIDES = (64,), (16, 4), (4, 4, 4), (4, 4, 2, 2), (4, 2, 2, 2, 2)


def best_bound(
    key: Array,
    models: System,
    setting: Setting,
    held: Array,
    seen: Array,
    optimism: Array,
    must_see: Array,
) -> Array:
    """The parameters with the highest upper bound, after `seen` periods.

    `models` stacks the fit and its `plausible_models`. The whole grid runs under the fit. Then the
    neighbours of its winner, and of the parameters `held` so far, run under the others. Paths grow
    with the data, so that their noise stays the smaller. If it `must_see`, a policy that never
    has anything to sell is passed over.
    """
    family, limits = family_of(setting.family), setting.limits
    counts, count = np.array(limits, np.int32) + 1, len(jnp.asarray(models.patience))
    keys, strides = jax.random.bits(key, (count, 2), jnp.uint32), _strides(counts)
    sides = -(-counts // strides[0]) if len(strides) == 1 else _sides(counts, SURVEY_SIDES)
    tiles = 0 if math.prod(limit + 1 for limit in limits) <= LANES else -(-sides.prod() // LANES)
    lengths = jnp.stack([seen // 2, 2 * seen]).clip(
        np.array([96, 320 if tiles else 1_000], np.int32), 20_000
    )

    def around(centre: Array, stride: Array) -> tuple[Array, None]:
        grid = _window(counts, sides, centre, stride, max(tiles, 1) * LANES)

        def finalists(profits: Array) -> Array:
            if not tiles:
                return grid
            near = partial(_window, counts, _sides(counts, NEAR_SIDES), stride=1, size=LANES // 2)
            return jnp.concatenate([near(grid[profits[:tiles].argmax()]), near(held)])

        def run(i: Array, found: Array) -> Array:  # one loop serves both stages, and compiles once
            surveyed = lax.dynamic_slice_in_dim(grid, i * LANES, LANES)
            points = jnp.where(i < tiles, surveyed, finalists(found[:, 0]))
            key, model = jax.tree.map(lambda x: x[(i - tiles + 1).clip(0)], (keys, models))
            periods = lengths[jnp.int32(i >= tiles)]
            return found.at[i].set(averages_under(key, model, Blind(family.grid(points)), periods))

        runs = int(tiles) + count - 1
        found = lax.fori_loop(0, runs, run, jnp.zeros((runs, 3, LANES), jnp.float32))
        best = _highest_bound(found[tiles:], optimism, must_see)
        return finalists(found[:, 0])[best], None

    return lax.scan(around, jnp.zeros_like(counts), jnp.asarray(strides))[0]


def _sides(counts: np.ndarray, most: tuple[tuple[int, ...], ...]) -> np.ndarray:
    return np.minimum(counts, most[len(counts) - 1], dtype=np.int32)


def _strides(counts: np.ndarray) -> np.ndarray:
    """Of each survey, until the neighbourhood of its winner spans the gaps."""
    strides = [-(-counts // _sides(counts, SURVEY_SIDES))]
    while (2 * strides[-1] > NEAR_SIDES[len(counts) - 1]).any():
        strides.append(-(-strides[-1] // min(6, SURVEY_SIDES[len(counts) - 1][-1] // 4)))
    return np.array(strides)


def _window(
    counts: np.ndarray, sides: np.ndarray, centre: Array, stride: Number, size: int
) -> Array:
    """Points `stride` apart around `centre`, within the grid, repeated to make `size`."""
    corner = jnp.minimum(centre - stride * (sides // 2), counts - 1 - stride * (sides - 1)).clip(0)
    offsets = np.resize(
        np.indices(tuple(sides), np.int32).reshape(len(sides), -1).T, (size, len(sides))
    )
    return jnp.minimum(corner[None] + jnp.reshape(stride, (1, -1)) * offsets, counts[None] - 1)


def _highest_bound(found: Array, optimism: Array, must_see: Array) -> Array:
    """From the `averages_under` each of the `plausible_models`, in their order."""
    profits, (_, sales, on_hand) = found[:, 0], found.mean(0)
    is_blind = must_see & (on_hand == 0) & (sales < 1e-6 * (1 + sales.max()))
    handicap = jnp.where(is_blind & ~is_blind.all(), jnp.inf, 0)
    leader = jnp.argmax(profits.mean(0) - handicap)
    up, down = (profits - profits[:, leader, None]).reshape(2, 3, -1)
    stderr = jnp.sqrt((((up - down) / 2) ** 2).sum(0))
    missed = 1 - sales[leader] / jnp.maximum(sales, 1e-6)
    bonus = optimism * jnp.clip(2 * missed - 1, 0, 1) ** 2 * stderr
    return jnp.argmax(profits.mean(0) - handicap + bonus)
