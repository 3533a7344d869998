"""What a learner is told about a model: a setting in advance, and an observation each period.

A setting holds what a shop would know before it opens: its prices, its lead time, and the family
of policies to choose from. It holds nothing about demand, except what the ranges of the policies'
parameters imply.

`LearnerSetting` is the interface that a learner can rely on with every model. `ModelSetting` and
`ModelObservation` are the general versions, and `System` has more specific ones of its own.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Values, check_count
from jaxinv.core.family import Family
from jaxinv.core.learner import AnyObservation
from jaxinv.core.model import Counts, Figures, profit_of_counts
from jaxinv.core.policy import Policy, call_order
from jaxinv.core.pytree import Pytree, static

# A learner's memory has a fixed shape, so it is told how many periods to make room for. Both the
# limit and the default are judgements, which trade the length of its history against memory use.
MAX_HORIZON = 2**17
DEFAULT_HORIZON = 10_000


class ModelObservation(NamedTuple):
    """What a learner sees of one period, in any model other than `System`.

    Attributes:
        shelf: The result of the model's `learner_view` at the start of the period.
        order: The action that was taken.
        counts: The counts that the model's `learner_counts` lets through, by name.
    """

    shelf: chex.ArrayTree
    order: chex.ArrayTree
    counts: Counts


class LearnerSetting(Pytree):
    """The interface of every setting. A learner that uses nothing else runs on any model.

    The learner's task is to find the best policy in a family. It refers to a policy by a vector of
    whole `parameters`, each of which lies between its entry in `lowest` and its entry in `limits`.
    It can compute that policy's action with `order`, and a period's reward with `profit`.
    """

    @property
    def policies(self) -> Family:
        """The family of policies to learn."""
        raise NotImplementedError

    @property
    def lowest(self) -> tuple[int, ...]:
        """The lowest value of each of the family's parameters."""
        raise NotImplementedError

    @property
    def limits(self) -> tuple[int, ...]:
        """The highest value of each of the family's parameters."""
        raise NotImplementedError

    @property
    def delay(self) -> int:
        """The number of periods until an order has had its effect, such as a lead time."""
        raise NotImplementedError

    @property
    def rule(self) -> type[Policy]:
        """The class of the family's policies."""
        return self.policies.kind

    def order(self, parameters: Values, shelf: chex.ArrayTree) -> chex.ArrayTree:
        """Return the action of one policy in the family.

        Args:
            parameters: The policy's whole parameters, with shape `(len(limits),)`.
            shelf: What the learner sees at the start of the period.

        Returns:
            The action, which `Learner.act` can return as it is.
        """
        raise NotImplementedError

    def profit(self, observation: AnyObservation) -> Array:
        """Return a period's profit, as far as the learner can see it.

        Args:
            observation: The argument of `Learner.update`.

        Returns:
            The profit without the prices of hidden counts, such as a cost of backorders.
        """
        raise NotImplementedError

    def named(self, parameters: Array) -> dict[str, Array]:
        """Name the entries of a vector of parameters, as `Learner.record` should return them.

        Args:
            parameters: A vector with shape `(len(limits),)`.

        Returns:
            Each entry by its name, such as `s` or `levels[0]`.
        """
        return dict(zip(self.policies.labels, parameters, strict=True))

    def observation(self, shelf: chex.ArrayTree, order: chex.ArrayTree, counts: Counts) -> tuple:
        """Internal: pack the visible part of a period as the argument of `Learner.update`."""
        return ModelObservation(shelf, order, counts)

    def first_state(self, start: str | None) -> chex.ArrayTree | None:
        """Internal: return the state that a study's `start` names; None is the model's `init`."""
        if start not in (None, "empty"):
            raise ValueError(
                f"start must be empty, which is the model's own first state, not {start!r}"
            )
        return None


class ModelSetting(LearnerSetting):
    """What a learner is told in advance about any model other than `System`.

    Build one with `learn.setting_for`, and change its ranges with `replace(ranges=...)`. It holds
    no distribution and no probability.

    Args:
        prices: The model's prices, by the names of the counts.
        family: The family of policies to learn, or None if none was given.
        ranges: A pair `(lowest, highest)` of whole numbers for each parameter of the family.
        is_whole: For each array in an action, whether it holds whole numbers.
        lag: The number of periods until an order has had its effect; the same as `delay`.
        horizon: The number of periods that the learner should have room to remember.
    """

    prices: Figures
    family: Family | None = static()
    ranges: tuple[tuple[int, int], ...] = static()
    is_whole: tuple[bool, ...] = static()
    lag: int = static()
    horizon: int = static(default=DEFAULT_HORIZON)

    def __post_init__(self) -> None:
        lower_bounds = self.family.least if self.family else ()
        size = len(lower_bounds)
        if np.shape(self.ranges) != ((size, 2) if size else (0,)):
            raise ValueError(f"ranges needs a pair for each of the {size} parameters")
        ranges = []
        for (low, high), lower_bound in zip(self.ranges, lower_bounds, strict=True):
            low = check_count("the low end", low, lower_bound, high)
            ranges.append((low, check_count("the high end", high, low, MAX_UNITS)))
        object.__setattr__(self, "ranges", tuple(ranges))

    @property
    def policies(self) -> Family:
        if self.family is None:
            raise ValueError(
                "the learner is told of no policies: give a class of them as the `family` of the "
                "study, or of `learn.setting_for`, which needs a model that is not traced"
            )
        return self.family

    @property
    def lowest(self) -> tuple[int, ...]:
        return tuple(low for low, _ in self.ranges)

    @property
    def limits(self) -> tuple[int, ...]:
        return tuple(high for _, high in self.ranges)

    @property
    def delay(self) -> int:
        return self.lag

    def order(self, parameters: Values, shelf: chex.ArrayTree) -> chex.ArrayTree:
        action = call_order(self.policies.grid(parameters), shelf)
        leaves, structure = jax.tree.flatten(action)
        if not self.rule._orders_by_formula or len(leaves) != len(self.is_whole):
            return action
        # The result of a `relaxed_order` is rounded, as it is when the policy runs by itself.
        pairs = zip(leaves, self.is_whole, strict=True)
        return jax.tree.unflatten(structure, [jnp.round(x) if whole else x for x, whole in pairs])

    def profit(self, observation: ModelObservation) -> Array:
        counts = observation.counts
        visible_prices = {name: price for name, price in self.prices.items() if name in counts}
        return profit_of_counts(visible_prices, counts)
