"""The interface of an inventory model.

A model is a Markov decision process in discrete time, written as a simulator of one period:

    state[0]                = model.init()
    action[t]               = policy.order(model.observe(state[t]))
    state[t + 1], counts[t] = model.step(state[t], action[t], chance)
    profit[t]               = sum over names of model.prices()[name] * counts[t][name]

The counts are the period's physical quantities, such as the units sold and the units held. They
are kept apart from the prices so that a simulation can report the average of each one.

`step` takes all of its randomness from `chance`, and so one definition serves three methods.
`jaxinv.simulate` samples the random outcomes, `jaxinv.relax` interpolates between them to get
gradients, and `jaxinv.exact` enumerates them to get transition probabilities.
"""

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

S = TypeVar("S")  # the type of a state
A = TypeVar("A")  # the type of an action
Counts: TypeAlias = Mapping[str, Array]  # a count may also be a pytree of arrays
Figures: TypeAlias = Mapping[str, Number]  # prices, averages or standard errors, by name

# The warm-up, in periods, of a model that does not state one. It is a judgement: in a system that
# forgets a shock in about 100 periods, it shrinks the effect of the first state by exp(-10).
DEFAULT_WARMUP = 1_000
# A search warns if a good policy has a stock-out less than once in this many periods. It is a
# judgement: a million simulated periods then hold only 50 stock-outs, too few to rank policies by.
RAREST_SHORTAGE = 20_000


class SearchScales(NamedTuple):
    """Rough magnitudes of a model, from which a search sets the length of its simulations.

    A model returns them from `Model.search_scales`. The defaults suit a system that forgets its
    past quickly and has frequent stock-outs.

    Args:
        time_scale: The number of periods that the state takes to forget a shock. A search
            simulates paths that are many times longer.
        shortage_odds: The number of periods for each stock-out under a good policy. In a newsvendor
            problem it is about the shortage cost divided by the holding cost.
        orders_in_lots: Whether profit jumps as the order grows, as it does with a fixed order cost.
            A search then takes finite differences, since the slope of a path misses the jump.
        delay: The number of periods until an action has had its effect, such as a lead time. By
            default it is the number of entries in the state, up to 32.
        unit_cost: The cost of holding one unit too many for a period. By default it is the smallest
            of the model's nonzero prices, in absolute value.
    """

    time_scale: Number = 1.0
    shortage_odds: Number = 1.0
    orders_in_lots: Flag = False
    delay: int | None = None
    unit_cost: Number | None = None

    @property
    def sees_shortages(self) -> Flag:
        """Internal: whether stock-outs are frequent enough for a simulation to estimate them."""
        return cast(Flag, self.shortage_odds <= RAREST_SHORTAGE)


class Budget(NamedTuple):
    """The options of `solve` or `stationary`, as a model's `Solver` receives them.

    Attributes:
        tolerance: The accuracy at which the iteration stops.
        max_iterations: The most iterations to run.
        memory: The most memory to allocate, in bytes.
        progress: A function to call with the number of iterations done since its last call.
    """

    tolerance: float
    max_iterations: int
    memory: int
    progress: Progress | None


class Solver(Protocol):
    """Exact methods that exploit one model's structure. See `Model.structured_solver`."""

    def solve(self, budget: Budget, horizon: int | None) -> tuple[object, ...]:
        """Return the optimum as a `jaxinv.Solution`; with no `horizon`, that of the long run."""

    def stationary(
        self, policy: Policy, start: chex.ArrayTree | None, budget: Budget
    ) -> tuple[object, ...]:
        """Return the long-run distribution under `policy`, as a `jaxinv.Stationary`."""


