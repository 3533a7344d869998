"""The paper's system as a `Model`."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent
from jaxinv.core.chance import Chance
from jaxinv.core.changing import Process, Sampled, Season, begun, stepped
from jaxinv.core.checks import MAX_UNITS, Number, array_module, check_shape, is_traced, warn
from jaxinv.core.demand import Demand
from jaxinv.core.display import brief
from jaxinv.core.learner import Learner
from jaxinv.core.model import RAREST_SHORTAGE, Counts, Figures, Model, SearchScales, Solver
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Converted, static, unchecked
from jaxinv.core.setting import LearnerSetting
from jaxinv.models.backorder import figures
from jaxinv.models.backorder.prices import PRICE_BOUNDS, unserved_cost
from jaxinv.models.backorder.state import Shelf, State, checked_start
from jaxinv.models.backorder.supplier import LeadTime, Supplier, checked_terms, delivered
from jaxinv.models.customers import TOO_RARE, serve

ORDER_COST, LOTS = "an order cost", "packs or a minimum order"
SEASON, PROCESS, RANDOM_LEAD = "a season", "a demand process", "a random lead time"
MOST_PATIENT = 0.95  # to plan for an estimate of 1 would make waiting free, and the best stock none
LIMITS = "state_limits", "action_limits"
DYNAMICS = "init", "step", "prices", "observe"  # the methods that say what the system is


class System(Model[State, Array]):
    """One item in one shop, whose unserved customers may wait.

    Attributes:
        demand: customers per period: a distribution, a season, or a `demand.Process`.
        lead_time: periods from an order to its arrival; with 0 it serves this period's demand.
            Given a pmf, each order draws its own; this then holds the longest, and `lead_pmf` all.
        patience: the probability that an unserved customer waits one more period.
        price: the margin on a unit sold.
        holding: the cost of a unit left in stock at the end of a period.
        backorder_cost: the cost of a customer left waiting at the end of a period.
        order_cost: the cost of each period with a positive order.
        pack, min_order: a positive order is raised to the minimum, then rounded up to whole packs.
    """

    demand: Converted[Demand, Demand | Process]
    lead_time: Converted[int, LeadTime] = static()
    patience: Number
    price: Number
    holding: Number = 1.0
    backorder_cost: Number = 0.0
    order_cost: Number = 0.0
    pack: int = static(default=1)
    min_order: int = static(default=0)
    lead_pmf: tuple[float, ...] = static(default=())

    def init(self, chance: Chance | None = None) -> State:
        """No stock, no queue, and nothing on order. Only a demand process needs the `chance`."""
        empty = State.empty(self.lead_time)
        if isinstance(self.demand, Sampled):
            key = jax.random.key(0) if chance is None else chance.key()
            return empty._replace(process=begun(self.demand.process, key))
        return empty

    def step(self, state: State, order: Array, chance: Chance) -> tuple[State, Counts]:
        """An order is placed, the oldest arrives, demand comes, and the unserved stay or leave."""
        if isinstance(self.demand, Sampled):
            process, demand = stepped(self.demand.process, chance.key(), state.process)
        else:
            process, demand = None, chance.draw(self.demand)
        order = self.supplier.rounded(order)
        arrival, pipeline = delivered(state.pipeline, order, self.supplier.draw_due(chance))

        counts = serve(state.on_hand + arrival, state.backorders, demand, self.patience, chance)
        after = State(counts["on_hand"], counts["backorders"], pipeline, state.period + 1, process)
        return after, {"order": order, "orders": jnp.minimum(order, 1), **counts}

    def prices(self) -> Figures:
        """Sales earn the price; stock, waiting customers and orders cost."""
        return {
            "sales": self.price,
            "on_hand": -self.holding,
            "backorders": -self.backorder_cost,
            "orders": -self.order_cost,
        }

    # The optional methods of a `Model`.

    def observe(self, state: State) -> State:
        """All but the state of a demand process."""
        return state._replace(process=None)

    def observation(self, seen: State, show_queue: bool) -> Array:
        """Stock; the queue, if shown; the orders on their way; and the place in any season."""
        season = self.demand.length
        parts = seen.on_hand, *[seen.backorders] * show_queue, seen.pipeline
        numbers = jnp.hstack([*parts, *[seen.period % season] * (season > 1)])
        is_whole = numbers.dtype == np.int32 and not self.overrides  # and never negative
        return numbers.astype(np.uint32) if is_whole else numbers

    def action_limits(self) -> tuple[Array, Array]:
        """Room for half as much again as a rare demand of the busiest period, and for a lot."""
        xp = array_module(self)
        lot = xp.maximum(2 * self.economic_order, max(self.min_order, self.pack))
        most = xp.ceil(1.5 * xp.float32(self.demand.peak_quantile(0.999)) + xp.float32(lot))
        return cast(Array, 0), xp.clip(xp.nan_to_num(most), 1, MAX_UNITS).astype(np.int32)

    def state_limits(self) -> tuple[State, State]:
        """Room for the demand that an order covers, in stock or in the queue."""
        most, (mean, spread) = int(self.action_limits()[1]), self.covered
        lot = max(2 * float(self.economic_order), self.min_order, self.pack)
        stock = max(most, math.ceil(mean + 4 * spread + lot))
        queue = math.ceil(self.patience**0.5 * stock)
        highest = State(stock, queue, np.full(self.lead_time, most), self.demand.length - 1)
        return State.empty(self.lead_time), highest

    def warmup_periods(self) -> Array:
        """Enough for the pipeline, the queue and a slow seller's stock to forget their start."""
        xp = array_module(scale := self.time_scale)
        # Scarce stock circles the pipeline in clumps, which spread only as a random walk does.
        pipeline = 20 * (self.lead_time + 3) + min(2 * self.lead_time**2, 100_000)
        return pipeline + 16 * xp.ceil(xp.nan_to_num(10 * scale / 16.1)).astype(np.int32)

    def period_of(self, state: State) -> Number:
        return state.period

    def checked_start(self, start: State) -> State:
        process = getattr(start, "process", None) if isinstance(self.demand, Sampled) else None
        return checked_start(start, self.lead_time)._replace(process=process)

    def ideal_profit(self) -> Number | None:
        mean = self._mean_demand
        return None if mean is None else self.prices().get("sales", 0.0) * mean

    def service_figures(self, averages: Counts) -> Figures:
        return figures.service(self._mean_demand, self.prices(), averages)

    def rare_event_errors(self, periods: Number) -> Figures:
        return figures.rare_event_errors(self, periods)

    def cycle_errors(self, averages: Counts, periods: Number) -> Figures:
        return {} if self.overrides else figures.cycle_errors(self, averages, periods)

    def agent_for(self, given: Policy | Learner, setting: LearnerSetting | None = None) -> Agent:
        from jaxinv.models.backorder.agents import agent_for  # which is written for this class

        return agent_for(self, given, setting)

    def learner_view(self, state: State) -> Shelf:
        """The stock and the orders on their way, but not the queue."""
        return Shelf.of(self.observe(state))

    def learner_counts(self, counts: Counts) -> Counts:
        return {name: counts[name] for name in ("order", "sales", "on_hand")}

    def learner_setting(
        self, family: str | type[Policy] | None, options: Mapping[str, object]
    ) -> LearnerSetting:
        from jaxinv.models.backorder.setting import Setting  # which is written for this class

        return Setting.of(self, family or "sq", options)

    def single(self) -> Self:
        """With its own numbers in float32, and the pmf padded to a power of two."""
        numbers = {name: _float32(getattr(self, name)) for name in System.field_bounds(self)}
        padded = self.demand.padded()
        pmfs = {k: _float32(v) for k, v in vars(padded).items() if k in ("pmf", "pmfs")}
        demand = unchecked(type(padded), vars(padded) | pmfs)
        return unchecked(type(self), vars(self) | numbers | {"demand": demand})

    def structured_solver(self) -> Solver | None:
        """The paper's equations hold unless a subclass, a random lead time or a process departs."""
        from jaxinv.models.backorder.exact.solver import NetStockSolver  # written for this class

        has_own_limits = any(getattr(type(self), x) is not getattr(System, x) for x in LIMITS)
        if has_own_limits or self.extras - {ORDER_COST, LOTS, SEASON}:
            return None
        return cast(Solver, NetStockSolver(self))

    def policy_families(self) -> Mapping[str, type[Policy]]:
        from jaxinv.models.backorder.rules import FAMILIES  # which are written for this class

        return FAMILIES

    def check_searchable(self) -> None:
        self.check_has_a_best()
        self.warn_if_waiting_is_free()
        if not self.sees_shortages:
            warn(TOO_RARE)

    def search_scales(self) -> SearchScales:
        xp = array_module(self)
        odds = xp.where(self.holding > 0, unserved_cost(self) / xp.maximum(self.holding, 1e-30), 0)
        in_lots = self.supplier.has_lots or self.order_cost > 0
        return SearchScales(self.time_scale, odds, in_lots, self.lead_time, self.holding)

    def neural_policy(self, key: Array, hidden: tuple[int, ...]) -> Policy | None:
        from jaxinv.models.backorder.fitted import Neural  # which is written for this class

        sees_the_usual = not {"init", "observe"} & set(self.overrides)
        return Neural.untrained(key, self, hidden) if sees_the_usual else None

    def priced_for(self, fill_rate: float) -> Self:
        dear = self.holding * fill_rate / (1 - fill_rate) / 2
        return self.replace(
            price=max(self.price, dear), backorder_cost=max(self.backorder_cost, dear)
        )

    # Its fields, and what follows from them.

    def __post_init__(self) -> None:
        if isinstance(given := vars(self)["demand"], Process):
            vars(self)["demand"] = Sampled.of(given)
        if not isinstance(self.demand, Demand) or self.demand.pmf.ndim != 1:
            raise ValueError(f"demand must be one from jaxinv.demand, not {self.demand!r}")
        vars(self).update(checked_terms(self.lead_time, self.lead_pmf, self.pack, self.min_order))
        for name in self.field_bounds():
            check_shape(f"{name} must be one number: sweep it with jax.vmap", getattr(self, name))
        super().__post_init__()

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return {"patience": (0, 1), **PRICE_BOUNDS}

    def _fields_are_valid(self) -> Array:
        return super()._fields_are_valid() & self.demand._fields_are_valid()

    def replace(self, **changes: object) -> Self:
        return super().replace(**({"lead_pmf": ()} if "lead_time" in changes else {}) | changes)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)
        used = [
            x
            for x in fields[6:]
            if is_traced(getattr(self, x.name)) or np.any(getattr(self, x.name) != x.default)
        ]
        return brief(self, *(x.name for x in (*fields[:6], *used)))

    @property
    def supplier(self) -> Supplier:
        charges = is_traced(self.order_cost) or bool(np.any(self.order_cost))
        return Supplier(self.pack, self.min_order, self.lead_pmf, charges)

    @property
    def extras(self) -> set[str]:
        """What it has that the paper's model has not. A traced order cost does not count."""
        supplier = self.supplier
        has = {
            ORDER_COST: supplier.charges and not is_traced(self.order_cost),
            LOTS: supplier.has_lots,
            SEASON: isinstance(self.demand, Season),
            PROCESS: isinstance(self.demand, Sampled),
            RANDOM_LEAD: bool(self.lead_pmf),
        }
        own = {f"a system with its own {name} method" for name in self.overrides}
        return {name for name in has if has[name]} | own

    @property
    def _mean_demand(self) -> Array | None:
        """That of a demand process is not known, nor what a subclass's `step` makes of demand."""
        return (
            None
            if isinstance(self.demand, Sampled) or "step" in self.overrides
            else self.demand.mean
        )

    @property
    def overrides(self) -> list[str]:
        """The methods by which a subclass is another system, of which no formula here holds."""
        return [x for x in DYNAMICS if getattr(type(self), x) is not getattr(System, x)]

    def check_suits(self, method: str, *allowed: str) -> None:
        """Refuse any `extras` but those `allowed`."""
        if extras := sorted(self.extras - set(allowed)):
            raise ValueError(f"{method} cannot take {' or '.join(extras)}")

    @property
    def covered(self) -> tuple[Array, Array]:
        """Roughly, the mean and the standard deviation of the demand that an order covers."""
        periods = np.arange(1.0, self.lead_time + 2)
        pmf = np.array(self.lead_pmf) if self.lead_pmf else periods == periods[-1]
        usual, out = float(pmf @ periods), 1 - pmf.cumsum()
        mean, spread = self.demand.mean, (self.demand.variance + 0.01) ** 0.5
        spread = usual**0.5 * spread
        if self.lead_pmf:  # each order is still out, or not, on a coin of its own
            spread = (spread**2 + mean**2 * float(out @ (1 - out))) ** 0.5
        return usual * mean, spread

    @property
    def surplus_cost(self) -> Number:
        """Of a unit too many, for a period."""
        return self.holding

    @property
    def economic_order(self) -> Array:
        """The size that balances the order cost against holding, were demand steady."""
        return (2 * self.order_cost * self.demand.mean / (self.holding + 1e-9)) ** 0.5

    @property
    def time_scale(self) -> Array:
        """Periods in which a queue fades, a slow seller sells and a lot lasts; each up to 1e5."""
        xp = array_module(self.patience, self.demand, self.supplier.charges and self)
        leaving = xp.where(self.patience < 1, 1 - xp.float32(self.patience), 0.01)
        rates = xp.stack([leaving, 1 - xp.float32(self.demand.pmf[0])])
        scale = xp.where(rates > 0, 1 / xp.maximum(rates, 1e-5), 1).sum()
        if not (self.supplier.charges or self.supplier.has_lots):
            return scale
        lot = xp.maximum(xp.float32(self.economic_order), max(self.pack - 1, self.min_order))
        return scale + xp.minimum(lot / xp.float32(self.demand.mean + 1e-9), 1e5)

    @property
    def sees_shortages(self) -> Array:
        """Whether the best policy runs out often enough for a simulation to see it."""
        return unserved_cost(self) <= RAREST_SHORTAGE * self.holding

    def check_size(self) -> None:
        """Refuse a system whose stock would pass the limit."""
        if self.lead_time * self.demand.mean + len(self.demand.pmf) > MAX_UNITS // 2:
            raise ValueError(f"demand over the lead time must stay below {MAX_UNITS // 2:,} units")

    def check_has_a_best(self) -> None:
        """Refuse a system with no best policy."""
        if self.holding == 0:
            raise ValueError("with no holding cost more stock is never worse: no policy is best")
        self.check_size()

    def warn_if_waiting_is_free(self) -> None:
        """The best policy is then trivial."""
        if self.patience == 1 and self.backorder_cost == 0:
            warn(
                "with patience 1 and no backorder cost, waiting is free and the best stock is none"
            )


def check_is_a_system(model: object, method: str) -> None:
    """For a method that rests on the paper's equations."""
    if not isinstance(model, System):
        raise ValueError(f"{method} takes a jaxinv.System only, not a {type(model).__name__}")


def check_suits(system: System, method: str, *allowed: str) -> None:
    """Refuse any other model, and a system with any `extras` but those `allowed`."""
    check_is_a_system(system, method)
    system.check_suits(method, *allowed)


def _float32(values: Number) -> Array:
    return array_module(values).asarray(values, np.float32)
