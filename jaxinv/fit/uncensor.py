"""Demand behind censored sales that drift, period by period and from the past alone."""

from typing import NamedTuple

import numpy as np

MEMORY_OF_LEVEL, MEMORY_OF_SPREAD = 0.93, 0.98


class Uncensored(NamedTuple):
    demand: np.ndarray  # (periods, items)
    hidden: np.ndarray  # the variance that its estimates lack
    waiting: np.ndarray  # (items,): expected after the last period


def unserved_behind(
    sales: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of those left unserved by a sell-out, were the customers logistic."""
    scale = 0.55 * np.sqrt(variance) + 1e-6
    z = np.maximum((mean - sales + 0.5) / scale, -20)
    chance = 1 / (1 + np.exp(-z))
    beyond = np.maximum(scale * np.logaddexp(0, z) / chance - 0.5, 0)
    return np.where(sales > 0, beyond, mean), scale**2 * (1 + 2.3 * chance**2)


def uncensored(
    sales: np.ndarray,
    weight: np.ndarray,
    sold_out: np.ndarray,
    season: np.ndarray,
    patience: np.ndarray,
) -> Uncensored:
    """Adds the expected unserved to each sell-out, and takes off those who had waited."""
    demand, hidden = sales.copy(), np.zeros_like(sales)
    sold, exposure, squares, expected, waiting, queue_variance = np.zeros((6, sales.shape[1]))
    for t in range(len(sales) * sold_out.any()):
        mean = sold / (exposure + 1e-9) * season[t]
        variance = mean * (squares + 3) / (expected + 3) + 1e-9
        behind = unserved_behind(sales[t], mean + waiting, variance + queue_variance)
        unserved, doubt = sold_out[t] * np.array(behind)
        own = variance / (variance + queue_variance)  # of a surprise; the rest is the queue's
        demand[t], hidden[t] = np.maximum(sales[t] + unserved - waiting, 0), own**2 * doubt
        waiting = patience * unserved
        queue_variance = patience**2 * doubt + (1 - patience) * waiting
        is_judged = weight[t] * (exposure > 0)
        slow, fast = MEMORY_OF_SPREAD ** weight[t], MEMORY_OF_LEVEL ** weight[t]
        squares = slow * squares + is_judged * own * ((demand[t] - mean) ** 2 + doubt)
        expected = slow * expected + is_judged * mean
        sold = fast * sold + weight[t] * demand[t]
        exposure = fast * exposure + weight[t] * season[t]
    return Uncensored(demand, hidden, waiting)
