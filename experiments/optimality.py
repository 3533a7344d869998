"""True optimality gaps, the cost of ignoring impatience, and the lost-sales test bed."""

import itertools

import jax
from matplotlib.figure import Figure

import jaxinv as ji
from experiments.common import (
    column,
    grouped,
    page,
    published,
    system_of,
    system_terms,
    table,
    with_error,
)
from experiments.runner import Experiment, Record
from jaxinv import exact, plots

PRICES = 4, 8, 16, 32, 64


def gap_cases(quick: bool) -> list[Record]:
    """The systems of Tables 1 to 6 that the solver reaches."""
    demands = ["poisson:10"] if quick else ["poisson:10", "binomial:10,0.5"]
    patiences, lead_times = ([0.7], [2]) if quick else ([0.3, 0.7], [0, 2, 4])
    systems = itertools.product(demands, lead_times, patiences, PRICES[:2] if quick else PRICES)
    return [dict(zip(system_terms({}), values, strict=True)) for values in systems]


def gap_case(key: jax.Array, case: Record) -> list[Record]:
    """The exact optimum of one system, and the gaps of the best base-stock and (s,q) policies to
    it.
    """
    system = system_of(case)
    solution = ji.solve(system, tolerance=case.get("tolerance", 1e-4))
    bounding, choosing, scoring = jax.random.split(key, 3)
    row = case | {
        "optimal_profit": solution.profit,
        "optimal_within": solution.upper - solution.lower,
        "upper_gap_pct": ji.bounds(bounding, system).gap_pct,
    }
    for family in ("base-stock", "sq"):
        policy = ji.grid_search(choosing, system, family).policy
        _, gap, stderr = exact.optimality_gap(scoring, system, solution, policy)
        row |= {family: policy.spec, f"{family}_gap_pct": gap, f"{family}_gap_stderr": stderr}
    return [row]


def show_gaps(rows: list[Record]) -> tuple[Figure, str]:
    names = "base-stock_gap_pct", "sq_gap_pct", "upper_gap_pct"
    largest = [max(column(rows, name)) for name in names]
    summary = (
        f"Gaps are in percent of the optimal profit. Over these {len(rows)} systems, that of "
        f"base-stock is at most {largest[0]:.2f}, and that of (s,q) at most {largest[1]:.2f}."
    )
    lines = [
        [*system_terms(x).values(), *(with_error(x[name], None) for name in names)] for x in rows
    ]
    header = ["demand", "lead time", "patience", "price", "base-stock", "(s,q)", "paper's bound"]
    return plot_gaps(rows), page("True optimality gaps", summary, table(header, lines))


