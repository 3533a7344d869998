"""Replaying recorded periods under any way of ordering, in whole units and with real coins."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxinv.core.checks import Values
from jaxinv.fit.uncensor import unserved_behind
from jaxinv.models.backorder.prices import profit_of
from jaxinv.models.backorder.supplier import rounded_up
from jaxinv.plan.panel import Panel
from jaxinv.plan.rule import Stock, served
from jaxinv.plan.terms import textbook_level
from jaxinv.plan.tune import with_order

Orderer = Callable[[int, Stock], np.ndarray]  # from a period and the stock as the shop knows it
BLOCKS_OF_TIME = 8
RECALLED = 13  # periods, of the demand by which a shop guesses its queue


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
    order = np.ceil(np.maximum(level - stock.on_hand - stock.arriving.sum(0), 0))
    return np.array(rounded_up(order, panel.terms.pack, panel.terms.min_order))


def textbook_levels(panel: Panel) -> np.ndarray:
    """Before each period."""
    return textbook_level(panel.terms, *earlier_moments(panel), panel.terms.fill_rate)


def _stayers(coins: np.random.Generator, patience: Values, unserved: Values) -> Array:
    staying = coins.binomial(np.round(unserved).astype(int), patience)
    return cast(Array, np.minimum(staying, unserved).astype(np.float32))


def replay(panel: Panel, orderer: Orderer, periods: range, start: Stock, seed: int = 0) -> Replayed:
    """Demand is the recorded sales; around a sell-out, what the forecast of the time implied."""
    terms, stock, rows = panel.terms, start, []
    guess = start.waiting  # of the queue, which a shop cannot see
    demands = np.asarray(panel.record.demand)
    mean = variance = demands[max(periods.start - RECALLED, 0) : periods.start].mean(0)
    for t in periods:
        order = np.asarray(orderer(t, stock._replace(waiting=guess)), np.float32)
        demand, coins = demands[t], np.random.default_rng([seed, t])
        stock, sales, unserved = served(
            with_order(terms, stock, order),
            demand,
            partial(_stayers, coins, terms.patience),
            partial(np.maximum, 0),
        )
        behind = unserved_behind(np.asarray(sales), mean + guess, variance + guess)[0]
        guess = (terms.patience * behind * (stock.on_hand == 0)).astype(np.float32)
        variance = variance + ((demand - mean) ** 2 - variance) / RECALLED
        mean = mean + (demand - mean) / RECALLED
        profit = profit_of(terms, sales, stock.on_hand, stock.waiting, order > 0)
        rows.append((order, profit, demand - np.minimum(unserved, demand), demand))
    return Replayed(*np.array(rows, float).swapaxes(0, 1))


def mean_and_stderr(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the periods, by the means of up to eight blocks of them, as neighbours are related."""
    blocks = np.array([x.mean(0) for x in np.array_split(values, min(BLOCKS_OF_TIME, len(values)))])
    if len(blocks) == 1:
        return values.mean(0), np.nan * blocks[0]
    return values.mean(0), blocks.std(0, ddof=1) / len(blocks) ** 0.5
