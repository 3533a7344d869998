"""Frozen dataclasses that JAX can map over.

Neither JAX's `register_dataclass` nor Equinox's `Module` would do: the first runs checks on
tracers, and under the second a user's `lax.scan(self.method, ...)` fails to hash.
"""

import dataclasses
import inspect
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array

from jaxinv.model.checks import as_values, check_range, is_traced, is_within
from jaxinv.model.display import brief, is_real

P = TypeVar("P", bound="Pytree")


def static(**options: Any) -> Any:
    """Declare a field that fixes a shape, as in `window: int = static(default=4)`."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses are frozen dataclasses whose fields are leaves, unless declared `static()`.

    `__post_init__` runs when a user builds one, and not when JAX rebuilds one around tracers or
    placeholders, so it may check values.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    _field_owner = ""  # follows a field's name in a message

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in inspect.get_annotations(cls).keys() - vars(cls).keys():
            if inspect.isroutine(getattr(cls, name, None)):  # an inherited method is no default
                setattr(cls, name, dataclasses.field())
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]

        def flatten(tree: Self) -> tuple[list[object], tuple[Hashable, ...]]:
            return [getattr(tree, x) for x in leaves], tuple([getattr(tree, x) for x in fixed])

        def with_keys(tree: Self) -> tuple[Iterable[tuple[Hashable, object]], Hashable]:
            children, statics = flatten(tree)
            return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), statics

        def unflatten(statics: Any, children: Iterable[object]) -> Pytree:
            return unchecked(cls, dict(zip(fixed + leaves, (*statics, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for name, (low, high) in self._field_bounds().items():
            object.__setattr__(self, name, as_values(getattr(self, name)))
            check_range(name + self._field_owner, getattr(self, name), low, high)

    def _field_bounds(self) -> Mapping[str, tuple[float, float]]:
        """Of fields. Known values are checked at once, and traced ones by `_fields_are_valid`."""
        return {}

    def _fields_are_valid(self) -> Array:
        return is_within(*((getattr(self, x), *ends) for x, ends in self._field_bounds().items()))

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def __eq__(self, other: object) -> bool:
        (mine, structure), (theirs, alike) = jax.tree.flatten(self), jax.tree.flatten(other)
        if self is other or structure != alike or is_traced(mine, theirs):  # type: ignore[operator]
            return self is other
        pairs = zip(mine, theirs, strict=True)
        return all(np.shape(x) == np.shape(y) and bool(np.all(x == y)) for x, y in pairs)

    def __hash__(self) -> int:
        leaves = [x for x in jax.tree.leaves(self) if np.ndim(x) == 0 and not is_traced(x)]
        return hash((type(self), *(float(x) for x in leaves if is_real(x))))

    def __repr__(self) -> str:
        return brief(self, *(x.name for x in dataclasses.fields(self) if x.repr))


def unchecked(kind: type[P], fields: Mapping[str, object]) -> P:
    """An instance with these fields, whatever they hold."""
    tree = object.__new__(kind)
    vars(tree).update(fields)
    return tree
