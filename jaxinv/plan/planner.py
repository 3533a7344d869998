"""The planner: forecast, choose a rule, choose today's order, and say what to expect."""

from collections.abc import Mapping, Sequence
from functools import partial

import jax
import numpy as np

from jaxinv.core.checks import Progress
from jaxinv.core.demand import Demand
from jaxinv.fit.forecast import BLOCK, Smoothing, smoothed_in_blocks
from jaxinv.fit.predictive import steady_forecast
from jaxinv.history import History
from jaxinv.plan.backtest import last_thirds, split_points
from jaxinv.plan.diagnose import doubts_of, has_given_forecast, plan_warnings
from jaxinv.plan.figures import course_of, evaluations
from jaxinv.plan.forecasters import Forecaster, Moving, Steady
from jaxinv.plan.lookahead import best_orders
from jaxinv.plan.method import Method
from jaxinv.plan.model import Stock, stock_of
from jaxinv.plan.panel import PAST_ARRIVAL, SHOWN, Panel, by_calendar, panel_of
from jaxinv.plan.patience import with_patience
from jaxinv.plan.problem import NO_DEMAND, Problem
from jaxinv.plan.records import ItemPlan
from jaxinv.plan.rules import Rules, best_rules, only, rule_orders
from jaxinv.plan.simulation import rows_of
from jaxinv.plan.terms import Item
from jaxinv.simulate.workers import side_by_side

BLOCK_OF_PLANS = 2_048  # items at a time, which bounds the memory
FILLED_IN = "ours fill in where the forecasts given leave off"
NO_BACKTEST = "the history is too short for a backtest"
NO_RULE = "no rule of this family keeps stock and queue within bounds: try another --family"


def plan_items(
    items: Sequence[Item],
    method: Method,
    forecasts: Mapping[str, History],
    progress: Progress | None = None,
) -> list[ItemPlan]:
    """A plan for each item, or its error. `forecasts` are a user's own, by the item's name."""
    method = method.for_items(items)
    items, fits = with_patience(items, method.is_steady, progress)
    if method.is_steady:
        items = [
            x._replace(
                notes=tuple(dict.fromkeys(fits[i].warnings + x.notes)),
                error=x.error or fits[i].error,
            )
            for i, x in enumerate(items)
        ]
    plans = [
        ItemPlan(x.history, fits[i].fit if i in fits else None, x.notes, x.error)
        for i, x in enumerate(items)
    ]
    for places in by_calendar(items):
        panel = panel_of([items[i] for i in places], forecasts)
        found = _plan_panel([plans[i] for i in places], panel, method, progress)
        for i, plan in zip(places, found, strict=True):
            plans[i] = plan
    return plans


