"""Training a network by rollouts, for a model whose jumps would mislead the pathwise derivative.

A *rollout* takes one action in a state, and then follows the current policy for some periods. Its
total cost estimates the action's Q-value. Several actions are rolled out from each state, with
common random numbers, and the network's scores are fitted to the differences between their costs by
weighted least squares. The policy takes the action with the highest score, so a better fit is a
step of policy improvement.

This is approximate policy iteration (Bertsekas and Tsitsiklis, 1996; for inventory, Temizoz et al.,
2025), with one gradient step for each batch of rollouts.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number, stop_gradient
from jaxinv.relax.paths import scan_periods
from jaxinv.search.networks import NeuralChoice
from jaxinv.search.objective import Objective, period_cost
from jaxinv.simulate.hashing import as_key
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.period import Checks
from jaxinv.simulate.signature import Tree, copied

# These three were chosen on two models with an order cost, against their exact optima.
ACTIONS_TRIED = 12  # in each state
COST_PER_SCORE = 8  # a score that is higher by 1 stands for this much less scaled cost
UNIFORM_SHARE = 0.1  # of the fit's weight; without it, a score that is too low is never corrected


def rollout_loss(
    objective: Objective, policy: NeuralChoice, temperature: Number, states: Tree, step: Array
) -> tuple[Array, Tree]:
    """Returns the loss of one step of training, and the states for the next step.

    The loss has the gradient of the scores' squared error. Its value is the scaled cost per period
    instead, since that is what training reports.

    Args:
        objective: The sample paths, and the length of a rollout.
        policy: The network, in whose layers the loss is differentiable.
        temperature: That of the softmax of the scores, from which the actions are sampled.
        states: The state of each path. Each path moves on by one period, with its first action.
        step: The number of the step, which selects the random numbers.
    """
    paths, _, seeds = objective

    def scores_in(state: Tree) -> Array:
        return policy.scores(paths.model.observe(state))

    all_scores = jax.vmap(scores_in, in_axes=-1, axis_size=seeds)(states)  # (seeds, actions)
    # The largest scores after Gumbel noise are a sample from the softmax, without replacement.
    key = jax.random.fold_in(as_key(paths.prepared.keys[2]), step)
    gumbel = jax.random.gumbel(key, all_scores.shape, np.float32)
    count = min(ACTIONS_TRIED, all_scores.shape[1])
    _, tried = lax.top_k(stop_gradient(all_scores) + temperature * gumbel, count)  # (seeds, tried)
    scores = jnp.take_along_axis(all_scores, tried, 1).T  # (tried, seeds)

    costs, next_states = _roll_out(objective, stop_gradient(policy), states, tried, step)
    error = _squared_error(scores, costs, temperature)
    cost_per_period = costs[0].mean() / (1 + _fading_weights(objective.periods).sum())
    return cost_per_period + (error - stop_gradient(error)), jax.tree.map(
        lambda x: x[0], next_states
    )


def _roll_out(
    objective: Objective, policy: NeuralChoice, states: Tree, tried: Array, step: Array
) -> tuple[Array, Tree]:
    """Takes each of the `tried` actions, given by their indices, and then follows the policy.

    Returns:
        The scaled total costs, of shape `(tried, seeds)`, and the states after the first period,
        whose arrays have shape `(tried, ..., seeds)`.
    """
    paths, periods, seeds = objective
    model = paths.model
    # Each step starts past the last one's noise, and one period later in the season.
    first = step * (periods + -periods % model.season_length() + 1)

    def take(state: Tree, action: Tree, noise: Noise) -> tuple[Tree, Array]:
        next_state, (counts, _) = paths.discrete_step(state, action, noise, Checks())
        return next_state, period_cost(model, counts)

    def try_actions(
        carry: tuple[Tree, Tree], _: Array, noise: Noise
    ) -> tuple[tuple[Tree, Tree], tuple[Tree, Array]]:
        state, actions = carry
        return carry, jax.vmap(take, in_axes=(None, 0, None))(state, actions, noise)

    def follow_policy(states: Tree, _: Array, noise: Noise) -> tuple[Tree, Array]:
        def follow(state: Tree) -> tuple[Tree, Array]:
            return take(state, policy.order(model.observe(copied(state))), noise)

        return jax.vmap(follow)(states)

    actions = jax.tree.map(lambda x: jnp.moveaxis(jnp.asarray(x)[tried], 0, -1), policy.actions)
    _, first_period = scan_periods(paths, try_actions, (states, actions), first, 1, seeds)
    next_states, first_costs = jax.tree.map(lambda x: x[0], first_period)
    _, later_costs = scan_periods(paths, follow_policy, next_states, first + 1, periods, seeds)
    costs = first_costs + (_fading_weights(periods)[:, None, None] * later_costs).sum(0)
    return costs / objective.cost_scale, next_states


def _fading_weights(periods: int) -> np.ndarray:
    """Returns the weights of a rollout's periods: 1 for the first half, and then falling to 0.

    With a sharp end, the total would depend on where in its order cycle a rollout happens to stop.
    """
    return np.minimum(np.linspace(2, 0, periods, endpoint=False, dtype=np.float32), 1)


def _squared_error(scores: Array, costs: Array, temperature: Number) -> Array:
    """Returns the weighted squared error of `scores` as predictions of minus the `costs`.

    Both have shape `(tried, seeds)`. The weights favour the actions that the policy is likely to
    take. Only the differences between actions matter, so each state's mean error is removed.
    """
    likely = jax.nn.softmax(stop_gradient(scores) / temperature, 0)
    weights = (1 - UNIFORM_SHARE) * likely + UNIFORM_SHARE / len(scores)
    errors = scores + costs / COST_PER_SCORE
    errors -= (weights * errors).sum(0, keepdims=True)
    return (weights * errors**2).sum(0).mean()
