"""The switches, XLA's options, and three hints to its CPU compiler."""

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
ROWS = 32  # of a matrix product: enough to be quick, and few to waste at the end
CPU_OPTIONS = {
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,  # it changes nothing on a CPU with narrower vectors
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),  # each part has its cost
}


def switched_on() -> frozenset[str]:
    """The `ACCELERATIONS` that the environment variable `JAXINV_HINTS` leaves on."""
    setting = os.environ.get("JAXINV_HINTS", "").lower()
    if setting in ("0", "false", "off"):
        return frozenset()
    off = {x.strip()[3:] for x in setting.split(",") if x.strip().startswith("no-")}
    if unknown := off - ACCELERATIONS:
        known = ", ".join(f"no-{x}" for x in sorted(ACCELERATIONS))
        raise ValueError(f"JAXINV_HINTS takes 0, or a list of {known}; not no-{unknown.pop()}")
    return ACCELERATIONS - off


def on_cpu() -> bool:
    """Whether JAX compiles for a CPU."""
    return jax.default_backend() == "cpu"


def exact_products(function: Callable[P, T]) -> Callable[P, T]:
    """Keep all of float32's digits in matrix products, unless the user has chosen otherwise.

    By default a GPU keeps three, and a TPU two.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **kwargs)

    return call


def compiled(function: Callable[P, T], static: Sequence[str] = ()) -> Callable[P, T]:
    """`jax.jit`, with `CPU_OPTIONS`. Inside a caller's own `jit` the options are theirs."""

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
    """`array[index]`, without the cost of allowing negative indices."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_row(array: Values, index: Array | int, row: Array) -> Array:
    """`array.at[index].set(row)`, likewise."""
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def with_entry(array: Array, index: Array, entry: Array) -> Array:
    """`array.at[index].set(entry)`. On a GPU, a pass over it fuses, as a scatter does not."""
    if on_cpu():
        return with_row(array, index, entry)
    return jnp.where(np.arange(len(array), dtype=np.int32) == index, entry, array)


def added_at(totals: Array, rows: Array, amounts: Array) -> Array:
    """`totals.at[rows].add(amounts, mode="drop")`, in a form that a native routine can hold."""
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
    """Fold `body` over blocks of the arrays' rows, of which those past `needed` change nothing.

    A CPU takes `ROWS` at a time, as far as they are needed; their number must be a multiple of
    that. A GPU takes all at once, with no wait for the host.
    """
    if not on_cpu():
        return body(arrays, start)

    def block(i: Array, so_far: T) -> T:
        return body([at(x.reshape(-1, ROWS, *x.shape[1:]), i) for x in arrays], so_far)

    return lax.fori_loop(np.int32(0), -(-needed // ROWS), block, start)


def repeated(needed: Array, most: int, body: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from 0, for a `body` that changes nothing from `needed` up to `most`.

    A CPU skips those steps. A GPU runs them, in one kernel and with no wait for the host.
    """
    if on_cpu():
        return lax.fori_loop(np.int32(0), needed, body, start)
    return lax.fori_loop(np.int32(0), np.int32(most), body, start, unroll=True)


def summed(needed: Array | int, most: int, term: Callable[[Array], T]) -> T:
    """The sum of `term(i)`, a pytree, over `i < needed`, which is from 1 to `most`.

    A CPU adds up the terms that are needed, in turn. A GPU computes all `most` side by side, with
    no wait for the host.
    """
    if most == 1:
        return term(jnp.int32(0))
    if on_cpu():
        term = jax.jit(term)  # traced once, for both uses
        nothing = jax.tree.map(jnp.zeros_like, term.eval_shape(np.int32(0)))

        def add(i: Array, total: T) -> T:
            return jax.tree.map(jnp.add, total, term(jnp.int32(i)))

        return lax.fori_loop(np.int32(0), needed, add, nothing)
    places = jnp.arange(most, dtype=np.int32)

    def total(terms: Array) -> Array:
        is_needed = lax.broadcast_in_dim(places < needed, terms.shape, [0])
        return jnp.where(is_needed, terms, 0).sum(0, dtype=terms.dtype)

    return jax.tree.map(total, jax.vmap(term)(places))


def native_if(suits: bool, function: Callable[..., T], *args: object) -> T:
    """`function(*args)` as one native routine, loops and all, if that `suits` it.

    Many small kernels compile and run slowly. A routine can hold plain arithmetic only, and sums
    of thousands of numbers are slow in it.
    """
    if not (suits and on_cpu() and "native" in switched_on()):
        return function(*args)
    # jax 0.10 aborts on a routine that does not use an argument. The inner call uses them all, and
    # the barrier keeps XLA from putting a copy of a constant in the place of one.
    args = lax.optimization_barrier(args)
    return _call(lambda *given: _call(function, given), args, xla_cpu_small_call="true")


def stored(function: Callable[..., T], *args: object) -> T:
    """`function(*args)`, with its results stored. XLA would compute them anew for each reader."""
    return _call(function, args)


def computed_together(words: tuple[Array, Array]) -> tuple[Array, Array]:
    """Both arrays from one pass. On a CPU, XLA would do the work that they share once for each.

    Only a reduction can have two results, so each word is ORed with itself.
    """
    if not (on_cpu() and "joint-hash" in switched_on()):
        return words
    twice = [lax.broadcast_in_dim(x, (*x.shape, 2), range(x.ndim)) for x in words]
    zeros = [np.zeros((), x.dtype) for x in words]
    left, right = lax.reduce(twice, zeros, lambda a, b: [a[0] | b[0], a[1] | b[1]], [words[0].ndim])
    return left, right


def _call(function: Callable[..., T], args: Sequence[object], **hints: str) -> T:
    def routine(*given: object) -> T:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            return function(*given)

    with set_xla_metadata(inlineable="false", **hints):
        return jax.jit(routine)(*args)
