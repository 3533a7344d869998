"""A policy's integer parameters, as one real vector.

To differentiate in an order-up-to level, a user passes it as a real number, as in
`BaseStock(27.5)`. The relaxation runs that policy as it is. The estimators in `coupling` and
`differences` run the discrete system, and so need integers. They use randomised rounding: a level
of 27.25 is 28 on a quarter of the sample paths, and 27 on the others.
"""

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


class IntegerParameters(Pytree):
    """One policy, and which of its real-valued leaves stand for integers.

    A field stands for an integer if it is declared `int`, or if `in_whole_units` makes it one.

    Attributes:
        parts: The policy, taken apart into its leaves.
        lower_bounds: For each such leaf, by its index in `parts.shared`, the lower bound that the
            policy's class declares; NaN if it declares none.
    """

    parts: Grid[Policy]
    lower_bounds: dict[int, float]

    @classmethod
    def of(cls, policy: Policy) -> "IntegerParameters":
        """Finds the integer parameters that `policy` was given as real numbers."""
        parts = Grid.whole(policy, as_given=True)
        declared = {f.name for f in dataclasses.fields(policy) if f.type in (int, "int")}
        integer_fields = declared | _fields_made_integer(parts)
        bounds = policy.field_bounds()

        leaves = zip(jax.tree.leaves_with_path(policy), parts.roles, strict=True)
        field_names = [path[0].name for (path, _), role in leaves if role == SHARED]
        lower_bounds = {}
        for i, (name, leaf) in enumerate(zip(field_names, parts.shared, strict=True)):
            if name in integer_fields and jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                lower_bounds[i] = float(bounds[name][0]) if name in bounds else np.nan
        return cls(parts, lower_bounds)

    @property
    def indices(self) -> list[int]:
        """The indices of the integer parameters in `parts.shared`."""
        return sorted(self.lower_bounds)

    @property
    def _leaves(self) -> list[Array]:
        return [jnp.asarray(self.parts.shared[i]) for i in self.indices]

    @property
    def values(self) -> Array:
        """The parameters as they were given, in a real vector of shape `(parameters,)`."""
        return jnp.asarray(flattened(self._leaves, jnp.result_type(float).type))

    @property
    def lowest(self) -> Array:
        """The lower bound of each of the `values`.

        Where the class declares none, it is 0, unless the parameter is already negative.
        """
        pairs = zip(self.indices, self._leaves, strict=True)
        by_leaf = [jnp.full(leaf.shape, self.lower_bounds[i]) for i, leaf in pairs]
        declared = flattened(by_leaf, self.values.dtype.type)
        return jnp.where(jnp.isnan(declared), jnp.where(self.values < 0, -np.inf, 0), declared)

    def policy(self, values: Array) -> Policy:
        """Returns the policy with these `values`, real or integer, as its integer parameters."""
        leaves = list(self.parts.shared)
        replacements = jax.tree.leaves(unflattened(values, self._leaves, keeps_type=True))
        for i, replacement in zip(self.indices, replacements, strict=True):
            leaves[i] = replacement
        return self.parts.replace(shared=tuple(leaves)).first

    def rounded(self, seeds: int) -> Array:
        """Rounds the parameters for each of `seeds` paths, into shape `(parameters, seeds)`.

        Each is rounded up on a share of the paths that equals its fractional part. The thresholds
        are a fixed Latin hypercube sample, so that the shares are as exact as they can be.
        """
        values = self.values[:, None]
        midpoints = np.tile(np.arange(seeds) + 0.5, (len(values), 1))
        thresholds = np.random.default_rng(0).permuted(midpoints, axis=1) / seeds
        return jnp.int32(jnp.floor(values)) + jnp.int32(values % 1 > thresholds)


@cached_by_types
def _fields_made_integer(parts: Grid[Policy]) -> set[str]:
    """Returns the names of the fields that are integer arrays after `in_whole_units`."""
    names: set[str] = set()

    def record_names(parts: Grid[Policy]) -> None:
        for name, value in vars(parts.first.in_whole_units()).items():
            if getattr(value, "dtype", None) == np.int32:
                names.add(name)

    jax.eval_shape(record_names, parts)
    return names
