"""A class of policies as the searches and the learners see it: a vector of whole numbers."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Given, Values, array_module, as_values, is_traced
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import unchecked

MOST_PARAMETERS = 5


class Family(NamedTuple):
    """Its parameters are the fields that `Policy.search_ranges` names; any others stay fixed."""

    kind: type[Policy]
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    least: tuple[int, ...]  # of each number: 0, unless its range or its bounds start below, or at 1
    fixed: tuple[tuple[str, Hashable], ...]

    @classmethod
    @jax.ensure_compile_time_eval()  # learners ask while they are being traced
    def of(
        cls,
        given: "str | type[Policy] | Policy",
        model: Model,
        to_descend: bool = False,
        may_be_wide: bool = False,
    ) -> "Family":
        """From a name that the model knows, a class, or a policy whose other fields are kept.

        A family that is too wide for a grid is refused, unless it is `to_descend` or `may_be_wide`.
        """
        named = model.policy_families()
        given = named.get(given, given) if isinstance(given, str) else given
        kind = given if isinstance(given, type) else type(given)
        if not issubclass(kind, Policy):
            known = "a class of policies" + f" or one of {', '.join(named)}" * bool(named)
            raise ValueError(f"the family must be {known}, not {given!r}")
        if to_descend and (wider := kind.gradient_family(model)) is not kind:
            given = kind = wider
        ranges, fields = kind.search_ranges(model), [x.name for x in dataclasses.fields(kind)]
        kept = [x for x in fields if x not in ranges and hasattr(given, x)]
        fixed = tuple((x, getattr(given, x)) for x in kept)
        if len(ranges) + len(fixed) != len(fields) or not ranges:
            raise ValueError(
                f"{kind.__name__}.search_ranges must name some of the fields {fields}, with all "
                f"that have no default, not {list(ranges)}"
            )
        names = tuple(x for x in fields if x in ranges)
        shapes = tuple(
            np.broadcast_shapes(*(np.shape(as_values(y)) for y in ranges[x])) for x in names
        )
        bounds = unchecked(kind, dict(fixed) | dict.fromkeys(names, 1)).field_bounds()
        least = [_least(bounds.get(x, (0,))[0], ranges[x][0]) for x in names]
        each = np.repeat(least, list(map(math.prod, shapes)))
        family = cls(kind, names, shapes, tuple(each.tolist()), fixed)
        if family.is_wide and not (to_descend or may_be_wide):
            raise ValueError(
                f"a grid spans 1 to {MOST_PARAMETERS} single numbers, and "
                f"{kind.__name__}.search_ranges has more, or arrays: use gradient_search"
            )
        is_array = [
            x and name not in kind._tuple_names for name, x in zip(names, shapes, strict=True)
        ]
        if any(is_array) and kind.is_grid:
            raise ValueError(
                f"{kind.__name__} has whole arrays as parameters: set is_grid = False, "
                "or declare them as tuple[int, ...]"
            )
        if is_traced(ranges):
            return family
        point = np.ceil(family.ranges(model)[1]).astype(int)
        try:
            built = family.policy(point)
        except ValueError:  # its own checks may refuse this one
            return family
        if built != (bare := family.grid(point)) or vars(built).keys() != vars(bare).keys():
            raise ValueError(f"searches skip {kind.__name__}.__post_init__: derive it in `order`")
        return family

    @property
    def name(self) -> str:
        return vars(self.kind).get("family", self.kind.__name__)

    @property
    def size(self) -> int:
        """How many numbers its parameters hold."""
        return len(self.least)

    @property
    def labels(self) -> list[str]:
        """Of each number, such as `s` or `levels[0]`."""
        pairs = zip(self.names, self.shapes, strict=True)
        return [f"{name}{[*at] or ''}" for name, shape in pairs for at in np.ndindex(shape)]

    @property
    def is_wide(self) -> bool:
        return (any(self.shapes) and not self.kind.is_grid) or self.size > MOST_PARAMETERS

    def _vector(self, values: Mapping[str, Given]) -> Array:
        xp, pairs = array_module(values), zip(self.names, self.shapes, strict=True)
        parts = [xp.broadcast_to(xp.asarray(values[x], np.float32), shape) for x, shape in pairs]
        return xp.concatenate([x.ravel() for x in parts])

    def ranges(self, model: Model) -> Array:
        """The low ends, and the high ones."""
        ranges = self.kind.search_ranges(model)
        ends = [self._vector({name: x[end] for name, x in ranges.items()}) for end in (0, 1)]
        return array_module(ends).stack(ends)

    def guess(self, model: Model) -> Array:
        return self._vector(self.kind.first_guess(model))

    def _named(self, points: Values) -> dict[str, Values | tuple[Values, ...]]:
        fields: dict[str, Values | tuple[Values, ...]] = {}
        start = 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            own = slice(start, start := start + math.prod(shape))
            if shape and name in self.kind._tuple_names:
                fields[name] = tuple(points[..., i] for i in range(own.start, own.stop))
            else:
                fields[name] = points[..., own].reshape(points.shape[:-1] + shape)
        return fields

    def grid(self, points: Values) -> Policy:
        """Unchecked, from parameters along the last axis."""
        return unchecked(self.kind, dict(self.fixed) | self._named(points))

    def member(self, numbers: Sequence[Values]) -> Policy:
        """Unchecked, from each of its numbers apart, which spares compiled code their stacking."""
        if any(self.shapes):
            return self.grid(array_module(numbers).stack(numbers, -1))
        return unchecked(self.kind, dict(self.fixed) | dict(zip(self.names, numbers, strict=True)))

    def policy(self, point: Values) -> Policy:
        fields = jax.tree.map(lambda x: x if x.ndim else x.item(), self._named(point))
        return self.kind(**dict(self.fixed), **fields)

    def point(self, policy: Policy) -> np.ndarray:
        return np.hstack([getattr(policy, name) for name in self.names])


def _least(bound: float, low: Given) -> int:
    if bound < 0 or (not is_traced(low) and np.min(np.asarray(low)) < 0):
        return -MAX_UNITS
    return int(isinstance(low, int) and low == 1)


def spec_of(policy: Policy) -> str:
    """A built-in rule as the command line spells it; any other policy as it prints."""
    return getattr(policy, "spec", None) or repr(policy)
