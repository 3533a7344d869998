"""The rolling-origin backtest of the whole planner, beside the textbook rule and the steady plan.

In each of the last periods of a history, the planner orders as it would have then, from earlier
data alone. That period's demand is then run through the item's model. Recorded sales were limited
by the stock of the old policy, so the imputed demand is replayed in their place. All three methods
meet the same demand from the same start.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxinv.core.checks import Progress, check_count
from jaxinv.core.model import Counts
from jaxinv.fit.impute import Imputer
from jaxinv.history import History
from jaxinv.plan.forecasters import SmoothingForecaster, SteadyForecaster
from jaxinv.plan.items import first_periods, whole_units
from jaxinv.plan.lookahead import lookahead_orders
from jaxinv.plan.method import Method
from jaxinv.plan.model import Stock
from jaxinv.plan.panel import Panel, build_panel, by_calendar
from jaxinv.plan.patience import resolve_patience
from jaxinv.plan.problem import Problem
from jaxinv.plan.records import ItemReplay, Replayed
from jaxinv.plan.replay import (
    OrderFunction,
    order_up_to,
    replay,
    sales_moments,
    starting_stock,
    textbook_level,
)
from jaxinv.plan.rules import Rules, best_rules, replace_rules, rule_orders
from jaxinv.plan.simulation import take_items
from jaxinv.plan.terms import Item

METHODS = "plan", "textbook", "steady"
# Planning from scratch in every period would be slow. These judgements trade the backtest's time
# against its fidelity. The estimates themselves are updated in every period.
RECALIBRATION_PERIODS = 52  # between fits of the hyperparameters
MAX_LEVEL_CHANGE = 0.2  # in an item's deseasonalised level, before its rule is searched again
MAX_FORECAST_RATIO = 2  # likewise, between its forecast now and at the last search
EXPECTED_SEARCHES = 4  # for each item; they share the budget of simulation


def backtest_items(
    items: Sequence[Item],
    forecasts: Mapping[str, History],
    last: int | None,
    start: str,
    steady: Method,
    progress: Progress | None,
) -> list[ItemReplay]:
    """Replays the last periods under the forecast plan, the textbook rule and the steady plan.

    Args:
        items: The items, with their histories and terms.
        forecasts: The user's own mean forecasts, by the item's name.
        last: The number of periods to replay, or None for a third of the longest history.
        start: "usual" or "empty", as in `backtest_orders`.
        steady: The settings of the steady plan. The forecast plan shares its key.
        progress: Is called with 1 after each period.

    Returns:
        A result for each item. One that cannot be replayed has an error, and the others go on.
    """
    if start not in ("usual", "empty"):
        raise ValueError(f"start must be usual or empty, not {start!r}")
    steady = steady.for_items(items)
    longest = max(len(item.history.sales) for item in items)
    last = max(longest // 3, 1) if last is None else last
    last = check_count("the periods to replay (--last)", last, 1, max(longest - 1, 1))

    items = _as_known_before(items, last)
    results = [ItemReplay(item.history.item, item.notes, item.error) for item in items]
    for indices in by_calendar(items):
        panel = build_panel([items[i] for i in indices], forecasts)
        if panel.today <= last:
            error = f"it has no periods before the last {last}: give a smaller --last"
            for i in indices:
                results[i] = results[i]._replace(error=error)
            continue
        runs = _replay_panel(panel, last, start == "empty", steady, progress)
        missing = np.isnan(panel.sales[-last:]).sum(0)
        for column, i in enumerate(indices):
            warnings = results[i].warnings
            if missing[column]:
                warnings += (f"{missing[column]} missing periods are replayed with no demand",)
            item_runs = take_items(runs, np.s_[:, column])
            results[i] = results[i]._replace(warnings=warnings, runs=item_runs)
    return results


def _as_known_before(items: Sequence[Item], last: int) -> list[Item]:
    """Estimates the patience without the `last` periods, and forgets today's stock."""
    shortened = [
        item._replace(history=first_periods(item.history, len(item.history.sales) - last))
        for item in items
    ]
    estimated, _ = resolve_patience(shortened)
    return [
        item._replace(history=original.history, on_hand=None)
        for item, original in zip(estimated, items, strict=True)
    ]


