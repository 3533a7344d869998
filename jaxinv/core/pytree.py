"""Base classes that make the library's objects into JAX pytrees.

A pytree is a container that JAX can take apart into arrays (its leaves) and put together again.
Only pytrees can be passed through `jax.jit`, `jax.vmap` and `jax.grad`.

- `Pytree` is the base of models, policies, learners and distributions. Each subclass becomes a
  frozen dataclass whose fields are leaves, except for those declared with `static`.
- `Extended` is a mixin for named tuples, such as results. It adds fields that are left out when
  the tuple is unpacked.

Neither JAX's `register_dataclass` nor Equinox's `Module` can replace `Pytree`. The first runs a
class's checks on tracers, and under the second a user's `lax.scan(self.method, ...)` fails to hash.
"""

import dataclasses
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import MISSING
from typing import Any, ClassVar, Protocol, Self, TypeVar, dataclass_transform, get_origin

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import as_values, check_count, check_range, is_traced, is_within
from jaxinv.core.display import is_real, short_repr

P = TypeVar("P", bound="Pytree")
Stored_co = TypeVar("Stored_co", covariant=True)
Accepted_contra = TypeVar("Accepted_contra", contravariant=True)


class Converted(Protocol[Stored_co, Accepted_contra]):
    """The annotation of a field that is converted when the object is built.

    `Converted[Array, Sequence[float]]` tells a type checker that the constructor accepts a
    sequence, and that reading the field gives an array. It has no effect at run time.
    """

    def __get__(self, instance: object, owner: object) -> Stored_co: ...
    def __set__(self, instance: object, value: Accepted_contra) -> None: ...


