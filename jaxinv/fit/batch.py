"""Fits demand and patience to many sales histories, such as the items of a sales file.

A history with closing stock goes through the censored likelihood of `em`. In one without, sales are
taken to be demand, and their counts are only smoothed (`pmf.shrink`).

JAX compiles once for each shape. So `fit_all` rounds the sizes of each history up to a few standard
ones, and fits histories of the same sizes together. The results are NumPy and Python values.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import MAX_DEMAND, Progress, Values
from jaxinv.core.demand import Demand
from jaxinv.core.display import Frame, frame, with_short_repr
from jaxinv.fit.em import Estimate, Prior, bin_width_for, estimate
from jaxinv.fit.likelihood import sales_history
from jaxinv.fit.pmf import moments, shrink, smooth_pmf
from jaxinv.fit.uncertainty import mean_stderr, patience_interval
from jaxinv.simulate import tuning
from jaxinv.simulate.workers import BATCH, in_batches, worker_count

# All of these are judgements, and none was measured alone.
MIN_PERIODS = 5  # usable ones; fewer say next to nothing about the variance
MAX_FILTERED_PERIODS = 2**17  # periods; the filter's memory is two distributions for each
MAX_INTERVAL_WIDTH = 0.6  # a patience whose 95% interval is wider is not reported
PRIOR_PERIODS = 0.02  # the weight of the prior on demand, which should only keep the pmf positive
MAX_ITERATIONS = 60  # of EM; it bounds the time that one history can take
FEW_BINS, MANY_BINS = 64, 256  # of the filter, whose work for a period grows with their square
MAX_WIDENING = 9  # of the bins, when the backorders overflow them; wider bins blur the demand


class Sales(NamedTuple):
    """One history of sales and closing stock; NaN if missing. With no stock, sales are demand."""

    sales: np.ndarray
    stock: np.ndarray | None


@with_short_repr
class Fit(NamedTuple):
    """The demand distribution and the patience, as fitted to one item's sales history.

    It is the `fit` of each `ItemFit` that `fit_sales` returns. It allows for sales that stock-outs
    censored, and for customers who waited and were served later.

    Attributes:
        demand: The distribution of a period's demand.
        mean_stderr: The standard error of its mean.
        patience: The probability that an unserved customer stays for another period. It is None
            if the history has no stock, or if the interval is wider than 0.6.
        patience_interval: The 95% profile-likelihood interval. It is None if the history has no
            stock, since stock-outs cannot then be seen.
        periods: The number of periods that could be used.
        stockouts: The number of those that closed with no stock.
        lot: The number of units that the fit counted as one. It is 1 unless demand or backorders
            are in the hundreds.
        converged: Whether the iteration converged.
        queue_fits: False if the backorders outgrew the fit's range, which biases the estimate.
    """

    demand: Demand
    mean_stderr: float
    patience: float | None
    patience_interval: tuple[float, float] | None
    periods: int
    stockouts: int = 0
    lot: int = 1
    converged: bool = True
    queue_fits: bool = True

    def to_frame(self) -> Frame:
        """Returns a pandas frame of one row: the mean and variance of demand, and the scalars."""
        columns = {"mean": self.demand.mean, "variance": self.demand.variance}
        for name, value in self._asdict().items():
            if name != "demand" and np.ndim(value) == 0:
                columns[name] = value
        return frame(columns)


def fit_all(histories: Sequence[Sales], progress: Progress | None = None) -> list[Fit]:
    """Fits each history, in batches of histories whose arrays have the same sizes.

    Args:
        histories: Each must have at least `MIN_PERIODS` usable periods.
        progress: Called with the number of histories fitted since its last call.

    Returns:
        A fit for each history, in the same order.
    """
    groups = defaultdict(list)
    for i, history in enumerate(histories):
        groups[_sizes_of(history)].append(i)

    fits: dict[int, Fit] = {}
    for (units, filter_shape), indices in groups.items():
        batch_size = BATCH if filter_shape is None else BATCH * worker_count()
        for first in range(0, len(indices), batch_size):
            batch_indices = indices[first : first + batch_size]
            batch = [histories[i] for i in batch_indices]
            if filter_shape is None:
                batch_fits = _uncensored_batch(batch, units)
            else:
                batch_fits = _censored_batch(batch, units, *filter_shape)
            fits.update(zip(batch_indices, batch_fits, strict=True))
            if progress is not None:
                progress(len(batch))
    return [fits[i] for i in range(len(histories))]


def usable_periods(history: Sales) -> np.ndarray:
    """Returns whether each period is recorded, with no gap since one that closed with stock."""
    if history.stock is None:
        return np.isfinite(history.sales)
    recorded = np.isfinite(history.sales + history.stock)
    return np.asarray(sales_history(history.sales, history.stock == 0, recorded, False).usable)


def padded_size(count: float, least: int) -> int:
    """Rounds `count` up to `least` times a power of four, so that few sizes need compiling."""
    return least * 4 ** int(np.ceil(np.log(max(count / least, 1)) / np.log(4)))


def _sizes_of(history: Sales) -> tuple[int, tuple[int, int] | None]:
    """Returns the length of the pmf to fit, and the filter's periods and bins if it needs one."""
    largest_sales = np.nanmax(history.sales)
    units = min(padded_size(2 * largest_sales + 16, 256), MAX_DEMAND + 1)
    if history.stock is None:
        return units, None
    # Below 48, `bin_width_for` holds the sales in `FEW_BINS` bins of one unit.
    bins = FEW_BINS if largest_sales < 48 else MANY_BINS
    return units, (padded_size(len(history.sales), 128), bins)


