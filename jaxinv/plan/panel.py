"""A panel: the histories of many items on one calendar, prepared for the forecast.

The forecast pools seasons and hyperparameters over items, so it needs their sales in one array
`(periods, items)`. `build_panel` lines the items up by date, or by their last period if they have
no dates. It then runs the first two steps of the forecast, the seasonal indices and the imputation
of censored sales.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import jax
import numpy as np

from jaxinv.fit.forecast import Observations
from jaxinv.fit.impute import impute_demand
from jaxinv.fit.seasons import Cycle, seasonal_indices
from jaxinv.history import History
from jaxinv.plan.terms import Item, Terms, periods_per_year

MIN_REPORTED = 8  # coming periods whose forecasts a plan reports, at least
# The periods after an order's arrival whose forecasts the order takes into account. A judgement:
# more would see a peak sooner, but the seasonal indices must leave out as many recent periods.
PERIODS_AFTER_ARRIVAL = 4
DATED_EXPONENT = 1.0  # with dates a cycle is expected, so its indices start at full strength
# Without dates, the periods may be days, months or weeks. Only evidence can switch these cycles on.
UNDATED_CYCLES = [Cycle(7, 0), Cycle(12, 0), Cycle(52, 0, half_width=1, is_yearly=True)]


class Panel(NamedTuple):
    """Items whose periods have the same length, such as a day.

    Attributes:
        items: The items.
        terms: Their terms, stacked.
        sales: The recorded sales, with NaN where they are missing, `(periods, items)`.
        sold_out: Where a stock-out may have censored the sales, `(periods, items)`.
        observations: The imputed demand, and the seasonal indices.
        seasonal_exponents: A first guess at the exponents of those indices at every origin,
            `(periods + 1, indices)`.
        user_means: The user's own forecasts, or NaN, `(periods + ahead, items)`.
        backorders: The expected backorders at every origin, `(periods + 1, items)`.
        starts: The first period of each item's own history, `(items,)`.
        horizon: The number of coming periods whose forecasts an order takes into account.
    """

    items: Sequence[Item]
    terms: Terms
    sales: np.ndarray
    sold_out: np.ndarray
    observations: Observations
    seasonal_exponents: np.ndarray
    user_means: np.ndarray
    backorders: np.ndarray
    starts: np.ndarray
    horizon: int

    @property
    def today(self) -> int:
        """The index of the first period after the history, in which the next order is placed."""
        return len(self.sales)

    def select(self, items: slice) -> "Panel":
        """Returns the panel of some of the items."""
        return self._replace(
            items=self.items[items],
            terms=Terms(*(x[items] for x in self.terms)),
            sales=self.sales[:, items],
            sold_out=self.sold_out[:, items],
            observations=jax.tree.map(lambda x: x[:, items], self.observations),
            user_means=self.user_means[:, items],
            backorders=self.backorders[:, items],
            starts=self.starts[items],
        )


def by_calendar(items: Sequence[Item]) -> list[list[int]]:
    """Groups the indices of the items that have no error, by the length of their periods."""
    groups = defaultdict(list)
    for i, item in enumerate(items):
        if not item.error:
            groups[_days_per_period(item.history)].append(i)
    return list(groups.values())


def build_panel(items: Sequence[Item], forecasts: Mapping[str, History]) -> Panel:
    """Lines the items up on one calendar, finds their seasons, and imputes their censored sales.

    Args:
        items: Items whose periods have the same length, as grouped by `by_calendar`.
        forecasts: The user's own mean forecasts, by the item's name.
    """
    histories, terms = [item.history for item in items], Terms.stack([item.terms for item in items])
    calendar, cycles = _calendar_and_cycles(histories)
    horizon = int(terms.lead_time.max()) + 1 + PERIODS_AFTER_ARRIVAL
    ahead = max(horizon, MIN_REPORTED)
    sales, sold_out, starts = _align_sales(histories, calendar)
    periods = len(sales)
    user_means = _align_forecasts(histories, forecasts, calendar, periods, ahead)

    # With no stock, sales say nothing about demand. Before a first sale, they show no season.
    units = np.nan_to_num(sales)
    is_observed = np.asarray(np.isfinite(sales) & ~(sold_out & (units == 0)), np.float32)
    indices_of = partial(
        seasonal_indices,
        is_observed=is_observed * np.logical_or.accumulate(units > 0),
        groups=np.unique([item.group for item in items], return_inverse=True)[1],
        cycles=cycles,
        horizon=horizon,
        ahead=ahead,
    )
    # Imputation needs seasons, and censored sales flatten the seasons. So the indices are computed
    # from the sales, and once more from the imputed demand.
    log_indices, exponents = indices_of(units)
    seasons = np.exp(np.einsum("tik,tk->ti", log_indices[:periods], exponents[:-1]))
    imputed = impute_demand(units, is_observed, sold_out, seasons, np.asarray(terms.patience))
    if (sold_out * is_observed).any():
        del log_indices, seasons  # the indices are the largest array of a plan
        log_indices, exponents = indices_of(imputed.demand)

    return Panel(
        items=items,
        terms=terms,
        sales=sales,
        sold_out=sold_out,
        observations=Observations(imputed.demand, is_observed, imputed.variance, log_indices),
        seasonal_exponents=exponents,
        user_means=user_means,
        backorders=imputed.backorders,
        starts=starts,
        horizon=horizon,
    )


def _days_per_period(history: History) -> int:
    """Returns the usual days between the latest dates, with 30 for a month; or 0 if unknown."""
    if history.dates is None or len(history.dates) < 2:
        return 0
    latest = history.dates[-9:].astype(int).tolist()
    days = int(median(later - earlier for earlier, later in pairwise(latest)))
    return days if days <= 28 else 30 * round(days / 30.4)


class _Calendar(NamedTuple):
    """Converts dates to periods.

    Attributes:
        last_date: The date of the last period of the history.
        days_per_period: The mean length of a period.
        open_weekdays: For daily sales, which of the seven weekdays are periods. Otherwise None.
    """

    last_date: np.datetime64
    days_per_period: float
    open_weekdays: np.ndarray | None

    def periods_from_today(self, dates: np.ndarray) -> np.ndarray:
        """Returns the period of each date, where 0 is the first period after the history."""
        if self.open_weekdays is None:
            days = (dates - self.last_date).astype(int)
            return np.round(days / self.days_per_period).astype(int) - 1
        # Both counts run forward from long ago, since NumPy counts backward by another rule.
        long_ago, weekmask = np.datetime64("0000-01-01"), self.open_weekdays.tolist()
        today = np.busday_count(long_ago, self.last_date + np.timedelta64(1, "D"), weekmask)
        return np.asarray(np.busday_count(long_ago, dates, weekmask) - today)


def _calendar_and_cycles(histories: Sequence[History]) -> tuple[_Calendar | None, list[Cycle]]:
    """Returns the calendar of the longest history, if it has dates, and the cycles to look for.

    Dated sales may have a yearly cycle, which is smoothed over up to two weeks on each side. Daily
    sales may also have a weekly one, over the days on which the shop is open.
    """
    longest = max(histories, key=lambda history: len(history.sales))
    year = periods_per_year(longest)
    if longest.dates is None or not year:
        return None, UNDATED_CYCLES
    last_date = max(history.dates[-1] for history in histories if history.dates is not None)
    if _days_per_period(longest) > 1:
        yearly = Cycle(round(year), DATED_EXPONENT, half_width=round(year) // 26, is_yearly=True)
        return _Calendar(last_date, 365.25 / year, None), [yearly]

    weekdays = (longest.dates.astype(int) + 3) % 7  # NumPy's day 0 is a Thursday
    is_open = (np.bincount(weekdays, minlength=7) > 0) | (len(weekdays) < 7)
    week = int(is_open.sum())
    yearly = Cycle(round(365.25 / 7 * week), DATED_EXPONENT, half_width=week, is_yearly=True)
    return _Calendar(last_date, 1, is_open), [Cycle(week, DATED_EXPONENT), yearly]


def _align_sales(
    histories: Sequence[History], calendar: _Calendar | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places the histories on the calendar. One without dates ends with the last period.

    Returns:
        The `sales`, `sold_out` and `starts` of a `Panel`.
    """
    ends = np.zeros(len(histories), int)  # counted from today: negative if a record stops early
    if calendar is not None:
        last_dates = [calendar.last_date if x.dates is None else x.dates[-1] for x in histories]
        ends = calendar.periods_from_today(np.array(last_dates)) + 1
    starts = ends - [len(history.sales) for history in histories]
    periods = -starts.min()
    starts += periods

    sales = np.full((periods, len(histories)), np.nan, np.float32)
    sold_out = np.zeros(sales.shape, bool)
    for i, (history, start) in enumerate(zip(histories, starts, strict=True)):
        span = slice(start, start + len(history.sales))
        sales[span, i] = history.sales
        shows_stockouts = history.stock is not None or history.in_stock is not None
        if shows_stockouts and not history.is_demand:
            sold_out[span, i] = history.sold_out & np.isfinite(history.sales)
    return sales, sold_out, starts


def _align_forecasts(
    histories: Sequence[History],
    forecasts: Mapping[str, History],
    calendar: _Calendar | None,
    periods: int,
    ahead: int,
) -> np.ndarray:
    """Places the user's forecasts on the calendar. One without dates starts today.

    Returns:
        The means, with NaN where there is none, `(periods + ahead, items)`.
    """
    means = np.full((periods + ahead, len(histories)), np.nan, np.float32)
    for i, history in enumerate(histories):
        forecast = forecasts.get(history.item)
        if forecast is None:
            continue
        if calendar is None or forecast.dates is None:
            times = periods + np.arange(len(forecast.sales))
        else:
            times = periods + calendar.periods_from_today(forecast.dates)
        is_inside = (times >= 0) & (times < len(means))
        means[times[is_inside], i] = forecast.sales[is_inside]
    return means
