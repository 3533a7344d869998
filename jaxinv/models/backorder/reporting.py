"""What a simulation of a `System` reports besides the averages of its counts.

`cost_and_service` derives the cost and the service levels from the averages. The other two
functions widen the standard errors, which the simulator estimates from the differences between
sample paths. Those differences miss any error that all the paths share, and this system has two:
stock-outs so rare that no path had one, and a cycle that every path leaves in the same phase.
"""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number, array_module, is_traced
from jaxinv.core.model import Counts, Figures, profit_of_counts
from jaxinv.models import customers
from jaxinv.simulate.statistics import is_surely_positive

if TYPE_CHECKING:
    from jaxinv.models.backorder.system import System

# How many rare events a standard error allows for besides those that were seen. Adding
# z^2 = 4 events makes a 95% interval on a count about as wide as the score interval.
UNSEEN_EVENTS = 4

# The figures to which a rare stock-out can add at most as much as the units that it is short.
_FIGURES_IN_UNITS = (
    *("order", "orders", "demand", "sales", "lost", "delayed", "stockouts"),
    *("on_hand", "backorders", "overshoot", "cycle_service"),
)


def cost_and_service(mean_demand: Number | None, prices: Figures, averages: Counts) -> Figures:
    """Returns the cost, the two fill rates and the cycle service level.

    Args:
        mean_demand: The true mean, or None to use the mean over the sample paths.
        prices: The price of each count.
        averages: The average of each count, with shape `(..., paths)`.

    Returns:
        The figures, with the same shape; or none, if a subclass's `step` lacks a count they need.
    """
    if not averages.keys() >= {"demand", "sales", "delayed", "stockouts"}:
        return {}
    if mean_demand is None:
        mean_demand = averages["demand"].mean(-1, keepdims=True)
    # Cost is `price * mean demand - profit`. With each path's own demand in place of the mean, the
    # noise of demand cancels, and so do the large terms that would cost float32 its digits.
    unsold = averages["demand"] - averages["sales"]
    cost = -profit_of_counts(prices, {**averages, "sales": -unsold}, unsold.ndim)
    return {"cost": cost, **customers.service_levels(mean_demand, averages)}


def rare_event_errors(system: "System", periods: Number) -> Figures:
    """Returns the standard error that stock-outs too rare to have been drawn add to each figure.

    Take the upper tail of demand that has probability `UNSEEN_EVENTS / periods`, and suppose that
    each demand in it is short by its excess over the start of that tail, for one protection
    interval. The result is the standard error of that shortage's average over `periods` periods.
    """
    xp, pmf = array_module(system, periods), system.demand.pmf
    if is_traced(pmf):
        pmf = lax.stop_gradient(pmf)
    tail_probability = UNSEEN_EVENTS / periods
    survival = xp.pad(pmf[:0:-1].cumsum()[::-1], (0, 1))  # P(demand > k)
    tail_pmf = xp.clip(tail_probability - survival, 0, pmf)
    below_tail = (tail_pmf > 0).argmax().astype(np.float32) - 1
    squared_excess = (below_tail - np.arange(len(pmf), dtype=np.float32)) ** 2
    variance = (system.lead_time + 1) * (tail_pmf * squared_excess).sum() / periods

    in_units = xp.where(pmf.max() < 1, xp.sqrt(variance), 0)  # constant demand has no tail
    lost_margin = xp.where(system.patience < 1, system.price, 0)  # at patience 1, nobody is lost
    in_money = in_units * (lost_margin + system.holding + system.backorder_cost)
    as_share = in_units / xp.maximum(system.demand.mean, 1e-30)
    return dict.fromkeys(_FIGURES_IN_UNITS, in_units) | {
        "fill_rate": as_share,
        "immediate_fill_rate": as_share,
        "profit": in_money,
        "cost": in_money,
    }


def cycle_errors(system: "System", averages: Counts, periods: Number) -> Figures:
    """Returns the bias from paths that all end in another phase of a cycle than they began in.

    Such a bias shows as a change in the stock (orders less sales) or in the backorders (demand less
    sales and lost customers) that is significant across the paths. If there is never any stock, it
    does not show: uneven orders then circle through the pipeline unchanged, and we allow for half a
    pipeline of sales.

    Args:
        system: The system that was simulated.
        averages: The average of each count, with shape `(policies, replicates)`. A
            replicate is a sample path, or one batch of a long path.
        periods: The length of each path.

    Returns:
        The size of the bias in each figure that it affects, with shape `(policies,)`.
    """
    xp = array_module(system, averages, periods)

    def size_if_significant(change: Array) -> Array:
        is_significant = is_surely_positive(change) | is_surely_positive(-change)
        return xp.where(is_significant, abs(change.mean(-1)), 0)

    sales = averages["sales"]
    is_always_empty = (averages["on_hand"].max(-1) == 0) & (system.demand.pmf.max() < 1)
    half_a_pipeline = sales.mean(-1) * system.lead_time / 2 / periods
    stock_change = size_if_significant(averages["order"] - sales)
    in_units = xp.where(is_always_empty, half_a_pipeline, stock_change)
    in_units += size_if_significant(averages["demand"] - sales - averages["lost"])

    all_prices = system.price + system.holding + system.backorder_cost + system.order_cost
    in_money = in_units * all_prices
    return {
        "profit": in_money,
        "cost": in_money,
        "fill_rate": in_units / xp.maximum(system.demand.mean, 1e-30),
        "sales": in_units,
        "order": in_units,
    }
