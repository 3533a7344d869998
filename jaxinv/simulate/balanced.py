"""Short simulations with little noise, for use inside compiled code such as a learner's review.

Their draws are balanced (descriptive sampling; Saliby, 1990). A sequence of `n` of them meets
each of `n` equal parts of its distribution once, in an order that has no autocorrelation. So the
demand of any few periods in a row has nearly its true mean and variance.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.agent import Agent
from jaxinv.core.grid import Grid
from jaxinv.core.model import Counts
from jaxinv.simulate import loop, noise
from jaxinv.simulate.hashing import threefry
from jaxinv.simulate.job import Job
from jaxinv.simulate.paths import Task, schedules_for
from jaxinv.simulate.period import Period

ORDERS = 64  # of the parts, for each length. Each can start anywhere, so they seldom repeat


def balanced_sums(
    key: Array, job: Job, agents: Grid[Agent], first: Array, periods: int, length: int
) -> Counts:
    """Run agents on one path, which takes its draws from a stretch of balanced sequences.

    Args:
        key: two words, which fix a sequence for each number that the model draws in a period.
        job: of a model whose only calls on chance are draws from fixed distributions.
        agents: they share the path.
        first, periods: the stretch. The sequences go round, so `first` may be negative.
        length: of the sequences. Paths whose stretches make up a whole one are balanced together.

    Returns:
        The sum of each count, for each agent.
    """
    sources, times = job.sampler(noise.LEAST_DEPTH).sources, np.arange(periods, dtype=np.int32)
    sizes = [math.prod(x.shape) for x in sources]
    words = jnp.split(_words(key, sum(sizes), first + times, length), np.cumsum(sizes)[:-1])
    where = noise.Where(jnp.zeros(periods, np.uint32), jnp.uint32(times))
    drawn = tuple(
        source.sample(own.reshape(*source.shape, periods), where)
        for source, own in zip(sources, words, strict=True)
    )
    drawn = jax.tree.map(lambda x: x[..., None], drawn)  # an axis for the one path

    period, edges = Period(job.outline), np.array([0, periods], np.int32)
    schedule = schedules_for(job, period, agents, 1, edges, is_brief=True)[-1]
    schedule = dataclasses.replace(schedule, block=periods)

    def run(first_agent: Array) -> Counts:
        task = Task(job, period, agents, schedule, (first_agent, 0))
        given = task.constants, task.parameters, task.start, drawn, periods
        counts = loop.run_block(period, schedule, *given).outcome.sums[0]
        return {name: jnp.broadcast_to(x.ravel(), schedule.agents) for name, x in counts.items()}

    firsts = np.arange(0, agents.count, schedule.agents, dtype=np.int32)
    sums = lax.map(run, firsts) if len(firsts) > 1 else run(firsts[0])
    return {name: x.ravel()[: agents.count] for name, x in sums.items()}


def _words(key: Array, count: int, times: Array, length: int) -> Array:
    """`(count, times)` uniform words; any `length` in a row fall one into each of so many parts.

    A random word for each sequence picks an order of the parts, where in that order time 0 lies,
    and the place within every part.
    """
    chosen = threefry(key, 0, np.arange(count))[0][:, None]
    places = (jnp.int32(chosen >> 8) + times[None]) % length
    parts = jnp.asarray(_white_orders(length))[jnp.int32(chosen % ORDERS), places]
    return jnp.uint32(parts) * np.uint32(2**32 // length) + chosen // np.uint32(length + 1)


@functools.lru_cache(16)
def _white_orders(length: int) -> np.ndarray:
    """Orders of the numbers below `length`: the ranks of noise whose spectrum is exactly flat."""
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (ORDERS, length // 2 + 1))
    return np.fft.irfft(np.exp(1j * phases), length).argsort().argsort().astype(np.int32)
