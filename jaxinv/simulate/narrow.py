"""Running int32 code in int16, twice as many to a vector, wherever the result is provably the same.

Each integer carries a bound on its size. An operation whose result may not fit, or whose effect
on a bound is not known, gets its operands back in their own width.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

T = TypeVar("T")
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # and where each keeps its function
SMALL_STOCK = 255  # so that 256 periods sum within 16 bits
SMALL_PARAMETER = 2047
_FITS = 2**15 - 1
_KEEP_THE_BOUND = (
    "max min neg abs clamp select_n eq ne lt le gt ge "
    "slice squeeze reshape broadcast_in_dim concatenate stack unstack rev"
)
_BOUND: dict[str, Callable[[list[int]], int]] = {"add": sum, "sub": sum, "mul": math.prod}
_BOUND |= dict.fromkeys(_KEEP_THE_BOUND.split(), max)


class _Value(NamedTuple):
    array: Array
    bound: int | None = None  # if it has one, the array is in int16


def narrowed(tree: T) -> T:
    return jax.tree.map(lambda x: jnp.int16(x) if x.dtype == jnp.int32 else x, tree)


def widened(tree: T) -> T:
    return jax.tree.map(lambda x: jnp.int32(x) if x.dtype == jnp.int16 else x, tree)


def exactly_in_int16(
    function: Callable[..., tuple[Array, Array]], parameters: tuple[Array, ...], stocks: object
) -> tuple[Array, Array]:
    """`function(parameters, stocks)`, in int16; a result that does not fit comes out of range.

    The caller checks that `stocks` and the integers among `parameters` are small.
    """
    given = [_small(x, SMALL_PARAMETER) for x in parameters]
    given += [_small(x, SMALL_STOCK) for x in jax.tree.leaves(stocks)]
    first, second = (
        jnp.int16(jnp.clip(x.array, -1, _FITS)) if x.bound is None else x.array
        for x in _run(jax.make_jaxpr(function)(*widened((parameters, stocks))), given)
    )
    return first, second


def _is_integer(x: Array | jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(x.dtype, jnp.signedinteger)


def _small(x: Array, bound: int) -> _Value:
    return _Value(jnp.int16(x), bound) if _is_integer(x) and bound <= _FITS else _Value(x)


def _run(function: ClosedJaxpr, given: Sequence[_Value]) -> list[_Value]:
    jaxpr = function.jaxpr
    values = dict(zip(jaxpr.constvars, map(_Value, function.consts), strict=True))
    values |= zip(jaxpr.invars, given, strict=True)

    def read(variable: object) -> _Value:
        if not isinstance(variable, Literal):
            return values[variable]  # type: ignore[index]
        array = np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
        size = max(abs(int(x)) for x in array.flat) if _is_integer(array) else 0  # type: ignore[arg-type]
        return _small(array, size)  # type: ignore[arg-type]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(x) for x in equation.invars])
        values |= zip(equation.outvars, results, strict=True)
    return [read(x) for x in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, first = equation.primitive.name, operands[0] if operands else _Value(jnp.bool_(True))
    types = [x.aval.dtype for x in equation.invars]  # type: ignore[attr-defined]
    if name in CALLS:
        return _run(equation.params[CALLS[name]], operands)
    if name == "convert_element_type" and equation.params["new_dtype"] in (np.int32, np.int64):
        if types[0] == np.bool_:
            return [_Value(jnp.int16(first.array), 1)]
        if first.bound is not None:
            return [first]
    if name == "reduce_sum" and first.bound is not None and first.array.ndim == 1:
        total = first.bound * len(first.array)
        if equation.params["axes"] and 0 < total <= _FITS:  # one by one, the terms fuse
            return [_Value(functools.reduce(operator.add, first.array), total)]

    bounds = [x.bound for x, its in zip(operands, types, strict=True) if its != np.bool_]
    is_known = name in _BOUND and bounds and None not in bounds
    bound = _BOUND[name](bounds) if is_known else _FITS + 1  # type: ignore[arg-type]
    arrays = [
        x.array if bound <= _FITS or x.bound is None else x.array.astype(its)
        for x, its in zip(operands, types, strict=True)
    ]
    results = equation.primitive.bind(*arrays, **equation.params)
    results = results if equation.primitive.multiple_results else [results]
    return [_Value(x, bound if bound <= _FITS and _is_integer(x) else None) for x in results]
