"""Many shops side by side: some agents, each on some sample paths."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.model import State
from jaxinv.model.state import SHORT_PIPELINE
from jaxinv.policies.agent import Agent, Memory
from jaxinv.policies.grid import Grid
from jaxinv.policies.learner import Observation, Shelf
from jaxinv.simulate.period import Shop, member

T = TypeVar("T")


class Tile(NamedTuple):
    """Its arrays have agents and paths as their last two axes.

    A lone agent or path has no axis, and so no `vmap`, under which a `cond` takes both branches.
    """

    agents: Grid[Agent]
    seeds: Array

    def map(self, function: Callable[..., T], own: object, path: object, common: object) -> T:
        """`function(agent, own, path, common)`: what is each shop's, each path's, and shared."""

        def for_shop(varied: tuple[Array, ...], *rest: object) -> T:
            return function(self.agents.replace(varied=varied), *rest)

        mapped: Callable[..., T] = for_shop
        if self.agents.varied and self.agents.varied[0].ndim:
            mapped = jax.vmap(mapped, (0, -1, None, None), -1)
        if self.seeds.ndim:
            mapped = jax.vmap(mapped, (None, -1, -1, None), -1)
        return mapped(self.agents.varied, own, path, common)

    def open(self, key: Array, start: State) -> Shop:
        return self.map(_opened, None, self.seeds, (key, start))

    def periods_to_review(self, shop: Shop) -> Array | None:
        """Until the first; None if these agents hold no reviews."""
        waits = self.map(_periods_to_review, shop.memory, self.seeds, None)
        return None if waits is None else waits.min()

    def reviewed(self, shop: Shop) -> Shop:
        """After any reviews that are due. If none is, no work is done, under `vmap` either."""

        def review(memory: Memory) -> Memory:
            return self.map(_reviewed, memory, self.seeds, None)

        if (wait := self.periods_to_review(shop)) is None:
            return shop
        return shop._replace(memory=lax.cond(wait <= 0, review, lambda same: same, shop.memory))


def _periods_to_review(agent: Grid[Agent], memory: Memory, *_: object) -> Array | None:
    return member(agent).periods_to_review(memory)


def _reviewed(agent: Grid[Agent], memory: Memory, *_: object) -> Memory:
    is_due = _periods_to_review(agent, memory) <= 0  # type: ignore[operator]
    return lax.cond(is_due, member(agent).review, lambda same: same, memory)


def _opened(agent: Grid[Agent], _: None, seed: Array, common: tuple[Array, State]) -> Shop:
    key, start = common
    memory = member(agent).begin(jax.random.fold_in(key, seed))
    # A first memory such as 0 takes the type that the first period gives it.
    seen = Observation(Shelf.of(start), *[start.on_hand] * 3)
    later = jax.eval_shape(member(agent).observe, memory, seen)
    if jax.tree.map(jnp.shape, memory) != jax.tree.map(lambda x: x.shape, later):
        raise ValueError(f"a learner's memory must keep its shapes; after a period it is {later}")
    memory = jax.tree.map(_as_type_of, memory, later)
    is_short = len(start.pipeline) <= SHORT_PIPELINE
    pipeline = tuple(jnp.asarray(start.pipeline)) if is_short else start.pipeline
    return Shop(start.on_hand, start.backorders, pipeline, memory)


def _as_type_of(x: Array, like: jax.ShapeDtypeStruct) -> Array:
    is_key = jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key)
    return x if is_key else jnp.asarray(x).astype(like.dtype)
