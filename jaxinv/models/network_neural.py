"""A neural policy for a `Network`, whose number of weights does not grow with the number of shops.

The policy starts as echelon base-stock, and learns a correction to each node's request:

    request = max(level - echelon position + sd * correction, 0)

where `sd` is the standard deviation of one period's demand downstream of the node. The correction
is the output of a small neural network whose inputs describe only the node and its supplier, in
units of `sd`. One such network can therefore serve all the shops, and a second all the other nodes.
`train_neural` trains both, and the levels, by the gradient of the relaxed profit.
"""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Values
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.pytree import static
from jaxinv.models.network import Echelon, Network, View, echelon_demand, ship
from jaxinv.models.tree import OUTSIDE, Layout, Tree, build_tree
from jaxinv.search.networks import Layers, forward, initial_layers

# These four constants are judgements, with no measurement behind them.
# A node sees its arrivals one by one for this many periods, the present one included. Later ones
# count only in its echelon position, which keeps the inputs few when lead times are long.
VISIBLE_PERIODS = 6
# The largest correction, in standard deviations of demand. An unbounded one could cancel any
# shortfall; the requests would then stop, and the gradient with them.
MAX_CORRECTION = 4
# The input for a node's spare stock saturates at this many standard deviations of demand, since
# more than that is as good as unlimited.
MAX_SPARE_STOCK = 3
# This is added to the variance by which inputs are scaled, so that constant demand has a scale.
VARIANCE_FLOOR = 0.05


class Weights(NamedTuple):
    """The trained parameters of a `NeuralEchelon`. Policy files hold these names.

    Attributes:
        of_shops: The layers of the neural network that all the shops share.
        of_others: The layers of the one that all the other nodes share.
        offsets: How far each level is above its first guess, in standard deviations of lead-time
            demand. Shape `(season length, nodes)`.
    """

    of_shops: Layers
    of_others: Layers
    offsets: Values


