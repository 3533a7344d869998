"""The interface of an ordering policy.

A policy is a function from the observed state to an action, with parameters as its fields. It has
no memory; an algorithm with a memory is a `Learner`.

A policy's formula can be written in two ways. `order` is plain `jax.numpy`. `relaxed_order` takes
its maxima, minima and thresholds from a `Kinks` object. The simulator passes exact kinks and
`jaxinv.relax` passes smooth ones, so one formula gives both the discrete policy and a
differentiable relaxation of it. A subclass writes either method, and gets the other from it.
"""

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

V = TypeVar("V")  # the type of what a policy sees: the result of the model's `observe`
M = TypeVar("M")  # the type of the model
# Each model has its own types for these two. They cannot be type parameters, since `Model[S, A]`
# and `Policy[V, M]` are public with two parameters each.
View: TypeAlias = Any  # the result of a model's `observe`
Action: TypeAlias = Any  # a number, or any pytree laid out as a model's `action_limits`


class Kinks:
    """The operations in an ordering rule that are not differentiable: corners and thresholds.

    `Policy.relaxed_order` receives an instance. This class computes the operations exactly, for
    simulation. For gradients the library passes a subclass that smooths them over `temperature`
    units, with a softplus for a corner and a logistic step for a threshold.

    Examples:
        >>> import jaxinv as ji
        >>> kinks = ji.Kinks()
        >>> print(kinks.positive(-3), kinks.minimum(4, 9), kinks.if_at_most(5, 5, 20))
        0 4 20
    """

    def positive(self, x: Number) -> Array:
        """Return the positive part `max(x, 0)`."""
        return jnp.maximum(x, 0)

    def minimum(self, x: Number, y: Number) -> Array:
        """Return `min(x, y)`."""
        return jnp.minimum(x, y)

    def if_at_most(self, x: Number, limit: Number, amount: Number) -> Array:
        """Return `amount` if `x <= limit`, and otherwise 0, as at a reorder point."""
        return jnp.where(x <= limit, amount, 0)

    def if_empty(self, on_hand: Number, amount: Number) -> Array:
        """Return `amount` if there is no stock on hand, and otherwise 0."""
        return self.if_at_most(on_hand, 0, amount)


