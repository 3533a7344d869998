"""From a file, a data frame or arrays to cells. A file's content tells its format, not its name."""

import gzip
import io
import os
import zlib
from pathlib import Path

from jaxinv.tables.cells import MAX_BYTES, MAX_UNPACKED_BYTES, Cells, check_unpacked
from jaxinv.tables.delimited import as_utf8, delimited_cells
from jaxinv.tables.frames import frame_cells, parquet_cells
from jaxinv.tables.monash import is_tsf, tsf_cells
from jaxinv.tables.workbooks import is_workbook, workbook_cells


def load_sheets(source: object, encoding: str | None, sheet: str | int | None) -> dict[str, Cells]:
    """The cells of each sheet, by its name. Any source but a workbook has one, with no name."""
    if not isinstance(source, str | os.PathLike):
        return {"": frame_cells(source)}
    data = _read_bytes(Path(source))
    if is_workbook(data):
        return workbook_cells(data, sheet)
    if sheet is not None:
        raise ValueError("sheet= (--sheet) is for workbooks, and this file is none: leave it out")
    if data.startswith(b"PAR1"):
        return {"": parquet_cells(data)}
    data, is_guess = as_utf8(data, encoding)
    cells = tsf_cells(data.decode()) if is_tsf(data) else delimited_cells(data)
    return {"": cells._replace(guessed_encoding=is_guess)}


def _read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzipped, and within the limits either way."""
    try:
        with path.open("rb") as file:  # a pipe has no size, so what was read is measured too
            data = file.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
        if data is None or len(data) > MAX_BYTES:
            raise ValueError(
                f"{path} is above the limit of {MAX_BYTES // 10**6} MB: split it by item"
            )
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_UNPACKED_BYTES + 1)
            check_unpacked(len(data))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {error}; pack it again, or unpack it") from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    return data
