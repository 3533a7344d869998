"""`Env` for Gymnasium: one shop, and many in one compiled step."""

import os
import sys
import traceback
from collections.abc import Sequence
from functools import partial
from typing import Unpack, cast

import gymnasium
import jax
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from jaxinv import envs
from jaxinv.core.checks import MAX_PERIODS, MAX_SEEDS, check_count
from jaxinv.core.model import Model
from jaxinv.envs.shops import Options, Shops
from jaxinv.envs.worker import Remote
from jaxinv.simulate.outline import Tree

Info = dict[str, np.ndarray]
ONE = np.ones(1, bool)


def _shops(count: int, system: Model | None, options: Options) -> Shops:
    build = partial(Shops, count, system, **options)
    return build() if os.getpid() == envs._FIRST_PROCESS else cast(Shops, Remote(build))


def _key(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)


class GymEnv(gymnasium.Env):
    """It takes the arguments of `Env`, and holds one as `pure`. The README's system is default."""

    def __init__(
        self, system: Model | None = None, render_mode: None = None, **options: Unpack[Options]
    ) -> None:
        self._shops, self._has_own_limit = _shops(1, system, options), "max_steps" in options
        self.observation_space, self.action_space, self._max_steps = self._shops.layout()
        self._left: float = 0

    @property
    def pure(self) -> envs.Env:
        return self._shops.env

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[np.ndarray, Info]:
        super().reset(seed=seed)
        is_limited = self._has_own_limit or not self._is_in_a_time_limit()
        self._left = self._max_steps if is_limited else np.inf
        return self._shops.restart(ONE, _key(self.np_random))[0], {}

    def _is_in_a_time_limit(self) -> bool:
        """Whether `reset` came through the wrapper that `max_episode_steps` adds.

        Gymnasium tells an environment nothing of that. Registering a default limit instead would
        cut short the episodes of those who ask for a longer `max_steps`.
        """
        callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(sys._getframe()))
        limit = gymnasium.wrappers.TimeLimit
        return any(isinstance(x, limit) and x.unwrapped is self for x in callers)

    def step(self, action: Tree) -> tuple[np.ndarray, float, bool, bool, Info]:
        seen, reward, info = jax.tree.map(lambda x: x[0], self._shops.step(action, ONE))
        self._left -= 1
        return seen, float(reward), False, self._left <= 0, info

    def close(self) -> None:
        if isinstance(self._shops, Remote):
            self._shops.close()


class GymVectorEnv(VectorEnv):
    """As so many `GymEnv` in a `SyncVectorEnv`: a shop that ends starts anew in the step after."""

    def __init__(
        self,
        num_envs: int = 1,
        system: Model | None = None,
        render_mode: None = None,
        max_episode_steps: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        self.num_envs = check_count("num_envs", num_envs, 1, MAX_SEEDS)
        if max_episode_steps is not None:
            most = MAX_PERIODS if max_episode_steps == -1 else max_episode_steps
            options["max_steps"] = min(most, options.get("max_steps", most))
        self._shops = _shops(num_envs, system, options)
        self.single_observation_space, self.single_action_space, self._max_steps = (
            self._shops.layout()
        )
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self._times = np.zeros(num_envs, int)
        self._generators: dict[int, np.random.Generator] = {}

    @property
    def pure(self) -> envs.Env:
        return self._shops.env

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, object] | None = None,
    ) -> tuple[np.ndarray, Info]:
        """Shop `i` gets the seed `seed + i`, or `seed[i]`. `options` may hold a `reset_mask`."""
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise ValueError(f"a reset_mask must be an array of {self.num_envs} booleans")
        if not (self._generators or chosen.all()):
            raise ValueError("the first reset must be of all shops")
        if seed is None:
            seeds: Sequence[int | None] = [None] * self.num_envs
        elif isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(seed, seed + self.num_envs)
        elif len(seeds := seed) != self.num_envs:
            raise ValueError(f"a list of seeds needs {self.num_envs}, one a shop, not {len(seeds)}")
        for i in np.flatnonzero(chosen).tolist():
            if (own := seeds[i]) is not None or i not in self._generators:
                self._generators[i] = seeding.np_random(own if own is None else int(own))[0]
        return self._restart(chosen), {}

    def _restart(self, chosen: np.ndarray) -> np.ndarray:
        keys = [_key(self._generators[i]) for i in np.flatnonzero(chosen).tolist()]
        self._times[chosen] = 0
        return self._shops.restart(chosen, np.reshape(keys, (-1, 2)))

    def step(self, actions: Tree) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        acts = self._times < self._max_steps
        seen, rewards, counts = self._shops.step(actions, acts)
        self._times += 1
        if not acts.all():
            seen = self._restart(~acts)
            for values in jax.tree.leaves((rewards, counts)):
                values[~acts] = 0
        info = counts | {f"_{name}": acts for name in counts} if acts.any() else {}
        return seen, rewards, np.zeros_like(acts), self._times >= self._max_steps, info

    def close_extras(self, **_: object) -> None:
        if isinstance(self._shops, Remote):
            self._shops.close()
