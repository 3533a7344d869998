"""Other ways to run a grid of (s,q) policies at lead time 4. Each gives mean profits at price 4."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numba
import numpy as np


@numba.njit(parallel=True)
def numba_loop(
    s: np.ndarray, q: np.ndarray, mean: float, patience: float, seeds: int, periods: int
) -> np.ndarray:
    """A loop per policy, on demand drawn once per seed. Threads share out the seeds."""
    profits = np.zeros((seeds, len(s)))
    for seed in numba.prange(seeds):
        demands, ring = np.random.poisson(mean, periods), np.zeros(4, np.int64)
        for i in range(len(s)):
            ring[:] = 0
            stock = queue = on_order = total = 0
            for t in range(periods):
                order = max(s[i] + (q[i] if stock == 0 else 0) - stock - on_order, 0)
                arrival, ring[t & 3] = ring[t & 3], order
                stock, on_order = stock + arrival, on_order + order - arrival
                wanted = queue + demands[t]
                sales = min(stock, wanted)
                stock -= sales
                queue = np.random.binomial(wanted - sales, patience) if wanted > sales else 0
                total += 4 * sales - stock
            profits[seed, i] = total / periods
    return profits.sum(0) / seeds


@partial(jax.jit, static_argnames=("seeds", "periods"))
def plain_jax(key: jax.Array, s: jax.Array, q: jax.Array, seeds: int, periods: int) -> jax.Array:
    """`vmap` of a scan with `jax.random`'s samplers inside; Poisson(10), patience 0.7."""

    def path(key: jax.Array, s: jax.Array, q: jax.Array) -> jax.Array:
        def period(state: tuple, key: jax.Array) -> tuple:
            stock, queue, pipeline = state
            order = jnp.maximum(s + q * (stock == 0) - stock - pipeline.sum(), 0)
            for_demand, for_coins = jax.random.split(key)
            supply, wanted = stock + pipeline[0], queue + jax.random.poisson(for_demand, 10.0)
            sales = jnp.minimum(supply, wanted)
            queue = jax.random.binomial(for_coins, wanted - sales, 0.7).astype(int)
            return (supply - sales, queue, jnp.append(pipeline[1:], order)), 5 * sales - supply

        return jax.lax.scan(period, (0, 0, jnp.zeros(4, int)), jax.random.split(key, periods))[
            1
        ].mean()

    return jax.vmap(jax.vmap(path, (None, 0, 0)), (0, None, None))(
        jax.random.split(key, seeds), s, q
    ).mean(0)


def c_limit(s: np.ndarray, q: np.ndarray, seeds: int, periods: int) -> Callable[[], np.ndarray]:
    """Compile `limit.c` and draw its noise; the function returned runs it on every core."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("limit.c"), f"{folder}/limit.so"
        subprocess.run(
            ["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", built], check=True
        )
        library = ctypes.CDLL(built)
    rng, shape = np.random.default_rng(0), (seeds, periods)
    words = np.packbits(rng.random((*shape, 32)) < 0.7, -1).view(np.int32)[..., 0]
    noise = np.stack([rng.poisson(10, shape), words, rng.binomial(32, 0.7, shape)], -1).astype(
        np.int32
    )

    def one_seed(draws: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(s) // library.width(), 4, library.width()), np.int32)
        library.run(len(sums), periods, s.ctypes, q.ctypes, draws.ctypes, sums.ctypes)
        return 4 * (draws[:, 0].sum() - sums[:, 2].ravel()) - sums[:, 0].ravel()

    def run() -> np.ndarray:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return sum(pool.map(one_seed, noise)) / (seeds * periods)

    return run