def static(
    *,
    default: object = MISSING,
    default_factory: object = MISSING,
    init: bool = True,
    repr: bool = True,
    hash: bool | None = None,
    compare: bool = True,
    kw_only: object = MISSING,
) -> Any:
    """Declare a field of a model, a policy or a learner that is fixed at compile time.

    JAX traces ordinary fields, so their values can change without compiling again, but they cannot
    set an array's shape or decide a Python `if`. A static field can. Its value must be hashable,
    and each new value is compiled separately.

    Args:
        default: The field's default value.
        default_factory: A function with no arguments that returns the default value.
        init, repr, hash, compare, kw_only: As in `dataclasses.field`.

    Returns:
        A dataclass field, to be assigned in the body of the class.

    Examples:
        >>> import jax, jaxinv as ji
        >>> class MovingAverage(ji.Learner):
        ...     safety_stock: float
        ...     window: int = ji.static(default=4)
        >>> jax.tree.leaves(MovingAverage(2.5, window=8))
        [2.5]
    """
    field: Callable[..., object] = dataclasses.field  # no one overload takes both kinds of default
    return field(
        default=default,
        default_factory=default_factory,
        init=init,
        repr=repr,
        hash=hash,
        compare=compare,
        kw_only=kw_only,
        metadata={"static": True},
    )


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """A base class whose subclasses are frozen dataclasses and JAX pytrees.

    A field is a leaf unless it is declared with `static()`. Two objects are equal if they have the
    same class and equal fields.

    `__post_init__` runs when a user builds an object, and not when JAX rebuilds one around tracers
    or placeholders. It may therefore check values and raise.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    _static_names: ClassVar[list[str]]
    _leaf_names: ClassVar[list[str]]
    _tuple_names: ClassVar[list[str]]  # a list given for any other field becomes an array

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A dataclass would take an inherited method for the default of a field of the same name.
        for name in inspect.get_annotations(cls).keys() - vars(cls).keys():
            if inspect.isroutine(getattr(cls, name, None)):
                setattr(cls, name, dataclasses.field())
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))
        # The names are kept on the class, so that cloudpickle sends them to other processes.
        cls._static_names = [field.name for field in fields if field.metadata.get("static")]
        cls._leaf_names = [field.name for field in fields if field.name not in cls._static_names]
        cls._tuple_names = [field.name for field in fields if _is_tuple_annotation(field.type)]
        _register_with_jax(cls)

    def __post_init__(self) -> None:
        """Check each field that `field_bounds` names, and convert lists to arrays or tuples."""
        for name, (low, high) in self.field_bounds().items():
            value, label = getattr(self, name), self._field_label(name)
            is_tuple = name in self._tuple_names
            if is_tuple and not (isinstance(value, list | tuple | range) or np.ndim(value)):
                raise ValueError(f"{label} must be a list, not {value!r}")
            entries = list(value) if is_tuple else [value]
            if name in self._static_names:
                entries = [check_count(label, entry, int(low), int(high)) for entry in entries]
            else:
                entries = [as_values(entry) for entry in entries]
                for entry in entries:
                    check_range(label, entry, low, high)
            object.__setattr__(self, name, tuple(entries) if is_tuple else entries[0])

    def field_bounds(self) -> Mapping[str, tuple[float, float]]:
        """Return the lowest and the highest valid value of some of the fields.

        Override it to have those fields checked. A value outside its bounds raises `ValueError`
        when the object is built. A traced value cannot raise, so it makes the results NaN. A static
        field that is named here must be a whole number.

        Returns:
            A pair `(low, high)` for each field to check, by name. By default there are none.
        """
        return {}

    def replace(self, **changes: object) -> Self:
        """Return a copy with some fields changed, checked as a new object is.

        Args:
            **changes: The new values, by the names of their fields.

        Returns:
            An object of the same class.
        """
        return dataclasses.replace(self, **changes)

    def _field_label(self, name: str) -> str:
        """Return what an error message calls the field `name`."""
        return name

    def _fields_are_valid(self) -> Array:
        """Return whether the fields lie within `field_bounds`, as a flag that may be traced."""
        cases = [
            (leaf, low, high)
            for name, (low, high) in self.field_bounds().items()
            for leaf in jax.tree.leaves(getattr(self, name))
        ]
        return is_within(*cases)

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        structure: object  # jaxlib's stubs hide that a tree's structure can be compared
        leaves, structure = jax.tree.flatten(self)
        other_leaves, other_structure = jax.tree.flatten(other)
        if structure != other_structure or is_traced(leaves, other_leaves):
            return False
        pairs = zip(leaves, other_leaves, strict=True)
        return all(np.shape(x) == np.shape(y) and bool(np.all(x == y)) for x, y in pairs)

    def __hash__(self) -> int:
        scalars = [x for x in jax.tree.leaves(self) if np.ndim(x) == 0 and not is_traced(x)]
        return hash((type(self), *(float(x) for x in scalars if is_real(x))))

    def __repr__(self) -> str:
        return short_repr(self, *(field.name for field in dataclasses.fields(self) if field.repr))


def unchecked(kind: type[P], fields: Mapping[str, object]) -> P:
    """Build an instance of `kind` from its fields, without running `__init__` or any check."""
    tree = object.__new__(kind)
    vars(tree).update(fields)
    return tree


def _register_with_jax(cls: type[Pytree]) -> None:
    """Tell JAX how to take an instance of `cls` apart, and how to rebuild it with no checks."""

    def flatten(tree: Pytree) -> tuple[list[object], tuple[Hashable, ...]]:
        statics = tuple([getattr(tree, name) for name in cls._static_names])
        return [getattr(tree, name) for name in cls._leaf_names], statics

    def flatten_with_keys(tree: Pytree) -> tuple[list[tuple[Hashable, object]], Iterable[Hashable]]:
        children, statics = flatten(tree)
        keys = map(jax.tree_util.GetAttrKey, cls._leaf_names)
        return list(zip(keys, children, strict=True)), statics

    def unflatten(statics: Any, children: Iterable[object]) -> Pytree:
        names = cls._static_names + cls._leaf_names
        return unchecked(cls, dict(zip(names, (*statics, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def _is_tuple_annotation(annotation: object) -> bool:
    if isinstance(annotation, str):  # under `from __future__ import annotations`
        return annotation.partition("[")[0] in ("tuple", "Tuple", "typing.Tuple")
    return (get_origin(annotation) or annotation) is tuple


class Extended:
    """A mixin that adds fields to a named tuple without changing how the tuple unpacks.

    A released result can so gain a field, and `profit, stderr, ... = result` still works. The extra
    fields are attributes, keyword arguments of the constructor, and leaves of the pytree.

    List this class before the named tuple among the bases, and set two class attributes:

    - `_extra` names the extra fields. A class attribute of the same name is the field's default.
    - `_nested` names those extra fields that `_asdict` and the repr leave out.
    """

    _extra: ClassVar[tuple[str, ...]]
    _nested: ClassVar[tuple[str, ...]] = ()
    __signature__: ClassVar[inspect.Signature | None]  # which `help` shows

    def __init_subclass__(cls) -> None:
        """Register the class with JAX, and give it a signature that lists all of its fields."""
        if not issubclass(cls, tuple):  # a further mixin, which has no fields yet
            return
        keys = [jax.tree_util.GetAttrKey(name) for name in cls._names()]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda tree: (list(zip(keys, tree._as_full_dict().values(), strict=True)), None),
            lambda _, leaves: cls._from_all_fields(*leaves),
        )
        has_own_constructor = cls.__new__ is not Extended.__new__
        cls.__signature__ = None if has_own_constructor else _signature_of_fields(cls)

    def __new__(cls, *fields: object, **named: object) -> Self:
        extra = {name: named.pop(name) for name in cls._extra if name in named}
        tree = super().__new__(cls, *fields, **named)
        vars(tree).update(extra)
        return tree

    @classmethod
    def _names(cls) -> tuple[str, ...]:
        """Return the names of all fields: the tuple's, and then the extra ones."""
        return *getattr(cls, "_fields", ()), *cls._extra

    @classmethod
    def _from_all_fields(cls, *values: object) -> Self:
        """Build an instance from the values of all fields, in the order of `_names`."""
        new_tuple: Callable[..., Self] = tuple.__new__
        size = len(values) - len(cls._extra)
        tree = new_tuple(cls, values[:size])
        vars(tree).update(zip(cls._extra, values[size:], strict=True))
        return tree

    def _as_full_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._names()}

    def _asdict(self) -> dict[str, Any]:
        return {name: x for name, x in self._as_full_dict().items() if name not in self._nested}

    def _replace(self, /, **changes: Any) -> Self:
        if unknown := changes.keys() - self._names():
            raise ValueError(f"got unexpected field names: {sorted(unknown)}")
        return self._from_all_fields(*(self._as_full_dict() | changes).values())

    def __repr__(self) -> str:
        return short_repr(self, *self._asdict())


def _signature_of_fields(cls: type[Extended]) -> inspect.Signature:
    """Return the signature that `Extended.__new__` has in effect for this class.

    The tuple's fields come first, and the extra ones follow as keyword-only parameters.
    """
    annotations: dict[str, object] = {}
    for base in reversed(cls.__mro__):
        annotations |= inspect.get_annotations(base)
    empty, parameters = inspect.Parameter.empty, []
    for name in cls._names():
        kind: inspect._ParameterKind
        if name in cls._extra:
            kind, default = inspect.Parameter.KEYWORD_ONLY, getattr(cls, name, empty)
        else:
            kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
            default = getattr(cls, "_field_defaults", {}).get(name, empty)
        annotation = annotations.get(name, empty)
        parameters.append(inspect.Parameter(name, kind, default=default, annotation=annotation))
    return inspect.Signature(parameters)
