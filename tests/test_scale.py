"""Devices, hosts and accelerators. The rest of the suite runs on two CPU devices."""

import json
import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from reference import system

import jaxinv as ji
from jaxinv.simulate import backend
from jaxinv.simulate.tiling import choose_tiling

SYSTEM = [
    "--demand",
    "poisson:10",
    "--lead-time",
    "2",
    "--patience",
    "0.7",
    "--price",
    "4",
    "--json",
]


def launch(*arguments, devices=1, **options):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    command = [sys.executable, "-m", "jaxinv", *arguments, *SYSTEM]
    return subprocess.Popen(command, env=environment, **pipes, **options)


def pair(*arguments, **options):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        hosts = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"]
    return [launch(*arguments, *hosts, "--process-id", str(i), **options) for i in range(2)]


def outputs(processes):
    try:
        return [process.communicate(timeout=200) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    "command",
    [
        "evaluate --policy sq:28,3 --seeds 17 --periods 999",
        pytest.param("optimize --family sq", marks=pytest.mark.slow),
        pytest.param("optimize --method gradient", marks=pytest.mark.slow),
        pytest.param("learn --learner grid-ucb --seeds 5 --periods 50", marks=pytest.mark.slow),
    ],
)
def test_hosts_and_devices_give_the_same_result(command):
    for _ in range(2 if command.endswith("sq") else 1):  # a second run could meet cached code
        (leader, errors), (follower, _) = outputs(pair(*command.split()))
        assert leader and not follower, errors
    for out, _ in outputs([launch(*command.split(), devices=count) for count in (1, 3)]):
        ours, theirs = json.loads(leader), json.loads(out)
        assert ours.get("policy") == theirs.get("policy")
        for name in {"profit", "stderr", "average_profit"} & set(theirs):
            assert ours[name] == pytest.approx(theirs[name], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_when_a_process_dies_the_other_fails_and_writes_nothing(tmp_path, victim):
    command = "learn --learner ucb --periods 50 --seeds 500000 --plot regret.png"
    processes = pair(*command.split(), cwd=tmp_path)
    try:
        deadline, seen = time.monotonic() + 200, ""
        while "paths" not in seen and time.monotonic() < deadline and processes[0].poll() is None:
            seen += processes[0].stderr.read(1)  # the progress bar shows that both are at work
        assert "paths" in seen
    finally:
        processes[victim].kill()
        printed = outputs(processes)
    assert processes[1 - victim].returncode != 0 and not printed[1 - victim][0]
    assert not list(tmp_path.iterdir())


def lowered(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(
        *arguments
    ).mlir_module()
    assert "callback" not in module and "xla_cpu" not in module
    return module


def test_the_engine_and_the_gradient_search_lower_for_accelerators(key, monkeypatch):
    monkeypatch.setattr(backend, "on_cpu", lambda: False)
    shop, grid = system(lead_time=5).single(), ji.SQ(np.arange(64)[:, None], np.arange(8))
    assert "stablehlo.popcnt" in lowered(lambda *x: ji.evaluate(*x).profit, key, shop, grid)
    assert "stablehlo.log_plus_one" in lowered(
        lambda *x: ji.gradient_search(*x, "sq").profit, key, shop
    )


@pytest.mark.slow
def test_wide_tiles_give_what_narrow_ones_give(key, monkeypatch):
    grid, run = ji.SQ(np.arange(20, 37)[:, None], np.arange(3)), dict(periods=700, seeds=13)
    narrow = ji.evaluate(key, system(patience=0.99), grid, **run)
    monkeypatch.setattr(backend, "on_cpu", lambda: False)
    assert choose_tiling(4096, 64, 3, 2, 2**28) == (4096, 32, 1)
    wide = ji.evaluate(key, system(patience=0.99), grid, **run)
    np.testing.assert_allclose(wide.cost, narrow.cost, rtol=1e-5)


def test_the_library_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxinv as ji\n"
        "[getattr(ji, name) for name in ji.__all__]\n"
        "ji.solve(ji.System(ji.demand.poisson(1), 0, 0.5, 4)); assert jax.config.values == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
