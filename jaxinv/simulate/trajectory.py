"""Whole sample paths, period by period.

`rollout` runs the same loop as `evaluate`, on one path and in a single block. The loop stores each
period's state, action and counts instead of summing them.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.agent import Agent
from jaxinv.core.changing import Recorded
from jaxinv.core.checks import (
    MAX_DEMAND,
    MAX_SEEDS,
    Number,
    Values,
    array_module,
    as_counts,
    check_count,
    check_shape,
    is_eager,
    is_traced,
)
from jaxinv.core.display import Frame, by_column, frame, short_repr
from jaxinv.core.grid import Grid
from jaxinv.core.learner import Learner
from jaxinv.core.model import Counts, Model, profit_of_counts
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Extended
from jaxinv.core.setting import LearnerSetting
from jaxinv.simulate import loop
from jaxinv.simulate.evaluation import refuse_gradients
from jaxinv.simulate.paths import Task, schedules_for
from jaxinv.simulate.period import Period, Record
from jaxinv.simulate.prepared import PreparedModel, as_agents
from jaxinv.simulate.signature import Tree, check_model
from jaxinv.simulate.statistics import are_valid

MAX_RECORDED = 2**28  # the numbers in a trajectory, which then takes 1 GiB


class _TrajectoryFields(NamedTuple):
    """The fields that a `Trajectory` unpacks to."""

    state: Tree
    order: Array
    demand: Array
    sales: Array
    lost: Array
    profit: Array
    overshoot: Array
    final: Tree


class Trajectory(Extended, _TrajectoryFields):
    """One sample path, period by period, as `rollout` returns it.

    Each array has the shape `(*grid, periods, ...)`: the axes of the policy grid, one for the
    periods, and then any of its own. For example, a `System`'s `state.pipeline` is
    `(*grid, periods, lead_time)`. A count that the model does not have is None.

    It unpacks as a tuple of its fields, except for `action` and `counts`.

    Attributes:
        state: The state at the start of each period.
        order: The order placed. It is the count named `order` if the model has one, as `System`
            does because it rounds orders up to packs, and otherwise the action.
        demand: The customers who arrived.
        sales: The units sold.
        lost: The customers who left without being served.
        profit: The profit of each period. If a traced quantity leaves its range, it is NaN from
            that period on.
        overshoot: How far the inventory position was above the policy's order-up-to level `s`.
        final: The state after the last period, with no axis for periods. It can be the `start` of
            another run.
        action: What the policy decided.
        counts: Everything that the model counted, by name.
    """

    _extra = _nested = "action", "counts"
    action: Tree = cast(Tree, None)
    counts: Counts = cast(Counts, None)

    def __repr__(self) -> str:
        shown = [name for name in self._fields if getattr(self, name) is not None]
        return short_repr(self, *shown)

    def to_frame(self) -> Frame:
        """Return the trajectory as a table.

        Returns:
            A pandas `DataFrame` with a row for each period, which holds the state at its start, the
            counts and the profit. The policies of a grid are numbered in a column `policy`.
        """
        *shape, periods = self.profit.shape
        columns = {"policy": np.arange(math.prod(shape)).reshape(*shape, 1)} if shape else {}
        columns["period"] = np.arange(periods)
        state = self.state.columns() if hasattr(self.state, "columns") else self.state
        columns |= by_column(state if isinstance(state, dict) else {"state": state}, len(shape) + 1)
        fields = {name: getattr(self, name) for name in self._fields[1:-1]}
        counts = {
            f"{name}_count" if name in columns else name: x
            for name, x in (self.counts or {}).items()
            if name not in fields
        }
        return frame(columns | by_column(fields | counts, len(shape) + 1))


def rollout(
    key: Array,
    system: Model,
    policy: Policy | Learner,
    *,
    periods: int | None = None,
    demands: Number | Sequence[int] | None = None,
    start: Tree | None = None,
    seed: int | Array = 0,
    setting: LearnerSetting | None = None,
) -> Trajectory:
    """Simulate one sample path of a policy, or of each policy in a grid, and record every period.

    There is no warm-up. Give either `periods`, for random demand, or `demands`, to replay a
    history. The function runs under `jax.jit` and `jax.vmap`.

    Args:
        key: A JAX random key, which fixes the sample paths.
        system: A `System`, or any other `Model`.
        policy: A policy or a learner. Parameters that are arrays broadcast to a grid.
        periods: How many periods to run.
        demands: The demand of each period, `(periods,)`. All other randomness, such as which
            customers stay, is still drawn from the key.
        start: The first state; by default, the model's `init`.
        seed: Which path to follow, among those that `evaluate` draws from the same key.
        setting: What a learner is told beforehand; by default, `learn.setting_for(system)`.

    Returns:
        A `Trajectory` with the state, the action, the counts and the profit of every period.

    Raises:
        ValueError: If an argument is invalid, an order is negative or fractional, or a quantity
            overflows. Traced values cannot raise an error, and make the profit NaN instead.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> start = ji.State(on_hand=0, backorders=5, pipeline=[12, 9])
        >>> key, policy = jax.random.key(0), ji.SQ(30, 1)
        >>> path = ji.rollout(key, system, policy, demands=[8, 14, 9], start=start)
        >>> path.sales.tolist()
        [12, 9, 10]
    """
    check_model(system)
    if (periods is None) == (demands is None):
        raise ValueError("give either periods or demands")
    if demands is not None:
        check_shape("demands must be one sequence, with a number for each period", demands, None)
        periods = np.shape(demands)[0]
        demands = as_counts("demand", demands, MAX_DEMAND)
    periods = check_count("periods", periods, 1, MAX_RECORDED)
    agents, shape = as_agents(policy, system, setting, periods)
    model = system if demands is None else system.replaying(demands)
    prepared = PreparedModel.of(key, model, start)
    _check_replay(model, prepared)
    width = sum(
        x.size for x in jax.tree.leaves((prepared.signature.state, prepared.signature.counts))
    )
    max_periods = MAX_RECORDED // (agents.count * width)
    check_count("the periods of a trajectory of this width", periods, 1, max_periods)
    seed = as_counts("seed", seed, MAX_SEEDS - 1)
    prepared = prepared.checked_on(seed[None])
    refuse_gradients(prepared, policy)

    inputs = (
        lax.stop_gradient((prepared, agents)) if is_traced(prepared, agents) else (prepared, agents)
    )
    result = _record_path(*inputs, seed, periods)
    record, xp = result.outcome.record, array_module(result, system)
    assert record is not None
    if xp is np:
        result.outcome.faults.replace(word=record.faults).raise_any()

    # An invalid traced seed or demand has been replaced by a negative number.
    is_valid = prepared.is_valid & (seed >= 0) & (demands is None or demands[0] >= 0)
    has_fault = record.faults != 0
    is_valid = is_valid & xp.broadcast_to(are_valid(agents), (agents.count,))
    is_wrong = has_fault | ~is_valid[:, None]
    profit = profit_of_counts(system.prices(), record.counts, axes=2)
    profit = xp.where(xp.cumsum(is_wrong, 1, np.int32) == 0, profit, np.nan).astype(np.float32)

    path = _as_trajectory(record, profit, result.carry.state)
    return jax.device_put(jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), path))


def _as_trajectory(record: Record, profit: Array, final: Tree) -> Trajectory:
    named = {name: record.counts.get(name) for name in ("demand", "sales", "lost", "overshoot")}
    return Trajectory(
        state=record.state,
        order=record.counts.get("order", record.action),
        profit=profit,
        final=final,
        action=record.action,
        counts=record.counts,
        **named,
    )


def _check_replay(model: Model, prepared: PreparedModel) -> None:
    """Raise `ValueError` unless recorded demands replace exactly one draw of a single number."""
    pairs = zip(prepared.signature.step.sites, prepared.arguments, strict=True)
    shapes = [site.shape for site, argument in pairs if isinstance(argument, Recorded)]
    if any(isinstance(x, Recorded) for x in vars(model).values()) and shapes != [()]:
        raise ValueError(
            "demands= has one number a period, so step must call chance.draw on the model's demand "
            "itself, once; or else give the model a method replaying(self, demands)"
        )


def _record_path(
    prepared: PreparedModel, agents: Grid[Agent], seed: Array, periods: int
) -> loop.LoopState:
    """Run all agents on path number `seed`, and record each period.

    Returns:
        The loop's last state. Its record is `(agents, periods, ...)`, and the state in its carry is
        `(agents, ...)`.
    """
    period = Period(prepared.signature, is_recorded=True)
    # There are no segments. The seed stands in for their edges, since it may be what is traced.
    schedules = schedules_for(prepared, period, agents, 1, seed, recorded_periods=periods)
    task_agents, record_types = schedules[0].agents, schedules[0].outcome_types.record

    def run_task(first_agent: Number) -> loop.LoopState:
        task = Task(prepared, period, agents, schedules[0], (first_agent, seed))
        for schedule in schedules:
            sampler = prepared.sampler(schedule.depth)
            result = task.run_block(schedule, sampler, task.start, np.int32(0), np.int32(periods))
            if schedule is schedules[-1] or not np.asarray(result.inexact).any():
                break
        return result if is_traced(result) else jax.tree.map(_to_host, result)

    firsts = np.arange(0, agents.count, task_agents, dtype=np.int32)
    if is_eager(prepared, agents, seed):
        result = jax.tree.map(lambda *x: _module_of(x[0]).stack(x), *map(run_task, firsts))
    else:
        result = lax.map(run_task, firsts)

    def by_agent(x: Array, like: jax.ShapeDtypeStruct, *leading: int) -> Array:
        """Turn `(tasks, 1, *leading, ..., agents)` into `(agents, *leading, ...)`.

        The last axis of `x` is missing if all agents share the quantity.
        """
        xp, shape = _module_of(x), (*leading, *like.shape)
        width = x.shape[-1] if x.ndim > len(shape) + 2 else 1
        x = x.reshape(len(firsts), *shape, width)
        x = xp.moveaxis(xp.broadcast_to(x, (*x.shape[:-1], task_agents)), -1, 1)
        return x.reshape(len(firsts) * task_agents, *shape)[: agents.count]

    carry, outcome, inexact = result
    record = jax.tree.map(lambda x, like: by_agent(x, like, periods), outcome.record, record_types)
    state = jax.tree.map(by_agent, carry.state, prepared.signature.state)
    return loop.LoopState(carry._replace(state=state), outcome._replace(record=record), inexact)


def _to_host(x: Array) -> Values:
    """Convert `x` to NumPy, unless it is a random key, which NumPy cannot hold."""
    return x if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else np.asarray(x)


def _module_of(x: Array) -> ModuleType:
    return jnp if isinstance(x, Array) else np
