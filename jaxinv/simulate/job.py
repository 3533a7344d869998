"""A simulation made ready to run: its model and agents, its first state, and its noise."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent, Memory
from jaxinv.core.checks import Number, Values, array_module, as_type_of, is_traced, is_within
from jaxinv.core.grid import Grid, grid_shape, roles_of, warn_of_weights
from jaxinv.core.learner import Learner
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.core.setting import MAX_HORIZON, LearnerSetting
from jaxinv.simulate import noise, tuning
from jaxinv.simulate.hashing import as_key, subkeys, threefry
from jaxinv.simulate.outline import (
    MAX_STATE,
    Outline,
    Tree,
    check_model,
    check_prices,
    delay_of,
    first_state,
    given_start,
    in_32_bits,
    lowest_action,
    outline_of,
)
from jaxinv.simulate.period import Carry, Checks, Constants, Faults, Period, Sampled
from jaxinv.simulate.settings import setting_for
from jaxinv.simulate.sites import check_arguments
from jaxinv.simulate.tracing import Trace, cached_by_types, types_of
from jaxinv.simulate.tuning import Schedule


def as_agents(
    given: Policy | Learner,
    model: Model,
    setting: LearnerSetting | None = None,
    horizon: int = MAX_HORIZON,
    whole: bool = False,
) -> tuple[Grid[Agent], tuple[int, ...]]:
    """A user's policy or learner as a flat grid, and the grid's shape; or `ValueError`.

    With `whole`, a learner's fields make no grid, and keep their types.
    """
    check_model(model)
    if not isinstance(given, Policy | Learner):
        raise ValueError(f"a policy must be a jaxinv.Policy or a jaxinv.Learner, not {given!r}")
    if isinstance(given, Policy):
        given.check_model(model)
    elif setting is None:
        setting = setting_for(model, horizon=min(horizon, MAX_HORIZON))
    own = given._own_agent() if isinstance(given, Policy) else None
    agent = own or model.agent_for(given, setting)
    whole = whole and isinstance(given, Learner)
    given = next(iter(vars(agent).values()))
    is_grid = given.is_grid and not whole
    warn_of_weights(given, is_grid)
    roles = roles_of(given, is_grid)
    return Grid.of(agent, roles, as_given=whole), grid_shape(given, roles)


def one_policy(policy: Policy, model: Model) -> Grid[Agent]:
    """For the methods that take no grid and no learner."""
    if not isinstance(policy, Policy):
        raise ValueError(f"a jaxinv.Policy is needed here, not {policy!r}")
    agents, shape = as_agents(policy, model)
    if shape:
        raise ValueError(f"one policy is needed here, not a grid of shape {shape}")
    return agents


class Job(NamedTuple):
    """All that a simulation needs but its agents and its length. It is a pytree."""

    outline: Outline
    model: Grid[Model]
    lowest_action: Tree
    keys: Array  # two words each: for the periods, the first state and the agents
    start: list[Array | None]  # the leaves of the first state; None where `init` is to draw it
    first_period: Array
    arguments: list  # of each of `step`'s calls on chance, if it is fixed
    first_arguments: list  # and of `init`'s
    is_valid: Array  # false if a traced input is not

    @classmethod
    def of(cls, key: Values, model: Model, start: Tree | None = None) -> "Job":
        """Raises `ValueError` for any mistake in the model that shows before it runs."""
        check_model(model)
        parts, lowest = Grid.whole(model.single()), lowest_action(model)
        outline = outline_of(parts, lowest)
        check_prices(model.prices(), outline.counts)
        arguments, first_arguments = (
            x.fixed_arguments(parts) for x in (outline.step, outline.init)
        )

        start = None if start is None else model.checked_start(start)
        leaves = given_start(start, outline.state)
        first_period = 0 if start is None else model.period_of(start)
        if not outline.init.sites:
            usual = outline.init.known_result(parts)
            leaves = [
                y if x is None else x for x, y in zip(leaves, jax.tree.leaves(usual), strict=True)
            ]
            state = jax.tree.unflatten(jax.tree.structure(outline.state), leaves)
            first_period = model.period_of(state)
        whole = [x for x in leaves if x is not None and in_32_bits(x).dtype == np.int32]
        is_valid = is_within(*((x, -MAX_STATE, MAX_STATE) for x in whole))
        is_valid &= check_arguments(arguments) & check_arguments(first_arguments)
        is_valid &= model._fields_are_valid()
        period = array_module(first_period).int32(first_period)
        return cls(
            outline,
            parts,
            lowest,
            subkeys(key, 3),
            leaves,
            period,
            arguments,
            first_arguments,
            is_valid,
        )

    @property
    def delay(self) -> int:
        """The periods until an action has had its effect."""
        return delay_of(self.model.first, self.outline)

    def sampler(self, depth: int) -> noise.Sampler:
        sites = self.outline.step.sites
        return noise.sampler(self.keys[0], sites, self.arguments, depth, self.first_period)

    def constants(self, agents: Grid[Agent]) -> Constants:
        return Constants(self.model, agents.replace(varied=()), self.lowest_action)

    def agent_key(self, path: Number) -> Array:
        """For an agent's own random choices on one path."""
        return as_key(jnp.stack(threefry(self.keys[2], path, 0)))

    def checked_on(self, paths: Values) -> "Job":
        """Raises `ValueError` for a mistake in `init` that shows only once its chance is drawn."""
        if all(
            x.method == "key" or (x.method == "draw" and x.is_fixed)
            for x in self.outline.init.sites
        ):
            return self
        faults = _first_faults(self, paths)
        if is_traced(faults):
            return self._replace(is_valid=self.is_valid & ~faults.word.any())
        faults.raise_any()
        return self

    def drawn_state(self, path: Number) -> tuple[Tree, Faults]:
        """What `init` gives on one path."""
        sites, checks = self.outline.init.sites, Checks()
        sampler = noise.sampler(self.keys[1], sites, self.first_arguments, noise.FULL_DEPTH)
        drawn = jax.tree.map(lambda x: x[..., 0, 0], noise.draw(sampler, path, 0, 1))
        return first_state(self.model.first, Sampled(sites, drawn, checks)), checks.faults()

    def first_state(self, path: Number) -> Tree:
        """On one path."""
        leaves = self.start
        if any(x is None for x in leaves):
            pairs = zip(leaves, jax.tree.leaves(self.drawn_state(path)[0]), strict=True)
            leaves = [drawn if given is None else given for given, drawn in pairs]
        types, structure = jax.tree.flatten(self.outline.state)
        return jax.tree.unflatten(structure, jax.tree.map(as_type_of, leaves, types))

    def first_carries(self, agents: Grid[Agent], paths: Array, schedule: Schedule) -> Carry:
        """For the agents of a task on its paths, laid out in tiles as `run_block` takes them."""
        lanes = schedule.agents, schedule.paths, schedule.tiles, schedule.shares_work
        remembers = jax.tree.leaves(self.agent_types(agents).memory)
        is_random = remembers or any(x is None for x in self.start)
        return (_compiled_carries if is_random else _carries)(self, agents, paths, lanes)

    def agent_types(self, agents: Grid[Agent]) -> "AgentTypes":
        one = [jax.ShapeDtypeStruct((), x.dtype) for x in agents.varied]
        return _agent_types(self.outline, self.model, agents.replace(varied=tuple(one)))

    def code(self, period: Period, agents: Grid[Agent]) -> tuning.Code:
        """What the tuning needs to know of a period."""
        sites, known = self.outline.step.sites, self.agent_types(agents)
        carry = Carry(self.outline.state, known.memory)
        given = types_of(self.constants(agents)), known.parameters, carry
        return tuning.Code(
            period,
            lambda depth: (*given, noise.noise_types(sites, depth)),
            partial(noise.noise_limits, sites),
            max((site.support for site in sites), default=0),
            known.review,
            jax.tree.leaves(self.outline.state_varies),
            noise.DEPTHS if any(site.method == "thin" for site in sites) else noise.DEPTHS[:1],
        )


