"""Policies that a solver or a training run produces: tables, seasonal levels, and a network."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Values, as_counts, check_count, check_shape, is_traced
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.pytree import unchecked
from jaxinv.models.backorder.rules import BaseStock, Parameter
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.system import System
from jaxinv.search.networks import Layers, affine, hidden_layers


def _check_lead_time(made_for: int, lead_time: int) -> None:
    if made_for != lead_time:
        raise ValueError(f"this policy was made for lead time {made_for}, not {lead_time}")


def _check_is_for(model: object, policy: Policy) -> None:
    if not isinstance(model, System):
        raise ValueError(
            f"this {type(policy).__name__} was made for a System, not a {type(model).__name__}"
        )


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

    def check_model(self, model: object) -> None:
        _check_is_for(model, self)

    def check_lead_time(self, lead_time: int) -> None:
        if not isinstance(self.lead_time, jax.core.Tracer):
            _check_lead_time(int(self.lead_time), lead_time)


class Timetable(Table):
    """A table for each period, along a first axis, over and over. Later arrivals count in packs."""

    pack: int = 1

    def order(self, state: State) -> Array:
        phase = jnp.int32(state.period) % len(self.orders)
        return _looked_up(self.orders, (phase,), self.lowest, self.pack, state)


def _first_levels(system: System) -> tuple[np.ndarray, np.ndarray]:
    """A guess at each from the demand that its order covers, and that demand's spread."""
    if is_traced(system):
        raise ValueError("gradient search under jit or vmap cannot take a season of levels")
    steady, phases = system.replace(demand=system.demand.peak), system.demand.phases
    z = (BaseStock.first_guess(steady)["s"] - steady.covered[0]) / steady.covered[1]
    periods = round(float(steady.covered[0] / (steady.demand.mean + 1e-30))) or 1
    covered = np.add.outer(range(len(phases)), range(periods)) % len(phases)
    mean, variance = np.array([(x.mean, x.variance) for x in phases])[covered].sum(1).T
    spread = np.sqrt(variance + 0.25)
    return np.maximum(mean + z * spread, 0), spread


class SeasonalBaseStock(Policy):
    """Base-stock with the level `levels[t % len(levels)]` in period `t`."""

    is_grid: ClassVar[bool] = False
    levels: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        check_shape("levels must be a list, with one for each period", self.levels, None)
        check_count("the number of levels", len(self.levels), 1, MAX_UNITS)

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return {"levels": (0, MAX_UNITS)}

    def _level(self, state: State) -> Array:
        return jnp.asarray(self.levels)[jnp.int32(state.period) % len(self.levels)]

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        return kinks.positive(self._level(state) - state.position)

    @classmethod
    def search_ranges(cls, system: System) -> dict[str, tuple[Values, Values]]:
        levels, spread = _first_levels(system)
        low = np.maximum(levels - 3 * spread, 0)
        return {"levels": (low, low + 6 * spread)}

    @classmethod
    def first_guess(cls, system: System) -> dict[str, Values]:
        return {"levels": _first_levels(system)[0]}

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
    layers: Layers
    centre: Values  # (lead_time + 1,)
    scale: Values

    @classmethod
    def untrained(cls, key: Array, system: System, hidden: tuple[int, ...]) -> Self:
        """A capped base-stock policy, about which the network is free to vary."""
        mean, covered = system.demand.mean, system.lead_time + 1
        scale = jnp.sqrt(jnp.maximum(system.demand.variance, 0.05))
        level_and_cap = jnp.stack([system.covered[0] / scale + covered**0.5, mean / scale + 1])
        last = jnp.zeros((hidden[-1], 2), np.float32), level_and_cap
        centre = jnp.full(covered, mean, np.float32).at[0].set(0)
        return cls((*hidden_layers(key, (covered, *hidden)), last), centre, scale)

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        seen = jnp.concatenate([(state.on_hand - state.backorders)[None], state.pipeline])
        x = (seen.astype(self.centre.dtype) - self.centre) / self.scale
        for layer in self.layers[:-1]:
            x = jnp.tanh(affine(layer, x))
        level, cap = self.scale * affine(self.layers[-1], x)
        position = state.position.astype(level.dtype)
        return kinks.positive(kinks.minimum(cap, level - position))

    def order(self, state: State) -> Array:
        return jnp.round(self.relaxed_order(state, Kinks()))

    def check_model(self, model: object) -> None:
        _check_is_for(model, self)

    def check_lead_time(self, lead_time: int) -> None:
        _check_lead_time(len(self.centre) - 1, lead_time)
