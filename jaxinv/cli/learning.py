"""The learn command."""

from argparse import Namespace
from functools import partial

from jaxinv import plots
from jaxinv.cli.inputs import check_outputs, key_of
from jaxinv.cli.models import model_of
from jaxinv.cli.report import Report, number, progress, table
from jaxinv.learn import UCB, GradientLearner, GridUCB, Learner, regret_study
from jaxinv.models.backorder import System

LEARNERS: dict[str, type[Learner]] = {"ucb": UCB, "grid-ucb": GridUCB, "gradient": GradientLearner}
TUNING = "chi1", "chi2", "delta", "epsilon1", "epsilon2"
STUDY = "family", "periods", "seeds", "start", "s_max", "q_max", "cap_max"


def learn(options: Namespace) -> Report:
    """Run one learner's regret study, and report its curves beside the best policy.

    The defaults depend on the model. They are written into the options, for `--json` to report.
    """
    system, given = model_of(options), vars(options)
    is_the_papers = isinstance(system, System)
    usual = {"learner": "ucb", "family": next(iter(system.policy_families())), "start": "empty"}
    usual |= {"learner": "grid-ucb", "family": "sq", "start": "full"} if is_the_papers else {}
    given.update({name: value for name, value in usual.items() if given[name] is None})
    if options.draw and not options.plot:
        raise ValueError("--draw needs --plot")
    tuning = {name: given[name] for name in TUNING if given[name] is not None}
    if tuning and options.learner != "ucb":
        raise ValueError(f"--{next(iter(tuning))} tunes --learner ucb only")
    learners = {options.learner: LEARNERS[options.learner](**tuning)}
    check_outputs(options)
    with progress("paths", options.seeds) as report:
        settings = {name: given[name] for name in STUDY} | {"record": options.draw == "levels"}
        study = regret_study(key_of(options), system, learners, **settings, progress=report)

    best = study.best
    curves = {"periods": study.periods, **study.regrets[options.learner]._asdict()}
    curve = [dict(zip(curves, point, strict=True)) for point in zip(*curves.values(), strict=True)]
    data = {
        **curve[-1],
        "best": {"policy": best.policy.spec, "profit": best.profit, "stderr": best.stderr},
        "ranges": dict(zip(study.setting.policies.labels, study.setting.limits, strict=True)),
        "curve": curve,
    }
    rows = [
        [
            point["periods"],
            number(point["average_profit"], point["profit_stderr"], 2),
            number(point["regret_pct"], point["regret_stderr"], 2),
            number(point["excess_regret_pct"], point["excess_regret_stderr"], 2),
        ]
        for point in curve
        if point is curve[-1] or str(point["periods"]).rstrip("0") in ("1", "2", "5")
        if point is curve[-1] or point["periods"] >= 10
    ]
    head = f"the best policy, {best.policy.spec}, earns {number(best.profit, best.stderr)}"
    text = table([["periods", "average profit", "regret (%)", "excess regret (%)"], *rows])
    draw = (
        plots.policy_in_play
        if options.draw == "levels"
        else partial(plots.regret, log=options.draw == "log")
    )
    writes = [lambda: plots.save(draw(study), options.plot)] if options.plot else []
    return Report(data, f"{head}\n\n{text}", writes)
