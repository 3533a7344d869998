"""Running a grid of agents on whole sample paths, and summing their counts over each segment.

`run_paths` divides the agents and paths into tasks. A `Task` alternates between two compiled
programs: `noise.draw_block` draws a block of noise, and `loop.run_block` runs it. So the memory
that a run takes does not grow with its length.

`schedules_for` lists the ways to run a block, from the fastest to one that is always exact. There
are usually three: thinning of fewer than 2^7 units, in int16 where possible; then fewer than 2^14,
in int32; then any number. A fast one reports the block as *inexact* if a thinning was too large for
its noise (`period`), or if a number left the range that int16 assumes (`tuning.body`). The noise is
the same on all of them, so the block can be repeated on the next with no effect on the result.

There are two drivers. In an ordinary call, Python loops over the blocks, one thread to a task, and
repeats only the block that was inexact. The task then stays on the slower schedule, except that it
tries the fastest again after the warm-up. Inside a caller's `jax.jit` or `jax.vmap`, the loops over
tasks and blocks are traced too, and an inexact task is repeated from its start.
"""

import itertools
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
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
from jaxinv.simulate.period import Carry, Faults, Period
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.signature import Tree
from jaxinv.simulate.tuning import Schedule
from jaxinv.simulate.workers import in_parallel, rescaled_progress, run_tasks, worker_count

# The default bound on working arrays, in bytes; the results come on top. It is a judgement: small
# enough for a laptop, and large enough that it seldom limits the size of a tile.
MEMORY = 2**28
# The references are weak, since JAX's cache holds a schedule for as long as it holds its code.
_COMPILE_LOCKS: WeakKeyDictionary[Schedule, threading.Lock] = WeakKeyDictionary()
_COMPILED: WeakSet[Schedule] = WeakSet()


class Sums(NamedTuple):
    """The result of a run: sums over each segment, to the precision of float32 or better.

    Attributes:
        counts: The sum of each count, `(segments, agents, paths, ...)`.
        drawn: The sum of all draws from fixed distributions, `(segments, agents, paths)`.
        faults: The faults of the whole run, `(agents, paths)`.
        records: `Agent.record` at the end of each segment, shaped like the counts. It is empty
            unless it was asked for.
    """

    counts: Counts
    drawn: Array
    faults: Faults
    records: Counts


class Block(NamedTuple):
    """A block of `periods` periods from period `first` on, all within one segment."""

    segment: int
    first: int
    periods: int


def schedules_for(
    prepared: PreparedModel,
    period: Period,
    agents: Grid[Agent],
    paths: int,
    edges: Values,
    max_agents: int | None = None,
    memory: int = MEMORY,
    is_brief: bool = False,
    recorded_periods: int = 0,
) -> list[Schedule]:
    """Return the schedules that can run `agents` on `paths` paths, the fastest first.

    This traces the agents, and so raises `ValueError` for most mistakes in their code. The optional
    arguments are described at `tuning.Workload`.
    """
    traced = not is_eager(prepared, agents, edges)
    workload = tuning.Workload(
        agents=agents.count,
        max_agents=max_agents or agents.count,
        paths=paths,
        workers=1 if traced or recorded_periods else worker_count(),
        memory=memory,
        longest_segment=0 if is_traced(edges) else int(np.diff(np.ravel(edges)).max(initial=0)),
        is_traced=traced,
        is_brief=is_brief,
        recorded_periods=recorded_periods,
    )
    return tuning.schedules(prepared.period_code(period, agents), workload)


