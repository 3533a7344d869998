"""Regret studies: how much less a learner earns than the best policy of its family.

With `g` the long-run profit per period of the best policy, after `n` periods

    regret        = n g - the learner's total profit,
    excess regret = the best policy's total profit on the same path - the learner's.

The first is the paper's definition. The second uses common random numbers and the same start, so it
leaves out the cost of the start and most of the noise.

`regret_study` searches for the best policy under the true model, and simulates it and each learner
on the same sample paths (`sample_paths`). It returns the types of `results`.
"""

from collections.abc import Mapping

import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_PERIODS, MAX_SEEDS, Progress, check_count, needs_values, warn
from jaxinv.core.family import spec_of
from jaxinv.core.learner import Learner
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.core.setting import MAX_HORIZON, LearnerSetting
from jaxinv.learn.results import PathRegret, Regret, Study
from jaxinv.learn.sample_paths import Run, SamplePaths
from jaxinv.search.gradient import gradient_search
from jaxinv.search.grid import grid_search_with
from jaxinv.search.scoring import Scorer, SearchResult
from jaxinv.simulate import evaluate
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.settings import setting_for
from jaxinv.simulate.statistics import controlled_mean
from jaxinv.simulate.workers import in_parallel, rescaled_progress

# A `best` is refused if its profit is off by more standard errors than this. A normal error is that
# large less than once in a million times.
REFUSAL_STDERRS = 5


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
    """Runs learners on the same sample paths, and measures their regret against the best policy.

    The benchmark is the best policy of the family under the true model, whose long-run profit per
    period is `g`. After `n` periods,

        regret        = n g - the learner's total profit,
        excess regret = the best policy's total profit on the same path - the learner's.

    Args:
        key: A JAX random key, which fixes the sample paths and the learners' own random choices.
        system: Any model. The learners see only what its `learner_view` and `learner_counts` show.
        learners: The learners, by name. A fixed policy may stand among them. A learner whose fields
            are arrays is a grid of learners.
        family: The policies to learn: a class of policies, or a name that the model knows. By
            default it is `sq` for a `System`, and otherwise the first that the model names.
        periods: The length of each sample path.
        seeds: The number of sample paths.
        start: The first state of a `System`. With `"full"`, the default and the paper's, it has the
            most stock that the ranges allow; with `"empty"` it has none. Other models start from
            their `init`.
        s_max, q_max, cap_max: The upper ends of the learners' ranges; see `setting_for`.
        best: The `Study.best` of an earlier study of this model and family, to spare the search.
            It is simulated once more, and refused if it does not earn the same profit here.
        progress: Called with the number of paths finished since its last call.
        record: Whether to keep what each learner's `record` returns at each checkpoint.
        setting: What the learners are told, in place of `family` and the ends of the ranges.

    Returns:
        A `Study`, with each learner's regret over time, both as a mean with its standard error and
        for each path.

    Raises:
        ValueError: If a learner does not suit the model, or `best` is of another model or family.

    Examples:
        >>> import jax, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> learners = {"ucb": ji.UCB()}
        >>> study = ji.regret_study(jax.random.key(0), system, learners, periods=50, seeds=8)
        >>> study.best.policy
        SQ(s=30, q=1)
        >>> study.periods[-4:].tolist()
        [25, 30, 40, 50]
        >>> study.regrets["ucb"].excess_regret_pct.shape == study.periods.shape
        True
    """
    periods = check_count("periods", periods, 1, MAX_PERIODS)
    seeds = check_count("seeds", seeds, 1, MAX_SEEDS // 2)
    if not isinstance(learners, Mapping) or not all(
        isinstance(learner, Learner | Policy) for learner in learners.values()
    ):
        raise ValueError("learners must map names to learners, such as {'ucb': UCB()}")
    if setting is None:
        horizon = min(periods, MAX_HORIZON)
        setting = setting_for(
            system, family, s_max=s_max, q_max=q_max, cap_max=cap_max, horizon=horizon
        )
    elif any(option is not None for option in (family, s_max, q_max, cap_max)):
        raise ValueError("a setting has its own family and ranges: give either it or those")

    # Everything that can be refused is refused before any long run starts.
    policies = setting.policies
    prepared = PreparedModel.of(key, system, setting.first_state(start))
    paths = SamplePaths(prepared, system, _checkpoints(periods), seeds)
    agents = {name: paths.prepare(learner, setting) for name, learner in learners.items()}
    if best is None:
        system.check_searchable()
    else:
        _check_best(key, system, setting, best)

    def run_learners() -> dict[str, Run]:
        report = rescaled_progress(progress, seeds * len(agents), seeds)
        return {name: paths.run(learner, report, record) for name, learner in agents.items()}

    def run_benchmark() -> tuple[SearchResult, Run]:
        if best is not None:
            result = best
        elif policies.is_wide:
            result = gradient_search(key, system, policies.kind)
        else:
            result = grid_search_with(key, Scorer(system, policies, is_brief=True))
        return result, paths.run(paths.prepare(result.policy, setting))

    runs, result_and_run = in_parallel(run_learners, run_benchmark)
    result, benchmark = result_and_run
    _warn_if_out_of_range(result.policy, setting)
    best_profit, to_percent = _long_run_profit(system, result)
    regrets, by_path = {}, {}
    for name, run in runs.items():
        regrets[name] = _mean_regret(run, benchmark, best_profit, float(result.stderr), to_percent)
        by_path[name] = _path_regret(run, benchmark, best_profit, paths.checkpoints)
    records = {name: run.records for name, run in runs.items()}
    return Study(
        paths.checkpoints,
        regrets,
        result,
        setting,
        by_path=by_path,
        records=records,
        learners=dict(learners),
    )


def _checkpoints(periods: int) -> np.ndarray:
    """Returns round numbers of periods, about evenly spaced on a log scale, ending in `periods`."""
    mantissas = [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8]
    candidates = np.outer(10 ** np.arange(10), mantissas).ravel().astype(int)
    return np.unique(np.append(candidates[candidates < periods], periods))


def _mean_regret(
    run: Run, benchmark: Run, best_profit: float, best_stderr: float, to_percent: float
) -> Regret:
    """Averages a learner's profit and regret over the paths, with demand as a control variate."""
    profit, stderr = controlled_mean(run.adjusted_profit, run.control)
    shortfall = benchmark.adjusted_profit - run.adjusted_profit
    excess, excess_stderr = controlled_mean(shortfall, run.control)
    return Regret(
        average_profit=profit,
        profit_stderr=stderr,
        regret_pct=to_percent * (best_profit - profit),
        regret_stderr=to_percent * np.hypot(stderr, best_stderr),
        excess_regret_pct=to_percent * excess,
        excess_regret_stderr=to_percent * excess_stderr,
    )


def _path_regret(
    run: Run, benchmark: Run, best_profit: float, checkpoints: np.ndarray
) -> PathRegret:
    regret = (best_profit - run.profit).swapaxes(-1, -2)
    excess = (benchmark.profit - run.profit).swapaxes(-1, -2)
    return PathRegret(checkpoints * regret, regret, checkpoints * excess, excess)


def _long_run_profit(model: Model, best: SearchResult) -> tuple[float, float]:
    """Returns the best policy's profit, and the factor that turns a shortfall into a percentage."""
    ideal_profit = model.ideal_profit()
    profit = float(best.profit)
    if ideal_profit is not None and best.cost is not None:
        profit = float(ideal_profit) - float(best.cost)  # the smaller cost keeps more digits
    if profit > 1e-6 * abs(float(ideal_profit or 0)):
        return profit, 100 / profit
    warn("no policy earns a profit, so there is no regret in percent: compare average profits")
    return profit, np.nan


def _warn_if_out_of_range(best: Policy, setting: LearnerSetting) -> None:
    parameters = setting.policies.point(best)
    if (parameters > setting.limits).any() or (parameters < setting.lowest).any():
        ranges = f"from {setting.lowest} to {setting.limits}"
        warn(f"the best policy, {spec_of(best)}, lies outside the ranges {ranges}")


def _check_best(key: Array, model: Model, setting: LearnerSetting, best: SearchResult) -> None:
    """Raises `ValueError` if `best` is the result of a search in another family or model.

    A result does not name its model. So its policy is simulated again, and must earn the same
    profit, to within the noise of the two simulations and float32's rounding.
    """
    expected = f"best must be the result of a search for a {setting.policies.name} policy"
    policy = getattr(best, "policy", None)
    if not isinstance(policy, Policy):
        raise ValueError(expected)
    if type(policy) is not setting.rule:
        raise ValueError(f"{expected}, and {spec_of(policy)} is of another family")
    here = evaluate(key, model, policy, periods=32_000, seeds=32)  # as a search scores it
    stderr = np.hypot(here.stderr, np.nan_to_num(best.stderr))
    if not abs(here.profit - best.profit) <= REFUSAL_STDERRS * stderr + 1e-4 * abs(here.profit):
        raise ValueError(
            f"best is the result for another system: {spec_of(policy)} earned {best.profit:.5g} "
            f"there, and earns {here.profit:.5g} in this one"
        )
