"""The column profile: what is known so far about each column of a table.

Every column starts with a *kind*, which is what its header suggests (`words` lists the kinds), and
with a type, numeric or not. The other modules of `infer` then assign *roles*, such as the date or
the sales, to some of the columns. A column that has a role no longer has a kind, so `kinds` always
holds just the columns that are still unassigned.
"""

import re
from collections.abc import Mapping

import numpy as np

from jaxinv.tables.columns import Column, group_codes
from jaxinv.tables.messages import quote_names
from jaxinv.tables.parse.dates import is_date, is_timestamp
from jaxinv.tables.parse.text import normalize_name
from jaxinv.tables.table import SAMPLE_ROWS, Table
from jaxinv.tables.words import RECEIPT, TOTAL, UNKNOWN, header_words, kind_of, word_kinds

ROLES = "sales", "demand", "date", "item", "stock", "order", "in_stock", "sold_out"
KEY_KINDS = "item", "id", "place", "name", "group"  # the kinds that may identify an item
COUNT_ROWS = "1"  # given as the header of the sales, it means that each row is one unit sold

_AMOUNT_OF_MONEY = re.compile(
    r"-?([$€£₹¥]|R\$?|Rs\.?) ?-?\d[\d ,.]*[.,]\d\d|-?[$€£₹¥] ?[\d,.]+|[\d ,.-]+[$€£]"
)


