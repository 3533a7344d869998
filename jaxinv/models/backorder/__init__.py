"""The partial backorder system of Lim, Wei and Zhang (arXiv 2404.00046), with its policies.

One item is reviewed every period, and orders arrive after a lead time. A customer who cannot be
served waits another period with probability `patience`, and otherwise leaves. The system thus lies
between the lost-sales model (patience 0) and the backlog model (patience 1).

Read the modules in this order:

1. `state` and `system`: the state, and the model itself. Start at `System.step`.
2. `rules`: the simple policies, such as base-stock and the paper's (s,q) policy.
3. `supplier` and `prices`: lot sizes and random lead times; profit and cost.
4. `scales` and `reporting`: the sizes from which limits, warm-ups and searches are set; and the
   figures that a simulation reports besides its counts.
5. `agents`: what is known about the stability of a policy or a learner on this system.
6. `transition`: `jaxinv.step`, one period whose demand and thinning the caller supplies.
7. `array_policies`, `setting` and `exact`: tables and neural policies; what a learner is told; and
   the formulas and solvers that use the system's structure.
"""

from jaxinv.models.backorder.array_policies import Neural, SeasonalBaseStock, Table, Timetable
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
