"""The families of simple rules."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Number, array_module
from jaxinv.core.demand import Demand
from jaxinv.core.family import Family
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.rule import Parameter, Rule
from jaxinv.models.backorder.prices import unserved_cost
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.system import System


def _moments(system: System) -> tuple[Array, Array]:
    return system.demand.mean, (system.demand.variance + 0.01) ** 0.5


def _levels(system: System) -> tuple[Array, Array, Array]:
    """The least and the most level worth a first look, and a guess from the newsvendor's ratio.

    Where a shortage is cheap beside stock, as it is with patient customers, the least is 0.
    """
    xp, (centre, spread) = array_module(system), system.covered
    odds = xp.float32((unserved_cost(system) + 1e-9) / (system.surplus_cost + 1e-9))
    z = xp.arcsinh(0.25 * xp.log(odds)) * 2.4  # near the normal quantile
    least = xp.where(odds < 0.25, 0, xp.maximum(centre - 3 * spread, 0))
    return least, centre + xp.maximum(z + 1, 3) * spread, xp.maximum(centre + z * spread, 0)


class _UpToALevel(Rule[State, System]):
    s: Parameter

    def overshoot(self, state: State) -> Array:
        return jnp.maximum(state.position - self.s, 0)

    @classmethod
    def search_ranges(cls, system: System) -> dict[str, tuple[Number, Number]]:
        return {"s": _levels(system)[:2]}

    @classmethod
    def first_guess(cls, system: System) -> dict[str, Number]:
        return {"s": _levels(system)[2]}


class BaseStock(_UpToALevel):
    """Order `(s - on hand - on order + backorders)+`. It must see the queue."""

    family: ClassVar[str] = "base-stock"
    s: Parameter

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        return kinks.positive(self.s - state.position)

    @classmethod
    def gradient_family(cls, system: System) -> type[Policy]:
        """With a season, a level for each period: no grid could hold them, but a gradient does."""
        from jaxinv.models.backorder.fitted import SeasonalBaseStock  # which builds on this class

        return SeasonalBaseStock if cls is BaseStock and system.demand.length > 1 else cls

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        return 0, np.inf


class SQ(_UpToALevel):
    """Order `(s + q [on hand == 0] - on hand - on order)+`: `q` stands in for the hidden queue."""

    family: ClassVar[str] = "sq"
    s: Parameter
    q: Parameter

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        level = self.s + kinks.if_empty(state.on_hand, self.q)
        return kinks.positive(level - state.on_hand - state.on_order)

    def highest_position(self) -> Number:
        return self.s + self.q

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        return 0, array_module(self).float32(self.s + self.q) / (lead_time + 1)

    @classmethod
    def search_ranges(cls, system: System) -> dict[str, tuple[Number, Number]]:
        least, most, _ = _levels(system)  # what `s` leaves out, `q` may have to make up
        most_q = array_module(system).where(least > 0, 2 * _moments(system)[1], most)
        return {"s": (least, most), "q": (0, most_q)}

    @classmethod
    def first_guess(cls, system: System) -> dict[str, Number]:
        return super().first_guess(system) | {"q": _moments(system)[1] / 3}


class Capped(_UpToALevel):
    """Order `min(cap, (s - on hand - on order)+)`."""

    family: ClassVar[str] = "capped"
    s: Parameter
    cap: Parameter

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        return kinks.minimum(self.cap, kinks.positive(self.s - state.on_hand - state.on_order))

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        xp = array_module(self)
        return 0, xp.minimum(xp.float32(self.cap), xp.float32(self.s) / (lead_time + 1))

    @classmethod
    def search_ranges(cls, system: System) -> dict[str, tuple[Number, Number]]:
        mean, spread = _moments(system)
        caps = array_module(mean).maximum(mean - spread, 0), mean + 3 * spread
        return super().search_ranges(system) | {"cap": caps}

    @classmethod
    def first_guess(cls, system: System) -> dict[str, Number]:
        mean, spread = _moments(system)
        return super().first_guess(system) | {"cap": mean + spread / 2}


class Constant(Rule[State, System]):
    """Order `n` in every period."""

    family: ClassVar[str] = "constant"
    n: Parameter

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        return jnp.asarray(self.n)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        return self.n, self.n

    @classmethod
    def search_ranges(cls, system: System) -> dict[str, tuple[Number, Number]]:
        mean, spread = _moments(system)
        return {"n": (array_module(mean).maximum(mean - 3 * spread, 0), mean)}


def _reorder_points(system: System) -> tuple[tuple[Array, Array], Array]:
    """Their range, and the largest lot worth a look. Where shortage is cheap they are below 0."""
    (centre, spread), mean = system.covered, system.demand.mean
    lot = system.economic_order + max(system.pack - 1, system.min_order)
    return (centre - 3 * spread - lot / 2 - mean / 2, _levels(system)[1]), 1.75 * lot + mean + 2


class MinMax(Rule[State, System]):
    """Order up to `S` when the position, less waiting customers, is at most `s`."""

    family: ClassVar[str] = "min-max"
    queue_is_optional: ClassVar[bool] = True
    s: Parameter
    S: Parameter

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return super().field_bounds() | {"s": (-MAX_UNITS, MAX_UNITS)}

    def order(self, state: State) -> Array:
        return jnp.where(state.position <= self.s, jnp.maximum(self.S - state.position, 0), 0)

    def overshoot(self, state: State) -> Array:
        return jnp.maximum(state.position - self.S, 0)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        return 0, np.inf

    @classmethod
    def search_ranges(cls, system: System) -> dict[str, tuple[Number, Number]]:
        (low, high), lot = _reorder_points(system)
        return {"s": (low, high), "S": (_levels(system)[0], high + lot)}


class Reorder(Rule[State, System]):
    """Order the fewest lots of `Q` that lift the position, less waiting customers, above `r`."""

    family: ClassVar[str] = "reorder"
    queue_is_optional: ClassVar[bool] = True
    r: Parameter
    Q: Parameter

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return super().field_bounds() | {"r": (-MAX_UNITS, MAX_UNITS), "Q": (1, MAX_UNITS)}

    def order(self, state: State) -> Array:
        lot = jnp.maximum(self.Q, 1)  # a learner's grid starts at 0
        return jnp.maximum((self.r - state.position) // lot + 1, 0) * lot

    def overshoot(self, state: State) -> Array:
        return jnp.maximum(state.position - self.r - self.Q, 0)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        return 0, np.inf

    @classmethod
    def search_ranges(cls, system: System) -> dict[str, tuple[Number, Number]]:
        points, lot = _reorder_points(system)
        return {"r": points, "Q": (1, lot)}


FAMILIES: dict[str, type[Rule]] = {
    rule.family: rule for rule in (BaseStock, SQ, Capped, Constant, MinMax, Reorder)
}
_ANY_SYSTEM = System(Demand([0.25, 0.5, 0.25]), lead_time=2, patience=0.5, price=4)


def family_of(given: str | type[Policy] | Policy) -> Family:
    """A family of policies for `System`, where the system at hand is unknown or traced."""
    return Family.of(given, _ANY_SYSTEM)
