"""The closed forms and the bounds of Lim, Wei and Zhang (arXiv 2404.00046), section 3.

Two special cases of `System` have newsvendor solutions: lead time 0, and the classic backlog system
in which every customer waits. The paper brackets the optimal profit of the general case between two
backlog systems, one with a high backorder cost and one with a low one.

In the docstrings, `r` is the price, `h` the holding cost, `p` the patience, `b` the backorder cost,
`L` the lead time, and `D[n]` the demand of `n` periods. The paper has no backorder cost. It enters
here through the cost of leaving a customer unserved for a period, `(1 - p) r + p b`.

All the formulas assume steady demand, a fixed lead time, no order cost and no packs. They refuse
any other system.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Number, check_range, needs_values
from jaxinv.core.demand import Demand
from jaxinv.core.display import Frame, numeric_frame, with_short_repr
from jaxinv.models.backorder import BaseStock, System
from jaxinv.models.backorder.exact.period import in_float64, loss_functions
from jaxinv.models.backorder.prices import discounted_shortage_cost, profit_of
from jaxinv.models.backorder.system import check_suits
from jaxinv.simulate import evaluate


def newsvendor_level(demand: Demand, shortage: float | Array, holding: float) -> int:
    """Return the smallest level `s` with `P(D <= s) >= shortage / (shortage + holding)`."""
    if shortage == 0:
        return 0
    if holding == 0:
        raise ValueError("with no holding cost more stock is never worse: no level is best")
    return demand.quantile(float(shortage / (shortage + holding)))


def zero_lead_level(system: System, discount: float = 1.0) -> int:
    """Compute the optimal base-stock level of a system with lead time 0.

    At lead time 0 a base-stock policy is optimal (Theorem 1 of Lim, Wei and Zhang; with
    discounting, their Proposition 3). Its level is the smallest `s` with

        P(demand <= s) >= u / (u + holding), where
        u = (1 - discount * patience) * price + patience * backorder_cost.

    Here `u` is the cost of leaving a customer unserved for one period. It is less than the price,
    unless waiting is costly, because the customer may stay and buy in the next period.

    Args:
        system: A `System` with lead time 0, steady demand, no order cost and no packs.
        discount: The discount factor per period. With 1 the criterion is long-run average profit.

    Returns:
        The order-up-to level, for `BaseStock`.

    Raises:
        ValueError: For any other system, or if holding is free, when no level is best.

    Examples:
        >>> import jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=0, patience=0.7, price=4)
        >>> ji.exact.zero_lead_level(system)
        10
    """
    check_suits(system, "the formula for the level")
    check_range("discount", discount, 0, 1)
    if system.lead_time != 0:
        raise ValueError(f"this formula holds at lead time 0, not {system.lead_time}")
    shortage = discounted_shortage_cost(in_float64(system), discount)
    return newsvendor_level(system.demand, shortage, float(system.holding))


def backlog_level(system: System, backorder_cost: float | None = None) -> int:
    """Compute the optimal base-stock level of the classic system, in which every customer waits.

    With `D` the demand of `lead_time + 1` periods, it is the smallest `s` with

        P(D <= s) >= backorder_cost / (backorder_cost + holding).

    Args:
        system: A `System` with steady demand, a fixed lead time, no order cost and no packs. Its
            patience and its price play no part.
        backorder_cost: The cost per waiting customer and period; by default, the system's.

    Returns:
        The order-up-to level, for `BaseStock`.

    Raises:
        ValueError: For any other system, or if holding is free, when no level is best.

    Examples:
        >>> import jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> ji.exact.backlog_level(system, backorder_cost=6)
        36
    """
    shortage = _checked_backorder_cost(system, backorder_cost)
    interval_demand = system.demand.over(system.lead_time + 1)
    return newsvendor_level(interval_demand, shortage, float(system.holding))


def backlog_profit(system: System, s: Number, backorder_cost: float | None = None) -> Array:
    """Compute the long-run profit of a base-stock policy if every customer waits.

    With `D` the demand of `lead_time + 1` periods, the profit per period is

        price * mean demand - holding * E (s - D)+ - backorder_cost * E (D - s)+.

    Args:
        system: A `System` with steady demand, a fixed lead time, no order cost and no packs. Its
            patience plays no part.
        s: The order-up-to level: a whole number, or an array of them.
        backorder_cost: The cost per waiting customer and period; by default, the system's.

    Returns:
        The profit, with the shape of `s`.

    Examples:
        >>> import numpy as np, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> profits = ji.exact.backlog_profit(system, np.arange(60), backorder_cost=6)
        >>> print(profits.argmax())
        36
    """
    check_range("s", s, 0, MAX_UNITS, whole=True)
    backorder_cost = _checked_backorder_cost(system, backorder_cost)
    interval_demand = system.demand.over(system.lead_time + 1)
    on_hand, backorders = loss_functions(interval_demand, np.asarray(s, int))
    prices = in_float64(system).replace(backorder_cost=backorder_cost)
    return profit_of(prices, system.demand.mean, on_hand, backorders)


def _checked_backorder_cost(system: System, backorder_cost: float | None) -> float:
    """Check that the backlog formulas apply, and return this backorder cost or the system's."""
    check_suits(system, "the backlog formulas")
    cost = float(system.backorder_cost if backorder_cost is None else backorder_cost)
    check_range("backorder_cost", cost)
    return cost


