"""The records that pass from the file reader to the planner.

`jaxinv.tables` produces a `History` for each item of a sales file, and a `Listing` for each row of
an items file. `jaxinv.plan` consumes them. They live here so that neither package imports the
other.
"""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, repr=False)
class History:
    """The sales history of one item, as `read_sales` returns it.

    Every array has shape `[periods]`, with one entry for each period of a regular calendar,
    oldest first. Quantities are float64, and a missing value is NaN. An item that could not be
    read has its `error` set, and no periods.

    Attributes:
        item: The item's name. If several columns identify an item, such as a store and a
            product, their values are joined with `/`.
        sales: The units sold in each period.
        stock: The stock on hand at the end of each period, or None if the source has none.
        order: The units ordered in each period, or None if the source has none.
        dates: The date of each period, as `datetime64[D]`, or None if the source has no dates.
        error: Why the item could not be read, or None if it could.
        notes: What the reader dropped or assumed, in sentences for the user.
        is_demand: Whether `sales` holds true demand, which no stock-out has censored.
        in_stock: 0 in each period that was flagged as a stock-out, or None if there are no flags.
        attributes: The item's value in each column that identifies or describes it, by header.

    Examples:
        >>> import jaxinv as ji
        >>> (history,) = ji.read_sales({"sales": [4, 7, 2], "stock": [5, 0, 8]})
        >>> history.sales.tolist(), history.sold_out.tolist()
        ([4.0, 7.0, 2.0], [False, True, False])
    """

    item: str
    sales: np.ndarray
    stock: np.ndarray | None = None
    order: np.ndarray | None = None
    dates: np.ndarray | None = None
    error: str | None = None
    notes: tuple[str, ...] = ()
    is_demand: bool = False
    in_stock: np.ndarray | None = None
    attributes: dict[str, str] = field(default_factory=dict)

    @property
    def sold_out(self) -> np.ndarray:
        """Whether each period had a stock-out, so that its sales may be censored.

        A period had one if it ended with no stock or was flagged. The shape is `[periods]`.
        """
        sold_out = np.zeros(len(self.sales), bool)
        for indicator in self.stock, self.in_stock:
            if indicator is not None:
                sold_out |= indicator == 0
        return sold_out

    def __repr__(self) -> str:
        summary = self.error or f"{len(self.sales)} periods"
        return f"History({self.item!r}, {summary})"


@dataclass(frozen=True)
class Listing:
    """One item's row of an items file.

    Attributes:
        name: The item's name, as the items file spells it.
        numbers: The item's stock and parameters by their standard names, such as `on_hand` and
            `lead_time`. Blank cells are left out.
        group: The item's product group, or "" if it has none.
    """

    name: str
    numbers: dict[str, float]
    group: str = ""
