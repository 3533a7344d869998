"""An environment of pure functions, in the manner of gymnax."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.agent import Agent, Memory
from jaxinv.core.checks import MAX_PERIODS, MAX_UNITS, Number, check_count
from jaxinv.core.grid import Grid
from jaxinv.core.model import Counts, Model, priced
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Extended, static
from jaxinv.models.backorder import State
from jaxinv.simulate import noise
from jaxinv.simulate.hashing import words_of
from jaxinv.simulate.job import Job
from jaxinv.simulate.limits import Limits, flattened
from jaxinv.simulate.outline import Tree, copied
from jaxinv.simulate.period import Carry, Outcome, Period, laid_out
from jaxinv.simulate.tracing import types_of

Step = tuple[Array, "EnvState", Array, Array, Counts]  # observation, state, reward, done and info


class _Parts(NamedTuple):
    shop: Tree
    weather: chex.ArrayTree | None


class EnvState(Extended, _Parts):  # type: ignore[misc]
    """Where an episode stands.

    Attributes:
        shop: the model's state.
        weather: the state of a `System`'s demand process, which is held apart; or else None.
        time: the periods since the episode began.
    """

    _extra = _nested = ("time",)
    time: Number

    def __new__(cls, shop: Tree, weather: Tree | None = None, time: Number | None = None) -> Self:
        return cls._whole(shop, weather, getattr(shop, "period", 0) if time is None else time)

    @classmethod
    def of(cls, state: Tree, time: Number) -> "EnvState":
        if isinstance(state, State):
            return cls(state._replace(process=None), state.process, time)
        return cls(state, None, time)

    @property
    def whole(self) -> Tree:
        """The state as the model's `step` takes it."""
        shop = self.shop
        return shop._replace(process=self.weather) if isinstance(shop, State) else shop


class _Given(Agent[Tree]):
    """Takes the action that the environment was handed."""

    action: Tree

    def act(self, memory: Memory, seen: Tree) -> Tree:
        return self.action


class Env:
    """One shop, from the model's first state. Its methods run under `jit`, `vmap` and `scan`.

    The reward is the period's profit. As in gymnax, `params` may stand in for the model: one of
    the same shape, with other numbers.

    Args:
        system: any model with `action_limits`. An observation is its `observation`, as one vector.
        max_order: takes the place of the highest action.
        max_steps: the periods in an episode.
        show_queue: whether to show what a shop could not see, such as waiting customers.
    """

    def __init__(
        self,
        system: Model,
        *,
        max_order: int | None = None,
        max_steps: int = 1_000,
        show_queue: bool = False,
    ) -> None:
        self._job = job = Job.of(np.zeros(2, np.uint32), system)
        self.default_params, self.show_queue = system, show_queue
        self.max_steps = check_count("max_steps", max_steps, 1, MAX_PERIODS)
        if max_order is None:
            limits = Limits.of(system, "action_limits", job.outline.action, "an environment")
        else:
            most = check_count("max_order", max_order, 1, MAX_UNITS)
            highest = jax.tree.map(lambda x: np.full_like(x, most), job.lowest_action)
            limits = Limits(job.lowest_action, highest)
        self.action_limits = limits
        self.max_order = max(x.max().item() for x in jax.tree.leaves(limits.highest))

    def _for(self, params: Model | None) -> Job:
        if params is None or params is self.default_params:
            return self._job
        return Job.of(np.zeros(2, np.uint32), params)

    def observe(self, state: Tree) -> Array:
        model = self.default_params
        return _as_vector(model, model.observe(copied(state)), self.show_queue)

    def reset(self, key: Array, params: Model | None = None) -> tuple[Array, EnvState]:
        job = self._for(params)
        job = job._replace(keys=job.keys ^ words_of(key)[None])
        state = jax.tree.map(jnp.asarray, job.first_state(0))
        return self.observe(state), EnvState.of(state, jnp.int32(0))

    def step_env(
        self, key: Array, state: EnvState, action: Tree, params: Model | None = None
    ) -> Step:
        """Observation, state, reward, done and info. The reward is NaN for an invalid action.

        The info has the period's sales, if the model counts any.
        """
        job, before = self._for(params), jax.tree.map(jnp.asarray, state.whole)
        action = _as_action(action, job.lowest_action)
        time = jnp.maximum(
            jnp.int32(state.time), job.model.first.period_of(before) - job.first_period
        )
        after, outcome = _period(job, words_of(key), time, before, action)

        counts = outcome.sums[0]
        numbers, low, high = (flattened(x, np.float32) for x in (action, *self.action_limits))
        is_valid = (
            job.is_valid & (outcome.faults.word == 0) & ((numbers >= low) & (numbers <= high)).all()
        )
        reward = jnp.where(is_valid, priced(job.model.first.prices(), counts), jnp.nan)
        info = {name: x for name, x in counts.items() if name == "sales"}
        return (
            self.observe(after),
            EnvState.of(after, time + 1),
            reward,
            time + 1 >= self.max_steps,
            info,
        )

    def step(self, key: Array, state: EnvState, action: Tree, params: Model | None = None) -> Step:
        """As `step_env`; but once done, observation and state are those of a new episode."""
        seen, state, reward, done, info = self.step_env(key, state, action, params)
        fresh = self.reset(key, params)
        seen, state = jax.tree.map(partial(jnp.where, done), fresh, (seen, state))
        return seen, state, reward, done, info

    def as_policy(self, act: Callable[..., Tree], jittable: bool = True) -> Policy:
        """A trained agent, to be evaluated on common noise or exactly, like any other policy.

        `act` maps an observation to an action. If it is not `jittable`, it is called on NumPy
        arrays, with a row for each of many observations.
        """
        return _Acting(self._job.model, self._job.lowest_action, act, jittable, self.show_queue)


