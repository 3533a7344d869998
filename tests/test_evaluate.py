"""Estimates, standard errors and flags of `evaluate` and `compare`, against closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import system
from scipy import stats

import jaxinv as ji
from jaxinv.simulate.loop import _Tile
from jaxinv.simulate.statistics import controlled_mean, is_surely_positive

LEVELS = ji.BaseStock(np.arange(24, 40))


class OwnRule(ji.Policy):
    """Base-stock, plus `extra` units whatever happens."""

    level: int
    extra: float = 0.0

    def order(self, state):
        return jnp.maximum(self.level - state.position, 0).clip(max=self.level // 2) + self.extra


def backlog_profit(s):
    demand = np.arange(200)
    chance = stats.poisson(30).pmf(demand)
    return 40 - chance @ (np.maximum(s - demand, 0) + 3 * np.maximum(demand - s, 0))


def test_backlog_matches_the_closed_form(key):
    result = ji.evaluate(key, system(patience=1, backorder_cost=3), LEVELS)
    truth = np.array([backlog_profit(s) for s in LEVELS.s])
    assert (abs(result.profit - truth) < 4 * result.stderr).all()
    np.testing.assert_allclose(result.cost, 40 - result.profit, atol=1e-4)
    assert result.settled.all() and (result.lost == 0).all() and (result.overshoot == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(("seeds", "periods"), [(64, 300), (1, 40_000)])
def test_intervals_cover_95_percent(key, seeds, periods):
    shop, runs = system(patience=1, backorder_cost=3), 400
    result = jax.vmap(
        lambda key: ji.evaluate(key, shop, ji.BaseStock(33), periods=periods, seeds=seeds)
    )(jax.random.split(key, runs))
    covered = np.mean(abs(result.profit - backlog_profit(33)) < 1.96 * result.stderr)
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / runs)


def test_paired_differences_are_right_and_sharper(key):
    shop = system(patience=1, backorder_cost=3)
    gain = ji.compare(key, shop, LEVELS, ji.BaseStock(LEVELS.s + 1))
    truth = np.array([backlog_profit(s) - backlog_profit(s + 1) for s in LEVELS.s])
    assert (abs(gain.profit - truth) < 4 * gain.stderr).all()
    assert (gain.stderr < ji.evaluate(key, shop, LEVELS).stderr / 2).all()


def test_x64_and_strict_promotion_change_nothing(key):
    plain = ji.evaluate(key, system(), LEVELS)
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        wide = ji.evaluate(key, system(), ji.BaseStock(jnp.arange(24, 40)))
    jax.tree.map(np.testing.assert_array_equal, plain, wide)


@pytest.mark.slow
def test_a_sweep_compiles_once_and_matches_single_calls(key, monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(_Tile, "run", chex.assert_max_traces(_Tile.run, 2))  # int16, and int32

    @jax.jit
    @jax.vmap
    def sweep(patience, price):
        return ji.evaluate(key, system().replace(patience=patience, price=price), LEVELS).profit

    profits = sweep(jnp.array([0.0, 0.7]), jnp.array([9.0, 4.0]))
    chex.clear_trace_counter()
    shops = system(patience=0, price=9), system()  # one trace serves both
    for profit, shop in zip(profits, shops, strict=True):
        np.testing.assert_allclose(profit, ji.evaluate(key, shop, LEVELS).profit, rtol=1e-6)


@pytest.mark.slow
def test_paths_do_not_depend_on_tiling_or_on_the_other_policies(key):
    run = dict(periods=700, seeds=13)
    grid = ji.SQ(np.arange(20, 37)[:, None], np.arange(3))
    whole = ji.evaluate(key, system(patience=0.99), grid, **run)
    pieces = ji.evaluate(key, system(patience=0.99), grid, memory=40_000, **run)
    alone = ji.evaluate(key, system(patience=0.99), ji.SQ(36, 1), **run)
    np.testing.assert_allclose(pieces.cost, whole.cost, rtol=1e-5)
    np.testing.assert_allclose(alone.cost, whole.cost[-1, 1], rtol=1e-5)


def test_an_unbounded_queue_is_reported(key):
    queue = ji.evaluate(key, system(patience=1), ji.SQ(np.arange(22, 38), 2))
    assert queue.stable.tolist() == [s + 2 > 30 for s in range(22, 38)]
    assert (np.isnan(queue.profit) == ~queue.stable).all()


def test_unbounded_stock_is_reported(key):
    stock = ji.evaluate(key, system(), ji.Constant(np.arange(16)))
    assert stock.stable.tolist() == [n < 10 for n in range(16)]
    steady = ji.evaluate(key, system("pmf:0,0,1"), ji.Constant(np.arange(16)))
    assert steady.profit[2] == 8 and not steady.stable[3]


def test_a_slow_start_is_reported(key):
    flooded = ji.State(20_000, 0, [0, 0])
    assert not ji.evaluate(key, system(), LEVELS, start=flooded).settled.any()
    assert ji.evaluate(key, system(), LEVELS, start=flooded, warmup=2_500).settled.all()


@pytest.mark.slow
def test_a_users_own_policy(key):
    shop = system(patience=1, backorder_cost=3)
    own = ji.evaluate(key, shop, OwnRule(np.array([100, 18, 100]), np.array([0.0, 0, 11])))
    assert abs(own.profit[0] - backlog_profit(100)) < 4 * own.stderr[0] + 1e-4
    assert own.stable.tolist() == [True, False, False]
    brief = ji.evaluate(
        key, shop, OwnRule(np.array([100, 18, 100]), np.array([0.0, 0, 11])), periods=300
    )
    assert brief.stable.tolist() == [True, False, False]
    with pytest.raises(ValueError, match="whole numbers"):
        ji.evaluate(key, shop, OwnRule(np.array([100, 100, 100]), np.array([0, 0, 0.5])))


def test_sums_keep_their_precision_far_past_int32(key):
    levels = ji.BaseStock(8_000_000 + np.arange(16))
    result = ji.evaluate(key, system("pmf:0,1"), levels, periods=100_000)
    np.testing.assert_allclose(result.on_hand, levels.s - 3, rtol=3e-7)


def test_a_queue_past_the_limit_is_an_error(key):
    with pytest.raises(ValueError, match="8,388,607"):
        ji.evaluate(
            key, system(patience=1), LEVELS, start=ji.State(0, 2**23 - 1, [0, 0]), periods=9
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(periods=0), "periods"),
        (dict(periods=1e4), "periods"),
        (dict(periods=2**31), "periods"),
        (dict(seeds=2**30), "seeds"),
        (dict(warmup=-1), "warmup"),
        (dict(start=ji.State(0, 0, [1])), "pipeline of 2"),
        (dict(start=ji.State(-1, 0, [1, 1])), "on_hand"),
        (dict(policy=ji.BaseStock(2.5)), "whole"),
        (dict(policy=ji.SQ(np.arange(10**4)[:, None], np.arange(10**4))), "policies"),
        (dict(policy="sq:1,2"), "Policy"),
        (dict(key=0), "one key"),
        (dict(system="poisson:10"), "jaxinv.System"),
    ],
)
def test_bad_arguments(key, options, cause):
    with pytest.raises(ValueError, match=cause):
        ji.evaluate(**{"key": key, "system": system(), "policy": LEVELS, **options})


def test_the_control_variate_is_the_intercept_of_a_regression():
    control, error = np.random.default_rng(0).normal(size=(2, 30))
    samples = 5 + 2 * control + error
    fit = stats.linregress(control, samples)
    assert controlled_mean(samples, control) == pytest.approx((fit.intercept, fit.intercept_stderr))
    huge = np.float32(1e25 * samples), np.float32(control)  # whose squares overflow float32
    assert controlled_mean(*huge)[1] == pytest.approx(1e25 * fit.intercept_stderr, rel=1e-5)
    few = samples[:11]
    assert controlled_mean(few, control[:11]) == pytest.approx((few.mean(), stats.sem(few)))


@pytest.mark.parametrize(("n", "level"), [(2, 0.003), (5, 2e-5), (16, 1e-6), (64, 1e-6)])
def test_the_level_of_the_test_for_trends(n, level):
    noise = stats.zscore(np.arange(n), ddof=1)
    assert is_surely_positive(noise + stats.t(n - 1).isf(level / 1.5) / n**0.5)
    assert not is_surely_positive(noise + stats.t(n - 1).isf(level * 1.5) / n**0.5)


def test_a_grid_runs_in_parts_when_memory_is_short(key):
    run, grid = dict(periods=290, warmup=10, seeds=1), ji.SQ(np.arange(20, 32), 3)
    whole = ji.evaluate(key, system(), grid, **run)
    parts = ji.evaluate(key, system(), grid, memory=1, **run)
    np.testing.assert_allclose(parts.profit, whole.profit, rtol=1e-6)


def test_a_result_needs_its_grid_after_a_transformation(key):
    result = ji.evaluate(key, system(), LEVELS)
    mapped = jax.tree.map(np.asarray, result)
    assert mapped.best(LEVELS) == result.best() == ji.BaseStock(29)
    with pytest.raises(ValueError, match="give the grid"):
        mapped.best()
    with pytest.raises(ValueError, match="long-run profit"):
        mapped._replace(profit=np.full(16, np.nan)).best(LEVELS)


def test_a_gradient_in_the_patience_is_refused(key):
    def profit(patience):
        return ji.evaluate(key, system().replace(patience=patience), ji.SQ(30, 1)).profit

    with pytest.raises(ValueError, match="relaxed_profit"):
        jax.jit(jax.grad(profit)).trace(0.7)


def test_one_policy_on_very_many_paths_is_its_member_of_a_grid(key):
    """Alone, it runs in tasks of several tiles of paths, the last of which is padded."""
    sizes = {"seeds": 1_100, "periods": 100}
    alone = ji.evaluate(key, system(), ji.BaseStock(29), **sizes)
    grid = ji.evaluate(key, system(), ji.BaseStock(np.arange(24, 40)), **sizes)
    np.testing.assert_allclose(alone.averages["lost"], grid.averages["lost"][5], rtol=1e-5)
    np.testing.assert_allclose(alone.stderr, grid.stderr[5], rtol=1e-4)
