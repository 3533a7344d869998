"""Policies whose parameters are a few whole numbers of units, such as base-stock or (s, S).

`Rule` adds to `Policy` what such policies have in common. Their parameters are checked, they run in
int32, and they have a short spelling such as `sq:28,3`, which the command line reads and prints.
All the built-in parametric policies are rules.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Number, check_range, is_traced
from jaxinv.core.policy import M, Policy, V
from jaxinv.core.pytree import Converted

Parameter = Converted[Array, Number | Sequence[float]]  # the annotation of a rule's field

# A traced parameter with a fraction cannot raise. It is replaced by this value, which is far below
# any valid one, so that the check of `field_bounds` fails and the results are NaN.
_OUT_OF_BOUNDS = -(2**30)


class Rule(Policy[V, M]):
    """A policy whose fields are all whole numbers of units.

    Subclass it as you would `Policy`. Each field is checked to lie within `field_bounds`, which
    start at 0 by default. A field that is annotated as `tuple[int, ...]` holds several numbers,
    such as a level for each location. Fractions are allowed for gradients, but not in a simulation.

    Attributes:
        family: A class attribute with the rule's name, as `spec` spells it.

    Examples:
        >>> import jaxinv as ji
        >>> class Batch(ji.Rule):
        ...     family = "batch"
        ...     point: int
        ...     size: int
        ...
        ...     def relaxed_order(self, state, kinks):
        ...         return kinks.if_at_most(state.position, self.point, self.size)
        >>> Batch(point=20, size=50).spec
        'batch:20,50'
        >>> Batch(-1, 50)
        Traceback (most recent call last):
        ValueError: point in a batch policy must be a finite number from 0 to 8,388,607, not -1
    """

    family: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.shape  # raises unless the parameters broadcast

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        """Return the bounds of each parameter: by default, from 0 to the limit on units."""
        return dict.fromkeys(self.parameter_names(), (0, MAX_UNITS))

    @classmethod
    def parameter_names(cls) -> list[str]:
        """Return the names of the fields, in the order in which `spec` lists them."""
        return [field.name for field in dataclasses.fields(cls)]

    @property
    def parameters(self) -> np.ndarray:
        """The parameters of one policy as a vector, in the order in which `spec` lists them."""
        return np.array(jax.tree.leaves(self))

    @property
    def spec(self) -> str:
        """The policy as the command line spells it, such as `sq:28,3`.

        A subclass that has no `family` of its own goes by the name of its class.
        """
        name = vars(type(self)).get("family", type(self).__name__)
        return f"{name}:" + ",".join(f"{float(value):.10g}" for value in jax.tree.leaves(self))

    def in_whole_units(self) -> Self:
        """Internal: return the rule with int32 parameters. A fraction raises `ValueError`."""
        if is_traced(self):
            return jax.tree.map(
                lambda x: jnp.where(x % 1 == 0, x, _OUT_OF_BOUNDS).astype(np.int32), self
            )
        for name, (low, _) in self.field_bounds().items():
            for values in jax.tree.leaves(getattr(self, name)):
                check_range(self._field_label(name), values, low, whole=True)
        return jax.tree.map(lambda values: np.asarray(values).astype(np.int32), self)

    def _field_label(self, name: str) -> str:
        return f"{name} in a {getattr(self, 'family', type(self).__name__)} policy"
