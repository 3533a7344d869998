"""What the searches share: scoring the members of a family, and the result that they return."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import needs_values
from jaxinv.core.display import Frame, brief
from jaxinv.core.family import Family, spec_of
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.simulate import Evaluation
from jaxinv.simulate.evaluate import Sample, checked, quarters, run_policies, sample_of
from jaxinv.simulate.job import one_policy
from jaxinv.simulate.statistics import Scores, paired

PER_CALL = 64  # policies side by side; always the same, so that a whole search compiles once
MOST_FOR_RARITY = 200_000  # periods


class SearchResult(NamedTuple):
    """The policy that a search found.

    Attributes:
        profit, stderr, cost: from noise that the search has not seen.
        evaluation: all its long-run averages, from that noise.
        converged: false if the search stopped short; a warning then says why.
        path: for gradient search, the parameters step by step, `(steps, starts, parameters)`;
            for a network, the cost in training, `(steps,)`.
    """

    policy: Any  # a `Policy`, of a class that may have been asked for by name
    evaluation: Evaluation
    converged: bool | Array
    path: np.ndarray | Array | None = None

    @property
    def profit(self) -> Array:
        return self.evaluation.profit

    @property
    def stderr(self) -> Array:
        return self.evaluation.stderr

    @property
    def cost(self) -> Array:
        return self.evaluation.cost

    def __repr__(self) -> str:
        return brief(self, "policy", "profit", "stderr", "converged")

    def to_frame(self) -> Frame:
        about = {"policy": spec_of(self.policy), "converged": np.ravel(self.converged)}
        return self.evaluation.to_frame().assign(**about)


class Scorer(NamedTuple):
    """How to run a family: in which model, on how many paths, and for which figures."""

    model: Model
    family: Family
    seeds: int = 32
    width: int = PER_CALL
    fill_rate: float | None = None  # the share that a policy must serve at once
    is_brief: bool = False  # as in `Sample`
    keeps_all_counts: bool = False  # or only those that the choice depends on

    @property
    def figures(self) -> frozenset[str] | None:
        needed = {"profit"} if self.fill_rate is None else {"profit", "immediate_fill_rate"}
        return None if self.keeps_all_counts else frozenset(needed)

    def run(self, key: Array, points: np.ndarray, periods: int) -> Scores:
        """Members of the family, as rows of parameters, on the paths of a key.

        A policy with no long-run profit, or with invalid orders, scores NaN.
        """
        count, model = len(points), self.model.single()
        rows = np.arange(count + -count % self.width).clip(
            max=count - 1
        )  # the last fills the width
        policies = self.family.grid(points[rows].astype(np.int32))
        edges = int(model.warmup_periods()) + quarters(periods, 1, model.season_length())
        sample = Sample(None, edges, self.seeds, keeps_replicates=True)
        sample = sample._replace(is_brief=self.is_brief, figures=self.figures, width=self.width)
        scores = run_policies(key, model, policies, sample)
        scores.faults.raise_unless_of_some_policies()
        return jax.tree.map(lambda x: x[:count], scores)


@needs_values
def loss_pct(key: Array, system: Model, policy: Policy, better: Policy) -> tuple[float, float]:
    """The percentage of `better`'s profit that `policy` gives up, on common noise.

    Args:
        key: fixes the sample paths.
        system: any model.
        policy, better: one policy each.

    Returns:
        The percentage and its paired standard error; NaN unless `better` makes a profit.
    """
    for one in (policy, better):
        one_policy(one, system)  # refuses grids and fractions
    sample = sample_of(system, 32_000, 32)._replace(keeps_replicates=True)
    ours, theirs = (run_policies(key, system, x, sample) for x in (policy, better))
    loss, stderr = map(float, paired(theirs, ours))
    _, profit = (float(checked(x, system, sample).profit) for x in (ours, theirs))
    percent = 100 / profit if profit > 0 else np.nan
    return percent * loss, percent * stderr


def periods_to_see_shortages(model: Model, seeds: int) -> int:
    """Enough for about 300 stock-outs under the best policy, which has few if stock is cheap."""
    return int(min(300 * model.search_scales().shortage_odds / seeds, MOST_FOR_RARITY))


def priced_for(model: Model, fill_rate: float | None) -> Model:
    """The model by whose prices a search for this fill rate, if any, sets its ranges."""
    if fill_rate is None:
        return model
    if not 0 < fill_rate < 1:
        raise ValueError(
            f"the fill rate is a share above 0 and below 1, as 0.98, not {fill_rate:g}"
        )
    return model.priced_for(fill_rate)
