"""Workbooks of each format: error cells, merged cells, and the limit on cells."""

import struct
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from jaxinv.tables.load import cells
from jaxinv.tables.load.workbook_scan import scan_workbook
from jaxinv.tables.read import read_sales

# Saved by LibreOffice. It has the table that `check` expects, and a hidden sheet.
XLS = Path(__file__).parent / "files" / "merged_and_errors.xls"
NAMES = "rye", "spelt"
SALES = [1, "#DIV/0!", 3, 4], [5, 6, 7, "#REF!"]


def check(path):
    """Asserts that a workbook is read as `NAMES` and `SALES`, and returns the notes."""
    rye, spelt = read_sales(path)
    assert (rye.item, spelt.item) == NAMES and str(spelt.dates[0]) == "2024-01-15"
    assert_array_equal([rye.sales, spelt.sales], [[1, np.nan, 3, 4], [5, 6, 7, np.nan]])
    note = "('#DIV/0!', '#REF!') are taken as missing (2), the first in row 3, column 'sales'"
    assert any(note in x for x in rye.notes)
    return rye.notes


def archive(path, parts):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in parts.items():
            file.writestr(name, content)
    return path


def ods_cell(value, more=""):
    kind = f'"float" office:value="{value}"'
    if isinstance(value, date):
        kind = f'"date" office:date-value="{value}"'
    elif isinstance(value, str):
        kind = '"string"' + ' office:string-value="" table:formula="of:=1/0"' * (value[0] == "#")
    text = f"<text:p>{value}</text:p>"
    return f"<table:table-cell {more} office:value-type={kind}>{text}</table:table-cell>"


def ods_row(content, repeats=1):
    return f'<table:table-row table:number-rows-repeated="{repeats}">{content}</table:table-row>'


def ods_blanks(count):
    return f'<table:table-cell table:number-columns-repeated="{count}"/>'


def ods(path, below):
    rows = [ods_row("".join(map(ods_cell, ["item", "date", "sales"])))]
    for name, sales in zip(NAMES, SALES, strict=True):
        for i, sold in enumerate(sales):
            merged = ods_cell(name, 'table:number-rows-spanned="4"')
            first = "<table:covered-table-cell/>" if i else merged
            rest = ods_cell(date(2024, 1, 15 + i)) + ods_cell(sold) + ods_blanks(16_381)
            rows.append(ods_row(first + rest))
    spaces = " ".join(
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"'
        for x in ("office", "table", "text")
    )
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="Sales">{"".join(rows)}{below}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return archive(
        path, {"mimetype": kind, "META-INF/manifest.xml": "<a/>", "content.xml": content}
    )


def xlsb(path, far=False):
    def record(kind, content=b""):
        start = [kind] if kind < 128 else [kind & 127 | 128, kind >> 7]
        return bytes([*start, len(content)]) + content

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    def cell(column, value):
        place = struct.pack("<II", column, 0)
        if value in ("#DIV/0!", "#REF!"):
            return record(3, place + (b"\x17" if value == "#REF!" else b"\x07"))
        if isinstance(value, str):
            return record(6, place + wide(value))
        return record(5, place + struct.pack("<d", value))

    rows = {0: {0: "item", 1: "date", 2: "sales"}}
    for name, sales in zip(NAMES, SALES, strict=True):
        for i, sold in enumerate(sales):
            rows[len(rows)] = ({} if i else {0: name}) | {1: f"2024-01-{15 + i}", 2: sold}
    rows |= {1_000_000: {16_000: 1}} if far else {}
    sheet = record(129) + record(148, struct.pack("<4I", 0, 8, 0, 2)) + record(145)
    for i, row in rows.items():
        sheet += record(0, struct.pack("<I13x", i)) + b"".join(map(cell, row, row.values()))
    sheet += record(146) + b"".join(record(176, struct.pack("<4I", i, i + 3, 0, 0)) for i in (1, 5))
    bundle = record(156, struct.pack("<II", 0, 1) + wide("rId1") + wide("Sales"))
    link = '<Relationships><Relationship Id="{}" Target="{}" Type="{}"/></Relationships>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    parts = {
        "_rels/.rels": link.format("rId1", "xl/workbook.bin", f"{kinds}officeDocument"),
        "xl/workbook.bin": bundle + record(144) + record(157) + record(132),
        "xl/_rels/workbook.bin.rels": link.format("rId1", "worksheets/a.bin", f"{kinds}worksheet"),
        "xl/worksheets/a.bin": sheet + record(130),
    }
    return archive(path, parts)


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    book.active.append(["item", "date", "sales"])
    for name, sales in zip(NAMES, SALES, strict=True):
        for i, sold in enumerate(sales):
            book.active.append([name, date(2024, 1, 15 + i), sold])
    book.active.merge_cells("A2:A5")
    book.active.merge_cells("A6:A9")
    return book


