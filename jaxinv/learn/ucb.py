"""Algorithm 1 of Lim, Wei and Zhang, for any model and family. Comments give its symbols."""

import math
from typing import ClassVar, NamedTuple, cast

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

MAX_ARMS = 2**18
TIED = 4e-6  # mean rewards this close, relatively, differ by float32 rounding alone


class Arms(NamedTuple):
    """One entry for each policy, the last parameter running fastest: flat arrays vectorise best."""

    reward: Array  # R-tilde
    periods: Array  # T; 0 if the policy has no reward yet
    plays: Array  # phi


class Epoch(NamedTuple):
    number: Array  # l; 0 is the paper's period 0
    arm: Array
    parameters: Array
    end: Array  # eta_l
    settled: Array  # the period that stands in for nu, where the shelf does not show that
    reward: Array  # summed from period nu on
    periods: Array  # from nu on
    rounding: Array  # of the sum (Kahan), which an epoch of a million periods would feel


class Bandit(NamedTuple):
    key: Array
    time: Array
    sales: Array  # of the last period
    arms: Arms
    epoch: Epoch


class UCB(EpochLearner[Bandit]):
    """The paper's learner: each policy is an arm, played for twice as long each time it is chosen.

    It takes any model and family. Two steps of the paper rest on an order-up-to policy in a
    `System`, and are taken if the family has a `highest_position`, as (s,q) has. Period 0 then
    credits every policy with a reward, and an epoch counts once earlier stock has run down.
    Otherwise a policy has no reward until it is played, and an epoch opens with periods that do
    not count: the lead time, and half as many as do.

    Attributes:
        chi1, chi2, delta: the bonus scales with `H = chi1 + chi2 * eta^delta`, where `eta` counts
            the periods so far. As in section 6.3, `chi1` is `10^(-2 lead_time)` by default; from
            lead time 12 on it stays at 1e-24, which float32 holds and which breaks ties as well.
        epsilon1, epsilon2: an index averages over the policies that have run as long, within
            `epsilon1 / sqrt(eta)` in the first parameter and `epsilon2 / sqrt(eta)` in any other.
    """

    is_grid: ClassVar[bool] = True
    chi1: Number | None = None
    chi2: Number = 0.0
    delta: Number = 0.1
    epsilon1: Number = 64.0
    epsilon2: Number = 64.0

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        given = [
            x for x in ("chi1", "chi2", "epsilon1", "epsilon2") if getattr(self, x) is not None
        ]
        return dict.fromkeys(given, (0.0, 1e15)) | {"delta": (0, 1)}

    def init(self, key: Array, setting: LearnerSetting) -> Bandit:
        count = math.prod(_sides(setting))
        if count > MAX_ARMS:
            raise ValueError(
                f"ucb takes at most {MAX_ARMS:,} policies, not {count:,}: narrow its ranges"
            )
        zero, nothing, ones = jnp.int32(0), jnp.float32(0), jnp.ones(count, jnp.int32)
        highest = jnp.array(setting.limits, np.int32)
        epoch = Epoch(zero, jnp.int32(count - 1), highest, zero, zero, nothing, zero, nothing)
        arms = Arms(jnp.zeros(count, jnp.float32), ones * int(_orders_up_to(setting)), ones)
        return Bandit(jax.random.bits(key, (2,), jnp.uint32), zero, zero, arms, epoch)

    def act(self, setting: LearnerSetting, memory: Bandit, shelf: chex.ArrayTree) -> Number:
        order = cast(Number, setting.order(memory.epoch.parameters, shelf))
        if not _orders_up_to(setting):
            return order
        room = cast(Setting, setting).full_stock - cast(Shelf, shelf).as_state().position
        return jnp.where(memory.time == 0, jnp.maximum(room, 0), order)

    def note(self, setting: LearnerSetting, memory: Bandit, observation: tuple) -> Bandit:
        epoch = memory.epoch
        if _orders_up_to(setting):
            shop, seen = cast(Setting, setting), cast(Observation, observation)
            counts = _has_switched(shop, epoch.parameters, seen) | (epoch.periods > 0)
            memory = memory._replace(sales=jnp.int32(seen.sales))
        else:
            counts = memory.time >= epoch.settled
        added = jnp.where(counts, setting.profit(observation), 0) - epoch.rounding
        epoch = epoch._replace(
            reward=epoch.reward + added,
            rounding=epoch.reward + added - epoch.reward - added,
            periods=epoch.periods + jnp.int32(counts),
        )
        return memory._replace(time=memory.time + 1, epoch=epoch)

    def periods_to_review(self, setting: LearnerSetting, memory: Bandit) -> Array:
        return memory.epoch.end + 1 - memory.time

    def review(self, setting: LearnerSetting, memory: Bandit) -> Bandit:
        arms, last = _rewarded(setting, memory), memory.epoch
        is_best = self._has_the_highest_index(setting, arms, last)
        count, number = len(is_best), last.number + 1
        tickets = jnp.where(is_best, tie_breakers(memory.key, number, count), 0)
        arm = jnp.int32(_largest(tickets) % _places(count))
        plays = arms.plays + jnp.int32(jnp.arange(count, dtype=jnp.int32) == arm)

        length = 1 << jnp.minimum(tuning.at(plays, arm), 29)
        uncounted = 0 if _orders_up_to(setting) else setting.delay + length // 2
        settled, nothing = last.end + 1 + uncounted, jnp.float32(0)
        end, parameters = last.end + uncounted + length, _parameters_of(setting, arm)
        epoch = Epoch(number, arm, parameters, end, settled, nothing, jnp.int32(0), nothing)
        return memory._replace(arms=arms._replace(plays=plays), epoch=epoch)

    def record(self, setting: LearnerSetting, memory: Bandit) -> dict[str, Array]:
        """The policy in play, and the number of the epoch."""
        return setting.named(memory.epoch.parameters) | {"epoch": memory.epoch.number}

    def _has_the_highest_index(self, setting: LearnerSetting, arms: Arms, last: Epoch) -> Array:
        """Of each policy. Those with no reward anywhere in their neighbourhood come first."""
        number, eta = last.number + 1, jnp.float32(last.end)
        chi1 = max(100.0**-setting.delay, 1e-24) if self.chi1 is None else self.chi1
        height = jnp.where(number > 1, jnp.float32(chi1 + self.chi2 * eta**self.delta), 0)  # H
        log_term = jnp.float32(2 * number + 1) * math.log(2)  # ln(2 / delta_l), delta_l = 4^-l
        periods = jnp.float32(jnp.maximum(arms.periods, 1))
        bonus = (jnp.sqrt(2 * (periods - 1) * log_term) + 1) / periods
        widths = self.epsilon1, *[self.epsilon2] * (len(setting.limits) - 1)
        radii = [jnp.float32(x) / jnp.sqrt(jnp.maximum(eta, 1)) for x in widths]
        members, *sums = _neighbourhood_sums([arms.reward, bonus], arms.periods, radii, setting)
        reward, bonus = (x / jnp.maximum(members, 1) for x in sums)

        # The default bonus is far below the rounding of a reward, so it is added to the gap to
        # the best reward, where it keeps its digits.
        gap = reward - _largest(reward)
        index = jnp.where(gap >= -TIED * _largest(abs(arms.reward)), 0, gap) + height * bonus  # F
        index = jnp.where(members == 0, np.inf, index)
        return index >= _largest(index) - TIED * height * bonus


