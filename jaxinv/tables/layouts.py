"""Gathering each item's cells, from a table in long form or with items in columns or in rows."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from jaxinv.tables.dates import is_date, is_period
from jaxinv.tables.quantities import is_count, is_missing, readings
from jaxinv.tables.table import Sheet, key, listing, map_option

QUANTITIES = ("sales", "demand", "stock", "order")

_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt):?", re.I)
_NOT_AN_ITEM = re.compile(
    r"year|quarter|month|week|day|weekday|weekend|holiday|price|promo(tion)?|id|index|is .*"
)
_COLUMNS_OPTION = "columns=[...] (--columns A,B)"


@dataclass(frozen=True)
class Entries:
    """One item's cells as written, one entry per period."""

    item: str
    rows: Sequence[int]
    columns: dict[str, Sequence[int]]  # by role, the column of each entry
    labels: Sequence[str] | None  # of the periods
    error: str | None = None

    def cells(self, table: Sheet, role: str) -> list[str]:
        return [table.columns[j][i] for i, j in zip(self.rows, self.columns[role], strict=True)]

    def where(self, table: Sheet, role: str, entry: int) -> str:
        return table.where(self.rows[entry], self.columns[role][entry])


def infer_layout(table: Sheet, roles: dict[str, int], picked: Sequence[str] | None) -> str:
    quantity = roles.get("sales", roles.get("demand"))
    if quantity is not None:
        only_it = not picked or [key(name) for name in picked] == [key(table.header[quantity])]
        return "long" if "item" in roles or only_it else "columns"
    if "date" not in roles and _periods_across(table, roles):
        return "rows"
    if "item" in roles or (not picked and roles.keys() & {"stock", "order"}):
        return "long"  # which then asks for the sales column
    return "columns"


def gather(
    table: Sheet, roles: dict[str, int], layout: str, picked: Sequence[str] | None
) -> tuple[list[Entries], list[str]]:
    """Each item's entries, and notes on what was left out."""
    if layout == "columns":
        return _by_column(table, roles, picked)
    items, notes = _long(table, roles) if layout == "long" else _by_row(table, roles)
    if picked:
        items = [items[i] for i in _pick([entries.item for entries in items], picked, "item")]
    return items, notes


def _long(table: Sheet, roles: dict[str, int]) -> tuple[list[Entries], list[str]]:
    quantity = "demand" if "demand" in roles else "sales"
    if quantity not in roles:
        raise ValueError(
            f"there is no sales or demand column among {listing(table.header)}: "
            f"name it with {map_option('sales')}"
        )
    labels = _labels(table, roles)
    rows, notes = _data_rows(table, roles, labels, [roles[r] for r in QUANTITIES if r in roles])
    groups = _group(table, rows, roles["item"]) if "item" in roles else {quantity: rows}
    unused = [name for j, name in enumerate(table.header) if name and j not in roles.values()]
    if unused and "date" not in roles:
        absent = " or ".join(role for role in ("item", "date") if role not in roles)
        notes.append(f"no {absent} column was found, and {listing(unused, 5)} went unused")
    items = [
        Entries(
            item or "(no name)",
            group,
            {role: [column] * len(group) for role, column in roles.items()},
            None if labels is None else [labels[i] for i in group],
            None if item else f"{table.where(group[0], roles['item'])}: the item has no name",
        )
        for item, group in groups.items()
    ]
    # An item that is only named, with no period or quantity, is still reported.
    for i, item in enumerate(table.columns[roles["item"]] if "item" in roles else ()):
        if item and item not in groups and not _TOTAL.fullmatch(item):
            groups[item] = []
            error = f"{table.where(i, roles[quantity])}: the item has no values"
            items.append(Entries(item, [], {}, None, error))
    return items, notes


def _by_column(
    table: Sheet, roles: dict[str, int], picked: Sequence[str] | None
) -> tuple[list[Entries], list[str]]:
    notes = []
    if picked:
        chosen = _pick(table.header, picked, "column")
    else:
        named = [j for j, name in enumerate(table.header) if name and j != roles.get("date")]
        chosen = [j for j in named if not _TOTAL.fullmatch(table.header[j])] or named
        notes = [f"column {table.name(j)} is left out" for j in sorted({*named} - {*chosen})]
    labels = _labels(table, roles)
    rows, row_notes = _data_rows(table, roles, labels, chosen)
    if not picked:
        _check_plain(table, rows, chosen, dated="date" in roles)
    labels = None if labels is None else [labels[i] for i in rows]
    dates = {"date": [roles["date"]] * len(rows)} if "date" in roles else {}
    count = Counter(table.header)
    return [
        Entries(
            name,
            rows,
            {**dates, "sales": [j] * len(rows)},
            labels,
            f"several columns are named {name!r}" if count[name] > 1 else None,
        )
        for name, j in {table.header[j]: j for j in chosen}.items()
    ], notes + row_notes


