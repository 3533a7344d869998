"""A few numbers, shared by all items, that move the rule's quantile.

They are tuned by gradient through the transition, on the user's own history.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import Number, Values
from jaxinv.fit.forecast import Forecast, descended
from jaxinv.models.backorder.prices import cost_of
from jaxinv.plan.rule import Need, Stock, need_of, served, shortfall, whole
from jaxinv.plan.terms import Terms
from jaxinv.relax.kinks import Smooth
from jaxinv.simulate import tuning

# A constant, and the weights of an item's size and dispersion.
UNTUNED: Values = np.zeros(3, np.float32)
TUNING_STEPS, TUNING_RATE = 40, 0.04
DOUBT = 100.0  # the cost of a unit weight, in periods of one item


def is_tunable(terms: Terms) -> Values:
    """Gradients know nothing of an order cost, and a target of service is not to be moved."""
    return (terms.fill_rate == 0) & (terms.order_cost == 0)


def _decided(
    tuning: Values, forecast: Forecast, terms: Terms, stock: Stock, t: Number
) -> tuple[Array, Array, Need]:
    """The order; what is missing, as a real number; and the need that it comes from."""
    traits = jnp.log(jnp.stack([forecast.level[t] + 0.5, forecast.dispersion[t] + 0.1])).clip(-2, 4)
    nudge = jnp.where(is_tunable(terms), tuning[0] + tuning[1:] @ (traits - 1) / 2, 0)
    need = need_of(terms, forecast.outlook(t, len(stock.arriving)), stock)
    missing, extra = shortfall(terms, need, nudge)
    return whole(terms, missing, extra), missing, need


decide = tuning.compiled(_decided)


def with_order(terms: Terms, stock: Stock, order: Values) -> Stock:
    """With room for one more period, since the next takes the first away."""
    xp = order.__array_namespace__()
    is_due = np.arange(len(stock.arriving) + 1, dtype=np.float32)[:, None] == terms.lead_time[None]
    return stock._replace(
        arriving=xp.pad(stock.arriving, [(0, 1), (0, 0)]) + xp.where(is_due, order[None], 0)
    )


def _cost(
    tuning: Values, forecast: Forecast, terms: Terms, demand: Array, weight: Array, reach: int
) -> Array:
    """Of the history, with the orders that the rule would have placed."""
    soft = Smooth(0.25).positive

    def period(stock: Stock, t: Array) -> tuple[Stock, Array]:
        order, missing, _ = _decided(tuning, forecast, terms, stock, t)
        order = soft(missing) + lax.stop_gradient(order - soft(missing))

        def positive(x: Array) -> Array:
            return soft(x) + lax.stop_gradient(jnp.maximum(x, 0) - soft(x))

        stock, stayers = with_order(terms, stock, order), partial(jnp.multiply, terms.patience)
        after, _, unserved = served(stock, demand[t], stayers, positive)
        cost = cost_of(terms, unserved - after.waiting, after.on_hand, after.waiting)
        return after, weight[t] * cost

    means = forecast.outlook(0, reach).means
    is_out = jnp.arange(reach, dtype=np.float32)[:, None] < terms.lead_time[None]
    start = Stock(means[0], 0 * means[0], jnp.where(is_out, means, 0))
    return lax.scan(period, start, jnp.arange(len(demand), dtype=jnp.int32))[1].sum()


@partial(tuning.compiled, static=("reach",))
def tuned(
    start: Values, forecast: Forecast, terms: Terms, demand: Values, weight: Values, reach: int
) -> Values:
    count = demand.shape[1]
    weight = jnp.where(is_tunable(terms)[None], weight, 0)

    def loss(tuning: Values, some: Array) -> Array:
        own = jax.tree.map(lambda x: x[:, some] if x.ndim else x, (forecast, demand, weight))
        cost = _cost(tuning, own[0], jax.tree.map(lambda x: x[some], terms), own[1], own[2], reach)
        usual = lax.stop_gradient(cost) / (own[2].sum() + 1)
        return cost + usual * DOUBT * len(some) / count * (tuning**2).sum()

    return descended(loss, start, TUNING_RATE, TUNING_STEPS, count)
