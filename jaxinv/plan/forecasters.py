"""The two sources of a plan's forecast: exponential smoothing, and a steady fitted demand."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxinv.core.checks import Progress
from jaxinv.core.demand import Demand
from jaxinv.fit.batch import Fit
from jaxinv.fit.calibration import calibrated
from jaxinv.fit.forecast import (
    Estimates,
    Outlook,
    Smoothing,
    outlook,
    size_factor,
    smoothed_in_blocks,
)
from jaxinv.fit.predictive import PAST_SALES, Forecast, forecast_of, past_sales, steady_forecast
from jaxinv.plan.items import first_periods, fit_items
from jaxinv.plan.panel import PAST_ARRIVAL, Panel


class Forecaster(Protocol):
    """Forecasts for the items of a panel. Each is made before its entry in `times`."""

    @property
    def panel(self) -> Panel:
        """The items, and their histories."""

    @property
    def is_ready(self) -> np.ndarray:
        """Whether it can forecast each item."""

    def outlook(self, times: np.ndarray, periods: int | None = None) -> Outlook:
        """The moments of so many periods; by default, `panel.horizon` and one for the rest."""

    def forecast(self, times: np.ndarray, must_last: bool = False) -> Forecast:
        """Its distribution. For a rule that `must_last`, the whole horizon counts as typical."""

    def before(self, ends: np.ndarray, progress: Progress | None = None) -> "Forecaster":
        """The same method, fitted only to each item's periods before its entry in `ends`."""

    def part(self, items: slice) -> "Forecaster":
        """For some of the items."""


def covered_by(lead_times: np.ndarray, periods: int) -> np.ndarray:
    """`(periods, items)`: true up to the period in which an order arrives."""
    return np.arange(periods)[:, None] <= lead_times


class Moving(NamedTuple):
    """Exponential smoothing with seasons. It takes in each period as it passes."""

    panel: Panel
    smoothing: Smoothing
    estimates: Estimates  # before each period
    seasons: np.ndarray

    @classmethod
    def of(cls, panel: Panel, end: int) -> "Moving":
        """With shared numbers that are fitted to the periods before `end`."""
        lead_times, prior = np.asarray(panel.terms.lead_time), Smoothing.prior(panel.exponents[end])
        covered = covered_by(lead_times, int(lead_times.max()) + 1)
        smoothing = calibrated(prior, panel.observations, covered, end)
        return cls(panel, smoothing, *smoothed_in_blocks(smoothing, panel.observations))

    @property
    def is_ready(self) -> np.ndarray:
        return np.ones(len(self.panel.items), bool)

    def before(self, ends: np.ndarray, progress: Progress | None = None) -> "Moving":
        return Moving.of(self.panel, int(ends.min()))

    def outlook(self, times: np.ndarray, periods: int | None = None) -> Outlook:
        items = np.arange(len(times))
        coming = times + np.arange(periods or self.panel.horizon)[:, None], items
        seasons, given = self.seasons[coming], self.panel.given[coming]
        if periods is None:  # later periods are like the mean of the last few
            seasons, given = (np.vstack([x, x[-PAST_ARRIVAL:].mean(0)]) for x in (seasons, given))
        now = self._estimates_at(times)
        found = outlook(self.smoothing, now, seasons, given)
        # For an item that always sells, an error in the level would fall on the size of its lumps;
        # but it is their frequency that is in doubt.
        is_sure = now.lumpy_share * now.chance.clip(0, 1)
        return found._replace(level_error=found.level_error * (1 - is_sure))

    def forecast(self, times: np.ndarray, must_last: bool = False) -> Forecast:
        coming, share = self.outlook(times), np.asarray(self._estimates_at(times).lumpy_share)
        past = np.zeros((2, len(times), PAST_SALES), np.float32)
        (lumpy,) = np.nonzero(share)
        past[:, lumpy] = past_sales(self._sizes(lumpy, times[lumpy]))
        covered = covered_by(self.panel.terms.lead_time, len(coming.chances))
        # A rule for a closed day alone would stock nothing for the days after it.
        is_lull = (covered * coming.means).sum(0) < covered.sum(0) * coming.means.mean(0) / 2
        covered |= is_lull | must_last
        return forecast_of(coming, covered, (past[0], past[1]), share)

    def part(self, items: slice) -> "Moving":
        estimates, seasons = jax.tree.map(lambda x: x[:, items], (self.estimates, self.seasons))
        return Moving(self.panel.part(items), self.smoothing, estimates, seasons)

    def _estimates_at(self, times: np.ndarray) -> Estimates:
        return Estimates(*(x[times, np.arange(len(times))] for x in self.estimates))

    def _sizes(self, items: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The sales of some items before their `times`, less their seasons; or else 0."""
        demand, is_seen = (np.asarray(x)[:, items] for x in self.panel.observations[:2])
        chances = np.asarray(self.estimates.chance)[times, items].clip(0, 1)
        sizes = demand / size_factor(chances, self.seasons[: len(demand), items] + 1e-6)
        is_sale = (is_seen * demand > 0.5) & (np.arange(len(demand))[:, None] < times)
        return is_sale * sizes


class Steady(NamedTuple):
    """The distribution that was fitted to each item, in every period."""

    panel: Panel
    steady: Forecast
    moments: Outlook
    is_ready: np.ndarray

    @classmethod
    def of(cls, panel: Panel, fits: Sequence[Fit | None]) -> "Steady":
        demands = [x.demand if x else Demand([1.0]) for x in fits]
        steady = steady_forecast(demands, panel.horizon + 1)
        return cls(panel, steady, steady.coming.outlook(), np.array([bool(x) for x in fits]))

    @classmethod
    def fitted(cls, panel: Panel, ends: np.ndarray, progress: Progress | None = None) -> "Steady":
        """To each item's periods before its entry in `ends`."""
        counts = zip(panel.items, ends - panel.starts, strict=True)
        fits = fit_items([first_periods(x.history, count) for x, count in counts], progress)
        return cls.of(panel, [x.fit for x in fits])

    def before(self, ends: np.ndarray, progress: Progress | None = None) -> "Steady":
        return Steady.fitted(self.panel, ends, progress)

    def outlook(self, times: np.ndarray, periods: int | None = None) -> Outlook:
        chances, sizes, variances = (x[:1].repeat(periods or len(x), 0) for x in self.moments[:3])
        return Outlook(chances, sizes, variances, self.moments.level_error)

    def forecast(self, times: np.ndarray, must_last: bool = False) -> Forecast:
        return self.steady

    def part(self, items: slice) -> "Steady":
        steady = jax.tree.map(lambda x: x[items], self.steady)
        return Steady(self.panel.part(items), steady, steady.coming.outlook(), self.is_ready[items])
