"""What the classic rules lose when they are tuned for lost sales, or for a full backlog."""

import functools

import jax
from matplotlib.figure import Figure

import jaxinv as ji
from experiments.common import column, grouped, page, table, with_error
from experiments.models import NETWORKS
from experiments.runner import Experiment, Record
from jaxinv import plots

ASSUMED = {"lost sales": 0.0, "full backlog": 1.0}
PATIENCES = 0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0
GAMMA, UNIFORM = ji.demand.gamma(4, 2), ji.demand.uniform(0, 8)
# The prices of the reference's rows with impatience, and the same proportions for the warehouse.
MODELS = {
    "base-stock": ji.models.Perishable(GAMMA, 2, 0, 7.0, 1.0, 2.0, shelf_life=3, waste_cost=10.0),
    "dual-index": ji.models.DualSourcing(UNIFORM, 3, 0, 30.0, 5.0, 10.0, expedite_cost=10.0),
    "echelon": ji.models.Network.read(NETWORKS / "kaynov_7.csv").replace(backorder_cost=2.0),
}
TITLES = "Perishable, base-stock", "Two suppliers, capped dual index", "Warehouse, echelon"


def cases(quick: bool) -> list[Record]:
    if quick:
        return [{"family": "base-stock", "patience": 0.5}]
    return [{"family": x, "patience": p} for x in MODELS for p in PATIENCES]


@functools.cache
def tuned(family: str, patience: float) -> ji.Rule:
    search = ji.gradient_search if family == "echelon" else ji.grid_search
    return search(jax.random.key(0), MODELS[family].replace(patience=patience), family).policy


def run(key: jax.Array, case: Record) -> list[Record]:
    """Each loss is a paired difference, on noise that no search has seen."""
    model, best = MODELS[case["family"]].replace(patience=case["patience"]), tuned(**case)
    cost = ji.evaluate(key, model, best, periods=40_000).cost
    rows = []
    for name, assumed in ASSUMED.items():
        policy = tuned(case["family"], assumed)
        loss, stderr = (
            100 * x / cost for x in ji.compare(key, model, best, policy, periods=40_000)
        )
        found = {"best": best.spec, "cost": cost, "assumed": name, "policy": policy.spec}
        rows.append(case | found | {"loss_pct": loss, "loss_stderr": stderr})
    return rows


def show(rows: list[Record]) -> tuple[Figure, str]:
    by_family = grouped(rows, "family")
    figure, panels = plots.figure(1, len(by_family), (1 + 3.2 * len(by_family), 3.6))
    for axes, title, own in zip(panels, TITLES, by_family.values(), strict=False):
        for (name,), line in grouped(own, "assumed").items():
            label = f"tuned for {name}"
            axes.plot(column(line, "patience"), column(line, "loss_pct"), marker="o", label=label)
        axes.set(title=title, xlabel="true patience")
    panels[0].set_ylabel("extra cost (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)

    def cells(pair: list[Record]) -> list:
        losses = [with_error(x["loss_pct"], x["loss_stderr"]) for x in pair]
        return [pair[0]["patience"], pair[0]["best"], f"{pair[0]['cost']:.2f}", *losses]

    header = ["patience", "best rule", "cost", *(f"extra if tuned for {x} (%)" for x in ASSUMED)]
    lines = map(cells, grouped(rows, "family", "patience").values())
    return figure, page("Rules that ignore impatience", table(header, lines))


IGNORING = Experiment(cases, run, show)
