"""A reinforcement-learning environment of pure functions, with the interface of gymnax.

One step of the environment is one period of the simulator (`jaxinv.simulate.period`), run with the
agent's action in place of a policy's. An agent therefore trains on exactly the transition that
`evaluate` and `solve` use, and `Env.as_policy` lets them score it afterwards.
"""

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
from jaxinv.core.model import Counts, Model, profit_of_counts
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Extended, static
from jaxinv.models.backorder import State
from jaxinv.simulate import noise
from jaxinv.simulate.hashing import words_of
from jaxinv.simulate.limits import Limits, flattened
from jaxinv.simulate.period import Carry, Outcome, Period, in_action_structure
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.signature import Tree, copied
from jaxinv.simulate.tracing import types_of

Step = tuple[Array, "EnvState", Array, Array, Counts]  # observation, state, reward, done and info
DEFAULT_MAX_STEPS = 1_000  # a judgement: long enough that the first state hardly affects a return


class _EnvStateFields(NamedTuple):
    shop: Tree
    weather: chex.ArrayTree | None


class EnvState(Extended, _EnvStateFields):
    """The state of an `Env` between two steps. It unpacks to its first two fields.

    Attributes:
        shop: The model's state.
        weather: For a `System` with a demand process, the state of that process; otherwise None.
        time: The number of periods since the episode began. By default it is the `period` of
            `shop`, or 0 if that has none.
    """

    _extra = _nested = ("time",)
    time: Number

    def __new__(cls, shop: Tree, weather: Tree | None = None, time: Number | None = None) -> Self:
        return cls._from_all_fields(
            shop, weather, getattr(shop, "period", 0) if time is None else time
        )

    @classmethod
    def of(cls, state: Tree, time: Number) -> "EnvState":
        """Internal: wrap a model's state, and move a demand process's state to `weather`."""
        if isinstance(state, State):
            return cls(state._replace(process=None), state.process, time)
        return cls(state, None, time)

    @property
    def whole(self) -> Tree:
        """Internal: the state as `step` takes it, with that of any demand process put back."""
        shop = self.shop
        return shop._replace(process=self.weather) if isinstance(shop, State) else shop


