"""Reads the sales file of `read`, `fit`, `plan` and `backtest`, and summarizes its problems.

Nothing here imports JAX, so that `jaxinv read` starts quickly.
"""

import csv
import sys
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from jaxinv.history import History
from jaxinv.tables.read import Reading, Understood, understand

LAYOUT_PHRASES = {"long": "in long form", "columns": "one per column", "rows": "one per row"}
# A file may have thousands of items with the same problem, so messages are kept short.
MAX_ITEMS_NAMED = 3
MAX_ERRORS_SHOWN = 5


def reading_of(options: Namespace) -> Reading:
    """Translate the options for reading a file into the keyword arguments of `read_sales`.

    `--columns` is parsed as a line of CSV, so a name with a comma in it can be quoted.
    """
    headers = {}
    for pair in options.map or []:
        role, _, header = pair.partition("=")
        if not header:
            raise ValueError("--map takes ROLE=HEADER, as in --map sales=Qty")
        headers[role] = header
    return Reading(
        columns=options.columns and next(csv.reader([options.columns], skipinitialspace=True)),
        names=headers,
        layout=options.layout,
        date_order=options.date_order,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        in_stock=options.in_stock,
        step=options.step,
        gaps=options.gaps,
    )


def histories_of(options: Namespace) -> list[History]:
    """Read the sales file, and print its headline at once, before the command's long work."""
    contents = understand(options.file, **reading_of(options))
    print(headline(contents), file=sys.stderr if options.json else sys.stdout)
    return contents.histories


def headline(contents: Understood) -> str:
    """Describe a file in one line: its items, its layout, its periods and their dates."""
    histories = contents.histories
    items = "1 item" if len(histories) == 1 else f"{len(histories):,} items"
    periods = max(len(history.sales) for history in histories)
    ends = [history.dates[[0, -1]] for history in histories if history.dates is not None]
    dates = f", {np.min(ends)} to {np.max(ends)}" if ends else ""
    layout = LAYOUT_PHRASES[contents.layout]
    return f"{items}, {layout}; {periods:,} periods, by {contents.step}{dates}"


def group_by_message(items: Iterable[tuple[str, Iterable[str | None]]]) -> dict[str, str]:
    """Make one line for each distinct message, which names the items that have it.

    Args:
        items: Pairs of an item's name and its messages. A message that is None is skipped.

    Returns:
        A line such as "a, b, c and 7 more: the message", for each message.
    """
    affected = defaultdict(list)
    for name, messages in items:
        for message in filter(None, messages):
            affected[message].append(name)
    lines = {}
    for message, names in affected.items():
        listed = ", ".join(names[:MAX_ITEMS_NAMED])
        if len(names) > MAX_ITEMS_NAMED:
            listed += f" and {len(names) - MAX_ITEMS_NAMED:,} more"
        lines[message] = f"{listed}: {message}"
    return lines
