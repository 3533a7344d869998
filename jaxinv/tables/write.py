"""Writing a table of results as CSV, TSV or xlsx, with text that stays text."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType

from jaxinv.tables.files import FilePath, check_writable, replacing

Value = str | int | float | None

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_MAX_SHEET_ROWS = 1_048_576
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
# Also after a semicolon, at which spreadsheets in much of Europe split a CSV file.
_FORMULA_START = re.compile(r'(?:^|(?<=;))(?=[\s"]*[=+\-@])')


def import_openpyxl() -> ModuleType:
    try:
        import openpyxl
    except ImportError:
        raise ValueError("writing xlsx needs openpyxl: pip install openpyxl") from None
    return openpyxl


def check_table_path(path: FilePath) -> None:
    """Raise `ValueError` now if `write_table` could not write to `path`."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*_DELIMITERS, ".xlsx"):
        raise ValueError(f"cannot write {path}: its name must end in .csv, .tsv or .xlsx")
    check_writable(path)
    if suffix == ".xlsx":
        import_openpyxl()


def write_table(path: FilePath, rows: Sequence[Mapping[str, Value]]) -> None:
    """Write one line per row, under a header of all their keys. None and NaN are left blank."""
    check_table_path(path)
    header = list(dict.fromkeys(name for row in rows for name in row))
    cells = [[_printable(name) for name in header]] if header else []
    cells += [[_printable(row.get(name)) for name in header] for row in rows]
    suffix = Path(path).suffix.lower()
    with replacing(path) as scratch:
        if suffix == ".xlsx":
            _write_workbook(scratch, cells)
        else:
            _write_text(scratch, cells, _DELIMITERS[suffix])


def _printable(value: Value) -> Value:
    if isinstance(value, str):
        return _UNPRINTABLE.sub(" ", value)
    if value is None or math.isnan(value):
        return None
    return value


def _write_text(path: Path, lines: list[list[Value]], delimiter: str) -> None:
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows(
        [_FORMULA_START.sub("'", value) if isinstance(value, str) else value for value in line]
        for line in lines
    )
    text = buffer.getvalue()
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _write_workbook(path: Path, lines: list[list[Value]]) -> None:
    if len(lines) > _MAX_SHEET_ROWS:
        raise ValueError(f"a sheet holds at most {_MAX_SHEET_ROWS:,} rows: write CSV instead")
    openpyxl = import_openpyxl()
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("jaxinv")
    sheet.freeze_panes, letter = "B2", openpyxl.utils.get_column_letter
    for j, cells in enumerate(zip(*lines[:200], strict=True), 1):
        width = max(len(x) if isinstance(x, str) else 6 for x in cells)
        sheet.column_dimensions[letter(j)].width = min(width + 4, 60)
        sheet.auto_filter.ref = f"A1:{letter(j)}{len(lines)}"

    def cell(value: Value, header: Value, is_header: bool) -> object:
        if value is None or isinstance(value, int):
            return value
        is_number = not isinstance(value, str) and math.isfinite(value)
        styled = openpyxl.cell.WriteOnlyCell(sheet, value if is_number else str(value))
        if is_number:
            styled.number_format = "0%" if re.search("risk|rate", str(header)) else "0.00"
            return styled
        styled.data_type = "s"  # openpyxl takes =1+1 for a formula and #N/A for an error
        styled.quotePrefix = True  # and Excel would, once the cell is edited
        if is_header:
            styled.font = openpyxl.styles.Font(bold=True)
        return styled

    for line in lines:
        sheet.append([cell(*pair, line is lines[0]) for pair in zip(line, lines[0], strict=True)])
    book.save(path)
