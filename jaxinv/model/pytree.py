"""Frozen dataclasses that JAX can map over."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """Declare a field that fixes a shape: changing it compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses are frozen dataclasses whose fields are leaves, unless declared `static()`.

    `__post_init__` runs when a user builds one, and not when JAX rebuilds one around tracers or
    placeholders, so it may check values.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(dataclass)
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in leaves]
            return keyed, tuple(getattr(tree, name) for name in fixed)

        def unflatten(statics: tuple[Any, ...], children: Iterable[Any]) -> Any:
            tree = object.__new__(cls)
            vars(tree).update(zip(fixed + leaves, (*statics, *children), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
