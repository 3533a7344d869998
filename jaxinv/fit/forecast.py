"""Exponential smoothing for many items at once, of how often each sells and of how much.

As in Croston (1972), the demand of a period is a sale with probability `p`, times its size `z`.
As in Teunter, Syntetos and Babai (2011), `p` is updated in every period, and `z` at every sale.
An item that sells in every period has `p = 1`, and this is then plain exponential smoothing.

Each of the two is a weighted mean of averages with short and long memories. An average weighs more
for an item if it has lately forecast that item well (Bates and Granger, 1969). The few numbers
that all items share are a `Smoothing`, which `calibration` fits. docs/planning.md has the
equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Progress, Values, array_module
from jaxinv.simulate import tuning
from jaxinv.simulate.workers import run_tasks_after_the_first

# The weight that an average loses with each sale: memories of 2 to 500 sales.
FADING = np.array([0.5, 0.2, 0.1, 0.05, 0.02, 0.002], np.float32)[:, None]
QUICK, SLOW = slice(1, 4), slice(2, 5)  # the gap between two neighbouring averages gives a trend
TREND_DAMPING = 0.9  # Gardner and McKenzie (1985) find 0.8 to 0.98 in practice
# Likewise: an average is judged on about 30 sales, a variance on 50, and lumps, being rare, on 500.
LOSS_FADING, ERROR_FADING, LUMP_FADING = 0.03, 0.02, 0.002
PRIOR_SALES = 5  # what the shared law of the variance counts for
BLOCK = 1024  # items in a call
OUTSIZED = 5.0  # standard deviations above the forecast size
LARGEST_SQUARE = 30.0  # variances that one error may add to the variance of the usual sizes
LARGEST_LOSS = 3.0  # by which one sale may set an average behind the best
# The squared coefficient of variation of the size, over which past sales take over from the curve.
# Syntetos, Boylan and Croston (2005) call an item erratic or lumpy from 0.49.
LUMPY = 0.39, 0.59
LATE_LISTING = 0.005  # the prior odds that leading zeros are from before an item was listed


class Smoothing(NamedTuple):
    """The numbers that all items share. Those that must be positive are held as logarithms."""

    seasonal: Values  # the exponent of each seasonal index; below 1 it shrinks the index
    chance_odds: Values  # the log weight of each average of `p`, before an item's record counts
    size_odds: Values  # and of each average of `z`, the trended ones last
    size_odds_slope: Values  # how those change with the logarithm of the item's mean
    log_learning_rates: Values  # of an item's record, for `p` and for `z`
    log_dispersion: Values  # a new item's `phi`, in the variance `phi (e + k e^2)` of `e = z - 1`
    log_curvature: Values  # that `k`
    log_peak_error: Values  # the squared relative error of a season, for each squared logarithm
    log_level_error: Values  # the variance that coming periods share, over each one's own

    @classmethod
    def prior(cls, seasonal: np.ndarray) -> "Smoothing":
        """Long memories, no trend, and sizes a little more variable than Poisson's."""
        chance_odds = np.array([-3, -2, -1, -0.3, 0, 0], np.float32)
        size_odds = np.array([-2, -1, -0.3, 0, 0, 0, -2, -1.5, -1.5], np.float32)
        rates, *variances = (
            np.log(np.asarray(x, np.float32)) for x in ([0.7, 0.7], 1.2, 0.03, 0.03, 0.03)
        )
        return cls(seasonal, chance_odds, size_odds, 0 * size_odds, rates, *variances)


class Observations(NamedTuple):
    """What the forecast learns from, each `(periods, items)`."""

    demand: Values
    is_seen: Values  # 0 where a period says nothing about demand, and else 1
    hidden_variance: Values  # of a demand that is imputed
    log_indices: Values  # of seasons, along a last axis. They run on past the last period


class Estimates(NamedTuple):
    """What is known of each item before a period, apart from its season."""

    chance: Values  # `p`
    size: Values  # `z`
    trend: Values  # of the size, in a period
    dispersion: Values  # `phi`
    lumpiness: Values  # the mean squared error of the size, over the squared size
    sales: Values  # the number of periods with a sale so far

    @property
    def lumpy_share(self) -> Values:
        """How far an item's own past sales stand for its sizes, in place of a smooth curve."""
        is_lumpy = ((self.lumpiness - LUMPY[0]) / (LUMPY[1] - LUMPY[0])).clip(0, 1)
        return is_lumpy * self.sales / (self.sales + PRIOR_SALES)


