"""Cuts a model's `step` into stages, one for each component of the action and for each draw.

Calling `step` on every combination of state, action and outcomes would take time in proportion to
the product of their numbers. But most of a period soon forgets most of its inputs. Once demand has
been served, for example, only the stock left and the number unserved still matter, whichever state,
order and demand led to them.

So `step` is traced once, with each component of the action and the outcome of each draw as a
separate input. A stage receives one more of those inputs, and computes every operation of the trace
that has become computable. It passes on only the live variables, which are those that a later stage
reads. `transition` merges the branches that agree in them before it runs the next stage. The work
then grows with the sum of the stages' sizes, and not with their product.

The next state's index and the period's rewards are sums of terms. Each stage returns the terms
that it can compute, so that the variables behind them need not stay live.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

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
from jaxinv.simulate.signature import ModelSignature, Tree, first_state
from jaxinv.simulate.sites import Site
from jaxinv.simulate.tracing import Trace, cached_by_types, live_equations, run, variables

Constants: TypeAlias = tuple[Grid[Model], Box]  # the inputs that are the same on all branches
BEFORE_ALL_STAGES = -1  # the stage number of a variable that depends on the constants alone


@jax.tree_util.register_static
@dataclass(frozen=True)
class Task:
    """Says which function of a model to enumerate, and which rewards to average.

    Attributes:
        signature: The types of the model's state, action and counts, and its calls on `chance`.
        is_init: Whether to enumerate `init`, for a random first state, instead of `step`.
        evaluates_policy: If true, the first stage receives the whole action, and each entry of
            each count is a reward. If false, each component of the action has its own stage, so
            that it can be optimized there, and profit is the only reward.
    """

    signature: ModelSignature
    is_init: bool = False
    evaluates_policy: bool = False

    @property
    def sites(self) -> tuple[Site, ...]:
        """The function's calls on `chance`, in order."""
        return (self.signature.init if self.is_init else self.signature.step).sites

    @property
    def reward_count(self) -> int:
        """The number of rewards."""
        if not self.evaluates_policy:
            return 1
        return sum(count.size for count in jax.tree.leaves(self.signature.counts))


class StageOutput(NamedTuple):
    """The result of a stage. Every array has a row for each branch.

    Attributes:
        live: The variables that later stages read.
        draw_arguments: The arguments of the next draw that vary: its pmf, or `n` and `p`.
        next_index: The stage's contribution to the next state's index in the box. Each leaf of the
            state that was cut to its limits adds the number of indices too, so that `divmod` of the
            total tells both whether the state was cut and where it landed.
        rewards: Its contribution to each reward, by number. NaN marks a mistake in the model.
    """

    live: list[Values]
    draw_arguments: list[Values]
    next_index: Values
    rewards: Mapping[int, Values]


# The list holds the previous stage's live variables, and then this stage's new inputs.
Stage: TypeAlias = Callable[[Constants, list[Array]], StageOutput]


@cached_by_types
def stages_of(task: Task, model: Grid[Model], box: Box) -> list[Stage]:
    """Trace the model's period, and cut it into stages that are compiled and mapped over branches.

    Args:
        task: What to enumerate.
        model, box: The model and the limits of its state. Only their types matter here.

    Returns:
        The stages in order. The first takes the state's index and the action, or its first
        component. Each of the others takes the next component of the action, or the next outcome.
    """
    reward_numbers: list[int] = []  # the reward that each term belongs to; filled in by tracing

    def period(
        constants: Constants, index: Array, action: list[Array], outcomes: list[Array]
    ) -> tuple[list[list[Array]], list[Array], list[Array]]:
        """Return the arguments of each draw, and the terms of the next index and the rewards."""
        model, box = constants[0].first, constants[1]
        chance = _ScriptedChance(task.sites, outcomes)
        if task.is_init:
            next_state, terms = first_state(model, chance), []
        else:
            state = unflattened(box.at(index), task.signature.state)
            next_state, counts = model.step(state, _assemble(action, task.signature.action), chance)
            terms = list(_reward_terms(task, model, counts))
        terms += [(0, term) for term in _nan_if_fractional(next_state)]
        reward_numbers[:] = [number for number, _ in terms]
        index_terms = list(_index_terms(box, next_state))
        return chance.arguments, index_terms, [jnp.float64(term) for _, term in terms]

    components = 0 if task.is_init else jax.eval_shape(flattened, task.signature.action).size
    draws = sum(math.prod(site.shape) for site in task.sites)
    index, scalar = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct((), np.int32)
    trace = Trace(period, (model, box), index, [scalar] * components, [scalar] * draws)

    first_inputs = 1 + (components if task.evaluates_policy else min(components, 1))
    staged = _StagedTrace(trace, len(jax.tree.leaves((model, box))), first_inputs, reward_numbers)
    return [
        jax.jit(jax.vmap(partial(staged.run_stage, stage), in_axes=(None, 0)))
        for stage in range(len(staged.new_inputs))
    ]


