"""The profit and cost formulas of the partial backorder system.

The simulator prices the counts of any model through `Model.prices`. The exact methods, the closed
forms and the learners work with expected or observed quantities instead, and use the formulas here.
These take anything that has the prices as attributes: a `System`, or a learner's `Setting`.
"""

from typing import Protocol, cast

import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import Number
from jaxinv.models.customers import MONEY_BOUNDS, shortage_cost

PRICE_BOUNDS = dict.fromkeys(("price", "holding", "backorder_cost", "order_cost"), MONEY_BOUNDS)


class Prices(Protocol):
    """Anything with the four prices of a `System`."""

    @property
    def price(self) -> Number: ...
    @property
    def holding(self) -> Number: ...
    @property
    def backorder_cost(self) -> Number: ...
    @property
    def order_cost(self) -> Number: ...


class ShortageTerms(Protocol):
    """Anything with the three numbers that determine the cost of a shortage."""

    @property
    def price(self) -> Number: ...
    @property
    def patience(self) -> Number: ...
    @property
    def backorder_cost(self) -> Number: ...


def profit_of(
    prices: Prices, sales: Number, on_hand: Number, backorders: Number, orders: Number = 0
) -> Array:
    """Returns the profit of these counts, which may be one period's, sums or averages."""
    profit = (
        prices.price * _as_real(sales)
        - prices.holding * _as_real(on_hand)
        - prices.backorder_cost * _as_real(backorders)
        - prices.order_cost * _as_real(orders)
    )
    return cast(Array, profit)


def cost_of(
    prices: Prices, unsold: Number, on_hand: Number, backorders: Number, orders: Number = 0
) -> Array:
    """Returns `price * demand - profit`, where `unsold` is demand less sales."""
    return -profit_of(prices, -unsold, on_hand, backorders, orders)


def discounted_shortage_cost(system: ShortageTerms, discount: float = 1.0) -> Array:
    """Returns the expected cost of leaving one customer unserved for one period.

    With price `r`, patience `p` and backorder cost `b`, it is `(1 - discount p) r + p b`: the sale
    is lost with probability `1 - p`, and is otherwise discounted by one period.
    """
    cost_of_delay = (1.0 - discount) * system.patience * system.price
    undiscounted = shortage_cost(system.price, system.patience, system.backorder_cost)
    return cast(Array, undiscounted + cost_of_delay)


def _as_real(count: Number) -> Number:
    """Converts an integer array to float32, so that an integer price cannot make it overflow."""
    if isinstance(count, int | float) or jnp.issubdtype(count.dtype, jnp.floating):
        return count
    return count.astype(jnp.float32)
