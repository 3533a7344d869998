"""A network file: a row for each node, with its supplier and its terms."""

import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxinv.tables.cells import Cells, load_sheets
from jaxinv.tables.quantities import infer_decimal, is_missing, parse_quantity
from jaxinv.tables.table import Sheet, key, listing
from jaxinv.tables.words import TOTAL

D = TypeVar("D")
HEADERS = {
    "node": r"(node|location|site|stage|facility)( name| id)?|name|id",
    "supplier": r"supplier|supplied by|parent( node)?|source|upstream",
    "lead_time": r"lead ?time|lieferzeit",
    "holding": r"holding( cost)?",
    "demand": r"demand( distribution)?",
    "price": r"(unit )?margin|price",
    "patience": r"patience",
    "backorder_cost": r"back ?order cost",
}
OPTIONAL = "backorder_cost", "price"  # a column that is left out is 0
OF_SHOPS = "price", "patience", "backorder_cost"  # which mean nothing where there is no demand
BOUNDS = {"lead_time": 1_000, "patience": 1}
NO_VALUE = "-", "\u2013", "\u2014"  # beside those that any table takes for a blank
OUTSIDE = "outside", "external"  # as a supplier, unless a node has that name


def _field(header: str) -> str | None:
    name = key(re.sub(r"\(.*\)|[-.%]|(?<=[a-z])(?=[A-Z])", " ", header))
    return next((field for field, words in HEADERS.items() if re.fullmatch(words, name)), None)


def _sheet(cells: Cells) -> Sheet:
    return Sheet(cells, [x for x in cells.grid[:50].flat if isinstance(x, str) and _field(x)])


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
        sheets = [
            _sheet(x) for x in load_sheets(source, encoding, None).values() if len(x.grid) > 1
        ]
        sheets = [x for x in sheets if {"node", "supplier"} <= set(map(_field, x.header))]
        if len(sheets) != 1:
            raise ValueError(f"it needs one table, with the columns {listing(list(HEADERS))}")
        self.table = table = sheets[0]
        fields = list(map(_field, table.header))
        self.places = {field: fields.index(field) for field in HEADERS if field in fields}
        for field in HEADERS:
            if fields.count(field) > 1:
                alike = [x for x in table.header if _field(x) == field]
                raise ValueError(f"the columns {listing(alike)} could each be {field}")
            if field not in fields and field not in OPTIONAL:
                raise ValueError(f"it has no column {field!r}")
        if table.overlong.any():
            raise ValueError(
                f"row {table.numbers[table.overlong.argmax()]} has more cells than the header; "
                'a demand with a comma needs quotes, as in "gamma:4,2"'
            )

        numeric = [self.places[x] for x in ("holding", *OF_SHOPS) if x in self.places]
        texts = {x for place in numeric for x in table.column(place).texts}
        # Prices and shares have decimals far more often than thousands.
        by_delimiter = {",": ".", ";": ","}.get(table.source.delimiter or "")
        self.mark = decimal or infer_decimal(texts - {x for x in texts if x.isdecimal()}, None)
        self.mark = self.mark or by_delimiter or ("." if "," not in "".join(texts) else None)
        unused = [x for x, field in zip(table.header, fields, strict=True) if x and not field]
        self.notes = [f"columns of the network left out: {listing(unused, 5)}"] * bool(unused)
        self.rows = [row for row in range(len(table.cells)) if not self._is_a_total(row)]
        self.notes += ["a row of totals is left out"] * (len(self.rows) < len(table.cells))

    def _is_a_total(self, row: int) -> bool:
        name = self._text(row, "node")
        supplies = name in self.table.column(self.places["supplier"]).texts
        return bool(TOTAL.fullmatch(name)) and not supplies and not self._text(row, "demand")

    def columns(self, parse_demand: Callable[[str], D]) -> tuple[dict[str, list], list[str]]:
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
        return found, self.notes

    def _text(self, row: int, field: str) -> str:
        text = self.table.column(self.places[field]).text(row) if field in self.places else ""
        return "" if is_missing(text) or text in NO_VALUE else text

    def _error(self, row: int, field: str, problem: object) -> ValueError:
        node = self.table.column(self.places["node"]).text(row)
        return ValueError(f"{self.table.where(row, self.places[field])} ({node[:60]!r}): {problem}")

    def _name(self, row: int) -> str:
        if not (name := self.table.column(self.places["node"]).text(row)):
            raise self._error(row, "node", "the node has no name")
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
        if self.mark == ",":  # where there is one parameter, a comma can only be the decimal mark
            text = re.sub(r"(?i)((?:poisson|geometric) ?: ?\d+),(?=\d+)", r"\1.", text)
        try:
            return parse(text)
        except ValueError as error:
            raise self._error(row, "demand", error) from None

    def _number(self, row: int, field: str, is_shop: bool) -> float:
        if not (text := self._text(row, field)):
            if field in OPTIONAL or (field in OF_SHOPS and not is_shop):
                return 0.0
            raise self._error(row, field, "a number is needed")
        is_percent = text.endswith("%") or "%" in self.table.header[self.places[field]]
        if is_percent and field != "patience":
            raise self._error(row, field, "only the patience may be a percentage")
        try:
            value = parse_quantity(text.strip("$€£% "), self.mark, np.inf) / 100**is_percent
        except ValueError as error:
            raise self._error(row, field, f"{text[:40]!r} {error}") from None
        if not 0 <= value <= (most := BOUNDS.get(field, np.inf)):
            span = "at least 0" if most == np.inf else f"from 0 to {most:,}"
            raise self._error(row, field, f"it must be {span}, not {text}")
        if field == "lead_time" and value % 1:
            raise self._error(row, field, f"it must be a whole number of periods, not {text}")
        return int(value) if field == "lead_time" else value
