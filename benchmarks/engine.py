"""The simulator. Rates are millions of counted policy-periods a second, noise included."""

import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxinv as ji
from benchmarks.timing import best_times, in_new_process, peak_gb, timed

S, Q = np.indices((64, 8), np.int32).reshape(2, -1)


def system(mean: float = 10, patience: float = 0.7, lead_time: int = 4) -> ji.System:
    return ji.System(ji.demand.poisson(mean), lead_time, patience, price=4)


def run(shop: "ji.Model", policy: ji.Policy, seeds: int = 64, periods: int = 10_000) -> Any:
    return ji.evaluate(jax.random.key(0), shop, policy, seeds=seeds, periods=periods).profit


class OwnSQ(ji.Policy):
    """The rule of `SQ`, as a user would write it."""

    s: int
    q: int

    def order(self, state):
        level = self.s + self.q * (state.on_hand == 0)
        return jnp.maximum(level - state.on_hand - state.pipeline.sum(), 0)


class Smoother(ji.Learner):
    """Orders up to a multiple of its smoothed sales."""

    rate: float

    def init(self, key, setting):
        return jnp.float32(10)

    def act(self, setting, memory, shelf):
        return jnp.maximum(jnp.round(5.2 * memory) - shelf.on_hand - shelf.pipeline.sum(), 0)

    def update(self, setting, memory, observation):
        return memory + self.rate * (observation.sales - memory)


def grid() -> dict:
    """512 policies x 64 seeds x 10,000 periods. The slow baselines run a part of the same work."""
    from benchmarks import baselines, own_model

    key, whole = jax.random.key(0), 64 * 10_000
    under_jit = jax.jit(lambda key: ji.evaluate(key, system(), ji.SQ(S, Q)).profit)
    ways = {
        "jaxinv": (partial(run, system(), ji.SQ(S, Q)), whole),
        "own_model": (partial(run, own_model.SHOP, own_model.Rule(S, Q)), whole),
        "one_policy": (partial(run, system(), ji.SQ(48, 2), periods=200_000), 20 * whole / len(S)),
        "under_jit": (partial(under_jit, key), whole),
        "own_policy": (partial(run, system(), OwnSQ(S, Q)), whole),
        "learners": (partial(run, system(), Smoother(np.linspace(0.001, 0.1, len(S)))), whole),
        "numba": (partial(baselines.numba_loop, S, Q, 10.0, 0.7, 4, 10_000), 4 * 10_000),
        "plain_jax": (partial(baselines.plain_jax, key, S, Q, 64, 50), 64 * 50),
        "c_limit": (baselines.c_limit(S, Q, 64, 10_000), whole),
    }
    first = {name: timed(work) for name, (work, _) in ways.items()}
    times = best_times(*(work for work, _ in ways.values()), rounds=11)
    seconds = dict(zip(ways, times, strict=True))
    rates = {name: len(S) * size / seconds[name] / 1e6 for name, (_, size) in ways.items()}
    return {
        "backend": jax.default_backend(),
        "rates": rates,
        "seconds": seconds["jaxinv"],
        "compile_seconds": first["jaxinv"][0] - seconds["jaxinv"],
        "times_numba": {name: rates[name] / rates["numba"] for name in list(ways)[:6]},
        "own_to_built_in": rates["own_policy"] / rates["jaxinv"],
        "times_plain_jax": rates["jaxinv"] / rates["plain_jax"],
        "share_of_c_limit": {x: rates[x] / rates["c_limit"] for x in ("jaxinv", "own_model")},
        "best_profit": {name: np.max(profits) for name, (_, profits) in first.items()},
    }


def extras() -> dict:
    """The grid's rate with each feature, as a share of the plain one."""
    means = 10 + 5 * np.sin(np.arange(52) * np.pi / 26)
    season = system().replace(demand=ji.demand.season([ji.demand.poisson(x) for x in means]))
    shops = {
        "order cost": system().replace(order_cost=20),
        "packs": system().replace(pack=6),
        "season": season,
        "random lead time": system().replace(lead_time=[0.2] * 5),
    }
    seconds, found = timed(
        partial(ji.gradient_search, jax.random.key(0), weekly := season.replace(lead_time=1))
    )
    gap = 1 - ji.stationary(weekly, found.policy).profit / ji.solve(weekly, tolerance=1e-4).profit
    plain, *others = best_times(
        *(partial(run, x, ji.SQ(S, Q)) for x in (system(), *shops.values())), rounds=5
    )
    shares = dict(zip(shops, plain / np.array(others), strict=True))
    return shares | {"52 levels": {"seconds_with_compile": seconds, "gap_pct": 100 * gap}}


NARROW_AND_LONG = {
    "one policy": (10, 0.7, np.array([48]), np.array([2])),
    "patience 0.99": (10, 0.99, S, Q),
    "mean 1000": (1_000, 0.7, 100 * S, 10 * Q),
    "patience 0.99, one policy": (10, 0.99, np.array([40]), np.array([2])),
    "mean 1000, one policy": (1_000, 0.7, np.array([4_900]), np.array([20])),
}