class Task:
    """A range of agents on a range of paths, which one thread runs from start to end.

    Args:
        prepared, period, agents: The whole simulation.
        schedule: Gives the sizes of the ranges, which are the same in all schedules of a run.
        origin: The numbers of the first agent and of the first path.

    Attributes:
        start: The carries before the first period.
    """

    def __init__(
        self,
        prepared: PreparedModel,
        period: Period,
        agents: Grid[Agent],
        schedule: Schedule,
        origin: Values | Sequence[Number],
    ) -> None:
        self.period = period
        self.constants = prepared.constants(agents)
        agents = agents.take(origin[0] + np.arange(schedule.agents, dtype=np.int32))
        self.paths = cast(Array, origin[1] + np.arange(schedule.task_paths, dtype=np.int32))
        self.parameters = tuple(x if schedule.agents > 1 else x[0] for x in agents.varied)
        self.start = prepared.first_carries(agents, self.paths, schedule)

    def fits(self, schedule: Schedule, carry: Carry) -> Array | bool:
        """Return whether the parameters and `carry` are small enough to start on `schedule`."""
        return schedule.body.admits(self.constants, self.parameters, carry)

    def records(self, schedule: Schedule, carry: Carry) -> Counts:
        """Return `Agent.record` of each lane."""
        return loop.agent_records(schedule, self.constants, self.parameters, carry)

    def run_noise(
        self, schedule: Schedule, carry: Carry, block_noise: noise.Noise, periods: Number
    ) -> loop.LoopState:
        """Run the first `periods` of a block of noise that has already been drawn."""
        return loop.run_block(
            self.period, schedule, self.constants, self.parameters, carry, block_noise, periods
        )

    def run_block(
        self, schedule: Schedule, sampler: noise.Sampler, carry: Carry, first: Number, count: Number
    ) -> loop.LoopState:
        """Draw the noise of `count` periods from period `first` on, and run them."""
        block_noise = noise.draw_block(sampler, self.paths, first, count, schedule.block)
        return self.run_noise(schedule, carry, block_noise, count)

    def run_blocks(
        self, schedule: Schedule, sampler: noise.Sampler, carry: Carry, blocks: Sequence[Block]
    ) -> Iterator[loop.LoopState]:
        """Run consecutive blocks, and yield the result of each.

        A block is dispatched before the previous one is yielded, so that the device keeps working
        while the host reads a result.
        """
        self._compile(schedule, sampler)
        previous = None
        for _, first, periods in blocks:
            result = self.run_block(schedule, sampler, carry, np.int32(first), np.int32(periods))
            if previous is not None:
                yield previous
            carry, previous = result.carry, result
        if previous is not None:
            yield previous

    def _compile(self, schedule: Schedule, sampler: noise.Sampler) -> None:
        """Compile the noise and the loop in parallel, by running each of them for no periods.

        The other tasks wait at the lock, since each thread would otherwise compile them again.
        """
        with _COMPILE_LOCKS.setdefault(schedule, threading.Lock()):
            if schedule in _COMPILED:
                return
            zero, shape = np.int32(0), (schedule.block, len(self.paths))
            types = noise.noise_types(self.period.signature.step.sites, schedule.depth)
            blank = jax.tree.map(lambda x: np.zeros(x.shape + shape, x.dtype), types)
            in_parallel(
                partial(self.run_noise, schedule, self.start, blank, zero),
                partial(noise.draw_block, sampler, self.paths, zero, zero, schedule.block),
            )
            _COMPILED.add(schedule)


def run_paths(
    prepared: PreparedModel,
    period: Period,
    agents: Grid[Agent],
    paths: int,
    edges: Values,
    schedules: list[Schedule],
    progress: Progress | None = None,
    progress_total: int = 1,
    keeps_records: bool = False,
) -> Sums:
    """Run each agent on each sample path, and sum its counts over each segment.

    Args:
        prepared, period, agents: The prepared model, the function to repeat, and a flat grid of
            agents.
        paths: The number of sample paths.
        edges: The periods at which the segments start and end, from 0, `(segments + 1,)`.
        schedules: As `schedules_for` returns them.
        progress: Called as the work proceeds, with amounts that add up to `progress_total`.
        progress_total: What the whole run counts for.
        keeps_records: Whether to fill `Sums.records`. A traced call cannot.

    Returns:
        The sums of each segment, agent and path.
    """
    schedule = schedules[0]
    # The tasks form a table, with a row for each range of agents and a column for each of paths.
    # The last row and column may reach past the end, and their excess lanes are dropped below.
    rows = math.ceil(agents.count / schedule.agents)
    columns = math.ceil(paths / schedule.task_paths)
    task_size = np.array([schedule.agents, schedule.task_paths], np.int32)
    origins = np.indices((rows, columns), np.int32).reshape(2, -1).T * task_size

    if is_eager(prepared, agents, edges):
        report = rescaled_progress(progress, len(origins) * int(edges[-1]), progress_total)
        sums, faults, records = _run_eagerly(
            prepared, period, agents, edges, schedules, origins, report, keeps_records
        )
    else:
        sums, faults = _run_traced(prepared, period, agents, edges, schedules, origins)
        records = {}
        if progress is not None:  # the argument makes the callback wait for the result
            jax.debug.callback(lambda _: _report(progress, progress_total), faults.word)

    lane_axes = (schedule.agents > 1) + (schedule.paths > 1)

    def assemble(x: Array, like: jax.ShapeDtypeStruct | Array) -> Array:
        """Join the results of the tasks, for a quantity whose own shape is that of `like`.

        From `(tasks, segments, tiles, ..., agents, paths)` to `(segments, agents, paths, ...)`.
        """
        xp, segments = array_module(x), x.shape[1]
        has_every_axis = x.ndim == 3 + like.ndim + lane_axes  # or else all agents share it
        width = schedule.agents if has_every_axis else 1
        x = x.reshape(rows, columns, segments, schedule.tiles, like.size, width, schedule.paths)
        x = xp.broadcast_to(x, (*x.shape[:-2], schedule.agents, schedule.paths))
        # To (segments, columns, tiles, paths, rows, agents, size): agents stay adjacent in memory.
        x = x.transpose(2, 1, 3, 6, 0, 5, 4)
        x = x.reshape(segments, columns * schedule.task_paths, rows * schedule.agents, *like.shape)
        return x.swapaxes(1, 2)[:, : agents.count, :paths]

    counts, drawn = jax.tree.map(assemble, sums, schedule.outcome_types.sums)
    word = assemble(faults.word[:, None], schedule.outcome_types.faults.word)[0]
    records = {
        name: assemble(x, jax.ShapeDtypeStruct(x.shape[3 : x.ndim - lane_axes], x.dtype))
        for name, x in records.items()
    }
    return Sums(counts, drawn, faults.replace(word=word), records)


