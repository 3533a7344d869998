"""What the searches share: scoring the members of a family, and the result that they return."""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import Values, needs_values
from jaxinv.core.display import Frame, brief
from jaxinv.core.family import Family, spec_of
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.simulate import Evaluation
from jaxinv.simulate.evaluate import Sample, checked, quarters, run_policies, sample_of
from jaxinv.simulate.job import one_policy
from jaxinv.simulate.outline import Tree
from jaxinv.simulate.statistics import Scores, paired

T = TypeVar("T")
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
    """How to run a family: in which model, on how many paths, and from which start."""

    model: Model
    family: Family
    seeds: int = 32
    width: int = PER_CALL
    fill_rate: float | None = None  # the share that a policy must serve at once
    start: Tree | None = None
    is_replay: bool = False  # it has no warm-up, and it ends
    is_brief: bool = False  # as in `Sample`
    keeps_all_counts: bool = False  # or only those that the choice depends on

    @property
    def figures(self) -> frozenset[str] | None:
        needed = {"profit"} if self.fill_rate is None else {"profit", "immediate_fill_rate"}
        return None if self.keeps_all_counts else frozenset(needed)


class Call(NamedTuple):
    """A trial, as arrays that can be stacked with those of other trials."""

    model: Model
    policies: Policy
    start: Tree | None
    edges: np.ndarray
    ends: Values

    def sample(self, seeds: int) -> Sample:
        return Sample(self.start, self.edges, seeds, ends=self.ends, keeps_replicates=True)


class Trial(NamedTuple):
    """Members of a family, as rows of parameters, to be run on the paths of a key."""

    scorer: Scorer
    key: Array
    points: np.ndarray
    periods: int

    @property
    def call(self) -> Call:
        """The last point fills the grid up to a multiple of the scorer's width."""
        count, scorer, model = len(self.points), self.scorer, self.scorer.model.single()
        rows = np.arange(count + -count % scorer.width).clip(max=count - 1)
        policies = scorer.family.grid(self.points[rows].astype(np.int32))
        warmup = 0 if scorer.is_replay else int(model.warmup_periods())
        edges = warmup + quarters(self.periods, 1, model.season_length())
        return Call(model, policies, scorer.start, edges, np.asarray(scorer.is_replay))

    def run(self) -> Scores:
        """A policy with no long-run profit, or with invalid orders, scores NaN."""
        scorer, call = self.scorer, self.call
        sample = call.sample(scorer.seeds)
        sample = sample._replace(
            is_brief=scorer.is_brief, figures=scorer.figures, width=scorer.width
        )
        scores = run_policies(self.key, call.model, call.policies, sample)
        scores.faults.raise_unless_of_some_policies()
        return jax.tree.map(lambda x: x[: len(self.points)], scores)


# A search yields trials and is sent their scores, so that it can run alone or batched with others.
Search = Generator[Trial, Scores, T]


def alone(search: Search[T]) -> T:
    """What a search returns, if each of its trials is run as it comes."""
    try:
        trial = next(search)
        while True:
            trial = search.send(trial.run())
    except StopIteration as end:
        return end.value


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
