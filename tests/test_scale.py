"""Devices, hosts and accelerators."""

import json
import os
import socket
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
import reference
from reference import system

import jaxinv as ji
from jaxinv.simulate import workers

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


def free_loopback_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def pair(*arguments, **options):
    hosts = ["--coordinator", free_loopback_address(), "--processes", "2"]
    return [launch(*arguments, *hosts, "--process-id", str(i), **options) for i in range(2)]


def outputs(processes):
    try:
        return [process.communicate(timeout=200) for process in processes]
    finally:
        for process in processes:
            process.kill()


HOST = """
import json, sys
import jax, numpy as np

address, host = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_compilation_cache", False)
jax.distributed.initialize(
    address, 2, host, cluster_detection_method="deactivate", coordinator_bind_address=address
)
import jaxinv as ji
from jaxinv.simulate import workers

tasks = workers.run_tasks(lambda i, report: np.array([i + 0.1, host]), 3)
shop = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
result = ji.evaluate(jax.random.key(0), shop, ji.SQ(30, 1), periods=300, warmup=0, seeds=3)
print("result:", json.dumps([np.array(tasks).tolist(), float(result.on_hand)]), flush=True)
"""


def test_two_hosts_share_the_work_and_both_get_the_result(key):
    command = [sys.executable, "-c", HOST, free_loopback_address()]
    options = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "1"}
    printed = outputs([subprocess.Popen([*command, x], env=environment, **options) for x in "01"])

    stock = []
    for seed in range(3):
        noise = reference.noise_of(key, system(), seed)
        stock += [row["stock"] for row in reference.simulate("sq", (30, 1), (0, 0, [0, 0]), *noise)]
    for out, errors in printed:
        assert "result:" in out, errors
        tasks, on_hand = json.loads(out.partition("result:")[2].splitlines()[0])
        assert tasks == [[0.1, 0], [1.1, 1], [2.1, 0]]  # dealt in turn, and still in float64
        assert on_hand == pytest.approx(np.mean(stock), rel=1e-6)


@pytest.mark.parametrize(
    "command",
    [
        pytest.param("evaluate --policy sq:28,3 --seeds 17 --periods 999", marks=pytest.mark.slow),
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


@pytest.mark.slow
def test_an_idle_host_outwaits_a_busy_one():
    """One path leaves the second host with nothing to do, for longer than a collective waits."""
    command = "evaluate --policy sq:28,3 --seeds 1 --periods 1000000000"
    (leader, errors), _ = outputs(pair(*command.split()))
    assert json.loads(leader)["stderr"] < 1e-3, errors


def test_tasks_run_side_by_side_with_the_callers_settings():
    meeting = threading.Barrier(2, timeout=30)

    def task(index, report):
        meeting.wait()
        return index, jax.config.jax_enable_x64

    with jax.enable_x64(True):
        assert workers.run_tasks(task, 4) == [(i, True) for i in range(4)]


def test_a_failed_task_cancels_the_others():
    def task(index, report):
        if index == 1:
            raise ZeroDivisionError
        for _ in range(3_000):
            time.sleep(0.01)
            report(1)

    reports = []
    with pytest.raises(ZeroDivisionError):
        workers.run_tasks(task, 2, reports.append)
    assert len(reports) < 3_000


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000"}, 16),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_cores_follow_affinity_and_quota(tmp_path, monkeypatch, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(workers, "CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    assert workers.core_count() == cores


def lowered(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    module = exported.mlir_module()
    assert "callback" not in module and "xla_cpu" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "hlo.dot_general" in line)
    return module


def test_the_engine_and_the_gradient_search_lower_for_accelerators(key, as_on_a_gpu):
    shop, grid = system(lead_time=5), ji.SQ(np.arange(64)[:, None], np.arange(8))
    module = lowered(lambda key: ji.evaluate(key, shop, grid).profit, key)
    assert "stablehlo.while" in module and "stablehlo.optimization_barrier" in module
    search = lowered(lambda *x: ji.gradient_search(*x, "sq").profit, key, shop.single())
    assert "stablehlo.log_plus_one" in search


@pytest.mark.slow
@pytest.mark.parametrize("learner", [ji.UCB(), ji.GridUCB(), ji.GradientLearner()], ids=type)
def test_learners_lower_for_accelerators(key, as_on_a_gpu, learner):
    shop = system(lead_time=5)  # which no other test has traced a learner for, on a CPU
    assert "stablehlo.while" in lowered(lambda key: ji.evaluate(key, shop, learner).profit, key)


@pytest.mark.slow
def test_the_library_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxinv as ji\n"
        "[getattr(ji, name) for name in ji.__all__]\n"
        "shop = ji.System(ji.demand.poisson(1), 0, 0.5, 4); ji.solve(shop)\n"
        "ji.evaluate(jax.random.key(0), shop, ji.Constant(0), seeds=2)\n"
        "assert jax.config.values == before and jax.device_count() == 1\n"
        "from jaxinv.simulate import workers; assert workers.worker_count() == workers.core_count()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
