"""A mistake in a user's model, policy or demand raises an error that names its cause."""

import jax
import jax.numpy as jnp
import pytest
from reference import system
from test_own_models import Drifting, Fixed, Hoard, Newsvendor, Queue, Shops

import jaxinv as ji


def test_what_a_model_lacks_is_named(key):
    for call, cause in (
        (ji.solve, "give Queue a method state_limits"),
        (lambda x: ji.train_neural(key, x), "give Queue a method (state|action)_limits"),
        (ji.envs.Env, "give Queue a method action_limits"),
        (lambda x: ji.regret_study(key, x, {}), "give a class of them as the `family`"),
    ):
        with pytest.raises(ValueError, match=cause):
            call(Queue())


def having(**methods):
    """Return a valid model with these methods replaced."""
    return type("Faulty", (Hoard,), methods)()


def stepping(function):
    """Return a model whose step is `function(state, action, chance)`, with no prices."""
    return having(step=lambda self, *args: function(*args), prices=lambda self: {})


def thinning(n, p):
    """Return a model that thins `n(order)` units with the probability `p(order)`."""
    return stepping(lambda stock, order, chance: (stock, {"x": chance.thin(n(order), p(order))}))


def test_a_pair_of_orders_without_action_limits_is_pointed_out(key):
    class Pair(ji.Model):
        def init(self):
            return 0

        def step(self, stock, orders, chance):
            first, second = orders
            return stock, {"bought": first + second}

        def prices(self):
            return {"bought": -1.0}

    with pytest.raises(TypeError, match="no action_limits is given one whole number"):
        ji.evaluate(key, Pair(), Fixed(1))


MISTAKES = [  # a model, the constant order to run it with, and the error's words
    (having(init=ji.Model.init), 1, "needs a method init"),
    (having(step=ji.Model.step), 1, "needs a method step"),
    (having(prices=ji.Model.prices), 1, "needs a method prices"),
    (stepping(lambda x, _, c: (x, {"x": c.draw(5)})), 1, "takes a distribution"),
    (stepping(lambda x, _, c: (x, {"x": c.draw(Drifting(0.5))})), 1, "cannot take a demand proc"),
    (stepping(lambda x, *_: (jnp.stack([x, x]), {"x": x})), 1, r"state has shape \(2,\), not \(\)"),
    (stepping(lambda x, *_: ({"stock": x}, {"x": x})), 1, "state is missing"),
    (stepping(lambda x, *_: x), 1, "must return a pair"),
    (having(prices=lambda _: {"sale": 1.0}), 1, "price for 'sale'.*'sales'"),
    (having(prices=lambda _: {"sales": [1.0, 2.0]}), 1, "price of 'sales' does not fit"),
    (Newsvendor(good=1.2), 1, "probability given to chance.thin.*not 1.2"),
    (thinning(lambda x: x, lambda x: x / 2), 3, "probability given to chance.thin"),
    (thinning(lambda x: x / 2, lambda x: 0.5), 3, "number given to chance.thin had a fraction"),
    (thinning(lambda x: -x, lambda x: 0.5), 3, "number given to chance.thin was negative"),
    (stepping(lambda x, _, chance: (x, {"x": chance.draw([0.5, 0.6])})), 1, "add up to 1"),
    (Hoard(), -1, "order was negative"),
    (Hoard(), 1.5, "order had a fraction"),
    (stepping(lambda x, y, _: (0.5 * x + y, {"x": x})), 1, "state.*had a fraction"),
    (stepping(lambda x, *_: (x if x > 0 else 1, {"x": x})), 1, "jnp.where for `if`"),
    (stepping(lambda x, _, c: (x, {"x": jax.jit(c.thin)(x, 0.5)})), 1, "inside a jax.vmap"),
    (having(init=lambda _, chance: chance.thin(-10, 0.5)), 1, "thin was negative"),
    (having(__annotations__={"size": int}, size=2, init=lambda x: (0,) * x.size), 1, "static"),
    (Shops(), 1, r"action has shape \(\), not \(3,\)"),
]


@pytest.mark.parametrize(("model", "order", "cause"), MISTAKES, ids=[x[2] for x in MISTAKES])
def test_a_mistake_is_named(key, model, order, cause):
    with pytest.raises(ValueError, match=cause):
        ji.evaluate(key, model, Fixed(order), periods=20, seeds=1)


def family_with(ranges, **methods):
    """Return a class of policies with the one field `n`, and these search ranges."""
    methods["search_ranges"] = classmethod(lambda cls, model: ranges)
    return type("Faulty", (Fixed,), methods)


def doubling(policy):
    object.__setattr__(policy, "n", 2 * policy.n)


@pytest.mark.parametrize(
    ("search", "family", "cause"),
    [
        (ji.grid_search, family_with({}), "must name some of the fields"),
        (ji.grid_search, family_with({"n": ([0] * 6, [9] * 6)}), "use gradient_search"),
        (ji.gradient_search, family_with({"n": ([0, 0], [9, 9])}), "set is_grid = False"),
        (ji.grid_search, family_with({"n": (0, 9)}, __post_init__=doubling), "searches skip"),
    ],
)
def test_a_mistake_in_a_family_is_named(key, search, family, cause):
    with pytest.raises(ValueError, match=cause):
        search(key, Hoard(), family)


def test_a_policy_for_another_model_is_named(key):
    with pytest.raises(ValueError, match="BaseStock is a policy for another model"):
        ji.evaluate(key, Newsvendor(), ji.BaseStock(5))


def test_a_demand_process_must_give_whole_demands():
    class Halves(ji.demand.Process):
        def init(self, key):
            return 0

        def step(self, key, state):
            return state, 2.5

    with pytest.raises(ValueError, match="whole demands"):
        system().replace(demand=Halves())


@pytest.mark.parametrize(
    "call",
    [
        lambda key, shop: ji.grid_search(key, shop),
        lambda key, shop: ji.profit_surface(key, shop, ji.SQ(30, 1)),
        lambda key, shop: ji.solve(shop),
        lambda key, shop: ji.stationary(shop, ji.SQ(30, 1)),
        lambda key, shop: ji.bounds(key, shop),
        lambda key, shop: ji.train_neural(key, shop),
        lambda key, shop: ji.regret_study(key, shop, {"it": ji.UCB()}),
    ],
)
def test_what_cannot_be_traced_says_so(key, call):
    with pytest.raises(ValueError, match=r"cannot be traced.*outside jax\.jit"):
        jax.jit(lambda price: call(key, system().replace(price=price)))(4.0)