@tuning.compiled
def _first_faults(job: Job, paths: Values) -> Faults:
    return jax.vmap(job.drawn_state)(paths)[1]


class AgentTypes(NamedTuple):
    """What tracing one agent shows."""

    parameters: Tree  # types
    memory: Memory
    review: Trace | None


@cached_by_types
@tuning.exact_products
def _agent_types(outline: Outline, model: Grid[Model], agents: Grid[Agent]) -> AgentTypes:
    def first_and_later(
        model: Grid[Model], agents: Grid[Agent], key: Array, period: tuple
    ) -> tuple:
        agent = agents.member(agents.varied)
        memory = agent.init(as_key(key))
        return memory, agent.update(memory, model.first, *period), agent.periods_to_review(memory)

    key, period = (
        jax.ShapeDtypeStruct((2,), np.uint32),
        (outline.state, outline.action, outline.counts),
    )
    first, later, wait = Trace(first_and_later, model, agents, key, period).outputs
    if (shapes := jax.tree.map(np.shape, first)) != jax.tree.map(np.shape, later):
        raise ValueError(f"a learner's memory must keep its shapes; after a period it is {later}")
    memory = types_of(later)  # a first memory such as 0 takes the type that a period gives it
    review = (
        None if wait is None else Trace(lambda x, y: x.member(x.varied).review(y), agents, memory)
    )
    if review and (wait.shape or jax.tree.map(np.shape, review.outputs) != shapes):
        raise ValueError(
            "a learner's review must keep the shapes of its memory, and periods_to_review must be "
            f"one number; they give {review.outputs} and {wait}"
        )
    return AgentTypes(agents.varied, memory, review)


