"""Detecting the format of a source, and passing it to the right loader.

The format of a file is detected from its first bytes and not from its name, since exports are
often misnamed: a file called sales.xls may well be tab-separated text.
"""

import gzip
import io
import os
import zlib
from pathlib import Path

from jaxinv.tables.load.cells import MAX_BYTES, MAX_UNPACKED_BYTES, Cells, check_unpacked_size
from jaxinv.tables.load.delimited import load_delimited, to_utf8
from jaxinv.tables.load.frames import load_frame, load_parquet
from jaxinv.tables.load.monash import is_tsf, load_tsf
from jaxinv.tables.load.workbooks import is_workbook, load_workbook

_GZIP_SIGNATURE = b"\x1f\x8b"
_PARQUET_SIGNATURE = b"PAR1"


def load_sheets(source: object, encoding: str | None, sheet: str | int | None) -> dict[str, Cells]:
    """Loads a path, a data frame or arrays, and returns the cells of each sheet by its title.

    Any source other than a workbook has a single sheet, whose title is "".
    """
    if not isinstance(source, str | os.PathLike):
        return {"": load_frame(source)}
    data = _read_bytes(Path(source))
    if is_workbook(data):
        return load_workbook(data, sheet)
    if sheet is not None:
        raise ValueError("sheet= (--sheet) applies only to workbooks: leave it out")
    if data.startswith(_PARQUET_SIGNATURE):
        return {"": load_parquet(data)}
    data, is_guess = to_utf8(data, encoding)
    cells = load_tsf(data.decode()) if is_tsf(data) else load_delimited(data)
    return {"": cells._replace(guessed_encoding=is_guess)}


def _read_bytes(path: Path) -> bytes:
    """Returns the content of a file, unpacked if it is gzipped.

    Raises `ValueError` if the file cannot be read, or exceeds a limit on size.
    """
    try:
        with path.open("rb") as file:  # a pipe has no size, so what was read is measured too
            data = file.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
        if data is None or len(data) > MAX_BYTES:
            raise ValueError(
                f"{path} is above the limit of {MAX_BYTES // 10**6} MB: split it by item"
            )
        if data.startswith(_GZIP_SIGNATURE):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_UNPACKED_BYTES + 1)
            check_unpacked_size(len(data))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {error}; pack it again, or unpack it") from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    return data
