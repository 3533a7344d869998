"""Predictive distributions of demand for many items, in a form from which scenarios are drawn.

A period has a sale with some probability, and the sale has a size from a table. For most items the
table is a smooth curve with the forecast's mean and variance. For a lumpy item it holds the past
sales themselves (Willemain, Smart and Schwarz, 2004), so that its lumps stay lumps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxinv.core.checks import Number, Values
from jaxinv.core.demand import Demand
from jaxinv.fit.forecast import LUMP_FADING, Outlook, size_factor
from jaxinv.simulate import tables

CURVE_CELLS, PAST_SALES = 64, 192  # the entries of a table
TABLE = CURVE_CELLS + PAST_SALES
LARGEST_SALES = 32  # of the past sales; the others are the latest
LEVELS = 32  # equally likely errors of a level


class Predictive(NamedTuple):
    """The demand of the coming periods. Each array has the items along its first axis.

    A sale in period `t` has the size `shifts[t] + scales[t] x`, for an `x` from the table. Periods
    past the last are like the last.
    """

    sizes: Values  # `(items, TABLE)`
    cumulative: Values  # their distribution function, in units of 2^-32
    chances: Values  # `(items, periods)`: of a sale
    shifts: Values
    scales: Values
    levels: Values  # `(items, LEVELS)`: factors on the mean, by which the forecast may be off

    def draw(self, periods: Array, words: Sequence[Array]) -> Array:
        """One item's demand in whole units, `(periods, paths)`, from three arrays of random words.

        The last of them picks the error of the level, which lasts for as long as it stays the same.
        """
        for_sale, for_rounding = (jnp.float32(x >> 8) / 2**24 for x in words[:2])
        level = jnp.asarray(self.levels)[jnp.int32(words[2] % LEVELS)]
        chance, shift, scale = (
            jnp.take(x, periods, mode="clip")[:, None]
            for x in (self.chances, self.shifts, self.scales)
        )
        # An error in the level leaves the sizes of a slow item alone, as rounding would blur them.
        on_size = jnp.maximum(size_factor(chance**2, level), chance * level)
        rank = (
            (1 - for_sale) * on_size / (chance * level + 1e-30)
        )  # below 1 in a period with a sale
        word = jnp.uint32(jnp.minimum(rank, 1 - 2**-24) * 2.0**32)
        size = jnp.asarray(self.sizes)[
            tables.invert(jnp.asarray(self.cumulative), np.zeros((), np.int32), word)
        ]
        size = jnp.maximum(shift + scale * size, 0) * on_size
        return jnp.int32(jnp.where(rank <= 1, size + for_rounding, 0))

    def outlook(self) -> Outlook:
        """The moments of these distributions."""
        masses = np.diff(self.cumulative, prepend=np.uint32(0)).astype(np.float32) / 2**32
        mean = (masses * self.sizes).sum(1, keepdims=True)
        variance = (masses * (self.sizes - mean) ** 2).sum(1, keepdims=True)
        sizes, variances = self.shifts + self.scales * mean, self.scales**2 * variance
        return Outlook(self.chances.T, sizes.T, variances.T, np.var(self.levels, 1))


class Forecast(NamedTuple):
    """What is known before one period.

    Attributes:
        coming: the demand of each coming period.
        typical: the same demand in every period, with the mean and the variance of the periods
            that an order covers.
    """

    coming: Predictive
    typical: Predictive


def past_sales(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A sample that stands for each item's whole history: its largest sales, and its latest others.

    Args:
        sizes: `(periods, items)`, with 0 where there was no sale.

    Returns:
        The sales and their masses, each `(items, PAST_SALES)`. A sale fades with each later one.
    """
    sizes = np.pad(sizes.T[:, ::-1], [(0, 0), (0, max(PAST_SALES - len(sizes), 0))])
    masses = (sizes > 0) * (1 - LUMP_FADING) ** (sizes > 0).cumsum(1)
    masses /= masses.sum(1, keepdims=True) + 1e-30
    is_large = sizes > np.sort(sizes, 1)[:, -LARGEST_SALES - 1, None]  # ties stay among the others
    chosen = np.argsort(np.where(is_large, 0, np.where(sizes > 0, 1, 2)), 1, kind="stable")
    sizes, masses, is_large = (
        np.take_along_axis(x, chosen[:, :PAST_SALES], 1) for x in (sizes, masses, is_large)
    )
    of_large, of_latest = ((masses * x).sum(1, keepdims=True) for x in (is_large, ~is_large))
    masses *= np.where(is_large, 1, (1 - of_large).clip(0) / (of_latest + 1e-30))
    return sizes, masses


