"""Reading sales: layouts, spellings, calendars, and what is refused."""

import zipfile
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxinv.tables.columns import Column
from jaxinv.tables.load import cells
from jaxinv.tables.read import read_sales

NAN = np.nan
DAYS = [date(2024, 1, 11), date(2024, 1, 12), date(2024, 1, 13)]
SALES = {"café": [950, 1204, 7], "tea": [0, 3, 12000]}


def long_form(sep=",", number=str, day=str):
    rows = [["date", "item", "sales"]]
    rows += [[day(d), item, number(SALES[item][i])] for i, d in enumerate(DAYS) for item in SALES]
    return "".join(sep.join(row) + "\n" for row in rows)


CLEAN = long_form()


def assert_clean(histories):
    assert {h.item: h.error or h.sales.tolist() for h in histories} == SALES
    assert all(h.dates.tolist() == DAYS for h in histories)


def workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "sales.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sales(path, **options)

    return read


def test_long_form_is_sorted_and_gaps_are_missing(read):
    a, b = read(
        "date,item,sales,stock,order\n"
        "2024-01-04,007,4,0,9\n2024-01-01,007,1,5,0\n2024-01-02,007,,3,\n2024-01-02,NA,2,,\n"
    )
    assert (a.item, b.item) == ("007", "NA")
    assert_array_equal(a.sales, [1, NAN, NAN, 4])
    assert_array_equal(a.stock, [5, 3, NAN, 0])
    assert_array_equal(a.order, [0, NAN, NAN, 9])
    assert_array_equal(a.dates, np.arange("2024-01-01", "2024-01-05", dtype="datetime64[D]"))
    assert a.sales.dtype == np.float64 and not a.is_demand
    assert "2 of 4 periods" in a.notes[-1]
    assert b.stock is None and b.order is None


