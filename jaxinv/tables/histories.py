"""From each item's cells to its `History`: numbers, on a regular calendar."""

from collections import Counter
from dataclasses import replace

import numpy as np

from jaxinv.history import History
from jaxinv.tables.amounts import Amounts
from jaxinv.tables.calendars import step_starts
from jaxinv.tables.entries import Entries, Gathered
from jaxinv.tables.table import Sheet
from jaxinv.tables.timelines import GAPS_OPTION, Clock, Timeline

MAX_ALL_PERIODS = 20_000_000  # of all items together


class Reader:
    """Makes the histories of a file, and counts what it assumes over all of them."""

    def __init__(self, table: Sheet, found: Gathered, amounts: Amounts, clock: Clock) -> None:
        self.table, self.found, self.amounts, self.clock = table, found, amounts, clock
        self.counts: Counter[str] = Counter()  # by a note's text, which has {} for the count
        self.sign = 1.0
        if found.layout == "long" and table.subject == "sales" and self._is_mostly_negative():
            self.sign = -1.0
            table.notes.append(
                f"{self._name('sales')} is mostly negative, as in a ledger of stock movements: "
                "negative values are taken as sales, and positive ones as returns"
            )

    def _is_mostly_negative(self) -> bool:
        """Whether negative quantities are more than twice as many as positive ones."""
        if "sales" not in self.found.columns or not (self.amounts.numbers < 0).any():
            return False
        slot = self.amounts.slots[self.found.columns.index("sales")]
        rows = [x.places["sales"][0].ravel() for x in self.found.items if "sales" in x.places]
        codes = self.amounts.cells.codes[np.concatenate([np.zeros(0, int), *rows]), slot]
        values = self.amounts.numbers[codes]
        return bool((values < 0).sum() > max(2 * (values > 0).sum(), 2))

    def _name(self, role: str) -> str:
        """The header of a role's column, where it has one to itself, fit for a note's text."""
        if role not in self.found.columns:
            return f"the {role}"
        name = self.table.name(self.found.columns.index(role))
        return name.replace("{", "(").replace("}", ")")

    def histories(self, step: str | None) -> list[History]:
        """One for each item; one that cannot be read has its `error`."""
        if self.found.layout == "columns":  # the items share their dates: a bad one spoils all
            self.clock.timeline(self.found.items[0])
        histories, periods = [], 0
        for entries in self.found.items:
            try:
                if entries.error:
                    raise ValueError(entries.error)
                history = self._history(entries, step)
            except ValueError as error:
                about = entries.about
                history = History(entries.item, np.empty(0), error=str(error), attributes=about)
            histories.append(history)
            if (periods := periods + len(history.sales)) > MAX_ALL_PERIODS:
                raise ValueError(
                    f"the items span more than the limit of {MAX_ALL_PERIODS:,} periods: "
                    "split the file by item"
                )
        self.table.notes += [text.format(f"{n:,}") for text, n in self.counts.items() if n]
        return histories

    def _history(self, entries: Entries, step: str | None) -> History:
        """Read an item's numbers, put them on its timeline, and add days up to `step` if given.

        A `ValueError` is a fault of this item alone.
        """
        line = self.clock.timeline(entries)
        notes = [*self.clock.periods.notes, *line.calendar.notes()]
        roles = [x for x in entries.places if x not in ("date", "row")]
        values = {x: self.amounts.of(entries, x, notes) for x in roles}
        if "sold_out" in values:
            values["in_stock"] = 1 - np.sign(values.pop("sold_out"))
        role = "demand" if "demand" in values else "sales"
        if (sold := values.pop(role, None)) is None:
            is_of_flags = self.table.subject == "flags"
            sold = values["in_stock"] if is_of_flags else np.ones(len(line.places))
        if np.isnan(sold).all():
            where = self.table.where(*entries.cell(role if role in roles else roles[0], 0))
            raise ValueError(f"{where}: the item has no values")

        sales = self._sales(self.sign * sold, line, role, notes)
        if self.clock.gaps == "zero":
            is_blank = np.isnan(sales)
            self.counts["blanks are taken as zero ({})"] += int(is_blank.sum())
            sales[is_blank] = 0
        closing = {x: self._closing(y, line, x) for x, y in values.items()}
        history = History(
            entries.item,
            sales,
            stock=closing.get("stock"),
            order=closing.get("order"),
            dates=None if line.dates is None else line.dates[1:-1].copy(),
            is_demand=role == "demand",
            in_stock=closing.get("in_stock"),
            attributes=entries.about,
            notes=tuple(notes),
        )
        if step and line.calendar.name != step:
            if line.dates is None or line.calendar.name != "day":
                raise ValueError(
                    f"step= (--step) adds up days, and a period here is a {line.calendar.name}: "
                    "leave it out"
                )
            is_open = np.isin(line.dates[1:-1].astype(np.int64), self.clock.days)
            history = _added_up(history, step_starts(line.dates, step), is_open, notes)
        if missing := np.count_nonzero(np.isnan(history.sales)):
            option = self.table.remedy(f"; if they are, give {GAPS_OPTION.format('zero')}", "")
            notes.append(
                f"missing, and not taken as zero: {missing:,} of {len(history.sales):,} periods"
                + option
            )
        return replace(history, notes=tuple(notes)) if notes[len(history.notes) :] else history

    def _sales(self, sold: np.ndarray, line: Timeline, role: str, notes: list[str]) -> np.ndarray:
        """The total of each period's entries, without returns.

        A period whose entries are all blank is missing. One with no entry is zero if the
        timeline lists it, and else missing too.
        """
        if (is_return := sold < 0).any():
            what = "returns are left out of demand"
            if self.table.subject != "sales":
                what = "negative values are taken as zero"
            notes.append(f"{what}: {-sold[is_return].sum():g} units")
        sold = np.maximum(sold, 0) + 0.0  # and no negative zero
        if line.zeros:
            self.counts[
                "periods in which an item has no row are taken as zero ({}); "
                f"if they are unknown, give {GAPS_OPTION.format('missing')}"
            ] += line.zeros
        sales = np.where(line.is_listed, 0.0, np.nan)
        if not line.repeats:
            sales[line.places] = sold
            return sales

        def per_period(weights: np.ndarray) -> np.ndarray:
            return np.bincount(line.places, weights, len(sales))

        is_known = np.isfinite(sold)
        known, blank = per_period(is_known), per_period(~is_known)
        sales += per_period(np.where(is_known, sold, 0)).round(9)
        sales[line.has_entry & (known == 0)] = np.nan
        together = per_period(is_known & ~is_return)
        self.counts["rows of the same period are added up ({})"] += int(together @ (together > 1))
        self.counts[
            f"rows with a blank in {self._name(role)} add nothing to their period ({{}})"
        ] += int(blank @ (known > 0))
        return sales

    def _closing(self, values: np.ndarray, line: Timeline, role: str) -> np.ndarray | None:
        """Stock, a flag or the order, from each period's last entry.

        A period without an entry keeps the stock of the one before, and has no order.
        """
        if np.isnan(values).all():
            return None
        name = self._name(role)
        if role == "order" and line.repeats:  # on a till it is the sale's number
            self.counts[f"{name} is left out for items with several rows to a period ({{}})"] += 1
            return None
        self.counts[f"negative values in {name} are taken as zero ({{}})"] += int(
            (values < 0).sum()
        )
        closing = np.where(line.is_listed, np.maximum(values, 0)[line.latest], np.nan)
        if role == "order":
            closing[line.is_listed & ~line.has_entry] = 0
        else:
            self.counts[f"{name} is carried over to periods without a row ({{}})"] += line.zeros
        return closing


def _added_up(days: History, starts: np.ndarray, is_open: np.ndarray, notes: list[str]) -> History:
    """Days added up to weeks or months.

    `starts` has the week or month of each day, and of the day before and the day after them.
    """
    edges = np.flatnonzero(starts[1:] != starts[:-1])
    if len(edges) < 2:
        raise ValueError("its days do not fill one whole step: leave step= (--step) out")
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
