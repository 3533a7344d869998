"""Reading a network, and reaching the other models from the command line."""

import json
import shlex

import pandas as pd
import pytest

import jaxinv as ji
from experiments.models import NETWORKS
from jaxinv.cli import main
from jaxinv.models import Network

HEADER = "node,supplier,lead_time,holding,demand,price,patience,backorder_cost\n"
PLAIN = (
    HEADER + 'depot,,2,0.5,,,,\na,depot,1,1,"gamma:4,2",9,0.7,\nb,depot,0,1.25,poisson:2.5,9,1,3\n'
)
DEMANDS = None, ji.demand.gamma(4, 2), ji.demand.poisson(2.5)
SAME = Network(
    ["depot", "a", "b"],
    [None, "depot", "depot"],
    [2, 1, 0],
    DEMANDS,
    [0.5, 1, 1.25],
    [0, 9, 9],
    [0, 0.7, 1],
    [0, 0, 3],
)
SHOP = "--demand uniform:0,3 --lead-time 1 --patience 0.5 --price 6"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "net.csv").write_text(text, encoding=encoding)
    return Network.read(tmp_path / "net.csv")


def test_files_and_frames_read_alike(tmp_path):
    assert read(tmp_path, PLAIN) == SAME
    frame = pd.read_csv(tmp_path / "net.csv")
    frame.to_excel(tmp_path / "net.xlsx", index=False)
    assert Network.read(frame) == Network.read(tmp_path / "net.xlsx") == SAME
    german = (
        "Our network;;\n\n"
        "Demand;Node;Supplier;Lead Time;Holding cost;Price;Patience;BackorderCost;Manager\n"
        "-;depot;n/a;2;0,500;;;;x\n"
        "gamma:4,2;a;Depot ;1;1;9 €;70%;;y\n"
        "poisson:2,5;b;depot;0;1,25;9;1;3;z\n"
    )
    with pytest.warns(RuntimeWarning, match="left out .1.: 'Manager'|rows above"):
        assert read(tmp_path, german, "utf-16") == SAME
    with pytest.warns(RuntimeWarning, match="totals"):
        assert read(tmp_path, PLAIN + "Total,,3,2.75,,18,1.7,3\n") == SAME
    numbered = Network.read(frame.assign(node=[1, 2, 3], supplier=[None, 1, 1]))
    assert numbered.supplier == (None, "1", "1")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("depot,,", "depot,a,", "cycle: 'depot' <- 'a' <- 'depot'"),
        ("b,depot", "b,b", "cycle: 'b' <- 'b'"),
        ("b,depot", "b,dpot", "'b', 'dpot', is unknown"),
        ("poisson:2.5", "", "shop 'b' has no demand"),
        ("b,depot", "a,depot", "'a' has more than one row"),
        ("poisson:2.5", "poison:2", "row 4, column 'demand'"),
        ("9,0.7", "9,7", r"row 3, column 'patience' \('a'\): it must be from 0 to 1"),
        ("9,0.7", "9,", "row 3, column 'patience'.*needed"),
        ("depot,0", "depot,-1", "row 4, column 'lead_time'.*from 0 to 1,000, not -1"),
        ("depot,0", "depot,0.5", "whole number of periods"),
        ("poisson:2.5", "gamma:4,2", "needs quotes"),
        ("1.25", "25%", "a percentage, but this column needs an amount"),
        ("holding", "rent", "no column 'holding'"),
    ],
)
def test_a_fault_in_a_file_is_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, PLAIN.replace(old, new))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{SHOP} --shelf-life 2 --pack 6", "--shelf-life cannot be combined with --pack"),
        (f"{SHOP} --expedite-cost 2 --order-cost 6", "with --order-cost"),
        (f"{SHOP} --expedite-cost 2 --shelf-life 2", "with --expedite-cost"),
        (f"{SHOP} --shelf-life 2 --lead-time pmf:0.5,0.5", "random --lead-time"),
        (f"{SHOP} --waste-cost 2", "--waste-cost needs --shelf-life"),
        (f"{SHOP} --expedite-lead-time 0", "--expedite-lead-time needs --expedite-cost"),
        (f"{SHOP} --shelf-life 2 --family echelon", "base-stock, waste-adjusted, neural"),
        (f"--network {NETWORKS / 'kaynov_1.csv'} --holding 1", "with --holding"),
        (f"--network {NETWORKS / 'kaynov_1.csv'} --save {NETWORKS / 'kaynov_1.csv'}", "overwrite"),
        ("--price 4", "--demand, --lead-time, --patience"),
    ],
)
def test_an_option_that_a_model_cannot_take_is_named(capsys, options, message):
    assert main(shlex.split(f"optimize {options}")) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_an_unstable_policy_is_refused_and_solve_works_without_a_rule_to_compare(capsys):
    runaway = f"evaluate {SHOP} --expedite-cost 5 --policy base-surge:3,2 --exact"
    assert main(shlex.split(runaway)) == 2 and "without bound" in capsys.readouterr().err
    assert main(shlex.split(f"solve {SHOP} --shelf-life 1")) == 0
    assert "no simple rule" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "count"),
    [
        (f"{SHOP} --shelf-life 2 --waste-cost 3", "waste"),
        (f"{SHOP} --expedite-cost 1", "expedited"),
        ("--network chain.csv", "nodes"),
    ],
)
def test_the_three_commands_reach_each_model(capsys, tmp_path, monkeypatch, options, count):
    def run(command):
        assert main(shlex.split(f"{command} {options} --json")) == 0
        output = capsys.readouterr()
        assert "warning" not in output.err
        return json.loads(output.out, parse_constant=pytest.fail)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "chain.csv").write_text(HEADER + 'a,,1,0.5,,,,\nb,a,0,1,"uniform:0,3",6,0.5,\n')
    best, rule = (
        run("solve --save best.json --plot a.png"),
        run("optimize --save rule.json --plot b.png"),
    )
    table = run("evaluate --policy file:best.json --exact --plot c.png")
    exact = run("evaluate --policy file:rule.json --exact --plot d.png")
    assert table["cost"] == pytest.approx(best["cost"], abs=1e-5) and table[count]
    assert abs(rule["cost"] - exact["cost"]) < 4 * rule["stderr"]
    assert best[rule["inputs"]["family"].replace("-", "_")]["cost"] == pytest.approx(exact["cost"])
    assert len(list(tmp_path.glob("*.png"))) == 4
