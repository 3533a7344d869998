"""What a model is: a first state, a step, and prices."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar, cast

import chex
import jax
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent, LearnerAgent, PolicyAgent
from jaxinv.core.chance import Chance
from jaxinv.core.changing import Recorded
from jaxinv.core.checks import Flag, Number, Progress, Values, array_module, as_values
from jaxinv.core.demand import Demand
from jaxinv.core.learner import Learner
from jaxinv.core.policy import Policy, View
from jaxinv.core.pytree import Pytree, unchecked

if TYPE_CHECKING:
    from jaxinv.core.setting import LearnerSetting

S = TypeVar("S")  # a state
A = TypeVar("A")  # an action
Counts: TypeAlias = Mapping[str, Array]  # by name; each may also be a pytree of arrays
Figures: TypeAlias = Mapping[str, Number]

# Periods. It forgets the start of a system whose memory is up to about a hundred periods.
DEFAULT_WARMUP = 1_000
RAREST_SHORTAGE = 20_000  # periods for each stock-out, past which a search sees too few of them


class SearchScales(NamedTuple):
    """What a search needs to know of a model, to make its runs long enough."""

    time_scale: Number = 1.0  # periods in which the state forgets a shock
    shortage_odds: Number = 1.0  # periods for each stock-out, under a good policy
    orders_in_lots: Flag = False  # profit then jumps with the order: it has no useful slope
    delay: int | None = None  # periods until an action has told; by default, the state's size
    unit_cost: Number | None = None  # of a unit too many in stock; by default, the least price

    @property
    def sees_shortages(self) -> Flag:
        """Whether a good policy runs out often enough for a simulation to see it."""
        return cast(Flag, self.shortage_odds <= RAREST_SHORTAGE)


class Budget(NamedTuple):
    """How far an exact method is to go, and what it may take: the arguments of `solve`."""

    tolerance: float
    max_iterations: int
    memory: int  # bytes
    progress: Progress | None


class Solver(Protocol):
    """Exact methods that use a model's structure."""

    def solve(self, budget: Budget, horizon: int | None) -> tuple[object, ...]:
        """A `jaxinv.Solution`."""

    def stationary(
        self, policy: Policy, start: chex.ArrayTree | None, budget: Budget
    ) -> tuple[object, ...]:
        """A `jaxinv.Stationary`."""


