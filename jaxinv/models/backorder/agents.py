"""How policies and learners run on a `System`, and whether the system is stable under them.

The simulator drives an `Agent`, which wraps a policy or a learner. The agents here add two things
to the general ones. They count the paper's overshoot, which depends on the policy as well as on the
state. And they know more about stability than a finite simulation can show: for most built-in
policies, a comparison of supply with mean demand decides whether long-run averages exist.
"""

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

# Supply and mean demand count as equal within this relative difference, which is some 16 rounding
# errors of float32.
EQUAL_RATES = 2e-6


def agent_for(system: System, actor: Policy | Learner, setting: LearnerSetting | None) -> Agent:
    """Wraps a policy, or a learner with its setting, after checking that it suits the system."""
    if isinstance(actor, Policy):
        actor.check_lead_time(system.lead_time)
        return _SystemPolicyAgent(actor.in_whole_units())
    if not isinstance(setting, Setting):
        raise ValueError("a learner on a System needs a jaxinv.Setting")
    if setting.lead_time != system.lead_time:
        raise ValueError(f"the setting is for lead time {setting.lead_time}")
    return _SystemLearnerAgent(actor, setting)


class _SystemPolicyAgent(PolicyAgent[State]):
    """Runs a policy and counts its overshoot. Its supply limits, if known, decide stability."""

    def counts(self, state: State) -> Mapping[str, Number]:
        return {"overshoot": jnp.int32(self.policy.overshoot(state))}

    def is_stable(self, model: Pytree, grows: Mapping[str, Array]) -> Array:
        assert isinstance(model, System)
        is_stable = stability_from_supply_limits(model, self.policy)
        return _stable_on_sample_paths(model, grows) if is_stable is None else is_stable


class _SystemLearnerAgent(LearnerAgent[State]):
    """Runs a learner. It has no fixed level, so its overshoot is 0; its paths decide stability."""

    def counts(self, state: State) -> Mapping[str, Number]:
        return {"overshoot": np.int32(0)}

    def is_stable(self, model: Pytree, grows: Mapping[str, Array]) -> Array:
        assert isinstance(model, System)
        return _stable_on_sample_paths(model, grows)


def stability_from_supply_limits(system: System, policy: Policy) -> Array | None:
    """Decides from a policy's `supply_limits` whether the stock and the backorders stay bounded.

    The stock is bounded if the policy orders less than the mean demand when stock is plentiful. The
    backorders are bounded if customers leave, or if the policy can order more than the mean demand.

    Returns:
        A flag for each policy of the grid, or None if the limits do not decide it.
    """
    limits = policy.supply_limits(system.lead_time)
    if limits is None or system.overrides:
        return None
    xp = array_module(system, limits)
    if system.extras & {LOTS, PROCESS, RANDOM_LEAD}:
        # These change the rate of supply or hide that of demand. We can then be sure only of a
        # policy that can order both nothing and any amount.
        if is_traced(limits) or not (np.all(limits[0] == 0) and np.isinf(limits[1]).all()):
            return None
        return xp.asarray(True)

    least_supply, most_supply = map(xp.float32, limits)
    mean = xp.float32(system.demand.mean)
    # Supply equal to mean demand makes a random walk, which is unstable, unless demand is constant.
    margin = xp.where(system.demand.pmf.max() < 1, EQUAL_RATES * mean, -EQUAL_RATES * mean)
    stock_is_bounded = least_supply <= mean - margin
    return stock_is_bounded & ((system.patience < 1) | (most_supply >= mean + margin))


def _stable_on_sample_paths(system: System, grows: Mapping[str, Array]) -> Array:
    """Decides from the counts that seemed to grow. Backorders can grow only at patience 1."""
    if system.overrides:
        return Agent().is_stable(system, grows)
    return ~(grows["on_hand"] | (grows["backorders"] & (system.patience == 1)))


def whole_order(policy: Policy | Learner, order: Number) -> Array:
    """Converts an order to int32 as a simulation would, for callers that run a policy themselves.

    The result of a `relaxed_order` is rounded. Any other fraction is a mistake, and becomes -1,
    which the caller reports as an invalid order.
    """
    order = jnp.asarray(order)
    if jnp.issubdtype(order.dtype, jnp.floating):
        if getattr(policy, "_orders_by_formula", False):
            order = jnp.round(order)
        order = jnp.where(order == jnp.floor(order), order, -1)
    return order.astype(jnp.int32)