class _ScriptedChance(Chance):
    """A `Chance` that returns given outcomes, and records the varying arguments of each draw."""

    def __init__(self, sites: Sequence[Site], outcomes: Sequence[Array]) -> None:
        self._sites, self._outcomes = iter(sites), iter(outcomes)
        self.arguments: list[list[Array]] = []

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        site = next(self._sites)
        if not site.is_fixed and distribution.length > 1:
            raise ValueError(
                "a season that depends on the state cannot be drawn: draw from its pmf"
            )
        for entry in np.ndindex(site.shape):
            self.arguments.append([] if site.is_fixed else [distribution.pmf[entry[len(shape) :]]])
        return self._next_outcomes(site)

    def _thin(self, n: Array, p: Values) -> Array:
        site, p = next(self._sites), jnp.broadcast_to(p, n.shape)
        for entry in np.ndindex(site.shape):
            self.arguments.append([n[entry]] if site.is_fixed else [n[entry], p[entry]])
        return self._next_outcomes(site)

    def _next_outcomes(self, site: Site) -> Array:
        outcomes = [next(self._outcomes) for _ in range(math.prod(site.shape))]
        return jnp.array(outcomes, np.int32).reshape(site.shape) if site.shape else outcomes[0]


def _assemble(components: Sequence[Array], types: Tree) -> Tree:
    """Build an action from scalars, so that each leaf depends on its own components only."""
    remaining = iter(components)

    def build(leaf: jax.ShapeDtypeStruct) -> Array:
        scalars = [next(remaining) for _ in range(leaf.size)]
        return jnp.array(scalars, leaf.dtype).reshape(leaf.shape)

    return jax.tree.map(build, types)


def _reward_terms(task: Task, model: Model, counts: Figures) -> Iterator[tuple[int, Array]]:
    """Yield each term of the rewards, with the number of the reward that it belongs to."""
    if task.evaluates_policy:
        entries = (entry for leaf in jax.tree.leaves(dict(counts)) for entry in jnp.ravel(leaf))
        yield from enumerate(entries)
        return
    for name, prices in model.prices().items():
        for price, count in price_pairs(prices, counts[name]):
            yield 0, (jnp.float64(count) * jnp.broadcast_to(price, jnp.shape(count))).sum()


def _nan_if_fractional(state: Tree) -> Iterator[Array]:
    """Yield a term for each leaf that `step` made real: 0 if it is whole, and otherwise NaN."""
    for leaf in jax.tree.leaves(state):
        if jnp.result_type(leaf).kind == "f":
            yield jnp.where((jnp.asarray(leaf) % 1 == 0).all(), 0, np.nan)


def _index_terms(box: Box, state: Tree) -> Iterator[Array]:
    """Yield each leaf's contribution to `StageOutput.next_index`. Period counters add nothing."""
    index_count = jnp.int64(jnp.where(box.wraps, 1, box.sides)).prod()
    start = 0
    for leaf in jax.tree.leaves(state):
        part = slice(start, start + np.size(leaf))
        start = part.stop
        values, is_indexed = flattened(leaf, np.int64), ~box.wraps[part]
        clipped = jnp.clip(values, box.low[part], box.high[part])
        index = ((clipped - box.low[part]) * box.strides[part] * is_indexed).sum()
        yield index + index_count * ((clipped != values) & is_indexed).any()


