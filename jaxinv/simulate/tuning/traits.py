"""What kind of work a period does, read from its trace."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxinv.core.checks import is_traced
from jaxinv.simulate.tracing import equations, equations_within, leading_to, type_of
from jaxinv.simulate.tuning import compiler
from jaxinv.simulate.tuning.scalars import CALLS, ELEMENTWISE, is_small, works_on_scalars

MOST_OPERATIONS = 2_000  # on single numbers; more would take seconds to compile
# A native routine holds these on arrays of any size; a look-up in a table is no work.
_MOVING = {"slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack", "unstack"}
_MOVING |= {"split", "rev", "pad", "iota", "transpose", "dynamic_slice", "dynamic_update_slice"}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_LOOPS = {"while", "scan"}
_RUNNING = {"cumsum", "cummax", "argmax", "argmin"}
_OTHERS = {"gather", "tile", "lgamma", "asinh", "bitcast_convert_type", "optimization_barrier"}
_OTHERS |= {"custom_vmap_call", "xla_metadata_value", "closed_call", "copy"}
_OTHERS |= {"random_wrap", "random_unwrap", "random_bits", "random_split", "random_fold_in"}
LONGEST_SUM = 2_048
T = TypeVar("T")


class Traits(NamedTuple):
    """Of a period and, where it says so, of the agents' reviews."""

    straight: bool  # arithmetic with no loop, which can be rewritten on single numbers
    light: bool  # and all of it is on a few numbers, with no reviews
    plain: bool  # arithmetic and loops, in reviews too, which a native routine can hold
    branches: bool  # around work that `vmap` would do every time


def traits_of(period: ClosedJaxpr, review: ClosedJaxpr | None) -> Traits:
    """From the traces of one agent's period and review."""
    rest = list(_not_rewritten(period))
    operations = sum(type_of(x.outvars[0]).size for x in equations(period) if _is_arithmetic(x))
    straight = operations <= MOST_OPERATIONS and all(map(_is_plain, rest))
    is_light = all(x.primitive.name == "dynamic_slice" or _is_on_small_arrays(x) for x in rest)
    light = straight and is_light and review is None
    work = [*equations(period), *(equations(review) if review else ())]
    return Traits(
        straight=straight,
        light=light,
        plain=all(_is_plain(x) or x.primitive.name in _LOOPS for x in work),
        branches=not light
        and (review is not None or any(x.primitive.name == "cond" for x in work)),
    )


def natively(function: Callable[..., T], *args: object) -> T:
    """`function(*args)`, as one native routine if a routine can hold all of it.

    That compiles three times as fast as a kernel for each operation, and starts sooner.
    """
    if not compiler.on_cpu():
        return function(*args)
    jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
    suits = all(map(_suits_a_routine, equations(jaxpr)))
    captured = [x for x in jaxpr.consts if is_traced(x)]  # a routine takes them as arguments

    def evaluated(captured: list[Array], leaves: list[Array]) -> list[Array]:
        given = iter(captured)
        constants = [next(given) if is_traced(x) else x for x in jaxpr.consts]
        return jaxpr_as_fun(jaxpr.replace(consts=constants))(*leaves)

    results = compiler.native_if(suits, evaluated, captured, jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(outputs), results)


def _suits_a_routine(equation: JaxprEqn) -> bool:
    """XLA hands long sums and products of matrices to a library, which a routine cannot call."""
    name, operands = equation.primitive.name, [type_of(x) for x in equation.invars]
    if name in _REDUCTIONS | _RUNNING:
        return operands[0].size <= LONGEST_SUM
    if name == "dot_general":
        return min(x.ndim for x in operands) == 1 and max(x.size for x in operands) <= 2**15
    return _is_plain(equation) or name in _LOOPS | _OTHERS


def _not_rewritten(jaxpr: ClosedJaxpr) -> Iterator[JaxprEqn]:
    for equation in leading_to(jaxpr.eqns, jaxpr.outvars):
        if equation.primitive.name in CALLS:
            yield from _not_rewritten(equation.params[CALLS[equation.primitive.name]])
        elif not works_on_scalars(equation):
            yield equation
            yield from equations_within(equation)


def _is_arithmetic(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ELEMENTWISE and works_on_scalars(equation)


def _is_on_small_arrays(equation: JaxprEqn) -> bool:
    return all(is_small(type_of(x)) for x in (*equation.invars, *equation.outvars))


def _is_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _REDUCTIONS:  # a long one is cut into windows, which a native routine does slowly
        return type_of(equation.invars[0]).size <= 32
    return name in ELEMENTWISE or name in _MOVING or name in CALLS or name == "cond"
