"""What a policy is."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxinv.model import State
from jaxinv.model.checks import Values
from jaxinv.model.pytree import Pytree
from jaxinv.policies.grid import grid_shape


class Kinks:
    """The three sharp corners in the built-in rules. The relaxation has smooth ones."""

    def positive(self, x: Values) -> Values:
        return jnp.maximum(x, 0)

    def minimum(self, x: Values, y: Values) -> Values:
        return jnp.minimum(x, y)

    def if_empty(self, on_hand: Values, amount: Values) -> Values:
        return jnp.where(on_hand == 0, amount, 0)


class Policy(Pytree):
    """A rule from the state to an order. Subclass it, list its parameters, and write `order`.

    Parameters are numbers, and arrays of them broadcast to a grid of policies. A policy whose
    parameters are whole arrays (a table, a network) sets `is_grid = False`. A field may hold any
    pytree.
    """

    is_grid: ClassVar[bool] = True

    def order(self, state: State) -> Values:
        """The whole number of units to order, for one policy in one state."""
        raise NotImplementedError

    def relaxed_order(self, state: State, kinks: Kinks) -> Values:
        """The order in a real-valued state, for gradients."""
        return self.order(state)

    def overshoot(self, state: State) -> Values:
        """How far the inventory position is above the policy's level; 0 if it has none."""
        return jnp.zeros_like(state.on_hand)

    def supply_limits(self, lead_time: int) -> tuple[Values, Values] | None:
        """Orders per period when stock piles up, and when the shelf stays empty, if known.

        They tell for sure whether stock or queue grows without bound.
        """
        return None

    def check_lead_time(self, lead_time: int) -> None:
        """Raise `ValueError` if the policy was made for another lead time."""

    def in_whole_units(self) -> "Policy":
        """The policy as the discrete system runs it."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid of policies."""
        return grid_shape(self, self.is_grid)


def whole_order(order: Values) -> jax.Array:
    """An order in int32; -1, which the callers report, if it is not a whole number."""
    order = jnp.asarray(order)
    if jnp.issubdtype(order.dtype, jnp.floating):
        order = jnp.where(order == jnp.floor(order), order, -1)
    return order.astype(jnp.int32)
