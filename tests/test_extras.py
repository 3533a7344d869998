"""Order costs, packs, service, seasons, demand processes and random lead times."""

import functools
import itertools
import json
import pickle
import shlex

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import cases, system, system_of
from scipy import stats

import jaxinv as ji
from jaxinv.cli import main

SEASON = "poisson:2;poisson:9;binomial:8,0.5"
EVERYTHING = system(
    SEASON, "pmf:0.2,0,0.5,0.3", 0.6, 5, backorder_cost=0.5, order_cost=7, pack=3, min_order=4
)
RULES = {"min-max": ji.MinMax, "reorder": ji.Reorder}


@settings(max_examples=12)
@given(
    family=st.sampled_from(list(RULES)),
    first=st.integers(0, 20),
    second=st.integers(20, 300),
    patience=st.sampled_from([0.6, 0, 1]),
    start=st.lists(st.integers(0, 9), min_size=5, max_size=5),
)
def test_all_features_at_once_against_plain_python(family, first, second, patience, start):
    key, shop = jax.random.key(first), EVERYTHING.replace(patience=patience)
    parameters, start = (first - 5, second), (*start[:2], start[2:])
    demands, stayers = reference.noise_of(key, shop)
    terms = (5, 1, 0.5), 7, 3, 4, reference.arrivals_of(key, shop)
    rows = reference.simulate(family, parameters, start, demands, stayers, *terms)
    total = {name: sum(row[name] for row in rows) for name in rows[0]}
    path = ji.rollout(key, shop, RULES[family](*parameters), periods=300, start=ji.State(*start))
    for name in ("order", "sales", "lost", "profit"):
        assert getattr(path, name).tolist() == [row[name] for row in rows]
    end = path.final
    assert start[0] + sum(start[2]) + total["order"] == total["sales"] + end.on_hand + end.on_order
    assert start[1] + sum(demands) == total["sales"] + total["lost"] + end.backorders

    if family == "min-max":  # a wide grid runs in int16 while it can
        grid = ji.MinMax(np.full(64, parameters[0]), second)
        run = ji.evaluate(key, shop, grid, periods=300, seeds=1, warmup=0, start=ji.State(*start))
        assert run.cost[0] == pytest.approx((5 * sum(demands) - total["profit"]) / 300, rel=1e-5)
        assert run.cycle_service[0] == pytest.approx(1 - total["short"] / 300, abs=1e-6)
        delayed = (sum(demands) - total["at_once"]) / 300
        assert run.immediate_fill_rate[0] == pytest.approx(1 - delayed / 5, abs=1e-6)


def test_step_rounds_charges_and_delivers():
    state, due = ji.State(0, 0, np.array([1, 10, 100])), [True, False, True, False]
    after, outcome = ji.step(EVERYTHING, state, 1, 1, jnp.zeros_like, due=due)
    assert after.pipeline.tolist() == [10, 0, 6] and outcome.profit == 5 - 100 - 7
    with pytest.raises(ValueError, match="due"):
        ji.step(EVERYTHING, state, 1, 1, jnp.zeros_like)
    assert (
        EVERYTHING.replace(lead_time=3).lead_pmf == system(lead_time="pmf:0,0,1,0").lead_pmf == ()
    )


@pytest.mark.parametrize("row", cases("fixed_cost", lambda row: row["order_cost"] == "5"))
def test_order_costs(key, row):
    shop, policy, cost = system_of(row), ji.parse_policy(row["policy"]), float(row["cost"])
    assert ji.stationary(shop, policy).cost == pytest.approx(cost, abs=5.1e-5)
    assert ji.solve(shop).cost == pytest.approx(float(row["optimal_cost"]), abs=5.1e-5)
    run = ji.evaluate(key, shop, policy)
    assert abs(run.cost - cost) <= 4 * run.stderr


@pytest.mark.parametrize("row", cases("fixed_cost", lambda row: False))
def test_both_searches_find_the_best_min_max(key, row):
    for search, within in (ji.grid_search, 1.001), (ji.gradient_search, 1.005):
        found = search(key, system_of(row), "min-max")
        assert ji.stationary(system_of(row), found.policy).cost <= within * float(row["cost"])
        assert found.converged


@pytest.mark.parametrize("row", cases("finite_horizon", lambda row: True))
def test_finite_horizons(row):
    best = ji.solve(system_of(row), horizon=row["demands"].count(";") + 1)
    assert best.total_cost == pytest.approx(float(row["total_cost"]), abs=5.1e-5)


