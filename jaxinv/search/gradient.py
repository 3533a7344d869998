"""Gradient search for the parameters of a family: descend, round, and settle in the true system."""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxinv.core.checks import MAX_SEEDS, Values, array_module, check_count, is_traced, warn
from jaxinv.core.family import Family
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.relax.paths import Paths
from jaxinv.search.descent import Descent, annealed, check_temperature, descend
from jaxinv.search.grid import MAX_WINDOWS, Window, race, rounds_for, scored, zoom
from jaxinv.search.objective import Objective, family_smoothness
from jaxinv.search.scaling import Scaling
from jaxinv.search.scoring import Scorer, SearchResult
from jaxinv.simulate import evaluate, tuning
from jaxinv.simulate.job import Job
from jaxinv.simulate.outline import Tree
from jaxinv.simulate.statistics import controlled_mean

HORIZON = 96  # periods that a step looks ahead
JUMPY_HORIZONS = 256, 2_048  # the least and the most where a rule jumps: paths fall out of step
FLAT = 0.1  # a settled search has a smaller mean gradient: a loss of about 1% of the cost at most
STILL = 0.3  # and its parameters have a smaller standard deviation, in units of the scaling
NUDGES = np.array([0, 0.25, -0.25, 0.5, -0.5, 1, -1], np.float32)  # added to all, before rounding
UNSETTLED = "gradient search did not settle; try more steps, smaller ones, or the grid search"


def gradient_search(
    key: Array,
    system: Model,
    family: str | type[Policy] = "base-stock",
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 150,
    starts: int = 4,
    temperature: tuple[float, float] = (0.5, 0.1),
    periods: int = 32_000,
    seeds: int = 32,
) -> SearchResult:
    """The best policy of a family, by stochastic gradient descent.

    The gradients are those of the relaxation. Where the model or the policy jumps, as at an order
    cost, a pack or a threshold, they are central differences in the discrete system.

    Each start's end is rounded up or down. The best of these then races its neighbours in the
    discrete system, and the winner is scored on fresh noise. Under `jax.vmap` over systems there
    is no race and no warning: look at `converged`. A family too wide for a grid has one start, and
    its end is improved one parameter at a time. If it has whole arrays, such as a level for each
    period of a season, its end is only shifted as a whole before rounding.

    Args:
        key: fixes the sample paths.
        system: any model.
        family: a class of policies with `search_ranges`, or a name that the model knows.
        optimizer: Adam with a cosine decay by default. It moves parameters that are measured in
            sixths of their ranges.
        steps, starts: of the descent.
        temperature: the first and the last, in standard deviations of demand. For differences,
            it is their reach, in sixths of a range.
        periods, seeds: of the final scoring.

    Returns:
        The policy with its averages, and the `path` of the descent.
    """
    descending, choosing, fresh = jax.random.split(key, 3)
    job, members = Job.of(descending, system), Family.of(family, system, to_descend=True)
    check_count("steps", steps, 1, 10**6)
    check_count("starts", starts, 1, 1024)
    check_count("seeds", seeds, 1, MAX_SEEDS)
    check_temperature(temperature)
    limits = members.grid(np.ones(members.size, np.float32)).supply_limits(job.delay)
    if limits is not None and limits[0] > 0:
        raise ValueError("this family orders even as stock piles up, which defeats gradients")
    if not is_traced(system):
        system.check_searchable()

    scaling, method = Scaling.of(system, members), _method(job, system, members)
    origins = (
        np.zeros((1, members.size), np.float32) if members.is_wide else _starts(members, starts)
    )
    path, ends, settled = _descend(
        job, scaling, origins, temperature, members, method, optimizer, steps
    )
    if is_traced(ends) or (members.is_wide and not members.kind.is_grid):
        result = _best_rounded((choosing, fresh), system, members, ends, settled, periods, seeds)
        scales = system.search_scales()
        if is_traced(ends):  # what the method could not be chosen by
            is_seen = (4 * scales.time_scale < method.periods) | members.is_wide
            is_fit = is_seen & (method.by_differences | ~jnp.asarray(scales.orders_in_lots))
            return result._replace(converged=jnp.asarray(result.converged & is_fit), path=path)
        if not settled[0]:
            warn(UNSETTLED)
        return jax.device_get(result._replace(path=path))._replace(converged=bool(result.converged))

    final = Scorer(system, members, seeds, keeps_all_counts=True)
    scorer = final._replace(seeds=min(max(seeds, 2), 4096))  # a race needs standard errors
    rounds = rounds_for(choosing, scorer, periods)
    finish = _climbed if members.is_wide else _zoomed
    point, inside, start = finish(scorer, np.asarray(ends), rounds)
    result = scored(fresh, final, point, rounds[-1][1], inside)._replace(path=np.asarray(path))
    if settled[start]:
        return result
    warn(UNSETTLED)
    return result._replace(converged=False)


def _zoomed(
    scorer: Scorer, ends: np.ndarray, rounds: list[tuple[Array, int]]
) -> tuple[np.ndarray, bool, int]:
    """The best point near the `ends`; whether it is inside its window; and the start behind it."""
    corners = np.asarray(_corners(ends, scorer.family))
    winner, _ = race(scorer, corners, rounds)
    end = corners[0] if winner is None else winner
    window = Window.between(scorer.family, end, end)
    point, _, inside = zoom(scorer, window, rounds, favourite=end)
    return point, inside, int(np.equal(corners, end).all(1).argmax()) // 2**scorer.family.size


