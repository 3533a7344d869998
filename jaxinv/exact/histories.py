"""Arrays with a row for each history of a period: computing them, and merging equal rows."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxinv.core.checks import Values

T = TypeVar("T")
BATCHES = 2**10, 2**16  # rows in one call. With only two sizes, little is compiled


def for_each_row(
    function: Callable[[np.ndarray], T], rows: int, reserve: Callable[[int], None] = lambda _: None
) -> T:
    """What `function` gives for the row numbers from 0 to `rows`, computed in batches.

    `reserve` is told the bytes of a row before all are allocated.
    """
    size = BATCHES[rows > 16 * BATCHES[0]]
    for first in range(0, rows, size):
        numbers = np.arange(first, first + size, dtype=np.int32).clip(max=rows - 1)
        leaves, structure = jax.tree.flatten(function(numbers))
        if first == 0:
            reserve(sum(x.nbytes for x in leaves) // size)
            results = [np.empty((rows, *x.shape[1:]), x.dtype) for x in leaves]
        for result, leaf in zip(results, leaves, strict=True):
            result[first : first + size] = np.asarray(leaf)[: rows - first]
    return jax.tree.unflatten(structure, results)


def distinct(arrays: Sequence[Values], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Group the rows on which all `arrays` agree.

    Returns:
        One row of each group, and the group of each row.
    """
    columns = [column for x in arrays for column in x.reshape(rows, -1).T]
    codes, size = np.zeros(rows, np.int64), 1
    for column in (x for x in columns if x.dtype.kind != "f"):  # as the digits of one number
        low = int(column.min())
        base = int(column.max()) - low + 1
        if base > 2**31:  # it might not fit beside the others, even once they are renumbered
            values, column = np.unique(column, return_inverse=True)
            low, base = 0, len(values)
        if size * base >= 2**62:
            examples, groups = _numbered(codes, size)
            codes, size = groups.astype(np.int64), len(examples)
        codes *= base
        codes += column
        codes -= low
        size *= base
    examples, groups = _numbered(codes, size)
    for column in (x for x in columns if x.dtype.kind == "f"):
        if (column != column[examples][groups]).any():  # mostly it follows from the others
            values, digits = np.unique(column, return_inverse=True)
            codes = groups.astype(np.int64) * len(values) + digits
            examples, groups = _numbered(codes, len(examples) * len(values))
    return examples, groups


def sorted_set(numbers: np.ndarray) -> np.ndarray:
    """The distinct ones, in order. `np.unique` hashes them first, which is far slower."""
    numbers = np.sort(numbers)
    return numbers[np.append(True, numbers[1:] != numbers[:-1])[: len(numbers)]]


def _numbered(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`distinct`, for one column of whole numbers below `size`."""
    if size <= 4 * len(codes):  # a table of all codes is then quicker than sorting
        is_used = np.zeros(size, bool)
        is_used[codes] = True
        groups = (np.cumsum(is_used, dtype=np.int32) - 1)[codes]
    else:
        groups = np.unique(codes, return_inverse=True)[1].astype(np.int32)
    examples = np.empty(groups.max() + 1, np.int32)
    examples[groups] = np.arange(len(codes), dtype=np.int32)
    return examples, groups
