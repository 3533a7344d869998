"""Today's order, by rollout (Bertsekas, 2020).

A rule is chosen for the long run, and today is a particular day: a peak may be coming, customers
may be known to wait, or stock may be about to expire. So each of some first orders is simulated
from today's shelf, under the forecast of the coming periods, with the rule deciding all later
orders. The best of them replaces the rule's own order if it gains by more than the noise.
"""

from collections.abc import Sequence

import numpy as np

from jaxinv.plan.model import Stock
from jaxinv.plan.problem import Exposure, Problem
from jaxinv.plan.rules import Rules, only, rule_orders
from jaxinv.plan.search import pattern_search
from jaxinv.plan.simulation import Span, allowed, rows_of, simulate, trials_on

PATHS, CANDIDATES, LOOKAHEAD = 16, 16, 2  # side by side; and the purpose of their keys
AFTER_ARRIVAL = 4, 200  # the fewest and the most periods that are looked at
STANDARD_ERRORS = 1.5  # that a gain must exceed
FINEST = 1 / 16  # of a standard deviation: the last step between orders, if that is above a pack


def best_orders(problem: Problem, rules: Sequence[Rules], stock: Stock) -> np.ndarray:
    """The order of each item from its `stock`, in the lots that it may order in."""
    coming = problem.forecast.coming.outlook()
    orders = rule_orders(rules, problem.model, stock, coming)
    exposure = Exposure.of(coming, problem.terms.lead_time, len(coming.chances))
    terms = problem.terms
    # Where a shortage has no price, no larger order can gain.
    may_gain = (terms.fill_rate == 0) | (terms.price + terms.backorder_cost > 0)
    for own in only(rules, may_gain):
        rows = own.group.rows
        moves = own.moves(rows_of(exposure, rows))
        orders[rows] = _improved(
            orders[rows], own.group.select(problem), own, moves, rows_of(stock, rows)
        )
    return np.asarray(allowed(problem.model, stock, orders))


def _improved(
    orders: np.ndarray,
    problem: Problem,
    rules: Rules,
    moves: tuple[np.ndarray, np.ndarray],
    stock: Stock,
) -> np.ndarray:
    """The best first order of each item of one group, by a search around the rule's `orders`.

    Costs know nothing of a target of service, so with one the rule's order is never lowered.
    """
    terms = problem.terms
    lasts = np.clip(4 + 2 * problem.time_scale, *AFTER_ARRIVAL).round()
    end, fade = terms.lead_time + 1 + lasts, lasts // 2 + 1
    effort = np.minimum(problem.needed_effort, problem.most_effort)
    span = Span(-fade, end, fade, np.maximum(effort // (PATHS * end), 1))
    trials = trials_on(
        problem.model, stock, problem.forecast.coming, problem.keys_for(LOOKAHEAD), span
    )
    parameters = rules.as_run[:, None]
    trials = trials._replace(parameters=parameters, shifts=moves[0], scales=moves[1])
    # What a unit short on one path adds to the mean cost a period. A rare one may not be drawn.
    unseen = terms.shortage_cost / (PATHS * span.rounds * (end - fade / 2))

    def gains(rows: np.ndarray, packs: np.ndarray) -> np.ndarray:
        first_orders = np.asarray(packs[..., 0] * terms.pack[rows, None], np.int32)
        own = rows_of(trials, rows)._replace(first_orders=first_orders)
        costs = simulate(own, rules.group.runs_as, PATHS, ["cost"])["cost"]
        saved, cut = costs[..., :1] - costs, np.maximum(first_orders[:, :1] - first_orders, 0)
        error = np.hypot(saved.std(1, ddof=1) / PATHS**0.5, unseen[rows, None] * cut)
        is_barred = (cut > 0) & (terms.fill_rate[rows, None] > 0)
        return np.where(is_barred, np.nan, saved.mean(1) - STANDARD_ERRORS * error)

    packs = np.asarray(orders / terms.pack, float)[:, None]
    reach = np.max([problem.usual.lead_sd, orders / 2, stock.backorders], 0) / terms.pack
    ranges, finest = (
        (packs - reach[:, None], packs + reach[:, None]),
        FINEST * np.minimum(problem.usual.lead_sd, problem.usual.mean) / terms.pack,
    )
    found = pattern_search(gains, ranges, np.zeros(1), finest, packs, CANDIDATES)
    return found.points[:, 0] * terms.pack
