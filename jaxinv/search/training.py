"""The training loop of a neural policy.

Training runs in rounds of `ROUND` gradient steps. A round is one call of the compiled function
`Trainer.run_round`, which all models of the same shapes share. Between rounds, `train` reports
progress and compares networks in the discrete system.

That comparison is needed where demand is small. Integer orders that follow different cycles, such
as 2, 3, 2, 3 and 2, 2, 3, 3, look alike to the relaxation, though their profits differ. So several
networks start out, and the worse half is dropped at regular intervals, as in successive halving
(Karnin et al., 2013).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxinv.core.checks import Progress
from jaxinv.core.policy import Policy
from jaxinv.relax.paths import Paths
from jaxinv.search.descent import Descent, annealed, descend
from jaxinv.search.networks import NeuralChoice
from jaxinv.search.objective import Objective
from jaxinv.search.rollouts import rollout_loss
from jaxinv.simulate import tuning
from jaxinv.simulate.limits import Limits, flattened, period_counters
from jaxinv.simulate.signature import Tree
from jaxinv.simulate.workers import in_parallel, run_tasks

# These are judgements, as are the default optimizer's settings. They trade time against the chance
# of dropping the best network.
ROUND = 50  # steps in each compiled call
HALVING_INTERVAL = 100  # steps after which the worse half of the networks is dropped
RANKING_PERIODS = 2_000  # the length of the sample paths on which networks are compared
FINAL_RANKING_PERIODS = 20_000  # and of those that decide between the best network and the last


@functools.lru_cache(16)  # compiled code is shared only by calls with the very same optimizer
def default_optimizer(steps: int) -> optax.GradientTransformation:
    """Returns Adam, with gradient clipping and a cosine decay over `steps` steps."""
    learning_rate = optax.cosine_decay_schedule(0.01, steps, alpha=0.005)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(learning_rate, b2=0.99))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """The static settings of training: each of its `steps` simulates `periods` on `seeds` paths."""

    optimizer: optax.GradientTransformation
    steps: int
    periods: int
    seeds: int


class Trainer(NamedTuple):
    """Everything that a round of training needs, apart from the network. It is a pytree.

    Attributes:
        paths: The model and its noise.
        limits: The model's `state_limits`; None if the model supplies its own network.
        temperatures: The first and the last.
        settings: The optimizer and the sizes.
    """

    paths: Paths
    limits: Limits | None
    temperatures: tuple[float, float]
    settings: Settings

    def start(self, network: Policy) -> Descent:
        """Returns the state of training before the first step. Its parameters are the `layers`."""
        is_relaxed = not isinstance(network, NeuralChoice)
        states = self.paths.first_states(self.settings.seeds, real=is_relaxed)
        return Descent.start(vars(network)["layers"], self.settings.optimizer, states)

    @tuning.compiled
    def run_round(self, network: Policy, run: Descent, first_step: int) -> tuple[Descent, Array]:
        """Takes `ROUND` steps, and returns the new state of training and the cost at each step.

        The layers are those in `run`, and `network` supplies the policy's other fields.
        """
        settings = self.settings
        objective = Objective(self.paths, settings.periods, settings.seeds)

        def loss(layers: optax.Params, states: Tree, step: Array) -> tuple[Array, Tree]:
            policy, states = network.replace(layers=layers), self._within_limits(states)
            temperature = annealed(self.temperatures, step, settings.steps)
            if isinstance(policy, NeuralChoice):
                return rollout_loss(objective, policy, temperature, states, step)
            return objective.pathwise_loss(policy, temperature, states, step, rounds=True)

        numbers = first_step + jnp.arange(ROUND, dtype=np.int32)
        run, history = descend(loss, settings.optimizer, run, numbers)
        return run, history.losses * objective.cost_scale

    @tuning.compiled
    def observations(self, states: Tree) -> Array:
        """Returns what a policy observes on each path, of shape `(seeds, numbers)`."""

        def observed(state: Tree) -> Array:
            return flattened(self.paths.model.observe(state), np.float32)

        return jax.vmap(observed, -1, axis_size=self.settings.seeds)(self._within_limits(states))

    def _within_limits(self, states: Tree) -> Tree:
        """Clips states to the limits, since a poor early policy may drive a path very far out."""
        if self.limits is None:
            return states

        def clipped(leaf: Array, low: Array, high: Array, is_counter: bool) -> Array:
            if is_counter or leaf.dtype == np.bool_:
                return leaf
            low, high = low[..., None].astype(leaf.dtype), high[..., None].astype(leaf.dtype)
            return jnp.clip(leaf, low, high)

        is_counter = period_counters(self.paths.prepared.signature)
        return jax.tree.map(clipped, states, *self.limits, is_counter)


class Trained(NamedTuple):
    """The result of training."""

    policy: Policy
    costs: np.ndarray  # of the leading network, at each step
    failures: int  # the number of its steps that were skipped because they were not finite


def train(
    networks: list[Policy],
    trainer: Trainer,
    profit_of: Callable[[Policy, int], float],
    progress: Progress | None,
) -> Trained:
    """Trains the networks side by side, with successive halving, and returns the best.

    If there are several, the leader after each round is kept as a checkpoint, and the best
    checkpoint may take the place of the last. A single network is just trained to the end.

    Args:
        networks: Untrained policies that differ only in their `layers`.
        trainer: Runs the rounds.
        profit_of: Simulates a policy in the discrete system, for a given number of periods.
        progress: Is called with `ROUND` after each round.
    """
    template, runs = networks[0], [trainer.start(network) for network in networks]
    checkpoints: list[Policy] = []
    profits: list[float] = []  # of the checkpoints that have been scored so far
    costs: list[Array] = []

    def advance(runs: list[Descent], first_step: int) -> list[tuple[Descent, Array]]:
        return run_tasks(lambda i, _: trainer.run_round(template, runs[i], first_step), len(runs))

    def score_new_checkpoints() -> list[float]:
        if len(networks) == 1:
            return []
        return [profit_of(policy, RANKING_PERIODS) for policy in checkpoints[len(profits) :]]

    for first_step in range(0, trainer.settings.steps, ROUND):
        # Once one network is left, its last checkpoint is scored while its next round runs.
        next_round = functools.partial(advance, runs, first_step)
        results, new_profits = in_parallel(next_round, score_new_checkpoints)
        profits += new_profits
        policies = [template.replace(layers=run.parameters) for run, _ in results]

        ranking = [0]
        if len(policies) > 1:
            round_profits = [profit_of(policy, RANKING_PERIODS) for policy in policies]
            ranking = np.argsort(round_profits)[::-1].tolist()
            profits.append(max(round_profits))
        checkpoints.append(policies[ranking[0]])
        costs.append(results[ranking[0]][1])

        if (first_step + ROUND) % HALVING_INTERVAL == 0:
            ranking = ranking[: (len(ranking) + 1) // 2]
        runs = [results[i][0] for i in ranking]
        if progress is not None:
            progress(ROUND)

    policy = _best_checkpoint(checkpoints, profits + score_new_checkpoints(), profit_of)
    return Trained(policy, np.concatenate(costs), int(runs[0].failures))


def _best_checkpoint(
    checkpoints: list[Policy], profits: list[float], profit_of: Callable[[Policy, int], float]
) -> Policy:
    """Returns the last checkpoint, unless the best-scoring one also beats it on a longer run."""
    last = checkpoints[-1]
    if not profits:
        return last
    best = checkpoints[len(profits) - 1 - int(np.argmax(profits[::-1]))]  # the latest, on a tie
    if best is last:
        return last
    return max(last, best, key=lambda policy: profit_of(policy, FINAL_RANKING_PERIODS))
