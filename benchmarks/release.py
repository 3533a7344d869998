"""This code beside the last release: how many times as fast it is. The two take turns."""

from functools import partial

import jax
import numpy as np

import jaxinv as ji
from benchmarks.engine import OPTIMIZE, Q, S, command_seconds, run, system
from benchmarks.methods import cold_solve
from benchmarks.timing import in_new_process, new_process, timed

ROUNDS = 15


def seconds(name: str) -> float:
    """Of one call. Either version may run this."""
    if name == "own_model":
        from benchmarks.own_model import SHOP, Rule

        return timed(partial(run, SHOP, Rule(S, Q)))[0]
    works = {
        "grid": partial(run, system(), ji.SQ(S, Q)),
        "one_policy": partial(run, system(), ji.SQ(48, 2), periods=200_000),
        "grid_search": lambda: ji.grid_search(jax.random.key(0), system(), "sq").profit,
    }
    return timed(works[name])[0]


def warm() -> dict:
    """The median over the rounds. The user's model is set against the release's built-in one."""
    pairs = {x: x for x in ("grid", "one_policy", "grid_search")} | {"own_model": "grid"}
    timer = partial(new_process, __name__, "seconds")
    with timer() as ours, timer(release=True) as theirs:
        ratios = [[theirs(y) / ours(x) for x, y in pairs.items()] for _ in range(ROUNDS + 1)]
    return dict(zip(pairs, np.median(ratios[1:], 0), strict=True))


def cold() -> dict:
    """With no compiled code at hand; the median over the rounds."""

    def ratio(function: str, *arguments: str, rounds: int = 5) -> float:
        call = partial(in_new_process, __name__, function, *arguments)
        return np.median([call(release=True) / call() for _ in range(rounds)])

    return {
        "grid": ratio("seconds", "grid"),
        "make_run": ratio("make_run"),
    }


def make_run() -> float:
    return command_seconds(OPTIMIZE)[0]


def release_study() -> dict:
    """First calls of `grid-ucb`'s study at lead time 6, by the number of paths."""

    def compared(seeds: int, rounds: int) -> dict:
        call = partial(in_new_process, "benchmarks.methods", "cold_study", "poisson:10", 6, "sq")
        pairs = [(call(seeds), call(seeds, release=True)) for _ in range(rounds)]
        ratio = np.median([theirs["seconds"] / ours["seconds"] for ours, theirs in pairs])
        return {"ours": pairs[0][0], "release": pairs[0][1], "ratio": ratio}

    return {100: compared(100, 3), 1_000: compared(1_000, 1)}


def solver(lead_time: int) -> float:
    return min(cold_solve(lead_time, 1e-6)["seconds"] for _ in range(3))


def solve_command(options: str) -> list[float]:
    return command_seconds(*[f"-m jaxinv solve --patience 0.7 --price 4 {options}"] * 2)


def release_solve() -> dict:
    """`System`'s solver; and the whole command, on a new cache and then again. Two rounds."""

    def ratio(function: str, argument: object) -> list[float] | float:
        call = partial(in_new_process, __name__, function, argument)
        return np.mean([np.divide(call(release=True), call()) for _ in range(2)], 0).tolist()

    commands = [f"--demand poisson:10 --lead-time {x}" for x in (2, 4)]
    return {
        "solver": {f"lead time {x}": ratio("solver", x) for x in (2, 4)},
        "command": {x: ratio("solve_command", x) for x in commands},
    }


def release() -> dict:
    return {"warm": warm(), "cold": cold()}
