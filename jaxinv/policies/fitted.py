"""Policies that a solver or a training run produces: a table and a network."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.model import State
from jaxinv.model.checks import Values
from jaxinv.policies.base import Kinks, Policy


def _check_lead_time(made_for: int, lead_time: int) -> None:
    if made_for != lead_time:
        raise ValueError(f"this policy was made for lead time {made_for}, not {lead_time}")


def net_state(state: State) -> list[Array]:
    """All that matters for the future: net stock after the next arrival, then the later orders."""
    net = state.on_hand - state.backorders
    return [net + state.pipeline[0], *state.pipeline[1:]] if len(state.pipeline) else [net]


class Table(Policy):
    """Look the order up: `orders[net - lowest, second arrival, third arrival, ...]`.

    `net` is stock less queue after the next arrival. A state outside the table gets the order
    of the nearest one inside, less any stock by which it exceeds that one.
    """

    is_grid: ClassVar[bool] = False
    orders: Values
    lowest: int
    lead_time: int

    def order(self, state: State) -> Array:
        net, *later = net_state(state)
        wanted = [net - self.lowest, *later]
        found = [jnp.clip(x, 0, n - 1) for x, n in zip(wanted, self.orders.shape, strict=True)]
        excess = sum(jnp.maximum(x - y, 0) for x, y in zip(wanted, found, strict=True))
        return jnp.maximum(jnp.asarray(self.orders)[tuple(found)] - excess, 0)

    def check_lead_time(self, lead_time: int) -> None:
        if not isinstance(self.lead_time, jax.core.Tracer):
            _check_lead_time(int(self.lead_time), lead_time)


class Neural(Policy):
    """A small network that corrects an order-up-to rule.

    It sees net stock and the pipeline, each less `centre` and in units of `scale`. It chooses a
    level and a cap, and orders up to the level, but no more than the cap; however far a state is
    from those it was trained on, stock therefore stays bounded.
    """

    is_grid: ClassVar[bool] = False
    layers: tuple[tuple[Values, Values], ...]  # weights and biases
    centre: Values  # (lead_time + 1,)
    scale: Values

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        seen = jnp.concatenate([(state.on_hand - state.backorders)[None], state.pipeline])
        x = (seen.astype(self.centre.dtype) - self.centre) / self.scale
        for weights, biases in self.layers[:-1]:
            x = jnp.tanh(jnp.dot(x, weights, precision="highest") + biases)
        weights, biases = self.layers[-1]
        level, cap = self.scale * (jnp.dot(x, weights, precision="highest") + biases)
        position = state.position.astype(level.dtype)
        return kinks.positive(kinks.minimum(cap, level - position))

    def order(self, state: State) -> Array:
        return jnp.round(self.relaxed_order(state, Kinks()))

    def check_lead_time(self, lead_time: int) -> None:
        _check_lead_time(len(self.centre) - 1, lead_time)
