"""The loss that gradient search and the training of networks minimise.

It is the average cost over a short stretch of several sample paths. The paths continue from one
step of the descent to the next, so they stay warmed up, while each step meets fresh random numbers.
The gradient passes only through the current stretch, as in truncated backpropagation through time.

The loss comes with either of two gradients: the pathwise derivative of the relaxation, or central
differences in the discrete system. `rollouts` adds a third, for networks.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Number, stop_gradient
from jaxinv.core.model import Counts, Model, profit_of_counts
from jaxinv.core.policy import Policy
from jaxinv.relax.paths import Paths, PeriodOutput, scan_periods
from jaxinv.search.scaling import Scaling, demand_scale, unit_cost
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.signature import Tree

Extra = TypeVar("Extra")

# The first periods of a stretch do not count, since their costs follow from the orders of the
# previous step's policy. Their number is a judgement: a few periods, plus three lead times.
WARMUP_PERIODS, WARMUP_DELAYS = 8, 3


def period_cost(model: Model, counts: Counts) -> Array:
    """Returns one period's cost as a simulation defines it; or minus the profit, if it has none."""
    with jax.numpy_dtype_promotion("standard"):
        # `service_figures` expects leading axes for policies and paths.
        figures = model.service_figures(jax.tree.map(lambda count: count[None, None], counts))
        if "cost" in figures:
            return jnp.float32(figures["cost"]).reshape(())
        ideal = model.ideal_profit()
        return jnp.float32(
            (0 if ideal is None else ideal) - profit_of_counts(model.prices(), counts)
        )


class Objective(NamedTuple):
    """The scaled average cost over one stretch of the sample paths.

    Attributes:
        paths: The model and its noise.
        periods: The number of periods that count in each stretch.
        seeds: The number of sample paths.
    """

    paths: Paths
    periods: int
    seeds: int

    @property
    def cost_scale(self) -> Array:
        """The cost of holding one standard deviation of demand, by which the loss is divided."""
        return unit_cost(self.paths.model) * demand_scale(self.paths.prepared)

    def relaxed_states(self) -> Tree:
        """Returns the first states for `pathwise_loss`, with arrays of shape `(..., seeds)`."""
        return self.paths.first_states(self.seeds, real=True)

    def discrete_states(self, parameters: int) -> Tree:
        """Returns the first states for `difference_loss`: `(2 * parameters, ..., seeds)`."""
        states = self.paths.first_states(self.seeds, real=False)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (2 * parameters, *x.shape)), states)

    def pathwise_loss(
        self, policy: Policy, temperature: Number, states: Tree, step: Array, rounds: bool = False
    ) -> tuple[Array, Tree]:
        """Returns the loss in the relaxation, and the states at the end of the stretch.

        Args:
            policy: One policy, in whose parameters the loss is differentiable.
            temperature: The width of the policy's kinks, in standard deviations of demand.
            states: The states at the start of the stretch.
            step: The number of the descent's step, which selects the random numbers.
            rounds: Whether integer actions are rounded softly, with the temperature as the width.
                Otherwise a network would learn to rely on fractions, such as a steady order of 2.7
                units where the best integer policy orders 2, 3, 3 in turn.
        """
        kink_width = (temperature * demand_scale(self.paths.prepared)).astype(np.float32)
        rounding_width = temperature if rounds else None

        def period(state: Tree, number: Array, noise: Noise) -> tuple[Tree, PeriodOutput]:
            return self.paths.relaxed_period(policy, kink_width, state, noise, rounding_width)

        cost, states = self._average_cost(period, states, step)
        return cost / self.cost_scale, states

    def difference_loss(
        self,
        policy_at: Callable[[Array], Policy],
        scaling: Scaling,
        x: Array,
        reach: Number,
        states: Tree,
        step: Array,
    ) -> tuple[Array, Tree]:
        """Returns the loss in the discrete system, and the states at the end of the stretch.

        Its gradient consists of central differences. Each of the points that they compare has
        states of its own, and all meet common random numbers.

        Args:
            policy_at: Builds a policy from a vector of integer parameters.
            scaling, x, reach: As in `with_central_differences`.
            states, step: As in `pathwise_loss`.
        """

        def cost_at(point: Array, states: Tree) -> tuple[Array, Tree]:
            agent = self.paths.agent(policy_at(point))

            def period(state: Tree, number: Array, noise: Noise) -> tuple[Tree, PeriodOutput]:
                return self.paths.discrete_period(agent, number, state, noise)

            return self._average_cost(period, states, step)

        def costs_at(points: Array) -> tuple[Array, Tree]:
            return jax.vmap(cost_at)(points, states)

        cost, next_states = with_central_differences(costs_at, scaling, x, reach)
        # Under an order cost, the cost varies on the scale of a lot, which may far exceed demand's.
        scale = jnp.maximum(self.cost_scale, unit_cost(self.paths.model) * scaling.unit.max())
        return cost / scale, next_states

    def _average_cost(
        self,
        period: Callable[[Tree, Array, Noise], tuple[Tree, PeriodOutput]],
        states: Tree,
        step: Array,
    ) -> tuple[Array, Tree]:
        """Runs the stretch of one step of the descent, and returns its average cost after a short
        warm-up, with the states at its end."""
        warmup = WARMUP_PERIODS + WARMUP_DELAYS * self.paths.prepared.delay
        length = warmup + self.periods

        def with_cost(state: Tree, number: Array, noise: Noise) -> tuple[Tree, Array]:
            next_state, (counts, _) = period(state, number, noise)
            return next_state, period_cost(self.paths.model, counts)

        first = step * length
        states, costs = scan_periods(self.paths, with_cost, states, first, length, self.seeds)
        return costs[warmup:].mean(), states


def with_central_differences(
    costs_at: Callable[[Array], tuple[Array, Extra]], scaling: Scaling, x: Array, reach: Number
) -> tuple[Array, Extra]:
    """Returns a cost whose gradient in `x` consists of central differences between integer points.

    The point `x` is rounded to integers. Each parameter in turn is then moved up and down by at
    least one unit, though not below its lower bound.

    Args:
        costs_at: Takes integer points of shape `(2 * parameters, parameters)`, and returns their
            costs together with any other result.
        scaling: Converts `x` to units of stock.
        x: The scaled parameters, of shape `(parameters,)`.
        reach: How far each parameter is moved, in scaled units.

    Returns:
        The mean of the costs, and the other result of `costs_at`.
    """
    moves = jnp.diag(jnp.maximum(jnp.round(reach * scaling.unit), 1))
    points = jnp.round(scaling.in_units(stop_gradient(x)))[None] + jnp.concatenate([moves, -moves])
    points = jnp.maximum(points, scaling.least[None])
    costs, extra = costs_at(jnp.int32(points))
    cost_above, cost_below = costs.reshape(2, -1)
    above, below = points.reshape(2, len(x), -1)
    slopes = (cost_above - cost_below) / jnp.diag(above - below) * scaling.unit
    # The second term is zero, and its gradient is `slopes`.
    return costs.mean() + (slopes * (x - stop_gradient(x))).sum(), extra
