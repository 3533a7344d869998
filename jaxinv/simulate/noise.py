"""The random numbers of a sample path: demands, and the coins of the unserved customers.

Noise comes in chunks of periods, each a pure function of (key, seed, period). A path therefore
does not depend on the policies that run on it, on the tiling, or on the devices.

Of `u` unserved customers, those who stay are Binomial(u, patience) for every `u` at once. Write
`u` in binary. The low five bits count the set bits among that many of 32 coins, packed in a
word. Each higher bit stands for a block of 32, 64, 128, ... customers, whose stayers are one
binomial draw. Blocks are drawn only as deep as the longest queue needs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.model import System
from jaxinv.model.checks import MAX_SEEDS, MAX_UNITS, Values

CHUNK = 256  # periods
WORD_BITS = 5
BLOCKS = MAX_UNITS.bit_length() - WORD_BITS
TABLES = 10  # blocks past 32 * 2^9 customers are sums of draws of that size
WIDTH = 1024  # of a table: 8 standard deviations on each side of the largest one's mode
_DEMAND, _COINS, _BLOCKS = 0, 1, 32  # first stream of each
_LEVEL_OF_DRAW = np.array(
    [level for level in range(BLOCKS) for _ in range(2 ** max(level + 1 - TABLES, 0))], np.int32
)


class Sampler(NamedTuple):
    """What it takes to draw a system's noise."""

    key: Array
    demand: Array  # cumulative weights, in units of 2^-32
    patience: Array  # in units of 2^-31
    least: Array  # (TABLES,) the fewest stayers in each table
    block: Array  # (TABLES, WIDTH) cumulative weights


class Where(NamedTuple):
    """A chunk of some sample paths."""

    seeds: Array
    chunk: Values


def sampler(key: Array, system: System) -> Sampler:
    patience = jnp.round(system.patience * 2.0**31).astype(jnp.uint32)
    sizes = 32 * 2 ** jnp.arange(TABLES, dtype=jnp.float32)
    least, masses = jax.vmap(_binomial_masses, (0, None))(sizes, system.patience)
    return Sampler(
        jax.random.bits(key, (2,), jnp.uint32),
        _cumulative(system.demand.pmf),
        patience,
        least,
        jax.vmap(_cumulative)(masses),
    )


