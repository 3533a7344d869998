"""The optimal policy of a `System`, among those that see the queue.

This is the relative value iteration of `jaxinv.exact.control`, on the structured Bellman operator
of `bellman`. It works with cost, `price * mean demand - profit`, and converts to profit at the end.

Unlike the general solver, it chooses its own limits. It solves the problem in a box of states,
estimates what the edges of the box cost, and widens the box until that is a small part of the
tolerance (see `truncation`). The edges are priced so as to add to the cost, and so that estimate is
added to the upper bound on the profit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import Progress
from jaxinv.core.model import Budget
from jaxinv.exact.control import DAMPING
from jaxinv.exact.memory import check_memory
from jaxinv.exact.results import Solution
from jaxinv.models.backorder import System, Table, Timetable
from jaxinv.models.backorder.exact.bellman import (
    Stage,
    StateBox,
    bellman,
    bellman_with_choices,
    build_stage,
)
from jaxinv.models.backorder.exact.period import in_float64, period_bytes
from jaxinv.models.backorder.exact.truncation import first_box, measure_truncation, widened

# The share of the tolerance that the truncation may take; value iteration gets the rest. It is a
# judgement: a smaller share needs more states, and a larger one more sweeps.
TRUNCATION_SHARE = 0.25

# For the memory check, from the arrays that are alive at the peak.
STATE_BYTES = 32  # a value, a choice, a saving, and a probability with its copies
STATE_BYTES_PER_LATER_PERIOD = 12  # a choice, a saving, and an entry of the policy's table


class _BoxSolution(NamedTuple):
    """The solution of the problem in one box.

    Attributes:
        stages: The periods of a season, or of the finite horizon.
        lower_cost, upper_cost: Bounds on the least cost per period.
        sweeps: The number of sweeps that it took.
        choices, savings: For each stage, as `bellman_with_choices` returns them.
    """

    stages: list[Stage]
    lower_cost: float
    upper_cost: float
    sweeps: int
    choices: list[np.ndarray]
    savings: list[np.ndarray]


def solve_system(system: System, budget: Budget, horizon: int | None) -> Solution:
    """Do the work of `solve` for a `System`.

    It solves in a box of states, and widens the box until its edges cost less than their share of
    the tolerance. Value iteration in a wider box starts from the values of the last, extrapolated.
    """
    if system.demand.mean == 0:
        raise ValueError("there is no demand: the best policy is to order nothing")
    tolerance, max_sweeps, memory, progress = budget
    system, lead_time = in_float64(system), system.lead_time
    periods = horizon or system.demand.length
    allowed_span = (1 - TRUNCATION_SHARE) * tolerance
    allowed_truncation = TRUNCATION_SHARE * tolerance

    box = first_box(system, tolerance)
    _check_fits(system, box, periods, memory)
    values, sweeps = np.zeros(box.shape(lead_time)), 0
    while True:
        if horizon:
            solved = _solve_finite_horizon(system, box, values, horizon)
        else:
            solved = _solve_long_run(system, box, values, allowed_span, max_sweeps, progress)
        sweeps += solved.sweeps
        converged = solved.upper_cost - solved.lower_cost <= allowed_span

        # A rough distribution will do, so it gets a third of the sweeps, but at least the time for
        # the pipeline to turn over three times.
        warmup = 0 if horizon else max(sweeps // 3, (3 * lead_time + 8) // periods + 2)
        edges = measure_truncation(
            system, box, solved.stages, solved.choices, solved.savings, warmup
        )
        if not converged or edges.costs.sum() <= allowed_truncation:
            break
        del solved  # to free its memory
        box, padding = widened(box, lead_time, binds=edges.costs > allowed_truncation / 3)
        _check_fits(system, box, periods, memory)
        values = np.pad(values, padding, "reflect", reflect_type="odd")

    mean_demands = np.resize([demand.mean for demand in system.demand.phases[:periods]], periods)
    ideal_profit = float(system.price * mean_demands.mean())
    cost, truncation = (solved.lower_cost + solved.upper_cost) / 2, float(edges.costs.sum())
    return Solution(
        profit=ideal_profit - cost,
        cost=cost,
        lower=ideal_profit - solved.upper_cost,
        upper=ideal_profit - solved.lower_cost + truncation,
        policy=_as_policy(solved.choices, box, lead_time),
        states=values.size * periods,
        sweeps=sweeps,
        converged=converged,
        max_order=box.order_sizes[-1],
        net_range=(box.net_stocks.start, box.net_stocks.stop - 1),
        truncation=truncation,
        total_profit=horizon * (ideal_profit - cost) if horizon else None,
        total_cost=horizon * cost if horizon else None,
        cut_probability=edges.cut_probability,
        at_action_limit=edges.at_largest_order,
    )


def _solve_long_run(
    system: System,
    box: StateBox,
    values: np.ndarray,
    allowed_span: float,
    max_sweeps: int,
    progress: Progress | None,
) -> _BoxSolution:
    """Run relative value iteration on `values`, in place, until the bounds on the cost per period
    are within `allowed_span` of each other; then read off the greedy policy."""
    stages = [build_stage(system, box, demand) for demand in system.demand.phases]
    lower, upper, sweeps = -np.inf, np.inf, 0
    while upper - lower > allowed_span and sweeps < max_sweeps:
        lower, upper = _sweep(stages, box, system.lead_time, values)
        sweeps += 1
        if progress is not None:
            progress(1)
    _, choices, savings = _backward_induction(stages, box, system.lead_time, values)
    return _BoxSolution(stages, lower, upper, sweeps, choices, savings)


def _solve_finite_horizon(
    system: System, box: StateBox, final_values: np.ndarray, horizon: int
) -> _BoxSolution:
    """Go back once through `horizon` periods, and read off the cost from the empty state."""
    demands = system.demand.phases[:horizon]
    season = [build_stage(system, box, demand) for demand in demands]
    stages = [season[period % len(season)] for period in range(horizon - 1)]
    stages.append(build_stage(system, box, demands[(horizon - 1) % len(demands)], is_last=True))
    values, choices, savings = _backward_induction(stages, box, system.lead_time, final_values)
    empty_state = -box.net_stocks.start  # the flat index of no orders and net stock 0
    cost = float(values.flat[empty_state]) / horizon
    return _BoxSolution(stages, cost, cost, 1, choices, savings)


def _sweep(
    stages: Sequence[Stage], box: StateBox, lead_time: int, values: np.ndarray
) -> tuple[float, float]:
    """Update `values` by one season, and return Odoni's bounds on the least cost per period.

    The arithmetic is done in place, since the values may fill much of the memory.
    """
    change = values
    for stage in reversed(stages):
        change = bellman(stage, box, lead_time, change)
    change -= values
    lower, upper = change.min(), change.max()
    change -= lower
    change *= 1 - DAMPING
    values += change
    return float(lower) / len(stages), float(upper) / len(stages)


def _backward_induction(
    stages: Sequence[Stage], box: StateBox, lead_time: int, values: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """Return the values before the first stage, and the choices and savings of each stage."""
    choices, savings = [], []
    for stage in reversed(stages):
        values, choice, saving = bellman_with_choices(stage, box, lead_time, values)
        choices.append(choice)
        savings.append(saving)
    return values, choices[::-1], savings[::-1]


def _check_fits(system: System, box: StateBox, periods: int, memory: int) -> None:
    """Raise `TooLargeError` if the states' arrays and the period matrices exceed `memory`.

    The bytes are estimated from the sizes of the `box`, before anything is allocated.
    """
    states = box.state_count(system.lead_time)
    width, size_count = len(box.net_stocks), len(box.order_sizes)
    matrices = min(periods, system.demand.length + 1)  # one for each distinct stage
    if system.lead_time > 1:
        matrices += size_count  # the forward step has one for each arrival

    needed = (STATE_BYTES + STATE_BYTES_PER_LATER_PERIOD * (periods - 1)) * states
    needed += 2 * period_bytes(system.demand, box.net_stocks) + 8.0 * matrices * width**2
    needed += 24.0 * size_count * width  # three arrays of the cost of each order at each supply
    advice = (
        "a search instead (grid_search, train_neural or jaxinv optimize): "
        "the capped or the neural family comes closest"
    )
    check_memory("the optimal control problem", states, needed, memory, advice)


def _as_policy(choices: Sequence[np.ndarray], box: StateBox, lead_time: int) -> Table:
    """Turn the choices into a policy, whose axes are in the opposite order: net stock first."""
    pack, lowest = box.order_sizes.step, box.net_stocks.start
    if len(choices) == 1 and pack == 1:
        return Table(np.ascontiguousarray(choices[0].T), lowest, lead_time)
    orders = np.stack([choice.T for choice in choices]) * pack
    return Timetable(orders, lowest, lead_time, pack)
