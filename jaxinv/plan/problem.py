"""Items with a forecast, ready to be simulated; and how long each simulation must be."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxinv.core.checks import Values
from jaxinv.fit.forecast import Outlook
from jaxinv.fit.predictive import Forecast
from jaxinv.models import customers
from jaxinv.plan.model import ItemModel, flowing
from jaxinv.plan.simulation import Span, Trials, trials_on
from jaxinv.plan.terms import Terms

# Effort is counted in periods, over all the paths of one simulation of one item. With `n` of them
# that are independent, a newsvendor's order costs about `1 / n` more than the best.
USUAL_EFFORT, LEAST_EFFORT, MOST_EFFORT = 2**13, 2**9, 2**16
TOTAL_EFFORT = 2**24  # of all items together, which takes a few seconds
SHORTAGES = 200  # that a simulation is to see: their number is then known within 7%
NO_DEMAND = 1e-6  # a period


def effort_for(simulations: int) -> int:
    """The most for each of so many simulations."""
    return int(np.clip(TOTAL_EFFORT // simulations, LEAST_EFFORT, MOST_EFFORT))


class Exposure(NamedTuple):
    """The demand that an order must meet: its mean and its standard deviation.

    Attributes:
        lead_mean, lead_sd: over the protection interval, from the order's period to its arrival's.
        mean, sd: in the period of its arrival.
    """

    lead_mean: np.ndarray
    lead_sd: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, coming: Outlook, lead_times: Values, periods: int = 1) -> "Exposure":
        """For an order in each of the first so many periods: `(items, periods)`."""
        first = np.arange(periods)[None]
        arrival = first + np.asarray(lead_times, np.int32)[:, None]
        times = np.arange(arrival.max() + 1).clip(max=len(coming.chances) - 1)
        by_period = [np.asarray(x, float)[times].T for x in (coming.means, coming.own_variances)]
        mean, variance = (np.take_along_axis(x, arrival, 1) for x in by_period)
        totals = (np.pad(x.cumsum(1), [(0, 0), (1, 0)]) for x in by_period)
        lead_mean, lead_variance = (
            np.take_along_axis(x, arrival + 1, 1) - x[:, :periods] for x in totals
        )
        error = np.asarray(coming.level_error)[:, None]
        lead_sd = np.sqrt(lead_variance.clip(0) + error * lead_mean**2)
        return cls(lead_mean, lead_sd, mean, np.sqrt(variance + error * mean**2))


class Problem(NamedTuple):
    """What to order, for some items. Every array has them along its first axis.

    Attributes:
        model, forecast: of each item.
        usual: the exposure under the typical forecast, `(items,)`.
        keys: two words, which fix an item's scenarios.
        most_effort: for one simulation.
    """

    model: ItemModel
    forecast: Forecast
    usual: Exposure
    keys: np.ndarray
    most_effort: np.ndarray

    @classmethod
    def of(cls, model: ItemModel, forecast: Forecast, keys: np.ndarray, effort: int) -> "Problem":
        usual = Exposure.of(forecast.typical.outlook(), model.terms.lead_time)
        usual = Exposure(*(x[:, 0] for x in usual))
        return cls(model, forecast, usual, keys, np.full(len(keys), effort))

    @property
    def terms(self) -> Terms:
        return self.model.terms

    def keys_for(self, purpose: int) -> np.ndarray:
        """Simulations with different purposes meet independent scenarios."""
        return self.keys ^ np.array([purpose, 0], np.uint32)

    @property
    def lot(self) -> np.ndarray:
        """About what an order brings beyond one unit: the economic or the least quantity."""
        terms, mean = self.terms, self.usual.mean
        economic = np.sqrt(2 * terms.order_cost * mean / (terms.holding + 1e-9))
        economic = np.minimum(economic, mean * np.where(terms.shelf_life, terms.shelf_life, 1e4))
        least = np.maximum(terms.pack, terms.min_order) - 1
        return np.minimum(np.maximum(economic, least), terms.max_stock)

    @property
    def cycle(self) -> np.ndarray:
        """The periods that a lot lasts."""
        mean = self.usual.mean
        return np.where(mean > NO_DEMAND, self.lot / np.maximum(mean, NO_DEMAND), 0)

    @property
    def time_scale(self) -> np.ndarray:
        """The periods in which a queue fades, a slow item sells, and a lot is used up."""
        terms = self.terms
        no_sale = np.where(self.usual.mean > NO_DEMAND, 1 - self.forecast.typical.chances[:, 0], 1)
        odds = np.minimum(self._shortage_odds, 1)  # if shortage is dear, a good rule clears a queue
        return np.asarray(customers.time_scale(terms.patience, no_sale, odds / 10)) + self.cycle

    @property
    def _shortage_odds(self) -> np.ndarray:
        """The periods for each stock-out, under a good rule."""
        terms, chance = self.terms, self.forecast.typical.chances[:, 0]
        surplus = terms.surplus_cost
        by_price = np.where(surplus > 0, terms.shortage_cost / (surplus + 1e-30), 0)
        # A stock-out leaves about half a sale unserved.
        by_target = (terms.fill_rate > 0) / (2 * chance * (1 - terms.fill_rate) + 1e-30)
        return np.where(self.usual.mean > NO_DEMAND, np.maximum(by_price, by_target), 0)

    @property
    def safety_factor(self) -> np.ndarray:
        """A first guess at the standard deviations of safety stock."""
        odds = self._shortage_odds * np.where(
            self.terms.fill_rate, self.forecast.typical.chances[:, 0], 1
        )
        return special.ndtri(np.clip(odds / (1 + odds), 0.1, 1 - 1e-6))

    @property
    def needed_effort(self) -> np.ndarray:
        """Enough to see many stock-outs, and many lots. A target turns on the stock-outs alone."""
        events = np.where(self.terms.fill_rate, 5 * SHORTAGES, SHORTAGES)
        return np.maximum(events * np.maximum(self._shortage_odds, self.cycle), USUAL_EFFORT)

    @property
    def sees_shortages(self) -> np.ndarray:
        """Whether the longest simulation holds a few stock-outs."""
        return 3 * self._shortage_odds <= self.most_effort

    @property
    def settles(self) -> np.ndarray:
        """Whether the longest simulation has time to forget its start."""
        return self.time_scale <= self.most_effort / 16

    def long_run(self, purpose: int, paths: int) -> Trials:
        """Under the typical forecast, from an empty shelf with the mean on its way."""
        terms, scale = self.terms, np.minimum(self.time_scale, self.most_effort / 16)
        warmup = np.ceil(8 + 3 * (terms.lead_time + 1) + 2 * scale)
        counted = np.maximum(np.minimum(self.needed_effort, self.most_effort) / paths, 3 * warmup)
        span = Span(warmup, warmup + counted, np.clip(2 * self.cycle, 1, counted / 3), np.array(1))
        start = flowing(terms, 0 * self.usual.mean, np.floor(self.usual.mean))
        return trials_on(self.model, start, self.forecast.typical, self.keys_for(purpose), span)
