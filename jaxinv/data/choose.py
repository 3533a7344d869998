"""The grid search, with effort to suit an estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxinv.exact.formulas import backlog_level, unserved_cost
from jaxinv.fit.batch import size_for
from jaxinv.model import Demand, System
from jaxinv.model.checks import MAX_DEMAND
from jaxinv.policies import Rule
from jaxinv.search.grid import Window, zoom
from jaxinv.search.scoring import Scorer, Search, periods_to_see_shortages

SEEDS, WIDTH = 12, 256  # a whole window in one trial


class Choice(NamedTuple):
    policy: Rule
    cost: float
    converged: bool


def system_for(terms: System, demand: Demand, patience: float) -> System:
    return terms.replace(demand=demand.padded(size_for(len(demand.pmf), 256)), patience=patience)


def effort(system: System, observed: int) -> int:
    """Periods on each path: in all, about 50 times the data, so that the data's error dominates."""
    return max(min(4 * observed, 8_000), 300, periods_to_see_shortages(system, SEEDS))


def _guess(system: System, rule: type[Rule]) -> np.ndarray:
    system = system.replace(demand=Demand(np.trim_zeros(system.demand.pmf, "b")))
    mean, spread = system.demand.mean, np.sqrt(system.demand.variance)
    covered = system.lead_time + 1
    if covered * len(system.demand.pmf) <= MAX_DEMAND:
        level = float(backlog_level(system, unserved_cost(system)))
    else:  # too large to convolve; the window will move
        level = covered * mean
    guesses = {"s": level - spread / 2, "q": spread / 3, "cap": mean + spread / 2, "n": mean}
    return np.array([guesses[name] for name in rule.parameter_names()]).round()


def _best(key: Array, scorer: Scorer, periods: int, near: Rule | None) -> Search[Choice]:
    """A narrow first window, well placed, is often the last."""
    centre = _guess(scorer.system, scorer.rule) if near is None else near.parameters
    reach = np.sqrt(scorer.system.demand.variance) // 2
    window = Window.between(centre - reach, centre + reach)
    point, cost, converged = yield from zoom(scorer, window, [(key, periods)])
    return Choice(scorer.rule(*point.tolist()), cost, converged)


def best_of_each(
    key: Array, scorers: Sequence[Scorer], periods: int, near: Sequence[Choice] = ()
) -> Search[list[Choice]]:
    """The best rule for each scorer, sought around the choice of its family in `near`."""
    known, choices = {type(choice.policy): choice.policy for choice in near}, []
    for scorer in scorers:
        choices.append((yield from _best(key, scorer, periods, known.get(scorer.rule))))
    return choices


def cheapest(choices: Sequence[Choice]) -> Choice:
    return min(choices, key=lambda choice: choice.cost)
