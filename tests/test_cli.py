"""Each command runs in this process, and its JSON is checked against an independent answer."""

import csv
import json
import os
import shlex
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import reference

import jaxinv as ji
from jaxinv import __version__
from jaxinv.cli import main
from jaxinv.cli.commands import check
from jaxinv.cli.runtime import prune_cache

SYSTEM = "--demand poisson:10 --lead-time 2 --patience 0.7 --price 4"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, and return its JSON.

    With `shows`, it first runs the command without `--json`, and looks for that text in its output.
    """
    monkeypatch.chdir(tmp_path)

    def run(command, shows=None):
        if shows is not None:
            assert main(shlex.split(command)) == 0
            assert shows in capsys.readouterr().out
        assert main([*shlex.split(command), "--json"]) == 0
        output = capsys.readouterr()
        data = json.loads(output.out, parse_constant=pytest.fail)
        assert data["version"] == __version__ and data["inputs"]["seed"] == 0
        return data | {"warnings": output.err}

    return run


@pytest.fixture
def sales(tmp_path):
    """Write `sales.csv`, with 128 weeks of Poisson(10) sales for six items, and return them."""
    weeks = pd.date_range("2021-01-04", periods=128, freq="7D")
    frame = pd.DataFrame(np.random.default_rng(0).poisson(10, (128, 6)), weeks).add_prefix("tea ")
    frame.to_csv(tmp_path / "sales.csv", index_label="date")
    return frame


def test_optimize_save_and_evaluate(run):
    best = run(f"optimize {SYSTEM} --family sq --save best.json", "sq:30,1")
    exact = run(f"evaluate {SYSTEM} --policy file:best.json --exact", "fill rate")
    assert abs(best["profit"] - exact["profit"]) < 4 * best["stderr"] and exact["stderr"] == 0
    simulated = run(f"evaluate {SYSTEM} --policy {best['policy']}", "+/-")
    for name in ("fill_rate", "on_hand", "backorders", "lost", "overshoot"):
        assert abs(simulated[name] - exact[name]) < 4 * simulated["stderrs"][name] + 1e-5


@pytest.mark.slow
def test_optimize_plots_two_parameters(run, tmp_path):
    run(f"optimize {SYSTEM} --family sq --plot map.png")
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_optimize_by_gradient(run, tmp_path):
    found = run(f"optimize {SYSTEM} --method gradient --plot path.svg")
    assert found["policy"] == found["grid"]["policy"] == "base-stock:29" and found["loss_pct"] == 0
    assert "gradient steps" in (tmp_path / "path.svg").read_text()


@pytest.mark.slow
def test_a_gradient_search_prints_its_benchmark(run):
    run(f"optimize {SYSTEM} --method gradient", "loss to benchmark")


@pytest.mark.slow
def test_optimize_a_neural_policy(run):
    found = run(
        f"optimize {SYSTEM} --family neural --steps 200 --save net.json --plot net.png", "net.json"
    )
    again = run(f"evaluate {SYSTEM} --policy {found['policy']}", "profit")
    assert abs(found["profit"] - again["profit"]) < 5 * again["stderr"]


def test_bounds_and_solve(run):
    bounds, best = run(f"bounds {SYSTEM}", "s_bar"), run(f"solve {SYSTEM} --save best.json", "gap")
    rule = best["base_stock"]
    assert bounds["lower"] < rule["profit"] < best["lower"] <= best["upper"] < bounds["upper"]
    assert (rule["policy"], best["sq"]["policy"]) == ("base-stock:29", "sq:30,1")
    assert round(bounds["gap_pct"]) == 19 and round(rule["gap_pct"], 2) == 0.19
    stored = run(f"evaluate {SYSTEM} --policy file:best.json --exact", "profit")
    assert stored["profit"] == pytest.approx(best["profit"], abs=2e-6) and best["states"] > 100


def test_learn(run, key):
    found = run(f"learn {SYSTEM} --learner ucb --periods 50 --seeds 8", "excess regret")
    study = ji.regret_study(key, reference.system(), {"ucb": ji.UCB()}, periods=50, seeds=8)
    regrets = [point["regret_pct"] for point in found["curve"]]
    assert regrets == pytest.approx(study.regrets["ucb"].regret_pct.tolist())
    assert found["best"]["policy"] == "sq:30,1" and found["inputs"]["start"] == "full"
    shortfall = 1 - found["average_profit"] / found["best"]["profit"]
    assert found["regret_pct"] == pytest.approx(100 * shortfall, abs=1e-3)


@pytest.mark.slow
def test_learning_on_one_path(run, tmp_path):
    found = run(f"learn {SYSTEM} --learner ucb --periods 50 --seeds 1 --plot regret.pdf", "regret")
    assert (
        found["curve"][-1]["regret_pct"] == found["regret_pct"] and found["regret_stderr"] is None
    )
    assert (tmp_path / "regret.pdf").exists()


@pytest.mark.slow
def test_learning_where_no_policy_earns(capsys, tmp_path):
    free = f"learn {SYSTEM} --price 0 --backorder-cost 9 --learner ucb --periods 50 --json"
    assert main([*free.split(), "--seeds", "2", "--plot", str(tmp_path / "regret.png")]) == 0
    output = capsys.readouterr()
    assert json.loads(output.out)["regret_pct"] is None and "no policy earns" in output.err
    assert (tmp_path / "regret.png").exists()


def test_read_and_fit(run, sales):
    read = run("read sales.csv", "6 items, one per column; 128 periods, by week")
    assert [item["total"] for item in read["items"]] == sales.sum().tolist()
    fitted = run("fit sales.csv", "cannot tell")["items"]
    assert [item["mean"] for item in fitted] == pytest.approx(sales.mean().tolist(), rel=0.01)
    assert {item["patience"] for item in fitted} == {None}  # the file shows no stock-out


def test_plan(run, sales, tmp_path):
    stock = {"item": ["tea 0", "tea 1"], "on_hand": [0, 200], "arriving_1": 0, "arriving_2": 0}
    pd.DataFrame(stock).to_csv(tmp_path / "items.csv", index=False)
    command = "plan sales.csv --items items.csv --lead-time 2 --price 4 --patience 0 --out plan.csv"
    found = run(command, "for 1 of 6 items")
    sold_out, overstocked, unlisted, *_ = found["items"]
    assert sold_out["next_order"] >= 8 and sold_out["risk_before"] > 0.99
    assert (overstocked["next_order"], unlisted["next_order"]) == (0, None)
    assert unlisted["item"] in found["unmatched"]["only_in_sales"]
    written = pd.read_csv(tmp_path / "plan.csv")
    assert written.forecast_1.tolist() == pytest.approx(sales.mean().tolist(), abs=1.5)


def test_backtest(run, sales, tmp_path):
    terms = "--lead-time 2 --price 4 --patience 0"
    command = f"backtest sales.csv {terms} --last 10 --start empty --out scores.csv"
    found = run(command, "gain in profit")
    for item in found["items"]:
        orders, demands = iter(item["orders"]), sales[item["item"]].tolist()[-10:]
        periods = reference.simulate(
            lambda *_, orders=orders: next(orders), (), (0, 0, [0, 0]), demands, lambda *_: 0
        )
        assert item["total_profit"] == pytest.approx(sum(period["profit"] for period in periods))
    total, textbook = found["total"], found["total"]["textbook"]
    assert total["profit"] == pytest.approx(sum(item["profit"] for item in found["items"]))
    assert textbook["gain"] == pytest.approx(total["profit"] - textbook["profit"], abs=1e-4)
    assert textbook["gain_interval"][0] <= textbook["gain"] <= textbook["gain_interval"][1]
    last_row = pd.read_csv(tmp_path / "scores.csv").iloc[-1]
    assert last_row["item"] == "all items" and last_row["plan"] == pytest.approx(total["profit"])


def shop_log():
    """Return 400 periods of sales, stock and orders under an (s, q) policy, with patience 0.7."""
    demands = np.random.default_rng(1).poisson(10, 400).tolist()
    rng = np.random.default_rng(2)
    periods = reference.simulate(
        "sq", (28, 2), (28, 0, [0, 0]), demands, lambda _, unserved: rng.binomial(unserved, 0.7)
    )
    return pd.DataFrame(periods)[["sales", "stock", "order"]]


@pytest.mark.slow
def test_fit_and_plan_keep_names_as_text(run, tmp_path):
    name = "=cmd|$\\x{$ \x1b[2J"
    shop_log().assign(item=name).rename(columns={"sales": "Qty"}).to_csv(
        tmp_path / "log.csv", index=False
    )
    (item,) = run("fit log.csv --map sales=Qty", "=cmd|$\\x{$ [2J")["items"]
    assert item["periods"] == 400 and item["patience_interval"][0] < item["patience"]
    plan = "plan log.csv --map sales=Qty --lead-time 2 --price 4"
    (item,) = run(f"{plan} --out plan.xlsx --plot plan.png", "Order")["items"]
    assert (item["backtest"]["fitted_periods"], item["backtest"]["replayed_periods"]) == (267, 133)
    assert item["backtest"]["plan"]["profit"] == pytest.approx(item["profit"], rel=0.1)
    cell = openpyxl.load_workbook(tmp_path / "plan.xlsx").active["A2"]
    assert cell.data_type == "s" and cell.value.startswith("=cmd")
    run(f"{plan} --out plan.csv", "forecast")
    (row,) = csv.DictReader((tmp_path / "plan.csv").read_text().splitlines())
    assert row["policy"] == item["policy"] and not row["item"].startswith("=")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"optimize {SYSTEM} --patience 70", "patience"),
        (f"optimize {SYSTEM} --price nan", "price"),
        (f"optimize {SYSTEM} --demand pmf:0.5,0.6", "sum to 1"),
        (f"optimize {SYSTEM} --seed -1", "seed"),
        (f"optimize {SYSTEM} --save nowhere/best.json", "folder"),
        (f"optimize {SYSTEM} --plot map.doc", "png"),
        (f"optimize {SYSTEM} --family neural --method grid", "gradient"),
        (f"optimize {SYSTEM} --family constant --method gradient", "family"),
        (f"optimize {SYSTEM} --processes 2", "together"),
        (f"evaluate {SYSTEM} --policy sq:1", "policy"),
        (f"evaluate {SYSTEM} --policy sq:1,1 --periods 99999999999", "periods"),
        (f"evaluate {SYSTEM} --policy sq:20,1 --patience 1 --exact", "without bound"),
        pytest.param(
            f"evaluate {SYSTEM} --policy sq:20,1 --patience 1",
            "without bound",
            marks=pytest.mark.slow,
        ),
        (f"solve {SYSTEM} --lead-time 12", "GB"),
        (f"learn {SYSTEM} --chi1 1", "ucb only"),
        (f"learn {SYSTEM} --draw log", "--draw needs --plot"),
        (f"optimize {SYSTEM} --family min", "--family must be one of"),
        (f"optimize {SYSTEM} --steps 5", "--steps needs --method gradient"),
        (f"optimize {SYSTEM} --fill-rate 0.9 --method gradient", "--fill-rate needs"),
        (f"bounds {SYSTEM} --lead-time pmf:half", "cannot read the lead time"),
        ("read sales.csv --map Qty", "ROLE=HEADER"),
        ("plan sales.csv --lead-time pmf:0,1 --price 4", "random lead time"),
        ("plan sales.csv --lead-time 2 --price 4 --family sq --forecast x.csv", "no --forecast"),
        ("fit missing.csv", "missing.csv"),
        ("plan sales.csv --lead-time 2", "--fill-rate"),
        ("plan sales.csv --lead-time 2 --price 4 --patience 0 --out link.csv", "overwrite"),
    ],
)
def test_bad_input_exits_2(command, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sales.csv").write_text("sales\n" + "3\n4\n" * 10)
    (tmp_path / "link.csv").symlink_to("sales.csv")
    assert main([*shlex.split(command), "--json"]) == 2
    output = capsys.readouterr()
    assert cause in output.err.splitlines()[-1] and not output.out


def test_help_needs_no_jax():
    code = "import sys, jaxinv.cli as cli; cli.parser().format_help(); print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.parametrize(
    "command",
    [
        "evaluate",
        "optimize",
        "bounds",
        "solve",
        "learn",
        "check",
        "read",
        "fit",
        "plan",
        "backtest",
    ],
)
def test_each_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert capsys.readouterr().out.startswith(f"usage: jaxinv {command}")


def test_the_exit_status_reaches_the_shell(tmp_path):
    command = [sys.executable, "-m", "jaxinv", "read", str(tmp_path / "missing.csv")]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 2 and "missing.csv" in process.stderr and not process.stdout


def test_the_cache_keeps_what_was_used_last(tmp_path):
    for age, name in enumerate(["new-cache", "old-cache", "older-cache", "not ours"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1_000 - age, 1_000 - age))
    prune_cache(tmp_path, 25)
    assert {x.name for x in tmp_path.iterdir()} == {"new-cache", "old-cache", "not ours"}


@pytest.mark.parametrize(("cpu_profit", "status"), [(35.05, 0), (35.2, 1)])
def test_check_fails_if_the_cpu_disagrees(cpu_profit, status, monkeypatch, capsys):
    """The workloads are stand-ins here. The next test runs the real ones."""
    workloads = {"stand-in": lambda: check.Estimates([35.0], tolerance=0.1)}
    on_cpu = {"stand-in": check.Measurement(2.0, 1.0, [cpu_profit], tolerance=0.1)}
    monkeypatch.setattr(check, "_workloads", lambda seed: workloads)
    monkeypatch.setattr(check, "_measure_on_cpu", lambda seed: on_cpu)
    assert main(["check", "--json"]) == status
    (row,) = json.loads(capsys.readouterr().out)["checks"]
    assert row["difference"] == pytest.approx(cpu_profit - 35) and row["agrees"] == (status == 0)


@pytest.mark.slow
def test_the_check_of_a_backend(capsys):
    assert main(["check"]) == 0
    assert capsys.readouterr().out.count("True") == 3


def test_learning_on_another_model(run):
    bread = "--demand poisson:3 --lead-time 1 --patience 0.5 --price 4 --shelf-life 2"
    found = run(f"learn {bread} --periods 50 --seeds 2 --plot levels.png --draw levels", "regret")
    assert found["best"]["policy"].startswith("base-stock:") and list(found["ranges"]) == ["s"]
