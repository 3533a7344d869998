"""Long-run averages of policies, by simulation on common random numbers."""

import math
from typing import NamedTuple, NoReturn

import jax
import numpy as np
from jax import Array, lax

from jaxinv.model import State, System
from jaxinv.model.checks import (
    MAX_PERIODS,
    MAX_SEEDS,
    MAX_UNITS,
    Progress,
    Values,
    array_module,
    check_count,
    is_traced,
    warn,
)
from jaxinv.model.display import Frame, briefly, numbers_of
from jaxinv.model.state import checked_start
from jaxinv.policies import Policy
from jaxinv.policies.agent import as_agents
from jaxinv.policies.learner import Learner, Setting
from jaxinv.simulate import backend
from jaxinv.simulate.job import Job
from jaxinv.simulate.statistics import Evaluation, Replicates, is_stable, paired, summarise
from jaxinv.simulate.tiling import MEMORY, choose_tiling, run_paths

REPLICATES = 32  # with fewer seeds than this, long paths are cut into batches
OUT_OF_RANGE = (
    f"orders must be whole numbers, and orders, stock and queue must stay from 0 to {MAX_UNITS:,}"
)


@briefly
class Difference(NamedTuple):
    """The profit of one policy less that of another, and its paired standard error."""

    profit: Array
    stderr: Array

    def to_frame(self) -> Frame:
        return numbers_of(self)


class Sample(NamedTuple):
    """The paths to run on."""

    start: State
    edges: Values  # of the counted periods: the first ends the warm-up
    seeds: int
    demands: Values | None = None  # each replaces the random one, unless it is negative
    memory: int = MEMORY
    periods: int = 0  # counted, for reports of progress
    is_brief: bool = False  # compiling would take far longer than running


class Scores(NamedTuple):
    averages: Evaluation
    replicates: Replicates

    @property
    def first(self) -> Evaluation:
        return jax.tree.map(lambda x: x[0], self.averages)


def default_warmup(system: System) -> Array:
    """Periods for the pipeline, the queue and a slow seller's stock to forget their start."""
    xp = array_module(scale := system.time_scale)
    # Scarce stock circles the pipeline in clumps, which spread only as a random walk does.
    pipeline = 20 * (system.lead_time + 3) + min(2 * system.lead_time**2, 100_000)
    return pipeline + 16 * xp.ceil(xp.nan_to_num(10 * scale / 16.1)).astype(np.int32)


