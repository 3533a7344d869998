"""Policies and learners as the simulator sees them: one interface for both."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar, cast

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Number, array_module
from jaxinv.core.learner import EpochLearner, Learner
from jaxinv.core.policy import Policy, ordered
from jaxinv.core.pytree import Pytree

if TYPE_CHECKING:
    from jaxinv.core.model import Model
    from jaxinv.core.setting import LearnerSetting

S = TypeVar("S")  # a state
Memory: TypeAlias = chex.ArrayTree | None


class Agent(Pytree, Generic[S]):
    """Whatever acts on one sample path. Its first field is the user's policy or learner."""

    def init(self, key: Array) -> Memory:
        """The memory before the first period."""
        return None

    def view(self, model: "Model", state: S) -> S:
        """What it acts on: by default, what the model's `observe` shows."""
        return cast(S, model.observe(state))

    def act(self, memory: Memory, seen: S) -> chex.ArrayTree:
        """The action, from its view."""
        raise NotImplementedError

    @property
    def rounds(self) -> bool:
        """Whether a real result of `act` is meant to be rounded, where actions are whole."""
        return False

    def counts(self, state: S) -> Mapping[str, Number]:
        """What it adds to the model's counts, from the state that it acts in."""
        return {}

    def update(
        self,
        memory: Memory,
        model: "Model",
        state: S,
        action: chex.ArrayTree,
        counts: Mapping[str, Array],
    ) -> Memory:
        """The memory after a period that opened in `state`."""
        return memory

    def periods_to_review(self, memory: Memory) -> Array | None:
        """Until `review` is due; None if it never is."""
        return None

    def review(self, memory: Memory) -> Memory:
        """The memory after the heavy work that is done only now and then."""
        return memory

    def record(self, memory: Memory) -> Mapping[str, Array]:
        """What a study keeps of it, on request."""
        return {}

    def is_stable(self, model: Pytree, grows: Mapping[str, Array]) -> Array:
        """Whether long-run averages exist, given which counts seemed to grow without bound."""
        return ~array_module(grows).stack(list(grows.values())).any(0)

    def _fields_are_valid(self) -> Array:
        flags = [part._fields_are_valid() for part in vars(self).values()]
        return array_module(flags).stack([np.True_, *flags]).all()


class PolicyAgent(Agent[S]):
    """Follows a policy, and remembers nothing."""

    policy: Policy

    def act(self, memory: Memory, seen: S) -> chex.ArrayTree:
        return ordered(self.policy, seen)

    @property
    def rounds(self) -> bool:
        return self.policy._orders_by_formula


class LearnerAgent(Agent[S]):
    """Runs a learner. What it may not see stops here: it is handed only what the model shows it."""

    learner: Learner
    setting: "LearnerSetting"

    def init(self, key: Array) -> Memory:
        return self.learner.init(key, self.setting)

    def view(self, model: "Model", state: S) -> S:
        return cast(S, model.learner_view(state))

    def act(self, memory: Memory, seen: S) -> chex.ArrayTree:
        return self.learner.act(self.setting, memory, seen)

    def update(
        self,
        memory: Memory,
        model: "Model",
        state: S,
        action: chex.ArrayTree,
        counts: Mapping[str, Array],
    ) -> Memory:
        shown = self.view(model, state), action, model.learner_counts(counts)
        observation = self.setting.observation(*shown)
        if (learner := self._reviewing) is not None:
            return learner.note(self.setting, memory, observation)
        return self.learner.update(self.setting, memory, observation)

    def periods_to_review(self, memory: Memory) -> Array | None:
        if (learner := self._reviewing) is None:
            return None
        return jnp.int32(learner.periods_to_review(self.setting, memory))

    def review(self, memory: Memory) -> Memory:
        return cast(EpochLearner, self.learner).review(self.setting, memory)

    def record(self, memory: Memory) -> Mapping[str, Array]:
        return {k: jnp.asarray(x) for k, x in self.learner.record(self.setting, memory).items()}

    @property
    def _reviewing(self) -> EpochLearner | None:
        """The learner, if its reviews are left to the engine. An own `update` wants calling."""
        is_plain = type(self.learner).update is EpochLearner.update
        return cast(EpochLearner, self.learner) if is_plain else None