SAME_AS_CLEAN = {
    **{e: CLEAN.encode(e) for e in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Sales\nDate,2024-02-01\n\n" + CLEAN,
    "footer": CLEAN + "Total,,14164\nPrinted by the till\n",
    "units": CLEAN.replace("sales\n", "sales\n,,pieces\n"),
    "repeated header": CLEAN.replace("2024-01-13,café", "date,item,sales\n2024-01-13,café"),
    "header case": CLEAN.replace("date,item,sales", " DATE , Item,Sales\u00a0"),
    "other date header": CLEAN.replace("date", "Datum"),
    "tabs": long_form("\t"),
    "padded": long_form(" , "),
    "declared separator": "sep=|\n" + long_form("|"),
    "decimal point": long_form(number="{:.1f}".format),
    "three decimals": long_form(number="{:.3f}".format),
    "decimal comma": long_form(";", "{},00".format),
    "thousands comma": long_form(number='"{:,}"'.format),
    "thousands point": long_form(";", lambda n: f"{n:,}".replace(",", ".")),
    "thousands space": long_form(";", lambda n: f"{n:,}".replace(",", "\u202f")),
    "exponent": long_form(number="{:E}".format),
    "item columns": "date,café,tea,Total\n"
    "2024-01-13,7,12000,12007\n2024-01-11,950,0,950\n2024-01-12,1204,3,1207\n",
    "item rows": "Report\n,11/01/2024,12/01/2024,13/01/2024,Total\n"
    "café,950,1204,7,2161\ntea,0,3,12000,12003\nTotal,950,1207,12007,14164\n",
    "date in parts": long_form(day="{0.year},{0.month},{0.day}".format).replace(
        "date", "year,month,day"
    ),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_a_file_as_people_save_it(read, name):
    assert_clean(read(SAME_AS_CLEAN[name]))


@pytest.mark.parametrize(
    "spelling",
    [
        *["%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y"],
        *["%B %d, %Y", "%a %dth %b %Y", "%Y-%m-%dT23:30:00+01:00", "%m/%d/%Y 12:00:00 AM"],
    ],
)
def test_date_spellings(read, spelling):
    assert_clean(read(long_form(";", day=lambda d: d.strftime(spelling))))


def test_spreadsheet_day_numbers(read):
    assert_clean(read(long_form(day=lambda d: str((d - date(1899, 12, 30)).days))))


def test_day_or_month_first(read):
    text = "date,sales\n01/02/2024,1\n01/03/2024,2\n"
    with pytest.raises(ValueError, match=r"row 2, column 'date'.*date_order.*--date-order"):
        read(text)
    assert read(text, date_order="dmy")[0].dates.tolist() == [date(2024, 2, 1), date(2024, 3, 1)]
    assert read(text, date_order="mdy")[0].dates.tolist() == [date(2024, 1, 2), date(2024, 1, 3)]
    assert "day first" in read(text.replace("/", "."))[0].notes[0]


def test_an_ambiguous_number_names_its_option(read):
    text = "date\tsales\n2024-01-01\t1.204\n2024-01-02\t2.000\n"
    assert "--decimal" in read(text)[0].error
    assert_array_equal(read(text, decimal=",")[0].sales, [1204, 2000])
    assert_array_equal(read(text, decimal=".")[0].sales, [1.204, 2])
    # Commas between cells suggest a decimal point, but 950 suggests thousands.
    assert "--decimal" in read("day,sales\n1,950\n2,1.000\n")[0].error
    assert "1.000 is read as 1000" in read("day;sales\n1;950\n2;1.000\n")[0].notes[0]


def test_encodings(read):
    data = "item,sales\nżółć,1\n".encode("cp1250")
    assert "--encoding" in read(data)[0].notes[0]
    assert read(data, encoding="cp1250")[0].item == "żółć"


def test_one_column(read):
    (history,) = read("My shop\nDemand\n204,0\nNA\n3,0\n")
    assert_array_equal(history.sales, [204, NAN, 3])
    assert history.is_demand and history.dates is None
    assert "empty rows" in read("sales\n1\n\n2\n")[0].notes[0]


@pytest.mark.parametrize(
    ("labels", "skipped"),
    [
        ("2024-01-01 2024-01-08 2024-01-22", "2024-01-15"),
        (
            "2024-01-01 2024-01-08 2024-01-16 2024-01-22 2024-01-29 2024-02-05 2024-02-19",
            "2024-02-12",
        ),
        ("2024-01-31 2024-02-29 2024-04-30", "2024-03-01"),
        ("2023-02-01 2023-03-01 2023-05-01", "2023-04-01"),
        ("2024-01-01 2024-01-29 2024-03-25", "2024-02-26"),
        ("Nov-23 Dec-23 Feb-24", "2024-01-01"),
        ("202311 202312 202402", "2024-01-01"),
        ("2023-W51 2023-W52 2024-W02", "2024-01-01"),
        ("202351 202352 202402", "2024-01-01"),
        ("2023-Q3 2023-Q4 2024-Q2", "2024-01-01"),
        ("8 9 11", None),
        ("W1 W2 W4", None),
    ],
)
def test_the_step_is_inferred(labels, skipped):
    labels = labels.split()
    (history,) = read_sales({"date": labels, "sales": [1] * len(labels)})
    assert_array_equal(history.sales, [1] * (len(labels) - 1) + [NAN, 1])
    assert history.dates is None if skipped is None else str(history.dates[-2]) == skipped


def test_week_numbers_need_their_year(read):
    assert "new year" in read("week,sales\n52,1\n1,2\n")[0].error
    assert_array_equal(read("year,week,sales\n2024,1,2\n2023,52,1\n")[0].sales, [1, 2])
    assert_array_equal(read("year,month,sales\n2024.0,1.0,2\n2023.0,12.0,1\n")[0].sales, [1, 2])


def test_closed_weekends_are_not_periods():
    days = pd.bdate_range("2024-01-01", periods=20)
    (history,) = read_sales(pd.Series(range(20), days).drop(days[5]))
    assert history.dates.tolist() == list(days.date)
    assert_array_equal(np.flatnonzero(np.isnan(history.sales)), [5])
    assert "Saturday, Sunday" in history.notes[0]


def test_items_keep_their_own_step_only_if_they_show_one():
    steps = {"daily": range(50), "weekly": range(0, 50, 7), "rare": [0, 7]}
    rows = [(item, DAYS[0] + timedelta(n), 0) for item in steps for n in steps[item]]
    histories = read_sales(pd.DataFrame(rows, columns=["item", "date", "sales"]))
    assert [len(h.sales) for h in histories] == [50, 8, 8]
    assert [np.isnan(h.sales).sum() for h in histories] == [0, 0, 6]


@pytest.mark.parametrize("header", ["item,1,2,3", "name,1,2,3", "name,Nov,Dec,Jan"])
def test_periods_across_without_dates(read, header):
    a, b = read(f"{header}\na,1,,3\nb,4,x,6\n")
    assert_array_equal(a.sales, [1, NAN, 3])
    assert b.error.startswith(f"row 3, column '{header.split(',')[2]}'")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-01-14,bad,lots", "row 10, column 'sales': 'lots' is not a number"),
        ("2024-01-14,bad,1000001", "row 10, column 'sales': '1000001' is above the limit"),
        ("2024-01-14,bad,1e999", "above the limit"),
        ("2024-01-14,bad,1,204", "row 10 has more cells than the header"),
        ("2024-02-30,bad,1", "row 10, column 'date': '2024-02-30' cannot be read as a date"),
        ("2204-01-14,bad,1", "row 10, column 'date': '2204-01-14' is far from the other"),
        ("2024-01-14,bad,", "row 9, column 'sales': the item has no values"),
    ],
)
def test_a_bad_item_is_reported_and_the_rest_go_on(read, row, message):
    *good, bad = read(f"{CLEAN}\n2024-01-13,bad,\n{row}\n")
    assert_clean(good)
    assert message in bad.error
    assert bad.sales.size == 0


