"""What all the figures share: a palette, axis labels, an empty figure, and saving to a file.

matplotlib is an optional dependency, so it is imported only when `figure` is called. Lines differ
in their dashes as well as their colours, so that a figure can be read in grey too.
"""

import itertools
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxinv.tables.files import FilePath, check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, whose colours colour-blind readers can tell apart.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000"
BLUE, RED, GREEN, PURPLE, ORANGE, BLACK = COLOURS
DASHES = "-", "--", "-.", ":", "-", "--"
FORMATS = ".png", ".svg", ".pdf"
DOTS_PER_INCH = 130  # a judgement between sharp text and small files

_PARAMETER_LABELS = {
    "s": "level s",
    "q": "addition q when out of stock",
    "cap": "largest order (cap)",
    "n": "constant order n",
    "S": "order-up-to level S",
    "r": "reorder point r",
    "Q": "lot size Q",
    "E": "expedited order-up-to level E",
    "R": "regular order-up-to level R",
}


def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.0)
) -> tuple["Figure", list["Axes"]]:
    """Creates an empty figure in jaxinv's style, with a grid of panels.

    Args:
        rows, columns: The shape of the grid.
        size: The width and the height of the whole figure, in inches.

    Returns:
        The figure, and a flat list of its axes, row by row.

    Raises:
        ValueError: If matplotlib is not installed.

    Examples:
        >>> import jaxinv as ji
        >>> page, (left, right) = ji.plots.figure(1, 2)
        >>> lines = left.plot([28, 29, 30], [34.1, 34.6, 34.4])
    """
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
    """Writes a figure to a file. If writing fails, an existing file is left as it was.

    Args:
        page: The figure.
        path: The file. Its suffix, `.png`, `.svg` or `.pdf`, sets the format.

    Raises:
        ValueError: If the suffix is not one of these, or the file cannot be written.
    """
    check_path(path)
    with replacing(path) as scratch:
        page.savefig(scratch, dpi=DOTS_PER_INCH, format=Path(path).suffix[1:].lower())


def check_path(path: FilePath) -> None:
    """Raises `ValueError` if a figure could not be saved there, before any time is spent on it."""
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"cannot plot to {path}: the name must end in {', '.join(FORMATS)}")
    check_writable(path)
    figure()  # which fails if matplotlib is missing


def parameter_label(name: str, all_names: Collection[str]) -> str:
    """Returns the axis label for one of a policy's parameters."""
    if name == "s" and "S" in all_names:  # an (s, S) policy
        return "reorder point s"
    return _PARAMETER_LABELS.get(name, name)


def line_styles() -> Iterator[dict[str, Any]]:
    """Yields styles for any number of lines. When a colour is used again, its dashes differ."""
    for line in itertools.count():
        cycle, index = divmod(line, len(COLOURS))
        yield {"color": COLOURS[index], "linestyle": DASHES[(index + cycle) % len(DASHES)]}


def legend_on_top(page: "Figure", axes: "Axes", columns: int) -> None:
    """Puts the legend of `axes` above the whole figure, where it cannot cover any data."""
    handles, labels = axes.get_legend_handles_labels()
    page.legend(
        handles, labels, loc="outside upper center", ncols=columns, frameon=False, labelspacing=0.9
    )
