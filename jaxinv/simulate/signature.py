"""The signature of a model: the types of its state, action and counts, and its calls on chance.

A model declares none of these. `signature_of` finds them by tracing `init` and `step` once, on
shapes and dtypes alone. Most mistakes in a model show up here, before anything is compiled, so this
module also holds the checks that name them: of what `step` returns, of the prices, of the action
limits, and of a user's first state.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping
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
from jaxinv.simulate.sites import ChanceTrace
from jaxinv.simulate.tracing import cached_by_types

Tree: TypeAlias = chex.ArrayTree
# The cap on the delay that `delay_of` guesses, in periods. It is a judgement, which keeps a large
# state that is no pipeline from making every run long.
LONGEST_DELAY = 32
# The limit on an integer in the state. It has room for a count of `MAX_PERIODS` periods, and is the
# largest power of two that `Checks.bounded` can test in int32.
MAX_STATE = 2**30


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class ModelSignature:
    """What tracing shows of a model. It depends on the code and on the shapes of the fields alone.

    Attributes:
        state, action, counts: Pytrees of `jax.ShapeDtypeStruct`.
        init, step: The traces of those two methods, with their call sites.
        state_varies: For each leaf of the state, whether it can differ between policies on the same
            path. One that cannot, such as the number of the period, is computed once for them all.
        counts_vary: The same for the counts.
    """

    state: Tree
    action: Tree
    counts: Counts
    init: ChanceTrace
    step: ChanceTrace
    state_varies: Tree
    counts_vary: Mapping[str, Tree]


@cached_by_types
def signature_of(model: Grid[Model], action: Tree) -> ModelSignature:
    """Trace `init`, and `step` on an `action` of this type, and check that they fit together."""
    init = ChanceTrace(first_state, model)
    state = jax.tree.map(simulated_type, init.result)
    step = ChanceTrace(_checked_step, model, state, action)
    counts = jax.tree.map(count_type, step.result[1])
    varies = _depends_on_actions(step, len(jax.tree.leaves(state)), len(jax.tree.leaves(action)))
    state_varies, counts_vary = jax.tree.unflatten(jax.tree.structure((state, counts)), varies)
    return ModelSignature(state, action, counts, init, step, state_varies, counts_vary)


def _depends_on_actions(step: ChanceTrace, state_leaves: int, action_leaves: int) -> list[bool]:
    """Return, for each leaf that `step` returns, whether any present or past action can affect it.

    The affected inputs start as the leaves of the action, and grow by each leaf of the state that
    reads one, until nothing changes. If they reach the argument of a call on chance, every output
    is taken to be affected.
    """
    affected = set(range(state_leaves, state_leaves + action_leaves))
    while True:
        affects_chance = any(inputs & affected for inputs in step.site_reads)
        varies = [affects_chance or bool(inputs & affected) for inputs in step.reads]
        affected_state = {i for i in range(state_leaves) if varies[i]}
        if affected_state <= affected:
            return varies
        affected |= affected_state


def check_model(model: object) -> None:
    """Raise `ValueError` for anything but a model."""
    if not isinstance(model, Model):
        raise ValueError(f"the system must be a jaxinv.System or another jaxinv.Model: {model!r}")


def delay_of(model: Model, signature: ModelSignature) -> int:
    """Return the periods until an action has had its effect.

    If the model does not say, the size of its state is the guess, since a pipeline has one number
    for each period of the lead time.
    """
    size = sum(x.size for x in jax.tree.leaves(signature.state))
    declared = model.search_scales().delay
    return min(size, LONGEST_DELAY) if declared is None else declared


def first_state(model: Model, chance: Chance) -> Tree:
    """Call `model.init`, with `chance` if it takes an argument."""
    init: Callable[..., Tree] = model.init
    state = init(chance) if inspect.signature(init).parameters else init()
    _check_numbers("the state that init returns", state)
    return state


def _checked_step(model: Model, chance: Chance, state: Tree, action: Tree) -> tuple[Tree, Counts]:
    """Call `model.step`, and raise `ValueError` unless it returns a like state and named counts.

    A model with several orders but no `action_limits` fails inside its own `step`, when it
    unpacks the one number that it is given. A note on that error points to the cause.
    """
    try:
        result = model.step(copied(state), copied(action), chance)
    except (TypeError, IndexError) as error:
        if type(model).action_limits is Model.action_limits:
            error.add_note("A model with no action_limits is given one whole number as its action.")
        raise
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
    """Return the same leaves in new containers, which a user's code may then change in place."""
    return jax.tree.map(lambda x: x, tree)


def _describe(name: str, tree: Tree) -> str:
    return ", ".join(f"{path} of shape {shape}" for path, shape in leaf_shapes(tree, name).items())


def _check_numbers(what: str, tree: Tree) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not isinstance(leaf, int | float | np.generic | np.ndarray | Array):
            raise ValueError(f"{what} must hold numbers or arrays, not {leaf!r} at {keystr(path)}")


