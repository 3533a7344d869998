"""Cutting policies x seeds into tiles that suit the hardware, within a memory budget."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.policies import Policy
from jaxinv.simulate import backend
from jaxinv.simulate.kernel import Job, Segment, run_tile
from jaxinv.simulate.noise import BLOCKS, CHUNK

MEMORY = 2**28  # bytes of working arrays; the results come on top
CACHE_WORDS = 2**13  # a CPU tile's state should stay in the first-level cache


class Tiling(NamedTuple):
    policies: int  # in a tile
    seeds: int  # in a tile
    rows: int  # of tiles, each across all seeds, whose paths are held at once


def _evenly(count: int, most: int) -> int:
    """The size of the fewest equal parts of `count` that are no larger than `most`."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def choose_tiling(policies: int, seeds: int, segments: int, lead_time: int, memory: int) -> Tiling:
    held = max(memory // (160 * segments * seeds), 1)  # policies; 160 bytes a segment, with copies
    share = math.ceil(seeds / backend.device_count())
    spare_devices = max(backend.device_count() // seeds, 1)
    most = min(held, math.ceil(policies / spare_devices))
    if backend.on_cpu():
        # One long axis vectorises best: policies, which share their noise, or else seeds.
        across = _evenly(policies, min(most, max(CACHE_WORDS // (lead_time + 12), 64), 512))
        along = 1 if across >= 8 else _evenly(share, 128)
    else:
        lanes = max(memory // (8 * (lead_time + 16)), 1)
        along = _evenly(share, min(lanes, memory // (8 * CHUNK * (BLOCKS + 2))))
        across = _evenly(policies, min(most, lanes // along))
    return Tiling(across, along, _evenly(math.ceil(policies / across), held // across))


def run_tiled(
    job: Job,
    policy: Policy,
    seeds: int,
    tiling: Tiling,
    summarise: Callable[[Policy, Segment], Any],
    report: Callable[[int], Any] | None,
) -> Any:
    """Run a flat grid of policies on `seeds` paths, and summarise it a few rows at a time.

    `summarise` takes some policies and their segments, of shape `(segments, policies, seeds)`,
    and returns arrays whose first axis is those policies.
    """
    count = math.prod(policy.shape)
    columns = math.ceil(seeds / tiling.seeds)
    held = tiling.rows * tiling.policies

    def take(policy: Policy, first: Array, size: int) -> Policy:
        if not policy.is_grid:
            return policy
        indices = first + jnp.arange(size, dtype=jnp.int32)
        return jax.tree.map(lambda x: jnp.take(x, indices, mode="clip"), policy)

    def tile(shared: tuple[Job, Policy], index: Array) -> Segment:
        job, some = shared
        row, column = jnp.divmod(index, columns)
        paths = column * tiling.seeds + jnp.arange(tiling.seeds, dtype=jnp.int32)
        return run_tile(job, take(some, row * tiling.policies, tiling.policies), paths, report)

    def assemble(tiles: Array) -> Array:
        tiles = tiles.reshape(tiling.rows, columns, *tiles.shape[1:]).transpose(2, 0, 3, 1, 4)
        return tiles.reshape(-1, held, columns * tiling.seeds)[..., :seeds]

    def rows(first: Array) -> Any:
        some = take(policy, first, held)
        tiles = backend.map_over_devices(tile, (job, some), tiling.rows * columns)
        return summarise(some, jax.tree.map(assemble, tiles))

    summaries = lax.map(rows, jnp.arange(0, count, held, dtype=jnp.int32))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], summaries)