def halves(periods: int, batches: int = 1, season: int = 1) -> np.ndarray:
    """Edges that cut `periods` into batches, and each batch in two, so that drift shows.

    Each holds whole seasons, for which `periods` is rounded up.
    """
    seasons = -(-periods // season)
    if seasons == 1:
        return np.array([0, season // 2, season], np.int32)
    batches = max(min(batches, seasons // 2), 1)
    if season > 1 and batches > 1:  # the same weight for each
        seasons += -seasons % batches
    return (np.arange(2 * batches + 1) * seasons // (2 * batches) * season).astype(np.int32)


def evaluate(
    key: Array,
    system: System,
    policy: Policy | Learner,
    *,
    periods: int = 10_000,
    seeds: int = 64,
    warmup: int | None = None,
    start: State | None = None,
    memory: int = MEMORY,
    progress: Progress | None = None,
    setting: Setting | None = None,
) -> Evaluation:
    """Long-run averages of a policy or a learner, or of each in a grid.

    Memory does not grow with `periods`.

    Args:
        key: fixes the sample paths, which all policies share.
        periods: counted on each path, after the warm-up; rounded up to whole seasons.
        seeds: the number of independent paths.
        warmup: periods left out at the start; by default it suits lead time and patience.
        start: the initial state; by default empty.
        memory: bytes that working arrays may take.
        progress: called now and then with the policy-periods done since its last call.
        setting: what a learner is told; by default `learn.setting_for(system)`.
    """
    sample = sample_of(system, periods, seeds, warmup, start, memory)
    scores = run_policies(key, system, policy, sample, setting, progress=progress)
    return jax.device_put(checked(scores, system, sample))


def compare(
    key: Array,
    system: System,
    policy: Policy | Learner,
    other: Policy | Learner,
    *,
    periods: int = 10_000,
    seeds: int = 64,
    warmup: int | None = None,
    start: State | None = None,
    setting: Setting | None = None,
) -> Difference:
    """How much more `policy` earns than `other` on the same paths. Grids broadcast."""
    sample = sample_of(system, periods, seeds, warmup, start)
    ours, theirs = (run_policies(key, system, x, sample, setting, True) for x in (policy, other))
    result, _ = (checked(x, system, sample) for x in (ours, theirs))
    gain, stderr = paired(ours.replicates, theirs.replicates)
    xp = array_module(stderr)
    return jax.device_put(Difference(gain, xp.where(xp.isnan(result.stderr).all(), np.nan, stderr)))


def sample_of(
    system: System,
    periods: int,
    seeds: int,
    warmup: int | None = None,
    start: State | None = None,
    memory: int = MEMORY,
) -> Sample:
    periods = check_count("periods", periods, 1, MAX_PERIODS)
    seeds = check_count("seeds", seeds, 1, MAX_SEEDS)
    memory = check_count("memory", memory, 1, 2**60)
    if warmup is not None:
        warmup = check_count("warmup", warmup, 0, MAX_PERIODS)
    long_enough = periods // (1_000 + 100 * system.lead_time)
    batches = max(min(math.ceil(REPLICATES / seeds), long_enough), 1)
    edges = halves(periods, batches, system.demand.length) + (
        default_warmup(system) if warmup is None else warmup
    )
    return Sample(checked_start(start, system.lead_time), edges, seeds, None, memory, periods)


def checked(scores: Scores, system: System, sample: Sample) -> Evaluation:
    """The averages, with the errors and warnings that a user is due."""
    result, unseen = scores.averages, scores.replicates.unseen
    if not is_traced(scores):
        if (result.stable & ~result.in_range).any():
            raise ValueError(OUT_OF_RANGE)
        if (unseen > np.maximum(0.05 * abs(result.cost), 0.9 * result.stderr)).any():
            warn("events too rare to have been drawn may matter: the standard error allows for it")
    if len(sample.edges) == 3:
        return result
    # Batches shorter than the system's memory are not independent.
    is_long = sample.edges[2] - sample.edges[0] >= default_warmup(system)
    honest = array_module(is_long).where(is_long, np.float32(1), np.float32(np.nan))
    stderrs = {name: honest * stderr for name, stderr in result.stderrs.items()}
    return result._replace(stderr=honest * result.stderr, stderrs=stderrs)


def run_policies(
    key: Array,
    system: System,
    policy: Policy | Learner,
    sample: Sample,
    setting: Setting | None = None,
    keep: bool = False,
    progress: Progress | None = None,
) -> Scores:
    """`evaluate`, on a sample that needs no checks. With `keep`, it gives the replicates too."""
    horizon = sample.periods if is_traced(sample.edges) else int(sample.edges[-1])
    agents, shape = as_agents(policy, system, setting, max(horizon, 1))
    system = system.single()
    refuse_gradients(system, policy)
    job = Job.of(key, system, sample.start, sample.edges, sample.demands)
    tiling = choose_tiling(job, agents, sample.seeds, sample.memory)
    tiling = tiling.for_little_work() if sample.is_brief else tiling
    held = min(tiling.held, agents.count)

    def some(first: int) -> Scores:
        these = agents.take(first + np.arange(held, dtype=np.int32))
        new = held if is_traced(first) else min(held, agents.count - first)
        worth = new * sample.seeds * sample.periods
        paths = run_paths(job, these, sample.seeds, tiling, progress, worth)
        replayed = sample.demands is not None and sample.demands[0] >= 0
        given = system, job.start, job.edges, paths, is_stable(system, these), replayed
        averages, replicates = summarise(*(given if is_traced(given) else jax.device_get(given)))
        return Scores(averages, replicates if keep else Replicates(None, None, replicates.unseen))  # type: ignore[arg-type]

    # A few at a time, so that their paths fit in memory.
    firsts = range(0, agents.count, held)
    if len(firsts) == 1:
        flat = some(0)
    elif backend.is_eager(job, agents, system):
        flat = jax.tree.map(lambda *x: np.concatenate(x), *map(some, firsts))
    else:
        parts = lax.map(some, np.array(firsts, np.int32))
        flat = jax.tree.map(lambda x: lax.collapse(x, 0, 2), parts)
    return jax.tree.map(lambda x: x[: agents.count].reshape(shape + x.shape[1:]), flat)


def refuse_gradients(system: System, policy: Policy | Learner) -> None:
    """Whole units have no derivative, and a silent 0 would be wrong."""

    @jax.custom_jvp
    def probe(x: Array) -> Array:
        return x

    @probe.defjvp
    def refuse(*_: object) -> NoReturn:
        raise ValueError("a simulation has gradients in the prices alone: use relaxed_profit")

    for leaf in filter(is_traced, jax.tree.leaves((system.demand, system.patience, policy))):
        probe(leaf)