def leaf_shapes(tree: Tree, name: str = "") -> dict[str, tuple[int, ...]]:
    """Return the shape of each leaf by its path, such as `state['pipeline']` for that `name`."""
    return {name + keystr(path): np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def check_alike(rule: str, name: str, tree: Tree, like: Tree) -> None:
    """Raise `ValueError` unless `tree` has the structure and the shapes of `like`.

    The message states the `rule`, and then the first part that breaks it, by its path from `name`.
    """
    actual, expected = leaf_shapes(tree, name), leaf_shapes(like, name)
    for part in [*expected, *actual]:
        if part not in actual or part not in expected:
            fault = "is missing" if part in expected else "is new"
            raise ValueError(f"{rule}, in structure and shape, but {part} {fault}")
        if actual[part] != expected[part]:
            raise ValueError(f"{rule}, but {part} has shape {actual[part]}, not {expected[part]}")
    if _structure(tree) != _structure(like):
        raise ValueError(f"{rule}, but its structure is {_structure(tree)}, not {_structure(like)}")


def _structure(tree: Tree) -> Hashable:
    return jax.tree.structure(tree)


def simulated_type(leaf: Array) -> jax.ShapeDtypeStruct:
    """Return the 32-bit type in which a number is simulated, whatever JAX's x64 setting."""
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    if jnp.issubdtype(dtype, jnp.integer) and dtype != np.uint32:  # which may hold random bits
        dtype = np.dtype(np.int32)
    elif jnp.issubdtype(dtype, jnp.floating):
        dtype = np.dtype(np.float32)
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype)


def count_type(leaf: Array) -> jax.ShapeDtypeStruct:
    """Return the type of a count: float32 or int32. A boolean counts as 1 or 0."""
    is_real = simulated_type(leaf).dtype == np.float32
    return jax.ShapeDtypeStruct(np.shape(leaf), np.float32 if is_real else np.int32)


def lowest_action(model: Model) -> Tree:
    """Return the lower of the model's `action_limits`, in the shapes and dtypes of an action.

    A part of the action is real if either of its limits is, and may be negative only if its lower
    limit is. With no limits, an action is one integer from 0.
    """
    limits = model.action_limits()
    if limits is None:
        return np.int32(0)
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError("action_limits must return a pair: the lowest action, and the highest")
    _check_numbers("action_limits", limits)
    if _structure(limits[0]) != _structure(limits[1]):
        raise ValueError(f"the two action_limits must have the same structure, not {limits}")

    def lowest(low: Array, high: Array) -> Array:
        kinds = {simulated_type(x).dtype.kind for x in (low, high)}
        dtype: type = np.int32
        if "f" in kinds:
            dtype = np.float32
        elif kinds == {"b"}:
            dtype = np.bool_
        xp, shape = array_module(low), np.broadcast_shapes(np.shape(low), np.shape(high))
        return xp.broadcast_to(xp.asarray(low), shape).astype(dtype)

    return jax.tree.map(lowest, *limits)


def check_prices(prices: Figures, counts: Counts) -> None:
    """Raise `ValueError` unless each price is finite, and broadcasts to a count of the same name.

    A count needs no price.
    """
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
            for leaf_price, count in pairs:
                np.broadcast_to(np.empty(np.shape(leaf_price)), count.shape)
        except ValueError:
            layout = _describe(name, counts[name])
            raise ValueError(f"the price of {name!r} does not fit its count: {layout}") from None
        for leaf_price, _ in pairs:
            check_range(f"the price of {name!r}", leaf_price, -np.inf)


def start_leaves(start: Tree, types: Tree, name: str = "start") -> list[Array | None]:
    """Check a user's first state against the state's `types`, and return its leaves.

    A part that is None gives None for each of its leaves, which `init` then fills in. A list may
    stand for a tuple or for an array. So the two trees are matched one level at a time.
    """
    if start is None:
        return [None] * len(jax.tree.leaves(types))
    if isinstance(types, jax.ShapeDtypeStruct):
        return [_start_leaf(cast(Array, start), types, name)]
    if type(types) in (tuple, list) and isinstance(start, tuple | list):
        start = tuple(start) if isinstance(types, tuple) else list(start)

    children: list[tuple[Tree, Tree, str]] = []

    def collect(path: jax.tree_util.KeyPath, child_types: Tree, child: Tree) -> None:
        children.append((child, child_types, name + keystr(path)))

    try:
        jax.tree.map_with_path(collect, types, start, is_leaf=lambda x: x is not types)
    except ValueError:
        layout = _describe(name, types)
        raise ValueError(f"{name} must be laid out as init's state is: {layout}") from None
    return [leaf for child in children for leaf in start_leaves(*child)]


def _start_leaf(value: Array, like: jax.ShapeDtypeStruct, name: str) -> Array:
    """Check one array of a first state, and convert it. A traced fraction becomes `INVALID`."""
    value = as_values(value)
    if np.shape(value) != like.shape:
        raise ValueError(f"{name} must have shape {like.shape}, not {np.shape(value)}")
    if like.dtype == np.int32:
        check_range(name, value, -MAX_STATE, MAX_STATE - 1, whole=True)
        if is_traced(value) and jnp.issubdtype(value.dtype, jnp.floating):
            value = jnp.where(value % 1 == 0, value, INVALID)
    return as_type_of(value, like)