def _plan_panel(
    bare: Sequence[ItemPlan], panel: Panel, method: Method, progress: Progress | None
) -> list[ItemPlan]:
    """The `bare` plans of a panel's items, filled in and with their backtests."""
    forecaster: Forecaster
    if method.is_steady:
        forecaster = Steady.of(panel, [x.fit for x in bare])
    else:
        calibrate = partial(Moving.of, panel, panel.now)
        forecaster, _ = side_by_side(calibrate, partial(_compile, panel, method))
    earlier = forecaster.before(split_points(panel), progress)
    count, no_backtest = -(-len(bare) // BLOCK_OF_PLANS), (NO_BACKTEST,) * method.is_steady
    size, plans = -(-len(bare) // count), []
    for block in (slice(i, i + size) for i in range(0, len(bare), size)):
        todays = _plan_today(bare[block], forecaster.part(block), method)
        backtests = last_thirds(earlier.part(block), method)
        plans += [
            x._replace(backtest=tested) if tested else x._replace(warnings=x.warnings + no_backtest)
            for x, tested in zip(todays, backtests, strict=True)
        ]
        if progress is not None:
            progress(len(todays))
    return plans


def _compile(panel: Panel, method: Method) -> None:
    """Plan one made-up item, so that the simulations compile while the forecast is calibrated."""
    first = np.zeros(1, int)
    model, stock = rows_of((method.model(panel), _todays_stock(panel)), first)
    made_up = steady_forecast([Demand([0.5, 0.5])], panel.horizon + 1)
    problem = method.problem(model, made_up)
    rules = best_rules(problem, method.family, method.candidates)
    best_orders(problem, rules, stock)
    list(evaluations(rules[0].group.select(problem), rules[0]))
    first_block = jax.tree.map(lambda x: x[:, :BLOCK], panel.observations)
    smoothed_in_blocks(Smoothing.prior(panel.exponents[-1]), first_block)


def _plan_today(bare: Sequence[ItemPlan], forecaster: Forecaster, method: Method) -> list[ItemPlan]:
    """The `bare` plans of some items, with all but their backtests filled in.

    Demand is forecast, each item's long-run rule is found by simulation, and today's order is
    chosen from today's shelf. Fresh simulations then give the profit, the service and the risks.
    """
    panel = forecaster.panel
    now, stock = np.full(len(bare), panel.now), _todays_stock(panel)
    problem = method.problem(method.model(panel), forecaster.forecast(now))
    rules = best_rules(problem, method.family, method.candidates)
    orders = _orders(panel, problem, rules, stock, method)

    shown = forecaster.outlook(now, max(panel.horizon - PAST_ARRIVAL, SHOWN))
    means, errors = np.asarray(shown.means, float).T, np.sqrt(shown.level_error)
    deviations = np.sqrt(shown.own_variances.T + (errors[:, None] * means) ** 2)
    means, deviations = (np.where(means > NO_DEMAND, x, 0) for x in (means, deviations))
    doubts = doubts_of(forecaster)
    is_partly_given = np.isfinite(panel.given).any(0) & ~has_given_forecast(panel)

    plans: dict[int, ItemPlan] = {}
    for own in rules:
        rows, part = own.group.rows, own.group.select(problem)
        course = course_of(part, own, rows_of(stock, rows), orders[rows])
        found = zip(rows, own.policies(), evaluations(part, own), strict=True)
        sees_shortages = part.sees_shortages
        for k, (i, policy, evaluation) in enumerate(found):
            item, fit = panel.items[i], bare[i].fit
            stderr = fit.mean_stderr if fit and method.is_steady else errors[i] * means[i, 0]
            from_the_shelf = {
                "next_order": int(orders[i]),
                "projected_stock": course.projected_stock[k, : int(item.terms.lead_time) + 1],
                "risk_before": float(course.risk_before[k]),
                "risk_on_arrival": float(course.risk_on_arrival[k]),
            }
            plan = bare[i]._replace(
                patience=float(item.terms.patience),
                policy=policy,
                evaluation=evaluation,
                forecast=means[i],
                forecast_sd=deviations[i],
                forecast_stderr=float(stderr),
                doubt=doubts[i],
                is_tuned=not method.is_steady,
                **({} if item.on_hand is None else from_the_shelf),
            )
            notes = plan_warnings(plan, item, method.is_steady, own.converged[k], sees_shortages[k])
            notes += [FILLED_IN] * bool(is_partly_given[i])
            plans[i] = plan._replace(warnings=(*plan.warnings, *notes)) if notes else plan
    return [plans.get(i) or x._replace(error=NO_RULE) for i, x in enumerate(bare)]


def _todays_stock(panel: Panel) -> Stock:
    """An empty shelf has the queue that its last sales suggest. Fractions of a unit are rounded."""
    on_hand = np.round([x.on_hand or 0 for x in panel.items])
    arriving = np.zeros((len(on_hand), max(len(x.arriving) for x in panel.items)))
    for row, item in zip(arriving, panel.items, strict=True):
        row[: len(item.arriving)] = item.arriving
    waiting = np.where(on_hand == 0, panel.waiting[-1].round(), np.maximum(-on_hand, 0))
    return stock_of(panel.terms, on_hand.clip(0), waiting, arriving.round())


def _orders(
    panel: Panel, problem: Problem, rules: Sequence[Rules], stock: Stock, method: Method
) -> np.ndarray:
    """A steady plan keeps to its rule, unless customers are known to wait, whom it cannot see."""
    is_known = np.array([x.on_hand is not None for x in panel.items])
    has_queue = np.array([(x.on_hand or 0) < 0 for x in panel.items])
    looks_ahead = has_queue if method.is_steady else is_known
    improved = best_orders(problem, only(rules, looks_ahead), stock)
    return np.where(looks_ahead, improved, rule_orders(rules, problem.model, stock, None))
