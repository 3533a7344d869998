"""The simple policies of a `System`: each is a formula with one or two integer parameters.

`BaseStock` and `SQ` are the policies that the paper studies. `Capped` and `Constant` come from the
lost-sales literature, and `MinMax` and `Reorder` are the classic policies for an order cost.

A policy whose order is continuous in its parameters writes it as `relaxed_order`, in terms of
`Kinks`. With exact kinks that is the order itself, and with smoothed ones it gives gradients.

Each class also tells a search where to start, from a normal approximation of lead-time demand. The
multiples of the standard deviation in these ranges are judgements, not measurements. They affect
only how soon a search ends, since it moves on if the best policy lies outside them.
"""

from typing import ClassVar, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Number, array_module
from jaxinv.core.demand import Demand
from jaxinv.core.family import Family
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.rule import Parameter, Rule
from jaxinv.models.backorder.prices import ShortageTerms, discounted_shortage_cost
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.system import System
from jaxinv.models.customers import VARIANCE_FLOOR, Units

# Below this ratio of shortage cost to surplus cost, a search for a level starts from 0: with very
# patient customers, the best level may lie far below the lead-time demand.
CHEAP_SHORTAGE = 0.25


class SingleItem(ShortageTerms, Protocol):
    """What the search range of an order-up-to level needs of a `System` or a `Perishable`."""

    @property
    def demand(self) -> Demand: ...
    @property
    def lead_time_demand(self) -> tuple[Array, Array]: ...
    @property
    def surplus_cost(self) -> Number: ...


class HasPosition(Protocol):
    """A policy's view of a model that has one inventory position."""

    @property
    def position(self) -> Units: ...


View = TypeVar("View", bound=HasPosition)


class OrderUpTo(Rule[View, SingleItem]):
    """The base of the policies that have an order-up-to level `s`."""

    s: Parameter

    def overshoot(self, state: View) -> Array:
        return jnp.maximum(state.position - self.s, 0)

    @classmethod
    def search_ranges(cls, system: SingleItem) -> dict[str, tuple[Number, Number]]:
        levels = _newsvendor_levels(system)
        return {"s": (levels.low, levels.high)}

    @classmethod
    def first_guess(cls, system: SingleItem) -> dict[str, Number]:
        return {"s": _newsvendor_levels(system).guess}


class BaseStock(OrderUpTo[State]):
    """The base-stock policy, which raises the inventory position to the level `s`.

        order = max(s - on_hand - on_order + backorders, 0)

    It must be able to see the backorders. The paper shows that it is optimal at lead time 0, and
    asymptotically optimal at any lead time as the price grows. Its family is `"base-stock"`.

    Args:
        s: The order-up-to level. An array makes a grid of policies.

    Examples:
        >>> import jax.numpy as jnp, jaxinv as ji
        >>> state = ji.State(on_hand=0, backorders=3, pipeline=jnp.array([12, 9]))
        >>> int(ji.BaseStock(29).order(state))
        11
        >>> ji.BaseStock(jnp.arange(24, 40)).shape  # sixteen policies, to be evaluated at once
        (16,)
    """

    family: ClassVar[str] = "base-stock"
    s: Parameter

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        return kinks.positive(self.s - state.position)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        return 0, np.inf

    @classmethod
    def gradient_family(cls, system: SingleItem) -> type[Policy]:
        """Returns `SeasonalBaseStock` on a season, since a gradient can tune a level per period."""
        from jaxinv.models.backorder.array_policies import (
            SeasonalBaseStock,  # it imports this module
        )

        return SeasonalBaseStock if cls is BaseStock and system.demand.length > 1 else cls