def _binomial_masses(n: Array, p: Array) -> tuple[Array, Array]:
    """Binomial(n, p) in a window around its mode, as products of ratios from the mode outward."""
    mode = jnp.minimum(jnp.floor((n + 1) * p), n)
    up = mode + jnp.arange(WIDTH // 2, dtype=jnp.float32)
    down = mode - jnp.arange(WIDTH // 2, dtype=jnp.float32)
    rising = jnp.where(up < n, (n - up) * p / ((up + 1) * (1 - p)), 0)
    falling = jnp.where(down > 0, down * (1 - p) / ((n - down + 1) * p), 0)
    above, below = _running(jnp.multiply, jnp.stack([rising, falling]))
    masses = jnp.concatenate([below[-2::-1], jnp.ones(1, jnp.float32), above])
    return mode.astype(jnp.int32) - (WIDTH // 2 - 1), masses


def _running(combine: Any, x: Array) -> Array:
    """`combine.accumulate` along the last axis, by doubling: it compiles several times faster."""
    size = x.shape[-1]

    def double(step: Array, x: Array) -> Array:
        padded = jnp.concatenate([jnp.full_like(x, combine.identity), x], -1)
        return combine(x, lax.dynamic_slice_in_dim(padded, size - (1 << step), size, -1))

    return lax.fori_loop(jnp.int32(0), jnp.int32((size - 1).bit_length()), double, x)


def _cumulative(masses: Array) -> Array:
    """Summed as integers, so that small masses in the tail keep their weight."""
    weights = jnp.round(masses / masses.sum() * 2.0**31 * 2).astype(jnp.uint32)
    largest = jnp.arange(len(masses), dtype=jnp.int32) == jnp.argmax(masses).astype(jnp.int32)
    rest = jnp.where(largest, 0, weights)
    weights = jnp.where(largest, ~rest.sum(dtype=jnp.uint32), rest)  # in all, 2^32 - 1
    return _running(jnp.add, weights)


def _invert(cumulative: Array, words: Array) -> Array:
    """Inverse-CDF sampling from a table whose length is a power of two."""
    words = jnp.maximum(words, 1)

    def halve(level: Array, found: Array) -> Array:
        half = len(cumulative) >> level
        edge = cumulative.at[found + half - 1].get(mode="promise_in_bounds")
        return jnp.where(words > edge, found + half, found)

    levels = jnp.int32(len(cumulative).bit_length())
    return lax.fori_loop(jnp.int32(1), levels, halve, jnp.zeros(words.shape, jnp.int32))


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


def _words(source: Sampler, where: Where, stream: Values) -> Array:
    """(CHUNK, seeds) random 32-bit words. Seeds take 20 bits of the counter, streams 12."""
    periods = jnp.uint32(where.chunk) * CHUNK + jnp.arange(CHUNK, dtype=jnp.uint32)
    path = jnp.uint32(where.seeds) + jnp.uint32(stream) * MAX_SEEDS
    return threefry(source.key, path[None], periods[:, None])


def demands(source: Sampler, where: Where) -> Array:
    """(CHUNK, seeds)"""
    return _invert(source.demand, _words(source, where, _DEMAND))


def coins(source: Sampler, where: Where) -> Array:
    """(CHUNK, seeds) words, each bit of which is set with probability `patience`.

    Going up the binary digits of the patience, a 1 ORs in a fair word and a 0 ANDs one in, which
    takes a probability `x` to `(digit + x) / 2`. Trailing zeros cost nothing.
    """
    patience = source.patience

    def add_digit(place: Array, word: Array) -> Array:
        fair = _words(source, where, _COINS + place)
        return jnp.where((patience >> place) & 1 == 1, word | fair, word & fair)

    trailing_zeros = lax.population_count(~patience & (patience - 1))
    start = jnp.full((CHUNK, len(where.seeds)), -(patience >> 31))  # all set at patience 1
    return lax.fori_loop(trailing_zeros, jnp.uint32(31), add_digit, start)


def undrawn_blocks(source: Sampler, seeds: int) -> Array:
    """Room for `blocks`, which at patience 0 and 1 holds them already."""
    everyone = (32 << np.arange(BLOCKS, dtype=np.int32))[:, None, None]
    certain = jnp.where(source.patience == np.uint32(2**31), everyone, 0)
    return jnp.broadcast_to(certain, (BLOCKS, CHUNK, seeds))


def blocks(source: Sampler, where: Where, depth: Values, room: Array | None = None) -> Array:
    """(BLOCKS, CHUNK, seeds) stayers among 32, 64, ... customers; the first `depth` are drawn.

    `room`, from `undrawn_blocks` or an earlier call, is written over: that saves clearing it.
    """
    levels = jnp.asarray(_LEVEL_OF_DRAW)

    def add_draw(draw: Array, drawn: Array) -> Array:
        level = at(levels, draw)
        table = jnp.minimum(level, TABLES - 1)
        found = _invert(at(source.block, table), _words(source, where, _BLOCKS + draw))
        so_far = jnp.where((level >= TABLES) & (at(levels, draw - 1) == level), at(drawn, level), 0)
        total = so_far + at(source.least, table) + found
        return lax.dynamic_update_index_in_dim(drawn, total, level, 0, allow_negative_indices=False)

    is_random = source.patience << 1 != 0  # neither 0 nor 1
    draws = jnp.where(is_random, jnp.sum(levels < depth, dtype=jnp.int32), 0)
    room = undrawn_blocks(source, len(where.seeds)) if room is None else room
    return lax.fori_loop(jnp.int32(0), draws, add_draw, room)


def depth_for(unserved: Array) -> Array:
    """How many blocks it takes to count the stayers among so many."""
    return jnp.clip(32 - WORD_BITS - lax.clz(unserved), 1, BLOCKS)


def stayers(word: Array, block: Callable[[Array], Array], depth: Values, unserved: Array) -> Array:
    """How many stay, given a period's coins and its block at each level.

    It is right below `32 * 2^depth` unserved customers.
    """

    def add_block(level: Array, count: Array) -> Array:
        return count + jnp.where(unserved & (32 << level) != 0, block(level), 0)

    first = (jnp.uint32(1) << (unserved & 31).astype(jnp.uint32)) - 1
    count = add_block(jnp.int32(0), lax.population_count(word & first).astype(jnp.int32))
    return lax.fori_loop(jnp.int32(1), jnp.int32(depth), add_block, count)


def at(array: Array, index: Array) -> Array:
    """`array[index]`, without the cost of allowing negative indices."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
