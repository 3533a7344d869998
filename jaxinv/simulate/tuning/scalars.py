"""Rewriting a traced function on scalars, each in int16 wherever that is provably exact.

After `vmap` over the lanes of a tile, a scalar becomes one vector, and a chain of operations on
such vectors fuses into a single pass. A small array, such as a pipeline of orders, does not fuse so
well: each slice or concatenation of it is a copy. `Rewriter` therefore interprets the trace with
every small array *split* into a NumPy array of `Scalar` objects. Rearranging it then happens while
tracing, and costs nothing at run time. Compilers call this scalar replacement of aggregates.

Each integer also carries an interval that is known to contain it (see `intervals`). An operation
runs in int16, which puts twice as many lanes in a vector, only if its operands and its result all
lie within int16. Otherwise it runs as it was written. The intervals also reveal constants, and
operations that change nothing, and both are folded away.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeGuard, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, Var

from jaxinv.core.checks import Values
from jaxinv.simulate.tracing import literal_value, live_equations, type_of
from jaxinv.simulate.tuning.intervals import BOOLEAN, INT16, INT32, RULES, Interval, hull

# The most elements of an array that is split. It has room for a pipeline of 16 orders, and for the
# 16 higher levels of a thinning at full depth. Splitting larger arrays would slow compiling.
SMALL_ARRAY = 20
# The primitives that only call a function, each with the parameter that holds the function's trace.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
ELEMENTWISE = RULES.keys() | {
    *("select_n", "convert_element_type", "stop_gradient", "shift_right_logical", "clz"),
    *("floor", "ceil", "round", "is_finite", "integer_pow", "square", "sqrt", "rsqrt", "pow"),
    *("exp", "log", "log1p", "expm1", "tanh", "logistic", "sin", "cos"),
}
# The binary operation of each reduction, such as `reduce_sum` or `cumsum`.
_REDUCERS = {
    "sum": lax.add_p,
    "prod": lax.mul_p,
    "max": lax.max_p,
    "min": lax.min_p,
    "and": lax.and_p,
    "or": lax.or_p,
}


@dataclass(frozen=True, eq=False)
class Scalar:
    """One number of the function that is being rewritten.

    Attributes:
        value: The traced or constant number, which may be held in a narrower type than `dtype`.
        dtype: Its dtype in the function as it was written.
        bounds: An interval that contains it, if it is a signed integer or a boolean and one is
            known.
        minimum_of: Its operands, if it is the result of a `min`.
    """

    value: Array
    dtype: np.dtype
    bounds: Interval | None
    minimum_of: tuple["Scalar", ...] = ()

    @classmethod
    def of(cls, value: Values, dtype: np.dtype, bounds: Interval | None = None) -> "Scalar":
        """Wrap a number. A constant integer or boolean gets its own value as its bounds."""
        if dtype == np.bool_ or dtype.kind == "i":
            if isinstance(value, np.ndarray | np.generic):
                bounds = Interval(int(value), int(value))
            bounds = bounds or (BOOLEAN if dtype == np.bool_ else None)
        return cls(cast(Array, value), dtype, bounds)

    def held_as(self, dtype: np.dtype | type) -> Array:
        """Return the value in `dtype`, with no operation if it is already held so."""
        if self.value.dtype == dtype:
            return self.value
        return self.value.astype(dtype)

    def is_within(self, limits: Interval) -> bool:
        """Return whether it is an integer that is known to lie within `limits`."""
        return self.dtype.kind == "i" and self.bounds is not None and self.bounds in limits

    def is_exactly(self, number: int) -> bool:
        return self.bounds == (number, number)


Value: TypeAlias = np.ndarray | Array  # a split array of `Scalar` objects, or an ordinary array


def is_small(array: Values | ShapedArray) -> bool:
    """Return whether an array, or an array of this type, is split. A random key never is."""
    return array.size <= SMALL_ARRAY and isinstance(array.dtype, np.dtype)


def is_split(value: Value) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and value.dtype == object


def object_array(scalars: Sequence[Scalar], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def split(array: Values, bounds: Interval | None = None) -> Value:
    """Split a small array into scalars that lie within `bounds`. A large one is left as it is."""
    if not is_small(array):
        return array
    numbers = [array[i] for i in np.ndindex(array.shape)] if array.ndim else [array]
    return object_array([Scalar.of(x, array.dtype, bounds) for x in numbers], array.shape)


def join(value: Value, dtype: np.dtype) -> Array:
    """Undo `split`, and return an ordinary array of this dtype."""
    if not is_split(value):
        return cast(Array, value)
    numbers = [x.held_as(dtype) for x in value.flat]
    if value.ndim == 0:
        return numbers[0]
    return jnp.stack(numbers).reshape(value.shape) if numbers else jnp.zeros(value.shape, dtype)


class Rewriter:
    """An interpreter that runs a trace on split arrays, and optionally in int16 where it can."""

    def __init__(self, uses_int16: bool) -> None:
        self.uses_int16 = uses_int16

    def run(self, jaxpr: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
        """Interpret the live equations of `jaxpr` on `inputs`, and return its outputs."""
        values = dict(zip(jaxpr.constvars, map(split, jaxpr.consts), strict=True))
        values |= zip(jaxpr.invars, inputs, strict=True)

        def read(x: Var | Literal) -> Value:
            return split(literal_value(x)) if isinstance(x, Literal) else values[x]

        for equation in live_equations(jaxpr.eqns, jaxpr.outvars):
            results = self._equation(equation, list(map(read, equation.invars)))
            values |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        """Interpret one equation, by the rule for its kind of primitive.

        If it has no rule, its operands are joined, it runs as written, and its results are split.
        """
        primitive, options = equation.primitive, equation.params
        if primitive.name in CALLS:
            return self.run(options[CALLS[primitive.name]], operands)
        if not works_on_scalars(equation):
            types = [type_of(x).dtype for x in equation.invars]
            results = primitive.bind(*map(join, operands, types), **options)
            return list(map(split, results if primitive.multiple_results else [results]))

        result, arrays = type_of(equation.outvars[0]), cast(list[np.ndarray], operands)
        dtype, shape = result.dtype, result.shape
        if primitive.name in ELEMENTWISE:
            elements = zip(*(x.flat for x in np.broadcast_arrays(*operands)), strict=True)
            scalars = [self.apply(primitive, dtype, *x, **options) for x in elements]
            return [object_array(scalars, shape)]
        if primitive.name in _REARRANGING:
            moved = _REARRANGING[primitive.name](*arrays, **options)
            return moved if isinstance(moved, list) else [moved]
        if primitive.name == "sort":
            return [object_array(self._sort(list(arrays[0])), shape)]
        if primitive.name in _INDEXING:
            return [object_array(self._index(equation, *arrays), shape)]
        return [self._reduce(primitive.name, dtype, arrays[0], options).reshape(shape)]

    def apply(
        self, primitive: Primitive, dtype: np.dtype, *operands: Scalar, **options: object
    ) -> Scalar:
        """Apply an elementwise operation to scalars, for a result of this `dtype`.

        Nothing is computed if the operation only widens an integer, returns one of its operands, or
        has a constant result. Otherwise it runs in int16 if everything fits, and else as written.
        """
        name, first = primitive.name, operands[0]
        converts_to_integer = name == "convert_element_type" and dtype.kind == "i"
        if converts_to_integer and dtype.itemsize >= 4 and first.is_within(INT32):
            return first if dtype == first.dtype else Scalar(first.value, dtype, first.bounds)
        unchanged = _unchanged_operand(name, operands)
        if unchanged is not None:
            return unchanged
        bounds = _bounds(name, dtype, operands)
        if bounds and bounds.is_point:
            return Scalar.of(np.asarray(bounds.low, dtype), dtype)

        numbers = [x for x in operands if x.dtype != np.bool_]
        result_fits = bounds is not None and bounds in INT16
        operands_fit = all(x.is_within(INT16) and x.dtype.itemsize >= 2 for x in numbers)
        if self.uses_int16 and result_fits and operands_fit:
            values = [x.value if x.dtype == np.bool_ else x.held_as(np.int16) for x in operands]
            if converts_to_integer:
                options["new_dtype"] = np.dtype(np.int16)
        else:
            values = [x.held_as(x.dtype) for x in operands]
        result = primitive.bind(*values, **options)
        bounds = bounds or (BOOLEAN if dtype == np.bool_ else None)
        return Scalar(result, dtype, bounds, operands if name == "min" else ())

    def _reduce(self, name: str, dtype: np.dtype, array: np.ndarray, options: dict) -> np.ndarray:
        """Compute a reduction or a cumulative one, by applying its binary operation in turn.

        A reduction has `axes` among its options. A cumulative one has a single `axis`.
        """
        primitive = _REDUCERS[name.removeprefix("reduce_").removeprefix("cum")]
        extra = {"out_dtype": None} if primitive is lax.mul_p else {}
        combine = functools.partial(self.apply, primitive, dtype, **extra)
        if "axes" in options:
            last = range(-len(options["axes"]), 0)
            array = np.moveaxis(array, options["axes"], last)
            rows = array.reshape(-1, np.prod(array.shape[array.ndim - len(last) :], dtype=int))
            return object_array([functools.reduce(combine, row) for row in rows], (len(rows),))
        direction = slice(None, None, -1 if options["reverse"] else 1)
        array = np.moveaxis(array, options["axis"], -1)[..., direction]
        rows = array.reshape(-1, array.shape[-1])
        cumulative = [x for row in rows for x in itertools.accumulate(row, combine)]
        return np.moveaxis(
            object_array(cumulative, array.shape)[..., direction], -1, options["axis"]
        )

    def _sort(self, numbers: list[Scalar]) -> list[Scalar]:
        """Sort by an insertion network, whose comparisons do not depend on the values."""
        for end in range(len(numbers)):
            for i in range(end, 0, -1):
                pair = numbers[i - 1 : i + 1]
                ordered = (self.apply(x, pair[0].dtype, *pair) for x in (lax.min_p, lax.max_p))
                numbers[i - 1 : i + 1] = ordered
        return numbers

    def _index(
        self, equation: JaxprEqn, vector: np.ndarray, indices: np.ndarray, *updates: np.ndarray
    ) -> list[Scalar]:
        """Compute `x[i]`, `x.at[i].set(y)` or `x.at[i].add(y)`, by a select at each position.

        `updates` holds `y`, if there is one. For a constant index, the selects are folded away.
        """
        name, dtype, numbers = equation.primitive.name, vector[0].dtype, list(vector)

        def select(
            index: Scalar, compare: Primitive, place: int, old: Scalar, new: Scalar
        ) -> Scalar:
            """Return `new` if `compare(index, place)` holds, and otherwise `old`."""
            number = Scalar.of(np.asarray(place, index.dtype), index.dtype)
            is_here = self.apply(compare, np.dtype(bool), index, number)
            return self.apply(lax.select_n_p, dtype, is_here, old, new)

        def read(index: Scalar) -> Scalar:
            """Return the element at `index`, which is clamped if it is out of bounds."""
            element = numbers[0]
            for place in range(1, len(numbers)):
                element = select(index, lax.ge_p, place, element, numbers[place])
            return element

        if not updates:
            return list(map(read, indices.flat))
        for index, update in zip(indices.flat, updates[0].flat, strict=True):
            for place, old in enumerate(numbers):
                if index.bounds is None or Interval(place, place) in index.bounds:
                    new = update if name == "scatter" else self.apply(lax.add_p, dtype, old, update)
                    numbers[place] = select(index, lax.eq_p, place, old, new)
        return numbers


def _unchanged_operand(name: str, operands: Sequence[Scalar]) -> Scalar | None:
    """Return the operand that an operation is known to pass on unchanged, or else None.

    Examples are `x + 0`, a select on a constant, and `max(x, 0)` where `x` cannot be negative.
    """
    first = operands[0]
    if name == "stop_gradient" and first.dtype.kind == "i":
        return first
    if name == "select_n" and first.bounds and first.bounds.is_point:
        return operands[1 + first.bounds.low]
    if name in ("add", "or", "and"):
        all_ones = 1 if first.dtype == np.bool_ else -1
        neutral = all_ones if name == "and" else 0
        for one, other in operands, operands[::-1]:
            if other.is_exactly(neutral):
                return one
    if name == "max":
        for one, other in operands, operands[::-1]:
            if one.bounds and other.bounds and one.bounds.low >= other.bounds.high:
                return one
    return None


def _bounds(name: str, dtype: np.dtype, operands: Sequence[Scalar]) -> Interval | None:
    """Return an interval that contains the result of an elementwise operation.

    It is None unless the operands and the result are signed integers or booleans, and the result
    cannot wrap around in its own dtype.
    """
    if dtype != np.bool_ and dtype.kind != "i":
        return None
    dtype_range = (
        BOOLEAN if dtype == np.bool_ else Interval(np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    if any(x.dtype != np.bool_ and x.dtype.kind != "i" for x in operands):
        return None
    intervals = [
        x.bounds or Interval(np.iinfo(x.dtype).min, np.iinfo(x.dtype).max) for x in operands
    ]
    bounds: Interval | None
    if name == "select_n":
        bounds = hull(*intervals[1:])
    elif name == "convert_element_type":
        bounds = intervals[0]
    elif name == "not" and dtype == np.bool_:
        bounds = Interval(1 - intervals[0].high, 1 - intervals[0].low)
    else:
        bounds = RULES[name](*intervals) if name in RULES else None
    # `x - min(x, y)`, such as the stock left after sales, is never negative. Interval arithmetic
    # alone would miss that, since it does not know that the two operands are related.
    if bounds and name == "sub" and operands[0] in operands[1].minimum_of:
        (other,) = [x for x in operands[1].minimum_of if x is not operands[0]] or operands[:1]
        lowest = other.bounds.low if other.bounds else intervals[1].low
        bounds = Interval(0, max(intervals[0].high - lowest, 0))
    return bounds if bounds and bounds in dtype_range else None


def _slice(x: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: tuple) -> np.ndarray:
    slices = tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    return x[slices] if slices else x


def _broadcast(x: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: object) -> np.ndarray:
    new_axes = [i for i in range(len(shape)) if i not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _iota(dtype: np.dtype, shape: tuple, dimension: int, **_: object) -> Value:
    return split(np.indices(shape, dtype)[dimension])


# The primitives that only rearrange elements, as NumPy functions of split arrays.
_REARRANGING: dict[str, Callable[..., Value | list[np.ndarray]]] = {
    "slice": _slice,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "stack": lambda *x, axis: np.stack(x, axis),
    "unstack": lambda x, axis: [y.squeeze(axis) for y in np.split(x, x.shape[axis], axis)],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
}
_INDEXING = "dynamic_slice", "gather", "scatter", "scatter-add"
_REDUCTIONS = {prefix + name for prefix in ("reduce_", "cum") for name in _REDUCERS}


def works_on_scalars(equation: JaxprEqn) -> bool:
    """Return whether `Rewriter` has a rule for this equation.

    All of its arrays must be small. Sorting and indexing are covered only for vectors.
    """
    name = equation.primitive.name
    types = [type_of(x) for x in (*equation.invars, *equation.outvars)]
    if not equation.outvars or not all(map(is_small, types)):
        return False
    sizes = [x.size for x in types]
    if name == "sort":  # only of integers, since `min` and `max` do not order NaN
        return len(types) == 2 and types[0].ndim == 1 and types[0].dtype.kind == "i"
    if name in _INDEXING:
        modes = lax.GatherScatterMode
        reads = name in ("dynamic_slice", "gather")
        # Out of bounds, the rewritten code clamps a read and drops a write.
        unsupported_mode = modes.FILL_OR_DROP if reads else modes.CLIP
        is_supported = equation.params.get("mode") != unsupported_mode
        has_one_element_per_index = sizes[1] == sizes[2]
        return types[0].ndim == 1 and sizes[0] > 0 and has_one_element_per_index and is_supported
    return name in ELEMENTWISE or name in _REARRANGING or (name in _REDUCTIONS and sizes[0] > 0)
