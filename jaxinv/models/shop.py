"""What the models of one shop have in common: its customers, its prices and its scales."""

import warnings
from typing import Self

import numpy as np
from jax import Array

from jaxinv.core.checks import Number
from jaxinv.core.demand import Demand
from jaxinv.core.model import A, Counts, Figures, Model, S, SearchScales
from jaxinv.core.pytree import static
from jaxinv.models import customers


class Shop(Model[S, A]):
    """One item in one shop, with the first six fields of `System`. A subclass adds the supply.

    Its state has a `period`, and its counts are those of `customers.serve`, with any of its own.
    """

    demand: Demand
    lead_time: int = static()
    patience: Number
    price: Number
    holding: Number = 1.0
    backorder_cost: Number = 0.0
    room: float = static(default=1.0, kw_only=True, repr=False)  # multiplies the limits

    def __post_init__(self) -> None:
        if not isinstance(self.demand, Demand) or self.demand.pmf.ndim != 1:
            raise ValueError(f"demand must be one distribution or season, not {self.demand!r}")
        super().__post_init__()
        for name in self.field_bounds():
            if np.ndim(getattr(self, name)):
                raise ValueError(f"{name} must be one number: sweep it with jax.vmap")

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return dict(customers.BOUNDS)

    def prices(self) -> dict[str, Number]:
        return {"sales": self.price, "on_hand": -self.holding, "backorders": -self.backorder_cost}

    def ideal_profit(self) -> Number:
        return self.price * self.demand.mean

    def service_figures(self, averages: Counts) -> Figures:
        return customers.service(self.demand.mean, averages)

    def learner_view(self, state: S) -> object:
        """As if nobody were waiting."""
        return self.observe(state._replace(backorders=0))  # type: ignore[attr-defined]

    def learner_counts(self, counts: Counts) -> Counts:
        return customers.visible(counts)

    def period_of(self, state: S) -> Number:
        return state.period  # type: ignore[attr-defined]

    def warmup_periods(self) -> Number:
        scale = customers.time_scale(self.patience, self.demand.pmf[0])
        return 40 * (self.lead_time + 3) + 10 * scale

    def search_scales(self) -> SearchScales:
        odds = self.shortage_cost / (self.surplus_cost + 1e-30)
        return SearchScales(
            time_scale=customers.time_scale(self.patience, self.demand.pmf[0], odds),
            shortage_odds=odds,
            delay=self.lead_time,
            unit_cost=self.surplus_cost,
        )

    def check_searchable(self) -> None:
        if self.surplus_cost == 0:
            raise ValueError("stock that is left over costs nothing here: no policy is best")
        if self.shortage_cost == 0:
            warnings.warn("a shortage costs nothing, so the best stock is none", RuntimeWarning, 4)
        if not self.search_scales().sees_shortages:
            warnings.warn(customers.TOO_RARE, RuntimeWarning, 4)

    def with_wider_limits(self) -> Self:
        return self.replace(room=customers.WIDENING * self.room)

    def priced_for(self, fill_rate: float) -> Self:
        dear = self.surplus_cost * fill_rate / (1 - fill_rate) / 2
        return self.replace(
            price=max(self.price, dear), backorder_cost=max(self.backorder_cost, dear)
        )

    @property
    def shortage_cost(self) -> Number:
        """Of a unit too few, for a period."""
        return customers.shortage_cost(self.price, self.patience, self.backorder_cost)

    @property
    def surplus_cost(self) -> Number:
        """Of a unit too many, for a period."""
        return self.holding

    def demand_over(self, periods: int) -> tuple[Array, Array]:
        """The mean and, about, the standard deviation of the demand of so many periods."""
        return periods * self.demand.mean, (periods * (self.demand.variance + 0.01)) ** 0.5

    def rare_demand(self, periods: int) -> int:
        """The demand of so many periods that is all but never passed, in the busiest season."""
        return int(self.room * max(self.demand.peak.over(periods).quantile(1 - customers.RARE), 1))
