"""From each item's cells to its `History`: numbers, on a regular calendar."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from jaxinv.history import History
from jaxinv.tables.calendars import Calendar, infer_calendar, item_calendar, step_starts
from jaxinv.tables.dates import parse_periods
from jaxinv.tables.layouts import Entries, Gathered
from jaxinv.tables.quantities import FLAGS, infer_decimal, is_ambiguous, parse_quantity
from jaxinv.tables.table import Sheet

MAX_SKIPPED = 3_660  # periods that one item's dates may skip: ten years of days
NO_DATE = np.iinfo(np.int64).min


class Reader:
    """Reads items by the conventions that the whole file shows."""

    def __init__(
        self,
        table: Sheet,
        found: Gathered,
        date_order: str | None,
        decimal: str | None,
        of_flags: bool,
    ) -> None:
        self.table, self.found = table, found
        unread = "key", "date", "attribute", "left out"
        used = [j for j, role in enumerate(found.columns) if role not in unread]
        texts = set().union(*(table.column(j).texts for j in used))
        self.guessed = set() if decimal else set(filter(is_ambiguous, texts))
        self.mark = infer_decimal(texts, table.source.delimiter) if self.guessed else decimal
        self.values = np.empty(table.cells.shape)
        for j in used:
            is_flag = of_flags or found.columns[j] in ("in_stock", "sold_out")
            self.values[:, j] = table.column(j).map(partial(_value, self.mark, is_flag), float)

        def where(label: str) -> str:
            hits = (
                (x, i)
                for x in found.items
                if x.times is not None
                for i, code in enumerate(x.times)
                if found.labels[code] == label
            )
            return self._where(*next(hits), "date")

        times = [x.times for x in found.items if x.times is not None]
        codes = np.flatnonzero(np.bincount(np.concatenate(times))) if times else np.zeros(0, int)
        self.periods = parse_periods([found.labels[i] for i in codes], date_order, where)
        positions = [self.periods.position.get(x, NO_DATE) for x in found.labels]
        self.positions = np.array(positions, np.int64)
        self.days = np.unique(np.array(list(self.periods.position.values()), np.int64))
        self.calendar = infer_calendar(self.days, self.periods.dated)
        self._calendar_of = lru_cache(64)(
            lambda x: item_calendar(np.frombuffer(x, np.int64), self.periods.dated, self.calendar)
        )
        # A file that never says 0 leaves out what did not sell, and so does a till.
        sold = [table.column(j) for j in used if found.columns[j] in ("sales", "demand")]
        is_sparse = not any(_value(self.mark, False, x) == 0 for own in sold for x in own.texts)
        is_sparse = is_sparse or (found.is_log and any(len(_distinct(x)) < len(x) for x in times))
        self.fills = found.layout == "long" and is_sparse and not of_flags

    def _where(self, entries: Entries, entry: int, role: str) -> str:
        return self.table.where(*(x[entry] for x in entries.places[role]))

    def history(self, entries: Entries, step: str | None) -> History:
        try:
            if entries.error:
                raise ValueError(entries.error)
            return self._history(entries, step)
        except ValueError as error:
            return History(entries.item, np.empty(0), error=str(error), attributes=entries.about)

    def _history(self, entries: Entries, step: str | None) -> History:
        index, calendar = self.place(entries)
        notes = [*self.periods.notes, *calendar.notes()]
        values = {x: self._numbers(entries, x, notes) for x in entries.places if x != "date"}
        if "sold_out" in values:
            values["in_stock"] = 1 - np.sign(values.pop("sold_out"))
        role = "demand" if "demand" in values else "sales"
        if (sold := values.pop(role, None)) is None:
            counts_rows = "sales" in self.found.columns or self.fills
            sold = np.ones(len(index)) if counts_rows else values["in_stock"]
        if np.isnan(sold).all():
            raise ValueError(f"{self._where(entries, 0, role)}: the item has no values")
        if (is_return := sold < 0).any():
            notes.append(f"returns are left out of demand: {-sold[is_return].sum():g} units")

        days = self.days if entries.times is None or self.fills else self.positions[entries.times]
        start, others = index.min(), calendar.index(days) - index.min()
        index, length = index - start, max(others.max(initial=0), index.max() - start) + 1
        sales, listed = np.full(length, np.nan), np.zeros(length, bool)
        listed[others[others >= 0]] = listed[index] = True
        sales[listed] = 0
        sales[index] = np.nan
        known = _distinct(index[is_known := np.isfinite(sold)])
        sales[known] = np.bincount(index[is_known], sold[is_known].clip(0))[known].round(9)
        if repeats := is_known.sum() - is_return.sum() - len(_distinct(index[sold >= 0])):
            notes.append("rows of the same period are added up")
            values.pop("order", None)  # on a till it is the sale's number
        if zeros := listed.sum() - len(_distinct(index)):
            notes.append("a date on which only other items have rows is taken as zero")
        last = np.full(length, -1)  # the entry that tells how each period closed
        last[index] = np.arange(len(index))
        carried = last[np.maximum.accumulate(np.where(last >= 0, np.arange(length), 0))]
        arrays = {
            x: np.where(listed, y.clip(0)[carried], np.nan)
            for x, y in values.items()
            if not np.isnan(y).all()
        }
        if "order" in arrays and zeros and not repeats:
            arrays["order"][listed & (last < 0)] = 0
        dates = None
        if self.periods.dated:
            dates = calendar.dates(start + np.arange(-1, length + 1))
            dates[1 + others[others >= 0]] = days[others >= 0].astype("datetime64[D]")
        history = History(
            entries.item,
            sales,
            stock=arrays.get("stock"),
            order=arrays.get("order"),
            dates=None if dates is None else dates[1:-1],
            is_demand=role == "demand",
            in_stock=arrays.get("in_stock"),
            attributes=entries.about,
        )
        if step and calendar.name != step:
            if dates is None or calendar.name != "day":
                raise ValueError(
                    f"step= (--step) adds up days, and a period here is a {calendar.name}"
                )
            is_open = np.isin(dates[1:-1].astype(np.int64), self.days)
            history = _added_up(history, step_starts(dates, step), is_open, notes)
        if missing := int(np.isnan(history.sales).sum()):
            notes.append(
                f"missing, and not taken as zero: {missing:,} of {len(history.sales):,} periods"
            )
        return replace(history, notes=tuple(notes))

    def _numbers(self, entries: Entries, role: str, notes: list[str]) -> np.ndarray:
        rows, columns = entries.places[role]
        values = self.values[rows, columns]
        for i in np.flatnonzero(np.isinf(values))[:1]:
            text = self.table.column(columns[i]).text(rows[i])
            try:
                parse_quantity(text, self.mark)
            except ValueError as error:
                where = self._where(entries, i, role)
                raise ValueError(f"{where}: {text[:40]!r} {error}") from None
        texts = (self.table.column(j).text(i) for i, j in zip(rows, columns, strict=True))
        if self.guessed and (text := next((x for x in texts if x in self.guessed), "")):
            notes.append(
                f"{text} is read as {parse_quantity(text, self.mark):.10g}; "
                "if not, give decimal= (--decimal)"
            )
        return values

    def place(self, entries: Entries) -> tuple[np.ndarray, Calendar]:
        """The period of each entry, and the calendar that it is counted on."""
        rows, times = next(iter(entries.places.values()))[0], entries.times
        for row in rows[self.table.overlong[rows]][:1]:
            raise ValueError(
                f"row {self.table.numbers[row]} has more cells than the header: "
                "put quotes around a value that holds the separator"
            )
        if times is None:
            return np.arange(len(rows)), self.calendar

        def fault(entry: int, cause: str) -> ValueError:
            label = self.found.labels[times[entry]]
            return ValueError(f"{self._where(entries, entry, 'date')}: {label[:40]!r} {cause}")

        positions = self.positions[times]
        if positions.min() == NO_DATE:
            raise fault(int(positions.argmin()), "cannot be read as a date: write it as 2024-01-31")
        calendar = self.calendar
        if not self.fills:
            calendar = self._calendar_of(_distinct(positions).tobytes())
        index = calendar.index(positions)
        order = np.argsort(index, kind="stable")
        gaps, drops = np.diff(index[order]), np.flatnonzero(np.diff(positions) < 0)
        if len(drops) == 1 and positions[drops[0] :][:2].tolist() in ([12, 1], [52, 1], [53, 1]):
            raise fault(drops[0] + 1, "seems to start a new year: add a column headed year")
        is_in_order = self.periods.dated or not len(drops)
        may_repeat = self.found.is_log or (self.found.layout == "long" and is_in_order)
        if not gaps.all() and not may_repeat:
            first, second = order[gaps.argmin() :][:2]
            raise fault(second, f"repeats the period of {self._where(entries, first, 'date')}")
        if (skipped := (gaps - 1).clip(0).sum()) > MAX_SKIPPED:
            widest = gaps.argmax()
            stray = order[widest if widest < len(gaps) // 2 else widest + 1]  # on the smaller side
            raise fault(
                stray,
                f"is far from the other periods: "
                f"{skipped:,} periods are skipped, and the limit is {MAX_SKIPPED:,}",
            )
        return index, calendar


def _distinct(x: np.ndarray) -> np.ndarray:
    """`np.unique`, which is far slower on a short array."""
    x = np.sort(x)
    return np.append(x[:1], x[1:][x[1:] != x[:-1]])


@lru_cache(100_000)
def _value(mark: str | None, is_flag: bool, text: str) -> float:
    """Infinite if it cannot be read: only an item that holds it is at fault."""
    if is_flag and text.lower() in FLAGS:
        return FLAGS[text.lower()]
    try:
        return parse_quantity(text, mark)
    except ValueError:
        return np.inf


def _added_up(days: History, starts: np.ndarray, is_open: np.ndarray, notes: list[str]) -> History:
    """`starts` has the week or month of each day, and of the day before and the day after them."""
    edges = np.flatnonzero(starts[1:] != starts[:-1])
    if len(edges) < 2:
        raise ValueError("its days do not fill one whole step")
    if cut := len(days.sales) - (edges[-1] - edges[0]):
        notes.append(f"days of partial periods at the ends are left out: {cut}")
    if closed := (~is_open).sum():
        notes.append(f"days on which the file has no row add nothing: {closed}")

    def total(x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.where(is_open, x, 0)[: edges[-1]], edges[:-1])

    is_flagged = days.stock is not None or days.in_stock is not None
    last = np.maximum.accumulate(np.where(is_open, np.arange(len(is_open)), 0))[edges[1:] - 1]
    return replace(
        days,
        sales=np.where(total(is_open), total(days.sales), np.nan),
        order=None if days.order is None else total(days.order),
        stock=None if days.stock is None else days.stock[last],
        in_stock=(total(days.sold_out) == 0).astype(float) if is_flagged else None,
        dates=starts[1:][edges[:-1]],
    )
