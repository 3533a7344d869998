"""Tools for reading a function from its trace.

Tracing a function with JAX gives a *jaxpr*: a list of *equations*, each of which applies one
primitive operation to some variables or literals. The library learns what it needs about a user's
code from that list, and never from its class: which inputs each output depends on, which operations
it uses, and which of them can be skipped or run separately.
"""

import functools
import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Generic, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, jaxprs_in_params

from jaxinv.core.checks import UNTRACEABLE, is_traced

T = TypeVar("T")
# Matches the plain `TypeError` that a traced number raises in a shape, or when it repeats a tuple.
TRACED_SHAPE_ERROR = r"Shapes must be|'(tuple|list)' and '\w*Tracer|sequence by non-int"


def types_of(tree: T) -> T:
    """Replace each leaf by its shape and dtype."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), _dtype_of(x)), tree)


def _dtype_of(leaf: Array) -> np.dtype:
    return leaf.dtype if hasattr(leaf, "dtype") else jax.typeof(leaf).dtype


def _as_jax_holds_it(leaf: object) -> object:
    """Narrow a 64-bit type unless x64 is on. JAX would do it too, but with a warning."""
    if isinstance(leaf, jax.ShapeDtypeStruct) and isinstance(leaf.dtype, np.dtype):
        return leaf.update(dtype=jax.dtypes.canonicalize_dtype(leaf.dtype))
    return leaf


def cached_by_types(function: Callable[..., T]) -> Callable[..., T]:
    """Make `function` receive only the shapes and dtypes of its arguments, and cache its results.

    Like the cache of `jax.jit`, this one is also keyed by the JAX settings that affect a trace.
    """

    @functools.lru_cache(256)
    def call_on_types(
        structure: jax.tree_util.PyTreeDef,
        types: tuple[tuple[tuple[int, ...], np.dtype], ...],
        _settings: tuple[object, ...],
    ) -> T:
        return function(*jax.tree.unflatten(structure, (jax.ShapeDtypeStruct(*x) for x in types)))

    @functools.wraps(function)
    def call(*arguments: object) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((np.shape(x), _dtype_of(x)) for x in leaves)
        settings = (
            jax.enable_x64.value,
            jax.numpy_dtype_promotion.value,
            jax.numpy_rank_promotion.value,
            jax.default_matmul_precision.value or "highest",
        )
        return call_on_types(structure, types, settings)

    return call


class Trace(Generic[T]):
    """A function that has been traced once, on arguments of the given types.

    Calling it replays the trace, without running the function's Python code again.

    Attributes:
        jaxpr: The trace.
        outputs: The types of the function's result.
    """

    def __init__(self, function: Callable[..., T], *types: object) -> None:
        try:
            types = jax.tree.map(_as_jax_holds_it, types)
            self.jaxpr, self.outputs = jax.make_jaxpr(function, return_shape=True)(*types)
        except (*UNTRACEABLE, TypeError) as error:
            if not isinstance(error, UNTRACEABLE) and not re.search(TRACED_SHAPE_ERROR, str(error)):
                raise
            raise ValueError(
                "a model, a policy or a learner needed a value as a Python number, which JAX "
                "cannot trace. Use jnp.where for `if`, and jnp.minimum for `min`; declare a field "
                f"that fixes a shape or a branch with jaxinv.static(). JAX says: {error}"
            ) from error
        self._compiled = jax.jit(self._some_outputs, static_argnums=0)

    def __call__(self, *arguments: object) -> T:
        leaves = jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), leaves)

    @functools.cached_property
    def dependencies(self) -> list[frozenset[int]]:
        """For each leaf of the result, the positions of the argument leaves that it may depend on.

        Each output of an equation is taken to depend on all of that equation's inputs.
        """
        sources: dict[object, frozenset[int]] = {
            variable: frozenset([i]) for i, variable in enumerate(self.jaxpr.invars)
        }

        def sources_of(atom: object) -> frozenset[int]:
            return frozenset() if isinstance(atom, Literal) else sources.get(atom, frozenset())

        for equation in self.jaxpr.eqns:
            union = frozenset[int]().union(*map(sources_of, equation.invars))
            sources |= dict.fromkeys(equation.outvars, union)
        return list(map(sources_of, self.jaxpr.outvars))

    def evaluate(self, wanted: Sequence[int], leaves: list[Array]) -> list[Array]:
        """Compute the `wanted` leaves of the result, from the first `leaves` of the arguments.

        The wanted leaves must not depend on the remaining arguments. If they are all inputs or
        constants, such as a field that is passed on unchanged, nothing is compiled.
        """
        jaxpr = self.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*jaxpr.consts, *leaves], strict=False))
        outputs = [jaxpr.outvars[i] for i in wanted]
        if all(isinstance(x, Literal) or x in known for x in outputs):
            return [literal_value(x) if isinstance(x, Literal) else known[x] for x in outputs]
        if is_traced(leaves):
            return self._compiled(tuple(wanted), leaves)
        with jax.ensure_compile_time_eval():  # concrete values stay so under a caller's `jit`
            return jax.device_get(self._compiled(tuple(wanted), leaves))

    def _some_outputs(self, wanted: tuple[int, ...], leaves: list[Array]) -> list[Array]:
        unused = [jax.numpy.zeros(x.shape, x.dtype) for x in self.jaxpr.in_avals[len(leaves) :]]
        outputs = jaxpr_as_fun(self.jaxpr)(*leaves, *unused)
        return [outputs[i] for i in wanted]


def literal_value(literal: Literal) -> Array:
    """Return a literal of a trace as a NumPy array of its dtype."""
    return cast(Array, np.asarray(literal.val, type_of(literal).dtype))


def type_of(variable: Var | Literal) -> ShapedArray:
    """Return the shape and the dtype of a variable in a trace."""
    return cast(ShapedArray, variable.aval)


def live_equations(candidates: Sequence[JaxprEqn], results: Iterable[object]) -> list[JaxprEqn]:
    """Eliminate dead code: keep the equations that `results` need, and any with a side effect."""
    needed, live = set(variables(results)), []
    for equation in reversed(candidates):
        if equation.effects or needed.intersection(equation.outvars):
            live.append(equation)
            needed.update(variables(equation.invars))
    return live[::-1]


def run(program: Sequence[JaxprEqn], values: dict[object, Array]) -> Callable[[object], Array]:
    """Evaluate some equations on `values`, a dict by variable, and add their results to it.

    Returns:
        A function that gives the value of any variable or literal.
    """

    def value_of(atom: object) -> Array:
        return literal_value(atom) if isinstance(atom, Literal) else values[atom]

    for equation in program:
        options = equation.primitive.get_bind_params(equation.params)
        results = equation.primitive.bind(*map(value_of, equation.invars), **options)
        results = results if equation.primitive.multiple_results else [results]
        values |= zip(equation.outvars, results, strict=True)
    return value_of


def variables(atoms: Iterable[object]) -> list[object]:
    """Return the operands that are variables, and not literals."""
    return [x for x in atoms if not isinstance(x, Literal)]


def equations(jaxpr: ClosedJaxpr, within: Container[str] | None = None) -> Iterator[JaxprEqn]:
    """Yield the live equations of a trace, and those nested in its calls, loops and branches.

    If `within` is given, only the primitives that it names are entered.
    """
    for equation in live_equations(jaxpr.eqns, jaxpr.outvars):
        yield equation
        if within is None or equation.primitive.name in within:
            yield from equations_within(equation, within)


def equations_within(call: JaxprEqn, within: Container[str] | None = None) -> Iterator[JaxprEqn]:
    """Yield the `equations` of the functions that one equation calls."""
    for inner in jaxprs_in_params(call.params):
        yield from equations(cast(ClosedJaxpr, inner), within)
