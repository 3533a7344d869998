"""The grid of cells that every source becomes, the text of one cell, and the limits on size."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 20_000_000

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_TIDY = re.compile("[!-<>-~]+( [!-~]+)*")  # printable ASCII, single spaces, and no formula
_QUOTED = re.compile(r'^ *"(.*)" *$')
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")


class Merge(NamedTuple):
    """A workbook's cell that spans several rows. Rows count from 1, and columns from 0."""

    first_row: int
    last_row: int
    column: int


class Cells(NamedTuple):
    """The rows that are not empty, padded to one width, with the number that each goes by."""

    grid: np.ndarray  # of objects as they came, or of bytes
    numbers: np.ndarray
    from_file: bool = True  # else the first row is known to be the header
    delimiter: str | None = None
    guessed_encoding: bool = False
    merges: Sequence[Merge] = ()
    hidden_sheets: Sequence[str] = ()  # of the same workbook
    is_complete: bool = False  # its format has an entry for every period, zeros included
    notes: Sequence[str] = ()  # on what was left out in loading it


def cell_text(value: object) -> str:
    """Any cell as one line of text, so that all sources are read by the same rules."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
        if '"' in value:
            value = _QUOTED.sub(lambda x: x[1].replace('""', '"'), value)
    if isinstance(value, str) and _TIDY.fullmatch(value):
        return value
    if isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    if isinstance(value, float | np.floating):
        if value != value:
            return ""
        # A true fraction must not look like 1.234, which can also mean 1234.
        return str(int(value)) if value.is_integer() else re.sub(r"\.\d{3}$", r"\g<0>0", str(value))
    if value is None or (not isinstance(value, str) and str(value) in ("NaT", "<NA>")):
        return ""
    text = _CONTROL.sub(" ", _INVISIBLE.sub("", unicodedata.normalize("NFC", str(value))))
    return re.sub(r'^="(.*)"$', r"\1", " ".join(text.split()))  # ="007" keeps zeros in Excel


def check_cells(count: int, remedy: str = "split it by item") -> None:
    if count > MAX_CELLS:
        raise ValueError(f"the table is above the limit of {MAX_CELLS:,} cells: {remedy}")


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"the file unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB: "
            "split it by item"
        )


def padded(rows: Iterable[Sequence[object]]) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are not empty as one rectangle, and their numbers from 1."""
    flat: list[object] = []
    counts = []
    for row in rows:
        counts.append(len(row) if row.count("") < len(row) else 0)
        if counts[-1]:
            flat += row
        if len(flat) > MAX_CELLS:
            break
    (kept,) = np.nonzero(np.array(counts))
    widths, cells = np.array(counts, int)[kept], np.fromiter(flat, object, len(flat))
    check_cells(len(kept) * (width := widths.max(initial=0)))
    if len(flat) < len(kept) * width:
        cells, given = np.full(len(kept) * width, "", object), cells
        cells[(np.arange(width) < widths[:, None]).ravel()] = given
    return cells.reshape(len(kept), width), kept + 1
