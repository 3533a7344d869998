"""The Bellman operator of `System`, and the forward step of a distribution under a policy.

It minimizes cost, which is `price * mean demand - profit`. At lead time `L >= 1`, a state is
`(q[1], ..., q[L-1], y)`: the orders that are still on their way after this period's arrival, newest
first, and the supply `y`, which is the net stock including that arrival. With `M` the matrix of
`period`, from the supply to the closing net stock `z`, the operator is

    (T v)(q[1], ..., q[L-1], y) = c(y) + min over orders a of
        ( K(a) + sum over z of M(y, z) v(a, q[1], ..., q[L-2], z + q[L-1]) )

where `c` is the period's expected cost and `K` the order cost. At lead time 1 the order `a` itself
is added to `z`. At lead time 0 the state is the net stock before ordering, and `a` is added first.

Values are an array with an axis for each order and a last axis for `y`. No transitions are stored:
the operator is a shift along that last axis and a small matrix product, done a block of states at a
time. On a CPU it uses NumPy, whose products are the faster there, and elsewhere compiled JAX.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxinv.core.demand import Demand
from jaxinv.exact.control import TIE_TOLERANCE
from jaxinv.models.backorder import System
from jaxinv.models.backorder.exact.period import loss_functions, period_matrix
from jaxinv.models.backorder.prices import cost_of
from jaxinv.simulate import tuning
from jaxinv.simulate.workers import core_count

# Multiplications in one matrix product. Up to this size BLAS starts no threads of its own, which
# would compete with the threads that share out the blocks.
SMALL_PRODUCT = 2**18
# The other sizes of blocks are judgements, which trade memory for the overhead of a call. The first
# has not been timed on a GPU.
GPU_BLOCK_STATES = 2**24
MIN_BLOCK_ROWS = 8
FORWARD_BLOCK_ROWS = 256
# Smaller probabilities are dropped, since their products are subnormal in float32, which is slow.
NEGLIGIBLE_MASS = 1e-16
# The cost of an order below the supplier's minimum. It is finite since it gets multiplied by 0.
FORBIDDEN = 1e100

# Takes the cost of each size of order along a first axis, and gives arrays without that axis.
Reducer: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, ...]]
ForwardStep: TypeAlias = Callable[[np.ndarray], np.ndarray]


class StateBox(NamedTuple):
    """The finite set of states to solve on: a range of net stock, and the sizes of an order."""

    net_stocks: range
    order_sizes: range

    def shape(self, lead_time: int) -> tuple[int, ...]:
        """Return the shape of an array with an entry for each state."""
        return (len(self.order_sizes),) * max(lead_time - 1, 0) + (len(self.net_stocks),)

    def state_count(self, lead_time: int) -> float:
        """Return the number of states, capped at `exp(600)` so that it fits a float."""
        return math.exp(min(sum(map(math.log, self.shape(lead_time))), 600))


class Stage(NamedTuple):
    """The transition matrix and the costs of one period, within a `StateBox`.

    The box removes customers from a queue that is too long, and units from a stock that is too
    high. Both are charged for, so that no policy gains by running into the edges.

    Attributes:
        matrix: `(supplies, net stocks)`, the probability of each closing net stock.
        cost: `(supplies,)`, the expected cost of the period, including `cut_cost`.
        cut_cost: `(supplies,)`, the expected charge for customers cut from the queue.
        excess_cost: `(largest order,)`, the charge for 1, 2, ... units above the top of the box.
        order_cost: `(order sizes,)`, the cost of placing each order.
        cut_probability: `(supplies,)`, the probability that the queue is cut.
    """

    matrix: np.ndarray
    cost: np.ndarray
    cut_cost: np.ndarray
    excess_cost: np.ndarray
    order_cost: np.ndarray
    cut_probability: np.ndarray


def build_stage(system: System, box: StateBox, demand: Demand, is_last: bool = False) -> Stage:
    """Compute the `Stage` of a period with this demand.

    In the last period of a finite horizon, those who are still waiting will never buy, and so they
    count as lost sales.
    """
    holding, order_sizes = float(system.holding), np.asarray(box.order_sizes)
    period = period_matrix(demand, float(system.patience), box.net_stocks)

    # A customer who is cut is charged as a lost sale, and as a backorder and a unit in stock for
    # the protection interval and one period more. A unit above the top is charged its holding cost
    # for as long as mean demand takes to cross the box. Both are meant to err on the high side.
    per_customer = system.price + (system.lead_time + 2) * (system.backorder_cost + holding)
    per_unit = holding * (1 + len(box.net_stocks) / system.demand.mean)
    cut_cost = np.asarray(per_customer * period.customers_cut)
    excess_cost = np.asarray(per_unit * np.arange(1, box.order_sizes[-1] + 1))

    on_hand, unserved = loss_functions(demand, np.asarray(box.net_stocks))
    backorders = system.patience * unserved
    lost = unserved if is_last else unserved - backorders
    cost = np.asarray(cost_of(system, lost, on_hand, backorders)) + cut_cost

    order_cost = np.array(cost_of(system, 0, 0, 0, 1.0 * (order_sizes > 0)))
    order_cost[(order_sizes > 0) & (order_sizes < system.min_order)] = FORBIDDEN
    return Stage(period.matrix, cost, cut_cost, excess_cost, order_cost, period.cut_probability)


def bellman(stage: Stage, box: StateBox, lead_time: int, values: np.ndarray) -> np.ndarray:
    """Return `T values`: the least expected cost from each state, with `values` to follow."""
    return _backward(stage, box, lead_time, values, _minimum)[0]


def bellman_with_choices(
    stage: Stage, box: StateBox, lead_time: int, values: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Apply the Bellman operator, and also find the best order in each state.

    Returns:
        Three arrays with the shape of `values`: the least cost; the position in `box.order_sizes`
        of the smallest order that attains it; and what the largest order saves over all the
        others, which is positive only where the limit on orders binds.
    """
    return _backward(stage, box, lead_time, values, _minimum_with_choice)


