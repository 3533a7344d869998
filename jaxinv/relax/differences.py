"""Gradients by central differences in the discrete system, on common noise.

They serve where the relaxation's cannot: it knows nothing of a jump, such as an order cost, a
pack, or a reorder point.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Number
from jaxinv.core.family import Family
from jaxinv.core.grid import Grid, roles_of
from jaxinv.models.backorder.supplier import Supplier
from jaxinv.relax.descent import Chart
from jaxinv.relax.relaxation import has_jumps


def has_gradients(supplier: Supplier, family: Family, lead_time: int) -> bool:
    """Whether the relaxation serves."""
    one = family.grid(np.ones(len(family.names), np.float32))
    jumps = has_jumps(Grid.of(one, roles_of(one, True)), lead_time)
    return not (supplier.charges or supplier.has_lots or jumps)


def probes(chart: Chart, x: Array, reach: Number) -> Array:
    """Whole points about `reach` above `x` in each parameter, and then below."""
    steps = jnp.diag(jnp.maximum(jnp.round(reach * chart.unit), 1))
    points = jnp.round(chart.in_units(x))[None] + jnp.concatenate([steps, -steps])
    return jnp.int32(jnp.maximum(points, chart.least[None]))


def slopes(chart: Chart, points: Array, costs: Array) -> Array:
    """In `x`, from the costs of the `probes`. An unstable one counts as very dear."""
    up, down = jnp.nan_to_num(costs, nan=2 * jnp.nanmax(abs(costs))).reshape(2, -1)
    widths = jnp.diag(points[: len(up)] - points[len(up) :])
    return jnp.nan_to_num((up - down) / jnp.float32(widths) * chart.unit)
