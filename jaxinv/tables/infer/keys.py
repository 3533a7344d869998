"""Choosing the key columns, whose values together identify an item.

In database terms, the keys and the period should form a minimal unique key of the table. The search
starts from the columns that name the product and the place, adds others until no item has two rows
for one period, and then drops each key that the remaining ones determine. A transaction log has no
unique key, so there the first step matters most.
"""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np

from jaxinv.tables.columns import count_groups
from jaxinv.tables.infer.profile import Profile
from jaxinv.tables.messages import map_option
from jaxinv.tables.parse.numbers import is_missing
from jaxinv.tables.words import UNKNOWN, header_words

# A judgement: a column that is blank in a larger share of the rows is optional, not mistyped.
_MAX_BLANK_SHARE = 0.05


def infer_keys(
    profile: Profile, rows: np.ndarray, periods: np.ndarray | None, is_log: bool
) -> list[int]:
    """Returns the key columns in file order, and fills down any that is written as an outline.

    Args:
        profile: The column profile.
        rows: The rows of data.
        periods: The code of the period of each of `rows`, or None if there are no period labels.
        is_log: Whether the table is a transaction log, in which an item may repeat a period.
    """
    search = _KeySearch(profile, rows, periods, is_log)
    products = search.replace_blank_codes(search.product_columns())
    keys = list(dict.fromkeys((products or _name_columns(profile)[:1]) + profile.of_kind("place")))
    if is_log:
        keys = search.drop_optional_places(keys)
    else:
        search.fill_outlines(keys)
    if periods is not None and not search.is_unique(keys):
        keys = search.extend_until_unique(keys)
    keys = search.drop_redundant(keys, products)
    if profile.period_columns and not keys:  # each row is an item, so any filled column names it
        return [j for j in profile.kinds if any(profile.table.cells[:, j])][:1]
    return sorted(keys)


def _name_columns(profile: Profile) -> list[int]:
    """Returns the columns of names, an item's first. A web shop's bare `Name` is the order's."""
    of_item = re.compile("item|produ[ck]t|arti[ck]")
    columns = profile.of_kind("name")
    return sorted(columns, key=lambda j: not of_item.search(header_words(profile.headers[j])))


