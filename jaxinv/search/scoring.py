"""What the searches share: scoring rules in the discrete system, and the result they return."""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxinv.model import State, System
from jaxinv.model.checks import MAX_UNITS, warn
from jaxinv.model.display import Frame, brief
from jaxinv.model.system import unserved_cost
from jaxinv.policies import Policy
from jaxinv.policies.agent import one_policy
from jaxinv.policies.family import Family, spec_of
from jaxinv.simulate import Evaluation, default_warmup
from jaxinv.simulate.evaluate import Sample, Scores, checked, halves, run_policies, sample_of
from jaxinv.simulate.statistics import paired

T = TypeVar("T")
Call = tuple[System, Policy, State, np.ndarray, np.ndarray]  # ..., the edges, the demands
PER_CALL = 64  # policies per call; always the same, so that a whole search compiles once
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


class Scorer:
    """How to run a family: in which system, from which start, and on random or given demands."""

    def __init__(
        self,
        system: System,
        family: Family,
        seeds: int = 32,
        width: int = PER_CALL,
        demands: np.ndarray | None = None,
        start: State | None = None,
        fill_rate: float | None = None,
        is_brief: bool = False,
    ) -> None:
        self.is_brief = is_brief  # as in `Sample`
        self.fill_rate = fill_rate  # the share that a policy must serve at once
        self.system, self.family, self.seeds, self.width = system.single(), family, seeds, width
        self.start = State.empty(system.lead_time) if start is None else start
        self.warmup = int(default_warmup(system)) if demands is None else 0
        # Negative demands are drawn, so that replays and the rest share their compiled code.
        given = np.zeros(0) if demands is None else demands
        self.demands = np.full(max(256, 1 << (len(given) - 1).bit_length()), -1, np.int32)
        self.demands[: len(given)] = given


class Trial(NamedTuple):
    """Members of a family, as rows of parameters, to be run on the paths of a key."""

    scorer: Scorer
    key: Array
    points: np.ndarray
    periods: int

    @property
    def calls(self) -> list[Call]:
        """Grids of the scorer's width; the last point fills up."""
        count, scorer = len(self.points), self.scorer
        rows = np.arange(count + -count % scorer.width).clip(max=count - 1)
        grids = self.points[rows.reshape(-1, scorer.width)].astype(np.int32)
        paths = (
            scorer.start,
            scorer.warmup + halves(self.periods, 1, scorer.system.demand.length),
            scorer.demands,
        )
        return [(scorer.system, scorer.family.grid(x), *paths) for x in grids]

    def run(self) -> Scores:
        parts = [run_call(self.key, self.scorer.seeds, x, self.scorer.is_brief) for x in self.calls]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(self.points)], *parts)


def run_call(key: Array, seeds: int, call: Call, is_brief: bool = False) -> Scores:
    system, grid, start, edges, demands = call
    sample = Sample(start, edges, seeds, demands, is_brief=is_brief)
    return run_policies(key, system, grid, sample, keep=True)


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
    for one in (policy, better):
        one_policy(one, system)  # refuses grids and fractions
    sample = sample_of(system, 32_000, 32)
    ours, theirs = (run_policies(key, system, x, sample, keep=True) for x in (policy, better))
    loss, stderr = map(float, paired(theirs.replicates, ours.replicates))
    _, profit = (float(checked(x, system, sample).profit) for x in (ours, theirs))
    percent = 100 / profit if profit > 0 else np.nan
    return percent * loss, percent * stderr


def periods_to_see_shortages(system: System, seeds: int) -> int:
    """Enough for about 300 stock-outs under the best policy, which has few if stock is cheap."""
    rarity = float(unserved_cost(system) / system.holding)
    return int(min(300 * rarity / seeds, MOST_FOR_RARITY))


def priced_for(system: System, fill_rate: float) -> System:
    """The system with shortage so dear that about this share is served at once: for ranges."""
    if not 0 < fill_rate < 1:
        raise ValueError(
            f"the fill rate is a share above 0 and below 1, as 0.98, not {fill_rate:g}"
        )
    dear = system.holding * fill_rate / (1 - fill_rate) / 2
    return system.replace(
        price=max(system.price, dear), backorder_cost=max(system.backorder_cost, dear)
    )


def check_size(system: System) -> None:
    if system.lead_time * system.demand.mean + len(system.demand.pmf) > MAX_UNITS // 2:
        raise ValueError(f"demand over the lead time must stay below {MAX_UNITS // 2:,} units")


def check_has_a_best(system: System) -> None:
    if system.holding == 0:
        raise ValueError("with no holding cost more stock is never worse: no policy is best")
    check_size(system)


def check_searchable(system: System) -> None:
    """Refuse a system with no best policy, and warn of one whose best is trivial."""
    check_has_a_best(system)
    warn_if_waiting_is_free(system)
    if not sees_shortages(system):
        warn("stock is so cheap that stock-outs are too rare to simulate: the level may be low")


def sees_shortages(system: System) -> Array:
    return unserved_cost(system) <= 20_000 * system.holding


def warn_if_waiting_is_free(system: System) -> None:
    if system.patience == 1 and system.backorder_cost == 0:
        warn("with patience 1 and no backorder cost, waiting is free and the best stock is none")
