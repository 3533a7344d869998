"""Simulating systems that are themselves only estimates, inside a learner's review."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import comb

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Number, Values
from jaxinv.core.demand import Demand
from jaxinv.core.model import Counts, Figures, Model, priced
from jaxinv.core.pytree import static
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.setting import Setting
from jaxinv.models.backorder.state import Shelf
from jaxinv.models.backorder.system import MOST_PATIENT
from jaxinv.simulate import tuning
from jaxinv.simulate.balanced import balanced_sums
from jaxinv.simulate.job import Job, as_agents

GROUP = 32  # customers, a power of two; fewer are thinned at random
NO_KEY = np.zeros(2, np.uint32)  # for a job whose noise is given to it


def system_with(setting: Setting, pmf: Values, patience: Number) -> System:
    """The shop, were these its customers."""
    return setting.system(Demand(pmf), jnp.minimum(patience, MOST_PATIENT))


class Averages(NamedTuple):
    """Per period, each of shape `(systems, policies)`."""

    profit: Array  # less the revenue that all demand would bring
    sales: Array


def averages_under(
    key: Array,
    setting: Setting,
    customers: tuple[Array, Array],
    parameters: Array,
    periods: int,
    paths: tuple[Array | int, int] = (1, 1),
) -> Averages:
    """Run paths x systems x policies through the engine.

    The policies share their noise. The systems share a balanced sequence of draws on each path, so
    that the mean over them has far less noise than each has.

    Args:
        key: two words, which fix the draws.
        setting: the shop.
        customers: a stack of pmfs and one of patiences, which make a system each.
        parameters: a row for each policy of the setting's family.
        periods: counted on each path after a warm-up, unless the shop is slow to move.
        paths: of each system; and the most that this can be.
    """
    (pmfs, patiences), systems = customers, len(customers[0])
    warmup, periods = _lengths(setting, periods)

    def on_one_path(i: Array) -> Averages:
        path, own = lax.div(i, np.int32(systems)), lax.rem(i, np.int32(systems))
        system = system_with(setting, tuning.at(pmfs, own), tuning.at(patiences, own))
        model = _Fitted(system, warmup)
        agents, _ = as_agents(setting.policies.grid(parameters), model)
        part = own * periods - warmup, warmup + periods, systems * periods
        sums = balanced_sums(
            key ^ jnp.stack([path << 16, 0]).astype(np.uint32), Job.of(NO_KEY, model), agents, *part
        )
        is_its_row = np.arange(systems, dtype=np.int32)[:, None] == own
        return Averages(*(jnp.where(is_its_row, sums[x][None], 0) for x in Averages._fields))

    sums = tuning.summed(systems * paths[0], systems * paths[1], on_one_path)
    return jax.tree.map(lambda x: x / jnp.float32(paths[0] * periods), sums)


def _lengths(setting: Setting, periods: int) -> tuple[int, int]:
    """Of the warm-up and of the rest, in periods.

    Balanced draws narrow the demand of a lead time by its share of their sequence, so long lead
    times need long paths. Orders in lots make cycles, of which a path must hold several.
    """
    covered, supplier = setting.lead_time + 1, setting.supplier
    stretch = 1
    if supplier.charges or supplier.has_lots:
        lot = max(setting.full_stock, supplier.pack, supplier.min_order)
        stretch = min(max(lot * covered // (10 * setting.s_max), 4), 64)
    return stretch * (13 + 3 * covered), stretch * periods * max(covered, 8) // 8


class _MeanOfGroups(Chance):
    """Of each whole `GROUP` of units the mean number is kept; the rest are thinned at random.

    That takes a binomial draw for each of 1, 2, 4, ... units, and draws can be balanced. It leaves
    too little noise in long queues, which only poor policies have.
    """

    def __init__(self, chance: Chance) -> None:
        self._chance = chance

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        return self._chance.draw(distribution, shape)

    def _thin(self, n: Array, p: Values) -> Array:
        sizes, kept = 2 ** np.arange(GROUP.bit_length() - 1, dtype=np.int32), np.arange(GROUP)[None]
        dropped = np.float32(np.maximum(sizes[:, None] - kept, 0))
        masses = np.float32(comb(sizes[:, None], kept)) * p ** np.float32(kept) * (1 - p) ** dropped
        of_the_rest = jnp.where(n & sizes != 0, self._chance.draw(masses), 0).sum(dtype=np.int32)
        return of_the_rest + jnp.int32(jnp.float32(n & -GROUP) * p + 0.5)


class _Fitted(Model[State, Array]):
    """The system, with the queue hidden from policies, and nothing counted during a warm-up."""

    system: System
    warmup: int = static()

    def init(self) -> State:
        """An empty shelf, and a pipeline that holds the mean demand."""
        flow = jnp.int32(self.system.demand.mean)
        return State(0, 0, jnp.full(self.system.lead_time, flow))

    def step(self, state: State, order: Array, chance: Chance) -> tuple[State, Counts]:
        after, counts = self.system.step(state, order, _MeanOfGroups(chance))
        # Less the revenue from all demand, which keeps the digits in which policies differ.
        unsold = {"sales": counts["sales"] - counts["demand"]}
        kept = {
            "profit": priced(self.system.prices(), {**counts, **unsold}),
            "sales": counts["sales"],
        }
        return after, {k: jnp.where(state.period < self.warmup, 0, x) for k, x in kept.items()}

    def prices(self) -> Figures:
        return {"profit": 1.0}

    def observe(self, state: State) -> State:
        return Shelf.of(state).as_state()
