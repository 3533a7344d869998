"""From a file, a data frame or arrays to a grid of cells."""

import codecs
import csv
import gzip
import io
import os
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxinv.tables.quantities import readings

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 20_000_000
LARGE_TEXT = 2**20

_ENCODING_OPTION = "encoding='cp1250' (--encoding cp1250)"
_MARKS = (  # UTF-32 first, since its mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_TIDY = re.compile("[!-<>-~]+( [!-~]+)*")  # printable ASCII, single spaces, and no formula
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")


class Cells(NamedTuple):
    """The rows that are not empty, padded to one width, with the number that each goes by."""

    grid: np.ndarray  # of objects as they came, or of bytes
    numbers: np.ndarray
    from_file: bool = True  # else the first row is known to be the header
    delimiter: str | None = None
    guessed_encoding: bool = False


def load_sheets(source: object, encoding: str | None, sheet: str | int | None) -> dict[str, Cells]:
    """By name; all but a workbook have one."""
    if not isinstance(source, str | os.PathLike):
        return {"": _of_columns(_named_columns(source))}
    data = _read_bytes(Path(source))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(data, sheet)
    if sheet is not None:
        raise ValueError("sheet= (--sheet) is for workbooks, and this file is not one")
    if data.startswith(b"PAR1"):
        return {"": _of_columns(_parquet(data))}
    text, guessed = _decode(data, encoding)
    text = text.lstrip("\ufeff")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    if declared := re.match(r'"?sep=(.)"? *(?=\n)', text, re.I):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _find_delimiter([x for x in text[: 2**20].split("\n")[:200] if x.strip()])
    rows = _all_at_once(text, delimiter) or _padded(_split(text, delimiter))
    return {"": Cells(*rows, True, delimiter, guessed)}


def cell_text(value: object) -> str:
    """Any cell as one line of text, so that all sources are read by the same rules."""
    if isinstance(value, bytes):
        value = re.sub(
            r'^ *"(.*)" *$', lambda x: x[1].replace('""', '"'), value.decode(errors="replace")
        )
    if isinstance(value, str) and _TIDY.fullmatch(value):
        return value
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


def _padded(rows: Iterable[Sequence[object]]) -> tuple[np.ndarray, np.ndarray]:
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


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:  # a pipe has no size, so what was read is measured too
            data = file.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
        if data is None or len(data) > MAX_BYTES:
            raise ValueError(
                f"{path} is above the limit of {MAX_BYTES // 10**6} MB: split it by item"
            )
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_UNPACKED_BYTES + 1)
            _check_unpacked(len(data))
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', '') or error}") from None
    return data


def _check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"the file unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB"
        )


