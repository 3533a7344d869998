"""A period in the form in which the loop runs it: as written, or rewritten on single numbers.

A period is `function(constants, parameters, carry, noise) -> (carry, outcome, inexact)`. The
carry has a `state`, and the outcome has `sums`, which the loop adds up over a chunk of periods.

In int16, the rewriting assumes that the state and the parameters are small, and proves from that
which operations fit. `admits` checks the assumption at the start, and each period checks it for the
next, or else sets `inexact`. The first number to leave its range was computed from ones within
theirs, so it is exact, and the check sees it.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxinv.core.checks import array_module
from jaxinv.core.pytree import Pytree, static
from jaxinv.simulate.tracing import Trace, leading_to, run, variables
from jaxinv.simulate.tuning import compiler, scalars
from jaxinv.simulate.tuning.intervals import INT16, Interval
from jaxinv.simulate.tuning.scalars import Rewriter, Scalar, Value

if TYPE_CHECKING:
    from jaxinv.simulate.period import Carry

T = TypeVar("T")
STATE = Interval(-256, 255)
PARAMETER = Interval(-2048, 2047)
COUNT = Interval(-1024, 1023)
INT16_CHUNK = 32  # periods: so many counts add up within int16


class Form:
    """A period as it was written."""

    chunk = 256  # periods: so many counts within their limit add up within int32
    narrows = False

    def __init__(self, trace: Trace) -> None:
        self.written = self._trace = trace

    def function(self, constants: object, parameters: object, carry: T, noise: object) -> tuple:
        """The period, on packed parameters and a packed carry."""
        return self._trace(constants, parameters, carry, noise)

    def pack(self, parameters: T, carry: "Carry") -> tuple[T, "Carry"]:
        """As `function` takes them. Arrays may have more axes at their end."""
        return parameters, carry

    def unpack(self, results: T) -> T:
        """What the loop made of `function`'s results, in the shapes and types of the period's."""
        return results

    def admits(self, constants: object, parameters: object, carry: object) -> Array | bool:
        """Whether it may be run from here."""
        return True


class Apart(Pytree):
    """A small array as its single numbers."""

    numbers: tuple[Array, ...]
    shape: tuple[int, ...] = static()


def _is_apart(x: object) -> bool:
    return isinstance(x, Apart)


class Rewritten(Form):
    """A period on single numbers.

    Args:
        trace, types: the period, and its arguments.
        narrowed: for each leaf of the state, whether to hold it in int16; None for no int16 at all.
        noise_limits: the largest value of each array of noise, or 0 if any may come.
        stores: whether to store the new state, and not let XLA compute it anew where it is used.
    """

    def __init__(
        self,
        trace: Trace,
        types: tuple,
        narrowed: Sequence[bool] | None,
        noise_limits: Sequence[int],
        stores: bool,
    ) -> None:
        self.written, self._types, self._stores = trace, types, stores
        self.narrows = narrowed is not None
        self.chunk = INT16_CHUNK if self.narrows else Form.chunk
        constants, parameters, carry, _ = map(jax.tree.leaves, types)
        used = set().union(*trace.dependencies)

        # What is assumed of each leaf of the arguments.
        assumed: list[Interval | None] = [
            PARAMETER if self.narrows and i in used and _is_small_whole(x) else None
            for i, x in enumerate(constants + parameters)
        ]
        is_narrow = [*(narrowed or ()), *[False] * len(carry)]
        assumed += [
            STATE if y and _is_small_whole(x) else None
            for x, y in zip(carry, is_narrow, strict=False)
        ]
        self._assumed = assumed + [Interval(0, x) if x else None for x in noise_limits]
        self._packed = slice(
            len(constants), len(constants + parameters) + len(jax.tree.leaves(types[2].state))
        )

        packed = jax.eval_shape(self.pack, *types[1:3])
        self._trace = Trace(self._rewritten, types[0], *packed, types[3])

    def pack(self, parameters: T, carry: "Carry") -> tuple[T, "Carry"]:
        def apart(x: Array, like: Array, assumed: Interval | None) -> Apart | Array:
            if not scalars.is_small(like) or like.size == 0:
                return x
            x = x.astype(np.int16) if assumed else x
            return Apart(tuple(x[at] for at in np.ndindex(like.shape)), like.shape)

        leaves, structure = jax.tree.flatten((parameters, carry.state))
        types = jax.tree.leaves(self._types)[self._packed]
        parameters, state = jax.tree.unflatten(
            structure, map(apart, leaves, types, self._assumed[self._packed])
        )
        return parameters, carry._replace(state=state)

    def unpack(self, results: T) -> T:
        def whole(x: Apart | Array) -> Array:
            if not isinstance(x, Apart):
                return x
            numbers = [jnp.int32(y) if y.dtype == np.int16 else y for y in x.numbers]
            return jnp.stack(numbers).reshape(x.shape + numbers[0].shape)

        return jax.tree.map(whole, results, is_leaf=_is_apart)

    def admits(self, constants: object, parameters: object, carry: object) -> Array | bool:
        leaves = jax.tree.leaves((constants, parameters, carry))
        pairs = [(x, limits) for x, limits in zip(leaves, self._assumed, strict=False) if limits]
        xp = array_module([x for x, _ in pairs])
        arrays = [(xp.asarray(x), limits) for x, limits in pairs]
        flags = [((x >= low) & (x <= high)).all() for x, (low, high) in arrays]
        return functools.reduce(operator.and_, flags, True)

    def _rewritten(self, *arguments: object) -> tuple:
        """The period on packed arguments, with each operation in int16 where its bounds allow.

        A new state or a count that is not proved to lie in its range is checked, and sets
        `inexact` if it does not.
        """

        def value(x: Apart | Array, like: Array, assumed: Interval | None) -> Value:
            if not isinstance(x, Apart):
                return scalars.taken_apart(x, assumed)
            return scalars.objects([Scalar.of(y, like.dtype, assumed) for y in x.numbers], x.shape)

        leaves = jax.tree.leaves(arguments, is_leaf=_is_apart)
        given = list(map(value, leaves, jax.tree.leaves(self._types), self._assumed))
        values = Rewriter(self.narrows).run(self.written.jaxpr, given)
        types = self.written.outputs
        carry, outcome, inexact = jax.tree.unflatten(jax.tree.structure(types), values)

        checks = _RangeChecks()
        first = self._packed.stop - len(jax.tree.leaves(types[0].state))
        limits = iter(self._assumed[first : self._packed.stop])

        def state_part(x: Value, like: Array) -> Apart | Array:
            assumed = next(limits)
            return _held(x, like, lambda y: checks.within(y, assumed) if assumed else None)

        def count(x: Value, like: Array) -> Apart | Array:
            return _held(x, like, lambda y: checks.within(y, COUNT) if self._fits(y) else None)

        def flag(x: Value, like: Array) -> Apart | Array:
            return _held(x, like, lambda y: y.held_as(np.int16) if self._fits(y) else None)

        state = jax.tree.map(state_part, carry.state, types[0].state)
        memory = jax.tree.map(
            lambda x, y: scalars.put_together(x, y.dtype), carry.memory, types[0].memory
        )
        outcome = outcome._replace(
            sums=jax.tree.map(count, outcome.sums, types[1].sums),
            faults=jax.tree.map(flag, outcome.faults, types[1].faults),
        )
        (word,) = cast(Apart, flag(inexact, types[2])).numbers
        word = checks.added_to(word)
        return carry._replace(state=state, memory=memory), outcome, Apart((word,), ())

    def _fits(self, x: Scalar) -> bool:
        return self.narrows and x.is_within(INT16)

    def function(self, constants: object, parameters: object, carry: T, noise: object) -> tuple:
        if not self._stores:
            return super().function(constants, parameters, carry, noise)
        # This changes no number. A bare copy of a few lanes of noise would not be vectorised.
        noise = jax.tree.map(lambda x: jnp.maximum(x, 0) if x.dtype == np.int16 else x, noise)
        jaxpr, leaves = self._trace.jaxpr, jax.tree.leaves((constants, parameters, carry, noise))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*jaxpr.consts, *leaves], strict=True))

        # What leads to the new carry runs first, and so does what both a sum and the checks need.
        # All of it that is needed later is stored.
        size = len(jax.tree.leaves(carry))
        carried, summed, checked = (
            set(variables(x)) | _operands(leading_to(jaxpr.eqns, x))
            for x in (jaxpr.outvars[:size], jaxpr.outvars[size:-1], jaxpr.outvars[-1:])
        )
        early = leading_to(jaxpr.eqns, carried | (summed & checked))
        late = leading_to([x for x in jaxpr.eqns if x not in early], jaxpr.outvars)
        read_early, read_late = _operands(early), _operands(late) | set(variables(jaxpr.outvars))
        inputs = [x for x in values if x in read_early]
        kept = [x for equation in early for x in equation.outvars if x in read_late]

        def run_early(*given: Array) -> list[Array]:
            return list(map(run(early, dict(zip(inputs, given, strict=True))), kept))

        values |= zip(kept, compiler.stored(run_early, *(values[x] for x in inputs)), strict=True)
        results = list(map(run(late, values), jaxpr.outvars))
        return jax.tree.unflatten(jax.tree.structure(self._trace.outputs), results)


class _RangeChecks:
    """Gathers numbers that are not proved to lie in their ranges, in one word."""

    def __init__(self) -> None:
        self._terms: list[Array] = []  # each is from 0 to 255 if its number is in range
        self._checked: set[Scalar] = set()

    def within(self, x: Scalar, limits: Interval) -> Array:
        """`x` in int16. The state comes first, so a count that is part of it is checked once."""
        narrow = x.held_as(np.int16)
        if x.is_within(limits) or x in self._checked:
            return narrow
        self._checked.add(x)
        term = (
            narrow if x.is_within(INT16) else jnp.clip(x.held_as(np.int32), *INT16).astype(np.int16)
        )
        shift = limits.high.bit_length() - 8
        if not x.is_within(Interval(0, 2**31)):
            term, shift = term - np.int16(limits.low), shift + 1
        self._terms.append(lax.shift_right_logical(term, np.int16(shift)) if shift else term)
        return narrow

    def added_to(self, inexact: Array) -> Array:
        if not self._terms:
            return inexact
        return inexact | (functools.reduce(operator.or_, self._terms) >> 8).astype(inexact.dtype)


def _is_small_whole(like: Array) -> bool:
    return scalars.is_small(like) and like.dtype == np.int32


def _held(value: Value, like: Array, narrowed: Callable[[Scalar], Array | None]) -> Apart | Array:
    """A result, with each number `narrowed` if that gives one, and else in its own type."""
    if not scalars.is_apart(value) or like.size == 0:
        return scalars.put_together(value, like.dtype)
    numbers = [x.held_as(like.dtype) if (y := narrowed(x)) is None else y for x in value.flat]
    return Apart(tuple(numbers), like.shape)


def _operands(steps: Sequence[JaxprEqn]) -> set[object]:
    return {x for step in steps for x in variables(step.invars)}
