"""Gathering each item's cells, whatever the layout."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.tables.columns import combined
from jaxinv.tables.keys import item_keys
from jaxinv.tables.layouts import MEASURES, find_layout, labels_across, pick
from jaxinv.tables.measures import find_measures
from jaxinv.tables.quantities import is_error, readings
from jaxinv.tables.roles import KEY_KINDS, Roles
from jaxinv.tables.rows import data_rows, readable_sales, sales_among_movements
from jaxinv.tables.table import Sheet
from jaxinv.tables.words import TOTAL, kind_of

# The rows and the columns of some cells, to be broadcast against each other and then flattened.
Places = tuple[np.ndarray, np.ndarray | int]
Series = tuple[list[str], dict[str, np.ndarray | int]]  # a name, if any, and columns by role
_REPEATS_OF_A_LOG = 0.05  # the share of rows that repeat an item and period; fewer may be slips


class Entries(NamedTuple):
    """Where one item's cells are."""

    item: str
    places: dict[str, Places]  # by role
    times: np.ndarray | None  # each entry's code among the labels
    about: dict[str, str]  # its keys and attributes, by header
    error: str | None = None

    def cell(self, role: str, entry: int | np.integer) -> tuple[int, int]:
        rows, columns = np.broadcast_arrays(*self.places[role])
        return int(rows.flat[entry]), int(columns.flat[entry])


class Gathered(NamedTuple):
    layout: str
    items: list[Entries]
    labels: list[str]  # of the periods
    columns: list[str]  # the role of each
    may_repeat: bool  # an item's period, as the file has times of day or receipts
    omits_zeros: bool  # what did not sell has no row
    lists_sales: bool  # a row is a sale, and not a period's total


def gather(roles: Roles, layout: str | None, picked: Sequence[str] | None) -> Gathered:
    """Find the layout, the quantities, the rows of data and the keys; then each item's cells."""
    table = roles.table
    layout, across = find_layout(roles, layout, picked)
    if layout == "long":
        find_measures(roles)
    measures = {x: j for x, j in roles.of.items() if x not in ("date", "item") and not across}
    rows = data_rows(roles, across or list(measures.values()))
    labels = labels_across(roles, across) if layout == "rows" else roles.labels
    times = None  # for each row, the label of each of its cells that holds a quantity
    if labels is not None:
        times = labels.codes.reshape(-1, len(across) if layout == "rows" else 1)
        times = np.broadcast_to(times, (len(table.cells), times.shape[1]))

    is_of_sales = layout == "long" and table.subject == "sales"
    all_rows = rows
    if is_of_sales:
        rows = sales_among_movements(roles, rows)
    may_repeat = layout != "rows" and roles.is_log
    sold = _without_returns(table, rows, measures)
    keys = item_keys(roles, sold, None if times is None else times[sold, 0], may_repeat)
    bare = _only_named(table, keys, all_rows, measures)
    omits_zeros = lists_sales = False
    if is_of_sales and not table.source.is_complete:
        omits_zeros, lists_sales = _habits(roles, keys, sold, measures)
    group = combined((table.column(j).codes[rows] for j in keys), len(rows))
    if lists_sales:
        is_kept = readable_sales(roles, rows, group, keys)
        rows, group = rows[is_kept], combined([group[is_kept]], is_kept.sum())
    others = roles.kinds if layout == "rows" else roles.having(*KEY_KINDS, "")
    groups, described = _groups(table, rows, group, [j for j in others if j not in keys])

    items = _entries(table, groups, _series(roles, layout, across), keys, described, times)
    items = _with_distinct_names(_with_measures_merged(table, items)) + bare
    if picked and layout != "columns":
        items = [items[i] for i in pick([x.item for x in items], picked, "item")]

    said = {j: "attribute" for j in described} | {j: x for x, j in roles.of.items()}
    said |= dict.fromkeys(across, "period" if layout == "rows" else "item")
    said |= dict.fromkeys(keys, "key") | dict.fromkeys(roles.date_parts, "date")
    table.note_left_out(j for j in range(len(table.header)) if j not in said)
    told = [said.get(j, "left out") for j in range(len(table.header))]
    texts = labels.texts if labels else []
    return Gathered(layout, items, texts, told, may_repeat, omits_zeros, lists_sales)


def _series(roles: Roles, layout: str, across: list[int]) -> list[Series]:
    """The series that each group of rows holds: one, unless the items are in columns."""
    if layout == "rows":
        return [([], dict.fromkeys(("sales", "date"), np.array(across)))]
    if layout == "long":
        return [([], {role: j for role, j in roles.of.items() if role != "item"})]
    dates = {"date": roles.of["date"]} if "date" in roles.of else {}
    return [([roles.table.header[j]], {"sales": j, **dates}) for j in across]


def _entries(
    table: Sheet,
    groups: list[np.ndarray],
    series: list[Series],
    keys: list[int],
    described: list[int],
    times: np.ndarray | None,
) -> list[Entries]:
    """An item for each series in each group of rows, named by the keys and the series' header."""
    headers = {j: _header(table, j) for j in sorted(keys + described)}
    items = []
    for rows in groups:
        own_times = None if times is None else times[rows].ravel()
        for name, columns in series:
            about = {header: table.column(j).text(rows[0]) for j, header in headers.items()}
            parts = [table.column(j).text(rows[0]) for j in keys] + name
            title, error = "/".join(parts) or ("demand" if "demand" in columns else "sales"), None
            if keys and all(not x or is_error(x) for x in parts):
                title, error = "(no name)", f"{table.where(rows[0], keys[0])}: the item has no name"
            places = {role: (rows[:, None], j) for role, j in columns.items()}
            # Rows that are only counted have no cell to read, but their number is still needed.
            items.append(Entries(title, places or {"row": (rows, 0)}, own_times, about, error))
    return items


