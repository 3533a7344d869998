"""Natural units for parameters, demand and cost, so that one step size suits any model.

A shop may sell one unit a period or ten thousand, at any price. A descent therefore works on scaled
parameters, measures its temperature in standard deviations of demand, and divides the cost by the
cost of holding one such standard deviation for a period. In these units, a newsvendor's optimal
cost and the curvature around it are both of order 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Number, Values, array_module
from jaxinv.core.demand import Demand
from jaxinv.core.family import Family
from jaxinv.core.model import Model
from jaxinv.simulate.prepared import PreparedModel

# These three are judgements.
UNITS_PER_RANGE = 6  # as if a search range spanned three standard deviations on each side
MIN_UNIT = 0.2  # so that a parameter can move even if its search range is a single point
MIN_VARIANCE = 0.05  # of demand, so that constant demand does not make every temperature 0


class Scaling(NamedTuple):
    """Expresses a family's parameters as `origin + unit * x`, where the scaled `x` is of order 1.

    Attributes:
        origin: The family's first guess, of shape `(parameters,)`.
        unit: A sixth of each parameter's search range.
        least: Each parameter's lower bound.
    """

    origin: Array
    unit: Array
    least: Array

    @classmethod
    def of(cls, model: Model, family: Family) -> "Scaling":
        """Returns the scaling of a family's parameters on this model."""
        low, high = family.ranges(model)
        xp = array_module(low)
        least = xp.where(low < 0, np.float32(-MAX_UNITS), np.array(family.least, np.float32))
        return cls(family.guess(model), xp.maximum((high - low) / UNITS_PER_RANGE, MIN_UNIT), least)

    def in_units(self, x: Values) -> Array:
        """Converts scaled parameters, along the last axis, to units of stock."""
        return jnp.broadcast_to(self.origin, x.shape) + jnp.broadcast_to(self.unit, x.shape) * x

    def clip(self, x: Array, most: Number = MAX_UNITS // 4) -> Array:
        """Clips scaled parameters, so that in units of stock they lie from `least` to `most`."""
        return jnp.clip(x, (self.least - self.origin) / self.unit, (most - self.origin) / self.unit)


def demand_scale(prepared: PreparedModel) -> Array:
    """Returns the standard deviation of the model's most variable demand; 1 if it has no demand.

    For a seasonal demand, or several side by side, that is the mean of the standard deviations.
    """

    def standard_deviation(demand: Demand) -> Array:
        pmfs = jnp.float32(demand.table).reshape(-1, demand.table.shape[-1])
        values = np.arange(pmfs.shape[-1], dtype=np.float32)[None]
        deviations = values - (pmfs * values).sum(1, keepdims=True)
        return jnp.sqrt(jnp.maximum((pmfs * deviations**2).sum(1), MIN_VARIANCE)).mean()

    leaves = jax.tree.leaves(
        (prepared.model.first, prepared.arguments), lambda x: isinstance(x, Demand)
    )
    scales = [standard_deviation(leaf) for leaf in leaves if isinstance(leaf, Demand)]
    return jnp.array(scales or [1.0], np.float32).max()


def unit_cost(model: Model) -> Array:
    """Returns the cost per period of one unit too many in stock.

    Unless the model's `search_scales` give it, it is taken to be the smallest of the model's
    nonzero prices in absolute value, which is usually the holding cost; or 1 if there is none.
    """
    declared = model.search_scales().unit_cost
    if declared is not None:
        return jnp.float32(declared)
    parts = [jnp.abs(jnp.float32(price)).ravel() for price in jax.tree.leaves(dict(model.prices()))]
    prices = jnp.concatenate([*parts, jnp.zeros(1, np.float32)])  # the 0 is for an empty list
    smallest = jnp.where(prices > 0, prices, np.inf).min()
    return jnp.where(jnp.isfinite(smallest), smallest, 1)
