"""Stepping a learner through real periods."""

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


@tuning.compiled
def _act(learner: Grid[Learner], setting: Setting, memory: Memory, shelf: Shelf) -> Array:
    return whole_order(learner.first, learner.first.act(setting, memory, shelf))


@tuning.compiled
def _update(learner: Grid[Learner], setting: Setting, memory: Memory, seen: Observation) -> Memory:
    return learner.first.update(setting, memory, seen)


class LiveLearner:
    """A learner and its shelf. Ask for `order()`, then `observe(sales)`, once a period.

    To resume a run, log each period's sales and its order, and replay both with `observe`. The
    orders matter: another release may choose others, and the shelf would then not be the real one.

    Args:
        key: fixes the learner's own random choices.
        learner: any that runs on a `System`.
        setting: the shop's lead time, prices and ranges.
        shelf: the stock and the orders on their way; by default, none.
    """

    def __init__(
        self, key: Array, learner: Learner, setting: LearnerSetting, shelf: Shelf | None = None
    ) -> None:
        if not isinstance(setting, Setting):
            raise ValueError(
                "a LiveLearner keeps the shelf of a System, and needs a jaxinv.Setting"
            )
        given = shelf and State(shelf.on_hand, 0, shelf.pipeline, getattr(shelf, "period", 0))
        start = checked_start(given, setting.lead_time)
        self.learner, self.setting = learner, setting
        self.shelf = Shelf(np.int32(start.on_hand), start.pipeline, np.int32(start.period))
        self.memory = learner.init(key, setting)

    @property
    def _parts(self) -> Grid[Learner]:
        return Grid.whole(self.learner, as_given=True)

    def order(self) -> int:
        """What the learner would order now."""
        return int(
            self.setting.supplier.rounded(_act(self._parts, self.setting, self.memory, self.shelf))
        )

    def observe(
        self, sales: int, order: int | None = None, arrived: Sequence[int] | None = None
    ) -> None:
        """Close the period. Give `order` if what was ordered is not what the learner asked for.

        With a random lead time, `arrived` lists the age of each order that came: 0 for the new one.
        Impossible figures raise `ValueError`, and change nothing.
        """
        order = self.order() if order is None else order
        for name, value in ("sales", sales), ("the order", order):
            check_shape(f"{name} must be one number", value)
            check_range(name, value, 0, MAX_UNITS, whole=True)
        orders = np.append(self.shelf.pipeline, order).astype(np.int32)
        if arrived is None and self.setting.lead_pmf:
            raise ValueError("with a random lead time, say which orders have `arrived`")
        ages = [self.setting.lead_time, *(() if arrived is None else arrived)]
        check_range("the age of an order", ages, 0, self.setting.lead_time, whole=True)
        came = np.isin(np.arange(len(orders))[::-1], ages)
        available = int(self.shelf.on_hand) + int(orders[came].sum())
        if sales > available:
            raise ValueError(f"cannot have sold {sales}: only {available} were in stock")
        check_range("the closing stock", available - sales, 0, MAX_UNITS)
        closing = np.int32(available - sales)
        observation = Observation(self.shelf, *np.array([order, sales, closing], np.int32))
        self.memory = _update(self._parts, self.setting, self.memory, observation)
        self.shelf = Shelf(closing, np.where(came, np.int32(0), orders)[1:], self.shelf.period + 1)
