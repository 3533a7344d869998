"""The optimality gap: how much of the optimal profit a policy gives up.

The optimal profit comes from `solve`. The policy's profit comes from `stationary` if its Markov
chain is small. Otherwise the policy and the optimal one are simulated on common random numbers,
which estimates their difference far more precisely than either profit.
"""

import math
from typing import NamedTuple

from jax import Array

from jaxinv.core.checks import needs_values
from jaxinv.core.display import Frame, numeric_frame, with_short_repr
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.exact.chain import stationary
from jaxinv.exact.memory import TooLargeError
from jaxinv.exact.results import Solution
from jaxinv.simulate import compare

# Both are judgements. A chain of more than about 128 MB takes longer than the simulation. That runs
# four times as long as `evaluate` does by default, which halves its standard error.
CHAIN_MEMORY = 2**27
SIMULATED_PERIODS = 40_000


@with_short_repr
class Gap(NamedTuple):
    """A policy's profit, and the percentage of the optimal profit that it gives up.

    Attributes:
        profit: The policy's long-run profit per period.
        gap_pct: `100 * (1 - profit / optimal profit)`. It is NaN unless the optimal profit is
            positive.
        gap_stderr: The standard error of `gap_pct`, which is 0 if the policy was evaluated exactly.
    """

    profit: float
    gap_pct: float
    gap_stderr: float

    @classmethod
    def of(cls, solution: Solution, loss: float, stderr: float) -> "Gap":
        """Internal: express a loss of profit per period, and its standard error, as a gap."""
        to_percent = 100 / solution.profit if solution.lower > 0 else math.nan
        return cls(solution.profit - loss, to_percent * loss, to_percent * stderr)

    def to_frame(self) -> Frame:
        """Return the three figures as a pandas data frame with one row."""
        return numeric_frame(self)


@needs_values
def optimality_gap(
    key: Array, system: Model, solution: Solution, policy: Policy, *, memory: int = CHAIN_MEMORY
) -> Gap:
    """Compute the percentage of the optimal long-run profit that a policy gives up.

        gap_pct = 100 * (optimal profit - policy's profit) / optimal profit

    The policy is evaluated exactly, by `stationary`, if its Markov chain fits in `memory`.
    Otherwise it is simulated beside the optimal policy, on common random numbers.

    Args:
        key: A JAX random key, which is used only if the policy is simulated.
        system: Any model that `solve` takes.
        solution: The result of `solve(system)`.
        policy: A single policy, not a grid.
        memory: The most bytes that the chain may take; 128 MB by default.

    Returns:
        A `Gap`: the policy's profit, its gap in percent, and the gap's standard error.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> solution = ji.solve(system)
        >>> gap = ji.exact.optimality_gap(jax.random.key(0), system, solution, ji.BaseStock(29))
        >>> print(f"{gap.gap_pct:.2f}%")
        0.19%
    """
    return Gap.of(solution, *optimality_loss(key, system, solution, policy, memory))


def optimality_loss(
    key: Array, model: Model, solution: Solution, policy: Policy, memory: int = CHAIN_MEMORY
) -> tuple[float, float]:
    """Return the profit per period that a policy gives up, and its standard error (0 if exact)."""
    try:
        return solution.profit - stationary(model, policy, memory=memory).profit, 0.0
    except TooLargeError:
        loss, stderr = compare(key, model, solution.policy, policy, periods=SIMULATED_PERIODS)
        return float(loss), float(stderr)
