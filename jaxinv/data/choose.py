"""The grid search, with effort to suit an estimate. All items share its compiled code."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.fit.batch import size_for
from jaxinv.model import Demand, System
from jaxinv.policies import Rule
from jaxinv.search.grid import Window, first_window, zoom
from jaxinv.search.scoring import Scorer, periods_to_see_shortages
from jaxinv.simulate import Evaluation

SEEDS, WIDTH = 12, 256  # a whole window in one call


class Choice(NamedTuple):
    policy: Rule
    cost: float
    converged: bool


def system_for(terms: System, demand: Demand, patience: float) -> System:
    return terms.replace(demand=demand.padded(size_for(len(demand.pmf), 256)), patience=patience)


def effort(system: System, observed: int) -> int:
    """Periods on each path: in all, about 50 times the data, so that the data's error dominates."""
    return max(min(4 * observed, 8_000), 300, periods_to_see_shortages(system, SEEDS))


def parameters(policy: Rule) -> np.ndarray:
    return np.array(jax.tree.leaves(policy))


def best_of(key: Array, scorer: Scorer, periods: int, near: Rule | None = None) -> Choice:
    """The best rule of a scorer's family; the first window is around `near`, if it is given."""
    if near is None:
        window = first_window(scorer.system, scorer.rule)
    else:
        reach = np.sqrt(scorer.system.demand.variance) // 2
        window = Window.between(parameters(near) - reach, parameters(near) + reach)
    point, cost, converged = zoom(scorer, window, [(key, periods)])
    return Choice(scorer.rule(*point.tolist()), cost, converged)


def cheapest(choices: Sequence[Choice]) -> Choice:
    return min(choices, key=lambda choice: choice.cost)


def score(key: Array, scorer: Scorer, policy: Rule, periods: int) -> Evaluation:
    return jax.tree.map(lambda x: x[0], scorer(key, parameters(policy)[None], periods)[0])
