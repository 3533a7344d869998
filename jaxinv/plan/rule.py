"""From a forecast and a shelf to an order, for all items at once.

The transition runs each shelf forward to the order's arrival, under a few scenarios. What is then
wanted has a mean and a variance, and the order lifts the stock to the quantile that earns most.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from scipy import special

from jaxinv.core.checks import MAX_UNITS, Values
from jaxinv.fit.forecast import Outlook
from jaxinv.models.backorder import State
from jaxinv.models.backorder.prices import cost_of
from jaxinv.models.backorder.supplier import rounded_up
from jaxinv.models.backorder.transition import Kink, move, positive_part
from jaxinv.plan.terms import Terms

SCENARIOS = 16
LINGERING = 0.3  # what an unsold unit costs beyond one period's holding, as later orders are fixed
_Z = np.linspace(6, -40, 461)
_LOG_SHORTFALL = np.log(np.exp(-(_Z**2) / 2) / (2 * np.pi) ** 0.5 - _Z * special.ndtr(-_Z))


class Stock(NamedTuple):
    on_hand: Values
    waiting: Values
    arriving: Values  # (periods, items): in each coming period


class Need(NamedTuple):
    """Customers up to the end of the arrival's period, less those lost before; and the supply."""

    mean: Array
    variance: Array
    supply: Array
    rate: Array  # mean demand in the arrival's period


def covered_by(terms: Terms, periods: int) -> Array:
    return jnp.arange(periods, dtype=np.float32)[:, None] <= terms.lead_time[None]


def served(
    stock: Stock, demand: Values, stayers: Callable[[Array], Array], positive: Kink = positive_part
) -> tuple[Stock, Array, Array]:
    """A period, in which the first of `arriving` comes: the next stock, sales and unserved."""
    state = State(stock.on_hand, stock.waiting, (), 0)
    after, sales, unserved = move(state, stock.arriving[0], demand, stayers, positive)
    return Stock(after.on_hand, after.backorders, stock.arriving[1:]), sales, unserved


def _scenarios(outlook: Outlook) -> Array:
    """Lognormal demands with the right means, `(periods, scenarios, items)`."""
    rng = np.random.default_rng(0)
    quantiles = special.ndtri((np.arange(SCENARIOS) + 0.5) / SCENARIOS)
    shocks = np.array([rng.permutation(quantiles) for _ in range(len(outlook.means) + 1)])
    if len(shocks) < SCENARIOS // 2:  # then they can be made quite uncorrelated
        shocks = np.linalg.qr(shocks.T)[0].T * SCENARIOS**0.5
    common, own = shocks[:1].astype(np.float32), shocks[1:].astype(np.float32)
    spread = jnp.sqrt(jnp.log1p(lax.stop_gradient(outlook.variances / (outlook.means + 1e-3) ** 2)))
    weights = jnp.exp(spread[:, None] * (own + jnp.sqrt(outlook.shared) * common)[..., None])
    return weights * (outlook.means / weights.mean(1))[:, None]


