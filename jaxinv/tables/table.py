"""Finding the header among a source's rows, and the columns below it."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import accumulate, islice
from statistics import median_high
from typing import NamedTuple

import numpy as np

from jaxinv.tables.cells import Cells, cell_text
from jaxinv.tables.dates import is_date
from jaxinv.tables.quantities import is_missing, is_number
from jaxinv.tables.words import kind_of


class Column(NamedTuple):
    """Its distinct texts, so that each is looked at once; and which of them each row holds."""

    codes: np.ndarray
    texts: list[str]

    @classmethod
    def of(cls, cells: Sequence[object] | np.ndarray) -> "Column":
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "S":
            padded = cells.astype(f"S{-(-cells.itemsize // 8) * 8}")
            words = padded.view(np.uint64).reshape(len(cells), -1)  # which sort faster than text
            joint = combined((np.unique_inverse(x)[1] for x in words.T if x.any()), len(cells))
            firsts = np.full(joint.max() + 1, len(cells))
            np.minimum.at(firsts, joint, np.arange(len(cells)))
            distinct = cls.of(cells[np.sort(firsts)].tolist())
            return cls(distinct.codes[firsts.argsort().argsort()][joint], distinct.texts)
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        texts: dict[str, int] = {}
        code = {x: texts.setdefault(cell_text(x), len(texts)) for x in dict.fromkeys(cells)}
        return cls(np.fromiter(map(code.__getitem__, cells), np.intp, len(cells)), list(texts))

    def map(self, function: Callable[[str], object], kind: type = bool) -> np.ndarray:
        return np.array([function(x) for x in self.texts], kind)[self.codes]

    def text(self, row: int | np.integer) -> str:
        return self.texts[self.codes[row]]


def combined(codes: Iterable[np.ndarray], length: int) -> np.ndarray:
    """One code from 0 for each combination that occurs."""
    joint = np.zeros(length, np.intp)
    for more in codes:
        joint = joint * (more.max(initial=0) + 1) + more
        if joint.max(initial=0) < 8 * length:  # then counting is quicker than sorting
            joint = (np.bincount(joint) > 0).cumsum()[joint] - 1
        else:
            joint = np.unique_inverse(joint)[1]
    return joint


class Sheet:
    """The header, and the cells below it. Titles above it and repeats of it are set aside."""

    def __init__(self, cells: Cells, known: Iterable[str] = ()) -> None:
        rows = [list(map(cell_text, row)) for row in cells.grid[:50]]
        if len(rows) < 2:
            raise ValueError("there is no data: a header and at least one row below it are needed")
        top = _find_header(rows, set(map(key, known))) if cells.from_file else 0
        self.header, end = _joined_header(rows, top) if cells.from_file else (rows[0], 1)
        body, self.source = cells.grid[end:], cells
        is_one_short = body[1:].size and self.header[0] and not self.header[-1]
        if is_one_short and _counts_up(body[:, 0]) and all(body[:, -1]):
            self.header = ["", *self.header[:-1]]  # R writes no header for its row names
        width = max((j + 1 for j, name in enumerate(self.header) if name), default=1)
        is_kept = np.ones(len(body), bool)
        for i in np.flatnonzero(body[:, 0] == cells.grid[top, 0]) if cells.from_file else ():
            is_kept[i] = (body[i] != cells.grid[top]).any()
        body = body if is_kept.all() else body[is_kept]
        self.header = self.header[:width]
        self.cells = body
        self.numbers = cells.numbers[end:][is_kept]
        has_levels = end > top + 1 or "/" in "".join(self.header)
        self.above = 0 if has_levels else top  # title rows
        # Cells past the header may mean that a row has shifted.
        self.overlong = np.asarray(body[:, width:].astype(bool).any(1) & bool(cells.delimiter))
        self.column = cache(lambda j: Column.of(body[:, j]))

    def where(self, row: int | np.integer, column: int) -> str:
        return f"row {self.numbers[row]}, column {self.name(column)}"

    def name(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else str(column + 1)

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether it holds for most of the first few distinct values of a column."""
        cells = self.cells[:, column]
        seen = dict.fromkeys([*cells[:500].tolist(), *cells[500 :: len(cells) // 500 + 1].tolist()])
        sample = list(islice((x for x in map(cell_text, seen) if not is_missing(x)), 20))
        return 2 * sum(map(bool, map(test, sample))) > len(sample)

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


def key(name: str) -> str:
    """What is left of a header once letter case and spacing are set aside."""
    return " ".join(cell_text(name).casefold().replace("_", " ").split())


def listing(names: Sequence[str], most: int = 30) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + rest


def _counts_up(cells: np.ndarray) -> bool:
    texts = list(map(cell_text, cells[:50]))
    return any(texts == [str(i + first) for i in range(len(texts))] for first in (0, 1))


def _find_header(rows: list[list[str]], known: set[str]) -> int:
    filled = [1 + sum(map(bool, row[1:])) for row in rows]  # the corner is often blank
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


def _joined_header(rows: list[list[str]], top: int) -> tuple[list[str], int]:
    """The names, and where the data begin. Levels, as a store above its products, join with /."""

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
    return names, end + is_pandas
