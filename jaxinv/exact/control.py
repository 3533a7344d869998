"""The optimal policy, with the queue in sight, by relative value iteration in float64.

A state is the orders on their way, newest first, and then `y`: net stock after the next arrival.
Demand touches `y` alone, so a sweep is a shift along that axis and a small matrix product.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.exact.formulas import backlog_level, newsvendor_level
from jaxinv.exact.period import (
    EXACT_MEMORY,
    check_memory,
    in_float64,
    left_and_short,
    period_bytes,
    period_matrix,
)
from jaxinv.model import System
from jaxinv.model.checks import Progress, Values, check_count, check_range, warn
from jaxinv.model.display import Frame, briefly, numbers_of
from jaxinv.model.system import cost_of, unserved_cost
from jaxinv.policies import Table

T = TypeVar("T")
_Sweeps = tuple[Array, Array, Array, Array]  # values, the bounds on the cost, and how many
DAMPING = 0.1  # the chance of standing still, so that a periodic chain converges too
STATE_BYTES = 96


@briefly
class Solution(NamedTuple):
    """The optimal long-run profit lies from `lower` to `upper`; `profit` is their midpoint.

    The bounds hold, converged or not, for the truncated system: orders up to `max_order`, and
    net stock in `net_range`. `truncation` estimates the profit that this truncation can shift.
    """

    profit: float
    cost: float
    lower: float
    upper: float
    policy: Table
    states: int
    sweeps: int
    converged: bool
    max_order: int
    net_range: tuple[int, int]
    truncation: float

    def to_frame(self) -> Frame:
        return numbers_of(self)


class _Box(NamedTuple):
    """The truncation."""

    net: range
    max_order: int

    def shape(self, lead_time: int) -> tuple[int, ...]:
        return (self.max_order + 1,) * max(lead_time - 1, 0) + (len(self.net),)


class _Problem(NamedTuple):
    matrix: Values  # [y, closing net stock]
    cost: Values  # [y]
    excess: Values  # [max_order]: the charge for 1, 2, ... units past the top of the range


def _backup(
    problem: _Problem, values: Array, lead_time: int, pick: Callable[..., T], *tables: Array
) -> T:
    """For each state, `pick(cost of each order, *the state's entries in tables)`.

    Orders lie along the first axis of what `pick` gets.
    """
    size, orders = len(problem.cost), len(problem.excess) + 1

    def extended(values: Array) -> Array:
        return jnp.concatenate([values, values[..., -1:] + problem.excess], -1)

    def period(values: Array) -> Array:
        return values @ problem.matrix.T + problem.cost

    arrivals = np.arange(orders)[:, None] + np.arange(size)
    if lead_time == 0:
        return pick(extended(period(values))[arrivals], *tables)
    ahead = extended(values)
    if lead_time == 1:
        return pick(period(ahead[arrivals]), *tables)

    def given_arrival(given: tuple[Array, ...]) -> T:
        return pick(period(lax.dynamic_slice_in_dim(ahead, given[0], size, -1)), *given[1:])

    results = lax.map(given_arrival, (np.arange(orders), *(jnp.moveaxis(x, -2, 0) for x in tables)))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), results)


@partial(jax.jit, static_argnames="lead_time", donate_argnames="values")
def _sweep(
    problem: _Problem, values: Array, tolerance: float, most: int, lead_time: int
) -> _Sweeps:
    """Sweep until the bounds on the least cost are within `tolerance`, or `most` times."""

    def sweep(carry: _Sweeps) -> _Sweeps:
        values, _, _, count = carry
        change = _backup(problem, values, lead_time, lambda costs: costs.min(0)) - values
        low, high = change.min(), change.max()
        return values + (1 - DAMPING) * (change - low), low, high, count + 1

    start = values, jnp.array(-jnp.inf, float), jnp.array(jnp.inf, float), jnp.int32(0)
    return lax.while_loop(lambda c: (c[2] - c[1] > tolerance) & (c[3] < most), sweep, start)


@partial(jax.jit, static_argnames="lead_time")
def _greedy(
    problem: _Problem,
    values: Array,
    typical: tuple[int, ...],
    steps: Values,
    has_queue: Array,
    lead_time: int,
) -> tuple[Array, Array, Array]:
    """The best orders; and under them, the distribution of `y` and the mean saving from the last
    unit that the largest order allows, which bounds what a further unit could save."""

    def pick(costs: Array) -> tuple[Array, Array]:
        best = costs.min(0)
        least = jnp.argmax(costs <= best + 1e-12 * (1 + abs(best)), 0)  # ties: order less
        return least.astype(jnp.int32), jnp.maximum(costs[-2] - costs[-1], 0)

    orders, saving = _backup(problem, values, lead_time, pick)

    # With no queue to cut, a policy that stays clear of both limits everywhere needs no weighing.
    position = sum(jnp.indices(values.shape, jnp.int32, sparse=True)) + orders
    is_clear = (saving.max() == 0) & (
        jnp.where(orders > 0, position, 0).max() < len(problem.cost) - 1
    )
    steps = jnp.where(is_clear & ~has_queue, 0, steps)

    def follow(costs: Array, orders: Array) -> Array:
        chosen = lax.broadcasted_iota(jnp.int32, costs.shape, 0) == orders
        return jnp.where(chosen, costs, 0).sum(0)

    # A distribution moves forward by the transpose of the step that takes values back.
    forward = jax.vjp(lambda v: _backup(problem, v, lead_time, follow, orders), values)[1]
    start = jnp.zeros_like(values).at[typical].set(1)
    mass = lax.fori_loop(0, steps, lambda _, x: DAMPING * x + (1 - DAMPING) * forward(x)[0], start)
    supply = jnp.arange(mass.shape[-1]) + (orders if lead_time == 0 else 0)
    supplies = (
        jnp.zeros(mass.shape[-1]).at[supply].add(mass.reshape(-1, len(supply)).sum(0), mode="clip")
    )
    return orders, supplies, (mass * saving).sum()


def _first_box(system: System) -> _Box:
    """A guess. No optimal policy lifts the position past the backlog level at a dear cost."""
    demand, patience, lead_time = system.demand, float(system.patience), system.lead_time
    holding = float(system.holding)
    dear = max(float(system.price), float(system.backorder_cost)) + lead_time * holding
    covered = demand.over(lead_time + 1)
    queue = math.ceil(patience * (covered.quantile(1 - 1e-8) - covered.mean) + 8 * patience**0.5)
    net = range(-queue, backlog_level(system, dear) + 3)
    if lead_time <= 1:
        return _Box(net, len(net) - 1)
    # With lost sales no order passes the one-period newsvendor level; a queue adds to it.
    plain = max(newsvendor_level(demand, unserved_cost(system), holding), math.ceil(demand.mean))
    return _Box(net, plain + 1 + math.ceil(patience * max(demand.quantile(1 - 1e-6) - plain, 0)))


def _solve_in(
    system: System, box: _Box, tolerance: float, max_sweeps: int, progress: Progress | None
) -> tuple[Solution, np.ndarray]:
    """Solve the truncated problem, and estimate what its bottom, top and largest order shift."""
    demand, lead_time, holding = system.demand, system.lead_time, float(system.holding)
    period = period_matrix(demand, float(system.patience), box.net)
    left, short = left_and_short(demand, np.asarray(box.net))
    # What the truncation removes is charged for, so that no policy gains by it.
    per_dropped = float(system.price) + (lead_time + 2) * (float(system.backorder_cost) + holding)
    per_excess = holding * (1 + len(box.net) / demand.mean)
    stay = system.patience * short
    cost = cost_of(system, short - stay, left, stay) + per_dropped * period.dropped
    problem = _Problem(period.matrix, cost, per_excess * np.arange(1, box.max_order + 1))

    shape = box.shape(lead_time)
    at_once = max(4 * 10**9 // (math.prod(shape) * len(box.net) * (box.max_order + 1)), 1)
    values, sweeps, low, high = jnp.zeros(shape, float), 0, -np.inf, np.inf
    while high - low > tolerance and sweeps < max_sweeps:
        most = min(at_once, max_sweeps - sweeps)
        values, *numbers = _sweep(problem, values, tolerance, most, lead_time)
        low, high, done = (number.item() for number in numbers)
        sweeps += done
        if progress is not None:
            progress(done)

    usual = min(round(float(demand.mean)), box.max_order, box.net.stop - 2)
    typical = (usual,) * (len(shape) - 1) + (usual - box.net.start,)
    orders, supplies, saving = jax.device_get(
        _greedy(
            problem,
            values,
            typical,
            max(sweeps // 3, 3 * lead_time + 8),
            system.patience > 0,
            lead_time,
        )
    )
    shifts = np.array([per_dropped * supplies @ period.dropped, per_excess * supplies[-1], saving])
    revenue = float(system.price * demand.mean)
    solution = Solution(
        profit=revenue - (low + high) / 2,
        cost=(low + high) / 2,
        lower=revenue - high,
        upper=revenue - low,
        policy=Table(np.ascontiguousarray(orders.T), box.net.start, lead_time),
        states=math.prod(shape),
        sweeps=sweeps,
        converged=high - low <= tolerance,
        max_order=box.max_order,
        net_range=(box.net.start, box.net.stop - 1),
        truncation=float(shifts.sum()),
    )
    return solution, shifts


def solve(
    system: System,
    *,
    tolerance: float = 1e-6,
    max_sweeps: int = 20_000,
    memory: int = EXACT_MEMORY,
    progress: Progress | None = None,
) -> Solution:
    """The best of all policies that see the queue, and its long-run profit within `tolerance`.

    The truncation is widened until it shifts the profit by less than `tolerance`. Raises
    `TooLargeError` if the problem would not fit in `memory` bytes, and warns if `max_sweeps` did
    not suffice. `progress` is called with the sweeps done since its last call.
    """
    check_range("tolerance", tolerance, 1e-12, 1e12)
    check_count("max_sweeps", max_sweeps, 1, 10**9)
    if system.demand.mean == 0:
        raise ValueError("there is no demand: the best policy is to order nothing")
    system = in_float64(system)
    box = _first_box(system)
    while True:
        states = math.exp(min(sum(map(math.log, box.shape(system.lead_time))), 600))
        needed = STATE_BYTES * states + 2 * period_bytes(system.demand, box.net)
        instead = "a search (optimize) instead: the capped or the neural family comes closest"
        check_memory("the optimal control problem", states, needed, memory, instead)
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            solution, shifts = _solve_in(system, box, tolerance, max_sweeps, progress)
        if not solution.converged:
            warn(
                f"value iteration has not converged after {max_sweeps:,} sweeps, as the system "
                f"mixes slowly; the profit is from {solution.lower:.6g} to {solution.upper:.6g}"
            )
        if solution.truncation <= tolerance or not solution.converged:
            return solution
        below, above, more = (int(binds) for binds in shifts > tolerance / 3)
        room = len(box.net) // 3 + 2
        net = range(box.net.start - below * room, box.net.stop + above * room)
        box = _Box(net, box.max_order + more * (box.max_order // 5 + 1))
