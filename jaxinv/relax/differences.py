"""Slopes in a policy's whole parameters, from the discrete system on common noise.

They serve where a rule jumps: at an order cost, a pack or a reorder point. A path's own slope
knows nothing of a jump.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import frozen
from jaxinv.core.model import priced
from jaxinv.relax.parameters import Parameters
from jaxinv.relax.paths import Paths
from jaxinv.relax.window import Window
from jaxinv.simulate import tuning
from jaxinv.simulate.job import Job
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.outline import Tree
from jaxinv.simulate.period import Faults


@tuning.compiled
def discrete_profits(
    job: Job, parameters: Parameters, points: Array, window: Window
) -> tuple[Array, Faults]:
    """The average profit at `points` of whole parameters: `(points, parameters, paths)`."""
    paths = Paths.of(job)

    def period(
        given: tuple[Paths, Parameters], carry: tuple[Array, Tree], number: Array, noise: Noise
    ) -> tuple[tuple[Array, Tree], tuple[Array, Faults]]:
        paths, parameters = given

        def at(point: Array, state: Tree) -> tuple[tuple[Array, Tree], tuple[Array, Faults]]:
            agent = paths.agent(parameters.policy(point))
            after, (counts, faults) = paths.whole_period(agent, number, state, noise)
            return (point, after), (priced(paths.model.prices(), counts), faults)

        return jax.vmap(at)(*carry)

    states = jax.vmap(lambda _: paths.first_states(window.seeds, real=False))(points)
    return window.average(frozen(paths), period, (paths, frozen(parameters)), (points, states))


@tuning.compiled
def slopes(job: Job, parameters: Parameters, window: Window) -> Array:
    """Between the whole numbers on the two sides of each parameter.

    At a whole number that is a central difference, unless the parameter is at its lowest.
    """
    values = parameters.values
    ends = jnp.stack([jnp.floor(values) + 1, jnp.maximum(jnp.ceil(values) - 1, parameters.lowest)])
    is_moved = np.eye(len(values), dtype=bool)[None, ..., None]
    others = parameters.rounded(window.seeds)[None, None]
    points = jnp.where(is_moved, jnp.int32(ends)[..., None, None], others)
    above, below = discrete_profits(job, parameters, jnp.concatenate(points), window)[0].reshape(
        2, -1
    )
    return (above - below).astype(values.dtype) / (ends[0] - ends[1])
