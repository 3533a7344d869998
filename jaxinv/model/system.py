"""The system's parameters, its state, and the transition that everything else calls."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.model.checks import (
    MAX_LEAD_TIME,
    MAX_UNITS,
    Values,
    check_count,
    check_range,
    is_traced,
)
from jaxinv.model.demand import Demand
from jaxinv.model.pytree import Pytree, static

MAX_MONEY = 10**15  # per unit: sums of profit then fit float32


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
    patience: Values
    price: Values
    holding: Values = 1.0
    backorder_cost: Values = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.demand, Demand):
            raise ValueError(f"demand must come from jaxinv.demand, not be {self.demand!r}")
        lead_time = check_count("lead time", self.lead_time, 0, MAX_LEAD_TIME)
        object.__setattr__(self, "lead_time", lead_time)
        for name in ("patience", "price", "holding", "backorder_cost"):
            value = getattr(self, name)
            if np.ndim(value) != 0:
                raise ValueError(f"{name} must be one number; sweep it with jax.vmap")
            check_range(name, value, 0, 1 if name == "patience" else MAX_MONEY)

    def single(self) -> "System":
        """The system in float32 whatever the x64 setting, as compiled code takes it."""
        demand = self.demand.padded()
        return jax.tree.map(
            _float32, self if demand is self.demand else self.replace(demand=demand)
        )


def _float32(values: Values) -> Values:
    return (jnp if is_traced(values) else np).asarray(values, np.float32)


class State(NamedTuple):
    """The shop at the start of a period.

    `pipeline` has shape `(lead_time, ...)`: the orders on their way, the next to arrive first.
    """

    on_hand: Values
    backorders: Values
    pipeline: Values

    @classmethod
    def empty(cls, lead_time: int) -> "State":
        """No stock, no queue, nothing on order."""
        return cls(np.int32(0), np.int32(0), np.zeros(lead_time, np.int32))

    @property
    def on_order(self) -> Values:
        if 0 < len(self.pipeline) <= 16:  # added one by one, they fuse with the rest of a period
            return sum(self.pipeline[1:], start=self.pipeline[0])
        return self.pipeline.sum(0, dtype=self.pipeline.dtype)

    @property
    def position(self) -> Values:
        """Stock on hand and on order, less the customers waiting."""
        return self.on_hand + self.on_order - self.backorders


def checked_start(start: State | None, lead_time: int) -> State:
    """A user's initial state in int32, or the empty one."""
    if start is None:
        return State.empty(lead_time)
    shapes = tuple(np.shape(part) for part in start)
    if shapes != ((), (), (lead_time,)):
        raise ValueError(
            f"a start needs one on_hand, one backorders and a pipeline of {lead_time} orders, "
            f"not shapes {shapes}"
        )
    for name, part in zip(State._fields, start, strict=True):
        check_range(f"the start's {name}", part, 0, MAX_UNITS, whole=True)
    return State(
        *((jnp if is_traced(part) else np).asarray(part).astype(np.int32) for part in start)
    )


class Outcome(NamedTuple):
    """What a period brought."""

    sales: Values
    lost: Values
    profit: Values


def positive_part(x: Values) -> Values:
    return jnp.maximum(x, 0)


def step(
    system: System,
    state: State,
    order: Values,
    demand: Values,
    stayers: Callable[[Values], Values],
    positive: Callable[[Values], Values] = positive_part,
) -> tuple[State, Outcome]:
    """One period: the oldest order arrives, demand comes, and the unserved stay or leave.

    `stayers` maps the number of unserved customers to the number who stay, and so carries the
    period's coins. `positive` is the model's one kink, which the relaxation smooths. All
    arguments may share trailing batch axes.
    """
    orders = jnp.concatenate([state.pipeline, jnp.asarray(order)[None]])
    supply = state.on_hand + orders[0]
    wanted = state.backorders + demand
    unserved = positive(wanted - supply)
    sales = wanted - unserved
    after = State(supply - sales, stayers(unserved), orders[1:])
    profit = (
        system.price * _real(sales)
        - system.holding * _real(after.on_hand)
        - system.backorder_cost * _real(after.backorders)
    )
    return after, Outcome(sales, unserved - after.backorders, profit)


def _real(x: Values) -> Values:
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.float32)
