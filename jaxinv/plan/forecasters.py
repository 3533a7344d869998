"""The two sources of a plan's forecast: exponential smoothing, and a steady fitted distribution.

The rest of the planner sees either one as a `Forecaster`. `SmoothingForecaster` joins the steps
that `jaxinv.fit.forecast` describes: it calibrates, smooths, projects, and builds the predictive
distribution. `SteadyForecaster` takes demand to be i.i.d., as the paper does.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxinv.core.checks import Progress
from jaxinv.core.demand import Demand
from jaxinv.fit.batch import Fit
from jaxinv.fit.calibration import calibrate
from jaxinv.fit.forecast import Estimates, Hyperparameters, Moments, forecast_moments, size_factor
from jaxinv.fit.predictive import (
    EMPIRICAL_CELLS,
    Forecast,
    empirical_sizes,
    predictive_forecast,
    steady_forecast,
)
from jaxinv.fit.smoothing import smooth_in_blocks
from jaxinv.plan.items import first_periods, fit_items
from jaxinv.plan.panel import PERIODS_AFTER_ARRIVAL, Panel

# The protection interval is a lull if its mean is below this share of the horizon's. A judgement:
# it should catch closed days, and leave an ordinary weekday pattern alone.
LULL = 0.5


class Forecaster(Protocol):
    """Forecasts for the items of a panel.

    A forecast is made at an *origin*: the first period that it covers, and that it has not seen.
    Each item may have its own, so `origins` is an array `(items,)`.
    """

    @property
    def panel(self) -> Panel:
        """The items and their histories."""

    @property
    def can_forecast(self) -> np.ndarray:
        """Whether there is a forecast for each item."""

    def moments(self, origins: np.ndarray, periods: int | None = None) -> Moments:
        """Returns the moments of demand in the `periods` from the origins on.

        By default they cover `panel.horizon`, and one more period that stands for all later ones.
        """

    def forecast(self, origins: np.ndarray, whole_horizon: bool = False) -> Forecast:
        """Returns the predictive distributions.

        The stationary one stands for the protection interval. With `whole_horizon` it stands for
        all of `panel.horizon`, which suits a rule that is to be kept for a long time.
        """

    def refit(self, ends: np.ndarray, progress: Progress | None = None) -> "Forecaster":
        """Returns the same method, fitted to no period from an item's entry in `ends` on."""

    def select(self, items: slice) -> "Forecaster":
        """Returns the forecaster of some of the items."""


def protection_interval(lead_times: np.ndarray, periods: int) -> np.ndarray:
    """Returns a mask `(periods, items)` that is true through the period of an order's arrival."""
    return np.arange(periods)[:, None] <= lead_times


