"""The grids of `benchmarks.models` as Numba loops, written as `baselines.numba_loop` is.

Each has its model's numbers built in, and gives the mean profit of each policy.
"""

import numba
import numpy as np


@numba.njit(inline="always")
def _staying(unserved: int, patience: float) -> int:
    return np.random.binomial(unserved, patience) if unserved > 0 else 0


@numba.njit(parallel=True)
def perishable(levels: np.ndarray, patience: float, seeds: int, periods: int) -> np.ndarray:
    profits = np.zeros((seeds, len(levels)))
    for seed in numba.prange(seeds):
        demands = np.rint(np.random.gamma(4.0, 1.0, periods)).astype(np.int64)
        for i in range(len(levels)):
            old = young = arriving = later = queue = total = 0
            for t in range(periods):
                order = max(levels[i] - old - young - arriving - later + queue, 0)
                wanted = queue + demands[t]
                sales = min(old + young + arriving, wanted)
                waste, kept = max(old - sales, 0), max(old + young - sales, 0)
                old, young = kept - waste, old + young + arriving - sales - kept
                arriving, later, queue = later, order, _staying(wanted - sales, patience)
                total += 7 * sales - old - young - 2 * queue - 10 * waste
            profits[seed, i] = total / periods
    return profits.sum(0) / seeds


@numba.njit(parallel=True)
def dual_index(rules: np.ndarray, patience: float, seeds: int, periods: int) -> np.ndarray:
    profits = np.zeros((seeds, rules.shape[1]))
    for seed in numba.prange(seeds):
        demands = np.random.randint(0, 9, periods)
        for i in range(rules.shape[1]):
            low, high, cap = rules[0, i], rules[1, i], rules[2, i]
            stock = queue = first = second = third = total = 0
            for t in range(periods):
                soon = stock - queue + first
                expedited = max(low - soon, 0)
                regular = min(max(high - soon - second - third - expedited, 0), cap)
                stock, wanted = stock + first + expedited, queue + demands[t]
                first, second, third = second, third, regular
                sales = min(stock, wanted)
                stock, queue = stock - sales, _staying(wanted - sales, patience)
                total += 30 * sales - 5 * stock - 10 * queue - 10 * expedited
            profits[seed, i] = total / periods
    return profits.sum(0) / seeds


@numba.njit(parallel=True)
def echelon(levels: np.ndarray, patience: float, seeds: int, periods: int) -> np.ndarray:
    """Scarce units are handed out one by one, which is quick for so few."""
    profits = np.zeros((seeds, levels.shape[1]))
    for seed in numba.prange(seeds):
        demands, shops = np.random.poisson(3.0, (periods, 3)), np.zeros((4, 3), np.int64)
        stock, queue, coming, asked = shops[0], shops[1], shops[2], shops[3]
        for i in range(levels.shape[1]):
            shops[:] = 0
            held = arriving = later = twice_total = 0
            for t in range(periods):
                position, all_asked = held + arriving + later, 0
                for j in range(3):
                    own = stock[j] + coming[j] - queue[j]
                    asked[j] = max(levels[j + 1, i] - own, 0)
                    position, all_asked = position + own, all_asked + asked[j]
                held, arriving, later = held + arriving, later, max(levels[0, i] - position, 0)
                for j in range(3):
                    stock[j] += coming[j]
                    coming[j] = asked[j] if all_asked <= held else 0
                if all_asked <= held:
                    held -= all_asked
                else:
                    for _ in range(held):
                        j = 0 if asked[0] >= max(asked[1], asked[2]) else 1 + (asked[2] > asked[1])
                        asked[j], coming[j] = asked[j] - 1, coming[j] + 1
                    held = 0
                twice_total -= held
                for j in range(3):
                    wanted = queue[j] + demands[t, j]
                    sales = min(stock[j], wanted)
                    stock[j], queue[j] = stock[j] - sales, _staying(wanted - sales, patience)
                    twice_total += 2 * (9 * sales - stock[j] - 9 * queue[j])
            profits[seed, i] = twice_total / 2 / periods
    return profits.sum(0) / seeds
