"""The outline of a model: the types of its state, action and counts, and its calls on chance.

Most mistakes in a model show here, before anything is compiled.
"""

import inspect
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import keystr

from jaxinv.core.chance import Chance
from jaxinv.core.checks import INVALID, array_module, as_type_of, as_values, check_range, is_traced
from jaxinv.core.grid import Grid
from jaxinv.core.model import Counts, Figures, Model, price_pairs
from jaxinv.simulate.sites import Survey
from jaxinv.simulate.tracing import cached_by_types

Tree: TypeAlias = chex.ArrayTree
LONGEST_DELAY = 32  # periods that a model which does not say is taken to have
MAX_STATE = 2**30  # of a whole number in the state, which may be a count of periods


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Outline:
    """What is known of a model from its code and the shapes of its fields."""

    state: Tree  # types
    action: Tree
    counts: Counts
    init: Survey
    step: Survey
    state_varies: Tree  # for each leaf, whether it may differ between policies on one path
    counts_vary: Mapping[str, Tree]


@cached_by_types
def outline_of(model: Grid[Model], action: Tree) -> Outline:
    """Trace `init` and `step`, and check that they fit together."""
    init = Survey(first_state, model)
    state = jax.tree.map(in_32_bits, init.result)
    step = Survey(_checked_step, model, state, action)
    counts = jax.tree.map(count_type, step.result[1])

    # What the action reaches, in any number of periods. It is taken to reach all that chance gives,
    # once it reaches a distribution or a probability.
    size, inputs = len(jax.tree.leaves(state)), len(jax.tree.leaves((state, action)))
    reached = set(range(size, inputs))
    for _ in range(size + 1):
        everything = any(reads & reached for reads in step.sites_read)
        varies = [everything or bool(reads & reached) for reads in step.reads]
        if (more := {i for i in range(size) if varies[i]}) <= reached:
            break
        reached |= more
    state_varies, counts_vary = jax.tree.unflatten(jax.tree.structure((state, counts)), varies)
    return Outline(state, action, counts, init, step, state_varies, counts_vary)


def check_model(model: object) -> None:
    """Raise `ValueError` for anything but a model."""
    if not isinstance(model, Model):
        raise ValueError(f"the system must be a jaxinv.System or another jaxinv.Model: {model!r}")


def delay_of(model: Model, outline: Outline) -> int:
    """The periods until an action has had its effect: as the model says, or its state's size."""
    size = sum(x.size for x in jax.tree.leaves(outline.state))
    given = model.search_scales().delay
    return min(size, LONGEST_DELAY) if given is None else given


def first_state(model: Model, chance: Chance) -> Tree:
    """`model.init`, which may or may not ask for a chance."""
    state = model.init(chance) if inspect.signature(model.init).parameters else model.init()  # type: ignore[call-arg]
    _check_numbers("the state that init returns", state)
    return state


def _checked_step(model: Model, chance: Chance, state: Tree, action: Tree) -> tuple[Tree, Counts]:
    result = model.step(copied(state), copied(action), chance)
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)):
        raise ValueError("step must return a pair: the next state, and a dict of counts by name")
    after, counts = result[0], dict(result[1])
    if not jax.tree.leaves(counts) or not all(isinstance(name, str) for name in counts):
        raise ValueError("step must return at least one count, and name each by a string")
    _check_numbers("the counts that step returns", counts)
    _check_numbers("the state that step returns", after)
    check_alike("step must return a state like the one that init gives", "state", after, state)
    return after, cast(Counts, counts)


def copied(tree: Tree) -> Tree:
    """In new containers, since a user's code may change a dict or a list in place."""
    return jax.tree.map(lambda x: x, tree)


def _layout(name: str, tree: Tree) -> str:
    parts = jax.tree.leaves_with_path(tree)
    return ", ".join(f"{name}{keystr(path)} of shape {np.shape(x)}" for path, x in parts)


def _check_numbers(what: str, tree: Tree) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not isinstance(leaf, int | float | np.generic | np.ndarray | Array):
            raise ValueError(f"{what} must hold numbers or arrays, not {leaf!r} at {keystr(path)}")


