"""An item's own inventory system: `System` and `Perishable` in one, with a cap on stock.

Those two fix the lead time, the shelf life and the pack when they compile, and a sales file may
have thousands of items with terms of their own. Here every term is a number, so one program serves
all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Number, Values
from jaxinv.core.demand import Demand
from jaxinv.core.model import Counts, Figures, Model
from jaxinv.core.pytree import static
from jaxinv.fit.batch import size_for
from jaxinv.models import customers
from jaxinv.models.backorder import State
from jaxinv.plan.terms import Terms
from jaxinv.simulate import tuning

CEILING = 2**29  # where the stock or the queue of a rule that runs away stops, well within int32


class Stock(NamedTuple):
    """An item at the start of a period, in int32; or in float32, to run it on mean demands.

    `arrivals` is a ring: its entry `t % len(arrivals)` holds the units that arrive in period `t`,
    and keeps them until they expire. So a period costs the same whatever the lead time.
    """

    on_hand: Values
    backorders: Values
    on_order: Values
    unexpired: Values  # all that has arrived and not expired, whether it is sold or not
    arrivals: Values
    period: Values


class ItemModel(Model[Stock, Array]):
    """One item. Its customers are those of `System`, and its oldest units sell first.

    Attributes:
        terms: its lead time, prices, lots and limits.
        sees_queue: whether a policy is shown the customers who wait.
        demand: for `chance.draw`; a planner's chance plays scenarios, and needs none.
        pipeline_shown: a policy sees so many orders on their way, of which the last stands for all
            later ones too. With 1, items of all lead times share their code.
        is_limited, perishes: false if no item has lots or a cap, or a shelf life. That work is then
            left out of the code.
    """

    terms: Terms
    sees_queue: Values
    demand: Demand | None = None
    pipeline_shown: int = static(default=1)
    is_limited: bool = static(default=True)
    perishes: bool = static(default=True)

    @classmethod
    def of(cls, terms: Terms, sees_queue: np.ndarray) -> "ItemModel":
        """Of many items."""
        limits = (terms.pack > 1) | (terms.min_order > 1) | np.isfinite(terms.max_stock)
        return cls(terms, sees_queue, None, 1, bool(limits.any()), bool(terms.shelf_life.any()))

    def init(self) -> Stock:
        """No stock, no queue, and nothing on order."""
        empty = stock_of(Terms.stacked([self.terms]), np.zeros(1), np.zeros(1), np.zeros((1, 0)))
        return Stock._make(x[0] for x in empty)

    def step(self, state: Stock, order: Number, chance: Chance) -> tuple[Stock, Counts]:
        """Order, receive, serve, and scrap. The quantities may all have an axis more, for lanes."""
        terms, order = self.terms, self.allowed(state, order)
        life = jnp.maximum(jnp.int32(terms.shelf_life), 1)

        def place(periods_ahead: Number) -> Array:
            return (state.period + jnp.int32(periods_ahead)) & (len(state.arrivals) - 1)

        ring = tuning.with_row(state.arrivals, place(-life), jnp.zeros_like(order))
        due = place(terms.lead_time)
        ring = tuning.with_row(ring, due, tuning.at(ring, due) + order)
        arrival = tuning.at(ring, place(0))

        supply, demand = state.on_hand + arrival, chance.draw(self.demand or ())
        counts = customers.serve(supply, state.backorders, demand, terms.patience, chance)
        unexpired, waste = state.unexpired, jnp.zeros_like(order)
        if self.perishes:  # the oldest units sell first, so any beyond the unexpired are too old
            unexpired += arrival - tuning.at(ring, place(1 - life))
            waste = jnp.where(
                terms.shelf_life > 0, jnp.maximum(counts["on_hand"] - unexpired, 0), 0
            )
        on_hand, on_order = counts["on_hand"] - waste, state.on_order + order

        stock, waiting = (jnp.minimum(x, CEILING) for x in (on_hand, counts["backorders"]))
        after = Stock(stock, waiting, on_order - arrival, unexpired, ring, state.period + 1)
        is_order = jnp.minimum(order, 1)
        counts |= {"on_hand": on_hand, "waste": waste, "order": order, "orders": is_order}
        position = state.on_hand + on_order - jnp.where(self.sees_queue, state.backorders, 0)
        return after, counts | {"ordered_up_to": is_order * position}

    def allowed(self, state: Stock, order: Number) -> Array:
        """A positive order is raised to the minimum and to whole packs, as far as there is room."""
        terms, order = self.terms, jnp.maximum(order, 0)
        if self.is_limited:  # in reals, since a CPU divides whole numbers one at a time
            packs = jnp.ceil(jnp.maximum(jnp.float32(order), terms.min_order) / terms.pack)
            room = terms.max_stock - jnp.float32(state.on_hand + state.on_order)
            units = jnp.minimum(packs, jnp.floor(room / terms.pack)) * terms.pack
            order = jnp.where((order > 0) & (units >= terms.min_order), units, 0)
        return order.astype(state.on_hand.dtype)

    def prices(self) -> Figures:
        terms = self.terms
        costs = {"on_hand": terms.holding, "backorders": terms.backorder_cost}
        costs |= {"orders": terms.order_cost, "waste": terms.waste_cost}
        return {"sales": terms.price} | {name: -cost for name, cost in costs.items()}

    def observe(self, state: Stock) -> State:
        """As a `System` would show it, so that the same policies run on both."""
        places = (state.period + np.arange(self.pipeline_shown - 1, dtype=np.int32)) % len(
            state.arrivals
        )
        first = jnp.asarray(state.arrivals)[places] if len(places) else state.arrivals[:0]
        rest = state.on_order - first.sum(0, dtype=first.dtype) if len(places) else state.on_order
        pipeline = jnp.concatenate([first, rest[None]])[: self.pipeline_shown]
        on_hand = state.on_hand + (0 if self.pipeline_shown else rest)
        return State(
            on_hand, jnp.where(self.sees_queue, state.backorders, 0), pipeline, state.period
        )


def stock_of(terms: Terms, on_hand: np.ndarray, waiting: np.ndarray, arriving: np.ndarray) -> Stock:
    """The stocks of many items before period 0. What is on hand arrived in the period before.

    Args:
        terms, on_hand, waiting: of each item.
        arriving: `(items, periods)`, in each coming period.
    """
    ahead = max(arriving.shape[1], int(terms.lead_time.max()) + 1)
    ring = np.zeros((len(on_hand), size_for(ahead + terms.shelf_life.max() + 1, 8)), np.int32)
    ring[:, : arriving.shape[1]] = arriving
    ring[:, -1] = unexpired = np.where(terms.shelf_life > 1, on_hand, 0)
    quantities = [on_hand, waiting, arriving.sum(1), unexpired, ring, np.zeros(len(on_hand))]
    return Stock._make(np.asarray(x, np.int32) for x in quantities)


def flowing(terms: Terms, on_hand: np.ndarray, flow: np.ndarray) -> Stock:
    """Stocks with no queue, and with `flow` in each order on its way."""
    is_out = np.arange(terms.lead_time.max()) < terms.lead_time[:, None]
    return stock_of(terms, on_hand, 0 * on_hand, is_out * flow[:, None])


class Given(Chance):
    """Plays a demand that was drawn or recorded, and thinning that was drawn ahead.

    Args:
        demand: of the period.
        blocks: how many stay of 1, 2, 4, ... customers, as in the engine. Of the customers past
            those blocks the mean number stay, as they do of a real number. A patience of 0 or 1
            needs no blocks.
    """

    def __init__(self, demand: Array, blocks: Sequence[Values] = ()) -> None:
        self._demand, self._blocks = demand, blocks

    def draw(self, distribution: object, shape: object = ()) -> Array:
        return self._demand

    def _thin(self, n: Array, p: Values) -> Array:
        if jnp.issubdtype(n.dtype, jnp.floating):
            return n * p
        if not len(self._blocks):
            return jnp.where(p == 1, n, 0)
        in_groups = n & -(1 << len(self._blocks))
        drawn = (jnp.where(n & (1 << i) != 0, x, 0) for i, x in enumerate(self._blocks))
        return sum(drawn, start=jnp.int32(jnp.float32(in_groups) * p + 0.5))
