"""What a learner is: a memory, and what it orders from it.

The model says what a learner is told and what it sees. For `System` those are a `Setting`, a
`Shelf` and an `Observation`. For other models they are a `ModelSetting`, the model's
`learner_view`, and a `ModelObservation`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

from jax import Array, lax

from jaxinv.core.checks import Number
from jaxinv.core.pytree import Pytree

M = TypeVar("M")  # a learner's memory
# The model's own types. They are left open, since `Learner[M]` is released with one parameter.
Told: TypeAlias = Any  # before the first period
Seen: TypeAlias = Any  # before each order
Observed: TypeAlias = Any  # after each period


class Learner(Pytree, Generic[M]):
    """Three pure functions. Subclass it, and list its tuning as fields.

    Its memory is any pytree of arrays whose shapes and types never change. Its numeric fields
    broadcast to a grid, as a policy's do, unless it sets `is_grid = False`.
    """

    is_grid: ClassVar[bool] = True

    def init(self, key: Array, setting: Told) -> M:
        """The memory before the first period."""
        raise NotImplementedError

    def act(self, setting: Told, memory: M, shelf: Seen) -> Number:
        """The order for this period."""
        raise NotImplementedError

    def update(self, setting: Told, memory: M, observation: Observed) -> M:
        """The memory after a period."""
        raise NotImplementedError

    def record(self, setting: Told, memory: M) -> Mapping[str, Number]:
        """Numbers or arrays, by name, that `regret_study(..., record=True)` keeps over time.

        To have the policy in play drawn against the best, name its parameters as its fields are.
        """
        return {}


class EpochLearner(Learner[M]):
    """A learner that takes notes in every period, and does its heavy work only now and then.

    The engine runs up to the next review with no branch, which is what a GPU needs.
    """

    def note(self, setting: Told, memory: M, observation: Observed) -> M:
        """The memory after a period, short of any review."""
        raise NotImplementedError

    def periods_to_review(self, setting: Told, memory: M) -> Array:
        """How many more periods are to be noted first; it falls by one with each."""
        raise NotImplementedError

    def review(self, setting: Told, memory: M) -> M:
        """The memory after the heavy work, with the next review at least a period away."""
        raise NotImplementedError

    def update(self, setting: Told, memory: M, observation: Observed) -> M:
        memory = self.note(setting, memory, observation)
        is_due = self.periods_to_review(setting, memory) <= 0
        return lax.cond(is_due, lambda: self.review(setting, memory), lambda: memory)
