"""Whole sample paths, period by period."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.model import State, System, step
from jaxinv.model.checks import (
    MAX_DEMAND,
    MAX_SEEDS,
    MAX_UNITS,
    Values,
    as_values,
    check_count,
    check_range,
    is_traced,
)
from jaxinv.model.system import checked_start
from jaxinv.policies import Policy, checked_policy, whole_order
from jaxinv.simulate import noise
from jaxinv.simulate.backend import native_loop
from jaxinv.simulate.evaluate import OUT_OF_RANGE
from jaxinv.simulate.noise import CHUNK, at

MAX_RECORDED = 2**28  # numbers in a trajectory


class Trajectory(NamedTuple):
    """One entry per period, on the axis after those of the policy grid.

    `state` is the state at the start of each period, with `pipeline` of shape
    `(..., periods, lead_time)`, and `final` the one after the last. `profit` is NaN from any
    period on in which a quantity left the range.
    """

    state: State
    order: Values
    demand: Values
    sales: Values
    lost: Values
    profit: Values
    overshoot: Values
    final: State


def rollout(
    key: Array,
    system: System,
    policy: Policy,
    *,
    periods: int | None = None,
    demands: Values | None = None,
    start: State | None = None,
    seed: int = 0,
) -> Trajectory:
    """Follow a policy for `periods` periods, or through the given `demands`, with no warm-up.

    The path is number `seed` of those that `evaluate` draws from the same key.
    """
    if (periods is None) == (demands is None):
        raise ValueError("give either periods or demands")
    if demands is not None:
        demands = as_values(demands)
        if np.ndim(demands) != 1:
            raise ValueError("demands must be one sequence, with a number for each period")
        check_range("demand", demands, 0, MAX_DEMAND, whole=True)
        demands, periods = jnp.asarray(demands).astype(jnp.int32), len(demands)
    policy = checked_policy(policy, system.lead_time)
    most = MAX_RECORDED // (int(np.prod(policy.shape)) * (system.lead_time + 8))
    periods = check_count("the periods of a trajectory of this width", periods, 1, most)
    check_range("seed", seed, 0, MAX_SEEDS - 1, whole=True)
    start = checked_start(start, system.lead_time)
    path = _rollout(key, system.single(), policy, start, demands, jnp.int32(seed), periods)
    if not is_traced(path) and np.isnan(path.profit).any():
        raise ValueError(OUT_OF_RANGE)
    return path


def scan_path(
    period: Callable[..., Any],
    carry: Any,
    source: noise.Sampler,
    seed: Array,
    periods: int,
    depth: Values,
    native: bool = False,
) -> Any:
    """`lax.scan` of `period(carry, t, demand, stayers)` along one sample path.

    The last chunk runs to its end: `period` must leave `carry` alone from `t = periods` on, if it
    is wanted. Stayers are right among fewer than `32 * 2^depth` customers. `native` asks for
    `backend.native_loop`; `period` must then find all its arrays in `carry`.
    """

    def run_periods(carry: Any, drawn: tuple[Array, ...], depth: Array) -> Any:
        def run_period(carry: Any, drawn: tuple[Array, ...]) -> Any:
            t, demand, word, blocks = drawn
            stayers = partial(noise.stayers, word, partial(at, blocks), depth)
            return period(carry, t, demand, stayers)

        return lax.scan(run_period, carry, drawn)

    def run_chunk(carry: Any, chunk: Any) -> Any:
        where, times = (
            noise.Where(seed[None], chunk),
            chunk * CHUNK + np.arange(CHUNK, dtype=np.int32),
        )
        blocks = noise.blocks(source, where, depth)[..., 0].T
        drawn = times, noise.demands(source, where)[:, 0], noise.coins(source, where)[:, 0], blocks
        loop = partial(native_loop, run_periods) if native else run_periods
        return loop(carry, drawn, depth)

    carry, records = lax.scan(run_chunk, carry, np.arange(-(-periods // CHUNK), dtype=np.int32))
    return carry, jax.tree.map(lambda x: x.reshape(len(x) * CHUNK, *x.shape[2:])[:periods], records)


@partial(jax.jit, static_argnames="periods")
def _rollout(
    key: Array,
    system: System,
    policy: Policy,
    start: State,
    demands: Array | None,
    seed: Array,
    periods: int,
) -> Trajectory:
    source = noise.sampler(key, system)

    def follow(policy: Policy, depth: Array) -> Trajectory:
        def period(carry: Any, t: Array, demand: Array, stayers: Any) -> Any:
            state, bits = carry
            demand = demand if demands is None else demands[t]
            order = whole_order(policy.order(state))
            after, (sales, lost, profit) = step(system, state, order, demand, stayers)
            bits |= order | after.on_hand | (after.backorders + lost)
            profit = jnp.where(bits & ~MAX_UNITS == 0, profit, jnp.nan)
            after = jax.tree.map(partial(jnp.where, t < periods), after, state)
            return (after, bits), (
                state,
                order,
                demand,
                sales,
                lost,
                profit,
                policy.overshoot(state),
            )

        (final, _), records = scan_path(period, (start, jnp.int32(0)), source, seed, periods, depth)
        return Trajectory(*records, final)  # type: ignore[call-arg]

    shape = policy.shape
    if shape:
        policy = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), policy)
    for _ in shape:
        follow = jax.vmap(follow, (0, None))

    def attempt(last: tuple[Trajectory, Array, Array]) -> tuple[Trajectory, Array, Array]:
        path = follow(policy, last[2])
        return path, last[2], noise.depth_for(path.state.backorders + path.demand).max()

    shapes = jax.eval_shape(follow, policy, jnp.int32(1))
    untried = jax.tree.map(jnp.zeros_like, shapes), jnp.int32(0), jnp.int32(2)
    return lax.while_loop(lambda last: last[1] < last[2], attempt, untried)[0]
