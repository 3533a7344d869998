"""What a plan leads one to expect: risks, stock, profit, and reasons for doubt."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxinv.core.checks import Values
from jaxinv.core.pytree import unchecked
from jaxinv.fit.forecast import Forecast, Outlook
from jaxinv.models.backorder import SQ
from jaxinv.models.backorder.prices import profit_of
from jaxinv.plan.backtest import Backtest, Replay
from jaxinv.plan.panel import Panel
from jaxinv.plan.planner import Planner, Trained
from jaxinv.plan.replay import (
    earlier_moments,
    mean_and_stderr,
    replay,
    textbook_levels,
    up_to,
    usual_stock,
)
from jaxinv.plan.rule import Stock, served
from jaxinv.plan.tune import with_order

FEWEST_SEEN = 8  # periods, for a forecast that is not doubtful


class Course(NamedTuple):
    """From today's shelf; as in `ItemOrder`, with items along the last axis."""

    order: np.ndarray
    projected_stock: np.ndarray
    risk_before: np.ndarray
    risk_on_arrival: np.ndarray


class Aim(NamedTuple):
    """From a usual shelf; likewise. `rate` is the mean demand in the period of the arrival."""

    level: np.ndarray
    profit: np.ndarray
    fill_rate: np.ndarray
    rate: Values
    is_pointless: np.ndarray


def _beyond(supply: Values, mean: Values, variance: Values) -> np.ndarray:
    """The chance that demand passes the supply: negative binomial, or normal if it is narrow."""
    mean, supply = np.maximum(np.asarray(mean, float), 1e-9), np.floor(supply)
    share = mean / np.maximum(variance, 1.001 * mean)
    wide = special.betainc(supply + 1, mean * share / (1 - share), 1 - share)
    is_narrow = (variance < 0.7 * mean) & (mean > 1)
    return np.where(is_narrow, special.ndtr((mean - supply - 0.5) / np.sqrt(variance)), wide)


def course_of(panel: Panel, planner: Planner, outlook: Outlook, stock: Stock) -> Course:
    terms, (means, own) = panel.terms, (x[: panel.reach] for x in outlook[:2])
    orders, need = planner.need(len(panel.sales), stock)
    totals = own.cumsum(0) + outlook.shared * np.sqrt(own).cumsum(0) ** 2
    supply = stock.on_hand + stock.arriving.cumsum(0)
    risks = _beyond(supply, stock.waiting + means.cumsum(0), totals)
    before = np.where(np.arange(panel.reach)[:, None] < terms.lead_time, risks, 0).max(0)
    stock, closing = with_order(terms, stock, orders), []
    for mean in means:
        stock = served(stock, mean, partial(np.multiply, terms.patience), partial(np.maximum, 0))[0]
        closing.append(stock.on_hand)
    on_arrival = _beyond(need.supply + orders, need.mean, need.variance)
    return Course(orders, np.array(closing), before, on_arrival)


def aim_of(panel: Panel, planner: Planner, outlook: Outlook) -> Aim:
    terms, now = panel.terms, len(panel.sales)
    is_out = np.arange(panel.reach)[:, None] < terms.lead_time
    arriving = is_out * np.round(outlook.means[: panel.reach])
    on_hand = is_out[0] * np.round(np.sqrt(outlook.variances[0]))
    order, need = planner.need(now, Stock(on_hand, 0 * on_hand, arriving))
    bare = Stock(0 * on_hand, 0 * on_hand, 0 * arriving)
    is_pointless = (planner.order(now, bare) == 0) & (need.rate > 0.05)
    level, spread = np.where(is_pointless, 0, need.supply + order), np.sqrt(need.variance)
    z = (level - need.mean) / spread
    normal_loss = np.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5 - z * special.ndtr(-z)
    short = np.minimum(spread * normal_loss, need.mean)
    lost, waiting = np.minimum((1 - terms.patience) * short, need.rate), terms.patience * short
    ordering = np.minimum(need.rate / np.maximum(order, 1), 1) * (order > 0)
    profit = profit_of(terms, need.rate - lost, level - need.mean + short, waiting, ordering)
    return Aim(level, np.asarray(profit), 1 - lost / (need.rate + 1e-9), need.rate, is_pointless)


def doubts_of(panel: Panel, made: Forecast) -> list[str | None]:
    demand, weight = panel.record[:2]
    expected = (made.level[:-1] * made.season[: len(demand)])[-3:]
    variance = made.dispersion[:-1][-3:] * (expected + made.scaling * expected**2) + 0.5
    surprise = (weight[-3:] * (demand[-3:] - expected)).sum(0) / np.sqrt(variance.sum(0))
    unseen = (panel.sold_out | np.isnan(panel.sales))[-8:].mean(0)
    signs = {
        "it has never sold": made.seen[-1] == 0,
        "it has few periods of history": made.seen[-1] < FEWEST_SEEN,
        "it has lately been sold out, or unrecorded, most of the time": unseen > 0.75,
        "its latest sales were far off the forecast": abs(surprise) > 3.5,
    }
    return [next((x for x in signs if signs[x][i]), None) for i in range(len(unseen))]


def _at_level(panel: Panel, level: np.ndarray, t: int, stock: Stock) -> np.ndarray:
    return up_to(panel, level, stock)


def backtests_of(panel: Panel, found: Trained, levels: np.ndarray) -> list[Backtest | None]:
    """Beside the textbook's level, and the best of some levels around it in hindsight."""
    if found.trial is None:
        return [None] * len(levels)
    periods = range(found.split, len(panel.sales))
    mean, variance = (x[found.split] for x in earlier_moments(panel))
    start, textbook = usual_stock(panel, mean), textbook_levels(panel)[found.split]
    unit = np.maximum(np.sqrt(variance * (panel.terms.lead_time + 1)), 2)
    steps = np.array([0, -2, -1.5, -1, -0.5, 0.5, 1, 2])
    tried = np.round(textbook + steps[:, None] * unit).clip(0)
    runs = [replay(panel, partial(_at_level, panel, x), periods, start) for x in tried]
    scores = np.array([mean_and_stderr(x.profits) for x in (found.trial, *runs)]).transpose(2, 0, 1)
    text = "recorded sales"
    if panel.sold_out.any():
        text += ", with demand in sold-out periods from the forecast"

    def backtest(i: int) -> Backtest:
        rows = 0, 1, 1 + int(scores[i, 1:, 0].argmax())
        chosen = levels[i], *(tried[k - 1, i] for k in rows[1:])
        replays = (
            Replay(unchecked(SQ, {"s": int(s), "q": 0}), *scores[i, k].tolist())
            for s, k in zip(chosen, rows, strict=True)
        )
        return Backtest(found.split, len(periods), text, *replays)

    return [backtest(i) for i in range(len(levels))]