def _report(progress: Progress, amount: int) -> None:
    """Call `progress`, and drop its result, which JAX does not allow a callback to have."""
    progress(amount)


def _run_eagerly(
    prepared: PreparedModel,
    period: Period,
    agents: Grid[Agent],
    edges: Values,
    schedules: list[Schedule],
    origins: np.ndarray,
    progress: Progress,
    keeps_records: bool,
) -> tuple[Tree, Faults, Counts]:
    """Run the tasks that start at `origins` on all cores, devices and hosts.

    Returns:
        The sums, the faults and the records, with the tasks along the first axis.
    """
    if not tuning.on_cpu():
        prepared = jax.device_get(prepared)  # arrays on the host can be sent to any device
    # Build the first sampler and trace the first loop body here, and not once in each thread.
    host_sampler = cache(prepared.sampler)
    _ = host_sampler(schedules[0].depth), schedules[0].body

    def run(index: int, report: Progress) -> tuple[Tree, Faults, Counts]:
        task = Task(prepared, period, agents, schedules[0], origins[index])
        task.constants, task.parameters = jax.device_put((task.constants, task.parameters))
        sampler = cache(lambda depth: jax.device_put(host_sampler(depth)))
        return _sum_segments(task, schedules, sampler, edges, report, keeps_records)

    return _stack(run_tasks(run, len(origins), progress))


def _sum_segments(
    task: Task,
    schedules: list[Schedule],
    sampler: Callable[[int], noise.Sampler],
    edges: Values,
    report: Progress,
    keeps_records: bool,
) -> tuple[Tree, Faults, Counts]:
    """Run all blocks of one task, and add up the sums of each segment on the host, in float64.

    Returns:
        The sums, the faults and the records. Sums and records have a first axis for the segments.
    """
    segments = len(edges) - 1
    totals: list[Tree] = [()] * segments
    records: list[Counts] = [{}] * segments
    word = np.int32(0)
    for block, result in _exact_blocks(task, schedules, sampler, edges):
        sums = jax.tree.map(np.asarray, result.outcome.sums)
        if totals[block.segment]:
            sums = jax.tree.map(partial(np.add, dtype=np.float64), totals[block.segment], sums)
        totals[block.segment] = sums
        word = word | np.asarray(result.outcome.faults.word)
        if keeps_records and block.first + block.periods == edges[block.segment + 1]:
            records[block.segment] = task.records(schedules[0], result.carry)
        report(block.periods)
    return _stack(totals), result.outcome.faults.replace(word=word), _stack(records)


def _exact_blocks(
    task: Task, schedules: list[Schedule], sampler: Callable[[int], noise.Sampler], edges: Values
) -> Iterator[tuple[Block, loop.LoopState]]:
    """Yield each block of a task with its exact result, moving to slower schedules as needed.

    The fastest schedule gets a second try after the first segment, since the warm-up may have
    drained a large first state. `sampler` gives the sampler for a depth of thinning.
    """
    blocks = _blocks(edges, schedules[0].block)
    warmup = deque(block for block in blocks if block.segment == 0)
    counted = deque(block for block in blocks if block.segment > 0)
    carry = task.start
    for remaining in warmup, counted:
        for schedule in schedules:
            if not remaining or not task.fits(schedule, carry):
                continue
            for result in task.run_blocks(schedule, sampler(schedule.depth), carry, [*remaining]):
                if schedule is not schedules[-1] and np.asarray(result.inexact).any():
                    break  # discard the result, and repeat the block on the next schedule
                carry = result.carry
                yield remaining.popleft(), result


