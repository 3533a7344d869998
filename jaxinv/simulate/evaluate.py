"""Long-run averages of policies, by simulation on common random numbers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.model import State, System
from jaxinv.model.checks import MAX_PERIODS, MAX_SEEDS, MAX_UNITS, Values, check_count, is_traced
from jaxinv.model.system import checked_start
from jaxinv.policies import Policy, checked_policy
from jaxinv.simulate import backend, noise
from jaxinv.simulate.kernel import Job
from jaxinv.simulate.statistics import Evaluation, Replicates, controlled_mean, summarise
from jaxinv.simulate.tiling import MEMORY, Tiling, choose_tiling, run_tiled

REPLICATES = 32  # with fewer seeds than this, long paths are cut into batches
OUT_OF_RANGE = (
    f"orders must be whole numbers, and orders, stock and queue must stay from 0 to {MAX_UNITS:,}"
)


class Difference(NamedTuple):
    """The profit of one policy less that of another, and its paired standard error."""

    profit: Values
    stderr: Values


def default_warmup(system: System) -> Values:
    """Periods for the pipeline, the queue and a slow seller's stock to forget their start."""
    xp = jnp if is_traced(system) else np
    leaving = xp.where(system.patience < 1, 1 - xp.float32(system.patience), 0.01)
    selling = 1 - xp.float32(system.demand.pmf[0])
    slow = 10 / xp.clip(leaving, 1e-3, 1) + 10 / xp.clip(selling, 1e-3, 1)
    # Scarce stock circles the pipeline in clumps, which spread only as a random walk does.
    pipeline = 20 * (system.lead_time + 3) + min(2 * system.lead_time**2, 100_000)
    return pipeline + 16 * xp.ceil(slow / 16.1).astype(np.int32)


def halves(periods: int, batches: int = 1) -> np.ndarray:
    """Edges that cut `periods` into batches, and each batch in two, so that drift shows."""
    return (np.arange(2 * batches + 1) * periods // (2 * batches)).astype(np.int32)


def evaluate(
    key: Array,
    system: System,
    policy: Policy,
    *,
    periods: int = 10_000,
    seeds: int = 64,
    warmup: int | None = None,
    start: State | None = None,
    memory: int = MEMORY,
    progress: Callable[[int], Any] | None = None,
) -> Evaluation:
    """Long-run averages of a policy, or of each in a grid. Memory does not grow with `periods`.

    Args:
        key: fixes the sample paths, which all policies share.
        periods: counted on each path, after the warm-up.
        seeds: the number of independent paths.
        warmup: periods left out at the start; by default it suits lead time and patience.
        start: the initial state; by default empty.
        memory: bytes that working arrays may take.
        progress: called now and then with the policy-periods done since its last call.
    """
    run = _prepared(key, system, periods, seeds, warmup, start, memory)
    return run(policy, False, progress)[0]


def compare(
    key: Array,
    system: System,
    policy: Policy,
    other: Policy,
    *,
    periods: int = 10_000,
    seeds: int = 64,
    warmup: int | None = None,
    start: State | None = None,
) -> Difference:
    """How much more `policy` earns than `other` on the same paths. Grids broadcast."""
    run = _prepared(key, system, periods, seeds, warmup, start, MEMORY)
    (result, ours), (_, theirs) = run(policy, True, None), run(other, True, None)
    mine, others, surplus = jnp.broadcast_arrays(ours.cost, theirs.cost, ours.surplus)
    gain, stderr = controlled_mean(others - mine, surplus)
    return Difference(gain, jnp.where(jnp.isnan(result.stderr).all(), jnp.nan, stderr))


def _prepared(
    key: Array,
    system: System,
    periods: int,
    seeds: int,
    warmup: int | None,
    start: State | None,
    memory: int,
) -> Callable[..., tuple[Evaluation, Replicates]]:
    """Check the arguments, and return a function that runs a policy on them."""
    periods = check_count("periods", periods, 1, MAX_PERIODS)
    seeds = check_count("seeds", seeds, 1, MAX_SEEDS)
    memory = check_count("memory", memory, 1, 2**60)
    start = checked_start(start, system.lead_time)
    system = system.single()
    settling = default_warmup(system)
    skipped = settling if warmup is None else check_count("warmup", warmup, 0, MAX_PERIODS)
    long_enough = periods // (1_000 + 100 * system.lead_time)
    batches = max(min(math.ceil(REPLICATES / seeds), long_enough), 1)
    edges = skipped + halves(periods, batches)

    def run(policy: Policy, keep: bool, progress: Any) -> tuple[Evaluation, Replicates]:
        policy = checked_policy(policy, system.lead_time)
        tiling = choose_tiling(math.prod(policy.shape), seeds, len(edges), system.lead_time, memory)
        result, replicates = run_policies(
            key, system, policy, start, edges, None, seeds, tiling, keep, progress
        )
        if (
            not is_traced(result)
            and (np.asarray(result.stable) & ~np.asarray(result.in_range)).any()
        ):
            raise ValueError(OUT_OF_RANGE)
        if batches > 1:  # batches shorter than the system's memory are not independent
            honest = jnp.where(periods // batches >= settling, jnp.float32(1), jnp.nan)
            stderrs = {name: honest * stderr for name, stderr in result.stderrs.items()}
            result = result._replace(stderr=honest * result.stderr, stderrs=stderrs)
        return result, replicates

    return run


@partial(backend.compiled, static=("seeds", "tiling", "keep", "report"))
def run_policies(
    key: Array,
    system: System,
    policy: Policy,
    start: State,
    edges: Array,
    demands: Array | None,
    seeds: int,
    tiling: Tiling,
    keep: bool,
    report: Callable[[int], Any] | None = None,
) -> tuple[Evaluation, Replicates | None]:
    """The engine without its checks: `system` is `single()`, and `edges` start at the warm-up."""
    shape = policy.shape
    if policy.is_grid:
        policy = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), policy)

    @backend.one_at_a_time
    def run(job: Job, policy: Policy) -> Any:
        def summary(*arguments: Any) -> Any:
            is_replay = False if job.demands is None else job.demands[0] >= 0
            evaluation, replicates = summarise(job.system, job.edges, is_replay, *arguments)
            return evaluation, replicates if keep else None

        return run_tiled(job, policy, seeds, tiling, summary, report)

    edges = jnp.concatenate([jnp.zeros(1, jnp.int32), jnp.int32(edges)])
    results = run(Job(noise.sampler(key, system), system, start, edges, demands), policy)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)
