"""Figures of policies on a known model: what a search found, and how a policy behaves.

`surface`, `waste` and `service` show a policy among its neighbours in a family. `training` shows a
neural policy's progress. `sample_path`, `nodes` and `levels` show one policy: over time, over the
nodes of a network, and over a season.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.family import spec_of
from jaxinv.plots.canvas import BLUE, RED, figure, legend_on_top, parameter_label
from jaxinv.tables.messages import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxinv.core.checks import Values
    from jaxinv.core.demand import Demand
    from jaxinv.core.policy import Policy
    from jaxinv.models.backorder import SeasonalBaseStock
    from jaxinv.models.network import NodeAverages
    from jaxinv.search.grid import Surface
    from jaxinv.search.scoring import SearchResult
    from jaxinv.simulate import Evaluation

# These four constants were chosen for legibility alone.
MAX_NODES = 40  # bars in one figure
COLOUR_FLOOR = 33  # the percentile of profit below which a heat map has one colour
SHORTFALLS_SHOWN = 6  # `service` goes down to this multiple of the unserved share of its target
STEPS_AVERAGED = 50  # training steps for each point of a curve

# The markers of the first and of the second marked policy. The ring leaves a star under it visible.
_STAR: dict[str, Any] = {"marker": "*", "ms": 16, "mec": "black", "mfc": "white", "ls": "none"}
_RING: dict[str, Any] = _STAR | {"marker": "o", "mfc": "none"}

# The counts that `sample_path` draws, if a model has them, with their labels.
_FLOWS = {
    "order": "order",
    "regular": "regular order",
    "expedited": "expedited order",
    "received": "shipped to nodes",
    "demand": "demand",
}
_STOCKS_AND_LOSSES = {
    "on_hand": "stock on hand",
    "backorders": "backorders",
    "lost": "lost customers",
    "waste": "units scrapped",
}


def surface(
    profits: "Surface", marks: Mapping[str, "Policy"], path: np.ndarray | None = None
) -> "Figure":
    """Draws profit against a family's parameters: a curve for one, and a heat map for two.

    With more than two parameters, the heat map shows the first two, at the best values of the rest.

    Args:
        profits: The profits over a grid of policies, from `profit_surface`.
        marks: Up to two policies to mark, by their labels, such as `{"best": result.policy}`.
        path: The `path` of a gradient search, to be drawn over the profits. Shape
            `(steps, starts, parameters)`.

    Returns:
        The figure.

    Examples:
        >>> import numpy as np, jaxinv as ji
        >>> profits = ji.Surface({"s": np.array([28, 29, 30])}, np.array([34.1, 34.6, 34.4]))
        >>> ji.plots.surface(profits, {"best": ji.BaseStock(29)}).axes[0].get_ylabel()
        'profit per period'
    """
    page, (axes,) = figure()
    _draw_surface(page, axes, profits, marks, path)
    return page


def waste(
    profits: "Surface",
    averages: "Evaluation",
    marks: Mapping[str, "Policy"],
    path: np.ndarray | None = None,
) -> "Figure":
    """Draws `surface` for a perishable item's level, beside its waste and its lost customers.

    `averages` is the evaluation of the same grid of levels as `profits`.
    """
    page, (left, right) = figure(1, 2, (9, 3.8))
    _draw_surface(page, left, profits, marks, path)
    ((name, levels),) = profits.axes.items()
    right.plot(levels, averages.averages["waste"], label="units scrapped")
    right.plot(levels, averages.lost, label="lost customers")
    right.set(xlabel=parameter_label(name, profits.axes), ylabel="average per period")
    right.locator_params("x", integer=True)
    right.legend(frameon=False)
    return page


def _draw_surface(
    page: "Figure",
    axes: "Axes",
    profits: "Surface",
    marks: Mapping[str, "Policy"],
    path: np.ndarray | None,
) -> None:
    """Draws the figure of `surface` on `axes`: first the profits, then the path and the marks."""
    names = list(profits.axes)
    is_curve = len(names) == 1
    x = profits.axes[names[0]]
    if is_curve:
        axes.plot(x, profits.profit)
        axes.set_ylabel("profit per period")
    else:
        _draw_heat_map(page, axes, profits)
    axes.set_xlabel(parameter_label(names[0], names))
    axes.locator_params("x", integer=True)

    def coordinates(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = np.interp(points[:, 0], x, profits.profit) if is_curve else points[:, 1]
        return points[:, 0], y

    if path is not None:
        for start, steps in enumerate(path.swapaxes(0, 1)):
            label = "gradient steps" if start == 0 else None
            axes.plot(*coordinates(steps), ".-", color=RED, ms=3, lw=0.8, label=label)
    for (label, policy), marker in zip(marks.items(), (_STAR, _RING), strict=False):
        point = np.array([[_parameter(policy, name) for name in names[:2]]])
        axes.plot(*coordinates(point), label=f"{label}: {spec_of(policy)}", clip_on=False, **marker)
    legend_on_top(page, axes, columns=3 if len(marks) < 2 else 2)


def _draw_heat_map(page: "Figure", axes: "Axes", profits: "Surface") -> None:
    """Draws profit against the first two parameters, maximized over any others."""
    x_name, y_name, *others = profits.axes
    best = np.fmax.reduce(profits.profit, tuple(range(2, profits.profit.ndim)))
    x, y, floor = profits.axes[x_name], profits.axes[y_name], np.nanpercentile(best, COLOUR_FLOOR)
    mesh = axes.pcolormesh(x, y, best.T, shading="nearest", cmap="cividis", vmin=floor)
    label = "profit per period"
    if others:
        label += f", at the best {' and '.join(others)}"
    page.colorbar(mesh, label=label, extend="min")
    axes.set_ylabel(parameter_label(y_name, profits.axes))
    axes.locator_params("y", integer=True)


def _parameter(policy: "Policy", label: str) -> float:
    """Returns the parameter that a label such as `s` or `levels[1]` names."""
    name, _, index = label.rstrip("]").partition("[")
    return getattr(policy, name)[int(index)] if index else getattr(policy, name)


def service(neighbours: "Evaluation", best: "SearchResult", target: float) -> "Figure":
    """Draws the trade-off between stock and service, around the result of a fill-rate search.

    The curve joins the efficient policies among the `neighbours`: those whose immediate fill rate
    no cheaper policy exceeds. The `target` and the `best` policy that meets it are marked.
    """
    page, (axes,) = figure()
    by_cost = np.argsort(neighbours.cost)
    stock, fill_rate = neighbours.on_hand[by_cost], 100 * neighbours.immediate_fill_rate[by_cost]
    is_efficient = fill_rate >= np.fmax.accumulate(fill_rate)
    shown = is_efficient & (fill_rate > 100 - 100 * SHORTFALLS_SHOWN * (1 - target))
    axes.plot(fill_rate[shown], stock[shown], ".-", label="cheapest policy for each fill rate")
    axes.axvline(100 * target, color="0.4", linestyle=":", label=f"target: {100 * target:g}%")
    chosen = 100 * best.evaluation.immediate_fill_rate, best.evaluation.on_hand
    axes.plot(*chosen, label=f"chosen: {spec_of(best.policy)}", **_STAR)
    axes.set(xlabel="immediate fill rate (% of demand served at once)")
    axes.set(ylabel="average stock on hand")
    axes.legend(frameon=False)
    return page


def training(costs: np.ndarray) -> "Figure":
    """Draws a neural policy's cost against the training step, averaged over blocks of 50 steps.

    Args:
        costs: The cost at each step, which is the `path` of a result of `train_neural`. Shape
            `(steps,)`, where `steps` is a multiple of 50.

    Returns:
        The figure.
    """
    page, (axes,) = figure()
    means = costs.reshape(-1, STEPS_AVERAGED).mean(1)
    axes.plot(STEPS_AVERAGED * np.arange(1, len(means) + 1), means)
    axes.set(xlabel="training step", ylabel="cost per period during training")
    return page


def sample_path(counts: Mapping[str, "Values"]) -> "Figure":
    """Draws one sample path: orders and demand above, and stock and shortages below.

    Each count has shape `(periods, ...)`. A network's counts are summed over its nodes.
    """
    totals = {}
    for name, count in counts.items():
        plain_name = name.removeprefix("shop_").removeprefix("node_")
        totals[plain_name] = np.reshape(count, (len(count), -1)).sum(1)
    page, panels = figure(2, 1, (7.5, 5))
    for axes, labels in zip(panels, (_FLOWS, _STOCKS_AND_LOSSES), strict=True):
        for name, label in labels.items():
            if name in totals:
                axes.plot(totals[name], drawstyle="steps-mid", label=label)
        axes.set_ylabel("units")
        axes.locator_params(integer=True)
        axes.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    panels[1].set_xlabel("period")
    return page


def nodes(rows: Sequence["NodeAverages"], policy: "Policy") -> "Figure":
    """Draws each node's average stock to the right of 0, and its backorders to the left.

    The `rows` come from `Network.by_node`. If the policy has echelon levels, they label the nodes.
    """
    shown = rows[:MAX_NODES]
    page, (axes,) = figure(size=(6.4, 1.6 + 0.3 * len(shown)))
    heights = np.arange(len(shown))
    backorders = np.array([row.backorders or 0 for row in shown], float)
    axes.barh(heights, [row.on_hand for row in shown], color=BLUE, label="stock on hand")
    axes.barh(heights, -backorders, color=RED, hatch="//", label="backorders (negative)")

    labels = [printable(row.node[:30]) for row in shown]
    if hasattr(policy, "levels"):
        labels = [f"{x}, level {level}" for x, level in zip(labels, policy.levels, strict=False)]
    axes.set_yticks(heights, labels, parse_math=False)
    xlabel = "average units at the end of a period"
    if len(rows) > len(shown):
        xlabel += f"\n(the first {len(shown)} of {len(rows)} nodes)"
    axes.set(xlabel=xlabel, ylim=(len(shown) - 0.4, -0.6))  # with the first row on top
    legend_on_top(page, axes, columns=2)
    return page


def levels(demand: "Demand", policy: "SeasonalBaseStock") -> "Figure":
    """Draws the base-stock level and the mean demand in each period of the season."""
    page, (axes,) = figure()
    axes.plot(policy.levels, ".-", label="base-stock level")
    axes.plot([phase.mean for phase in demand.phases], label="mean demand")
    axes.set(xlabel="period of the season", ylabel="units", ylim=(0, None))
    axes.locator_params("x", integer=True)
    axes.legend(frameon=False)
    return page
