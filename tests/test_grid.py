"""`grid_search` and `loss_pct`, against published tables and exact answers."""

import jax
import pytest
from reference import cases, system, system_of
from scipy import stats

import jaxinv as ji
from jaxinv.search import windows


def at_lead_time_2(row):
    return row["lead_time"] == "2"


@pytest.mark.parametrize("row", cases("paper_base_stock", at_lead_time_2))
def test_tables_1_to_4(key, row):
    found = ji.grid_search(key, system_of(row), "base-stock")
    assert abs(found.policy.s - int(row["s_star"])) <= 1
    assert found.profit == pytest.approx(float(row["profit_s_star"]), rel=0.0035)


@pytest.mark.parametrize("row", cases("paper_sq", at_lead_time_2))
def test_tables_5_and_6(key, row):
    shop, printed = system_of(row), ji.SQ(int(row["s"]), int(row["q"]))
    gain = ji.compare(key, shop, ji.grid_search(key, shop, "sq").policy, printed)
    assert gain.profit >= -4 * gain.stderr


@pytest.mark.parametrize("row", cases("lost_sales", at_lead_time_2))
def test_lost_sales_base_stock(key, row):
    found = ji.grid_search(key, system_of(row), "base-stock")
    assert found.cost == pytest.approx(float(row["base_stock_cost"]), rel=0.005)


@pytest.mark.slow
def test_coarse_to_fine_at_large_demand(key):
    found = ji.grid_search(key, system("poisson:10000", 2, 1, backorder_cost=9))
    assert abs(found.policy.s - stats.poisson(30_000).ppf(0.9)) <= 3 and found.converged


@pytest.mark.slow
@pytest.mark.parametrize("far", [0, 5_000])
def test_the_window_widens_to_a_far_optimum_or_says_it_did_not(key, monkeypatch, far):
    shop = system("poisson:100", 2, 1, backorder_cost=9)
    monkeypatch.setattr(ji.BaseStock, "search_ranges", lambda _: {"s": (far, far + 63)})
    assert ji.grid_search(key, shop).policy.s == stats.poisson(300).ppf(0.9)
    monkeypatch.setattr(windows, "MAX_WINDOWS", 1)
    with pytest.warns(RuntimeWarning, match="edge"):
        assert not ji.grid_search(key, shop).converged


def test_rare_stockouts_lengthen_the_search(key):
    found = ji.grid_search(key, system(patience=1, backorder_cost=10_000))
    assert found.policy.s == stats.poisson(30).ppf(10_000 / 10_001)


def test_capped_and_constant_families(key):
    shop = system("poisson:5", 2, 0, 4)
    assert ji.grid_search(key, shop, "capped").cost == pytest.approx(4.41, rel=0.005)
    assert ji.grid_search(key, shop, "constant").policy.n == 4


def test_loss_pct_against_the_exact_chain(key):
    policy, better = ji.SQ(27, 0), ji.SQ(30, 1)
    profit, better_profit = (ji.stationary(system(), rule).profit for rule in (policy, better))
    loss, stderr = ji.loss_pct(key, system(), policy, better)
    assert abs(loss - 100 * (1 - profit / better_profit)) < 4 * stderr < 0.1


def test_free_waiting_and_free_stock(key):
    with pytest.warns(RuntimeWarning, match="waiting is free"):
        assert ji.grid_search(key, system(patience=1)).policy.s == 0
    with pytest.raises(ValueError, match="holding"):
        ji.grid_search(key, system(holding=0))


@pytest.mark.slow
def test_a_key_of_another_kind():
    key = jax.random.key(0, impl="rbg")
    assert ji.grid_search(key, system(), "sq").policy.spec == "sq:30,1"
    study = ji.regret_study(key, system(), {"it": ji.UCB()}, periods=50, seeds=2)
    assert study.regrets["it"].regret_pct[-1] > 0
