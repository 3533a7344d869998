"""The planner's main loop: forecast, choose a rule, choose today's order, and report.

`plan_items` is the entry point. It settles each item's patience, and groups the items into panels
that share a calendar. The forecast is fitted to a whole panel, since items share their seasons and
hyperparameters. Everything after that is independent from item to item, and runs in blocks.
`_plan_block` shows those steps.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import jax
import numpy as np

from jaxinv.core.checks import Progress
from jaxinv.core.demand import Demand
from jaxinv.fit.forecast import Hyperparameters
from jaxinv.fit.predictive import steady_forecast
from jaxinv.fit.smoothing import BLOCK_SIZE, smooth_in_blocks
from jaxinv.history import History
from jaxinv.plan.diagnose import forecast_doubts, has_user_forecast, plan_warnings
from jaxinv.plan.forecasters import Forecaster, SmoothingForecaster, SteadyForecaster
from jaxinv.plan.holdout import holdout_backtests, holdout_starts
from jaxinv.plan.lookahead import lookahead_orders
from jaxinv.plan.method import Method
from jaxinv.plan.model import Stock, initial_stock
from jaxinv.plan.panel import MIN_REPORTED, PERIODS_AFTER_ARRIVAL, Panel, build_panel, by_calendar
from jaxinv.plan.patience import resolve_patience
from jaxinv.plan.performance import evaluate_rules, project_stock
from jaxinv.plan.problem import NO_DEMAND, Problem
from jaxinv.plan.records import ItemPlan
from jaxinv.plan.rules import Rules, best_rules, rule_orders, select_rules
from jaxinv.plan.simulation import take_items
from jaxinv.plan.terms import Item
from jaxinv.simulate.workers import in_parallel

ITEMS_PER_BLOCK = 2_048  # a judgement: larger blocks take more memory, and smaller ones more calls
FILLED_IN = "ours fill in where the forecasts given leave off"
NO_BACKTEST = "the history is too short for a backtest"
NO_RULE = "no rule of this family keeps stock and queue within bounds: try another --family"


def plan_items(
    items: Sequence[Item],
    method: Method,
    forecasts: Mapping[str, History],
    progress: Progress | None = None,
) -> list[ItemPlan]:
    """Plans every item. An item that cannot be planned gets an `error`, and the others go on.

    Args:
        items: The items, with their histories, terms and stock.
        method: The kind of plan, and the key of its scenarios.
        forecasts: The user's own mean forecasts, by the item's name.
        progress: Is called with the number of items fitted or planned since its last call.

    Returns:
        A plan for each item, in the same order.
    """
    method = method.for_items(items)
    items, fits = resolve_patience(items, fit_all=method.is_steady, progress=progress)
    if method.is_steady:  # it rests on the fit, so the fit's warnings and errors are its own
        items = [
            item._replace(
                notes=tuple(dict.fromkeys(fits[i].warnings + item.notes)),
                error=item.error or fits[i].error,
            )
            for i, item in enumerate(items)
        ]
    plans = [
        ItemPlan(item.history, fits[i].fit if i in fits else None, item.notes, item.error)
        for i, item in enumerate(items)
    ]
    for indices in by_calendar(items):
        panel = build_panel([items[i] for i in indices], forecasts)
        finished = _plan_panel([plans[i] for i in indices], panel, method, progress)
        for i, plan in zip(indices, finished, strict=True):
            plans[i] = plan
    return plans


def _plan_panel(
    drafts: Sequence[ItemPlan], panel: Panel, method: Method, progress: Progress | None
) -> list[ItemPlan]:
    """Completes the plans of one panel. The `drafts` hold only histories, fits and warnings.

    The forecast is fitted twice: to the whole history for today's plan, and to the periods before
    the holdout for the backtest.
    """
    forecaster: Forecaster
    if method.is_steady:
        forecaster = SteadyForecaster.from_fits(panel, [draft.fit for draft in drafts])
    else:
        fit_forecast = partial(SmoothingForecaster.fit, panel, panel.today)
        forecaster, _ = in_parallel(fit_forecast, partial(_precompile, panel, method))
    holdout_forecaster = forecaster.refit(holdout_starts(panel), progress)

    block_count = -(-len(drafts) // ITEMS_PER_BLOCK)
    block_size = -(-len(drafts) // block_count)
    plans = []
    for start in range(0, len(drafts), block_size):
        block = slice(start, start + block_size)
        block_plans = _plan_block(drafts[block], forecaster.select(block), method)
        backtests = holdout_backtests(holdout_forecaster.select(block), method)
        for plan, backtest in zip(block_plans, backtests, strict=True):
            if backtest is not None:
                plan = plan._replace(backtest=backtest)
            elif method.is_steady:
                plan = plan._replace(warnings=(*plan.warnings, NO_BACKTEST))
            plans.append(plan)
        if progress is not None:
            progress(len(block_plans))
    return plans


def _plan_block(
    drafts: Sequence[ItemPlan], forecaster: Forecaster, method: Method
) -> list[ItemPlan]:
    """Completes the plans of a block of items, apart from their backtests.

    Demand is forecast, each item's long-run rule is found by simulation, and today's order is
    chosen from today's stock. Fresh simulations then give the profit, the service and the risks.
    """
    panel = forecaster.panel
    stock = _current_stock(panel)
    forecast = forecaster.forecast(np.full(len(drafts), panel.today))
    problem = method.problem(method.model(panel), forecast)
    all_rules = best_rules(problem, method.family, method.candidates)
    orders = _next_orders(panel, problem, all_rules, stock, method)

    means, sds, stderrs = _reported_forecast(forecaster)
    doubts = forecast_doubts(forecaster)
    has_partial_forecast = np.isfinite(panel.user_means).any(0) & ~has_user_forecast(panel)

    plans: dict[int, ItemPlan] = {}
    for rules in all_rules:
        rows, subproblem = rules.group.rows, rules.group.subproblem(problem)
        projection = project_stock(subproblem, rules, take_items(stock, rows), orders[rows])
        policies, evaluations = rules.policies(), evaluate_rules(subproblem, rules)
        sees_stockouts = subproblem.sees_stockouts
        for k, i in enumerate(rows):  # `k` counts within the group, and `i` within the block
            item, fit = panel.items[i], drafts[i].fit
            fields = {
                "patience": float(item.terms.patience),
                "policy": policies[k],
                "evaluation": evaluations[k],
                "forecast": means[i],
                "forecast_sd": sds[i],
                "forecast_stderr": float(
                    fit.mean_stderr if fit and method.is_steady else stderrs[i]
                ),
                "doubt": doubts[i],
                "is_tuned": not method.is_steady,
            }
            if item.on_hand is not None:
                fields |= {
                    "next_order": int(orders[i]),
                    "projected_stock": projection.on_hand[k, : int(item.terms.lead_time) + 1],
                    "risk_before": float(projection.risk_before[k]),
                    "risk_on_arrival": float(projection.risk_on_arrival[k]),
                }
            plan = drafts[i]._replace(**fields)
            notes = plan_warnings(
                plan, item, method.is_steady, rules.converged[k], sees_stockouts[k]
            )
            if has_partial_forecast[i]:
                notes.append(FILLED_IN)
            plans[i] = plan._replace(warnings=(*plan.warnings, *notes)) if notes else plan
    return [plans.get(i) or draft._replace(error=NO_RULE) for i, draft in enumerate(drafts)]


def _current_stock(panel: Panel) -> Stock:
    """Returns today's state of each item, in whole units.

    A negative `on_hand` gives the backorders. An item with no stock gets the backorders that the
    imputation expects from its last sales.
    """
    on_hand = np.round([item.on_hand or 0 for item in panel.items])
    arriving = np.zeros((len(on_hand), max(len(item.arriving) for item in panel.items)))
    for row, item in zip(arriving, panel.items, strict=True):
        row[: len(item.arriving)] = item.arriving
    backorders = np.where(on_hand == 0, panel.backorders[-1].round(), np.maximum(-on_hand, 0))
    return initial_stock(panel.terms, on_hand.clip(0), backorders, arriving.round())


def _next_orders(
    panel: Panel, problem: Problem, rules: Sequence[Rules], stock: Stock, method: Method
) -> np.ndarray:
    """Returns today's orders, by rollout for every item whose stock is known.

    A steady plan orders by its rule instead, unless there are known backorders, which the rule
    cannot see.
    """
    if method.is_steady:
        uses_rollout = np.array([item.has_known_backorders for item in panel.items])
    else:
        uses_rollout = np.array([item.on_hand is not None for item in panel.items])
    improved = lookahead_orders(problem, select_rules(rules, uses_rollout), stock)
    return np.where(uses_rollout, improved, rule_orders(rules, problem.model, stock, None))


def _reported_forecast(forecaster: Forecaster) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the forecast as the user sees it.

    Returns:
        The means and the standard deviations of demand, each `(items, periods)`, and the standard
        error of the first mean, `(items,)`.
    """
    panel = forecaster.panel
    periods = max(panel.horizon - PERIODS_AFTER_ARRIVAL, MIN_REPORTED)
    moments = forecaster.moments(np.full(len(panel.items), panel.today), periods)
    means, relative_error = np.asarray(moments.means, float).T, np.sqrt(moments.level_error)
    sds = np.sqrt(moments.variances.T + (relative_error[:, None] * means) ** 2)
    has_demand = means > NO_DEMAND
    means, sds = np.where(has_demand, means, 0), np.where(has_demand, sds, 0)
    return means, sds, relative_error * means[:, 0]


def _precompile(panel: Panel, method: Method) -> None:
    """Plans one made-up item, so that the simulations compile while the forecast is calibrated."""
    model, stock = take_items((method.model(panel), _current_stock(panel)), np.zeros(1, int))
    problem = method.problem(model, steady_forecast([Demand([0.5, 0.5])], panel.horizon + 1))
    rules = best_rules(problem, method.family, method.candidates)
    lookahead_orders(problem, rules, stock)
    evaluate_rules(rules[0].group.subproblem(problem), rules[0])
    first_block = jax.tree.map(lambda x: x[:, :BLOCK_SIZE], panel.observations)
    smooth_in_blocks(Hyperparameters.prior(panel.seasonal_exponents[-1]), first_block)
