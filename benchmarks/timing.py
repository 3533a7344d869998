"""Clocks and processes."""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

ROOT, RELEASE = Path(__file__).parents[1], "f0696d2"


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


@contextlib.contextmanager
def new_process(
    module: str, function: str, threads: int | None = None, release: bool = False
) -> Iterator[Callable[..., Any]]:
    """Gives `function` as run by a process that starts with no compiled code, and no setting.

    With `release`, that process runs the last release's code.
    """
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "0", "PYTHONPATH": str(ROOT)}
    settings |= {"JAX_NUM_CPU_DEVICES": str(threads)} if threads else {}
    command = [sys.executable, "-m", "benchmarks.timing", module, function]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with tempfile.TemporaryDirectory() as folder:  # the first place where Python looks
        if release:
            archive = subprocess.check_output(["git", "archive", RELEASE, "jaxinv"], cwd=ROOT)
            subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        with subprocess.Popen(command, env=os.environ | settings, cwd=folder, **pipes) as process:

            def call(*arguments: Any) -> Any:
                print(json.dumps(arguments), file=process.stdin, flush=True)
                return json.loads(process.stdout.readline())

            yield call


def in_new_process(module: str, function: str, *arguments: Any, **options: Any) -> Any:
    """One call in a `new_process`."""
    with new_process(module, function, **options) as call:
        return call(*arguments)


if __name__ == "__main__":
    for line in sys.stdin:
        answer = getattr(import_module(sys.argv[1]), sys.argv[2])(*json.loads(line))
        print(json.dumps(answer, default=float), flush=True)
