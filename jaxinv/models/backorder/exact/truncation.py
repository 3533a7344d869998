"""Chooses the finite box of states on which a `System` is solved, and measures what it leaves out.

Net stock and orders are unbounded, so value iteration needs a truncation. The box has three edges:
the bottom of net stock (the longest queue), its top, and the largest order. `first_box` guesses
them from quantiles of demand. Once the optimal policy in the box is known, `measure_truncation`
follows its chain and estimates what each edge costs per period, and `widened` moves those that cost
too much. The guess thus decides only how long the solution takes, and not how accurate it is.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.exact.control import DAMPING
from jaxinv.models.backorder import System
from jaxinv.models.backorder.exact.bellman import (
    ForwardStep,
    Stage,
    StateBox,
    forward_step,
    supply_after_order,
)
from jaxinv.models.backorder.exact.formulas import newsvendor_level
from jaxinv.models.backorder.prices import discounted_shortage_cost

# A generous box is used if it has at most this many states, since it is then quick to solve anyway.
# This and the margins in the functions below are judgements. A margin that is too small costs a
# second round of value iteration in a wider box, and one that is too large costs memory.
FEW_STATES = 50_000


def first_box(system: System, tolerance: float) -> StateBox:
    """Guess a box for the busiest period of the season, with room for ordering in lots.

    A lot raises the stock above its usual level, and a queue builds up while an order is put off.
    """
    net_stocks, order_sizes = _box_without_lots(
        system.replace(demand=system.demand.peak), tolerance
    )
    lot = max(math.ceil(1.5 * system.economic_order), system.min_order) + system.pack - 1
    largest_order = order_sizes[-1] + lot + system.pack - 1
    extra_queue = math.ceil(system.patience * lot / 2)
    return StateBox(
        range(net_stocks.start - extra_queue, net_stocks.stop + lot),
        range(0, largest_order + 1, system.pack),
    )


def _box_without_lots(system: System, tolerance: float) -> StateBox:
    """Guess a box for steady demand and no order cost.

    The top is just above the paper's level `s_bar` (see `formulas.bounds`), which is optimal if all
    customers wait at a high cost; an optimal policy is not expected to hold more. If that box is
    large, it is trimmed to the states that are likely enough to matter at this `tolerance`.
    """
    demand, patience, lead_time = system.demand, float(system.patience), system.lead_time
    holding, mean = float(system.holding), float(demand.mean)
    high_cost = max(float(system.price), float(system.backorder_cost)) + lead_time * holding
    interval_demand = demand.over(lead_time + 1)  # over the protection interval

    top = newsvendor_level(interval_demand, high_cost, holding) + 3
    worst_shortage = interval_demand.quantile(1 - 1e-8) - interval_demand.mean
    queue = math.ceil(patience * worst_shortage + 8 * patience**0.5)
    if lead_time <= 1:
        return StateBox(range(-queue, top), range(queue + top))

    # With lost sales no order exceeds the one-period newsvendor level. A queue adds to that.
    newsvendor = max(
        newsvendor_level(demand, discounted_shortage_cost(system), holding), math.ceil(mean)
    )
    for_the_queue = math.ceil(patience * max(demand.quantile(1 - 1e-6) - newsvendor, 0))
    largest_order = newsvendor + 1 + for_the_queue
    generous = StateBox(range(-queue, top), range(largest_order + 1))
    if generous.state_count(lead_time) <= FEW_STATES:
        return generous

    # An event with probability `rare` changes the profit by about the tolerance. Barring such
    # events, lead-time demand takes most of the inventory position before it is on hand. And with a
    # long lead time, optimal orders stay within a few standard deviations of mean demand.
    rare = min(max(tolerance / high_cost, 1e-10), 1e-3)
    likely_top = max(top - demand.over(lead_time).quantile(rare), demand.quantile(1 - rare))
    likely_queue = math.ceil(patience * (interval_demand.quantile(1 - rare) - interval_demand.mean))
    likely_order = math.ceil(mean - 0.35 * math.log10(rare) * demand.variance**0.5)
    return StateBox(
        range(-likely_queue, min(likely_top, top)), range(min(likely_order, largest_order) + 1)
    )


def widened(box: StateBox, lead_time: int, binds: np.ndarray) -> tuple[StateBox, np.ndarray]:
    """Move the edges that bind: net stock by about a sixth of its range, and orders by an eighth.

    Args:
        box, lead_time: The present box, and the system's lead time.
        binds: `(3,)`, whether the bottom, the top and the largest order bind.

    Returns:
        The wider box, and the widths for `np.pad` that extend an array of values to it.
    """
    net_stocks, order_sizes = box
    below, above = (int(flag) * (len(net_stocks) // 6 + 2) for flag in binds[:2])
    more_sizes = int(binds[2]) * (len(order_sizes) // 8 + 1)
    wider = StateBox(
        range(net_stocks.start - below, net_stocks.stop + above),
        range(0, (len(order_sizes) + more_sizes) * order_sizes.step, order_sizes.step),
    )
    return wider, np.array([(0, more_sizes)] * max(lead_time - 1, 0) + [(below, above)])


class Truncation(NamedTuple):
    """The effect of a box's edges on the optimal policy.

    Attributes:
        costs: `(3,)`, the estimated cost per period of the bottom, the top and the largest order.
        cut_probability: The share of periods in which the queue is cut or the supply is at the top.
        at_largest_order: The share of periods in which the order is the largest allowed.
    """

    costs: np.ndarray
    cut_probability: float
    at_largest_order: float


def measure_truncation(
    system: System,
    box: StateBox,
    stages: Sequence[Stage],
    choices: Sequence[np.ndarray],
    savings: Sequence[np.ndarray],
    warmup_seasons: int,
) -> Truncation:
    """Follow the optimal policy's chain through the stages, and average the effects of the edges.

    Args:
        system, box: The problem.
        stages: The periods of a season, or of a finite horizon.
        choices, savings: For each stage, as `bellman_with_choices` returns them.
        warmup_seasons: The number of passes through the stages that come first, from a state in
            which stock and all orders equal mean demand. With 0, the system starts empty instead.
    """
    lead_time, width = system.lead_time, len(box.net_stocks)

    @functools.lru_cache(64)  # enough for a year of weeks; each holds a matrix
    def step(period: int) -> ForwardStep:
        return forward_step(stages[period], box, lead_time, choices[period])

    typical = min(round(float(system.demand.mean)), box.order_sizes[-1], box.net_stocks.stop - 2)
    mass = _point_mass(box, lead_time, typical if warmup_seasons else 0)
    for _ in range(warmup_seasons):
        # This is `DAMPING * mass + (1 - DAMPING) * stepped`, in place, to save a copy.
        mass *= DAMPING
        stepped = mass
        for period in range(len(stages)):
            stepped = step(period)(stepped)
        mass += stepped * np.float32(1 / DAMPING - 1)

    costs, cut_probability, at_largest_order = np.zeros(3), 0.0, 0.0
    for period, stage in enumerate(stages):
        if period:
            mass = step(period - 1)(mass)
        supply_pmf = mass.reshape(-1, width).sum(0, dtype=float)
        if lead_time == 0:
            supply_pmf = np.bincount(supply_after_order(box, choices[period]), supply_pmf, width)
        # Each unit beyond the largest order would save less than the last one allowed does, and
        # about a standard deviation of demand more might be wanted.
        forgone = (1 + system.demand.variance**0.5) * np.vdot(mass, savings[period])
        costs += [supply_pmf @ stage.cut_cost, supply_pmf[-1] * stage.excess_cost[0], forgone]
        cut_probability += float(supply_pmf @ stage.cut_probability + supply_pmf[-1])
        at_largest_order += float(mass.sum(where=choices[period] == len(box.order_sizes) - 1))
    periods = len(stages)
    return Truncation(costs / periods, cut_probability / periods, at_largest_order / periods)


def _point_mass(box: StateBox, lead_time: int, units: int) -> np.ndarray:
    """Return the distribution in which net stock and every outstanding order equal `units`."""
    mass = np.zeros(box.shape(lead_time), np.float32)
    pipeline = (units // box.order_sizes.step,) * (mass.ndim - 1)
    mass[(*pipeline, units - box.net_stocks.start)] = 1
    return mass
