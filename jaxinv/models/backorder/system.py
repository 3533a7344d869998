"""The paper's partial backorder system, as a `Model`.

`System.init`, `System.step` and `System.prices` define the model. The rest of the class is
optional: it tells the simulator, the searches, the learners and the exact methods what they could
not work out from `step` alone, and it mostly delegates to the neighbouring modules.

A system may have features that the paper's has not, such as an order cost or a season, and a user's
subclass may change the dynamics. `System.extras` lists these, so that a method which relies on the
paper's equations can refuse them by name, with `check_suits`.
"""

import dataclasses
from collections.abc import Mapping
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent
from jaxinv.core.chance import Chance
from jaxinv.core.changing import Process, ProcessDemand, Season, init_process, step_process
from jaxinv.core.checks import MAX_UNITS, Number, array_module, check_shape, is_traced, warn
from jaxinv.core.demand import Demand
from jaxinv.core.display import short_repr
from jaxinv.core.learner import Learner
from jaxinv.core.model import RAREST_SHORTAGE, Counts, Figures, Model, SearchScales, Solver
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Converted, static, unchecked
from jaxinv.core.setting import LearnerSetting
from jaxinv.models import customers
from jaxinv.models.backorder import reporting, scales
from jaxinv.models.backorder.prices import PRICE_BOUNDS, discounted_shortage_cost
from jaxinv.models.backorder.state import Shelf, State, checked_start
from jaxinv.models.backorder.supplier import LeadTime, Supplier, checked_terms, receive

# The features that the paper's model lacks, as error messages name them.
ORDER_COST = "an order cost"
LOTS = "packs or a minimum order"
SEASON = "a season"
PROCESS = "a demand process"
RANDOM_LEAD = "a random lead time"

# Learners and the planner cap an estimated patience at this value. At exactly 1, and with no
# backorder cost, waiting would be free and the best stock none. The value is a judgement: a lower
# one orders more than very patient customers need.
MAX_ESTIMATED_PATIENCE = 0.95

# A subclass that overrides one of these is another model, for which our formulas may not hold.
_DYNAMICS_METHODS = "init", "step", "prices", "observe"
_LIMIT_METHODS = "state_limits", "action_limits"
_PAPER_FIELDS = "demand", "lead_time", "patience", "price", "holding", "backorder_cost"


