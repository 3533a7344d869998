"""Long-run averages, standard errors and tests for drift, from the sums along sample paths.

The counted periods of each path are cut into batches, and a batch of a path is a *replicate*. With
many paths each is a single batch. With few, this is the method of batch means.

Let Y_i be the average of a count or a figure over replicate i. Let X_i be the average of all that
the model drew from fixed distributions (its demand, usually) less the known mean of that. X has
mean 0 and is correlated with most counts, so it serves as a control variate. We fit

    Y_i = mu + beta X_i + error_i

by least squares, and report the intercept `mu` with its standard error (`controlled_mean`). The
model may add allowances to that error for what the replicates cannot show, such as rare events.

A long-run average need not exist, and the warm-up may be too short. `_trends` looks for signs of
both, by comparing the four quarters of the counted periods.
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
from jaxinv.core.model import Counts, Figures, Model, profit_of_counts
from jaxinv.simulate.paths import Sums
from jaxinv.simulate.period import Faults
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.results import Evaluation

A = TypeVar("A", np.ndarray, Array)
T = TypeVar("T")
SHARES = "fill_rate", "immediate_fill_rate", "cycle_service"  # figures that lie from 0 to 1
# With fewer replicates, the plain mean is used. Fitting the slope multiplies the variance by
# (n - 2) / (n - 3) for normal data, which at 12 is 11%. The cut-off itself is a judgement.
FEWEST_FOR_REGRESSION = 12

# The thresholds of `_trends` are judgements, which trade false alarms against missed trends. No
# study has tuned them.
LARGE_LEVEL = 50  # a count that ends below this is never taken to grow without bound
# A count that grows linearly ends at 2 times its average, and a random walk at 1.5 times. This lies
# halfway between the random walk and a stationary count.
END_OVER_AVERAGE = 1.25
# The final slope of linear growth equals its mean slope, and that of a random walk's mean is half
# of it. This lies a little below the half.
FINAL_OVER_MEAN_SLOPE = 0.4
# A cycle that the two halves of a run cut differently makes them differ by some periods' worth of a
# count. A difference is ignored below this many periods' worth, within these shares of the average.
CYCLE_PERIODS = 40
DRIFT_TOLERANCES = 1e-3, 0.02


class Replicates(NamedTuple):
    """The averages of each replicate, which a paired comparison of policies needs.

    Attributes:
        cost: `(policies, replicates)`. It is minus the profit if the model has no ideal profit.
        control: The control variate, `(policies, replicates)`.
    """

    cost: Array
    control: Array


class Scores(NamedTuple):
    """All that is kept of a simulation, for each policy.

    Attributes:
        averages: The estimates that a user sees.
        replicates: The averages of each replicate, if they were asked for.
        rare_event_error: The part of the profit's standard error that allows for rare events.
        faults: The faults that occurred on any path.
    """

    averages: Evaluation
    replicates: Replicates | None
    rare_event_error: Array
    faults: Faults

    @property
    def first(self) -> Evaluation:
        """The evaluation of the first policy."""
        return jax.tree.map(lambda x: x[0], self.averages)


def controlled_mean(samples: A, control: A) -> tuple[A, A]:
    """Estimate a mean along the last axis, with a control variate whose true mean is 0.

    The estimate is the intercept of the regression of `samples` (y) on `control` (x):

        estimate = mean(y) - slope * mean(x)
        variance = s^2 * (1 / n + mean(x)^2 / sum((x - mean(x))^2))

    where s^2 is the residual variance. With few samples it is the plain mean. The function runs on
    NumPy and on JAX arrays.

    Returns:
        The estimate and its standard error, which is NaN for a single sample.
    """
    xp = samples.__array_namespace__()
    n = samples.shape[-1]
    # Average about the first sample, since a float32 sum of many large numbers loses digits.
    mean = samples[..., 0] + (samples - samples[..., :1]).mean(-1)
    control_mean = control.mean(-1)
    y, x = samples - mean[..., None], control - control_mean[..., None]
    if n == 1:
        return mean, mean * xp.nan
    if n < FEWEST_FOR_REGRESSION:
        return mean, _norm(y) / math.sqrt(n * (n - 1))
    squares = (x**2).sum(-1)
    # A control that is constant up to rounding gets a slope of 0.
    squares = xp.where(squares > 1e-9 * (control**2).sum(-1), squares, xp.inf)
    slope = (x * y).sum(-1) / squares
    residual_std = _norm(y - slope[..., None] * x) / math.sqrt(n - 2)
    return mean - slope * control_mean, residual_std * xp.sqrt(1 / n + control_mean**2 / squares)


def _norm(x: A) -> A:
    """Return the Euclidean norm along the last axis, scaled so that float32 does not overflow."""
    xp = x.__array_namespace__()
    if x.dtype == np.float64:
        return xp.sqrt((x * x).sum(-1))
    unit = abs(x).max(-1, keepdims=True) + 1e-30
    return unit[..., 0] * xp.sqrt(((x / unit) ** 2).sum(-1))


def paired(ours: Scores, theirs: Scores) -> tuple[Array, Array]:
    """Return how much more `ours` earns than `theirs` on the same paths, and the standard error."""
    assert ours.replicates is not None and theirs.replicates is not None
    xp = array_module(ours, theirs)
    gains = xp.subtract(*xp.broadcast_arrays(theirs.replicates.cost, ours.replicates.cost))
    gain, stderr = controlled_mean(gains, xp.broadcast_to(ours.replicates.control, gains.shape))
    # Policies that never differed are taken to be the same in rare events too.
    return gain, xp.hypot(stderr, xp.where(gains.any(-1), ours.rare_event_error.max(), 0))


@np.errstate(all="ignore")
def summarise(
    model: Model, prepared: PreparedModel, agents: Grid[Agent], edges: Array, sums: Sums
) -> Scores:
    """Estimate long-run averages and their standard errors, and flag those that cannot be trusted.

    Args:
        model, prepared, agents: What was simulated.
        edges: The edges of the segments, which are the warm-up and then four for each batch.
        sums: The sums over those segments.

    Returns:
        The scores, with the agents along the first axis. The averages of an agent that is unstable
        or had a fault are NaN.
    """
    xp = array_module(model, prepared, agents, edges, sums)
    real = np.float64 if xp is np else np.float32
    lengths, paths = xp.diff(edges)[1:].astype(real), sums.drawn.shape[-1]
    periods = lengths.sum()

    # Average the counts over each replicate. A search leaves out the counts that none of its
    # figures depends on, so zeros can stand in for them.
    counts = jax.tree.map(partial(_replicate_means, lengths), dict(sums.counts))
    control = _replicate_means(lengths, sums.drawn) - mean_drawn(prepared)
    left_out = {name: x for name, x in prepared.signature.counts.items() if name not in counts}
    zeros = jax.tree.map(lambda x: xp.zeros(control.shape + x.shape, real), left_out)
    figures = _figures(model, counts | zeros)

    # Estimate all means in one regression, and add the model's allowances to the errors.
    samples = counts, figures
    means, errors = controlled_mean(_stack_leaves(samples, 2), control[None])
    count_means, figure_means = _unstack_leaves(means, samples, 2)
    count_errors, figure_errors = _unstack_leaves(_without_gradient(errors), samples, 2)
    rare_event_errors = model.rare_event_errors(periods * paths)
    cycle_errors = {} if left_out else model.cycle_errors(counts, periods)
    count_errors = _with_allowances(count_errors, rare_event_errors, cycle_errors)
    figure_errors = _with_allowances(figure_errors, rare_event_errors, cycle_errors)

    # Decide which agents have averages that mean something.
    grows, drifts = _trends(sums.counts, edges[1].astype(real), lengths)
    grows |= {name: xp.zeros(agents.count, bool) for name in left_out}
    stable = xp.broadcast_to(agents.member(agents.varied).is_stable(model, grows), (agents.count,))
    faults = xp.bitwise_or.reduce(sums.faults.word, axis=-1)
    # After a fault other than overflow (bit 0), growth means nothing: report the fault instead.
    stable = stable | ((faults != 0) & (faults & 1 == 0))
    in_range = (faults == 0) & prepared.is_valid & are_valid(agents)
    usable = stable & in_range

    def nan_unless_usable(x: Array, dtype: type = np.float32) -> Array:
        return xp.where(usable.reshape(-1, *[1] * (x.ndim - 1)), x, np.nan).astype(dtype)

    # The regression may put an estimate slightly outside the values that are possible.
    never_negative = jax.tree.map(lambda x: x.min(1) >= 0, counts)
    count_means = jax.tree.map(
        lambda mean, clips: xp.where(clips, xp.maximum(mean, 0), mean), count_means, never_negative
    )
    figure_means = {
        name: xp.clip(mean, 0, 1) if name in SHARES else mean for name, mean in figure_means.items()
    }
    evaluation = Evaluation.of(
        *jax.tree.map(nan_unless_usable, (count_means, count_errors, figure_means, figure_errors)),
        stable=stable,
        settled=usable & ~drifts,
        in_range=in_range,
    )
    has_cost = model.ideal_profit() is not None
    cost = nan_unless_usable(figures["cost"] if has_cost else -figures["profit"], real)
    allowance = xp.full(usable.shape, rare_event_errors.get("profit", 0), np.float32)
    replicates = Replicates(cost, control)
    return Scores(evaluation, replicates, allowance, sums.faults.replace(word=faults))


def _replicate_means(lengths: Array, sums: Array) -> Array:
    """Turn sums `(segments, policies, paths, ...)` into means `(policies, replicates, ...)`.

    `lengths` are those of the segments after the warm-up. The means have their dtype.
    """
    xp = array_module(lengths, sums)
    _, policies, paths, *shape = sums.shape
    batches = len(sums) // 4
    means = sums[1:].reshape(batches, 4, *sums.shape[1:]).sum(1, dtype=lengths.dtype)
    means /= lengths.reshape(-1, 4).sum(1).reshape(-1, *[1] * (sums.ndim - 1))
    return xp.moveaxis(means, 0, 1).reshape(policies, batches * paths, *shape)


def mean_drawn(prepared: PreparedModel) -> Number:
    """Return the expected total of one period's draws from fixed distributions, over a season."""
    total = 0.0
    for site, argument in zip(prepared.signature.step.sites, prepared.arguments, strict=True):
        if isinstance(argument, Demand):
            pmf = _without_gradient(argument.pmf)
            pmf = pmf if is_traced(pmf) else np.asarray(pmf, np.float64)
            means = (pmf * np.indices(pmf.shape, pmf.dtype)[-1]).sum(-1) / pmf.sum(-1)
            total += means.mean() * math.prod(site.shape)
    return total