class Model(Pytree, Generic[S, A]):
    """An inventory system in discrete time. Subclass it, and write `init`, `step` and `prices`.

    These three methods define a sample path and its profit:

        state[0]                = init()
        state[t + 1], counts[t] = step(state[t], action[t], chance)
        profit[t]               = sum over names of prices()[name] * counts[t][name]

    They are enough for simulation, grid search, gradients and learners. `stationary` also needs
    `state_limits`, an environment needs `action_limits`, and `solve` and `train_neural` need both.
    Every other method has a default.

    List the model's parameters as annotated fields. The subclass becomes a frozen dataclass and a
    pytree, and a field that fixes a shape is declared with `static()`. Write the methods in
    `jax.numpy`, for one system on one sample path; the library vectorizes and compiles them. A
    state, an action and a count may each be any pytree of numbers or arrays.

    Examples:
        A newsvendor buys at 2, sells at 5, and carries nothing over, so its state is empty.

        >>> import jax, jax.numpy as jnp, jaxinv as ji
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
        >>> model = Newsvendor(ji.demand.uniform(0, 9))
        >>> result = ji.evaluate(jax.random.key(0), model, ji.Constant(6))
        >>> print(f"sales {result.averages['sales']:.1f}, profit {result.profit:.1f}")
        sales 3.9, profit 7.5
    """

    # The three required methods.

    def init(self) -> S:
        """Return the state at the start of the first period.

        For a random first state, define the method as `init(self, chance)`.

        Returns:
            The state. It fixes the layout, the shapes and the types of all later states: `0` is a
            whole number (int32), `0.0` is a real one (float32), and `False` is a flag.
        """
        raise ValueError(f"{type(self).__name__} needs a method init(self)")

    def step(self, state: S, action: A, chance: Chance) -> tuple[S, Mapping[str, Number]]:
        """Run one period.

        Args:
            state: The state at the start of the period.
            action: The policy's decision in that state, such as the quantity to order.
            chance: The source of all randomness. See `Chance`.

        Returns:
            A pair. The first item is the next state, laid out as `state` is. The second is a dict
            of the period's counts, such as `{"sales": 7, "on_hand": 3}`.
        """
        raise ValueError(f"{type(self).__name__} needs a method step(self, state, action, chance)")

    def prices(self) -> Figures:
        """Return the price of each count. A period's profit is the sum of price times count.

        Returns:
            The prices, by the names of the counts. A cost is a negative price, and a count need not
            have a price. The price of an array of counts is one number, or an array that
            broadcasts to it.
        """
        raise ValueError(f"{type(self).__name__} needs a method prices(self)")

    # What a policy sees, and the limits of states and actions.

    def observe(self, state: S) -> object:
        """Return what a policy sees of the state.

        Override it to hide a part of the state, or to add totals such as the inventory position.

        Args:
            state: The state at the start of a period.

        Returns:
            The argument of the policy's `order`. By default it is the whole state.
        """
        return state

    def observation(self, seen: View, show_queue: bool) -> object:
        """Return what a reinforcement-learning environment shows its agent.

        Args:
            seen: The result of `observe`.
            show_queue: Whether to include what a real shop could not see, such as the customers
                who are waiting.

        Returns:
            A pytree, whose numbers the environment joins into one vector. By default it is `seen`.
            If all of them have unsigned types, Gymnasium's observation space starts at 0.
        """
        return seen

    def state_limits(self) -> tuple[S, S] | None:
        """Return the lowest and the highest state worth considering.

        The exact methods move a state outside these limits to the nearest one inside, and report
        how often they did. A period counter instead wraps around from its highest value to its
        lowest. Simulations ignore the limits.

        Returns:
            A pair of states, both included, in which one number may stand for a whole array. The
            default is None.
        """
        return None

    def action_limits(self) -> tuple[A, A] | None:
        """Return the lowest and the highest action worth considering.

        The limits also fix the layout and the types of an action, so a model whose action is a
        vector or a real number must have them. A simulation does not hold a policy to the limits,
        but it refuses a negative action unless the lowest action is negative.

        Returns:
            A pair of actions, both included. With the default, None, an action is one whole number.
        """
        return None

    # Optional methods for simulations.

    def warmup_periods(self) -> Number:
        """Return the length of the warm-up, which a simulation leaves out of its averages.

        Returns:
            The number of periods that the model takes to forget its first state; 1,000 by default.
        """
        return DEFAULT_WARMUP

    def season_length(self) -> int:
        """Return the length of the model's season, so that a simulation can average whole seasons.

        Returns:
            A number of periods. By default it is the least common multiple of the lengths of the
            seasonal demands among the fields, and 1 if there are none.
        """
        leaves = jax.tree.leaves(self, is_leaf=lambda leaf: isinstance(leaf, Demand))
        return math.lcm(*(leaf.length for leaf in leaves if isinstance(leaf, Demand)))

    def period_of(self, state: S) -> Number:
        """Return the number of the period that begins in `state`.

        A run reads it from its first state, to know where in the season its demand begins.

        Args:
            state: The state at the start of a period.

        Returns:
            The period, counted from 0. The default is 0, so that every run begins a season.
        """
        return 0

    def checked_start(self, start: S) -> S:
        """Check and convert a first state that a user passed as `start=`.

        Args:
            start: The user's state.

        Returns:
            The state in the form that `step` takes. By default it is unchanged.

        Raises:
            ValueError: If the state is impossible.
        """
        return start

    def ideal_profit(self) -> Number | None:
        """Return the profit per period if all demand were met at once and nothing were held.

        Results then report `cost = ideal_profit - profit`, as the lost-sales literature does.

        Returns:
            Usually the price times the mean demand. With the default, None, there is no `cost`.
        """
        return None

    def service_figures(self, averages: Counts) -> Figures:
        """Return further figures for a simulation to report, such as a fill rate.

        Each figure must be linear in the averages, so that its standard error can be found.

        Args:
            averages: The average of each count, with leading axes for policies and sample paths.

        Returns:
            The figures by name; by default there are none. A search with a `fill_rate` target needs
            one named `immediate_fill_rate`. One named `cost` replaces `ideal_profit - profit`,
            which lets a model leave the noise of demand out of its cost.
        """
        return {}

    def rare_event_errors(self, periods: Number) -> Figures:
        """Return allowances for events that are too rare to have occurred in a simulation.

        A sample with no stock-out gives no sign of what one costs, so its standard error is too
        small. The simulation widens its standard errors by these allowances.

        Args:
            periods: The number of periods simulated, over all sample paths.

        Returns:
            A standard error for some figures or counts, by name. By default there are none.
        """
        return {}

    def cycle_errors(self, averages: Counts, periods: Number) -> Figures:
        """Return allowances for sample paths that stop partway through an ordering cycle.

        If all paths stop at about the same point of a cycle, they share an error that their spread
        does not reveal. The simulation widens its standard errors by these allowances.

        Args:
            averages: The average of each count, with leading axes `(policies, replicates)`. A
                replicate is a sample path, or one batch of a long path.
            periods: The length of each sample path.

        Returns:
            A standard error for some figures or counts, by name. By default there are none.
        """
        return {}

    def replaying(self, demands: Values) -> Self:
        """Return the model that `rollout(..., demands=)` runs, with recorded demand.

        The default replaces the one field that holds a `Demand`, from which `step` must draw
        exactly once. A model with several such fields has to override it.

        Args:
            demands: The demand of each period, with shape `(periods,)`.

        Returns:
            A copy of the model whose draws of demand give `demands`.

        Raises:
            ValueError: Unless exactly one field holds a `Demand`.
        """
        names = [name for name, value in vars(self).items() if isinstance(value, Demand)]
        if len(names) != 1:
            raise ValueError(
                f"{type(self).__name__} has {len(names)} fields that hold a demand, so demands= "
                "cannot tell which to replace: give it a method replaying(self, demands)"
            )
        recorded = Recorded.of(getattr(self, names[0]), demands)
        return unchecked(type(self), vars(self) | {names[0]: recorded})

    def agent_for(self, given: Policy | Learner, setting: "LearnerSetting | None" = None) -> Agent:
        """Internal: wrap a policy, or a learner with its setting, as the simulator's `Agent`."""
        if isinstance(given, Learner):
            return LearnerAgent(given, cast("LearnerSetting", setting))
        return PolicyAgent(given.in_whole_units())

    def single(self) -> Self:
        """Internal: return the model with standard shapes and types, to share compiled code."""
        return self

    # Optional methods for learners.

    def learner_view(self, state: S) -> object:
        """Return what a learner sees before it orders.

        Override it to hide what a real shop could not know, such as the customers who are waiting.
        A learner runs the policies of its family on this view, so it must have the layout that
        they expect.

        Args:
            state: The state at the start of a period.

        Returns:
            The `shelf` argument of `Learner.act`. By default it is `observe(state)`.
        """
        return self.observe(state)

    def learner_counts(self, counts: Counts) -> Counts:
        """Return the counts that a learner is shown after a period.

        Args:
            counts: All that `step` counted in the period.

        Returns:
            By default, the counts that have a price.
        """
        return {name: counts[name] for name in self.prices()}

    def learner_setting(
        self, family: str | type[Policy] | None, options: Mapping[str, object]
    ) -> "LearnerSetting | None":
        """Return what a learner is told before the first period.

        Args:
            family: The class of policies to learn, or its name, or None for the model's default.
            options: The options that were given to `learn.setting_for`, by name.

        Returns:
            A setting of the model's own kind. With the default, None, the learner gets a
            `ModelSetting`, which holds the prices and the family's search ranges.
        """
        return None

    # Optional methods for the exact solver.

    def structured_solver(self) -> Solver | None:
        """Return exact methods that exploit the model's structure, if it has any.

        Returns:
            An object with the methods `solve(budget, horizon)` and `stationary(policy, start,
            budget)`, where `budget` has the fields `tolerance`, `max_iterations`, `memory` and
            `progress`. With the default, None, the outcomes of `step` are enumerated.
        """
        return None

    def with_wider_limits(self) -> Self | None:
        """Return the same model with wider limits, which the exact methods try if the limits bind.

        Returns:
            A copy of the model. With the default, None, binding limits only cause a warning.
        """
        return None

    # Optional methods for searches.

    def policy_families(self) -> Mapping[str, type[Policy]]:
        """Return the families of policies that searches and learners accept by name.

        Returns:
            Subclasses of `Policy` by name, such as `{"base-stock": BaseStock}`. The first is the
            default family of a regret study. By default there are none.
        """
        return {}

    def check_searchable(self) -> None:
        """Check that a best policy exists, before a search begins. The default checks nothing.

        An override may also warn, if the result of a search could mislead.

        Raises:
            ValueError: If no policy is best, as when holding stock is free.
        """

    def search_scales(self) -> SearchScales:
        """Return how slowly the model forgets, how rare its stock-outs are, and the like.

        Returns:
            The magnitudes from which a search sets the length of its simulations.
        """
        return SearchScales()

    def neural_policy(self, key: Array, hidden: tuple[int, ...]) -> Policy | None:
        """Return an untrained neural policy that is designed for this model, for `train_neural`.

        Args:
            key: A JAX random key for the initial weights.
            hidden: The widths of the hidden layers.

        Returns:
            A policy whose weights are in a field `layers`, and which has a `relaxed_order`. With
            the default, None, a general network is built from the model's limits.
        """
        return None

    def priced_for(self, fill_rate: float) -> Self:
        """Return the model with shortages so costly that its best policy has about this fill rate.

        A search with a `fill_rate` target uses that model to set its ranges and run lengths, but
        scores policies on the original.

        Args:
            fill_rate: The share of demand that is to be served at once.

        Returns:
            A copy of the model with other prices. By default it is unchanged.
        """
        return self


