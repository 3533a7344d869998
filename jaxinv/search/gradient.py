"""Gradient search for the parameters of a rule: descend, round, and score in the true system."""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxinv.model import System
from jaxinv.model.checks import check_count, check_range, is_traced
from jaxinv.policies import Rule, family_named, unchecked
from jaxinv.search.descent import Chart, Objective, annealed
from jaxinv.search.scoring import SearchResult, check_searchable, warn
from jaxinv.simulate import backend, evaluate, noise

FAMILIES = "base-stock", "sq", "capped"
FLAT = 0.1  # a settled search has a smaller mean gradient: a loss of about 1% of the cost at most


def check_temperature(temperature: tuple[float, float]) -> None:
    if np.shape(temperature) != (2,):
        raise ValueError(f"temperature must be a pair, the first and the last, not {temperature!r}")
    check_range("temperature", temperature, 1e-6, 1e6)


@partial(backend.compiled, static=("rule", "optimizer", "steps", "starts"))
def _descend(
    key: Array,
    system: System,
    temperature: tuple[float, float],
    rule: type[Rule],
    optimizer: optax.GradientTransformation | None,
    steps: int,
    starts: int,
) -> tuple[Array, Array, Array]:
    """The path in units; the rounded ends, `(starts, corners, parameters)`; and which settled."""
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.03), b1=0.8, b2=0.95)
    chart = Chart.of(system, rule)
    source = noise.sampler(key, system.demand.pmf, system.patience)
    objective = Objective(system, source, lambda x: rule(*chart.in_units(x)), chart.clip, 96, 16)

    def from_start(x: Any) -> Any:
        def step(now: Any, count: Array) -> Any:
            warmth = annealed(temperature, count / steps)
            after, (_, gradient) = objective.step(now, optimizer, count, warmth)
            return after, (after.parameters, gradient)

        begun = objective.begin(chart.clip(x), optimizer)
        end, (path, gradients) = lax.scan(step, begun, jnp.arange(steps, dtype=jnp.int32))
        tail = max(steps // 5, 1)
        x, slope, wobble = path[-tail:].mean(0), gradients[-tail:].mean(0), gradients[-tail:].std(0)
        blocked = (chart.in_units(x) < 0.5) & (slope > 0)  # by the bound at 0
        flat = blocked | (abs(slope) < FLAT + jnp.minimum(3 * wobble / tail**0.5, 3 * FLAT))
        settled = flat.all() & (path[-tail:].std(0) < 0.3).all() & (end.failures == 0)
        return jnp.concatenate([begun.parameters[None], path]), x, settled

    # Starts run from a low level with a large second parameter to the reverse.
    spread = np.linspace([-1.5, 2.0], [2.0, 0.3], starts, dtype=np.float32)[:, : len(chart.unit)]
    path, ends, settled = jax.vmap(from_start, out_axes=(1, 0, 0))(spread)
    corners = np.array(list(itertools.product([0, 1], repeat=len(chart.unit))), np.int32)
    below = jnp.maximum(jnp.floor(chart.in_units(ends)), 0).astype(jnp.int32)
    return chart.in_units(path), below[:, None] + corners[None], settled


def gradient_search(
    key: Array,
    system: System,
    family: str = "base-stock",
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 150,
    starts: int = 4,
    temperature: tuple[float, float] = (0.5, 0.1),
    periods: int = 32_000,
    seeds: int = 32,
) -> SearchResult:
    """The best `base-stock`, `sq` or `capped` policy, by gradients of the relaxation.

    Each start's end is rounded up or down, whichever does better in the discrete system, and the
    best is scored on fresh noise. Under `jax.vmap` over systems there are no warnings: look at
    `converged`.

    Args:
        optimizer: Adam with a cosine decay by default. It moves parameters that are measured in
            standard deviations of demand.
        temperature: the first and the last, in standard deviations of demand.
        periods, seeds: of the final scoring.
    """
    rule = family_named(family, FAMILIES)
    check_count("steps", steps, 1, 10**6)
    check_count("starts", starts, 1, 1024)
    check_temperature(temperature)
    if not is_traced(system):
        check_searchable(system)
    descending, choosing, fresh = jax.random.split(key, 3)
    path, ends, settled = _descend(
        descending, system.single(), temperature, rule, optimizer, steps, starts
    )

    points = ends.reshape(-1, ends.shape[-1])
    score = partial(evaluate, system=system, seeds=seeds)
    costs = score(choosing, policy=unchecked(rule, points), periods=periods).cost
    best = jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))
    copies = jnp.broadcast_to(points[best], points.shape)  # the same shape needs no new compile
    evaluation = score(fresh, policy=unchecked(rule, copies), periods=periods)
    evaluation = jax.tree.map(lambda x: x[0], evaluation)
    converged = settled[best // ends.shape[1]] & evaluation.stable
    if is_traced(converged):
        return SearchResult(unchecked(rule, points[best]), evaluation, converged, path)

    if not evaluation.stable:
        raise ValueError(f"gradient search found no stable {family} policy; try the grid search")
    if not converged:
        warn("gradient search did not settle; try more steps, smaller ones, or the grid search")
    return SearchResult(rule(*points[best].tolist()), evaluation, bool(converged), np.asarray(path))
