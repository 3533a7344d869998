"""A grid on one path of a model that is itself only an estimate, as a learner needs it.

It runs the engine's own `period`. Its noise is coarser, so that it compiles in a fraction of the
time: patience is cut to eight binary digits, and whole blocks of 32 unserved leave their mean.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.model import State, System
from jaxinv.model.supplier import Supplier
from jaxinv.model.system import cost_of
from jaxinv.policies.agent import Agent
from jaxinv.policies.grid import Grid
from jaxinv.simulate import backend, noise
from jaxinv.simulate.chunk import Stretch
from jaxinv.simulate.period import Now, Shop, period
from jaxinv.simulate.tile import Tile
from jaxinv.simulate.traits import traits_of

STINT = 32  # periods
DIGITS = 8


class _Draws(NamedTuple):
    demand: Array
    coins: Array
    patience: Array
    due: tuple[Array, ...]

    @classmethod
    def of(cls, key: Array, system: System, cumulative: Array, first: Array) -> "_Draws":
        streams, periods = np.indices((DIGITS + 1, STINT), np.uint32)
        *fair, words = noise.threefry(key, streams, periods + jnp.uint32(first))
        digits, coins = jnp.int32(system.patience * (2**DIGITS - 0.01)), jnp.zeros_like(words)
        for place, word in enumerate(fair):  # as in `noise.coins`
            coins = jnp.where((digits >> place) & 1 == 1, coins | word, coins & word)
        share = (jnp.float32(words >> 9) + 0.5) * (2.0**-23 * cumulative[-1])
        demand = jnp.int32(jnp.searchsorted(cumulative, share))
        due = noise.tosses(key, noise.Where.of(0, first, STINT), system.supplier)
        return cls(demand, jnp.int32(coins), jnp.full(STINT, system.patience), due)

    def stayers(self, depth: None, unserved: Array) -> Array:
        few = lax.population_count(self.coins & ~(-1 << (unserved & 31)))
        return few + jnp.int32(jnp.float32(unserved & ~31) * self.patience + 0.5)


def _stint(tile: Tile, shop: Shop, draws: _Draws, first: Array, supplier: Supplier) -> Stretch:
    def one_period(t: Array, now: Stretch) -> Stretch:
        draw = jax.tree.map(lambda x: noise.at(x, t), draws)
        given = now.shop, draw, Now(first + t, None, supplier)
        shop, counts = (
            backend.unfused(partial(tile.map, period), *given)
            if backend.takes_hints()
            else tile.map(period, *given)
        )
        return Stretch(shop, now.tally.add(counts))

    return lax.fori_loop(0, STINT, one_period, Stretch.opening(shop, supplier, jnp.int32))


def sketch(
    key: Array, system: System, supplier: Supplier, agents: Grid[Agent], periods: Array
) -> Array:
    """`(3, policies)`: profit less a constant, sales and stock, per period. `key` is two words."""
    tile, cumulative = Tile(agents, jnp.int32(0)), jnp.cumsum(system.demand.pmf)
    warmup = 3 * system.lead_time + jnp.int32(jnp.minimum(2 * system.time_scale, 1_000))
    skipped, counted = -(-warmup // STINT), -(-periods // STINT)

    def run(i: Array, now: tuple[Shop, Array]) -> tuple[Shop, Array]:
        draws = _Draws.of(key, system, cumulative, i * STINT)
        shop, tally = _stint(tile, now[0], draws, i * STINT, supplier)
        unsold = tally.unserved - tally.backorders + shop.backorders - now[0].backorders
        orders = zero if tally.orders is None else tally.orders
        added = jnp.stack(
            [zero + draws.demand.sum(), unsold, tally.on_hand, tally.backorders, orders]
        )
        return shop, now[1] + jnp.where(i < skipped, 0, jnp.float32(added))

    zero, flow = jnp.zeros(agents.count, jnp.int32), jnp.int32(system.demand.mean)
    is_plain = traits_of(agents, State.empty(system.lead_time)).plain
    shop = tile.open(
        jax.random.key(0), State(np.int32(0), np.int32(0), jnp.full(system.lead_time, flow))
    )
    start = shop, jnp.zeros((5, agents.count), jnp.float32)
    loop = partial(lax.fori_loop, jnp.int32(0), skipped + counted, run)
    sums = backend.native_if(is_plain, loop, start)[1]
    demand, unsold, on_hand, backorders, orders = sums / jnp.float32(counted * STINT)
    return jnp.stack(
        [-cost_of(system, unsold, on_hand, backorders, orders), demand - unsold, on_hand]
    )