def profit_of_counts(prices: Figures, counts: Counts, axes: int = 0) -> Array:
    """Return the profit of some counts: the sum of price times count.

    Args:
        prices: A model's prices.
        counts: One period's counts, or their sums or averages.
        axes: The number of leading axes, such as policies and paths, that are not summed over.

    Returns:
        An array with those leading axes. It is float64 if the counts are, and otherwise float32.
    """
    xp = array_module(prices, counts)
    first_count = xp.asarray(jax.tree.leaves(counts)[0])
    dtype = np.float64 if first_count.dtype == np.float64 else np.float32
    profit = xp.zeros(first_count.shape[:axes], dtype)
    for name in prices:
        for price, count in price_pairs(prices[name], counts[name]):
            count = xp.asarray(count).astype(dtype)
            value = count * xp.broadcast_to(xp.asarray(price).astype(dtype), count.shape)
            profit = profit + value.sum(tuple(range(axes, count.ndim)))
    return profit


def price_pairs(price: Number, count: chex.ArrayTree) -> list[tuple[Number, Array]]:
    """Pair each array of a count with its price. One price may cover a whole subtree of arrays."""
    if jax.tree_util.all_leaves([count]):
        return [(as_values(price), cast(Array, count))]
    pairs: list[tuple[Number, Array]] = []

    def add_pairs(subtree_price: Number, subtree: chex.ArrayTree) -> None:
        pairs.extend((subtree_price, leaf) for leaf in jax.tree.leaves(subtree))

    jax.tree.map(add_pairs, price, count)
    return pairs
