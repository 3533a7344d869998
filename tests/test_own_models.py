"""Users' models that are unlike the built-in ones, checked against independent answers.

Most are compared with a plain Python loop that is given the same random numbers, and the rest with
a closed form.
"""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import drawn_for, noise_of, system, thinned
from scipy import stats

import jaxinv as ji

SHORT = dict(periods=290, warmup=10, seeds=1)


class Bakery(ji.Model):
    """Several draws. Units keep for two periods, some arrive spoilt, and patience falls."""

    demand: ji.Demand = ji.demand.poisson(9)
    good: float = 0.9

    def init(self):
        return {"old": 0, "due": 0, "waiting": np.zeros(2, int)}

    def step(self, state, order, chance):
        fresh = chance.thin(state["due"], self.good)
        new = chance.draw(self.demand) + 10 * chance.draw([0.9, 0.1])
        queue = jnp.append(state["waiting"], new)  # the longest wait first
        supply = state["old"] + fresh
        unserved = jnp.diff(jnp.maximum(queue.cumsum() - supply, 0), prepend=0)
        sales = (queue - unserved).sum()
        waste = jnp.maximum(state["old"] - sales, 0)
        waiting = chance.thin(unserved[1:], [0.3, 0.8])
        after = {"old": supply - sales - waste, "due": order, "waiting": waiting}
        return after, {"sales": sales, "waste": waste, "waiting": waiting}

    def prices(self):
        return {"sales": 4.0, "waste": -3.0, "waiting": [-0.5, -0.1]}


class Level(ji.Policy):
    s: int

    def order(self, state):
        return jnp.maximum(self.s - state["old"] - state["due"], 0)

    @classmethod
    def search_ranges(cls, model):
        return {"s": (0, 40)}


def bakery_in_plain_python(noise, s):
    (yields, demands, parties, patience), (old, due, waiting) = noise, (0, 0, [0, 0])
    for t in range(300):
        order, shelf = max(s - old - due, 0), [old, thinned(due, yields, t)]
        queue, sales = [*waiting, int(demands[t]) + 10 * int(parties[t])], 0
        for who in range(3):
            for age in range(2):
                sold = min(queue[who], shelf[age])
                queue[who], shelf[age], sales = queue[who] - sold, shelf[age] - sold, sales + sold
        waiting = [thinned(queue[i + 1], patience, i, t) for i in range(2)]
        old, due = shelf[1], order
        yield {"sales": sales, "waste": shelf[0], "waiting": waiting}


class Tank(ji.Model):
    """Real-valued stock, a tenth of which evaporates."""

    demand: ji.Demand = ji.demand.geometric(4)

    def init(self):
        return 0.0

    def step(self, level, order, chance):
        supply = 0.9 * level + order
        sales = jnp.minimum(supply, 0.7 * chance.draw(self.demand))
        return supply - sales, {"sales": sales, "bought": order}

    def prices(self):
        return {"sales": 3.0, "bought": -1.0}

    def action_limits(self):
        return 0.0, 20.0


class TopUp(ji.Policy):
    level: float

    def order(self, level):
        return jnp.maximum(self.level - level, 0)


def tank_in_plain_python(noise, top):
    level = 0.0
    for demand in noise[0].tolist():
        order = max(top - level, 0)
        sales = min(0.9 * level + order, 0.7 * demand)
        level = 0.9 * level + order - sales
        yield {"sales": sales, "bought": order}


class Shops(ji.Model):
    """A vector action: three shops with full backlog, and a truck that is paid for by the trip."""

    demands: tuple = tuple(map(ji.demand.poisson, (2, 5, 9)))

    def init(self):
        return jnp.zeros(3, int), jnp.zeros(3, int)

    def step(self, state, orders, chance):
        net = state[0] + state[1] - chance.draw(self.demands)
        stock = {"held": jnp.maximum(net, 0), "short": jnp.maximum(-net, 0)}
        return (net, orders), {"stock": stock, "trips": orders.sum() > 14}

    def prices(self):
        return {"stock": {"held": -1.0, "short": np.array([-9.0, -4.0, -4.0])}, "trips": -2.0}

    def action_limits(self):
        return np.zeros(3, int), np.full(3, 30)


