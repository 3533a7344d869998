"""Each item's terms and shelf: its own where it has them, and else the defaults."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxinv.core.checks import MAX_DEMAND, MAX_LEAD_TIME, MAX_UNITS, Number, Values
from jaxinv.core.demand import Demand
from jaxinv.history import History, Listing
from jaxinv.models.backorder import System
from jaxinv.models.customers import MAX_MONEY

USUAL_HOLDING_RATE = 0.25
LOST_SALES = "no patience is given or can be estimated, so lost sales are assumed (--patience)"
NO_HOLDING = "with no holding cost more stock is never worse: no order is best"
_WHOLE = {"lead_time": (0, MAX_LEAD_TIME), "pack": (1, MAX_DEMAND), "min_order": (0, MAX_DEMAND)}
_BOUNDS = _WHOLE | {
    "patience": (0, 1),
    "fill_rate": (1e-6, 1 - 1e-6),
    "on_hand": (-MAX_UNITS, MAX_UNITS),
}


class Terms(NamedTuple):
    """Of one item; or of many, with an entry for each. A `fill_rate` of 0 is no target."""

    lead_time: Values
    price: Values
    holding: Values
    backorder_cost: Values
    order_cost: Values
    patience: Values
    pack: Values
    min_order: Values
    fill_rate: Values

    @classmethod
    def stacked(cls, terms: Sequence["Terms"]) -> "Terms":
        return cls(*np.array(terms, np.float32).T)

    def system(self) -> System:
        """Of one item, with no demand yet."""
        prices = self.price, self.holding, self.backorder_cost, self.order_cost
        lots = int(self.pack), int(self.min_order)
        return System(Demand([1.0]), int(self.lead_time), self.patience, *prices, *lots)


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


def _shelf(
    history: History, own: Mapping[str, float], lead_time: int, is_stale: bool
) -> tuple[float | None, tuple[float, ...]]:
    """From the item's listing, or else from the end of its history."""
    listed = {int(x.split("_")[1]): n for x, n in own.items() if x.startswith("arriving")}
    stock, orders = (
        np.zeros(0) if x is None or is_stale else x for x in (history.stock, history.order)
    )
    on_hand = own.get("on_hand", stock[-1] if len(stock) else math.nan)
    recent = np.append(np.full(lead_time, np.nan), orders)[len(orders) :]
    if listed or ("on_hand" in own and np.isnan(recent).any()):
        recent = np.array([listed.get(k, 0) for k in range(1, lead_time + 2)])
    return (None, ()) if math.isnan(on_hand + recent.sum()) else (on_hand, tuple(recent))


def items_of(
    histories: Sequence[History], listings: Sequence[Listing | None], defaults: Mapping[str, float]
) -> list[Item]:
    """`ValueError` for a term out of range. An item that lacks one gets an `error`."""
    check_terms(defaults)
    if defaults.get("holding") == 0 and "fill_rate" not in defaults and not any(listings):
        raise ValueError(NO_HOLDING)
    newest = max((x.dates[-1] for x in histories if x.dates is not None), default=None)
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
            if holding == 0 and "fill_rate" not in given:
                raise ValueError(NO_HOLDING)
        except ValueError as cause:
            error = error or str(cause)
        numbers = {"pack": 1} | given | {"holding": holding}
        terms = Terms._make(numbers.get(x, 0) for x in Terms._fields)
        dates = history.dates
        is_stale = dates is not None and dates[-1] + np.diff(dates[-9:]).max(initial=1) <= newest
        on_hand, arriving = _shelf(history, own, int(terms.lead_time), is_stale)
        if is_stale and dates is not None:
            notes.append(f"its record ends on {dates[-1]}, and the file goes on to {newest}")
        group = listing.group if listing else ""
        items.append(
            Item(history, terms, "patience" in given, on_hand, arriving, group, tuple(notes), error)
        )
    return items


def textbook_level(
    terms: Terms | System, mean: Values, variance: Values, fill_rate: Number = 0
) -> np.ndarray:
    """The mean plus `z` standard deviations of sales over `lead_time + 1` periods.

    `z` is the normal quantile of the newsvendor's ratio, or of a higher target of service.
    """
    shortage, covered = np.float64(terms.price + terms.backorder_cost), terms.lead_time + 1
    ratio = np.maximum(shortage / (shortage + terms.holding + 1e-30), fill_rate)
    z = special.ndtri(np.clip(ratio, 1e-9, 1 - 1e-9))
    return np.round(covered * mean + z * np.sqrt(covered * variance)).clip(0)


def why_no_stock(terms: Terms, rate: Number) -> str:
    if terms.patience == 1 and terms.backorder_cost == 0:
        return "stock is pointless: with patience 1 and no backorder cost, waiting is free"
    if terms.price == terms.backorder_cost == 0:
        return "stock is pointless: the price is 0"
    if terms.price**2 * rate < 2 * terms.order_cost * terms.holding:
        return "stock is pointless: its sales do not pay for the order cost"
    return (
        f"stock is pointless: holding a unit costs {terms.holding:g} a period, more than the price "
        "times the chance of a sale; check --holding, or give --unit-cost or --fill-rate"
    )
