"""The results of the exact methods: `Solution` from `solve`, and `Stationary` from `stationary`.

Each is a named tuple with some extra attributes, which `Extended` adds without changing how the
tuple unpacks. The general methods and a model's structured solver return the same two types.
"""

from typing import NamedTuple

import numpy as np

from jaxinv.core.display import Frame, numeric_frame
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Extended
from jaxinv.simulate.results import Averaged
from jaxinv.simulate.signature import Tree


class _SolutionFields(NamedTuple):
    """The fields that a `Solution` unpacks to."""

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


class Solution(Extended, _SolutionFields):
    """The result of `solve`: the optimal policy, and its profit per period.

    A figure that does not exist for the model is None.

    Attributes:
        profit: The optimal profit per period, within the bounds `lower` and `upper`.
        cost: The model's `ideal_profit` less `profit`; for a `System`,
            `price * mean demand - profit`.
        lower: A lower bound on the optimal profit within the model's limits. It holds whether or
            not the iteration has converged.
        upper: The corresponding upper bound. For a `System` it includes `truncation`.
        policy: The optimal policy, as a table. It can be simulated, evaluated exactly and saved
            like any other policy.
        states: The number of states solved for, summed over the periods of a season.
        sweeps: The number of sweeps of value iteration, each through a whole season.
        converged: Whether the bounds came within the tolerance.
        max_order: The largest value that was considered for any component of the action.
        net_range: For a `System`, the lowest and the highest net stock that was considered.
        truncation: An estimate of how much the limits change the profit per period. A `System`
            chooses its own limits, to keep this below the tolerance. For other models it is only a
            rough scale: `cut_probability` times the range of the states' relative values.
        total_profit: With a finite horizon, the expected profit of all its periods together.
        total_cost: With a finite horizon, the corresponding cost.
        cut_probability: The share of periods in which the optimal policy leads to a state outside
            the limits, which is then moved to the nearest state inside.
        at_action_limit: The share of periods in which the optimal action is at a limit other than
            0.
    """

    _extra = "total_profit", "total_cost", "cut_probability", "at_action_limit"
    total_profit: float | None = None
    total_cost: float | None = None
    cut_probability: float | None = None
    at_action_limit: float | None = None

    def to_frame(self) -> Frame:
        """Return the fields that are single numbers as a pandas data frame with one row."""
        return numeric_frame(self)


class _StationaryFields(NamedTuple):
    """The fields that a `Stationary` unpacks to."""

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


class Stationary(Averaged, _StationaryFields):
    """The result of `stationary`: a policy's exact averages, and its stationary distribution.

    The averages are per period, and are named as in `Evaluation`. A figure that does not exist for
    the model is None. Below, `n` is the number of states with positive probability.

    Attributes:
        profit: The long-run profit.
        cost: The model's `ideal_profit` less `profit`; for a `System`,
            `price * mean demand - profit`.
        fill_rate: The share of customers who are served, at once or after waiting.
        on_hand: The stock on hand at the end of a period.
        backorders: The customers who are waiting at the end of a period.
        lost: The customers who leave unserved.
        overshoot: The amount by which the inventory position exceeds the policy's order-up-to
            level, because customers who had been ordered for have left.
        states: The model's state, with a leading axis of length `n` on each array. A `System`'s
            `period` is the position in the season.
        probability: `(n,)`, the long-run share of periods that start in each of those states.
        overshoots: `(n,)`, the overshoot in each of those states. Only a `System` has it.
        leak: The probability per period that the state is cut off by the limits.
        error: An estimate of the sum of the absolute errors in `probability`.
        converged: Whether `error` is below the tolerance.
        immediate_fill_rate: The share of customers who are served in the period of their arrival.
        cycle_service: The share of periods in which nobody is left unserved.
        averages: The average of each of the model's counts, by name. Each is also an attribute.
    """

    def to_frame(self) -> Frame:
        """Return the fields that are single numbers as a pandas data frame with one row."""
        return numeric_frame(self)
