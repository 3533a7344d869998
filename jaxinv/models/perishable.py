"""Stock that perishes after a fixed shelf life (Nahmias, 1975), and a policy that allows for it.

The state holds the stock by remaining life, so its dimension grows with the shelf life, and the
optimal order depends on all of it. In practice one uses base-stock (`jaxinv.BaseStock`), or
base-stock corrected for the units that are about to expire (`WasteAdjusted`).
"""

from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Number
from jaxinv.core.model import Figures
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.pytree import static
from jaxinv.models import customers
from jaxinv.models.backorder.rules import BaseStock, OrderUpTo
from jaxinv.models.customers import ORDER_TAIL, Units
from jaxinv.models.shop import Shop

MAX_SHELF_LIFE = 365  # periods; a judgement, since the step is unrolled over the ages of the stock


class State(NamedTuple):
    """The state of a `Perishable` at the start of a period.

    Attributes:
        stock: The units that can be sold in 1, 2, ..., `shelf_life - 1` more periods.
        pipeline: The `lead_time` outstanding orders. The first arrives in this period.
        backorders: The customers who are waiting.
        period: The number of the period, from 0.
    """

    stock: tuple[Units, ...]
    pipeline: tuple[Units, ...]
    backorders: Units = 0
    period: Units = 0


class View(NamedTuple):
    """What a policy sees of a `Perishable`. It has the totals that the policies of `System` read.

    Attributes:
        stock, pipeline, backorders, period: As in `State`.
        on_hand: The stock of all ages.
        on_order: The sum of the pipeline.
        position: The inventory position, `on_hand + on_order - backorders`.
        expected_waste: The units that would be scrapped before an order placed now arrives, if
            the demand in each period were equal to its mean.
    """

    stock: tuple[Units, ...]
    pipeline: tuple[Units, ...]
    backorders: Units
    period: Units
    on_hand: Units
    on_order: Units
    position: Units
    expected_waste: Units


