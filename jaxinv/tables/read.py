"""Reading a sales file, a data frame or arrays into one `History` per item."""

from dataclasses import replace
from typing import Unpack

from jaxinv.history import History
from jaxinv.tables.flags import with_flags
from jaxinv.tables.roles import ROLES
from jaxinv.tables.table import listing
from jaxinv.tables.understanding import Reading, Understood, read_histories

__all__ = ["Reading", "Understood", "read_sales", "understand"]

_CHOICES = {
    "layout": ("long", "columns", "rows"),
    "date_order": ("dmy", "mdy"),
    "decimal": (".", ","),
    "step": ("day", "week", "month"),
    "gaps": ("zero", "missing"),
}


def read_sales(source: object, **reading: Unpack[Reading]) -> list[History]:
    """Read one `History` per item, in the order of the source or of `columns`.

    An item that cannot be read has its `error` set, and the rest go on. A problem of the whole
    source raises `ValueError`.

    Args:
        source: The path of a CSV, TSV, workbook, Parquet or tsf file, any data frame, a mapping
            of column names to arrays, or one array of sales.
        columns: The items to read: their columns in wide form, else their names.
        names: Headers by role: sales, demand, date, item, stock, order, in_stock, sold_out.
            With `{"sales": "1"}`, each row is one unit sold.
        layout: "long", "columns" (one per item) or "rows" (one per item).
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        decimal: "." or ",", for numbers such as 1,234.
        encoding: That of a text file, such as "cp1250".
        sheet: The name of a workbook's sheet, or its number from 1.
        in_stock: A second source, of flags: false where an item was out of stock.
        step: "week" or "month", to add days up to.
        gaps: "zero" or "missing": what a period is in which an item has no row. With "zero",
            a blank is zero too.
    """
    return understand(source, **reading).histories


def understand(source: object, **reading: Unpack[Reading]) -> Understood:
    """As `read_sales`, with what was made of the source. Its notes start each history's too."""
    if unknown := reading.keys() - Reading.__annotations__.keys():
        raise TypeError(f"unexpected keyword arguments: {sorted(unknown)}")
    for name, choices in _CHOICES.items():
        if (value := reading.get(name)) not in (None, *choices):
            raise ValueError(
                f"{name} (--{name.replace('_', '-')}) "
                f"must be one of {listing(choices)}, not {value!r}"
            )
    names = {role.strip().lower(): header for role, header in (reading.get("names") or {}).items()}
    if unknown := names.keys() - set(ROLES):
        raise ValueError(
            f"a role in names (--map) must be one of {listing(ROLES)}, not {min(unknown)!r}"
        )
    found = read_histories(source, "sales", {**reading, "names": names})
    histories, notes = found.histories, found.notes
    if reading.get("in_stock") is not None:
        histories, on_flags = with_flags(histories, reading)
        notes = notes + on_flags
    if notes:
        histories = [replace(x, notes=(*notes, *x.notes)) for x in histories]
    return found._replace(histories=histories, notes=notes)
