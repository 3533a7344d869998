"""What a learner is told of a model before the first period, and what it is told after each."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Values, check_count
from jaxinv.core.family import Family
from jaxinv.core.learner import Observed
from jaxinv.core.model import Counts, Figures, priced
from jaxinv.core.policy import Policy, ordered
from jaxinv.core.pytree import Pytree, static

MAX_HORIZON = 2**17  # periods that a learner is given room to remember
USUAL_HORIZON = 10_000


class ModelObservation(NamedTuple):
    """One period of any model, as far as a learner may see it.

    Attributes:
        shelf: what the model's `learner_view` showed at the start of the period.
        order: the action taken.
        counts: what the model's `learner_counts` lets through.
    """

    shelf: chex.ArrayTree
    order: chex.ArrayTree
    counts: Counts


class LearnerSetting(Pytree):
    """What every setting offers. A learner that asks for no more than this runs on any model.

    The learner's task is to find the best of a family of policies. A member of the family is a
    vector of whole `parameters`, each from its `lowest` value to its `limits`.
    """

    @property
    def policies(self) -> Family:
        """The family to learn."""
        raise NotImplementedError

    @property
    def lowest(self) -> tuple[int, ...]:
        """The least value of each of the family's parameters."""
        raise NotImplementedError

    @property
    def limits(self) -> tuple[int, ...]:
        """The largest value of each of the family's parameters."""
        raise NotImplementedError

    @property
    def delay(self) -> int:
        """The periods until an order has had its effect, such as a lead time."""
        raise NotImplementedError

    @property
    def rule(self) -> type[Policy]:
        """The class of the family's policies."""
        return self.policies.kind

    def order(self, parameters: Values, shelf: chex.ArrayTree) -> chex.ArrayTree:
        """What the policy with these whole `parameters` orders, on seeing `shelf`."""
        raise NotImplementedError

    def profit(self, observation: Observed) -> Array:
        """Of a period, short of any prices on what a learner does not see."""
        raise NotImplementedError

    def named(self, parameters: Array) -> dict[str, Array]:
        """Each of the `parameters` by its name, as a learner's `record` should have them."""
        return dict(zip(self.policies.labels, parameters, strict=True))

    # For the engine and for studies.

    def observation(self, shelf: chex.ArrayTree, order: chex.ArrayTree, counts: Counts) -> tuple:
        """A period, as a learner's `update` gets it."""
        return ModelObservation(shelf, order, counts)

    def first_state(self, start: str | None) -> chex.ArrayTree | None:
        """Of a study that is asked for this `start`; None stands for the model's `init`."""
        if start not in (None, "empty"):
            raise ValueError(
                f"start must be empty, which is the model's own first state, not {start!r}"
            )
        return None


class ModelSetting(LearnerSetting):
    """All that a learner knows beforehand of a model other than `System`: no distribution.

    Attributes:
        prices: the model's.
        family, ranges: the policies to learn, and the least and the most of each parameter.
        is_whole: of each array of an action.
        lag: the `delay`.
        horizon: the periods that the learner should have room to remember.
    """

    prices: Figures
    family: Family | None = static()
    ranges: tuple[tuple[int, int], ...] = static()
    is_whole: tuple[bool, ...] = static()
    lag: int = static()
    horizon: int = static(default=USUAL_HORIZON)

    def __post_init__(self) -> None:
        least = self.family.least if self.family else ()
        if np.shape(self.ranges) != ((len(least), 2) if least else (0,)):
            raise ValueError(f"ranges needs a pair for each of the {len(least)} parameters")
        vars(self)["ranges"] = tuple(
            (
                check_count("the low end", low, bound, high),
                check_count("the high end", high, low, MAX_UNITS),
            )
            for (low, high), bound in zip(self.ranges, least, strict=True)
        )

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
        action = ordered(self.policies.grid(parameters), shelf)
        leaves, structure = jax.tree.flatten(action)
        if not self.rule._orders_by_formula or len(leaves) != len(self.is_whole):
            return action
        pairs = zip(leaves, self.is_whole, strict=True)
        return jax.tree.unflatten(structure, [jnp.round(x) if whole else x for x, whole in pairs])

    def profit(self, observation: ModelObservation) -> Array:
        counts = observation.counts
        return priced({name: x for name, x in self.prices.items() if name in counts}, counts)
