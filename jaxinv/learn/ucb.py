"""Algorithm 1 of Lim, Wei and Zhang. Comments give the paper's symbols."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.learn.protocol import Learner, Observation, Setting, Shelf
from jaxinv.model.checks import Values, check_range
from jaxinv.policies import SQ
from jaxinv.simulate.backend import native_loop
from jaxinv.simulate.noise import threefry

MAX_ARMS = 2**16
TIED = 4e-6  # mean rewards this close, relatively, differ by float32 rounding alone


class Arms(NamedTuple):
    """Each of shape `(q_max + 1, s_max + 1)`."""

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


class Memory(NamedTuple):
    key: Array
    time: Array
    arms: Arms
    epoch: Epoch


class UCB(Learner):
    """The paper's learner for (s,q) policies, with the tuning of its section 6.3.

    The bonus scales with `H = chi1 + chi2 * eta^delta`, where `eta` counts the periods so far;
    `chi1` is `10^(-2 lead_time)` by default (from lead time 12 on it stays at 1e-24, which
    float32 holds and which breaks ties just the same). An index averages over the policies within
    `epsilon1 / sqrt(eta)` in `s` and `epsilon2 / sqrt(eta)` in `q` that have run as long.
    """

    chi1: Values = None
    chi2: Values = 0.0
    delta: Values = 0.1
    epsilon1: Values = 64.0
    epsilon2: Values = 64.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_range(name, value, 0, 1 if name == "delta" else 1e15)

    def init(self, key: Array, setting: Setting) -> Memory:
        shape = setting.q_max + 1, setting.s_max + 1
        if setting.family != "sq":
            raise ValueError("the paper's ucb learns (s,q) policies only; use grid-ucb for capped")
        if math.prod(shape) > MAX_ARMS:
            raise ValueError(f"ucb takes at most {MAX_ARMS:,} policies; narrow s_max or q_max")
        ones, zero = jnp.ones(shape, jnp.int32), jnp.int32(0)
        epoch = Epoch(zero, jnp.int32(setting.full_stock), zero, zero, jnp.float32(0), zero)
        arms = Arms(jnp.zeros(shape, jnp.float32), ones, ones)
        return Memory(jax.random.bits(key, (2,), jnp.uint32), zero, arms, epoch)

    def act(self, setting: Setting, memory: Memory, shelf: Shelf) -> Array:
        return SQ(memory.epoch.s, memory.epoch.q).order(shelf.as_state())

    def update(self, setting: Setting, memory: Memory, observation: Observation) -> Memory:
        shelf, order, sales, closing = observation
        epoch = memory.epoch
        reward = setting.price * jnp.float32(sales) - setting.holding * jnp.float32(closing)
        switched = shelf.as_state().position + order <= epoch.s + epoch.q
        counts = switched | (epoch.periods > 0)
        epoch = epoch._replace(
            reward=epoch.reward + jnp.where(counts, reward, 0),
            periods=epoch.periods + jnp.int32(counts),
        )

        def next_epoch() -> tuple[Arms, Epoch]:
            arms = _after_epoch(setting, memory.arms, epoch, sales)
            return self._begin_epoch(setting, memory.key, arms, epoch)

        arms, following = lax.cond(
            memory.time == epoch.end, next_epoch, lambda: (memory.arms, epoch)
        )
        return Memory(memory.key, memory.time + 1, arms, following)

    def _begin_epoch(self, setting: Setting, key: Array, arms: Arms, last: Epoch) -> Any:
        number, eta = last.number + 1, jnp.float32(last.end)
        chi1 = max(100.0**-setting.lead_time, 1e-24) if self.chi1 is None else self.chi1
        height = jnp.where(number > 1, jnp.float32(chi1 + self.chi2 * eta**self.delta), 0)  # H
        log_term = jnp.float32(2 * number + 1) * math.log(2)  # ln(2 / delta_l), delta_l = 4^-l
        periods = jnp.float32(arms.periods)
        bonus = (jnp.sqrt(2 * (periods - 1) * log_term) + 1) / periods
        radii = [
            jnp.float32(x) / jnp.sqrt(jnp.maximum(eta, 1)) for x in (self.epsilon2, self.epsilon1)
        ]
        reward, bonus = _neighbourhood_means([arms.reward, bonus], periods, radii)

        # The default bonus is far below the rounding of a reward, so it is added to the gap to
        # the best reward, where it keeps its digits.
        gap = reward - reward.max()
        index = jnp.where(gap >= -TIED * abs(arms.reward).max(), 0, gap) + height * bonus  # F
        best = index >= index.max() - TIED * height * bonus.max()
        chosen = jnp.argmax(jnp.where(best, tie_breakers(key, number, best.shape), 0))
        q, s = jnp.divmod(jnp.int32(chosen), best.shape[1])
        plays = arms.plays + jnp.int32(_only(s, q, best.shape))
        length = 1 << jnp.minimum(plays[q, s], 30)
        return arms._replace(plays=plays), Epoch(
            number, s, q, last.end + length, jnp.float32(0), jnp.int32(0)
        )


def tie_breakers(key: Array, epoch: Values, shape: tuple[int, ...]) -> Array:
    """Positive random numbers; among tied policies, the one with the largest is played."""
    arms = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return threefry(key, jnp.uint32(epoch), arms) | 1


def _only(s: Array, q: Array, shape: tuple[int, ...]) -> Array:
    qs, levels = jnp.indices(shape, jnp.int32)
    return (qs == q) & (levels == s)


def _after_epoch(setting: Setting, arms: Arms, epoch: Epoch, sales: Array) -> Arms:
    """Period 0 gives every policy a reward; a later epoch replaces that of its own policy."""
    stock = jnp.indices(arms.reward.shape, jnp.float32).sum(0)
    sold = jnp.minimum(stock, jnp.float32(sales))
    first = setting.price * sold - setting.holding * (stock - sold)
    played = _only(epoch.s, epoch.q, stock.shape) & (epoch.periods > 0) & (epoch.number > 0)
    reward = jnp.where(played, epoch.reward / jnp.float32(epoch.periods), arms.reward)
    periods = jnp.where(played, epoch.periods, arms.periods)
    return Arms(jnp.where(epoch.number == 0, first, reward), periods, arms.plays)


def _neighbourhood_means(values: list[Array], periods: Array, radii: list[Array]) -> list[Array]:
    """Average each of `values` over the policies within `radii` that have run at least as long."""
    shape = periods.shape
    reach = [
        jnp.int32(jnp.minimum(radius * (1 + 2e-7), n - 1))
        for radius, n in zip(radii, shape, strict=True)
    ]
    tables = [jnp.pad(x, [(n - 1, n - 1) for n in shape]) for x in (periods, *values)]

    def sum_over_offsets(tables: list[Array], periods: Array, reach: list[Array]) -> list[Array]:
        def add_offset(dq: Array, ds: Array, sums: list[Array]) -> list[Array]:
            corner = shape[0] - 1 + dq, shape[1] - 1 + ds
            theirs, *terms = (
                lax.dynamic_slice(x, corner, shape, allow_negative_indices=False) for x in tables
            )
            counted, added = theirs >= periods, [jnp.ones_like(periods), *terms]
            return [x + jnp.where(counted, y, 0) for x, y in zip(sums, added, strict=True)]

        def add_row(dq: Array, sums: list[Array]) -> list[Array]:
            return lax.fori_loop(-reach[1], reach[1] + 1, partial(add_offset, dq), sums)

        return lax.fori_loop(
            -reach[0], reach[0] + 1, add_row, [jnp.zeros_like(periods)] * len(tables)
        )

    count, *sums = native_loop(sum_over_offsets, tables, periods, reach)
    return [total / count for total in sums]