@with_short_repr
class Bounds(NamedTuple):
    """The result of `bounds`: the paper's bounds on the optimal profit per period.

        lower <= profit of BaseStock(s_bar) <= optimal profit <= upper

    Attributes:
        s_bar: The optimal base-stock level of the backlog system with a high backorder cost.
        lower: A lower bound on the profit of that level in the real system.
        upper: An upper bound on the profit of any policy.
        gap_pct: `100 * (1 - lower / upper)`, which bounds the optimality gap of the best base-stock
            policy. It is NaN unless `upper` is positive.
        overshoot: The mean amount by which the inventory position exceeds `s_bar` under that
            policy. It has no closed form, and is simulated.
        lower_stderr: The standard error of `lower`, which comes from that simulation.
    """

    s_bar: int
    lower: float
    upper: float
    gap_pct: float
    overshoot: float
    lower_stderr: float

    def to_frame(self) -> Frame:
        """Return the fields as a pandas data frame with one row."""
        return numeric_frame(self)


@needs_values
def bounds(key: Array, system: System, *, periods: int = 10_000, seeds: int = 64) -> Bounds:
    """Compute the paper's lower and upper bounds on the optimal long-run profit.

    These are Propositions 5 and 6 of Lim, Wei and Zhang, and the upper optimality gap of their
    section 6.1. Let `B(c)` be the optimal profit of the system in which every customer waits, at
    the backorder cost `c`. With price `r`, holding cost `h`, patience `p`, backorder cost `b` and
    lead time `L`,

        lower = B(max(r, b) + L h) - h * mean overshoot
        upper = B(((1 - p) r + p b) / (2 (L + 1)))

    The overshoot is simulated, under the base-stock level `s_bar` that attains the first `B`. The
    paper has `b = 0`. The bounds are cheap at any lead time, but they are far apart; `solve` gives
    the optimum itself when the lead time is short.

    Args:
        key: A JAX random key, for the simulation of the overshoot.
        system: A `System` with steady demand, a fixed lead time, no order cost and no packs.
        periods: The length of each simulated sample path.
        seeds: The number of sample paths.

    Returns:
        A `Bounds`: the level `s_bar`, the two bounds, and the gap between them in percent.

    Raises:
        ValueError: For any other system, or if holding is free, when no level is best.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> result = ji.bounds(jax.random.key(0), system)
        >>> print(result.s_bar, round(result.gap_pct))
        36 19
    """
    check_suits(system, "the paper's bounds")
    holding, lead_time = float(system.holding), system.lead_time

    high_cost = max(float(system.price), float(system.backorder_cost)) + lead_time * holding
    s_bar = backlog_level(system, high_cost)
    low_cost = float(discounted_shortage_cost(in_float64(system))) / (2 * (lead_time + 1))
    upper = float(backlog_profit(system, backlog_level(system, low_cost), low_cost))

    # There is an overshoot only if a customer can leave while a unit is on order for them.
    overshoot = overshoot_stderr = 0.0
    if lead_time > 0 and 0 < system.patience < 1:
        run = evaluate(key, system, BaseStock(s_bar), periods=periods, seeds=seeds)
        overshoot, overshoot_stderr = float(run.overshoot), float(run.stderrs["overshoot"])
    lower = float(backlog_profit(system, s_bar, high_cost)) - holding * overshoot

    gap_pct = 100 * (1 - lower / upper) if upper > 0 else np.nan
    return Bounds(s_bar, lower, upper, gap_pct, overshoot, holding * overshoot_stderr)
