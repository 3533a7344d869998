"""Derivatives in a model's probabilities, from coupled pairs of paths of the discrete system.

If `f(k)` is all later profit when a call on chance gives `k`, then

    d E f(D)               = sum over j of  dP(D > j) (f(j + 1) - f(j))     for a draw,
    d E f(Binomial(n, p))  = n dp E[f(K + 1) - f(K)],  K ~ Binomial(n - 1, p)  for a thinning.

These are measure-valued derivatives (Pflug, 1996; Heidergott and Vazquez-Abad, 2008). In each
period a pair of paths branches off the main one with two such neighbouring outcomes. The two then
meet the same noise, and the difference of their profits is added up until their states are equal.

Only so many pairs can be followed, each on noise of its own. A branch takes half of the free
places, and shares its weight among them. When none is free, it and the lightest pair draw lots in
proportion to their weights, and the winner carries both weights (as in Arya et al., 2022). That
adds variance, but no bias: no pair is cut short.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.agent import Agent
from jaxinv.core.checks import Values, frozen
from jaxinv.core.demand import Demand
from jaxinv.core.model import priced
from jaxinv.relax.chance import GOLDEN, Call, kept, uniform
from jaxinv.relax.parameters import Parameters
from jaxinv.relax.paths import Paths
from jaxinv.relax.window import Window
from jaxinv.simulate import tables, tuning
from jaxinv.simulate.job import Job
from jaxinv.simulate.noise import Blocks, Noise, Source, Where
from jaxinv.simulate.outline import Tree
from jaxinv.simulate.period import Faults
from jaxinv.simulate.sites import Site

PAIRS = 16  # followed at once, for each call on chance
ANY_STEP = 0.02  # the share of branches that go to any `j` alike, for masses that are now 0


class _Staggered(Source):
    """The pairs' draws at one call, from one word: each is uniform, and together they are even.

    So pairs that share a branch's weight meet the range of futures, and not a chance few.
    """

    draws: Source  # with the pairs along its first axis

    def sample(self, words: Array, where: Where) -> Array | Blocks:
        offsets = np.arange(PAIRS, dtype=np.uint32) * np.uint32(GOLDEN)
        return self.draws.sample(words[None] + offsets.reshape(-1, *[1] * words.ndim), where)


def _with_pairs(job: Job, calls: int) -> Paths:
    """Its noise is that of the main path, then that of the pairs, and last the branches'."""
    sites = job.outline.step.sites
    of_pairs = [x._replace(shape=(PAIRS, *x.shape)) for x in sites]
    paths = Paths.of(
        job, *zip(of_pairs, job.arguments, strict=True), (Site("key", (calls, 3)), None)
    )
    sources = list(paths.sampler.sources)
    for k, site in enumerate(sites):
        if site.method == "draw":
            sources[len(sites) + k] = _Staggered(site.shape, sources[len(sites) + k])
    return paths._replace(sampler=paths.sampler._replace(sources=tuple(sources)))


class _Steps(NamedTuple):
    """For draws: each row is a distribution, and each column a step from `j` to `j + 1`."""

    above: Array  # P(D > j), which carries the derivative
    share: Array  # of the branches that take this step
    cumulative: Array

    @classmethod
    def of(cls, pmfs: Values) -> "_Steps":
        """A step is taken about as often as a smooth change of the pmf would weigh it."""
        pmfs = jnp.float32(pmfs).reshape(-1, pmfs.shape[-1])
        pmfs = pmfs / pmfs.sum(1, keepdims=True)
        above = lax.cumsum(pmfs, 1, reverse=True)[:, 1:]
        share = jnp.sqrt(lax.stop_gradient(above * pmfs.cumsum(1)[:, :-1]))
        share += ANY_STEP * share.mean(1, keepdims=True) + 1e-9
        share /= share.sum(1, keepdims=True)
        return cls(above, share, tables.cumulative_weights(share))


class _Branch(NamedTuple):
    """Where a pair parts, at one number of a call. Its other outcome is one more."""

    place: Array
    outcome: Array
    weight: Array  # 0, with the derivative that multiplies the pair's difference
    size: Array  # about how large that derivative is


def _branch(call: Call, steps: _Steps | None, phase: Array, noise: Array, words: Array) -> _Branch:
    """At one of the call's numbers, picked at random. `steps` are given for a fixed draw."""
    numbers = call.outcome.size
    place = jnp.int32(words[0] % np.uint32(numbers))
    if call.n is not None:
        n, p = call.n.ravel()[place], jnp.broadcast_to(call.argument, call.n.shape).ravel()[place]
        outcome = kept(jnp.int32(n) - 1, lax.stop_gradient(p), noise.reshape(-1, numbers)[:, place])
        size = jnp.float32(lax.stop_gradient(n))
        return _Branch(place, outcome, numbers * size * jnp.float32(p - lax.stop_gradient(p)), size)
    steps = steps or _Steps.of(call.argument)
    distributions = math.prod(call.argument.shape[:-1])
    season = len(steps.above) // distributions
    row = place % distributions * season + phase % season
    step = jnp.minimum(tables.invert(steps.cumulative, row, words[1]), steps.share.shape[1] - 1)
    above = steps.above[row, step]
    weight = numbers * (above - lax.stop_gradient(above)) / steps.share[row, step]
    return _Branch(place, step, weight, jnp.float32(1))


