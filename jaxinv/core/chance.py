"""Where a model gets its randomness."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.changing import Process, Sampled
from jaxinv.core.checks import Number, Values, array_module, as_values
from jaxinv.core.demand import Demand
from jaxinv.core.pytree import unchecked

Distributions: TypeAlias = Demand | Sequence[Demand] | Values | Sequence[float]


class Chance:
    """The source of all randomness in a period. A model's `step` is handed one.

    Each call is independent of the others, and of other periods. Call it in the body of `step`,
    not inside a `jax.vmap`, `lax.scan`, `lax.cond` or `jax.jit` there; it takes arrays instead.
    """

    def draw(self, distribution: Distributions, shape: int | Sequence[int] = ()) -> Array:
        """Draw whole numbers from a distribution on 0, 1, 2, ...

        Args:
            distribution: one from `jaxinv.demand`, a season included; or a list of them; or an
                array with probabilities along its last axis. It may depend on the state.
            shape: of the independent draws from each distribution.

        Returns:
            An int32 array of that shape, followed by the shape of the list or the array of
            distributions. With one distribution and no shape, it is one number.
        """
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        if isinstance(distribution, Process | Sampled):
            raise ValueError(
                "chance.draw cannot take a demand process: hold its state in the model's, "
                "and call its step with chance.key()"
            )
        if isinstance(distribution, Demand):
            return self._draw(distribution, shape)
        if isinstance(distribution, Sequence) and any(isinstance(x, Demand) for x in distribution):
            return jnp.stack([self.draw(one, shape) for one in distribution], -1)  # type: ignore[arg-type]
        pmf = as_values(distribution)  # type: ignore[arg-type]
        if not isinstance(pmf, np.ndarray | Array) or pmf.ndim == 0:
            raise ValueError(
                "chance.draw takes a distribution from jaxinv.demand, or an array of "
                f"probabilities, not {distribution!r}"
            )
        return self._draw(unchecked(Demand, {"pmf": pmf}), shape)

    def thin(self, n: Number | Sequence[Number], p: Number | Sequence[Number]) -> Array:
        """Binomial thinning: each of `n` units is kept with probability `p`, independently.

        Args:
            n: a whole number from 0, or an array of them.
            p: a probability, or an array of them that broadcasts with `n`. It may depend on the
                state, though a simulation is much faster if it does not.

        Returns:
            How many are kept, which is Binomial(n, p), in int32.
        """
        n, p = jnp.asarray(as_values(n)), as_values(p)
        n = jnp.broadcast_to(n, np.broadcast_shapes(n.shape, np.shape(p)))
        return self._thin(n, array_module(p).asarray(p))

    def key(self) -> Array:
        """A fresh key for `jax.random`, for any other randomness.

        Returns:
            A key that differs with the call, the period and the sample path.
        """
        raise NotImplementedError

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def _thin(self, n: Array, p: Values) -> Array:
        raise NotImplementedError
