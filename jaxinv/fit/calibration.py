"""Fitting the numbers that all items' forecasts share, to the forecasts' own past errors.

Every period of the history is an origin, from which the demand that an order would have covered is
forecast (rolling-origin evaluation; Tashman, 2000). Adam lowers the error of those forecasts, plus
a penalty for leaving the prior, so that a small file keeps close to the prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxinv.core.checks import Values
from jaxinv.fit.forecast import Observations, Smoothing, outlook, smoothed
from jaxinv.search.descent import Descent, descend
from jaxinv.simulate import tuning

STEPS, ITEMS_IN_A_STEP, LEARNING_RATE = 50, 128, 0.15
MOST_PERIODS = 384  # the latest: a year of days
MOST_CELLS = 200_000  # in a step: items x periods x the periods that an order covers
# What an item counts for against the prior. Items share their seasons and their shocks, so they are
# not independent; on weekly retail sales, 0.05 to 1 all forecast within 0.3% of each other.
EVIDENCE = 0.3
LARGEST_SHARE = 0.1  # of the loss, for one item
ROBUST = 3.0  # standard deviations, past which an error counts by its size and not by its square


class _Sample(NamedTuple):
    """The items that the steps learn from."""

    observations: Observations
    covered: Values  # `(periods ahead, items)`: true for those that an order is for
    weights: Values  # `(items,)`: on each one's errors, given how often it is drawn
    batches: Values  # `(steps, items in a step)`


def calibrated(
    prior: Smoothing, observations: Observations, covered: np.ndarray, end: int
) -> Smoothing:
    """Fit to the periods before `end` alone.

    Args:
        prior: where the descent begins, and what it is drawn toward.
        observations: of all items.
        covered: `(periods ahead, items)`, true for the periods that an item's order is for.
        end: the first period that is not to be used.
    """
    all_periods, items = observations.demand.shape
    periods = min(all_periods + -all_periods % 32, MOST_PERIODS)
    first = max(end - periods, 0)
    batch = min(items, ITEMS_IN_A_STEP, max(MOST_CELLS // (periods * len(covered)), 8))

    # An item's errors cost about as much as its standard deviation, so it is drawn in proportion.
    noise = np.sqrt(np.var(observations.demand[first:end], 0)) + 0.1
    importance = noise
    for _ in range(20):  # but no few items are to set the numbers of all
        importance = np.minimum(noise, max(LARGEST_SHARE, 1 / items) * importance.sum())
    places = (np.arange(batch) + np.random.default_rng(0).random((STEPS, 1))) / batch
    drawn, weights = (
        np.searchsorted(np.cumsum(importance / importance.sum())[:-1], places),
        1 / noise,
    )
    if batch == items:
        drawn, weights = np.tile(np.arange(items), (STEPS, 1)), importance / noise
    chosen, batches = np.unique(drawn, return_inverse=True)
    chosen = np.resize(chosen, min(items, drawn.size))

    def window(x: Values, ahead: int) -> np.ndarray:
        """Of the same shape whatever the `end`, so that the fit compiles once."""
        part = np.asarray(x)[first : end + ahead, chosen]
        return np.pad(part, [(periods + ahead - len(part), 0)] + [(0, 0)] * (part.ndim - 1))

    recent = Observations(*map(window, observations, (0, 0, 0, len(covered))))
    batches = batches.reshape(drawn.shape).astype(np.int32)
    sample = _Sample(recent, covered[:, chosen], weights[chosen], batches)
    return jax.device_get(
        _descended(prior, sample, np.asarray(EVIDENCE * items / batch, np.float32))
    )


@tuning.compiled
def _descended(prior: Smoothing, sample: _Sample, share: Values) -> Smoothing:
    """`share` is the number of items for which each of a batch stands."""
    flat, rebuilt = ravel_pytree(prior)  # one array makes for few kernels

    def loss(flat: optax.Params, _: object, batch: Array) -> tuple[Array, None]:
        smoothing = rebuilt(flat)
        observations, covered = jax.tree.map(lambda x: x[:, batch], sample[:2])
        strays = [((x - y) ** 2).sum() for x, y in zip(smoothing, prior, strict=True)]
        misfit = _misfit(smoothing, observations, covered, sample.weights[batch])
        return share * misfit + strays[0] + sum(strays) / 2, None

    optimizer = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, STEPS, 0.05), 0.8, 0.98)
    return rebuilt(descend(loss, optimizer, Descent.begun(flat, optimizer), sample.batches)[0][0])


def _misfit(
    smoothing: Smoothing, observations: Observations, covered: Array, weights: Array
) -> Array:
    """The forecast's loss on the demand of the protection interval, from every past origin.

    The mean is judged by a pseudo-Huber loss on the standardised error, and the variance by the
    normal log-likelihood. The second term holds the errors fixed.
    """
    estimates, seasons = smoothed(smoothing, observations)
    ahead, origins = len(covered), len(observations.demand)
    padded = [jnp.pad(x, [(0, ahead), (0, 0)]) for x in observations[:3]]

    def from_origin(t: Array) -> tuple[Values, ...]:
        now = jax.tree.map(lambda x: x[t], estimates)
        demand, is_seen, hidden, season = (
            lax.dynamic_slice_in_dim(x, t, ahead) for x in (*padded, seasons)
        )
        counts = jnp.where(covered & (now.sales > 1)[None], is_seen, 0)
        coming = outlook(smoothing, now, season, jnp.full_like(season, np.nan))
        mean = coming.total(counts)[0]
        variance = coming._replace(sizes=lax.stop_gradient(coming.sizes)).total(counts)[1]
        miss = (counts * demand).sum(0) - mean
        return miss, variance + 0.05, (counts * hidden).sum(0), counts.max(0)

    misses, variances, hidden, counts = jax.vmap(from_origin)(jnp.arange(origins, dtype=np.int32))
    held = lax.stop_gradient(variances)
    squares = misses**2 / held
    of_mean = ROBUST**2 * (jnp.sqrt(1 + squares / ROBUST**2) - 1)
    of_variance = (
        jnp.log(variances) + lax.stop_gradient(squares.clip(max=25) * held + hidden) / variances
    )

    # An origin counts by its noise, as it does in the costs; and the latest are most like the next.
    recency = np.linspace(0, 1, origins, dtype=np.float32)[:, None] ** 2
    shares = counts * jnp.sqrt(held) * weights[None] * recency
    independent = counts.sum() / covered.sum(0, dtype=np.float32).mean()  # as the windows overlap
    return independent * (shares * (of_mean + of_variance / 2)).sum() / (shares.sum() + 1e-9)
