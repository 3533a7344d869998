"""Reading a sales file, a data frame or arrays into one `History` per item."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from jaxinv.history import History
from jaxinv.tables.calendars import infer_calendar, item_calendar
from jaxinv.tables.cells import Cells, cell_text, load_grid
from jaxinv.tables.dates import is_date, parse_periods
from jaxinv.tables.layouts import QUANTITIES, Entries, gather, infer_layout
from jaxinv.tables.quantities import infer_decimal, is_ambiguous, parse_quantity, readings
from jaxinv.tables.table import HEADERS, Sheet, find_roles, find_table, map_option

MAX_SKIPPED = 3_660  # periods that one item's dates may skip: ten years of days
MAX_ALL_PERIODS = 20_000_000  # of all items together


def read_sales(
    source: object,
    *,
    columns: Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    layout: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> list[History]:
    """Read one `History` per item, in the order of the source or of `columns`.

    An item that cannot be read has its `error` set, and the rest go on. A problem of the whole
    source raises `ValueError`.

    Args:
        source: The path of a CSV, TSV or xlsx file, a data frame, a mapping of column names to
            arrays, or one array of sales.
        columns: The items to read: their columns in wide form, else their names.
        names: The header of each role (sales, demand, date, item, stock, order) that has another.
        layout: "long", "columns" (one per item) or "rows" (one per item).
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        decimal: "." or ",", for numbers such as 1,234.
        encoding: That of a text file, such as "cp1250".
        sheet: The name of a workbook's sheet, or its number from 1.
    """
    names = {role.strip().lower(): header for role, header in (names or {}).items()}
    for role in names:
        _check_choice("a role in names (--map)", role, tuple(HEADERS))
    _check_choice("layout (--layout)", layout, ("long", "columns", "rows"))
    _check_choice("date_order (--date-order)", date_order, ("dmy", "mdy"))
    _check_choice("decimal (--decimal)", decimal, (".", ","))
    if isinstance(columns, str):
        columns = [columns]
    picked = None if columns is None else [cell_text(name) for name in columns]

    grid = load_grid(source, encoding, sheet)
    table = find_table(grid, names)
    roles = find_roles(table, names)
    if grid.from_file and layout is None and not picked:
        _check_header(table, roles)
    layout = layout or infer_layout(table, roles, picked)
    items, notes = gather(table, roles, layout, picked)
    reader = _Reader(table, items, date_order, decimal, grid.delimiter)
    if layout == "columns":  # the items share their dates, so a bad one is a fault of the file
        reader.place(items[0])

    histories, periods = [], 0
    for entries in items:
        history = reader.history(entries)
        periods += len(history.sales)
        if periods > MAX_ALL_PERIODS:
            raise ValueError(f"the items span more than the limit of {MAX_ALL_PERIODS:,} periods")
        more = _source_notes(grid, table, entries)
        histories.append(replace(history, notes=(*notes, *more, *history.notes)))
    return histories


def _check_choice(option: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{option} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _check_header(table: Sheet, roles: dict[str, int]) -> None:
    """Refuse a file that starts with data, whose first row would else be lost as the header."""
    first = table.header[roles.get("date", 0)]
    if (is_date(first) or readings(first)) and not roles.keys() - {"date"}:
        raise ValueError(
            f"the table starts with {first!r}, not a header: add a row such as date,item,sales "
            "above it, or if it has one give layout= (--layout)"
        )


def _source_notes(grid: Cells, table: Sheet, entries: Entries) -> list[str]:
    notes = []
    if grid.guessed_encoding and not entries.item.isascii():
        notes.append(
            "the file is read as Windows-1252; if names look wrong, give encoding= (--encoding)"
        )
    if entries.labels is None and table.numbers[-1] - table.numbers[0] >= len(table.numbers):
        notes.append("empty rows are skipped; without dates, write NA for a missing period")
    return notes


class _Reader:
    """Turns each item's cells into numbers, by the conventions that the whole file shows."""

    def __init__(
        self,
        table: Sheet,
        items: list[Entries],
        date_order: str | None,
        decimal: str | None,
        delimiter: str | None,
    ) -> None:
        self.table = table
        used = {j for e in items for role in QUANTITIES for j in e.columns.get(role, ())}
        cells = set().union(*(table.columns[j] for j in used))
        self.guessed = set() if decimal else set(filter(is_ambiguous, cells))
        mark = infer_decimal(cells, delimiter) if self.guessed else decimal
        self.quantity = cache(lambda cell: parse_quantity(cell, mark))

        def where(label: str) -> str:
            entries, labels = next((e, e.labels) for e in items if e.labels and label in e.labels)
            return entries.where(table, "date", labels.index(label))

        labels = (label for entries in items for label in entries.labels or ())
        self.periods = parse_periods(labels, date_order, where)
        positions = np.array(list(self.periods.position.values()), dtype=np.int64)
        self.calendar = infer_calendar(positions, self.periods.dated)

    def history(self, entries: Entries) -> History:
        try:
            return self._history(entries)
        except ValueError as error:
            return History(entries.item, np.empty(0), error=str(error))

    def _history(self, entries: Entries) -> History:
        if entries.error:
            raise ValueError(entries.error)
        index, dates, notes = self.place(entries)
        arrays = {}
        for role in (role for role in QUANTITIES if role in entries.columns):
            cells = entries.cells(self.table, role)
            values = np.full(index.max() + 1, np.nan)
            values[index] = self._quantities(entries, role, cells)
            if not np.isnan(values).all():
                arrays[role] = values
            if not self.guessed.isdisjoint(cells):
                cell = next(cell for cell in cells if cell in self.guessed)
                value = self.quantity(cell)
                notes.append(f"{cell} is read as {value:.0f}; if not, give decimal= (--decimal)")
        role = "demand" if "demand" in entries.columns else "sales"
        if role not in arrays:
            raise ValueError(f"{entries.where(self.table, role, 0)}: the item has no values")
        sales = arrays[role]
        if missing := int(np.isnan(sales).sum()):
            notes.append(f"missing, and not taken as zero: {missing:,} of {len(sales):,} periods")
        stock, order = arrays.get("stock"), arrays.get("order")
        return History(entries.item, sales, stock, order, dates, None, (*notes,), role == "demand")

    def _quantities(self, entries: Entries, role: str, cells: list[str]) -> list[float]:
        values: list[float] = []
        for entry, cell in enumerate(cells):
            try:
                values.append(self.quantity(cell))
            except ValueError as error:
                where = entries.where(self.table, role, entry)
                raise ValueError(f"{where}: {cell[:40]!r} {error}") from None
        return values

    def place(self, entries: Entries) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
        """The period of each entry counted from 0, the date of each period, and notes."""
        if shifted := self.table.overlong.intersection(entries.rows):
            raise ValueError(
                f"row {self.table.numbers[min(shifted)]} has more cells than the header: "
                "put quotes around a value that holds the separator"
            )
        labels = entries.labels
        if labels is None:
            return np.arange(len(entries.rows)), None, []

        def fault(entry: int, cause: str) -> ValueError:
            where = entries.where(self.table, "date", entry)
            return ValueError(f"{where}: {labels[entry][:40]!r} {cause}")

        found = list(map(self.periods.position.get, labels))
        if None in found:
            raise fault(found.index(None), "cannot be read as a date: write it as 2024-01-31")
        positions = np.array(found, dtype=np.int64)
        calendar = item_calendar(positions, self.periods.dated, self.calendar)
        index = calendar.index(positions)

        order = np.argsort(index, kind="stable")
        gaps = np.diff(index[order])
        if not gaps.all():
            first, second = order[gaps.argmin() :][:2]
            cause = f"repeats the period of {entries.where(self.table, 'date', first)}"
            if entries.item in ("sales", "demand"):
                cause += f"; if a column holds the items, name it with {map_option('item')}"
            raise fault(second, cause)
        drops = np.flatnonzero(np.diff(positions) < 0)
        if len(drops) == 1 and positions[drops[0] :][:2].tolist() in ([12, 1], [52, 1], [53, 1]):
            raise fault(drops[0] + 1, "seems to start a new year: add a column headed year")
        if (skipped := gaps.sum() - len(gaps)) > MAX_SKIPPED:
            widest = gaps.argmax()
            stray = order[widest if widest < len(gaps) // 2 else widest + 1]  # on the smaller side
            cause = f"{skipped:,} periods are skipped, and the limit is {MAX_SKIPPED:,}"
            raise fault(stray, f"is far from the other periods: {cause}")

        start, dates = index.min(), None
        if self.periods.dated:
            dates = calendar.dates(np.arange(start, index.max() + 1))
            dates[index - start] = positions.astype("datetime64[D]")
        return index - start, dates, [*self.periods.notes, *calendar.notes()]
