"""Figures of plans made from sales data: the fitted demand, the forecast, and backtests.

`plans` suits a steady demand, and `orders` a forecast that moves with time. Both draw the items one
by one. `backtest_gain` adds up a rolling-origin backtest over all the items.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.family import spec_of
from jaxinv.plots.canvas import BLUE, GREEN, ORANGE, RED, figure, legend_on_top
from jaxinv.tables.messages import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxinv.core.demand import Demand
    from jaxinv.plan.records import Backtest, ItemPlan

# These three constants were chosen for legibility alone.
MAX_ITEMS = 12  # in one figure
MAX_BINS = 40  # of a histogram, roughly
RECENT_PERIODS = 52  # of sales before a forecast: a year, if they are weekly


def plans(items: Sequence["ItemPlan"]) -> "Figure":
    """Draws each item's fitted demand over a histogram of its sales, beside its backtest.

    Sales are censored by stock-outs, so the fitted demand may well lie to the right of them.

    Args:
        items: Plans with a fitted steady demand, as `plan_orders` returns them. The first twelve
            that have a policy are drawn.

    Returns:
        A figure with a row for each item. The backtest compares the plan's profit with that of a
        textbook rule, and of the best fixed rule in hindsight.
    """
    shown = [item for item in items if item.policy is not None][:MAX_ITEMS]
    page, panels = figure(len(shown), 2, (9, 2.4 * len(shown)))
    for item, left, right in zip(shown, panels[::2], panels[1::2], strict=True):
        assert item.fit is not None
        _draw_fit(left, item.history.sales, item.fit.demand)
        left.set_title(printable(item.item[:60]), loc="left", parse_math=False)
        if item.backtest is None:
            right.set_axis_off()
        else:
            _draw_backtest(right, item.backtest)
    return page


def _draw_fit(axes: "Axes", sales: np.ndarray, demand: "Demand") -> None:
    """Draws a histogram of the sales, and the fitted probability of each of its bins."""
    sales = sales[np.isfinite(sales)].astype(int)
    end = max(demand.quantile(0.999), sales.max()) + 1
    width = end // MAX_BINS + 1
    edges = np.arange(0, end + width + 1, width)
    observed = np.histogram(sales, edges)[0] / len(sales)
    below = np.append(0, np.cumsum(demand.pmf))  # P(demand < k)
    fitted = np.diff(below[np.minimum(edges, len(below) - 1)])
    axes.stairs(observed, edges - 0.5, fill=True, color="0.8", label="sales")
    axes.stairs(fitted, edges - 0.5, color=BLUE, ls="-", lw=1.5, label="fitted demand")
    axes.set(xlabel="units in a period", ylabel="share of periods")
    axes.legend(frameon=False)


def _draw_backtest(axes: "Axes", backtest: "Backtest") -> None:
    """Draws a bar for the profit of each of the three rules that a backtest replays."""
    replays = {
        "best in hindsight": backtest.hindsight,
        "textbook rule": backtest.textbook,
        "plan": backtest.plan,
    }
    labels = [f"{name}\n{spec_of(replay.policy)}" for name, replay in replays.items()]
    profits = [round(replay.profit, 2) + 0.0 for replay in replays.values()]  # + 0.0 avoids -0.00
    bars = axes.barh(labels, profits, color=["0.8", ORANGE, BLUE])
    axes.bar_label(bars, fmt=" %.2f")
    axes.set_xlabel(f"profit per period, last {backtest.replayed_periods} periods")
    axes.set_xmargin(0.18)


def orders(items: Sequence["ItemPlan"]) -> "Figure":
    """Draws each item's recent sales, its forecast, and its projected stock.

    Args:
        items: Plans with a forecast, as `forecast_orders` returns them. The first twelve that have
            no error are drawn.

    Returns:
        A figure with a panel for each item, whose title gives the order to place now. The band
        spans one standard deviation of demand on each side of the forecast.
    """
    shown = [item for item in items if not item.error][:MAX_ITEMS]
    columns = min(len(shown), 2)
    rows = math.ceil(len(shown) / columns)
    page, panels = figure(rows, columns, (5 * columns + 1, 1 + 2.2 * rows))
    for item, axes in zip(shown, panels, strict=False):
        _draw_forecast(axes, item)
    for axes in panels[len(shown) :]:
        axes.set_axis_off()
    legend_on_top(page, panels[0], columns=2 * columns)
    return page


def _draw_forecast(axes: "Axes", item: "ItemPlan") -> None:
    """Draws one panel of `orders`. The history ends at period 0, and the forecast follows it."""
    assert item.forecast is not None and item.forecast_sd is not None
    sales = item.history.sales[-RECENT_PERIODS:]
    sold_out = item.history.sold_out[-RECENT_PERIODS:]
    past = np.arange(1 - len(sales), 1)
    axes.plot(past, sales, color="0.4", lw=1, label="sales")
    axes.plot(past[sold_out], sales[sold_out], "x", color=RED, ms=4, label="sold out")

    future = np.arange(1, len(item.forecast) + 1)
    axes.plot(future, item.forecast, "-", color=BLUE, label="forecast ± standard deviation")
    low, high = item.forecast - item.forecast_sd, item.forecast + item.forecast_sd
    axes.fill_between(future, low.clip(0), high, color=BLUE, alpha=0.2, lw=0)
    stock = np.zeros(0) if item.projected_stock is None else item.projected_stock
    axes.plot(future[: len(stock)], stock, "s--", color=GREEN, ms=4, label="projected stock")

    title = printable(item.item[:50])
    if item.next_order is not None:
        title += f": order {item.next_order}"
    axes.set_title(title, loc="left", parse_math=False)
    axes.set(xlabel="periods from now", ylabel="units")


def backtest_gain(profits: Mapping[str, np.ndarray]) -> "Figure":
    """Draws the cumulative profit of the plan, less that of each other rule in a backtest.

    `profits` has each rule's profit in each replayed period, by its name. One name is `"plan"`.
    """
    page, (axes,) = figure()
    for name, profit in profits.items():
        if name != "plan":
            gain = np.append(0, np.cumsum(profits["plan"] - profit))
            axes.plot(gain, label=f"plan minus {name} rule")
    axes.axhline(0, color="0.6", lw=0.8)
    axes.set(xlabel="periods replayed", ylabel="cumulative difference in profit, all items")
    axes.legend(frameon=False)
    return page
