"""Cutting agents x paths into tiles that suit the hardware, and running them all."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.model.checks import Number, Progress, array_module, is_traced
from jaxinv.model.state import SHORT_PIPELINE
from jaxinv.policies.agent import Agent
from jaxinv.policies.grid import Grid
from jaxinv.simulate import backend, kernel, noise
from jaxinv.simulate.chunk import Style
from jaxinv.simulate.job import Job
from jaxinv.simulate.kernel import Run, Totals
from jaxinv.simulate.spread import rescaled, spread, worker_count
from jaxinv.simulate.tile import Tile
from jaxinv.simulate.traits import Traits, traits_of

MEMORY = 2**28  # bytes of working arrays; the results come on top
CACHE_WORDS = 2**13  # a CPU tile's state should stay in the first-level cache
VECTOR = 64  # lanes; the compiler unrolls a shorter loop, and may then not vectorise it
FEW = 8  # agents; up to so many, paths fill the lanes
SLICE = 2**28  # light agents' periods between reports of progress: about a fifth of a second


class Tiling(NamedTuple):
    style: Style
    agents: int  # in a tile
    seeds: int  # in a tile
    tiles: int  # in a task
    is_light: bool
    held: int  # agents whose paths are in memory at once
    hurried: bool = False  # as in `backend.compiled`; only light agents compile sooner for it

    def for_little_work(self) -> "Tiling":
        """With code that compiles in half the time, and runs up to three times as long."""
        style = self.style._replace(unroll=1, narrow=False)
        return self._replace(style=style, hurried=self.is_light)


class Paths(NamedTuple):
    totals: Totals  # each (segments, agents, seeds)
    bits: Array  # (agents, seeds): shows any quantity that was negative or too large


def _evenly(count: int, most: int) -> int:
    """The size of the fewest equal parts of `count` that are no larger than `most`."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def choose_tiling(
    job: Job, agents: Grid[Agent], seeds: int, memory: int = MEMORY, chunk: int = 512
) -> Tiling:
    """`chunk` is the most periods to draw at once: fewer suit short segments."""
    traits, is_eager = traits_of(agents, job.start), backend.is_eager(job, agents)
    workers = worker_count() if is_eager else 1
    held = max(memory // (220 * len(job.edges) * seeds), 1)  # 220 bytes a segment, with copies
    most = min(held, math.ceil(agents.count / max(workers // seeds, 1)))
    lanes = max(memory // (8 * workers * (len(job.start.pipeline) + traits.words + 28)), 1)
    paths = _evenly(math.ceil(seeds / workers), memory // (256 * chunk))  # whose noise fits
    choose = _for_cpu if backend.on_cpu() else _for_gpu
    style, across, along = choose(job, traits, agents.count, most, paths, lanes, chunk)
    rows = _evenly(math.ceil(agents.count / across), held // across)
    tiles = _evenly(math.ceil(rows * math.ceil(seeds / along) / workers), 16)
    is_long = is_eager and not (traits.plain and backend.on_cpu())  # a task of its own evens loads
    return Tiling(style, across, along, 1 if is_long else tiles, traits.light, rows * across)


def _for_cpu(
    job: Job, traits: Traits, count: int, most: int, seeds: int, lanes: int, chunk: int
) -> tuple[Style, int, int]:
    """One long axis vectorises best: agents, which share their noise, or else paths."""
    lead_time = len(job.start.pipeline)
    in_cache = min(max(CACHE_WORDS // (lead_time + traits.words + 12), VECTOR), 512)
    lanes = 1 if traits.branches else min(lanes, in_cache)
    across = _evenly(count, min(most, lanes))
    along = 1 if across > FEW else _evenly(seeds, min(lanes // across, 128))
    if job.process is not None and not traits.branches:  # it is drawn period by period, slowly
        across, along = _evenly(count, min(most, lanes, VECTOR)), _evenly(seeds, min(lanes, VECTOR))
    across += -across % VECTOR if across > FEW and traits.light else 0
    native = backend.takes_hints() and traits.plain and job.process is None
    is_quick = traits.light and lead_time <= SHORT_PIPELINE and across * along >= VECTOR // 2
    narrow = (
        is_quick
        and max(job.source.demand.cumulative.shape[-1], job.supplier.pack, job.supplier.min_order)
        <= 256
    )
    unroll = 2 if native and is_quick else 1
    return Style(min(chunk, 256), unroll, native, traits.light, narrow), across, along


def _for_gpu(
    job: Job, traits: Traits, count: int, most: int, seeds: int, lanes: int, chunk: int
) -> tuple[Style, int, int]:
    """As wide as memory allows, with as many periods to a kernel as compile in a few seconds."""
    levels = noise.BLOCKS if is_traced(job.depth) else max(2 * math.ceil(job.depth / 2), 4)
    is_quick = len(job.start.pipeline) <= SHORT_PIPELINE and traits.straight
    unroll = (16 if levels == 4 and traits.light else 8) if is_quick else 1
    along = _evenly(seeds, lanes)
    return Style(chunk, unroll, levels=levels), _evenly(count, min(most, lanes // along)), along


def _tile(tiling: Tiling, agents: Grid[Agent], corner: Array) -> Tile:
    def starting_at(first: Array, size: int) -> Array:
        return first + jnp.arange(size, dtype=jnp.int32) if size > 1 else first

    some = agents.take(starting_at(corner[0], tiling.agents))
    return Tile(some, starting_at(corner[1], tiling.seeds))


@partial(backend.compiled, static=("tiling",), hurried=True)
def _begin(tiling: Tiling, job: Job, agents: Grid[Agent], corners: Array) -> Run:
    return jax.vmap(lambda x: kernel.begin(tiling.style, job, _tile(tiling, agents, x)))(corners)


def _advanced(
    tiling: Tiling, job: Job, agents: Grid[Agent], corners: Array, runs: Run, chunks: Number
) -> Run:
    def one(given: tuple[Array, Run]) -> Run:
        return kernel.advance(tiling.style, job, _tile(tiling, agents, given[0]), given[1], chunks)

    return lax.map(one, (corners, runs))


_advance, _advance_hurried = (backend.compiled(_advanced, ("tiling",), x) for x in (False, True))


def run_paths(
    job: Job,
    agents: Grid[Agent],
    seeds: int,
    tiling: Tiling,
    progress: Progress | None = None,
    worth: int = 1,
) -> Paths:
    """Run each agent on each of `seeds` paths. What `progress` hears adds up to `worth`."""
    chunks = (-(-array_module(job.edges).diff(job.edges) // tiling.style.chunk)).sum(dtype=np.int32)
    size = tiling.agents, tiling.seeds
    rows, columns = math.ceil(agents.count / tiling.agents), math.ceil(seeds / tiling.seeds)
    corners = np.indices((rows, columns), np.int32).reshape(2, -1).T * np.array(size, np.int32)
    tasks = np.resize(corners, (math.ceil(rows * columns / tiling.tiles), tiling.tiles, 2))
    tiling = tiling._replace(held=0)  # it shapes no code
    if backend.is_eager(job, agents):
        report = rescaled(progress, len(tasks) * int(chunks), worth)
        totals, bits = _run_now(tiling, job, agents, tasks, chunks, report)
    else:
        totals, bits = _run_traced(tiling, job, agents, tasks, chunks)
        if progress is not None:
            jax.debug.callback(partial(_tell, progress, worth), bits)

    def assembled(x: Array, *front: int) -> Array:
        x = x.reshape(tasks.size // 2, -1, *size)[: rows * columns]
        x = x.reshape(rows, columns, -1, *size).transpose(2, 0, 3, 1, 4)
        x = x.reshape(*front, rows * tiling.agents, columns * tiling.seeds)
        return x[..., : agents.count, :seeds]

    totals = assembled(totals, len(job.edges) - 1, len(Totals._fields))
    return Paths(Totals(*totals.swapaxes(0, 1)), assembled(bits))


def _run_now(
    tiling: Tiling, job: Job, agents: Grid[Agent], tasks: np.ndarray, chunks: int, tell: Progress
) -> tuple[Array, Array]:
    """On all cores or devices, in slices of time, between which the host may report or stop."""
    job = job if backend.on_cpu() else jax.device_get(job)  # tied to no device
    lanes = tiling.tiles * max(tiling.agents * tiling.seeds, 2 * VECTOR)
    lanes *= 1 if tiling.is_light else 32
    step = max(SLICE // (lanes * tiling.style.chunk), 1 if backend.on_cpu() else 64)
    advance = _advance_hurried if tiling.hurried else _advance

    def task(index: int, report: Progress) -> tuple[Array, Array]:
        runs = _begin(tiling, job, agents, tasks[index])
        for done in range(0, chunks, step):
            more = np.int32(min(step, chunks - done))
            runs = advance(tiling, job, agents, tasks[index], runs, more)
            runs.time.block_until_ready()
            report(int(more))
        return runs.totals, runs.bits

    return jax.tree.map(lambda *x: np.stack(x), *spread(task, len(tasks), tell))


def _run_traced(
    tiling: Tiling, job: Job, agents: Grid[Agent], tasks: np.ndarray, chunks: Number
) -> tuple[Array, Array]:
    """Inside a caller's program, on the device that runs it."""

    @backend.one_at_a_time
    def all_tasks(job: Job, agents: Grid[Agent], chunks: Number) -> tuple[Array, Array]:
        def task(corners: Array) -> tuple[Array, Array]:
            runs = _begin(tiling, job, agents, corners)
            runs = _advance(tiling, job, agents, corners, runs, chunks)
            return runs.totals, runs.bits

        return task(tasks[0]) if len(tasks) == 1 else lax.map(task, tasks)

    return all_tasks(*lax.stop_gradient((job, agents)), chunks)


def _tell(progress: Progress, amount: int, _: Array) -> None:
    progress(amount)
