"""A model's limits, as a box around the numbers of a state or an action laid end to end."""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import Values, array_module, as_values, check_range
from jaxinv.core.model import Model
from jaxinv.core.pytree import Pytree
from jaxinv.simulate.outline import MAX_STATE, Outline, Tree, check_alike, named_leaves


def flattened(tree: Tree, dtype: type[np.number] = np.int32) -> Array:
    """All the numbers of a pytree, in one vector."""
    xp = array_module(tree)
    parts = [xp.ravel(x).astype(dtype) for x in jax.tree.leaves(tree)]
    return xp.concatenate([np.zeros(0, dtype), *parts])


def unflattened(numbers: Values, like: Tree, keeps_type: bool = False) -> Tree:
    """From numbers along the last axis: the shapes of `like`, and its types unless `keeps_type`."""
    (leaves, structure), start, parts = jax.tree.flatten(like), 0, []
    for leaf in leaves:
        part = numbers[..., start : start + leaf.size].reshape(numbers.shape[:-1] + leaf.shape)
        parts.append(part if keeps_type else part.astype(leaf.dtype))
        start += leaf.size
    return jax.tree.unflatten(structure, parts)


def layout_of(tree: Tree) -> tuple[str, ...]:
    """The path and the shape of each leaf."""
    return tuple(
        f"{path}{list(shape) or ''}" for path, shape in named_leaves(tree, "state").items()
    )


def check_layout(what: str, layout: tuple[str, ...], state: Tree) -> None:
    """Raise `ValueError` if a policy's numbers would mean something else in this `state`."""
    if layout != layout_of(state):
        raise ValueError(
            f"this {what} was made for another model, with {', '.join(layout)}; "
            f"not {', '.join(layout_of(state))}"
        )


class Box(Pytree):
    """Vectors from `low` to `high`. If they are whole, each has a place: its number among all.

    Where it `wraps`, a number is a count of periods, and goes round from `high` to `low`.
    """

    low: Values
    high: Values
    wraps: Values

    def nearest(self, numbers: Values) -> Array:
        """The vector in the box that stands for `numbers`."""
        xp, wrapped = array_module(self, numbers), self.low + (numbers - self.low) % self.sides
        return xp.where(self.wraps, wrapped, xp.clip(numbers, self.low, self.high))

    @property
    def sides(self) -> Array:
        return cast(Array, self.high - self.low + 1)

    @property
    def size(self) -> float:
        """How many whole vectors it holds."""
        return math.prod(map(float, self.sides))

    @property
    def strides(self) -> Array:
        """Counts of periods run slowest, so that the states of one period lie together."""
        xp = array_module(self)

        def running(sides: Array) -> Array:
            return xp.cumprod(sides[::-1], dtype=sides.dtype)[::-1] // sides

        others, counters = xp.where(self.wraps, 1, self.sides), xp.where(self.wraps, self.sides, 1)
        return xp.where(self.wraps, running(counters) * others.prod(), running(others))

    def place_of(self, numbers: Values) -> Array:
        return ((self.nearest(numbers) - self.low) * self.strides).sum()

    def at(self, places: Values) -> Array:
        """The vectors at these places, along a new last axis."""
        low, strides, sides = (
            x.reshape((1,) * places.ndim + (-1,)) for x in (self.low, self.strides, self.sides)
        )
        return cast(Array, low + places[..., None] // strides % sides)

    def _columns(self, places: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """As `at`, one number after another, and without the counts of periods."""
        for i in np.flatnonzero(~self.wraps).tolist():
            yield i, self.low[i] + places // self.strides[i] % self.sides[i]

    def around(self, places: np.ndarray, also: "Box | None" = None) -> "Box":
        """The least box that holds the vectors at `places`, with `also`. The counts stay whole."""
        empty = np.where(self.wraps, self.low, self.high), np.where(self.wraps, self.high, self.low)
        low, high = map(np.array, empty if also is None else (also.low, also.high))
        for i, numbers in self._columns(places):
            low[i], high[i] = numbers.min(initial=low[i]), numbers.max(initial=high[i])
        return Box(low, high, self.wraps)

    def places_from(self, other: "Box", places: np.ndarray) -> np.ndarray:
        """The places here, within a period, of the vectors at `places` in the `other` box."""
        parts = ((x - self.low[i]) * self.strides[i] for i, x in other._columns(places))
        return sum(parts, np.zeros_like(places))


class Limits(NamedTuple):
    """The lowest and the highest state or action, in the shapes and types that those have."""

    lowest: Tree
    highest: Tree

    @classmethod
    def of(cls, model: Model, method: str, types: Tree, purpose: str) -> "Limits":
        """From the model's `method`, which `purpose` needs; or `ValueError`."""
        given = getattr(model, method)()
        if given is None:
            raise ValueError(f"for {purpose}, give {type(model).__name__} a method {method}(self)")
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise ValueError(f"{method} must return a pair: the lowest, and the highest")

        def typed(like: jax.ShapeDtypeStruct, limit: Values) -> np.ndarray:
            limit = np.asarray(as_values(limit))
            is_whole = like.dtype.kind != "f"
            check_range(f"each of the {method}", limit + 0, -MAX_STATE, MAX_STATE - 1, is_whole)
            return np.broadcast_to(limit, like.shape).astype(like.dtype)

        def shaped(end: Tree) -> Tree:
            try:  # one number may stand for a whole array
                return jax.tree.map(typed, types, end)
            except ValueError:
                check_alike(f"{method} must be laid out as what they limit", method, end, types)
                raise

        limits = cls(*map(shaped, given))
        for (path, low), high in zip(
            jax.tree.leaves_with_path(limits.lowest), jax.tree.leaves(limits.highest), strict=True
        ):
            if (low > high).any():
                place = method + jax.tree_util.keystr(path)
                raise ValueError(f"{place} must run upward, not from {low} to {high}")
        return limits

    def box(self, wraps: Tree | None = None, dtype: type[np.number] = np.int32) -> Box:
        """`wraps` has a flag for each leaf; by default, none does."""
        flags = jax.tree.map(lambda _: False, self.lowest) if wraps is None else wraps
        flags = jax.tree.map(lambda flag, x: np.full(x.shape, flag), flags, self.lowest)
        low, high = (flattened(x, dtype) for x in self)
        return Box(low, high, flattened(flags) == 1)


def counts_of_periods(outline: Outline) -> Tree:
    """For each leaf of the state: whether it is one whole number that follows from itself alone."""
    leaves, structure = jax.tree.flatten(outline.state)
    flags = [
        leaf.shape == ()
        and leaf.dtype == np.int32
        and outline.step.reads[i] == {i}
        and not (outline.step.is_random[i] or outline.init.is_random[i])
        for i, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, flags)
