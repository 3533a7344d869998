"""Rewriting a traced function on single numbers, each in int16 wherever that is provably exact.

Across many policies a single number is one vector, and a chain of operations on such vectors fuses
into one pass. A small array would not: each slice or concatenation of it is a copy. So here a small
array is a NumPy array of `Scalar` objects, and rearranging it costs nothing.

Each whole number carries an interval. An operation runs in int16, twice as many to a vector, only
if its operands and its result all lie within int16. Otherwise it runs as it was written.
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
from jaxinv.simulate.tracing import leading_to, literal_value, type_of
from jaxinv.simulate.tuning.intervals import INT16, INT32, RULES, TRUTH, Interval, hull

SMALL_ARRAY = 20  # numbers; it holds a pipeline of 16 orders, or all blocks of a thinning
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # and where each keeps its function
ELEMENTWISE = RULES.keys() | {
    *("select_n", "convert_element_type", "stop_gradient", "shift_right_logical", "clz"),
    *("floor", "ceil", "round", "is_finite", "integer_pow", "square", "sqrt", "rsqrt", "pow"),
    *("exp", "log", "log1p", "expm1", "tanh", "logistic", "sin", "cos"),
}
_FOLDS = {"sum": lax.add_p, "prod": lax.mul_p, "max": lax.max_p, "min": lax.min_p}
_FOLDS |= {"and": lax.and_p, "or": lax.or_p}


@dataclass(frozen=True, eq=False)
class Scalar:
    """One number of the function. Its `value` may be held in a narrower type than its `dtype`."""

    value: Array
    dtype: np.dtype
    bounds: Interval | None  # of a signed integer or a truth value, if any are known
    at_most: tuple["Scalar", ...] = ()  # as the least of these

    @classmethod
    def of(cls, value: Values, dtype: np.dtype, bounds: Interval | None = None) -> "Scalar":
        if dtype == np.bool_ or dtype.kind == "i":
            if isinstance(value, np.ndarray | np.generic):
                bounds = Interval(int(value), int(value))
            bounds = bounds or (TRUTH if dtype == np.bool_ else None)
        return cls(cast(Array, value), dtype, bounds)

    def held_as(self, dtype: np.dtype | type) -> Array:
        if self.value.dtype == dtype:
            return self.value
        return self.value.astype(dtype)

    def is_within(self, limits: Interval) -> bool:
        return self.dtype.kind == "i" and self.bounds is not None and self.bounds in limits

    def is_exactly(self, number: int) -> bool:
        return self.bounds == (number, number)


Value: TypeAlias = np.ndarray | Array  # an array of `Scalar` objects, or else an array as it is


def is_small(array: Values | ShapedArray) -> bool:
    """Whether an array, or its type, is to be taken apart."""
    return array.size <= SMALL_ARRAY and isinstance(array.dtype, np.dtype)  # a key is not


def is_apart(value: Value) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and value.dtype == object


def objects(scalars: Sequence[Scalar], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def taken_apart(array: Values, bounds: Interval | None = None) -> Value:
    if not is_small(array):
        return array
    numbers = [array[at] for at in np.ndindex(array.shape)] if array.ndim else [array]
    return objects([Scalar.of(x, array.dtype, bounds) for x in numbers], array.shape)


def put_together(value: Value, dtype: np.dtype) -> Array:
    if not is_apart(value):
        return cast(Array, value)
    numbers = [x.held_as(dtype) for x in value.flat]
    if value.ndim == 0:
        return numbers[0]
    return jnp.stack(numbers).reshape(value.shape) if numbers else jnp.zeros(value.shape, dtype)


class Rewriter:
    """Runs a trace on `Value`s, in int16 where it can if `narrows`."""

    def __init__(self, narrows: bool) -> None:
        self.narrows = narrows

    def run(self, jaxpr: ClosedJaxpr, given: Sequence[Value]) -> list[Value]:
        values = dict(zip(jaxpr.constvars, map(taken_apart, jaxpr.consts), strict=True))
        values |= zip(jaxpr.invars, given, strict=True)

        def read(x: Var | Literal) -> Value:
            return taken_apart(literal_value(x)) if isinstance(x, Literal) else values[x]

        for equation in leading_to(jaxpr.eqns, jaxpr.outvars):
            results = self._equation(equation, list(map(read, equation.invars)))
            values |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        primitive, options = equation.primitive, equation.params
        if primitive.name in CALLS:
            return self.run(options[CALLS[primitive.name]], operands)
        if not works_on_scalars(equation):
            types = [type_of(x).dtype for x in equation.invars]
            results = primitive.bind(*map(put_together, operands, types), **options)
            return list(map(taken_apart, results if primitive.multiple_results else [results]))

        result, arrays = type_of(equation.outvars[0]), cast(list[np.ndarray], operands)
        dtype, shape = result.dtype, result.shape
        if primitive.name in ELEMENTWISE:
            each = zip(*(x.flat for x in np.broadcast_arrays(*operands)), strict=True)
            return [objects([self.apply(primitive, dtype, *x, **options) for x in each], shape)]
        if primitive.name in _REARRANGING:
            moved = _REARRANGING[primitive.name](*arrays, **options)
            return moved if isinstance(moved, list) else [moved]
        if primitive.name == "sort":
            return [objects(self._sorted(list(arrays[0])), shape)]
        if primitive.name in _AT_AN_INDEX:
            return [objects(self._at_an_index(equation, *arrays), shape)]
        return [self._folded(primitive.name, dtype, arrays[0], options).reshape(shape)]

    def apply(
        self, primitive: Primitive, dtype: np.dtype, *operands: Scalar, **options: object
    ) -> Scalar:
        """An elementwise operation whose result has type `dtype`."""
        name, first = primitive.name, operands[0]
        if (
            name == "convert_element_type"
            and dtype.kind == "i"
            and dtype.itemsize >= 4
            and first.is_within(INT32)
        ):
            return first if dtype == first.dtype else Scalar(first.value, dtype, first.bounds)
        if (same := _unchanged_operand(name, operands)) is not None:
            return same
        bounds = _bounds(name, dtype, operands)
        if bounds and bounds.is_point:
            return Scalar.of(np.asarray(bounds.low, dtype), dtype)

        whole = [x for x in operands if x.dtype != np.bool_]
        fits = bounds is not None and bounds in INT16 and all(x.is_within(INT16) for x in whole)
        if self.narrows and fits and all(x.itemsize >= 2 for x in [y.dtype for y in whole]):
            values = [x.value if x.dtype == np.bool_ else x.held_as(np.int16) for x in operands]
            if name == "convert_element_type" and dtype.kind == "i":
                options["new_dtype"] = np.dtype(np.int16)
        else:
            values = [x.held_as(x.dtype) for x in operands]
        result = primitive.bind(*values, **options)
        bounds = bounds or (TRUTH if dtype == np.bool_ else None)
        return Scalar(result, dtype, bounds, operands if name == "min" else ())

    def _folded(self, name: str, dtype: np.dtype, array: np.ndarray, options: dict) -> np.ndarray:
        """A reduction, or a running one, number by number."""
        primitive = _FOLDS[name.removeprefix("reduce_").removeprefix("cum")]
        extra = {"out_dtype": None} if primitive is lax.mul_p else {}
        combine = functools.partial(self.apply, primitive, dtype, **extra)
        if "axes" in options:
            last = range(-len(options["axes"]), 0)
            array = np.moveaxis(array, options["axes"], last)
            rows = array.reshape(-1, np.prod(array.shape[array.ndim - len(last) :], dtype=int))
            return objects([functools.reduce(combine, row) for row in rows], (len(rows),))
        way = slice(None, None, -1 if options["reverse"] else 1)
        array = np.moveaxis(array, options["axis"], -1)[..., way]
        rows = array.reshape(-1, array.shape[-1])
        running = objects(
            [x for row in rows for x in itertools.accumulate(row, combine)], array.shape
        )
        return np.moveaxis(running[..., way], -1, options["axis"])

    def _sorted(self, numbers: list[Scalar]) -> list[Scalar]:
        """By insertion, which compares the same places whatever they hold."""
        for end in range(len(numbers)):
            for i in range(end, 0, -1):
                pair = numbers[i - 1 : i + 1]
                ordered = (self.apply(x, pair[0].dtype, *pair) for x in (lax.min_p, lax.max_p))
                numbers[i - 1 : i + 1] = ordered
        return numbers

    def _at_an_index(
        self, equation: JaxprEqn, vector: np.ndarray, indices: np.ndarray, *rest: np.ndarray
    ) -> list[Scalar]:
        """`x[i]`, `x.at[i].set(y)` or `x.at[i].add(y)`, as a choice at each place.

        For a known index, the choices are made here and now.
        """
        name, dtype, numbers = equation.primitive.name, vector[0].dtype, list(vector)

        def at(index: Scalar, compare: Primitive, place: int, old: Scalar, new: Scalar) -> Scalar:
            number = Scalar.of(np.asarray(place, index.dtype), index.dtype)
            is_here = self.apply(compare, np.dtype(bool), index, number)
            return self.apply(lax.select_n_p, dtype, is_here, old, new)

        def read(index: Scalar) -> Scalar:
            """An index out of bounds is clamped."""
            found = numbers[0]
            for place in range(1, len(numbers)):
                found = at(index, lax.ge_p, place, found, numbers[place])
            return found

        if not rest:
            return list(map(read, indices.flat))
        for index, given in zip(indices.flat, rest[0].flat, strict=True):
            for place, old in enumerate(numbers):
                if index.bounds is None or Interval(place, place) in index.bounds:
                    new = given if name == "scatter" else self.apply(lax.add_p, dtype, old, given)
                    numbers[place] = at(index, lax.eq_p, place, old, new)
        return numbers


def _unchanged_operand(name: str, operands: Sequence[Scalar]) -> Scalar | None:
    """The operand that an operation passes on as it is, if that is known."""
    first = operands[0]
    if name == "stop_gradient" and first.dtype.kind == "i":
        return first
    if name == "select_n" and first.bounds and first.bounds.is_point:
        return operands[1 + first.bounds.low]
    if name in ("add", "or", "and"):
        neutral = 0 if name != "and" else 1 if first.dtype == np.bool_ else -1
        for one, other in operands, operands[::-1]:
            if other.is_exactly(neutral):
                return one
    if name == "max":
        for one, other in operands, operands[::-1]:
            if one.bounds and other.bounds and one.bounds.low >= other.bounds.high:
                return one
    return None


def _bounds(name: str, dtype: np.dtype, operands: Sequence[Scalar]) -> Interval | None:
    """Of a result, unless it could wrap around in its own type."""
    if dtype != np.bool_ and dtype.kind != "i":
        return None
    whole_range = TRUTH if dtype == np.bool_ else Interval(np.iinfo(dtype).min, np.iinfo(dtype).max)
    if any(x.dtype != np.bool_ and x.dtype.kind != "i" for x in operands):
        return None
    given = [x.bounds or Interval(np.iinfo(x.dtype).min, np.iinfo(x.dtype).max) for x in operands]
    bounds: Interval | None
    if name == "select_n":
        bounds = hull(*given[1:])
    elif name == "convert_element_type":
        bounds = given[0]
    elif name == "not" and dtype == np.bool_:
        bounds = Interval(1 - given[0].high, 1 - given[0].low)
    else:
        bounds = RULES[name](*given) if name in RULES else None
    if bounds and name == "sub" and operands[0] in operands[1].at_most:  # x - min(x, y)
        (other,) = [x for x in operands[1].at_most if x is not operands[0]] or operands[:1]
        lowest = other.bounds.low if other.bounds else given[1].low
        bounds = Interval(0, max(given[0].high - lowest, 0))
    return bounds if bounds and bounds in whole_range else None


def _sliced(
    x: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: tuple
) -> np.ndarray:
    slices = tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    return x[slices] if slices else x


def _broadcast(x: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: object) -> np.ndarray:
    new_axes = [i for i in range(len(shape)) if i not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _iota(dtype: np.dtype, shape: tuple, dimension: int, **_: object) -> Value:
    return taken_apart(np.indices(shape, dtype)[dimension])


_REARRANGING: dict[str, Callable[..., Value | list[np.ndarray]]] = {
    "slice": _sliced,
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
_AT_AN_INDEX = "dynamic_slice", "gather", "scatter", "scatter-add"
_FOLDING = {prefix + name for prefix in ("reduce_", "cum") for name in _FOLDS}


def works_on_scalars(equation: JaxprEqn) -> bool:
    """Whether an operation can be rewritten."""
    name, types = (
        equation.primitive.name,
        [type_of(x) for x in (*equation.invars, *equation.outvars)],
    )
    if not equation.outvars or not all(map(is_small, types)):
        return False
    sizes = [x.size for x in types]
    if name == "sort":  # of whole numbers, among which there is no NaN
        return len(types) == 2 and types[0].ndim == 1 and types[0].dtype.kind == "i"
    if name in _AT_AN_INDEX:
        modes = lax.GatherScatterMode
        reads = name in ("dynamic_slice", "gather")
        other_mode = modes.FILL_OR_DROP if reads else modes.CLIP
        is_one_for_each = sizes[1] == sizes[2] and equation.params.get("mode") != other_mode
        return types[0].ndim == 1 and sizes[0] > 0 and is_one_for_each
    return name in ELEMENTWISE or name in _REARRANGING or (name in _FOLDING and sizes[0] > 0)
