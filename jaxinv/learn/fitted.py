"""Simulating a system that is itself only an estimate, inside a learner's review."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import comb

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Values
from jaxinv.core.demand import Demand
from jaxinv.core.model import Counts
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import unchecked
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.prices import cost_of
from jaxinv.simulate.job import Job, as_agents
from jaxinv.simulate.paths import run_paths, schedules_for
from jaxinv.simulate.period import Period

GROUP = 32  # customers, a power of two; fewer are thinned at random
COUNTS = "demand", "sales", "on_hand", "backorders", "orders"


class _MeanOfGroups(Chance):
    """Of each whole `GROUP` of units the mean number is kept; the rest are thinned at random.

    That takes a binomial draw for each of 1, 2, 4, ... units, whose tables are quick to make.
    """

    def __init__(self, chance: Chance) -> None:
        self._chance = chance

    def _draw(self, distribution: Demand, shape: tuple[int, ...]) -> Array:
        return self._chance.draw(distribution, shape)

    def _thin(self, n: Array, p: Values) -> Array:
        sizes, kept = 2 ** np.arange(GROUP.bit_length() - 1, dtype=np.int32), np.arange(GROUP)[None]
        dropped = np.float32(np.maximum(sizes[:, None] - kept, 0))
        masses = np.float32(comb(sizes[:, None], kept)) * p ** np.float32(kept) * (1 - p) ** dropped
        of_the_rest = jnp.where(n & sizes != 0, self._chance.draw(masses), 0).sum(dtype=np.int32)
        return of_the_rest + jnp.int32(jnp.float32(n & -GROUP) * p + 0.5)


class _Fitted(System):
    """The system with less noise in long queues, which only poor policies have."""

    def step(self, state: State, order: Array, chance: Chance) -> tuple[State, Counts]:
        return super().step(state, order, _MeanOfGroups(chance))


def averages_under(key: Array, system: System, policies: Policy, periods: Array) -> Array:
    """Run a flat grid on one path, from a pipeline that holds the mean demand.

    Returns:
        `(3, policies)`: the profit less a constant, the sales and the stock, per period.
    """
    model, flow = unchecked(_Fitted, vars(system)), jnp.int32(system.demand.mean)
    job = Job.of(key, model, State(0, 0, jnp.full(system.lead_time, flow)))
    period, (agents, _) = Period(job.outline, frozenset(COUNTS)), as_agents(policies, model)
    warmup = 32 + 3 * system.lead_time + jnp.int32(jnp.minimum(2 * system.time_scale, 1_000))
    edges = jnp.stack([np.int32(0), warmup, warmup + periods])
    ladder = schedules_for(job, period, agents, 1, edges, is_brief=True)
    sums = run_paths(job, period, agents, 1, edges, ladder).counts
    demand, sales, *charged = (sums[name][1, :, 0] / jnp.float32(periods) for name in COUNTS)
    return jnp.stack([-cost_of(system, demand - sales, *charged), sales, charged[0]])
