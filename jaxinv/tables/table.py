"""Finding the header among a source's rows, and the columns below it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, islice
from statistics import median_high
from typing import Literal

import numpy as np

from jaxinv.tables.cells import Cells, cell_text
from jaxinv.tables.columns import Column
from jaxinv.tables.dates import is_date, is_period
from jaxinv.tables.quantities import is_missing, is_number
from jaxinv.tables.words import kind_of

Subject = Literal["sales", "flags", "forecasts", "terms"]  # what a file is read for


class Sheet:
    """The header, and the cells below it. Titles above it and repeats of it are set aside.

    Each step of reading adds to `notes` what it drops or assumes.

    Args:
        cells: Those of one sheet.
        known: Headers to look for, beside the usual words.
        subject: What the file is read for.
    """

    def __init__(self, cells: Cells, known: Iterable[str], subject: Subject) -> None:
        self.source, self.subject, self.notes = cells, subject, list(cells.notes)
        if len(cells.grid) < 2 or not cells.grid.size:
            raise ValueError("there is no data: a header and at least one row below it are needed")
        rows = Column.of(cells.grid[: 50 if cells.from_file else 1]).map(str, object).tolist()
        top = _find_header(rows, set(map(key, known))) if cells.from_file else 0
        header, start, end = _joined_header(rows, top) if cells.from_file else (rows[0], 0, 1)
        body, numbers = cells.grid[end:], cells.numbers[end:]
        is_one_short = body[1:].size and header[0] and not header[-1]
        if is_one_short and _counts_up(body[:, 0]) and all(body[:, -1]):
            header = ["", *header[:-1]]  # R writes no header for its row names
        if start:
            self.notes.append(f"rows above the header are left out ({start})")
        alike = np.flatnonzero(cells.from_file and body[:, 0] == cells.grid[top, 0])
        if repeats := [i for i in alike if (body[i] == cells.grid[top]).all()]:
            self.notes.append(f"repeats of the header are left out ({len(repeats):,})")
            body, numbers = np.delete(body, repeats, 0), np.delete(numbers, repeats)
        width = max((j + 1 for j, name in enumerate(header) if name), default=1)
        self.header, self.cells, self.numbers = header[:width], body, numbers

        # In a text, cells past the header may mean that a row has shifted.
        is_overlong = np.asarray(body[:, width:].astype(bool).any(1))
        self.overlong = is_overlong & bool(cells.delimiter)
        if not cells.delimiter:
            self.note_rows("cells to the right of the header are left out", is_overlong)
        self._columns: dict[int, Column] = {}
        self.copied = self._unmerge()

    def _unmerge(self) -> dict[int, list[int]]:
        """Give each row of a merged cell its value. Returns the rows that got one, by column."""
        copied: dict[int, list[int]] = defaultdict(list)
        for first_row, last_row, column in self.source.merges:
            first, stop = np.searchsorted(self.numbers, [first_row, last_row + 1]).tolist()
            if first < stop and self.numbers[first] == first_row and column < len(self.header):
                self.cells[first + 1 : stop, column] = self.cells[first, column]
                copied[column] += range(first + 1, stop)
        return dict(copied)

    def column(self, column: int) -> Column:
        if column not in self._columns:
            self._columns[column] = Column.of(self.cells[:, column])
        return self._columns[column]

    def fill_down(self, column: int) -> None:
        """Give each blank cell the value above it, as a pivot table or an outline means it."""
        is_blank = self.column(column).map(lambda x: not x)
        above = np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(is_blank))))
        self.cells[:, column] = self.cells[above, column]
        del self._columns[column]
        self.note_rows(f"blanks in {self.name(column)} are taken as the value above", is_blank)

    def is_outline(self, column: int) -> bool:
        """Whether each value is written once, at the top of its rows, with blanks below it."""
        codes, texts = self.column(column)
        if "" not in texts[1:]:
            return False
        written = codes[codes != texts.index("")]
        return 3 * len(written) <= 2 * len(codes) and bool(np.diff(written).all())

    def remedy(self, option: str, edit: str) -> str:
        """What a user can do: the options that choose among columns serve the sales file alone."""
        return option if self.subject == "sales" else edit

    def note_rows(self, what: str, is_meant: np.ndarray) -> None:
        """Note what was done to some rows, if to any, with their count and the first of them."""
        if is_meant.any():
            first = self.numbers[is_meant.argmax()]
            self.notes.append(f"{what} ({is_meant.sum():,}), the first in row {first}")

    def note_left_out(self, columns: Iterable[int]) -> None:
        """Note the columns that were not used, but for empty ones and row numbers."""
        names = [
            self.header[j] or f"column {j + 1}"
            for j in columns
            if self.header[j] or (self.mostly(j, bool) and not self.is_counter(j))
        ]
        if names:
            self.notes.append(f"columns left out ({len(names):,}): {listing(names, 20)}")

    def note_encoding(self, names: Iterable[str]) -> None:
        if self.source.guessed_encoding and not all(map(str.isascii, names)):
            self.notes.append(
                "names are read as Windows-1252; if wrong, give encoding= (--encoding)"
            )

    def note_other_sheets(self, sheets: Mapping[str, Cells]) -> None:
        others = [x for x, cells in sheets.items() if cells is not self.source and cells.grid.size]
        if others := [*others, *self.source.hidden_sheets]:
            choice = self.remedy("; sheet= (--sheet) chooses another", "")
            self.notes.append(f"sheets left out ({len(others)}): {listing(others, 10)}{choice}")

    def where(self, row: int | np.integer, column: int) -> str:
        return f"row {self.numbers[row]}, column {self.name(column)}"

    def name(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else str(column + 1)

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether it holds for most of the first few distinct values of a column."""
        cells = self.cells[:, column]
        seen = dict.fromkeys([*cells[:500].tolist(), *cells[500 :: len(cells) // 500 + 1].tolist()])
        sample = list(islice(filter(None, map(_known_text, seen)), 20))
        return 2 * sum(map(bool, map(test, sample))) > len(sample)

    def holds_numbers(self, column: int) -> bool:
        """By its distinct values or by its cells, since ones and twos may have junk among them."""
        if self.mostly(column, is_number):
            return True
        known = list(filter(None, map(_known_text, self.cells[:500, column].tolist())))
        return 2 * sum(map(is_number, known)) > len(known)

    def days(self, column: int) -> Column:
        """Without the time of day, which would make every cell distinct."""
        cells, hour = self.cells[:, column], r"\d\d?"
        if cells.dtype.kind != "S":
            starts = Column.of([str(x).partition(":")[0] for x in cells])
        elif (ends := np.strings.find(cells, b":")).min() == ends.max() > 2:
            starts, hour = Column.of(cells.astype(f"S{ends[0] - 2}")), ""  # cut at no cost
        else:
            starts = Column.of(np.strings.partition(cells, b":")[0])
        days = Column.of([re.sub(f'^"|[T ,]+{hour}$', "", x) for x in starts.texts])
        return Column(days.codes[starts.codes], days.texts)

    def is_counter(self, column: int) -> bool:
        return _counts_up(self.cells[:, column])


@lru_cache(4096)
def _known_text(cell: object) -> str:
    return "" if is_missing(text := cell_text(cell)) else text


def key(name: str) -> str:
    """What is left of a header once letter case and spacing are set aside."""
    return " ".join(cell_text(name).casefold().replace("_", " ").split())


def listing(names: Sequence[str], most: int = 30) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + rest


def _counts_up(cells: np.ndarray) -> bool:
    texts = list(map(cell_text, cells[:50]))
    return any(texts == [str(i + first) for i in range(len(texts))] for first in (0, 1))


def _width(row: list[str]) -> int:
    """How many cells are filled. The corner counts, as do all that come before a run of periods."""

    def starts_periods(j: int) -> bool:
        run = row[j : j + 3]
        is_named = len(run) > 1 and all(is_period(x) and not is_number(x) for x in run)
        return is_named or run == ["1", "2", "3"]

    corner = next(filter(starts_periods, range(1, min(len(row), 10))), 1)
    return corner + sum(map(bool, row[corner:]))


def _find_header(rows: list[list[str]], known: set[str]) -> int:
    """The row that is about as wide as the data, and has the most words that headers have."""
    filled = list(map(_width, rows))
    usual = median_high(filled[len(filled) // 2 :])

    def likeness(i: int) -> tuple[bool, int, int, bool]:
        words = len({x for x in rows[i][:50] if key(x) in known or kind_of(x)})
        has_number = any(re.fullmatch(r"[\d.,]+", x) for x in rows[i])
        is_data = has_number and i > 0 and filled[i - 1] >= filled[i]
        above_data = any(re.match(r"\d", cell) for row in rows[i + 1 : i + 2] for cell in row)
        is_wide = filled[i] >= usual or (sum(map(bool, rows[i])) > 1 and 2 * filled[i] > usual)
        return (is_wide and not is_data, words, min(filled[i], usual), above_data)

    return max(range(len(rows) - 1), key=likeness)


def _or_the_last(last: str, cell: str) -> str:
    """A merged cell has its text in the first of its columns only."""
    return cell or last


def _joined_header(rows: list[list[str]], top: int) -> tuple[list[str], int, int]:
    """The names, the row on which the header starts, and the row on which the data do.

    Levels, as a store above its products, are joined with /.
    """
    data = max(rows[:-4:-1], key=lambda row: sum(map(bool, row)))
    dated = next((j for j, x in enumerate(data[:9]) if is_date(x)), 0)
    others = [j for j, x in enumerate(data) if j != dated and is_number(x)]

    def cells(i: int) -> list[str]:
        return [rows[i][j] for j in others]

    def needs_more(i: int) -> bool:
        return len(set(cells(i)) - {""}) < len(others)

    def is_level(i: int) -> bool:
        is_date_now, *later = (is_date(x[dated]) for x in rows[i : i + 4])
        return (
            any(cells(i)) and not is_date_now and (any(later) or not any(map(is_number, rows[i])))
        )

    first, end = top, top + 1
    while end + 1 < len(rows) and needs_more(end - 1) and is_level(end):
        end += 1
    # pandas puts the name of the index on a row of its own.
    is_pandas = end + 1 < len(rows) and not any(cells(end)) and kind_of(rows[end][dated]) == "date"
    if top and any(cells(top - 1)) and (needs_more(top) or (is_pandas and all(cells(top - 1)))):
        first -= 1
    names = [x or y for x, y in zip(rows[end - 1], rows[first], strict=True)]
    levels = [accumulate(cells(i), _or_the_last) for i in range(first, end - 1)]
    for j, *parts in zip(others, *levels, cells(end - 1), strict=True):
        names[j] = "/".join(filter(None, parts)) if parts[-1] else names[j]
    names[dated] = rows[end][dated] if is_pandas else names[dated]
    return names, first, end + is_pandas
