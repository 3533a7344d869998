"""A forecast file: a user's own mean demand, for each item and period."""

from collections.abc import Sequence

import numpy as np

from jaxinv.history import History
from jaxinv.tables.companions import matched
from jaxinv.tables.table import listing
from jaxinv.tables.understanding import Reading, read_histories, spellings

_OPTION = "forecast= (--forecast)"


def read_forecasts(
    source: object, histories: Sequence[History], reading: Reading
) -> tuple[dict[str, History], list[str]]:
    """Read the forecasts of the items of a sales file.

    Args:
        source: A file or frame in any layout of a sales file, such as `unique_id,ds,mean`; or
            None, for no forecasts.
        histories: The sales.
        reading: The options of the sales file. Its `date_order`, `decimal` and `encoding` apply
            here too, and its `step` adds up daily forecasts.

    Returns:
        By the name of each item that has one, a `History` whose `sales` are the means, NaN where
        a period has none. And notes on what was dropped or assumed, which name the option.
    """
    if source is None:
        return {}, []
    try:
        found = read_histories(source, "forecasts", spellings(reading))
        if found.step == "day" and (step := reading.get("step")) in ("week", "month"):
            found = read_histories(source, "forecasts", {**spellings(reading), "step": step})
        forecasts, notes = matched(found, histories)
        for name, forecast in forecasts.items():
            if forecast.error:
                raise ValueError(f"{name}: {forecast.error}")
        notes += _coverage(forecasts, histories)
    except ValueError as error:
        raise ValueError(f"{_OPTION}: {error}") from None
    return forecasts, [f"{_OPTION}: {x}" for x in notes]


def _coverage(forecasts: dict[str, History], histories: Sequence[History]) -> list[str]:
    """Notes on the items whose forecasts are absent, undated, or on other periods than sales."""
    affected: dict[str, list[str]] = {}
    for history in (x for x in histories if not x.error):
        forecast, note = forecasts.get(history.item), None
        if forecast is None:
            note = "items that it lacks get the built-in forecast"
        elif forecast.dates is None or history.dates is None:
            note = "without dates in both files, forecasts start with the coming period"
        elif (ratio := _days_apart(forecast.dates) / _days_apart(history.dates)) < 0.5:
            raise ValueError(
                f"its periods are shorter than those of the sales, as for {history.item!r}: "
                "give one mean for each period of the sales"
            )
        elif ratio > 2:
            note = "its dates lie periods apart, and each mean is taken as that of one period"
        elif forecast.dates[-1] <= history.dates[-1]:
            note = "forecasts that end with the sales, or sooner, serve only a backtest"
        if note:
            affected.setdefault(note, []).append(history.item)
    return [f"{note} ({len(names):,}): {listing(names, 5)}" for note, names in affected.items()]


def _days_apart(dates: np.ndarray) -> float:
    """The shortest step among the first dates; NaN if there is only one."""
    return float(np.diff(dates[:8]).min().astype(int)) if len(dates) > 1 else np.nan
