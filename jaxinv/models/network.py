"""A tree of warehouses and shops, and the echelon base-stock policy (Clark and Scarf, 1960).

Each node orders from one supplier, so the model covers serial systems, one warehouse with many
shops, and any mixture of the two. What it adds to a single shop is that a supplier can run out:
`ship` then rations its stock among the nodes that it supplies.

The index arrays that describe the tree are in `tree`, and a neural policy is in `network_neural`.
"""

import warnings
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self, cast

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
from jaxinv.core.rule import Parameter, Rule
from jaxinv.models import customers
from jaxinv.models.tree import OUTSIDE, Layout, Tree, build_tree


class State(NamedTuple):
    """The state of a `Network` at the start of a period.

    Attributes:
        on_hand: The stock at each node. Shape `(nodes,)`.
        backorders: The customers waiting at each shop. Shape `(shops,)`.
        in_transit: The pipelines of all the nodes, end to end. Each has the units that arrive in
            this period, in the next, and so on. Shape `(sum(lead_time),)`.
        period: The number of the period, from 0.
    """

    on_hand: Values
    backorders: Values
    in_transit: Values
    period: int | Array = 0


class View(NamedTuple):
    """What a policy sees of a `Network`: the state, and the echelon inventory positions.

    Attributes:
        on_hand, backorders, in_transit, period: As in `State`.
        echelon_position: For each node, all the stock at or in transit to that node and the nodes
            downstream of it, less their backorders. Shape `(nodes,)`.
    """

    on_hand: Values
    backorders: Values
    in_transit: Values
    period: int | Array
    echelon_position: Array


class NodeAverages(NamedTuple):
    """One node's averages per period, as `Network.by_node` returns them.

    Attributes:
        node: The node's name.
        on_hand: Its stock at the end of a period.
        received: The units shipped to it.
        sales, lost, backorders: Its sales, lost customers and waiting customers. They are None at
            a node without customers.
    """

    node: str
    on_hand: float
    received: float
    sales: float | None = None
    lost: float | None = None
    backorders: float | None = None


def ration(requests: Values, stock: Array) -> Array:
    """Shares out a supplier's stock, unit by unit, to the node with the largest unmet request.

    No loop over the units is needed. The result is that of lowering all requests by the least
    integer `cut` at which they fit in the stock, and giving the units that are then left over, one
    each, to the earliest rows. On real numbers it is piecewise linear, so it has useful gradients.

    Args:
        requests: The units that each node asks for. Shape `(nodes,)`.
        stock: The units that the supplier holds.

    Returns:
        The units that each node is sent. Shape `(nodes,)`.
    """
    if len(requests) == 1:
        return jnp.minimum(requests, stock)
    # For each k, the k largest requests must together give up their excess over the stock. So the
    # cut is the largest of ceil(excess / k).
    largest_first = jnp.sort(lax.stop_gradient(requests))[::-1]
    excess = jnp.cumsum(largest_first) - lax.stop_gradient(stock)
    k = np.arange(1, len(requests) + 1, dtype=np.int32)
    # `lax.div` truncates. With `//`, a quarter of a period's time went on negative quotients.
    cut = jnp.maximum(lax.div(jnp.int32(jnp.ceil(excess)) + k - 1, k).max(), 0)

    guaranteed = jnp.maximum(requests - cut, 0)
    next_unit = jnp.maximum(requests - jnp.maximum(cut - 1, 0), 0) - guaranteed
    left_over = stock - guaranteed.sum(dtype=guaranteed.dtype)
    left_for_row = left_over - (jnp.cumsum(next_unit) - next_unit)
    return guaranteed + jnp.minimum(jnp.maximum(left_for_row, 0), next_unit)


def ship(tree: Tree, state: State | View, requests: Values) -> tuple[Array, Array]:
    """Receives the units that are due, and then fills the requests from the top of the tree down.

    Returns:
        The units shipped to each node, and each node's stock after all arrivals and departures.
        Both have shape `(nodes,)`.
    """
    stock = tree.arrivals(state.in_transit) + state.on_hand
    shipped = jnp.asarray(requests)  # the outside supplier fills requests in full
    for supplier, nodes in tree.groups:
        if supplier != OUTSIDE:
            shipped = shipped.at[nodes].set(ration(requests[nodes], stock[supplier]))
            stock = stock.at[supplier].add(-shipped[nodes].sum(dtype=shipped.dtype))
        without_lead_time = nodes[tree.lead_times[nodes] == 0]
        if len(without_lead_time):
            stock = stock.at[without_lead_time].add(shipped[without_lead_time])
    return shipped, stock


