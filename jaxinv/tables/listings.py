"""An items file: each item's stock and terms, matched to the items of a sales file."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.history import History, Listing
from jaxinv.tables.quantities import is_error
from jaxinv.tables.table import Sheet, key, listing
from jaxinv.tables.terms import SHARED_HEADERS, Numbers, header_words, table_of_terms, term_among
from jaxinv.tables.words import TOTAL, kind_of, spelled

_IN_TIME = r"( (in )?(days?|weeks?|months?|periods?|tagen?|wochen?))?"
_TERMS = {
    "on_hand": r"(current |closing |qty |quantity |units )?"
    r"(stock|inventory|(stock )?on ?hand|in stock"
    r"|(?!h[oö]e?chst|max|min|melde|sicher|soll)\w*bestand)",
    **SHARED_HEADERS,
    "lead_time": f"({SHARED_HEADERS['lead_time']}){_IN_TIME}",
    "holding_rate": r"(holding|carrying) rate",
    "unit_cost": r"(unit )?cost( price)?",
    "order_cost": r"(order(ing)?|fixed|setup) cost",
    "pack": r"(pack|case)( ?size)?|case pack",
    "min_order": r"min(imum)? order( qty| quantity)?|moq",
    "fill_rate": r"(target )?fill ?rate( target)?",
    "shelf_life": f"(shelf ?life|life ?time|haltbarkeit){_IN_TIME}",
    "waste_cost": r"(waste|wastage|spoilage|scrap|disposal|outdat(e|ing)) ?cost( per unit)?",
    "max_stock": r"max(imum)? ?(stock|inventory)( level| qty| quantity)?"
    r"|(stock|inventory) (cap|max)|(shelf|storage) capacity|(h[oö]e?chst|max(imal)?) ?bestand",
    "group": r"(product )?group|category|department",
}
_DAYS_IN = {"day|tag": 1, "week|woche": 7, "month|monat": 365.25 / 12, "year|jahr|annu": 365.25}


class Listings(NamedTuple):
    of_items: list[Listing | None]  # for each history
    unknown: list[str]  # the items that have no sales
    notes: list[str]


def read_listings(
    source: object, histories: Sequence[History], decimal: str | None, encoding: str | None
) -> Listings:
    """Read an items file, and find the row of each history.

    Blank cells are left out of a listing's numbers, so that defaults fill them. Only the rows of
    items that have sales are parsed.
    """
    wanted = f"a header such as {listing(['arriving_1', *_TERMS])}"
    table = table_of_terms(source, encoding, _term, bool, wanted)
    terms = _columns(table)
    free = [j for j, header in enumerate(table.header) if not _term(header)]
    keys, rows = _matches(table, free, histories)
    table.note_left_out(j for j in free if j not in keys)
    group = terms.pop("group", None)
    numbers = Numbers(table, terms, [x for x in rows if x is not None], decimal)
    conversions = {
        term: convert
        for term in ("lead_time", "shelf_life", "holding", "backorder_cost")
        if term in terms and (convert := _to_periods(table, term, terms[term], histories))
    }
    names = _joined(table, keys)

    def listed(row: int) -> Listing:
        if table.overlong[row]:
            raise ValueError(
                f"row {table.numbers[row]} has more cells than the header: "
                "put quotes around a value that holds the separator"
            )
        found = {}
        for term, column in terms.items():
            try:
                value = numbers.at(row, term)
            except ValueError as error:
                raise ValueError(f"{table.where(row, column)}: {error}") from None
            if not math.isnan(value):
                found[term] = conversions[term](value) if term in conversions else value
        name = "" if group is None else table.column(group).text(row)
        return Listing(names[row], found, "" if is_error(name) else name)

    of_items = [None if x is None else listed(x) for x in rows]
    if group is not None:
        what = f"errors in {table.name(group)} are taken as no group"
        table.note_rows(what, table.column(group).map(is_error))
    is_spare = np.ones(len(names), bool)
    is_spare[[x for x in rows if x is not None]] = False
    is_item = np.array([bool(x.strip("/")) and not TOTAL.fullmatch(x) for x in names], bool)
    table.note_rows("totals and rows with no item are left out", is_spare & ~is_item)
    table.note_encoding(names)
    unknown = [names[i] for i in np.flatnonzero(is_spare & is_item)]
    return Listings(of_items, unknown, [f"items= (--items): {x}" for x in table.notes])


def _term(header: str) -> str | None:
    if coming := re.fullmatch(r"arriv\w+ (?:in )?0*([1-9]\d*)", header_words(header)):
        return f"arriving_{coming[1]}"
    return term_among(_TERMS, header)


def _columns(table: Sheet) -> dict[str, int]:
    """The column of each term. Of several, the first is taken, with a note.

    A margin goes before a price, which is then the selling price, and a group before a category.
    """

    def rank(j: int) -> tuple[bool, bool]:
        is_margin = re.search("margin|marge", key(table.header[j])) and "%" not in table.header[j]
        return not is_margin and key(table.header[j]) != "group", "%" in table.header[j]

    terms: dict[str, int] = {}
    for j in sorted(range(len(table.header)), key=rank):
        if (term := _term(table.header[j])) and terms.setdefault(term, j) != j:
            table.notes.append(
                f"{table.name(terms[term])} is taken as {term}, and {table.name(j)} is left out; "
                "to use that one, remove the other"
            )
    if "unit_cost" in terms and "price" in terms and "price" in key(table.header[terms["price"]]):
        table.notes.append(
            f"{table.name(terms['price'])} is taken as the margin on a unit; if it is the selling "
            f"price, add a column headed margin that has it less {table.name(terms['unit_cost'])}"
        )
    return terms


def _to_periods(
    table: Sheet, term: str, column: int, histories: Sequence[History]
) -> Callable[[float], float] | None:
    """What turns a time, or a cost over time, into periods of the sales, if its header has a unit.

    A lead time is rounded up and a shelf life down, so that neither is flattered.
    """
    header = spelled(table.header[column])
    days = next((n for unit, n in _DAYS_IN.items() if re.search(rf"\b({unit})", header)), None)
    if days is None:
        return None
    dates = next((x.dates for x in histories if x.dates is not None and len(x.dates) > 1), None)
    if dates is None:
        table.notes.append(f"{table.name(column)} is taken as in periods: the sales have no dates")
        return None
    # A shop that is closed on some weekdays has fewer periods to a week, but a day is still one.
    step = np.diff(dates).astype(int)
    periods = 1.0 if days == step.min() == 1 else days / step.mean()
    if abs(periods - round(periods)) < 0.05 * periods:  # months differ in length
        periods = round(periods)
    if periods == 1:
        return None
    if term in ("holding", "backorder_cost"):
        table.notes.append(
            f"{table.name(column)} is divided by {periods:.3g}, to be per period of the sales; "
            f"if it is that already, head it {term}"
        )
        return lambda cost: cost / periods
    is_lead_time = term == "lead_time"
    table.notes.append(
        f"{table.name(column)} is turned into periods of the sales, {periods:.3g} for each, and "
        f"rounded {'up' if is_lead_time else 'down'}; if it holds periods, head it {term}"
    )

    def convert(time: float) -> float:
        exact = round(time * periods, 6)
        if time <= 0:
            return time
        return float(math.ceil(exact) if is_lead_time else max(math.floor(exact), 1))

    return convert


def _joined(table: Sheet, columns: Sequence[int]) -> list[str]:
    """Each row's texts in these columns, joined as the keys of an item's name are."""
    parts = [table.column(j).map(str, object) for j in columns]
    return list(map("/".join, zip(*parts, strict=True))) if parts else [""] * len(table.cells)


def _matches(
    table: Sheet, free: list[int], histories: Sequence[History]
) -> tuple[list[int], list[int | None]]:
    """The columns that name the items, and the row of each history.

    The columns that the sales file has too are tried first, then those headed as keys, then each
    column alone. The first that match any item are taken.
    """
    headers = {key(x): x for x in histories[0].attributes}
    shared = sorted(
        (j for j in free if key(table.header[j]) in headers),
        key=lambda j: list(headers).index(key(table.header[j])),
    )
    named = [j for j in free if kind_of(table.header[j], True) in ("item", "id", "place")]
    names = [key(x.item) for x in histories]
    tries = [(x, names) for x in (named, *([j] for j in free))]
    if shared:
        in_sales = [headers[key(table.header[j])] for j in shared]
        about = ("/".join(x.attributes.get(y, "") for y in in_sales) for x in histories)
        tries.insert(0, (shared, list(map(key, about))))

    def rows_of(columns: list[int], wanted: list[str]) -> list[int | None]:
        found = list(map(key, _joined(table, columns)))
        count, askers = Counter(found), Counter(wanted)
        if twice := [x for x in wanted if count[x] > 1 and askers[x] == 1]:
            raise ValueError(f"it has several rows for {twice[0]!r}: keep one")
        row = {x: i for i, x in enumerate(found)}
        return [row.get(x) if askers[x] == 1 else None for x in wanted]

    for columns, wanted in tries:
        rows = rows_of(columns, wanted) if columns else []
        if any(x is not None for x in rows):
            return columns, rows
    if len(histories) == len(table.cells) == 1 and (not named or names[0] in ("sales", "demand")):
        return named, [0]
    raise ValueError(
        f"it has none of the items {listing([x.item for x in histories], 5)}: "
        "add a column headed item, with their names as the sales have them"
    )