def seconds_beside_numba() -> dict:
    from benchmarks.baselines import numba_loop

    def both(mean: int, patience: float, s: np.ndarray, q: np.ndarray) -> list[float]:
        seeds = 64 if len(s) == 1 else 2
        ours = partial(run, system(mean, patience), ji.SQ(s, q))
        theirs = partial(numba_loop, s, q, float(mean), patience, seeds, 10_000)
        # Each runs twice in its turn: Numba's threads spin on for a while, and slow what follows.
        times = best_times(ours, ours, theirs, theirs, rounds=15 if len(s) == 1 else 2)
        return [min(times[:2]), min(times[2:]) * 64 / seeds]

    return {name: both(*case) for name, case in NARROW_AND_LONG.items()}


def narrow_and_long() -> dict:
    """One policy x 64 seeds, and long queues; against Numba on the same work."""
    return {
        name: {"rate": len(NARROW_AND_LONG[name][2]) * 0.64 / ours, "times_numba": numba / ours}
        for name, (ours, numba) in seconds_beside_numba().items()
    }


def accelerations() -> dict:
    """How many times as fast each makes the work, beside the same work with it switched off."""
    from benchmarks import own_model
    from jaxinv.simulate.tuning.compiler import ACCELERATIONS

    works = {
        "grid": partial(run, system(), ji.SQ(S, Q), periods=5_000),
        "own_model": partial(run, own_model.SHOP, own_model.Rule(S, Q), periods=5_000),
        "one_policy": partial(run, system(), ji.SQ(48, 2), periods=100_000),
    }

    def gain(work: Callable[[], Any], hints: str) -> float:
        without = mock.patch.dict(os.environ, JAXINV_HINTS=hints)(work)
        return np.median([timed(without)[0] / timed(work)[0] for _ in range(6)][1:])

    def first_call_gain(hints: str) -> float:
        call = partial(in_new_process, __name__, "first_call", 512, 64, 10_000, 4)
        without = mock.patch.dict(os.environ, JAXINV_HINTS=hints)(call)
        return np.median(
            [without()["seconds_with_compile"] / call()["seconds_with_compile"] for _ in range(3)]
        )

    settings = [*(f"no-{x}" for x in sorted(ACCELERATIONS)), "0"]
    gains = {x: {name: gain(work, x) for name, work in works.items()} for x in settings}
    return gains | {"first_call": {"no-options": first_call_gain("no-options")}}


def scaling() -> dict:
    """The cost of ten times the work."""
    base, *larger = best_times(
        partial(run, system(), ji.SQ(S, Q)),
        partial(run, system(), ji.SQ(np.tile(S, 10), np.tile(Q, 10))),
        partial(run, system(), ji.SQ(S, Q), seeds=640),
        partial(run, system(), ji.SQ(S, Q), periods=100_000),
    )
    return dict(zip(("policies", "seeds", "periods"), np.divide(larger, base), strict=True))


def first_call(policies: int, seeds: int, periods: int, lead_time: int) -> dict:
    levels = 10 * lead_time + np.arange(policies) % 30
    seconds, _ = timed(partial(run, system(lead_time=lead_time), ji.SQ(levels, 1), seeds, periods))
    return {"seconds_with_compile": seconds, "peak_gb": peak_gb()}


def limits() -> dict:
    sizes = {
        "10,000 periods": (1, 1, 10**4, 4),
        "10,000,000 periods": (1, 1, 10**7, 4),
        "100,000 policies x 64 seeds x 1,000 periods": (10**5, 64, 1_000, 4),
        "lead time 100": (1, 64, 10**4, 100),
    }
    return {name: in_new_process(__name__, "first_call", *size) for name, size in sizes.items()}


def grid_and_study_seconds() -> list[float]:
    study = partial(ji.regret_study, jax.random.key(0), system(), {"it": ji.GridUCB()}, seeds=24)
    return best_times(partial(run, system(), ji.SQ(S, Q)), lambda: study().periods)


def cores() -> dict:
    one, two = (in_new_process(__name__, "grid_and_study_seconds", threads=n) for n in (1, 2))
    return {"grid_speedup": one[0] / two[0], "regret_study_speedup": one[1] / two[1]}


OPTIMIZE = (
    "-m jaxinv optimize --family sq --demand poisson:10 --lead-time 4 --patience 0.7 --price 4"
)


def command_seconds(*commands: str) -> list[float]:
    """Of Python with each of these arguments in turn, from start to exit, on a new cache."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    with tempfile.TemporaryDirectory() as cache:
        call = partial(subprocess.check_output, env=plain | {"XDG_CACHE_HOME": cache})
        return [timed(partial(call, [sys.executable, *shlex.split(x)]))[0] for x in commands]


def command_line() -> dict:
    commands = {
        "optimize_cold": OPTIMIZE,
        "optimize_repeated": OPTIMIZE,
        "help": "-m jaxinv --help",
        "starting_jax": "-c 'import jax; jax.devices()'",
    }
    seconds = np.min([command_seconds(*commands.values()) for _ in range(3)], 0)
    return dict(zip(commands, seconds, strict=True))
