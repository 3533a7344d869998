"""Coarse-to-fine search over the integer parameters of a family.

A *window* is a box of parameters with an evenly spaced grid of points in it. `zoom` races those
points, and centres the next window on the winner: a narrower one if the winner was inside, and one
at least as wide if it was on an edge. It stops when the window holds every integer in its box and
the winner is inside. That finds the best policy if profit has a single peak, wherever the first
window was, in a number of windows that grows with the logarithm of the range.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import MAX_UNITS, Progress, Values, warn
from jaxinv.core.family import Family
from jaxinv.search.racing import Round, race
from jaxinv.search.scoring import BATCH, Scorer

# The points along each side of a window, for 1 to 5 parameters. Each number makes a window of 64 to
# 1,024 policies; the choice is a judgement, between fewer windows and cheaper ones.
SIDES = BATCH, 16, 8, 5, 4
# A bound on the work, set by judgement. Doubling a window spans all of `MAX_UNITS` in 23 windows.
MAX_WINDOWS = 40


class Window(NamedTuple):
    """A box of integer parameters, with an evenly spaced grid of points in it.

    Attributes:
        low, high: The box's corners, each of shape `(parameters,)`.
        least: The parameters' lower bounds. A face of the box that lies on one is not an edge,
            since there is nothing beyond it to search.
    """

    low: np.ndarray
    high: np.ndarray
    least: np.ndarray

    @classmethod
    def between(cls, family: Family, low: Values, high: Values) -> "Window":
        """Returns the window from `low` to `high`, moved within the family's bounds.

        It is widened if need be, so that its points are distinct integers.
        """
        low, high = np.floor(low), np.ceil(high)
        if not (low <= high).all():
            raise ValueError(f"each search range must run upward, not from {low} to {high}")
        least_width = SIDES[len(low) - 1] - 1
        missing_width = np.maximum(least_width - (high - low), 0)
        low = np.clip(low - missing_width // 2, family.least, MAX_UNITS - least_width)
        high = np.clip(high, low + least_width, MAX_UNITS)
        return cls(low.astype(int), high.astype(int), np.array(family.least))

    @property
    def side(self) -> int:
        """The number of points along each side."""
        return SIDES[len(self.low) - 1]

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @property
    def spacing(self) -> np.ndarray:
        """The distance between neighbouring points, in each parameter."""
        return self.width / (self.side - 1)

    @property
    def points(self) -> np.ndarray:
        """The grid, of shape `(side ** parameters, parameters)`."""
        axes = np.linspace(self.low, self.high, self.side).round().astype(int)
        return np.stack(np.meshgrid(*axes.T, indexing="ij"), -1).reshape(-1, len(self.low))

    def on_edge(self, points: np.ndarray) -> np.ndarray:
        """Returns a mask, in the shape of `points`, of the parameters that lie on an edge."""
        return (points == self.high) | ((points == self.low) & (self.low > self.least))


def zoom(
    scorer: Scorer,
    window: Window,
    rounds: Sequence[Round],
    progress: Progress | None = None,
    favourite: np.ndarray | None = None,
) -> tuple[np.ndarray, bool]:
    """Moves and narrows a window until its best point is a local optimum among the integers.

    Args:
        scorer: Simulates the policies.
        window: The first window.
        rounds: Those of a full race. A coarse window runs only the first of them.
        progress: Is called with 1 after each window.
        favourite: A point that wins near-ties. Otherwise, points inside the window win them.

    Returns:
        The best point, and whether it is a local optimum. It may not be after `MAX_WINDOWS`.
    """
    best, was_on_edge = window.low, False
    for _ in range(MAX_WINDOWS):
        is_finest = (window.spacing == 1).all()
        is_preferred = _preferred_points(window, favourite)
        winner = race(scorer, window.points, rounds if is_finest else rounds[:1], is_preferred)
        if progress is not None:
            progress(1)
        if winner is None:  # no policy here is stable, so look three times as wide
            low, high = window.low - window.width, window.high + window.width
            window = Window.between(scorer.family, low, high)
            continue

        best, on_edge = winner, window.on_edge(winner)
        if on_edge.any():
            # The optimum is usually near a finest window, so that first slides at the same width.
            # Any other window doubles in the parameters that are on an edge.
            doubles = on_edge & (was_on_edge or not is_finest)
            radius = np.where(doubles, window.width, window.width / 2)
        elif is_finest:
            return best, True
        else:  # three spacings allow for noise in the short round; the width is at least halved
            radius = min(3, (window.side - 1) / 4) * window.spacing
        was_on_edge = bool(on_edge.any())
        window = Window.between(scorer.family, best - np.floor(radius), best + np.floor(radius))
    return best, False


def _preferred_points(window: Window, favourite: np.ndarray | None) -> np.ndarray:
    """Returns a mask of the `favourite` if it is an inner point, and else of all inner points."""
    points = window.points
    is_inside = np.logical_not(window.on_edge(points).any(1))
    if favourite is None:
        return is_inside
    is_favourite = is_inside & (points == favourite).all(1)
    return is_favourite if is_favourite.any() else is_inside


def warn_of_edge() -> None:
    """Warns that a search gave up before it reached a local optimum."""
    warn(f"the best point was still on an edge after {MAX_WINDOWS} windows")
