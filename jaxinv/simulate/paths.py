"""Running agents on sample paths: block after block of noise, on every core, into sums.

Periods are summed in segments, between consecutive `edges`. The work is cut into tasks, each of
some agents on some paths. A block first runs on the quickest schedule. If that turns out inexact,
because a queue grew long or a number large, the block runs again on the next.
"""

import itertools
import math
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary, WeakSet

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxinv.core.agent import Agent
from jaxinv.core.checks import Number, Progress, Values, array_module, is_eager, is_traced
from jaxinv.core.grid import Grid
from jaxinv.core.model import Counts
from jaxinv.simulate import loop, noise, tuning
from jaxinv.simulate.job import Job
from jaxinv.simulate.outline import Tree
from jaxinv.simulate.period import Carry, Faults, Period
from jaxinv.simulate.tuning import Schedule
from jaxinv.simulate.workers import rescaled, run_tasks, side_by_side, worker_count

MEMORY = 2**28  # bytes of working arrays; the results come on top
_COMPILING: WeakKeyDictionary[Schedule, threading.Lock] = WeakKeyDictionary()
# JAX's cache holds a schedule for as long as it holds its code.
_COMPILED: WeakSet[Schedule] = WeakSet()


class Sums(NamedTuple):
    """Over the periods of each segment, to the precision of float32 or better."""

    counts: Counts  # each `(segments, agents, paths, ...)`
    drawn: Array  # `(segments, agents, paths)`: the total of all draws from fixed distributions
    faults: Faults  # `(agents, paths)`
    records: Counts  # if asked for, each agent's own at the end of each segment; like the counts


class Span(NamedTuple):
    """A block of periods."""

    segment: int
    first: int
    periods: int


def schedules_for(
    job: Job,
    period: Period,
    agents: Grid[Agent],
    paths: int,
    edges: Values,
    most_agents: int | None = None,
    memory: int = MEMORY,
    is_brief: bool = False,
    recorded_periods: int = 0,
) -> list[Schedule]:
    """The ways to run the agents, the quickest first. It traces them, and so finds their faults."""
    traced = not is_eager(job, agents, edges)
    work = tuning.Work(
        agents=agents.count,
        most_agents=most_agents or agents.count,
        paths=paths,
        workers=1 if traced or recorded_periods else worker_count(),
        memory=memory,
        longest_segment=0 if is_traced(edges) else int(np.diff(np.ravel(edges)).max(initial=0)),
        is_traced=traced,
        is_brief=is_brief,
        recorded_periods=recorded_periods,
    )
    return tuning.schedules(job.code(period, agents), work)


class Task:
    """Some agents on some paths, as many as its schedules hold."""

    def __init__(
        self,
        job: Job,
        period: Period,
        agents: Grid[Agent],
        first: Schedule,
        corner: Values | Sequence[Number],
    ) -> None:
        self.period, self.constants = period, job.constants(agents)
        agents = agents.take(corner[0] + np.arange(first.agents, dtype=np.int32))
        self.paths = cast(Array, corner[1] + np.arange(first.paths * first.tiles, dtype=np.int32))
        self.parameters = tuple(x if first.agents > 1 else x[0] for x in agents.varied)
        self.start = job.first_carries(agents, self.paths, first)

    def admits(self, schedule: Schedule, carry: Carry) -> Array | bool:
        return schedule.form.admits(self.constants, self.parameters, carry)

    def records(self, schedule: Schedule, carry: Carry) -> Counts:
        return loop.records_of(schedule, self.constants, self.parameters, carry)

    def run_block(
        self, schedule: Schedule, sampler: noise.Sampler, carry: Carry, first: Number, count: Number
    ) -> loop.Progress:
        """Draw the noise of `count` periods from `first` on, and run them."""
        drawn = noise.draw_block(sampler, self.paths, first, count, schedule.block)
        given = self.constants, self.parameters, carry, drawn, count
        return loop.run_block(self.period, schedule, *given)

    def run_blocks(
        self, schedule: Schedule, sampler: noise.Sampler, carry: Carry, spans: Sequence[Span]
    ) -> Iterator[loop.Progress]:
        """Each block is sent off before the last one is read, so that the device never waits."""
        self._compile(schedule, sampler)
        under_way: list[loop.Progress] = []
        for _, first, periods in spans:
            done = self.run_block(schedule, sampler, carry, np.int32(first), np.int32(periods))
            yield from under_way
            carry, under_way = done.carry, [done]
        yield from under_way

    def _compile(self, schedule: Schedule, sampler: noise.Sampler) -> None:
        """Both programs side by side, by running them for no periods; other tasks wait for it."""
        with _COMPILING.setdefault(schedule, threading.Lock()):
            if schedule in _COMPILED:
                return
            none, shape = np.int32(0), (schedule.block, len(self.paths))
            types = noise.noise_types(self.period.outline.step.sites, schedule.depth)
            blank = jax.tree.map(lambda x: np.zeros(x.shape + shape, x.dtype), types)
            given = self.constants, self.parameters, self.start, blank, none
            side_by_side(
                partial(loop.run_block, self.period, schedule, *given),
                partial(noise.draw_block, sampler, self.paths, none, none, schedule.block),
            )
            _COMPILED.add(schedule)


