"""Sales files in the shapes of real exports. The data in `files/` are invented."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxinv.cli import main
from jaxinv.tables.load import cells, delimited
from jaxinv.tables.read import read_sales

FILES = Path(__file__).parent / "files"
EXPECTED = json.loads((FILES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_each_kind_of_file(capsys, name):
    status, (out, err) = main(["read", str(FILES / name), "--json"]), capsys.readouterr()
    if "refuse" in EXPECTED[name]:
        assert status == 2 and EXPECTED[name]["refuse"].split(":")[0] in err
        return
    assert status == 0, err
    for what, truth in EXPECTED[name].items():
        assert {
            x["item"]: x[what.replace("totals", "total")] for x in json.loads(out)["items"]
        } == truth


@pytest.mark.parametrize("name", [x for x in EXPECTED if x.endswith("csv") and "refuse" not in x])
def test_the_tokenizer_for_large_files_reads_the_same(monkeypatch, name):
    def summary():
        return [(x.item, str(x.sales), str(x.dates), x.notes) for x in read_sales(FILES / name)]

    usual = summary()
    monkeypatch.setattr(delimited, "LARGE_TEXT", 0)
    if ",,,,,,,,," not in (FILES / name).read_text():  # an empty row is left to the csv module
        monkeypatch.setattr(delimited, "_split_with_csv", None)
    assert summary() == usual


def test_read_starts_no_jax():
    command = f"x.main(['read', {str(FILES / 'till_log.csv')!r}])"
    code = f"import sys, jaxinv.cli as x; {command}; assert 'jax' not in sys.modules"
    shown = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert shown.startswith("3 items, in long form; 6 periods, by day") and "receipt_no" in shown


def shapes(long):
    """One history in every shape, as frames to be written without their index."""
    wide = long.pivot(index="date", columns=["store", "item"], values="sales")
    till = long.loc[long.index.repeat(long.sales)].drop(columns="sales")
    names = long.store + "/" + long["item"]
    yield long
    yield long[long.sales > 0].sample(frac=1, random_state=0)
    yield long.assign(kind="dry goods", Quantity=long.sales, sales=long.sales * 2.5, price=2.5)
    yield long.set_axis(["Datum", "Filiale", "Artikelnummer", "Menge"], axis=1)
    yield long.set_axis(["when", "where", "what", "sold"], axis=1)
    yield pd.DataFrame({"unique_id": names, "ds": long.date, "y": long.sales})
    yield long.assign(stock=5).melt(["date", "store", "item"])
    yield till.assign(date=till.date + " 9:30", receipt=range(len(till)), payment="cash")
    yield pd.concat([till.assign(qty=1), till.assign(qty=-1)[::3]])
    yield wide.T.reset_index()
    yield wide.T.assign(Total=wide.sum(), price=1.5).reset_index()
    yield (
        wide.set_axis(wide.columns.map("/".join), axis=1)
        .assign(note="x", is_holiday=0)
        .reset_index()
    )
    parts = pd.to_datetime(long.date).dt
    yield long.drop(columns="date").assign(year=parts.year, month=parts.month, day=parts.day)
    yield wide


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), days=st.integers(3, 40), sep=st.sampled_from(",;\t"))
def test_one_history_in_every_shape(tmp_path_factory, seed, days, sep):
    sales = np.random.default_rng(seed).poisson(2, (4, days))
    sales[0] += 1  # every day shows
    sales[:, 0] += 1  # and every item from the start
    dates = pd.date_range("2023-12-20", periods=days).astype(str)
    index = pd.MultiIndex.from_product(
        [["North", "Quay"], ["tea", "rye"], dates], names=["store", "item", "date"]
    )
    long = pd.Series(sales.ravel(), index, name="sales").reset_index()[
        ["date", "store", "item", "sales"]
    ]
    truth = dict(
        zip(["North/tea", "North/rye", "Quay/tea", "Quay/rye"], sales.tolist(), strict=True)
    )
    path = tmp_path_factory.getbasetemp() / "shape.csv"
    for frame in shapes(long):
        frame.to_csv(path, sep=sep, index=frame.index.name == "date")
        for source in path, frame:
            found = read_sales(source)
            assert {x.item: x.error or x.sales.tolist() for x in found} == truth, frame.head()
            assert all(x.dates.astype(str).tolist() == list(dates) for x in found)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "it.csv").write_text(text)
        return {x.item: x for x in read_sales(tmp_path / "it.csv", **options)}

    return read


MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ('"date" "a" "b"\n"1" 2024-01-01 1 2\n"2" 2024-01-02 3 4\n', {"a": [1, 3], "b": [2, 4]}),
        (f'"",{MONTHS}\n2023{",1" * 12}\n2024{",2" * 12}\n', {"sales": [1] * 12 + [2] * 12}),
        ("timestamp,item,qty\n45488.35,a,1\n45488.9,a,2\n45489.1,a,4\n", {"a": [3, 4]}),
        (",2023,,2024\nitem,Nov,Dec,Jan\na,1,2,3\n", {"a": [1, 2, 3]}),
        (
            ",North,,Quay\ndate,a,b,a\n2024-01-01,1,2,3\n",
            {"North/a": [1], "North/b": [2], "Quay/a": [3]},
        ),
        (",a,a,b,b\ndate,sales,stock,sales,stock\n2024-01-01,1,0,3,4\n", {"a": [1], "b": [3]}),
        ("item,Feb 2024,Mar 2024,Q1 2024,Apr 2024\na,1,2,3,4\n", {"a": [1, 2, 4]}),
        (
            "date,chicken stock,rain hat,temperature\n2024-01-01,1,2,3\n",
            {"chicken stock": [1], "rain hat": [2]},
        ),
        (
            "id,date,store_nbr,item_nbr,unit_sales\n0,2024-01-01,1,7,2\n1,2024-01-01,2,7,3\n",
            {"1/7": [2], "2/7": [3]},
        ),
        (
            "date,store,a,b\n2024-01-01,N,1,2\n2024-01-01,S,3,4\n",
            {"N/a": [1], "N/b": [2], "S/a": [3], "S/b": [4]},
        ),
        ("date,item,sales\n2024-01-01,Total Care,1\n2024-01-01,Total,1\n", {"Total Care": [1]}),
        (
            "InvoiceNo,StockCode,Description,Quantity,InvoiceDate,Country\n"
            "1,7A,x,2,2024-01-01 8:26,UK\n2,7A,y,3,2024-01-01 9:00,FR\n",
            {"7A": [5]},
        ),
    ],
)
def test_more_shapes(read, text, truth):
    assert {k: x.error or x.sales.tolist() for k, x in read(text).items()} == truth


@pytest.mark.parametrize(
    "text",
    [
        "date,item,revenue\n2024-01-01,a,3.5\n2024-01-02,a,7\n",
        "date,item,price,sales\n2024-01-01,a,3.5,10.5\n2024-01-02,a,3.5,7\n",
        "date,item,sales,qty\n2024-01-01,a,3,0\n2024-01-02,a,2,7\n",
    ],
)
def test_money_is_never_taken_for_units(read, text):
    with pytest.raises(ValueError, match="--map"):
        read(text)


def test_days_are_added_up_and_flags_come_from_a_second_file(tmp_path):
    days = pd.date_range("2024-01-03", "2024-03-05")
    sales = pd.DataFrame({"a": range(len(days)), "b": 1}, days)
    flags = pd.DataFrame({"b": True, "a": days != "2024-02-14"}, days)
    flags.T.to_csv(tmp_path / "flags.csv")
    a, b = read_sales(sales, step="week", in_stock=tmp_path / "flags.csv")
    assert_array_equal(a.sales, sales.a.resample("W").sum()[1:-1])
    assert a.dates[a.sold_out].astype(str).tolist() == ["2024-02-12"] and not b.sold_out.any()
    assert read_sales(sales, step="month")[1].sales.tolist() == [29]
    assert "adds up days" in read_sales(sales[::7], step="month")[0].error


def test_a_lazy_frame():
    import polars

    frame = polars.LazyFrame({"item": ["a", "a"], "period": [1, 2], "qty": [4, 5]})
    assert read_sales(frame)[0].sales.tolist() == [4, 5]


def test_a_gzip_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MAX_UNPACKED_BYTES", 10**6)
    (tmp_path / "it.gz").write_bytes(gzip.compress(bytes(10**7)))
    with pytest.raises(ValueError, match="unpacks to more"):
        read_sales(tmp_path / "it.gz")
