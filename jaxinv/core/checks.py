"""Size limits, checks of a user's input, and helpers for values that may be traced.

A value is traced if it is an input of a caller's `jax.jit`, `jax.vmap` or `jax.grad`, so that only
its shape and type are known. Otherwise it is concrete. The library follows two conventions for
code that may get either kind:

- An invalid concrete value raises `ValueError` (`check_range`). A traced value cannot raise, so it
  yields a flag (`is_within`) that turns the results into NaN.
- Concrete values are computed with NumPy, and traced ones with `jax.numpy`. Such code begins with
  `xp = array_module(...)`, and is annotated as returning an `Array` in both cases.
"""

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
Number: TypeAlias = float | np.number | np.ndarray | Array  # a number, or an array of numbers
Values: TypeAlias = np.ndarray | Array
Flag: TypeAlias = bool | np.bool_ | np.ndarray | Array  # a truth value, which may be traced
NumberOrList: TypeAlias = Number | Sequence[Number]  # a user's input, before it is checked
Progress: TypeAlias = Callable[[int], object]  # is called with the work done since its last call

# The largest stock, order or queue. The simulator sums counts in int32 over 256 periods at a time,
# and 256 * 2**23 = 2**31.
MAX_UNITS = 2**23 - 1
# The longest run, which is the largest round number below 2**30, the limit on a state's integers.
MAX_PERIODS = 10**9
# These four are judgements. They lie far beyond practical problems, and turn a mistyped input into
# an error message where it would otherwise exhaust the memory.
MAX_DEMAND = 2**20 - 1  # in one period; a pmf holds an entry for each value up to it
MAX_LEAD_TIME = 1_000
MAX_SEEDS = 2**20
MAX_POLICIES = 2**24
# The replacement for a traced whole number that failed its check. It is the lowest int32, so that
# it fails every later check too.
INVALID = -(2**31)
# The errors that JAX raises when code needs the value of a traced array.
UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# Imports are lazy, so this line may itself run inside a user's `jit`.
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()  # JAX's state outside all transformations


def is_traced(*trees: object) -> bool:
    """Return whether any leaf of these pytrees is traced by `jit`, `vmap` or `grad`."""
    leaf_types = set(map(type, jax.tree.leaves(trees)))
    return any(issubclass(leaf_type, jax.core.Tracer) for leaf_type in leaf_types)


def is_eager(*trees: object) -> bool:
    """Return whether JAX operations on these pytrees would run at once, and not be traced."""
    if get_opaque_trace_state() == _UNTRANSFORMED:
        return True
    return not is_traced(trees, jax.device_put(False))  # under `jit`, even a constant is traced


def needs_values(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function that cannot be traced, so that tracing it raises a clear error.

    A search or an iteration decides what to do next from its results so far, and so it needs
    concrete values. JAX's own error would point at a line deep inside the library.
    """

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
    """Convert `x` to the dtype of `like`. A random key is returned unchanged."""
    if jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        return cast(Array, x)
    return array_module(x).asarray(x).astype(like.dtype)


def stop_gradient(tree: T) -> T:
    """Apply `stop_gradient` to the traced leaves, and leave the concrete ones concrete."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def array_module(*trees: object) -> ModuleType:
    """Return `jax.numpy` if any leaf is traced, and otherwise `numpy`.

    Under a caller's `jit`, `jax.numpy` would turn even concrete values into traced ones.
    """
    return jax.numpy if is_traced(trees) else np


def check_range(
    name: str, values: NumberOrList, low: float = 0, high: float = math.inf, whole: bool = False
) -> None:
    """Raise `ValueError` unless all `values` are finite numbers from `low` to `high`.

    Args:
        name: What the error message calls the values.
        values: A number or an array. Traced values always pass.
        low, high: The bounds, both included.
        whole: Whether the values must also be whole numbers, of any dtype.
    """
    if (type(values) is int and low <= values <= high) or is_traced(values):
        return
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" and not isinstance(values, int):
        raise ValueError(f"{name} must be a number, not {values!r}")
    array = array.astype(np.float64)
    is_valid = np.isfinite(array) & (array >= low) & (array <= high)
    if whole:
        is_valid &= array == np.floor(array)
    if not is_valid.all():
        kind = "a whole number" if whole else "a finite number"
        span = f"from {low:,} to {high:,}" if high < math.inf else f"of at least {low:,}"
        raise ValueError(f"{name} must be {kind} {span}, not {array[~is_valid][0]:.12g}")


def is_within(*cases: tuple[Number, float, float], whole: bool = False) -> Array:
    """Return whether every `(values, low, high)` is in range, as a flag that may be traced."""
    is_valid = cast(Array, np.True_)
    for values, low, high in cases:
        real = array_module(values).asarray(values).astype(np.float32)
        is_valid &= ((real >= low) & (real <= high) & ((real % 1 == 0) | (not whole))).all()
    return is_valid


def check_shape(need: str, values: NumberOrList, *shape: int | None) -> None:
    """Raise `ValueError` with the message `need` unless `values` has this shape; None is any."""
    actual = np.shape(cast(np.ndarray, values))
    if len(actual) != len(shape) or any(
        expected not in (length, None) for length, expected in zip(actual, shape, strict=True)
    ):
        raise ValueError(f"{need}; this has shape {actual}")


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value`, which is to fix a shape, as a Python int in range, or raise `ValueError`."""
    try:
        count = operator.index(cast(SupportsIndex, value))
    except TypeError:
        raise ValueError(f"{name} must be a plain integer, not {value!r}") from None
    if not low <= count <= high:
        raise ValueError(f"{name} must be from {low:,} to {high:,}, not {count:,}")
    return count


def as_values(values: NumberOrList) -> Array:
    """Convert a list, a tuple or a range to an array, which is one leaf. Leave all else alone."""
    if isinstance(values, list | tuple | range):
        return array_module(values).asarray(values)
    return cast(Array, values)


def as_counts(name: str, values: NumberOrList, most: int) -> Array:
    """Convert whole numbers from 0 to `most` to int32.

    Other concrete values raise `ValueError`. If any traced value fails, all become `INVALID`.
    """
    values = as_values(values)
    check_range(name, values, 0, most, whole=True)
    xp = array_module(values)
    is_valid = is_within((values, 0, most), whole=True)
    return xp.where(is_valid, xp.asarray(values).astype(np.int32), np.int32(INVALID))


def warn(message: str) -> None:
    """Issue a `RuntimeWarning` that points at the user's line: the first outside jaxinv and JAX."""
    frames = traceback.walk_stack(sys._getframe())
    packages = (frame.f_globals.get("__name__", "").split(".")[0] for frame, _ in frames)
    level = next((i for i, name in enumerate(packages, 1) if name not in ("jax", "jaxinv")), 1)
    warnings.warn(message, RuntimeWarning, stacklevel=level)
