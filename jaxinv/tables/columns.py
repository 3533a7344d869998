"""Dictionary encoding of columns, and grouping by their codes.

A column of a million cells usually holds only a few thousand distinct texts. `Column` stores each
distinct text once, and an integer code for each cell, as a pandas categorical does. The reader then
applies its slow Python tests to the distinct texts only, and does all else in NumPy on the codes.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.tables.parse.text import cell_text

# These three are judgements. They affect only time and memory, never a result.
_CHUNK_CELLS = 2**18  # cells encoded at a time, which bounds the memory that sorting takes
_MIN_CELLS_TO_SORT = 2_000  # with fewer cells, a dictionary is quicker than NumPy's sort
_MAX_FLAGS_PER_ROW = 8  # up to this range of codes, flagging those that occur beats sorting


class Column(NamedTuple):
    """A dictionary-encoded array of cells.

    Attributes:
        codes: For each cell, the index of its text in `texts`.
        texts: The distinct texts, in order of first appearance.
    """

    codes: np.ndarray
    texts: list[str]

    @classmethod
    def encode(cls, cells: Sequence[object] | np.ndarray) -> "Column":
        """Encodes a list or an array of raw cells. The codes of an array have the array's shape."""
        array = cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object, len(cells))
        flat, codes = array.reshape(-1), np.empty(array.size, np.int32)
        code_of_text: dict[str, int] = {}
        code_of_cell: dict[object, int] = {}  # different cells, such as 7 and "7", may share a text
        for start in range(0, len(flat), _CHUNK_CELLS):
            chunk, inverse = _deduplicate(flat[start : start + _CHUNK_CELLS])
            for cell in dict.fromkeys(chunk):
                if cell not in code_of_cell:
                    code_of_cell[cell] = code_of_text.setdefault(cell_text(cell), len(code_of_text))
            chunk_codes = np.fromiter(map(code_of_cell.__getitem__, chunk), np.int32, len(chunk))
            codes[start : start + _CHUNK_CELLS] = chunk_codes[inverse]
        return cls(codes.reshape(array.shape), list(code_of_text))

    def map(self, function: Callable[[str], object], dtype: type = bool) -> np.ndarray:
        """Returns `function` of each cell's text, calling it once for each distinct text."""
        return np.array([function(text) for text in self.texts], dtype)[self.codes]

    def text(self, row: int | np.integer) -> str:
        """Returns the text of one cell."""
        return self.texts[self.codes[row]]


def _deduplicate(cells: np.ndarray) -> tuple[list[object], np.ndarray | slice]:
    """Returns a list of cells, and the index into that list which restores `cells`.

    A large array of bytes is reduced to its distinct cells, in order of first appearance. Any other
    array is returned whole.
    """
    if cells.dtype.kind != "S" or len(cells) < _MIN_CELLS_TO_SORT:
        return cells.tolist(), slice(None)
    # Integers sort faster than text, so view each cell as a few 64-bit words.
    words_per_cell = (cells.itemsize + 7) // 8
    words = cells.astype(f"S{8 * words_per_cell}").view(np.uint64).reshape(len(cells), -1)
    ranks = (np.searchsorted(sorted_unique(word), word) for word in words.T if word.any())
    groups = group_codes(ranks, len(cells))
    first_rows = np.full(groups.max() + 1, len(cells))
    np.minimum.at(first_rows, groups, np.arange(len(cells)))
    order_of_appearance = first_rows.argsort().argsort()
    return cells[np.sort(first_rows)].tolist(), order_of_appearance[groups]


def sorted_unique(numbers: np.ndarray) -> np.ndarray:
    """Returns the same as `np.unique(numbers)`, which is far slower."""
    numbers = np.sort(numbers)
    return np.concatenate([numbers[:1], numbers[1:][numbers[1:] != numbers[:-1]]])


def group_codes(columns: Iterable[np.ndarray], length: int) -> np.ndarray:
    """Numbers the distinct combinations of codes from 0, as a GROUP BY would group them.

    Args:
        columns: Arrays of codes, each of shape `[length]`. With none, all rows form one group.
        length: The number of rows.

    Returns:
        The group of each row, of shape `[length]`.
    """
    groups = np.zeros(length, np.intp)
    for codes in columns:
        groups *= int(codes.max(initial=0)) + 1
        groups += codes
        # Renumber the groups consecutively, so that the next product cannot overflow.
        largest = groups.max(initial=0)
        if largest < _MAX_FLAGS_PER_ROW * length:
            occurs = np.zeros(largest + 1, bool)
            occurs[groups] = True
            if not occurs.all():
                groups[:] = (occurs.cumsum(dtype=np.int32) - 1)[groups]
        else:
            groups = np.unique_inverse(groups)[1]
    return groups


def count_groups(columns: Iterable[np.ndarray], length: int) -> int:
    """Returns the number of distinct combinations of codes among `length` rows."""
    return int(group_codes(columns, length).max(initial=-1)) + 1
