"""What `System` offers `solve` and `stationary`, in place of enumerating its step."""

from typing import NamedTuple

from jaxinv.core.checks import Progress
from jaxinv.core.policy import Policy
from jaxinv.exact.results import Solution, Stationary
from jaxinv.models.backorder.exact.chain import long_run
from jaxinv.models.backorder.exact.control import optimum
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.system import System


class NetStockSolver(NamedTuple):
    """Chance touches net stock alone, so no transition is stored, and the limits can be chosen."""

    system: System

    def solve(
        self,
        tolerance: float,
        max_sweeps: int,
        memory: int,
        progress: Progress | None,
        horizon: int | None,
    ) -> Solution:
        return optimum(self.system, tolerance, max_sweeps, memory, progress, horizon)

    def stationary(
        self,
        policy: Policy,
        start: State | None,
        tolerance: float,
        max_steps: int,
        memory: int,
        progress: Progress | None,
    ) -> Stationary:
        return long_run(self.system, policy, start, tolerance, max_steps, memory, progress)
