"""Loading CSV and other delimited text: detecting the encoding and the delimiter, and splitting.

There are two tokenizers, which give the same cells. The `csv` module takes any text, but makes a
Python object for each cell. A large file whose lines all have the same number of cells is split by
NumPy instead, into an array of fixed-width bytes, which takes less time and memory.
"""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxinv.tables.load.cells import Cells, check_cell_count, rows_to_grid
from jaxinv.tables.parse.numbers import possible_values

# These three, in bytes, choose between the tokenizers. They are judgements about time and memory.
LARGE_TEXT = 2**20  # NumPy splits a text of at least this size, in blocks of this size
_MAX_CELL_BYTES = 255  # in an array of bytes, every cell is as wide as the widest
_MAX_GRID_BYTES = 2**29  # beyond this, a Python object for each cell takes less memory

_ENCODING_OPTION = "encoding='cp1250' (--encoding cp1250)"
_BYTE_ORDER_MARKS = (  # UTF-32 comes first, since its mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def to_utf8(data: bytes, requested: str | None) -> tuple[bytes, bool]:
    """Converts a text to UTF-8 with Unix line ends, and says whether its encoding was guessed.

    `requested` is the user's `encoding` option. Raises `ValueError` if the data are not text.
    """
    encoding, is_guess = _detect_encoding(data, requested)
    try:
        codecs.lookup(requested or encoding)
        if encoding != "utf-8" or not data.isascii():
            data = data.decode(encoding).lstrip("\ufeff").encode()
    except LookupError:
        raise ValueError(f"unknown encoding {requested!r}: try {_ENCODING_OPTION}") from None
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"row {row} is not {encoding} text: save the file as UTF-8 CSV or xlsx, "
            f"or name its encoding, as in {_ENCODING_OPTION}"
        ) from None
    if b"\0" in data:
        row = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(
            f"row {row} holds a NUL byte, so the file is not text: "
            "save the file as UTF-8 CSV or xlsx"
        )
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"), is_guess