class System(Model[State, Array]):
    """One item at one location, whose unserved customers may wait or leave.

    This is the partial backorder system of Lim, Wei and Zhang (arXiv 2404.00046). In each period
    an order is placed, the order placed `lead_time` periods ago arrives, and demand occurs. Each
    customer who is not served then waits another period with probability `patience`:

        sales       = min(on_hand + arrival, backorders + demand)
        on_hand'    = on_hand + arrival - sales
        backorders' ~ Binomial(backorders + demand - sales, patience)
        profit      = price * sales - holding * on_hand' - backorder_cost * backorders'
                      - order_cost * [order > 0]

    Patience 0 is the lost-sales model, and patience 1 with a backorder cost is the backlog model.
    The state is a `State`, and the action is the order. A system is a pytree, so `jax.vmap` can
    sweep its patience, its prices or its demand; `replace` makes a changed copy.

    Args:
        demand: The number of new customers in a period: a distribution from `jaxinv.demand`, a
            season of them, or a `demand.Process`.
        lead_time: The periods from an order to its arrival. With 0, an order serves the same
            period's demand. If it is a pmf, each order draws its own lead time, and orders may
            cross; the attribute then holds the longest lead time.
        patience: The probability that an unserved customer waits another period.
        price: The margin on a unit sold.
        holding: The cost of a unit in stock at the end of a period.
        backorder_cost: The cost of a customer who is waiting at the end of a period.
        order_cost: The fixed cost of a period with a positive order.
        pack: A positive order is rounded up to a multiple of this.
        min_order: A positive order is raised to this, before it is rounded to packs.
        lead_pmf: The pmf of a random lead time, or `()`. It is set from `lead_time`.

    Raises:
        ValueError: If a field is out of range, or is an array where one number is needed.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> result = ji.evaluate(jax.random.key(0), system, ji.SQ(30, 1))
        >>> round(float(result.profit))
        36
        >>> system.replace(patience=0).patience  # the same shop with lost sales
        0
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

    # The model.

    def init(self, chance: Chance | None = None) -> State:
        """Returns the empty state: no stock, no backorders and nothing on order.

        Args:
            chance: The source of a demand process's first state. Nothing else needs it.
        """
        empty = State.empty(self.lead_time)
        if isinstance(self.demand, ProcessDemand):
            key = jax.random.key(0) if chance is None else chance.key()
            return empty._replace(process=init_process(self.demand.process, key))
        return empty

    def step(self, state: State, order: Array, chance: Chance) -> tuple[State, Counts]:
        """Runs one period: places the order, receives what is due, and serves the customers.

        Args:
            state: The state at the start of the period.
            order: The units that the policy orders, before they are rounded to a lot.
            chance: The source of the demand, of the customers' decisions to wait, and of any
                random lead times.

        Returns:
            The next state, and the period's counts: `order` (units), `orders` (1 if any were
            ordered), `demand`, `sales`, `lost`, `delayed` (new customers not served at once),
            `stockouts` (1 if anyone was unserved), `on_hand` and `backorders`.
        """
        if isinstance(self.demand, ProcessDemand):
            process, demand = step_process(self.demand.process, chance.key(), state.process)
        else:
            process, demand = None, chance.draw(self.demand)
        order = self.supplier.rounded(order)
        arrival, pipeline = receive(state.pipeline, order, self.supplier.draw_due(chance))

        supply = state.on_hand + arrival
        counts = customers.serve(supply, state.backorders, demand, self.patience, chance)
        on_hand, backorders = counts["on_hand"], counts["backorders"]
        next_state = State(on_hand, backorders, pipeline, state.period + 1, process)
        return next_state, {"order": order, "orders": jnp.minimum(order, 1), **counts}

    def prices(self) -> Figures:
        """Returns the prices of sales, stock, backorders and orders. Costs are negative."""
        return {
            "sales": self.price,
            "on_hand": -self.holding,
            "backorders": -self.backorder_cost,
            "orders": -self.order_cost,
        }

    # Construction.

    def __post_init__(self) -> None:
        fields = vars(self)  # the dataclass is frozen, so we write to its dictionary
        if isinstance(fields["demand"], Process):
            fields["demand"] = ProcessDemand.of(fields["demand"])
        if not isinstance(self.demand, Demand) or self.demand.pmf.ndim != 1:
            raise ValueError(f"demand must be one from jaxinv.demand, not {self.demand!r}")
        fields.update(checked_terms(self.lead_time, self.lead_pmf, self.pack, self.min_order))
        for name in self.field_bounds():
            check_shape(f"{name} must be one number: sweep it with jax.vmap", getattr(self, name))
        super().__post_init__()

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return {"patience": (0, 1), **PRICE_BOUNDS}

    def _fields_are_valid(self) -> Array:
        return super()._fields_are_valid() & self.demand._fields_are_valid()

    def replace(self, **changes: object) -> Self:
        """Returns a copy with the given fields changed. A new `lead_time` replaces a random one."""
        if "lead_time" in changes:
            changes.setdefault("lead_pmf", ())
        return super().replace(**changes)

    def __repr__(self) -> str:
        """Shows the paper's fields, and any other that differs from its default."""
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name in _PAPER_FIELDS or is_traced(value) or np.any(value != field.default):
                shown.append(field.name)
        return short_repr(self, *shown)

    # What policies, environments and learners see.

    def observe(self, state: State) -> State:
        """Returns what a policy sees: everything except the state of a demand process."""
        return state._replace(process=None)

    def observation(self, seen: State, show_queue: bool) -> Array:
        """Returns the stock, the backorders if shown, the pipeline and any season's phase."""
        parts = customers.observation_parts(
            seen.on_hand,
            seen.backorders,
            seen.pipeline,
            seen.period,
            self.demand.length,
            show_queue,
        )
        numbers = jnp.hstack(parts)
        # An unsigned type tells Gymnasium that no entry is negative. A subclass's might be.
        is_unsigned = numbers.dtype == np.int32 and not self.overrides
        return numbers.astype(np.uint32) if is_unsigned else numbers

    def learner_view(self, state: State) -> Shelf:
        """Returns the stock and the pipeline. A learner cannot see the backorders."""
        return Shelf.of(self.observe(state))

    def learner_counts(self, counts: Counts) -> Counts:
        """Returns the order, the sales and the stock. A learner cannot see the demand."""
        return {name: counts[name] for name in ("order", "sales", "on_hand")}

    def learner_setting(
        self, family: str | type[Policy] | None, options: Mapping[str, object]
    ) -> LearnerSetting:
        """Returns the `Setting` that a learner is told. Its default family is `"sq"`."""
        from jaxinv.models.backorder.setting import Setting  # that module imports this one

        return Setting.of(self, family or "sq", options)

    # For the simulator.

    def period_of(self, state: State) -> Number:
        return state.period

    def checked_start(self, start: State) -> State:
        process = (
            getattr(start, "process", None) if isinstance(self.demand, ProcessDemand) else None
        )
        return checked_start(start, self.lead_time)._replace(process=process)

    def warmup_periods(self) -> Array:
        """Returns about ten time scales, plus the time that the pipeline needs to even out."""
        return scales.warmup_periods(self)

    def ideal_profit(self) -> Number | None:
        """Returns the price times the mean demand, or None if the mean demand is not known."""
        mean = self._mean_demand
        return None if mean is None else self.prices().get("sales", 0.0) * mean

    def service_figures(self, averages: Counts) -> Figures:
        """Returns the cost, the fill rate, the immediate fill rate and the cycle service level."""
        return reporting.cost_and_service(self._mean_demand, self.prices(), averages)

    def rare_event_errors(self, periods: Number) -> Figures:
        return reporting.rare_event_errors(self, periods)

    def cycle_errors(self, averages: Counts, periods: Number) -> Figures:
        return {} if self.overrides else reporting.cycle_errors(self, averages, periods)

    def agent_for(self, given: Policy | Learner, setting: LearnerSetting | None = None) -> Agent:
        from jaxinv.models.backorder.agents import agent_for  # that module imports this one

        return agent_for(self, given, setting)

    def single(self) -> Self:
        """Internal: returns the system in float32, with its pmf padded to a power of two.

        Systems that differ only in their numbers then have the same shapes and types, so they share
        compiled code.
        """
        numbers = {name: _float32(getattr(self, name)) for name in System.field_bounds(self)}
        padded = self.demand.padded()
        pmfs = {name: _float32(x) for name, x in vars(padded).items() if name in ("pmf", "pmfs")}
        demand = unchecked(type(padded), vars(padded) | pmfs)
        return unchecked(type(self), vars(self) | numbers | {"demand": demand})

    # For the exact methods and the searches.

    def action_limits(self) -> tuple[Array, Array]:
        """Returns 0, and an order that allows for an extreme demand of one period and for a lot."""
        return cast(Array, 0), scales.largest_order(self)

    def state_limits(self) -> tuple[State, State]:
        """Returns the empty state, and one that allows for an extreme lead-time demand."""
        return State.empty(self.lead_time), scales.highest_state(self)

    def structured_solver(self) -> Solver | None:
        """Returns the solver that works on net stock, or None where its equations do not hold.

        They do not hold with a random lead time, a demand process, or a subclass's own dynamics or
        limits. The exact methods then enumerate the outcomes of `step`, as for any model.
        """
        from jaxinv.models.backorder.exact.solver import NetStockSolver  # it imports this module

        if self._overridden(_LIMIT_METHODS) or self.extras - {ORDER_COST, LOTS, SEASON}:
            return None
        return NetStockSolver(self)

    def policy_families(self) -> Mapping[str, type[Policy]]:
        """Returns `base-stock`, `sq`, `capped`, `constant`, `min-max` and `reorder`, by name."""
        from jaxinv.models.backorder.rules import FAMILIES  # that module imports this one

        return FAMILIES

    def neural_policy(self, key: Array, hidden: tuple[int, ...]) -> Policy | None:
        """Returns an untrained network that chooses an order-up-to level and a cap on the order.

        A subclass with its own state or view gets None, and so the default network of any model.
        """
        from jaxinv.models.backorder.array_policies import Neural  # that module imports this one

        if self._overridden(("init", "observe")):
            return None
        return Neural.untrained(key, self, hidden)

    def search_scales(self) -> SearchScales:
        xp = array_module(self)
        odds = xp.where(
            self.holding > 0, discounted_shortage_cost(self) / xp.maximum(self.holding, 1e-30), 0
        )
        orders_in_lots = self.supplier.has_lots or self.order_cost > 0
        return SearchScales(self.time_scale, odds, orders_in_lots, self.lead_time, self.holding)

    def check_searchable(self) -> None:
        if self.holding == 0:
            raise ValueError("with no holding cost more stock is never worse: no policy is best")
        if self.lead_time * self.demand.mean + len(self.demand.pmf) > MAX_UNITS // 2:
            raise ValueError(f"demand over the lead time must stay below {MAX_UNITS // 2:,} units")
        self.warn_if_waiting_is_free()
        if discounted_shortage_cost(self) > RAREST_SHORTAGE * self.holding:
            warn(customers.RARE_STOCKOUT_WARNING)

    def warn_if_waiting_is_free(self) -> None:
        """Internal: warns if customers wait for ever at no cost, so that stock is of no use."""
        if self.patience == 1 and self.backorder_cost == 0:
            warn(
                "with patience 1 and no backorder cost, waiting is free and the best stock is none"
            )

    def priced_for(self, fill_rate: float) -> Self:
        least = customers.shortage_cost_for(fill_rate, self.holding)
        return self.replace(
            price=max(self.price, least), backorder_cost=max(self.backorder_cost, least)
        )

    # Quantities derived from the fields.

    @property
    def supplier(self) -> Supplier:
        """Internal: the terms of ordering that compiled code depends on."""
        has_order_cost = is_traced(self.order_cost) or bool(np.any(self.order_cost))
        return Supplier(self.pack, self.min_order, self.lead_pmf, has_order_cost)

    @property
    def lead_time_demand(self) -> tuple[Array, Array]:
        """Internal: the mean and the standard deviation of demand over the protection interval."""
        return scales.lead_time_demand(self)

    covered = lead_time_demand  # its name in an earlier release

    @property
    def time_scale(self) -> Array:
        """Internal: the number of periods in which the state forgets a shock."""
        return scales.time_scale(self)

    @property
    def economic_order(self) -> Array:
        """Internal: the economic order quantity, `sqrt(2 order_cost mean_demand / holding)`."""
        return (2 * self.order_cost * self.demand.mean / (self.holding + 1e-9)) ** 0.5

    @property
    def surplus_cost(self) -> Number:
        """Internal: the cost of having one unit too many for one period."""
        return self.holding

    @property
    def extras(self) -> set[str]:
        """Internal: the features of this system that the paper's model lacks.

        A traced order cost is not listed, since it may be 0.
        """
        supplier = self.supplier
        features = {
            ORDER_COST: supplier.has_order_cost and not is_traced(self.order_cost),
            LOTS: supplier.has_lots,
            SEASON: isinstance(self.demand, Season),
            PROCESS: isinstance(self.demand, ProcessDemand),
            RANDOM_LEAD: bool(self.lead_pmf),
        }
        own_methods = {f"a system with its own {name} method" for name in self.overrides}
        return {name for name, is_present in features.items() if is_present} | own_methods

    def check_suits(self, method: str, *allowed: str) -> None:
        """Internal: raises `ValueError`, naming `method`, unless all `extras` are `allowed`."""
        unsupported = sorted(self.extras - set(allowed))
        if unsupported:
            raise ValueError(f"{method} cannot take {' or '.join(unsupported)}")

    @property
    def overrides(self) -> list[str]:
        """Internal: which of `init`, `step`, `prices` and `observe` a subclass overrides."""
        return self._overridden(_DYNAMICS_METHODS)

    def _overridden(self, methods: tuple[str, ...]) -> list[str]:
        return [name for name in methods if getattr(type(self), name) is not getattr(System, name)]

    @property
    def _mean_demand(self) -> Array | None:
        """The mean demand. It is unknown for a demand process, and under a subclass's `step`."""
        if isinstance(self.demand, ProcessDemand) or "step" in self.overrides:
            return None
        return self.demand.mean


def check_is_a_system(model: object, method: str) -> None:
    """Raises `ValueError`, in the name of `method`, if the model is not a `System`."""
    if not isinstance(model, System):
        raise ValueError(f"{method} takes a jaxinv.System only, not a {type(model).__name__}")


def check_suits(system: System, method: str, *allowed: str) -> None:
    """Raises `ValueError` unless the model is a `System` whose `extras` are all `allowed`."""
    check_is_a_system(system, method)
    system.check_suits(method, *allowed)


def _float32(values: Number) -> Array:
    return array_module(values).asarray(values, np.float32)
