"""How policies, paths and periods are cut up and looped over, to suit the hardware."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.simulate.tracing import Trace, cached_by_types
from jaxinv.simulate.tuning import compiler
from jaxinv.simulate.tuning.form import STATE, Form, Rewritten
from jaxinv.simulate.tuning.traits import Traits, traits_of

T = TypeVar("T")
CACHE_WORDS = 2**13  # a CPU tile's state should stay in the first-level cache
VECTOR = 64  # lanes; the compiler unrolls a shorter loop, and may then not vectorise it
MOST_LANES = 512  # in a native routine; more gain nothing
KERNEL_LANES = 4096  # outside one, where each operation is a kernel with a fixed cost
FEW_AGENTS = 8  # up to so many, paths fill the lanes
PATHS_IN_A_TASK = 32
BLOCK = 8192  # periods of noise at a time, so that a call's fixed cost is small
GPU_BLOCK = 512  # there all of a block is run, with the periods past the end masked
BETWEEN_REVIEWS = 64  # periods at most on a GPU, so that a loop of fixed length wastes few


class Work(NamedTuple):
    """What is to be scheduled."""

    period: Callable[..., tuple]  # as in `form`; it is hashable
    types: Callable[[int], tuple]  # of its arguments, for a depth of thinning
    noise_limits: Callable[[int], object]  # likewise: the largest noise, as in `form`
    longest_pmf: int
    review: Trace | None
    state_varies: Sequence[bool]  # between policies, for each leaf
    depths: Sequence[int]  # from the least to the one that always suffices
    agents: int
    most_agents: int  # whose sums may be held at once
    paths: int
    workers: int
    memory: int
    is_traced: bool
    is_brief: bool  # compiling would take far longer than running
    recorded_periods: int = 0  # if not 0, the run is one block, and all agents one task


@dataclass(frozen=True)
class Schedule:
    """One way to run a task: so many `agents` on `tiles` times `paths` paths."""

    agents: int
    paths: int
    tiles: int
    block: int
    depth: int
    has_reviews: bool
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
    def chunk(self) -> int:
        most = BETWEEN_REVIEWS if self.has_fixed_lengths and self.has_reviews else self.block
        return min(self.form.chunk, most)

    def call(self, function: Callable[..., T], *args: object) -> T:
        return compiler.native_if(self.is_native, function, *args)

    def once_traced(self, function: Callable[..., T]) -> Callable[..., T]:
        """For a function that an unrolled loop calls many times."""
        return jax.jit(function)

    def over_chunks(self, periods: Array, body: Callable[[Array, T], tuple[Array, T]], now: T) -> T:
        """`first, now = body(first, now)`, from 0 until `first` reaches `periods`."""
        start = jnp.int32(0), now
        if self.has_fixed_lengths and not self.has_reviews:
            chunks = np.int32(-(-self.block // self.chunk))
            return lax.fori_loop(np.int32(0), chunks, lambda _, x: body(*x), start)[1]
        return lax.while_loop(lambda x: x[0] < periods, lambda x: body(*x), start)[1]

    def over_periods(self, first: Array, stop: Array, body: Callable[[Array, T], T], now: T) -> T:
        """`lax.fori_loop(first, stop, body, now)`, over a chunk at most."""
        if self.has_fixed_lengths:
            return self._masked(first, stop, body, now)

        def several(group: Array, now: T) -> T:
            for k in range(self.unroll):
                now = body(first + group * self.unroll + k, now)
            return now

        if self.unroll > 1:
            groups = lax.div(stop - first, np.int32(self.unroll))
            first, now = (
                first + groups * self.unroll,
                lax.fori_loop(np.int32(0), groups, several, now),
            )
        return lax.fori_loop(first, stop, body, now)

    def _masked(self, first: Array, stop: Array, body: Callable[[Array, T], T], now: T) -> T:
        # A test on one number would get a kernel of its own.
        lanes = [x for x in (self.agents, self.paths) if x > 1]
        stops = lax.optimization_barrier(jnp.full(lanes[-1:] if self.paths > 1 else (), stop))

        def if_before_the_stop(i: Array, now: T) -> T:
            counts = first + i < stops

            def chosen(new: Array, old: Array) -> Array:
                return lax.select(jnp.broadcast_to(counts, new.shape), new, old)

            return jax.tree.map(chosen, body(first + i, now), now)

        chunk = np.int32(self.chunk)
        return lax.fori_loop(np.int32(0), chunk, if_before_the_stop, now, unroll=self.unroll)


def schedules(work: Work) -> list[Schedule]:
    """From the quickest to one that is always exact. All cut the work alike."""
    switches, on_cpu = compiler.switched_on(), compiler.on_cpu()
    types = work.types(work.depths[0])
    traits = _traits(_Static((work.period, work.review)), *types)
    words = [sum(x.size for x in jax.tree.leaves(part)) for part in types[2:]]
    agents, paths, tiles = (_cpu_tiles if on_cpu else _gpu_tiles)(work, traits, words[0])
    block = work.recorded_periods or _block(work, paths * tiles * words[1] * 4)

    is_rewritten = "scalars" in switches and not work.recorded_periods
    is_rewritten &= traits.light if on_cpu else traits.straight
    is_native = on_cpu and "native" in switches and (traits.plain or is_rewritten)
    is_quick = on_cpu and is_rewritten and not work.is_brief and agents * paths >= VECTOR // 2
    unroll = 1
    if "unrolling" in switches and is_quick and is_native and agents >= VECTOR:
        unroll = 4
    elif "unrolling" in switches and is_rewritten and not on_cpu:
        unroll = 16 if traits.light else 8  # as many periods to a kernel as compile in seconds

    def schedule(depth: int, narrows: bool = False) -> Schedule:
        how = _How(
            work.period,
            is_rewritten,
            tuple(work.state_varies) if narrows else None,
            tuple(jax.tree.leaves(work.noise_limits(depth))),
            stores=on_cpu and is_native and "storing" in switches,
        )
        leaves, structure = jax.tree.flatten(work.types(depth))
        form = _FormOf(how, structure, tuple(leaves))
        has_reviews = work.review is not None
        return Schedule(
            agents, paths, tiles, block, depth, has_reviews, unroll, is_native, not on_cpu, form
        )

    least, *middle, full = work.depths if len(work.depths) > 1 else [work.depths[0]] * 2
    has_small_draws = work.longest_pmf <= STATE.high + 1
    narrows = is_quick and has_small_draws and "int16" in switches
    starts_shallow = traits.light and has_small_draws and not work.recorded_periods
    if "shallow" not in switches or (work.is_traced and not on_cpu):
        ladder = [schedule(full)]
    elif work.is_traced:  # each one is compiled, whether it is needed or not
        ladder = [schedule(least, narrows)] * starts_shallow + [schedule(full)]
    else:
        ladder = [schedule(least, narrows)] * starts_shallow + list(map(schedule, [*middle, full]))
    return list(dict.fromkeys(ladder))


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
    paths = _evenly(math.ceil(work.paths / work.workers), min(PATHS_IN_A_TASK, lanes))
    if traits.branches:
        return 1, 1, paths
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


def _block(work: Work, bytes_a_period: int) -> int:
    """A power of two, short enough for the noise to take a small part of the memory."""
    most = BLOCK if compiler.on_cpu() and not work.is_traced else GPU_BLOCK
    fits = work.memory // (8 * work.workers * max(bytes_a_period, 1))
    return min(most, 1 << max(fits, 32).bit_length() - 1)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    value: Hashable


@cached_by_types
def _traced(period: _Static, *types: object) -> Trace:
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        return Trace(period.value, *types)  # type: ignore[arg-type]


@cached_by_types
def _traits(functions: _Static, *types: object) -> Traits:
    period, review = functions.value  # type: ignore[misc]
    return traits_of(_traced(_Static(period), *types).jaxpr, review and review.jaxpr)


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
    trace = _traced(_Static(how.period), *types)
    return Rewritten(trace, types, *how[2:]) if how.is_rewritten else Form(trace)
