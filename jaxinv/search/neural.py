"""Training a neural policy, for models that are too large for an exact solver."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxinv.core.checks import Progress, check_count, needs_values, warn
from jaxinv.core.model import RAREST_SHORTAGE, Model
from jaxinv.core.policy import Policy
from jaxinv.relax.form import real_form
from jaxinv.search.descent import Descent, annealed, check_temperature, descend
from jaxinv.search.networks import NeuralAction, NeuralChoice, inputs_of, untrained
from jaxinv.search.objective import Objective, delay_of
from jaxinv.search.rollouts import by_rollouts
from jaxinv.search.scoring import SearchResult
from jaxinv.simulate import evaluate, tuning
from jaxinv.simulate.job import Job
from jaxinv.simulate.limits import Limits, counts_of_periods, flattened, unflattened
from jaxinv.simulate.outline import Tree

ROUND = 50  # steps between reports of progress
FARTHEST = 512  # periods
MOST_CHOICES = 128  # actions that rollouts can try in each state
PURPOSE = "a neural policy"


@needs_values
def train_neural(
    key: Array,
    system: Model,
    *,
    hidden: tuple[int, ...] = (32, 32),
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 2_000,
    temperature: tuple[float, float] = (0.3, 0.03),
    periods: int = 20_000,
    seeds: int = 64,
    progress: Progress | None = None,
) -> SearchResult:
    """Train a network that sees what the model's `observe` shows, and score it in whole units.

    It follows the gradient of the relaxation. If the model jumps, as with an order cost or packs,
    the network scores each action instead, and is improved by rollouts in the discrete system.

    Args:
        key: fixes the first weights and the sample paths.
        system: a `System`, or any model with `state_limits` and `action_limits`.
        hidden: the widths of the hidden layers.
        optimizer: Adam with clipping and a cosine decay by default.
        steps: rounded up to a multiple of 50.
        temperature: the first and the last, in standard deviations of demand.
        periods, seeds: of the final scoring, in the discrete system on fresh noise.
        progress: called with the steps done since its last call.

    Returns:
        The policy with its averages. The `path` is the cost at each step of training.
    """
    check_count("steps", steps, 1, 10**6)
    check_count("the number of hidden layers", len(hidden), 1, 16)
    hidden = tuple(check_count("a layer's width", width, 1, 4096) for width in hidden)
    check_temperature(temperature)
    weights_key, training, fresh = jax.random.split(key, 3)
    job, scales = Job.of(training, system), system.search_scales()
    system.check_searchable()
    if optimizer is None:
        schedule = optax.cosine_decay_schedule(0.01, steps, 0.005)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))

    choices = _choices(job, system)
    own = None if choices is not None else system.single().neural_policy(weights_key, hidden)
    network = own or _network(weights_key, job, system, hidden, choices)
    within = _within_limits(job, system) if own is None else lambda states: states
    # It looks a few time scales ahead, as far as a gradient stays useful.
    ahead = int(np.clip(4 * scales.time_scale, 48 if choices is None else 24, FARTHEST))
    objective = Objective.of(job, 2 * delay_of(job) + ahead, 128 if choices is None else 64)

    def loss(layers: optax.Params, states: Tree, count: Array) -> tuple[Array, Tree]:
        policy, warmth = network.replace(layers=layers), annealed(temperature, count, steps)
        if choices is None:
            return objective.relaxed(policy, warmth, within(states), count)
        return by_rollouts(objective, cast(NeuralChoice, policy), warmth, within(states), count)

    @tuning.compiled
    def train(now: Descent, first: int) -> tuple[Descent, Array]:
        now, taken = descend(loss, optimizer, now, first + jnp.arange(ROUND, dtype=np.int32))
        return now, taken.losses * objective.unit

    states = objective.paths.first_states(objective.seeds, real=choices is None)
    now, rounds = Descent.begun(vars(network)["layers"], optimizer, states), []
    for first in range(0, steps, ROUND):
        now, costs = train(now, first)
        rounds.append(np.asarray(costs))
        if progress is not None:
            progress(ROUND)

    policy, path = jax.device_get(network.replace(layers=now.parameters)), np.concatenate(rounds)
    try:
        evaluation = jax.device_get(evaluate(fresh, system, policy, periods=periods, seeds=seeds))
    except ValueError as error:
        raise ValueError(f"training diverged: {error}") from None
    if not evaluation.stable:
        raise ValueError("training diverged: under the network the queue or the stock runs away")
    converged = not now.failures and _has_levelled(path)
    if not converged:
        warn("training did not settle; try more steps, or smaller ones")
    if is_slow := 2 * scales.time_scale > FARTHEST:
        warn("this system moves too slowly for training to see the long run: try the grid search")
    converged = bool(converged and scales.shortage_odds <= RAREST_SHORTAGE and not is_slow)
    return SearchResult(policy, evaluation, converged, path)


def _choices(job: Job, model: Model) -> Tree | None:
    """The actions for rollouts to try, along a first axis; None if gradients are to serve."""
    smoothness = real_form(job.outline, job.model)[1]
    if not (smoothness.jumps or model.search_scales().orders_in_lots):
        return None
    limits = Limits.of(model, "action_limits", job.outline.action, PURPOSE)
    types = job.outline.action
    low, high = (flattened(x, np.float64) for x in limits)
    is_whole = all(x.dtype.kind != "f" for x in jax.tree.leaves(types))
    if is_whole and (box := limits.box()).size <= MOST_CHOICES:
        return unflattened(box.at(np.arange(int(box.size))), types)
    if len(low) == 1:
        warn(f"the model jumps, so the network chooses among {MOST_CHOICES} evenly spaced actions")
        return unflattened(np.linspace(low, high, MOST_CHOICES), types)
    too_many = f"and has more than the {MOST_CHOICES} actions that rollouts can try"
    if not smoothness.takes_reals:
        raise ValueError(f"the model's step does not run on real numbers, {too_many}")
    warn(f"the model jumps, {too_many}: training follows a gradient that misses the jump")
    return None


def _network(
    key: Array, job: Job, model: Model, hidden: tuple[int, ...], choices: Tree | None
) -> Policy:
    limits = Limits.of(model, "state_limits", job.outline.state, PURPOSE)
    inputs = inputs_of(model, job.outline, limits)
    if choices is not None:
        count = len(jax.tree.leaves(choices)[0])
        return NeuralChoice(untrained(key, inputs, hidden, count), inputs, choices)
    lowest, highest = Limits.of(model, "action_limits", job.outline.action, PURPOSE)
    layers = untrained(key, inputs, hidden, len(flattened(lowest)))
    return NeuralAction(layers, inputs, lowest, highest)


def _within_limits(job: Job, model: Model) -> Callable[[Tree], Tree]:
    """Brings paths back, which a poor early policy would take too far for a better one to mend."""
    limits = Limits.of(model, "state_limits", job.outline.state, PURPOSE)

    def clipped(x: Array, low: np.ndarray, high: np.ndarray, is_counter: bool) -> Array:
        if is_counter or x.dtype == np.bool_:
            return x
        return jnp.clip(x, low[..., None].astype(x.dtype), high[..., None].astype(x.dtype))

    return lambda states: jax.tree.map(clipped, states, *limits, counts_of_periods(job.outline))


def _has_levelled(costs: np.ndarray) -> bool:
    """Whether the last tenth of training is within 1% of the tenth before, and the best so far."""
    tenths = np.array([part.mean() for part in np.array_split(costs, 10)])
    noise = 4 * np.diff(costs[-len(costs) // 5 :]).std() / np.sqrt(len(costs) / 10)
    slack = 0.01 * abs(tenths[-1]) + noise
    return bool(abs(tenths[-1] - tenths[-2]) <= slack and tenths[-1] <= tenths.min() + slack)
