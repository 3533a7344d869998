"""Schedules: the ways to run a task, and the loops over chunks and periods that each one uses.

`schedules` returns a list, from the fastest schedule to one that is always exact. The first usually
holds its integers in int16 and can thin at most 127 units. The later ones use int32, and thin ever
larger numbers. All have the same tiles and blocks, so any block can be repeated on the next.

A `Schedule` also writes the loops. On a CPU they run for exactly as many periods as are needed. On
a GPU, each trip of a loop of unknown length makes the device wait for the host. So the loops there
have fixed lengths, and the periods past the end are masked: they run, but change nothing.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.simulate.tracing import Trace, cached_by_types
from jaxinv.simulate.tuning import compiler
from jaxinv.simulate.tuning.analysis import CodeAnalysis, analyse, natively
from jaxinv.simulate.tuning.body import STATE_BOUNDS, LoopBody, ScalarBody
from jaxinv.simulate.tuning.tiling import (
    VECTOR_LANES,
    Workload,
    block_length,
    cpu_tiling,
    gpu_tiling,
)

if TYPE_CHECKING:
    from jaxinv.simulate.period import Outcome

T = TypeVar("T")  # the state of a loop
Step: TypeAlias = Callable[[Array, T], T]  # runs the period with the given number
PeriodLoop: TypeAlias = Callable[[Step[T], T], T]  # applies a step to each period of one chunk
Chunk: TypeAlias = Callable[[PeriodLoop[T], T], T]  # runs one chunk, by calling that loop

# Periods in each trip of a CPU's loop. Two were measured to run an eighth slower, and each further
# period takes longer to compile.
CPU_UNROLL = 4
# Periods that share a GPU kernel. When compiling for an H100, XLA fuses this many of `System`'s,
# and more compile ever more slowly.
PERIODS_IN_A_KERNEL = 8
# Kernels in each trip of a GPU's loop, for scalar code. It is a judgement, which trades the kernels
# that end each chunk against compile time.
KERNELS_PER_TRIP = 3
# The longest chunk on a GPU if agents have reviews. It is a judgement: a longer chunk wastes more
# masked periods before a review, and a shorter one waits for the host more often.
BETWEEN_REVIEWS = 64
# The numbers in one lane's carry. XLA shares a copy of 256 KiB or more among threads, and a native
# routine that holds such a copy fails to compile.
MAX_NATIVE_CARRY = 2**16


class PeriodCode(NamedTuple):
    """The code that a schedule is chosen for.

    Attributes:
        period: A hashable function, with the signature that `body` describes.
        types: Gives the types of its arguments, for a depth of thinning.
        noise_limits: Gives the largest value of each leaf of the noise, for a depth; 0 if unknown.
        longest_pmf: The length of the longest pmf that is drawn from.
        review: The trace of an agent's review, if it has one.
        state_varies: For each leaf of the state, whether it can differ between agents.
        depths: The depths of thinning to try, from the least to one that always suffices.
    """

    period: Callable[..., tuple]
    types: Callable[[int], tuple]
    noise_limits: Callable[[int], Sequence[int]]
    longest_pmf: int
    review: Trace | None
    state_varies: Sequence[bool]
    depths: Sequence[int]


@dataclass(frozen=True)
class Schedule:
    """One way to run a task. It is hashable, and is a static argument of the compiled loop.

    Attributes:
        agents, paths: The lanes of a tile.
        tiles: The tiles of a task, which have the same agents and consecutive paths.
        block: The most periods in a block.
        depth: The levels of noise that are drawn for each thinning.
        review: The trace of one agent's review, as a function of its `Grid` and its memory.
        unroll: The periods in each trip of the loop.
        is_native: Whether the whole loop is compiled as one native routine.
        has_fixed_lengths: Whether the loops have fixed lengths and mask periods, as on a GPU.
    """

    agents: int
    paths: int
    tiles: int
    block: int
    depth: int
    review: Trace | None
    unroll: int
    is_native: bool
    has_fixed_lengths: bool
    _body_recipe: "_BodyRecipe"

    @property
    def body(self) -> LoopBody:
        """The period as the loop runs it. It is traced only when it is first asked for."""
        precision = jax.default_matmul_precision.value or "highest"
        return _build_body(self._body_recipe, jax.enable_x64.value, precision)

    @property
    def task_paths(self) -> int:
        """The number of paths in a task."""
        return self.tiles * self.paths

    @property
    def outcome_types(self) -> "Outcome":
        """The types of a period's outcome, for one agent on one path."""
        _, outcome, _ = self.body.original.outputs
        return outcome

    @property
    def shares_work(self) -> bool:
        """Whether what all agents share is computed once. On a GPU that would cost a kernel."""
        return not self.has_fixed_lengths

    @property
    def compensates_sums(self) -> bool:
        """Whether a block's float32 totals keep their rounding errors.

        The totals of int16 counts are exact without that. On a GPU a block is short, and a kernel
        has no room for more outputs.
        """
        return not (self.body.uses_int16 or self.has_fixed_lengths)

    def call(self, function: Callable[..., T], *args: object) -> T:
        """Return `function(*args)`, as one native routine if this schedule is native."""
        return compiler.native_if(self.is_native, function, *args)

    def over_chunks(
        self,
        periods: Array,
        until_review: Callable[[T], Array],
        run_chunk: Chunk[T],
        review: Callable[[T], T],
        state: T,
    ) -> T:
        """Loop over the first `periods` of a block in chunks, none of which passes a review.

        Args:
            periods: How many periods to run.
            until_review: Gives the periods until the next review.
            run_chunk: Runs one chunk. It is handed the loop over that chunk's periods.
            review: Follows each chunk, and runs any reviews that are due.
            state: The state of the loop at the start.

        Returns:
            The state of the loop at the end.
        """
        longest = min(self.body.longest_chunk, self.block)
        if self.has_fixed_lengths and self.review is None:
            return self._over_unrolled_chunks(periods, run_chunk, state)
        if self.has_fixed_lengths:
            longest = min(longest, BETWEEN_REVIEWS)
        period_loop = partial(self._masked_loop, longest) if self.has_fixed_lengths else self._loop

        def next_chunk(position: tuple[Array, T]) -> tuple[Array, T]:
            first, state = position
            length = jnp.clip(until_review(state), 1, longest) if self.review else longest
            stop = jnp.minimum(first + length, periods)
            run = partial(run_chunk, partial(period_loop, first, stop))
            # A review may keep the whole loop from being one routine. A chunk still can be one.
            is_own_routine = self.review is not None and not self.is_native
            return stop, review(natively(run, state) if is_own_routine else run(state))

        return lax.while_loop(lambda x: x[0] < periods, next_chunk, (jnp.int32(0), state))[1]

    def _over_unrolled_chunks(self, periods: Array, run_chunk: Chunk[T], state: T) -> T:
        """Run a whole block on a GPU, with each chunk unrolled into one trip of a fixed loop.

        A chunk with a loop of its own would need a kernel for each count, to start and to end.
        """
        stops = self._in_each_lane(periods)

        def trip(i: Array, state: T) -> T:
            return run_chunk(partial(self._masked_periods, i * self.unroll, stops), state)

        return lax.fori_loop(np.int32(0), np.int32(-(-self.block // self.unroll)), trip, state)

    def _loop(self, first: Array, stop: Array, step: Step[T], state: T) -> T:
        """Run the periods from `first` up to `stop`: in unrolled trips, and the rest singly."""

        def trip(i: Array, state: T) -> T:
            for k in range(self.unroll):
                state = step(first + i * self.unroll + k, state)
            return state

        if self.unroll > 1:
            trips = lax.div(stop - first, np.int32(self.unroll))
            state = lax.fori_loop(np.int32(0), trips, trip, state)
            first += trips * self.unroll
        return lax.fori_loop(first, stop, step, state)

    def _masked_loop(self, length: int, first: Array, stop: Array, step: Step[T], state: T) -> T:
        """Run a fixed `length` of periods from `first`, and mask those from `stop` on."""
        stops = self._in_each_lane(stop)

        def trip(i: Array, state: T) -> T:
            return self._masked_periods(first + i * self.unroll, stops, step, state)

        return lax.fori_loop(np.int32(0), np.int32(-(-length // self.unroll)), trip, state)

    def _masked_periods(self, first: Array, stops: Array, step: Step[T], state: T) -> T:
        """Run `unroll` periods from `first` with no loop, and mask those from `stops` on."""

        @jax.jit
        def masked_step(t: Array, state: T) -> T:
            def select(new: Array, old: Array) -> Array:
                return lax.select(jnp.broadcast_to(t < stops, new.shape), new, old)

            return jax.tree.map(select, step(t, state), state)

        for k in range(self.unroll):
            if k > 0 and k % PERIODS_IN_A_KERNEL == 0:
                state = lax.optimization_barrier(state)  # which ends a kernel
            state = masked_step(first + k, state)
        return state

    def _in_each_lane(self, x: Array) -> Array:
        """Copy `x` to every lane, since a test on a single number would get a kernel of its own."""
        lanes = [n for n in (self.agents, self.paths) if n > 1]
        return lax.optimization_barrier(jnp.full(lanes, x))


def schedules(code: PeriodCode, workload: Workload) -> list[Schedule]:
    """Return the ways to run a workload, from the fastest to one that is always exact.

    They differ in the width of their integers, and in the largest number that they can thin.
    """
    switches, on_cpu = compiler.switched_on(), compiler.on_cpu()
    is_recorded = workload.recorded_periods > 0

    # Choose the sizes that all the schedules share.
    types = code.types(code.depths[0])
    _, _, carry, noise = types
    analysis = _analyse(_Functions(code.period, code.review), *types)
    carry_words = sum(x.size for x in jax.tree.leaves(carry))
    noise_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(noise))
    if on_cpu:
        agents, paths, tiles = cpu_tiling(workload, analysis, carry_words)
    else:
        agents, paths, tiles = gpu_tiling(workload, carry_words)
    block = block_length(workload, paths * tiles, noise_bytes)

    # Choose the accelerations. Unrolling and int16 add to the compile time, so on a CPU they are
    # used only for a long run on enough lanes to fill vectors.
    can_rewrite = analysis.is_scalar if on_cpu else analysis.is_straight_line
    on_scalars = "scalars" in switches and can_rewrite and not is_recorded
    is_native = on_cpu and "native" in switches and (analysis.fits_native_routine or on_scalars)
    is_native = is_native and carry_words < MAX_NATIVE_CARRY
    fills_vectors = agents * paths >= VECTOR_LANES // 2
    is_worth_tuning = on_cpu and on_scalars and fills_vectors and not workload.is_brief
    has_small_draws = code.longest_pmf <= STATE_BOUNDS.high + 1
    tries_int16 = "int16" in switches and is_worth_tuning and has_small_draws
    unroll = 1
    if "unrolling" in switches and is_worth_tuning and is_native and agents >= VECTOR_LANES:
        unroll = CPU_UNROLL
    elif "unrolling" in switches and on_scalars and not on_cpu:
        unroll = PERIODS_IN_A_KERNEL * (KERNELS_PER_TRIP if analysis.is_scalar else 1)

    def schedule(depth: int, int16: bool = False, unroll: int = unroll) -> Schedule:
        options = _BodyOptions(
            period=code.period,
            on_scalars=on_scalars,
            state_in_int16=tuple(code.state_varies) if int16 else None,
            noise_limits=tuple(code.noise_limits(depth)),
            stores_carry=is_native and "storing" in switches,
        )
        leaves, structure = jax.tree.flatten(code.types(depth))
        recipe = _BodyRecipe(options, structure, tuple(leaves))
        return Schedule(
            agents, paths, tiles, block, depth, code.review, unroll, is_native, not on_cpu, recipe
        )

    candidates = [schedule(depth) for depth in code.depths[1:] or code.depths]
    always_exact = candidates[-1]
    # Other code takes so long to compile that an optimistic schedule would cost more than it saves.
    compiles_quickly = analysis.is_scalar or analysis.fits_native_routine
    if compiles_quickly and has_small_draws and not is_recorded:
        candidates.insert(0, schedule(code.depths[0], tries_int16))
    if "reruns" not in switches:
        return [always_exact]
    if not workload.is_traced or candidates[0] == always_exact:
        return list(dict.fromkeys(candidates))  # without duplicates
    # In a caller's program every schedule is compiled, even if it never runs. A GPU would also have
    # to wait for the host to choose between them.
    if on_cpu and analysis.is_scalar and not is_recorded:
        return [candidates[0], schedule(always_exact.depth, unroll=1)]
    return [always_exact]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Functions:
    """Wraps functions as a pytree with no leaves, so that they are part of a cache's key."""

    period: Callable[..., tuple]
    review: Trace | None = None


@cached_by_types
@compiler.exact_products
def _trace_period(functions: _Functions, *types: object) -> Trace:
    return Trace(functions.period, *types)


@cached_by_types
def _analyse(functions: _Functions, *types: object) -> CodeAnalysis:
    period = _trace_period(_Functions(functions.period), *types)
    return analyse(period.jaxpr, functions.review.jaxpr if functions.review else None)


class _BodyOptions(NamedTuple):
    """A period, whether to rewrite it on scalars, and the arguments of `ScalarBody` if so."""

    period: Callable[..., tuple]
    on_scalars: bool
    state_in_int16: tuple[bool, ...] | None
    noise_limits: tuple[int, ...]
    stores_carry: bool


@dataclass(frozen=True)
class _BodyRecipe:
    """All that a loop body is built from: the options, and the flattened types of its arguments."""

    options: _BodyOptions
    structure: jax.tree_util.PyTreeDef
    types: tuple[jax.ShapeDtypeStruct, ...]

    def __hash__(self) -> int:  # every call of compiled code needs it, and types hash slowly
        return hash(self.options)


@functools.lru_cache(256)
def _build_body(recipe: _BodyRecipe, *_jax_settings: object) -> LoopBody:
    options, types = recipe.options, jax.tree.unflatten(recipe.structure, recipe.types)
    trace = _trace_period(_Functions(options.period), *types)
    if not options.on_scalars:
        return LoopBody(trace)
    return ScalarBody(
        trace, types, options.state_in_int16, options.noise_limits, options.stores_carry
    )
