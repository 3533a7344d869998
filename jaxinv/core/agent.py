"""One interface for policies and learners, so that the simulator needs only one loop.

An agent wraps a user's policy or learner. In each period the simulator does this with it:

    action        = agent.act(memory, agent.view(model, state))
    state, counts = model.step(state, action, chance)
    memory        = agent.update(memory, model, opening state, action, counts)

A policy is an agent with no memory. A learner's agent is also the barrier that enforces censoring:
it receives the model and the full state, and passes on only what the model lets a learner see.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar, cast

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Number, array_module
from jaxinv.core.learner import EpochLearner, Learner
from jaxinv.core.policy import Policy, call_order
from jaxinv.core.pytree import Pytree

if TYPE_CHECKING:
    from jaxinv.core.model import Counts, Model
    from jaxinv.core.setting import LearnerSetting

S = TypeVar("S")  # the type of a state
Memory: TypeAlias = chex.ArrayTree | None


class Agent(Pytree, Generic[S]):
    """The decision maker on one sample path. Its first field is the user's policy or learner.

    The defaults describe an agent with no memory, so a subclass must write only `act`.
    """

    def init(self, key: Array) -> Memory:
        """Return the memory before the first period."""
        return None

    def view(self, model: "Model", state: S) -> S:
        """Return what the agent sees of `state`: by default, the result of `model.observe`."""
        return cast(S, model.observe(state))

    def act(self, memory: Memory, seen: S) -> chex.ArrayTree:
        """Return the action, given the result of `view`."""
        raise NotImplementedError

    @property
    def rounds(self) -> bool:
        """Whether a fraction from `act` is rounded where actions are whole, or is an error."""
        return False

    def counts(self, state: S) -> Mapping[str, Number]:
        """Return counts to add to the model's, such as the overshoot in the opening state."""
        return {}

    def update(
        self, memory: Memory, model: "Model", state: S, action: chex.ArrayTree, counts: "Counts"
    ) -> Memory:
        """Return the memory after a period that began in `state` and gave these `counts`."""
        return memory

    def periods_to_review(self, memory: Memory) -> Array | None:
        """Return the number of periods until `review` is due, or None if there are no reviews."""
        return None

    def review(self, memory: Memory) -> Memory:
        """Return the memory after a review, the costly work that is done between periods."""
        return memory

    def record(self, memory: Memory) -> Mapping[str, Array]:
        """Return the quantities that a regret study tracks over time, by name."""
        return {}

    def is_stable(self, model: Pytree, grows: Mapping[str, Array]) -> Array:
        """Return whether long-run averages exist, given a flag for each count that kept growing."""
        return ~array_module(grows).stack(list(grows.values())).any(0)

    def _fields_are_valid(self) -> Array:
        flags = [field._fields_are_valid() for field in vars(self).values()]
        return array_module(flags).stack([np.True_, *flags]).all()


class PolicyAgent(Agent[S]):
    """An agent that follows a policy, and so needs no memory."""

    policy: Policy

    def act(self, memory: Memory, seen: S) -> chex.ArrayTree:
        return call_order(self.policy, seen)

    @property
    def rounds(self) -> bool:
        return self.policy._orders_by_formula


class LearnerAgent(Agent[S]):
    """An agent that runs a learner, showing it only `learner_view` and `learner_counts`."""

    learner: Learner
    setting: "LearnerSetting"

    def init(self, key: Array) -> Memory:
        return self.learner.init(key, self.setting)

    def view(self, model: "Model", state: S) -> S:
        return cast(S, model.learner_view(state))

    def act(self, memory: Memory, seen: S) -> chex.ArrayTree:
        return self.learner.act(self.setting, memory, seen)

    def update(
        self, memory: Memory, model: "Model", state: S, action: chex.ArrayTree, counts: "Counts"
    ) -> Memory:
        visible = self.view(model, state), action, model.learner_counts(counts)
        observation = self.setting.observation(*visible)
        if self._epoch_learner is not None:
            return self._epoch_learner.note(self.setting, memory, observation)
        return self.learner.update(self.setting, memory, observation)

    def periods_to_review(self, memory: Memory) -> Array | None:
        if self._epoch_learner is None:
            return None
        return jnp.int32(self._epoch_learner.periods_to_review(self.setting, memory))

    def review(self, memory: Memory) -> Memory:
        return cast(EpochLearner, self.learner).review(self.setting, memory)

    def record(self, memory: Memory) -> Mapping[str, Array]:
        records = self.learner.record(self.setting, memory)
        return {name: jnp.asarray(value) for name, value in records.items()}

    @property
    def _epoch_learner(self) -> EpochLearner | None:
        """The learner, if the simulator is to schedule its reviews; otherwise None.

        An `EpochLearner` that overrides `update` expects that to be called, so it does not count.
        """
        inherits_update = type(self.learner).update is EpochLearner.update
        return cast(EpochLearner, self.learner) if inherits_update else None
