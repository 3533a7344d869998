"""Simulating systems that are themselves only estimates, inside a learner's review.

A review can afford some hundreds of periods, and the noise of so few would swamp the data. So the
draws are balanced (descriptive sampling; Saliby, 1990): together, the systems meet each quantile
of demand exactly once, in an order that has no autocorrelation.
"""

import functools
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
from jaxinv.fit.shape import dot, support
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.setting import Setting
from jaxinv.models.backorder.state import Shelf
from jaxinv.models.backorder.system import MOST_PATIENT
from jaxinv.simulate import tables, tuning
from jaxinv.simulate.hashing import subkeys
from jaxinv.simulate.job import Job, as_agents
from jaxinv.simulate.paths import run_paths, schedules_for
from jaxinv.simulate.period import Period

GROUP = 32  # customers; of each whole group the mean number stays, and of the rest a random one
BLOCKS = 1, 2, 4, 8, 16  # that make up any such rest
SEQUENCES = 64  # of balanced draws. Each can start anywhere, so they are seldom met twice
FOR_LOTS = 4  # times as long a path: orders in lots make cycles, and policies fall out of step


def system_with(setting: Setting, pmf: Array, patience: Array) -> System:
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
    rounds: tuple[Number, int] = (1, 1),
) -> Averages:
    """Run paths x systems x policies through the engine. The policies share their noise.

    Args:
        key: fixes the draws.
        setting: the shop.
        customers: a stack of pmfs and one of patiences, which make a system each.
        parameters: a row for each policy of the setting's family.
        periods: counted on each path, after a warm-up.
        rounds: the paths of each system; and the most that they can be, if that is traced.
    """
    (pmfs, patiences), (paths, most_paths) = customers, rounds
    count, patiences = len(patiences), jnp.minimum(patiences, MOST_PATIENT)
    stretch = FOR_LOTS if setting.supplier.charges or setting.supplier.has_lots else 1
    periods, warmup = stretch * periods, stretch * (16 + 3 * setting.lead_time)
    demands, flows = tables.cumulative_weights(pmfs), jnp.int32(dot(pmfs, support(pmfs[0])))
    stayers = tables.cumulative_weights(jax.vmap(_binomials)(patiences))
    chosen = subkeys(key, most_paths * (1 + len(BLOCKS)) // 2).reshape(most_paths, -1, 1)
    blocks = np.arange(len(BLOCKS), dtype=np.int32)[:, None]

    def on_one_path(i: Array) -> Averages:
        path, own = lax.div(i, np.int32(count)), lax.rem(i, np.int32(count))
        times = own * periods + np.arange(-warmup, periods, dtype=np.int32)
        words = _balanced_words(chosen[path], times, count * periods)
        kept = tables.invert(stayers, own * len(BLOCKS) + blocks, words[1:])
        draws = jnp.vstack([tables.invert(demands, own, words[0]), kept])
        system = system_with(setting, pmfs[own], patiences[own])
        model = _Replayed(system, flows[own], draws.T, warmup)
        sums = _sums(chosen[path, :2, 0] + jnp.uint32(own), model, setting, parameters)
        is_its_row = np.arange(count, dtype=np.int32)[:, None] == own
        return Averages(*(jnp.where(is_its_row, sums[x][0].T, 0) for x in Averages._fields))

    sums = tuning.summed(count * paths, count * most_paths, on_one_path)
    return jax.tree.map(lambda x: x / jnp.float32(paths * periods), sums)


def _binomials(patience: Array) -> Array:
    """`[block, k]`: the probability that `k` customers of a block stay."""
    sizes, stayers = np.meshgrid(BLOCKS, np.arange(GROUP), indexing="ij")
    ways, leavers = np.float32(comb(sizes, stayers)), np.float32(np.maximum(sizes - stayers, 0))
    return ways * patience ** np.float32(stayers) * (1 - patience) ** leavers


@functools.lru_cache(16)
def _white_orders(length: int) -> np.ndarray:
    """Orders of the numbers below `length`: the ranks of noise whose spectrum is exactly flat."""
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (SEQUENCES, length // 2 + 1))
    return np.fft.irfft(np.exp(1j * phases), length).argsort().argsort().astype(np.int32)


def _balanced_words(chosen: Array, times: Array, length: int) -> Array:
    """Uniform words, of which any `length` in a row fall one into each of so many equal parts.

    Each random word `chosen` picks an order of the parts, where in it time 0 is, and the place
    within every part.
    """
    width = np.uint32(2**32 // length)
    places = (jnp.int32(chosen >> 8) + times[None]) % length
    parts = jnp.asarray(_white_orders(length))[jnp.int32(chosen % SEQUENCES), places]
    return jnp.uint32(parts) * width + chosen // np.uint32(length + 1)


class _Drawn(Chance):
    """Gives demand and thinning from one period's draws, and leaves all else to a real chance."""

    def __init__(self, draws: Array, demand: Demand, chance: Chance) -> None:
        self._draws, self._demand, self._chance = draws, demand, chance

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        is_demand = distribution is self._demand
        return self._draws[0] if is_demand else self._chance.draw(distribution, shape)

    def _thin(self, n: Array, p: Values) -> Array:
        pairs = zip(BLOCKS, self._draws[1:], strict=True)
        of_the_rest = sum(jnp.where(n & size != 0, kept, 0) for size, kept in pairs)
        return of_the_rest + jnp.int32(jnp.float32(n & -GROUP) * p + 0.5)


class _Replayed(Model[State, Array]):
    """The system on given draws. Policies see no queue, and the warm-up counts for nothing."""

    system: System
    flow: Array  # each order that is on its way at the start
    draws: Array  # a row for each period
    warmup: int = static()

    def init(self) -> State:
        return State(0, 0, jnp.full(self.system.lead_time, self.flow))

    def step(self, state: State, order: Array, chance: Chance) -> tuple[State, Counts]:
        shop, draws = self.system, tuning.at(self.draws, state.period)
        after, counts = shop.step(state, order, _Drawn(draws, shop.demand, chance))
        # Less the revenue from all demand, which keeps the digits in which policies differ.
        profit = priced(shop.prices(), {**counts, "sales": counts["sales"] - counts["demand"]})
        kept = {"profit": profit, "sales": counts["sales"]}
        return after, {k: jnp.where(state.period < self.warmup, 0, x) for k, x in kept.items()}

    def prices(self) -> Figures:
        return {"profit": 1.0}

    def observe(self, state: State) -> State:
        return Shelf.of(state).as_state()


def _sums(key: Values, model: _Replayed, setting: Setting, parameters: Array) -> Counts:
    key = key if setting.lead_pmf else np.zeros(2, np.uint32)  # known, if nothing is drawn from it
    job, (agents, _) = Job.of(key, model), as_agents(setting.policies.grid(parameters), model)
    period, edges = Period(job.outline), np.array([0, len(model.draws)], np.int32)
    ladder = schedules_for(job, period, agents, 1, edges, is_brief=True)
    return run_paths(job, period, agents, 1, edges, ladder).counts