def _by_row(table: Sheet, roles: dict[str, int]) -> tuple[list[Entries], list[str]]:
    item = _item_column(table, roles)
    across = [j for j, name in enumerate(table.header) if j != item and is_period(name)]
    if not across:
        raise ValueError(
            f"with one row per item, headers must be dates or period numbers: "
            f"found {listing(table.header)}"
        )
    used = {item, *across}
    unused = [name for j, name in enumerate(table.header) if name and j not in used]
    rows, notes = _data_rows(table, {"item": item}, None, across)
    if unused:
        notes.append(f"columns that are not periods are left out: {listing(unused, 5)}")
    return [
        Entries(
            name or "(no name)",
            [i for i in group for _ in across],
            dict.fromkeys(("date", "sales"), across * len(group)),
            [table.header[j] for j in across] * len(group),
            None if name else f"{table.where(group[0], item)}: the item has no name",
        )
        for name, group in _group(table, rows, item).items()
    ], notes


def _item_column(table: Sheet, roles: dict[str, int]) -> int:
    return roles.get("item", next((j for j, cells in enumerate(table.columns) if any(cells)), 0))


def _periods_across(table: Sheet, roles: dict[str, int]) -> bool:
    item = _item_column(table, roles)
    headers = [name for j, name in enumerate(table.header) if j != item and is_period(name)]
    if len(headers) < 2:
        return False
    if "item" in roles or any(map(is_date, headers)):
        return True
    # Numbers may be item codes, so they must count up by one, beside a column of names.
    numbers = [int(name) for name in headers if name.isdecimal()]
    in_turn = all(later == earlier + 1 for earlier, later in pairwise(numbers))
    return in_turn and not all(map(readings, table.sample(item)))


def _labels(table: Sheet, roles: dict[str, int]) -> Sequence[str] | None:
    """Each row's period. A day, week or month that has its year in another column is joined up."""
    if "date" not in roles:
        return None
    labels = table.columns[roles["date"]]
    unit = key(table.header[roles["date"]])
    parts = dict(zip(map(key, table.header), table.columns, strict=True))
    spelling = {"day": "{0}-{1}-{2}", "week": "{0}-W{2}", "month": "{0}-{2}"}.get(unit)
    if not spelling or "year" not in parts or any(map(is_date, table.sample(roles["date"]))):
        return labels
    if unit == "day" and "month" not in parts:
        return labels
    cells = zip(parts["year"], parts.get("month", labels), labels, strict=True)
    return [spelling.format(*cell) if cell[0] and cell[2] else cell[0] or cell[2] for cell in cells]


def _data_rows(
    table: Sheet, roles: dict[str, int], labels: Sequence[str] | None, quantities: list[int]
) -> tuple[list[int], list[str]]:
    """The rows that are neither totals nor remarks, which have no period and no number."""
    names = table.columns[roles.get("item", 0)]
    is_total, is_label = cache(_TOTAL.fullmatch), cache(is_period)
    rows, totals = [], []
    for i, label in enumerate(labels or [""] * len(names)):
        if is_label(label):
            rows.append(i)
        elif is_total(label) or is_total(names[i]):
            totals.append(table.numbers[i])
        elif labels is None or any(readings(table.columns[j][i]) for j in quantities):
            rows.append(i)
    if not rows:
        raise ValueError("there is no data below the header")
    return rows, [f"totals are left out, the first in row {number}" for number in totals[:1]]


def _group(table: Sheet, rows: list[int], column: int) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for i in rows:
        groups[table.columns[column][i]].append(i)
    return groups


def _check_plain(table: Sheet, rows: list[int], columns: list[int], dated: bool) -> None:
    """Refuse unless it is plain that each of the columns is an item."""
    fits = cache(lambda cell: is_missing(cell) or is_count(cell))

    def holds_counts(j: int) -> bool:
        if _NOT_AN_ITEM.fullmatch(key(table.header[j])):
            return False
        wrong = sum(not fits(table.columns[j][i]) for i in rows)
        return wrong <= max(1, len(rows) // 20)  # a few slips are the item's own error

    candidates = [table.header[j] for j in columns if holds_counts(j)]
    if len(columns) == 1 or (dated and 0 < len(candidates) == len(columns)):
        return
    found = (
        f"whole numbers are in {listing(candidates)}"
        if candidates
        else "none holds only whole numbers"
    )
    raise ValueError(
        f"cannot tell which columns are items ({found}): choose them with {_COLUMNS_OPTION}, "
        f"or name the one that holds sales with {map_option('sales')}"
    )


def _pick(names: Sequence[str], picked: Sequence[str], kind: str) -> list[int]:
    """Where each picked name is: as spelled if it can be, else whatever its case or spacing."""
    exact = {name: i for i, name in enumerate(names)}
    loose = defaultdict(set)
    for name, i in exact.items():
        loose[key(name)].add(i)
    found: list[int] = []
    for name in picked:
        matches = {exact[name]} if name in exact else loose[key(name)]
        if len(matches) != 1:
            cause = f"several {kind}s are named like" if matches else f"there is no {kind}"
            raise ValueError(f"{cause} {name!r}: {_COLUMNS_OPTION} takes {listing(names)}")
        found.extend(matches)
    return list(dict.fromkeys(found))
