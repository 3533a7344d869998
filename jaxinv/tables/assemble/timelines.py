"""Placing each item's entries in periods, and telling zero sales from missing values.

A period in which an item has no entry is normally missing. But a transaction log, like any table
that omits zeros, has no entry when nothing was sold. The distinction matters, since treating such
zeros as missing would overstate the demand, and treating a closure as zeros would understate it.

The rule is that the file *covers* a period if it has a row for any item in it, or if the period is
one of its ordinary quiet ones. In a table that omits zeros, a covered period without an entry is a
zero for every item that has already appeared. Every other period without an entry is missing.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxinv.tables.assemble.calendars import Calendar, infer_calendar, item_calendar
from jaxinv.tables.columns import sorted_unique
from jaxinv.tables.infer.items import ItemCells
from jaxinv.tables.infer.structure import Structure
from jaxinv.tables.messages import map_option
from jaxinv.tables.parse.dates import parse_periods
from jaxinv.tables.table import Table

# The periods that one item's dates may skip. It is a judgement, ten years of days, which is meant
# to catch a mistyped year.
MAX_SKIPPED = 3_660

# A break is a run of periods without any row. It is a hole in the record if it exceeds both these
# limits. If sales come at random, breaks are about exponential, and one in e^10 = 22,000 is ten
# times the mean. The other four constants are judgements.
_HOLE_TIMES_USUAL = 10
_HOLE_PERIODS = 20
# Periods without any row are ordinary if they make up this share of all, in this many breaks.
_MIN_QUIET_SHARE_OF_LOG = 0.1
_MIN_QUIET_SHARE = 1 / 3
_MIN_BREAKS = 3

_NO_DATE = np.iinfo(np.int64).min  # the position of a label that could not be parsed


class Timeline(NamedTuple):
    """The periods of one item, numbered from 0 at its first entry.

    Attributes:
        calendar: The calendar of the periods.
        entry_periods: The period of each entry, of shape `[entries]`.
        has_repeats: Whether some period has several entries.
        implied_zeros: The number of periods that have no entry, and are taken as zero.
        is_observed: Whether each period has an entry or is an implied zero, `[periods]`.
        has_entry: Whether each period has an entry, `[periods]`.
        latest_entry: The last entry up to the end of each period, `[periods]`.
        dates: The date of each period and of one more at each end, `[periods + 2]`; or None.
    """

    calendar: Calendar
    entry_periods: np.ndarray
    has_repeats: bool
    implied_zeros: int
    is_observed: np.ndarray
    has_entry: np.ndarray
    latest_entry: np.ndarray
    dates: np.ndarray | None


class TimeAxis:
    """The periods of a whole table, from which each item's `Timeline` is derived.

    Args:
        table: The table.
        structure: Its inferred structure.
        date_order, gaps: The user's options of those names.

    Attributes:
        periods: The parsed period labels.
        label_positions: The position in time of each of `structure.labels`.
        calendar: The calendar of the table as a whole.
        implies_zeros: Whether an item without an entry in a covered period sold nothing in it.
        covered: The position of each period that the table covers, in ascending order.
        covered_index: The index of each of those in `calendar`.
    """

    def __init__(
        self, table: Table, structure: Structure, date_order: str | None, gaps: str | None
    ) -> None:
        """Parses the labels that the items use, and infers the calendar and the covered periods."""
        self.table, self.structure, self.gaps = table, structure, gaps
        labels = _used_labels(structure)
        self.periods = parse_periods(labels, date_order, self._locate_label)
        position = self.periods.position
        positions = [position.get(label, _NO_DATE) for label in structure.labels]
        self.label_positions = np.array(positions, np.int64)

        self.covered = sorted_unique(np.array(list(position.values()), np.int64))
        self.calendar = infer_calendar(self.covered, self.periods.dated)
        if structure.lists_transactions and self.calendar.unit == "day" and self.calendar.step % 7:
            self.calendar = Calendar("day")  # a few sales may be evenly spaced by chance
        self.implies_zeros = bool(labels) and (gaps == "zero" if gaps else structure.omits_zeros)
        if self.implies_zeros and len(self.covered):
            self.covered = np.union1d(self.covered, self._quiet_periods())
        self.covered_index = self.calendar.index(self.covered)

        # Most items have the same dates as others, so their calendars and timelines are cached.
        self._item_calendar: Callable[[bytes], Calendar] = lru_cache(64)(self._infer_item_calendar)
        self._last_timeline: tuple[bytes | int, Timeline] | None = None

    def _quiet_periods(self) -> np.ndarray:
        """Returns the positions of the periods that have no row at all because nothing was sold.

        In a busy log, a day without a row is one on which the shop was shut or the record was lost.
        In an order book it is an ordinary day. With `gaps="zero"`, it is always taken as ordinary.
        """
        with_rows = sorted_unique(self.calendar.index(self.covered))
        breaks = np.diff(with_rows) - 1
        is_quiet = (breaks > 0) & (breaks <= MAX_SKIPPED)
        if is_quiet.any() and self.gaps != "zero":
            usual_spacing = (breaks.sum() - breaks.max()) / max(len(breaks) - 1, 1) + 1
            is_quiet &= breaks <= max(_HOLE_PERIODS, _HOLE_TIMES_USUAL * usual_spacing)
            is_quiet &= self._are_ordinary(breaks[is_quiet], len(with_rows))
        spans = map(np.arange, with_rows[:-1][is_quiet] + 1, with_rows[1:][is_quiet])
        return self.calendar.positions(np.concatenate([np.zeros(0, np.int64), *spans]))

    def _are_ordinary(self, breaks: np.ndarray, periods_with_rows: int) -> bool:
        """Returns whether breaks of these lengths are ordinary periods without a sale.

        They are if they are common, or if a log has at least as many periods with a single sale.
        """
        is_log = self.structure.lists_transactions
        share = breaks.sum() / (periods_with_rows + breaks.sum())
        min_share = _MIN_QUIET_SHARE_OF_LOG if is_log else _MIN_QUIET_SHARE
        if len(breaks) >= _MIN_BREAKS and share >= min_share:
            return True
        if not is_log:
            return False
        labels = [item.labels for item in self.structure.items if item.labels is not None]
        return bool((np.bincount(np.concatenate(labels)) == 1).sum() >= len(breaks))

    def timeline(self, item: ItemCells) -> Timeline:
        """Returns an item's timeline, or raises `ValueError` if its rows or dates are faulty."""
        rows, _ = next(iter(item.addresses.values()))
        self.table.check_not_overlong(rows)
        signature = len(rows) if item.labels is None else item.labels.tobytes()
        if self._last_timeline is None or self._last_timeline[0] != signature:
            self._last_timeline = signature, self._build_timeline(item, len(rows))
        return self._last_timeline[1]

    def _build_timeline(self, item: ItemCells, row_count: int) -> Timeline:
        """Computes a timeline, which runs from the item's first entry to its last observed period.

        Without period labels, each row is one period.
        """
        if item.labels is None:
            calendar, index = self.calendar, np.arange(row_count)
            positions = observed = index
        else:
            positions = self.label_positions[item.labels]
            calendar, index = self._place_entries(item, positions)
            observed = index
            if self.implies_zeros:
                positions, observed = self._covered_since(index)

        start = index.min()
        entry_periods, observed = index - start, observed - start
        length = observed.max() + 1
        is_observed = np.zeros(length, bool)
        is_observed[observed] = True
        last_entry = np.full(length, -1)
        last_entry[entry_periods] = np.arange(len(entry_periods))
        has_entry = last_entry >= 0
        latest_entry = last_entry[np.maximum.accumulate(has_entry * np.arange(length))]

        dates = None
        if self.periods.dated:
            dates = calendar.dates(np.arange(start - 1, start + length + 1))
            dates[1 + observed] = positions.astype("datetime64[D]")  # as the file has them
        periods_with_entry = np.count_nonzero(has_entry)
        return Timeline(
            calendar,
            entry_periods,
            has_repeats=bool(periods_with_entry < len(entry_periods)),
            implied_zeros=int(np.count_nonzero(is_observed) - periods_with_entry),
            is_observed=is_observed,
            has_entry=has_entry,
            latest_entry=latest_entry,
            dates=dates,
        )

    def _covered_since(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the position and the index of each covered period from an item's first entry on.

        It stops before a jump of more than `MAX_SKIPPED` periods, which is another item's bad date.
        """
        covered = self.covered_index
        first, last = np.searchsorted(covered, [index.min(), index.max()])
        jumps = np.flatnonzero(covered[last + 1 :] - covered[last:-1] > MAX_SKIPPED)
        span = slice(first, last + jumps[0] + 1 if len(jumps) else None)
        return self.covered[span], covered[span]

    def _infer_item_calendar(self, positions: bytes) -> Calendar:
        """Takes an item's distinct positions as bytes, so that they can be the key of a cache."""
        return item_calendar(np.frombuffer(positions, np.int64), self.periods.dated, self.calendar)

    def _place_entries(self, item: ItemCells, positions: np.ndarray) -> tuple[Calendar, np.ndarray]:
        """Returns an item's calendar, and the index in it of each entry.

        Raises `ValueError` for a date that is unreadable, repeated without reason or far from the
        rest, and for week or month numbers that start again without a year.
        """
        if positions.min() == _NO_DATE:
            problem = "cannot be read as a date: write it as 2024-01-31"
            raise self._error(item, positions.argmin(), problem)
        calendar = self.calendar
        if not self.implies_zeros:
            calendar = self._item_calendar(sorted_unique(positions).tobytes())
        index = calendar.index(positions)
        order = np.argsort(index, kind="stable")

        restarts = [] if self.periods.dated else np.flatnonzero(np.diff(positions) < 0).tolist()
        if len(restarts) == 1:
            before, after = positions[restarts[0]], positions[restarts[0] + 1]
            if before in (12, 52, 53) and after == 1:
                problem = "seems to start a new year: add a column named 'year'"
                raise self._error(item, restarts[0] + 1, problem)
        is_long_in_order = self.structure.layout == "long" and not restarts
        if not (self.structure.may_repeat_periods or is_long_in_order):
            self._check_no_repeats(item, order, index[order])
        self._check_skips(item, order, index[order])
        return calendar, index

    def _check_no_repeats(self, item: ItemCells, order: np.ndarray, index: np.ndarray) -> None:
        """Refuses two entries in one period. `order` sorts the entries, and `index` is sorted."""
        steps = index[1:] - index[:-1]
        if steps.all():
            return
        first, second = order[steps.argmin() :][:2]
        remedy = "merge the two, or add a column that tells them apart"
        if self.structure.layout == "columns" and self.periods.dated:
            option = f"; to add up such rows of one column, give {map_option('sales')}"
            remedy += self.table.remedy(option, "")
        problem = f"repeats the period of {self._locate(item, first)}: {remedy}"
        raise self._error(item, second, problem)

    def _check_skips(self, item: ItemCells, order: np.ndarray, index: np.ndarray) -> None:
        """Refuses entries that skip more than `MAX_SKIPPED` periods, implied zeros not counted.

        The error blames the entry next to the widest gap, on the side that has fewer entries.
        """
        if index[-1] - index[0] <= MAX_SKIPPED:
            return
        observed = np.diff(np.searchsorted(self.covered_index, index)) if self.implies_zeros else 1
        skips = (np.diff(index) - observed).clip(0)
        if skips.sum() > MAX_SKIPPED:
            widest = skips.argmax()
            raise self._error(
                item,
                order[widest if widest < len(skips) // 2 else widest + 1],
                f"is far from the other periods: {skips.sum():,} periods are skipped, "
                f"and the limit is {MAX_SKIPPED:,}; correct it, or remove its row",
            )

    def _error(self, item: ItemCells, entry: int | np.integer, problem: str) -> ValueError:
        label = "" if item.labels is None else self.structure.labels[item.labels[entry]]
        return ValueError(f"{self._locate(item, entry)}: {label[:40]!r} {problem}")

    def _locate(self, item: ItemCells, entry: int | np.integer) -> str:
        return self.table.locate(*item.cell("date", entry))

    def _locate_label(self, label: str) -> str:
        code = self.structure.labels.index(label)
        items = self.structure.items
        item = next(item for item in items if item.labels is not None and code in item.labels)
        return self._locate(item, np.argmax(item.labels == code))


def _used_labels(structure: Structure) -> list[str]:
    """Returns the period labels that belong to some item, and not only to dropped rows."""
    is_used = np.zeros(len(structure.labels), bool)
    for item in structure.items:
        if item.labels is not None:
            is_used[item.labels] = True
    return [structure.labels[i] for i in np.flatnonzero(is_used)]