class _KeySearch:
    """The steps of `infer_keys`, which share its arguments."""

    def __init__(
        self, profile: Profile, rows: np.ndarray, periods: np.ndarray | None, is_log: bool
    ) -> None:
        self.profile, self.table = profile, profile.table
        self.rows, self.periods, self.is_log = rows, periods, is_log

    def count(self, columns: Sequence[int], rows: np.ndarray | None = None) -> int:
        """Counts the distinct combinations of values in `columns`, by default in all data rows."""
        rows = self.rows if rows is None else rows
        return count_groups((self.table.column(j).codes[rows] for j in columns), len(rows))

    def count_with(self, columns: Sequence[int], codes: np.ndarray) -> int:
        """Counts as `count` does, with one more column that has a code for each data row."""
        own = (self.table.column(j).codes[self.rows] for j in columns)
        return count_groups(chain(own, [codes]), len(self.rows))

    def is_unique(self, keys: Sequence[int]) -> bool:
        """Returns whether there are periods, and with these keys no item repeats one."""
        return self.periods is not None and self.count_with(keys, self.periods) == len(self.rows)

    def is_blank(self, column: int) -> np.ndarray:
        """Returns whether each data row lacks a value. NA counts as a value, since it is a name."""
        return self.table.column(column).map(lambda x: is_missing(x) and x != "NA")[self.rows]

    def may_be_key(self, column: int) -> bool:
        """Rules out a column with fractions, a blank first cell, or a new value in every row."""
        is_numeric = column in self.profile.numeric
        if is_numeric and self.table.mostly(column, re.compile("[.,]").search):
            return False
        if "" in self.table.column(column).texts[:1]:
            return False
        return bool(self.profile.period_columns) or self.count([column]) < len(self.rows)

    def product_columns(self) -> list[int]:
        """Returns the columns that may identify the product itself, the most certain first.

        The user's choice leads, followed by the usual headers, and then by any other identifier.
        """
        profile, table = self.profile, self.table
        columns = [profile.roles["item"]] if "item" in profile.roles else []
        for header in "unique id", "item", "sku", "product":
            columns += profile.with_header(header)
        if profile.period_columns and profile.kinds:
            first = next(iter(profile.kinds))
            if self.count([first]) == len(self.rows) and not table.is_row_counter(first):
                columns.append(first)
        columns = list(dict.fromkeys(columns + profile.of_kind("item")))

        if len(columns) > 1 and "item" not in profile.roles and not profile.period_columns:
            columns = [j for j in columns if not self.describes_receipt_line(j)] or columns
        if not self.is_log:
            ids = profile.of_kind("id")
            columns += [j for j in ids if self.may_be_key(j) and not table.is_row_counter(j)]
        return list(dict.fromkeys(columns))

    def describes_receipt_line(self, column: int) -> bool:
        """Returns whether a column headed like an item is really a line's number, id or total."""
        profile = self.profile
        is_numeric = column in profile.numeric
        if is_numeric and re.search(r"\btotal\b", header_words(self.table.header[column])):
            return True
        if profile.is_log and self.count([column]) == len(self.rows):
            return True
        receipts = profile.receipt_columns()
        if not is_numeric or not receipts:
            return False
        # A line number has the same value in the first row of every receipt.
        firsts = np.unique(self.table.column(receipts[0]).codes[self.rows], return_index=True)[1]
        return len(firsts) > 1 and self.count([column], self.rows[firsts]) == 1

    def replace_blank_codes(self, products: list[int]) -> list[int]:
        """Identifies products by name if their code is often blank, as it is in some web shops.

        The names must be nearly complete, and there may be at most two for each code on average,
        which allows for products that were renamed.
        """
        table = self.table
        if not products or "item" in self.profile.roles:
            return products
        code = products[0]
        is_blank = self.is_blank(code)
        if is_blank.mean() <= _MAX_BLANK_SHARE:
            return products

        coded = self.rows[~is_blank]
        for name in products[1:] + _name_columns(self.profile):
            is_complete = self.is_blank(name).mean() <= _MAX_BLANK_SHARE
            pairs = self.count([code, name], coded)
            if is_complete and pairs <= 2 * self.count([code], coded):
                option = table.remedy(f"; if not, give {map_option('item')}", "")
                table.notes.append(
                    f"{table.name(code)} is blank in {is_blank.sum():,} rows, so items are "
                    f"identified by {table.name(name)}{option}"
                )
                # Two codes under one name are still two items.
                return [name] if pairs == self.count([name], coded) else [name, code]
        return products

    def drop_optional_places(self, keys: list[int]) -> list[int]:
        """Drops a place that a log gives for only some sales of an item, as it would split it."""
        products = [j for j in keys if self.profile.kinds.get(j) != "place"]

        def is_optional(column: int) -> bool:
            is_blank = self.is_blank(column)
            if is_blank.mean() <= _MAX_BLANK_SHARE:
                return False
            return self.count_with(products, is_blank) > self.count(products)

        return [j for j in keys if j in products or not is_optional(j)]

    def fill_outlines(self, keys: list[int]) -> None:
        """Fills down an outlined first key, and other outlined keys while rows are not unique."""
        candidates = keys
        if not keys and self.profile.period_columns:
            candidates = list(self.profile.kinds)[:1]
        for j in candidates:
            if self.table.is_outline(j) and (j in keys[:1] or not self.is_unique(keys)):
                self.table.fill_down(j)

    def extend_until_unique(self, keys: list[int]) -> list[int]:
        """Adds further columns, as few as it can, so that no item has two rows for a period.

        If that is impossible, the keys stay as they are. If there are none yet, the one column of
        text becomes the key, and several such columns raise `ValueError`.
        """
        profile, table = self.profile, self.table
        candidates = profile.of_kind("name", "group", UNKNOWN)
        candidates = [j for j in candidates if j not in keys and self.may_be_key(j)]
        texts = [j for j in candidates if j not in profile.numeric]
        codes = [j for j in candidates if j not in texts and 2 * self.count([j]) <= len(self.rows)]

        extra = texts + codes
        if not self.is_log and self.is_unique(keys + extra):
            for j in reversed(texts + codes):
                fewer = [other for other in extra if other != j]
                if self.is_unique(keys + fewer):
                    extra = fewer
            keys = keys + extra
        elif not keys and len(texts) > 1:
            remedy = table.remedy(f"name it with {map_option('item')}", "rename it to 'item'")
            raise ValueError(f"cannot tell which of {table.names(texts)} holds the items: {remedy}")
        return keys or texts

    def drop_redundant(self, keys: list[int], products: list[int]) -> list[int]:
        """Drops each key that the others determine, but keeps at least one product column."""
        for j in reversed(keys.copy()):
            others = [other for other in keys if other != j]
            is_last_product = j in products and not set(others) & set(products)
            if others and not is_last_product and self.count(others) == self.count(keys):
                keys = others
        return keys
