"""`train_neural`: a neural policy, for models that are too large to solve exactly.

This module sets training up and judges its result. It picks one of three kinds of network:

- If the model jumps, a `NeuralChoice`, which scores a list of actions and is trained by `rollouts`.
- Otherwise the model's own `neural_policy`, if it has one, trained by the pathwise derivative.
- Otherwise several `NeuralAction`s, which are trained likewise, and of which the best is kept.

`networks` defines the policies, and `training` has the loop.
"""

import jax
import numpy as np
import optax
from jax import Array

from jaxinv.core.checks import Progress, check_count, needs_values, warn
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.relax.form import real_form
from jaxinv.relax.paths import Paths
from jaxinv.search.descent import check_temperature
from jaxinv.search.networks import TANH_GAIN, Inputs, NeuralAction, NeuralChoice, initial_layers
from jaxinv.search.scaling import demand_scale
from jaxinv.search.scoring import SearchResult
from jaxinv.search.training import Settings, Trainer, default_optimizer, train
from jaxinv.simulate import evaluate
from jaxinv.simulate.evaluation import run_policies, sample_of
from jaxinv.simulate.limits import Limits, flattened, unflattened
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.signature import Tree

# These are judgements, which trade time against the quality of the policy. The studies
# `own-models`, `perishable`, `dual-sourcing` and `networks` measure the quality that results.
STARTS = 8  # networks with different initial weights
TIME_SCALES_AHEAD = 4  # the length of a step's simulation, in the model's time scales,
MIN_PERIODS, MAX_PERIODS = 24, 512  # but within these bounds
# A step's sample paths hold about this many order quantities in each period. A model with many
# shops needs fewer paths, since shops that share weights are samples too.
ORDERS_PER_PERIOD, MIN_SEEDS, MAX_SEEDS = 256, 8, 128
ROLLOUT_SEEDS = RANKING_SEEDS = 64
MAX_CHOICES = 128  # actions that a `NeuralChoice` may score
# In standard deviations of demand. Without this floor, an input that seldom moves is magnified.
MIN_INPUT_DEVIATION = 0.75

PURPOSE = "a neural policy"  # for the error that a model without limits gets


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
    """Trains a small neural network as a policy, for models that are too large to solve exactly.

    The network's input is what the model's `observe` shows, and its output is the action. It is
    trained by stochastic gradient descent on the average cost, with the pathwise derivatives of the
    relaxation (see `relaxed_profit`).

    If the model has a discontinuity, such as an order cost or a pack size, those derivatives would
    mislead. The network then scores each possible action instead, and is trained by approximate
    policy iteration with rollouts in the discrete system (Bertsekas and Tsitsiklis, 1996).

    Either way, the result is an ordinary policy, which can be evaluated and saved like any other.

    Args:
        key: A JAX random key, which fixes the initial weights and the sample paths.
        system: A `System`, or any `Model` that has `state_limits` and `action_limits`.
        hidden: The widths of the hidden layers.
        optimizer: Any optax optimizer; by default, Adam with gradient clipping and a cosine decay.
        steps: The number of gradient steps, which is rounded up to a multiple of 50.
        temperature: The first and the last width of the smoothing, in standard deviations of
            demand. With rollouts, it is the temperature of the softmax that samples actions.
        periods: The length of each sample path in the final scoring.
        seeds: The number of those sample paths.
        progress: A function that is called with the number of steps done since its last call.

    Returns:
        A `SearchResult`: the policy, with its averages in the discrete system on fresh random
        numbers. Its `path` holds the cost at each step of training, with shape `(steps,)`.

    Raises:
        ValueError: If an argument is invalid, if the model lacks limits, or if training diverges.

    Examples:
        A short training already beats the best base-stock policy.

        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> key = jax.random.key(0)
        >>> trained = ji.train_neural(key, system, hidden=(8,), steps=200, periods=2000)
        >>> bool(trained.profit > ji.stationary(system, ji.BaseStock(29)).profit)
        True
    """
    check_count("steps", steps, 1, 10**6)
    check_count("the number of hidden layers", len(hidden), 1, 16)
    hidden = tuple(check_count("a layer's width", width, 1, 4096) for width in hidden)
    check_temperature(temperature)
    weights_key, paths_key, ranking_key, scoring_key = jax.random.split(key, 4)
    prepared, scales = PreparedModel.of(paths_key, system), system.search_scales()
    system.check_searchable()

    choices = _actions_for_rollouts(prepared, system)
    step_periods, step_seeds = _size_of_a_step(prepared, system, by_rollouts=choices is not None)
    settings = Settings(optimizer or default_optimizer(steps), steps, step_periods, step_seeds)
    trainer = Trainer(Paths.of(prepared), None, temperature, settings)
    own_network = system.single().neural_policy(weights_key, hidden) if choices is None else None
    if own_network is not None:
        networks = [own_network]
    else:
        limits = Limits.of(system, "state_limits", prepared.signature.state, PURPOSE)
        trainer, inputs = (
            trainer._replace(limits=limits),
            Inputs.of(system, prepared.signature, limits),
        )
        if choices is None:
            networks = _action_networks(weights_key, trainer, system, inputs, hidden)
        else:
            networks = [_choice_network(weights_key, inputs, hidden, choices)]

    def profit_of(policy: Policy, periods: int) -> float:
        scores = run_policies(
            ranking_key, system, policy, sample_of(system, periods, RANKING_SEEDS)
        )
        return float(np.nan_to_num(scores.averages.profit, nan=-np.inf))

    policy, costs, failures = train(networks, trainer, profit_of, progress)
    try:
        evaluation = evaluate(scoring_key, system, policy, periods=periods, seeds=seeds)
    except ValueError as error:
        raise ValueError(f"training diverged: {error}") from None
    if not evaluation.stable:
        raise ValueError("training diverged: under the network the queue or the stock runs away")

    has_settled = not failures and _has_levelled_off(costs)
    if not has_settled:
        warn("training did not settle; try more steps, or smaller ones")
    is_too_slow = 2 * scales.time_scale > MAX_PERIODS
    if is_too_slow:
        warn("this system moves too slowly for training to see the long run: try the grid search")
    converged = bool(has_settled and scales.sees_shortages and not is_too_slow)
    return SearchResult(policy, jax.device_get(evaluation), converged, costs)


