"""The demand forecast: its model, its parameters, and the moments of the coming periods.

The forecast serves thousands of items at once, from fast sellers to items that sell a few times a
year. As in Croston (1972), it treats the occurrence of demand and its size separately. We call a
period with positive demand a *sale*. The demand of period `t` is

    D_t = O_t Z_t,    O_t ~ Bernoulli(p_t),    Z_t >= 1 with mean z_t and variance v_t.

An item that sells in every period has `p = 1`, and its forecast is ordinary exponential smoothing.
From deseasonalised estimates of the probability `p`, the size `z` and the size's trend `g`, the
mean demand `h` periods ahead is

    m_h = p (z + (d + d^2 + ... + d^h) g) s_h,

where `d` damps the trend (Gardner and McKenzie, 1985) and `s_h` is the seasonal factor.

A forecast is made in five steps, each with a module of its own:

1. `seasons` computes seasonal indices, pooled over items and shrunk toward 1.
2. `impute` replaces the sales of sold-out periods by an estimate of their demand.
3. `smoothing` runs through the history, and gives the `Estimates` before every period.
4. `forecast_moments`, in this module, projects those estimates over the coming periods.
5. `predictive` turns the moments into a distribution, from which scenarios are drawn.

Steps 3 and 4 depend on a few `Hyperparameters` that all items share. `calibration` fits them by a
rolling-origin backtest. `plan.panel` runs the first two steps and `plan.forecasters` the others.

Unless a comment gives a source, the constants of these modules are judgements. The forecast was
tuned as a whole on weekly retail sales (see "Planning" in docs/results.md), and no measurement of
a single constant is stored. docs/planning.md has the full references.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxinv.core.checks import Values, array_module

TREND_DAMPING = 0.9  # `d`: inside the range of 0.8 to 0.98 that is usual in practice
# The weight of what all items share against an item's own evidence, as a number of sales. A larger
# one steadies the variance of a new item, but is slower to see that the item is unusual.
PRIOR_SALES = 5
# Syntetos, Boylan and Croston (2005) call an item erratic or lumpy when the squared coefficient of
# variation of its sizes exceeds 0.49. A ramp around that value keeps the forecast from jumping.
LUMPY_FROM, LUMPY_TO = 0.39, 0.59
MIN_SIZE_VARIANCE = 0.02  # keeps standardised errors finite when every sale is of one unit
MAX_VARIANCE_PER_SALE = 2  # relative; it bounds the level error of an item with wild sizes


class Hyperparameters(NamedTuple):
    """The parameters that all items share. Those that must be positive are held as logarithms.

    Attributes:
        seasonal_exponents: The power to which each seasonal index is raised, `(indices,)`. An
            exponent below 1 shrinks the index, and 0 ignores it.
        probability_logits: The prior log weight of each moving average of `p`, `(6,)`.
        size_logits: The same for `z`, `(9,)`: six plain averages, then three with a trend.
        size_logit_slopes: How the `size_logits` change with the logarithm of an item's mean
            demand, `(9,)`. They let fast sellers prefer other averages than slow sellers do.
        log_learning_rates: How strongly an average's past losses lower its weight, for `p` and for
            `z`, `(2,)`.
        log_dispersion: The dispersion `phi` of a new item. See `variance_function`.
        log_curvature: The coefficient `k` of `variance_function`.
        log_peak_error: The squared relative error of a seasonal peak `s`, per unit of `log(s)^2`.
        log_level_error: The variance of the estimated level, over the variance of a single sale.
    """

    seasonal_exponents: Values
    probability_logits: Values
    size_logits: Values
    size_logit_slopes: Values
    log_learning_rates: Values
    log_dispersion: Values
    log_curvature: Values
    log_peak_error: Values
    log_level_error: Values

    @classmethod
    def prior(cls, seasonal_exponents: np.ndarray) -> "Hyperparameters":
        """Returns the values from which calibration starts, and toward which it shrinks.

        They favour long memories and no trend, and sizes a little more variable than Poisson's. The
        values are judgements. They matter for a short history, and calibration overrides them in a
        long one.
        """

        def log(value: float | list[float]) -> np.ndarray:
            return np.log(np.asarray(value, np.float32))

        size_logits = np.array([-2, -1, -0.3, 0, 0, 0, -2, -1.5, -1.5], np.float32)
        return cls(
            seasonal_exponents=seasonal_exponents,
            probability_logits=np.array([-3, -2, -1, -0.3, 0, 0], np.float32),
            size_logits=size_logits,
            size_logit_slopes=np.zeros_like(size_logits),
            log_learning_rates=log([0.7, 0.7]),
            log_dispersion=log(1.2),
            log_curvature=log(0.03),
            log_peak_error=log(0.03),
            log_level_error=log(0.03),
        )


class Observations(NamedTuple):
    """The history from which the forecast learns.

    Attributes:
        demand: The sales, or the imputed demand in a sold-out period, `(periods, items)`.
        is_observed: 0 where a period says nothing about demand, because its record is missing or
            there was no stock to sell, and 1 elsewhere, `(periods, items)`.
        imputation_variance: The variance of an imputed demand, and else 0, `(periods, items)`.
        log_indices: The logarithms of the seasonal indices, `(periods + ahead, items, indices)`.
            They extend into the periods that are to be forecast.
    """

    demand: Values
    is_observed: Values
    imputation_variance: Values
    log_indices: Values


class Estimates(NamedTuple):
    """The deseasonalised estimates of each item at the start of a period.

    Attributes:
        probability: The probability `p` of a sale.
        size: The mean size `z` of a sale.
        trend: The change `g` in that size per period.
        dispersion: The factor `phi` on the `variance_function` of the size.
        lumpiness: The mean squared error of the size over the squared size, which estimates the
            squared coefficient of variation.
        sale_count: The number of sales so far.
    """

    probability: Values
    size: Values
    trend: Values
    dispersion: Values
    lumpiness: Values
    sale_count: Values

    @property
    def empirical_weight(self) -> Values:
        """The weight, from 0 to 1, of the item's own past sizes against a parametric distribution.

        It grows with the item's lumpiness, and with the number of sales that show it.
        """
        is_lumpy = ((self.lumpiness - LUMPY_FROM) / (LUMPY_TO - LUMPY_FROM)).clip(0, 1)
        return is_lumpy * self.sale_count / (self.sale_count + PRIOR_SALES)


class Moments(NamedTuple):
    """The first two moments of demand in each coming period.

    Attributes:
        probabilities: The probability `p_t` of a sale, `(periods, items)`.
        sizes: The mean size `z_t` of a sale, `(periods, items)`.
        size_variances: The variance `v_t` of that size, `(periods, items)`.
        level_error: The squared relative error of the estimated level, `(items,)`. All coming
            periods share this error, so it does not average out over a lead time.
    """

    probabilities: Values
    sizes: Values
    size_variances: Values
    level_error: Values

    @property
    def means(self) -> Values:
        """The mean demand of each period, `p z`."""
        return self.probabilities * self.sizes

    @property
    def variances(self) -> Values:
        """The variance of each period's demand if the level were known, `p (v + (1 - p) z^2)`."""
        return self.probabilities * (self.size_variances + (1 - self.probabilities) * self.sizes**2)

    def total(self, mask: Values) -> tuple[Values, Values]:
        """Returns the mean and the variance of the demand summed over the periods in `mask`."""
        mean = (mask * self.means).sum(0)
        return mean, (mask * self.variances).sum(0) + self.level_error * mean**2


