"""The predictive distribution of demand, in a form from which scenarios are quickly drawn.

This is step 5 of the forecast (see `forecast`). An order depends on the tail of demand, so the
forecast's moments need a shape. A period `t` has a sale with probability `p_t`, and its size is

    Z_t = shift_t + scale_t X,

where `X` is drawn from a table, one for each item. The table is a mixture of two parts:

- A parametric part: one plus a negative binomial, or one plus a binomial if the variance is small.
- An empirical part: the item's own past sizes, as in the bootstrap of Willemain, Smart and Schwarz
  (2004), rescaled to the forecast's mean. Its weight (`Estimates.empirical_weight`) is near 1 for a
  lumpy item with many sales, whose rare large ones no smooth distribution describes.

The estimated level is itself uncertain. A scenario therefore also multiplies the mean demand by a
lognormal factor, which it keeps for many periods. `plan.forecasters` leaves out most of that error
for a lumpy item that sells often, as it would inflate the large sales.

`predictive_forecast` builds these distributions from moments, and `steady_forecast` from a known
distribution. `Predictive.draw` samples them inside the planner's simulations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxinv.core.checks import Number, Values
from jaxinv.core.demand import Demand
from jaxinv.fit.forecast import Moments, size_factor
from jaxinv.fit.smoothing import LUMPINESS_ALPHA
from jaxinv.simulate import tables

# These sizes are judgements. They trade the detail of a distribution against the memory and the
# time of a draw, which is a binary search of the table.
PARAMETRIC_CELLS, EMPIRICAL_CELLS = 64, 192
TABLE_SIZE = PARAMETRIC_CELLS + EMPIRICAL_CELLS
LARGEST_SALES = 32  # the empirical cells that hold the largest sales; the rest hold the latest
LEVEL_FACTORS = 32  # equally likely values that stand for the lognormal error of the level


class Predictive(NamedTuple):
    """The distribution of demand in each coming period. Later periods are like the last.

    Attributes:
        sizes: The values of `X`, `(items, TABLE_SIZE)`.
        cumulative: Their distribution function, in units of `2^-32`, `(items, TABLE_SIZE)`.
        probabilities: The probability of a sale, `(items, periods)`.
        shifts, scales: The map from `X` to the size of a sale, `(items, periods)`.
        level_factors: Equally likely factors on the mean demand, `(items, LEVEL_FACTORS)`.
    """

    sizes: Values
    cumulative: Values
    probabilities: Values
    shifts: Values
    scales: Values
    level_factors: Values

    def draw(self, periods: Array, words: Sequence[Array]) -> Array:
        """Draws the demand of a single item, whose arrays have no axis of items.

        Args:
            periods: The numbers of the periods to draw, `(periods,)`.
            words: Three arrays of random 32-bit words, each `(periods, paths)`. The first decides
                the sale and its size, the second the rounding, and the third the level's factor.
                The caller makes that factor last by repeating its word.

        Returns:
            The demand in whole units, `(periods, paths)`. Rounding is random, and keeps the mean.
        """
        sale_uniform, rounding_uniform = (jnp.float32(x >> 8) / 2**24 for x in words[:2])
        level_factor = jnp.asarray(self.level_factors)[jnp.int32(words[2] % LEVEL_FACTORS)]
        probability, shift, scale = (
            jnp.take(x, periods, mode="clip")[:, None]
            for x in (self.probabilities, self.shifts, self.scales)
        )
        # Split the level's factor f into a factor b on the size and f / b on the probability p of a
        # sale, with b = max(1 - p^2 + p^2 f, p f). A season would use p in place of p^2. The square
        # is a judgement: it leaves a slow item's sizes nearly alone, which rounding would blur. The
        # maximum keeps the new probability, p' = p f / b, at most 1.
        on_size = jnp.maximum(size_factor(probability**2, level_factor), probability * level_factor)

        # One uniform number U decides both the sale and its size. There is a sale if U <= p'. Given
        # that, U / p' is uniform again, and serves as the quantile of the size.
        quantile = (1 - sale_uniform) * on_size / (probability * level_factor + 1e-30)
        word = jnp.uint32(jnp.minimum(quantile, 1 - 2**-24) * 2.0**32)
        cell = tables.invert(jnp.asarray(self.cumulative), np.zeros((), np.int32), word)
        size = jnp.maximum(shift + scale * jnp.asarray(self.sizes)[cell], 0) * on_size
        return jnp.int32(jnp.where(quantile <= 1, size + rounding_uniform, 0))

    def moments(self) -> Moments:
        """Returns the moments of these distributions."""
        masses = np.diff(self.cumulative, prepend=np.uint32(0)).astype(np.float32) / 2**32
        mean = (masses * self.sizes).sum(1, keepdims=True)
        variance = (masses * (self.sizes - mean) ** 2).sum(1, keepdims=True)
        sizes, variances = self.shifts + self.scales * mean, self.scales**2 * variance
        return Moments(self.probabilities.T, sizes.T, variances.T, np.var(self.level_factors, 1))


class Forecast(NamedTuple):
    """The two predictive distributions that the planner needs at one origin.

    Attributes:
        coming: The demand of each coming period. Today's order is chosen under it.
        stationary: The same distribution in every period, with the mean and the variance of the
            protection interval. The long-run rule is chosen under it.
    """

    coming: Predictive
    stationary: Predictive


def predictive_forecast(
    moments: Moments,
    interval: np.ndarray,
    empirical: tuple[np.ndarray, np.ndarray],
    empirical_weight: np.ndarray,
) -> Forecast:
    """Builds predictive distributions that have the given moments.

    Args:
        moments: The moments of the coming periods.
        interval: True for the periods that the stationary forecast stands for, `(periods, items)`.
        empirical: Past sizes and their masses, as from `empirical_sizes`.
        empirical_weight: The weight of those sizes in each item's table, `(items,)`.
    """
    probability, size, variance = _stationary_moments(moments, interval)

    def scaled_to_size(excess: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Returns sizes with mean `size`. Only the excess over one unit is scaled."""
        mean = (excess * masses).sum(1)
        scaled = excess * ((size - 1) / (mean + 1e-30))[:, None]
        return 1 + np.where(mean[:, None] > 1e-6, scaled, size[:, None] - 1)

    parametric_excess, parametric_masses = _parametric_table(size - 1, variance)
    past_sizes, past_masses = empirical
    parametric_part = scaled_to_size(parametric_excess, parametric_masses)
    empirical_part = scaled_to_size(np.maximum(past_sizes - 1, 0), past_masses)
    weight = empirical_weight[:, None]
    masses = np.hstack([(1 - weight) * parametric_masses, weight * past_masses])
    sizes = np.asarray(np.hstack([parametric_part, empirical_part]), np.float32)
    cumulative = tables.cumulative_weights(np.asarray(masses, np.float32))

    # A parametric table is scaled to each period's variance. An empirical one is scaled in
    # proportion to the period's mean, which keeps its shape. The shift then sets the mean.
    scales = (1 - empirical_weight) * np.sqrt((moments.size_variances + 1e-3) / (variance + 1e-3))
    scales += empirical_weight * (moments.sizes - 1 + 1e-3) / (size - 1 + 1e-3)
    shifts = moments.sizes - scales * size
    level_factors = _level_factors(np.asarray(moments.level_error))

    def by_period(values: Number) -> np.ndarray:
        return np.broadcast_to(values, scales.shape).T.astype(np.float32)

    coming = by_period(moments.probabilities), by_period(shifts), by_period(scales)
    stationary = by_period(probability), by_period(0), by_period(1)
    return Forecast(
        Predictive(sizes, cumulative, *coming, level_factors),
        Predictive(sizes, cumulative, *stationary, level_factors),
    )


