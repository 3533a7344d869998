"""Other packages, and the CUDA compiler. `make peers` builds an environment for each."""

import json
import os
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxinv as ji
from benchmarks.timing import best_times, in_new_process

HERE = Path(__file__).parent


def _peer(name: str, *arguments: Any, script: str = "") -> dict:
    python = HERE.parent / ".peers" / name / "bin" / "python"
    if not python.exists():
        raise SystemExit(f"{name} is not installed: run `make peers`")
    command = [str(python), str(HERE / "peers" / f"run_{script or name}.py"), json.dumps(arguments)]
    plain = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    return json.loads(subprocess.check_output(command, env=plain).splitlines()[-1])


def _versus(work: Any, periods: float, theirs: dict, their_periods: float) -> dict:
    (seconds,), ours = best_times(work), work()
    apart = abs(ours.cost - np.array(theirs["cost"])) / np.hypot(
        ours.stderr, np.array(theirs["stderr"])
    )
    rate, their_rate = periods / seconds / 1e6, their_periods / theirs["seconds"] / 1e6
    return {
        "rate": rate,
        "their_rate": their_rate,
        "ratio": rate / their_rate,
        "most_stderrs_apart": apart.max(),
    }


def dynaplex() -> dict:
    shop = ji.System(ji.demand.poisson(5), lead_time=2, patience=0, price=39)

    def versus(levels: list[int], seeds: int, periods: int) -> dict:
        sizes = {"seeds": seeds, "periods": periods, "warmup": 128}
        work = partial(ji.evaluate, jax.random.key(0), shop, ji.BaseStock(levels), **sizes)
        size = len(levels) * seeds * periods
        return _versus(work, size, _peer("dynaplex", levels, seeds, periods), size)

    return {
        "128 levels": versus(list(range(128)), 512, 10_000),
        "one policy": versus([22], 4_096, 10_000),
    }


def stockpyl() -> dict:
    shop = ji.System(ji.demand.poisson(5), lead_time=2, patience=1, price=0, backorder_cost=4)
    work = partial(ji.evaluate, jax.random.key(0), shop, ji.BaseStock(18), seeds=1_024)
    return _versus(work, 1_024 * 10_000, _peer("stockpyl", 16_000), 16_000)


def mdpax() -> dict:
    """mdpax is given our truncation; our time includes choosing and checking it."""
    work = partial(ji.solve, ji.System(ji.demand.poisson(5), 4, 0, 9), tolerance=1e-6)
    (seconds,), ours = best_times(work, rounds=5), work()
    theirs = _peer("mdpax", ours.net_range[1], ours.max_order)
    return {
        "seconds": seconds,
        "cost": ours.cost,
        "theirs": theirs,
        "ratio": theirs["seconds"] / seconds,
    }


def mdpax_perishable() -> dict:
    """The general solver, on mdpax's own problem. Both aim at a span of 1e-6.

    Newest first, mdpax stops at its limit of 2,000 sweeps, short of that.
    """

    def versus(*problem: Any) -> dict:
        ours = in_new_process("benchmarks.perishable", "solved", *problem)
        theirs = _peer("mdpax", *problem, script="mdpax_perishable")
        return ours | {
            "theirs": theirs,
            "ratio": {x: theirs[x] / ours[x] for x in ("cold", "warm")},
        }

    problems = (3, 1, "fifo"), (2, 2, "fifo"), (4, 1, "fifo"), (2, 1, "lifo")
    return {"shelf life {}, lead time {}, {}".format(*x): versus(*x) for x in problems}


def idinn() -> dict:
    """A neural policy for two suppliers. Ours is a first call, with compiling and scoring."""
    ours, theirs = in_new_process("benchmarks.models", "trained_dual_sourcing"), _peer("idinn")
    return ours | {"theirs": theirs, "ratio": theirs["seconds"] / ours["seconds"]}


def h100() -> dict:
    """Kernels and waits of code compiled for an H100. Nothing runs, so there is no GPU time."""
    return _peer("h100")
