"""All that depends on the hardware: compiler hints, and spreading work over devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import AxisType, PartitionSpec

from jaxinv.model.checks import is_traced

Function = Callable[..., Any]


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compiled(function: Function, static: Sequence[str] = ()) -> Function:
    """`jax.jit`, with the CPU's widest vectors. Inside a caller's own `jit` options are theirs."""
    plain = jax.jit(function, static_argnames=static)
    wide = jax.jit(
        function, static_argnames=static, compiler_options={"xla_cpu_prefer_vector_width": 512}
    )

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        nested = is_traced(args, kwargs, jax.device_put(0))  # any operation is traced under jit
        return (wide if on_cpu() and not nested else plain)(*args, **kwargs)

    return call


def native_loop(function: Function, *args: Any) -> Any:
    """`function(*args)`, hinting XLA's CPU compiler to make one native routine of it.

    The hint is experimental and changes no result. It suits plain arithmetic only.
    """
    if not on_cpu():
        return function(*args)

    # jax 0.10 aborts on a routine with an unused argument: pass no empty one, and touch the rest.
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, args))
    empty = {i: np.zeros(leaf.shape, leaf.dtype) for i, leaf in enumerate(leaves) if not leaf.size}

    def routine(given: dict[int, Any]) -> Any:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            rebuilt = jax.tree.unflatten(
                structure, [(given | empty)[i] for i in range(len(leaves))]
            )
            return function(*rebuilt), [x.ravel()[:1] + 1 for x in given.values()]

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(routine)({i: x for i, x in enumerate(leaves) if i not in empty})[0]


def one_at_a_time(function: Function) -> Function:
    """On a CPU, make `vmap` over `function` a loop, so that each call stays in cache."""
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function


def device_count() -> int:
    """Devices to spread work over: all, unless the caller has spread it already."""
    return 1 if jax.sharding.get_abstract_mesh().manual_axes else jax.device_count()


def map_over_devices(function: Function, shared: Any, count: int, wanted: Any = None) -> Any:
    """Stack `function(shared, i)` for `i < count`, each device looping over its share.

    Every process gets the whole result. To fill the last share, `i` may run past `count`. From
    `i = wanted` on, which may be traced, zeros stand in, so that a short batch needs no new code.
    """

    def loop(given: Any, indices: Any) -> Any:
        shared, wanted = given

        def if_wanted(index: Any) -> Any:
            run = jax.jit(function)  # traced once, for its shapes and for itself
            skipped = jax.tree.map(jnp.zeros_like, run.eval_shape(shared, index))
            return lax.cond(index < wanted, lambda: run(shared, index), lambda: skipped)

        return lax.map(
            functools.partial(function, shared) if wanted is None else if_wanted, indices
        )

    devices = device_count()
    if devices == 1:
        return loop((shared, wanted), np.arange(count, dtype=np.int32))

    def share(given: Any, indices: Any) -> Any:
        return lax.all_gather(loop(given, indices[0]), "devices", axis=1)

    # Dealt like cards: neighbouring tasks tend to cost alike.
    dealt = np.arange(count + -count % devices, dtype=np.int32).reshape(-1, devices).T
    results = jax.shard_map(
        share,
        mesh=jax.make_mesh((devices,), ("devices",), axis_types=(AxisType.Auto,)),
        in_specs=(PartitionSpec(), PartitionSpec("devices")),
        out_specs=PartitionSpec(),
        check_vma=False,
    )((shared, wanted), dealt)
    return jax.tree.map(lambda x: x.reshape(dealt.size, *x.shape[2:])[:count], results)
