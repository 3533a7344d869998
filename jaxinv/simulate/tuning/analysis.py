"""Classifying a function by the operations in its trace, to decide how it can be accelerated.

Two accelerations suit only some code. Rewriting on scalars (`scalars`) pays if nearly all of a
period is arithmetic on a few numbers. A native routine (`compiler.native_if`) cannot call the
libraries to which XLA hands sorts, scatters, long sums and matrix products. So operations are
listed here by name, and code that has any other is left to XLA's usual kernels.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxinv.core.checks import is_traced
from jaxinv.simulate.tracing import equations, equations_within, live_equations, type_of
from jaxinv.simulate.tuning import compiler
from jaxinv.simulate.tuning.scalars import CALLS, ELEMENTWISE, is_small, works_on_scalars

T = TypeVar("T")

# The most scalar operations in a rewritten period. It is a judgement about compile time, since more
# would take seconds.
MAX_SCALAR_OPERATIONS = 2_000
# These three follow the behaviour of XLA's CPU compiler, and not any documented limit. It cuts a
# reduction of more than 32 numbers into windows, which a native routine runs slowly. It hands much
# longer reductions and large products to a library, and the last two limits keep clear of that.
MAX_FAST_REDUCTION = 32
MAX_NATIVE_REDUCTION = 2_048
MAX_NATIVE_PRODUCT = 2**15

_DATA_MOVEMENT = {
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack", "unstack"),
    *("split", "rev", "pad", "iota", "transpose", "dynamic_slice", "dynamic_update_slice"),
}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_LOOPS = {"while", "scan"}
# A native routine can hold these too, though they do not count as simple in a period.
_OTHER_REDUCTIONS = {"cumsum", "cummax", "argmax", "argmin"}
_OTHER_NATIVE = {
    *("gather", "tile", "lgamma", "asinh", "bitcast_convert_type", "optimization_barrier"),
    *("custom_vmap_call", "xla_metadata_value", "closed_call", "copy"),
    *("random_wrap", "random_unwrap", "random_bits", "random_split", "random_fold_in"),
}


class CodeAnalysis(NamedTuple):
    """What the code of a period, and of the agents' review, allows.

    Attributes:
        is_straight_line: The period is a modest amount of simple arithmetic with no loop, so it can
            be rewritten on scalars.
        is_scalar: It is straight-line, works only on small arrays (look-ups in a table aside), and
            has no review. This is the fastest kind of code.
        fits_native_routine: The period and the review hold only simple arithmetic and loops.
        has_costly_branches: A `lax.cond` or a review guards work that `vmap` would always do.
    """

    is_straight_line: bool
    is_scalar: bool
    fits_native_routine: bool
    has_costly_branches: bool


def analyse(period: ClosedJaxpr, review: ClosedJaxpr | None) -> CodeAnalysis:
    """Classify the traces of one agent's period and review.

    The first two properties depend on the equations that rewriting on scalars would leave behind.
    """
    left_behind = list(_not_rewritten(period))
    operations = sum(type_of(x.outvars[0]).size for x in equations(period) if _is_arithmetic(x))
    is_straight_line = operations <= MAX_SCALAR_OPERATIONS and all(map(_is_simple, left_behind))
    has_small_arrays = all(
        x.primitive.name == "dynamic_slice" or _is_on_small_arrays(x) for x in left_behind
    )
    is_scalar = is_straight_line and has_small_arrays and review is None

    everything = [*equations(period), *(equations(review) if review else ())]
    has_branches = review is not None or any(x.primitive.name == "cond" for x in everything)
    return CodeAnalysis(
        is_straight_line=is_straight_line,
        is_scalar=is_scalar,
        fits_native_routine=all(_is_simple(x) or x.primitive.name in _LOOPS for x in everything),
        has_costly_branches=has_branches and not is_scalar,
    )


def natively(function: Callable[..., T], *args: object) -> T:
    """Return `function(*args)`, compiled as one native routine if all its operations allow that.

    A routine compiles faster than a kernel for each operation does, and costs less to start.
    """
    if not compiler.on_cpu():
        return function(*args)
    jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
    fits = all(map(_fits_native_routine, equations(jaxpr)))
    captured = [x for x in jaxpr.consts if is_traced(x)]  # a routine takes these as arguments

    def replay(captured: list[Array], leaves: list[Array]) -> list[Array]:
        replacements = iter(captured)
        constants = [next(replacements) if is_traced(x) else x for x in jaxpr.consts]
        return jaxpr_as_fun(jaxpr.replace(consts=constants))(*leaves)

    results = compiler.native_if(fits, replay, captured, jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(outputs), results)


def _fits_native_routine(equation: JaxprEqn) -> bool:
    """Return whether a native routine can hold this operation at all, fast or not."""
    name, operands = equation.primitive.name, [type_of(x) for x in equation.invars]
    if name in _REDUCTIONS | _OTHER_REDUCTIONS:
        return operands[0].size <= MAX_NATIVE_REDUCTION
    if name == "dot_general":
        has_vector = min(x.ndim for x in operands) == 1
        return has_vector and max(x.size for x in operands) <= MAX_NATIVE_PRODUCT
    return _is_simple(equation) or name in _LOOPS | _OTHER_NATIVE


def _not_rewritten(jaxpr: ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Yield the equations that `scalars.Rewriter` would leave as they are."""
    for equation in live_equations(jaxpr.eqns, jaxpr.outvars):
        if equation.primitive.name in CALLS:
            yield from _not_rewritten(equation.params[CALLS[equation.primitive.name]])
        elif not works_on_scalars(equation):
            yield equation
            yield from equations_within(equation)


def _is_arithmetic(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ELEMENTWISE and works_on_scalars(equation)


def _is_on_small_arrays(equation: JaxprEqn) -> bool:
    return all(is_small(type_of(x)) for x in (*equation.invars, *equation.outvars))


def _is_simple(equation: JaxprEqn) -> bool:
    """Return whether it is elementwise, moves data, reduces a few numbers, calls or branches."""
    name = equation.primitive.name
    if name in _REDUCTIONS:
        return type_of(equation.invars[0]).size <= MAX_FAST_REDUCTION
    return name in ELEMENTWISE or name in _DATA_MOVEMENT or name in CALLS or name == "cond"
