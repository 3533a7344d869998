"""Perishing, two suppliers and networks, on every reference instance in `published/`.

Each study compares our optimum, our best rule and our neural policy with the reference's
figures.
"""

import time
from collections.abc import Callable

import jax
import numpy as np

import jaxinv as ji
from experiments.common import page, published, table, with_error
from experiments.runner import ROOT, Experiment, Record

NETWORKS = ROOT / "published" / "networks"
QUICK_STEPS = 100


def shop_of(row: Record) -> ji.Model:
    """From a row of `perishable.csv` or `dual_sourcing.csv`."""
    prices = (float(row[x]) for x in ("patience", "price", "holding", "backorder_cost"))
    shared = ji.demand.parse(row["demand"]), row["lead_time"], *prices
    if "shelf_life" in row:
        own = {x: row[x] for x in ("shelf_life", "issue", "waste_cost")}
        return ji.models.Perishable(*shared, **own)
    own = {"expedite_cost": float(row["expedite_cost"])}
    return ji.models.DualSourcing(*shared, **own, expedite_lead_time=row["expedite_lead_time"])


def _timed(work: Callable, *arguments: object, **options: object) -> tuple:
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def _cases(name: str, quick_row: int) -> Callable[[bool], list[Record]]:
    def cases(quick: bool) -> list[Record]:
        rows = published(name)
        return [rows[quick_row] | {"steps": QUICK_STEPS}] if quick else rows

    return cases


def _training(case: Record) -> Record:
    return {"steps": case["steps"]} if "steps" in case else {}


def run_shop(key: jax.Array, case: Record) -> list[Record]:
    """Each policy is found by simulation or gradients, and its cost is then exact."""
    model = shop_of(case)
    best, solving = _timed(ji.solve, model)
    row = case | {"our_optimum": best.cost, "states": best.states, "solve_seconds": solving}
    for place, family in zip(("rule", "other"), model.policy_families(), strict=True):
        policy = ji.grid_search(key, model, family).policy
        row |= {place: policy.spec, f"{place}_cost": ji.stationary(model, policy).cost}
    trained, training = _timed(ji.train_neural, key, model, **_training(case))
    cost = ji.stationary(model, trained.policy, tolerance=1e-7).cost
    return [row | {"neural_cost": cost, "neural_seconds": training}]


def _percent(cost: float | None, base: float | None) -> float | None:
    return None if cost is None or base is None else 100 * (cost / base - 1)


def _show_shops(title: str, terms: list[str], reference_rule: str) -> Callable[[list[Record]], str]:
    def show(rows: list[Record]) -> str:
        def cells(row: Record) -> list:
            def gap(name: str) -> str:
                return with_error(_percent(row[f"{name}_cost"], row["our_optimum"]), None)

            beside = with_error(_percent(row["rule_cost"], row[reference_rule]), None)
            optima = f"{row['our_optimum']:.4f}", f"{row['optimal_cost']:.4f}"
            rules = row["rule"], gap("rule"), beside, row["other"], gap("other")
            return [*(row[x] for x in terms), *optima, *rules, gap("neural")]

        gaps = np.array([_percent(x["neural_cost"], x["our_optimum"]) for x in rows])
        apart = max(abs(x["our_optimum"] - x["optimal_cost"]) for x in rows)
        header = [*(x.replace("_", " ") for x in terms), "optimal cost", "reference", "best rule"]
        header += ["gap (%)", "over the reference rule (%)", "other rule", "gap (%)"]
        summary = (
            f"The optima differ from the reference by at most {apart:.5f}. The neural policy is "
            f"within 0.1% of the optimum on {(gaps <= 0.1).sum()} of {len(rows)} rows, and at most "
            f"{gaps.max():.2f}% above it. All costs are exact, and gaps are to the optimal cost."
        )
        return page(title, summary, table([*header, "neural gap (%)"], map(cells, rows)))

    return show


def run_network(key: jax.Array, case: Record) -> list[Record]:
    """Each cost is the reference's, plus a paired difference from its policy on fresh noise."""
    model = ji.models.Network.read(NETWORKS / f"{case['network']}.csv")
    finding, scoring = jax.random.split(key)
    found = ji.gradient_search(finding, model, "echelon").policy
    trained, seconds = _timed(ji.train_neural, finding, model, **_training(case))
    reference, sizes = ji.parse_policy(case["policy"]), {"periods": 40_000}
    own = ji.evaluate(scoring, model, reference, periods=200_000)
    rule = ji.compare(scoring, model, reference, found, **sizes)
    neural = ji.compare(scoring, model, found, trained.policy, **sizes)
    return [
        case
        | {"our_cost": own.cost, "our_stderr": own.stderr, "rule": found.spec}
        | {"rule_excess": rule.profit, "rule_stderr": rule.stderr, "neural_seconds": seconds}
        | {"neural_excess": neural.profit, "neural_stderr": neural.stderr}
    ]


def show_networks(rows: list[Record]) -> str:
    def cells(row: Record) -> list:
        percent = 100 / row["cost"]
        rule, neural = (
            with_error(percent * row[f"{x}_excess"], percent * row[f"{x}_stderr"])
            for x in ("rule", "neural")
        )
        trained = row["cost"] + row["rule_excess"] + row["neural_excess"]
        bound = with_error(_percent(trained, row["lower_bound"]), percent * row["stderr"])
        costs = (
            with_error(row["cost"], row["stderr"], 3),
            with_error(row["our_cost"], row["our_stderr"], 3),
        )
        return [row["network"], row["policy"], *costs, row["rule"], rule, neural, bound]

    header = ["network", "reference policy", "its cost", "as we simulate it", "our levels"]
    header += ["over the reference (%)", "neural over our levels (%)", "neural over the bound (%)"]
    summary = "Costs per period. Differences are paired, and in percent of the reference's cost."
    return page("Networks", summary, table(header, map(cells, rows)))


_TERMS = ["demand", "lead_time", "price", "holding", "patience", "backorder_cost"]
PERISHABLE = Experiment(
    _cases("perishable", 0),
    run_shop,
    _show_shops(
        "Perishable items", ["shelf_life", "issue", "waste_cost", *_TERMS], "base_stock_cost"
    ),
)
DUAL_SOURCING = Experiment(
    _cases("dual_sourcing", 0),
    run_shop,
    _show_shops(
        "Two suppliers", ["expedite_cost", "expedite_lead_time", *_TERMS], "capped_dual_index_cost"
    ),
)
NETWORK = Experiment(_cases("networks/costs", 5), run_network, show_networks)
