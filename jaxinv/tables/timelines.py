"""Where a file's entries lie in time, and which periods without an entry had no sales."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxinv.tables.calendars import Calendar, infer_calendar, item_calendar
from jaxinv.tables.columns import distinct
from jaxinv.tables.dates import parse_periods
from jaxinv.tables.entries import Entries, Gathered
from jaxinv.tables.roles import map_option
from jaxinv.tables.table import Sheet

MAX_SKIPPED = 3_660  # periods that one item's dates may skip: ten years of days
NO_DATE = np.iinfo(np.int64).min
GAPS_OPTION = "gaps='{0}' (--gaps {0})"


class Timeline(NamedTuple):
    """One item's periods, from its first entry on. The last four have a value for each period."""

    calendar: Calendar
    places: np.ndarray  # the period of each entry
    repeats: bool  # some period has several entries
    zeros: int  # periods that have no entry, and are taken as zero
    is_listed: np.ndarray  # it has an entry, or is such a zero
    has_entry: np.ndarray
    latest: np.ndarray  # the last entry up to its close
    dates: np.ndarray | None  # with one more period at each end


class Clock:
    """The periods of a whole file, on which it places each item's entries.

    Attributes:
        days: The position of each period that the file covers, in order.
        fills: Whether an item with no entry in such a period sold nothing in it.
    """

    def __init__(
        self, table: Sheet, found: Gathered, date_order: str | None, gaps: str | None
    ) -> None:
        self.table, self.found, self.gaps = table, found, gaps
        is_used = np.zeros(len(found.labels), bool)
        for entries in found.items:
            if entries.times is not None:
                is_used[entries.times] = True
        used = [found.labels[i] for i in np.flatnonzero(is_used)]
        self.periods = parse_periods(used, date_order, self._where_is)
        positions = [self.periods.position.get(x, NO_DATE) for x in found.labels]
        self.positions = np.array(positions, np.int64)
        self.days = distinct(np.array(list(self.periods.position.values()), np.int64))
        self.calendar = infer_calendar(self.days, self.periods.dated)
        if found.lists_sales and self.calendar.unit == "day" and self.calendar.step % 7:
            self.calendar = Calendar("day")  # a few sales may lie evenly apart by chance
        self.fills = bool(used) and (gaps == "zero" if gaps else found.omits_zeros)
        if self.fills and len(self.days):
            self.days = np.union1d(self.days, self._quiet_periods(gaps == "zero"))
        self.index = self.calendar.index(self.days)
        self._calendar_of: Callable[[bytes], Calendar] = lru_cache(64)(
            lambda x: item_calendar(np.frombuffer(x, np.int64), self.periods.dated, self.calendar)
        )
        self._latest: tuple[bytes | int, Timeline] | None = None

    def _where_is(self, label: str) -> str:
        code = self.found.labels.index(label)
        entries = next(x for x in self.found.items if x.times is not None and code in x.times)
        return self._where(entries, np.argmax(entries.times == code))

    def _where(self, entries: Entries, entry: int | np.integer) -> str:
        return self.table.where(*entries.cell("date", entry))

    def _quiet_periods(self, takes_all: bool) -> np.ndarray:
        """The periods on which the file has no row at all because nothing sold.

        In a busy log, a day without a row is one on which the shop was shut or the record was
        lost. In an order book it is an ordinary day. It is taken as one if such days are common,
        or if a log has at least as many days with a single sale. Even so, a break that is far
        longer than the others is a hole in the record.
        """
        listed = distinct(self.calendar.index(self.days))
        breaks = np.diff(listed) - 1
        is_quiet = (breaks > 0) & (breaks <= MAX_SKIPPED)
        if is_quiet.any() and not takes_all:
            # Where sales come at random, one break in 20,000 is ten times the mean.
            usual = (breaks.sum() - breaks.max()) / max(len(breaks) - 1, 1) + 1
            is_quiet &= breaks <= max(20, 10 * usual)
            share = breaks[is_quiet].sum() / (len(listed) + breaks[is_quiet].sum())
            is_common = is_quiet.sum() >= 3 and share >= (0.1 if self.found.lists_sales else 1 / 3)
            is_quiet &= is_common or (
                self.found.lists_sales and self._periods_with_one_entry() >= is_quiet.sum()
            )
        spans = map(np.arange, listed[:-1][is_quiet] + 1, listed[1:][is_quiet])
        return self.calendar.positions(np.concatenate([np.zeros(0, np.int64), *spans]))

    def _periods_with_one_entry(self) -> int:
        times = [x.times for x in self.found.items if x.times is not None]
        return int((np.bincount(np.concatenate(times)) == 1).sum())

    def timeline(self, entries: Entries) -> Timeline:
        """That of an item. The items of a wide or regular table share one, which is made once."""
        rows = next(iter(entries.places.values()))[0]
        if self.table.overlong[rows].any():
            raise ValueError(
                f"row {self.table.numbers[rows[self.table.overlong[rows]][0]]} has more cells than "
                "the header: put quotes around a value that holds the separator"
            )
        signature = len(rows) if entries.times is None else entries.times.tobytes()
        if self._latest is None or self._latest[0] != signature:
            self._latest = signature, self._timeline(entries, len(rows))
        return self._latest[1]

    def _timeline(self, entries: Entries, rows: int) -> Timeline:
        if entries.times is None:
            calendar, index = self.calendar, np.arange(rows)
            days = listed = index
        else:
            days = self.positions[entries.times]
            calendar, index = self._place(entries, days)
            days, listed = self._covered(index) if self.fills else (days, index)
        start = index.min()
        index, listed = index - start, listed - start
        length = listed.max() + 1
        is_listed, last = np.zeros(length, bool), np.full(length, -1)
        is_listed[listed], last[index] = True, np.arange(len(index))
        has_entry = last >= 0
        latest = last[np.maximum.accumulate(has_entry * np.arange(length))]
        dates = None
        if self.periods.dated:
            dates = calendar.dates(np.arange(start - 1, start + length + 1))
            dates[1 + listed] = days.astype("datetime64[D]")
        count = np.count_nonzero(has_entry)
        zeros = int(np.count_nonzero(is_listed) - count)
        repeats = bool(count < len(index))
        return Timeline(calendar, index, repeats, zeros, is_listed, has_entry, latest, dates)

    def _covered(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The file's periods from an item's first on, short of another item's far stray date."""
        first, last = np.searchsorted(self.index, [index.min(), index.max()])
        far = np.flatnonzero(self.index[last + 1 :] - self.index[last:-1] > MAX_SKIPPED)
        span = slice(first, last + far[0] + 1 if len(far) else None)
        return self.days[span], self.index[span]

    def _place(self, entries: Entries, positions: np.ndarray) -> tuple[Calendar, np.ndarray]:
        """The calendar that an item is counted on, and the period of each of its entries."""

        def fault(entry: int | np.integer, cause: str) -> ValueError:
            label = "" if entries.times is None else self.found.labels[entries.times[entry]]
            return ValueError(f"{self._where(entries, entry)}: {label[:40]!r} {cause}")

        if positions.min() == NO_DATE:
            raise fault(positions.argmin(), "cannot be read as a date: write it as 2024-01-31")
        calendar = self.calendar if self.fills else self._calendar_of(distinct(positions).tobytes())
        index = calendar.index(positions)
        order = np.argsort(index, kind="stable")
        ordered = index[order]
        steps = ordered[1:] - ordered[:-1]
        drops = [] if self.periods.dated else np.flatnonzero(np.diff(positions) < 0).tolist()
        if len(drops) == 1 and positions[drops[0] :][:2].tolist() in ([12, 1], [52, 1], [53, 1]):
            raise fault(drops[0] + 1, "seems to start a new year: add a column headed year")
        may_repeat = self.found.may_repeat or (self.found.layout == "long" and not drops)
        if not may_repeat and not steps.all():
            first, second = order[steps.argmin() :][:2]
            remedy = "merge the two, or add a column that tells them apart"
            if self.found.layout == "columns":
                adding_up = f"to add up such rows of one column, give {map_option('sales')}"
                remedy += self.table.remedy(f"; {adding_up}", "") * self.periods.dated
            raise fault(second, f"repeats the period of {self._where(entries, first)}: {remedy}")
        if ordered[-1] - ordered[0] > MAX_SKIPPED:
            covered = np.diff(np.searchsorted(self.index, ordered)) if self.fills else 1
            skips = (steps - covered).clip(0)
            if skips.sum() > MAX_SKIPPED:
                widest = skips.argmax()
                raise fault(
                    order[widest if widest < len(steps) // 2 else widest + 1],  # the smaller side
                    f"is far from the other periods: {skips.sum():,} periods are skipped, "
                    f"and the limit is {MAX_SKIPPED:,}; correct it, or remove its row",
                )
        return calendar, index
