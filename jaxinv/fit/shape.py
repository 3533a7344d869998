"""The demand model: the counts themselves, shrunk toward a smooth curve as far as they allow.

The curve has the counts' mean and variance. It is the centre of a Dirichlet prior whose strength
is weighed by the evidence, so plain demand comes out smooth, and lumpy demand keeps its lumps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxinv.core.checks import Number
from jaxinv.core.demand import from_ratios

STRENGTHS = 4.0 ** np.arange(7, dtype=np.float32)  # of the prior, in periods
LEAST_VARIANCE = 0.01


def dot(a: Array, b: Array) -> Array:
    """Along the last axes. Unlike `@`, it fuses with what is around it."""
    return (a * jnp.broadcast_to(b, a.shape)).sum(-1)


def products(rows: Array, weights: Array) -> Array:
    """`rows @ diag(weights) @ rows.T`."""
    return dot(rows[:, None] * rows[None], weights)


def support(pmf: Array) -> Array:
    return jnp.arange(len(pmf), dtype=jnp.float32)


def moments(weights: Array) -> tuple[Array, Array]:
    pmf, k = weights / weights.sum(), support(weights)
    mean = dot(pmf, k)
    return mean, dot(pmf, (k - mean) ** 2)


def features(pmf: Array) -> Array:
    """`(2, size)`: the directions, each with mean 0, in which a tilt moves mean and variance."""
    mean, variance = moments(pmf)
    z = (support(pmf) - mean) / jnp.sqrt(variance + LEAST_VARIANCE)
    return jnp.stack([z, z**2 - dot(pmf, z**2)])


def tilted(weights: Array, directions: Array, amounts: Array, most: float = 2.0) -> Array:
    """Reweigh by `exp(amounts @ directions)`, within `exp(most)`, lest a far tail become a peak."""
    moved = weights * jnp.exp(
        jnp.clip(amounts[0] * directions[0] + amounts[1] * directions[1], -most, most)
    )
    return moved * (weights.sum() / moved.sum())


def solve_small(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan on a tiny positive definite matrix; it fuses, as a LAPACK call does not."""
    rows = jnp.column_stack([matrix, right])
    for i in range(len(matrix)):
        pivot = rows[i] / rows[i, i]
        is_its_row = np.arange(len(rows))[:, None] == i
        rows = jnp.where(is_its_row, pivot[None], rows - jnp.outer(rows[:, i], pivot))
    return rows[:, len(matrix) :].reshape(right.shape)


def curve(size: int, mean: Number, variance: Number) -> Array:
    """Negative binomial, or a narrowed Poisson if the variance is below the mean."""
    k = jnp.arange(size, dtype=jnp.float32)
    mean, variance = jnp.maximum(mean, 1e-6), jnp.maximum(variance, 1e-6)
    wide = jnp.maximum(variance, mean)
    narrowing = jnp.minimum(wide / variance, 1e4)
    a, b = 1 - mean / wide, mean**2 / wide + 0.5 * (1 - 1 / narrowing)
    weights = from_ratios((a * k[:-1] + b) / k[1:]) ** narrowing
    return weights / weights.sum()


def shrunk(counts: Array, seen: Array) -> Array:
    """The pmf for these counts, with their mean and variance.

    Some are imputed; those `seen` are the only evidence of lumps.
    """
    total = counts.sum()
    directions = features(counts / total)

    def match_moments(_: Array, smooth: Array) -> Array:
        excess = dot(directions, smooth)
        covariance = products(directions, smooth) - jnp.outer(excess, excess)
        amounts = solve_small(covariance + 0.01 * jnp.eye(2, dtype=jnp.float32), -excess)
        return tilted(smooth, directions, jnp.clip(amounts, -1, 1))

    smooth = lax.fori_loop(0, 3, match_moments, curve(len(counts), *moments(counts)))
    # Large demands are seen less often, as stock-outs hide them.
    seen_above, above = jnp.cumsum(jnp.stack([seen, counts])[:, ::-1], 1)[:, ::-1]
    visible = smooth * seen_above / (above + 1e-20) + 1e-20
    prior = STRENGTHS[:, None] * (visible / visible.sum() + 1e-20)[None]
    cells = jnp.where(seen[None] > 0, gammaln(prior + seen[None]) - gammaln(prior), 0)
    evidence = cells.sum(1) + gammaln(STRENGTHS) - gammaln(STRENGTHS + seen.sum())
    odds = np.log(STRENGTHS) / 2  # when in doubt, smooth
    weight = dot(jax.nn.softmax(evidence + odds), STRENGTHS / (STRENGTHS + total))
    return weight * smooth + (1 - weight) * counts / total
