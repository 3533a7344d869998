"""Slow systems, rare events, gradients, inputs and families, against exact values."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import system
from scipy import stats

import jaxinv as ji

LEVELS = np.arange(16)


def exact(shop, policy):
    return ji.stationary(shop, policy, tolerance=1e-7)


@pytest.mark.parametrize("search", [ji.grid_search, ji.gradient_search])
@pytest.mark.slow
def test_searches_follow_a_slow_system(key, search):
    """Under `sq:s,31-s` there is seldom any stock on hand, so a small `s` hardly matters."""
    shop, best = system(patience=0.999), ji.SQ(0, 31)
    found = search(key, shop, "sq")
    assert found.policy.s + found.policy.q == 31 and found.converged
    noise = ji.compare(key, shop, found.policy, best, periods=64_000, seeds=32).stderr
    assert exact(shop, found.policy).cost - exact(shop, best).cost <= 3 * noise
    assert abs(found.cost - 0.232) < 4 * found.stderr + 5e-4


@pytest.mark.slow
def test_the_relaxation_and_the_estimate_follow_a_slow_system(key):
    """Stock is always out, so 22 units sell in every three periods; the rest wait or leave."""
    shop = system(patience=0.999, backorder_cost=0.03)
    truth = 4 * 22 / 3 - 0.03 * (10 - 22 / 3) * 999
    assert ji.relaxed_profit(key, shop, ji.SQ(20, 2)) == pytest.approx(truth, rel=0.01)
    result = ji.evaluate(key, system(patience=0.999), ji.SQ(20 + 0 * LEVELS, 2))
    assert abs(result.profit[0] - 4 * 22 / 3) < 2 * result.stderr[0] < 0.01


@pytest.mark.slow
def test_a_stock_out_too_rare_to_be_drawn_widens_the_interval(key):
    shop, levels = system(price=1e6), ji.BaseStock(48 + LEVELS)
    with pytest.warns(RuntimeWarning, match="too rare"):
        result = ji.evaluate(key, shop, levels)
        gain = ji.compare(key, shop, levels, ji.BaseStock(49 + LEVELS))
    # The 640,000 periods hold a few stock-outs at level 56, and almost surely none at 62.
    assert result.lost[62 - 48] < 1e-7
    for level in 56, 62:
        truth, next_level = (exact(shop, ji.BaseStock(s)).cost for s in (level, level + 1))
        i = level - 48
        assert abs(result.cost[i] - truth) < 2 * result.stderr[i] < 30
        assert abs(gain.profit[i] - (next_level - truth)) < 2 * gain.stderr[i]


UNRESOLVED = pytest.mark.xfail(
    reason="the grid search picks level 8, which costs 0.05 more than 7; a comparison of the two "
    "has a standard error of 0.09",
    raises=AssertionError,
)


def small_systems(count):
    """Seeded, with each patience and each price among the first six."""
    rng = np.random.default_rng(0)
    patiences, prices = [0, 0.5, 0.9, 0.99, 0.999, 0.7], [4, 0.1, 1e6, 1e4, 1, 100]
    for i in range(count):
        demand = rng.choice(["poisson:1.5", "binomial:4,0.5", "poisson:0.3", "negbin:1,1.5"])
        shop = system(demand, 2, patiences[i % 6], prices[(i + i // 6) % 6])
        name = f"{demand}-{shop.patience}-{shop.price}"
        marks = [UNRESOLVED] if name == "poisson:1.5-0.999-10000.0" else []
        yield pytest.param(shop, id=name, marks=marks)


@pytest.mark.filterwarnings("ignore:events too rare")
@pytest.mark.parametrize("shop", list(small_systems(36)))
@pytest.mark.slow
def test_estimates_and_searches_against_the_chain(key, shop):
    levels = np.arange(32)
    costs = np.array([exact(shop, ji.BaseStock(s)).cost for s in levels.tolist()])
    runs = [
        ji.evaluate(k, shop, ji.BaseStock(x))
        for k in jax.random.split(key, 10)
        for x in levels.reshape(2, 16)
    ]
    cost, stderr = (
        np.array([getattr(run, x) for run in runs]).reshape(10, 32) for x in ("cost", "stderr")
    )
    missed = abs(cost - costs) > 1.96 * stderr + 1e-6 * costs
    # Levels share their noise, so there are only ten independent trials.
    assert missed.mean() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 10)
    assert (abs(cost - costs) < 5 * stderr + 1e-6 * costs).all()

    for search in ji.grid_search, ji.gradient_search:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = search(key, shop)
        assert found.converged == (not caught)
        if found.converged:
            assert costs[found.policy.s] <= costs.min() + 2 * found.stderr
            four_sigma = stats.t(30).isf(stats.norm.sf(4))  # the standard error is from 32 paths
            assert abs(found.cost - costs[found.policy.s]) < four_sigma * found.stderr
        else:
            assert shop.price >= 1e4


def profit_at(key, x, temperature):
    s, q, mean, patience, price, holding, backorder_cost = x
    shop = ji.System(ji.demand.poisson(mean, bound=63), 2, patience, price, holding, backorder_cost)
    return ji.relaxed_profit(key, shop, ji.SQ(s, q), temperature=temperature, warmup=200)


gradient_at = jax.jit(jax.grad(profit_at, 1))


@pytest.mark.slow
@pytest.mark.parametrize("rule", [(28, 3), (26, 5), (22, 10)])
def test_gradients_against_differences_of_exact_values(key, rule):
    def chain(s, q, mean, patience):
        return exact(system(f"poisson:{mean}", 2, patience, backorder_cost=0.1), ji.SQ(s, q))

    x, steps = np.array([*rule, 10, 0.7, 4, 1, 0.1]), np.diag([1, 1, 0.05, 0.01])
    slopes = [(chain(*x[:4] + h).profit - chain(*x[:4] - h).profit) / (2 * h.sum()) for h in steps]
    here = chain(*x[:4])  # profit is linear in the prices
    truth = np.array([*slopes, 10 - here.lost, -here.on_hand, -here.backorders])
    for temperature in (0.0, 0.001, 0.01, 0.1):
        found = np.array([gradient_at(k, x, temperature) for k in jax.random.split(key, 8)])
        # Smoothing moves the averages that multiply the prices.
        bias = np.append([0, 0, 0, 0], 0.03 * abs(truth[4:])) + 1e-3
        assert (abs(found.mean(0) - truth) < bias + 6 * stats.sem(found)).all()
        assert found.std(0)[0] < 0.03


def test_a_simulation_refuses_a_gradient_in_the_patience(key):
    def profit(patience, simulate):
        return simulate(key, system().replace(patience=patience), ji.SQ(30, 1)).profit.sum()

    for simulate in ji.evaluate, partial(ji.rollout, periods=300):
        with pytest.raises(ValueError, match="relaxed_profit"):
            jax.grad(profit)(0.7, simulate)
    with pytest.raises(ValueError, match="bound"):
        jax.jit(ji.demand.poisson)(3.0)


@pytest.mark.slow
def test_a_simulation_has_a_gradient_in_the_price(key):
    def profit(price):
        return ji.evaluate(key, system().replace(price=price), ji.BaseStock(29)).profit

    assert jax.grad(profit)(4.0) == pytest.approx(
        10 - exact(system(), ji.BaseStock(29)).lost, rel=1e-3
    )


@pytest.mark.slow
def test_traced_demand():
    means = jnp.array([0.5, 10, 60, -1])
    pmfs = jax.vmap(lambda mean: ji.demand.poisson(mean, bound=63).pmf)(means)
    np.testing.assert_allclose(
        pmfs[:2], stats.poisson(np.array([[0.5], [10]])).pmf(range(64)), atol=1e-6
    )
    assert np.isnan(pmfs[2:]).all()
    for family in ji.demand.geometric, lambda mean: ji.demand.normal(mean, 1.5):
        assert jax.grad(lambda mean, f=family: f(mean).mean)(9.0) == pytest.approx(1, rel=1e-3)


def test_demand_from_series_mappings_and_scipy():
    shares = pd.Series([10, 20, 20]).value_counts(normalize=True)
    for given in shares, shares.to_dict(), shares.set_axis([20.0, 10.0]):
        assert ji.demand.pmf(given).mean == pytest.approx(50 / 3)
    np.testing.assert_allclose(
        ji.demand.pmf(stats.poisson(7)).pmf[:30], stats.poisson(7).pmf(range(30)), atol=1e-14
    )
    rounded = np.diff(stats.norm(2, 3).cdf(np.arange(20) + 0.5), prepend=0)
    for demand in ji.demand.parse("normal:2,3"), ji.demand.pmf(stats.norm(2, 3)):
        np.testing.assert_allclose(demand.pmf[:20], rounded, atol=1e-12)
    assert ji.demand.normal(4.2, 0).pmf.tolist() == [0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({1.5: 1}, "whole"),
        ({"a": 1}, "number"),
        ({}, "sum to 1"),
        (pd.Series([4, 4, 5]).value_counts(), "probability"),
        (stats.randint(-2, 3), "0, 1, 2"),
        (stats.cauchy(), "reaches past"),
        (stats.poisson(-1), "invalid"),
    ],
)
def test_an_invalid_pmf_is_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        ji.demand.pmf(given)


VALID = dict(mass=0.5, patience=0.7, price=4.0, holding=1.0, s=3.0, stock=0.0)


@jax.jit
def all_traced(key, mass, patience, price, holding, s, stock):
    shop = ji.System(ji.demand.pmf([0.5, mass]), 2, patience, price, holding)
    rule, start = ji.BaseStock(s), ji.State(stock, 0, [0, 0])
    result = ji.evaluate(key, shop, rule, periods=100, seeds=1, start=start)
    path = ji.rollout(key, shop, rule, periods=5, start=start)
    relaxed = ji.relaxed_profit(key, shop, rule, periods=9, seeds=1, warmup=0)
    return result.in_range, result.profit, path.profit[0], relaxed


@pytest.mark.parametrize(
    "fault",
    [
        {},
        {"mass": 0.7},
        {"patience": 1.5},
        {"patience": np.nan},
        {"price": -1.0},
        {"holding": np.inf},
        {"s": -2.0},
        {"s": 2.5},
        {"stock": -1.0},
        {"stock": 0.5},
    ],
    ids=str,
)
@pytest.mark.slow
def test_invalid_traced_inputs_give_nan_and_a_false_flag(key, fault):
    in_range, *profits, relaxed = all_traced(key, **VALID | fault)
    assert in_range == (not fault) and (np.isnan(profits) == bool(fault)).all()
    assert np.isnan(relaxed) == (bool(fault) and "stock" not in fault and fault != {"s": 2.5})


def test_loss_pct_refuses_a_fraction(key):
    with pytest.raises(ValueError, match="whole"):
        ji.loss_pct(key, system(), ji.BaseStock(28.9), ji.BaseStock(29))


class Topped(ji.SQ):
    def order(self, state):
        return super().order(state) + 11


class Limited(ji.SQ):
    def relaxed_order(self, state, kinks):
        return kinks.minimum(super().relaxed_order(state, kinks), 5)


def test_a_subclass_of_a_rule_runs_its_own_formula(key):
    assert Limited(30, 1).order(ji.State.empty(2)) == 5 and Topped(30, 1).spec == "Topped:30,1"
    assert Topped(30, 1).supply_limits(2) is Limited(30, 1).supply_limits(2) is None
    assert not ji.evaluate(key, system(), Topped(30, 1), periods=290, seeds=1).stable


@pytest.mark.slow
def test_the_relaxation_runs_the_formula_of_a_subclass(key):
    shop, rule = system("poisson:14", patience=0), Topped(24, 9)
    relaxed = ji.relaxed_profit(key, shop, rule, temperature=0.0, periods=300, seeds=1, warmup=0)
    assert abs(relaxed - ji.rollout(key, shop, rule, periods=300).profit.mean()) < 1e-3


class Reorder(ji.Policy):
    low: int
    high: int

    def relaxed_order(self, state, kinks):
        return kinks.if_at_most(
            state.position, self.low, kinks.positive(self.high - state.position)
        )

    @classmethod
    def search_ranges(cls, system):
        most = 2 * (system.lead_time + 1) * system.demand.mean
        return {"low": (0, most), "high": (0, most)}


class Sharp(Reorder):
    def order(self, state):
        return jnp.where(state.position <= self.low, self.high - state.position, 0)


def test_a_jump_that_cannot_be_smoothed_is_warned_of(key):
    with pytest.warns(RuntimeWarning, match="kinks"):
        jax.eval_shape(lambda: ji.relaxed_profit(key, system(), Sharp(20, 30)))


@pytest.mark.slow
def test_a_users_family_works_in_searches_plots_and_learners(key):
    """With no cost to an order, the best of these is the best base-stock policy."""
    best = exact(system(), ji.BaseStock(29)).profit
    for search in ji.grid_search, ji.gradient_search:
        found = search(key, system(), Reorder)
        assert found.converged and exact(system(), found.policy).profit > best - 1e-3
    surface = ji.profit_surface(key, system(), found.policy)
    assert list(surface.axes) == ["low", "high"] and ji.plots.surface(surface, {"it": found.policy})
    learners = {"grid": ji.GridUCB(), "gradient": ji.GradientLearner()}
    study = ji.regret_study(key, system(), learners, family=Reorder, seeds=12, best=found)
    assert all(curves.regret_pct[-1] < 3 for curves in study.regrets.values())


class Three(ji.Policy):
    a: int
    b: int
    c: int
    step: int = 1

    def order(self, state):
        level = self.step * self.a - abs(self.b + 7) - abs(self.c - 50)
        return jnp.maximum(level - state.position, 0)

    @classmethod
    def search_ranges(cls, system):
        return {"a": (0, 60), "b": (-20, 20), "c": (0, 30)}


@pytest.mark.slow
def test_a_family_with_three_parameters_and_a_fixed_field(key):
    found = ji.grid_search(key, system(), Three).policy
    assert found.a - abs(found.b + 7) - abs(found.c - 50) == 29 and found.step == 1


class Derived(Reorder):
    gap: int = 0

    def __post_init__(self):
        object.__setattr__(self, "gap", self.high - self.low + 1)


class Layers(ji.Policy):
    weights: dict

    def order(self, state):
        return jnp.int32(self.weights["first"]["kernel"].sum())


def test_weights_that_happen_to_broadcast_are_warned_of(key):
    policy = Layers({"first": {"kernel": np.ones((3, 1)), "bias": np.ones(1)}})
    with pytest.warns(RuntimeWarning, match="is_grid"):
        jax.eval_shape(lambda: ji.rollout(key, system(), policy, periods=3))


def test_a_class_that_cannot_be_searched_is_refused(key):
    with pytest.raises(ValueError, match="__post_init__"):
        ji.grid_search(key, system(), Derived)
    with pytest.raises(ValueError, match="search_ranges"):
        ji.grid_search(key, system(), ji.Policy)


@pytest.mark.slow
def test_strict_promotion(key):
    learners = {"a": ji.UCB(), "b": ji.GridUCB(), "c": ji.GradientLearner()}
    with jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(lambda shop: ji.gradient_search(key, shop, "sq"), system().single())
        assert found.path.shape == (151, 4, 2)
        for learner in learners.values():
            assert (
                jax.eval_shape(lambda x=learner: ji.evaluate(key, system(), x)).profit.shape == ()
            )
        assert jax.eval_shape(jax.grad(profit_at, 1), key, np.ones(7), 0.1).shape == (7,)
