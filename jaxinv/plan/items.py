"""From a user's histories to a fit for each item, with what the user should know about it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import Progress
from jaxinv.core.display import Frame, briefly, frame
from jaxinv.fit.batch import FEWEST_PERIODS, MOST_FILTERED, Fit, Sales, fit_all, usable_periods
from jaxinv.history import History
from jaxinv.plan.patterns import pattern_warnings


@briefly
class ItemFit(NamedTuple):
    """One item: its `fit`, or the `error` that stood in the way."""

    history: History
    fit: Fit | None
    warnings: tuple[str, ...]
    error: str | None

    @property
    def item(self) -> str:
        return self.history.item

    def to_frame(self) -> Frame:
        about = frame({"item": self.item, "error": self.error})
        return about.join(self.fit.to_frame()) if self.fit else about


def whole_units(quantities: np.ndarray) -> np.ndarray:
    """Along the first axis, with fractions carried over to later periods, which keeps the total."""
    totals = np.round(np.nancumsum(quantities, 0, float))
    return np.diff(totals, axis=0, prepend=0) + 0 * quantities


def sales_of(history: History) -> Sales:
    """In whole units, and with any stock that tells a stock-out from none."""
    sales = whole_units(history.sales)
    if history.is_demand or (history.stock is None and history.in_stock is None):
        return Sales(sales, None)
    stock = np.ones(len(sales)) if history.stock is None else np.ceil(history.stock)
    return Sales(sales, np.where(history.sold_out, 0, stock))


def first_periods(history: History, count: int) -> History:
    """The history as it stood after so many periods."""

    def cut(x: np.ndarray | None) -> np.ndarray | None:
        return None if x is None else x[: max(count, 0)]

    return replace(
        history,
        sales=history.sales[: max(count, 0)],
        stock=cut(history.stock),
        order=cut(history.order),
        dates=cut(history.dates),
        in_stock=cut(history.in_stock),
    )


def obstacle(sales: Sales) -> str | None:
    """Why a history cannot be fitted, if it cannot."""
    if sales.stock is not None and len(sales.stock) > MOST_FILTERED:
        return f"a history with stock may have at most {MOST_FILTERED:,} periods"
    usable = int(usable_periods(sales).sum())
    if usable >= FEWEST_PERIODS:
        return None
    if np.isfinite(sales.sales).sum() <= FEWEST_PERIODS:
        return f"too few periods: {usable} can be used, and {FEWEST_PERIODS} are needed"
    if sales.stock is not None and np.isnan(sales.stock).mean() > 0.25:
        return "too much of its stock is missing; with none given, sales are taken as demand"
    return "it is nearly always out of stock: demand cannot be seen"


def _warnings(history: History, fit: Fit) -> tuple[str, ...]:
    found = list(history.notes)
    if np.nansum(history.sales % 1):
        found.append("fractions are carried over to later periods, to make whole units")
    if fit.patience_interval is None and not history.is_demand:
        found.append("there is no stock column, so sales are taken as demand")
    if fit.patience_interval is not None and fit.patience is None:
        found.append(f"the data cannot tell the patience ({fit.stockouts} stock-outs)")
    recorded = int(np.isfinite(history.sales).sum())
    if fit.periods + 1 < 0.9 * recorded:  # the first period never counts
        found.append(
            f"only {fit.periods} of {recorded} periods could be used: "
            "each needs its stock, and an unbroken record back to a period that closed with some"
        )
    if fit.lot > 1:
        found.append(f"demand is large, so the fit counts in lots of {fit.lot} units")
    if not fit.converged:
        found.append("the fit has not converged")
    if not fit.queue_fits:
        found.append("the hidden queue outgrew the fit's range, so the estimates may be biased")
    return (*found, *pattern_warnings(history))


def fit_items(histories: Sequence[History], progress: Progress | None) -> list[ItemFit]:
    """A steady demand and a patience for each history; or the reason why there is none."""
    errors = [history.error or obstacle(sales_of(history)) for history in histories]
    good = [
        sales_of(history) for history, error in zip(histories, errors, strict=True) if not error
    ]
    fits = iter(fit_all(good, progress))
    return [
        ItemFit(history, None, history.notes, error)
        if error
        else ItemFit(history, fit := next(fits), _warnings(history, fit), None)
        for history, error in zip(histories, errors, strict=True)
    ]
