"""Reading a forecast file, which has the user's own mean demand for each item and period.

The file is read as a sales file is, in any layout, with the means in the place of the sales. The
planner then uses them instead of its built-in forecast.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxinv.history import History
from jaxinv.tables.matching import match_items
from jaxinv.tables.messages import quote_names
from jaxinv.tables.pipeline import Reading, locale_options, read_histories

_OPTION = "forecast= (--forecast)"

# Periods count as equally long within this factor. It is a judgement, which allows for months of
# different lengths but tells days, weeks and months apart.
_MAX_PERIOD_RATIO = 2


def read_forecasts(
    source: object, histories: Sequence[History], reading: Reading
) -> tuple[dict[str, History], list[str]]:
    """Reads the forecasts for the items of a sales file.

    Args:
        source: A file or a frame in any layout of a sales file, such as `unique_id,ds,mean`; or
            None, for no forecasts.
        histories: The sales.
        reading: The options of the sales file. Its `date_order`, `decimal` and `encoding` apply
            here too, and its `step` adds up daily forecasts.

    Returns:
        For each item that has a forecast, a `History` whose `sales` are the means, with NaN where
        a period has none; and notes on what was dropped or assumed.
    """
    if source is None:
        return {}, []
    options, step = locale_options(reading), reading.get("step")
    try:
        understood = read_histories(source, "forecasts", options)
        if understood.step == "day" and step in ("week", "month"):
            understood = read_histories(source, "forecasts", {**options, "step": step})
        forecasts, notes = match_items(understood, histories)
        for name, forecast in forecasts.items():
            if forecast.error:
                raise ValueError(f"{name}: {forecast.error}")
        notes += _coverage_notes(forecasts, histories)
    except ValueError as error:
        raise ValueError(f"{_OPTION}: {error}") from None
    return forecasts, [f"{_OPTION}: {note}" for note in notes]


def _coverage_notes(forecasts: dict[str, History], histories: Sequence[History]) -> list[str]:
    """Returns one note for each way in which forecasts fall short, with the items affected."""
    items_by_note = defaultdict(list)
    for history in histories:
        note = None if history.error else _coverage_note(forecasts.get(history.item), history)
        if note:
            items_by_note[note].append(history.item)
    return [
        f"{note} ({len(items):,}): {quote_names(items, 5)}" for note, items in items_by_note.items()
    ]


def _coverage_note(forecast: History | None, history: History) -> str | None:
    """Says if an item's forecast is absent, undated, too sparse or not about the future.

    Raises `ValueError` if the forecast has shorter periods than the sales.
    """
    if forecast is None:
        return "items that are not in this file get the built-in forecast"
    if forecast.dates is None or history.dates is None:
        return "without dates in both files, forecasts start with the coming period"
    ratio = _days_per_period(forecast.dates) / _days_per_period(history.dates)
    if ratio < 1 / _MAX_PERIOD_RATIO:
        raise ValueError(
            f"its periods are shorter than those of the sales, as for {history.item!r}: "
            "give one mean for each period of the sales"
        )
    if ratio > _MAX_PERIOD_RATIO:
        return "its dates are several periods apart, but each mean is applied to one period only"
    if forecast.dates[-1] <= history.dates[-1]:
        return "forecasts that do not extend beyond the sales are used only in a backtest"
    return None


def _days_per_period(dates: np.ndarray) -> float:
    """Returns the shortest step among the first eight dates, or NaN if there is only one date."""
    return float(np.diff(dates[:8]).min().astype(int)) if len(dates) > 1 else np.nan
