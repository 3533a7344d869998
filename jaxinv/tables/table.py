"""Finding the header among a source's rows, and the columns below it."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import accumulate
from statistics import median_high
from typing import NamedTuple

import numpy as np

from jaxinv.tables.cells import Cells, cell_text
from jaxinv.tables.dates import is_date, is_period
from jaxinv.tables.quantities import is_missing, is_number
from jaxinv.tables.words import kind_of


class Column(NamedTuple):
    """Its distinct texts, so that each is looked at once; and which of them each row holds."""

    codes: np.ndarray
    texts: list[str]

    @classmethod
    def of(cls, cells: Sequence[object] | np.ndarray) -> "Column":
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "S":
            words = (
                cells.astype(f"S{-(-cells.itemsize // 8) * 8}")
                .view(np.uint64)
                .reshape(len(cells), -1)
            )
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
        is_dense = joint.max(initial=0) < 8 * length  # then counting is quicker than sorting
        joint = (
            (np.bincount(joint) > 0).cumsum()[joint] - 1
            if is_dense
            else np.unique_inverse(joint)[1]
        )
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
        if (
            body[1:].size
            and not self.header[-1]
            and self.header[0]
            and _counts_up(body[:, 0])
            and all(body[:, -1])
        ):
            self.header = ["", *self.header[:-1]]  # R writes no header for its row names
        width = max((j + 1 for j, name in enumerate(self.header) if name), default=1)
        is_kept = np.ones(len(body), bool)
        for i in np.flatnonzero(body[:, 0] == cells.grid[top, 0]) if cells.from_file else ():
            is_kept[i] = (body[i] != cells.grid[top]).any()
        body = body if is_kept.all() else body[is_kept]
        self.header, self.cells, self.numbers = (
            self.header[:width],
            body,
            cells.numbers[end:][is_kept],
        )
        self.above = (
            end - 1 if end == top + 1 and "/" not in "".join(self.header) else 0
        )  # title rows
        # Cells past the header may mean that a row has shifted.
        self.overlong = np.asarray(body[:, width:].astype(bool).any(1) & bool(cells.delimiter))
        self.column = cache(lambda j: Column.of(body[:, j]))

    def where(self, row: int | np.integer, column: int) -> str:
        return f"row {self.numbers[row]}, column {self.name(column)}"

    def name(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else str(column + 1)

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether it holds for most of the first few distinct values of a column."""
        first = list(dict.fromkeys(self.cells[:2000, column].tolist()))[:20]
        sample = [x for x in map(cell_text, first) if not is_missing(x)]
        return 2 * sum(map(bool, map(test, sample))) > len(sample)

    def days(self, column: int) -> Column:
        """Without the time of day, which would make every cell distinct."""
        cells = self.cells[:, column]
        if cells.dtype.kind == "S":
            hours = Column.of(np.strings.partition(cells, b":")[0])
        else:
            hours = Column.of([str(x).partition(":")[0] for x in cells])
        days = Column.of([re.sub(r'^"|[T ,]+\d\d?$', "", x) for x in hours.texts])
        return Column(days.codes[hours.codes], days.texts)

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
        is_data = (
            any(re.fullmatch(r"[\d.,]+", x) for x in rows[i])
            and filled[i - 1] >= filled[i]
            and i > 0
        )
        above_data = any(re.match(r"\d", cell) for row in rows[i + 1 : i + 2] for cell in row)
        is_wide = filled[i] >= usual or (sum(map(bool, rows[i])) > 1 and 2 * filled[i] > usual)
        return (
            is_wide and not is_data,
            words,
            min(filled[i], usual),
            above_data,
        )

    return max(range(len(rows) - 1), key=likeness)


def _or_the_last(last: str, cell: str) -> str:
    """A merged cell has its text in the first of its columns only."""
    return cell or last


def _joined_header(rows: list[list[str]], top: int) -> tuple[list[str], int]:
    """The names, and where the data begin. Levels, as a store above its products, join with /."""

    def needs_more(row: list[str]) -> bool:
        names = [x for x, below in zip(row[1:], rows[-1][1:], strict=True) if below]
        return len(set(names) - {""}) < len(names)

    def is_level(i: int) -> bool:
        is_above_dates = not is_period(rows[i][0]) and any(
            is_date(x[0]) for x in rows[i + 1 : i + 4]
        )
        return any(rows[i][1:]) and (is_above_dates or not any(map(is_number, rows[i])))

    first, end = top, top + 1
    while end + 1 < len(rows) and needs_more(rows[end - 1]) and is_level(end):
        end += 1
    # pandas puts the name of the index on a row of its own.
    is_pandas = end + 1 < len(rows) and not any(rows[end][1:]) and kind_of(rows[end][0]) == "date"
    if (
        top
        and any(rows[top - 1][1:])
        and (needs_more(rows[top]) or (is_pandas and all(rows[top - 1][1:])))
    ):
        first -= 1
    merged = [[row[0], *accumulate(row[1:], _or_the_last)] for row in rows[first : end - 1]]
    names = [
        "/".join(filter(None, x)) if x[-1] else "" for x in zip(*merged, rows[end - 1], strict=True)
    ]
    corner = rows[end][0] if is_pandas else rows[end - 1][0] or rows[first][0]
    return [corner, *names[1:]], end + is_pandas
