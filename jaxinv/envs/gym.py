"""Gymnasium's interfaces to `Env`: a single environment, and a vector of them.

`gymnasium.make` builds a `GymEnv`, and `gymnasium.make_vec` a `GymVectorEnv`, which steps all of
its environments in one compiled call. The two seed their episodes alike, so the vector environment
gives the same episodes as several single ones in Gymnasium's own `SyncVectorEnv`.

An episode never terminates. It is truncated when it reaches its length.
"""

import os
import sys
import traceback
from collections.abc import Sequence
from functools import partial
from typing import cast

import gymnasium
import jax
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from jaxinv import envs
from jaxinv.core.checks import MAX_PERIODS, MAX_SEEDS, check_count
from jaxinv.core.model import Model
from jaxinv.envs.batch import EnvBatch
from jaxinv.envs.pure import DEFAULT_MAX_STEPS
from jaxinv.envs.worker import Remote
from jaxinv.simulate.signature import Tree

Info = dict[str, np.ndarray]
_ALL_OF_ONE = np.ones(1, bool)  # the mask that selects the only environment in a batch of one


class GymEnv(gymnasium.Env):
    """One environment, with Gymnasium's interface.

    Args:
        system: Any model that has `action_limits`. By default it is the README's example.
        render_mode: Must be None, since there is nothing to render.
        max_order, show_queue: As in `Env`.
        max_steps: The length of an episode. By default it is Gymnasium's `max_episode_steps` if
            that was given, and otherwise 1,000.
    """

    def __init__(
        self,
        system: Model | None = None,
        render_mode: None = None,
        *,
        max_order: int | None = None,
        max_steps: int | None = None,
        show_queue: bool = False,
    ) -> None:
        self._batch = _make_batch(1, system, max_order, max_steps, show_queue)
        self._has_own_limit = max_steps is not None
        self.observation_space, self.action_space, self._max_steps = self._batch.layout()
        self._steps_left: float = 0

    @property
    def pure(self) -> envs.Env:
        """The `Env` behind this environment, whose `as_policy` wraps a trained agent."""
        return self._batch.env

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[np.ndarray, Info]:
        """Begin an episode, and return its first observation and an empty info."""
        super().reset(seed=seed)
        is_limited = self._has_own_limit or not self._is_inside_time_limit()
        self._steps_left = self._max_steps if is_limited else np.inf
        return self._batch.reset(_ALL_OF_ONE, _episode_key(self.np_random))[0], {}

    def step(self, action: Tree) -> tuple[np.ndarray, float, bool, bool, Info]:
        """Run one period, and return `(observation, reward, terminated, truncated, info)`."""
        batched = self._batch.step(action, _ALL_OF_ONE)
        observation, reward, info = jax.tree.map(lambda x: x[0], batched)
        self._steps_left -= 1
        return observation, float(reward), False, self._steps_left <= 0, info

    def close(self) -> None:
        if isinstance(self._batch, Remote):
            self._batch.close()

    def _is_inside_time_limit(self) -> bool:
        """Return whether `reset` was called through the wrapper that `max_episode_steps` adds.

        Gymnasium does not tell an environment of that, so this looks at the call stack. Registering
        a default limit instead would cut short the episodes of a user who asks for more steps.
        """
        callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(sys._getframe()))
        wrapper = gymnasium.wrappers.TimeLimit
        return any(isinstance(caller, wrapper) and caller.unwrapped is self for caller in callers)


class GymVectorEnv(VectorEnv):
    """Many environments that step together, with the interface of Gymnasium's `VectorEnv`.

    An environment whose episode has ended is reset by the next step, which ignores its action.

    Args:
        num_envs: The number of environments.
        system, render_mode, max_order, max_steps, show_queue: As in `GymEnv`.
        max_episode_steps: Gymnasium's limit on an episode, or -1 for none. If `max_steps` is given
            too, the smaller one holds.
    """

    def __init__(
        self,
        num_envs: int = 1,
        system: Model | None = None,
        render_mode: None = None,
        max_episode_steps: int | None = None,
        *,
        max_order: int | None = None,
        max_steps: int | None = None,
        show_queue: bool = False,
    ) -> None:
        """Build the batch of environments and its spaces. The first `reset` must be of them all."""
        self.num_envs = check_count("num_envs", num_envs, 1, MAX_SEEDS)
        if max_episode_steps is not None:
            limit = MAX_PERIODS if max_episode_steps == -1 else max_episode_steps
            max_steps = limit if max_steps is None else min(limit, max_steps)
        self._batch = _make_batch(num_envs, system, max_order, max_steps, show_queue)
        layout = self._batch.layout()
        self.single_observation_space, self.single_action_space, self._max_steps = layout
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self._times = np.zeros(num_envs, int)  # the steps taken in each current episode
        self._generators: dict[int, np.random.Generator] = {}  # each environment's source of keys

    @property
    def pure(self) -> envs.Env:
        """The `Env` behind these environments, whose `as_policy` wraps a trained agent."""
        return self._batch.env

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, object] | None = None,
    ) -> tuple[np.ndarray, Info]:
        """Begin new episodes.

        Args:
            seed: One seed, from which environment `i` gets `seed + i`, or a list with one for each.
                An environment that is given None goes on with its random generator.
            options: May hold a boolean array `reset_mask`, to reset only some environments.

        Returns:
            The observations of all environments, and an empty info.
        """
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
        else:
            seeds = seed
        if len(seeds) != self.num_envs:
            raise ValueError(f"a list of seeds needs {self.num_envs}, one a shop, not {len(seeds)}")
        for i in np.flatnonzero(chosen).tolist():
            own_seed = seeds[i]
            if own_seed is not None:
                self._generators[i] = seeding.np_random(int(own_seed))[0]
            elif i not in self._generators:
                self._generators[i] = seeding.np_random()[0]
        return self._begin_episodes(chosen), {}

    def step(self, actions: Tree) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        """Run one period, and return `(observations, rewards, terminated, truncated, info)`."""
        is_active = self._times < self._max_steps
        observations, rewards, counts = self._batch.step(actions, is_active)
        self._times += 1
        if not is_active.all():
            observations = self._begin_episodes(~is_active)
            for values in jax.tree.leaves((rewards, counts)):
                values[~is_active] = 0
        masks = {f"_{name}": is_active for name in counts}  # which environments have each entry
        info = counts | masks if is_active.any() else {}
        return observations, rewards, np.zeros_like(is_active), self._times >= self._max_steps, info

    def close_extras(self, **_: object) -> None:
        if isinstance(self._batch, Remote):
            self._batch.close()

    def _begin_episodes(self, chosen: np.ndarray) -> np.ndarray:
        keys = [_episode_key(self._generators[i]) for i in np.flatnonzero(chosen).tolist()]
        self._times[chosen] = 0
        return self._batch.reset(chosen, np.reshape(keys, (-1, 2)))


def _make_batch(
    count: int, system: Model | None, max_order: int | None, max_steps: int | None, show_queue: bool
) -> EnvBatch:
    """Build an `EnvBatch` in this process or, if this is a fork, in a fresh interpreter."""
    max_steps = DEFAULT_MAX_STEPS if max_steps is None else max_steps
    build = partial(EnvBatch, count, system, max_order, max_steps, show_queue)
    return build() if os.getpid() == envs._IMPORTING_PROCESS else cast(EnvBatch, Remote(build))


def _episode_key(generator: np.random.Generator) -> np.ndarray:
    return generator.integers(2**32, size=2, dtype=np.uint32)
