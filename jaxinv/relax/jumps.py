"""Finding the discontinuities of a function in its JAX trace.

A function *jumps* in a real input if the input reaches the result through a comparison, a rounding
or a conversion to an integer. An order cost, `cost * (order > 0)`, is the usual example. A pathwise
derivative is blind to a jump, so `form` asks this module about every model and policy. Minima and
maxima are continuous, and do not count.

The test errs on the safe side: `jnp.where(x > 0, x, 0)` is continuous, but is reported as a jump.
"""

from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

from jaxinv.simulate.tracing import Trace, equations_within, type_of, variables

COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "argmax", "argmin"}
ROUNDINGS = {"round", "floor", "ceil", "sign", "rem"}
# The primitives whose bodies are searched too. A function with a custom derivative, such as
# `jax.nn.softplus`, is not among them: its derivative is trusted.
CALLS = "jit", "cond", "scan", "while", "remat2"


def is_real(array_type: jax.ShapeDtypeStruct | ShapedArray) -> bool:
    return jnp.issubdtype(array_type.dtype, jnp.floating)


def inputs_with_jumps(trace: Trace) -> set[int]:
    """Returns the indices of the real inputs that reach an output of `trace` through a jump.

    One pass over the operations keeps two sets for each variable: the inputs that it depends on,
    and those that it depends on through a jump. A `stop_gradient` ends both kinds of dependence.
    """
    depends_on: dict[object, set[int]] = {
        variable: {i} for i, variable in enumerate(trace.jaxpr.invars) if is_real(type_of(variable))
    }
    jumps_in: dict[object, set[int]] = {}
    for operation in trace.jaxpr.eqns:
        if operation.primitive.name == "stop_gradient":
            continue
        inputs = _union(depends_on, operation.invars)
        jumping = inputs if _contains_jump(operation) else _union(jumps_in, operation.invars)
        for output in operation.outvars:
            depends_on[output] = inputs
            jumps_in[output] = jumping
    return _union(jumps_in, trace.jaxpr.outvars)


def _union(sets: Mapping[object, set[int]], operands: Iterable[object]) -> set[int]:
    return {i for variable in variables(operands) for i in sets.get(variable, ())}


def _contains_jump(operation: JaxprEqn) -> bool:
    """Whether the operation is a jump, or calls a function that has one."""
    if _is_jump(operation):
        return True
    is_call = operation.primitive.name in CALLS
    return is_call and any(map(_is_jump, equations_within(operation, CALLS)))


def _is_jump(operation: JaxprEqn) -> bool:
    """Whether the operation compares or rounds a real number."""
    if not operation.invars or not is_real(type_of(operation.invars[0])):
        return False
    name = operation.primitive.name
    if name == "convert_element_type":
        return not is_real(type_of(operation.outvars[0]))
    return name in COMPARISONS or name in ROUNDINGS
