"""The patience to plan for: the one given, or else an estimate, or else 0, which is lost sales.

Patience shows in the data only after a stock-out, when customers who waited add to later sales. So
an estimate needs closing stock and many stock-outs. `jaxinv.fit.likelihood` has the method.
"""

from collections.abc import Sequence

import numpy as np

from jaxinv.core.checks import Progress
from jaxinv.models.backorder.system import MAX_ESTIMATED_PATIENCE
from jaxinv.plan.items import ItemFit, fit_items
from jaxinv.plan.terms import Item

MIN_STOCKOUTS = 20  # a judgement: with fewer, a fit takes time and seldom gives an estimate
LOST_SALES = "no patience is given or can be estimated, so lost sales are assumed (--patience)"
NEARLY_FREE = (
    f"planned for patience {MAX_ESTIMATED_PATIENCE}, as the estimate would make waiting nearly free"
)


def resolve_patience(
    items: Sequence[Item], fit_all: bool = False, progress: Progress | None = None
) -> tuple[list[Item], dict[int, ItemFit]]:
    """Sets the patience of every item that was given none.

    Args:
        items: The items.
        fit_all: Whether to fit every item, as the steady plan needs. Otherwise an item is fitted
            only if it needs an estimate, and has enough stock-outs to give one.
        progress: Is called with the number of items fitted since its last call.

    Returns:
        The items with their patience, and the fits that were made, by the item's index.
    """
    indices = [i for i, item in enumerate(items) if fit_all or _is_worth_fitting(item)]
    fits = dict(zip(indices, fit_items([items[i].history for i in indices], progress), strict=True))
    return [_with_patience(item, fits.get(i)) for i, item in enumerate(items)], fits


def _is_worth_fitting(item: Item) -> bool:
    if item.has_patience or item.error or item.history.stock is None:
        return False
    return bool(item.history.sold_out.sum() >= MIN_STOCKOUTS)


def _with_patience(item: Item, fitted: ItemFit | None) -> Item:
    """Returns the item with its estimated patience, or with a note that lost sales are assumed."""
    if item.has_patience or item.error:
        return item
    estimate = fitted.fit.patience if fitted and fitted.fit else None
    if estimate is None:
        return item._replace(notes=(*item.notes, LOST_SALES))
    notes = (*item.notes, NEARLY_FREE) if estimate > MAX_ESTIMATED_PATIENCE else item.notes
    terms = item.terms._replace(patience=np.array(min(estimate, MAX_ESTIMATED_PATIENCE)))
    return item._replace(terms=terms, notes=notes)
