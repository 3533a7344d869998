"""The likelihood of censored sales, by a forward-backward filter over the hidden queue.

A period that closes with stock shows `queue + demand = sales`, and leaves no queue. One that
closes with none shows only `queue + demand >= sales`, and each of the unserved may stay. So a
history falls into independent episodes, each starting with no queue; those of a single period
with stock left are plain draws of demand, and need no filter.

Quantities are counted in lots, an odd number of units each, so that `size` cells hold them.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.fit.shape import features
from jaxinv.model.checks import Values, array_module
from jaxinv.simulate.noise import at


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
    time, latest = (
        xp.arange(len(sales), dtype=np.int32),
        np.maximum.accumulate if xp is np else lax.cummax,
    )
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
    lot: Array


def episodes(log: Log, size: int, lot: Array) -> Episodes:
    is_plain = log.usable & log.fresh & ~log.sold_out
    lots = in_lots(log.sales, lot)
    plain = jnp.zeros(size, jnp.float32).at[lots].add(jnp.float32(is_plain), mode="clip")
    edge = jnp.float32(lots * lot + lot // 2 + 1 - log.sales) / jnp.float32(lot)
    kept = log.usable & ~is_plain
    (packed,) = jnp.nonzero(kept, size=len(kept))
    columns = (jnp.asarray(x)[packed] for x in (lots, edge, log.sold_out, log.fresh))
    return Episodes(plain, kept.sum(dtype=jnp.int32), *columns, lot)  # type: ignore[call-arg]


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


def evidence(data: Episodes, pmf: Array, patience: Array) -> Evidence:
    size = len(pmf)
    queues, totals = jnp.arange(size, dtype=jnp.int32), jnp.arange(2 * size, dtype=jnp.int32)
    directions = features(pmf)
    no_queue = jnp.float32(queues == 0)
    staying, staying_slope = _staying(size, patience, data.lot)

    # adding[queue, queue + demand] = pmf[demand], and the same weighted by each direction.
    padded = jnp.pad(jnp.vstack([pmf, pmf[None] * directions]), ((0, 0), (0, size)))
    adding, *leaning = padded[:, (totals[None] - queues[:, None]) % (2 * size)]

    def seen(t: Array) -> Array:
        """For each total of queue and demand, whether it fits what period `t` showed."""
        sales = at(data.sales, t)
        exact = jnp.float32(totals == sales)
        return jnp.where(
            at(data.sold_out, t), jnp.float32(totals > sales) + at(data.edge, t) * exact, exact
        )

    def forward(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        queue, kept, log_likelihood = carry
        queue = jnp.where(at(data.fresh, t), no_queue, queue)
        wanted = (queue @ adding + 1e-30) * seen(t)
        chance = wanted.sum()
        beyond = jnp.concatenate([wanted, jnp.zeros(size, jnp.float32)]) / chance
        unserved = lax.dynamic_slice_in_dim(beyond, at(data.sales, t), size)
        unserved += jnp.float32(queues == size - 1) * jnp.maximum(1 - unserved.sum() - 1e-6, 0)
        kept = lax.dynamic_update_index_in_dim(kept, jnp.stack([queue, unserved]), t, 0)
        return unserved @ staying, kept, log_likelihood + jnp.log(chance)

    room = jnp.zeros((len(data.sales), 2, size), jnp.float32)
    start: tuple[Array, ...] = no_queue, room, data.plain @ jnp.log(pmf)
    _, kept, log_likelihood = lax.fori_loop(jnp.int32(0), data.length, forward, start)

    def backward(back: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """`future[queue]` is in proportion to the chance of the rest of the episode."""
        future, running, pairs, score, information, overflow = carry
        t = data.length - 1 - back
        queue, unserved = at(kept, t)
        after = staying @ future
        stretched = jnp.concatenate(
            [jnp.zeros(2 * size, jnp.float32), after, jnp.full(size, after[-1])]
        )
        fits = seen(t) * lax.dynamic_slice_in_dim(stretched, 2 * size - at(data.sales, t), 2 * size)
        before = adding @ fits + 1e-30
        chance, ahead = queue @ before, unserved @ after + 1e-30
        tilts = [queue @ (matrix @ fits) / chance for matrix in leaning]
        running += jnp.stack([*tilts, unserved @ (staying_slope @ future) / ahead])
        first = at(data.fresh, t)
        ended = jnp.where(first, running, 0)
        return (
            jnp.where(first, 1, before / before.max()),
            running - ended,
            pairs + jnp.outer(queue / chance, fits),
            score + ended,
            information + jnp.outer(ended, ended),
            overflow + unserved[-1] * after[-1] / ahead,
        )

    plain = jnp.pad(directions, ((0, 1), (0, 0)))
    start = (
        jnp.ones(size, jnp.float32),
        jnp.zeros(3, jnp.float32),
        jnp.zeros_like(adding),
        plain @ data.plain,
        (plain * data.plain[None]) @ plain.T,
        jnp.float32(0),
    )
    _, _, pairs, *rest = lax.fori_loop(jnp.int32(0), data.length, backward, start)
    hidden = pmf * pairs[queues[:, None], queues[:, None] + queues[None]].sum(0)
    return Evidence(log_likelihood, data.plain + hidden, *rest)
