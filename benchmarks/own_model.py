"""The paper's system and its (s,q) rule, as a user would write them."""

import jax.numpy as jnp

import jaxinv as ji


class Shop(ji.Model):
    demand: ji.Demand
    patience: float
    lead_time: int = ji.static(default=4)

    def init(self):
        return {"on_hand": 0, "waiting": 0, "pipeline": (0,) * self.lead_time}

    def step(self, state, order, chance):
        arrival, *pipeline = (*state["pipeline"], order)
        supply = state["on_hand"] + arrival
        wanted = state["waiting"] + chance.draw(self.demand)
        sales = jnp.minimum(supply, wanted)
        left, waiting = supply - sales, chance.thin(wanted - sales, self.patience)
        after = {"on_hand": left, "waiting": waiting, "pipeline": tuple(pipeline)}
        return after, {"sales": sales, "on_hand": left}

    def prices(self):
        return {"sales": 4.0, "on_hand": -1.0}


class Rule(ji.Policy):
    s: int
    q: int

    def order(self, state):
        level = self.s + jnp.where(state["on_hand"] == 0, self.q, 0)
        return jnp.maximum(level - state["on_hand"] - sum(state["pipeline"]), 0)


SHOP = Shop(ji.demand.poisson(10), patience=0.7)
