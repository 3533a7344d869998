"""The grid search, with effort to suit an estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxinv.fit.batch import size_for
from jaxinv.model import Demand, System
from jaxinv.policies import Policy
from jaxinv.search.grid import Window, zoom
from jaxinv.search.scoring import Scorer, Search, periods_to_see_shortages, priced_for

SEEDS, WHOLE_WINDOW = 12, 256  # a whole window in one trial


class Choice(NamedTuple):
    policy: Policy
    cost: float
    converged: bool


def system_for(terms: System, demand: Demand, patience: float) -> System:
    return terms.replace(demand=demand.padded(size_for(len(demand.pmf), 256)), patience=patience)


def effort(system: System, observed: int) -> int:
    """Periods on each path: in all, about 50 times the data, so that the data's error dominates."""
    return max(
        min(4 * observed, 8_000),
        300,
        int(8 * system.time_scale),
        periods_to_see_shortages(system, SEEDS),
    )


def _best(key: Array, scorer: Scorer, periods: int, near: Policy | None) -> Search[Choice]:
    """A narrow first window, well placed, is often the last."""
    family, system = scorer.family, scorer.system
    system = priced_for(system, scorer.fill_rate) if scorer.fill_rate else system
    centre = family.guess(system).round() if near is None else family.point(near)
    reach = np.sqrt(system.demand.variance) // 2
    low, high = centre - reach, centre + reach
    if 4 * system.time_scale > 300:  # no guess holds if customers wait that long
        low, high = family.ranges(system)
    point, cost, converged = yield from zoom(
        scorer, Window.between(family, low, high), [(key, periods)]
    )
    return Choice(family.policy(point), cost, converged)


def best_of_each(
    key: Array, scorers: Sequence[Scorer], periods: int, near: Sequence[Choice] = ()
) -> Search[list[Choice]]:
    """The best rule for each scorer, sought around the choice of its family in `near`."""
    known, choices = {type(choice.policy): choice.policy for choice in near}, []
    for scorer in scorers:
        choices.append((yield from _best(key, scorer, periods, known.get(scorer.family.kind))))
    return choices


def cheapest(choices: Sequence[Choice]) -> Choice:
    return min(choices, key=lambda choice: choice.cost)
