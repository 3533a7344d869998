"""Which columns tell one item from another."""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np

from jaxinv.tables.columns import combined
from jaxinv.tables.quantities import is_missing
from jaxinv.tables.roles import Roles, map_option
from jaxinv.tables.table import listing
from jaxinv.tables.words import spelled

_TOO_OFTEN_BLANK = 0.05  # the share of rows; with fewer, the blanks are slips


def item_keys(roles: Roles, rows: np.ndarray, times: np.ndarray | None, is_log: bool) -> list[int]:
    """The fewest columns that do so, in file order.

    They are the item's own column and any place, then as many others as it takes for no item to
    have two rows for a period. `times` has the period of each of the `rows`.
    """
    table, free = roles.table, list(roles.kinds)

    def count(columns: Sequence[int], *more: np.ndarray) -> int:
        return _count(roles, rows, columns, *more)

    def may_be_key(j: int) -> bool:
        has_fractions = j in roles.numeric and table.mostly(j, re.compile("[.,]").search)
        if has_fractions or "" in table.column(j).texts[:1]:
            return False
        return bool(roles.across) or count([j]) < len(rows)

    # Those that stand for the item itself, the surest first.
    items = [roles.of["item"]] if "item" in roles.of else []
    for name in "unique id", "item", "sku", "product":
        items += [j for j in free if roles.keys[j] == name]
    if roles.across:
        items += [j for j in free[:1] if count([j]) == len(rows) and not table.is_counter(j)]
    items += roles.having("item")
    if "item" not in roles.of:
        items = _without_line_numbers(roles, rows, list(dict.fromkeys(items)))
    if not is_log:
        items += [j for j in roles.having("id") if may_be_key(j) and not table.is_counter(j)]

    items = _with_names_for_blank_codes(roles, rows, list(dict.fromkeys(items)))
    chosen = list(dict.fromkeys((items or _names(roles)[:1]) + roles.having("place")))
    if is_log:
        chosen = _without_patchy_places(roles, rows, chosen)
    else:
        for j in filter(table.is_outline, chosen or free[: bool(roles.across)]):
            if j in chosen[:1] or times is None or count(chosen, times) < len(rows):
                table.fill_down(j)
    unnamed = [j for j in roles.having("name", "group", "") if j not in chosen and may_be_key(j)]
    if times is not None and count(chosen, times) < len(rows):  # a period repeats
        texts = [j for j in unnamed if j not in roles.numeric]
        spare = texts + [j for j in unnamed if j in roles.numeric and 2 * count([j]) <= len(rows)]
        if not is_log and count(chosen + spare, times) == len(rows):
            for j in reversed(spare.copy()):
                rest = [x for x in spare if x != j]
                if count(chosen + rest, times) == len(rows):
                    spare = rest
            chosen += spare
        elif not chosen and len(texts) > 1:
            remedy = table.remedy(f"name it with {map_option('item')}", "head it item")
            headers = listing([table.header[j] for j in texts])
            raise ValueError(f"cannot tell which of {headers} holds the items: {remedy}")
        chosen = chosen or texts

    for j in reversed(chosen.copy()):  # what the others settle only describes the item
        rest = [x for x in chosen if x != j]
        if rest and (j not in items or set(rest) & set(items)) and count(rest) == count(chosen):
            chosen = rest
    if roles.across and not chosen:
        return [j for j in free if any(table.cells[:, j])][:1]
    return sorted(chosen)


def _count(roles: Roles, rows: np.ndarray, columns: Sequence[int], *more: np.ndarray) -> int:
    """How many combinations of values the `rows` have in these columns, and in `more` codes."""
    codes = chain((roles.table.column(j).codes[rows] for j in columns), more)
    return int(combined(codes, len(rows)).max(initial=-1)) + 1


def _is_blank(roles: Roles, rows: np.ndarray, column: int) -> np.ndarray:
    return roles.table.column(column).map(lambda x: is_missing(x) and x != "NA")[rows]


def _names(roles: Roles) -> list[int]:
    """The columns of names. A web shop's bare `Name` is the order's, so an item's comes first."""
    is_of_item = re.compile("item|produ[ck]t|arti[ck]").search
    return sorted(roles.having("name"), key=lambda j: not is_of_item(spelled(roles.keys[j])))


def _without_line_numbers(roles: Roles, rows: np.ndarray, items: list[int]) -> list[int]:
    """Beside a better column, an `item` that numbers lines, or an `item total`, is no key."""
    table = roles.table

    def is_of_the_line(j: int) -> bool:
        is_amount = j in roles.numeric and re.search(r"\btotal\b", spelled(table.header[j]))
        if is_amount or (roles.is_log and _count(roles, rows, [j]) == len(rows)):
            return True
        if j not in roles.numeric or not (receipts := roles.receipts()):
            return False
        firsts = np.unique(table.column(receipts[0]).codes[rows], return_index=True)[1]
        return _count(roles, rows[firsts], [j]) == 1 < len(firsts)  # each receipt counts anew

    if len(items) < 2 or roles.across:
        return items
    return [j for j in items if not is_of_the_line(j)] or items


def _with_names_for_blank_codes(roles: Roles, rows: np.ndarray, items: list[int]) -> list[int]:
    """Where many rows have no code, as in a web shop that codes few items, the names serve."""
    table = roles.table
    if not items or "item" in roles.of:
        return items
    is_blank = _is_blank(roles, rows, items[0])
    if is_blank.mean() <= _TOO_OFTEN_BLANK:
        return items
    coded = rows[~is_blank]
    for j in items[1:] + _names(roles):
        is_complete = _is_blank(roles, rows, j).mean() <= _TOO_OFTEN_BLANK
        pairs = _count(roles, coded, [items[0], j])
        if is_complete and pairs <= 2 * _count(roles, coded, items[:1]):  # some get renamed
            table.notes.append(
                f"{table.name(items[0])} is blank in {is_blank.sum():,} rows, so items go by "
                f"{table.name(j)}" + table.remedy(f"; if not, give {map_option('item')}", "")
            )
            # Two codes under one name are still two items.
            return [j] if pairs == _count(roles, coded, [j]) else [j, items[0]]
    return items


def _without_patchy_places(roles: Roles, rows: np.ndarray, keys: list[int]) -> list[int]:
    """A place that a log gives for only some of an item's sales would split the item in two."""
    items = [j for j in keys if roles.kinds.get(j) != "place"]

    def is_patchy(j: int) -> bool:
        is_blank = _is_blank(roles, rows, j)
        is_often_blank = is_blank.mean() > _TOO_OFTEN_BLANK
        return is_often_blank and _count(roles, rows, items, is_blank) > _count(roles, rows, items)

    return [j for j in keys if j in items or not is_patchy(j)]
