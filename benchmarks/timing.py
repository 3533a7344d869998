"""Clocks and processes."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def best_times(*works: Callable[[], Any], rounds: int = 3) -> list[float]:
    """The least warm time of each. They take turns, so that a slow spell hits all alike."""
    for work in works:
        timed(work)
    return [
        min(x)
        for x in zip(*([timed(work)[0] for work in works] for _ in range(rounds)), strict=True)
    ]


def peak_gb() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


def in_new_process(module: str, function: str, *arguments: Any, devices: int | None = None) -> Any:
    """Call a function with no compiled code at hand, and a CPU device for each core."""
    settings = {
        "JAX_NUM_CPU_DEVICES": str(devices or os.cpu_count()),
        "JAX_ENABLE_COMPILATION_CACHE": "0",
    }
    command = [sys.executable, "-m", "benchmarks.timing", module, function, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


if __name__ == "__main__":
    answer = getattr(import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    print(json.dumps(answer, default=float))