def _replay_panel(
    panel: Panel, last: int, is_empty: bool, steady: Method, progress: Progress | None
) -> dict[str, Replayed]:
    """Replays the `last` periods of one panel under each of the three methods.

    The steady plan is made once, before the replay. The textbook's level is updated every period.
    """
    first = panel.today - last
    origins = np.full(len(panel.items), first)
    model, fitted = steady.model(panel), SteadyForecaster.fit(panel, origins)
    problem = steady.problem(model, fitted.forecast(origins))
    steady_rules = best_rules(problem, steady.family, steady.candidates)
    first_levels = textbook_level(panel.terms, *sales_moments(panel, origins))

    def by_textbook(t: int, stock: Stock, counts: Counts | None) -> np.ndarray:
        return order_up_to(textbook_level(panel.terms, *sales_moments(panel, origins + t)), stock)

    def by_steady_plan(t: int, stock: Stock, counts: Counts | None) -> np.ndarray:
        """The textbook's first level stands in for an item that could not be fitted."""
        orders = rule_orders(steady_rules, model, stock, None)
        return np.where(fitted.can_forecast, orders, order_up_to(first_levels, stock))

    method = Method(steady.key, item_count=steady.item_count)
    by_plan = _RollingPlanner(panel, first, method, progress)
    methods: tuple[OrderFunction, ...] = by_plan, by_textbook, by_steady_plan
    demands = whole_units(np.asarray(panel.observations.demand))[-last:]
    start = starting_stock(panel, origins, is_empty)
    return {
        name: replay(model, start, demands, order, steady.replay_seed)
        for name, order in zip(METHODS, methods, strict=True)
    }


class _RollingPlanner:
    """An `OrderFunction` that orders in each period as `forecast_orders` would have.

    It forecasts and does a rollout in every period, but keeps an item's rule until the item's level
    or its forecast has moved.
    """

    def __init__(self, panel: Panel, first: int, method: Method, progress: Progress | None) -> None:
        self.panel, self.first, self.method, self.progress = panel, first, method, progress
        self.model = method.model(panel)
        self.rules: list[Rules] = []
        # Each item's deseasonalised level, and its forecast mean, when its rule was last searched.
        self.searched_levels, self.searched_means = np.zeros((2, len(panel.items)))
        self.imputer = Imputer(np.asarray(panel.terms.patience))

    def __call__(self, replayed: int, stock: Stock, counts: Counts | None) -> np.ndarray:
        panel, t = self.panel, self.first + replayed
        if replayed % RECALIBRATION_PERIODS == 0:
            self.forecaster = SmoothingForecaster.fit(panel, t)
            self.searched_levels[:] = np.nan  # which makes every rule stale
        forecast = self.forecaster.forecast(np.full(len(panel.items), t))
        self._update_rules(t, self.method.problem(self.model, forecast, EXPECTED_SEARCHES))
        problem = self.method.problem(self.model, forecast, repeats=panel.today - self.first)
        orders = lookahead_orders(problem, self.rules, self._inferred_stock(t, stock, counts))
        if self.progress is not None:
            self.progress(1)
        return orders

    def _update_rules(self, t: int, problem: Problem) -> None:
        """Searches again for the rules of the items whose level or forecast has moved."""
        estimates = self.forecaster.estimates
        levels = np.asarray(estimates.probability[t] * estimates.size[t])
        means = problem.demand.period_mean  # with its season, or as the user has forecast it
        old_levels, old_means = self.searched_levels, self.searched_means
        is_stale = ~(abs(levels - old_levels) <= MAX_LEVEL_CHANGE * old_levels)
        is_stale |= np.maximum(means, old_means) > MAX_FORECAST_RATIO * np.minimum(means, old_means)
        if is_stale.any():
            self.searched_levels[is_stale] = levels[is_stale]
            self.searched_means[is_stale] = means[is_stale]
            fresh = best_rules(take_items(problem, is_stale), None, self.method.candidates)
            self.rules = replace_rules(self.rules, is_stale, fresh)

    def _inferred_stock(self, t: int, stock: Stock, counts: Counts | None) -> Stock:
        """Replaces the true backorders, which a shop cannot see, by its estimate of them.

        The estimate is imputed from the sales of the replay itself.
        """
        if not self.panel.terms.has_random_thinning.any():
            return stock
        seasons = self.forecaster.seasons
        if counts is None:  # the replay begins, so the imputer first learns the earlier demand
            demand = np.asarray(self.panel.observations.demand)
            is_observed = np.asarray(self.panel.observations.is_observed)
            not_sold_out = np.zeros_like(is_observed[0])
            for past in range(t):
                self.imputer.observe(demand[past], is_observed[past], not_sold_out, seasons[past])
        else:
            sales = np.asarray(counts["sales"])
            sold_out = np.asarray(stock.on_hand + counts["waste"] == 0)
            self.imputer.observe(sales, (sales > 0) | ~sold_out, sold_out, seasons[t - 1])
        estimate = self.imputer.backorders.round()
        backorders = np.where(self.model.sees_backorders, stock.backorders, estimate)
        return stock._replace(backorders=np.asarray(backorders, np.int32))
