"""Regret studies, `LiveLearner`, and the two model-based learners."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import system, system_of, table

import jaxinv as ji
from experiments import hard
from jaxinv.fit.em import Estimate
from jaxinv.learn import grid_ucb, model_based, setting_for
from jaxinv.learn.simulation import Averages, simulate_policies

LEARNERS = {"ucb": ji.UCB(), "grid-ucb": ji.GridUCB(), "gradient": ji.GradientLearner()}


class Replace(ji.Learner):
    """Orders what was last sold. From a full start, that is the (s,q) policy with q = 0."""

    def init(self, key, setting):
        return jnp.int32(0)

    def act(self, setting, memory, shelf):
        return memory

    def update(self, setting, memory, observation):
        return observation.sales


def test_the_ranges_of_section_6_3():
    assert setting_for(system()).limits == (43, 4)
    assert setting_for(system("binomial:20,0.5", 4)).limits == (100, 8)
    assert setting_for(system(), "capped", s_max=60).limits == (60, 40)


def test_a_parameter_that_the_paper_lacks_takes_its_search_range():
    setting = setting_for(system(), "min-max")
    kind, (_, name) = setting.rule, setting.policies.names
    assert setting.limits == (43, np.ceil(kind.search_ranges(system())[name][1]))
    assert setting.full_stock == max(setting.limits)


def test_settings_that_cannot_be_made(key):
    with pytest.raises(ValueError, match="single numbers"):
        setting_for(system(), ji.SeasonalBaseStock)
    bread = ji.models.Perishable(ji.demand.poisson(3), 1, 0.5, price=4, shelf_life=2)
    with pytest.raises(ValueError, match="needs a jaxinv"):
        ji.LiveLearner(key, ji.UCB(), setting_for(bread))


def test_a_users_learner_runs_on_the_engines_paths(key):
    """The regret of a learner that acts as a fixed policy must equal that policy's, as computed
    from its trajectories."""
    shop = system(patience=0.3)
    study = ji.regret_study(key, shop, {"own": Replace()}, periods=300, seeds=3)
    start = ji.State(47, 0, [0, 0])

    def cost(policy):
        paths = [ji.rollout(key, shop, policy, periods=300, start=start, seed=i) for i in range(3)]
        return np.mean([4 * path.demand - path.profit for path in paths])

    own, best = study.regrets["own"], study.best
    assert study.periods[-1] == 300
    assert own.average_profit[-1] == pytest.approx(40 - cost(ji.SQ(47, 0)), rel=1e-5)
    assert own.regret_pct[-1] == pytest.approx(
        100 * (1 - own.average_profit[-1] / best.profit), rel=1e-4
    )
    excess = 100 * (cost(ji.SQ(47, 0)) - cost(best.policy)) / best.profit
    assert own.excess_regret_pct[-1] == pytest.approx(excess, rel=1e-4)

    done = []
    again = ji.regret_study(
        key, shop, {"own": Replace()}, periods=300, seeds=3, best=best, progress=done.append
    )
    assert sum(done) == 3 and again.best is best
    np.testing.assert_array_equal(again.regrets["own"], own)


@pytest.mark.parametrize("name", ["grid-ucb", "gradient"])
def test_a_model_based_learner_finds_the_demand_and_a_good_policy(key, name):
    """It starts from a third of the true mean demand. The study has the tutorial's shapes, and so
    shares its compiled code."""
    shop = system()
    study = ji.regret_study(key, shop, {name: LEARNERS[name]}, periods=50, seeds=8, record=True)
    first, last = ({k: x[:, i] for k, x in study.records[name].items()} for i in (0, -1))
    np.testing.assert_allclose(first["demand_mean"], 10 / 3, rtol=0.02)

    # The last review saw 46 periods. Allow three standard errors of uncensored demand.
    assert abs(last["demand_mean"] - 10).max() < 3 * (10 / 46) ** 0.5
    assert abs(last["demand_mean"].mean() - 10) < 3 * (10 / 46 / 8) ** 0.5

    best_profit = ji.stationary(shop, ji.SQ(30, 1)).profit
    for s, q in set(zip(last["s"].tolist(), last["q"].tolist(), strict=True)):
        assert ji.stationary(shop, ji.SQ(s, q)).profit > 0.97 * best_profit
    assert study.regrets[name].excess_regret_pct[-1] < 3


def test_only_a_policy_that_would_double_the_sales_gets_a_bonus():
    """Policy 0 leads. The gains of the others over it have the standard error hypot(3, 4) = 5."""
    errors = np.outer([3, 4, 0, -3, -4, 0], [0, 1, 1])
    common_error = np.array([[7], [0], [1], [-7], [0], [-1]])
    profit = np.float32(np.array([0, -1, -2]) + errors + common_error)
    averages = Averages(profit, sales=np.tile(np.float32([1, 2, 8]), (6, 1)))
    bounds = ji.GridUCB(optimism=3.0)._upper_bounds(averages, None)
    np.testing.assert_allclose(bounds, [0, -1, -2 + 3 * (1 - 2 / 8) ** 2 * 5], atol=1e-5)


def test_screening_finds_the_peak_of_a_large_grid(monkeypatch):
    """A quadratic profit stands in for the simulation, on a grid of three million policies."""
    peak, in_play = np.array([2_345, 678]), np.array([0, 1_000])

    def quadratic(key, setting, model, policies, periods):
        profit = -(jnp.float32(policies - peak[None]) ** 2).sum(1)[None]
        return Averages(profit, profit)

    monkeypatch.setattr(grid_ucb, "simulate_policies", quadratic)
    setting = ji.Setting(2, 4, s_max=3_000, family="capped", cap_max=1_000)
    fitted = Estimate(*np.zeros((6, 1)))
    finalists = jax.jit(lambda: grid_ucb._finalists(None, setting, fitted, in_play))().tolist()
    assert len(finalists) == 64 and peak.tolist() in finalists and in_play.tolist() in finalists
    assert np.min(finalists) == 0 and (np.max(finalists, 0) <= setting.limits).all()


def test_a_full_memory_forgets_the_oldest_periods():
    """Of 7 periods it holds the last 5, and the backorders before the first two are unknown."""
    ring = np.int32([~6, 7, ~3, 4, 5])  # period t sold t units; periods 3 and 6 sold out
    memory = model_based.Memory(None, np.int32(7), None, ring, None, None, None)
    history = jax.jit(model_based._sales_history)(memory)
    assert history.sales.tolist() == [3, 4, 5, 6, 7]
    assert history.sold_out.tolist() == [True, False, False, True, False]
    assert history.usable.tolist() == [False, False, True, True, True]
    assert history.uncensored.tolist() == [False, False, True, False, False]


def test_a_study_takes_a_policy_too(key):
    shop = system(patience=0.3)
    best = ji.grid_search(key, shop, "sq")
    learners = {"best": best.policy, "rule": ji.SQ(47, 0), "own": Replace()}
    regrets = ji.regret_study(key, shop, learners, periods=300, seeds=3, best=best).regrets
    assert (regrets["best"].excess_regret_pct == 0).all()
    np.testing.assert_array_equal(regrets["rule"], regrets["own"])
    with pytest.raises(ValueError, match="one policy"):
        ji.regret_study(key, shop, {"grid": ji.SQ([1, 2], 0)})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ucb", "gradient"])
def test_paths_side_by_side_give_what_a_loop_gives(key, request, name):
    def profits():
        run = ji.evaluate(key, system("poisson:2", 1), LEARNERS[name], periods=100, seeds=4)
        return run.profit, run.on_hand

    in_a_loop = profits()
    request.getfixturevalue("as_on_a_gpu")
    np.testing.assert_allclose(profits(), in_a_loop, rtol=1e-5 if name == "ucb" else 0.02)


@pytest.mark.parametrize(
    "name", ["ucb", "grid-ucb", pytest.param("gradient", marks=pytest.mark.slow)]
)
def test_worlds_that_look_alike_get_the_same_orders(key, name):
    """In the second world more customers come whenever the shelf empties, and leave at once."""
    shop, demands = system(patience=0), np.random.default_rng(0).poisson(10, 60)

    def orders_in(extra):
        live = ji.LiveLearner(key, LEARNERS[name], setting_for(shop, horizon=50))
        state, orders, lost = ji.State.empty(2), [], 0
        for demand in demands:
            orders.append(live.order())
            demand += extra * (demand >= state.on_hand + state.pipeline[0])
            state, outcome = ji.step(shop, state, orders[-1], demand, jnp.zeros_like)
            live.observe(int(outcome.sales))
            lost += outcome.lost
        return orders, lost

    (orders, lost), (same_orders, more_lost) = orders_in(0), orders_in(50)
    assert orders == same_orders and any(orders[10:]) and more_lost > lost


def test_impossible_observations_change_nothing(key):
    live = ji.LiveLearner(key, ji.UCB(), setting_for(system(), horizon=50), ji.Shelf(5, [2, 0]))
    memory, shelf = live.memory, live.shelf
    for sales, cause in [
        (-1, "sales"),
        (8, "only 7"),
        (1.5, "whole"),
        (np.nan, "sales"),
        ([1], "one"),
    ]:
        with pytest.raises(ValueError, match=cause):
            live.observe(sales)
    assert live.memory is memory and live.shelf is shelf
    live.observe(7, order=4)
    assert live.shelf.on_hand == 0 and live.shelf.pipeline.tolist() == [0, 4]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(best=ji.SearchResult(ji.Capped(30, 12), None, True)), "another family"),
        (dict(family="dual-index"), "family"),
        (dict(start="half"), "start"),
        (dict(s_max=-1), "s_max"),
        (dict(s_max=10**5), "narrow"),
        (dict(periods=0), "periods"),
        (dict(setting=ji.Setting(2, 4, 43), s_max=40), "either"),
        (dict(best=ji.SQ(30, 1)), "result of a search"),
    ],
)
def test_bad_studies(key, options, cause):
    with pytest.raises(ValueError, match=cause):
        ji.regret_study(key, system(), {"ucb": ji.UCB()}, **options)


def final_regret(key, shop, name, **options):
    regret = ji.regret_study(key, shop, {name: LEARNERS[name]}, **options).regrets[name]
    return jax.tree.map(lambda curve: curve[-1], regret)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("grid-ucb", 1.2), ("gradient", 2.5)])
def test_a_sample_of_tables_7_and_8(key, name, most):
    for patience in (0.3, 0.7):
        assert final_regret(key, system(patience=patience), name, seeds=16).regret_pct < most


@pytest.mark.slow
def test_tables_7_and_8(key):
    rows = [row for row in table("paper_online") if row["periods"] == "1000"]
    ours = [final_regret(key, system_of(row), "grid-ucb", seeds=32) for row in rows]
    assert all(x.regret_pct < float(row["regret_pct"]) for x, row in zip(ours, rows, strict=True))
    assert np.mean([x.regret_pct for x in ours]) <= 1.2
    assert np.mean([x.excess_regret_pct for x in ours]) <= 0.5
    gradient = [final_regret(key, system_of(row), "gradient", seeds=32) for row in rows]
    assert np.mean([x.regret_pct for x in gradient]) <= 2.5


@pytest.mark.slow
@pytest.mark.parametrize("row", hard.rival_cases(False))
def test_against_the_published_lost_sales_learners(key, row):
    cells = hard.rival_case(key, row | {"seeds": 32})
    assert all(x["profit"] > x["six"] for x in cells if x["periods"] >= 500)


MISSES_FROM_AN_EMPTY_SHELF = pytest.mark.xfail(
    reason="a known miss, listed in docs/results.md: 1.6 points above the benchmark",
    raises=AssertionError,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("intermittent", marks=MISSES_FROM_AN_EMPTY_SHELF),
        "very intermittent",
        "two-peaked",
        "slow",
    ],
)
def test_awkward_demand_is_learnt_nearly_as_well_as_if_it_were_seen(key, kind):
    for case in (x for x in hard.hard_cases(False) if x["kind"] == kind):
        (row,) = hard.hard_case(key, case)
        assert row["excess_regret_pct"] <= row["floor_pct"] + 1.5


def test_a_learners_own_simulation_agrees_with_the_chain_and_has_little_noise():
    shop, levels = system(), np.array([22, 30, 40])  # the first keeps a long queue
    models = jnp.tile(shop.demand.padded().pmf, (6, 1)), jnp.full(6, 0.7)
    policies = np.stack([levels, 0 * levels + 1], 1)

    def costs(key):
        return -simulate_policies(key, setting_for(shop), models, policies, 90).profit.mean(0)

    runs = np.asarray(jax.lax.map(costs, np.arange(128, dtype=np.uint32).reshape(64, 2)))
    for s, own in zip(levels, runs.T, strict=True):
        truth = ji.stationary(shop, ji.SQ(s, 1)).cost
        # Drawing without replacement narrows three periods' demand by 2 / 539 of its variance.
        assert abs(own.mean() - truth) < 4 * own.std(ddof=1) / 8 + truth / 539
    # At 40 nearly all cost is stock, which moves with the mean of three periods' demand.
    assert runs[:, 2].std() < 3 * (10 / 540) ** 0.5 / 2


@pytest.mark.slow
def test_regret_grows_slowly(key):
    study = ji.regret_study(key, system(), {"it": ji.GridUCB()}, periods=100_000, seeds=12)
    total = dict(
        zip(study.periods, study.periods * study.regrets["it"].excess_regret_pct, strict=True)
    )
    assert total[100_000] <= total[1_000] * 100**0.55


@pytest.mark.slow
def test_a_large_grid_is_searched_coarse_to_fine(key):
    regret = final_regret(key, system("poisson:200"), "grid-ucb", family="capped", seeds=8)
    assert regret.excess_regret_pct < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid-ucb", "gradient"])
def test_a_trajectory_of_a_learner_traces_under_vmap_and_x64(key, name):
    def profits(seed):
        return ji.rollout(key, system(lead_time=0), LEARNERS[name], periods=9, seed=seed).profit

    with jax.enable_x64(True):
        assert jax.eval_shape(jax.vmap(profits), np.arange(3)).shape == (3, 9)
