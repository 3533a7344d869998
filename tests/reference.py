"""The model in plain Python, written apart from the package, and the published tables."""

import csv
import itertools
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxinv as ji
from jaxinv.cli import main
from jaxinv.simulate import noise
from jaxinv.simulate.prepared import PreparedModel


def order(family, parameters, stock, queue, pipeline):
    """`family` is a name, or a function of the other arguments."""
    held = stock + sum(pipeline)
    if callable(family):
        return family(parameters, stock, queue, pipeline)
    if family == "base-stock":
        return max(parameters[0] - held + queue, 0)
    if family == "sq":
        return max(parameters[0] + (parameters[1] if stock == 0 else 0) - held, 0)
    if family == "capped":
        return min(parameters[1], max(parameters[0] - held, 0))
    if family == "min-max":
        return parameters[1] - held + queue if held - queue <= parameters[0] else 0
    if family == "reorder":
        return next(
            n for n in itertools.count(0, parameters[1]) if held - queue + n > parameters[0]
        )
    return parameters[0]


def simulate(
    family,
    parameters,
    start,
    demands,
    stayers,
    prices=(4, 1, 0),
    order_cost=0,
    pack=1,
    min_order=0,
    comes=None,
):
    """One dict per period. `stayers(t, unserved)` gives the number of customers who stay.

    With a random lead time, `comes(t, age)` says whether an order that is still out comes.
    """
    stock, queue, pipeline = start[0], start[1], list(start[2])
    rows = []
    for t, demand in enumerate(demands):
        placed = order(family, parameters, stock, queue, pipeline)
        while placed and (placed < min_order or placed % pack):
            placed += 1
        pipeline.append(placed)
        stock += pipeline.pop(0)
        for age in range(len(pipeline) if comes else 0):
            if comes(t, age):
                stock, pipeline[-1 - age] = stock + pipeline[-1 - age], 0
        at_once = min(demand, max(stock - queue, 0))
        sales = min(stock, queue + demand)
        unserved = queue + demand - sales
        stock, queue = stock - sales, stayers(t, unserved)
        profit = (
            prices[0] * sales - prices[1] * stock - prices[2] * queue - order_cost * (placed > 0)
        )
        lost = unserved - queue
        rows.append(
            dict(
                order=placed,
                sales=sales,
                lost=lost,
                profit=profit,
                stock=stock,
                queue=queue,
                at_once=at_once,
                short=unserved > 0,
                on_order=sum(pipeline),
            )
        )
    return rows


def drawn_for(key, model, seed=0):
    """The noise of a model's calls on chance, with 300 periods on a last axis."""
    sampler = PreparedModel.of(key, model).sampler(noise.FULL_DEPTH)
    drawn = jax.jit(noise.draw, static_argnums=3)(sampler, seed, 0, 300)
    return jax.tree.map(lambda x: np.asarray(x)[..., 0], drawn)


def thinned(n, blocks, *at):
    """The sum of a block for each bit of `n`. `at` is any place in an array, and the period."""
    a, b, c = (int(x[at]) for x in blocks.packed)
    kept = [
        c % 2,
        c // 2 % 4,
        a % 8,
        b % 16,
        c // 8,
        b // 16,
        a // 8,
        *(x[at] for x in blocks.higher_levels),
    ]
    return sum(int(x) for i, x in enumerate(kept) if int(n) >> i & 1)


def noise_of(key, shop, seed=0):
    """A system's demands, and `stayers` as `simulate` takes it."""
    demands, *_, blocks = drawn_for(key, shop, seed)
    return demands.tolist(), lambda t, unserved: thinned(unserved, blocks, t)


def arrivals_of(key, shop, seed=0):
    """Which of a system's orders come, as `simulate` takes it."""
    _, *tosses, _ = drawn_for(key, shop, seed)
    ages = [age for age, chance in enumerate(shop.lead_pmf[:-1]) if chance][::-1]
    return lambda t, age: age in ages and tosses[ages.index(age)][t]


def system(demand="poisson:10", lead_time=2, patience=0.7, price=4, **costs):
    lead_time = ji.demand.parse(lead_time) if ":" in str(lead_time) else int(lead_time)
    return ji.System(ji.demand.parse(demand), lead_time, float(patience), float(price), **costs)


def system_of(row):
    costs = {x: float(row[x]) for x in ("holding", "backorder_cost", "order_cost") if x in row}
    demand = row.get("demand") or row["demands"]
    return system(demand, row["lead_time"], row.get("patience", 0), row["price"], **costs)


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


def run_examples(page):
    """A page's Python and `jaxinv` examples, in order; gives the number of blocks."""
    blocks = re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    names = {"__name__": __name__}
    for language, code in blocks:
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for command in re.findall(r"^jaxinv (.*)", code, re.MULTILINE):
            assert main(shlex.split(command)) == 0, command
    return len(blocks)
