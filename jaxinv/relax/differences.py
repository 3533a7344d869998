"""Derivatives in a policy's integer parameters, by finite differences in the discrete system.

The pathwise derivative misses the effect of a jump, such as an order cost, a pack size or a reorder
point. In its place, `relaxed_profit` uses the difference quotient

    (profit(above) - profit(below)) / (above - below),

where `above` and `below` are the nearest integers on the two sides of the parameter. All the
profits are simulated side by side, with common random numbers.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import stop_gradient
from jaxinv.core.model import profit_of_counts
from jaxinv.relax.parameters import IntegerParameters
from jaxinv.relax.paths import Paths
from jaxinv.relax.window import Window
from jaxinv.simulate import tuning
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.period import Faults
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.signature import Tree

_Carry = tuple[Array, Tree]  # a path's integer parameters, and its state


@tuning.compiled
def discrete_profits(
    prepared: PreparedModel, parameters: IntegerParameters, points: Array, window: Window
) -> tuple[Array, Faults]:
    """Simulates the discrete system at several values of the integer parameters.

    Args:
        prepared: The model and its keys.
        parameters: The policy whose integer parameters are replaced.
        points: Their values on each path, of shape `(points, parameters, seeds)`.
        window: The periods to average over.

    Returns:
        The average profits, of shape `(points,)`, and any faults. The profits are differentiable
        in the model's prices.
    """
    paths = Paths.of(prepared)

    def period(
        inputs: tuple[Paths, IntegerParameters], carry: _Carry, number: Array, noise: Noise
    ) -> tuple[_Carry, tuple[Array, Faults]]:
        paths, parameters = inputs

        def at_point(point: Array, state: Tree) -> tuple[_Carry, tuple[Array, Faults]]:
            agent = paths.agent(parameters.policy(point))
            next_state, (counts, faults) = paths.discrete_period(agent, number, state, noise)
            return (point, next_state), (profit_of_counts(paths.model.prices(), counts), faults)

        return jax.vmap(at_point)(*carry)

    states = jax.vmap(lambda _: paths.first_states(window.seeds, real=False))(points)
    return window.average(
        stop_gradient(paths), period, (paths, stop_gradient(parameters)), (points, states)
    )


@tuning.compiled
def finite_differences(
    prepared: PreparedModel, parameters: IntegerParameters, window: Window
) -> Array:
    """Returns the difference quotient of profit in each integer parameter: `(parameters,)`.

    At 27.5 it compares 28 with 27. At 27 it compares 28 with 26, unless 27 is the parameter's lower
    bound. Meanwhile the other parameters are rounded at random, as `IntegerParameters` describes.
    """
    values = parameters.values
    above = jnp.floor(values) + 1
    below = jnp.maximum(jnp.ceil(values) - 1, parameters.lowest)
    ends = jnp.stack([above, below])

    # The axes of `points` are: above or below, the parameter moved, the parameter, and the path.
    is_moved = np.eye(len(values), dtype=bool)[None, ..., None]
    unmoved = parameters.rounded(window.seeds)[None, None]
    points = jnp.where(is_moved, jnp.int32(ends)[..., None, None], unmoved)
    profits, _ = discrete_profits(prepared, parameters, jnp.concatenate(points), window)
    profit_above, profit_below = profits.reshape(2, -1)
    return (profit_above - profit_below).astype(values.dtype) / (ends[0] - ends[1])
