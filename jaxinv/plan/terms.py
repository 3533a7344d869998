"""Each item's terms and shelf: its own where it has them, and else the defaults."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxinv.core.checks import MAX_DEMAND, MAX_LEAD_TIME, MAX_UNITS
from jaxinv.history import History, Listing
from jaxinv.models.customers import MAX_MONEY, shortage_cost

USUAL_HOLDING_RATE = 0.25
NO_HOLDING = (
    "with no holding cost more stock is never worse, so no order is best: "
    "give --holding, --max-stock, or --shelf-life with --waste-cost"
)
TOO_LARGE = (
    f"demand over the lead time must stay below {MAX_UNITS // 2:,} units: count in larger ones"
)
LONGEST_LIFE = 1_000  # periods; what keeps for longer is taken not to perish
_WHOLE = {"lead_time": (0, MAX_LEAD_TIME), "pack": (1, MAX_DEMAND), "min_order": (0, MAX_DEMAND)}
_WHOLE |= {"shelf_life": (1, MAX_UNITS), "max_stock": (0, MAX_MONEY)}
_BOUNDS = _WHOLE | {
    "patience": (0, 1),
    "fill_rate": (1e-6, 1 - 1e-6),
    "on_hand": (-MAX_UNITS, MAX_UNITS),
}


class Terms(NamedTuple):
    """Of one item; or of many, with an entry for each.

    A `fill_rate` of 0 is no target, and with a `shelf_life` of 0 stock keeps.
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
    def stacked(cls, terms: Sequence["Terms"]) -> "Terms":
        return cls(*np.array(terms, np.float32).T)

    @property
    def shortage_cost(self) -> np.ndarray:
        """Of a unit too few, for a period."""
        return np.asarray(shortage_cost(self.price, self.patience, self.backorder_cost))

    @property
    def surplus_cost(self) -> np.ndarray:
        """Of a unit too many, for a period: its holding, and its waste over the shelf life."""
        return self.holding + self.waste_cost / np.where(self.shelf_life, self.shelf_life, np.inf)

    @property
    def has_lots(self) -> np.ndarray:
        """Whether there is a reason to order seldom."""
        return (self.order_cost > 0) | (self.pack > 1) | (self.min_order > 1)


class Item(NamedTuple):
    """All that is known of one item."""

    history: History
    terms: Terms
    has_patience: bool  # it was given
    on_hand: float | None  # None unless the orders on their way are known too
    arriving: tuple[float, ...]  # in each coming period
    group: str
    notes: tuple[str, ...]
    error: str | None


def check_terms(values: Mapping[str, float], owner: str = "") -> None:
    for name, value in values.items():
        low, high = _BOUNDS.get(name, (0, MAX_UNITS if name.startswith("arriving") else MAX_MONEY))
        if not low <= value <= high or (name in _WHOLE and value % 1):
            need = f"a {'whole ' * (name in _WHOLE)}number from {low:,} to {high:,}"
            need = "a share above 0 and below 1, as 0.98" if name == "fill_rate" else need
            raise ValueError(f"the {name.replace('_', ' ')}{owner} must be {need}, not {value:g}")


def periods_a_year(history: History) -> float | None:
    if history.dates is None or len(history.dates) < 2:
        return None
    return 365.25 * (len(history.dates) - 1) / np.ptp(history.dates).astype(int)


def _holding(
    history: History, own: Mapping[str, float], given: Mapping[str, float], notes: list[str]
) -> float:
    """An item's own cost or rate comes before either default."""
    if "holding" in own or ("holding" in given and "holding_rate" not in own):
        return given["holding"]
    if not given.keys() & {"holding_rate", "unit_cost"}:
        return 1.0
    if "unit_cost" not in given or not (periods := periods_a_year(history)):
        raise ValueError("a yearly holding rate needs a unit cost (--unit-cost), and dated sales")
    if "holding_rate" not in given:
        notes.append(
            f"holding is taken as {USUAL_HOLDING_RATE:.0%} of the unit cost a year (--holding-rate)"
        )
    return given.get("holding_rate", USUAL_HOLDING_RATE) * given["unit_cost"] / periods


def _perishing(given: Mapping[str, float], notes: list[str]) -> dict[str, float]:
    """The shelf life and the waste cost, which by default is what a unit costs."""
    if given.get("shelf_life", 0) > LONGEST_LIFE:
        notes.append(f"with a shelf life above {LONGEST_LIFE:,} periods, stock is taken to keep")
        return {"shelf_life": 0}
    if "shelf_life" not in given:
        notes += ["the waste cost plays no part without --shelf-life"] * bool(
            given.get("waste_cost")
        )
    elif "waste_cost" not in given:
        cost = "its unit cost" if "unit_cost" in given else "nothing"
        notes.append(f"a scrapped unit is taken to cost {cost} (--waste-cost)")
        return {"waste_cost": given.get("unit_cost", 0)}
    return {}


