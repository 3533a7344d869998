"""Locating the cells of each item, in a form that is the same for all three layouts.

An item has a sequence of *entries*. An entry is a row of a long table, or one cell of a wide table,
and it has a period label and a value for each role. `ItemCells` holds the addresses of an item's
entries, so that stage 4 need not know the layout.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from jaxinv.tables.infer.layout import MEASURE_ROLES
from jaxinv.tables.infer.profile import Profile
from jaxinv.tables.parse.numbers import is_error
from jaxinv.tables.table import Table
from jaxinv.tables.words import TOTAL, kind_of

# The rows and the columns of some cells, to be broadcast against each other and then flattened.
Addresses = tuple[np.ndarray, np.ndarray | int]


class ItemCells(NamedTuple):
    """Where the cells of one item are.

    Attributes:
        item: The item's name.
        addresses: For each role, the cell of each entry.
        labels: For each entry, the index of its period label, or None if there are no labels.
        attributes: The item's value in each key and attribute column, by header.
        error: Why the item cannot be read, if that is already known.
    """

    item: str
    addresses: dict[str, Addresses]
    labels: np.ndarray | None
    attributes: dict[str, str]
    error: str | None = None

    def cell(self, role: str, entry: int | np.integer) -> tuple[int, int]:
        """Returns the row and the column of one entry's cell."""
        rows, columns = np.broadcast_arrays(*self.addresses[role])
        return int(rows.flat[entry]), int(columns.flat[entry])


class Series(NamedTuple):
    """One time series within a group of rows that share their keys.

    Attributes:
        header: The last part of the item's name, if each item has its own column.
        columns: The column of each role, or the columns if the periods run across.
    """

    header: str | None
    columns: dict[str, np.ndarray | int]


def series_in_group(profile: Profile, layout: str, wide_columns: list[int]) -> list[Series]:
    """Returns the series that each group of rows holds: one, unless the items are in columns."""
    if layout == "rows":
        return [Series(None, dict.fromkeys(("sales", "date"), np.array(wide_columns)))]
    if layout == "long":
        return [Series(None, {role: j for role, j in profile.roles.items() if role != "item"})]
    date = {"date": profile.roles["date"]} if "date" in profile.roles else {}
    return [Series(profile.table.header[j], {"sales": j, **date}) for j in wide_columns]


def locate_items(
    table: Table,
    groups: list[np.ndarray],
    series: list[Series],
    keys: list[int],
    attribute_columns: list[int],
    labels: np.ndarray | None,
) -> list[ItemCells]:
    """Returns an item for each series in each group of rows.

    Args:
        table: The table.
        groups: The rows of each distinct combination of keys.
        series: The series that each group holds.
        keys: The key columns. Their values and the series' header make up an item's name.
        attribute_columns: The other columns that are constant within each group.
        labels: The index of each entry's period label, of shape `[rows, entries in a row]`.
    """
    headers = {j: _attribute_name(table, j) for j in sorted(keys + attribute_columns)}
    items = []
    for rows in groups:
        first = rows[0]
        group_labels = None if labels is None else labels[rows].ravel()
        key_values = [table.column(j).text(first) for j in keys]
        attributes = {header: table.column(j).text(first) for j, header in headers.items()}
        for header, columns in series:
            parts = key_values if header is None else [*key_values, header]
            name, error = "/".join(parts) or ("demand" if "demand" in columns else "sales"), None
            if keys and all(not part or is_error(part) for part in parts):
                name, error = "(no name)", f"{table.locate(first, keys[0])}: the item has no name"
            addresses: dict[str, Addresses] = {
                role: (rows[:, None], j) for role, j in columns.items()
            }
            if not addresses:  # rows that are merely counted, and have no date
                addresses = {"row": (rows, 0)}
            items.append(ItemCells(name, addresses, group_labels, dict(attributes), error))
    return _flag_duplicate_names(_merge_measures(table, items))


def _attribute_name(table: Table, column: int) -> str:
    """Returns a column's header. Blank headers after the first are replaced by a number."""
    if table.header[column] or table.header.index("") == column:
        return table.header[column]
    return f"column {column + 1}"


def items_without_data(
    table: Table, keys: list[int], rows: np.ndarray, value_columns: list[int]
) -> list[ItemCells]:
    """Returns an item with an error for each name that appears only outside the data `rows`.

    Such an item has no period and no quantity, but it should not vanish silently. A name in the
    first column is not reported, since that is where a report has its remarks.
    """
    if len(keys) != 1 or keys[0] == 0 or not value_columns:
        return []
    names = table.column(keys[0])
    has_data = np.zeros(len(names.texts), bool)
    has_data[names.codes[rows]] = True
    row_of = {names.text(row): row for row in np.flatnonzero(~has_data[names.codes])}
    items = []
    for name, row in row_of.items():
        if name and not TOTAL.fullmatch(name):
            error = f"{table.locate(row, value_columns[0])}: the item has no values"
            items.append(ItemCells(name, {}, None, {}, error))
    return items


def _merge_measures(table: Table, items: list[ItemCells]) -> list[ItemCells]:
    """Merges series such as tea/sales and tea/stock into one item, tea.

    This applies if one level of the names always consists of known words, exactly one of which
    means sales or demand. Other measures than sales, demand, stock and orders are left out.
    """
    if len(items) < 2 or "sales" not in items[0].addresses:
        return items
    names = [item.item.split("/") for item in items]
    for level in range(min(map(len, names))):
        if not all(kind_of(parts[level]) for parts in names):
            continue
        role_of = {parts[level]: MEASURE_ROLES.get(kind_of(parts[level]), "") for parts in names}
        if sum(role in ("sales", "demand") for role in role_of.values()) == 1:
            return _merge_level(table, items, level, role_of)
    return items


def _merge_level(
    table: Table, items: list[ItemCells], level: int, role_of: dict[str, str]
) -> list[ItemCells]:
    """Merges the series whose names differ only at `level`, and notes those that are left out.

    `role_of` gives the role for each word at that level, or "" if the word has none.
    """
    by_name: dict[str, dict[str, ItemCells]] = defaultdict(dict)
    for item in items:
        parts = item.item.split("/")
        role = role_of[parts.pop(level)]
        by_name["/".join(parts) or "sales"][role] = item
    table.notes += [f"the measure {word!r} is left out" for word in role_of if not role_of[word]]

    merged, dropped = [], 0
    for name, by_role in by_name.items():
        main = by_role.get("sales") or by_role.get("demand")
        if main is None:
            dropped += len(by_role)
            continue
        addresses = {"date": main.addresses.get("date", main.addresses["sales"])}
        for role, series in by_role.items():
            if role and _have_same_periods(series, main):
                addresses[role] = series.addresses["sales"]
            elif role:
                dropped += 1
        merged.append(main._replace(item=name, addresses=addresses))
    if dropped:
        table.notes.append(f"series without sales for the same periods are left out ({dropped})")
    return merged


def _have_same_periods(one: ItemCells, other: ItemCells) -> bool:
    is_as_long = len(one.addresses["sales"][0]) == len(other.addresses["sales"][0])
    return is_as_long and bool(np.all(one.labels == other.labels))


def _flag_duplicate_names(items: list[ItemCells]) -> list[ItemCells]:
    """Replaces items that have the same name with a single item that has an error."""
    counts = Counter(item.item for item in items)
    by_name = {}
    for item in items:
        if counts[item.item] > 1 and not item.error:
            error = f"several columns are named {item.item!r}: rename all but one"
            item = item._replace(error=error)
        by_name[item.item] = item
    return list(by_name.values())
