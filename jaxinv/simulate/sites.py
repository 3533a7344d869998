"""Finding the calls that a function makes on its `Chance`, by tracing it once.

A call is fixed if its distribution or probability follows from the model's fields alone. Its noise
can then be drawn ahead, and shared by all policies.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, Literal, NamedTuple, TypeVar, cast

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
PMF_TOLERANCE = 1e-4  # on the sum of probabilities that were computed in float32


class Site(NamedTuple):
    """One call on a `Chance`."""

    method: Literal["draw", "thin", "key"]
    shape: tuple[int, ...]
    is_fixed: bool = False
    support: int = 0  # the length of a draw's pmf


class _Listening(Chance):
    """Notes each call, and answers with a value that is seen to depend on `marker`."""

    def __init__(self, marker: Array) -> None:
        self.marker, self.context = marker, get_opaque_trace_state()
        self.sites: list[Site] = []
        self.arguments: list[Demand | Values | None] = []

    def _note(self, site: Site, argument: Demand | Values | None) -> Array:
        if get_opaque_trace_state() != self.context:  # all its repeats would share one outcome
            raise ValueError(
                f"chance.{site.method} is called inside a jax.vmap, lax.scan, lax.cond or jax.jit. "
                "Call it before, on arrays if need be, and pass the result in"
            )
        self.sites.append(site)
        self.arguments.append(argument)
        return jnp.broadcast_to(self.marker, site.shape)

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        *batch, support = distribution.pmf.shape
        return self._note(Site("draw", (*shape, *batch), support=support), distribution)

    def _thin(self, n: Array, p: Values) -> Array:
        return self._note(Site("thin", n.shape), p) + jnp.int32(n)

    def key(self) -> Array:
        return as_key(jnp.uint32(self._note(Site("key", (2,)), None)))


class Survey(Generic[T]):
    """What tracing `function(model, chance, *moving)` shows.

    Attributes:
        sites: its calls on chance, in order.
        result: the types of what it returns.
        reads: for each leaf of that, the numbers of the leaves of `moving` that it depends on.
        is_random: for each leaf, whether it depends on chance.
        sites_read: as `reads`, for the distribution or the probability of each call.
        sites_use: for each call, the numbers of the model's leaves that those depend on.
        fields_used: the numbers of the model's leaves that anything depends on.
    """

    def __init__(self, function: Callable[..., T], model: Grid[Model], *moving: object) -> None:
        heard: list[Site] = []

        def listen(model: Grid[Model], marker: Array, *moving: object) -> tuple[object, object]:
            chance = _Listening(marker)
            result = function(model.first, chance, *moving)
            heard[:] = chance.sites
            return chance.arguments, result

        self._trace = Trace(listen, model, jax.ShapeDtypeStruct((), np.int32), *moving)
        arguments, self.result = self._trace.outputs
        fields, depends = len(jax.tree.leaves(model)), self._trace.dependencies
        self.fields_used = {i for inputs in depends for i in inputs if i < fields}

        # The leaves of the calls' arguments come first in the trace's result.
        self._argument_leaves = count = len(jax.tree.leaves(arguments))
        numbered = jax.tree.unflatten(jax.tree.structure(arguments), range(count))

        inputs = [{i for leaf in jax.tree.leaves(x) for i in depends[leaf]} for x in numbered]

        def moving_among(inputs: Iterable[int]) -> set[int]:
            return {i - fields - 1 for i in inputs if i > fields}

        self._fixed = [
            x if all(i < fields for i in its) else None
            for x, its in zip(numbered, inputs, strict=True)
        ]
        pairs = zip(heard, self._fixed, strict=True)
        self.sites = tuple(site._replace(is_fixed=x is not None) for site, x in pairs)
        self.is_random = [fields in x for x in depends[count:]]
        self.reads = list(map(moving_among, depends[count:]))
        self.sites_read = list(map(moving_among, inputs))
        self.sites_use = [{i for i in x if i < fields} for x in inputs]

    def fixed_arguments(self, model: Grid[Model]) -> list[Demand | Values | None]:
        """For each site: its distribution or probability if it is fixed, and else None."""
        wanted, structure = jax.tree.flatten(self._fixed)
        values = self._trace.evaluate(wanted, jax.tree.leaves(model))
        return jax.tree.unflatten(structure, [array_module(x).asarray(x) for x in values])

    def known_leaves(
        self, wanted: Sequence[int], model: Grid[Model], *moving: object
    ) -> list[Array]:
        """Some leaves of the result that need no chance, from the first of the `moving` inputs."""
        given = jax.tree.leaves((model, np.int32(0), moving))
        return self._trace.evaluate([self._argument_leaves + i for i in wanted], given)

    def known_result(self, model: Grid[Model]) -> T:
        """What the function returns, if that depends on the model alone."""
        leaves = self.known_leaves(range(len(self.reads)), model)
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)


def is_distribution(pmf: Values) -> Array:
    """Whether there are probabilities along the last axis, which add up to 1."""
    return is_within((pmf, 0, 1), (pmf.sum(-1), 1 - PMF_TOLERANCE, 1 + PMF_TOLERANCE))


def check_arguments(arguments: list[Demand | Values | None]) -> Array:
    """Raise `ValueError` for an invalid argument that is known; flag whether the rest are valid."""
    is_valid = cast(Array, np.True_)
    for number, argument in enumerate(arguments, 1):
        place = f"(call {number} on chance)"
        if isinstance(argument, Demand):
            fits = is_distribution(argument.table)
            if not is_traced(fits) and not fits:
                raise ValueError(
                    f"the probabilities given to chance.draw {place} must be from 0 to 1, "
                    "and add up to 1"
                )
            is_valid &= fits
        elif argument is not None:
            check_range(f"the probability given to chance.thin {place}", argument, 0, 1)
            is_valid &= is_within((argument, 0, 1))
    return is_valid
