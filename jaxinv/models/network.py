"""A tree of warehouses and shops, and echelon base-stock (Clark and Scarf, 1960)."""

import warnings
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.chance import Chance
from jaxinv.core.changing import parse, stack
from jaxinv.core.checks import Number, Values
from jaxinv.core.demand import Demand
from jaxinv.core.model import Counts, Figures, Model, SearchScales
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.pytree import static
from jaxinv.core.rule import Rule
from jaxinv.models import customers
from jaxinv.models.tree import OUTSIDE, Tree, tree_of


class State(NamedTuple):
    """At the start of a period."""

    on_hand: Values  # at each node
    backorders: Values  # at each shop
    in_transit: Values  # node after node: what arrives there in this period, in the next, ...
    period: int | Array = 0


class Seen(NamedTuple):
    """What a policy sees: the state, and each node's echelon position."""

    on_hand: Values
    backorders: Values
    in_transit: Values
    period: int | Array
    echelon_position: Array  # all stock at or on the way to the node or below, less backorders


class NodeAverages(NamedTuple):
    """Per period. Only a shop has the last three."""

    node: str
    on_hand: float
    received: float
    sales: float | None = None
    lost: float | None = None
    backorders: float | None = None


def rationed(asked: Array, stock: Array) -> Array:
    """What each node is sent, if units go one by one to the node that still asks for the most.

    That lowers all requests by the least whole `cut` that makes them fit. The units that are then
    spare go one each to the earliest rows.
    """
    if len(asked) == 1:
        return jnp.minimum(asked, stock)
    # The k largest requests must give up their excess over the stock, in k equal parts.
    excess = jnp.cumsum(jnp.sort(lax.stop_gradient(asked))[::-1]) - lax.stop_gradient(stock)
    parts = np.arange(1, len(asked) + 1, dtype=np.int32)
    # Rounded up. `//` would spend a quarter of a period's time on mending negative quotients.
    cut = jnp.maximum(lax.div(jnp.int32(jnp.ceil(excess)) + parts - 1, parts).max(), 0)
    sure = jnp.maximum(asked - cut, 0)
    one_more = jnp.maximum(asked - jnp.maximum(cut - 1, 0), 0) - sure
    spare = stock - sure.sum(dtype=sure.dtype) - (jnp.cumsum(one_more) - one_more)
    return sure + jnp.minimum(jnp.maximum(spare, 0), one_more)


def shipments(tree: Tree, state: State | Seen, asked: Values) -> tuple[Array, Array]:
    """What each node is sent, and what it holds once that has left and what is due has come."""
    stock, sent = tree.due(state.in_transit) + state.on_hand, jnp.asarray(asked)
    for supplier, nodes in tree.groups:
        if supplier != OUTSIDE:
            sent = sent.at[nodes].set(rationed(asked[nodes], stock[supplier]))
            stock = stock.at[supplier].add(-sent[nodes].sum(dtype=sent.dtype))
        if len(at_once := nodes[tree.lead_times[nodes] == 0]):
            stock = stock.at[at_once].add(sent[at_once])
    return sent, stock


