"""Rolling-origin backtests: plan from the earlier periods alone, and replay the later ones.

`compare` replays the whole planner period by period, beside two rivals. `last_thirds` is the short
form that comes with every plan, in which a rule is chosen once.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from jaxinv.core.checks import Progress, check_count
from jaxinv.core.model import Counts
from jaxinv.core.policy import Policy
from jaxinv.fit.impute import Imputer
from jaxinv.history import History
from jaxinv.models.backorder import SQ
from jaxinv.plan.forecasters import Forecaster, Moving, Steady
from jaxinv.plan.items import first_periods, whole_units
from jaxinv.plan.lookahead import best_orders
from jaxinv.plan.method import Method
from jaxinv.plan.model import Stock
from jaxinv.plan.panel import Panel, by_calendar, panel_of
from jaxinv.plan.patience import with_patience
from jaxinv.plan.problem import Problem
from jaxinv.plan.records import Backtest, ItemReplay, Replay, Replayed
from jaxinv.plan.replay import EarlierSales, Orderer, mean_and_stderr, replay, up_to
from jaxinv.plan.rules import Rules, best_rules, renewed, rule_orders
from jaxinv.plan.simulation import Recorded, Span, Trials, rows_of, trials_on
from jaxinv.plan.terms import Item

CONTESTANTS = "plan", "textbook", "steady"
FEWEST_REPLAYED = 10  # periods, for a last third
RECALIBRATION = 52  # periods; the forecast itself takes in each period as it passes
MOVED = 0.2  # the change in an item's level after which its rule is sought anew
FAR_MOVED = 2  # likewise, the factor on its forecast, past which a rule is not left to follow it


def _thirds(panel: Panel) -> np.ndarray:
    """A third of each item's recorded periods; or 0, if that is too few to replay."""
    thirds = np.isfinite(panel.sales).sum(0) // 3
    # Until an order arrives, all rules earn alike.
    return np.where(thirds >= np.maximum(FEWEST_REPLAYED, 2 * panel.terms.lead_time), thirds, 0)


def split_points(panel: Panel) -> np.ndarray:
    """Where each item's last third begins. One that has none is split at the end."""
    from_the_end = np.isfinite(panel.sales)[::-1].cumsum(0)
    thirds = _thirds(panel)
    return np.where(thirds, panel.now - 1 - (from_the_end < thirds).sum(0), panel.now)


def last_thirds(forecaster: Forecaster, method: Method) -> list[Backtest | None]:
    """Each item's last third of recorded periods, under the plan, the textbook and hindsight.

    The `forecaster` must be fitted to the periods before the `split_points` alone.
    """
    panel = forecaster.panel
    recorded, lengths = np.isfinite(panel.sales), _thirds(panel)
    totals = recorded.sum(0)
    if not lengths.any():
        return [None] * len(totals)
    places = np.minimum(totals - lengths + np.arange(lengths.max())[:, None], totals - 1)
    times = np.take_along_axis(np.argsort(~recorded, 0, kind="stable"), places, 0)
    demands = np.take_along_axis(whole_units(np.asarray(panel.observations.demand)), times, 0)

    first, model = split_points(panel), method.model(panel)
    problem = method.problem(model, forecaster.forecast(first, must_last=True), repeats=2)
    earlier = EarlierSales(panel)
    start, levels = earlier.usual_stock(first), earlier.textbook_levels(first)

    def replayed(own: Problem, rows: np.ndarray) -> Trials:
        span = Span(np.array(0), lengths[rows], np.array(1), np.array(1))
        demand = Recorded(np.asarray(demands.T[rows], np.int32))
        return trials_on(own.model, rows_of(start, rows), demand, own.keys, span)

    def scored(policies: Mapping[int, Policy], orderer: Orderer) -> dict[int, Replay]:
        profits = replay(model, start, demands, orderer, method.seed).profits
        means, errors = mean_and_stderr(profits, lengths)
        return {i: Replay(x, float(means[i]), float(errors[i])) for i, x in policies.items()}

    planned = best_rules(problem, method.family, method.candidates)
    covered = int(panel.terms.lead_time.max()) + 1

    def following(t: int, stock: Stock, counts: Counts | None) -> np.ndarray:
        return rule_orders(planned, model, stock, forecaster.outlook(times[t], covered))

    plans = scored(_policies(planned), following)
    best = best_rules(problem, method.family, method.candidates, replayed)
    hindsights = scored(_policies(best), lambda t, stock, _: rule_orders(best, model, stock, None))
    by_level = {x: SQ(int(x), 0) for x in np.unique(levels)}
    by_item = {i: by_level[x] for i, x in enumerate(levels)}
    textbooks = scored(by_item, lambda t, stock, _: up_to(levels, stock))
    is_replayed = np.arange(len(times))[:, None] < lengths
    sold_out = (np.take_along_axis(panel.sold_out, times, 0) & is_replayed).sum(0)

    def backtest(i: int) -> Backtest:
        fixed = [hindsights[i]]
        if not panel.terms.fill_rate[i]:  # the search is local, and may have missed one of these
            fixed += [textbooks[i], *[plans[i]] * method.is_steady]
        missing = times[lengths[i] - 1, i] - times[0, i] + 1 - lengths[i]
        text = _what_was_replayed(panel.items[i].history, sold_out[i], missing)
        replays = plans[i], textbooks[i], max(fixed, key=lambda x: x.profit)
        return Backtest(int(totals[i] - lengths[i]), int(lengths[i]), text, *replays)

    is_tested = (lengths > 0) & forecaster.is_ready
    return [
        backtest(i) if x and i in plans and i in hindsights else None
        for i, x in enumerate(is_tested)
    ]


