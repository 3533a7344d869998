"""Stochastic gradient descent on the relaxation, as one compiled scan."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxinv.core.checks import MAX_SEEDS, MAX_UNITS, Number, check_range, check_shape
from jaxinv.core.family import Family
from jaxinv.core.policy import Policy
from jaxinv.models.backorder import State, System
from jaxinv.relax.relaxation import demand_scale, relaxed_draws, relaxed_path, steady
from jaxinv.simulate import noise

HORIZON = 96  # periods that a step looks ahead


class Descent(NamedTuple):
    """Where a descent stands. Its paths run on from step to step, so they stay warmed up."""

    parameters: optax.Params
    optimizer: optax.OptState
    paths: tuple[State, Array]
    failures: Array  # steps left out because they were not finite


class Objective(NamedTuple):
    """The relaxed cost of the policy that `build` makes from parameters that `project` allows."""

    source: noise.Sampler
    system: System
    build: Callable[[optax.Params], Policy]
    project: Callable[[optax.Params], optax.Params]
    periods: int
    seeds: int

    def begin(self, parameters: optax.Params, optimizer: optax.GradientTransformation) -> Descent:
        paths = steady(self.system.lead_time, self.seeds, jnp.float32(self.system.demand.mean))
        return Descent(parameters, optimizer.init(parameters), paths, jnp.int32(0))

    def step(
        self, now: Descent, optimizer: optax.GradientTransformation, count: Array, warmth: Number
    ) -> tuple[Descent, tuple[Array, optax.Updates]]:
        """Take step number `count`, at `warmth` standard deviations of demand as temperature.

        Also gives the cost per period, and the gradient.
        """
        system, scale = self.system, demand_scale(self.system)
        lead_in = 8 + 3 * system.lead_time  # periods for a change of policy to reach the shelf
        # Each step has paths of its own; once they run out, it goes on in later periods.
        paths = count * self.seeds + np.arange(self.seeds, dtype=np.int32)
        laps, paths = jnp.divmod(paths, MAX_SEEDS)
        first = laps[0] * (length := lead_in + self.periods)
        shift = now.paths[0].period - first
        drawn, due = relaxed_draws(self.source, system, paths, first, length, shift)
        demands = jnp.float32(drawn)
        unit = system.holding * scale  # a loss of about 1, for optimisers that mind the scale

        def loss(parameters: optax.Params) -> tuple[Array, tuple[State, Array]]:
            policy = self.build(parameters)
            paths, profits = relaxed_path(system, policy, now.paths, (demands, due), warmth * scale)
            return (system.price * demands.mean(1) - profits)[lead_in:].mean() / unit, paths

        (value, paths), gradient = jax.value_and_grad(loss, has_aux=True)(now.parameters)
        extras = {"value": value, "grad": gradient, "value_fn": lambda x: loss(x)[0]}
        update = optax.with_extra_args_support(optimizer).update
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with reals
            updates, state = update(gradient, now.optimizer, now.parameters, **extras)
        moved = optax.apply_updates(now.parameters, updates)
        finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves((moved, paths))]).all()
        taken = Descent(self.project(moved), state, paths, now.failures)
        refused = now._replace(failures=now.failures + 1)
        after = jax.tree.map(lambda a, b: jnp.where(finite, a, b), taken, refused)
        return after, (value * unit, gradient)

    def descend(
        self,
        start: Array,
        optimizer: optax.GradientTransformation | None,
        steps: int,
        temperature: tuple[float, float],
    ) -> tuple[Array, Array, Array]:
        """The parameters from the `start` on, their gradients, and the number of failures."""
        optimizer = optimizer or usual_optimizer(steps)

        def step(now: Descent, count: Array) -> tuple[Descent, tuple[optax.Params, optax.Updates]]:
            warmth = annealed(temperature, count, steps)
            after, (_, gradient) = self.step(now, optimizer, count, warmth)
            return after, (after.parameters, gradient)

        counts = jnp.arange(steps, dtype=jnp.int32)
        end, (path, gradients) = lax.scan(step, self.begin(start, optimizer), counts)
        return jnp.concatenate([start[None], path]), gradients, end.failures


def usual_optimizer(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.03), b1=0.8, b2=0.95)


def check_temperature(temperature: tuple[float, float]) -> None:
    check_shape("temperature must be a pair, the first and the last", temperature, 2)
    check_range("temperature", temperature, 1e-6, 1e6)


def annealed(temperature: tuple[Number, Number], count: Array, steps: int) -> Array:
    """From the first temperature to the second, geometrically, by 70% of the way."""
    first, last = map(jnp.float32, temperature)
    return first * (last / first) ** jnp.minimum(jnp.float32(count) / (0.7 * steps), 1)


class Chart(NamedTuple):
    """A family's parameters as `origin + unit * x`, so that `x` is about 1 at any scale."""

    origin: Array
    unit: Array
    least: Array

    @classmethod
    def of(cls, system: System, family: Family) -> "Chart":
        low, high = family.ranges(system)
        unit = jnp.maximum((high - low) / 6, 0.2)
        return cls(family.guess(system), unit, jnp.array(family.least, jnp.float32))

    def in_units(self, x: Array) -> Array:
        return jnp.broadcast_to(self.origin, x.shape) + jnp.broadcast_to(self.unit, x.shape) * x

    def policy(self, family: Family, x: Array) -> Policy:
        return family.grid(self.in_units(x))

    def clip(self, x: Array, most: Number = MAX_UNITS // 4) -> Array:
        return jnp.clip(x, (self.least - self.origin) / self.unit, (most - self.origin) / self.unit)
