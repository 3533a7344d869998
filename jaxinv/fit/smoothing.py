"""Exponential smoothing of the probability of a sale and of its size, for many items at once.

This is step 3 of the forecast; read `forecast` first, for the model and its notation.

**Averages.** For each of six smoothing constants `alpha`, an item keeps two ratios of discounted
sums:

    p_alpha = sum(u_t O_t) / sum(u_t a_t),    z_alpha = sum(w_t D_t) / sum(w_t O_t b_t).

The factors `a_t` and `b_t` are the parts of the season that fall on the probability and on the size
(see `size_factor`), so both ratios are deseasonalised. Ratios of sums need no initial value. The
weight `w_t` falls by the factor `1 - alpha` at every later sale. The weight `u_t` falls by
`1 - alpha f` in every later period, where `f` is the item's overall frequency of sales. So both
memories last about `1 / alpha` sales, and the forecast of an item that stops selling decays, as in
Teunter, Syntetos and Babai (2011). Three further averages of the size have a linear trend.

**Combination.** No smoothing constant suits every item. The estimate is therefore a weighted mean
of the averages (Bates and Granger, 1969), in which average `k` has a weight proportional to

    exp(theta_k - eta L_k).

Here `L_k` is the discounted negative log-likelihood of that average's one-step forecasts for this
item. The logits `theta` and the learning rate `eta` are `Hyperparameters`.

**Outliers.** The part of a sale that lies far above its forecast enters the size through the
longest memory alone. It thus counts as demand, but is not mistaken for a new level.

**New items.** Zeros before an item's first sale may date from before the item was listed. They
count with the probability that they are real demand; see `_Counts.listed_probability`.

`smooth` is the entry point. It scans `_step` over the periods, and the functions below `_step` are
the parts of that step, in the order in which it calls them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Progress, Values
from jaxinv.fit.forecast import (
    PRIOR_SALES,
    Estimates,
    Hyperparameters,
    Observations,
    size_factor,
    variance_function,
)
from jaxinv.simulate import tuning
from jaxinv.simulate.workers import run_tasks_after_the_first

# These constants are judgements; see the end of the docstring of `forecast`.
# The smoothing constants, as a column: memories from 2 to 500 sales.
ALPHAS = np.array([0.5, 0.2, 0.1, 0.05, 0.02, 0.002], np.float32)[:, None]
FASTER, SLOWER = slice(1, 4), slice(2, 5)  # the pairs of neighbouring averages that give a trend
MIDDLE = 3  # the average that stands for an item's level before the averages are combined
# The smoothing constants of the error statistics. A loss remembers about 30 sales, and the
# dispersion 50. Lumpiness remembers 500, because the large sales that show it are rare.
LOSS_ALPHA, DISPERSION_ALPHA, LUMPINESS_ALPHA = 0.03, 0.02, 0.002
# A size is an outlier beyond this many standard deviations, once an item has had this many sales.
# A lower threshold resists freak sales better, but follows a true jump in the level more slowly.
OUTLIER_THRESHOLD, SALES_BEFORE_OUTLIERS = 5.0, 3
# These two limit the influence of a single sale.
MAX_SQUARED_ERROR = 30.0  # in variances, on the dispersion
MAX_RELATIVE_LOSS = 3.0  # by which it can set one average behind the best
POISSON_PRIOR_SALES = 3  # after `n` sales, the prior dispersion is at least `3 / (3 + n)`
LATE_LISTING_ODDS = 0.005  # the prior odds that leading zeros date from before the listing
BLOCK_SIZE = 1024  # items in one compiled call: few enough for their state to stay in cache


class _Sums(NamedTuple):
    """The discounted sums behind the moving averages, each `(len(ALPHAS), items)`."""

    sales: Array  # `sum(u O)`
    periods: Array  # `sum(u a)`, from the first sale on
    leading_periods: Array  # `sum(u a)`, before the first sale
    units: Array  # `sum(w D)`, without the excess of outliers
    exposure: Array  # `sum(w O b)`
    age: Array  # `sum(w O b age)`, where `age` is the number of periods since that sale


class _Errors(NamedTuple):
    """Discounted sums over past one-step forecasts: `(averages, items)` or `(items,)`."""

    probability_losses: Array  # `L_k` of each average of `p`
    size_losses: Array  # `L_k` of each average of `z`
    capped_squares: Array  # squared errors of the size, capped; the dispersion's numerator
    variance_functions: Array  # `V(z)`; the dispersion's denominator
    squares: Array  # squared errors of the size, in full; the numerator of lumpiness
    squared_sizes: Array  # `z^2`; the denominator of lumpiness
    outlier_units: Array  # the excess of outliers, discounted as in the longest memory


class _Counts(NamedTuple):
    """Undiscounted counts of observed periods, each `(items,)`."""

    sales: Array
    leading_periods: Array  # before the first sale
    periods: Array  # from the first sale on

    @property
    def listed_probability(self) -> Array:
        """The probability that the item was already on sale during its leading zeros.

        If it was, each sale after the first could as well have fallen among those zeros. The
        likelihood that none did is `(later / (later + leading)) ^ (sales - 1)`, against 1 if the
        item was listed late. Bayes' rule follows, scaled so that no evidence gives exactly 1.
        """
        later = jnp.maximum(self.periods - 1, 1)
        likelihood = (later / (later + self.leading_periods)) ** jnp.maximum(self.sales - 1, 0)
        posterior = (1 + LATE_LISTING_ODDS) * likelihood / (likelihood + LATE_LISTING_ODDS)
        return jnp.minimum(posterior, 1)


class _State(NamedTuple):
    """The scan's carry: everything that is remembered of the earlier periods."""

    sums: _Sums
    errors: _Errors
    counts: _Counts


