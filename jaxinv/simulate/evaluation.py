"""Long-run averages of policies, by simulation on common random numbers.

`evaluate` and `compare` are the public entry points. Each takes three steps:

1. `sample_of` checks the user's arguments, and cuts the periods into a warm-up and batches.
2. `run_policies` simulates the grid (`paths`) and estimates its averages (`statistics`).
3. `checked_evaluation` raises the errors and gives the warnings that the results call for.

The searches call the first two steps themselves, since they have to skip a bad policy instead of
stopping at it.
"""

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
from jaxinv.simulate.paths import MEMORY, run_paths, schedules_for
from jaxinv.simulate.period import Period
from jaxinv.simulate.prepared import PreparedModel, as_agents
from jaxinv.simulate.results import Difference, Evaluation
from jaxinv.simulate.signature import Tree, check_model
from jaxinv.simulate.statistics import Scores, counts_needed_for, paired, summarise

# With fewer seeds than this, long paths are cut into batches. It follows the rule of thumb that
# about 30 replicates make a standard error reliable.
REPLICATES = 32
# The fewest periods in a batch. It is a judgement: shorter batches give more replicates, but are
# more correlated. A batch is also at least as long as the model's warm-up.
SHORTEST_BATCH = 1_000
SEGMENTS_IN_A_BATCH = 4  # so that the quarters of a path can be compared, to detect drift
# The memory that one sum takes: a float64, and two copies made while the results are assembled.
SUM_BYTES = 24


class Sample(NamedTuple):
    """The design of a simulation: which paths to run, and what to keep of them.

    Attributes:
        start: The first state, or None for the model's `init`.
        edges: The edges of the counted segments, four to a batch. The first ends the warm-up.
        seeds: The number of paths.
        memory: The bytes that working arrays may take.
        periods: The counted periods that the user asked for, in which progress is reported.
        is_brief: Whether the run is so short that compiling takes most of the time.
        figures: If given, only the counts that these figures depend on are summed.
        keeps_replicates: Whether to keep the cost of each replicate, for paired comparisons.
        width: The most policies in a task. Grids of any multiple of it share their compiled code.
    """

    start: Tree | None
    edges: Values
    seeds: int
    memory: int = MEMORY
    periods: int = 0
    is_brief: bool = False
    figures: frozenset[str] | None = None
    keeps_replicates: bool = False
    width: int = MAX_POLICIES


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
    """Estimate the long-run averages of a policy, or of each policy in a grid, by simulation.

    All policies run on the same sample paths. After a warm-up, each count of the model (sales,
    stock on hand and so on) is averaged over the periods and the paths, and

        profit = sum over the counts of price * average count.

    With 12 replicates or more, the estimates use the total of the model's draws, whose mean is
    known, as a control variate. A model may also correct for the sampled demand through its `cost`,
    as `System` does. Each path is a replicate; with fewer than 32 paths, long ones are cut into
    batches of at least 1,000 periods, which are the replicates. Standard errors come from their
    variation, widened by any allowance that the model makes for rare events or unfinished cycles.

    The function runs under `jax.jit` and `jax.vmap`, and its memory does not grow with `periods`.

    Args:
        key: A JAX random key, which fixes the sample paths.
        system: A `System`, or any other `Model`.
        policy: A policy or a learner. Parameters that are arrays broadcast to a grid.
        periods: The periods counted on each path after the warm-up, rounded up to whole seasons.
        seeds: The number of independent sample paths.
        warmup: The periods left out at the start; by default, the model's `warmup_periods`.
        start: The first state; by default, the model's `init`.
        memory: The bytes that working arrays may take.
        progress: A function that is called now and then with the number of policy-periods
            simulated since its last call.
        setting: What a learner is told beforehand; by default, `learn.setting_for(system)`.

    Returns:
        An `Evaluation` with the profit, the average of every count and their standard errors, each
        with the shape of the grid.

    Raises:
        ValueError: If an argument is invalid, an order is negative or fractional, or a quantity
            overflows. Traced values cannot raise an error, and give NaN instead.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> result = ji.evaluate(jax.random.key(0), system, ji.BaseStock(jnp.arange(24, 40)))
        >>> result.profit.shape
        (16,)
        >>> result.best()
        BaseStock(s=29)
    """
    sample = sample_of(system, periods, seeds, warmup, start, memory)
    scores = run_policies(key, system, policy, sample, setting, progress)
    result = jax.device_put(checked_evaluation(scores, system, sample))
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
    """Estimate how much more `policy` earns per period than `other`, on common random numbers.

    The difference is taken path by path. The noise that the two policies share then cancels, so the
    standard error is usually much smaller than that of either profit.

    Args:
        key: A JAX random key, which fixes the sample paths.
        system: A `System`, or any other `Model`.
        policy: A policy or a learner, or a grid of them.
        other: The policy or learner to compare it with. The two grids broadcast together.
        periods: The periods counted on each path after the warm-up, rounded up to whole seasons.
        seeds: The number of independent sample paths.
        warmup: The periods left out at the start; by default, the model's `warmup_periods`.
        start: The first state; by default, the model's `init`.
        setting: What a learner is told beforehand; by default, `learn.setting_for(system)`.

    Returns:
        A `Difference` with the profit of `policy` less that of `other`, and its paired standard
        error. Both have the broadcast shape of the two grids.

    Raises:
        ValueError: In the same cases as `evaluate`.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> gain = ji.compare(jax.random.key(0), system, ji.SQ(30, 1), ji.SQ(30, 0))
        >>> bool(gain.profit > 4 * gain.stderr)
        True
    """
    sample = sample_of(system, periods, seeds, warmup, start)._replace(keeps_replicates=True)
    scores = run_policies(key, system, policy, sample, setting)
    other_scores = run_policies(key, system, other, sample, setting)
    result = checked_evaluation(scores, system, sample)
    checked_evaluation(other_scores, system, sample)
    gain, stderr = paired(scores, other_scores)
    xp = array_module(stderr)
    stderr = xp.where(xp.isnan(result.stderr).all(), np.nan, stderr)  # the batches were too short
    return jax.device_put(Difference(xp.float32(gain), xp.float32(stderr)))


