"""The random numbers of a sample path: demands, and the coins of the unserved customers.

Noise is a pure function of (key, seed, period). A path therefore does not depend on the policies
that run on it, on the tiling, or on the devices.

Of `u` unserved customers, those who stay are Binomial(u, patience) for every `u` at once. Write
`u` in binary. The low five bits count the set bits among that many of 32 coins, packed in a
word. Each higher bit stands for a block of 32, 64, 128, ... customers, whose stayers are one
binomial draw. Blocks are drawn only as deep as the longest queue needs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.model.checks import MAX_SEEDS, MAX_UNITS, Number, array_module
from jaxinv.model.supplier import Supplier
from jaxinv.simulate import backend

T = TypeVar("T")
WORD_BITS = 5
BLOCKS = MAX_UNITS.bit_length() - WORD_BITS
TABLES = 10  # blocks past 32 * 2^9 customers are sums of draws of that size
TABLE_SIZE = 1024  # 8 standard deviations on each side of the largest block's mode
SHORT_TABLE = 128
AT_ONCE = 3  # blocks that a period always counts; a loop adds any more, in fives
_DEMAND, _COINS, _BLOCKS, _DUE = 0, 1, 32, 2048  # first stream of each
_LEVEL_OF_DRAW = np.array(
    [level for level in range(BLOCKS) for _ in range(2 ** max(level + 1 - TABLES, 0))], np.int32
)
_DRAWS_TO_DEPTH = np.searchsorted(_LEVEL_OF_DRAW, range(BLOCKS + 1)).astype(np.int32)


class Inverse(NamedTuple):
    """A distribution to sample by inversion."""

    cumulative: Array  # weights, in units of 2^-32
    first: Array  # the first entry with any weight
    spread: Array  # from there to the last
    offset: Array  # the value of entry 0


class Sampler(NamedTuple):
    """What it takes to draw a system's noise."""

    key: Array  # two words, for the hash
    agents: Array  # the key of their own choices
    demand: Inverse  # with a first axis, if there is a season
    patience: Array  # in units of 2^-31
    stayers: Inverse  # among 32, 64, ...: TABLES of them


class Where(NamedTuple):
    """Some periods of some sample paths. Their noise is flat, with the paths running fastest."""

    seeds: Array
    periods: Array

    @classmethod
    def of(cls, seeds: Number, first: Number, count: int) -> "Where":
        periods = jnp.uint32(first) + jnp.arange(count, dtype=jnp.uint32)
        seeds = jnp.uint32(seeds).ravel()
        return cls(jnp.tile(seeds, count), jnp.repeat(periods, len(seeds)))


class Halves(NamedTuple):
    """A word of coins, for arithmetic in 16 bits."""

    first: Array
    later: Array
    first_stayers: Array


class Draws(NamedTuple):
    """Noise as the hot loop takes it."""

    demand: Array
    coins: Array | Halves
    blocks: Array  # with the levels on an axis in front
    due: tuple[Array, ...] = ()  # a toss for each of `Supplier.chances`

    def at(self, t: Array, seeds: Array) -> "Draws":
        """Those of one period, shaped like `seeds`."""

        def row(x: Array) -> Array:
            x = lax.dynamic_slice_in_dim(x, first, seeds.size, -1, allow_negative_indices=False)
            return x.reshape(x.shape[:-1] + seeds.shape)

        first = t * seeds.size
        return jax.tree.map(row, self)

    def in_int16(self) -> "Draws":
        word = cast(Array, self.coins)
        coins = word & 0xFFFF, word >> 16
        halves = Halves(*coins, lax.population_count(coins[0]))
        return jax.tree.map(jnp.int16, self._replace(coins=halves, due=()))._replace(due=self.due)

    def stayers(self, depth: Array | None, unserved: Array) -> Array:
        """How many stay in one period; right below `32 * 2^depth` unserved.

        With no `depth`, all the blocks count, and there is no loop.
        """
        if isinstance(self.coins, Halves):
            is_later = unserved & 16 != 0
            coins = jnp.where(is_later, self.coins.later, self.coins.first)
            count = lax.population_count(coins & ((1 << (unserved & 15)) - 1))
            count += jnp.where(is_later, self.coins.first_stayers, 0)
        else:
            count = lax.population_count(self.coins & ~(-1 << (unserved & 31)))

        def add(first: int | Array, levels: int, count: Array) -> Array:
            for level in (first + i for i in range(levels)):
                count += jnp.where(unserved & (32 << level) != 0, at(self.blocks, level), 0)
            return count

        if depth is None:
            return add(0, len(self.blocks), count)
        fives = lax.div(depth - AT_ONCE + 4, jnp.int32(5))
        return lax.fori_loop(
            jnp.int32(0), fives, lambda i, x: add(AT_ONCE + 5 * i, 5, x), add(0, AT_ONCE, count)
        )


