"""An environment of pure functions, in the manner of gymnax."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.model import State, System, step
from jaxinv.model.checks import MAX_PERIODS, MAX_UNITS, Number, check_count
from jaxinv.model.pytree import static
from jaxinv.policies import Policy
from jaxinv.simulate import noise
from jaxinv.simulate.job import Job, Weather


class EnvState(NamedTuple):
    shop: State
    weather: Weather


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
        if max_order is None:
            lot = max(2 * float(system.economic_order), system.min_order, system.pack)
            max_order = math.ceil(1.5 * system.demand.peak.quantile(0.999) + lot)
        self.default_params, self.show_queue = system, show_queue
        self.max_order = check_count("max_order", max_order, 1, MAX_UNITS)
        self.max_steps = check_count("max_steps", max_steps, 1, MAX_PERIODS)
        self._usual = self._prepared(system)

    def _prepared(self, system: System) -> tuple[System, Job]:
        system, ends = system.single(), np.array([self.max_steps])
        return system, Job.of(jax.random.key(0), system, State.empty(system.lead_time), ends)

    def _keyed(self, key: Array, params: System | None) -> tuple[System, Job]:
        is_usual = params is None or params is self.default_params
        system, job = self._usual if is_usual else self._prepared(cast(System, params))
        words = jnp.resize(jax.random.key_data(key), (2,))
        return system, job._replace(source=job.source._replace(key=words, agents=key))

    def observe(self, state: State) -> Array:
        return _observed(state, self.show_queue, self.default_params.demand.length)

    def reset(self, key: Array, params: System | None = None) -> tuple[Array, EnvState]:
        job = self._keyed(key, params)[1]
        shop = jax.tree.map(jnp.asarray, job.start)
        return self.observe(shop), EnvState(shop, job.first_weather(jnp.int32(0)))

    def step_env(
        self, key: Array, state: EnvState, action: Number, params: System | None = None
    ) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
        """Observation, state, reward, done and info. The reward is NaN for an invalid action."""
        (system, job), shop = self._keyed(key, params), state.shop
        where = noise.Where.of(0, shop.period, 1)
        draws, weather = job.draw(where, state.weather, shop.period + 1)
        draws = draws._replace(blocks=noise.blocks(job.source, where, job.depth))
        draw, order = draws.at(jnp.int32(0), jnp.int32(0)), jnp.int32(action)
        stayers, due = partial(draw.stayers, job.depth), job.supplier.due(draw.due)
        after, outcome = step(system, shop, order, draw.demand, stayers, due=due)
        is_whole = jnp.float32(order) == jnp.float32(action)
        is_valid = is_whole & (order >= 0) & (order <= self.max_order) & (draw.demand >= 0)
        reward, done = jnp.where(is_valid, outcome.profit, jnp.nan), after.period >= self.max_steps
        return self.observe(after), EnvState(after, weather), reward, done, {"sales": outcome.sales}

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
