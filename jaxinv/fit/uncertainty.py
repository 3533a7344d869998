"""How uncertain an estimate of demand and patience is.

`em.estimate` gives a covariance of three parameters: the two tilts of the pmf, which set its mean
and variance, and the patience. This module turns it into a standard error of the mean and an
interval for the patience, which `fit_sales` reports, and into six plausible models, over which the
learners average a policy's profit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.fit.em import (
    MIN_PROBABILITY,
    WEAK_PRECISION,
    Estimate,
    complete_information,
    regularised_information,
    to_bins,
)
from jaxinv.fit.likelihood import SalesHistory, expected_statistics, split_into_episodes
from jaxinv.fit.linalg import cholesky, solve
from jaxinv.fit.pmf import support, tilt, tilt_features
from jaxinv.simulate import tuning

Z_95 = 1.959964  # the 0.975-quantile of the standard normal distribution
# The profile likelihood is evaluated at these shares of so many standard errors on each side. Both
# are judgements: each point costs a run of the filter, and the crossing is usually near 2.
PROFILE_STDERRS = 6
PROFILE_POINTS = np.array([0, 0.2, 0.4, 0.65, 1], np.float32)
# The largest tilts of a plausible model: about a standard deviation in the mean, and two thirds
# more variance. It is a judgement, which matters only while data are few.
MAX_TILTS = np.array([1, 0.2], np.float32)


def mean_stderr(estimate: Estimate) -> Array:
    """Returns the standard error of mean demand, by the delta method."""
    gradient = tilt_features(estimate.pmf) @ (estimate.pmf * support(estimate.pmf))
    return jnp.sqrt(gradient @ estimate.covariance[:2, :2] @ gradient)


def patience_interval(history: SalesHistory, estimate: Estimate, size: int) -> Array:
    """Computes the 95% profile-likelihood interval for the patience.

    The interval holds each patience `p` with `sqrt(2 (max l - l(p))) <= 1.96`, where `l(p)` is the
    log-likelihood maximised over the tilts. Unlike an interval of two standard errors, it stays
    accurate near 0 and 1, and with little data.

    Args:
        history, size: The data and the number of bins that the estimate was made with.
        estimate: The fit.

    Returns:
        The two ends, as an array of shape `(2,)`.
    """
    episodes = split_into_episodes(history, size, estimate.bin_width)
    pmf = to_bins(estimate.pmf, size, estimate.bin_width) + MIN_PROBABILITY
    variance = estimate.covariance[2, 2]

    def profile_log_likelihood(patience: Array) -> Array:
        # Start the tilts at their regression on the patience, and add the gain of a Newton step.
        tilts = estimate.covariance[:2, 2] / variance * (patience - estimate.patience)
        tilted = tilt(pmf, tilt_features(pmf), tilts)
        statistics = expected_statistics(episodes, tilted, jnp.clip(patience, 1e-3, 1 - 1e-3))
        complete = complete_information(tilted, statistics.counts.sum())
        information = regularised_information(statistics, complete, 0, WEAK_PRECISION)
        gain = statistics.score[:2] @ solve(information[:2, :2], statistics.score[:2]) / 2
        return statistics.log_likelihood + gain

    offsets = np.array([-PROFILE_STDERRS, PROFILE_STDERRS], np.float32) * variance**0.5
    ends = jnp.clip(estimate.patience + offsets, 0, 1)
    # One row runs down from the estimate, and the other up.
    patiences = estimate.patience + (ends - estimate.patience)[:, None] * PROFILE_POINTS[None]
    profile = lax.map(profile_log_likelihood, patiences.ravel()).reshape(patiences.shape)
    # The root of the deviance is nearly linear in the patience, so it interpolates well.
    roots = lax.cummax(jnp.sqrt(2 * (profile.max() - profile)), 1, reverse=False)
    crossings = jax.vmap(jnp.interp, (None, 0, 0))(jnp.float32(Z_95), roots, patiences)
    never_crosses = roots[:, -1] < Z_95
    return jnp.where(never_crosses, np.array([0, 1], np.float32), crossings)


def plausible_models(estimate: Estimate) -> tuple[Array, Array]:
    """Returns six models, one standard error above and below the estimate in three directions.

    The directions are the rows of the covariance's Cholesky factor, so the errors along them are
    uncorrelated. For a function `g` of the model, such as a policy's profit, the delta method gives

        stderr(g)^2 = sum over j < 3 of ((g(model[j]) - g(model[j + 3])) / 2)^2.

    Returns:
        The pmfs, of shape `(6, units)`, and the patiences, of shape `(6,)`.
    """
    return tuning.natively(_plausible_models, estimate)


def _plausible_models(estimate: Estimate) -> tuple[Array, Array]:
    directions = cholesky(estimate.covariance)
    offsets = jnp.concatenate([directions, -directions])  # (6, 3)
    pmf, features = estimate.pmf, tilt_features(estimate.pmf)

    def tilted_pmf(tilts: Array) -> Array:
        # On demand with two values, large tilts cancel each other. Clipping them would then move
        # the pmf much further, so they are left whole.
        clipped = tilt(pmf, features, tilts.clip(-MAX_TILTS, MAX_TILTS))
        whole = tilt(pmf, features, tilts)
        return jnp.where(abs(clipped - pmf).sum() < 2 * abs(whole - pmf).sum(), clipped, whole)

    return jax.vmap(tilted_pmf)(offsets[:, :2]), jnp.clip(estimate.patience + offsets[:, 2], 0, 1)
