"""One item's inventory system: the paper's, with lots, a shelf life and a cap on stock.

`System` and `Perishable` fix the lead time, the shelf life and the pack when they compile. A sales
file may have thousands of items, each with its own terms. In `ItemModel` every term is an ordinary
number, so one compiled program serves all items. A period has the same events as in those models:
order, receive, serve, thin the unserved customers, and scrap what has expired.

The planner draws the demand and the thinning itself (see `simulation`), and hands them to the
model's `step` through a `PresampledChance`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Number, Values
from jaxinv.core.model import Counts, Figures, Model
from jaxinv.core.pytree import static
from jaxinv.fit.batch import padded_size
from jaxinv.models import customers
from jaxinv.models.backorder import State
from jaxinv.plan.terms import Terms
from jaxinv.simulate import tuning

CEILING = 2**29  # on the stock and the backorders of an unstable rule, so that sums fit in int32


class Stock(NamedTuple):
    """An item's state at the start of a period: int32, or float32 for a run on mean demands.

    Attributes:
        on_hand: The units in stock.
        backorders: The customers who are waiting.
        on_order: The units in the pipeline.
        unexpired: The units that have arrived and are not yet past their shelf life, whether or not
            they have been sold.
        arrivals: A ring buffer, whose length is a power of two. Entry `t % len(arrivals)` holds the
            units that arrive in period `t`, and keeps them until they expire. So a period takes the
            same time whatever the lead time and the shelf life are.
        period: The number of the period.
    """

    on_hand: Values
    backorders: Values
    on_order: Values
    unexpired: Values
    arrivals: Values
    period: Values


class ItemModel(Model[Stock, Array]):
    """An item's inventory system. Its customers are those of `System`; the oldest units sell first.

    The methods are written for one item. The planner holds many items in one model, along the first
    axis of its arrays, and takes them one at a time. There is no `init`, since every run starts
    from a given `Stock`.

    Attributes:
        terms: The lead time, prices, lots and limits.
        sees_backorders: Whether a policy is shown the customers who wait.
        visible_pipeline: The number of outstanding orders that a policy is shown. The last one
            includes all later ones. With 1, items of all lead times share their compiled code.
        has_order_limits: False if no item has lots or a cap, so that the code can skip them.
        perishes: False if no item has a shelf life, likewise.
    """

    terms: Terms
    sees_backorders: Values
    visible_pipeline: int = static(default=1)
    has_order_limits: bool = static(default=True)
    perishes: bool = static(default=True)

    @classmethod
    def create(cls, terms: Terms, sees_backorders: np.ndarray) -> "ItemModel":
        """Builds the model of many items, without the features that none of them needs."""
        has_limits = (terms.pack > 1) | (terms.min_order > 1) | np.isfinite(terms.max_stock)
        return cls(
            terms,
            sees_backorders,
            has_order_limits=bool(has_limits.any()),
            perishes=bool(terms.shelf_life.any()),
        )

    def step(self, state: Stock, order: Number, chance: Chance) -> tuple[Stock, Counts]:
        """Runs one period. The quantities may all have a last axis of parallel sample paths.

        Returns:
            The next state, and the counts of `customers.serve` together with `waste`, `order` (in
            units), `orders` (0 or 1) and `ordered_up_to` (the inventory position after an order).
        """
        terms, order = self.terms, self.feasible_order(state, order)
        life = jnp.maximum(jnp.int32(terms.shelf_life), 1)

        def slot(periods_ahead: Number) -> Array:
            return (state.period + jnp.int32(periods_ahead)) & (len(state.arrivals) - 1)

        # Free the slot of the units that have expired, add the order, and receive what is due.
        arrivals = tuning.with_row(state.arrivals, slot(-life), jnp.zeros_like(order))
        due = slot(terms.lead_time)
        arrivals = tuning.with_row(arrivals, due, tuning.at(arrivals, due) + order)
        received = tuning.at(arrivals, slot(0))

        supply = state.on_hand + received
        demand = chance.draw(())  # it is presampled, so there is no distribution to name
        counts = customers.serve(supply, state.backorders, demand, terms.patience, chance)

        # The oldest units sell first, so any stock beyond the unexpired arrivals is too old.
        unexpired, waste = state.unexpired, jnp.zeros_like(order)
        if self.perishes:
            unexpired += received - tuning.at(arrivals, slot(1 - life))
            too_old = jnp.maximum(counts["on_hand"] - unexpired, 0)
            waste = jnp.where(terms.shelf_life > 0, too_old, 0)
        on_hand, on_order = counts["on_hand"] - waste, state.on_order + order

        next_state = Stock(
            on_hand=jnp.minimum(on_hand, CEILING),
            backorders=jnp.minimum(counts["backorders"], CEILING),
            on_order=on_order - received,
            unexpired=unexpired,
            arrivals=arrivals,
            period=state.period + 1,
        )
        has_ordered = jnp.minimum(order, 1)
        position = state.on_hand + on_order - jnp.where(self.sees_backorders, state.backorders, 0)
        return next_state, counts | {
            "on_hand": on_hand,
            "waste": waste,
            "order": order,
            "orders": has_ordered,
            "ordered_up_to": has_ordered * position,
        }

    def feasible_order(self, state: Stock, order: Number) -> Array:
        """Raises a positive order to the minimum and to whole packs, then cuts it to fit the cap.

        Without a cap, this is how `System` rounds. It is done in floats here, because the pack is
        not known when compiling, and a CPU has no vector instruction to divide integers.
        """
        terms, order = self.terms, jnp.maximum(order, 0)
        if self.has_order_limits:
            packs = jnp.ceil(jnp.maximum(jnp.float32(order), terms.min_order) / terms.pack)
            room = terms.max_stock - jnp.float32(state.on_hand + state.on_order)
            units = jnp.minimum(packs, jnp.floor(room / terms.pack)) * terms.pack
            order = jnp.where((order > 0) & (units >= terms.min_order), units, 0)
        return order.astype(state.on_hand.dtype)

    def prices(self) -> Figures:
        terms = self.terms
        return {
            "sales": terms.price,
            "on_hand": -terms.holding,
            "backorders": -terms.backorder_cost,
            "orders": -terms.order_cost,
            "waste": -terms.waste_cost,
        }

    def observe(self, state: Stock) -> State:
        """Returns the state as a `System` would show it, so that the same policies run on both."""
        offsets = np.arange(self.visible_pipeline - 1, dtype=np.int32)
        if len(offsets):
            soonest = jnp.asarray(state.arrivals)[(state.period + offsets) % len(state.arrivals)]
            later = state.on_order - soonest.sum(0, dtype=soonest.dtype)
        else:
            soonest, later = jnp.asarray(state.arrivals[:0]), state.on_order
        pipeline = jnp.concatenate([soonest, later[None]])[: self.visible_pipeline]
        # At lead time 0 there is no pipeline, so anything on order is shown as on hand.
        on_hand = state.on_hand + (0 if self.visible_pipeline else later)
        backorders = jnp.where(self.sees_backorders, state.backorders, 0)
        return State(on_hand, backorders, pipeline, state.period)


def initial_stock(
    terms: Terms, on_hand: np.ndarray, backorders: np.ndarray, arriving: np.ndarray
) -> Stock:
    """Builds the states of many items at period 0. What is on hand arrived in the period before.

    Args:
        terms: The items' terms.
        on_hand, backorders: Each `(items,)`.
        arriving: The units that arrive in each coming period, `(items, periods)`.
    """
    ahead = max(arriving.shape[1], int(terms.lead_time.max()) + 1)
    ring_length = padded_size(ahead + terms.shelf_life.max() + 1, 8)
    unexpired = np.where(terms.shelf_life > 1, on_hand, 0)
    arrivals = np.zeros((len(on_hand), ring_length), np.int32)
    arrivals[:, : arriving.shape[1]] = arriving
    arrivals[:, -1] = unexpired
    fields = on_hand, backorders, arriving.sum(1), unexpired, arrivals, np.zeros(len(on_hand))
    return Stock._make(np.asarray(field, np.int32) for field in fields)


def stock_with_pipeline(terms: Terms, on_hand: np.ndarray, order: np.ndarray) -> Stock:
    """Builds states with no backorders, and with `order` units in each outstanding order."""
    is_outstanding = np.arange(terms.lead_time.max()) < terms.lead_time[:, None]
    return initial_stock(terms, on_hand, np.zeros_like(on_hand), is_outstanding * order[:, None])


class PresampledChance(Chance):
    """A `Chance` that returns one period's demand and thinning, as drawn or recorded earlier.

    The number of unserved customers `n` is not known in advance. As in `simulate.noise`, there is
    a binomial draw for each level of 1, 2, 4, ... customers, and the binary digits of `n` choose
    which to add up. Of any customers beyond those levels, the expected number stay.

    Args:
        demand: The period's demand.
        level_draws: The number who stay at each level. A patience of 0 or 1 needs none, and
            neither does a run on mean demands, in which the expected share of `n` stays.
    """

    def __init__(self, demand: Array, level_draws: Sequence[Values] = ()) -> None:
        self._demand, self._level_draws = demand, level_draws

    def draw(self, distribution: object, shape: object = ()) -> Array:
        return self._demand

    def _thin(self, n: Array, p: Values) -> Array:
        if jnp.issubdtype(n.dtype, jnp.floating):
            return n * p
        if not len(self._level_draws):
            return jnp.where(p == 1, n, 0)
        beyond_blocks = n & -(1 << len(self._level_draws))
        staying = jnp.int32(jnp.float32(beyond_blocks) * p + 0.5)
        for digit, block in enumerate(self._level_draws):
            staying += jnp.where(n & (1 << digit) != 0, block, 0)
        return staying
