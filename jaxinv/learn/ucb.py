"""Algorithm 1 of Lim, Wei and Zhang. Comments give the paper's symbols."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number
from jaxinv.core.learner import EpochLearner
from jaxinv.models.backorder import SQ
from jaxinv.models.backorder.prices import profit_of
from jaxinv.models.backorder.setting import Observation, Setting, Shelf
from jaxinv.simulate import tuning
from jaxinv.simulate.hashing import threefry

MAX_ARMS = 2**18
TIED = 4e-6  # mean rewards this close, relatively, differ by float32 rounding alone


class Arms(NamedTuple):
    """One entry for each policy, with `q` running fastest: flat arrays vectorise best."""

    reward: Array  # R-tilde
    periods: Array  # T
    plays: Array  # phi


class Epoch(NamedTuple):
    number: Array  # l; 0 is the paper's period 0
    s: Array
    q: Array
    end: Array  # eta_l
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
    """The paper's learner for (s,q) policies, with the tuning of its section 6.3.

    The bonus scales with `H = chi1 + chi2 * eta^delta`, where `eta` counts the periods so far;
    `chi1` is `10^(-2 lead_time)` by default (from lead time 12 on it stays at 1e-24, which
    float32 holds and which breaks ties just the same). An index averages over the policies within
    `epsilon1 / sqrt(eta)` in `s` and `epsilon2 / sqrt(eta)` in `q` that have run as long.
    """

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

    def init(self, key: Array, setting: Setting) -> Bandit:
        if setting.rule is not SQ:
            raise ValueError("the paper's ucb learns the (s,q) family only; grid-ucb takes any")
        count = math.prod(most + 1 for most in setting.limits)
        if count > MAX_ARMS:
            raise ValueError(f"ucb takes at most {MAX_ARMS:,} policies; narrow s_max or q_max")
        ones, zero = jnp.ones(count, jnp.int32), jnp.int32(0)
        epoch = Epoch(
            zero, jnp.int32(setting.full_stock), zero, zero, jnp.float32(0), zero, jnp.float32(0)
        )
        arms = Arms(jnp.zeros(count, jnp.float32), ones, ones)
        return Bandit(jax.random.bits(key, (2,), jnp.uint32), zero, zero, arms, epoch)

    def act(self, setting: Setting, memory: Bandit, shelf: Shelf) -> Number:
        return SQ(memory.epoch.s, memory.epoch.q).order(shelf.as_state())

    def note(self, setting: Setting, memory: Bandit, observation: Observation) -> Bandit:
        shelf, order, sales, closing = observation
        epoch = memory.epoch
        reward = profit_of(setting, sales, closing, 0, order > 0)
        own = 0 if setting.supplier.has_lots else order  # a lot may lift it past any level
        switched = shelf.as_state().position + own <= epoch.s + epoch.q
        counts = switched | (epoch.periods > 0)
        added = jnp.where(counts, reward, 0) - epoch.rounding
        epoch = epoch._replace(
            reward=epoch.reward + added,
            rounding=epoch.reward + added - epoch.reward - added,
            periods=epoch.periods + jnp.int32(counts),
        )
        return memory._replace(time=memory.time + 1, sales=jnp.int32(sales), epoch=epoch)

    def periods_to_review(self, setting: Setting, memory: Bandit) -> Array:
        return memory.epoch.end + 1 - memory.time

    def review(self, setting: Setting, memory: Bandit) -> Bandit:
        arms = _after_epoch(setting, memory.arms, memory.epoch, memory.sales)
        arms, epoch = self._begin_epoch(setting, memory.key, arms, memory.epoch)
        return memory._replace(arms=arms, epoch=epoch)

    def _begin_epoch(
        self, setting: Setting, key: Array, arms: Arms, last: Epoch
    ) -> tuple[Arms, Epoch]:
        number, eta = last.number + 1, jnp.float32(last.end)
        chi1 = max(100.0**-setting.lead_time, 1e-24) if self.chi1 is None else self.chi1
        height = jnp.where(number > 1, jnp.float32(chi1 + self.chi2 * eta**self.delta), 0)  # H
        log_term = jnp.float32(2 * number + 1) * math.log(2)  # ln(2 / delta_l), delta_l = 4^-l
        periods = jnp.float32(arms.periods)
        bonus = (jnp.sqrt(2 * (periods - 1) * log_term) + 1) / periods
        radii = [
            jnp.float32(x) / jnp.sqrt(jnp.maximum(eta, 1)) for x in (self.epsilon1, self.epsilon2)
        ]
        reward, bonus = _neighbourhood_means([arms.reward, bonus], periods, radii, setting)

        # The default bonus is far below the rounding of a reward, so it is added to the gap to
        # the best reward, where it keeps its digits.
        gap = reward - _largest(reward)
        index = jnp.where(gap >= -TIED * _largest(abs(arms.reward)), 0, gap) + height * bonus  # F
        best = index >= _largest(index) - TIED * height * bonus
        tickets = jnp.where(best, tie_breakers(key, number, len(best)), 0)
        chosen = jnp.int32(_largest(tickets) % _places(len(best)))
        plays = arms.plays + jnp.int32(jnp.arange(len(best), dtype=jnp.int32) == chosen)
        end = last.end + (1 << jnp.minimum(tuning.at(plays, chosen), 30))
        s, q = jnp.divmod(chosen, setting.limits[1] + 1)
        nothing = jnp.float32(0)
        return arms._replace(plays=plays), Epoch(number, s, q, end, nothing, jnp.int32(0), nothing)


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


def _policies(setting: Setting) -> np.ndarray:
    return np.indices([most + 1 for most in setting.limits], np.int32).reshape(2, -1)


def _after_epoch(setting: Setting, arms: Arms, epoch: Epoch, sales: Array) -> Arms:
    """Period 0 gives every policy a reward; a later epoch replaces that of its own policy."""
    s, q = _policies(setting)
    stock = np.float32(s + q)
    sold = jnp.minimum(stock, jnp.float32(sales))
    first = profit_of(setting, sold, stock - sold, 0)
    played = (s == epoch.s) & (q == epoch.q) & (epoch.periods > 0) & (epoch.number > 0)
    reward = jnp.where(played, epoch.reward / jnp.float32(epoch.periods), arms.reward)
    periods = jnp.where(played, epoch.periods, arms.periods)
    return Arms(jnp.where(epoch.number == 0, first, reward), periods, arms.plays)


def _neighbourhood_means(
    values: list[Array], periods: Array, radii: list[Array], setting: Setting
) -> list[Array]:
    """Average each of `values` over the policies within `radii` that have run at least as long."""
    spare = -len(periods) % 16  # whole vectors leave no slow remainder
    count = len(periods) + spare
    (s, q), q_max = _policies(setting), setting.limits[1]
    s_reach, q_reach = (
        jnp.int32(jnp.minimum(radius * (1 + 2e-7), limit))
        for radius, limit in zip(radii, setting.limits, strict=True)
    )
    if not tuning.on_cpu():  # all pairs in one kernel, as each trip of a loop waits for the host
        s_gap, q_gap = (abs(x[:, None] - x[None]) for x in map(jnp.asarray, (s, q)))
        is_near = (s_gap <= s_reach) & (q_gap <= q_reach)
        counts = is_near & (periods[None] >= periods[:, None])
        members, *sums = (jnp.where(counts, x[None], 0).sum(1) for x in (periods * 0 + 1, *values))
        return [total / members for total in sums]
    q = np.pad(q, (0, spare))
    table = jnp.pad(
        jnp.stack([periods, jnp.ones_like(periods), *values]), [(0, 0), (count, count + spare)]
    )

    def add_row(dq: Array, sums: Array) -> Array:
        least = jnp.where((q + dq >= 0) & (q + dq <= q_max), table[0, count:-count], jnp.inf)

        def add_offset(ds: Array, sums: Array) -> Array:
            first = count + ds * (q_max + 1) + dq
            theirs = lax.dynamic_slice_in_dim(table, first, count, 1, allow_negative_indices=False)
            return sums + jnp.where(theirs[:1] >= least[None], theirs[1:], 0)

        return lax.fori_loop(-s_reach, s_reach + 1, add_offset, sums)

    nothing = jnp.zeros((len(table) - 1, count), jnp.float32)
    members, *sums = lax.fori_loop(-q_reach, q_reach + 1, add_row, nothing)
    return [(total / members)[: len(periods)] for total in sums]
