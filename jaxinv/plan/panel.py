"""Items side by side on one calendar, as the forecast takes them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.fit.forecast import Record
from jaxinv.fit.seasons import Cycle, season_signs
from jaxinv.fit.uncensor import uncensored
from jaxinv.history import History
from jaxinv.plan.terms import Item, Terms, periods_a_year

SHOWN = 8  # coming periods, at least
UNDATED_CYCLES = [Cycle(7, 0), Cycle(12, 0), Cycle(52, 0, 1, True)]  # the evidence alone decides


class Panel(NamedTuple):
    record: Record
    trust: np.ndarray  # in the record's signs, before any evidence
    terms: Terms
    sales: np.ndarray  # NaN where missing
    sold_out: np.ndarray
    given: np.ndarray  # a user's own forecasts, NaN where there is none
    waiting: np.ndarray  # after the last period
    ends: list[int]  # of each item's record: 0, or so many periods before the others'

    @property
    def reach(self) -> int:
        """The periods that the slowest order covers."""
        return int(self.terms.lead_time.max()) + 1


def _spacing(history: History) -> int:
    """Days from one period to the next, with all months alike; 0 if that is not known."""
    if history.dates is None or len(history.dates) < 2:
        return 0
    days = int(np.median(np.diff(history.dates[-9:]).astype(int)))
    return days if days <= 28 else 30 * round(days / 30.4)


def by_calendar(items: Sequence[Item]) -> list[list[int]]:
    """The places of the items that can be planned, with those of one step together."""
    groups = defaultdict(list)
    for i, item in enumerate(items):
        if not item.error:
            groups[_spacing(item.history)].append(i)
    return list(groups.values())


class _Clock(NamedTuple):
    """Counts periods from the first that is to come."""

    newest: np.datetime64
    days: float  # in a period
    weekdays: np.ndarray | None  # that are open, if a period is a day

    def place(self, dates: np.ndarray) -> np.ndarray:
        if self.weekdays is None:
            return np.round((dates - self.newest).astype(int) / self.days).astype(int) - 1
        return np.busday_count(self.newest + 1, dates, self.weekdays.tolist())


def _clock(histories: Sequence[History]) -> tuple[_Clock | None, list[Cycle]]:
    longest = max(histories, key=lambda x: len(x.sales))
    if longest.dates is None or not (year := periods_a_year(longest)):
        return None, UNDATED_CYCLES
    newest = max(x.dates[-1] for x in histories if x.dates is not None)
    if _spacing(longest) > 1:
        yearly = Cycle(round(year), 0.9, round(year) // 26, True)
        return _Clock(newest, 365.25 / year, None), [yearly]
    weekdays = (longest.dates.astype(int) + 3) % 7
    is_open = (np.bincount(weekdays, minlength=7) > 0) | (len(weekdays) < 7)
    week = int(is_open.sum())
    yearly = Cycle(round(365.25 / 7 * week), 0.9, week, True)
    return _Clock(newest, 1, is_open), [Cycle(week, 0.9), yearly]


def panel_of(items: Sequence[Item], forecasts: Mapping[str, History]) -> Panel:
    histories, terms = [x.history for x in items], Terms.stacked([x.terms for x in items])
    (clock, cycles), reach = _clock(histories), int(terms.lead_time.max()) + 1
    ends = [
        0 if clock is None or x.dates is None else int(clock.place(x.dates[-1:])[0]) + 1
        for x in histories
    ]
    periods = max(len(x.sales) - end for x, end in zip(histories, ends, strict=True))
    ahead = max(reach, SHOWN)
    sales = np.full((periods, len(items)), np.nan, np.float32)
    given = np.full((periods + ahead, len(items)), np.nan, np.float32)
    sold_out = np.zeros(sales.shape, bool)
    for i, (history, end) in enumerate(zip(histories, ends, strict=True)):
        span = slice(periods + end - len(history.sales), periods + end)
        sales[span, i] = history.sales
        sold_out[span, i] = history.sold_out & np.isfinite(history.sales) & (not history.is_demand)
        if own := forecasts.get(history.item):
            places = periods + (
                np.arange(len(own.sales))
                if clock is None or own.dates is None
                else clock.place(own.dates)
            )
            is_inside = (places >= 0) & (places < len(given))
            given[places[is_inside], i] = own.sales[is_inside]

    # Before its first sale an item may not have been listed, and an empty shelf shows nothing.
    sold = np.nan_to_num(sales)
    is_telling = np.isfinite(sales) & (sold.cumsum(0) > 0) & ~(sold_out & (sold == 0))
    weight = is_telling.astype(np.float32)
    groups = np.unique([x.group for x in items], return_inverse=True)[1]
    signs, trust = season_signs(sold, weight, groups, cycles, reach, ahead)
    demand, hidden, waiting = uncensored(
        sold, weight, sold_out, np.exp(signs @ trust), np.asarray(terms.patience)
    )
    if sold_out.any():
        signs, _ = season_signs(demand, weight, groups, cycles, reach, ahead)
    return Panel(
        Record(demand, weight, hidden, signs), trust, terms, sales, sold_out, given, waiting, ends
    )
