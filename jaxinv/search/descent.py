"""Stochastic gradient descent on the relaxation, as one compiled scan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxinv.model import State, System
from jaxinv.model.checks import MAX_UNITS, Values
from jaxinv.policies import Policy, Rule
from jaxinv.search.relaxation import demand_scale, draw_demands, flowing_state, relaxed_path
from jaxinv.simulate import noise


class Descent(NamedTuple):
    """Where a descent stands. Its paths run on from step to step, so they stay warmed up."""

    parameters: Any
    optimizer: optax.OptState
    paths: State
    failures: Array  # steps left out because they were not finite


class Objective(NamedTuple):
    """The relaxed cost of the policy that `build` makes from some parameters."""

    system: System
    source: noise.Sampler
    build: Callable[[Any], Policy]
    project: Callable[[Any], Any]  # onto the allowed parameters
    periods: int
    seeds: int

    def begin(self, parameters: Any, optimizer: optax.GradientTransformation) -> Descent:
        paths = flowing_state(self.system, self.seeds)
        return Descent(parameters, optimizer.init(parameters), paths, jnp.int32(0))

    def step(
        self, now: Descent, optimizer: optax.GradientTransformation, count: Array, warmth: Values
    ) -> tuple[Descent, tuple[Array, Any]]:
        """Take step number `count`, at `warmth` standard deviations of demand as temperature.

        Also gives the cost per period, and the gradient.
        """
        system, scale = self.system, demand_scale(self.system)
        lead_in = 8 + 3 * system.lead_time  # periods for a change of policy to reach the shelf
        demands = draw_demands(self.source, count * self.seeds, lead_in + self.periods, self.seeds)
        demands = demands.astype(jnp.float32)
        unit = system.holding * scale  # a loss of about 1, for optimisers that mind the scale

        def loss(parameters: Any) -> tuple[Array, State]:
            policy = self.build(parameters)
            paths, profits = relaxed_path(system, policy, now.paths, demands, warmth * scale)
            return (system.price * demands.mean(1) - profits)[lead_in:].mean() / unit, paths

        (value, paths), gradient = jax.value_and_grad(loss, has_aux=True)(now.parameters)
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient,
            now.optimizer,
            now.parameters,
            value=value,
            grad=gradient,
            value_fn=lambda parameters: loss(parameters)[0],
        )
        moved = optax.apply_updates(now.parameters, updates)
        finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves((moved, paths))]).all()
        taken = Descent(self.project(moved), state, paths, now.failures)
        refused = now._replace(failures=now.failures + 1)
        after = jax.tree.map(lambda a, b: jnp.where(finite, a, b), taken, refused)
        return after, (value * unit, gradient)


def annealed(temperature: tuple[Values, Values], progress: Array) -> Array:
    """From the first temperature to the second, geometrically, by 70% of the way."""
    first, last = temperature
    return jnp.float32(first * (last / first) ** jnp.minimum(progress / 0.7, 1))


class Chart(NamedTuple):
    """A rule's parameters as `origin + unit * x`, so that `x` is about 1 at any scale of demand."""

    origin: Array
    unit: Array

    @classmethod
    def of(cls, system: System, rule: type[Rule]) -> "Chart":
        mean, scale, covered = system.demand.mean, demand_scale(system), system.lead_time + 1
        axes = {
            "s": (covered * mean, covered**0.5 * scale),
            "q": (0.0, scale),
            "cap": (mean, scale / 2),
        }
        return cls(*jnp.array([axes[name] for name in rule.parameter_names()], jnp.float32).T)

    def in_units(self, x: Array) -> Array:
        origin, unit = (jnp.broadcast_to(part, x.shape) for part in self)
        return origin + unit * x

    def clip(self, x: Array, most: Values = MAX_UNITS // 4) -> Array:
        return jnp.clip(x, -self.origin / self.unit, (most - self.origin) / self.unit)
