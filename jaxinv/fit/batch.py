"""Fitting many histories: choose sizes, batch those alike, and say what the data cannot tell."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import MAX_DEMAND, Progress, Values
from jaxinv.core.demand import Demand
from jaxinv.core.display import Frame, briefly, frame
from jaxinv.fit.estimate import Estimate, Prior, estimate, lot_for, patience_interval
from jaxinv.fit.likelihood import as_log
from jaxinv.fit.shape import curve, features, moments, shrunk
from jaxinv.simulate import tuning
from jaxinv.simulate.workers import BATCH, in_batches, worker_count

WIDEST_TELLING = 0.6  # a wider interval tells too little of the patience to give a number
FEWEST_PERIODS = 5
MOST_FILTERED = 2**17  # periods; the filter keeps two distributions for each


class Sales(NamedTuple):
    """One history, NaN where missing. With no `stock`, sales are demand."""

    sales: np.ndarray
    stock: np.ndarray | None


@briefly
class Fit(NamedTuple):
    """Demand and patience, fitted to one history.

    Attributes:
        patience: None if the data cannot tell.
        patience_interval: 95%; None if there is no stock to see stock-outs in.
        periods: those that could be used, of which `stockouts` closed with no stock.
        lot: the units counted together in the filter; 1 unless demand is in the hundreds.
        queue_fits: false if the queue outgrew the filter, which biases the estimate.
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
        numbers = {k: v for k, v in self._asdict().items() if np.ndim(v) == 0 and k != "demand"}
        return frame({"mean": self.demand.mean, "variance": self.demand.variance} | numbers)


def usable_periods(history: Sales) -> np.ndarray:
    """Those recorded, and traceable to a period that closed with stock and so left no queue."""
    if history.stock is None:
        return np.isfinite(history.sales)
    recorded = np.isfinite(history.sales + history.stock)
    return np.asarray(as_log(history.sales, history.stock == 0, recorded, False).usable)


def size_for(count: float, least: int) -> int:
    """Sizes go up in fours, so that few need compiling."""
    return least * 4 ** int(np.ceil(np.log(max(count / least, 1)) / np.log(4)))


def _fit_censored(row: tuple[Array, ...], units: int, size: int) -> tuple[Estimate, Array, Array]:
    """`row` holds sales, sold out and recorded, for each period, and a factor on the lot."""
    sales, sold_out, recorded, stretch = row
    log = as_log(sales, sold_out, recorded, False)
    seen = jnp.zeros(units, jnp.float32).at[sales].add(jnp.float32(log.usable), mode="clip")
    mean, variance = moments(seen + 1e-12)
    guess = curve(units, mean + 0.1, 1.5 * variance + mean + 0.1)
    fitted = estimate(
        log, Prior(0.02 * guess), (guess, 0.5), size, lot_for(log, size) * stretch, 60
    )
    slope = features(fitted.pmf) @ (fitted.pmf * jnp.arange(units, dtype=jnp.float32))
    stderr = jnp.sqrt(slope @ fitted.covariance[:2, :2] @ slope)
    return fitted, stderr, patience_interval(log, fitted, size)


@tuning.compiled
def _fit_plain(counts: Values) -> Array:
    return lax.map(lambda row: shrunk(row, row), counts)


def _plain_batch(histories: Sequence[Sales], units: int) -> list[Fit]:
    samples = [history.sales[usable_periods(history)].astype(int) for history in histories]
    counts = np.array([np.bincount(sample, minlength=units) for sample in samples], np.float32)
    rows = BATCH if units <= 4096 else len(counts)
    pmfs = np.asarray(_fit_plain(np.resize(counts, (rows, units))))
    return [
        Fit(_demand(pmf, x), float(x.std(ddof=1) / len(x) ** 0.5), None, None, len(x))
        for pmf, x in zip(pmfs, samples, strict=False)
    ]


def _censored_batch(
    histories: Sequence[Sales], units: int, capacity: int, size: int, stretch: int = 1
) -> list[Fit]:
    def row(history: Sales) -> tuple[np.ndarray, ...]:
        sales, stock = np.full((2, capacity), np.nan)
        sales[: len(history.sales)], stock[: len(history.sales)] = history
        units_sold = np.nan_to_num(sales).astype(np.int32)
        return units_sold, stock == 0, np.isfinite(sales + stock), np.array(stretch, np.int32)

    fits, results = [], in_batches(_fit_censored, [row(x) for x in histories], units, size)
    for history, (fitted, stderr, (low, high)) in zip(histories, results, strict=True):
        usable = usable_periods(history)
        queue_fits = bool(fitted.overflow < 0.05 + 1e-3 * usable.sum())
        if not queue_fits and stretch < 9:
            wider = (256, stretch) if size < 256 else (size, 3 * stretch)
            fits += _censored_batch([history], units, capacity, *wider)
            continue
        fit = Fit(
            demand=_demand(fitted.pmf, history.sales),
            mean_stderr=float(stderr),
            patience=float(fitted.patience) if high - low <= WIDEST_TELLING else None,
            patience_interval=(float(low), float(high)),
            periods=int(usable.sum()),
            stockouts=int((usable & (history.stock == 0)).sum()),
            lot=int(fitted.lot),
            converged=bool(fitted.converged),
            queue_fits=queue_fits,
        )
        fits.append(fit)
    return fits


def _demand(pmf: Values, sales: np.ndarray) -> Demand:
    if not np.nanmax(sales):  # a trace of demand would be worth stocking for, if everyone waits
        return Demand([1.0])
    kept = np.trim_zeros(np.where(pmf > 1e-10, np.float64(pmf), 0), "b")
    return Demand(kept / kept.sum())


def fit_all(histories: Sequence[Sales], progress: Progress | None = None) -> list[Fit]:
    """Fit histories that each have at least `FEWEST_PERIODS` usable periods."""
    alike = defaultdict(list)
    for i, history in enumerate(histories):
        most = np.nanmax(history.sales)
        units = min(size_for(2 * most + 16, 256), MAX_DEMAND + 1)
        filter_shape = size_for(len(history.sales), 128), 64 if most < 48 else 256
        alike[(units,) if history.stock is None else (units, *filter_shape)].append(i)

    fits: dict[int, Fit] = {}
    for shape, members in alike.items():
        fit_batch: Callable[..., list[Fit]] = _plain_batch if len(shape) == 1 else _censored_batch
        at_once = BATCH * (1 if len(shape) == 1 else worker_count())
        for first in range(0, len(members), at_once):
            batch = members[first : first + at_once]
            fits.update(zip(batch, fit_batch([histories[i] for i in batch], *shape), strict=True))
            if progress is not None:
                progress(len(batch))
    return [fits[i] for i in range(len(histories))]
