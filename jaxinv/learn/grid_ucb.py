"""`GridUCB`: simulate the policy grid under the fitted model, and play an upper confidence bound.

The paper's `UCB` learns about a policy only by playing it or its neighbours. But every sale says
something about demand, and a model of demand predicts the profit of every policy. `GridUCB` uses
such a model. A review has these steps:

1. Estimation (`model_based`): fit the pmf of demand and the patience to the censored sales.
2. Screening (`_finalists`): simulate the whole grid briefly under the fit. The finalists are the
   neighbours of the best policy, and those of the policy in play.
3. Evaluation (`_evaluate`): simulate the finalists at length under six plausible models, which lie
   one standard error above and below the fit in three uncorrelated directions. These span the mean
   of demand, its variance and the patience (`jaxinv.fit.uncertainty`).
4. Selection (`_upper_bounds`): play the finalist with the highest upper confidence bound.

Write `J(x)` and `S(x)` for the profit and the sales of policy `x`, averaged over the six models,
and call `x* = argmax J` the leader. The bound is

    J(x) + optimism * max(1 - 2 S(x*) / S(x), 0)^2 * stderr(x),

where `stderr(x)` is the standard error of the gain of `x` over the leader.

Only a policy that would more than double the sales gets a bonus. A leader that sells a fair share
of demand gathers data by itself, so the learner plays it, as certainty equivalence would. But with
no stock, sales say nothing about demand, and a fit that is too low could never be corrected. The
bonus is the way out of that trap. The factor 2, the square and the default optimism of 3 are
judgements; the study `ablation` measures what the bonus and its shape earn.

`tuning.natively(function, *args)` is `function(*args)`, compiled in a faster way.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number
from jaxinv.fit.em import Estimate
from jaxinv.fit.uncertainty import plausible_models
from jaxinv.learn.model_based import MAX_EXTRA_EFFORT, Memory, ModelBasedLearner, extra_effort
from jaxinv.learn.simulation import Averages, simulate_policies
from jaxinv.models.backorder.setting import Setting
from jaxinv.simulate import tuning

# The sizes below trade the time of a review against the noise of its choice. They are judgements:
# the studies of docs/results.md measure them together, and none was measured alone.

# By the number of the family's parameters: the most values of each that one round of screening
# tries, and the values of each in a neighbourhood, which holds 32 policies if the grid allows.
SCREENING_SHAPES = {1: (4096,), 2: (128, 32), 3: (16,) * 3, 4: (8,) * 4, 5: (8,) * 5}
NEIGHBOURHOOD_SHAPES = {1: (32,), 2: (8, 4), 3: (4, 4, 2), 4: (4, 2, 2, 2), 5: (2,) * 5}
FINALISTS = 64  # two neighbourhoods; a grid that is no larger needs no screening
SCREENING_PERIODS = 48  # few, since screening has only to find the right neighbourhood
EVALUATION_PERIODS = 90  # of each path under each plausible model
# The evaluation gains a path for every so many periods of data. The six models then simulate three
# periods for each one observed, which keeps the simulation's noise below the fit's.
DATA_PER_PATH = 180
MAX_PATHS = 64  # their noise is then far below the differences between whole-number policies


class GridUCB(ModelBasedLearner):
    """A learner that fits a model to its sales, and simulates the whole policy grid under the fit.

    It is the recommended learner for a `System`, and it runs on no other model. After each epoch it
    fits the demand distribution and the patience to all its sales, allowing for censoring. It then
    simulates candidate policies under six models that lie one standard error from the fit, and
    plays the policy `x` with the highest upper confidence bound

        J(x) + optimism * max(1 - 2 S(x*) / S(x), 0)^2 * stderr(x).

    Here `J` and `S` are the mean profit and sales over the six models, `x*` maximises `J`, and
    `stderr(x)` is the standard error of `J(x) - J(x*)`. So only a policy that would more than
    double the sales gets a bonus. With no stock, sales say nothing about demand, and the bonus
    keeps the learner from giving up an item that is worth stocking.

    In a `regret_study`, arrays in place of the numbers below make a grid of learners.

    Args:
        growth: The length of an epoch, as a share of all the periods before it. An epoch has at
            least two periods. With the default, 1,000 periods take about 30 epochs.
        optimism: The largest bonus, in standard errors. With 0, the learner plays `x*`.
        first_share: The first guess at mean demand, as a share of the most that the setting's
            `s_max` allows. If demand is known to be steady, 1 saves the sales that the cautious
            default loses in the first periods.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> learners = {"grid-ucb": ji.GridUCB()}
        >>> study = ji.regret_study(jax.random.key(0), system, learners, periods=50, seeds=8)
        >>> bool(study.regrets["grid-ucb"].excess_regret_pct[-1] < 3)
        True
    """

    is_grid: ClassVar[bool] = True
    optimism: Number = 3.0

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return super().field_bounds() | {"optimism": (0, 100)}

    def choose(self, key: Array, setting: Setting, fitted: Estimate, memory: Memory) -> Array:
        """Internal: screens the grid, evaluates the finalists, and returns the most promising."""

        def select(averages: Averages) -> Array:
            return self._upper_bounds(averages, memory).argmax()

        in_play = jnp.int32(memory.parameters)
        finalists = tuning.natively(_finalists, key, setting, fitted, in_play)
        averages = _evaluate(key, setting, fitted, finalists, memory.time)
        return jnp.float32(finalists[tuning.natively(select, averages)])

    def _upper_bounds(self, averages: Averages, memory: Memory) -> Array:
        """Returns each finalist's upper confidence bound, from averages of shape `(6, finalists)`.

        The standard error is that of the gain over the leader, and not of the profit itself, since
        an error in the fit that moves all profits alike cannot change the choice.
        """
        profit, sales = averages.profit.mean(0), averages.sales.mean(0)
        leader = profit.argmax()
        gains = averages.profit - averages.profit[:, leader, None]
        above, below = gains.reshape(2, 3, -1)  # one standard error each way, in three directions
        stderr = jnp.sqrt((((above - below) / 2) ** 2).sum(0))
        sales_ratio = sales[leader] / jnp.maximum(sales, 1e-6)
        return profit + self._bonus(sales_ratio, memory) * stderr

    def _bonus(self, sales_ratio: Array, memory: Memory) -> Array:
        """Returns the bonus in standard errors, from the leader's sales over each finalist's.

        The `memory` is for the variants that the `ablation` study derives from this class.
        """
        return jnp.float32(self.optimism) * jnp.clip(1 - 2 * sales_ratio, 0, 1) ** 2


def _finalists(key: Array, setting: Setting, fitted: Estimate, in_play: Array) -> Array:
    """Screens the grid under the fit, and returns the policies that deserve a longer simulation.

    A grid too large for one round is searched from coarse to fine: each round tries a lattice of
    policies around the winner of the last, with a smaller stride. The neighbours of the policy
    `in_play` are always finalists, so that an unlucky screening cannot lose a good policy.

    Returns:
        Whole-number parameters, of shape `(finalists, parameters)`.
    """
    grid_shape = np.array(setting.limits, np.int32) + 1
    if math.prod(grid_shape.tolist()) <= FINALISTS:
        return _lattice(grid_shape, grid_shape, in_play, stride=1)

    strides = _screening_strides(grid_shape)
    if len(strides) == 1:
        lattice_shape = _divide_up(grid_shape, strides[0])
    else:
        lattice_shape = _shape_within(grid_shape, SCREENING_SHAPES)
    model = fitted.pmf[None], fitted.patience[None]

    def screen(centre: Array, stride: Array) -> tuple[Array, None]:
        policies = _lattice(grid_shape, lattice_shape, centre, stride)
        profit = simulate_policies(key, setting, model, policies, SCREENING_PERIODS).profit[0]
        return policies[profit.argmax()], None

    winner, _ = lax.scan(screen, jnp.zeros_like(grid_shape), jnp.asarray(strides))
    neighbourhood = _shape_within(grid_shape, NEIGHBOURHOOD_SHAPES)
    near_winner = _lattice(grid_shape, neighbourhood, winner, stride=1)
    near_in_play = _lattice(grid_shape, neighbourhood, in_play, stride=1)
    return jnp.concatenate([near_winner, near_in_play])


def _evaluate(
    key: Array, setting: Setting, fitted: Estimate, finalists: Array, time: Array
) -> Averages:
    """Simulates the finalists under the six plausible models, giving shape `(6, finalists)`.

    The simulation's noise must stay below the fit's, which shrinks as data come in. So the number
    of paths grows with the `time`, and lumpy demand gets a few more.
    """
    max_paths = min(1 + MAX_EXTRA_EFFORT + setting.horizon // DATA_PER_PATH, MAX_PATHS)
    paths = 1 + tuning.natively(extra_effort, fitted.pmf) + time // DATA_PER_PATH
    paths = jnp.minimum(paths, max_paths)
    models = plausible_models(fitted)
    return tuning.natively(
        lambda: simulate_policies(
            key, setting, models, finalists, EVALUATION_PERIODS, paths, max_paths
        )
    )


def _screening_strides(grid_shape: np.ndarray) -> np.ndarray:
    """Returns the stride of each round of screening, with shape `(rounds, parameters)`.

    The first round spans the grid. Rounds go on until the winner's neighbourhood reaches the next
    points of the lattice. Each divides the stride by at most 6, and by so little that its lattice
    still spans about two of the last round's strides on each side.
    """
    parameters = len(grid_shape)
    refinement = min(6, SCREENING_SHAPES[parameters][-1] // 4)
    strides = [_divide_up(grid_shape, _shape_within(grid_shape, SCREENING_SHAPES))]
    while (2 * strides[-1] > NEIGHBOURHOOD_SHAPES[parameters]).any():
        strides.append(_divide_up(strides[-1], refinement))
    return np.array(strides)


def _lattice(grid_shape: np.ndarray, shape: np.ndarray, centre: Array, stride: Number) -> Array:
    """Returns a box of policies `stride` apart around `centre`, shifted to lie within the grid."""
    last_corner = grid_shape - 1 - stride * (shape - 1)
    corner = jnp.minimum(centre - stride * (shape // 2), last_corner).clip(0)
    offsets = np.indices(tuple(shape), np.int32).reshape(len(shape), -1).T
    points = corner[None] + jnp.reshape(stride, (1, -1)) * offsets  # (policies, parameters)
    return jnp.minimum(points, grid_shape[None] - 1)


def _shape_within(grid_shape: np.ndarray, shapes: dict[int, tuple[int, ...]]) -> np.ndarray:
    """Returns the entry of `shapes` for this many parameters, cut down to fit in the grid."""
    return np.minimum(grid_shape, shapes[len(grid_shape)], dtype=np.int32)


def _divide_up(numerator: np.ndarray, denominator: np.ndarray | int) -> np.ndarray:
    return -(-numerator // denominator)
