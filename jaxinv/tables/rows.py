"""Which rows are data: not totals or remarks, nor a log's receipts of goods or its stray junk."""

import re
from collections.abc import Sequence

import numpy as np

from jaxinv.tables.columns import Column
from jaxinv.tables.dates import is_date, is_period
from jaxinv.tables.quantities import MAX_QUANTITY, is_error, is_missing, is_number, rough_value
from jaxinv.tables.roles import Roles
from jaxinv.tables.words import MOVEMENT_HEADER, OTHER_MOVEMENT, SALE_MOVEMENT, TOTAL, spelled


def data_rows(roles: Roles, quantities: Sequence[int]) -> np.ndarray:
    """The rows that are neither totals nor remarks, which have no period and no number."""
    table, labels = roles.table, roles.labels
    is_dated = np.zeros(len(table.cells), bool) if labels is None else labels.map(is_period)
    named = [j for j in (roles.of.get("item"), *roles.having("item", "place")) if j is not None]
    titles = [table.column(j) for j in named]
    titles = (titles or [table.column(0)]) if labels is None else [*titles, labels]
    is_total = np.any([x.map(TOTAL.fullmatch) for x in titles], 0)
    is_data = is_dated | (labels is None and not roles.across)
    undecided = np.flatnonzero(~is_data & ~is_total)
    if roles.across:
        is_data[undecided] = [any(table.cells[i, 1:]) for i in undecided]
    else:
        cells = Column.of(table.cells[np.ix_(undecided, np.array(quantities, int))])
        is_data[undecided] = cells.map(is_number).any(1)
    table.note_rows("totals are left out", is_total)
    table.note_rows("rows with no period and no number are left out", ~is_data & ~is_total)
    if not (is_data & ~is_total).any():
        raise ValueError(
            "there is no data below the header: add rows that have a period and a number"
        )
    return np.flatnonzero(is_data & ~is_total)


def sales_among_movements(roles: Roles, rows: np.ndarray) -> np.ndarray:
    """Of a ledger whose `type` column tells sales from purchases and transfers, the sales."""
    table = roles.table
    for j in sorted(roles.kinds.keys() - roles.numeric):
        if not MOVEMENT_HEADER.search(spelled(table.header[j])):
            continue
        column = table.column(j)
        is_sale = column.map(lambda x: SALE_MOVEMENT.fullmatch(spelled(x)))[rows]
        is_other = column.map(lambda x: OTHER_MOVEMENT.fullmatch(spelled(x)))[rows]
        if is_sale.any() and is_other.any():
            what = f"rows whose {table.name(j)} is no sale, such as "
            what += f"{column.text(rows[is_other][0])!r}, are left out"
            return _without(roles, rows, is_other, what)
    return rows


def readable_sales(
    roles: Roles, rows: np.ndarray, items: np.ndarray, keys: list[int]
) -> np.ndarray:
    """The rows of a log, less those that have junk for a date or a quantity, or name no item.

    One bad sale among many is no reason to give an item up. An item with more bad rows than good
    ones keeps them, and so is reported with its error. `items` has a code for each of the `rows`.
    """
    table, faults, junk = roles.table, {}, set()
    if roles.labels is not None:
        texts = roles.labels.texts
        is_readable = is_date if 2 * sum(map(is_date, texts)) > len(texts) else is_period
        cause = f"no readable date in {table.name(roles.of['date'])}"
        faults[cause] = ~roles.labels.map(is_readable)[rows]
        junk |= {x for x in texts if not is_readable(x)}
    for j in (roles.of[x] for x in ("sales", "demand") if x in roles.of):
        bad = {x for x in table.column(j).texts if not (is_missing(x) or _is_quantity(x))}
        faults[f"no readable quantity in {table.name(j)}"] = table.column(j).map(bad.__contains__)[
            rows
        ]
        junk |= bad
    faults["more cells than the header"] = table.overlong[rows]
    is_faulty = np.any(list(faults.values()), 0)
    is_stray = (2 * np.bincount(items, is_faulty) <= np.bincount(items))[items]
    faults = {cause: is_bad & is_stray for cause, is_bad in faults.items()}

    def is_no_name(text: str) -> bool:
        """A word such as UNKNOWN is none, if it also stands for dates or quantities."""
        return not text or is_error(text) or (text in junk and not re.search(r"\d", text))

    if keys:
        is_nameless = np.all([table.column(j).map(is_no_name)[rows] for j in keys], 0)
        if not is_nameless.all():
            faults[f"no item in {table.name(keys[0])}"] = is_nameless
    is_kept = np.ones(len(rows), bool)
    for cause, is_bad in faults.items():
        _without(roles, rows, is_bad & is_kept, f"rows with {cause} are left out")
        is_kept &= ~is_bad
    return is_kept


def _is_quantity(text: str) -> bool:
    """A barcode that was scanned into the quantity is none."""
    return is_number(text) and abs(rough_value(text)) <= MAX_QUANTITY


def _without(roles: Roles, rows: np.ndarray, is_dropped: np.ndarray, what: str) -> np.ndarray:
    is_meant = np.zeros(len(roles.table.cells), bool)
    is_meant[rows[is_dropped]] = True
    roles.table.note_rows(what, is_meant)
    return rows[~is_dropped]
