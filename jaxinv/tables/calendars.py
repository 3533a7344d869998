"""The regular calendar behind a set of dates, so that a skipped period shows as missing."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


@dataclass(frozen=True)
class Calendar:
    """Periods of `step` units, of which one starts at `origin`. Days count from 1970."""

    unit: Literal["number", "day", "open day", "month"]
    step: int = 1
    origin: int = 0
    open_days: tuple[bool, ...] = (True,) * 7  # Monday first

    def index(self, positions: np.ndarray) -> np.ndarray:
        """The period nearest to each day or number."""
        if self.unit == "open day":
            days = positions.astype("datetime64[D]")
            # Counted from long ago, since numpy counts backwards by another rule.
            return np.busday_count(np.datetime64("0000-01-01"), days, weekmask=self.open_days)
        if self.unit == "month":
            positions = _months(positions)
        return (positions - self.origin + self.step // 2) // self.step

    def dates(self, index: np.ndarray) -> np.ndarray:
        """The day on which each period starts."""
        if self.unit == "open day":
            return np.busday_offset("0000-01-01", index, roll="forward", weekmask=self.open_days)
        unit = "datetime64[M]" if self.unit == "month" else "datetime64[D]"
        return (self.origin + self.step * index).astype(unit).astype("datetime64[D]")

    def positions(self, index: np.ndarray) -> np.ndarray:
        """The number of each period, or its first day: the inverse of `index`."""
        if self.unit == "number":
            return self.origin + self.step * index
        return self.dates(index).astype(np.int64)

    @property
    def name(self) -> str:
        """Of one period."""
        unit = {"number": "period", "open day": "day"}.get(self.unit, self.unit)
        named = {("day", 7): "week", ("month", 3): "quarter", ("month", 12): "year"}
        return named.get((unit, self.step), f"{self.step} {unit}s" if self.step > 1 else unit)

    def notes(self) -> tuple[str, ...]:
        """What a user should be told about it: nothing if a period is plainly a day or a number."""
        if self.unit == "open day":
            closed = ", ".join(day for i, day in enumerate(_WEEKDAYS) if not self.open_days[i])
            return (f"days that never appear are taken as closed and are not periods: {closed}",)
        if self.unit == "number":
            return (f"periods are numbered in steps of {self.step}",) if self.step > 1 else ()
        if self.step > 1:
            return (f"a period is {self.step} {self.unit}s",)
        return ("a period is a month",) if self.unit == "month" else ()


def infer_calendar(positions: np.ndarray, dated: bool) -> Calendar:
    """The calendar that fits these days, or these period numbers."""
    points = np.unique(positions)
    if len(points) < 2:
        return Calendar("day" if dated else "number")
    gaps = np.diff(points)
    step = int(np.gcd.reduce(gaps))
    if not dated:
        return Calendar("number", step, int(points[0]))
    if _is_monthly(points, gaps):
        months = _months(points)
        return Calendar("month", max(1, int(np.gcd.reduce(np.diff(months)))), int(months[0]))
    weekdays = np.bincount(points % 7)
    if step == 1 and np.median(gaps) == 7 and 2 * weekdays.max() > len(points):
        return Calendar("day", 7, int(weekdays.argmax()))  # though a holiday moved some dates
    open_days = np.bincount((points + 3) % 7, minlength=7) > 0  # 1970 began on a Thursday
    if step == 1 and not open_days.all() and len(points) >= max(10, 3 * open_days.sum()):
        return Calendar("open day", open_days=tuple(open_days.tolist()))
    return Calendar("day", step, int(points[0]))


def item_calendar(positions: np.ndarray, dated: bool, shared: Calendar) -> Calendar:
    """An item's own calendar if its dates are enough to show one, else that of the whole file."""
    if len(positions) < 6:
        return shared
    own = infer_calendar(positions, dated)
    unbroken = np.ptp(own.index(positions)) < len(positions)
    return own if unbroken or len(positions) >= 30 else shared


def step_starts(days: np.ndarray, step: str) -> np.ndarray:
    """The Monday of each day's week, or the first of its month."""
    if step == "week":
        return days - (days.astype(int) + 3) % 7
    return days.astype("datetime64[M]").astype("datetime64[D]")


def _months(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _is_monthly(days: np.ndarray, gaps: np.ndarray) -> bool:
    day_of_month = days - _months(days).astype("datetime64[M]").astype("datetime64[D]").astype(int)
    if np.ptp(day_of_month) == 0:
        return True
    if (gaps % 28 == 0).all():  # periods of four weeks
        return False
    same_time_of_month = gaps.min() >= 25 and np.ptp(day_of_month) < 7
    return bool(same_time_of_month or np.mean((gaps >= 28) & (gaps <= 31)) >= 0.75)
