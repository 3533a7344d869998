"""Online learning: learners that see only their own shelf and sales, and studies of them."""

from jaxinv.learn.live import LiveLearner
from jaxinv.learn.modelled import GradientLearner, GridUCB
from jaxinv.learn.protocol import Learner, Observation, Setting, Shelf
from jaxinv.learn.study import Regret, Study, regret_study, setting_for
from jaxinv.learn.ucb import UCB

__all__ = [
    "UCB",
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