def test_a_finite_horizons_policy_earns_what_it_claims_and_is_stored(key, tmp_path):
    shop = system(SEASON, 2, 0.5, 8, order_cost=6, pack=4)
    best = ji.solve(shop, horizon=9)
    ji.save_policy(tmp_path / "it.json", best.policy)
    stored = ji.load_policy(tmp_path / "it.json")
    assert stored == best.policy
    paths = jax.vmap(lambda i: ji.rollout(key, shop, stored, periods=9, seed=i))(np.arange(4_000))
    totals = np.asarray(paths.profit.sum(1))
    assert abs(totals.mean() - best.total_profit) <= 4 * stats.sem(totals)


@pytest.mark.parametrize("row", cases("random_lead_time", lambda row: row["order_cost"] == "20"))
def test_random_lead_times(key, row):
    run = ji.evaluate(key, system_of(row), ji.parse_policy(row["policy"]))
    assert abs(run.cost - float(row["cost"])) <= 4 * np.hypot(run.stderr, float(row["stderr"]))


@pytest.mark.slow
def test_solver_chain_and_simulation_agree_on_a_season_with_lots(key):
    shop = EVERYTHING.replace(lead_time=2)
    best = ji.solve(shop)
    assert set(np.unique(best.policy.orders[best.policy.orders < 10])) == {0, 6, 9}
    truth, run = ji.stationary(shop, best.policy), ji.evaluate(key, shop, best.policy)
    assert truth.profit == pytest.approx(best.profit, abs=3e-6)
    for name, stderr in {"profit": run.stderr, **run.stderrs}.items():
        assert abs(getattr(run, name) - getattr(truth, name)) <= 4 * stderr


def test_lots_against_plain_backward_induction():
    @functools.cache
    def best(stock, left):
        def worth(order, demand):
            sold = min(stock + order, demand)
            rest = stock + order - sold
            return 9 * sold - rest - 2 * (order > 0) + best(rest, left - 1)

        return left and max(np.mean([worth(x, d) for d in range(4)]) for x in (0, 4, 6, 8))

    shop = system("pmf:0.25,0.25,0.25,0.25", 0, 0, 9, order_cost=2, pack=2, min_order=3)
    assert ji.solve(shop, horizon=7).total_profit == pytest.approx(best(0, 7), abs=1e-6)


def test_service_by_formula_and_the_cheapest_level_that_gives_it(key):
    shop, k = system("poisson:5", 2, 1, 0), np.arange(99)

    def at_once(s):
        short = [stats.poisson(mean).pmf(k) @ np.maximum(k - s, 0) for mean in (15, 10)]
        return 1 - (short[0] - short[1]) / 5

    truth = ji.stationary(shop, ji.BaseStock(14))
    assert truth.immediate_fill_rate == pytest.approx(at_once(14), abs=1e-7)
    assert truth.cycle_service == pytest.approx(stats.poisson(15).cdf(14), abs=1e-7)
    for target in (0.5, 0.98):
        found = ji.grid_search(key, shop, fill_rate=target)
        assert found.policy.s == next(s for s in itertools.count() if at_once(s) >= target)


def test_results_unpack_as_they_did(key):
    run = ji.evaluate(key, system(), ji.SQ(30, 1))
    assert len(run) == 12 and len(ji.solve(system(lead_time=0))) == 11
    for copy in pickle.loads(pickle.dumps(run)), run._replace(profit=0), jax.device_get(run):
        assert copy.cycle_service == run.cycle_service


@pytest.mark.parametrize("length", [6, pytest.param(52, marks=pytest.mark.slow)])
def test_a_level_for_each_period(key, length):
    means = 10 + 7 * np.sin(2 * np.pi * np.arange(length) / length)
    shop = ji.System(ji.demand.season([ji.demand.poisson(x) for x in means]), 1, 0.7, 4)
    policy = ji.parse_policy(ji.gradient_search(key, shop).policy.spec)
    assert ji.stationary(shop, policy).profit >= 0.995 * ji.solve(shop, tolerance=1e-4).profit


class CalmOrBusy(ji.demand.Process):
    """Markov-modulated demand, which stays calm or busy for ten periods on average."""

    busy: float

    def init(self, key):
        return jax.random.bernoulli(key)

    def step(self, key, is_busy):
        changing, buying = jax.random.split(key)
        demand = jax.random.bernoulli(buying, jnp.where(is_busy, self.busy, 0.2), (10,)).sum()
        return is_busy ^ jax.random.bernoulli(changing, 0.1), demand


