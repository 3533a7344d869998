"""Choosing the sizes of tiles and blocks, to suit the code, the hardware and the memory.

A CPU is fastest on a tile with one long axis, whose state stays in the first-level cache. Agents
make the best axis, since they share their noise. Paths take their place if there are few agents. A
GPU is given tiles that are as wide as memory allows.

The constants below follow from the reasons given beside them. They affect speed alone, and no
benchmark on record has searched for their best values.
"""

import math
from typing import NamedTuple

from jaxinv.simulate.tuning import compiler
from jaxinv.simulate.tuning.analysis import CodeAnalysis

CACHE_WORDS = 2**13  # 32 KiB, a usual size for a first-level data cache
VECTOR_LANES = 64  # the compiler unrolls a loop over fewer lanes, and may then not vectorise it
MAX_NATIVE_LANES = 512  # in a native routine, more lanes gain nothing
MAX_KERNEL_LANES = 4096  # outside one, each operation has a fixed cost that more lanes spread
FEW_AGENTS = 8  # so few cannot fill a vector, and paths fill the lanes instead
PATHS_PER_TASK = 32  # the default 64 paths then make two tasks
# With few agents on very many paths, a task takes up to this many tiles, so that its fixed cost is
# small beside its work. A `SHORT_BLOCK` of them is as much work as a `CPU_BLOCK` of one tile. On
# the single policy of the benchmark `dynaplex`, this more than doubles the rate.
TILES_OF_MANY_PATHS = 16
# For paths that run one after another. It is larger, since a regret study has many short segments
# and each takes a call.
SERIAL_PATHS_PER_TASK = 128

CPU_BLOCK = 8192  # periods; long enough that the fixed cost of a call is small
SHORT_BLOCK = 512  # for many paths, and in a caller's program, where a block has no fixed cost
GPU_BLOCK = 1280  # shorter, since a GPU runs all of a block, and masks the periods past the end
SHORTEST_BLOCK = 32  # however little memory there is

# Rough allowances, in 32-bit words for each lane, for the sums and temporaries beside the carry.
EXTRA_WORDS_IN_CACHE = 9
EXTRA_WORDS_IN_MEMORY = 28
GPU_NOISE_BYTES = 256  # a rough allowance for the noise of one period of one path


class Workload(NamedTuple):
    """How much there is to simulate, and with what resources.

    Attributes:
        agents: The number of agents.
        max_agents: The most that a task may have, so that their sums fit in memory.
        paths: The number of sample paths.
        workers: The threads, on all hosts, that share the tasks.
        memory: The bytes that working arrays may take.
        longest_segment: Its length in periods, or 0 if that is traced.
        is_traced: Whether the simulation is part of a caller's program.
        is_brief: Whether compiling would take far longer than running.
        recorded_periods: The length of a trajectory, which runs as one block; otherwise 0.
    """

    agents: int
    max_agents: int
    paths: int
    workers: int
    memory: int
    longest_segment: int
    is_traced: bool
    is_brief: bool
    recorded_periods: int = 0


class Tiling(NamedTuple):
    """A task's lanes: `tiles` tiles in turn, each of the same `agents` on its own `paths` paths."""

    agents: int
    paths: int
    tiles: int


