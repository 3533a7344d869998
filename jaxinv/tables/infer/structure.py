"""Running the steps of inference in order, and collecting their result.

This module also decides two facts about a long table that govern how it is read: whether it omits
the periods in which an item did not sell, and whether its rows are single transactions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.tables.columns import count_groups, group_codes
from jaxinv.tables.infer.items import ItemCells, items_without_data, locate_items, series_in_group
from jaxinv.tables.infer.keys import infer_keys
from jaxinv.tables.infer.layout import find_names, infer_layout
from jaxinv.tables.infer.periods import header_labels
from jaxinv.tables.infer.profile import KEY_KINDS, Profile
from jaxinv.tables.infer.rows import data_rows, drop_other_movements, is_readable_transaction
from jaxinv.tables.infer.stock import assign_stock
from jaxinv.tables.infer.units import assign_units
from jaxinv.tables.parse.numbers import possible_values
from jaxinv.tables.table import Table
from jaxinv.tables.words import UNKNOWN

# A judgement: if a smaller share of the rows repeat an item and period, they may be corrections.
_MIN_REPEATS_IN_LOG = 0.05


class Structure(NamedTuple):
    """What stage 3 has inferred about a table.

    Attributes:
        layout: "long", "columns" or "rows".
        items: The cells of each item.
        labels: The distinct period labels, to which `ItemCells.labels` refers.
        column_roles: For each column, one of `ROLES`, "key", "attribute", "period" or "left out".
        may_repeat_periods: Whether times of day or receipts explain several entries in a period.
        omits_zeros: Whether an item has no row in a period in which it did not sell.
        lists_transactions: Whether a row is a single sale, rather than a period's total.
    """

    layout: str
    items: list[ItemCells]
    labels: list[str]
    column_roles: list[str]
    may_repeat_periods: bool
    omits_zeros: bool
    lists_transactions: bool


def infer_structure(
    profile: Profile, requested_layout: str | None, selected: Sequence[str] | None
) -> Structure:
    """Infers the layout, the measures, the rows of data and the keys, and locates each item.

    Args:
        profile: The column profile, with its periods found.
        requested_layout: The user's `layout` option.
        selected: The user's `columns` option.
    """
    table = profile.table

    # The layout, and the columns that hold values.
    layout, wide_columns = infer_layout(profile, requested_layout, selected)
    measures = []
    if layout == "long":
        assign_units(profile)
        if table.subject != "forecasts":
            assign_stock(profile)
        measures = [j for role, j in profile.roles.items() if role not in ("date", "item")]
    is_long_sales = layout == "long" and table.subject == "sales"

    # The rows of data, and their periods.
    all_rows = data_rows(profile, wide_columns or measures)
    labels, label_codes = _entry_labels(profile, layout)
    rows = drop_other_movements(profile, all_rows) if is_long_sales else all_rows

    # The keys. A return repeats a date without being another item, so it has no say in them.
    sale_rows = _without_returns(profile, rows) if layout == "long" else rows
    may_repeat = layout != "rows" and profile.is_log
    periods = None if label_codes is None else label_codes[sale_rows, 0]
    keys = infer_keys(profile, sale_rows, periods, may_repeat)
    omits_zeros = lists_transactions = False
    if is_long_sales and not table.source.is_complete:
        omits_zeros, lists_transactions = _recording_style(profile, keys, sale_rows)

    # The rows of each item.
    row_groups = group_codes((table.column(j).codes[rows] for j in keys), len(rows))
    if lists_transactions:
        is_kept = is_readable_transaction(profile, rows, row_groups, keys)
        rows, row_groups = rows[is_kept], group_codes([row_groups[is_kept]], is_kept.sum())
    others = profile.kinds if layout == "rows" else profile.of_kind(*KEY_KINDS, UNKNOWN)
    groups, attributes = _split_rows(table, rows, row_groups, [j for j in others if j not in keys])

    # The cells of each item.
    series = series_in_group(profile, layout, wide_columns)
    items = locate_items(table, groups, series, keys, attributes, label_codes)
    items += items_without_data(table, keys, all_rows, measures)
    if selected and layout != "columns":
        items = [items[i] for i in find_names([item.item for item in items], selected, "item")]

    column_roles = _column_roles(profile, layout, wide_columns, keys, attributes)
    table.note_unused_columns(j for j, role in enumerate(column_roles) if role == "left out")
    return Structure(
        layout, items, labels, column_roles, may_repeat, omits_zeros, lists_transactions
    )


def _entry_labels(profile: Profile, layout: str) -> tuple[list[str], np.ndarray | None]:
    """Returns the distinct period labels, and each entry's index, as `[rows, entries in a row]`."""
    labels = header_labels(profile) if layout == "rows" else profile.labels
    if labels is None:
        return [], None
    entries_in_row = len(profile.period_columns) if layout == "rows" else 1
    codes = labels.codes.reshape(-1, entries_in_row)
    return labels.texts, np.broadcast_to(codes, (len(profile.table.cells), entries_in_row))