@pytest.fixture(scope="module")
def shop_with_a_process():
    return ji.System(CalmOrBusy(0.8), lead_time=1, patience=1, price=3, backorder_cost=4)


def test_a_users_process_costs_what_its_lead_time_demand_implies(key, shop_with_a_process):
    shop, k = shop_with_a_process, np.arange(80)
    calm, busy = (stats.binom(10, x).pmf(k) for x in (0.2, 0.8))
    pairs = (0.45, calm, calm), (0.1, calm, busy), (0.45, busy, busy)
    two_periods = sum(w * np.convolve(x, y)[: len(k)] for w, x, y in pairs)
    cost = two_periods @ (np.maximum(15 - k, 0) + 4 * np.maximum(k - 15, 0))
    run = ji.evaluate(key, shop, ji.BaseStock(15), periods=2_000)
    assert (
        abs(run.profit - (15 - cost)) <= 4 * run.stderr and abs(run.cost - cost) <= 4 * run.stderr
    )


@pytest.mark.slow
def test_a_process_has_the_same_path_in_a_rollout_and_an_evaluation(key, shop_with_a_process):
    shop = shop_with_a_process
    path = ji.rollout(key, shop, ji.BaseStock(15), periods=700)
    one = ji.evaluate(key, shop, ji.BaseStock(15), periods=690, seeds=1, warmup=10)
    assert one.profit == pytest.approx(float(path.profit[10:].mean()), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shop",
    [
        lambda: EVERYTHING,
        lambda: ji.System(CalmOrBusy(0.8), [0, 0.5, 0.5], 0.5, 6),
        lambda: system(SEASON, "pmf:0.5,0.5"),
    ],
)
@pytest.mark.parametrize("family", ["sq", "reorder"])
def test_the_searches_agree(key, shop, family):
    grid, gradient = (x(key, shop(), family) for x in (ji.grid_search, ji.gradient_search))
    assert gradient.cost <= grid.cost + 4 * np.hypot(grid.stderr, gradient.stderr)


@pytest.mark.slow
def test_learners_mind_the_order_cost(key):
    shop = system("poisson:5", "pmf:0,0.5,0.5", 0.3, 8, order_cost=20, pack=2)
    learners = {"grid": ji.GridUCB(), "gradient": ji.GradientLearner()}
    study = ji.regret_study(key, shop, learners, family="min-max", seeds=12)
    assert all(x.excess_regret_pct[-1] < 3 for x in study.regrets.values())


def test_a_live_learner_is_told_what_came(key):
    live = ji.LiveLearner(key, ji.UCB(), ji.learn.setting_for(EVERYTHING), ji.Shelf(0, [1, 10, 20]))
    with pytest.raises(ValueError, match="arrived"):
        live.observe(0)
    live.observe(2, order=6, arrived=[1])
    assert live.shelf.on_hand == 19 and live.shelf.pipeline.tolist() == [10, 0, 6]


TERMS = "--demand poisson:5 --lead-time 1 --patience 0.5"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve --price 4 --pack 0", "pack"),
        ("solve --price 4 --min-order -1", "minimum order"),
        ("solve --price 4 --order-cost -1", "order_cost"),
        ("solve --price 4 --lead-time pmf:0.5,0.4", "sum to 1"),
        ("bounds --price 4 --lead-time pmf:0.5,0.5", "random lead time"),
        ("solve --price 4 --horizon 0", "horizon"),
        ("solve --price 4 --demand 'poisson:5;'", "cannot read the demand"),
        ("bounds --price 4 --order-cost 5", "order cost"),
        ("evaluate --price 4 --policy min-max:9,5", "at most S"),
        ("evaluate --price 4 --policy reorder:9,0", "Q"),
        ("optimize --fill-rate 98", "fill rate"),
        ("optimize --fill-rate 1", "fill rate"),
        ("optimize --fill-rate 0", "fill rate"),
        ("optimize", "--price"),
    ],
)
def test_bad_input(capsys, command, cause):
    name, *options = shlex.split(command)
    assert main([name, *TERMS.split(), *options]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_line(capsys, tmp_path):
    assert main(f"optimize {TERMS} --fill-rate 0.98 --json --plot {tmp_path}/it.png".split()) == 0
    assert json.loads(capsys.readouterr().out)["immediate_fill_rate"] >= 0.98
    assert main(f"solve {TERMS} --price 4 --horizon 3 --json".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["total_profit"] + found["total_cost"] == pytest.approx(60)
