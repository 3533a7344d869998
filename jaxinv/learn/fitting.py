"""What `GridUCB` and `GradientLearner` share: epochs, the history of sales, and the fit to it.

docs/learning.md has the equations, and docs/results.md what each rule earns.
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
from jaxinv.fit.estimate import Estimate, Prior, estimate, lot_for
from jaxinv.fit.likelihood import Log
from jaxinv.fit.shape import moments
from jaxinv.learn.fitted import system_with
from jaxinv.models.backorder.setting import Observation, Setting
from jaxinv.models.backorder.state import Shelf
from jaxinv.simulate import tuning
from jaxinv.simulate.hashing import words_of

Z_99 = 2.33  # `s_max` is taken for the 0.99-quantile of lead-time demand, as in the paper
# These four were chosen on the paper's cases and on the hard ones of docs/results.md.
FIRST_SHARE = 1 / 3  # of the mean that `s_max` suggests: lumpy demand has a far lower one
PRIOR_PERIODS = 4.0  # the weight of the prior on demand
HEADROOM = 1.1  # of the prior's mean over the estimate, which lets a sold-out shop climb
DISPERSION = 100  # of the prior, a negative binomial: its variance is mean + mean^2 / this
PATIENCE_PRECISION = 16.0  # that of Beta(3/2, 3/2), which is all but uniform


class Memory(NamedTuple):
    key: Array  # as two words. Any other two are another key, so a review mixes its time in
    time: Array
    epoch_end: Array
    sales: Array  # of the last `horizon` periods, as a ring; negative, as ~sales, when sold out
    pmf: Array  # the last fit
    patience: Array
    parameters: Array  # of the policy in play, which rounds them


class FittingLearner(EpochLearner[Memory]):
    """After each epoch it fits demand and patience to all its sales, and chooses a policy.

    Attributes:
        growth: each epoch is so many times as long as all before it, and at least two periods. By
            default 1,000 periods take about 30 epochs.
        first_share: the first guess at mean demand, over the most that `s_max` allows. If demand is
            known to be steady, 1 saves the sales that a cautious start loses.
    """

    is_grid: ClassVar[bool] = True
    growth: Number = 0.25
    first_share: Number = field(default=FIRST_SHARE, kw_only=True)

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return {"growth": (0, 100), "first_share": (0, 1)}

    def choose(self, key: Array, setting: Setting, fitted: Estimate, memory: Memory) -> Array:
        """The parameters of the next epoch's policy."""
        raise NotImplementedError

    def init(self, key: Array, setting: Setting) -> Memory:
        if not isinstance(setting, Setting):
            raise ValueError(
                f"{type(self).__name__} fits a System to its sales, and this model is none: "
                "UCB learns on any model"
            )
        pmf, patience = _guess(setting, self._first_mean(setting)), jnp.float32(0.5)
        guess = setting.policies.guess(system_with(setting, pmf, patience))
        parameters = jnp.clip(guess, 0, np.array(setting.limits, np.float32))
        sales = jnp.zeros(setting.horizon, jnp.int32)
        return Memory(words_of(key), jnp.int32(0), jnp.int32(2), sales, pmf, patience, parameters)

    def act(self, setting: Setting, memory: Memory, shelf: Shelf) -> Number:
        return setting.order(jnp.int32(jnp.round(memory.parameters)), shelf)

    def note(self, setting: Setting, memory: Memory, observation: Observation) -> Memory:
        entry = jnp.where(observation.closing == 0, ~observation.sales, observation.sales)
        sales = tuning.with_entry(memory.sales, memory.time % setting.horizon, entry)
        return memory._replace(time=memory.time + 1, sales=sales)

    def periods_to_review(self, setting: Setting, memory: Memory) -> Array:
        return memory.epoch_end - memory.time

    @tuning.exact_products
    def review(self, setting: Setting, memory: Memory) -> Memory:
        return tuning.one_at_a_time(type(self)._reviewed)(self, setting, memory)

    def record(self, setting: Setting, memory: Memory) -> dict[str, Array]:
        """The policy in play, and the fitted mean and variance of demand and patience."""
        mean, variance = moments(memory.pmf)
        estimates = {"demand_mean": mean, "demand_variance": variance, "patience": memory.patience}
        return setting.named(jnp.int32(jnp.round(memory.parameters))) | estimates

    @jax.jit  # its constants then stay inside, where a `vmap` over a `cond` cannot batch them
    def _reviewed(self, setting: Setting, memory: Memory) -> Memory:
        fitted = self._fit(setting, memory)
        key = memory.key ^ jnp.stack([0, memory.time]).astype(np.uint32)
        length = jnp.int32(self.growth * jnp.float32(memory.time))
        return memory._replace(
            epoch_end=memory.time + jnp.clip(length, 2, max(setting.horizon, 1_000)),
            pmf=fitted.pmf,
            patience=fitted.patience,
            parameters=self.choose(key, setting, fitted, memory),
        )

    def _fit(self, setting: Setting, memory: Memory) -> Estimate:
        cells = 64 if setting.s_max <= 20 * (setting.lead_time + 1) else 128

        def from_memory(self: Self, memory: Memory) -> tuple[Log, Array, Array, Array]:
            log, prior = _log_of(memory), _guess(setting, self._prior_mean(setting, memory))
            # From the last fit one Newton step is enough, unless data are few or demand is lumpy.
            steps = jnp.clip(60 // memory.time, 1, 3) + lumpiness(memory.pmf)
            return log, lot_for(log, cells), PRIOR_PERIODS * prior, steps

        log, lot, counts, steps = tuning.natively(from_memory, self, memory)
        start = memory.pmf, memory.patience
        return estimate(log, Prior(counts, PATIENCE_PRECISION), start, cells, lot, steps)

    def _first_mean(self, setting: Setting) -> Number:
        """Low, as too little stock costs a few periods' sales, and too much lingers far longer."""
        return self.first_share * _highest_mean(setting)

    def _prior_mean(self, setting: Setting, memory: Memory) -> Array:
        """It follows the data, so that the prior says much of the shape and little of the mean."""
        sales = jnp.maximum(memory.sales, ~memory.sales).sum(dtype=np.float32)
        recorded = jnp.minimum(memory.time, setting.horizon)
        in_stock = recorded - (memory.sales == ~0).sum(dtype=np.int32)
        latest = jnp.maximum(moments(memory.pmf)[0], sales / jnp.float32(in_stock).clip(1))
        return jnp.minimum(HEADROOM * latest, _highest_mean(setting))


def lumpiness(pmf: Array) -> Array:
    """The squared coefficient of variation, rounded down, and at most 4."""
    mean, variance = moments(pmf)
    return jnp.int32(jnp.minimum(variance / (mean**2 + 1e-12), 4))


def _highest_mean(setting: Setting) -> float:
    """That of Poisson demand with `s_max` as its quantile. More variable demand has a lower one."""
    return ((setting.s_max + Z_99**2 / 4) ** 0.5 - Z_99 / 2) ** 2 / (setting.lead_time + 1)


def _guess(setting: Setting, mean: Number) -> Array:
    """Nearly Poisson demand, on a support that holds twice the most that the shop could sell."""
    units = np.arange(1 << (2 * setting.full_stock + 63).bit_length() - 1)
    log_ways = np.float32(gammaln(units + DISPERSION) - gammaln(units + 1) - gammaln(DISPERSION))
    xp = array_module(mean)
    share = xp.float32(mean + 1e-6) / xp.float32(mean + DISPERSION)
    weights = xp.exp(log_ways + np.float32(units) * xp.log(share) + DISPERSION * xp.log1p(-share))
    return weights / weights.sum()


def _log_of(memory: Memory) -> Log:
    """The ring in the order of time. Once it has gone round, its first queue is unknown."""
    room = len(memory.sales)
    places, has_wrapped = jnp.arange(room, dtype=jnp.int32), memory.time > room
    entries = jnp.roll(memory.sales, jnp.where(has_wrapped, -memory.time, 0))
    fresh = jnp.append(~has_wrapped, entries[:-1] >= 0)
    usable = (places < memory.time) & (places >= jnp.where(fresh, places, room).min())
    return Log(jnp.maximum(entries, ~entries), entries < 0, fresh, usable)
