"""Many policies or learners of one class, taken apart so that compiled code can map over them."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxinv.core.checks import (
    MAX_POLICIES,
    Number,
    Values,
    array_module,
    check_range,
    is_traced,
    warn,
)
from jaxinv.core.pytree import Pytree, static

T = TypeVar("T")
VARIED, SHARED, FIXED = range(3)


class Grid(Pytree, Generic[T]):
    """A pytree whose leaves vary over a flat grid, are shared arrays, or are no arrays at all."""

    varied: tuple[Array, ...]  # each (count,)
    shared: tuple[Values, ...]
    fixed: tuple[Hashable, ...] = static()
    roles: tuple[int, ...] = static()  # of each leaf
    structure: PyTreeDef = static()

    @classmethod
    def of(cls, tree: T, roles: Sequence[int], as_given: bool = False) -> "Grid[T]":
        """Leaves past the `roles` are shared. Unless kept `as_given`, numbers take 32 bits."""
        leaves, structure = jax.tree.flatten(tree)
        roles = (*roles, *[SHARED] * (len(leaves) - len(roles)))
        varied, shared, fixed = (
            [leaf for leaf, its in zip(leaves, roles, strict=True) if its == role]
            for role in (VARIED, SHARED, FIXED)
        )
        shape = np.broadcast_shapes(*map(np.shape, varied))
        if not 1 <= math.prod(shape) <= MAX_POLICIES:
            raise ValueError(f"a grid must hold 1 to {MAX_POLICIES:,} policies, not {shape}")
        if not as_given:
            varied, shared = ([_in_32_bits(x) for x in some] for some in (varied, shared))
        flat = [array_module(x).broadcast_to(x, shape).ravel() for x in varied]
        return cls(tuple(flat), tuple(shared), tuple(fixed), roles, structure)

    @classmethod
    def whole(cls, tree: Pytree, as_given: bool = False) -> "Grid":
        """One model, policy or learner, none of whose fields vary."""
        return Grid.of(tree, roles_of(tree, is_grid=False), as_given)

    @property
    def count(self) -> int:
        return len(self.varied[0]) if self.varied else 1

    def take(self, indices: Number) -> "Grid[T]":
        """The members at `indices`; the last stands in for any past the end."""
        xp = array_module(self.varied, indices)
        return self.replace(varied=tuple(xp.take(x, indices, mode="clip") for x in self.varied))

    def member(self, varied: Sequence[Array]) -> T:
        """The tree again, around these values of its varied leaves."""
        leaves = iter(varied), iter(self.shared), iter(self.fixed)
        return jax.tree.unflatten(self.structure, [next(leaves[role]) for role in self.roles])

    @property
    def first(self) -> T:
        return self.member([x[0] for x in self.varied])


def roles_of(owner: Pytree, is_grid: bool) -> list[int]:
    """The role of each leaf of a policy or a learner.

    Numbers and arrays span the grid. So does a container of them, unless it could not: then it is
    a network, say, and is held whole.
    """
    roles = []
    for field in dataclasses.fields(owner):
        value = getattr(owner, field.name)
        leaves = [] if field.metadata.get("static") else jax.tree.leaves(value)
        if is_grid and _could_be_a_grid(leaves):
            roles += [VARIED] * len(leaves)
        else:  # a plain number inside a network may fix a shape or a branch
            is_shared = _is_numeric if all(map(_is_numeric, leaves)) else _is_array
            roles += [SHARED if is_shared(x) else FIXED for x in leaves]
    return roles


def grid_shape(owner: Pytree, roles: Sequence[int]) -> tuple[int, ...]:
    pairs = zip(jax.tree.leaves(owner), roles, strict=True)
    return np.broadcast_shapes(*(np.shape(leaf) for leaf, role in pairs if role == VARIED))


def member_at(owner: Pytree, index: tuple[Number, ...]) -> Pytree:
    """The policy or learner at one place in a grid. Known parameters become plain numbers."""
    (leaves, structure), roles = jax.tree.flatten(owner), roles_of(owner, owner.is_grid)  # type: ignore[attr-defined]
    shape = grid_shape(owner, roles)
    if len(index) != len(shape):
        raise ValueError(f"a grid of shape {shape} has no member at {index}")

    def picked(leaf: Values) -> Number:
        value = array_module(leaf, index).broadcast_to(leaf, shape)[index]
        return value if is_traced(value) else value.item()

    pairs = zip(leaves, roles, strict=True)
    return jax.tree.unflatten(structure, [picked(x) if role == VARIED else x for x, role in pairs])


def warn_of_weights(owner: Pytree, is_grid: bool) -> None:
    """The layers of a small network may happen to broadcast."""
    for name, value in vars(owner).items() if is_grid else ():
        paths, leaves = zip(*jax.tree.leaves_with_path(value) or [((), 0)], strict=True)
        is_layered = max(map(len, paths)) > isinstance(value, tuple | list | dict | Pytree)
        if is_layered and _could_be_a_grid(list(leaves)) and max(map(np.ndim, leaves)) > 1:
            warn(f"the arrays in `{name}` are taken as a grid; for weights, set `is_grid = False`")


def _could_be_a_grid(leaves: list[Values]) -> bool:
    if not all(_is_numeric(x) and not _is_key(x) for x in leaves):
        return False
    try:
        np.broadcast_shapes(*(np.shape(x) for x in leaves))
    except ValueError:
        return False
    return True


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic)


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, int | float) or hasattr(leaf, "__array__") or _is_array(leaf)


def _is_key(leaf: object) -> bool:
    """Of the new kind, or of the old."""
    if isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return True
    return getattr(leaf, "dtype", None) == np.uint32 and getattr(leaf, "shape", ()) == (2,)


def _in_32_bits(leaf: Values) -> Values:
    if _is_key(leaf):
        return leaf
    array = leaf if is_traced(leaf) else np.asarray(leaf)
    if array.dtype.kind in "iu":
        check_range("an integer in a policy or a model", array, -(2**31), 2**31 - 1)
        return array.astype(np.int32)
    return array.astype(np.float32) if array.dtype.kind == "f" else array