def _policies(rules: Sequence[Rules]) -> dict[int, Policy]:
    return {
        i: x for own in rules for i, x in zip(own.group.rows.tolist(), own.policies(), strict=True)
    }


def _what_was_replayed(history: History, sold_out: int, missing: int) -> str:
    text = "recorded demand" if history.is_demand else "recorded sales, taken as demand"
    if sold_out:
        text = f"sales, with the demand of {sold_out} sold-out periods imputed"
    return text + f"; {missing} missing periods are skipped" * bool(missing)


class _Planner:
    """Orders in each period as `plan` would have. A rule is kept until its item's level moves."""

    def __init__(self, panel: Panel, first: int, method: Method, progress: Progress | None) -> None:
        self.panel, self.first, self.method, self.progress = panel, first, method, progress
        self.model, self.rules = method.model(panel), list[Rules]()
        self.levels, self.means = np.zeros((2, len(panel.items)))  # when the rules were sought
        self.imputer = Imputer(np.asarray(panel.terms.patience))

    def __call__(self, replayed: int, stock: Stock, counts: Counts | None) -> np.ndarray:
        panel, t = self.panel, self.first + replayed
        if replayed % RECALIBRATION == 0:
            self.forecaster, self.levels[:] = Moving.of(panel, t), np.nan
        forecast = self.forecaster.forecast(np.full(len(panel.items), t))
        self._renew_rules(t, self.method.problem(self.model, forecast, repeats=4))
        problem = self.method.problem(self.model, forecast, repeats=panel.now - self.first)
        orders = best_orders(problem, self.rules, self._as_known(t, stock, counts))
        if self.progress is not None:
            self.progress(1)
        return orders

    def _renew_rules(self, t: int, problem: Problem) -> None:
        estimates = self.forecaster.estimates
        levels = np.asarray(estimates.chance[t] * estimates.size[t])
        is_stale = ~(abs(levels - self.levels) <= MOVED * self.levels)
        means = problem.usual.mean  # with its season, or as the user has forecast it
        is_stale |= np.maximum(means, self.means) > FAR_MOVED * np.minimum(means, self.means)
        if is_stale.any():
            self.levels[is_stale], self.means[is_stale] = levels[is_stale], means[is_stale]
            fresh = best_rules(rows_of(problem, is_stale), None, self.method.candidates)
            self.rules = renewed(self.rules, is_stale, fresh)

    def _as_known(self, t: int, stock: Stock, counts: Counts | None) -> Stock:
        """With the queue that the shop would infer from its own sales."""
        if not (self.panel.terms.patience % 1).any():
            return stock
        demand, is_seen = (np.asarray(x) for x in self.panel.observations[:2])
        seasons = self.forecaster.seasons
        if counts is None:
            for past in range(t):
                self.imputer.observe(demand[past], is_seen[past], 0 * is_seen[past], seasons[past])
        else:
            sales = np.asarray(counts["sales"])
            sold_out = np.asarray(stock.on_hand + counts["waste"] == 0)
            self.imputer.observe(sales, (sales > 0) | ~sold_out, sold_out, seasons[t - 1])
        waiting = np.where(self.model.sees_queue, stock.backorders, self.imputer.waiting.round())
        return stock._replace(backorders=np.asarray(waiting, np.int32))


