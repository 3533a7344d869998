"""A regular and an expedited supplier, and the two best known rules for ordering from both."""

from collections.abc import Mapping
from dataclasses import field
from typing import ClassVar, NamedTuple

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

NO_LIMIT = 2**23 - 1  # the most that a parameter can be


class Orders(NamedTuple):
    """The action. A policy may give a plain pair, in this order."""

    expedited: Units
    regular: Units


class State(NamedTuple):
    """At the start of a period."""

    on_hand: Units
    backorders: Units
    pipeline: tuple[Units, ...]  # what is due from either supplier, from this period on
    period: Units = 0


class Seen(NamedTuple):
    """What a policy sees: the state, and stock less backorders plus some of what is due."""

    on_hand: Units
    backorders: Units
    pipeline: tuple[Units, ...]
    period: Units
    expedited_position: Units  # plus what arrives no later than an expedited order would
    position: Units  # plus all of it


class DualSourcing(Shop[State, Orders]):
    """A shop that can also order from a quicker and dearer supplier.

    In each period the shop orders from both, what is due arrives, and customers are served as in
    `System`. The action is a pair, `(expedited, regular)`, and the two are counted by those names.

    Attributes:
        demand, patience, price, holding, backorder_cost: as in `System`.
        lead_time: the regular supplier's.
        expedite_cost: what an expedited unit costs more than a regular one.
        expedite_lead_time: shorter than `lead_time`; with 0, an order serves this period's demand.

    Example:
        >>> shop = ji.models.DualSourcing(ji.demand.uniform(0, 4), 2, 0.5, 30, expedite_cost=5)
        >>> ji.evaluate(key, shop, ji.models.DualIndex(4, 7, cap=2)).averages["expedited"]
    """

    expedite_cost: Number = field(kw_only=True)
    expedite_lead_time: int = static(default=0, kw_only=True)

    def init(self) -> State:
        return State(0, 0, (0,) * self.lead_time)

    def step(self, state: State, orders: Orders, chance: Chance) -> tuple[State, Figures]:
        due = [*state.pipeline, orders.regular]
        due[self.expedite_lead_time] += orders.expedited
        supply, demand = state.on_hand + due[0], chance.draw(self.demand)
        counts = customers.serve(supply, state.backorders, demand, self.patience, chance)
        after = State(counts["on_hand"], counts["backorders"], tuple(due[1:]), state.period + 1)
        return after, counts | orders._asdict()

    def prices(self) -> dict[str, Number]:
        return super().prices() | {"expedited": -self.expedite_cost}

    def observe(self, state: State) -> Seen:
        net, soon = state.on_hand - state.backorders, self.expedite_lead_time + 1
        expedited_position = net + sum(state.pipeline[:soon])
        return Seen(*state, expedited_position, expedited_position + sum(state.pipeline[soon:]))

    def observation(self, seen: Seen, show_queue: bool) -> tuple[object, ...]:  # type: ignore[override]
        season = self.demand.length
        shown = seen.on_hand, [seen.backorders] * show_queue, seen.pipeline
        return *shown, [seen.period % season] * (season > 1)

    def action_limits(self) -> tuple[Orders, Orders]:
        """In the long run, a good order replaces at most one period's demand."""
        most = (self.room * (self.demand.peak_quantile(1 - 1e-4) + 1.0)).astype("int32")
        return Orders(0, 0), Orders(most, most)

    def state_limits(self) -> tuple[State, State]:
        most = self.rare_demand(self.lead_time + 1) + 2 * self.rare_demand(1)
        return self.init(), State(most, most, (most,) * self.lead_time, self.demand.length - 1)

    def policy_families(self) -> Mapping[str, type[Policy]]:
        return {"dual-index": DualIndex, "base-surge": BaseSurge}

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        own = {"expedite_cost": customers.MONEY, "expedite_lead_time": (0, 1_000)}
        return super().field_bounds() | own

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.expedite_lead_time >= self.lead_time:
            raise ValueError(
                f"expedite_lead_time ({self.expedite_lead_time}) must be shorter than the regular "
                f"lead_time ({self.lead_time})"
            )


class _Expediting(Rule[Seen, DualSourcing]):
    """Expedites up to the level `E`. Below 0, that lets so many customers wait first."""

    E: Parameter

    def expedited(self, state: Seen, kinks: Kinks) -> Array:
        return kinks.positive(self.E - state.expedited_position)

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return super().field_bounds() | {"E": (-NO_LIMIT, NO_LIMIT)}

    @classmethod
    def search_ranges(cls, system: DualSourcing) -> dict[str, tuple[Number, Number]]:
        mean, deviation = system.demand_over(system.expedite_lead_time + 1)
        return {"E": (mean - 2 * deviation, mean + 3 * deviation)}


class DualIndex(_Expediting):
    """Expedite up to `E`. Then order up to `R` from the regular supplier, but at most `cap`.

    `E` is a level of the expedited position, and `R` of the whole position, with the expedited
    order just placed. This is the capped dual index of Sun and Van Mieghem (2019). With no cap it
    is the dual index of Veeraraghavan and Scheller-Wolf (2008).
    """

    family: ClassVar[str] = "dual-index"
    R: Parameter
    cap: Parameter = NO_LIMIT  # type: ignore[assignment]

    def relaxed_order(self, state: Seen, kinks: Kinks) -> Orders:  # type: ignore[override]
        expedited = self.expedited(state, kinks)
        regular = kinks.positive(self.R - state.position - expedited)
        return Orders(expedited, kinks.minimum(regular, self.cap))

    @property
    def spec(self) -> str:
        return super().spec.removesuffix(f",{NO_LIMIT}")

    @classmethod
    def search_ranges(cls, system: DualSourcing) -> dict[str, tuple[Number, Number]]:
        mean, deviation = system.demand_over(1)
        covered, spread = system.demand_over(system.lead_time + 1)
        own = {"R": (covered / 2, covered + 2 * spread), "cap": (mean / 3, mean + 2 * deviation)}
        return super().search_ranges(system) | own


class BaseSurge(_Expediting):
    """Order `n` from the regular supplier in every period, and expedite up to `E`.

    This is the tailored base-surge policy (Allon and Van Mieghem, 2010). Stock piles up unless `n`
    is below the mean demand.
    """

    family: ClassVar[str] = "base-surge"
    n: Parameter

    def relaxed_order(self, state: Seen, kinks: Kinks) -> Orders:  # type: ignore[override]
        return Orders(self.expedited(state, kinks), self.n)

    def supply_limits(self, lead_time: int) -> tuple[Number, Number]:
        return self.n, float("inf")

    @classmethod
    def search_ranges(cls, system: DualSourcing) -> dict[str, tuple[Number, Number]]:
        return super().search_ranges(system) | {"n": (system.demand.mean / 2, system.demand.mean)}
