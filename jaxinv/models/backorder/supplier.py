"""How orders are rounded, and when they come."""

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

MAX_RANDOM_LEAD_TIME = 100
LeadTime: TypeAlias = int | Sequence[float] | np.ndarray | Demand  # periods, or their pmf
Due: TypeAlias = Sequence[bool | Array]  # whether each order comes now: the oldest first


def rounded_up(order: Number, pack: Number, min_order: Number) -> Array:
    """A positive order is raised to the minimum, then rounded up to whole packs."""
    xp = array_module(order, pack, min_order)
    packs = (xp.maximum(order, min_order) - 1) // pack + 1
    return xp.where(order > 0, packs * pack, order)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Supplier:
    """All about orders that shapes compiled code. The default changes nothing."""

    pack: int = 1
    min_order: int = 0
    lead_pmf: tuple[float, ...] = ()  # if the lead time is random
    charges: bool = False  # an order may have a cost

    @property
    def has_lots(self) -> bool:
        return self.pack > 1 or self.min_order > 1

    def rounded(self, order: Number) -> Array:
        return rounded_up(order, self.pack, self.min_order) if self.has_lots else cast(Array, order)

    @property
    def hazards(self) -> np.ndarray:
        """The chance that an order which is still out comes now; the oldest first."""
        pmf = np.array(self.lead_pmf[::-1])
        return pmf / pmf.cumsum()

    def draw_due(self, chance: Chance) -> Due | None:
        """Which orders come now; None if the lead time is fixed.

        Each age draws from its hazard anew in every period, so an order needs no memory.
        """

        def comes(hazard: float) -> bool | Array:
            is_certain = hazard % 1 == 0
            return bool(hazard) if is_certain else chance.draw([1 - hazard, hazard]) == 1

        return [comes(hazard) for hazard in self.hazards] or None


def delivered(pipeline: Array, order: Number, due: Due | None) -> tuple[Array, Array]:
    """What arrives, and the orders that are still out. The oldest always arrives."""
    orders: Array
    if isinstance(pipeline, tuple):
        orders = (*pipeline, order)
    else:
        orders = jnp.concatenate([pipeline, jnp.asarray(order)[None]])
    if due is None:
        return orders[0], orders[1:]
    arrival, out = orders[0], []
    for order, comes in zip(orders[1:], due[1:], strict=True):
        arrival = arrival if comes is False else arrival + jnp.where(comes, order, 0)
        out.append(order if comes is False else jnp.where(comes, 0, order))
    return arrival, cast(Array, tuple(out)) if isinstance(orders, tuple) else jnp.stack(out)


def checked_terms(
    lead_time: LeadTime, lead_pmf: tuple[float, ...], pack: int, min_order: int
) -> dict[str, object]:
    """These four as a system holds them: `lead_time` is the longest, and a sure one has no pmf."""
    given = getattr(lead_time, "pmf", lead_time)
    if np.ndim(given) == 0:  # type: ignore[arg-type]
        longest = check_count("lead time", given, 0, MAX_LEAD_TIME)
        if len(lead_pmf) not in (0, longest + 1):
            raise ValueError("give the pmf of a random lead time as the lead time")
    else:
        check_range("a probability in the lead time's pmf", given, 0, 1)  # type: ignore[arg-type]
        pmf = np.trim_zeros(np.asarray(given, float).ravel(), "b")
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
