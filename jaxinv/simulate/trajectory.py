"""Whole sample paths, period by period."""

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
from jaxinv.core.display import Frame, brief, by_column, frame
from jaxinv.core.grid import Grid
from jaxinv.core.learner import Learner
from jaxinv.core.model import Counts, Model, priced
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Extended
from jaxinv.core.setting import LearnerSetting
from jaxinv.simulate import loop
from jaxinv.simulate.evaluate import refuse_gradients
from jaxinv.simulate.job import Job, as_agents
from jaxinv.simulate.outline import Tree, check_model
from jaxinv.simulate.paths import Task, schedules_for
from jaxinv.simulate.period import Period
from jaxinv.simulate.statistics import are_valid

MAX_RECORDED = 2**28  # numbers in a trajectory


class _Path(NamedTuple):
    state: Tree
    order: Array
    demand: Array
    sales: Array
    lost: Array
    profit: Array
    overshoot: Array
    final: Tree


class Trajectory(Extended, _Path):  # type: ignore[misc]
    """One entry per period, on the axis after those of the policy grid.

    Attributes:
        state: at the start of each period. `System`'s `pipeline` is `(..., periods, lead_time)`.
        final: the state after the last period.
        action: what the policy decided.
        counts: all that the model counted, by name.
        order: the count of that name if there is one, as `System` rounds orders; else the action.
        demand, sales, lost, overshoot: the counts of those names, or None.
        profit: NaN from any period on in which a traced quantity left its range.
    """

    _extra = _nested = "action", "counts"
    action: Tree = cast(Tree, None)
    counts: Counts = cast(Counts, None)

    def __repr__(self) -> str:
        shown = [x for x in self._fields if getattr(self, x) is not None]
        return brief(self, *shown)

    def to_frame(self) -> Frame:
        """A row for each period, with the opening state; a grid's policies are numbered."""
        *shape, periods = self.profit.shape
        columns = {"policy": np.arange(math.prod(shape)).reshape(*shape, 1)} if shape else {}
        columns["period"] = np.arange(periods)
        state = self.state.columns() if hasattr(self.state, "columns") else self.state
        columns |= by_column(state if isinstance(state, dict) else {"state": state}, len(shape) + 1)
        named = {name: getattr(self, name) for name in self._fields[1:-1]}
        counts = {
            f"{name}_count" if name in columns else name: x
            for name, x in (self.counts or {}).items()
            if name not in named
        }
        return frame(columns | by_column(named | counts, len(shape) + 1))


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
    """Follow a policy or a learner, or each of a grid, along one path with no warm-up.

    Args:
        key, system, policy, start, setting: as in `evaluate`.
        periods: how many to run, on random demand.
        demands: in place of `periods`, the demand of each period. Other chance stays random.
        seed: the number of the path, among those that `evaluate` draws from the same key.

    Returns:
        The state, the action, the counts and the profit of every period.
    """
    check_model(system)
    if (periods is None) == (demands is None):
        raise ValueError("give either periods or demands")
    if demands is not None:
        check_shape("demands must be one sequence, with a number for each period", demands, None)
        demands, periods = as_counts("demand", demands, MAX_DEMAND), np.shape(demands)[0]
    periods = check_count("periods", periods, 1, MAX_RECORDED)
    agents, shape = as_agents(policy, system, setting, periods)
    model = system if demands is None else system.replaying(demands)
    job = Job.of(key, model, start)
    _check_replay(model, job)
    width = sum(x.size for x in jax.tree.leaves((job.outline.state, job.outline.counts)))
    most = MAX_RECORDED // (agents.count * width)
    check_count("the periods of a trajectory of this width", periods, 1, most)
    seed = as_counts("seed", seed, MAX_SEEDS - 1)
    job = job.checked_on(seed[None])
    refuse_gradients(job, policy)

    done = _follow(
        *lax.stop_gradient((job, agents)) if is_traced(job, agents) else (job, agents),
        seed,
        periods,
    )
    record, xp = done.outcome.record, array_module(done, system)
    assert record is not None
    if xp is np:
        done.outcome.faults.replace(word=record.faults).raise_any()
    is_valid = job.is_valid & (seed >= 0) & (demands is None or demands[0] >= 0)
    is_wrong = (record.faults != 0) | ~(
        is_valid & xp.broadcast_to(are_valid(agents), (agents.count,))
    )[:, None]
    profit = priced(system.prices(), record.counts, axes=2)
    profit = xp.where(xp.cumsum(is_wrong, 1, np.int32) == 0, profit, np.nan).astype(np.float32)
    named = {name: record.counts.get(name) for name in ("demand", "sales", "lost", "overshoot")}
    path = Trajectory(
        state=record.state,
        order=record.counts.get("order", record.action),
        profit=profit,
        final=done.carry.state,
        action=record.action,
        counts=record.counts,
        **named,
    )
    return jax.device_put(jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), path))


def _check_replay(model: Model, job: Job) -> None:
    """Raise `ValueError` unless a record of demand stands in for exactly one draw."""
    pairs = zip(job.outline.step.sites, job.arguments, strict=True)
    shapes = [site.shape for site, argument in pairs if isinstance(argument, Recorded)]
    if any(isinstance(x, Recorded) for x in vars(model).values()) and shapes != [()]:
        raise ValueError(
            "demands= has one number a period, so step must call chance.draw on the model's demand "
            "itself, once; or else give the model a method replaying(self, demands)"
        )


def _follow(job: Job, agents: Grid[Agent], seed: Array, periods: int) -> loop.Progress:
    """The record and the last state, with the agents along a first axis."""
    period = Period(job.outline, is_recorded=True)
    ladder = schedules_for(job, period, agents, 1, seed, recorded_periods=periods)
    across = ladder[0].agents
    _, outcome, _ = ladder[0].types

    def follow(first_agent: Number) -> loop.Progress:
        task = Task(job, period, agents, ladder[0], (first_agent, seed))
        for schedule in ladder:
            sampler = job.sampler(schedule.depth)
            done = task.run_block(schedule, sampler, task.start, np.int32(0), np.int32(periods))
            if schedule is ladder[-1] or not np.asarray(done.inexact).any():
                return done if is_traced(done) else jax.tree.map(_on_the_host, done)
        raise AssertionError

    firsts = np.arange(0, agents.count, across, dtype=np.int32)
    if is_eager(job, agents, seed):
        done = jax.tree.map(lambda *x: _module(x[0]).stack(x), *map(follow, firsts))
    else:
        done = lax.map(follow, firsts)

    def by_agent(x: Array, like: jax.ShapeDtypeStruct, *front: int) -> Array:
        """From `(tasks, 1, *front, ..., agents)`, where the last axis may be missing."""
        xp, own = _module(x), (*front, *like.shape)
        x = x.reshape(len(firsts), *own, x.shape[-1] if x.ndim > len(own) + 2 else 1)
        x = xp.moveaxis(xp.broadcast_to(x, (*x.shape[:-1], across)), -1, 1)
        return x.reshape(len(firsts) * across, *own)[: agents.count]

    record = jax.tree.map(lambda x, y: by_agent(x, y, periods), done.outcome.record, outcome.record)
    state = jax.tree.map(by_agent, done.carry.state, job.outline.state)
    return done._replace(
        carry=done.carry._replace(state=state), outcome=done.outcome._replace(record=record)
    )


def _on_the_host(x: Array) -> Values:
    return x if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else np.asarray(x)


def _module(x: Array) -> ModuleType:
    return jnp if isinstance(x, Array) else np
