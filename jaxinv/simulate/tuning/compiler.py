"""The switches of the accelerations, hints to XLA, and operations that suit each kind of hardware.

`compiled` is `jax.jit` with the library's compiler options. Three hints shape the code that XLA
generates for a CPU: `native_if` makes a function one native routine, `stored` keeps results from
being computed more than once, and `computed_together` gets two results from one pass. The first two
rely on experimental attributes of XLA, which is one reason why each can be switched off.

The other functions are indexing and loops with two implementations. On a CPU they skip the work
that is not needed. On a GPU they do all of it, in a form that never waits for the host.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxinv.core.checks import Values, is_eager

P = ParamSpec("P")
T = TypeVar("T")
ACCELERATIONS = frozenset(
    ["native", "unrolling", "storing", "scalars", "int16", "reruns", "joint-hash", "options"]
)
# The rows that `over_rows` takes at a time on a CPU. It is a judgement: enough for a matrix product
# to be efficient, and few enough that the last block wastes little.
ROWS = 32
# The benchmark `accelerations` measures these options together.
CPU_OPTIONS = {
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,  # it changes nothing on a CPU with narrower vectors
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),  # each part costs time
}


def switched_on() -> frozenset[str]:
    """Return the `ACCELERATIONS` that the environment variable `JAXINV_HINTS` leaves on."""
    setting = os.environ.get("JAXINV_HINTS", "").lower()
    if setting in ("0", "false", "off"):
        return frozenset()
    entries = [entry.strip() for entry in setting.split(",")]
    off = {entry.removeprefix("no-") for entry in entries if entry.startswith("no-")}
    unknown = off - ACCELERATIONS
    if unknown:
        known = ", ".join(f"no-{x}" for x in sorted(ACCELERATIONS))
        raise ValueError(f"JAXINV_HINTS takes 0, or a list of {known}; not no-{unknown.pop()}")
    return ACCELERATIONS - off


def on_cpu() -> bool:
    """Return whether JAX compiles for a CPU."""
    return jax.default_backend() == "cpu"


def exact_products(function: Callable[P, T]) -> Callable[P, T]:
    """Make `function` multiply matrices in full float32, unless the user has set a precision.

    By default a GPU keeps only about three decimal digits, and a TPU two.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **kwargs)

    return call


def compiled(function: Callable[P, T], static: Sequence[str] = ()) -> Callable[P, T]:
    """Compile `function` as `jax.jit` does, with `exact_products` and `CPU_OPTIONS`.

    `static` names its static arguments. Inside a caller's own `jit`, the caller's options apply.
    The switches are part of the cache's key, so that changing them takes effect at once.
    """

    @functools.cache
    def variant(switches: frozenset[str], takes_options: bool) -> Callable[P, T]:
        options = CPU_OPTIONS if takes_options and "options" in switches else None
        return jax.jit(exact_products(function), static_argnames=static, compiler_options=options)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return variant(switched_on(), on_cpu() and is_eager(args, kwargs))(*args, **kwargs)

    return call


def one_at_a_time(function: Callable[P, T]) -> Callable[P, T]:
    """On a CPU, make `vmap` over `function` a loop, so that each call stays in cache."""
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function


