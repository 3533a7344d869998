"""The plots of a policy that `evaluate`, `optimize` and `solve` share.

Each function runs its simulations at once, since every host must take part in those. It returns a
`Drawing`, which makes the figure later, and only in the process that saves it.
"""

from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

import jaxinv as ji
from jaxinv import plots
from jaxinv.cli.inputs import key_of
from jaxinv.cli.report import Write
from jaxinv.search.grid import simulate_surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing: TypeAlias = Callable[[], "Figure"]
PERIODS_SHOWN = 60  # of a sample path; a judgement of how many can be told apart in one figure


def save_later(options: Namespace, drawing: Drawing) -> Write:
    """Return a function that draws the figure and saves it to the file of `--plot`."""
    return lambda: plots.save(drawing(), options.plot)


def nearby_profits(
    options: Namespace,
    model: ji.Model,
    marked: Mapping[str, ji.Rule],
    search_path: np.ndarray | None = None,
) -> Drawing:
    """Draw profit against a family's first two parameters, and waste too if the model has any.

    Args:
        options: The command's options, for the seed.
        model: The model to simulate.
        marked: Some policies of one family, by their labels. The plot is centred on the first.
        search_path: The parameters that a gradient search passed through, if it is to be shown.
    """
    points = np.array([policy.parameters for policy in marked.values()])
    points[:, 2:] = points[0, 2:]  # further parameters are not drawn, and an absent cap is huge
    to_cover = points if search_path is None else np.vstack([points, *search_path])
    axes, evaluation = simulate_surface(
        key_of(options), model, next(iter(marked.values())), to_cover
    )
    shape = [len(axis) for axis in axes.values()]
    surface = ji.Surface(axes, np.reshape(evaluation.profit, shape))
    if "waste" in evaluation.averages and len(axes) == 1:
        return partial(plots.waste, surface, evaluation, marked, search_path)
    return partial(plots.surface, surface, marked, search_path)


def sample_path(
    options: Namespace, model: ji.Model, policy: ji.Policy, horizon: int | None = None
) -> Drawing:
    """Draw one sample path: all of a finite `horizon`, or else a stretch after the warm-up."""
    warmup = 0 if horizon else int(model.warmup_periods())
    path = ji.rollout(key_of(options), model, policy, periods=warmup + (horizon or PERIODS_SHOWN))
    return partial(plots.sample_path, {name: count[warmup:] for name, count in path.counts.items()})
