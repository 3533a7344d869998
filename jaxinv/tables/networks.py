"""A network file: a row for each node, with its supplier and its terms."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from jaxinv.tables.quantities import USUAL_MARK, is_error, is_missing, shown_marks
from jaxinv.tables.table import key, listing
from jaxinv.tables.terms import SHARED_HEADERS, Numbers, table_of_terms, term_among
from jaxinv.tables.words import TOTAL

D = TypeVar("D")
HEADERS = {
    "node": r"(node|location|site|stage|facility)( name| id)?|name|id",
    "supplier": r"supplier|supplied by|parent( node)?|source|upstream",
    "demand": r"demand( distribution)?",
    **SHARED_HEADERS,
}
OPTIONAL = "backorder_cost", "price"  # a column that is left out is 0
OF_SHOPS = "price", "patience", "backorder_cost"  # which mean nothing where there is no demand
BOUNDS = {"lead_time": 1_000, "patience": 1}
NO_VALUE = "-", "\u2013", "\u2014"  # beside those that any table takes for a blank
OUTSIDE = "outside", "external"  # as a supplier, unless a node has that name


def read_network(
    source: object, parse_demand: Callable[[str], D], decimal: str | None, encoding: str | None
) -> tuple[dict[str, list], list[str]]:
    """Each of `HEADERS` as a list over the nodes, and notes on what was left out or assumed."""
    try:
        return _Reader(source, decimal, encoding).columns(parse_demand)
    except ValueError as error:
        name = source if isinstance(source, str) or hasattr(source, "__fspath__") else "given"
        raise ValueError(f"cannot read the network {name}: {error}") from None


class _Reader:
    """Finds the one table with nodes and suppliers, the column of each field, and the decimal mark.

    Then it reads cell by cell, so that an error can name the row, the column and the node.
    """

    def __init__(self, source: object, decimal: str | None, encoding: str | None) -> None:
        field_of, wanted = partial(term_among, HEADERS), f"the columns {listing(list(HEADERS))}"
        self.table = table = table_of_terms(
            source, encoding, field_of, {"node", "supplier"}.issubset, wanted
        )
        fields = list(map(field_of, table.header))
        self.places = {field: fields.index(field) for field in HEADERS if field in fields}
        for field in HEADERS:
            if fields.count(field) > 1:
                alike = [x for x in table.header if field_of(x) == field]
                raise ValueError(f"the columns {listing(alike)} could each be {field}: keep one")
            if field not in fields and field not in OPTIONAL:
                raise ValueError(f"it has no column {field!r}: add one")
        if table.overlong.any():
            raise ValueError(
                f"row {table.numbers[table.overlong.argmax()]} has more cells than the header; "
                'a demand with a comma needs quotes, as in "gamma:4,2"'
            )

        table.note_left_out(j for j, field in enumerate(fields) if not field)
        is_total = np.array([self._is_a_total(row) for row in range(len(table.cells))], bool)
        table.note_rows("totals are left out", is_total)
        is_remark = np.array([self._is_a_remark(row) for row in range(len(table.cells))], bool)
        table.note_rows("rows with no node and no number are left out", is_remark)
        self.rows = np.flatnonzero(~is_total & ~is_remark).tolist()
        numeric = {x: j for x, j in self.places.items() if x in SHARED_HEADERS}
        self.numbers = Numbers(table, numeric, self.rows, decimal, NO_VALUE)
        shown = shown_marks(x for j in numeric.values() for x in table.column(j).texts)
        usual = decimal or USUAL_MARK.get(table.source.delimiter)
        self.has_decimal_comma = shown == {","} or usual == ","

    def _is_a_remark(self, row: int) -> bool:
        """Such as a row of units below the header."""
        texts = (self.table.column(j).text(row) for j in self.places.values())
        is_nameless = not self.table.column(self.places["node"]).text(row)
        return is_nameless and not re.search(r"\d", "".join(texts))

    def _is_a_total(self, row: int) -> bool:
        name = self._text(row, "node")
        supplies = name in self.table.column(self.places["supplier"]).texts
        return bool(TOTAL.fullmatch(name)) and not supplies and not self._text(row, "demand")

    def columns(self, parse_demand: Callable[[str], D]) -> tuple[dict[str, list], list[str]]:
        """The fields as lists over the nodes, and the notes."""
        for row in self.rows:
            for field in "node", "supplier", "demand":
                text = self.table.column(self.places[field]).text(row)
                if is_error(text) and (field == "node" or text != "#N/A"):
                    cause = f"{text!r} is a spreadsheet's error: mend its formula"
                    raise self._error(row, field, cause)
        for field in "supplier", "demand":
            column = self.places[field]
            what = f"#N/A in {self.table.name(column)} is taken as blank"
            self.table.note_rows(what, self.table.column(column).map(is_error))
        names = [self._name(row) for row in self.rows]
        demands = [self._demand(row, parse_demand) for row in self.rows]
        by_key = {key(name): name for name in names}
        found: dict[str, list] = {
            "node": names,
            "supplier": [self._supplier(row, names, by_key) for row in self.rows],
            "demand": demands,
        }
        for field in "lead_time", "holding", *OF_SHOPS:
            pairs = zip(self.rows, demands, strict=True)
            found[field] = [self._number(row, field, x is not None) for row, x in pairs]
        self.table.note_encoding(names)
        return found, self.table.notes

    def _text(self, row: int, field: str) -> str:
        text = self.table.column(self.places[field]).text(row) if field in self.places else ""
        return "" if is_missing(text) or text in NO_VALUE else text

    def _error(self, row: int, field: str, problem: object) -> ValueError:
        node = self.table.column(self.places["node"]).text(row)
        return ValueError(f"{self.table.where(row, self.places[field])} ({node[:60]!r}): {problem}")

    def _name(self, row: int) -> str:
        if not (name := self.table.column(self.places["node"]).text(row)):
            raise self._error(row, "node", "the node has no name: give it one")
        return name

    def _supplier(self, row: int, names: list[str], by_key: dict[str, str]) -> str | None:
        """A column of numbers with a blank holds reals, so that node 1 is supplier 1.0."""
        text = self.table.column(self.places["supplier"]).text(row)
        if text in names:
            return text
        if known := by_key.get(key(re.sub(r"(?<=\d)[.,]0+$", "", text))):
            return known
        return None if key(text) in OUTSIDE else self._text(row, "supplier") or None

    def _demand(self, row: int, parse: Callable[[str], D]) -> D | None:
        if (text := self._text(row, "demand")) in ("", "0"):
            return None
        if self.has_decimal_comma:  # with one parameter, a comma can only be the decimal mark
            text = re.sub(r"(?i)((?:poisson|geometric) ?: ?\d+),(?=\d+)", r"\1.", text)
        try:
            return parse(text)
        except ValueError as error:
            raise self._error(row, "demand", error) from None

    def _number(self, row: int, field: str, is_shop: bool) -> float:
        """A field's number, within its bounds; 0 for a blank where none is needed."""
        try:
            value = self.numbers.at(row, field) if field in self.places else math.nan
        except ValueError as error:
            raise self._error(row, field, error) from None
        if math.isnan(value):
            if field in OPTIONAL or (field in OF_SHOPS and not is_shop):
                return 0.0
            raise self._error(row, field, "a number is needed")
        text = self._text(row, field)
        if not 0 <= value <= (most := BOUNDS.get(field, np.inf)):
            span = "at least 0" if most == np.inf else f"from 0 to {most:,}"
            raise self._error(row, field, f"it must be {span}, not {text}")
        if field == "lead_time" and value % 1:
            raise self._error(row, field, f"it must be a whole number of periods, not {text}")
        return int(value) if field == "lead_time" else value
