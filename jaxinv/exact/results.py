"""What the exact methods return."""

from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import warn
from jaxinv.core.display import Frame, numbers_of
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Extended
from jaxinv.simulate.outline import Tree
from jaxinv.simulate.results import Averaged


class _Optimum(NamedTuple):
    profit: float
    cost: float
    lower: float
    upper: float
    policy: Policy
    states: int
    sweeps: int
    converged: bool
    max_order: int
    net_range: tuple[int, int]
    truncation: float


class Solution(Extended, _Optimum):  # type: ignore[misc]
    """The optimal policy, and its profit a period. A figure that the model lacks is None.

    Attributes:
        lower, upper: bounds on the optimal profit within the limits, converged or not.
        profit, cost: their midpoint, and the model's `ideal_profit` less that.
        policy: a table, which runs like any other policy.
        states: those that some policy reaches, in all periods of a season.
        sweeps: of value iteration, each through a whole season.
        cut_probability: the share of periods that end outside the limits of the state, under the
            optimal policy. The state is then moved to the nearest one inside.
        at_action_limit: the share of periods in which the best action is at a limit other than 0.
        truncation: what the limits may be worth in a period. `System` chooses its own limits, and
            adds its estimate to `upper`. For other models it is a rough scale: `cut_probability`
            times the range of the states' relative values.
        max_order, net_range: the highest action, and `System`'s limits on net stock.
        total_profit, total_cost: over a finite horizon.
    """

    _extra = "total_profit", "total_cost", "cut_probability", "at_action_limit"
    total_profit: float | None = None
    total_cost: float | None = None
    cut_probability: float | None = None
    at_action_limit: float | None = None

    def to_frame(self) -> Frame:
        return numbers_of(self)


def warn_unless_converged(solution: Solution, max_sweeps: int) -> None:
    """The bounds hold all the same, so the warning gives them."""
    if not solution.converged:
        warn(
            f"value iteration has not converged after {max_sweeps:,} sweeps, as the system "
            f"mixes slowly; the profit is from {solution.lower:.6g} to {solution.upper:.6g}"
        )


class _Limit(NamedTuple):
    profit: float
    cost: float
    fill_rate: float
    on_hand: float
    backorders: float
    lost: float
    overshoot: float
    states: Tree
    probability: np.ndarray
    overshoots: np.ndarray
    leak: float
    error: float
    converged: bool


class Stationary(Averaged, _Limit):  # type: ignore[misc]
    """Exact long-run averages, named as in `Evaluation`, and the distribution behind them.

    A figure that the model lacks is None.

    Attributes:
        states: each array of the model's state, with a leading axis of length `n`. `System`'s
            `period` is the place in the season.
        probability, overshoots: `(n,)`, for each of those states.
        leak: the probability that the limits cut off in a period.
        error: an estimate of the distance from the true distribution: the sum of absolute errors.
    """

    def to_frame(self) -> Frame:
        return numbers_of(self)
