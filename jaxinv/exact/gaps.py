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

CHAIN_MEMORY = 2**27  # bytes; a larger chain takes longer than a simulation


@briefly
class Gap(NamedTuple):
    """A policy's profit, and the percentage of the optimal profit that it gives up."""

    profit: float
    gap_pct: float  # NaN unless the optimal profit is positive
    gap_stderr: float  # 0 if the policy was evaluated exactly

    @classmethod
    def of(cls, solution: Solution, loss: float, stderr: float) -> "Gap":
        percent = 100 / solution.profit if solution.lower > 0 else math.nan
        return cls(solution.profit - loss, percent * loss, percent * stderr)

    def to_frame(self) -> Frame:
        return numbers_of(self)


@needs_values
def optimality_gap(
    key: Array, system: Model, solution: Solution, policy: Policy, *, memory: int = CHAIN_MEMORY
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
    return Gap.of(solution, *loss_to_the_optimum(key, system, solution, policy, memory))


def loss_to_the_optimum(
    key: Array, model: Model, solution: Solution, policy: Policy, memory: int = CHAIN_MEMORY
) -> tuple[float, float]:
    """The profit a period that a policy gives up, and its standard error: 0 if it is exact."""
    try:
        return solution.profit - stationary(model, policy, memory=memory).profit, 0.0
    except TooLargeError:
        loss, stderr = compare(key, model, solution.policy, policy, periods=40_000)
        return float(loss), float(stderr)
