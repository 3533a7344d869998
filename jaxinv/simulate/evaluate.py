"""Long-run averages of policies, by simulation on common random numbers."""

import math
from typing import NamedTuple, NoReturn

import jax
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import (
    MAX_PERIODS,
    MAX_POLICIES,
    MAX_SEEDS,
    Progress,
    Values,
    array_module,
    check_count,
    is_eager,
    is_traced,
    warn,
)
from jaxinv.core.learner import Learner
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.core.setting import LearnerSetting
from jaxinv.simulate.job import Job, as_agents
from jaxinv.simulate.outline import Tree, check_model
from jaxinv.simulate.paths import MEMORY, run_paths, schedules_for
from jaxinv.simulate.period import Period
from jaxinv.simulate.results import Difference, Evaluation
from jaxinv.simulate.statistics import Scores, counts_behind, paired, summarise

REPLICATES = 32  # with fewer seeds than this, long paths are cut into batches
SHORTEST_BATCH = 1_000  # periods
SUM_BYTES = 24  # that a sum of one segment of one path takes, with its copies


class Sample(NamedTuple):
    """The paths to run on, and what to keep of them."""

    start: Tree | None
    edges: Values  # of the counted periods: the first ends the warm-up
    seeds: int
    memory: int = MEMORY
    periods: int = 0  # counted, for reports of progress
    is_brief: bool = False  # compiling would take far longer than running
    figures: frozenset[str] | None = None  # if given, only the counts behind them are summed
    keeps_replicates: bool = False
    width: int = MAX_POLICIES  # the most side by side; grids of any multiple share their code


def evaluate(
    key: Array,
    system: Model,
    policy: Policy | Learner,
    *,
    periods: int = 10_000,
    seeds: int = 64,
    warmup: int | None = None,
    start: Tree | None = None,
    memory: int = MEMORY,
    progress: Progress | None = None,
    setting: LearnerSetting | None = None,
) -> Evaluation:
    """Long-run averages of a policy or a learner, or of each in a grid.

    It runs under `jax.jit` and `jax.vmap`. Memory does not grow with `periods`.

    Args:
        key: fixes the sample paths, which all policies share.
        system: a `System`, or any other `Model`.
        policy: arrays of parameters broadcast to a grid.
        periods: counted on each path, after the warm-up; rounded up to whole seasons.
        seeds: the number of independent paths.
        warmup: periods left out at the start; by default, the model's `warmup_periods`.
        start: the first state; by default, the model's `init`.
        memory: bytes that working arrays may take.
        progress: called now and then with the policy-periods done since its last call.
        setting: what a learner is told; by default `learn.setting_for(system)`.

    Returns:
        The profit, the average of every count, and their standard errors, each in the grid's shape.
    """
    sample = sample_of(system, periods, seeds, warmup, start, memory)
    scores = run_policies(key, system, policy, sample, setting, progress)
    result = jax.device_put(checked(scores, system, sample))
    result._policy = policy
    return result


def compare(
    key: Array,
    system: Model,
    policy: Policy | Learner,
    other: Policy | Learner,
    *,
    periods: int = 10_000,
    seeds: int = 64,
    warmup: int | None = None,
    start: Tree | None = None,
    setting: LearnerSetting | None = None,
) -> Difference:
    """How much more `policy` earns than `other` on the same paths. Grids broadcast.

    Args:
        key, system, periods, seeds, warmup, start, setting: as in `evaluate`.
        policy, other: policies or learners.

    Returns:
        The difference in profit, and its paired standard error.
    """
    sample = sample_of(system, periods, seeds, warmup, start)._replace(keeps_replicates=True)
    ours, theirs = (run_policies(key, system, x, sample, setting) for x in (policy, other))
    result, _ = (checked(x, system, sample) for x in (ours, theirs))
    gain, stderr = paired(ours, theirs)
    xp = array_module(stderr)
    stderr = xp.where(xp.isnan(result.stderr).all(), np.nan, stderr)
    return jax.device_put(Difference(xp.float32(gain), xp.float32(stderr)))