class Profile:
    """The kinds and roles of a table's columns, which the steps of inference update in place.

    Args:
        table: The table.
        names: The user's choice of header for some roles.

    Attributes:
        headers: The header of each column, normalized for comparison.
        roles: The column of each role that has been assigned.
        kinds: The kind of each unassigned column.
        numeric: The columns that hold numbers, among those that the user did not assign.
        has_item: Whether some column is known to name the items.
        counts_rows: Whether each row is one unit sold, so that no column holds the sales.
        labels: The period label of each row, if the table has a date column.
        has_timestamps: Whether the dates in that column come with a time of day.
        date_parts: Further columns that are part of the date, such as a separate year.
        period_columns: The columns whose headers are periods, if each item has a row.
    """

    def __init__(self, table: Table, names: Mapping[str, str]) -> None:
        """Assigns the roles that the user named, and gives every other column its type and kind."""
        self.table = table
        self.headers = [normalize_name(name) for name in table.header]
        self.counts_rows = str(names.get("sales")) == COUNT_ROWS and COUNT_ROWS not in self.headers
        self.roles = {
            role: self._find_column(name)
            for role, name in names.items()
            if not (role == "sales" and self.counts_rows)
        }
        if len(set(self.roles.values())) < len(self.roles):
            raise ValueError("names= (--map) gives two roles to one column: leave one out")

        unassigned = [j for j in range(len(self.headers)) if j not in self.roles.values()]
        self.numeric = {j for j in unassigned if table.is_numeric(j)}
        self.kinds = {j: self._infer_kind(j, loosely=False) for j in unassigned}
        self.has_item = "item" in self.roles or bool(self.of_kind("item"))
        if self.has_item:
            self.loosen_kinds()

        # `periods.find_periods` sets these.
        self.labels: Column | None = None
        self.has_timestamps = False
        self.date_parts: list[int] = []
        self.period_columns: list[int] = []

    def _infer_kind(self, column: int, loosely: bool) -> str:
        """Returns the kind of a column, from its header and, if it holds text, from its content.

        A column of text cannot be an item's sales, so its header is always matched loosely.
        """
        table, header = self.table, self.table.header[column]
        if column in self.numeric or table.is_empty(column):
            return kind_of(header, loosely)
        if table.mostly(column, _AMOUNT_OF_MONEY.fullmatch):
            return "money"
        kind = kind_of(header, loosely=True)
        if kind in ("flow", "sold", "order") and "item" in word_kinds(header):  # "Product sold"
            holds_dates = table.mostly(column, lambda text: is_date(text) or is_timestamp(text))
            return kind if holds_dates else "item"
        return kind

    def _find_column(self, name: str) -> int:
        """Returns the one column with this header, or raises `ValueError`."""
        header = normalize_name(name)
        if header not in self.headers:
            choices = quote_names(self.table.header)
            raise ValueError(f"there is no column {name!r}: names= (--map) takes {choices}")
        if self.headers.count(header) > 1:
            raise ValueError(f"several columns are named {name!r}: rename all but one")
        return self.headers.index(header)

    def loosen_kinds(self) -> None:
        """Infers the kinds again, ignoring unknown words. It is safe once no header is an item."""
        self.kinds = {j: self._infer_kind(j, loosely=True) for j in self.kinds}

    def assign(self, role: str, column: int) -> None:
        """Gives a role to a column. Raises `ValueError` if another column has the same header."""
        header = self.headers[column]
        self.roles[role] = self._find_column(header) if header else column
        del self.kinds[column]

    # Selecting among the unassigned columns

    def of_kind(self, *kinds: str) -> list[int]:
        """Returns the columns of these kinds, ordered by kind and then by position."""
        return [j for kind in kinds for j in self.kinds if self.kinds[j] == kind]

    def numeric_columns(self, *kinds: str) -> list[int]:
        """Returns the numeric columns of these kinds, or of any kind if none is given."""
        return [j for j in (self.of_kind(*kinds) if kinds else self.kinds) if j in self.numeric]

    def text_columns(self, *kinds: str) -> list[int]:
        """Returns the columns of these kinds that are not numeric."""
        return [j for j in self.of_kind(*kinds) if j not in self.numeric]

    def with_header(self, *headers: str) -> list[int]:
        """Returns the columns whose normalized header is one of these."""
        return [j for j in self.kinds if self.headers[j] in headers]

    def unrecognized_columns(self) -> list[int]:
        """Returns the numeric or empty columns with an unknown header, which may name an item."""
        table, columns = self.table, []
        for j in self.of_kind(UNKNOWN, "id"):
            if not table.header[j] or TOTAL.fullmatch(table.header[j]):
                continue
            if self.kinds[j] == "id" and table.is_row_counter(j):
                continue
            if j in self.numeric or table.is_empty(j):
                columns.append(j)
        return sorted(columns)

    def receipt_columns(self) -> list[int]:
        """Returns the columns that identify a sale or its buyer, such as `invoice no`."""
        return [
            j
            for j in self.of_kind("log", "id", "order", "sales")
            if RECEIPT.search(header_words(self.table.header[j]))
            and not (j in self.numeric and self.headers[j] == "order")  # the units ordered
        ]

    # Facts about the whole table

    @property
    def units_column(self) -> int | None:
        """The column of the sales, or else that of the demand, if either has been assigned."""
        return self.roles.get("sales", self.roles.get("demand"))

    @property
    def has_units(self) -> bool:
        """Whether it is settled where the units sold come from."""
        return self.counts_rows or self.units_column is not None

    @property
    def is_log(self) -> bool:
        """Whether there are signs of a transaction log, such as times of day or receipt numbers."""
        has_hours = any(re.search(r"\bhour|time", self.headers[j]) for j in self.of_kind("date"))
        return (
            self.has_timestamps or has_hours or bool(self.of_kind("log") or self.receipt_columns())
        )

    @property
    def has_varying_times(self) -> bool:
        """Whether the dates have times of day that differ, rather than all being midnight."""
        if not self.has_timestamps:
            return False
        stamps = Column.encode(self.table.cells[:SAMPLE_ROWS, self.roles["date"]]).texts
        times = {stamp[stamp.find(":") - 2 :][:5] for stamp in stamps if ":" in stamp}
        return len(times) > 1

    def provisional_items(self) -> np.ndarray:
        """Returns a code for each row's item, for the steps that run before keys are chosen."""
        items = [self.roles["item"]] if "item" in self.roles else self.of_kind("item")
        keys = (items or self.text_columns("name", "id", "group", UNKNOWN)) + self.of_kind("place")
        return group_codes((self.table.column(j).codes for j in keys), len(self.table.cells))
