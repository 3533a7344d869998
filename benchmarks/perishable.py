"""The perishable problem of De Moor et al. (2022), with mdpax's defaults, as a user's model."""

import warnings

import jax
import jax.numpy as jnp
from scipy import stats

import jaxinv as ji
from benchmarks.timing import timed


class Perishable(ji.Model):
    """The state is the stock by age, the oldest first, and then the orders on their way."""

    demand: ji.Demand
    shelf_life: int = ji.static()
    lead_time: int = ji.static()
    oldest_first: bool = ji.static()

    def init(self):
        return (0,) * (self.shelf_life + self.lead_time - 1)

    def step(self, state, order, chance):
        stock, unmet = list(state[: self.shelf_life]), chance.draw(self.demand)
        for age in range(self.shelf_life)[:: 1 if self.oldest_first else -1]:
            sold = jnp.minimum(stock[age], unmet)
            stock[age], unmet = stock[age] - sold, unmet - sold
        counts = {"bought": order, "lost": unmet, "waste": stock[0], "held": sum(stock[1:])}
        return (*stock[1:], *state[self.shelf_life :], order), counts

    def prices(self):
        return {"bought": -3.0, "lost": -5.0, "waste": -7.0, "held": -1.0}

    def state_limits(self):
        return self.init(), (10,) * len(self.init())

    def action_limits(self):
        return 0, 10


def solved(shelf_life: int, lead_time: int, issue: str) -> dict:
    """The first call in a process, and the quicker of two more. Each builds all its tables."""
    model = Perishable(ji.demand.pmf(stats.gamma(4)), shelf_life, lead_time, issue == "fifo")
    jax.devices()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        times, (best, *_) = zip(*(timed(lambda: ji.solve(model)) for _ in range(3)), strict=True)
    return {
        "cold": times[0],
        "warm": min(times[1:]),
        "cost": -best.profit,
        "states": best.states,
        "sweeps": best.sweeps,
    }
