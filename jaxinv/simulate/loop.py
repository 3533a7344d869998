"""The loop over periods: it runs many agents on many paths through one block of noise.

`run_block` is the engine's main compiled function. It consists of three nested loops:

    for each tile of the task:
        for each chunk of the block:
            for each period of the chunk:
                run the period on all lanes, and add its counts to the chunk's sums
            add the chunk's sums to the float32 totals
            run any reviews that are due

Integer counts are added exactly within a chunk, which is too short for them to overflow. The
`Schedule` gives the sizes of tiles and chunks, and writes the two inner loops to suit the hardware.

The arrays of a tile have the shape `(..., agents, paths)`. The lanes come last, so that each number
of the state is one contiguous vector. An array that is the same for all agents has no axis for
them. A tile with one agent or one path has no axis for it either, and so no `jax.vmap`, under which
a `lax.cond` would run both of its branches.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.agent import Memory
from jaxinv.core.checks import Number
from jaxinv.simulate import tuning
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.period import Carry, Constants, Outcome, Period
from jaxinv.simulate.signature import Tree
from jaxinv.simulate.tuning import Schedule

T = TypeVar("T")
Parameters = tuple[Array, ...]  # the fields that vary between the agents of a tile


class LoopState(NamedTuple):
    """The state of the loop, part of the way through a block or at its end.

    Attributes:
        carry: The model's state and the agent's memory.
        outcome: The outcomes of the periods so far, accumulated.
        inexact: Nonzero in the lanes that have outgrown the schedule. The block must then be run
            again on a slower one.
    """

    carry: Carry
    outcome: Outcome
    inexact: Array


class CompensatedSum(NamedTuple):
    """A float32 sum that keeps the rounding error of each addition, by Knuth's two-sum.

    If `error` is None, it is an ordinary sum.
    """

    rounded: Array
    error: Array | None

    @classmethod
    def of(cls, x: Array, compensated: bool = True) -> "CompensatedSum":
        return cls(jnp.float32(x), jnp.zeros(x.shape, np.float32) if compensated else None)

    def plus(self, x: Array) -> "CompensatedSum":
        x = jnp.float32(x)
        rounded = self.rounded + x
        if self.error is None:
            return CompensatedSum(rounded, None)
        added = rounded - self.rounded
        new_error = (self.rounded - (rounded - added)) + (x - added)
        return CompensatedSum(rounded, self.error + new_error)

    @property
    def value(self) -> Array:
        return self.rounded if self.error is None else self.rounded + self.error


@partial(tuning.compiled, static=("period", "schedule"))
def run_block(
    period: Period,
    schedule: Schedule,
    constants: Constants,
    parameters: Parameters,
    carries: Carry,
    noise: Noise,
    periods: Number,
) -> LoopState:
    """Run the tiles of a task, one after another, through the first `periods` of a block.

    Args:
        period: The function to repeat.
        schedule: The sizes of the tiles and the shape of the loops.
        constants: The inputs that all lanes share.
        parameters: The fields of the task's agents, each `(agents,)`. All tiles have these agents.
        carries: The carries at the start of the block, `(tiles, ..., agents, paths)`.
        noise: The noise of all the task's paths, `(..., block, tiles * paths)`.
        periods: How many periods to run.

    Returns:
        The state of the loop after the last period, with the tiles along the first axis.
    """

    def run_tiles(
        constants: Constants, parameters: Parameters, carries: Carry, noise: Noise, periods: Array
    ) -> LoopState:
        def run_tile(start: tuple[Array, Carry]) -> LoopState:
            first_path, carry = start
            tile = _Tile(period, schedule, constants, parameters, noise, first_path)
            return tile.run(carry, periods)

        first_paths = schedule.paths * jnp.arange(schedule.tiles, dtype=np.int32)
        return lax.map(run_tile, (first_paths, carries))

    return schedule.call(run_tiles, constants, parameters, carries, noise, jnp.int32(periods))


@partial(tuning.compiled, static=("schedule",))
def agent_records(
    schedule: Schedule, constants: Constants, parameters: Parameters, carries: Carry
) -> Mapping[str, Array]:
    """Return `Agent.record` of each lane of a task, laid out as the carries are."""

    def record(parameters: Parameters, memory: Memory) -> Mapping[str, Array]:
        return constants.agents.member(parameters).record(memory)

    record_tile = partial(_over_lanes(schedule, record), parameters)
    return jax.vmap(record_tile, axis_size=schedule.tiles)(carries.memory)


def _over_lanes(
    schedule: Schedule, function: Callable[[Parameters, Memory], T]
) -> Callable[[Parameters, Memory], T]:
    """Vectorise a function of one agent's parameters and memory over the lanes of a tile."""
    if schedule.agents > 1:
        function = jax.vmap(function, (0, -1), -1, axis_size=schedule.agents)
    if schedule.paths > 1:
        function = jax.vmap(function, (None, -1), -1, axis_size=schedule.paths)
    return function


