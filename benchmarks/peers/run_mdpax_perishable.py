"""mdpax's own problem of De Moor et al. (2022), by its relative value iteration."""

import json
import sys
import time

import jax
from mdpax.problems.perishable_inventory.de_moor_single_product import (
    DeMoorSingleProductPerishable,
)
from mdpax.solvers.relative_value_iteration import RelativeValueIteration

jax.config.update("jax_enable_x64", True)
shelf_life, lead_time, issue = json.loads(sys.argv[1])
jax.devices()

times, start = [], time.perf_counter()
problem = DeMoorSingleProductPerishable(
    max_useful_life=shelf_life, lead_time=lead_time, issue_policy=issue
)
solver = RelativeValueIteration(problem=problem, epsilon=1e-6, verbose=0)
for _ in range(3):
    result = solver.solve()
    result.policy.block_until_ready()
    times.append(time.perf_counter() - start)
    solver._initialize_solver_state_elements()  # start over, and keep the compiled code
    start = time.perf_counter()
found = {"cost": -float(result.info.gain), "sweeps": int(result.info.iteration)}
print(json.dumps({"cold": times[0], "warm": min(times[1:])} | found))
