"""The optimal policy of any model, by relative value iteration.

The Bellman operator `T` maps a value function `v` to

    (T v)(x) = max over actions a of E[profit + v(next state) | x, a].

For any `v`, the optimal long-run profit per period `g` satisfies (Odoni, 1969)

    min over x of (T v - v)(x)  <=  g  <=  max over x of (T v - v)(x).

Applying `T` repeatedly brings the two bounds together, and the policy that attains the maximum in
`T v` then earns at least the lower one. Subtracting a constant from `v` at each sweep keeps it
bounded, which makes the iteration "relative". With a season, a sweep goes back through all its
periods. A finite horizon needs only one backward induction from `v = 0`.

`space` supplies the states and their transitions, unless the model has a structured solver.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from jaxinv.core.checks import Progress, check_count, check_range, needs_values, warn
from jaxinv.core.model import Budget, Model
from jaxinv.exact.chain import power_iteration
from jaxinv.exact.memory import EXACT_MEMORY
from jaxinv.exact.results import Solution
from jaxinv.exact.space import StateSpace, check_whole
from jaxinv.exact.table import StateTable
from jaxinv.exact.transition import Decisions, Transition
from jaxinv.exact.truncation import (
    MAX_CUT_PROBABILITY,
    MAX_SHARE_AT_ACTION_LIMIT,
    warn_if_actions_are_limited,
    warn_if_states_are_cut,
    widen_until_slack,
)
from jaxinv.simulate.limits import Box, Limits, layout_of, unflattened
from jaxinv.simulate.signature import check_model

# A sweep sets `v` to `DAMPING * v + (1 - DAMPING) * T v`. This aperiodicity transformation makes
# the bounds meet even if the optimal chain is periodic. The value is a judgement: a larger one
# damps cycles sooner, and slows every other problem by the same share.
DAMPING = 0.1
# Actions whose values agree to this relative error, which is a little above float64's rounding, are
# tied. The first of them is chosen, so that rounding does not decide the policy.
TIE_TOLERANCE = 1e-12
# The tolerance of the distribution that tells how often the limits bind: a tenth of the smallest
# share that gets a warning.
USAGE_TOLERANCE = 1e-7

# Estimates for the memory check, from the sizes of the arrays involved.
ACTION_BYTES = 32  # for each component of each action, with its temporary copies
TABLE_ENTRY_BYTES = 4  # an int32 in the policy's table
DECISION_BYTES = 12.0  # an int32 action and an int64 cell, for each state and period


@needs_values
def solve(
    system: Model,
    *,
    tolerance: float = 1e-6,
    max_sweeps: int = 20_000,
    memory: int = EXACT_MEMORY,
    progress: Progress | None = None,
    horizon: int | None = None,
) -> Solution:
    """Find the optimal policy among all that see the whole state, and bound its long-run profit.

    It runs relative value iteration on the Bellman equation of the average profit `g`,

        g + v(x) = max over actions a of E[profit + v(next state) | x, a].

    With `T v` for the right-hand side, `g` lies between the least and the greatest entry of
    `T v - v`, for any `v` (Odoni, 1969). The bounds therefore hold even before convergence.

    It warns if the iteration has not converged, or if the model's limits bind.

    Args:
        system: A `System`, or any model in whole numbers with `state_limits` and `action_limits`.
        tolerance: The iteration stops when the bounds on the profit are this close. For a `System`,
            a looser tolerance also leaves out more rarely visited states, and so needs less memory.
        max_sweeps: The most iterations. Each is one period, or one whole season.
        memory: The most bytes to use; 4 GB by default.
        progress: A function that is called with the number of sweeps done since its last call.
        horizon: If given, maximize the expected total profit of this many periods instead. They
            start from the model's first state, and stock left at the end has no salvage value.

    Returns:
        A `Solution`: the optimal profit per period with its bounds, the optimal policy, and how
        often the limits bind.

    Raises:
        TooLargeError: If the problem needs more than `memory`. It is raised before that is taken.
        ValueError: If the model has no limits, is not in whole numbers, or uses `chance.key()`.

    Examples:
        >>> import jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> solution = ji.solve(system)
        >>> print(f"{solution.profit:.2f}", solution.upper - solution.lower <= 1e-6)
        35.80 True
    """
    check_model(system)
    check_range("tolerance", tolerance, 1e-12, 1e12)
    check_count("max_sweeps", max_sweeps, 1, 10**9)
    horizon = None if horizon is None else check_count("horizon", horizon, 1, 10**5)
    budget = Budget(tolerance, max_sweeps, memory, progress)

    if (solver := system.structured_solver()) is not None:
        solution = cast(Solution, solver.solve(budget, horizon))
    else:
        method = partial(_solve_by_enumeration, budget=budget, horizon=horizon)
        solution = widen_until_slack(system, method, _limits_bind)
        warn_if_states_are_cut(solution.cut_probability or 0)
        warn_if_actions_are_limited(solution.at_action_limit or 0)
    if not solution.converged:
        warn(
            f"value iteration has not converged after {max_sweeps:,} sweeps, as the system "
            f"mixes slowly; the profit is from {solution.lower:.6g} to {solution.upper:.6g}"
        )
    return solution


def _limits_bind(solution: Solution) -> bool:
    states_are_cut = (solution.cut_probability or 0) > MAX_CUT_PROBABILITY
    return states_are_cut or (solution.at_action_limit or 0) > MAX_SHARE_AT_ACTION_LIMIT


def _solve_by_enumeration(model: Model, budget: Budget, horizon: int | None) -> Solution:
    """Do the work of `solve` for a model that has no structured solver.

    It builds the transitions of every action in every reachable state, optimizes over them, and
    then follows the optimal policy's chain to see how often the limits bind.
    """
    tolerance, max_sweeps, memory, progress = budget
    advice = "narrower limits, or a search instead (grid_search, train_neural or jaxinv optimize)"
    space = StateSpace(model, "the optimal control problem", advice, memory)
    check_whole("action", space.signature.action)
    action_box = Limits.of(model, "action_limits", space.signature.action, "solve").box()
    periods = horizon or space.cycle
    transitions = _build_transitions(space, action_box, periods)

    if horizon:
        no_salvage = np.zeros(space.state_count(horizon))
        values, rules = _backward_induction(transitions, no_salvage, progress)
        lower = upper = float(space.initial_distribution @ values) / horizon
        sweeps, mixing_steps = 1, 0
    else:
        values, lower, upper, sweeps = _relative_value_iteration(
            transitions, tolerance, max_sweeps, progress
        )
        _, rules = _backward_induction(transitions, values)
        mixing_steps = 4 * sweeps + 100  # ample, as probabilities converge about as fast as values

    actions = np.asarray(action_box.at(np.arange(int(action_box.size))), np.int32)
    cut_probability, at_action_limit = _limit_usage(
        space, transitions, rules, _is_at_limit(actions, action_box), mixing_steps
    )

    profit, ideal_profit = (lower + upper) / 2, model.ideal_profit()
    cost = None
    if ideal_profit is not None and periods % space.cycle == 0:  # it is a mean over whole seasons
        cost = float(ideal_profit) - profit
    return Solution(
        profit=profit,
        cost=cost,
        lower=lower,
        upper=upper,
        policy=_as_policy(space, rules, actions),
        states=sum(map(len, space.indices)),
        sweeps=sweeps,
        converged=upper - lower <= tolerance,
        max_order=int(action_box.high.max()),
        net_range=None,
        truncation=cut_probability * float(np.ptp(values)),
        total_profit=horizon * profit if horizon else None,
        total_cost=horizon * cost if horizon and cost is not None else None,
        cut_probability=cut_probability,
        at_action_limit=at_action_limit,
    )


def _build_transitions(space: StateSpace, action_box: Box, periods: int) -> list[Transition]:
    """Explore the states under every action in the box, and return a transition for each period.

    It also checks that the optimal decisions, and the policy's table, will fit in memory.
    """
    space.reserve(ACTION_BYTES * action_box.size * len(action_box.low))
    ends = zip(action_box.low, action_box.high, strict=True)
    options = [np.arange(low, high + 1, dtype=np.int32) for low, high in ends]
    first = options[0][:, None, None] if options else np.zeros((1, 1, 0), np.int32)

    def every_action(period: int, indices: np.ndarray) -> Decisions:
        in_each_state = np.broadcast_to(first, (len(first), len(indices), first.shape[2]))
        return Decisions(indices, in_each_state, options[1:])

    table_rows = math.ceil(periods / space.counter_cycle)
    bytes_per_index = TABLE_ENTRY_BYTES * table_rows + 1  # and a flag, while gaps are filled
    cycle = space.explore(space.cycle, every_action, bytes_per_index=bytes_per_index)
    space.check_room(DECISION_BYTES * periods * max(map(len, space.indices)))
    return [cycle[period % len(cycle)] for period in range(periods)]


def _bellman(
    transition: Transition, next_values: np.ndarray, find_best: bool = False
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Apply one period's Bellman operator, maximizing over one component of the action at a time.

    Returns:
        The value of each state. If `find_best`, also the first best option of each choice on each
        of its branches, in the order of the choices; otherwise an empty list.
    """
    values = transition.expected_values(next_values)
    best_options = []
    for rewards, leads_to in reversed(transition.choices):
        option_values = values[leads_to]  # (options, branches)
        option_values += rewards[..., 0]
        values = option_values.max(0)
        if find_best:
            is_best = option_values >= values - TIE_TOLERANCE * (1 + abs(values))
            best_options.append(is_best.argmax(0))
    return values, best_options[::-1]


