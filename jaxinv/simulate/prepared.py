"""Preparing a model and its agents for a run.

`PreparedModel.of` does all that is needed before the first period and depends only on the model: it
traces and checks the model, finds its first state, evaluates the arguments of its fixed call sites,
and derives keys from the user's key. The simulator, the relaxation, the exact methods and the
environments all start from it. `as_agents` does the same for the user's policy or learner.
"""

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
from jaxinv.simulate.period import Carry, Checks, Constants, Faults, Period, SampledChance
from jaxinv.simulate.settings import setting_for
from jaxinv.simulate.signature import (
    MAX_STATE,
    ModelSignature,
    Tree,
    check_model,
    check_prices,
    delay_of,
    first_state,
    lowest_action,
    signature_of,
    simulated_type,
    start_leaves,
)
from jaxinv.simulate.sites import Argument, check_arguments
from jaxinv.simulate.tracing import Trace, cached_by_types, types_of
from jaxinv.simulate.tuning import Schedule


def as_agents(
    policy: Policy | Learner,
    model: Model,
    setting: LearnerSetting | None = None,
    horizon: int = MAX_HORIZON,
    whole: bool = False,
) -> tuple[Grid[Agent], tuple[int, ...]]:
    """Turn a user's policy or learner into a flat grid of agents, or raise `ValueError`.

    Args:
        policy: A policy or a learner, whose array fields span a grid.
        model: The model that it will act on.
        setting: What a learner is told; by default, the model's setting for this `horizon`.
        horizon: The periods that the run will have.
        whole: Whether to take a learner as a single one, whose arrays keep their shapes and dtypes.

    Returns:
        The agents, and the shape of the grid before it was flattened.
    """
    check_model(model)
    if not isinstance(policy, Policy | Learner):
        raise ValueError(f"a policy must be a jaxinv.Policy or a jaxinv.Learner, not {policy!r}")
    if isinstance(policy, Policy):
        policy.check_model(model)
        agent = policy._own_agent() or model.agent_for(policy, setting)
        whole = False
    else:
        if setting is None:
            setting = setting_for(model, horizon=min(horizon, MAX_HORIZON))
        agent = model.agent_for(policy, setting)
    policy = next(iter(vars(agent).values()))  # as the agent holds it, which may be converted
    is_grid = policy.is_grid and not whole
    warn_of_weights(policy, is_grid)
    roles = roles_of(policy, is_grid)
    return Grid.of(agent, roles, as_given=whole), grid_shape(policy, roles)


def one_policy(policy: Policy, model: Model) -> Grid[Agent]:
    """Return the agent of a single policy, and raise `ValueError` for a grid or a learner."""
    if not isinstance(policy, Policy):
        raise ValueError(f"a jaxinv.Policy is needed here, not {policy!r}")
    agents, shape = as_agents(policy, model)
    if shape:
        raise ValueError(f"one policy is needed here, not a grid of shape {shape}")
    return agents


