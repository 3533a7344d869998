"""Reading a parameter table, which has one row for each item or node and a column for each field.

An items file (`items_file`) and a network file (`networks`) are both such tables, and this module
finds their header and parses their numbers. It is stricter than the reader of sales, because one
wrong cell changes a whole plan: a spreadsheet's error is refused, not taken as missing. The numbers
are also more varied, with currency signs, percentages and prices that have three decimals.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from jaxinv.tables.columns import Column
from jaxinv.tables.header import SEARCHED_ROWS
from jaxinv.tables.load.sources import load_sheets
from jaxinv.tables.messages import DECIMAL_OPTION, guessed_decimal_note, quote_names
from jaxinv.tables.parse.numbers import (
    OTHER_MARK,
    UNSAVED_FORMULA,
    USUAL_MARK,
    ambiguous_separators,
    evident_marks,
    infer_decimal_mark,
    is_ambiguous,
    is_error,
    is_missing,
    parse_quantity,
)
from jaxinv.tables.parse.text import normalize_name
from jaxinv.tables.table import Table

# The pattern of the headers of each field that items files and network files have in common.
COMMON_FIELDS = {
    "lead_time": r"lead ?time|lieferzeit",
    "price": r"(unit )?margin|price|marge",
    "holding": r"holding( cost)?",
    "patience": r"patience",
    "backorder_cost": r"back ?order cost",
}
_SHARE_FIELDS = "patience", "fill_rate", "holding_rate"  # these may be written as percentages
_COUNT_FIELDS = re.compile(r"on_hand|arriving_\d+|lead_time|pack|min_order|shelf_life|max_stock")
_SYMBOLS = "$€£% "  # stripped from both ends of a number
_NOT_A_SHARE = "is a percentage, but this column needs an amount"


def bare_header(header: str) -> str:
    """Returns a header's words in lower case without a unit: `LeadTime (days)` is `lead time`."""
    return normalize_name(re.sub(r"\(.*\)|\[.*\]|[-.%]|(?<=[a-z])(?=[A-Z\d])", " ", header))


def match_field(patterns: Mapping[str, str], header: str) -> str | None:
    """Returns the first field whose pattern matches a header, or None."""
    words = bare_header(header)
    return next((field for field in patterns if re.fullmatch(patterns[field], words)), None)


def load_parameter_table(
    source: object,
    encoding: str | None,
    field_of: Callable[[str], str | None],
    required: Collection[str],
    description: str,
) -> Table:
    """Loads a source, and returns its one sheet that is a parameter table.

    Args:
        source, encoding: As for `read_sales`.
        field_of: Gives the field that a header names, or None.
        required: The fields that the table must have. In any case it must have at least one.
        description: Describes such a table's columns, for the error if there is none.
    """
    sheets, tables = load_sheets(source, encoding, None), {}
    for title, cells in sheets.items():
        if len(cells.grid) > 1:
            headers = filter(field_of, Column.encode(cells.grid[:SEARCHED_ROWS]).texts)
            table = Table(cells, headers, "parameters")
            fields = set(filter(None, map(field_of, table.header)))
            if fields and fields.issuperset(required):
                tables[title] = table
    if len(tables) > 1:
        raise ValueError(
            f"it needs one table, and the sheets {quote_names(list(tables))} each have one: "
            "keep one, or hide the others"
        )
    if not tables:
        raise ValueError(f"it needs one table, with {description}, and a row below them")
    (table,) = tables.values()
    table.note_other_sheets(sheets)
    return table


