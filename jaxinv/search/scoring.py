"""Scoring policies by simulation, and the result that every search returns.

A `Scorer` simulates members of a family, given as rows of integer parameters, on common random
numbers. A search uses it many times to choose a winner. The winner's profit in those runs is biased
upward, because it was chosen for being high. So `final_result` simulates the winner once more, on
random numbers that played no part in the choice.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_PERIODS, needs_values, warn
from jaxinv.core.display import Frame, short_repr
from jaxinv.core.family import Family, spec_of
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.simulate import Evaluation
from jaxinv.simulate.evaluation import (
    Sample,
    checked_evaluation,
    run_policies,
    sample_of,
    segment_edges,
)
from jaxinv.simulate.prepared import one_policy
from jaxinv.simulate.statistics import Scores, paired

DEFAULT_PERIODS, DEFAULT_SEEDS = 32_000, 32  # of `grid_search`; together about a million periods
# The number of policies that are simulated side by side. It never varies, so that a whole search
# compiles once. It is a judgement: wider batches vectorise better, and waste more on padding.
BATCH = 64
# The standard error that `refine` aims at, as a share of the cost. At high prices the default run
# gave 0.2%, which was too coarse for a comparison with published costs.
TARGET_PRECISION = 0.0012
MAX_LENGTHENING = 8  # the most by which `refine` multiplies the periods; a judgement about time


class NoLongRunError(ValueError):
    """The winner of a search has no long-run profit, as its stock or queue grows without bound."""


class SearchResult(NamedTuple):
    """The policy that a search found, with an unbiased estimate of its performance.

    `grid_search`, `gradient_search` and `train_neural` return one. Under `jax.vmap`, each array
    gains a leading axis.

    Attributes:
        policy: The best policy found, an instance of the family's class.
        evaluation: The policy's long-run averages, on random numbers that the search did not use.
        converged: False if the search stopped short, or if its simulations could not resolve the
            model. Outside `jax.jit` and `jax.vmap`, a warning then gives the reason.
        path: For `gradient_search`, the parameters before the first step and after each, of shape
            `(steps + 1, starts, parameters)`. For `train_neural`, the cost at each step of
            training, of shape `(steps,)`. For `grid_search`, None.
    """

    policy: Any  # a `Policy`, whose class cannot be known if the family was given by name
    evaluation: Evaluation
    converged: bool | Array
    path: np.ndarray | Array | None = None

    @property
    def profit(self) -> Array:
        """The policy's average profit per period."""
        return self.evaluation.profit

    @property
    def stderr(self) -> Array:
        """The standard error of `profit`, and of `cost`."""
        return self.evaluation.stderr

    @property
    def cost(self) -> Array:
        """The policy's average cost per period: its shortfall from the model's ideal profit."""
        return self.evaluation.cost

    def __repr__(self) -> str:
        return short_repr(self, "policy", "profit", "stderr", "converged")

    def to_frame(self) -> Frame:
        """Returns a pandas DataFrame of the evaluation, with columns `policy` and `converged`."""
        columns = {"policy": spec_of(self.policy), "converged": np.ravel(self.converged)}
        return self.evaluation.to_frame().assign(**columns)


class Scorer(NamedTuple):
    """Simulates members of one family on one model.

    Attributes:
        model, family: What is simulated.
        seeds: The number of sample paths.
        width: The number of policies that run side by side.
        fill_rate: The share of demand that a policy must serve at once in order to win, if any.
        is_brief: Whether the runs are so short that quick compiling matters more than quick code.
        keeps_all_counts: Whether all the model's counts are summed. It is faster to sum only those
            on which the choice depends.
    """

    model: Model
    family: Family
    seeds: int = DEFAULT_SEEDS
    width: int = BATCH
    fill_rate: float | None = None
    is_brief: bool = False
    keeps_all_counts: bool = False

    @property
    def figures(self) -> frozenset[str] | None:
        """The figures that a run must estimate; None for all of them."""
        if self.keeps_all_counts:
            return None
        if self.fill_rate is None:
            return frozenset({"profit"})
        return frozenset({"profit", "immediate_fill_rate"})

    def run(self, key: Array, points: np.ndarray, periods: int) -> Scores:
        """Simulates the policies at `points`, of shape `(policies, parameters)`.

        All of them meet the sample paths of `key`, for `periods` periods after the warm-up. A
        policy with no long-run profit, or with invalid orders, scores NaN.
        """
        count, model = len(points), self.model.single()
        padding = -count % self.width
        rows = np.arange(count + padding).clip(max=count - 1)  # the last policy is repeated
        policies = self.family.grid(points[rows].astype(np.int32))
        sample = Sample(
            start=None,
            edges=int(model.warmup_periods()) + segment_edges(periods, 1, model.season_length()),
            seeds=self.seeds,
            is_brief=self.is_brief,
            figures=self.figures,
            keeps_replicates=True,
            width=self.width,
        )
        scores = run_policies(key, model, policies, sample)
        scores.faults.raise_unless_skippable()
        return jax.tree.map(lambda array: array[:count], scores)

    def evaluate(self, key: Array, point: np.ndarray, periods: int) -> Evaluation:
        """Returns all the averages of the one policy at `point`."""
        return self._replace(width=1, keeps_all_counts=True).run(key, point[None], periods).first


