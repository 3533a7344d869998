"""Selecting the rows that are data.

There are three filters, and each notes the rows that it drops. `data_rows` drops totals and
remarks from any table. `drop_other_movements` drops purchases and transfers from a log of stock
movements. `is_readable_transaction` finds the occasional corrupt rows of a transaction log.
"""

import re
from collections.abc import Sequence

import numpy as np

from jaxinv.tables.columns import Column
from jaxinv.tables.infer.profile import Profile
from jaxinv.tables.parse.dates import is_date, is_period
from jaxinv.tables.parse.numbers import MAX_QUANTITY, is_error, is_missing, is_number, rough_value
from jaxinv.tables.table import Table
from jaxinv.tables.words import MOVEMENT_HEADER, OTHER_MOVEMENT, SALE_MOVEMENT, TOTAL, header_words


def data_rows(profile: Profile, value_columns: Sequence[int]) -> np.ndarray:
    """Returns the rows that are neither totals nor remarks, or raises `ValueError` if none is.

    A remark is a row with no period, and with no number in any of `value_columns`.
    """
    table = profile.table
    is_total = _is_total(profile)
    if profile.labels is not None:
        is_data = profile.labels.map(is_period)
    else:
        is_data = np.full(len(table.cells), not profile.period_columns)

    undecided = np.flatnonzero(~is_data & ~is_total)
    if profile.period_columns:
        is_data[undecided] = [any(table.cells[i, 1:]) for i in undecided]
    else:
        values = Column.encode(table.cells[np.ix_(undecided, np.array(value_columns, int))])
        is_data[undecided] = values.map(is_number).any(1)

    table.note_rows("totals are left out", is_total)
    table.note_rows("rows with no period and no number are left out", ~is_data & ~is_total)
    rows = np.flatnonzero(is_data & ~is_total)
    if not len(rows):
        raise ValueError(
            "there is no data below the header: add rows that have a period and a number"
        )
    return rows


def _is_total(profile: Profile) -> np.ndarray:
    """Returns whether each row has a word such as Total in place of its item, place or date."""
    keys = [profile.roles["item"]] if "item" in profile.roles else []
    columns = [profile.table.column(j) for j in keys + profile.of_kind("item", "place")]
    if profile.labels is not None:
        columns.append(profile.labels)
    columns = columns or [profile.table.column(0)]
    return np.any([column.map(TOTAL.fullmatch) for column in columns], 0)


def drop_other_movements(profile: Profile, rows: np.ndarray) -> np.ndarray:
    """Drops the rows that a column such as `type` marks as purchases, transfers or the like.

    The column must mark some rows as sales too. Without such a column, all of `rows` are returned.
    """
    table = profile.table
    for j in sorted(profile.kinds.keys() - profile.numeric):
        if not MOVEMENT_HEADER.search(header_words(table.header[j])):
            continue
        column = table.column(j)
        is_sale = column.map(lambda text: SALE_MOVEMENT.fullmatch(header_words(text)))[rows]
        is_other = column.map(lambda text: OTHER_MOVEMENT.fullmatch(header_words(text)))[rows]
        if is_sale.any() and is_other.any():
            example = column.text(rows[is_other][0])
            note = f"rows whose {table.name(j)} is not a sale, such as {example!r}, are left out"
            _note_dropped(table, note, rows[is_other])
            return rows[~is_other]
    return rows


def is_readable_transaction(
    profile: Profile, rows: np.ndarray, items: np.ndarray, keys: list[int]
) -> np.ndarray:
    """Returns whether to keep each row of a transaction log, and notes those that are dropped.

    A row is dropped if its date or quantity is unreadable, or if it names no item, since one
    corrupt sale among many is no reason to give up an item. An item with more bad rows than good
    ones keeps them all, so that it is later reported with an error.

    Args:
        profile: The column profile.
        rows: The rows of the log.
        items: The code of the item in each of `rows`.
        keys: The columns that identify an item.
    """
    table = profile.table
    faults, bad_texts = _find_faults(profile, rows)
    is_faulty = np.any(list(faults.values()), 0)
    is_mostly_good = 2 * np.bincount(items, is_faulty) <= np.bincount(items)
    faults = {cause: has_fault & is_mostly_good[items] for cause, has_fault in faults.items()}

    def is_placeholder(text: str) -> bool:
        """A word such as UNKNOWN is no item's name if it also stands for dates or quantities."""
        return not text or is_error(text) or (text in bad_texts and not re.search(r"\d", text))

    if keys:
        is_nameless = np.all([table.column(j).map(is_placeholder)[rows] for j in keys], 0)
        if not is_nameless.all():
            faults[f"no item in {table.name(keys[0])}"] = is_nameless

    is_kept = np.ones(len(rows), bool)
    for cause, has_fault in faults.items():
        _note_dropped(table, f"rows with {cause} are left out", rows[has_fault & is_kept])
        is_kept &= ~has_fault
    return is_kept


def _find_faults(profile: Profile, rows: np.ndarray) -> tuple[dict[str, np.ndarray], set[str]]:
    """Finds the unreadable dates and quantities of a log, and its rows that are too long.

    Returns:
        For each kind of fault, whether each of `rows` has it; and the texts that are unreadable.
    """
    table, labels = profile.table, profile.labels
    faults, bad_texts = {}, set()
    if labels is not None:
        are_dates = 2 * sum(map(is_date, labels.texts)) > len(labels.texts)
        is_readable = is_date if are_dates else is_period
        cause = f"no readable date in {table.name(profile.roles['date'])}"
        faults[cause] = ~labels.map(is_readable)[rows]
        bad_texts |= {label for label in labels.texts if not is_readable(label)}
    for role in "sales", "demand":
        if role in profile.roles:
            j = profile.roles[role]
            cause = f"no readable quantity in {table.name(j)}"
            faults[cause] = table.column(j).map(_is_bad_quantity)[rows]
            bad_texts.update(filter(_is_bad_quantity, table.column(j).texts))
    faults["more cells than the header"] = table.is_overlong[rows]
    return faults, bad_texts


def _is_bad_quantity(text: str) -> bool:
    """Returns whether a quantity is text, or is as large as a barcode scanned by mistake."""
    if is_missing(text):
        return False
    return not is_number(text) or abs(rough_value(text)) > MAX_QUANTITY


def _note_dropped(table: Table, note: str, dropped: np.ndarray) -> None:
    is_dropped = np.zeros(len(table.cells), bool)
    is_dropped[dropped] = True
    table.note_rows(note, is_dropped)
