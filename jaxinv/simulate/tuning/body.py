"""The body of the loop: a period either as it was written, or rewritten on scalars.

A period is a function `(constants, parameters, carry, noise) -> (carry, outcome, inexact)`. The
carry has a `state`, and the outcome has `sums`, which the loop adds up over a chunk. `LoopBody`
runs its trace unchanged. `ScalarBody` runs it as `scalars` has rewritten it, and keeps the small
arrays of the state split into scalars from one period to the next.

`ScalarBody` may also use int16, and is then exact by induction over the periods:

1. It assumes that the state is within `STATE_BOUNDS`, and the parameters within `PARAMETER_BOUNDS`.
   `admits` checks this before the first period.
2. From those bounds, interval arithmetic proves which operations fit int16. The rest stay in int32.
3. Each period checks the new state and the counts against their bounds, and sets `inexact` if one
   is outside. The first such number was computed from numbers within their bounds, so it is still
   exact, and the check cannot miss it. The engine then repeats the block in int32.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxinv.core.checks import array_module
from jaxinv.core.pytree import Pytree, static
from jaxinv.simulate.tracing import Trace, live_equations, run, variables
from jaxinv.simulate.tuning import compiler, scalars
from jaxinv.simulate.tuning.intervals import INT16, Interval
from jaxinv.simulate.tuning.scalars import Rewriter, Scalar, Value

if TYPE_CHECKING:
    from jaxinv.simulate.period import Carry

T = TypeVar("T")
# The bounds that are assumed in int16. They are a judgement: wider ones would cover more systems,
# but fewer sums and products of such numbers could be proved to fit.
STATE_BOUNDS = Interval(-256, 255)
PARAMETER_BOUNDS = Interval(-2048, 2047)
COUNT_BOUNDS = Interval(-1024, 1023)
# The most periods whose counts are sure to add up without overflow.
INT16_CHUNK = 32  # 2^15 / 2^10, for counts within `COUNT_BOUNDS`
INT32_CHUNK = 256  # 2^31 / 2^23, for counts within `MAX_UNITS`


class LoopBody:
    """A period as it was written. This class is also the interface that the loop uses.

    Attributes:
        original: The trace of the period as it was written.
        uses_int16: Whether any integers are held in int16.
        longest_chunk: The most periods whose counts can be added up in their own dtype.
    """

    uses_int16 = False
    longest_chunk = INT32_CHUNK

    def __init__(self, trace: Trace) -> None:
        self.original = self._trace = trace

    def pack(self, parameters: T, carry: "Carry") -> tuple[T, "Carry"]:
        """Convert the arguments to the form that `run` takes. They may have axes for lanes."""
        return parameters, carry

    def run(self, constants: object, parameters: object, carry: object, noise: object) -> tuple:
        """Run one period in one lane, on packed parameters and a packed carry."""
        return self._trace(constants, parameters, carry, noise)

    def unpack(self, results: T) -> T:
        """Convert the loop's results back to the shapes and dtypes of the original period."""
        return results

    def admits(self, constants: object, parameters: object, carry: object) -> Array | bool:
        """Return whether these arguments are within the bounds that this body assumes."""
        return True


class SplitArray(Pytree):
    """A small array as a pytree of its scalars, so that the loop carries each one separately."""

    scalars: tuple[Array, ...]
    shape: tuple[int, ...] = static()


def _is_split(x: object) -> bool:
    return isinstance(x, SplitArray)