class PreparedModel(NamedTuple):
    """A model that is ready to run: all that a simulation needs except its agents and its length.

    It is a pytree, so it can be passed to compiled code.

    Attributes:
        signature: The model's types and call sites.
        model: The model, with its numbers in 32 bits.
        lowest_action: The lower `action_limits`, in the dtypes of an action.
        keys: `(3, 2)` words. The keys are for the noise of the periods, for that of the first
            state, and for the agents' own random choices.
        start: The leaves of the first state, with None for each that `init` is to draw.
        first_period: The number of the first period, which sets its place in a season.
        arguments: The distribution or probability of each call site of `step`; None if not fixed.
        init_arguments: The same for `init`.
        is_valid: False if a traced input is invalid. A concrete one has raised an error instead.
    """

    signature: ModelSignature
    model: Grid[Model]
    lowest_action: Tree
    keys: Array
    start: list[Array | None]
    first_period: Array
    arguments: list
    init_arguments: list[Argument]
    is_valid: Array

    @classmethod
    def of(cls, key: Values, model: Model, start: Tree | None = None) -> "PreparedModel":
        """Prepare `model` to run from `start`, or from its own `init` if that is None.

        Raises:
            ValueError: For any mistake in the model or the start that shows before they run.
        """
        check_model(model)
        flat_model, lowest = Grid.whole(model.single()), lowest_action(model)
        signature = signature_of(flat_model, lowest)
        check_prices(model.prices(), signature.counts)
        arguments = signature.step.fixed_arguments(flat_model)
        init_arguments = signature.init.fixed_arguments(flat_model)

        start = None if start is None else model.checked_start(start)
        leaves = start_leaves(start, signature.state)
        first_period = 0 if start is None else model.period_of(start)
        if not signature.init.sites:  # then `init` can fill in the missing leaves at once
            defaults = jax.tree.leaves(signature.init.known_result(flat_model))
            pairs = zip(leaves, defaults, strict=True)
            leaves = [default if leaf is None else leaf for leaf, default in pairs]
            state = jax.tree.unflatten(jax.tree.structure(signature.state), leaves)
            first_period = model.period_of(state)

        integers = [x for x in leaves if x is not None and simulated_type(x).dtype == np.int32]
        is_valid = is_within(*((x, -MAX_STATE, MAX_STATE) for x in integers))
        is_valid &= check_arguments(arguments) & check_arguments(init_arguments)
        is_valid &= model._fields_are_valid()
        return cls(
            signature=signature,
            model=flat_model,
            lowest_action=lowest,
            first_period=array_module(first_period).int32(first_period),
            keys=subkeys(key, 3),
            start=leaves,
            arguments=arguments,
            init_arguments=init_arguments,
            is_valid=is_valid,
        )

    @property
    def delay(self) -> int:
        """The number of periods until an action has had its effect."""
        return delay_of(self.model.first, self.signature)

    @property
    def draws_start(self) -> bool:
        """Whether any part of the first state is left for `init` to draw."""
        return any(leaf is None for leaf in self.start)

    def sampler(self, depth: int) -> noise.Sampler:
        """Return the sampler of the noise of `step`, with `depth` levels for each thinning."""
        sites = self.signature.step.sites
        return noise.sampler(self.keys[0], sites, self.arguments, depth, self.first_period)

    def constants(self, agents: Grid[Agent]) -> Constants:
        """Return the inputs of a period that all of `agents` share."""
        return Constants(self.model, agents.replace(varied=()), self.lowest_action)

    def agent_key(self, path: Number) -> Array:
        """Return the key for an agent's own random choices on one path."""
        return as_key(jnp.stack(threefry(self.keys[2], path, 0)))

    def checked_on(self, paths: Values) -> "PreparedModel":
        """Run a random `init` on the numbered `paths`, to find the faults that depend on its draws.

        A fault raises `ValueError` if it is concrete, and clears `is_valid` if it is traced.
        """
        if not any(site.can_fault for site in self.signature.init.sites):
            return self
        faults = _init_faults(self, paths)
        if is_traced(faults):
            return self._replace(is_valid=self.is_valid & ~faults.word.any())
        faults.raise_any()
        return self

    def run_init(self, path: Number) -> tuple[Tree, Faults]:
        """Run the model's `init` on the noise of one path, and return its state and its faults."""
        sites, checks = self.signature.init.sites, Checks()
        sampler = noise.sampler(self.keys[1], sites, self.init_arguments, noise.FULL_DEPTH)
        drawn = jax.tree.map(lambda x: x[..., 0, 0], noise.draw(sampler, path, 0, 1))
        return first_state(self.model.first, SampledChance(sites, drawn, checks)), checks.faults()

    def first_state(self, path: Number) -> Tree:
        """Return the first state of one path: the user's start, completed by the model's `init`."""
        leaves = self.start
        if self.draws_start:
            pairs = zip(leaves, jax.tree.leaves(self.run_init(path)[0]), strict=True)
            leaves = [drawn if leaf is None else leaf for leaf, drawn in pairs]
        types, structure = jax.tree.flatten(self.signature.state)
        return jax.tree.unflatten(structure, jax.tree.map(as_type_of, leaves, types))

    def first_carries(self, agents: Grid[Agent], paths: Array, schedule: Schedule) -> Carry:
        """Return the first carries of a task, `(tiles, ..., agents, paths)`.

        A constant state with no memory is laid out in NumPy, so that nothing is compiled for it.
        """
        layout = _Layout(schedule.agents, schedule.paths, schedule.tiles, schedule.shares_work)
        has_memory = bool(jax.tree.leaves(self.agent_types(agents).memory))
        build = _compiled_carries if has_memory or self.draws_start else _carries
        return build(self, agents, paths, layout)

    def agent_types(self, agents: Grid[Agent]) -> "AgentTypes":
        """Trace one member of `agents` on this model."""
        parameters = tuple(jax.ShapeDtypeStruct((), x.dtype) for x in agents.varied)
        return _agent_types(self.signature, self.model, agents.replace(varied=parameters))

    def period_code(self, period: Period, agents: Grid[Agent]) -> tuning.PeriodCode:
        """Describe `period` and the types of its arguments, for `tuning` to choose schedules.

        A model that never thins has no use for more than one depth of noise.
        """
        sites, agent = self.signature.step.sites, self.agent_types(agents)
        constants, carry = (
            types_of(self.constants(agents)),
            Carry(self.signature.state, agent.memory),
        )

        def argument_types(depth: int) -> tuple:
            return constants, agent.parameters, carry, noise.noise_types(sites, depth)

        thins = any(site.method == "thin" for site in sites)
        return tuning.PeriodCode(
            period=period,
            types=argument_types,
            noise_limits=partial(noise.noise_limits, sites),
            longest_pmf=max((site.support for site in sites), default=0),
            review=agent.review,
            state_varies=jax.tree.leaves(self.signature.state_varies),
            depths=noise.DEPTHS if thins else noise.DEPTHS[:1],
        )


