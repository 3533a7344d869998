"""The Markov chain of a stationary policy.

A distribution is a matrix `[pipeline, net stock]`, over only those pipelines that probability
reaches. A step moves each entry to its next pipeline and supply, which is deterministic, and
then multiplies by the one-period matrix.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import (
    MAX_PERIODS,
    MAX_UNITS,
    Progress,
    check_count,
    needs_values,
    warn,
)
from jaxinv.core.demand import Demand
from jaxinv.core.grid import Grid
from jaxinv.core.model import Budget
from jaxinv.core.policy import Policy, ordered
from jaxinv.exact.chain import difference, settled
from jaxinv.exact.histories import for_each_row
from jaxinv.exact.memory import EXACT_MEMORY, check_memory
from jaxinv.exact.results import Stationary
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.agents import stable_by_its_supply, whole_order
from jaxinv.models.backorder.exact.period import (
    in_float64,
    left_and_short,
    period_bytes,
    period_matrix,
)
from jaxinv.models.backorder.prices import cost_of
from jaxinv.models.backorder.state import checked_start
from jaxinv.models.backorder.supplier import Supplier
from jaxinv.models.backorder.system import LOTS, ORDER_COST, check_suits
from jaxinv.simulate import tuning
from jaxinv.simulate.job import one_policy
from jaxinv.simulate.outline import MAX_STATE

T = TypeVar("T")
ENTRY_BYTES = 64  # tables, distributions and their temporaries
FAINT = 1e-15  # a pipeline that no state feeds with this much probability is left out
MAX_LEAK = 1e-9  # of probability in a period, past the range or to pipelines left out
PILOT_PATHS = 32


class _TooNarrowError(Exception):
    """Probability leaks past the range of net stock: (below, above)."""


@tuning.compiled
def _decide_batch(policy: Grid[Policy], supplier: Supplier, states: State) -> tuple[Array, Array]:
    rule = policy.first
    orders, overshoots = jax.vmap(
        lambda x: (whole_order(rule, ordered(rule, x)), jnp.int32(rule.overshoot(x)))
    )(states)
    return supplier.rounded(orders), overshoots


def _decide(policy: Grid[Policy], supplier: Supplier, states: State) -> tuple[np.ndarray, ...]:
    """The order and the overshoot in each state. A fraction gives an order of -1."""

    def some(rows: np.ndarray) -> tuple[Array, Array]:
        return _decide_batch(policy, supplier, jax.tree.map(lambda x: np.int32(x[rows]), states))

    return tuple(map(np.asarray, for_each_row(some, len(states.on_hand))))


def _check_orders(orders: np.ndarray) -> None:
    if ((orders < 0) | (orders > MAX_UNITS)).any():
        raise ValueError(
            f"an order was negative, too large or had a fraction: orders must be whole numbers "
            f"from 0 to {MAX_UNITS:,}"
        )


def _expected(demand: Demand, supplies: np.ndarray) -> np.ndarray:
    """For each supply: the stock left, the unserved, the new among them, and the chance of any."""
    (left, short), more = left_and_short(demand, supplies), left_and_short(demand, supplies + 1)[1]
    return np.array([left, short, short + np.minimum(supplies, 0), short - more])


class _Chain:
    """The chain after its first period, from when on stock and queue are never both positive."""

    def __init__(self, system: System, policy: Grid[Policy], net: range, memory: int) -> None:
        self.system, self.policy, self.net, self.memory = system, policy, net, memory
        phases, self.phase = system.demand.phases, 0  # all probability is in the same period
        self.periods = [period_matrix(x, float(system.patience), net) for x in phases]
        self.rows: dict[bytes, int] = {}
        self.pipelines = np.zeros((0, system.lead_time + 1), np.int32)  # each ends in its phase
        self.orders = self.overshoots = np.zeros((0, len(net)), np.int32)
        self.targets = np.zeros((0, len(net)), np.int64)  # flat (pipeline, supply); -1 if unknown
        self.leaks = np.zeros(3)  # below, above, and to pipelines left out
        self.expected = [_expected(x, np.asarray(net)) for x in phases]
        self.last = np.zeros(4)  # those of the last step

    def states(self, rows: np.ndarray, columns: np.ndarray) -> State:
        net = (columns + self.net.start).astype(np.int32)
        return State(
            np.maximum(net, 0),
            np.maximum(-net, 0),
            self.pipelines[rows, :-1],
            self.pipelines[rows, -1],
        )

    def _rows_of(self, pipelines: np.ndarray) -> np.ndarray:
        """Look pipelines up, adding the new ones with the policy's decisions there."""
        known, width = len(self.rows), len(self.net)
        keys = (pipeline.tobytes() for pipeline in pipelines)
        rows = np.array([self.rows.setdefault(key, len(self.rows)) for key in keys], np.int64)
        if len(self.rows) == known:
            return rows
        _check_size(len(self.rows) * width, self.system, self.net, self.memory)
        found, first = np.unique(rows, return_index=True)
        self.pipelines = np.concatenate([self.pipelines, pipelines[first[found >= known]]])
        entries = np.arange(known * width, len(self.rows) * width)
        decided = _decide(
            self.policy, self.system.supplier, self.states(*np.divmod(entries, width))
        )
        orders, overshoots = (x.reshape(-1, width) for x in decided)
        self.orders = np.concatenate([self.orders, orders])
        self.overshoots = np.concatenate([self.overshoots, overshoots])
        self.targets = np.concatenate([self.targets, np.full(orders.shape, -1)])
        return rows

    def _targets_of(self, states: State, orders: np.ndarray) -> np.ndarray:
        """Where the order and the arrival lead; -2 for a supply past the range."""
        _check_orders(orders)
        moved = np.column_stack([states.pipeline, orders, (states.period + 1) % len(self.periods)])
        moved = moved.astype(np.int32)
        supply = states.on_hand - states.backorders + moved[:, 0]
        targets = self._rows_of(moved[:, 1:]) * len(self.net) + supply - self.net.start
        return np.where(supply < self.net.stop, targets, -2)

    def begin(self, start: State) -> np.ndarray:
        """The distribution one period after `start`."""
        states = jax.tree.map(lambda x: np.asarray(x)[None], start)
        self.phase = int(start.period) % len(self.periods)
        targets = self._targets_of(states, _decide(self.policy, self.system.supplier, states)[0])
        return self._close(targets, np.ones(1))

    def step(self, distribution: np.ndarray) -> np.ndarray:
        new = np.nonzero((self.targets[: len(distribution)] == -1) & (distribution > FAINT))
        if len(new[0]):
            targets = self._targets_of(self.states(*new), self.orders[new])
            self.targets[new] = targets
        return self._close(self.targets[: len(distribution)].ravel(), distribution.ravel())

    def season(self, distribution: np.ndarray) -> np.ndarray:
        for _ in self.periods:
            distribution = self.step(distribution)
        return distribution

    def _close(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        moved = np.bincount(targets + 2, weights, self.targets.size + 2)
        supplies = moved[2:].reshape(self.targets.shape)
        supply, period = supplies.sum(0), self.periods[self.phase]
        self.leaks = np.array([supply @ period.dropped, moved[0], moved[1]])
        if (self.leaks[:2] > MAX_LEAK).any():
            raise _TooNarrowError(*(self.leaks[:2] > MAX_LEAK / 100))
        self.last = self.expected[self.phase] @ supply / supply.sum()
        self.phase = (self.phase + 1) % len(self.periods)
        return supplies @ (period.matrix / supply.sum())


def _settle(
    chain: _Chain, start: State, tolerance: float, max_steps: int, progress: Progress | None
) -> tuple[np.ndarray, float]:
    """The stationary distribution, and its estimated error."""
    selling = 1 - chain.system.demand.pmf[0] or 1  # nothing mixes faster than demand comes
    return settled(chain.season, chain.begin(start), tolerance, max_steps, progress, selling)


def _check_size(entries: float, system: System, net: range, memory: int) -> None:
    needed = (
        ENTRY_BYTES * entries
        + period_bytes(system.demand, net)
        + 8 * system.demand.length * len(net) ** 2
    )
    check_memory("this policy's chain", entries, needed, memory, "simulation (evaluate) instead")


def _pilot(system: System, policy: Grid[Policy], start: State) -> tuple[State, np.ndarray, int]:
    """A short simulation, in NumPy since the engine would take longer to compile.

    Returns:
        The states that it met, the order in each, and the largest supply.
    """
    rng, phases = np.random.default_rng(0), system.demand.phases
    state = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], PILOT_PATHS, 0), start)
    met: list[tuple[State, np.ndarray]] = []
    most = 0
    for _ in range(32 + min(int(system.warmup_periods()), 2_000) // 4):
        order = _decide(policy, system.supplier, state)[0]
        _check_orders(order)
        met.append((state, order))
        moved = np.column_stack([state.pipeline, order])
        pmf = np.asarray(phases[state.period[0] % len(phases)].pmf, float)
        supply = np.int64(state.on_hand) - state.backorders + moved[:, 0]
        net = (supply - rng.choice(len(pmf), PILOT_PATHS, p=pmf / pmf.sum())).clip(
            -MAX_STATE, MAX_STATE
        )
        waiting = rng.binomial(np.maximum(-net, 0), float(system.patience))
        state = State(np.maximum(net, 0), waiting, moved[:, 1:], state.period + 1)
        most = max(most, int(supply.max()))
    states, orders = jax.tree.map(lambda *x: np.concatenate(x), *met)
    return states, orders, most


def _guess_size(system: System, policy: Grid[Policy], start: State, memory: int) -> range:
    """A range of net stock, and a refusal if the chain is too large or does not exist."""
    states, orders, most = _pilot(system, policy, start)
    season = system.demand.length
    seasons, phase = np.divmod(states.period, season)
    later = np.random.default_rng(0).integers(4_000, size=len(phase))
    for period in phase, later * season + phase, (MAX_PERIODS // season - seasons) * season + phase:
        if (_decide(policy, system.supplier, states._replace(period=period))[0] != orders).any():
            raise ValueError("this policy looks at the period, so it has no stationary chain")
    net = states.on_hand - states.backorders
    low, high = int(net.min(initial=0)), max(most, int(net.max()))
    guess = range(2 * low - (6 if system.patience > 0 else 0), high + high // 4 + 3)
    shares = np.unique(orders, return_counts=True)[1] / len(net)
    likely_orders = np.exp(-shares @ np.log(shares))
    pipelines = np.exp(min(system.lead_time * np.log(2 * likely_orders - 1), 600))
    _check_size(system.demand.length * pipelines * len(guess), system, guess, memory)
    return guess


def _on_chain(
    work: Callable[[_Chain, State], T],
    system: System,
    policy: Policy,
    start: State | None,
    memory: int,
) -> T:
    """Do `work` on the chain, widening its range until the truncation does not bind."""
    rule = Grid.whole(policy.in_whole_units())
    start = checked_start(start, system.lead_time)
    stable = stable_by_its_supply(system.single(), rule.first)
    if stable is not None and not stable:
        raise ValueError("under this policy the queue or the stock grows without bound")
    net = _guess_size(system, rule, start, memory)
    while True:
        try:
            return work(_Chain(system, rule, net, memory), start)
        except _TooNarrowError as narrow:
            below, above = (int(side) * (len(net) // 2 + 4) for side in narrow.args)
            net = range(net.start - below, net.stop + above)
            _check_size(len(net), system, net, memory)


def long_run(system: System, policy: Policy, start: State | None, budget: Budget) -> Stationary:
    """`stationary` for `System`: settle the chain on net stock, and average over one more season.

    Of the unserved, the share `patience` waits and the rest are lost, which gives sales and cost.
    """
    tolerance, max_steps, memory, progress = budget

    def work(chain: _Chain, start: State) -> Stationary:
        distribution, error = _settle(chain, start, tolerance, max_steps, progress)
        parts, expected = [], np.zeros(4)
        for _ in chain.periods:
            held = np.nonzero(distribution > 0)
            parts.append((*held, distribution[held] / len(chain.periods)))
            distribution = chain.step(distribution)
            expected += chain.last / len(chain.periods)
        rows, columns, probability = map(np.concatenate, zip(*parts, strict=True))
        on_hand, unserved, delayed, stockouts = expected
        overshoots = chain.overshoots[rows, columns]
        mean, patience = float(system.demand.mean), float(system.patience)
        backorders, lost = patience * unserved, (1 - patience) * unserved
        orders = float(probability @ (chain.orders[rows, columns] > 0))
        cost = float(cost_of(in_float64(system), lost, on_hand, backorders, orders))
        sales = mean - lost
        counts = {"order": sales, "orders": orders, "demand": mean, "sales": sales, "lost": lost}
        counts |= {"delayed": delayed, "stockouts": stockouts, "on_hand": on_hand}
        counts |= {"backorders": backorders, "overshoot": probability @ overshoots}
        return Stationary(
            averages={name: float(x) for name, x in counts.items()},
            profit=float(system.price) * mean - cost,
            cost=cost,
            fill_rate=float(max(1 - lost / mean, 0)) if mean else 1.0,
            on_hand=float(on_hand),
            immediate_fill_rate=float(max(1 - delayed / mean, 0)) if mean else 1.0,
            cycle_service=float(max(1 - stockouts, 0)),
            backorders=float(backorders),
            lost=float(lost),
            overshoot=float(counts["overshoot"]),
            states=chain.states(rows, columns),
            probability=probability,
            overshoots=overshoots,
            leak=float(chain.leaks.sum()),
            error=float(error),
            converged=bool(error < tolerance),
        )

    return _on_chain(work, system, policy, start, memory)


@needs_values
def distance_to_stationarity(
    system: System,
    policy: Policy,
    periods: int,
    *,
    start: State | None = None,
    memory: int = EXACT_MEMORY,
) -> np.ndarray:
    """The total variation distance after 1, 2, ..., `periods` periods, right to about 1e-8.

    Propositions 7 and 9 prove that it falls geometrically.
    """
    check_count("periods", periods, 1, 10**6)
    check_suits(system, "the distance to stationarity", ORDER_COST, LOTS)
    one_policy(policy, system)  # refuses a grid, and a policy for another lead time

    def work(chain: _Chain, start: State) -> np.ndarray:
        limit, error = _settle(chain, start, 1e-9, 50_000, None)
        if error >= 1e-9:
            warn("the stationary distribution has not converged")
        distribution, distances = chain.begin(start), []
        for _ in range(periods):
            distances.append(np.abs(difference(distribution, limit)).sum() / 2)
            distribution = chain.step(distribution)
        return np.array(distances)

    return _on_chain(work, system, policy, start, memory)
