"""Policies and learners on the system: what each sees, and what is known of its stability."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent, LearnerAgent, PolicyAgent
from jaxinv.core.checks import Number, array_module, is_traced
from jaxinv.core.learner import Learner
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Pytree
from jaxinv.core.setting import LearnerSetting
from jaxinv.models.backorder.setting import Setting
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.system import LOTS, PROCESS, RANDOM_LEAD, System


def agent_for(system: System, given: Policy | Learner, setting: LearnerSetting | None) -> Agent:
    """A policy, or a learner with its setting, as it runs on this system."""
    if isinstance(given, Policy):
        given.check_lead_time(system.lead_time)
        return _Following(given.in_whole_units())
    if not isinstance(setting, Setting):
        raise ValueError("a learner on a System needs a jaxinv.Setting")
    if setting.lead_time != system.lead_time:
        raise ValueError(f"the setting is for lead time {setting.lead_time}")
    return _Learning(given, setting)


def _stable_on_its_paths(system: System, grows: Mapping[str, Array]) -> Array:
    """Only stock can pile up, and a queue that nobody leaves."""
    if system.overrides:
        return Agent().is_stable(system, grows)
    return ~(grows["on_hand"] | (grows["backorders"] & (system.patience == 1)))


def stable_by_its_supply(system: System, policy: Policy) -> Array | None:
    """Whether stock and queue stay bounded; None unless the policy's supply limits tell."""
    limits = policy.supply_limits(system.lead_time)
    if limits is None or system.overrides:
        return None
    xp = array_module(system, limits)
    if system.extras & {LOTS, PROCESS, RANDOM_LEAD}:  # then only a rule with no limits is sure
        is_unlimited = (
            not is_traced(limits) and np.all(limits[0] == 0) and np.isinf(limits[1]).all()
        )
        return xp.asarray(True) if is_unlimited else None
    least, most = map(xp.float32, limits)
    # Supply equal to demand is a random walk, unless demand never varies.
    mean = xp.float32(system.demand.mean)
    margin = xp.where(system.demand.pmf.max() < 1, 2e-6 * mean, -2e-6 * mean)
    return (least <= mean - margin) & ((system.patience < 1) | (most >= mean + margin))


class _Following(PolicyAgent[State]):
    def counts(self, state: State) -> Mapping[str, Number]:
        return {"overshoot": jnp.int32(self.policy.overshoot(state))}

    def is_stable(self, model: Pytree, grows: Mapping[str, Array]) -> Array:
        assert isinstance(model, System)
        known = stable_by_its_supply(model, self.policy)
        return _stable_on_its_paths(model, grows) if known is None else known


class _Learning(LearnerAgent[State]):
    def counts(self, state: State) -> Mapping[str, Number]:
        return {"overshoot": np.int32(0)}

    def is_stable(self, model: Pytree, grows: Mapping[str, Array]) -> Array:
        assert isinstance(model, System)
        return _stable_on_its_paths(model, grows)


def whole_order(policy: Policy | Learner, order: Number) -> Array:
    """An order in int32, as a simulation takes it; -1, which the callers report, for a fraction."""
    order = jnp.asarray(order)
    if jnp.issubdtype(order.dtype, jnp.floating):
        order = jnp.round(order) if getattr(policy, "_orders_by_formula", False) else order
        order = jnp.where(order == jnp.floor(order), order, -1)
    return order.astype(jnp.int32)
