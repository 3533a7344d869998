"""Lost sales, Poisson(5), lead time 4, price 9, as an mdpax problem with the truncation given."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from mdpax.core.problem import Problem
from mdpax.solvers.relative_value_iteration import RelativeValueIteration
from scipy.stats import poisson

jax.config.update("jax_enable_x64", True)
most_stock, most_order = json.loads(sys.argv[1])
SHAPE = (most_stock + 1, *[most_order + 1] * 3)
PMF = poisson(5).pmf(np.arange(25))  # less than 1e-9 lies beyond


class LostSales(Problem):
    name = "lost_sales"

    def _construct_state_space(self):
        return jnp.indices(SHAPE, jnp.int32).reshape(4, -1).T

    def _construct_action_space(self):
        return jnp.arange(most_order + 1, dtype=jnp.int32)[:, None]

    def _construct_random_event_space(self):
        return jnp.arange(len(PMF), dtype=jnp.int32)[:, None]

    def state_to_index(self, state):
        return jnp.ravel_multi_index(tuple(state), SHAPE, mode="clip")

    def random_event_probability(self, state, action, random_event):
        return jnp.asarray(PMF / PMF.sum())[random_event[0]]

    def transition(self, state, action, random_event):
        left = jnp.maximum(state[0] - random_event[0], 0)
        cost = left + 9 * jnp.maximum(random_event[0] - state[0], 0)
        return jnp.array(
            [jnp.minimum(left + state[1], most_stock), state[2], state[3], action[0]]
        ), -cost


solver, times = RelativeValueIteration(problem=LostSales(), epsilon=1e-6, verbose=0), []
for _ in range(4):
    solver._initialize_solver_state_elements()  # start over, and keep the compiled code
    start = time.perf_counter()
    result = solver.solve()
    result.policy.block_until_ready()
    times.append(time.perf_counter() - start)
print(json.dumps({"seconds": min(times[1:]), "cost": -float(result.info.gain)}))
