"""The optimal policy, by relative value iteration in float64.

With `T` the Bellman operator, `(T v)(x) = max_a E[profit + v(next state)]`, the optimal profit a
period lies between the least and the greatest of `T v - v`, for any `v` (Odoni, 1969). Iterating
`T` brings the two together. With a season, `T` goes back through all its periods.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from jaxinv.core.checks import Progress, check_count, check_range, needs_values, warn
from jaxinv.core.model import Budget, Model
from jaxinv.exact.chain import NOTABLE_CUT, settled, warn_of_cut, widened_as_needed
from jaxinv.exact.memory import EXACT_MEMORY
from jaxinv.exact.results import Solution, warn_unless_converged
from jaxinv.exact.space import Space, check_whole
from jaxinv.exact.table import StateTable
from jaxinv.exact.transition import Decisions, Transition
from jaxinv.simulate.limits import Box, Limits, layout_of, unflattened
from jaxinv.simulate.outline import check_model

DAMPING = 0.1  # the chance of standing still, so that a periodic chain converges too
ACTION_BYTES = 32  # for each number of each action, with their copies
NOTABLE_LIMIT = 1e-3  # of periods with the action at a limit; more gets a warning
SHARES_TOLERANCE = 1e-7  # on the distribution behind that share, and the share that is cut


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
    """The best of all policies that see the whole state, and bounds on its long-run profit.

    It warns if value iteration has not converged, or if the model's limits bind.

    Args:
        system: a `System`, or any model in whole numbers with `state_limits` and `action_limits`.
        tolerance: on the distance between the bounds. `System` leaves out the states that the best
            policy all but never reaches, so for it a looser one needs less memory.
        max_sweeps: the most iterations.
        memory: bytes. A problem that needs more raises `TooLargeError` before it takes them.
        progress: called with the sweeps done since its last call.
        horizon: for the best over so many periods, from the model's first state and with no
            salvage.

    Returns:
        The bounds, the optimal policy, and how often the limits bind.
    """
    check_model(system)
    check_range("tolerance", tolerance, 1e-12, 1e12)
    check_count("max_sweeps", max_sweeps, 1, 10**9)
    horizon = None if horizon is None else check_count("horizon", horizon, 1, 10**5)
    budget = Budget(tolerance, max_sweeps, memory, progress)
    if (solver := system.structured_solver()) is not None:
        solution = cast(Solution, solver.solve(budget, horizon))
    else:
        solution = widened_as_needed(
            system, lambda x: _enumerated(x, budget, horizon), _limits_bind
        )
        warn_of_cut(solution.cut_probability or 0)
        if (share := solution.at_action_limit or 0) > NOTABLE_LIMIT:
            warn(f"the best action is at one of the action_limits in {share:.2g} of periods")
    warn_unless_converged(solution, max_sweeps)
    return solution


def _limits_bind(solution: Solution) -> bool:
    is_cut = (solution.cut_probability or 0) > NOTABLE_CUT
    return is_cut or (solution.at_action_limit or 0) > NOTABLE_LIMIT


def _backed_up(
    transition: Transition, values: np.ndarray, best: list[np.ndarray] | None = None
) -> np.ndarray:
    """`T values`. The first best option of each choice, from the last, is added to any `best`."""
    values = transition.expected(values)
    for figures, leads_to in reversed(transition.choices):
        worth = values[leads_to]
        worth += figures[..., 0]
        values = worth.max(0)
        if best is not None:
            best.append((worth >= values - 1e-12 * (1 + abs(values))).argmax(0))
    return values


def _value_iteration(
    transitions: Sequence[Transition], tolerance: float, max_sweeps: int, progress: Progress | None
) -> tuple[np.ndarray, float, float, int]:
    """The relative values in period 0, the two bounds on the profit, and the number of sweeps."""
    values = np.zeros(transitions[0].choices[0].leads_to.shape[1])
    lower, upper, sweeps = -np.inf, np.inf, 0
    while upper - lower > tolerance and sweeps < max_sweeps:
        earlier = values
        for transition in reversed(transitions):
            earlier = _backed_up(transition, earlier)
        gains, sweeps = earlier - values, sweeps + 1
        values += (1 - DAMPING) * (gains - gains.min())
        lower, upper = gains.min() / len(transitions), gains.max() / len(transitions)
        if progress is not None:
            progress(1)
    return values, float(lower), float(upper), sweeps


class _Decided(NamedTuple):
    """For each state of a period."""

    actions: np.ndarray  # places in the box of actions
    cells: np.ndarray  # of the transition


def _greedy(
    transitions: Sequence[Transition], values: np.ndarray, progress: Progress | None = None
) -> tuple[np.ndarray, list[_Decided]]:
    """Back from `values`: those before the first period, and the first best action in each."""
    decided = []
    for transition in reversed(transitions):
        best: list[np.ndarray] = []
        values = _backed_up(transition, values, best)
        actions, rows = np.zeros(len(values), np.int32), np.arange(len(values))
        for (_, leads_to), options in zip(transition.choices, reversed(best), strict=True):
            actions = len(leads_to) * actions + options[rows].astype(np.int32)
            rows = leads_to[options[rows], rows]
        decided.append(_Decided(actions, rows))
        if progress is not None:
            progress(1)
    return values, decided[::-1]


def _at_the_limits(
    space: Space,
    transitions: Sequence[Transition],
    decided: Sequence[_Decided],
    is_extreme: np.ndarray,
    steps: int,
) -> tuple[float, float]:
    """The shares of periods with a state that is cut, and with an action that `is_extreme`.

    They are taken from the first distribution, once it has had so many `steps` to settle.
    """

    def through_a_season(mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = np.zeros(2)
        for period, (actions, cells) in enumerate(decided):
            shares[1] += mass[is_extreme[actions]].sum()
            states = len(space.places[(period + 1) % space.cycle])
            mass, cut = transitions[period].forward(cells, mass, states)
            shares[0] += cut
        return mass, shares / len(transitions)

    first = space.first
    if steps:
        first = settled(lambda x: through_a_season(x)[0], first, SHARES_TOLERANCE, steps)[0]
    cut, extreme = through_a_season(first)[1]
    return float(cut), float(extreme)


def _all_actions(limits: Box, period: int, places: np.ndarray) -> Decisions:
    ends = zip(limits.low, limits.high, strict=True)
    options = [np.arange(low, high + 1, dtype=np.int32) for low, high in ends]
    first = options[0][:, None, None] if options else np.zeros((1, 1, 0), np.int32)
    in_each_state = np.broadcast_to(first, (len(first), len(places), first.shape[2]))
    return Decisions(places, in_each_state, options[1:])


def _enumerated(model: Model, budget: Budget, horizon: int | None) -> Solution:
    """`solve` for any model: list each period's transitions, and find the best actions on them.

    A finite horizon takes one backward induction, and the long run relative value iteration. The
    optimal policy's own chain then tells how often the limits bind.
    """
    tolerance, max_sweeps, memory, progress = budget
    instead = "narrower limits, or a search (optimize) instead"
    space = Space(model, "the optimal control problem", instead, memory)
    check_whole("action", space.outline.action)
    limits = Limits.of(model, "action_limits", space.outline.action, "solve").box()
    periods = horizon or space.cycle
    space.reserve(ACTION_BYTES * limits.size * len(limits.low), for_good=True)
    cell_bytes = 4 * math.ceil(periods / space.lap) + 1
    cycle = space.explore(space.cycle, partial(_all_actions, limits), cell_bytes=cell_bytes)
    space.reserve(12.0 * periods * max(map(len, space.places)))

    transitions = [cycle[t % len(cycle)] for t in range(periods)]
    if horizon:
        nothing = np.zeros(len(space.places[horizon % space.cycle]))
        values, decided = _greedy(transitions, nothing, progress)
        lower = upper = float(space.first @ values) / horizon
        sweeps = 1
    else:
        values, lower, upper, sweeps = _value_iteration(cycle, tolerance, max_sweeps, progress)
        decided = _greedy(cycle, values)[1]

    actions = np.asarray(limits.at(np.arange(int(limits.size))), np.int32)
    # No action at all, or either value of a flag, is no limit of the user's choosing.
    is_end = ((actions == limits.low) | (actions == limits.high)) & (actions != 0)
    is_extreme = np.asarray((is_end & (limits.sides > 2)).any(1))
    steps = 0 if horizon else 4 * sweeps + 100  # probabilities settle about as fast as values do
    cut, at_limit = _at_the_limits(space, transitions, decided, is_extreme, steps)

    profit, ideal = (lower + upper) / 2, model.ideal_profit()
    # The ideal profit is a mean over whole seasons.
    cost = None if ideal is None or periods % space.cycle else float(ideal) - profit
    return Solution(
        profit=profit,
        cost=cost,
        lower=lower,
        upper=upper,
        policy=_as_policy(space, decided, actions),
        states=sum(map(len, space.places)),
        sweeps=sweeps,
        converged=upper - lower <= tolerance,
        max_order=int(limits.high.max()),
        net_range=None,
        truncation=cut * float(np.ptp(values)),
        total_profit=horizon and horizon * profit,
        total_cost=None if cost is None else horizon and horizon * cost,
        cut_probability=cut,
        at_action_limit=at_limit,
    )


def _as_policy(space: Space, decided: Sequence[_Decided], actions: np.ndarray) -> StateTable:
    """A state in the box that cannot come about gets the action of a neighbour that can."""
    box = space.box.replace(low=np.int32(space.box.low), high=np.int32(space.box.high))
    table = np.full((math.ceil(len(decided) / space.lap), int(box.size)), -1, np.int32)
    for period, chosen in enumerate(decided):
        places = space.first_place(period) + space.places[period % space.cycle]
        table[period // space.lap, places] = chosen.actions
    by_stride = sorted(zip(box.strides, box.sides, strict=True))
    for stride, side in by_stride if table.min() < 0 else ():
        lines = table.reshape(-1, side, stride)
        for order in range(side), range(side)[::-1]:
            for known, next_to_it in itertools.pairwise(order):
                np.copyto(lines[:, next_to_it], lines[:, known], where=lines[:, next_to_it] < 0)
    listed, layout = unflattened(actions, space.outline.action), layout_of(space.outline.state)
    return StateTable(table, listed, box, space.lap, layout)
