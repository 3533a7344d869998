"""What a descent minimises: the cost over a short stretch of paths that run on from step to step.

So the paths stay warmed up, and each step meets fresh noise.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Number, frozen
from jaxinv.core.family import Family
from jaxinv.core.grid import Grid
from jaxinv.core.model import Counts, Model, priced
from jaxinv.core.policy import Policy
from jaxinv.relax.form import Smoothness, smoothness_of
from jaxinv.relax.paths import Paths, Stepped, run
from jaxinv.search.scaling import Scaling, demand_scale, unit_cost
from jaxinv.simulate.job import Job
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.outline import Tree

T = TypeVar("T")


def cost_of(model: Model, counts: Counts) -> Array:
    """Of one period: the cost as a simulation reports it, or else minus the profit."""
    with jax.numpy_dtype_promotion("standard"):
        figures = model.service_figures(jax.tree.map(lambda x: x[None, None], counts))
        if "cost" in figures:
            return jnp.float32(figures["cost"]).reshape(())
        ideal = model.ideal_profit()
        return jnp.float32((0 if ideal is None else ideal) - priced(model.prices(), counts))


def family_smoothness(job: Job, family: Family) -> Smoothness:
    return smoothness_of(job, Grid.whole(family.grid(np.ones(family.size, np.float32))))


class Objective(NamedTuple):
    """The cost over so many `periods` of so many paths, in units of about its curvature."""

    paths: Paths
    periods: int
    seeds: int

    @property
    def unit(self) -> Array:
        """Of cost. It makes a loss about 1, for optimizers that mind the scale."""
        return unit_cost(self.paths.model) * demand_scale(self.paths.job)

    def _cost(
        self,
        period: Callable[[Tree, Array, Noise], tuple[Tree, Stepped]],
        states: Tree,
        count: Array,
    ) -> tuple[Array, Tree]:
        """The mean cost in step number `count`, and the states after it."""
        lead_in = 8 + 3 * self.paths.job.delay  # for a change of policy to reach the shelf

        def costed(state: Tree, number: Array, noise: Noise) -> tuple[Tree, Array]:
            after, (counts, _) = period(state, number, noise)
            return after, cost_of(self.paths.model, counts)

        length = lead_in + self.periods
        states, costs = run(self.paths, costed, states, count * length, (length, self.seeds))
        return costs[lead_in:].mean(), states

    def relaxed(
        self, policy: Policy, warmth: Number, states: Tree, count: Array, rounds: bool = False
    ) -> tuple[Array, Tree]:
        """A `Loss` with the path's own slope, at `warmth` standard deviations of demand.

        If it `rounds`, whole actions are nearly so. A network would otherwise learn to rely on
        fractions, as on a steady 2.7 units, where the best is to order 2, 3, 3 in turn.
        """
        temperature = (warmth * demand_scale(self.paths.job)).astype(np.float32)
        rounding = warmth if rounds else None

        def period(state: Tree, number: Array, noise: Noise) -> tuple[Tree, Stepped]:
            return self.paths.relaxed_period(policy, temperature, state, noise, rounding)

        cost, states = self._cost(period, states, count)
        return cost / self.unit, states

    def first_states(self, probes: int | None = None) -> Tree:
        """For `relaxed`; or for `by_differences`, whose `probes` each have paths of their own."""
        states = self.paths.first_states(self.seeds, real=probes is None)
        if probes is None:
            return states
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (probes, *x.shape)), states)

    def by_differences(
        self,
        build: Callable[[Array], Policy],
        scaling: Scaling,
        x: Array,
        reach: Number,
        states: Tree,
        count: Array,
    ) -> tuple[Array, Tree]:
        """A `Loss` whose slopes are central differences in the discrete system, on common noise."""

        def cost_at(point: Array, states: Tree) -> tuple[Array, Tree]:
            agent = self.paths.agent(build(point))

            def period(state: Tree, number: Array, noise: Noise) -> tuple[Tree, Stepped]:
                return self.paths.whole_period(agent, number, state, noise)

            return self._cost(period, states, count)

        cost, states = with_central_differences(
            lambda points: jax.vmap(cost_at)(points, states), scaling, x, reach
        )
        # Cost curves over the width of a lot, which may be far more than that of demand.
        return cost / jnp.maximum(
            self.unit, unit_cost(self.paths.model) * scaling.unit.max()
        ), states


def with_central_differences(
    costs_at: Callable[[Array], tuple[Array, T]], scaling: Scaling, x: Array, reach: Number
) -> tuple[Array, T]:
    """A cost near `x`, whose gradient is its central differences.

    Args:
        costs_at: from rows of whole parameters, to their costs and anything else.
        scaling, x: the parameters, and their units.
        reach: in each parameter, it probes the whole numbers about so far above and below `x`.
    """
    moves = jnp.diag(jnp.maximum(jnp.round(reach * scaling.unit), 1))
    points = jnp.round(scaling.in_units(frozen(x)))[None] + jnp.concatenate([moves, -moves])
    points = jnp.maximum(points, scaling.least[None])
    costs, rest = costs_at(jnp.int32(points))
    (above, below), (up, down) = costs.reshape(2, -1), points.reshape(2, len(x), -1)
    slopes = (above - below) / jnp.diag(up - down) * scaling.unit
    return costs.mean() + (slopes * (x - frozen(x))).sum(), rest
