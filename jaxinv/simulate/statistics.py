"""From sums along sample paths to long-run averages with standard errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.model import State, System
from jaxinv.model.checks import MAX_UNITS, Values
from jaxinv.model.system import cost_of
from jaxinv.policies.agent import Agent
from jaxinv.policies.grid import Grid
from jaxinv.simulate import backend
from jaxinv.simulate.tiling import Paths

FEWEST_FOR_REGRESSION = 12


class Evaluation(NamedTuple):
    """Long-run averages per period, each with the shape of the policy grid.

    Attributes:
        profit, stderr: the profit and its standard error, which is also that of `cost`.
        cost: `price * mean demand - profit`.
        fill_rate: the share of customers who are served, at once or after waiting.
        on_hand, backorders: stock and waiting customers at the end of a period.
        lost: customers who leave.
        overshoot: how far the inventory position is above the policy's level `s`.
        stderrs: standard errors of `fill_rate`, `on_hand`, `backorders`, `lost` and `overshoot`.
        stable: false if the queue or the stock grows without bound. Averages are then NaN.
        settled: false if they still drifted after the warm-up, which biases the averages.
        in_range: false if an order was not a whole number from 0, or a quantity passed the
            limit. Averages are then NaN.
    """

    profit: Values
    stderr: Values
    cost: Values
    fill_rate: Values
    on_hand: Values
    backorders: Values
    lost: Values
    overshoot: Values
    stderrs: dict[str, Values]
    stable: Values
    settled: Values
    in_range: Values


class Replicates(NamedTuple):
    """Averages over independent stretches of path, to compare policies on common noise."""

    cost: Array  # (policies, replicates)
    surplus: Array  # (policies, replicates): demand less its mean


def controlled_mean(samples: Values, surplus: Values) -> tuple[Values, Values]:
    """Mean and standard error along the last axis, with `surplus` (mean 0) as control variate.

    This is the intercept of a regression, whose standard error allows for the fitted slope. It
    runs on NumPy and on JAX arrays.
    """
    xp = samples.__array_namespace__()
    n = samples.shape[-1]
    mean, shift = samples.mean(-1), surplus.mean(-1)
    y, x = samples - mean[..., None], surplus - shift[..., None]
    if n < FEWEST_FOR_REGRESSION:
        return mean, xp.sqrt((y**2).sum(-1) / (n * (n - 1))) if n > 1 else mean * xp.nan
    spread = (x**2).sum(-1)
    spread = xp.where(spread > 1e-9 * (surplus**2).sum(-1), spread, xp.inf)  # constant demand
    slope = (x * y).sum(-1) / spread
    variance = ((y - slope[..., None] * x) ** 2).sum(-1) / (n - 2)
    return mean - slope * shift, xp.sqrt(variance * (1 / n + shift**2 / spread))


@backend.compiled
def summarise(
    system: System, start: State, edges: Array, path: Paths, known_stable: Values | None
) -> tuple[Evaluation, Replicates]:
    """The segments of `path` are the warm-up, and then two for each batch.

    Without `known_stable`, the paths tell.
    """
    lengths, sums = jnp.float32(jnp.diff(edges)[1:]), jnp.stack(path.totals)[:, 1:]
    batches = (sums[:, ::2] + sums[:, 1::2]) / (lengths[::2] + lengths[1::2])[None, :, None, None]
    replicates = batches.swapaxes(1, 2).reshape(len(sums), sums.shape[2], -1)
    demand, on_hand, backorders, lost, overshoot, queue_growth, stock_growth = replicates
    mean = system.demand.mean
    surplus = demand - mean

    # Costs are small beside revenue, so they keep their digits; in units of the dearest price,
    # their squares cannot overflow.
    unsold = lost + queue_growth
    unit = jnp.maximum(system.price + system.holding + system.backorder_cost, 1e-30)
    cost = cost_of(system, unsold, on_hand, backorders)
    samples = jnp.stack([cost / unit, unsold, on_hand, backorders, lost, overshoot])
    means, errors = controlled_mean(samples, surplus[None])

    rise = _rise(sums[1:3], lengths)
    stable = known_stable
    if stable is None:
        stock = jnp.float32(start.on_hand) + path.totals.stock_growth.cumsum(0)
        queue = jnp.float32(start.backorders) + path.totals.queue_growth.cumsum(0)
        stock_runs_away = _runs_away(stock, edges, stock_growth, means[2], rise[0])
        queue_runs_away = _runs_away(queue, edges, queue_growth, means[3], rise[1])
        stable = ~(stock_runs_away | (queue_runs_away & (system.patience == 1)))
        stable |= (path.bits < 0).any(-1)  # after a bad order, growth means nothing
    stable = jnp.broadcast_to(stable, means[0].shape)
    in_range = (path.bits & ~MAX_UNITS == 0).all(-1)
    usable = stable & in_range
    drifts = _drifts(rise, means[2:4])
    means, errors = jnp.where(usable[None, None], jnp.stack([means, errors]), jnp.nan)

    customers = jnp.maximum(mean, 1e-30)
    names = "on_hand", "backorders", "lost", "overshoot"
    evaluation = Evaluation(
        profit=system.price * mean - unit * means[0],
        stderr=unit * errors[0],
        cost=unit * means[0],
        fill_rate=jnp.clip(1 - means[1] / customers, 0, 1),
        **dict(zip(names, jnp.maximum(means[2:], 0), strict=True)),
        stderrs=dict(zip(names, errors[2:], strict=True), fill_rate=errors[1] / customers),
        stable=stable,
        settled=usable & ~drifts,
        in_range=in_range,
    )
    return evaluation, Replicates(jnp.where(usable[:, None], cost, jnp.nan), surplus)


@jax.jit
def is_stable(system: System, agents: Grid[Agent]) -> Array | None:
    """Whether each agent's stock and queue stay bounded, where its supply limits tell."""
    limits = agents.member(agents.varied).supply_limits(system.lead_time)
    if limits is None:
        return None
    least, most = (jnp.float32(limit) for limit in limits)
    mean = jnp.float32(system.demand.mean)
    # Supply equal to demand is a random walk, unless demand never varies.
    margin = jnp.where(system.demand.pmf.max() < 1, 1, -1) * jnp.float32(2e-6) * mean
    stable = (least <= mean - margin) & ((system.patience < 1) | (most >= mean + margin))
    return jnp.broadcast_to(stable, (agents.count,))