class Shares(ji.Policy):
    s: int

    def order(self, state):
        return jnp.maximum(self.s * jnp.array([1, 2, 4]) // 4 - state[0] - state[1], 0)


def shops_in_plain_python(noise, s):
    net, due = [0] * 3, [0] * 3
    for demands in np.transpose(noise).tolist():
        orders = [max(s * k // 4 - x - y, 0) for k, x, y in zip((1, 2, 4), net, due, strict=True)]
        net, due = [x + y - d for x, y, d in zip(net, due, demands, strict=True)], orders
        stock = {"held": [max(x, 0) for x in net], "short": [max(-x, 0) for x in net]}
        yield {"stock": stock, "trips": sum(orders) > 14}


def mean_of(rows):
    """Average a list of counts, in which a list stands for an array."""
    return jax.tree.map(lambda *x: np.mean(x, 0), *rows, is_leaf=lambda x: isinstance(x, list))


CASES = {
    "several draws": (Bakery(), Level, np.arange(12, 36, 2), bakery_in_plain_python),
    "real stock": (Tank(), TopUp, np.linspace(1, 9, 12), tank_in_plain_python),
    "vector action": (Shops(), Shares, np.arange(14, 26), shops_in_plain_python),
}
PROFITS = {
    Bakery: lambda x: 4 * x["sales"] - 3 * x["waste"] - x["waiting"] @ [0.5, 0.1],
    Tank: lambda x: 3 * x["sales"] - x["bought"],
    Shops: lambda x: -x["stock"]["held"].sum() - x["stock"]["short"] @ [9, 4, 4] - 2 * x["trips"],
}


@pytest.mark.parametrize("case", CASES)
def test_a_model_agrees_with_plain_python(key, case):
    model, family, levels, in_plain_python = CASES[case]
    result = jax.device_get(ji.evaluate(key, model, family(levels), **SHORT))
    noise = drawn_for(key, model)
    for i, level in enumerate(levels.tolist()):
        truth = mean_of(list(in_plain_python(noise, level))[10:])
        simulated = jax.tree.map(lambda x, i=i: x[i], result.averages)
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-5), simulated, truth)
        assert result.profit[i] == pytest.approx(PROFITS[type(model)](truth), rel=1e-5)
    assert result.cost is None and result.fill_rate is None


@pytest.mark.parametrize(
    "case", ["vector action", pytest.param("several draws", marks=pytest.mark.slow)]
)
def test_a_trajectory_agrees_with_plain_python(key, case):
    model, family, levels, in_plain_python = CASES[case]
    path = jax.device_get(ji.rollout(key, model, family(levels[5]), periods=300, seed=3))
    for t, truth in enumerate(in_plain_python(drawn_for(key, model, seed=3), int(levels[5]))):
        simulated = jax.tree.map(lambda x, t=t: x[t], path.counts)
        jax.tree.map(np.testing.assert_array_equal, simulated, mean_of([truth]))
        assert path.profit[t] == pytest.approx(PROFITS[type(model)](mean_of([truth])), rel=1e-6)
    assert len(path.to_frame()) == 300


def test_the_searches_take_a_model(key):
    best = ji.grid_search(key, Bakery(), Level, periods=4_000)
    surface = ji.profit_surface(key, Bakery(), best.policy)
    assert best.converged and abs(surface.best["s"] - best.policy.s) <= 1
    assert set(best.evaluation.averages) == {"sales", "waste", "waiting"}
    loss, stderr = ji.loss_pct(key, Bakery(), Level(best.policy.s - 5), best.policy)
    assert loss > 4 * stderr > 0


def test_a_search_says_what_a_model_lacks(key):
    with pytest.raises(ValueError, match="immediate_fill_rate"):
        ji.grid_search(key, Bakery(), Level, fill_rate=0.9)
    with pytest.raises(ValueError, match="a class of policies"):
        ji.grid_search(key, Bakery())


class Newsvendor(ji.Model):
    """A newsvendor with random yield: each unit bought is usable with probability `good`."""

    demand: ji.Demand = ji.demand.poisson(5)
    good: float = 0.8

    def init(self):
        return ()

    def step(self, state, order, chance):
        sales = jnp.minimum(chance.thin(order, self.good), chance.draw(self.demand))
        return (), {"sales": sales, "bought": order}

    def prices(self):
        return {"sales": 5.0, "bought": -2.0}


class Fixed(ji.Policy):
    """Takes the action `n` in every state."""

    n: float

    def order(self, state):
        return self.n

    @classmethod
    def search_ranges(cls, model):
        return {"n": (0, 20)}


def newsvendor_profit(n, good):
    k = np.arange(n)  # E min(X, D) is the sum of P(X > k) P(D > k)
    return 5 * stats.binom(n, good).sf(k) @ stats.poisson(5).sf(k) - 2 * n


@pytest.mark.slow
def test_a_sweep_under_jit_agrees_with_a_closed_form(key):
    orders, goods = np.arange(12), np.array([0.5, 0.9])
    sweep = jax.jit(jax.vmap(lambda x: ji.evaluate(key, Newsvendor(good=x), Fixed(orders))))
    result = sweep(np.append(goods, 1.5))
    truth = [[newsvendor_profit(n, good) for n in orders] for good in goods]
    assert (abs(result.profit[:2] - np.array(truth)) <= 4 * result.stderr[:2]).all()
    assert np.isnan(result.profit[2]).all() and not result.in_range[2].any()


class Crowded(Newsvendor):
    """Both the yield and the demand depend on the state, and the first state is random."""

    def init(self, chance):
        return chance.draw([0.5, 0.5]) == 1

    def step(self, is_busy, order, chance):
        good = chance.thin(order, jnp.where(is_busy, 0.3, self.good))
        demand = chance.draw(jnp.where(is_busy, jnp.array([0, 0.2, 0.8]), jnp.array([0.5, 0.5, 0])))
        switches = jax.random.bernoulli(chance.key(), jnp.where(is_busy, 0.3, 0.1))
        return is_busy ^ switches, {"sales": demand, "bought": good, "busy": is_busy}


def test_chance_may_depend_on_the_state(key):
    result = ji.evaluate(key, Crowded(), Fixed(200), periods=1_000, seeds=16)
    truth = {"busy": 0.25, "sales": 0.25 * 1.8 + 0.75 * 0.5, "bought": 200 * (0.075 + 0.6)}
    for name, mean in truth.items():
        assert abs(result.averages[name] - mean) < 4 * result.stderrs[name] < 0.2 * mean


class Drifting(ji.demand.Process):
    """Rounded normal demand with mean 10, whose shocks have the autocorrelation `rho`."""

    rho: float

    def init(self, key):
        return jax.random.normal(key)

    def step(self, key, shock):
        shock = self.rho * shock + (1 - self.rho**2) ** 0.5 * jax.random.normal(key)
        return shock, jnp.maximum(jnp.round(10 + 3 * shock), 0)


def test_a_demand_process_gives_the_cost_of_its_correlated_lead_time_demand(key):
    """With full backlog, a base-stock policy has the newsvendor's cost for three periods."""
    rho, level = 0.8, 35
    shop = system().replace(demand=Drifting(rho), patience=1.0, backorder_cost=4.0)
    result = ji.evaluate(key, shop, ji.BaseStock(level), periods=1_000)

    variance = 9 * (3 + 4 * rho + 2 * rho**2) + 3 / 12  # rounding adds 1/12 in each period
    totals = np.arange(-30, 91)
    probabilities = stats.norm(30, variance**0.5).pdf(totals)
    cost = probabilities @ np.maximum(level - totals, 4 * (totals - level))
    assert abs(result.cost - cost) < 4 * result.stderr < 0.1 * cost
    assert shop.demand.variance == pytest.approx(9 + 1 / 12, rel=0.03)  # from the pilot run
    assert repr(shop.demand) == "Drifting(rho=0.8)"
    with pytest.raises(ValueError, match="no one total"):
        shop.demand.over(3)


class InGrams(ji.System):
    """Counts its stock in grams too, which would overflow in int16."""

    def step(self, state, order, chance):
        after, counts = super().step(state, order, chance)
        grams = 1000 * after.on_hand
        return after, counts | {"grams": grams, "is_heavy": grams + 500 * order > 40_000}

    def prices(self):
        return super().prices() | {"on_hand": 0.0, "grams": -0.002}


def test_a_subclass_is_honoured_and_its_products_do_not_wrap(key):
    shop, levels = InGrams(ji.demand.poisson(10), 2, 0.7, 4), ji.SQ(np.arange(40, 136, 8), 0)
    result, usual = (ji.evaluate(key, x, levels, **SHORT) for x in (shop, system()))
    np.testing.assert_allclose(result.grams, 1000 * usual.on_hand, rtol=1e-6)
    np.testing.assert_allclose(
        result.profit, 4 * usual.sales - 2 * usual.on_hand, rtol=1e-5, atol=1e-4
    )
    path = ji.rollout(key, system(), levels, periods=300)
    is_heavy = 1000 * path.counts["on_hand"] + 500 * path.order > 40_000
    np.testing.assert_allclose(result.is_heavy, is_heavy[:, 10:].mean(1), rtol=1e-6)
    assert result.is_heavy[0] < 0.5 < result.is_heavy[-1]
    assert noise_of(key, shop)[0] == path.demand[0].tolist()
    with pytest.raises(ValueError, match="its own prices method"):
        ji.bounds(key, shop)
    small = ji.demand.poisson(1), 1, 0.5, 4
    usual = ji.stationary(ji.System(*small, holding=2), ji.SQ(2, 1))
    assert ji.stationary(InGrams(*small), ji.SQ(2, 1)).profit == pytest.approx(usual.profit)


class Hoard(ji.Model):
    """Lost sales with no lead time. Stock piles up if orders exceed the mean demand of 5."""

    def init(self):
        return 0

    def step(self, stock, order, chance):
        left = jnp.maximum(stock + order - chance.draw(ji.demand.poisson(5)), 0)
        return left, {"sales": stock + order - left, "on_hand": left}

    def prices(self):
        return {"sales": 1.0, "on_hand": -0.1}


def test_the_best_policy_is_a_valid_one_and_a_result_prints_as_a_table(key):
    result = ji.evaluate(key, Hoard(), Fixed(np.arange(12)), periods=2_000, seeds=16)
    assert result.stable[:5].all() and not result.stable[6:].any()
    assert np.isnan(result.profit[np.argmax(result.profit)])
    assert result.best() == Fixed(4) and result.best_index == (4,)
    title, header, _, *rows = repr(result).splitlines()
    assert "unstable" in title and len(rows) == 4
    assert header.split() == ["n", "profit", "stderr", "on_hand", "sales"]
    assert "<table>" in result._repr_html_()


def test_a_subclass_that_adds_demand_earns_its_counts_and_is_observed(key):
    class Promoted(ji.System):
        def step(self, state, order, chance):
            queue = state.backorders + (extra := chance.draw(self.demand))
            state, counts = super().step(state._replace(backorders=queue), order, chance)
            return state, counts | {"demand": counts["demand"] + extra}

        def observe(self, state):
            return state._replace(on_hand=state.on_hand + 1)

    shop = Promoted(ji.demand.poisson(5), 1, 0.0, 4.0)
    result = ji.evaluate(key, shop, ji.BaseStock(25), **SHORT)
    assert result.profit == pytest.approx(4 * result.sales - result.on_hand)
    assert result.fill_rate == pytest.approx(result.sales / result.demand)
    assert ji.envs.Env(shop).reset(key)[0].tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"chance\.draw on the model's demand itself, once"):
        ji.rollout(key, shop, ji.BaseStock(25), demands=[3, 4])


