"""A neural policy for a network, whose size does not grow with the number of shops."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Values
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.pytree import static
from jaxinv.models.network import Echelon, Network, Seen, covered_demand, shipments
from jaxinv.models.tree import OUTSIDE, Tree, tree_of
from jaxinv.search.networks import Layers, forward, untrained

FURTHEST = 6  # periods ahead, up to which a node sees its arrivals one by one
MOST_CORRECTION = 4  # deviations of demand
SPARE_RANGE = 3  # deviations of demand: stock beyond that much to spare is as good as endless


class Weights(NamedTuple):
    """Of a `NeuralEchelon`."""

    of_shops: Layers
    of_others: Layers
    offsets: Values  # `[period of the season, node]`: how many `reach`es a level is above `guess`


class NeuralEchelon(Policy[Seen, Network]):
    """Echelon base-stock, with each request corrected by a small network.

    All shops share one network, and all other nodes another. A node's network sees its own stock,
    queue and arrivals, and what it and its supplier have to spare. On a season each period has
    its own levels. No order is more than the supplier holds.

    Attributes:
        layers: what is trained.
        guess, reach: a first echelon level, and the deviation of the demand that it covers.
        mean, deviation: of one period's demand at and below each node.
        traits: `[node, trait]`: what tells one node from another, such as the patience.
        layout: the arguments of `tree_of`.
    """

    is_grid: ClassVar[bool] = False
    layers: Weights
    guess: Values
    reach: Values
    mean: Values
    deviation: Values
    traits: Values
    layout: tuple[tuple, ...] = static()

    @classmethod
    def untrained(cls, key: Array, network: Network, hidden: tuple[int, ...]) -> Self:
        """The echelon rule at its first guess."""
        tree, demands = network.tree, network.demands
        guess, reach = Echelon.first_guess(network)["levels"], covered_demand(network)[1]
        mean, deviation = tree.serves @ demands.mean, (tree.serves @ demands.variance + 0.05) ** 0.5
        odds = tree.serves @ network.shortage_costs / (tree.serves @ network.holding[tree.shops])
        traits = np.stack([np.log1p(tree.lead_times), network.patience, np.log1p(odds) / 2], 1)
        given = dict(guess=guess, reach=reach, mean=mean, deviation=deviation, traits=traits)
        numbers = {name: np.asarray(x, np.float32) for name, x in given.items()}
        offsets = np.zeros((network.season_length(), len(mean)), np.float32)
        bare = cls(Weights((), (), offsets), **numbers, layout=network.layout)

        inputs = jax.eval_shape(lambda: bare._inputs(network.observe(network.init()))).shape[1]
        shops, others = (untrained(x, inputs, hidden, 1) for x in jax.random.split(key))
        return bare.replace(layers=Weights(shops, others, offsets))

    @property
    def tree(self) -> Tree:
        return tree_of(*self.layout)

    def check_model(self, model: Network) -> None:
        def shape(tree: Tree) -> list[list[int]]:
            return [x.tolist() for x in (tree.suppliers, tree.lead_times, tree.shops)]

        if not isinstance(model, Network) or shape(model.tree) != shape(self.tree):
            raise ValueError("this neural policy was trained on another network")

    def _shortfalls(self, state: Seen) -> Array:
        offsets = jnp.asarray(self.layers.offsets)[state.period % len(self.layers.offsets)]
        return self.guess + self.reach * offsets - state.echelon_position

    def _inputs(self, state: Seen) -> Array:
        """`[node, input]`, in deviations of demand."""
        tree, shortfalls = self.tree, self._shortfalls(state)
        nothing, has_supplier = jnp.zeros_like(shortfalls), tree.suppliers != OUTSIDE
        waiting = nothing.at[tree.shops].set(state.backorders)
        stock = state.on_hand + tree.due(state.in_transit) - waiting
        asked_of = nothing.at[tree.suppliers].add(jnp.maximum(shortfalls, 0) * has_supplier)
        spare = SPARE_RANGE * jnp.tanh((stock - asked_of) / self.deviation / SPARE_RANGE)

        ahead = range(1, min(tree.lead_times.max(), FURTHEST))
        due = [tree.due(state.in_transit, k) - self.mean * (tree.lead_times > k) for k in ahead]
        now = shortfalls - self.mean, stock - self.mean, waiting
        own, later = ([x / self.deviation for x in some] for some in (now, due))
        of_supplier = [x[tree.suppliers] * has_supplier for x in (spare, *later[:1])]
        return jnp.column_stack([*own, *later, spare, *of_supplier, self.traits])

    def relaxed_order(self, state: Seen, kinks: Kinks) -> Array:
        tree = self.tree
        inputs, corrections = self._inputs(state), jnp.zeros(len(self.guess), np.float32)
        others = np.setdiff1d(range(len(self.guess)), tree.shops)
        for layers, nodes in (self.layers.of_shops, tree.shops), (self.layers.of_others, others):
            outputs = jax.vmap(forward, (None, 0))(layers, inputs[nodes])
            corrections = corrections.at[nodes].set(outputs[:, 0])
        # Unbounded, a correction could cancel any shortfall: orders would stop, and the gradient.
        corrections = MOST_CORRECTION * jnp.tanh(corrections / MOST_CORRECTION)
        return kinks.positive(self._shortfalls(state) + self.deviation * corrections)

    def order(self, state: Seen) -> Array:
        asked = jnp.int32(jnp.round(self.relaxed_order(state, Kinks())))
        return shipments(self.tree, state, asked)[0]
