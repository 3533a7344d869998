"""What a plan leads one to expect, from simulations that its search has not seen."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxinv.plan.model import Stock
from jaxinv.plan.problem import NO_DEMAND, Problem
from jaxinv.plan.rules import Rules
from jaxinv.plan.simulation import Averages, Span, advanced, simulate, trials_on
from jaxinv.simulate import Evaluation

PATHS, EVALUATION, RISKS = 16, 3, 4  # side by side; and the purposes of their keys
RISK_PATHS = 128, 4096  # the fewest and the most: a risk is then known within 5 points, or 1
COUNTS = (
    *("demand", "sales", "lost", "delayed", "stockouts", "on_hand", "backorders", "waste"),
    *("order", "orders", "ordered_up_to", "overshoot"),
)


def evaluations(problem: Problem, rules: Rules) -> Iterator[Evaluation]:
    """The long-run averages of each item's rule under its typical forecast.

    The mean demand is known, so each path's own demand is a control variate for its other counts.
    """
    trials = problem.long_run(EVALUATION, PATHS).of(rules.as_run[:, None])
    # Any first order will do, and with one the code is that of `course_of`.
    trials = trials._replace(first_orders=np.asarray(problem.usual.mean, np.int32)[:, None])
    found = simulate(trials, rules.group.runs_as, PATHS, COUNTS)
    paths: Averages = {name: np.asarray(x[..., 0], float) for name, x in found.items()}
    mean, price = problem.usual.mean[:, None], problem.terms.price[:, None]
    prices = problem.model.prices().items()
    paths["profit"] = np.sum([np.asarray(x)[:, None] * paths[name] for name, x in prices], 0)
    paths["cost"] = price * mean - paths["profit"]
    # With no demand, service is perfect.
    customers = np.where(mean > NO_DEMAND, mean, np.inf)
    paths["fill_rate"] = 1 - (paths["demand"] - paths["sales"]) / customers
    paths["immediate_fill_rate"] = 1 - paths["delayed"] / customers
    paths["cycle_service"] = 1 - paths["stockouts"]

    drawn = paths["demand"].mean(1, keepdims=True)
    centred = paths["demand"] - drawn
    squares = (centred**2).sum(1, keepdims=True) + 1e-12 * (1 + mean**2)
    means, errors = {}, {}
    for name, x in paths.items():
        slope = (centred * x).sum(1, keepdims=True) / squares
        adjusted = x - slope * (paths["demand"] - mean)
        means[name] = adjusted.mean(1).round(7) + 0.0
        leverage = (1 / PATHS + (drawn - mean) ** 2 / squares)[:, 0]
        errors[name] = (adjusted.std(1, ddof=2) * np.sqrt(leverage)).round(7)
    for name in means.keys() - {"profit"}:
        means[name] = means[name].clip(0, 1 if name.endswith(("rate", "service")) else None)

    figures = "profit", "cost", "fill_rate", "immediate_fill_rate", "cycle_service"
    settles, yes = problem.settles, cast(Array, np.True_)
    parts = [(x, source) for x in (COUNTS, figures) for source in (means, errors)]
    by_item = [np.stack([source[name] for name in names], 1) for names, source in parts]
    for settled, *rows in zip(settles, *by_item, strict=True):
        named = (dict(zip(x, row, strict=True)) for (x, _), row in zip(parts, rows, strict=True))
        yield Evaluation.of(*named, stable=yes, settled=settled, in_range=yes)


class Course(NamedTuple):
    """From today's shelf until the order has come; as in `ItemPlan`, with items first."""

    projected_stock: np.ndarray
    risk_before: np.ndarray
    risk_on_arrival: np.ndarray


def course_of(problem: Problem, rules: Rules, stock: Stock, orders: np.ndarray) -> Course:
    """No later order arrives so soon, so only these `orders` matter."""
    lead_times, coming, one = problem.terms.lead_time, problem.forecast.coming, np.array(1)
    rounds = np.clip(problem.most_effort // (lead_times + 4), *RISK_PATHS) // PATHS

    def risk(begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        span = Span(begin, end, one, rounds, ever=one)
        trials = trials_on(problem.model, stock, coming, problem.keys_for(RISKS), span)
        trials = trials.of(rules.as_run[:, None])._replace(first_orders=orders[:, None])
        return simulate(trials, rules.group.runs_as, PATHS, COUNTS)["stockouts"].mean((1, 2))

    risks = risk(0 * lead_times, lead_times), risk(lead_times, lead_times + 1)
    closing, now = [], Stock._make([*(x.astype(np.float32) for x in stock[:-1]), stock.period])
    for t, means in enumerate(coming.outlook().means[: int(lead_times.max()) + 1]):
        now, _ = advanced(problem.model, now, orders * (t == 0), np.asarray(means, np.float32), ())
        closing.append(now.on_hand)
    return Course(np.array(closing).T, *risks)