class Network(Model[State, Values]):
    """Nodes that each have one supplier. Those with a demand are shops. `read` takes a file.

    In each period what is due arrives. From the top down, each node is sent what it asks for, as
    far as its supplier now holds it. Then each shop serves its customers as in `System`. Stock in
    transit costs nothing. The action is an array of what each node asks for.

    The counts are arrays: `node_on_hand` and `node_received` over the nodes, and `shop_sales`,
    `shop_lost`, `shop_backorders` and so on over the shops. Their totals are figures, by the names
    that `System` has for them.

    Attributes:
        node: the names. The other fields have a value for each; a price may be one for all.
        supplier: a name, or None for an outside supplier, which never runs out.
        lead_time: from the supplier; with 0, a shipment can be sold or passed on at once.
        demand: a distribution, a season, or its spelling; None at a node with no customers.
        holding, price, patience, backorder_cost: as in `System`.
    """

    node: tuple[str, ...] = static()
    supplier: tuple[str | None, ...] = static()
    lead_time: tuple[int, ...] = static()
    demand: tuple[Demand | None, ...]
    holding: Array
    price: Array
    patience: Array
    backorder_cost: Array = 0.0  # type: ignore[assignment]
    room: float = static(default=1.0, kw_only=True, repr=False)  # multiplies the limits

    def init(self) -> State:
        sizes = len(self.node), len(self.tree.shops), sum(self.lead_time)
        on_hand, backorders, in_transit = (np.zeros(size, np.int32) for size in sizes)
        return State(on_hand, backorders, in_transit)

    def step(self, state: State, asked: Values, chance: Chance) -> tuple[State, Figures]:
        tree, shops = self.tree, self.tree.shops
        sent, stock = shipments(tree, state, asked)
        demand = chance.draw(self.demands)
        sold = customers.serve(stock[shops], state.backorders, demand, self.patience[shops], chance)
        on_hand = stock.at[shops].set(sold.pop("on_hand"))

        in_transit = tree.moved_on(state.in_transit, sent)
        counts = {f"shop_{name}": count for name, count in sold.items()}
        after = State(on_hand, sold["backorders"], in_transit, state.period + 1)
        return after, counts | {"node_on_hand": on_hand, "node_received": sent}

    def prices(self) -> Figures:
        shops = self.tree.shops
        return {
            "shop_sales": self.price[shops],
            "node_on_hand": -self.holding,
            "shop_backorders": -self.backorder_cost[shops],
        }

    def observe(self, state: State) -> Seen:
        tree = self.tree
        own = jnp.asarray(state.on_hand).at[tree.shops].add(-state.backorders)
        return Seen(*state, tree.summed_downstream(own.at[tree.destinations].add(state.in_transit)))

    def observation(self, seen: Seen, show_queue: bool) -> tuple[object, ...]:  # type: ignore[override]
        season = self.season_length()
        shown = seen.on_hand, [seen.backorders] * show_queue, seen.in_transit
        return *shown, [seen.period % season] * (season > 1)

    def learner_view(self, state: State) -> Seen:
        """As if nobody were waiting."""
        return self.observe(state._replace(backorders=jnp.zeros_like(state.backorders)))

    def learner_counts(self, counts: Counts) -> Counts:
        return customers.visible(counts)

    def action_limits(self) -> tuple[Values, Values]:
        """In the long run, a good request replaces at most one period's demand below the node."""
        most = self.room * (self.tree.serves @ self.demands.peak_quantile(1 - 1e-4) + 1.0)
        return np.zeros(len(self.node), np.int32), most.astype(np.int32)

    def state_limits(self) -> tuple[State, State]:
        tree = self.tree
        covered = [self.demand[i].peak.over(tree.depths[i] + 1) for i in tree.shops]  # type: ignore[union-attr]
        rare = np.array([int(self.room * (x.quantile(1 - customers.RARE) + 1)) for x in covered])
        most = tree.serves @ rare
        return self.init(), State(most, rare, most[tree.destinations], self.season_length() - 1)

    def with_wider_limits(self) -> Self:
        return self.replace(room=customers.WIDENING * self.room)

    def period_of(self, state: State) -> Number:
        return state.period

    def ideal_profit(self) -> Number:
        return (self.price[self.tree.shops] * self.demands.mean).sum()

    def service_figures(self, averages: Counts) -> Figures:
        totals = {name.partition("_")[2]: x.sum(-1) for name, x in averages.items()}
        totals["stockouts"] = totals["stockouts"] / len(self.tree.shops)
        shown = {name: totals[name] for name in ("sales", "on_hand", "backorders", "lost")}
        return shown | customers.service(self.demands.mean.sum(), totals)

    def warmup_periods(self) -> Number:
        scales = customers.time_scale(self.patience[self.tree.shops], self.demands.pmf[:, 0])
        return 40 * (self.tree.depths.max() + 3) + 10 * np.max(scales)

    def search_scales(self) -> SearchScales:
        shops = self.tree.shops
        odds = self.shortage_costs / (self.holding[shops] + 1e-30)
        scales = customers.time_scale(self.patience[shops], self.demands.pmf[:, 0], odds)
        return SearchScales(
            time_scale=np.max(scales),
            shortage_odds=odds.max(),
            delay=int(self.tree.depths.max()),
            unit_cost=self.holding[shops].mean(),
        )

    def check_searchable(self) -> None:
        for row, shortage in zip(self.tree.shops, self.shortage_costs, strict=True):
            name = self.node[row]
            if self.holding[row] == 0:
                raise ValueError(f"with no holding cost at {name!r}, no policy is best")
            if shortage == 0:
                warnings.warn(f"a shortage at {name!r} costs nothing", RuntimeWarning, 4)
        if not self.search_scales().sees_shortages:
            warnings.warn(customers.TOO_RARE, RuntimeWarning, 4)

    def priced_for(self, fill_rate: float) -> Self:
        dear = self.holding * fill_rate / (1 - fill_rate) / 2
        return self.replace(
            price=self.price.clip(dear), backorder_cost=self.backorder_cost.clip(dear)
        )

    def policy_families(self) -> Mapping[str, type[Policy]]:
        return {"echelon": Echelon}

    def neural_policy(self, key: Array, hidden: tuple[int, ...]) -> Policy:
        from jaxinv.models.network_neural import NeuralEchelon  # which is written for this class

        return NeuralEchelon.untrained(key, self, hidden)

    @classmethod
    def read(cls, source: object, decimal: str | None = None, encoding: str | None = None) -> Self:
        """A network from a table with a row for each node, and a column for each field.

        Args:
            source: a file, in any format that `read_sales` takes; a data frame; or a dict of
                columns. A demand is spelled as on the command line, such as `poisson:3`.
            decimal, encoding: as for `read_sales`.

        Returns:
            The network. Columns that were left out are named in a warning.
        """
        from jaxinv.tables.networks import read_network

        columns, notes = read_network(source, parse, decimal, encoding)
        for note in notes:
            warnings.warn(note, RuntimeWarning, 2)
        return cls(**columns)  # type: ignore[arg-type]

    def by_node(self, averages: Counts) -> list[NodeAverages]:
        """The `averages` of one policy, as a row for each node."""
        at_nodes = np.array([averages[f"node_{x}"] for x in ("on_hand", "received")]).T.tolist()
        at_shops = np.array([averages[f"shop_{x}"] for x in ("sales", "lost", "backorders")]).T
        sold = dict(zip(self.tree.shops.tolist(), at_shops.tolist(), strict=True))
        return [NodeAverages(x, *at_nodes[i], *sold.get(i, ())) for i, x in enumerate(self.node)]

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return dict(customers.BOUNDS)

    def __post_init__(self) -> None:
        fields, count = vars(self), len(self.node)
        for name in "node", "supplier", "lead_time", "demand":
            if isinstance(fields[name], str) or np.shape(fields[name]) != (count or None,):
                raise ValueError(f"{name} must be a list, with a value for each node")
            fields[name] = tuple(fields[name])
        fields["supplier"] = tuple(None if x == "" else x for x in self.supplier)
        fields["demand"] = tuple(parse(x) if isinstance(x, str) else x for x in fields["demand"])
        super().__post_init__()
        for name in "holding", "price", "patience", "backorder_cost":
            if np.shape(fields[name]) not in ((), (count,)):
                raise ValueError(f"{name} needs one number, or one for each of the {count} nodes")
            fields[name] = fields[name] * np.ones(count)
        _ = self.tree, self.demands  # which check the rest

    @property
    def layout(self) -> tuple[tuple, ...]:
        """The columns that fix the `tree`."""
        return self.node, self.supplier, self.lead_time, tuple(x is not None for x in self.demand)

    @property
    def tree(self) -> Tree:
        return tree_of(*self.layout)

    @property
    def demands(self) -> Demand:
        """Of the shops, as one stack."""
        return stack([x for x in self.demand if x is not None])

    @property
    def shortage_costs(self) -> Array:
        """Of a unit too few at each shop, for a period."""
        costs = customers.shortage_cost(self.price, self.patience, self.backorder_cost)
        return costs[self.tree.shops]  # type: ignore[index]


