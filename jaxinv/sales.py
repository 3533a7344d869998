"""From a user's file or frame to fits and plans: `tables` reads, and `plan` does the rest."""

from dataclasses import replace
from typing import NamedTuple, TypedDict, Unpack, cast

import numpy as np
from jax import Array

from jaxinv.core.checks import Progress, warn
from jaxinv.core.policy import Policy
from jaxinv.history import History
from jaxinv.plan.backtest import compare
from jaxinv.plan.items import ItemFit, fit_items
from jaxinv.plan.method import Method
from jaxinv.plan.planner import plan_items
from jaxinv.plan.records import ItemOrder, ItemPlan, ItemReplay
from jaxinv.plan.terms import Item, items_of
from jaxinv.tables.forecasts import read_forecasts
from jaxinv.tables.listings import Listings, read_listings
from jaxinv.tables.read import Reading, read_sales
from jaxinv.tables.table import listing


class Defaults(TypedDict, total=False):
    """For the terms that the items file leaves blank; named as in `System`."""

    lead_time: int | None
    price: float | None
    holding: float | None  # 1 if neither it nor a unit cost is given
    backorder_cost: float | None
    patience: float | None  # else it is estimated, and failing that 0
    order_cost: float | None
    pack: int | None
    min_order: int | None
    fill_rate: float | None  # the share to serve at once; it needs no price
    unit_cost: float | None
    holding_rate: float | None  # a year, on the unit cost
    shelf_life: int | None  # periods on sale, that of arrival included; by default stock keeps
    waste_cost: float | None  # of a scrapped unit, its purchase included; by default the unit cost
    max_stock: int | None  # a cap on stock plus orders


class Options(Defaults, Reading, total=False):
    items: object  # a file or frame with each item's stock and terms


class Prepared(NamedTuple):
    items: list[Item]
    forecasts: dict[str, History]  # a user's own, by the item's name
    unlisted: list[str]  # in the sales file alone
    unknown: list[str]  # in the items file alone


def _histories(source: object, reading: Reading) -> list[History]:
    if isinstance(source, list) and source and all(isinstance(x, History) for x in source):
        return source
    return read_sales(source, **reading)


def prepared(source: object, options: Options, forecast: object = None) -> Prepared:
    """Read the sales and any files beside them, and give each item its terms."""
    terms = Defaults.__annotations__
    defaults = {k: cast(float, x) for k, x in options.items() if k in terms and x is not None}
    reading = cast(Reading, {k: x for k, x in options.items() if k not in (*terms, "items")})
    histories, found = _histories(source, reading), None
    if (path := options.get("items")) is not None:
        try:
            found = read_listings(path, histories, reading.get("decimal"), reading.get("encoding"))
        except ValueError as error:
            raise ValueError(f"items= (--items): {error}") from None
    listings, unknown, notes = found or Listings([None] * len(histories), [], [])
    unlisted = [x.item for x, own in zip(histories, listings, strict=True) if found and not own]
    for names, where in (
        (unlisted, "not in the items file"),
        (unknown, "in the items file, but with no sales"),
    ):
        notes += [f"{where} ({len(names):,}): {listing(names, 10)}"] * bool(names)

    # A key that the sales file did not need, but the items file gives, joins the name.
    histories = [
        replace(x, item=own.name) if own and own.name.count("/") > x.item.count("/") else x
        for x, own in zip(histories, listings, strict=True)
    ]
    forecasts, more = read_forecasts(forecast, histories, reading)
    for note in notes + more:
        warn(note)
    return Prepared(items_of(histories, listings, defaults), forecasts, unlisted, unknown)


def fit_sales(
    source: object, *, progress: Progress | None = None, **reading: Unpack[Reading]
) -> list[ItemFit]:
    """Fit demand and patience to each item of a file, a data frame, or a mapping of arrays.

    `source` and `reading` are as for `read_sales`, whose result may be given too. `progress` is
    called with the items done since its last call.
    """
    return fit_items(_histories(source, reading), progress)


def forecast_orders(
    source: object, *, forecast: object = None, key: Array | None = None, **options: Unpack[Options]
) -> list[ItemOrder]:
    """For each item, a forecast that follows seasons and drifts, and the order to place now.

    Args:
        source: as for `fit_sales`.
        forecast: your own, in place of ours: a file or frame of `unique_id`, `ds` and a mean.
        key: fixes the simulated scenarios; by default they are always the same.
        options: `items`, the `Defaults` for its blanks, and those of `read_sales`.

    Returns:
        A plan for each item, in the order of the source. One that cannot be planned has an `error`.
    """
    items, forecasts, *_ = prepared(source, options, forecast)
    method = Method(np.zeros(2, np.uint32) if key is None else key)
    return [ItemOrder(**vars(x)) for x in plan_items(items, method, forecasts)]


def backtest_orders(
    key: Array,
    source: object,
    *,
    last: int | None = None,
    start: str = "usual",
    forecast: object = None,
    family: str | type[Policy] | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> list[ItemReplay]:
    """Replay the `last` periods, a third by default, under `forecast_orders` and two rivals.

    Args:
        start: `usual` has the earlier mean on the shelf and in each order on its way; or `empty`.
        family: of the steady plan, as in `plan_orders`.
        progress: called with 1 for each period.

    Returns:
        For each item, what the plan and its rivals ordered and earned in each period.
    """
    items, forecasts, *_ = prepared(source, options, forecast)
    return compare(items, forecasts, last, start, Method.steady(key, family), progress)


def plan_orders(
    key: Array,
    source: object,
    *,
    family: str | type[Policy] | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> list[ItemPlan]:
    """The steady plan: for each item, the best policy that needs no sight of the queue.

    Args:
        source, options: as for `forecast_orders`.
        family: as for `grid_search`; by default `sq`, `capped` or `min-max`, as suits the item.
        progress: called with steps done since its last call; there are up to three for each item.

    Returns:
        A plan for each item, as from `forecast_orders`, whose order is that of its policy.
    """
    items = prepared(source, options).items
    return plan_items(items, Method.steady(key, family), {}, progress)
