"""The planner's parts: an item's model, its scenarios, and the search."""

import numpy as np
import pytest
import reference

import jaxinv as ji
from jaxinv.fit.forecast import Moments
from jaxinv.fit.impute import impute_demand
from jaxinv.fit.predictive import empirical_sizes, predictive_forecast, steady_forecast
from jaxinv.models.backorder.rules import family_of
from jaxinv.plan.families import UNIFIED, Group
from jaxinv.plan.model import ItemModel, initial_stock
from jaxinv.plan.performance import evaluate_rules
from jaxinv.plan.problem import Problem
from jaxinv.plan.replay import order_up_to, replay
from jaxinv.plan.rules import Rules
from jaxinv.plan.search import pattern_search
from jaxinv.plan.terms import Terms

DEFAULTS = dict.fromkeys(Terms._fields, 0) | {
    "price": 4,
    "holding": 1,
    "pack": 1,
    "max_stock": np.inf,
}


def model_of(*items):
    terms = Terms.stack([Terms(**DEFAULTS | x) for x in items])
    return ItemModel.create(terms, np.ones(len(items), bool))


def plain_python_replay(terms, on_hand, arriving, demands, level):
    """Yields each period's order, profit, stock and waste, for a patience of 0 or 1.

    The shelf is a list of each unit's remaining life, the oldest first.
    """
    life = terms["shelf_life"] or 10**6
    shelf, due, waiting = [max(life - 1, 1)] * on_hand, dict(enumerate(arriving)), 0
    for t, demand in enumerate(demands):
        position = len(shelf) + sum(due.values())
        order = max(level - position, terms["min_order"]) if level > position else 0
        order += -order % terms["pack"]
        while order and position + order > terms["max_stock"]:
            order -= terms["pack"]
        order *= order >= terms["min_order"]
        due[t + terms["lead_time"]] = due.get(t + terms["lead_time"], 0) + order
        shelf += [life] * due.pop(t, 0)
        sales = min(len(shelf), waiting + demand)
        waiting = (waiting + demand - sales) * terms["patience"]
        waste, shelf = shelf[sales:].count(1), [x - 1 for x in shelf[sales:] if x > 1]
        costs = len(shelf) + terms["backorder_cost"] * waiting + terms["waste_cost"] * waste
        yield order, 4 * sales - costs - terms["order_cost"] * (order > 0), len(shelf), waste


def test_items_with_all_kinds_of_terms_against_plain_python():
    items = [
        {"lead_time": 0},
        {"lead_time": 1, "shelf_life": 1, "waste_cost": 2},
        {"lead_time": 2, "shelf_life": 3, "waste_cost": 2, "patience": 1, "backorder_cost": 3},
        {"lead_time": 5, "pack": 4, "min_order": 7, "order_cost": 9},
        {"lead_time": 1, "pack": 6, "max_stock": 17, "shelf_life": 20},
    ]
    model, rng = model_of(*items), np.random.default_rng(0)
    demands, arriving = rng.geometric(0.2, (90, 5)) - 1, rng.integers(0, 3, (5, 4))
    start = initial_stock(model.terms, np.full(5, 6), np.zeros(5), arriving)
    run = replay(model, start, demands, lambda t, stock, _: order_up_to(22, stock), 0)
    result = np.stack([run.orders, run.profits, run.on_hand, run.waste], -1)
    for i, item in enumerate(items):
        expected = list(
            plain_python_replay(
                DEFAULTS | item, 6, arriving[i].tolist(), demands[:, i].tolist(), 22
            )
        )
        np.testing.assert_array_equal(result[:, i], expected)
    assert run.waste[:, 1:3].any(0).all()


@pytest.mark.parametrize("policy", [ji.BaseStock(9), ji.SQ(9, 3), ji.Capped(9, 4), ji.MinMax(3, 9)])
def test_one_formula_stands_for_the_default_families(policy):
    group = Group(family_of(type(policy)), np.arange(1))
    unified = UNIFIED.grid(group.simulated_parameters(policy.parameters))
    sees_backorders = group.submodel(model_of({})).sees_backorders[0]
    on_hand, waiting, due = np.indices((12, 3, 12)).reshape(3, -1)
    state = ji.State(on_hand, waiting, due[None])
    seen = state._replace(backorders=waiting * sees_backorders)
    np.testing.assert_array_equal(unified.order(seen), policy.order(state))


