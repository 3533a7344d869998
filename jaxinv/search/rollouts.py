"""Improving a policy by rollouts, where a model jumps and a path's slope would mislead.

From each state some actions are tried, and then the policy is followed, all on the same noise. The
network's scores are fitted to what each action saves, by least squares, and its policy takes the
best score. This is approximate policy iteration (Bertsekas and Tsitsiklis, 1996; for inventory,
Temizoz et al., 2025), with one gradient step for each batch of rollouts.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number, frozen
from jaxinv.relax.paths import run
from jaxinv.search.networks import NeuralChoice
from jaxinv.search.objective import Objective, cost_of
from jaxinv.simulate.hashing import as_key
from jaxinv.simulate.noise import Noise
from jaxinv.simulate.outline import Tree, copied
from jaxinv.simulate.period import Checks

# These three were chosen on two models with an order cost, against their exact optima.
TRIED = 12  # actions in each state
SCORE = 8  # a score of 1 saves so many of the objective's units of cost
EVEN_SHARE = 0.1  # of the fit's weight, over all actions tried: without it, a poor score stays so


def by_rollouts(
    objective: Objective, policy: NeuralChoice, warmth: Number, states: Tree, count: Array
) -> tuple[Array, Tree]:
    """A `Loss`: the cost a period, with the slope of the scores' squared error.

    The actions are drawn from a softmax of the scores, which `warmth` widens. The paths move on by
    one period, with the first of them.
    """
    paths, periods, seeds = objective
    model, still = paths.model, frozen(policy)
    # Fresh noise, and one period on in any season.
    first = count * (periods + -periods % model.season_length() + 1)

    scores = jax.vmap(lambda x: policy.outputs(model.observe(x)), -1, axis_size=seeds)(states)
    key = jax.random.fold_in(as_key(paths.job.keys[2]), count)
    drawn = frozen(scores) + warmth * jax.random.gumbel(key, scores.shape, np.float32)
    tried = lax.top_k(drawn, min(TRIED, scores.shape[1]))[1]  # [path, action]
    scores = jnp.take_along_axis(scores, tried, 1).T

    def stepped(state: Tree, action: Tree, noise: Noise) -> tuple[Tree, Array]:
        after, (counts, _) = paths.whole_step(state, action, noise, Checks())
        return after, cost_of(model, counts)

    def trying(carry: tuple[Tree, Tree], _: Array, noise: Noise) -> tuple[Tree, tuple[Tree, Array]]:
        return carry, jax.vmap(stepped, (None, 0, None))(*carry, noise)

    def following(states: Tree, _: Array, noise: Noise) -> tuple[Tree, Array]:
        def one(state: Tree) -> tuple[Tree, Array]:
            return stepped(state, still.order(model.observe(copied(state))), noise)

        return jax.vmap(one)(states)

    actions = jax.tree.map(lambda x: jnp.moveaxis(jnp.asarray(x)[tried], 0, -1), still.actions)
    opening = run(paths, trying, (states, actions), first, (1, seeds))[1]
    after, at_once = jax.tree.map(lambda x: x[0], opening)
    later = run(paths, following, after, first + 1, (periods, seeds))[1]
    # The last periods fade out, or it would matter where in its cycle of orders a rollout ends.
    weights = np.minimum(np.linspace(2, 0, periods, endpoint=False, dtype=np.float32), 1)
    costs = (at_once + (weights[:, None, None] * later).sum(0)) / objective.unit  # [action, path]

    shares = (1 - EVEN_SHARE) * jax.nn.softmax(frozen(scores) / warmth, 0) + EVEN_SHARE / len(
        scores
    )
    errors = scores + costs / SCORE
    errors -= (shares * errors).sum(0, keepdims=True)  # only the differences between actions matter
    squares = (shares * errors**2).sum(0).mean()
    cost = costs[0].mean() / (1 + weights.sum())
    return cost + (squares - frozen(squares)), jax.tree.map(lambda x: x[0], after)