def _without_returns(profile: Profile, rows: np.ndarray) -> np.ndarray:
    """Drops the rows with negative sales, provided that they are a minority."""
    if "sales" not in profile.roles:
        return rows
    sales = profile.table.column(profile.roles["sales"])
    is_negative = sales.map(lambda text: text.startswith("-"))[rows]
    return rows[~is_negative] if 0 < 2 * is_negative.sum() < len(rows) else rows


def _recording_style(profile: Profile, keys: list[int], rows: np.ndarray) -> tuple[bool, bool]:
    """Returns whether a long table omits zero sales, and whether it lists single transactions.

    A table omits zeros if it has none, or if it is a log with several rows for an item and period.
    Such a table lists transactions if it has times of day or receipts, or many repeated periods.
    """
    has_zero = _has_zero_sales(profile)
    if profile.labels is None or (has_zero and not profile.is_log):
        return not has_zero, False
    columns = [*map(profile.table.column, keys), profile.labels]
    repeats = len(rows) - count_groups((column.codes[rows] for column in columns), len(rows))
    if has_zero and not repeats:
        return False, False
    has_signs = profile.counts_rows or profile.has_varying_times or bool(profile.receipt_columns())
    return True, has_signs or repeats > _MIN_REPEATS_IN_LOG * len(rows)


def _has_zero_sales(profile: Profile) -> bool:
    for role in profile.roles.keys() & {"sales", "demand"}:
        for text in profile.table.column(profile.roles[role]).texts:
            if "0" in text[:2] and 0 in possible_values(text).values():  # the cheap test first
                return True
    return False


def _split_rows(
    table: Table, rows: np.ndarray, row_groups: np.ndarray, candidates: list[int]
) -> tuple[list[np.ndarray], list[int]]:
    """Splits `rows` by their group, and finds the attribute columns among `candidates`.

    Returns:
        The rows of each group, in order of first appearance; and the named candidates that are
        constant within every group.
    """
    narrow = row_groups.astype(np.min_scalar_type(row_groups.max()))  # NumPy sorts these faster
    order = np.argsort(narrow, kind="stable")
    groups = np.split(rows[order], np.bincount(row_groups).cumsum()[:-1])
    first_rows = np.array([group[0] for group in groups])
    attributes = []
    for j in candidates:
        if table.header[j]:
            codes = table.column(j).codes
            if (codes[rows] == codes[first_rows][row_groups]).all():
                attributes.append(j)
    return sorted(groups, key=lambda group: group[0]), attributes


def _column_roles(
    profile: Profile, layout: str, wide_columns: list[int], keys: list[int], attributes: list[int]
) -> list[str]:
    """Returns the role of each column, as `jaxinv read` reports it."""
    roles = dict.fromkeys(attributes, "attribute")
    roles |= {j: role for role, j in profile.roles.items()}
    roles |= dict.fromkeys(wide_columns, "period" if layout == "rows" else "item")
    roles |= dict.fromkeys(keys, "key")
    roles |= dict.fromkeys(profile.date_parts, "date")
    return [roles.get(j, "left out") for j in range(len(profile.headers))]
