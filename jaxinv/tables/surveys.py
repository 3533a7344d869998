"""A look at a workbook before it is loaded, for what calamine tells too late or not at all.

That is how far each sheet reaches, which cells hold an error such as `#REF!`, and which are
merged down several rows. No value is read here.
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

from jaxinv.tables.cells import Merge, check_cells, check_unpacked
from jaxinv.tables.quantities import UNSAVED_FORMULA, is_error

COMPOUND_FILE = b"\xd0\xcf\x11\xe0"  # how the container of an xls file starts
_ERROR_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_XLS_CELLS = {0x06, 0xBD, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E}  # the records that hold a value
_ROW_NUMBER = re.compile(rb"""[^>]*?\br=["'](\d+)""")
_FILLED_CELL = re.compile(rb"""<c\s[^>]*?\br=["']([A-Z]+)(\d+)[^>/]*>""")  # not closed at once
_CELL = re.compile(rb"<c\b([^>/]*)(?:/>|>(.*?)</c>)", re.S)
_MERGED = re.compile(rb"""<mergeCell ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")


@dataclass
class Survey:
    """What is known of one sheet. Rows count from 1, and columns from 0."""

    rows: int = 0  # how many it takes to hold every cell that is not empty
    columns: int = 0
    errors: dict[tuple[int, int], str] = field(default_factory=dict)  # by row and column
    merges: list[Merge] = field(default_factory=list)

    def reach(self, row: int, column: int) -> None:
        self.rows, self.columns = max(self.rows, row), max(self.columns, column + 1)

    def add_error(self, row: int, column: int, code: int) -> None:
        self.errors[row, column] = _ERROR_CODES.get(code, "#N/A")

    def merge(self, first_row: int, last_row: int, column: int) -> None:
        if last_row > first_row:
            self.merges.append(Merge(first_row, last_row, column))


def survey_sheets(data: bytes) -> list[Survey]:
    """One for each sheet, in the workbook's order. A workbook above the limits is refused."""
    characters = blanks = 0
    if data.startswith(COMPOUND_FILE):
        surveys = _xls(_workbook_stream(data))
    else:
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_unpacked(sum(part.file_size for part in archive.infolist()))
        if "content.xml" in archive.namelist():
            walk = _OdsWalk(archive.read("content.xml"))
            surveys, characters, blanks = walk.surveys, walk.characters, walk.blanks
        else:
            parts = _sheet_parts(archive)
            surveys = [_xlsb(x) if name.endswith(".bin") else _xlsx(x) for name, x in parts]
    _check_extent(surveys)
    check_cells(blanks, "clear the formats of its empty columns, or save it as xlsx or CSV")
    check_unpacked(characters)
    return surveys


def _check_extent(surveys: list[Survey]) -> None:
    """Room is made for every cell up to the last, so one far corner would take all memory."""
    sizes = [x.rows * x.columns for x in surveys]
    if sizes:
        largest = surveys[number := sizes.index(max(sizes))]
        check_cells(
            sum(sizes),
            f"sheet {number + 1} reaches row {largest.rows:,} and column {largest.columns:,}; "
            "clear any stray cell out there, or split the file by item",
        )


# xlsx, as in ECMA-376


def _sheet_parts(archive: zipfile.ZipFile) -> Iterator[tuple[str, bytes]]:
    """The name and content of each sheet's part, which the workbook's own part refers to."""
    parts = {x.lower().replace("\\", "/"): x for x in archive.namelist()}
    books = [x for x in parts if re.search(r"(^|/)workbook\.(xml|bin)$", x)]
    if not books:
        raise zipfile.BadZipFile("it is a zip archive of something else, so unpack it first")
    folder, name = posixpath.split(book := min(books, key=len))
    links = ElementTree.fromstring(archive.read(parts[f"{folder}/_rels/{name}.rels".lstrip("/")]))
    targets = {x.attrib["Id"]: x.attrib["Target"].lower() for x in links}
    content = archive.read(parts[book])
    if name.endswith(".bin"):  # in a BrtBundleSh, the link's length and text follow eight bytes
        bundles = [x for kind, x in _xlsb_records(content) if kind == 156]
        ids = [x[12 : 12 + 2 * x[8]].decode("utf-16-le") for x in bundles]
    else:
        sheets = ElementTree.fromstring(content).iterfind("{*}sheets/{*}sheet")
        ids = [value for x in sheets for key, value in x.items() if key.endswith("}id")]
    for target in (targets.get(x, "") for x in ids):
        path = posixpath.normpath(posixpath.join("/", folder, target))[1:]
        part = parts.get(path) or parts.get(target)
        yield target, archive.read(part) if part else b""


def _xlsx(xml: bytes) -> Survey:
    """Patterns do here what a parser would, and several times as fast."""
    survey = Survey()
    if prefix := re.search(rb"<(\w+:)sheetData", xml):
        xml = xml.replace(b"<" + prefix[1], b"<").replace(b"</" + prefix[1], b"</")
    number = 0
    for row in xml.split(b"<row")[1:]:
        numbered = _ROW_NUMBER.match(row)
        number = int(numbered[1]) if numbered else number + 1
        places = _FILLED_CELL.findall(row)
        if places:
            letters, rows = zip(*places, strict=True)
            survey.reach(max(map(int, set(rows))), max(map(_column_number, letters)))
        elif count := row.count(b"</c>"):  # cells need not say where they are
            survey.reach(number, count - 1)
        if b"<f" in row or b">#" in row:
            _xlsx_errors(row, number, survey)
    for letters, first, last in _MERGED.findall(xml):
        survey.merge(int(first), int(last), _column_number(letters))
    return survey


def _xlsx_errors(row: bytes, number: int, survey: Survey) -> None:
    """Note the cells of a row that are errors, or formulas whose result was never saved."""
    column = -1
    for tag, content in _CELL.findall(row):
        letters = re.search(rb"""\br=["']([A-Z]+)""", tag)
        column = _column_number(letters[1]) if letters else column + 1
        value = re.search(rb"<v>([^<]+)", content)
        if value and re.search(rb"""\bt=["']e["']""", tag):
            survey.errors[number, column] = value[1].decode(errors="replace")
        elif not value and b"<f" in content and not re.search(rb"[sS]tr\b", tag):
            survey.errors[number, column] = UNSAVED_FORMULA
        if content:
            survey.reach(number, column)


@lru_cache(2**14)  # as many as a sheet has columns
def _column_number(letters: bytes) -> int:
    return sum((x - ord("A") + 1) * 26**i for i, x in enumerate(letters[::-1])) - 1


# xlsb, as in [MS-XLSB]


def _xlsb_records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record's kind and content. Its kind and size come first, seven bits to a byte."""
    at = 0
    while at < len(data):
        numbers = []
        for _ in "kind", "size":
            number = shift = 0
            while data[at] & 0x80:
                number, shift, at = number | (data[at] & 0x7F) << shift, shift + 7, at + 1
            numbers.append(number | data[at] << shift)
            at += 1
        kind, size = numbers
        yield kind, data[at : (at := at + size)]


def _xlsb(data: bytes) -> Survey:
    survey, row = Survey(), 1
    for kind, record in _xlsb_records(data):
        if kind == 0:  # BrtRowHdr
            row = int.from_bytes(record[:4], "little") + 1
        elif 2 <= kind <= 11:  # a cell that is not blank
            survey.reach(row, column := int.from_bytes(record[:4], "little"))
            if kind in (3, 11):  # BrtCellError, BrtFmlaError
                survey.add_error(row, column, record[8])
        elif kind == 176:  # BrtMergeCell
            first, last, column = struct.unpack_from("<3I", record)
            survey.merge(first + 1, last + 1, column)
    return survey


# xls, as in [MS-XLS], inside a compound file, as in [MS-CFB]


def _workbook_stream(data: bytes) -> bytes:
    """The stream that holds the sheets.

    A compound file is a small file system. A stream is a chain of sectors, and a table gives the
    successor of each. Short streams lie in small sectors, inside the stream of the root entry.
    """
    size = 1 << struct.unpack_from("<H", data, 30)[0]
    directory, _, shortest, small_table, _, more = struct.unpack_from("<6I", data, 48)
    sectors = memoryview(data)[size:]

    def numbers(raw: bytes | memoryview) -> list[int]:
        return np.frombuffer(raw, "<u4", len(raw) // 4).tolist()

    def chain(first: int, table: list[int], space: bytes | memoryview, size: int) -> bytes:
        found: list[bytes | memoryview] = []
        while first < len(table) and len(found) * size < len(space):  # even if it has a loop
            found.append(space[first * size : (first + 1) * size])
            first = table[first]
        return b"".join(found)

    of_table = numbers(data[76:512])  # the header lists the table's first 109 sectors
    while more * size < len(sectors) and len(of_table) * size < len(sectors):
        *listed, more = numbers(sectors[more * size : (more + 1) * size])
        of_table += listed
    table = numbers(b"".join(sectors[x * size : (x + 1) * size] for x in of_table))
    entries = chain(directory, table, sectors, size)
    streams = {
        name.decode("utf-16-le", "ignore").partition("\0")[0].lower(): (first, length)
        for name, first, length in struct.iter_unpack("<64s52xII4x", entries)
    }
    if not streams.keys() & {"workbook", "book"}:
        raise LookupError("it holds no sheets that can be opened")
    first, length = streams.get("workbook") or streams["book"]
    if length >= shortest:
        return chain(first, table, sectors, size)[:length]
    root = chain(struct.unpack_from("<I", entries, 116)[0], table, sectors, size)
    return chain(first, numbers(chain(small_table, table, sectors, size)), root, 64)[:length]


def _xls_records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Each record's kind and content, from `at` to the next EOF record."""
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<2H", stream, at)
        if kind == 0x0A:
            return
        yield kind, stream[at + 4 : (at := at + 4 + size)]


def _xls(stream: bytes) -> list[Survey]:
    surveys = []
    starts = [x[:4] for kind, x in _xls_records(stream, 0) if kind == 0x85]  # BoundSheet8
    for start in starts:
        surveys.append(survey := Survey())
        for kind, record in _xls_records(stream, int.from_bytes(start, "little")):
            if kind in _XLS_CELLS:
                row, column = struct.unpack_from("<2H", record)
                last = int.from_bytes(record[-2:], "little") if kind == 0xBD else column  # MulRk
                survey.reach(row + 1, last)
                if kind == 0x205 and record[7]:  # BoolErr
                    survey.add_error(row + 1, column, record[6])
                elif kind == 0x06 and record[6] == 2 and record[12:14] == b"\xff\xff":  # Formula
                    survey.add_error(row + 1, column, record[8])
            elif kind == 0xE5:  # MergeCells
                for first, last, column, _ in struct.iter_unpack("<4H", record[2:]):
                    survey.merge(first + 1, last + 1, column)
    return surveys


# ods, as in OpenDocument


class _OdsWalk:
    """Walks through the XML, in which one element may stand for a million rows or columns.

    Empty rows and cells only move the position on, so those that end a sheet count for nothing.
    """

    def __init__(self, xml: bytes) -> None:
        self.surveys: list[Survey] = []
        self.rows = self.columns = range(0)  # those of the latest row, and of the latest cell
        self.is_formula = self.is_filled = False  # of the latest cell
        self.characters = self.blanks = 0  # that loading would make room for
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.CharacterDataHandler = self._start, self._text
        parser.Parse(xml, True)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        def count(name: str) -> int:
            text = attributes.get(name, "1").strip("+ ")
            return max(int(text), 1) if text.isdecimal() else 1

        if tag == "table:table":
            self.surveys.append(Survey())
            self.rows = range(1, 1)
        elif tag == "table:table-row":
            self.rows = range(self.rows.stop, self.rows.stop + count("table:number-rows-repeated"))
            self.columns = range(0)
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            survey, row, column = self.surveys[-1], self.rows.start, self.columns.stop
            if not self.is_filled:  # calamine stores a run of blanks that any cell follows
                self.blanks += column - self.columns.start
            self.columns = range(column, column + count("table:number-columns-repeated"))
            self.is_formula = "table:formula" in attributes
            self.is_filled = self.is_formula or any(x.startswith("office:") for x in attributes)
            if self.is_filled:
                survey.reach(self.rows.stop - 1, self.columns.stop - 1)
            self._unpack(len(attributes.get("table:formula", "")))
            self._unpack(len(attributes.get("office:string-value", "")))
            survey.merge(row, row + count("table:number-rows-spanned") - 1, column)
        elif tag == "text:s":  # a run of spaces
            self._unpack(count("text:c"))

    def _unpack(self, characters: int) -> None:
        """Count a text once for each cell that the latest stands for."""
        rows, columns = (x.stop - x.start for x in (self.rows, self.columns))
        self.characters += characters * rows * columns

    def _text(self, text: str) -> None:
        """An error is a formula's result that only the text on show tells of."""
        self._unpack(len(text.strip()))
        if self.is_formula and is_error(text):
            check_cells(self.rows.stop * self.columns.stop, "clear the errors in its far cells")
            self.surveys[-1].errors |= {(i, j): text for i in self.rows for j in self.columns}
