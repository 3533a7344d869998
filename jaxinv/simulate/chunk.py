"""A tile through a chunk of periods: in the cheapest arithmetic that is exact, and unrolled."""

import functools
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxinv.model.checks import MAX_UNITS
from jaxinv.model.supplier import Supplier
from jaxinv.simulate import backend, noise
from jaxinv.simulate.narrow import SMALL_PARAMETER, SMALL_STOCK, narrowed, widened
from jaxinv.simulate.period import Counts, Now, Shop, Tally, period
from jaxinv.simulate.tile import Tile

BETWEEN_REVIEWS = 64  # periods at most, so that a loop of fixed length wastes few


class Style(NamedTuple):
    """How the loop is compiled. No style changes a result."""

    chunk: int  # periods whose noise is drawn at once; their sums must fit the unsigned type
    unroll: int
    native: bool = False  # as one routine; see `backend`
    adaptive: bool = False  # try few blocks, and run a chunk again if it needed more
    narrow: bool = False  # and try int16
    levels: int | None = None  # for a GPU: count so many blocks, and fix the length of each loop


class Chunk(NamedTuple):
    """Its noise, short of the blocks, which are drawn when their depth is known."""

    source: noise.Sampler
    where: noise.Where
    draws: noise.Draws
    supplier: Supplier
    first: Array  # the number of its first period, as agents see it
    periods: Array  # that count; noise may be drawn past them


class Stretch(NamedTuple):
    """A tile part of the way through a chunk."""

    shop: Shop
    tally: Tally

    @classmethod
    def opening(cls, shop: Shop, supplier: Supplier, dtype: DTypeLike = jnp.uint32) -> "Stretch":
        tally = Tally(*[jnp.zeros(shop.on_hand.shape, dtype)] * len(Tally._fields))
        return cls(shop, tally if supplier.charges else tally._replace(orders=None))


Body = Callable[[Array, Stretch], Stretch]  # runs the period at that place in its chunk


def run_chunk(
    style: Style, tile: Tile, shop: Shop, chunk: Chunk, depth: Array, narrow: bool = False
) -> Stretch:
    """With `depth` blocks, and in int16 if `narrow`. The tally shows whether those sufficed."""
    levels = noise.AT_ONCE if narrow else style.levels
    if style.narrow and not narrow:  # int32 is then the exception, and is compiled in short
        style = style._replace(unroll=1, narrow=False)
    blocks = noise.blocks(chunk.source, chunk.where, depth, levels or noise.BLOCKS)
    draws = chunk.draws._replace(blocks=blocks)
    if narrow:  # a demand that is cut here leaves too many unserved for the chunk to stand
        draws = draws._replace(demand=jnp.minimum(draws.demand, 4 * SMALL_STOCK)).in_int16()
        tile = tile._replace(agents=tile.agents.replace(varied=narrowed(tile.agents.varied)))
        shop = narrowed(shop._replace(memory=None))._replace(memory=shop.memory)

    def shops(shop: Shop, t: Array) -> tuple[Shop, Counts]:
        now = Now(chunk.first + t, None if levels else depth, chunk.supplier)
        return tile.map(period, shop, draws.at(t, tile.seeds), now)

    def one_period(t: Array, now: Stretch) -> Stretch:
        is_fenced = style.native and style.unroll > 1
        shop, counts = backend.unfused(shops, now.shop, t) if is_fenced else shops(now.shop, t)
        return Stretch(shop, now.tally.add(counts))

    now = Stretch.opening(shop, chunk.supplier, shop.on_hand.dtype)
    if tile.periods_to_review(shop) is None:
        shop, tally = _repeat(style, one_period, jnp.int32(0), chunk.periods, style.chunk, now)
    else:
        shop, tally = _with_reviews(style, tile, one_period, chunk.periods, now)
    tally = jax.tree.map(lambda x: jnp.uint32(jnp.uint16(x) if narrow else x), tally)
    return Stretch(widened(shop._replace(memory=None))._replace(memory=shop.memory), tally)


