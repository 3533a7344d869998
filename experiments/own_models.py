"""The searches on models that are not the package's, against the grid and the exact optimum."""

import time

import jax
import jax.numpy as jnp

import jaxinv as ji
from experiments.common import page, table
from experiments.runner import Experiment, Record


class Yield(ji.Model):
    """Each unit that arrives is usable with probability `good`. Unmet demand is lost."""

    demand: ji.Demand = ji.demand.poisson(5)
    good: float = 0.9
    lead_time: int = ji.static(default=2)

    def init(self):
        return {"on_hand": 0, "pipeline": (0,) * self.lead_time}

    def step(self, state, order, chance):
        arrival, *pipeline = (*state["pipeline"], order)
        supply = state["on_hand"] + chance.thin(arrival, self.good)
        sales = jnp.minimum(supply, chance.draw(self.demand))
        left = supply - sales
        return {"on_hand": left, "pipeline": tuple(pipeline)}, {"sales": sales, "on_hand": left}

    def prices(self):
        return {"sales": 4.0, "on_hand": -1.0}

    def state_limits(self):
        return self.init(), {"on_hand": 30, "pipeline": (20,) * self.lead_time}

    def action_limits(self):
        return 0, 20


class Level(ji.Policy):
    s: int

    def order(self, state):
        return jnp.maximum(self.s - state["on_hand"] - sum(state["pipeline"]), 0)

    @classmethod
    def search_ranges(cls, model):
        return {"s": (0, 40)}


class Milk(ji.Model):
    """Units keep for three periods, and the oldest are sold first. The state is stock by age."""

    demand: ji.Demand = ji.demand.geometric(3)

    def init(self):
        return jnp.zeros(3, int)

    def step(self, stock, order, chance):
        unsold = jnp.maximum(stock.cumsum() - chance.draw(self.demand), 0)
        left = jnp.diff(unsold, prepend=0)
        counts = {"sales": (stock - left).sum(), "waste": left[0], "on_hand": left[1:].sum()}
        return jnp.append(left[1:], order), counts

    def prices(self):
        return {"sales": 5.0, "waste": -3.0, "on_hand": -0.5}

    def state_limits(self):
        return 0, 12

    def action_limits(self):
        return 0, 12


class CappedLevel(ji.Policy):
    s: int
    cap: int

    def relaxed_order(self, stock, kinks):
        return kinks.minimum(self.cap, kinks.positive(self.s - stock.sum()))

    @classmethod
    def search_ranges(cls, model):
        return {"s": (0, 24), "cap": (0, 12)}


class Express(ji.Model):
    """A cheap order takes two periods, and a dear one none. Unmet demand waits."""

    demand: ji.Demand = ji.demand.pmf([0.2] * 5)

    def init(self):
        return {"net": 0, "due": 0}

    def step(self, state, orders, chance):
        net = state["net"] + orders["fast"] - chance.draw(self.demand)
        counts = {"held": jnp.maximum(net, 0), "short": jnp.maximum(-net, 0), "sold": 2} | orders
        return {"net": net + state["due"], "due": orders["slow"]}, counts

    def prices(self):
        return {"sold": 10.0, "held": -1.0, "short": -9.0, "fast": -2.0}

    def state_limits(self):
        return {"net": -8, "due": 0}, {"net": 16, "due": 6}

    def action_limits(self):
        return {"fast": 0, "slow": 0}, {"fast": 6, "slow": 6}


class DualIndex(ji.Policy):
    near: int
    far: int

    def order(self, state):
        fast = jnp.maximum(self.near - state["net"], 0)
        return {"fast": fast, "slow": jnp.maximum(self.far - state["net"] - state["due"] - fast, 0)}

    @classmethod
    def search_ranges(cls, model):
        return {"near": (0, 8), "far": (0, 16)}


class Truck(Yield):
    """Each delivery costs 6, so profit jumps with the order."""

    def step(self, state, order, chance):
        after, counts = super().step(state, order, chance)
        return after, counts | {"trips": order > 0}

    def prices(self):
        return super().prices() | {"trips": -6.0}


MODELS = {
    "random yield": (Yield(), Level),
    "perishing": (Milk(), CappedLevel),
    "two suppliers": (Express(), DualIndex),
    "random yield, with an order cost": (Truck(), Level),
}


def cases(quick: bool) -> list[Record]:
    return [
        {"model": name, "steps": 200 if quick else 2_000}
        for name in list(MODELS)[: 1 if quick else None]
    ]


def run(key: jax.Array, case: Record) -> list[Record]:
    """Every policy is scored by its exact chain. The time includes compiling."""
    (model, family), keys = MODELS[case["model"]], jax.random.split(key, 3)
    best = ji.solve(model).profit
    found = {
        "grid": ji.grid_search(keys[0], model, family),
        "gradient": ji.gradient_search(keys[1], model, family),
    }
    start = time.perf_counter()
    found["neural"] = ji.train_neural(keys[2], model, steps=case["steps"])
    row = {"optimum": best, "training_seconds": time.perf_counter() - start}
    for name, result in found.items():
        row[f"{name}_gap_pct"] = 100 * (1 - ji.stationary(model, result.policy).profit / best)
    return [case | row | {x: repr(found[x].policy) for x in ("grid", "gradient")}]


def show(rows: list[Record]) -> str:
    header = "model", "optimal profit", "grid search", "gradient search", "its gap (%)"
    lines = [
        [x["model"], f"{x['optimum']:.4f}", f"`{x['grid']}`", f"`{x['gradient']}`"]
        + [f"{x[name + '_gap_pct']:z.2f}" for name in ("gradient", "neural")]
        for x in rows
    ]
    summary = "Each policy is scored by its exact chain, and gaps are to the optimal profit."
    return page("Models of your own", summary, table([*header, "a neural policy's gap (%)"], lines))


OWN_MODELS = Experiment(cases, run, show)
