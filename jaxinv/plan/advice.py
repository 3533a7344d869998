"""This period's order for each item, with what a buyer should know about it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxinv.core.checks import Values
from jaxinv.core.display import Frame, briefly, frame
from jaxinv.fit.batch import Fit
from jaxinv.fit.forecast import Forecast
from jaxinv.history import History
from jaxinv.models.backorder.system import MOST_PATIENT
from jaxinv.plan.backtest import Backtest
from jaxinv.plan.diagnose import balance_warnings
from jaxinv.plan.items import fit_items
from jaxinv.plan.panel import Panel, by_calendar, panel_of
from jaxinv.plan.planner import trained
from jaxinv.plan.prospects import aim_of, backtests_of, course_of, doubts_of
from jaxinv.plan.rule import Stock
from jaxinv.plan.terms import LOST_SALES, Item, why_no_stock

FEWEST_STOCKOUTS = 20  # that might tell a patience
NO_STOCK = "no order, as its stock or its orders on the way are not known (--items)"


@briefly
class ItemOrder(NamedTuple):
    """One item's order and forecast, unless there is an `error`.

    Attributes:
        next_order: to be placed now; None if the stock or the orders on their way are not known.
        forecast, forecast_sd: of demand in each coming period; `forecast_stderr` is the part of
            the first that is doubt about the mean.
        projected_stock: at the close of each period up to the arrival's, were demand its mean.
        risk_before, risk_on_arrival: the chance of running out before the order comes, and in the
            period in which it does.
        level: the stock on hand and on order that the plan aims at, from a usual shelf. `profit`
            and `fill_rate` are what that would give in the period of the arrival.
        doubt: why the order needs a second look.
        fit: of a steady demand, made only to estimate the patience.
        backtest: the last third of the history, planned from the rest and with no tuning.
    """

    history: History
    warnings: tuple[str, ...]
    error: str | None
    next_order: int | None = None
    forecast: np.ndarray | None = None
    forecast_sd: np.ndarray | None = None
    forecast_stderr: float | None = None
    projected_stock: np.ndarray | None = None
    risk_before: float | None = None
    risk_on_arrival: float | None = None
    level: int | None = None
    profit: float | None = None
    fill_rate: float | None = None
    doubt: str | None = None
    patience: float | None = None
    is_tuned: bool = False
    fit: Fit | None = None
    backtest: Backtest | None = None

    @property
    def item(self) -> str:
        return self.history.item

    def to_frame(self) -> Frame:
        scalars = {k: v for k, v in self._asdict().items() if np.isscalar(v)}
        return frame(
            {"item": self.item, "error": self.error, "next_order": self.next_order} | scalars
        )


def with_patience(items: Sequence[Item]) -> tuple[list[Item], dict[int, Fit | None]]:
    """Where none is given, it is estimated from closing stock; failing that, sales are lost."""
    hopeful = [
        i
        for i, x in enumerate(items)
        if not (x.has_patience or x.error or x.history.stock is None)
        and x.history.sold_out.sum() >= FEWEST_STOCKOUTS
    ]
    fitted = fit_items([items[i].history for i in hopeful], None)
    fits = {i: x.fit for i, x in zip(hopeful, fitted, strict=True)}

    def settled(item: Item, fit: Fit | None) -> Item:
        if item.has_patience or item.error:
            return item
        if fit is None or fit.patience is None:
            return item._replace(notes=(*item.notes, LOST_SALES))
        patience = cast(Values, min(fit.patience, MOST_PATIENT))
        return item._replace(terms=item.terms._replace(patience=patience))

    return [settled(x, fits.get(i)) for i, x in enumerate(items)], fits


_outlook = jax.jit(Forecast.outlook, static_argnums=2)


def _stock_of(items: Sequence[Item], panel: Panel) -> Stock:
    on_hand = np.array([x.on_hand or 0 for x in items], np.float32)
    arriving = np.array(
        [(*x.arriving, *[0] * panel.reach)[: panel.reach] for x in items], np.float32
    )
    waiting = np.where(on_hand == 0, panel.waiting, np.maximum(-on_hand, 0))
    return Stock(on_hand.clip(0), waiting, arriving.T)


def _advise(items: Sequence[Item], forecasts: Mapping[str, History]) -> list[ItemOrder]:
    panel = panel_of(items, forecasts)
    found = trained(panel, now := len(panel.sales))
    outlook = _outlook(found.planner.forecast, now, len(panel.given) - now)
    made, outlook = jax.device_get((found.planner.forecast, outlook))
    spreads = np.sqrt(outlook.variances * (1 + outlook.shared))
    stderrs = spreads[0] * np.sqrt(outlook.shared / (1 + outlook.shared) + 1 / (made.seen[-1] + 2))
    course = course_of(panel, found.planner, outlook, _stock_of(items, panel))
    aim = aim_of(panel, found.planner, outlook)
    doubts, backtests = doubts_of(panel, made), backtests_of(panel, found, aim.level)

    def advice(i: int, item: Item) -> ItemOrder:
        covered = int(item.terms.lead_time) + 1
        is_given = np.isfinite(panel.given[now : now + covered, i]).all()
        remarks = {
            NO_STOCK: item.on_hand is None,
            why_no_stock(item.terms, aim.rate[i]): aim.is_pointless[i],
            "ours fill in where the forecasts given leave off": forecasts and not is_given,
        }
        notes = [x for x in remarks if remarks[x]] + balance_warnings(item.history, covered - 1)
        order = ItemOrder(
            item.history,
            (*item.notes, *notes),
            None,
            forecast=outlook.means[:, i],
            forecast_sd=spreads[:, i],
            forecast_stderr=float(stderrs[i]),
            level=int(aim.level[i]),
            profit=float(aim.profit[i]),
            fill_rate=float(aim.fill_rate[i]),
            doubt=None if is_given else doubts[i],
            patience=float(item.terms.patience),
            is_tuned=found.is_tuned,
            backtest=backtests[i],
        )
        if item.on_hand is None:
            return order
        return order._replace(
            next_order=int(course.order[i]),
            projected_stock=course.projected_stock[:covered, i],
            risk_before=float(course.risk_before[i]),
            risk_on_arrival=float(course.risk_on_arrival[i]),
        )

    return [advice(i, x) for i, x in enumerate(items)]


def advise(items: Sequence[Item], forecasts: Mapping[str, History]) -> list[ItemOrder]:
    items, fits = with_patience(items)
    found = [ItemOrder(x.history, x.notes, x.error) for x in items]
    for places in by_calendar(items):
        for i, order in zip(places, _advise([items[i] for i in places], forecasts), strict=True):
            found[i] = order._replace(fit=fits.get(i))
    return found
