"""The system's parameters, the transition that everything else calls, and its prices."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.model.changing import Process, Sampled, Season
from jaxinv.model.checks import (
    Number,
    array_module,
    check_shape,
    is_traced,
)
from jaxinv.model.demand import Demand
from jaxinv.model.display import brief
from jaxinv.model.pytree import Converted, Pytree, static, unchecked
from jaxinv.model.state import State
from jaxinv.model.supplier import Due, LeadTime, Supplier, checked_terms

MAX_MONEY = 10**15  # per unit: sums of profit then fit float32
PRICE_BOUNDS = dict.fromkeys(
    ("price", "holding", "backorder_cost", "order_cost"), (0.0, float(MAX_MONEY))
)
ORDER_COST, LOTS = "an order cost", "packs or a minimum order"
SEASON, PROCESS, RANDOM_LEAD = "a season", "a demand process", "a random lead time"


class System(Pytree):
    """One item in one shop.

    Attributes:
        demand: customers per period: a distribution, a season, or a `demand.Process`.
        lead_time: periods from an order to its arrival; with 0 it serves this period's demand.
            Given a pmf, each order draws its own; this then holds the longest, and `lead_pmf` all.
        patience: the probability that an unserved customer waits one more period.
        price: the margin on a unit sold.
        holding: the cost of a unit left in stock at the end of a period.
        backorder_cost: the cost of a customer left waiting at the end of a period.
        order_cost: the cost of each period with a positive order.
        pack, min_order: a positive order is raised to the minimum, then rounded up to whole packs.
    """

    demand: Converted[Demand, Demand | Process]
    lead_time: Converted[int, LeadTime] = static()
    patience: Number
    price: Number
    holding: Number = 1.0
    backorder_cost: Number = 0.0
    order_cost: Number = 0.0
    pack: int = static(default=1)
    min_order: int = static(default=0)
    lead_pmf: tuple[float, ...] = static(default=())

    def __post_init__(self) -> None:
        if isinstance(given := vars(self)["demand"], Process):
            vars(self)["demand"] = Sampled.of(given)
        if not isinstance(self.demand, Demand):
            raise ValueError(f"demand must come from jaxinv.demand, not be {self.demand!r}")
        vars(self).update(checked_terms(self.lead_time, self.lead_pmf, self.pack, self.min_order))
        for name in self._field_bounds():
            check_shape(f"{name} must be one number: sweep it with jax.vmap", getattr(self, name))
        super().__post_init__()

    def _field_bounds(self) -> dict[str, tuple[float, float]]:
        return {"patience": (0, 1), **PRICE_BOUNDS}

    def _fields_are_valid(self) -> Array:
        return super()._fields_are_valid() & self.demand._fields_are_valid()

    def replace(self, **changes: object) -> Self:
        return super().replace(**({"lead_pmf": ()} if "lead_time" in changes else {}) | changes)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)
        used = [
            x
            for x in fields[6:]
            if is_traced(getattr(self, x.name)) or np.any(getattr(self, x.name) != x.default)
        ]
        return brief(self, *(x.name for x in (*fields[:6], *used)))

    @property
    def supplier(self) -> Supplier:
        charges = is_traced(self.order_cost) or bool(np.any(self.order_cost))
        return Supplier(self.pack, self.min_order, self.lead_pmf, charges)

    @property
    def extras(self) -> set[str]:
        """What it has that the paper's model has not. A traced order cost does not count."""
        supplier = self.supplier
        has = {
            ORDER_COST: supplier.charges and not is_traced(self.order_cost),
            LOTS: supplier.has_lots,
            SEASON: isinstance(self.demand, Season),
            PROCESS: isinstance(self.demand, Sampled),
            RANDOM_LEAD: bool(self.lead_pmf),
        }
        return {name for name in has if has[name]}

    def check_suits(self, method: str, *allowed: str) -> None:
        """Refuse any `extras` but those `allowed`."""
        if extras := sorted(self.extras - set(allowed)):
            raise ValueError(f"{method} cannot take {' or '.join(extras)}")

    @property
    def covered(self) -> tuple[Array, Array]:
        """Roughly, the mean and the standard deviation of the demand that an order covers."""
        periods = np.arange(1.0, self.lead_time + 2)
        pmf = np.array(self.lead_pmf) if self.lead_pmf else periods == periods[-1]
        usual, out = float(pmf @ periods), 1 - pmf.cumsum()
        mean, spread = self.demand.mean, (self.demand.variance + 0.01) ** 0.5
        spread = usual**0.5 * spread
        if self.lead_pmf:  # each order is still out, or not, on a coin of its own
            spread = (spread**2 + mean**2 * float(out @ (1 - out))) ** 0.5
        return usual * mean, spread

    @property
    def economic_order(self) -> Array:
        """The size that balances the order cost against holding, were demand steady."""
        return (2 * self.order_cost * self.demand.mean / (self.holding + 1e-9)) ** 0.5

    @property
    def time_scale(self) -> Array:
        """Periods in which a queue fades, a slow seller sells and a lot lasts; each up to 1e5."""
        xp = array_module(self.patience, self.demand, self.supplier.charges and self)
        leaving = xp.where(self.patience < 1, 1 - xp.float32(self.patience), 0.01)
        rates = xp.stack([leaving, 1 - xp.float32(self.demand.pmf[0])])
        scale = xp.where(rates > 0, 1 / xp.maximum(rates, 1e-5), 1).sum()
        if not (self.supplier.charges or self.supplier.has_lots):
            return scale
        lot = xp.maximum(xp.float32(self.economic_order), max(self.pack - 1, self.min_order))
        return scale + xp.minimum(lot / xp.float32(self.demand.mean + 1e-9), 1e5)

    def single(self) -> "System":
        """The system in float32 whatever the x64 setting, as compiled code takes it."""
        padded = unchecked(System, vars(self) | {"demand": self.demand.padded()})
        return jax.tree.map(_float32, padded, is_leaf=lambda x: isinstance(x, Process))


