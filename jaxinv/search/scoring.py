"""What the searches share: scoring rules in the discrete system, and the result they return."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.exact.formulas import unserved_cost
from jaxinv.model import State, System
from jaxinv.model.checks import MAX_UNITS, Values
from jaxinv.policies import Policy, Rule
from jaxinv.simulate import Evaluation, compare, default_warmup, evaluate
from jaxinv.simulate.evaluate import halves, run_policies
from jaxinv.simulate.noise import CHUNK
from jaxinv.simulate.statistics import Replicates, controlled_mean
from jaxinv.simulate.tiling import MEMORY, choose_tiling

WIDTH = 64  # policies per call; always the same, so that a whole search compiles once
MOST_FOR_RARITY = 200_000  # periods
FREE_WAITING = "with patience 1 and no backorder cost, waiting is free and the best stock is none"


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
    """Runs rules, given as rows of parameters, on the paths of a key or on given demands."""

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
        self.tiling = choose_tiling(width, seeds, 3, system.lead_time, MEMORY)
        self.warmup = int(default_warmup(system)) if demands is None else 0
        if demands is not None:
            size = max(CHUNK, 1 << (len(demands) - 1).bit_length())
            demands = np.pad(demands, (0, size - len(demands))).astype(np.int32)
        self.demands = demands

    def _run(self, key: Array, points: np.ndarray, periods: int, part: int) -> Any:
        """Fetching a result costs as much as a short run, so only the `part` asked for is."""
        edges = self.warmup + halves(periods)
        padded = np.pad(points, ((0, -len(points) % self.width), (0, 0)), "edge").astype(np.int32)
        shared = self.start, edges, self.demands, self.seeds, self.tiling, True
        key_data = np.asarray(jax.random.key_data(key))  # a key on one device dispatches slowly
        results = [
            run_policies(key_data, self.system, self.rule(*some.T), *shared)[part]
            for some in padded.reshape(-1, self.width, points.shape[1])
        ]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(points)], *results)

    def averages(self, key: Array, points: np.ndarray, periods: int) -> Evaluation:
        return self._run(key, points, periods, 0)

    def replicates(self, key: Array, points: np.ndarray, periods: int) -> Replicates:
        return self._run(key, points, periods, 1)

    def result(self, key: Array, point: np.ndarray, periods: int, converged: bool) -> SearchResult:
        evaluation = self.averages(key, point[None], periods)
        evaluation = jax.tree.map(lambda x: x[0], evaluation)
        if not np.isfinite(evaluation.profit):
            raise ValueError(
                f"found no {self.rule.family} policy that keeps stock and queue bounded"
            )
        if not evaluation.settled:
            warn("the best policy settles slowly, so its profit may be biased")
        return SearchResult(self.rule(*point.tolist()), evaluation, converged)


def loss_pct(key: Array, system: System, policy: Policy, better: Policy) -> tuple[float, float]:
    """The percentage of `better`'s profit that `policy` gives up, and its paired standard error."""
    if isinstance(policy, Rule) and type(better) is type(policy):  # reuses a search's compiled code
        points = np.array([jax.tree.leaves(rule) for rule in (policy, better)])
        cost, surplus = Scorer(system, type(policy)).replicates(key, points, 32_000)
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
    if system.patience == 1 and system.backorder_cost == 0:
        warn(FREE_WAITING)
    if unserved_cost(system) > 20_000 * system.holding:
        warn(
            "stock is so cheap that stock-outs are too rare to simulate well: the level may be low"
        )


def warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
