"""The part of the front `jaxinv.exact` that lives with `System`. Nothing here imports it."""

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
