"""The choices in which the two kinds of plan differ, apart from their forecasters.

The *forecast plan* (`forecast_orders`) follows a moving forecast, and is made anew in every period.
Its items share a budget of simulation, so that a large file stays quick. The *steady plan*
(`plan_orders`) takes demand to be i.i.d., and its result is a rule to keep. That rule is searched
more widely, and comes out the same whichever other items are in the file.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import Values
from jaxinv.core.family import Family
from jaxinv.core.policy import Policy
from jaxinv.fit.predictive import Forecast
from jaxinv.models.backorder.rules import family_of
from jaxinv.plan.families import check_ignores_backorders
from jaxinv.plan.model import ItemModel
from jaxinv.plan.panel import Panel
from jaxinv.plan.problem import MAX_PERIODS, Problem, budget_per_simulation
from jaxinv.plan.terms import Item
from jaxinv.simulate.hashing import subkeys

# Rules in a round of the search: with two parameters, a grid of 5 x 5 or of 11 x 11. These are
# judgements. A wider grid takes longer, and is less likely to stop at a local optimum.
CANDIDATES, STEADY_CANDIDATES = 32, 128


class Method(NamedTuple):
    """The settings of one run of the planner.

    Attributes:
        key: The random key that fixes the scenarios.
        is_steady: True for the steady plan, and False for the forecast plan.
        family: The family of the rules, or None for the defaults that suit each item.
        item_count: The number of items that share the budget of simulation.
    """

    key: Values
    is_steady: bool = False
    family: Family | None = None
    item_count: int = 1

    @classmethod
    def steady(cls, key: Values, family: str | type[Policy] | None) -> "Method":
        """Returns the steady plan's settings. Raises `ValueError` if the family is unknown."""
        return cls(key, True, None if family is None else family_of(family))

    def for_items(self, items: Sequence[Item]) -> "Method":
        """Sets `item_count`. Raises `ValueError` if the family has to see the backorders."""
        if self.family is not None:
            for lead_time in {int(item.terms.lead_time) for item in items if not item.error}:
                check_ignores_backorders(self.family, lead_time)
        return self._replace(item_count=len(items))

    @property
    def candidates(self) -> int:
        """The number of rules in each round of the search."""
        return STEADY_CANDIDATES if self.is_steady else CANDIDATES

    @property
    def replay_seed(self) -> int:
        """The seed that decides which customers wait in a backtest."""
        return int(subkeys(self.key, 1, purpose=1)[0, 0])

    def model(self, panel: Panel) -> ItemModel:
        """Builds the items' model, and decides whose rules may see the backorders.

        A shop is taken to know them if it has reported some, or if the patience is 0 or 1. The
        default rules of a steady plan never see them.
        """
        has_reported = np.array([item.has_known_backorders for item in panel.items])
        sees_backorders = has_reported | ~panel.terms.has_random_thinning
        if self.is_steady and self.family is None:
            sees_backorders = np.zeros_like(sees_backorders)
        return ItemModel.create(panel.terms, sees_backorders)

    def problem(self, model: ItemModel, forecast: Forecast, repeats: int = 1) -> Problem:
        """Builds a problem, with a budget that leaves time to plan all items `repeats` times."""
        count = len(model.sees_backorders)
        keys = np.asarray(subkeys(self.key, count))
        if self.is_steady:  # neither the key nor the budget may depend on the other items
            return Problem.create(model, forecast, keys[:1].repeat(count, 0), MAX_PERIODS)
        budget = budget_per_simulation(self.item_count * repeats)
        return Problem.create(model, forecast, keys, budget)
