"""Which columns are dates, measures and keys. Headers are evidence, and the content decides."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from jaxinv.tables.columns import Column, combined
from jaxinv.tables.dates import is_counted_back, is_date, is_period, is_present
from jaxinv.tables.table import Sheet, key, listing
from jaxinv.tables.words import RECEIPT, TOTAL, kind_of, spelled, word_kinds

ROLES = "sales", "demand", "date", "item", "stock", "order", "in_stock", "sold_out"
KEY_KINDS = "item", "id", "place", "name", "group"
EACH_ROW = "1"  # in place of the header of the sales: each row is one unit
_MONEY = re.compile(
    r"-?([$€£₹¥]|R\$?|Rs\.?) ?-?\d[\d ,.]*[.,]\d\d|-?[$€£₹¥] ?[\d,.]+|[\d ,.-]+[$€£]"
)
_DATE_HEADERS = (
    r"date|ds",
    r"(order|sales?|invoice|transaction) ?date|.*start.*",
    r"created( at| on)?|(posting|purchase) ?date|order purchase timestamp",
    r"period|day|week|month",
)
_PARTS = {
    "day|tag": "{0}-{1}-{2}",
    "week|wk|woche|kw": "{0}-W{2}",
    "month|monat": "{0}-{2}",
    "quarter": "{0}-Q{2}",
}


def map_option(role: str) -> str:
    return f"names={{'{role}': HEADER}} (--map {role}=HEADER)"


def _is_timestamp(text: str) -> bool:
    return is_date(text[: max(text.find(":") - 2, 0)].rstrip("T ,"))


def _is_day(text: str) -> bool:
    return is_date(text) or _is_timestamp(text)


class Roles:
    """What each column of a table is for, as far as that is settled.

    Attributes:
        of: The column of each role that has one.
        kinds: What the other columns seem to be, as `words.kind_of` has it.
        across: The columns whose headers are periods.
        labels: Each row's period, if a column holds it.
        counts_rows: Whether each row is one unit sold.
    """

    def __init__(self, table: Sheet, names: Mapping[str, str]) -> None:
        self.table, self.keys = table, [key(name) for name in table.header]
        self.counts_rows = str(names.get("sales")) == EACH_ROW and EACH_ROW not in self.keys
        headers = {x: y for x, y in names.items() if not (x == "sales" and self.counts_rows)}
        self.of = {role: self._named(name) for role, name in headers.items()}
        if len(set(self.of.values())) < len(self.of):
            raise ValueError("names= (--map) gives two roles to one column: leave one out")
        free = [j for j in range(len(self.keys)) if j not in self.of.values()]
        self.numeric = {j for j in free if table.holds_numbers(j)}
        self.kinds = {j: self._kind(j, False) for j in free}
        self.has_item = "item" in self.of or bool(self.having("item"))
        if self.has_item:
            self.loosen()
        self.across = self._periods_across()
        self.date_parts: list[int] = []
        if "date" not in self.of and not self.across and (found := self._date_columns()):
            self.take("date", found[0])
        self.labels: Column | None = None
        self.is_timed = False
        if "date" in self.of:
            self.labels, self.is_timed = self._labels()

    def loosen(self) -> None:
        """Once no column can be an item, one known word is enough to tell a header's kind."""
        self.kinds = {j: self._kind(j, True) for j in self.kinds}

    def _kind(self, column: int, loosely: bool) -> str:
        """The header's kind. That of a text may have unknown words, since it is no item's sales."""
        table, header = self.table, self.table.header[column]
        if column in self.numeric or not table.mostly(column, bool):
            return kind_of(header, loosely)
        if table.mostly(column, _MONEY.fullmatch):
            return "money"
        kind = kind_of(header, True)
        names_item = "item" in word_kinds(header)
        is_of_goods = kind in ("flow", "sold", "order") and not table.mostly(column, _is_day)
        return "item" if names_item and is_of_goods else kind  # as in Product sold

    def _named(self, name: str) -> int:
        if key(name) not in self.keys:
            raise ValueError(
                f"there is no column {name!r}: names= (--map) takes {listing(self.table.header)}"
            )
        if self.keys.count(key(name)) > 1:
            raise ValueError(f"several columns are named {name!r}: rename all but one")
        return self.keys.index(key(name))

    @property
    def has_quantity(self) -> bool:
        return self.counts_rows or bool(self.of.keys() & {"sales", "demand"})

    @property
    def is_log(self) -> bool:
        """Whether an item may have several rows to a day: there are times, receipts or the like."""
        has_hours = any(re.search(r"\bhour|time", self.keys[j]) for j in self.having("date"))
        return self.is_timed or has_hours or bool(self.having("log") or self.receipts())

    @property
    def has_times_of_day(self) -> bool:
        """Whether the dates have times that differ, and not all midnight."""
        if not self.is_timed:
            return False
        stamps = Column.of(self.table.cells[:500, self.of["date"]]).texts
        return len({x[x.find(":") - 2 :][:5] for x in stamps if ":" in x}) > 1

    def receipts(self) -> list[int]:
        """The columns that identify a sale or its buyer. `transactions` would only count them."""
        kinds = "log", "id", "order", "sales"
        headers = {j: spelled(self.table.header[j]) for j in self.having(*kinds)}
        return [
            j
            for j, header in headers.items()
            if RECEIPT.search(header) and (j not in self.numeric or self.keys[j] != "order")
        ]

    def numbers(self, *kinds: str) -> list[int]:
        """The columns of numbers that have no role yet; if `kinds` are given, of those kinds."""
        return [j for j in (self.having(*kinds) if kinds else self.kinds) if j in self.numeric]

    def headed(self, *keys: str) -> list[int]:
        return [j for j in self.kinds if self.keys[j] in keys]

    def plain_columns(self) -> list[int]:
        """Those of numbers or blanks whose header says nothing, and so may be an item's name."""
        table = self.table
        named = [j for j in self.having("", "id") if table.header[j]]
        named = [j for j in named if not TOTAL.fullmatch(table.header[j])]
        named = [j for j in named if self.kinds[j] == "" or not table.is_counter(j)]
        return sorted(j for j in named if j in self.numeric or not table.mostly(j, bool))

    def having(self, *kinds: str) -> list[int]:
        return [j for kind in kinds for j in self.kinds if self.kinds[j] == kind]

    def take(self, role: str, column: int) -> None:
        self.of[role] = self._named(self.keys[column]) if self.keys[column] else column
        del self.kinds[column]

    def periods(self) -> list[int]:
        """The headers that are periods, less any subtotals for years or quarters among them."""
        header = self.table.header
        found = [
            j for j in self.kinds if is_period(header[j]) or re.fullmatch(r"X[\d.]+", header[j])
        ]
        if any(is_counted_back(header[j]) for j in found):
            found = sorted({*found, *(j for j in self.kinds if is_present(header[j]))})
        dated = [j for j in found if is_date(header[j])]
        found = dated if 2 * len(dated) > len(found) else found
        return [j for j in found if "q" not in self.keys[j]] or found

    def _periods_across(self) -> list[int]:
        """The headers that are periods, if they are enough to show a row for each item."""
        if self.has_quantity or "date" in self.of:
            return []
        names = [self.table.header[j] for j in self.periods()]
        if len(names) < 2 or self.headed("sales", "demand"):
            return []
        few_are_dates = sum(map(is_date, names[:9])) < 3
        if few_are_dates and any(self.table.mostly(j, is_date) for j in self.kinds):
            return []
        # Numbers may be item codes, so they must count up by one, beside a column of names.
        numbers = [int(name) for name in names if name.isdecimal()]
        in_turn = all(b == a + 1 for a, b in pairwise(numbers)) and self.kinds.keys() - self.numeric
        is_dated = any(self.keys[j] != "year" for j in self.having("date") if j in self.numeric)
        return self.periods() if self.has_item or not numbers or (in_turn and not is_dated) else []

    def _date_columns(self) -> list[int]:
        """One that holds dates, else one of numbered periods; the best named first."""
        if "date" in self.keys:
            return [self.keys.index("date")]
        taken = "item", "sku", "sales", "demand", "stock"
        free = [j for j in self.kinds if self.keys[j] not in taken]
        dated = [j for j in free if self.table.mostly(j, is_date)]
        plausible = [j for j in dated if self.kinds[j] in ("date", "log", "")]
        dated = plausible or [j for j in dated if j == 0]
        for words in _DATE_HEADERS:
            if named := [j for j in dated if re.fullmatch(words, self.keys[j])]:
                if dated[1:]:
                    other = self.table.remedy(f"; if not, give {map_option('date')}", "")
                    self.table.notes.append(
                        f"{self.table.name(named[0])} is taken as the date{other}"
                    )
                return named
        if len(dated) > 1:
            headers = listing([self.table.header[j] for j in dated])
            remedy = self.table.remedy(
                f"choose with {map_option('date')}", "head the right one date"
            )
            raise ValueError(f"several columns hold dates ({headers}): {remedy}")
        numbered = [j for j in self.having("date") if self.table.mostly(j, is_period)]
        named = [j for j in self.having("date") if re.search("dat|stamp|fecha", self.keys[j])]
        stamps = [j for j in self.numbers("log") if "stamp" in self.keys[j]]  # as in time stamp
        finest = (self._part(x, numbered) for x in ("period|ds|date", *_PARTS, "year|yr|jahr"))
        return dated or named or stamps or [j for j in finest if j is not None]

    def _part(self, words: str, among: Sequence[int]) -> int | None:
        header = re.compile(f"(iso )?({words})( no| nr| num.*)?")
        return next((j for j in among if header.fullmatch(self.keys[j])), None)

    def _labels(self) -> tuple[Column, bool]:
        """Each row's period, with its year if that stands apart; and whether it had a time."""
        table, date, rest = self.table, self.of["date"], self.having("date")
        if table.mostly(date, _is_timestamp):
            return table.days(date), True
        if not self.receipts() and table.is_outline(date):
            table.fill_down(date)
        year, month = self._part("year|yr|jahr", rest), self._part("month|monat", rest)
        spelling = next((y for x, y in _PARTS.items() if self._part(x, [date]) is not None), "")
        lacks_part = year is None or ("{1}" in spelling and month is None)
        if not spelling or lacks_part or table.mostly(date, is_date):
            return table.column(date), False
        self.date_parts = [j for j in (year, month) if j is not None]
        columns = self.date_parts[0], date if month is None else month, date
        bare = re.compile(r"^[QW]|[.,]0+$")  # a column with a blank is often saved as 2024.0
        parts = [table.column(j).map(lambda x: bare.sub("", x), object) for j in columns]
        rows = zip(*parts, strict=True)
        labels = [spelling.format(*x) if x[0] and x[2] else x[0] or x[2] for x in rows]
        return Column.of(labels), False

    def rough_items(self) -> np.ndarray:
        """A code for each row's item, by every column that may be a key, before keys are chosen."""
        named = [self.of["item"]] if "item" in self.of else self.having("item")
        texts = [j for j in self.having("name", "id", "group", "") if j not in self.numeric]
        keys = (named or texts) + self.having("place")
        return combined((self.table.column(j).codes for j in keys), len(self.table.cells))
