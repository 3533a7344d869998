"""What a learner is told, what it sees, and what it must do.

None of these types has a place for demand, the queue, lost sales or the patience.
"""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.model import State, System
from jaxinv.model.checks import (
    MAX_DEMAND,
    MAX_LEAD_TIME,
    Values,
    array_module,
    check_count,
    check_range,
    is_traced,
)
from jaxinv.model.demand import TAIL
from jaxinv.model.pytree import Pytree, static
from jaxinv.model.state import Dated
from jaxinv.model.system import MAX_MONEY
from jaxinv.policies.rules import Rule, family_named

FAMILIES = "sq", "capped"
MAX_HORIZON = 2**17


class Setting(Pytree):
    """All that a learner knows beforehand.

    Attributes:
        s_max, q_max, cap_max: the search ranges, from 0. By default `q_max` is twice the lead
            time, and `cap_max` twice `s_max` per period covered.
        horizon: the periods it has room to remember. Past that it forgets the oldest.
    """

    lead_time: int = static()
    price: Values
    s_max: int = static()
    holding: Values = 1.0
    backorder_cost: Values = 0.0
    family: str = static(default="sq")
    q_max: Any = static(default=None)
    cap_max: Any = static(default=None)
    horizon: int = static(default=10_000)

    def __post_init__(self) -> None:
        family_named(self.family, FAMILIES)
        check_count("lead time", self.lead_time, 0, MAX_LEAD_TIME)
        check_count("s_max", self.s_max, 1, MAX_DEMAND // 4)
        check_count("horizon", self.horizon, 1, MAX_HORIZON)
        usual_cap = min(math.ceil(2 * self.s_max / (self.lead_time + 1)), self.s_max)
        for name, default in ("q_max", 2 * self.lead_time), ("cap_max", usual_cap):
            value = default if getattr(self, name) is None else getattr(self, name)
            object.__setattr__(self, name, check_count(name, value, 0, MAX_DEMAND // 4))
        for name in ("price", "holding", "backorder_cost"):
            check_range(name, value := getattr(self, name), 0, MAX_MONEY)
            object.__setattr__(self, name, array_module(value).float32(value))

    @property
    def rule(self) -> type[Rule]:
        return family_named(self.family)

    @property
    def limits(self) -> tuple[int, int]:
        """The largest value of each of the family's parameters."""
        return self.s_max, self.q_max if self.family == "sq" else self.cap_max

    @property
    def full_stock(self) -> int:
        """The most that a policy in the ranges holds."""
        return self.s_max + (self.q_max if self.family == "sq" else 0)


def setting_for(system: System, family: str = "sq", **options: Any) -> Setting:
    """What a learner is told of `system`, with the ranges of the paper's section 6.3.

    `s_max` is the 0.99-quantile of the demand that an order covers, or the most it can be if
    demand is bounded. `options` are fields of `Setting`.
    """
    if options.get("s_max") is None:
        if is_traced(system.demand):
            raise ValueError(
                "a traced demand tells a learner no range: give it a Setting, or s_max"
            )
        covered, pmf = system.lead_time + 1, np.trim_zeros(system.demand.pmf, "b")
        is_bounded = pmf[-1] > 1e4 * TAIL
        most = (
            covered * (len(pmf) - 1) if is_bounded else system.demand.over(covered).quantile(0.99)
        )
        options["s_max"] = max(most, 1)
    prices = {"holding": system.holding, "backorder_cost": system.backorder_cost}
    return Setting(system.lead_time, system.price, family=family, **prices, **options)


class _Stocks(NamedTuple):
    on_hand: Values
    pipeline: Values


class Shelf(Dated, _Stocks):  # type: ignore[misc]
    """Stock at the start of a `period`, and the orders on their way, the next to arrive first."""

    def __new__(cls, on_hand: Values, pipeline: Values, period: Values | None = None) -> Self:
        return cls._from_zero(on_hand, pipeline, period=period)

    def as_state(self) -> State:
        """For a policy that does not look at the queue."""
        return State(self.on_hand, jnp.zeros_like(self.on_hand), self.pipeline, self.period)


class Observation(NamedTuple):
    """One period: the shelf at its start, the order placed, the sales, and the closing stock."""

    shelf: Shelf
    order: Values
    sales: Values
    closing: Values


class Learner(Pytree):
    """Three pure functions. Subclass it, and list its tuning as fields.

    Its memory is any pytree of arrays whose shapes and types never change. In `evaluate`,
    `compare` and `rollout` its numeric fields broadcast to a grid, as a policy's do.
    """

    is_grid: ClassVar[bool] = True

    def init(self, key: Array, setting: Setting) -> Any:
        """The memory before the first period."""
        raise NotImplementedError

    def act(self, setting: Setting, memory: Any, shelf: Shelf) -> Values:
        """The order for this period."""
        raise NotImplementedError

    def update(self, setting: Setting, memory: Any, observation: Observation) -> Any:
        """The memory after a period."""
        raise NotImplementedError


class EpochLearner(Learner):
    """A learner that takes notes in every period, and does its heavy work only now and then.

    The engine runs up to the next review with no branch, which is what a GPU needs.
    """

    def note(self, setting: Setting, memory: Any, observation: Observation) -> Any:
        """The memory after a period, short of any review."""
        raise NotImplementedError

    def periods_to_review(self, setting: Setting, memory: Any) -> Values:
        """How many more periods are to be noted first; it falls by one with each."""
        raise NotImplementedError

    def review(self, setting: Setting, memory: Any) -> Any:
        """The memory after the heavy work, with the next review at least a period away."""
        raise NotImplementedError

    def update(self, setting: Setting, memory: Any, observation: Observation) -> Any:
        memory = self.note(setting, memory, observation)
        is_due = self.periods_to_review(setting, memory) <= 0
        return lax.cond(is_due, lambda: self.review(setting, memory), lambda: memory)