class _Period(NamedTuple):
    """One row of the `Observations`, with its seasonal factor; each `(items,)`."""

    demand: Array
    is_observed: Array
    imputation_variance: Array
    season: Array


class _Averages(NamedTuple):
    """The moving averages before they are combined."""

    probabilities: Array  # `(6, items)`
    sizes: Array  # `(9, items)`: the plain averages, then those with a trend
    trends: Array  # `(9, items)`
    frequency: Array  # `(items,)`: `f`, the share of all periods so far that had a sale


class _Prediction(NamedTuple):
    """The one-step forecast of a period, with its season; each `(items,)`."""

    probability_factor: Array  # `a`
    size_factor: Values  # `b`
    size: Values
    variance_function: Values  # `V(size)`
    dispersion: Array  # `phi`
    variance: Values  # `phi V(size)`


class _Outcome(NamedTuple):
    """A period's demand, split into its occurrence and its size; each `(items,)`."""

    sale: Array  # `O`: 1 for a sale, and 0 for none or for an unobserved period
    size: Array  # `Z`, where there is a sale
    clipped_size: Array  # without any excess that makes it an outlier
    has_sold: Array  # 1 from the item's first sale on


@tuning.compiled
def smooth(hyperparameters: Hyperparameters, observations: Observations) -> tuple[Estimates, Array]:
    """Runs through the history. No estimate depends on its own period, or on a later one.

    Returns:
        The estimates before each period and after the last, each `(periods + 1, items)`; and the
        seasonal factors, `(periods + ahead, items)`.
    """
    periods, items = observations.demand.shape
    exponents = hyperparameters.seasonal_exponents[None, None]
    seasons = jnp.exp((observations.log_indices * exponents).sum(-1))

    def zeros(*rows: int) -> Array:
        return jnp.zeros((*rows, items), np.float32)

    losses = zeros(len(hyperparameters.probability_logits)), zeros(len(hyperparameters.size_logits))
    start = _State(
        _Sums(*[zeros(len(ALPHAS))] * 6), _Errors(*losses, *[zeros()] * 5), _Counts(*[zeros()] * 3)
    )
    # An unobserved period at the end makes the scan put out the estimates after the last real one.
    demand, is_observed, variance = (jnp.pad(x, [(0, 1), (0, 0)]) for x in observations[:3])
    history = _Period(demand, is_observed, variance, seasons[: periods + 1])
    _, estimates = lax.scan(partial(_step, hyperparameters), start, history)
    return estimates, seasons