def _minimum(costs: np.ndarray) -> tuple[np.ndarray, ...]:
    return (costs.min(0),)


def _minimum_with_choice(costs: np.ndarray) -> tuple[np.ndarray, ...]:
    xp, least = costs.__array_namespace__(), costs.min(0)
    choice = xp.argmax(costs <= least + TIE_TOLERANCE * (1 + abs(least)), 0).astype(np.int32)
    saving = xp.maximum(costs[:-1].min(0) - costs[-1], 0).astype(np.float32)
    return least, choice, saving


def _extend_upward(stage: Stage, values: np.ndarray) -> np.ndarray:
    """Add values for the supplies above the box, which an arrival can lead to."""
    xp = values.__array_namespace__()
    return xp.concat([values, values[..., -1:] + stage.excess_cost], axis=-1)


def _backward(
    stage: Stage, box: StateBox, lead_time: int, values: np.ndarray, reduce: Reducer
) -> tuple[np.ndarray, ...]:
    """Compute the expected cost of every order in every state, and `reduce` over the orders.

    With a pipeline, the costs of all orders in all states would be too large to hold, so they are
    computed and reduced a block at a time.
    """
    size_count, width = len(box.order_sizes), len(box.net_stocks)
    if lead_time <= 1:
        after_arrival = np.add.outer(box.order_sizes, np.arange(width))  # (orders, net stocks)
        if lead_time == 0:
            costs = _extend_upward(stage, stage.matrix @ values + stage.cost)[after_arrival]
        else:
            costs = _extend_upward(stage, values)[after_arrival] @ stage.matrix.T + stage.cost
        return reduce(costs + stage.order_cost[:, None])

    # Between two periods, the orders q[1], ..., q[L-2] only move along. Call them a row.
    next_values = values.reshape(size_count, -1, width)  # (the order a, rows, next supplies)
    row_count = next_values.shape[1]
    dtypes = [result.dtype for result in reduce(np.zeros((2, 1)))]
    results = [np.empty((row_count, size_count, width), dtype) for dtype in dtypes]

    def fill(rows: slice) -> None:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):  # settings are per thread
            backward_block = _backward_block if tuning.on_cpu() else _backward_block_compiled
            parts = backward_block(stage, next_values[:, rows], box.order_sizes, reduce)
        for result, part in zip(results, parts, strict=True):
            result[rows] = part

    if tuning.on_cpu():
        block_rows = SMALL_PRODUCT // width**2
    else:
        block_rows = GPU_BLOCK_STATES // (width * size_count)
    _in_blocks(fill, row_count, max(block_rows, MIN_BLOCK_ROWS))
    return tuple(result.reshape(values.shape) for result in results)


