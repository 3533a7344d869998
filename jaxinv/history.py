"""One item's sales, period by period; and its terms."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, repr=False)
class History:
    """What a sales file says about one item.

    The arrays have one entry per period of a regular calendar, oldest first. Quantities are
    float64, and NaN where they are missing. An item that could not be read has `error` set and
    no periods.
    """

    item: str
    sales: np.ndarray
    stock: np.ndarray | None = None  # at the close of each period
    order: np.ndarray | None = None
    dates: np.ndarray | None = None  # datetime64[D]
    error: str | None = None
    notes: tuple[str, ...] = ()  # what the reader assumed, for the user to see
    is_demand: bool = False  # `sales` holds demand, which no stockout has censored
    in_stock: np.ndarray | None = None  # 0 where it was flagged as out of stock
    attributes: dict[str, str] = field(default_factory=dict)  # its keys and what describes it

    @property
    def sold_out(self) -> np.ndarray:
        """Whether each period closed with no stock, or was flagged."""
        signs = [x == 0 for x in (self.stock, self.in_stock) if x is not None]
        return np.any([np.zeros(len(self.sales), bool), *signs], 0)

    def __repr__(self) -> str:
        return f"History({self.item!r}, {self.error or f'{len(self.sales)} periods'})"


@dataclass(frozen=True)
class Listing:
    """What an items file says about one item."""

    name: str
    numbers: dict[str, float]  # its terms and stock, by the columns' usual names
    group: str = ""
