"""Chance for whole and real numbers alike.

Draws are those of a simulation. In a thinning each unit has a coin of its own, so that one more
unit adds 0 or 1 to those kept. Between two whole numbers the result is interpolated. A path at a
level of `s + 0.5` is then the mean of the paths at `s` and `s + 1`, and its slope their difference.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Values, frozen, is_within
from jaxinv.core.demand import Demand
from jaxinv.simulate.noise import GROUPS, Noise
from jaxinv.simulate.period import IMPROBABLE_THINNING, NEGATIVE_THINNING, Checks, Sampled
from jaxinv.simulate.sites import Site

COINS = 32  # the bits of a word
GOLDEN = 0x9E3779B9  # 2^32 over the golden ratio: its multiples spread evenly over all words
WORDS = len(GROUPS)  # for a thinning: as in a simulation, so that later draws get the same ones


def as_raw_words(site: Site) -> Site:
    """The call whose noise serves this one here."""
    return Site("key", (WORDS, *site.shape)) if site.method == "thin" else site


def uniform(words: Array) -> Array:
    """From 0 to below 1."""
    return jnp.float32(words >> 8) * np.float32(2**-24)


def _coins(p: Array, word: Array) -> Array:
    """A word whose bits are each 1 with probability `p`."""
    places = np.arange(COINS, dtype=np.uint32).reshape((-1,) + (1,) * word.ndim)
    # A Weyl sequence through MurmurHash3's finalizer, as in SplitMix (Steele et al., 2014).
    x = word[None] + places * np.uint32(GOLDEN)
    x = (x ^ x >> 16) * np.uint32(0x85EBCA6B)
    x = (x ^ x >> 13) * np.uint32(0xC2B2AE35)
    heads = uniform(x) < jnp.broadcast_to(p, word.shape)[None]
    return (jnp.uint32(heads) << places).sum(0, dtype=np.uint32)


def kept(n: Array, p: Array, words: Array) -> Array:
    """How many of `n` whole units are kept, in the type of `n`.

    Those past the first `COINS` are thinned together. They have the binomial's mean and about its
    variance, with a uniform distribution.
    """
    p, first = jnp.float32(p), jnp.uint32(jnp.clip(n, 0, COINS))
    heads = lax.population_count(_coins(p, words[0]) & ~(np.uint32(2**32 - 1) << first))
    rest = jnp.float32(jnp.maximum(n - COINS, 0))
    reach = jnp.minimum(jnp.sqrt(3 * rest * p * (1 - p)), rest * jnp.minimum(p, 1 - p))
    others = rest * p + reach * (2 * uniform(words[1]) - 1)
    rounded = jnp.floor(others) + jnp.float32(others - jnp.floor(others) > uniform(words[2]))
    return heads.astype(n.dtype) + rounded.astype(n.dtype)


@jax.custom_jvp
def interpolated(n: Array, p: Array, words: Array) -> Array:
    """`kept`, for a real `n`. It has a slope in `n` alone."""
    return _line(n, p, words)[0]


def _line(n: Array, p: Array, words: Array) -> tuple[Array, Array]:
    whole = jnp.floor(jnp.maximum(n, 0))
    below = kept(whole, p, words)
    slope = kept(whole + 1, p, words) - below
    return below + slope * (n - whole), slope


@interpolated.defjvp
def _interpolated_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    value, slope = _line(*primals)
    return value, slope * tangents[0]


class Call(NamedTuple):
    """What a step has asked of chance."""

    number: int  # among the period's calls
    argument: Array  # the pmf of a draw, or the probability of a thinning
    n: Array | None  # of a thinning
    outcome: Array

    @property
    def mean(self) -> Array:
        """Of the outcome, as a function of the `argument`."""
        if self.n is not None:
            return lax.stop_gradient(self.n) * jnp.broadcast_to(self.argument, self.n.shape)
        values = np.arange(self.argument.shape[-1], dtype=np.float32)
        return jnp.broadcast_to(self.argument @ values, self.outcome.shape)


Answer = Callable[[Call], Array]  # what the step is told; it may differ from the call's outcome


def as_drawn(call: Call) -> Array:
    return call.outcome


class Interpolated(Sampled):
    """Answers each call from its noise, by way of `answer`."""

    def __init__(self, sites: Sequence[Site], noise: Noise, checks: Checks, answer: Answer) -> None:
        numbered = enumerate(sites)
        self._numbers = iter([k for k, site in numbered if site.method != "key"])
        self._answer = answer
        super().__init__(sites, noise, checks)

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        outcome = super()._draw(frozen(distribution), shape)
        return self._answer(Call(next(self._numbers), distribution.pmf, None, outcome))

    def _thin(self, n: Array, p: Values) -> Array:
        words, p = cast(Array, next(self._calls)[1]), jnp.asarray(p, float)
        self._checks.note(n < -0.5, NEGATIVE_THINNING)
        self._checks.note(~is_within((p, 0, 1)), IMPROBABLE_THINNING)
        if not jnp.issubdtype(n.dtype, jnp.floating):
            n = jnp.int32(n)
        thin = kept if n.dtype == np.int32 else interpolated
        outcome = thin(n, lax.stop_gradient(p), words)
        return self._answer(Call(next(self._numbers), p, n, outcome))
