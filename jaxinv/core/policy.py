"""What a policy is."""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import Number, as_values
from jaxinv.core.grid import grid_shape, roles_of
from jaxinv.core.pytree import Pytree

if TYPE_CHECKING:
    from jaxinv.core.agent import Agent

V = TypeVar("V")  # what a policy sees: the state, or what the model's `observe` makes of it
M = TypeVar("M")  # the model
View: TypeAlias = Any
Action: TypeAlias = Any


class Kinks:
    """The sharp corners and jumps in a rule. The relaxation has smooth ones."""

    def positive(self, x: Number) -> Array:
        return jnp.maximum(x, 0)

    def minimum(self, x: Number, y: Number) -> Array:
        return jnp.minimum(x, y)

    def if_at_most(self, x: Number, limit: Number, amount: Number) -> Array:
        return jnp.where(x <= limit, amount, 0)

    def if_empty(self, on_hand: Number, amount: Number) -> Array:
        return self.if_at_most(on_hand, 0, amount)


class Policy(Pytree, Generic[V, M]):
    """A rule from the state to an order. Subclass it, list its parameters, and write `order`.

    Or write `relaxed_order`, with `kinks` for its corners, which then serves gradients as well.
    Parameters are numbers, and arrays of them broadcast to a grid of policies. A policy whose
    parameters are whole arrays (a table, a network) sets `is_grid = False`. A field may hold any
    pytree.
    """

    is_grid: ClassVar[bool] = True
    _formula_kinks: ClassVar[Kinks] = Kinks()
    _order_is_newer: ClassVar[bool] = False
    _orders_by_formula: ClassVar[bool] = False  # `order` is `relaxed_order` with sharp kinks

    def __init_subclass__(cls) -> None:
        """What was said of an older formula does not hold for one that overrides it."""
        super().__init_subclass__()

        def age(name: str) -> int:
            return next(i for i, base in enumerate(cls.__mro__) if name in vars(base))

        for name in "supply_limits", "highest_position":
            if min(age("order"), age("relaxed_order")) < age(name):
                setattr(cls, name, getattr(Policy, name))
        cls._order_is_newer = age("order") < age("relaxed_order")
        if age("relaxed_order") < age("order") and cls.order.__module__ == __name__:
            cls.order = _by_formula(cls.relaxed_order)  # type: ignore[method-assign,assignment]
        cls._orders_by_formula = cls.order.__module__ == __name__

    def order(self, state: V) -> Action:
        """The action of one policy in one state: by default, a whole number of units."""
        raise ValueError(f"{type(self).__name__} needs a method order(self, state)")

    def relaxed_order(self, state: V, kinks: Kinks) -> Action:
        """The order in a real-valued state. A simulation rounds it, where actions are whole."""
        return self.order(state)

    @classmethod
    def search_ranges(cls, system: M) -> Mapping[str, tuple[Number, Number]]:
        """For each parameter, where to look for the best whole number. A search may go beyond."""
        raise ValueError(f"to search among {cls.__name__} policies, give the class `search_ranges`")

    @classmethod
    def first_guess(cls, system: M) -> Mapping[str, Number]:
        ranges = cls.search_ranges(system).items()
        return {name: (as_values(low) + as_values(high)) / 2 for name, (low, high) in ranges}

    @classmethod
    def gradient_family(cls, system: M) -> "type[Policy]":
        """What a gradient search looks among when it is asked for this class: it may be wider."""
        return cls

    def overshoot(self, state: V) -> Array:
        """How far the inventory position is above the policy's level; 0 if it has none."""
        return jnp.int32(0)

    def highest_position(self) -> Number | None:
        """The most stock, on hand and on order, that it orders up to; None if that is not known.

        With it, `UCB` follows the paper in crediting policies with rewards.
        """
        return None

    def supply_limits(self, lead_time: int) -> tuple[Number, Number] | None:
        """Orders per period when stock piles up, and when the shelf stays empty, if known.

        They tell for sure whether stock or queue grows without bound.
        """
        return None

    def check_lead_time(self, lead_time: int) -> None:
        """Raise `ValueError` if the policy was made for another lead time."""

    def check_model(self, model: M) -> None:
        """Raise `ValueError` if the policy was made for another model."""

    def in_whole_units(self) -> Self:
        """The policy as the discrete system runs it."""
        return self

    def _own_agent(self) -> "Agent | None":
        """For a policy that needs more than the model shows it; by default, the model runs it."""
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid of policies."""
        return grid_shape(self, roles_of(self, self.is_grid))


def ordered(policy: Policy, state: V) -> Action:
    """Its `order`, with a clear error if it was written for another model's state."""
    try:
        return policy.order(state)
    except AttributeError as error:
        if error.obj is not state:
            raise
        raise ValueError(
            f"{type(policy).__name__} is a policy for another model: "
            f"it reads `{error.name}`, which this one does not show"
        ) from error


def relaxed(policy: Policy, state: V, kinks: Kinks) -> Action:
    """By whichever of `order` and `relaxed_order` was written last."""
    if not policy._order_is_newer:
        return policy.relaxed_order(state, kinks)
    policy = copy.copy(policy)
    object.__setattr__(policy, "_formula_kinks", kinks)  # for a rule that `order` calls by `super`
    return policy.order(state)


def _by_formula(formula: Callable[[Policy, V, Kinks], Number]) -> Callable[..., Number]:
    def order(self: Policy, state: V) -> Action:
        return formula(self, state, self._formula_kinks)

    return order
