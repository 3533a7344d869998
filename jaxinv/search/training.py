"""One round of a network's training, compiled once for all models of the same shapes."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxinv.core.policy import Policy
from jaxinv.relax.paths import Paths
from jaxinv.search.descent import Descent, annealed, descend
from jaxinv.search.networks import NeuralChoice
from jaxinv.search.objective import Objective
from jaxinv.search.rollouts import by_rollouts
from jaxinv.simulate import tuning
from jaxinv.simulate.limits import Limits, counts_of_periods, flattened
from jaxinv.simulate.outline import Tree

ROUND = 50  # steps between reports of progress


@functools.lru_cache(16)  # compiled code is shared only by the very same optimizer
def usual_optimizer(steps: int) -> optax.GradientTransformation:
    schedule = optax.cosine_decay_schedule(0.01, steps, 0.005)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """Each of the `steps` counts so many `periods` of so many paths."""

    optimizer: optax.GradientTransformation
    steps: int
    periods: int
    seeds: int


class Training(NamedTuple):
    """All that a round needs but the network. It is a pytree."""

    paths: Paths
    limits: Limits | None  # of the state, for a network that is made from them
    temperature: tuple[float, float]
    settings: Settings

    def begun(self, network: Policy) -> Descent:
        is_real = not isinstance(network, NeuralChoice)
        states = self.paths.first_states(self.settings.seeds, is_real)
        return Descent.begun(vars(network)["layers"], self.settings.optimizer, states)

    @tuning.compiled
    def one_round(self, network: Policy, now: Descent, first: int) -> tuple[Descent, Array]:
        """`ROUND` steps from step number `first`, and the cost at each."""
        optimizer, steps = self.settings.optimizer, self.settings.steps
        objective = Objective(self.paths, self.settings.periods, self.settings.seeds)

        def loss(layers: optax.Params, states: Tree, count: Array) -> tuple[Array, Tree]:
            policy, states = network.replace(layers=layers), self._within_limits(states)
            warmth = annealed(self.temperature, count, steps)
            if isinstance(policy, NeuralChoice):
                return by_rollouts(objective, policy, warmth, states, count)
            return objective.relaxed(policy, warmth, states, count, rounds=True)

        now, taken = descend(loss, optimizer, now, first + jnp.arange(ROUND, dtype=np.int32))
        return now, taken.losses * objective.unit

    @tuning.compiled
    def seen(self, states: Tree) -> Array:
        """What a policy sees on each path: `[path, number]`."""

        def numbers(state: Tree) -> Array:
            return flattened(self.paths.model.observe(state), np.float32)

        return jax.vmap(numbers, -1, axis_size=self.settings.seeds)(self._within_limits(states))

    def _within_limits(self, states: Tree) -> Tree:
        """Brings back paths that a poor early policy took too far for a better one to mend."""

        def clipped(x: Array, low: Array, high: Array, is_counter: bool) -> Array:
            if is_counter or x.dtype == np.bool_:
                return x
            return jnp.clip(x, low[..., None].astype(x.dtype), high[..., None].astype(x.dtype))

        if self.limits is None:
            return states
        counters = counts_of_periods(self.paths.job.outline)
        return jax.tree.map(clipped, states, *self.limits, counters)
