"""Finding the columns of stock, stock-out flags and orders, in a table in long layout.

Headers usually suffice. Where they do not, the inventory balance equation is evidence:

    closing stock[t] - closing stock[t - 1] = inflows[t] - outflows[t]

`find_balance` searches for columns that satisfy it, which identifies both the stock and the sales
whatever their headers are.
"""

import re
from typing import NamedTuple

import numpy as np

from jaxinv.tables.infer.profile import KEY_KINDS, Profile
from jaxinv.tables.messages import map_option
from jaxinv.tables.parse.dates import parse_periods
from jaxinv.tables.parse.numbers import rough_value
from jaxinv.tables.words import OUTFLOW, header_words, may_count_goods, word_kinds

# These are judgements. The first two bound the time that the search for a balance takes.
_MAX_ROWS = 2_000
_MAX_COLUMNS = 20
_MIN_STOCK_CHANGES = 3  # fewer changes may add up by chance
_MIN_BALANCED_SHARE = 0.8  # of the rows in which anything moves; a stocktake upsets some others

_ACCOUNT = re.compile(r"\b(due|account|cash|bank|credit|customer|card|loyalty)\b")
_FRACTION = re.compile(r"[.,]\d\d$|[.,]\d*[1-9]$")


def assign_stock(profile: Profile) -> None:
    """Assigns the roles stock, in_stock, sold_out and order, each to its first suitable column.

    A column is passed over if another of its kind is headed as the closing value.
    """
    table = profile.table
    for j in profile.numeric_columns("sold_out", "in_stock", "stock", "order"):
        role = _role_of(profile, j)
        rivals = [profile.headers[i] for i in profile.of_kind(profile.kinds[j]) if i != j]
        if role in profile.roles or any(re.search("clos|end", header) for header in rivals):
            continue
        if role == "stock" and not _is_closing_stock(profile, j):
            table.notes.append(
                f"{table.name(j)} is not taken as the closing stock; "
                f"if it is, give {map_option('stock')}"
            )
        elif role != "order" or may_count_goods(table.header[j]):
            profile.assign(role, j)


def _role_of(profile: Profile, column: int) -> str:
    """Returns the role for a column's kind. The values tell an in-stock flag from a stock level."""
    kind = profile.kinds[column]
    values = {rough_value(text) for text in profile.table.column(column).texts}
    if kind == "in_stock":  # a fraction is the share of the day for which it was in stock
        return "in_stock" if max(values) <= 1 else "stock"
    is_headed_as_flag = re.search(r"\b(is ?)?in ?stock|flag|status", profile.headers[column])
    if kind == "stock" and is_headed_as_flag and values <= {0, 1}:
        return "in_stock"
    return kind


def _is_closing_stock(profile: Profile, column: int) -> bool:
    """Returns whether a column that is headed as stock holds the stock at the end of the period.

    A bare `balance` may be an account's. It is rejected if it has cents while the units have none,
    or if the table has receipts and the balance does not fall with the sales.
    """
    table = profile.table
    words = header_words(table.header[column])
    if not may_count_goods(table.header[column]) or re.search(r"\bstart", words):
        return False
    if word_kinds(re.sub("balance|closing", "", words)) & {"stock", "in_stock", "units"}:
        return True

    units = profile.units_column
    has_whole_units = units is None or not any(map(_FRACTION.search, table.column(units).texts))
    if _ACCOUNT.search(words) or (has_whole_units and table.mostly(column, _FRACTION.search)):
        return False
    return not profile.receipt_columns() or _falls_with_sales(profile, column)


class Balance(NamedTuple):
    """The columns of the closing stock and of the sales, in a stock balance that adds up."""

    stock: int
    outflow: int


def find_balance(profile: Profile) -> Balance | None:
    """Searches the numeric columns for a stock balance, and returns None if there is none.

    Each column is tried as the closing stock. Its changes from one period of an item to the next
    are regressed on the other columns, and the coefficients are rounded to -1, 0 or 1. These must
    reproduce most of the changes exactly. The sales are then the outflow, with coefficient -1.
    """
    table = profile.table
    ruled_out = profile.of_kind(*KEY_KINDS, "money", "date", "log")
    columns = [j for j in profile.numeric_columns() if j not in ruled_out]
    if not 2 <= len(columns) <= _MAX_COLUMNS:
        return None
    earlier, later = _successive_rows(profile)
    before = np.array([table.rough_values(j, earlier) for j in columns]).T  # [pairs, columns]
    after = np.array([table.rough_values(j, later) for j in columns]).T

    for i, stock in enumerate(columns):
        changes, flows = after[:, i] - before[:, i], np.delete(after, i, 1)
        if np.count_nonzero(changes) < _MIN_STOCK_CHANGES:
            continue
        signs = np.linalg.lstsq(flows, changes)[0].round().clip(-1, 1)
        has_movement = (changes != 0) | (flows @ abs(signs) != 0)
        if np.isclose(flows @ signs, changes)[has_movement].mean() < _MIN_BALANCED_SHARE:
            continue
        # Waste and returns to the supplier are outflows too, so headers must single out the sales.
        outflows = np.delete(columns, i)[signs < 0].tolist()
        named = [j for j in outflows if OUTFLOW.search(header_words(table.header[j]))]
        sales = named or [j for j in outflows if profile.kinds[j] != "flow"]
        if len(sales) == 1:
            return Balance(stock, sales[0])
    return None


def _falls_with_sales(profile: Profile, column: int) -> bool:
    """Returns whether most of a column's decreases equal the units sold."""
    table, units = profile.table, profile.units_column
    if units is None:
        return False
    earlier, later = _successive_rows(profile)
    decreases = table.rough_values(column, earlier) - table.rough_values(column, later)
    matches_sales = np.isclose(decreases, table.rough_values(units, later)) & (decreases > 0)
    return 2 * matches_sales.sum() > (decreases > 0).sum()


def _successive_rows(profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    """Returns the earlier and the later rows of pairs that follow each other in an item's time."""
    items = profile.provisional_items()
    times = np.arange(len(items))
    if profile.labels is not None:
        try:
            position = parse_periods(profile.labels.texts, None, str).position
            times = profile.labels.map(lambda label: position.get(label, 0), int)
        except ValueError:  # ambiguous dates are reported later; here the file's order will do
            pass
    rows = np.lexsort((times, items))[:_MAX_ROWS]
    is_same_item = items[rows[1:]] == items[rows[:-1]]
    return rows[:-1][is_same_item], rows[1:][is_same_item]
