"""The one loop over periods: many policies on many paths, through one block of noise.

A tile is the policies and paths that run side by side. Its arrays end in an axis for each of the
two. What is the same for all policies has no axis for them; nor has a lone policy or path, and so
no `vmap`, under which a `cond` would take both branches.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.agent import Memory
from jaxinv.core.checks import Number
from jaxinv.simulate import tuning
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.outline import Tree
from jaxinv.simulate.period import Carry, Constants, Outcome, Period
from jaxinv.simulate.tuning import Schedule

T = TypeVar("T")
Parameters = tuple[Array, ...]  # of the agents of a tile


class Progress(NamedTuple):
    """A tile some way through a block."""

    carry: Carry
    outcome: Outcome  # of all periods so far
    inexact: Array  # not 0 where the block must be run again, on a more careful schedule


class Total(NamedTuple):
    """A sum in float32, which may keep what each addition rounds off (Knuth's two-sum)."""

    rounded: Array
    rest: Array | None

    @classmethod
    def of(cls, x: Array, compensated: bool = True) -> "Total":
        return cls(jnp.float32(x), jnp.zeros(x.shape, np.float32) if compensated else None)

    def plus(self, x: Array) -> "Total":
        x = jnp.float32(x)
        rounded = self.rounded + x
        if self.rest is None:
            return Total(rounded, None)
        taken = rounded - self.rounded
        return Total(rounded, self.rest + ((self.rounded - (rounded - taken)) + (x - taken)))

    @property
    def value(self) -> Array:
        return self.rounded if self.rest is None else self.rounded + self.rest


@partial(tuning.compiled, static=("period", "schedule"))
def run_block(
    period: Period,
    schedule: Schedule,
    constants: Constants,
    parameters: Parameters,
    carries: Carry,
    noise: Noise,
    periods: Number,
) -> Progress:
    """Run so many `periods` of the noise. Tiles of paths lie along the first axis of `carries`."""

    def run_tiles(
        constants: Constants, parameters: Parameters, carries: Carry, noise: Noise, periods: Array
    ) -> Progress:
        def run(given: tuple[Array, Carry]) -> Progress:
            first_path, carry = given
            tile = _Tile(period, schedule, constants, parameters, noise, first_path)
            return tile.run(carry, periods)

        return lax.map(run, (schedule.paths * jnp.arange(schedule.tiles, dtype=np.int32), carries))

    return schedule.call(run_tiles, constants, parameters, carries, noise, jnp.int32(periods))


@partial(tuning.compiled, static=("schedule",))
def records_of(
    schedule: Schedule, constants: Constants, parameters: Parameters, carries: Carry
) -> Mapping[str, Array]:
    """What each agent of a task records of itself, laid out as the carries are."""

    def record(parameters: Parameters, memory: Memory) -> Mapping[str, Array]:
        return constants.agents.member(parameters).record(memory)

    on_a_tile = partial(_for_each(schedule, record), parameters)
    return jax.vmap(on_a_tile, axis_size=schedule.tiles)(carries.memory)


def _for_each(
    schedule: Schedule, function: Callable[[Parameters, Memory], T]
) -> Callable[[Parameters, Memory], T]:
    """From one agent on one path to all those of a tile."""
    if schedule.agents > 1:
        function = jax.vmap(function, (0, -1), -1, axis_size=schedule.agents)
    if schedule.paths > 1:
        function = jax.vmap(function, (None, -1), -1, axis_size=schedule.paths)
    return function


class _Tile:
    def __init__(
        self,
        period: Period,
        schedule: Schedule,
        constants: Constants,
        parameters: Parameters,
        noise: Noise,
        first_path: Array,
    ) -> None:
        self.period, self.schedule, self.constants = period, schedule, constants
        self.parameters, self.noise, self.first_path = parameters, noise, first_path

    def run(self, carry: Carry, periods: Array) -> Progress:
        """Chunk after chunk. Within one, whole counts add up exactly; each then joins the total."""
        schedule, form = self.schedule, self.schedule.form
        parameters, carry = form.pack(self.parameters, carry)
        given = self.constants, parameters, self.noise, self.first_path
        one_period = jax.jit(self._one_period)  # traced once, however far the loop is unrolled
        _, *types = jax.eval_shape(one_period, *given, carry, np.int32(0))
        nothing, exact = jax.tree.map(jnp.zeros_like, types)

        def add_period(t: Array, now: Progress) -> Progress:
            carry, new, inexact = one_period(*given, now.carry, t)
            outcome = Outcome(
                jax.tree.map(jnp.add, now.outcome.sums, new.sums),
                jax.tree.map(jnp.bitwise_or, now.outcome.faults, new.faults),
                jax.tree.map(lambda x, y: tuning.with_row(x, t, y), now.outcome.record, new.record),
            )
            return Progress(carry, outcome, jax.tree.map(jnp.bitwise_or, now.inexact, inexact))

        def add_chunk(over_periods: Callable[..., Progress], now: Progress) -> Progress:
            afresh = now._replace(outcome=now.outcome._replace(sums=nothing.sums))
            carry, outcome, inexact = over_periods(add_period, afresh)
            totals = jax.tree.map(lambda x, total: total.plus(x), outcome.sums, now.outcome.sums)
            return Progress(carry, outcome._replace(sums=totals), inexact)

        empty = nothing._replace(
            sums=jax.tree.map(partial(Total.of, compensated=schedule.sums_round), nothing.sums),
            record=jax.tree.map(lambda x: _repeated(x, schedule.block), nothing.record),
        )
        start = Progress(carry, empty, exact)
        end = schedule.over_chunks(periods, self._until_review, add_chunk, self._reviewed, start)
        sums = jax.tree.map(lambda _, total: total.value, nothing.sums, end.outcome.sums)
        return form.unpack(end._replace(outcome=end.outcome._replace(sums=sums)))

    def _one_period(
        self,
        constants: Constants,
        parameters: Parameters,
        noise: Noise,
        first_path: Array,
        carry: Carry,
        t: Array,
    ) -> tuple[Carry, Outcome, Array]:
        """Period `t` of the block, for each policy on each path of the tile.

        The policies of a path share its noise. What does not depend on the policy may be computed
        once for them all.
        """
        schedule, outline = self.schedule, self.period.outline

        def of_the_tile(x: Array) -> Array:
            x = lax.dynamic_index_in_dim(x, t, x.ndim - 2, False, allow_negative_indices=False)
            x = lax.dynamic_slice_in_dim(
                x, first_path, schedule.paths, x.ndim - 1, allow_negative_indices=False
            )
            return x if schedule.paths > 1 else x[..., 0]

        def axis_if(varies: Tree) -> Tree:
            return jax.tree.map(lambda x: -1 if x or not schedule.shares_work else None, varies)

        function: Callable[..., tuple] = partial(schedule.form.function, constants)
        if schedule.agents > 1:
            carry_axes = Carry(axis_if(outline.state_varies), -1)
            counts = schedule.types[1].sums[0]
            counts_axes = {name: axis_if(outline.counts_vary.get(name, True)) for name in counts}
            outcome_axes = Outcome._make([(counts_axes, axis_if(False)), -1, -1])
            function = jax.vmap(function, (0, carry_axes, None), (carry_axes, outcome_axes, -1))
        if schedule.paths > 1:
            function = jax.vmap(function, (None, -1, -1), -1)
        return function(parameters, carry, jax.tree.map(of_the_tile, noise))

    def _for_each(self, function: Callable[[Parameters, Memory], T], memory: Memory) -> T:
        return _for_each(self.schedule, function)(self.parameters, memory)

    def _wait(self, parameters: Parameters, memory: Memory) -> Array:
        return cast(Array, self.constants.agents.member(parameters).periods_to_review(memory))

    def _until_review(self, now: Progress) -> Array:
        """A chunk ends at the first review, so that no period holds a branch."""
        return self._for_each(self._wait, now.carry.memory).min()

    def _reviewed(self, now: Progress) -> Progress:
        """After any reviews that are due. If none is, no work is done, under `vmap` either."""
        if (review := self.schedule.review) is None:
            return now

        def if_due(parameters: Parameters, memory: Memory) -> Memory:
            own = partial(review, self.constants.agents.replace(varied=parameters))
            return lax.cond(self._wait(parameters, memory) <= 0, own, lambda x: x, memory)

        memory = lax.cond(
            self._until_review(now) <= 0,
            partial(self._for_each, if_due),
            lambda x: x,
            now.carry.memory,
        )
        return now._replace(carry=now.carry._replace(memory=memory))


def _repeated(x: Array, times: int) -> Array:
    return jnp.broadcast_to(x, (times, *x.shape))