@backend.compiled
def sampler(key: Array, pmf: Array, patience: Number) -> Sampler:
    pmf, patience = lax.stop_gradient((pmf, patience))
    sizes = 32 * 2 ** jnp.arange(TABLES, dtype=jnp.float32)
    return Sampler(
        jax.random.bits(key, (2,), jnp.uint32),
        jax.random.fold_in(key, 1),
        (jax.vmap(_table, (None, 0)) if pmf.ndim > 1 else _table)(jnp.int32(0), pmf),
        jnp.round(patience * 2.0**31).astype(jnp.uint32),
        jax.vmap(lambda n: _table(*_binomial_masses(n, patience)))(sizes),
    )


def _binomial_masses(n: Array, p: Number) -> tuple[Array, Array]:
    """Binomial(n, p) in a window around its mode, as products of ratios from the mode outward."""
    mode = jnp.minimum(jnp.floor((n + 1) * p), n)
    up = mode + jnp.arange(TABLE_SIZE // 2, dtype=jnp.float32)
    down = mode - jnp.arange(TABLE_SIZE // 2, dtype=jnp.float32)
    rising = jnp.where(up < n, (n - up) * p / ((up + 1) * (1 - p)), 0)
    falling = jnp.where(down > 0, down * (1 - p) / ((n - down + 1) * p), 0)
    above, below = _running(jnp.multiply, 1, jnp.stack([rising, falling]))
    masses = jnp.concatenate([below[-2::-1], jnp.ones(1, jnp.float32), above])
    return mode.astype(jnp.int32) - (TABLE_SIZE // 2 - 1), masses


def _running(combine: Callable[[Array, Array], Array], neutral: int, x: Array) -> Array:
    """Running sums or products along the last axis, by doubling, which compiles faster."""
    size = x.shape[-1]

    def double(step: Array, x: Array) -> Array:
        padded = jnp.concatenate([jnp.full_like(x, neutral), x], -1)
        return combine(x, lax.dynamic_slice_in_dim(padded, size - (1 << step), size, -1))

    return lax.fori_loop(jnp.int32(0), jnp.int32((size - 1).bit_length()), double, x)


def _table(offset: Array, masses: Array) -> Inverse:
    """Summed as integers, so that small masses in the tail keep their weight."""
    weights = jnp.round(masses / masses.sum() * 2.0**31 * 2).astype(jnp.uint32)
    largest = jnp.arange(len(masses), dtype=jnp.int32) == jnp.argmax(masses).astype(jnp.int32)
    rest = jnp.where(largest, 0, weights)
    weights = jnp.where(largest, ~rest.sum(dtype=jnp.uint32), rest)  # in all, 2^32 - 1
    cumulative = _running(jnp.add, 0, weights)
    first = (cumulative == 0).sum(dtype=jnp.int32)
    return Inverse(cumulative, first, (~cumulative != 0).sum(dtype=jnp.int32) - first, offset)


def _repeat(first: Number, last: Number, most: int, body: Callable[[Array, T], T], x: T) -> T:
    """`fori_loop`, for a `body` that would change nothing from 0 to `first` or `last` to `most`.

    A CPU skips those steps. A GPU runs them all, in one kernel and with no wait for the host.
    """
    if backend.on_cpu():
        return lax.fori_loop(jnp.int32(first), jnp.int32(last), body, x)
    return lax.fori_loop(0, most, lambda i, x: body(jnp.int32(i), x), x, unroll=True)


def _invert(table: Inverse, words: Array) -> Array:
    """Inverse-CDF sampling: count the entries that lie below each word."""
    (cumulative, least, spread, offset), words = table, jnp.maximum(words, 1)
    # A look-up costs as much as many comparisons, so a CPU bisects only if the table is long.
    steps = 32 - lax.clz(spread)
    steps = jnp.where(backend.on_cpu() & (spread <= SHORT_TABLE), 0, steps)

    def halve(step: Array, found: Array) -> Array:
        half = (1 << steps) >> (step + 1)
        edge = cumulative.at[found + half - 1].get(mode="clip", wrap_negative_indices=False)
        return jnp.where(words > edge, found + half, found)

    def count_eight(i: Array, found: Array) -> Array:
        return found + sum(jnp.int32(words > at(cumulative, least + 8 * i + j)) for j in range(8))

    found = _repeat(
        0, steps, (len(cumulative) - 1).bit_length(), halve, jnp.full(words.shape, least)
    )
    return offset + _repeat(0, jnp.where(steps == 0, (spread + 7) >> 3, 0), 0, count_eight, found)


@jax.jit
def threefry(key: Array, x: Array, y: Array) -> Array:
    """Threefry-2x32 (Salmon et al., 2011), the hash behind `jax.random.bits`, of a counter.

    Called directly it fuses into one vector loop, and needs no key per seed or period.
    """
    schedule = key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA)
    x, y = jnp.broadcast_arrays(x + schedule[0], y + schedule[1])
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ ((y << turn) | (y >> (32 - turn)))
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + group)
    return x ^ y


def _words(source: Sampler, where: Where, stream: Number) -> Array:
    """Random 32-bit words. Seeds take 20 bits of the counter, streams 12."""
    return threefry(source.key, where.seeds + jnp.uint32(stream) * MAX_SEEDS, where.periods)


def demands(source: Sampler, where: Where, first: Number = 0) -> Array:
    """`first` is the number that a season gives to period 0 of the noise."""
    words, table = _words(source, where, _DEMAND), source.demand.cumulative
    if table.ndim == 1:
        return _invert(source.demand, words)
    row = (jnp.int32(where.periods) + jnp.int32(first)) % len(table) * table.shape[1]
    words, found = jnp.maximum(words, 1), row
    for step in range(1, table.shape[1].bit_length()):  # its length is a power of two
        half = table.shape[1] >> step
        edge = table.ravel().at[found + half - 1].get(mode="clip", wrap_negative_indices=False)
        found = jnp.where(words > edge, found + half, found)
    return found - row


def tosses(key: Array, where: Where, supplier: Supplier) -> tuple[Array, ...]:
    """Whether an order of each age comes. A fresh toss each period needs no memory of the order."""
    if not len(chances := supplier.chances):
        return ()
    streams = (_DUE + np.arange(len(chances), dtype=np.uint32)) * np.uint32(MAX_SEEDS)
    words = threefry(key, where.seeds[None] + streams[:, None], where.periods[None])
    return tuple(words < (chances * 2**32).astype(np.uint32)[:, None])


def coins(source: Sampler, where: Where) -> Array:
    """Words, each bit of which is set with probability `patience`.

    Going up the binary digits of the patience, a 1 ORs in a fair word and a 0 ANDs one in, which
    takes a probability `x` to `(digit + x) / 2`. Trailing zeros cost nothing.
    """
    patience = source.patience
    if not backend.on_cpu():  # one hash over all the places compiles in a tenth of the time
        places = jnp.arange(31, dtype=jnp.int32)
        drawn = lax.optimization_barrier(jax.vmap(partial(_words, source, where))(_COINS + places))

    def add_digit(place: Array, word: Array) -> Array:
        fair = _words(source, where, _COINS + place) if backend.on_cpu() else at(drawn, place)
        return jnp.where((patience >> jnp.uint32(place)) & 1 == 1, word | fair, word & fair)

    trailing_zeros = lax.population_count(~patience & (patience - 1))
    word = _repeat(trailing_zeros, 31, 31, add_digit, jnp.zeros_like(where.seeds))
    return jnp.int32(word | -(patience >> 31))  # all are set at patience 1


def blocks(source: Sampler, where: Where, depth: Number, levels: int = BLOCKS) -> Array:
    """Stayers among 32, 64, ... customers, on a first axis of `levels`; `depth` are drawn."""
    level_of = jnp.asarray(_LEVEL_OF_DRAW)

    def one_draw(draw: Array) -> Array:
        table = jnp.minimum(at(level_of, draw), TABLES - 1)
        words = _words(source, where, _BLOCKS + draw)
        return _invert(Inverse(*(at(x, table) for x in source.stayers)), words)

    def add_draw(draw: Array, drawn: Array) -> Array:
        level = at(level_of, draw)
        total = at(drawn, level) + one_draw(draw)
        return lax.dynamic_update_index_in_dim(drawn, total, level, 0, allow_negative_indices=False)

    if not backend.on_cpu() and levels <= TABLES:
        return jax.vmap(one_draw)(jnp.arange(levels, dtype=jnp.int32))
    shape = (levels, len(where.seeds))
    everyone = 32 << lax.broadcasted_iota(jnp.int32, shape, 0)
    is_random = source.patience << 1 != 0  # neither 0 nor 1
    draws = jnp.where(is_random, at(jnp.asarray(_DRAWS_TO_DEPTH), depth), 0)
    certain = jnp.where(source.patience >> 31 == 1, everyone, 0)
    return lax.fori_loop(jnp.int32(0), draws, add_draw, certain)


def depth_for(unserved: Array) -> Array:
    """How many blocks it takes to count the stayers among so many."""
    return jnp.minimum(32 - WORD_BITS - lax.clz(unserved).astype(jnp.int32), BLOCKS).clip(0)


def sure_depth(patience: Number, most_demand: Number, queue: Number, periods: Number) -> Array:
    """Enough blocks for a shop that never stocks anything, and always meets its `most_demand`.

    The coins pass this bound with a chance below 1e-20 a period.
    """
    xp = array_module(patience, most_demand, queue, periods)
    patience, most_demand, queue, periods = map(xp.float32, (patience, most_demand, queue, periods))
    usual = queue + most_demand * xp.minimum(1 / xp.maximum(1 - patience, 1e-9), periods)
    bits = xp.ceil(xp.log2(usual + 10 * xp.sqrt(usual) + 40))
    return xp.clip(xp.nan_to_num(bits) - WORD_BITS, 1, BLOCKS).astype(np.int32)


def at(array: Array, index: Number) -> Array:
    """`array[index]`, without the cost of allowing negative indices."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
