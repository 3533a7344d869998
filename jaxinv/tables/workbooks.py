"""The cells of an xlsx, xlsb, xls or ods workbook, which calamine reads."""

import io
import struct
import zipfile
import zlib
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

from jaxinv.tables.cells import Cells, padded
from jaxinv.tables.surveys import COMPOUND_FILE, Survey, survey_sheets

_DAMAGED_ARCHIVE = zipfile.BadZipFile, zlib.error, EOFError, UnicodeDecodeError, RuntimeError
_DAMAGED_PART = struct.error, ParseError, ExpatError, LookupError


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", COMPOUND_FILE))


def workbook_cells(data: bytes, wanted: str | int | None) -> dict[str, Cells]:
    """The sheet of that name or number, or else all that are visible.

    The workbook is surveyed first, so that one above the limits is never loaded.
    """
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        surveys = survey_sheets(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        hidden = [x.name for x in book.sheets_metadata if x.visible != SheetVisibleEnum.Visible]
        titles = [x for x in book.sheet_names if x not in hidden]
        if wanted is not None:
            titles, hidden = [_title(book.sheet_names, wanted)], []
        survey_of = dict(zip(book.sheet_names, surveys, strict=False))
        sheets = {}
        for title in titles:
            survey = survey_of.get(title, Survey())
            rows = _with_errors(book.get_sheet_by_name(title).to_python(False), survey)
            sheets[title] = Cells(*padded(rows), merges=survey.merges, hidden_sheets=hidden)
        return sheets
    except (CalamineError, *_DAMAGED_ARCHIVE, *_DAMAGED_PART) as error:
        raise ValueError(
            f"the file is not a readable xlsx, xls or ods workbook ({error}): "
            "save it again as xlsx or CSV, without a password"
        ) from None


def _title(titles: list[str], wanted: str | int) -> str:
    """The title that is meant by a name in any letter case, or by a number from 1."""
    known = {str(i): x for i, x in enumerate(titles, 1)} | {x.strip().casefold(): x for x in titles}
    if (name := str(wanted).strip().casefold()) not in known:
        raise ValueError(f"there is no sheet {wanted!r}: sheet= (--sheet) takes {titles}")
    return known[name]


def _with_errors(loaded: list[list], survey: Survey) -> list[list[object]]:
    """Calamine gives a blank for `#REF!` and its kin. Their text is put back, as a CSV has it."""
    for (row, column), text in survey.errors.items():
        loaded += ([] for _ in range(len(loaded), row))
        cells = loaded[row - 1]
        cells += [""] * (column + 1 - len(cells))
        cells[column] = text
    return loaded