def _backward_block(
    stage: Stage, next_values: np.ndarray, order_sizes: range, reduce: Reducer
) -> tuple[np.ndarray, ...]:
    """Apply the Bellman operator to some rows, in NumPy or in JAX.

    Args:
        stage, order_sizes, reduce: As in `_backward`.
        next_values: `(the order a, rows, next supplies)`.

    Returns:
        The results of `reduce`, each of shape `(rows, the next arrival q[L-1], supplies)`.
    """
    xp, width = next_values.__array_namespace__(), next_values.shape[-1]
    costs_to_go = _extend_upward(stage, next_values) + stage.order_cost[:, None, None]
    transposed = stage.matrix.T.copy()
    by_arrival = [
        reduce(costs_to_go[..., arrival : arrival + width] @ transposed) for arrival in order_sizes
    ]
    least, *others = (xp.stack(parts, axis=1) for parts in zip(*by_arrival, strict=True))
    return least + stage.cost, *others


_backward_block_compiled = jax.jit(_backward_block, static_argnames=("order_sizes", "reduce"))


def forward_step(stage: Stage, box: StateBox, lead_time: int, choices: np.ndarray) -> ForwardStep:
    """Return the function that moves a distribution of the state on by one period.

    It works in float32, which is enough to estimate how often the edges of the box are reached.

    Args:
        stage, box, lead_time: The period.
        choices: The policy: for each state, the position of its order in `box.order_sizes`.
    """
    from scipy.sparse import coo_array

    size_count, width = len(box.order_sizes), len(box.net_stocks)
    matrix = np.where(stage.matrix < NEGLIGIBLE_MASS, 0, stage.matrix).astype(np.float32)
    if lead_time == 0:
        return lambda mass: mass @ matrix[supply_after_order(box, choices)]
    if lead_time == 1:
        rows = [
            _add_arrival(matrix[supply : supply + 1], box.order_sizes[choice])
            for supply, choice in enumerate(choices)
        ]
        transition = np.concatenate(rows)
        return lambda mass: mass @ transition

    # From a pair of the next arrival and the supply, to the next supply.
    moves = np.concatenate([_add_arrival(matrix, arrival) for arrival in box.order_sizes])
    choices_by_row = choices.reshape(-1, size_count * width)

    def step(mass: np.ndarray) -> np.ndarray:
        """Sort each row's mass by the order that is placed, which becomes the first axis of the
        next state, and multiply it by `moves`."""
        mass_by_row = mass.reshape(choices_by_row.shape)
        next_mass = np.empty((size_count, len(mass_by_row), width), np.float32)

        def fill(block: slice) -> None:
            has_mass = mass_by_row[block] > NEGLIGIBLE_MASS
            row_count = len(has_mass)
            rows, columns = np.nonzero(has_mass)
            new_rows = choices_by_row[block][has_mass] * row_count + rows
            entries = mass_by_row[block][has_mass], (new_rows, columns)
            by_order = coo_array(entries, (size_count * row_count, len(moves)))
            next_mass[:, block] = (by_order @ moves).reshape(size_count, row_count, width)

        _in_blocks(fill, len(mass_by_row), FORWARD_BLOCK_ROWS)
        return next_mass.reshape(mass.shape)

    return step


def _add_arrival(distributions: np.ndarray, arrival: int) -> np.ndarray:
    """Shift each row's distribution of net stock upward. What passes the top stays at the top."""
    top = distributions.shape[1] - 1
    shifted = np.pad(distributions, [(0, 0), (arrival, 0)])
    return np.column_stack([shifted[:, :top], shifted[:, top:].sum(1)])


def supply_after_order(box: StateBox, choices: np.ndarray) -> np.ndarray:
    """At lead time 0, return each state's position in `box.net_stocks` once its order is in."""
    width = len(box.net_stocks)
    return np.minimum(np.arange(width) + box.order_sizes.step * choices, width - 1)


def _in_blocks(work: Callable[[slice], None], rows: int, block_rows: int) -> None:
    """Call `work` on consecutive blocks of rows, on all cores. NumPy releases Python's lock."""
    blocks = [slice(start, start + block_rows) for start in range(0, rows, block_rows)]
    if len(blocks) == 1:
        work(blocks[0])
        return
    with ThreadPoolExecutor(core_count()) as pool:
        list(pool.map(work, blocks))  # reading the results raises any error
