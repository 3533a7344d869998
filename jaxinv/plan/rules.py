"""The best simple ordering rule for each item, and how that rule follows the forecast.

A rule is a policy with a few whole-number parameters `x`, such as an order-up-to level and a cap
(see `families`). `best_rules` solves, for each item,

    minimise cost(x)    subject to    immediate fill rate(x) >= target,

where both are long-run averages under the stationary forecast. They are estimated by simulation on
common random numbers, so this is a sample average approximation, and `search` solves it.

When the forecast changes, a rule is adjusted rather than searched again. A level `s` chosen
for a lead-time demand with mean `mu` and standard deviation `sigma` keeps its safety factor:

    s_t = mu_t + (s - mu) sigma_t / sigma,

where each standard deviation includes `ROUNDING_SD`.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxinv.core.checks import Values
from jaxinv.core.family import Family
from jaxinv.core.policy import Policy
from jaxinv.fit.forecast import Moments
from jaxinv.plan.families import UNLIMITED, Group, candidate_groups
from jaxinv.plan.model import ItemModel, Stock
from jaxinv.plan.problem import NO_DEMAND, Problem, ProtectionDemand, Stream
from jaxinv.plan.search import Optimum, pattern_search
from jaxinv.plan.simulation import Averages, Simulation, round_parameter, simulate, take_items
from jaxinv.plan.stepping import family_orders

# These two are judgements. Each path needs its own warm-up, so a few long paths waste the least.
PATHS = 8
# The search's last step is one unit, or this share of the lesser of the mean and the standard
# deviation of a period's demand.
RESOLUTION = 1 / 32
ROUNDING_SD = 0.3  # of rounding to whole units, `1 / sqrt(12)`; it keeps `sigma` away from 0
INFEASIBLE = 1e6  # times a generous estimate of an item's cost: the penalty for missing a target


class Rules(NamedTuple):
    """A rule for each item of a group.

    Attributes:
        group: The items, and the family of their rules.
        parameters: The parameters in that family, `(items, parameters)`.
        demand: The lead-time demand for which the rules were chosen, each `(items,)`.
        converged: False where the search ran out of rounds, `(items,)`.
    """

    group: Group
    parameters: np.ndarray
    demand: ProtectionDemand
    converged: np.ndarray

    @property
    def simulated_parameters(self) -> np.ndarray:
        """The same rules, as parameters of `group.simulated_family`."""
        return self.group.simulated_parameters(self.parameters)

    def adjustments(self, coming: ProtectionDemand) -> tuple[np.ndarray, np.ndarray]:
        """Returns the shifts and scales that make the `simulated_parameters` follow the forecast.

        A level and a reorder point follow the demand of the protection interval, by the equation
        above. A cap follows the demand of the arrival's period in the same way. A rule that stocks
        nothing is left alone, and so is a family that the user chose, whose forecast is steady.

        Args:
            coming: The lead-time demand of an order in each coming period, `(items, periods)`.

        Returns:
            Two arrays `(items, periods, parameters)`, as `Simulation` takes them.
        """
        family, parameters = self.group.simulated_family, self.simulated_parameters
        shape = *coming.period_mean.shape, family.size
        shifts, scales = np.zeros(shape, np.float32), np.ones(shape, np.float32)
        if self.group.is_user_family:
            return shifts, scales

        base = take_items(self.demand, np.s_[:, None])
        interval = coming.interval_mean, coming.interval_sd, base.interval_mean, base.interval_sd
        period = coming.period_mean, coming.period_sd, base.period_mean, base.period_sd
        holds_stock = (self.parameters > 0).any(1)
        for name, moments in ("reorder_point", interval), ("level", interval), ("cap", period):
            mean, sd, base_mean, base_sd = moments
            column = family.names.index(name)
            scale = (sd + ROUNDING_SD) / (base_sd + ROUNDING_SD)
            follows = holds_stock & (parameters[:, column] < UNLIMITED)
            scales[follows, :, column] = scale[follows]
            shifts[follows, :, column] = (mean - scale * base_mean)[follows]
        return shifts, scales

    def policies(self) -> list[Policy]:
        """Returns each item's rule as a `Policy` of its family."""
        family = cast(Hashable, self.group.family)
        return [_policy(family, tuple(point)) for point in self.parameters.astype(int).tolist()]