def _relative_value_iteration(
    transitions: Sequence[Transition], tolerance: float, max_sweeps: int, progress: Progress | None
) -> tuple[np.ndarray, float, float, int]:
    """Sweep back through the cycle of periods until Odoni's bounds are within `tolerance`.

    Returns:
        The relative value of each state of period 0; the lower and the upper bound on the optimal
        profit per period; and the number of sweeps.
    """
    values = np.zeros(transitions[0].choices[0].leads_to.shape[1])
    lower, upper, sweeps = -np.inf, np.inf, 0
    while upper - lower > tolerance and sweeps < max_sweeps:
        updated = values
        for transition in reversed(transitions):
            updated, _ = _bellman(transition, updated)
        gains = updated - values
        lower, upper = gains.min() / len(transitions), gains.max() / len(transitions)
        values += (1 - DAMPING) * (gains - gains.min())
        sweeps += 1
        if progress is not None:
            progress(1)
    return values, float(lower), float(upper), sweeps


class _DecisionRule(NamedTuple):
    """The optimal decision in each state of one period.

    Attributes:
        actions: `(states,)`, the action's index in the box of actions.
        cells: `(states,)`, the cell of the period's `Transition` that the action leads to.
    """

    actions: np.ndarray
    cells: np.ndarray


def _backward_induction(
    transitions: Sequence[Transition], values: np.ndarray, progress: Progress | None = None
) -> tuple[np.ndarray, list[_DecisionRule]]:
    """Go back through the periods once, from the `values` of the states after the last.

    Returns:
        The value of each state of the first period, and the greedy decision rule of each period.
    """
    rules = []
    for transition in reversed(transitions):
        values, best_options = _bellman(transition, values, find_best=True)
        # Follow each state down the tree of choices. The options taken are the action's digits.
        actions, branches = np.zeros(len(values), np.int32), np.arange(len(values))
        for choice, best in zip(transition.choices, best_options, strict=True):
            options = best[branches]
            actions = len(choice.leads_to) * actions + options.astype(np.int32)
            branches = choice.leads_to[options, branches]
        rules.append(_DecisionRule(actions, cells=branches))
        if progress is not None:
            progress(1)
    return values, rules[::-1]


