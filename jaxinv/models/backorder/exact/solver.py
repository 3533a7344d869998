"""What `System` offers `solve` and `stationary`, in place of enumerating its step."""

from typing import NamedTuple

from jaxinv.core.model import Budget
from jaxinv.core.policy import Policy
from jaxinv.exact.results import Solution, Stationary
from jaxinv.models.backorder.exact.chain import long_run
from jaxinv.models.backorder.exact.control import optimum
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.system import System


class NetStockSolver(NamedTuple):
    """Chance touches net stock alone, so no transition is stored, and the limits can be chosen."""

    system: System

    def solve(self, budget: Budget, horizon: int | None) -> Solution:
        return optimum(self.system, budget, horizon)

    def stationary(self, policy: Policy, start: State | None, budget: Budget) -> Stationary:
        return long_run(self.system, policy, start, budget)
