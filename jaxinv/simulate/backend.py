"""Compiling: options, precision, and the two hints that XLA's CPU compiler is given."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxinv.model.checks import is_traced

P = ParamSpec("P")
T = TypeVar("T")
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),  # each part has its cost
}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def is_eager(*arguments: object) -> bool:
    """Whether code runs now, and is not being traced by a caller's `jit`, `vmap` or `grad`."""
    return not is_traced(arguments, _probe())


_probe = jax.jit(lambda: False)  # under `jit` even this is traced


def exact_products(function: Callable[P, T]) -> Callable[P, T]:
    """Keep all of float32's digits in matrix products, unless the user has chosen otherwise.

    By default a GPU keeps three, and a TPU two.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **kwargs)

    return call


def compiled(
    function: Callable[P, T], static: Sequence[str] = (), hurried: bool = False
) -> Callable[P, T]:
    """`jax.jit`, with `CPU_OPTIONS`. Inside a caller's own `jit` options are theirs.

    `hurried` optimises less, which suits code that compiles for longer than it runs.
    """
    jit = functools.partial(jax.jit, exact_products(function), static_argnames=static)
    options = CPU_OPTIONS | ({"xla_backend_optimization_level": 1} if hurried else {})
    plain, wide = jit(), jit(compiler_options=options)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (wide if on_cpu() and is_eager(args, kwargs) else plain)(*args, **kwargs)

    return call


def one_at_a_time(function: Callable[P, T]) -> Callable[P, T]:
    """On a CPU, make `vmap` over `function` a loop, so that each call stays in cache."""
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function


def takes_hints() -> bool:
    """The hints below are experimental. They change no result; JAXINV_HINTS=0 turns them off."""
    return on_cpu() and os.environ.get("JAXINV_HINTS", "1").lower() not in ("0", "false", "off")


def native(function: Callable[..., T], *args: object) -> T:
    """`function(*args)` as one native routine, loops and all. It suits plain arithmetic only."""
    # jax 0.10 aborts on a routine that does not use an argument; the inner call uses them all.
    return _call(lambda *given: _call(function, given), args, xla_cpu_small_call="true")


def native_if(suits: bool, function: Callable[..., T], *args: object) -> T:
    """Many small kernels compile and run slowly. Sums of thousands of numbers do not suit."""
    return native(function, *args) if suits and takes_hints() else function(*args)


def unfused(function: Callable[..., T], *args: object) -> T:
    """`function(*args)`, with its results stored. XLA would compute them anew for each reader."""
    returned: list[tuple[list[int], jax.tree_util.PyTreeDef]] = []

    def new_arrays(*given: object) -> list[jax.Array]:
        # What merely passes through, or is returned twice, would be copied.
        results, structure = jax.tree.flatten(function(*given))
        old = jax.tree.leaves(given)
        new = list({id(x): x for x in results if not any(x is y for y in old)}.values())
        places = {id(x): place for place, x in enumerate(old + new)}
        returned.append(([places[id(x)] for x in results], structure))
        return new

    arrays = jax.tree.leaves(args) + _call(new_arrays, args)
    places, structure = returned[-1]
    return jax.tree.unflatten(structure, [arrays[place] for place in places])


def _call(function: Callable[..., T], args: Sequence[object], **hints: str) -> T:
    def routine(*given: object) -> T:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            return function(*given)

    with set_xla_metadata(inlineable="false", **hints):
        return jax.jit(routine)(*args)
