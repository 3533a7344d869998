"""The random numbers of sample paths, drawn ahead of the loop over periods.

Noise is a pure function of the key, the path and the period. It does not depend on the policies
that meet it, on how the work is cut up, or on the devices. Each call that a model makes on its
`Chance` has a source here, which turns random words into what that call will need.

Thinning must serve every `n` at once, since `n` is not known yet. Write `n` in binary. Its low four
bits say how many of 15 coins to count. Each higher bit stands for a block of 16, 32, 64, ... units,
of which those kept are one binomial draw. The number of blocks drawn is the `depth`: it is enough
for any `n` below `16 * 2^depth`, and a greater depth changes none of the earlier blocks.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import MAX_UNITS, Number, Values, array_module
from jaxinv.core.demand import Demand
from jaxinv.core.pytree import Pytree, static
from jaxinv.simulate import tables, tuning
from jaxinv.simulate.hashing import FEWEST_ROUNDS, subkeys, threefry
from jaxinv.simulate.sites import Site

COIN_BITS = 4  # of `n`, that are counted in coins
LEAST_DEPTH, FULL_DEPTH = 3, MAX_UNITS.bit_length() - COIN_BITS
DEPTHS = LEAST_DEPTH, 10, FULL_DEPTH  # tried in turn
DIGITS = 31  # binary ones, of a probability that depends on the state
# For the blocks up to each of those depths: 8 standard deviations on each side of the largest.
_TABLE_SIZES = tables.COLUMNS, 2**10, 2**14
_AT_ONCE = 2**11  # periods times paths: their words then stay in a core's cache


class Coins(NamedTuple):
    """The noise of one thinning."""

    coins: Array  # 15 bits, each set with the probability of being kept
    blocks: Array  # `(depth, ...)`: how many are kept of 16, 32, 64, ... units


Noise: TypeAlias = tuple[Array | Coins, ...]  # for each call on chance


class Where(NamedTuple):
    """Flat arrays that name some periods of some paths."""

    paths: Array
    periods: Array  # from the start of the run


class Source(Pytree):
    """Raw words: for a key, or for a distribution that depends on the state."""

    shape: tuple[int, ...] = static()

    @property
    def words_needed(self) -> tuple[int, ...]:
        return self.shape

    def sample(self, words: Array, where: Where) -> Array | Coins:
        """All arrays have a last axis that runs along `where`."""
        return words

    def _rows(self, tables_shape: tuple[int, ...], front: int = 0) -> np.ndarray:
        """The table of each number drawn, after `front` axes that are the tables' own."""
        own, rest = tables_shape[:front], tables_shape[front:]
        rows = tables.row_numbers(tables_shape)
        return rows.reshape(own + (1,) * (len(self.shape) - len(rest)) + rest + (1,))


class Draws(Source):
    """Draws from a distribution that is known beforehand."""

    cumulative: Array  # `(..., periods of the season, values)`
    first_period: Array
    recorded: Array | None

    @classmethod
    def of(cls, shape: tuple[int, ...], demand: Demand, first_period: Number) -> "Draws":
        xp = array_module(demand.table)
        pmfs = xp.asarray(demand.table, np.float32)
        pmfs = pmfs.reshape(*demand.pmf.shape[:-1], demand.length, -1)
        first = array_module(first_period).int32(first_period) % demand.length
        return cls(shape, tables.cumulative_weights(pmfs), first, getattr(demand, "recorded", None))

    def sample(self, words: Array, where: Where) -> Array:
        season = self.cumulative.shape[-2]
        phase = jnp.int32((where.periods + jnp.uint32(self.first_period)) % season)
        rows = self._rows(self.cumulative.shape[:-2]) * season + _like(words, phase)
        drawn = tables.invert(self.cumulative, rows, words)
        if self.recorded is None:
            return drawn
        recorded = _like(words, jnp.take(self.recorded, jnp.int32(where.periods), mode="clip"))
        return jnp.where(recorded < 0, drawn, recorded)


class _Blocks(NamedTuple):
    """Binomial distributions, each tabulated from its `lowest` value."""

    lowest: Array
    table: Array


class Thinning(Source):
    """Coins and blocks for a probability that is known beforehand."""

    small: _Blocks  # alias tables: eight coins, and the blocks of 16, 32 and 64
    large: tuple[_Blocks, ...]  # distribution functions of the later blocks
    large_keys: Array  # each of those draws has a key of its own, so the depth moves no other word

    @classmethod
    def of(cls, shape: tuple[int, ...], p: Values, depth: int, key: Array) -> "Thinning":
        xp, sizes = array_module(p), 2 ** np.arange(COIN_BITS, COIN_BITS + depth)
        p = xp.asarray(p, np.float32)
        groups = zip(np.split(sizes, DEPTHS[:-1]), _TABLE_SIZES, strict=True)
        (lowest, masses), *later = (tables.binomial_masses(n, p, x) for n, x in groups if len(n))
        masses = xp.concatenate([tables.coin_masses(p)[None], masses])
        large = tuple(_Blocks(first, tables.cumulative_weights(x)) for first, x in later)
        keys = subkeys(key, (depth - LEAST_DEPTH) * math.prod(shape))
        return cls(shape, _Blocks(lowest, tables.alias_table(masses)), large, keys)

    @property
    def words_needed(self) -> tuple[int, ...]:
        return 2 + LEAST_DEPTH, *self.shape

    def sample(self, words: Array, where: Where) -> Coins:
        rows = self._rows(self.small.table.shape[:-1], front=1)
        low, high = (tables.look_up(self.small.table, rows[0], x) for x in words[:2])
        blocks = [self._lowest(self.small) + tables.look_up(self.small.table, rows[1:], words[2:])]
        if self.large:
            words = _hashed(self.large_keys, where)[0].reshape(-1, *words.shape[1:])
        for group in self.large:
            own, words = words[: len(group.table)], words[len(group.table) :]
            rows = self._rows(group.table.shape[:-1], front=1)
            blocks.append(self._lowest(group) + tables.invert(group.table, rows, own))
        return Coins(low | (high & 127) << 8, jnp.concatenate(blocks))

    def _lowest(self, blocks: _Blocks) -> Array:
        return blocks.lowest.reshape(self._rows(blocks.lowest.shape, front=1).shape)