class SQ(OrderUpTo[State]):
    """The paper's (s,q) policy, for a shop that cannot see its backorders.

        order = max(s + q * [on_hand == 0] - on_hand - on_order, 0)

    Customers can be waiting only when there is no stock, so the policy then raises its level by
    `q`, which stands in for their unknown number. This is not the textbook (s, Q) policy, which is
    `Reorder`. Its family is `"sq"`.

    Args:
        s: The order-up-to level of stock on hand and on order.
        q: The addition to that level in a period that starts with no stock. Arrays of `s` and `q`
            broadcast to a grid of policies.

    Examples:
        >>> import jax.numpy as jnp, jaxinv as ji
        >>> state = ji.State(on_hand=0, backorders=3, pipeline=jnp.array([12, 9]))
        >>> int(ji.SQ(30, 1).order(state))
        10
    """

    family: ClassVar[str] = "sq"
    s: Parameter
    q: Parameter

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        level = self.s + kinks.if_empty(state.on_hand, self.q)
        return kinks.positive(level - state.on_hand - state.on_order)

    def highest_position(self) -> Number:
        return self.s + self.q

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        # At most `s + q` units are ordered in any `lead_time + 1` consecutive periods.
        return 0, array_module(self).float32(self.s + self.q) / (lead_time + 1)

    @classmethod
    def search_ranges(cls, system: SingleItem) -> dict[str, tuple[Number, Number]]:
        levels = _newsvendor_levels(system)
        _, sd = _mean_and_sd(system.demand)
        # If `s` may be as low as 0, then `q` may have to make up the whole level.
        highest_q = array_module(system).where(levels.low > 0, 2 * sd, levels.high)
        return {"s": (levels.low, levels.high), "q": (0, highest_q)}

    @classmethod
    def first_guess(cls, system: SingleItem) -> dict[str, Number]:
        return super().first_guess(system) | {"q": _mean_and_sd(system.demand)[1] / 3}


class Capped(OrderUpTo[State]):
    """The capped base-stock policy, which orders up to `s` but never more than `cap` at once.

        order = min(cap, max(s - on_hand - on_order, 0))

    The cap smooths the orders, which makes this one of the best simple policies under lost sales
    (Xin, 2021). It does not look at the backorders. Its family is `"capped"`.

    Args:
        s: The order-up-to level of stock on hand and on order.
        cap: The largest order. Arrays of `s` and `cap` broadcast to a grid of policies.
    """

    family: ClassVar[str] = "capped"
    s: Parameter
    cap: Parameter

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        return kinks.minimum(self.cap, kinks.positive(self.s - state.on_hand - state.on_order))

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        xp = array_module(self)
        return 0, xp.minimum(xp.float32(self.cap), xp.float32(self.s) / (lead_time + 1))

    @classmethod
    def search_ranges(cls, system: SingleItem) -> dict[str, tuple[Number, Number]]:
        mean, sd = _mean_and_sd(system.demand)
        caps = array_module(mean).maximum(mean - sd, 0), mean + 3 * sd
        return super().search_ranges(system) | {"cap": caps}

    @classmethod
    def first_guess(cls, system: SingleItem) -> dict[str, Number]:
        mean, sd = _mean_and_sd(system.demand)
        return super().first_guess(system) | {"cap": mean + sd / 2}


class Constant(Rule[State, System]):
    """The constant-order policy, which orders `n` units in every period, whatever the state.

    Under lost sales it approaches the optimum as the lead time grows (Xin and Goldberg, 2016).
    Stock grows without bound unless `n` is below the mean demand. Its family is `"constant"`.

    Args:
        n: The order. An array makes a grid of policies.
    """

    family: ClassVar[str] = "constant"
    n: Parameter

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        return jnp.asarray(self.n)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        return self.n, self.n

    @classmethod
    def search_ranges(cls, system: System) -> dict[str, tuple[Number, Number]]:
        mean, sd = _mean_and_sd(system.demand)
        return {"n": (array_module(mean).maximum(mean - 3 * sd, 0), mean)}


class MinMax(Rule[State, System]):
    """The (s, S) policy: when the inventory position is at most `s`, it orders up to `S`.

        order = max(S - position, 0) if position <= s, and otherwise 0

    The position is `on_hand + on_order - backorders`. With an order cost and full backlogging, a
    policy of this form is optimal (Scarf, 1960). Its family is `"min-max"`.

    Args:
        s: The reorder point, which may be negative.
        S: The order-up-to level. Arrays of `s` and `S` broadcast to a grid of policies.
    """

    family: ClassVar[str] = "min-max"
    queue_is_optional: ClassVar[bool] = True  # a learner may run it without seeing the backorders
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
        (low, high), largest_lot = _reorder_points_and_lot(system)
        return {"s": (low, high), "S": (_newsvendor_levels(system).low, high + largest_lot)}


