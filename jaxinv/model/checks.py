"""Limits, and checks of values at the door. Traced values cannot be seen, and pass."""

import math
import operator
from types import ModuleType
from typing import Any

import jax
import numpy as np

Values = Any  # a number, or a NumPy or JAX array of them

MAX_UNITS = 2**23 - 1  # of stock, orders or customers: 256 periods of them sum within int32
MAX_DEMAND = 2**20 - 1
MAX_LEAD_TIME = 1_000
MAX_PERIODS = 10**9
MAX_SEEDS = 2**20
MAX_POLICIES = 2**24


def is_traced(*trees: Any) -> bool:
    """Whether any value is known only inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: object) -> ModuleType:
    """NumPy for values that are known, so that they stay known under a caller's `jit`."""
    return jax.numpy if is_traced(trees) else np


def check_range(
    name: str, values: Values, low: float = 0, high: float = math.inf, whole: bool = False
) -> None:
    """Raise `ValueError` unless all of `values` are finite numbers from `low` to `high`."""
    if is_traced(values):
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


def check_count(name: str, value: Any, low: int, high: int) -> int:
    """`value` as a Python int, or `ValueError`. For numbers that fix a shape."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a plain integer, not {value!r}") from None
    if not low <= count <= high:
        raise ValueError(f"{name} must be from {low:,} to {high:,}, not {count:,}")
    return count


def as_values(values: Values) -> Values:
    """Lists and ranges as arrays, so that each is one leaf."""
    if isinstance(values, list | tuple | range):
        return jax.numpy.asarray(values) if is_traced(values) else np.asarray(values)
    return values
