"""One item with two suppliers: a regular one, and an expedited one that is faster and costs more.

In general the optimal orders depend on the whole pipeline, which makes them costly to compute.
`DualIndex` and `BaseSurge` are the two best-known simple policies. Both expedite up to a level, and
they differ in how they order from the regular supplier.
"""

from collections.abc import Mapping
from dataclasses import field
from typing import ClassVar, NamedTuple, cast

from jax import Array

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Number
from jaxinv.core.model import Figures
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.pytree import static
from jaxinv.core.rule import Parameter, Rule
from jaxinv.models import customers
from jaxinv.models.customers import Units
from jaxinv.models.shop import Shop

NO_LIMIT = 2**23 - 1  # the largest value that a parameter of a `Rule` may have


class Orders(NamedTuple):
    """The action of a `DualSourcing`. A policy may also return a plain pair, in this order."""

    expedited: Units
    regular: Units


class State(NamedTuple):
    """The state of a `DualSourcing` at the start of a period.

    Attributes:
        on_hand: The units in stock.
        backorders: The customers who are waiting.
        pipeline: The units due from both suppliers together in this period, in the next, and so on
            for `lead_time` periods.
        period: The number of the period, from 0.
    """

    on_hand: Units
    backorders: Units
    pipeline: tuple[Units, ...]
    period: Units = 0


class View(NamedTuple):
    """What a policy sees of a `DualSourcing`: the state, and two inventory positions.

    Attributes:
        on_hand, backorders, pipeline, period: As in `State`.
        expedited_position: Stock on hand less backorders, plus the units that arrive no later
            than an expedited order placed now.
        position: Stock on hand less backorders, plus the whole pipeline.
    """

    on_hand: Units
    backorders: Units
    pipeline: tuple[Units, ...]
    period: Units
    expedited_position: Units
    position: Units


