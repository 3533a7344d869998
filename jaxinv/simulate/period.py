"""One period of one shop, from its noise to its sums. All that orders goes through here."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxinv.model import State
from jaxinv.model.supplier import Supplier
from jaxinv.model.system import move
from jaxinv.policies.agent import Agent, Memory
from jaxinv.policies.grid import Grid
from jaxinv.policies.learner import Observation, Shelf
from jaxinv.simulate.narrow import exactly_in_int16, widened
from jaxinv.simulate.noise import Draws


class Shop(NamedTuple):
    """What a period hands to the next. A short pipeline is a tuple, which rotates with no copy."""

    on_hand: Array
    backorders: Array
    pipeline: Array | tuple[Array, ...]
    memory: Memory


class Now(NamedTuple):
    """What all shops share in a period."""

    period: Array
    depth: Array | None  # as in `Draws.stayers`
    supplier: Supplier


class Counts(NamedTuple):
    """Of one period. Stock and queue are those at its end."""

    order: Array
    overshoot: Array
    on_hand: Array
    backorders: Array
    unserved: Array
    demand: Array


def period(agent: Grid[Agent], shop: Shop, draw: Draws, now: Now) -> tuple[Shop, Counts]:
    """The agent orders, the shop moves on, and the agent sees what it sold."""
    state = State(shop.on_hand, shop.backorders, shop.pipeline, now.period)
    order, overshoot = _decide(agent, shop.memory, state)
    order, due = now.supplier.rounded(order), now.supplier.due(draw.due)
    after, sales, unserved = move(
        state, order, draw.demand, partial(draw.stayers, now.depth), due=due
    )
    seen = Observation(Shelf.of(as_seen(state)), *widened((order, sales, after.on_hand)))
    memory = member(agent).observe(shop.memory, seen)
    counts = Counts(order, overshoot, after.on_hand, after.backorders, unserved, draw.demand)
    return Shop(after.on_hand, after.backorders, after.pipeline, memory), counts


class Tally(NamedTuple):
    """Counts, summed over a chunk of periods. The sums may wrap, and are read as unsigned."""

    on_hand: Array
    backorders: Array
    unserved: Array
    overshoot: Array
    bits: Array  # the OR of orders, stocks and overshoots: it shows any too large or negative
    most_unserved: Array
    delayed: Array  # customers who were not served on the day they came; the queue goes first
    stockouts: Array
    orders: Array | None  # if they are charged for

    def add(self, counts: Counts) -> "Tally":
        return Tally(
            self.on_hand + counts.on_hand,
            self.backorders + counts.backorders,
            self.unserved + counts.unserved,
            self.overshoot + counts.overshoot,
            self.bits | counts.order | counts.on_hand | counts.overshoot,
            jnp.maximum(self.most_unserved, counts.unserved),
            self.delayed + jnp.minimum(counts.unserved, counts.demand),
            self.stockouts + jnp.minimum(counts.unserved, 1),
            None if self.orders is None else self.orders + jnp.minimum(counts.order, 1),
        )


def _decide(agent: Grid[Agent], memory: Memory, state: State) -> tuple[Array, Array]:
    """The order and the overshoot, in the width of the state. Agents are written for int32."""

    def decide(varied: tuple[Array, ...], stocks: tuple[Array, ...]) -> tuple[Array, Array]:
        one, seen = agent.member(varied), as_seen(State(*stocks)._replace(period=state.period))
        return one.order(memory, seen), one.overshoot(seen)

    if state.on_hand.dtype == jnp.int16:
        return exactly_in_int16(decide, agent.varied, tuple(state))
    return decide(agent.varied, tuple(state))


def member(agent: Grid[Agent]) -> Agent:
    """From a grid that is down to one."""
    return agent.member(widened(agent.varied))


def as_seen(state: State) -> State:
    """In int32, with the pipeline as one array."""
    on_hand, backorders, pipeline = widened(tuple(state))
    if isinstance(pipeline, tuple):
        pipeline = jnp.stack(pipeline) if pipeline else jnp.zeros((0, *on_hand.shape), jnp.int32)
    return State(on_hand, backorders, pipeline, state.period)
