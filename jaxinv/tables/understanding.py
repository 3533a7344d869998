"""From a source to histories: the one path that sales, in-stock flags and forecasts all take."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from jaxinv.history import History
from jaxinv.tables.amounts import Amounts
from jaxinv.tables.cells import Cells, cell_text
from jaxinv.tables.dates import is_date, plain
from jaxinv.tables.entries import gather
from jaxinv.tables.histories import Reader
from jaxinv.tables.quantities import readings
from jaxinv.tables.roles import Roles, map_option
from jaxinv.tables.sources import load_sheets
from jaxinv.tables.table import Sheet, Subject, key, listing
from jaxinv.tables.timelines import Clock

MEAN_HEADERS = "mean", "forecast", "yhat"  # of a forecast, the surest first


class Reading(TypedDict, total=False):
    """The options of `read_sales`."""

    columns: Sequence[str] | None
    names: Mapping[str, str] | None
    layout: str | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None
    in_stock: object
    step: str | None
    gaps: str | None


class Understood(NamedTuple):
    histories: list[History]
    layout: str
    step: str
    columns: list[tuple[str, str]]  # each header, and its role
    notes: list[str]  # on the whole file


def spellings(reading: Reading) -> Reading:
    """Those options of the sales file that serve a file beside it too."""
    return {
        "date_order": reading.get("date_order"),
        "decimal": reading.get("decimal"),
        "encoding": reading.get("encoding"),
    }


def read_histories(source: object, subject: Subject, reading: Reading) -> Understood:
    """What a source holds. Of a workbook, the one sheet that reads best is taken.

    A sheet with dates is better than one without. A larger sheet that only lacks an option may
    be the right one, so it makes the choice unclear.
    """
    sheets = load_sheets(source, reading.get("encoding"), reading.get("sheet"))
    tables, found, errors = {}, {}, {}
    for title, cells in sheets.items():
        try:
            tables[title], found[title] = _read_sheet(cells, subject, reading)
        except ValueError as error:
            errors[title] = error
    size = {title: cells.grid.size for title, cells in sheets.items()}
    readable = [k for k, x in found.items() if not all(y.error for y in x.histories)]
    best = [k for k in readable if found[k].step != "period"] or readable or list(found)[:1]
    if not best and not errors:
        raise ValueError("there is no data on a visible sheet: unhide the one that has it")
    if not best:
        raise errors[max(errors, key=size.__getitem__)]
    table = tables[best[0]]
    if best[1:] or any(size[k] > size[best[0]] and "--" in str(x) for k, x in errors.items()):
        remedy = table.remedy("choose one with sheet= (--sheet)", "keep one, or hide the others")
        raise ValueError(f"several sheets may hold {subject} ({listing(list(sheets))}): {remedy}")
    table.note_other_sheets(sheets)
    return found[best[0]]._replace(notes=table.notes)


def _read_sheet(cells: Cells, subject: Subject, reading: Reading) -> tuple[Sheet, Understood]:
    """Find the header, then the roles of the columns, each item's cells, and their values."""
    names = dict(reading.get("names") or {})
    columns, layout, step = reading.get("columns"), reading.get("layout"), reading.get("step")
    columns = [columns] if isinstance(columns, str) else columns
    picked = None if columns is None else [cell_text(x) for x in columns]
    table = Sheet(cells, MEAN_HEADERS if subject == "forecasts" else names.values(), subject)
    if subject == "forecasts":
        headers = set(map(key, table.header))
        names = next(({"sales": x} for x in MEAN_HEADERS if x in headers), {})
    roles = Roles(table, names)
    first = table.header[roles.of.get("date", 0)]
    looks_like_data = is_date(first) or readings(first)
    if cells.from_file and looks_like_data and not (layout or picked or roles.has_item):
        raise ValueError(
            f"the table starts with {first!r}, not a header: add a row such as date,item,{subject} "
            "above it" + table.remedy(", or if it has one give layout= (--layout)", "")
        )
    found = gather(roles, layout, picked)
    amounts = Amounts(table, found, reading.get("decimal"))
    clock = Clock(table, found, reading.get("date_order"), reading.get("gaps"))
    histories = Reader(table, found, amounts, clock).histories(step)
    table.note_encoding(x.item for x in histories)
    if not found.labels and np.ptp(table.numbers) >= len(table.numbers):
        table.notes.append("empty rows are skipped; without dates, write NA for a missing period")
    if not found.labels and "left out" in found.columns:
        option = table.remedy(f"; if one does, give {map_option('date')}", "")
        table.notes.append(f"no column holds dates, so rows are taken in order{option}")
    if twins := _look_alikes([x.item for x in histories]):
        table.notes.append(
            f"names that differ only in case, accents or a final dot are kept as separate items "
            f"({len(twins):,}): {listing(twins, 6)}"
        )
    described = list(zip(table.header, found.columns, strict=True))
    return table, Understood(histories, found.layout, step or clock.calendar.name, described, [])


def _look_alikes(names: list[str]) -> list[str]:
    """Those that may be one item, typed in two ways."""
    likenesses = [x.lower().rstrip(".") if x.isascii() else plain(x) for x in names]
    count = Counter(likenesses)
    return [name for name, x in zip(names, likenesses, strict=True) if count[x] > 1]
