"""The families of ordering rules that the planner searches, and the items that each one suits.

By default there are four. With `IP` the inventory position, their orders are

    base-stock   (s - IP)+                        IP is net of backorders
    sq           (s + q [on hand = 0] - IP)+      `q` stands in for backorders that cannot be seen
    capped       min(cap, (s - IP)+)
    min-max      S - IP if IP <= s, and else 0

All four are special cases of `UnifiedRule`, and are simulated as that, so that they share one
compiled program. A family that the user asks for is simulated as it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS
from jaxinv.core.demand import Demand
from jaxinv.core.family import Family
from jaxinv.core.policy import Policy
from jaxinv.models.backorder import SQ, BaseStock, Capped, MinMax, State, System
from jaxinv.models.backorder.rules import family_of
from jaxinv.plan.model import ItemModel
from jaxinv.plan.problem import Problem
from jaxinv.plan.simulation import take_items

UNLIMITED = MAX_UNITS  # a reorder point or a cap that never binds
# These thresholds are judgements. Wider ones search more families for an item, which takes longer.
FREQUENT_SALES = 0.5  # the probability of a sale above which a cap is tried
SHORT_CYCLE = 2  # periods between orders, up to which rules that order every period are tried
COARSE_SD = 5  # units of lead-time demand, below which one unit changes the fill rate much


class UnifiedRule(Policy):
    """The four default families in one formula.

    Attributes:
        reorder_point: The rule orders only at an inventory position of this or less.
        level: The order-up-to level.
        extra: The amount by which the level is raised when nothing is on hand.
        cap: The largest order.
    """

    reorder_point: Array
    level: Array
    extra: Array
    cap: Array

    def order(self, state: State) -> Array:
        level = self.level + jnp.where(state.on_hand == 0, self.extra, 0)
        order = jnp.clip(level - state.position, 0, self.cap)
        return jnp.where(state.position <= self.reorder_point, order, 0)

    def overshoot(self, state: State) -> Array:
        return jnp.maximum(state.position - self.level, 0)


UNIFIED = Family(
    UnifiedRule, ("reorder_point", "level", "extra", "cap"), ((),) * 4, (-MAX_UNITS, 0, 0, 0), ()
)
# The parameters of `UnifiedRule` for each default family: a constant, or one of the family's own.
_AS_UNIFIED: dict[type[Policy], tuple[str | int, ...]] = {
    BaseStock: (UNLIMITED, "s", 0, UNLIMITED),
    SQ: (UNLIMITED, "s", "q", UNLIMITED),
    Capped: (UNLIMITED, "s", 0, "cap"),
    MinMax: ("s", "S", 0, UNLIMITED),
}


class Group(NamedTuple):
    """Some items, and one family of rules for them.

    Attributes:
        family: The family.
        rows: The indices of the items.
        lead_time: For a family that the user chose, the lead time that the items share. Its rules
            may read the pipeline order by order, so their code depends on it. Otherwise None.
    """

    family: Family
    rows: np.ndarray
    lead_time: int | None = None

    @property
    def is_user_family(self) -> bool:
        """Whether the user chose the family, rather than the planner."""
        return self.lead_time is not None

    @property
    def simulated_family(self) -> Family:
        """The family whose code runs in the simulations."""
        return self.family if self.is_user_family else UNIFIED

    def simulated_parameters(self, points: np.ndarray) -> np.ndarray:
        """Maps parameters of `family`, along the last axis, to those of `simulated_family`."""
        if self.is_user_family:
            return points.astype(np.int32)
        by_name = dict(zip(self.family.names, np.moveaxis(points, -1, 0), strict=True))
        columns = [by_name[x] if isinstance(x, str) else x for x in _AS_UNIFIED[self.family.kind]]
        return np.stack(np.broadcast_arrays(*columns), -1).astype(np.int32)

    def submodel(self, model: ItemModel) -> ItemModel:
        """Returns the model of these items, set to show their rules what the family may see."""
        model = take_items(model, self.rows)
        if self.is_user_family:
            return model.replace(visible_pipeline=self.lead_time)
        uses_backorders = self.family.kind not in (SQ, Capped)
        return model.replace(sees_backorders=model.sees_backorders & uses_backorders)

    def subproblem(self, problem: Problem) -> Problem:
        """Returns the problem of these items, with their `submodel`."""
        return take_items(problem, self.rows)._replace(model=self.submodel(problem.model))

    def search_ranges(self, subproblem: Problem) -> np.ndarray:
        """Returns the low and the high ends of the first grid, `(2, items, parameters)`."""
        if not self.is_user_family:
            return _default_ranges(self.family, subproblem)
        items = (take_items(subproblem, i) for i in range(len(subproblem.keys)))
        return np.stack([self.family.ranges(_nearest_system(item)) for item in items], 1)


def candidate_groups(problem: Problem, family: Family | None) -> list[Group]:
    """Returns the groups to search: the user's `family`, or the defaults that suit each item.

    An item may be in several groups. Under lost sales, a capped base-stock rule is within about 1%
    of the optimal cost (Xin, 2021), and it also suits what perishes. An item that seldom sells
    gains little from a cap, and is better refilled at once.
    """
    terms, sees_backorders = problem.terms, np.asarray(problem.model.sees_backorders)
    if family is not None:
        return [
            Group(family, np.flatnonzero(terms.lead_time == lead_time), int(lead_time))
            for lead_time in np.unique(terms.lead_time)
        ]
    perishes = terms.shelf_life > 0
    orders_often = (problem.order_cycle <= SHORT_CYCLE) | perishes
    suits_cap = (orders_often & (problem.sale_probability > FREQUENT_SALES)) | perishes
    suits_level = orders_often & ((terms.patience > 0) | ~suits_cap)
    # With small levels, one more unit overshoots a target, and `q` gives the steps in between.
    is_small = problem.demand.interval_sd < COARSE_SD
    needs_finer_steps = (terms.fill_rate > 0) & (terms.patience == 0) & is_small
    suits = {
        BaseStock: suits_level & sees_backorders,
        SQ: suits_level & (~sees_backorders | needs_finer_steps),
        Capped: suits_cap,
        MinMax: (terms.order_cost > 0) | (problem.order_cycle > 1),
    }
    return [
        Group(family_of(kind), np.flatnonzero(mask)) for kind, mask in suits.items() if mask.any()
    ]


def check_ignores_backorders(family: Family, lead_time: int) -> None:
    """Raises `ValueError` if a family's orders depend on the backorders, which a shop cannot see.

    One arbitrary member is tried with and without backorders. A class that also works without them
    can say so by setting `queue_is_optional`.
    """
    empty = State.empty(lead_time)
    member = family.grid(np.full(family.size, 9, np.int32))
    uses_backorders = member.order(empty) != member.order(empty._replace(backorders=np.int32(20)))
    if uses_backorders and not getattr(member, "queue_is_optional", False):
        raise ValueError(
            f"the {family.name} family must see the queue, which a shop cannot: "
            "give --family sq, capped or min-max"
        )


def _default_ranges(family: Family, problem: Problem) -> np.ndarray:
    """Returns first ranges around the newsvendor's level, `(2, items, parameters)`.

    The coefficients are rough guesses, since the search leaves these ranges if it needs to.
    """
    demand, lot, z = problem.demand, problem.lot_size, problem.safety_factor
    mean, sd = demand.period_mean, demand.period_sd
    low = demand.interval_mean + (0.8 * z - 0.8) * demand.interval_sd
    high = demand.interval_mean + (0.8 * z + 0.8) * demand.interval_sd
    if family.kind is MinMax:
        ranges = {"s": (low - mean - lot / 4, high), "S": (low + lot / 4, high + 1.25 * lot)}
    else:
        cap = mean + 0.6 * z * sd
        ranges = {"s": (low, high), "q": (0 * sd, 2 * sd), "cap": (cap - sd / 2, cap + sd / 2)}
    ends = np.stack([ranges[name] for name in family.names], -1)
    return np.minimum(ends, problem.terms.max_stock[:, None])


def _nearest_system(item: Problem) -> System:
    """Returns the `System` most like a single item, to pass to a family's own `search_ranges`."""
    terms, demand = item.terms, item.forecast.stationary
    masses = np.diff(demand.cumulative, prepend=np.uint32(0)) / 2**32 * demand.probabilities[0]
    pmf = np.bincount(np.round(demand.sizes).astype(int), masses)
    pmf[0] += max(1 - pmf.sum(), 0)
    prices = terms.price, np.maximum(terms.holding, 1e-6), terms.backorder_cost, terms.order_cost
    lots = int(terms.pack), int(terms.min_order)
    system = System(Demand(pmf / pmf.sum()), int(terms.lead_time), terms.patience, *prices, *lots)
    return system.priced_for(float(terms.fill_rate)) if terms.fill_rate else system
