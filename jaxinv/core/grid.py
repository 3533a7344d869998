"""Grids of policies or learners, split up so that compiled code can map over them.

`SQ(s=[28, 29, 30], q=1)` stands for three policies. To simulate them side by side, the library has
to know which leaves of the pytree differ between them. It gives each leaf one of three roles:

- `VARIED` leaves are numbers or arrays that broadcast against each other to span the grid.
- `SHARED` leaves are arrays that every member uses whole, such as the weights of a network.
- `FIXED` leaves are not arrays, such as an activation function, and are compiled in as constants.

`roles_of` assigns the roles, and `Grid` holds the leaves sorted by role, with the grid flattened.
"""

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
    """A flat grid of pytrees with one structure, stored by the roles of their leaves.

    Attributes:
        varied: The leaves that differ between members, each with shape `(count,)`.
        shared: The arrays that all members share.
        fixed: The leaves that are not arrays.
        roles: The role of each leaf of a member, in order.
        structure: The structure of a member.
    """

    varied: tuple[Array, ...]
    shared: tuple[Values, ...]
    fixed: tuple[Hashable, ...] = static()
    roles: tuple[int, ...] = static()
    structure: PyTreeDef = static()

    @classmethod
    def of(cls, tree: T, roles: Sequence[int], as_given: bool = False) -> "Grid[T]":
        """Split a pytree by the roles of its leaves, and flatten the grid that it spans.

        Args:
            tree: A pytree, such as an agent whose policy has arrays as parameters.
            roles: The roles of its first leaves. Any further leaves are shared.
            as_given: Whether numbers keep their types. By default they become int32 or float32.

        Returns:
            The grid, with its members in row-major order.
        """
        leaves, structure = jax.tree.flatten(tree)
        roles = (*roles, *[SHARED] * (len(leaves) - len(roles)))

        def leaves_with(wanted: int) -> list:
            return [leaf for leaf, role in zip(leaves, roles, strict=True) if role == wanted]

        varied, shared, fixed = leaves_with(VARIED), leaves_with(SHARED), leaves_with(FIXED)
        shape = np.broadcast_shapes(*map(np.shape, varied))
        if not 1 <= math.prod(shape) <= MAX_POLICIES:
            raise ValueError(f"a grid must hold 1 to {MAX_POLICIES:,} policies, not {shape}")
        if not as_given:
            varied = [_in_32_bits(leaf) for leaf in varied]
            shared = [_in_32_bits(leaf) for leaf in shared]
        flat = [array_module(leaf).broadcast_to(leaf, shape).ravel() for leaf in varied]
        return cls(tuple(flat), tuple(shared), tuple(fixed), roles, structure)

    @classmethod
    def whole(cls, tree: Pytree, as_given: bool = False) -> "Grid":
        """Return a grid whose one member is this model, policy or learner."""
        return Grid.of(tree, roles_of(tree, is_grid=False), as_given)

    @property
    def count(self) -> int:
        """The number of members."""
        return len(self.varied[0]) if self.varied else 1

    @property
    def first(self) -> T:
        """The first member."""
        return self.member([leaf[0] for leaf in self.varied])

    def take(self, indices: Number) -> "Grid[T]":
        """Return the grid of the members at `indices`. An index past the end gives the last."""
        xp = array_module(self.varied, indices)
        return self.replace(varied=tuple(xp.take(x, indices, mode="clip") for x in self.varied))

    def member(self, varied: Sequence[Array]) -> T:
        """Rebuild the original pytree, with these values for its varied leaves."""
        by_role = iter(varied), iter(self.shared), iter(self.fixed)
        return jax.tree.unflatten(self.structure, [next(by_role[role]) for role in self.roles])


def roles_of(owner: Pytree, is_grid: bool) -> list[int]:
    """Return the role of each leaf of a policy, a learner or a model.

    A field spans the grid if its leaves are all numeric and broadcast against each other. Any other
    field is taken to be one object, such as a neural network, which all members share. If `is_grid`
    is false, no field spans the grid.
    """
    roles = []
    for field in dataclasses.fields(owner):
        if field.metadata.get("static"):
            continue
        leaves = jax.tree.leaves(getattr(owner, field.name))
        if is_grid and _could_be_a_grid(leaves):
            roles += [VARIED] * len(leaves)
        elif all(map(_is_numeric, leaves)):
            roles += [SHARED] * len(leaves)
        else:  # a Python number inside such an object may set a shape or decide a branch
            roles += [SHARED if _is_array(leaf) else FIXED for leaf in leaves]
    return roles


def grid_shape(owner: Pytree, roles: Sequence[int]) -> tuple[int, ...]:
    """Return the shape to which the varied leaves of `owner` broadcast."""
    pairs = zip(jax.tree.leaves(owner), roles, strict=True)
    return np.broadcast_shapes(*(np.shape(leaf) for leaf, role in pairs if role == VARIED))


def member_at(owner: Pytree, index: tuple[Number, ...]) -> Pytree:
    """Return the policy or learner at `index` in a grid, in Python numbers unless it is traced."""
    leaves, structure = jax.tree.flatten(owner)
    roles = roles_of(owner, getattr(owner, "is_grid", False))
    shape = grid_shape(owner, roles)
    if len(index) != len(shape):
        raise ValueError(f"a grid of shape {shape} has no member at {index}")

    def pick(leaf: Values) -> Number:
        value = array_module(leaf, index).broadcast_to(leaf, shape)[index]
        return value if is_traced(value) else value.item()

    pairs = zip(leaves, roles, strict=True)
    return jax.tree.unflatten(structure, [pick(x) if role == VARIED else x for x, role in pairs])


def warn_of_weights(owner: Pytree, is_grid: bool) -> None:
    """Warn if a field looks like a network's weights, but broadcasts and so is taken as a grid.

    A field looks like weights if it holds matrices inside nested containers.
    """
    if not is_grid:
        return
    for name, value in vars(owner).items():
        leaves = jax.tree.leaves(value)
        depth = max((len(path) for path, _ in jax.tree.leaves_with_path(value)), default=0)
        usual_depth = 1 if isinstance(value, tuple | list | dict | Pytree) else 0
        if depth > usual_depth and _could_be_a_grid(leaves) and max(map(np.ndim, leaves)) > 1:
            warn(f"the arrays in `{name}` are taken as a grid; for weights, set `is_grid = False`")


def _could_be_a_grid(leaves: list[Values]) -> bool:
    """Return whether the leaves are all numbers or arrays of numbers, and broadcast."""
    if not all(_is_numeric(leaf) and not _is_key(leaf) for leaf in leaves):
        return False
    try:
        np.broadcast_shapes(*(np.shape(leaf) for leaf in leaves))
    except ValueError:
        return False
    return True


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic)


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, int | float) or hasattr(leaf, "__array__") or _is_array(leaf)


def _is_key(leaf: object) -> bool:
    """Return whether `leaf` is a random key, from `jax.random.key` or from the older `PRNGKey`."""
    if isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return True
    return getattr(leaf, "dtype", None) == np.uint32 and getattr(leaf, "shape", ()) == (2,)


def _in_32_bits(leaf: Values) -> Values:
    """Convert integers to int32 and reals to float32, whatever JAX's x64 setting is."""
    if _is_key(leaf):
        return leaf
    array = leaf if is_traced(leaf) else np.asarray(leaf)
    if array.dtype.kind in "iu":
        check_range("an integer in a policy or a model", array, -(2**31), 2**31 - 1)
        return array.astype(np.int32)
    return array.astype(np.float32) if array.dtype.kind == "f" else array
