"""Impatient customers, as all our models have them. The formulas take one shop, or an array."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Number
from jaxinv.core.model import Counts

MAX_MONEY = 10**15  # per unit: sums of profit then fit float32
MONEY = 0.0, float(MAX_MONEY)
BOUNDS: dict[str, tuple[float, float]] = {"lead_time": (0, 1_000), "patience": (0, 1)}
BOUNDS |= dict.fromkeys(["price", "holding", "backorder_cost"], MONEY)
RARE = 1e-9  # the probability of a demand that the limits of a state need not allow for
WIDENING = 1.5  # of limits that bind, each time
TOO_RARE = "stock is so cheap that stock-outs are too rare to simulate: the level may be low"
Units: TypeAlias = int | Array  # in a state or an action; a gradient makes them real


def serve(
    supply: Number, waiting: Number, demand: Array, patience: Number, chance: Chance
) -> dict[str, Array]:
    """Sell what there is, first to those who wait. Each of the unserved then stays, or is lost.

    Args:
        supply: the stock, with this period's arrivals.
        waiting, demand: customers from earlier periods, and new ones.
        patience: the probability that an unserved customer stays.
        chance: the model's.

    Returns:
        The period's counts. `on_hand` and `backorders` are those at its end.
    """
    wanted = demand + waiting
    sales = jnp.minimum(supply, wanted)
    unserved = wanted - sales
    backorders = chance.thin(unserved, patience)
    return {
        "demand": demand,
        "sales": sales,
        "lost": unserved - backorders,
        "delayed": jnp.minimum(unserved, demand),
        "stockouts": jnp.minimum(unserved, 1),
        "on_hand": jnp.subtract(supply, sales),
        "backorders": backorders,
    }


def visible(counts: Counts) -> Counts:
    """Without those of `serve`'s that a shop cannot see. A name may have a prefix, as `shop_`."""
    hidden = "demand", "lost", "delayed", "stockouts", "backorders"
    return {name: x for name, x in counts.items() if name.rpartition("_")[2] not in hidden}


def service(mean_demand: Number, averages: Counts) -> dict[str, Array]:
    """The two fill rates and cycle service, from the averages of what `serve` counts."""
    customers = mean_demand + 1e-30  # with no demand, service is perfect
    return {
        "fill_rate": 1 - (averages["demand"] - averages["sales"]) / customers,
        "immediate_fill_rate": 1 - averages["delayed"] / customers,
        "cycle_service": 1 - averages["stockouts"],
    }


def shortage_cost(price: Number, patience: Number, backorder_cost: Number) -> Number:
    """Of leaving a customer unserved for one period: the sale if they leave, or else the wait."""
    return (1.0 - patience) * price + patience * backorder_cost


def time_scale(patience: Number, no_demand: Number, shortage_odds: Number = 0.0) -> Number:
    """Periods in which a queue fades, up to 100, and in which a slow seller sells, up to 1e5.

    Args:
        patience: the probability that a customer stays.
        no_demand: the probability of a period with no new customer.
        shortage_odds: the cost of a unit too few over that of one too many. The higher they are,
            the sooner a good policy clears a queue; leave them out to allow for any policy.
    """
    return 1 / (1.01 - patience + shortage_odds) + (no_demand < 1) * 1.0 / (1.00001 - no_demand)


def normal_quantile(probability: Number) -> Number:
    """Within about 0.05 from 0.001 to 0.999, and never past 5: Tukey's lambda distribution."""
    return 4.91 * (probability**0.14 - (1 - probability) ** 0.14)