class Model(Pytree, Generic[S, A]):
    """An inventory system, period by period. Subclass it, and write `init`, `step` and `prices`.

    List the model's numbers as fields, and declare those that fix a shape with `static()`. A
    state, an action and a count may be any pytree of numbers or arrays. The methods are written
    in `jax.numpy`, for one system on one sample path. All but the first three are optional.

    Example:
        >>> class Newsvendor(ji.Model):
        ...     demand: ji.Demand
        ...
        ...     def init(self):
        ...         return ()
        ...
        ...     def step(self, state, order, chance):
        ...         sales = jnp.minimum(order, chance.draw(self.demand))
        ...         return (), {"sales": sales, "bought": order}
        ...
        ...     def prices(self):
        ...         return {"sales": 5.0, "bought": -2.0}
    """

    def init(self) -> S:
        """The state before the first period. For a random one, take a `chance` as an argument.

        Returns:
            The state. It fixes the shapes and types of all states: `0` is whole, `0.0` real.
        """
        raise ValueError(f"{type(self).__name__} needs a method init(self)")

    def step(self, state: S, action: A, chance: Chance) -> tuple[S, Mapping[str, Number]]:
        """One period.

        Args:
            state: at the start of the period.
            action: what the policy decided in that state.
            chance: the source of all randomness.

        Returns:
            The next state, and a dict of what the period counted, such as sales and stock.
        """
        raise ValueError(f"{type(self).__name__} needs a method step(self, state, action, chance)")

    def prices(self) -> Figures:
        """Profit is the sum of price times count.

        Returns:
            The price of each count that has one, by its name. A cost is a negative price. The
            price of an array of counts is one number, or an array that broadcasts to it.
        """
        raise ValueError(f"{type(self).__name__} needs a method prices(self)")

    def observe(self, state: S) -> object:
        """What a policy sees of `state`; by default, all of it."""
        return state

    def observation(self, seen: View, show_queue: bool) -> object:
        """What an environment shows, from what `observe` does; by default, all of that.

        Its numbers are laid end to end, and Gymnasium is told if all are unsigned. Without
        `show_queue`, a model may leave out what a real shop could not see.
        """
        return seen

    def state_limits(self) -> tuple[S, S] | None:
        """The lowest and the highest state worth considering. A simulation does not ask.

        The exact methods move a state outside them to the nearest one inside, and say how often
        they did. A count of periods goes round from its highest value to its lowest instead.
        """
        return None

    def action_limits(self) -> tuple[A, A] | None:
        """The lowest and the highest action worth considering.

        They fix the shape and the types of an action; with no limits it is one whole number. A
        simulation does not hold a policy to them, but refuses a negative action unless the lowest
        one is negative.
        """
        return None

    # What a model may add to a simulation.

    def warmup_periods(self) -> Number:
        """How many periods it takes to forget the first state."""
        return DEFAULT_WARMUP

    def season_length(self) -> int:
        """A simulation counts whole seasons. By default they are those of the model's demands."""
        parts = jax.tree.leaves(self, is_leaf=lambda x: isinstance(x, Demand))
        return math.lcm(*(x.length for x in parts if isinstance(x, Demand)))

    def period_of(self, state: S) -> Number:
        """The number of the period that `state` opens, which sets the place in a drawn season."""
        return 0

    def checked_start(self, start: S) -> S:
        """A user's first state as `step` takes it, or `ValueError`."""
        return start

    def ideal_profit(self) -> Number | None:
        """The profit a period if all demand were met at once. A `cost` is the shortfall from it."""
        return None

    def service_figures(self, averages: Counts) -> Figures:
        """More figures to report, such as a `fill_rate`; each is linear in the counts' `averages`.

        The averages have leading axes for policies and paths. A `cost` among the figures takes the
        place of `ideal_profit` less profit, so that it can leave out the noise of demand.
        """
        return {}

    def rare_event_errors(self, periods: Number) -> Figures:
        """Standard errors, by figure, for events too rare to have been drawn in so many periods."""
        return {}

    def cycle_errors(self, averages: Counts, periods: Number) -> Figures:
        """Standard errors, by figure, for paths of `periods` that all end part of the way round.

        `averages` have the shape `(policies, paths)`.
        """
        return {}

    def replaying(self, demands: Values) -> Self:
        """The model with these demands in place of random ones. By default it must have one."""
        names = [name for name, value in vars(self).items() if isinstance(value, Demand)]
        if len(names) != 1:
            raise ValueError(
                f"{type(self).__name__} has {len(names)} fields that hold a demand, so demands= "
                "cannot tell which to replace: give it a method replaying(self, demands)"
            )
        recorded = Recorded.of(getattr(self, names[0]), demands)
        return unchecked(type(self), vars(self) | {names[0]: recorded})

    def agent_for(self, given: Policy | Learner, setting: "LearnerSetting | None" = None) -> Agent:
        """A policy, or a learner with its setting, as the simulator runs it."""
        if isinstance(given, Learner):
            return LearnerAgent(given, cast("LearnerSetting", setting))
        return PolicyAgent(given.in_whole_units())

    def single(self) -> Self:
        """The same model, in a form that shares compiled code with others of its class."""
        return self

    # What a model may add for learners.

    def learner_view(self, state: S) -> object:
        """What a learner sees before it acts; by default, what `observe` shows a policy.

        A model with something that a shop could not know, such as a queue, hides it here. A
        learner runs the policies of its family on this view, so it should suit them.
        """
        return self.observe(state)

    def learner_counts(self, counts: Counts) -> Counts:
        """What a learner is told of a period's `counts`; by default, those that have a price."""
        return {name: counts[name] for name in self.prices()}

    def learner_setting(
        self, family: str | type[Policy] | None, options: Mapping[str, object]
    ) -> "LearnerSetting | None":
        """What a learner is told beforehand; by default, the prices and the family's ranges."""
        return None

    # What a model may add to the exact methods.

    def structured_solver(self) -> Solver | None:
        """Methods that are quicker than enumerating the outcomes of `step`, if it has any."""
        return None

    def with_wider_limits(self) -> Self | None:
        """The same model with more room, which the exact methods try if the limits bind."""
        return None

    # What a model may add to a search.

    def policy_families(self) -> Mapping[str, type[Policy]]:
        """The classes of policies that a search takes by name."""
        return {}

    def check_searchable(self) -> None:
        """Raise `ValueError` if no policy is best, and warn if a search may mislead."""

    def search_scales(self) -> SearchScales:
        """How slow the system is, and how rare its stock-outs."""
        return SearchScales()

    def neural_policy(self, key: Array, hidden: tuple[int, ...]) -> Policy | None:
        """An untrained network that suits the model; by default, one is made from its limits.

        `train_neural` trains its field `layers`, by the gradient of its `relaxed_order`.
        """
        return None

    def priced_for(self, fill_rate: float) -> Self:
        """The model with shortage so dear that about this share is served at once, for ranges."""
        return self


def priced(prices: Figures, counts: Counts, axes: int = 0) -> Array:
    """The profit of `counts`, which may be a period's, sums or averages, on `axes` leading axes."""
    xp = array_module(prices, counts)
    first = xp.asarray(jax.tree.leaves(counts)[0])
    real = np.float64 if first.dtype == np.float64 else np.float32
    profit = xp.zeros(first.shape[:axes], real)
    for name, price in prices.items():
        for each, count in price_pairs(price, counts[name]):
            count = xp.asarray(count).astype(real)
            worth = count * xp.broadcast_to(xp.asarray(each).astype(real), count.shape)
            profit = profit + worth.sum(tuple(range(axes, count.ndim)))
    return profit


def price_pairs(price: Number, count: chex.ArrayTree) -> list[tuple[Number, Array]]:
    """Each array of a count with its price. One price may stand for several arrays."""
    if jax.tree_util.all_leaves([count]):
        return [(as_values(price), cast(Array, count))]
    pairs: list[tuple[Number, Array]] = []
    jax.tree.map(
        lambda each, part: pairs.extend((each, x) for x in jax.tree.leaves(part)), price, count
    )
    return pairs
