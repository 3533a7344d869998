"""Policies and learners as the engine sees them: one interface, so that it need not ask which."""

from typing import TypeAlias

import chex
import jax.numpy as jnp
from jax import Array

from jaxinv.model import State, System
from jaxinv.model.checks import Number
from jaxinv.model.pytree import Pytree
from jaxinv.policies.base import Kinks, Policy, relaxed, whole_order
from jaxinv.policies.grid import Grid, grid_shape, roles_of, warn_of_weights
from jaxinv.policies.learner import (
    MAX_HORIZON,
    EpochLearner,
    Learner,
    Observation,
    Setting,
    Shelf,
    setting_for,
)

Memory: TypeAlias = chex.ArrayTree | None


class Agent(Pytree):
    """Whatever orders for one shop."""

    def begin(self, key: Array) -> Memory:
        return None

    def order(self, memory: Memory, state: State) -> Array:
        """In int32; negative if it was not a whole number."""
        raise NotImplementedError

    def overshoot(self, state: State) -> Array:
        return jnp.int32(0)

    def observe(self, memory: Memory, seen: Observation) -> Memory:
        return memory

    def periods_to_review(self, memory: Memory) -> Array | None:
        """None if it never holds a review."""
        return None

    def review(self, memory: Memory) -> Memory:
        return memory

    def supply_limits(self, lead_time: int) -> tuple[Number, Number] | None:
        return None

    def _fields_are_valid(self) -> Array:
        return jnp.stack([part._fields_are_valid() for part in vars(self).values()]).all()


class _Following(Agent):
    policy: Policy

    def order(self, memory: Memory, state: State) -> Array:
        return whole_order(self.policy.order(state))

    def overshoot(self, state: State) -> Array:
        return jnp.int32(self.policy.overshoot(state))

    def supply_limits(self, lead_time: int) -> tuple[Number, Number] | None:
        return self.policy.supply_limits(lead_time)


class _Learning(Agent):
    """The queue stops here: a learner is handed the shelf alone."""

    learner: Learner
    setting: Setting

    def begin(self, key: Array) -> Memory:
        return self.learner.init(key, self.setting)

    def order(self, memory: Memory, state: State) -> Array:
        return whole_order(self.learner.act(self.setting, memory, Shelf.of(state)))

    def observe(self, memory: Memory, seen: Observation) -> Memory:
        return self.learner.update(self.setting, memory, seen)


class _Reviewing(_Learning):
    learner: EpochLearner

    def observe(self, memory: Memory, seen: Observation) -> Memory:
        return self.learner.note(self.setting, memory, seen)

    def periods_to_review(self, memory: Memory) -> Array:
        return jnp.int32(self.learner.periods_to_review(self.setting, memory))

    def review(self, memory: Memory) -> Memory:
        return self.learner.review(self.setting, memory)


def as_agents(
    given: Policy | Learner,
    system: System,
    setting: Setting | None = None,
    horizon: int = MAX_HORIZON,
    whole: bool = False,
) -> tuple[Grid[Agent], tuple[int, ...]]:
    """A user's policy or learner as a flat grid, and the grid's shape; or `ValueError`.

    A learner with no `setting` is told `setting_for(system)`, with room for `horizon` periods.
    With `whole`, its fields make no grid, and keep their types.
    """
    agent: Agent
    if isinstance(given, Policy):
        given.check_lead_time(system.lead_time)
        given = given.in_whole_units()
        agent, whole = _Following(given), False
    elif isinstance(given, Learner):
        setting = setting or setting_for(system, horizon=min(horizon, MAX_HORIZON))
        if setting.lead_time != system.lead_time:
            raise ValueError(f"the setting is for lead time {setting.lead_time}")
        # One that overrides `update` wants that called.
        is_split = isinstance(given, EpochLearner) and type(given).update is EpochLearner.update
        agent = (_Reviewing if is_split else _Learning)(given, setting)  # type: ignore[arg-type]
    else:
        raise ValueError(f"a policy must be a jaxinv.Policy or a jaxinv.Learner, not {given!r}")
    is_grid = given.is_grid and not whole
    warn_of_weights(given, is_grid)
    roles = roles_of(given, is_grid)
    return Grid.of(agent, roles, as_given=whole), grid_shape(given, roles)


def one_policy(policy: Policy, system: System) -> Grid[Agent]:
    """For the methods that take no grid and no learner."""
    if not isinstance(policy, Policy):
        raise ValueError(f"a jaxinv.Policy is needed here, not {policy!r}")
    agents, shape = as_agents(policy, system)
    if shape:
        raise ValueError(f"one policy is needed here, not a grid of shape {shape}")
    return agents


class Blind(Policy):
    """A policy as a shop that cannot see the queue would run it."""

    policy: Policy

    def order(self, state: State) -> Number:
        return self.policy.order(Shelf.of(state).as_state())

    def relaxed_order(self, state: State, kinks: Kinks) -> Number:
        return relaxed(self.policy, Shelf.of(state).as_state(), kinks)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number] | None:
        return self.policy.supply_limits(lead_time)
