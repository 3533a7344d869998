"""Each item's terms and current stock, from its row in the items file and the defaults.

An item's *terms* are the parameters of its inventory system: its lead time, prices, patience, lots
and limits. `build_items` takes each from the items file if it is there, and else from the defaults
that the caller gave. A value that is out of range raises `ValueError`. An item that lacks a needed
term gets an `error`, and anything that had to be assumed becomes one of its `notes`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import MAX_DEMAND, MAX_LEAD_TIME, MAX_UNITS
from jaxinv.history import History, Listing
from jaxinv.models.customers import MAX_MONEY, shortage_cost

DEFAULT_HOLDING_RATE = 0.25  # of the unit cost, a year: the usual rule of thumb
MAX_SHELF_LIFE = 1_000  # periods; it bounds the model's memory, and longer lives count as infinite
RECENT_PERIODS = 8  # a judgement: enough to show an item's present scale, and its step in days
NO_HOLDING = (
    "with no holding cost more stock is never worse, so no order is best: "
    "give --holding, --max-stock, or --shelf-life with --waste-cost"
)
TOO_LARGE = (
    f"demand over the lead time must stay below {MAX_UNITS // 2:,} units: count in larger ones"
)
_WHOLE_NUMBER_BOUNDS = {
    "lead_time": (0, MAX_LEAD_TIME),
    "pack": (1, MAX_DEMAND),
    "min_order": (0, MAX_DEMAND),
    "shelf_life": (1, MAX_UNITS),
    "max_stock": (0, MAX_MONEY),
}
_BOUNDS = _WHOLE_NUMBER_BOUNDS | {
    "patience": (0, 1),
    "fill_rate": (1e-6, 1 - 1e-6),
    "on_hand": (-MAX_UNITS, MAX_UNITS),
}


class Terms(NamedTuple):
    """The terms of one item, as numbers; or of many, as arrays `(items,)`.

    `forecast_orders` describes the fields. Here a `fill_rate` of 0 means no target, a `shelf_life`
    of 0 means that stock keeps, and an infinite `max_stock` means no cap.
    """

    lead_time: np.ndarray
    price: np.ndarray
    holding: np.ndarray
    backorder_cost: np.ndarray
    order_cost: np.ndarray
    patience: np.ndarray
    pack: np.ndarray
    min_order: np.ndarray
    fill_rate: np.ndarray
    shelf_life: np.ndarray
    waste_cost: np.ndarray
    max_stock: np.ndarray

    @classmethod
    def stack(cls, terms: Sequence["Terms"]) -> "Terms":
        """Joins the terms of single items into float32 arrays."""
        return cls(*np.array(terms, np.float32).T)

    @property
    def shortage_cost(self) -> np.ndarray:
        """The cost of one unit too few, for one period."""
        return np.asarray(shortage_cost(self.price, self.patience, self.backorder_cost))

    @property
    def surplus_cost(self) -> np.ndarray:
        """The cost of one unit too many, for one period: holding, plus waste per period of life."""
        return self.holding + self.waste_cost / np.where(self.shelf_life, self.shelf_life, np.inf)

    @property
    def has_lots(self) -> np.ndarray:
        """Whether there is a reason to order seldom: an order cost, a pack or a minimum order."""
        return (self.order_cost > 0) | (self.pack > 1) | (self.min_order > 1)

    @property
    def has_random_thinning(self) -> np.ndarray:
        """Whether it is random which customers wait: the patience is neither 0 nor 1."""
        return self.patience % 1 != 0


class Item(NamedTuple):
    """Everything that is known about one item.

    Attributes:
        history: Its sales.
        terms: Its terms.
        has_patience: Whether its patience was given, and so need not be estimated.
        on_hand: Its stock today, negative for backorders. None unless the pipeline is known too.
        arriving: The units on order, by the coming period in which they arrive.
        group: The name of the group with which it shares a season.
        notes: What was assumed, for the user to see.
        error: Why it cannot be planned, or None.
    """

    history: History
    terms: Terms
    has_patience: bool
    on_hand: float | None
    arriving: tuple[float, ...]
    group: str
    notes: tuple[str, ...]
    error: str | None

    @property
    def has_known_backorders(self) -> bool:
        """Whether the user has reported customers who wait."""
        return self.on_hand is not None and self.on_hand < 0


def build_items(
    histories: Sequence[History], listings: Sequence[Listing | None], defaults: Mapping[str, float]
) -> list[Item]:
    """Gives each history its terms and its current stock.

    Args:
        histories: The items' sales.
        listings: Each item's row of the items file, or None if it has none.
        defaults: The terms for whatever a row leaves blank.

    Raises:
        ValueError: If a term is out of range, or if nothing would limit any item's stock.
    """
    _check_ranges(defaults)
    if defaults.get("holding") == 0 and not _limits_stock(defaults) and not any(listings):
        raise ValueError(NO_HOLDING)
    last_dates = (history.dates[-1] for history in histories if history.dates is not None)
    last_date = max(last_dates, default=np.datetime64(0, "D"))
    return [
        _build_item(history, listing, defaults, last_date)
        for history, listing in zip(histories, listings, strict=True)
    ]


def _build_item(
    history: History,
    listing: Listing | None,
    defaults: Mapping[str, float],
    last_date: np.datetime64,
) -> Item:
    """Builds one item. `last_date` is the latest date of any item in the sales file.

    If the item's own record stops before that date, its last stock and orders are out of date, and
    are not used.
    """
    listed = listing.numbers if listing else {}
    _check_ranges(listed, f" of {history.item!r}")
    values, notes, error = {**defaults, **listed}, list(history.notes), history.error
    holding = 1.0
    try:
        holding = _holding_cost(history, listed, values, notes)
        if "lead_time" not in values or not values.keys() & {"price", "fill_rate"}:
            raise ValueError("it needs a lead time (--lead-time), and a --price or a --fill-rate")
        if holding == 0 and not _limits_stock(values):
            raise ValueError(NO_HOLDING)
    except ValueError as cause:
        error = error or str(cause)
    resolved = {"pack": 1, "max_stock": math.inf} | values | {"holding": holding}
    resolved |= _perishing_terms(values, notes)
    terms = Terms._make(resolved.get(name, 0) for name in Terms._fields)
    if (terms.lead_time + 1) * _recent_mean(history) > MAX_UNITS / 2:
        error = error or TOO_LARGE

    ends_early = False
    if history.dates is not None and _ends_before(history.dates, last_date):
        ends_early = True
        notes.append(f"its record ends on {history.dates[-1]}, and the file goes on to {last_date}")
    on_hand, arriving = _stock_and_pipeline(history, listed, int(terms.lead_time), ends_early)
    notes += _stock_notes(terms, on_hand, arriving)
    group = listing.group if listing else ""
    return Item(history, terms, "patience" in values, on_hand, arriving, group, tuple(notes), error)


def periods_per_year(history: History) -> float | None:
    """Returns the mean number of periods in a year, or None if there are not two dates."""
    if history.dates is None or len(history.dates) < 2:
        return None
    return 365.25 * (len(history.dates) - 1) / np.ptp(history.dates).astype(int)


def _check_ranges(values: Mapping[str, float], owner: str = "") -> None:
    """Raises `ValueError` for a value out of range. `owner` follows its name in the message."""
    for name, value in values.items():
        low, high = _BOUNDS.get(name, (0, MAX_UNITS if name.startswith("arriving") else MAX_MONEY))
        must_be_whole = name in _WHOLE_NUMBER_BOUNDS
        if low <= value <= high and not (must_be_whole and value % 1):
            continue
        if name == "fill_rate":
            expected = "a share above 0 and below 1, as 0.98"
        else:
            expected = f"a {'whole number' if must_be_whole else 'number'} from {low:,} to {high:,}"
        raise ValueError(f"the {name.replace('_', ' ')}{owner} must be {expected}, not {value:g}")


def _holding_cost(
    history: History, listed: Mapping[str, float], values: Mapping[str, float], notes: list[str]
) -> float:
    """Returns the holding cost per period, which may come from a yearly rate on the unit cost.

    An item's `listed` cost or rate comes before either default. `values` holds both the listed
    terms and the defaults. An assumption is appended to `notes`.
    """
    if "holding" in listed or ("holding" in values and "holding_rate" not in listed):
        return values["holding"]
    if not values.keys() & {"holding_rate", "unit_cost"}:
        return 1.0
    year = periods_per_year(history)
    if "unit_cost" not in values or not year:
        raise ValueError("a yearly holding rate needs a unit cost (--unit-cost), and dated sales")
    if "holding_rate" not in values:
        rate = f"{DEFAULT_HOLDING_RATE:.0%}"
        notes.append(f"holding is taken as {rate} of the unit cost a year (--holding-rate)")
    return values.get("holding_rate", DEFAULT_HOLDING_RATE) * values["unit_cost"] / year


def _perishing_terms(values: Mapping[str, float], notes: list[str]) -> dict[str, float]:
    """Returns any shelf life or waste cost that must be assumed, and appends a note on it."""
    if values.get("shelf_life", 0) > MAX_SHELF_LIFE:
        notes.append(f"with a shelf life above {MAX_SHELF_LIFE:,} periods, stock is taken to keep")
        return {"shelf_life": 0}
    if "shelf_life" in values and "waste_cost" not in values:
        cost = "its unit cost" if "unit_cost" in values else "nothing"
        notes.append(f"a scrapped unit is taken to cost {cost} (--waste-cost)")
        return {"waste_cost": values.get("unit_cost", 0)}
    if "shelf_life" not in values and values.get("waste_cost"):
        notes.append("the waste cost plays no part without --shelf-life")
    return {}


def _limits_stock(values: Mapping[str, float]) -> bool:
    """Returns whether the best stock is finite even with no holding cost."""
    pays_for_waste = values.get("shelf_life") and values.get("waste_cost", values.get("unit_cost"))
    stops_at_target = "fill_rate" in values and not values.get("order_cost")
    return bool(pays_for_waste) or "max_stock" in values or stops_at_target


def _recent_mean(history: History) -> float:
    recent = [x for x in history.sales[-RECENT_PERIODS:].tolist() if not math.isnan(x)]
    return sum(recent) / max(len(recent), 1)


def _ends_before(dates: np.ndarray, last_date: np.datetime64) -> bool:
    """Returns whether a record lacks a period that must have started by `last_date`."""
    if dates[-1] >= last_date:
        return False
    longest_step = np.diff(dates[-RECENT_PERIODS - 1 :]).max(initial=1)
    return bool(dates[-1] + longest_step <= last_date)


def _stock_and_pipeline(
    history: History, listed: Mapping[str, float], lead_time: int, ends_early: bool
) -> tuple[float | None, tuple[float, ...]]:
    """Returns an item's `on_hand` and `arriving`, or `(None, ())` if either is unknown.

    The items file comes first. Otherwise the last closing stock and the last `lead_time` orders of
    the history serve. A listed stock with no known orders is taken to have nothing on order.
    """
    last_stock, pipeline = math.nan, [math.nan] * lead_time
    if history.stock is not None and len(history.stock) and not ends_early:
        last_stock = history.stock[-1].item()
    if history.order is not None and lead_time and not ends_early:
        pipeline = (pipeline + history.order[-lead_time:].tolist())[-lead_time:]
    on_hand = listed.get("on_hand", last_stock)

    arrivals = {
        int(name.split("_")[1]): units
        for name, units in listed.items()
        if name.startswith("arriving")
    }
    if arrivals or ("on_hand" in listed and math.isnan(sum(pipeline))):
        last = max((period for period, units in arrivals.items() if units), default=0)
        if last > MAX_LEAD_TIME + 1:
            raise ValueError(f"arriving_{last} is past the limit of {MAX_LEAD_TIME + 1:,} periods")
        pipeline = [arrivals.get(period, 0) for period in range(1, last + 1)]
    return (None, ()) if math.isnan(on_hand + sum(pipeline)) else (on_hand, tuple(pipeline))


def _stock_notes(terms: Terms, on_hand: float | None, arriving: tuple[float, ...]) -> list[str]:
    """Returns notes on what is assumed about an item's current stock."""
    notes = []
    if any(units % 1 for units in (on_hand or 0, *arriving)):
        notes.append("stock on hand and on order is rounded to whole units")
    if any(arriving[int(terms.lead_time) + 1 :]):
        notes.append("some units on order arrive after a new order would; they are counted")
    if on_hand and on_hand > 0 and terms.shelf_life:
        life = max(int(terms.shelf_life) - 1, 1)
        notes.append(f"the stock on hand is taken to expire at the end of coming period {life}")
    return notes
