"""Stochastic gradient descent, as one `lax.scan` around any optax optimizer.

Gradient search, the training of networks, `GradientLearner` and the calibration of forecasts all
use this loop. It adds three things to the usual optax update: a carry, so that sample paths can
continue from one step to the next; a projection onto the feasible parameters; and a guard that
skips any step whose result is not finite.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxinv.core.checks import Number, Values, check_range, check_shape

Carry: TypeAlias = chex.ArrayTree | None
Loss: TypeAlias = Callable[[optax.Params, Carry, Array], tuple[Array, Carry]]

# The share of the steps over which the temperature falls. It is a judgement, which leaves the last
# steps to converge on an objective that no longer changes.
COOLING_SHARE = 0.7


class Descent(NamedTuple):
    """The state of a descent between two steps.

    Attributes:
        parameters: The current iterate.
        optimizer: The optimizer's state.
        carry: What the loss passes from step to step, such as the states of sample paths.
        failures: The number of steps that were skipped because their result was not finite.
    """

    parameters: optax.Params
    optimizer: optax.OptState
    carry: Carry
    failures: Array

    @classmethod
    def start(
        cls, parameters: optax.Params, optimizer: optax.GradientTransformation, carry: Carry = None
    ) -> "Descent":
        """Returns the state before the first step."""
        return cls(parameters, optimizer.init(parameters), carry, jnp.int32(0))


class Steps(NamedTuple):
    """The history of a descent. Each array has a first axis that runs over the steps.

    Under `jax.jit`, a field that the caller does not read is not stored.
    """

    losses: Array
    gradients: optax.Updates
    parameters: optax.Params  # after the step


def descend(
    loss: Loss,
    optimizer: optax.GradientTransformation,
    start: Descent,
    batches: Values,
    project: Callable[[optax.Params], optax.Params] = lambda parameters: parameters,
) -> tuple[Descent, Steps]:
    """Takes one step of the optimizer for each batch.

    Args:
        loss: Takes the parameters, the carry and a batch, and returns the loss and the next carry.
        optimizer: Any optax optimizer, including one with a line search.
        start: The state to start or continue from.
        batches: An array with a first axis over the steps. Often it just numbers them.
        project: Maps parameters to the nearest feasible ones, after each step.

    Returns:
        The final state, and the history of the steps.
    """
    update = optax.with_extra_args_support(optimizer).update

    def step(state: Descent, batch: Array) -> tuple[Descent, Steps]:
        """Takes one step; or, if its result is not finite, counts a failure and leaves the state
        as it was."""

        def batch_loss(parameters: optax.Params) -> tuple[Array, Carry]:
            return loss(parameters, state.carry, batch)

        (value, carry), gradient = jax.value_and_grad(batch_loss, has_aux=True)(state.parameters)
        for_line_search = {"value": value, "grad": gradient, "value_fn": lambda p: batch_loss(p)[0]}
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with reals
            updates, optimizer_state = update(
                gradient, state.optimizer, state.parameters, **for_line_search
            )
        parameters = optax.apply_updates(state.parameters, updates)

        is_finite = _all_finite((parameters, carry))
        accepted = Descent(project(parameters), optimizer_state, carry, state.failures)
        skipped = state._replace(failures=state.failures + 1)
        state = jax.tree.map(lambda new, old: jnp.where(is_finite, new, old), accepted, skipped)
        return state, Steps(value, gradient, state.parameters)

    return lax.scan(step, start, jnp.asarray(batches))


def _all_finite(tree: chex.ArrayTree) -> Array:
    reals = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, np.floating)]
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in reals]).all()


def check_temperature(temperature: tuple[float, float]) -> None:
    """Raises `ValueError` unless `temperature` is a pair of positive numbers."""
    check_shape("temperature must be a pair, the first and the last", temperature, 2)
    check_range("temperature", temperature, 1e-6, 1e6)


def annealed(temperatures: tuple[Number, Number], step: Array, steps: int) -> Array:
    """Returns the temperature at a step: it falls geometrically from the first to the last."""
    first, last = map(jnp.float32, temperatures)
    return first * (last / first) ** jnp.minimum(jnp.float32(step) / (COOLING_SHARE * steps), 1)
