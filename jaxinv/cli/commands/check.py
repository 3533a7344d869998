"""`jaxinv check`: times three workloads on JAX's default backend, and compares them with the CPU.

It lets a user with a GPU see whether that gives the CPU's results, and how much faster. A process
cannot change its backend once JAX has started, so the CPU's results come from a second process.
"""

import json
import math
import os
import platform
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple, SupportsFloat

import jax
import numpy as np
from tabulate import tabulate

import jaxinv as ji
from jaxinv.cli.report import Report

# A simulation has the same sample paths on every backend, so only float32 rounding may differ.
ROUNDING_TOLERANCE = 1e-3
# Rounding may send a search or a learner another way. Two runs then differ as independent ones do,
# and four standard errors of their difference make a false alarm very unlikely.
STANDARD_ERRORS_ALLOWED = 4


class Estimates(NamedTuple):
    """A workload's results, and how far they may be from the CPU's."""

    values: list[float]
    tolerance: float


class Measurement(NamedTuple):
    """A workload's `Estimates`, with the time of its first call, which compiles, and its second."""

    first_seconds: float
    seconds: float
    values: list[float]
    tolerance: float


def run(options: Namespace) -> Report:
    """Measure each workload here and on the CPU, and tabulate their times and their differences.

    The exit status is 1 if any result differs by more than its tolerance.
    """
    here, on_cpu = measure(options.seed), _measure_on_cpu(options.seed)
    checks = []
    for name, measured in here.items():
        difference = float(np.abs(np.subtract(measured.values, on_cpu[name].values)).max())
        checks.append(
            {
                "work": name,
                "first_seconds": measured.first_seconds,
                "seconds": measured.seconds,
                "cpu_seconds": on_cpu[name].seconds,
                "difference": difference,
                "allowed": measured.tolerance,
                "agrees": difference <= measured.tolerance,
            }
        )
    text = f"{_describe_machine()}\n\n{tabulate(checks, 'keys', 'github', floatfmt='.3g')}"
    status = 0 if all(check["agrees"] for check in checks) else 1
    return Report({"backend": jax.default_backend(), "checks": checks}, text, status=status)


def measure(seed: int) -> dict[str, Measurement]:
    """Run each workload twice on the default backend, and return its measurement by its name."""
    measurements = {}
    for name, workload in _workloads(seed).items():
        started = time.perf_counter()
        estimates = workload()
        compiled = time.perf_counter()
        workload()
        finished = time.perf_counter()
        measurements[name] = Measurement(compiled - started, finished - compiled, *estimates)
    return measurements


def _measure_on_cpu(seed: int) -> dict[str, Measurement]:
    """Call `measure` in a new process that may use the CPU only."""
    code = f"import json; from {__name__} import measure; print(json.dumps(measure({seed})))"
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment)
    return {name: Measurement(*fields) for name, fields in json.loads(output).items()}


def _workloads(seed: int) -> dict[str, Callable[[], Estimates]]:
    """Return the workloads by name. Between them they use the simulator, a learner and gradients,
    all on one system with lead time 4."""
    key = jax.random.key(seed)
    system = ji.System(ji.demand.poisson(10), lead_time=4, patience=0.7, price=4)

    def grid() -> Estimates:
        result = ji.evaluate(key, system, ji.SQ(*np.indices((64, 8))))
        return Estimates(np.ravel(result.profit).tolist(), ROUNDING_TOLERANCE)

    def regret() -> Estimates:
        curve = ji.regret_study(key, system, {"ucb": ji.GridUCB()}, seeds=32).regrets["ucb"]
        return _noisy(curve.excess_regret_pct[-1], curve.excess_regret_stderr[-1])

    def gradient() -> Estimates:
        best = ji.gradient_search(key, system, "sq")
        return _noisy(best.profit, best.stderr)

    return {"grid of 512 policies": grid, "regret study": regret, "gradient search": gradient}


def _noisy(estimate: SupportsFloat, stderr: SupportsFloat) -> Estimates:
    return Estimates([float(estimate)], STANDARD_ERRORS_ALLOWED * math.sqrt(2) * float(stderr))


def _describe_machine() -> str:
    versions = f"jaxinv {ji.__version__}, jax {jax.__version__}, Python {platform.python_version()}"
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    description = f"{versions}, {platform.system()}, {devices}"
    if jax.default_backend() == "cpu":
        description += "\nJAX found no GPU, so this compares the CPU with itself."
    return description