def mean_drawn_until(prepared: PreparedModel, periods: np.ndarray) -> np.ndarray:
    """Return the expected total of those draws over the first `periods`, which may cut a season."""
    total = np.zeros(periods.shape)
    for site, demand in zip(prepared.signature.step.sites, prepared.arguments, strict=True):
        if isinstance(demand, Demand):
            pmfs = np.float64(demand.table).reshape(-1, demand.length, demand.table.shape[-1])
            means = (pmfs @ np.arange(pmfs.shape[-1]) / pmfs.sum(-1)).mean(0)
            means = np.roll(means * math.prod(site.shape), -int(prepared.first_period))
            cumulative = np.cumsum([0, *means])
            seasons, rest = np.divmod(periods, demand.length)
            total += seasons * cumulative[-1] + cumulative[rest]
    return total


def _figures(model: Model, counts: Counts) -> dict[str, Array]:
    """Return the profit, the cost and the model's service figures, for each replicate."""
    figures = cast(dict[str, Array], dict(model.service_figures(counts)))
    profit = profit_of_counts(model.prices(), counts, axes=2)
    ideal = model.ideal_profit()
    if ideal is not None:
        # A cost that the model computes itself may be less noisy, so the profit follows from it.
        figures.setdefault("cost", -profit + ideal)
        profit = -figures["cost"] + ideal
    return figures | {"profit": profit}


