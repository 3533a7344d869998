"""What kind of work a period does, read from its trace."""

from collections.abc import Iterator
from typing import NamedTuple

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxinv.simulate.tracing import equations, equations_within, leading_to, type_of
from jaxinv.simulate.tuning.scalars import CALLS, ELEMENTWISE, is_small, works_on_scalars

MOST_OPERATIONS = 2_000  # on single numbers; more would take seconds to compile
# A native routine holds these on arrays of any size; a look-up in a table is no work.
_MOVING = {"slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack", "unstack"}
_MOVING |= {"split", "rev", "pad", "iota", "transpose", "dynamic_slice", "dynamic_update_slice"}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_LOOPS = {"while", "scan"}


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
