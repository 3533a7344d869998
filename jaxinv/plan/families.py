"""The families of rules that the planner searches, and which items each of them suits."""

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
from jaxinv.plan.simulation import rows_of


class General(Policy):
    """The four default families in one formula, so that they share their compiled code.

    At a position of `trigger` or less, order up to `level`, or `extra` higher from an empty shelf;
    but at most `cap`.
    """

    trigger: Array
    level: Array
    extra: Array
    cap: Array

    def order(self, state: State) -> Array:
        level = self.level + jnp.where(state.on_hand == 0, self.extra, 0)
        order = jnp.clip(level - state.position, 0, self.cap)
        return jnp.where(state.position <= self.trigger, order, 0)

    def overshoot(self, state: State) -> Array:
        return jnp.maximum(state.position - self.level, 0)


GENERAL = Family(
    General, ("trigger", "level", "extra", "cap"), ((),) * 4, (-MAX_UNITS, 0, 0, 0), ()
)
UNLIMITED = MAX_UNITS
# For each default family: the parameters of `General`, as its own or as constants.
_AS_GENERAL: dict[type[Policy], tuple[str | int, ...]] = {
    BaseStock: (UNLIMITED, "s", 0, UNLIMITED),
    SQ: (UNLIMITED, "s", "q", UNLIMITED),
    Capped: (UNLIMITED, "s", 0, "cap"),
    MinMax: ("s", "S", 0, UNLIMITED),
}


class Group(NamedTuple):
    """Some items, and a family of rules for them.

    Attributes:
        rows: the numbers of the items.
        lead_time: that they share, for a family that was asked for by the user. Its rules run as
            they are, and may read the pipeline order by order. A default family has none.
    """

    family: Family
    rows: np.ndarray
    lead_time: int | None = None

    @property
    def runs_as(self) -> Family:
        return GENERAL if self.lead_time is None else self.family

    def as_run(self, points: np.ndarray) -> np.ndarray:
        """From the family's parameters, along the last axis, to those of `runs_as`."""
        if self.lead_time is not None:
            return points.astype(np.int32)
        own = dict(zip(self.family.names, np.moveaxis(points, -1, 0), strict=True))
        columns = [own[x] if isinstance(x, str) else x for x in _AS_GENERAL[self.family.kind]]
        return np.stack(np.broadcast_arrays(*columns), -1).astype(np.int32)

    def model_in(self, model: ItemModel) -> ItemModel:
        """Of these items, as their rules are to see it."""
        own = rows_of(model, self.rows)
        if self.lead_time is not None:
            return own.replace(pipeline_shown=self.lead_time)
        return own.replace(sees_queue=own.sees_queue & (self.family.kind not in (SQ, Capped)))

    def select(self, problem: Problem) -> Problem:
        return rows_of(problem, self.rows)._replace(model=self.model_in(problem.model))

    def ranges(self, own: Problem) -> np.ndarray:
        """Where the parameters of these items are first sought: `(2, items, parameters)`."""
        if self.lead_time is None:
            return _default_ranges(self.family, own)
        items = (rows_of(own, i) for i in range(len(own.keys)))
        return np.stack([self.family.ranges(_nearest_system(x)) for x in items], 1)


def check_is_blind(family: Family, lead_time: int) -> None:
    """`ValueError` if it must see the queue. A class may say that its `queue_is_optional`."""
    empty = State.empty(lead_time)
    member = family.grid(np.full(family.size, 9, np.int32))
    sees_it = member.order(empty) != member.order(empty._replace(backorders=np.int32(20)))
    if sees_it and not getattr(member, "queue_is_optional", False):
        raise ValueError(
            f"the {family.name} family must see the queue, which a shop cannot: "
            "give --family sq, capped or min-max"
        )


def groups_of(problem: Problem, family: Family | None) -> list[Group]:
    """What to search: the given `family`, or else those that suit each item.

    A cap on the order brings a level within about 1% of the optimum under lost sales (Xin, 2021),
    and suits what perishes. An item that seldom sells gains little by one, and is refilled at once.
    """
    terms, sees_queue = problem.terms, np.asarray(problem.model.sees_queue)
    if family is not None:
        lead_times = np.unique(terms.lead_time)
        return [Group(family, np.flatnonzero(terms.lead_time == x), int(x)) for x in lead_times]
    perishes, sells_often = terms.shelf_life > 0, problem.forecast.typical.chances[:, 0] > 0.5
    orders_often = (problem.cycle <= 2) | perishes
    takes_cap = (orders_often & sells_often) | perishes
    takes_level = orders_often & ((terms.patience > 0) | ~takes_cap)
    # Where levels are small, one unit more overshoots a target, and `q` gives steps in between.
    is_coarse = (terms.fill_rate > 0) & (terms.patience == 0) & (problem.usual.lead_sd < 5)
    suited = {
        BaseStock: takes_level & sees_queue,
        SQ: takes_level & (~sees_queue | is_coarse),
        Capped: takes_cap,
        MinMax: (terms.order_cost > 0) | (problem.cycle > 1),
    }
    return [Group(family_of(x), np.flatnonzero(y)) for x, y in suited.items() if y.any()]


def _default_ranges(family: Family, problem: Problem) -> np.ndarray:
    """Around the newsvendor's quantile. A search goes beyond them if it needs to."""
    (lead_mean, lead_sd, mean, sd), lot, z = problem.usual, problem.lot, problem.safety_factor
    low, high = (lead_mean + (0.8 * z + x) * lead_sd for x in (-0.8, 0.8))
    cap = mean + 0.6 * z * sd
    ranges = {"s": (low, high), "q": (0 * sd, 2 * sd), "cap": (cap - sd / 2, cap + sd / 2)}
    if family.kind is MinMax:
        ranges = {"s": (low - mean - lot / 4, high), "S": (low + lot / 4, high + 1.25 * lot)}
    ends = np.stack([ranges[name] for name in family.names], -1)
    return np.minimum(ends, problem.terms.max_stock[:, None])


def _nearest_system(item: Problem) -> System:
    """Of one item, for a family's own `search_ranges`."""
    terms, typical = item.terms, item.forecast.typical
    masses = np.diff(typical.cumulative, prepend=np.uint32(0)) / 2**32 * typical.chances[0]
    pmf = np.bincount(np.round(typical.sizes).astype(int), masses)
    pmf[0] += max(1 - pmf.sum(), 0)
    prices = terms.price, np.maximum(terms.holding, 1e-6), terms.backorder_cost, terms.order_cost
    lots = int(terms.pack), int(terms.min_order)
    system = System(Demand(pmf / pmf.sum()), int(terms.lead_time), terms.patience, *prices, *lots)
    return system.priced_for(float(terms.fill_rate)) if terms.fill_rate else system
