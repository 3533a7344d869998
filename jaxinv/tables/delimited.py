"""CSV and its kin: the encoding, the separator, and the cells between the separators."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxinv.tables.cells import Cells, check_cells, padded
from jaxinv.tables.quantities import readings

LARGE_TEXT = 2**20  # bytes, from which NumPy splits a file, that many at a time
_WIDEST_CELL = 255  # bytes, in a grid of bytes, where every cell is as wide as the widest
_LARGEST_GRID = 2**29  # bytes; beyond this a Python object for each cell takes less room

_ENCODING_OPTION = "encoding='cp1250' (--encoding cp1250)"
_MARKS = (  # UTF-32 first, since its mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """A text in UTF-8 with plain line ends, and whether its encoding was a guess."""
    named = encoding
    encoding, is_guess = _encoding_of(data, named)
    advice = f"save the file as UTF-8 CSV or xlsx, or name its encoding, as in {_ENCODING_OPTION}"
    try:
        codecs.lookup(named or encoding)
        if encoding != "utf-8" or not data.isascii():
            data = data.decode(encoding).lstrip("\ufeff").encode()
    except LookupError:
        raise ValueError(f"unknown encoding {named!r}: try {_ENCODING_OPTION}") from None
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"row {row} is not {encoding} text: {advice}") from None
    if b"\0" in data:
        row = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(
            f"row {row} holds a NUL byte, so is not text: save the file as UTF-8 CSV or xlsx"
        )
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"), is_guess


def _encoding_of(data: bytes, named: str | None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess.

    One option serves all of a command's files, so it yields to a file that is plainly Unicode.
    """
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return marked, False
    start = data[:1000]
    if start.count(0) > len(start) / 4:
        is_little_endian = start[1::2].count(0) > start[::2].count(0)
        return named or ("utf-16-le" if is_little_endian else "utf-16-be"), False
    if data.isascii():
        return named or "utf-8", False
    valid = data.decode("utf-8", "ignore")
    invalid_bytes = len(data) - len(valid.encode())
    if named:
        return named if invalid_bytes else "utf-8", False
    # A code page would garble every accent of a UTF-8 file that is only damaged.
    accents = len(valid) - len(valid.encode("ascii", "ignore"))
    return ("utf-8", False) if invalid_bytes <= accents else ("cp1252", True)


def delimited_cells(data: bytes) -> Cells:
    """The cells of a text in UTF-8, split at the separator that it declares or shows."""
    if data.startswith(b"```"):  # pasted from Markdown, with its fence
        data = re.sub(rb"(?m)^```\w*$", b"", data)
    start = data[: 2**20].decode(errors="ignore")
    if declared := re.match(r'"?sep=(.)"? *(?=\n)', start, re.I):
        delimiter, data = declared[1], data[len(declared[0].encode()) :]
    else:
        delimiter = _find_delimiter([x for x in start.split("\n")[:200] if x.strip()])
    grid, numbers = _all_at_once(data, delimiter) or padded(_split(data.decode(), delimiter))
    return Cells(grid, numbers, delimiter=delimiter)


def _find_delimiter(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of cells."""

    def agreement(delimiter: str) -> int:
        widths = Counter(re.sub('"[^"]*"', "", line).count(delimiter) for line in lines)
        return max((count for width, count in widths.items() if width), default=0)

    if lines and re.fullmatch(r'"[^"]*"( "[^"]*")+\s*', lines[0]):  # R's write.table
        return " "
    # Under a header without commas, 204,0 is one number and not two cells.
    above = next((above for above, line in pairwise(lines) if readings(line.strip())), ",")
    return max("\t;|," if "," in above else "\t;|", key=agreement)


def _all_at_once(data: bytes, delimiter: str) -> tuple[np.ndarray, np.ndarray] | None:
    """A large rectangle with a row to each line, as bytes, with no Python object for any cell.

    It is None for any other text, which is left to the `csv` module.
    """
    if len(data) < LARGE_TEXT or not delimiter.isascii():
        return None
    blocks: list[np.ndarray] = []
    start = cells = widest = 0
    while start < len(data):
        end = data.find(b"\n", start + LARGE_TEXT) + 1 or len(data)
        block = _rectangle(data[start:end], delimiter)
        if block is None or (blocks and block.shape[1] != blocks[0].shape[1]):
            return None
        check_cells(cells := cells + block.size)
        if cells * (widest := max(widest, block.itemsize)) > _LARGEST_GRID:
            return None
        blocks.append(block)
        start = end
    grid = np.concatenate(blocks)
    return grid, np.arange(1, len(grid) + 1, dtype=np.int32)


def _rectangle(lines: bytes, delimiter: str) -> np.ndarray | None:
    """The cells of whole lines, if each line has as many as the others and none is empty."""
    data = np.frombuffer(lines.removesuffix(b"\n") + b"\n" + bytes(_WIDEST_CELL + 1), np.uint8)
    is_end = data == ord(delimiter)
    line_ends = np.flatnonzero(data == ord("\n"))
    if b'"' in lines:
        is_quoted = np.logical_xor.accumulate(data == ord('"'))
        if is_quoted[line_ends].any():
            return None
        is_end &= ~is_quoted
    is_end[line_ends] = True
    ends = np.flatnonzero(is_end)
    width, sizes = len(ends) // len(line_ends), np.diff(ends, prepend=-1) - 1
    is_even = np.array_equal(ends[width - 1 :: width], line_ends)
    has_empty_row = np.diff(line_ends, prepend=-1).min() <= width
    if not is_even or has_empty_row or (widest := sizes.max()) > _WIDEST_CELL:
        return None
    # Each cell is the window that starts at its first byte, with what follows the cell blanked.
    windows = np.ndarray(len(data) - widest, f"S{widest}", data, strides=(1,))
    masks = np.tri(widest + 1, widest, -1, np.uint8).view(f"S{widest}").ravel()
    cells = windows[ends - sizes]
    cells.view(np.uint8)[:] *= masks.take(sizes).view(np.uint8)
    return cells.reshape(-1, width)


def _split(text: str, delimiter: str) -> Iterator[list[str]]:
    """Row by row, by the rules of the `csv` module."""
    lines = io.StringIO(text).readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            if reader.line_num > done + 1:  # an unclosed quote must not swallow the rows below
                spanned = lines[done : reader.line_num]
                next(csv.reader(spanned, reader.dialect, strict=True))
            done = reader.line_num
            yield row
    except csv.Error:
        raise ValueError(
            f"row {done + 1}: a quote is not closed, or a cell is too long: "
            "close the quote, or shorten the cell"
        ) from None
