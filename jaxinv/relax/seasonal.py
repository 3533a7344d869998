"""A base-stock level for each period of a season. No grid could hold them; one gradient does."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxinv.core.checks import is_eager, warn
from jaxinv.models.backorder import BaseStock, SeasonalBaseStock, System
from jaxinv.relax.descent import HORIZON, Objective
from jaxinv.relax.relaxation import demand_scale, relaxed_sampler
from jaxinv.search.scoring import SearchResult
from jaxinv.simulate import evaluate, tuning

# Added before rounding, the least first. They make up for the relaxation's bias, and for packs.
NUDGES = np.array([0, 0.25, -0.25, 0.5, -0.5, 1, -1])


def _first_levels(system: System) -> tuple[np.ndarray, np.ndarray]:
    """A guess at each from the demand that its order covers, and that demand's spread."""
    steady, phases = system.replace(demand=system.demand.peak), system.demand.phases
    z = (BaseStock.first_guess(steady)["s"] - steady.covered[0]) / steady.covered[1]
    periods = round(float(steady.covered[0] / (steady.demand.mean + 1e-30))) or 1
    covered = np.add.outer(range(len(phases)), range(periods)) % len(phases)
    mean, variance = np.array([(x.mean, x.variance) for x in phases])[covered].sum(1).T
    spread = np.sqrt(variance + 0.25)
    return np.maximum(mean + z * spread, 0), spread


@partial(tuning.compiled, static=("optimizer", "steps"))
def _descend(
    key: Array,
    system: System,
    guess: Array,
    unit: Array,
    temperature: tuple[float, float],
    optimizer: optax.GradientTransformation | None,
    steps: int,
) -> tuple[Array, Array]:
    objective = Objective(
        relaxed_sampler(key, system),
        system,
        lambda x: SeasonalBaseStock(guess + unit * x),
        lambda x: jnp.maximum(x, -guess / unit),
        HORIZON + -HORIZON % len(guess),
        64,
    )
    path, _, failures = objective.descend(jnp.zeros_like(guess), optimizer, steps, temperature)
    return path, failures


def seasonal_search(
    key: Array,
    system: System,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    temperature: tuple[float, float],
    periods: int,
    seeds: int,
) -> SearchResult:
    """As `gradient_search`. The descent leaves out order costs and packs; the choice does not."""
    if not is_eager(key, system):
        raise ValueError("gradient search under jit or vmap cannot take a season of levels")
    descending, choosing, fresh = jax.random.split(key, 3)
    guess, unit = jnp.float32(np.array(_first_levels(system)))
    # Temperatures are of the noise within a period, not of the swing over the season.
    share = float(
        np.median([demand_scale(system.replace(demand=x)) for x in system.demand.phases])
        / demand_scale(system)
    )
    warmth = temperature[0] * share, temperature[1] * share
    path, failures = jax.device_get(
        _descend(descending, system.single(), guess, unit, warmth, optimizer, steps)
    )
    tail, lot = path[-max(steps // 5, 1) :], max(system.pack - 1, system.min_order)
    nudges = np.append(NUDGES, -lot * np.linspace(0.2, 0.8, 4 * (lot > 1)))
    candidates = (
        np.round(np.asarray(guess + unit * tail.mean(0)) + nudges[:, None]).clip(0).astype(int)
    )
    score = partial(evaluate, system=system, periods=periods, seeds=seeds)
    costs = [score(choosing, policy=SeasonalBaseStock(x)).cost for x in candidates]
    policy = SeasonalBaseStock(candidates[np.argmin(costs)])
    result = jax.device_get(score(fresh, policy=policy))
    # A level that is never reached has no gradient, and may rest anywhere.
    if not (settled := not failures and (tail.std(0) < 0.3).all()):
        warn("gradient search did not settle; try more steps, or smaller ones")
    converged = bool(settled and result.settled and system.sees_shortages)
    return SearchResult(
        policy, result, converged, (np.asarray(guess) + np.asarray(unit) * path)[:, None]
    )