def need_of(terms: Terms, outlook: Outlook, stock: Stock) -> Need:
    demands, covered = _scenarios(outlook), covered_by(terms, len(outlook.means))

    def period(now: tuple[Array, ...], given: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        demand, arrival, is_before = given
        shelf = Stock(now[0], now[1], arrival[None, None])
        after, _, unserved = served(shelf, demand, lambda n: n * terms.patience[None])
        lost = now[2] + jnp.where(is_before[None], unserved - after.waiting, 0)
        return (after.on_hand, after.waiting, lost), None  # type: ignore[return-value]

    start = tuple(jnp.broadcast_to(x, demands.shape[1:]) for x in (*stock[:2], jnp.float32(0)))
    given = demands[:-1], jnp.asarray(stock.arriving[:-1]), covered[1:]
    (_, _, lost), _ = lax.scan(period, start, given, unroll=4)
    total = jnp.where(covered[:, None], demands, 0).sum(0)
    # So few scenarios tell well what share of the variance is left, though not the variance.
    share = ((total - lost).var(0) + 1e-6) / (total.var(0) + 1e-6)
    variance = share * outlook.total_variance(covered) + terms.patience * stock.waiting + 1e-6
    return Need(
        mean=(total - lost).mean(0) + stock.waiting,
        variance=lax.stop_gradient(variance),  # its slope is wild where nothing sells
        supply=jnp.where(covered, stock.arriving, 0).sum(0) + stock.on_hand,
        rate=jnp.take_along_axis(outlook.means, jnp.int32(terms.lead_time)[None], 0)[0],
    )


def _z_for_shortfall(share: Array) -> Array:
    """The `z` that a standard normal passes by `share` on average."""
    return jnp.interp(jnp.log(share + 1e-12), np.float32(_LOG_SHORTFALL), np.float32(_Z))


def shortage_cost(terms: Terms) -> Array:
    return cost_of(terms, 1 - terms.patience, 0, terms.patience)


def pays_for_orders(terms: Terms, rate: Values) -> Array:
    """Whether what is sold covers the least that orders and their stock could cost."""
    worth = terms.price + terms.backorder_cost / (1 - terms.patience + 1e-9)
    return jnp.asarray(worth**2 * rate >= 2 * terms.order_cost * terms.holding)


def shortfall(terms: Terms, need: Need, nudge: Values) -> tuple[Array, Array]:
    """How far the supply is below its target; and how far above that an order is to lift it.

    `nudge` is in standard deviations. It does not move a target of service.
    """
    rate = lax.stop_gradient(need.rate)
    economic = jnp.sqrt(2 * terms.order_cost * rate / (terms.holding + 1e-9))
    extra = jnp.maximum(economic - 0.75 * need.rate, 0)
    lot = jnp.maximum(jnp.maximum(extra + 1, terms.pack), terms.min_order)
    spread = jnp.sqrt(need.variance)
    skew = lax.stop_gradient((2 * need.variance / (need.mean + 1e-3) - 1) / spread).clip(0.01, 5)

    def quantile(z: Array) -> Array:
        """Wilson and Hilferty's, with the skew of a negative binomial."""
        cube = jnp.maximum(1 - skew**2 / 36 + z * skew / 6, 0) ** 3
        return need.mean + spread * 2 / skew * (cube - 1)

    lingering = 1 + LINGERING * (1 - terms.patience) * jnp.sqrt(jnp.minimum(terms.lead_time, 4) / 2)
    overage = terms.holding * lingering + 1e-12
    risk = jnp.clip(overage / (overage + shortage_cost(terms)), 1e-6, 1 - 1e-6)
    # Lots leave the supply anywhere up to a lot above its target. Both forms err upward.
    z = -ndtri(risk) * jnp.sqrt(1 + (lot**2 - 1) / 12 / need.variance) - (lot - 1) / 2 / spread
    z = jnp.where(lot > 1, jnp.minimum(z, _z_for_shortfall(risk * lot / spread)), z)
    pays = pays_for_orders(terms, need.rate) & (shortage_cost(terms) > 0)
    target = jnp.where(pays, quantile(z + nudge), 0)

    missed = (1 - terms.fill_rate) * lax.stop_gradient(jnp.maximum(rate, rate / 2 + lot - 1))
    tail = spread * (1 + _z_for_shortfall(missed / spread).clip(0) * skew / 3)
    for_service = jnp.where(need.rate > 1e-3, quantile(_z_for_shortfall(missed / tail)) + 0.25, 0)
    target = jnp.where(terms.fill_rate > 0, jnp.maximum(for_service, target), target)
    return target - need.supply, extra


def whole(terms: Terms, missing: Array, extra: Array) -> Array:
    order = jnp.where(missing >= 0.5, jnp.round(missing + extra), 0)
    return rounded_up(order.clip(max=MAX_UNITS), terms.pack, terms.min_order)
