"""A column of cells as codes into its distinct texts, so that each text is looked at once."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.tables.cells import cell_text

_CHUNK = 2**18  # cells coded at a time, which bounds the memory that sorting takes
_WORTH_SORTING = 2_000  # cells; with fewer, a dictionary is quicker than NumPy


class Column(NamedTuple):
    """Its distinct texts in the order in which they first come, and which one each cell holds."""

    codes: np.ndarray
    texts: list[str]

    @classmethod
    def of(cls, cells: Sequence[object] | np.ndarray) -> "Column":
        """Of a list or an array of cells. The codes of an array have its shape."""
        array = cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object, len(cells))
        flat, codes = array.reshape(-1), np.empty(array.size, np.int32)
        texts: dict[str, int] = {}
        code: dict[object, int] = {}
        for start in range(0, len(flat), _CHUNK):
            chunk, places = _without_repeats(flat[start : start + _CHUNK])
            for cell in dict.fromkeys(chunk):
                if cell not in code:
                    code[cell] = texts.setdefault(cell_text(cell), len(texts))
            coded = np.fromiter(map(code.__getitem__, chunk), np.int32, len(chunk))
            codes[start : start + _CHUNK] = coded[places]
        return cls(codes.reshape(array.shape), list(texts))

    def map(self, function: Callable[[str], object], kind: type = bool) -> np.ndarray:
        return np.array([function(x) for x in self.texts], kind)[self.codes]

    def text(self, row: int | np.integer) -> str:
        return self.texts[self.codes[row]]


def _without_repeats(cells: np.ndarray) -> tuple[list[object], np.ndarray | slice]:
    """Many cells of bytes as the distinct ones, and the place of each cell among those."""
    if cells.dtype.kind != "S" or len(cells) < _WORTH_SORTING:
        return cells.tolist(), slice(None)
    padded = cells.astype(f"S{-(-cells.itemsize // 8) * 8}")
    words = padded.view(np.uint64).reshape(len(cells), -1)  # which sort faster than text
    joint = combined((_ranks(x) for x in words.T if x.any()), len(cells))
    firsts = np.full(joint.max() + 1, len(cells))
    np.minimum.at(firsts, joint, np.arange(len(cells)))
    return cells[np.sort(firsts)].tolist(), firsts.argsort().argsort()[joint]


def _ranks(numbers: np.ndarray) -> np.ndarray:
    return np.searchsorted(distinct(numbers), numbers)


def distinct(numbers: np.ndarray) -> np.ndarray:
    """As `np.unique`, which is far slower."""
    numbers = np.sort(numbers)
    return np.concatenate([numbers[:1], numbers[1:][numbers[1:] != numbers[:-1]]])


def combined(codes: Iterable[np.ndarray], length: int) -> np.ndarray:
    """One code from 0 for each combination that occurs."""
    joint = np.zeros(length, np.intp)
    for more in codes:
        joint *= int(more.max(initial=0)) + 1
        joint += more
        if (most := joint.max(initial=0)) < 8 * length:  # then marking is quicker than sorting
            occurs = np.zeros(most + 1, bool)
            occurs[joint] = True
            if not occurs.all():
                joint[:] = (occurs.cumsum(dtype=np.int32) - 1)[joint]
        else:
            joint = np.unique_inverse(joint)[1]
    return joint
