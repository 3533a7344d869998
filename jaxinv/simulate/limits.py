"""A model's `state_limits` and `action_limits`, as boxes of vectors.

A simulation needs no limits. The exact methods, the neural policies and the environments do, and
they work on flat vectors instead of pytrees. `Limits` reads and checks what the model declares,
`flattened` lays the numbers of a pytree end to end, and `Box` numbers the integer vectors between
two limits, so that a table can have one entry for each state.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import Values, array_module, as_values, check_range
from jaxinv.core.model import Model
from jaxinv.core.pytree import Pytree
from jaxinv.simulate.signature import MAX_STATE, ModelSignature, Tree, check_alike, leaf_shapes


def flattened(tree: Tree, dtype: type[np.number] = np.int32) -> Array:
    """Return all the numbers of a pytree in one vector."""
    xp = array_module(tree)
    parts = [xp.ravel(x).astype(dtype) for x in jax.tree.leaves(tree)]
    return xp.concatenate([np.zeros(0, dtype), *parts])


def unflattened(numbers: Values, like: Tree, keeps_type: bool = False) -> Tree:
    """Undo `flattened` along the last axis of `numbers`, into the structure and shapes of `like`.

    The leaves take the dtypes of `like` too, unless `keeps_type` is true.
    """
    leaves, structure = jax.tree.flatten(like)
    parts, start = [], 0
    for leaf in leaves:
        part = numbers[..., start : start + leaf.size].reshape(numbers.shape[:-1] + leaf.shape)
        parts.append(part if keeps_type else part.astype(leaf.dtype))
        start += leaf.size
    return jax.tree.unflatten(structure, parts)


def layout_of(tree: Tree) -> tuple[str, ...]:
    """Return the path and the shape of each leaf of a state as text, which a policy can store."""
    shapes = leaf_shapes(tree, "state")
    return tuple(f"{path}{list(shape)}" if shape else path for path, shape in shapes.items())


def check_layout(what: str, layout: tuple[str, ...], state: Tree) -> None:
    """Raise `ValueError` unless `state` has the `layout` that a table or a network was made for."""
    if layout != layout_of(state):
        raise ValueError(
            f"this {what} was made for another model, with {', '.join(layout)}; "
            f"not {', '.join(layout_of(state))}"
        )


class Box(Pytree):
    """The vectors from `low` to `high`, both included.

    If they are integers, each vector has an index, as an element of a flattened array does:

        index = sum((vector - low) * strides).

    Attributes:
        low, high: The limits of each coordinate.
        wraps: Whether each coordinate is a period counter, which goes round from `high` to `low`.
    """

    low: Values
    high: Values
    wraps: Values

    def nearest(self, numbers: Values) -> Array:
        """Move a vector into the box, by wrapping its period counters and clipping the rest."""
        xp, wrapped = array_module(self, numbers), self.low + (numbers - self.low) % self.sides
        return xp.where(self.wraps, wrapped, xp.clip(numbers, self.low, self.high))

    @property
    def sides(self) -> Array:
        """The number of integer values of each coordinate."""
        return cast(Array, self.high - self.low + 1)

    @property
    def size(self) -> float:
        """The number of integer vectors, as a float since it may be huge."""
        return math.prod(map(float, self.sides))

    @property
    def strides(self) -> Array:
        """Row-major strides, with the period counters slowest: a period's states lie together."""
        xp = array_module(self)

        def row_major(sides: Array) -> Array:
            return xp.cumprod(sides[::-1], dtype=sides.dtype)[::-1] // sides

        others, counters = xp.where(self.wraps, 1, self.sides), xp.where(self.wraps, self.sides, 1)
        return xp.where(self.wraps, row_major(counters) * others.prod(), row_major(others))

    def index_of(self, numbers: Values) -> Array:
        """Return the index of the vector in the box that is `nearest` to `numbers`."""
        return ((self.nearest(numbers) - self.low) * self.strides).sum()

    def at(self, indices: Values) -> Array:
        """Return the vectors that have these indices, along a new last axis."""
        low, strides, sides = (
            x.reshape((1,) * indices.ndim + (-1,)) for x in (self.low, self.strides, self.sides)
        )
        return cast(Array, low + indices[..., None] // strides % sides)

    def _coordinates(self, indices: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each coordinate of `at(indices)` but the counters; in turn, to save memory."""
        for i in np.flatnonzero(~self.wraps).tolist():
            yield i, self.low[i] + indices // self.strides[i] % self.sides[i]

    def around(self, indices: np.ndarray, also: "Box | None" = None) -> "Box":
        """Return the smallest box that holds the vectors with these indices, and the box `also`.

        The period counters keep their whole range.
        """
        if also is None:  # start from an empty box, whose limits are swapped
            low = np.where(self.wraps, self.low, self.high)
            high = np.where(self.wraps, self.high, self.low)
        else:
            low, high = np.array(also.low), np.array(also.high)
        for i, values in self._coordinates(indices):
            low[i], high[i] = values.min(initial=low[i]), values.max(initial=high[i])
        return Box(low, high, self.wraps)

    def indices_from(self, other: "Box", indices: np.ndarray) -> np.ndarray:
        """Convert `indices` in the `other` box to indices in this one, within a single period."""
        terms = ((x - self.low[i]) * self.strides[i] for i, x in other._coordinates(indices))
        return sum(terms, np.zeros_like(indices))


class Limits(NamedTuple):
    """The lowest and the highest state or action, in the shapes and dtypes that those have."""

    lowest: Tree
    highest: Tree

    @classmethod
    def of(cls, model: Model, method: str, types: Tree, purpose: str) -> "Limits":
        """Read a model's limits, and raise `ValueError` if they are missing or invalid.

        Args:
            model: The model to ask.
            method: `"state_limits"` or `"action_limits"`.
            types: The types of a state or an action.
            purpose: What needs the limits, for the error message if there are none.
        """
        declared = getattr(model, method)()
        if declared is None:
            raise ValueError(f"for {purpose}, give {type(model).__name__} a method {method}(self)")
        if not isinstance(declared, tuple | list) or len(declared) != 2:
            raise ValueError(f"{method} must return a pair: the lowest, and the highest")

        def convert_leaf(like: jax.ShapeDtypeStruct, limit: Values) -> np.ndarray:
            limit = np.asarray(as_values(limit))
            is_whole = like.dtype.kind != "f"
            number = limit + 0  # a boolean becomes an integer
            check_range(f"each of the {method}", number, -MAX_STATE, MAX_STATE - 1, is_whole)
            return np.broadcast_to(limit, like.shape).astype(like.dtype)

        def convert(limit: Tree) -> Tree:
            try:  # one number may stand for a whole array
                return jax.tree.map(convert_leaf, types, limit)
            except ValueError:
                check_alike(f"{method} must be laid out as what they limit", method, limit, types)
                raise

        limits = cls(*map(convert, declared))
        for (path, low), high in zip(
            jax.tree.leaves_with_path(limits.lowest), jax.tree.leaves(limits.highest), strict=True
        ):
            if (low > high).any():
                name = method + jax.tree_util.keystr(path)
                raise ValueError(f"{name} must run upward, not from {low} to {high}")
        return limits

    def box(self, wraps: Tree | None = None, dtype: type[np.number] = np.int32) -> Box:
        """Flatten the limits. `wraps` flags the leaves that are period counters, if any are."""
        flags = jax.tree.map(lambda _: False, self.lowest) if wraps is None else wraps
        flags = jax.tree.map(lambda flag, x: np.full(x.shape, flag), flags, self.lowest)
        return Box(
            flattened(self.lowest, dtype), flattened(self.highest, dtype), flattened(flags) == 1
        )


def period_counters(signature: ModelSignature) -> Tree:
    """Flag the leaves of the state that are period counters.

    A period counter is a single integer whose next value depends on itself and on nothing else.
    """
    leaves, structure = jax.tree.flatten(signature.state)
    flags = [
        leaf.shape == ()
        and leaf.dtype == np.int32
        and signature.step.reads[i] == {i}
        and not (signature.step.is_random[i] or signature.init.is_random[i])
        for i, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, flags)
