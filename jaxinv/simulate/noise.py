"""The random numbers of sample paths, drawn before the loop over periods needs them.

Noise is a pure function of the key, the path and the period. A counter-based hash of those three
gives random words (`hashing`), and each call site has a `Source` that turns its words into what the
call will need (`tables`). So the noise does not depend on the policies, on how the work is divided,
or on the devices, and all policies meet common random numbers.

A draw from a fixed distribution can simply be made in advance. Binomial thinning cannot, since the
number of units `n` depends on the policy. Its noise must therefore serve every `n` at once. For
each *level* k = 0, 1, 2, ... we draw an independent

    X_k ~ Binomial(2^k, p).

Binomial variables with the same `p` add up to a binomial one, so if `n` has the binary digits b_k,

    sum over k of b_k X_k ~ Binomial(n, p).

`period.thin` computes this sum. The number of levels drawn is the *depth*, which suffices for any
`n` below `2^depth`. A greater depth changes none of the lower levels, so the engine can start with
a small depth, and repeat a block on the same path with a greater one if it has to.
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

# The seven lowest levels, in groups that are each drawn jointly from one word. X_k takes k + 1
# bits, so the outcome of a group takes at most 10 bits: one column of an alias table.
GROUPS = (6, 2), (5, 3), (4, 1, 0)
LEAST_DEPTH = 7  # the levels in `GROUPS`; enough to thin up to 127 units
FULL_DEPTH = MAX_UNITS.bit_length()  # enough for any number that a simulation allows
# The depths that are tried in turn. Up to 14, each level's distribution fits an alias table.
DEPTHS = LEAST_DEPTH, 14, FULL_DEPTH
# The binary digits used of a probability that depends on the state. With 31, 1.0 fits a uint32.
DIGITS = 31
# The table size for the levels between each two `DEPTHS`. It covers at least 8 standard deviations
# on each side of the mode of the highest level.
_TABLE_SIZES = tables.COLUMNS, 2**14
# The periods times paths that a CPU draws in one pass, so that their words stay in a core's cache.
# It is an estimate from the size of that cache, and not a measured optimum.
_DRAWS_PER_PASS = 2**11


class ThinningNoise(NamedTuple):
    """The noise of one thinning: for each level k, how many of 2^k units are kept.

    Attributes:
        packed: For each of the `GROUPS`, the draws of its levels packed into one int16.
        higher_levels: The draws of the levels from `LEAST_DEPTH` on, `(depth - LEAST_DEPTH, ...)`.
    """

    packed: tuple[Array, ...]
    higher_levels: Array

    @property
    def depth(self) -> int:
        """The number of levels."""
        return LEAST_DEPTH + len(self.higher_levels)

    @property
    def lowest_levels(self) -> dict[int, Array]:
        """The draws of the levels below `LEAST_DEPTH`, unpacked, by level."""
        draws = {}
        for levels, packed in zip(GROUPS, self.packed, strict=True):
            bits = jnp.int32(packed)
            for level in reversed(levels):
                draws[level] = bits & ((2 << level) - 1)
                bits = bits >> (level + 1)
        return draws


Noise: TypeAlias = tuple[Array | ThinningNoise, ...]  # one entry for each call site


class Counters(NamedTuple):
    """The counters of the hash: flat arrays of equal length, that list (path, period) pairs."""

    paths: Array
    periods: Array  # numbered from the start of the run


class Source(Pytree):
    """Turns random words into the noise of one call site, whose result has the given `shape`.

    This base class passes the words on unchanged. That serves `chance.key`, and a draw from a
    distribution that depends on the state, which is inverted inside the period.
    """

    shape: tuple[int, ...] = static()

    @property
    def words_needed(self) -> tuple[int, ...]:
        """The shape of the words that one period of one path takes."""
        return self.shape

    def sample(self, words: Array, where: Counters) -> Array | ThinningNoise:
        """Return the noise for `words`. All arrays have a last axis that runs along `where`."""
        return words

    def _rows(self, tables_shape: tuple[int, ...], leading_axes: int = 0) -> np.ndarray:
        """Number an array of tables so that the numbers broadcast against this source's words.

        The first `leading_axes` of `tables_shape`, such as one for the levels, stay in front.
        """
        leading, rest = tables_shape[:leading_axes], tables_shape[leading_axes:]
        rows = tables.row_numbers(tables_shape)
        return rows.reshape(leading + (1,) * (len(self.shape) - len(rest)) + rest + (1,))


class Draws(Source):
    """Draws from a fixed distribution, which may follow a season, by inverting its CDF.

    Attributes:
        cumulative: The CDFs, `(..., periods of the season, values)`.
        first_period: The place in the season at which the run starts.
        recorded: Demands that replace the draws, by period. A negative one leaves the draw.
    """

    cumulative: Array
    first_period: Array
    recorded: Array | None

    @classmethod
    def of(cls, shape: tuple[int, ...], demand: Demand, first_period: Number) -> "Draws":
        """Tabulate the CDFs of `demand`."""
        xp = array_module(demand.table)
        pmfs = xp.asarray(demand.table, np.float32)
        pmfs = pmfs.reshape(*demand.pmf.shape[:-1], demand.length, -1)
        first = array_module(first_period).int32(first_period) % demand.length
        return cls(shape, tables.cumulative_weights(pmfs), first, getattr(demand, "recorded", None))

    def sample(self, words: Array, where: Counters) -> Array:
        season = self.cumulative.shape[-2]
        phase = jnp.int32((where.periods + jnp.uint32(self.first_period)) % season)
        first_rows = self._rows(self.cumulative.shape[:-2]) * season
        rows = first_rows + jnp.broadcast_to(phase, words.shape)
        drawn = tables.invert(self.cumulative, rows, words)
        if self.recorded is not None:
            recorded = jnp.take(self.recorded, jnp.int32(where.periods), mode="clip")
            recorded = jnp.broadcast_to(recorded, words.shape)
            drawn = jnp.where(recorded < 0, drawn, recorded)
        return drawn.astype(_integer_type_below(self.cumulative.shape[-1]))


def _integer_type_below(limit: int) -> type[np.signedinteger]:
    return np.int16 if limit <= 2**15 else np.int32


class _LevelTables(NamedTuple):
    """Tables of Binomial(2^k, p) for a range of levels k, each starting at its `lowest` value."""

    lowest: Array
    table: Array  # alias tables if the distributions fit them, and otherwise CDFs

    @classmethod
    def of(cls, levels: range, p: Values, size: int) -> "_LevelTables":
        lowest, masses = tables.binomial_masses(2 ** np.array(levels), p, size)
        tabulate = tables.alias_table if size == tables.COLUMNS else tables.cumulative_weights
        return cls(lowest, tabulate(masses))

    def sample(self, rows: np.ndarray, words: Array) -> Array:
        is_alias_table = self.table.shape[-1] == tables.COLUMNS
        sample = tables.sample_alias if is_alias_table else tables.invert
        return self.lowest.reshape(rows.shape) + sample(self.table, rows, words)


class Thinning(Source):
    """Draws the levels of a binomial thinning whose probability is fixed.

    Attributes:
        aliases: An alias table for each of the `GROUPS`, `(groups, ..., columns)`.
        higher_levels: The tables of the levels from `LEAST_DEPTH` on.
        higher_keys: A key for each draw of those levels. They take no words from the sampler, so
            the depth has no effect on any other random number.
    """

    aliases: Array
    higher_levels: tuple[_LevelTables, ...]
    higher_keys: Array

    @classmethod
    def of(cls, shape: tuple[int, ...], p: Values, depth: int, key: Array) -> "Thinning":
        """Tabulate `depth` levels for the probability `p`, which broadcasts to `shape`."""
        p = array_module(p).asarray(p, np.float32)
        if is_traced(p):
            aliases, higher_levels = _thinning_tables(p, depth)
        else:
            aliases, higher_levels = _cached_thinning_tables(p.tobytes(), p.shape, depth)
        higher_keys = subkeys(key, (depth - LEAST_DEPTH) * math.prod(shape))
        return cls(shape, aliases, higher_levels, higher_keys)

    @property
    def words_needed(self) -> tuple[int, ...]:
        return len(GROUPS), *self.shape

    def sample(self, words: Array, where: Counters) -> ThinningNoise:
        """Draw all the levels of the thinning.

        The lowest levels take one of `words` for each group. Any others hash their own keys.
        """
        rows = self._rows(self.aliases.shape[:-1], leading_axes=1)
        packed = [
            tables.sample_alias(self.aliases, group_rows, group_words)
            for group_rows, group_words in zip(rows, words, strict=True)
        ]
        higher = [jnp.zeros((0, *words.shape[1:]), np.int32)]
        if self.higher_levels:
            unused = _hash(self.higher_keys, where)[0].reshape(-1, *words.shape[1:])
            for levels in self.higher_levels:
                count = len(levels.table)
                level_words, unused = unused[:count], unused[count:]
                rows = self._rows(levels.lowest.shape, leading_axes=1)
                higher.append(levels.sample(rows, level_words))
        return ThinningNoise(tuple(map(jnp.int16, packed)), jnp.concatenate(higher))


def _thinning_tables(p: Values, depth: int) -> tuple[Array, tuple[_LevelTables, ...]]:
    """Return the alias tables of the `GROUPS`, and the tables of the higher levels."""
    masses = tables.small_binomial_masses(2 ** (LEAST_DEPTH - 1), p)
    groups = [tables.joint_masses([masses[level] for level in levels]) for levels in GROUPS]
    higher_levels = []
    for (begin, end), size in zip(itertools.pairwise(DEPTHS), _TABLE_SIZES, strict=True):
        if begin < depth:
            higher_levels.append(_LevelTables.of(range(begin, min(end, depth)), p, size))
    return tables.alias_table(array_module(p).stack(groups)), tuple(higher_levels)


@lru_cache(16)  # a search needs the same tables for each of its simulations
def _cached_thinning_tables(
    p: bytes, shape: tuple[int, ...], depth: int
) -> tuple[Array, tuple[_LevelTables, ...]]:
    return _thinning_tables(np.frombuffer(p, np.float32).reshape(shape), depth)


class Sampler(NamedTuple):
    """The keys and the sources from which the noise of `step`, or of `init`, is drawn.

    Attributes:
        keys: `(hashes, 2)`. Each key gives two words for each path and period.
        sources: One for each call site.
    """

    keys: Array
    sources: tuple[Source, ...]

    def rekeyed(self, words: Array) -> "Sampler":
        """Return a sampler with the same tables, and independent noise for each pair of `words`."""

        def rekey(source: Source) -> Source:
            if isinstance(source, Thinning):
                return source.replace(higher_keys=source.higher_keys ^ words[None])
            return source

        return Sampler(self.keys ^ words[None], tuple(map(rekey, self.sources)))


def sampler(
    key: Array,
    sites: Sequence[Site],
    arguments: Sequence[Demand | Values | None],
    depth: int,
    first_period: Number = 0,
) -> Sampler:
    """Build the sampler for some call sites.

    Args:
        key: Two words, which fix all the noise.
        sites: The calls on chance, in order.
        arguments: For each site, its distribution or probability if it is fixed, and else None.
        depth: The number of levels to draw for each thinning.
        first_period: The period in which the run starts, which sets its place in a season.
    """

    def source(site: Site, argument: Demand | Values | None, key: Array) -> Source:
        if isinstance(argument, Demand):
            return Draws.of(site.shape, argument, first_period)
        if argument is not None:
            return Thinning.of(site.shape, argument, depth, key)
        if site.method == "thin":  # `period.thin_by_digits` takes one fair thinning for each digit
            return Thinning.of((DIGITS, *site.shape), np.array(0.5), depth, key)
        return Source(site.shape)

    sources = tuple(map(source, sites, arguments, subkeys(key, len(sites), purpose=1)))
    words = sum(math.prod(x.words_needed) for x in sources)
    return Sampler(subkeys(key, math.ceil(words / 2)), sources)


@lru_cache(256)
def noise_types(sites: tuple[Site, ...], depth: int) -> chex.ArrayTree:
    """Return the shapes and dtypes of the `Noise` of one period of one path."""

    def site_type(site: Site) -> chex.ArrayTree:
        if site.method != "thin":
            dtype = _integer_type_below(site.support) if site.is_fixed else np.uint32
            return ShapeDtypeStruct(site.shape, dtype)
        shape = site.shape if site.is_fixed else (DIGITS, *site.shape)
        packed = (ShapeDtypeStruct(shape, np.int16),) * len(GROUPS)
        return ThinningNoise._make(
            [packed, ShapeDtypeStruct((depth - LEAST_DEPTH, *shape), np.int32)]
        )

    return tuple(map(site_type, sites))


def noise_limits(sites: Sequence[Site], depth: int) -> list[int]:
    """Return the largest value of each leaf of the `Noise`, or 0 for a leaf of raw words."""
    limits = []
    for site in sites:
        if site.method == "thin":
            limits += [tables.COLUMNS - 1] * len(GROUPS) + [2 ** (depth - 1)]
        else:
            limits.append(site.support - 1 if site.is_fixed else 0)
    return limits


def draw(sampler: Sampler, paths: Number, first: Number, periods: int) -> Noise:
    """Draw the noise of the numbered `paths`, for `periods` periods from period `first` on.

    Returns:
        The noise of each call site, in arrays whose last two axes are `(periods, paths)`.
    """
    paths = jnp.uint32(paths).ravel()
    indices = lax.iota(np.uint32, periods * len(paths))
    where = Counters(jnp.tile(paths, periods), jnp.uint32(first) + indices // len(paths))

    # Hash i gives the words 2i and 2i + 1. Each source takes the next words in that numbering, so
    # its noise does not depend on the sources after it.
    even, odd = tuning.computed_together(_hash(sampler.keys, where))
    noise, stop = [], 0
    for source in sampler.sources:
        start, stop = stop, stop + math.prod(source.words_needed)
        words = jnp.concatenate(
            [even[(start + 1) // 2 : (stop + 1) // 2], odd[start // 2 : stop // 2]]
        )
        noise.append(source.sample(words.reshape(*source.words_needed, len(indices)), where))
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], periods, len(paths)), tuple(noise))


@partial(tuning.compiled, static=("block",))
def draw_block(sampler: Sampler, paths: Array, first: Number, periods: Number, block: int) -> Noise:
    """Draw noise as `draw` does, into arrays of a fixed length of `block` periods.

    Only the first `periods` of them are sure to be filled. The fixed length lets one compiled
    program serve runs of any length, and that program does not depend on the policies or on the
    rest of the model. A CPU fills the block in short passes, which stay in its cache.
    """
    if not tuning.on_cpu():
        return draw(sampler, paths, first, block)
    periods_in_cache = max(_DRAWS_PER_PASS // len(paths), 1)
    power_of_two = 1 << (periods_in_cache.bit_length() - 1)
    pass_length = math.gcd(block, 128, power_of_two)  # it must divide the block

    def draw_in_passes(sampler: Sampler, paths: Array, first: Array, periods: Array) -> Noise:
        draw_pass = jax.jit(partial(draw, periods=pass_length))  # traced once, for both uses

        def add_pass(index: Array, noise: Noise) -> Noise:
            more = draw_pass(sampler, paths, first + index * pass_length)
            offset = index * pass_length
            store = partial(lax.dynamic_update_slice_in_dim, start_index=offset, axis=-2)
            return jax.tree.map(store, noise, more)

        def empty_block(like: ShapeDtypeStruct) -> Array:
            return jnp.zeros((*like.shape[:-2], block, len(paths)), like.dtype)

        empty = jax.tree.map(empty_block, draw_pass.eval_shape(sampler, paths, first))
        passes = (periods + pass_length - 1) // pass_length
        return lax.fori_loop(np.int32(0), passes, add_pass, empty)

    first, periods = jnp.int32(first), jnp.int32(periods)
    return tuning.native_if(True, draw_in_passes, sampler, paths, first, periods)


def _hash(keys: Array, where: Counters) -> tuple[Array, Array]:
    """Return two arrays of random words, each `(keys, counters)`."""
    return threefry(keys.T[..., None], where.paths[None], where.periods[None], FEWEST_ROUNDS)
