"""`UCB`: Algorithm 1 of Lim, Wei and Zhang (arXiv 2404.00046), for any model and family.

It treats each policy of the grid as the arm of a bandit. In epoch `l` it

1. computes every policy's index, a mean reward plus a confidence bonus (`_has_highest_index`);
2. chooses a policy with the highest index, breaking ties at random;
3. plays it for `2^phi` periods, so twice as long as the last time that it was chosen;
4. replaces that policy's reward with the epoch's mean profit, leaving out the switching periods, in
   which the stock of earlier policies runs down (`_update_rewards`).

The index of policy `x` averages over its neighbourhood `N(x)`. That holds the policies within
`epsilon / sqrt(eta)` of `x` in each parameter whose rewards rest on at least as many periods:

    F(x) = mean over y in N(x) of  R(y) + H (sqrt(2 (T(y) - 1) ln(2 / delta_l)) + 1) / T(y).

`R(y)` is the reward of `y` and `T(y)` the periods behind it, `eta` is the number of periods so far,
`H = chi1 + chi2 eta^delta`, and `delta_l = 4^-l`. The code gives these symbols beside its names.
"""

import math
from typing import ClassVar, NamedTuple, TypeGuard

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number, Values
from jaxinv.core.learner import EpochLearner
from jaxinv.core.setting import LearnerSetting
from jaxinv.models.backorder.prices import profit_of
from jaxinv.models.backorder.setting import Observation, Setting
from jaxinv.models.backorder.state import Shelf
from jaxinv.simulate import tuning
from jaxinv.simulate.hashing import threefry

MAX_ARMS = 2**18  # a tie-breaker's 32 bits then hold the arm's index and 14 random bits
# Indices this close, relatively, count as tied. It is about 30 times float32's precision, which
# allows for the rounding of a sum over a neighbourhood.
TIE_TOLERANCE = 4e-6
MAX_DOUBLINGS = 29  # of an epoch's length, so that times stay within int32


class Arms(NamedTuple):
    """What is known of each policy. The arrays are flat; the last parameter runs fastest."""

    reward: Array  # R: the mean profit of its last epoch
    periods: Array  # T: the periods behind that mean; 0 if it has no reward yet
    plays: Array  # phi: one more than the number of times that it was chosen


class Epoch(NamedTuple):
    """The epoch under way."""

    number: Array  # l; number 0 is the paper's period 0
    arm: Array  # the index of the policy in play
    parameters: Array  # that policy's parameters
    end: Array  # eta: the last period
    first_counted: Array  # nu, where the end of the switching periods cannot be observed
    reward: Array  # the total profit from period nu on
    periods: Array  # the number of periods from nu on
    compensation: Array  # of Kahan's summation: a float32 sum of a million profits needs it


class Bandit(NamedTuple):
    """The memory of `UCB`."""

    key: Array  # two 32-bit words, for breaking ties
    time: Array
    sales: Array  # of the last period; those of period 0 give every policy its first reward
    arms: Arms
    epoch: Epoch


