"""The optimal policy, with the queue in sight, by relative value iteration in float64."""

import math
from typing import NamedTuple

import numpy as np

from jaxinv.exact.bellman import Box, Stage, best_choices, forward, least_costs, supply_after
from jaxinv.exact.formulas import backlog_level, newsvendor_level
from jaxinv.exact.period import EXACT_MEMORY, check_memory, in_float64, period_bytes
from jaxinv.model import System
from jaxinv.model.checks import Progress, check_count, check_range, warn
from jaxinv.model.display import Frame, briefly, numbers_of
from jaxinv.model.system import unserved_cost
from jaxinv.policies import Table

DAMPING = 0.1  # the chance of standing still, so that a periodic chain converges too
STATE_BYTES = 32  # at the peak: a value, a choice, a saving, and a probability with its copies
FEW_STATES = 50_000  # up to so many, a roomy box costs nothing
CUT_SHARE = 0.25  # of the tolerance, which the truncation may take


@briefly
class Solution(NamedTuple):
    """The optimal long-run profit lies from `lower` to `upper`.

    Value iteration bounds it, converged or not, for orders up to `max_order` and net stock in
    `net_range`; `profit` is the midpoint. `truncation` estimates what those limits cost, and is
    added to `upper`.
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


def _first_box(system: System, tolerance: float) -> Box:
    """A guess. No optimal policy lifts the position past the backlog level at a dear cost."""
    demand, patience, lead_time = system.demand, float(system.patience), system.lead_time
    holding, mean = float(system.holding), float(demand.mean)
    dear = max(float(system.price), float(system.backorder_cost)) + lead_time * holding
    covered, level = demand.over(lead_time + 1), backlog_level(system, dear) + 3
    queue = math.ceil(patience * (covered.quantile(1 - 1e-8) - covered.mean) + 8 * patience**0.5)
    if lead_time <= 1:
        return Box(range(-queue, level), range(queue + level))
    # With lost sales no order passes the one-period newsvendor level; a queue adds to it.
    plain = max(newsvendor_level(demand, unserved_cost(system), holding), math.ceil(mean))
    most = plain + 1 + math.ceil(patience * max(demand.quantile(1 - 1e-6) - plain, 0))
    if (roomy := Box(range(-queue, level), range(most + 1))).states(lead_time) <= FEW_STATES:
        return roomy
    # Long before it arrives, demand has taken most of a position; and late orders are steady.
    rare = min(max(tolerance / dear, 1e-10), 1e-3)
    top = max(level - demand.over(lead_time).quantile(rare), demand.quantile(1 - rare))
    queue = math.ceil(patience * (covered.quantile(1 - rare) - covered.mean))
    most = min(most, math.ceil(mean - 0.35 * math.log10(rare) * demand.variance**0.5))
    return Box(range(-queue, min(top, level)), range(most + 1))


def _wider(box: Box, values: np.ndarray, binds: np.ndarray) -> tuple[Box, np.ndarray]:
    """The box, and how to pad its values, where the bottom, the top and the largest order bind."""
    below, above = (int(x) * (len(box.net) // 6 + 2) for x in binds[:2])
    more = int(binds[2]) * (len(box.sizes) // 8 + 1)
    sizes = range(0, (len(box.sizes) + more) * box.sizes.step, box.sizes.step)
    padding = np.array([(0, more)] * (values.ndim - 1) + [(below, above)])
    return Box(range(box.net.start - below, box.net.stop + above), sizes), padding


def _check_fits(system: System, box: Box, memory: int) -> None:
    states = box.states(system.lead_time)
    needed = STATE_BYTES * states + 2 * period_bytes(system.demand, box.net)
    needed += 8.0 * len(box.sizes) * len(box.net) ** 2 * (system.lead_time > 1)
    instead = "a search (optimize) instead: the capped or the neural family comes closest"
    check_memory("the optimal control problem", states, needed, memory, instead)


def _sweep(stage: Stage, box: Box, lead_time: int, values: np.ndarray) -> tuple[float, float]:
    """Improve `values` in place; the least cost a period lies between the two results."""
    change = least_costs(stage, box, lead_time, values)
    change -= values
    low, high = change.min(), change.max()
    change -= low
    change *= 1 - DAMPING
    values += change
    return float(low), float(high)


def _limits_cost(
    system: System, stage: Stage, box: Box, choices: np.ndarray, saving: np.ndarray, steps: int
) -> np.ndarray:
    """What the bottom, the top and the largest order cost a period, in the long run."""
    usual = min(round(float(system.demand.mean)), box.sizes[-1], box.net.stop - 2)
    mass = np.zeros(choices.shape, np.float32)
    mass[(usual // box.sizes.step,) * (mass.ndim - 1) + (usual - box.net.start,)] = 1
    step = forward(stage, box, system.lead_time, choices)
    for _ in range(steps):
        mass *= DAMPING
        mass += step(mass) * np.float32(1 / DAMPING - 1)
    supplies = mass.reshape(-1, len(box.net)).sum(0, dtype=float)
    if system.lead_time == 0:
        supplies = np.bincount(supply_after(box, choices), supplies, len(supplies))
    # Each further unit would save less than the last, and as many are wanted as demand varies.
    further = (1 + system.demand.variance**0.5) * np.vdot(mass, saving)
    return np.array([supplies @ stage.cut, supplies[-1] * stage.excess[0], further])


def solve(
    system: System,
    *,
    tolerance: float = 1e-6,
    max_sweeps: int = 20_000,
    memory: int = EXACT_MEMORY,
    progress: Progress | None = None,
) -> Solution:
    """The best of all policies that see the queue, and its long-run profit within `tolerance`.

    States that the best policy all but never reaches are left out, so a looser tolerance needs
    less memory. Raises `TooLargeError` if the problem would not fit in `memory` bytes, and warns
    if `max_sweeps` did not suffice. `progress` is called with the sweeps done since its last call.
    """
    check_range("tolerance", tolerance, 1e-12, 1e12)
    check_count("max_sweeps", max_sweeps, 1, 10**9)
    if system.demand.mean == 0:
        raise ValueError("there is no demand: the best policy is to order nothing")
    system, lead_time = in_float64(system), system.lead_time
    box, goal = _first_box(system, tolerance), (1 - CUT_SHARE) * tolerance
    _check_fits(system, box, memory)
    values, in_all = np.zeros(box.shape(lead_time)), 0
    while True:
        stage, sweeps, low, high = Stage.of(system, box), 0, -np.inf, np.inf
        while high - low > goal and sweeps < max_sweeps:
            (low, high), sweeps = _sweep(stage, box, lead_time, values), sweeps + 1
            if progress is not None:
                progress(1)
        in_all += sweeps
        choices, saving = best_choices(stage, box, lead_time, values)[1:]
        steps = max(in_all // 3, 3 * lead_time + 8)
        limits = _limits_cost(system, stage, box, choices, saving, steps)
        if high - low > goal or limits.sum() <= CUT_SHARE * tolerance:
            break
        del choices, saving
        box, padding = _wider(box, values, limits > CUT_SHARE * tolerance / 3)
        _check_fits(system, box, memory)
        values = np.pad(values, padding, "reflect", reflect_type="odd")

    revenue, cost = float(system.price * system.demand.mean), (low + high) / 2
    solution = Solution(
        profit=revenue - cost,
        cost=cost,
        lower=revenue - high,
        upper=revenue - low + float(limits.sum()),
        policy=Table(np.ascontiguousarray(choices.T), box.net.start, lead_time),
        states=values.size,
        sweeps=in_all,
        converged=high - low <= goal,
        max_order=box.sizes[-1],
        net_range=(box.net.start, box.net.stop - 1),
        truncation=float(limits.sum()),
    )
    if not solution.converged:
        warn(
            f"value iteration has not converged after {max_sweeps:,} sweeps, as the system "
            f"mixes slowly; the profit is from {solution.lower:.6g} to {solution.upper:.6g}"
        )
    return solution
