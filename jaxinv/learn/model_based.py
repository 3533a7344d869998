"""Model-based learning: fit demand and patience to the sales, then optimise under the fit.

`GridUCB` and `GradientLearner` both play one policy for an *epoch* of several periods, and only
note their sales. Between epochs they hold a *review*, which has two steps.

1. Estimation, which is in this module. The review moves the last fit toward the maximum of

       l(f, p) + 4 sum_d f0(d) log f(d) - 8 (p - 1/2)^2

   in the pmf of demand `f` and the patience `p`. Here `l` is the log-likelihood of all sales so
   far, which allows for censoring and for hidden backorders (`jaxinv.fit.likelihood`). The other
   two terms are the prior: four pseudo-observations from a nearly Poisson pmf `f0`, and a normal
   prior on the patience. `jaxinv.fit.em` does the maximisation.
2. Optimisation, which each subclass does in `choose`. It picks the next epoch's policy.

Epochs grow geometrically, so `T` periods take only about `log T` reviews.

`tuning.natively(function, *args)` is `function(*args)`, compiled in a faster way.
"""

from dataclasses import field
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from jaxinv.core.checks import Number, array_module
from jaxinv.core.learner import EpochLearner
from jaxinv.fit.em import Estimate, Prior, bin_width_for, estimate
from jaxinv.fit.likelihood import SalesHistory
from jaxinv.fit.pmf import moments
from jaxinv.learn.simulation import fitted_system
from jaxinv.models.backorder.setting import Observation, Setting
from jaxinv.models.backorder.state import Shelf
from jaxinv.simulate import tuning
from jaxinv.simulate.hashing import words_of

Z_99 = 2.33  # the normal 0.99-quantile: the paper's `s_max` is that quantile of lead-time demand
PATIENCE_PRECISION = 16.0  # the inverse variance of Beta(3/2, 3/2), which is nearly uniform

# These four were chosen on the paper's cases and on the hard cases of docs/results.md.
FIRST_SHARE = 1 / 3  # the first guess at mean demand, as a share of `_highest_mean`
PRIOR_PERIODS = 4.0  # the weight of the prior on demand
HEADROOM = 1.1  # the prior's mean over the estimate's, so that a sold-out shop raises its stock
DISPERSION = 100  # the prior is negative binomial, with variance mean + mean^2 / DISPERSION

# These are judgements, not measured. They trade the time of the reviews against their accuracy.
MIN_EPOCH = 2  # periods
MAX_EXTRA_EFFORT = 4  # the most iterations, and paths, that variable demand adds to a review


class Memory(NamedTuple):
    """What a model-based learner remembers from period to period.

    Attributes:
        key: A random key, as two 32-bit words. Each review mixes its own time into it.
        time: The number of periods so far.
        epoch_end: The time of the next review.
        sales: `(horizon,)`, a ring buffer of the latest sales. A period that closed with no stock
            is stored as `~sales`, which is `-1 - sales`.
        pmf, patience: The last fit.
        parameters: The parameters of the policy in play, before rounding.
    """

    key: Array
    time: Array
    epoch_end: Array
    sales: Array
    pmf: Array
    patience: Array
    parameters: Array


