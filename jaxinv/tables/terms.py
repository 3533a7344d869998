"""A table of terms, with a row for each item or node: what items and network files share."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from jaxinv.tables.columns import Column
from jaxinv.tables.quantities import (
    DECIMAL_OPTION,
    OTHER_MARK,
    UNSAVED_FORMULA,
    USUAL_MARK,
    infer_decimal,
    is_ambiguous,
    is_error,
    is_missing,
    parse_quantity,
    shown_marks,
)
from jaxinv.tables.sources import load_sheets
from jaxinv.tables.table import Sheet, key, listing

SHARED_HEADERS = {
    "lead_time": r"lead ?time|lieferzeit",
    "price": r"(unit )?margin|price|marge",
    "holding": r"holding( cost)?",
    "patience": r"patience",
    "backorder_cost": r"back ?order cost",
}
SHARES = "patience", "fill_rate", "holding_rate"  # which may be written as percentages
_COUNTS = re.compile(r"on_hand|arriving_\d+|lead_time|pack|min_order|shelf_life|max_stock")
_SIGNS = "$€£% "


def header_words(header: str) -> str:
    """Its words in lower case, without a unit in brackets: `LeadTime (days)` is `lead time`."""
    return key(re.sub(r"\(.*\)|\[.*\]|[-.%]|(?<=[a-z])(?=[A-Z\d])", " ", header))


def term_among(headers: Mapping[str, str], header: str) -> str | None:
    """The term whose pattern a header matches."""
    words = header_words(header)
    return next((term for term, pattern in headers.items() if re.fullmatch(pattern, words)), None)


def table_of_terms(
    source: object,
    encoding: str | None,
    term_of: Callable[[str], str | None],
    needed: Callable[[set[str]], bool],
    wanted: str,
) -> Sheet:
    """The one table of a source that has the terms.

    Args:
        source, encoding: As for `read_sales`.
        term_of: Gives the term that a header names, if any.
        needed: Tells whether a table with these terms will do.
        wanted: Describes such a table's columns, for the message if there is none.
    """
    sheets, found = load_sheets(source, encoding, None), {}
    for title, cells in sheets.items():
        if len(cells.grid) > 1:
            table = Sheet(cells, filter(term_of, Column.of(cells.grid[:50]).texts), "terms")
            if needed(set(filter(None, map(term_of, table.header)))):
                found[title] = table
    if len(found) > 1:
        raise ValueError(
            f"it needs one table, and the sheets {listing(list(found))} each have one: "
            "keep one, or hide the others"
        )
    if not found:
        raise ValueError(f"it needs one table, with {wanted}, and a row below them")
    (table,) = found.values()
    table.note_other_sheets(sheets)
    return table


class Numbers:
    """The numbers in the columns of terms. Each distinct text of a column is parsed once.

    Args:
        table: That holds them. What is assumed joins its notes.
        columns: The column of each term.
        rows: Those that are used, of which the notes tell.
        decimal: The user's decimal mark. It is noted where the table's other numbers belie it.
        blanks: Further texts that stand for no value.
    """

    def __init__(
        self,
        table: Sheet,
        columns: Mapping[str, int],
        rows: Sequence[int],
        decimal: str | None,
        blanks: Collection[str] = (),
    ) -> None:
        self.table, self.columns = table, columns
        self._values: dict[str, list[float | str]] = {}  # for each text, or what is wrong with it
        numbers = {x: [y.strip(_SIGNS) for y in table.column(j).texts] for x, j in columns.items()}
        shown = shown_marks(y for x in numbers.values() for y in x)
        for term, j in columns.items():
            mark = decimal or (min(shown) if len(shown) == 1 else self._mark(term, numbers[term]))
            texts = ["" if x in blanks else x for x in table.column(j).texts]
            self._values[term] = [_value(x, term, mark) for x in texts]
            self._divide_percentages(term)
            self._note(term, np.array(rows, int), is_guess=not decimal or bool(shown - {decimal}))

    def _mark(self, term: str, texts: list[str]) -> str | None:
        """The decimal mark of a column in which, as in 4.500, the numbers leave it open.

        Counts are read as sales are. Prices and shares have three decimals more often than
        thousands, unless others of their column are in the hundreds, or the separator of cells
        speaks against it.
        """
        delimiter = self.table.source.delimiter
        written = {x[-4] for x in texts if is_ambiguous(x)} & OTHER_MARK.keys()
        if _COUNTS.fullmatch(term) or len(written) != 1 or shown_marks(texts):
            return infer_decimal(texts, delimiter)
        (mark,) = written
        if term in SHARES or mark == USUAL_MARK.get(delimiter):
            return mark
        if delimiter == "," or any(x.isdecimal() and len(x) == 3 for x in texts):
            return OTHER_MARK[mark]
        return mark if mark == "." and delimiter != ";" else None

    def _divide_percentages(self, term: str) -> None:
        """Under a header with %, 95 is 0.95. A workbook may hold that as 0.95 already."""
        column, values = self.columns[term], self._values[term]
        if "%" not in self.table.header[column]:
            return
        texts = self.table.column(column).texts
        bare = {i: x for i, x in enumerate(values) if isinstance(x, float) and "%" not in texts[i]}
        if not (known := [x for x in bare.values() if not np.isnan(x)]):
            return
        if term in SHARES and min(known) > 0 and max(known) <= 1:
            self.table.notes.append(
                f"{self.table.name(column)} is at most 1, so is taken as a share: 0.5 is 50%"
            )
            return
        for i, value in bare.items():
            values[i] = value / 100 if term in SHARES or np.isnan(value) else _NO_PERCENTAGE

    def _note(self, term: str, rows: np.ndarray, is_guess: bool) -> None:
        """Count the cells whose decimal mark was guessed, and the errors that pass as blanks."""
        column, name = self.table.column(self.columns[term]), self.table.name(self.columns[term])
        is_used = np.zeros(len(column.codes), bool)
        is_used[rows] = True
        for text in filter(_is_blank_error, column.texts):
            is_meant = is_used & (column.codes == column.texts.index(text))
            self.table.note_rows(f"{text} in {name} is taken as blank", is_meant)
        is_open = is_used & column.map(lambda x: is_ambiguous(x.strip(_SIGNS)))
        if is_guess and is_open.any():
            first = is_open.argmax()
            if isinstance(value := self._values[term][column.codes[first]], float):
                self.table.notes.append(
                    f"{column.text(first)} is read as {value:.10g} in column {name}, and so are "
                    f"all like it ({is_open.sum():,}); if not, give {DECIMAL_OPTION}"
                )

    def at(self, row: int, term: str) -> float:
        """A cell's number, NaN if it is blank. `ValueError` says what is wrong, but not where."""
        column = self.table.column(self.columns[term])
        if isinstance(value := self._values[term][column.codes[row]], str):
            raise ValueError(f"{column.text(row)[:40]!r} {value}")
        return value


_NO_PERCENTAGE = "is a percentage, which only a share may be: write the amount"


def _is_blank_error(text: str) -> bool:
    """A lookup that found nothing says that there is no value; the other errors do not."""
    return is_error(text) and text in ("#N/A", "#NV", "#N/D", UNSAVED_FORMULA)


def _value(text: str, term: str, mark: str | None) -> float | str:
    """The number that a text stands for, NaN if it is blank, or else what is wrong with it."""
    if is_error(text) and not _is_blank_error(text):
        return "is a spreadsheet's error: mend its formula, or clear the cell"
    if is_missing(text):
        return np.nan
    if text.endswith("%") and term not in SHARES:
        return _NO_PERCENTAGE
    try:
        return parse_quantity(text.strip(_SIGNS), mark, np.inf) / (100 if "%" in text else 1)
    except ValueError as error:
        return str(error)
