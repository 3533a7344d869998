"""Training a neural policy through the relaxation, for lead times that no exact solver reaches."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxinv.core.checks import Progress, check_count, needs_values, warn
from jaxinv.models.backorder import Neural, System
from jaxinv.models.backorder.system import RANDOM_LEAD, SEASON, check_suits
from jaxinv.relax.descent import Descent, Objective, annealed, check_temperature
from jaxinv.relax.relaxation import demand_scale, relaxed_sampler
from jaxinv.search.scoring import SearchResult
from jaxinv.simulate import evaluate, tuning

ROUND = 50  # steps between reports of progress
FARTHEST = 512  # periods


def _untrained(key: Array, system: System, hidden: tuple[int, ...]) -> Neural:
    """A capped base-stock policy, about which the network is free to vary."""
    mean, scale, covered = system.demand.mean, demand_scale(system), system.lead_time + 1
    sizes = list(itertools.pairwise((covered, *hidden)))
    draw = partial(jax.random.normal, dtype=jnp.float32)
    layers = [
        (draw(part, size) / size[0] ** 0.5 / 2, jnp.zeros(size[1], jnp.float32))
        for part, size in zip(jax.random.split(key, len(sizes)), sizes, strict=True)
    ]
    level_and_cap = jnp.stack([system.covered[0] / scale + covered**0.5, mean / scale + 1])
    layers.append((jnp.zeros((hidden[-1], 2), jnp.float32), level_and_cap))
    return Neural(tuple(layers), jnp.full(covered, mean, jnp.float32).at[0].set(0), scale)


@needs_values
def train_neural(
    key: Array,
    system: System,
    *,
    hidden: tuple[int, ...] = (32, 32),
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 2_000,
    temperature: tuple[float, float] = (0.3, 0.03),
    periods: int = 20_000,
    seeds: int = 64,
    progress: Progress | None = None,
) -> SearchResult:
    """Train a network that sees stock, queue and pipeline; score it with whole-unit orders.

    Args:
        hidden: the widths of its hidden layers.
        optimizer: Adam with clipping and a cosine decay by default.
        steps: rounded up to a multiple of 50.
        temperature: the first and the last, in standard deviations of demand.
        periods, seeds: of the final scoring, in the discrete system on fresh noise.
        progress: called with the steps done since its last call.
    """
    check_count("steps", steps, 1, 10**6)
    check_count("the number of hidden layers", len(hidden), 1, 16)
    hidden = tuple(check_count("a layer's width", width, 1, 4096) for width in hidden)
    check_temperature(temperature)
    check_suits(system, "training a network", SEASON, RANDOM_LEAD)
    system.check_searchable()
    if optimizer is None:
        schedule = optax.cosine_decay_schedule(0.01, steps, 0.005)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))
    weights_key, training, fresh = jax.random.split(key, 3)
    single = system.single()
    network = _untrained(weights_key, single, hidden)
    # It looks a few time scales ahead, as far as a gradient stays useful.
    horizon = 2 * system.lead_time + int(np.clip(4 * system.time_scale, 48, FARTHEST))

    def build(layers: optax.Params) -> Neural:
        return network.replace(layers=layers)

    source = relaxed_sampler(training, single)
    objective = Objective(source, single, build, lambda layers: layers, horizon, 128)

    @tuning.compiled
    def train(now: Descent, first: int) -> tuple[Descent, Array]:
        def step(now: Descent, count: Array) -> tuple[Descent, Array]:
            warmth = annealed(temperature, count, steps)
            after, (cost, _) = objective.step(now, optimizer, count, warmth)
            return after, cost

        return lax.scan(step, now, first + jnp.arange(ROUND, dtype=jnp.int32))

    now, rounds = objective.begin(network.layers, optimizer), []
    for first in range(0, steps, ROUND):
        now, costs = train(now, first)
        rounds.append(np.asarray(costs))
        if progress is not None:
            progress(ROUND)

    policy, path = jax.device_get(build(now.parameters)), np.concatenate(rounds)
    try:
        evaluation = jax.device_get(evaluate(fresh, system, policy, periods=periods, seeds=seeds))
    except ValueError as error:
        raise ValueError(f"training diverged: {error}") from None
    if not evaluation.stable:
        raise ValueError("training diverged: under the network the queue or the stock runs away")
    converged = not now.failures and _has_levelled(path)
    if not converged:
        warn("training did not settle; try more steps, or smaller ones")
    if is_slow := 2 * system.time_scale > FARTHEST:
        warn("this system moves too slowly for training to see the long run: try the grid search")
    converged = bool(converged & system.sees_shortages and not is_slow)
    return SearchResult(policy, evaluation, converged, path)


def _has_levelled(costs: np.ndarray) -> bool:
    """Whether the last tenth of training is within 1% of the tenth before, and the best so far."""
    tenths = np.array([part.mean() for part in np.array_split(costs, 10)])
    noise = 4 * np.diff(costs[-len(costs) // 5 :]).std() / np.sqrt(len(costs) / 10)
    slack = 0.01 * abs(tenths[-1]) + noise
    return bool(abs(tenths[-1] - tenths[-2]) <= slack and tenths[-1] <= tenths.min() + slack)
