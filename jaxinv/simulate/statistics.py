"""From sums along sample paths to long-run averages with standard errors.

Sums that are known stay in NumPy, which has nothing to compile.
"""

from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.model import State, System
from jaxinv.model.checks import MAX_UNITS, array_module, is_traced
from jaxinv.model.display import Frame, frame
from jaxinv.model.pytree import Extended, Pytree
from jaxinv.model.system import LOTS, PROCESS, RANDOM_LEAD, cost_of
from jaxinv.policies.agent import Agent
from jaxinv.policies.grid import Grid
from jaxinv.simulate.tiling import Paths

A = TypeVar("A", np.ndarray, Array)
FEWEST_FOR_REGRESSION = 12


class _Averages(NamedTuple):
    profit: Array
    stderr: Array
    cost: Array
    fill_rate: Array
    on_hand: Array
    backorders: Array
    lost: Array
    overshoot: Array
    stderrs: dict[str, Array]
    stable: Array
    settled: Array
    in_range: Array


class Served(Extended):
    """Two more measures of service."""

    _extra = "immediate_fill_rate", "cycle_service"
    immediate_fill_rate: Array = cast(Array, np.nan)
    cycle_service: Array = cast(Array, np.nan)


class Evaluation(Served, _Averages):  # type: ignore[misc]
    """Long-run averages per period, each with the shape of the policy grid.

    Attributes:
        profit, stderr: the profit and its standard error, which is also that of `cost`.
            With a demand process, whose mean is not known, the cost's is smaller.
        cost: `price * mean demand - profit`.
        fill_rate: the share of customers who are served, at once or after waiting.
        immediate_fill_rate: the share served in the period they come. Those who wait go first.
        cycle_service: the share of periods in which nobody is left unserved.
        on_hand, backorders: stock and waiting customers at the end of a period.
        lost: customers who leave.
        overshoot: how far the inventory position is above the policy's level `s`.
        stderrs: standard errors of all those but profit and cost, by name.
        stable: false if the queue or the stock grows without bound. Averages are then NaN.
        settled: false if they still drifted after the warm-up, which biases the averages.
        in_range: false if an order was not a whole number from 0, or a quantity passed the
            limit, or a traced input was invalid. Averages are then NaN.
    """

    def to_frame(self, policy: Pytree | None = None) -> Frame:
        """A row for each policy of the grid, led by its parameters if the `policy` is given."""
        fields = vars(policy) if getattr(policy, "is_grid", False) else {}
        columns = {k: v for k, v in fields.items() if np.isscalar(v) or hasattr(v, "ndim")}
        columns |= self._asdict() | {f"{k}_stderr": v for k, v in self.stderrs.items()}
        return frame({k: v for k, v in columns.items() if k != "stderrs"})


class Replicates(NamedTuple):
    """Averages over independent stretches of path, to compare policies on common noise."""

    cost: Array  # (policies, replicates)
    surplus: Array  # (policies, replicates): demand less its mean
    unseen: Array  # (policies,): the part of the cost's standard error that is for rare events


def paired(ours: Replicates, theirs: Replicates) -> tuple[Array, Array]:
    """How much less ours costs, and the standard error."""
    xp = array_module(ours, theirs)
    gains = xp.subtract(*xp.broadcast_arrays(theirs.cost, ours.cost))
    gain, stderr = controlled_mean(gains, xp.broadcast_to(ours.surplus, gains.shape))
    return gain, xp.hypot(stderr, xp.where(gains.any(-1), ours.unseen.max(), 0))


def _unseen(system: System, periods: Array) -> Array:
    """The standard error, in units a period, that four events too rare to have been drawn add.

    With it, an interval on a count of rare events is about the score interval. Each is as large
    as the rarest demands' excess, and felt for as long as an order takes.
    """
    xp, pmf = array_module(system, periods), _constant(system.demand.pmf)
    rarest = xp.clip(4 / periods - xp.pad(pmf[:0:-1].cumsum()[::-1], (0, 1)), 0, pmf)
    excess = (rarest > 0).argmax().astype(np.float32) - 1 - np.arange(len(pmf), dtype=np.float32)
    variance = (system.lead_time + 1) * (rarest * excess**2).sum() / periods
    return xp.where(pmf.max() < 1, xp.sqrt(variance), 0)


