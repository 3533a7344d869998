"""Gradient search for the parameters of a family: descend, round, and settle in the true system."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxinv.model import System
from jaxinv.model.checks import MAX_SEEDS, check_count, is_traced, warn
from jaxinv.policies import Policy
from jaxinv.policies.family import Family
from jaxinv.policies.grid import Grid, roles_of
from jaxinv.search.descent import Chart, Descent, Objective, annealed, check_temperature
from jaxinv.search.grid import Window, race, rounds_for, scored, zoom
from jaxinv.search.relaxation import warn_of_jumps
from jaxinv.search.scoring import Scorer, SearchResult, alone, check_searchable, sees_shortages
from jaxinv.simulate import backend, evaluate, noise

FLAT = 0.1  # a settled search has a smaller mean gradient: a loss of about 1% of the cost at most
HORIZON = 96  # periods that a step looks ahead


@partial(backend.compiled, static=("family", "optimizer", "steps", "starts"))
def _descend(
    key: Array,
    system: System,
    temperature: tuple[float, float],
    family: Family,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    starts: int,
) -> tuple[Array, Array, Array]:
    """The path in units; the rounded ends, `(starts, corners, parameters)`; and which settled."""
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.03), b1=0.8, b2=0.95)
    chart = Chart.of(system, family)
    source = noise.sampler(key, system.demand.pmf, system.patience)
    build = partial(chart.policy, family)
    objective = Objective(source, system, build, chart.clip, HORIZON, 16)

    def step(now: Descent, count: Array) -> tuple[Descent, tuple[optax.Params, optax.Updates]]:
        warmth = annealed(temperature, count, steps)
        after, (_, gradient) = objective.step(now, optimizer, count, warmth)
        return after, (after.parameters, gradient)

    def from_start(x: Array) -> tuple[Array, Array, Array]:
        begun = objective.begin(chart.clip(x), optimizer)
        end, (path, gradients) = lax.scan(step, begun, jnp.arange(steps, dtype=jnp.int32))
        tail = max(steps // 5, 1)
        x, slope, wobble = path[-tail:].mean(0), gradients[-tail:].mean(0), gradients[-tail:].std(0)
        blocked = (chart.in_units(x) < chart.least + 0.5) & (slope > 0)
        flat = blocked | (abs(slope) < FLAT + jnp.minimum(3 * wobble / tail**0.5, 3 * FLAT))
        settled = flat.all() & (path[-tail:].std(0) < 0.3).all() & (end.failures == 0)
        return jnp.concatenate([begun.parameters[None], path]), x, settled

    # Starts run from a low first parameter with high others to the reverse.
    others = len(family.names) - 1
    spread = np.linspace([-1.5] + [2.0] * others, [2.0] + [0.0] * others, starts, dtype=np.float32)
    path, ends, settled = jax.vmap(from_start, out_axes=(1, 0, 0))(jnp.asarray(spread))
    corners = np.array(list(itertools.product([0, 1], repeat=len(chart.unit))), np.int32)
    below = jnp.maximum(jnp.floor(chart.in_units(ends)), chart.least[None]).astype(jnp.int32)
    return chart.in_units(path), below[:, None] + corners[None], settled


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

    Args:
        optimizer: Adam with a cosine decay by default. It moves parameters that are measured in
            sixths of their ranges.
        temperature: the first and the last, in standard deviations of demand.
        periods, seeds: of the final scoring.
    """
    members = Family.of(family)
    check_count("steps", steps, 1, 10**6)
    check_count("starts", starts, 1, 1024)
    check_temperature(temperature)
    one = members.grid(np.ones(len(members.names), np.float32))
    if (limits := one.supply_limits(system.lead_time)) is not None and limits[0] > 0:
        raise ValueError("this family orders even as stock piles up, which defeats gradients")
    warn_of_jumps(Grid.of(one, roles_of(one, True)), system.lead_time)
    if not is_traced(system):
        check_searchable(system)
    descending, choosing, fresh = jax.random.split(key, 3)
    path, ends, settled = _descend(
        descending, system.single(), temperature, members, optimizer, steps, starts
    )
    points = ends.reshape(-1, ends.shape[-1])

    if is_traced(points):
        score = partial(evaluate, system=system, periods=periods, seeds=seeds)
        costs = score(choosing, policy=members.grid(points)).cost
        best = jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))
        evaluation = score(fresh, policy=members.grid(points[best]))
        converged = settled[best // ends.shape[1]] & evaluation.settled & sees_shortages(system)
        converged &= 4 * system.time_scale < HORIZON
        return SearchResult(members.grid(points[best]), evaluation, converged, path)

    final = Scorer(system, members, check_count("seeds", seeds, 1, MAX_SEEDS))
    scorer = Scorer(system, members, min(max(seeds, 2), 4096))  # a race needs standard errors
    rounds, rounded = rounds_for(choosing, scorer, periods), np.asarray(points)
    winner, _ = alone(race(scorer, rounded, rounds))
    end = rounded[0] if winner is None else winner
    point, _, inside = alone(zoom(scorer, Window.between(members, end, end), rounds, favourite=end))
    result = scored(fresh, final, point, rounds[-1][1], inside)._replace(path=np.asarray(path))
    if settled[np.equal(rounded, end).all(1).argmax() // ends.shape[1]]:
        return result
    warn("gradient search did not settle; try more steps, smaller ones, or the grid search")
    return result._replace(converged=False)
