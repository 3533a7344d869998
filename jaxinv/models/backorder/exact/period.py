"""The random part of a period: demand, and then the binomial thinning of those left unserved.

Let `y` be the *supply*: the net stock just after the period's arrival, which is negative if
customers are still waiting. With demand `D` and patience `p`, the net stock at the close is

    y - D                    if D <= y,
    -Binomial(D - y, p)      otherwise.

Everything else in a period is deterministic. `period_matrix` tabulates this step, for both the
Bellman operator in `bellman` and the Markov chain in `chain`.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxinv.core.demand import Demand
from jaxinv.exact.outcomes import binomial_pmf
from jaxinv.models.backorder import System


def in_float64(system: System) -> System:
    """Return the system with its numbers as Python floats and float64 NumPy arrays."""
    return jax.tree.map(lambda x: np.asarray(x, float) if np.ndim(x) else float(x), system)


def loss_functions(demand: Demand, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the expected surplus `E (y - D)+` and shortage `E (D - y)+` at each whole level `y`.

    A level may be negative. The shortage is the sum of `P(D > k)` over `k >= y`.
    """
    survival = np.append(np.cumsum(demand.pmf[:0:-1])[::-1], 0)  # P(D > k) for k = 0, 1, ...
    tail_sums = np.cumsum(survival[::-1])[::-1]
    shortage = tail_sums[np.clip(levels, 0, len(survival) - 1)] - np.minimum(levels, 0)
    return np.maximum(levels - demand.mean + shortage, 0), shortage


class Period(NamedTuple):
    """One period on a finite range of net stock. A queue too long for the range is cut to fit.

    Attributes:
        matrix: `(supplies, net stocks)`, the probability of closing with each net stock.
        customers_cut: `(supplies,)`, the expected number of customers cut from the queue.
        cut_probability: `(supplies,)`, the probability that the queue is cut.
    """

    matrix: np.ndarray
    customers_cut: np.ndarray
    cut_probability: np.ndarray


def period_bytes(demand: Demand, net_stocks: range) -> float:
    """Estimate the peak memory of `period_matrix`, as six copies of its largest arrays."""
    return 48.0 * len(net_stocks) * (len(net_stocks) + 2 * len(demand.pmf))


def period_matrix(demand: Demand, patience: float, net_stocks: range) -> Period:
    """Compute the distribution of the closing net stock for each supply.

    Args:
        demand: The distribution of the period's demand.
        patience: The probability that an unserved customer stays.
        net_stocks: The range of both the supply and the closing net stock. It must contain 0.
    """
    supplies, longest_queue = np.asarray(net_stocks), -net_stocks.start

    # Demand takes the supply to a net stock that may lie below the range.
    after_demand = np.arange(net_stocks.start - len(demand.pmf) + 1, net_stocks.stop)
    demands = supplies[:, None] - after_demand
    is_possible = (demands >= 0) & (demands < len(demand.pmf))
    by_demand = np.where(is_possible, demand.pmf[np.where(is_possible, demands, 0)], 0)
    is_short = after_demand < 0
    to_stock, to_shortage = by_demand[:, ~is_short], by_demand[:, is_short]

    # Thinning takes the number unserved to a queue, of at most `longest_queue` customers.
    unserved, queues = -after_demand[is_short], np.arange(longest_queue + 1)
    thinning = binomial_pmf(queues, unserved[:, None], patience)
    may_overflow = unserved > longest_queue
    overflow = np.where(may_overflow, np.maximum(1 - thinning.sum(1), 0), 0)
    thinning[:, -1] += overflow
    cut = np.where(may_overflow, np.maximum(patience * unserved - thinning @ queues, 0), 0)

    zero = longest_queue  # the column of net stock 0
    matrix = np.zeros((len(net_stocks), len(net_stocks)))
    matrix[:, zero:] = to_stock
    matrix[:, zero::-1] += to_shortage @ thinning
    return Period(matrix / matrix.sum(1, keepdims=True), to_shortage @ cut, to_shortage @ overflow)
