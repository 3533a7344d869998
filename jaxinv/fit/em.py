"""Estimates the pmf of demand and the patience from a sales history, by accelerated EM.

With `l` the log-likelihood of `likelihood`, the fit climbs the penalised log-likelihood

    l(f, p) + sum_d prior.counts[d] log f(d) - prior.precision (p - 1/2)^2 / 2

in the pmf `f` and the patience `p`. One iteration has three steps:

1. EM (Dempster, Laird and Rubin, 1977): the new pmf is proportional to the expected counts of
   demand plus the prior's counts.
2. EM is slow when most demand is censored. So the pmf's two tilts, which set its mean and variance,
   and the patience take a damped Newton step, with the empirical information as the curvature.
3. The pmf is shrunk toward a smooth curve (see `pmf`). The result is therefore a smoothed estimate,
   and not the exact maximum.

Everything here is pure JAX with fixed shapes, so a learner can call `estimate` in compiled code.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number
from jaxinv.fit.likelihood import (
    Episodes,
    SalesHistory,
    Statistics,
    bin_of,
    expected_statistics,
    split_into_episodes,
)
from jaxinv.fit.linalg import dot, solve, weighted_gram
from jaxinv.fit.pmf import RIDGE, shrink, tilt, tilt_features
from jaxinv.simulate import tuning

MIN_PROBABILITY = 1e-12  # of any demand, since EM can never raise a probability that is 0

# The constants below are judgements, and none was measured alone. Together they must pass
# `test_intervals_cover_about_as_often_as_they_claim`.

# The default precision of the patience's prior. It decides only where the data say nothing.
WEAK_PRECISION = 3.0
# Safeguards of the Newton step. Each gives up speed of convergence for stability.
DAMPING = 0.05  # the share of the complete-data information that is added to the curvature
MAX_PATIENCE_STEP = 0.2
MAX_TILT_STEP = np.array([0.3, 0.05], np.float32)  # in each tilt, beyond the step of EM
MAX_LOG_RATIO = 0.5  # by which that extra step may change the logarithm of any probability
STEP_GROWTH = 1.2  # of the step size, while successive steps agree in direction
# Thresholds on an iteration's change, which is roughly in squared standard errors.
STOP_BELOW = 2e-3
CONVERGED_BELOW = 0.05  # a fit that ran out of iterations below this counts as converged


class Prior(NamedTuple):
    """The prior, which settles whatever the data leave open.

    Attributes:
        counts: `(units,)`, pseudo-counts of each demand. Their length is that of the fitted pmf.
        precision: The inverse variance of a normal prior on the patience, centred on 1/2.
    """

    counts: Array
    precision: Number = WEAK_PRECISION


class Estimate(NamedTuple):
    """A fitted pmf of demand and a patience, with their uncertainty.

    Attributes:
        pmf: `(units,)`, the probability of each demand.
        patience: The probability that an unserved customer stays for another period.
        covariance: `(3, 3)`, the covariance of the pmf's two tilts and the patience. It is
            evaluated where the last iteration began, which spares one more pass of the filter.
        bin_width: The units in each of the filter's bins.
        overflow: The expected number of periods whose unserved customers reach the last bin.
        converged: Whether the last iteration's change was below `CONVERGED_BELOW`.
    """

    pmf: Array
    patience: Array
    covariance: Array
    bin_width: Array
    overflow: Array
    converged: Array


class _Iterate(NamedTuple):
    """The state of the iteration."""

    pmf: Array  # (size,), in bins
    patience: Array
    direction: Array  # (3,), the last Newton step at its full length
    step_size: Array  # the share of that step which was taken
    covariance: Array
    overflow: Array
    change: Array  # made by the last iteration, roughly in squared standard errors
    iterations: Array


def estimate(
    history: SalesHistory,
    prior: Prior,
    start: tuple[Array, Number],
    size: int,
    bin_width: Array,
    max_iterations: Number,
) -> Estimate:
    """Fits the pmf of demand and the patience to a sales history.

    Args:
        history: The sales and the stock-outs.
        prior: The prior, with its counts in units.
        start: The pmf, in units, and the patience at which the iteration starts.
        size: The number of the filter's bins.
        bin_width: The units in a bin, as from `bin_width_for`.
        max_iterations: The iteration stops here if it has not converged. It may be traced.

    Returns:
        The estimate, whose pmf is as long as `prior.counts`.
    """

    def binned(
        history: SalesHistory, bin_width: Array, counts: Array, pmf: Array
    ) -> tuple[Episodes, Array, Array]:
        pmf = to_bins(pmf, size, bin_width) + MIN_PROBABILITY
        episodes = split_into_episodes(history, size, bin_width)
        return episodes, to_bins(counts, size, bin_width), pmf / pmf.sum()

    first_pmf, first_patience = start
    episodes, counts, first_pmf = tuning.natively(
        binned, history, bin_width, prior.counts, first_pmf
    )
    binned_prior = prior._replace(counts=counts)

    def is_unfinished(state: _Iterate) -> Array:
        return (state.iterations < max_iterations) & (state.change > STOP_BELOW)

    def iterate(state: _Iterate) -> _Iterate:
        statistics = expected_statistics(episodes, state.pmf, state.patience)
        return tuning.natively(_maximise, statistics, episodes.uncensored, binned_prior, state)

    zeros, one = jnp.zeros(3, jnp.float32), jnp.float32(1)
    first = _Iterate(
        pmf=first_pmf,
        patience=jnp.float32(first_patience),
        direction=zeros,
        step_size=one,
        covariance=jnp.diag(zeros),
        overflow=one,
        change=one,
        iterations=jnp.int32(0),
    )
    last = lax.while_loop(is_unfinished, iterate, first)
    pmf = tuning.natively(partial(_to_units, units=len(prior.counts)), last.pmf, history, bin_width)
    converged = last.change < CONVERGED_BELOW
    return Estimate(pmf, last.patience, last.covariance, bin_width, last.overflow, converged)


def _maximise(statistics: Statistics, uncensored: Array, prior: Prior, last: _Iterate) -> _Iterate:
    """Takes the three steps of an iteration: EM, a Newton step, and shrinkage.

    Args:
        statistics: The E-step, evaluated at `last`.
        uncensored: `(size,)`, the counts of the demands that were observed directly.
        prior: The prior, with its counts in bins.
        last: The result of the last iteration.
    """
    # 1. EM: normalised, these counts would be the next pmf.
    counts = statistics.counts + prior.counts

    # 2. The Newton step on the penalised log-likelihood. The prior's counts are like uncensored
    # demands, so they add their share of the complete-data information to the curvature.
    features = tilt_features(last.pmf)
    complete = complete_information(last.pmf, counts.sum())
    prior_score = jnp.append(dot(features, prior.counts), prior.precision * (0.5 - last.patience))
    score = statistics.score + prior_score
    damping = DAMPING + prior.counts.sum() / counts.sum()
    curvature = regularised_information(statistics, complete, damping, prior.precision)
    tilts, patience_step = _newton_step(curvature, score, last.patience)

    # Few episodes can understate the curvature. Steps then overshoot and turn back, so halve them.
    direction = jnp.append(tilts, patience_step)
    has_turned = dot(direction, dot(curvature, last.direction)) < 0
    longer = jnp.minimum(STEP_GROWTH * last.step_size, 1)
    step_size = jnp.where(has_turned, last.step_size / 2, longer)
    extra_tilts = _beyond_em(tilts, em_tilts=solve(complete, score[:2]))
    counts_after = tilt(counts, features, step_size * extra_tilts, MAX_LOG_RATIO)

    # 3. Shrinkage toward a smooth curve.
    pmf = shrink(counts_after, uncensored) + MIN_PROBABILITY

    information = regularised_information(statistics, complete, 0, prior.precision)
    pmf_change = counts.sum() * ((pmf**0.5 - last.pmf**0.5) ** 2).sum()  # by Hellinger's distance
    return _Iterate(
        pmf=pmf,
        patience=last.patience + step_size * patience_step,
        direction=direction,
        step_size=step_size,
        covariance=solve(information, jnp.eye(3, dtype=jnp.float32)),
        overflow=statistics.overflow,
        change=pmf_change + step_size * patience_step**2 * curvature[2, 2],
        iterations=last.iterations + 1,
    )


def _newton_step(curvature: Array, score: Array, patience: Array) -> tuple[Array, Array]:
    """Returns the Newton step in the two tilts, and in the patience.

    The step in the patience is clipped first. The tilts then take the best step given that one.
    """
    patience_step = jnp.clip(solve(curvature, score)[2], -MAX_PATIENCE_STEP, MAX_PATIENCE_STEP)
    patience_step = jnp.clip(patience + patience_step, 0, 1) - patience
    tilts = solve(curvature[:2, :2], score[:2] - curvature[:2, 2] * patience_step)
    return tilts, patience_step


def _beyond_em(newton_tilts: Array, em_tilts: Array) -> Array:
    """Returns the part of the Newton step that EM has not taken already, within `MAX_TILT_STEP`."""
    # Scale both tilts by one factor: on demand with two values, their effects cancel each other.
    excess = (abs(newton_tilts - em_tilts) / MAX_TILT_STEP).max().clip(1)
    # Far from the maximum a tilt is a poor approximation, and EM goes on alone.
    is_near = (abs(em_tilts) < 2 * MAX_TILT_STEP).all()
    return jnp.where(is_near, (newton_tilts - em_tilts) / excess, 0)


def complete_information(pmf: Array, periods: Array) -> Array:
    """Returns the `(2, 2)` Fisher information of the tilts, had every demand been observed."""
    per_period = weighted_gram(tilt_features(pmf), pmf) + RIDGE * np.eye(2, dtype=np.float32)
    return periods * per_period


def regularised_information(
    statistics: Statistics, complete: Array, damping: Number, precision: Number
) -> Array:
    """Returns the `(3, 3)` empirical information, made positive definite.

    The tilts gain the share `damping` of the `complete` information and one more period's worth.
    The patience gains the `precision` of its prior.
    """
    share = damping + 1 / statistics.counts.sum().clip(1)
    added = jax.scipy.linalg.block_diag(share * complete, jnp.float32(precision))
    return statistics.information + added


def bin_width_for(history: SalesHistory, size: int) -> Array:
    """Returns the smallest odd bin width with which the filter's `size` bins hold this history.

    The bins of demand must reach a quarter past the largest sales known to include no backorders.
    The `2 * size` bins of backorders plus demand must reach a third past the largest sales of all.
    """
    sales = jnp.where(history.usable, history.sales, 0)
    largest_demand = jnp.where(history.starts_episode, sales, 0).max()
    units = jnp.maximum(largest_demand + largest_demand // 4 + 3, 2 * sales.max() // 3)
    return (units // size + 1) | 1


def to_bins(weights: Array, size: int, bin_width: Array) -> Array:
    """Sums a pmf, or counts, from units into `size` bins. Whatever lies beyond them is dropped."""
    bins = bin_of(jnp.arange(len(weights), dtype=jnp.int32), bin_width)
    return tuning.added_at(jnp.zeros(size, jnp.float32), bins, weights)


def _to_units(pmf: Array, history: SalesHistory, bin_width: Array, units: int) -> Array:
    """Divides each bin's probability among its units, in proportion to the uncensored demands.

    Each bin also has one pseudo-count, divided evenly among its units.
    """
    pseudo_counts = jnp.full(units, 1 / jnp.float32(bin_width))
    counts = tuning.added_at(pseudo_counts, history.sales, jnp.float32(history.uncensored))
    per_count = pmf / jnp.maximum(to_bins(counts, len(pmf), bin_width), MIN_PROBABILITY)
    bins = bin_of(jnp.arange(units, dtype=jnp.int32), bin_width)
    weights = counts * per_count.at[bins].get(mode="fill", fill_value=0)
    return weights / weights.sum()