class UCB(EpochLearner[Bandit]):
    """The bandit learner of Lim, Wei and Zhang (Algorithm 1), in which each policy is an arm.

    In epoch `l` it plays a policy `x` with the highest index

        F(x) = mean over y near x of  R(y) + H (sqrt(2 (T(y) - 1) ln(2 * 4^l)) + 1) / T(y),

    for twice as long as it last played that policy. `R(y)` is the mean profit of the last epoch of
    policy `y`, and `T(y)` the number of periods behind it. It needs no model of demand, so it runs
    on any model and family, but it learns slowly on large grids.

    Two steps of the paper need an order-up-to policy on a `System`. They are taken if the family
    has a `highest_position`, as (s,q) has: period 0 gives every policy a first reward, and an epoch
    counts from the period in which earlier stock has run down. Otherwise a policy has no reward
    until it is played, and an epoch of `n` counted periods opens with `n / 2` periods and one lead
    time that do not count.

    In a `regret_study`, arrays in place of the numbers below make a grid of learners. The defaults
    are those of the paper's section 6.3.

    Args:
        chi1, chi2, delta: The bonus has the scale `H = chi1 + chi2 * eta^delta`, where `eta` is the
            number of periods so far. By default `chi1` is `10^(-2 lead_time)`, and at least 1e-24,
            which float32 can hold.
        epsilon1, epsilon2: A policy `y` is near `x` if `T(y) >= T(x)`, and it lies within
            `epsilon1 / sqrt(eta)` in the first parameter and `epsilon2 / sqrt(eta)` in each other.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> learners = {"ucb": ji.UCB()}
        >>> study = ji.regret_study(jax.random.key(0), system, learners, periods=50, seeds=8)
        >>> bool(study.regrets["ucb"].excess_regret_pct[-1] > 0)
        True
    """

    is_grid: ClassVar[bool] = True
    chi1: Number | None = None
    chi2: Number = 0.0
    delta: Number = 0.1
    epsilon1: Number = 64.0
    epsilon2: Number = 64.0

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        names = "chi1", "chi2", "epsilon1", "epsilon2"
        bounds = {name: (0.0, 1e15) for name in names if getattr(self, name) is not None}
        return bounds | {"delta": (0, 1)}

    def init(self, key: Array, setting: LearnerSetting) -> Bandit:
        """Starts in epoch 0, which plays the highest policy of the ranges for one period.

        Raises:
            ValueError: If the ranges hold more than 262,144 policies.
        """
        count = math.prod(_grid_shape(setting))
        if count > MAX_ARMS:
            raise ValueError(
                f"ucb takes at most {MAX_ARMS:,} policies, not {count:,}: narrow its ranges"
            )
        zero, ones = jnp.int32(0), jnp.ones(count, jnp.int32)
        highest = jnp.array(setting.limits, np.int32)
        epoch = _new_epoch(zero, jnp.int32(count - 1), highest, end=zero, first_counted=zero)
        first_periods = 1 if _is_order_up_to(setting) else 0
        arms = Arms(reward=jnp.zeros(count, jnp.float32), periods=ones * first_periods, plays=ones)
        return Bandit(jax.random.bits(key, (2,), jnp.uint32), zero, zero, arms, epoch)

    def act(self, setting: LearnerSetting, memory: Bandit, shelf: chex.ArrayTree) -> chex.ArrayTree:
        """Returns the order of the policy in play. The paper's period 0 fills up the stock."""
        order = setting.order(memory.epoch.parameters, shelf)
        if _is_order_up_to(setting) and isinstance(shelf, Shelf):
            shortfall = setting.full_stock - shelf.as_state().position
            return jnp.where(memory.time == 0, jnp.maximum(shortfall, 0), order)
        return order

    def note(self, setting: LearnerSetting, memory: Bandit, observation: tuple) -> Bandit:
        """Adds the period's profit to the epoch's reward, unless it is a switching period.

        The sum is compensated for rounding, since an epoch may last a million periods.
        """
        epoch = memory.epoch
        if _is_order_up_to(setting) and isinstance(observation, Observation):
            is_counted = _has_switched(setting, epoch.parameters, observation) | (epoch.periods > 0)
            memory = memory._replace(sales=jnp.int32(observation.sales))
        else:
            is_counted = memory.time >= epoch.first_counted
        profit = jnp.where(is_counted, setting.profit(observation), 0) - epoch.compensation
        reward = epoch.reward + profit
        epoch = epoch._replace(
            reward=reward,
            compensation=reward - epoch.reward - profit,
            periods=epoch.periods + jnp.int32(is_counted),
        )
        return memory._replace(time=memory.time + 1, epoch=epoch)

    def periods_to_review(self, setting: LearnerSetting, memory: Bandit) -> Array:
        """Returns the number of periods left in the epoch."""
        return memory.epoch.end + 1 - memory.time

    def review(self, setting: LearnerSetting, memory: Bandit) -> Bandit:
        """Closes the epoch, and opens the next with a policy of the highest index.

        Ties are broken at random, and the policy is played for twice as long as the last time.
        """
        last, arms = memory.epoch, _update_rewards(setting, memory)
        count, number = len(arms.reward), last.number + 1

        is_highest = self._has_highest_index(setting, arms, last)
        tickets = jnp.where(is_highest, tie_breakers(memory.key, number, count), 0)
        arm = jnp.int32(_max(tickets) % _index_modulus(count))
        plays = arms.plays + jnp.int32(jnp.arange(count, dtype=jnp.int32) == arm)

        length = 1 << jnp.minimum(tuning.at(plays, arm), MAX_DOUBLINGS)
        switching = 0 if _is_order_up_to(setting) else setting.delay + length // 2
        epoch = _new_epoch(
            number,
            arm,
            _parameters_of(setting, arm),
            end=last.end + switching + length,
            first_counted=last.end + 1 + switching,
        )
        return memory._replace(arms=arms._replace(plays=plays), epoch=epoch)

    def record(self, setting: LearnerSetting, memory: Bandit) -> dict[str, Array]:
        """Returns the parameters of the policy in play, and the number of the `epoch`."""
        return setting.named(memory.epoch.parameters) | {"epoch": memory.epoch.number}

    def _has_highest_index(self, setting: LearnerSetting, arms: Arms, last: Epoch) -> Array:
        """Returns whether each policy's index `F` is the highest, to within rounding.

        A policy with no reward anywhere in its neighbourhood has an infinite index.
        """
        number, eta = last.number + 1, jnp.float32(last.end)
        chi1 = max(100.0**-setting.delay, 1e-24) if self.chi1 is None else self.chi1
        scale = jnp.where(number > 1, jnp.float32(chi1 + self.chi2 * eta**self.delta), 0)  # H
        log_term = jnp.float32(2 * number + 1) * math.log(2)  # ln(2 / delta_l)
        periods = jnp.float32(jnp.maximum(arms.periods, 1))
        bonus = (jnp.sqrt(2 * (periods - 1) * log_term) + 1) / periods

        epsilons = [self.epsilon1] + [self.epsilon2] * (len(setting.limits) - 1)
        radii = [jnp.float32(epsilon) / jnp.sqrt(jnp.maximum(eta, 1)) for epsilon in epsilons]
        neighbours, *sums = _neighbourhood_sums([arms.reward, bonus], arms.periods, radii, setting)
        mean_reward, mean_bonus = (total / jnp.maximum(neighbours, 1) for total in sums)

        # The default bonus is far smaller than the rounding error of a reward. So it is added to
        # the gap to the best reward, where it keeps its digits; this is F less a constant.
        gap = mean_reward - _max(mean_reward)
        gap = jnp.where(gap >= -TIE_TOLERANCE * _max(abs(arms.reward)), 0, gap)
        index = jnp.where(neighbours == 0, np.inf, gap + scale * mean_bonus)
        return index >= _max(index) - TIE_TOLERANCE * scale * mean_bonus


