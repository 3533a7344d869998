"""A model's `step`, cut into stages at the numbers of its action and at its calls on chance.

The step is traced once, with each number of the action and the outcome of each draw as an input.
Each stage learns one more of these, and computes all that it then can. It hands on only the
variables that later stages read, so histories that agree in those can be merged. The work then
grows with the sum of the stages' sizes, and not with the product of the numbers of possibilities.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Values
from jaxinv.core.demand import Demand
from jaxinv.core.grid import Grid
from jaxinv.core.model import Figures, Model, price_pairs
from jaxinv.simulate.limits import Box, flattened, unflattened
from jaxinv.simulate.outline import Outline, Tree, first_state
from jaxinv.simulate.sites import Site
from jaxinv.simulate.tracing import Trace, cached_by_types, leading_to, run, variables


class _Scripted(Chance):
    """Answers with given outcomes, and notes what the distribution of each number depends on."""

    def __init__(self, sites: Sequence[Site], outcomes: Sequence[Array]) -> None:
        self._sites, self._outcomes = iter(sites), iter(outcomes)
        self.arguments: list[list[Array]] = []

    def _answer(self, site: Site, arguments: Callable[[tuple[int, ...]], list[Array]]) -> Array:
        self.arguments += map(arguments, np.ndindex(site.shape))
        outcomes = [next(self._outcomes) for _ in range(math.prod(site.shape))]
        return jnp.array(outcomes, np.int32).reshape(site.shape) if site.shape else outcomes[0]

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        site = next(self._sites)
        if not site.is_fixed and distribution.length > 1:
            raise ValueError(
                "a season that depends on the state cannot be drawn: draw from its pmf"
            )
        return self._answer(
            site, lambda at: [] if site.is_fixed else [distribution.pmf[at[len(shape) :]]]
        )

    def _thin(self, n: Array, p: Values) -> Array:
        site, each = next(self._sites), jnp.broadcast_to(p, n.shape)
        return self._answer(site, lambda at: [n[at]] if site.is_fixed else [n[at], each[at]])


@jax.tree_util.register_static
@dataclass(frozen=True)
class Question:
    """Which function of a model to enumerate, and which averages to take."""

    outline: Outline
    of_init: bool = False
    # The action is then known at the first stage, and each number of each count is a figure.
    # Otherwise each number of the action has a stage, and profit is the one figure.
    of_a_policy: bool = False

    @property
    def sites(self) -> tuple[Site, ...]:
        return (self.outline.init if self.of_init else self.outline.step).sites

    @property
    def figures(self) -> int:
        return sum(x.size for x in jax.tree.leaves(self.outline.counts)) if self.of_a_policy else 1


class Handed(NamedTuple):
    """What a stage gives for each history."""

    live: list[Values]  # the variables that later stages read
    arguments: list[Values]  # of the next draw: its pmf, or `n` and `p`; as far as they vary
    # What it adds to the next state's place. Each leaf that is cut adds the number of states too.
    place: Values
    figures: Mapping[int, Values]  # what it adds to each, by number; NaN for a mistake in the model


# From the model and the box, and then for each history: the live variables, and the new inputs.
Stage = Callable[[tuple[Grid[Model], Box], list[Array]], Handed]


def _figures(question: Question, model: Model, counts: Figures) -> Iterator[tuple[int, Array]]:
    """The terms of each figure, apart, so that each is taken at its own stage."""
    if question.of_a_policy:
        numbers = (x for leaf in jax.tree.leaves(dict(counts)) for x in jnp.ravel(leaf))
        yield from enumerate(numbers)
        return
    for name, price in model.prices().items():
        for each, count in price_pairs(price, counts[name]):
            yield 0, (jnp.float64(count) * jnp.broadcast_to(each, jnp.shape(count))).sum()


def _places(box: Box, state: Tree) -> Iterator[Array]:
    """What each leaf adds to the place of a state, among those of its period."""
    states, start = jnp.int64(jnp.where(box.wraps, 1, box.sides)).prod(), 0
    for leaf in jax.tree.leaves(state):
        own = slice(start, start := start + np.size(leaf))
        numbers, is_free = flattened(leaf, np.int64), ~box.wraps[own]
        nearest = jnp.clip(numbers, box.low[own], box.high[own])
        place = ((nearest - box.low[own]) * box.strides[own] * is_free).sum()
        yield place + states * ((nearest != numbers) & is_free).any()


def _action(numbers: Sequence[Array], like: Tree) -> Tree:
    """Leaf by leaf, so that none depends on the numbers of another."""
    given = iter(numbers)

    def leaf(x: jax.ShapeDtypeStruct) -> Array:
        return jnp.array([next(given) for _ in range(x.size)], x.dtype).reshape(x.shape)

    return jax.tree.map(leaf, like)


@cached_by_types
def stages_of(question: Question, model: Grid[Model], box: Box) -> list[Stage]:
    """Compiled, and mapped over histories.

    The first takes a state's place, and the action or its first number. Each of the others takes
    the next number of the action, or else the next outcome.
    """
    outline = question.outline
    numbers_of_figures: list[int] = []

    def whole(
        shared: tuple[Grid[Model], Box], place: Array, action: list[Array], outcomes: list[Array]
    ) -> tuple:
        model, box, chance = shared[0].first, shared[1], _Scripted(question.sites, outcomes)
        if question.of_init:
            after, terms = first_state(model, chance), []
        else:
            state = unflattened(box.at(place), outline.state)
            after, counts = model.step(state, _action(action, outline.action), chance)
            terms = list(_figures(question, model, counts))
        reals = [x for x in jax.tree.leaves(after) if jnp.result_type(x).kind == "f"]
        terms += [(0, jnp.where((x % 1 == 0).all(), 0, np.nan)) for x in map(jnp.asarray, reals)]
        numbers_of_figures[:] = [number for number, _ in terms]
        return chance.arguments, list(_places(box, after)), [jnp.float64(x) for _, x in terms]

    one = jax.ShapeDtypeStruct((), np.int32)
    action = [one] * (0 if question.of_init else jax.eval_shape(flattened, outline.action).size)
    outcomes = [one] * sum(math.prod(site.shape) for site in question.sites)
    trace = Trace(whole, (model, box), jax.ShapeDtypeStruct((), np.int64), action, outcomes)
    at_first = 1 + len(action if question.of_a_policy else action[:1])
    return _cut(trace, len(jax.tree.leaves((model, box))), at_first, numbers_of_figures)


def _cut(
    trace: Trace, shared_leaves: int, at_first: int, numbers_of_figures: list[int]
) -> list[Stage]:
    """Give each operation to the first stage at which its inputs are known.

    After the leaves that all stages share, so many inputs are known `at_first`, and then one more
    at each stage. A variable is live from the stage that computes it to the last that reads it.
    """
    jaxpr = trace.jaxpr
    shared, inputs = jaxpr.invars[:shared_leaves], jaxpr.invars[shared_leaves:]
    learned = [inputs[:at_first], *([x] for x in inputs[at_first:])]
    arguments, places, terms = jax.tree.unflatten(jax.tree.structure(trace.outputs), jaxpr.outvars)
    # Those of each draw come from the stage before its own.
    arguments = [[]] * (len(learned) - len(arguments) - 1) + [*arguments, []]
    steps = [x for x in leading_to(jaxpr.eqns, jaxpr.outvars) if not x.effects]

    # What follows from the model alone has no stage: any that needs it computes it.
    known_at: dict[object, int] = {x: k for k, new in enumerate(learned) for x in new}

    def stage_of(atoms: Sequence[object]) -> int:
        return max((known_at.get(x, -1) for x in variables(atoms)), default=-1)

    needed_until: dict[object, int] = {}
    for step in steps:
        known_at |= dict.fromkeys(step.outvars, stage_of(step.invars))
    readers: list[tuple[int, Sequence[object]]]
    readers = [(stage_of(x.invars), x.invars) for x in steps] + list(enumerate(arguments))
    for k, atoms in readers:
        for x in variables(atoms):
            needed_until[x] = max(needed_until.get(x, -1), k)

    def live_after(k: int) -> list[object]:
        return [x for x, last in needed_until.items() if 0 <= known_at.get(x, -1) <= k < last]

    def stage(k: int, constants: tuple[Grid[Model], Box], inputs: list[Array]) -> Handed:
        names = [*shared, *live_after(k - 1), *learned[k]]
        values = dict(zip(jaxpr.constvars, jaxpr.consts, strict=True))
        values |= zip(names, [*jax.tree.leaves(constants), *inputs], strict=True)
        value_of = run([x for x in steps if stage_of(x.invars) in (-1, k)], values)
        figures: dict[int, Array] = {}
        for number, term in zip(numbers_of_figures, terms, strict=True):
            if max(stage_of([term]), 0) == k:
                figures[number] = figures.get(number, 0) + value_of(term)
        return Handed(
            list(map(value_of, live_after(k))),
            list(map(value_of, arguments[k])),
            sum((value_of(x) for x in places if max(stage_of([x]), 0) == k), jnp.int64(0)),
            figures,
        )

    return [jax.jit(jax.vmap(partial(stage, k), (None, 0))) for k in range(len(learned))]