def _runs(
    panel: Panel, last: int, is_empty: bool, steady: Method, progress: Progress | None
) -> dict[str, Replayed]:
    """The `CONTESTANTS` over the last periods of a panel."""
    first, earlier = np.full(len(panel.items), panel.now - last), EarlierSales(panel)
    model, fitted = steady.model(panel), Steady.fitted(panel, first)
    rules = best_rules(
        steady.problem(model, fitted.forecast(first)), steady.family, steady.candidates
    )
    first_levels = earlier.textbook_levels(first)

    def by_textbook(t: int, stock: Stock, counts: Counts | None) -> np.ndarray:
        return up_to(earlier.textbook_levels(first + t), stock)

    def by_steady_plan(t: int, stock: Stock, counts: Counts | None) -> np.ndarray:
        """The textbook's level stands in for an item that cannot be fitted."""
        return np.where(
            fitted.is_ready, rule_orders(rules, model, stock, None), up_to(first_levels, stock)
        )

    demands = whole_units(np.asarray(panel.observations.demand))[-last:]
    run = partial(
        replay, model, earlier.usual_stock(first, share=not is_empty), demands, seed=steady.seed
    )
    orderers: tuple[Orderer, ...] = (
        _Planner(panel, panel.now - last, Method(steady.key, items=steady.items), progress),
        by_textbook,
        by_steady_plan,
    )
    return {name: run(x) for name, x in zip(CONTESTANTS, orderers, strict=True)}


def compare(
    items: Sequence[Item],
    forecasts: Mapping[str, History],
    last: int | None,
    start: str,
    steady: Method,
    progress: Progress | None,
) -> list[ItemReplay]:
    """Replay the `last` periods under the plan, the textbook rule and the `steady` plan.

    Each orders from earlier data alone, and all three meet the same demand from the same `start`.
    An item that cannot be replayed gets an error, and the others go on.
    """
    if start not in ("usual", "empty"):
        raise ValueError(f"start must be usual or empty, not {start!r}")
    steady = steady.for_items(items)
    longest = max(len(x.history.sales) for x in items)
    last = max(longest // 3, 1) if last is None else last
    last = check_count("the periods to replay (--last)", last, 1, max(longest - 1, 1))

    # The patience, too, is estimated from the earlier periods alone; and today's shelf is unknown.
    earlier = [
        x._replace(history=first_periods(x.history, len(x.history.sales) - last)) for x in items
    ]
    pairs = zip(with_patience(earlier)[0], items, strict=True)
    items = [x._replace(history=whole.history, on_hand=None) for x, whole in pairs]
    found = [ItemReplay(x.history.item, x.notes, x.error) for x in items]
    for places in by_calendar(items):
        panel = panel_of([items[i] for i in places], forecasts)
        if panel.now <= last:
            error = f"it has no periods before the last {last}: give a smaller --last"
            for i in places:
                found[i] = found[i]._replace(error=error)
            continue
        runs = _runs(panel, last, start == "empty", steady, progress)
        missing = np.isnan(panel.sales[-last:]).sum(0)
        for column, i in enumerate(places):
            note = f"{missing[column]} missing periods are replayed with no demand"
            notes = (note,) if missing[column] else ()
            found[i] = found[i]._replace(
                warnings=found[i].warnings + notes, runs=rows_of(runs, np.s_[:, column])
            )
    return found
