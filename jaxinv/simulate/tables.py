"""Tables that turn a random word into a draw from a discrete distribution.

There are two methods. *Inversion* counts the entries of the CDF that lie below the word. It is
monotone in the word, so similar distributions give similar paths, and demand is drawn this way.
Walker's *alias method* takes a single look-up for any distribution, and serves binomial thinning.

Concrete probabilities are tabulated in NumPy, and traced ones in JAX. Both must give the same table
to the last bit, or a sample path would depend on whether it was traced. So real numbers here only
meet single float32 operations in a fixed order, and the tables hold integer *weights*, whose sums
are exact.

An array may hold many tables along its leading axes. `rows` then says which table each word is
looked up in, numbered as by `row_numbers`.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Values, array_module, is_traced
from jaxinv.simulate import tuning

# Up to this many entries, a word is compared with a whole CDF, in passes of so many comparisons.
# That vectorises, and the look-ups of a bisection do not. No benchmark on record tunes the sizes.
SHORT_TABLE = 64
COMPARISONS_PER_PASS = 16
# An alias table has 2^10 columns, so that an entry fits one word: 22 bits for a threshold from 0 to
# `_COLUMN_WEIGHT`, and 10 for an alias.
COLUMN_BITS = 10
COLUMNS = 2**COLUMN_BITS
_COLUMN_WEIGHT = np.uint32(2**31 // COLUMNS)


def cumulative_weights(pmf: Values) -> Array:
    """Return the CDF along the last axis, in units of 2^-32, and padded to a power of 2 entries."""
    xp, size = array_module(pmf), pmf.shape[-1]
    padding = [(0, 0)] * (pmf.ndim - 1) + [(0, (1 << (size - 1).bit_length()) - size)]
    return _cumulative_sum(_weights(xp.pad(pmf, padding), 2**32 - 1))


def invert(cumulative: Array, rows: Values, words: Array) -> Array:
    """Draw by inversion: count the entries of each word's row of `cumulative` that lie below it.

    A single short table is searched linearly, and any other by bisection.
    """
    words = jnp.maximum(words, 1)  # a word of 0 could draw a value of probability 0
    is_one_table = cumulative.size == cumulative.shape[-1]
    if not is_one_table or cumulative.size > SHORT_TABLE:
        return _bisect(cumulative, rows, words)
    # Vector instructions compare only signed integers. Flipping the top bit keeps the order.
    entries, words = (
        lax.bitcast_convert_type(x ^ np.uint32(2**31), np.int32) for x in (cumulative, words)
    )
    passes = entries.reshape(-1, min(entries.size, COMPARISONS_PER_PASS))

    def add_pass(i: Array, count: Array) -> Array:
        below = (lax.lt(x, words).astype(np.int32) for x in jnp.unstack(tuning.at(passes, i)))
        return functools.reduce(lax.add, below, count)

    needed = (passes[:, 0] < 2**31 - 1).sum(dtype=np.int32)  # the rest is padding
    return tuning.bounded_loop(needed, len(passes), add_pass, jnp.zeros_like(words))


def alias_table(pmf: Values) -> Array:
    """Build the alias table of a pmf with `COLUMNS` outcomes along its last axis.

    Every column has the same weight. Outcome i fills column i up to a threshold, and one other
    outcome, the column's alias, fills the rest. An entry is `threshold * COLUMNS + alias`.

    Light outcomes, which have less than a column's weight, are topped up in order by the heavy
    ones. A heavy outcome goes on giving until it has given too much, and its own column is then
    topped up by the next heavy one. Cumulative sums of the deficits and the surpluses find all
    these pairs at once, where the usual construction needs a loop.
    """
    xp, weights = array_module(pmf), _weights(pmf, 2**31)
    filled = xp.minimum(weights, _COLUMN_WEIGHT)
    deficit, surplus = _COLUMN_WEIGHT - filled, weights - filled
    total_deficit, total_surplus = _cumulative_sum(deficit), _cumulative_sum(surplus)
    rows = row_numbers(pmf.shape[:-1])[..., None]

    last_topped_up = _bisect(total_deficit, rows, total_surplus)
    is_heavy = surplus > 0
    given_in_excess = _gather(total_deficit, rows * COLUMNS + last_topped_up) - total_surplus
    given_in_excess = xp.where(is_heavy, given_in_excess, 0)
    # A column's alias is the outcome that gives the first unit of surplus still unused by then.
    used = xp.where(surplus > 0, total_surplus, total_deficit - deficit)
    alias = _bisect(total_surplus, rows, used + np.uint32(1))
    return (filled - given_in_excess) * np.uint32(COLUMNS) + alias.astype(np.uint32)


def sample_alias(table: Array, rows: Values, words: Array) -> Array:
    """Draw from alias tables. A word's top bits choose a column, and its low bits an outcome."""
    column = jnp.int32(words >> (32 - COLUMN_BITS))
    entry = _gather(table, rows * COLUMNS + column)
    height = jnp.int32(words & (_COLUMN_WEIGHT - np.uint32(1)))
    is_below_threshold = height < jnp.int32(entry >> COLUMN_BITS)
    return jnp.where(is_below_threshold, column, jnp.int32(entry & (COLUMNS - 1)))