def _detect_encoding(data: bytes, requested: str | None) -> tuple[str, bool]:
    """Returns the encoding of a text, and whether it is a guess.

    One `encoding` option applies to all the files of a command. It is therefore ignored for a file
    that has a byte-order mark or is valid UTF-8.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding, False
    start = data[:1000]
    if start.count(0) > len(start) / 4:  # in UTF-16, every other byte of Latin text is zero
        is_little_endian = start[1::2].count(0) > start[::2].count(0)
        return requested or ("utf-16-le" if is_little_endian else "utf-16-be"), False
    if data.isascii():
        return requested or "utf-8", False

    valid = data.decode("utf-8", "ignore")
    invalid_bytes = len(data) - len(valid.encode())
    if requested:
        return (requested if invalid_bytes else "utf-8"), False
    # A file with more valid accents than invalid bytes is damaged UTF-8. It is better to report
    # the damage than to garble every accent with a code page.
    accents = len(valid) - len(valid.encode("ascii", "ignore"))
    return ("utf-8", False) if invalid_bytes <= accents else ("cp1252", True)


def load_delimited(data: bytes) -> Cells:
    """Splits UTF-8 text at the delimiter that a first line `sep=;` declares, or else is evident."""
    if data.startswith(b"```"):  # pasted from Markdown, with its fence
        data = re.sub(rb"(?m)^```\w*$", b"", data)
    start = data[: 2**20].decode(errors="ignore")
    if declared := re.match(r'"?sep=(.)"? *(?=\n)', start, re.I):
        delimiter, data = declared[1], data[len(declared[0].encode()) :]
    else:
        delimiter = _detect_delimiter([line for line in start.split("\n")[:200] if line.strip()])

    grid = _split_with_numpy(data, delimiter)
    if grid is not None:
        return Cells(grid, np.arange(1, len(grid) + 1, dtype=np.int32), delimiter=delimiter)
    return Cells(*rows_to_grid(_split_with_csv(data.decode(), delimiter)), delimiter=delimiter)


def _detect_delimiter(lines: list[str]) -> str:
    """Returns the delimiter that splits the most lines into the same number of cells.

    In a tie, a tab is preferred, then a semicolon, a bar and a comma.
    """

    def agreeing_lines(delimiter: str) -> int:
        widths = Counter(re.sub('"[^"]*"', "", line).count(delimiter) for line in lines)
        return max((count for width, count in widths.items() if width), default=0)

    if lines and re.fullmatch(r'"[^"]*"( "[^"]*")+\s*', lines[0]):  # as R's write.table has it
        return " "
    candidates = "\t;|,"
    for above, line in pairwise(lines):
        if possible_values(line.strip()):
            if "," not in above:  # under a header without commas, 204,0 is one number
                candidates = "\t;|"
            break
    return max(candidates, key=agreeing_lines)


def _split_with_numpy(data: bytes, delimiter: str) -> np.ndarray | None:
    """Splits a large, regular text into a grid of bytes, of shape `[lines, columns]`.

    Returns None if the text is small, irregular, or too wide to be held in this form.
    """
    if len(data) < LARGE_TEXT or not delimiter.isascii():
        return None
    blocks: list[np.ndarray] = []
    start = cell_count = cell_bytes = 0
    while start < len(data):
        end = data.find(b"\n", start + LARGE_TEXT) + 1 or len(data)
        block = _split_block(data[start:end], delimiter)
        if block is None or (blocks and block.shape[1] != blocks[0].shape[1]):
            return None
        cell_count += block.size
        cell_bytes = max(cell_bytes, block.itemsize)
        check_cell_count(cell_count)
        if cell_count * cell_bytes > _MAX_GRID_BYTES:
            return None
        blocks.append(block)
        start = end
    return np.concatenate(blocks)


def _split_block(lines: bytes, delimiter: str) -> np.ndarray | None:
    """Splits whole lines into a grid of bytes. Quotes stay in the cells, for `cell_text` to remove.

    Returns None if the lines differ in their number of cells, a row is empty, a cell is too wide,
    or a quoted cell spans lines.
    """
    padding = bytes(_MAX_CELL_BYTES + 1)  # so that the last cell has a full window, below
    data = np.frombuffer(lines.removesuffix(b"\n") + b"\n" + padding, np.uint8)
    ends_cell = data == ord(delimiter)
    line_ends = np.flatnonzero(data == ord("\n"))
    if b'"' in lines:
        is_quoted = np.logical_xor.accumulate(data == ord('"'))
        if is_quoted[line_ends].any():
            return None
        ends_cell &= ~is_quoted
    ends_cell[line_ends] = True

    cell_ends = np.flatnonzero(ends_cell)
    sizes = np.diff(cell_ends, prepend=-1) - 1
    columns, widest = len(cell_ends) // len(line_ends), sizes.max()
    is_regular = np.array_equal(cell_ends[columns - 1 :: columns], line_ends)
    has_empty_row = np.diff(line_ends, prepend=-1).min() <= columns
    if not is_regular or has_empty_row or widest > _MAX_CELL_BYTES:
        return None

    # Copy the window of `widest` bytes at the start of each cell, then zero what follows the cell.
    windows = np.ndarray(len(data) - widest, f"S{widest}", data, strides=(1,))
    mask_by_size = np.tri(widest + 1, widest, -1, np.uint8).view(f"S{widest}").ravel()
    cells = windows[cell_ends - sizes]
    cells.view(np.uint8)[:] *= mask_by_size.take(sizes).view(np.uint8)
    return cells.reshape(-1, columns)


def _split_with_csv(text: str, delimiter: str) -> Iterator[list[str]]:
    """Yields the rows of any delimited text, by the rules of the `csv` module.

    A row that spans several lines is parsed again strictly, so that an unclosed quote raises
    `ValueError` and does not swallow the rows below it.
    """
    lines = io.StringIO(text).readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    lines_done = 0
    try:
        for row in reader:
            if reader.line_num > lines_done + 1:
                next(csv.reader(lines[lines_done : reader.line_num], reader.dialect, strict=True))
            lines_done = reader.line_num
            yield row
    except csv.Error:
        raise ValueError(
            f"row {lines_done + 1}: a quote is not closed, or a cell is too long: "
            "close the quote, or shorten the cell"
        ) from None