class Env:
    """A reinforcement-learning environment for a model, whose methods are pure JAX functions.

    A step is one period, and the reward is that period's profit. An episode starts in the model's
    first state, and is cut off after `max_steps` periods. The methods run under `jax.jit`,
    `jax.vmap` and `lax.scan`.

    An observation is one float32 vector, made of the model's `observation`. For a `System` it holds
    the stock on hand, the orders in the pipeline (the oldest first), and the place in the season if
    there is one. With `show_queue`, the backorders come second.

    Args:
        system: Any model that has `action_limits`.
        max_order: The highest action, in place of the model's.
        max_steps: The number of periods in an episode.
        show_queue: Whether to show what a real shop could not see, such as waiting customers.

    Attributes:
        default_params: The model, under gymnax's name for it.
        action_limits: The lowest and the highest valid action.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> env, key = ji.envs.Env(system), jax.random.key(0)
        >>> observation, state = env.reset(key)
        >>> observation, state, reward, done, info = jax.jit(env.step)(key, state, 10)
        >>> observation.tolist()  # nothing is on hand, and the order has joined the pipeline
        [0.0, 0.0, 10.0]
    """

    def __init__(
        self,
        system: Model,
        *,
        max_order: int | None = None,
        max_steps: int = DEFAULT_MAX_STEPS,
        show_queue: bool = False,
    ) -> None:
        """Check the model and the options, and find the limits of an action. Nothing is run."""
        self._job = prepared = _job_for(system)
        self.default_params, self.show_queue = system, show_queue
        self.max_steps = check_count("max_steps", max_steps, 1, MAX_PERIODS)
        if max_order is None:
            limits = Limits.of(system, "action_limits", prepared.signature.action, "an environment")
        else:
            max_order = check_count("max_order", max_order, 1, MAX_UNITS)
            highest = jax.tree.map(lambda low: np.full_like(low, max_order), prepared.lowest_action)
            limits = Limits(prepared.lowest_action, highest)
        self.action_limits = limits
        self.max_order = max(leaf.max().item() for leaf in jax.tree.leaves(limits.highest))

    def observe(self, state: Tree) -> Array:
        """Return the observation in a state of the model.

        Args:
            state: The model's state, such as `EnvState.whole`.

        Returns:
            A float32 vector.
        """
        model = self.default_params
        return _observation_vector(model, model.observe(copied(state)), self.show_queue)

    def reset(self, key: Array, params: Model | None = None) -> tuple[Array, EnvState]:
        """Begin an episode.

        Args:
            key: A JAX random key, which matters if the model's first state is random.
            params: A model to use in place of `default_params`, as in gymnax. It must have the same
                class and shapes, and may have other numbers.

        Returns:
            The first observation, and the first state.
        """
        prepared = self._job_with(params)
        prepared = prepared._replace(keys=prepared.keys ^ words_of(key)[None])
        state = jax.tree.map(jnp.asarray, prepared.first_state(0))
        return self.observe(state), EnvState.of(state, jnp.int32(0))

    def step(self, key: Array, state: EnvState, action: Tree, params: Model | None = None) -> Step:
        """Run one period, and begin a new episode if that was the last.

        Args:
            key, state, action, params: As in `step_env`.

        Returns:
            The tuple `(observation, state, reward, done, info)`, as from `step_env`. If `done` is
            true, the observation and the state are the first of a new episode.
        """
        observation, state, reward, done, info = self.step_env(key, state, action, params)
        restarted = self.reset(key, params)
        observation, state = jax.tree.map(partial(jnp.where, done), restarted, (observation, state))
        return observation, state, reward, done, info

    def step_env(
        self, key: Array, state: EnvState, action: Tree, params: Model | None = None
    ) -> Step:
        """Run one period, with no reset at the end of an episode.

        Args:
            key: A JAX random key. The randomness depends on the key and on the period, so one key
                may serve a whole episode.
            state: The state from `reset`, or from the last step.
            action: An action within `action_limits`.
            params: As in `reset`.

        Returns:
            The tuple `(observation, state, reward, done, info)`. The reward is the period's profit,
            or NaN if the action was invalid. `done` is true once `max_steps` periods have passed.
            `info` is a dict, which has the period's `sales` if the model counts them.
        """
        prepared = self._job_with(params)
        before = jax.tree.map(jnp.asarray, state.whole)
        action = _as_action(action, prepared.lowest_action)
        # A state that a user built may have a period of its own, which is then the later one.
        time = jnp.maximum(
            jnp.int32(state.time), prepared.model.first.period_of(before) - prepared.first_period
        )
        after, outcome = _run_period(prepared, words_of(key), time, before, action)

        counts = outcome.sums[0]
        entries, low, high = (flattened(x, np.float32) for x in (action, *self.action_limits))
        is_valid = prepared.is_valid & (outcome.faults.word == 0)
        is_valid &= ((entries >= low) & (entries <= high)).all()
        reward = jnp.where(
            is_valid, profit_of_counts(prepared.model.first.prices(), counts), jnp.nan
        )
        info = {"sales": counts["sales"]} if "sales" in counts else {}
        observation, next_state = self.observe(after), EnvState.of(after, time + 1)
        return observation, next_state, reward, time + 1 >= self.max_steps, info

    def as_policy(self, act: Callable[..., Tree], jittable: bool = True) -> Policy:
        """Wrap a trained agent as a `Policy`, for `evaluate`, `compare` or `stationary`.

        Args:
            act: A deterministic function from an observation to an action.
            jittable: Whether `act` is written in JAX. If it is not, it is called on a NumPy array
                with shape `(batch, observation size)`, and must return an action for each row.

        Returns:
            A policy for the environment's model.
        """
        prepared = self._job
        return _AgentPolicy(prepared.model, prepared.lowest_action, act, jittable, self.show_queue)

    def _job_with(self, params: Model | None) -> PreparedModel:
        if params is None or params is self.default_params:
            return self._job
        return _job_for(params)


