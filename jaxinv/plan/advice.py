"""This period's order for each item, with what a buyer should know about it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np
from scipy import special

from jaxinv.fit.batch import Fit
from jaxinv.fit.forecast import Forecast
from jaxinv.history import History
from jaxinv.model.checks import Values
from jaxinv.model.display import Frame, briefly, frame
from jaxinv.model.pytree import unchecked
from jaxinv.model.system import profit_of
from jaxinv.plan.backtest import Backtest, Replay
from jaxinv.plan.diagnose import balance_warnings
from jaxinv.plan.items import fit_items
from jaxinv.plan.panel import Panel, by_calendar, panel_of
from jaxinv.plan.planner import Trained, trained
from jaxinv.plan.replay import (
    earlier_moments,
    mean_and_stderr,
    replay,
    textbook_levels,
    up_to,
    usual_stock,
)
from jaxinv.plan.rule import Stock, served
from jaxinv.plan.terms import LOST_SALES, Item, why_no_stock
from jaxinv.plan.tune import with_order
from jaxinv.policies import SQ
from jaxinv.search.scoring import MOST_PATIENT

FEWEST_STOCKOUTS = 20  # that might tell a patience
FEWEST_SEEN = 8  # periods, for a forecast that is not doubtful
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
    fits = {
        i: x.fit
        for i, x in zip(hopeful, fit_items([items[i].history for i in hopeful], None), strict=True)
    }

    def settled(item: Item, fit: Fit | None) -> Item:
        if fit is None or fit.patience is None:
            return (
                item
                if item.has_patience or item.error
                else item._replace(notes=(*item.notes, LOST_SALES))
            )
        return item._replace(
            terms=item.terms._replace(patience=cast(Values, min(fit.patience, MOST_PATIENT)))
        )

    return [settled(x, fits.get(i)) for i, x in enumerate(items)], fits


def _beyond(supply: Values, mean: Values, variance: Values) -> np.ndarray:
    """The chance that demand passes the supply: negative binomial, or normal if it is narrow."""
    mean, supply = np.maximum(np.asarray(mean, float), 1e-9), np.floor(supply)
    share = mean / np.maximum(variance, 1.001 * mean)
    wide = special.betainc(supply + 1, mean * share / (1 - share), 1 - share)
    is_narrow = (variance < 0.7 * mean) & (mean > 1)
    return np.where(is_narrow, special.ndtr((mean - supply - 0.5) / np.sqrt(variance)), wide)


def _at_level(panel: Panel, level: np.ndarray, t: int, stock: Stock) -> np.ndarray:
    return up_to(panel, level, stock)


def _backtests(panel: Panel, found: Trained, levels: np.ndarray) -> list[Backtest | None]:
    """Beside the textbook's level, and the best of some levels around it in hindsight."""
    if found.trial is None:
        return [None] * len(levels)
    periods, (mean, variance) = (
        range(found.split, len(panel.sales)),
        (x[found.split] for x in earlier_moments(panel)),
    )
    start, textbook = usual_stock(panel, mean), textbook_levels(panel)[found.split]
    unit = np.maximum(np.sqrt(variance * (panel.terms.lead_time + 1)), 2)
    tried = np.round(textbook + np.array([0, -2, -1.5, -1, -0.5, 0.5, 1, 2])[:, None] * unit).clip(
        0
    )
    runs = [replay(panel, partial(_at_level, panel, x), periods, start) for x in tried]  # type: ignore[misc]
    scores = np.array([mean_and_stderr(x.profits) for x in (found.trial, *runs)]).transpose(2, 0, 1)
    text = "recorded sales" + ", with demand in sold-out periods from the forecast" * bool(
        panel.sold_out.any()
    )

    def backtest(i: int) -> Backtest:
        rows = 0, 1, 1 + int(scores[i, 1:, 0].argmax())
        chosen = levels[i], *(tried[k - 1, i] for k in rows[1:])
        replays = (
            Replay(unchecked(SQ, {"s": int(s), "q": 0}), *scores[i, k].tolist())
            for s, k in zip(chosen, rows, strict=True)
        )
        return Backtest(found.split, len(periods), text, *replays)

    return [backtest(i) for i in range(len(levels))]


def _doubts(panel: Panel, found: Trained, has_own: np.ndarray) -> list[str | None]:
    made, (demand, weight, *_) = jax.device_get(found.planner.forecast), panel.record
    expected = (made.level[:-1] * made.season[: len(demand)])[-3:]
    variance = made.dispersion[:-1][-3:] * (expected + made.scaling * expected**2) + 0.5
    surprise = (weight[-3:] * (demand[-3:] - expected)).sum(0) / np.sqrt(variance.sum(0))
    signs = {
        "it has never sold": made.seen[-1] == 0,
        "it has few periods of history": made.seen[-1] < FEWEST_SEEN,
        "it has lately been sold out, or unrecorded, most of the time": (
            panel.sold_out | np.isnan(panel.sales)
        )[-8:].mean(0)
        > 0.75,
        "its latest sales were far off the forecast": abs(surprise) > 3.5,
    }
    return [
        next((text for text, holds in signs.items() if holds[i] and not x), None)
        for i, x in enumerate(has_own)
    ]


