"""Today's order, by rollout of the long-run rule (Bertsekas, 2020).

A rule is chosen for the long run, but today is a particular day: a peak may be coming, customers
may be known to wait, or stock may be about to expire. Rollout is one step of policy improvement.
For a first order `q`, it simulates from today's state under the forecast of each coming period,
lets the rule place all later orders, and estimates

    J(q) = E[sum_t w_t c_t] / sum_t w_t,

where `c_t` is the cost of period `t`. The weight `w_t` is 1 until well after the order has arrived,
and then falls linearly to 0, so that the result does not turn on the exact end of the simulation.

All candidates are run on common random numbers. With `q0` the rule's own order, the order placed is

    argmax over q of   J(q0) - J(q) - SIGNIFICANCE * stderr(J(q0) - J(q)).

That is 0 at `q0`, so the rule's order stands unless another gains by more than the noise. The
standard error also has a term for each unit below `q0`, since the paths may have missed a rare
stock-out.
"""

from collections.abc import Sequence

import numpy as np

from jaxinv.plan.model import Stock
from jaxinv.plan.problem import Problem, ProtectionDemand, Stream
from jaxinv.plan.rules import Rules, rule_orders, select_rules
from jaxinv.plan.search import pattern_search
from jaxinv.plan.simulation import Simulation, Window, simulate, take_items
from jaxinv.plan.stepping import feasible_orders

# These constants are judgements, which were not measured one by one.
PATHS, CANDIDATES = 16, 16  # the sample paths and the first orders that are simulated together
# The bounds on the periods simulated after the arrival, which follow the item's time scale.
MIN_TAIL, MAX_TAIL = 4, 200
# The standard errors that a gain must exceed. Fewer would chase noise, and more would miss gains.
SIGNIFICANCE = 1.5
# The search's last step is one pack, or this share of the lesser of the protection interval's
# standard deviation and a period's mean demand.
RESOLUTION = 1 / 16


def lookahead_orders(problem: Problem, all_rules: Sequence[Rules], stock: Stock) -> np.ndarray:
    """Returns each item's order from its `stock`, rounded to its lots and cut to its cap.

    An item that has no rule in `all_rules` orders nothing.
    """
    terms, moments = problem.terms, problem.forecast.coming.moments()
    orders = rule_orders(all_rules, problem.model, stock, moments)
    demand = ProtectionDemand.from_moments(moments, terms.lead_time, len(moments.probabilities))
    # With a target of service an order is never lowered, and if a shortage has no price, a higher
    # one cannot gain either.
    can_gain = (terms.fill_rate == 0) | (terms.price + terms.backorder_cost > 0)
    for rules in select_rules(all_rules, can_gain):
        rows = rules.group.rows
        subproblem = rules.group.subproblem(problem)
        orders[rows] = _best_first_orders(
            subproblem, rules, take_items(demand, rows), take_items(stock, rows), orders[rows]
        )
    return np.asarray(feasible_orders(problem.model, stock, orders))


def _rollout_window(problem: Problem) -> Window:
    """Returns the weights `w_t`, and the number of paths that the budget allows.

    The run goes on for two time scales after the arrival, by when the order's effect has mostly
    faded. The weight falls over the second half of that time. Both are judgements.
    """
    tail = np.clip(MIN_TAIL + 2 * problem.time_scale, MIN_TAIL, MAX_TAIL).round()
    end, ramp = problem.terms.lead_time + 1 + tail, tail // 2 + 1
    rounds = np.maximum(problem.simulated_periods // (PATHS * end), 1)
    return Window(start=-ramp, end=end, ramp=ramp, rounds=rounds)  # period 0 has its full weight


def _best_first_orders(
    problem: Problem, rules: Rules, coming: ProtectionDemand, stock: Stock, orders: np.ndarray
) -> np.ndarray:
    """Searches the first order of each item of one group, in packs, around the rule's `orders`.

    In the later periods the rules follow the `coming` demand. The cost knows nothing of a target of
    service, so with one the rule's order is never lowered.
    """
    terms, demand, window = problem.terms, problem.demand, _rollout_window(problem)
    shifts, scales = rules.adjustments(coming)
    simulation = Simulation.create(
        problem.model, stock, problem.forecast.coming, problem.keys_for(Stream.ROLLOUT), window
    )._replace(parameters=rules.simulated_parameters[:, None], shifts=shifts, scales=scales)

    # A rare stock-out may be on none of the paths. A smaller order would then look better, with no
    # sampling error. So each unit cut adds the error of one more unit short on a single path.
    counted_periods = PATHS * window.rounds * (window.end - window.ramp / 2)
    error_per_unit_cut = terms.shortage_cost / counted_periods

    def significant_gains(rows: np.ndarray, packs: np.ndarray) -> np.ndarray:
        first_orders = np.asarray(packs[..., 0] * terms.pack[rows, None], np.int32)
        candidates = take_items(simulation, rows)._replace(first_orders=first_orders)
        costs = simulate(candidates, rules.group.simulated_family, PATHS, ["cost"])["cost"]
        savings = costs[..., :1] - costs  # the first candidate is the rule's own order
        units_cut = np.maximum(first_orders[:, :1] - first_orders, 0)
        sampling_error = savings.std(1, ddof=1) / PATHS**0.5
        stderr = np.hypot(sampling_error, error_per_unit_cut[rows, None] * units_cut)
        is_barred = (units_cut > 0) & (terms.fill_rate[rows, None] > 0)
        return np.where(is_barred, np.nan, savings.mean(1) - SIGNIFICANCE * stderr)

    packs = np.asarray(orders / terms.pack, float)[:, None]
    # The first range to try is wide enough to absorb a peak, a change of lot, or those who wait.
    radius = np.max([demand.interval_sd, orders / 2, stock.backorders], 0) / terms.pack
    best = pattern_search(
        significant_gains,
        ranges=(packs - radius[:, None], packs + radius[:, None]),
        lower_bounds=np.zeros(1),
        resolution=RESOLUTION * np.minimum(demand.interval_sd, demand.period_mean) / terms.pack,
        fallback=packs,
        candidates=CANDIDATES,
    )
    return best.points[:, 0] * terms.pack
