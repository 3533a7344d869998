"""What a learner is told of a `System` beforehand, and what it observes in each period.

A learner knows the prices, the lead time and the ranges of the policies to try (`Setting`). Before
each order it sees its stock on hand and on order (`Shelf`), and after each period its order, sales
and closing stock (`Observation`). None of these types has a field for demand, backorders, lost
sales or the patience, so a learner cannot use them even by mistake.

`jaxinv.core.setting` has the interface that this implements, and the setting of every other model.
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
from jaxinv.core.setting import DEFAULT_HORIZON, MAX_HORIZON, LearnerSetting
from jaxinv.models.backorder.prices import PRICE_BOUNDS, profit_of
from jaxinv.models.backorder.rules import family_of
from jaxinv.models.backorder.state import Shelf, State
from jaxinv.models.backorder.supplier import Supplier, checked_terms
from jaxinv.models.backorder.system import System

# The highest end of a range. A learner's pmf of demand may reach twice the most stock, which is
# the sum of two parameters, and it must stay within `MAX_DEMAND`.
MAX_PARAMETER = MAX_DEMAND // 4


class Observation(NamedTuple):
    """One period of a `System`, as a learner's `update` receives it.

    Attributes:
        shelf: The stock on hand and on order at the start of the period.
        order: The units ordered, after rounding to the supplier's packs.
        sales: The units sold, to new customers and to waiting ones.
        closing: The stock on hand at the end. If it is 0, the sales may be censored.
    """

    shelf: Shelf
    order: Array
    sales: Array
    closing: Array


class Setting(LearnerSetting):
    """All that a learner knows beforehand of a `System`: prices, lead time, and policies to try.

    It holds neither the demand nor the patience. `learn.setting_for` makes one from a `System`,
    with the ranges of the paper. Build one directly for a `LiveLearner` on a real shop.

    Args:
        lead_time: The periods from an order to its arrival; the longest, if it is random.
        price: The margin on a unit sold.
        s_max: The highest order-up-to level to consider. Every range starts at 0. The paper takes
            the 0.99-quantile of the demand in `lead_time + 1` periods.
        holding: The cost of a unit in stock at the end of a period.
        backorder_cost: The cost of a customer waiting at the end of a period.
        family: The policies to learn: a built-in name, or a class of policies.
        q_max: The highest `q` of an (s,q) policy. By default it is twice the lead time.
        cap_max: The highest cap of a capped policy. By default it is `2 s_max / (lead_time + 1)`,
            and at most `s_max`.
        horizon: The number of periods that a learner has room to remember. Past that, it forgets
            the oldest.
        most: The highest value of any other parameter of the family, by name; `s_max` by default.
        order_cost, pack, min_order, lead_pmf: As in `System`.
        supplier: Internal. It is derived from those four, and any value given is ignored.

    Examples:
        >>> import jaxinv as ji
        >>> ji.Setting(lead_time=2, price=4, s_max=43).limits
        (43, 4)
    """

    lead_time: int = static()
    price: Number
    s_max: int = static()
    holding: Number = 1.0
    backorder_cost: Number = 0.0
    family: str | type[Policy] = static(default="sq")
    q_max: int | None = static(default=None)
    cap_max: int | None = static(default=None)
    horizon: int = static(default=DEFAULT_HORIZON)
    most: Mapping[str, int] | tuple[tuple[str, int], ...] = static(default=())
    order_cost: Number = 0.0
    pack: int = static(default=1)
    min_order: int = static(default=0)
    lead_pmf: tuple[float, ...] = static(default=())
    supplier: Supplier = static(default=Supplier(), repr=False)

    def __post_init__(self) -> None:
        """Checks the fields and fills in the defaults, through `vars` as the class is frozen."""
        super().__post_init__()
        fields = vars(self)
        fields.update(checked_terms(self.lead_time, self.lead_pmf, self.pack, self.min_order))
        # Derive the supplier now: once traced, the order cost cannot tell whether it is zero.
        fields["supplier"] = self.system(Demand([1.0]), 0.0).supplier
        check_count("s_max", self.s_max, 1, MAX_PARAMETER)
        check_count("horizon", self.horizon, 1, MAX_HORIZON)

        default_cap = min(math.ceil(2 * self.s_max / (self.lead_time + 1)), self.s_max)
        for name, default in ("q_max", 2 * self.lead_time), ("cap_max", default_cap):
            limit = default if fields[name] is None else fields[name]
            fields[name] = check_count(name, limit, 0, MAX_PARAMETER)
        xp = array_module(self)
        for name in PRICE_BOUNDS:
            fields[name] = xp.float32(fields[name])
        fields["most"] = tuple(dict(self.most).items())  # a static field must be hashable
        _ = self.limits  # which checks the family and `most`

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return PRICE_BOUNDS

    def system(self, demand: Demand, patience: Number) -> System:
        """Returns the `System` with this setting's prices and supplier, and the given customers.

        Args:
            demand: The distribution of a period's demand, such as a learner's estimate.
            patience: The probability that an unserved customer stays for another period.
        """
        return System(demand, patience=patience, **_shared_fields(self))

    @classmethod
    def of(cls, system: System, family: str | type[Policy], given: Mapping[str, object]) -> Self:
        """Internal: builds the setting of a system, for `setting_for`.

        The ranges are those of the paper's section 6.3, or the family's search ranges for
        parameters that the paper lacks. The fields in `given` take precedence.
        """
        policies = family_of(family)
        if any(policies.shapes):
            raise ValueError("a learner on a System needs a family whose fields are single numbers")
        if {"step", "prices"} & set(system.overrides):
            warn("a learner is told the prices of a plain System, and not this subclass's own")

        fields: dict[str, Any] = dict(given)
        if "s_max" not in fields:
            fields["s_max"] = _default_s_max(system)
        other_parameters = sorted(set(policies.names) - {"s", "q", "cap"})
        if other_parameters and "most" not in fields:
            ranges = policies.kind.search_ranges(system)
            fields["most"] = {name: max(math.ceil(ranges[name][1]), 0) for name in other_parameters}
        return cls(family=family, **_shared_fields(system), **fields)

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
        most, limits = dict(self.most), []
        for name in self.policies.names:
            limit = most.get(name, getattr(self, f"{name}_max", self.s_max))
            limits.append(check_count(f"{name}_max", limit, 0, MAX_PARAMETER))
        return tuple(limits)

    @property
    def full_stock(self) -> int:
        """The most stock that a policy in the ranges holds: `s_max + q_max` for (s,q) policies."""
        highest_level = max([self.s_max, *dict(self.most).values()])
        limits = dict(zip(self.policies.names, self.limits, strict=True))
        return highest_level + limits.get("q", 0)

    def order(self, parameters: Values, shelf: Shelf) -> Number:
        order = self.policies.grid(parameters).order(shelf.as_state())
        return jnp.round(order) if self.rule._orders_by_formula else order

    def profit(self, observation: Observation) -> Array:
        """Returns the period's profit without the backorder cost, which a learner cannot see."""
        return profit_of(self, observation.sales, observation.closing, 0, observation.order > 0)

    def observation(self, shelf: Shelf, order: Array, counts: Counts) -> Observation:
        return Observation(shelf, counts["order"], counts["sales"], counts["on_hand"])

    def first_state(self, start: str | None) -> State:
        if start not in (None, "full", "empty"):
            raise ValueError(f"start must be full or empty, not {start!r}")
        stock = 0 if start == "empty" else self.full_stock
        return State.empty(self.lead_time)._replace(on_hand=np.int32(stock))


def _default_s_max(system: System) -> int:
    """Returns the most demand in a protection interval, or its 0.99-quantile if it is unbounded."""
    if is_traced(system.demand):
        raise ValueError("a traced demand tells a learner no range: give a Setting, or s_max")
    protection_interval, demand = system.lead_time + 1, system.demand.peak
    pmf = np.trim_zeros(np.asarray(demand.pmf), "b")
    is_truncated = pmf[-1] <= 1e4 * TAIL  # an unbounded pmf ends where its tail is negligible
    if is_truncated:
        return max(demand.over(protection_interval).quantile(0.99), 1)
    return max(protection_interval * (len(pmf) - 1), 1)


def _shared_fields(source: Setting | System) -> dict[str, Any]:
    """Returns the fields that a system and its setting have in common."""
    names = *PRICE_BOUNDS, "lead_time", "lead_pmf", "pack", "min_order"
    return {name: getattr(source, name) for name in names}
