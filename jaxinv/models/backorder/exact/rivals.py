"""The best simple rules, beside the optimum."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Number, Values, array_module
from jaxinv.core.family import Family
from jaxinv.core.policy import Policy
from jaxinv.models.backorder import SQ, BaseStock, MinMax, Rule, State, System
from jaxinv.search.grid import best_point


class _AnyRule(Policy):
    """Base-stock, (s,q) and min-max in one formula. They then share their compiled code."""

    level: Values
    q: Values
    reorder_point: Values
    sees_queue: Values  # 0 or 1

    def order(self, state: State) -> Array:
        position = state.on_hand + state.on_order - self.sees_queue * state.backorders
        level = self.level + jnp.where(state.on_hand == 0, self.q, 0)
        return jnp.where(position <= self.reorder_point, jnp.maximum(level - position, 0), 0)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        xp = array_module(self)
        return 0, xp.where(self.sees_queue == 1, np.inf, (self.level + self.q) / (lead_time + 1))


class _InOneFormula(Family):
    def grid(self, points: Values) -> Policy:
        first, last = points[..., 0], points[..., -1]
        none = 0 * first
        return {
            BaseStock: _AnyRule(first, none, none + MAX_UNITS, none + 1),
            SQ: _AnyRule(first, last, none + MAX_UNITS, none),
            MinMax: _AnyRule(last, none, first, none + 1),
        }[cast(type[Rule], self.kind)]


def simple_rules(key: Array, system: System) -> list[tuple[Rule, Policy]]:
    """The best base-stock and (s,q) policies, and min-max where orders come in lots.

    Each comes with the same policy in the formula that they share, which is quicker to evaluate.
    """
    found = []
    for kind in BaseStock, SQ, *[MinMax] * bool(system.search_scales().orders_in_lots):
        family = _InOneFormula(*Family.of(kind, system))
        point = best_point(key, system, family)
        found.append((cast(Rule, family.policy(point)), family.grid(point)))
    return found
