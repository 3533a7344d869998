"""Whole sample paths, period by period."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.model import State, System
from jaxinv.model.checks import (
    MAX_DEMAND,
    MAX_SEEDS,
    MAX_UNITS,
    Number,
    as_counts,
    check_count,
    check_shape,
    is_traced,
)
from jaxinv.model.display import Frame, briefly, frame
from jaxinv.model.state import checked_start
from jaxinv.model.system import profit_of
from jaxinv.policies import Policy
from jaxinv.policies.agent import Agent, as_agents
from jaxinv.policies.grid import Grid
from jaxinv.policies.learner import Learner, Setting
from jaxinv.simulate import backend, noise
from jaxinv.simulate.evaluate import OUT_OF_RANGE, refuse_gradients
from jaxinv.simulate.job import Job, Weather
from jaxinv.simulate.period import Now, Shop, as_seen, period
from jaxinv.simulate.tile import Tile
from jaxinv.simulate.traits import traits_of

MAX_RECORDED = 2**28  # numbers in a trajectory


@briefly
class Trajectory(NamedTuple):
    """One entry per period, on the axis after those of the policy grid.

    `state` is the state at the start of each period, with `pipeline` of shape
    `(..., periods, lead_time)`, and `final` the one after the last. `profit` is NaN from any
    period on in which a quantity left the range.
    """

    state: State
    order: Array
    demand: Array
    sales: Array
    lost: Array
    profit: Array
    overshoot: Array
    final: State

    def to_frame(self) -> Frame:
        """A row for each period, with the opening state; a grid's policies are numbered."""
        shape, state = self.order.shape[:-1], self.state
        numbers = {"policy": np.arange(math.prod(shape)).reshape(*shape, 1)} if shape else {}
        columns = numbers | {x: getattr(state, x) for x in ("period", "on_hand", "backorders")}
        columns["on_order"] = state.pipeline.sum(-1)
        return frame(columns | {name: getattr(self, name) for name in self._fields[1:-1]})


def rollout(
    key: Array,
    system: System,
    policy: Policy | Learner,
    *,
    periods: int | None = None,
    demands: Number | Sequence[int] | None = None,
    start: State | None = None,
    seed: int | Array = 0,
    setting: Setting | None = None,
) -> Trajectory:
    """Follow a policy or a learner for `periods` periods, or through `demands`, with no warm-up.

    The path is number `seed` of those that `evaluate` draws from the same key. A learner is
    told `setting`, by default `learn.setting_for(system)`.
    """
    if (periods is None) == (demands is None):
        raise ValueError("give either periods or demands")
    if demands is not None:
        check_shape("demands must be one sequence, with a number for each period", demands, None)
        demands, periods = as_counts("demand", demands, MAX_DEMAND), np.shape(demands)[0]
    periods = check_count("periods", periods, 1, MAX_RECORDED)
    agents, shape = as_agents(policy, system, setting, periods)
    most = MAX_RECORDED // (agents.count * (system.lead_time + 8))
    check_count("the periods of a trajectory of this width", periods, 1, most)
    seed = as_counts("seed", seed, MAX_SEEDS - 1)
    refuse_gradients(system, policy)
    system, start = system.single(), checked_start(start, system.lead_time)
    job = Job.of(key, system, start, np.array([periods]), demands)
    one_by_one = traits_of(agents, start).branches and backend.on_cpu()
    path = _rollout(system, job, agents, seed, periods, shape, one_by_one)
    if not is_traced(path) and np.isnan(path.profit).any():
        raise ValueError(OUT_OF_RANGE)
    return path


@partial(backend.compiled, static=("periods", "shape", "one_by_one"))
def _rollout(
    system: System,
    job: Job,
    agents: Grid[Agent],
    seed: Array,
    periods: int,
    shape: tuple[int, ...],
    one_by_one: bool,
) -> Trajectory:
    def follow(varied: tuple[Array, ...]) -> Trajectory:
        return _follow(system, job, Tile(agents.replace(varied=varied), seed), periods)

    if not shape:
        return follow(agents.take(0).varied)
    if one_by_one:
        paths = lax.map(follow, agents.varied)
    else:
        paths = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), follow(agents.varied))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), paths)


def _follow(system: System, job: Job, tile: Tile, periods: int) -> Trajectory:
    """It runs a period or more past the last, whose opening state is the final one."""
    chunks = periods // 256 + 1
    length = math.ceil((periods + 1) / chunks)

    def run_chunk(now: tuple[Shop, Weather], first: Array) -> tuple[tuple[Shop, Weather], object]:
        where = noise.Where.of(tile.seeds, first, length)
        draws, weather = job.draw(where, now[1], first + length)
        draws = draws._replace(blocks=noise.blocks(job.source, where, job.depth))

        def run_period(shop: Shop, t: Array) -> tuple[Shop, object]:
            now = Now(job.start.period + first + t, depth, job.supplier)
            drawn = draws.at(t, tile.seeds)
            after, counts = tile.map(period, shop, drawn, now)
            time, demand = jnp.broadcast_arrays(now.period, drawn.demand, shop.on_hand)[:2]
            return tile.reviewed(after), (as_seen(State(*shop[:-1], time)), demand, counts)

        shop, records = lax.scan(run_period, now[0], jnp.arange(length, dtype=np.int32))
        return (shop, weather), records

    depth = job.depth if backend.on_cpu() else None
    firsts = jnp.arange(chunks, dtype=np.int32) * length
    _, records = lax.scan(
        run_chunk, (tile.open(job.source.agents, job.start), job.first_weather(tile.seeds)), firsts
    )
    records = jax.tree.map(lambda x: x.reshape(chunks * length, *x.shape[2:]), records)
    state, demand, counts = jax.tree.map(lambda x: x[:periods], records)

    sales = state.backorders + demand - counts.unserved
    is_out = (counts.order | counts.on_hand | counts.unserved | demand) & ~MAX_UNITS != 0
    is_out |= noise.depth_for(counts.unserved) > job.depth
    is_out |= (job.faults(tile) < 0)[None] | ~system._fields_are_valid()
    is_out |= job.demands is not None and job.demands[0] < 0
    profit = profit_of(system, sales, counts.on_hand, counts.backorders, counts.order > 0)
    return Trajectory(
        state=state,
        order=counts.order,
        demand=demand,
        sales=sales,
        lost=counts.unserved - counts.backorders,
        profit=jnp.where(lax.cummax(jnp.int32(is_out)) == 0, profit, jnp.nan),
        overshoot=counts.overshoot,
        final=jax.tree.map(lambda x: x[periods], records[0]),
    )
