"""Gradient search for the best policy of a family.

The search treats the family's integer parameters as real numbers, and runs stochastic gradient
descent from several starts side by side. `objective` supplies the loss and its gradient, `scaling`
the units, and `descent` the loop. `rounding` then turns the ends into the best integer policy near
them. Unlike a grid search, it can handle many parameters, and it runs under `jax.jit`.

The constants here are judgements. The study `gradient` checks them together, by comparing the
search's results with those of the grid search.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxinv.core.checks import MAX_SEEDS, Flag, check_count, is_traced, warn
from jaxinv.core.family import Family
from jaxinv.core.grid import Grid
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.relax.form import smoothness_of
from jaxinv.relax.paths import Paths
from jaxinv.search.descent import Descent, Steps, annealed, check_temperature, descend
from jaxinv.search.objective import Objective
from jaxinv.search.racing import plan_rounds
from jaxinv.search.rounding import finish_by_climbing, finish_by_scoring, finish_by_zooming
from jaxinv.search.scaling import Scaling
from jaxinv.search.scoring import Scorer, SearchResult, final_result
from jaxinv.search.windows import warn_of_edge
from jaxinv.simulate import tuning
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.signature import Tree

# The size of a step's simulation, which trades time against the noise and bias of its gradient.
PERIODS, SEEDS = 96, 16
SEEDS_IF_WIDE = 64  # each of many parameters affects only a part of the cost
# Where a rule jumps, the order cycles of neighbouring policies fall out of step. Differences then
# need more paths, and stretches of at least `TIME_SCALES_IF_JUMPS`, within these bounds.
PERIODS_IF_JUMPS, SEEDS_IF_JUMPS, TIME_SCALES_IF_JUMPS = (256, 2_048), 32, 16

# A start has settled if, over its last steps and in scaled units, each parameter has
FLAT_SLOPE = 0.1  # a smaller mean gradient, which means a loss of about 1% of the cost at most,
MAX_WANDER = 0.3  # and a smaller standard deviation.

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
    """Finds the best policy of a family, by stochastic gradient descent on its parameters.

    The gradients are the pathwise derivatives of the relaxation (see `relaxed_profit`). If the
    model or the policy has a discontinuity, such as an order cost, a pack size or a threshold, they
    are central differences in the discrete system instead.

    The end of each start is rounded down and up. The best of these integer points is raced against
    its neighbours in the discrete system, and the winner is scored on fresh random numbers. Three
    cases end differently:

    - A family with more than five parameters has one start, and its rounded end is improved one
      parameter at a time.
    - A family whose parameters are whole arrays, such as a level for each period of a season, has
      one start, and its end is only shifted as a whole before it is rounded.
    - Under `jax.jit` or `jax.vmap`, the best rounding is returned without a race. There are no
      warnings, so look at `converged`.

    Args:
        key: A JAX random key, which fixes the sample paths.
        system: A `System`, or any other `Model`.
        family: A subclass of `Policy` that has `search_ranges`, or a name that the model knows.
        optimizer: Any optax optimizer; by default, Adam with a cosine decay. It sees scaled
            parameters, whose unit is a sixth of their search range.
        steps: The number of steps of the descent.
        starts: The number of starting points, which descend side by side.
        temperature: The first and the last width over which the policy's `kinks` are smoothed, in
            standard deviations of demand. With central differences, it is the distance to each
            side, in scaled units.
        periods: The length of each sample path in the last race and in the final scoring.
        seeds: The number of those sample paths.

    Returns:
        A `SearchResult`. Its `path` holds the parameters during the descent, with shape
        `(steps + 1, starts, parameters)`.

    Raises:
        ValueError: If an argument is invalid, if the model has no best policy, or if the family
            goes on ordering however much stock there is, as `"constant"` does.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> best = ji.gradient_search(jax.random.key(0), system, "base-stock")
        >>> best.policy, best.path.shape
        (BaseStock(s=29), (151, 4, 1))
    """
    descent_key, choosing_key, scoring_key = jax.random.split(key, 3)
    prepared = PreparedModel.of(descent_key, system)
    members = Family.of(family, system, to_descend=True)
    check_count("steps", steps, 1, 10**6)
    check_count("starts", starts, 1, 1024)
    check_count("seeds", seeds, 1, MAX_SEEDS)
    check_temperature(temperature)
    supply_limits = _any_member(members).supply_limits(prepared.delay)
    if supply_limits is not None and supply_limits[0] > 0:
        raise ValueError("this family orders even as stock piles up, which defeats gradients")
    if not is_traced(system):
        system.check_searchable()

    scaling, estimator = Scaling.of(system, members), _choose_estimator(prepared, system, members)
    origins = _starting_points(members, starts)
    path, ends, settled = _descend(
        prepared, scaling, origins, temperature, members, estimator, optimizer, steps
    )

    if is_traced(ends) or (members.is_wide and not members.kind.is_grid):
        result = finish_by_scoring(
            choosing_key, scoring_key, system, members, ends, settled, periods, seeds
        )
        if is_traced(ends):
            is_suitable = _estimator_suits(estimator, system, members)
            return result._replace(converged=jnp.asarray(result.converged & is_suitable), path=path)
        if not settled[0]:
            warn(UNSETTLED)
        return jax.device_get(result._replace(path=path))._replace(converged=bool(result.converged))

    scorer = Scorer(system, members, seeds, keeps_all_counts=True)
    racer = scorer._replace(seeds=min(max(seeds, 2), 4096))  # a race needs standard errors
    rounds = plan_rounds(choosing_key, racer, periods)
    finish = finish_by_climbing if members.is_wide else finish_by_zooming
    point, is_optimum, start = finish(racer, np.asarray(ends), rounds)
    result = final_result(scoring_key, scorer, point, rounds[-1].periods)
    if not is_optimum:
        warn_of_edge()
    if not settled[start]:
        warn(UNSETTLED)
    converged = bool(result.converged and is_optimum and settled[start])
    return result._replace(converged=converged, path=np.asarray(path))


def _any_member(family: Family) -> Policy:
    """Returns a member with real parameters, for questions that do not depend on their values."""
    return family.grid(np.ones(family.size, np.float32))


class _Estimator(NamedTuple):
    """How each step estimates its gradient, and on how many periods and sample paths."""

    by_differences: bool
    periods: int
    seeds: int


def _choose_estimator(prepared: PreparedModel, model: Model, family: Family) -> _Estimator:
    """Chooses differences if there is a jump or a threshold, and else the pathwise derivative."""
    smoothness = smoothness_of(prepared, Grid.whole(_any_member(family)))
    scales = model.search_scales()
    if smoothness.jumps or (not is_traced(scales.orders_in_lots) and scales.orders_in_lots):
        wanted = (
            0 if is_traced(scales.time_scale) else int(TIME_SCALES_IF_JUMPS * scales.time_scale)
        )
        power_of_two = 1 << wanted.bit_length()  # few lengths, so that models share compiled code
        return _Estimator(True, int(np.clip(power_of_two, *PERIODS_IF_JUMPS)), SEEDS_IF_JUMPS)
    return _Estimator(smoothness.has_threshold, PERIODS, SEEDS_IF_WIDE if family.is_wide else SEEDS)


def _estimator_suits(estimator: _Estimator, model: Model, family: Family) -> Flag:
    """Checks an estimator that was chosen for a traced model, whose numbers were not yet known."""
    scales = model.search_scales()
    is_long_enough = (4 * scales.time_scale < estimator.periods) | family.is_wide
    return is_long_enough & (estimator.by_differences | ~jnp.asarray(scales.orders_in_lots))


def _starting_points(family: Family, starts: int) -> np.ndarray:
    """Returns the scaled starting points, of shape `(starts, parameters)`.

    They lie on a line, from a low first parameter with high others to a high first parameter with
    the others at their first guess. A wide family has one start, at its first guess.
    """
    if family.is_wide:
        return np.zeros((1, family.size), np.float32)
    others = family.size - 1
    return np.linspace([-1.5] + [2.0] * others, [2.0] + [0.0] * others, starts, dtype=np.float32)


@partial(tuning.compiled, static=("family", "estimator", "optimizer", "steps"))
def _descend(
    prepared: PreparedModel,
    scaling: Scaling,
    origins: np.ndarray,
    temperatures: tuple[float, float],
    family: Family,
    estimator: _Estimator,
    optimizer: optax.GradientTransformation | None,
    steps: int,
) -> tuple[Array, Array, Array]:
    """Descends from all the scaled `origins` side by side, on common random numbers.

    Returns:
        The parameters at every step, of shape `(steps + 1, starts, parameters)`; the end of each
        start, `(starts, parameters)`; and whether each start has settled, `(starts,)`.
    """
    whole_seasons = estimator.periods + -estimator.periods % prepared.model.first.season_length()
    objective = Objective(Paths.of(prepared), whole_seasons, estimator.seeds)
    if optimizer is None:
        # Adam's memory is shorter than usual, as there are few steps and the loss changes in them.
        learning_rate = optax.cosine_decay_schedule(0.15, steps, alpha=0.03)
        optimizer = optax.adam(learning_rate, b1=0.8, b2=0.95)

    def loss(x: Array, states: Tree, step: Array) -> tuple[Array, Tree]:
        temperature = annealed(temperatures, step, steps)
        if estimator.by_differences:
            return objective.difference_loss(family.grid, scaling, x, temperature, states, step)
        return objective.pathwise_loss(family.grid(scaling.in_units(x)), temperature, states, step)

    def descend_from(origin: Array) -> tuple[Array, Array, Array]:
        if estimator.by_differences:
            states = objective.discrete_states(family.size)
        else:
            states = objective.relaxed_states()
        first = Descent.start(scaling.clip(origin), optimizer, states)
        numbers = jnp.arange(steps, dtype=np.int32)
        last, history = descend(loss, optimizer, first, numbers, scaling.clip)
        end, has_settled = _average_of_tail(history, scaling)
        path = jnp.concatenate([first.parameters[None], history.parameters])
        return scaling.in_units(path), end, has_settled & (last.failures == 0)

    return jax.vmap(descend_from, out_axes=(1, 0, 0))(jnp.asarray(origins))


def _average_of_tail(history: Steps, scaling: Scaling) -> tuple[Array, Array]:
    """Averages the last fifth of the iterates (Polyak-Ruppert averaging), and tests convergence.

    Returns:
        The average in units of stock, and whether the descent has settled. It has if each parameter
        has stopped moving, and its mean gradient is flat or pushes it against its lower bound.
    """
    tail = max(len(history.losses) // 5, 1)
    iterates, gradients = history.parameters[-tail:], history.gradients[-tail:]
    end = scaling.in_units(iterates.mean(0))
    slope = gradients.mean(0)
    allowance_for_noise = jnp.minimum(3 * gradients.std(0) / tail**0.5, 3 * FLAT_SLOPE)
    is_flat = abs(slope) < FLAT_SLOPE + allowance_for_noise
    is_at_bound = (end < scaling.least + 0.5) & (slope > 0)
    return end, ((is_at_bound | is_flat) & (iterates.std(0) < MAX_WANDER)).all()
