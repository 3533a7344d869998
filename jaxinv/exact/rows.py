"""Helpers for long arrays: computing their rows in batches, and grouping equal rows.

Enumerating a period gives arrays with millions of rows, whose length changes at every stage.
`map_rows` evaluates a compiled function on them in batches of a fixed size, so that a new length
does not mean a new compilation. `group_rows` does the job of `np.unique(axis=0)`, but encodes each
row as one integer first, which avoids sorting whole rows.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxinv.core.checks import Values

T = TypeVar("T")

# There are only two batch sizes, so that each function is compiled at most twice. The sizes are
# judgements: a small batch wastes little on padding, and a large one little on calls.
SMALL_BATCH, LARGE_BATCH = 2**10, 2**16
MAX_SMALL_BATCHES = 16
# Codes are numbered through a table of all possible codes, without sorting, if the table has at
# most this many entries per row. It is a judgement, which trades memory for time.
MAX_TABLE_RATIO = 4


def map_rows(
    function: Callable[[np.ndarray], T],
    count: int,
    check_row_size: Callable[[int], None] | None = None,
) -> T:
    """Compute `function(np.arange(count))` in batches of a fixed size.

    Args:
        function: Maps row numbers of shape `(batch,)` to a pytree of arrays `(batch, ...)`.
        count: The number of rows. The last batch is padded by repeating the last row.
        check_row_size: Is called with the bytes of one row before the results are allocated.

    Returns:
        The same pytree, of NumPy arrays `(count, ...)`.
    """
    batch = LARGE_BATCH if count > MAX_SMALL_BATCHES * SMALL_BATCH else SMALL_BATCH
    for start in range(0, count, batch):
        rows = np.arange(start, start + batch, dtype=np.int32).clip(max=count - 1)
        leaves, structure = jax.tree.flatten(function(rows))
        if start == 0:
            if check_row_size is not None:
                check_row_size(sum(leaf.nbytes for leaf in leaves) // batch)
            results = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        for result, leaf in zip(results, leaves, strict=True):
            result[start : start + batch] = np.asarray(leaf)[: count - start]
    return jax.tree.unflatten(structure, results)


def group_rows(arrays: Sequence[Values], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Group the rows on which all the arrays agree.

    Args:
        arrays: Each of shape `(count, ...)`. With no arrays, all rows form one group.
        count: The number of rows.

    Returns:
        The number of one representative row in each group, `(groups,)`; and the group of each row,
        `(count,)`.
    """
    columns = [column for array in arrays for column in array.reshape(count, -1).T]
    integer_columns = [column for column in columns if column.dtype.kind != "f"]
    real_columns = [column for column in columns if column.dtype.kind == "f"]

    representatives, groups = _group_codes(*_encode(integer_columns, count))
    for column in real_columns:
        # A real column is usually a function of the integer ones, and then splits no group.
        if (column != column[representatives][groups]).any():
            values, digits = np.unique(column, return_inverse=True)
            codes = groups.astype(np.int64) * len(values) + digits
            representatives, groups = _group_codes(codes, len(representatives) * len(values))
    return representatives, groups


def _encode(columns: Sequence[Values], count: int) -> tuple[np.ndarray, int]:
    """Read the integers of each row as the digits of one int64, in a mixed radix.

    Returns:
        The code of each row, `(count,)`, and a bound that all codes are below.
    """
    codes, bound = np.zeros(count, np.int64), 1
    for column in columns:
        lowest = int(column.min())
        radix = int(column.max()) - lowest + 1
        if radix > 2**31:  # too wide to fit beside the other digits, so use its ranks
            values, column = np.unique(column, return_inverse=True)
            lowest, radix = 0, len(values)
        if bound * radix >= 2**62:  # the codes would overflow, so renumber them from 0 first
            representatives, groups = _group_codes(codes, bound)
            codes, bound = groups.astype(np.int64), len(representatives)
        codes *= radix
        codes += column
        codes -= lowest
        bound *= radix
    return codes, bound


def _group_codes(codes: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """Do the work of `group_rows` for a single column of integers from 0 to `bound - 1`."""
    if bound <= MAX_TABLE_RATIO * len(codes):
        is_used = np.zeros(bound, bool)
        is_used[codes] = True
        groups = (np.cumsum(is_used, dtype=np.int32) - 1)[codes]
    else:
        groups = np.unique(codes, return_inverse=True)[1].astype(np.int32)
    representatives = np.empty(groups.max() + 1, np.int32)
    representatives[groups] = np.arange(len(codes), dtype=np.int32)
    return representatives, groups


def sorted_unique(numbers: np.ndarray) -> np.ndarray:
    """Return the distinct numbers in order. `np.unique` hashes them first, which is far slower."""
    numbers = np.sort(numbers)
    is_first = np.append(True, numbers[1:] != numbers[:-1])
    return numbers[is_first[: len(numbers)]]
