"""Writing a table of results as CSV, TSV or xlsx.

The tables hold item names from the user's files, and are usually opened in a spreadsheet. A name
such as `=1+1` must not become a formula there. So text is marked as text in xlsx, and is escaped
with an apostrophe in CSV and TSV.
"""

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
_MAX_SHEET_ROWS = 1_048_576  # Excel's limit
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
# A formula can also start after a semicolon, at which spreadsheets in much of Europe split a line.
_FORMULA_START = re.compile(r'(?:^|(?<=;))(?=[\s"]*[=+\-@])')


def _import_openpyxl() -> ModuleType:
    try:
        import openpyxl
    except ImportError:
        raise ValueError("writing xlsx needs openpyxl: pip install openpyxl") from None
    return openpyxl


def check_table_path(path: FilePath) -> None:
    """Raises `ValueError` if `write_table` could not write to `path`."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*_DELIMITERS, ".xlsx"):
        raise ValueError(f"cannot write {path}: its name must end in .csv, .tsv or .xlsx")
    check_writable(path)
    if suffix == ".xlsx":
        _import_openpyxl()


def write_table(path: FilePath, rows: Sequence[Mapping[str, Value]]) -> None:
    """Writes `rows` under a header of all their keys. None and NaN become blank cells."""
    check_table_path(path)
    header = list(dict.fromkeys(name for row in rows for name in row))
    lines = [[_clean(name) for name in header]] if header else []
    lines += [[_clean(row.get(name)) for name in header] for row in rows]
    suffix = Path(path).suffix.lower()
    with replacing(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(temporary, lines)
        else:
            _write_delimited(temporary, lines, _DELIMITERS[suffix])


def _clean(value: Value) -> Value:
    """Replaces unprintable characters with spaces, and NaN with None."""
    if isinstance(value, str):
        return _UNPRINTABLE.sub(" ", value)
    if value is None or math.isnan(value):
        return None
    return value


def _write_delimited(path: Path, lines: list[list[Value]], delimiter: str) -> None:
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows(
        [_FORMULA_START.sub("'", value) if isinstance(value, str) else value for value in line]
        for line in lines
    )
    text = buffer.getvalue()
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _write_workbook(path: Path, lines: list[list[Value]]) -> None:
    """Writes one sheet, whose first line is a bold, frozen header with filters.

    Each column is as wide as the texts in its first 200 rows. Rates and risks are shown as
    percentages, and other real numbers with two decimals.
    """
    if len(lines) > _MAX_SHEET_ROWS:
        raise ValueError(f"a sheet holds at most {_MAX_SHEET_ROWS:,} rows: write CSV instead")
    openpyxl = _import_openpyxl()
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("jaxinv")
    sheet.freeze_panes = "B2"
    for number, values in enumerate(zip(*lines[:200], strict=True), 1):
        letter = openpyxl.utils.get_column_letter(number)
        width = max(len(value) if isinstance(value, str) else 6 for value in values)
        sheet.column_dimensions[letter].width = min(width + 4, 60)
        sheet.auto_filter.ref = f"A1:{letter}{len(lines)}"

    def styled(value: Value, header: Value, is_header: bool) -> object:
        if value is None or isinstance(value, int):
            return value
        if not isinstance(value, str) and math.isfinite(value):
            cell = openpyxl.cell.WriteOnlyCell(sheet, value)
            cell.number_format = "0%" if re.search("risk|rate", str(header)) else "0.00"
            return cell
        cell = openpyxl.cell.WriteOnlyCell(sheet, str(value))
        cell.data_type = "s"  # or openpyxl would store =1+1 as a formula, and #N/A as an error
        cell.quotePrefix = True  # or Excel would do so once the cell is edited
        if is_header:
            cell.font = openpyxl.styles.Font(bold=True)
        return cell

    for row, line in enumerate(lines):
        pairs = zip(line, lines[0], strict=True)
        sheet.append([styled(value, header, row == 0) for value, header in pairs])
    book.save(path)