def _advise(items: Sequence[Item], forecasts: Mapping[str, History]) -> list[ItemOrder]:
    panel = panel_of(items, forecasts)
    now, terms, reach = len(panel.sales), panel.terms, panel.reach
    found = trained(panel, now)
    made = jax.device_get(found.planner.forecast)
    means, own, shared = jax.device_get(
        _outlook(found.planner.forecast, now, len(panel.given) - now)
    )
    spreads = np.sqrt(own * (1 + shared))

    on_hand = np.array([x.on_hand or 0 for x in items], np.float32)
    arriving = np.array([(*x.arriving, *[0] * reach)[:reach] for x in items], np.float32).T
    stock = Stock(
        on_hand.clip(0),
        np.where(on_hand > 0, 0, np.where(on_hand < 0, -on_hand, panel.waiting)),
        arriving,
    )
    orders, need = found.planner.need(now, stock)
    totals = own[:reach].cumsum(0) + shared * np.sqrt(own[:reach]).cumsum(0) ** 2
    risks = _beyond(
        stock.on_hand + arriving.cumsum(0), stock.waiting + means[:reach].cumsum(0), totals
    )
    before = np.where(np.arange(reach)[:, None] < terms.lead_time, risks, 0).max(0)
    on_arrival = _beyond(need.supply + orders, need.mean, need.variance)
    shelf, closing = with_order(terms, stock, orders), []
    for mean in means[:reach]:
        shelf = served(shelf, mean, terms.patience.__mul__, lambda x: np.maximum(x, 0))[0]  # type: ignore[arg-type,return-value]
        closing.append(shelf.on_hand)

    is_out = np.arange(reach)[:, None] < terms.lead_time
    bare = Stock(0 * on_hand, 0 * on_hand, 0 * arriving)
    lift, usual = found.planner.need(
        now,
        bare._replace(
            on_hand=np.round(spreads[0]) * is_out[0], arriving=is_out * np.round(means[:reach])
        ),
    )
    is_pointless = (found.planner.order(now, bare) == 0) & (usual.rate > 0.05)
    levels, spread = np.where(is_pointless, 0, usual.supply + lift), np.sqrt(usual.variance)
    z = (levels - usual.mean) / spread
    short = np.minimum(
        spread * (np.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5 - z * special.ndtr(-z)), usual.mean
    )
    lost = np.minimum((1 - terms.patience) * short, usual.rate)
    ordering = np.minimum(usual.rate / np.maximum(lift, 1), 1) * (lift > 0)
    profits = profit_of(
        terms, usual.rate - lost, levels - usual.mean + short, terms.patience * short, ordering
    )
    is_given = np.isfinite(panel.given[now : now + reach]) | (
        np.arange(reach)[:, None] > terms.lead_time
    )
    doubts, backtests = _doubts(panel, found, is_given.all(0)), _backtests(panel, found, levels)

    def advice(i: int, item: Item) -> ItemOrder:
        is_known, lead_time = item.on_hand is not None, int(item.terms.lead_time)
        remarks = {
            NO_STOCK: not is_known,
            why_no_stock(item.terms, usual.rate[i]): is_pointless[i],
            "the forecasts given do not cover its lead time, so ours fill in": forecasts
            and not is_given[:, i].all(),
        }
        notes = (
            *item.notes,
            *(x for x in remarks if remarks[x]),
            *balance_warnings(item.history, lead_time),
        )
        order = ItemOrder(
            item.history,
            notes,
            None,
            forecast=means[:, i],
            forecast_sd=spreads[:, i],
            forecast_stderr=float(
                spreads[0, i] * (shared / (1 + shared) + 1 / (made.seen[-1, i] + 2)) ** 0.5
            ),
            level=int(levels[i]),
            profit=float(profits[i]),
            fill_rate=float(1 - lost[i] / (usual.rate[i] + 1e-9)),
            doubt=doubts[i],
            patience=float(item.terms.patience),
            is_tuned=found.is_tuned,
            backtest=backtests[i],
        )
        if not is_known:
            return order
        projected = np.array([x[i] for x in closing[: lead_time + 1]])
        return order._replace(
            next_order=int(orders[i]),
            projected_stock=projected,
            risk_before=float(before[i]),
            risk_on_arrival=float(on_arrival[i]),
        )

    return [advice(i, x) for i, x in enumerate(items)]


_outlook = jax.jit(Forecast.outlook, static_argnums=2)


def advise(items: Sequence[Item], forecasts: Mapping[str, History]) -> list[ItemOrder]:
    items, fits = with_patience(items)
    found = [ItemOrder(x.history, x.notes, x.error) for x in items]
    for places in by_calendar(items):
        for i, order in zip(places, _advise([items[i] for i in places], forecasts), strict=True):
            found[i] = order._replace(fit=fits.get(i))
    return found