class DualSourcing(Shop[State, Orders]):
    """One item that can be ordered from a regular supplier and from a faster, more expensive one.

    In each period both orders are placed, the units that are due arrive, and customers are served
    as in `System`:

        profit = price * sales - holding * on_hand - backorder_cost * backorders
                 - expedite_cost * expedited

    The action is the pair `(expedited, regular)`. A period counts the two orders by those names,
    and `demand`, `sales`, `lost`, `delayed`, `stockouts`, `on_hand` and `backorders`. The policy
    families are `"dual-index"` and `"base-surge"`.

    Args:
        demand: The distribution of one period's demand, or a season of them.
        lead_time: The regular supplier's lead time, in periods.
        patience, price, holding, backorder_cost: As in `System`.
        expedite_cost: How much more an expedited unit costs than a regular one.
        expedite_lead_time: The expedited supplier's lead time, which must be shorter than
            `lead_time`. With 0, an expedited order serves the same period's demand.
        room: A factor on the limits of states and actions, which the exact methods raise when the
            limits bind.

    Examples:
        >>> import jax, jaxinv as ji
        >>> shop = ji.models.DualSourcing(
        ...     ji.demand.poisson(3), lead_time=3, patience=0.6, price=5,
        ...     expedite_cost=3, expedite_lead_time=1,
        ... )
        >>> policy = ji.models.DualIndex(E=6, R=12, cap=3)
        >>> path = ji.rollout(jax.random.key(0), shop, policy, periods=300)
        >>> int(path.counts["expedited"][0]), int(path.counts["regular"][0])  # from an empty start
        (6, 3)
    """

    expedite_cost: Number = field(kw_only=True)
    expedite_lead_time: int = static(default=0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.expedite_lead_time >= self.lead_time:
            raise ValueError(
                f"expedite_lead_time ({self.expedite_lead_time}) must be shorter than the regular "
                f"lead_time ({self.lead_time})"
            )

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        bounds = super().field_bounds()
        own = {"expedite_cost": customers.MONEY_BOUNDS, "expedite_lead_time": bounds["lead_time"]}
        return bounds | own

    def init(self) -> State:
        """Returns the empty state: no stock, no backorders and nothing on order."""
        return State(on_hand=0, backorders=0, pipeline=(0,) * self.lead_time)

    def step(self, state: State, orders: Orders, chance: Chance) -> tuple[State, Figures]:
        """Runs one period: places both orders, receives the units that are due, and serves demand.

        Args:
            state: The state at the start of the period.
            orders: The expedited and the regular order.
            chance: The source of the demand and of the customers' decisions to wait.

        Returns:
            The next state, and the period's counts.
        """
        due = [*state.pipeline, orders.regular]  # `due[k]` arrives `k` periods from now
        due[self.expedite_lead_time] += orders.expedited
        supply = state.on_hand + due[0]
        demand = chance.draw(self.demand)
        counts = customers.serve(supply, state.backorders, demand, self.patience, chance)
        pipeline = tuple(due[1:])
        next_state = State(counts["on_hand"], counts["backorders"], pipeline, state.period + 1)
        return next_state, counts | orders._asdict()

    def prices(self) -> dict[str, Number]:
        """Returns the prices of sales, stock, backorders and expediting. Costs are negative."""
        return super().prices() | {"expedited": -self.expedite_cost}

    def observe(self, state: State) -> View:
        """Returns the state with its `expedited_position` and its `position`."""
        net_stock = state.on_hand - state.backorders
        window = self.expedite_lead_time + 1
        expedited_position = net_stock + sum(state.pipeline[:window])
        position = expedited_position + sum(state.pipeline[window:])
        return View(*state, expedited_position, position)

    def observation(self, seen: View, show_queue: bool) -> object:
        """Returns the stock, the backorders if shown, the pipeline and any season's phase."""
        season_length = self.demand.length
        return customers.observation_parts(
            seen.on_hand, seen.backorders, seen.pipeline, seen.period, season_length, show_queue
        )

    def action_limits(self) -> tuple[Orders, Orders]:
        """Limits each order to one unit more than an extreme demand of one period.

        In the long run, a good order replaces at most one period's demand.
        """
        extreme_demand = self.demand.peak_quantile(1 - customers.ORDER_TAIL)
        most = (self.room * (extreme_demand + 1.0)).astype("int32")
        return Orders(0, 0), Orders(most, most)

    def state_limits(self) -> tuple[State, State]:
        """Allows each entry an extreme lead-time demand, plus a large order from each supplier."""
        most = self.demand_bound(self.lead_time + 1) + 2 * self.demand_bound(1)
        return self.init(), State(most, most, (most,) * self.lead_time, self.demand.length - 1)

    def policy_families(self) -> Mapping[str, type[Policy]]:
        """Returns the families `"dual-index"` and `"base-surge"`."""
        return {"dual-index": DualIndex, "base-surge": BaseSurge}


# The multiples of the mean and the standard deviation in the search ranges below are judgements.
# They only say where a search starts: it moves on if the best policy lies outside them.


class _ExpediteUpTo(Rule[View, DualSourcing]):
    """The base of the policies that raise the expedited position to a level `E` by expediting."""

    E: Parameter

    def _expedited_order(self, state: View, kinks: Kinks) -> Array:
        return kinks.positive(self.E - state.expedited_position)

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return super().field_bounds() | {"E": (-NO_LIMIT, NO_LIMIT)}

    @classmethod
    def search_ranges(cls, system: DualSourcing) -> dict[str, tuple[Number, Number]]:
        mean, sd = system.demand_over(system.expedite_lead_time + 1)
        return {"E": (mean - 2 * sd, mean + 3 * sd)}


class DualIndex(_ExpediteUpTo):
    """The capped dual-index policy: an order-up-to level for each of the two suppliers.

        expedited = max(E - expedited position, 0)
        regular   = min(max(R - position - expedited, 0), cap)

    The position is stock on hand less backorders, plus everything on order. The expedited position
    counts only the orders that arrive no later than an expedited order placed now. This is the
    policy of Sun and Van Mieghem (2019). Without a cap it is the dual-index policy of
    Veeraraghavan and Scheller-Wolf (2008).

    Args:
        E: The expedited order-up-to level. If it is negative, `-E` customers may be waiting before
            anything is expedited.
        R: The regular order-up-to level.
        cap: The largest regular order. By default there is no cap.
    """

    family: ClassVar[str] = "dual-index"
    R: Parameter
    cap: Parameter = cast(Parameter, NO_LIMIT)

    def relaxed_order(self, state: View, kinks: Kinks) -> Orders:
        expedited = self._expedited_order(state, kinks)
        regular = kinks.positive(self.R - state.position - expedited)
        return Orders(expedited, kinks.minimum(regular, self.cap))

    @property
    def spec(self) -> str:
        """The policy as the command line spells it: `dual-index:E,R,CAP`, or without the cap."""
        return super().spec.removesuffix(f",{NO_LIMIT}")

    @classmethod
    def search_ranges(cls, system: DualSourcing) -> dict[str, tuple[Number, Number]]:
        mean, sd = system.demand_over(1)
        lead_time_mean, lead_time_sd = system.demand_over(system.lead_time + 1)
        return super().search_ranges(system) | {
            "R": (lead_time_mean / 2, lead_time_mean + 2 * lead_time_sd),
            "cap": (mean / 3, mean + 2 * sd),
        }


class BaseSurge(_ExpediteUpTo):
    """The tailored base-surge policy: a constant regular order, and expediting up to a level.

        expedited = max(E - expedited position, 0)
        regular   = n

    The policy is that of Allon and Van Mieghem (2010). Stock grows without bound unless `n` is
    below the mean demand.

    Args:
        E: The expedited order-up-to level, as in `DualIndex`.
        n: The regular order in every period.
    """

    family: ClassVar[str] = "base-surge"
    n: Parameter

    def relaxed_order(self, state: View, kinks: Kinks) -> Orders:
        return Orders(self._expedited_order(state, kinks), self.n)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        return self.n, float("inf")

    @classmethod
    def search_ranges(cls, system: DualSourcing) -> dict[str, tuple[Number, Number]]:
        mean = system.demand.mean
        return super().search_ranges(system) | {"n": (mean / 2, mean)}