@tuning.compiled
def _fit_uncensored(counts: Values) -> Array:
    return lax.map(lambda row: shrink(row, row), counts)


def _uncensored_batch(histories: Sequence[Sales], units: int) -> list[Fit]:
    """Fits at most `BATCH` histories whose sales are their demand."""
    samples = [history.sales[usable_periods(history)].astype(int) for history in histories]
    counts = np.array([np.bincount(sample, minlength=units) for sample in samples], np.float32)
    # A short batch is filled with repeats to reuse compiled code, unless its rows are very long.
    rows = BATCH if units <= 4096 else len(counts)
    pmfs = np.asarray(_fit_uncensored(np.resize(counts, (rows, units))))
    fits = []
    for pmf, sample in zip(pmfs, samples, strict=False):
        stderr = float(sample.std(ddof=1) / len(sample) ** 0.5)
        fits.append(Fit(_as_demand(pmf, sample), stderr, None, None, periods=len(sample)))
    return fits


def _fit_censored(row: tuple[Array, ...], units: int, size: int) -> tuple[Estimate, Array, Array]:
    """Returns the estimate for a `_padded_row`, its mean's standard error, and its interval."""
    sales, sold_out, recorded, widening = row
    history = sales_history(sales, sold_out, recorded, False)
    counts = jnp.zeros(units, jnp.float32).at[sales].add(jnp.float32(history.usable), mode="clip")
    mean, variance = moments(counts + 1e-12)
    # Start wider than the sales, which lack the upper tail of demand.
    first_pmf = smooth_pmf(units, mean + 0.1, 1.5 * variance + mean + 0.1)
    prior = Prior(PRIOR_PERIODS * first_pmf)
    bin_width = bin_width_for(history, size) * widening
    fitted = estimate(history, prior, (first_pmf, 0.5), size, bin_width, MAX_ITERATIONS)
    return fitted, mean_stderr(fitted), patience_interval(history, fitted, size)


def _padded_row(history: Sales, periods: int, widening: int) -> tuple[np.ndarray, ...]:
    """Returns the sales, stock-outs and recorded flags of so many `periods`, and the `widening`."""
    sales, stock = np.full((2, periods), np.nan)
    sales[: len(history.sales)], stock[: len(history.sales)] = history
    units_sold = np.nan_to_num(sales).astype(np.int32)
    return units_sold, stock == 0, np.isfinite(sales + stock), np.array(widening, np.int32)


def _censored_batch(
    histories: Sequence[Sales], units: int, periods: int, size: int, widening: int = 1
) -> list[Fit]:
    """Fits histories that have closing stock, by the censored likelihood.

    A history whose backorders overflow the filter is fitted again: first with more bins, and then
    with bins three times as wide, which keeps their width odd.

    Args:
        histories: The histories to fit.
        units: The length of each fitted pmf.
        periods: The length that each history is padded to.
        size: The number of the filter's bins.
        widening: A factor on the bin width that the sales alone call for.
    """
    rows = [_padded_row(history, periods, widening) for history in histories]
    results = in_batches(_fit_censored, rows, units, size)
    fits = []
    for history, (fitted, stderr, (low, high)) in zip(histories, results, strict=True):
        usable = usable_periods(history)
        # An overflow in about one period of a thousand is tolerated.
        queue_fits = bool(fitted.overflow < 0.05 + 1e-3 * usable.sum())
        if not queue_fits and widening < MAX_WIDENING:
            if size < MANY_BINS:
                fits += _censored_batch([history], units, periods, MANY_BINS, widening)
            else:
                fits += _censored_batch([history], units, periods, size, 3 * widening)
            continue
        fit = Fit(
            demand=_as_demand(fitted.pmf, history.sales),
            mean_stderr=float(stderr),
            patience=float(fitted.patience) if high - low <= MAX_INTERVAL_WIDTH else None,
            patience_interval=(float(low), float(high)),
            periods=int(usable.sum()),
            stockouts=int((usable & (history.stock == 0)).sum()),
            lot=int(fitted.bin_width),
            converged=bool(fitted.converged),
            queue_fits=queue_fits,
        )
        fits.append(fit)
    return fits


def _as_demand(pmf: Values, sales: np.ndarray) -> Demand:
    """Turns a fitted pmf into a `Demand`, without the negligible probabilities that EM keeps."""
    if not np.nanmax(sales):
        # An item that never sold has no demand. Even a trace would be stocked, if everyone waits.
        return Demand([1.0])
    trimmed = np.trim_zeros(np.where(pmf > 1e-10, np.float64(pmf), 0), "b")
    return Demand(trimmed / trimmed.sum())
