"""The exact methods of `System`: against published tables, formulas and plain Python."""

import itertools

import jax
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import cases, system, system_of, table
from scipy import stats

import jaxinv as ji
from jaxinv import exact
from jaxinv.models.backorder.exact import control, truncation


def test_all_printed_backlog_levels():
    for row in table("paper_base_stock"):
        shop = system_of(row)
        assert exact.backlog_level(shop, shop.price + shop.lead_time) == int(row["s_bar"])


def test_backlog_profit_by_direct_summation():
    demand, s = np.arange(200), np.array([[0], [31], [150]])
    cost_by_demand = 2 * np.maximum(s - demand, 0) + 3 * np.maximum(demand - s, 0)
    cost = cost_by_demand @ stats.poisson(30).pmf(demand)
    shop = system(holding=2, backorder_cost=3)
    np.testing.assert_allclose(exact.backlog_profit(shop, s[:, 0]), 40 - cost)


def test_the_papers_upper_gap_and_the_true_one(key):
    """The manual quotes these: the paper bounds base-stock's gap by 19%, and it is really 0.19%."""
    bounds = ji.bounds(key, system())
    assert bounds.s_bar == 36 and bounds.gap_pct == pytest.approx(19.12, abs=0.15)
    below, best, above = (ji.stationary(system(), ji.BaseStock(s)).profit for s in (28, 29, 30))
    assert below < best > above
    gap_pct = 100 * (1 - best / ji.solve(system()).profit)
    assert gap_pct == pytest.approx(0.187, abs=0.005)  # 35.7339 by a separate simulation
    assert f"{bounds.gap_pct:.0f}% and {gap_pct:.2f}%" == "19% and 0.19%"


def test_a_gap_is_simulated_if_the_chain_does_not_fit(key):
    solution, policy = ji.solve(system()), ji.BaseStock(29)
    truth = exact.optimality_gap(key, system(), solution, policy)
    simulated = exact.optimality_gap(key, system(), solution, policy, memory=0)
    assert truth.gap_stderr == 0 < simulated.gap_stderr
    assert abs(simulated.gap_pct - truth.gap_pct) < 4 * simulated.gap_stderr


@pytest.mark.parametrize("row", cases("optimal_profit", lambda row: row["lead_time"] == "2"))
def test_optimal_profits(row):
    solution = ji.solve(system_of(row))
    assert solution.profit == pytest.approx(float(row["optimal_profit"]), abs=1e-4)
    assert solution.lower <= solution.profit <= solution.upper <= solution.lower + 1e-6


@pytest.mark.parametrize(
    "row", cases("lost_sales", lambda row: row["price"] == "9", lambda r: r["best_is"] == "optimal")
)
def test_zipkins_optimal_costs(row):
    assert ji.solve(system_of(row)).cost == pytest.approx(float(row["best_cost"]), abs=0.01)


@pytest.mark.parametrize(("patience", "price"), [(0, 4), (0.7, 4), (0.9, 30)])
def test_theorem_1(patience, price):
    shop = system(lead_time=0, patience=patience, price=price)
    level = stats.poisson(10).ppf((1 - patience) * price / ((1 - patience) * price + 1))
    policy = ji.solve(shop).policy
    assert exact.zero_lead_level(shop) == level == policy.orders[-policy.lowest]


def test_proposition_3_by_discounted_value_iteration():
    net, demand = np.arange(-30, 12), stats.poisson(2).pmf(range(16))
    chance, reward = np.zeros((42, 42)), np.zeros(42)
    for y, d in itertools.product(net, range(16)):
        short = max(d - y, 0)
        reward[y + 30] += demand[d] * (9 * (d - short) - max(y - d, 0))
        for stay in range(short + 1):
            closing = max(max(y - d, 0) - stay, -30)
            chance[y + 30, closing + 30] += demand[d] * stats.binom.pmf(stay, short, 0.9)
    values = np.zeros(42)
    for _ in range(60):
        worth = reward + 0.5 * chance @ values
        values = 9 * np.maximum(-net, 0) + np.maximum.accumulate(worth[::-1])[::-1]
    shop = system("poisson:2", 0, 0.9, 9)
    assert exact.zero_lead_level(shop, 0.5) == net[worth.argmax()] > exact.zero_lead_level(shop)


def test_full_patience_gives_the_backlog_formula():
    shop = system("poisson:5", 2, 1, backorder_cost=3)
    best = exact.backlog_profit(shop, exact.backlog_level(shop))
    assert ji.solve(shop).profit == pytest.approx(best, abs=2e-6)


def test_the_chain_against_a_plain_transition_matrix():
    pmf, patience = [0.3, 0.3, 0.4], 0.4
    states = [(i, b, q) for i in range(5) for b in range(25) for q in range(5) if i * b == 0]
    index = {state: i for i, state in enumerate(states)}
    matrix, reward = np.zeros((len(states),) * 2), np.zeros(len(states))
    for (stock, queue, due), d in itertools.product(states, range(3)):
        short = max(queue + d - stock - due, 0)
        for stay in range(short + 1):
            start = stock, queue, [due]
            (row,) = reference.simulate("sq", (2, 1), start, [d], lambda t, n, stay=stay: stay)
            chance = pmf[d] * stats.binom.pmf(stay, short, patience)
            after = index[min(row["stock"], 4), min(stay, 24), row["order"]]
            matrix[index[stock, queue, due], after] += chance
            reward[index[stock, queue, due]] += chance * row["profit"]
    limit = np.linalg.matrix_power(matrix, 512)[0]

    shop = system("pmf:0.3,0.3,0.4", 1, patience)
    found = ji.stationary(shop, ji.SQ(2, 1))
    assert found.profit == pytest.approx(limit @ reward, abs=1e-8)
    for *state, probability in zip(*found.states, found.probability, strict=True):
        assert probability == pytest.approx(limit[index[*state[:2], state[2][0]]], abs=1e-8)

    distances = exact.distance_to_stationarity(shop, ji.SQ(2, 1), 20)
    truth = [abs(np.linalg.matrix_power(matrix, t)[0] - limit).sum() / 2 for t in range(1, 21)]
    np.testing.assert_allclose(distances, truth, atol=1e-8)
    assert distances[19] < 0.05 * distances[9] < 0.05**2  # geometric, as Proposition 9 has it


