"""Online learning: learners that see only their own shelf and sales, and studies of them."""

from jaxinv.core.learner import EpochLearner, Learner
from jaxinv.learn.live import LiveLearner
from jaxinv.learn.modelled import GradientLearner, GridUCB
from jaxinv.learn.study import Regret, Study, regret_study
from jaxinv.learn.ucb import UCB
from jaxinv.models.backorder.setting import Observation, Setting, Shelf, setting_for

__all__ = [
    "UCB",
    "EpochLearner",
    "GradientLearner",
    "GridUCB",
    "Learner",
    "LiveLearner",
    "Observation",
    "Regret",
    "Setting",
    "Shelf",
    "Study",
    "regret_study",
    "setting_for",
]
