"""Grid search for the best policy of a family, and the profit surface around a policy.

The search starts with a window over the family's `search_ranges`. `windows.zoom` moves and narrows
it, `racing.race` picks the best point of each window, and `scoring.final_result` scores the winner
on fresh random numbers. It needs no gradient, so discontinuities do not trouble it, but its work
grows exponentially with the number of parameters.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Progress, check_count, needs_values
from jaxinv.core.display import Frame, frame, with_short_repr
from jaxinv.core.family import Family
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.search.racing import FINAL_SCORING, Round, periods_to_see_stock_outs, plan_rounds
from jaxinv.search.scoring import (
    DEFAULT_PERIODS,
    NoLongRunError,
    Scorer,
    SearchResult,
    final_result,
)
from jaxinv.search.windows import Window, warn_of_edge, zoom
from jaxinv.simulate import Evaluation
from jaxinv.simulate.hashing import subkeys
from jaxinv.simulate.signature import check_model

# The size of a profit surface is a judgement: fine and smooth enough to plot, and quick.
SURFACE_SIDES = 48, 48, 16, 8, 6  # the most points along each axis, for 1 to 5 parameters
SURFACE_PERIODS = 2_000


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
    """Finds the best policy of a family, by simulating grids of its integer parameters.

    The search simulates a coarse grid over the family's `search_ranges`, with common random
    numbers. It then moves or narrows the grid around the best point, until neighbouring points are
    one unit apart and the best is not on an edge. The points of that last grid are raced: rounds of
    growing length eliminate those that are clearly worse than the leader.

    The result is the best policy if profit has a single peak in the parameters. The family may have
    up to five parameters; for more, use `gradient_search`. The search cannot run under `jax.jit`.

    Args:
        key: A JAX random key, which fixes the sample paths.
        system: A `System`, or any other `Model`.
        family: A subclass of `Policy` that has `search_ranges`, or a name that the model knows.
            `System` knows `"base-stock"`, `"sq"`, `"capped"`, `"constant"`, `"min-max"` and
            `"reorder"`.
        periods: The length of each sample path in the last round and in the final scoring. The
            earlier rounds have 1/64 and 1/8 of it. A `fill_rate` skips both, and ordering in lots
            skips the first. Rounds are lengthened if the system is slow, or
            if stock-outs would be too rare to see.
        seeds: The number of sample paths, at least 2.
        refine: Whether to score the winner again, on paths up to eight times as long, if the
            standard error of its cost is above 0.12% of that cost.
        progress: A function that is called with 1 after each grid.
        fill_rate: If given, only policies that serve at least this share of demand at once may win.
            With a price of 0, the winner is then the one that spends least on stock and orders.

    Returns:
        A `SearchResult`: the best policy, with its averages on random numbers that played no part
        in the choice.

    Raises:
        ValueError: If an argument is invalid, if the model has no best policy (as when holding
            stock is free), or if the search finds no policy that is stable and meets `fill_rate`.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> best = ji.grid_search(jax.random.key(0), system, "sq")
        >>> best.policy, best.converged
        (SQ(s=30, q=1), True)
    """
    check_model(system)
    seeds = check_count("seeds", seeds, 2, 4096)
    scorer = Scorer(system, Family.of(family, system), seeds, fill_rate=fill_rate)
    return grid_search_with(key, scorer, periods, refine, progress)


def grid_search_with(
    key: Array,
    scorer: Scorer,
    periods: int = DEFAULT_PERIODS,
    refine: bool = False,
    progress: Progress | None = None,
) -> SearchResult:
    """Runs `grid_search` with a given `Scorer`, which holds the model, family and fill rate.

    The other arguments, and the result, are those of `grid_search`.
    """
    guide = _model_for_ranges(scorer.model, scorer.fill_rate)
    guide.check_searchable()
    if scorer.fill_rate:
        periods = max(periods, periods_to_see_stock_outs(guide, scorer.seeds))
    rounds = plan_rounds(key, scorer, periods)
    (scoring_key,) = subkeys(key, 1, FINAL_SCORING)
    window = Window.between(scorer.family, *scorer.family.ranges(guide))

    def search(scorer: Scorer, rounds: list[Round]) -> SearchResult:
        point, is_optimum = zoom(scorer, window, rounds, progress)
        result = final_result(scoring_key, scorer, point, rounds[-1].periods, refine)
        if not is_optimum:
            warn_of_edge()
        return result._replace(converged=result.converged and is_optimum)

    try:
        return search(scorer, rounds)
    except NoLongRunError:
        # The races missed that the winner is unstable: what grew was a count with no price, or it
        # grew too slowly for the short rounds. So watch every count, in the longest round alone.
        return search(scorer._replace(keeps_all_counts=True), rounds[-1:])


def _model_for_ranges(model: Model, fill_rate: float | None) -> Model:
    """Returns the model, repriced if need be so that its optimum has about this fill rate."""
    if fill_rate is None:
        return model
    if not 0 < fill_rate < 1:
        raise ValueError(
            f"the fill rate is a share above 0 and below 1, as 0.98, not {fill_rate:g}"
        )
    return model.priced_for(fill_rate)


def best_parameters(key: Array, model: Model, family: Family) -> np.ndarray:
    """Returns the parameters that `grid_search` would find, without the final scoring."""
    model.check_searchable()
    scorer = Scorer(model, family, is_brief=True)
    window = Window.between(family, *family.ranges(model))
    point, is_optimum = zoom(scorer, window, plan_rounds(key, scorer, DEFAULT_PERIODS))
    if not is_optimum:
        warn_of_edge()
    return point


@with_short_repr
class Surface(NamedTuple):
    """Average profits over a grid of a family's parameters, as `profit_surface` returns them.

    Attributes:
        axes: The values of each parameter, in increasing order, by the parameter's name.
        profit: The average profit per period, with one axis for each entry of `axes`. It is NaN
            where a policy's stock or queue grows without bound.
    """

    axes: dict[str, np.ndarray]
    profit: np.ndarray

    @property
    def best(self) -> dict[str, int]:
        """The parameters with the highest profit on the grid, by name. NaNs are ignored."""
        indices = np.unravel_index(np.nanargmax(self.profit), self.profit.shape)
        return {name: int(self.axes[name][i]) for name, i in zip(self.axes, indices, strict=True)}

    def to_frame(self) -> Frame:
        """Returns a pandas DataFrame with a row for each policy: its parameters and its profit."""
        points = dict(zip(self.axes, np.ix_(*self.axes.values()), strict=True))
        return frame(points | {"profit": self.profit})


@needs_values
def profit_surface(
    key: Array, system: Model, policy: Policy, also: np.ndarray | None = None
) -> Surface:
    """Simulates the policies around a given one, to show how profit depends on the parameters.

    In each parameter, the grid extends to both sides of the policy by a quarter of the search range
    plus four units. All its policies meet common random numbers, on 32 sample paths of 2,000
    periods, or more if the system is slow. `jaxinv.plots.surface` draws the result.

    Args:
        key: A JAX random key, which fixes the sample paths.
        system: A `System`, or any other `Model`.
        policy: The centre of the grid. Its class must have `search_ranges`.
        also: Further points that the grid must span, of shape `(points, parameters)`.

    Returns:
        A `Surface`, with the values of each parameter and the profit at each combination of them.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> surface = ji.profit_surface(jax.random.key(0), system, ji.SQ(30, 1))
        >>> list(surface.axes), surface.profit.ndim
        (['s', 'q'], 2)
    """
    axes, averages = simulate_surface(key, system, policy, also)
    shape = [len(values) for values in axes.values()]
    return Surface(axes, np.reshape(averages.profit, shape))


def simulate_surface(
    key: Array, system: Model, policy: Policy, also: np.ndarray | None = None
) -> tuple[dict[str, np.ndarray], Evaluation]:
    """Simulates the grid of `profit_surface`, and returns its axes and all of its averages.

    The averages are flat, with the last parameter varying fastest.
    """
    check_model(system)
    family = Family.of(policy, system)
    centre = family.point(policy)
    range_low, range_high = family.ranges(system)
    radius = (range_high - range_low) / 4 + 4
    spanned = np.vstack([centre - radius, centre + radius, centre if also is None else also])
    low, high = np.clip([spanned.min(0), spanned.max(0)], family.least, MAX_UNITS)

    values = np.linspace(low, high, SURFACE_SIDES[len(low) - 1]).T.round().astype(int)
    axes = dict(zip(family.labels, map(np.unique, values), strict=True))
    points = np.array(list(itertools.product(*axes.values())))
    periods = max(SURFACE_PERIODS, int(4 * system.search_scales().time_scale))
    return axes, Scorer(system, family, keeps_all_counts=True).run(key, points, periods).averages
