"""How far a policy is from the optimum."""

import math
from typing import NamedTuple

from jax import Array

from jaxinv.core.checks import needs_values
from jaxinv.core.display import Frame, briefly, numbers_of
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.exact.chain import stationary
from jaxinv.exact.memory import TooLargeError
from jaxinv.exact.results import Solution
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
    key: Array, system: Model, solution: Solution, policy: Policy, *, memory: int = 2**27
) -> Gap:
    """What a policy gives up to the optimum.

    Args:
        key: fixes the sample paths, if any are needed.
        system: any model that `solve` takes.
        solution: from `solve`.
        policy: one policy.
        memory: bytes. If its chain needs more, the policy is simulated beside the optimal one.

    Returns:
        The policy's profit, and its gap with a standard error.
    """
    try:
        loss, stderr = solution.profit - stationary(system, policy, memory=memory).profit, 0.0
    except TooLargeError:
        loss, stderr = map(float, compare(key, system, solution.policy, policy, periods=40_000))
    percent = 100 / solution.profit if solution.lower > 0 else math.nan
    return Gap(solution.profit - loss, percent * loss, percent * stderr)
