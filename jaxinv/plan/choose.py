"""The grid search, with effort to suit an estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxinv.core.demand import Demand
from jaxinv.core.family import Family
from jaxinv.core.policy import Policy
from jaxinv.fit.batch import size_for
from jaxinv.models.backorder import State, System
from jaxinv.search.grid import Window, zoom
from jaxinv.search.scoring import Scorer, Search, periods_to_see_shortages, priced_for

SEEDS, WHOLE_WINDOW = 12, 256  # a whole window in one trial


class Choice(NamedTuple):
    policy: Policy
    cost: float
    converged: bool


def system_for(terms: System, demand: Demand, patience: float) -> System:
    return terms.replace(demand=demand.padded(size_for(len(demand.pmf), 256)), patience=patience)


def scorer_for(
    system: System,
    family: Family,
    fill_rate: float | None = None,
    demands: np.ndarray | None = None,
    start: State | None = None,
) -> Scorer:
    """On random demand, or on a replay of `demands`. All items and both kinds share their code."""
    given = np.zeros(0) if demands is None else demands
    recorded = np.full(max(256, 1 << (len(given) - 1).bit_length()), -1, np.int32)  # -1 is drawn
    recorded[: len(given)] = given
    model, start = system.replaying(recorded), start or State.empty(system.lead_time)
    return Scorer(model, family, SEEDS, WHOLE_WINDOW, fill_rate, start, demands is not None)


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
    family, system = scorer.family, priced_for(scorer.model.single(), scorer.fill_rate)
    assert isinstance(system, System)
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
