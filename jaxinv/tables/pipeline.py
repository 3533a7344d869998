"""The reader's four stages, from a source to one history for each item.

Sales, in-stock flags and forecasts all take this path, since each is a number for every item and
period. `read_histories` loads the source and chooses among its sheets, and `_read_sheet` runs the
other three stages on one sheet.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from jaxinv.history import History
from jaxinv.tables.assemble.histories import HistoryBuilder
from jaxinv.tables.assemble.timelines import TimeAxis
from jaxinv.tables.assemble.values import CellValues
from jaxinv.tables.infer.periods import find_periods
from jaxinv.tables.infer.profile import Profile
from jaxinv.tables.infer.structure import Structure, infer_structure
from jaxinv.tables.load.cells import Cells
from jaxinv.tables.load.sources import load_sheets
from jaxinv.tables.messages import map_option, quote_names
from jaxinv.tables.parse.dates import is_date
from jaxinv.tables.parse.numbers import possible_values
from jaxinv.tables.parse.text import cell_text, fold, normalize_name
from jaxinv.tables.table import Subject, Table

MEAN_HEADERS = "mean", "forecast", "yhat"  # the headers of a forecast's mean, by preference


class Reading(TypedDict, total=False):
    """The options of `read_sales`, which describes each of them."""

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
    """The histories of a source, and how the source was interpreted.

    Attributes:
        histories: One history for each item.
        layout: "long", "columns" or "rows".
        step: The length of a period, such as "week". It is "period" if there are no dates.
        columns: The header and the role of each column.
        notes: What was dropped or assumed in the source as a whole.
    """

    histories: list[History]
    layout: str
    step: str
    columns: list[tuple[str, str]]
    notes: list[str]


def locale_options(options: Reading) -> Reading:
    """Returns the options of the sales file that also apply to in-stock and forecast files."""
    return {
        "date_order": options.get("date_order"),
        "decimal": options.get("decimal"),
        "encoding": options.get("encoding"),
    }


def read_histories(source: object, subject: Subject, options: Reading) -> Understood:
    """Reads every sheet of a source, and returns the histories of the one that holds the data.

    Raises `ValueError` if no sheet can be read, with the error of the largest, or if several
    sheets may be the right one.
    """
    sheets = load_sheets(source, options.get("encoding"), options.get("sheet"))
    tables, results, errors = {}, {}, {}
    for title, cells in sheets.items():
        try:
            tables[title], results[title] = _read_sheet(cells, subject, options)
        except ValueError as error:
            errors[title] = error

    size = {title: cells.grid.size for title, cells in sheets.items()}
    if not results and not errors:
        raise ValueError("there is no data on a visible sheet: unhide the one that has it")
    if not results:
        raise errors[max(errors, key=lambda title: size[title])]

    best, *rivals = _best_sheets(results)
    table = tables[best]
    # A larger sheet whose error names a flag lacks only that option, and may be the right one.
    rivals += [title for title in errors if size[title] > size[best] and "--" in str(errors[title])]
    if rivals:
        remedy = table.remedy("choose one with sheet= (--sheet)", "keep one, or hide the others")
        titles = quote_names(list(sheets))
        raise ValueError(f"several sheets may hold {subject} ({titles}): {remedy}")
    table.note_other_sheets(sheets)
    return results[best]._replace(notes=table.notes)


def _best_sheets(results: dict[str, Understood]) -> list[str]:
    """Returns the sheets that have a readable item, preferring those with dates; else the first."""
    readable = [
        title
        for title, result in results.items()
        if not all(history.error for history in result.histories)
    ]
    dated = [title for title in readable if results[title].step != "period"]
    return dated or readable or list(results)[:1]


def _read_sheet(cells: Cells, subject: Subject, options: Reading) -> tuple[Table, Understood]:
    """Runs stages 2 to 4 on one sheet. The notes are left in the table, for the caller to extend.

    Raises `ValueError` if the sheet as a whole cannot be read.
    """
    names = dict(options.get("names") or {})
    layout, step = options.get("layout"), options.get("step")
    selected = _selected_items(options.get("columns"))

    # Stage 2: find the header.
    if subject == "forecasts":
        table = Table(cells, MEAN_HEADERS, subject)
        headers = set(map(normalize_name, table.header))
        means = [header for header in MEAN_HEADERS if header in headers]
        names = {"sales": means[0]} if means else {}
    else:
        table = Table(cells, names.values(), subject)

    # Stage 3: infer the role of each column, and locate each item's cells.
    profile = Profile(table, names)
    find_periods(profile)
    if not (cells.starts_with_header or layout or selected or profile.has_item):
        _check_has_header(profile)
    structure = infer_structure(profile, layout, selected)

    # Stage 4: parse the numbers and dates, and assemble the histories.
    values = CellValues(table, structure, options.get("decimal"))
    axis = TimeAxis(table, structure, options.get("date_order"), options.get("gaps"))
    histories = HistoryBuilder(table, structure, values, axis).build(step)

    items = [history.item for history in histories]
    table.note_encoding(items)
    _note_lack_of_dates(table, structure)
    _note_similar_names(table, items)
    columns = list(zip(table.header, structure.column_roles, strict=True))
    return table, Understood(histories, structure.layout, step or axis.calendar.name, columns, [])


def _selected_items(columns: Sequence[str] | None) -> list[str] | None:
    """Returns the `columns` option as a list of texts. A single string names one item."""
    if columns is None:
        return None
    return [cell_text(name) for name in ([columns] if isinstance(columns, str) else columns)]


def _check_has_header(profile: Profile) -> None:
    """Raises `ValueError` if the supposed header starts with a date or a number, as data does."""
    table = profile.table
    first = table.header[profile.roles.get("date", 0)]
    if is_date(first) or possible_values(first):
        option = table.remedy(", or if it has one give layout= (--layout)", "")
        raise ValueError(
            f"the table starts with {first!r}, not a header: "
            f"add a row such as date,item,{table.subject} above it{option}"
        )


def _note_lack_of_dates(table: Table, structure: Structure) -> None:
    """Notes the risks of taking rows in file order, if the table has no period labels."""
    if structure.labels:
        return
    if np.ptp(table.row_numbers) >= len(table.row_numbers):
        table.notes.append("empty rows are skipped; without dates, write NA for a missing period")
    if "left out" in structure.column_roles:
        option = table.remedy(f"; if one does, give {map_option('date')}", "")
        table.notes.append(f"no column holds dates, so rows are taken in order{option}")


def _note_similar_names(table: Table, items: list[str]) -> None:
    """Notes the item names that may be one name typed in two ways, such as Tea and tea."""
    # For ASCII, the first expression is a faster equivalent of `fold`.
    folded = [item.lower().rstrip(".") if item.isascii() else fold(item) for item in items]
    counts = Counter(folded)
    similar = [item for item, name in zip(items, folded, strict=True) if counts[name] > 1]
    if similar:
        table.notes.append(
            "names that differ only in case, accents or a final dot are kept as separate items "
            f"({len(similar):,}): {quote_names(similar, 6)}"
        )
