"""One period in probability: from net stock after the arrival to net stock at the close.

This is the only random part of the transition, which keeps the exact methods small.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxinv.core.demand import Demand
from jaxinv.exact.outcomes import binomial_pmf
from jaxinv.models.backorder import System


def in_float64(system: System) -> System:
    return jax.tree.map(lambda x: np.asarray(x, float) if np.ndim(x) else float(x), system)


def left_and_short(demand: Demand, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`E (level - D)+` and `E (D - level)+`, for whole levels of either sign."""
    tail = np.append(np.cumsum(demand.pmf[:0:-1])[::-1], 0)  # P(D > k)
    short = np.cumsum(tail[::-1])[::-1][np.clip(levels, 0, len(tail) - 1)] - np.minimum(levels, 0)
    return np.maximum(levels - demand.mean + short, 0), short


class Period(NamedTuple):
    matrix: np.ndarray  # [supply, net]: the chance of closing with that net stock
    dropped: np.ndarray  # [supply]: expected customers cut from a queue past the range
    cut: np.ndarray  # [supply]: the chance of such a queue


def period_bytes(demand: Demand, supplies: range) -> float:
    """What `period_matrix` needs at its peak."""
    return 48.0 * len(supplies) * (len(supplies) + 2 * len(demand.pmf))


def period_matrix(demand: Demand, patience: float, net: range) -> Period:
    """For supply and closing net stock both in `net`, which holds 0; longer queues are cut."""
    levels, longest = np.asarray(net), -net.start
    after_demand = np.arange(net.start - len(demand.pmf) + 1, net.stop)
    taken = levels[:, None] - after_demand
    inside = (taken >= 0) & (taken < len(demand.pmf))
    chance = np.where(inside, demand.pmf[np.where(inside, taken, 0)], 0)

    is_short = after_demand < 0
    unserved, stay = -after_demand[is_short], np.arange(longest + 1)
    staying = binomial_pmf(stay, unserved[:, None], patience)
    longer = np.where(unserved > longest, np.maximum(1 - staying.sum(1), 0), 0)
    staying[:, -1] += longer
    dropped = np.where(unserved > longest, np.maximum(patience * unserved - staying @ stay, 0), 0)

    matrix = np.zeros((len(net), len(net)))
    matrix[:, longest:] = chance[:, ~is_short]
    matrix[:, longest::-1] += chance[:, is_short] @ staying
    short = chance[:, is_short]
    return Period(matrix / matrix.sum(1, keepdims=True), short @ dropped, short @ longer)
