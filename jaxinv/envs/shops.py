"""Some copies of an `Env` in one compiled step, with NumPy going in and out."""

from collections.abc import Mapping, Sized
from typing import NamedTuple, TypedDict, Unpack, cast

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
from jaxinv.simulate.outline import Tree


class Options(TypedDict, total=False):
    """Those of `Env`."""

    max_order: int | None
    max_steps: int
    show_queue: bool


class Layout(NamedTuple):
    observations: spaces.Box
    actions: spaces.Space
    max_steps: int


def _space(low: Tree, high: Tree) -> spaces.Space:
    if isinstance(low, dict) and isinstance(high, dict):
        return spaces.Dict({name: _space(low[name], high[name]) for name in low})
    if isinstance(low, tuple | list) and isinstance(high, tuple | list):
        return spaces.Tuple(map(_space, low, high))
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


class Shops:
    """Each has its own key and its own time. The README's system is the default."""

    def __init__(self, count: int, system: Model | None, **options: Unpack[Options]) -> None:
        self.env = env = Env(system or System(demand.poisson(10), 2, 0.7, 4), **options)
        # The noise is a hash of key and period, so a key lasts a whole episode.
        self._keys = np.zeros((count, 2), np.uint32)
        self._state: EnvState | None = None

        def restart(keys: Array, state: EnvState | None, chosen: Array) -> tuple[Array, EnvState]:
            fresh = env.reset(keys)[1]
            state = jax.tree.map(lambda x, y: jnp.where(chosen, x, y), fresh, state or fresh)
            return env.observe(state.whole), state

        def step(
            key: Array, state: EnvState, action: Tree
        ) -> tuple[EnvState, tuple[Array, Array, Counts]]:
            seen, state, reward, _, info = env.step_env(key, state, action)
            return state, (seen, reward, info)

        self._restart, self._step = jax.jit(jax.vmap(restart)), jax.jit(jax.vmap(step))

    def layout(self) -> Layout:
        env, model = self.env, self.env.default_params
        seen, state = jax.eval_shape(env.reset, self._keys[0])
        parts = jax.eval_shape(
            lambda x: model.observation(model.observe(x.whole), env.show_queue), state
        )
        least = 0 if all(x.dtype.kind in "ub" for x in jax.tree.leaves(parts)) else -MAX_PERIODS
        observations = spaces.Box(least, MAX_PERIODS, seen.shape, np.float32)
        return Layout(observations, _space(*env.action_limits), env.max_steps)

    def restart(self, chosen: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """The `chosen` shops begin an episode with these `keys`. Gives the observations of all."""
        self._keys = self._keys.copy()  # JAX may still be reading the old ones
        self._keys[chosen] = keys
        seen, self._state = self._restart(self._keys, self._state, chosen)
        return np.array(seen)

    def step(
        self, actions: Tree, acts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Observations, rewards and info. Only a shop that `acts` needs a valid action."""
        if self._state is None:
            raise ValueError("call reset before step")
        actions = self._checked(actions, acts)
        self._state, found = self._step(self._keys, self._state, actions)
        return jax.tree.map(np.array, found)

    def _checked(self, actions: Tree, acts: np.ndarray) -> Tree:
        def checked(low: np.ndarray, high: np.ndarray, given: np.ndarray) -> np.ndarray:
            x, is_whole = np.asarray(given), low.dtype.kind != "f"
            if len(acts) == 1 and x.size == low.size:  # one shop's action needs no axis of shops
                x = x.reshape(1, *low.shape)
            if x.shape == acts.shape + low.shape:
                is_valid = (x >= low) & (x <= high) & ((x % 1 == 0) | (not is_whole))
                if is_valid[acts].all():
                    return np.where(is_valid, x, low).astype(low.dtype)
            kind = "whole order" if is_whole else "order"
            raise ValueError(f"each shop needs one {kind} from {low} to {high}")

        lowest, highest = self.env.action_limits
        (lows, structure), highs = jax.tree.flatten(lowest), jax.tree.leaves(highest)
        return jax.tree.unflatten(
            structure, list(map(checked, lows, highs, _parts_of(actions, lowest)))
        )


def _parts_of(action: Tree, like: Tree) -> list[np.ndarray]:
    """The leaves of an action from Gymnasium, which has a plain tuple for any kind of sequence."""
    if isinstance(like, dict) and isinstance(action, Mapping) and action.keys() == like.keys():
        return [x for name in sorted(like) for x in _parts_of(action[name], like[name])]
    if isinstance(like, tuple | list) and isinstance(action, Sized) and len(action) == len(like):
        return [x for pair in zip(cast(list, action), like, strict=True) for x in _parts_of(*pair)]
    if isinstance(like, dict | tuple | list):
        raise ValueError(f"an action must be laid out as the model's action_limits, not {action!r}")
    return [np.asarray(action)]
