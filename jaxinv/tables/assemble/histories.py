"""Building each item's `History` from the values of its entries and its timeline.

Sales are a flow, so the entries of a period are added up. Stock and flags are a state, so the last
entry of a period counts, and it carries over to a period without an entry. If the user asks for
weeks or months, the daily history is then aggregated in the same way.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from jaxinv.history import History
from jaxinv.tables.assemble.calendars import period_starts
from jaxinv.tables.assemble.timelines import TimeAxis, Timeline
from jaxinv.tables.assemble.values import CellValues
from jaxinv.tables.infer.items import ItemCells
from jaxinv.tables.infer.structure import Structure
from jaxinv.tables.messages import gaps_option
from jaxinv.tables.table import Table

MAX_ALL_PERIODS = 20_000_000  # of all items together; like the limit on cells, it bounds memory


class HistoryBuilder:
    """Builds the histories of one table.

    A note on one item goes into that item's history. A repair that may affect many items is counted
    over all of them instead, and becomes one note on the table.
    """

    def __init__(
        self, table: Table, structure: Structure, values: CellValues, axis: TimeAxis
    ) -> None:
        self.table, self.structure, self.values, self.axis = table, structure, values, axis
        self._repairs: Counter[str] = Counter()  # by the text of the note, with {} for the count
        self._sales_sign = 1.0
        if structure.layout == "long" and table.subject == "sales" and self._is_mostly_negative():
            self._sales_sign = -1.0
            table.notes.append(
                f"{self._name('sales')} is mostly negative, as in a ledger of stock movements: "
                "negative values are taken as sales, and positive ones as returns"
            )

    def build(self, step: str | None) -> list[History]:
        """Returns a history for each item. An item that cannot be read gets an `error`.

        `step` is the user's option, which aggregates days to weeks or months.
        """
        if self.structure.layout == "columns":
            # All items share their dates, so let a bad date raise for the table as a whole.
            self.axis.timeline(self.structure.items[0])
        histories, total_periods = [], 0
        for item in self.structure.items:
            try:
                history = self._build_item(item, step)
            except ValueError as error:
                history = History(
                    item.item, np.empty(0), error=str(error), attributes=item.attributes
                )
            histories.append(history)
            total_periods += len(history.sales)
            if total_periods > MAX_ALL_PERIODS:
                raise ValueError(
                    f"the items span more than the limit of {MAX_ALL_PERIODS:,} periods: "
                    "split the file by item"
                )
        self.table.notes += [note.format(f"{n:,}") for note, n in self._repairs.items() if n]
        return histories

    def _build_item(self, item: ItemCells, step: str | None) -> History:
        """Reads one item's values, puts them on its timeline, and aggregates them to `step`.

        Raises `ValueError` for a fault that concerns this item alone.
        """
        if item.error:
            raise ValueError(item.error)
        timeline = self.axis.timeline(item)
        notes = [*self.axis.periods.notes, *timeline.calendar.notes()]
        role = "demand" if "demand" in item.addresses else "sales"
        units, others = self._read_values(item, role, len(timeline.entry_periods), notes)

        sales = self._sales_per_period(self._sales_sign * units, timeline, role, notes)
        if self.axis.gaps == "zero":
            is_blank = np.isnan(sales)
            self._count("blanks are taken as zero ({})", is_blank.sum())
            sales[is_blank] = 0
        closing = {name: self._closing_values(others[name], timeline, name) for name in others}
        history = History(
            item.item,
            sales,
            stock=closing.get("stock"),
            order=closing.get("order"),
            dates=None if timeline.dates is None else timeline.dates[1:-1].copy(),
            is_demand=role == "demand",
            in_stock=closing.get("in_stock"),
            attributes=item.attributes,
            notes=tuple(notes),
        )

        if step and timeline.calendar.name != step:
            history = _aggregate_days(history, timeline, step, self.axis.covered, notes)
        if missing := np.count_nonzero(np.isnan(history.sales)):
            option = self.table.remedy(f"; to take them as zero, give {gaps_option('zero')}", "")
            periods = len(history.sales)
            notes.append(f"{missing:,} of {periods:,} periods are missing{option}")
        return replace(history, notes=tuple(notes)) if len(notes) > len(history.notes) else history

    def _read_values(
        self, item: ItemCells, role: str, entries: int, notes: list[str]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Returns the units of each entry, which have `role`, and its other values by their roles.

        A `sold_out` flag becomes an `in_stock` flag. Raises `ValueError` if all units are missing.
        """
        roles = [name for name in item.addresses if name not in ("date", "row")]
        values = {name: self.values.read(item, name, notes) for name in roles}
        if "sold_out" in values:
            values["in_stock"] = 1 - np.sign(values.pop("sold_out"))
        if role in values:
            units = values.pop(role)
        elif self.table.subject == "flags":
            units = values["in_stock"]
        else:  # each row is one unit
            units = np.ones(entries)
        if np.isnan(units).all():
            location = self.table.locate(*item.cell(role if role in roles else roles[0], 0))
            raise ValueError(f"{location}: the item has no values")
        return units, values

    def _sales_per_period(
        self, units: np.ndarray, timeline: Timeline, role: str, notes: list[str]
    ) -> np.ndarray:
        """Adds up the units of each period's entries. Negative units are returns, and count as 0.

        A period whose entries are all blank is missing. A period without an entry is zero if the
        timeline implies it, and otherwise missing too.
        """
        is_return = units < 0
        if is_return.any():
            action = "returns are left out of demand"
            if self.table.subject != "sales":
                action = "negative values are taken as zero"
            notes.append(f"{action}: {-units[is_return].sum():g} units")
        units = np.maximum(units, 0) + 0.0  # adding 0.0 turns -0.0 into 0.0
        if timeline.implied_zeros:
            self._count(
                "periods in which an item has no row are taken as zero ({}); "
                f"if they are unknown, give {gaps_option('missing')}",
                timeline.implied_zeros,
            )
        sales = np.where(timeline.is_observed, 0.0, np.nan)
        if not timeline.has_repeats:
            sales[timeline.entry_periods] = units
            return sales

        def per_period(weights: np.ndarray) -> np.ndarray:
            return np.bincount(timeline.entry_periods, weights, len(sales))

        is_known = np.isfinite(units)
        known, blanks = per_period(is_known), per_period(~is_known)
        sales += per_period(np.where(is_known, units, 0)).round(9)
        sales[timeline.has_entry & (known == 0)] = np.nan
        summed = per_period(is_known & ~is_return)
        self._count("rows of the same period are added up ({})", summed[summed > 1].sum())
        self._count(
            f"rows with a blank in {self._name(role)} are left out of their period's total ({{}})",
            blanks[known > 0].sum(),
        )
        return sales

    def _closing_values(
        self, values: np.ndarray, timeline: Timeline, role: str
    ) -> np.ndarray | None:
        """Returns the stock, the flag or the order of each period, from the period's last entry.

        An implied zero keeps the stock and the flag of the period before, and has no order. The
        result is None if there are no usable values.
        """
        if np.isnan(values).all():
            return None
        name = self._name(role)
        if role == "order" and timeline.has_repeats:  # in a log, it is the number of the order
            self._count(f"{name} is left out for items with several rows in a period ({{}})", 1)
            return None
        self._count(f"negative values in {name} are taken as zero ({{}})", (values < 0).sum())
        latest = np.maximum(values, 0)[timeline.latest_entry]
        closing = np.where(timeline.is_observed, latest, np.nan)
        if role == "order":
            closing[timeline.is_observed & ~timeline.has_entry] = 0
        else:
            note = f"{name} is carried over to periods without a row ({{}})"
            self._count(note, timeline.implied_zeros)
        return closing

    def _is_mostly_negative(self) -> bool:
        """Returns whether there are over two negative sales, and over twice as many as positive."""
        values, roles = self.values, self.structure.column_roles
        if "sales" not in roles or not (values.numbers < 0).any():
            return False
        rows = [np.zeros(0, int)]
        for item in self.structure.items:
            if "sales" in item.addresses:
                rows.append(item.addresses["sales"][0].ravel())
        codes = values.cells.codes[np.concatenate(rows), values.slots[roles.index("sales")]]
        sales = values.numbers[codes]
        return bool((sales < 0).sum() > max(2 * (sales > 0).sum(), 2))

    def _count(self, note: str, count: float) -> None:
        self._repairs[note] += int(count)

    def _name(self, role: str) -> str:
        """Names the column of a role in a note, without braces, which `str.format` would read."""
        if role not in self.structure.column_roles:
            return f"the {role}"
        name = self.table.name(self.structure.column_roles.index(role))
        return name.replace("{", "(").replace("}", ")")


