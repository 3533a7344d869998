"""The Markov chain of a `System` under one policy, and its stationary distribution.

A distribution is stored as a matrix, with a row for each pipeline and a column for each net stock.
A period has two parts. Ordering and receiving are deterministic, and move each entry to a new row
and to the column of its supply. Demand and thinning then multiply every row by the matrix of
`period`.

A policy uses few of the possible pipelines, so a row is added only when probability reaches it. The
range of net stock starts from the guess of `pilot`. If probability leaks out of it, the computation
starts again on a wider range.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from jaxinv.core.checks import Progress, check_count, needs_values, warn
from jaxinv.core.demand import Demand
from jaxinv.core.grid import Grid
from jaxinv.core.model import Budget
from jaxinv.core.policy import Policy
from jaxinv.exact.chain import power_iteration, subtract_padded
from jaxinv.exact.memory import EXACT_MEMORY
from jaxinv.exact.results import Stationary
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.agents import stability_from_supply_limits
from jaxinv.models.backorder.exact.period import in_float64, loss_functions, period_matrix
from jaxinv.models.backorder.exact.pilot import (
    check_chain_fits,
    check_orders,
    decide,
    guess_net_stocks,
)
from jaxinv.models.backorder.prices import cost_of
from jaxinv.models.backorder.state import checked_start
from jaxinv.models.backorder.system import LOTS, ORDER_COST, check_suits
from jaxinv.simulate.prepared import one_policy

Result = TypeVar("Result")

# A state is not followed until it has more probability than this, which is close to the rounding
# error of a float64 sum of probabilities.
NEGLIGIBLE_MASS = 1e-15
# The range of net stock is widened if more than this leaks out of it in a period. It equals the
# default tolerance of `stationary`.
MAX_LEAK = 1e-9
# In place of a target: the supply is above the range; or the state has not been followed yet.
ABOVE_RANGE, UNEXPLORED = -2, -1


class _RangeTooNarrowError(Exception):
    """Probability leaks out of the range of net stock, at the bottom, at the top, or at both."""

    def __init__(self, at_bottom: bool, at_top: bool) -> None:
        self.at_bottom, self.at_top = at_bottom, at_top


class _Chain:
    """A policy's Markov chain, whose states are added as probability reaches them.

    It holds the states from the end of the first period onward. By then stock and backorders are
    never both positive, so net stock determines both.

    Attributes:
        phase: The present position in the season. All the probability is in the same period.
        pipelines: `(rows, lead_time + 1)`, each row's outstanding orders, and then its phase.
        orders, overshoots: `(rows, net stocks)`, the policy's order and overshoot in each state.
        targets: `(rows, net stocks)`, the flat index of the next row and the supply that each state
            leads to; or `ABOVE_RANGE`, or `UNEXPLORED`.
        leaks: `(3,)`, what the last step lost below the range, above it, and in unexplored states.
        last_counts: `(4,)`, the `_expected_counts` of the last step, averaged over its supplies.
    """

    def __init__(
        self, system: System, policy: Grid[Policy], net_stocks: range, memory: int
    ) -> None:
        self.system, self.policy, self.net_stocks, self.memory = system, policy, net_stocks, memory
        demands, patience = system.demand.phases, float(system.patience)
        self.periods = [period_matrix(demand, patience, net_stocks) for demand in demands]
        self._counts = [_expected_counts(demand, np.asarray(net_stocks)) for demand in demands]

        self.phase = 0
        self._row_of: dict[bytes, int] = {}  # by the bytes of its pipeline
        self.pipelines = np.zeros((0, system.lead_time + 1), np.int32)
        self.orders = self.overshoots = np.zeros((0, len(net_stocks)), np.int32)
        self.targets = np.zeros((0, len(net_stocks)), np.int64)
        self.leaks, self.last_counts = np.zeros(3), np.zeros(4)

    def states_at(self, rows: np.ndarray, columns: np.ndarray) -> State:
        """Return the states at these entries of a distribution, along a leading axis."""
        net_stock = (columns + self.net_stocks.start).astype(np.int32)
        on_hand, backorders = np.maximum(net_stock, 0), np.maximum(-net_stock, 0)
        return State(on_hand, backorders, self.pipelines[rows, :-1], self.pipelines[rows, -1])

    def first_step(self, start: State) -> np.ndarray:
        """Return the distribution one period after the state `start`."""
        states = jax.tree.map(lambda x: np.asarray(x)[None], start)
        self.phase = int(start.period) % len(self.periods)
        orders, _ = decide(self.policy, self.system.supplier, states)
        return self._serve_demand(self._targets_of(states, orders), np.ones(1))

    def step(self, distribution: np.ndarray) -> np.ndarray:
        """Return the distribution one period later, which may have more rows."""
        is_unexplored = self.targets[: len(distribution)] == UNEXPLORED
        new = np.nonzero(is_unexplored & (distribution > NEGLIGIBLE_MASS))
        if len(new[0]):
            targets = self._targets_of(self.states_at(*new), self.orders[new])
            self.targets[new] = targets  # only now, since finding them replaces `self.targets`
        return self._serve_demand(self.targets[: len(distribution)].ravel(), distribution.ravel())

    def step_season(self, distribution: np.ndarray) -> np.ndarray:
        """Return the distribution one whole season later."""
        for _ in self.periods:
            distribution = self.step(distribution)
        return distribution

    def _targets_of(self, states: State, orders: np.ndarray) -> np.ndarray:
        """Place the orders and receive the arrivals, and return each state's entry of `targets`."""
        check_orders(orders)
        next_phase = (states.period + 1) % len(self.periods)
        shifted = np.column_stack([states.pipeline, orders, next_phase]).astype(np.int32)
        arrivals, next_pipelines = shifted[:, 0], shifted[:, 1:]
        supply = states.on_hand - states.backorders + arrivals
        rows = self._rows_of(next_pipelines)
        targets = rows * len(self.net_stocks) + supply - self.net_stocks.start
        return np.where(supply < self.net_stocks.stop, targets, ABOVE_RANGE)

    def _rows_of(self, pipelines: np.ndarray) -> np.ndarray:
        """Return the row of each pipeline, adding rows for those that are new."""
        row_of, old_count = self._row_of, len(self._row_of)
        keys = (pipeline.tobytes() for pipeline in pipelines)
        rows = np.array([row_of.setdefault(key, len(row_of)) for key in keys], np.int64)
        if len(row_of) > old_count:
            distinct, first_seen = np.unique(rows, return_index=True)
            self._add_rows(pipelines[first_seen[distinct >= old_count]])
        return rows

    def _add_rows(self, pipelines: np.ndarray) -> None:
        """Append these pipelines, with the policy's decision at every net stock."""
        width, old_size = len(self.net_stocks), self.targets.size
        new_size = old_size + len(pipelines) * width
        check_chain_fits(new_size, self.system, self.net_stocks, self.memory)
        self.pipelines = np.concatenate([self.pipelines, pipelines])
        states = self.states_at(*np.divmod(np.arange(old_size, new_size), width))
        orders, overshoots = decide(self.policy, self.system.supplier, states)
        self.orders = np.concatenate([self.orders, orders.reshape(-1, width)])
        self.overshoots = np.concatenate([self.overshoots, overshoots.reshape(-1, width)])
        self.targets = np.concatenate([self.targets, np.full((len(pipelines), width), UNEXPLORED)])

    def _serve_demand(self, targets: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Move the mass to its targets, apply demand and thinning, and advance the phase.

        The result is scaled to sum to 1, which makes up for the little that has leaked.
        """
        totals = np.bincount(targets - ABOVE_RANGE, mass, self.targets.size + 2)
        above_range, unexplored = totals[:2]
        supplies = totals[2:].reshape(self.targets.shape)
        supply_pmf, period = supplies.sum(0), self.periods[self.phase]

        below_range = supply_pmf @ period.customers_cut
        self.leaks = np.array([below_range, above_range, unexplored])
        if max(below_range, above_range) > MAX_LEAK:
            # Widen the other side too if it comes close, to save starting again a second time.
            raise _RangeTooNarrowError(below_range > MAX_LEAK / 100, above_range > MAX_LEAK / 100)

        self.last_counts = self._counts[self.phase] @ supply_pmf / supply_pmf.sum()
        self.phase = (self.phase + 1) % len(self.periods)
        return supplies @ (period.matrix / supply_pmf.sum())


def _expected_counts(demand: Demand, supplies: np.ndarray) -> np.ndarray:
    """Return a period's expected counts at each supply, as an array `(4, supplies)`.

    They are the stock left on hand, the customers left unserved, those of them who came in this
    period, and the probability of a stock-out.
    """
    on_hand, unserved = loss_functions(demand, supplies)
    _, unserved_with_one_more = loss_functions(demand, supplies + 1)
    delayed = unserved + np.minimum(supplies, 0)
    return np.array([on_hand, unserved, delayed, unserved - unserved_with_one_more])


def _with_wide_enough_chain(
    compute: Callable[[_Chain, State], Result],
    system: System,
    policy: Policy,
    start: State | None,
    memory: int,
) -> Result:
    """Return `compute(chain, start)`, on a range of net stock that nothing leaks out of.

    Whenever probability does leak, the range grows by about half, and the computation starts again.
    """
    grid = Grid.whole(policy.in_whole_units())
    start = checked_start(start, system.lead_time)
    is_stable = stability_from_supply_limits(system.single(), grid.first)
    if is_stable is not None and not is_stable:
        raise ValueError("under this policy the queue or the stock grows without bound")

    net_stocks = guess_net_stocks(system, grid, start, memory)
    while True:
        try:
            return compute(_Chain(system, grid, net_stocks, memory), start)
        except _RangeTooNarrowError as leak:
            margin = len(net_stocks) // 2 + 4
            below, above = margin if leak.at_bottom else 0, margin if leak.at_top else 0
            net_stocks = range(net_stocks.start - below, net_stocks.stop + above)
            check_chain_fits(len(net_stocks), system, net_stocks, memory)


def _stationary_distribution(
    chain: _Chain, start: State, tolerance: float, max_steps: int, progress: Progress | None
) -> tuple[np.ndarray, float]:
    """Return the stationary distribution one period after `start`'s phase, and its error."""
    # Stock falls only in periods with demand, so their share bounds the rate of convergence.
    fastest_rate = 1 - chain.system.demand.pmf[0] or 1
    first = chain.first_step(start)
    return power_iteration(chain.step_season, first, tolerance, max_steps, progress, fastest_rate)


def stationary_of_system(
    system: System, policy: Policy, start: State | None, budget: Budget
) -> Stationary:
    """Do the work of `stationary` for a `System`."""
    compute = partial(_long_run_averages, budget=budget)
    return _with_wide_enough_chain(compute, system, policy, start, budget.memory)


def _long_run_averages(chain: _Chain, start: State, budget: Budget) -> Stationary:
    """Iterate the chain to its stationary distribution, and average over one more season.

    Of the unserved customers, the share `patience` waits and the rest are lost. Everyone who is not
    lost buys in the end, which gives the sales, and in the long run orders equal sales.
    """
    system, season_length = chain.system, len(chain.periods)
    tolerance, max_steps, _, progress = budget
    distribution, error = _stationary_distribution(chain, start, tolerance, max_steps, progress)

    entries, mean_counts = [], np.zeros(4)
    for _ in range(season_length):
        support = np.nonzero(distribution > 0)
        entries.append((*support, distribution[support] / season_length))
        distribution = chain.step(distribution)
        mean_counts += chain.last_counts / season_length
    rows, columns, probability = map(np.concatenate, zip(*entries, strict=True))

    on_hand, unserved, delayed, stockouts = map(float, mean_counts)
    mean_demand, patience = float(system.demand.mean), float(system.patience)
    backorders, lost = patience * unserved, (1 - patience) * unserved
    orders = float(probability @ (chain.orders[rows, columns] > 0))
    overshoots = chain.overshoots[rows, columns]
    overshoot = float(probability @ overshoots)
    cost = float(cost_of(in_float64(system), lost, on_hand, backorders, orders))
    return Stationary(
        profit=float(system.price) * mean_demand - cost,
        cost=cost,
        fill_rate=max(1 - lost / mean_demand, 0.0) if mean_demand else 1.0,
        immediate_fill_rate=max(1 - delayed / mean_demand, 0.0) if mean_demand else 1.0,
        cycle_service=max(1 - stockouts, 0.0),
        on_hand=on_hand,
        backorders=backorders,
        lost=lost,
        overshoot=overshoot,
        averages={
            "order": mean_demand - lost,
            "orders": orders,
            "demand": mean_demand,
            "sales": mean_demand - lost,
            "lost": lost,
            "delayed": delayed,
            "stockouts": stockouts,
            "on_hand": on_hand,
            "backorders": backorders,
            "overshoot": overshoot,
        },
        states=chain.states_at(rows, columns),
        probability=probability,
        overshoots=overshoots,
        leak=float(chain.leaks.sum()),
        error=float(error),
        converged=bool(error < tolerance),
    )


@needs_values
def distance_to_stationarity(
    system: System,
    policy: Policy,
    periods: int,
    *,
    start: State | None = None,
    memory: int = EXACT_MEMORY,
) -> np.ndarray:
    """Compute how far the state's distribution is from stationary after each of the first periods.

    The measure is the total variation distance from the stationary distribution `pi`:

        d(t) = 1/2 * sum over states x of |P(the state after t periods is x) - pi(x)|

    It shows how long a simulation's warm-up needs to be. For (s,q) policies, Propositions 7 and 9
    of Lim, Wei and Zhang prove that it falls to 0, and does so geometrically.

    Args:
        system: A `System` with steady demand and a fixed lead time. It may have an order cost,
            packs and a minimum order.
        policy: A single policy, not a grid.
        periods: The number of periods to follow.
        start: The first state; by default, no stock, no queue and nothing on order.
        memory: The most bytes to use; 4 GB by default.

    Returns:
        An array of shape `(periods,)`, with `d(1)`, `d(2)` and so on, accurate to about 1e-8.

    Raises:
        TooLargeError: If the chain needs more than `memory`.
        ValueError: For any other model, or if the stock or the queue grows without bound.

    Examples:
        >>> import jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> distances = ji.exact.distance_to_stationarity(system, ji.BaseStock(29), 40)
        >>> print(distances[0] > 0.99, distances[-1] < 1e-4)
        True True
    """
    check_count("periods", periods, 1, 10**6)
    check_suits(system, "the distance to stationarity", ORDER_COST, LOTS)
    one_policy(policy, system)  # refuses a grid, and a policy for another lead time
    tolerance, max_steps = 1e-9, 50_000  # the defaults of `stationary`

    def compute(chain: _Chain, start: State) -> np.ndarray:
        limit, error = _stationary_distribution(chain, start, tolerance, max_steps, None)
        if error >= tolerance:
            warn("the stationary distribution has not converged")
        distribution, distances = chain.first_step(start), []
        for _ in range(periods):
            distances.append(np.abs(subtract_padded(distribution, limit)).sum() / 2)
            distribution = chain.step(distribution)
        return np.array(distances)

    return _with_wide_enough_chain(compute, system, policy, start, memory)
