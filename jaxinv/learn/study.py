"""Regret studies: learners and the best policy, compiled, on the same sample paths."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent
from jaxinv.core.checks import (
    MAX_PERIODS,
    MAX_SEEDS,
    Progress,
    Values,
    check_count,
    needs_values,
    warn,
)
from jaxinv.core.family import spec_of
from jaxinv.core.grid import VARIED, Grid, roles_of
from jaxinv.core.learner import Learner
from jaxinv.core.model import Model, priced
from jaxinv.core.policy import Policy
from jaxinv.core.setting import MAX_HORIZON, LearnerSetting
from jaxinv.learn.results import PathRegret, Regret, Study
from jaxinv.search.gradient import gradient_search
from jaxinv.search.grid import best_by
from jaxinv.search.scoring import Scorer, SearchResult
from jaxinv.simulate import evaluate
from jaxinv.simulate.job import Job, as_agents, one_policy
from jaxinv.simulate.paths import run_paths, schedules_for
from jaxinv.simulate.period import Period
from jaxinv.simulate.settings import setting_for
from jaxinv.simulate.statistics import controlled_mean, counts_behind, drawn_within
from jaxinv.simulate.tuning import Schedule
from jaxinv.simulate.workers import rescaled, side_by_side

BRIEF = 10**8  # periods in all; below it, code that is quick to compile is the quicker in the end
SURE = 5  # standard errors by which a `best` must be off to be refused: 1 true one in a million


@needs_values
def regret_study(
    key: Array,
    system: Model,
    learners: Mapping[str, Learner | Policy],
    *,
    family: str | type[Policy] | None = None,
    periods: int = 1_000,
    seeds: int = 100,
    start: str | None = None,
    s_max: int | None = None,
    q_max: int | None = None,
    cap_max: int | None = None,
    best: SearchResult | None = None,
    progress: Progress | None = None,
    record: bool = False,
    setting: LearnerSetting | None = None,
) -> Study:
    """Run each learner on the same paths, and compare it with the best policy of a family.

    Args:
        key: fixes the sample paths, and the learners' own random choices.
        system: any model. The learners see only what its `learner_view` and `learner_counts` show.
        learners: by name. A policy may stand among them. A learner whose fields are arrays is a
            grid of learners.
        family: a class of policies, or a name that the model knows. By default it is `sq` for a
            `System`, and otherwise the first that the model names.
        periods, seeds: the length of each path, and their number.
        start: for a `System`, `full` (the paper's, and the default) has the most stock that the
            ranges allow, and `empty` has none. Other models start from their `init`.
        s_max, q_max, cap_max: the ends of the learners' ranges; see `setting_for`.
        best: the best policy of this family for this model, as in `Study.best`, to spare the
            search. It is simulated once more, and refused if its profit is not that of this model.
        progress: called with the paths done since its last call.
        record: whether to keep what each learner's `record` gives, at each mark.
        setting: what the learners are told, in place of `family` and the ends of the ranges.

    Returns:
        Each learner's regret over time, as means with standard errors and path by path.

    Example:
        >>> study = ji.regret_study(key, system, {"ucb": ji.UCB(chi1=np.array([0.01, 0.1]))})
        >>> study.regrets["ucb"].excess_regret_pct[:, -1]  # of each, after 1,000 periods
    """
    periods = check_count("periods", periods, 1, MAX_PERIODS)
    seeds = check_count("seeds", seeds, 1, MAX_SEEDS // 2)
    if not isinstance(learners, Mapping) or not all(
        isinstance(x, Learner | Policy) for x in learners.values()
    ):
        raise ValueError("learners must map names to learners, such as {'ucb': UCB()}")
    ranges = {"s_max": s_max, "q_max": q_max, "cap_max": cap_max}
    if setting is None:
        setting = setting_for(system, family, **ranges, horizon=min(periods, MAX_HORIZON))
    elif any(x is not None for x in (family, *ranges.values())):
        raise ValueError("a setting has its own family and ranges: give either it or those")
    policies = setting.policies
    paths = _Paths(Job.of(key, system, setting.first_state(start)), system, _marks(periods), seeds)
    entrants = {name: paths.entrant(x, setting) for name, x in learners.items()}
    if best is None:
        system.check_searchable()
    else:
        _check_is_the_best_here(key, system, setting, best)

    def run_learners() -> dict[str, _Run]:
        report = rescaled(progress, seeds * len(entrants), seeds)
        return {name: paths.run(x, report, record) for name, x in entrants.items()}

    def run_the_best() -> tuple[SearchResult, _Run]:
        found = best
        if found is None and policies.is_wide:
            found = gradient_search(key, system, policies.kind)
        elif found is None:
            found = best_by(key, Scorer(system, policies, is_brief=True))
        return found, paths.run(paths.entrant(found.policy, setting))

    runs, of_the_best = side_by_side(run_learners, run_the_best)
    found, benchmark = of_the_best
    point = policies.point(found.policy)
    if (point > setting.limits).any() or (point < setting.lowest).any():
        ends = f"from {setting.lowest} to {setting.limits}"
        warn(f"the best policy, {spec_of(found.policy)}, lies outside the ranges {ends}")
    profit, percent = _long_run(system, found)

    def curves(run: _Run) -> Regret:
        average, stderr = controlled_mean(run.steadied, run.surplus)
        excess, excess_stderr = controlled_mean(benchmark.steadied - run.steadied, run.surplus)
        return Regret(
            average_profit=average,
            profit_stderr=stderr,
            regret_pct=percent * (profit - average),
            regret_stderr=percent * np.hypot(stderr, float(found.stderr)),
            excess_regret_pct=percent * excess,
            excess_regret_stderr=percent * excess_stderr,
        )

    def by_path(run: _Run) -> PathRegret:
        regret, excess = ((x - run.profit).swapaxes(-1, -2) for x in (profit, benchmark.profit))
        return PathRegret(paths.marks * regret, regret, paths.marks * excess, excess)

    return Study(
        paths.marks,
        {name: curves(run) for name, run in runs.items()},
        found,
        setting,
        by_path={name: by_path(run) for name, run in runs.items()},
        records={name: run.records for name, run in runs.items()},
        learners=dict(learners),
    )


def _marks(periods: int) -> np.ndarray:
    """About ten to a decade, round numbers among them."""
    marks = np.outer(10 ** np.arange(10), [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8]).ravel().astype(int)
    return np.unique(np.append(marks[marks < periods], periods))


class _Entrant(NamedTuple):
    """A policy or a grid of learners, ready to run."""

    agents: Grid[Agent]
    shape: tuple[int, ...]
    ladder: list[Schedule]


class _Run(NamedTuple):
    """Averages over the periods up to each mark, of shape `(*grid, marks, paths)`."""

    profit: np.ndarray
    steadied: np.ndarray  # the profit, less the noise of demand as far as the model knows it
    surplus: np.ndarray  # what was drawn, less its mean: a control variate
    records: dict[str, np.ndarray]  # as in `Study`


class _Paths(NamedTuple):
    """The sample paths of a study."""

    job: Job
    model: Model
    marks: np.ndarray
    seeds: int

    @property
    def edges(self) -> np.ndarray:
        return np.append(0, self.marks).astype(np.int32)

    @property
    def period(self) -> Period:
        """It sums only the counts that profit depends on."""
        return Period(self.job.outline, counts_behind(self.model, self.job, frozenset(["profit"])))

    def entrant(self, given: Learner | Policy, setting: LearnerSetting) -> _Entrant:
        """It is traced here, which refuses a bad pairing before any work is done."""
        if isinstance(given, Policy):
            return self._traced(one_policy(given, self.model), ())
        whole = as_agents(given, self.model, setting, whole=True)
        declaring = next(x for x in type(given).__mro__ if "is_grid" in vars(x))
        leaves = zip(jax.tree.leaves_with_path(given), roles_of(given, given.is_grid), strict=True)
        arrays = {path[0].name for (path, x), role in leaves if role == VARIED and np.ndim(x)}
        if not arrays:
            return self._traced(*whole)
        # A learner that also runs on its arrays whole may mean them as weights, unless it says.
        if not arrays <= {x.name for x in dataclasses.fields(declaring)}:
            with contextlib.suppress(TypeError, ValueError):
                entrant = self._traced(*whole)
                warn(
                    f"{type(given).__name__} runs on its arrays whole: set is_grid, True for a grid"
                )
                return entrant
        return self._traced(*as_agents(given, self.model, setting))

    def _traced(self, agents: Grid[Agent], shape: tuple[int, ...]) -> _Entrant:
        is_brief = agents.count * self.seeds * int(self.marks[-1]) < BRIEF
        given = self.job, self.period, agents, self.seeds, self.edges
        return _Entrant(agents, shape, schedules_for(*given, is_brief=is_brief))

    def run(self, entrant: _Entrant, report: Progress | None = None, record: bool = False) -> _Run:
        """Simulate it on every path, and turn the sums between marks into average profits so far.

        If the model has a cost, ideal profit less that has the same mean, and less noise.
        """
        job, model = self.job.checked_on(np.arange(self.seeds, dtype=np.int32)), self.model
        given = job, self.period, entrant.agents, self.seeds, self.edges, entrant.ladder
        sums = run_paths(*given, report, self.seeds, keeps_records=record)
        sums.faults.raise_any()

        def so_far(x: Values) -> np.ndarray:
            """From `(marks, agents, paths, ...)` to averages, `(agents * marks, paths, ...)`."""
            means = (np.cumsum(np.asarray(x), 0, np.float64).T / self.marks).T
            return means.swapaxes(0, 1).reshape(-1, *x.shape[2:])

        def shaped(x: Values) -> np.ndarray:
            return np.reshape(x, (*entrant.shape, len(self.marks), self.seeds))

        model, averages = jax.device_get(model), jax.tree.map(so_far, dict(sums.counts))
        drawn = so_far(sums.drawn)
        for name in job.outline.counts.keys() - averages.keys():  # no profit depends on them
            averages[name] = jax.tree.map(
                lambda x: np.zeros(drawn.shape + x.shape), job.outline.counts[name]
            )
        profit = steadied = shaped(priced(model.prices(), averages, axes=2))
        # The ideal profit holds for whole seasons only.
        is_whole = (self.marks % model.season_length() == 0)[:, None]
        ideal, cost = model.ideal_profit(), model.service_figures(averages).get("cost")
        if ideal is not None and cost is not None:
            steadied = np.where(is_whole, float(ideal) - shaped(cost), profit)
        surplus = shaped(drawn) - (drawn_within(job, self.marks) / self.marks)[:, None]
        records = {
            name: np.moveaxis(np.asarray(x), 0, 2).reshape(
                *entrant.shape, self.seeds, len(x), *x.shape[3:]
            )
            for name, x in sums.records.items()
        }
        return _Run(profit, steadied, surplus, records)


def _long_run(model: Model, best: SearchResult) -> tuple[float, float]:
    """The best policy's profit, and what turns a shortfall from it into a percentage."""
    ideal = model.ideal_profit()
    profit = float(best.profit)
    if ideal is not None and best.cost is not None:  # which has the more digits
        profit = float(ideal) - float(best.cost)
    if profit > 1e-6 * abs(float(ideal or 0)):
        return profit, 100 / profit
    warn("no policy earns a profit, so there is no regret in percent: compare average profits")
    return profit, np.nan


def _check_is_the_best_here(
    key: Array, model: Model, setting: LearnerSetting, best: SearchResult
) -> None:
    """A search's result does not name its model, but its profit gives another one away."""
    kind, policy = setting.rule, getattr(best, "policy", None)
    if not isinstance(policy, Policy):
        raise ValueError(
            f"best must be the result of a search for a {setting.policies.name} policy"
        )
    if type(policy) is not kind:
        raise ValueError(
            f"best must be the result of a search for a {setting.policies.name} policy, and "
            f"{spec_of(policy)} is of another family"
        )
    here = evaluate(key, model, policy, periods=32_000, seeds=32)  # as a search scores it
    noise = np.hypot(here.stderr, np.nan_to_num(best.stderr))
    if not abs(here.profit - best.profit) <= SURE * noise + 1e-4 * abs(here.profit):
        raise ValueError(
            f"best is the result for another system: {spec_of(policy)} earned {best.profit:.5g} "
            f"there, and earns {here.profit:.5g} in this one"
        )
