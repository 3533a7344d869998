import csv
import json
import os
import shlex
import subprocess
import sys

import openpyxl
import pytest
from test_plan import shop_log

from jaxinv import __version__
from jaxinv.cli import main
from jaxinv.cli.runtime import prune_cache

SYSTEM = "--demand poisson:10 --lead-time 2 --patience 0.7 --price 4"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder; give its JSON, having seen it print a table too."""
    monkeypatch.chdir(tmp_path)

    def run(command, shows):
        assert main(shlex.split(command)) == 0
        assert shows in capsys.readouterr().out
        assert main([*shlex.split(command), "--json"]) == 0
        output = capsys.readouterr()
        data = json.loads(output.out, parse_constant=pytest.fail)
        assert data["version"] == __version__ and data["inputs"]["seed"] == 0
        return data | {"warnings": output.err}

    return run


@pytest.mark.slow
def test_optimize_save_and_evaluate(run, tmp_path):
    best = run(f"optimize {SYSTEM} --family sq --save best.json --plot map.png", "sq:30,1")
    exact = run(f"evaluate {SYSTEM} --policy file:best.json --exact", "fill rate")
    assert abs(best["profit"] - exact["profit"]) < 4 * best["stderr"] and exact["stderr"] == 0
    simulated = run(f"evaluate {SYSTEM} --policy {best['policy']}", "+/-")
    for name in ("fill_rate", "on_hand", "backorders", "lost", "overshoot"):
        assert abs(simulated[name] - exact[name]) < 4 * simulated["stderrs"][name] + 1e-5
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_optimize_by_gradient(run, tmp_path):
    found = run(f"optimize {SYSTEM} --method gradient --plot path.svg", "loss")
    assert found["policy"] == found["grid"]["policy"] == "base-stock:29" and found["loss_pct"] == 0
    assert "gradient steps" in (tmp_path / "path.svg").read_text()


@pytest.mark.slow
def test_optimize_a_network(run):
    found = run(
        f"optimize {SYSTEM} --family neural --steps 200 --save net.json --plot net.png", "net.json"
    )
    again = run(f"evaluate {SYSTEM} --policy {found['policy']}", "profit")
    assert abs(found["profit"] - again["profit"]) < 5 * again["stderr"]


@pytest.mark.slow
def test_bounds_and_solve(run):
    bounds, best = run(f"bounds {SYSTEM}", "s_bar"), run(f"solve {SYSTEM} --save best.json", "gap")
    assert (
        bounds["lower"]
        < best["base_stock"]["profit"]
        < best["lower"]
        <= best["upper"]
        < bounds["upper"]
    )
    stored = run(f"evaluate {SYSTEM} --policy file:best.json --exact", "profit")
    assert stored["profit"] == pytest.approx(best["profit"], abs=2e-6) and best["states"] > 100


@pytest.mark.slow
def test_learn(run, tmp_path):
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
        (f"evaluate {SYSTEM} --policy sq:20,1 --patience 1", "without bound"),
        (f"solve {SYSTEM} --lead-time 12", "GB"),
        (f"learn {SYSTEM} --chi1 1", "ucb only"),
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


def test_the_cache_keeps_what_was_used_last(tmp_path):
    for age, name in enumerate(["new-cache", "old-cache", "older-cache", "not ours"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1_000 - age, 1_000 - age))
    prune_cache(tmp_path, 25)
    assert {x.name for x in tmp_path.iterdir()} == {"new-cache", "old-cache", "not ours"}


@pytest.mark.slow
def test_the_check_of_a_backend(capsys):
    assert main(["check"]) == 0
    assert capsys.readouterr().out.count("True") == 3


@pytest.mark.slow
def test_learning_on_another_model(run):
    bread = "--demand poisson:3 --lead-time 1 --patience 0.5 --price 4 --shelf-life 2"
    found = run(f"learn {bread} --periods 50 --seeds 2 --plot levels.png --draw levels", "regret")
    assert found["best"]["policy"].startswith("base-stock:") and list(found["ranges"]) == ["s"]