class _StagedTrace:
    """A traced period, with each operation assigned to the first stage that knows its operands.

    This is a compiler's liveness analysis: a variable is live from the stage that computes it to
    the last stage that reads it. An operation on the constants alone belongs to no stage, and is
    repeated in any stage that needs it.
    """

    def __init__(
        self, trace: Trace, constant_count: int, first_inputs: int, reward_numbers: list[int]
    ) -> None:
        """Find the stage that computes each variable, and the last one that reads it.

        Args:
            trace: Of the function `period` in `stages_of`.
            constant_count: The number of leading inputs that all stages share.
            first_inputs: The number of inputs after those that the first stage receives. Each
                later stage receives one more.
            reward_numbers: For each term of the rewards, the reward that it belongs to.
        """
        self.jaxpr = jaxpr = trace.jaxpr
        self.constants, inputs = jaxpr.invars[:constant_count], jaxpr.invars[constant_count:]
        self.new_inputs = [inputs[:first_inputs], *([later] for later in inputs[first_inputs:])]
        self.operations = [op for op in live_equations(jaxpr.eqns, jaxpr.outvars) if not op.effects]

        outputs = jax.tree.unflatten(jax.tree.structure(trace.outputs), jaxpr.outvars)
        draw_arguments, self.index_terms, reward_terms = outputs
        self.reward_terms = list(zip(reward_numbers, reward_terms, strict=True))
        # The draws are the last stages, and each gets its arguments from the stage before it.
        stages_before = len(self.new_inputs) - len(draw_arguments) - 1
        self.draw_arguments: list[list[object]] = [[]] * stages_before + [*draw_arguments, []]

        self.computed_at: dict[object, int] = {}
        for stage, new_inputs in enumerate(self.new_inputs):
            self.computed_at |= dict.fromkeys(new_inputs, stage)
        for op in self.operations:
            self.computed_at |= dict.fromkeys(op.outvars, self._stage_of(op.invars))

        reads: list[tuple[int, Sequence[object]]]
        reads = [(self._stage_of(op.invars), op.invars) for op in self.operations]
        reads += enumerate(self.draw_arguments)
        self.last_read_at: dict[object, int] = {}
        for stage, operands in reads:
            for variable in variables(operands):
                self.last_read_at[variable] = max(self.last_read_at.get(variable, stage), stage)

    def _stage_of(self, operands: Sequence[object]) -> int:
        """Return the first stage at which all these operands are known."""
        stages = [self.computed_at.get(name, BEFORE_ALL_STAGES) for name in variables(operands)]
        return max(stages, default=BEFORE_ALL_STAGES)

    def _live_after(self, stage: int) -> list[object]:
        return [
            variable
            for variable, last_read in self.last_read_at.items()
            if 0 <= self._stage_of([variable]) <= stage < last_read
        ]

    def run_stage(self, stage: int, constants: Constants, inputs: list[Array]) -> StageOutput:
        """Run one stage on one branch.

        Args:
            stage: Its number, from 0.
            constants: The model and the box.
            inputs: The variables that are live after the previous stage, and then the new inputs.
        """
        names = [*self.constants, *self._live_after(stage - 1), *self.new_inputs[stage]]
        values = dict(zip(self.jaxpr.constvars, self.jaxpr.consts, strict=True))
        values |= zip(names, [*jax.tree.leaves(constants), *inputs], strict=True)
        operations = [
            op for op in self.operations if self._stage_of(op.invars) in (BEFORE_ALL_STAGES, stage)
        ]
        value_of = run(operations, values)

        def is_due(term: object) -> bool:
            return max(self._stage_of([term]), 0) == stage  # a constant term goes to the first

        rewards: dict[int, Array] = {}
        for number, term in self.reward_terms:
            if is_due(term):
                rewards[number] = rewards.get(number, 0) + value_of(term)
        return StageOutput(
            live=[value_of(variable) for variable in self._live_after(stage)],
            draw_arguments=[value_of(argument) for argument in self.draw_arguments[stage]],
            next_index=sum(map(value_of, filter(is_due, self.index_terms)), jnp.int64(0)),
            rewards=rewards,
        )