def test_the_figures_of_a_rule_against_its_markov_chain():
    shop, policy = reference.system("negbin:6,15", patience=0.7, backorder_cost=0.5), ji.SQ(18, 2)
    model = model_of(*[{"lead_time": 2, "patience": 0.7, "backorder_cost": 0.5}] * 40)
    keys = np.arange(80, dtype=np.uint32).reshape(40, 2) << 8
    problem = Problem.create(model, steady_forecast([shop.demand] * 40, 8), keys, 2**13)
    group = Group(family_of("sq"), np.arange(40))
    rules = Rules(group, np.tile(policy.parameters, (40, 1)), problem.demand, np.ones(40, bool))
    result, exact = (
        evaluate_rules(group.subproblem(problem), rules),
        ji.stationary(shop, policy),
    )
    for name in "profit", "fill_rate", "on_hand", "backorders":
        errors = [x.stderr if name == "profit" else x.stderrs[name] for x in result]
        z = np.array([getattr(x, name) - getattr(exact, name) for x in result]) / errors
        # Student's t with 14 degrees of freedom has a standard deviation of 1.08.
        assert abs(z.mean()) < 4 * 1.08 / 40**0.5 and abs(z.std() - 1.08) < 4 * 0.14


def scenarios(predictive, item, period):
    words = np.random.default_rng(0).integers(0, 2**32, (3, 1, 200_000), np.uint32)
    single = type(predictive)(*(x[item] for x in predictive))
    return np.asarray(single.draw(np.array([period]), list(words)))[0]


def test_scenarios_have_the_moments_of_the_forecast_and_keep_its_lumps():
    chances = np.array([[1, 1, 0.3, 0.2], [1, 1, 0.6, 0.2]])
    sizes = np.array([[10, 5_000, 1.2, 26], [20, 5_000, 1.2, 26]])
    variances = np.array([[15, 900, 0.25, 576], [30, 900, 0.25, 576]])
    coming = Moments(chances, sizes, variances, np.zeros(4))
    past = empirical_sizes(np.tile([[2.0], [50], [50], [2]], (100, 4)))
    forecast = predictive_forecast(coming, np.ones((2, 4), bool), past, np.array([0, 0, 0, 1.0]))
    for item in range(4):
        for period in range(2):
            x, at = scenarios(forecast.coming, item, period), (period, item)
            assert abs(x.mean() - coming.means[at]) < 4 * x.std() / len(x) ** 0.5
            # Scaling a table, and rounding to whole units, add up to a quarter of a unit.
            assert x.var() == pytest.approx(coming.variances[at], rel=0.03, abs=0.25)
    assert set(scenarios(forecast.stationary, 3, 0)) <= {0, 1, 2, 3, 49, 50, 51}


def test_the_pattern_search_leaves_its_first_window_and_keeps_a_better_fallback():
    peaks = np.array([[3.0, 7], [900, -40], [5, 5]])

    def score(rows, points):
        scores = -(((points - peaks[rows, None]) @ [[1, 0.3], [0, 1]]) ** 2).sum(-1)
        return np.where((rows == 2)[:, None] & (points == 0).all(-1), 1, scores)

    ranges, least = (np.zeros((3, 2)), np.full((3, 2), 20.0)), np.array([0, -100])
    result = pattern_search(score, ranges, least, np.ones(3), np.zeros((3, 2)), 32)
    assert result.points.tolist() == [[3, 7], [900, -40], [0, 0]] and result.converged.all()


@pytest.mark.parametrize(("chance", "shelf"), [(1, 21), (0.1, 20)])
def test_imputed_demand_has_the_mean_that_stock_outs_hid(chance, shelf):
    rng = np.random.default_rng(0)
    demand = (rng.random((1_500, 20)) < chance) * rng.poisson(20, (1_500, 20))
    sales, ones = np.minimum(demand, shelf).astype(np.float32), np.ones((1_500, 20), np.float32)
    result = impute_demand(sales, ones, sales == shelf, ones, np.zeros(20))
    hidden, added = (demand - sales).sum(0), (result.demand - sales).sum(0)
    assert abs((added - hidden).mean()) < 0.1 * hidden.mean() + 4 * (added - hidden).std() / 20**0.5
