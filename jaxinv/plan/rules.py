"""The best simple rule for each item, and how it moves with the forecast afterwards."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxinv.core.checks import Values
from jaxinv.core.demand import Demand
from jaxinv.core.family import Family
from jaxinv.core.policy import Policy
from jaxinv.fit.forecast import Outlook
from jaxinv.models.backorder import SQ, BaseStock, Capped, MinMax, State, System
from jaxinv.models.backorder.rules import family_of
from jaxinv.plan.model import ItemModel, Stock
from jaxinv.plan.problem import NO_DEMAND, Exposure, Problem
from jaxinv.plan.search import Found, pattern_search
from jaxinv.plan.simulation import Averages, Trials, orders_of, rows_of, simulate, whole
from jaxinv.search.scoring import priced_for

PATHS, SEARCH = 8, 1  # side by side; and the purpose of their keys
FINEST = 1 / 32  # of a standard deviation: the last step of a search, if that is above a unit


class Group(NamedTuple):
    """Items whose rules share compiled code."""

    family: Family
    rows: np.ndarray
    pipeline_shown: int = 1

    def select(self, problem: Problem) -> Problem:
        return rows_of(problem, self.rows)._replace(model=self.model_in(problem.model))

    def model_in(self, model: ItemModel) -> ItemModel:
        return rows_of(model, self.rows).replace(pipeline_shown=self.pipeline_shown)


class Rules(NamedTuple):
    """A rule for each item of a group.

    Attributes:
        parameters: `(items, parameters)`.
        usual: the exposure for which they were chosen.
        converged: false where the search stopped short.
    """

    group: Group
    parameters: np.ndarray
    usual: Exposure
    converged: np.ndarray

    def kept(self, where: np.ndarray) -> "Rules":
        return Rules(self.group._replace(rows=self.group.rows[where]), *rows_of(self[1:], where))

    def moves(self, coming: Exposure) -> tuple[np.ndarray, np.ndarray]:
        """Shifts and scales that make the parameters follow the forecast, period by period.

        A level stays as many standard deviations above the demand of the protection interval, and a
        cap as many above that of the arrival's period. A rule that stocks nothing does not move.

        Returns:
            Two arrays `(items, periods, parameters)`, as `Trials` takes them.
        """
        shape = *coming.mean.shape, self.group.family.size
        shifts, scales = np.zeros(shape, np.float32), np.ones(shape, np.float32)
        then, stocks = Exposure(*(x[:, None] for x in self.usual)), (self.parameters > 0).any(1)
        by_name = {"s": slice(0, 2), "S": slice(0, 2), "cap": slice(2, 4)}
        for i, name in enumerate(self.group.family.labels):
            if name in by_name:
                (mean, sd), (usual_mean, usual_sd) = coming[by_name[name]], then[by_name[name]]
                scale = (sd + 0.3) / (usual_sd + 0.3)  # whole units have about so much noise
                scales[stocks, :, i] = scale[stocks]
                shifts[stocks, :, i] = (mean - scale * usual_mean)[stocks]
        return shifts, scales

    def policies(self) -> list[Policy]:
        points, places = np.unique(
            np.asarray(self.parameters, np.int64), axis=0, return_inverse=True
        )
        distinct = [self.group.family.policy(point) for point in points]
        return [distinct[i] for i in places.ravel()]


def rule_orders(
    rules: Sequence[Rules], model: ItemModel, stock: Stock, coming: Outlook | None
) -> np.ndarray:
    """What each item's rule orders from its `stock`, once it has followed the `coming` demand."""
    orders = np.zeros(len(stock.on_hand), np.int32)
    exposure = coming and Exposure.of(coming, model.terms.lead_time)
    for own in rules:
        family, rows, _ = own.group
        parameters: Values = np.asarray(own.parameters, np.int32)
        if exposure:
            shifts, scales = own.moves(rows_of(exposure, rows))
            parameters = whole(
                shifts[:, 0] + scales[:, 0] * parameters, np.asarray(family.least, np.int32)
            )
        orders[rows] = orders_of(
            family, own.group.model_in(model), rows_of(stock, rows), parameters
        )
    return orders


