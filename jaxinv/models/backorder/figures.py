"""What a simulation of the system reports beyond its counts: cost, service, and two allowances."""

from typing import Protocol

import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number, array_module, is_traced
from jaxinv.core.demand import Demand
from jaxinv.core.model import Counts, Figures, priced
from jaxinv.models import customers
from jaxinv.models.backorder.prices import PricesAndPatience
from jaxinv.simulate.statistics import is_surely_positive

_IN_UNITS = ["order", "orders", "demand", "sales", "lost", "delayed", "stockouts"]
_IN_UNITS += ["on_hand", "backorders", "overshoot", "cycle_service"]


class _Shop(PricesAndPatience, Protocol):
    @property
    def demand(self) -> Demand: ...
    @property
    def lead_time(self) -> int: ...


def service(mean_demand: Number | None, prices: Figures, averages: Counts) -> Figures:
    """Cost, the two fill rates and cycle service, as far as a subclass still has their counts."""
    if not averages.keys() >= {"demand", "sales", "delayed", "stockouts"}:
        return {}
    mean = averages["demand"].mean(-1, keepdims=True) if mean_demand is None else mean_demand
    # Counted from each path's own demand, cost is free of its noise, and keeps its digits.
    unsold = averages["demand"] - averages["sales"]
    cost = -priced(prices, {**averages, "sales": -unsold}, unsold.ndim)
    return {"cost": cost, **customers.service(mean, averages)}


def rare_event_errors(shop: _Shop, periods: Number) -> Figures:
    """The standard errors that four stock-outs too rare to have been drawn add.

    With them, an interval on a count of rare events is about the score interval. Each is as large
    as the rarest demands' excess, and felt for as long as an order takes.
    """
    xp, pmf = array_module(shop, periods), shop.demand.pmf
    pmf = lax.stop_gradient(pmf) if is_traced(pmf) else pmf
    rarest = xp.clip(4 / periods - xp.pad(pmf[:0:-1].cumsum()[::-1], (0, 1)), 0, pmf)
    excess = (rarest > 0).argmax().astype(np.float32) - 1 - np.arange(len(pmf), dtype=np.float32)
    variance = (shop.lead_time + 1) * (rarest * excess**2).sum() / periods
    units = xp.where(pmf.max() < 1, xp.sqrt(variance), 0)
    lost_margin = xp.where(shop.patience < 1, shop.price, 0)  # at patience 1, nobody is lost
    money = units * (lost_margin + shop.holding + shop.backorder_cost)
    share = units / xp.maximum(shop.demand.mean, 1e-30)
    shares = {"fill_rate": share, "immediate_fill_rate": share}
    return dict.fromkeys(_IN_UNITS, units) | shares | {"profit": money, "cost": money}


def cycle_errors(shop: _Shop, averages: Counts, periods: Number) -> Figures:
    """The bias of a run that ends in another phase of a cycle than it began in, on every path.

    That shows as growth of the stock or the queue beyond noise; or not at all, if clumps of stock
    circle a shelf that is always bare.
    """
    xp = array_module(shop, averages, periods)

    def beyond_noise(growth: Array) -> Array:
        is_real = is_surely_positive(growth) | is_surely_positive(-growth)
        return xp.where(is_real, abs(growth.mean(-1)), 0)

    sales = averages["sales"]
    is_bare = (averages["on_hand"].max(-1) == 0) & (shop.demand.pmf.max() < 1)
    clumps = sales.mean(-1) * shop.lead_time / 2 / periods
    units = xp.where(is_bare, clumps, beyond_noise(averages["order"] - sales))
    units += beyond_noise(averages["demand"] - sales - averages["lost"])
    money = units * (shop.price + shop.holding + shop.backorder_cost + shop.order_cost)
    share = units / xp.maximum(shop.demand.mean, 1e-30)
    return {"profit": money, "cost": money, "fill_rate": share, "sales": units, "order": units}
