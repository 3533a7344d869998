"""The simulator: noise, the compiled scan, tiling over devices, and statistics."""

from jaxinv.simulate.evaluate import Difference, compare, default_warmup, evaluate
from jaxinv.simulate.statistics import Evaluation
from jaxinv.simulate.trajectory import Trajectory, rollout

__all__ = [
    "Difference",
    "Evaluation",
    "Trajectory",
    "compare",
    "default_warmup",
    "evaluate",
    "rollout",
]
