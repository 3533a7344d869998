"""The grid of cells that every loader returns, and the limits on its size.

The whole grid is held in memory. The loaders check the limits before they allocate, so that a huge
or damaged file ends in an error message and does not exhaust the memory.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

# These limits are judgements, which trade the largest readable file against memory.
MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 20_000_000


class Merge(NamedTuple):
    """A merged cell that spans several rows. Rows count from 1, and columns from 0."""

    first_row: int
    last_row: int
    column: int


class Cells(NamedTuple):
    """The rows of one sheet that are not empty, padded to the same width.

    Attributes:
        grid: The raw cells, of shape `[rows, columns]`: Python objects, or fixed-width bytes.
        row_numbers: The number of each row in the source, for messages.
        starts_with_header: Whether the first row is known to be the header, as in a data frame.
        delimiter: The character between cells, if the source is delimited text.
        guessed_encoding: Whether the encoding of a text file had to be guessed.
        merges: The merged cells of a workbook.
        hidden_sheets: The titles of the hidden sheets in the same workbook.
        is_complete: Whether the format guarantees an entry for every period, zeros included.
        notes: What was left out in loading.
    """

    grid: np.ndarray
    row_numbers: np.ndarray
    starts_with_header: bool = False
    delimiter: str | None = None
    guessed_encoding: bool = False
    merges: Sequence[Merge] = ()
    hidden_sheets: Sequence[str] = ()
    is_complete: bool = False
    notes: Sequence[str] = ()


def check_cell_count(count: int, remedy: str = "split it by item") -> None:
    """Raises `ValueError` if a table has too many cells."""
    if count > MAX_CELLS:
        raise ValueError(f"the table is above the limit of {MAX_CELLS:,} cells: {remedy}")


def check_unpacked_size(size: int) -> None:
    """Raises `ValueError` if a compressed file unpacks to too many bytes."""
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"the file unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB: "
            "split it by item"
        )


def rows_to_grid(rows: Iterable[Sequence[object]]) -> tuple[np.ndarray, np.ndarray]:
    """Drops the empty rows and pads the others with "" to the same width.

    Returns:
        The grid, of shape `[rows, columns]`, and the original number of each row, counting from 1.
    """
    flat: list[object] = []
    row_widths = []  # 0 for an empty row
    for row in rows:
        is_empty = row.count("") == len(row)
        row_widths.append(0 if is_empty else len(row))
        if not is_empty:
            flat += row
        if len(flat) > MAX_CELLS:  # enough to fail the check below
            break

    kept = np.flatnonzero(row_widths)
    widths = np.array(row_widths, int)[kept]
    width = widths.max(initial=0)
    check_cell_count(len(kept) * width)
    grid = np.fromiter(flat, object, len(flat))
    if len(flat) < len(kept) * width:
        padded = np.full(len(kept) * width, "", object)
        padded[(np.arange(width) < widths[:, None]).ravel()] = grid
        grid = padded
    return grid.reshape(len(kept), width), kept + 1
