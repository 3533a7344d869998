"""Replaying recorded demand under any way of ordering; and the textbook's way, to compare with."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxinv.core.model import Counts
from jaxinv.plan.model import ItemModel, Stock, flowing
from jaxinv.plan.panel import Panel
from jaxinv.plan.records import Replayed
from jaxinv.plan.simulation import advanced
from jaxinv.plan.terms import Terms
from jaxinv.simulate.noise import LEAST_DEPTH

# From the number of a replayed period, the stock, and the counts of the period before, to orders.
Orderer = Callable[[int, Stock, Counts | None], np.ndarray]
BLOCKS_OF_TIME = 8


def replay(
    model: ItemModel, start: Stock, demands: np.ndarray, orderer: Orderer, seed: int
) -> Replayed:
    """Run every item through its `demands`, which are `(periods, items)` like the results.

    Which customers wait is drawn from the `seed`, alike for every orderer.
    """
    patience, stock, counts, rows = model.terms.patience, start, None, []
    rng, sizes = np.random.default_rng(seed), 2 ** np.arange(LEAST_DEPTH)[:, None]
    for t, demand in enumerate(np.asarray(demands, np.int32)):
        blocks = np.asarray(rng.binomial(sizes, patience), np.int32) if (patience % 1).any() else ()
        orders = np.asarray(orderer(t, stock, counts), np.int32)
        stock, counts = advanced(model, stock, orders, demand, tuple(blocks))
        at_once = demand - counts["delayed"]
        rows.append(
            (counts["order"], counts["profit"], at_once, demand, counts["on_hand"], counts["waste"])
        )
    *columns, on_hand, waste = np.array(rows, float).swapaxes(0, 1)
    return Replayed(*columns, on_hand=on_hand, waste=waste)


def mean_and_stderr(values: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the first `lengths` of each column. Neighbours are related, so it uses means of blocks."""
    count = np.clip(lengths, 1, BLOCKS_OF_TIME)
    block_of = np.arange(len(values))[:, None] * count // np.maximum(lengths, 1)
    means = (values * (block_of < count)).sum(0) / np.maximum(lengths, 1)
    squares = np.zeros(len(lengths))
    for block in range(BLOCKS_OF_TIME):
        is_in = (block_of == block) & (block < count)
        squares += (((values - means) * is_in).sum(0) / np.maximum(is_in.sum(0), 1)) ** 2
    return means, np.sqrt(squares / np.where(count > 1, count * (count - 1), np.nan))


class EarlierSales:
    """The mean and the variance of each item's raw sales, before any period."""

    def __init__(self, panel: Panel) -> None:
        self._sales, self._terms = panel.sales, panel.terms

    def moments(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts = np.isfinite(self._sales) & (np.arange(len(self._sales))[:, None] < times)
        sales = np.where(counts, self._sales, 0)
        mean = sales.sum(0, dtype=float) / np.maximum(counts.sum(0), 1)
        return mean, (counts * (sales - mean) ** 2).sum(0) / np.maximum(counts.sum(0) - 1, 1)

    def usual_stock(self, times: np.ndarray, share: float = 1) -> Stock:
        """The mean on the shelf, and in each order on its way."""
        usual = share * np.round(self.moments(times)[0])
        usual = np.minimum(usual, np.floor(self._terms.max_stock / (self._terms.lead_time + 1)))
        return flowing(self._terms, usual, usual)

    def textbook_levels(self, times: np.ndarray) -> np.ndarray:
        return textbook_level(self._terms, *self.moments(times))


def textbook_level(terms: Terms, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mean plus `z` standard deviations of sales over `lead_time + 1` periods.

    `z` is the normal quantile of the newsvendor's ratio, or of a higher target of service.
    """
    shortage, covered = np.asarray(terms.price + terms.backorder_cost, float), terms.lead_time + 1
    ratio = np.maximum(shortage / (shortage + terms.surplus_cost + 1e-30), terms.fill_rate)
    z = special.ndtri(np.clip(ratio, 1e-9, 1 - 1e-9))
    return np.round(covered * mean + z * np.sqrt(covered * variance)).clip(0)


def up_to(levels: np.ndarray, stock: Stock) -> np.ndarray:
    """The orders that bring the stock on hand and on order to these levels."""
    return np.maximum(levels - stock.on_hand - stock.on_order, 0)
