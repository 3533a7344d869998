"""The reader's inferences, the notes that report them, and the options that override them."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxinv.cli import main
from jaxinv.tables.read import read_sales, understand

FILES = Path(__file__).parent / "files"
DAYS = pd.date_range("2024-03-11", periods=6).astype(str)
SOLD, RECEIVED = np.array([3, 1, 4, 0, 5, 9, 2, 6, 5, 3, 0, 8]), np.array([0, 20, 0] * 4)
CLOSING = 30 + (RECEIVED - SOLD).reshape(2, 6).cumsum(1).ravel()
PANEL = {"date": [*DAYS, *DAYS], "item": ["tea"] * 6 + ["rye"] * 6}
LOG = {"receipt": range(100, 112), "date": DAYS.repeat(2), "item": ["tea", "tea", "rye"] * 4}
COUNTS = [1, 2, 1, 3, 1, 1, 2, 1, 1, 4, 1, 2]  # of the log: 15 of tea, and 5 of rye


def totals(source, **options):
    return {x.item: x.error or np.nansum(x.sales) for x in read_sales(source, **options)}


@pytest.fixture
def write(tmp_path):
    def write(text, name="it.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({"Qty In": RECEIVED, "Qty Out": SOLD, "Balance": CLOSING}, "adds up"),
        ({"a": CLOSING + SOLD - RECEIVED, "b": RECEIVED, "c": SOLD, "d": CLOSING}, "adds up"),
        ({"dispensed": SOLD, "average consumption": SOLD + 1}, "because of its name"),
        ({"item_cnt_day": SOLD, "item_price": SOLD + 0.5}, "because of its name"),
        ({"myyty": SOLD}, "the only column of counts"),
    ],
)
def test_the_units_column_is_inferred_from_evidence(columns, reason):
    newest_first = pd.DataFrame(PANEL | columns)[::-1]
    rye, tea = read_sales(newest_first)
    assert_array_equal([*tea.sales, *rye.sales], SOLD)
    assert reason in tea.notes[0] and "--map sales=" in tea.notes[0]
    if reason == "adds up":
        assert_array_equal(tea.stock, CLOSING[:6])


@pytest.mark.parametrize(
    "table",
    [
        PANEL | {"avg_sales": SOLD},
        PANEL | {"rating": SOLD},
        PANEL | {"lampotila": SOLD + 0.5},
        PANEL | {"postinumero": SOLD + 90_000},
        LOG | {"myyty": COUNTS},
        LOG | {"Sales": np.multiply(COUNTS, 2.55)},
        LOG | {"price": [2.5] * 12, "amount": np.multiply(COUNTS, 2.5)},
    ],
    ids=lambda x: list(x)[-1],
)
def test_without_evidence_the_reader_asks_for_the_units_column(table):
    with pytest.raises(ValueError, match=r"--map sales=HEADER.*--map sales=1"):
        read_sales(table)
    header = list(table)[-1]
    assert sum(totals(table, names={"sales": header}).values()) == pytest.approx(sum(table[header]))
    assert sum(totals(table, names={"sales": "1"}).values()) == 12


@pytest.mark.parametrize("header", ["user_id", "Sale_ID", "Sold-to party", "Age", "money"])
def test_a_log_without_a_quantity_counts_each_row_as_one_unit(header):
    assert totals(LOG | {header: SOLD + 20}) == {"tea": 8, "rye": 4}


@pytest.mark.parametrize(
    "columns",
    [
        {"Order Quantity": COUNTS, "Sales": np.multiply(COUNTS, 2.13), "Sold-to party": SOLD},
        {"Qty": COUNTS, "Count": COUNTS},
        {"Qty": COUNTS, "Location": ["Quay", ""] * 6},
        {"Qty": COUNTS, "Item total": np.multiply(COUNTS, 2.5), "Item ID": range(12)},
        {"Qty": np.negative(COUNTS)},
        {"Qty": COUNTS, "Balance": np.cumsum(COUNTS) * 3 - 3},
    ],
    ids=lambda x: list(x)[-1],
)
def test_columns_that_mislead_in_a_log(columns):
    assert totals(LOG | columns) == {"tea": 15, "rye": 5}
    assert read_sales(LOG | columns)[0].stock is None


def test_a_ledger_of_movements_gives_its_sales():
    found = understand(LOG | {"Type": ["IN", "OUT", "OUT"] * 4, "Qty": COUNTS})
    assert [x.sales.sum() for x in found.histories] == [5, 5]
    assert "'Type' is not a sale, such as 'IN', are left out (4)" in found.notes[0]


def test_a_web_shop_is_read_by_item_name_and_order_date():
    shop = {
        "Name": [f"#{x // 2}" for x in range(12)],
        "Paid at": ["2024-04-01 09:00:00 +0100", ""] * 6,
        "Created at": LOG["date"] + " 10:30:00 +0100",
        "Lineitem quantity": COUNTS,
        "Lineitem name": LOG["item"],
        "Lineitem sku": ["", "", "R-1"] * 4,
    }
    assert totals(shop) == {"tea": 15, "rye": 5}
    notes = " ".join(understand(shop).notes)
    assert "'Created at' is taken as the date" in notes and "sku' is blank in 8 rows" in notes
    assert totals(shop, names={"item": "Lineitem sku"}) == {"R-1": 5}


@pytest.mark.parametrize(
    "text",
    [
        "item,date,sales\ntea,2024-01-01,1\n,2024-01-02,2\nrye,2024-01-01,3\n,2024-01-02,4\n",
        "date,item,sales\n2024-01-01,tea,1\n,rye,3\n2024-01-02,tea,2\n,rye,4\n",
        "item,t-1,t\ntea,1,2\nrye,3,4\n",
        "item,this month,last month,2 months ago\ntea,2,1,\nrye,4,3,\n",
        "@attribute name string\n@data\ntea:1,2\nrye:3,4,?\n",
    ],
)
def test_outlines_periods_counted_back_and_undated_tsf(write, text):
    found = {x.item: x.sales[np.isfinite(x.sales)].tolist() for x in read_sales(write(text))}
    assert found == {"tea": [1, 2], "rye": [3, 4]}


def test_series_of_a_tsf_keep_their_own_span(write):
    preamble = "@attribute series_name string\n@attribute start date\n@frequency weekly\n@data\n"
    a, b = read_sales(write(preamble + "a:2021-01-04 00-00-00:1.234,2\nb:2021-01-11 00-00-00:3,4"))
    assert (a.sales.tolist(), b.dates.astype(str).tolist()) == (
        [1.234, 2],
        ["2021-01-11", "2021-01-18"],
    )


def log_on(days, rows_a_day):
    """Returns a transaction log of one item, with sales on these days after 1 January 2024."""
    dates = np.datetime64("2024-01-01") + np.repeat(days, rows_a_day)
    return {"invoice": range(len(dates)), "date": dates, "item": ["a"] * len(dates)}


@pytest.mark.parametrize(
    ("log", "missing"),
    [
        (log_on([0, 3, 4, 9, 13, 19], 4), 0),  # an order book
        (log_on([0, 6, 12], 1), 0),
        (log_on([*range(9), *range(10, 20)], 8), 1),  # a busy till that was shut for a day
        (log_on([0, 3, 4, 8, 12, 112, 114], 1), 99),  # a hole in the record
    ],
)
def test_days_without_a_row(log, missing):
    (history,) = read_sales(log)
    assert len(history.sales) == np.ptp(log["date"]).astype(int) + 1
    assert np.isnan(history.sales).sum() == missing and "--gaps" in " ".join(history.notes)
    assert not np.isnan(read_sales(log, gaps="zero")[0].sales).any()
    assert not (read_sales(log, gaps="missing")[0].sales == 0).any()


def test_blanks_of_a_pivot_table_may_be_zeros(write):
    (tea,) = read_sales(write("item,Jan 24,Feb 24,Mar 24\ntea,1,,3\n"), gaps="zero")
    assert tea.sales.tolist() == [1, 0, 3]


def test_an_item_whose_sales_are_mostly_junk_keeps_its_error():
    found = totals(LOG | {"qty": [1, "?", "2 kg", 1, 1, "1 kg", 1, 1, "3 kg", 1, 1, 1]})
    assert found["tea"] == 7 and "'2 kg' is not a number" in found["rye"]


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("stray_bad_rows.csv", "no readable date in 'Transaction Date' are left out (1)"),
        ("stray_bad_rows.csv", "no readable quantity in 'Quantity' are left out (1)"),
        ("order_log_quiet_days.csv", "taken as zero (60); if they are unknown, give gaps="),
        ("money_balance_as_stock.csv", "'Outstanding Balance'"),
        ("three_decimals.csv", "6.125 is read as 6.125 in column 'cheddar'"),
        ("id_as_units.csv", "each row is taken as one unit"),
        ("list_column.parquet", "holds lists"),
        ("periods_counted_back.csv", "'last -9' is the oldest"),
    ],
)
def test_notes_reach_standard_error_and_the_json(capsys, name, note):
    assert main(["read", str(FILES / name), "--json"]) == 0
    out, err = capsys.readouterr()
    assert note in err and any(note in x for x in json.loads(out)["items"][0]["notes"])


def test_small_repairs_are_counted(write):
    header = "date,item,sales,stock\n"
    rows = "2024-01-01,tea,1,-2\n2024-01-01,tea,,-3\n2024-01-02,Tea,0,1\n"
    notes = " | ".join(understand(write(header + rows + header)).notes)
    assert "repeats of the header are left out (1)" in notes
    assert "negative values in 'stock' are taken as zero (2)" in notes
    assert "a blank in 'sales' are left out of their period's total (1)" in notes
    assert "kept as separate items (2): 'tea', 'Tea'" in notes


@pytest.mark.parametrize(
    ("text", "option", "total"),
    [
        ("date,sales\n01/02/2024,1\n01/03/2024,2\n", "--date-order dmy", 3),
        ("date,sales\n24-03-25,1\n24-03-26,2\n", "--date-order dmy", 3),
        ("date\tsales\n2024-01-01\t1.204\n", "--decimal ,", 1204),
        ("date,item,sales,demand\n2024-01-01,a,1,2\n", "--map demand=demand", 2),
        ("date,item,qty_a,qty_b\n2024-01-01,a,1,2\n", "--map sales=qty_b", 2),
        ("from,to,sales\n2024-01-01,2024-01-02,1\n", "--map date=to", 1),
        ("date,qty\n2024-01-01,1\n2024-01-01,2\n", "--map sales=qty", 3),
        ("time,date,x,y,qty\n" + "1,2024-01-01,a,b,1\n" * 2, "--map item=x", 2),
        ("date,rain,lux,a\n2024-01-01,0,0.5,1\n2024-01-02,0,1.5,3\n", "--columns a", 4),
        ("7\n1\n2\n", "--layout columns", 3),
        ("item,sales\n\udc8d,1\n", "--encoding cp1250", 1),
    ],
)
def test_the_option_that_a_refusal_names_works(tmp_path, capsys, text, option, total):
    (path := tmp_path / "it.csv").write_bytes(text.encode(errors="surrogateescape"))
    assert main(["read", str(path)]) == 2
    named = option.partition("=")[0] if "=" in option else option.split()[0]
    assert named in capsys.readouterr().err
    assert main(["read", str(path), "--json", *shlex.split(option)]) == 0
    assert sum(x["total"] for x in json.loads(capsys.readouterr().out)["items"]) == total


def test_the_sheet_option_chooses_between_two_sheets():
    path = FILES / "refuse_two_sales_sheets.xlsx"
    assert totals(path, sheet=1) != totals(path, sheet=2)


def test_a_column_headed_date_can_be_given_another_role():
    # A fruit seller's table, in which "date" is one of the fruits.
    table = {"day": DAYS, "date": SOLD[:6], "fig": SOLD[6:]}
    (history,) = read_sales(table, names={"sales": "date"})
    assert history.sales.tolist() == SOLD[:6].tolist() and str(history.dates[0]) == DAYS[0]


def test_items_named_like_measures_are_kept_apart_beside_a_demand_column():
    table = {"date": PANEL["date"], "item": ["sales"] * 6 + ["stock"] * 6, "demand": SOLD}
    assert totals(table) == {"sales": 22, "stock": 24}
