"""The best simple rule for each item, and how it moves with the forecast afterwards."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxinv.core.checks import Values
from jaxinv.core.family import Family
from jaxinv.core.policy import Policy
from jaxinv.fit.forecast import Outlook
from jaxinv.plan.families import UNLIMITED, Group, groups_of
from jaxinv.plan.model import ItemModel, Stock
from jaxinv.plan.problem import NO_DEMAND, Exposure, Problem
from jaxinv.plan.search import Found, pattern_search
from jaxinv.plan.simulation import Averages, Trials, orders_of, rows_of, simulate, whole

PATHS, SEARCH = 8, 1  # side by side; and the purpose of their keys
FINEST = 1 / 32  # of a standard deviation: the last step of a search, if that is above a unit


class Rules(NamedTuple):
    """A rule for each item of a group.

    Attributes:
        parameters: of the group's family, `(items, parameters)`.
        usual: the exposure for which they were chosen.
        converged: false where the search stopped short.
    """

    group: Group
    parameters: np.ndarray
    usual: Exposure
    converged: np.ndarray

    @property
    def as_run(self) -> np.ndarray:
        return self.group.as_run(self.parameters)

    def moves(self, coming: Exposure) -> tuple[np.ndarray, np.ndarray]:
        """Shifts and scales that make the parameters `as_run` follow the forecast.

        A level stays as many standard deviations above the demand of the protection interval, and
        a cap as many above that of the arrival's period. A rule that stocks nothing stays put.

        Returns:
            Two arrays `(items, periods, parameters)`, as `Trials` takes them.
        """
        shape, parameters = (*coming.mean.shape, self.group.runs_as.size), self.as_run
        shifts, scales = np.zeros(shape, np.float32), np.ones(shape, np.float32)
        if self.group.lead_time is not None:  # a user's family belongs to a steady forecast
            return shifts, scales
        then, stocks = Exposure(*(x[:, None] for x in self.usual)), (self.parameters > 0).any(1)
        by_name = {"trigger": slice(0, 2), "level": slice(0, 2), "cap": slice(2, 4)}
        for name, moments in by_name.items():
            i = self.group.runs_as.names.index(name)
            (mean, sd), (usual_mean, usual_sd) = coming[moments], then[moments]
            scale = (sd + 0.3) / (usual_sd + 0.3)  # rounding to whole units has so much noise
            follows = stocks & (parameters[:, i] < UNLIMITED)
            scales[follows, :, i] = scale[follows]
            shifts[follows, :, i] = (mean - scale * usual_mean)[follows]
        return shifts, scales

    def policies(self) -> list[Policy]:
        points = self.parameters.astype(int).tolist()
        return [_policy(cast(Hashable, self.group.family), tuple(x)) for x in points]


@lru_cache(4096)  # thousands of items share a few rules, and building one checks it
def _policy(family: Family, point: tuple[int, ...]) -> Policy:
    return family.policy(np.array(point))


def only(rules: Sequence[Rules], is_wanted: np.ndarray) -> list[Rules]:
    """The rules of the items that are wanted."""
    parts = ((x, is_wanted[x.group.rows]) for x in rules)
    return [
        Rules(x.group._replace(rows=x.group.rows[kept]), *rows_of(x[1:], kept))
        for x, kept in parts
        if kept.any()
    ]


def rule_orders(
    rules: Sequence[Rules], model: ItemModel, stock: Stock, coming: Outlook | None
) -> np.ndarray:
    """What each item's rule orders from its `stock`, once it has followed the `coming` demand."""
    orders = np.zeros(len(stock.on_hand), np.int32)
    exposure = coming and Exposure.of(coming, model.terms.lead_time)
    for own in rules:
        family, rows = own.group.runs_as, own.group.rows
        parameters: Values = own.as_run
        if exposure:
            shifts, scales = own.moves(rows_of(exposure, rows))
            parameters = whole(shifts[:, 0] + scales[:, 0] * parameters, np.array(family.least))
        orders[rows] = orders_of(
            family, own.group.model_in(model), rows_of(stock, rows), parameters
        )
    return orders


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
    group: Group,
    problem: Problem,
    trials: Trials,
    candidates: int,
    paths: int,
    must_settle: bool,
) -> Found:
    """The best parameters of one family for each item, by a pattern search on the `trials`.

    The fallback is the rule that stocks nothing, which no search from a good guess may reach.
    """
    family, ranges = group.family, group.ranges(problem)
    has_target = problem.terms.fill_rate.any()
    names = ["cost", *["delayed", "demand"] * bool(has_target)]
    # With a target and no holding cost, the least stock that meets it is still the best.
    terms = trials.model.terms._replace(holding=np.maximum(problem.terms.holding, 1e-6))
    trials = trials._replace(model=trials.model.replace(terms=terms))

    def score(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        own = rows_of(problem, rows)
        scores = _scores(
            own,
            simulate(rows_of(trials, rows).of(group.as_run(points)), group.runs_as, paths, names),
        )
        return np.where(must_settle and _drifts(family, own, points), np.nan, scores)

    least = np.array(family.least)
    no_stock = np.broadcast_to(np.maximum(least, -1), ranges[0].shape)
    finest = FINEST * np.minimum(problem.usual.sd, problem.usual.mean)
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
    for group in groups_of(problem, family):
        own = group.select(problem)
        trials = replayed(own, group.rows) if replayed else own.long_run(SEARCH, PATHS)
        paths = 1 if replayed and not (own.terms.patience % 1).any() else PATHS
        points, scores, converged = _search(group, own, trials, candidates, paths, not replayed)

        is_better = np.zeros(len(best), bool)
        is_better[group.rows] = scores > best[group.rows]
        best[group.rows] = np.maximum(scores, best[group.rows])
        rules = Rules(group, points, own.usual, converged)
        found = only(found, ~is_better) + only([rules], is_better)
    return found


def renewed(rules: Sequence[Rules], is_stale: np.ndarray, fresh: Sequence[Rules]) -> list[Rules]:
    """With `fresh` rules, which were sought for the stale items alone, in place of the old."""
    parts, rows = only(rules, ~is_stale), np.flatnonzero(is_stale)
    parts += [x._replace(group=x.group._replace(rows=rows[x.group.rows])) for x in fresh]
    merged = []
    for family in dict.fromkeys(x.group.family for x in parts):
        alike = [(x.group.rows, *x[1:]) for x in parts if x.group.family == family]
        own, *rest = jax.tree.map(lambda *arrays: np.concatenate(arrays), *alike)
        merged.append(Rules(Group(family, own), *rest))
    return merged