class ScalarBody(LoopBody):
    """A period that has been rewritten on scalars.

    Args:
        trace: The period as it was written.
        types: The types of its four arguments.
        state_in_int16: For each leaf of the state, whether to hold it in int16. With None, nothing
            is held or computed in int16.
        noise_limits: The largest value of each leaf of the noise, or 0 if it is unknown.
        stores_carry: Whether to make XLA store the new carry, which it would otherwise compute
            again wherever it is read.
    """

    def __init__(
        self,
        trace: Trace,
        types: tuple,
        state_in_int16: Sequence[bool] | None,
        noise_limits: Sequence[int],
        stores_carry: bool,
    ) -> None:
        """Decide which bounds to assume for each leaf of the arguments, and rewrite the period.

        Only small int32 arrays are given bounds.
        """
        self.original, self._types, self._stores_carry = trace, types, stores_carry
        self.uses_int16 = state_in_int16 is not None
        self.longest_chunk = INT16_CHUNK if self.uses_int16 else INT32_CHUNK
        constants, parameters, carry, noise = types

        # The assumed bounds of each leaf of the arguments, in order; None where there are none.
        self._bounds: list[Interval | None] = []
        used = set().union(*trace.dependencies)
        for i, like in enumerate(jax.tree.leaves((constants, parameters))):
            is_bounded = self.uses_int16 and i in used and _is_small_integer_array(like)
            self._bounds.append(PARAMETER_BOUNDS if is_bounded else None)
        state_start = len(self._bounds)
        for i, like in enumerate(jax.tree.leaves(carry.state)):
            is_bounded = state_in_int16 is not None and state_in_int16[i]
            is_bounded = is_bounded and _is_small_integer_array(like)
            self._bounds.append(STATE_BOUNDS if is_bounded else None)
        state_stop = len(self._bounds)
        self._bounds += [None] * len(jax.tree.leaves(carry.memory))
        self._bounds += [Interval(0, limit) if limit else None for limit in noise_limits]

        self._state_bounds = self._bounds[state_start:state_stop]
        # The positions of the leaves that `pack` splits: those of the parameters and the state.
        self._packed = slice(len(jax.tree.leaves(constants)), state_stop)
        packed_types = jax.eval_shape(self.pack, parameters, carry)
        self._trace = Trace(self._rewritten_period, constants, *packed_types, noise)

    def pack(self, parameters: T, carry: "Carry") -> tuple[T, "Carry"]:
        def split(x: Array, like: Array, bounds: Interval | None) -> SplitArray | Array:
            if not scalars.is_small(like) or like.size == 0:
                return x
            x = x.astype(np.int16) if bounds else x
            return SplitArray(tuple(x[index] for index in np.ndindex(like.shape)), like.shape)

        leaves, structure = jax.tree.flatten((parameters, carry.state))
        types = jax.tree.leaves(self._types)[self._packed]
        parameters, state = jax.tree.unflatten(
            structure, map(split, leaves, types, self._bounds[self._packed])
        )
        return parameters, carry._replace(state=state)

    def unpack(self, results: T) -> T:
        def join(x: SplitArray | Array) -> Array:
            if not isinstance(x, SplitArray):
                return x
            widened = [jnp.int32(y) if y.dtype == np.int16 else y for y in x.scalars]
            return jnp.stack(widened).reshape(x.shape + widened[0].shape)

        return jax.tree.map(join, results, is_leaf=_is_split)

    def admits(self, constants: object, parameters: object, carry: object) -> Array | bool:
        leaves = jax.tree.leaves((constants, parameters, carry))
        pairs = [(x, bounds) for x, bounds in zip(leaves, self._bounds, strict=False) if bounds]
        xp = array_module([x for x, _ in pairs])
        arrays = [(xp.asarray(x), bounds) for x, bounds in pairs]
        flags = [((x >= low) & (x <= high)).all() for x, (low, high) in arrays]
        return functools.reduce(operator.and_, flags, True)

    def _rewritten_period(self, *arguments: object) -> tuple:
        """Run the period on packed arguments, with each operation in int16 where its bounds allow.

        A new state or a count that is not proved to lie within its bounds is checked, and sets
        `inexact` if it does not.
        """

        def as_value(x: SplitArray | Array, like: Array, bounds: Interval | None) -> Value:
            if not isinstance(x, SplitArray):
                return scalars.split(x, bounds)
            elements = [Scalar.of(y, like.dtype, bounds) for y in x.scalars]
            return scalars.object_array(elements, x.shape)

        leaves = jax.tree.leaves(arguments, is_leaf=_is_split)
        inputs = list(map(as_value, leaves, jax.tree.leaves(self._types), self._bounds))
        outputs = Rewriter(self.uses_int16).run(self.original.jaxpr, inputs)
        carry_types, outcome_types, inexact_type = types = self.original.outputs
        carry, outcome, inexact = jax.tree.unflatten(jax.tree.structure(types), outputs)

        checks, state_bounds = _BoundsChecks(), iter(self._state_bounds)

        def pack_state(value: Value, like: Array) -> SplitArray | Array:
            bounds = next(state_bounds)
            return _pack_result(value, like, lambda x: checks.narrow(x, bounds) if bounds else None)

        def narrow_count(x: Scalar) -> Array | None:
            return checks.narrow(x, COUNT_BOUNDS) if self._fits_int16(x) else None

        def narrow_flag(x: Scalar) -> Array | None:
            return x.held_as(np.int16) if self._fits_int16(x) else None

        pack_count = functools.partial(_pack_result, narrow=narrow_count)
        pack_flag = functools.partial(_pack_result, narrow=narrow_flag)
        state = jax.tree.map(pack_state, carry.state, carry_types.state)
        memory = jax.tree.map(
            lambda value, like: scalars.join(value, like.dtype), carry.memory, carry_types.memory
        )
        outcome = outcome._replace(
            sums=jax.tree.map(pack_count, outcome.sums, outcome_types.sums),
            faults=jax.tree.map(pack_flag, outcome.faults, outcome_types.faults),
        )
        (inexact,) = jax.tree.leaves(pack_flag(inexact, inexact_type))
        inexact = SplitArray((checks.added_to(inexact),), ())
        return carry._replace(state=state, memory=memory), outcome, inexact

    def _fits_int16(self, x: Scalar) -> bool:
        return self.uses_int16 and x.is_within(INT16)

    def run(self, constants: object, parameters: object, carry: object, noise: object) -> tuple:
        """Run one period, in two stages if the carry is to be stored.

        XLA fuses an operation into each of its readers. In a period that would compute the new
        state again for every count. So the first stage is a call that XLA may not inline, and whose
        results it has to store.
        """
        if not self._stores_carry:
            return super().run(constants, parameters, carry, noise)
        # This changes no number. A bare copy of a few lanes of noise would not be vectorised.
        noise = jax.tree.map(lambda x: jnp.maximum(x, 0) if x.dtype == np.int16 else x, noise)
        jaxpr, leaves = self._trace.jaxpr, jax.tree.leaves((constants, parameters, carry, noise))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*jaxpr.consts, *leaves], strict=True))

        def needed_for(outputs: Sequence[object]) -> set[object]:
            return set(variables(outputs)) | _operands(live_equations(jaxpr.eqns, outputs))

        # The first stage computes the new carry, and whatever both the outcome and `inexact` need.
        carry_size = len(jax.tree.leaves(carry))
        for_carry = needed_for(jaxpr.outvars[:carry_size])
        for_outcome = needed_for(jaxpr.outvars[carry_size:-1])
        for_inexact = needed_for(jaxpr.outvars[-1:])
        first = live_equations(jaxpr.eqns, for_carry | (for_outcome & for_inexact))
        second = live_equations([x for x in jaxpr.eqns if x not in first], jaxpr.outvars)

        read_first = _operands(first)
        read_later = _operands(second) | set(variables(jaxpr.outvars))
        inputs = [x for x in values if x in read_first]
        stored = [x for equation in first for x in equation.outvars if x in read_later]

        def run_first(*arguments: Array) -> list[Array]:
            value_of = run(first, dict(zip(inputs, arguments, strict=True)))
            return [value_of(x) for x in stored]

        values |= zip(stored, compiler.stored(run_first, *(values[x] for x in inputs)), strict=True)
        value_of = run(second, values)
        results = [value_of(x) for x in jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(self._trace.outputs), results)


