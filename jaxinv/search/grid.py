"""Grid search: survey a window of policies, move or narrow it, then race the contenders."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxinv.core.checks import (
    MAX_PERIODS,
    MAX_UNITS,
    Progress,
    Values,
    check_count,
    needs_values,
    warn,
)
from jaxinv.core.display import Frame, briefly, frame
from jaxinv.core.family import Family
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.search.scoring import (
    PER_CALL,
    Scorer,
    SearchResult,
    periods_to_see_shortages,
    priced_for,
)
from jaxinv.simulate import Evaluation
from jaxinv.simulate.hashing import subkeys
from jaxinv.simulate.outline import check_model
from jaxinv.simulate.statistics import controlled_mean

SIDES = PER_CALL, 16, 8, 5, 4  # of a window, by the number of parameters
SURFACE_SIDES = 48, 48, 16, 8, 6
MAX_WINDOWS = 40
STILL_ON_AN_EDGE = f"the best point was still on an edge after {MAX_WINDOWS} windows"
FAR_DEARER = 1e20  # than any policy that serves
PRECISION = 0.0012  # of the cost: the standard error that `refine` aims at
SEARCHING, SCORING = 2, 3  # the purposes of subkeys; a simulation has 0 and 1
TOLERANCE = 1e-4  # policies whose costs are this close, relatively, need not be told apart


class NoLongRunError(ValueError):
    """The winner of a search has no long-run profit."""


class Window(NamedTuple):
    """A box of parameters, surveyed at evenly spaced whole numbers."""

    low: np.ndarray
    high: np.ndarray
    least: np.ndarray  # a true bound, not an edge

    @classmethod
    def between(cls, family: Family, low: Values, high: Values) -> "Window":
        """The box from `low` to `high`, within the limits and wide enough to fill its survey."""
        span, low, high = SIDES[len(low) - 1] - 1, np.floor(low), np.ceil(high)
        if not (low <= high).all():
            raise ValueError(f"each search range must run upward, not from {low} to {high}")
        low = np.clip(low - np.maximum(span - (high - low), 0) // 2, family.least, MAX_UNITS - span)
        high = np.clip(high, low + span, MAX_UNITS)
        return cls(low.astype(int), high.astype(int), np.array(family.least))

    @property
    def side(self) -> int:
        return SIDES[len(self.low) - 1]

    @property
    def stride(self) -> np.ndarray:
        return (self.high - self.low) / (self.side - 1)

    @property
    def points(self) -> np.ndarray:
        axes = np.linspace(self.low, self.high, self.side).round().astype(int)
        return np.stack(np.meshgrid(*axes.T, indexing="ij"), -1).reshape(-1, len(self.low))

    def on_edge(self, points: np.ndarray) -> np.ndarray:
        """For each parameter of each point."""
        return (points == self.high) | ((points == self.low) & (self.low > self.least))


def race(
    scorer: Scorer,
    points: np.ndarray,
    rounds: Iterable[tuple[Array, int]],
    handicap: np.ndarray | np.bool = np.False_,
) -> tuple[np.ndarray | None, float]:
    """The best of `points`, or None if none is stable; and its cost.

    Each round, a key and a number of periods, drops the points that are clearly worse than the
    leader. A point with a `handicap` wins only if it beats those without one beyond noise.
    """
    handicap, winner, least = np.broadcast_to(handicap, len(points)), None, np.inf
    for key, periods in rounds:
        scores = scorer.run(key, points, periods)
        cost, surplus = np.array(scores.replicates, float)
        if scorer.fill_rate is not None:
            cost = _among_those_that_serve(scorer.fill_rate, scores.averages, cost)
        mean = controlled_mean(cost, surplus)[0]
        if np.isnan(mean).all():
            break
        leader = np.nanargmin(mean)
        behind, stderr = controlled_mean(cost - cost[leader], surplus)
        has_cost = scorer.fill_rate is None and scores.averages.cost is not None
        close = TOLERANCE * abs((scores.averages.cost if has_cost else mean)[leader])
        as_good = np.flatnonzero(~handicap & (behind <= stderr + close / 10))
        first = as_good[np.argmin(behind[as_good])] if len(as_good) else leader
        winner, least = points[first], float(mean[first])
        ranked = np.argsort(behind, kind="stable")
        alive = ranked[behind[ranked] <= 4 * stderr[ranked]][:PER_CALL]
        if (3 * stderr[alive] - behind[alive]).max() <= close:
            break
        points, handicap = points[alive], handicap[alive]
    return winner, least


def _among_those_that_serve(target: float, averages: Evaluation, cost: np.ndarray) -> np.ndarray:
    """The costs of those that reach the target by two standard errors; if none does, shortfalls."""
    if averages.immediate_fill_rate is None:
        raise ValueError(
            "fill_rate= needs an immediate_fill_rate among the model's service_figures"
        )
    short = target - averages.immediate_fill_rate + 2 * averages.stderrs["immediate_fill_rate"]
    serves = short[:, None] <= 1e-7
    return (
        np.where(serves, cost, np.nan)
        if serves.any()
        else (2 + short[:, None]) * FAR_DEARER + 0 * cost
    )


def zoom(
    scorer: Scorer,
    window: Window,
    rounds: Sequence[tuple[Array, int]],
    progress: Progress | None = None,
    favourite: np.ndarray | None = None,
) -> tuple[np.ndarray, float, bool]:
    """The best point, its cost, and whether it lies inside a window with no gaps.

    The `favourite` wins unless another is better beyond noise.
    """
    best, cost, has_slid = window.low, np.inf, False
    for _ in range(MAX_WINDOWS):
        points, finest = window.points, (window.stride == 1).all()
        handicap = window.on_edge(points).any(1)
        if favourite is not None and (is_it := (points == favourite).all(1) & ~handicap).any():
            handicap = ~is_it
        found, cost = race(scorer, points, rounds if finest else rounds[:1], handicap)
        if progress is not None:
            progress(1)
        width = window.high - window.low
        if found is None:
            window = Window.between(scorer.family, window.low - width, window.high + width)
            continue
        best, edges = found, window.on_edge(found)
        if finest and not edges.any():
            return best, cost, True
        if edges.any():
            # A fine window slides once, as the optimum is mostly near; after that it widens.
            reach = np.where(edges & (has_slid or not finest), width, width / 2)
        else:
            reach = min(3, (window.side - 1) / 4) * window.stride
        has_slid = bool(edges.any())
        window = Window.between(scorer.family, best - np.floor(reach), best + np.floor(reach))
    return best, cost, False


def rounds_for(key: Array, scorer: Scorer, periods: int) -> list[tuple[Array, int]]:
    """A survey and two races, each long enough for stock-outs and for the system's time scale."""
    periods, scales = check_count("periods", periods, 1, MAX_PERIODS), scorer.model.search_scales()
    fewest = max(min(periods, 100), periods_to_see_shortages(scorer.model, scorer.seeds))
    lengths = [max(periods // x, fewest, int(64 * scales.time_scale) // x) for x in (64, 8, 1)]
    rounds = list(zip(subkeys(key, 3, SEARCHING), lengths, strict=True))
    if scorer.fill_rate is not None:  # a short round would drop those that only just serve
        return rounds[2:]
    # Policies that order in lots fall out of step, so that common noise does less for them.
    return rounds[1:] if scales.orders_in_lots else rounds


def measured(key: Array, scorer: Scorer, point: np.ndarray, periods: int) -> Evaluation:
    """All the averages of one policy."""
    return scorer._replace(width=1, keeps_all_counts=True).run(key, point[None], periods).first


def scored(
    key: Array, scorer: Scorer, point: np.ndarray, periods: int, inside: bool, refine: bool = False
) -> SearchResult:
    """The end of a search, on fresh noise."""
    result, name = measured(key, scorer, point, periods), scorer.family.name
    if not np.isfinite(result.profit):
        raise NoLongRunError(f"found no {name} policy that keeps stock and queue bounded")
    if scorer.fill_rate is not None:
        reached = result.immediate_fill_rate + 4 * result.stderrs["immediate_fill_rate"] + 1e-6
        if reached < scorer.fill_rate:
            raise ValueError(f"found no {name} policy that serves {scorer.fill_rate:g} at once")
    allowed = PRECISION * (abs(result.profit) if result.cost is None else result.cost)
    if refine and result.stderr > allowed > 0:
        longer = min(2 * float(result.stderr / allowed) ** 2, 8) * periods
        result = measured(key, scorer, point, min(int(longer), MAX_PERIODS))
    if not result.settled:
        warn("the best policy settles slowly, so its profit may be biased")
    if not inside:
        warn(STILL_ON_AN_EDGE)
    sees_shortages = scorer.model.search_scales().sees_shortages
    converged = bool(inside and result.settled and sees_shortages)
    return SearchResult(scorer.family.policy(point), result, converged)


@needs_values
def grid_search(
    key: Array,
    system: Model,
    family: str | type[Policy] = "base-stock",
    *,
    periods: int = 32_000,
    seeds: int = 32,
    refine: bool = True,
    progress: Progress | None = None,
    fill_rate: float | None = None,
) -> SearchResult:
    """The best policy of a family: survey a window of them, move or narrow it, and race the best.

    Args:
        key: fixes the sample paths.
        system: any model.
        family: a class of policies with `search_ranges`, or a name that the model knows, such as
            `System`'s `min-max`.
        periods: of each path in the last race and in the final scoring. Surveys take 1/64 of it.
            All are lengthened if stock-outs would be too rare to see, or the system is slow.
        seeds: the number of paths.
        refine: if the winner's cost has a standard error above 0.12%, score it on paths up to
            eight times as long.
        progress: called with 1 after each window.
        fill_rate: only policies that serve this share of demand at once may win. With a price of
            0, the winner is the one that spends least on stock and orders.

    Returns:
        The policy, with its averages on noise that played no part in the choice.
    """
    check_model(system)
    seeds = check_count("seeds", seeds, 2, 4096)
    scorer = Scorer(system, Family.of(family, system), seeds, fill_rate=fill_rate)
    return best_by(key, scorer, periods, refine, progress)


def best_by(
    key: Array,
    scorer: Scorer,
    periods: int = 32_000,
    refine: bool = False,
    progress: Progress | None = None,
) -> SearchResult:
    """`grid_search`, with a scorer for the model."""
    guide = priced_for(scorer.model, scorer.fill_rate)
    guide.check_searchable()
    if scorer.fill_rate:
        periods = max(periods, periods_to_see_shortages(guide, scorer.seeds))
    rounds, (fresh,) = rounds_for(key, scorer, periods), subkeys(key, 1, SCORING)
    window = Window.between(scorer.family, *scorer.family.ranges(guide))

    def search(scorer: Scorer, rounds: list[tuple[Array, int]]) -> SearchResult:
        point, _, inside = zoom(scorer, window, rounds, progress)
        return scored(fresh, scorer, point, rounds[-1][1], inside, refine)

    try:
        return search(scorer, rounds)
    except NoLongRunError:  # a count with no price grew without bound, or too slowly to show
        return search(scorer._replace(keeps_all_counts=True), rounds[-1:])


def best_point(key: Array, model: Model, family: Family) -> np.ndarray:
    """The parameters that `grid_search` finds, for a caller with a better way to score them."""
    model.check_searchable()
    scorer = Scorer(model, family, is_brief=True)
    window = Window.between(scorer.family, *scorer.family.ranges(model))
    point, _, inside = zoom(scorer, window, rounds_for(key, scorer, 32_000))
    if not inside:
        warn(STILL_ON_AN_EDGE)
    return point


@briefly
class Surface(NamedTuple):
    """Profits over a grid of a family's parameters; NaN where a policy is unstable."""

    axes: dict[str, np.ndarray]
    profit: np.ndarray

    @property
    def best(self) -> dict[str, int]:
        """The parameters with the highest profit. An `argmax` would pick a NaN."""
        place = np.unravel_index(np.nanargmax(self.profit), self.profit.shape)
        return {name: int(x[i]) for (name, x), i in zip(self.axes.items(), place, strict=True)}

    def to_frame(self) -> Frame:
        points = dict(zip(self.axes, np.ix_(*self.axes.values()), strict=True))
        return frame(points | {"profit": self.profit})


@needs_values
def profit_surface(
    key: Array, system: Model, policy: Policy, also: np.ndarray | None = None
) -> Surface:
    """The profits around `policy`, over ranges wide enough to show their shape.

    Args:
        key: fixes the sample paths.
        system: any model.
        policy: one member of a family with `search_ranges`.
        also: rows of parameters that the ranges must take in.

    Returns:
        The values of each parameter, and the profit at each combination of them.
    """
    axes, averages = around(key, system, policy, also)
    return Surface(axes, np.reshape(averages.profit, [*map(len, axes.values())]))


def around(
    key: Array, system: Model, policy: Policy, also: np.ndarray | None = None
) -> tuple[dict[str, np.ndarray], Evaluation]:
    """The axes of `profit_surface`, and all averages over them, flat."""
    check_model(system)
    family = Family.of(policy, system)
    centre, reach = family.point(policy), np.diff(family.ranges(system), axis=0)[0] / 4 + 4
    shown = np.vstack([centre - reach, centre + reach, centre if also is None else also])
    low, high = np.clip([shown.min(0), shown.max(0)], family.least, MAX_UNITS)
    steps = np.linspace(low, high, SURFACE_SIDES[len(low) - 1]).T.round().astype(int)
    axes = dict(zip(family.labels, map(np.unique, steps), strict=True))
    points = np.array(list(itertools.product(*axes.values())))
    periods = max(2_000, int(4 * system.search_scales().time_scale))
    return axes, Scorer(system, family, keeps_all_counts=True).run(key, points, periods).averages