def smooth_in_blocks(
    hyperparameters: Hyperparameters, observations: Observations
) -> tuple[Estimates, np.ndarray]:
    """Runs `smooth` on blocks of items, on all cores, and returns NumPy arrays."""
    items = observations.demand.shape[1]
    size = min(items, BLOCK_SIZE)

    def run(block: int, report: Progress) -> tuple[Estimates, Array]:
        columns = (block * size + np.arange(size)).clip(max=items - 1)  # pads the last block
        return smooth(hyperparameters, jax.tree.map(lambda x: x[:, columns], observations))

    blocks = run_tasks_after_the_first(run, -(-items // size))
    return jax.tree.map(lambda *parts: np.hstack(parts)[:, :items], *blocks)


def _step(
    hyperparameters: Hyperparameters, state: _State, period: _Period
) -> tuple[_State, Estimates]:
    """Forecasts one period from the state, and then updates the state with that period's demand.

    Returns:
        The next state, and the estimates as they stood before the period.
    """
    averages = _moving_averages(state)
    probability, mean_size, trend = _combine(hyperparameters, state, averages)
    prediction = _predict(hyperparameters, state, mean_size, averages.frequency, period.season)
    lumpiness = state.errors.squares / (state.errors.squared_sizes + 1e-6)
    estimates = Estimates(
        probability, mean_size, trend, prediction.dispersion, lumpiness, state.counts.sales
    )

    # An imputed demand may lie between 0 and 1. It then counts as that fraction of a one-unit sale.
    sale = period.is_observed * jnp.minimum(period.demand, 1)
    size = jnp.maximum(period.demand, 1)
    # The extra unit keeps a sale of two from being an outlier where all sales were of one.
    outlier_bound = prediction.size + OUTLIER_THRESHOLD * jnp.sqrt(prediction.variance) + 1
    can_be_outlier = state.counts.sales > SALES_BEFORE_OUTLIERS
    clipped_size = jnp.where(can_be_outlier, jnp.minimum(size, outlier_bound), size)
    has_sold = (state.counts.sales + sale > 0).astype(np.float32)
    outcome = _Outcome(sale, size, clipped_size, has_sold)

    sums = _update_sums(state.sums, period, outcome, prediction, averages.frequency)
    errors = _update_errors(state.errors, period, outcome, prediction, averages, estimates)
    counts = _Counts(
        sales=state.counts.sales + sale,
        leading_periods=state.counts.leading_periods + period.is_observed * (1 - has_sold),
        periods=state.counts.periods + period.is_observed * has_sold,
    )
    return _State(sums, errors, counts), estimates


def _moving_averages(state: _State) -> _Averages:
    """Computes every average of the probability and of the size from the discounted sums.

    On a linear trend, an average lags behind by its mean age times the slope (Brown, 1963). Two
    averages of different ages therefore give the slope, and with it the present size. That
    correction may at most halve or double an average.
    """
    sums, counts = state.sums, state.counts
    listed = counts.listed_probability
    probabilities = sums.sales / (sums.periods + listed[None] * sums.leading_periods + 1e-6)

    sizes = sums.units / (sums.exposure + 1e-6)
    ages = sums.age / (sums.exposure + 1e-6)
    # The half period keeps the slope finite at the start, when the two ages are equal.
    trends = (sizes[FASTER] - sizes[SLOWER]) / (ages[SLOWER] - ages[FASTER] + 0.5)
    trended = jnp.clip(sizes[FASTER] + trends * ages[FASTER], sizes[FASTER] / 2, sizes[FASTER] * 2)
    all_sizes, all_trends = jnp.vstack([sizes, trended]), jnp.vstack([0 * sizes, trends])

    frequency = counts.sales / (counts.periods + listed * counts.leading_periods + 1e-6)
    return _Averages(probabilities, all_sizes, all_trends, frequency.clip(0, 1))


def _combine(
    hyperparameters: Hyperparameters, state: _State, averages: _Averages
) -> tuple[Array, Array, Array]:
    """Returns `p`, `z` and the trend: the means of the averages, weighted by `exp(theta - eta L)`.

    The excess of past outliers is then added to `z`, spread over the longest memory.
    """
    sums, errors = state.sums, state.errors
    # The logarithm of the item's mean demand, shifted and scaled to be 0 near two units.
    mean = averages.probabilities[MIDDLE] * averages.sizes[MIDDLE]
    log_mean = lax.stop_gradient(jnp.log(mean + 0.5) - 1) / 2
    slopes = hyperparameters.size_logit_slopes
    size_logits = hyperparameters.size_logits[:, None] + slopes[:, None] * log_mean[None]
    rates = jnp.exp(hyperparameters.log_learning_rates)
    probability_weights = jax.nn.softmax(
        hyperparameters.probability_logits[:, None] - rates[0] * errors.probability_losses, 0
    )
    size_weights = jax.nn.softmax(size_logits - rates[1] * errors.size_losses, 0)

    probability = (probability_weights * averages.probabilities).sum(0)
    size = (size_weights * averages.sizes).sum(0)
    size += errors.outlier_units / (sums.exposure[-1] + 1e-6)
    trend = (size_weights * averages.trends).sum(0)
    return probability, size, trend


def _predict(
    hyperparameters: Hyperparameters, state: _State, size: Array, frequency: Array, season: Array
) -> _Prediction:
    """Applies the period's season to the combined `size`, and estimates the variance around it.

    The predicted size and its variance only measure errors, so no gradient flows through them.
    """
    on_size = size_factor(frequency, season) + 1e-6
    on_probability = season / on_size
    seasonal_size = lax.stop_gradient(size * on_size)
    unit_variance = variance_function(hyperparameters, seasonal_size)
    dispersion = _dispersion(hyperparameters, state, size)
    variance = lax.stop_gradient(dispersion * unit_variance)
    return _Prediction(on_probability, on_size, seasonal_size, unit_variance, dispersion, variance)


def _dispersion(hyperparameters: Hyperparameters, state: _State, size: Array) -> Array:
    """Returns `phi`: the past squared errors, over what the variance function predicted for them.

    It is shrunk toward the dispersion that all items share, with a weight of `PRIOR_SALES` sales.
    """
    prior_weight = PRIOR_SALES * variance_function(hyperparameters, lax.stop_gradient(size))
    # Whatever the other items show, a few sales do not prove an item steadier than Poisson's.
    prior = jnp.maximum(
        jnp.exp(hyperparameters.log_dispersion),
        POISSON_PRIOR_SALES / (POISSON_PRIOR_SALES + state.counts.sales),
    )
    squares = state.errors.capped_squares + prior_weight * prior
    return squares / (state.errors.variance_functions + prior_weight)


def _update_sums(
    sums: _Sums, period: _Period, outcome: _Outcome, prediction: _Prediction, frequency: Array
) -> _Sums:
    """Discounts the sums behind the averages, and adds the period to them.

    The probability's sums are discounted in every observed period, and the size's at every sale.
    """
    is_observed, sale, has_sold = period.is_observed, outcome.sale, outcome.has_sold
    period_discount = 1 - (is_observed * frequency)[None] * ALPHAS
    sale_discount = 1 - sale[None] * ALPHAS
    listed_period = is_observed * has_sold * prediction.probability_factor
    leading_period = is_observed * (1 - has_sold) * prediction.probability_factor
    return _Sums(
        sales=period_discount * sums.sales + sale[None],
        periods=period_discount * sums.periods + listed_period[None],
        leading_periods=period_discount * sums.leading_periods + leading_period[None],
        units=sale_discount * sums.units + (sale * outcome.clipped_size)[None],
        exposure=sale_discount * sums.exposure + (sale * prediction.size_factor)[None],
        age=sale_discount * (sums.age + is_observed[None] * sums.exposure),
    )


def _losses(
    outcome: _Outcome, prediction: _Prediction, averages: _Averages, lumpiness: Values
) -> tuple[Array, Array]:
    """Returns each average's negative log-likelihood of the period, for `p` and for `z`.

    The first is Bernoulli's. The second is the normal one, relative to the best average. A robust
    loss would favour the averages that leave large sales out, and so bias the forecast.
    """
    probabilities = averages.probabilities * prediction.probability_factor[None]
    probabilities = lax.stop_gradient(probabilities).clip(1e-4, 0.99)  # one surprise costs little
    likelihoods = jnp.where(outcome.sale[None] > 0.5, probabilities, 1 - probabilities)

    sizes = lax.stop_gradient((averages.sizes + averages.trends) * prediction.size_factor[None])
    variance = jnp.maximum(prediction.variance, lax.stop_gradient(lumpiness) * prediction.size**2)
    size_losses = (outcome.size[None] - sizes) ** 2 / (2 * variance)[None]
    relative_losses = size_losses - size_losses.min(0, keepdims=True)
    return -jnp.log(likelihoods), jnp.minimum(relative_losses, MAX_RELATIVE_LOSS)


def _update_errors(
    errors: _Errors,
    period: _Period,
    outcome: _Outcome,
    prediction: _Prediction,
    averages: _Averages,
    estimates: Estimates,
) -> _Errors:
    """Discounts the error statistics, and adds the errors of the period's forecast to them.

    There is no forecast to score until an item has had its first sale.
    """
    is_observed, sale = period.is_observed, outcome.sale
    has_forecast = (estimates.sale_count > 0).astype(np.float32)
    scored_period, scored_sale = has_forecast * is_observed, has_forecast * sale
    probability_loss, size_loss = _losses(outcome, prediction, averages, estimates.lumpiness)

    square = (outcome.size - prediction.size) ** 2 + period.imputation_variance
    # The 4 lets an error of two units count in full, however small the variance is.
    capped_square = jnp.minimum(square, MAX_SQUARED_ERROR * prediction.variance + 4)
    excess = outcome.size - outcome.clipped_size

    period_discount = 1 - LOSS_ALPHA * is_observed * averages.frequency
    sale_discount = 1 - LOSS_ALPHA * sale
    dispersion_discount = 1 - DISPERSION_ALPHA * scored_sale
    lumpiness_discount = 1 - LUMPINESS_ALPHA * scored_sale
    return _Errors(
        probability_losses=(
            period_discount[None] * errors.probability_losses
            + scored_period[None] * probability_loss
        ),
        size_losses=sale_discount[None] * errors.size_losses + scored_sale[None] * size_loss,
        capped_squares=dispersion_discount * errors.capped_squares + scored_sale * capped_square,
        variance_functions=(
            dispersion_discount * errors.variance_functions
            + scored_sale * prediction.variance_function
        ),
        squares=lumpiness_discount * errors.squares + scored_sale * square,
        squared_sizes=lumpiness_discount * errors.squared_sizes + scored_sale * prediction.size**2,
        outlier_units=(1 - sale[None] * ALPHAS)[-1] * errors.outlier_units + sale * excess,
    )
