"""Stochastic gradient descent, as one scan. Every search, fit and learner that descends uses it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxinv.core.checks import Number, Values, check_range, check_shape

Carry: TypeAlias = chex.ArrayTree | None  # such as sample paths that run on from step to step
Loss: TypeAlias = Callable[[optax.Params, Carry, Array], tuple[Array, Carry]]


class Descent(NamedTuple):
    """Where a descent stands."""

    parameters: optax.Params
    optimizer: optax.OptState
    carry: Carry
    failures: Array  # steps left out because they were not finite

    @classmethod
    def begun(
        cls, parameters: optax.Params, optimizer: optax.GradientTransformation, carry: Carry = None
    ) -> "Descent":
        return cls(parameters, optimizer.init(parameters), carry, jnp.int32(0))


class Steps(NamedTuple):
    """What happened at each step, along a first axis. Under `jit`, what is not read is not kept."""

    losses: Array
    gradients: optax.Updates
    parameters: optax.Params  # after it


def descend(
    loss: Loss,
    optimizer: optax.GradientTransformation,
    start: Descent,
    batches: Values,
    project: Callable[[optax.Params], optax.Params] = lambda x: x,
) -> tuple[Descent, Steps]:
    """Take a step for each of the `batches`.

    Args:
        loss: from the parameters, the carry and a batch, to the loss and the next carry.
        optimizer: any of optax's, one with a line search included.
        start: where it begins, or goes on.
        batches: along the first axis; often just the numbers of the steps.
        project: to the nearest parameters that are allowed.

    Returns:
        Where it ends, and the steps.
    """
    update = optax.with_extra_args_support(optimizer).update

    def step(now: Descent, batch: Array) -> tuple[Descent, Steps]:
        def at(parameters: optax.Params) -> tuple[Array, Carry]:
            return loss(parameters, now.carry, batch)

        (value, carry), gradient = jax.value_and_grad(at, has_aux=True)(now.parameters)
        extras = {"value": value, "grad": gradient, "value_fn": lambda x: at(x)[0]}
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with reals
            updates, state = update(gradient, now.optimizer, now.parameters, **extras)
        moved = optax.apply_updates(now.parameters, updates)
        reals = [x for x in jax.tree.leaves((moved, carry)) if jnp.issubdtype(x.dtype, np.floating)]
        is_finite = jnp.stack([jnp.isfinite(x).all() for x in reals]).all()
        taken = Descent(project(moved), state, carry, now.failures)
        refused = now._replace(failures=now.failures + 1)
        after = jax.tree.map(lambda a, b: jnp.where(is_finite, a, b), taken, refused)
        return after, Steps(value, gradient, after.parameters)

    return lax.scan(step, start, jnp.asarray(batches))


def check_temperature(temperature: tuple[float, float]) -> None:
    check_shape("temperature must be a pair, the first and the last", temperature, 2)
    check_range("temperature", temperature, 1e-6, 1e6)


def annealed(temperature: tuple[Number, Number], count: Array, steps: int) -> Array:
    """From the first temperature to the second, geometrically, by 70% of the way."""
    first, last = map(jnp.float32, temperature)
    return first * (last / first) ** jnp.minimum(jnp.float32(count) / (0.7 * steps), 1)