def _aggregate_days(
    daily: History, timeline: Timeline, step: str, covered: np.ndarray, notes: list[str]
) -> History:
    """Aggregates a daily history to whole weeks or months, and drops partial ones at the ends.

    Sales and orders are added up, stock is that of the last open day, and a period is in stock only
    if all its days were. A day that the file does not cover counts as closed, and adds nothing.

    Args:
        daily: The history.
        timeline: Its timeline.
        step: "week" or "month".
        covered: The days since 1970 that the file covers.
        notes: The item's notes, to which this function appends.
    """
    if timeline.dates is None or timeline.calendar.name != "day":
        raise ValueError(
            f"step= (--step) adds up days, but this item's period is a {timeline.calendar.name}: "
            "leave it out"
        )
    is_open = np.isin(timeline.dates[1:-1].astype(np.int64), covered)
    # The extra date at each end shows whether the first and the last period are whole.
    starts = period_starts(timeline.dates, step)
    edges = np.flatnonzero(starts[1:] != starts[:-1])  # the days on which a period starts
    if len(edges) < 2:
        raise ValueError(f"its days do not cover one whole {step}: leave step= (--step) out")
    if partial := len(daily.sales) - (edges[-1] - edges[0]):
        notes.append(f"days of partial periods at the ends are left out: {partial}")
    if closed := (~is_open).sum():
        notes.append(f"days on which the file has no row are taken as closed: {closed}")

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.where(is_open, values, 0)[: edges[-1]], edges[:-1])

    latest_open_day = np.maximum.accumulate(np.where(is_open, np.arange(len(is_open)), 0))
    knows_stock_outs = daily.stock is not None or daily.in_stock is not None
    return replace(
        daily,
        sales=np.where(total(is_open), total(daily.sales), np.nan),
        order=None if daily.order is None else total(daily.order),
        stock=None if daily.stock is None else daily.stock[latest_open_day[edges[1:] - 1]],
        in_stock=(total(daily.sold_out) == 0).astype(float) if knows_stock_outs else None,
        dates=starts[1:][edges[:-1]],
    )