def plot_gaps(rows: list[Record]) -> Figure:
    """The gaps against the price for Poisson(10), in a panel for each patience and lead time."""
    lines = {
        "upper_gap_pct": "paper's upper bound",
        "base-stock_gap_pct": "base-stock",
        "sq_gap_pct": "(s,q)",
    }
    groups = grouped(
        (row for row in rows if row["demand"] == "poisson:10"), "patience", "lead_time"
    )
    across = len(grouped(rows, "lead_time"))
    figure, panels = plots.figure(len(groups) // across, across, (9, 5.6))
    for axes, (patience, lead_time) in zip(panels, sorted(groups), strict=True):
        group = groups[patience, lead_time]
        for (name, label), marker in zip(lines.items(), "^os", strict=True):
            axes.plot(column(group, "price"), column(group, name), marker=marker, label=label)
        axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
        axes.set(xscale="log", ylim=(-0.002, 40), xlabel="price", ylabel="optimality gap (%)")
        axes.set(
            title=f"patience {patience}, lead time {lead_time}", xticks=PRICES, xticklabels=PRICES
        )
        axes.minorticks_off()
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def long_lead_cases(quick: bool) -> list[Record]:
    """The tolerance is 0.01% of the profit."""
    terms = {"demand": "poisson:10", "patience": 0.7, "price": 4, "tolerance": 3.4e-3}
    return [terms | {"lead_time": x} for x in ([2] if quick else [2, 4, 6])]


def show_long_lead(rows: list[Record]) -> str:
    def line(x: Record) -> list[object]:
        gaps = (
            f"{with_error(x[f'{k}_gap_pct'], x[f'{k}_gap_stderr'], 3)} (`{x[k]}`)"
            for k in ("base-stock", "sq")
        )
        optimum = with_error(x["optimal_profit"], x["optimal_within"], 4)
        return [x["lead_time"], optimum, *gaps, with_error(x["upper_gap_pct"], None)]

    header = ["lead time", "optimal profit", "base-stock's gap", "(s,q)'s gap", "paper's bound"]
    summary = "Poisson(10), patience 0.7, price 4. Gaps are in percent."
    return page("Gaps at long lead times", summary, table(header, map(line, rows)))


def impatience_cases(quick: bool) -> list[Record]:
    patiences = [0, 0.5, 0.95] if quick else [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95]
    demands = ["poisson:10"] if quick else ["poisson:10", "negbin:10,50"]
    return [
        dict(demand=d, lead_time=2 if quick else 4, patience=p, price=4)
        for d in demands
        for p in patiences
    ]


def impatience_case(key: jax.Array, case: Record) -> list[Record]:
    """What a shop loses by setting its level as if for lost sales, or as if for a full backlog.

    Each level is run as a base-stock policy, which sees the queue.
    """
    system = system_of(case)
    choosing, scoring = jax.random.split(key)
    best = ji.grid_search(choosing, system)
    assumed = {
        "lost_sales": ji.grid_search(jax.random.key(0), system.replace(patience=0.0)).policy,
        "backlog": ji.BaseStock(exact.backlog_level(system, system.price + system.lead_time)),
    }
    overshoot = best.evaluation.overshoot, best.evaluation.stderrs["overshoot"]
    row = case | {
        "best": best.policy.spec,
        "overshoot": overshoot[0],
        "overshoot_stderr": overshoot[1],
    }
    for name, policy in assumed.items():
        loss, stderr = ji.loss_pct(scoring, system, policy, best.policy)
        row |= {name: policy.spec, f"{name}_loss_pct": loss, f"{name}_loss_stderr": stderr}
    return [row]


def show_impatience(rows: list[Record]) -> tuple[Figure, str]:
    def line(x: Record) -> list[object]:
        losses = [
            with_error(x[f"{name}_loss_pct"], x[f"{name}_loss_stderr"])
            for name in ("lost_sales", "backlog")
        ]
        return [x["demand"], x["patience"], f"`{x['best']}`", *losses]

    header = ["demand", "patience", "best policy", "lost-sales level", "backlog level"]
    summary = "The profit (%) that each level loses to the best one, at price 4."
    text = page("Base-stock levels that ignore impatience", summary, table(header, map(line, rows)))
    return plot_impatience(rows), text


def plot_impatience(rows: list[Record]) -> Figure:
    figure, (left, right) = plots.figure(1, 2, (9, 3.8))
    for ((demand,), group), colour in zip(
        grouped(rows, "demand").items(), plots.COLOURS, strict=False
    ):
        patience = column(group, "patience")
        for name, style in ("backlog", "s--"), ("lost_sales", "o-"):
            label = f"{name.replace('_', '-')} level, {demand}"
            left.plot(
                patience, column(group, f"{name}_loss_pct"), style, color=colour, label=label, ms=4
            )
        errors = [1.96 * x for x in column(group, "overshoot_stderr")]
        right.errorbar(patience, column(group, "overshoot"), errors, color=colour, label=demand)
    left.set(xlabel="patience", ylabel="profit lost to the best level (%)")
    right.set(xlabel="patience", ylabel="mean overshoot at the best level (units)")
    left.legend(frameon=False)
    right.legend(frameon=False)
    return figure


def lost_sales_cases(quick: bool) -> list[Record]:
    """A network is trained at prices 4 and 19."""
    rows = published("lost_sales")
    if quick:
        return [rows[1] | {"steps": 100}]
    return [row | {"steps": 2_000 if row["price"] in (4, 19) else 0} for row in rows]


def lost_sales_case(key: jax.Array, case: Record) -> list[Record]:
    system = system_of(case)
    choosing, training = jax.random.split(key)
    found = {
        family: ji.grid_search(choosing, system, family) for family in ("base-stock", "capped")
    }
    row = case | {"optimal": ji.solve(system).cost if system.lead_time <= 4 else None}
    if case["steps"]:
        found["neural"] = ji.train_neural(training, system, steps=case["steps"])
    for name, result in found.items():
        row |= {name: result.cost, f"{name}_stderr": result.stderr}
    return [row]


def show_lost_sales(rows: list[Record]) -> str:
    def line(x: Record) -> list[object]:
        base, capped, neural = (
            with_error(x.get(k), x.get(f"{k}_stderr"), 3)
            for k in ("base-stock", "capped", "neural")
        )
        ours = [
            base,
            x["base_stock_cost"],
            capped,
            x["capped_cost"],
            neural,
            with_error(x["optimal"], 0, 3),
        ]
        return [x["price"], x["lead_time"], *ours, f"{x['best_cost']} ({x['best_is']})"]

    header = "price,lead time,base-stock,published,capped,published,neural,optimal,published best"
    solved = [abs(x["optimal"] - x["best_cost"]) for x in rows if x["optimal"] is not None]
    trained = [100 * (x["neural"] / x["best_cost"] - 1) for x in rows if "neural" in x]
    summary = (
        f"Costs per period with lost sales and Poisson(5) demand. The {len(solved)} optimal costs "
        f"differ from the published ones by at most {max(solved):.4f}. The {len(trained)} neural "
        f"policies cost at most {max(trained):.2f}% more than the best published cost."
    )
    return page("The lost-sales test bed", summary, table(header.split(","), map(line, rows)))


GAPS = Experiment(gap_cases, gap_case, show_gaps)
IMPATIENCE = Experiment(impatience_cases, impatience_case, show_impatience)
LOST_SALES = Experiment(lost_sales_cases, lost_sales_case, show_lost_sales)
LONG_LEAD = Experiment(long_lead_cases, gap_case, show_long_lead)
