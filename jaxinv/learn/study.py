"""Regret studies: learners and the best policy, compiled, on the same sample paths."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent
from jaxinv.core.checks import MAX_PERIODS, MAX_SEEDS, Progress, check_count, needs_values, warn
from jaxinv.core.display import Frame, briefly, frame, numbers_of
from jaxinv.core.family import Family, spec_of
from jaxinv.core.grid import Grid
from jaxinv.core.learner import Learner
from jaxinv.core.model import priced
from jaxinv.core.policy import Policy
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.setting import MAX_HORIZON, Setting, setting_for
from jaxinv.models.backorder.system import check_is_a_system
from jaxinv.search.grid import best_by
from jaxinv.search.scoring import Scorer, SearchResult
from jaxinv.simulate.job import Job, as_agents, one_policy
from jaxinv.simulate.paths import run_paths, schedules_for
from jaxinv.simulate.period import Period
from jaxinv.simulate.statistics import controlled_mean
from jaxinv.simulate.workers import rescaled, side_by_side


@briefly
class Regret(NamedTuple):
    """One learner's curves: averages over the first `n` periods, for each `n` in `Study.periods`.

    `regret_pct` is the paper's: the shortfall from the best policy's long-run profit, as a share
    of it. `excess_regret_pct` is the shortfall from what that policy earned on the same paths from
    the same start, which leaves out the cost of the start. Both are NaN if no policy earns.
    """

    average_profit: np.ndarray
    profit_stderr: np.ndarray
    regret_pct: np.ndarray
    regret_stderr: np.ndarray
    excess_regret_pct: np.ndarray
    excess_regret_stderr: np.ndarray

    def to_frame(self) -> Frame:
        return numbers_of(self)


@briefly
class Study(NamedTuple):
    periods: np.ndarray
    regrets: dict[str, Regret]
    best: SearchResult  # of the family, for the true system
    setting: Setting

    def to_frame(self) -> Frame:
        """A row for each learner and mark."""
        curves = dict(zip(Regret._fields, zip(*self.regrets.values(), strict=True), strict=True))
        return frame({"learner": [[x] for x in self.regrets], "periods": self.periods, **curves})


def _marks(periods: int) -> np.ndarray:
    """About ten to a decade, round numbers among them."""
    marks = np.outer(10 ** np.arange(10), [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8]).ravel().astype(int)
    return np.unique(np.append(marks[marks < periods], periods))


@needs_values
def regret_study(
    key: Array,
    system: System,
    learners: Mapping[str, Learner | Policy],
    *,
    family: str | type[Policy] = "sq",
    periods: int = 1_000,
    seeds: int = 100,
    start: str = "full",
    s_max: int | None = None,
    q_max: int | None = None,
    cap_max: int | None = None,
    best: SearchResult | None = None,
    progress: Progress | None = None,
) -> Study:
    """Run each learner on `seeds` paths, and compare it with the best policy of the family.

    The learners that fit a model remember the last 131,072 periods.

    Args:
        learners: by name. A policy may stand among them.
        start: `full`, the paper's, has the most stock that the ranges allow; `empty` has none.
        s_max, q_max, cap_max: the search ranges; see `setting_for`.
        best: the best policy of the family for this system, as in `Study.best`, if it is at hand.
        progress: called with the paths done since its last call.
    """
    check_is_a_system(system, "a regret study")
    periods = check_count("periods", periods, 1, MAX_PERIODS)
    seeds = check_count("seeds", seeds, 1, MAX_SEEDS // 2)
    if start not in ("full", "empty"):
        raise ValueError(f"start must be full or empty, not {start!r}")
    if not isinstance(learners, Mapping) or not all(
        isinstance(x, Learner | Policy) for x in learners.values()
    ):
        raise ValueError("learners must map names to learners, such as {'ucb': UCB()}")
    setting = setting_for(
        system, family, s_max=s_max, q_max=q_max, cap_max=cap_max, horizon=min(periods, MAX_HORIZON)
    )
    state = State.empty(system.lead_time)
    state = state._replace(on_hand=np.int32(setting.full_stock if start == "full" else 0))
    marks = _marks(periods)
    entrants = [
        one_policy(x, system)
        if isinstance(x, Policy)
        else as_agents(x, system, setting, whole=True)[0]
        for x in learners.values()
    ]
    if best is None:
        system.check_has_a_best()
    elif not isinstance(getattr(best, "policy", None), setting.rule):
        raise ValueError(f"best must be the result of a search for a {family} policy")
    job, edges = Job.of(key, system, state), np.append(0, marks).astype(np.int32)
    period = Period(job.outline)
    is_brief = seeds * periods < 10**8
    schedules = partial(schedules_for, job, period, paths=seeds, edges=edges, is_brief=is_brief)
    for agent in entrants:  # tracing refuses a bad pairing before any work
        schedules(agent)

    # Mean demand up to each mark, which may fall within a season.
    sums = np.cumsum([0, *(float(x.mean) for x in system.demand.phases)])
    seasons, rest = np.divmod(marks, system.demand.length)
    expected = (seasons * sums[-1] + sums[rest]) / marks
    revenue = float(system.prices().get("sales", 0)) * expected

    def averages(agent: Grid[Agent], report: Progress | None) -> tuple[np.ndarray, np.ndarray]:
        """Cost, and demand less its mean, up to each mark: `(marks, seeds)`."""
        sums = run_paths(job, period, agent, seeds, edges, schedules(agent), report, seeds)
        sums.faults.raise_any()
        means = jax.tree.map(lambda x: (x[:, 0].cumsum(0, np.float64).T / marks).T, sums.counts)
        if system.ideal_profit() is None:  # the mean of demand is but a guess: count what was sold
            profit = np.asarray(priced(system.prices(), means, axes=2))
            return revenue[:, None] - profit, 0 * profit
        cost = jax.device_get(system).service_figures(means)["cost"]
        return np.asarray(cost), means["demand"] - expected[:, None]

    def best_averages() -> tuple[SearchResult, np.ndarray, np.ndarray]:
        scorer = Scorer(system, Family.of(family, system), is_brief=True)
        found = best or best_by(key, scorer)
        return found, *averages(one_policy(found.policy, system), None)

    def learners_averages() -> list[tuple[np.ndarray, np.ndarray]]:
        report = rescaled(progress, seeds * len(entrants), seeds)
        return [averages(agent, report) for agent in entrants]

    others, of_the_best = side_by_side(learners_averages, best_averages)
    found, benchmark, surplus = of_the_best
    if (Family.of(found.policy, system).point(found.policy) > setting.limits).any():
        warn(f"the best policy, {spec_of(found.policy)}, lies outside the ranges {setting.limits}")
    ideal, profit_stderr = system.ideal_profit(), float(found.stderr)
    profit = float(found.profit) if ideal is None else float(ideal) - float(found.cost)
    percent = 100 / profit if profit > 1e-6 * revenue[-1] else np.nan
    if np.isnan(percent):
        warn("no policy earns a profit, so there is no regret in percent: compare average profits")

    def regret(costs: np.ndarray) -> Regret:
        cost, stderr = controlled_mean(costs, surplus)
        excess, excess_stderr = controlled_mean(costs - benchmark, surplus)
        return Regret(
            average_profit=revenue - cost,
            profit_stderr=stderr,
            regret_pct=percent * (profit - revenue + cost),
            regret_stderr=percent * np.hypot(stderr, profit_stderr),
            excess_regret_pct=percent * excess,
            excess_regret_stderr=percent * excess_stderr,
        )

    regrets = {name: regret(costs) for name, (costs, _) in zip(learners, others, strict=True)}
    return Study(marks, regrets, found, setting)
