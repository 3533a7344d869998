"""Online learning: ordering well while demand and patience are unknown, and measuring the regret.

A learner is told the prices, the lead time and a family of policies (its `Setting`). It then sees
only its own stock, orders and sales. `Learner` is the interface, and three learners come with it.

To read the package, start with the learners:

- `ucb` has `UCB`, the bandit algorithm of Lim, Wei and Zhang, which runs on any model.
- `model_based` has what the other two share: the epochs, the prior, and the fit of demand and
  patience to the sales, which rests on `jaxinv.fit`.
- `simulation` estimates the profit of candidate policies under a fitted model.
- `grid_ucb` has `GridUCB`, which compares the whole policy grid in such simulations.
- `gradient` has `GradientLearner`, which takes gradient steps on them.

Then read what runs a learner:

- `study` has `regret_study`, which compares learners with the best policy. It simulates them with
  `sample_paths`, and returns the types of `results`.
- `live` has `LiveLearner`, which steps a learner through real periods.
"""

from jaxinv.core.learner import EpochLearner, Learner
from jaxinv.core.setting import LearnerSetting, ModelObservation, ModelSetting
from jaxinv.learn.gradient import GradientLearner
from jaxinv.learn.grid_ucb import GridUCB
from jaxinv.learn.live import LiveLearner
from jaxinv.learn.results import PathRegret, Regret, Study
from jaxinv.learn.study import regret_study
from jaxinv.learn.ucb import UCB
from jaxinv.models.backorder.setting import Observation, Setting
from jaxinv.models.backorder.state import Shelf
from jaxinv.simulate.settings import setting_for

__all__ = [
    "UCB",
    "EpochLearner",
    "GradientLearner",
    "GridUCB",
    "Learner",
    "LearnerSetting",
    "LiveLearner",
    "ModelObservation",
    "ModelSetting",
    "Observation",
    "PathRegret",
    "Regret",
    "Setting",
    "Shelf",
    "Study",
    "regret_study",
    "setting_for",
]