class Policy(Pytree, Generic[V, M]):
    """A rule that maps the state to an order. Subclass it, list its parameters, and write `order`.

    The subclass becomes a frozen dataclass and a pytree. Write `order` in `jax.numpy`, for one
    policy in one state. Or write `relaxed_order` in its place, to get smoother gradients. Add
    `search_ranges` to make the class a family, which searches and learners can choose from.

    If parameters are given as arrays, they broadcast to a grid of policies, and results have the
    shape of that grid. A field may also hold any pytree, such as a neural network.

    Attributes:
        is_grid: A class attribute. Set it to False if an array is one parameter of one policy, as a
            table or a matrix of weights is.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxinv as ji
        >>> class OrderUpTo(ji.Policy):
        ...     level: int
        ...
        ...     def order(self, state):
        ...         return jnp.maximum(self.level - state.position, 0)
        ...
        ...     @classmethod
        ...     def search_ranges(cls, system):
        ...         return {"level": (0, 60)}
        >>> state = ji.State(on_hand=4, backorders=0, pipeline=jnp.array([10, 9]))
        >>> print(OrderUpTo(30).order(state))
        7
        >>> OrderUpTo(jnp.arange(20, 40)).shape
        (20,)
    """

    is_grid: ClassVar[bool] = True
    _formula_kinks: ClassVar[Kinks] = Kinks()  # the kinks that a derived `order` uses
    _order_is_newer: ClassVar[bool] = False  # `order` was overridden after `relaxed_order`
    _orders_by_formula: ClassVar[bool] = False  # `order` is derived from `relaxed_order`

    def __init_subclass__(cls) -> None:
        """Make the subclass follow its newest formula, whether that is `order` or `relaxed_order`.

        If `relaxed_order` is the newer, `order` is derived from it, unless some base class wrote an
        `order` of its own. What a base class stated about its formula (`supply_limits` and
        `highest_position`) need not hold for a new formula, so those go back to their defaults.
        """
        super().__init_subclass__()

        def depth(name: str) -> int:
            """Return how far up the bases the method is defined; 0 is the class itself."""
            return next(i for i, base in enumerate(cls.__mro__) if name in vars(base))

        def has_own_order() -> bool:
            return cls.order.__module__ != __name__

        order_depth, relaxed_depth = depth("order"), depth("relaxed_order")
        for name in "supply_limits", "highest_position":
            if min(order_depth, relaxed_depth) < depth(name):
                setattr(cls, name, getattr(Policy, name))
        cls._order_is_newer = order_depth < relaxed_depth
        if relaxed_depth < order_depth and not has_own_order():
            order = _derive_order(cls.relaxed_order)
            setattr(cls, order.__name__, order)
        cls._orders_by_formula = not has_own_order()

    def order(self, state: V) -> Action:
        """Return the action of one policy in one state.

        Args:
            state: What the model's `observe` shows. For a `System` it is a `State`.

        Returns:
            The action, laid out as the model's `action_limits` are. For a model with no limits, and
            for a `System`, it is a whole number of units from 0.
        """
        raise ValueError(f"{type(self).__name__} needs a method order(self, state)")

    def relaxed_order(self, state: V, kinks: Kinks) -> Action:
        """Return the action by a formula that also holds for real states and parameters.

        By default it is `order(state)`. A subclass that writes this method needs no `order`.

        Args:
            state: What the model's `observe` shows. For gradients, its quantities are real numbers.
            kinks: The formula's maxima, minima and thresholds, either exact or smoothed.

        Returns:
            The action. A simulation rounds it wherever the model's actions are whole numbers.
        """
        return self.order(state)

    @classmethod
    def search_ranges(cls, system: M) -> Mapping[str, tuple[Number, Number]]:
        """Return the range in which to look for the best value of each parameter.

        A search tries whole numbers. It starts within the ranges and may leave them, but it goes
        below 0 only if the range does, and it stays above 0 if the range starts at the integer 1.

        Args:
            system: The model. Its numbers may be traced, so compute with `jax.numpy`.

        Returns:
            A pair `(low, high)` for each field to search, by name. Other fields keep their
            defaults. For a field that is a tuple or an array, the two ends are arrays.
        """
        raise ValueError(f"to search among {cls.__name__} policies, give the class `search_ranges`")

    @classmethod
    def first_guess(cls, system: M) -> Mapping[str, Number]:
        """Return the parameters from which a search starts.

        Args:
            system: The model. Its numbers may be traced.

        Returns:
            A value for each field in `search_ranges`. By default it is the middle of the range.
        """
        ranges = cls.search_ranges(system).items()
        return {name: (as_values(low) + as_values(high)) / 2 for name, (low, high) in ranges}

    @classmethod
    def gradient_family(cls, system: M) -> "type[Policy]":
        """Return the class that `gradient_search` searches when it is asked for this one.

        Args:
            system: The model.

        Returns:
            By default, this class. It may be one with more parameters than a grid could span, such
            as a base-stock level for each period of a season.
        """
        return cls

    def overshoot(self, state: V) -> Array:
        """Return how far the inventory position lies above the order-up-to level, in a `System`.

        Args:
            state: The state at the start of a period.

        Returns:
            A whole number from 0. The default, for a policy with no such level, is 0.
        """
        return jnp.int32(0)

    def highest_position(self) -> Number | None:
        """Return the most stock, on hand and on order, that the policy ever orders up to.

        If a family states this, `UCB` credits rewards to its policies as the paper does.

        Returns:
            A number of units, or None if it is not known, which is the default.
        """
        return None

    def supply_limits(self, lead_time: int) -> tuple[Number, Number] | None:
        """Return the mean order per period in the two extremes of too much and too little stock.

        Stock stays bounded if the first rate is below the mean demand. Backorders stay bounded if
        the second is above it, or if customers leave. With these rates, a `System` need not judge
        stability from sample paths.

        Args:
            lead_time: The model's lead time.

        Returns:
            The rate when stock piles up and the rate when there is never any on hand, or None if
            they are not known, which is the default.
        """
        return None

    def check_lead_time(self, lead_time: int) -> None:
        """Raise `ValueError` if the policy, such as a table, was made for another lead time."""

    def check_model(self, model: M) -> None:
        """Raise `ValueError` if the policy was made for another model. A run calls this first."""

    def in_whole_units(self) -> Self:
        """Internal: return the policy as a discrete simulation runs it; by default, unchanged."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid of policies, to which the parameters broadcast; `()` for one."""
        return grid_shape(self, roles_of(self, self.is_grid))

    def _own_agent(self) -> "Agent | None":
        """Return an agent for a policy that needs more than `observe` shows; otherwise None."""
        return None


def call_order(policy: Policy, state: V) -> Action:
    """Call `policy.order`, with a clear error if it was written for another model's state."""
    try:
        return policy.order(state)
    except AttributeError as error:
        if error.obj is not state:
            raise
        raise ValueError(
            f"{type(policy).__name__} is a policy for another model: "
            f"it reads `{error.name}`, which this one does not show"
        ) from error


def call_relaxed_order(policy: Policy, state: V, kinks: Kinks) -> Action:
    """Return the relaxed action, from the newer of the policy's `order` and `relaxed_order`."""
    if not policy._order_is_newer:
        return policy.relaxed_order(state, kinks)
    # The newer `order` may call `super().order`, whose formula should use these kinks too.
    policy = copy.copy(policy)
    object.__setattr__(policy, "_formula_kinks", kinks)
    return policy.order(state)


def _derive_order(relaxed_order: Callable[[Policy, V, Kinks], Action]) -> Callable[..., Action]:
    """Return an `order` method that evaluates this `relaxed_order` method."""

    def order(self: Policy, state: V) -> Action:
        """Return the action in `state`: that of `relaxed_order`, with exact kinks."""
        return relaxed_order(self, state, self._formula_kinks)

    return order
