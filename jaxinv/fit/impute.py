"""The demand that stock-outs have hidden, estimated period by period and from the past alone.

When the shelf runs out, sales are a lower bound on the customers who came. The bound is replaced by
the mean of all that lies beyond it, as in the EM algorithm for censored demand (Agrawal and Smith,
1996), under a moving estimate of the size of a sale. Those of the unserved who wait buy later, and
are then taken off that period's sales.
"""

from typing import NamedTuple

import numpy as np

SIZE_FADING, VARIANCE_FADING = 0.07, 0.02  # for each sale: memories of about 15 and 50 sales
PRIOR_UNITS = 3  # for which the variance of a sale is taken to be Poisson's


class Imputed(NamedTuple):
    """Each `(periods, items)`."""

    demand: np.ndarray
    variance: np.ndarray  # of the demand around that estimate
    waiting: np.ndarray  # the expected queue before each period, and after the last


class Imputer:
    """Follows the sales of many items, and keeps an estimate of each one's queue.

    Attributes:
        waiting: the expected number of customers in the queue.
    """

    def __init__(self, patience: np.ndarray) -> None:
        self.patience = patience
        self.waiting, self._queue_variance = np.zeros((2, len(patience)), np.float32)
        # Fading sums: over sales, over periods, and over the sales that had a forecast.
        self._units, self._exposure, self._sales, self._periods = np.zeros((4, len(patience)))
        self._squares, self._expected = np.zeros((2, len(patience)))

    def observe(
        self, sales: np.ndarray, is_seen: np.ndarray, sold_out: np.ndarray, season: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take in one period, and return the mean and the variance of its new demand."""
        chance = self._sales / (self._periods + 1e-9)
        size = self._units / (self._exposure + 1e-9) * season
        size_variance = size * (self._squares + PRIOR_UNITS) / (self._expected + PRIOR_UNITS)

        # If something was sold and nobody was waiting, there was new demand for sure.
        is_new = np.where(
            sales > 0, chance / (1 - (1 - chance) * np.exp(-self.waiting) + 1e-9), chance
        )
        variance = is_new * (size_variance + (1 - is_new) * size**2) + 1e-9
        customers = is_new * size + self.waiting, variance + self._queue_variance
        unserved, doubt = (sold_out * x for x in _beyond(sales, *customers))
        demand = np.maximum(sales + unserved - self.waiting, 0)
        own = variance / customers[1]  # the share of a surprise that is not the queue's

        self.waiting = self.patience * unserved
        self._queue_variance = self.patience**2 * doubt + (1 - self.patience) * self.waiting
        sale = is_seen * np.minimum(demand, 1)
        judged = sale * (self._exposure > 0)
        slowly, quickly = 1 - VARIANCE_FADING * sale, 1 - SIZE_FADING * sale
        self._squares = slowly * self._squares + judged * own * ((demand - size) ** 2 + doubt)
        self._expected = slowly * self._expected + judged * size
        self._units = quickly * self._units + sale * np.maximum(demand, 1)
        self._exposure = quickly * self._exposure + sale * season
        by_period = 1 - SIZE_FADING * is_seen * chance
        self._sales = by_period * self._sales + sale
        self._periods = by_period * self._periods + is_seen * (self._exposure > 0)
        return demand, own**2 * doubt


def _beyond(
    sales: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of those whom a sell-out left unserved, were customers logistic.

    With no sales at all, the shelf was empty, and all of them were unserved.
    """
    scale = 0.55 * np.sqrt(variance) + 1e-6  # sqrt(3) / pi
    z = np.maximum((mean - sales + 0.5) / scale, -20)
    passing = 1 / (1 + np.exp(-z))
    beyond = np.maximum(scale * np.logaddexp(0, z) / passing - 0.5, 0)
    # The variance runs from an exponential tail's, `scale^2`, to the logistic's own.
    return np.where(sales > 0, beyond, mean), scale**2 * (1 + 2.3 * passing**2)


def imputed(
    sales: np.ndarray,
    is_seen: np.ndarray,
    sold_out: np.ndarray,
    seasons: np.ndarray,
    patience: np.ndarray,
) -> Imputed:
    """The demand behind a whole history. An item that never sold out keeps its sales."""
    demand, variance = sales.copy(), np.zeros_like(sales)
    waiting = np.zeros((len(sales) + 1, sales.shape[1]), np.float32)
    (some,) = np.nonzero(sold_out.any(0))
    imputer = Imputer(patience[some])
    for t in range(len(sales) if len(some) else 0):
        period = (x[t, some] for x in (sales, is_seen, sold_out, seasons))
        demand[t, some], variance[t, some] = imputer.observe(*period)
        waiting[t + 1, some] = imputer.waiting
    return Imputed(demand, variance, waiting)
