"""A policy's whole parameters, which may be given as real numbers to be differentiated."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.grid import SHARED, Grid
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Pytree
from jaxinv.simulate.limits import flattened, unflattened
from jaxinv.simulate.tracing import cached_by_types


class Parameters(Pytree):
    """One policy, and which of its real leaves stand for whole numbers.

    Those are the fields that are declared `int`, and any that `in_whole_units` makes whole.
    """

    parts: Grid[Policy]
    least: dict[int, float]  # of each of those leaves, by number; NaN if its class does not say

    @classmethod
    def of(cls, policy: Policy) -> "Parameters":
        parts = Grid.whole(policy, as_given=True)
        declared = {x.name for x in dataclasses.fields(policy) if x.type in (int, "int")}
        leaves = zip(jax.tree.leaves_with_path(policy), parts.roles, strict=True)
        names = [path[0].name for (path, _), role in leaves if role == SHARED]
        whole, bounds = declared | _made_whole(parts), policy.field_bounds()
        least = {
            i: float(bounds.get(name, [np.nan])[0])
            for i, (name, leaf) in enumerate(zip(names, parts.shared, strict=True))
            if name in whole and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        }
        return cls(parts, least)

    @property
    def _leaves(self) -> dict[int, Array]:
        return {i: jnp.asarray(self.parts.shared[i]) for i in self.least}

    @property
    def values(self) -> Array:
        """All the whole parameters, in one vector."""
        return jnp.asarray(flattened(self._leaves, jnp.result_type(float).type))

    @property
    def lowest(self) -> Array:
        """Where a class does not say, a parameter that is not negative is taken never to be."""
        given = {i: jnp.full(x.shape, self.least[i]) for i, x in self._leaves.items()}
        least = flattened(given, self.values.dtype.type)
        return jnp.where(jnp.isnan(least), jnp.where(self.values < 0, -np.inf, 0), least)

    def policy(self, values: Array) -> Policy:
        """With these `values`, in their type."""
        leaves = dict(enumerate(self.parts.shared))
        leaves |= unflattened(values, self._leaves, keeps_type=True)  # type: ignore[arg-type]
        return self.parts.replace(shared=tuple(leaves.values())).first

    def rounded(self, seeds: int) -> Array:
        """`(parameters, paths)`: each goes up on a share of the paths as large as its fraction."""
        values, rng = self.values[:, None], np.random.default_rng(0)
        strata = rng.permuted(np.tile(np.arange(seeds) + 0.5, (len(values), 1)), axis=1) / seeds
        return jnp.int32(jnp.floor(values)) + jnp.int32(values % 1 > strata)


@cached_by_types
def _made_whole(parts: Grid[Policy]) -> set[str]:
    def names(parts: Grid[Policy]) -> None:
        for name, value in vars(parts.first.in_whole_units()).items():
            if getattr(value, "dtype", None) == np.int32:
                found.add(name)

    found: set[str] = set()
    jax.eval_shape(names, parts)
    return found
