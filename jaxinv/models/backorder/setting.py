"""What a learner is told of the system, and what it sees.

None of these types has a place for demand, the queue, lost sales or the patience.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import (
    MAX_DEMAND,
    Number,
    Values,
    array_module,
    check_count,
    is_traced,
    warn,
)
from jaxinv.core.demand import TAIL, Demand
from jaxinv.core.family import Family
from jaxinv.core.model import Counts
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import static
from jaxinv.core.setting import MAX_HORIZON, USUAL_HORIZON, LearnerSetting
from jaxinv.models.backorder.prices import PRICE_BOUNDS, profit_of
from jaxinv.models.backorder.rules import family_of
from jaxinv.models.backorder.state import Shelf, State
from jaxinv.models.backorder.supplier import Supplier, checked_terms
from jaxinv.models.backorder.system import System


class Observation(NamedTuple):
    """One period: the shelf at its start, the order placed, the sales, and the closing stock."""

    shelf: Shelf
    order: Array
    sales: Array
    closing: Array


class Setting(LearnerSetting):
    """All that a learner knows beforehand of a `System`.

    Attributes:
        s_max, q_max, cap_max: the search ranges, from 0. By default `q_max` is twice the lead
            time, and `cap_max` twice `s_max` per period covered.
        family: a built-in name, or a class of policies.
        most: the ends of the ranges of any other parameters that the family has, by name.
        order_cost, pack, min_order, lead_pmf: as in `System`.
        horizon: the periods it has room to remember. Past that it forgets the oldest.
    """

    lead_time: int = static()
    price: Number
    s_max: int = static()
    holding: Number = 1.0
    backorder_cost: Number = 0.0
    family: str | type[Policy] = static(default="sq")
    q_max: int | None = static(default=None)
    cap_max: int | None = static(default=None)
    horizon: int = static(default=USUAL_HORIZON)
    most: Mapping[str, int] | tuple[tuple[str, int], ...] = static(default=())
    order_cost: Number = 0.0
    pack: int = static(default=1)
    min_order: int = static(default=0)
    lead_pmf: tuple[float, ...] = static(default=())
    supplier: Supplier = static(default=Supplier(), repr=False)  # from those four, while known

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(checked_terms(self.lead_time, self.lead_pmf, self.pack, self.min_order))
        vars(self)["supplier"] = self.system(Demand([1.0]), 0.0).supplier
        check_count("s_max", self.s_max, 1, MAX_DEMAND // 4)
        check_count("horizon", self.horizon, 1, MAX_HORIZON)
        usual_cap = min(math.ceil(2 * self.s_max / (self.lead_time + 1)), self.s_max)
        usual = {"q_max": 2 * self.lead_time, "cap_max": usual_cap}
        given = usual | {x: getattr(self, x) for x in usual if getattr(self, x) is not None}
        fields = {x: check_count(x, most, 0, MAX_DEMAND // 4) for x, most in given.items()}
        fields |= {x: array_module(self).float32(getattr(self, x)) for x in PRICE_BOUNDS}
        vars(self).update(fields, most=tuple(dict(self.most).items()))
        _ = self.limits

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return PRICE_BOUNDS

    def system(self, demand: Demand, patience: Number) -> System:
        """The shop, were these its customers."""
        return System(demand, patience=patience, **_terms_of(self))

    @classmethod
    def of(cls, system: System, family: str | type[Policy], given: Mapping[str, object]) -> Self:
        """With the ranges of the paper's section 6.3, unless they are among the fields `given`."""
        options: dict[str, Any] = dict(given)
        if any(family_of(family).shapes):
            raise ValueError("a learner on a System needs a family whose fields are single numbers")
        if {"step", "prices"} & set(system.overrides):
            warn("a learner is told the prices of a plain System, and not this subclass's own")
        if "s_max" not in options:
            if is_traced(system.demand):
                raise ValueError(
                    "a traced demand tells a learner no range: give a Setting, or s_max"
                )
            covered, peak = system.lead_time + 1, system.demand.peak
            pmf = np.trim_zeros(np.asarray(peak.pmf), "b")
            most = covered * (len(pmf) - 1)
            if pmf[-1] <= 1e4 * TAIL:  # it was cut, and has no bound
                most = peak.over(covered).quantile(0.99)
            options["s_max"] = max(most, 1)
        if "most" not in options and (own := set(family_of(family).names) - {"s", "q", "cap"}):
            ranges = family_of(family).kind.search_ranges(system)
            options["most"] = {name: max(math.ceil(ranges[name][1]), 0) for name in sorted(own)}
        return cls(family=family, **_terms_of(system), **options)

    @property
    def policies(self) -> Family:
        return family_of(self.family)

    @property
    def delay(self) -> int:
        return self.lead_time

    @property
    def lowest(self) -> tuple[int, ...]:
        return (0,) * self.policies.size

    @property
    def limits(self) -> tuple[int, ...]:
        """The largest value of each of the family's parameters."""
        most = {x: getattr(self, f"{x}_max", self.s_max) for x in self.policies.names}
        pairs = (most | {x: n for x, n in dict(self.most).items() if x in most}).items()
        return tuple(check_count(f"{x}_max", n, 0, MAX_DEMAND // 4) for x, n in pairs)

    @property
    def full_stock(self) -> int:
        """The most that a policy in the ranges holds."""
        most = dict(zip(self.policies.names, self.limits, strict=True))
        return max([self.s_max, *dict(self.most).values()]) + most.get("q", 0)

    def order(self, parameters: Values, shelf: Shelf) -> Number:
        order = self.policies.grid(parameters).order(shelf.as_state())
        return jnp.round(order) if self.rule._orders_by_formula else order

    def profit(self, observation: Observation) -> Array:
        return profit_of(self, observation.sales, observation.closing, 0, observation.order > 0)

    def observation(self, shelf: Shelf, order: Array, counts: Counts) -> Observation:
        return Observation(shelf, counts["order"], counts["sales"], counts["on_hand"])

    def first_state(self, start: str | None) -> State:
        if start not in (None, "full", "empty"):
            raise ValueError(f"start must be full or empty, not {start!r}")
        stock = 0 if start == "empty" else self.full_stock
        return State.empty(self.lead_time)._replace(on_hand=np.int32(stock))


def _terms_of(owner: Setting | System) -> dict[str, Any]:
    return {
        x: getattr(owner, x) for x in (*PRICE_BOUNDS, "lead_time", "lead_pmf", "pack", "min_order")
    }
