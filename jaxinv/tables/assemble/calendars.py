"""Inferring the regular calendar behind a set of dates.

A file lists only the dates on which it has data. To see that a period was skipped, the reader must
know whether periods are days, weeks, months or the days on which a shop is open. A `Calendar`
converts between a *position*, which is a count of days since 1970 or a period number as the file
has it, and an *index*, which rises by one from each period to the next.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

# These are judgements about how many dates it takes for a pattern not to be chance.
_MIN_WEEKS_FOR_CLOSED_DAYS = 3
_MIN_DATES_FOR_CLOSED_DAYS = 10
_MIN_DATES_FOR_OWN_CALENDAR = 6  # if no period among them is skipped
_MIN_DATES_WITH_GAPS = 30  # for an item's own calendar, if some periods are skipped
_MIN_MONTHLY_SHARE = 0.75  # of the gaps between dates, which must be 28 to 31 days long


@dataclass(frozen=True)
class Calendar:
    """A regular sequence of periods.

    Attributes:
        unit: What is counted: period numbers, days, open days or months.
        step: The number of units in one period.
        origin: The start of the period with index 0, in units.
        open_days: For the unit "open day", whether each weekday is a period, from Monday.
    """

    unit: Literal["number", "day", "open day", "month"]
    step: int = 1
    origin: int = 0
    open_days: tuple[bool, ...] = (True,) * 7

    def index(self, positions: np.ndarray) -> np.ndarray:
        """Returns the index of the period whose start is nearest to each position."""
        if self.unit == "open day":
            days = positions.astype("datetime64[D]")
            # Count from the year 0, since NumPy counts backwards by a different rule.
            return np.busday_count(np.datetime64("0000-01-01"), days, weekmask=self.open_days)
        if self.unit == "month":
            positions = _months(positions)
        return (positions - self.origin + self.step // 2) // self.step

    def dates(self, index: np.ndarray) -> np.ndarray:
        """Returns the day on which each period starts, as `datetime64[D]`."""
        if self.unit == "open day":
            return np.busday_offset("0000-01-01", index, roll="forward", weekmask=self.open_days)
        unit = "datetime64[M]" if self.unit == "month" else "datetime64[D]"
        return (self.origin + self.step * index).astype(unit).astype("datetime64[D]")

    def positions(self, index: np.ndarray) -> np.ndarray:
        """Returns the position at which each period starts. This inverts `index`."""
        if self.unit == "number":
            return self.origin + self.step * index
        return self.dates(index).astype(np.int64)

    @property
    def name(self) -> str:
        """The name of one period, such as "day", "week" or "2 months"."""
        unit = {"number": "period", "open day": "day"}.get(self.unit, self.unit)
        special = {("day", 7): "week", ("month", 3): "quarter", ("month", 12): "year"}
        return special.get((unit, self.step), f"{self.step} {unit}s" if self.step > 1 else unit)

    def notes(self) -> tuple[str, ...]:
        """Describes the calendar for the user, unless a period is simply a day or a number."""
        if self.unit == "open day":
            closed = ", ".join(day for i, day in enumerate(_WEEKDAYS) if not self.open_days[i])
            return (f"days that never appear are taken as closed and are not periods: {closed}",)
        if self.unit == "number":
            return (f"periods are numbered in steps of {self.step}",) if self.step > 1 else ()
        if self.step > 1:
            return (f"a period is {self.step} {self.unit}s",)
        return ("a period is a month",) if self.unit == "month" else ()


def infer_calendar(positions: np.ndarray, dated: bool) -> Calendar:
    """Returns the calendar that fits these days or, if not `dated`, these period numbers.

    The step is the greatest common divisor of the gaps between positions. The exceptions are
    months, weeks in which a holiday moved some dates, and days of which some weekdays never appear.
    """
    positions = np.unique(positions)
    if len(positions) < 2:
        return Calendar("day" if dated else "number")
    gaps = np.diff(positions)
    step = int(np.gcd.reduce(gaps))
    if not dated:
        return Calendar("number", step, int(positions[0]))
    if _is_monthly(positions, gaps):
        months = _months(positions)
        return Calendar("month", max(1, int(np.gcd.reduce(np.diff(months)))), int(months[0]))

    if step == 1:
        by_remainder = np.bincount(positions % 7)
        if np.median(gaps) == 7 and 2 * by_remainder.max() > len(positions):
            return Calendar("day", 7, int(by_remainder.argmax()))
        is_open = np.bincount(_weekday(positions), minlength=7) > 0
        needed = max(_MIN_DATES_FOR_CLOSED_DAYS, _MIN_WEEKS_FOR_CLOSED_DAYS * is_open.sum())
        if not is_open.all() and len(positions) >= needed:
            return Calendar("open day", open_days=tuple(is_open.tolist()))
    return Calendar("day", step, int(positions[0]))


def item_calendar(positions: np.ndarray, dated: bool, shared: Calendar) -> Calendar:
    """Returns an item's own calendar if it has enough dates to show one, and else `shared`."""
    if len(positions) < _MIN_DATES_FOR_OWN_CALENDAR:
        return shared
    own = infer_calendar(positions, dated)
    has_no_gaps = np.ptp(own.index(positions)) < len(positions)
    return own if has_no_gaps or len(positions) >= _MIN_DATES_WITH_GAPS else shared


def period_starts(dates: np.ndarray, step: str) -> np.ndarray:
    """Returns the Monday of each date's week if `step` is "week", else the first of its month."""
    if step == "week":
        return dates - _weekday(dates.astype(int))
    return dates.astype("datetime64[M]").astype("datetime64[D]")


def _weekday(days: np.ndarray) -> np.ndarray:
    """Returns 0 for a Monday and 6 for a Sunday. 1970 began on a Thursday."""
    return (days + 3) % 7


def _months(days: np.ndarray) -> np.ndarray:
    """Converts days since 1970 to months since 1970."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _is_monthly(days: np.ndarray, gaps: np.ndarray) -> bool:
    """Returns whether the days lie at about the same time of the month, or about a month apart."""
    day_of_month = days - _months(days).astype("datetime64[M]").astype("datetime64[D]").astype(int)
    if np.ptp(day_of_month) == 0:
        return True
    if (gaps % 28 == 0).all():  # periods of four weeks
        return False
    is_same_week_of_month = gaps.min() >= 25 and np.ptp(day_of_month) < 7
    is_month_apart = (gaps >= 28) & (gaps <= 31)
    return bool(is_same_week_of_month or is_month_apart.mean() >= _MIN_MONTHLY_SHARE)
