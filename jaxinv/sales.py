"""From a user's file or frame to fits and plans: `tables` reads, and `plan` does the rest."""

from typing import Unpack

from jax import Array

from jaxinv.history import History
from jaxinv.model import Demand, System
from jaxinv.model.checks import Progress
from jaxinv.plan.items import ItemFit, fit_items
from jaxinv.plan.orders import ItemPlan, checked_families, plan_items
from jaxinv.policies import Policy
from jaxinv.tables.read import Reading, read_sales


def fit_sales(
    source: object, *, progress: Progress | None = None, **reading: Unpack[Reading]
) -> list[ItemFit]:
    """Fit demand and patience to each item of a file, a data frame, or a mapping of arrays.

    `source` and `reading` are as for `read_sales`, whose result may be given too. `progress` is
    called with the items done since its last call.
    """
    if isinstance(source, list) and source and all(isinstance(x, History) for x in source):
        return fit_items(source, progress)
    return fit_items(read_sales(source, **reading), progress)


def plan_orders(
    key: Array,
    source: object,
    *,
    lead_time: int,
    price: float,
    holding: float = 1.0,
    backorder_cost: float = 0.0,
    patience: float | None = None,
    family: str | type[Policy] | None = None,
    progress: Progress | None = None,
    **reading: Unpack[Reading],
) -> list[ItemPlan]:
    """For each item, the best policy that needs no sight of the queue, and a backtest.

    Args:
        source, reading: as for `fit_sales`.
        patience: in place of the estimate. An item with neither gets an `error`.
        family: as for `grid_search`; by default the better of `sq` and `capped`.
        progress: called with steps done since its last call; there are up to three for each item.
    """
    terms = System(Demand([1.0]), lead_time, patience or 0, price, holding, backorder_cost)
    families = checked_families(terms, ["sq", "capped"] if family is None else [family])
    items = fit_sales(source, progress=progress, **reading)
    return plan_items(key, items, terms, patience, families, progress)
