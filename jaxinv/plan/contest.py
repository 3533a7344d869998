"""The last periods replayed: the forecast's plan beside the textbook rule and the steady plan."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxinv.core.checks import Progress, check_count
from jaxinv.core.display import Frame, briefly, frame
from jaxinv.core.policy import Policy
from jaxinv.history import History
from jaxinv.models.backorder import State
from jaxinv.plan.advice import with_patience
from jaxinv.plan.items import fit_items
from jaxinv.plan.orders import checked_families, plan_items
from jaxinv.plan.panel import Panel, by_calendar, panel_of
from jaxinv.plan.planner import trained
from jaxinv.plan.replay import (
    BLOCKS_OF_TIME,
    Orderer,
    Replayed,
    earlier_moments,
    mean_and_stderr,
    replay,
    textbook_levels,
    up_to,
    usual_stock,
)
from jaxinv.plan.rule import Stock
from jaxinv.plan.terms import Item

CONTESTANTS = "plan", "textbook", "steady"
RETRAINING = 52  # periods; the forecast itself takes in each period as it passes


class Gain(NamedTuple):
    """In profit a period, with its 95% interval over blocks of periods."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, gains: np.ndarray) -> "Gain":
        mean, stderr = mean_and_stderr(gains)
        reach = special.stdtrit(min(BLOCKS_OF_TIME, len(gains)) - 1, 0.975) * stderr
        return cls(float(mean), float(mean - reach), float(mean + reach))


@briefly
class ItemReplay(NamedTuple):
    """`runs` has what `plan`, `textbook` and `steady` ordered and earned in each period."""

    item: str
    warnings: tuple[str, ...]
    error: str | None
    runs: Mapping[str, Replayed] = {}

    def to_frame(self) -> Frame:
        columns = {
            f"{name}_{x}": getattr(run, x)
            for name, run in self.runs.items()
            for x in ("orders", "profits")
        }
        return frame({"item": self.item} | columns)


def _before(history: History, periods: int) -> History:
    """Without its last so many periods."""
    arrays: dict[str, Any] = {
        k: v[: max(len(v) - periods, 0)]
        for k, v in vars(history).items()
        if isinstance(v, np.ndarray)
    }
    return replace(history, **arrays)


def _steady(
    key: Array, panel: Panel, items: Sequence[Item], first: int, family: str | type[Policy] | None
) -> Orderer:
    """Planned once. The textbook's level stands in for an item that cannot be fitted."""
    earlier = [
        _before(x.history, len(panel.sales) - first + end)
        for x, end in zip(items, panel.ends, strict=True)
    ]
    families = checked_families(["sq", "capped"] if family is None else [family])
    known = [x._replace(has_patience=True) for x in items]
    policies = [
        x.policy for x in plan_items(key, fit_items(earlier, None), known, families, None, False)
    ]
    fallback = textbook_levels(panel)[first]
    kinds = {
        x.kind: [i for i, policy in enumerate(policies) if type(policy) is x.kind] for x in families
    }
    grids = [
        (own, x.grid(np.array([x.point(cast(Policy, policies[i])) for i in own])))
        for x in families
        if (own := kinds[x.kind])
    ]

    def orderer(t: int, stock: Stock) -> np.ndarray:
        orders = up_to(panel, fallback, stock)
        for own, grid in grids:
            shelf = State(stock.on_hand[own], 0 * stock.on_hand[own], stock.arriving[:, own], t)
            orders[own] = grid.order(shelf)
        return up_to(panel, orders + stock.on_hand + stock.arriving.sum(0), stock)

    return orderer


def _contest(
    key: Array,
    items: Sequence[Item],
    forecasts: Mapping[str, History],
    last: int,
    is_empty: bool,
    family: str | type[Policy] | None,
    progress: Progress | None,
) -> dict[str, Replayed]:
    panel = panel_of(items, forecasts)
    periods = range(len(panel.sales) - last, len(panel.sales))
    start = usual_stock(panel, earlier_moments(panel)[0][periods.start] * (not is_empty))
    planner = lru_cache(1)(lambda end: trained(panel, end).planner)
    levels, seed = textbook_levels(panel), int(jax.random.bits(key, (), np.uint32))

    def plan(t: int, stock: Stock) -> np.ndarray:
        if progress is not None:
            progress(1)
        return planner(t - (t - periods.start) % RETRAINING).order(t, stock)

    orderers = (
        plan,
        lambda t, stock: up_to(panel, levels[t], stock),
        _steady(key, panel, items, periods.start, family),
    )
    return {
        name: replay(panel, x, periods, start, seed)
        for name, x in zip(CONTESTANTS, orderers, strict=True)
    }


def contest(
    key: Array,
    items: Sequence[Item],
    forecasts: Mapping[str, History],
    last: int | None,
    start: str,
    family: str | type[Policy] | None,
    progress: Progress | None,
) -> list[ItemReplay]:
    if start not in ("usual", "empty"):
        raise ValueError(f"start must be usual or empty, not {start!r}")
    longest = max(len(x.history.sales) for x in items)
    last = max(longest // 3, 1) if last is None else last
    last = check_count("the periods to replay (--last)", last, 1, max(longest - 1, 1))
    # The patience, too, is estimated from the earlier periods alone.
    earlier, _ = with_patience([x._replace(history=_before(x.history, last)) for x in items])
    items = [x._replace(history=whole.history) for x, whole in zip(earlier, items, strict=True)]
    found = [ItemReplay(x.history.item, x.notes, x.error) for x in items]
    for places in by_calendar(items):
        if max(len(items[i].history.sales) for i in places) <= last:
            for i in places:
                found[i] = found[i]._replace(error=f"it has no periods before the last {last}")
            continue
        runs = _contest(
            key, [items[i] for i in places], forecasts, last, start == "empty", family, progress
        )
        for column, i in enumerate(places):
            found[i] = found[i]._replace(
                runs={k: Replayed(*(x[:, column] for x in run)) for k, run in runs.items()}
            )
    return found
