"""From a user's sales file or data frame to fits, orders and backtests.

The four public functions here read their inputs with `jaxinv.tables`, which knows no mathematics,
and hand them to `jaxinv.plan`, which knows no files:

- `fit_sales` estimates a steady demand and the patience of each item.
- `forecast_orders` forecasts each item, and says what to order now.
- `plan_orders` finds a fixed ordering rule for each item's steady demand.
- `backtest_orders` replays the past under both plans and a textbook rule.

docs/data.md shows their use, and docs/planning.md their methods.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypedDict, cast

import numpy as np
from jax import Array

from jaxinv.core.checks import Progress, warn
from jaxinv.core.policy import Policy
from jaxinv.history import History
from jaxinv.plan.backtest import backtest_items
from jaxinv.plan.items import ItemFit, fit_items
from jaxinv.plan.method import Method
from jaxinv.plan.planner import plan_items
from jaxinv.plan.records import ItemOrder, ItemPlan, ItemReplay
from jaxinv.plan.terms import Item, build_items
from jaxinv.tables.forecasts import read_forecasts
from jaxinv.tables.items_file import Listings, read_items_file
from jaxinv.tables.messages import quote_names
from jaxinv.tables.read import Reading, read_sales

NAMES_IN_A_WARNING = 10  # the most items that a warning lists, so that it fits in a few lines


def fit_sales(
    source: object,
    *,
    progress: Progress | None = None,
    columns: Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    layout: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    in_stock: object = None,
    step: str | None = None,
    gaps: str | None = None,
) -> list[ItemFit]:
    """Estimates each item's demand distribution and patience from its sales.

    Demand is taken to be i.i.d. If the source has closing stock or stock-out flags, the sales of a
    sold-out period count as censored, and later sales may include customers who waited. The fit
    maximises the likelihood of the sales, filtering over those hidden backorders. Without such a
    column, sales are taken as demand, and the patience is not estimated.

    Args:
        source: A path, a data frame, a mapping of columns or one array of sales, as in
            `read_sales`; or the list that `read_sales` returned.
        progress: Is called with the number of items fitted since its last call.
        columns, names, layout, date_order, decimal: As in `read_sales`.
        encoding, sheet, in_stock, step, gaps: As in `read_sales`.

    Returns:
        An `ItemFit` for each item, in the order of the source. An item that cannot be read or
        fitted has an `error`, and the others go on.

    Raises:
        ValueError: If the source as a whole cannot be read.

    Examples:
        >>> import numpy as np, jaxinv as ji
        >>> sales = np.random.default_rng(0).poisson(10, 150)
        >>> (item,) = ji.fit_sales(sales)
        >>> bool(abs(item.fit.demand.mean - 10) < 3 * item.fit.mean_stderr)
        True
    """
    return fit_items(_read_histories(source, _options(locals())), progress)


def forecast_orders(
    source: object,
    *,
    forecast: object = None,
    key: Array | None = None,
    items: object = None,
    lead_time: int | None = None,
    price: float | None = None,
    holding: float | None = None,
    backorder_cost: float | None = None,
    patience: float | None = None,
    order_cost: float | None = None,
    pack: int | None = None,
    min_order: int | None = None,
    fill_rate: float | None = None,
    unit_cost: float | None = None,
    holding_rate: float | None = None,
    shelf_life: int | None = None,
    waste_cost: float | None = None,
    max_stock: int | None = None,
    columns: Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    layout: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    in_stock: object = None,
    step: str | None = None,
    gaps: str | None = None,
) -> list[ItemOrder]:
    """Forecasts each item's demand, and chooses the order to place now.

    The forecast is exponential smoothing of how often an item sells and of how much (Croston,
    1972), with seasons, a damped trend and imputed stock-outs. Each item's own inventory system is
    then simulated under that forecast, to solve

        maximise profit(rule)    subject to    share served at once(rule) >= fill_rate

    over simple rules. Today's order is that rule's order, improved by rollout from today's stock.
    The manual's page "How a plan is made" has the equations.

    The arguments from `lead_time` to `max_stock` are defaults for whatever `items` leaves blank.
    Every item needs a `lead_time`, and a `price` or a `fill_rate`. To get an order, it also needs
    its stock and outstanding orders, from `items` or the sales file. Without them it gets a rule,
    and its `next_order` is None.

    Args:
        source: The sales, as in `fit_sales`.
        forecast: Your own mean forecasts, which replace ours: a file or data frame with the columns
            `unique_id`, `ds` and a mean.
        key: A JAX random key for the simulated scenarios. By default they are always the same.
        items: A file or data frame with a row for each item. Its columns may be `on_hand`,
            `arriving_1`, `arriving_2` and so on, `group`, and any of the terms below.
        lead_time: The number of periods from an order to its arrival.
        price: The margin on a unit sold.
        holding: The cost of a unit in stock at the end of a period. It is 1 if neither it nor a
            `unit_cost` is given.
        backorder_cost: The cost of a customer who is waiting at the end of a period; 0 by default.
        patience: The probability that an unserved customer waits another period. By default it is
            estimated from the closing stock, and failing that it is 0.
        order_cost: The fixed cost of placing an order; 0 by default.
        pack: Orders are rounded up to a multiple of this.
        min_order: A positive order is raised to at least this.
        fill_rate: A target for the share of demand that is served at once, which the result calls
            `immediate_fill_rate`. The result's `fill_rate` also counts those served after waiting.
        unit_cost: The purchase cost of a unit, from which the holding and waste costs can follow.
        holding_rate: The yearly holding cost as a share of `unit_cost`; 0.25 by default.
        shelf_life: The number of periods in which a unit can be sold, that of its arrival included.
            By default, stock keeps.
        waste_cost: The cost of a scrapped unit, its purchase included. By default it is the
            `unit_cost`, or else 0.
        max_stock: A cap on the stock on hand plus on order.
        columns, names, layout, date_order, decimal: As in `read_sales`.
        encoding, sheet, in_stock, step, gaps: As in `read_sales`.

    Returns:
        An `ItemOrder` for each item, in the order of the source. An item that cannot be planned has
        an `error`, and the others go on.

    Raises:
        ValueError: If a file cannot be read, or a term is out of range.

    Examples:
        >>> import numpy as np, pandas as pd, jaxinv as ji
        >>> weeks = pd.date_range("2021-01-04", periods=128, freq="7D")
        >>> units = np.random.default_rng(0).poisson(10, (128, 6))
        >>> sales = pd.DataFrame(units, weeks).add_prefix("tea ")
        >>> items = {"item": sales.columns, "on_hand": [0, 5, 10, 20, 40, 80]}
        >>> orders = ji.forecast_orders(sales, items=items, lead_time=2, price=4, patience=0)
        >>> orders[0].next_order > 0, orders[-1].next_order
        (True, 0)
    """
    inputs = read_inputs(source, _options(locals()), forecast)
    method = Method(np.zeros(2, np.uint32) if key is None else key)
    return [ItemOrder(**vars(plan)) for plan in plan_items(inputs.items, method, inputs.forecasts)]


def plan_orders(
    key: Array,
    source: object,
    *,
    family: str | type[Policy] | None = None,
    progress: Progress | None = None,
    items: object = None,
    lead_time: int | None = None,
    price: float | None = None,
    holding: float | None = None,
    backorder_cost: float | None = None,
    patience: float | None = None,
    order_cost: float | None = None,
    pack: int | None = None,
    min_order: int | None = None,
    fill_rate: float | None = None,
    unit_cost: float | None = None,
    holding_rate: float | None = None,
    shelf_life: int | None = None,
    waste_cost: float | None = None,
    max_stock: int | None = None,
    columns: Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    layout: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    in_stock: object = None,
    step: str | None = None,
    gaps: str | None = None,
) -> list[ItemPlan]:
    """Makes the steady plan: each item's best fixed ordering rule, if its demand is i.i.d.

    Demand and patience are estimated as in `fit_sales`. The rule's parameters are then optimised by
    simulating the fitted system. A shop cannot see the customers who wait, so the rule must work
    without them. For demand with seasons or trends, use `forecast_orders` instead.

    Args:
        key: A JAX random key for the simulated scenarios.
        source: The sales, as in `fit_sales`.
        family: The family of rules: a name such as `"sq"`, or a `Policy` class, as in
            `grid_search`. By default it is `sq`, `capped` or `min-max`, as suits each item.
        progress: Is called with the number of steps done since its last call. There are up to three
            steps for each item.
        items: A file or data frame of each item's stock and terms, as in `forecast_orders`.
        lead_time, price, holding, backorder_cost, patience, order_cost: As in `forecast_orders`.
        pack, min_order, fill_rate, unit_cost, holding_rate: As in `forecast_orders`.
        shelf_life, waste_cost, max_stock: As in `forecast_orders`.
        columns, names, layout, date_order, decimal: As in `read_sales`.
        encoding, sheet, in_stock, step, gaps: As in `read_sales`.

    Returns:
        An `ItemPlan` for each item, in the order of the source. Its `next_order` is the order of
        its `policy`, unless customers are known to wait. An item that cannot be planned has an
        `error`, and the others go on.

    Raises:
        ValueError: If a file cannot be read, a term is out of range, or the family is unknown or
            has to see the backorders.

    Examples:
        >>> import jax, numpy as np, jaxinv as ji
        >>> sales = np.random.default_rng(0).poisson(10, 150)
        >>> (plan,) = ji.plan_orders(jax.random.key(0), sales, lead_time=2, price=4, patience=0)
        >>> plan.policy.family, 0.85 < plan.fill_rate < 1
        ('capped', True)
    """
    inputs = read_inputs(source, _options(locals()))
    return plan_items(inputs.items, Method.steady(key, family), {}, progress)


def backtest_orders(
    key: Array,
    source: object,
    *,
    last: int | None = None,
    start: str = "usual",
    forecast: object = None,
    family: str | type[Policy] | None = None,
    progress: Progress | None = None,
    items: object = None,
    lead_time: int | None = None,
    price: float | None = None,
    holding: float | None = None,
    backorder_cost: float | None = None,
    patience: float | None = None,
    order_cost: float | None = None,
    pack: int | None = None,
    min_order: int | None = None,
    fill_rate: float | None = None,
    unit_cost: float | None = None,
    holding_rate: float | None = None,
    shelf_life: int | None = None,
    waste_cost: float | None = None,
    max_stock: int | None = None,
    columns: Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    layout: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    in_stock: object = None,
    step: str | None = None,
    gaps: str | None = None,
) -> list[ItemReplay]:
    """Replays the last periods of the sales under three methods: a rolling-origin backtest.

    In every period each method orders from earlier data alone, and all three meet the same demand.
    Where a stock-out censored the sales, that demand is imputed. The methods are:

    - `"plan"`: the orders of `forecast_orders`.
    - `"textbook"`: order up to the mean plus `z` standard deviations of the earlier sales over
      `lead_time + 1` periods, with `z` from the newsvendor's ratio or the fill rate.
    - `"steady"`: the rule of `plan_orders`, chosen once before the replay.

    Args:
        key: A JAX random key for the simulated scenarios, and for which customers wait.
        source: The sales, as in `fit_sales`.
        last: The number of periods to replay; by default, a third of the longest history.
        start: `"usual"` starts with the earlier mean sales on hand and in each outstanding order.
            `"empty"` starts with nothing.
        forecast: Your own mean forecasts of the replayed periods, as in `forecast_orders`.
        family: The family of the steady plan, as in `plan_orders`.
        progress: Is called with 1 after each replayed period.
        items: A file or data frame of each item's terms, as in `forecast_orders`.
        lead_time, price, holding, backorder_cost, patience, order_cost: As in `forecast_orders`.
        pack, min_order, fill_rate, unit_cost, holding_rate: As in `forecast_orders`.
        shelf_life, waste_cost, max_stock: As in `forecast_orders`.
        columns, names, layout, date_order, decimal: As in `read_sales`.
        encoding, sheet, in_stock, step, gaps: As in `read_sales`.

    Returns:
        An `ItemReplay` for each item, with what each method ordered and earned in each period.

    Raises:
        ValueError: As `plan_orders` does, and if `last` or `start` is not valid.

    Examples:
        >>> import jax, numpy as np, pandas as pd, jaxinv as ji
        >>> weeks = pd.date_range("2021-01-04", periods=128, freq="7D")
        >>> units = np.random.default_rng(0).poisson(10, (128, 6))
        >>> sales = pd.DataFrame(units, weeks).add_prefix("tea ")
        >>> replays = ji.backtest_orders(
        ...     jax.random.key(0), sales, last=10, lead_time=2, price=4, patience=0
        ... )
        >>> sorted(replays[0].runs), replays[0].runs["plan"].profits.shape
        (['plan', 'steady', 'textbook'], (10,))
    """
    inputs = read_inputs(source, _options(locals()), forecast)
    return backtest_items(
        inputs.items, inputs.forecasts, last, start, Method.steady(key, family), progress
    )


class Defaults(TypedDict, total=False):
    """The terms for whatever the items file leaves blank. `forecast_orders` describes them."""

    lead_time: int | None
    price: float | None
    holding: float | None
    backorder_cost: float | None
    patience: float | None
    order_cost: float | None
    pack: int | None
    min_order: int | None
    fill_rate: float | None
    unit_cost: float | None
    holding_rate: float | None
    shelf_life: int | None
    waste_cost: float | None
    max_stock: int | None


class Options(Defaults, Reading, total=False):
    """The arguments that the functions above share: default terms, how to read, and `items`."""

    items: object


class PlannerInputs(NamedTuple):
    """The planner's inputs, read from the user's files.

    Attributes:
        items: The items, with their histories, terms and stock.
        forecasts: The user's own mean forecasts, by the item's name.
        unlisted: The names of the items that only the sales file has.
        unknown: The names of the items that only the items file has.
    """

    items: list[Item]
    forecasts: dict[str, History]
    unlisted: list[str]
    unknown: list[str]


def read_inputs(source: object, options: Options, forecast: object = None) -> PlannerInputs:
    """Reads the sales, the items file and the user's forecasts, and gives each item its terms.

    Notes on the two other files, such as items that they do not share with the sales, are issued as
    warnings.
    """
    histories = _read_histories(source, options)
    listings, unknown, notes = _read_items_file(histories, options)
    unlisted = []
    if options.get("items") is not None:
        unlisted = [x.item for x, row in zip(histories, listings, strict=True) if not row]
    for problem, names in (
        ("not in the items file", unlisted),
        ("in the items file, but with no sales", unknown),
    ):
        if names:
            notes.append(f"{problem} ({len(names):,}): {quote_names(names, NAMES_IN_A_WARNING)}")

    # The items file may name an item by more keys than the sales file needed, such as its store.
    histories = [
        replace(history, item=row.name)
        if row and row.name.count("/") > history.item.count("/")
        else history
        for history, row in zip(histories, listings, strict=True)
    ]
    forecasts, forecast_notes = read_forecasts(forecast, histories, _reading(options))
    for note in notes + forecast_notes:
        warn(note)

    defaults = {
        name: cast(float, value)
        for name, value in options.items()
        if name in Defaults.__annotations__ and value is not None
    }
    return PlannerInputs(build_items(histories, listings, defaults), forecasts, unlisted, unknown)


def _options(arguments: Mapping[str, object]) -> Options:
    """Picks the `Options` out of a public function's `locals()`, to spare listing them again."""
    return cast(Options, {k: x for k, x in arguments.items() if k in Options.__annotations__})


def _reading(options: Options) -> Reading:
    """Picks the options of `read_sales`."""
    return cast(Reading, {k: x for k, x in options.items() if k in Reading.__annotations__})


def _read_histories(source: object, options: Options) -> list[History]:
    """Reads the source, unless it is already a list of histories."""
    if isinstance(source, list) and source and all(isinstance(x, History) for x in source):
        return source
    return read_sales(source, **_reading(options))


def _read_items_file(histories: Sequence[History], options: Options) -> Listings:
    """Reads each item's row of the items file. Without such a file, no item has a row."""
    source = options.get("items")
    if source is None:
        return Listings([None] * len(histories), [], [])
    try:
        return read_items_file(source, histories, options.get("decimal"), options.get("encoding"))
    except ValueError as error:
        raise ValueError(f"items= (--items): {error}") from None
