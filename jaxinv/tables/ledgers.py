"""A stock balance that adds up, which tells stock and units apart whatever their headers."""

from typing import NamedTuple

import numpy as np

from jaxinv.tables.columns import Column
from jaxinv.tables.dates import parse_periods
from jaxinv.tables.quantities import rough_value
from jaxinv.tables.roles import KEY_KINDS, Roles
from jaxinv.tables.words import OUTFLOW, spelled

_MOST_ROWS = 2_000  # of the first items, which are enough to tell
_MOST_COLUMNS = 20
_FEWEST_CHANGES = 3  # of the stock; fewer may add up by chance
_AGREEMENT = 0.8  # the share of rows that must add up, since a count of the shelf corrects some


class Balance(NamedTuple):
    stock: int  # the column of the closing stock
    outflow: int


def balance(roles: Roles) -> Balance | None:
    """The closing stock, and the column by which it falls.

    From one period of an item to the next, stock changes by what came in less what went out.
    Each column is tried as the stock: its changes are regressed on the other columns, and the
    weights, rounded to -1, 0 or 1, must give those changes exactly. The outflow has weight -1.
    """
    ruled_out = roles.having(*KEY_KINDS, "money", "date", "log")
    columns = [j for j in roles.numbers() if j not in ruled_out]
    if not 2 <= len(columns) <= _MOST_COLUMNS:
        return None
    earlier, later = _successive_rows(roles)
    before, after = (np.array([_values(roles, j, x) for j in columns]).T for x in (earlier, later))
    for i, stock in enumerate(columns):
        changes, flows = after[:, i] - before[:, i], np.delete(after, i, 1)
        if np.count_nonzero(changes) < _FEWEST_CHANGES:
            continue
        weights = np.linalg.lstsq(flows, changes)[0].round().clip(-1, 1)
        moved = (changes != 0) | (flows @ abs(weights) != 0)
        if np.isclose(flows @ weights, changes)[moved].mean() < _AGREEMENT:
            continue
        # Waste and returns to the supplier lower the stock too.
        leaving = np.delete(columns, i)[weights < 0].tolist()
        named = [j for j in leaving if OUTFLOW.search(spelled(roles.table.header[j]))]
        sold = named or [j for j in leaving if roles.kinds[j] != "flow"]
        if len(sold) == 1:
            return Balance(stock, sold[0])
    return None


def falls_with_sales(roles: Roles, column: int) -> bool:
    """Whether a column falls by just the units sold in most of the rows in which it falls."""
    if (units := roles.of.get("sales", roles.of.get("demand"))) is None:
        return False
    earlier, later = _successive_rows(roles)
    falls = _values(roles, column, earlier) - _values(roles, column, later)
    agreeing = np.isclose(falls, _values(roles, units, later)) & (falls > 0)
    return 2 * agreeing.sum() > (falls > 0).sum()


def _values(roles: Roles, column: int, rows: np.ndarray) -> np.ndarray:
    return Column.of(roles.table.cells[rows, column]).map(rough_value, float)


def _successive_rows(roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of rows of one item, of which the second is the next in time."""
    items = roles.rough_items()
    times = np.arange(len(items))
    if roles.labels is not None:
        try:
            position = parse_periods(roles.labels.texts, None, str).position
            times = roles.labels.map(lambda x: position.get(x, 0), int)
        except ValueError:  # day or month first is asked later; here the file's order will do
            pass
    rows = np.lexsort((times, items))[:_MOST_ROWS]
    is_same_item = items[rows[1:]] == items[rows[:-1]]
    return rows[:-1][is_same_item], rows[1:][is_same_item]
