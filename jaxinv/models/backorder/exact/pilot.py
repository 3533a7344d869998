"""What `chain` needs to know before it starts: the policy's orders, and the size of its chain.

The chain is computed on a finite range of net stock, and its size grows exponentially with the lead
time. A short pilot simulation suggests the range, and shows how varied the policy's orders are. A
chain that is far too large is thus refused at once, and not after it has filled the memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_PERIODS, MAX_UNITS
from jaxinv.core.grid import Grid
from jaxinv.core.policy import Policy, call_order
from jaxinv.exact.memory import check_memory
from jaxinv.exact.rows import map_rows
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.agents import whole_order
from jaxinv.models.backorder.exact.period import period_bytes
from jaxinv.models.backorder.supplier import Supplier
from jaxinv.simulate import tuning
from jaxinv.simulate.signature import MAX_STATE

# The size of the pilot is a judgement, as are the margins in `guess_net_stocks`. They affect only
# the time taken, since `chain` widens a range that turns out to be too narrow.
PILOT_PATHS = 32
MIN_PILOT_PERIODS, MAX_PILOT_WARMUP = 32, 2_000  # it adds a quarter of the system's warm-up
STATE_BYTES = 64  # an estimate: a state's order, overshoot, target and probability, with copies


@tuning.compiled
def _decide_batch(policy: Grid[Policy], supplier: Supplier, states: State) -> tuple[Array, Array]:
    rule = policy.first

    def decide_one(state: State) -> tuple[Array, Array]:
        return whole_order(rule, call_order(rule, state)), jnp.int32(rule.overshoot(state))

    orders, overshoots = jax.vmap(decide_one)(states)
    return supplier.rounded(orders), overshoots


def decide(
    policy: Grid[Policy], supplier: Supplier, states: State
) -> tuple[np.ndarray, np.ndarray]:
    """Return the order and the overshoot in each state. An order with a fraction becomes -1."""

    def decide_rows(rows: np.ndarray) -> tuple[Array, Array]:
        batch = jax.tree.map(lambda array: np.int32(array[rows]), states)
        return _decide_batch(policy, supplier, batch)

    orders, overshoots = map_rows(decide_rows, len(states.on_hand))
    return np.asarray(orders), np.asarray(overshoots)


def check_orders(orders: np.ndarray) -> None:
    """Raise `ValueError` unless all these orders, which the policy really places, are valid."""
    if ((orders < 0) | (orders > MAX_UNITS)).any():
        raise ValueError(
            f"an order was negative, too large or had a fraction: orders must be whole numbers "
            f"from 0 to {MAX_UNITS:,}"
        )


def check_chain_fits(states: float, system: System, net_stocks: range, memory: int) -> None:
    """Raise `TooLargeError` if this many states, with the period matrices, exceed `memory`."""
    matrices = 8 * system.demand.length * len(net_stocks) ** 2
    needed = STATE_BYTES * states + period_bytes(system.demand, net_stocks) + matrices
    check_memory("this policy's chain", states, needed, memory, "simulation (evaluate) instead")


def guess_net_stocks(system: System, policy: Grid[Policy], start: State, memory: int) -> range:
    """Guess the range of net stock that the policy's chain needs, from a pilot simulation.

    Raises:
        TooLargeError: If the chain looks too large for `memory`.
        ValueError: If the policy depends on the period, beyond the position in the season.
    """
    pilot = _simulate(system, policy, start)
    _check_ignores_the_period(system, policy, pilot)

    net_stock = pilot.states.on_hand - pilot.states.backorders
    lowest, highest = int(net_stock.min(initial=0)), max(pilot.largest_supply, int(net_stock.max()))
    queue_margin = 6 if system.patience > 0 else 0
    net_stocks = range(2 * lowest - queue_margin, highest + highest // 4 + 3)

    # The exponential of the orders' entropy is the effective number of different orders. Rare ones
    # are taken to double it, and a pipeline holds `lead_time` orders.
    shares = np.unique(pilot.orders, return_counts=True)[1] / len(pilot.orders)
    order_count = 2 * np.exp(-shares @ np.log(shares)) - 1
    pipelines = np.exp(min(system.lead_time * np.log(order_count), 600))  # capped, to fit a float
    states = system.demand.length * pipelines * len(net_stocks)
    check_chain_fits(states, system, net_stocks, memory)
    return net_stocks


class _Pilot(NamedTuple):
    """Every state that the pilot visited, the order placed in each, and the largest supply."""

    states: State
    orders: np.ndarray
    largest_supply: int


def _simulate(system: System, policy: Grid[Policy], start: State) -> _Pilot:
    """Simulate a few short sample paths from `start`, with a fixed seed.

    It is written in NumPy, since the engine would take longer to compile than this takes to run.
    """
    rng, demands = np.random.default_rng(0), system.demand.phases
    state = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], PILOT_PATHS, 0), start)
    visited: list[tuple[State, np.ndarray]] = []
    largest_supply = 0
    for _ in range(MIN_PILOT_PERIODS + min(int(system.warmup_periods()), MAX_PILOT_WARMUP) // 4):
        order, _ = decide(policy, system.supplier, state)
        check_orders(order)
        visited.append((state, order))

        pipeline = np.column_stack([state.pipeline, order])
        supply = np.int64(state.on_hand) - state.backorders + pipeline[:, 0]
        pmf = np.asarray(demands[state.period[0] % len(demands)].pmf, float)
        demand = rng.choice(len(pmf), PILOT_PATHS, p=pmf / pmf.sum())
        net_stock = (supply - demand).clip(-MAX_STATE, MAX_STATE)
        backorders = rng.binomial(np.maximum(-net_stock, 0), float(system.patience))
        state = State(np.maximum(net_stock, 0), backorders, pipeline[:, 1:], state.period + 1)
        largest_supply = max(largest_supply, int(supply.max()))
    states, orders = jax.tree.map(lambda *by_period: np.concatenate(by_period), *visited)
    return _Pilot(states, orders, largest_supply)


def _check_ignores_the_period(system: System, policy: Grid[Policy], pilot: _Pilot) -> None:
    """Raise `ValueError` if the pilot's orders change when its states move to other seasons."""
    length = system.demand.length
    seasons, phase = np.divmod(pilot.states.period, length)
    random_seasons = np.random.default_rng(0).integers(4_000, size=len(phase))
    last_seasons = MAX_PERIODS // length - seasons
    for other_seasons in 0, random_seasons, last_seasons:
        moved = pilot.states._replace(period=other_seasons * length + phase)
        orders, _ = decide(policy, system.supplier, moved)
        if (orders != pilot.orders).any():
            raise ValueError("this policy looks at the period, so it has no stationary chain")
