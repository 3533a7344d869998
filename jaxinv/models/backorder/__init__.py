"""The partial backorder system of Lim, Wei and Zhang, with its policies. Start at `System.step`."""

from jaxinv.models.backorder.fitted import Neural, SeasonalBaseStock, Table, Timetable
from jaxinv.models.backorder.rules import SQ, BaseStock, Capped, Constant, MinMax, Reorder, Rule
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.system import System
from jaxinv.models.backorder.transition import Outcome, step

__all__ = [
    "SQ",
    "BaseStock",
    "Capped",
    "Constant",
    "MinMax",
    "Neural",
    "Outcome",
    "Reorder",
    "Rule",
    "SeasonalBaseStock",
    "State",
    "System",
    "Table",
    "Timetable",
    "step",
]
