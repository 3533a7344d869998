"""Loading xlsx, xlsb, xls and ods workbooks.

The calamine library reads the values. It allocates a sheet's whole rectangle at once, and returns a
blank for an error such as `#REF!`. So `workbook_scan` looks at the file first, to refuse a workbook
that is too large and to find its error cells and merged cells.
"""

import io
import struct
import zipfile
import zlib
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

from jaxinv.tables.load.cells import Cells, rows_to_grid
from jaxinv.tables.load.workbook_scan import XLS_SIGNATURE, SheetScan, scan_workbook

_ZIP_SIGNATURE = b"PK\x03\x04"  # xlsx, xlsb and ods files are zip archives
_ARCHIVE_ERRORS = zipfile.BadZipFile, zlib.error, EOFError, UnicodeDecodeError, RuntimeError
_CONTENT_ERRORS = struct.error, ParseError, ExpatError, LookupError


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP_SIGNATURE, XLS_SIGNATURE))


def load_workbook(data: bytes, sheet: str | int | None) -> dict[str, Cells]:
    """Loads the sheet with the given name or number, or all visible sheets if `sheet` is None.

    Raises `ValueError` if the workbook is damaged, protected by a password, or too large.
    """
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        scans = scan_workbook(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is None:
            visible = SheetVisibleEnum.Visible
            hidden = [info.name for info in book.sheets_metadata if info.visible != visible]
            titles = [title for title in book.sheet_names if title not in hidden]
        else:
            titles, hidden = [_find_title(book.sheet_names, sheet)], []

        scan_by_title = dict(zip(book.sheet_names, scans, strict=False))
        sheets = {}
        for title in titles:
            scan = scan_by_title.get(title, SheetScan())
            rows = book.get_sheet_by_name(title).to_python(False)
            _restore_errors(rows, scan)
            sheets[title] = Cells(*rows_to_grid(rows), merges=scan.merges, hidden_sheets=hidden)
        return sheets
    except (CalamineError, *_ARCHIVE_ERRORS, *_CONTENT_ERRORS) as error:
        raise ValueError(
            f"the file is not a readable xlsx, xls or ods workbook ({error}): "
            "save it again as xlsx or CSV, without a password"
        ) from None


def _find_title(titles: list[str], sheet: str | int) -> str:
    """Returns the title that `sheet` means: a name in any letter case, or a number from 1."""
    by_number = {str(number): title for number, title in enumerate(titles, 1)}
    by_name = {title.strip().casefold(): title for title in titles}
    title = (by_number | by_name).get(str(sheet).strip().casefold())
    if title is None:
        raise ValueError(f"there is no sheet {sheet!r}: sheet= (--sheet) takes {titles}")
    return title


def _restore_errors(rows: list[list], scan: SheetScan) -> None:
    """Writes the text of each error cell into `rows`, as a CSV export of the sheet would have."""
    for (row, column), text in scan.errors.items():
        rows += ([] for _ in range(len(rows), row))
        cells = rows[row - 1]
        cells += [""] * (column + 1 - len(cells))
        cells[column] = text
