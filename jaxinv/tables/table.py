"""Stage 2 of the reader: a sheet as a header and the rows below it.

`Table` separates the header, which `header` finds, from the body, and repairs what a report's
formatting did to the body: repeated headers and merged cells. The later stages use it to look at
columns, to say where a cell is, and to collect their notes.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from itertools import islice
from typing import Literal

import numpy as np

from jaxinv.tables.columns import Column
from jaxinv.tables.header import SEARCHED_ROWS, Header, find_header
from jaxinv.tables.load.cells import Cells
from jaxinv.tables.messages import quote_names
from jaxinv.tables.parse.numbers import is_missing, is_number, rough_value
from jaxinv.tables.parse.text import cell_text, normalize_name

Subject = Literal["sales", "flags", "forecasts", "parameters"]  # what a source is read for

# The type of a column is judged from a sample. These sizes are judgements, which trade the time
# that a large file takes against the chance of missing an unusual value.
SAMPLE_ROWS = 500
_SAMPLE_VALUES = 20


class Table:
    """The header of one sheet, and the rows below it.

    Throughout the reader, a column is an index into `header`, and a row is an index into `cells`.

    Args:
        source: The cells of the sheet.
        expected: Headers to look for, beyond those in the vocabulary of `words`.
        subject: What the sheet is read for.

    Attributes:
        header: The name of each column, which may be "".
        cells: The raw cells below the header, of shape `[rows, columns]`.
        row_numbers: The number of each row in the source, for messages.
        is_overlong: Whether each row of a delimited text has cells beyond the header. Its other
            cells may then have shifted, as they do after an unquoted 1,204.
        merge_copies: By column, the rows whose value is a copy from a merged cell above.
        notes: What has been dropped or assumed so far. Every stage adds to it.
    """

    def __init__(self, source: Cells, expected: Iterable[str], subject: Subject) -> None:
        """Splits the sheet at its header, or raises `ValueError` if it has no row of data."""
        self.source, self.subject, self.notes = source, subject, list(source.notes)
        if len(source.grid) < 2 or not source.grid.size:
            raise ValueError("there is no data: a header and at least one row below it are needed")
        header = _header_of(source, expected)
        if header.start:
            self.notes.append(f"rows above the header are left out ({header.start})")
        self.cells, self.row_numbers = source.grid[header.stop :], source.row_numbers[header.stop :]
        names = _aligned_with_row_names(header.names, self.cells)
        if not source.starts_with_header:
            self._drop_repeated_headers(source.grid[header.main_row])

        width = max((j + 1 for j, name in enumerate(names) if name), default=1)
        self.header = names[:width]
        has_extra_cells = np.asarray(self.cells[:, width:].astype(bool).any(1))
        self.is_overlong = has_extra_cells & bool(source.delimiter)
        if not source.delimiter:
            self.note_rows("cells to the right of the header are left out", has_extra_cells)
        self.merge_copies = self._unmerge()
        self._encoded: dict[int, Column] = {}

    def _drop_repeated_headers(self, header_row: np.ndarray) -> None:
        candidates = np.flatnonzero(self.cells[:, 0] == header_row[0])
        repeats = [i for i in candidates if (self.cells[i] == header_row).all()]
        if repeats:
            self.notes.append(f"repeats of the header are left out ({len(repeats):,})")
            self.cells = np.delete(self.cells, repeats, 0)
            self.row_numbers = np.delete(self.row_numbers, repeats)

    def _unmerge(self) -> dict[int, list[int]]:
        """Copies each merged cell's value down its rows, and returns those rows by column."""
        copies: dict[int, list[int]] = defaultdict(list)
        for first_row, last_row, column in self.source.merges:
            first, stop = np.searchsorted(self.row_numbers, [first_row, last_row + 1]).tolist()
            if first < stop and self.row_numbers[first] == first_row and column < len(self.header):
                self.cells[first + 1 : stop, column] = self.cells[first, column]
                copies[column] += range(first + 1, stop)
        return dict(copies)

    # Looking at columns

    def column(self, column: int) -> Column:
        """Returns a column in encoded form, which is computed once."""
        if column not in self._encoded:
            self._encoded[column] = Column.encode(self.cells[:, column])
        return self._encoded[column]

    def rough_values(self, column: int, rows: np.ndarray | slice) -> np.ndarray:
        """Returns the numbers in some rows of a column, parsed leniently, with 0 for any text."""
        return Column.encode(self.cells[rows, column]).map(rough_value, float)

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Returns whether `test` holds for most of a sample of a column's distinct values.

        Missing values are ignored, so the answer is False for an empty column.
        """
        cells = self.cells[:, column]
        stride = len(cells) // SAMPLE_ROWS + 1
        seen = dict.fromkeys(cells[:SAMPLE_ROWS].tolist() + cells[SAMPLE_ROWS::stride].tolist())
        sample = list(islice(filter(None, map(_text_unless_missing, seen)), _SAMPLE_VALUES))
        return 2 * sum(bool(test(text)) for text in sample) > len(sample)

    def is_empty(self, column: int) -> bool:
        """Returns whether a sample of a column has only missing values."""
        return not self.mostly(column, bool)

    def is_numeric(self, column: int) -> bool:
        """Returns whether most of a column's distinct values, or most of its cells, are numbers.

        The second test finds a column of ones and twos that has various stray texts among them.
        """
        if self.mostly(column, is_number):
            return True
        cells = self.cells[:SAMPLE_ROWS, column].tolist()
        texts = list(filter(None, map(_text_unless_missing, cells)))
        return 2 * sum(map(is_number, texts)) > len(texts)

    def is_row_counter(self, column: int) -> bool:
        """Returns whether a column counts the rows, from 0 or from 1."""
        return _counts_rows(self.cells[:, column])

    def is_outline(self, column: int) -> bool:
        """Returns whether each value is written once above a run of blanks, as in a pivot table.

        At least a third of the cells must be blank, and no value may repeat the one before it.
        """
        codes, texts = self.column(column)
        if "" not in texts[1:]:
            return False
        written = codes[codes != texts.index("")]
        return 3 * len(written) <= 2 * len(codes) and bool(np.diff(written).all())

    def fill_down(self, column: int) -> None:
        """Gives each blank cell of a column the value above it, with a note."""
        is_blank = self.column(column).map(lambda text: not text)
        last_written = np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(is_blank))))
        self.cells[:, column] = self.cells[last_written, column]
        del self._encoded[column]
        self.note_rows(f"blanks in {self.name(column)} are taken as the value above", is_blank)

    def dates_without_times(self, column: int) -> Column:
        """Encodes a column of timestamps by day. With their times, all cells would be distinct."""
        cells, hour = self.cells[:, column], r"\d\d?"
        if cells.dtype.kind != "S":
            starts = Column.encode([str(cell).partition(":")[0] for cell in cells])
        else:
            colons = np.strings.find(cells, b":")
            if colons.min() == colons.max() > 2:  # a narrower type cuts off every time at once
                starts, hour = Column.encode(cells.astype(f"S{colons[0] - 2}")), ""
            else:
                starts = Column.encode(np.strings.partition(cells, b":")[0])
        days = Column.encode([re.sub(f'^"|[T ,]+{hour}$', "", text) for text in starts.texts])
        return Column(days.codes[starts.codes], days.texts)

    # Errors and notes

    def name(self, column: int) -> str:
        """Returns a column's quoted header, or its number if it has no header."""
        return repr(self.header[column]) if self.header[column] else str(column + 1)

    def names(self, columns: Iterable[int]) -> str:
        """Returns the quoted headers of several columns."""
        return quote_names([self.header[j] for j in columns])

    def locate(self, row: int | np.integer, column: int) -> str:
        """Says where a cell is, as in `row 7, column 'sales'`."""
        return f"row {self.row_numbers[row]}, column {self.name(column)}"

    def remedy(self, option: str, edit: str) -> str:
        """Chooses the advice for a message: `option` for the sales file, and `edit` for any other.

        The options that select a column, a layout or a sheet apply to the sales file only.
        """
        return option if self.subject == "sales" else edit

    def check_not_overlong(
        self,
        rows: np.ndarray,
        advice: str = "put quotes around a value that holds the separator",
    ) -> None:
        """Raises `ValueError` if one of `rows` has more cells than the header."""
        overlong = rows[self.is_overlong[rows]]
        if overlong.size:
            number = self.row_numbers[overlong[0]]
            raise ValueError(f"row {number} has more cells than the header: {advice}")

    def note_rows(self, action: str, is_affected: np.ndarray) -> None:
        """Notes what was done to some rows, if there are any, with their count and the first."""
        if is_affected.any():
            first = self.row_numbers[is_affected.argmax()]
            self.notes.append(f"{action} ({is_affected.sum():,}), the first in row {first}")

    def note_unused_columns(self, columns: Iterable[int]) -> None:
        """Notes the unused columns, except unnamed ones that are empty or count rows."""
        names = [
            self.header[j] or f"column {j + 1}"
            for j in columns
            if self.header[j] or not (self.is_empty(j) or self.is_row_counter(j))
        ]
        if names:
            self.notes.append(f"columns left out ({len(names):,}): {quote_names(names, 20)}")

    def note_encoding(self, names: Iterable[str]) -> None:
        """Notes that the encoding was guessed, if the guess affects any of these names."""
        if self.source.guessed_encoding and not all(map(str.isascii, names)):
            self.notes.append(
                "names are read as Windows-1252; if they look wrong, give encoding= (--encoding)"
            )

    def note_other_sheets(self, sheets: Mapping[str, Cells]) -> None:
        """Notes the workbook's other sheets that have content or are hidden."""
        others = [
            title for title, cells in sheets.items() if cells is not self.source and cells.grid.size
        ]
        others += self.source.hidden_sheets
        if others:
            option = self.remedy("; sheet= (--sheet) chooses another", "")
            self.notes.append(f"sheets left out ({len(others)}): {quote_names(others, 10)}{option}")


def _header_of(source: Cells, expected: Iterable[str]) -> Header:
    height = 1 if source.starts_with_header else SEARCHED_ROWS
    rows = Column.encode(source.grid[:height]).map(str, object).tolist()
    if source.starts_with_header:
        return Header(rows[0], start=0, stop=1, main_row=0)
    return find_header(rows, set(map(normalize_name, expected)))


def _aligned_with_row_names(names: list[str], body: np.ndarray) -> list[str]:
    """Shifts a header that is one name short to the right. R writes no header for row names."""
    is_one_short = body[1:].size and names[0] and not names[-1]
    if is_one_short and _counts_rows(body[:, 0]) and all(body[:, -1]):
        return ["", *names[:-1]]
    return names


def _counts_rows(cells: np.ndarray) -> bool:
    texts = list(map(cell_text, cells[:50]))
    return any(texts == [str(first + i) for i in range(len(texts))] for first in (0, 1))


@lru_cache(4096)
def _text_unless_missing(cell: object) -> str:
    text = cell_text(cell)
    return "" if is_missing(text) else text
