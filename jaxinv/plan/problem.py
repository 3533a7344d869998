"""A planning problem: the items' models with their forecasts, and how long to simulate each.

An item that is seldom out of stock, or seldom orders, needs a long simulation before rules can be
told apart. `Problem` estimates those time scales from textbook formulas. They only size the
simulations and start the searches; the simulations themselves choose every rule and order.

The length of a simulation is counted in periods, summed over all sample paths of one item.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxinv.core.checks import Values
from jaxinv.fit.forecast import Moments
from jaxinv.fit.predictive import Forecast
from jaxinv.models import customers
from jaxinv.plan.model import ItemModel, stock_with_pipeline
from jaxinv.plan.simulation import Simulation, Window
from jaxinv.plan.terms import Terms

# A newsvendor's order from `n` independent periods costs about `1 / n` more than the best order. So
# the usual length loses about 0.01%, and the shortest 0.2%. The longest bounds the time.
USUAL_PERIODS, MIN_PERIODS, MAX_PERIODS = 2**13, 2**9, 2**16
TOTAL_PERIODS = 2**24  # for all items together: a judgement, which keeps a large file to seconds
# A simulation should see this many stock-outs. Their rate is then known within 1 / sqrt(200) = 7%.
# A target of service turns on the stock-outs alone, and gets five times as many: 3%.
EVENTS, EVENTS_WITH_TARGET = 200, 1_000
# These two are judgements on when a plan needs a warning.
MIN_STOCKOUTS = 3  # a simulation is expected to see at least this many stock-outs
MIN_TIME_SCALES = 16  # and it spans at least this many of the item's time scales
NO_DEMAND = 1e-6  # a mean per period below this counts as zero


class Stream(IntEnum):
    """The uses of random numbers. Each meets scenarios that are independent of the others'."""

    SEARCH = 1
    ROLLOUT = 2
    EVALUATION = 3
    RISK = 4