def _blocks(edges: Values, length: int) -> list[Block]:
    """Cut each segment into blocks of at most `length` periods. An empty segment gets one too."""
    blocks = []
    for segment, (begin, end) in enumerate(itertools.pairwise(edges.tolist())):
        for first in range(begin, max(end, begin + 1), length):
            blocks.append(Block(segment, first, min(length, end - first)))
    return blocks


def _stack(trees: list) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _run_traced(
    prepared: PreparedModel,
    period: Period,
    agents: Grid[Agent],
    edges: Values,
    schedules: list[Schedule],
    origins: np.ndarray,
) -> tuple[Tree, Faults]:
    """Run the tasks one after another inside a caller's program, on the device that runs it.

    Returns:
        The sums and the faults, with the tasks along the first axis.
    """
    # Only the traced leaves are passed as arguments. The others stay concrete, so that their tables
    # are built in NumPy and their loops have a fixed length.
    leaves, structure = jax.tree.flatten((prepared, agents, edges))

    def run_task(traced_leaves: list[Array], origin: Array) -> tuple[Tree, Faults]:
        replacements = iter(traced_leaves)
        prepared, agents, edges = jax.tree.unflatten(
            structure, [next(replacements) if is_traced(x) else x for x in leaves]
        )
        attempt = partial(
            _attempt, Task(prepared, period, agents, schedules[0], origin), prepared, edges
        )
        result, inexact = attempt(schedules[0])
        for schedule in schedules[1:]:
            result, inexact = lax.cond(
                inexact, partial(attempt, schedule), lambda same=(result, inexact): same
            )
        return result

    @tuning.one_at_a_time
    def run_all(traced_leaves: list[Array]) -> tuple[Tree, Faults]:
        if len(origins) == 1:
            return jax.tree.map(lambda x: x[None], run_task(traced_leaves, origins[0]))
        return lax.map(partial(run_task, traced_leaves), origins)

    return run_all([lax.stop_gradient(x) for x in leaves if is_traced(x)])


class _TaskState(NamedTuple):
    """The state of the traced loop over the blocks of a task."""

    periods_done: Array
    carry: Carry
    totals: loop.CompensatedSum  # `(segments, all sums flattened)`
    faults: Faults
    inexact: Array


def _attempt(
    task: Task, prepared: PreparedModel, edges: Values, schedule: Schedule
) -> tuple[tuple[Tree, Faults], Array]:
    """Run a whole task on one schedule, in a traced loop over its blocks.

    Returns:
        The sums of each segment with the faults, and whether any block was inexact.
    """
    run_block = jax.jit(partial(task.run_block, schedule, prepared.sampler(schedule.depth)))
    lengths = array_module(edges).diff(edges)
    blocks = (-(-lengths // schedule.block)).sum(dtype=np.int32)  # rounded up in each segment
    edges, segments, zero = jnp.asarray(edges), len(edges) - 1, np.int32(0)
    outcome_types = run_block.eval_shape(task.start, zero, zero).outcome
    zero_outcome = jax.tree.map(jnp.zeros_like, outcome_types)
    flat_sums, unravel = ravel_pytree(zero_outcome.sums)

    def add_block(_: Array, state: _TaskState) -> _TaskState:
        segment = (edges[1:-1] <= state.periods_done).sum(dtype=np.int32)
        periods = jnp.minimum(edges[segment + 1] - state.periods_done, schedule.block)
        result = run_block(state.carry, state.periods_done, periods)
        is_current = np.arange(segments, dtype=np.int32)[:, None] == segment
        sums = ravel_pytree(result.outcome.sums)[0]
        totals = state.totals.plus(jnp.where(is_current, sums[None], 0))
        faults = jax.tree.map(jnp.bitwise_or, state.faults, result.outcome.faults)
        inexact = state.inexact | result.inexact.any()
        return _TaskState(state.periods_done + periods, result.carry, totals, faults, inexact)

    zeros = jnp.zeros((segments, len(flat_sums)), np.float32)
    starts_inexact = ~jnp.asarray(task.fits(schedule, task.start))
    start = _TaskState(
        jnp.int32(0), task.start, loop.CompensatedSum.of(zeros), zero_outcome.faults, starts_inexact
    )
    end = lax.fori_loop(zero, blocks, add_block, start)
    return (jax.vmap(unravel)(end.totals.value), end.faults), end.inexact
