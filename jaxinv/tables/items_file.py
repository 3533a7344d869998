"""Reading an items file, which lists each item's current stock, costs and lead time.

`parameters` loads the table and parses its numbers. This module recognizes the fields from their
headers, finds the row of each item in the sales, and converts values such as a lead time in days to
the periods of the sales.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.history import History, Listing
from jaxinv.tables.messages import quote_names
from jaxinv.tables.parameters import (
    COMMON_FIELDS,
    ParameterValues,
    bare_header,
    load_parameter_table,
    match_field,
)
from jaxinv.tables.parse.numbers import is_error
from jaxinv.tables.parse.text import normalize_name
from jaxinv.tables.table import Table
from jaxinv.tables.words import TOTAL, header_words, kind_of

_TIME_UNIT = r"( (in )?(days?|weeks?|months?|periods?|tagen?|wochen?))?"
_FIELDS = {  # the pattern of each field's headers
    "on_hand": r"(current |closing |qty |quantity |units )?"
    r"(stock|inventory|(stock )?on ?hand|in stock"
    r"|(?!h[oö]e?chst|max|min|melde|sicher|soll)\w*bestand)",
    **COMMON_FIELDS,
    "lead_time": f"({COMMON_FIELDS['lead_time']}){_TIME_UNIT}",
    "holding_rate": r"(holding|carrying) rate",
    "unit_cost": r"(unit )?cost( price)?",
    "order_cost": r"(order(ing)?|fixed|setup) cost",
    "pack": r"(pack|case)( ?size)?|case pack",
    "min_order": r"min(imum)? order( qty| quantity)?|moq",
    "fill_rate": r"(target )?fill ?rate( target)?",
    "shelf_life": f"(shelf ?life|life ?time|haltbarkeit){_TIME_UNIT}",
    "waste_cost": r"(waste|wastage|spoilage|scrap|disposal|outdat(e|ing)) ?cost( per unit)?",
    "max_stock": r"max(imum)? ?(stock|inventory)( level| qty| quantity)?"
    r"|(stock|inventory) (cap|max)|(shelf|storage) capacity|(h[oö]e?chst|max(imal)?) ?bestand",
    "group": r"(product )?group|category|department",
}
_DURATIONS = "lead_time", "shelf_life"
_COST_RATES = "holding", "backorder_cost"
_DAYS_IN = {"day|tag": 1, "week|woche": 7, "month|monat": 365.25 / 12, "year|jahr|annu": 365.25}
# A ratio of time units this close to a whole number is rounded, since months differ in length. It
# is a judgement, which makes a year exactly 12 monthly periods.
_RATIO_TOLERANCE = 0.05


class Listings(NamedTuple):
    """The content of an items file.

    Attributes:
        of_items: The listing for each sales history, or None if the file has no row for it.
        unknown: The names in the file that have no sales history.
        notes: What was dropped or assumed.
    """

    of_items: list[Listing | None]
    unknown: list[str]
    notes: list[str]


def read_items_file(
    source: object, histories: Sequence[History], decimal: str | None, encoding: str | None
) -> Listings:
    """Reads an items file, and returns the listing for each sales history.

    A blank cell is left out of a listing's numbers, so that the default applies. A bad cell raises
    `ValueError`, but only if its item has sales.
    """
    description = f"a header such as {quote_names(['arriving_1', *_FIELDS])}"
    table = load_parameter_table(source, encoding, _field_of, (), description)
    columns = _field_columns(table)
    group_column = columns.pop("group", None)
    other_columns = [j for j, header in enumerate(table.header) if not _field_of(header)]
    keys, rows = _match_rows(table, other_columns, histories)
    table.note_unused_columns(j for j in other_columns if j not in keys)

    used_rows = [row for row in rows if row is not None]
    values = ParameterValues(table, columns, used_rows, decimal)
    converters = _unit_converters(table, columns, histories)
    names = _join_keys(table, keys)

    def listing_in(row: int) -> Listing:
        numbers = _read_row(values, row)
        for field in numbers.keys() & converters.keys():
            numbers[field] = converters[field](numbers[field])
        group = "" if group_column is None else table.column(group_column).text(row)
        return Listing(names[row], numbers, "" if is_error(group) else group)

    listings = [None if row is None else listing_in(row) for row in rows]
    if group_column is not None:
        note = f"errors in {table.name(group_column)} are taken as blank"
        table.note_rows(note, table.column(group_column).map(is_error))
    unknown = _unmatched_names(table, names, used_rows)
    table.note_encoding(names)
    return Listings(listings, unknown, [f"items= (--items): {note}" for note in table.notes])


def _read_row(values: ParameterValues, row: int) -> dict[str, float]:
    """Returns the number of each field that is not blank in a row, or raises `ValueError`."""
    values.table.check_not_overlong(np.array([row]))
    numbers = {}
    for field, column in values.columns.items():
        try:
            number = values.get(row, field)
        except ValueError as error:
            raise ValueError(f"{values.table.locate(row, column)}: {error}") from None
        if not math.isnan(number):
            numbers[field] = number
    return numbers


def _unmatched_names(table: Table, names: list[str], used_rows: list[int]) -> list[str]:
    """Returns the items in the rows that match no history, and notes the rows that are no item."""
    is_unused = np.ones(len(names), bool)
    is_unused[used_rows] = False
    is_item = np.array(
        [bool(name.strip("/")) and not TOTAL.fullmatch(name) for name in names], bool
    )
    table.note_rows("totals and rows with no item are left out", is_unused & ~is_item)
    return [names[row] for row in np.flatnonzero(is_unused & is_item)]


# Recognizing the fields


def _field_of(header: str) -> str | None:
    """Returns the field that a header names. `arriving_2` is the order due in two periods."""
    if arriving := re.fullmatch(r"arriv\w+ (?:in )?0*([1-9]\d*)", bare_header(header)):
        return f"arriving_{arriving[1]}"
    return match_field(_FIELDS, header)


def _field_columns(table: Table) -> dict[str, int]:
    """Returns the column of each field. Of several columns for one field, the first is taken.

    But a margin is preferred to a price, which is then the selling price; a group to a category;
    and an amount to a percentage.
    """
    headers = [normalize_name(header) for header in table.header]

    def rank(j: int) -> tuple[bool, bool]:
        is_percentage = "%" in table.header[j]
        is_margin = re.search("margin|marge", headers[j]) and not is_percentage
        return not (is_margin or headers[j] == "group"), is_percentage

    columns: dict[str, int] = {}
    for j in sorted(range(len(headers)), key=rank):
        field = _field_of(table.header[j])
        if field in columns:
            table.notes.append(
                f"{table.name(columns[field])} is taken as {field}, and {table.name(j)} is left "
                "out; to use that one, remove the other"
            )
        elif field:
            columns[field] = j
    if "unit_cost" in columns and "price" in columns and "price" in headers[columns["price"]]:
        table.notes.append(
            f"{table.name(columns['price'])} is taken as the margin on a unit; if it is the "
            "selling price, add a column named 'margin' with the price minus "
            f"{table.name(columns['unit_cost'])}"
        )
    return columns


# Converting units of time


def _unit_converters(
    table: Table, columns: dict[str, int], histories: Sequence[History]
) -> dict[str, Callable[[float], float]]:
    """Returns a conversion to periods for each field whose header has another unit of time."""
    converters = {}
    for field in (*_DURATIONS, *_COST_RATES):
        if field in columns:
            periods = _periods_per_unit(table, columns[field], histories)
            if periods != 1:
                converters[field] = _converter(table, field, columns[field], periods)
    return converters


def _periods_per_unit(table: Table, column: int, histories: Sequence[History]) -> float:
    """Returns how many periods of the sales make up the unit of time in a column's header.

    It is 1 if the header has no unit, or if the sales have no dates.
    """
    words = header_words(table.header[column])
    days = next((days for unit, days in _DAYS_IN.items() if re.search(rf"\b({unit})", words)), None)
    if days is None:
        return 1
    all_dates = (history.dates for history in histories if history.dates is not None)
    dates = next((dates for dates in all_dates if len(dates) > 1), None)
    if dates is None:
        table.notes.append(
            f"{table.name(column)} is taken to be in periods, since the sales have no dates"
        )
        return 1
    # A shop that is closed on some weekdays has fewer periods in a week, but a day is still one.
    steps = np.diff(dates).astype(int)
    periods = 1.0 if days == steps.min() == 1 else days / steps.mean()
    return round(periods) if abs(periods - round(periods)) < _RATIO_TOLERANCE * periods else periods


def _converter(table: Table, field: str, column: int, periods: float) -> Callable[[float], float]:
    """Returns the conversion of a field whose unit of time is `periods` long, and notes it.

    A lead time is rounded up and a shelf life down, which is the cautious direction for each.
    """
    if field in _COST_RATES:
        table.notes.append(
            f"{table.name(column)} is divided by {periods:.3g}, to be per period of the sales; "
            f"if it already is, rename it to {field!r}"
        )
        return lambda cost: cost / periods

    rounds_up = field == "lead_time"
    table.notes.append(
        f"{table.name(column)} is multiplied by {periods:.3g} to give periods of the sales, and "
        f"rounded {'up' if rounds_up else 'down'}; if it is already in periods, "
        f"rename it to {field!r}"
    )

    def to_periods(duration: float) -> float:
        if duration <= 0:
            return duration
        exact = round(duration * periods, 6)
        return float(math.ceil(exact) if rounds_up else max(math.floor(exact), 1))

    return to_periods


# Matching rows to the sales


def _match_rows(
    table: Table, candidates: list[int], histories: Sequence[History]
) -> tuple[list[int], list[int | None]]:
    """Returns the columns that name the items, and the row of each history, or None.

    Among `candidates`, it tries the columns that the sales file has too, then those that are headed
    as keys, and then each column alone. The first attempt that matches any item is taken.
    """
    names = [normalize_name(history.item) for history in histories]
    keys = [j for j in candidates if kind_of(table.header[j], True) in ("item", "id", "place")]
    attempts = [_shared_keys(table, candidates, histories), (keys, names)]
    attempts += [([j], names) for j in candidates]
    for columns, wanted in attempts:
        if columns:
            rows = _find_rows(table, columns, wanted)
            if any(row is not None for row in rows):
                return columns, rows

    is_either_unnamed = not keys or names[0] in ("sales", "demand")
    if len(histories) == len(table.cells) == 1 and is_either_unnamed:
        return keys, [0]
    raise ValueError(
        f"it has none of the items {quote_names([history.item for history in histories], 5)}: "
        "add a column named 'item', with the same names as in the sales"
    )


def _shared_keys(
    table: Table, candidates: list[int], histories: Sequence[History]
) -> tuple[list[int], list[str]]:
    """Returns the columns that are attributes in the sales too, and each history's name by them."""
    attributes = {normalize_name(header): header for header in histories[0].attributes}
    columns, shared = [], []
    for normalized, header in attributes.items():
        for j in candidates:
            if normalize_name(table.header[j]) == normalized:
                columns.append(j)
                shared.append(header)
    names = ("/".join(history.attributes.get(key, "") for key in shared) for history in histories)
    return columns, list(map(normalize_name, names))


def _find_rows(table: Table, keys: list[int], wanted: list[str]) -> list[int | None]:
    """Returns the row of each wanted name, or None if it is absent or several histories have it."""
    names = list(map(normalize_name, _join_keys(table, keys)))
    in_file, in_sales = Counter(names), Counter(wanted)
    for name in wanted:
        if in_file[name] > 1 and in_sales[name] == 1:
            raise ValueError(f"it has several rows for {name!r}: keep one")
    row_of = {name: row for row, name in enumerate(names)}
    return [row_of.get(name) if in_sales[name] == 1 else None for name in wanted]


def _join_keys(table: Table, keys: Sequence[int]) -> list[str]:
    """Returns each row's name: its texts in the key columns, joined with `/` as in the sales."""
    if not keys:
        return [""] * len(table.cells)
    columns = [table.column(j).map(str, object) for j in keys]
    return list(map("/".join, zip(*columns, strict=True)))