class Awkward(ji.Model):
    """Changes a uint8 state in place, has flags as actions, and names counts as results do."""

    def init(self):
        return {"stock": np.uint8(0), "none": np.zeros(0, int)}

    def step(self, state, is_open, chance):
        state["stock"] += jnp.where(~is_open, jnp.array([100, 7]), 0).sum()
        return state, {"profit": 5, "cost": state["stock"] % 200, "none": state["none"]}

    def prices(self):
        return {"profit": 2.0}

    def action_limits(self):
        return np.zeros(2, bool), np.ones(2, bool)


class SecondFlag(ji.Policy):
    def order(self, state):
        return jnp.array([False, True])


def test_awkward_types_and_names(key):
    path = ji.rollout(key, Awkward(), SecondFlag(), periods=5)
    assert path.state["stock"].tolist() == [0, 100, 200, 300, 400]
    result = ji.evaluate(key, Awkward(), SecondFlag(), **SHORT)
    assert result.cost is None and result.averages["cost"] == 50 and result.none.shape == (0,)
    assert result.to_frame()[["profit", "profit_count"]].values.tolist() == [[10, 5]]
    assert pickle.loads(pickle.dumps(result)).averages["profit"] == 5


class Queue(ji.Model):
    """Capacity has a price, and the queue has none."""

    def init(self):
        return 0

    def step(self, queue, capacity, chance):
        queue = jnp.maximum(queue + chance.draw(ji.demand.poisson(5.1)) - capacity, 0)
        return queue, {"queue": queue, "capacity": capacity}

    def prices(self):
        return {"capacity": -1.0}


def test_a_search_passes_over_growth_in_a_count_with_no_price(key):
    assert ji.grid_search(key, Queue(), Fixed, periods=8_000).policy.n == 6


@pytest.mark.slow
def test_a_model_may_be_a_constant_of_the_callers_program(key):
    run = jax.jit(lambda n: ji.evaluate(key, Newsvendor(), Fixed(n), periods=500, seeds=32))(6)
    assert abs(run.profit - newsvendor_profit(6, 0.8)) < 4 * run.stderr
