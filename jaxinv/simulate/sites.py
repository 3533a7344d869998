"""Finding the calls that a function makes on its `Chance`, by tracing it once.

The function is traced with a `Chance` that records each call instead of answering it. The trace
also shows which inputs the argument of each call depends on. A call site is *fixed* if its
distribution or probability follows from the model's fields alone, and not from the state, the
action or an earlier draw. Its noise can then be drawn in advance, and shared by all policies.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, Literal, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Values, array_module, check_range, is_traced, is_within
from jaxinv.core.demand import Demand
from jaxinv.core.grid import Grid
from jaxinv.core.model import Model
from jaxinv.simulate.hashing import as_key
from jaxinv.simulate.tracing import Trace

T = TypeVar("T")
Argument: TypeAlias = Demand | Values | None  # a draw's distribution, or a thinning's probability
# How far the sum of a pmf may be from 1. It allows for the rounding of about a thousand float32
# terms, each good to 1e-7.
PMF_TOLERANCE = 1e-4


class Site(NamedTuple):
    """A call site: one call on a `Chance`.

    Attributes:
        method: The method that is called.
        shape: The shape of its result.
        is_fixed: Whether its distribution or probability depends on the model's fields alone.
        support: The length of a draw's pmf.
    """

    method: Literal["draw", "thin", "key"]
    shape: tuple[int, ...]
    is_fixed: bool = False
    support: int = 0

    @property
    def can_fault(self) -> bool:
        """Whether it has an argument that can be checked only when it runs."""
        return self.method == "thin" or (self.method == "draw" and not self.is_fixed)


class _RecordingChance(Chance):
    """Records each call, and answers with a placeholder that depends on the traced `marker`.

    Whatever depends on the marker in the trace therefore depends on chance.
    """

    def __init__(self, marker: Array) -> None:
        self.marker = marker
        self.trace_state = get_opaque_trace_state()
        self.sites: list[Site] = []
        self.arguments: list[Argument] = []

    def _record(self, site: Site, argument: Argument) -> Array:
        # Inside a transformation, one call site would stand for many calls with the same outcome.
        if get_opaque_trace_state() != self.trace_state:
            raise ValueError(
                f"chance.{site.method} is called inside a jax.vmap, lax.scan, lax.cond or jax.jit. "
                "Call it before, on arrays if need be, and pass the result in"
            )
        self.sites.append(site)
        self.arguments.append(argument)
        return jnp.broadcast_to(self.marker, site.shape)

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        *batch, support = distribution.pmf.shape
        return self._record(Site("draw", (*shape, *batch), support=support), distribution)

    def _thin(self, n: Array, p: Values) -> Array:
        return self._record(Site("thin", n.shape), p) + jnp.int32(n)  # the result depends on `n`

    def key(self) -> Array:
        return as_key(jnp.uint32(self._record(Site("key", (2,)), None)))


class ChanceTrace(Generic[T]):
    """The trace of `function(model, chance, *inputs)`, with its call sites and its dependencies.

    For `step` the inputs are the state and the action, and `init` has none. Leaves are identified
    by their positions in `jax.tree.leaves(inputs)` or `jax.tree.leaves(model)`.

    Attributes:
        sites: The calls on chance, in order.
        result: The types of what the function returns.
        reads: For each leaf of the result, the leaves of the inputs that it depends on.
        is_random: For each leaf of the result, whether it depends on chance.
        site_reads: For each call site, the leaves of the inputs that its argument depends on.
        site_fields: For each call site, the leaves of the model that its argument depends on.
        fields_used: The leaves of the model that any result or argument depends on.
    """

    def __init__(self, function: Callable[..., T], model: Grid[Model], *inputs: object) -> None:
        """Trace the function on the types of `model` and `inputs`.

        The trace takes `(model, marker, *inputs)`, and returns `(arguments of the calls, result)`.
        """
        sites: list[Site] = []

        def record(model: Grid[Model], marker: Array, *inputs: object) -> tuple[object, object]:
            chance = _RecordingChance(marker)
            result = function(model.first, chance, *inputs)
            sites[:] = chance.sites
            return chance.arguments, result

        self._trace = Trace(record, model, jax.ShapeDtypeStruct((), np.int32), *inputs)
        arguments, self.result = self._trace.outputs
        dependencies = self._trace.dependencies
        marker = len(jax.tree.leaves(model))  # its position among the trace's inputs

        def fields_among(positions: Iterable[int]) -> set[int]:
            return {i for i in positions if i < marker}

        def inputs_among(positions: Iterable[int]) -> set[int]:
            return {i - marker - 1 for i in positions if i > marker}

        self.fields_used = fields_among(set().union(*dependencies))
        self._argument_leaves = len(jax.tree.leaves(arguments))
        result_dependencies = dependencies[self._argument_leaves :]
        self.is_random = [marker in positions for positions in result_dependencies]
        self.reads = [inputs_among(positions) for positions in result_dependencies]

        # Each argument, with every leaf replaced by its position among the trace's outputs.
        numbered = jax.tree.unflatten(jax.tree.structure(arguments), range(self._argument_leaves))
        self._fixed_outputs, self.site_reads, self.site_fields = [], [], []
        for index, outputs in enumerate(numbered):
            positions = {i for output in jax.tree.leaves(outputs) for i in dependencies[output]}
            is_fixed = outputs is not None and positions == fields_among(positions)
            sites[index] = sites[index]._replace(is_fixed=is_fixed)
            self._fixed_outputs.append(outputs if is_fixed else None)
            self.site_reads.append(inputs_among(positions))
            self.site_fields.append(fields_among(positions))
        self.sites = tuple(sites)

    def fixed_arguments(self, model: Grid[Model]) -> list[Argument]:
        """Return each call site's distribution or probability if it is fixed, and else None."""
        outputs, structure = jax.tree.flatten(self._fixed_outputs)
        values = self._trace.evaluate(outputs, jax.tree.leaves(model))
        return jax.tree.unflatten(structure, [array_module(x).asarray(x) for x in values])

    def known_leaves(
        self, wanted: Sequence[int], model: Grid[Model], *inputs: object
    ) -> list[Array]:
        """Compute the `wanted` leaves of the result, which must not depend on chance.

        Trailing inputs that they do not depend on may be left out.
        """
        leaves = jax.tree.leaves((model, np.int32(0), inputs))
        return self._trace.evaluate([self._argument_leaves + i for i in wanted], leaves)

    def known_result(self, model: Grid[Model]) -> T:
        """Compute the whole result, which must depend on the model alone."""
        leaves = self.known_leaves(range(len(self.reads)), model)
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)


def is_distribution(pmf: Values) -> Array:
    """Return whether the last axis holds probabilities that add up to 1."""
    return is_within((pmf, 0, 1), (pmf.sum(-1), 1 - PMF_TOLERANCE, 1 + PMF_TOLERANCE))


def check_arguments(arguments: list[Argument]) -> Array:
    """Check the distributions and probabilities of the fixed call sites.

    An invalid one raises `ValueError` if it is concrete. The result is false if it is traced.
    """
    is_valid = cast(Array, np.True_)
    for number, argument in enumerate(arguments, 1):
        place = f"(call {number} on chance)"
        if isinstance(argument, Demand):
            is_pmf = is_distribution(argument.table)
            if not is_traced(is_pmf) and not is_pmf:
                raise ValueError(
                    f"the probabilities given to chance.draw {place} must be from 0 to 1, "
                    "and add up to 1"
                )
            is_valid &= is_pmf
        elif argument is not None:
            check_range(f"the probability given to chance.thin {place}", argument, 0, 1)
            is_valid &= is_within((argument, 0, 1))
    return is_valid
