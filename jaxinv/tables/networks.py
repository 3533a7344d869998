"""Reading a network file, which has one row for each node of a supply network.

`parameters` loads the table and parses its numbers. This module checks each cell, so that an error
can name the row, the column and the node. Whether the nodes form a tree is for
`jaxinv.models.Network` to check. A *shop* is a node that has a demand.
"""

import math
import os
import re
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from jaxinv.tables.messages import quote_names
from jaxinv.tables.parameters import (
    COMMON_FIELDS,
    ParameterValues,
    load_parameter_table,
    match_field,
)
from jaxinv.tables.parse.numbers import USUAL_MARK, evident_marks, is_error, is_missing
from jaxinv.tables.parse.text import normalize_name
from jaxinv.tables.words import TOTAL

Demand = TypeVar("Demand")  # this package knows no distributions, so the caller parses them

_FIELDS = {  # the pattern of each field's headers
    "node": r"(node|location|site|stage|facility)( name| id)?|name|id",
    "supplier": r"supplier|supplied by|parent( node)?|source|upstream",
    "demand": r"demand( distribution)?",
    **COMMON_FIELDS,
}
_OPTIONAL_FIELDS = "backorder_cost", "price"  # 0 where the column or the cell is absent
_SHOP_FIELDS = "price", "patience", "backorder_cost"  # may be blank for a node without demand
# Patience is a probability. The bound on the lead time is a judgement, meant to catch a typo.
_UPPER_BOUNDS = {"lead_time": 1_000, "patience": 1}
_DASHES = "-", "\u2013", "\u2014"  # in a network file, a dash is a missing value
_OUTSIDE_SUPPLIER = "outside", "external"  # unless a node has that name


def read_network(
    source: object, parse_demand: Callable[[str], Demand], decimal: str | None, encoding: str | None
) -> tuple[dict[str, list], list[str]]:
    """Reads a network file.

    Args:
        source, decimal, encoding: As for `read_sales`.
        parse_demand: Turns a text such as `poisson:3` into a distribution, or raises `ValueError`.

    Returns:
        The arguments of `Network` by name, each a list with one value for each node; and notes on
        what was left out or assumed.
    """
    try:
        reader = _NetworkReader(source, parse_demand, decimal, encoding)
        return reader.read_fields(), reader.table.notes
    except ValueError as error:
        name = source if isinstance(source, str | os.PathLike) else "given"
        raise ValueError(f"cannot read the network {name}: {error}") from None


