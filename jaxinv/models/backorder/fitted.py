"""Policies that a solver or a training run produces: tables, seasonal levels, and a network."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Values, as_counts, check_count, check_shape
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.pytree import unchecked
from jaxinv.models.backorder.rules import Parameter
from jaxinv.models.backorder.state import State


def _check_lead_time(made_for: int, lead_time: int) -> None:
    if made_for != lead_time:
        raise ValueError(f"this policy was made for lead time {made_for}, not {lead_time}")


def net_state(state: State) -> list[Array]:
    """All that matters for the future: net stock after the next arrival, then the later orders."""
    net = state.on_hand - state.backorders
    return [net + state.pipeline[0], *state.pipeline[1:]] if len(state.pipeline) else [net]


def _looked_up(
    orders: Values, front: tuple[Array, ...], lowest: int, pack: int, state: State
) -> Array:
    net, *later = net_state(state)
    wanted, sizes = [net - lowest, *(x // pack for x in later)], orders.shape[len(front) :]
    found = [jnp.clip(x, 0, n - 1) for x, n in zip(wanted, sizes, strict=True)]
    over, *others = (jnp.maximum(x - y, 0) for x, y in zip(wanted, found, strict=True))
    return jnp.maximum(jnp.asarray(orders)[(*front, *found)] - over - pack * sum(others), 0)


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
        return _looked_up(self.orders, (), self.lowest, 1, state)

    def check_lead_time(self, lead_time: int) -> None:
        if not isinstance(self.lead_time, jax.core.Tracer):
            _check_lead_time(int(self.lead_time), lead_time)


class Timetable(Table):
    """A table for each period, along a first axis, over and over. Later arrivals count in packs."""

    pack: int = 1

    def order(self, state: State) -> Array:
        phase = jnp.int32(state.period) % len(self.orders)
        return _looked_up(self.orders, (phase,), self.lowest, self.pack, state)


class SeasonalBaseStock(Policy):
    """Base-stock with the level `levels[t % len(levels)]` in period `t`."""

    is_grid: ClassVar[bool] = False
    levels: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        check_shape("levels must be a list, with one for each period", self.levels, None)
        check_count("the number of levels", len(self.levels), 1, MAX_UNITS)

    def _field_bounds(self) -> dict[str, tuple[float, float]]:
        return {"levels": (0, MAX_UNITS)}

    def _level(self, state: State) -> Array:
        return jnp.asarray(self.levels)[jnp.int32(state.period) % len(self.levels)]

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        return kinks.positive(self._level(state) - state.position)

    def overshoot(self, state: State) -> Array:
        return jnp.maximum(state.position - self._level(state), 0)

    def supply_limits(self, lead_time: int) -> tuple[float, float]:
        return 0, float("inf")

    def in_whole_units(self) -> Self:
        return unchecked(
            type(self), vars(self) | {"levels": as_counts("a level", self.levels, MAX_UNITS)}
        )

    @property
    def spec(self) -> str:
        return "base-stock:" + ";".join(f"{float(x):.10g}" for x in self.levels)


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
