"""The inventory system: demand, parameters, state and the one transition."""

from jaxinv.model.demand import Demand
from jaxinv.model.state import State
from jaxinv.model.system import Outcome, System, step

__all__ = ["Demand", "Outcome", "State", "System", "step"]
