"""The planner on intermittent and lumpy items: its forecast's bias, its service, and its stock."""

import jax
import numpy as np

import jaxinv as ji
from experiments.common import page, table, with_error
from experiments.runner import Experiment, Record

# By name: the true mean, and a function from a generator and a shape to demands.
DEMANDS = {
    "20 to 50 on 3% of days": (1.05, lambda r, n: (r.random(n) < 0.03) * r.integers(20, 51, n)),
    "geometric sizes on 20% of days": (2.0, lambda r, n: (r.random(n) < 0.2) * r.geometric(0.1, n)),
    "Poisson(0.15)": (0.15, lambda r, n: r.poisson(0.15, n)),
    "Poisson(2), and 30 to 60 on 4% of days": (
        3.8,
        lambda r, n: r.poisson(2, n) + (r.random(n) < 0.04) * r.integers(30, 61, n),
    ),
}
TERMS = [(7, 0.95), (2, 0.95), (3, 0.9), (2, 0.95)]  # of each: the lead time, and the target


def daily(sales: np.ndarray) -> dict[str, np.ndarray]:
    """As a mapping of columns, from `(days, items)`."""
    dates = np.datetime64("2022-01-03") + np.arange(len(sales))
    return {"date": dates} | {f"item {i}": x for i, x in enumerate(sales.T)}


def cases(quick: bool) -> list[Record]:
    sizes = {"items": 4, "days": 120} if quick else {"items": 100, "days": 800}
    found = [
        {"demand": name, "lead_time": lead_time, "fill_rate": target} | sizes
        for name, (lead_time, target) in zip(DEMANDS, TERMS, strict=True)
    ]
    return found[1:2] if quick else found


def ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float]:
    """The ratio of two sums over the items, with its standard error by the delta method."""
    value = top.sum() / bottom.sum()
    return value, (top - value * bottom).std(ddof=1) / bottom.mean() / len(top) ** 0.5


def run(key: jax.Array, case: Record) -> list[Record]:
    """Simulate sales of one kind, and measure the forecast's bias and the backtest's fill rates."""
    mean, draw = DEMANDS[case["demand"]]
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    sales = daily(draw(rng, (case["days"], case["items"])))
    terms = {"lead_time": case["lead_time"], "fill_rate": case["fill_rate"], "patience": 0}
    forecasts = np.array([x.forecast.mean() for x in ji.forecast_orders(sales, **terms)])
    figures = {"forecast": ratio(forecasts, np.full(len(forecasts), mean))}
    replays = ji.backtest_orders(key, sales, **terms)

    def totals(name: str, count: str) -> np.ndarray:
        return np.array([getattr(x.runs[name], count).sum() for x in replays])

    for name in "plan", "steady", "textbook":
        figures[name] = ratio(totals(name, "at_once"), totals(name, "demand"))
    figures["stock"] = ratio(totals("plan", "on_hand"), totals("steady", "on_hand"))
    return [
        case
        | {
            k + end: y
            for k, x in figures.items()
            for end, y in zip(("", "_stderr"), x, strict=True)
        }
    ]


def show(rows: list[Record]) -> str:
    names = "forecast", "plan", "steady", "textbook", "stock"
    lines = [
        [
            x["demand"],
            x["lead_time"],
            x["fill_rate"],
            *(with_error(x[k], x[f"{k}_stderr"], 3) for k in names),
        ]
        for x in rows
    ]
    header = ["demand", "lead time", "target", "forecast over the true mean", "fill rate: plan"]
    header += ["steady", "textbook", "stock over the steady plan's"]
    summary = "{items} items and {days} days, of which the last third are replayed."
    return page("Planning lumpy items", summary.format(**rows[0]), table(header, lines))


LUMPY = Experiment(cases, run, show)
