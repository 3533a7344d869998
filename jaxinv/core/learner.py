"""The interface of a learner: an algorithm that orders while it learns about demand.

A learner is three pure functions around a memory, much as an optax optimizer is two around a state:

    memory = learner.init(key, setting)
    in each period:
        order  = learner.act(setting, memory, shelf)
        memory = learner.update(setting, memory, observation)

It never receives the model, so it cannot read the demand distribution. The model decides what the
three inputs hold:

    input        when it is given         for `System`    for any other model
    setting      before the first period  `Setting`       `ModelSetting`
    shelf        before each order        `Shelf`         the result of `learner_view`
    observation  after each period        `Observation`   `ModelObservation`

The built-in learners are in `jaxinv.learn`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

from jax import Array, lax

from jaxinv.core.checks import Number
from jaxinv.core.policy import Action, View
from jaxinv.core.pytree import Pytree

M = TypeVar("M")  # the type of a learner's memory
# Each model has its own types for these. They cannot be type parameters, since `Learner[M]` is
# public with one parameter.
AnySetting: TypeAlias = Any
AnyObservation: TypeAlias = Any


class Learner(Pytree, Generic[M]):
    """An algorithm that orders and learns. Subclass it, and write `init`, `act` and `update`.

    A run calls the three methods like this:

        memory = init(key, setting)
        in each period:
            order  = act(setting, memory, shelf)
            memory = update(setting, memory, observation)

    The memory is any pytree of arrays whose shapes and types never change. Write the methods in
    `jax.numpy`, for one sample path. List the tuning parameters as fields. If they are given as
    arrays, they broadcast to a grid of learners, as a policy's parameters do.

    Attributes:
        is_grid: A class attribute. Set it to False if an array is one parameter of one learner, as
            a matrix of weights is.

    Examples:
        This learner raises its order-up-to level after a stock-out, and otherwise lowers it.

        >>> import jax, jax.numpy as jnp, jaxinv as ji
        >>> class Nudge(ji.Learner):
        ...     rate: float = 1.0
        ...
        ...     def init(self, key, setting):
        ...         return jnp.float32(setting.s_max)
        ...
        ...     def act(self, setting, memory, shelf):
        ...         return ji.SQ(jnp.round(memory), 0).order(shelf.as_state())
        ...
        ...     def update(self, setting, memory, observation):
        ...         return memory + jnp.where(observation.closing == 0, self.rate, -self.rate)
        >>> setting = ji.Setting(lead_time=2, price=4, s_max=43)
        >>> shelf = ji.Shelf(on_hand=20, pipeline=[10, 0])
        >>> print(ji.LiveLearner(jax.random.key(0), Nudge(), setting, shelf).order())
        13
    """

    is_grid: ClassVar[bool] = True

    def init(self, key: Array, setting: AnySetting) -> M:
        """Return the memory before the first period.

        Args:
            key: A JAX random key. A learner that makes random choices keeps it in its memory.
            setting: What the learner is told in advance, such as the prices and the ranges of the
                policy's parameters. It is a `Setting` for a `System`, and otherwise a
                `ModelSetting`.

        Returns:
            The memory.
        """
        raise NotImplementedError

    def act(self, setting: AnySetting, memory: M, shelf: View) -> Action:
        """Return this period's order.

        Args:
            setting: As in `init`.
            memory: The memory at the start of the period.
            shelf: What the model's `learner_view` shows. For a `System` it is a `Shelf`.

        Returns:
            The action, laid out as the model's `action_limits` are.
        """
        raise NotImplementedError

    def update(self, setting: AnySetting, memory: M, observation: AnyObservation) -> M:
        """Learn from one period.

        Args:
            setting: As in `init`.
            memory: The memory at the start of the period.
            observation: What the learner may see of the period. It is an `Observation` for a
                `System`, and otherwise a `ModelObservation`.

        Returns:
            The new memory, with the same shapes and types.
        """
        raise NotImplementedError

    def record(self, setting: AnySetting, memory: M) -> Mapping[str, Number]:
        """Return the quantities that `regret_study(..., record=True)` tracks over time.

        Args:
            setting: As in `init`.
            memory: The current memory.

        Returns:
            Numbers or arrays by name; by default there are none. If the parameters of the current
            policy go by the names of its fields, `plots.policy_in_play` can draw them.
        """
        return {}


class EpochLearner(Learner[M]):
    """A learner that takes notes in every period, and reviews its policy only now and then.

    In place of `update`, write `note` for the cheap work of each period, `review` for the costly
    work, and `periods_to_review` for the schedule. The simulator then runs from one review to the
    next in a loop with no branch. A `lax.cond` in `update` would run both of its branches in every
    period under `jax.vmap`.
    """

    def note(self, setting: AnySetting, memory: M, observation: AnyObservation) -> M:
        """Store one period's observation.

        Args:
            setting, memory, observation: As in `Learner.update`.

        Returns:
            The new memory, before any review.
        """
        raise NotImplementedError

    def periods_to_review(self, setting: AnySetting, memory: M) -> Array:
        """Return the number of periods until the next review.

        Args:
            setting, memory: As in `Learner.update`.

        Returns:
            A whole number that falls by one with each call of `note`. At 0, a review is due.
        """
        raise NotImplementedError

    def review(self, setting: AnySetting, memory: M) -> M:
        """Do the costly work, such as fitting demand and choosing a new policy.

        Args:
            setting, memory: As in `Learner.update`.

        Returns:
            The new memory, in which the next review is at least one period away.
        """
        raise NotImplementedError

    def update(self, setting: AnySetting, memory: M, observation: AnyObservation) -> M:
        """Call `note`, and then `review` if it is due."""
        memory = self.note(setting, memory, observation)
        is_due = self.periods_to_review(setting, memory) <= 0
        return lax.cond(is_due, lambda: self.review(setting, memory), lambda: memory)
