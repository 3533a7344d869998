"""Policies for a `System` whose parameters are arrays, as solvers and training runs produce them.

The rules of `rules` have one or two numbers each. The policies here have many:

- `Table` holds an order for each state, and `Timetable` one such table for each period of a season.
  `solve` returns them.
- `SeasonalBaseStock` holds an order-up-to level for each period of a season. `gradient_search`
  returns one when demand is seasonal.
- `Neural` is a small neural network, which `train_neural` returns.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Values, as_counts, check_count, check_shape, is_traced
from jaxinv.core.policy import Kinks, Policy
from jaxinv.core.pytree import unchecked
from jaxinv.models.backorder.rules import BaseStock, Parameter
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.system import System
from jaxinv.search.networks import Layers, affine, hidden_layers


class Table(Policy):
    """A policy that looks its order up: `orders[net - lowest, second arrival, third arrival, ...]`.

    `net` is the net stock (on hand less backorders) after the next arrival. Together with the later
    arrivals, it is all that the future depends on. A state outside the table gets the order of the
    nearest state inside, less any stock by which it exceeds that state.

    Args:
        orders: The table, with `max(lead_time, 1)` axes.
        lowest: The net stock of its first row.
        lead_time: The lead time that it was made for.
    """

    is_grid: ClassVar[bool] = False
    orders: Values
    lowest: int
    lead_time: int

    def order(self, state: State) -> Array:
        return _look_up(self.orders, (), self.lowest, 1, state)

    def check_model(self, model: object) -> None:
        _check_is_system(model, self)

    def check_lead_time(self, lead_time: int) -> None:
        if not isinstance(self.lead_time, jax.core.Tracer):
            _check_lead_time(int(self.lead_time), lead_time)


class Timetable(Table):
    """A `Table` for each period of a cycle: period `t` uses `orders[t % len(orders)]`.

    Args:
        orders: The tables, stacked along a first axis.
        lowest, lead_time: As in `Table`.
        pack: The axes of the later arrivals count in packs of so many units.
    """

    pack: int = 1

    def order(self, state: State) -> Array:
        phase = jnp.int32(state.period) % len(self.orders)
        return _look_up(self.orders, (phase,), self.lowest, self.pack, state)


def _look_up(
    orders: Values, leading: tuple[Array, ...], lowest: int, pack: int, state: State
) -> Array:
    """Returns a state's order from the table `orders[leading]`, extrapolated as `Table` describes.

    The first index is the net stock, counted from `lowest`, and the others are the later arrivals.
    """
    net_stock = state.on_hand - state.backorders
    later_arrivals = []
    if len(state.pipeline):
        net_stock = net_stock + state.pipeline[0]
        later_arrivals = list(state.pipeline[1:])
    indices = [net_stock - lowest, *(arrival // pack for arrival in later_arrivals)]

    nearest, excess = [], []
    for index, size in zip(indices, orders.shape[len(leading) :], strict=True):
        nearest.append(jnp.clip(index, 0, size - 1))
        excess.append(jnp.maximum(index - nearest[-1], 0))
    order = jnp.asarray(orders)[(*leading, *nearest)]
    return jnp.maximum(order - excess[0] - pack * sum(excess[1:]), 0)


class SeasonalBaseStock(Policy):
    """A base-stock policy whose order-up-to level follows a season.

    In period `t` it orders

        max(levels[t % len(levels)] - inventory position, 0),

    where the inventory position is the stock on hand and on order, less the backorders.

    Args:
        levels: The order-up-to level of each period of the season. This array is not a grid.

    Examples:
        >>> import jaxinv as ji, numpy as np
        >>> policy = ji.SeasonalBaseStock([20, 30])
        >>> state = ji.State(on_hand=5, backorders=0, pipeline=np.array([8, 7]), period=1)
        >>> int(policy.order(state))
        10
    """

    is_grid: ClassVar[bool] = False
    levels: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        check_shape("levels must be a list, with one for each period", self.levels, None)
        check_count("the number of levels", len(self.levels), 1, MAX_UNITS)

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        return {"levels": (0, MAX_UNITS)}

    def _level(self, state: State) -> Array:
        return jnp.asarray(self.levels)[jnp.int32(state.period) % len(self.levels)]

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        return kinks.positive(self._level(state) - state.position)

    @classmethod
    def search_ranges(cls, system: System) -> dict[str, tuple[Values, Values]]:
        """Returns six standard deviations of lead-time demand around each level's first guess."""
        levels, deviations = _seasonal_guess(system)
        low = np.maximum(levels - 3 * deviations, 0)
        return {"levels": (low, low + 6 * deviations)}

    @classmethod
    def first_guess(cls, system: System) -> dict[str, Values]:
        """Returns, for each period, the mean lead-time demand plus a safety stock."""
        levels, _ = _seasonal_guess(system)
        return {"levels": levels}

    def overshoot(self, state: State) -> Array:
        return jnp.maximum(state.position - self._level(state), 0)

    def supply_limits(self, lead_time: int) -> tuple[float, float]:
        return 0, float("inf")

    def in_whole_units(self) -> Self:
        levels = as_counts("a level", self.levels, MAX_UNITS)
        return unchecked(type(self), vars(self) | {"levels": levels})

    @property
    def spec(self) -> str:
        """The policy as the command line spells it, such as `base-stock:20;30`."""
        return "base-stock:" + ";".join(f"{float(level):.10g}" for level in self.levels)


