"""Exact answers: formulas, the paper's bounds, Markov chains and optimal control."""

from jaxinv.exact.chain import Stationary, distance_to_stationarity, stationary
from jaxinv.exact.control import Solution, solve
from jaxinv.exact.formulas import Bounds, backlog_level, backlog_profit, bounds, zero_lead_level
from jaxinv.exact.gaps import Gap, optimality_gap
from jaxinv.exact.period import TooLargeError

__all__ = [
    "Bounds",
    "Gap",
    "Solution",
    "Stationary",
    "TooLargeError",
    "backlog_level",
    "backlog_profit",
    "bounds",
    "distance_to_stationarity",
    "optimality_gap",
    "solve",
    "stationary",
    "zero_lead_level",
]
