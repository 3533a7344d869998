"""`relaxed_profit`, `gradient_search` and `train_neural`, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import cases, system, system_of
from scipy import stats

import jaxinv as ji
from experiments import slopes
from experiments.own_models import MODELS, Express, Level, Milk, Truck
from jaxinv.core.family import Family
from jaxinv.search.networks import Inputs
from jaxinv.search.racing import plan_rounds
from jaxinv.search.rounding import finish_by_climbing, finish_by_scoring
from jaxinv.search.scoring import Scorer
from jaxinv.simulate.limits import layout_of

FOUR_SIGMA = stats.t(11).isf(stats.norm.sf(4))  # for a standard error from 12 runs

SHORT = dict(periods=60, seeds=4, warmup=4)


def short_profit(x, lead_time, rule, temperature=0.5):
    shop = system(lead_time=lead_time).replace(price=x[0], holding=x[1])
    return ji.relaxed_profit(
        jax.random.key(0), shop, rule(*x[2:]), temperature=temperature, **SHORT
    )


value_and_gradient = jax.jit(jax.value_and_grad(short_profit), static_argnums=(1, 2))
RULES = [
    pytest.param(0, ji.SQ, [10.3, 2.2], marks=pytest.mark.slow),
    (2, ji.Capped, [30.3, 11.1]),
    pytest.param(2, ji.BaseStock, [29.3], marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("lead_time", "rule", "parameters"), RULES)
def test_the_pathwise_gradient_matches_finite_differences(lead_time, rule, parameters):
    def at(x, temperature=0.5):
        return value_and_gradient(x, lead_time, rule, temperature)

    with jax.enable_x64(True):
        x = np.array([4, 1, *parameters])
        differences = [(at(x + h)[0] - at(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
        np.testing.assert_allclose(at(x)[1], differences, rtol=1e-5, atol=1e-7)
        for scale in (0, 1, 100):  # from never in stock to never short
            edge = np.array([4, 1, *np.multiply(parameters, scale)], float)
            assert np.isfinite([at(edge, t)[1] for t in (0.0, 0.5)]).all()


STANDARD = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)


def profit(key, level, patience, mean):
    """This is the example of docs/gradients.md, so that the two share their compiled code."""
    varied = STANDARD.replace(demand=ji.demand.poisson(mean, bound=63), patience=patience)
    return ji.relaxed_profit(key, varied, ji.BaseStock(level), seeds=8, warmup=200)


gradient = jax.jit(jax.grad(profit, argnums=(1, 2, 3)))


@pytest.mark.parametrize("patience", [0.0, 0.7])
def test_derivatives_in_the_level_the_patience_and_the_mean_demand(key, patience):
    def exact(patience=patience, mean=10):
        shop = system(f"poisson:{mean}", patience=patience)
        chains = [ji.stationary(shop, ji.BaseStock(s), tolerance=1e-12) for s in (25, 26)]
        return np.array([chain.profit for chain in chains])

    truth = [
        np.diff(exact())[0],
        np.mean(exact(patience=patience + 1e-4) - exact()) / 1e-4,
        np.mean(exact(mean=10.001) - exact(mean=9.999)) / 0.002,
    ]
    estimates = np.array([gradient(k, 25.5, patience, 10.0) for k in jax.random.split(key, 12)])
    stderrs = stats.sem(estimates)
    assert (abs(estimates.mean(0) - truth) < FOUR_SIGMA * stderrs + 1e-3).all()
    assert (stderrs < 0.05 * np.abs(truth)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("demand", "patience"),
    [
        ("poisson:10", 0),
        ("pmf:.7,0,0,0,0,.2,0,0,0,0,.1", 0),
        ("poisson:0.4", 0.5),
        ("poisson:2", 0.9),
    ],
)
def test_slopes_against_the_chain(key, demand, patience):
    case = dict(
        demand=demand, lead_time=1, patience=patience, price=4, periods=1_000, seeds=4, runs=12
    )
    for row in slopes.run(key, case):
        stderr = row["stderr"]
        assert abs(row["estimate"] - row["exact"]) < FOUR_SIGMA * stderr + 1e-3, row
        assert stderr < 0.05 * max(abs(row["exact"]), 1)


class Showroom(ji.Model):
    """Stock on show draws customers, and a slow market, which is an index, draws fewer."""

    appeal: float = 0.1
    recovery: float = 0.3

    def init(self):
        return {"stock": 0, "slow": 0}

    def step(self, state, order, chance):
        stock = state["stock"] + order
        turns = jnp.array([[0.9, 0.1], [self.recovery, 1 - self.recovery]])
        interest = (1 - jnp.exp(-self.appeal * stock)) * jnp.array([1, 0.4])[state["slow"]]
        sales = jnp.minimum(stock, chance.thin(np.array([5, 7]), interest).sum())
        after = {"stock": stock - sales, "slow": chance.draw(turns[state["slow"]])}
        return after, {"sales": sales, "stock": stock - sales}

    def prices(self):
        return {"sales": 4.0, "stock": -1.0}

    def state_limits(self):
        return self.init(), {"stock": 20, "slow": 1}


class Fill(ji.Policy):
    s: int

    def relaxed_order(self, state, kinks):
        return kinks.positive(self.s - state["stock"])


@pytest.mark.slow
def test_probabilities_that_depend_on_the_state(key):
    def exact(appeal, recovery, s=12):
        return ji.stationary(Showroom(appeal, recovery), Fill(s), tolerance=1e-12).profit

    def relaxed(key, x):
        return ji.relaxed_profit(
            key, Showroom(*x[:2]), Fill(x[2]), periods=2_000, seeds=16, warmup=50
        )

    x, gradient = np.array([0.1, 0.3]), jax.jit(jax.grad(relaxed, 1))
    truth = [(exact(*x + h) - exact(*x - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    truth.append((exact(*x, 13) - exact(*x, 11)) / 2)
    found = np.array([gradient(k, np.append(x, 12)) for k in jax.random.split(key, 12)])
    assert (abs(found.mean(0) - truth) < FOUR_SIGMA * stats.sem(found)).all()


def test_a_biased_gradient_in_a_real_parameter_gets_a_warning(key):
    class Real(Fill):
        s: float

    with pytest.warns(RuntimeWarning, match="real parameters is biased"):
        jax.eval_shape(jax.grad(lambda s: ji.relaxed_profit(key, Showroom(), Real(s))), 12.0)


def test_a_negative_order_is_refused(key):
    class Sells(ji.Policy):
        n: float

        def order(self, state):
            return self.n

    with pytest.raises(ValueError, match="negative"):
        ji.relaxed_profit(key, Milk(), Sells(-5.0), **SHORT)
    profits = jax.vmap(lambda n: ji.relaxed_profit(key, Milk(), Sells(n), **SHORT))(
        jnp.array([-5.0, 2])
    )
    assert np.isnan(profits).tolist() == [True, False]


def test_a_jump_is_crossed_by_differences(key):
    """An order cost, with a model that also uses its stock as an index."""

    class Indexed(Truck):
        def step(self, state, order, chance):
            after, counts = super().step(state, order, chance)
            return after, counts | {"on_hand": jnp.arange(40)[after["on_hand"]]}

    truth = np.diff([ji.stationary(Truck(), Level(s)).profit for s in (12, 13)])[0]
    with pytest.warns(RuntimeWarning, match="by differences"):
        slope = jax.jit(jax.grad(lambda s, key: ji.relaxed_profit(key, Indexed(), Level(s))))
        found = [slope(12.5, x) for x in jax.random.split(key, 12)]
    assert abs(np.mean(found) - truth) < FOUR_SIGMA * stats.sem(found)


@pytest.mark.parametrize(
    ("family", "best"),
    [("base-stock", ji.BaseStock(29)), ("sq", ji.SQ(30, 1))],
    ids=["pathwise", "by differences"],
)
def test_gradient_search_descends_to_the_best_policy(key, family, best):
    """The final race could hide a poor descent, so the ends of the descent are checked too."""
    result = ji.gradient_search(key, system(), family)
    assert result.converged and result.policy == best
    assert (abs(result.path[-1] - [jax.tree.leaves(best)]) < 1).all()
    assert abs(result.profit - ji.stationary(system(), best).profit) < 4 * result.stderr


def test_climbing_one_parameter_at_a_time_reaches_the_best_level(key):
    scorer = Scorer(system(), Family.of("base-stock", system()), keeps_all_counts=True)
    finish = finish_by_climbing(scorer, np.array([[23.4]]), plan_rounds(key, scorer, 32_000))
    assert finish.is_optimum and finish.point.tolist() == [29]


def test_the_best_rounding_wins_and_reports_whether_its_start_settled(key):
    family, keys = Family.of("base-stock", system()), jax.random.split(key)
    ends, settled = np.array([[20.5]] * 7 + [[28.4]]), np.array([True] * 7 + [False])
    result = finish_by_scoring(*keys, system(), family, ends, jnp.array(settled), 10_000, 64)
    assert result.policy.s == 29 and not result.converged


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_gradient_search_finds_the_grids_policy_on_any_model(key, name):
    model, family = MODELS[name]
    found = ji.gradient_search(key, model, family)
    assert found.converged and found.policy == ji.grid_search(key, model, family).policy
    assert (abs(found.path[-1] - jax.tree.leaves(found.policy) * np.ones((1, 1))) < 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_network_is_near_the_optimum_of_any_model(key, name):
    model, _ = MODELS[name]
    found = ji.train_neural(key, model)
    assert found.converged
    assert ji.stationary(model, found.policy).profit > 0.995 * ji.solve(model).profit


@pytest.mark.filterwarnings("ignore:training did not settle")
@pytest.mark.parametrize(
    ("model", "share"),
    [(Express(), 0.97), (Truck(), 0.85)],
    ids=["pathwise", "by rollouts"],
)
def test_a_short_training_nears_the_optimum_and_can_be_saved(key, model, share, tmp_path):
    policy = ji.train_neural(key, model, hidden=(8,), steps=200, periods=500).policy
    ji.save_policy(tmp_path / "net.json", policy)
    loaded = ji.load_policy(tmp_path / "net.json")
    assert loaded == policy
    assert ji.stationary(model, loaded).profit > share * ji.solve(model).profit


@pytest.mark.filterwarnings("error::RuntimeWarning")  # which stops it before it trains
def test_training_warns_if_rollouts_cannot_try_every_action(key):
    class LargeTruck(Truck):
        def action_limits(self):
            return 0, 1_000

    with pytest.raises(RuntimeWarning, match="128 evenly spaced actions"):
        ji.train_neural(key, LargeTruck())


def test_a_network_sees_stock_scaled_and_the_period_as_a_phase():
    observation = {"period": np.int32(5), "stock": np.int32(30)}
    low, high = np.float32([0, 0]), np.float32([3, 40])
    inputs = Inputs(low, high, counters=((0, 2),), layout=layout_of(observation))
    angles = np.pi / 2 * np.array([1, 2])  # period 5 is a quarter of the way round a season of 4
    expected = [*np.sin(angles), *np.cos(angles), 1]
    np.testing.assert_allclose(inputs(observation), expected, atol=1e-6)


@pytest.mark.parametrize(
    "policy",
    [
        ji.SQ(28, 4),
        *(pytest.param(x, marks=pytest.mark.slow) for x in (ji.Capped(33, 11), ji.BaseStock(29))),
    ],
)
@pytest.mark.parametrize("patience", [0, 1])
def test_the_relaxation_at_temperature_0_is_the_discrete_system(key, policy, patience):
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


@pytest.mark.parametrize("row", cases("paper_base_stock", lambda row: False))
def test_base_stock_by_gradient(key, row):
    assert loss_to_the_grid(key, system_of(row), "base-stock") <= 0.1


@pytest.mark.parametrize("row", cases("paper_sq", lambda row: False))
def test_sq_by_gradient(key, row):
    assert loss_to_the_grid(key, system_of(row), "sq") <= 0.2


@pytest.mark.slow
def test_both_searches_find_a_positive_q_at_lead_time_0(key):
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
