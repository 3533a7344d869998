"""Each mistake in a user's model is named."""

import jax
import jax.numpy as jnp
import pytest
from reference import system
from test_own_models import Fixed, Hoard, Newsvendor, Queue, Shops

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
    return type("Faulty", (Hoard,), methods)()


def stepping(function):
    return having(step=lambda self, *given: function(*given), prices=lambda self: {})


def thinning(n, p):
    return stepping(lambda stock, order, chance: (stock, {"x": chance.thin(n(order), p(order))}))


MISTAKES = [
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
