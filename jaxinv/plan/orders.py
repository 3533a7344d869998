"""From a user's histories to a policy and the next order for each item."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import Progress
from jaxinv.core.display import Frame, briefly, frame
from jaxinv.core.family import Family, spec_of
from jaxinv.core.policy import Policy
from jaxinv.fit.batch import Fit, fit_all
from jaxinv.history import History
from jaxinv.models.backorder import State, System
from jaxinv.models.backorder.rules import family_of
from jaxinv.models.backorder.system import MOST_PATIENT
from jaxinv.plan.backtest import Backtest, backtest, split_point
from jaxinv.plan.choose import (
    best_of_each,
    cheapest,
    effort,
    scorer_for,
    system_for,
)
from jaxinv.plan.diagnose import balance_warnings
from jaxinv.plan.items import ItemFit, sales_of
from jaxinv.plan.terms import LOST_SALES, Item, why_no_stock
from jaxinv.search.scoring import Search, Trial
from jaxinv.search.together import together
from jaxinv.simulate import Evaluation


@briefly
class ItemPlan(NamedTuple):
    """One item: as in `ItemFit`, and the best policy for the fit, unless there is an `error`.

    `evaluation` holds its long-run averages if the fit is right, at the `patience` planned for.
    """

    history: History
    fit: Fit | None
    warnings: tuple[str, ...]
    error: str | None
    patience: float | None = None
    policy: Policy | None = None
    evaluation: Evaluation | None = None
    next_order: int | None = None
    backtest: Backtest | None = None

    @property
    def item(self) -> str:
        return self.history.item

    def to_frame(self) -> Frame:
        policy = self.policy and spec_of(self.policy)
        names = {"item": self.item, "error": self.error, "policy": policy}
        about = frame(names | {"next_order": self.next_order})
        return about.join(self.evaluation.to_frame()) if self.evaluation else about


def next_order(item: Item, policy: Policy, system: System) -> int | None:
    """For the period after the last; None unless stock and the orders under way are known."""
    if item.on_hand is None:
        return None
    pipeline = np.array(
        [*item.arriving[: system.lead_time], *[0] * system.lead_time][: system.lead_time], np.int32
    )
    order = policy.order(State(np.int32(max(item.on_hand, 0)), np.int32(0), pipeline))
    return int(system.supplier.rounded(order))


def _plan_item(
    keys: list[Array],
    item: Item,
    families: list[Family],
    fitted: ItemFit,
    earlier: tuple[int, Fit] | None,
) -> Search[ItemPlan]:
    history, fit = fitted.history, fitted.fit
    notes = list(dict.fromkeys([*fitted.warnings, *item.notes]))
    if fit is None or item.error:
        return ItemPlan(history, fit, fitted.warnings, item.error or fitted.error)
    terms, target = item.terms.system(), float(item.terms.fill_rate) or None
    is_assumed = not item.has_patience and fit.patience is None
    given_patience = float(item.terms.patience) if item.has_patience or is_assumed else None

    def patience_from(fit: Fit) -> float:
        if given_patience is not None:
            return given_patience
        estimate = np.mean(fit.patience_interval) if fit.patience is None else fit.patience  # type: ignore[arg-type]
        return min(float(estimate), MOST_PATIENT)

    system = system_for(terms, fit.demand, patience_from(fit))
    system.check_size()
    scorers = [scorer_for(system, x, target) for x in families]
    periods = effort(system, fit.periods)
    choices = yield from best_of_each(keys[0], scorers, periods)
    policy, _, converged = cheapest(choices)
    scorer = next(x for x in scorers if x.family.kind is type(policy))
    evaluation = (
        yield Trial(scorer, keys[1], scorer.family.point(policy)[None], 2 * periods)
    ).first
    if not np.isfinite(evaluation.profit):
        raise ValueError("no policy keeps stock and queue within bounds")

    tested = None
    if earlier is not None:
        split, early = earlier
        then = system_for(terms, early.demand, patience_from(early))
        scorers = [scorer_for(then, x, target) for x in families]
        plans = yield from best_of_each(keys[0], scorers, effort(then, early.periods), choices)
        tested = yield from backtest(keys[2], system, history, split, plans)

    order = next_order(item, policy, terms)
    has_columns = history.stock is not None and history.order is not None
    remarks = {
        f"planned for patience {MOST_PATIENT}, as the estimate would make waiting nearly free": (
            given_patience is None and system.patience != fit.patience
        ),
        LOST_SALES: is_assumed,
        why_no_stock(item.terms, float(fit.demand.mean)): evaluation.fill_rate
        < 1e-3
        < fit.demand.mean,
        "the best policy was still on the edge of the search": not converged,
        "the history is too short for a backtest": tested is None,
        "no next order: the last stock or a recent order is missing": has_columns and order is None,
    }
    notes += [text for text, applies in remarks.items() if applies]
    notes += balance_warnings(history, terms.lead_time)
    return ItemPlan(
        history, fit, tuple(notes), None, patience_from(fit), policy, evaluation, order, tested
    )


def checked_families(given: Sequence[str | type[Policy]]) -> list[Family]:
    """`ValueError` if a family must see the queue."""
    families, empty = [family_of(x) for x in given], State.empty(1)
    for family in families:
        member = family.grid(np.full(len(family.names), 9, np.int32))
        if member.order(empty) != member.order(empty._replace(backorders=np.int32(20))):
            raise ValueError(f"the {family.name} family must see the queue, which a shop cannot")
    return families


def plan_items(
    key: Array,
    fitted: Sequence[ItemFit],
    items: Sequence[Item],
    families: list[Family],
    progress: Progress | None,
    is_tested: bool = True,
) -> list[ItemPlan]:
    """The best steady policy for each fit, on its item's terms."""
    for terms in {x.terms for x in items if not (x.error or x.terms.fill_rate)}:
        terms.system().check_searchable()
    splits = {
        i: split
        for i, (x, item) in enumerate(zip(fitted, items, strict=True))
        if x.fit and is_tested and (split := split_point(x.history, int(item.terms.lead_time)))
    }
    fits = fit_all([sales_of(fitted[i].history, split) for i, split in splits.items()], progress)
    earlier = {i: (splits[i], fit) for i, fit in zip(splits, fits, strict=True)}

    # Every item gets the same keys, so that its plan does not depend on the others in the file.
    keys = list(jax.random.split(key, 3))

    def planning(i: int, item: ItemFit) -> Search[ItemPlan]:
        try:
            return (yield from _plan_item(keys, items[i], families, item, earlier.get(i)))
        except ValueError as error:
            return ItemPlan(item.history, item.fit, item.warnings, str(error))

    support = max((len(item.fit.demand.pmf) for item in fitted if item.fit), default=1)
    return together([planning(i, item) for i, item in enumerate(fitted)], support, progress)
