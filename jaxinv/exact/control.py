"""The optimal policy, by relative value iteration in float64.

With `T` the Bellman operator, `(T v)(x) = max_a E[profit + v(next state)]`, the optimal profit a
period lies between the least and the greatest of `T v - v`, for any `v` (Odoni, 1969). Iterating
`T` brings the two together. With a season, `T` goes back through all its periods.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxinv.core.checks import Progress, check_count, check_range, needs_values, warn
from jaxinv.core.model import Model
from jaxinv.exact.chain import settled, warn_of_cut
from jaxinv.exact.memory import EXACT_MEMORY
from jaxinv.exact.results import Solution, warn_unless_converged
from jaxinv.exact.space import Space, check_whole
from jaxinv.exact.table import StateTable
from jaxinv.exact.transition import Transition
from jaxinv.simulate.job import check_model
from jaxinv.simulate.limits import Limits, unflattened

DAMPING = 0.1  # the chance of standing still, so that a periodic chain converges too
DECISION_BYTES = 16  # that are kept for each state and action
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
    if (solver := system.structured_solver()) is not None:
        solution = cast(Solution, solver.solve(tolerance, max_sweeps, memory, progress, horizon))
    else:
        solution = _enumerated(system, tolerance, max_sweeps, memory, progress, horizon)
        warn_of_cut(solution.cut_probability or 0)
        if (share := solution.at_action_limit or 0) > NOTABLE_LIMIT:
            warn(f"the best action is at one of the action_limits in {share:.2g} of periods")
    warn_unless_converged(solution, max_sweeps)
    return solution


def _worth(transition: Transition, values: np.ndarray) -> np.ndarray:
    """`[action, state]`: this period's profit, and the `values` to follow."""
    worth = transition.expected(values)
    worth += transition.figures[:, 0]
    return worth.reshape(-1, len(values))


def _value_iteration(
    transitions: Sequence[Transition],
    is_reached: np.ndarray,
    tolerance: float,
    max_sweeps: int,
    progress: Progress | None,
) -> tuple[np.ndarray, float, float, int]:
    """The relative values in period 0, the two bounds on the profit, and the number of sweeps."""
    values, lower, upper, sweeps = np.zeros(len(is_reached)), -np.inf, np.inf, 0
    while upper - lower > tolerance and sweeps < max_sweeps:
        earlier = values
        for transition in reversed(transitions):
            earlier = _worth(transition, earlier).max(0)
        change, sweeps = earlier - values, sweeps + 1
        gains = change[is_reached]
        values += (1 - DAMPING) * (change - gains.min())
        lower, upper = gains.min() / len(transitions), gains.max() / len(transitions)
        if progress is not None:
            progress(1)
    return values, float(lower), float(upper), sweeps


def _greedy(
    transitions: Sequence[Transition], values: np.ndarray, progress: Progress | None = None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Back from `values`: those before the first period, and the first best action in each."""
    choices = []
    for transition in reversed(transitions):
        worth = _worth(transition, values)
        values = worth.max(0)
        choices.append((worth >= values - 1e-12 * (1 + abs(values))).argmax(0).astype(np.int32))
        if progress is not None:
            progress(1)
    return values, choices[::-1]


def _at_the_limits(
    transitions: Sequence[Transition],
    choices: Sequence[np.ndarray],
    is_extreme: np.ndarray,
    first: np.ndarray,
    steps: int,
) -> tuple[float, float]:
    """The shares of periods with a state that is cut, and with an action that `is_extreme`.

    They are taken from the distribution `first`, once it has had so many `steps` to settle.
    """
    size = len(first)

    def through_a_season(mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = np.zeros(2)
        for transition, chosen in zip(transitions, choices, strict=True):
            shares[1] += mass[is_extreme[chosen]].sum()
            mass, cut = transition.forward(chosen * np.int64(size) + np.arange(size), mass, size)
            shares[0] += cut
        return mass, shares / len(transitions)

    if steps:
        first = settled(lambda x: through_a_season(x)[0], first, SHARES_TOLERANCE, steps)[0]
    cut, extreme = through_a_season(first)[1]
    return float(cut), float(extreme)


def _enumerated(
    model: Model,
    tolerance: float,
    max_sweeps: int,
    memory: int,
    progress: Progress | None,
    horizon: int | None,
) -> Solution:
    """`solve` for any model: list each period's transitions, and find the best actions on them.

    A finite horizon takes one backward induction, and the long run relative value iteration. The
    optimal policy's own chain then tells how often the limits bind.
    """
    instead = "narrower limits, or a search (optimize) instead"
    space = Space(model, "the optimal control problem", instead, memory)
    check_whole("action", space.outline.action)
    limits = Limits.of(model, "action_limits", space.outline.action, "solve").box()
    periods = horizon or space.cycle
    space.reserve(DECISION_BYTES * space.size * limits.size * space.cycle)
    space.reserve(4.0 * (periods + space.lap) * (space.size + space.box.size / space.lap), True)

    actions = np.asarray(limits.at(np.arange(int(limits.size))), np.int32)
    in_each_state = np.broadcast_to(actions, (space.size, *actions.shape))
    cycle = [space.transition(t, in_each_state) for t in range(space.cycle)]
    first = space.first_distribution()
    reached = space.reached(cycle, first)
    transitions = [cycle[t % len(cycle)] for t in range(periods)]
    if horizon:
        values, choices = _greedy(transitions, np.zeros(space.size), progress)
        lower = upper = float(first @ values) / horizon
        sweeps = 1
    else:
        values, lower, upper, sweeps = _value_iteration(
            cycle, reached[0], tolerance, max_sweeps, progress
        )
        choices = _greedy(cycle, values)[1]

    # No action at all, or either value of a flag, is no limit of the user's choosing.
    is_end = ((actions == limits.low) | (actions == limits.high)) & (actions != 0)
    is_extreme = np.asarray((is_end & (limits.sides > 2)).any(1))
    steps = 0 if horizon else 4 * sweeps + 100  # probabilities settle about as fast as values do
    cut, at_limit = _at_the_limits(transitions, choices, is_extreme, first, steps)

    profit, ideal = (lower + upper) / 2, model.ideal_profit()
    # The ideal profit is a mean over whole seasons.
    cost = None if ideal is None or periods % space.cycle else float(ideal) - profit
    return Solution(
        profit=profit,
        cost=cost,
        lower=lower,
        upper=upper,
        policy=_as_policy(space, choices, actions),
        states=int(sum(x.sum() for x in reached)),
        sweeps=sweeps,
        converged=upper - lower <= tolerance,
        max_order=int(limits.high.max()),
        net_range=None,
        truncation=cut * float(np.ptp(values[reached[0]])),
        total_profit=horizon and horizon * profit,
        total_cost=None if cost is None else horizon and horizon * cost,
        cut_probability=cut,
        at_action_limit=at_limit,
    )


def _as_policy(space: Space, choices: Sequence[np.ndarray], actions: np.ndarray) -> StateTable:
    table = np.zeros((-(-len(choices) // space.lap), int(space.box.size)), np.int32)
    for period, chosen in enumerate(choices):
        table[period // space.lap, space.first_place(period) :][: space.size] = chosen
    return StateTable(table, unflattened(actions, space.outline.action), space.box, space.lap)
