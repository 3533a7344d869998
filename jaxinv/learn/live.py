"""`LiveLearner`: run a learner on a real shop, one period at a time.

In a study, the engine keeps the state and calls the learner's pure functions. Here the periods come
from outside, so this wrapper keeps the learner's memory and the stock between calls, and checks the
figures that it is given.
"""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxinv.core.agent import Memory
from jaxinv.core.checks import MAX_UNITS, check_range, check_shape
from jaxinv.core.grid import Grid
from jaxinv.core.learner import Learner
from jaxinv.core.setting import LearnerSetting
from jaxinv.models.backorder import State
from jaxinv.models.backorder.agents import whole_order
from jaxinv.models.backorder.setting import Observation, Setting
from jaxinv.models.backorder.state import Shelf, checked_start
from jaxinv.simulate import tuning


class LiveLearner:
    """A learner that runs a real shop. In each period, call `order()` and then `observe(sales)`.

    It keeps track of the stock on hand and on order. To be able to resume a run, log each period's
    sales and order, and replay both through `observe` in a new `LiveLearner`. The orders are needed
    because another version of the learner may choose others, and its stock would then be wrong.

    Args:
        key: A JAX random key, which fixes the learner's own random choices.
        learner: Any learner that runs on a `System`.
        setting: A `Setting`, with the shop's lead time and prices, and the ranges of the policies.
        shelf: The stock on hand and on order at the start. By default there is none.

    Attributes:
        shelf: The stock on hand and on order now.
        memory: The learner's memory now.

    Raises:
        ValueError: If the setting is not that of a `System`, or the shelf does not suit it.

    Examples:
        >>> import jax, jaxinv as ji
        >>> setting = ji.Setting(lead_time=2, price=4, s_max=43, horizon=50)
        >>> shelf = ji.Shelf(on_hand=20, pipeline=[10, 0])
        >>> shop = ji.LiveLearner(jax.random.key(0), ji.UCB(), setting, shelf)
        >>> shop.order()
        17
        >>> shop.observe(sales=12)
        >>> int(shop.shelf.on_hand), shop.shelf.pipeline.tolist()
        (18, [0, 17])
    """

    def __init__(
        self, key: Array, learner: Learner, setting: LearnerSetting, shelf: Shelf | None = None
    ) -> None:
        if not isinstance(setting, Setting):
            raise ValueError(
                "a LiveLearner keeps the shelf of a System, and needs a jaxinv.Setting"
            )
        state = None
        if shelf is not None:
            state = State(shelf.on_hand, 0, shelf.pipeline, getattr(shelf, "period", 0))
        start = checked_start(state, setting.lead_time)
        self.learner, self.setting = learner, setting
        self.shelf = Shelf(np.int32(start.on_hand), start.pipeline, np.int32(start.period))
        self.memory = learner.init(key, setting)

    def order(self) -> int:
        """Returns what the learner orders in this period, rounded to the supplier's packs.

        It changes nothing, so it may be called any number of times.
        """
        order = _act(self._as_grid, self.setting, self.memory, self.shelf)
        return int(self.setting.supplier.rounded(order))

    def observe(
        self, sales: int, order: int | None = None, arrived: Sequence[int] | None = None
    ) -> None:
        """Closes the period: updates the stock, and lets the learner learn from the sales.

        Args:
            sales: The units sold in the period.
            order: The units that were ordered. By default it is what `order()` returns.
            arrived: The age, in periods, of each order that arrived; 0 is this period's own. It is
                required with a random lead time. An order as old as the lead time always arrives.

        Raises:
            ValueError: If a figure is impossible, such as sales above the stock. Nothing changes.
        """
        order = self.order() if order is None else order
        for name, value in ("sales", sales), ("the order", order):
            check_shape(f"{name} must be one number", value)
            check_range(name, value, 0, MAX_UNITS, whole=True)

        orders = np.append(self.shelf.pipeline, order).astype(np.int32)  # the oldest first
        has_arrived = self._has_arrived(arrived)
        available = int(self.shelf.on_hand) + int(orders[has_arrived].sum())
        if sales > available:
            raise ValueError(f"cannot have sold {sales}: only {available} were in stock")
        check_range("the closing stock", available - sales, 0, MAX_UNITS)

        closing = np.int32(available - sales)
        observation = Observation(self.shelf, *np.array([order, sales, closing], np.int32))
        self.memory = _update(self._as_grid, self.setting, self.memory, observation)
        pipeline = np.where(has_arrived, np.int32(0), orders)[1:]
        self.shelf = Shelf(closing, pipeline, self.shelf.period + 1)

    def _has_arrived(self, arrived: Sequence[int] | None) -> np.ndarray:
        """Returns whether each order has arrived, from the oldest to this period's own."""
        lead_time = self.setting.lead_time
        if arrived is None and self.setting.lead_pmf:
            raise ValueError("with a random lead time, say which orders have `arrived`")
        ages = [lead_time] if arrived is None else [lead_time, *arrived]
        check_range("the age of an order", ages, 0, lead_time, whole=True)
        return np.isin(np.arange(lead_time, -1, -1), ages)

    @property
    def _as_grid(self) -> Grid[Learner]:
        """The learner as a grid of one, which `jit` accepts even if some fields are not arrays."""
        return Grid.whole(self.learner, as_given=True)


@tuning.compiled
def _act(learner: Grid[Learner], setting: Setting, memory: Memory, shelf: Shelf) -> Array:
    return whole_order(learner.first, learner.first.act(setting, memory, shelf))


@tuning.compiled
def _update(
    learner: Grid[Learner], setting: Setting, memory: Memory, observation: Observation
) -> Memory:
    return learner.first.update(setting, memory, observation)