def segment_edges(periods: int, batches: int = 1, season: int = 1) -> np.ndarray:
    """Return the edges that cut `periods` into batches, and each batch into four segments.

    Comparing the quarters of a run reveals drift. Every segment holds whole seasons, for which
    `periods` is rounded up. The result has the shape `(4 * batches + 1,)`, and starts at 0.
    """
    seasons = -(-periods // season)
    batches = max(min(batches, seasons // SEGMENTS_IN_A_BATCH), 1)
    segments = SEGMENTS_IN_A_BATCH * batches
    if season > 1 and batches > 1:  # batches have equal weights, so give them equal lengths
        seasons += -seasons % batches
    return (np.arange(segments + 1) * seasons // segments * season).astype(np.int32)


def sample_of(
    model: Model,
    periods: int,
    seeds: int,
    warmup: int | None = None,
    start: Tree | None = None,
    memory: int = MEMORY,
) -> Sample:
    """Build a `Sample` from the arguments of `evaluate`, or raise `ValueError` if one is invalid.

    Each path gets as many batches as it takes to reach `REPLICATES`, as far as its length allows.
    """
    check_model(model)
    periods = check_count("periods", periods, 1, MAX_PERIODS)
    seeds = check_count("seeds", seeds, 1, MAX_SEEDS)
    memory = check_count("memory", memory, 1, 2**60)
    model_warmup = model.warmup_periods()
    model_warmup = array_module(model_warmup).int32(model_warmup)
    skipped = model_warmup if warmup is None else check_count("warmup", warmup, 0, MAX_PERIODS)

    shortest_batch = max(SHORTEST_BATCH, 0 if is_traced(model_warmup) else int(model_warmup))
    batches = max(min(math.ceil(REPLICATES / seeds), periods // shortest_batch), 1)
    edges = segment_edges(periods, batches, model.season_length()) + skipped
    return Sample(start, edges, seeds, memory, periods)


def checked_evaluation(scores: Scores, model: Model, sample: Sample) -> Evaluation:
    """Return the evaluation in `scores`, after raising its errors and giving its warnings.

    If paths were cut into batches that are shorter than the model's warm-up, the batches are not
    independent, and the standard errors are replaced by NaN. That happens only if the warm-up was
    traced, so that `sample_of` could not allow for it.
    """
    result = scores.averages
    if not is_traced(scores):
        scores.faults.raise_any(result.stable)
        if (result.stable & ~result.in_range).any():
            raise ValueError("a number of the model, the policy or the start is out of its range")
        # Warn if the allowance is both 5% of the cost and most of the standard error.
        scale = abs(result.profit if result.cost is None else result.cost)
        if (scores.rare_event_error > np.maximum(0.05 * scale, 0.9 * result.stderr)).any():
            warn("events too rare to have been drawn may matter: the standard error allows for it")
    has_one_batch = len(sample.edges) == SEGMENTS_IN_A_BATCH + 1
    if has_one_batch:
        return result
    is_long = sample.edges[SEGMENTS_IN_A_BATCH] - sample.edges[0] >= model.warmup_periods()
    one_or_nan = array_module(is_long).where(is_long, np.float32(1), np.float32(np.nan))
    stderr, stderrs = jax.tree.map(lambda x: one_or_nan * x, (result.stderr, result.stderrs))
    return result._replace(stderr=stderr, stderrs=stderrs)


def run_policies(
    key: Array,
    model: Model,
    policy: Policy | Learner,
    sample: Sample,
    setting: LearnerSetting | None = None,
    progress: Progress | None = None,
) -> Scores:
    """Simulate a grid of policies, and estimate each one's averages and standard errors.

    This is `evaluate` without its errors and warnings. A grid whose sums would not fit in memory
    runs in parts, all on the same paths.

    Returns:
        The scores, whose arrays start with the axes of the grid.
    """
    horizon = sample.periods if is_traced(sample.edges) else int(sample.edges[-1])
    agents, shape = as_agents(policy, model, setting, max(horizon, 1))
    prepared = PreparedModel.of(key, model, sample.start).checked_on(
        np.arange(sample.seeds, dtype=np.int32)
    )
    refuse_gradients(prepared, policy)
    edges = array_module(sample.edges).append(np.int32(0), sample.edges).astype(np.int32)
    period = Period(
        prepared.signature, sample.figures and counts_needed_for(model, prepared, sample.figures)
    )

    # A part is a whole number of tasks wide, and holds no more agents than have room for their
    # sums. Beside the model's counts, each has the total drawn and perhaps a count of its own.
    counts = sum(x.size for x in jax.tree.leaves(prepared.signature.counts)) + 2
    bytes_per_agent = SUM_BYTES * len(edges) * sample.seeds * counts
    agents_in_memory = max(sample.memory // bytes_per_agent, 1)
    schedules = schedules_for(
        prepared,
        period,
        agents,
        sample.seeds,
        edges,
        max_agents=min(agents_in_memory, sample.width),
        memory=sample.memory,
        is_brief=sample.is_brief,
    )
    task_agents = schedules[0].agents
    part_size = min(max(agents_in_memory // task_agents, 1) * task_agents, agents.count)

    def score_part(first: int) -> Scores:
        part = agents.take(first + np.arange(part_size, dtype=np.int32))
        unpadded = part_size if is_traced(first) else min(part_size, agents.count - first)
        work = unpadded * sample.seeds * sample.periods
        sums = run_paths(prepared, period, part, sample.seeds, edges, schedules, progress, work)
        run = model, prepared, part, edges, sums
        scores = summarise(*(run if is_traced(run) else jax.device_get(run)))
        return scores if sample.keeps_replicates else scores._replace(replicates=None)

    firsts = range(0, agents.count, part_size)
    if len(firsts) == 1:
        scores = score_part(0)
    elif is_eager(prepared, agents, edges):
        scores = jax.tree.map(lambda *parts: np.concatenate(parts), *map(score_part, firsts))
    else:
        parts = lax.map(score_part, np.array(firsts, np.int32))
        scores = jax.tree.map(lambda x: lax.collapse(x, 0, 2), parts)
    return jax.tree.map(lambda x: x[: agents.count].reshape(shape + x.shape[1:]), scores)


def refuse_gradients(prepared: PreparedModel, policy: Policy | Learner) -> None:
    """Raise `ValueError` if the caller differentiates with respect to an input of the periods.

    A discrete simulation has no derivative in the policy, or in the fields that `init` and `step`
    read, and JAX would silently give 0. Prices enter after the simulation, so they are allowed.
    """

    @jax.custom_jvp
    def probe(x: Array) -> Array:
        return x

    @probe.defjvp
    def refuse(*_: object) -> NoReturn:
        raise ValueError("a simulation has gradients in the prices alone: use relaxed_profit")

    fields, signature = jax.tree.leaves(prepared.model), prepared.signature
    used = [fields[i] for i in signature.step.fields_used | signature.init.fields_used]
    for leaf in filter(is_traced, used + jax.tree.leaves(policy)):
        probe(leaf)
