"""The grids of the other models, and the training of their neural policies."""

from functools import partial

import jax
import numpy as np

import jaxinv as ji
from benchmarks.engine import Q, S, run, system
from benchmarks.timing import best_times, in_new_process, peak_gb, timed

GAMMA, UNIFORM, POISSON = ji.demand.gamma(4, 2), ji.demand.uniform(0, 8), ji.demand.poisson(3)
PATIENCE = 0.7
EIGHTS = np.indices((8, 8, 8), np.int32).reshape(3, -1)


def warehouse(shops: int) -> ji.models.Network:
    """As the reference's `shops3_patience07`, with so many shops."""
    return ji.models.Network(
        node=["warehouse", *(f"shop{i}" for i in range(shops))],
        supplier=[None, *["warehouse"] * shops],
        lead_time=[2, *[1] * shops],
        demand=[None, *[POISSON] * shops],
        holding=[0.5, *[1.0] * shops],
        price=9.0,
        patience=PATIENCE,
        backorder_cost=9.0,
    )


def model_grids() -> dict:
    """512 policies x 64 seeds x 10,000 periods of each. Numba runs a part of the same work."""
    from benchmarks import model_loops

    levels, dual = np.arange(512, dtype=np.int32) % 32, EIGHTS + np.array([[3], [16], [2]])
    echelon = np.stack([20 + S, 6 + Q, 6 + Q, 6 + Q])
    bread = ji.models.Perishable(GAMMA, 2, PATIENCE, 7, 1, 2, shelf_life=3, waste_cost=10)
    two = ji.models.DualSourcing(UNIFORM, 3, PATIENCE, 30, 5, 10, expedite_cost=10)
    grids = {
        "system": (system(), ji.SQ(S, Q), None),
        "perishable": (bread, ji.BaseStock(levels), partial(model_loops.perishable, levels)),
        "dual_sourcing": (two, ji.models.DualIndex(*dual), partial(model_loops.dual_index, dual)),
        "network": (
            warehouse(3),
            ji.models.Echelon(echelon),
            partial(model_loops.echelon, echelon),
        ),
    }
    ours = {name: partial(run, model, policy) for name, (model, policy, _) in grids.items()}
    first = {name: timed(work) for name, work in ours.items()}
    seconds = dict(zip(ours, best_times(*ours.values(), rounds=5), strict=True))

    found = {}
    for name, (model, _, loop) in grids.items():
        numbers = sum(map(np.size, jax.tree.leaves(model.init()))) - 1  # without the period
        rate = 512 * 0.64 / seconds[name]
        found[name] = {"rate": rate, "numbers": numbers, "first_call": first[name][0]}
        found[name]["per_number_to_system"] = (
            rate * numbers / (found["system"]["rate"] * found["system"]["numbers"])
        )
        if loop is not None:
            theirs = partial(loop, PATIENCE, 4, 10_000)
            # Each runs twice in its turn: Numba's threads spin on, and slow what follows.
            times = best_times(ours[name], ours[name], theirs, theirs, rounds=2)
            found[name]["times_numba"] = 16 * min(times[2:]) / min(times[:2])
            found[name]["best_profit"] = [np.nanmax(first[name][1]), theirs().max()]
    return found


def trained_warehouse(shops: int) -> dict:
    seconds, trained = timed(partial(ji.train_neural, jax.random.key(0), warehouse(shops)))
    costs = {"cost_a_shop": trained.cost / shops, "stderr_a_shop": trained.stderr / shops}
    return {"seconds": seconds, **costs, "converged": trained.converged, "peak_gb": peak_gb()}


def many_shops() -> dict:
    """First calls, with compiling and the final scoring."""
    return {shops: in_new_process(__name__, "trained_warehouse", shops) for shops in (25, 50, 100)}


LARGEST = {
    "perishable": ji.models.Perishable(GAMMA, 2, 0, 2, shelf_life=5, issue="lifo", waste_cost=13),
    "dual_sourcing": ji.models.DualSourcing(UNIFORM, 4, 1, 0, 5, 495, expedite_cost=20),
}


def trained_and_solved(name: str) -> dict:
    training, _ = timed(partial(ji.train_neural, jax.random.key(0), LARGEST[name]))
    solving, best = timed(partial(ji.solve, LARGEST[name]))
    return {"training": training, "solving": solving, "states": best.states, "peak_gb": peak_gb()}


def largest_instances() -> dict:
    """Of the reference. Seconds of first calls, with compiling."""
    return {name: in_new_process(__name__, "trained_and_solved", name) for name in LARGEST}


def trained_dual_sourcing() -> dict:
    model = ji.models.DualSourcing(ji.demand.uniform(0, 4), 2, 1, 0, 5, 495, expedite_cost=20)
    seconds, trained = timed(partial(ji.train_neural, jax.random.key(0), model))
    cost = ji.stationary(model, trained.policy).cost
    return {"seconds": seconds, "cost": cost, "optimal_cost": ji.solve(model).cost}
