"""Finding the header among a source's rows, and the role of each column."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median_high

from jaxinv.tables.cells import Cells, Row, cell_text, check_cells
from jaxinv.tables.dates import is_date, is_period

# The headers that need no mapping, best first.
HEADERS = {
    "sales": ("sales",),
    "demand": ("demand",),
    "date": ("date", "period", "day", "week", "month"),
    "item": ("item", "sku", "product"),
    "stock": ("stock", "closing stock"),
    "order": ("order", "orders"),
}


@dataclass(frozen=True)
class Sheet:
    """The header, and the cells below it column by column."""

    header: Row
    columns: list[Sequence[str]]
    numbers: Sequence[int]  # of the rows, as the user counts them
    overlong: frozenset[int]  # rows with more cells than the header, which may have shifted

    def where(self, row: int, column: int) -> str:
        return f"row {self.numbers[row]}, column {self.name(column)}"

    def name(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else str(column + 1)

    def sample(self, column: int) -> list[str]:
        """The first few distinct values of a column."""
        return [cell for cell in dict.fromkeys(self.columns[column][:2000]) if cell][:20]


def key(name: str) -> str:
    """What is left of a header once letter case and spacing are set aside."""
    return " ".join(cell_text(name).casefold().replace("_", " ").split())


def listing(names: Sequence[str], most: int = 30) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + rest


def map_option(role: str) -> str:
    return f"names={{'{role}': HEADER}} (--map {role}=HEADER)"


def find_table(grid: Cells, names: Mapping[str, str]) -> Sheet:
    """Set aside any title above the header, and any repeat of the header below it."""
    top = _find_header(grid.rows[:50], names) if grid.from_file and grid.rows else 0
    body = [i for i in range(top + 1, len(grid.rows)) if grid.rows[i] != grid.rows[top]]
    if not body:
        raise ValueError("there is no data: a header and at least one row below it are needed")
    rows = [grid.rows[i] for i in body]
    header = grid.rows[top]
    width = len(header)
    check_cells(width * len(rows))
    return Sheet(
        header,
        [[row[j] if j < len(row) else "" for row in rows] for j in range(width)],
        [grid.numbers[i] for i in body],
        frozenset(i for i, row in enumerate(rows) if grid.delimiter and any(row[width:])),
    )


def _find_header(rows: list[Row], names: Mapping[str, str]) -> int:
    known = {key(name) for name in names.values()}.union(*HEADERS.values())
    filled = [1 + sum(map(bool, row[1:])) for row in rows]  # the corner is often blank
    usual = median_high(filled[len(filled) // 2 :])

    def likeness(i: int) -> tuple[bool, int, int, bool]:
        roles = len(known.intersection(map(key, rows[i])))
        above_data = any(re.match(r"\d", cell) for row in rows[i + 1 : i + 2] for cell in row)
        return (
            sum(map(bool, rows[i])) > 1 or filled[i] >= usual,
            roles,
            min(filled[i], usual),
            above_data,
        )

    return max(range(len(rows)), key=likeness)


def find_roles(table: Sheet, names: Mapping[str, str]) -> dict[str, int]:
    """The column of each role that the table has."""
    keys = [key(name) for name in table.header]

    def column(name: str) -> int:
        if key(name) not in keys:
            raise ValueError(f"there is no column {name!r}, only {listing(table.header)}")
        if keys.count(key(name)) > 1:
            raise ValueError(f"several columns are named {name!r}: rename all but one")
        return keys.index(key(name))

    roles = {role: column(name) for role, name in names.items()}
    if len(set(roles.values())) < len(roles):
        raise ValueError("names= (--map) gives two roles to one column")
    settled = {*roles, "sales", "demand"} if roles.keys() & {"sales", "demand"} else set(roles)
    for role in [role for role in HEADERS if role not in settled]:
        found = [j for name in HEADERS[role] for j, k in enumerate(keys) if k == name]
        if role == "date":
            found = _date_columns(table, found, taken=set(roles.values()))
        if found := [j for j in found if j not in roles.values()]:
            roles[role] = column(table.header[found[0]]) if keys[found[0]] else found[0]
    if "sales" in roles and "demand" in roles:
        raise ValueError(
            "there is both a sales and a demand column: "
            f"choose with {map_option('sales')} or {map_option('demand')}"
        )
    return roles


def _date_columns(table: Sheet, named: list[int], taken: set[int]) -> list[int]:
    """The column headed `date`, else one that holds dates, else one of numbered periods."""
    if named and key(table.header[named[0]]) == "date":
        return named
    others = {name for role in HEADERS if role != "date" for name in HEADERS[role]}
    free = [j for j, name in enumerate(table.header) if j not in taken and key(name) not in others]
    dated = [j for j in free if _mostly(table.sample(j), is_date)]
    if len(dated) > 1 and not set(named) & set(dated):
        headers = listing([table.header[j] for j in dated])
        raise ValueError(
            f"several columns hold dates ({headers}): choose with {map_option('date')}"
        )
    if dated:
        return [j for j in named if j in dated] or dated
    return [j for j in named if _mostly(table.sample(j), is_period)]


def _mostly(cells: list[str], test: Callable[[str], bool]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)
