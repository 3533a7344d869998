"""The random numbers of sample paths, drawn ahead of the loop over periods.

Noise is a pure function of the key, the path and the period. It does not depend on the policies
that meet it, on how the work is cut up, or on the devices. Each call that a model makes on its
`Chance` has a source here, which turns random words into what that call will need.

Thinning must serve every `n` at once, since `n` is not known yet. Write `n` in binary. Each bit
stands for a block of 1, 2, 4, ... units, of which those kept are one binomial draw. The number of
blocks drawn is the `depth`: it is enough for any `n` below `2^depth`, and a greater depth changes
none of the earlier blocks.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxinv.core.checks import MAX_UNITS, Number, Values, array_module, is_traced
from jaxinv.core.demand import Demand
from jaxinv.core.pytree import Pytree, static
from jaxinv.simulate import tables, tuning
from jaxinv.simulate.hashing import FEWEST_ROUNDS, subkeys, threefry
from jaxinv.simulate.sites import Site

# The first blocks, by level, in the groups that one word draws together. Those kept of the block of
# `2^level` take `level + 1` bits, so that a group's outcome is a column of an alias table.
GROUPS = (6, 2), (5, 3), (4, 1, 0)
LEAST_DEPTH, FULL_DEPTH = 7, MAX_UNITS.bit_length()
DEPTHS = LEAST_DEPTH, 14, FULL_DEPTH  # tried in turn
DIGITS = 31  # binary ones, of a probability that depends on the state
# For the later blocks up to each depth: 8 standard deviations on each side of the largest's mode.
_TABLE_SIZES = tables.COLUMNS, 2**14
_AT_ONCE = 2**11  # periods times paths: their words then stay in a core's cache


class Blocks(NamedTuple):
    """The noise of one thinning: how many are kept of 1, 2, 4, ... units."""

    packed: tuple[Array, ...]  # the outcome of each of the `GROUPS`
    later: Array  # `(depth - LEAST_DEPTH, ...)`

    @property
    def depth(self) -> int:
        return LEAST_DEPTH + len(self.later)

    @property
    def first(self) -> dict[int, Array]:
        """The first blocks, by level."""
        blocks = {}
        for levels, outcome in zip(GROUPS, map(jnp.int32, self.packed), strict=True):
            for level in reversed(levels):
                blocks[level], outcome = outcome & ((2 << level) - 1), outcome >> (level + 1)
        return blocks


Noise: TypeAlias = tuple[Array | Blocks, ...]  # for each call on chance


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

    def sample(self, words: Array, where: Where) -> Array | Blocks:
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
        if self.recorded is not None:
            recorded = _like(words, jnp.take(self.recorded, jnp.int32(where.periods), mode="clip"))
            drawn = jnp.where(recorded < 0, drawn, recorded)
        return drawn.astype(_type_below(self.cumulative.shape[-1]))


def _type_below(limit: int) -> type[np.signedinteger]:
    return np.int16 if limit <= 2**15 else np.int32


class _Binomials(NamedTuple):
    """Binomial distributions, each tabulated from its `lowest` value."""

    lowest: Array
    table: Array  # an alias table if they fit one, and else the distribution function

    @classmethod
    def of(cls, levels: range, p: Values, size: int) -> "_Binomials":
        lowest, masses = tables.binomial_masses(2 ** np.array(levels), p, size)
        tabulate = tables.alias_table if size == tables.COLUMNS else tables.cumulative_weights
        return cls(lowest, tabulate(masses))

    def sample(self, rows: np.ndarray, words: Array) -> Array:
        find = tables.look_up if self.table.shape[-1] == tables.COLUMNS else tables.invert
        return self.lowest.reshape(rows.shape) + find(self.table, rows, words)


class Thinning(Source):
    """Blocks, for a probability that is known beforehand."""

    aliases: Array  # `(groups, ..., columns)`
    later: tuple[_Binomials, ...]
    later_keys: Array  # each of those draws has a key of its own, so the depth moves no other word

    @classmethod
    def of(cls, shape: tuple[int, ...], p: Values, depth: int, key: Array) -> "Thinning":
        p = array_module(p).asarray(p, np.float32)
        made = _tables(p, depth) if is_traced(p) else _known_tables(p.tobytes(), p.shape, depth)
        return cls(shape, *made, subkeys(key, (depth - LEAST_DEPTH) * math.prod(shape)))

    @property
    def words_needed(self) -> tuple[int, ...]:
        return len(GROUPS), *self.shape

    def sample(self, words: Array, where: Where) -> Blocks:
        rows = self._rows(self.aliases.shape[:-1], front=1)
        packed = [tables.look_up(self.aliases, *x) for x in zip(rows, words, strict=True)]
        later = [jnp.zeros((0, *words.shape[1:]), np.int32)]
        if self.later:
            words = _hashed(self.later_keys, where)[0].reshape(-1, *words.shape[1:])
        for binomials in self.later:
            count = len(binomials.table)
            rows, own, words = (
                self._rows(binomials.lowest.shape, front=1),
                words[:count],
                words[count:],
            )
            later.append(binomials.sample(rows, own))
        return Blocks(tuple(map(jnp.int16, packed)), jnp.concatenate(later))


def _tables(p: Values, depth: int) -> tuple[Array, tuple[_Binomials, ...]]:
    masses = tables.small_binomial_masses(2 ** (LEAST_DEPTH - 1), p)
    groups = [tables.joint_masses([masses[x] for x in levels]) for levels in GROUPS]
    later = tuple(
        _Binomials.of(range(begin, min(end, depth)), p, size)
        for (begin, end), size in zip(itertools.pairwise(DEPTHS), _TABLE_SIZES, strict=True)
        if begin < depth
    )
    return tables.alias_table(array_module(p).stack(groups)), later


@lru_cache(16)  # a search asks again for each of its calls
def _known_tables(
    p: bytes, shape: tuple[int, ...], depth: int
) -> tuple[Array, tuple[_Binomials, ...]]:
    return _tables(np.frombuffer(p, np.float32).reshape(shape), depth)


class Sampler(NamedTuple):
    """All that it takes to draw the noise of one function of chance."""

    keys: Array  # `(hashes, 2)`; each gives two words for a path and a period
    sources: tuple[Source, ...]

    def rekeyed(self, words: Array) -> "Sampler":
        """With the same tables, and noise that is independent for each pair of `words`."""

        def mixed(x: Source) -> Source:
            return (
                x.replace(later_keys=x.later_keys ^ words[None]) if isinstance(x, Thinning) else x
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


@lru_cache(256)
def noise_types(sites: tuple[Site, ...], depth: int) -> chex.ArrayTree:
    """The types of one period's `Noise`."""

    def one(site: Site) -> chex.ArrayTree:
        if site.method != "thin":
            return ShapeDtypeStruct(
                site.shape, _type_below(site.support) if site.is_fixed else np.uint32
            )
        shape = site.shape if site.is_fixed else (DIGITS, *site.shape)
        packed = (ShapeDtypeStruct(shape, np.int16),) * len(GROUPS)
        return Blocks._make([packed, ShapeDtypeStruct((depth - LEAST_DEPTH, *shape), np.int32)])

    return tuple(map(one, sites))


def noise_limits(sites: Sequence[Site], depth: int) -> list[int]:
    """The largest value in each array of `Noise`, or 0 if any may come."""

    def one(site: Site) -> list[int]:
        if site.method == "thin":
            return [tables.COLUMNS - 1] * len(GROUPS) + [2 ** (depth - 1)]
        return [site.support - 1 if site.is_fixed else 0]

    return [most for site in sites for most in one(site)]


def draw(sampler: Sampler, paths: Number, first: Number, periods: int) -> Noise:
    """The noise of so many periods from `first` on: arrays that end in `(periods, paths)`."""
    paths = jnp.uint32(paths).ravel()
    places = lax.iota(np.uint32, periods * len(paths))
    where = Where(jnp.tile(paths, periods), jnp.uint32(first) + places // len(paths))
    (even, odd), noise, used = tuning.computed_together(_hashed(sampler.keys, where)), [], 0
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
    return threefry(keys.T[..., None], where.paths[None], where.periods[None], FEWEST_ROUNDS)


def _like(words: Array, along_where: Array) -> Array:
    return jnp.broadcast_to(along_where, words.shape)