def _beyond_doubt(samples: Array) -> Array:
    """Whether the mean along the last axis is positive, by a t-test at about 1 in 100,000."""
    n = samples.shape[-1]
    if n == 1:
        return jnp.zeros(samples.shape[:-1], bool)
    return samples.mean(-1) > (5 + 100 / (n - 1) ** 1.4) * samples.std(-1, ddof=1) / n**0.5


def _runs_away(levels: Array, edges: Array, growth: Array, average: Array, rise: Array) -> Array:
    """Whether a level, given at the end of each segment, is still rising as it has all along.

    Steady growth ends at twice its average and a random walk at 1.5 times; their last slope is
    all, or half, of their mean slope. The first sign needs a long run, the second several seeds.
    The `rise` of its average must bear either out, or the end may just be the top of a cycle.
    """
    middle, levels = len(levels) // 2, jnp.float32(levels)
    last, late = levels[-1].mean(-1), levels[-1] - levels[middle]
    late_share = jnp.float32(edges[-1] - edges[middle + 1]) / jnp.float32(edges[-1])
    far_above = (last > 1.25 * average + 50) & (_beyond_doubt(growth) | (growth.shape[-1] == 1))
    steady = _beyond_doubt(late) & (late.mean(-1) > 0.4 * late_share * last) & (last > 50)
    return (far_above | steady) & (rise.mean(-1) > 0.2 * (last - levels[0].mean(-1)).clip(0))


def _rise(levels: Array, lengths: Array) -> Array:
    """From the average over the first half of the counted periods to that over the second."""
    half = len(lengths) // 2
    early = levels[:, :half].sum(1) / lengths[:half].sum()
    return levels[:, half:].sum(1) / lengths[half:].sum() - early


def _drifts(rise: Array, average: Array) -> Array:
    """Whether stock or queue differs beyond doubt between the halves of the counted periods."""
    change = jnp.stack([rise, -rise])
    return (_beyond_doubt(change) & (change.mean(-1) > 1e-3 * average[None])).any((0, 1))
