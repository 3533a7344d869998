"""Closed forms, and the bounds of Lim, Wei and Zhang. Below, `r` is the price, `h` the holding
cost, `p` the patience, `L` the lead time, and `D[n]` the demand of `n` periods.

The paper has no backorder cost `b`. It enters here through `unserved_cost`. All assume no order
cost, no packs, a fixed lead time and steady demand, and refuse any other system.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Number, check_range, needs_values
from jaxinv.core.demand import Demand
from jaxinv.core.display import Frame, briefly, numbers_of
from jaxinv.models.backorder import BaseStock, System
from jaxinv.models.backorder.exact.period import in_float64, left_and_short
from jaxinv.models.backorder.prices import profit_of, unserved_cost
from jaxinv.models.backorder.system import check_suits
from jaxinv.simulate import evaluate


def newsvendor_level(demand: Demand, shortage: float | Array, holding: float) -> int:
    """The least `s` with `P(D <= s) >= shortage / (shortage + holding)`."""
    if shortage == 0:
        return 0
    if holding == 0:
        raise ValueError("with no holding cost more stock is never worse: no level is best")
    return demand.quantile(float(shortage / (shortage + holding)))


def zero_lead_level(system: System, discount: float = 1.0) -> int:
    """The optimal base-stock level at lead time 0 (Theorem 1; discounted, Proposition 3).

    It is the least `s` with `P(D <= s) >= u / (u + h)`, where `u = (1 - discount p) r + p b`.
    """
    check_suits(system, "the formula for the level")
    check_range("discount", discount, 0, 1)
    if system.lead_time != 0:
        raise ValueError(f"this formula holds at lead time 0, not {system.lead_time}")
    return newsvendor_level(
        system.demand, unserved_cost(in_float64(system), discount), float(system.holding)
    )


def backlog_level(system: System, backorder_cost: float | None = None) -> int:
    """The best level if everyone waits: the least `s` with `P(D[L+1] <= s) >= b / (b + h)`.

    `backorder_cost` takes the place of the system's own. Its patience plays no part.
    """
    b = _backorder_cost(system, backorder_cost)
    return newsvendor_level(system.demand.over(system.lead_time + 1), b, float(system.holding))


def backlog_profit(system: System, s: Number, backorder_cost: float | None = None) -> Array:
    """The profit of level `s` if all wait: `r E D - h E (s - D[L+1])+ - b E (D[L+1] - s)+`."""
    check_range("s", s, 0, MAX_UNITS, whole=True)
    b = _backorder_cost(system, backorder_cost)
    left, short = left_and_short(system.demand.over(system.lead_time + 1), np.asarray(s, int))
    return profit_of(in_float64(system).replace(backorder_cost=b), system.demand.mean, left, short)


def _backorder_cost(system: System, given: float | None) -> float:
    check_suits(system, "the backlog formulas")
    cost = float(system.backorder_cost if given is None else given)
    check_range("backorder_cost", cost)
    return cost


@briefly
class Bounds(NamedTuple):
    """`lower <= profit of base-stock s_bar <= optimal profit <= upper`.

    `gap_pct`, which is `100 (1 - lower / upper)`, bounds the optimality gap of base-stock; it is
    NaN unless `upper` is positive. `lower` holds the mean `overshoot` at `s_bar`, which has no
    closed form and is simulated; hence `lower_stderr`.
    """

    s_bar: int
    lower: float
    upper: float
    gap_pct: float
    overshoot: float
    lower_stderr: float

    def to_frame(self) -> Frame:
        return numbers_of(self)


@needs_values
def bounds(key: Array, system: System, *, periods: int = 10_000, seeds: int = 64) -> Bounds:
    """Propositions 5 and 6, and the upper optimality gap of section 6.1.

    `lower` is the best backlog profit at backorder cost `max(r, b) + L h`, less `h` times the
    overshoot. `upper` is the best backlog profit at `((1 - p) r + p b) / (2 (L + 1))`.
    """
    check_suits(system, "the paper's bounds")
    holding, lead_time = float(system.holding), system.lead_time
    dear = max(float(system.price), float(system.backorder_cost)) + lead_time * holding
    cheap = float(unserved_cost(in_float64(system))) / (2 * (lead_time + 1))
    s_bar = backlog_level(system, dear)
    upper = float(backlog_profit(system, backlog_level(system, cheap), cheap))

    overshoot = stderr = 0.0
    if lead_time > 0 and 0 < system.patience < 1:  # else no one leaves after being ordered for
        run = evaluate(key, system, BaseStock(s_bar), periods=periods, seeds=seeds)
        overshoot, stderr = float(run.overshoot), float(run.stderrs["overshoot"])
    lower = float(backlog_profit(system, s_bar, dear)) - holding * overshoot
    gap = 100 * (1 - lower / upper) if upper > 0 else np.nan
    return Bounds(s_bar, lower, upper, gap, overshoot, holding * stderr)
