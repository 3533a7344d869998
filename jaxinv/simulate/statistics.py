"""From sums along sample paths to long-run averages with standard errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxinv.model import System
from jaxinv.model.checks import MAX_UNITS, Values
from jaxinv.policies import Policy
from jaxinv.simulate.kernel import Segment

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


def summarise(
    system: System, edges: Array, is_replay: Values, policy: Policy, path: Segment
) -> tuple[Evaluation, Replicates]:
    """`path` has shape `(segments, policies, seeds)`: the warm-up, then two for each batch.

    A replay of given demands ends, so nothing in it grows without bound.
    """
    lengths = jnp.float32(jnp.diff(edges)[1:])
    growth = jnp.diff(jnp.stack([path.backorders, path.on_hand]), axis=1)
    sums = jnp.concatenate([jnp.stack(path.totals)[:, 1:], jnp.float32(growth)])
    batches = (sums[:, ::2] + sums[:, 1::2]) / (lengths[::2] + lengths[1::2])[None, :, None, None]
    replicates = batches.swapaxes(1, 2).reshape(len(sums), sums.shape[2], -1)
    demand, on_hand, backorders, lost, overshoot, queue_growth, stock_growth = replicates
    mean = system.demand.mean
    surplus = demand - mean

    # Costs are small beside revenue, so they keep their digits; in units of the dearest price,
    # their squares cannot overflow.
    unsold = lost + queue_growth
    unit = jnp.maximum(system.price + system.holding + system.backorder_cost, 1e-30)
    cost = system.price * unsold + system.holding * on_hand + system.backorder_cost * backorders
    samples = jnp.stack([cost / unit, unsold, on_hand, backorders, lost, overshoot])
    means, errors = controlled_mean(samples, surplus[None])

    stable = is_stable(system, policy)
    if stable is None:
        queue_runs_away = _runs_away(path.backorders, edges, queue_growth, means[3])
        stock_runs_away = _runs_away(path.on_hand, edges, stock_growth, means[2])
        stable = ~(stock_runs_away | (queue_runs_away & (system.patience == 1)))
        stable |= (path.bits[-1] < 0).any(-1)  # after a bad order, growth means nothing
    stable = jnp.broadcast_to(stable | is_replay, means[0].shape)
    in_range = (path.bits[-1] & ~MAX_UNITS == 0).all(-1)
    usable = stable & in_range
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
        settled=usable & ~_drifts(sums[1:3], lengths),
        in_range=in_range,
    )
    return evaluation, Replicates(jnp.where(usable[:, None], cost, jnp.nan), surplus)


def is_stable(system: System, policy: Policy) -> Array | None:
    """Whether stock and queue stay bounded, where the policy's supply limits tell."""
    limits = policy.supply_limits(system.lead_time)
    if limits is None:
        return None
    least, most = (jnp.float32(limit) for limit in limits)
    mean = jnp.float32(system.demand.mean)
    # Supply equal to demand is a random walk, unless demand never varies.
    margin = jnp.where(system.demand.pmf.max() < 1, 1, -1) * jnp.float32(2e-6) * mean
    return (least <= mean - margin) & ((system.patience < 1) | (most >= mean + margin))


def _beyond_doubt(samples: Array) -> Array:
    """Whether the mean along the last axis is positive, by a t-test at about 1 in 100,000."""
    n = samples.shape[-1]
    if n == 1:
        return jnp.zeros(samples.shape[:-1], bool)
    return samples.mean(-1) > (5 + 100 / (n - 1) ** 1.4) * samples.std(-1, ddof=1) / n**0.5


def _runs_away(levels: Array, edges: Array, growth: Array, average: Array) -> Array:
    """Whether a level, given at the end of each segment, is still rising as it has all along.

    Steady growth ends at twice its average and a random walk at 1.5 times; their last slope is
    all, or half, of their mean slope. The first sign needs a long run, the second several seeds.
    """
    middle, levels = len(levels) // 2, jnp.float32(levels)
    last, late = levels[-1].mean(-1), levels[-1] - levels[middle]
    late_share = jnp.float32(edges[-1] - edges[middle + 1]) / jnp.float32(edges[-1])
    far_above = (last > 1.25 * average + 50) & (_beyond_doubt(growth) | (growth.shape[-1] == 1))
    return far_above | (
        _beyond_doubt(late) & (late.mean(-1) > 0.4 * late_share * last) & (last > 50)
    )


def _drifts(levels: Array, lengths: Array) -> Array:
    """Whether stock or queue differs beyond doubt between the halves of the counted periods."""
    half = len(lengths) // 2
    early = levels[:, :half].sum(1) / lengths[:half].sum()
    late = levels[:, half:].sum(1) / lengths[half:].sum()
    change = jnp.stack([late - early, early - late])
    return (_beyond_doubt(change) & (change.mean(-1) > 1e-3 * late.mean(-1)[None])).any((0, 1))
