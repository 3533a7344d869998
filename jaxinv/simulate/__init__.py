"""The simulator: the reading of a model's `step` in which chance is sampled.

A period passes through four files: `noise` draws its random numbers, `period` runs it, `loop`
repeats it and adds up its counts, and `paths` does so block after block, on every core.
"""

from jaxinv.simulate.evaluate import compare, evaluate
from jaxinv.simulate.results import Difference, Evaluation
from jaxinv.simulate.trajectory import Trajectory, rollout

__all__ = ["Difference", "Evaluation", "Trajectory", "compare", "evaluate", "rollout"]
