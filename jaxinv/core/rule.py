"""Policies with a few whole parameters and a name."""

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

Parameter = Converted[Array, Number | Sequence[float]]


class Rule(Policy[V, M]):
    """A policy whose fields are all whole numbers of units, and which prints as `family:28,3`.

    The fields are checked to lie within their `field_bounds`, which start at 0 by default.
    """

    family: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.shape  # the parameters must broadcast

    def _field_label(self, name: str) -> str:
        return f"{name} in a {getattr(self, 'family', type(self).__name__)} policy"

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self.parameter_names(), (0, MAX_UNITS))

    @classmethod
    def parameter_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @property
    def parameters(self) -> np.ndarray:
        """The parameters of one policy, in the order of its spec."""
        return np.array(jax.tree.leaves(self))

    def in_whole_units(self) -> Self:
        """The same rule in int32. Only the relaxation takes fractions."""
        if is_traced(self):  # a fraction becomes a value out of bounds
            return jax.tree.map(lambda x: jnp.where(x % 1 == 0, x, -(2**30)).astype(np.int32), self)
        for name, (least, _) in self.field_bounds().items():
            for values in jax.tree.leaves(getattr(self, name)):
                check_range(self._field_label(name), values, least, whole=True)
        return jax.tree.map(lambda values: np.asarray(values).astype(np.int32), self)

    @property
    def spec(self) -> str:
        """The policy as the command line spells it, such as `sq:28,3`; a subclass, by its name."""
        name = vars(type(self)).get("family", type(self).__name__)
        return f"{name}:" + ",".join(f"{float(x):.10g}" for x in jax.tree.leaves(self))