def _stationary_moments(
    moments: Moments, interval: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the `p`, `z` and `v` of an i.i.d. demand with the interval's mean and variance.

    The variance of a period has two parts: `p v` from the size, and `(1 - p) mean^2 / p` from not
    knowing whether there is a sale. Each part is matched to its average over the interval. Simply
    averaging `p` would be wrong, since a day on which the shop is closed adds no variance.
    """

    def average(values: Values) -> np.ndarray:
        return (interval * np.asarray(values, float)).sum(0) / interval.sum(0)

    mean = average(moments.means)
    from_size = average(moments.probabilities * moments.size_variances)
    from_occurrence = average(moments.variances) - from_size
    probability = np.minimum(mean**2 / (mean**2 + from_occurrence.clip(0)), mean)
    return probability, mean / probability, np.maximum(from_size / probability, 1e-6)


def _parametric_table(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tabulates a negative binomial, or a binomial if the variance is below the mean.

    The table runs from 6 standard deviations below the mean to 8 above, in cells that each span a
    whole number of units. The last cell takes the rest of the tail.

    Returns:
        The midpoints of the cells and their masses, each `(items, PARAMETRIC_CELLS)`.
    """
    mean, variance = np.maximum(mean, 1e-6)[:, None], variance[:, None]
    low = np.floor(mean - 6 * np.sqrt(variance) - 1).clip(0)
    high = mean + 8 * np.sqrt(variance) + 8
    width = np.ceil((high - low) / PARAMETRIC_CELLS)
    tops = low + width * np.arange(1, PARAMETRIC_CELLS + 1) - 1

    # Both distribution functions are regularised incomplete beta functions, `I_ratio(a, k + 1)`.
    # For a negative binomial `a` is its shape, and for a binomial with `n` trials it is `n - k`.
    ratio = np.minimum(mean / variance, variance / mean).clip(1e-9, 1 - 1e-4)
    a = np.where(variance > mean, mean * ratio / (1 - ratio), mean / (1 - ratio) - tops)
    cdf = np.ones(tops.shape)
    special.betainc(a, tops + 1, ratio, out=cdf, where=(a > 0) & (tops < high - width))
    masses = np.diff(cdf, prepend=0).clip(0)
    return np.asarray(tops - (width - 1) / 2, np.float32), np.asarray(masses, np.float32)


def empirical_sizes(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Condenses each item's past sales to a stratified sample: the largest, and the latest others.

    The mass of a sale is discounted at each later sale. The largest sales keep their own masses,
    however old they are, and the latest of the others share the remaining mass.

    Args:
        sizes: The size of each period's sale, or 0 if there was none, `(periods, items)`.

    Returns:
        The sizes and their masses, each `(items, EMPIRICAL_CELLS)`.
    """
    latest_first = sizes.T[:, ::-1]
    sizes = np.pad(latest_first, [(0, 0), (0, max(EMPIRICAL_CELLS - len(sizes), 0))])
    is_sale = sizes > 0
    masses = is_sale * (1 - LUMPINESS_ALPHA) ** is_sale.cumsum(1)
    masses /= masses.sum(1, keepdims=True) + 1e-30

    is_large = sizes > np.sort(sizes, 1)[:, -LARGEST_SALES - 1, None]  # ties stay among the others
    priority = np.where(is_large, 0, np.where(is_sale, 1, 2))
    kept = np.argsort(priority, 1, kind="stable")[:, :EMPIRICAL_CELLS]
    sizes, masses, is_large = (np.take_along_axis(x, kept, 1) for x in (sizes, masses, is_large))

    large_mass = (masses * is_large).sum(1, keepdims=True)
    latest_mass = (masses * ~is_large).sum(1, keepdims=True)
    masses *= np.where(is_large, 1, (1 - large_mass).clip(0) / (latest_mass + 1e-30))
    return sizes, masses


def _level_factors(level_error: np.ndarray) -> np.ndarray:
    """Returns quantiles of a lognormal with mean 1 and this variance, `(items, LEVEL_FACTORS)`."""
    normal = special.ndtri((np.arange(LEVEL_FACTORS) + 0.5) / LEVEL_FACTORS)
    factors = np.exp(np.sqrt(np.log1p(level_error))[:, None] * normal / normal.std())
    return np.asarray(factors / factors.mean(1, keepdims=True), np.float32)


def steady_forecast(demands: Sequence[Demand], periods: int) -> Forecast:
    """Builds the forecast of items whose demand is i.i.d., from a known distribution for each."""
    sizes, masses = np.zeros((2, len(demands), TABLE_SIZE), np.float32)
    for i, demand in enumerate(demands):
        sizes[i], masses[i] = _tabulate_pmf(np.asarray(demand.pmf, float))
    probability = masses.sum(1, keepdims=True)
    cumulative = tables.cumulative_weights(masses / (probability + 1e-30))

    ones = np.ones((len(demands), periods), np.float32)
    no_level_error = _level_factors(np.zeros(len(demands), np.float32))
    predictive = Predictive(sizes, cumulative, probability * ones, 0 * ones, ones, no_level_error)
    return Forecast(predictive, predictive)


def _tabulate_pmf(pmf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the positive demands and their masses, merging neighbours if there are too many."""
    values = 1 + np.flatnonzero(pmf[1:])
    masses, cells = pmf[values], np.arange(len(values))
    if len(values) > TABLE_SIZE:
        # Cells are equally wide in rank plus probability, so none holds much of either.
        positions = cells / len(values) + (masses.cumsum() - masses) / masses.sum()
        cells = np.minimum(positions * TABLE_SIZE / 2, TABLE_SIZE - 1).astype(int)
    totals = np.bincount(cells, masses, TABLE_SIZE)
    return np.bincount(cells, masses * values, TABLE_SIZE) / (totals + 1e-300), totals
