"""The planner's results: a plan for each item, and the records of its backtests.

`plan_orders` returns `ItemPlan`s and `forecast_orders` returns `ItemOrder`s, each with a short
`Backtest`. `backtest_orders` returns `ItemReplay`s.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxinv.core.display import Frame, frame, short_repr, with_short_repr
from jaxinv.core.family import spec_of
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Extended
from jaxinv.fit.batch import Fit
from jaxinv.history import History
from jaxinv.simulate import Evaluation


class Replay(NamedTuple):
    """The result of one rule in a `Backtest`.

    Attributes:
        policy: The rule.
        profit: Its mean profit per replayed period.
        stderr: The standard error of that mean, from the means of eight blocks of periods.
    """

    policy: Policy
    profit: float
    stderr: float


class Backtest(NamedTuple):
    """The short backtest of a plan: the last third of the item's history, under three rules.

    Each of `plan`, `textbook` and `hindsight` has three fields: the `policy`, its mean `profit` per
    replayed period, and the `stderr` of that mean.

    Attributes:
        fitted_periods: The number of recorded periods before the last third.
        replayed_periods: The number of recorded periods in it.
        replayed: What stood for demand, in words: for example, sales with stock-outs imputed.
        plan: The rule that the planner chose from the earlier periods. It follows the forecast.
        textbook: An order-up-to level of the mean plus `z` standard deviations of the earlier sales
            over `lead_time + 1` periods.
        hindsight: The best fixed rule found for the replayed periods themselves, which no planner
            could have known.
    """

    fitted_periods: int
    replayed_periods: int
    replayed: str
    plan: Replay
    textbook: Replay
    hindsight: Replay


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ItemPlan:
    """One item's result from `plan_orders`: its forecast, its ordering rule and its next order.

    If there is an `error`, the attributes that follow it are not set. Like a named tuple, a plan
    unpacks to its first nine attributes.

    Attributes:
        history: The item's sales, as they were read.
        fit: The steady demand and the patience that were fitted. A plan from `forecast_orders` has
            a fit only if it needed one to estimate the patience.
        warnings: What was assumed, and what limits the plan.
        error: Why there is no plan, or None.
        patience: The patience that was planned for.
        policy: The best simple rule, if demand were always as it is forecast up to the arrival of
            the next order.
        evaluation: That rule's long-run averages under that demand. Their standard errors are those
            of the simulation, and leave out any error in the forecast.
        next_order: The units to order now, or None if the stock or the pipeline is unknown.
        backtest: The last third of the history, replayed; or None if the history is too short.
        forecast: The mean demand of each coming period, for at least eight periods.
        forecast_sd: The standard deviation of each of those demands.
        forecast_stderr: The standard error of the first period's mean.
        projected_stock: The closing stock of the next `lead_time + 1` periods, if every demand
            equals its mean. Like the two risks, it is None if `next_order` is.
        risk_before: The probability of a stock-out before the order arrives.
        risk_on_arrival: The probability of a stock-out in the period in which it arrives.
        doubt: The reason why a person should check this order, or None.
        is_tuned: Whether the forecast has parameters that were fitted to all items together.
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
    forecast: np.ndarray | None = None
    forecast_sd: np.ndarray | None = None
    forecast_stderr: float | None = None
    projected_stock: np.ndarray | None = None
    risk_before: float | None = None
    risk_on_arrival: float | None = None
    doubt: str | None = None
    is_tuned: bool = False

    _fields: ClassVar[tuple[str, ...]] = (
        *("history", "fit", "warnings", "error", "patience", "policy", "evaluation"),
        *("next_order", "backtest"),
    )

    @property
    def item(self) -> str:
        """The item's name."""
        return self.history.item

    @property
    def profit(self) -> float | None:
        """The rule's long-run profit per period."""
        return None if self.evaluation is None else float(self.evaluation.profit)

    @property
    def stderr(self) -> float | None:
        """The standard error of `profit`, from the simulation alone."""
        return None if self.evaluation is None else float(self.evaluation.stderr)

    @property
    def fill_rate(self) -> float | None:
        """The share of demand that the rule serves, at once or after a wait."""
        return None if self.evaluation is None else float(self.evaluation.fill_rate)

    @property
    def level(self) -> int | None:
        """The mean inventory position just after the rule has placed an order."""
        if self.evaluation is None:
            return None
        averages = self.evaluation.averages
        return round(float(averages["ordered_up_to"] / (averages["orders"] + 1e-30)))

    def to_frame(self) -> Frame:
        """Converts the plan to a pandas data frame.

        Returns:
            One row, with the item's name, its error, its policy as text, the attributes that are
            single values, and the columns of `Evaluation.to_frame`.
        """
        columns = {
            "item": self.item,
            "error": self.error,
            "policy": self.policy and spec_of(self.policy),
            "next_order": self.next_order,
        }
        attributes = vars(self) | {"level": self.level}
        row = frame(columns | {name: x for name, x in attributes.items() if np.isscalar(x)})
        return row.join(self.evaluation.to_frame()) if self.evaluation else row

    # The rest gives a plan the interface of a named tuple of its `_fields`.

    def __iter__(self) -> Iterator[object]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: int | slice) -> object:
        return tuple(self)[index]

    def _asdict(self) -> dict[str, object]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        shown = ["error"] if self.error else ["next_order", "policy", "profit", "stderr", "doubt"]
        return short_repr(self, "item", *shown)