class SmoothingForecaster(NamedTuple):
    """The `Forecaster` of exponential smoothing with seasons.

    Attributes:
        panel: The items and their histories.
        hyperparameters: The calibrated parameters that all items share.
        estimates: The estimates at every origin, each `(periods + 1, items)`.
        seasons: The seasonal factors, `(periods + ahead, items)`.
    """

    panel: Panel
    hyperparameters: Hyperparameters
    estimates: Estimates
    seasons: np.ndarray

    @classmethod
    def fit(cls, panel: Panel, end: int) -> "SmoothingForecaster":
        """Calibrates on the periods before `end`, and then smooths the whole history."""
        lead_times = np.asarray(panel.terms.lead_time)
        interval = protection_interval(lead_times, int(lead_times.max()) + 1)
        prior = Hyperparameters.prior(panel.seasonal_exponents[end])
        hyperparameters = calibrate(prior, panel.observations, interval, end)
        return cls(panel, hyperparameters, *smooth_in_blocks(hyperparameters, panel.observations))

    @property
    def can_forecast(self) -> np.ndarray:
        return np.ones(len(self.panel.items), bool)

    def moments(self, origins: np.ndarray, periods: int | None = None) -> Moments:
        times = origins + np.arange(periods or self.panel.horizon)[:, None]
        items = np.arange(len(origins))
        seasons, user_means = self.seasons[times, items], self.panel.user_means[times, items]
        if periods is None:  # all later periods are like the mean of the last few
            seasons, user_means = (
                np.vstack([x, x[-PERIODS_AFTER_ARRIVAL:].mean(0)]) for x in (seasons, user_means)
            )
        estimates = self._estimates_at(origins)
        moments = forecast_moments(self.hyperparameters, estimates, seasons, user_means)
        # For a lumpy item that sells in every period, an error in the level would scale its large
        # sales. It is their frequency that is uncertain, not their size, so the error is left out.
        left_out = estimates.empirical_weight * estimates.probability.clip(0, 1)
        return moments._replace(level_error=moments.level_error * (1 - left_out))

    def forecast(self, origins: np.ndarray, whole_horizon: bool = False) -> Forecast:
        moments = self.moments(origins)
        weight = np.asarray(self._estimates_at(origins).empirical_weight)
        lumpy = np.flatnonzero(weight)
        sizes, masses = np.zeros((2, len(origins), EMPIRICAL_CELLS), np.float32)
        sizes[lumpy], masses[lumpy] = empirical_sizes(self._past_sizes(lumpy, origins[lumpy]))

        # A rule for a closed day alone would stock nothing for the days after it.
        interval = protection_interval(self.panel.terms.lead_time, len(moments.probabilities))
        is_lull = (interval * moments.means).sum(0) < LULL * interval.sum(0) * moments.means.mean(0)
        interval |= is_lull | whole_horizon
        return predictive_forecast(moments, interval, (sizes, masses), weight)

    def refit(self, ends: np.ndarray, progress: Progress | None = None) -> "SmoothingForecaster":
        return SmoothingForecaster.fit(self.panel, int(ends.min()))

    def select(self, items: slice) -> "SmoothingForecaster":
        estimates, seasons = jax.tree.map(lambda x: x[:, items], (self.estimates, self.seasons))
        return SmoothingForecaster(
            self.panel.select(items), self.hyperparameters, estimates, seasons
        )

    def _estimates_at(self, origins: np.ndarray) -> Estimates:
        return Estimates(*(x[origins, np.arange(len(origins))] for x in self.estimates))

    def _past_sizes(self, items: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Returns the deseasonalised sales before the origins, and else 0, `(periods, items)`."""
        demand = np.asarray(self.panel.observations.demand)[:, items]
        is_observed = np.asarray(self.panel.observations.is_observed)[:, items]
        probability = np.asarray(self.estimates.probability)[origins, items].clip(0, 1)
        sizes = demand / size_factor(probability, self.seasons[: len(demand), items] + 1e-6)
        is_sale = (is_observed * demand > 0.5) & (np.arange(len(demand))[:, None] < origins)
        return is_sale * sizes


class SteadyForecaster(NamedTuple):
    """The `Forecaster` that gives each item its fitted distribution, at every origin.

    Attributes:
        panel: The items and their histories.
        steady: The fitted distributions.
        steady_moments: Their moments.
        can_forecast: False for an item that has no fit, and whose forecast is no demand.
    """

    panel: Panel
    steady: Forecast
    steady_moments: Moments
    can_forecast: np.ndarray

    @classmethod
    def from_fits(cls, panel: Panel, fits: Sequence[Fit | None]) -> "SteadyForecaster":
        """Builds it from fits that were already made."""
        demands = [fit.demand if fit else Demand([1.0]) for fit in fits]
        steady = steady_forecast(demands, panel.horizon + 1)
        return cls(panel, steady, steady.coming.moments(), np.array([bool(fit) for fit in fits]))

    @classmethod
    def fit(
        cls, panel: Panel, ends: np.ndarray, progress: Progress | None = None
    ) -> "SteadyForecaster":
        """Fits each item to its periods before its entry in `ends`."""
        lengths = zip(panel.items, ends - panel.starts, strict=True)
        histories = [first_periods(item.history, length) for item, length in lengths]
        return cls.from_fits(panel, [item.fit for item in fit_items(histories, progress)])

    def moments(self, origins: np.ndarray, periods: int | None = None) -> Moments:
        *by_period, level_error = self.steady_moments
        probabilities, sizes, variances = (x[:1].repeat(periods or len(x), 0) for x in by_period)
        return Moments(probabilities, sizes, variances, level_error)

    def forecast(self, origins: np.ndarray, whole_horizon: bool = False) -> Forecast:
        return self.steady

    def refit(self, ends: np.ndarray, progress: Progress | None = None) -> "SteadyForecaster":
        return SteadyForecaster.fit(self.panel, ends, progress)

    def select(self, items: slice) -> "SteadyForecaster":
        panel, steady = self.panel.select(items), jax.tree.map(lambda x: x[items], self.steady)
        return SteadyForecaster(panel, steady, steady.coming.moments(), self.can_forecast[items])
