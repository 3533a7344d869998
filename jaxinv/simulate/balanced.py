"""Short simulations with little noise, for use inside compiled code such as a learner's review.

The draws here are *balanced*, by descriptive sampling (Saliby, 1990). The unit interval is cut into
`n` equal strata, and a sequence of `n` draws takes one uniform number from each. So the sequence
has almost exactly the right distribution, and only its order is random.

An inventory system also responds to that order, through the demand over a lead time. So the strata
are visited in an order that has almost no autocorrelation, and the sum of any few consecutive draws
has nearly its true mean and variance.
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
from jaxinv.simulate import noise
from jaxinv.simulate.hashing import threefry
from jaxinv.simulate.paths import Task, schedules_for
from jaxinv.simulate.period import Period
from jaxinv.simulate.prepared import PreparedModel

# The permutations of the strata that are prepared for each length. It is a judgement: each can
# start at any offset, so a small table seldom gives the same sequence twice.
PERMUTATIONS = 64


def balanced_sums(
    key: Array,
    prepared: PreparedModel,
    agents: Grid[Agent],
    first: Array,
    periods: int,
    length: int,
) -> Counts:
    """Run agents on one path, whose draws are a stretch of balanced sequences.

    Args:
        key: Two words, which fix a sequence for each number that the model draws in a period.
        prepared: A model whose only calls on chance are draws from fixed distributions.
        agents: The agents, which all share the path.
        first: Where the stretch starts. The sequences are cyclic, so it may be negative.
        periods: The length of the stretch.
        length: The length of the sequences. Paths whose stretches make up a whole sequence are
            balanced when taken together.

    Returns:
        The sum of each count, `(agents,)`.
    """
    sources, times = prepared.sampler(noise.LEAST_DEPTH).sources, np.arange(periods, dtype=np.int32)
    sizes = [math.prod(source.shape) for source in sources]
    words = _balanced_words(key, sum(sizes), first + times, length)
    words_by_source = jnp.split(words, np.cumsum(sizes)[:-1])
    where = noise.Counters(jnp.zeros(periods, np.uint32), jnp.uint32(times))
    drawn = tuple(
        source.sample(source_words.reshape(*source.shape, periods), where)
        for source, source_words in zip(sources, words_by_source, strict=True)
    )
    drawn = jax.tree.map(lambda x: x[..., None], drawn)  # an axis for the one path

    # The last schedule is always exact, so nothing has to run twice.
    period, edges = Period(prepared.signature), np.array([0, periods], np.int32)
    schedule = schedules_for(prepared, period, agents, 1, edges, is_brief=True)[-1]
    schedule = dataclasses.replace(schedule, block=periods)

    def run_task(first_agent: Array) -> Counts:
        task = Task(prepared, period, agents, schedule, (first_agent, 0))
        counts, _ = task.run_noise(schedule, task.start, drawn, periods).outcome.sums
        return {name: jnp.broadcast_to(x.ravel(), schedule.agents) for name, x in counts.items()}

    firsts = np.arange(0, agents.count, schedule.agents, dtype=np.int32)
    sums = lax.map(run_task, firsts) if len(firsts) > 1 else run_task(firsts[0])
    return {name: x.ravel()[: agents.count] for name, x in sums.items()}


def _balanced_words(key: Array, count: int, times: Array, length: int) -> Array:
    """Return uniform words `(count, times)`, of which any `length` in a row fill all the strata.

    One random word for each sequence picks a permutation of the strata, the offset in it of time 0,
    and the position within every stratum.
    """
    word = threefry(key, 0, np.arange(count))[0][:, None]
    indices = (jnp.int32(word >> 8) + times[None]) % length
    strata = jnp.asarray(_white_permutations(length))[jnp.int32(word % PERMUTATIONS), indices]
    return jnp.uint32(strata) * np.uint32(2**32 // length) + word // np.uint32(length + 1)


@functools.lru_cache(16)
def _white_permutations(length: int) -> np.ndarray:
    """Return permutations of `range(length)` that have almost no autocorrelation.

    Each is the ranks of a series with random phases and an exactly flat spectrum.
    """
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (PERMUTATIONS, length // 2 + 1))
    return np.fft.irfft(np.exp(1j * phases), length).argsort().argsort().astype(np.int32)
