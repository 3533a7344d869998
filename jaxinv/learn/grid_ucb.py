"""A learner that runs the whole policy grid under its fit, and plays an upper confidence bound."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number
from jaxinv.fit.estimate import Estimate, plausible_models
from jaxinv.learn.fitted import Averages, averages_under
from jaxinv.learn.fitting import FittingLearner, Memory, lumpiness
from jaxinv.models.backorder.setting import Setting
from jaxinv.simulate import tuning

# By the number of parameters. A grid that is larger than a survey is searched coarse to fine.
SURVEY_SIDES = (4096,), (128, 32), (16,) * 3, (8,) * 4, (8,) * 5
NEAR_SIDES = (32,), (8, 4), (4, 4, 2), (4, 2, 2, 2), (2,) * 5  # of a policy's neighbourhood
FINALISTS = 64  # two neighbourhoods; a grid that is no larger needs no survey
SURVEY_PERIODS = 48  # it has only to find the right neighbourhood
PERIODS = 90  # of each path under a plausible model
DATA_FOR_A_PATH = 180  # periods; so the six models simulate three for each that was observed
MOST_PATHS = 64  # their noise is then far below what separates whole policies


class GridUCB(FittingLearner):
    """Run the whole policy grid under the fit, and its best policies under six plausible models.

    It plays the policy with the highest mean profit over those models, plus a bonus of up to
    `optimism` standard errors for a policy that would more than double the sales. With no stock,
    sales say nothing about demand, and the bonus leads it out of there. docs/learning.md has the
    equations. It needs a `System`.

    Attributes:
        growth: each epoch is so many times as long as all before it, and at least two periods.
        optimism: with 0 there is no bonus.
    """

    is_grid: ClassVar[bool] = True
    optimism: Number = 3.0

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return super().field_bounds() | {"optimism": (0, 100)}

    def choose(self, key: Array, setting: Setting, fitted: Estimate, memory: Memory) -> Array:
        finalists = tuning.natively(_finalists, key, setting, fitted, jnp.int32(memory.parameters))
        # The noise of the simulation must stay below that of the data, which shrinks with time.
        most = min(5 + setting.horizon // DATA_FOR_A_PATH, MOST_PATHS)
        lumps = tuning.natively(lumpiness, fitted.pmf)
        paths = jnp.minimum(1 + lumps + memory.time // DATA_FOR_A_PATH, most)
        models = plausible_models(fitted)
        averages = tuning.natively(
            lambda: averages_under(key, setting, models, finalists, PERIODS, (paths, most))
        )
        best = tuning.natively(lambda x: self._upper_bounds(x, memory).argmax(), averages)
        return jnp.float32(finalists[best])

    def _upper_bounds(self, averages: Averages, memory: Memory) -> Array:
        """On each policy's profit, given that of the leader, which has the highest mean."""
        profit, sales = averages.profit.mean(0), averages.sales.mean(0)
        leader = profit.argmax()
        above, below = (averages.profit - averages.profit[:, leader, None]).reshape(2, 3, -1)
        stderr = jnp.sqrt((((above - below) / 2) ** 2).sum(0))
        return profit + self._bonus(sales[leader] / jnp.maximum(sales, 1e-6), memory) * stderr

    def _bonus(self, share: Array, memory: Memory) -> Array:
        """In standard errors, for policies of whose sales the leader makes this `share`."""
        return jnp.float32(self.optimism) * jnp.clip(1 - 2 * share, 0, 1) ** 2


def _finalists(key: Array, setting: Setting, fitted: Estimate, held: Array) -> Array:
    """The neighbours of the grid's best policy under the fit, and of the one `held` so far."""
    counts = np.array(setting.limits, np.int32) + 1
    if math.prod(counts.tolist()) <= FINALISTS:
        return _window(counts, counts, held, 1)
    customers, strides = (fitted.pmf[None], fitted.patience[None]), _strides(counts)
    sides = -(-counts // strides[0]) if len(strides) == 1 else _sides(counts, SURVEY_SIDES)

    def survey(centre: Array, stride: Array) -> tuple[Array, None]:
        grid = _window(counts, sides, centre, stride)
        profits = averages_under(key, setting, customers, grid, SURVEY_PERIODS).profit[0]
        return grid[profits.argmax()], None

    winner, _ = lax.scan(survey, jnp.zeros_like(counts), jnp.asarray(strides))
    near = _sides(counts, NEAR_SIDES)
    return jnp.concatenate([_window(counts, near, x, 1) for x in (winner, held)])


def _sides(counts: np.ndarray, most: tuple[tuple[int, ...], ...]) -> np.ndarray:
    return np.minimum(counts, most[len(counts) - 1], dtype=np.int32)


def _strides(counts: np.ndarray) -> np.ndarray:
    """Of each survey, until the neighbourhood of its winner spans the gaps."""
    strides = [-(-counts // _sides(counts, SURVEY_SIDES))]
    while (2 * strides[-1] > NEAR_SIDES[len(counts) - 1]).any():
        strides.append(-(-strides[-1] // min(6, SURVEY_SIDES[len(counts) - 1][-1] // 4)))
    return np.array(strides)


def _window(counts: np.ndarray, sides: np.ndarray, centre: Array, stride: Number) -> Array:
    """A box of points, `stride` apart around `centre`, moved to lie within the grid."""
    corner = jnp.minimum(centre - stride * (sides // 2), counts - 1 - stride * (sides - 1)).clip(0)
    offsets = np.indices(tuple(sides), np.int32).reshape(len(sides), -1).T
    return jnp.minimum(corner[None] + jnp.reshape(stride, (1, -1)) * offsets, counts[None] - 1)
