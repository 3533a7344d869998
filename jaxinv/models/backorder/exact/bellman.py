"""One step of dynamic programming, back for values and forward for probabilities.

A state is the orders on their way, newest first, and then `y`: net stock after the next arrival.
Demand touches `y` alone, so no transition is stored: a step is a shift along that axis and a small
matrix product, done a block of states at a time. NumPy's products are the quicker on a CPU.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxinv.core.demand import Demand
from jaxinv.models.backorder import System
from jaxinv.models.backorder.exact.period import left_and_short, period_matrix
from jaxinv.models.backorder.prices import cost_of
from jaxinv.simulate import tuning
from jaxinv.simulate.workers import core_count

SMALL_PRODUCT = 2**18  # multiplications; up to so many, BLAS starts no threads of its own
GPU_BLOCK = 2**24  # states
FAINT_MASS = 1e-16  # less is dropped: products of tiny numbers are subnormal, which is slow
BARRED = 1e100  # not infinite, since it is multiplied by 0
Tables = tuple[np.ndarray, ...]


class Box(NamedTuple):
    """The states that are kept: net stocks, and sizes of order."""

    net: range
    sizes: range

    def shape(self, lead_time: int) -> tuple[int, ...]:
        return (len(self.sizes),) * max(lead_time - 1, 0) + (len(self.net),)

    def states(self, lead_time: int) -> float:
        return math.exp(min(sum(map(math.log, self.shape(lead_time))), 600))


class Stage(NamedTuple):
    """A period in a box. What the box removes is charged for, so that no policy gains by it."""

    matrix: np.ndarray  # [y, closing net stock]
    cost: np.ndarray  # [y]
    cut: np.ndarray  # [y]: the part of that cost which is for customers cut from the queue
    excess: np.ndarray  # the charge for 1, 2, ... units past the top
    ordering: np.ndarray  # the cost of each size
    cut_chance: np.ndarray  # [y]: that the queue is cut

    @classmethod
    def of(cls, system: System, box: Box, demand: Demand, is_last: bool = False) -> "Stage":
        """Those who still wait after the last period never buy."""
        holding, sizes = float(system.holding), np.asarray(box.sizes)
        period = period_matrix(demand, float(system.patience), box.net)
        left, short = left_and_short(demand, np.asarray(box.net))
        per_cut = system.price + (system.lead_time + 2) * (system.backorder_cost + holding)
        cut, stay = np.asarray(per_cut * period.dropped), system.patience * short
        cost = np.asarray(cost_of(system, short - stay * (not is_last), left, stay)) + cut
        excess = holding * (1 + len(box.net) / system.demand.mean) * np.arange(1, box.sizes[-1] + 1)
        ordering = np.array(cost_of(system, 0, 0, 0, 1.0 * (sizes > 0)))
        ordering[(sizes > 0) & (sizes < system.min_order)] = BARRED
        return cls(period.matrix, cost, cut, np.asarray(excess), ordering, period.cut)


def _least(costs: np.ndarray) -> Tables:
    return (costs.min(0),)


def _best(costs: np.ndarray) -> Tables:
    """The least cost; the smallest size that has it; and what the largest saves on the next."""
    xp, least = costs.__array_namespace__(), costs.min(0)
    choice = xp.argmax(costs <= least + 1e-12 * (1 + abs(least)), 0).astype(np.int32)
    return least, choice, xp.maximum(costs[:-1].min(0) - costs[-1], 0).astype(np.float32)


def least_costs(stage: Stage, box: Box, lead_time: int, values: np.ndarray) -> np.ndarray:
    """From each state, with `values` to follow."""
    return _back(stage, box, lead_time, values, _least)[0]


def best_choices(stage: Stage, box: Box, lead_time: int, values: np.ndarray) -> Tables:
    """As `_best`, for each state."""
    return _back(stage, box, lead_time, values, _best)


def _extended(stage: Stage, values: np.ndarray) -> np.ndarray:
    return values.__array_namespace__().concat([values, values[..., -1:] + stage.excess], axis=-1)


def _back(
    stage: Stage, box: Box, lead_time: int, values: np.ndarray, pick: Callable[..., Tables]
) -> Tables:
    """`pick` gets the costs of each size of order along a first axis."""
    sizes, width = len(box.sizes), len(box.net)
    if lead_time <= 1:
        arrivals = np.add.outer(box.sizes, np.arange(width))
        if lead_time == 0:
            costs = _extended(stage, stage.matrix @ values + stage.cost)[arrivals]
        else:
            costs = _extended(stage, values)[arrivals] @ stage.matrix.T + stage.cost
        return pick(costs + stage.ordering[:, None])

    ahead = values.reshape(sizes, -1, width)  # [this order, the later arrivals, y]
    kinds = [x.dtype for x in pick(np.zeros((2, 1)))]
    tables = [np.empty((ahead.shape[1], sizes, width), kind) for kind in kinds]

    def fill(block: slice) -> None:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            work = _back_block if tuning.on_cpu() else _back_block_compiled
            found = work(stage, ahead[:, block], box.sizes, pick)
        for table, part in zip(tables, found, strict=True):
            table[block] = part

    rows = SMALL_PRODUCT // width**2 if tuning.on_cpu() else GPU_BLOCK // (width * sizes)
    _in_blocks(fill, ahead.shape[1], max(rows, 8))
    return tuple(table.reshape(values.shape) for table in tables)


def _back_block(
    stage: Stage, values: np.ndarray, sizes: range, pick: Callable[..., Tables]
) -> Tables:
    xp, width = values.__array_namespace__(), values.shape[-1]
    ahead, matrix = _extended(stage, values) + stage.ordering[:, None, None], stage.matrix.T.copy()
    by_arrival = [pick(ahead[..., size : size + width] @ matrix) for size in sizes]
    least, *more = (xp.stack(x, axis=1) for x in zip(*by_arrival, strict=True))
    return least + stage.cost, *more


_back_block_compiled = jax.jit(_back_block, static_argnames=("sizes", "pick"))


def forward(
    stage: Stage, box: Box, lead_time: int, choices: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The map from a distribution of the state, in float32, to that of a period later."""
    from scipy.sparse import coo_array

    sizes, width = len(box.sizes), len(box.net)
    matrix = np.where(stage.matrix < FAINT_MASS, 0, stage.matrix).astype(np.float32)
    if lead_time == 0:
        return lambda mass: mass @ matrix[supply_after(box, choices)]

    def arriving(size: int, rows: np.ndarray) -> np.ndarray:
        """From `y` to the next `y`."""
        shifted = np.pad(rows, [(0, 0), (size, 0)])
        return np.column_stack([shifted[:, : width - 1], shifted[:, width - 1 :].sum(1)])

    if lead_time == 1:
        rows = [arriving(box.sizes[x], matrix[y : y + 1]) for y, x in enumerate(choices)]
        return np.concatenate(rows).__rmatmul__
    moves = np.concatenate([arriving(size, matrix) for size in box.sizes])
    chosen = choices.reshape(-1, sizes * width)

    def step(mass: np.ndarray) -> np.ndarray:
        now, later = mass.reshape(chosen.shape), np.empty((sizes, len(chosen), width), np.float32)

        def fill(block: slice) -> None:
            is_live, count = now[block] > FAINT_MASS, len(now[block])
            rows, columns = np.nonzero(is_live)
            entries = now[block][is_live], (chosen[block][is_live] * count + rows, columns)
            by_choice = coo_array(entries, (sizes * count, len(moves)))
            later[:, block] = (by_choice @ moves).reshape(sizes, count, width)

        _in_blocks(fill, len(chosen), 256)
        return later.reshape(mass.shape)

    return step


def supply_after(box: Box, choices: np.ndarray) -> np.ndarray:
    """At lead time 0: the place of net stock once the order is in."""
    return np.minimum(np.arange(len(box.net)) + box.sizes.step * choices, len(box.net) - 1)


def _in_blocks(work: Callable[[slice], None], rows: int, most: int) -> None:
    blocks = [slice(first, first + most) for first in range(0, rows, most)]
    with ThreadPoolExecutor(core_count()) as pool:
        list((map if len(blocks) == 1 else pool.map)(work, blocks))
