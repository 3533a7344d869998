"""`Env` for Gymnasium: one shop, and many in one compiled step."""

from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from jax import Array

from jaxinv.core import demand
from jaxinv.core.checks import MAX_PERIODS, MAX_SEEDS, check_count
from jaxinv.envs.pure import Env, EnvState
from jaxinv.models.backorder import System
from jaxinv.simulate.hashing import as_key, subkeys

Info = dict[str, np.ndarray]


class _Shops:
    """Some copies of an `Env`, and their state."""

    def __init__(self, count: int, system: System | None, **options: Any) -> None:
        self.env = env = Env(system or System(demand.poisson(10), 2, 0.7, 4), **options)
        self.count, self.time = check_count("num_envs", count, 1, MAX_SEEDS), 0
        width = jax.eval_shape(env.reset, jax.random.key(0))[0].shape
        self.observation_space = gymnasium.spaces.Box(0, MAX_PERIODS, width, np.float32)
        self.action_space = gymnasium.spaces.Discrete(env.max_order + 1)

        def keys(words: Array) -> Array:
            """The noise is a hash of key and period, so a key lasts a whole episode."""
            return as_key(subkeys(words, count))

        def step(
            words: Array, state: EnvState, actions: Array
        ) -> tuple[EnvState, tuple[Array, ...]]:
            seen, state, reward, _, info = jax.vmap(env.step_env)(keys(words), state, actions)
            return state, (seen, reward, info["sales"])

        self._reset, self._step = jax.jit(lambda x: jax.vmap(env.reset)(keys(x))), jax.jit(step)

    def reset(self, rng: np.random.Generator) -> np.ndarray:
        self.words, self.time = jax.device_put(rng.integers(2**32, size=2, dtype=np.uint32)), 0
        seen, self.state = self._reset(self.words)
        return np.array(seen)

    def step(self, actions: np.ndarray) -> list[np.ndarray]:
        is_invalid = (actions < 0) | (actions > self.env.max_order) | (actions % 1 != 0)
        if actions.shape != (self.count,) or is_invalid.any():
            raise ValueError(f"each shop needs one whole order from 0 to {self.env.max_order}")
        self.state, found = self._step(self.words, self.state, actions.astype(np.int32))
        self.time += 1
        return [np.array(x) for x in found]

    @property
    def is_done(self) -> bool:
        return self.time >= self.env.max_steps


class GymEnv(gymnasium.Env):
    """It takes the arguments of `Env`, and holds one as `pure`. The README's system is default."""

    def __init__(
        self, system: System | None = None, render_mode: None = None, **options: Any
    ) -> None:
        self._shops = shops = _Shops(1, system, **options)
        self.pure = shops.env
        self.action_space = shops.action_space
        self.observation_space = shops.observation_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[np.ndarray, Info]:
        super().reset(seed=seed)
        return self._shops.reset(self.np_random)[0], {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, Info]:
        seen, reward, sales = self._shops.step(np.ravel(action))
        return seen[0], float(reward[0]), False, self._shops.is_done, {"sales": sales[0]}


class GymVectorEnv(VectorEnv):
    """All copies end together, and start anew in the step after."""

    def __init__(
        self,
        num_envs: int = 1,
        system: System | None = None,
        render_mode: None = None,
        **options: Any,
    ) -> None:
        self._shops = shops = _Shops(num_envs, system, **options)
        self.pure = shops.env
        self.num_envs = num_envs
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_action_space = shops.action_space
        self.single_observation_space = shops.observation_space
        self.action_space = batch_space(shops.action_space, num_envs)
        self.observation_space = batch_space(shops.observation_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[np.ndarray, Info]:
        super().reset(seed=seed)
        return self._shops.reset(self.np_random), {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        never = np.zeros(self.num_envs, bool)
        if self._shops.is_done:
            return self.reset()[0], np.zeros(self.num_envs, np.float32), never, never.copy(), {}
        seen, rewards, sales = self._shops.step(np.asarray(actions))
        return seen, rewards, never, never | self._shops.is_done, {"sales": sales, "_sales": ~never}
