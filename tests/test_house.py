"""Layers, names and types; and what a user meets in the first hour."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import system

import jaxinv as ji

ROOT = Path(__file__).parents[1]
SOURCES = {x: ast.parse(x.read_text("utf-8")) for x in (ROOT / "jaxinv").rglob("*.py")}
LAYERS = "history tables core demand simulate relax exact search models storage fit"
LAYERS += " learn plan sales envs plots cli"


def test_imports_run_downward():
    rank = {name: i for i, name in enumerate([*LAYERS.split(), "__init__", "__main__"])}
    for path, tree in SOURCES.items():
        if path.match("exact/paper.py"):  # a front, which nothing in the package imports
            continue
        own = Path(path.relative_to(ROOT).parts[1]).stem
        modules = [x.module for x in ast.walk(tree) if isinstance(x, ast.ImportFrom)]
        used = {x.split(".")[1] for x in modules if x.startswith("jaxinv.")}
        assert max(map(rank.get, used), default=0) <= rank[own], path
        assert own != "plan" or "tables" not in used, path


def test_files_are_read_without_jax():
    code = "import sys, jaxinv; jaxinv.read_sales([1, 2, 3]); assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_package_may_be_first_used_inside_a_transformation():
    code = """
import jax, jaxinv as ji

def profit(level):
    system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
    return ji.relaxed_profit(jax.random.key(0), system, ji.BaseStock(level))

assert jax.eval_shape(profit, 25.5).shape == ()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_no_layer_below_the_models_knows_of_them():
    for path in SOURCES:
        if path.parent.name in ("core", "search", "tuning") or path.parent.name == "simulate":
            names = {x.attr for x in ast.walk(SOURCES[path]) if isinstance(x, ast.Attribute)}
            assert not names & {"lead_time", "pipeline", "patience", "on_hand", "backorders"}, path


SCRIPT = """\
import jax, jaxinv as ji
from jaxinv.demand import poisson

class Own(ji.Policy):
    s: int

    def order(self, state: ji.State) -> jax.Array:
        return self.s - state.position

key, shop = jax.random.key(0), ji.System(poisson(10), lead_time=2, patience=0.7, price=4)
result: ji.Evaluation = ji.evaluate(key, shop, ji.SQ([28, 30], 1), start=ji.State(0, 0, [1, 2]))
ji.evaluate(key, shop, Own(30), periods="long")  # wrong
ji.System(poisson(10), lead_time=2, patience="high", price=4)  # wrong
ji.evaluate(key, shop, "sq:30,1")  # wrong
ji.SQ("thirty", 1)  # wrong
result.proft  # wrong
"""


@pytest.mark.slow
def test_a_users_type_checker_catches_mistakes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    cache = ["--cache-dir", ROOT / ".mypy_cache", "--config-file", ROOT / "pyproject.toml"]
    command = [sys.executable, "-m", "mypy", *cache, "--follow-imports=silent", "script.py"]
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    caught = {int(line.split(":")[1]) for line in run.stdout.splitlines() if ": error" in line}
    wrong = {i for i, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert caught == wrong, run.stdout


def test_policies_and_systems_compare_by_value():
    assert (
        ji.SQ(3, 1) == ji.SQ(np.int32(3), 1.0) and len({ji.SQ(3, 1), ji.SQ(np.int32(3), 1.0)}) == 1
    )
    assert ji.SQ(3, 1) not in (ji.SQ(3, 2), ji.Capped(3, 1), ji.SQ([3, 3], 1), (3, 1))
    assert system() == system() != system("poisson:9")


def test_reprs_are_short_and_results_make_frames(key):
    assert repr(ji.SQ(np.int32(3), np.arange(9))) == "SQ(s=3, q=int64[9])"
    assert repr(system()).startswith("System(demand=Demand(mean=10, variance=10), lead_time=2")
    levels = ji.BaseStock(np.arange(24, 40))
    result = ji.evaluate(key, system(), levels)
    table = result.to_frame(levels)
    assert (
        table.s.tolist() == levels.s.tolist() and (table.profit == np.asarray(result.profit)).all()
    )

    best = ji.grid_search(key, system(), "sq")
    path = ji.rollout(key, system(), best.policy, periods=300)
    study = ji.regret_study(
        key, system(), {"a": ji.SQ(9, 0), "b": best.policy}, periods=50, seeds=8, best=best
    )
    chain = ji.stationary(system(), best.policy)
    surface = ji.profit_surface(key, system(), best.policy)
    for found, rows, column, last in [
        (best, 1, "policy", "sq:30,1"),
        (path, 300, "period", 299),
        (study, 2 * len(study.periods), "learner", "b"),
        (chain, 1, "profit", chain.profit),
        (surface, surface.profit.size, "q", surface.axes["q"][-1]),
    ]:
        table = found.to_frame()
        assert len(table) == rows and table[column].iloc[-1] == last
        assert len(repr(found)) < 450
    assert "float32[16]" in repr(jax.device_get(result))
