"""Tables that turn a random word into a draw: by inversion, or by Walker's alias method.

Known probabilities are tabulated in NumPy, which has nothing to compile, and traced ones in JAX.
Both must give the same table to the last bit, or a path would depend on whether it is traced. So
real numbers here only meet single float32 operations, in a fixed order, and sums are of integers.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Values, array_module, is_traced
from jaxinv.simulate import tuning

SHORT_TABLE = 64  # entries; comparing with them all is quicker than the look-ups of a bisection
AT_ONCE = 16  # comparisons in one pass
COLUMN_BITS = 10
COLUMNS = 2**COLUMN_BITS  # of an alias table
_COLUMN_WEIGHT = np.uint32(2**31 // COLUMNS)


def cumulative_weights(pmf: Values) -> Array:
    """The distribution function along the last axis, in units of 2^-32, padded to a power of 2."""
    xp, size = array_module(pmf), pmf.shape[-1]
    padding = [(0, 0)] * (pmf.ndim - 1) + [(0, (1 << (size - 1).bit_length()) - size)]
    return _running_sum(_weights(xp.pad(pmf, padding), 2**32 - 1))


def invert(cumulative: Array, rows: Values, words: Array) -> Array:
    """Inverse-CDF sampling, each word from its row of the tables.

    A larger demand for a larger word keeps nearby distributions on nearly the same path.
    """
    words = jnp.maximum(words, 1)
    if not cumulative.size == cumulative.shape[-1] <= SHORT_TABLE:
        return _count_below(cumulative, rows, words)
    # Vector instructions compare signed numbers only.
    edges, words = (
        lax.bitcast_convert_type(x ^ np.uint32(2**31), np.int32) for x in (cumulative, words)
    )
    groups = edges.reshape(-1, min(edges.size, AT_ONCE))

    def add_group(i: Array, found: Array) -> Array:
        below = (lax.lt(x, words).astype(np.int32) for x in jnp.unstack(tuning.at(groups, i)))
        return functools.reduce(lax.add, below, found)

    needed = (groups[:, 0] < 2**31 - 1).sum(dtype=np.int32)  # the rest is padding
    return tuning.repeated(needed, len(groups), add_group, jnp.zeros_like(words))


def alias_table(pmf: Values) -> Array:
    """For `COLUMNS` outcomes along the last axis: each column's threshold, and then its alias.

    Outcomes with less than a column's weight are filled up in turn by those with more. One of
    those may give away too much, and is then filled up by the next.
    """
    xp, weights = array_module(pmf), _weights(pmf, 2**31)
    own = xp.minimum(weights, _COLUMN_WEIGHT)
    lacks, spares = _COLUMN_WEIGHT - own, weights - own
    lacking, spared = _running_sum(lacks), _running_sum(spares)
    rows = row_numbers(pmf.shape[:-1])[..., None]

    filled_last = _count_below(lacking, rows, spared)
    overdrawn = xp.where(spares > 0, _entries(lacking, rows * COLUMNS + filled_last) - spared, 0)
    alias = _count_below(spared, rows, xp.where(spares > 0, spared, lacking - lacks) + np.uint32(1))
    return (own - overdrawn) * np.uint32(COLUMNS) + alias.astype(np.uint32)


def look_up(table: Array, rows: Values, words: Array) -> Array:
    """Alias sampling: the top bits of a word choose a column, the low ones between its two."""
    column = jnp.int32(words >> (32 - COLUMN_BITS))
    entry = _entries(table, rows * COLUMNS + column)
    is_own = jnp.int32(words & (_COLUMN_WEIGHT - np.uint32(1))) < jnp.int32(entry >> COLUMN_BITS)
    return jnp.where(is_own, column, jnp.int32(entry & (COLUMNS - 1)))


@np.errstate(all="ignore")
def binomial_masses(n: np.ndarray, p: Values, size: int) -> tuple[Array, Array]:
    """Binomial(n, p) at `size` values around its mode: the lowest value, and the masses.

    Both have the axis of `n` in front of those of `p`. Each mass is its inner neighbour's times a
    ratio, from the mode outward.
    """
    xp, p = array_module(p), p[None, ..., None]
    n = n.astype(np.float32).reshape((-1,) + (1,) * (p.ndim - 1))
    steps = np.arange(size // 2, dtype=np.float32).reshape((1,) * (p.ndim - 1) + (-1,))
    mode = xp.minimum(xp.floor((n + 1) * p), n)
    up, down = mode + steps, mode - steps
    rising = xp.where(up < n, (n - up) * p / ((up + 1) * (1 - p)), 0)
    falling = xp.where(down > 0, down * (1 - p) / ((n - down + 1) * p), 0)
    above, below = _running(xp.multiply, 1, xp.stack([rising, falling]))
    masses = xp.concatenate([below[..., -2::-1], xp.ones_like(mode), above], -1)
    scale = 1 / _running(xp.add, 0, masses)[..., -1:]
    return mode[..., 0].astype(np.int32) - (size // 2 - 1), masses * scale


def small_binomial_masses(most: int, p: Values) -> list[Array]:
    """Binomial(n, p) on 0 to `2 n - 1`, for `n` = 1, 2, 4, ... up to `most`; along a last axis."""
    xp, sizes = array_module(p), 2 ** np.arange(most.bit_length())
    lowest, masses = binomial_masses(sizes, p, 4 * most)
    wanted = np.arange(2 * most, dtype=np.int32).reshape((1,) * lowest.ndim + (-1,))
    masses = xp.take_along_axis(masses, wanted - lowest[..., None], -1)
    return [x[..., : 2 * n] for x, n in zip(masses, sizes, strict=True)]


def joint_masses(parts: list[Array]) -> Array:
    """Of independent outcomes, numbered with the last running fastest, and padded to `COLUMNS`."""
    masses, *others = parts
    for other in others:
        masses = (masses[..., None] * other[..., None, :]).reshape(*other.shape[:-1], -1)
    padding = [(0, 0)] * (masses.ndim - 1) + [(0, COLUMNS - masses.shape[-1])]
    return array_module(masses).pad(masses, padding)


def row_numbers(shape: tuple[int, ...]) -> np.ndarray:
    """The number of each table among tables of this shape."""
    return np.arange(np.prod(shape, dtype=int), dtype=np.int32).reshape(shape)


@np.errstate(invalid="ignore")
def _weights(pmf: Values, total: int) -> Array:
    """Whole numbers that add up to `total` along the last axis. The largest takes the rounding."""
    xp = array_module(pmf)
    places = np.arange(pmf.shape[-1], dtype=np.int32).reshape((1,) * (pmf.ndim - 1) + (-1,))
    is_largest = places == xp.argmax(pmf, -1, keepdims=True).astype(np.int32)
    others = xp.round(xp.where(is_largest, 0, pmf) * np.float32(total)).astype(np.uint32)
    rest = np.uint32(total) - others.sum(-1, dtype=np.uint32, keepdims=True)
    return xp.where(is_largest, rest, others)


def _running_sum(weights: Array) -> Array:
    return _running(jnp.add, 0, weights) if is_traced(weights) else weights.cumsum(-1, np.uint32)


def _running(combine: Callable[[Array, Array], Array], neutral: int, x: Array) -> Array:
    """Running sums or products along the last axis, by doubling, which fixes their order."""
    xp, size = array_module(x), x.shape[-1]

    def double(step: Array | int, x: Array) -> Array:
        padded, first = xp.concatenate([xp.full_like(x, neutral), x], -1), size - (1 << step)
        if xp is np:
            return combine(x, padded[..., first : first + size])
        return combine(x, lax.dynamic_slice_in_dim(padded, first, size, -1))

    return _repeated((size - 1).bit_length(), double, x, xp is not np)


def _count_below(ascending: Array, rows: Values, values: Array) -> Array:
    """How many entries of its row, short of the last, lie below each value; by bisection."""
    xp, size = array_module(ascending, rows, values), ascending.shape[-1]
    first, found = xp.broadcast_to(rows * size, values.shape), xp.zeros(values.shape, np.int32)

    def halve(step: Array | int, found: Array) -> Array:
        half = size >> (step + 1)
        is_below = _entries(ascending, first + found + (half - 1)) < values
        return found + half * is_below.astype(np.int32)

    return _repeated(size.bit_length() - 1, halve, found, is_traced(ascending, rows, values))


def _repeated(
    steps: int, body: Callable[[Array | int, Array], Array], x: Array, traced: bool
) -> Array:
    if traced:
        return tuning.repeated(jnp.int32(steps), steps, body, x)
    return functools.reduce(lambda x, step: body(step, x), range(steps), x)


def _entries(tables: Array, places: Array) -> Array:
    """From the flattened tables, at places that are known to lie within them."""
    if not is_traced(tables, places):
        return np.asarray(tables).ravel()[places]
    flat = jnp.asarray(tables).ravel()
    return flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
