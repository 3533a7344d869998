"""An in-stock file: flags that are false where an item was out of stock."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxinv.history import History
from jaxinv.tables.companions import matched
from jaxinv.tables.understanding import Reading, read_histories, spellings

_OPTION = "in_stock= (--in-stock)"


def with_flags(histories: Sequence[History], reading: Reading) -> tuple[list[History], list[str]]:
    """The histories with the flags of `reading["in_stock"]`, and notes on that file.

    Flags are matched by item and date. A week is in stock only if all its days were.
    """
    flagged, outside, unflagged = [], 0, 0
    try:
        found = read_histories(reading["in_stock"], "flags", spellings(reading))
        flags, notes = matched(found, histories)
        if all(x.error for x in flags.values()):
            raise ValueError(next(iter(flags.values())).error)
        for history in histories:
            given = flags.get(history.item)
            if history.error or given is None or given.error:
                cause = given.error if given and given.error else "it has none"
                note = f"no in-stock flags: {cause}"
                flagged.append(replace(history, notes=(*history.notes, note)))
                continue
            places = _periods_of(given, history, bool(reading.get("step")))
            is_inside, is_known = (places >= 0) & (places < len(history.sales)), given.sales >= 0
            in_stock, lacks_flag = np.ones_like(history.sales), np.isfinite(history.sales)
            if history.in_stock is not None:
                in_stock[:] = history.in_stock
            in_stock[places[is_inside & (given.sales == 0)]] = 0
            lacks_flag[places[is_inside & is_known]] = False
            outside += int(np.count_nonzero(is_known & ~is_inside))
            unflagged += int(np.count_nonzero(lacks_flag))
            flagged.append(replace(history, in_stock=in_stock))
    except ValueError as error:
        raise ValueError(f"{_OPTION}: {error}") from None
    if outside:
        notes.append(f"flags on dates outside an item's sales are left out ({outside:,})")
    if unflagged:
        notes.append(f"periods with no flag are taken as in stock ({unflagged:,})")
    return flagged, [f"{_OPTION}: {x}" for x in notes]


def _periods_of(flags: History, history: History, is_added_up: bool) -> np.ndarray:
    """The period of the history in which each flag lies; out of range where there is none."""
    dates = history.dates
    if dates is None or flags.dates is None:
        if len(flags.sales) != len(history.sales):
            raise ValueError(
                f"it has {len(flags.sales):,} periods of {history.item!r}, and the sales have "
                f"{len(history.sales):,}: give both files dates, or as many periods"
            )
        return np.arange(len(flags.sales))
    last = np.diff(dates).max() if is_added_up and len(dates) > 1 else np.timedelta64(1, "D")
    return np.searchsorted(np.append(dates, dates[-1] + last), flags.dates, "right") - 1
