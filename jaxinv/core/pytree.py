"""Frozen dataclasses that JAX can map over.

Neither JAX's `register_dataclass` nor Equinox's `Module` would do: the first runs checks on
tracers, and under the second a user's `lax.scan(self.method, ...)` fails to hash.
"""

import dataclasses
import inspect
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, ClassVar, Protocol, Self, TypeVar, cast, dataclass_transform, get_origin

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import as_values, check_count, check_range, is_traced, is_within
from jaxinv.core.display import brief, is_real

P = TypeVar("P", bound="Pytree")
Held_co = TypeVar("Held_co", covariant=True)
Given_contra = TypeVar("Given_contra", contravariant=True)


class Converted(Protocol[Held_co, Given_contra]):
    """To a type checker: a field that holds one type, and may be given as another."""

    def __get__(self, owner: object, kind: object) -> Held_co: ...
    def __set__(self, owner: object, value: Given_contra) -> None: ...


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

    _static_names: ClassVar[list[str]]
    _leaf_names: ClassVar[list[str]]
    _tuple_names: ClassVar[list[str]]  # a list given for any other field becomes an array
    _field_owner = ""  # follows a field's name in a message

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in inspect.get_annotations(cls).keys() - vars(cls).keys():
            if inspect.isroutine(getattr(cls, name, None)):  # an inherited method is no default
                setattr(cls, name, dataclasses.field())
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))
        # On the class, so that one which cloudpickle rebuilds in another process gets them too.
        cls._static_names = [field.name for field in fields if field.metadata.get("static")]
        cls._leaf_names = [field.name for field in fields if field.name not in cls._static_names]
        cls._tuple_names = [x.name for x in fields if _is_a_tuple(x.type)]

        def flatten(tree: Self) -> tuple[list[object], tuple[Hashable, ...]]:
            statics = tuple([getattr(tree, x) for x in cls._static_names])
            return [getattr(tree, x) for x in cls._leaf_names], statics

        def with_keys(tree: Self) -> tuple[Iterable[tuple[Hashable, object]], Hashable]:
            children, statics = flatten(tree)
            keys = map(jax.tree_util.GetAttrKey, cls._leaf_names)
            return list(zip(keys, children, strict=True)), statics

        def unflatten(statics: Any, children: Iterable[object]) -> Pytree:
            names = cls._static_names + cls._leaf_names
            return unchecked(cls, dict(zip(names, (*statics, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for name, (low, high) in self.field_bounds().items():
            value, named = getattr(self, name), name + self._field_owner
            is_tuple = name in self._tuple_names
            if is_tuple and not (isinstance(value, list | tuple | range) or np.ndim(value)):
                raise ValueError(f"{named} must be a list, not {value!r}")
            parts = list(value) if is_tuple else [value]
            if name in self._static_names:
                parts = [check_count(named, x, int(low), int(high)) for x in parts]
            else:
                parts = list(map(as_values, parts))
                for part in parts:
                    check_range(named, part, low, high)
            object.__setattr__(self, name, tuple(parts) if is_tuple else parts[0])

    def field_bounds(self) -> Mapping[str, tuple[float, float]]:
        """The least and the most that some fields may be. A static one must be a whole number.

        Known values are checked when the object is built. Traced ones make a result NaN.
        """
        return {}

    def _fields_are_valid(self) -> Array:
        bounds = self.field_bounds().items()
        return is_within(
            *((x, *ends) for name, ends in bounds for x in jax.tree.leaves(getattr(self, name)))
        )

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


def _is_a_tuple(annotation: object) -> bool:
    if isinstance(annotation, str):  # under `from __future__ import annotations`
        return annotation.partition("[")[0] in ("tuple", "Tuple", "typing.Tuple")
    return (get_origin(annotation) or annotation) is tuple


def unchecked(kind: type[P], fields: Mapping[str, object]) -> P:
    """An instance with these fields, whatever they hold."""
    tree = object.__new__(kind)
    vars(tree).update(fields)
    return tree


class Extended:
    """Gives a named tuple `_extra` fields: leaves of the pytree, but left out when it unpacks.

    A program that unpacks the tuple as it was released so keeps working.
    """

    _extra: ClassVar[tuple[str, ...]]
    _nested: ClassVar[tuple[str, ...]] = ()  # those of them that `_asdict` leaves out too

    def __init_subclass__(cls) -> None:
        if names := getattr(cls, "_fields", None) and cls._names():
            keys = [jax.tree_util.GetAttrKey(x) for x in names]
            jax.tree_util.register_pytree_with_keys(
                cls,
                lambda tree: (list(zip(keys, tree._leaves().values(), strict=True)), None),
                lambda _, leaves: cls._whole(*leaves),
            )

    def __new__(cls, *fields: object, **named: object) -> Self:
        extra = {x: named.pop(x) for x in cls._extra if x in named}
        tree = super().__new__(cls, *fields, **named)
        vars(tree).update(extra)
        return tree

    @classmethod
    def _names(cls) -> tuple[str, ...]:
        return *cls._fields, *cls._extra  # type: ignore[attr-defined]

    @classmethod
    def _whole(cls, *leaves: object) -> Self:
        tree = cast(Self, tuple.__new__(cls, leaves[: -len(cls._extra)]))  # type: ignore[type-var]
        vars(tree).update(zip(cls._extra, leaves[-len(cls._extra) :], strict=True))
        return tree

    def _leaves(self) -> dict[str, Any]:
        return {x: getattr(self, x) for x in self._names()}

    def _asdict(self) -> dict[str, Any]:
        return {k: x for k, x in self._leaves().items() if k not in self._nested}

    def _replace(self, **changes: object) -> Self:
        if unknown := changes.keys() - self._names():
            raise ValueError(f"got unexpected field names: {sorted(unknown)}")
        return self._whole(*(self._leaves() | changes).values())

    def __repr__(self) -> str:
        return brief(self, *self._asdict())
