"""The source of a model's randomness.

A model's `step` does not sample random numbers itself. It asks a `Chance` for a draw from a
distribution, or for a binomial thinning. The library can therefore run the same `step` in three
ways, by passing it three subclasses of `Chance`:

- `jaxinv.simulate` samples each outcome, with common random numbers for all policies.
- `jaxinv.relax` interpolates between outcomes, which makes a sample path differentiable.
- `jaxinv.exact` enumerates the outcomes with their probabilities.

This module has the public methods, which bring their arguments to a standard form. The subclasses
implement `_draw`, `_thin` and `key`.
"""

from collections.abc import Sequence
from typing import TypeAlias, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.changing import Process, ProcessDemand
from jaxinv.core.checks import Number, Values, array_module, as_values
from jaxinv.core.demand import Demand
from jaxinv.core.pytree import unchecked

Distributions: TypeAlias = Demand | Sequence[Demand] | Values | Sequence[float]


class Chance:
    """The source of all randomness in a period, which the library passes to `Model.step`.

    Each call is independent of the other calls and of other periods. All policies that are
    simulated with one key get the same random numbers from it (common random numbers).

    Call it in the body of `step`. A call inside a `jax.vmap`, `lax.scan`, `lax.cond` or `jax.jit`
    of your own is refused, because its repeats would share one outcome. Pass arrays instead.

    Examples:
        In this `step`, each ordered unit is usable with probability 0.9, and demand is Poisson.

        >>> import jax.numpy as jnp, jaxinv as ji
        >>> def step(self, on_hand, order, chance):
        ...     supply = on_hand + chance.thin(order, 0.9)
        ...     sales = jnp.minimum(supply, chance.draw(ji.demand.poisson(5)))
        ...     return supply - sales, {"sales": sales}
    """

    def draw(self, distribution: Distributions, shape: int | Sequence[int] = ()) -> Array:
        """Draw whole numbers from a distribution on 0, 1, 2, ...

        The distribution may depend on the state. A simulation is faster if it does not, since the
        draws are then made in advance, once for all policies.

        Args:
            distribution: A distribution, a season or a stack from `jaxinv.demand`; or a list of
                distributions; or an array of probabilities with shape `(*batch, outcomes)`.
            shape: The shape of an array of independent draws from each distribution.

        Returns:
            An int32 array with shape `(*shape, *batch)`, where `batch` is the shape of the stack,
            the list or the array of distributions. For one distribution and no `shape`, it is one
            number.

        Raises:
            ValueError: If `distribution` is a `demand.Process`, or no distribution at all.
        """
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        if isinstance(distribution, Process | ProcessDemand):
            raise ValueError(
                "chance.draw cannot take a demand process: hold its state in the model's, "
                "and call its step with chance.key()"
            )
        if isinstance(distribution, Demand):
            return self._draw(distribution, shape)
        if _is_list_of_distributions(distribution):
            return jnp.stack([self.draw(entry, shape) for entry in distribution], -1)
        return self._draw(_from_probabilities(distribution), shape)

    def thin(self, n: Number | Sequence[Number], p: Number | Sequence[Number]) -> Array:
        """Thin `n` units binomially: keep each one with probability `p`, independently.

            result ~ Binomial(n, p)

        Thinning models customers who keep waiting, units that pass inspection, and the like.
        Simulations and the exact methods thin any `n` exactly. For gradients, units beyond the
        first 32 are thinned approximately.

        Args:
            n: A whole number from 0, or an array of them.
            p: A probability, or an array of them that broadcasts with `n`. It may depend on the
                state, though a simulation is much faster if it does not.

        Returns:
            The number of units kept, in int32, with the broadcast shape of `n` and `p`.
        """
        n, p = jnp.asarray(as_values(n)), as_values(p)
        n = jnp.broadcast_to(n, np.broadcast_shapes(n.shape, np.shape(p)))
        return self._thin(n, array_module(p).asarray(p))

    def key(self) -> Array:
        """Return a fresh key for `jax.random`, for randomness that `draw` and `thin` cannot give.

        The exact methods refuse a model that calls it, since they cannot enumerate the outcomes.

        Returns:
            A key that differs with the call, the period and the sample path.
        """
        raise NotImplementedError

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        """Implement `draw`, for a distribution whose `pmf` may have leading axes."""
        raise NotImplementedError

    def _thin(self, n: Array, p: Values) -> Array:
        """Implement `thin`, for an `n` that already has the shape of the result."""
        raise NotImplementedError


def _is_list_of_distributions(value: object) -> TypeGuard[Sequence[Distributions]]:
    return isinstance(value, Sequence) and any(isinstance(entry, Demand) for entry in value)


def _from_probabilities(probabilities: object) -> Demand:
    """Wrap an array of probabilities as a `Demand`. The caller of `step` checks their values."""
    pmf = as_values(probabilities) if isinstance(probabilities, Sequence) else probabilities
    if not isinstance(pmf, np.ndarray | Array) or pmf.ndim == 0:
        raise ValueError(
            "chance.draw takes a distribution from jaxinv.demand, or an array of "
            f"probabilities, not {probabilities!r}"
        )
    return unchecked(Demand, {"pmf": pmf})