def test_an_item_without_a_name_or_a_period_is_reported(read):
    *good, nameless, bare = read(CLEAN + "2024-01-13,,5\n,new,\n")
    assert_clean(good)
    assert nameless.error == "row 8, column 'item': the item has no name"
    assert bare.error == "row 9, column 'sales': the item has no values"


def test_choosing_and_mapping(read):
    wide = "date,rain,lux,a,B\n2024-01-01,0,0.5,1,2\n2024-01-02,0,1.5,3,4\n"
    with pytest.raises(ValueError, match=r"whole numbers: 'a', 'B'\).*--columns"):
        read(wide)
    chosen = read(wide, columns=["b", "a"])
    assert [(h.item, h.sales.tolist()) for h in chosen] == [("B", [2, 4]), ("a", [1, 3])]
    assert [h.item for h in read(CLEAN, columns=["tea"])] == ["tea"]
    renamed = CLEAN.replace("date,item,sales", "When,What,Units sold")
    assert_clean(read(renamed, names={"item": "what", "sales": "units_sold"}))
    assert read(CLEAN, names={"demand": "sales"})[0].is_demand


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no data"),
        ("date,sales\n", {}, "no data"),
        ("2024-01-01,5\n2024-01-02,6\n", {}, "not a header"),
        ("5\n6\n7\n", {}, "not a header"),
        ("sales,demand\n1,2\n", {}, "both a sales and a demand"),
        ("sales,Sales\n1,2\n", {}, "several columns are named"),
        ("from,to,sales\n2024-01-01,2024-01-02,1\n", {}, "--map date=HEADER"),
        ("date,sales\n13/01/2024,1\n01/14/2024,1\n", {}, "row 2.*day first.*row 3.*month first"),
        ("date,sales\n24-03-25,1\n24-03-26,1\n", {}, "year first"),
        ("date,a,b\n2024-01-01,1,2\n2024-01-01,1,2\n", {}, "row 3.*repeats the period of row 2"),
        ('item,sales\n"a,1\nb,2\n', {}, "row 2: a quote is not closed"),
        (CLEAN.encode() + b"\xff", {}, "row 8 is not utf-8.*--encoding"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", {}, "not a readable xlsx, xls"),
        (CLEAN, {"columns": ["milk"]}, "no item 'milk'"),
        (CLEAN, {"names": {"stock": "left"}}, "no column 'left'"),
        (CLEAN, {"names": {"price": "sales"}}, "--map"),
        (CLEAN, {"layout": "wide"}, "--layout"),
        (CLEAN, {"encoding": "klingon"}, "unknown encoding"),
    ],
)
def test_a_fault_of_the_file_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_xlsx(tmp_path):
    rows = [[], [None, "Sales"], [None, "Date", "café", "tea"]]
    rows += [[None, d, a + 1e-12, str(b)] for d, a, b in zip(DAYS, *SALES.values(), strict=True)]
    assert_clean(read_sales(workbook(tmp_path / "a.xlsx", notes=[["See next"]], shop=rows)))
    path = workbook(tmp_path / "b.xlsx", old=[["date", "sales"], [DAYS[0], 1.234]], shop=rows)
    with pytest.raises(ValueError, match=r"'old', 'shop'.*--sheet"):
        read_sales(path)
    assert_clean(read_sales(path, sheet="Shop"))
    assert read_sales(path, sheet=1)[0].sales.tolist() == [1.234]  # and not 1234