def quarters(periods: int, batches: int = 1, season: int = 1) -> np.ndarray:
    """Edges that cut `periods` into batches, and each batch in four, so that drift shows.

    Each holds whole seasons, for which `periods` is rounded up.
    """
    seasons = -(-periods // season)
    batches = max(min(batches, seasons // 4), 1)
    if season > 1 and batches > 1:  # the same weight for each
        seasons += -seasons % batches
    return (np.arange(4 * batches + 1) * seasons // (4 * batches) * season).astype(np.int32)


def sample_of(
    model: Model,
    periods: int,
    seeds: int,
    warmup: int | None = None,
    start: Tree | None = None,
    memory: int = MEMORY,
) -> Sample:
    """From a user's arguments, or `ValueError`."""
    check_model(model)
    periods = check_count("periods", periods, 1, MAX_PERIODS)
    seeds = check_count("seeds", seeds, 1, MAX_SEEDS)
    memory = check_count("memory", memory, 1, 2**60)
    usual = array_module(usual := model.warmup_periods()).int32(usual)
    skipped = usual if warmup is None else check_count("warmup", warmup, 0, MAX_PERIODS)
    long_enough = periods // max(SHORTEST_BATCH, 0 if is_traced(usual) else int(usual))
    batches = max(min(math.ceil(REPLICATES / seeds), long_enough), 1)
    return Sample(
        start, quarters(periods, batches, model.season_length()) + skipped, seeds, memory, periods
    )


def checked(scores: Scores, model: Model, sample: Sample) -> Evaluation:
    """The averages, with the errors and warnings that a user is due."""
    result = scores.averages
    if not is_traced(scores):
        scores.faults.raise_any(result.stable)
        if (result.stable & ~result.in_range).any():
            raise ValueError("a number of the model, the policy or the start is out of its range")
        scale = abs(result.profit if result.cost is None else result.cost)
        if (scores.unseen > np.maximum(0.05 * scale, 0.9 * result.stderr)).any():
            warn("events too rare to have been drawn may matter: the standard error allows for it")
    if len(sample.edges) == 5:
        return result
    # Batches shorter than the system's memory are not independent.
    is_long = sample.edges[4] - sample.edges[0] >= model.warmup_periods()
    honest = array_module(is_long).where(is_long, np.float32(1), np.float32(np.nan))
    stderr, stderrs = jax.tree.map(lambda x: honest * x, (result.stderr, result.stderrs))
    return result._replace(stderr=stderr, stderrs=stderrs)


def run_policies(
    key: Array,
    model: Model,
    policy: Policy | Learner,
    sample: Sample,
    setting: LearnerSetting | None = None,
    progress: Progress | None = None,
) -> Scores:
    """Simulate a grid of policies, and summarise each one's sums as averages with errors.

    This is `evaluate` short of its errors and warnings, so that a search can pass over a bad
    policy. A grid whose sums would not fit in memory runs in parts, all on the same paths.
    """
    horizon = sample.periods if is_traced(sample.edges) else int(sample.edges[-1])
    agents, shape = as_agents(policy, model, setting, max(horizon, 1))
    job = Job.of(key, model, sample.start).checked_on(np.arange(sample.seeds, dtype=np.int32))
    refuse_gradients(job, policy)
    edges = array_module(sample.edges).append(np.int32(0), sample.edges).astype(np.int32)
    period = Period(job.outline, sample.figures and counts_behind(model, job, sample.figures))

    # A few agents at a time, so that their sums fit in memory.
    sums = (
        len(edges) * sample.seeds * (sum(x.size for x in jax.tree.leaves(job.outline.counts)) + 2)
    )
    most = max(sample.memory // (SUM_BYTES * sums), 1)
    ladder = schedules_for(
        job,
        period,
        agents,
        sample.seeds,
        edges,
        min(most, sample.width),
        sample.memory,
        sample.is_brief,
    )
    held = min(max(most // ladder[0].agents, 1) * ladder[0].agents, agents.count)

    def some(first: int) -> Scores:
        these = agents.take(first + np.arange(held, dtype=np.int32))
        new = held if is_traced(first) else min(held, agents.count - first)
        worth = new * sample.seeds * sample.periods
        sums = run_paths(job, period, these, sample.seeds, edges, ladder, progress, worth)
        given = model, job, these, edges, sums
        scores = summarise(*(given if is_traced(given) else jax.device_get(given)))
        return scores if sample.keeps_replicates else scores._replace(replicates=None)

    firsts = range(0, agents.count, held)
    if len(firsts) == 1:
        flat = some(0)
    elif is_eager(job, agents, edges):
        flat = jax.tree.map(lambda *x: np.concatenate(x), *map(some, firsts))
    else:
        parts = lax.map(some, np.array(firsts, np.int32))
        flat = jax.tree.map(lambda x: lax.collapse(x, 0, 2), parts)
    return jax.tree.map(lambda x: x[: agents.count].reshape(shape + x.shape[1:]), flat)


def refuse_gradients(job: Job, policy: Policy | Learner) -> None:
    """A simulation has no derivative in what its periods read, and a silent 0 would be wrong."""

    @jax.custom_jvp
    def probe(x: Array) -> Array:
        return x

    @probe.defjvp
    def refuse(*_: object) -> NoReturn:
        raise ValueError("a simulation has gradients in the prices alone: use relaxed_profit")

    fields, outline = jax.tree.leaves(job.model), job.outline
    used = [fields[i] for i in outline.step.fields_used | outline.init.fields_used]
    for leaf in filter(is_traced, used + jax.tree.leaves(policy)):
        probe(leaf)
