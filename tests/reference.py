"""The model in plain Python, written apart from the package, and the published tables."""

import csv
from pathlib import Path

import pytest

import jaxinv as ji


def order(family, parameters, stock, queue, pipeline):
    held = stock + sum(pipeline)
    if family == "base-stock":
        return max(parameters[0] - held + queue, 0)
    if family == "sq":
        return max(parameters[0] + (parameters[1] if stock == 0 else 0) - held, 0)
    if family == "capped":
        return min(parameters[1], max(parameters[0] - held, 0))
    return parameters[0]


def simulate(family, parameters, start, demands, stayers, prices=(4, 1, 0)):
    """One dict per period. `stayers(t, unserved)` tosses the coins."""
    stock, queue, pipeline = start[0], start[1], list(start[2])
    rows = []
    for t, demand in enumerate(demands):
        placed = order(family, parameters, stock, queue, pipeline)
        pipeline.append(placed)
        stock += pipeline.pop(0)
        sales = min(stock, queue + demand)
        unserved = queue + demand - sales
        stock, queue = stock - sales, stayers(t, unserved)
        profit = prices[0] * sales - prices[1] * stock - prices[2] * queue
        lost = unserved - queue
        rows.append(
            dict(order=placed, sales=sales, lost=lost, profit=profit, stock=stock, queue=queue)
        )
    return rows


def system(demand="poisson:10", lead_time=2, patience=0.7, price=4, **costs):
    return ji.System(
        ji.demand.parse(demand), int(lead_time), float(patience), float(price), **costs
    )


def system_of(row):
    return system(row["demand"], row["lead_time"], row.get("patience", 0), row["price"])


def table(name):
    with (Path(__file__).parents[1] / "published" / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


def cases(name, quick, keep=lambda row: True):
    """The rows of a table as test parameters; all but the `quick` ones are marked slow."""
    return [
        pytest.param(
            row,
            marks=[] if quick(row) else [pytest.mark.slow],
            id="-".join(row.get(k, "0") for k in ("demand", "lead_time", "patience", "price")),
        )
        for row in table(name)
        if keep(row)
    ]