def _new_epoch(
    number: Array, arm: Array, parameters: Array, end: Array, first_counted: Array
) -> Epoch:
    zero = jnp.float32(0)
    return Epoch(number, arm, parameters, end, first_counted, zero, jnp.int32(0), zero)


def _is_order_up_to(setting: LearnerSetting) -> TypeGuard[Setting]:
    """Returns whether this is the paper's case: order-up-to policies on a `System`."""
    policy = setting.policies.grid(np.array(setting.limits))
    return isinstance(setting, Setting) and policy.highest_position() is not None


def _highest_position(setting: Setting, parameters: Values) -> Number:
    """Returns the order-up-to level of these policies, which is `s + q` in the paper."""
    position = setting.policies.grid(parameters).highest_position()
    assert position is not None
    return position


def _has_switched(setting: Setting, parameters: Array, observation: Observation) -> Array:
    """Returns whether the inventory position has run down to the level of the policy in play."""
    # An order that is rounded up to a lot may lift the position past any level, so it is left out.
    order = 0 if setting.supplier.has_lots else observation.order
    return observation.shelf.as_state().position + order <= _highest_position(setting, parameters)


def _update_rewards(setting: LearnerSetting, memory: Bandit) -> Arms:
    """Gives the policy in play the mean profit of its epoch, if any period of the epoch counted.

    In the paper's case, period 0 starts with full stock. Its sales so tell what each policy would
    have earned from its own order-up-to level, and that is each policy's first reward.
    """
    arms, epoch = memory.arms, memory.epoch
    is_updated = jnp.arange(len(arms.reward), dtype=np.int32) == epoch.arm
    is_updated &= (epoch.periods > 0) & (epoch.number > 0)
    reward = jnp.where(is_updated, epoch.reward / jnp.float32(epoch.periods), arms.reward)
    if _is_order_up_to(setting):
        policies = np.indices(_grid_shape(setting), np.int32).reshape(len(setting.limits), -1).T
        stock = jnp.float32(_highest_position(setting, policies))
        sales = jnp.minimum(stock, jnp.float32(memory.sales))
        first_reward = profit_of(setting, sales, stock - sales, 0)
        reward = jnp.where(epoch.number == 0, first_reward, reward)
    return Arms(reward, jnp.where(is_updated, epoch.periods, arms.periods), arms.plays)


