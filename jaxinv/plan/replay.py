"""Replaying recorded demand under any way of ordering, and the textbook rule to compare with.

Both backtests, `holdout` and `backtest`, are built from these parts. The textbook rule orders up to

    S = (L + 1) mean + z sqrt((L + 1) variance),

where `L` is the lead time and the moments are those of the earlier raw sales. It ignores seasons,
trends, censoring and patience.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxinv.core.model import Counts
from jaxinv.plan.model import ItemModel, Stock, stock_with_pipeline
from jaxinv.plan.panel import Panel
from jaxinv.plan.records import Replayed
from jaxinv.plan.stepping import step_items
from jaxinv.plan.terms import Terms
from jaxinv.simulate.noise import LEAST_DEPTH

# Returns every item's order, given the number of periods replayed so far, the state, and the counts
# of the previous period, which are None at the start.
OrderFunction = Callable[[int, Stock, Counts | None], np.ndarray]
# The batches of a standard error. A judgement: fewer are more nearly independent, but noisier.
STDERR_BLOCKS = 8


def replay(
    model: ItemModel, start: Stock, demands: np.ndarray, order: OrderFunction, seed: int
) -> Replayed:
    """Runs every item through its recorded demand.

    Args:
        model: The items' inventory systems.
        start: Their states before the first period.
        demands: The demand in whole units, `(periods, items)`.
        order: The way of ordering.
        seed: Decides which customers wait. The same seed gives common random numbers.

    Returns:
        What happened, as arrays `(periods, items)`.
    """
    rng, block_sizes = np.random.default_rng(seed), 2 ** np.arange(LEAST_DEPTH)[:, None]
    stock, counts, rows = start, None, []
    for t, demand in enumerate(np.asarray(demands, np.int32)):
        blocks: tuple[np.ndarray, ...] = ()
        if model.terms.has_random_thinning.any():
            blocks = tuple(np.asarray(rng.binomial(block_sizes, model.terms.patience), np.int32))
        orders = np.asarray(order(t, stock, counts), np.int32)
        stock, counts = step_items(model, stock, orders, demand, blocks)
        at_once = demand - counts["delayed"]
        rows.append(
            (counts["order"], counts["profit"], at_once, demand, counts["on_hand"], counts["waste"])
        )
    *columns, on_hand, waste = np.array(rows, float).swapaxes(0, 1)
    return Replayed(*columns, on_hand=on_hand, waste=waste)


def mean_and_stderr(values: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean of each column, and its standard error by the method of batch means.

    Successive periods are correlated, so the error comes from the means of consecutive blocks.

    Args:
        values: An array `(periods, columns)`.
        lengths: The number of leading periods that count in each column, `(columns,)`.
    """
    blocks = np.clip(lengths, 1, STDERR_BLOCKS)
    block_of_period = np.arange(len(values))[:, None] * blocks // np.maximum(lengths, 1)
    means = (values * (block_of_period < blocks)).sum(0) / np.maximum(lengths, 1)
    squares = np.zeros(len(lengths))
    for block in range(STDERR_BLOCKS):
        in_block = (block_of_period == block) & (block < blocks)
        deviation = ((values - means) * in_block).sum(0) / np.maximum(in_block.sum(0), 1)
        squares += deviation**2
    return means, np.sqrt(squares / np.where(blocks > 1, blocks * (blocks - 1), np.nan))


def sales_moments(panel: Panel, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean and the variance of each item's raw sales before its origin."""
    mask = np.isfinite(panel.sales) & (np.arange(panel.today)[:, None] < origins)
    sales, count = np.where(mask, panel.sales, 0), mask.sum(0)
    mean = sales.sum(0, dtype=float) / np.maximum(count, 1)
    return mean, (mask * (sales - mean) ** 2).sum(0) / np.maximum(count - 1, 1)


def starting_stock(panel: Panel, origins: np.ndarray, is_empty: bool = False) -> Stock:
    """Returns the start of a replay: the earlier mean sales on hand, and in each open order."""
    terms, (mean, _) = panel.terms, sales_moments(panel, origins)
    units = np.zeros_like(mean) if is_empty else np.round(mean)
    units = np.minimum(units, np.floor(terms.max_stock / (terms.lead_time + 1)))
    return stock_with_pipeline(terms, units, units)


def textbook_level(terms: Terms, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Returns `S`, with `z` the normal quantile of the critical ratio or of a higher fill rate."""
    underage, periods = np.asarray(terms.price + terms.backorder_cost, float), terms.lead_time + 1
    ratio = np.maximum(underage / (underage + terms.surplus_cost + 1e-30), terms.fill_rate)
    z = special.ndtri(np.clip(ratio, 1e-9, 1 - 1e-9))
    return np.round(periods * mean + z * np.sqrt(periods * variance)).clip(0)


def order_up_to(levels: np.ndarray, stock: Stock) -> np.ndarray:
    """Returns the orders that raise the stock on hand and on order to these levels."""
    return np.maximum(levels - stock.on_hand - stock.on_order, 0)
