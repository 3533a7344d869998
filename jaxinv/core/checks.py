"""Limits, and checks of values at the door. Traced values cannot raise: they get a flag."""

import functools
import math
import operator
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import ParamSpec, SupportsIndex, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

P = ParamSpec("P")
T = TypeVar("T")
# Code that runs on NumPy while values are known, and on JAX once traced, is said to return `Array`.
Number: TypeAlias = float | np.number | np.ndarray | Array  # or an array of them
Values: TypeAlias = np.ndarray | Array
Flag: TypeAlias = bool | np.bool_ | np.ndarray | Array  # which may be traced
Given: TypeAlias = Number | Sequence[Number]  # by a user, and yet to be checked
Progress: TypeAlias = Callable[[int], object]  # is told how much was done since its last call

MAX_UNITS = 2**23 - 1  # of stock, orders or customers: 256 periods of them sum within int32
MAX_DEMAND = 2**20 - 1
MAX_LEAD_TIME = 1_000
MAX_PERIODS = 10**9
MAX_SEEDS = 2**20
MAX_POLICIES = 2**24
INVALID = -(2**31)  # stands in for a traced whole number that failed its check: no limit admits it
UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_traced(*trees: object) -> bool:
    """Whether any value is known only inside `jit`, `vmap` or `grad`."""
    return any(issubclass(x, jax.core.Tracer) for x in set(map(type, jax.tree.leaves(trees))))


def is_eager(*trees: object) -> bool:
    """Whether code runs now, and is not being traced by a caller's `jit`, `vmap` or `grad`."""
    if get_opaque_trace_state() == _UNTRANSFORMED:
        return True
    return not is_traced(trees, jax.device_put(False))  # under `jit` even this is traced


def needs_values(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that decides what to do from its results so far: say so, if it is traced."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except UNTRACEABLE as error:
            if is_eager(args, kwargs):
                raise
            raise ValueError(
                f"{function.__name__} cannot be traced, since it needs its numbers as it goes: "
                "call it outside jax.jit, jax.vmap and jax.grad"
            ) from error

    return call


def as_type_of(x: Number, like: jax.ShapeDtypeStruct | Array) -> Array:
    """`x` in the dtype of `like`. A key stays as it is."""
    if jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        return cast(Array, x)
    return array_module(x).asarray(x).astype(like.dtype)


def frozen(tree: T) -> T:
    """The same values, with no derivative. Known ones stay known under a caller's `jit`."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def array_module(*trees: object) -> ModuleType:
    """NumPy for values that are known, so that they stay known under a caller's `jit`."""
    return jax.numpy if is_traced(trees) else np


def check_range(
    name: str, values: Given, low: float = 0, high: float = math.inf, whole: bool = False
) -> None:
    """Raise `ValueError` unless all of `values` are finite numbers from `low` to `high`."""
    if (type(values) is int and low <= values <= high) or is_traced(values):
        return
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" and not isinstance(values, int):
        raise ValueError(f"{name} must be a number, not {values!r}")
    array = array.astype(np.float64)
    good = np.isfinite(array) & (array >= low) & (array <= high)
    if whole:
        good &= array == np.floor(array)
    if not good.all():
        kind = "a whole number" if whole else "a finite number"
        span = f"from {low:,} to {high:,}" if high < math.inf else f"of at least {low:,}"
        raise ValueError(f"{name} must be {kind} {span}, not {array[~good][0]:.12g}")


def is_within(*cases: tuple[Number, float, float], whole: bool = False) -> Array:
    """`check_range` as a flag, for each `(values, low, high)`."""
    good = cast(Array, np.True_)
    for values, low, high in cases:
        real = array_module(values).asarray(values).astype(np.float32)
        good &= ((real >= low) & (real <= high) & ((real % 1 == 0) | (not whole))).all()
    return good


def check_shape(need: str, values: Given, *shape: int | None) -> None:
    """Raise `ValueError` unless `values` has this shape, in which None is any length."""
    found = np.shape(cast(np.ndarray, values))
    if len(found) != len(shape) or any(
        x not in (n, None) for n, x in zip(found, shape, strict=True)
    ):
        raise ValueError(f"{need}; this has shape {found}")


def check_count(name: str, value: object, low: int, high: int) -> int:
    """`value` as a Python int, or `ValueError`. For numbers that fix a shape."""
    try:
        count = operator.index(cast(SupportsIndex, value))
    except TypeError:
        raise ValueError(f"{name} must be a plain integer, not {value!r}") from None
    if not low <= count <= high:
        raise ValueError(f"{name} must be from {low:,} to {high:,}, not {count:,}")
    return count


def as_values(values: Given) -> Array:
    """Lists and ranges as arrays, so that each is one leaf."""
    if isinstance(values, list | tuple | range):
        return array_module(values).asarray(values)
    return cast(Array, values)


def as_counts(name: str, values: Given, most: int) -> Array:
    """Whole numbers from 0 to `most`, in int32. If traced ones are not, all are `INVALID`."""
    values = as_values(values)
    check_range(name, values, 0, most, whole=True)
    xp = array_module(values)
    is_valid = is_within((values, 0, most), whole=True)
    return xp.where(is_valid, xp.asarray(values).astype(np.int32), np.int32(INVALID))


def warn(message: str) -> None:
    """As from the line that called the library."""
    frames = traceback.walk_stack(sys._getframe())
    packages = (frame.f_globals.get("__name__", "").split(".")[0] for frame, _ in frames)
    level = next((i for i, x in enumerate(packages, 1) if x not in ("jax", "jaxinv")), 1)
    warnings.warn(message, RuntimeWarning, stacklevel=level)
