"""The check command: three kinds of work on this machine's backend, beside the CPU's results."""

import json
import math
import os
import platform
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from typing import SupportsFloat

import jax
import numpy as np
from tabulate import tabulate

import jaxinv as ji
from jaxinv.cli.report import Report

Estimates = tuple[list[float], float]  # and how far from the CPU's they may be


def _within_noise(estimate: SupportsFloat, stderr: SupportsFloat) -> Estimates:
    """Rounding may lead a search elsewhere, so two runs agree within four standard errors."""
    return [float(estimate)], 4 * math.sqrt(2) * float(stderr)


def _works(seed: int) -> dict[str, Callable[[], Estimates]]:
    key, system = jax.random.key(seed), ji.System(ji.demand.poisson(10), 4, 0.7, 4)

    def grid() -> Estimates:  # the paths are the same on any backend
        return np.ravel(ji.evaluate(key, system, ji.SQ(*np.indices((64, 8)))).profit).tolist(), 1e-3

    def regret() -> Estimates:
        found = ji.regret_study(key, system, {"it": ji.GridUCB()}, seeds=32).regrets["it"]
        return _within_noise(found.excess_regret_pct[-1], found.excess_regret_stderr[-1])

    def gradient() -> Estimates:
        found = ji.gradient_search(key, system, "sq")
        return _within_noise(found.profit, found.stderr)

    return {"grid of 512 policies": grid, "regret study": regret, "gradient search": gradient}


def measured(seed: int) -> dict[str, tuple[float, float, list[float], float]]:
    """The seconds of a first and a second call, and the `Estimates`."""
    found = {}
    for name, work in _works(seed).items():
        start, estimates, middle = time.perf_counter(), work(), time.perf_counter()
        work()
        found[name] = middle - start, time.perf_counter() - middle, *estimates
    return found


def check(options: Namespace) -> Report:
    ours = measured(options.seed)
    code = f"import json, jaxinv.cli.check as x; print(json.dumps(x.measured({options.seed})))"
    on_cpu = os.environ | {"JAX_PLATFORMS": "cpu"}
    theirs = json.loads(subprocess.check_output([sys.executable, "-c", code], env=on_cpu))
    rows = []
    for name, (first, seconds, values, allowed) in ours.items():
        gap = float(np.abs(np.subtract(values, theirs[name][2])).max())
        times = {"first_seconds": first, "seconds": seconds, "cpu_seconds": theirs[name][1]}
        rows.append(
            {"work": name, **times, "difference": gap, "allowed": allowed, "agrees": gap <= allowed}
        )
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    head = f"jaxinv {ji.__version__}, jax {jax.__version__}, Python {platform.python_version()}"
    head += f", {platform.system()}, {devices}"
    if jax.default_backend() == "cpu":
        head += "\nJAX found no GPU, so this compares the CPU with itself."
    text = f"{head}\n\n{tabulate(rows, 'keys', 'github', floatfmt='.3g')}"
    return Report(
        {"backend": jax.default_backend(), "checks": rows},
        text,
        status=int(not all(x["agrees"] for x in rows)),
    )