class _Tile:
    """The loop of one tile, whose paths start at column `first_path` of the task's noise."""

    def __init__(
        self,
        period: Period,
        schedule: Schedule,
        constants: Constants,
        parameters: Parameters,
        noise: Noise,
        first_path: Array,
    ) -> None:
        self.period = period
        self.schedule = schedule
        self.constants = constants
        self.parameters = parameters
        self.noise = noise
        self.first_path = first_path

    def run(self, carry: Carry, periods: Array) -> LoopState:
        """Run the tile from `carry` through the first `periods` of the block, chunk by chunk.

        Between chunks, the sums of the loop's state are `CompensatedSum` totals. Within a chunk
        they start from 0 and have the counts' own dtypes, so that integers add up exactly.
        """
        schedule, body = self.schedule, self.schedule.body
        parameters, carry = body.pack(self.parameters, carry)
        inputs = self.constants, parameters, self.noise, self.first_path
        one_period = jax.jit(self._one_period)  # traced once, however far the loop is unrolled
        _, *output_types = jax.eval_shape(one_period, *inputs, carry, np.int32(0))
        zero_outcome, zero_inexact = jax.tree.map(jnp.zeros_like, output_types)

        def add_period(t: Array, state: LoopState) -> LoopState:
            carry, new, inexact = one_period(*inputs, state.carry, t)
            old = state.outcome
            outcome = Outcome(
                jax.tree.map(jnp.add, old.sums, new.sums),
                jax.tree.map(jnp.bitwise_or, old.faults, new.faults),
                jax.tree.map(lambda x, row: tuning.with_row(x, t, row), old.record, new.record),
            )
            return LoopState(carry, outcome, jax.tree.map(jnp.bitwise_or, state.inexact, inexact))

        def add_chunk(over_periods: Callable[..., LoopState], state: LoopState) -> LoopState:
            from_zero = state._replace(outcome=state.outcome._replace(sums=zero_outcome.sums))
            carry, outcome, inexact = over_periods(add_period, from_zero)
            totals = jax.tree.map(lambda x, total: total.plus(x), outcome.sums, state.outcome.sums)
            return LoopState(carry, outcome._replace(sums=totals), inexact)

        def row_for_each_period(x: Array) -> Array:
            return jnp.broadcast_to(x, (schedule.block, *x.shape))

        new_total = partial(CompensatedSum.of, compensated=schedule.compensates_sums)
        empty = zero_outcome._replace(
            sums=jax.tree.map(new_total, zero_outcome.sums),
            record=jax.tree.map(row_for_each_period, zero_outcome.record),
        )
        start = LoopState(carry, empty, zero_inexact)
        end = schedule.over_chunks(periods, self._until_review, add_chunk, self._review, start)
        sums = jax.tree.map(lambda _, total: total.value, zero_outcome.sums, end.outcome.sums)
        return body.unpack(end._replace(outcome=end.outcome._replace(sums=sums)))

    def _one_period(
        self,
        constants: Constants,
        parameters: Parameters,
        noise: Noise,
        first_path: Array,
        carry: Carry,
        t: Array,
    ) -> tuple[Carry, Outcome, Array]:
        """Run period `t` of the block on all lanes of the tile.

        The inner `vmap` is over the agents, which share the noise of a path, and the outer one is
        over the paths. A part of the state or a count that no action affects, such as demand, stays
        out of the inner `vmap`, and is computed once for all agents.
        """
        schedule, signature = self.schedule, self.period.signature

        def noise_of_tile(x: Array) -> Array:
            x = lax.dynamic_index_in_dim(x, t, x.ndim - 2, False, allow_negative_indices=False)
            x = lax.dynamic_slice_in_dim(
                x, first_path, schedule.paths, x.ndim - 1, allow_negative_indices=False
            )
            return x if schedule.paths > 1 else x[..., 0]

        def agent_axes(varies: Tree) -> Tree:
            return jax.tree.map(lambda x: -1 if x or not schedule.shares_work else None, varies)

        function: Callable[..., tuple] = partial(schedule.body.run, constants)
        if schedule.agents > 1:
            carry_axes = Carry(agent_axes(signature.state_varies), -1)
            counts, _ = schedule.outcome_types.sums
            count_axes = {
                name: agent_axes(signature.counts_vary.get(name, True)) for name in counts
            }
            outcome_axes = Outcome._make([(count_axes, agent_axes(False)), -1, -1])
            function = jax.vmap(function, (0, carry_axes, None), (carry_axes, outcome_axes, -1))
        if schedule.paths > 1:
            function = jax.vmap(function, (None, -1, -1), -1)
        return function(parameters, carry, jax.tree.map(noise_of_tile, noise))

    def _periods_to_review(self, parameters: Parameters, memory: Memory) -> Array:
        periods = self.constants.agents.member(parameters).periods_to_review(memory)
        assert periods is not None
        return periods

    def _until_review(self, state: LoopState) -> Array:
        """Return the periods until the first review of any lane.

        A chunk ends there, so that the loop over its periods needs no branch.
        """
        in_each_lane = _over_lanes(self.schedule, self._periods_to_review)
        return in_each_lane(self.parameters, state.carry.memory).min()

    def _review(self, state: LoopState) -> LoopState:
        """Run the reviews that are due, and return the state with the agents' new memory.

        Under `vmap`, the inner `cond` runs the review in every lane and selects the results. The
        outer one skips all that work when no lane is due.
        """
        review = self.schedule.review
        if review is None:
            return state

        def review_if_due(parameters: Parameters, memory: Memory) -> Memory:
            review_agent = partial(review, self.constants.agents.replace(varied=parameters))
            is_due = self._periods_to_review(parameters, memory) <= 0
            return lax.cond(is_due, review_agent, lambda x: x, memory)

        review_lanes = partial(_over_lanes(self.schedule, review_if_due), self.parameters)
        is_any_due = self._until_review(state) <= 0
        memory = lax.cond(is_any_due, review_lanes, lambda x: x, state.carry.memory)
        return state._replace(carry=state.carry._replace(memory=memory))
