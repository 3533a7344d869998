"""Derivatives in a model's probabilities, from coupled pairs of discrete sample paths.

A small change in a probability seldom changes a sample path, and when it does, the path changes by
a whole unit. So the pathwise derivative is zero, and another estimator is needed. Let `f(k)` be the
total later profit when one call on `chance` has the outcome `k`. Then

    d E f(D)              = sum over j of  dP(D > j) (f(j + 1) - f(j))       for a draw D,
    d E f(Binomial(n, p)) = n dp E[f(K + 1) - f(K)],  K ~ Binomial(n - 1, p)  for a thinning.

These are measure-valued derivatives (Pflug, 1996; Heidergott and Vazquez-Abad, 2008). To estimate
them, a *branch* leaves the main path in every period: a pair of paths whose outcomes at that call
are `k` and `k + 1`. The two paths then meet common random numbers, and the difference of their
profits is added up until their states coincide.

Compiled code has room for only `PAIRS` pairs. A new branch takes half of the free slots, and
divides its weight among them; each slot continues on noise of its own. If no slot is free, the
branch competes with the pair of least *size*, the rough magnitude of a weight's derivative. One of
the two survives, with a probability in proportion to its size, and its weight is divided by that
probability (as in Arya et al., 2022). That adds variance but no bias, whereas cutting pairs short
would add bias.

Throughout, a *weight* is an expression such as `p - stop_gradient(p)`, whose value is zero and
whose derivative is the factor that the formulas above put before `f(k + 1) - f(k)`. JAX then
carries that derivative back to whatever the probability was computed from.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.agent import Agent
from jaxinv.core.checks import Values, stop_gradient
from jaxinv.core.demand import Demand
from jaxinv.core.model import profit_of_counts
from jaxinv.relax.chance import GOLDEN, Call, thin_integer, uniform
from jaxinv.relax.parameters import IntegerParameters
from jaxinv.relax.paths import Paths
from jaxinv.relax.window import Window
from jaxinv.simulate import tables, tuning
from jaxinv.simulate.noise import Counters, Noise, Source, ThinningNoise
from jaxinv.simulate.period import Faults
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.signature import Tree
from jaxinv.simulate.sites import Site

# These two are judgements. They affect the variance and the time, and not the mean.
PAIRS = 16  # slots for each call on `chance`; more pairs take longer, and give less variance
UNIFORM_SHARE = 0.02  # of branches, spread evenly over all `j`, so that masses of 0 get a gradient


class _Proposal(NamedTuple):
    """The distribution from which a draw's branch samples its `j`, by importance sampling.

    Each array has a row for each distribution, and a column for each `j` but the largest.

    Attributes:
        survival: `P(D > j)`, which carries the derivative.
        probability: The probability that a branch compares `j` with `j + 1`.
        cumulative: The table from which `tables.invert` samples `j`.
    """

    survival: Array
    probability: Array
    cumulative: Array

    @classmethod
    def of(cls, pmfs: Values) -> "_Proposal":
        """Proposes `j` in proportion to `sqrt(P(D > j) P(D <= j))`.

        By the Cauchy-Schwarz inequality, that bounds `|dP(D > j)|` for any change of the pmf with
        a given Fisher information. So no smooth change of the pmf has a large importance weight.
        """
        pmfs = jnp.float32(pmfs).reshape(-1, pmfs.shape[-1])
        pmfs = pmfs / pmfs.sum(1, keepdims=True)
        survival = lax.cumsum(pmfs, 1, reverse=True)[:, 1:]
        probability = jnp.sqrt(lax.stop_gradient(survival * pmfs.cumsum(1)[:, :-1]))
        probability += UNIFORM_SHARE * probability.mean(1, keepdims=True) + 1e-9
        probability /= probability.sum(1, keepdims=True)
        return cls(survival, probability, tables.cumulative_weights(probability))


class _Branch(NamedTuple):
    """The point at which a new pair leaves the main path.

    Attributes:
        element: Which element of the call's flattened outcome differs between the two paths. It is
            chosen uniformly, so the weight is multiplied by the number of elements.
        outcome: That element on the lower path. On the upper path it is one more.
        weight: Zero, with the derivative that multiplies the pair's difference in profit.
        size: The rough magnitude of that derivative, by which pairs compete for slots.
    """

    element: Array
    outcome: Array
    weight: Array
    size: Array


def _branch_at_thinning(call: Call, call_words: Array, words: Array) -> _Branch:
    """Branches on the fate of the last unit, with the others thinned as on the main path.

    `call_words` is the main path's noise for the call, and `words` is the branch's own.
    """
    assert call.n is not None
    elements = call.outcome.size
    element = jnp.int32(words[0] % np.uint32(elements))
    n = call.n.ravel()[element]
    p = jnp.broadcast_to(call.argument, call.n.shape).ravel()[element]
    element_words = call_words.reshape(-1, elements)[:, element]
    outcome = thin_integer(jnp.int32(n) - 1, lax.stop_gradient(p), element_words)
    size = jnp.float32(lax.stop_gradient(n))
    weight = elements * size * jnp.float32(p - lax.stop_gradient(p))
    return _Branch(element, outcome, weight, size)


def _branch_at_draw(call: Call, proposal: _Proposal | None, period: Array, words: Array) -> _Branch:
    """Branches between `j` and `j + 1`, for a `j` that is sampled from the proposal.

    A fixed distribution comes with its `proposal`, which has a row for each period of its season.
    For a distribution that depends on the state, the proposal is built here.
    """
    elements = call.outcome.size
    element = jnp.int32(words[0] % np.uint32(elements))
    if proposal is None:
        proposal = _Proposal.of(call.argument)
    distributions = math.prod(call.argument.shape[:-1])
    season = len(proposal.survival) // distributions
    row = element % distributions * season + period % season
    last = proposal.probability.shape[1] - 1
    j = jnp.minimum(tables.invert(proposal.cumulative, row, words[1]), last)
    survival = proposal.survival[row, j]
    weight = elements * (survival - lax.stop_gradient(survival)) / proposal.probability[row, j]
    return _Branch(element, j, weight, jnp.float32(1))


class _Pairs(NamedTuple):
    """The slots of the pairs that branched from one main path, at one call on `chance`.

    Attributes:
        states: Each leaf has shape `(2, PAIRS, ...)`, for the lower and the upper path.
        weights, sizes: As in `_Branch`, of shape `(PAIRS,)`. A free slot has size 0.
    """

    states: Tree
    weights: Array
    sizes: Array

    def admit(self, branch: _Branch, state: Tree, word: Array) -> tuple["_Pairs", Array]:
        """Gives slots to a branch that starts from `state`, as the module's docstring describes.

        Returns:
            The updated slots, and a mask of those that now hold the new branch.
        """
        is_free = self.sizes == 0
        lightest = self.sizes.min()  # 0 if a slot is free, and then the branch is sure to survive
        is_in_first_half = is_free & (2 * is_free.cumsum() <= is_free.sum() + 1)
        is_claimed = is_in_first_half | (jnp.arange(PAIRS) == self.sizes.argmin())

        total = lightest + branch.size
        slots = jnp.float32(is_claimed.sum())
        survives = uniform(word) * total < branch.size
        # Dividing by the probability of surviving keeps the estimate unbiased.
        scale = total / jnp.maximum(jnp.where(survives, branch.size, lightest), 1e-30) / slots
        is_new = is_claimed & survives
        weights = jnp.where(is_new, branch.weight, self.weights) * jnp.where(is_claimed, scale, 1)
        sizes = jnp.where(is_claimed, total / slots, self.sizes)

        def restarted(old: Array, new: Array) -> Array:
            return jnp.where(is_new.reshape(1, -1, *[1] * new.ndim), new[None, None], old)

        return _Pairs(jax.tree.map(restarted, self.states, state), weights, sizes), is_new

    def release_coalesced(self) -> "_Pairs":
        """Frees the slots of pairs whose two states are equal, since they can differ no more."""
        is_apart = jnp.zeros(PAIRS, bool)
        for lower, upper in jax.tree.leaves(self.states):
            if jnp.issubdtype(lower.dtype, jnp.floating):
                differs = ~jnp.isclose(lower, upper, rtol=1e-6, atol=1e-6)
            else:
                differs = lower != upper
            is_apart |= differs.reshape(PAIRS, -1).any(1)
        weights, sizes = jnp.where(is_apart, self.weights, 0), jnp.where(is_apart, self.sizes, 0)
        return _Pairs(self.states, weights, sizes)


class _LatticeDraws(Source):
    """The draws of all the slots at one call, as a randomly shifted lattice.

    The slots share one random word, to which each adds a multiple of the golden ratio. Each draw
    has the right distribution, and together they cover it evenly. That lowers the variance when
    several slots share one branch.
    """

    draws: Source  # the source of independent draws, with the slots along its first axis

    def sample(self, words: Array, where: Counters) -> Array | ThinningNoise:
        offsets = np.arange(PAIRS, dtype=np.uint32) * np.uint32(GOLDEN)
        return self.draws.sample(words[None] + offsets.reshape(-1, *[1] * words.ndim), where)


def _paths_with_pairs(prepared: PreparedModel, calls: int) -> Paths:
    """Returns paths with extra noise for the pairs of `calls` calls on `chance`.

    A period's noise has three parts: an entry for each of the model's calls, on the main path; the
    same for the slots; and an array of shape `(calls, 3)`. Its three words choose a branch's
    element, choose its `j`, and decide whether it survives.
    """
    sites = prepared.signature.step.sites
    slot_sites = [site._replace(shape=(PAIRS, *site.shape)) for site in sites]
    slot_calls = zip(slot_sites, prepared.arguments, strict=True)
    paths = Paths.of(prepared, *slot_calls, (Site("key", (calls, 3)), None))
    sources = list(paths.sampler.sources)
    for k, site in enumerate(sites, start=len(sites)):
        if site.method == "draw":
            sources[k] = _LatticeDraws(site.shape, sources[k])
    return paths._replace(sampler=paths.sampler._replace(sources=tuple(sources)))


def _advance_pairs(
    paths: Paths,
    agent: Agent,
    period: Array,
    call_number: int,
    branch: _Branch,
    pairs: _Pairs,
    is_new: Array,
    main_noise: Noise,
    slot_noise: Noise,
) -> tuple[_Pairs, Array]:
    """Runs one period on both paths of every pair.

    A new pair repeats the main path's period on `main_noise`, except for the branch's outcome at
    call `call_number`. An older pair continues on its own part of `slot_noise`.

    Returns:
        The pairs after the period, and the weighted sum of their differences in profit.
    """

    def advance(state: Tree, is_new: Array, own_noise: Noise, side: Array) -> tuple[Tree, Array]:
        def force_outcome(call: Call) -> Array:
            if call.number != call_number:
                return call.outcome
            elements = np.arange(call.outcome.size, dtype=np.int32).reshape(call.outcome.shape)
            forced = (branch.outcome + side).astype(call.outcome.dtype)
            return jnp.where(is_new & (elements == branch.element), forced, call.outcome)

        noise = jax.tree.map(partial(jnp.where, is_new), main_noise, own_noise)
        next_state, (counts, _) = paths.discrete_period(agent, period, state, noise, force_outcome)
        return next_state, jnp.float32(profit_of_counts(paths.model.prices(), counts))

    # In the noise of a thinning, the axis of the slots comes after that of the words.
    slot_axes = tuple(int(site.method == "thin") for site in paths.prepared.signature.step.sites)
    over_slots = jax.vmap(advance, in_axes=(0, 0, slot_axes, None))
    over_sides = jax.vmap(over_slots, in_axes=(0, None, None, 0))
    sides = jnp.arange(2, dtype=np.int32)
    states, (lower_profit, upper_profit) = over_sides(pairs.states, is_new, slot_noise, sides)
    gain = (pairs.weights * jnp.where(pairs.sizes > 0, upper_profit - lower_profit, 0)).sum()
    return pairs._replace(states=states).release_coalesced(), gain


class _Carry(NamedTuple):
    """What one main path carries from period to period."""

    point: Array  # the policy's integer parameters, as rounded for this path
    state: Tree
    pairs: list[_Pairs]  # for each call that is differentiated


@partial(tuning.compiled, static=("calls",))
def probability_term(
    prepared: PreparedModel, parameters: IntegerParameters, window: Window, calls: tuple[int, ...]
) -> Array:
    """Returns zero, with the derivative of the average profit through the model's probabilities.

    Args:
        prepared: The model, in which the result is differentiable, and its keys.
        parameters: The policy.
        window: The periods to average over.
        calls: The indices of the calls on `chance` whose probabilities are differentiated.
    """
    site_count = len(prepared.signature.step.sites)
    paths = _paths_with_pairs(prepared, len(calls))
    # The paths of the pairs are constants: derivatives flow only through their weights.
    parameters, constant_paths = stop_gradient(parameters), stop_gradient(paths)

    def period(
        inputs: tuple[Paths, list[_Proposal | None]], carry: _Carry, number: Array, noise: Noise
    ) -> tuple[_Carry, tuple[Array, Faults]]:
        """Advances the main path while recording its calls, and then, for each call that is
        differentiated, starts a branch and advances the pairs."""
        paths, proposals = inputs
        main_noise, slot_noise = noise[:site_count], noise[site_count:-1]
        *call_words, branch_words = jax.tree.leaves(noise)
        agent = constant_paths.agent(parameters.policy(carry.point))
        recorded: dict[int, Call] = {}

        def record(call: Call) -> Array:
            recorded[call.number] = call
            return call.outcome

        state, (_, faults) = paths.discrete_period(agent, number, carry.state, main_noise, record)

        total_gain, next_pairs = jnp.float32(0), []
        for k, proposal, pairs, words in zip(
            calls, proposals, carry.pairs, branch_words, strict=True
        ):
            if recorded[k].n is None:
                calendar_period = constant_paths.prepared.first_period + number
                branch = _branch_at_draw(recorded[k], proposal, calendar_period, words)
            else:
                branch = _branch_at_thinning(recorded[k], call_words[k], words)
            pairs, is_new = pairs.admit(branch, carry.state, words[2])
            pairs, gain = _advance_pairs(
                constant_paths, agent, number, k, branch, pairs, is_new, main_noise, slot_noise
            )
            total_gain += gain
            next_pairs.append(pairs)
        return _Carry(carry.point, stop_gradient(state), next_pairs), (total_gain[None], faults)

    arguments = [prepared.arguments[k] for k in calls]
    proposals = [_Proposal.of(arg.table) if isinstance(arg, Demand) else None for arg in arguments]
    states = constant_paths.first_states(window.seeds, real=False)
    zeros = jnp.zeros((PAIRS, window.seeds), np.float32)
    pair_states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (2, PAIRS, *leaf.shape)), states)
    free_slots = _Pairs(pair_states, weights=zeros, sizes=zeros)
    carry = _Carry(parameters.rounded(window.seeds), states, [free_slots] * len(calls))
    averages, _ = window.average(constant_paths, period, (paths, proposals), carry)
    return averages[0]