@tuning.compiled
def _init_faults(prepared: PreparedModel, paths: Values) -> Faults:
    return jax.vmap(prepared.run_init)(paths)[1]


class AgentTypes(NamedTuple):
    """The types of one agent's parameters and memory, and the trace of its review if it has one."""

    parameters: Tree
    memory: Memory
    review: Trace | None


@cached_by_types
@tuning.exact_products
def _agent_types(signature: ModelSignature, model: Grid[Model], agents: Grid[Agent]) -> AgentTypes:
    """Trace one agent's `init`, `update` and `review`, and check that they fit together.

    The memory is part of the loop's carry, so none of them may change its shapes.
    """

    def init_and_update(
        model: Grid[Model], agents: Grid[Agent], key: Array, period: tuple
    ) -> tuple:
        agent = agents.member(agents.varied)
        memory = agent.init(as_key(key))
        return memory, agent.update(memory, model.first, *period), agent.periods_to_review(memory)

    def review_once(agents: Grid[Agent], memory: Memory) -> Memory:
        return agents.member(agents.varied).review(memory)

    key = jax.ShapeDtypeStruct((2,), np.uint32)
    period = signature.state, signature.action, signature.counts
    first, updated, periods_to_review = Trace(init_and_update, model, agents, key, period).outputs
    shapes = jax.tree.map(np.shape, first)
    if shapes != jax.tree.map(np.shape, updated):
        raise ValueError(f"a learner's memory must keep its shapes; after a period it is {updated}")
    memory = types_of(updated)  # a first memory such as 0 takes the dtype that a period gives it
    if periods_to_review is None:
        return AgentTypes(agents.varied, memory, None)

    review = Trace(review_once, agents, memory)
    if periods_to_review.shape or jax.tree.map(np.shape, review.outputs) != shapes:
        raise ValueError(
            "a learner's review must keep the shapes of its memory, and periods_to_review must be "
            f"one number; they give {review.outputs} and {periods_to_review}"
        )
    return AgentTypes(agents.varied, memory, review)


class _Layout(NamedTuple):
    """The fields of a `Schedule` that fix the shapes of the carries."""

    agents: int
    paths: int
    tiles: int
    shares_work: bool

    def tiled(self, x: Array, varies: bool, leading_axes: int) -> Array:
        """Broadcast `x` to all lanes of a task, as `(tiles, ..., agents, paths)`.

        Args:
            x: An array of the shape `(...)`, `(paths, ...)` or `(paths, agents, ...)`.
            varies: Whether the quantity may differ between agents, and so needs an axis for them.
            leading_axes: 0, 1 or 2, for those three shapes.
        """
        xp = jnp if is_traced(x) or isinstance(x, Array) else np
        shape = x.shape[leading_axes:]
        agents = self.agents if varies or not self.shares_work else 1
        x = x.reshape(*x.shape[:leading_axes], *[1] * (2 - leading_axes), *shape)
        x = xp.broadcast_to(x, (self.tiles * self.paths, agents, *shape))
        x = x.reshape(self.tiles, self.paths, agents, *shape)
        x = x.transpose(0, *range(3, x.ndim), 2, 1)
        return x.reshape(self.tiles, *shape, *[n for n in (agents, self.paths) if n > 1])


def _carries(prepared: PreparedModel, agents: Grid[Agent], paths: Array, layout: _Layout) -> Carry:
    """Compute the first state of each path and the first memory of each lane, and tile them.

    All agents on a path get the same key for their own random choices.
    """
    memory_types = prepared.agent_types(agents).memory
    state = (
        jax.vmap(prepared.first_state)(paths) if prepared.draws_start else prepared.first_state(0)
    )
    tile_state = partial(layout.tiled, leading_axes=int(prepared.draws_start))
    state = jax.tree.map(tile_state, state, prepared.signature.state_varies)
    if not jax.tree.leaves(memory_types):
        return Carry(state, memory_types)

    def first_memory(path: Array, parameters: tuple[Array, ...]) -> Memory:
        memory = agents.member(parameters).init(prepared.agent_key(path))
        return jax.tree.map(as_type_of, memory, memory_types)

    over_agents = jax.vmap(first_memory, (None, 0), axis_size=layout.agents)
    memory = jax.vmap(over_agents, (0, None))(paths, agents.varied)
    return Carry(state, jax.tree.map(partial(layout.tiled, varies=True, leading_axes=2), memory))


@partial(tuning.compiled, static=("layout",))
def _compiled_carries(
    prepared: PreparedModel, agents: Grid[Agent], paths: Array, layout: _Layout
) -> Carry:
    return tuning.natively(partial(_carries, layout=layout), prepared, agents, paths)
