"""The supply side of a `System`: lot sizes, and fixed or random lead times.

The pipeline lists the outstanding orders by age, the oldest first. With a fixed lead time, the
oldest one arrives in each period. With a random lead time `L`, an outstanding order of age `k`
arrives with the hazard rate `P(L = k | L >= k)`, drawn anew in each period. That gives each order
an independent lead time with the right distribution, yet the state need not hold arrival dates, so
a policy cannot see them.
"""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.chance import Chance
from jaxinv.core.checks import (
    MAX_DEMAND,
    MAX_LEAD_TIME,
    Number,
    array_module,
    check_count,
    check_range,
)
from jaxinv.core.demand import Demand

# Each age takes a draw of its own in the compiled step, so compiling grows with the longest lead
# time. The limit is a judgement.
MAX_RANDOM_LEAD_TIME = 100

LeadTime: TypeAlias = int | Sequence[float] | np.ndarray | Demand  # in periods, or as a pmf
# Whether each outstanding order arrives in this period: the oldest first, and the new one last.
Due: TypeAlias = Sequence[bool | Array]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Supplier:
    """The terms of ordering on which compiled code depends. The defaults are the paper's.

    Attributes:
        pack: A positive order is rounded up to a multiple of this.
        min_order: A positive order is raised to this first.
        lead_pmf: The pmf of a random lead time, or `()` if the lead time is fixed.
        has_order_cost: Whether there may be an order cost.
    """

    pack: int = 1
    min_order: int = 0
    lead_pmf: tuple[float, ...] = ()
    has_order_cost: bool = False

    @property
    def has_lots(self) -> bool:
        """Whether rounding can change an order."""
        return self.pack > 1 or self.min_order > 1

    def rounded(self, order: Number) -> Array:
        """Raises a positive order to the minimum, and then rounds it up to whole packs."""
        if not self.has_lots:
            return cast(Array, order)
        xp = array_module(order)
        packs = (xp.maximum(order, self.min_order) - 1) // self.pack + 1
        return xp.where(order > 0, packs * self.pack, order)

    def draw_due(self, chance: Chance) -> Due | None:
        """Draws which orders arrive in this period. Returns None if the lead time is fixed."""
        if not self.lead_pmf:
            return None
        longest_first = np.array(self.lead_pmf[::-1])
        hazards = longest_first / longest_first.cumsum()
        return [
            bool(hazard) if hazard in (0, 1) else chance.draw([1 - hazard, hazard]) == 1
            for hazard in hazards
        ]


def receive(pipeline: Array, order: Number, due: Due | None) -> tuple[Array, Array]:
    """Adds the new order to the pipeline, and takes out the orders that arrive.

    Args:
        pipeline: The outstanding orders, the oldest first. Shape `(lead_time, ...)`.
        order: The new order.
        due: Which orders arrive, under a random lead time. The oldest always does.

    Returns:
        The units that arrive, and the next pipeline, in which an order that has arrived early is 0.
        A pipeline that is given as a tuple is returned as one.
    """
    orders: Array
    if isinstance(pipeline, tuple):
        orders = (*pipeline, order)
    else:
        orders = jnp.concatenate([pipeline, jnp.asarray(order)[None]])
    if due is None:
        return orders[0], orders[1:]

    arrival, outstanding = orders[0], []
    for units, arrives in zip(orders[1:], due[1:], strict=True):
        if arrives is False:  # known when compiling, so it needs no code
            outstanding.append(units)
        else:
            arrival = arrival + jnp.where(arrives, units, 0)
            outstanding.append(jnp.where(arrives, 0, units))
    if isinstance(orders, tuple):
        return arrival, tuple(outstanding)
    return arrival, jnp.stack(outstanding)


def checked_terms(
    lead_time: LeadTime, lead_pmf: tuple[float, ...], pack: int, min_order: int
) -> dict[str, object]:
    """Checks these four fields of a `System`, and returns them by name as the system holds them.

    A user gives a random lead time as `lead_time`. The system holds its pmf in `lead_pmf` and its
    longest value in `lead_time`. A pmf with only one possible value becomes a fixed lead time.
    """
    periods_or_pmf = lead_time.pmf if isinstance(lead_time, Demand) else lead_time
    if np.ndim(periods_or_pmf) == 0:
        longest = check_count("lead time", periods_or_pmf, 0, MAX_LEAD_TIME)
        if len(lead_pmf) not in (0, longest + 1):
            raise ValueError("give the pmf of a random lead time as the lead time")
    else:
        check_range("a probability in the lead time's pmf", periods_or_pmf, 0, 1)
        pmf = np.trim_zeros(np.asarray(periods_or_pmf, float).ravel(), "b")
        if abs(pmf.sum() - 1) > 1e-5:
            raise ValueError(f"the lead time's pmf must sum to 1, not {pmf.sum():.8g}")
        longest = check_count("a random lead time", len(pmf) - 1, 0, MAX_RANDOM_LEAD_TIME)
        lead_pmf = tuple((pmf / pmf.sum()).tolist()) if pmf[:-1].any() else ()
    return {
        "lead_time": longest,
        "lead_pmf": lead_pmf,
        "pack": check_count("pack", pack, 1, MAX_DEMAND),
        "min_order": check_count("the minimum order", min_order, 0, MAX_DEMAND),
    }
