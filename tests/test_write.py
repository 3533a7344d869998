"""Writing tables: values survive, and text stays text."""

import csv
import sys

import numpy as np
import openpyxl
import pytest

from jaxinv.tables.write import check_table_path, write_table

FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1"]
ROWS = [
    {"item": 'café, "large"', "order": np.int64(3), "profit": -1.5},
    {"item": "007", "order": None, "profit": float("nan"), "note": "a\x00b\r\nc"},
]


def text_rows(path, delimiter=","):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


@pytest.mark.parametrize(("name", "delimiter"), [("out.csv", ","), ("out.TSV", "\t")])
def test_text(tmp_path, name, delimiter):
    write_table(tmp_path / name, ROWS)
    assert text_rows(tmp_path / name, delimiter) == [
        ["item", "order", "profit", "note"],
        ['café, "large"', "3", "-1.5", ""],
        ["007", "", "", "a b  c"],
    ]


def test_xlsx(tmp_path):
    write_table(tmp_path / "out.xlsx", ROWS)
    assert list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.values) == [
        ("item", "order", "profit", "note"),
        ('café, "large"', 3, -1.5, None),
        ("007", None, None, "a b  c"),
    ]


def test_no_formula_in_csv(tmp_path):
    write_table(tmp_path / "out.csv", [{"=item": name} for name in [*FORMULAS, "a;=1"]])
    *cells, last = [cell for (cell,) in text_rows(tmp_path / "out.csv")]
    assert cells == ["'" + name.replace("\t", " ") for name in ["=item", *FORMULAS]]
    assert last == "a;'=1"


def test_no_formula_in_xlsx(tmp_path):
    names = [*FORMULAS[:4], "#N/A"]
    write_table(tmp_path / "out.xlsx", [{"=item": name} for name in names])
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [(c.value, c.data_type) for c in cells] == [(name, "s") for name in ["=item", *names]]


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def half_save(book, path):
        save(book, path)
        raise OSError("disk full")

    save = openpyxl.Workbook.save
    monkeypatch.setattr(openpyxl.Workbook, "save", half_save)
    path = tmp_path / "out.xlsx"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write_table(path, ROWS)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.json", "must end in"), ("no/out.csv", "does not exist"), ("out.xlsx", "pip install")],
)
def test_a_bad_path_is_refused_early(tmp_path, monkeypatch, name, message):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=message):
        check_table_path(tmp_path / name)
