"""How a plan is made: the few things in which the steady plan differs from the moving one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import Values
from jaxinv.core.family import Family
from jaxinv.core.policy import Policy
from jaxinv.fit.predictive import Forecast
from jaxinv.models.backorder.rules import family_of
from jaxinv.plan.families import check_is_blind
from jaxinv.plan.model import ItemModel
from jaxinv.plan.panel import Panel
from jaxinv.plan.problem import MOST_EFFORT, Problem, effort_for
from jaxinv.plan.terms import Item
from jaxinv.simulate.hashing import subkeys


class Method(NamedTuple):
    """The choices of one run of the planner.

    Attributes:
        key: fixes the scenarios.
        is_steady: the forecast is a fitted distribution, and the result a rule to keep to. It is
            then sought more widely, and alike whatever the other items are.
        family: of the rules; by default, whichever of ours suit each item.
        items: in all, which share the time for simulations.
    """

    key: Values
    is_steady: bool = False
    family: Family | None = None
    items: int = 1

    @classmethod
    def steady(cls, key: Values, family: str | type[Policy] | None) -> "Method":
        """`ValueError` if the family is not known."""
        return cls(key, True, None if family is None else family_of(family))

    def for_items(self, items: Sequence[Item]) -> "Method":
        """`ValueError` if the family must see the queue."""
        if self.family is not None:
            for lead_time in {int(x.terms.lead_time) for x in items if not x.error}:
                check_is_blind(self.family, lead_time)
        return self._replace(items=len(items))

    @property
    def candidates(self) -> int:
        """In a round of the search for a rule."""
        return 128 if self.is_steady else 32

    @property
    def seed(self) -> int:
        """For the customers of a replay."""
        return int(subkeys(self.key, 1, purpose=1)[0, 0])

    def model(self, panel: Panel) -> ItemModel:
        """A shop knows its queue if it has told us of one, or if none or all of them wait."""
        is_told = np.array([(x.on_hand or 0) < 0 for x in panel.items])
        is_blind = self.is_steady and self.family is None  # its rule must do without
        return ItemModel.of(
            panel.terms, (is_told | (panel.terms.patience % 1 == 0)) & (not is_blind)
        )

    def problem(self, model: ItemModel, forecast: Forecast, repeats: int = 1) -> Problem:
        """With the effort that leaves time to plan all items so many times."""
        count = len(model.sees_queue)
        keys = np.asarray(subkeys(self.key, count))
        if self.is_steady:
            return Problem.of(model, forecast, keys[:1].repeat(count, 0), MOST_EFFORT)
        return Problem.of(model, forecast, keys, effort_for(self.items * repeats))
