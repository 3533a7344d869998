"""Items files, in-stock files and forecast files."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxinv.tables.forecasts import read_forecasts
from jaxinv.tables.items_file import read_items_file
from jaxinv.tables.networks import read_network
from jaxinv.tables.read import read_sales, understand

WEEKS = pd.date_range("2024-01-01", periods=3, freq="7D").astype(str).tolist()
SALES = {"date": WEEKS, "tea": [1, 2, 3], "café": [4, 0, 6]}
HISTORIES = read_sales(SALES)
SALES_ONLY_OPTION = re.compile("--(map|sheet|layout|columns|gaps)")


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "it.csv").write_text(text, "utf-8")
        return tmp_path / "it.csv"

    return write


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "it.xlsx")
        return tmp_path / "it.xlsx"

    return workbook


def read_tea(source, decimal=None):
    """Reads an items file, and returns the numbers of the item tea and all notes as one text."""
    found = read_items_file(source, HISTORIES, decimal, None)
    return found.of_items[0].numbers, " | ".join(found.notes)


@pytest.mark.parametrize(
    ("text", "price"),
    [
        ("item,on_hand,price\ntea,12,4.500\n", 4.5),
        ("item\ton_hand\tprice\ntea\t12\t4.500\n", 4.5),
        ("item;on_hand;price\ntea;12;4,500\n", 4.5),
        ("item;on_hand;price;holding\ntea;12;4.500;0.25\n", 4.5),
        ("item;on_hand;price;holding\ntea;12;4.500;0,25\n", 4500),
        ("item;on_hand;price\ntea;12;4.500\ncafé;3;950\n", 4500),
        ('item,on_hand,price\ntea,12,"$4,500"\n', 4500),
    ],
)
def test_a_price_with_three_decimals_is_noted(write, text, price):
    numbers, notes = read_tea(write(text))
    assert (numbers["price"], numbers["on_hand"]) == (price, 12)
    assert f"is read as {price} in column 'price'" in notes and "--decimal" in notes


def test_an_ambiguous_price_is_refused_until_the_decimal_mark_is_given(write):
    path = write("item;on_hand;price\ntea;12;4.500\n")
    with pytest.raises(ValueError, match=r"row 2, column 'price'.*--decimal"):
        read_tea(path)
    assert read_tea(path, ".") == ({"on_hand": 12, "price": 4.5}, "")
    assert read_tea(path, ",")[0]["price"] == 4500


def test_errors_in_a_workbook_of_items(workbook):
    header = ["item", "on_hand", "price"]
    with pytest.raises(ValueError, match=r"row 2, column 'on_hand': '#REF!'.*correct its formula"):
        read_tea(workbook(a=[header, ["tea", "#REF!", 4]]))
    rows = [header, ["tea", "#N/A", "=2*2"], ["gone", "#REF!", 1], [None, 5, 5]]
    numbers, notes = read_tea(workbook(items=rows, about=[["Counted in May"]]))
    assert numbers == {} and "#N/A in 'on_hand' is taken as blank (1)" in notes
    assert "FORMULA! in 'price'" in notes and "sheets left out (1): 'about'" in notes
    assert "rows with no item are left out (1), the first in row 4" in notes
    assert not SALES_ONLY_OPTION.search(notes)


@pytest.mark.parametrize("column", [1, 4, 7])
def test_an_error_in_a_workbook_of_a_network(workbook, column):
    header = "node,supplier,lead_time,holding,demand,price,patience,backorder_cost"
    row = ["shop", None, 1, 1, "poisson:3", 9, 0.5, 2]
    row[column] = "#REF!"
    with pytest.raises(ValueError, match="'#REF!' is a spreadsheet error"):
        read_network(workbook(a=[header.split(","), row]), str, None, None)


@pytest.mark.parametrize(
    "headers",
    [
        "shelf_life,waste_cost,max_stock",
        "Shelf Life (weeks),Disposal cost,Maximum stock level",
        "Haltbarkeit,SpoilageCost,Höchstbestand",
    ],
)
def test_the_fields_of_perishable_items(write, headers):
    found = read_tea(write(f"item,{headers}\ntea,3,1.5,40\n"))
    assert found == ({"shelf_life": 3, "waste_cost": 1.5, "max_stock": 40}, "")


def test_units_in_headers_are_converted_to_periods():
    items = {
        "item": ["tea"],
        "Lead time (days)": [10],
        "shelf_life_days": [20],
        "Holding cost (per day)": [0.1],
        "Fill rate %": [0.95],
        "Patience %": [70],
    }
    numbers, notes = read_tea(items)
    truth = {"lead_time": 2, "shelf_life": 2, "holding": 0.7, "fill_rate": 0.95, "patience": 0.7}
    assert numbers == pytest.approx(truth) and "rounded up" in notes and "read as 50%" in notes


def test_two_columns_for_one_field(write):
    numbers, notes = read_tea(write("item,Price,Margin,Stock,On hand,Buyer\ntea,9,4,1,2,Jo\n"))
    assert numbers == {"price": 4, "on_hand": 1}
    assert "'Margin' is taken as price, and 'Price' is left out" in notes
    assert "'On hand' is left out" in notes and "columns left out (1): 'Buyer'" in notes


def test_an_encoding_for_one_file_does_not_garble_another(write):
    found = read_items_file(write("item,on_hand\ncafé,3\n"), HISTORIES, None, "cp1250")
    assert found.of_items[1].numbers == {"on_hand": 3}


def test_notes_of_the_in_stock_file_are_kept(write):
    flags = write(
        "date,item,in_stock,who\n2023-12-25,Tea,1,a\n2024-01-01,Tea,0,b\n2024-01-08,Tea,1,c\n"
        "2024-01-01,ghost,0,a\n"
    )
    found = understand(SALES, in_stock=flags)
    tea, cafe = found.histories
    assert tea.in_stock.tolist() == [0, 1, 1]
    assert cafe.notes[-1] == "no in-stock flags: the item is not in that file"
    assert [x.removeprefix("in_stock= (--in-stock): ") for x in found.notes] == [
        "columns left out (1): 'who'",
        "items with no sales are left out (1): 'ghost'",
        "flags on dates outside an item's sales are left out (1)",
        "periods with no flag are taken as in stock (1)",
    ]


@pytest.mark.parametrize(
    "columns",
    [
        {"mean": [7.5, 8], "sd": [1, 1]},
        {"yhat": [7.5, 8], "yhat_lower": [1, 1]},
        {"y": [0, 0], "AutoETS": [7.5, 8], "AutoETS-lo-90": [1, 1], "AutoETS-hi-90": [9, 9]},
        {"Forecast qty": [7.5, 8]},
    ],
    ids=lambda x: list(x)[-1],
)
def test_the_mean_of_a_forecast(columns):
    source = {"unique_id": ["tea"] * 2, "ds": ["2024-01-22", "2024-01-29"]} | columns
    found, notes = read_forecasts(source, HISTORIES, {})
    assert {k: x.sales.tolist() for k, x in found.items()} == {"tea": [7.5, 8]}
    assert notes[-1].endswith(
        "items that are not in this file get the built-in forecast (1): 'café'"
    )


def test_what_a_forecast_drops_is_noted(write):
    text = "item;date;Prognose\ntea;05/02/2024;1.200\ntea;12/02/2024;-2\ntea;26/02/2024;3\n"
    text += "x;05/02/2024;1\n"
    found, notes = read_forecasts(write(text), HISTORIES, {"date_order": "dmy", "decimal": ","})
    assert_array_equal(found["tea"].sales, [1200, 0, np.nan, 3])
    told = " | ".join(notes)
    assert "'Prognose' is taken as the mean" in told and "left out (1): 'x'" in told
    assert "negative values are taken as zero" in told and "1 of 4 periods are missing" in told
    assert not SALES_ONLY_OPTION.search(told)


def test_forecasts_of_other_shapes():
    assert read_forecasts(None, HISTORIES, {}) == ({}, [])
    found, notes = read_forecasts([5, 6], HISTORIES[:1], {})
    assert found["tea"].sales.tolist() == [5, 6] and "start with the coming period" in notes[-1]
    daily = pd.DataFrame({"tea": 2.0, "café": 1.0}, pd.date_range("2024-01-22", periods=14))
    assert read_forecasts(daily, HISTORIES, {"step": "week"})[0]["tea"].sales.tolist() == [14, 14]
    with pytest.raises(ValueError, match="one mean for each period"):
        read_forecasts(daily, HISTORIES, {})


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("date,item,a,b\n2024-01-01,tea,1,0\n", "rename (it|that column) to"),
        ("from,to,item,a\n2024-01-01,2024-01-02,tea,1\n", "rename the right one to 'date'"),
        ("2024-01-01,1\n2024-01-08,0\n", "add a row"),
        ("date,tea,café\n2024-01-01,1,1\n2024-01-01,1,0\n", "merge the two"),
        ("date,item,a\n2024-01-01,milk,1\n", "name them as the sales do"),
    ],
)
def test_a_refusal_of_a_second_file_names_no_option_of_the_sales(write, text, remedy):
    for read in (
        lambda: read_sales(SALES, in_stock=write(text)),
        lambda: read_forecasts(write(text), HISTORIES, {}),
    ):
        with pytest.raises(ValueError, match=remedy) as refusal:
            read()
        assert not SALES_ONLY_OPTION.search(str(refusal.value))


def test_flags_without_dates_are_matched_in_order():
    (history,) = read_sales([4, 0, 6], in_stock={"in_stock": [True, False, True]})
    assert history.sold_out.tolist() == [False, True, False]
    with pytest.raises(ValueError, match="give both files dates, or as many periods"):
        read_sales([4, 0, 6], in_stock={"in_stock": [True, False]})


def test_items_are_matched_by_the_key_columns_in_any_order():
    sales = {"store": ["N", "S"], "item": ["tea", "tea"], "date": WEEKS[:1] * 2, "sales": [1, 2]}
    items = {"Item": ["tea", "Tea", "rye"], "Store": ["S", "N", "N"], "on_hand": [20, 10, 5]}
    listings, unknown, _ = read_items_file(items, read_sales(sales), None, None)
    assert [listing.numbers["on_hand"] for listing in listings] == [10, 20]
    assert unknown == ["N/rye"]
