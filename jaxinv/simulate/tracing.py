"""Reading a function from its trace: which inputs each output depends on."""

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
AS_A_SHAPE = r"Shapes must be|'(tuple|list)' and '\w*Tracer|sequence by non-int"


def types_of(tree: T) -> T:
    """The shape and the dtype of each leaf."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), _dtype_of(x)), tree)


def _dtype_of(leaf: Array) -> np.dtype:
    return leaf.dtype if hasattr(leaf, "dtype") else jax.typeof(leaf).dtype


def cached_by_types(function: Callable[..., T]) -> Callable[..., T]:
    """Call `function` on the types of its arguments, once for each set of types and settings."""

    @functools.lru_cache(256)
    def on_types(
        structure: jax.tree_util.PyTreeDef,
        types: tuple[tuple[tuple[int, ...], np.dtype], ...],
        *_: object,
    ) -> T:
        return function(*jax.tree.unflatten(structure, (jax.ShapeDtypeStruct(*x) for x in types)))

    @functools.wraps(function)
    def call(*arguments: object) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        settings: tuple[object, ...] = jax.enable_x64.value, jax.numpy_dtype_promotion.value
        settings += (jax.numpy_rank_promotion.value,)
        types = tuple((np.shape(x), _dtype_of(x)) for x in leaves)
        return on_types(structure, types, settings, jax.default_matmul_precision.value or "highest")

    return call


class Trace(Generic[T]):
    """A function, traced once on arguments of given types."""

    def __init__(self, function: Callable[..., T], *types: object) -> None:
        try:
            self.jaxpr, self.outputs = jax.make_jaxpr(function, return_shape=True)(*types)
        except (*UNTRACEABLE, TypeError) as error:
            # A traced number in a shape, or times a tuple, raises a plain `TypeError`.
            if not isinstance(error, UNTRACEABLE) and not re.search(AS_A_SHAPE, str(error)):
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
        """For each leaf of the result, the numbers of the arguments' leaves that it may read."""
        inputs: dict[object, frozenset[int]] = {
            x: frozenset([i]) for i, x in enumerate(self.jaxpr.invars)
        }

        def inputs_of(x: object) -> frozenset[int]:
            return frozenset() if isinstance(x, Literal) else inputs.get(x, frozenset())

        for equation in self.jaxpr.eqns:
            found = frozenset[int]().union(*map(inputs_of, equation.invars))
            inputs |= dict.fromkeys(equation.outvars, found)
        return list(map(inputs_of, self.jaxpr.outvars))

    def evaluate(self, wanted: Sequence[int], leaves: list[Array]) -> list[Array]:
        """Some leaves of the result, from the first leaves of the arguments, which must suffice.

        Those that take no computing, such as a field passed on as it is, compile nothing.
        """
        jaxpr = self.jaxpr
        given = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*jaxpr.consts, *leaves], strict=False))
        outputs = [jaxpr.outvars[i] for i in wanted]
        if all(isinstance(x, Literal) or x in given for x in outputs):
            return [literal_value(x) if isinstance(x, Literal) else given[x] for x in outputs]
        if is_traced(leaves):
            return self._compiled(tuple(wanted), leaves)
        with jax.ensure_compile_time_eval():  # known values stay known under a caller's `jit`
            return jax.device_get(self._compiled(tuple(wanted), leaves))

    def _some_outputs(self, wanted: tuple[int, ...], leaves: list[Array]) -> list[Array]:
        unused = [jax.numpy.zeros(x.shape, x.dtype) for x in self.jaxpr.in_avals[len(leaves) :]]
        outputs = jaxpr_as_fun(self.jaxpr)(*leaves, *unused)
        return [outputs[i] for i in wanted]


def literal_value(literal: Literal) -> Array:
    """A constant that stands in a trace."""
    return cast(Array, np.asarray(literal.val, type_of(literal).dtype))


def type_of(variable: Var | Literal) -> ShapedArray:
    """The shape and the dtype of a variable in a trace."""
    return cast(ShapedArray, variable.aval)


def leading_to(steps: Sequence[JaxprEqn], results: Iterable[object]) -> list[JaxprEqn]:
    """The operations that these results need, and any with an effect, such as printing."""
    needed, found = set(variables(results)), []
    for step in reversed(steps):
        if step.effects or needed.intersection(step.outvars):
            found.append(step)
            needed.update(variables(step.invars))
    return found[::-1]


def run(steps: Sequence[JaxprEqn], values: dict[object, Array]) -> Callable[[object], Array]:
    """Do these operations, adding their results to `values`; gives the value of any operand."""

    def value_of(atom: object) -> Array:
        return literal_value(atom) if isinstance(atom, Literal) else values[atom]

    for step in steps:
        options = step.primitive.get_bind_params(step.params)
        results = step.primitive.bind(*map(value_of, step.invars), **options)
        results = results if step.primitive.multiple_results else [results]
        values |= zip(step.outvars, results, strict=True)
    return value_of


def variables(atoms: Iterable[object]) -> list[object]:
    """Those that are not constants."""
    return [x for x in atoms if not isinstance(x, Literal)]


def equations(jaxpr: ClosedJaxpr, within: Container[str] | None = None) -> Iterator[JaxprEqn]:
    """The operations in use, and those `within` the named ones: by default, in any call or loop."""
    for equation in leading_to(jaxpr.eqns, jaxpr.outvars):
        yield equation
        if within is None or equation.primitive.name in within:
            yield from equations_within(equation, within)


def equations_within(call: JaxprEqn, within: Container[str] | None = None) -> Iterator[JaxprEqn]:
    """The `equations` of the functions that one operation calls."""
    for inner in jaxprs_in_params(call.params):
        yield from equations(cast(ClosedJaxpr, inner), within)
