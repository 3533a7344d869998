"""The likelihood of censored sales, by a forward-backward filter over the hidden queue.

A period that closes with stock shows `queue + demand = sales`, and leaves no queue. One that
closes with none shows only `queue + demand >= sales`, and each of the unserved may stay. So a
history falls into independent episodes, each starting with no queue; those of a single period
with stock left are plain draws of demand, and need no filter.

Quantities are counted in lots, an odd number of units each, so that `size` cells hold them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Values, array_module
from jaxinv.fit.shape import features
from jaxinv.simulate import tuning
from jaxinv.simulate.tuning import at

BLOCK = 32  # periods
FEW_CELLS = 128  # up to which the filter's work suits a native routine


class Log(NamedTuple):
    """Periods in order, each array of shape `(capacity,)`."""

    sales: Array
    sold_out: Array  # closing stock was 0
    fresh: Array  # it is known to start with no queue
    usable: Array  # it was recorded, and so was every period since a fresh one


def as_log(sales: Values, sold_out: Values, recorded: Values, starts_fresh: bool | Array) -> Log:
    """After a gap the queue is unknown, so periods are left out until one closes with stock."""
    xp = array_module(sold_out, recorded, starts_fresh)
    fresh = xp.append(starts_fresh, recorded & ~sold_out)[:-1]
    time = xp.arange(len(sales), dtype=np.int32)
    latest = np.maximum.accumulate if xp is np else lax.cummax
    last_fresh, last_gap = (latest(xp.where(x, time, -1)) for x in (fresh, ~recorded))
    return Log(cast(Array, sales), cast(Array, sold_out), fresh, xp.greater(last_fresh, last_gap))


def in_lots(units: Array, lot: Array) -> Array:
    return (units + lot // 2) // lot


class Episodes(NamedTuple):
    """A log as the filter takes it: the plain draws counted, the other periods packed in front."""

    plain: Array  # (size,)
    length: Array
    sales: Array  # in lots
    edge: Array  # the share of that lot which is at least the sales
    sold_out: Array
    fresh: Array
    episode: Array  # a number that the periods of one episode share
    lot: Array


def episodes(log: Log, size: int, lot: Array) -> Episodes:
    is_plain = log.usable & log.fresh & ~log.sold_out
    lots = in_lots(log.sales, lot)
    plain = jnp.zeros(size, jnp.float32).at[lots].add(jnp.float32(is_plain), mode="clip")
    edge = jnp.float32(lots * lot + lot // 2 + 1 - log.sales) / jnp.float32(lot)
    kept = log.usable & ~is_plain
    place, episode = jnp.cumsum(jnp.stack([kept, kept & log.fresh]), 1, dtype=jnp.int32) - 1
    times = jnp.arange(len(kept), dtype=jnp.int32)
    packed = jnp.zeros_like(times).at[jnp.where(kept, place, len(kept))].set(times, mode="drop")
    columns = (jnp.asarray(x)[packed] for x in (lots, edge, log.sold_out, log.fresh, episode))
    return Episodes(plain, place[-1] + 1, *columns, lot)  # type: ignore[call-arg]


class Evidence(NamedTuple):
    """What the data say at a pmf and a patience.

    Score and information are for three parameters: the two tilts of the pmf, and the patience.
    """

    log_likelihood: Array
    counts: Array  # expected demands
    score: Array
    information: Array  # the sum of the episodes' squared scores
    overflow: Array  # the expected number of periods with more unserved than the cells hold


def _staying(size: int, patience: Array, lot: Array) -> tuple[Array, Array]:
    """`[unserved, stayers]`, and its derivative in the patience."""
    cells = jnp.arange(size, dtype=jnp.float32)

    def one_more(row: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        change = jnp.concatenate([jnp.zeros(1, jnp.float32), row[:-1]]) - row
        return row + patience * change, (row, change)

    binomial, changes = lax.scan(one_more, jnp.float32(cells == 0), length=size)[1]
    slope = cells[:, None] * jnp.roll(changes, 1, 0)
    # A lot of customers varies less than one customer does: mix in the mean, to match.
    mean = patience * cells[:, None]
    offset = cells[None] - mean
    near = jnp.maximum(1 - abs(offset), 0)
    near_slope = cells[:, None] * (
        jnp.float32(cells[None] == jnp.floor(mean) + 1)
        - jnp.float32(cells[None] == jnp.floor(mean))
    )
    share = 1 / jnp.float32(lot)
    return share * binomial + (1 - share) * near, share * slope + (1 - share) * near_slope


def _smoothed(data: Episodes, moves: Array) -> tuple[Array, Array, Array]:
    """Forward and back. `moves` leads from the last period's unserved to queue plus demand.

    For each period: the chances of those unserved, given the past; and for each total, a number
    in proportion to the chance of the rest of the episode. Then the log-likelihood.
    """
    size, room = len(moves), len(data.sales) + -len(data.sales) % BLOCK
    cells, totals = jnp.arange(size, dtype=jnp.int32), jnp.arange(2 * size, dtype=jnp.int32)

    def seen(t: Array) -> Array:
        """For each total, whether it fits what period `t` showed."""
        sales = at(data.sales, t)
        exact = jnp.float32(totals == sales)
        at_least = jnp.float32(totals > sales) + at(data.edge, t) * exact
        return jnp.where(at(data.sold_out, t), at_least, exact)

    def forward(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        unserved, pasts, log_likelihood = carry
        unserved = jnp.where(at(data.fresh, t), jnp.float32(cells == 0), unserved)
        pasts = lax.dynamic_update_index_in_dim(pasts, unserved, t, 0)
        wanted = jnp.maximum(unserved @ moves, 1e-30) * seen(t)
        chance = wanted.sum()
        beyond = jnp.concatenate([wanted, jnp.zeros(size, jnp.float32)]) / chance
        unserved = lax.dynamic_slice_in_dim(beyond, at(data.sales, t), size)
        unserved += jnp.float32(cells == size - 1) * jnp.maximum(1 - unserved.sum() - 1e-6, 0)
        return unserved, pasts, log_likelihood + jnp.log(chance)

    def backward(back: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (after, futures), t = carry, data.length - 1 - back
        stretched = jnp.concatenate(
            [jnp.zeros(2 * size, np.float32), after, after[-1:].repeat(size)]
        )
        fits = seen(t) * lax.dynamic_slice_in_dim(stretched, 2 * size - at(data.sales, t), 2 * size)
        before = jnp.maximum(moves @ fits, 1e-30)
        futures = lax.dynamic_update_index_in_dim(futures, fits, t, 0)
        return jnp.where(at(data.fresh, t), 1, before / before.max()), futures

    def over_periods(step: Callable[..., tuple[Array, ...]], *start: Array) -> tuple[Array, ...]:
        return lax.fori_loop(jnp.int32(0), data.length, step, start)

    ones, blank = jnp.ones(size, jnp.float32), jnp.zeros((room, size), jnp.float32)
    _, pasts, log_likelihood = over_periods(forward, ones, blank, jnp.float32(0))
    return pasts, over_periods(backward, ones, jnp.tile(blank, (1, 2)))[1], log_likelihood


def evidence(data: Episodes, pmf: Array, patience: Array) -> Evidence:
    size, directions = len(pmf), features(pmf)
    natively = partial(tuning.native_if, size <= FEW_CELLS)
    staying, staying_slope = natively(partial(_staying, size), patience, data.lot)
    # adding[queue, queue + demand] = pmf[demand], and the same weighted by each direction:
    # rows that are read back one cell too short slide to the right.
    padded = jnp.pad(jnp.vstack([pmf, pmf[None] * directions]), ((0, 0), (0, size + 1)))
    adding = jnp.tile(padded, (1, size))[:, : 2 * size**2].reshape(3, size, 2 * size)
    moves = jnp.hstack([*(staying @ x for x in adding), staying_slope @ adding[0]])
    pasts, futures, log_likelihood = natively(_smoothed, data, moves[:, : 2 * size])
    episode = jnp.pad(data.episode, (0, len(pasts) - len(data.episode)))

    def add_block(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        """All else is a product of the two passes, and takes many periods at once."""
        past, future, owner = (
            at(x.reshape(-1, BLOCK, *x.shape[1:]), i) for x in (pasts, futures, episode)
        )
        weights = jnp.einsum("tkc,tc->tk", (past @ moves).reshape(BLOCK, 4, -1), future)
        chance = weights[:, :1] + 1e-30
        return sums[0] + (past / chance).T @ future, sums[1].at[owner].add(weights[:, 1:] / chance)

    nothing = jnp.zeros((size, 2 * size), jnp.float32), jnp.zeros((len(pasts), 3), jnp.float32)
    pairs, scores = lax.fori_loop(jnp.int32(0), -(-data.length // BLOCK), add_block, nothing)
    # From [queue, queue + demand] to [queue, demand], by the same slide.
    by_demand = jnp.pad((staying.T @ pairs).ravel(), (0, size)).reshape(size, -1)[:, :size]
    plain = jnp.pad(directions, ((0, 1), (0, 0)))
    return Evidence(
        log_likelihood=log_likelihood + data.plain @ jnp.log(pmf),
        counts=data.plain + pmf * by_demand.sum(0),
        score=plain @ data.plain + scores.sum(0),
        information=(plain * data.plain[None]) @ plain.T + scores.T @ scores,
        overflow=pairs[-1] @ moves[-1, : 2 * size],
    )