class Outlook(NamedTuple):
    """The demand of the coming periods, each `(periods, items)`."""

    chances: Values  # of a sale
    sizes: Values  # the mean of a sale
    size_variances: Values
    level_error: Values  # `(items,)`: the squared relative error of the level, in all periods alike

    @property
    def means(self) -> Values:
        return self.chances * self.sizes

    @property
    def own_variances(self) -> Values:
        """Of each period's demand, were the level known."""
        return self.chances * (self.size_variances + (1 - self.chances) * self.sizes**2)

    def total(self, counts: Values) -> tuple[Values, Values]:
        """The mean and the variance of the demand of all the periods where `counts` is true."""
        mean = (counts * self.means).sum(0)
        return mean, (counts * self.own_variances).sum(0) + self.level_error * mean**2


def size_factor(chance: Values, factor: Values) -> Values:
    """The part of a `factor` on mean demand that falls on the size of a sale.

    The factor multiplies the odds of a sale, and the size takes the rest. So a season changes how
    often a slow item sells, and how much a fast one does.
    """
    return 1 - chance + chance * factor


def _size_variance(smoothing: Smoothing, size: Values) -> Values:
    """Up to the dispersion. A sale has one unit for sure, so only the rest can vary."""
    xp = array_module(smoothing, size)
    rest = xp.maximum(size - 1, 0)
    return 0.02 + rest + xp.exp(smoothing.log_curvature) * rest**2


def outlook(smoothing: Smoothing, now: Estimates, seasons: Values, given: Values) -> Outlook:
    """The forecast of the coming periods, in NumPy or in JAX.

    Args:
        smoothing: the shared numbers.
        now: of each item, `(items,)`.
        seasons: the factor on each coming period's mean, `(periods, items)`.
        given: means that replace ours, unless they are NaN; in the same shape.
    """
    xp = array_module(smoothing, now, seasons)
    held = lax.stop_gradient if xp is jnp else np.asarray  # a variance is to fit errors, not means
    steps = np.cumsum(TREND_DAMPING ** np.arange(1, len(seasons) + 1), dtype=np.float32)[:, None]
    level = now.chance[None] * xp.maximum(now.size[None] + steps * now.trend[None], 0)
    means = xp.where(xp.isnan(given), level * seasons, given)

    factor, usual = held(means / (level + 1e-9)), held(now.chance)[None].clip(0, 1)
    chances = usual * factor / (size_factor(usual, factor) + 1e-9)
    chances = xp.where(held(level) > 1e-6, chances, -xp.expm1(-held(means)))  # as Poisson's
    chances = xp.minimum(chances, held(means)).clip(1e-9, 1)
    sizes = xp.maximum(means, 1e-9) / chances

    peak = held(xp.log(seasons).clip(0) * sizes)
    variances = now.dispersion[None] * _size_variance(smoothing, held(sizes))
    variances += xp.exp(smoothing.log_peak_error) * peak**2
    share = held(now.lumpy_share)
    variances += share[None] * (held(now.lumpiness[None] * sizes**2) - variances)
    # A level rests on the latest few sales, so it is about as uncertain as a mean of so many.
    size = xp.maximum(held(now.size), 1)
    per_sale = now.dispersion * _size_variance(smoothing, size) / size**2 + 1 - usual[0]
    level_error = per_sale.clip(max=2) * (xp.exp(smoothing.log_level_error) + 0.5 / (now.sales + 1))
    return Outlook(chances, sizes, variances, level_error)


class _Averages(NamedTuple):
    """Fading sums, with a row for each memory in `FADING`."""

    sales: Array  # periods with a sale
    periods: Array  # from the first sale on, each weighed by its season
    leading: Array  # likewise, those before it
    units: Array  # sold, but for the outsized part of a sale
    exposure: Array  # periods with a sale, each weighed by its season
    age: Array  # of those, in periods


class _Errors(NamedTuple):
    """Fading sums that judge past forecasts."""

    chance_losses: Array  # of each average
    size_losses: Array
    squares: Array  # of the size's errors, each up to `LARGEST_SQUARE`
    expected_squares: Array  # up to the dispersion
    full_squares: Array
    squared_sizes: Array
    outsized: Array  # units, with the longest memory