class ModelBasedLearner(EpochLearner[Memory]):
    """A learner that fits demand and patience after each epoch. Subclasses `choose` the policy.

    Attributes:
        growth: The length of an epoch, as a share of all the periods before it.
        first_share: The first guess at mean demand, as a share of the most that `s_max` allows.
    """

    is_grid: ClassVar[bool] = True
    growth: Number = 0.25
    first_share: Number = field(default=FIRST_SHARE, kw_only=True)

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return {"growth": (0, 100), "first_share": (0, 1)}

    def choose(self, key: Array, setting: Setting, fitted: Estimate, memory: Memory) -> Array:
        """Internal: returns the parameters of the next epoch's policy, given the new fit."""
        raise NotImplementedError

    def init(self, key: Array, setting: Setting) -> Memory:
        """Starts with no sales, and with the family's first guess under the prior.

        Raises:
            ValueError: If the setting is not that of a `System`.
        """
        if not isinstance(setting, Setting):
            raise ValueError(
                f"{type(self).__name__} fits a System to its sales, and this model is not one: "
                "UCB learns on any model"
            )
        pmf, patience = _prior_pmf(setting, self._first_mean(setting)), jnp.float32(0.5)
        first_guess = setting.policies.guess(fitted_system(setting, pmf, patience))
        return Memory(
            key=words_of(key),
            time=jnp.int32(0),
            epoch_end=jnp.int32(MIN_EPOCH),
            sales=jnp.zeros(setting.horizon, jnp.int32),
            pmf=pmf,
            patience=patience,
            parameters=jnp.clip(first_guess, 0, np.array(setting.limits, np.float32)),
        )

    def act(self, setting: Setting, memory: Memory, shelf: Shelf) -> Number:
        """Returns the order of the policy in play."""
        return setting.order(jnp.int32(jnp.round(memory.parameters)), shelf)

    def note(self, setting: Setting, memory: Memory, observation: Observation) -> Memory:
        """Stores the period's sales, and whether it closed with no stock."""
        entry = jnp.where(observation.closing == 0, ~observation.sales, observation.sales)
        sales = tuning.with_entry(memory.sales, memory.time % setting.horizon, entry)
        return memory._replace(time=memory.time + 1, sales=sales)

    def periods_to_review(self, setting: Setting, memory: Memory) -> Array:
        """Returns the number of periods left in the epoch."""
        return memory.epoch_end - memory.time

    @tuning.exact_products
    def review(self, setting: Setting, memory: Memory) -> Memory:
        """Fits demand and patience to all sales so far, and chooses the next epoch's policy."""
        return tuning.one_at_a_time(type(self)._review)(self, setting, memory)

    def record(self, setting: Setting, memory: Memory) -> dict[str, Array]:
        """Returns the policy in play, the fitted mean and variance of demand, and the patience."""
        mean, variance = moments(memory.pmf)
        estimates = {"demand_mean": mean, "demand_variance": variance, "patience": memory.patience}
        return setting.named(jnp.int32(jnp.round(memory.parameters))) | estimates

    # Without this `jit`, the review's constant tables would be operands of the engine's `cond`, and
    # `vmap` would copy them for every path.
    @jax.jit
    def _review(self, setting: Setting, memory: Memory) -> Memory:
        fitted = self._fit(setting, memory)
        key = memory.key ^ jnp.stack([0, memory.time]).astype(np.uint32)
        parameters = self.choose(key, setting, fitted, memory)
        epoch_length = jnp.int32(self.growth * jnp.float32(memory.time))
        # Past the horizon the memory is a ring buffer, so review at least once in each turn of it.
        epoch_length = jnp.clip(epoch_length, MIN_EPOCH, max(setting.horizon, 1_000))
        return memory._replace(
            epoch_end=memory.time + epoch_length,
            pmf=fitted.pmf,
            patience=fitted.patience,
            parameters=parameters,
        )

    def _fit(self, setting: Setting, memory: Memory) -> Estimate:
        """Takes a few iterations of EM on all the sales remembered, starting from the last fit.

        The last fit is close, so one iteration is usually enough. More are taken in the first 30
        periods, when new data move the fit most, and for lumpy demand, on which EM is slower.
        """
        # A judgement: 64 bins are enough for the filter, up to about 20 units a period.
        size = 64 if setting.s_max <= 20 * (setting.lead_time + 1) else 128

        def prepare(self: Self, memory: Memory) -> tuple[SalesHistory, Array, Array, Array]:
            history = _sales_history(memory)
            prior_counts = PRIOR_PERIODS * _prior_pmf(setting, self._prior_mean(setting, memory))
            iterations = jnp.clip(60 // memory.time, 1, 3) + extra_effort(memory.pmf)
            return history, bin_width_for(history, size), prior_counts, iterations

        history, bin_width, prior_counts, iterations = tuning.natively(prepare, self, memory)
        prior = Prior(prior_counts, PATIENCE_PRECISION)
        return estimate(history, prior, (memory.pmf, memory.patience), size, bin_width, iterations)

    def _first_mean(self, setting: Setting) -> Number:
        """Returns the guess at mean demand before any sale.

        The guess is low on purpose. Lumpy demand has a far lower mean than its quantile suggests,
        and excess stock then takes many periods to sell, while a shortage is soon corrected.
        """
        return self.first_share * _highest_mean(setting)

    def _prior_mean(self, setting: Setting, memory: Memory) -> Array:
        """Returns `min(highest mean, HEADROOM * max(last fit's mean, mean sales with stock))`.

        Since its mean follows the data, the prior says much about the shape of demand, and little
        about its level.
        """
        total_sales = _units_sold(memory.sales).sum(dtype=np.float32)
        periods = jnp.minimum(memory.time, setting.horizon)
        had_no_stock = memory.sales == ~0  # it sold nothing, and closed with nothing
        periods_with_stock = periods - had_no_stock.sum(dtype=np.int32)
        mean_sales = total_sales / jnp.float32(periods_with_stock).clip(1)
        fitted_mean, _ = moments(memory.pmf)
        return jnp.minimum(HEADROOM * jnp.maximum(fitted_mean, mean_sales), _highest_mean(setting))


def extra_effort(pmf: Array) -> Array:
    """Returns how many iterations and paths a review adds for variable demand.

    It is the squared coefficient of variation, rounded down, and at most `MAX_EXTRA_EFFORT`.
    """
    mean, variance = moments(pmf)
    return jnp.int32(jnp.minimum(variance / (mean**2 + 1e-12), MAX_EXTRA_EFFORT))


def _highest_mean(setting: Setting) -> float:
    """Returns the mean of the Poisson demand for which `s_max` is the paper's 0.99-quantile.

    It solves `s_max = m + Z_99 sqrt(m)` for the mean lead-time demand `m`. More variable demand
    with the same quantile has a lower mean.
    """
    lead_time_demand = ((setting.s_max + Z_99**2 / 4) ** 0.5 - Z_99 / 2) ** 2
    return lead_time_demand / (setting.lead_time + 1)


def _prior_pmf(setting: Setting, mean: Number) -> Array:
    """Returns a nearly Poisson negative binomial pmf, on more units than a period can sell."""
    length = 2 ** ((2 * setting.full_stock + 63).bit_length() - 1)  # a power of two, 64 at least
    units = np.arange(length)
    log_ways = np.float32(gammaln(units + DISPERSION) - gammaln(units + 1) - gammaln(DISPERSION))
    xp = array_module(mean)
    p = xp.float32(mean + 1e-6) / xp.float32(mean + DISPERSION)
    weights = xp.exp(log_ways + np.float32(units) * xp.log(p) + DISPERSION * xp.log1p(-p))
    return weights / weights.sum()


def _units_sold(entries: Array) -> Array:
    """Decodes entries of `Memory.sales`."""
    return jnp.maximum(entries, ~entries)


def _sales_history(memory: Memory) -> SalesHistory:
    """Unrolls the ring buffer into the order of time.

    Once it has wrapped, the backorders of its oldest period are unknown, so the periods before the
    start of the next episode are left out.
    """
    horizon = len(memory.sales)
    index, has_wrapped = jnp.arange(horizon, dtype=jnp.int32), memory.time > horizon
    entries = jnp.roll(memory.sales, jnp.where(has_wrapped, -memory.time, 0))
    starts_episode = jnp.append(~has_wrapped, entries[:-1] >= 0)
    first_start = jnp.where(starts_episode, index, horizon).min()
    usable = (index < memory.time) & (index >= first_start)
    return SalesHistory(_units_sold(entries), entries < 0, starts_episode, usable)