class ItemOrder(ItemPlan):
    """One item's result from `forecast_orders`: its forecast, and the order to place now.

    It has all the attributes and properties of an `ItemPlan`, which describes them in full, and
    differs only in the tuple to which it unpacks.

    Attributes:
        history: The item's sales, as they were read.
        fit: A steady fit, if one was needed to estimate the patience.
        warnings: What was assumed, and what limits the plan.
        error: Why there is no plan, or None.
        patience: The patience that was planned for.
        policy: The best simple rule under the present forecast.
        evaluation: That rule's long-run averages under that forecast.
        next_order: The units to order now. It looks ahead from today's stock, so it may differ from
            the rule's own order.
        backtest: The last third of the history, replayed.
        forecast: The mean demand of each coming period.
        forecast_sd: The standard deviation of each of those demands.
        forecast_stderr: The standard error of the first period's mean.
        projected_stock: The closing stock through the order's arrival, at mean demand.
        risk_before: The probability of a stock-out before the order arrives.
        risk_on_arrival: The probability of a stock-out in the period in which it arrives.
        doubt: The reason why a person should check this order, or None.
        is_tuned: Whether the forecast has parameters that were fitted to all items together.
    """

    _fields = (
        *("history", "warnings", "error", "next_order", "forecast", "forecast_sd"),
        *("forecast_stderr", "projected_stock", "risk_before", "risk_on_arrival", "level"),
        *("profit", "fill_rate", "doubt", "patience", "is_tuned", "fit", "backtest"),
    )


class _ReplayedFields(NamedTuple):
    """The fields to which a `Replayed` unpacks."""

    orders: np.ndarray
    profits: np.ndarray
    at_once: np.ndarray
    demand: np.ndarray


class Replayed(Extended, _ReplayedFields):
    """What happened in a replay. Each array has the periods along its first axis.

    Attributes:
        orders: The units ordered.
        profits: The profit.
        at_once: The customers who were served in the period in which they came.
        demand: The demand that was replayed.
        on_hand: The closing stock.
        waste: The units scrapped.
    """

    _extra = "on_hand", "waste"
    on_hand: np.ndarray
    waste: np.ndarray


@with_short_repr
class ItemReplay(NamedTuple):
    """One item's result from `backtest_orders`: what each method did in each replayed period.

    Attributes:
        item: The item's name.
        warnings: What was assumed.
        error: Why the item could not be replayed, or None.
        runs: A record for each of `"plan"`, `"textbook"` and `"steady"`, unless there is an error.
            A record has six arrays `(periods,)`: `orders`, `profits`, `demand`, `at_once` (the
            customers served without a wait), `on_hand` (the closing stock) and `waste`.
    """

    item: str
    warnings: tuple[str, ...]
    error: str | None
    runs: Mapping[str, Replayed] = {}

    def to_frame(self) -> Frame:
        """Converts the backtest to a pandas data frame.

        Returns:
            A row for each period, with the item's name and each method's orders, profits and
            closing stock, in columns such as `plan_orders`.
        """
        columns = {
            f"{method}_{field}": getattr(run, field)
            for method, run in self.runs.items()
            for field in ("orders", "profits", "on_hand")
        }
        return frame({"item": self.item} | columns)
