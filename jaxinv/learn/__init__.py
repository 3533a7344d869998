"""Online learning: learners that see only their own shelf and sales, and studies of them."""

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
