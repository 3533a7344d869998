"""Diagnostics: the reasons to check an item's order by hand, and the warnings of a plan.

A buyer cannot review thousands of orders. `forecast_doubts` therefore flags the few items whose
forecast rests on little evidence or has just failed. `plan_warnings` reports the limits that a
simulation met, and the terms or records that look mistaken. Neither changes an order.
"""

import numpy as np

from jaxinv.core.checks import MAX_UNITS
from jaxinv.history import History
from jaxinv.models.customers import RARE_STOCKOUT_WARNING
from jaxinv.plan.forecasters import Forecaster, protection_interval
from jaxinv.plan.panel import Panel
from jaxinv.plan.problem import NO_DEMAND
from jaxinv.plan.records import ItemPlan
from jaxinv.plan.terms import Item, Terms

# A run of this many mean intervals with no sale has the probability `exp(-7)`, one in a thousand.
LONG_QUIET = 7
# The other thresholds are judgements, which trade false alarms against missed ones.
MIN_PERIODS = 8  # of history, for a forecast that is not doubted
MAX_CENSORED_SHARE = 0.75  # of the latest `MIN_PERIODS`
RECENT_PERIODS, MAX_SURPRISE = 3, 3.5  # and the standard deviations by which their sum may be off
# Stock, sales and orders agree with a lead time if this share of at least so many periods balance.
MIN_AGREEMENT, MIN_BALANCED_PERIODS = 0.9, 6
LONGEST_HINTED_LEAD_TIME = 60
UNSETTLED = "its stock turns over too slowly for the simulation, so its figures are rough"
UNKNOWN_STOCK = "no order, as its stock or its orders on the way are not known (--items)"


def forecast_doubts(forecaster: Forecaster) -> list[str | None]:
    """Returns, for each item, the first reason why its order needs a second look, or None.

    The reasons are a short or censored history, a long run with no sale, and a large error in the
    latest forecasts. An item whose forecast the user has given is not doubted.
    """
    panel = forecaster.panel
    is_observed = np.asarray(panel.observations.is_observed)
    is_sale = np.asarray(panel.observations.demand) > 0
    sales = (is_observed * is_sale).sum(0)
    since_first_sale = (is_observed * np.logical_or.accumulate(is_sale)).sum(0)
    since_last_sale = (is_observed * ~np.logical_or.accumulate(is_sale[::-1])[::-1]).sum(0)
    censored_share = (panel.sold_out | np.isnan(panel.sales))[-MIN_PERIODS:].mean(0)
    # The mean interval is `selling_periods / sales`. Five more periods temper it for a new item.
    selling_periods = since_first_sale - since_last_sale + 5
    is_quiet = since_last_sale * sales > LONG_QUIET * selling_periods

    reasons = {
        "it has never sold": since_first_sale == 0,
        "it has few periods of history": since_first_sale < MIN_PERIODS,
        "it has lately been sold out, or unrecorded, most of the time": (
            censored_share > MAX_CENSORED_SHARE
        ),
        "it has not sold for far longer than usual": is_quiet,
        "its latest sales were far off the forecast": _recent_surprise(forecaster) > MAX_SURPRISE,
    }
    doubts: list[str | None] = [None] * len(panel.items)
    for i in np.flatnonzero(~has_user_forecast(panel)):
        doubts[i] = next((reason for reason, applies in reasons.items() if applies[i]), None)
    return doubts


def _recent_surprise(forecaster: Forecaster) -> np.ndarray:
    """Returns the standard deviations by which the latest one-step forecasts were off in total.

    A low demand is measured against the mean. A high one is measured against the size of a sale,
    since a large sale of an intermittent item is no surprise.
    """
    panel = forecaster.panel
    demand = np.asarray(panel.observations.demand)
    is_observed = np.asarray(panel.observations.is_observed)
    excess, shortfall, excess_variance, shortfall_variance = np.zeros((4, len(panel.items)))
    for t in range(max(panel.today - RECENT_PERIODS, 0), panel.today):
        moments = forecaster.moments(np.full(len(panel.items), t), 1)
        is_sale = is_observed[t] * (demand[t] > 0)
        excess += is_sale * (demand[t] - moments.sizes[0])
        shortfall += is_observed[t] * (moments.means[0] - demand[t])
        # The half keeps an error of a unit or two from being a surprise.
        excess_variance += is_sale * moments.size_variances[0] + 0.5
        shortfall_variance += is_observed[t] * moments.variances[0] + 0.5
    return np.maximum(excess / np.sqrt(excess_variance), shortfall / np.sqrt(shortfall_variance))