def _orders_up_to(setting: LearnerSetting) -> bool:
    """Whether the learner sees a shelf and its sales, and each policy has a highest position."""
    policy = setting.policies.grid(np.array(setting.limits))
    return isinstance(setting, Setting) and policy.highest_position() is not None


def _highest_position(setting: LearnerSetting, parameters: Values) -> Array:
    return cast(Array, setting.policies.grid(parameters).highest_position())


def _has_switched(setting: Setting, parameters: Array, observation: Observation) -> Array:
    """Whether the stock that earlier policies ordered has run down to this one's level."""
    own = 0 if setting.supplier.has_lots else observation.order  # a lot may lift it past any level
    return observation.shelf.as_state().position + own <= _highest_position(setting, parameters)


def _rewarded(setting: LearnerSetting, memory: Bandit) -> Arms:
    """An epoch replaces its own policy's reward. Period 0 gives all theirs, if it can."""
    arms, epoch = memory.arms, memory.epoch
    is_played = jnp.arange(len(arms.reward), dtype=np.int32) == epoch.arm
    is_played &= (epoch.periods > 0) & (epoch.number > 0)
    reward = jnp.where(is_played, epoch.reward / jnp.float32(epoch.periods), arms.reward)
    if _orders_up_to(setting):
        every = np.indices(_sides(setting), np.int32).reshape(len(setting.limits), -1).T
        stock = jnp.float32(_highest_position(setting, every))
        sold = jnp.minimum(stock, jnp.float32(memory.sales))
        first = profit_of(cast(Setting, setting), sold, stock - sold, 0)
        reward = jnp.where(epoch.number == 0, first, reward)
    return Arms(reward, jnp.where(is_played, epoch.periods, arms.periods), arms.plays)


