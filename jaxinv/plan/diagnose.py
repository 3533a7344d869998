"""Reasons to look twice at a plan, and what it had to assume."""

import numpy as np

from jaxinv.core.checks import MAX_UNITS
from jaxinv.history import History
from jaxinv.models.customers import TOO_RARE
from jaxinv.plan.forecasters import Forecaster, covered_by
from jaxinv.plan.panel import Panel
from jaxinv.plan.problem import NO_DEMAND
from jaxinv.plan.records import ItemPlan
from jaxinv.plan.terms import Item, Terms

FEWEST_SEEN = 8  # periods, for a forecast that is not doubtful
LATEST, FAR_OFF = 3, 3.5  # periods; and the standard deviations by which their sum may be off
LONG_QUIET = 7  # usual intervals between sales, which pass without one once in a thousand times
UNSETTLED = "its stock turns over too slowly for the simulation, so its figures are rough"
NO_SHELF = "no order, as its stock or its orders on the way are not known (--items)"


def balance_warnings(history: History, lead_time: int) -> list[str]:
    """What arrives, by the stock figures, should be what was ordered `lead_time` periods before."""
    if history.stock is None or history.order is None or history.is_demand:
        return []
    arrivals, orders = np.diff(history.stock, prepend=np.nan) + history.sales, history.order

    def agreement(lag: int) -> float:
        gaps = arrivals[lag:] - orders[: max(len(orders) - lag, 0)]
        return (
            float(np.mean(gaps[np.isfinite(gaps)] == 0)) if np.isfinite(gaps).sum() > 5 else np.nan
        )

    if not agreement(lead_time) < 0.9:
        return []
    better = [lag for lag in range(61) if agreement(lag) >= 0.9]
    hint = f"; they fit lead time {better[0]}" if better else ""
    return [f"stock, sales and orders do not add up at lead time {lead_time}{hint}"]


def doubts_of(forecaster: Forecaster) -> list[str | None]:
    """For each item, the first reason why its order needs a second look, or None.

    The reasons are a short or censored history, a long run with no sale, and a large error in the
    latest forecasts. An item whose forecast the user has given is not doubted.
    """
    panel = forecaster.panel
    demand, is_seen = (np.asarray(x) for x in panel.observations[:2])
    # A lump is no surprise, so a high demand is measured against the size of a sale.
    too_high, too_low, of_sizes, of_demand = np.zeros((4, len(panel.items)))
    for t in range(max(panel.now - LATEST, 0), panel.now):
        then, is_sale = (
            forecaster.outlook(np.full(len(panel.items), t), 1),
            is_seen[t] * (demand[t] > 0),
        )
        too_high += is_sale * (demand[t] - then.sizes[0])
        too_low += is_seen[t] * (then.means[0] - demand[t])
        of_sizes += is_sale * then.size_variances[0] + 0.5
        of_demand += is_seen[t] * then.own_variances[0] + 0.5
    surprise = np.maximum(too_high / np.sqrt(of_sizes), too_low / np.sqrt(of_demand))
    selling = (is_seen * np.logical_or.accumulate(demand > 0)).sum(0)
    unseen = (panel.sold_out | np.isnan(panel.sales))[-FEWEST_SEEN:].mean(0)
    sales = (is_seen * (demand > 0)).sum(0)
    quiet = (is_seen * ~np.logical_or.accumulate(demand[::-1] > 0)[::-1]).sum(0)
    signs = {
        "it has never sold": selling == 0,
        "it has few periods of history": selling < FEWEST_SEEN,
        "it has lately been sold out, or unrecorded, most of the time": unseen > 0.75,
        "it has not sold for far longer than usual": quiet * sales
        > LONG_QUIET * (selling - quiet + 5),
        "its latest sales were far off the forecast": surprise > FAR_OFF,
    }
    is_given = has_given_forecast(panel)
    return [
        None if given else next((x for x in signs if signs[x][i]), None)
        for i, given in enumerate(is_given)
    ]


def has_given_forecast(panel: Panel) -> np.ndarray:
    """Whether a user's own forecast spans all the periods that each item's order is for."""
    covered = covered_by(panel.terms.lead_time, len(panel.given) - panel.now)
    return (np.isfinite(panel.given[panel.now :]) | ~covered).all(0)


def plan_warnings(
    plan: ItemPlan, item: Item, is_steady: bool, converged: bool, sees_shortages: bool
) -> list[str]:
    """What a user should know about a finished plan."""
    assert plan.evaluation is not None
    terms, history, evaluation = item.terms, item.history, plan.evaluation
    mean, error = evaluation.averages["demand"], evaluation.stderrs["immediate_fill_rate"]
    is_short = evaluation.immediate_fill_rate + 4 * error + 0.01 < terms.fill_rate
    has_columns = history.stock is not None and history.order is not None
    remarks = {
        NO_SHELF: plan.next_order is None and (has_columns or not is_steady),
        "the best rule was still on the edge of the search": not converged,
        "no rule meets the fill rate (--fill-rate) within the item's other terms": is_short,
        TOO_RARE: not sees_shortages,
        UNSETTLED: not evaluation.settled,
    }
    notes = [text for text, applies in remarks.items() if applies]
    if mean > NO_DEMAND and not (plan.level or evaluation.on_hand) and evaluation.settled:
        notes.append(_why_no_stock(terms, float(mean)))
    return notes + balance_warnings(history, int(terms.lead_time))


def _why_no_stock(terms: Terms, mean: float) -> str:
    """The term that is most likely at fault, where no rule earns more than stocking nothing."""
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