class Network(Model[State, Values]):
    """A tree of stocking points, each with one supplier. The nodes that have demand are shops.

    In each period the units that are due arrive. Then, from the top of the tree down, each node is
    sent what it requests, as far as its supplier's stock allows. Scarce units go one by one to the
    node with the largest unmet request. Last, each shop serves its customers as in `System`:

        profit = sum over shops of (price * sales - backorder_cost * backorders)
                 - sum over nodes of holding * on_hand

    Stock in transit costs nothing. The action is the array of requests, of shape `(nodes,)`.

    The counts are arrays: `node_on_hand` and `node_received` have shape `(nodes,)`, and
    `shop_demand`, `shop_sales`, `shop_lost`, `shop_delayed`, `shop_stockouts` and `shop_backorders`
    have shape `(shops,)`. A result also reports the network's total `sales`, `on_hand`,
    `backorders` and `lost`. The policy family is `"echelon"`. `Network.read` reads a network from
    a file.

    Args:
        node: The names of the nodes. Each of the next three fields is a list in the same order.
        supplier: The name of each node's supplier, or None for an outside supplier, which never
            runs out.
        lead_time: Each node's lead time from its supplier. With 0, a shipment can be sold or
            passed on in the same period.
        demand: Each node's demand: a distribution, a season, or its spelling, such as
            `"poisson:3"`. It is None at a node without customers.
        holding, price, patience, backorder_cost: As in `System`: either one number for all the
            nodes, or a list with one for each.
        room: A factor on the limits of states and actions, which the exact methods raise when the
            limits bind.

    Examples:
        >>> import jaxinv as ji
        >>> network = ji.models.Network(
        ...     node=["warehouse", "north", "south"],
        ...     supplier=[None, "warehouse", "warehouse"],
        ...     lead_time=[2, 1, 2],
        ...     demand=[None, "poisson:3", "poisson:4"],
        ...     holding=[0.5, 1, 1], price=9, patience=0.7,
        ... )
        >>> round(float(network.ideal_profit()), 3)  # 9 * (3 + 4)
        63.0
        >>> network.init().in_transit.shape  # a slot for each period of each lead time
        (5,)
    """

    node: tuple[str, ...] = static()
    supplier: tuple[str | None, ...] = static()
    lead_time: tuple[int, ...] = static()
    demand: tuple[Demand | None, ...]
    holding: Parameter
    price: Parameter
    patience: Parameter
    backorder_cost: Parameter = cast(Parameter, 0.0)
    room: float = static(default=1.0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        """Checks the columns, and stores each with one entry for every node.

        Lists become tuples, spelled demands are parsed, and a single price is repeated.
        """
        fields = vars(self)  # the dataclass is frozen, so we write to its dictionary
        nodes = len(self.node)
        for name in "node", "supplier", "lead_time", "demand":
            if not nodes or isinstance(fields[name], str) or np.shape(fields[name]) != (nodes,):
                raise ValueError(f"{name} must be a list, with a value for each node")
            fields[name] = tuple(fields[name])
        fields["supplier"] = tuple(None if name == "" else name for name in self.supplier)
        fields["demand"] = tuple(
            parse(demand) if isinstance(demand, str) else demand for demand in fields["demand"]
        )
        super().__post_init__()
        for name in "holding", "price", "patience", "backorder_cost":
            if np.shape(fields[name]) not in ((), (nodes,)):
                raise ValueError(f"{name} needs one number, or one for each of the {nodes} nodes")
            fields[name] = fields[name] * np.ones(nodes)
        _ = self.tree, self.shop_demands  # building these checks the structure and the demands

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return dict(customers.FIELD_BOUNDS)

    @classmethod
    def read(cls, source: object, decimal: str | None = None, encoding: str | None = None) -> Self:
        """Reads a network from a table with a row for each node and a column for each field.

        Args:
            source: A file in any format that `read_sales` takes, a data frame, or a dict of
                columns. A demand is spelled as on the command line, such as `poisson:3`.
            decimal, encoding: As for `read_sales`.

        Returns:
            The network. A warning names any column that was not used.

        Raises:
            ValueError: If a required value is missing, or the nodes do not form a tree.
        """
        from jaxinv.tables.networks import read_network

        columns, notes = read_network(source, parse, decimal, encoding)
        for note in notes:
            warnings.warn(note, RuntimeWarning, 2)
        return cls(
            node=tuple(columns["node"]),
            supplier=tuple(columns["supplier"]),
            lead_time=tuple(columns["lead_time"]),
            demand=tuple(columns["demand"]),
            holding=columns["holding"],
            price=columns["price"],
            patience=columns["patience"],
            backorder_cost=columns["backorder_cost"],
        )

    def by_node(self, averages: Counts) -> list[NodeAverages]:
        """Arranges the averages of one policy by node.

        Args:
            averages: The `averages` of a result of `evaluate` or `stationary`.

        Returns:
            For each node, a named tuple of `node`, `on_hand`, `received`, `sales`, `lost` and
            `backorders`. The last three are None at a node without customers.
        """
        lists = {name: np.asarray(average).tolist() for name, average in averages.items()}
        rows = list(map(NodeAverages, self.node, lists["node_on_hand"], lists["node_received"]))
        for shop, row in enumerate(self.tree.shops):
            rows[row] = rows[row]._replace(
                sales=lists["shop_sales"][shop],
                lost=lists["shop_lost"][shop],
                backorders=lists["shop_backorders"][shop],
            )
        return rows

    # The dynamics.

    def init(self) -> State:
        """Returns the empty state: no stock, no backorders and nothing in transit."""
        return State(
            on_hand=np.zeros(len(self.node), np.int32),
            backorders=np.zeros(len(self.tree.shops), np.int32),
            in_transit=np.zeros(sum(self.lead_time), np.int32),
        )

    def step(self, state: State, asked: Values, chance: Chance) -> tuple[State, Figures]:
        """Runs one period: ships stock down the tree, and then serves each shop's customers.

        Args:
            state: The state at the start of the period.
            asked: The units that each node requests from its supplier. Shape `(nodes,)`.
            chance: The source of the demands and of the customers' decisions to wait.

        Returns:
            The next state, and the period's counts.
        """
        tree, shops = self.tree, self.tree.shops
        shipped, stock = ship(tree, state, asked)
        demand = chance.draw(self.shop_demands)
        at_shops = customers.serve(
            stock[shops], state.backorders, demand, self.patience[shops], chance
        )
        on_hand = stock.at[shops].set(at_shops.pop("on_hand"))
        in_transit = tree.advance(state.in_transit, shipped)

        next_state = State(on_hand, at_shops["backorders"], in_transit, state.period + 1)
        counts = {f"shop_{name}": count for name, count in at_shops.items()}
        return next_state, counts | {"node_on_hand": on_hand, "node_received": shipped}

    def prices(self) -> Figures:
        """Returns the prices of sales and backorders by shop, and of stock by node."""
        shops = self.tree.shops
        return {
            "shop_sales": self.price[shops],
            "node_on_hand": -self.holding,
            "shop_backorders": -self.backorder_cost[shops],
        }

    # What policies, environments and learners see.

    def observe(self, state: State) -> View:
        """Returns the state with each node's `echelon_position`."""
        tree = self.tree
        net_stock = jnp.asarray(state.on_hand).at[tree.shops].add(-state.backorders)
        local_position = net_stock.at[tree.destinations].add(state.in_transit)
        return View(*state, tree.echelon_sums(local_position))

    def observation(self, seen: View, show_queue: bool) -> object:
        """Returns the stocks, the backorders if shown, the pipelines and any season's phase."""
        season_length = self.season_length()
        return customers.observation_parts(
            seen.on_hand, seen.backorders, seen.in_transit, seen.period, season_length, show_queue
        )

    def learner_view(self, state: State) -> View:
        """Returns a policy's view with the backorders set to 0: a learner cannot see them."""
        return self.observe(state._replace(backorders=jnp.zeros_like(state.backorders)))

    def learner_counts(self, counts: Counts) -> Counts:
        """Returns the counts that shops can observe: no demand, backorders or lost sales."""
        return customers.observable_counts(counts)

    # For the simulator.

    def period_of(self, state: State) -> Number:
        return state.period

    def warmup_periods(self) -> Number:
        return customers.warmup_periods(self.tree.total_lead_times.max(), self._time_scale())

    def ideal_profit(self) -> Number:
        return (self.price[self.tree.shops] * self.shop_demands.mean).sum()

    def service_figures(self, averages: Counts) -> Figures:
        """Returns the network's totals and fill rates, and its shops' mean cycle service level."""
        totals = {name.partition("_")[2]: average.sum(-1) for name, average in averages.items()}
        totals["stockouts"] = totals["stockouts"] / len(self.tree.shops)
        reported = {name: totals[name] for name in ("sales", "on_hand", "backorders", "lost")}
        return reported | customers.service_levels(self.shop_demands.mean.sum(), totals)

    # For the searches and the exact methods.

    def action_limits(self) -> tuple[Values, Values]:
        """Limits each request to an extreme demand of one period at all the shops downstream.

        In the long run, a good request replaces at most one period's demand.
        """
        extreme_demands = self.shop_demands.peak_quantile(1 - customers.ORDER_TAIL)
        most = self.room * (self.tree.serves @ extreme_demands + 1.0)
        return np.zeros(len(self.node), np.int32), most.astype(np.int32)

    def state_limits(self) -> tuple[State, State]:
        """Allows each node an extreme lead-time demand of all the shops downstream."""
        tree, shop_limits = self.tree, []
        for demand, lead_time in zip(self.demand, tree.total_lead_times, strict=True):
            if demand is not None:
                quantile = demand.peak.over(lead_time + 1).quantile(1 - customers.STATE_TAIL)
                shop_limits.append(int(self.room * (quantile + 1)))
        node_limits = tree.serves @ np.array(shop_limits)
        highest = State(
            on_hand=node_limits,
            backorders=np.array(shop_limits),
            in_transit=node_limits[tree.destinations],
            period=self.season_length() - 1,
        )
        return self.init(), highest

    def with_wider_limits(self) -> Self:
        return self.replace(room=customers.WIDENING_FACTOR * self.room)

    def search_scales(self) -> SearchScales:
        shops = self.tree.shops
        odds = self.shortage_costs / (self.holding[shops] + 1e-30)
        return SearchScales(
            time_scale=self._time_scale(odds),
            shortage_odds=odds.max(),
            delay=int(self.tree.total_lead_times.max()),
            unit_cost=self.holding[shops].mean(),
        )

    def _time_scale(self, shortage_odds: Number = 0.0) -> Number:
        """Returns the time scale of the slowest shop."""
        patience, no_demand = self.patience[self.tree.shops], self.shop_demands.pmf[:, 0]
        return np.max(customers.time_scale(patience, no_demand, shortage_odds))

    def check_searchable(self) -> None:
        level = customers.SEARCH_STACK_LEVEL
        for row, shortage_cost in zip(self.tree.shops, self.shortage_costs, strict=True):
            name = self.node[row]
            if self.holding[row] == 0:
                raise ValueError(f"with no holding cost at {name!r}, no policy is best")
            if shortage_cost == 0:
                warnings.warn(f"a shortage at {name!r} costs nothing", RuntimeWarning, level)
        if not self.search_scales().sees_shortages:
            warnings.warn(customers.RARE_STOCKOUT_WARNING, RuntimeWarning, level)

    def priced_for(self, fill_rate: float) -> Self:
        least = customers.shortage_cost_for(fill_rate, self.holding)
        return self.replace(
            price=self.price.clip(least), backorder_cost=self.backorder_cost.clip(least)
        )

    def policy_families(self) -> Mapping[str, type[Policy]]:
        """Returns the family `"echelon"`."""
        return {"echelon": Echelon}

    def neural_policy(self, key: Array, hidden: tuple[int, ...]) -> Policy:
        """Returns an echelon base-stock policy with untrained neural corrections."""
        from jaxinv.models.network_neural import NeuralEchelon  # that module imports this one

        return NeuralEchelon.untrained(key, self, hidden)

    # Quantities derived from the fields.

    @property
    def layout(self) -> Layout:
        """Internal: the columns that determine the `tree`."""
        has_demand = tuple(demand is not None for demand in self.demand)
        return self.node, self.supplier, self.lead_time, has_demand

    @property
    def tree(self) -> Tree:
        """Internal: the network's structure, as arrays of row numbers."""
        return build_tree(*self.layout)

    @property
    def shop_demands(self) -> Demand:
        """Internal: the shops' demands as one stack, whose draws have shape `(shops,)`."""
        return stack([demand for demand in self.demand if demand is not None])

    @property
    def shortage_costs(self) -> Array:
        """Internal: each shop's expected cost of being one unit short for one period."""
        costs = customers.shortage_cost(self.price, self.patience, self.backorder_cost)
        return cast(Array, costs)[self.tree.shops]


class Echelon(Rule[View, Network]):
    """The echelon base-stock policy for a `Network`: an order-up-to level for each node.

        request[i] = max(levels[i] - echelon position[i], 0)

    A node's echelon position is all the stock at or in transit to that node and the nodes
    downstream of it, less their backorders. Scarce units thus go to the node that is furthest below
    its level. For a serial system with full backlogging, a policy of this form is optimal (Clark
    and Scarf, 1960).

    Args:
        levels: A level for each node, in the order of the network's rows. Any of them may be an
            array, and together they broadcast to a grid of policies.
    """

    family: ClassVar[str] = "echelon"
    levels: tuple[Number, ...]

    def relaxed_order(self, state: View, kinks: Kinks) -> Array:
        nodes = len(state.echelon_position)
        if len(self.levels) != nodes:
            raise ValueError(f"the policy has {len(self.levels)} levels, for {nodes} nodes")
        return kinks.positive(jnp.stack(self.levels) - state.echelon_position)

    @classmethod
    def first_guess(cls, system: Network) -> dict[str, Array]:
        """Returns a newsvendor level for each node, after the heuristic of Shang and Song (2003).

        The critical ratio is `(b + h_supplier) / (b + h_shop)`, where `b` is the shortage cost, and
        each term is summed over the shops downstream. The supplier's holding cost enters because a
        unit that is not at this node is held there instead.
        """
        tree = system.tree
        mean, sd = echelon_demand(system)
        supplier_holding = system.holding[tree.suppliers] * (tree.suppliers != OUTSIDE)
        shortage_cost = tree.serves @ system.shortage_costs
        shop_holding = system.holding[tree.shops]
        underage = shortage_cost + supplier_holding * tree.serves.sum(1)
        critical_ratio = underage / (shortage_cost + tree.serves @ shop_holding + 1e-30)
        # The clip, a judgement, keeps the guess from about -2 to 3.6 standard deviations.
        return {"levels": mean + _normal_quantile(critical_ratio.clip(0.02, 0.9999)) * sd}

    @classmethod
    def search_ranges(cls, system: Network) -> dict[str, tuple[Number, Number]]:
        """Returns two standard deviations of lead-time demand on each side of the first guess."""
        guess = cls.first_guess(system)["levels"]
        _, sd = echelon_demand(system)
        return {"levels": ((guess - 2 * sd).clip(0), guess.clip(0) + 2 * sd)}


def echelon_demand(network: Network) -> tuple[Array, Array]:
    """Approximates the demand that each node's echelon level must cover.

    That is the demand of each shop downstream, over the time from the node's order until the end
    of the period in which those units can reach the shop. While the units are on their way to a
    node with several shops, the shops' risks are pooled, and their variances add up. Once the units
    have been allocated there is no more pooling, and the standard deviations add up.

    Returns:
        The mean and the standard deviation, each of shape `(nodes,)`.
    """
    tree, demands = network.tree, network.shop_demands
    from_outside = tree.total_lead_times
    to_supplier = from_outside - tree.lead_times
    # The protection interval of each node for each shop that it serves: `(nodes, shops)`.
    intervals = tree.serves * (from_outside[tree.shops] + 1 - to_supplier[:, None])
    pooled_periods = tree.lead_times * (tree.serves.sum(1) > 1)

    variances = demands.variance + customers.VARIANCE_FLOOR
    unpooled_sd = (intervals - pooled_periods[:, None] * tree.serves) ** 0.5 @ variances**0.5
    mean = intervals @ demands.mean
    pooled_variance = pooled_periods * (tree.serves @ variances)
    return mean, (pooled_variance + unpooled_sd**2) ** 0.5


def _normal_quantile(probability: Array) -> Array:
    """Approximates the standard normal quantile by that of Tukey's lambda distribution.

    With lambda = 0.14 it is within about 0.05 from 0.001 to 0.999, and never exceeds 5. It is plain
    arithmetic, so it works on NumPy arrays and on traced values alike.
    """
    return 4.91 * (probability**0.14 - (1 - probability) ** 0.14)
