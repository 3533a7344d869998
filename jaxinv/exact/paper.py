"""Re-exports the paper's bounds and closed forms, so that users find them in `jaxinv.exact`.

They hold for `System` only, and so they are written beside it, in `jaxinv.models.backorder.exact`.
This is the one module that imports from a higher layer. Nothing in the library imports it.
"""

from jaxinv.models.backorder.exact.chain import distance_to_stationarity
from jaxinv.models.backorder.exact.formulas import (
    Bounds,
    backlog_level,
    backlog_profit,
    bounds,
    zero_lead_level,
)

__all__ = [
    "Bounds",
    "backlog_level",
    "backlog_profit",
    "bounds",
    "distance_to_stationarity",
    "zero_lead_level",
]
