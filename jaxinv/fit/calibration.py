"""Calibration: fitting the forecast's hyperparameters by a rolling-origin backtest.

Each recent period, up to 384, serves as an origin (Tashman, 2000). From each origin, the forecast
predicts what matters to an order: the total demand of the protection interval, which runs from the
order's period through the period of its arrival. With `e` the error of that prediction and `v` its
predicted variance, the loss of one item at one origin is

    c^2 (sqrt(1 + e^2 / (c^2 v)) - 1)  +  (log v + e^2 / v) / 2.

The first term is a pseudo-Huber loss. It fits the mean, with `v` held constant. The second is the
normal negative log-likelihood. It fits the variance, with `e` held constant.

The smoothing (see `smoothing`) is differentiable, so Adam can minimise a weighted sum of these
losses, on minibatches of items. A Gaussian prior around `Hyperparameters.prior` is added, so that a
small file keeps close to the defaults and a large one can leave them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxinv.core.checks import Values
from jaxinv.fit.forecast import Hyperparameters, Observations, forecast_moments
from jaxinv.fit.smoothing import smooth
from jaxinv.search.descent import Descent, descend
from jaxinv.simulate import tuning

# The weight of one item's evidence against the prior. Items share their seasons and their shocks,
# so they count for less than independent ones. On weekly retail sales, all values from 0.05 to 1
# forecast within 0.3% of each other.
EVIDENCE_PER_ITEM = 0.3

# The other constants are judgements; see the end of the docstring of `forecast`.
# These trade the precision of the fit against its time, which is the same for any large file.
STEPS, MAX_BATCH, MIN_BATCH = 50, 128, 8
MAX_PERIODS = 384  # the latest periods that are used: a little over a year of days
MAX_CELLS = 200_000  # in one step: items x origins x periods of the protection interval
PERIOD_MULTIPLE = 32  # histories are padded to a multiple of this, so that few lengths compile
# Adam's memories are shorter than its defaults, since there are so few steps. The learning rate
# decays along a cosine, to `FINAL_RATE` times its first value.
LEARNING_RATE, FINAL_RATE, ADAM_B1, ADAM_B2 = 0.15, 0.05, 0.8, 0.98
# These keep single items and single errors from setting the parameters of all.
MAX_ITEM_SHARE = 0.1  # of the loss
HUBER_THRESHOLD = 3.0  # `c`: past this many standard deviations, the loss grows linearly
MAX_SQUARED_ERROR = 25  # in variances, in the second term
MIN_VARIANCE = 0.05  # is added to `v`, for intervals with next to no demand


class _TrainingSet(NamedTuple):
    """The items that the minibatches hold.

    Attributes:
        observations: The latest periods of those items.
        interval: True for the periods in each item's protection interval, `(ahead, items)`.
        weights: The weight of each item's loss, given how often it is drawn, `(items,)`.
        batches: The items of each step, `(STEPS, batch size)`.
    """

    observations: Observations
    interval: Values
    weights: Values
    batches: Values


def calibrate(
    prior: Hyperparameters, observations: Observations, interval: np.ndarray, end: int
) -> Hyperparameters:
    """Fits the hyperparameters to the periods before `end`.

    Args:
        prior: The values from which the descent starts, and toward which it shrinks.
        observations: The history of all items.
        interval: True for the periods in each item's protection interval, `(ahead, items)`.
        end: The first period that may not be used.

    Returns:
        The fitted hyperparameters, as NumPy arrays.
    """
    all_periods, items = observations.demand.shape
    periods = min(all_periods + -all_periods % PERIOD_MULTIPLE, MAX_PERIODS)
    start = max(end - periods, 0)
    batch_size = min(items, MAX_BATCH, max(MAX_CELLS // (periods * len(interval)), MIN_BATCH))
    drawn, weights = _draw_batches(observations.demand[start:end], batch_size)

    # Keep only the items that were drawn. Padding gives the arrays the same shapes whatever was
    # drawn and whatever `end` is, so that a backtest compiles the fit once.
    kept, batches = np.unique(drawn, return_inverse=True)
    kept = np.resize(kept, min(items, drawn.size))

    def window(values: Values, ahead: int) -> np.ndarray:
        part = np.asarray(values)[start : end + ahead, kept]
        return np.pad(part, [(periods + ahead - len(part), 0)] + [(0, 0)] * (part.ndim - 1))

    training_set = _TrainingSet(
        Observations(
            demand=window(observations.demand, 0),
            is_observed=window(observations.is_observed, 0),
            imputation_variance=window(observations.imputation_variance, 0),
            log_indices=window(observations.log_indices, len(interval)),
        ),
        interval[:, kept],
        weights[kept],
        batches.reshape(drawn.shape).astype(np.int32),
    )
    evidence = np.asarray(EVIDENCE_PER_ITEM * items / batch_size, np.float32)
    return jax.device_get(_minimise(prior, training_set, evidence))


def _draw_batches(demand: Values, batch_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws the items of each step, by systematic importance sampling.

    The inventory cost of an item's forecast errors is about proportional to its standard deviation,
    so that is its importance, up to a cap.

    Returns:
        The items, `(STEPS, batch_size)`; and a weight for every item, `(items,)`. The loss weighs
        an error by its standard deviation. Items are already sampled in proportion to that, so
        these weights divide it out.
    """
    items = demand.shape[1]
    sd = np.sqrt(np.var(demand, 0)) + 0.1  # so that a constant item can be sampled too
    importance = sd
    for _ in range(20):  # the cap depends on the total, so iterate toward a fixed point
        importance = np.minimum(sd, max(MAX_ITEM_SHARE, 1 / items) * importance.sum())
    if batch_size == items:
        return np.tile(np.arange(items), (STEPS, 1)), importance / sd

    quantiles = (np.arange(batch_size) + np.random.default_rng(0).random((STEPS, 1))) / batch_size
    cumulative = np.cumsum(importance / importance.sum())
    return np.searchsorted(cumulative[:-1], quantiles), 1 / sd