def checked_family(given: str | type[Policy]) -> Family:
    """`ValueError` if it must see the queue."""
    family, empty = family_of(given), State.empty(1)
    member = family.grid(np.full(family.size, 9, np.int32))
    sees_it = member.order(empty) != member.order(
        empty._replace(backorders=np.asarray(20, np.int32))
    )
    if sees_it and not getattr(member, "queue_is_optional", False):
        raise ValueError(
            f"the {family.name} family must see the queue, which a shop cannot: "
            "give --family sq, capped or min-max"
        )
    return family


def _groups(problem: Problem, family: Family | None) -> list[Group]:
    """The items for which each family is to be searched.

    A cap on the order brings a level within about 1% of the optimum under lost sales (Xin, 2021),
    and suits what perishes. An item that seldom sells gains little by one, and is refilled at once.
    """
    terms, sees_queue = problem.terms, np.asarray(problem.model.sees_queue)
    if family is not None:  # its rules may read the pipeline order by order
        lead_times = np.unique(np.asarray(terms.lead_time, np.int32))
        return [Group(family, np.flatnonzero(terms.lead_time == x), int(x)) for x in lead_times]
    orders_often = (problem.cycle <= 2) | (terms.shelf_life > 0)
    takes_cap = orders_often & (problem.forecast.typical.chances[:, 0] > 0.5) | (
        terms.shelf_life > 0
    )
    takes_level = orders_often & ((terms.patience > 0) | ~takes_cap)
    suited = {
        BaseStock: takes_level & sees_queue,
        SQ: takes_level & ~sees_queue,
        Capped: takes_cap,
        MinMax: (terms.order_cost > 0) | (problem.cycle > 1),
    }
    return [Group(family_of(x), np.flatnonzero(y)) for x, y in suited.items() if y.any()]


def _usual_ranges(family: Family, problem: Problem) -> np.ndarray:
    """Where the parameters of our own families are first sought: `(2, items, parameters)`."""
    (lead_mean, lead_sd, mean, sd), lot = problem.usual, problem.lot
    low, high = lead_mean - lead_sd, lead_mean + 3 * lead_sd
    ranges = {"s": (low, high), "q": (0 * sd, 2 * sd), "cap": (mean - sd / 2, mean + 2.5 * sd)}
    if family.kind is MinMax:
        ranges = {"s": (low - mean - lot / 4, high), "S": (low + lot / 4, high + 1.25 * lot)}
    ends = np.stack([ranges[name] for name in family.names], -1)
    return np.minimum(ends, np.asarray(problem.terms.max_stock)[:, None])


def _own_ranges(family: Family, problem: Problem) -> np.ndarray:
    """The same for any family, which gives them for the `System` that is nearest to each item."""

    def ranges(own: Problem) -> np.ndarray:
        terms, typical = own.terms, own.forecast.typical
        masses = np.diff(typical.cumulative, prepend=np.uint32(0)) / 2**32 * typical.chances[0]
        pmf = np.bincount(np.asarray(np.round(typical.sizes), np.int32), masses)
        pmf[0] += max(1 - pmf.sum(), 0)
        prices = (
            terms.price,
            np.maximum(terms.holding, 1e-6),
            terms.backorder_cost,
            terms.order_cost,
        )
        lots = int(terms.pack), int(terms.min_order)
        system = System(
            Demand(pmf / pmf.sum()), int(terms.lead_time), terms.patience, *prices, *lots
        )
        return np.asarray(family.ranges(priced_for(system, float(terms.fill_rate) or None)))

    return np.stack([ranges(rows_of(problem, i)) for i in range(len(problem.keys))], 1)


def _scores(problem: Problem, averages: Averages) -> np.ndarray:
    """Less the cost; but any rule that meets the target beats all that miss it."""
    terms, means = problem.terms, {name: x.mean(1, dtype=float) for name, x in averages.items()}
    if "delayed" not in means:
        return -means["cost"]
    missed = means["delayed"] / (means["demand"] + 1e-30) - (1 - terms.fill_rate[:, None])
    money = 1.0 + terms.price + terms.holding + terms.backorder_cost + terms.waste_cost
    penalty = 1e6 * (money * (1 + problem.usual.lead_mean + problem.lot) + terms.order_cost)
    return -means["cost"] - (missed > 1e-7) * (1 + missed) * penalty[:, None]