class Perishable(Shop[State, Units]):
    """One item whose units can be sold for `shelf_life` periods, counting the one they arrive in.

    In each period an order is placed, the oldest order arrives, and customers are served as in
    `System`. What is left of the oldest stock is then scrapped, and holding is paid on the rest:

        profit = price * sales - holding * on_hand - waste_cost * waste
                 - backorder_cost * backorders

    The action is the order. A period counts `order`, `waste`, `demand`, `sales`, `lost`, `delayed`,
    `stockouts`, `on_hand` and `backorders`. The policy families are `"base-stock"` and
    `"waste-adjusted"`.

    Args:
        demand: The distribution of one period's demand, or a season of them.
        lead_time: The periods from an order to its arrival. Units do not age on the way.
        patience, price, holding, backorder_cost: As in `System`.
        shelf_life: The number of periods in which a unit can be sold, from 1 to 365.
        issue: `"fifo"` sells the oldest units first, and `"lifo"` the newest.
        waste_cost: The cost of a scrapped unit. As `price` is a margin, it should include the
            unit's purchase cost.
        room: A factor on the limits of states and actions, which the exact methods raise when the
            limits bind.

    Examples:
        >>> import jax, jaxinv as ji
        >>> bread = ji.models.Perishable(
        ...     ji.demand.poisson(3), lead_time=2, patience=0.6, price=5,
        ...     shelf_life=3, issue="lifo", waste_cost=3,
        ... )
        >>> path = ji.rollout(jax.random.key(0), bread, ji.BaseStock(10), periods=300)
        >>> bool(0 < path.counts["waste"].mean() < 1)
        True
    """

    shelf_life: int = static(kw_only=True)
    issue: str = static(default="fifo", kw_only=True)
    waste_cost: Number = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.issue not in ("fifo", "lifo"):
            raise ValueError(f"issue must be 'fifo' or 'lifo', not {self.issue!r}")

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        own = {"shelf_life": (1, MAX_SHELF_LIFE), "waste_cost": customers.MONEY_BOUNDS}
        return super().field_bounds() | own

    def init(self) -> State:
        """Returns the empty state: no stock, no backorders and nothing on order."""
        return State(stock=(0,) * (self.shelf_life - 1), pipeline=(0,) * self.lead_time)

    def step(self, state: State, order: Units, chance: Chance) -> tuple[State, Figures]:
        """Runs one period: receives the oldest order, serves demand, and scraps what has expired.

        Args:
            state: The state at the start of the period.
            order: The units ordered in this period.
            chance: The source of the demand and of the customers' decisions to wait.

        Returns:
            The next state, and the period's counts.
        """
        arrival, *pipeline = (*state.pipeline, order)
        shelf = (*state.stock, arrival)
        demand = chance.draw(self.demand)
        counts = customers.serve(sum(shelf), state.backorders, demand, self.patience, chance)
        waste, *stock = self._left_after(shelf, counts["sales"])
        next_state = State(tuple(stock), tuple(pipeline), counts["backorders"], state.period + 1)
        return next_state, counts | {"order": order, "waste": waste, "on_hand": sum(stock)}

    def _left_after(self, shelf: Sequence[Units], sales: Units) -> list[Units]:
        """Takes `sales` from the shelf in the order of issue. Both lists have the oldest first."""
        left, to_take = list(shelf), sales
        ages = range(len(left))
        for age in ages if self.issue == "fifo" else reversed(ages):
            taken = jnp.minimum(left[age], to_take)
            left[age] = left[age] - taken
            to_take = to_take - taken
        return left

    def prices(self) -> dict[str, Number]:
        """Returns the prices of sales, stock, backorders and waste. Costs are negative."""
        return super().prices() | {"waste": -self.waste_cost}

    def observe(self, state: State) -> View:
        """Returns the state with its `on_hand`, `on_order`, `position` and `expected_waste`."""
        on_hand, on_order = sum(state.stock), sum(state.pipeline)
        position = on_hand + on_order - state.backorders
        return View(*state, on_hand, on_order, position, self._expected_waste(state))

    def _expected_waste(self, state: State) -> Units:
        """Runs the lead time forward with all randomness at its mean, and adds up the waste."""
        stock, waiting = list(state.stock), state.backorders
        waste_by_period = []
        for arrival in state.pipeline:
            shelf = (*stock, arrival)
            wanted = waiting + self.demand.mean
            waste, *stock = self._left_after(shelf, wanted)
            waiting = jnp.maximum(wanted - sum(shelf), 0) * self.patience
            waste_by_period.append(waste)
        return sum(waste_by_period)

    def observation(self, seen: View, show_queue: bool) -> object:
        """Returns the stocks, the backorders if shown, the pipeline and any season's phase."""
        return customers.observation_parts(
            seen.stock, seen.backorders, seen.pipeline, seen.period, self.demand.length, show_queue
        )

    def action_limits(self) -> tuple[Units, Units]:
        """Returns 0, and an order somewhat above the one-period newsvendor quantity.

        Under lost sales without perishing, no optimal order exceeds that quantity (Morton, 1969).
        Perishing may raise the order a little, and an order may also serve customers who wait until
        it arrives. The margins for these (a quarter of the newsvendor's stock-out probability, and
        about two more units) are judgements; `solve` widens the limit if it binds.
        """
        overage_cost = self.waste_cost if self.shelf_life == 1 else self.holding
        stockout_probability = overage_cost / (self.shortage_cost + overage_cost + 1e-30)
        newsvendor = self.demand.peak_quantile(1 - ORDER_TAIL - stockout_probability / 4)
        still_waiting = self.patience ** max(self.lead_time, 1)
        backorders = still_waiting * self.demand.peak_quantile(1 - ORDER_TAIL)
        return 0, (self.room * (newsvendor + backorders + 1.9)).astype("int32")

    def state_limits(self) -> tuple[State, State]:
        """Returns the empty state, and one with an extreme lead-time demand in each entry."""
        most = max(self.demand_bound(self.lead_time + 1), int(self.action_limits()[1]))
        highest = State(
            stock=(most,) * (self.shelf_life - 1),
            pipeline=(most,) * self.lead_time,
            backorders=most,
            period=self.demand.length - 1,
        )
        return self.init(), highest

    def policy_families(self) -> Mapping[str, type[Policy]]:
        """Returns the families `"base-stock"` and `"waste-adjusted"`."""
        return {"base-stock": BaseStock, "waste-adjusted": WasteAdjusted}

    @property
    def lead_time_demand(self) -> tuple[Array, Array]:
        """Internal: the mean and the standard deviation of demand over the protection interval."""
        return self.demand_over(self.lead_time + 1)

    @property
    def surplus_cost(self) -> Number:
        """Internal: the cost of a unit that is never sold, per period of its life."""
        return (self.holding * (self.shelf_life - 1) + self.waste_cost) / self.shelf_life


class WasteAdjusted(OrderUpTo[View]):
    """Base-stock for a `Perishable` that also replaces the units which are about to expire.

        order = max(s - position + expected waste, 0), rounded to the nearest unit

    The expected waste is what would be scrapped before the order arrives if each period's demand
    were equal to its mean. This is the policy BSP-EW of Haijema and Minner (2019).

    Args:
        s: The order-up-to level. An array makes a grid of policies.
    """

    family: ClassVar[str] = "waste-adjusted"

    def relaxed_order(self, state: View, kinks: Kinks) -> Array:
        return kinks.positive(jnp.asarray(self.s) - state.position + state.expected_waste)