def _actions_for_rollouts(prepared: PreparedModel, model: Model) -> Tree | None:
    """Lists the actions that a `NeuralChoice` is to score, along the first axis of each array.

    Returns None if training is to use the pathwise derivative: because the model has no jump, or,
    with a warning, because its actions are too many to list.
    """
    _, smoothness = real_form(prepared.signature, prepared.model)
    if not (smoothness.jumps or model.search_scales().orders_in_lots):
        return None
    types = prepared.signature.action
    limits = Limits.of(model, "action_limits", types, PURPOSE)
    if all(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(types)):
        box = limits.box()
        if box.size <= MAX_CHOICES:
            return unflattened(box.at(np.arange(int(box.size))), types)

    low, high = flattened(limits.lowest, np.float64), flattened(limits.highest, np.float64)
    if len(low) == 1:
        warn(f"the model jumps, so the network chooses among {MAX_CHOICES} evenly spaced actions")
        return unflattened(np.linspace(low, high, MAX_CHOICES), types)
    too_many = f"and has more than the {MAX_CHOICES} actions that rollouts can try"
    if not smoothness.takes_reals:
        raise ValueError(f"the model's step does not run on real numbers, {too_many}")
    warn(f"the model jumps, {too_many}: training follows a gradient that misses the jump")
    return None


def _size_of_a_step(prepared: PreparedModel, model: Model, by_rollouts: bool) -> tuple[int, int]:
    """Returns the number of periods and of sample paths that each step of training simulates."""
    time_scales = TIME_SCALES_AHEAD * model.search_scales().time_scale
    periods = 2 * prepared.delay + int(np.clip(time_scales, MIN_PERIODS, MAX_PERIODS))
    if by_rollouts:
        return periods, ROLLOUT_SEEDS
    action_size = len(flattened(prepared.lowest_action))
    return periods, int(np.clip(ORDERS_PER_PERIOD // action_size, MIN_SEEDS, MAX_SEEDS))


def _choice_network(key: Array, inputs: Inputs, hidden: tuple[int, ...], choices: Tree) -> Policy:
    """Returns an untrained network that scores these `choices`."""
    count = len(jax.tree.leaves(choices)[0])
    return NeuralChoice(initial_layers(key, inputs.size, hidden, count, TANH_GAIN), inputs, choices)


def _action_networks(
    key: Array, trainer: Trainer, model: Model, inputs: Inputs, hidden: tuple[int, ...]
) -> list[Policy]:
    """Returns `STARTS` untrained networks, which differ only in their initial weights.

    A model's state limits are usually far wider than the states that a good policy visits. So a
    pilot network is trained for one round, and the inputs are standardised on its last states.
    """
    prepared = trainer.paths.prepared
    lowest, highest = Limits.of(model, "action_limits", prepared.signature.action, PURPOSE)
    outputs = len(flattened(lowest))
    starts = [
        initial_layers(k, inputs.size, hidden, outputs) for k in jax.random.split(key, STARTS)
    ]

    pilot = NeuralAction(starts[0], inputs, lowest, highest)
    pilot_run, _ = trainer.run_round(pilot, trainer.start(pilot), 0)
    samples = np.asarray(trainer.observations(pilot_run.carry))
    inputs = inputs.standardised_on(samples, MIN_INPUT_DEVIATION * float(demand_scale(prepared)))
    return [NeuralAction(layers, inputs, lowest, highest) for layers in starts]


def _has_levelled_off(costs: np.ndarray) -> bool:
    """Whether the cost has stopped changing by the end of training.

    The mean of the last tenth of the steps must be within 1%, plus four standard errors, of the
    mean of the tenth before, and of the lowest mean of any tenth.
    """
    means = np.array([tenth.mean() for tenth in np.array_split(costs, 10)])
    # Successive differences estimate the noise without being inflated by a trend.
    stderr = np.diff(costs[-len(costs) // 5 :]).std() / np.sqrt(len(costs) / 10)
    slack = 0.01 * abs(means[-1]) + 4 * stderr
    return bool(abs(means[-1] - means[-2]) <= slack and means[-1] <= means.min() + slack)