def _constant(x: Array) -> Array:
    return lax.stop_gradient(x) if is_traced(x) else x


def controlled_mean(samples: A, surplus: A) -> tuple[A, A]:
    """Mean and standard error along the last axis, with `surplus` (mean 0) as control variate.

    This is the intercept of a regression, whose standard error allows for the fitted slope. It
    runs on NumPy and on JAX arrays.
    """
    xp = samples.__array_namespace__()
    n = samples.shape[-1]
    # About the first sample, as a plain float32 sum of many large ones loses digits.
    mean, shift = samples[..., 0] + (samples - samples[..., :1]).mean(-1), surplus.mean(-1)
    y, x = samples - mean[..., None], surplus - shift[..., None]
    if n < FEWEST_FOR_REGRESSION:
        return mean, xp.sqrt((y**2).sum(-1) / (n * (n - 1))) if n > 1 else mean * xp.nan
    spread = (x**2).sum(-1)
    spread = xp.where(spread > 1e-9 * (surplus**2).sum(-1), spread, xp.inf)  # constant demand
    slope = (x * y).sum(-1) / spread
    variance = ((y - slope[..., None] * x) ** 2).sum(-1) / (n - 2)
    return mean - slope * shift, xp.sqrt(variance * (1 / n + shift**2 / spread))


@np.errstate(all="ignore")
def summarise(
    system: System, start: State, edges: Array, path: Paths, stable: Array | None, ends: Array
) -> tuple[Evaluation, Replicates]:
    """The segments of `path` are the warm-up, and then two for each batch.

    Unless it is known which agents are `stable`, the paths tell. In a run that `ends`, all are.
    """
    xp = array_module(system, start, edges, path, stable, ends)
    lengths, sums = xp.diff(edges)[1:].astype(np.float32), xp.stack(path.totals)[:, 1:]
    batches = (sums[:, ::2] + sums[:, 1::2]) / (lengths[::2] + lengths[1::2])[None, :, None, None]
    replicates = batches.swapaxes(1, 2).reshape(len(sums), sums.shape[2], -1)
    demand, on_hand, backorders, lost, overshoot, queue_growth, stock_growth = replicates[:7]
    delayed, stockouts, orders = replicates[7:]
    is_known = PROCESS not in system.extras  # the mean of demand
    mean = system.demand.mean if is_known else demand.mean()
    surplus = demand - mean if is_known else 0 * demand

    # Costs are small beside revenue, so they keep their digits; in units of the dearest price,
    # their squares cannot overflow.
    unsold = lost + queue_growth
    unit = xp.maximum(
        system.price + system.holding + system.backorder_cost + system.order_cost, 1e-30
    )
    cost = cost_of(system, unsold, on_hand, backorders, orders)
    samples = xp.stack(
        [cost / unit, unsold, on_hand, backorders, lost, overshoot, delayed, stockouts]
    )
    means, errors = controlled_mean(samples, surplus[None])
    if not is_known:
        noisy = controlled_mean((cost - system.price * (demand - mean)) / unit, surplus)[1]
        errors = xp.concatenate([xp.maximum(noisy[None], errors[:1]), errors[1:]])

    unseen = _unseen(system, lengths.sum() * path.bits.shape[-1])
    weight = (
        1 - (xp.where(system.patience < 1, 0, system.price) + system.order_cost) / unit
    )  # at 1, nobody is lost
    errors = xp.hypot(errors, unseen * xp.append(weight, np.ones(7, np.float32))[:, None])
    # A run may end in another phase of a cycle than it began in, on every path alike. That shows
    # as growth beyond noise; or not at all, if clumps of stock circle a shelf that is always bare.
    growth = xp.stack([stock_growth, queue_growth])
    cycle = xp.where(_beyond_doubt(growth) | _beyond_doubt(-growth), abs(growth.mean(-1)), 0).sum(0)
    is_bare = (on_hand.max(-1) == 0) & (system.demand.pmf.max() < 1)
    cycle += xp.where(is_bare, (mean - means[1]) * system.lead_time / 2 / lengths.sum(), 0)
    errors = _constant(xp.concatenate([xp.hypot(errors[:2], cycle[None]), errors[2:]]))

    rise = _rise(sums[1:3], lengths)
    if stable is None:
        stock = xp.float32(start.on_hand) + path.totals.stock_growth.cumsum(0)
        queue = xp.float32(start.backorders) + path.totals.queue_growth.cumsum(0)
        stock_runs_away = _runs_away(stock, edges, stock_growth, means[2], rise[0])
        queue_runs_away = _runs_away(queue, edges, queue_growth, means[3], rise[1])
        runs_away = stock_runs_away | (queue_runs_away & (system.patience == 1))
        stable = ~runs_away | (path.bits < 0).any(-1)  # after a bad order, growth means nothing
    stable = stable | ends
    in_range = (path.bits & ~MAX_UNITS == 0).all(-1) & system._fields_are_valid()
    usable, drifts = stable & in_range, _drifts(rise, means[2:4])
    means, errors = xp.where(usable[None, None], xp.stack([means, errors]), np.nan)

    customers = xp.maximum(mean, 1e-30)
    names = "on_hand", "backorders", "lost", "overshoot"
    evaluation = Evaluation(
        profit=system.price * mean - unit * means[0],
        stderr=unit * errors[0],
        cost=unit * means[0],
        fill_rate=xp.clip(1 - means[1] / customers, 0, 1),
        immediate_fill_rate=xp.clip(1 - means[6] / customers, 0, 1),
        cycle_service=xp.clip(1 - means[7], 0, 1),
        **dict(zip(names, xp.maximum(means[2:6], 0), strict=True)),
        stderrs=dict(
            zip(names, errors[2:6], strict=True),
            fill_rate=errors[1] / customers,
            immediate_fill_rate=errors[6] / customers,
            cycle_service=errors[7],
        ),
        stable=stable,
        settled=usable & ~drifts,
        in_range=in_range,
    )
    unseen = xp.full(usable.shape, unit * weight * unseen)
    return evaluation, Replicates(xp.where(usable[:, None], cost, np.nan), surplus, unseen)


