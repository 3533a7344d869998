"""Policies and learners as the simulator sees them: one interface for both."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar, cast

import chex
import numpy as np
from jax import Array

from jaxinv.core.checks import Number, array_module
from jaxinv.core.policy import Policy, ordered
from jaxinv.core.pytree import Pytree

if TYPE_CHECKING:
    from jaxinv.core.model import Model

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

    def update(self, memory: Memory, state: S, counts: Mapping[str, Array]) -> Memory:
        """The memory after a period that opened in `state`."""
        return memory

    def periods_to_review(self, memory: Memory) -> Array | None:
        """Until `review` is due; None if it never is."""
        return None

    def review(self, memory: Memory) -> Memory:
        """The memory after the heavy work that is done only now and then."""
        return memory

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
