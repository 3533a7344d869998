"""How far a policy is from the optimum."""

import math
from typing import NamedTuple

from jax import Array

from jaxinv.core.checks import needs_values
from jaxinv.core.display import Frame, briefly, numbers_of
from jaxinv.core.policy import Policy
from jaxinv.exact.chain import stationary
from jaxinv.exact.control import Solution
from jaxinv.exact.period import TooLargeError
from jaxinv.models.backorder import System
from jaxinv.simulate import compare


@briefly
class Gap(NamedTuple):
    """A policy's profit, and the percentage of the optimal profit that it gives up."""

    profit: float
    gap_pct: float  # NaN unless the optimal profit is positive
    gap_stderr: float  # 0 if the policy was evaluated exactly

    def to_frame(self) -> Frame:
        return numbers_of(self)


@needs_values
def optimality_gap(
    key: Array, system: System, solution: Solution, policy: Policy, *, memory: int = 2**27
) -> Gap:
    """Exact if the policy's chain fits in `memory` bytes, else simulated beside the optimal one."""
    try:
        loss, stderr = solution.profit - stationary(system, policy, memory=memory).profit, 0.0
    except TooLargeError:
        loss, stderr = map(float, compare(key, system, solution.policy, policy, periods=40_000))
    percent = 100 / solution.profit if solution.lower > 0 else math.nan
    return Gap(solution.profit - loss, percent * loss, percent * stderr)
