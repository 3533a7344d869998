"""The system's parameters, the transition that everything else calls, and its prices."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.model.checks import (
    MAX_LEAD_TIME,
    Number,
    array_module,
    check_count,
    check_shape,
    is_traced,
)
from jaxinv.model.demand import Demand
from jaxinv.model.pytree import Pytree, static, unchecked
from jaxinv.model.state import State

MAX_MONEY = 10**15  # per unit: sums of profit then fit float32
PRICE_BOUNDS = dict.fromkeys(("price", "holding", "backorder_cost"), (0.0, float(MAX_MONEY)))


class System(Pytree):
    """One item in one shop.

    Attributes:
        demand: customers per period, independent from one period to the next.
        lead_time: periods from an order to its arrival; with 0 it serves this period's demand.
        patience: the probability that an unserved customer waits one more period.
        price: the margin on a unit sold.
        holding: the cost of a unit left in stock at the end of a period.
        backorder_cost: the cost of a customer left waiting at the end of a period.
    """

    demand: Demand
    lead_time: int = static()
    patience: Number
    price: Number
    holding: Number = 1.0
    backorder_cost: Number = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.demand, Demand):
            raise ValueError(f"demand must come from jaxinv.demand, not be {self.demand!r}")
        lead_time = check_count("lead time", self.lead_time, 0, MAX_LEAD_TIME)
        object.__setattr__(self, "lead_time", lead_time)
        for name in self._field_bounds():
            check_shape(f"{name} must be one number: sweep it with jax.vmap", getattr(self, name))
        super().__post_init__()

    def _field_bounds(self) -> dict[str, tuple[float, float]]:
        return {"patience": (0, 1), **PRICE_BOUNDS}

    def _fields_are_valid(self) -> Array:
        return super()._fields_are_valid() & self.demand._fields_are_valid()

    @property
    def time_scale(self) -> Array:
        """Periods in which a queue fades, and a slow seller sells; each part is cut at 100,000."""
        xp = array_module(self.patience, self.demand)
        leaving = xp.where(self.patience < 1, 1 - xp.float32(self.patience), 0.01)
        rates = xp.stack([leaving, 1 - xp.float32(self.demand.pmf[0])])
        return xp.where(rates > 0, 1 / xp.maximum(rates, 1e-5), 1).sum()

    def single(self) -> "System":
        """The system in float32 whatever the x64 setting, as compiled code takes it."""
        padded = unchecked(System, vars(self) | {"demand": self.demand.padded()})
        return jax.tree.map(_float32, padded)


def _float32(values: Number) -> Array:
    return array_module(values).asarray(values, np.float32)


class Outcome(NamedTuple):
    """What a period brought."""

    sales: Array
    lost: Array
    profit: Array


Stayers = Callable[[Array], Array]  # from the unserved to those who stay: a period's coins
Kink = Callable[[Array], Array]


def positive_part(x: Number) -> Array:
    return jnp.maximum(x, 0)


def move(
    state: State, order: Number, demand: Number, stayers: Stayers, positive: Kink = positive_part
) -> tuple[State, Array, Array]:
    """The one transition, in units alone: the next state, the sales, and the unserved."""
    if isinstance(state.pipeline, tuple):
        orders = (*state.pipeline, order)
    else:
        orders = jnp.concatenate([state.pipeline, jnp.asarray(order)[None]])
    supply = state.on_hand + orders[0]
    wanted = state.backorders + demand
    unserved = positive(wanted - supply)
    sales = wanted - unserved
    return State(supply - sales, stayers(unserved), orders[1:], state.period + 1), sales, unserved


def step(
    system: System,
    state: State,
    order: Number,
    demand: Number,
    stayers: Stayers,
    positive: Kink = positive_part,
) -> tuple[State, Outcome]:
    """One period: the oldest order arrives, demand comes, and the unserved stay or leave.

    `stayers` maps the number of unserved customers to the number who stay, and so carries the
    period's coins. `positive` is the model's one kink, which the relaxation smooths. All
    arguments may share trailing batch axes.
    """
    after, sales, unserved = move(state, order, demand, stayers, positive)
    profit = profit_of(system, sales, after.on_hand, after.backorders)
    if is_traced(system):
        profit = jnp.where(system._fields_are_valid(), profit, jnp.nan)
    return after, Outcome(sales, unserved - after.backorders, profit)


class Prices(Protocol):
    """A `System`, or what a learner is told of one."""

    @property
    def price(self) -> Number: ...
    @property
    def holding(self) -> Number: ...
    @property
    def backorder_cost(self) -> Number: ...


def profit_of(prices: Prices, sales: Number, on_hand: Number, backorders: Number) -> Array:
    """The one place where counts are priced. They may be a period's, sums, or averages."""
    profit = prices.price * _real(sales) - prices.holding * _real(on_hand)
    return cast(Array, profit - prices.backorder_cost * _real(backorders))


def cost_of(prices: Prices, unsold: Number, on_hand: Number, backorders: Number) -> Array:
    """What profit falls short of selling to everyone at once, if `unsold` customers did not buy."""
    return -profit_of(prices, -unsold, on_hand, backorders)


def _real(x: Number) -> Number:
    if isinstance(x, int | float):
        return x
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.float32)


def unserved_cost(system: System, discount: float = 1.0) -> Array:
    """What it costs to leave a customer unserved for a period: `(1 - discount p) r + p b`."""
    return cost_of(system, 1.0 - discount * system.patience, 0.0, system.patience * 1.0)