def counts_needed_for(
    model: Model, prepared: PreparedModel, figures: frozenset[str]
) -> frozenset[str] | None:
    """Return the names of the counts that `figures` depend on, or None if all must be kept.

    Figures are linear in the counts. So a figure depends on a count if it changes when that count
    alone is made nonzero. Row i of a trial input does this for count i, and the last row is all 0.
    """
    if is_traced(model):
        return None
    rng, names = np.random.default_rng(0), list(prepared.signature.counts)

    def trial_count(row: int, like: Array) -> np.ndarray:
        count = np.zeros((len(names) + 1, 1, *like.shape))
        count[row] = 1 + rng.random(like.shape)  # random, so that prices cannot cancel
        return count

    counts = {
        name: jax.tree.map(partial(trial_count, row), prepared.signature.counts[name])
        for row, name in enumerate(names)
    }
    is_needed = np.zeros(len(names), bool)
    for name, figure in _figures(model, counts).items():
        if name in figures or name == "cost":
            is_needed |= np.asarray(figure[:-1] != figure[-1]).reshape(len(names), -1).any(1)
    return frozenset(itertools.compress(names, is_needed)) or None


def _with_allowances(errors: dict[str, Array], *allowances: Figures) -> dict[str, Array]:
    """Add further standard errors to `errors`, by name, as independent errors add."""

    def widened(name: str, error: Array) -> Array:
        for allowance in allowances:
            if name in allowance:
                xp = array_module(error, allowance)
                error = xp.hypot(error, _without_gradient(allowance[name]))
        return error

    return {name: jax.tree.map(partial(widened, name), error) for name, error in errors.items()}


def _without_gradient(x: T) -> T:
    return lax.stop_gradient(x) if is_traced(x) else x


def are_valid(agents: Grid[Agent]) -> Array:
    """Return whether each agent's traced fields are in range. Concrete ones were checked before."""
    if not is_traced(agents):
        return cast(Array, np.True_)
    is_valid = jax.vmap(lambda x: agents.member(x)._fields_are_valid(), axis_size=agents.count)
    return is_valid(agents.varied)