def test_a_workbook_with_a_far_corner(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "sales", 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="limit of 20,000,000 cells"):
        read_sales(tmp_path / "a.xlsx")


def test_size_limits(tmp_path, read, monkeypatch):
    path = tmp_path / "big"
    with path.open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 100 MB"):
        read_sales(path)
    monkeypatch.setattr(cells, "MAX_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(10**6 + 1))
    with pytest.raises(ValueError, match="unpacks to more than the limit of 1 MB"):
        read_sales(path)
    monkeypatch.setattr(cells, "MAX_CELLS", 20)
    with pytest.raises(ValueError, match="limit of 20 cells"):
        read(CLEAN)


def test_frames_and_mappings():
    wide = pd.DataFrame(SALES, index=pd.to_datetime(DAYS))
    long = wide.rename_axis("date").melt(var_name="item", value_name="sales", ignore_index=False)
    for frame in [wide, wide.T, wide.to_period("D"), long, long.set_index("item", append=True)]:
        assert_clean(read_sales(frame))
    assert_clean(read_sales({"date": np.array(DAYS, "datetime64[ns]"), **SALES}))
    assert_clean(read_sales({"date": [datetime(*d.timetuple()[:3]) for d in DAYS], **SALES}))


@pytest.mark.parametrize(
    "array",
    [[1, None, 3], np.float32([1, NAN, 3]), pd.Series([1, None, 3], dtype="Int64")],
)
def test_one_array(array):
    assert_array_equal(read_sales(array)[0].sales, [1, NAN, 3])


@pytest.mark.parametrize("source", [np.ones((2, 2)), 5, None, [[1], [2]], {"a": [1], "b": [1, 2]}])
def test_other_shapes_are_refused(source):
    with pytest.raises(ValueError, match=r"1-D array|differ in length"):
        read_sales(source)


WORDS = ["date", "item", "sales", "stock", "week", "year", "Total", "a", "", "1", "2", "1.000"]
WORDS += ["2024-01-01", "2024-02-01", "13/01/24", "01/02/2024", "Jan", "45322", "999999999", '"']


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    rows=st.lists(st.lists(st.sampled_from(WORDS), max_size=4), max_size=6),
    layout=st.sampled_from([None, "long", "columns", "rows"]),
)
def test_any_table_is_read_or_refused(tmp_path_factory, rows, layout):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(map(",".join, rows)))
    try:
        histories = read_sales(path, layout=layout)
    except ValueError:
        return
    assert histories
    assert all(bool(h.error) != np.isfinite(h.sales).any() for h in histories)


def test_columns_of_bytes_are_encoded_as_columns_of_objects_are():
    """A large file is held as bytes, and its distinct cells are found by sorting."""
    names = np.array([b"tea", b"a name of more than eight bytes", b"", b"a name of more", b"7"])
    cells = names[np.random.default_rng(0).integers(len(names), size=5_000)]
    column = Column.encode(cells)
    assert column.texts == [cell.decode() for cell in dict.fromkeys(cells)]
    assert_array_equal(np.array(column.texts, "S")[column.codes], cells)
