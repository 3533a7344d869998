"""Reading an in-stock file, whose flags are false where an item was out of stock.

With no stock, sales understate demand, so the fit needs to know which periods are censored. Some
shops keep that record apart from their sales. The file is read as a sales file is, in any layout,
with the flags in the place of the sales.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxinv.history import History
from jaxinv.tables.matching import match_items
from jaxinv.tables.pipeline import Reading, locale_options, read_histories

_OPTION = "in_stock= (--in-stock)"


def add_in_stock_flags(
    histories: Sequence[History], options: Reading
) -> tuple[list[History], list[str]]:
    """Reads the source in `options["in_stock"]`, and adds its flags to the histories.

    Flags are matched by item and date. A period without a flag is in stock, and a week is in stock
    only if all its days were.

    Returns:
        The histories with their `in_stock` set, and notes on the in-stock file.
    """
    try:
        flagged, notes = _add_flags(histories, options)
    except ValueError as error:
        raise ValueError(f"{_OPTION}: {error}") from None
    return flagged, [f"{_OPTION}: {note}" for note in notes]


def _add_flags(histories: Sequence[History], options: Reading) -> tuple[list[History], list[str]]:
    """Does the work of `add_in_stock_flags`, which then puts the option before each message.

    An item whose flags are absent or unreadable keeps its history, and gets a note.
    """
    understood = read_histories(options["in_stock"], "flags", locale_options(options))
    flags_by_item, notes = match_items(understood, histories)
    if all(flags.error for flags in flags_by_item.values()):
        raise ValueError(next(iter(flags_by_item.values())).error)

    flagged, outside, unflagged = [], 0, 0
    for history in histories:
        flags = flags_by_item.get(history.item)
        if history.error or flags is None or flags.error:
            cause = flags.error if flags and flags.error else "the item is not in that file"
            flagged.append(replace(history, notes=(*history.notes, f"no in-stock flags: {cause}")))
            continue
        periods = _periods_of_flags(flags, history, is_aggregated=bool(options.get("step")))
        is_inside, is_known = (periods >= 0) & (periods < len(history.sales)), flags.sales >= 0
        in_stock = np.ones_like(history.sales)
        if history.in_stock is not None:
            in_stock[:] = history.in_stock
        in_stock[periods[is_inside & (flags.sales == 0)]] = 0
        flagged.append(replace(history, in_stock=in_stock))

        lacks_flag = np.isfinite(history.sales)
        lacks_flag[periods[is_inside & is_known]] = False
        unflagged += int(np.count_nonzero(lacks_flag))
        outside += int(np.count_nonzero(is_known & ~is_inside))

    if outside:
        notes.append(f"flags on dates outside an item's sales are left out ({outside:,})")
    if unflagged:
        notes.append(f"periods with no flag are taken as in stock ({unflagged:,})")
    return flagged, notes


def _periods_of_flags(flags: History, history: History, is_aggregated: bool) -> np.ndarray:
    """Returns the period of `history` in which each flag lies, or an index that is out of range.

    Without dates in both files, the flags are matched to the periods in order.
    """
    dates = history.dates
    if dates is None or flags.dates is None:
        if len(flags.sales) != len(history.sales):
            raise ValueError(
                f"it has {len(flags.sales):,} periods of {history.item!r}, and the sales have "
                f"{len(history.sales):,}: give both files dates, or as many periods"
            )
        return np.arange(len(flags.sales))
    last_length = np.timedelta64(1, "D")
    if is_aggregated and len(dates) > 1:
        last_length = np.diff(dates).max()
    edges = np.append(dates, dates[-1] + last_length)
    return np.searchsorted(edges, flags.dates, "right") - 1
