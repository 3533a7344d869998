"""The structured solver of `System`, which `solve` and `stationary` use instead of enumeration.

`System.structured_solver` returns it whenever the paper's equations hold. It implements the
protocol `jaxinv.core.model.Solver`, as a user's model may do too.
"""

from typing import NamedTuple

from jaxinv.core.model import Budget
from jaxinv.core.policy import Policy
from jaxinv.exact.results import Solution, Stationary
from jaxinv.models.backorder.exact.chain import stationary_of_system
from jaxinv.models.backorder.exact.control import solve_system
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.system import System


class NetStockSolver(NamedTuple):
    """Exact methods for a `System`, which rely on net stock being its only random part."""

    system: System

    def solve(self, budget: Budget, horizon: int | None) -> Solution:
        return solve_system(self.system, budget, horizon)

    def stationary(self, policy: Policy, start: State | None, budget: Budget) -> Stationary:
        return stationary_of_system(self.system, policy, start, budget)