def _is_at_limit(actions: np.ndarray, action_box: Box) -> np.ndarray:
    """Return whether each of the `(actions, components)` has a component at a limit.

    Ordering nothing does not count, and nor does either value of a flag: those limits are natural.
    """
    is_at_end = (actions == action_box.low) | (actions == action_box.high)
    return np.asarray((is_at_end & (actions != 0) & (action_box.sides > 2)).any(1))


def _limit_usage(
    space: StateSpace,
    transitions: Sequence[Transition],
    rules: Sequence[_DecisionRule],
    is_at_limit: np.ndarray,
    mixing_steps: int,
) -> tuple[float, float]:
    """Measure how often the limits bind under the optimal policy.

    The chain first gets up to `mixing_steps` iterations to become stationary. With none, as for a
    finite horizon, the periods are counted from the first state.

    Returns:
        The share of periods in which the state is cut, and the share with the action at a limit.
    """

    def run_cycle(mass: np.ndarray) -> tuple[np.ndarray, float, float]:
        total_cut = total_at_limit = 0.0
        for period, (transition, rule) in enumerate(zip(transitions, rules, strict=True)):
            total_at_limit += mass[is_at_limit[rule.actions]].sum()
            mass, cut = transition.forward(rule.cells, mass, space.state_count(period + 1))
            total_cut += cut
        return mass, total_cut / len(transitions), total_at_limit / len(transitions)

    distribution = space.initial_distribution
    if mixing_steps:
        distribution, _ = power_iteration(
            lambda mass: run_cycle(mass)[0], distribution, USAGE_TOLERANCE, mixing_steps
        )
    _, cut_probability, at_limit = run_cycle(distribution)
    return float(cut_probability), float(at_limit)


def _as_policy(
    space: StateSpace, rules: Sequence[_DecisionRule], actions: np.ndarray
) -> StateTable:
    """Write the decision rules into a table, with a row for each cycle of the period counters."""
    box = space.box.replace(low=np.int32(space.box.low), high=np.int32(space.box.high))
    rows = math.ceil(len(rules) / space.counter_cycle)
    table = np.full((rows, int(box.size)), -1, np.int32)
    for period, rule in enumerate(rules):
        columns = space.offset(period) + space.indices[period % space.cycle]
        table[period // space.counter_cycle, columns] = rule.actions
    if table.min() < 0:
        _fill_from_neighbours(table, box)
    action_trees = unflattened(actions, space.signature.action)
    return StateTable(
        table, action_trees, box, space.counter_cycle, layout_of(space.signature.state)
    )


def _fill_from_neighbours(table: np.ndarray, box: Box) -> None:
    """Give each unreachable state, marked -1, the action of a reachable neighbour, in place.

    A simulation is not held to the limits, and may start anywhere, so it can meet such states.
    Actions are copied up and then down each axis of the box in turn.
    """
    for stride, side in sorted(zip(box.strides, box.sides, strict=True)):
        lines = table.reshape(-1, side, stride)
        for direction in range(side), range(side)[::-1]:
            for source, target in itertools.pairwise(direction):
                np.copyto(lines[:, target], lines[:, source], where=lines[:, target] < 0)