def _stack_leaves(tree: object, shared_axes: int) -> Array:
    """Join leaves of shapes `(*shared, ...)` into one array `(all their numbers, *shared)`."""
    xp, leaves = array_module(tree), jax.tree.leaves(tree)
    flat = [x.reshape(*x.shape[:shared_axes], math.prod(x.shape[shared_axes:])) for x in leaves]
    return xp.concatenate([xp.moveaxis(x, -1, 0) for x in flat])


def _unstack_leaves(array: Array, like: T, shared_axes: int) -> T:
    """Undo `_stack_leaves(like, shared_axes)`, for an array reduced to `(numbers, policies)`."""
    leaves, structure = jax.tree.flatten(like)
    parts, start = [], 0
    for leaf in leaves:
        shape = leaf.shape[shared_axes:]
        stop = start + math.prod(shape)
        parts.append(array[start:stop].T.reshape(array.shape[1], *shape))
        start = stop
    return jax.tree.unflatten(structure, parts)


def is_surely_positive(samples: Array) -> Array:
    """Test whether the mean along the last axis is positive, by a strict one-sided t-test.

    The critical value is a closed form that stands in for a quantile of Student's t. The level of
    the test is 0.003 with two samples, 2e-5 with five, and about 1e-6 from sixteen on. A single
    sample never passes. It is so strict because a grid runs it for every count of every policy, and
    a false alarm can turn a stable policy's averages into NaN.
    """
    n = samples.shape[-1]
    if n == 1:
        return samples[..., 0] > np.inf
    critical_value = 5 + 100 / (n - 1) ** 1.4
    return samples.mean(-1) > critical_value * samples.std(-1, ddof=1) / n**0.5


def _trends(sums: Counts, warmup: Array, lengths: Array) -> tuple[dict[str, Array], Array]:
    """Look for unbounded growth and for drift, in the four quarters of the counted periods.

    A count *drifts* if its mean differs between the two halves, both significantly across paths and
    by more than a tolerance. It *grows without bound* if it has risen to far above its average,
    which shows in a long run, or if it is still rising steadily, which shows across several paths.

    Args:
        sums: The sums of each count, `(segments, policies, paths, ...)`.
        warmup: The length of the first segment.
        lengths: The lengths of the other segments.

    Returns:
        Whether each count grows without bound, and whether any count drifts; each `(policies,)`.
    """
    xp = array_module(sums, lengths)
    quarter_lengths = lengths.reshape(4, -1).sum(1)

    def quarter_means(x: Array) -> Array:
        totals = x[1:].reshape(4, len(x) // 4, *x.shape[1:]).sum(1, dtype=np.float32)
        return totals / xp.float32(quarter_lengths).reshape(4, *[1] * (x.ndim - 1))

    quarters = jax.tree.map(quarter_means, dict(sums))
    by_quarter = xp.moveaxis(_stack_leaves(quarters, 3), 1, 0)  # (4, counts, policies, paths)
    means = by_quarter.mean(-1)
    sign = xp.where(means[3] < 0, np.float32(-1), np.float32(1))  # growth is away from 0
    first, _, third, last = means * sign[None]
    average = abs(means.mean(0))

    change = (by_quarter[2] + by_quarter[3] - by_quarter[0] - by_quarter[1]) / 2
    tolerance = xp.float32(xp.clip(CYCLE_PERIODS / lengths.sum(), *DRIFT_TOLERANCES))
    is_significant = is_surely_positive(change * xp.sign(change.mean(-1))[..., None])
    drifts = (is_significant & (abs(change.mean(-1)) > tolerance * average)).any(0)

    end = last + (last - third) / 2  # extrapolated to the last period
    has_risen = is_surely_positive((by_quarter[3] - by_quarter[0]) * sign[..., None])
    has_risen |= (
        (by_quarter.shape[-1] == 1) & (first < third) & (third < last)
    )  # one path has no test
    ends_far_above = (end > END_OVER_AVERAGE * average + LARGE_LEVEL) & has_risen

    still_rises = is_surely_positive((by_quarter[3] - by_quarter[2]) * sign[..., None])
    last_share = xp.float32(quarter_lengths[3] / (lengths.sum() + warmup))
    rises_steadily = still_rises & (last - third > FINAL_OVER_MEAN_SLOPE * last_share * end)
    rises_steadily &= end > LARGE_LEVEL

    grows = _unstack_leaves(ends_far_above | rises_steadily, quarters, 3)
    by_count = {name: _stack_leaves(x, 1).any(0) for name, x in grows.items() if jax.tree.leaves(x)}
    return by_count, drifts
