"""What all tiles of a simulation share, and the noise that it gives them."""

from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.model import State, System
from jaxinv.model.changing import Process, begun, stepped
from jaxinv.model.checks import MAX_PERIODS, MAX_SEEDS, Number, Values, array_module, is_within
from jaxinv.model.supplier import Supplier
from jaxinv.simulate import noise
from jaxinv.simulate.period import member
from jaxinv.simulate.tile import Tile

Weather: TypeAlias = chex.ArrayTree | None  # the state of a demand process on each path
PILOT_MARGIN = 16  # times the largest demand of a process's pilot run


class Job(NamedTuple):
    """Periods are summed in segments, between consecutive `edges`."""

    source: noise.Sampler
    start: State
    edges: Array
    depth: Array  # of blocks that is sure to do
    demands: Values | None  # each replaces the random one, unless it is negative
    supplier: Supplier
    process: Process | None

    @classmethod
    def of(
        cls, key: Array, system: System, start: State, ends: Values, demands: Values | None = None
    ) -> "Job":
        """For a `single()` system, and the `ends` of the segments."""
        pmf, xp = system.demand.pmf, array_module(system.demand, demands)
        process = getattr(system.demand, "process", None)
        most = xp.where(pmf > 0, np.arange(len(pmf), dtype=np.int32), 0).max()
        most = most if process is None else PILOT_MARGIN * (most + 1)
        most = most if demands is None else xp.maximum(most, demands.max())
        depth = noise.sure_depth(system.patience, most, start.backorders, ends[-1])
        edges = array_module(ends).append(np.int32(0), ends).astype(np.int32)
        source = noise.sampler(key, system.demand.table, system.patience)
        return cls(source, start, edges, depth, demands, system.supplier, process)

    def faults(self, tile: Tile) -> Array:
        """-1 for each shop that a traced input makes invalid, and else 0."""
        is_valid = tile.map(lambda x, *_: member(x)._fields_are_valid(), None, tile.seeds, None)
        counts = *jax.tree.leaves(self.start), tile.seeds
        is_valid &= is_within(*((x, 0, MAX_PERIODS) for x in counts))
        return jnp.int32(is_valid) - 1

    def first_weather(self, seeds: Array) -> Weather:
        process = self.process
        return process and jax.vmap(lambda x: begun(process, self._key(x, 0)))(seeds.ravel())

    def draw(
        self, where: noise.Where, weather: Weather, end: Number
    ) -> tuple[noise.Draws, Weather]:
        """All but the blocks; and the weather at period `end`. A negative demand is a fault."""
        if self.process is None:
            demands = noise.demands(self.source, where, self.start.period)
        else:
            weather, demands = self._weathered(self.process, where, weather, end)
        if self.demands is not None:
            given = jnp.take(self.demands, jnp.int32(where.periods), mode="clip")
            demands = jnp.where(given < 0, demands, given)
        due = noise.tosses(self.source.key, where, self.supplier)
        return noise.Draws(demands, noise.coins(self.source, where), None, due), weather  # type: ignore[arg-type]

    def _key(self, seed: Array, count: Number) -> Array:
        """Agents take the folds below `MAX_SEEDS`."""
        return jax.random.fold_in(jax.random.fold_in(self.source.agents, MAX_SEEDS + seed), count)

    def _weathered(
        self, process: Process, where: noise.Where, weather: Weather, end: Number
    ) -> tuple[Weather, Array]:
        def one(state: Weather, given: tuple[Array, Array]) -> tuple[Weather, Array]:
            key, counts = given
            after, demand = stepped(process, key, state)
            return jax.tree.map(lambda x, y: lax.select(counts, x, y), after, state), demand

        paths = max((len(x) for x in jax.tree.leaves(weather)), default=1)
        given = jax.vmap(self._key)(where.seeds, where.periods + 1), where.periods < jnp.uint32(end)
        by_period = jax.tree.map(lambda x: x.reshape(-1, paths, *x.shape[1:]), given)
        weather, demands = lax.scan(jax.vmap(one), weather, by_period)
        return weather, demands.ravel()
