"""Stock that perishes after a fixed shelf life (Nahmias, 1975), and two rules for ordering it."""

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
from jaxinv.models.backorder import BaseStock
from jaxinv.models.customers import Units
from jaxinv.models.shop import Shop


class State(NamedTuple):
    """At the start of a period."""

    stock: tuple[Units, ...]  # the units that can be sold in 1, 2, ... more periods
    pipeline: tuple[Units, ...]  # the orders on their way; the first arrives in this period
    backorders: Units = 0
    period: Units = 0


class Seen(NamedTuple):
    """What a policy sees: the state, and some totals. The rules of `System` run on these too."""

    stock: tuple[Units, ...]
    pipeline: tuple[Units, ...]
    backorders: Units
    period: Units
    on_hand: Units
    on_order: Units
    position: Units  # on hand and on order, less the backorders
    expected_waste: Units  # until an order arrives, if each demand is the mean


class Perishable(Shop[State, Units]):
    """A shop whose stock can be sold for `shelf_life` periods, that of its arrival included.

    In each period the shop orders, the oldest order arrives, and customers are served as in
    `System`. Then what is left of the oldest stock is scrapped, and holding is paid on the rest.

    Attributes:
        demand, lead_time, patience, price, holding, backorder_cost: as in `System`.
        shelf_life: from 1.
        issue: `"fifo"` sells the oldest units first, and `"lifo"` the newest.
        waste_cost: of a scrapped unit, what it cost to buy included. The count is `waste`.

    Example:
        >>> demand = ji.demand.poisson(5)
        >>> bread = ji.models.Perishable(demand, 1, 0.5, price=4, shelf_life=2, waste_cost=3)
        >>> ji.evaluate(key, bread, ji.BaseStock(11)).averages["waste"]
    """

    shelf_life: int = static(kw_only=True)
    issue: str = static(default="fifo", kw_only=True)
    waste_cost: Number = field(default=0.0, kw_only=True)

    def init(self) -> State:
        return State((0,) * (self.shelf_life - 1), (0,) * self.lead_time)

    def step(self, state: State, order: Units, chance: Chance) -> tuple[State, Figures]:
        arrival, *pipeline = (*state.pipeline, order)
        shelf, demand = (*state.stock, arrival), chance.draw(self.demand)
        counts = customers.serve(sum(shelf), state.backorders, demand, self.patience, chance)
        waste, *stock = self._left_of(shelf, counts["sales"])
        after = State(tuple(stock), tuple(pipeline), counts["backorders"], state.period + 1)
        return after, counts | {"order": order, "waste": waste, "on_hand": sum(stock)}

    def _left_of(self, shelf: Sequence[Units], taken: Units) -> list[Units]:
        """By age, the oldest first, once so many units are taken in the order of issue."""
        left = list(shelf)
        for age in range(len(left))[:: 1 if self.issue == "fifo" else -1]:
            sold = jnp.minimum(left[age], taken)
            left[age], taken = left[age] - sold, taken - sold
        return left

    def prices(self) -> dict[str, Number]:
        return super().prices() | {"waste": -self.waste_cost}

    def observe(self, state: State) -> Seen:
        on_hand, on_order = sum(state.stock), sum(state.pipeline)
        position = on_hand + on_order - state.backorders
        return Seen(*state, on_hand, on_order, position, self._expected_waste(state))

    def _expected_waste(self, state: State) -> Units:
        stock, waiting, wasted = list(state.stock), state.backorders, []
        for arrival in state.pipeline:
            shelf, wanted = (*stock, arrival), waiting + self.demand.mean
            scrapped, *stock = self._left_of(shelf, wanted)
            waiting = jnp.maximum(wanted - sum(shelf), 0) * self.patience
            wasted.append(scrapped)
        return sum(wasted)

    def observation(self, seen: Seen, show_queue: bool) -> tuple[object, ...]:  # type: ignore[override]
        season = self.demand.length
        shown = seen.stock, [seen.backorders] * show_queue, seen.pipeline
        return *shown, [seen.period % season] * (season > 1)

    def action_limits(self) -> tuple[Units, Units]:
        """Under lost sales, no best order passes the newsvendor's for one period (Morton, 1969).

        Perishing may lift that a little, and an order may also serve those who wait until it comes.
        """
        unsold = self.waste_cost if self.shelf_life == 1 else self.holding
        short = unsold / (self.shortage_cost + unsold + 1e-30)
        newsvendor = self.demand.peak_quantile(1 - 1e-4 - short / 4)
        waiting = self.patience ** max(self.lead_time, 1) * self.demand.peak_quantile(1 - 1e-4)
        return 0, (self.room * (newsvendor + waiting + 1.9)).astype("int32")

    def state_limits(self) -> tuple[State, State]:
        most = max(self.rare_demand(self.lead_time + 1), int(self.action_limits()[1]))
        stock, pipeline = (most,) * (self.shelf_life - 1), (most,) * self.lead_time
        return self.init(), State(stock, pipeline, most, self.demand.length - 1)

    def policy_families(self) -> Mapping[str, type[Policy]]:
        return {"base-stock": BaseStock, "waste-adjusted": WasteAdjusted}

    @property
    def covered(self) -> tuple[Array, Array]:
        """The mean and the deviation of the demand that an order covers; `BaseStock` asks."""
        return self.demand_over(self.lead_time + 1)

    @property
    def surplus_cost(self) -> Number:
        return (self.holding * (self.shelf_life - 1) + self.waste_cost) / self.shelf_life

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return super().field_bounds() | {"shelf_life": (1, 365), "waste_cost": customers.MONEY}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.issue not in ("fifo", "lifo"):
            raise ValueError(f"issue must be 'fifo' or 'lifo', not {self.issue!r}")


class WasteAdjusted(BaseStock):
    """Order `(s - position + expected waste)+`, to the nearest unit.

    The waste is that of the periods until the order arrives, if each demand equals the mean. This
    is the rule BSP-EW of Haijema and Minner (2019).
    """

    family: ClassVar[str] = "waste-adjusted"

    def relaxed_order(self, state: Seen, kinks: Kinks) -> Array:  # type: ignore[override]
        return kinks.positive(jnp.asarray(self.s) - state.position + state.expected_waste)
