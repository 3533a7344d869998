"""Scanning a workbook before it is loaded, for three facts that calamine does not report in time.

They are the extent of each sheet, the cells that hold an error such as `#REF!`, and the cells that
are merged across rows. No value is read here. `scan_workbook` is the entry point, and one section
follows for each file format. Record numbers and byte offsets are those of the specification that
heads the section.
"""

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np

from jaxinv.tables.load.cells import Merge, check_cell_count, check_unpacked_size
from jaxinv.tables.parse.numbers import UNSAVED_FORMULA, is_error

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ERROR_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}


@dataclass
class SheetScan:
    """What the scan found in one sheet. Rows count from 1, and columns from 0.

    Attributes:
        rows, columns: The size of the rectangle from A1 that holds every cell that is not empty.
        errors: The text of each error cell, by its row and column.
        merges: The cells that are merged across rows.
    """

    rows: int = 0
    columns: int = 0
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    merges: list[Merge] = field(default_factory=list)

    def add_cell(self, row: int, column: int) -> None:
        self.rows, self.columns = max(self.rows, row), max(self.columns, column + 1)

    def add_error(self, row: int, column: int, code: int) -> None:
        self.errors[row, column] = _ERROR_CODES.get(code, "#N/A")

    def add_merge(self, first_row: int, last_row: int, column: int) -> None:
        if last_row > first_row:
            self.merges.append(Merge(first_row, last_row, column))


def scan_workbook(data: bytes) -> list[SheetScan]:
    """Scans each sheet, in the workbook's order.

    Raises `ValueError` if loading the workbook would exceed the limit on cells or on bytes.
    """
    characters = blanks = 0
    if data.startswith(XLS_SIGNATURE):
        scans = _scan_xls(_workbook_stream(data))
    else:
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_unpacked_size(sum(part.file_size for part in archive.infolist()))
        if "content.xml" in archive.namelist():
            ods = _OdsScanner(archive.read("content.xml"))
            scans, characters, blanks = ods.scans, ods.characters, ods.blanks
        else:
            scans = [
                _scan_xlsb(content) if name.endswith(".bin") else _scan_xlsx(content)
                for name, content in _sheet_parts(archive)
            ]
    _check_extent(scans)
    check_cell_count(blanks, "clear the formats of its empty columns, or save it as xlsx or CSV")
    check_unpacked_size(characters)
    return scans


def _check_extent(scans: list[SheetScan]) -> None:
    """Refuses sheets with too large a rectangle: one stray, distant cell could take all memory."""
    sizes = [scan.rows * scan.columns for scan in scans]
    if not sizes:
        return
    index = sizes.index(max(sizes))
    largest = scans[index]
    check_cell_count(
        sum(sizes),
        f"sheet {index + 1} reaches row {largest.rows:,} and column {largest.columns:,}; "
        "clear any stray cell there, or split the file by item",
    )


# xlsx, as in ECMA-376

