"""Reading a sales file, a data frame or arrays into one `History` per item."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypedDict, Unpack

import numpy as np

from jaxinv.history import History
from jaxinv.tables.cells import Cells, cell_text, load_sheets
from jaxinv.tables.dates import is_date
from jaxinv.tables.histories import Reader
from jaxinv.tables.layouts import gather
from jaxinv.tables.quantities import readings
from jaxinv.tables.roles import ROLES, Roles
from jaxinv.tables.table import Sheet, listing

MAX_ALL_PERIODS = 20_000_000  # of all items together
_CHOICES = {
    "layout": ("long", "columns", "rows"),
    "date_order": ("dmy", "mdy"),
    "decimal": (".", ","),
    "step": ("day", "week", "month"),
}


class Reading(TypedDict, total=False):
    columns: Sequence[str] | None
    names: Mapping[str, str] | None
    layout: str | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None
    in_stock: object
    step: str | None


class Understood(NamedTuple):
    histories: list[History]
    layout: str
    step: str
    columns: list[tuple[str, str]]  # each header, and its role
    notes: list[str]  # on the whole file; each history has them too


def read_sales(source: object, **reading: Unpack[Reading]) -> list[History]:
    """Read one `History` per item, in the order of the source or of `columns`.

    An item that cannot be read has its `error` set, and the rest go on. A problem of the whole
    source raises `ValueError`.

    Args:
        source: The path of a CSV, TSV, workbook or Parquet file, any data frame, a mapping of
            column names to arrays, or one array of sales.
        columns: The items to read: their columns in wide form, else their names.
        names: Headers by role: sales, demand, date, item, stock, order, in_stock, sold_out.
        layout: "long", "columns" (one per item) or "rows" (one per item).
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        decimal: "." or ",", for numbers such as 1,234.
        encoding: That of a text file, such as "cp1250".
        sheet: The name of a workbook's sheet, or its number from 1.
        in_stock: A second source, of flags: false where an item was out of stock.
        step: "week" or "month", to add days up to.
    """
    return understand(source, **reading).histories


def understand(source: object, of_flags: bool = False, **reading: Unpack[Reading]) -> Understood:
    """As `read_sales`, with what was made of the source."""
    if unknown := reading.keys() - Reading.__annotations__.keys():
        raise TypeError(f"unexpected keyword arguments: {sorted(unknown)}")
    for name, choices in _CHOICES.items():
        if (value := reading.get(name)) not in (None, *choices):
            raise ValueError(
                f"{name} (--{name.replace('_', '-')}) "
                f"must be one of {listing(choices)}, not {value!r}"
            )
    sheets = load_sheets(source, reading.get("encoding"), reading.get("sheet"))
    title, result = _sheet_of_sales(sheets, of_flags, reading)
    if others := [x for x in sheets if x != title and sheets[x].grid.size]:
        result.notes.append(f"sheets left out ({len(others)}): {listing(others, 5)}")
    histories = result.histories
    if reading.get("in_stock") is not None:
        histories = _flagged(histories, reading)
    histories = [replace(x, notes=(*result.notes, *x.notes)) for x in histories]
    return result._replace(histories=histories)


def _sheet_of_sales(
    sheets: dict[str, Cells], of_flags: bool, reading: Reading
) -> tuple[str, Understood]:
    """The one that reads best. A larger one that only lacks an option may be the right one."""
    found, errors = {}, {}
    for title, cells in sheets.items():
        try:
            found[title] = _understood(cells, of_flags, reading)
        except ValueError as error:
            errors[title] = error
    size = {title: cells.grid.size for title, cells in sheets.items()}
    readable = [k for k, x in found.items() if not all(y.error for y in x.histories)]
    best = [k for k in readable if found[k].step != "period"] or readable or list(found)[:1]
    if not best:
        raise (
            errors[max(errors, key=size.__getitem__)] if errors else ValueError("there is no data")
        )
    if best[1:] or any(size[k] > size[best[0]] and "--" in str(x) for k, x in errors.items()):
        raise ValueError(
            f"several sheets may hold sales: "
            f"choose one of {listing(list(sheets))} with sheet= (--sheet)"
        )
    return best[0], found[best[0]]


def _understood(cells: Cells, of_flags: bool, reading: Reading) -> Understood:
    names = {role.strip().lower(): header for role, header in (reading.get("names") or {}).items()}
    if unknown := names.keys() - set(ROLES):
        raise ValueError(
            f"a role in names (--map) must be one of {listing(ROLES)}, not {min(unknown)!r}"
        )
    columns, layout, step = reading.get("columns"), reading.get("layout"), reading.get("step")
    columns = [columns] if isinstance(columns, str) else columns
    picked = None if columns is None else [cell_text(x) for x in columns]
    table = Sheet(cells, names.values())
    roles = Roles(table, names)
    first = table.header[roles.of.get("date", 0)]
    looks_like_data = is_date(first) or readings(first)
    if cells.from_file and looks_like_data and not (layout or picked or roles.has_item):
        raise ValueError(
            f"the table starts with {first!r}, not a header: add a row such as date,item,sales "
            "above it, or if it has one give layout= (--layout)"
        )
    found = gather(table, roles, layout, picked, of_flags)
    reader = Reader(table, found, reading.get("date_order"), reading.get("decimal"), of_flags)
    if found.layout == "columns":  # the items share their dates, so a bad one is the file's fault
        reader.place(found.items[0])
    histories, periods = [], 0
    for entries in found.items:
        histories.append(reader.history(entries, step))
        if (periods := periods + len(histories[-1].sales)) > MAX_ALL_PERIODS:
            raise ValueError(f"the items span more than the limit of {MAX_ALL_PERIODS:,} periods")
    notes, is_ascii = found.notes, all(x.item.isascii() for x in histories)
    if cells.guessed_encoding and not is_ascii:
        notes.append("names are read as Windows-1252; if wrong, give encoding= (--encoding)")
    if not found.labels and np.ptp(table.numbers) >= len(table.numbers):
        notes.append("empty rows are skipped; without dates, write NA for a missing period")
    if table.above:
        notes.append(f"rows above the header are left out ({table.above})")
    described = list(zip(table.header, found.columns, strict=True))
    return Understood(histories, found.layout, step or reader.calendar.name, described, notes)


def _flagged(histories: list[History], reading: Reading) -> list[History]:
    """With the flags of a second source, matched by item and date; a week's are all its days'."""
    try:
        flags = understand(
            reading["in_stock"],
            True,
            date_order=reading.get("date_order"),
            encoding=reading.get("encoding"),
        ).histories
    except ValueError as error:
        raise ValueError(f"in_stock= (--in-stock): {error}") from None
    by_name = {x.item: x for x in flags}
    if len(flags) == len(histories) == 1:
        by_name[histories[0].item] = flags[0]
    if not any(x.item in by_name for x in histories):
        raise ValueError(
            f"in_stock= (--in-stock) has none of the items, only {listing(list(by_name), 5)}"
        )

    def flagged(history: History) -> History:
        given, dates = by_name.get(history.item), history.dates
        if history.error or given is None or given.error:
            cause = given.error if given and given.error else "it has none"
            return replace(history, notes=(*history.notes, f"no in-stock flags: {cause}"))
        places = np.arange(len(given.sales))
        if dates is not None and given.dates is not None:
            is_added_up = reading.get("step") and len(dates) > 1
            end = dates[-1] + (np.diff(dates).max() if is_added_up else np.timedelta64(1, "D"))
            places = np.searchsorted(np.append(dates, end), given.dates, "right") - 1
        elif len(places) != len(history.sales):
            raise ValueError("in_stock= (--in-stock) needs dates, or as many periods as the sales")
        is_inside = (places >= 0) & (places < len(history.sales))
        in_stock = np.ones_like(history.sales)
        if history.in_stock is not None:
            in_stock[:] = history.in_stock
        in_stock[places[is_inside & (given.sales == 0)]] = 0
        unflagged = np.delete(history.sales, places[is_inside & np.isfinite(given.sales)])
        notes = history.notes
        if np.isfinite(unflagged).any():
            notes += ("periods with no flag are taken as in stock",)
        return replace(history, in_stock=in_stock, notes=notes)

    return [flagged(x) for x in histories]