@jax.jit
def is_stable(system: System, agents: Grid[Agent]) -> Array | None:
    """Whether each agent's stock and queue stay bounded, where its supply limits tell."""
    limits = agents.member(agents.varied).supply_limits(system.lead_time)
    if limits is None:
        return None
    if system.extras & {LOTS, PROCESS, RANDOM_LEAD}:  # then only a rule with no limits is sure
        return (
            jnp.ones(agents.count, bool)
            if not is_traced(limits) and limits == (0, np.inf)
            else None
        )
    least, most = (jnp.float32(x) for x in limits)
    # Supply equal to demand is a random walk, unless demand never varies.
    mean = system.demand.mean
    margin = jnp.where(system.demand.pmf.max() < 1, 2e-6 * mean, -2e-6 * mean)
    stable = (least <= mean - margin) & ((system.patience < 1) | (most >= mean + margin))
    return jnp.broadcast_to(stable, (agents.count,))


def _beyond_doubt(samples: Array) -> Array:
    """Whether the mean along the last axis is positive, by a t-test at about 1 in 100,000."""
    n = samples.shape[-1]
    if n == 1:
        return samples[..., 0] > np.inf
    return samples.mean(-1) > (5 + 100 / (n - 1) ** 1.4) * samples.std(-1, ddof=1) / n**0.5


def _runs_away(levels: Array, edges: Array, growth: Array, average: Array, rise: Array) -> Array:
    """Whether a level, given at the end of each segment, is still rising as it has all along.

    Steady growth ends at twice its average and a random walk at 1.5 times; their last slope is
    all, or half, of their mean slope. The first sign needs a long run, the second several seeds.
    The `rise` of its average must bear either out, or the end may just be the top of a cycle.
    """
    middle, times = len(levels) // 2, edges.astype(np.float32)
    last, late = levels[-1].mean(-1), levels[-1] - levels[middle]
    late_share = 1 - times[middle + 1] / times[-1]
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
    is_real = _beyond_doubt(rise) | _beyond_doubt(-rise)
    return (is_real & (abs(rise.mean(-1)) > 1e-3 * average)).any(0)
