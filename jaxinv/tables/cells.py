"""From a file, a data frame or arrays to rows of trimmed text."""

import codecs
import csv
import io
import os
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxinv.tables.quantities import readings

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 20_000_000

_ENCODING_OPTION = "encoding='cp1250' (--encoding cp1250)"
_MARKS = (  # UTF-32 first, since its mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")

Row = tuple[str, ...]


@dataclass(frozen=True)
class Cells:
    """The rows of a source, with the number by which the user knows each."""

    rows: list[Row]
    numbers: Sequence[int]
    from_file: bool = True  # else the first row is known to be the header
    delimiter: str | None = None
    guessed_encoding: bool = False


def load_grid(source: object, encoding: str | None, sheet: str | int | None) -> Cells:
    if not isinstance(source, str | os.PathLike):
        return _memory_grid(source)
    data = _read_bytes(Path(source))
    if data.startswith(b"PK\x03\x04"):
        return Cells(*_tidy(_workbook_rows(data, sheet)))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is an old or encrypted workbook: save it as plain xlsx or CSV")
    if sheet is not None:
        raise ValueError("sheet= (--sheet) is for xlsx files, and this one is text")
    text, guessed = _decode(data, encoding)
    lines = io.StringIO(text.lstrip("\ufeff"), newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I)):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _find_delimiter([line for line in lines[:200] if line.strip()])
    rows, numbers = _tidy(_split(lines, delimiter))
    return Cells(rows, numbers, delimiter=delimiter, guessed_encoding=guessed)


def import_openpyxl() -> ModuleType:
    try:
        import openpyxl
    except ImportError:
        raise ValueError("xlsx files need openpyxl: pip install 'jaxinv[xlsx]'") from None
    return openpyxl


def cell_text(value: object) -> str:
    """Any cell as one line of text, so that all sources are read by the same rules."""
    if isinstance(value, float | np.floating):
        if value != value:
            return ""
        # A true fraction must not look like 1.234, which can also mean 1234.
        return str(int(value)) if value.is_integer() else re.sub(r"\.\d{3}$", r"\g<0>0", str(value))
    if value is None or (not isinstance(value, str) and str(value) in ("NaT", "<NA>")):
        return ""
    text = _CONTROL.sub(" ", _INVISIBLE.sub("", unicodedata.normalize("NFC", str(value))))
    return re.sub(r'^="(.*)"$', r"\1", " ".join(text.split()))  # ="007" keeps zeros in Excel


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"the table is above the limit of {MAX_CELLS:,} cells: split it by item")


def _tidy(raw: Iterable[Sequence[object]]) -> tuple[list[Row], list[int]]:
    """The rows that are not empty, and their numbers."""
    text = lru_cache(maxsize=100_000, typed=True)(cell_text)  # equal cells share one string
    rows, numbers, count = [], [], 0
    for number, cells in enumerate(raw, 1):
        count += len(cells)
        check_cells(count)
        if any(row := tuple(map(text, cells))):
            rows.append(row)
            numbers.append(number)
    return rows, numbers


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the length of what was read is checked too.
            if path.stat().st_size <= MAX_BYTES:
                data = file.read(MAX_BYTES + 1)
                if len(data) <= MAX_BYTES:
                    return data
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    raise ValueError(f"{path} is above the limit of {MAX_BYTES // 10**6} MB: split it by item")


def _decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding was a guess."""
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:1000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    guessed = encoding is None and not _mostly_utf8(data)
    encoding = encoding or ("cp1252" if guessed else "utf-8")
    advice = f"save the file as UTF-8 CSV or xlsx, or name its encoding, as in {_ENCODING_OPTION}"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}: try {_ENCODING_OPTION}") from None
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"row {row} is not {encoding} text: {advice}") from None
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"row {row} holds a NUL byte, so is not text: {advice}")
    return text, guessed


def _mostly_utf8(data: bytes) -> bool:
    """True also of a damaged UTF-8 file, whose every accent a code page would garble."""
    valid = data.decode("utf-8", "ignore")
    invalid_bytes = len(data) - len(valid.encode())
    return invalid_bytes <= len(valid) - len(valid.encode("ascii", "ignore"))


def _find_delimiter(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of cells."""

    def agreement(delimiter: str) -> int:
        widths = Counter(re.sub('"[^"]*"', "", line).count(delimiter) for line in lines)
        return max((count for width, count in widths.items() if width), default=0)

    # Under a header without commas, 204,0 is one number and not two cells.
    above = next((above for above, line in pairwise(lines) if readings(line.strip())), ",")
    return max("\t;|," if "," in above else "\t;|", key=agreement)