class Echelon(Rule[Seen, Network]):
    """Each node asks for what lifts its echelon position to its level.

    So scarce units go to the node that is furthest below its level. `levels` has one for each
    node; any of them may be an array, and together they broadcast to a grid.
    """

    family: ClassVar[str] = "echelon"
    levels: tuple[Number, ...]

    def relaxed_order(self, state: Seen, kinks: Kinks) -> Array:
        if len(self.levels) != (nodes := len(state.echelon_position)):
            raise ValueError(f"the policy has {len(self.levels)} levels, for {nodes} nodes")
        return kinks.positive(jnp.stack(self.levels) - state.echelon_position)

    @classmethod
    def first_guess(cls, system: Network) -> dict[str, Number]:
        """A newsvendor's level for each node, after Shang and Song (2003)."""
        tree, (mean, deviation) = system.tree, covered_demand(system)
        # A unit at this node, and not at its supplier, costs only the difference in holding.
        above = system.holding[tree.suppliers] * (tree.suppliers != OUTSIDE)
        shortage, holding = tree.serves @ system.shortage_costs, system.holding[tree.shops]
        ratio = (shortage + above * tree.serves.sum(1)) / (shortage + tree.serves @ holding + 1e-30)
        return {"levels": mean + customers.normal_quantile(ratio.clip(0.02, 0.9999)) * deviation}

    @classmethod
    def search_ranges(cls, system: Network) -> dict[str, tuple[Number, Number]]:
        guess, deviation = cls.first_guess(system)["levels"], covered_demand(system)[1]
        return {"levels": ((guess - 2 * deviation).clip(0), guess.clip(0) + 2 * deviation)}  # type: ignore[union-attr]


def covered_demand(network: Network) -> tuple[Array, Array]:
    """For each node, the mean and about the deviation of the demand that its level must cover.

    That is each shop's demand, until what the node orders now has reached that shop and been sold.
    Stock that has been split among shops cannot be pooled, so their deviations add up.
    """
    tree, demands = network.tree, network.demands
    periods = tree.serves * (tree.depths[tree.shops] + 1 - (tree.depths - tree.lead_times)[:, None])
    pooled = tree.lead_times * (tree.serves.sum(1) > 1)
    variances = demands.variance + 0.01
    apart = (periods - pooled[:, None] * tree.serves) ** 0.5 @ variances**0.5
    return periods @ demands.mean, (pooled * (tree.serves @ variances) + apart**2) ** 0.5