def _carries(
    job: Job, agents: Grid[Agent], paths: Array, lanes: tuple[int, int, int, bool]
) -> Carry:
    across, along, tiles, shares_work = lanes
    types = job.agent_types(agents).memory

    def in_tiles(x: Array, varies: bool, leading: int) -> Array:
        """From `leading` axes, out of those for paths and for agents, and then its own."""
        xp = jnp if is_traced(x) or isinstance(x, Array) else np
        own = x.shape[leading:]
        x = x.reshape(*x.shape[:leading], *[1] * (2 - leading), *own)
        width = across if varies or not shares_work else 1
        x = xp.broadcast_to(x, (tiles * along, width, *own)).reshape(tiles, along, width, *own)
        x = x.transpose(0, *range(3, x.ndim), 2, 1)
        return x.reshape(tiles, *own, *[n for n in (width, along) if n > 1])

    def first_memory(path: Array, parameters: tuple[Array, ...]) -> Memory:
        return jax.tree.map(as_type_of, agents.member(parameters).init(job.agent_key(path)), types)

    is_drawn = any(x is None for x in job.start)
    state = jax.vmap(job.first_state)(paths) if is_drawn else job.first_state(0)
    state = jax.tree.map(partial(in_tiles, leading=int(is_drawn)), state, job.outline.state_varies)
    if not jax.tree.leaves(types):
        return Carry(state, types)
    for_agents = jax.vmap(first_memory, (None, 0), axis_size=across)
    memory = jax.vmap(for_agents, (0, None))(paths, agents.varied)
    return Carry(state, jax.tree.map(partial(in_tiles, varies=True, leading=2), memory))


@partial(tuning.compiled, static=("lanes",))
def _compiled_carries(
    job: Job, agents: Grid[Agent], paths: Array, lanes: tuple[int, int, int, bool]
) -> Carry:
    return tuning.natively(partial(_carries, lanes=lanes), job, agents, paths)
