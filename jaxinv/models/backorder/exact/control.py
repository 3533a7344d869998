"""The optimal policy, with the queue in sight, by relative value iteration in float64."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxinv.core.model import Budget
from jaxinv.exact.control import DAMPING
from jaxinv.exact.memory import check_memory
from jaxinv.exact.results import Solution
from jaxinv.models.backorder import System, Table, Timetable
from jaxinv.models.backorder.exact.bellman import (
    Box,
    Stage,
    best_choices,
    forward,
    least_costs,
    supply_after,
)
from jaxinv.models.backorder.exact.formulas import newsvendor_level
from jaxinv.models.backorder.exact.period import in_float64, period_bytes
from jaxinv.models.backorder.prices import unserved_cost

STATE_BYTES = 32  # at the peak: a value, a choice, a saving, and a probability with its copies
FEW_STATES = 50_000  # up to so many, a roomy box costs nothing
CUT_SHARE = 0.25  # of the tolerance, which the truncation may take


def _first_box(system: System, tolerance: float) -> Box:
    """A guess, with room for a lot above the steady one, and for a queue while a lot is put off."""
    net, sizes = _steady_box(system.replace(demand=system.demand.peak), tolerance)
    lot = max(math.ceil(1.5 * system.economic_order), system.min_order) + system.pack - 1
    most = sizes[-1] + lot + system.pack - 1
    queue = math.ceil(system.patience * lot / 2)
    return Box(range(net.start - queue, net.stop + lot), range(0, most + 1, system.pack))


def _steady_box(system: System, tolerance: float) -> Box:
    """No optimal policy lifts the position past the backlog level at a dear cost."""
    demand, patience, lead_time = system.demand, float(system.patience), system.lead_time
    holding, mean = float(system.holding), float(demand.mean)
    dear = max(float(system.price), float(system.backorder_cost)) + lead_time * holding
    covered = demand.over(lead_time + 1)
    level = newsvendor_level(covered, dear, holding) + 3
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


def _check_fits(system: System, box: Box, periods: int, memory: int) -> None:
    states, matrices = box.states(system.lead_time), min(periods, system.demand.length + 1)
    needed = (STATE_BYTES + 12 * (periods - 1)) * states + 2 * period_bytes(system.demand, box.net)
    needed += 8.0 * (matrices + len(box.sizes) * (system.lead_time > 1)) * len(box.net) ** 2
    needed += 24.0 * len(box.sizes) * len(box.net)
    instead = "a search (optimize) instead: the capped or the neural family comes closest"
    check_memory("the optimal control problem", states, needed, memory, instead)


def _sweep(
    stages: list[Stage], box: Box, lead_time: int, values: np.ndarray
) -> tuple[float, float]:
    """Improve `values` in place, by a season; the least cost a period lies between the results."""
    change = values
    for stage in reversed(stages):
        change = least_costs(stage, box, lead_time, change)
    change -= values
    low, high = change.min(), change.max()
    change -= low
    change *= 1 - DAMPING
    values += change
    return float(low) / len(stages), float(high) / len(stages)


class _Decisions(NamedTuple):
    """In each period and state, as `best_choices` gives them."""

    choices: list[np.ndarray]
    savings: list[np.ndarray]


def _decide(
    stages: list[Stage], box: Box, lead_time: int, values: np.ndarray
) -> tuple[np.ndarray, _Decisions]:
    """Back from `values` to those before the first stage."""
    found = _Decisions([], [])
    for stage in reversed(stages):
        values, choices, saving = best_choices(stage, box, lead_time, values)
        found.choices.insert(0, choices)
        found.savings.insert(0, saving)
    return values, found


def _limits_cost(
    system: System, stages: list[Stage], box: Box, decisions: _Decisions, seasons: int
) -> tuple[np.ndarray, np.ndarray]:
    """What the bottom, the top and the largest order cost a period, after so many `seasons`.

    With none, it is from an empty start. Also gives the shares of periods in which net stock is cut
    (counting all at the top), and in which the order is the largest.
    """
    usual = min(round(float(system.demand.mean)), box.sizes[-1], box.net.stop - 2) * (seasons > 0)
    mass = np.zeros(box.shape(system.lead_time), np.float32)
    mass[(usual // box.sizes.step,) * (mass.ndim - 1) + (usual - box.net.start,)] = 1

    @functools.lru_cache(64)
    def step(t: int) -> Callable[[np.ndarray], np.ndarray]:
        return forward(stages[t], box, system.lead_time, decisions.choices[t])

    for _ in range(seasons):
        mass *= DAMPING
        later = functools.reduce(lambda x, t: step(t)(x), range(len(stages)), mass)
        mass += later * np.float32(1 / DAMPING - 1)
    costs, shares = np.zeros(3), np.zeros(2)
    for t, (stage, choices, saving) in enumerate(zip(stages, *decisions, strict=True)):
        mass = step(t - 1)(mass) if t else mass
        supplies = mass.reshape(-1, len(box.net)).sum(0, dtype=float)
        if system.lead_time == 0:
            supplies = np.bincount(supply_after(box, choices), supplies, len(supplies))
        # Each further unit would save less than the last, and as many are wanted as demand varies.
        further = (1 + system.demand.variance**0.5) * np.vdot(mass, saving)
        costs += [supplies @ stage.cut, supplies[-1] * stage.excess[0], further]
        largest = mass.sum(where=choices == len(box.sizes) - 1)
        shares += [supplies @ stage.cut_chance + supplies[-1], largest]
    return costs / len(stages), shares / len(stages)


def optimum(system: System, budget: Budget, horizon: int | None) -> Solution:
    """As `solve`: iterate in a box of states, widened until its limits cost next to nothing."""
    if system.demand.mean == 0:
        raise ValueError("there is no demand: the best policy is to order nothing")
    tolerance, max_sweeps, memory, progress = budget
    system, lead_time = in_float64(system), system.lead_time
    periods = horizon or system.demand.length
    phases = system.demand.phases[:periods]
    box, goal = _first_box(system, tolerance), (1 - CUT_SHARE) * tolerance
    _check_fits(system, box, periods, memory)
    values, in_all = np.zeros(box.shape(lead_time)), 0
    while True:
        stages, sweeps, low, high = [Stage.of(system, box, x) for x in phases], 0, -np.inf, np.inf
        while not horizon and high - low > goal and sweeps < max_sweeps:
            (low, high), sweeps = _sweep(stages, box, lead_time, values), sweeps + 1
            if progress is not None:
                progress(1)
        if horizon:
            last = Stage.of(system, box, phases[(horizon - 1) % len(phases)], is_last=True)
            stages, sweeps = [*(stages[t % len(stages)] for t in range(horizon - 1)), last], 1
        in_all += sweeps
        first, decisions = _decide(stages, box, lead_time, values)
        if horizon:
            low = high = float(first.flat[-box.net.start]) / horizon
        del first
        seasons = 0 if horizon else max(in_all // 3, (3 * lead_time + 8) // periods + 2)
        limits, shares = _limits_cost(system, stages, box, decisions, seasons)
        if high - low > goal or limits.sum() <= CUT_SHARE * tolerance:
            break
        del decisions
        box, padding = _wider(box, values, limits > CUT_SHARE * tolerance / 3)
        _check_fits(system, box, periods, memory)
        values = np.pad(values, padding, "reflect", reflect_type="odd")

    means = np.resize([x.mean for x in phases], periods)
    revenue, cost = float(system.price * means.mean()), (low + high) / 2
    return Solution(
        profit=revenue - cost,
        cost=cost,
        lower=revenue - high,
        upper=revenue - low + float(limits.sum()),
        policy=_as_policy(decisions.choices, box, lead_time),
        states=values.size * periods,
        sweeps=in_all,
        converged=high - low <= goal,
        max_order=box.sizes[-1],
        net_range=(box.net.start, box.net.stop - 1),
        truncation=float(limits.sum()),
        total_profit=horizon and horizon * (revenue - cost),
        total_cost=horizon and horizon * cost,
        cut_probability=float(shares[0]),
        at_action_limit=float(shares[1]),
    )


def _as_policy(choices: list[np.ndarray], box: Box, lead_time: int) -> Table:
    if len(choices) == box.sizes.step == 1:
        return Table(np.ascontiguousarray(choices[0].T), box.net.start, lead_time)
    orders = np.stack([x.T for x in choices]) * box.sizes.step
    return Timetable(orders, box.net.start, lead_time, box.sizes.step)