class _Counts(NamedTuple):
    sales: Array
    leading: Array  # periods before the first sale
    periods: Array  # from it on

    @property
    def was_listed(self) -> Array:
        """The probability that the leading zeros are demand, and not from before a listing.

        If they are, each later sale had the same chance of falling among them as anywhere else.
        """
        later = jnp.maximum(self.periods - 1, 1)
        likelihood = (later / (later + self.leading)) ** jnp.maximum(self.sales - 1, 0)
        return jnp.minimum((1 + LATE_LISTING) * likelihood / (likelihood + LATE_LISTING), 1)


class _Memory(NamedTuple):
    averages: _Averages
    errors: _Errors
    counts: _Counts


def _sizes(past: _Averages) -> tuple[Array, Array]:
    """The size and its trend by each average: the plain ones, then the trended (Brown, 1963)."""
    sizes, ages = (x / (past.exposure + 1e-6) for x in (past.units, past.age))
    trends = (sizes[QUICK] - sizes[SLOW]) / (ages[SLOW] - ages[QUICK] + 0.5)
    trended = jnp.clip(sizes[QUICK] + trends * ages[QUICK], sizes[QUICK] / 2, sizes[QUICK] * 2)
    return jnp.vstack([sizes, trended]), jnp.vstack([0 * sizes, trends])


def _period(
    smoothing: Smoothing, past: _Memory, observed: tuple[Array, ...]
) -> tuple[_Memory, Estimates]:
    """One step of the smoothing: forecast from the `past`, and then take in the period observed.

    The chance and the size of a sale are each a weighted mean of exponential averages. The period
    then updates those averages, the losses that set their weights, and the variance of the size.
    """
    averages, errors, counts = past
    demand, is_seen, hidden_variance, season = observed

    # Weigh the averages by the shared odds, and by their losses for each item.
    was_listed = counts.was_listed
    chances = averages.sales / (averages.periods + was_listed[None] * averages.leading + 1e-6)
    sizes, trends = _sizes(averages)
    frequency = (counts.sales / (counts.periods + was_listed * counts.leading + 1e-6)).clip(0, 1)
    scale = lax.stop_gradient(jnp.log(chances[3] * sizes[3] + 0.5) - 1) / 2
    size_odds = smoothing.size_odds[:, None] + smoothing.size_odds_slope[:, None] * scale[None]
    rates = jnp.exp(smoothing.log_learning_rates)
    by_chance = jax.nn.softmax(smoothing.chance_odds[:, None] - rates[0] * errors.chance_losses, 0)
    by_size = jax.nn.softmax(size_odds - rates[1] * errors.size_losses, 0)
    chance, usual_size = (by_chance * chances).sum(0), (by_size * sizes).sum(0)
    size = usual_size + errors.outsized / (averages.exposure[-1] + 1e-6)

    # The season falls partly on the chance of a sale, and partly on its size.
    on_size = size_factor(frequency, season) + 1e-6
    on_chance = season / on_size
    expected = lax.stop_gradient(size * on_size)
    expected_square = _size_variance(smoothing, expected)
    prior = PRIOR_SALES * _size_variance(smoothing, lax.stop_gradient(size))
    # Whatever the other items show, a few sales do not prove an item steadier than Poisson's.
    at_first = jnp.maximum(jnp.exp(smoothing.log_dispersion), 3 / (3 + counts.sales))
    dispersion = (errors.squares + prior * at_first) / (errors.expected_squares + prior)
    lumpiness = errors.full_squares / (errors.squared_sizes + 1e-6)
    trend = (by_size * trends).sum(0)
    estimates = Estimates(chance, size, trend, dispersion, lumpiness, counts.sales)

    # One outsized sale is no new level, but it is demand: its excess joins the longest memory.
    sale = is_seen * jnp.minimum(demand, 1)
    sold = jnp.maximum(demand, 1)
    variance = lax.stop_gradient(dispersion * expected_square)
    bound = expected + OUTSIZED * jnp.sqrt(variance) + 1
    usual = jnp.where(counts.sales > 3, jnp.minimum(sold, bound), sold)

    # Memories are counted in sales, so those of a slow item span more periods.
    has_sold = (counts.sales + sale > 0).astype(np.float32)
    by_period, by_sale = 1 - (is_seen * frequency)[None] * FADING, 1 - sale[None] * FADING
    later_averages = _Averages(
        sales=by_period * averages.sales + sale[None],
        periods=by_period * averages.periods + (is_seen * has_sold * on_chance)[None],
        leading=by_period * averages.leading + (is_seen * (1 - has_sold) * on_chance)[None],
        units=by_sale * averages.units + (sale * usual)[None],
        exposure=by_sale * averages.exposure + (sale * on_size)[None],
        age=by_sale * (averages.age + is_seen[None] * averages.exposure),
    )

    # The losses are negative log-likelihoods, Bernoulli's and the normal one. A robust loss would
    # favour the averages that leave lumps out, and so bias the forecast.
    is_judged = (counts.sales > 0).astype(np.float32)
    said = lax.stop_gradient(chances * on_chance[None]).clip(1e-4, 0.99)
    of_chance = -jnp.log(jnp.where(sale[None] > 0.5, said, 1 - said))
    misses = sold[None] - lax.stop_gradient((sizes + trends) * on_size[None])
    of_size = (
        misses**2 / (2 * jnp.maximum(variance, lax.stop_gradient(lumpiness) * expected**2))[None]
    )
    of_size = jnp.minimum(of_size - of_size.min(0, keepdims=True), LARGEST_LOSS)
    judged_sale, square = is_judged * sale, (sold - expected) ** 2 + hidden_variance
    kept, kept_long = 1 - ERROR_FADING * judged_sale, 1 - LUMP_FADING * judged_sale
    later_errors = _Errors(
        chance_losses=(1 - LOSS_FADING * is_seen * frequency)[None] * errors.chance_losses
        + (is_judged * is_seen)[None] * of_chance,
        size_losses=(1 - LOSS_FADING * sale)[None] * errors.size_losses
        + judged_sale[None] * of_size,
        squares=kept * errors.squares
        + judged_sale * jnp.minimum(square, LARGEST_SQUARE * variance + 4),
        expected_squares=kept * errors.expected_squares + judged_sale * expected_square,
        full_squares=kept_long * errors.full_squares + judged_sale * square,
        squared_sizes=kept_long * errors.squared_sizes + judged_sale * expected**2,
        outsized=by_sale[-1] * errors.outsized + sale * (sold - usual),
    )
    later_counts = _Counts(
        counts.sales + sale,
        counts.leading + is_seen * (1 - has_sold),
        counts.periods + is_seen * has_sold,
    )
    return _Memory(later_averages, later_errors, later_counts), estimates