def _drifts(family: Family, problem: Problem, points: np.ndarray) -> np.ndarray:
    """Whether stock or queue grows without bound, which a short simulation may not show."""
    terms, mean = rows_of(problem.terms, np.s_[:, None]), problem.usual.mean[:, None]
    # Only our own families meet several lead times at once, and they take an array.
    lead_time = (
        cast(int, terms.lead_time) if np.ptp(terms.lead_time) else int(terms.lead_time[0, 0])
    )
    if (limits := family.grid(np.asarray(points, np.int32)).supply_limits(lead_time)) is None:
        return np.zeros(points.shape[:2], bool)
    least, most = map(np.asarray, limits)
    varies = problem.usual.sd[:, None] > 1e-2  # supply that equals demand is then a random walk
    margin = np.where(varies, 1e-5, -1e-5) * mean
    piles_up = (least > mean - margin) & (terms.shelf_life == 0) & np.isinf(terms.max_stock)
    queues = (most < mean + margin) & (terms.patience == 1) & ~terms.has_lots & (mean > NO_DEMAND)
    return piles_up | queues


def _search(
    family: Family,
    problem: Problem,
    trials: Trials,
    ranges: np.ndarray,
    candidates: int,
    paths: int,
    must_settle: bool,
) -> Found:
    has_target = problem.terms.fill_rate.any()
    names = ["cost", *["delayed", "demand"] * bool(has_target)]
    # With a target and no holding cost, the least stock that meets it is still the best.
    terms = trials.model.terms._replace(holding=np.maximum(problem.terms.holding, 1e-6))
    trials = trials._replace(model=trials.model.replace(terms=terms))

    def score(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        own = rows_of(problem, rows)
        scores = _scores(own, simulate(rows_of(trials, rows).of(points), family, paths, names))
        return np.where(must_settle and _drifts(family, own, points), np.nan, scores)

    least = np.array(family.least)
    no_stock = np.broadcast_to(np.maximum(least, -1), ranges[0].shape)
    finest = FINEST * problem.usual.sd
    return pattern_search(score, (ranges[0], ranges[1]), least, finest, no_stock, candidates)


def best_rules(
    problem: Problem,
    family: Family | None,
    candidates: int,
    replayed: Callable[[Problem, np.ndarray], Trials] | None = None,
) -> list[Rules]:
    """For each item, the rule that costs least among those that meet any target of service.

    Args:
        problem: the rules are run for a long time under its typical forecast.
        family: by default, whichever of ours suit an item's terms.
        candidates: in each round of the search.
        replayed: gives the trials of some items, to run in place of that long run.

    Returns:
        The rules by group. An item whose every rule is unstable or invalid is in none.
    """
    found, best = list[Rules](), np.full(len(problem.keys), -np.inf)
    for group in _groups(problem, family):
        own = group.select(problem)
        ranges = (_own_ranges if family else _usual_ranges)(group.family, own)
        trials = replayed(own, group.rows) if replayed else own.long_run(SEARCH, PATHS)
        paths = 1 if replayed and not (own.terms.patience % 1).any() else PATHS
        points, scores, converged = _search(
            group.family, own, trials, ranges, candidates, paths, not replayed
        )

        is_better = scores > best[group.rows]
        best[group.rows[is_better]] = scores[is_better]
        found = [x.kept(~np.isin(x.group.rows, group.rows[is_better])) for x in found]
        found.append(Rules(group, points, own.usual, converged).kept(is_better))
    return [x for x in found if len(x.group.rows)]


def renewed(rules: Sequence[Rules], rows: np.ndarray, fresh: Sequence[Rules]) -> list[Rules]:
    """With `fresh` rules, which were sought for the items in `rows`, in place of their old ones."""
    parts = [x.kept(~np.isin(x.group.rows, rows)) for x in rules]
    parts += [x._replace(group=x.group._replace(rows=rows[x.group.rows])) for x in fresh]
    merged = []
    for family in dict.fromkeys(x.group.family for x in parts if len(x.group.rows)):
        alike = [(x.group.rows, *x[1:]) for x in parts if x.group.family == family]
        own, *rest = jax.tree.map(lambda *arrays: np.concatenate(arrays), *alike)
        merged.append(Rules(Group(family, own), *rest))
    return merged
