"""The `Chance` of the relaxation, which can thin a real number of units.

Draws from a distribution are those of a simulation with the same key. Binomial thinning is done
differently. Each unit has its own Bernoulli trial, so that the number kept, `K(n)`, grows by 0 or 1
when `n` grows by 1. Between integers, `K` is interpolated linearly:

    K(n) = K(m) + (n - m) (K(m + 1) - K(m)),    m = floor(n).

The sample path at an order-up-to level of `s + 0.5` is then the mean of the paths at `s` and
`s + 1`, and its derivative in the level is their difference. The simulator's own thinning is
faster, but it is not monotone in `n`, so it cannot be interpolated in this way.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Values, is_within, stop_gradient
from jaxinv.core.demand import Demand
from jaxinv.simulate.noise import GROUPS, Noise
from jaxinv.simulate.period import IMPROBABLE_THINNING, NEGATIVE_THINNING, Checks, SampledChance
from jaxinv.simulate.sites import Site

EXACT_UNITS = 32  # units that have a Bernoulli trial each: one for each bit of a 32-bit word
GOLDEN = 0x9E3779B9  # 2^32 over the golden ratio; its multiples cover the 32-bit words evenly
# A thinning uses as many random words as in a simulation, so that later draws get the same words.
WORDS_PER_THINNING = len(GROUPS)


def as_raw_words(site: Site) -> Site:
    """Replaces a thinning by a request for plain random words. Other calls are unchanged."""
    if site.method == "thin":
        return Site("key", (WORDS_PER_THINNING, *site.shape))
    return site


def uniform(words: Array) -> Array:
    """Turns random 32-bit words into uniform numbers in [0, 1)."""
    return jnp.float32(words >> 8) * np.float32(2**-24)


def _bernoulli_bits(p: Array, word: Array) -> Array:
    """Expands a random word into a word whose 32 bits are each 1 with probability `p`."""
    bits = np.arange(EXACT_UNITS, dtype=np.uint32).reshape((-1,) + (1,) * word.ndim)
    # A Weyl sequence through MurmurHash3's finalizer, as in SplitMix (Steele et al., 2014).
    hashed = word[None] + bits * np.uint32(GOLDEN)
    hashed = (hashed ^ hashed >> 16) * np.uint32(0x85EBCA6B)
    hashed = (hashed ^ hashed >> 13) * np.uint32(0xC2B2AE35)
    successes = uniform(hashed) < jnp.broadcast_to(p, word.shape)[None]
    return (jnp.uint32(successes) << bits).sum(0, dtype=np.uint32)


def thin_integer(n: Array, p: Array, words: Array) -> Array:
    """Returns how many of `n` units are kept, if each is kept with probability `p`.

    The first `EXACT_UNITS` units are thinned exactly. Any others are thinned together, by a uniform
    number that has the binomial's mean and about its variance, and is rounded at random.

    Args:
        n: The numbers of units. They are whole, but may have a floating-point type.
        p: The probabilities, which broadcast to the shape of `n`.
        words: Random words, of shape `(WORDS_PER_THINNING, *n.shape)`.

    Returns:
        The numbers kept, in the shape and the type of `n`.
    """
    p = jnp.float32(p)
    exact_units = jnp.uint32(jnp.clip(n, 0, EXACT_UNITS))
    trials = _bernoulli_bits(p, words[0])
    kept_exactly = lax.population_count(trials & ~(np.uint32(2**32 - 1) << exact_units))

    # A uniform variable on (-w, w) has variance w^2 / 3. The result must stay from 0 to `rest`.
    rest = jnp.float32(jnp.maximum(n - EXACT_UNITS, 0))
    half_width = jnp.minimum(jnp.sqrt(3 * rest * p * (1 - p)), rest * jnp.minimum(p, 1 - p))
    share = rest * p + half_width * (2 * uniform(words[1]) - 1)
    kept_of_rest = jnp.floor(share) + jnp.float32(share - jnp.floor(share) > uniform(words[2]))
    return kept_exactly.astype(n.dtype) + kept_of_rest.astype(n.dtype)


@jax.custom_jvp
def thin_real(n: Array, p: Array, words: Array) -> Array:
    """Interpolates `thin_integer` for a real `n`. It has a derivative in `n`, and none in `p`."""
    return _value_and_slope(n, p, words)[0]


def _value_and_slope(n: Array, p: Array, words: Array) -> tuple[Array, Array]:
    floor = jnp.floor(jnp.maximum(n, 0))
    kept_at_floor = thin_integer(floor, p, words)
    slope = thin_integer(floor + 1, p, words) - kept_at_floor
    return kept_at_floor + slope * (n - floor), slope


@thin_real.defjvp
def _thin_real_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value, slope = _value_and_slope(*primals)
    return value, slope * tangents[0]


class Call(NamedTuple):
    """One call of `chance.draw` or `chance.thin` by a model's `step`, with its outcome."""

    number: int  # its position among all the period's calls on `chance`
    argument: Array  # the pmf of a draw, or the probability of a thinning
    n: Array | None  # the number of units thinned; None for a draw
    outcome: Array

    @property
    def mean(self) -> Array:
        """The expected outcome, which is differentiable in `argument` alone."""
        if self.n is not None:
            return lax.stop_gradient(self.n) * jnp.broadcast_to(self.argument, self.n.shape)
        values = np.arange(self.argument.shape[-1], dtype=np.float32)
        return jnp.broadcast_to(self.argument @ values, self.outcome.shape)


# Sees each call, and returns the outcome that `step` receives. The gradient estimators use it to
# record calls, to force an outcome, or to attach a derivative to one.
Interceptor: TypeAlias = Callable[[Call], Array]


def as_drawn(call: Call) -> Array:
    """The interceptor that changes nothing."""
    return call.outcome


class RelaxedChance(SampledChance):
    """Answers a step's calls from noise that was drawn ahead, and passes each through `intercept`.

    An outcome has no derivative in its distribution or probability: `coupling` estimates those.
    """

    def __init__(
        self, sites: Sequence[Site], noise: Noise, checks: Checks, intercept: Interceptor
    ) -> None:
        self._numbers = iter([k for k, site in enumerate(sites) if site.method != "key"])
        self._intercept = intercept
        super().__init__(sites, noise, checks)

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        outcome = super()._draw(stop_gradient(distribution), shape)
        return self._intercept(Call(next(self._numbers), distribution.pmf, None, outcome))

    def _thin(self, n: Array, p: Values) -> Array:
        _, words = next(self._calls)
        assert not isinstance(words, tuple)  # `as_raw_words` asked for one array
        p = jnp.asarray(p, float)
        self._checks.note(n < -0.5, NEGATIVE_THINNING)
        self._checks.note(~is_within((p, 0, 1)), IMPROBABLE_THINNING)
        if jnp.issubdtype(n.dtype, jnp.floating):
            outcome = thin_real(n, lax.stop_gradient(p), words)
        else:
            n = jnp.int32(n)
            outcome = thin_integer(n, lax.stop_gradient(p), words)
        return self._intercept(Call(next(self._numbers), p, n, outcome))