def budget_per_simulation(simulations: int) -> int:
    """Returns the most periods that each of this many simulations may take."""
    return int(np.clip(TOTAL_PERIODS // simulations, MIN_PERIODS, MAX_PERIODS))


class ProtectionDemand(NamedTuple):
    """The demand over the protection interval. The standard deviations include the level's error.

    Attributes:
        interval_mean, interval_sd: Of the total over the protection interval: the `lead_time + 1`
            periods from the order's through that of its arrival.
        period_mean, period_sd: Of the period of its arrival alone.
    """

    interval_mean: np.ndarray
    interval_sd: np.ndarray
    period_mean: np.ndarray
    period_sd: np.ndarray

    @classmethod
    def from_moments(
        cls, moments: Moments, lead_times: Values, periods: int = 1
    ) -> "ProtectionDemand":
        """Returns it for an order in each of the first `periods`, as arrays `(items, periods)`.

        Periods past the last of the `moments` are taken to be like the last.
        """
        arrivals = np.arange(periods)[None] + np.asarray(lead_times, np.int32)[:, None]
        times = np.arange(arrivals.max() + 1).clip(max=len(moments.probabilities) - 1)
        means = np.asarray(moments.means, float)[times].T
        variances = np.asarray(moments.variances, float)[times].T

        def over_interval(values: np.ndarray) -> np.ndarray:
            totals = np.pad(values.cumsum(1), [(0, 0), (1, 0)])
            return np.take_along_axis(totals, arrivals + 1, 1) - totals[:, :periods]

        def sd(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
            return np.sqrt(variance + np.asarray(moments.level_error)[:, None] * mean**2)

        interval_mean, period_mean = over_interval(means), np.take_along_axis(means, arrivals, 1)
        interval_sd = sd(interval_mean, over_interval(variances).clip(0))
        period_sd = sd(period_mean, np.take_along_axis(variances, arrivals, 1))
        return cls(interval_mean, interval_sd, period_mean, period_sd)


class Problem(NamedTuple):
    """Some items to plan. Every array has the items along its first axis.

    Attributes:
        model: The items' inventory systems.
        forecast: Their predictive distributions.
        demand: The lead-time demand under the stationary forecast, each `(items,)`.
        keys: Two 32-bit words that fix each item's scenarios, `(items, 2)`.
        budget: The most periods that one simulation of an item may take, `(items,)`.
    """

    model: ItemModel
    forecast: Forecast
    demand: ProtectionDemand
    keys: np.ndarray
    budget: np.ndarray

    @classmethod
    def create(
        cls, model: ItemModel, forecast: Forecast, keys: np.ndarray, budget: int
    ) -> "Problem":
        """Builds a problem in which all items have the same budget."""
        demand = ProtectionDemand.from_moments(forecast.stationary.moments(), model.terms.lead_time)
        demand = ProtectionDemand(*(x[:, 0] for x in demand))
        return cls(model, forecast, demand, keys, np.full(len(keys), budget))

    @property
    def terms(self) -> Terms:
        """The items' costs and constraints."""
        return self.model.terms

    def keys_for(self, stream: Stream) -> np.ndarray:
        """Returns the items' keys for one use of random numbers."""
        return self.keys ^ np.array([stream, 0], np.uint32)

    @property
    def sale_probability(self) -> Values:
        """The probability of positive demand in a period, under the stationary forecast."""
        return self.forecast.stationary.probabilities[:, 0]

    @property
    def lot_size(self) -> np.ndarray:
        """A rough size of an order: the economic order quantity, within the item's constraints.

        It is 0 for an item that may order single units at no fixed cost.
        """
        terms, mean = self.terms, self.demand.period_mean
        economic = np.sqrt(2 * terms.order_cost * mean / (terms.holding + 1e-9))
        longest_cycle = np.where(
            terms.shelf_life, terms.shelf_life, 1e4
        )  # finite if holding is free
        economic = np.minimum(economic, mean * longest_cycle)
        least = np.maximum(terms.pack, terms.min_order) - 1
        return np.minimum(np.maximum(economic, least), terms.max_stock)

    @property
    def order_cycle(self) -> np.ndarray:
        """The number of periods that a lot lasts."""
        mean = self.demand.period_mean
        return np.where(mean > NO_DEMAND, self.lot_size / np.maximum(mean, NO_DEMAND), 0)

    @property
    def shortage_odds(self) -> np.ndarray:
        """The periods per stock-out under a good rule: the newsvendor's odds, or the target's."""
        terms, surplus_cost = self.terms, self.terms.surplus_cost
        by_cost = np.where(surplus_cost > 0, terms.shortage_cost / (surplus_cost + 1e-30), 0)
        # A stock-out leaves about half a sale unserved.
        stockout_rate = 2 * self.sale_probability * (1 - terms.fill_rate)
        by_target = (terms.fill_rate > 0) / (stockout_rate + 1e-30)
        return np.where(self.demand.period_mean > NO_DEMAND, np.maximum(by_cost, by_target), 0)

    @property
    def safety_factor(self) -> np.ndarray:
        """A first guess at the safety stock, in standard deviations of lead-time demand."""
        odds = self.shortage_odds * np.where(self.terms.fill_rate, self.sale_probability, 1)
        # The newsvendor's quantile, clipped so that the search starts from a finite, sensible
        # level.
        return special.ndtri(np.clip(odds / (1 + odds), 0.1, 1 - 1e-6))

    @property
    def time_scale(self) -> np.ndarray:
        """The periods in which backorders leave, a slow item sells, and a lot is used up."""
        no_sale = np.where(self.demand.period_mean > NO_DEMAND, 1 - self.sale_probability, 1)
        # If a shortage is dear, a good rule clears the backorders, in about ten periods at most.
        clearing_rate = np.minimum(self.shortage_odds, 1) / 10
        scale = customers.time_scale(self.terms.patience, no_sale, clearing_rate)
        return np.asarray(scale) + self.order_cycle

    @property
    def simulated_periods(self) -> np.ndarray:
        """The length of a simulation: enough for many stock-outs and lots, within the budget."""
        events = np.where(self.terms.fill_rate, EVENTS_WITH_TARGET, EVENTS)
        needed = events * np.maximum(self.shortage_odds, self.order_cycle)
        return np.minimum(np.maximum(needed, USUAL_PERIODS), self.budget)

    @property
    def sees_stockouts(self) -> np.ndarray:
        """Whether the budget is long enough to hold a few stock-outs."""
        return MIN_STOCKOUTS * self.shortage_odds <= self.budget

    @property
    def settles(self) -> np.ndarray:
        """Whether the budget is long enough for the system to forget its start."""
        return self.time_scale <= self.budget / MIN_TIME_SCALES

    def long_run(self, stream: Stream, paths: int) -> Simulation:
        """Sets up a long run under the stationary forecast, as yet without candidate rules.

        It starts with no stock, and the mean demand in each outstanding order. The warm-up lasts
        eight periods, three protection intervals and two time scales, which is a judgement. It
        takes at most a quarter of a path.
        """
        terms, mean = self.terms, self.demand.period_mean
        time_scale = np.minimum(self.time_scale, self.budget / MIN_TIME_SCALES)
        warmup = np.ceil(8 + 3 * (terms.lead_time + 1) + 2 * time_scale)
        counted = np.maximum(self.simulated_periods / paths, 3 * warmup)
        ramp = np.clip(2 * self.order_cycle, 1, counted / 3)
        window = Window(start=warmup, end=warmup + counted, ramp=ramp)
        start = stock_with_pipeline(terms, np.zeros_like(mean), np.floor(mean))
        keys = self.keys_for(stream)
        return Simulation.create(self.model, start, self.forecast.stationary, keys, window)