def final_result(
    key: Array, scorer: Scorer, point: np.ndarray, periods: int, refine: bool = False
) -> SearchResult:
    """Scores a search's winner, and checks that it is a sound answer.

    Args:
        key: One that the search has not used.
        scorer, point: The family, and the winner's parameters.
        periods: The length of the sample paths.
        refine: Whether to repeat the run on longer paths, if it misses `TARGET_PRECISION`.

    Raises:
        NoLongRunError: If the winner's stock or queue grows without bound.
        ValueError: If the winner clearly misses the scorer's fill rate.
    """
    evaluation, name = scorer.evaluate(key, point, periods), scorer.family.name
    if not np.isfinite(evaluation.profit):
        raise NoLongRunError(f"found no {name} policy that keeps stock and queue bounded")
    if scorer.fill_rate is not None:
        stderr = evaluation.stderrs["immediate_fill_rate"]
        if evaluation.immediate_fill_rate + 4 * stderr + 1e-6 < scorer.fill_rate:
            raise ValueError(f"found no {name} policy that serves {scorer.fill_rate:g} at once")

    scale = abs(evaluation.profit) if evaluation.cost is None else evaluation.cost
    target = TARGET_PRECISION * scale
    if refine and evaluation.stderr > target > 0:
        # The variance is inversely proportional to the length. The 2 is a margin of safety.
        factor = min(2 * float(evaluation.stderr / target) ** 2, MAX_LENGTHENING)
        evaluation = scorer.evaluate(key, point, min(int(factor * periods), MAX_PERIODS))

    if not evaluation.settled:
        warn("the best policy settles slowly, so its profit may be biased")
    converged = bool(evaluation.settled and scorer.model.search_scales().sees_shortages)
    return SearchResult(scorer.family.policy(point), evaluation, converged)


@needs_values
def loss_pct(key: Array, system: Model, policy: Policy, better: Policy) -> tuple[float, float]:
    """Estimates the percentage of one policy's profit that another policy gives up.

    The loss is

        100 (profit of better - profit of policy) / profit of better.

    Both policies are simulated with common random numbers, on 32 sample paths of 32,000 periods, so
    the difference is far more precise than either profit.

    Args:
        key: A JAX random key, which fixes the sample paths.
        system: A `System`, or any other `Model`.
        policy: The policy whose loss is wanted.
        better: The policy to measure it against. If that is in fact worse, the loss is negative.

    Returns:
        The loss in percent, and its standard error. Both are NaN unless `better` makes a profit.

    Raises:
        ValueError: If either policy is a grid of policies, or has a fraction for an integer.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> loss, stderr = ji.loss_pct(jax.random.key(0), system, ji.SQ(25, 0), ji.SQ(30, 1))
        >>> loss > 10 * stderr
        True
    """
    one_policy(policy, system)
    one_policy(better, system)
    sample = sample_of(system, DEFAULT_PERIODS, DEFAULT_SEEDS)._replace(keeps_replicates=True)
    scores = run_policies(key, system, policy, sample)
    better_scores = run_policies(key, system, better, sample)
    loss, stderr = paired(better_scores, scores)
    checked_evaluation(scores, system, sample)  # raises or warns as `evaluate` would
    profit = float(checked_evaluation(better_scores, system, sample).profit)
    percent = 100 / profit if profit > 0 else np.nan
    return percent * float(loss), percent * float(stderr)
