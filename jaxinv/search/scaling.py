"""Scales that make a descent's settings suit any model: of parameters, of demand and of cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Number, Values, array_module
from jaxinv.core.demand import Demand
from jaxinv.core.family import Family
from jaxinv.core.model import Model
from jaxinv.simulate.job import Job


class Scaling(NamedTuple):
    """A family's parameters as `origin + unit * x`, so that `x` is about 1 at any scale."""

    origin: Array
    unit: Array
    least: Array

    @classmethod
    def of(cls, model: Model, family: Family) -> "Scaling":
        """The unit is a sixth of the search range, and the origin the first guess."""
        low, high = family.ranges(model)
        xp = array_module(low)
        least = xp.where(low < 0, np.float32(-MAX_UNITS), np.array(family.least, np.float32))
        return cls(family.guess(model), xp.maximum((high - low) / 6, 0.2), least)

    def in_units(self, x: Values) -> Array:
        return jnp.broadcast_to(self.origin, x.shape) + jnp.broadcast_to(self.unit, x.shape) * x

    def clip(self, x: Array, most: Number = MAX_UNITS // 4) -> Array:
        return jnp.clip(x, (self.least - self.origin) / self.unit, (most - self.origin) / self.unit)


def demand_scale(job: Job) -> Array:
    """The standard deviation within a period of the model's most variable demand; 1 if it has none.

    Demand that never varies is given a little, so that a temperature in these units is not 0.
    """
    parts = jax.tree.leaves((job.model.first, job.arguments), lambda x: isinstance(x, Demand))

    def deviation(pmfs: Array) -> Array:
        pmfs = jnp.float32(pmfs).reshape(-1, pmfs.shape[-1])
        values = np.arange(pmfs.shape[-1], dtype=np.float32)[None]
        gaps = values - (pmfs * values).sum(1, keepdims=True)
        return jnp.sqrt(jnp.maximum((pmfs * gaps**2).sum(1), 0.05)).mean()

    deviations = [deviation(x.table) for x in parts if isinstance(x, Demand)]
    return jnp.array(deviations or [1.0], np.float32).max()


def unit_cost(model: Model) -> Array:
    """What a unit too many in stock costs a period. By default, the least of the model's prices."""
    if (given := model.search_scales().unit_cost) is not None:
        return jnp.float32(given)
    prices = [jnp.abs(jnp.float32(x)).ravel() for x in jax.tree.leaves(dict(model.prices()))]
    prices_and_none = jnp.concatenate([*prices, jnp.zeros(1, np.float32)])
    least = jnp.where(prices_and_none > 0, prices_and_none, np.inf).min()
    return jnp.where(jnp.isfinite(least), least, 1)