def tie_breakers(key: Array, epoch: Number, count: int) -> Array:
    """Returns a random ticket for each arm. Among tied arms, the highest ticket wins.

    A ticket's low bits hold its arm's index, so the maximum alone identifies the winner.
    """
    arms = jnp.arange(count, dtype=jnp.uint32)
    left, right = threefry(key, jnp.uint32(epoch), arms)
    return (left ^ right) * _index_modulus(count) + arms


def _index_modulus(count: int) -> int:
    """Returns the power of two, at least 2^16, modulo which a ticket is its arm's index."""
    return 1 << max(count - 1, 2**16 - 1).bit_length()


def _max(values: Array) -> Array:
    """Returns `values.max()`, by halving. XLA's own takes one element at a time on a CPU."""
    while len(values) > 1:
        half = 1 << ((len(values) - 1).bit_length() - 1)
        values = jnp.maximum(values[:half], values[-half:])
    return values[0]


def _grid_shape(setting: LearnerSetting) -> list[int]:
    """Returns the number of values that each parameter takes."""
    return [high - low + 1 for low, high in zip(setting.lowest, setting.limits, strict=True)]


def _parameters_of(setting: LearnerSetting, arm: Array) -> Array:
    position = jnp.stack(jnp.unravel_index(arm, _grid_shape(setting)))
    return jnp.int32(position) + np.array(setting.lowest, np.int32)


def _neighbourhood_sums(
    values: list[Array], periods: Array, radii: list[Array], setting: LearnerSetting
) -> Array:
    """Sums the `values` over each policy's neighbourhood.

    A neighbour lies within `radii` in each parameter, has a reward, and has at least as many
    `periods`. The neighbour at a given offset in each parameter lies a fixed distance away in the
    flat arrays. So each offset adds a shifted copy of the arrays, with non-neighbours masked out.

    Args:
        values: Arrays of shape `(policies,)`.
        periods: `(policies,)`, the paper's `T`.
        radii: A radius for each parameter.
        setting: It gives the shape of the grid.

    Returns:
        `(1 + len(values), policies)`: the number of neighbours, and the sum of each of `values`.
    """
    shape = _grid_shape(setting)
    padding = -len(periods) % 16  # to whole SIMD vectors, which leave no slow remainder
    count = len(periods) + padding
    positions = np.pad(np.indices(shape, np.int32).reshape(len(shape), -1), [(0, 0), (0, padding)])
    rows = jnp.stack([jnp.float32(periods), jnp.ones(len(periods), np.float32), *values])
    table = jnp.pad(rows, [(0, 0), (count, count + padding)])  # zeros, for shifts to land on

    def sum_over_offsets(axis: int, start: Array, min_periods: Array) -> Array:
        """Sums over the offsets in the parameters up to `axis`, given those in the later ones.

        The later offsets have shifted the `start` of the copy. Where they led off the grid, they
        have made `min_periods` infinite.
        """
        if axis < 0:
            shifted = lax.dynamic_slice_in_dim(table, start, count, 1, allow_negative_indices=False)
            return jnp.where(shifted[:1] >= min_periods[None], shifted[1:], 0)
        # The factor keeps a whole radius from being rounded down.
        radius = jnp.int32(jnp.minimum(radii[axis] * (1 + 2e-7), shape[axis] - 1))
        stride = math.prod(shape[axis + 1 :])

        def at_offset(i: Array) -> Array:
            required = min_periods
            if axis > 0:  # along the first axis, a shift off the grid lands on the zeros
                position = positions[axis] + i - radius
                required = jnp.where((position >= 0) & (position < shape[axis]), required, np.inf)
            return sum_over_offsets(axis - 1, start + (i - radius) * stride, required)

        return tuning.summed(2 * radius + 1, 2 * shape[axis] - 1, at_offset)

    min_periods = jnp.maximum(table[0, count:-count], 1)
    return sum_over_offsets(len(shape) - 1, jnp.int32(count), min_periods)[:, : len(periods)]