def _float32(values: Number | Process) -> Array | Process:
    return (
        values if isinstance(values, Process) else array_module(values).asarray(values, np.float32)
    )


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
    state: State,
    order: Number,
    demand: Number,
    stayers: Stayers,
    positive: Kink = positive_part,
    due: Due | None = None,
) -> tuple[State, Array, Array]:
    """The one transition, in units alone: the next state, the sales, and the unserved."""
    if isinstance(state.pipeline, tuple):
        orders = (*state.pipeline, order)
    else:
        orders = jnp.concatenate([state.pipeline, jnp.asarray(order)[None]])
    arrival, pipeline = (orders[0], orders[1:]) if due is None else _delivered(orders, due)
    supply = state.on_hand + arrival
    wanted = state.backorders + demand
    unserved = positive(wanted - supply)
    sales = wanted - unserved
    return State(supply - sales, stayers(unserved), pipeline, state.period + 1), sales, unserved


def _delivered(orders: Array | tuple[Array, ...], due: Due) -> tuple[Array, Array]:
    """What comes, and what is still out. The oldest order always comes."""
    arrival, out = orders[0], []
    for order, comes in zip(orders[1:], due[1:], strict=True):
        arrival = arrival if comes is False else arrival + jnp.where(comes, order, 0)
        out.append(order if comes is False else jnp.where(comes, 0, order))
    return arrival, cast(Array, tuple(out)) if isinstance(orders, tuple) else jnp.stack(out)


def step(
    system: System,
    state: State,
    order: Number,
    demand: Number,
    stayers: Stayers,
    positive: Kink = positive_part,
    due: Due | None = None,
) -> tuple[State, Outcome]:
    """One period: the oldest order arrives, demand comes, and the unserved stay or leave.

    `stayers` maps the number of unserved customers to the number who stay, and so carries the
    period's coins. `positive` is the model's one kink, which the relaxation smooths. All
    arguments may share trailing batch axes. With a random lead time, `due` says whether each
    order of the pipeline, and last the new one, comes in this period.
    """
    if system.lead_pmf and due is None:
        raise ValueError("with a random lead time, step must be told which orders are `due`")
    order = system.supplier.rounded(order)
    after, sales, unserved = move(state, order, demand, stayers, positive, due)
    profit = profit_of(system, sales, after.on_hand, after.backorders, order > 0)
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
    @property
    def order_cost(self) -> Number: ...


def profit_of(
    prices: Prices, sales: Number, on_hand: Number, backorders: Number, orders: Number = 0
) -> Array:
    """The one place where counts are priced. They may be a period's, sums, or averages."""
    profit = prices.price * _real(sales) - prices.holding * _real(on_hand)
    return cast(
        Array,
        profit - prices.backorder_cost * _real(backorders) - prices.order_cost * _real(orders),
    )


def cost_of(
    prices: Prices, unsold: Number, on_hand: Number, backorders: Number, orders: Number = 0
) -> Array:
    """What profit falls short of selling to everyone at once, if `unsold` customers did not buy."""
    return -profit_of(prices, -unsold, on_hand, backorders, orders)


def _real(x: Number) -> Number:
    if isinstance(x, int | float):
        return x
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.float32)


def unserved_cost(system: System, discount: float = 1.0) -> Array:
    """What it costs to leave a customer unserved for a period: `(1 - discount p) r + p b`."""
    return cost_of(system, 1.0 - discount * system.patience, 0.0, system.patience * 1.0)
