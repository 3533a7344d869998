"""Grid search: survey a window of policies, move or narrow it, then race the contenders."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.model import System
from jaxinv.model.checks import MAX_PERIODS, MAX_UNITS, check_count
from jaxinv.policies import Rule, family_named
from jaxinv.search.scoring import (
    WIDTH,
    Scorer,
    Search,
    SearchResult,
    Trial,
    alone,
    check_searchable,
    periods_to_see_shortages,
    warn,
)
from jaxinv.simulate.statistics import controlled_mean

MAX_WINDOWS = 40
PRECISION = 0.0012
TOLERANCE = 1e-4  # policies whose costs are this close, relatively, need not be told apart


class Window(NamedTuple):
    """A box of parameters, surveyed at evenly spaced whole numbers."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def between(cls, low: Any, high: Any) -> "Window":
        """The box from `low` to `high`, within the limits and wide enough to fill its survey."""
        span = cls.side(len(low)) - 1
        low, high = np.floor(low), np.ceil(high)
        low = np.clip(low - np.maximum(span - (high - low), 0) // 2, 0, MAX_UNITS - span)
        return cls(low.astype(int), np.clip(high, low + span, MAX_UNITS).astype(int))

    @staticmethod
    def side(parameters: int) -> int:
        return WIDTH if parameters == 1 else 16

    @property
    def stride(self) -> np.ndarray:
        return (self.high - self.low) / (self.side(len(self.low)) - 1)

    @property
    def points(self) -> np.ndarray:
        axes = np.linspace(self.low, self.high, self.side(len(self.low))).round().astype(int)
        return np.stack(np.meshgrid(*axes.T, indexing="ij"), -1).reshape(-1, len(self.low))

    def on_edge(self, points: np.ndarray) -> np.ndarray:
        """For each parameter of each point; 0 is a true bound, not an edge."""
        return (points == self.high) | ((points == self.low) & (self.low > 0))


def first_window(system: System, rule: type[Rule]) -> Window:
    """Levels around the demand that an order covers, other parameters around one period's."""
    mean, spread = system.demand.mean, np.sqrt(system.demand.variance)
    covered = system.lead_time + 1
    level_spread = np.sqrt(covered) * spread
    ranges = {
        "s": (covered * mean - 3 * level_spread, covered * mean + 3 * level_spread),
        "q": (0, 2 * spread),
        "cap": (mean - spread, mean + 3 * spread),
        "n": (mean - 3 * spread, mean),
    }
    return Window.between(*np.array([ranges[name] for name in rule.parameter_names()]).T)


def race(
    scorer: Scorer, points: np.ndarray, rounds: Iterable[tuple[Array, int]], handicap: Any = False
) -> Search[tuple[np.ndarray | None, float]]:
    """The best of `points`, or None if none is stable; and its cost.

    Each round, a key and a number of periods, drops the points that are clearly worse than the
    leader. A point with a `handicap` wins only if it beats those without one beyond noise.
    """
    handicap, winner, least = np.broadcast_to(handicap, len(points)), None, np.inf
    for key, periods in rounds:
        scores = yield Trial(scorer, key, points, periods)
        cost, surplus = (x.astype(float) for x in scores.replicates)
        mean = controlled_mean(cost, surplus)[0]
        if np.isnan(mean).all():
            break
        leader = np.nanargmin(mean)
        behind, stderr = controlled_mean(cost - cost[leader], surplus)
        close = TOLERANCE * abs(mean[leader])
        as_good = np.flatnonzero(~handicap & (behind <= stderr + close / 10))
        first = as_good[np.argmin(behind[as_good])] if len(as_good) else leader
        winner, least = points[first], mean[first]
        ranked = np.argsort(behind, kind="stable")
        alive = ranked[behind[ranked] <= 4 * stderr[ranked]][:WIDTH]
        if (3 * stderr[alive] - behind[alive]).max() <= close:
            break
        points, handicap = points[alive], handicap[alive]
    return winner, least


def zoom(
    scorer: Scorer,
    window: Window,
    rounds: Sequence[tuple[Array, int]],
    progress: Callable[[int], Any] | None = None,
) -> Search[tuple[np.ndarray, float, bool]]:
    """The best point, its cost, and whether it lies inside a window with no gaps."""
    best, cost, has_slid = window.low, np.inf, False
    for _ in range(MAX_WINDOWS):
        points, finest = window.points, (window.stride == 1).all()
        found, cost = yield from race(
            scorer, points, rounds if finest else rounds[:1], window.on_edge(points).any(1)
        )
        if progress is not None:
            progress(1)
        width = window.high - window.low
        if found is None:
            window = Window.between(window.low - width, window.high + width)
            continue
        best, edges = found, window.on_edge(found)
        if finest and not edges.any():
            return best, cost, True
        if edges.any():
            # A fine window slides once, as the optimum is mostly near; after that it widens.
            reach = np.where(edges & (has_slid or not finest), width, width / 2)
        else:
            reach = np.where(window.stride > 2.5, 3 * window.stride, 0)
        has_slid = bool(edges.any())
        window = Window.between(best - np.floor(reach), best + np.floor(reach))
    return best, cost, False


def grid_search(
    key: Array,
    system: System,
    family: str = "base-stock",
    *,
    periods: int = 32_000,
    seeds: int = 32,
    refine: bool = True,
    progress: Callable[[int], Any] | None = None,
) -> SearchResult:
    """The best policy of a family: `base-stock`, `sq`, `capped` or `constant`.

    Args:
        periods: of each path in the last race and in the final scoring. Surveys take 1/64 of it.
            All are lengthened if stock-outs would be too rare to see.
        seeds: the number of paths.
        refine: if the winner's cost has a standard error above 0.12%, score it on paths up to
            eight times as long.
        progress: called with 1 after each window.
    """
    rule = family_named(family)
    periods = check_count("periods", periods, 1, MAX_PERIODS)
    check_searchable(system)
    scorer = Scorer(system, rule, check_count("seeds", seeds, 2, 4096))
    *keys, fresh = jax.random.split(key, 4)
    fewest = max(min(periods, 100), periods_to_see_shortages(system, seeds))
    lengths = [max(periods // fraction, fewest) for fraction in (64, 8, 1)]
    rounds = list(zip(keys, lengths, strict=True))
    best, _, converged = alone(zoom(scorer, first_window(system, rule), rounds, progress))
    scored = Trial(scorer, fresh, best[None], lengths[-1]).run().first
    if not np.isfinite(scored.profit):
        raise ValueError(f"found no {family} policy that keeps stock and queue bounded")
    if refine and scored.stderr > PRECISION * scored.cost > 0:
        longer = min(2 * (scored.stderr / (PRECISION * scored.cost)) ** 2, 8) * lengths[-1]
        scored = Trial(scorer, fresh, best[None], min(int(longer), MAX_PERIODS)).run().first
    if not scored.settled:
        warn("the best policy settles slowly, so its profit may be biased")
    if not converged:
        warn(f"the best point was still on an edge after {MAX_WINDOWS} windows")
    return SearchResult(rule(*best.tolist()), scored, converged)


class Surface(NamedTuple):
    """Profits over a grid of a family's parameters; NaN where a policy is unstable."""

    axes: dict[str, np.ndarray]
    profit: np.ndarray


def profit_surface(key: Array, system: System, policy: Rule, also: Any = None) -> Surface:
    """The profits around `policy`, over ranges wide enough to show the shape and `also`."""
    rule, centre = type(policy), policy.parameters
    spread = np.sqrt(system.demand.variance)
    reach = np.array([1.5 * np.sqrt(system.lead_time + 1), 2.0][: len(centre)]) * spread + 3
    shown = np.vstack([centre - reach, centre + reach, centre if also is None else also])
    low, high = np.clip([shown.min(0), shown.max(0)], 0, MAX_UNITS)
    axes = [
        np.unique(np.linspace(a, b, 48).round().astype(int)) for a, b in zip(low, high, strict=True)
    ]
    points = np.array(list(itertools.product(*axes)))
    evaluation = Trial(Scorer(system, rule), key, points, 2_000).run().averages
    profit = evaluation.profit.reshape([len(axis) for axis in axes])
    return Surface(dict(zip(rule.parameter_names(), axes, strict=True)), profit)