_ROW_NUMBER = re.compile(rb"""[^>]*?\br=["'](\d+)""")
_FILLED_CELL = re.compile(rb"""<c\s[^>]*?\br=["']([A-Z]+)(\d+)[^>/]*>""")  # not self-closing
_CELL = re.compile(rb"<c\b([^>/]*)(?:/>|>(.*?)</c>)", re.S)
_MERGED = re.compile(rb"""<mergeCell ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")


def _sheet_parts(archive: zipfile.ZipFile) -> Iterator[tuple[str, bytes]]:
    """Yields the name and the content of each sheet's file within an xlsx or xlsb archive.

    The workbook's own file lists the sheets by an id, and its relationships file maps each id to
    a path.
    """
    parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    books = [name for name in parts if re.search(r"(^|/)workbook\.(xml|bin)$", name)]
    if not books:
        raise zipfile.BadZipFile("it is a zip archive of something else, so unpack it first")
    book = min(books, key=len)
    folder, name = posixpath.split(book)
    links = ElementTree.fromstring(archive.read(parts[f"{folder}/_rels/{name}.rels".lstrip("/")]))
    targets = {link.attrib["Id"]: link.attrib["Target"].lower() for link in links}

    content = archive.read(parts[book])
    if name.endswith(".bin"):  # in these records, the id's length and text follow eight bytes
        records = [record for kind, record in _xlsb_records(content) if kind == _BRT_BUNDLE_SH]
        ids = [record[12 : 12 + 2 * record[8]].decode("utf-16-le") for record in records]
    else:
        sheets = ElementTree.fromstring(content).iterfind("{*}sheets/{*}sheet")
        ids = [value for sheet in sheets for key, value in sheet.items() if key.endswith("}id")]

    for sheet_id in ids:
        target = targets.get(sheet_id, "")
        path = posixpath.normpath(posixpath.join("/", folder, target))[1:]
        part = parts.get(path) or parts.get(target)
        yield target, archive.read(part) if part else b""


def _scan_xlsx(xml: bytes) -> SheetScan:
    """Scans the XML of one sheet, row by row.

    It uses regular expressions, which are several times as fast here as an XML parser.
    """
    scan = SheetScan()
    if namespace := re.search(rb"<(\w+:)sheetData", xml):
        xml = xml.replace(b"<" + namespace[1], b"<").replace(b"</" + namespace[1], b"</")
    number = 0
    for row in xml.split(b"<row")[1:]:
        numbered = _ROW_NUMBER.match(row)
        number = int(numbered[1]) if numbered else number + 1
        if addresses := _FILLED_CELL.findall(row):
            letters, rows = zip(*addresses, strict=True)
            scan.add_cell(max(map(int, set(rows))), max(map(_column_index, letters)))
        elif count := row.count(b"</c>"):  # cells need not state their address
            scan.add_cell(number, count - 1)
        if b"<f" in row or b">#" in row:
            _scan_xlsx_errors(row, number, scan)
    for letters, first, last in _MERGED.findall(xml):
        scan.add_merge(int(first), int(last), _column_index(letters))
    return scan


def _scan_xlsx_errors(row: bytes, number: int, scan: SheetScan) -> None:
    """Records the cells of a row that are errors, or formulas whose result was never saved."""
    column = -1
    for tag, content in _CELL.findall(row):
        letters = re.search(rb"""\br=["']([A-Z]+)""", tag)
        column = _column_index(letters[1]) if letters else column + 1
        value = re.search(rb"<v>([^<]+)", content)
        if value and re.search(rb"""\bt=["']e["']""", tag):
            scan.errors[number, column] = value[1].decode(errors="replace")
        elif not value and b"<f" in content and not re.search(rb"[sS]tr\b", tag):
            scan.errors[number, column] = UNSAVED_FORMULA
        if content:
            scan.add_cell(number, column)


@lru_cache(2**14)  # as many as a sheet has columns
def _column_index(letters: bytes) -> int:
    """Converts a column's letters to its index: A is 0, and AA is 26."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


# xlsb, as in [MS-XLSB]

_BRT_ROW_HDR, _BRT_BUNDLE_SH, _BRT_MERGE_CELL = 0, 156, 176
_BRT_FILLED_CELLS = range(2, 12)
_BRT_ERROR_CELLS = 3, 11  # BrtCellError and BrtFmlaError


def _xlsb_records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yields the type and the content of each record."""
    offset = 0
    while offset < len(data):
        kind, offset = _read_varint(data, offset)
        size, offset = _read_varint(data, offset)
        yield kind, data[offset : offset + size]
        offset += size


def _read_varint(data: bytes, offset: int) -> tuple[int, int]:
    """Returns an integer that is stored seven bits to a byte, and the offset that follows it."""
    number = shift = 0
    while data[offset] & 0x80:  # the high bit says that another byte follows
        number |= (data[offset] & 0x7F) << shift
        shift += 7
        offset += 1
    return number | data[offset] << shift, offset + 1


def _scan_xlsb(data: bytes) -> SheetScan:
    """Scans one sheet. A row's header record precedes the records of its cells."""
    scan, row = SheetScan(), 1
    for kind, record in _xlsb_records(data):
        if kind == _BRT_ROW_HDR:
            row = int.from_bytes(record[:4], "little") + 1
        elif kind in _BRT_FILLED_CELLS:
            column = int.from_bytes(record[:4], "little")
            scan.add_cell(row, column)
            if kind in _BRT_ERROR_CELLS:
                scan.add_error(row, column, record[8])
        elif kind == _BRT_MERGE_CELL:
            first, last, column = struct.unpack_from("<3I", record)
            scan.add_merge(first + 1, last + 1, column)
    return scan


# xls, as in [MS-XLS], inside a compound file, as in [MS-CFB]

_FORMULA, _EOF, _BOUND_SHEET, _MUL_RK, _MERGE_CELLS, _BOOL_ERR = 0x06, 0x0A, 0x85, 0xBD, 0xE5, 0x205
_FILLED_CELLS = {_FORMULA, _MUL_RK, _BOOL_ERR, 0xD6, 0xFD, 0x203, 0x204, 0x27E}  # text and numbers
_MINI_SECTOR_BYTES = 64


def _workbook_stream(data: bytes) -> bytes:
    """Extracts the stream that holds the sheets from an xls file.

    An xls file is a compound file, which is a small file system. A stream is a chain of sectors,
    and the file allocation table (FAT) gives the successor of each sector. A stream shorter than
    a cutoff lies in mini sectors instead, within the stream of the root entry.
    """
    sector_bytes = 1 << struct.unpack_from("<H", data, 30)[0]
    directory_start, _, cutoff, mini_fat_start, _, index_start = struct.unpack_from("<6I", data, 48)
    sectors = memoryview(data)[sector_bytes:]

    def sector(number: int) -> memoryview:
        return sectors[number * sector_bytes : (number + 1) * sector_bytes]

    # The header lists the first 109 sectors of the FAT, and a chain of sectors lists the rest.
    fat_sectors, next_index = _uint32s(data[76:512]), index_start
    while max(next_index, len(fat_sectors)) * sector_bytes < len(sectors):
        *listed, next_index = _uint32s(sector(next_index))
        fat_sectors += listed
    fat = _uint32s(b"".join(map(sector, fat_sectors)))

    def stream(first_sector: int) -> bytes:
        return _follow_chain(first_sector, fat, sectors, sector_bytes)

    directory = stream(directory_start)
    entries = {
        name.decode("utf-16-le", "ignore").partition("\0")[0].lower(): (first, length)
        for name, first, length in struct.iter_unpack("<64s52xII4x", directory)
    }
    if not entries.keys() & {"workbook", "book"}:
        raise LookupError("it holds no sheets that can be opened")
    first, length = entries.get("workbook") or entries["book"]
    if length >= cutoff:
        return stream(first)[:length]
    mini_sectors = stream(struct.unpack_from("<I", directory, 116)[0])
    mini_fat = _uint32s(stream(mini_fat_start))
    return _follow_chain(first, mini_fat, mini_sectors, _MINI_SECTOR_BYTES)[:length]


def _uint32s(raw: bytes | memoryview) -> list[int]:
    return np.frombuffer(raw, "<u4", len(raw) // 4).tolist()


def _follow_chain(sector: int, fat: list[int], sectors: bytes | memoryview, size: int) -> bytes:
    """Joins a chain of sectors of `size` bytes each. It ends even if a damaged chain has a loop."""
    chain: list[bytes | memoryview] = []
    while sector < len(fat) and len(chain) * size < len(sectors):
        chain.append(sectors[sector * size : (sector + 1) * size])
        sector = fat[sector]
    return b"".join(chain)


def _xls_records(stream: bytes, offset: int) -> Iterator[tuple[int, bytes]]:
    """Yields the type and the content of each record, from `offset` to the next EOF record."""
    while offset + 4 <= len(stream):
        kind, size = struct.unpack_from("<2H", stream, offset)
        if kind == _EOF:
            return
        yield kind, stream[offset + 4 : offset + 4 + size]
        offset += 4 + size


def _scan_xls(stream: bytes) -> list[SheetScan]:
    """Scans every sheet. The stream opens with a record for each sheet that gives its offset."""
    sheets = [record for kind, record in _xls_records(stream, 0) if kind == _BOUND_SHEET]
    return [_scan_xls_sheet(stream, int.from_bytes(record[:4], "little")) for record in sheets]


def _scan_xls_sheet(stream: bytes, offset: int) -> SheetScan:
    """Scans the sheet whose records start at `offset`.

    The record of a cell opens with its row and column, which both count from 0.
    """
    scan = SheetScan()
    for kind, record in _xls_records(stream, offset):
        if kind in _FILLED_CELLS:
            row, column = struct.unpack_from("<2H", record)
            # A MulRk record holds a run of numbers, and ends with its last column.
            last_column = int.from_bytes(record[-2:], "little") if kind == _MUL_RK else column
            scan.add_cell(row + 1, last_column)
            if kind == _BOOL_ERR and record[7]:
                scan.add_error(row + 1, column, record[6])
            elif kind == _FORMULA and record[6] == 2 and record[12:14] == b"\xff\xff":
                scan.add_error(row + 1, column, record[8])
        elif kind == _MERGE_CELLS:
            for first, last, column, _ in struct.iter_unpack("<4H", record[2:]):
                scan.add_merge(first + 1, last + 1, column)
    return scan


# ods, as in OpenDocument


class _OdsScanner:
    """Scans the XML of an ods file, in which one element may stand for a million rows or columns.

    Empty rows and cells only advance the position, so those at the end of a sheet do not count.

    Attributes:
        scans: The result for each sheet.
        characters, blanks: How much text, and how many blank cells, calamine would allocate.
        rows, columns: The rows and columns for which the current cell element stands.
        is_formula, is_filled: Whether the current cell has a formula, and has any content.
    """

    def __init__(self, xml: bytes) -> None:
        self.scans: list[SheetScan] = []
        self.characters = self.blanks = 0
        self.rows = self.columns = range(0)
        self.is_formula = self.is_filled = False
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.CharacterDataHandler = self._on_element, self._on_text
        parser.Parse(xml, True)

    def _on_element(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self.scans.append(SheetScan())
            self.rows = range(1, 1)
        elif tag == "table:table-row":
            repeats = _ods_count(attributes, "table:number-rows-repeated")
            self.rows = range(self.rows.stop, self.rows.stop + repeats)
            self.columns = range(0)
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self._on_cell(attributes)
        elif tag == "text:s":  # a run of spaces
            self._count_characters(_ods_count(attributes, "text:c"))

    def _on_cell(self, attributes: dict[str, str]) -> None:
        """Advances to the next cell element, and records its extent, its text and any merge."""
        scan, row, column = self.scans[-1], self.rows.start, self.columns.stop
        if not self.is_filled:  # calamine stores a run of blanks if any cell follows it
            self.blanks += column - self.columns.start
        repeats = _ods_count(attributes, "table:number-columns-repeated")
        self.columns = range(column, column + repeats)
        self.is_formula = "table:formula" in attributes
        self.is_filled = self.is_formula or any(name.startswith("office:") for name in attributes)
        if self.is_filled:
            scan.add_cell(self.rows.stop - 1, self.columns.stop - 1)
        self._count_characters(len(attributes.get("table:formula", "")))
        self._count_characters(len(attributes.get("office:string-value", "")))
        scan.add_merge(row, row + _ods_count(attributes, "table:number-rows-spanned") - 1, column)

    def _on_text(self, text: str) -> None:
        """Counts a cell's displayed text, which is the only sign of a formula that failed."""
        self._count_characters(len(text.strip()))
        if self.is_formula and is_error(text):
            extent = self.rows.stop * self.columns.stop
            check_cell_count(extent, "clear the error cells far outside the data")
            self.scans[-1].errors |= {(i, j): text for i in self.rows for j in self.columns}

    def _count_characters(self, count: int) -> None:
        """Counts a text once for each cell for which the current element stands."""
        height, width = self.rows.stop - self.rows.start, self.columns.stop - self.columns.start
        self.characters += count * height * width


def _ods_count(attributes: dict[str, str], name: str) -> int:
    """Returns the value of a count attribute, or 1 if it is absent or invalid."""
    text = attributes.get(name, "1").strip("+ ")
    return max(int(text), 1) if text.isdecimal() else 1