def _header(table: Sheet, column: int) -> str:
    """Its header; or its number, if it is not the first that has none."""
    is_first_blank = table.header.index(table.header[column]) == column
    return table.header[column] or ("" if is_first_blank else f"column {column + 1}")


def _without_returns(table: Sheet, rows: np.ndarray, measures: dict[str, int]) -> np.ndarray:
    """A return repeats a date without being another item, so it must not decide the keys."""
    if "sales" not in measures:
        return rows
    is_negative = table.column(measures["sales"]).map(lambda x: x.startswith("-"))[rows]
    return rows[~is_negative] if 0 < 2 * is_negative.sum() < len(rows) else rows


def _habits(
    roles: Roles, keys: list[int], sold: np.ndarray, measures: dict[str, int]
) -> tuple[bool, bool]:
    """Whether a long table leaves out what did not sell; and whether its rows are single sales.

    A file that never says 0 leaves it out, and so does a till, which has several rows to a day.
    """
    table = roles.table
    units = [table.column(measures[x]) for x in ("sales", "demand") if x in measures]
    has_zero = any(0 in readings(x).values() for own in units for x in own.texts if "0" in x[:2])
    if roles.labels is None or (has_zero and not roles.is_log):
        return not has_zero, False
    codes = [x.codes[sold] for x in (*map(table.column, keys), roles.labels)]
    repeats = len(sold) - 1 - combined(codes, len(sold)).max(initial=-1)
    omits_zeros = not has_zero or repeats > 0
    has_sales = roles.counts_rows or roles.has_times_of_day or bool(roles.receipts())
    return omits_zeros, omits_zeros and (has_sales or repeats > _REPEATS_OF_A_LOG * len(sold))


def _groups(
    table: Sheet, rows: np.ndarray, group: np.ndarray, others: list[int]
) -> tuple[list[np.ndarray], list[int]]:
    """Each item's rows, in the order of the file; and those `others` that only describe it."""
    order = np.argsort(group.astype(np.min_scalar_type(group.max())), kind="stable")
    members = np.split(rows[order], np.bincount(group).cumsum()[:-1])
    firsts = np.array([x[0] for x in members])
    codes = {j: table.column(j).codes for j in others if table.header[j]}
    described = [j for j, x in codes.items() if (x[rows] == x[firsts][group]).all()]
    return sorted(members, key=lambda x: x[0]), described


def _only_named(
    table: Sheet, keys: list[int], rows: np.ndarray, measures: dict[str, int]
) -> list[Entries]:
    """An item with no period or quantity is still reported."""
    if len(keys) != 1 or not measures or not keys[0]:
        return []
    names, column = table.column(keys[0]), next(iter(measures.values()))
    has_data = np.zeros(len(names.texts), bool)
    has_data[names.codes[rows]] = True
    bare = {names.text(i): i for i in np.flatnonzero(~has_data[names.codes])}
    return [
        Entries(x, {}, None, {}, f"{table.where(i, column)}: the item has no values")
        for x, i in bare.items()
        if x and not TOTAL.fullmatch(x)
    ]


def _with_measures_merged(table: Sheet, items: list[Entries]) -> list[Entries]:
    """Series such as tea/sales and tea/stock are one item's."""
    parts = [x.item.split("/") for x in items]
    for level in range(min(map(len, parts)) * (len(items) > 1)):
        if not all(kind_of(x[level]) for x in parts):
            continue
        measure = {x[level]: MEASURES.get(kind_of(x[level]), "") for x in parts}
        if sum(x in ("sales", "demand") for x in measure.values()) != 1:
            continue
        merged: dict[str, dict[str, Entries]] = defaultdict(dict)
        for x, entries in zip(parts, items, strict=True):
            merged["/".join(x[:level] + x[level + 1 :]) or "sales"][measure[x[level]]] = entries
        table.notes += [f"the measure {x!r} is left out" for x in measure if not measure[x]]
        items = [_as_one(name, x) for name, x in merged.items() if x.keys() & {"sales", "demand"}]
        if lost := sum(map(len, merged.values())) - sum(
            len(x.places) - 1 + ("" in merged[x.item]) for x in items
        ):
            table.notes.append(f"measures without sales on the same periods are left out ({lost})")
        break
    return items


def _as_one(name: str, series: dict[str, Entries]) -> Entries:
    """`series` has an item's measures; those on the periods of its sales are kept."""
    main = series.get("sales") or series["demand"]
    places = {"date": main.places.get("date", main.places["sales"])}
    for measure, other in series.items():
        is_as_long = len(other.places["sales"][0]) == len(main.places["sales"][0])
        if measure and is_as_long and np.all(other.times == main.times):
            places[measure] = other.places["sales"]
    return main._replace(item=name, places=places)


def _with_distinct_names(items: list[Entries]) -> list[Entries]:
    """Items of one name become one item with an error."""
    count = Counter(x.item for x in items)
    twice = [
        x._replace(error=f"several columns are named {x.item!r}: rename all but one")
        if count[x.item] > 1 and not x.error
        else x
        for x in items
    ]
    return list({x.item: x for x in twice}.values())