def _split(lines: list[str], delimiter: str) -> Iterator[list[str]]:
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
        raise ValueError(f"row {done + 1}: a quote is not closed, or a cell is too long") from None


def _workbook_rows(data: bytes, sheet: str | int | None) -> Iterator[Sequence[object]]:
    openpyxl = import_openpyxl()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise _WorkbookError(
                    f"the workbook unpacks to more than the limit of "
                    f"{MAX_UNPACKED_BYTES // 10**6} MB: save the sheet as CSV"
                )
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with closing(book):
                yield from _choose_sheet(book.worksheets, sheet).values
    except _WorkbookError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise ValueError(f"the file is not a readable xlsx workbook ({error})") from None


class _WorkbookError(ValueError):
    """A refusal whose message is already fit for the user."""


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
    """The sheet of that name or number, or else the only one with numbers in it."""
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record a wrong size
    if wanted is None:
        found = [s for s in sheets if s.sheet_state == "visible" and _has_numbers(s)] or sheets[:1]
    else:
        name = str(wanted).strip().casefold()
        found = [s for s in sheets if s.title.strip().casefold() == name][:1]
        found = found or [s for number, s in enumerate(sheets, 1) if str(number) == name]
    if len(found) == 1:
        return found[0]
    cause = "several sheets hold numbers" if found else f"there is no sheet {wanted!r}"
    titles = ", ".join(repr(sheet.title) for sheet in found or sheets)
    raise _WorkbookError(f"{cause}: choose one of {titles} with sheet= (--sheet)")


def _has_numbers(sheet: Any) -> bool:
    return any(readings(cell_text(cell)) for row in islice(sheet.values, 100) for cell in row)


def _memory_grid(source: object) -> Cells:
    named = _named_columns(source)
    columns = [_column_text(name, values) for name, values in named]
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{column[0]!r} has {len(column) - 1}" for column in columns[:10])
        raise ValueError(f"the columns differ in length: {lengths}")
    rows = list(zip(*columns, strict=True))
    return Cells(rows, range(len(rows)), from_file=False)


def _named_columns(source: Any) -> list[tuple[Any, Any]]:
    if hasattr(source, "reset_index"):  # pandas, where the index may hold the dates or the items
        if source.ndim == 1:
            source = source.to_frame(source.name if isinstance(source.name, str) else "sales")
        index = source.index
        levels = [(name, index.get_level_values(i)) for i, name in enumerate(index.names)]
        return [
            (name, level)
            for name, level in levels
            if name not in source.columns and (name is not None or level.dtype.kind not in "iu")
        ] + list(source.items())
    if hasattr(source, "items"):
        return list(source.items())
    if hasattr(source, "columns"):
        return [(name, source[name]) for name in source.columns]
    return [("sales", source)]


def _column_text(name: object, values: Any) -> list[str]:
    """The header, then the cells."""
    if getattr(values, "ndim", 1) != 1 or isinstance(values, str | bytes | set | dict):
        values = None
    elif isinstance(values, np.ndarray) and values.dtype.kind == "M":
        values = values.astype("datetime64[D]")
    try:
        cells = values.tolist() if hasattr(values, "tolist") else list(values)
        check_cells(len(cells))
        return [cell_text(name), *map(lru_cache(maxsize=None, typed=True)(cell_text), cells)]
    except TypeError:
        raise ValueError(
            f"{name!r} is not a 1-D array: give a path, a data frame, "
            "a mapping of column names to arrays, or one array of sales"
        ) from None