class ParameterValues:
    """The numbers in the columns of a parameter table.

    Each distinct text of a column is parsed once. A bad cell raises only when `get` asks for it, so
    that a fault in a row that nobody uses does no harm.

    Args:
        table: The table. Whatever is assumed is added to its notes.
        columns: The column of each numeric field.
        rows: The rows that will be used. The notes count only these.
        decimal: The user's decimal mark. A note says so if other numbers contradict it.
        blanks: Further texts that stand for a missing value.
    """

    def __init__(
        self,
        table: Table,
        columns: Mapping[str, int],
        rows: Sequence[int],
        decimal: str | None,
        blanks: Collection[str] = (),
    ) -> None:
        """Parses each column with the user's decimal mark, or else the table's, or else its own."""
        self.table, self.columns = table, columns
        # By field, for each distinct text: its number, or a sentence on what is wrong with it.
        self._parsed: dict[str, list[float | str]] = {}
        stripped = {
            field: [text.strip(_SYMBOLS) for text in table.column(j).texts]
            for field, j in columns.items()
        }
        evident = evident_marks(text for texts in stripped.values() for text in texts)
        table_mark = min(evident) if len(evident) == 1 else None
        is_mark_in_doubt = not decimal or bool(evident - {decimal})
        is_used = np.zeros(len(table.cells), bool)
        is_used[np.array(rows, int)] = True

        for field, j in columns.items():
            mark = decimal or table_mark or self._column_mark(field, stripped[field])
            texts = ["" if text in blanks else text for text in table.column(j).texts]
            self._parsed[field] = [_parse_cell(text, field, mark) for text in texts]
            if "%" in table.header[j]:
                self._convert_percentages(field)
            self._note_blank_errors(field, is_used)
            if is_mark_in_doubt:
                self._note_ambiguous_numbers(field, is_used)

    def get(self, row: int, field: str) -> float:
        """Returns a cell's number, or NaN if it is blank. A `ValueError` lacks the location."""
        column = self.table.column(self.columns[field])
        value = self._parsed[field][column.codes[row]]
        if isinstance(value, str):
            raise ValueError(f"{column.text(row)[:40]!r} {value}")
        return value

    def _column_mark(self, field: str, texts: list[str]) -> str | None:
        """Infers the decimal mark of one column, when the table as a whole shows none.

        Counts follow the rules for sales. For a price or a share, 4.500 is more often 4.5 than
        4500, unless the column has other values in the hundreds or the delimiter speaks against it.
        """
        delimiter = self.table.source.delimiter
        separators = ambiguous_separators(texts)
        if _COUNT_FIELDS.fullmatch(field) or len(separators) != 1 or evident_marks(texts):
            return infer_decimal_mark(texts, delimiter)
        (separator,) = separators
        if field in _SHARE_FIELDS or separator == USUAL_MARK.get(delimiter):
            return separator
        if delimiter == "," or any(text.isdecimal() and len(text) == 3 for text in texts):
            return OTHER_MARK[separator]
        return separator if separator == "." and delimiter != ";" else None

    def _convert_percentages(self, field: str) -> None:
        """Divides the bare numbers of a column by 100, since its header has a percent sign.

        A workbook may already hold 95% as 0.95, so shares that all lie in (0, 1] are left alone.
        """
        column, parsed = self.columns[field], self._parsed[field]
        texts = self.table.column(column).texts
        bare = {
            code: value
            for code, value in enumerate(parsed)
            if isinstance(value, float) and not np.isnan(value) and "%" not in texts[code]
        }
        if bare and field in _SHARE_FIELDS and all(0 < value <= 1 for value in bare.values()):
            self.table.notes.append(
                f"{self.table.name(column)} has no value above 1, so 0.5 is read as 50%"
            )
            return
        for code, value in bare.items():
            parsed[code] = value / 100 if field in _SHARE_FIELDS else _NOT_A_SHARE

    def _note_blank_errors(self, field: str, is_used: np.ndarray) -> None:
        column, name = self.table.column(self.columns[field]), self.table.name(self.columns[field])
        for code, text in enumerate(column.texts):
            if _is_blank_error(text):
                has_text = is_used & (column.codes == code)
                self.table.note_rows(f"{text} in {name} is taken as blank", has_text)

    def _note_ambiguous_numbers(self, field: str, is_used: np.ndarray) -> None:
        column, name = self.table.column(self.columns[field]), self.table.name(self.columns[field])
        rows = np.flatnonzero(is_used & column.map(lambda text: is_ambiguous(text.strip(_SYMBOLS))))
        if not len(rows):
            return
        text, value = column.text(rows[0]), self._parsed[field][column.codes[rows[0]]]
        if isinstance(value, float):
            remedy = f"give {DECIMAL_OPTION}"
            self.table.notes.append(guessed_decimal_note(text, value, name, len(rows), remedy))


def _is_blank_error(text: str) -> bool:
    """Returns whether a spreadsheet error just means "no value", as a failed lookup's #N/A does."""
    return text in ("#N/A", "#NV", "#N/D", UNSAVED_FORMULA)


def _parse_cell(text: str, field: str, mark: str | None) -> float | str:
    """Returns a cell's number, NaN if it is blank, or else a sentence on what is wrong with it."""
    if is_error(text) and not _is_blank_error(text):
        return "is a spreadsheet error: correct its formula, or clear the cell"
    if is_missing(text):
        return np.nan
    if text.endswith("%") and field not in _SHARE_FIELDS:
        return _NOT_A_SHARE
    try:
        number = parse_quantity(text.strip(_SYMBOLS), mark, limit=np.inf)
    except ValueError as error:
        return str(error)
    return number / 100 if "%" in text else number
