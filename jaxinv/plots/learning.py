"""Figures of a regret study: how much each learner loses, and which policies it plays.

Both take the `Study` that `regret_study` returns, and draw a line for each learner against the
number of periods, on a logarithmic axis. Each member of a grid of learners gets its own line.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.plots.canvas import figure, legend_on_top, line_styles, parameter_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxinv.learn import Study

Z_95 = 1.96  # the half-width of a 95% confidence band, in standard errors
PANELS_ACROSS = 3


def regret(study: "Study", log: bool = False) -> "Figure":
    """Draws each learner's average profit and excess regret against time, with 95% bands.

    Excess regret is the profit that a learner has lost so far to the best policy of its family, run
    from the same start on the same sample paths.

    Args:
        study: The result of `regret_study`.
        log: Whether to draw the total excess regret in place of the average profit, with
            logarithmic axes in both panels. A total that grows as `N^a` is then a line of slope
            `a`. Negative regret is left out.

    Returns:
        The figure. Its second panel has the excess regret as a percentage of the best policy's
        profit, and is left out if no policy earns a profit.
    """
    page, (left, right) = figure(1, 2, (9, 3.8))
    left_label = "total excess regret" if log else "average profit per period so far"
    left.set(xscale="log", xlabel="periods", ylabel=left_label)
    right.set(xscale="log", xlabel="periods", ylabel="excess regret (% of the best profit)")

    for member, style in zip(study.members(), line_styles(), strict=False):
        curves, index = study.regrets[member.name], member.place
        if log:
            totals = study.by_path[member.name].total_excess[index]  # (paths, marks)
            in_money = totals.mean(0), totals.std(0) / np.sqrt(max(len(totals) - 1, 1))
        else:
            in_money = curves.average_profit[index], curves.profit_stderr[index]
        in_percent = curves.excess_regret_pct[index], curves.excess_regret_stderr[index]
        for axes, (mean, stderr) in (left, in_money), (right, in_percent):
            if log:
                mean = np.where(mean > 0, mean, np.nan)
            axes.plot(study.periods, mean, label=member.label, **style)
            low, high = mean - Z_95 * stderr, mean + Z_95 * stderr
            axes.fill_between(study.periods, low, high, color=style["color"], alpha=0.2, lw=0)

    if log:
        _set_log_scale(left)
        _set_log_scale(right)
    else:
        best_profit = float(study.best.profit)
        left.axhline(best_profit, color="black", linestyle=":", label="best policy, long run")
    if all(np.isnan(curves.excess_regret_pct).all() for curves in study.regrets.values()):
        right.remove()
        left.set_subplotspec(page.add_gridspec()[0])
    left.legend(frameon=False)
    return page


def _set_log_scale(axes: "Axes") -> None:
    """Makes the y-axis logarithmic, and fits it to the lines, since a band may reach down to 0."""
    values = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in axes.lines)])
    if (values > 0).any():
        axes.set(yscale="log", ylim=(np.nanmin(values) / 2, 2 * np.nanmax(values)))


def policy_in_play(study: "Study") -> "Figure":
    """Draws the parameters of the policy that each learner plays, against time.

    Args:
        study: The result of `regret_study(..., record=True)`. A learner is drawn if it records the
            parameters by their names, as the built-in learners do.

    Returns:
        A figure with a panel for each parameter. It shows the median over the sample paths, a band
        for the middle 80% of them, and the best policy's value.

    Raises:
        ValueError: If no learner has recorded its parameters.
    """
    family = study.setting.policies
    first_name = family.labels[0]
    members = [x for x in study.members() if first_name in study.records.get(x.name, {})]
    if not members:
        raise ValueError(f"no learner has recorded `{first_name}`: run the study with record=True")

    rows, columns = math.ceil(family.size / PANELS_ACROSS), min(family.size, PANELS_ACROSS)
    page, panels = figure(rows, columns, (1 + 4 * columns, 3.8 * rows))
    best_values = family.point(study.best.policy)
    for axes, name, best_value in zip(panels, family.labels, best_values, strict=False):
        axes.set(xscale="log", xlabel="periods", ylabel=parameter_label(name, family.labels))
        for member, style in zip(members, line_styles(), strict=False):
            played = study.records[member.name].get(name)
            if played is not None:
                low, median, high = np.quantile(played[member.place], [0.1, 0.5, 0.9], axis=0)
                axes.plot(study.periods, median, label=member.label, **style)
                axes.fill_between(study.periods, low, high, color=style["color"], alpha=0.2, lw=0)
        axes.axhline(best_value, color="black", linestyle=":", label="best policy")
    for axes in panels[family.size :]:
        axes.remove()
    legend_on_top(page, panels[0], columns=min(columns + 1, 3))
    return page
