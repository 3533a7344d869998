"""The base class of the single-location models, `Perishable` and `DualSourcing`.

Both have one item, impatient customers and the first six fields of `System`, and they differ only
in how stock arrives and ages. `Shop` holds those fields and implements the optional methods of
`Model` that depend on nothing else: service levels, the warm-up, the scales of a search, and what a
learner may observe. A subclass writes `init`, `step` and the limits of its states and actions.
"""

import warnings
from typing import Protocol, Self, TypeVar

import numpy as np
from jax import Array

from jaxinv.core.checks import Number
from jaxinv.core.demand import Demand
from jaxinv.core.model import A, Counts, Figures, Model, SearchScales
from jaxinv.core.pytree import static
from jaxinv.models import customers
from jaxinv.models.customers import Units


class ShopState(Protocol):
    """The state of a `Shop`: a named tuple with the fields `period` and `backorders`, at least."""

    @property
    def period(self) -> Units: ...
    def _replace(self, *, backorders: Units) -> Self: ...


S = TypeVar("S", bound=ShopState)


class Shop(Model[S, A]):
    """One item at one location, with impatient customers. A subclass adds the supply.

    The counts of a subclass's `step` must include those of `customers.serve`.

    Args:
        demand, lead_time, patience, price, holding, backorder_cost: As in `System`.
        room: A factor on the limits of states and actions. The exact methods raise it when the
            limits bind.
    """

    demand: Demand
    lead_time: int = static()
    patience: Number
    price: Number
    holding: Number = 1.0
    backorder_cost: Number = 0.0
    room: float = static(default=1.0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.demand, Demand) or self.demand.pmf.ndim != 1:
            raise ValueError(f"demand must be one distribution or season, not {self.demand!r}")
        super().__post_init__()
        for name in self.field_bounds():
            if np.ndim(getattr(self, name)):
                raise ValueError(f"{name} must be one number: sweep it with jax.vmap")

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return dict(customers.FIELD_BOUNDS)

    def prices(self) -> dict[str, Number]:
        """Returns the prices of sales, stock and backorders. Costs are negative."""
        return {"sales": self.price, "on_hand": -self.holding, "backorders": -self.backorder_cost}

    # For the simulator.

    def period_of(self, state: S) -> Number:
        return state.period

    def warmup_periods(self) -> Number:
        time_scale = customers.time_scale(self.patience, self.demand.pmf[0])
        return customers.warmup_periods(self.lead_time, time_scale)

    def ideal_profit(self) -> Number:
        return self.price * self.demand.mean

    def service_figures(self, averages: Counts) -> Figures:
        """Returns the fill rate, the immediate fill rate and the cycle service level."""
        return customers.service_levels(self.demand.mean, averages)

    # For learners.

    def learner_view(self, state: S) -> object:
        """Returns a policy's view with the backorders set to 0: a learner cannot see them."""
        return self.observe(state._replace(backorders=0))

    def learner_counts(self, counts: Counts) -> Counts:
        """Returns the counts that a shop can observe: no demand, backorders or lost sales."""
        return customers.observable_counts(counts)

    # For the searches and the exact methods.

    def search_scales(self) -> SearchScales:
        odds = self.shortage_cost / (self.surplus_cost + 1e-30)
        return SearchScales(
            time_scale=customers.time_scale(self.patience, self.demand.pmf[0], odds),
            shortage_odds=odds,
            delay=self.lead_time,
            unit_cost=self.surplus_cost,
        )

    def check_searchable(self) -> None:
        level = customers.SEARCH_STACK_LEVEL
        if self.surplus_cost == 0:
            raise ValueError("stock that is left over costs nothing here: no policy is best")
        if self.shortage_cost == 0:
            message = "a shortage costs nothing, so the best stock is none"
            warnings.warn(message, RuntimeWarning, level)
        if not self.search_scales().sees_shortages:
            warnings.warn(customers.RARE_STOCKOUT_WARNING, RuntimeWarning, level)

    def priced_for(self, fill_rate: float) -> Self:
        least = customers.shortage_cost_for(fill_rate, self.surplus_cost)
        return self.replace(
            price=max(self.price, least), backorder_cost=max(self.backorder_cost, least)
        )

    def with_wider_limits(self) -> Self:
        return self.replace(room=customers.WIDENING_FACTOR * self.room)

    # For subclasses, and for the search ranges of their policies.

    @property
    def shortage_cost(self) -> Number:
        """Internal: the expected cost of being one unit short for one period."""
        return customers.shortage_cost(self.price, self.patience, self.backorder_cost)

    @property
    def surplus_cost(self) -> Number:
        """Internal: the cost of having one unit too many for one period."""
        return self.holding

    def demand_over(self, periods: int) -> tuple[Array, Array]:
        """Internal: returns the mean and the standard deviation of the demand in `periods`."""
        variance = self.demand.variance + customers.VARIANCE_FLOOR
        return periods * self.demand.mean, (periods * variance) ** 0.5

    def demand_bound(self, periods: int) -> int:
        """Internal: returns a total that the demand in `periods` almost never exceeds.

        On a season, it treats every period as the busiest one.
        """
        quantile = self.demand.peak.over(periods).quantile(1 - customers.STATE_TAIL)
        return int(self.room * max(quantile, 1))
