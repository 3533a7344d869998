"""Fitting a steady demand and a patience to each item's history.

`jaxinv.fit.batch` maximises the censored likelihood. This module converts a user's histories to its
input, sets aside those that cannot be fitted, and words what the user should know about each fit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import Progress
from jaxinv.core.display import Frame, frame, with_short_repr
from jaxinv.fit.batch import MAX_FILTERED_PERIODS, MIN_PERIODS, Fit, Sales, fit_all, usable_periods
from jaxinv.history import History
from jaxinv.plan.patterns import pattern_warnings

# These two are judgements, which only choose between messages.
MIN_USED_SHARE = 0.9  # of the recorded periods; a fit that uses fewer gets a warning
MUCH_MISSING_STOCK = 0.25  # the share of blanks above which they are blamed for a failed fit


@with_short_repr
class ItemFit(NamedTuple):
    """One item's result from `fit_sales`: its fit, or the reason why there is none.

    Attributes:
        history: The item's sales, as they were read.
        fit: The estimated demand and patience, or None if there is an `error`.
        warnings: What was assumed, and any signs that the model does not suit the data.
        error: Why the item could not be read or fitted, or None.
    """

    history: History
    fit: Fit | None
    warnings: tuple[str, ...]
    error: str | None

    @property
    def item(self) -> str:
        """The item's name."""
        return self.history.item

    def to_frame(self) -> Frame:
        """Converts the result to a pandas data frame.

        Returns:
            One row, with the item's name, its error, and the columns of `Fit.to_frame`.
        """
        row = frame({"item": self.item, "error": self.error})
        return row.join(self.fit.to_frame()) if self.fit else row


def fit_items(histories: Sequence[History], progress: Progress | None) -> list[ItemFit]:
    """Fits every history that can be fitted, and gives each of the others an error."""
    errors = [history.error or _why_not_fittable(_as_sales(history)) for history in histories]
    fittable = [_as_sales(x) for x, error in zip(histories, errors, strict=True) if not error]
    fits = iter(fit_all(fittable, progress))
    results = []
    for history, error in zip(histories, errors, strict=True):
        if error:
            results.append(ItemFit(history, None, history.notes, error))
        else:
            fit = next(fits)
            results.append(ItemFit(history, fit, _fit_warnings(history, fit), None))
    return results


def whole_units(quantities: np.ndarray) -> np.ndarray:
    """Rounds along the first axis, and carries fractions forward to keep the total. NaNs stay."""
    totals = np.round(np.nancumsum(quantities, 0, float))
    return np.diff(totals, axis=0, prepend=0) + 0 * quantities


def first_periods(history: History, count: int) -> History:
    """Returns the history as it stood after `count` periods. A count below 1 leaves it empty."""
    kept = slice(max(count, 0))

    def cut(values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else values[kept]

    return replace(
        history,
        sales=history.sales[kept],
        stock=cut(history.stock),
        order=cut(history.order),
        dates=cut(history.dates),
        in_stock=cut(history.in_stock),
    )


def _as_sales(history: History) -> Sales:
    """Returns the sales in whole units, with a closing stock that is 0 where they were censored."""
    sales = whole_units(history.sales)
    if history.is_demand or (history.stock is None and history.in_stock is None):
        return Sales(sales, None)
    stock = np.ones(len(sales)) if history.stock is None else np.ceil(history.stock)
    return Sales(sales, np.where(history.sold_out, 0, stock))


def _why_not_fittable(sales: Sales) -> str | None:
    """Returns the reason why a history cannot be fitted, or None if it can."""
    if sales.stock is not None and len(sales.stock) > MAX_FILTERED_PERIODS:
        return f"a history with stock may have at most {MAX_FILTERED_PERIODS:,} periods"
    usable = int(usable_periods(sales).sum())
    if usable >= MIN_PERIODS:
        return None
    if np.isfinite(sales.sales).sum() <= MIN_PERIODS:
        return f"too few periods: {usable} can be used, and {MIN_PERIODS} are needed"
    if sales.stock is not None and np.isnan(sales.stock).mean() > MUCH_MISSING_STOCK:
        return "too much of its stock is missing; with none given, sales are taken as demand"
    return "it is nearly always out of stock: demand cannot be seen"


def _fit_warnings(history: History, fit: Fit) -> tuple[str, ...]:
    """Returns the reader's notes, then what the fit assumed or left out, then any patterns that
    contradict i.i.d. demand.
    """
    warnings = list(history.notes)
    if np.nansum(history.sales % 1):
        warnings.append("fractions are carried over to later periods, to make whole units")
    if fit.patience_interval is None and not history.is_demand:
        warnings.append("there is no stock column, so sales are taken as demand")
    if fit.patience_interval is not None and fit.patience is None:
        warnings.append(f"the data cannot tell the patience ({fit.stockouts} stock-outs)")
    recorded = int(np.isfinite(history.sales).sum())
    if fit.periods + 1 < MIN_USED_SHARE * recorded:  # the first period never counts
        warnings.append(
            f"only {fit.periods} of {recorded} periods could be used: "
            "each needs its stock, and an unbroken record back to a period that closed with some"
        )
    if fit.lot > 1:
        warnings.append(f"demand is large, so the fit counts in lots of {fit.lot} units")
    if not fit.converged:
        warnings.append("the fit has not converged")
    if not fit.queue_fits:
        warnings.append("the hidden queue outgrew the fit's range, so the estimates may be biased")
    return (*warnings, *pattern_warnings(history))
