"""Rough sizes of a `System`: its lead-time demand, time scale, warm-up and limits.

None of these is a result. They tell a simulation how long to warm up, a search where to start, and
the exact methods and the environments how many states and actions to allow for. So they are quick
approximations, and their constants are judgements rather than measurements. The methods that use
them check that they sufficed: a simulation tests for drift, a search moves its window, and the
exact methods report how much probability the limits cut off.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, array_module
from jaxinv.models.backorder.state import State
from jaxinv.models.customers import VARIANCE_FLOOR

if TYPE_CHECKING:
    from jaxinv.models.backorder.system import System

# Each term of the time scale is cut at this many periods, so that a default run stays affordable.
MAX_TIME_SCALE = 100_000
# At patience 1 nobody leaves, and only the policy clears the backorders. We allow it this long.
BACKLOG_TIME_SCALE = 100
# The warm-up in time scales. It shrinks the effect of the initial state by about exp(-10).
WARMUP_TIME_SCALES = 10


def lead_time_demand(system: "System") -> tuple[Array, Array]:
    """Approximates the mean and the standard deviation of demand over the protection interval.

    The protection interval is `lead_time + 1` periods. With a random lead time, it is the mean lead
    time plus one, and the variance has a second term, because the number of outstanding orders
    varies. An order of age `k` is outstanding with probability `P(lead time > k)`, independently of
    the others, and its size is about the mean demand.
    """
    intervals = np.arange(1.0, system.lead_time + 2)
    pmf = np.array(system.lead_pmf) if system.lead_pmf else intervals == intervals[-1]
    mean_interval = float(pmf @ intervals)

    mean = system.demand.mean
    sd = mean_interval**0.5 * (system.demand.variance + VARIANCE_FLOOR) ** 0.5
    if system.lead_pmf:
        outstanding = 1 - pmf.cumsum()
        sd = (sd**2 + mean**2 * float(outstanding @ (1 - outstanding))) ** 0.5
    return mean_interval * mean, sd


def time_scale(system: "System") -> Array:
    """Estimates the number of periods in which the state forgets a disturbance.

    It is the sum of the mean time that a customer waits, the mean time between periods with demand,
    and, with an order cost or lot sizes, the time that one lot lasts:

        1 / (1 - patience) + 1 / P(demand > 0) + lot / mean demand
    """
    supplier = system.supplier
    # Prices matter only through the lot. Without one, traced prices must leave the result known.
    xp = array_module(system.patience, system.demand, system if supplier.has_order_cost else None)
    leaving = xp.where(system.patience < 1, 1 - xp.float32(system.patience), 1 / BACKLOG_TIME_SCALE)
    selling = 1 - xp.float32(system.demand.pmf[0])
    rates = xp.stack([leaving, selling])
    periods = xp.where(rates > 0, 1 / xp.maximum(rates, 1 / MAX_TIME_SCALE), 1).sum()
    if not (supplier.has_order_cost or supplier.has_lots):
        return periods
    lot = xp.maximum(xp.float32(system.economic_order), max(system.pack - 1, system.min_order))
    lot_lasts = lot / xp.float32(system.demand.mean + 1e-9)
    return periods + xp.minimum(lot_lasts, float(MAX_TIME_SCALE))


def warmup_periods(system: "System") -> Array:
    """Returns the default warm-up: a term for the pipeline, plus about ten time scales.

    The pipeline's term is quadratic in the lead time. When stock is scarce, each arrival is sold
    and reordered at once, so large and small orders recur with the period of the lead time. They
    even out only as fast as a random walk spreads.
    """
    scale = time_scale(system)
    xp = array_module(scale)
    pipeline = 20 * (system.lead_time + 3) + min(2 * system.lead_time**2, MAX_TIME_SCALE)
    # Round up to a multiple of 16. Dividing by 16.1 keeps round inputs off the edges of `ceil`,
    # where a traced and an untraced system could round differently.
    sixteens = xp.ceil(xp.nan_to_num(WARMUP_TIME_SCALES * scale / 16.1)).astype(np.int32)
    return pipeline + 16 * sixteens


def largest_order(system: "System") -> Array:
    """Returns 1.5 times the 99.9% quantile of the busiest period's demand, plus a large lot."""
    xp = array_module(system)
    lot = xp.maximum(2 * system.economic_order, max(system.min_order, system.pack))
    most = xp.ceil(1.5 * xp.float32(system.demand.peak_quantile(0.999)) + xp.float32(lot))
    return xp.clip(xp.nan_to_num(most), 1, MAX_UNITS).astype(np.int32)


def highest_state(system: "System") -> State:
    """Returns the upper limits of the state.

    The stock may reach the mean lead-time demand, plus four standard deviations and a large lot.
    The backorders may reach the share `sqrt(patience)` of that.
    """
    order = int(system.action_limits()[1])
    mean, sd = lead_time_demand(system)
    lot = max(2 * float(system.economic_order), system.min_order, system.pack)
    on_hand = max(order, math.ceil(mean + 4 * sd + lot))
    backorders = math.ceil(system.patience**0.5 * on_hand)
    return State(on_hand, backorders, np.full(system.lead_time, order), system.demand.length - 1)