class Reorder(Rule[State, System]):
    """The (r, nQ) policy: it orders the fewest lots of `Q` that lift the position above `r`.

        order = Q * max(floor((r - position) / Q) + 1, 0)

    The position is `on_hand + on_order - backorders`. Its family is `"reorder"`.

    Args:
        r: The reorder point, which may be negative.
        Q: The lot size, from 1. Arrays of `r` and `Q` broadcast to a grid of policies.
    """

    family: ClassVar[str] = "reorder"
    queue_is_optional: ClassVar[bool] = True  # a learner may run it without seeing the backorders
    r: Parameter
    Q: Parameter

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return super().field_bounds() | {"r": (-MAX_UNITS, MAX_UNITS), "Q": (1, MAX_UNITS)}

    def order(self, state: State) -> Array:
        lot = jnp.maximum(self.Q, 1)  # a learner's grid of parameters starts at 0
        return jnp.maximum((self.r - state.position) // lot + 1, 0) * lot

    def overshoot(self, state: State) -> Array:
        return jnp.maximum(state.position - self.r - self.Q, 0)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        return 0, np.inf

    @classmethod
    def search_ranges(cls, system: System) -> dict[str, tuple[Number, Number]]:
        reorder_points, largest_lot = _reorder_points_and_lot(system)
        return {"r": reorder_points, "Q": (1, largest_lot)}


FAMILIES: dict[str, type[Rule]] = {
    rule.family: rule for rule in (BaseStock, SQ, Capped, Constant, MinMax, Reorder)
}
_PLACEHOLDER_SYSTEM = System(Demand([0.25, 0.5, 0.25]), lead_time=2, patience=0.5, price=4)


def family_of(family: str | type[Policy] | Policy) -> Family:
    """Returns a family of policies for `System`, for callers whose system is unknown or traced.

    The names and the shapes of the parameters are the same for all systems, so any one will do.
    """
    return Family.of(family, _PLACEHOLDER_SYSTEM)


# Where the searches start.


class _Levels(NamedTuple):
    """A range of order-up-to levels, and a first guess of the best."""

    low: Array
    high: Array
    guess: Array


def _newsvendor_levels(system: SingleItem) -> _Levels:
    """Returns the newsvendor level for normal lead-time demand, and a range around it.

    The range spans three standard deviations on each side of the mean. It reaches higher if a
    shortage is very costly, and down to 0 if it is cheap.
    """
    xp = array_module(system)
    mean, sd = system.lead_time_demand
    odds = xp.float32((discounted_shortage_cost(system) + 1e-9) / (system.surplus_cost + 1e-9))
    # This approximates the normal quantile of the critical ratio, `odds / (1 + odds)`, to within
    # 0.07 for odds from 1/1000 to 1000. It works on NumPy arrays and traced values alike.
    z = xp.arcsinh(0.25 * xp.log(odds)) * 2.4
    return _Levels(
        low=xp.where(odds < CHEAP_SHORTAGE, 0, xp.maximum(mean - 3 * sd, 0)),
        high=mean + xp.maximum(z + 1, 3) * sd,
        guess=xp.maximum(mean + z * sd, 0),
    )


def _reorder_points_and_lot(system: System) -> tuple[tuple[Array, Array], Array]:
    """Returns a range of reorder points, which may start below 0, and the largest lot to try."""
    lead_time_mean, lead_time_sd = system.lead_time_demand
    mean = system.demand.mean
    lot = system.economic_order + max(system.pack - 1, system.min_order)
    lowest = lead_time_mean - 3 * lead_time_sd - lot / 2 - mean / 2
    return (lowest, _newsvendor_levels(system).high), 1.75 * lot + mean + 2


def _mean_and_sd(demand: Demand) -> tuple[Array, Array]:
    return demand.mean, (demand.variance + VARIANCE_FLOOR) ** 0.5