@lru_cache(4096)  # thousands of items share a few rules, and building a policy checks it
def _policy(family: Family, point: tuple[int, ...]) -> Policy:
    return family.policy(np.array(point))


def best_rules(
    problem: Problem,
    family: Family | None,
    candidates: int,
    replay: Callable[[Problem, np.ndarray], Simulation] | None = None,
) -> list[Rules]:
    """Finds each item's cheapest rule among those that meet its target of service, if it has one.

    Args:
        problem: The items and their forecasts.
        family: The family to search. With None, each default family that suits an item is searched,
            and the best result is kept.
        candidates: The number of rules in each round of the search.
        replay: Builds the simulation to optimise on, from a group's problem and rows. By default it
            is a long run under the stationary forecast. A backtest passes recorded demand instead,
            to find the best rule in hindsight.

    Returns:
        The rules, by group. An item whose every candidate was unstable or invalid is in no group.
    """
    winners: list[Rules] = []
    best_scores = np.full(len(problem.keys), -np.inf)
    for group in candidate_groups(problem, family):
        subproblem = group.subproblem(problem)
        if replay is None:
            simulation, paths = subproblem.long_run(Stream.SEARCH, PATHS), PATHS
        else:  # on recorded demand, only the thinning of backorders is random
            simulation = replay(subproblem, group.rows)
            paths = PATHS if subproblem.terms.has_random_thinning.any() else 1
        best = _search_family(group, subproblem, simulation, candidates, paths, replay is None)

        is_better = np.zeros(len(best_scores), bool)
        is_better[group.rows] = best.scores > best_scores[group.rows]
        best_scores[group.rows] = np.maximum(best.scores, best_scores[group.rows])
        rules = Rules(group, best.points, subproblem.demand, best.converged)
        winners = select_rules(winners, ~is_better) + select_rules([rules], is_better)
    return winners