class _NetworkReader(Generic[Demand]):
    """Reads the cells of a network file.

    Attributes:
        table: The one table that has nodes and suppliers.
        columns: The column of each field.
        rows: The rows that are nodes.
        values: The numbers of the numeric fields.
        has_decimal_comma: Whether the file writes 2.5 as 2,5.
    """

    def __init__(
        self,
        source: object,
        parse_demand: Callable[[str], Demand],
        decimal: str | None,
        encoding: str | None,
    ) -> None:
        """Loads the table, finds its columns and its rows of nodes, and parses its numbers."""
        self.parse_demand = parse_demand
        description = f"the columns {quote_names(list(_FIELDS))}"
        field_of = partial(match_field, _FIELDS)
        table = load_parameter_table(source, encoding, field_of, ("node", "supplier"), description)
        self.table = table
        self.columns = self._field_columns()
        advice = 'a demand with a comma needs quotes, as in "gamma:4,2"'
        table.check_not_overlong(np.arange(len(table.cells)), advice)
        table.note_unused_columns(
            j for j, header in enumerate(table.header) if not field_of(header)
        )
        self.rows = self._node_rows()

        numeric = {field: j for field, j in self.columns.items() if field in COMMON_FIELDS}
        self.values = ParameterValues(table, numeric, self.rows, decimal, _DASHES)
        evident = evident_marks(text for j in numeric.values() for text in table.column(j).texts)
        expected = decimal or USUAL_MARK.get(table.source.delimiter)
        self.has_decimal_comma = evident == {","} or expected == ","

    def _field_columns(self) -> dict[str, int]:
        """Returns the column of each field, or raises `ValueError` if one is absent or doubled."""
        fields = [match_field(_FIELDS, header) for header in self.table.header]
        columns = {}
        for field in _FIELDS:
            matches = [j for j in range(len(fields)) if fields[j] == field]
            if len(matches) > 1:
                headers = self.table.names(matches)
                raise ValueError(f"the columns {headers} could each be {field}: keep one")
            if matches:
                columns[field] = matches[0]
            elif field not in _OPTIONAL_FIELDS:
                raise ValueError(f"it has no column {field!r}: add one")
        return columns

    def _node_rows(self) -> list[int]:
        """Returns the rows that are neither totals nor remarks, and notes the others."""
        rows = range(len(self.table.cells))
        is_total = np.array([self._is_total(row) for row in rows], bool)
        is_remark = np.array([self._is_remark(row) for row in rows], bool)
        self.table.note_rows("totals are left out", is_total)
        self.table.note_rows("rows with no node and no number are left out", is_remark)
        return np.flatnonzero(~is_total & ~is_remark).tolist()

    def _is_total(self, row: int) -> bool:
        """A row called Total is a real node if it supplies another node or has a demand."""
        name = self._text(row, "node")
        is_supplier = name in self.table.column(self.columns["supplier"]).texts
        return bool(TOTAL.fullmatch(name)) and not is_supplier and not self._text(row, "demand")

    def _is_remark(self, row: int) -> bool:
        """A remark, such as a row of units below the header, has no node and no digit."""
        text = "".join(self._raw_text(row, field) for field in self.columns)
        return not self._raw_text(row, "node") and not re.search(r"\d", text)

    def read_fields(self) -> dict[str, list]:
        """Returns each field as a list over the nodes, or raises `ValueError` for a bad cell."""
        self._check_spreadsheet_errors()
        names = [self._node_name(row) for row in self.rows]
        demands = [self._demand(row) for row in self.rows]
        normalized = {normalize_name(name): name for name in names}
        suppliers = [self._supplier(row, names, normalized) for row in self.rows]
        fields: dict[str, list] = {"node": names, "supplier": suppliers, "demand": demands}
        for field in "lead_time", "holding", *_SHOP_FIELDS:
            fields[field] = [
                self._number(row, field, is_shop=demand is not None)
                for row, demand in zip(self.rows, demands, strict=True)
            ]
        self.table.note_encoding(names)
        return fields

    def _check_spreadsheet_errors(self) -> None:
        """Refuses an error in a text field, except #N/A for a supplier or a demand, a blank."""
        for row in self.rows:
            for field in "node", "supplier", "demand":
                text = self._raw_text(row, field)
                if is_error(text) and (field == "node" or text != "#N/A"):
                    problem = f"{text!r} is a spreadsheet error: correct its formula"
                    raise self._error(row, field, problem)
        for field in "supplier", "demand":
            column = self.columns[field]
            note = f"#N/A in {self.table.name(column)} is taken as blank"
            self.table.note_rows(note, self.table.column(column).map(is_error))

    def _raw_text(self, row: int, field: str) -> str:
        return self.table.column(self.columns[field]).text(row)

    def _text(self, row: int, field: str) -> str:
        """Returns a cell's text, or "" if it stands for a missing value."""
        text = self._raw_text(row, field)
        return "" if is_missing(text) or text in _DASHES else text

    def _error(self, row: int, field: str, problem: object) -> ValueError:
        location, node = self.table.locate(row, self.columns[field]), self._raw_text(row, "node")
        return ValueError(f"{location} ({node[:60]!r}): {problem}")

    def _node_name(self, row: int) -> str:
        name = self._raw_text(row, "node")
        if not name:
            raise self._error(row, "node", "the node has no name: give it one")
        return name

    def _supplier(self, row: int, names: list[str], normalized: dict[str, str]) -> str | None:
        """Returns a node's supplier, spelled as in `names`, or None for the outside supplier."""
        text = self._raw_text(row, "supplier")
        if text in names:
            return text
        # A column of numbers that has a blank is often saved as reals, so that node 1 becomes 1.0.
        if name := normalized.get(normalize_name(re.sub(r"(?<=\d)[.,]0+$", "", text))):
            return name
        if normalize_name(text) in _OUTSIDE_SUPPLIER:
            return None
        return self._text(row, "supplier") or None

    def _demand(self, row: int) -> Demand | None:
        text = self._text(row, "demand")
        if text in ("", "0"):
            return None
        if self.has_decimal_comma:  # with one parameter, a comma can only be the decimal mark
            text = re.sub(r"(?i)((?:poisson|geometric) ?: ?\d+),(?=\d+)", r"\1.", text)
        try:
            return self.parse_demand(text)
        except ValueError as error:
            raise self._error(row, "demand", error) from None

    def _number(self, row: int, field: str, is_shop: bool) -> float:
        """Returns a node's number for a field, after checking it against the field's bounds.

        A blank is 0 if the field is optional, or if it concerns only shops and the node is none.
        """
        try:
            value = self.values.get(row, field) if field in self.columns else math.nan
        except ValueError as error:
            raise self._error(row, field, error) from None
        if math.isnan(value):
            if field in _OPTIONAL_FIELDS or (field in _SHOP_FIELDS and not is_shop):
                return 0.0
            raise self._error(row, field, "a number is needed")

        text, bound = self._text(row, field), _UPPER_BOUNDS.get(field, math.inf)
        if not 0 <= value <= bound:
            allowed = "at least 0" if bound == math.inf else f"from 0 to {bound:,}"
            raise self._error(row, field, f"it must be {allowed}, not {text}")
        if field == "lead_time" and value % 1:
            raise self._error(row, field, f"it must be a whole number of periods, not {text}")
        return int(value) if field == "lead_time" else value
