"""Demand and patience from a log, with their uncertainty. Pure JAX, so learners can call it.

The pmf moves by EM. That is slow where much is hidden, so its mean and variance, and the
patience, take a Newton step on top, with the squared scores as curvature.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number
from jaxinv.fit.likelihood import Episodes, Evidence, Log, episodes, evidence, in_lots
from jaxinv.fit.shape import dot, features, products, shrunk, solve_small, tilted
from jaxinv.simulate import tuning

FLOOR = 1e-12  # no demand is quite impossible
FAINT = 3.0  # the precision of a pull of the patience toward 1/2, for data that say nothing
DAMPING = 0.05  # of a Newton step: the share of full information that is added to its curvature
Z_95 = 1.959964


class Prior(NamedTuple):
    """What settles whatever the data leave open."""

    counts: Array  # made-up demands, on the support that the result is to have
    precision: Number = FAINT  # of a normal prior on the patience, around 1/2


class Estimate(NamedTuple):
    """`covariance` is of the pmf's two tilts (`shape.features`) and the patience."""

    pmf: Array  # in units
    patience: Array
    covariance: Array
    lot: Array
    overflow: Array
    converged: Array


def lot_for(log: Log, size: int) -> Array:
    """The smallest odd lot with which `size` cells hold the demand, and twice that the sales."""
    sales = jnp.where(log.usable, log.sales, 0)
    most_demand = jnp.where(log.fresh, sales, 0).max()
    needed = jnp.maximum(most_demand + most_demand // 4 + 3, 2 * sales.max() // 3)
    return (needed // size + 1) | 1


def _to_lots(weights: Array, size: int, lot: Array) -> Array:
    cells = in_lots(jnp.arange(len(weights), dtype=jnp.int32), lot)
    return tuning.added_at(jnp.zeros(size, jnp.float32), cells, weights)


def _to_units(pmf: Array, log: Log, lot: Array, units: int) -> Array:
    """Share each lot's mass among its units, as the plain draws fell."""
    plain = jnp.float32(log.usable & log.fresh & ~log.sold_out)
    shares = tuning.added_at(jnp.full(units, 1 / jnp.float32(lot)), log.sales, plain)
    per_share = pmf / jnp.maximum(_to_lots(shares, len(pmf), lot), FLOOR)
    cells = in_lots(jnp.arange(units, dtype=jnp.int32), lot)
    spread = shares * per_share.at[cells].get(mode="fill", fill_value=0)
    return spread / spread.sum()


def _complete_information(pmf: Array, periods: Array) -> Array:
    """Of the two tilts, had every demand been seen."""
    directions = features(pmf)
    return periods * (products(directions, pmf) + 0.01 * np.eye(2, dtype=np.float32))


def _curvature(found: Evidence, complete: Array, damping: Number, precision: Number) -> Array:
    """The information, kept from vanishing by a share of what full sight would give."""
    share = damping + 1 / found.counts.sum().clip(1)
    return found.information + jax.scipy.linalg.block_diag(share * complete, jnp.float32(precision))


class _Iterate(NamedTuple):
    pmf: Array  # in lots
    patience: Array
    move: Array  # the last Newton step, in full
    gain: Array  # the share of it that was taken
    covariance: Array
    overflow: Array
    change: Array  # in squared standard errors, roughly
    steps: Array


def _improve(data: Episodes, prior: Prior, last: _Iterate) -> _Iterate:
    found = evidence(data, last.pmf, last.patience)
    return tuning.natively(_step, found, data.plain, prior, last)


def _step(found: Evidence, plain: Array, prior: Prior, last: _Iterate) -> _Iterate:
    """One step of EM for the pmf, and a damped Newton step for its two tilts and the patience.

    The pmf is then shrunk toward a smooth curve, as far as the `plain`, uncensored draws allow.
    """
    pmf, patience = last.pmf, last.patience
    counts, directions = found.counts + prior.counts, features(pmf)
    complete = _complete_information(pmf, counts.sum())
    score = found.score + jnp.append(
        dot(directions, prior.counts), prior.precision * (0.5 - patience)
    )
    damping = DAMPING + prior.counts.sum() / counts.sum()  # the prior's demands are seen in full
    curvature = _curvature(found, complete, damping, prior.precision)

    # If the patience meets a bound, the tilts must make do with the shorter move.
    shift = jnp.clip(solve_small(curvature, score)[2], -0.2, 0.2)
    shift = jnp.clip(patience + shift, 0, 1) - patience
    tilts = solve_small(curvature[:2, :2], score[:2] - curvature[:2, 2] * shift)
    # Few episodes can understate the curvature. Then steps overshoot and turn back: shorten them.
    move = jnp.append(tilts, shift)
    gain = jnp.where(
        dot(move, dot(curvature, last.move)) < 0, last.gain / 2, jnp.minimum(1.2 * last.gain, 1)
    )
    # Far from the answer a tilt is a poor guide, and EM goes alone.
    by_em, limit = solve_small(complete, score[:2]), np.array([0.3, 0.05], np.float32)
    # The step is shortened as a whole: on demand with two values its parts cancel each other.
    length = (abs(tilts - by_em) / limit).max().clip(1)
    beyond_em = jnp.where((abs(by_em) < 2 * limit).all(), (tilts - by_em) / length, 0)
    after = shrunk(tilted(counts, directions, gain * beyond_em, 0.5), plain) + FLOOR
    return _Iterate(
        pmf=after,
        patience=patience + gain * shift,
        move=move,
        gain=gain,
        covariance=solve_small(
            _curvature(found, complete, 0, prior.precision), jnp.eye(3, dtype=jnp.float32)
        ),
        overflow=found.overflow,
        change=counts.sum() * ((after**0.5 - pmf**0.5) ** 2).sum()
        + gain * shift**2 * curvature[2, 2],
        steps=last.steps + 1,
    )


def estimate(
    log: Log, prior: Prior, start: tuple[Array, Number], size: int, lot: Array, most_steps: Number
) -> Estimate:
    """Fit a log, starting from a pmf and a patience.

    The prior and the starting pmf are in units.
    """

    def in_cells(log: Log, lot: Array, prior: Array, pmf: Array) -> tuple[Episodes, Array, Array]:
        first = _to_lots(pmf, size, lot) + FLOOR
        return episodes(log, size, lot), _to_lots(prior, size, lot), first / first.sum()

    data, prior_cells, first = tuning.natively(in_cells, log, lot, prior.counts, start[0])
    no_move, one = jnp.zeros(3, jnp.float32), jnp.float32(1)
    patience, covariance = jnp.float32(start[1]), jnp.diag(no_move)
    last = lax.while_loop(
        lambda now: (now.steps < most_steps) & (now.change > 2e-3),
        partial(_improve, data, prior._replace(counts=prior_cells)),
        _Iterate(first, patience, no_move, one, covariance, one, one, jnp.int32(0)),
    )
    pmf = tuning.natively(partial(_to_units, units=len(prior.counts)), last.pmf, log, lot)
    return Estimate(pmf, last.patience, last.covariance, lot, last.overflow, last.change < 0.05)


def patience_interval(log: Log, fitted: Estimate, size: int) -> Array:
    """The 95% profile-likelihood interval, which holds up near 0 and 1 and in little data.

    At each patience the tilts start where the covariance puts them, and a Newton step's gain is
    added for the rest of the way.
    """
    data = episodes(log, size, fitted.lot)
    pmf = _to_lots(fitted.pmf, size, fitted.lot) + FLOOR
    variance, steps = fitted.covariance[2, 2], np.array([0, 0.2, 0.4, 0.65, 1], np.float32)

    def profile(patience: Array) -> Array:
        tilts = fitted.covariance[:2, 2] / variance * (patience - fitted.patience)
        moved = tilted(pmf, features(pmf), tilts)
        found = evidence(data, moved, jnp.clip(patience, 1e-3, 1 - 1e-3))
        curvature = _curvature(found, _complete_information(moved, found.counts.sum()), 0, FAINT)
        return (
            found.log_likelihood
            + found.score[:2] @ solve_small(curvature[:2, :2], found.score[:2]) / 2
        )

    ends = jnp.clip(fitted.patience + np.array([-6, 6], np.float32) * variance**0.5, 0, 1)
    tried = fitted.patience + (ends - fitted.patience)[:, None] * steps[None]
    heights = lax.map(profile, tried.ravel()).reshape(tried.shape)
    roots = lax.cummax(jnp.sqrt(2 * (heights.max() - heights)), 1, reverse=False)
    crossing = jax.vmap(jnp.interp, (None, 0, 0))(jnp.float32(Z_95), roots, tried)
    return jnp.where(roots[:, -1] < Z_95, np.array([0, 1], np.float32), crossing)


def plausible_models(fitted: Estimate) -> tuple[Array, Array]:
    """Six pmfs and patiences: one standard error each way, in three independent directions."""
    return tuning.natively(_plausible_models, fitted)


def _plausible_models(fitted: Estimate) -> tuple[Array, Array]:
    remaining, axes = fitted.covariance, []
    for i in range(3):  # Cholesky
        axes.append(remaining[i] / jnp.sqrt(jnp.maximum(remaining[i, i], 1e-12)))
        remaining -= jnp.outer(axes[-1], axes[-1])
    moves, directions = jnp.concatenate([jnp.stack(axes), -jnp.stack(axes)]), features(fitted.pmf)

    def model(tilts: Array) -> Array:
        # Large tilts are cut back, unless they cancel each other, as on demand with two values.
        limit = np.array([1, 0.2], np.float32)
        cut, whole = (tilted(fitted.pmf, directions, x) for x in (tilts.clip(-limit, limit), tilts))
        return jnp.where(
            abs(cut - fitted.pmf).sum() < 2 * abs(whole - fitted.pmf).sum(), cut, whole
        )

    pmfs = jax.vmap(model)(moves[:, :2])
    return pmfs, jnp.clip(fitted.patience + moves[:, 2], 0, 1)
