"""From a user's file or frame to fits and plans: `tables` reads, and `plan` does the rest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypedDict, Unpack

from jax import Array

from jaxinv.core.checks import Progress, warn
from jaxinv.core.policy import Policy
from jaxinv.history import History
from jaxinv.plan.advice import ItemOrder, advise
from jaxinv.plan.contest import ItemReplay, contest
from jaxinv.plan.items import ItemFit, fit_items
from jaxinv.plan.orders import ItemPlan, checked_families, plan_items
from jaxinv.plan.terms import Item, items_of
from jaxinv.tables.listings import Listings, read_listings
from jaxinv.tables.read import Reading, read_sales, understand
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


class Options(Defaults, Reading, total=False):
    items: object  # a file or frame with each item's stock and terms


class Prepared(NamedTuple):
    items: list[Item]
    unlisted: list[str]  # in the sales file alone
    unknown: list[str]  # in the items file alone


def _histories(source: object, options: Mapping[str, object]) -> list[History]:
    if isinstance(source, list) and source and all(isinstance(x, History) for x in source):
        return source
    return read_sales(source, **options)  # type: ignore[arg-type]


def prepared(source: object, options: Options) -> Prepared:
    """Read both files, and give each item its terms."""
    defaults = {k: v for k, v in options.items() if k in Defaults.__annotations__ and v is not None}
    others = {k: v for k, v in options.items() if k not in (*Defaults.__annotations__, "items")}
    histories, found = _histories(source, others), None
    if (path := options.get("items")) is not None:
        try:
            found = read_listings(path, histories, options.get("decimal"), options.get("encoding"))
        except ValueError as error:
            raise ValueError(f"items= (--items): {error}") from None
    listings, unknown, notes = found or Listings([None] * len(histories), [], [])
    unlisted = [x.item for x, own in zip(histories, listings, strict=True) if found and not own]
    for names, where in (
        (unlisted, "not in the items file"),
        (unknown, "in the items file, but with no sales"),
    ):
        notes += [f"{where} ({len(names):,}): {listing(names, 10)}"] * bool(names)
    for note in notes:
        warn(note)
    # A key that the sales file did not need, but the items file gives, joins the name.
    histories = [
        replace(x, item=own.name) if own and own.name.count("/") > x.item.count("/") else x
        for x, own in zip(histories, listings, strict=True)
    ]
    return Prepared(items_of(histories, listings, defaults), unlisted, unknown)  # type: ignore[arg-type]


def forecasts_in(source: object, items: list[Item]) -> dict[str, History]:
    if source is None:
        return {}
    for header in "mean", "forecast", "yhat", None:
        try:
            found = understand(source, True, names=header and {"sales": header}).histories  # type: ignore[arg-type]
            break
        except ValueError as error:
            if header is None:
                raise ValueError(
                    f"forecast= (--forecast) takes unique_id, ds and mean: {error}"
                ) from None
    if bad := [x for x in found if x.error]:
        raise ValueError(f"forecast= (--forecast): {bad[0].item}: {bad[0].error}")
    by_name = (
        {items[0].history.item: found[0]}
        if len(found) == len(items) == 1
        else {x.item: x for x in found}
    )
    if not any(x.history.item in by_name for x in items):
        raise ValueError(
            f"forecast= (--forecast) has none of the items, only {listing(list(by_name), 5)}"
        )
    return by_name


def fit_sales(
    source: object, *, progress: Progress | None = None, **reading: Unpack[Reading]
) -> list[ItemFit]:
    """Fit demand and patience to each item of a file, a data frame, or a mapping of arrays.

    `source` and `reading` are as for `read_sales`, whose result may be given too. `progress` is
    called with the items done since its last call.
    """
    return fit_items(_histories(source, reading), progress)


def forecast_orders(
    source: object, *, forecast: object = None, **options: Unpack[Options]
) -> list[ItemOrder]:
    """For each item, a forecast that follows seasons and drifts, and the order to place now.

    Args:
        source: as for `fit_sales`.
        forecast: your own, in place of ours: a file or frame of `unique_id`, `ds` and a mean.
        options: `items`, the `Defaults` for its blanks, and those of `read_sales`.
    """
    items = prepared(source, options).items
    return advise(items, forecasts_in(forecast, items))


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
    """
    items = prepared(source, options).items
    return contest(key, items, forecasts_in(forecast, items), last, start, family, progress)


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
        family: as for `grid_search`; by default the better of `sq` and `capped`.
        progress: called with steps done since its last call; there are up to three for each item.
    """
    return steady_plans(key, prepared(source, options).items, family, progress)


def steady_plans(
    key: Array, items: list[Item], family: str | type[Policy] | None, progress: Progress | None
) -> list[ItemPlan]:
    families = checked_families(["sq", "capped"] if family is None else [family])
    return plan_items(
        key, fit_items([x.history for x in items], progress), items, families, progress
    )