class _BoundsChecks:
    """Checks many int16 numbers against their bounds, in few instructions.

    Each number is shifted into a term that is from 0 to 255 exactly if the number is within its
    bounds. One OR of all terms then has a bit set above the lowest eight if any check failed.
    """

    def __init__(self) -> None:
        self._terms: list[Array] = []
        self._checked: set[Scalar] = set()

    def narrow(self, x: Scalar, bounds: Interval) -> Array:
        """Return `x` in int16, and add a check unless it is proved to lie within `bounds`.

        The state is packed first and has the tighter bounds, so a count that is also a part of the
        state needs no second check.
        """
        narrowed = x.held_as(np.int16)
        if x.is_within(bounds) or x in self._checked:
            return narrowed
        self._checked.add(x)
        term = narrowed
        if not x.is_within(INT16):  # it must not wrap around into its bounds
            term = jnp.clip(x.held_as(np.int32), *INT16).astype(np.int16)
        shift = bounds.high.bit_length() - 8
        may_be_negative = not x.is_within(Interval(0, 2**31))
        if may_be_negative:
            term, shift = term - np.int16(bounds.low), shift + 1
        self._terms.append(lax.shift_right_logical(term, np.int16(shift)) if shift else term)
        return narrowed

    def added_to(self, inexact: Array) -> Array:
        """Return `inexact`, made nonzero if any check has failed."""
        if not self._terms:
            return inexact
        return inexact | (functools.reduce(operator.or_, self._terms) >> 8).astype(inexact.dtype)


def _is_small_integer_array(like: Array) -> bool:
    return scalars.is_small(like) and like.dtype == np.int32


def _pack_result(
    value: Value, like: Array, narrow: Callable[[Scalar], Array | None]
) -> SplitArray | Array:
    """Pack one result. `narrow` gives a scalar in int16, or None to keep the dtype of `like`."""
    if not scalars.is_split(value) or like.size == 0:
        return scalars.join(value, like.dtype)
    packed = []
    for scalar in value.flat:
        narrowed = narrow(scalar)
        packed.append(scalar.held_as(like.dtype) if narrowed is None else narrowed)
    return SplitArray(tuple(packed), like.shape)


def _operands(program: Sequence[JaxprEqn]) -> set[object]:
    return {x for equation in program for x in variables(equation.invars)}
