"""Impatient customers: the part of a period that all the built-in models share.

With `I` units available, `B` backorders and new demand `D`, a period ends with

    sales      = min(I, B + D)
    unserved   = B + D - sales
    backorders ~ Binomial(unserved, patience)
    lost       = unserved - backorders

so each unserved customer waits another period with probability `patience`, independently of the
others (binomial thinning). Patience 0 is the lost-sales model, and patience 1 the backlog model.

`serve` implements these equations. The other functions derive what follows from them: service
levels, the cost of a shortage, and what a shop can observe. All of them work elementwise, so they
take one shop or an array of shops.
"""

from typing import TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxinv.core.chance import Chance
from jaxinv.core.checks import Number
from jaxinv.core.model import Counts

# A quantity in a state or an action. It is an integer, except in the relaxation, where it is real.
Units: TypeAlias = int | Array
Part = TypeVar("Part")  # of an observation: a number, an array or a tuple of numbers

# The largest price or cost per unit. With it, sums of profit still fit in float32.
MAX_MONEY = 10**15
MONEY_BOUNDS = 0.0, float(MAX_MONEY)
FIELD_BOUNDS: dict[str, tuple[float, float]] = {
    "lead_time": (0, 1_000),
    "patience": (0, 1),
    "price": MONEY_BOUNDS,
    "holding": MONEY_BOUNDS,
    "backorder_cost": MONEY_BOUNDS,
}

# The next three constants size the limits of states and actions. They are judgements, not
# measurements. Wider limits cost the exact methods time and memory; narrower ones bind more often,
# which those methods detect, and answer by widening them.
STATE_TAIL = 1e-9  # the probability of a lead-time demand that the state's limits do not allow for
ORDER_TAIL = 1e-4  # the same for one period's demand and the action's limits
WIDENING_FACTOR = 1.5  # by which limits that bind are multiplied before the next attempt

# This is added to the variance of demand where a search range is a multiple of the standard
# deviation, so that the range has some width even for constant demand. Any small value would do.
VARIANCE_FLOOR = 0.01

# A warning from `check_searchable` is this many frames below the user's call of a search.
SEARCH_STACK_LEVEL = 4
RARE_STOCKOUT_WARNING = (
    "stock is so cheap that stock-outs are too rare to simulate: the level may be low"
)

# The counts of `serve` that a real shop cannot observe, since its sales are censored demand.
_UNOBSERVABLE = "demand", "lost", "delayed", "stockouts", "backorders"


def serve(
    supply: Number, waiting: Number, demand: Array, patience: Number, chance: Chance
) -> dict[str, Array]:
    """Sells to the waiting customers and then to the new ones, and thins those left unserved.

    Args:
        supply: The stock on hand, including this period's arrivals.
        waiting: The backorders from earlier periods.
        demand: This period's new customers.
        patience: The probability that an unserved customer waits another period.
        chance: The source of randomness that the model's `step` was given.

    Returns:
        The period's counts: `demand`, `sales`, `lost` (customers who left), `delayed` (new
        customers who were not served at once), `stockouts` (1 if anyone was unserved, else 0), and
        the `on_hand` and `backorders` at the end of the period.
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


def service_levels(mean_demand: Number, averages: Counts) -> dict[str, Array]:
    """Returns the two fill rates and the cycle service level, from averages of `serve`'s counts."""
    customers = mean_demand + 1e-30  # so that service is perfect if there is no demand
    return {
        "fill_rate": 1 - (averages["demand"] - averages["sales"]) / customers,
        "immediate_fill_rate": 1 - averages["delayed"] / customers,
        "cycle_service": 1 - averages["stockouts"],
    }


def observable_counts(counts: Counts) -> Counts:
    """Drops the counts that a shop cannot observe. A name may have a prefix, such as `shop_`."""
    return {
        name: count for name, count in counts.items() if name.split("_")[-1] not in _UNOBSERVABLE
    }


def observation_parts(
    stock: Part,
    backorders: Part,
    pipeline: Part,
    period: Units,
    season_length: int,
    show_queue: bool,
) -> list[Part | Units]:
    """Lists the parts of an environment's observation, in the order that all the models use.

    They are the stock, the backorders (only with `show_queue`), the pipeline, and the period's
    place in the season (only if there is a season).
    """
    parts: list[Part | Units] = [stock, backorders, pipeline] if show_queue else [stock, pipeline]
    if season_length > 1:
        parts.append(period % season_length)
    return parts


def shortage_cost(price: Number, patience: Number, backorder_cost: Number) -> Number:
    """Returns the expected cost of leaving one customer unserved for one period.

    A customer who leaves costs the margin `price`, and one who waits costs `backorder_cost`.
    """
    return (1.0 - patience) * price + patience * backorder_cost


def shortage_cost_for(fill_rate: float, surplus_cost: Number) -> Number:
    """Returns a shortage cost at which a good policy serves roughly `fill_rate` of demand at once.

    The newsvendor's critical ratio `b / (b + h)` equals `fill_rate` at
    `b = h fill_rate / (1 - fill_rate)`. That ratio is the share of periods without a stock-out, and
    the fill rate is usually higher, so `b` is halved. The half is a judgement: the result only
    says where a search starts to look.
    """
    return surplus_cost * fill_rate / (1 - fill_rate) / 2


def time_scale(patience: Number, no_demand: Number, clearing_rate: Number = 0.0) -> Number:
    """Estimates the number of periods in which a shop's state forgets a disturbance.

    It is the mean time that a customer waits, `1 / (1 - patience)`, plus the mean time between
    periods with demand, `1 / P(D > 0)`. The small offsets in the denominators cap the first term at
    100 and the second at 100,000. `System` has a variant that also allows for lot sizes, in
    `backorder.scales`.

    Args:
        patience: The probability that an unserved customer waits another period.
        no_demand: The probability of a period with no new customer.
        clearing_rate: A rough rate at which a good policy serves the backorders, which shortens
            their wait. It grows with the cost of a shortage, and the models pass the ratio of that
            cost to the holding cost. Leave it out to allow for any policy.

    Returns:
        The time scale, in periods.
    """
    waiting_time = 1 / (1.01 - patience + clearing_rate)
    time_between_sales = (no_demand < 1) * 1.0 / (1.00001 - no_demand)  # 0 if nothing ever sells
    return waiting_time + time_between_sales


def warmup_periods(lead_time: Number, time_scale: Number) -> Number:
    """Returns a warm-up of about 40 lead times and 10 time scales.

    Both factors are judgements that err on the long side: ten time scales shrink a disturbance by
    `exp(-10)`. The simulator checks for drift after the warm-up in any case.
    """
    return 40 * (lead_time + 3) + 10 * time_scale
