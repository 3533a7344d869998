"""What the engine asks of a policy."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.model import State
from jaxinv.model.checks import MAX_POLICIES, Values, check_range, is_traced
from jaxinv.model.pytree import Pytree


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
    parameters are whole arrays (a table, a network) sets `is_grid = False`.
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
        leaves = jax.tree.leaves(self) if self.is_grid else []
        return np.broadcast_shapes(*(np.shape(leaf) for leaf in leaves))


def checked_policy(policy: Policy, lead_time: int, single: bool = False) -> Policy:
    """A user's policy with 32-bit leaves whatever the x64 setting, or `ValueError`."""
    if not isinstance(policy, Policy):
        raise ValueError(f"a policy must be a jaxinv.Policy, not {policy!r}")
    policy.check_lead_time(lead_time)
    if single and policy.shape != ():
        raise ValueError(f"one policy is needed here, not a grid of shape {policy.shape}")
    if not 1 <= np.prod(policy.shape, dtype=float) <= MAX_POLICIES:
        raise ValueError(f"a grid must hold 1 to {MAX_POLICIES:,} policies, not {policy.shape}")
    return jax.tree.map(_narrowed, policy.in_whole_units())


def _narrowed(leaf: Values) -> Values:
    array = leaf if is_traced(leaf) else np.asarray(leaf)
    if array.dtype.kind in "iu":
        check_range("an integer in a policy", array, -(2**31), 2**31 - 1)
        return array.astype(np.int32)
    return array.astype(np.float32) if array.dtype.kind == "f" else array


def whole_order(order: Values) -> jax.Array:
    """An order in int32; -1, which the callers report, if it is not a whole number."""
    order = jnp.asarray(order)
    if jnp.issubdtype(order.dtype, jnp.floating):
        order = jnp.where(order == jnp.floor(order), order, -1)
    return order.astype(jnp.int32)