class Sampler(NamedTuple):
    """All that it takes to draw the noise of one function of chance."""

    keys: Array  # `(hashes, 2)`; each gives two words for a path and a period
    sources: tuple[Source, ...]

    def rekeyed(self, words: Array) -> "Sampler":
        """With the same tables, and noise that is independent for each pair of `words`."""

        def mixed(x: Source) -> Source:
            return (
                x.replace(large_keys=x.large_keys ^ words[None]) if isinstance(x, Thinning) else x
            )

        return Sampler(self.keys ^ words[None], tuple(map(mixed, self.sources)))


def sampler(
    key: Array,
    sites: Sequence[Site],
    arguments: Sequence[Demand | Values | None],
    depth: int,
    first_period: Number = 0,
) -> Sampler:
    """For the calls at `sites`, given the distribution or the probability of each fixed one."""

    def source(site: Site, argument: Demand | Values | None, key: Array) -> Source:
        if isinstance(argument, Demand):
            return Draws.of(site.shape, argument, first_period)
        if argument is not None:
            return Thinning.of(site.shape, argument, depth, key)
        if site.method == "thin":  # one fair thinning for each digit of the probability
            return Thinning.of((DIGITS, *site.shape), np.array(0.5), depth, key)
        return Source(site.shape)

    sources = tuple(map(source, sites, arguments, subkeys(key, len(sites), purpose=1)))
    words = sum(math.prod(x.words_needed) for x in sources)
    return Sampler(subkeys(key, -(-words // 2)), sources)


def noise_types(sites: Sequence[Site], depth: int) -> tuple[Noise, Noise]:
    """The types of one period's noise; and the largest value of each array, or 0 if any may come."""

    def one(site: Site) -> tuple[object, object]:
        if site.method != "thin":
            dtype, most = (np.int32, site.support - 1) if site.is_fixed else (np.uint32, 0)
            return jax.ShapeDtypeStruct(site.shape, dtype), most
        shape = site.shape if site.is_fixed else (DIGITS, *site.shape)
        types = [jax.ShapeDtypeStruct(x, np.int32) for x in (shape, (depth, *shape))]
        return Coins(*types), Coins(2**15 - 1, 8 << depth)  # type: ignore[arg-type]

    pairs = list(map(one, sites))
    return tuple(x for x, _ in pairs), tuple(x for _, x in pairs)  # type: ignore[return-value]


def draw(sampler: Sampler, paths: Number, first: Number, periods: int) -> Noise:
    """The noise of so many periods from `first` on: arrays that end in `(periods, paths)`."""
    paths = jnp.uint32(paths).ravel()
    places = lax.iota(np.uint32, periods * len(paths))
    where = Where(jnp.tile(paths, periods), jnp.uint32(first) + places // len(paths))
    (even, odd), noise, used = _hashed(sampler.keys, where), [], 0
    for source in sampler.sources:  # its words do not depend on the sources after it
        start, used = used, used + math.prod(source.words_needed)
        words = jnp.concatenate(
            [even[(start + 1) // 2 : (used + 1) // 2], odd[start // 2 : used // 2]]
        )
        noise.append(source.sample(words.reshape(*source.words_needed, len(places)), where))
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], periods, len(paths)), tuple(noise))


@partial(tuning.compiled, static=("room",))
def draw_block(sampler: Sampler, paths: Array, first: Number, periods: Number, room: int) -> Noise:
    """As `draw`, into arrays with `room` for a whole block, so that one program serves all.

    It knows nothing of the policies or of the rest of the model, and is shared by them too.
    """
    at_once = math.gcd(room, 128, 1 << max(_AT_ONCE // len(paths), 1).bit_length() - 1)

    def in_parts(sampler: Sampler, paths: Array, first: Array, periods: Array) -> Noise:
        part_from = jax.jit(partial(draw, periods=at_once))  # traced once, for both uses

        def add_part(part: Array, noise: Noise) -> Noise:
            more = part_from(sampler, paths, first + part * at_once)
            store = partial(lax.dynamic_update_slice_in_dim, start_index=part * at_once, axis=-2)
            return jax.tree.map(store, noise, more)

        types = part_from.eval_shape(sampler, paths, first)
        empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-2], room, len(paths)), x.dtype), types)
        return lax.fori_loop(np.int32(0), (periods + at_once - 1) // at_once, add_part, empty)

    if not tuning.on_cpu():
        return draw(sampler, paths, first, room)
    return tuning.native_if(True, in_parts, sampler, paths, jnp.int32(first), jnp.int32(periods))


def _hashed(keys: Array, where: Where) -> tuple[Array, Array]:
    """Two words for each key and each place."""
    words = threefry(keys.T[..., None], where.paths[None], where.periods[None], FEWEST_ROUNDS)
    return tuning.computed_together(words)


def _like(words: Array, along_where: Array) -> Array:
    return jnp.broadcast_to(along_where, words.shape)