def run_paths(
    job: Job,
    period: Period,
    agents: Grid[Agent],
    paths: int,
    edges: Values,
    ladder: list[Schedule],
    progress: Progress | None = None,
    worth: int = 1,
    keeps_records: bool = False,
) -> Sums:
    """Run each agent on each of `paths` paths. What `progress` hears adds up to `worth`.

    Only a call outside `jit` `keeps_records`.
    """
    first = ladder[0]
    size = first.agents, first.paths * first.tiles
    rows, columns = math.ceil(agents.count / size[0]), math.ceil(paths / size[1])
    corners = np.indices((rows, columns), np.int32).reshape(2, -1).T * np.array(size, np.int32)
    if is_eager(job, agents, edges):
        report = rescaled(progress, len(corners) * int(edges[-1]), worth)
        given = job, period, agents, edges, ladder, corners
        sums, faults, records = _run_now(*given, report, keeps_records)
    else:
        (sums, faults), records = _run_traced(job, period, agents, edges, ladder, corners), {}
        if progress is not None:
            jax.debug.callback(partial(_tell, progress, worth), faults.word)

    lane_axes = (first.agents > 1) + (first.paths > 1)

    def assembled(x: Array, like: jax.ShapeDtypeStruct) -> Array:
        """From `(tasks, segments, tiles, ..., agents, paths)` to the shape of `Sums`."""
        xp, own, segments = array_module(x), like.shape, x.shape[1]
        across = first.agents if x.ndim == 3 + len(own) + lane_axes else 1
        x = x.reshape(rows, columns, segments, first.tiles, math.prod(own), across, first.paths)
        x = xp.broadcast_to(x, (*x.shape[:-2], first.agents, first.paths))
        x = x.transpose(2, 1, 3, 6, 0, 5, 4).reshape(
            segments, columns * size[1], rows * size[0], *own
        )
        return x.swapaxes(1, 2)[:, : agents.count, :paths]  # agents stay adjacent in memory

    counts, drawn = jax.tree.map(assembled, sums, first.types[1].sums)
    word = assembled(faults.word[:, None], first.types[1].faults.word)[0]
    kept = {
        name: assembled(x, jax.ShapeDtypeStruct(x.shape[3 : x.ndim - lane_axes], x.dtype))
        for name, x in records.items()
    }
    return Sums(counts, drawn, faults.replace(word=word), kept)


def _tell(progress: Progress, worth: int, _result: Array) -> None:
    progress(worth)


def _run_now(
    job: Job,
    period: Period,
    agents: Grid[Agent],
    edges: Values,
    ladder: list[Schedule],
    corners: np.ndarray,
    tell: Progress,
    keeps_records: bool,
) -> tuple[Tree, Faults, Counts]:
    """On all cores or devices. Between blocks the host may report, stop, or change the schedule."""
    job = job if tuning.on_cpu() else jax.device_get(job)  # tied to no device
    known_sampler = cache(job.sampler)
    _ = known_sampler(ladder[0].depth), ladder[0].form  # made once, and not by each thread

    def run(index: int, report: Progress) -> tuple[Tree, Faults, Counts]:
        task = Task(job, period, agents, ladder[0], corners[index])
        task.constants, task.parameters = jax.device_put((task.constants, task.parameters))
        sampler_at = cache(lambda depth: jax.device_put(known_sampler(depth)))
        carry, totals, word = task.start, [None] * (len(edges) - 1), np.int32(0)
        records: list[Counts] = [{}] * len(totals)
        for spans in _spans(edges, ladder[0].block):
            # The warm-up may leave a smaller state than the first, so each part starts afresh.
            for schedule in ladder:
                if not (spans and task.admits(schedule, carry)):
                    continue
                for done in task.run_blocks(schedule, sampler_at(schedule.depth), carry, [*spans]):
                    if schedule is not ladder[-1] and np.asarray(done.inexact).any():
                        break
                    segment, _, periods = spans.popleft()
                    sums, before = jax.tree.map(np.asarray, done.outcome.sums), totals[segment]
                    totals[segment] = (
                        jax.tree.map(_add_in_float64, before, sums) if before else sums
                    )
                    carry, word = done.carry, word | np.asarray(done.outcome.faults.word)
                    if keeps_records and not (spans and spans[0].segment == segment):
                        records[segment] = task.records(ladder[0], carry)
                    report(periods)
        return _stacked(totals), done.outcome.faults.replace(word=word), _stacked(records)

    return _stacked(run_tasks(run, len(corners), tell))


