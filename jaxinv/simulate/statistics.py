"""From sums along sample paths to long-run averages, with standard errors and signs of drift.

The counted periods of each path fall into batches, and each batch into four quarters. A batch of a
path is a replicate. Sums that are known stay in NumPy, which has nothing to compile.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax

from jaxinv.core.agent import Agent
from jaxinv.core.checks import Number, array_module, is_traced
from jaxinv.core.demand import Demand
from jaxinv.core.grid import Grid
from jaxinv.core.model import Counts, Figures, Model, priced
from jaxinv.simulate.job import Job
from jaxinv.simulate.paths import Sums
from jaxinv.simulate.period import Faults
from jaxinv.simulate.results import Evaluation

A = TypeVar("A", np.ndarray, Array)
T = TypeVar("T")
FEWEST_FOR_REGRESSION = 12
SHARES = "fill_rate", "immediate_fill_rate", "cycle_service"
LARGE_LEVEL = 50  # a count that ends below this is not taken to grow without bound


class Replicates(NamedTuple):
    """Averages over independent stretches of path, to compare policies on common noise."""

    cost: Array  # `(policies, replicates)`; minus the profit, if there is no ideal profit
    surplus: Array  # `(policies, replicates)`: what was drawn, less its mean


class Scores(NamedTuple):
    """All that is kept of a simulation."""

    averages: Evaluation
    replicates: Replicates | None
    unseen: Array  # the part of the profit's standard error that is for rare events
    faults: Faults  # of each policy, on all paths

    @property
    def first(self) -> Evaluation:
        return jax.tree.map(lambda x: x[0], self.averages)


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
        return mean, _length(y) / math.sqrt(n * (n - 1)) if n > 1 else mean * xp.nan
    squares = (x**2).sum(-1)
    squares = xp.where(squares > 1e-9 * (surplus**2).sum(-1), squares, xp.inf)  # constant draws
    slope = (x * y).sum(-1) / squares
    residual = _length(y - slope[..., None] * x) / math.sqrt(n - 2)
    return mean - slope * shift, residual * xp.sqrt(1 / n + shift**2 / squares)


def _length(x: A) -> A:
    """The Euclidean norm along the last axis. The square of a profit may pass float32's range."""
    xp = x.__array_namespace__()
    if x.dtype == np.float64:
        return xp.sqrt((x * x).sum(-1))
    unit = abs(x).max(-1, keepdims=True) + 1e-30
    return unit[..., 0] * xp.sqrt(((x / unit) ** 2).sum(-1))


def paired(ours: Scores, theirs: Scores) -> tuple[Array, Array]:
    """How much more ours earns, and the standard error."""
    assert ours.replicates is not None and theirs.replicates is not None
    xp = array_module(ours, theirs)
    gains = xp.subtract(*xp.broadcast_arrays(theirs.replicates.cost, ours.replicates.cost))
    gain, stderr = controlled_mean(gains, xp.broadcast_to(ours.replicates.surplus, gains.shape))
    return gain, xp.hypot(stderr, xp.where(gains.any(-1), ours.unseen.max(), 0))


