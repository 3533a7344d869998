"""The hot loop: one tile of policies and seeds, run through time, keeping only sums."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.model import State, System, step
from jaxinv.policies import Policy, Rule, whole_order
from jaxinv.simulate import noise
from jaxinv.simulate.backend import native_loop
from jaxinv.simulate.noise import CHUNK, at

REPORT_EVERY = 32  # chunks


class Job(NamedTuple):
    """What all tiles share. Periods are summed between consecutive `edges`."""

    source: noise.Sampler
    system: System
    start: State
    edges: Array
    demands: Array | None = None  # in whole chunks; each replaces the random one, unless negative


class Totals(NamedTuple):
    """Sums over periods, for each policy and seed."""

    demand: Array
    on_hand: Array
    backorders: Array
    lost: Array
    overshoot: Array


class Segment(NamedTuple):
    """A stretch of a path: its sums, and how it ended."""

    totals: Totals
    on_hand: Array
    backorders: Array
    bits: Array  # the OR of all quantities so far, which shows any that was negative or too large


class _Run(NamedTuple):
    state: State
    totals: Totals
    unserved_bits: Array  # ORed over periods: cheaper than a maximum, and as telling
    other_bits: Array


def _fresh_run(state: State) -> _Run:
    zero = jnp.zeros_like(state.on_hand)
    return _Run(state, Totals(zero[:1], zero, zero, zero, zero), zero, zero)


def _decide(policy: Policy, state: State) -> tuple[Array, Array]:
    """Orders and overshoots of a tile, with the batch axes last so that they vectorise."""

    def one(policy: Policy, state: State) -> tuple[Array, Array]:
        return whole_order(policy.order(state)), jnp.int32(policy.overshoot(state))

    over_seeds = jax.vmap(one, (None, State(0, 0, 1)))
    return jax.vmap(over_seeds, (0 if policy.is_grid else None, State(0, 0, 1)))(policy, state)


def _run_periods(
    system: System, policy: Policy, state: State, draws: Any, depth: Array, span: Any
) -> _Run:
    demands, words, blocks = draws

    def period(t: Array, run: _Run) -> _Run:
        demand, word = at(demands, t), at(words, t)

        def block(level: Array) -> Array:
            corner, size = (level, t, jnp.int32(0)), (1, 1, len(word))
            return lax.dynamic_slice(blocks, corner, size, allow_negative_indices=False)[0]

        order, overshoot = _decide(policy, run.state)
        stayers = partial(noise.stayers, word[None], block, depth)
        state, outcome = step(system, run.state, order, demand[None], stayers)
        added = Totals(demand[None], state.on_hand, state.backorders, outcome.lost, overshoot)
        return _Run(
            state,
            jax.tree.map(jnp.add, run.totals, added),
            run.unserved_bits | (state.backorders + outcome.lost),
            run.other_bits | order | state.on_hand | overshoot,
        )

    return lax.fori_loop(span[0], span[1], period, _fresh_run(state))


def _run_chunk(
    job: Job, policy: Policy, where: noise.Where, state: State, blocks: Any, span: Any
) -> tuple[_Run, Any]:
    """Guess that the last chunk's depth covers the queue, and run again if it grew past that.

    `blocks`, given and returned, is that depth and the room to draw them in.
    """
    demands = noise.demands(job.source, where)
    if job.demands is not None:
        given = at(job.demands.reshape(-1, CHUNK, 1), where.chunk)
        demands = jnp.where(given < 0, demands, given)
    words = noise.coins(job.source, where)
    loop = partial(native_loop, _run_periods) if isinstance(policy, Rule) else _run_periods

    def attempt(last: Any) -> Any:
        _, _, (depth, room) = last
        room = noise.blocks(job.source, where, depth, room)
        run = loop(job.system, policy, state, (demands, words, room), depth, span)
        needed = noise.depth_for(run.unserved_bits).max()
        return needed > depth, run, (needed, room)

    return lax.while_loop(lambda last: last[0], attempt, (True, _fresh_run(state), blocks))[1:]


def run_tile(
    job: Job, policy: Policy, seeds: Array, report: Callable[[int], Any] | None = None
) -> Segment:
    """Run each policy on each seed. `report` hears now and then of policy-periods done.

    `policy` has leaves of shape `(P,)`, or is one policy. Results have shape
    `(len(edges) - 1, P, len(seeds))`. Sums are carried exactly in two integers, and rounded once.
    """
    shape = (policy.shape[0] if policy.shape else 1, len(seeds))

    def run_segment(carry: Any, edges: Any) -> tuple[Any, Segment]:
        def add_chunk(chunk: Array, sums: Any) -> Any:
            (state, bits, blocks), high, low = sums
            span = tuple(jnp.clip(edge - chunk * CHUNK, 0, CHUNK) for edge in edges)
            run, blocks = _run_chunk(job, policy, noise.Where(seeds, chunk), state, blocks, span)
            low += jnp.stack(jnp.broadcast_arrays(*run.totals)).astype(jnp.uint32)
            if report is not None:
                tell = partial(
                    jax.debug.callback, partial(report, REPORT_EVERY * CHUNK * bits.size)
                )
                lax.cond((chunk + 1) % REPORT_EVERY == 0, tell, lambda: None)
            bits |= run.unserved_bits | run.other_bits
            return (run.state, bits, blocks), high + (low >> 31), low & (2**31 - 1)

        zero = jnp.zeros((len(Totals._fields), *shape), jnp.uint32)
        chunks = edges[0] // CHUNK, (edges[1] + CHUNK - 1) // CHUNK
        carry, high, low = lax.fori_loop(*chunks, add_chunk, (carry, zero, zero))
        state, bits, _ = carry
        totals = Totals(*(jnp.float32(high) * 2.0**31 + jnp.float32(low)))
        return carry, Segment(totals, state.on_hand, state.backorders, bits)

    state = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None, None], x.shape + shape), job.start)
    blocks = jnp.int32(1), noise.undrawn_blocks(job.source, len(seeds))
    start = state, jnp.zeros(shape, jnp.int32), blocks
    return lax.scan(run_segment, start, (job.edges[:-1], job.edges[1:]))[1]
