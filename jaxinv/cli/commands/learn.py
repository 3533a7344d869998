"""`jaxinv learn`: a regret study of one learner, against the best policy of its family."""

from argparse import Namespace
from functools import partial
from typing import Any

from jaxinv import plots
from jaxinv.cli import figures
from jaxinv.cli.inputs import check_outputs, key_of
from jaxinv.cli.models import model_of
from jaxinv.cli.report import Report, Rows, number, progress_bar, table
from jaxinv.core.model import Model
from jaxinv.learn import UCB, GradientLearner, GridUCB, Learner, regret_study
from jaxinv.models.backorder import System

LEARNERS: dict[str, type[Learner]] = {"ucb": UCB, "grid-ucb": GridUCB, "gradient": GradientLearner}
# Options that are passed on under the same names: to `UCB`, and to `regret_study`.
UCB_OPTIONS = "chi1", "chi2", "delta", "epsilon1", "epsilon2"
STUDY_OPTIONS = "family", "periods", "seeds", "start", "s_max", "q_max", "cap_max"


def run(options: Namespace) -> Report:
    """Run the regret study, and report the learner's profit and regret over time.

    The JSON has the figures of the last period at its top level, and every point under `curve`.
    """
    model = model_of(options)
    _fill_in_defaults(options, model)
    if options.draw and not options.plot:
        raise ValueError("--draw needs --plot")
    learners = {options.learner: _learner_of(options)}
    check_outputs(options)
    settings = {name: getattr(options, name) for name in STUDY_OPTIONS}
    with progress_bar("paths", options.seeds) as progress:
        record = options.draw == "levels"
        study = regret_study(
            key_of(options), model, learners, **settings, record=record, progress=progress
        )

    best = study.best
    columns = {"periods": study.periods, **study.regrets[options.learner]._asdict()}
    curve = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    data = {
        **curve[-1],
        "best": {"policy": best.policy.spec, "profit": best.profit, "stderr": best.stderr},
        "ranges": dict(zip(study.setting.policies.labels, study.setting.limits, strict=True)),
        "curve": curve,
    }
    headline = f"The best policy, {best.policy.spec}, earns {number(best.profit, best.stderr)}."

    drawing: figures.Drawing = partial(plots.regret, study, log=options.draw == "log")
    if options.draw == "levels":
        drawing = partial(plots.policy_in_play, study)
    writes = [figures.save_later(options, drawing)] if options.plot else []
    return Report(data, f"{headline}\n\n{_curve_table(curve)}", writes)


def _fill_in_defaults(options: Namespace, model: Model) -> None:
    """Write the defaults that depend on the model into the options, for `--json` to report."""
    if isinstance(model, System):
        defaults = {"learner": "grid-ucb", "family": "sq", "start": "full"}
    else:
        first_family = next(iter(model.policy_families()))
        defaults = {"learner": "ucb", "family": first_family, "start": "empty"}
    for name, default in defaults.items():
        if getattr(options, name) is None:
            setattr(options, name, default)


def _learner_of(options: Namespace) -> Learner:
    given = vars(options)
    tuning = {name: given[name] for name in UCB_OPTIONS if given[name] is not None}
    if tuning and options.learner != "ucb":
        raise ValueError(f"--{next(iter(tuning))} tunes --learner ucb only")
    return LEARNERS[options.learner](**tuning)


def _curve_table(curve: list[dict[str, Any]]) -> str:
    """Tabulate the curve after 10, 20, 50, 100, 200, ... periods, and after the last period, with
    the standard error of each figure."""
    rows: Rows = [["periods", "average profit", "regret (%)", "excess regret (%)"]]
    for point in curve:
        periods = point["periods"]
        is_round = periods >= 10 and str(periods).rstrip("0") in ("1", "2", "5")
        if is_round or point is curve[-1]:
            profit = number(point["average_profit"], point["profit_stderr"], digits=2)
            regret = number(point["regret_pct"], point["regret_stderr"], digits=2)
            excess = number(point["excess_regret_pct"], point["excess_regret_stderr"], digits=2)
            rows.append([periods, profit, regret, excess])
    return table(rows)