def tie_breakers(key: Array, epoch: Number, count: int) -> Array:
    """Random tickets, each ending in its policy's place; of tied policies the highest is played."""
    places = jnp.arange(count, dtype=jnp.uint32)
    left, right = threefry(key, jnp.uint32(epoch), places)
    return (left ^ right) * _places(count) + places


def _places(count: int) -> int:
    return 1 << max(count - 1, 2**16 - 1).bit_length()


def _largest(x: Array) -> Array:
    """`x.max()`, by halving: XLA's own takes one element at a time on a CPU."""
    while len(x) > 1:
        half = 1 << (len(x) - 1).bit_length() - 1
        x = jnp.maximum(x[:half], x[-half:])
    return x[0]


def _sides(setting: LearnerSetting) -> list[int]:
    """How many values each parameter takes."""
    return [high - low + 1 for low, high in zip(setting.lowest, setting.limits, strict=True)]


def _parameters_of(setting: LearnerSetting, arm: Array) -> Array:
    steps = jnp.stack(jnp.unravel_index(arm, _sides(setting)))
    return jnp.int32(steps) + np.array(setting.lowest, np.int32)


def _neighbourhood_sums(
    values: list[Array], periods: Array, radii: list[Array], setting: LearnerSetting
) -> Array:
    """For each policy, over those within `radii` that have a reward and have run at least as long.

    A neighbour at a given offset in each parameter lies a fixed distance away in the flat arrays.
    So each offset adds a shifted copy of them, without the entries that fell off the grid.

    Returns:
        `(1 + len(values), policies)`: their number, and the sum of each of the `values`.
    """
    sides, spare = _sides(setting), -len(periods) % 16  # whole vectors leave no slow remainder
    count = len(periods) + spare
    places = np.pad(np.indices(sides, np.int32).reshape(len(sides), -1), [(0, 0), (0, spare)])
    rows = jnp.stack([jnp.float32(periods), jnp.ones(len(periods), np.float32), *values])
    table = jnp.pad(rows, [(0, 0), (count, count + spare)])

    def over_offsets(axis: int, first: Array, least: Array) -> Array:
        if axis < 0:
            theirs = lax.dynamic_slice_in_dim(table, first, count, 1, allow_negative_indices=False)
            return jnp.where(theirs[:1] >= least[None], theirs[1:], 0)
        reach = jnp.int32(jnp.minimum(radii[axis] * (1 + 2e-7), sides[axis] - 1))

        def at_offset(i: Array) -> Array:
            moved = places[axis] + i - reach
            # Along the first axis, what falls off the grid lands on the padding.
            on_grid = (
                least
                if axis == 0
                else jnp.where((moved >= 0) & (moved < sides[axis]), least, np.inf)
            )
            return over_offsets(
                axis - 1, first + (i - reach) * math.prod(sides[axis + 1 :]), on_grid
            )

        return tuning.summed(2 * reach + 1, 2 * sides[axis] - 1, at_offset)

    least = jnp.maximum(table[0, count:-count], 1)
    return over_offsets(len(sides) - 1, jnp.int32(count), least)[:, : len(periods)]
