"""Which columns tell one item from another."""

import re
from collections.abc import Sequence

import numpy as np

from jaxinv.tables.roles import Roles, map_option
from jaxinv.tables.table import combined


def item_keys(roles: Roles, rows: np.ndarray, times: np.ndarray | None, is_log: bool) -> list[int]:
    """The fewest columns that do so, in file order. `times` go with `rows`."""
    table, free = roles.table, list(roles.kinds)

    def count(columns: Sequence[int], *more: np.ndarray) -> int:
        codes = [*(table.column(j).codes[rows] for j in columns), *more]
        return int(combined(codes, len(rows)).max(initial=-1)) + 1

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
    if not is_log:
        items += [j for j in roles.having("id") if may_be_key(j) and not table.is_counter(j)]

    chosen = list(dict.fromkeys((items or roles.having("name")[:1]) + roles.having("place")))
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
            raise ValueError(
                f"cannot tell which column holds the items: name it with {map_option('item')}"
            )
        chosen = chosen or texts

    for j in reversed(chosen.copy()):  # what the others settle only describes the item
        rest = [x for x in chosen if x != j]
        if rest and (j not in items or set(rest) & set(items)) and count(rest) == count(chosen):
            chosen = rest
    if roles.across and not chosen:
        return [j for j in free if any(table.cells[:, j])][:1]
    return sorted(chosen)