def has_user_forecast(panel: Panel) -> np.ndarray:
    """Returns whether the user's own forecast covers each item's whole protection interval."""
    coming = panel.user_means[panel.today :]
    return (np.isfinite(coming) | ~protection_interval(panel.terms.lead_time, len(coming))).all(0)


def plan_warnings(
    plan: ItemPlan, item: Item, is_steady: bool, converged: bool, sees_stockouts: bool
) -> list[str]:
    """Returns what a user should know about a finished plan.

    Args:
        plan: The plan, with its evaluation.
        item: The item that it is for.
        is_steady: Whether it is a steady plan, whose rule is useful even without an order.
        converged: Whether the search for its rule converged.
        sees_stockouts: Whether its simulations were long enough to hold a few stock-outs.
    """
    assert plan.evaluation is not None
    terms, history, evaluation = item.terms, item.history, plan.evaluation
    has_stock_and_orders = history.stock is not None and history.order is not None
    # A target counts as missed only by more than four standard errors and a point.
    stderr = evaluation.stderrs["immediate_fill_rate"]
    misses_target = evaluation.immediate_fill_rate + 4 * stderr + 0.01 < terms.fill_rate
    conditions = {
        UNKNOWN_STOCK: plan.next_order is None and (has_stock_and_orders or not is_steady),
        "the best rule was still on the edge of the search": not converged,
        "no rule meets the fill rate (--fill-rate) within the item's other terms": misses_target,
        RARE_STOCKOUT_WARNING: not sees_stockouts,
        UNSETTLED: not evaluation.settled,
    }
    warnings = [text for text, applies in conditions.items() if applies]
    mean = evaluation.averages["demand"]
    if mean > NO_DEMAND and not (plan.level or evaluation.on_hand) and evaluation.settled:
        warnings.append(_why_no_stock(terms, float(mean)))
    return warnings + _balance_warnings(history, int(terms.lead_time))


def _why_no_stock(terms: Terms, mean: float) -> str:
    """Names the term that is most likely at fault, when no rule earns more than stocking nothing.

    The two tests of the order cost come from the economic order quantity, `sqrt(2 K mean / h)`, and
    from its cost per period, `sqrt(2 K mean h)`.
    """
    lot = max(terms.pack, terms.min_order)
    if terms.max_stock < lot:
        return "no order is possible: --max-stock is below the least lot"
    if 2 * terms.order_cost * mean > (MAX_UNITS / 2) ** 2 * terms.holding:
        return (
            f"no order is possible: a lot would pass {MAX_UNITS // 2:,} units; count in larger ones"
        )
    if terms.patience == 1 and terms.backorder_cost == 0:
        return "stock is pointless: with patience 1 and no backorder cost, waiting is free"
    if terms.price == terms.backorder_cost == 0:
        return "stock is pointless: the price is 0"
    if terms.price**2 * mean < 2 * terms.order_cost * terms.holding:
        return "stock is pointless: its sales do not pay for the order cost"
    if lot > 1:
        return "stock is pointless: a lot costs more to keep than it earns (--pack, --min-order)"
    if terms.shelf_life and terms.waste_cost:
        return "stock is pointless: too much would be scrapped (--shelf-life, --waste-cost)"
    return (
        f"stock is pointless: holding a unit costs {terms.holding:g} a period, more than the price "
        "times the chance of a sale; check --holding, or give --unit-cost or --fill-rate"
    )


def _balance_warnings(history: History, lead_time: int) -> list[str]:
    """Warns if the history contradicts the lead time, and suggests one that it fits.

    The change in stock plus the sales gives each period's arrivals. They should equal the order
    placed `lead_time` periods before.
    """
    if history.stock is None or history.order is None or history.is_demand:
        return []
    arrivals, orders = np.diff(history.stock, prepend=np.nan) + history.sales, history.order

    def agreement(lag: int) -> float:
        """Returns the share of periods that balance at this lead time; NaN if too few are known."""
        gaps = arrivals[lag:] - orders[: max(len(orders) - lag, 0)]
        gaps = gaps[np.isfinite(gaps)]
        return float(np.mean(gaps == 0)) if len(gaps) >= MIN_BALANCED_PERIODS else np.nan

    if not agreement(lead_time) < MIN_AGREEMENT:
        return []
    fitting = [
        lag for lag in range(LONGEST_HINTED_LEAD_TIME + 1) if agreement(lag) >= MIN_AGREEMENT
    ]
    hint = f"; they fit lead time {fitting[0]}" if fitting else ""
    return [f"stock, sales and orders do not add up at lead time {lead_time}{hint}"]
