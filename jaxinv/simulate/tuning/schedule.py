"""How policies, paths and periods are cut up and looped over, to suit the hardware."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.simulate.tracing import Trace, cached_by_types
from jaxinv.simulate.tuning import compiler
from jaxinv.simulate.tuning.form import STATE, Form, Rewritten
from jaxinv.simulate.tuning.traits import Traits, natively, traits_of

T = TypeVar("T")
Step: TypeAlias = Callable[[Array, T], T]  # runs the period of that number
# Runs a chunk, given the loop over its periods.
Chunk: TypeAlias = Callable[[Callable[[Step[T], T], T], T], T]
CACHE_WORDS = 2**13  # a CPU tile's state should stay in the first-level cache
VECTOR = 64  # lanes; the compiler unrolls a shorter loop, and may then not vectorise it
MOST_LANES = 512  # in a native routine; more gain nothing
KERNEL_LANES = 4096  # outside one, where each operation is a kernel with a fixed cost
CPU_UNROLL = 4  # periods; 2 run an eighth slower, and each more is slower to compile
FEW_AGENTS = 8  # up to so many, paths fill the lanes
PATHS_IN_A_TASK = 32
PATHS_IN_TURN = 128  # if they run one after another: a study makes a call for each of its marks
BLOCK = 8192  # periods of noise at a time, so that a call's fixed cost is small
SHORT_BLOCK = 512  # for many paths; and in a caller's program, where a block has no fixed cost
GPU_BLOCK = 1280  # there all of a block is run, with the periods past the end masked
PERIODS_IN_A_KERNEL = 8  # on a GPU; XLA fuses so many of `System`'s, and more compile ever slower
BETWEEN_REVIEWS = 64  # periods at most on a GPU, so that a loop of fixed length wastes few


class Code(NamedTuple):
    """What is to be run."""

    period: Callable[..., tuple]  # as in `form`; it is hashable
    types: Callable[[int], tuple]  # of its arguments, for a depth of thinning
    noise_limits: Callable[[int], Sequence[int]]  # likewise: the largest noise, as in `form`
    longest_pmf: int
    review: Trace | None
    state_varies: Sequence[bool]  # between policies, for each leaf
    depths: Sequence[int]  # from the least to the one that always suffices


class Work(NamedTuple):
    """How much of it, and where."""

    agents: int
    most_agents: int  # whose sums may be held at once
    paths: int
    workers: int
    memory: int
    longest_segment: int  # in periods; 0 if it is not known yet
    is_traced: bool
    is_brief: bool  # compiling would take far longer than running
    recorded_periods: int = 0  # if not 0, the run is one block


@dataclass(frozen=True)
class Schedule:
    """One way to run a task: so many `agents` on `tiles` times `paths` paths."""

    agents: int
    paths: int
    tiles: int
    block: int
    depth: int
    review: Trace | None  # of one agent, from its `Grid` and its memory
    unroll: int
    is_native: bool
    has_fixed_lengths: bool  # a GPU waits for the host at each trip of any other loop
    _make_form: Callable[[], Form]  # only a schedule that is used is traced

    @property
    def form(self) -> Form:
        return self._make_form()

    @property
    def types(self) -> tuple:
        """Of what the period returns for one agent on one path."""
        return self.form.written.outputs

    @property
    def shares_work(self) -> bool:
        """Whether what is the same for all agents is computed once. On a GPU it costs a kernel."""
        return not self.has_fixed_lengths

    @property
    def sums_round(self) -> bool:
        """Whether a block's sums need more than float32. Those of int16 are exact in it.

        On a GPU a block is short, and a kernel has no room for more.
        """
        return not (self.form.narrows or self.has_fixed_lengths)

    def call(self, function: Callable[..., T], *args: object) -> T:
        return compiler.native_if(self.is_native, function, *args)

    def over_chunks(
        self,
        periods: Array,
        until_review: Callable[[T], Array],
        body: Chunk[T],
        between: Callable[[T], T],
        now: T,
    ) -> T:
        """Cut `periods` into chunks, each of which ends at the next review or before it.

        `between` follows each chunk, and does any reviews that are due.
        """
        chunk = min(self.form.chunk, self.block)
        if self.has_fixed_lengths and self.review is None:
            # Starting and ending a chunk would take a kernel for each count, unless it is unrolled.
            chunk, stops = self.unroll, self._for_each_lane(periods)
            return lax.fori_loop(
                np.int32(0),
                np.int32(-(-self.block // chunk)),
                lambda i, now: body(partial(self._unrolled, i * chunk, stops), now),
                now,
            )

        def run(so_far: tuple[Array, T]) -> tuple[Array, T]:
            first, now = so_far
            most = min(chunk, BETWEEN_REVIEWS) if self.has_fixed_lengths else chunk
            length = jnp.clip(until_review(now), 1, most) if self.review else most
            stop = jnp.minimum(first + length, periods)
            over = partial(self._masked, most) if self.has_fixed_lengths else self._counted
            chunk_body = partial(body, partial(over, first, stop))
            is_apart = self.review is not None and not self.is_native
            # Reviews may keep the whole loop from being one routine. The periods still can be.
            return stop, between(natively(chunk_body, now) if is_apart else chunk_body(now))

        return lax.while_loop(lambda x: x[0] < periods, run, (jnp.int32(0), now))[1]

    def _counted(self, first: Array, stop: Array, body: Step[T], now: T) -> T:
        def several(group: Array, now: T) -> T:
            for k in range(self.unroll):
                now = body(first + group * self.unroll + k, now)
            return now

        if self.unroll > 1:
            groups = lax.div(stop - first, np.int32(self.unroll))
            now = lax.fori_loop(np.int32(0), groups, several, now)
            first += groups * self.unroll
        return lax.fori_loop(first, stop, body, now)

    def _masked(self, most: int, first: Array, stop: Array, body: Step[T], now: T) -> T:
        """The `most` periods that a chunk may have; those from `stop` on change nothing."""
        stops = self._for_each_lane(stop)

        def several(group: Array, now: T) -> T:
            return self._unrolled(first + group * self.unroll, stops, body, now)

        return lax.fori_loop(np.int32(0), np.int32(-(-most // self.unroll)), several, now)

    def _unrolled(self, first: Array, stops: Array, body: Step[T], now: T) -> T:
        @jax.jit
        def if_before_the_stop(t: Array, now: T) -> T:
            def chosen(new: Array, old: Array) -> Array:
                return lax.select(jnp.broadcast_to(t < stops, new.shape), new, old)

            return jax.tree.map(chosen, body(t, now), now)

        for k in range(self.unroll):
            now = lax.optimization_barrier(now) if k and k % PERIODS_IN_A_KERNEL == 0 else now
            now = if_before_the_stop(first + k, now)
        return now

    def _for_each_lane(self, x: Array) -> Array:
        """A test on one number would get a kernel of its own."""
        return lax.optimization_barrier(
            jnp.full([n for n in (self.agents, self.paths) if n > 1], x)
        )


def schedules(code: Code, work: Work) -> list[Schedule]:
    """The ways to run the work, from the quickest to one that is always exact.

    All cut policies, paths and periods alike, so that a block can run again on the next. They
    differ in the width of their integers and in the largest number that they can thin.
    """
    switches, on_cpu = compiler.switched_on(), compiler.on_cpu()
    types = code.types(code.depths[0])
    traits = _traits(_Functions(code.period, code.review), *types)
    carry_words = sum(x.size for x in jax.tree.leaves(types[2]))
    noise_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(types[3]))
    agents, paths, tiles = (_cpu_tiles if on_cpu else _gpu_tiles)(work, traits, carry_words)
    block = work.recorded_periods or _block(work, paths * tiles, noise_bytes)

    is_rewritten = "scalars" in switches and not work.recorded_periods
    is_rewritten &= traits.light if on_cpu else traits.straight
    is_native = on_cpu and "native" in switches and (traits.plain or is_rewritten)
    is_quick = on_cpu and is_rewritten and not work.is_brief and agents * paths >= VECTOR // 2
    unroll = 1
    if "unrolling" in switches and is_quick and is_native and agents >= VECTOR:
        unroll = CPU_UNROLL
    elif "unrolling" in switches and is_rewritten and not on_cpu:
        unroll = PERIODS_IN_A_KERNEL * (3 if traits.light else 1)

    def schedule(depth: int, narrows: bool = False, unroll: int = unroll) -> Schedule:
        how = _How(
            code.period,
            is_rewritten,
            tuple(code.state_varies) if narrows else None,
            tuple(code.noise_limits(depth)),
            stores=on_cpu and is_native and "storing" in switches,
        )
        leaves, structure = jax.tree.flatten(code.types(depth))
        form = _FormOf(how, structure, tuple(leaves))
        return Schedule(
            agents, paths, tiles, block, depth, code.review, unroll, is_native, not on_cpu, form
        )

    least, *middle, full = code.depths if len(code.depths) > 1 else [code.depths[0]] * 2
    has_small_draws = code.longest_pmf <= STATE.high + 1
    narrows = is_quick and has_small_draws and "int16" in switches
    ladder = [schedule(depth) for depth in (*middle, full)]
    # Other code takes so long to compile that a second schedule would cost more than it saves.
    if (traits.light or traits.plain) and has_small_draws and not work.recorded_periods:
        ladder.insert(0, schedule(least, narrows))
    if "reruns" not in switches:
        return ladder[-1:]
    if not work.is_traced or ladder[0] == ladder[-1]:
        return list(dict.fromkeys(ladder))
    # In a caller's program each is compiled, even if it is never needed; and a GPU would have to
    # wait for the host to choose.
    if on_cpu and traits.light and not work.recorded_periods:
        return [ladder[0], schedule(full, unroll=1)]
    return ladder[-1:]


def _evenly(count: int, most: int) -> int:
    """The size of the fewest equal parts of `count` that are no larger than `most`."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def _room(work: Work, carry_words: int) -> tuple[int, int]:
    """The most agents of a task, so that each worker has one; and the lanes that fit in memory."""
    agents = min(work.most_agents, math.ceil(work.agents / max(work.workers // work.paths, 1)))
    return agents, max(work.memory // (8 * work.workers * (carry_words + 28)), 1)


def _cpu_tiles(work: Work, traits: Traits, carry_words: int) -> tuple[int, int, int]:
    """One long axis vectorises best: agents, which share their noise, or else paths."""
    most_agents, lanes = _room(work, carry_words)
    for_a_worker = math.ceil(work.paths / work.workers)
    if traits.branches:
        return 1, 1, _evenly(for_a_worker, min(PATHS_IN_TURN, lanes))
    paths = _evenly(for_a_worker, min(PATHS_IN_A_TASK, lanes))
    if not (traits.plain or traits.light):
        lanes = min(lanes, KERNEL_LANES)
        return _evenly(work.agents, min(most_agents, lanes // paths)), paths, 1
    in_cache = min(max(CACHE_WORDS // (carry_words + 9), VECTOR), MOST_LANES)
    agents = _evenly(work.agents, min(most_agents, lanes // paths, in_cache))
    if agents <= FEW_AGENTS and not traits.light:
        return agents, paths, 1
    if agents <= FEW_AGENTS and paths > PATHS_IN_A_TASK // 2 and lanes >= PATHS_IN_A_TASK:
        return agents, PATHS_IN_A_TASK, 1
    if agents == 1:  # on a few lanes, code is no faster than on one, and far slower to compile
        return 1, 1, paths
    return agents + (-agents % VECTOR if traits.light else 0), 1, paths


def _gpu_tiles(work: Work, traits: Traits, carry_words: int) -> tuple[int, int, int]:
    """As wide as memory allows."""
    most_agents, lanes = _room(work, carry_words)
    most_paths = min(lanes, work.memory // (256 * GPU_BLOCK))  # whose noise fits
    paths = _evenly(math.ceil(work.paths / work.workers), most_paths)
    return _evenly(work.agents, min(most_agents, lanes // paths)), paths, 1


def _block(work: Work, paths: int, noise_bytes: int) -> int:
    """Short enough for the noise to take a small part of the memory."""
    fits = work.memory // (8 * work.workers * max(paths * noise_bytes, 1))
    fits = 1 << max(fits, 32).bit_length() - 1
    if compiler.on_cpu():
        return min(SHORT_BLOCK if work.is_traced or paths > PATHS_IN_A_TASK else BLOCK, fits)
    most = min(GPU_BLOCK, fits)
    return _evenly(work.longest_segment, most) if work.is_traced and work.longest_segment else most


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Functions:
    period: Callable[..., tuple]
    review: Trace | None = None


@cached_by_types
def _traced(functions: _Functions, *types: object) -> Trace:
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        return Trace(functions.period, *types)


@cached_by_types
def _traits(functions: _Functions, *types: object) -> Traits:
    period = _traced(_Functions(functions.period), *types)
    return traits_of(period.jaxpr, functions.review.jaxpr if functions.review else None)


class _How(NamedTuple):
    period: Callable[..., tuple]
    is_rewritten: bool
    narrowed: tuple[bool, ...] | None
    noise_limits: tuple[int, ...]
    stores: bool


@dataclass(frozen=True)
class _FormOf:
    how: _How
    structure: jax.tree_util.PyTreeDef
    types: tuple[jax.ShapeDtypeStruct, ...]

    def __hash__(self) -> int:  # at every call of compiled code; that of the types is slow
        return hash(self.how)

    def __call__(self) -> Form:
        return _form(self, jax.enable_x64.value, jax.default_matmul_precision.value or "highest")


@functools.lru_cache(256)
def _form(recipe: _FormOf, *settings: object) -> Form:
    how, types = recipe.how, jax.tree.unflatten(recipe.structure, recipe.types)
    trace = _traced(_Functions(how.period), *types)
    return Rewritten(trace, types, *how[2:]) if how.is_rewritten else Form(trace)
