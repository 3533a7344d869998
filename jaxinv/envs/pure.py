"""An environment of pure functions, in the manner of gymnax."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent, Memory
from jaxinv.core.checks import MAX_PERIODS, MAX_UNITS, Number, check_count, is_traced
from jaxinv.core.grid import Grid
from jaxinv.core.model import priced
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import static
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.system import PROCESS, check_is_a_system
from jaxinv.simulate import noise
from jaxinv.simulate.hashing import words_of
from jaxinv.simulate.job import Job
from jaxinv.simulate.period import Carry, Period


class EnvState(NamedTuple):
    shop: State
    weather: chex.ArrayTree | None  # the state of the demand process, if there is one


class _Given(Agent[State]):
    """Takes the action that the environment was handed."""

    action: Number

    def act(self, memory: Memory, seen: State) -> Number:
        return self.action


def _depth(system: System, periods: int) -> int:
    """Of thinning: enough for a shop that stocks nothing and always meets its largest demand.

    The queue passes this bound with a chance below 1e-20 a period.
    """
    if system.overrides or PROCESS in system.extras:
        return noise.FULL_DEPTH
    patience = 1.0 if is_traced(system.patience) else float(system.patience)
    usual = len(system.demand.pmf) * min(1 / max(1 - patience, 1e-9), periods)
    bits = int(usual + 10 * usual**0.5 + 40).bit_length()
    return min(max(bits, noise.LEAST_DEPTH), noise.FULL_DEPTH)


def _observed(state: State, show_queue: bool, season: int) -> Array:
    parts = state.on_hand, *[state.backorders] * show_queue, state.pipeline
    return jnp.hstack([*parts, *[state.period % season] * (season > 1)]).astype(jnp.float32)


class Env:
    """One shop, from an empty start. Its methods run under `jit`, `vmap` and `scan`.

    An observation is the stock on hand; the queue, if `show_queue`; the orders on their way, the
    oldest first; and the place in the season, if there is one. An action is an order from 0 to
    `max_order`, and the reward is the period's profit. An episode has `max_steps` periods.
    As in gymnax, `params` may stand in for the system: one of the same shape, with other numbers.
    """

    def __init__(
        self,
        system: System,
        *,
        max_order: int | None = None,
        max_steps: int = 1_000,
        show_queue: bool = False,
    ) -> None:
        check_is_a_system(system, "an environment")
        if max_order is None:
            lot = max(2 * float(system.economic_order), system.min_order, system.pack)
            max_order = math.ceil(1.5 * system.demand.peak.quantile(0.999) + lot)
        self.default_params, self.show_queue = system, show_queue
        self.max_order = check_count("max_order", max_order, 1, MAX_UNITS)
        self.max_steps = check_count("max_steps", max_steps, 1, MAX_PERIODS)
        self._usual = self._prepared(system)

    def _prepared(self, system: System) -> tuple[System, Job, noise.Sampler]:
        job = Job.of(np.zeros(2, np.uint32), system)
        return system, job, job.sampler(_depth(system, self.max_steps))

    def _for(self, params: System | None) -> tuple[System, Job, noise.Sampler]:
        is_usual = params is None or params is self.default_params
        return self._usual if is_usual else self._prepared(cast(System, params))

    def observe(self, state: State) -> Array:
        system = self.default_params
        return _observed(system.observe(state), self.show_queue, system.demand.length)

    def reset(self, key: Array, params: System | None = None) -> tuple[Array, EnvState]:
        job = self._for(params)[1]
        job = job._replace(keys=job.keys ^ words_of(key)[None])
        shop = jax.tree.map(jnp.asarray, job.first_state(0))
        return self.observe(shop), EnvState(shop._replace(process=None), shop.process)

    def step_env(
        self, key: Array, state: EnvState, action: Number, params: System | None = None
    ) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
        """Observation, state, reward, done and info. The reward is NaN for an invalid action."""
        (system, job, sampler), shop = self._for(params), state.shop
        drawn = noise.draw(sampler.rekeyed(words_of(key)), 0, shop.period, 1)
        drawn = jax.tree.map(lambda x: x[..., 0, 0], drawn)
        constants = jax.tree.map(jnp.asarray, job.constants(Grid.whole(_Given(action))))
        carry = Carry(jax.tree.map(jnp.asarray, shop._replace(process=state.weather)), None)
        (after, _), outcome, inexact = Period(job.outline)(constants, (), carry, drawn)

        counts = outcome.sums[0]
        is_valid = (
            job.is_valid & ((outcome.faults.word | inexact) == 0) & (action <= self.max_order)
        )
        reward = jnp.where(is_valid, priced(system.prices(), counts), jnp.nan)
        state, done = (
            EnvState(after._replace(process=None), after.process),
            after.period >= self.max_steps,
        )
        return self.observe(after), state, reward, done, {"sales": counts["sales"]}

    def step(
        self, key: Array, state: EnvState, action: Number, params: System | None = None
    ) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
        """As `step_env`; but once done, observation and state are those of a new episode."""
        seen, state, reward, done, info = self.step_env(key, state, action, params)
        fresh = self.reset(key, params)
        seen, state = jax.tree.map(partial(jnp.where, done), fresh, (seen, state))
        return seen, state, reward, done, info

    def as_policy(self, act: Callable[..., Number], jittable: bool = True) -> Policy:
        """A trained agent, to be evaluated on common noise or exactly, like any other policy.

        `act` maps an observation to an action. If it is not `jittable`, it is called on NumPy
        arrays, with a row for each of many observations.
        """
        return _Acting(act, jittable, self.show_queue, self.default_params.demand.length)


class _Acting(Policy):
    is_grid: ClassVar[bool] = False
    act: Callable[..., Number] = static()
    jittable: bool = static()
    show_queue: bool = static()
    season: int = static()

    def order(self, state: State) -> Number:
        def on_the_host(seen: np.ndarray) -> np.ndarray:
            actions = self.act(np.array(seen).reshape(-1, seen.shape[-1]))
            return np.asarray(actions, np.int32).reshape(seen.shape[:-1])

        seen = _observed(state, self.show_queue, self.season)
        one = jax.ShapeDtypeStruct((), np.int32)
        if self.jittable:
            return self.act(seen)
        return jax.pure_callback(on_the_host, one, seen, vmap_method="expand_dims")