class _Pairs(NamedTuple):
    """Those that branched at one call. A pair that has merged has a size of 0."""

    states: Tree  # each leaf `(2, PAIRS, ...)`: after the lower outcome, and after the higher
    weights: Array
    sizes: Array

    def joined_by(self, branch: _Branch, state: Tree, word: Array) -> tuple["_Pairs", Array]:
        """With the pairs of a branch that starts from `state`; and which those are."""
        is_free, lightest = self.sizes == 0, self.sizes.min()
        takes_half = is_free & (2 * is_free.cumsum() <= is_free.sum() + 1)
        is_taken = takes_half | (jnp.arange(PAIRS) == self.sizes.argmin())
        total, places = lightest + branch.size, jnp.float32(is_taken.sum())
        wins = uniform(word) * total < branch.size
        scale = total / jnp.maximum(jnp.where(wins, branch.size, lightest), 1e-30) / places
        is_new = is_taken & wins
        weights = jnp.where(is_new, branch.weight, self.weights) * jnp.where(is_taken, scale, 1)

        def started(old: Array, new: Array) -> Array:
            return jnp.where(is_new.reshape(1, -1, *[1] * new.ndim), new[None, None], old)

        sizes = jnp.where(is_taken, total / places, self.sizes)
        return _Pairs(jax.tree.map(started, self.states, state), weights, sizes), is_new

    def without_the_merged(self) -> "_Pairs":
        is_apart = jnp.zeros(PAIRS, bool)
        for low, high in jax.tree.leaves(self.states):
            is_real = jnp.issubdtype(low.dtype, jnp.floating)
            differs = ~jnp.isclose(low, high, 1e-6, 1e-6) if is_real else low != high
            is_apart |= differs.reshape(PAIRS, -1).any(1)
        return _Pairs(self.states, *(jnp.where(is_apart, x, 0) for x in self[1:]))


def _followed(
    paths: Paths,
    agent: Agent,
    period: Array,
    noise: Noise,
    number: int,
    branch: _Branch,
    state: Tree,
    is_new: Array,
    own_noise: Noise,
    side: Array,
) -> tuple[Tree, Array]:
    """The next state and the profit of one side of a pair.

    A new one meets the main path's `noise`, and parts from that path at call `number`.
    """
    noise = jax.tree.map(partial(jnp.where, is_new), noise, own_noise)

    def answer(call: Call) -> Array:
        if call.number != number:
            return call.outcome
        places = np.arange(call.outcome.size, dtype=np.int32).reshape(call.outcome.shape)
        outcome = (branch.outcome + side).astype(call.outcome.dtype)
        return jnp.where(is_new & (places == branch.place), outcome, call.outcome)

    after, (counts, _) = paths.whole_period(agent, period, state, noise, answer)
    return after, jnp.float32(priced(paths.model.prices(), counts))


_Carry = tuple[Array, Tree, list[_Pairs]]  # the policy's whole parameters, the main path, the pairs


@partial(tuning.compiled, static=("calls",))
def through_probabilities(
    job: Job, parameters: Parameters, window: Window, calls: tuple[int, ...]
) -> Array:
    """Zero, with the derivative of the average profit by way of these `calls` on chance."""
    sites = job.outline.step.sites
    paths = _with_pairs(job, len(calls))
    parameters = frozen(parameters)
    still = frozen(paths)
    axes = tuple(int(x.method == "thin") for x in sites)  # of the pairs: a thinning's words lead

    def period(
        given: tuple[Paths, list[_Steps | None]], carry: _Carry, number: Array, noise: Noise
    ) -> tuple[_Carry, tuple[Array, Faults]]:
        (paths, fixed), (point, state, all_pairs) = given, carry
        raw = cast(Sequence[Array], noise)
        noise, own_noise = noise[: len(sites)], noise[len(sites) : -1]
        agent, heard = still.agent(parameters.policy(point)), {}

        def listening(call: Call) -> Array:
            heard[call.number] = call
            return call.outcome

        after, (_, faults) = paths.whole_period(agent, number, state, noise, listening)
        gain, later = jnp.float32(0), []
        for k, steps, pairs, words in zip(calls, fixed, all_pairs, raw[-1], strict=True):
            branch = _branch(heard[k], steps, still.job.first_period + number, raw[k], words)
            pairs, is_new = pairs.joined_by(branch, state, words[2])

            follow = partial(_followed, still, agent, number, noise, k, branch)
            both_sides = jax.vmap(jax.vmap(follow, (0, 0, axes, None)), (0, None, None, 0))
            sides = jnp.arange(2, dtype=np.int32)
            states, (low, high) = both_sides(pairs.states, is_new, own_noise, sides)
            gain += (pairs.weights * jnp.where(pairs.sizes > 0, high - low, 0)).sum()
            later.append(pairs._replace(states=states).without_the_merged())
        return (point, frozen(after), later), (gain[None], faults)

    fixed = [job.arguments[k] for k in calls]
    steps = [_Steps.of(x.table) if isinstance(x, Demand) else None for x in fixed]
    states = still.first_states(window.seeds, real=False)
    zeros = jnp.zeros((PAIRS, window.seeds), np.float32)
    pairs = _Pairs(
        jax.tree.map(lambda x: jnp.broadcast_to(x, (2, PAIRS, *x.shape)), states), zeros, zeros
    )
    carry = parameters.rounded(window.seeds), states, [pairs] * len(calls)
    return window.average(still, period, (paths, steps), carry)[0][0]