def _seasonal_guess(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Returns a guess at each period's level, and the standard deviation of its lead-time demand.

    The guess is `mean + z * deviation` of the demand in the protection interval that starts in that
    period. The safety factor `z` is the one that `BaseStock` guesses for the season's peak demand.
    """
    if is_traced(system):
        raise ValueError("gradient search under jit or vmap cannot take a season of levels")
    at_peak, phases = system.replace(demand=system.demand.peak), system.demand.phases
    peak_mean, peak_deviation = at_peak.lead_time_demand
    safety_factor = (BaseStock.first_guess(at_peak)["s"] - peak_mean) / peak_deviation
    # With a random lead time, this is the mean length of the protection interval.
    protection_interval = round(float(peak_mean / (at_peak.demand.mean + 1e-30))) or 1
    covered_phases = np.add.outer(range(len(phases)), range(protection_interval)) % len(phases)
    moments = np.array([(phase.mean, phase.variance) for phase in phases])
    mean, variance = moments[covered_phases].sum(1).T
    deviation = np.sqrt(variance + 0.25)  # half a unit at least, so that no range is empty
    return np.maximum(mean + safety_factor * deviation, 0), deviation


class Neural(Policy):
    """A small neural network that chooses an order-up-to level and a cap for each state.

    The order is `max(min(cap, level - inventory position), 0)`. This form keeps the stock bounded,
    however far a state lies from those on which the network was trained.

    Args:
        layers: The weights and biases of each layer. Hidden layers use `tanh`, and the last has two
            outputs: The level and the cap, in units of `scale`.
        centre: `(lead_time + 1,)`, subtracted from the inputs: net stock, and then the pipeline.
        scale: The unit of the inputs and the outputs, the standard deviation of demand.
    """

    is_grid: ClassVar[bool] = False
    layers: Layers
    centre: Values
    scale: Values

    @classmethod
    def untrained(cls, key: Array, system: System, hidden: tuple[int, ...]) -> Self:
        """Returns a network that acts as a capped base-stock policy, with these `hidden` widths.

        The last layer's weights are zero, so its biases set the level and the cap. Each starts one
        standard deviation above the mean: of lead-time demand, and of a period's demand.
        """
        mean, protection_interval = system.demand.mean, system.lead_time + 1
        scale = jnp.sqrt(jnp.maximum(system.demand.variance, 0.05))  # never 0, for fixed demand
        level = system.lead_time_demand[0] / scale + protection_interval**0.5
        cap = mean / scale + 1
        last_layer = jnp.zeros((hidden[-1], 2), np.float32), jnp.stack([level, cap])
        centre = jnp.full(protection_interval, mean, np.float32).at[0].set(0)
        return cls((*hidden_layers(key, (protection_interval, *hidden)), last_layer), centre, scale)

    def relaxed_order(self, state: State, kinks: Kinks) -> Array:
        inputs = jnp.concatenate([(state.on_hand - state.backorders)[None], state.pipeline])
        activations = (inputs.astype(self.centre.dtype) - self.centre) / self.scale
        for layer in self.layers[:-1]:
            activations = jnp.tanh(affine(layer, activations))
        level, cap = self.scale * affine(self.layers[-1], activations)
        position = state.position.astype(level.dtype)
        return kinks.positive(kinks.minimum(cap, level - position))

    def order(self, state: State) -> Array:
        return jnp.round(self.relaxed_order(state, Kinks()))

    def check_model(self, model: object) -> None:
        _check_is_system(model, self)

    def check_lead_time(self, lead_time: int) -> None:
        _check_lead_time(len(self.centre) - 1, lead_time)


def _check_is_system(model: object, policy: Policy) -> None:
    if not isinstance(model, System):
        raise ValueError(
            f"this {type(policy).__name__} was made for a System, not a {type(model).__name__}"
        )


def _check_lead_time(made_for: int, lead_time: int) -> None:
    if made_for != lead_time:
        raise ValueError(f"this policy was made for lead time {made_for}, not {lead_time}")
