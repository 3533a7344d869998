import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import cases, system, system_of

import jaxinv as ji

SHORT = dict(periods=60, seeds=4, warmup=4)


def profit(x, lead_time, rule, temperature=0.5):
    shop = system(lead_time=lead_time).replace(price=x[0], holding=x[1], patience=x[2])
    return ji.relaxed_profit(
        jax.random.key(0), shop, rule(*x[3:]), temperature=temperature, **SHORT
    )


value_and_gradient = jax.jit(jax.value_and_grad(profit), static_argnums=(1, 2))
RULES = [(0, ji.SQ, [10, 2]), (2, ji.Capped, [30, 11]), (2, ji.BaseStock, [29])]


@pytest.mark.parametrize(("lead_time", "rule", "parameters"), RULES)
def test_gradients_are_right_and_finite(lead_time, rule, parameters):
    with jax.enable_x64(True):
        x = np.array([4, 1, 0.7, *parameters])
        at = lambda x, temperature=0.5: value_and_gradient(x, lead_time, rule, temperature)  # noqa: E731
        differences = [(at(x + h)[0] - at(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
        np.testing.assert_allclose(at(x)[1], differences, rtol=1e-5, atol=1e-7)
        for patience in (0, 1):
            for scale in (0, 1, 100):  # from never in stock to never short
                edge = np.array([4, 1, patience, *np.multiply(parameters, scale)], float)
                assert np.isfinite([at(edge, t)[1] for t in (0.0, 0.5)]).all()


@pytest.mark.parametrize(
    "policy",
    [ji.SQ(28, 4), ji.Capped(33, 11), pytest.param(ji.BaseStock(29), marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("patience", [0, 1])
def test_the_cold_relaxation_is_the_discrete_system(key, policy, patience):
    shop, run = system(patience=patience), dict(periods=300, seeds=1, warmup=0)
    truth = ji.rollout(key, shop, policy, periods=300).profit.mean()
    errors = [
        abs(ji.relaxed_profit(key, shop, policy, temperature=t, **run) - truth)
        for t in (1.0, 0.01, 0.0)
    ]
    assert errors[0] > 10 * errors[1] and errors[2] < 1e-3


def loss_to_the_grid(key, shop, family):
    found = ji.gradient_search(key, shop, family)
    assert found.converged
    return ji.loss_pct(key, shop, found.policy, ji.grid_search(key, shop, family).policy)[0]


@pytest.mark.parametrize("row", cases("paper_base_stock", lambda row: row["lead_time"] == "2"))
def test_base_stock_by_gradient(key, row):
    assert loss_to_the_grid(key, system_of(row), "base-stock") <= 0.1


@pytest.mark.parametrize("row", cases("paper_sq", lambda row: False))
def test_sq_by_gradient(key, row):
    assert loss_to_the_grid(key, system_of(row), "sq") <= 0.2


@pytest.mark.slow
def test_it_finds_the_positive_q(key):
    shop = system(lead_time=0)
    assert ji.gradient_search(key, shop, "sq").policy.spec == "sq:10,2"
    assert ji.grid_search(key, shop, "sq").policy.spec == "sq:10,2"


@pytest.mark.slow
@pytest.mark.parametrize("family", ["base-stock", "sq", "capped"])
@pytest.mark.parametrize("mean", [0.4, 100, 10_000])
def test_the_defaults_at_any_scale(key, family, mean):
    shop = system(f"poisson:{mean}", price=9)
    found, best = ji.gradient_search(key, shop, family), ji.grid_search(key, shop, family)
    assert found.converged and found.cost < best.cost + 5 * best.stderr


@pytest.mark.slow
def test_many_systems_under_vmap(key):
    shop, prices = system(lead_time=0), jnp.array([4.0, 16.0, 32.0])
    found = jax.vmap(lambda price: ji.gradient_search(key, shop.replace(price=price)))(prices)
    assert found.policy.s.tolist() == [10, 13, 14]  # Theorem 1
    assert found.converged.all() and found.path.shape == (3, 151, 4, 1)


@pytest.mark.slow
def test_a_search_that_goes_wrong_says_so(key):
    # One compiled optimiser for both faults: too slow at first, and then not a number.
    broken = optax.sgd(lambda count: jnp.where(count < 100, 1e-9, jnp.nan))
    with pytest.warns(RuntimeWarning, match="did not settle"):
        found = ji.gradient_search(key, system(), optimizer=broken)
    assert not found.converged and np.isfinite(found.path).all() and np.isfinite(found.profit)


@pytest.mark.slow
def test_the_network_closes_half_the_gap_and_can_be_stored(key, tmp_path):
    shop = system(patience=0.3)
    policy = ji.train_neural(key, shop, steps=400).policy
    ji.save_policy(tmp_path / "net.json", policy)
    loaded = ji.parse_policy(f"file:{tmp_path / 'net.json'}")
    jax.tree.map(np.testing.assert_array_equal, loaded, policy)
    base_stock = ji.stationary(shop, ji.BaseStock(31)).profit
    assert ji.stationary(shop, loaded).profit > (base_stock + 34.36693) / 2


@pytest.mark.slow
def test_training_that_goes_wrong_says_so(key):
    with pytest.warns(RuntimeWarning, match="did not settle"):
        found = ji.train_neural(key, system(), steps=50, optimizer=optax.sgd(np.nan))
    assert not found.converged and np.isfinite(found.profit)


def in_the_test_bed(row):
    return row["price"] in ("4", "19") and int(row["lead_time"]) % 2 == 0


@pytest.mark.parametrize("row", cases("lost_sales", lambda row: False, in_the_test_bed))
def test_the_network_on_lost_sales(key, row):
    assert ji.train_neural(key, system_of(row)).cost <= 1.01 * float(row["best_cost"])


@pytest.mark.slow
def test_a_search_scored_on_one_path(key):
    assert ji.gradient_search(key, system(), seeds=1).policy.s == 29