def _spans(edges: Values, block: int) -> tuple[deque[Span], deque[Span]]:
    """The blocks of the first segment, and those of the others. An empty segment has one too."""
    spans = [
        Span(segment, first, min(block, end - first))
        for segment, (begin, end) in enumerate(itertools.pairwise(edges.tolist()))
        for first in range(begin, max(end, begin + 1), block)
    ]
    return deque(x for x in spans if x.segment == 0), deque(x for x in spans if x.segment > 0)


def _add_in_float64(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.add(x, y, dtype=np.float64)


def _stacked(trees: list) -> Tree:
    return jax.tree.map(lambda *x: np.stack(x), *trees)


def _run_traced(
    job: Job,
    period: Period,
    agents: Grid[Agent],
    edges: Values,
    ladder: list[Schedule],
    corners: np.ndarray,
) -> tuple[Tree, Faults]:
    """Inside a caller's program, on the device that runs it. An inexact task runs again whole."""
    # Known values stay known, so that their tables are made in NumPy and their loops have a length.
    leaves, structure = jax.tree.flatten((job, agents, edges))

    def run(traced: list[Array], corner: Array) -> tuple[Tree, Faults]:
        own = iter(traced)
        job, agents, edges = jax.tree.unflatten(
            structure, [next(own) if is_traced(x) else x for x in leaves]
        )
        attempt = partial(_attempt, Task(job, period, agents, ladder[0], corner), job, edges)
        result, inexact = attempt(ladder[0])
        for schedule in ladder[1:]:
            result, inexact = lax.cond(
                inexact, partial(attempt, schedule), lambda x=(result, inexact): x
            )
        return result

    @tuning.one_at_a_time
    def run_all(traced: list[Array]) -> tuple[Tree, Faults]:
        if len(corners) == 1:
            return jax.tree.map(lambda x: x[None], run(traced, corners[0]))
        return lax.map(partial(run, traced), corners)

    return run_all([lax.stop_gradient(x) for x in leaves if is_traced(x)])


class _SoFar(NamedTuple):
    periods: Array
    carry: Carry
    total: loop.Total  # `(segments, all sums in a row)`
    faults: Faults
    inexact: Array


def _attempt(
    task: Task, job: Job, edges: Values, schedule: Schedule
) -> tuple[tuple[Tree, Faults], Array]:
    """A task on one schedule, in a traced loop over blocks; and whether it turned out inexact."""
    run_block = jax.jit(partial(task.run_block, schedule, job.sampler(schedule.depth)))
    blocks = (-(-array_module(edges).diff(edges) // schedule.block)).sum(dtype=np.int32)
    edges, zero = jnp.asarray(edges), np.int32(0)
    nothing = jax.tree.map(jnp.zeros_like, run_block.eval_shape(task.start, zero, zero).outcome)
    row, unravel = ravel_pytree(nothing.sums)

    def add_block(_: Array, now: _SoFar) -> _SoFar:
        segment = (edges[1:-1] <= now.periods).sum(dtype=np.int32)
        count = jnp.minimum(edges[segment + 1] - now.periods, schedule.block)
        done = run_block(now.carry, now.periods, count)
        is_its_row = np.arange(len(edges) - 1, dtype=np.int32)[:, None] == segment
        total = now.total.plus(jnp.where(is_its_row, ravel_pytree(done.outcome.sums)[0][None], 0))
        faults = jax.tree.map(jnp.bitwise_or, now.faults, done.outcome.faults)
        inexact = now.inexact | done.inexact.any()
        return _SoFar(now.periods + count, done.carry, total, faults, inexact)

    zeros = jnp.zeros((len(edges) - 1, len(row)), np.float32)
    is_refused = ~jnp.asarray(task.admits(schedule, task.start))
    start = _SoFar(jnp.int32(0), task.start, loop.Total.of(zeros), nothing.faults, is_refused)
    end = lax.fori_loop(zero, blocks, add_block, start)
    return (jax.vmap(unravel)(end.total.value), end.faults), end.inexact