@tuning.compiled
def smoothed(smoothing: Smoothing, observations: Observations) -> tuple[Estimates, Array]:
    """Run through the history. No estimate depends on its own period, or on a later one.

    Returns:
        The estimates before each period and after the last, `(periods + 1, items)`; and the
        seasonal factors, which run on as far as the indices do.
    """
    periods, items = observations.demand.shape
    seasons = jnp.exp((observations.log_indices * smoothing.seasonal[None, None]).sum(-1))

    def zeros(*rows: int) -> Array:
        return jnp.zeros((*rows, items), np.float32)

    losses = zeros(len(smoothing.chance_odds)), zeros(len(smoothing.size_odds))
    start = _Memory(
        _Averages(*[zeros(len(FADING))] * 6),
        _Errors(*losses, *[zeros()] * 5),
        _Counts(*[zeros()] * 3),
    )
    rows = *(jnp.pad(x, [(0, 1), (0, 0)]) for x in observations[:3]), seasons[: periods + 1]
    return lax.scan(lambda past, row: _period(smoothing, past, row), start, rows)[1], seasons


def smoothed_in_blocks(
    smoothing: Smoothing, observations: Observations
) -> tuple[Estimates, np.ndarray]:
    """As `smoothed`, in NumPy arrays. Blocks of items stay in cache, and share the cores."""
    items = observations.demand.shape[1]
    size = min(items, BLOCK)

    def run(block: int, report: Progress) -> tuple[Estimates, Array]:
        columns = (block * size + np.arange(size)).clip(max=items - 1)
        return smoothed(smoothing, jax.tree.map(lambda x: x[:, columns], observations))

    blocks = run_tasks_after_the_first(run, -(-items // size))
    return jax.tree.map(lambda *parts: np.hstack(parts)[:, :items], *blocks)
