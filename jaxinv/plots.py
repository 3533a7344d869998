"""Figures. They need matplotlib: `pip install matplotlib`."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.family import spec_of
from jaxinv.tables.files import FilePath, check_writable, replacing
from jaxinv.tables.words import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxinv.core.checks import Values
    from jaxinv.core.demand import Demand
    from jaxinv.core.policy import Policy
    from jaxinv.learn import Study
    from jaxinv.models.backorder import SeasonalBaseStock
    from jaxinv.models.network import NodeAverages
    from jaxinv.plan.records import ItemPlan
    from jaxinv.search.grid import Surface
    from jaxinv.search.scoring import SearchResult
    from jaxinv.simulate import Evaluation

__all__ = ["COLOURS", "figure", "plans", "policy_in_play", "regret", "save", "surface", "training"]

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000"
DASHES = "-", "--", "-.", ":", "-", "--"
FORMATS = ".png", ".svg", ".pdf"
MOST_ITEMS, MOST_NODES = 12, 40
_PATH_PANELS = (
    ("order", "regular", "expedited", "received", "demand"),
    ("on_hand", "backorders", "lost", "waste"),
)
_LABELS = {
    "s": "level s",
    "q": "extra q when out of stock",
    "cap": "cap",
    "n": "order n",
    "S": "order up to S",
    "r": "reorder point r",
    "Q": "lot Q",
    "E": "expedite up to E",
    "R": "order up to R",
}


def check_path(path: FilePath) -> None:
    """Raise `ValueError` now if a figure could not be saved there."""
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"cannot plot to {path}: the name must end in {', '.join(FORMATS)}")
    check_writable(path)
    figure()


def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.0)
) -> tuple["Figure", list["Axes"]]:
    """A figure of `size` inches, and its axes in a flat list."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError("plots need matplotlib: pip install matplotlib") from None
    page = Figure(size, layout="constrained")
    panels = list(page.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.set_prop_cycle(color=COLOURS, linestyle=DASHES)
        axes.spines[["top", "right"]].set_visible(False)
    return page, panels


def save(page: "Figure", path: FilePath) -> None:
    """Write a figure atomically, in the format that the name's suffix gives."""
    check_path(path)
    with replacing(path) as scratch:
        page.savefig(scratch, dpi=130, format=Path(path).suffix[1:].lower())


def surface(
    profits: "Surface", marks: Mapping[str, "Policy"], path: np.ndarray | None = None
) -> "Figure":
    """The profit curve or heat map, with policies marked by label, and a gradient search's path.

    With more than two parameters, it shows the best profit over those after the second.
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
    """As `surface` for one level; and beside it, the waste and the lost sales that it trades."""
    page, (left, right) = figure(1, 2, (9, 3.8))
    _draw_surface(page, left, profits, marks, path)
    ((name, levels),) = profits.axes.items()
    right.plot(levels, averages.averages["waste"], label="units scrapped")
    right.plot(levels, averages.lost, label="customers lost")
    right.set(xlabel=_LABELS.get(name, name), ylabel="per period")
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
    """A curve for one parameter, or a heat map of the first two at the best of any others.

    The marked policies, and the steps of a gradient search, are drawn over it.
    """
    hidden = list(profits.axes)[2:]
    best = np.fmax.reduce(profits.profit, tuple(range(2, profits.profit.ndim)))
    profits = profits._replace(axes=dict(list(profits.axes.items())[:2]), profit=best)
    (x_name, x), *others = profits.axes.items()
    if others:
        ((y_name, y),) = others
        # The colours span the better two thirds, where the differences matter.
        floor = np.nanpercentile(profits.profit, 33)
        mesh = axes.pcolormesh(
            x, y, profits.profit.T, shading="nearest", cmap="cividis", vmin=floor
        )
        at_best = f", at the best {' and '.join(hidden)}" * bool(hidden)
        page.colorbar(mesh, label=f"profit per period{at_best}", extend="min")
        axes.set_ylabel(_LABELS.get(y_name, y_name))
        axes.locator_params("y", integer=True)
    else:
        axes.plot(x, profits.profit)
        axes.set_ylabel("profit per period")
    axes.set_xlabel(_LABELS.get(x_name, x_name))
    axes.locator_params("x", integer=True)

    def place(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return points[:, 0], points[:, 1] if others else np.interp(points[:, 0], x, profits.profit)

    for start, steps in enumerate([] if path is None else path.swapaxes(0, 1)):
        label = None if start else "gradient steps"
        axes.plot(*place(steps), ".-", color=COLOURS[1], markersize=3, linewidth=0.8, label=label)
    for (label, policy), shape in zip(marks.items(), "*o", strict=False):
        style: dict[str, Any] = {"ms": 16, "mec": "black", "mfc": "w" if shape == "*" else "none"}
        point = np.array([[_parameter(policy, name) for name in profits.axes]])
        axes.plot(*place(point), shape, label=f"{label}: {spec_of(policy)}", clip_on=False, **style)
    page.legend(loc="outside upper center", ncols=3, frameon=False)


def _parameter(policy: "Policy", label: str) -> float:
    name, _, place = label.rstrip("]").partition("[")
    return getattr(policy, name)[int(place)] if place else getattr(policy, name)


def nodes(rows: Sequence["NodeAverages"], policy: "Policy") -> "Figure":
    """The average stock and queue at each node, from `Network.by_node`, with any echelon level."""
    shown, levels = rows[:MOST_NODES], getattr(policy, "levels", [None] * len(rows))
    page, (axes,) = figure(size=(6.4, 1.6 + 0.3 * len(shown)))
    places = np.arange(len(shown))
    axes.barh(places, [x.on_hand for x in shown], color=COLOURS[0], label="stock on hand")
    queues = -np.array([x.backorders or 0 for x in shown], float)
    axes.barh(places, queues, color=COLOURS[1], hatch="//", label="customers waiting")
    names = [
        printable(x.node[:30]) + ("" if level is None else f", level {level}")
        for x, level in zip(shown, levels, strict=False)
    ]
    axes.set_yticks(places, names, parse_math=False)
    left_out = f"; the first {len(shown)} of {len(rows)} nodes" * (len(rows) > len(shown))
    axes.set(xlabel=f"average at the end of a period{left_out}", ylim=(len(shown) - 0.4, -0.6))
    page.legend(loc="outside upper center", ncols=2, frameon=False)
    return page


def sample_path(counts: Mapping[str, "Values"]) -> "Figure":
    """Orders and demand above, and stock and shortage below. A network's are over all its nodes."""
    totals = {
        name.removeprefix("shop_").removeprefix("node_"): np.reshape(x, (len(x), -1)).sum(1)
        for name, x in counts.items()
    }
    page, panels = figure(2, 1, (7.5, 5))
    for axes, names in zip(panels, _PATH_PANELS, strict=True):
        for name in (x for x in names if x in totals):
            axes.plot(totals[name], drawstyle="steps-mid", label=name.replace("_", " "))
        axes.set_ylabel("units")
        axes.locator_params(integer=True)
        axes.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    panels[1].set_xlabel("period")
    return page


def service(others: "Evaluation", found: "SearchResult", target: float) -> "Figure":
    """Stock against the share served at once: the family's frontier, the target, and the choice."""
    page, (axes,) = figure()
    order = np.argsort(others.cost)
    stock, served = others.on_hand[order], 100 * others.immediate_fill_rate[order]
    best = (served >= np.fmax.accumulate(served)) & (served > 100 - 600 * (1 - target))
    axes.plot(served[best], stock[best], ".-", label="cheapest for its service")
    axes.axvline(100 * target, color="0.4", linestyle=":", label=f"target {100 * target:g}%")
    chosen = 100 * found.evaluation.immediate_fill_rate, found.evaluation.on_hand
    axes.plot(*chosen, "*", ms=16, mec="black", mfc="w", label=spec_of(found.policy))
    axes.set(xlabel="demand served at once (%)", ylabel="average stock on hand")
    axes.legend(frameon=False)
    return page


def levels(demand: "Demand", policy: "SeasonalBaseStock") -> "Figure":
    """The level and the mean demand in each period of the season."""
    page, (axes,) = figure()
    axes.plot(policy.levels, ".-", label="base-stock level")
    axes.plot([x.mean for x in demand.phases], label="mean demand")
    axes.set(xlabel="period of the season", ylabel="units", ylim=(0, None))
    axes.locator_params("x", integer=True)
    axes.legend(frameon=False)
    return page


def training(costs: np.ndarray) -> "Figure":
    """A network's cost in training, averaged over each 50 steps."""
    page, (axes,) = figure()
    means = costs.reshape(-1, 50).mean(1)
    axes.plot(50 * np.arange(1, len(means) + 1), means)
    axes.set(xlabel="training step", ylabel="cost per period in training")
    return page


def regret(study: "Study", log: bool = False) -> "Figure":
    """Average profit and excess regret against time, with 95% bands.

    Args:
        study: each of its learners gets a line, and so does each member of a grid of them.
        log: draw excess regret alone, on log axes: its total, and its share of the profit. A total
            that grows as `N^a` is then a line of slope `a`. Regret below 0 is left out.

    Returns:
        The figure. If no policy earns a profit, it has no panel in percent.
    """
    page, (left, right) = figure(1, 2, (9, 3.8))
    first = "total excess regret" if log else "average profit so far"
    for axes, label in (left, first), (right, "excess regret so far (%)"):
        axes.set(xscale="log", xlabel="periods", ylabel=label)
    for member, style in zip(study.members(), _styles(), strict=False):
        curves = {k: x[member.place] for k, x in study.regrets[member.name]._asdict().items()}
        shown = curves["average_profit"], curves["profit_stderr"]
        if log:
            totals = study.by_path[member.name].total_excess[member.place]
            shown = totals.mean(0), totals.std(0) / np.sqrt(max(len(totals) - 1, 1))
        in_percent = curves["excess_regret_pct"], curves["excess_regret_stderr"]
        for axes, (mean, stderr) in (left, shown), (right, in_percent):
            mean = np.where(mean > 0, mean, np.nan) if log else mean
            axes.plot(study.periods, mean, label=member.label, **style)
            band = mean - 1.96 * stderr, mean + 1.96 * stderr
            axes.fill_between(study.periods, *band, color=style["color"], alpha=0.2, linewidth=0)
    if log:
        for axes in left, right:
            _log_scale(axes)
    else:
        best = float(study.best.profit)
        left.axhline(best, color="black", linestyle=":", label="best policy, long run")
    if all(np.isnan(curves.excess_regret_pct).all() for curves in study.regrets.values()):
        right.remove()
        left.set_subplotspec(page.add_gridspec()[0])
    left.legend(frameon=False)
    return page


def policy_in_play(study: "Study") -> "Figure":
    """Each parameter of the policy in play, against time and against the best policy's.

    Args:
        study: from `regret_study(..., record=True)`. A learner is drawn if it records the
            parameters by their names, as the built-in ones do.

    Returns:
        A panel for each parameter, with the median over the paths, and a band for the middle 80%.
    """
    family = study.setting.policies
    members = [x for x in study.members() if family.labels[0] in study.records.get(x.name, {})]
    if not members:
        raise ValueError(
            f"no learner has recorded `{family.labels[0]}`: run the study with record=True"
        )
    rows, columns = -(-family.size // 3), min(family.size, 3)
    page, panels = figure(rows, columns, (1 + 4 * columns, 3.8 * rows))
    for axes, name, best in zip(
        panels, family.labels, family.point(study.best.policy), strict=False
    ):
        axes.set(xscale="log", xlabel="periods", ylabel=_LABELS.get(name, name))
        for member, style in zip(members, _styles(), strict=False):
            if (played := study.records[member.name].get(name)) is not None:
                low, median, high = np.quantile(played[member.place], [0.1, 0.5, 0.9], axis=0)
                axes.plot(study.periods, median, label=member.label, **style)
                axes.fill_between(study.periods, low, high, color=style["color"], alpha=0.2, lw=0)
        axes.axhline(best, color="black", linestyle=":", label="best policy")
    for axes in panels[family.size :]:
        axes.remove()
    lines = panels[0].get_legend_handles_labels()
    page.legend(*lines, loc="outside upper center", ncols=3, frameon=False)
    return page


def _styles() -> Iterator[dict[str, Any]]:
    """For any number of lines. When the colours come round again, their dashes differ."""
    for i in itertools.count():
        turn, place = divmod(i, len(COLOURS))
        yield {"color": COLOURS[place], "linestyle": DASHES[(place + turn) % len(DASHES)]}


def _log_scale(axes: "Axes") -> None:
    """Around its lines, since a band that reaches 0 would stretch it without end."""
    values = np.concatenate([[], *(np.asarray(x.get_ydata(), float) for x in axes.lines)])
    if (values > 0).any():
        axes.set(yscale="log", ylim=(np.nanmin(values) / 2, 2 * np.nanmax(values)))


def plans(items: Sequence["ItemPlan"]) -> "Figure":
    """For each of the first twelve planned items, the fit beside the sales, and the backtest."""
    shown = [item for item in items if item.policy is not None][:MOST_ITEMS]
    page, panels = figure(len(shown), 2, (9, 2.4 * len(shown)))
    for item, left, right in zip(shown, panels[::2], panels[1::2], strict=True):
        assert item.fit is not None
        sales = item.history.sales[np.isfinite(item.history.sales)].astype(int)
        most = max(item.fit.demand.quantile(0.999), sales.max()) + 1
        edges = np.arange(0, most + most // 40 + 2, most // 40 + 1)
        below = np.append(0, np.cumsum(item.fit.demand.pmf))
        fitted = np.diff(below[np.minimum(edges, len(below) - 1)])
        shares = np.histogram(sales, edges)[0] / len(sales)
        left.stairs(shares, edges - 0.5, fill=True, color="0.8", label="sales")
        left.stairs(fitted, edges - 0.5, color=COLOURS[0], ls="-", lw=1.5, label="fitted demand")
        left.set(xlabel="units in a period", ylabel="share of periods")
        name = printable(item.item[:60])
        left.set_title(name, loc="left", parse_math=False)
        left.legend(frameon=False)
        if item.backtest is None:
            right.set_axis_off()
            continue
        replays = {name: getattr(item.backtest, name) for name in ("hindsight", "textbook", "plan")}
        labels = [f"{name}\n{spec_of(replay.policy)}" for name, replay in replays.items()]
        profits = [round(replay.profit, 2) + 0.0 for replay in replays.values()]  # no -0.00
        bars = right.barh(labels, profits, color=["0.8", COLOURS[4], COLOURS[0]])
        right.bar_label(bars, fmt=" %.2f")
        right.set_xlabel(f"profit per period in the last {item.backtest.replayed_periods}")
        right.set_xmargin(0.18)
    return page


def orders(items: Sequence["ItemPlan"]) -> "Figure":
    """For each of the first twelve items: recent sales, the forecast's band, and the stock."""
    shown = [x for x in items if not x.error][:MOST_ITEMS]
    across = min(len(shown), 2)
    page, panels = figure(
        -(-len(shown) // across), across, (5 * across + 1, 1 + 2.2 * -(-len(shown) // across))
    )
    for item, axes in zip(shown, panels, strict=False):
        assert item.forecast is not None and item.forecast_sd is not None
        sales, is_out = item.history.sales[-52:], item.history.sold_out[-52:]
        past, coming = np.arange(1 - len(sales), 1), np.arange(1, len(item.forecast) + 1)
        axes.plot(past, sales, color="0.4", lw=1, label="sales")
        axes.plot(past[is_out], sales[is_out], "x", color=COLOURS[1], ms=4, label="sold out")
        axes.plot(
            coming, item.forecast, "-", color=COLOURS[0], label="forecast ± standard deviation"
        )
        low, high = item.forecast + np.outer([-1, 1], item.forecast_sd)
        axes.fill_between(coming, low.clip(0), high, color=COLOURS[0], alpha=0.2, linewidth=0)
        stock = np.zeros(0) if item.projected_stock is None else item.projected_stock
        axes.plot(
            coming[: len(stock)], stock, "s--", color=COLOURS[2], ms=4, label="projected stock"
        )
        name = printable(item.item[:50])
        axes.set_title(
            name if item.next_order is None else f"{name}: order {item.next_order}",
            loc="left",
            parse_math=False,
        )
        axes.set(xlabel="periods from now", ylabel="units")
    for axes in panels[len(shown) :]:
        axes.set_axis_off()
    page.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return page


def contest(profits: Mapping[str, np.ndarray]) -> "Figure":
    """What the plan has earned so far beyond each rival."""
    page, (axes,) = figure()
    for name in (x for x in profits if x != "plan"):
        axes.plot(np.append(0, np.cumsum(profits["plan"] - profits[name])), label=f"over {name}")
    axes.axhline(0, color="0.6", lw=0.8)
    axes.set(xlabel="periods replayed", ylabel="the plan's gain so far, all items")
    axes.legend(frameon=False)
    return page
