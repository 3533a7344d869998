"""Clocks and processes."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

ROOT, RELEASE = Path(__file__).parents[1], "5c87dfe"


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


def in_new_process(
    module: str, function: str, *arguments: Any, threads: int | None = None, release: bool = False
) -> Any:
    """Call a function with no compiled code at hand, and no setting unless `threads` is given.

    With `release`, it runs on the first release's code, told to use every core.
    """
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "0", "PYTHONPATH": str(ROOT)}
    if threads or release:
        settings["JAX_NUM_CPU_DEVICES"] = str(threads or os.cpu_count())
    command = [sys.executable, "-m", "benchmarks.timing", module, function, json.dumps(arguments)]
    with tempfile.TemporaryDirectory() as folder:  # the first place where Python looks
        if release:
            archive = subprocess.check_output(["git", "archive", RELEASE, "jaxinv"], cwd=ROOT)
            subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        return json.loads(subprocess.check_output(command, env=os.environ | settings, cwd=folder))


if __name__ == "__main__":
    answer = getattr(import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    print(json.dumps(answer, default=float))