@pytest.mark.slow
@settings(max_examples=2)
@given(
    weights=st.lists(st.integers(1, 9), min_size=4, max_size=4),
    patience=st.sampled_from([0.6, 0, 0.9]),
    price=st.integers(2, 20),
    backorder_cost=st.sampled_from([0.5, 0]),
)
def test_bounds_chain_solver_and_simulation_agree(weights, patience, price, backorder_cost):
    key, demand = jax.random.key(0), ji.demand.pmf(np.array(weights) / sum(weights))
    shop = ji.System(demand, 2, patience, price, backorder_cost=backorder_cost)
    bounds, solution = ji.bounds(key, shop), ji.solve(shop)
    best = ji.grid_search(key, shop).policy
    slack = 1e-6 + 4 * bounds.lower_stderr
    assert bounds.lower - slack <= ji.stationary(shop, best).profit <= solution.upper + 1e-6
    assert solution.lower <= bounds.upper + 1e-6
    assert ji.stationary(shop, solution.policy).profit == pytest.approx(solution.profit, abs=3e-6)
    for policy in (best, solution.policy):
        truth, run = ji.stationary(shop, policy), ji.evaluate(key, shop, policy, periods=2_000)
        for name, stderr in {"profit": run.stderr, **run.stderrs}.items():
            assert abs(getattr(run, name) - getattr(truth, name)) <= 4.5 * stderr + 5e-5


@pytest.mark.slow
@pytest.mark.parametrize(("family", "lead_time"), [("base-stock", 2), ("sq", 0), ("sq", 2)])
def test_theorems_2_to_4_gaps_fall_as_the_price_grows(key, family, lead_time):
    def gap(price):
        shop = system(lead_time=lead_time, price=price)
        policy = ji.grid_search(key, shop, family).policy
        return exact.optimality_gap(key, shop, ji.solve(shop), policy).gap_pct

    assert 0 < gap(256) < gap(4) / 10


def test_proposition_4_overshoot_vanishes_as_the_level_grows():
    shop = system("geometric:1", 2, 0.5)
    low, middle, high = (ji.stationary(shop, ji.BaseStock(s)).overshoot for s in (1, 5, 10))
    assert 0 < high < middle / 5 < low / 25


def test_a_tight_truncation_is_widened(monkeypatch):
    tight = control.StateBox(range(-12, 22), range(13))
    monkeypatch.setattr(control, "first_box", lambda *_: tight)
    solution = ji.solve(system(patience=0.3), tolerance=1e-5)
    assert solution.profit == pytest.approx(34.36693, abs=3e-5)
    assert solution.max_order > 12 and solution.truncation <= 1e-5


@pytest.mark.parametrize("row", cases("optimal_profit", lambda row: row["lead_time"] == "2"))
def test_bounds_hold_when_states_are_left_out(monkeypatch, row):
    monkeypatch.setattr(truncation, "FEW_STATES", 0)
    rough, truth = ji.solve(system_of(row), tolerance=3e-3), float(row["optimal_profit"])
    assert rough.lower - 1e-4 <= truth <= rough.upper + 1e-4 <= rough.lower + 3.1e-3


def test_the_solver_as_on_a_gpu(as_on_a_gpu):
    assert ji.solve(system(patience=0.3)).profit == pytest.approx(34.36693, abs=1e-5)


def test_periodic_chains():
    shop = system("pmf:0,0,1", 2, 0)
    assert ji.solve(shop).profit == pytest.approx(8, abs=1e-6)
    # Three units circle the pipeline, and are sold as they arrive: two, one, none, two, ...
    assert ji.stationary(shop, ji.BaseStock(3)).profit == pytest.approx(4, abs=1e-8)


def test_slow_mixing_is_reported():
    shop = system("pmf:0.999999,0.000001", 1, 0.5, 4e6)
    with pytest.warns(RuntimeWarning, match="not converged"):
        assert not ji.solve(shop, max_sweeps=500).converged
    with pytest.warns(RuntimeWarning, match="not converged"):
        start = ji.State(5, 0, [0])
        assert not ji.stationary(shop, ji.BaseStock(1), start=start, max_steps=500).converged


def test_refusals():
    with pytest.raises(exact.TooLargeError, match=r"states.*GB.*optimize"):
        ji.solve(system(lead_time=10))
    with pytest.raises(exact.TooLargeError, match="simulation"):
        ji.stationary(system(lead_time=10), ji.BaseStock(110))
    with pytest.raises(ValueError, match="without bound"):
        ji.stationary(system(), ji.Constant(10))
    with pytest.raises(ValueError, match="no demand"):
        ji.solve(system("pmf:1"))
    with pytest.raises(ValueError, match="holds at lead time 0"):
        exact.zero_lead_level(system())
    with pytest.raises(ValueError, match="no level is best"):
        exact.backlog_level(system(holding=0), backorder_cost=1)
    with pytest.raises(ValueError, match="lead time 1, not 2"):
        ji.stationary(system(), ji.solve(system(lead_time=1)).policy)
