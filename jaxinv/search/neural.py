"""Training a neural policy, for models that are too large for an exact solver."""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import numpy as np
import optax
from jax import Array

from jaxinv.core.checks import Progress, check_count, needs_values, warn
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.relax.form import real_form
from jaxinv.relax.paths import Paths
from jaxinv.search.descent import Descent, check_temperature
from jaxinv.search.networks import TANH_GAIN, NeuralAction, NeuralChoice, inputs_of, untrained
from jaxinv.search.scaling import demand_scale
from jaxinv.search.scoring import SearchResult
from jaxinv.search.training import ROUND, Settings, Training, usual_optimizer
from jaxinv.simulate import evaluate
from jaxinv.simulate.evaluate import run_policies, sample_of
from jaxinv.simulate.job import Job
from jaxinv.simulate.limits import Limits, flattened, unflattened
from jaxinv.simulate.outline import Tree
from jaxinv.simulate.workers import run_tasks, side_by_side

STARTS, TRIAL = 8, 100  # first weights; and steps after each of which half of them are dropped
RANKING = 2_000  # periods of each path, on which starts are ranked
NEAREST, FARTHEST = 24, 512  # periods
LEAST_DEVIATION = 0.75  # of an input, in deviations of demand: one that seldom moves stays small
MOST_CHOICES = 128  # actions that rollouts can try in each state
ACTIONS_A_PERIOD = 256  # numbers, over all paths: shops that share weights are samples too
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
    weights_key, paths_key, validation, fresh = jax.random.split(key, 4)
    job, scales = Job.of(paths_key, system), system.search_scales()
    system.check_searchable()

    choices = _choices(job, system)
    own = None if choices is not None else system.single().neural_policy(weights_key, hidden)
    limits = None if own else Limits.of(system, "state_limits", job.outline.state, PURPOSE)
    settings = Settings(optimizer or usual_optimizer(steps), steps, *_sizes(job, system, choices))
    training = Training(Paths.of(job), limits, temperature, settings)
    networks = [own] if own else _untrained(weights_key, training, system, hidden, choices)

    def profit_of(policy: Policy, periods: int) -> float:
        scores = run_policies(validation, system, policy, sample_of(system, periods, 64))
        return float(np.nan_to_num(scores.averages.profit, nan=-np.inf))

    policy, path, failures = _trained(networks, training, profit_of, progress)
    try:
        evaluation = jax.device_get(evaluate(fresh, system, policy, periods=periods, seeds=seeds))
    except ValueError as error:
        raise ValueError(f"training diverged: {error}") from None
    if not evaluation.stable:
        raise ValueError("training diverged: under the network the queue or the stock runs away")
    converged = not failures and _has_levelled(path)
    if not converged:
        warn("training did not settle; try more steps, or smaller ones")
    if is_slow := 2 * scales.time_scale > FARTHEST:
        warn("this system moves too slowly for training to see the long run: try the grid search")
    converged = bool(converged and scales.sees_shortages and not is_slow)
    return SearchResult(policy, evaluation, converged, path)


def _sizes(job: Job, model: Model, choices: Tree | None) -> tuple[int, int]:
    """The periods of a step, which look a few time scales ahead; and its paths."""
    ahead = int(np.clip(4 * model.search_scales().time_scale, NEAREST, FARTHEST))
    paths = int(np.clip(ACTIONS_A_PERIOD // len(flattened(job.lowest_action)), 8, 128))
    return 2 * job.delay + ahead, paths if choices is None else 64


def _untrained(
    key: Array, training: Training, model: Model, hidden: tuple[int, ...], choices: Tree | None
) -> list[Policy]:
    """Networks that are made from the model's limits, and differ in their first weights alone."""
    job = training.paths.job
    inputs = inputs_of(model, job.outline, cast(Limits, training.limits))
    if choices is not None:
        count = len(jax.tree.leaves(choices)[0])
        layers = untrained(key, inputs.size, hidden, count, TANH_GAIN)
        return [NeuralChoice(layers, inputs, choices)]
    lowest, highest = Limits.of(model, "action_limits", job.outline.action, PURPOSE)
    sizes = inputs.size, hidden, len(flattened(lowest))
    starts = [untrained(x, *sizes) for x in jax.random.split(key, STARTS)]

    # Limits are far wider than the states that matter. A round of training shows those.
    pilot = NeuralAction(starts[0], inputs, lowest, highest)
    seen = training.seen(training.one_round(pilot, training.begun(pilot), 0)[0].carry)
    inputs = inputs.narrowed_to(np.asarray(seen), LEAST_DEVIATION * float(demand_scale(job)))
    return [NeuralAction(layers, inputs, lowest, highest) for layers in starts]


def _trained(
    networks: list[Policy],
    training: Training,
    profit_of: Callable[[Policy, int], float],
    progress: Progress | None,
) -> tuple[Policy, np.ndarray, int]:
    """Train the networks side by side, and drop the worse half after each `TRIAL`.

    Whole orders that follow different cycles, such as 2, 3, 2, 3 and 2, 2, 3, 3, look alike to the
    relaxation. So several networks are ranked by their profit in the discrete system, over some
    periods; and the best that any has been after a round may take the place of the last.

    Returns:
        The policy, the leader's cost at each step, and how many of its steps were not finite.
    """
    network, runs = networks[0], list(map(training.begun, networks))
    is_ranked, path = len(networks) > 1, []
    leaders: list[Policy] = []  # after each round
    profits: list[float] = []  # of those that have been scored

    def advanced(first: int) -> list[tuple[Descent, Array]]:
        return run_tasks(lambda i, _: training.one_round(network, runs[i], first), len(runs))

    def unscored() -> list[float]:
        return [profit_of(x, RANKING) for x in leaders[len(profits) :] if is_ranked]

    for first in range(0, training.settings.steps, ROUND):
        # Once one network is left, no round waits for the score of the last.
        rounds, scores = side_by_side(partial(advanced, first), unscored)
        profits += scores
        policies, ranks = [network.replace(layers=x.parameters) for x, _ in rounds], [0]
        if len(runs) > 1:
            scores = [profit_of(x, RANKING) for x in policies]
            ranks = np.argsort(scores)[::-1].tolist()
            profits.append(max(scores))
        kept = len(runs) if (first + ROUND) % TRIAL else (len(runs) + 1) // 2
        runs = [rounds[i][0] for i in ranks[:kept]]
        leaders.append(policies[ranks[0]])
        path.append(rounds[ranks[0]][1])
        if progress is not None:
            progress(ROUND)

    policy = leaders[-1]
    if profits := profits + unscored():
        best = leaders[len(profits) - 1 - int(np.argmax(profits[::-1]))]  # the later of equals
        if best is not policy:
            policy = max(policy, best, key=lambda x: profit_of(x, 10 * RANKING))
    return policy, np.concatenate(path), int(runs[0].failures)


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


def _has_levelled(costs: np.ndarray) -> bool:
    """Whether the last tenth of training is within 1% of the tenth before, and the best so far."""
    tenths = np.array([part.mean() for part in np.array_split(costs, 10)])
    noise = 4 * np.diff(costs[-len(costs) // 5 :]).std() / np.sqrt(len(costs) / 10)
    slack = 0.01 * abs(tenths[-1]) + noise
    return bool(abs(tenths[-1] - tenths[-2]) <= slack and tenths[-1] <= tenths.min() + slack)