class NeuralEchelon(Policy[View, Network]):
    """Echelon base-stock, with each request corrected by a small neural network.

    On a season, each period has its own levels. The policy never orders more than the supplier
    holds. Policy files hold the names of the fields.

    Attributes:
        layers: The parameters that are trained. The other fields are fixed.
        guess: The first guess of each echelon level. Shape `(nodes,)`.
        reach: The standard deviation of each node's lead-time demand. Shape `(nodes,)`.
        mean, deviation: The mean and the standard deviation of one period's demand at each node
            and downstream of it. Shape `(nodes,)`.
        node_features: Constant inputs that tell the nodes apart: the lead time, the patience, and
            the ratio of shortage cost to holding cost. Shape `(nodes, 3)`.
        layout: The structure of the network that the policy was made for.
    """

    is_grid: ClassVar[bool] = False
    layers: Weights
    guess: Values
    reach: Values
    mean: Values
    deviation: Values
    node_features: Values
    layout: Layout = static()

    @classmethod
    def untrained(cls, key: Array, network: Network, hidden: tuple[int, ...]) -> Self:
        """Returns the policy before training: the first guess of `Echelon`, with no corrections.

        Args:
            key: The key for the initial weights.
            network: The model that the policy is for.
            hidden: The widths of the hidden layers.
        """
        tree, demands = network.tree, network.shop_demands
        odds = tree.serves @ network.shortage_costs / (tree.serves @ network.holding[tree.shops])
        fixed = {
            "guess": Echelon.first_guess(network)["levels"],
            "reach": echelon_demand(network)[1],
            "mean": tree.serves @ demands.mean,
            "deviation": (tree.serves @ demands.variance + VARIANCE_FLOOR) ** 0.5,
            # The logarithms bring the lead time and the odds to a scale of about 1.
            "node_features": np.stack(
                [np.log1p(tree.lead_times), network.patience, np.log1p(odds) / 2], 1
            ),
        }
        in_float32 = {name: np.asarray(values, np.float32) for name, values in fixed.items()}
        offsets = np.zeros((network.season_length(), len(network.node)), np.float32)
        no_layers = cls(Weights((), (), offsets), **in_float32, layout=network.layout)

        inputs = jax.eval_shape(lambda: no_layers._inputs(network.observe(network.init())))
        of_shops, of_others = (
            initial_layers(subkey, inputs.shape[1], hidden, 1) for subkey in jax.random.split(key)
        )
        return no_layers.replace(layers=Weights(of_shops, of_others, offsets))

    @property
    def tree(self) -> Tree:
        return build_tree(*self.layout)

    def check_model(self, model: Network) -> None:
        def structure(tree: Tree) -> list[list[int]]:
            return [tree.suppliers.tolist(), tree.lead_times.tolist(), tree.shops.tolist()]

        if not isinstance(model, Network) or structure(model.tree) != structure(self.tree):
            raise ValueError("this neural policy was trained on another network")

    def relaxed_order(self, state: View, kinks: Kinks) -> Array:
        """Returns each node's request: its shortfall from its level, plus a learned correction."""
        shops, nodes = self.tree.shops, len(self.guess)
        others = np.setdiff1d(range(nodes), shops)
        inputs = self._inputs(state)
        corrections = jnp.zeros(nodes, np.float32)
        for layers, rows in (self.layers.of_shops, shops), (self.layers.of_others, others):
            outputs = jax.vmap(forward, (None, 0))(layers, inputs[rows])
            corrections = corrections.at[rows].set(outputs[:, 0])
        corrections = MAX_CORRECTION * jnp.tanh(corrections / MAX_CORRECTION)
        return kinks.positive(self._shortfalls(state) + self.deviation * corrections)

    def order(self, state: View) -> Array:
        """Returns the rounded requests, reduced to what the suppliers can ship."""
        requests = jnp.int32(jnp.round(self.relaxed_order(state, Kinks())))
        shipped, _ = ship(self.tree, state, requests)
        return shipped

    def _shortfalls(self, state: View) -> Array:
        """Returns how far each node's echelon position is below its level."""
        offsets = jnp.asarray(self.layers.offsets)[state.period % len(self.layers.offsets)]
        return self.guess + self.reach * offsets - state.echelon_position

    def _inputs(self, state: View) -> Array:
        """Returns the inputs of each node's neural network, with shape `(nodes, inputs)`.

        A node sees its shortfall, net stock and backorders; its coming arrivals; the stock that it
        could spare after the nodes that it supplies have made up their shortfalls; its supplier's
        spare stock and next arrival; and its `node_features`. Quantities are centred on the mean
        demand where that makes sense, and divided by the standard deviation of demand.
        """
        tree, shortfalls = self.tree, self._shortfalls(state)
        zeros, has_supplier = jnp.zeros_like(shortfalls), tree.suppliers != OUTSIDE
        backorders = zeros.at[tree.shops].set(state.backorders)
        net_stock = state.on_hand + tree.arrivals(state.in_transit) - backorders
        requested = zeros.at[tree.suppliers].add(jnp.maximum(shortfalls, 0) * has_supplier)
        spare = (net_stock - requested) / self.deviation
        spare = MAX_SPARE_STOCK * jnp.tanh(spare / MAX_SPARE_STOCK)

        arrivals = [
            tree.arrivals(state.in_transit, ahead) - self.mean * (tree.lead_times > ahead)
            for ahead in range(1, min(tree.lead_times.max(), VISIBLE_PERIODS))
        ]
        present = [shortfalls - self.mean, net_stock - self.mean, backorders]
        present = [units / self.deviation for units in present]
        arrivals = [units / self.deviation for units in arrivals]
        upstream = [column[tree.suppliers] * has_supplier for column in (spare, *arrivals[:1])]
        return jnp.column_stack([*present, *arrivals, spare, *upstream, self.node_features])