def _climbed(
    scorer: Scorer, ends: np.ndarray, rounds: list[tuple[Array, int]]
) -> tuple[np.ndarray, bool, int]:
    """As `_zoomed`, for more parameters than a window holds: each is moved by a unit on its own.

    All the moves that gain beyond noise are then made together, or the best if that does better.
    """
    family, (key, periods) = scorer.family, rounds[1]
    point, units = np.round(ends[0]).astype(int), np.eye(family.size, dtype=int)

    def gains(points: np.ndarray) -> np.ndarray:
        """Over `point`, less two standard errors."""
        scores = scorer.run(key, np.vstack([point, points]), periods)
        cost, surplus = np.array(scores.replicates, float)
        gain, stderr = controlled_mean(cost[:1] - cost[1:], surplus[1:])
        return np.nan_to_num(gain - 2 * stderr, nan=-np.inf)

    for _ in range(MAX_WINDOWS):
        neighbours = np.maximum(point + np.vstack([units, -units]), family.least)
        if (each := gains(neighbours)).max() <= 0:
            return point, True, 0
        together = point + (neighbours - point)[each > 0].sum(0)
        point = together if gains(together[None])[0] > each.max() else neighbours[each.argmax()]
    return point, False, 0


class _Method(NamedTuple):
    """How a step of the descent finds its gradient, and on how long a run."""

    by_differences: bool
    periods: int
    seeds: int


def _method(job: Job, model: Model, family: Family) -> _Method:
    smoothness, scales = family_smoothness(job, family), model.search_scales()
    if smoothness.jumps or (not is_traced(scales.orders_in_lots) and scales.orders_in_lots):
        slow = 0 if is_traced(scales.time_scale) else int(16 * scales.time_scale)
        return _Method(True, int(np.clip(1 << slow.bit_length(), *JUMPY_HORIZONS)), 32)
    return _Method(smoothness.has_threshold, HORIZON, 64 if family.is_wide else 16)


def _starts(family: Family, count: int) -> np.ndarray:
    """From a low first parameter with high others to the reverse."""
    others = family.size - 1
    return np.linspace([-1.5] + [2.0] * others, [2.0] + [0.0] * others, count, dtype=np.float32)


@partial(tuning.compiled, static=("family", "method", "optimizer", "steps"))
def _descend(
    job: Job,
    scaling: Scaling,
    origins: np.ndarray,
    temperature: tuple[float, float],
    family: Family,
    method: _Method,
    optimizer: optax.GradientTransformation | None,
    steps: int,
) -> tuple[Array, Array, Array]:
    """Descend from each origin, side by side.

    A start ends at the mean of its last fifth of steps. It has settled if there its parameters
    are still, and each slope is flat or points past a lower bound.

    Returns:
        The path, `(steps + 1, starts, parameters)`; where each start ends; and which settled.
    """
    whole_seasons = method.periods + -method.periods % job.model.first.season_length()
    objective = Objective(Paths.of(job), whole_seasons, method.seeds)
    schedule = optax.cosine_decay_schedule(0.15, steps, 0.03)
    optimizer = optimizer or optax.adam(schedule, b1=0.8, b2=0.95)

    def loss(x: Array, states: Tree, count: Array) -> tuple[Array, Tree]:
        warmth = annealed(temperature, count, steps)
        if method.by_differences:
            return objective.by_differences(family.grid, scaling, x, warmth, states, count)
        return objective.relaxed(family.grid(scaling.in_units(x)), warmth, states, count)

    def from_origin(x: Array) -> tuple[Array, Array, Array]:
        states = objective.first_states(2 * family.size if method.by_differences else None)
        start = Descent.begun(scaling.clip(x), optimizer, states)
        counts = jnp.arange(steps, dtype=np.int32)
        end, (_, gradients, path) = descend(loss, optimizer, start, counts, scaling.clip)
        tail = max(steps // 5, 1)
        slope, wobble = gradients[-tail:].mean(0), gradients[-tail:].std(0)
        mean = scaling.in_units(path[-tail:].mean(0))
        is_blocked = (mean < scaling.least + 0.5) & (slope > 0)
        is_flat = is_blocked | (abs(slope) < FLAT + jnp.minimum(3 * wobble / tail**0.5, 3 * FLAT))
        settled = (is_flat & (path[-tail:].std(0) < STILL)).all() & (end.failures == 0)
        return scaling.in_units(jnp.concatenate([start.parameters[None], path])), mean, settled

    return jax.vmap(from_origin, out_axes=(1, 0, 0))(jnp.asarray(origins))


def _corners(ends: Values, family: Family) -> Array:
    """Each end, rounded up and down in each parameter."""
    xp, corners = array_module(ends), np.array(list(itertools.product([0, 1], repeat=family.size)))
    below = xp.floor(ends + 1e-3).astype(np.int32)  # an end at its bound may be a hair below it
    return (below[:, None] + corners.astype(np.int32)[None]).reshape(-1, family.size)


def _best_rounded(
    keys: tuple[Array, Array],
    model: Model,
    family: Family,
    ends: Array,
    settled: Array,
    periods: int,
    seeds: int,
) -> SearchResult:
    """The best of some whole points around the `ends`, with no race."""
    score = partial(evaluate, system=model, periods=periods, seeds=seeds)
    if family.is_wide:
        least = np.array([family.least], np.int32)
        points = jnp.maximum(jnp.int32(jnp.round(ends + NUDGES[:, None])), least)
        profits = jnp.stack([score(keys[0], policy=family.grid(x)).profit for x in points])
    else:
        points = _corners(ends, family)
        profits = score(keys[0], policy=family.grid(points)).profit
    best = jnp.argmax(jnp.nan_to_num(profits, nan=-np.inf))
    evaluation = score(keys[1], policy=family.grid(points[best]))
    converged = settled[best // (len(points) // len(ends))] & evaluation.settled
    converged &= model.search_scales().sees_shortages
    return SearchResult(family.grid(points[best]), evaluation, converged)