@np.errstate(all="ignore")
def summarise(model: Model, job: Job, agents: Grid[Agent], edges: Array, sums: Sums) -> Scores:
    """From a run's sums to long-run averages, their standard errors, and signs of drift.

    The segments of `sums` are the warm-up, and then four for each batch.
    """
    xp = array_module(model, job, agents, edges, sums)
    real = np.float64 if xp is np else np.float32
    lengths, paths = xp.diff(edges)[1:].astype(real), sums.drawn.shape[-1]
    periods = lengths.sum()

    def by_replicate(x: Array) -> Array:
        """`(policies, replicates, ...)`"""
        batches = x[1:].reshape(len(x) // 4, 4, *x.shape[1:]).sum(1, dtype=real)
        batches /= lengths.reshape(-1, 4).sum(1).reshape(-1, *[1] * (x.ndim - 1))
        return xp.moveaxis(batches, 0, 1).reshape(x.shape[1], len(batches) * paths, *x.shape[3:])

    # Counts that a search left out are those that none of its figures depends on.
    counts = jax.tree.map(by_replicate, dict(sums.counts))
    surplus = by_replicate(sums.drawn) - mean_drawn(job)
    left_out = {k: v for k, v in job.outline.counts.items() if k not in counts}
    zeros = jax.tree.map(lambda x: xp.zeros(surplus.shape + x.shape, real), left_out)
    figures = _figures(model, counts | zeros)

    like = counts, figures
    means, errors = controlled_mean(_stacked(like, 2), surplus[None])
    averages, found = _unstacked(means, like, 2)
    count_errors, figure_errors = _unstacked(_constant(errors), like, 2)
    rare = model.rare_event_errors(periods * paths)
    cycle = {} if left_out else model.cycle_errors(counts, periods)
    count_errors, figure_errors = (
        {name: jax.tree.map(partial(_widened, name, rare, cycle), x) for name, x in errors.items()}
        for errors in (count_errors, figure_errors)
    )

    grows, drifts = _trends(sums.counts, edges[1].astype(real), lengths)
    grows |= {name: xp.zeros(agents.count, bool) for name in left_out}
    stable = xp.broadcast_to(agents.member(agents.varied).is_stable(model, grows), (agents.count,))
    faults = xp.bitwise_or.reduce(sums.faults.word, axis=-1)
    is_mistaken = (faults != 0) & (faults & 1 == 0)  # after a bad order, growth means nothing
    stable = stable | is_mistaken
    in_range = (faults == 0) & job.is_valid & are_valid(agents)
    usable = stable & in_range

    def if_usable(x: Array, dtype: type = np.float32) -> Array:
        return xp.where(usable.reshape(-1, *[1] * (x.ndim - 1)), x, np.nan).astype(dtype)

    # A regression may lead a hair past what is possible.
    never_negative = jax.tree.map(lambda x: x.min(1) >= 0, counts)
    averages = jax.tree.map(lambda x, y: xp.where(y, xp.maximum(x, 0), x), averages, never_negative)
    found = {k: xp.clip(x, 0, 1) if k in SHARES else x for k, x in found.items()}
    evaluation = Evaluation.of(
        *jax.tree.map(if_usable, (averages, count_errors, found, figure_errors)),
        stable=stable,
        settled=usable & ~drifts,
        in_range=in_range,
    )
    is_ideal_known = model.ideal_profit() is not None
    cost = if_usable(figures["cost"] if is_ideal_known else -figures["profit"], real)
    unseen = xp.full(usable.shape, rare.get("profit", 0), np.float32)
    return Scores(evaluation, Replicates(cost, surplus), unseen, sums.faults.replace(word=faults))


def mean_drawn(job: Job) -> Number:
    """The mean, in a period, of the total of all draws from fixed distributions."""
    total = 0.0
    for site, argument in zip(job.outline.step.sites, job.arguments, strict=True):
        if isinstance(argument, Demand):
            pmf = _constant(argument.pmf)
            pmf = pmf if is_traced(pmf) else np.asarray(pmf, np.float64)
            means = (pmf * np.indices(pmf.shape, pmf.dtype)[-1]).sum(-1) / pmf.sum(-1)
            total += means.mean() * math.prod(site.shape)
    return total


def drawn_within(job: Job, periods: np.ndarray) -> np.ndarray:
    """The mean total of those draws over the first so many `periods`, which may cut a season."""
    total = np.zeros(periods.shape)
    for site, demand in zip(job.outline.step.sites, job.arguments, strict=True):
        if isinstance(demand, Demand):
            pmfs = np.float64(demand.table).reshape(-1, demand.length, demand.table.shape[-1])
            means = (pmfs @ np.arange(pmfs.shape[-1]) / pmfs.sum(-1)).mean(0) * math.prod(
                site.shape
            )
            sums = np.cumsum([0, *np.roll(means, -int(job.first_period))])
            total += periods // demand.length * sums[-1] + sums[periods % demand.length]
    return total


def _figures(model: Model, counts: Counts) -> dict[str, Array]:
    """Profit, and whatever else the model makes of the counts, for each replicate."""
    figures = cast(dict[str, Array], dict(model.service_figures(counts)))
    profit = priced(model.prices(), counts, axes=2)
    if (ideal := model.ideal_profit()) is not None:
        profit = -figures.setdefault("cost", -profit + ideal) + ideal
    return figures | {"profit": profit}


def counts_behind(model: Model, job: Job, figures: frozenset[str]) -> frozenset[str] | None:
    """The counts that those figures depend on; None for all.

    Figures are linear in the counts, so they depend on one if they move when it alone is not 0.
    """
    if is_traced(model):
        return None
    rng, names = np.random.default_rng(0), list(job.outline.counts)

    def alone_in_its_row(name: str, like: Array) -> np.ndarray:
        count = np.zeros((len(names) + 1, 1, *like.shape))  # the last row is all 0
        count[names.index(name)] = 1 + rng.random(like.shape)  # so that prices cannot cancel
        return count

    counts = {x: jax.tree.map(partial(alone_in_its_row, x), job.outline.counts[x]) for x in names}
    found = [x for name, x in _figures(model, counts).items() if name in figures | {"cost"}]
    moves = np.any([(x[:-1] != x[-1]).reshape(len(names), -1).any(1) for x in found], 0)
    return frozenset(itertools.compress(names, moves)) or None


def _widened(name: str, rare: Figures, cycle: Figures, error: Array) -> Array:
    for allowance in rare, cycle:
        if name in allowance:
            error = array_module(error, allowance).hypot(error, _constant(allowance[name]))
    return error


def _constant(x: T) -> T:
    return lax.stop_gradient(x) if is_traced(x) else x


def are_valid(agents: Grid[Agent]) -> Array:
    """Known fields were checked when the policy was built."""
    if not is_traced(agents):
        return cast(Array, np.True_)
    is_valid = jax.vmap(lambda x: agents.member(x)._fields_are_valid(), axis_size=agents.count)
    return is_valid(agents.varied)


def _stacked(tree: object, axes: int) -> Array:
    """Leaves that share so many leading `axes`, with all their numbers along a new first one."""
    xp, leaves = array_module(tree), jax.tree.leaves(tree)
    flat = [x.reshape(*x.shape[:axes], math.prod(x.shape[axes:])) for x in leaves]
    return xp.concatenate([xp.moveaxis(x, -1, 0) for x in flat])


def _unstacked(array: Array, like: T, axes: int) -> T:
    """Back from `_stacked`, once only the axis of the policies is left."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([0, *(math.prod(x.shape[axes:]) for x in leaves)])
    parts = [
        array[a:b].T.reshape(-1 if b > a else array.shape[1], *x.shape[axes:])
        for a, b, x in zip(ends, ends[1:], leaves, strict=False)
    ]
    return jax.tree.unflatten(structure, parts)


def is_surely_positive(samples: Array) -> Array:
    """Whether the mean along the last axis is positive, by a t-test at about 1 in 100,000."""
    n = samples.shape[-1]
    if n == 1:
        return samples[..., 0] > np.inf
    return samples.mean(-1) > (5 + 100 / (n - 1) ** 1.4) * samples.std(-1, ddof=1) / n**0.5


def _trends(sums: Counts, warmup: Array, lengths: Array) -> tuple[dict[str, Array], Array]:
    """For each policy: whether each count grows without bound, and whether any still drifts.

    Both are judged by how a count's mean changes over the four quarters of the counted periods.
    """
    xp = array_module(sums, lengths)
    spans = lengths.reshape(4, -1).sum(1)

    def by_quarter(x: Array) -> Array:
        quarters = x[1:].reshape(4, len(x) // 4, *x.shape[1:]).sum(1, dtype=np.float32)
        return quarters / xp.float32(spans).reshape(4, *[1] * (x.ndim - 1))

    quarters = jax.tree.map(by_quarter, dict(sums))
    levels = xp.moveaxis(_stacked(quarters, 3), 1, 0)  # (4, counts, policies, paths)
    means = levels.mean(-1)
    sign = xp.where(means[3] < 0, np.float32(-1), np.float32(1))
    first, _, third, last = means * sign[None]
    average, rise = abs(means.mean(0)), (levels[2] + levels[3] - levels[0] - levels[1]) / 2

    # A cycle that the two halves cut differently makes them differ by some periods' worth.
    slack = xp.float32(xp.clip(40 / lengths.sum(), 1e-3, 0.02))
    is_real = is_surely_positive(rise * xp.sign(rise.mean(-1))[..., None])
    drifts = (is_real & (abs(rise.mean(-1)) > slack * average)).any(0)

    # Steady growth ends at twice its average and a random walk at 1.5 times; their last slope is
    # all, or half, of their mean slope. The first sign needs a long run, the second several seeds.
    end = last + (last - third) / 2
    has_risen = is_surely_positive((levels[3] - levels[0]) * sign[..., None])
    has_risen |= (levels.shape[-1] == 1) & (first < third) & (third < last)
    far_above = (end > 1.25 * average + LARGE_LEVEL) & has_risen
    still_rises = is_surely_positive((levels[3] - levels[2]) * sign[..., None])
    late_share = xp.float32(spans[3] / (lengths.sum() + warmup))
    steady = still_rises & (last - third > 0.4 * late_share * end) & (end > LARGE_LEVEL)
    grows = _unstacked(far_above | steady, quarters, 3)
    return {name: _stacked(x, 1).any(0) for name, x in grows.items() if jax.tree.leaves(x)}, drifts
