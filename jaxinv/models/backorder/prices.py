"""Prices in formulas, for whatever holds them: a system, or a learner's setting."""

from typing import Protocol, cast

import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import Number
from jaxinv.models.customers import MONEY, shortage_cost

PRICE_BOUNDS = dict.fromkeys(("price", "holding", "backorder_cost", "order_cost"), MONEY)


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
    """Of counts that may be a period's, sums, or averages."""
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


class PricesAndPatience(Prices, Protocol):
    @property
    def patience(self) -> Number: ...


def unserved_cost(system: PricesAndPatience, discount: float = 1.0) -> Array:
    """What it costs to leave a customer unserved for a period: `(1 - discount p) r + p b`."""
    delay = (1.0 - discount) * system.patience * system.price
    return cast(Array, shortage_cost(system.price, system.patience, system.backorder_cost) + delay)
