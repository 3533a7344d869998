"""The one loop: a tile runs through time, chunk by chunk, and keeps exact sums."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxinv.model.checks import MAX_UNITS, Number
from jaxinv.simulate import backend, noise
from jaxinv.simulate.chunk import Chunk, Gear, Style, run_adaptively, run_chunk
from jaxinv.simulate.job import Job, Weather
from jaxinv.simulate.period import Shop
from jaxinv.simulate.tile import Tile

LIMB = 24  # bits in the low part of an exact sum


class Totals(NamedTuple):
    """Sums over periods, and how much the queue and the stock grew in them."""

    demand: Array
    on_hand: Array
    backorders: Array
    lost: Array
    overshoot: Array
    queue_growth: Array
    stock_growth: Array
    delayed: Array  # as in `Tally`
    stockouts: Array
    orders: Array


class Run(NamedTuple):
    """A tile part of the way through its job."""

    time: Array
    shop: Shop
    gear: Gear
    high: Array  # the present segment's `Totals`, stacked, and exact in two limbs
    low: Array
    totals: Array  # those of each segment, rounded once
    bits: Array  # as in `Tally`, of all periods so far, and of the unserved too
    weather: Weather


def begin(style: Style, job: Job, tile: Tile) -> Run:
    shop = tile.open(job.source.agents, job.start)
    zero = jnp.zeros((len(Totals._fields), *shop.on_hand.shape), jnp.int32)
    totals = jnp.zeros((len(job.edges) - 1, *zero.shape), jnp.float32)
    gear = Gear.first(style, tile, shop)
    return Run(
        jnp.int32(0),
        shop,
        gear,
        zero,
        zero,
        totals,
        job.faults(tile),
        job.first_weather(tile.seeds),
    )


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
    draws, weather = job.draw(where, run.weather, end)
    chunk = Chunk(
        job.source, where, draws, job.supplier, job.start.period + run.time, end - run.time
    )

    if style.adaptive:
        (shop, tally), gear = run_adaptively(style, tile, run.shop, chunk, run.gear)
        bits = tally.bits | tally.most_unserved
    else:
        (shop, tally), gear = run_chunk(style, tile, run.shop, chunk, job.depth), run.gear
        is_too_long = noise.depth_for(tally.most_unserved) > job.depth
        bits = tally.bits | jnp.where(is_too_long, MAX_UNITS + 1, tally.most_unserved)

    demands = jnp.where(where.periods < jnp.uint32(end), draws.demand, 0).reshape(
        -1, *tile.seeds.shape
    )
    if job.process is not None:
        bits |= jnp.broadcast_to(jnp.uint32(demands.min(0).clip(max=0)), bits.shape)
    added = Totals(
        demand=demands.sum(0, dtype=jnp.int32),
        on_hand=tally.on_hand,
        backorders=tally.backorders,
        lost=tally.unserved - tally.backorders,
        overshoot=tally.overshoot,
        queue_growth=shop.backorders - run.shop.backorders,
        stock_growth=shop.on_hand - run.shop.on_hand,
        delayed=tally.delayed,
        stockouts=tally.stockouts,
        orders=jnp.int32(0) if tally.orders is None else tally.orders,
    )
    goes_on = jnp.int32(run.time > noise.at(job.edges, segment))
    high, low = _add_exactly(goes_on * run.high, goes_on * run.low, added)
    rounded = jnp.float32(high) * 2.0**LIMB + jnp.float32(low)
    totals = lax.dynamic_update_index_in_dim(run.totals, rounded, segment, 0)
    return Run(end, shop, gear, high, low, totals, run.bits | jnp.int32(bits), weather)


def _add_exactly(high: Array, low: Array, added: Totals) -> tuple[Array, Array]:
    terms = [jnp.broadcast_to(x, high.shape[1:]) for x in added]
    low += jnp.stack([jnp.int32(x & (2**LIMB - 1)) for x in terms])
    high += jnp.stack([jnp.int32(x >> LIMB) for x in terms]) + (low >> LIMB)
    return high, low & (2**LIMB - 1)
