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
from jax.scipy.special import xlogy
from scipy.special import comb

from jaxinv.core.checks import Values, array_module
from jaxinv.fit.shape import dot, features, products
from jaxinv.simulate import tuning
from jaxinv.simulate.tuning import at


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
    plain = tuning.added_at(
        jnp.zeros(size, np.float32), jnp.minimum(lots, size - 1), jnp.float32(is_plain)
    )
    edge = jnp.float32(lots * lot + lot // 2 + 1 - log.sales) / jnp.float32(lot)
    kept = log.usable & ~is_plain
    place, episode = jnp.cumsum(jnp.stack([kept, kept & log.fresh]), 1, dtype=jnp.int32) - 1
    times = jnp.arange(len(kept), dtype=jnp.int32)
    packed = tuning.added_at(jnp.zeros_like(times), jnp.where(kept, place, len(kept)), times)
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
    unserved, stayers = np.indices((size, size), np.float32)
    leavers = np.maximum(unserved - stayers, 0)
    with np.errstate(divide="ignore"):
        log_ways = np.float32(np.log(comb(unserved.astype(float), stayers)))
    binomial = jnp.exp(log_ways + xlogy(stayers, patience) + xlogy(leavers, 1 - patience))
    # The derivative of Binomial(n) at k is n times that of n - 1 at k - 1, less that at k.
    fewer = jnp.pad(binomial[:-1], [(1, 0), (1, 0)])
    slope = cells[:, None] * (fewer[:, :-1] - fewer[:, 1:])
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
    size, room = len(moves), len(data.sales) + -len(data.sales) % tuning.ROWS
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

    def both_ways(t: Array, carry: tuple[tuple, tuple]) -> tuple[tuple, tuple]:
        return forward(t, carry[0]), backward(t, carry[1])

    ones, blank = jnp.ones(size, jnp.float32), jnp.zeros((room, size), jnp.float32)
    start = (ones, blank, jnp.float32(0)), (ones, jnp.tile(blank, (1, 2)))
    (_, pasts, log_likelihood), (_, futures) = lax.fori_loop(
        jnp.int32(0), data.length, both_ways, start
    )
    return pasts, futures, log_likelihood


def _matrices(pmf: Array, patience: Array, lot: Array) -> tuple[Array, Array, Array]:
    """The two steps of a period, and what their scores need.

    Returns:
        The pmf's `features`. Then `[unserved, stayers]`, beside its derivative in the patience.
        Last `[queue + demand, queue]`, which is `pmf[demand]`, beside that times each feature.
    """
    size, directions = len(pmf), features(pmf)
    weighted = jnp.vstack([pmf, pmf[None] * directions])
    demands = np.subtract.outer(np.arange(2 * size), np.arange(size))
    demands = np.where((demands >= 0) & (demands < size), demands, size).astype(np.int32)
    adding = [
        x.at[demands].get(mode="promise_in_bounds") for x in jnp.pad(weighted, [(0, 0), (0, 1)])
    ]
    return directions, jnp.hstack(_staying(size, patience, lot)), jnp.hstack(adding)


class _Expected(NamedTuple):
    """Sums over the filtered periods."""

    pairs: Array  # `[queue, queue + demand]`: expected counts, over the demand's probability
    scores: Array  # of each episode
    overflow: Array


def _with_scores(
    so_far: _Expected, past: Array, owner: Array, queues: Array, onward: Array, longest: Array
) -> tuple[_Expected, Array]:
    """Add some periods' scores; and give their queues' probabilities, over that of the episode."""
    (queue, queue_slope), (plain, *tilted) = jnp.split(queues, 2, 1), jnp.split(onward, 3, 1)
    chance = dot(queue, plain)[:, None] + 1e-30
    scores = jnp.stack([*(dot(queue, x) for x in tilted), dot(queue_slope, plain)], 1) / chance
    overflow = (past[:, -1] * dot(plain, longest) / chance[:, 0]).sum()
    scores = tuning.added_at(so_far.scores, owner, scores)
    return _Expected(so_far.pairs, scores, so_far.overflow + overflow), queue / chance


def evidence(data: Episodes, pmf: Array, patience: Array) -> Evidence:
    """The likelihood of the episodes at a pmf, in lots, and a patience; with its derivatives."""
    size = len(pmf)
    directions, thinning, adding = tuning.natively(_matrices, pmf, patience, data.lot)
    staying = thinning[:, :size]
    pasts, futures, log_likelihood = tuning.natively(_smoothed, data, staying @ adding[:, :size].T)
    episode = jnp.pad(data.episode, (0, len(pasts) - len(data.episode)))

    def add_block(block: list[Array], so_far: _Expected) -> _Expected:
        """All else is a product of the two passes, and takes many periods at once."""
        past, future, owner = block
        given = past, owner, past @ thinning, future @ adding, staying[-1]
        so_far, queue = tuning.natively(_with_scores, so_far, *given)
        return so_far._replace(pairs=so_far.pairs + queue.T @ future)

    nothing = _Expected(
        *(jnp.zeros(x, np.float32) for x in [(size, 2 * size), (len(pasts), 3), ()])
    )
    found = tuning.over_rows(data.length, add_block, [pasts, futures, episode], nothing)
    filtered = log_likelihood, found.scores.sum(0), found.scores.T @ found.scores
    return tuning.natively(_with_plain_draws, data.plain, pmf, directions, filtered, found)


def _with_plain_draws(
    plain: Array, pmf: Array, directions: Array, filtered: tuple[Array, ...], found: _Expected
) -> Evidence:
    size, (log_likelihood, score, information) = len(pmf), filtered
    # From [queue, queue + demand] to [queue, demand]: rows read one cell too long slide left.
    by_demand = jnp.pad(found.pairs.ravel(), (0, size)).reshape(size, -1)[:, :size]
    directions = jnp.pad(directions, ((0, 1), (0, 0)))
    return Evidence(
        log_likelihood=log_likelihood + dot(plain, jnp.log(pmf)),
        counts=plain + pmf * (jnp.ones(size, np.float32) @ by_demand),
        score=score + dot(directions, plain),
        information=information + products(directions, plain),
        overflow=found.overflow,
    )