def _repeat(
    style: Style, body: Body, first: Array, last: Array, most: int, now: Stretch
) -> Stretch:
    """`fori_loop(first, last, body, now)`, unrolled, for `most` periods at most."""
    if style.levels is not None:  # a loop of unknown length would wait for the host at each trip
        # A test on one number would get a kernel of its own.
        lasts = lax.optimization_barrier(jnp.full(now.shop.on_hand.shape, last))

        def masked(i: Array, now: Stretch) -> Stretch:
            return jax.tree.map(partial(_where, first + i < lasts), body(first + i, now), now)

        return lax.fori_loop(np.int32(0), np.int32(most), masked, now, unroll=style.unroll)

    def several(i: Array, now: Stretch) -> Stretch:
        for k in range(style.unroll):
            now = body(first + i * style.unroll + k, now)
        return now

    groups = lax.div(last - first, jnp.int32(style.unroll))
    now = lax.fori_loop(jnp.int32(0), groups, several, now)
    if style.unroll == 1 or style.narrow:  # int16 is given whole groups only
        return now
    return lax.fori_loop(first + groups * style.unroll, last, body, now)


def _where(condition: Array, new: Array, old: Array) -> Array:
    return lax.select(jnp.broadcast_to(condition, new.shape), new, old)


def _with_reviews(style: Style, tile: Tile, body: Body, last: Array, now: Stretch) -> Stretch:
    """Run up to each review in turn, so that no period holds a branch."""

    def up_to_review(carry: tuple[Array, Stretch]) -> tuple[Array, Stretch]:
        first, now = carry
        wait = jnp.clip(tile.periods_to_review(now.shop), 1, BETWEEN_REVIEWS)  # type: ignore[arg-type]
        stop = jnp.minimum(first + wait, last)
        now = _repeat(style, body, first, stop, BETWEEN_REVIEWS, now)
        return stop, now._replace(shop=tile.reviewed(now.shop))

    return lax.while_loop(lambda carry: carry[0] < last, up_to_review, (jnp.int32(0), now))[1]


class Gear(NamedTuple):
    """What is hoped to do for the next chunk."""

    depth: Array
    narrow: Array

    @classmethod
    def first(cls, style: Style, tile: Tile, shop: Shop) -> "Gear":
        return cls(jnp.int32(2), _is_small(tile, Stretch.opening(shop, Supplier())) & style.narrow)


class _Attempt(NamedTuple):
    stands: Array
    gear: Gear
    result: Stretch


def run_adaptively(
    style: Style, tile: Tile, shop: Shop, chunk: Chunk, gear: Gear
) -> tuple[Stretch, Gear]:
    """Run a chunk in `gear`, and again in a higher one for as long as it overflows.

    The first quantity to leave the range is computed from ones within it, so the tally sees it.
    """

    def attempt(last: _Attempt) -> _Attempt:
        depth, narrow = last.gear.depth, last.gear.narrow & (last.gear.depth <= noise.AT_ONCE)
        narrow &= chunk.periods % style.unroll == 0
        run = partial(run_chunk, style, tile, shop, chunk, depth)
        result = lax.cond(narrow, partial(run, narrow=True), run) if style.narrow else run()
        most, is_small = result.tally.most_unserved.max(), _is_small(tile, result) & style.narrow
        stands = (noise.depth_for(most) <= depth) & (is_small | ~narrow)
        roomy = noise.depth_for(most + jnp.minimum(most, MAX_UNITS) // 4)  # so few run twice
        depth = jnp.where(stands, roomy, jnp.maximum(depth, roomy))
        return _Attempt(stands, Gear(depth, is_small & (stands | narrow)), result)

    untried = _Attempt(jnp.bool_(False), gear, Stretch.opening(shop, chunk.supplier))
    _, gear, result = lax.while_loop(lambda last: ~last.stands, attempt, untried)
    return result, gear


def _is_small(tile: Tile, now: Stretch) -> Array:
    """Whether all that int16 is trusted with has stayed, and is, within its bounds."""
    stocks = map(jnp.uint32, jax.tree.leaves(now.shop._replace(memory=None)))
    is_small = functools.reduce(operator.or_, stocks, now.tally.bits).max() <= SMALL_STOCK
    for x in tile.agents.varied:
        if x.dtype == jnp.int32:
            is_small &= jnp.uint32(x + SMALL_PARAMETER).max() <= 2 * SMALL_PARAMETER
    return is_small