def cpu_tiling(workload: Workload, code: CodeAnalysis, carry_words: int) -> Tiling:
    """Choose the tiles for a CPU, for a carry of `carry_words` numbers in each lane.

    The cases run from the code that vectorises worst to the code that vectorises best.
    """
    max_agents, max_lanes = _capacity(workload, carry_words)
    paths_per_worker = math.ceil(workload.paths / workload.workers)
    if code.has_costly_branches:  # one lane at a time, so that a branch really skips its work
        tiles = _even_part(paths_per_worker, min(SERIAL_PATHS_PER_TASK, max_lanes))
        return Tiling(agents=1, paths=1, tiles=tiles)

    paths = _even_part(paths_per_worker, min(PATHS_PER_TASK, max_lanes))
    if not (code.fits_native_routine or code.is_scalar):  # one wide tile, for separate kernels
        max_lanes = min(max_lanes, MAX_KERNEL_LANES)
        agents = _even_part(workload.agents, min(max_agents, max_lanes // paths))
        return Tiling(agents, paths, tiles=1)

    lanes_in_cache = CACHE_WORDS // (carry_words + EXTRA_WORDS_IN_CACHE)
    lanes_in_cache = min(max(lanes_in_cache, VECTOR_LANES), MAX_NATIVE_LANES)
    agents = _even_part(workload.agents, min(max_agents, max_lanes // paths, lanes_in_cache))
    if agents <= FEW_AGENTS:
        if not code.is_scalar:
            return Tiling(agents, paths, tiles=1)
        if paths > PATHS_PER_TASK // 2 and max_lanes >= PATHS_PER_TASK:  # pad to whole vectors
            tiles = math.ceil(paths_per_worker / PATHS_PER_TASK)
            if min(tiles, max_lanes // (agents * PATHS_PER_TASK)) < TILES_OF_MANY_PATHS:
                return Tiling(agents, PATHS_PER_TASK, tiles=1)
            return Tiling(agents, PATHS_PER_TASK, _even_part(tiles, TILES_OF_MANY_PATHS))
        if agents == 1:  # a few lanes are no faster than one, and far slower to compile
            return Tiling(agents=1, paths=1, tiles=paths)
    if code.is_scalar:
        agents += -agents % VECTOR_LANES  # pad to whole vectors
    return Tiling(agents, paths=1, tiles=paths)


def gpu_tiling(workload: Workload, carry_words: int) -> Tiling:
    """Choose one tile that is as wide as memory allows."""
    max_agents, max_lanes = _capacity(workload, carry_words)
    max_paths = min(max_lanes, workload.memory // (GPU_NOISE_BYTES * GPU_BLOCK))
    paths = _even_part(math.ceil(workload.paths / workload.workers), max_paths)
    agents = _even_part(workload.agents, min(max_agents, max_lanes // paths))
    return Tiling(agents, paths, tiles=1)


def block_length(workload: Workload, task_paths: int, noise_bytes: int) -> int:
    """Choose the periods in a block, whose noise takes `noise_bytes` for each period and path.

    The blocks of all workers together may take an eighth of the memory.
    """
    if workload.recorded_periods:
        return workload.recorded_periods
    in_memory = workload.memory // (8 * workload.workers * max(task_paths * noise_bytes, 1))
    in_memory = 1 << (max(in_memory, SHORTEST_BLOCK).bit_length() - 1)  # down to a power of 2
    if compiler.on_cpu():
        is_short = workload.is_traced or task_paths > PATHS_PER_TASK
        return min(SHORT_BLOCK if is_short else CPU_BLOCK, in_memory)
    longest = min(GPU_BLOCK, in_memory)
    if workload.is_traced and workload.longest_segment:  # waste few masked periods
        return _even_part(workload.longest_segment, longest)
    return longest


def _capacity(workload: Workload, carry_words: int) -> tuple[int, int]:
    """Return the most agents in a task, and the most lanes that one worker has memory for.

    If there are more workers than paths, the agents are divided so that each worker has a task.
    """
    workers_per_path = max(workload.workers // workload.paths, 1)
    agents = min(workload.max_agents, math.ceil(workload.agents / workers_per_path))
    lane_bytes = 2 * 4 * (carry_words + EXTRA_WORDS_IN_MEMORY)  # an input and an output
    return agents, max(workload.memory // (workload.workers * lane_bytes), 1)


def _even_part(count: int, limit: int) -> int:
    """Cut `count` into the fewest equal parts of at most `limit`, and return their size."""
    parts = math.ceil(count / max(limit, 1))
    return math.ceil(count / parts)
