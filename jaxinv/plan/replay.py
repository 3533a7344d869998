"""Replaying recorded periods under any way of ordering, in whole units and with real coins."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxinv.fit.uncensor import unserved_behind
from jaxinv.model.system import profit_of
from jaxinv.plan.panel import Panel
from jaxinv.plan.rule import Stock, served
from jaxinv.plan.tune import with_order

Orderer = Callable[[int, Stock], np.ndarray]  # from a period and the stock as the shop knows it
BLOCKS_OF_TIME = 8


class Replayed(NamedTuple):
    """Each `(periods, items)`."""

    orders: np.ndarray
    profits: np.ndarray
    at_once: np.ndarray  # customers served in the period they came
    demand: np.ndarray


def earlier_moments(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of the raw sales before each period."""
    sales = np.pad(panel.sales.astype(float), [(1, 0), (0, 0)], constant_values=np.nan)
    count, total, squares = (np.nancumsum(sales**k + 0 * sales, 0) for k in range(3))
    mean = total / np.maximum(count, 1)
    return mean, np.maximum(squares - total * mean, 0) / np.maximum(count - 1, 1)


def usual_stock(panel: Panel, rate: np.ndarray) -> Stock:
    """So much on the shelf, and in each order on its way."""
    is_out = np.arange(panel.reach)[:, None] < panel.terms.lead_time
    rate = np.round(rate).astype(np.float32)
    return Stock(rate, 0 * rate, is_out * rate)


def up_to(panel: Panel, level: np.ndarray, stock: Stock) -> np.ndarray:
    """Rounded as the supplier has it."""
    order = np.maximum(level - stock.on_hand - stock.arriving.sum(0), 0)
    return (
        (order > 0)
        * np.ceil(np.maximum(order, panel.terms.min_order) / panel.terms.pack)
        * panel.terms.pack
    )


def textbook_levels(panel: Panel) -> np.ndarray:
    """As `textbook_rule`, before each period. A target of service stands in for the ratio."""
    terms, (mean, variance) = panel.terms, earlier_moments(panel)
    shortage, covered = terms.price + terms.backorder_cost, terms.lead_time + 1
    ratio = np.maximum(shortage / (shortage + terms.holding + 1e-30), terms.fill_rate)
    z = special.ndtri(np.clip(np.float64(ratio), 1e-9, 1 - 1e-9))
    return np.round(covered * mean + z * np.sqrt(covered * variance)).clip(0)


def replay(panel: Panel, orderer: Orderer, periods: range, start: Stock, seed: int = 0) -> Replayed:
    """Demand is the recorded sales; around a sell-out, what the forecast of the time implied."""
    terms, stock, rows = panel.terms, start, []
    guess = start.waiting  # of the queue, which a shop cannot see
    mean = variance = np.asarray(
        panel.record.demand[max(periods.start - 13, 0) : periods.start]
    ).mean(0)
    for t in periods:
        order = np.asarray(orderer(t, stock._replace(waiting=guess)), np.float32)
        demand, coins = np.asarray(panel.record.demand[t]), np.random.default_rng([seed, t])
        before = with_order(terms, stock, order)
        stock, sales, unserved = served(
            before,
            demand,
            lambda n, coins=coins: np.minimum(
                coins.binomial(np.round(n).astype(int), terms.patience), n
            ).astype(np.float32),  # type: ignore[misc]
            lambda x: np.maximum(x, 0),  # type: ignore[arg-type,return-value]
        )
        behind = unserved_behind(np.asarray(sales), mean + guess, variance + guess)[0]
        guess = (terms.patience * behind * (stock.on_hand == 0)).astype(np.float32)
        mean, variance = (
            mean + (demand - mean) / 13,
            variance + ((demand - mean) ** 2 - variance) / 13,
        )
        profit = profit_of(terms, sales, stock.on_hand, stock.waiting, order > 0)
        rows.append((order, profit, demand - np.minimum(unserved, demand), demand))
    return Replayed(*np.array(rows, float).swapaxes(0, 1))


def mean_and_stderr(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the periods, by the means of up to eight blocks of them, as neighbours are related."""
    blocks = np.array([x.mean(0) for x in np.array_split(values, min(BLOCKS_OF_TIME, len(values)))])
    return values.mean(0), blocks.std(0, ddof=1) / len(blocks) ** 0.5 if len(
        blocks
    ) > 1 else np.nan * blocks[0]