@np.errstate(all="ignore")
def binomial_masses(n: np.ndarray, p: Values, size: int) -> tuple[Array, Array]:
    """Tabulate Binomial(n, p) at `size` consecutive values around its mode.

    The masses are built outward from the mode, and then normalised, by the recurrence

        P(k + 1) / P(k) = (n - k) p / ((k + 1) (1 - p)).

    Returns:
        The lowest value, `(len(n), *p.shape)`, and the masses, `(len(n), *p.shape, size)`.
    """
    xp, p = array_module(p), p[None, ..., None]
    n = n.astype(np.float32).reshape((-1,) + (1,) * (p.ndim - 1))
    steps = np.arange(size // 2, dtype=np.float32).reshape((1,) * (p.ndim - 1) + (-1,))
    mode = xp.minimum(xp.floor((n + 1) * p), n)
    up, down = mode + steps, mode - steps
    ratios_up = xp.where(up < n, (n - up) * p / ((up + 1) * (1 - p)), 0)
    ratios_down = xp.where(down > 0, down * (1 - p) / ((n - down + 1) * p), 0)
    above, below = _prefix_scan(xp.multiply, 1, xp.stack([ratios_up, ratios_down]))
    masses = xp.concatenate([below[..., -2::-1], xp.ones_like(mode), above], -1)
    scale = 1 / _prefix_scan(xp.add, 0, masses)[..., -1:]
    return mode[..., 0].astype(np.int32) - (size // 2 - 1), masses * scale


def small_binomial_masses(max_n: int, p: Values) -> list[Array]:
    """Return the pmf of Binomial(n, p) on 0 to `2 n - 1`, for n = 1, 2, 4, ... up to `max_n`."""
    xp, sizes = array_module(p), 2 ** np.arange(max_n.bit_length())
    lowest, masses = binomial_masses(sizes, p, 4 * max_n)
    values = np.arange(2 * max_n, dtype=np.int32).reshape((1,) * lowest.ndim + (-1,))
    masses = xp.take_along_axis(masses, values - lowest[..., None], -1)
    return [pmf[..., : 2 * n] for pmf, n in zip(masses, sizes, strict=True)]


def joint_masses(pmfs: list[Array]) -> Array:
    """Return the joint pmf of independent draws, flat in row-major order, padded to `COLUMNS`."""
    masses, *others = pmfs
    for other in others:
        masses = (masses[..., None] * other[..., None, :]).reshape(*other.shape[:-1], -1)
    padding = [(0, 0)] * (masses.ndim - 1) + [(0, COLUMNS - masses.shape[-1])]
    return array_module(masses).pad(masses, padding)


def row_numbers(shape: tuple[int, ...]) -> np.ndarray:
    """Number an array of tables that has this shape, in row-major order."""
    return np.arange(np.prod(shape, dtype=int), dtype=np.int32).reshape(shape)


@np.errstate(invalid="ignore")
def _weights(pmf: Values, total: int) -> Array:
    """Round a pmf to integers that add up to `total`. The largest takes up the rounding error."""
    xp = array_module(pmf)
    values = np.arange(pmf.shape[-1], dtype=np.int32).reshape((1,) * (pmf.ndim - 1) + (-1,))
    is_largest = values == xp.argmax(pmf, -1, keepdims=True).astype(np.int32)
    others = xp.round(xp.where(is_largest, 0, pmf) * np.float32(total)).astype(np.uint32)
    rest = np.uint32(total) - others.sum(-1, dtype=np.uint32, keepdims=True)
    return xp.where(is_largest, rest, others)


def _cumulative_sum(weights: Array) -> Array:
    if is_traced(weights):
        return _prefix_scan(jnp.add, 0, weights)
    return weights.cumsum(-1, np.uint32)


def _prefix_scan(combine: Callable[[Array, Array], Array], neutral: int, x: Array) -> Array:
    """Return cumulative sums or products along the last axis, in a fixed order of operations.

    Step k combines each element with the one 2^k places before it (the Hillis-Steele scan).
    """
    xp, size = array_module(x), x.shape[-1]

    def combine_shifted(step: Array | int, x: Array) -> Array:
        padded, first = xp.concatenate([xp.full_like(x, neutral), x], -1), size - (1 << step)
        if xp is np:
            return combine(x, padded[..., first : first + size])
        return combine(x, lax.dynamic_slice_in_dim(padded, first, size, -1))

    return _loop((size - 1).bit_length(), combine_shifted, x, traced=xp is not np)


def _bisect(ascending: Array, rows: Values, values: Array) -> Array:
    """Count the entries of each value's row that lie below it, leaving out the row's last entry.

    The length of a row must be a power of 2.
    """
    xp, size = array_module(ascending, rows, values), ascending.shape[-1]
    row_start = xp.broadcast_to(rows * size, values.shape)

    def halve(step: Array | int, count: Array) -> Array:
        half = size >> (step + 1)
        is_below = _gather(ascending, row_start + count + (half - 1)) < values
        return count + half * is_below.astype(np.int32)

    zeros = xp.zeros(values.shape, np.int32)
    return _loop(size.bit_length() - 1, halve, zeros, traced=xp is not np)


def _loop(steps: int, body: Callable[[Array | int, Array], Array], x: Array, traced: bool) -> Array:
    """Apply `body(step, x)` for each step: in a JAX loop if `traced`, and otherwise in Python."""
    if traced:
        return tuning.bounded_loop(jnp.int32(steps), steps, body, x)
    for step in range(steps):
        x = body(step, x)
    return x


def _gather(tables: Array, indices: Array) -> Array:
    """Index the flattened tables, without the cost of checking bounds."""
    if not is_traced(tables, indices):
        return np.asarray(tables).ravel()[indices]
    flat = jnp.asarray(tables).ravel()
    return flat.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