def test_xlsx(tmp_path, book):
    book.save(tmp_path / "a.xlsx")
    check(tmp_path / "a.xlsx")


def test_xls():
    assert any("sheets left out (1): 'Old'" in x for x in check(XLS))


def test_xlsb(tmp_path):
    check(xlsb(tmp_path / "a.xlsb"))


def test_ods_with_a_million_empty_rows_below(tmp_path):
    check(ods(tmp_path / "a.ods", ods_row(ods_blanks(16_384), 1_048_567)))


def test_a_formula_without_a_result_is_noted_and_a_merged_quantity_counts_once(tmp_path, book):
    book.active["C2"] = "=1+1"
    book.active.merge_cells("C6:C7")
    book.save(tmp_path / "a.xlsx")
    rye, spelt = read_sales(tmp_path / "a.xlsx")
    assert (np.nansum(rye.sales), np.nansum(spelt.sales)) == (7, 12)
    assert "UNSAVED FORMULA" in rye.notes[0] and "(3), the first in row 2" in rye.notes[0]


@pytest.mark.parametrize(
    ("below", "message"),
    [
        (ods_row(ods_blanks(1), 60_000) + ods_row(ods_blanks(999) + ods_cell(1)), "row 60,010"),
        (ods_row(ods_cell(1, 'table:number-columns-repeated="999"'), 10**6), "column 999"),
        (ods_row(ods_cell("#REF!", 'table:number-columns-repeated="999"'), 10**6), "20,000,000"),
        (ods_row(ods_cell("x" * 1_000), 10**6), "unpacks to more"),
        (ods_row(ods_blanks(16_000) + ods_blanks(1)) * 2_000, "clear the formats"),
    ],
    ids=["far cell", "repeated value", "repeated error", "repeated text", "formats"],
)
def test_a_vast_ods_is_refused_before_it_is_loaded(tmp_path, monkeypatch, below, message):
    monkeypatch.setattr("python_calamine.CalamineWorkbook", None)
    with pytest.raises(ValueError, match=message):
        read_sales(ods(tmp_path / "a.ods", below))


def test_a_vast_xlsb_or_xls_is_refused_before_it_is_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr("python_calamine.CalamineWorkbook", None)
    with pytest.raises(ValueError, match="row 1,000,001 and column 16,001; clear any stray cell"):
        read_sales(xlsb(tmp_path / "a.xlsb", far=True))
    assert [(x.rows, x.columns) for x in scan_workbook(XLS.read_bytes())] == [(9, 3), (1, 1)]
    monkeypatch.setattr(cells, "MAX_CELLS", 27)
    with pytest.raises(ValueError, match="sheet 1 reaches row 9 and column 3"):
        read_sales(XLS)


def test_a_damaged_workbook_is_refused(tmp_path):
    (tmp_path / "a.xls").write_bytes(XLS.read_bytes()[:1_500])
    for path in tmp_path / "a.xls", archive(tmp_path / "a.zip", {"sales.csv": "date,sales"}):
        with pytest.raises(ValueError, match=r"not a readable.*save it again"):
            read_sales(path)
