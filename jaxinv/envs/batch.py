"""Many copies of an `Env`, stepped by one compiled call, with NumPy arrays going in and out.

Both Gymnasium classes in `gym` are thin wrappers around `EnvBatch`; the single environment is a
batch of one. This module also translates a model's limits into Gymnasium's spaces, and checks
actions, so that an invalid one raises where `Env` would return a reward of NaN.
"""

from collections.abc import Mapping, Sized
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from jax import Array

from jaxinv.core import demand
from jaxinv.core.checks import MAX_PERIODS
from jaxinv.core.model import Counts, Model
from jaxinv.envs.pure import Env, EnvState
from jaxinv.models.backorder import System
from jaxinv.simulate.signature import Tree


class Layout(NamedTuple):
    """The spaces of one environment, and the length of its episodes."""

    observation_space: spaces.Box
    action_space: spaces.Space
    max_steps: int


class EnvBatch:
    """A batch of `count` environments for one model, each with its own key and its own time.

    The other arguments are those of `Env`. With no `system`, it is the README's example.
    """

    def __init__(
        self,
        count: int,
        system: Model | None,
        max_order: int | None,
        max_steps: int,
        show_queue: bool,
    ) -> None:
        """Build the `Env`, and vectorize its reset and its step, which compile on first use."""
        system = system or System(demand.poisson(10), lead_time=2, patience=0.7, price=4)
        self.env = Env(system, max_order=max_order, max_steps=max_steps, show_queue=show_queue)
        # The random numbers are a hash of key and period, so a key lasts for a whole episode.
        self._keys = np.zeros((count, 2), np.uint32)
        self._state: EnvState | None = None
        self._reset_all = jax.jit(jax.vmap(partial(_reset_if_chosen, self.env)))
        self._step_all = jax.jit(jax.vmap(partial(_step, self.env)))

    def layout(self) -> Layout:
        """Return Gymnasium's spaces. Observations start at 0 if the model's types are unsigned."""
        env, model = self.env, self.env.default_params
        observation, state = jax.eval_shape(env.reset, self._keys[0])
        parts = jax.eval_shape(
            lambda state: model.observation(model.observe(state.whole), env.show_queue), state
        )
        is_unsigned = all(part.dtype.kind in "ub" for part in jax.tree.leaves(parts))
        low = 0 if is_unsigned else -MAX_PERIODS
        observation_space = spaces.Box(low, MAX_PERIODS, observation.shape, np.float32)
        return Layout(observation_space, _action_space(*env.action_limits), env.max_steps)

    def reset(self, chosen: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Begin new episodes where the mask `chosen` is true, and return all the observations.

        `keys` has a row of two uint32 words for each chosen environment.
        """
        self._keys = self._keys.copy()  # JAX may still be reading the old array
        self._keys[chosen] = keys
        observations, self._state = self._reset_all(self._keys, self._state, chosen)
        return np.array(observations)

    def step(
        self, actions: Tree, is_active: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Step every environment, and return the observations, the rewards and the info.

        Only the environments where the mask `is_active` is true need valid actions.
        """
        if self._state is None:
            raise ValueError("call reset before step")
        lowest, highest = self.env.action_limits
        lows, structure = jax.tree.flatten(lowest)
        parts = zip(_action_leaves(actions, lowest), lows, jax.tree.leaves(highest), strict=True)
        checked = [_check_action(part, low, high, is_active) for part, low, high in parts]
        actions = jax.tree.unflatten(structure, checked)
        self._state, results = self._step_all(self._keys, self._state, actions)
        return jax.tree.map(np.array, results)


def _reset_if_chosen(
    env: Env, key: Array, state: EnvState | None, is_chosen: Array
) -> tuple[Array, EnvState]:
    """Return one environment's observation and state, which are new if it `is_chosen`."""
    _, fresh = env.reset(key)
    state = jax.tree.map(partial(jnp.where, is_chosen), fresh, state or fresh)
    return env.observe(state.whole), state


def _step(
    env: Env, key: Array, state: EnvState, action: Tree
) -> tuple[EnvState, tuple[Array, Array, Counts]]:
    """Return one environment's next state, and apart from it the results that go to the host."""
    observation, state, reward, _, info = env.step_env(key, state, action)
    return state, (observation, reward, info)


def _action_space(low: Tree, high: Tree) -> spaces.Space:
    """Return the Gymnasium space of all actions from `low` to `high`.

    It is nested as the limits are. Real arrays become a `Box`, and whole ones a discrete space.
    """
    if isinstance(low, dict) and isinstance(high, dict):
        return spaces.Dict({name: _action_space(low[name], high[name]) for name in low})
    if isinstance(low, tuple | list) and isinstance(high, tuple | list):
        return spaces.Tuple(map(_action_space, low, high))
    low, high = np.asarray(low), np.asarray(high)
    if low.dtype.kind == "f":
        return spaces.Box(low, high, dtype=np.float32)
    if low.dtype.kind not in "ib":
        raise ValueError(
            "for Gymnasium, an action must be made of numbers, arrays, dicts and tuples"
        )
    start, size = low.astype(int), high.astype(int) - low + 1
    if low.ndim:
        return spaces.MultiDiscrete(size, start=start)
    return spaces.Discrete(int(size), start=int(start))


def _action_leaves(action: Tree, like: Tree) -> list[np.ndarray]:
    """Return the arrays in an action, in the order of the leaves of the model's action `like`.

    `jax.tree.leaves` would not do, since Gymnasium uses a plain tuple for any kind of sequence, and
    a user may pass a list for an array.
    """
    if isinstance(like, dict) and isinstance(action, Mapping) and action.keys() == like.keys():
        pairs = [(action[name], like[name]) for name in sorted(like)]
    elif isinstance(like, tuple | list) and isinstance(action, Sized) and len(action) == len(like):
        pairs = list(zip(cast(list, action), like, strict=True))
    elif isinstance(like, dict | tuple | list):
        raise ValueError(f"an action must be laid out as the model's action_limits, not {action!r}")
    else:
        return [np.asarray(action)]
    return [leaf for part, like_part in pairs for leaf in _action_leaves(part, like_part)]


def _check_action(
    actions: np.ndarray, low: np.ndarray, high: np.ndarray, is_active: np.ndarray
) -> np.ndarray:
    """Check one leaf of the batch's actions, and return it with shape `(count, *low.shape)`.

    An inactive environment's action is replaced by the lowest one if it is invalid.
    """
    is_whole = low.dtype.kind != "f"
    if len(is_active) == 1 and actions.size == low.size:  # a single action needs no batch axis
        actions = actions.reshape(1, *low.shape)
    if actions.shape == is_active.shape + low.shape:
        is_valid = (actions >= low) & (actions <= high) & ((actions % 1 == 0) | (not is_whole))
        if is_valid[is_active].all():
            return np.where(is_valid, actions, low).astype(low.dtype)
    kind = "whole order" if is_whole else "order"
    raise ValueError(f"each shop needs one {kind} from {low} to {high}")
