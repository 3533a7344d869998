"""The patience to plan for: the one given, or an estimate, or else that of lost sales."""

from collections.abc import Sequence

import numpy as np

from jaxinv.core.checks import Progress
from jaxinv.models.backorder.system import MOST_PATIENT
from jaxinv.plan.items import ItemFit, fit_items
from jaxinv.plan.terms import Item

FEWEST_STOCKOUTS = 20  # that might tell a patience
LOST_SALES = "no patience is given or can be estimated, so lost sales are assumed (--patience)"
NEARLY_FREE = f"planned for patience {MOST_PATIENT}, as the estimate would make waiting nearly free"


def _may_tell(item: Item) -> bool:
    history = item.history
    return history.stock is not None and history.sold_out.sum() >= FEWEST_STOCKOUTS


def with_patience(
    items: Sequence[Item], fits_all: bool = False, progress: Progress | None = None
) -> tuple[list[Item], dict[int, ItemFit]]:
    """The items with their patience set; and the fits that were made, by the item's place.

    Unless it `fits_all`, only items that need an estimate, and may give one, are fitted.
    """
    chosen = [
        i
        for i, x in enumerate(items)
        if fits_all or (not (x.has_patience or x.error) and _may_tell(x))
    ]
    fits = dict(zip(chosen, fit_items([items[i].history for i in chosen], progress), strict=True))

    def settled(item: Item, fitted: ItemFit | None) -> Item:
        if item.has_patience or item.error:
            return item
        if not (fitted and fitted.fit) or (estimate := fitted.fit.patience) is None:
            return item._replace(notes=(*item.notes, LOST_SALES))
        terms = item.terms._replace(patience=np.array(min(estimate, MOST_PATIENT)))
        return item._replace(
            terms=terms, notes=item.notes + (NEARLY_FREE,) * (estimate > MOST_PATIENT)
        )

    return [settled(x, fits.get(i)) for i, x in enumerate(items)], fits