def _search_family(
    group: Group,
    problem: Problem,
    simulation: Simulation,
    candidates: int,
    paths: int,
    must_be_stable: bool,
) -> Optimum:
    """Finds the best parameters of one family for each item, by a pattern search.

    The search's fallback is the rule that stocks nothing. That rule is best for an unprofitable
    item, but a local search from the newsvendor's level might never reach it.
    """
    family, (low, high) = group.family, group.search_ranges(problem)
    names = ["cost", "delayed", "demand"] if problem.terms.fill_rate.any() else ["cost"]
    # With a target and no holding cost, the least stock that meets the target should still win.
    terms = simulation.model.terms._replace(holding=np.maximum(problem.terms.holding, 1e-6))
    simulation = simulation._replace(model=simulation.model.replace(terms=terms))

    def score(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        subproblem = take_items(problem, rows)
        runs = take_items(simulation, rows).with_rules(group.simulated_parameters(points))
        scores = _scores(subproblem, simulate(runs, group.simulated_family, paths, names))
        if not must_be_stable:
            return scores
        return np.where(_is_unstable(family, subproblem, points), np.nan, scores)

    lower_bounds = np.array(family.least)
    no_stock = np.broadcast_to(np.maximum(lower_bounds, -1), low.shape)
    resolution = RESOLUTION * np.minimum(problem.demand.period_sd, problem.demand.period_mean)
    return pattern_search(score, (low, high), lower_bounds, resolution, no_stock, candidates)


def _scores(problem: Problem, averages: Averages) -> np.ndarray:
    """Returns minus each candidate's cost, less a penalty if it misses the target of service.

    Any rule that meets the target beats every rule that misses it. The penalty grows with the
    shortfall, which leads the search toward the rules that meet it.
    """
    terms = problem.terms
    means = {name: by_path.mean(1, dtype=float) for name, by_path in averages.items()}
    if "delayed" not in means:
        return -means["cost"]
    shortfall = means["delayed"] / (means["demand"] + 1e-30) - (1 - terms.fill_rate[:, None])
    unit_costs = 1.0 + terms.price + terms.holding + terms.backorder_cost + terms.waste_cost
    units = 1 + problem.demand.interval_mean + problem.lot_size
    penalty = INFEASIBLE * (unit_costs * units + terms.order_cost)
    return -means["cost"] - (shortfall > 1e-7) * (1 + shortfall) * penalty[:, None]


def _is_unstable(family: Family, problem: Problem, points: np.ndarray) -> np.ndarray:
    """Returns whether each candidate's stock or backorders grow without bound.

    A short simulation may not show that, so the family's `supply_limits` are compared with the mean
    demand. The result is `(items, candidates)`.
    """
    terms, demand = take_items((problem.terms, problem.demand), np.s_[:, None])
    # Only the default families meet several lead times at once, and they accept an array.
    lead_times = terms.lead_time
    lead_time = cast(int, lead_times) if np.ptp(lead_times) else int(lead_times[0, 0])
    limits = family.grid(np.asarray(points, np.int32)).supply_limits(lead_time)
    if limits is None:
        return np.zeros(points.shape[:2], bool)
    least_supply, most_supply = map(np.asarray, limits)

    # A supply equal to the mean is stable for constant demand, and a random walk for any other.
    # Demand counts as constant below a standard deviation of 0.01; the margin is for float32.
    mean = demand.period_mean
    margin = np.where(demand.period_sd > 1e-2, 1e-5, -1e-5) * mean
    can_pile_up = (terms.shelf_life == 0) & np.isinf(terms.max_stock)
    can_queue = (terms.patience == 1) & ~terms.has_lots & (mean > NO_DEMAND)
    stock_grows = can_pile_up & (least_supply > mean - margin)
    backorders_grow = can_queue & (most_supply < mean + margin)
    return stock_grows | backorders_grow


def rule_orders(
    all_rules: Sequence[Rules], model: ItemModel, stock: Stock, coming: Moments | None
) -> np.ndarray:
    """Returns the order that each item's rule places from its `stock`, or 0 if it has no rule.

    The rules are first adjusted to the `coming` demand, unless that is None.
    """
    orders = np.zeros(len(stock.on_hand), np.int32)
    demand = (
        None if coming is None else ProtectionDemand.from_moments(coming, model.terms.lead_time)
    )
    for rules in all_rules:
        family, rows = rules.group.simulated_family, rules.group.rows
        parameters: Values = rules.simulated_parameters
        if demand is not None:
            shifts, scales = rules.adjustments(take_items(demand, rows))
            adjusted = shifts[:, 0] + scales[:, 0] * parameters
            parameters = round_parameter(adjusted, np.array(family.least))
        submodel = rules.group.submodel(model)
        orders[rows] = family_orders(family, submodel, take_items(stock, rows), parameters)
    return orders


def select_rules(all_rules: Sequence[Rules], is_wanted: np.ndarray) -> list[Rules]:
    """Returns the rules of the wanted items, without the groups that this leaves empty."""
    selected = []
    for rules in all_rules:
        kept = is_wanted[rules.group.rows]
        if kept.any():
            group = rules.group._replace(rows=rules.group.rows[kept])
            selected.append(Rules(group, *take_items(rules[1:], kept)))
    return selected


def replace_rules(
    all_rules: Sequence[Rules], is_stale: np.ndarray, fresh: Sequence[Rules]
) -> list[Rules]:
    """Replaces the rules of the stale items, and merges the groups that share a family.

    The `fresh` rules were searched for the stale items alone, so their rows count among those.
    """
    parts, stale_rows = select_rules(all_rules, ~is_stale), np.flatnonzero(is_stale)
    for rules in fresh:
        parts.append(rules._replace(group=rules.group._replace(rows=stale_rows[rules.group.rows])))
    merged = []
    for family in dict.fromkeys(part.group.family for part in parts):
        alike = [(part.group.rows, *part[1:]) for part in parts if part.group.family == family]
        rows, *by_item = jax.tree.map(lambda *arrays: np.concatenate(arrays), *alike)
        merged.append(Rules(Group(family, rows), *by_item))
    return merged
