"""Estimates the profit of candidate policies under fitted models, inside a learner's review.

A study holds thousands of reviews, so each can afford only some hundreds or thousands of periods
for a policy. Two devices make such short runs accurate enough to rank policies:

- Common random numbers: all policies meet the same demands and the same thinning.
- Descriptive sampling (`jaxinv.simulate.balanced`): the draws of all the models together meet each
  quantile of their distribution once, so the mean over the models has little noise.

The runs use the library's own engine, on the `System` that the fit describes. Profit is counted
less the revenue that all demand would bring. That is the same for every policy, and without it
float32 has more digits left for their differences.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import comb

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Number, Values
from jaxinv.core.demand import Demand
from jaxinv.core.model import Counts, Figures, Model, profit_of_counts
from jaxinv.core.pytree import static
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.setting import Setting
from jaxinv.models.backorder.state import Shelf
from jaxinv.models.backorder.system import MAX_ESTIMATED_PATIENCE
from jaxinv.simulate import tuning
from jaxinv.simulate.balanced import balanced_sums
from jaxinv.simulate.prepared import PreparedModel, as_agents

# Up to so many customers are thinned at random. It is a power of two, and a judgement: doubling it
# costs one more draw in every period, and makes only long queues more accurate.
GROUP = 32
UNUSED_KEY = np.zeros(2, np.uint32)  # required, but `balanced_sums` supplies the noise


def fitted_system(setting: Setting, pmf: Values, patience: Number) -> System:
    """Returns the system with this demand and patience.

    The patience is capped: at 1 waiting would be free, and holding no stock would seem best.
    """
    return setting.system(Demand(pmf), jnp.minimum(patience, MAX_ESTIMATED_PATIENCE))


class Averages(NamedTuple):
    """Simulated averages per period, each of shape `(models, policies)`."""

    profit: Array  # less the revenue that all demand would bring, so it is minus the cost
    sales: Array


def simulate_policies(
    key: Array,
    setting: Setting,
    models: tuple[Array, Array],
    parameters: Array,
    periods: int,
    paths: Array | int = 1,
    max_paths: int = 1,
) -> Averages:
    """Simulates every policy under every model, and returns the average profit and sales.

    Args:
        key: Two 32-bit words, which fix the draws.
        setting: The prices, the lead time and the family of policies.
        models: Pmfs of demand, of shape `(models, units)`, and patiences, of shape `(models,)`.
        parameters: `(policies, parameters)`, whole numbers that pick members of the family.
        periods: The periods to count on each path. `_run_lengths` may lengthen it.
        paths: The number of sample paths under each model. It may be traced.
        max_paths: A bound on `paths` that is known when compiling.

    Returns:
        The averages over the periods and the paths, each of shape `(models, policies)`.
    """
    pmfs, patiences = models
    model_count = len(pmfs)
    warmup, periods = _run_lengths(setting, periods)

    def run(index: Array) -> Averages:
        """Returns the sums of one path under one model, in that model's row."""
        path, row = lax.div(index, np.int32(model_count)), lax.rem(index, np.int32(model_count))
        system = fitted_system(setting, tuning.at(pmfs, row), tuning.at(patiences, row))
        model = _LearnersModel(system, warmup)
        agents, _ = as_agents(setting.policies.grid(parameters), model)
        # Each path has one balanced sequence of draws, of which each model counts one part.
        path_key = key ^ jnp.stack([path << 16, 0]).astype(np.uint32)
        first_draw, sequence_length = row * periods - warmup, model_count * periods
        prepared = PreparedModel.of(UNUSED_KEY, model)
        sums = balanced_sums(
            path_key, prepared, agents, first_draw, warmup + periods, sequence_length
        )
        in_row = np.arange(model_count, dtype=np.int32)[:, None] == row
        return Averages(*(jnp.where(in_row, sums[name][None], 0) for name in Averages._fields))

    sums = tuning.summed(model_count * paths, model_count * max_paths, run)
    return jax.tree.map(lambda total: total / jnp.float32(paths * periods), sums)


def _run_lengths(setting: Setting, periods: int) -> tuple[int, int]:
    """Returns the length of a path's warm-up, and the number of periods that count after it.

    The warm-up is 16 periods and three lead times. Balanced draws are like sampling without
    replacement: they shrink the variance of lead-time demand by its share of the sequence. So past
    a lead time of 7, the path grows in proportion. Orders in lots make cycles, and a path must hold
    several, so both lengths are then multiplied by 4 to 64. These numbers are judgements, which
    trade a review's time against its bias.
    """
    protection_interval, supplier = setting.lead_time + 1, setting.supplier
    factor = 1
    if supplier.has_order_cost or supplier.has_lots:
        largest_lot = max(setting.full_stock, supplier.pack, supplier.min_order)
        # A lot lasts about `largest_lot * protection_interval / s_max` periods.
        factor = min(max(largest_lot * protection_interval // (10 * setting.s_max), 4), 64)
    warmup = factor * (16 + 3 * setting.lead_time)
    return warmup, factor * periods * max(protection_interval, 8) // 8


class _LearnersModel(Model[State, Array]):
    """A fitted system as a learner simulates it.

    Policies do not see the backorders, since the learner will not either. Nothing is counted during
    the warm-up, and the counts are the two fields of `Averages`.
    """

    system: System
    warmup: int = static()

    def init(self) -> State:
        """Starts with nothing on hand, and with the mean demand in each slot of the pipeline."""
        mean_demand = jnp.int32(self.system.demand.mean)
        return State(0, 0, jnp.full(self.system.lead_time, mean_demand))

    def step(self, state: State, order: Array, chance: Chance) -> tuple[State, Counts]:
        next_state, counts = self.system.step(state, order, _ThinningByDraws(chance))
        net_counts = {**counts, "sales": counts["sales"] - counts["demand"]}
        totals = {
            "profit": profit_of_counts(self.system.prices(), net_counts),
            "sales": counts["sales"],
        }
        return next_state, {
            name: jnp.where(state.period < self.warmup, 0, total) for name, total in totals.items()
        }

    def prices(self) -> Figures:
        return {"profit": 1.0}

    def observe(self, state: State) -> State:
        return Shelf.of(state).as_state()


class _ThinningByDraws(Chance):
    """Does binomial thinning by draws from fixed distributions, which can be balanced.

    As in `simulate.noise`, there is a binomial draw for each of 1, 2, 4, ... customers, and the
    binary digits of `n` modulo `GROUP` choose which to add up. Of the other customers, the mean
    number stays. That leaves too little noise in long queues, but only poor policies have those.
    """

    def __init__(self, chance: Chance) -> None:
        self._chance = chance

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        return self._chance.draw(distribution, shape)

    def _thin(self, n: Array, p: Values) -> Array:
        group_sizes = 2 ** np.arange(GROUP.bit_length() - 1, dtype=np.int32)
        staying = np.arange(GROUP)[None]
        leaving = np.float32(np.maximum(group_sizes[:, None] - staying, 0))
        ways = np.float32(comb(group_sizes[:, None], staying))
        binomial_pmfs = ways * p ** np.float32(staying) * (1 - p) ** leaving  # (blocks, GROUP)
        draws = jnp.where(n & group_sizes != 0, self._chance.draw(binomial_pmfs), 0)
        in_whole_groups = n & -GROUP
        return draws.sum(dtype=np.int32) + jnp.int32(jnp.float32(in_whole_groups) * p + 0.5)