def _as_vector(model: Model, seen: Tree, show_queue: bool) -> Array:
    return jnp.asarray(flattened(model.observation(seen, show_queue), np.float32))


def _as_action(action: Tree, lowest: Tree) -> Tree:
    """In arrays. A list may stand for one."""
    if jax.tree_util.all_leaves([lowest]):
        action = jnp.asarray(action)
    return laid_out(jax.tree.map(jnp.asarray, action), jax.tree.map(jnp.asarray, lowest))


def _period(job: Job, words: Array, time: Array, state: Tree, action: Tree) -> tuple[Tree, Outcome]:
    """On the noise of this key and time. Only a long thinning draws all that it may need."""
    constants = jax.tree.map(jnp.asarray, job.constants(Grid.whole(_Given(action))))

    def at_depth(depth: int) -> tuple[Carry, Outcome, Array]:
        drawn = noise.draw(job.sampler(depth).rekeyed(words), 0, time, 1)
        drawn = jax.tree.map(lambda x: x[..., 0, 0], drawn)
        return Period(job.outline)(constants, (), Carry(state, None), drawn)

    found = at_depth(noise.LEAST_DEPTH)
    if any(site.method == "thin" for site in job.outline.step.sites):

        def deeper(found: tuple[Carry, Outcome, Array]) -> tuple[Carry, Outcome, Array]:
            return *at_depth(noise.FULL_DEPTH)[:2], jnp.zeros_like(found[2])

        # Under `vmap` a `cond` would run both ways, and a loop runs only if some shop needs it.
        found = lax.while_loop(lambda found: found[2] != 0, deeper, found)
    return found[0].state, found[1]


class _Acting(Policy):
    is_grid: ClassVar[bool] = False
    model: Grid[Model]
    lowest: Tree
    act: Callable[..., Tree] = static()
    jittable: bool = static()
    show_queue: bool = static()

    def order(self, state: Tree) -> Tree:
        seen, types = _as_vector(self.model.first, state, self.show_queue), types_of(self.lowest)

        def on_the_host(seen: np.ndarray) -> Tree:
            batch = seen.shape[:-1]
            actions = self.act(np.array(seen).reshape(math.prod(batch), seen.shape[-1]))
            return jax.tree.map(
                lambda like, x: np.asarray(x, like.dtype).reshape(batch + like.shape),
                types,
                actions,
            )

        if self.jittable:
            return self.act(seen)
        return jax.pure_callback(on_the_host, types, seen, vmap_method="expand_dims")
