"""The short backtest that comes with every plan: one rule, replayed on a holdout.

The holdout is the last third of an item's recorded periods. A rule is chosen once, from the periods
before it, and then follows the forecast through the holdout. It is compared with the textbook rule,
and with the best fixed rule in hindsight. This is cheap enough to run for every plan; `backtest`
replays the whole planner instead.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxinv.core.model import Counts
from jaxinv.core.policy import Policy
from jaxinv.history import History
from jaxinv.models.backorder import SQ
from jaxinv.plan.forecasters import Forecaster
from jaxinv.plan.items import whole_units
from jaxinv.plan.method import Method
from jaxinv.plan.model import Stock
from jaxinv.plan.panel import Panel
from jaxinv.plan.problem import Problem
from jaxinv.plan.records import Backtest, Replay
from jaxinv.plan.replay import (
    OrderFunction,
    mean_and_stderr,
    order_up_to,
    replay,
    sales_moments,
    starting_stock,
    textbook_level,
)
from jaxinv.plan.rules import Rules, best_rules, rule_orders
from jaxinv.plan.simulation import RecordedDemand, Simulation, Window, take_items

MIN_HOLDOUT = 10  # periods; a judgement, below which the profits would be mostly noise


def holdout_lengths(panel: Panel) -> np.ndarray:
    """Returns a third of each item's recorded periods, or 0 if that is too few to replay."""
    thirds = np.isfinite(panel.sales).sum(0) // 3
    # Until the first order arrives, all rules earn alike, so a holdout must outlast the lead time.
    return np.where(thirds >= np.maximum(MIN_HOLDOUT, 2 * panel.terms.lead_time), thirds, 0)


def holdout_starts(panel: Panel) -> np.ndarray:
    """Returns the first period of each item's holdout, or today if it has none."""
    recorded_from_end = np.isfinite(panel.sales)[::-1].cumsum(0)
    lengths = holdout_lengths(panel)
    return np.where(lengths, panel.today - 1 - (recorded_from_end < lengths).sum(0), panel.today)


def holdout_backtests(forecaster: Forecaster, method: Method) -> list[Backtest | None]:
    """Replays each item's holdout under the plan, the textbook rule and the best rule in hindsight.

    Args:
        forecaster: It must have been fitted to the periods before the `holdout_starts` alone.
        method: The kind of plan.

    Returns:
        For each item, its backtest; or None if it has no holdout, no forecast or no rule.
    """
    panel = forecaster.panel
    lengths, recorded = holdout_lengths(panel), np.isfinite(panel.sales).sum(0)
    backtests: list[Backtest | None] = [None] * len(lengths)
    if not lengths.any():
        return backtests
    times = _holdout_times(panel, lengths)
    plans, textbooks, hindsights = _replay_rules(forecaster, method, times, lengths)

    in_holdout = np.arange(len(times))[:, None] < lengths
    sold_out = (np.take_along_axis(panel.sold_out, times, 0) & in_holdout).sum(0)
    for i in np.flatnonzero((lengths > 0) & forecaster.can_forecast).tolist():
        if i not in plans or i not in hindsights:
            continue
        # The search in hindsight is local, and may have missed one of the other fixed rules. With a
        # target of service they are no rivals, as they may earn more by missing it.
        fixed_rules = [hindsights[i]]
        if not panel.terms.fill_rate[i]:
            fixed_rules += [textbooks[i], plans[i]] if method.is_steady else [textbooks[i]]
        missing = times[lengths[i] - 1, i] - times[0, i] + 1 - lengths[i]
        backtests[i] = Backtest(
            fitted_periods=int(recorded[i] - lengths[i]),
            replayed_periods=int(lengths[i]),
            replayed=_describe_demand(panel.items[i].history, sold_out[i], missing),
            plan=plans[i],
            textbook=textbooks[i],
            hindsight=max(fixed_rules, key=lambda rule: rule.profit),
        )
    return backtests


def _holdout_times(panel: Panel, lengths: np.ndarray) -> np.ndarray:
    """Returns the recorded periods of each holdout, padded with its last, `(periods, items)`."""
    is_recorded = np.isfinite(panel.sales)
    recorded = is_recorded.sum(0)
    ranks = np.minimum(recorded - lengths + np.arange(lengths.max())[:, None], recorded - 1)
    return np.take_along_axis(np.argsort(~is_recorded, 0, kind="stable"), ranks, 0)


def _replay_rules(
    forecaster: Forecaster, method: Method, times: np.ndarray, lengths: np.ndarray
) -> tuple[dict[int, Replay], dict[int, Replay], dict[int, Replay]]:
    """Chooses the three rules of each item, and replays the periods `times` under them.

    Returns:
        The results of the plan, of the textbook rule and of hindsight, each by the item's index.
    """
    panel = forecaster.panel
    origins, model = holdout_starts(panel), method.model(panel)
    demands = np.take_along_axis(whole_units(np.asarray(panel.observations.demand)), times, 0)
    start = starting_stock(panel, origins)
    problem = method.problem(model, forecaster.forecast(origins, whole_horizon=True), repeats=2)

    def on_recorded_demand(subproblem: Problem, rows: np.ndarray) -> Simulation:
        demand = RecordedDemand(np.asarray(demands.T[rows], np.int32))
        window = Window(start=np.array(0), end=lengths[rows])
        stock = take_items(start, rows)
        return Simulation.create(subproblem.model, stock, demand, subproblem.keys, window)

    planned = best_rules(problem, method.family, method.candidates)
    levels = textbook_level(panel.terms, *sales_moments(panel, origins))
    hindsight = best_rules(problem, method.family, method.candidates, on_recorded_demand)
    longest_interval = int(panel.terms.lead_time.max()) + 1

    def by_plan(t: int, stock: Stock, counts: Counts | None) -> np.ndarray:
        return rule_orders(planned, model, stock, forecaster.moments(times[t], longest_interval))

    def by_textbook(t: int, stock: Stock, counts: Counts | None) -> np.ndarray:
        return order_up_to(levels, stock)

    def by_hindsight(t: int, stock: Stock, counts: Counts | None) -> np.ndarray:
        return rule_orders(hindsight, model, stock, None)

    def results(policies: Mapping[int, Policy], order: OrderFunction) -> dict[int, Replay]:
        profits = replay(model, start, demands, order, method.replay_seed).profits
        means, stderrs = mean_and_stderr(profits, lengths)
        return {i: Replay(x, float(means[i]), float(stderrs[i])) for i, x in policies.items()}

    policy_of_level = {level: SQ(int(level), 0) for level in np.unique(levels)}
    return (
        results(_policies_by_item(planned), by_plan),
        results({i: policy_of_level[level] for i, level in enumerate(levels)}, by_textbook),
        results(_policies_by_item(hindsight), by_hindsight),
    )


def _policies_by_item(all_rules: Sequence[Rules]) -> dict[int, Policy]:
    policies: dict[int, Policy] = {}
    for rules in all_rules:
        policies.update(zip(rules.group.rows.tolist(), rules.policies(), strict=True))
    return policies


def _describe_demand(history: History, sold_out: int, missing: int) -> str:
    """Says what stood for demand in the holdout, given its sold-out and its missing periods."""
    text = "recorded demand" if history.is_demand else "recorded sales, taken as demand"
    if sold_out:
        text = f"sales, with the demand of {sold_out} sold-out periods imputed"
    if missing:
        text += f"; {missing} missing periods are skipped"
    return text