@tuning.compiled
def _minimise(
    prior: Hyperparameters, training_set: _TrainingSet, evidence: Values
) -> Hyperparameters:
    """Runs Adam on `evidence` times the backtest's loss, plus the negative log prior.

    The prior is normal with variance 1, or 1/3 for the seasonal exponents.
    """
    start, unflatten = ravel_pytree(prior)  # one flat array compiles to few kernels

    def loss(flat: optax.Params, carry: object, batch: Array) -> tuple[Array, None]:
        hyperparameters = unflatten(flat)
        observations, interval = jax.tree.map(
            lambda x: x[:, batch], (training_set.observations, training_set.interval)
        )
        distances = [((x - y) ** 2).sum() for x, y in zip(hyperparameters, prior, strict=True)]
        weights = training_set.weights[batch]
        misfit = _backtest_loss(hyperparameters, observations, interval, weights)
        return evidence * misfit + distances[0] + sum(distances) / 2, None

    schedule = optax.cosine_decay_schedule(LEARNING_RATE, STEPS, FINAL_RATE)
    optimizer = optax.adam(schedule, ADAM_B1, ADAM_B2)
    final, _ = descend(loss, optimizer, Descent.start(start, optimizer), training_set.batches)
    return unflatten(final.parameters)


def _backtest_loss(
    hyperparameters: Hyperparameters, observations: Observations, interval: Array, weights: Array
) -> Array:
    """Returns the loss of the module's docstring, over every origin and every item of a batch.

    It is a weighted mean, times the number of intervals that do not overlap. That puts it on the
    scale of a log-likelihood, to which a log prior can be added.
    """
    estimates, seasons = smooth(hyperparameters, observations)
    ahead, origins = len(interval), len(observations.demand)
    padded = [jnp.pad(x, [(0, ahead), (0, 0)]) for x in observations[:3]]

    def forecast_from(origin: Array) -> tuple[Values, ...]:
        """Returns each item's error, its variance, the imputation's variance, and if it counts."""
        at_origin = jax.tree.map(lambda x: x[origin], estimates)
        demand, is_observed, imputation_variance, season = (
            lax.dynamic_slice_in_dim(x, origin, ahead) for x in (*padded, seasons)
        )
        mask = jnp.where(interval & (at_origin.sale_count > 1)[None], is_observed, 0)
        no_user_means = jnp.full_like(season, np.nan)
        moments = forecast_moments(hyperparameters, at_origin, season, no_user_means)
        mean, _ = moments.total(mask)
        _, variance = moments._replace(sizes=lax.stop_gradient(moments.sizes)).total(mask)
        error = (mask * demand).sum(0) - mean
        return error, variance + MIN_VARIANCE, (mask * imputation_variance).sum(0), mask.max(0)

    all_origins = jnp.arange(origins, dtype=np.int32)
    errors, variances, imputation_variances, is_scored = jax.vmap(forecast_from)(all_origins)

    fixed_variances = lax.stop_gradient(variances)
    standardised_squares = errors**2 / fixed_variances
    mean_loss = HUBER_THRESHOLD**2 * (jnp.sqrt(1 + standardised_squares / HUBER_THRESHOLD**2) - 1)
    # An imputed demand is smoother than the real one, so its variance is added to the square.
    squares = standardised_squares.clip(max=MAX_SQUARED_ERROR) * fixed_variances
    fixed_squares = lax.stop_gradient(squares + imputation_variances)
    variance_loss = jnp.log(variances) + fixed_squares / variances

    # An error weighs by its standard deviation, as it does in the inventory costs. Recent origins
    # weigh more, since they are most like the next one; the square is a judgement.
    recency = np.linspace(0, 1, origins, dtype=np.float32)[:, None] ** 2
    shares = is_scored * jnp.sqrt(fixed_variances) * weights[None] * recency
    independent = is_scored.sum() / interval.sum(0, dtype=np.float32).mean()
    return independent * (shares * (mean_loss + variance_loss / 2)).sum() / (shares.sum() + 1e-9)