def size_factor(probability: Values, factor: Values) -> Values:
    """Returns the part of a `factor` on mean demand that falls on the size of a sale.

    A factor `s`, such as a season, cannot simply multiply the probability, which would pass 1. It
    multiplies the odds of a sale instead, and the size takes the rest:

        p -> p s / b,    z -> z b,    with b = 1 - p + p s.

    So a season changes how often a slow item sells, and how much a fast item sells.
    """
    return 1 - probability + probability * factor


def variance_function(hyperparameters: Hyperparameters, size: Values) -> Values:
    """Returns the variance of a sale of this mean size, apart from the item's dispersion `phi`.

    A sale has at least one unit, so only the excess `e = z - 1` can vary. Its variance has the form
    of a negative binomial's:

        v = phi V(z),    V(z) = MIN_SIZE_VARIANCE + e + k e^2.
    """
    xp = array_module(hyperparameters, size)
    excess = xp.maximum(size - 1, 0)
    return MIN_SIZE_VARIANCE + excess + xp.exp(hyperparameters.log_curvature) * excess**2


def forecast_moments(
    hyperparameters: Hyperparameters, estimates: Estimates, seasons: Values, user_means: Values
) -> Moments:
    """Projects the estimates over the coming periods. It takes NumPy arrays or JAX arrays.

    Args:
        hyperparameters: The parameters that all items share.
        estimates: The estimates at the forecast's origin, each `(items,)`.
        seasons: The seasonal factor of each coming period, `(periods, items)`.
        user_means: Means that replace the forecast's own, or NaN, `(periods, items)`.

    Returns:
        The moments of each coming period's demand.
    """
    xp = array_module(hyperparameters, estimates, seasons)
    # Calibration differentiates this function. The variances treat the means as constants, so that
    # a mean is fitted to the demand, and is never moved to make a variance fit.
    constant = lax.stop_gradient if xp is jnp else np.asarray

    # The mean is the level, with its damped trend, times the season.
    horizons = np.arange(1, len(seasons) + 1)
    trend_steps = np.cumsum(TREND_DAMPING**horizons, dtype=np.float32)[:, None]
    trended_size = xp.maximum(estimates.size[None] + trend_steps * estimates.trend[None], 0)
    level = estimates.probability[None] * trended_size
    means = xp.where(xp.isnan(user_means), level * seasons, user_means)

    # Split the mean into a probability and a size. An item that has never sold can still have a
    # mean from the user, and then gets the probability of a Poisson demand.
    factor = constant(means / (level + 1e-9))
    base_probability = constant(estimates.probability)[None].clip(0, 1)
    probabilities = base_probability * factor / (size_factor(base_probability, factor) + 1e-9)
    probabilities = xp.where(constant(level) > 1e-6, probabilities, -xp.expm1(-constant(means)))
    probabilities = xp.minimum(probabilities, constant(means)).clip(1e-9, 1)  # so that z >= 1
    sizes = xp.maximum(means, 1e-9) / probabilities

    # The variance of a size is `phi V(z)`, plus a term for the uncertain height of a seasonal peak.
    # For a lumpy item it moves toward the item's own mean squared error.
    peak = constant(xp.log(seasons).clip(0) * sizes)
    variances = estimates.dispersion[None] * variance_function(hyperparameters, constant(sizes))
    variances += xp.exp(hyperparameters.log_peak_error) * peak**2
    weight = constant(estimates.empirical_weight)
    variances += weight[None] * (constant(estimates.lumpiness[None] * sizes**2) - variances)

    # The level is an average of recent sales. Its relative variance is that of one sale, times a
    # fitted share that remains however long the history is, plus a share that falls as `1 / n`,
    # whose coefficient is a judgement.
    size = xp.maximum(constant(estimates.size), 1)
    relative_size_variance = (
        estimates.dispersion * variance_function(hyperparameters, size) / size**2
    )
    per_sale = (relative_size_variance + 1 - base_probability[0]).clip(max=MAX_VARIANCE_PER_SALE)
    share = xp.exp(hyperparameters.log_level_error) + 0.5 / (estimates.sale_count + 1)
    return Moments(probabilities, sizes, variances, level_error=per_sale * share)
