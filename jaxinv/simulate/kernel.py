"""The one loop: a tile runs through time, chunk by chunk, and keeps exact sums."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.model import State, System
from jaxinv.model.checks import MAX_PERIODS, MAX_UNITS, Number, Values, array_module, is_within
from jaxinv.simulate import backend, noise
from jaxinv.simulate.chunk import Chunk, Gear, Style, run_adaptively, run_chunk
from jaxinv.simulate.period import Shop, member
from jaxinv.simulate.tile import Tile

LIMB = 24  # bits in the low part of an exact sum


class Job(NamedTuple):
    """What all tiles share. Periods are summed in segments, between consecutive `edges`."""

    source: noise.Sampler
    start: State
    edges: Array
    depth: Array  # of blocks that is sure to do
    demands: Values | None  # each replaces the random one, unless it is negative

    @classmethod
    def of(
        cls, key: Array, system: System, start: State, ends: Values, demands: Values | None = None
    ) -> "Job":
        """For a `single()` system, and the `ends` of the segments."""
        pmf, xp = system.demand.pmf, array_module(system.demand, demands)
        most = xp.where(pmf > 0, np.arange(len(pmf), dtype=np.int32), 0).max()
        most = most if demands is None else xp.maximum(most, demands.max())
        depth = noise.sure_depth(system.patience, most, start.backorders, ends[-1])
        edges = array_module(ends).append(np.int32(0), ends).astype(np.int32)
        return cls(noise.sampler(key, pmf, system.patience), start, edges, depth, demands)

    def faults(self, tile: Tile) -> Array:
        """-1 for each shop that a traced input makes invalid, and else 0."""
        is_valid = tile.map(lambda x, *_: member(x)._fields_are_valid(), None, tile.seeds, None)
        counts = *jax.tree.leaves(self.start), tile.seeds
        is_valid &= is_within(*((x, 0, MAX_PERIODS) for x in counts))
        return jnp.int32(is_valid) - 1

    def draw(self, where: noise.Where) -> tuple[Array, Array]:
        """Demands and coins."""
        demands = noise.demands(self.source, where)
        if self.demands is not None:
            given = jnp.take(self.demands, jnp.int32(where.periods), mode="clip")
            demands = jnp.where(given < 0, demands, given)
        return demands, noise.coins(self.source, where)


class Totals(NamedTuple):
    """Sums over periods, and how much the queue and the stock grew in them."""

    demand: Array
    on_hand: Array
    backorders: Array
    lost: Array
    overshoot: Array
    queue_growth: Array
    stock_growth: Array


class Run(NamedTuple):
    """A tile part of the way through its job."""

    time: Array
    shop: Shop
    gear: Gear
    high: Array  # the present segment's `Totals`, stacked, and exact in two limbs
    low: Array
    totals: Array  # those of each segment, rounded once
    bits: Array  # as in `Tally`, of all periods so far, and of the unserved too


def begin(style: Style, job: Job, tile: Tile) -> Run:
    shop = tile.open(job.source.agents, job.start)
    zero = jnp.zeros((len(Totals._fields), *shop.on_hand.shape), jnp.int32)
    totals = jnp.zeros((len(job.edges) - 1, *zero.shape), jnp.float32)
    gear = Gear.first(style, tile, shop)
    return Run(jnp.int32(0), shop, gear, zero, zero, totals, job.faults(tile))


def advance(style: Style, job: Job, tile: Tile, run: Run, chunks: Number) -> Run:
    """Run so many more chunks. One that meets an edge is cut short."""

    def loop(job: Job, tile: Tile, run: Run, chunks: Number) -> Run:
        return lax.fori_loop(jnp.int32(0), chunks, lambda _, x: _next(style, job, tile, x), run)

    arguments = job, tile, run, chunks
    return backend.native(loop, *arguments) if style.native else loop(*arguments)


def _next(style: Style, job: Job, tile: Tile, run: Run) -> Run:
    """Draw a chunk's noise, run its periods, and add them to their segment."""
    segment = (job.edges[1:-1] <= run.time).sum(dtype=jnp.int32)
    end = jnp.minimum(noise.at(job.edges, segment + 1), run.time + style.chunk)
    where = noise.Where.of(tile.seeds, run.time, style.chunk)
    chunk = Chunk(job.source, where, *job.draw(where), job.start.period + run.time, end - run.time)

    if style.adaptive:
        (shop, tally), gear = run_adaptively(style, tile, run.shop, chunk, run.gear)
        bits = tally.bits | tally.most_unserved
    else:
        (shop, tally), gear = run_chunk(style, tile, run.shop, chunk, job.depth), run.gear
        is_too_long = noise.depth_for(tally.most_unserved) > job.depth
        bits = tally.bits | jnp.where(is_too_long, MAX_UNITS + 1, tally.most_unserved)

    demands = jnp.where(where.periods < jnp.uint32(end), chunk.demands, 0)
    added = Totals(
        demand=demands.reshape(-1, *tile.seeds.shape).sum(0, dtype=jnp.int32),
        on_hand=tally.on_hand,
        backorders=tally.backorders,
        lost=tally.unserved - tally.backorders,
        overshoot=tally.overshoot,
        queue_growth=shop.backorders - run.shop.backorders,
        stock_growth=shop.on_hand - run.shop.on_hand,
    )
    goes_on = jnp.int32(run.time > noise.at(job.edges, segment))
    high, low = _add_exactly(goes_on * run.high, goes_on * run.low, added)
    rounded = jnp.float32(high) * 2.0**LIMB + jnp.float32(low)
    totals = lax.dynamic_update_index_in_dim(run.totals, rounded, segment, 0)
    return Run(end, shop, gear, high, low, totals, run.bits | jnp.int32(bits))


def _add_exactly(high: Array, low: Array, added: Totals) -> tuple[Array, Array]:
    terms = [jnp.broadcast_to(x, high.shape[1:]) for x in added]
    low += jnp.stack([jnp.int32(x & (2**LIMB - 1)) for x in terms])
    high += jnp.stack([jnp.int32(x >> LIMB) for x in terms]) + (low >> LIMB)
    return high, low & (2**LIMB - 1)
