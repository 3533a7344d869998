"""Which columns are dates, measures and keys. Headers are evidence, and the content decides."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from jaxinv.tables.dates import is_date, is_period
from jaxinv.tables.quantities import FLAGS, is_number, readings
from jaxinv.tables.table import Column, Sheet, key, listing
from jaxinv.tables.words import kind_of

ROLES = "sales", "demand", "date", "item", "stock", "order", "in_stock", "sold_out"
KEY_KINDS = "item", "id", "place", "name", "group"
_DATE_HEADERS = (
    r"date|ds",
    r"(order|sales?|invoice|transaction) ?date|.*start.*",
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


class Roles:
    """`of` has the column of each role, and `kinds` what the other columns seem to be."""

    def __init__(self, table: Sheet, names: Mapping[str, str]) -> None:
        self.table, self.keys = table, [key(name) for name in table.header]
        self.of = {role: self._named(name) for role, name in names.items()}
        if len(set(self.of.values())) < len(self.of):
            raise ValueError("names= (--map) gives two roles to one column")
        free = [j for j in range(len(self.keys)) if j not in self.of.values()]
        self.numeric = {j for j in free if table.mostly(j, is_number)}
        self.kinds = {
            j: kind_of(table.header[j], j not in self.numeric and table.mostly(j, bool))
            for j in free
        }
        self.has_item = "item" in self.of or bool(self.having("item"))
        if self.has_item:  # then no column is an item, whatever its name
            self.kinds = {j: kind_of(table.header[j], True) for j in free}
        self.across = self._periods_across()
        self.date_parts: list[int] = []
        if "date" not in self.of and not self.across and (found := self._date_columns()):
            self.take("date", found[0])

    def _named(self, name: str) -> int:
        if key(name) not in self.keys:
            raise ValueError(f"there is no column {name!r}, only {listing(self.table.header)}")
        if self.keys.count(key(name)) > 1:
            raise ValueError(f"several columns are named {name!r}: rename all but one")
        return self.keys.index(key(name))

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
        dated = [j for j in found if is_date(header[j])]
        found = dated if 2 * len(dated) > len(found) else found
        return [j for j in found if "q" not in self.keys[j]] or found

    def _periods_across(self) -> list[int]:
        names = [self.table.header[j] for j in self.periods()]
        if len(names) < 2 or "date" in self.of or {"sales", "demand"} & {*self.of, *self.keys}:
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
                return named
        if len(dated) > 1:
            headers = listing([self.table.header[j] for j in dated])
            raise ValueError(
                f"several columns hold dates ({headers}): choose with {map_option('date')}"
            )
        numbered = [j for j in self.having("date") if self.table.mostly(j, is_period)]
        named = [j for j in self.having("date") if re.search("dat|stamp|fecha", self.keys[j])]
        finest = (self._part(x, numbered) for x in ("period|ds|date", *_PARTS, "year|yr|jahr"))
        return dated or named or [j for j in finest if j is not None]

    def _part(self, words: str, among: Sequence[int]) -> int | None:
        header = re.compile(f"(iso )?({words})( no| nr| num.*)?")
        return next((j for j in among if header.fullmatch(self.keys[j])), None)

    def labels(self) -> tuple[Column, bool]:
        """Each row's period, with its year if that stands apart; and whether it had a time."""
        table, date, rest = self.table, self.of["date"], self.having("date")
        if table.mostly(date, lambda x: is_date(x[: max(x.find(":") - 2, 0)].rstrip("T ,"))):
            return table.days(date), True
        year, month = self._part("year|yr|jahr", rest), self._part("month|monat", rest)
        spelling = next((y for x, y in _PARTS.items() if self._part(x, [date]) is not None), "")
        lacks_part = year is None or ("{1}" in spelling and month is None)
        if not spelling or lacks_part or table.mostly(date, is_date):
            return table.column(date), False
        self.date_parts = [j for j in (year, month) if j is not None]
        columns = self.date_parts[0], date if month is None else month, date
        parts = [table.column(j).map(lambda x: x.lstrip("QW"), object) for j in columns]
        rows = zip(*parts, strict=True)
        labels = [spelling.format(*x) if x[0] and x[2] else x[0] or x[2] for x in rows]
        return Column.of(labels), False

    def find_units(self) -> None:
        """Units sold, by name; a column of sales beside them must prove to be their worth."""
        if self.of.keys() & {"sales", "demand"}:
            return
        sold, units, sales, demand = (
            [j for j in self.having(x) if j in self.numeric or self.keys[j] == x]
            for x in ("sold", "units", "sales", "demand")
        )
        prophets = [j for j in self.kinds if self.keys[j] == "y" and "ds" in self.keys]
        units = sold or units or prophets
        sales = [j for j in sales if self.keys[j] == "sales"] or sales
        if len(units) == len(sales) == 1 and self._is_worth(sales[0], units[0]):
            sales = []
        elif len(sales) == 1 and not units and self._is_money(sales[0]):
            raise ValueError(
                f"{self.table.name(sales[0])} seems to be money: "
                f"name the units with {map_option('sales')}"
            )
        found = units + sales + demand
        if len({self.keys[j] for j in found}) > 1:
            cause = (
                "there is both a sales and a demand column"
                if demand and found != demand
                else "several columns may be the units"
            )
            headers = listing([self.table.header[j] for j in found])
            raise ValueError(
                f"{cause} ({headers}): choose with {map_option('sales')} or {map_option('demand')}"
            )
        if found:
            self.take("demand" if demand else "sales", found[0])

    def _is_worth(self, column: int, units: int) -> bool:
        worth, count = self._numbers(column), self._numbers(units)
        signs_agree = np.mean(np.sign(count) == np.sign(worth)) > 0.95
        return bool(signs_agree and (np.mean(abs(worth) >= abs(count)) > 0.9 or (worth % 1).any()))

    def _is_money(self, column: int) -> bool:
        """It has fractions, and is a whole multiple of some price."""
        worth = self._numbers(column)
        counts = (worth / x for x in map(self._numbers, self.having("money")) if (x > 0).all())
        return bool((worth % 1).any()) and any(np.allclose(x, np.round(x)) for x in counts)

    def _numbers(self, column: int) -> np.ndarray:
        """Of the first rows, roughly."""
        first = Column.of(self.table.cells[:500, column].tolist())
        return first.map(
            lambda x: min(readings(re.sub(r"[^\d.,-]", "", x)).values(), default=0, key=abs), float
        )

    def find_stock(self) -> None:
        """Closing stock, flags, and orders."""
        for j in self.having("out", "flag", "stock", "order"):
            kind, name = self.kinds[j], self.keys[j]
            texts = self.table.column(j).texts
            is_flag = all(x in ("0", "1", "") or x.lower() in FLAGS for x in texts)
            role = {"out": "sold_out", "flag": "in_stock" if is_flag else "stock"}.get(kind, kind)
            if kind == "stock" and is_flag and re.search(r"in ?stock|flag|status", name):
                role = "in_stock"
            others = [self.keys[i] for i in self.having(kind) if i != j]
            another_closes = any(re.search("clos|end", x) for x in others)
            if role not in self.of and j in self.numeric and not another_closes:
                self.take(role, j)