def named_leaves(tree: Tree, name: str = "") -> dict[str, tuple[int, ...]]:
    """The shape of each leaf, by its path from `name`."""
    return {name + keystr(path): np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def check_alike(need: str, name: str, tree: Tree, like: Tree) -> None:
    """Raise `ValueError`, naming the part, unless `tree` has the structure and shapes of `like`."""
    found, due = named_leaves(tree, name), named_leaves(like, name)
    for part in [*due, *found]:
        if part not in found or part not in due:
            fault = "is missing" if part in due else "is new"
            raise ValueError(f"{need}, in structure and shape, but {part} {fault}")
        if found[part] != due[part]:
            raise ValueError(f"{need}, but {part} has shape {found[part]}, not {due[part]}")
    if (ours := _structure(tree)) != (theirs := _structure(like)):
        raise ValueError(f"{need}, but its structure is {ours}, not {theirs}")


def _structure(tree: Tree) -> Hashable:
    return jax.tree.structure(tree)


def in_32_bits(leaf: Array) -> jax.ShapeDtypeStruct:
    """The type in which a number is simulated, whatever JAX's x64 setting."""
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    if jnp.issubdtype(dtype, jnp.integer) and dtype != np.uint32:  # which may hold random bits
        dtype = np.dtype(np.int32)
    elif jnp.issubdtype(dtype, jnp.floating):
        dtype = np.dtype(np.float32)
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype)


def count_type(leaf: Array) -> jax.ShapeDtypeStruct:
    """A count is whole or real. One that is true or false counts 1 or 0."""
    is_real = in_32_bits(leaf).dtype == np.float32
    return jax.ShapeDtypeStruct(np.shape(leaf), np.float32 if is_real else np.int32)


def lowest_action(model: Model) -> Tree:
    """It has the types of an action. Where it is negative, an action may be."""
    limits = model.action_limits()
    if limits is None:
        return np.int32(0)
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError("action_limits must return a pair: the lowest action, and the highest")
    _check_numbers("action_limits", limits)
    if _structure(limits[0]) != _structure(limits[1]):
        raise ValueError(f"the two action_limits must have the same structure, not {limits}")

    def lowest(low: Array, high: Array) -> Array:
        kinds = {in_32_bits(x).dtype.kind for x in (low, high)}
        dtype = np.float32 if "f" in kinds else np.bool_ if kinds == {"b"} else np.int32
        xp, shape = array_module(low), np.broadcast_shapes(np.shape(low), np.shape(high))
        return xp.broadcast_to(xp.asarray(low), shape).astype(dtype)

    return jax.tree.map(lowest, *limits)


def check_prices(prices: Figures, counts: Counts) -> None:
    """Raise `ValueError` unless each price has a count that it fits."""
    if not isinstance(prices, Mapping):
        raise ValueError(f"prices must return a dict of prices by name, not {prices!r}")
    for name, price in prices.items():
        if name not in counts:
            raise ValueError(
                f"there is a price for {name!r}, but step returns no such count: "
                f"it counts {', '.join(map(repr, counts))}"
            )
        try:
            pairs = price_pairs(price, counts[name])
            for each, count in pairs:
                np.broadcast_to(np.empty(np.shape(each)), count.shape)
        except ValueError:
            layout = _layout(name, counts[name])
            raise ValueError(f"the price of {name!r} does not fit its count: {layout}") from None
        for each, _ in pairs:
            check_range(f"the price of {name!r}", each, -np.inf)


def given_start(start: Tree, types: Tree, name: str = "start") -> list[Array | None]:
    """A user's first state as the leaves of a state; None for any part that it leaves to `init`."""
    if start is None:
        return [None] * len(jax.tree.leaves(types))
    if isinstance(types, jax.ShapeDtypeStruct):
        return [_given_leaf(cast(Array, start), types, name)]
    if type(types) in (tuple, list) and isinstance(start, tuple | list):
        start = tuple(start) if isinstance(types, tuple) else list(start)
    parts: list[tuple[Tree, Tree, str]] = []
    try:  # one level down
        jax.tree.map_with_path(
            lambda path, like, given: parts.append((given, like, name + keystr(path))),
            types,
            start,
            is_leaf=lambda x: x is not types,
        )
    except ValueError:
        layout = _layout(name, types)
        raise ValueError(f"{name} must be laid out as init's state is: {layout}") from None
    return [leaf for part in parts for leaf in given_start(*part)]


def _given_leaf(value: Array, like: jax.ShapeDtypeStruct, name: str) -> Array:
    value = as_values(value)
    if np.shape(value) != like.shape:
        raise ValueError(f"{name} must have shape {like.shape}, not {np.shape(value)}")
    if like.dtype == np.int32:
        check_range(name, value, -MAX_STATE, MAX_STATE - 1, whole=True)
        if is_traced(value) and jnp.issubdtype(value.dtype, jnp.floating):
            value = jnp.where(value % 1 == 0, value, INVALID)
    return as_type_of(value, like)
