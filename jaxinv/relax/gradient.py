"""Gradient search for the parameters of a family: descend, round, and settle in the true system."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxinv.core.checks import MAX_SEEDS, check_count, is_eager, is_traced, warn
from jaxinv.core.family import Family
from jaxinv.core.grid import Grid, roles_of
from jaxinv.core.policy import Policy
from jaxinv.models.backorder import BaseStock, System
from jaxinv.models.backorder.rules import family_of
from jaxinv.models.backorder.system import (
    LOTS,
    ORDER_COST,
    PROCESS,
    RANDOM_LEAD,
    SEASON,
    check_is_a_system,
    check_suits,
)
from jaxinv.relax.descent import (
    HORIZON,
    Chart,
    Objective,
    annealed,
    check_temperature,
    usual_optimizer,
)
from jaxinv.relax.differences import has_gradients, probes, slopes
from jaxinv.relax.relaxation import demand_scale, relaxed_sampler, warn_of_jumps
from jaxinv.relax.seasonal import seasonal_search
from jaxinv.search.grid import Window, race, rounds_for, scored, zoom
from jaxinv.search.scoring import (
    Scorer,
    SearchResult,
    Trial,
    alone,
)
from jaxinv.simulate import evaluate, tuning

FLAT = 0.1  # a settled search has a smaller mean gradient: a loss of about 1% of the cost at most


def _starts(chart: Chart, count: int) -> Array:
    """From a low first parameter with high others to the reverse."""
    others = len(chart.unit) - 1
    spread = np.linspace([-1.5] + [2.0] * others, [2.0] + [0.0] * others, count, dtype=np.float32)
    return jax.vmap(chart.clip)(jnp.asarray(spread))


@jax.jit
def _outcome(chart: Chart, path: Array, gradients: Array) -> tuple[Array, Array, Array]:
    """The path in units; the rounded ends, `(starts, corners, parameters)`; and which settled."""
    tail = max(len(gradients) // 5, 1)
    slope, wobble = gradients[-tail:].mean(0), gradients[-tail:].std(0)
    ends = chart.in_units(path[-tail:].mean(0))
    blocked = (ends < chart.least[None] + 0.5) & (slope > 0)
    flat = blocked | (abs(slope) < FLAT + jnp.minimum(3 * wobble / tail**0.5, 3 * FLAT))
    settled = (flat & (path[-tail:].std(0) < 0.3)).all(-1)
    corners = np.array(list(itertools.product([0, 1], repeat=len(chart.unit))), np.int32)
    below = jnp.maximum(jnp.floor(ends), chart.least[None]).astype(jnp.int32)
    return chart.in_units(path), below[:, None] + corners[None], settled


@partial(tuning.compiled, static=("family", "optimizer", "steps", "starts"))
def _descend(
    key: Array,
    system: System,
    temperature: tuple[float, float],
    family: Family,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    starts: int,
) -> tuple[Array, Array, Array]:
    chart, season = Chart.of(system, family), system.demand.length
    source = relaxed_sampler(key, system)
    build, periods = partial(chart.policy, family), HORIZON + -HORIZON % season
    objective = Objective(source, system, build, chart.clip, periods, 16)
    descend = partial(objective.descend, optimizer=optimizer, steps=steps, temperature=temperature)
    path, gradients, failures = jax.vmap(descend, out_axes=(1, 1, 0))(_starts(chart, starts))
    path, ends, settled = _outcome(chart, path, gradients)
    return path, ends, settled & (failures == 0)


def _descend_by_differences(
    key: Array,
    system: System,
    family: Family,
    temperature: tuple[float, float],
    optimizer: optax.GradientTransformation | None,
    steps: int,
    starts: int,
) -> tuple[Array, Array, Array]:
    """As `_descend`, in the discrete system."""
    system, optimizer = system.single(), optimizer or usual_optimizer(steps)
    scorer = Scorer(system, family, keeps_all_counts=True)  # any of them may grow without bound
    chart, periods = Chart.of(system, family), max(256, int(16 * system.time_scale))
    unit = system.holding * (demand_scale(system) + system.economic_order)

    @jax.jit
    def around(x: Array, count: int) -> tuple[Array, Array]:
        reach = annealed(temperature, jnp.int32(count), steps)
        return jax.random.fold_in(key, count), jax.vmap(partial(probes, chart, reach=reach))(x)

    @jax.jit
    @jax.vmap
    def step(
        x: Array, state: optax.OptState, points: Array, costs: Array
    ) -> tuple[Array, optax.OptState, Array]:
        gradient = slopes(chart, points, costs) / unit
        with jax.numpy_dtype_promotion("standard"):
            updates, state = optimizer.update(gradient, state, x)
        return chart.clip(x + updates), state, gradient

    path = [_starts(chart, starts)]
    gradients: list[Array] = []
    state = jax.vmap(optimizer.init)(path[0])
    for count in range(steps):
        own, points = around(path[-1], count)
        found = Trial(scorer, own, np.concatenate(np.asarray(points)), periods).run().averages
        costs = -found.profit if system.overrides else found.cost
        x, state, gradient = step(path[-1], state, points, costs.reshape(starts, -1))
        path, gradients = [*path, x], [*gradients, gradient]
    return _outcome(chart, np.array(path), np.array(gradients))


def gradient_search(
    key: Array,
    system: System,
    family: str | type[Policy] = "base-stock",
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 150,
    starts: int = 4,
    temperature: tuple[float, float] = (0.5, 0.1),
    periods: int = 32_000,
    seeds: int = 32,
) -> SearchResult:
    """The best policy of a family, by gradients of the relaxation.

    Each start's end is rounded up or down. As the relaxation is biased, the best of these then
    races its neighbours in the discrete system, and the winner is scored on fresh noise. Under
    `jax.vmap` over systems there is no race and no warning: look at `converged`.

    With an order cost, packs, a demand process or a policy that jumps, the gradients are central
    differences in the discrete system. With a season, `base-stock` gets a level for each period.

    Args:
        optimizer: Adam with a cosine decay by default. It moves parameters that are measured in
            sixths of their ranges.
        temperature: the first and the last, in standard deviations of demand.
        periods, seeds: of the final scoring.
    """
    check_is_a_system(system, "gradient search")
    members = family_of(family)
    check_count("steps", steps, 1, 10**6)
    check_count("starts", starts, 1, 1024)
    check_temperature(temperature)
    one = members.grid(np.ones(len(members.names), np.float32))
    if (limits := one.supply_limits(system.lead_time)) is not None and limits[0] > 0:
        raise ValueError("this family orders even as stock piles up, which defeats gradients")
    if not is_traced(system):
        system.check_searchable()
    if members.kind is BaseStock and system.demand.length > 1:
        check_suits(system, "gradient search in a season", ORDER_COST, LOTS, SEASON, RANDOM_LEAD)
        return seasonal_search(key, system, optimizer, steps, temperature, periods, seeds)
    (descending, choosing, fresh), by_differences = jax.random.split(key, 3), None
    if not is_eager(key, system):
        check_suits(system, "gradient search under jit or vmap", SEASON, RANDOM_LEAD)
        warn_of_jumps(Grid.of(one, roles_of(one, True)), system.lead_time)
    elif (
        system.overrides
        or PROCESS in system.extras
        or not has_gradients(system.supplier, members, system.lead_time)
    ):
        by_differences = _descend_by_differences(
            descending, system, members, temperature, optimizer, steps, starts
        )
    path, ends, settled = by_differences or _descend(
        descending, system.single(), temperature, members, optimizer, steps, starts
    )
    points = ends.reshape(-1, ends.shape[-1])

    if is_traced(points):
        score = partial(evaluate, system=system, periods=periods, seeds=seeds)
        costs = score(choosing, policy=members.grid(points)).cost
        best = jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))
        evaluation = score(fresh, policy=members.grid(points[best]))
        converged = settled[best // ends.shape[1]] & evaluation.settled & system.sees_shortages
        converged &= (4 * system.time_scale < HORIZON) & (system.order_cost == 0)
        return SearchResult(members.grid(points[best]), evaluation, converged, path)

    final = Scorer(
        system, members, check_count("seeds", seeds, 1, MAX_SEEDS), keeps_all_counts=True
    )
    scorer = final._replace(seeds=min(max(seeds, 2), 4096))  # a race needs standard errors
    rounds, rounded = rounds_for(choosing, scorer, periods), np.asarray(points)
    winner, _ = alone(race(scorer, rounded, rounds))
    end = rounded[0] if winner is None else winner
    point, _, inside = alone(zoom(scorer, Window.between(members, end, end), rounds, favourite=end))
    result = scored(fresh, final, point, rounds[-1][1], inside)._replace(path=np.asarray(path))
    if settled[np.equal(rounded, end).all(1).argmax() // ends.shape[1]]:
        return result
    warn("gradient search did not settle; try more steps, smaller ones, or the grid search")
    return result._replace(converged=False)