def _deters_stock(given: Mapping[str, float]) -> bool:
    """Whether anything but a holding cost speaks against more stock."""
    perishes = bool(given.get("shelf_life") and given.get("waste_cost", given.get("unit_cost")))
    return (
        perishes or "max_stock" in given or ("fill_rate" in given and not given.get("order_cost"))
    )


def _shelf(
    history: History, own: Mapping[str, float], lead_time: int, is_stale: bool
) -> tuple[float | None, tuple[float, ...]]:
    """The stock and the coming arrivals: from the item's listing, or else from its history."""
    listed = {int(x.split("_")[1]): n for x, n in own.items() if x.startswith("arriving")}
    stock = [] if history.stock is None or is_stale else history.stock[-1:].tolist()
    orders = [] if history.order is None or is_stale else history.order[::-1][:lead_time].tolist()
    on_hand = own.get("on_hand", stock[0] if stock else math.nan)
    recent = [math.nan] * (lead_time - len(orders)) + orders[::-1]
    if listed or ("on_hand" in own and math.isnan(sum(recent))):
        last = max((k for k, units in listed.items() if units), default=0)
        if last > MAX_LEAD_TIME + 1:
            raise ValueError(f"arriving_{last} is past the limit of {MAX_LEAD_TIME + 1:,} periods")
        recent = [listed.get(k, 0) for k in range(1, last + 1)]
    return (None, ()) if math.isnan(on_hand + sum(recent)) else (on_hand, tuple(recent))


def _recent_mean(history: History) -> float:
    recent = [x for x in history.sales[-8:].tolist() if not math.isnan(x)]
    return sum(recent) / max(len(recent), 1)


def _next_date(dates: np.ndarray) -> np.datetime64:
    """The latest on which the next period may start."""
    return dates[-1] + np.diff(dates[-9:]).max(initial=1)


def items_of(
    histories: Sequence[History], listings: Sequence[Listing | None], defaults: Mapping[str, float]
) -> list[Item]:
    """`ValueError` for a term out of range. An item that lacks one gets an `error`."""
    check_terms(defaults)
    if defaults.get("holding") == 0 and not _deters_stock(defaults) and not any(listings):
        raise ValueError(NO_HOLDING)
    newest = max(
        (x.dates[-1] for x in histories if x.dates is not None), default=np.datetime64(0, "D")
    )
    items = []
    for history, listing in zip(histories, listings, strict=True):
        own, notes, error = listing.numbers if listing else {}, list(history.notes), history.error
        check_terms(own, f" of {history.item!r}")
        given, holding = {**defaults, **own}, 1.0
        try:
            holding = _holding(history, own, given, notes)
            if "lead_time" not in given or not given.keys() & {"price", "fill_rate"}:
                raise ValueError(
                    "it needs a lead time (--lead-time), and a --price or a --fill-rate"
                )
            if holding == 0 and not _deters_stock(given):
                raise ValueError(NO_HOLDING)
        except ValueError as cause:
            error = error or str(cause)
        numbers = {"pack": 1, "max_stock": math.inf} | given | {"holding": holding}
        numbers |= _perishing(given, notes)
        terms = Terms._make(numbers.get(x, 0) for x in Terms._fields)
        dates = history.dates
        is_stale = dates is not None and bool(dates[-1] < newest and _next_date(dates) <= newest)
        on_hand, arriving = _shelf(history, own, int(terms.lead_time), is_stale)
        if (terms.lead_time + 1) * _recent_mean(history) > MAX_UNITS / 2:
            error = error or TOO_LARGE
        if is_stale and dates is not None:
            notes.append(f"its record ends on {dates[-1]}, and the file goes on to {newest}")
        if any(x % 1 for x in (on_hand or 0, *arriving)):
            notes.append("stock on hand and on order is rounded to whole units")
        if any(arriving[int(terms.lead_time) + 1 :]):
            notes.append("some units on order arrive after a new order would; they are counted")
        if on_hand and on_hand > 0 and terms.shelf_life:
            life = max(int(terms.shelf_life) - 1, 1)
            notes.append(f"the stock on hand is taken to expire at the end of coming period {life}")
        group = listing.group if listing else ""
        items.append(
            Item(history, terms, "patience" in given, on_hand, arriving, group, tuple(notes), error)
        )
    return items
