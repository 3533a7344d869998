"""Finds the best base-stock, (s,q) and min-max policies, to compare with a `System`'s optimum.

The command `jaxinv solve` reports their optimality gaps. For a small system, searching the three
families takes far longer to compile than to run. So all three are written as special cases of one
formula, and share one compiled search and one compiled Markov chain.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Number, Values, array_module
from jaxinv.core.family import Family
from jaxinv.core.policy import Policy
from jaxinv.models.backorder import SQ, BaseStock, MinMax, Rule, State, System
from jaxinv.search.grid import best_parameters


class BestRule(NamedTuple):
    """The best `rule` of a family, and an `equivalent` policy that is quicker to evaluate."""

    rule: Rule
    equivalent: Policy


def best_simple_rules(key: Array, system: System) -> list[BestRule]:
    """Search the base-stock and (s,q) families, and also min-max if orders come in lots."""
    kinds: list[type[Rule]] = [BaseStock, SQ]
    if system.search_scales().orders_in_lots:
        kinds.append(MinMax)
    best = []
    for kind in kinds:
        family = _GeneralRuleFamily(*Family.of(kind, system))
        point = best_parameters(key, system, family)
        best.append(BestRule(cast(Rule, family.policy(point)), family.grid(point)))
    return best


class _GeneralRule(Policy):
    """A rule that has base-stock, (s,q) and min-max as special cases.

    If the inventory position is at most `reorder_point`, it orders up to `level`, or to `level + q`
    when nothing is on hand. The position is net of backorders if `sees_queue` is 1, and not if 0.
    """

    level: Values
    q: Values
    reorder_point: Values
    sees_queue: Values

    def order(self, state: State) -> Array:
        position = state.on_hand + state.on_order - self.sees_queue * state.backorders
        level = self.level + jnp.where(state.on_hand == 0, self.q, 0)
        return jnp.where(position <= self.reorder_point, jnp.maximum(level - position, 0), 0)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        xp = array_module(self)
        return 0, xp.where(self.sees_queue == 1, np.inf, (self.level + self.q) / (lead_time + 1))


class _GeneralRuleFamily(Family):
    """One of the three families, whose grids of policies are built as a `_GeneralRule`."""

    def grid(self, points: Values) -> Policy:
        first, last = points[..., 0], points[..., -1]
        zero = 0 * first
        one, always = zero + 1, zero + MAX_UNITS
        if self.kind is BaseStock:
            return _GeneralRule(level=first, q=zero, reorder_point=always, sees_queue=one)
        if self.kind is SQ:
            return _GeneralRule(level=first, q=last, reorder_point=always, sees_queue=zero)
        return _GeneralRule(level=last, q=zero, reorder_point=first, sees_queue=one)
