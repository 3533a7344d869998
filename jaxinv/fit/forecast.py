"""Forecasts for all items at once, from every period of their history, each from its past alone.

An item's level is a mix of averages with short and long memories, some with a damped trend. Those
that have lately done well for it weigh more. A few numbers, shared by all items, are fitted.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxinv.core.checks import Number, Values
from jaxinv.search.descent import Descent, descend
from jaxinv.simulate import tuning

MEMORIES = np.array([0.5, 0.8, 0.9, 0.95, 0.98, 0.998], np.float32)[:, None]
TRENDED = slice(1, 4), slice(2, 5)  # a slope is the gap between two neighbouring averages
TREND_DAMPING = 0.9
FREAK = 3.0  # standard deviations
FITTING_STEPS, ITEMS_IN_A_STEP = 50, 128
T = TypeVar("T")


class Model(NamedTuple):
    trust: Values  # in each sign of a season
    favour: Values  # for each average, before an item's own record counts
    by_size: Values  # and how that changes with the level
    heed: Values  # logarithms: of the weight of that record,
    dispersion: Values  # of a new item's variance over that of the next line's law,
    scaling: Values  # of `k` in the variance `mean + k mean^2`,
    doubt: Values  # of what a season adds to that `k`, for each squared logarithm of it,
    shared: Values  # and of the variance that the coming periods have in common

    @classmethod
    def prior(cls, trust: np.ndarray) -> "Model":
        favour = np.array([-2, -1, -0.3, 0, 0, 0, -2, -1.5, -1.5], np.float32)
        return cls(
            trust, favour, 0 * favour, *np.log(np.array([0.7, 1.2, 0.03, 0.03, 0.05], np.float32))
        )


class Record(NamedTuple):
    """`(periods, items)`; the signs run on past the last period, and have a last axis."""

    demand: Values
    weight: Values  # 0 where nothing was seen
    hidden: Values  # the variance that a demand lacks if it is an estimate
    signs: Values


class Outlook(NamedTuple):
    """The coming periods, `(periods, items)`."""

    means: Array
    variances: Array  # each period's own; in all it has `1 + shared` times as much
    shared: Array

    def total_variance(self, counts: Array) -> Array:
        spreads = jnp.where(counts, jnp.sqrt(self.variances), 0)
        return (spreads**2).sum(0) + self.shared * spreads.sum(0) ** 2


class Forecast(NamedTuple):
    """As it stood before each period, and after the last: `(periods + 1, items)`."""

    level: Array
    slope: Array
    dispersion: Array
    seen: Array  # periods so far
    season: Array  # runs on, as the signs do
    given: Array  # likewise: means that replace ours, unless NaN
    scaling: Array
    doubt: Array
    shared: Array

    def outlook(self, t: Number, periods: int) -> Outlook:
        season, given = (lax.dynamic_slice_in_dim(x, t, periods) for x in (self.season, self.given))
        steps = np.cumsum(TREND_DAMPING ** np.arange(1, periods + 1), dtype=np.float32)[:, None]
        own = jnp.maximum(self.level[t][None] + steps * self.slope[t][None], 0) * season
        means = jnp.where(jnp.isnan(given), own, given)
        held, peak = lax.stop_gradient((means, jnp.log(season).clip(0)))
        variances = self.dispersion[t][None] * (held + self.scaling * held**2)
        return Outlook(means, variances + self.doubt * (peak * held) ** 2 + 1e-6, self.shared)


class _Memory(NamedTuple):
    """Fading sums: one row for each average, or each forecaster."""

    sold: Array
    exposure: Array
    age: Array
    losses: Array
    squares: Array  # of the errors, each over its variance
    judged: Array
    seen: Array


def _period(
    model: Model, past: _Memory, now: tuple[Array, ...]
) -> tuple[_Memory, tuple[Array, ...]]:
    demand, weight, hidden, season = now
    levels, ages = (x / (past.exposure + 1e-6) for x in (past.sold, past.age))
    quick, slow = TRENDED
    slopes = (levels[quick] - levels[slow]) / (ages[slow] - ages[quick] + 0.5)
    trended = jnp.clip(levels[quick] + slopes * ages[quick], levels[quick] / 2, levels[quick] * 2)
    levels, slopes = jnp.vstack([levels, trended]), jnp.vstack([0 * levels, slopes])
    size = lax.stop_gradient(jnp.log(levels[3] + 0.5) - 1)
    odds = model.favour[:, None] + model.by_size[:, None] * size[None] / 2
    shares = jax.nn.softmax(odds - jnp.exp(model.heed) * past.losses, 0)
    level, slope = (shares * levels).sum(0), (shares * slopes).sum(0)
    dispersion = (past.squares + 5 * jnp.exp(model.dispersion)) / (past.judged + 5)

    mean, judged = lax.stop_gradient(level * season), weight * (past.seen > 0)
    unit = jnp.maximum(mean, 0.05) + jnp.exp(model.scaling) * mean**2
    misses = (demand[None] - (levels + slopes) * season[None]) ** 2 / (dispersion * unit)[None]
    fading, slowly = 1 - weight[None] * (1 - MEMORIES), 1 - weight * 0.02
    # One freak period is no new level; several are, as they widen the dispersion.
    most = jnp.where(past.seen > 3, mean + FREAK * jnp.sqrt(dispersion * unit) + 1, jnp.inf)
    sold = (weight * jnp.minimum(demand, lax.stop_gradient(most)))[None]
    exposure = (weight * season)[None]
    later = _Memory(
        sold=fading * past.sold + sold,
        exposure=fading * past.exposure + exposure,
        age=fading * (past.age + weight[None] * past.exposure),
        losses=(1 - weight[None] * 0.03) * past.losses
        + lax.stop_gradient(judged[None] * 3 * jnp.log1p(misses / 6)),
        squares=slowly * past.squares
        + judged * jnp.minimum(((demand - mean) ** 2 + hidden) / unit, 30 * dispersion),
        judged=slowly * past.judged + judged,
        seen=past.seen + weight,
    )
    return later, (level, slope, dispersion * (1 + 1 / (past.seen + 1)), past.seen)


@tuning.compiled
def forecast(model: Model, record: Record) -> Forecast:
    periods, count = record.demand.shape
    season = jnp.exp((record.signs * model.trust[None, None]).sum(-1))
    shapes = [(len(MEMORIES), count)] * 3 + [(len(model.favour), count)] + [count] * 3
    start = _Memory(*(jnp.zeros(x, jnp.float32) for x in shapes))
    rows = *(jnp.pad(x, [(0, 1), (0, 0)]) for x in record[:3]), season[: periods + 1]
    level, slope, dispersion, seen = lax.scan(lambda x, y: _period(model, x, y), start, rows)[1]
    given, numbers = jnp.full_like(season, np.nan), map(jnp.exp, model[-3:])
    return Forecast(level, slope, dispersion, seen, season, given, *numbers)


def _misfit(model: Model, record: Record, covered: Array) -> Array:
    """Of the demand that an order covers. An item counts by its noise, as it does in the costs."""
    made, periods = forecast(model, record), len(covered)
    demand, weight, hidden = (jnp.pad(x, [(0, periods), (0, 0)]) for x in record[:3])

    def error(t: Array) -> tuple[Array, ...]:
        outlook = made.outlook(t, periods)
        counts = (
            covered & (lax.dynamic_slice_in_dim(weight, t, periods) > 0) & (made.seen[t] > 1)[None]
        )
        misses = jnp.where(counts, lax.dynamic_slice_in_dim(demand, t, periods) - outlook.means, 0)
        unseen = jnp.where(counts, lax.dynamic_slice_in_dim(hidden, t, periods), 0).sum(0)
        return misses.sum(0), unseen, outlook.total_variance(counts) + 0.05, counts.any(0)

    misses, unseen, variance, counts = jax.vmap(error)(
        jnp.arange(len(record.demand), dtype=jnp.int32)
    )
    squares, spread = misses**2 / lax.stop_gradient(variance), lax.stop_gradient(jnp.sqrt(variance))
    of_mean = 9 * (jnp.sqrt(1 + squares / 9) - 1)  # robust beyond three standard deviations
    of_variance = (
        jnp.log(variance) + lax.stop_gradient(squares.clip(max=25) * variance + unseen) / variance
    )
    # The latest periods are the most like those to come.
    shares = (
        jnp.where(counts, spread, 0)
        * np.linspace(0, 1, len(spread), dtype=np.float32)[:, None] ** 2
    )
    shares *= (
        counts.sum(dtype=np.float32)
        / (shares.sum() + 1e-9)
        / covered.sum(0, dtype=np.float32).mean()
    )
    return (shares * (of_mean + of_variance / 2)).sum()


def descended(
    loss: Callable[[T, Array], Array], start: T, rate: float, steps: int, count: int
) -> T:
    """By Adam. `loss` is of some of `count` items, a different batch in each step."""
    rng, size = np.random.default_rng(0), min(count, ITEMS_IN_A_STEP)
    batches = np.concatenate([rng.permutation(count) for _ in range(steps)])[: steps * size]
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps, 0.05), b1=0.8, b2=0.98)

    flat, rebuilt = ravel_pytree(start)  # one array makes for few kernels
    end, _ = descend(
        lambda x, _, some: (loss(rebuilt(x), some), None),
        optimizer,
        Descent.begun(flat, optimizer),
        jnp.int32(batches.reshape(-1, size)),
    )
    return rebuilt(end.parameters)


@tuning.compiled
def fitted_model(start: Model, prior: Model, record: Record, covered: Values) -> Model:
    """`covered`, `(periods, items)`, marks the coming periods that each item's order is for."""

    def loss(model: Model, some: Array) -> Array:
        strays = [((x - y) ** 2).sum() for x, y in zip(model, prior, strict=True)]
        misfit = _misfit(model, *jax.tree.map(lambda x: x[:, some], (record, covered)))
        return misfit * covered.shape[1] / len(some) + strays[0] + sum(strays) / 2

    return descended(loss, start, 0.15, FITTING_STEPS, covered.shape[1])
