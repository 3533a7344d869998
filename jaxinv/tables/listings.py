"""An items file: each item's stock and terms, matched to the items of a sales file."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.history import History, Listing
from jaxinv.tables.cells import Cells, load_sheets
from jaxinv.tables.quantities import infer_decimal, is_missing, parse_quantity
from jaxinv.tables.table import Sheet, key, listing
from jaxinv.tables.words import TOTAL, kind_of

_TERMS = {
    "on_hand": r"(current |closing |qty |units )?"
    r"(stock|inventory|(stock )?on ?hand|in stock|\w*bestand)",
    "lead_time": r"lead ?time|lieferzeit",
    "price": r"(unit )?margin|price|marge",
    "holding_rate": r"(holding|carrying) rate",
    "holding": r"holding( cost)?",
    "unit_cost": r"(unit )?cost( price)?",
    "patience": r"patience",
    "backorder_cost": r"back ?order cost",
    "order_cost": r"(order(ing)?|fixed|setup) cost",
    "pack": r"(pack|case)( ?size)?|case pack",
    "min_order": r"min(imum)? order( qty| quantity)?|moq",
    "fill_rate": r"(target )?fill ?rate( target)?",
    "group": r"(product )?group|category|department",
}


class Listings(NamedTuple):
    of_items: list[Listing | None]  # for each history
    unknown: list[str]  # the items that have no sales
    notes: list[str]


def _term(header: str) -> str | None:
    name = key(re.sub(r"\(.*\)|[-.%]|(?<=[a-z])(?=[A-Z\d])", " ", header))
    if coming := re.fullmatch(r"arriv\w+ (?:in )?0*([1-9]\d*)", name):
        return f"arriving_{coming[1]}"
    return next((term for term, words in _TERMS.items() if re.fullmatch(words, name)), None)


def _sheet(cells: Cells) -> Sheet:
    return Sheet(cells, [x for x in cells.grid[:50].flat if isinstance(x, str) and _term(x)])


def _matches(
    table: Sheet, free: list[int], histories: Sequence[History]
) -> tuple[list[int], list[int | None]]:
    """The columns that match the most histories, and the row of each history."""
    headers = {key(x): x for x in histories[0].attributes}
    shared = sorted(
        (j for j in free if key(table.header[j]) in headers),
        key=lambda j: list(headers).index(key(table.header[j])),
    )
    named = [j for j in free if kind_of(table.header[j], True) in ("item", "id", "place")]
    names = [key(x.item) for x in histories]
    tries = [(x, names) for x in (named, *([j] for j in free))]
    if shared:
        about = (
            "/".join(x.attributes.get(headers[key(table.header[j])], "") for j in shared)
            for x in histories
        )
        tries.insert(0, (shared, list(map(key, about))))

    def rows_of(columns: list[int], wanted: list[str]) -> list[int | None]:
        found = [
            key("/".join(table.column(j).text(i) for j in columns)) for i in range(len(table.cells))
        ]
        count, askers = Counter(found), Counter(wanted)
        if twice := [x for x in wanted if count[x] > 1 and askers[x] == 1]:
            raise ValueError(f"it has several rows for {twice[0]!r}")
        row = {x: i for i, x in enumerate(found)}
        return [row.get(x) if askers[x] == 1 else None for x in wanted]

    for columns, wanted in tries:
        rows = rows_of(columns, wanted) if columns else []
        if any(x is not None for x in rows):
            return columns, rows
    if len(histories) == len(table.cells) == 1 and (not named or names[0] in ("sales", "demand")):
        return named, [0]
    raise ValueError(f"it has none of the items {listing([x.item for x in histories], 5)}")


def read_listings(
    source: object, histories: Sequence[History], decimal: str | None, encoding: str | None
) -> Listings:
    """Blank cells are left out, so that defaults fill them."""
    sheets = [_sheet(x) for x in load_sheets(source, encoding, None).values() if len(x.grid) > 1]
    if len(sheets := [x for x in sheets if any(map(_term, x.header))]) != 1:
        raise ValueError(
            f"it needs one table, with a column such as {listing(['arriving_1', *_TERMS])}"
        )
    table, terms = sheets[0], dict[str, int]()
    # Beside a margin, a price is the selling price.
    for j in sorted(
        range(len(table.header)),
        key=lambda j: ("margin" not in key(table.header[j]), key(table.header[j]) != "group"),
    ):
        if term := _term(table.header[j]):
            terms.setdefault(term, j)
    keys, rows = _matches(
        table, [j for j in range(len(table.header)) if j not in terms.values()], histories
    )
    group = terms.pop("group", None)
    mark = decimal or infer_decimal(
        {x for j in terms.values() for x in table.column(j).texts}, table.source.delimiter
    )

    def number(row: int, column: int) -> float:
        text = table.column(column).text(row)
        is_percent = text.endswith("%") or "%" in table.header[column]
        try:
            return parse_quantity(text.strip("$€£% "), mark, np.inf) / (100 if is_percent else 1)
        except ValueError as error:
            raise ValueError(f"{table.where(row, column)}: {text[:40]!r} {error}") from None

    def name(row: int) -> str:
        return "/".join(table.column(j).text(row) for j in keys)

    def listed(row: int) -> Listing:
        if table.overlong[row]:
            raise ValueError(f"row {table.numbers[row]} has more cells than the header")
        numbers = {
            x: number(row, j) for x, j in terms.items() if not is_missing(table.column(j).text(row))
        }
        return Listing(name(row), numbers, "" if group is None else table.column(group).text(row))

    others = map(name, sorted(set(range(len(table.cells))) - set(rows)))
    unused = [
        x for j, x in enumerate(table.header) if x and j not in (*keys, *terms.values(), group)
    ]
    notes = [f"columns of the items file left out ({len(unused)}): {listing(unused, 5)}"] * bool(
        unused
    )
    return Listings(
        [None if x is None else listed(x) for x in rows],
        [x for x in others if x.strip("/") and not TOTAL.fullmatch(x)],
        notes,
    )
