"""What a plan can be expected to achieve: long-run averages, and the risk of running out.

The search favours rules that were lucky on its scenarios. These estimates therefore come from fresh
scenarios. Their standard errors are those of the simulation, and hold if the forecast is right.
"""

from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxinv.plan.model import Stock
from jaxinv.plan.problem import NO_DEMAND, Problem, Stream
from jaxinv.plan.rules import Rules
from jaxinv.plan.simulation import Simulation, Window, simulate
from jaxinv.plan.stepping import step_items
from jaxinv.simulate import Evaluation

PATHS = 16  # a judgement: enough for a standard error, while each path needs its own warm-up
# A share of `n` paths has a standard error of at most `0.5 / sqrt(n)`: 5 points, or under 1.
MIN_RISK_PATHS, MAX_RISK_PATHS = 128, 4096
COUNTS = (
    *("demand", "sales", "lost", "delayed", "stockouts", "on_hand", "backorders", "waste"),
    *("order", "orders", "ordered_up_to", "overshoot"),
)
SERVICE_LEVELS = "fill_rate", "immediate_fill_rate", "cycle_service"
FIGURES = "profit", "cost", *SERVICE_LEVELS


def evaluate_rules(problem: Problem, rules: Rules) -> list[Evaluation]:
    """Estimates the long-run averages of each item's rule under its stationary forecast.

    `problem` must hold the items of the rules' group, in the same order.
    """
    mean_demand = problem.demand.period_mean[:, None]
    simulation = problem.long_run(Stream.EVALUATION, PATHS)
    simulation = simulation.with_rules(rules.simulated_parameters[:, None])
    # The first order falls in the warm-up. Giving one lets `project_stock` share the compiled code.
    simulation = simulation._replace(first_orders=np.asarray(mean_demand, np.int32))
    averages = simulate(simulation, rules.group.simulated_family, PATHS, COUNTS)
    by_path = {name: np.asarray(x[..., 0], float) for name, x in averages.items()}
    by_path |= _figures(problem, by_path)

    means, stderrs = {}, {}
    for name, values in by_path.items():
        mean, stderrs[name] = _control_variate(values, by_path["demand"], mean_demand)
        highest = 1 if name in SERVICE_LEVELS else None
        means[name] = mean if name == "profit" else mean.clip(0, highest)

    true = cast(Array, np.True_)
    return [
        Evaluation.of(
            {name: means[name][i] for name in COUNTS},
            {name: stderrs[name][i] for name in COUNTS},
            {name: means[name][i] for name in FIGURES},
            {name: stderrs[name][i] for name in FIGURES},
            stable=true,
            settled=settled,
            in_range=true,
        )
        for i, settled in enumerate(problem.settles)
    ]


def _figures(problem: Problem, counts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Returns the `FIGURES` of each path from its average counts, all `(items, paths)`."""
    mean_demand, prices = problem.demand.period_mean[:, None], problem.model.prices()
    profit = np.sum(
        [np.asarray(price)[:, None] * counts[name] for name, price in prices.items()], 0
    )
    customers = np.where(mean_demand > NO_DEMAND, mean_demand, np.inf)  # no demand, no failure
    return {
        "profit": profit,
        "cost": problem.terms.price[:, None] * mean_demand - profit,
        "fill_rate": 1 - (counts["demand"] - counts["sales"]) / customers,
        "immediate_fill_rate": 1 - counts["delayed"] / customers,
        "cycle_service": 1 - counts["stockouts"],
    }


def _control_variate(
    values: np.ndarray, demand: np.ndarray, mean_demand: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates the mean of the paths' `values`, with their average `demand` as a control variate.

    The true mean demand is known. So the values are regressed on the demand, and the line is read
    at that mean.

    Args:
        values, demand: Each `(items, paths)`.
        mean_demand: The true mean, `(items, 1)`.

    Returns:
        The estimate and its standard error, each `(items,)`, rounded to seven decimals.
    """
    sample_mean = demand.mean(1, keepdims=True)
    centred = demand - sample_mean
    squares = (centred**2).sum(1, keepdims=True) + 1e-12 * (1 + mean_demand**2)
    slope = (centred * values).sum(1, keepdims=True) / squares
    adjusted = values - slope * (demand - mean_demand)
    leverage = (1 / PATHS + (sample_mean - mean_demand) ** 2 / squares)[:, 0]
    stderr = adjusted.std(1, ddof=2) * np.sqrt(leverage)
    return adjusted.mean(1).round(7) + 0.0, stderr.round(7)  # adding zero turns -0.0 into 0.0


class Projection(NamedTuple):
    """What happens from today until today's order has arrived.

    Attributes:
        on_hand: The closing stock of each period if every demand equals its mean, through the
            longest lead time, `(items, periods)`.
        risk_before: The probability of a stock-out before the order arrives, `(items,)`.
        risk_on_arrival: The probability of one in the period of its arrival, `(items,)`.
    """

    on_hand: np.ndarray
    risk_before: np.ndarray
    risk_on_arrival: np.ndarray


def project_stock(problem: Problem, rules: Rules, stock: Stock, orders: np.ndarray) -> Projection:
    """Projects each item from its `stock` through the arrival of today's order.

    No later order arrives so soon, so the result depends on these `orders` and not on the rules.
    """
    lead_times, coming = problem.terms.lead_time, problem.forecast.coming
    paths = np.clip(problem.budget // (lead_times + 4), MIN_RISK_PATHS, MAX_RISK_PATHS)

    def stockout_risk(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        window = Window(start, end, rounds=paths // PATHS, reports_any=np.array(1))
        keys = problem.keys_for(Stream.RISK)
        simulation = Simulation.create(problem.model, stock, coming, keys, window)
        simulation = simulation.with_rules(rules.simulated_parameters[:, None])
        simulation = simulation._replace(first_orders=orders[:, None])
        averages = simulate(simulation, rules.group.simulated_family, PATHS, COUNTS)
        return averages["stockouts"].mean((1, 2))

    risk_before = stockout_risk(np.zeros_like(lead_times), lead_times)
    risk_on_arrival = stockout_risk(lead_times, lead_times + 1)

    state = Stock._make([*(x.astype(np.float32) for x in stock[:-1]), stock.period])
    on_hand = []
    for t, means in enumerate(coming.moments().means[: int(lead_times.max()) + 1]):
        placed = orders if t == 0 else np.zeros_like(orders)
        state, _ = step_items(problem.model, state, placed, np.asarray(means, np.float32))
        on_hand.append(state.on_hand)
    return Projection(np.array(on_hand).T, risk_before, risk_on_arrival)