def _job_for(model: Model) -> PreparedModel:
    """Prepare a model for the simulator. The key is all zeros, since each call brings its own."""
    return PreparedModel.of(np.zeros(2, np.uint32), model)


def _observation_vector(model: Model, seen: Tree, show_queue: bool) -> Array:
    return jnp.asarray(flattened(model.observation(seen, show_queue), np.float32))


def _as_action(action: Tree, lowest: Tree) -> Tree:
    """Convert an action to arrays with the layout of `lowest`. A list may stand for an array."""
    if jax.tree_util.all_leaves([lowest]):
        action = jnp.asarray(action)
    return in_action_structure(jax.tree.map(jnp.asarray, action), jax.tree.map(jnp.asarray, lowest))


class _FixedAction(Agent[Tree]):
    """The simulator's agent for one step, which takes the action that the environment was given."""

    action: Tree

    def act(self, memory: Memory, seen: Tree) -> Tree:
        return self.action


def _run_period(
    prepared: PreparedModel, key_words: Array, time: Array, state: Tree, action: Tree
) -> tuple[Tree, Outcome]:
    """Run one period of the simulator, on the random numbers of this key and time.

    The period first runs with only enough random numbers to thin small counts. If it reports that a
    count was larger, it runs again with enough for any count.
    """
    constants = jax.tree.map(jnp.asarray, prepared.constants(Grid.whole(_FixedAction(action))))

    def run(depth: int) -> tuple[Carry, Outcome, Array]:
        drawn = noise.draw(prepared.sampler(depth).rekeyed(key_words), 0, time, 1)
        drawn = jax.tree.map(lambda x: x[..., 0, 0], drawn)  # one period of one path
        return Period(prepared.signature)(constants, (), Carry(state, None), drawn)

    def is_inexact(result: tuple[Carry, Outcome, Array]) -> Array:
        return result[2] != 0

    def run_again(result: tuple[Carry, Outcome, Array]) -> tuple[Carry, Outcome, Array]:
        carry, outcome, _ = run(noise.FULL_DEPTH)
        return carry, outcome, jnp.zeros_like(result[2])

    result = run(noise.LEAST_DEPTH)
    if any(site.method == "thin" for site in prepared.signature.step.sites):
        # Under `vmap`, a `cond` would always run both branches. This loop runs at most once, and
        # only if some environment needs it.
        result = lax.while_loop(is_inexact, run_again, result)
    carry, outcome, _ = result
    return carry.state, outcome


class _AgentPolicy(Policy):
    """A policy that builds the environment's observation, and passes it to a user's function."""

    is_grid: ClassVar[bool] = False
    model: Grid[Model]
    lowest_action: Tree
    act: Callable[..., Tree] = static()
    jittable: bool = static()
    show_queue: bool = static()

    def order(self, state: Tree) -> Tree:
        observation = _observation_vector(self.model.first, state, self.show_queue)
        if self.jittable:
            return self.act(observation)
        action_types = types_of(self.lowest_action)
        return jax.pure_callback(
            partial(self._act_in_numpy, action_types),
            action_types,
            observation,
            vmap_method="expand_dims",
        )

    def _act_in_numpy(self, action_types: Tree, observations: np.ndarray) -> Tree:
        """Call `act` on observations with shape `(*batch, size)`, flattened to one batch axis."""
        *batch, size = observations.shape
        actions = self.act(np.array(observations).reshape(math.prod(batch), size))
        return jax.tree.map(
            lambda like, action: np.asarray(action, like.dtype).reshape((*batch, *like.shape)),
            action_types,
            actions,
        )