def at(array: Values, index: Array | int) -> Array:
    """Return `array[index]`, without the cost of allowing negative indices."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_row(array: Values, index: Array | int, row: Array) -> Array:
    """Return `array.at[index].set(row)`, without the cost of allowing negative indices."""
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def with_entry(array: Array, index: Array, entry: Array) -> Array:
    """Return `array.at[index].set(entry)`. A GPU gets a `where`, which fuses, unlike a scatter."""
    if on_cpu():
        return with_row(array, index, entry)
    return jnp.where(np.arange(len(array), dtype=np.int32) == index, entry, array)


def added_at(totals: Array, rows: Array, amounts: Array) -> Array:
    """Return `totals.at[rows].add(amounts, mode="drop")`, in a form fit for a native routine."""
    if not on_cpu():
        return totals.at[rows].add(amounts, mode="drop")

    def add(i: Array, totals: Array) -> Array:
        row = at(rows, i)
        total = at(totals, row) + jnp.where(row < len(totals), at(amounts, i), 0)
        return with_entry(totals, row, total)

    return lax.fori_loop(np.int32(0), np.int32(len(rows)), add, totals)


def over_rows(
    needed: Array, body: Callable[[list[Array], T], T], arrays: list[Array], start: T
) -> T:
    """Fold `body` over blocks of the rows of `arrays`. Rows from `needed` on must change nothing.

    A CPU takes `ROWS` rows at a time, as far as they are needed, so the number of rows must be a
    multiple of `ROWS`. A GPU takes all of them at once.
    """
    if not on_cpu():
        return body(arrays, start)

    def block(i: Array, total: T) -> T:
        return body([at(x.reshape(-1, ROWS, *x.shape[1:]), i) for x in arrays], total)

    return lax.fori_loop(np.int32(0), -(-needed // ROWS), block, start)


def bounded_loop(needed: Array, most: int, body: Callable[[Array, T], T], start: T) -> T:
    """Run `lax.fori_loop(0, needed, body, start)`, where `needed` is at most the static `most`.

    The steps from `needed` on must change nothing, since a GPU runs all of them, in one kernel.
    """
    if on_cpu():
        return lax.fori_loop(np.int32(0), needed, body, start)
    return lax.fori_loop(np.int32(0), np.int32(most), body, start, unroll=True)


def summed(needed: Array | int, most: int, term: Callable[[Array], T]) -> T:
    """Sum the pytrees `term(i)` over `i < needed`, where `needed` is from 1 to the static `most`.

    A CPU adds up the terms that are needed, in turn. A GPU computes all `most` of them side by
    side, and masks the rest.
    """
    if most == 1:
        return term(jnp.int32(0))
    if on_cpu():
        term = jax.jit(term)  # traced once, for both uses
        zeros = jax.tree.map(jnp.zeros_like, term.eval_shape(np.int32(0)))

        def add(i: Array, total: T) -> T:
            return jax.tree.map(jnp.add, total, term(jnp.int32(i)))

        return lax.fori_loop(np.int32(0), needed, add, zeros)
    indices = jnp.arange(most, dtype=np.int32)

    def total(terms: Array) -> Array:
        is_needed = lax.broadcast_in_dim(indices < needed, terms.shape, [0])
        return jnp.where(is_needed, terms, 0).sum(0, dtype=terms.dtype)

    return jax.tree.map(total, jax.vmap(term)(indices))


def native_if(fits: bool, function: Callable[..., T], *args: object) -> T:
    """Return `function(*args)`, compiled with its loops as one native routine if it `fits` one.

    That avoids many small kernels, which compile and run slowly. The caller must know that the
    function holds only operations that a routine allows; `analysis.natively` checks that itself.
    """
    if not (fits and on_cpu() and "native" in switched_on()):
        return function(*args)
    # jax 0.10 aborts on a routine that does not use an argument. The inner call uses them all, and
    # the barrier keeps XLA from putting a copy of a constant in the place of one.
    args = lax.optimization_barrier(args)
    return _call(lambda *operands: _call(function, operands), args, xla_cpu_small_call="true")


def stored(function: Callable[..., T], *args: object) -> T:
    """Return `function(*args)`, and make XLA store the results instead of recomputing them."""
    return _call(function, args)


def computed_together(words: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return `words` unchanged, but make XLA compute both arrays in one pass.

    On a CPU it would otherwise repeat the work that they share, which for a hash is nearly all of
    it. Only a reduction can have two results there, so each word is reduced by an OR with itself.
    """
    if not (on_cpu() and "joint-hash" in switched_on()):
        return words
    twice = [lax.broadcast_in_dim(x, (*x.shape, 2), range(x.ndim)) for x in words]
    zeros = [np.zeros((), x.dtype) for x in words]
    left, right = lax.reduce(twice, zeros, lambda a, b: [a[0] | b[0], a[1] | b[1]], [words[0].ndim])
    return left, right


def _call(function: Callable[..., T], args: Sequence[object], **hints: str) -> T:
    """Call `function` so that XLA cannot inline it, with `hints` on that call alone."""

    def routine(*operands: object) -> T:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            return function(*operands)

    with set_xla_metadata(inlineable="false", **hints):
        return jax.jit(routine)(*args)
