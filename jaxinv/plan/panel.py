"""Items side by side on one calendar, as the forecast takes them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import jax
import numpy as np

from jaxinv.fit.forecast import Observations
from jaxinv.fit.impute import imputed
from jaxinv.fit.seasons import Cycle, seasonal_indices
from jaxinv.history import History
from jaxinv.plan.terms import Item, Terms, periods_a_year

SHOWN = 8  # coming periods, at least
PAST_ARRIVAL = 4  # periods after an order's arrival whose seasons it looks at
UNDATED_CYCLES = [Cycle(7, 0), Cycle(12, 0), Cycle(52, 0, 1, True)]  # the evidence alone decides
EXPONENT = 1.0  # of the seasonal indices of dated sales, before any evidence


class Panel(NamedTuple):
    """Items that share a step, such as a day. The arrays are `(periods, items)`.

    Attributes:
        items, terms: as given, and the terms stacked.
        sales: NaN where missing.
        sold_out: where a stock-out may have hidden demand.
        observations: the same with hidden demand imputed, and with seasonal indices.
        exponents: a first guess at those of the indices, before each period and after the last.
        given: a user's own forecasts, NaN where there is none. They run on past the last period.
        waiting: the expected queue before each period, and after the last.
        starts: the first period of each item's own history.
        horizon: the periods whose forecasts an order looks at.
    """

    items: Sequence[Item]
    terms: Terms
    sales: np.ndarray
    sold_out: np.ndarray
    observations: Observations
    exponents: np.ndarray
    given: np.ndarray
    waiting: np.ndarray
    starts: np.ndarray
    horizon: int

    @property
    def now(self) -> int:
        """The first period that is still to come."""
        return len(self.sales)

    def part(self, items: slice) -> "Panel":
        """Of some of the items."""
        by_item = self.terms, self.starts
        terms, starts = jax.tree.map(lambda x: x[items], by_item)
        by_period = self.sales, self.sold_out, self.observations, self.given, self.waiting
        sales, sold_out, observations, given, waiting = jax.tree.map(
            lambda x: x[:, items], by_period
        )
        return Panel(
            self.items[items],
            terms,
            sales,
            sold_out,
            observations,
            self.exponents,
            given,
            waiting,
            starts,
            self.horizon,
        )


def _spacing(history: History) -> int:
    """Days from one period to the next, with all months alike; 0 if that is not known."""
    if history.dates is None or len(history.dates) < 2:
        return 0
    latest = history.dates[-9:].astype(int).tolist()
    days = int(median(b - a for a, b in pairwise(latest)))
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
        # Counted from long ago, since NumPy counts backwards by another rule.
        since = partial(
            np.busday_count, np.datetime64("0000-01-01"), weekmask=self.weekdays.tolist()
        )
        return np.asarray(since(dates) - since(self.newest + 1))


def _clock(histories: Sequence[History]) -> tuple[_Clock | None, list[Cycle]]:
    """The calendar of the longest history, if it is dated; and the seasons that it may have."""
    longest = max(histories, key=lambda x: len(x.sales))
    if longest.dates is None or not (year := periods_a_year(longest)):
        return None, UNDATED_CYCLES
    newest = max(x.dates[-1] for x in histories if x.dates is not None)
    if _spacing(longest) > 1:
        yearly = Cycle(round(year), EXPONENT, round(year) // 26, True)
        return _Clock(newest, 365.25 / year, None), [yearly]
    weekdays = (longest.dates.astype(int) + 3) % 7
    is_open = (np.bincount(weekdays, minlength=7) > 0) | (len(weekdays) < 7)
    week = int(is_open.sum())
    yearly = Cycle(round(365.25 / 7 * week), EXPONENT, week, True)
    return _Clock(newest, 1, is_open), [Cycle(week, EXPONENT), yearly]


def panel_of(items: Sequence[Item], forecasts: Mapping[str, History]) -> Panel:
    """Line the items up by date, or else by their last period, and impute what stock-outs hid."""
    histories, terms = [x.history for x in items], Terms.stacked([x.terms for x in items])
    (clock, cycles), horizon = _clock(histories), int(terms.lead_time.max()) + 1 + PAST_ARRIVAL
    ends = np.zeros(len(items), int)  # 0, or negative for a record that stops early
    if clock is not None:
        last = [clock.newest if x.dates is None else x.dates[-1] for x in histories]
        ends = clock.place(np.array(last)) + 1
    starts = ends - [len(x.sales) for x in histories]
    periods, starts, ahead = -starts.min(), starts - starts.min(), max(horizon, SHOWN)

    sales = np.full((periods, len(items)), np.nan, np.float32)
    given = np.full((periods + ahead, len(items)), np.nan, np.float32)
    sold_out = np.zeros(sales.shape, bool)
    for i, (history, start) in enumerate(zip(histories, starts, strict=True)):
        span = slice(start, start + len(history.sales))
        sales[span, i] = history.sales
        if not (history.is_demand or history.stock is history.in_stock is None):
            sold_out[span, i] = history.sold_out & np.isfinite(history.sales)
        if own := forecasts.get(history.item):
            places = periods + np.arange(len(own.sales))
            if clock is not None and own.dates is not None:
                places = periods + clock.place(own.dates)
            is_inside = (places >= 0) & (places < len(given))
            given[places[is_inside], i] = own.sales[is_inside]

    # With no stock, sales say nothing about demand. Before a first sale, they show no season.
    sold = np.nan_to_num(sales)
    is_seen = np.asarray(np.isfinite(sales) & ~(sold_out & (sold == 0)), np.float32)
    is_selling = is_seen * np.logical_or.accumulate(sold > 0)
    groups = np.unique([x.group for x in items], return_inverse=True)[1]
    indices_of = partial(
        seasonal_indices,
        is_seen=is_selling,
        groups=groups,
        cycles=cycles,
        reach=horizon,
        ahead=ahead,
    )
    log_indices, exponents = indices_of(sold)
    found = imputed(
        sold,
        is_seen,
        sold_out,
        np.exp(np.einsum("tik,tk->ti", log_indices[:periods], exponents[:-1])),
        np.asarray(terms.patience),
    )
    if (sold_out * is_seen).any():
        del log_indices  # the largest array of a plan
        log_indices, exponents = indices_of(found.demand)
    observations = Observations(found.demand, is_seen, found.variance, log_indices)
    return Panel(
        items,
        terms,
        sales,
        sold_out,
        observations,
        exponents,
        given,
        found.waiting,
        starts,
        horizon,
    )
