"""The model of demand: a free pmf, shrunk toward a smooth curve as far as the data allow.

The fit assumes no parametric family. This module has the two operations on a pmf that it uses.

An exponential tilt changes the mean and the variance of a pmf `f`, and otherwise keeps its shape:

    f_a(d) is proportional to f(d) exp(a[0] z + a[1] (z^2 - E z^2)),  where z = (d - mean) / sd.

The two tilts `a` are the parameters in which the fit takes Newton steps and reports uncertainty.

Shrinkage smooths the counts of a short history. The estimate is the posterior mean under a
Dirichlet prior, centred on a smooth curve with the counts' own mean and variance. The data choose
the prior's strength, so Poisson-like demand comes out smooth, and lumpy demand keeps its lumps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxinv.core.checks import Number
from jaxinv.core.demand import from_ratios
from jaxinv.fit.linalg import dot, solve, weighted_gram

# The candidate strengths of the Dirichlet prior, in periods. The range is a judgement: 1 leaves the
# counts almost alone, and 4,096 outweighs ten years of daily sales.
STRENGTHS = 4.0 ** np.arange(7, dtype=np.float32)
# These two are numerical guards, for demand that takes only one or two values.
MIN_VARIANCE = 0.01  # added to the variance by which demand is standardised
RIDGE = 0.01  # added to the diagonal of the tilt features' covariance, which is then singular


def support(pmf: Array) -> Array:
    """Returns the demands 0, 1, 2, ... that the entries of a pmf stand for."""
    return jnp.arange(len(pmf), dtype=jnp.float32)


def moments(weights: Array) -> tuple[Array, Array]:
    """Returns the mean and the variance of a pmf, or of counts."""
    pmf, demands = weights / weights.sum(), support(weights)
    mean = dot(pmf, demands)
    return mean, dot(pmf, (demands - mean) ** 2)


def tilt_features(pmf: Array) -> Array:
    """Returns `z` and `z^2 - E z^2` for each demand, with shape `(2, len(pmf))`.

    Both have mean 0 under the pmf, so they are the derivatives of `log f_a(d)` at `a = 0`.
    """
    mean, variance = moments(pmf)
    z = (support(pmf) - mean) / jnp.sqrt(variance + MIN_VARIANCE)
    return jnp.stack([z, z**2 - dot(pmf, z**2)])


def tilt(weights: Array, features: Array, tilts: Array, max_log_ratio: float = 2.0) -> Array:
    """Multiplies the weights by `exp(tilts @ features)`, and restores their total.

    The exponent is clipped at `max_log_ratio`, so that a far tail cannot become a peak.
    """
    log_ratio = tilts[0] * features[0] + tilts[1] * features[1]
    tilted = weights * jnp.exp(jnp.clip(log_ratio, -max_log_ratio, max_log_ratio))
    return tilted * (weights.sum() / tilted.sum())


def smooth_pmf(size: int, mean: Number, variance: Number) -> Array:
    """Returns a unimodal pmf on `size` demands, with about this mean and variance.

    It is negative binomial if the variance exceeds the mean. Otherwise it is a Poisson pmf raised
    to a power above 1 (the Conway-Maxwell-Poisson distribution). Both come from the ratios
    `f(d + 1) / f(d) = ((a d + b) / (d + 1)) ** power`.
    """
    demands = jnp.arange(size, dtype=jnp.float32)
    mean, variance = jnp.maximum(mean, 1e-6), jnp.maximum(variance, 1e-6)
    base_variance = jnp.maximum(variance, mean)
    power = jnp.minimum(base_variance / variance, 1e4)
    a = 1 - mean / base_variance
    b = mean**2 / base_variance + 0.5 * (1 - 1 / power)  # the second term keeps the mean in place
    weights = from_ratios((a * demands[:-1] + b) / demands[1:]) ** power
    return weights / weights.sum()


def shrink(counts: Array, uncensored: Array) -> Array:
    """Estimates a pmf from counts, by shrinking them toward a smooth curve with their moments.

    With `n` the total count and `c` the strength of the Dirichlet prior, the estimate is

        w curve + (1 - w) counts / n,   where w = E[c / (c + n) | uncensored].

    Args:
        counts: `(size,)`, how often each demand occurred, including counts that EM imputed.
        uncensored: `(size,)`, how often each demand was observed directly. Only these counts are
            evidence about the strength, since imputed ones repeat the shape of the last estimate.

    Returns:
        The pmf, of shape `(size,)`.
    """
    total = counts.sum()
    curve = _matching_curve(counts, tilt_features(counts / total))
    weight = dot(_strength_posterior(curve, counts, uncensored), STRENGTHS / (STRENGTHS + total))
    return weight * curve + (1 - weight) * counts / total


def _matching_curve(counts: Array, features: Array) -> Array:
    """Returns `smooth_pmf`, tilted by three Newton steps to match the counts' moments closely."""

    def newton_step(_: Array, curve: Array) -> Array:
        error = dot(features, curve)  # 0 once the mean and the variance match
        covariance = weighted_gram(features, curve) - jnp.outer(error, error)
        tilts = solve(covariance + RIDGE * jnp.eye(2, dtype=jnp.float32), -error)
        return tilt(curve, features, jnp.clip(tilts, -1, 1))

    return lax.fori_loop(0, 3, newton_step, smooth_pmf(len(counts), *moments(counts)))


def _strength_posterior(curve: Array, counts: Array, uncensored: Array) -> Array:
    """Returns the posterior probability of each of the `STRENGTHS`.

    The likelihood is the Dirichlet-multinomial probability of the uncensored counts. Stock-outs
    hide large demands more often than small ones, so the curve is first multiplied by the share of
    the demands of each size or more that were observed.
    """
    uncensored_tail, tail = jnp.cumsum(jnp.stack([uncensored, counts])[:, ::-1], 1)[:, ::-1]
    visible = curve * uncensored_tail / (tail + 1e-20) + 1e-20
    alpha = STRENGTHS[:, None] * (visible / visible.sum() + 1e-20)[None]  # (strengths, size)
    terms = jnp.where(uncensored[None] > 0, gammaln(alpha + uncensored[None]) - gammaln(alpha), 0)
    log_likelihood = terms.sum(1) + gammaln(STRENGTHS) - gammaln(STRENGTHS + uncensored.sum())
    log_prior = np.log(STRENGTHS) / 2  # a judgement, which favours smoothing when in doubt
    return jax.nn.softmax(log_likelihood + log_prior)