def forecast_of(
    coming: Outlook, covered: np.ndarray, past: tuple[np.ndarray, np.ndarray], share: np.ndarray
) -> Forecast:
    """Give the moments of a forecast a shape.

    Args:
        coming: the moments.
        covered: `(periods, items)`, true for the periods that an item's order is for.
        past: sales and their masses, as from `past_sales`.
        share: the weight of those in each item's table.
    """
    chance, size, variance = _typical(coming, covered)
    curve, curve_masses = _curve(size - 1, variance)
    lumps, lump_masses = np.maximum(past[0] - 1, 0), past[1]

    def with_its_mean(rest: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """A sale has one unit for sure, so only the rest is scaled."""
        mean = (rest * masses).sum(1)
        scaled = rest * ((size - 1) / (mean + 1e-30))[:, None]
        return 1 + np.where(mean[:, None] > 1e-6, scaled, size[:, None] - 1)

    sizes = np.hstack([with_its_mean(curve, curve_masses), with_its_mean(lumps, lump_masses)])
    masses = np.hstack([(1 - share[:, None]) * curve_masses, share[:, None] * lump_masses])
    table = np.asarray(sizes, np.float32), tables.cumulative_weights(np.asarray(masses, np.float32))

    # From period to period a curve keeps to the forecast's variance, and lumps to its mean.
    scales = (1 - share) * np.sqrt((coming.size_variances + 1e-3) / (variance + 1e-3))
    scales += share * (coming.sizes - 1 + 1e-3) / (size - 1 + 1e-3)
    levels = _levels(np.asarray(coming.level_error))

    def with_periods(*by_period: Number) -> Predictive:
        chances, shifts, factors = (
            np.broadcast_to(x, scales.shape).T.astype(np.float32) for x in by_period
        )
        return Predictive(*table, chances, shifts, factors, levels)

    return Forecast(
        with_periods(coming.chances, coming.sizes - scales * size, scales),
        with_periods(chance, 0, 1),
    )


def steady_forecast(demands: Sequence[Demand], periods: int) -> Forecast:
    """For items whose demand is a fresh draw from a known distribution in every period."""
    sizes, masses = np.zeros((2, len(demands), TABLE), np.float32)
    for i, demand in enumerate(demands):
        sizes[i], masses[i] = _tabulated(np.asarray(demand.pmf, float))
    chances = masses.sum(1, keepdims=True)
    table = sizes, tables.cumulative_weights(masses / (chances + 1e-30))

    ones = np.ones((len(demands), periods), np.float32)
    lasting = Predictive(*table, chances * ones, 0 * ones, ones, _levels(0 * chances[:, 0]))
    return Forecast(lasting, lasting)


def _tabulated(pmf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positive demands and their masses. If there are too many, neighbours share their mean."""
    values = 1 + np.flatnonzero(pmf[1:])
    masses, cells = pmf[values], np.arange(len(values))
    if len(values) > TABLE:  # no cell then holds much of the mass, or of the range
        places = cells / len(values) + (masses.cumsum() - masses) / masses.sum()
        cells = np.minimum(places * TABLE / 2, TABLE - 1).astype(int)
    totals = np.bincount(cells, masses, TABLE)
    return np.bincount(cells, masses * values, TABLE) / (totals + 1e-300), totals


def _typical(coming: Outlook, covered: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chance, mean and variance of a sale that give the covered periods their total's moments.

    A day on which the shop is sure to sell nothing adds no variance, as a mean of the chances
    would. So the chance is the `p` for which `(1 - p) mean^2 / p` is the variance that is due to
    not knowing whether there is a sale.
    """

    def average(x: Values) -> np.ndarray:
        return (covered * np.asarray(x, float)).sum(0) / covered.sum(0)

    mean, of_sizes = average(coming.means), average(coming.chances * coming.size_variances)
    of_chances = average(coming.own_variances) - of_sizes
    chance = np.minimum(mean**2 / (mean**2 + of_chances.clip(0)), mean)
    return chance, mean / chance, np.maximum(of_sizes / chance, 1e-6)


def _curve(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A negative binomial, or a binomial if the variance is below the mean: values and masses.

    It spans 6 standard deviations below the mean and 8 above, in cells of a whole number of units.
    """
    mean, variance = np.maximum(mean, 1e-6)[:, None], variance[:, None]
    low, high = np.floor(mean - 6 * np.sqrt(variance) - 1).clip(0), mean + 8 * np.sqrt(variance) + 8
    width = np.ceil((high - low) / CURVE_CELLS)
    tops = low + width * np.arange(1, CURVE_CELLS + 1) - 1

    is_wide = variance > mean
    ratio = np.minimum(mean / variance, variance / mean).clip(1e-9, 1 - 1e-4)
    first = np.where(is_wide, mean * ratio / (1 - ratio), mean / (1 - ratio) - tops)
    below = np.ones(tops.shape)
    special.betainc(first, tops + 1, ratio, out=below, where=(first > 0) & (tops < high - width))
    masses = np.diff(below, prepend=0).clip(0)
    return np.asarray(tops - (width - 1) / 2, np.float32), np.asarray(masses, np.float32)


def _levels(squared_error: np.ndarray) -> np.ndarray:
    """Lognormal factors with mean 1."""
    normal = special.ndtri((np.arange(LEVELS) + 0.5) / LEVELS)
    levels = np.exp(np.sqrt(np.log1p(squared_error))[:, None] * normal / normal.std())
    return np.asarray(levels / levels.mean(1, keepdims=True), np.float32)
