"""Families of policies, in which each policy is a vector of whole numbers.

Searches and learners work on points in Z^n, while a user writes a class with named fields. `Family`
converts between the two. For a class with the fields `s: int` and `levels: tuple[int, ...]`, the
point `[5, 8, 9]` is the policy with `s=5` and `levels=(8, 9)`.
"""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, NumberOrList, Values, array_module, as_values, is_traced
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import unchecked

# The most dimensions that a grid search spans. It is a judgement: the work grows exponentially with
# the dimension, and ten values on each of five axes are already 100,000 policies.
MAX_GRID_PARAMETERS = 5


class Family(NamedTuple):
    """A class of policies, with the fields that its `search_ranges` names as the parameters.

    A point is a vector of `size` numbers: the parameters, flattened and joined in the order of the
    fields. A family is hashable, so it can be a static argument of a compiled function.

    Attributes:
        kind: The class of the policies.
        names: The fields that are parameters.
        shapes: The shape of each parameter; `()` for a single number.
        least: The lowest value that a search may give each entry of a point.
        fixed: The name and the value of each other field.
    """

    kind: type[Policy]
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    least: tuple[int, ...]
    fixed: tuple[tuple[str, Hashable], ...]

    @classmethod
    @jax.ensure_compile_time_eval()  # learners call it while they are being traced
    def of(
        cls,
        given: "str | type[Policy] | Policy",
        model: Model,
        to_descend: bool = False,
        may_be_wide: bool = False,
    ) -> "Family":
        """Build the family that a user named, and check that it can be searched.

        Args:
            given: A name from the model's `policy_families`, a class of policies, or one policy.
                Fields that are not parameters keep the class's defaults, or that policy's values.
            model: The model on which the family will be searched.
            to_descend: Whether it is for a gradient search, which takes the `gradient_family`.
            may_be_wide: Whether to accept a family that a grid cannot span. A gradient search does.

        Returns:
            The family.
        """
        template = _look_up(given, model)
        kind = template if isinstance(template, type) else type(template)
        if to_descend and kind.gradient_family(model) is not kind:
            template = kind = kind.gradient_family(model)

        ranges = kind.search_ranges(model)
        fields = [field.name for field in dataclasses.fields(kind)]
        fixed_names = [name for name in fields if name not in ranges and hasattr(template, name)]
        if len(ranges) + len(fixed_names) != len(fields) or not ranges:
            raise ValueError(
                f"{kind.__name__}.search_ranges must name some of the fields {fields}, with all "
                f"that have no default, not {list(ranges)}"
            )
        fixed = tuple((name, getattr(template, name)) for name in fixed_names)
        names = tuple(name for name in fields if name in ranges)

        bounds = unchecked(kind, dict(fixed) | dict.fromkeys(names, 1)).field_bounds()
        shapes, least = [], []
        for name in names:
            shapes.append(np.broadcast_shapes(*(np.shape(as_values(end)) for end in ranges[name])))
            lower_bound = bounds[name][0] if name in bounds else 0
            least += [_lowest_value(lower_bound, ranges[name][0])] * math.prod(shapes[-1])

        family = cls(kind, names, tuple(shapes), tuple(least), fixed)
        family._check_shapes(may_be_wide=to_descend or may_be_wide)
        if not is_traced(ranges):
            family._check_constructor(model)
        return family

    def _check_shapes(self, may_be_wide: bool) -> None:
        """Raise `ValueError` if there are too many parameters, or arrays that would form a grid."""
        if self.is_wide and not may_be_wide:
            raise ValueError(
                f"a grid spans 1 to {MAX_GRID_PARAMETERS} single numbers, and "
                f"{self.kind.__name__}.search_ranges has more, or arrays: use gradient_search"
            )
        for name, shape in zip(self.names, self.shapes, strict=True):
            if shape and name not in self.kind._tuple_names and self.kind.is_grid:
                raise ValueError(
                    f"{self.kind.__name__} has whole arrays as parameters: set is_grid = False, "
                    "or declare them as tuple[int, ...]"
                )

    def _check_constructor(self, model: Model) -> None:
        """Raise `ValueError` if the class's `__post_init__` changes or adds a field.

        A search builds its policies without the constructor, and would then score the wrong ones.
        """
        point = np.ceil(self.ranges(model)[1]).astype(int)
        try:
            constructed = self.policy(point)
        except ValueError:  # the class's own checks may refuse this point
            return
        bare = self.grid(point)
        if constructed != bare or vars(constructed).keys() != vars(bare).keys():
            raise ValueError(
                f"searches skip {self.kind.__name__}.__post_init__, which changes or adds a field: "
                "derive it in `order`"
            )

    @property
    def name(self) -> str:
        """The `family` attribute of the class itself, or else the name of the class."""
        return vars(self.kind).get("family", self.kind.__name__)

    @property
    def size(self) -> int:
        """The length of a point."""
        return len(self.least)

    @property
    def labels(self) -> list[str]:
        """A name for each entry of a point, such as `s` or `levels[0]`."""
        labels = []
        for name, shape in zip(self.names, self.shapes, strict=True):
            labels += [f"{name}{list(index)}" if index else name for index in np.ndindex(shape)]
        return labels

    @property
    def is_wide(self) -> bool:
        """Whether a grid cannot span the family, since it has arrays or too many parameters."""
        return (any(self.shapes) and not self.kind.is_grid) or self.size > MAX_GRID_PARAMETERS

    def ranges(self, model: Model) -> Array:
        """Return the low and the high ends of the search ranges, with shape `(2, size)`."""
        ranges = self.kind.search_ranges(model)
        low = self._to_point({name: ends[0] for name, ends in ranges.items()})
        high = self._to_point({name: ends[1] for name, ends in ranges.items()})
        return array_module(low, high).stack([low, high])

    def guess(self, model: Model) -> Array:
        """Return the class's `first_guess` as a real point, with shape `(size,)`."""
        return self._to_point(self.kind.first_guess(model))

    def grid(self, points: Values) -> Policy:
        """Return the grid of policies at `points`, with shape `(*grid, size)`, with no checks."""
        return unchecked(self.kind, dict(self.fixed) | self._to_fields(points))

    def member(self, numbers: Sequence[Values]) -> Policy:
        """As `grid`, from a list of a point's entries, which compiled code need not stack."""
        if any(self.shapes):
            return self.grid(array_module(numbers).stack(numbers, -1))
        return unchecked(self.kind, dict(self.fixed) | dict(zip(self.names, numbers, strict=True)))

    def policy(self, point: Values) -> Policy:
        """Return the policy at one point, checked by its constructor and in Python numbers."""
        fields = jax.tree.map(lambda x: x if x.ndim else x.item(), self._to_fields(point))
        return self.kind(**dict(self.fixed), **fields)

    def point(self, policy: Policy) -> np.ndarray:
        """Return the point of one policy, with shape `(size,)`."""
        return np.hstack([getattr(policy, name) for name in self.names])

    def _to_point(self, fields: Mapping[str, NumberOrList]) -> Array:
        """Join the parameters, which are given by name, into one float32 vector."""
        xp, pairs = array_module(fields), zip(self.names, self.shapes, strict=True)
        parts = [xp.broadcast_to(xp.asarray(fields[x], np.float32), shape) for x, shape in pairs]
        return xp.concatenate([part.ravel() for part in parts])

    def _to_fields(self, points: Values) -> dict[str, Values | tuple[Values, ...]]:
        """Split the last axis of `points` into the parameters, by name."""
        fields: dict[str, Values | tuple[Values, ...]] = {}
        start = 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            stop = start + math.prod(shape)
            if shape and name in self.kind._tuple_names:
                fields[name] = tuple(points[..., i] for i in range(start, stop))
            else:
                fields[name] = points[..., start:stop].reshape(points.shape[:-1] + shape)
            start = stop
        return fields


def _look_up(family: str | type[Policy] | Policy, model: Model) -> type[Policy] | Policy:
    """Return the class that a name stands for. A class of policies, or a policy, is unchanged."""
    by_name = model.policy_families()
    if isinstance(family, str) and family in by_name:
        return by_name[family]
    if isinstance(family, Policy) or (isinstance(family, type) and issubclass(family, Policy)):
        return family
    names = f" or one of {', '.join(by_name)}" if by_name else ""
    raise ValueError(f"the family must be a class of policies{names}, not {family!r}")


def _lowest_value(lower_bound: float, range_start: NumberOrList) -> int:
    """Return how low a search may take a parameter, from its `field_bounds` and its range."""
    if lower_bound < 0 or (not is_traced(range_start) and np.min(np.asarray(range_start)) < 0):
        return -MAX_UNITS
    return 1 if isinstance(range_start, int) and range_start == 1 else 0


def spec_of(policy: Policy) -> str:
    """Return a rule's spelling on the command line, or the repr of any other policy."""
    return getattr(policy, "spec", None) or repr(policy)