def _decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding was a guess."""
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:1000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    guessed = encoding is None and not (data.isascii() or _mostly_utf8(data))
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

    if lines and re.fullmatch(r'"[^"]*"( "[^"]*")+\s*', lines[0]):  # R's write.table
        return " "
    # Under a header without commas, 204,0 is one number and not two cells.
    above = next((above for above, line in pairwise(lines) if readings(line.strip())), ",")
    return max("\t;|," if "," in above else "\t;|", key=agreement)


def _all_at_once(text: str, delimiter: str) -> tuple[np.ndarray, np.ndarray] | None:
    """A large rectangle with a row to each line, as UTF-8, with no Python object for any cell."""
    if len(text) < LARGE_TEXT or not delimiter.isascii():
        return None
    data = np.frombuffer((text.removesuffix("\n") + "\n" + "\0" * 256).encode(), np.uint8)
    is_end = data == ord(delimiter)
    if '"' in text:
        is_end &= ~np.logical_xor.accumulate(data == ord('"'))
    is_end[lines := np.flatnonzero(data == ord("\n"))] = True
    check_cells(int(np.count_nonzero(is_end)))
    ends = np.flatnonzero(is_end).astype(np.int32)
    width, sizes = len(ends) // len(lines), np.diff(ends, prepend=np.int32(-1)) - 1
    most, is_even = sizes.max(), np.array_equal(ends[width - 1 :: width], lines)
    has_empty_row = np.diff(lines).min(initial=width + 1) <= width
    if not is_even or has_empty_row or most > min(255, 2**29 // len(ends)):
        return None
    windows = np.ndarray(len(data) - most, f"S{most}", data, strides=(1,))  # one from each byte
    masks = np.tri(most + 1, most, -1, np.uint8).view(f"S{most}").ravel()
    cells = windows[ends - sizes]
    for part, size in zip(*(np.array_split(x, 256) for x in (cells, sizes)), strict=True):
        part.view(np.uint8)[:] *= masks.take(size).view(np.uint8)
    return cells.reshape(-1, width), np.arange(len(lines)) + 1


def _split(text: str, delimiter: str) -> Iterator[list[str]]:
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
        raise ValueError(f"row {done + 1}: a quote is not closed, or a cell is too long") from None


def _workbook(data: bytes, wanted: str | int | None) -> dict[str, Cells]:
    """The sheet of that name or number, or else all that are visible."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        if data.startswith(b"PK"):
            _check_archive(zipfile.ZipFile(io.BytesIO(data)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = [x.name for x in book.sheets_metadata if x.visible == SheetVisibleEnum.Visible]
        if wanted is not None:
            known = {str(i): x for i, x in enumerate(book.sheet_names, 1)}
            known |= {x.strip().casefold(): x for x in book.sheet_names}
            if (name := str(wanted).strip().casefold()) not in known:
                raise ValueError(
                    f"there is no sheet {wanted!r}: sheet= (--sheet) takes {book.sheet_names}"
                )
            titles = [known[name]]
        return {x: Cells(*_padded(book.get_sheet_by_name(x).to_python(False))) for x in titles}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise ValueError(
            f"the file is not a readable xlsx, xls or ods workbook ({error})"
        ) from None


def _check_archive(archive: zipfile.ZipFile) -> None:
    """Room is made for every cell up to the last, so one far corner would take all memory."""
    _check_unpacked(sum(part.file_size for part in archive.infolist()))
    for xml in (archive.read(x) for x in archive.namelist() if "worksheets/" in x):
        places = re.findall(rb'c r="([A-Z]+)(\d+)"[^>/]*>', xml) or [(b"A", b"1")]
        letters = max({x for x, _ in places}, key=lambda x: (len(x), x))
        check_cells(sum((x - 64) * 26**i for i, x in enumerate(letters[::-1])) * int(places[-1][1]))


def _parquet(data: bytes) -> list[tuple[object, object]]:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise ValueError("Parquet files need pyarrow: pip install pyarrow") from None
    try:
        about = (file := parquet.ParquetFile(io.BytesIO(data))).metadata
        check_cells(about.num_rows * about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        _check_unpacked(sum(x.total_byte_size for x in groups))
        return _named_columns(file.read())
    except (ArrowException, OSError) as error:
        raise ValueError(f"the file is not readable Parquet ({error})") from None


def _named_columns(source: Any) -> list[tuple[object, object]]:
    if hasattr(source, "reset_index") and not hasattr(source, "compute"):  # pandas, with its index
        if source.ndim == 1:
            source = source.to_frame(source.name if isinstance(source.name, str) else "sales")
        levels = [(x, source.index.get_level_values(i)) for i, x in enumerate(source.index.names)]
        kept = [(x, y) for x, y in levels if x or y.dtype.kind not in "iu"]  # no plain row numbers
        kept = [(x, y) for x, y in kept if x not in source.columns]
        return kept + list(source.items())
    if not isinstance(source, dict | list | np.ndarray):
        import narwhals

        frame = narwhals.from_native(source, pass_through=True)
        if isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
            return list(frame.lazy().collect().to_dict(as_series=False).items())
    if hasattr(source, "columns") or hasattr(source, "items"):
        return [(name, source[name]) for name in getattr(source, "columns", source)]
    return [("sales", source)]


def _of_columns(named: Sequence[tuple[object, Any]]) -> Cells:
    columns = []
    for name, values in named:
        if isinstance(kind := getattr(values, "dtype", None), np.dtype) and kind.kind == "M":
            values = np.asarray(values).astype("datetime64[D]")
        try:
            if getattr(values, "ndim", 1) != 1 or isinstance(values, str | bytes | set | dict):
                raise TypeError
            cells = values.tolist() if hasattr(values, "tolist") else list(values)
            hash(tuple(cells))
        except TypeError:
            raise ValueError(
                f"{name!r} is not a 1-D array: give a path, a data frame, "
                "a mapping of column names to arrays, or one array of sales"
            ) from None
        check_cells(len(cells) * len(named))
        parts = filter(None, map(cell_text, name if isinstance(name, tuple) else [name]))
        columns.append(np.fromiter(["/".join(parts), *cells], object))
    if len({len(x) for x in columns}) > 1:
        lengths = ", ".join(f"{x[0]!r} has {len(x) - 1}" for x in columns[:10])
        raise ValueError(f"the columns differ in length: {lengths}")
    grid = np.array(columns, object, ndmin=2).T
    return Cells(grid, np.arange(len(grid)), from_file=False)
