"""What the searches share: scoring rules in the discrete system, and the result they return."""

import warnings
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxinv.exact.formulas import unserved_cost
from jaxinv.model import State, System
from jaxinv.model.checks import MAX_UNITS, Values
from jaxinv.policies import Policy, Rule, unchecked
from jaxinv.simulate import Evaluation, compare, default_warmup, evaluate
from jaxinv.simulate.evaluate import Sample, Scores, halves, run_policies
from jaxinv.simulate.statistics import controlled_mean

T = TypeVar("T")
WIDTH = 64  # policies per call; always the same, so that a whole search compiles once
MOST_PATIENT = 0.95  # to plan for an estimate of 1 would make waiting free, and the best stock none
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

    policy: Policy
    evaluation: Evaluation
    converged: bool
    path: np.ndarray | None = None

    @property
    def profit(self) -> Values:
        return self.evaluation.profit

    @property
    def stderr(self) -> Values:
        return self.evaluation.stderr

    @property
    def cost(self) -> Values:
        return self.evaluation.cost


class Scorer:
    """How to run rules: in which system, from which start, and on random or on given demands."""

    def __init__(
        self,
        system: System,
        rule: type[Rule],
        seeds: int = 32,
        width: int = WIDTH,
        demands: np.ndarray | None = None,
        start: State | None = None,
    ) -> None:
        self.system, self.rule, self.seeds, self.width = system.single(), rule, seeds, width
        self.start = State.empty(system.lead_time) if start is None else start
        self.warmup = int(default_warmup(system)) if demands is None else 0
        if demands is not None:
            size = max(256, 1 << (len(demands) - 1).bit_length())
            demands = np.pad(demands, (0, size - len(demands))).astype(np.int32)
        self.demands = demands


class Trial(NamedTuple):
    """Rules, as rows of parameters, to be run on the paths of a key."""

    scorer: Scorer
    key: Array
    points: np.ndarray
    periods: int

    @property
    def edges(self) -> np.ndarray:
        return self.scorer.warmup + halves(self.periods)

    @property
    def policy(self) -> Rule:
        """A grid of a multiple of the scorer's width; the last point fills it up."""
        count = len(self.points)
        rows = np.arange(count + -count % self.scorer.width).clip(max=count - 1)
        return unchecked(self.scorer.rule, self.points[rows].astype(np.int32))

    def run(self) -> Scores:
        scorer, whole = self.scorer, self.policy
        sample = Sample(scorer.start, self.edges, scorer.seeds, scorer.demands)
        parts = [
            run_policies(self.key, scorer.system, part, sample, keep=True)
            for first in range(0, len(self.points), scorer.width)
            for part in [jax.tree.map(lambda x, i=first: x[i : i + scorer.width], whole)]
        ]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(self.points)], *parts)


# A search yields trials and is sent their scores, so that it can run alone or batched with others.
Search = Generator[Trial, Scores, T]


def alone(search: Search[T]) -> T:
    try:
        trial = next(search)
        while True:
            trial = search.send(trial.run())
    except StopIteration as end:
        return end.value


def loss_pct(key: Array, system: System, policy: Policy, better: Policy) -> tuple[float, float]:
    """The percentage of `better`'s profit that `policy` gives up, and its paired standard error."""
    if isinstance(policy, Rule) and isinstance(better, type(policy)):  # a search compiled this
        points = np.array([policy.parameters, better.parameters])
        cost, surplus = Trial(Scorer(system, type(policy)), key, points, 32_000).run().replicates
        loss, stderr = controlled_mean(cost[0] - cost[1], surplus[0])
        profit = system.price * system.demand.mean - controlled_mean(cost[1], surplus[1])[0]
    else:
        loss, stderr = compare(key, system, better, policy)
        profit = evaluate(key, system, better).profit
    percent = 100 / float(profit) if profit > 0 else np.nan
    return percent * float(loss), percent * float(stderr)


def periods_to_see_shortages(system: System, seeds: int) -> int:
    """Enough for about 300 stock-outs under the best policy, which has few if stock is cheap."""
    rarity = unserved_cost(system) / float(system.holding)
    return int(min(300 * rarity / seeds, MOST_FOR_RARITY))


def check_size(system: System) -> None:
    if system.lead_time * system.demand.mean + len(system.demand.pmf) > MAX_UNITS // 2:
        raise ValueError(f"demand over the lead time must stay below {MAX_UNITS // 2:,} units")


def check_searchable(system: System) -> None:
    """Refuse a system with no best policy, and warn of one whose best is trivial."""
    if system.holding == 0:
        raise ValueError("with no holding cost more stock is never worse: no policy is best")
    check_size(system)
    warn_if_waiting_is_free(system)
    if unserved_cost(system) > 20_000 * system.holding:
        warn(
            "stock is so cheap that stock-outs are too rare to simulate well: the level may be low"
        )


def warn_if_waiting_is_free(system: System) -> None:
    if system.patience == 1 and system.backorder_cost == 0:
        warn("with patience 1 and no backorder cost, waiting is free and the best stock is none")


def warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
