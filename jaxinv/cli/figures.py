"""The plot that suits a model and a policy. Each is computed now, and drawn when it is saved."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

import jaxinv as ji
from jaxinv import plots
from jaxinv.cli.inputs import key_of
from jaxinv.search.grid import around

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing: TypeAlias = Callable[[], "Figure"]
PERIODS_SHOWN = 60


def saving(options: Namespace, drawing: Drawing) -> Callable[[], None]:
    return lambda: plots.save(drawing(), options.plot)


def of_a_family(
    options: Namespace,
    model: ji.Model,
    marks: Mapping[str, ji.Rule],
    path: np.ndarray | None = None,
) -> Drawing:
    """The profits around some rules, with the `path` of a gradient search; and any waste."""
    points = np.array([policy.parameters for policy in marks.values()])
    points[:, 2:] = points[0, 2:]  # these are not drawn, and a cap that is left out is vast
    shown = points if path is None else np.vstack([points, *path])
    axes, averages = around(key_of(options), model, next(iter(marks.values())), shown)
    profits = ji.Surface(axes, np.reshape(averages.profit, [*map(len, axes.values())]))
    if "waste" in averages.averages and len(axes) == 1:
        return partial(plots.waste, profits, averages, marks, path)
    return partial(plots.surface, profits, marks, path)


def of_a_policy(
    options: Namespace, model: ji.Model, policy: ji.Policy, periods: int | None = None
) -> Drawing:
    """A stretch of one sample path: the first so many `periods`, or else some after the warm-up."""
    skipped = 0 if periods else int(model.warmup_periods())
    path = ji.rollout(key_of(options), model, policy, periods=skipped + (periods or PERIODS_SHOWN))
    return partial(plots.sample_path, {name: x[skipped:] for name, x in path.counts.items()})
