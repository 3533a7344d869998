"""What the planner returns."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np

from jaxinv.core.display import Frame, brief, briefly, frame
from jaxinv.core.family import spec_of
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Extended
from jaxinv.fit.batch import Fit
from jaxinv.history import History
from jaxinv.simulate import Evaluation


class Replay(NamedTuple):
    """A policy's profit a period in a replay, and its standard error over blocks of periods."""

    policy: Policy
    profit: float
    stderr: float


class Backtest(NamedTuple):
    """The last third of a history, replayed under three rules.

    Attributes:
        fitted_periods, replayed_periods: before the last third, and in it.
        replayed: what stood for demand, in words.
        plan: the rule that was best for the forecast at the start; it then follows the forecast.
        textbook: mean plus `z` standard deviations of the earlier sales.
        hindsight: the best fixed rule for the replayed periods, which no planner could have known.
    """

    fitted_periods: int
    replayed_periods: int
    replayed: str
    plan: Replay
    textbook: Replay
    hindsight: Replay


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ItemPlan:
    """One item's forecast, rule and order, unless there is an `error`.

    Like a named tuple, it unpacks to its first nine attributes.

    Attributes:
        history: as it was read.
        fit: of a steady demand. A moving forecast has one only if it was needed for the patience.
        warnings, error: what was assumed; and why there is no plan.
        patience: that was planned for.
        policy: the best simple rule, were demand always like that until the order's arrival.
        evaluation: that rule's long-run averages under that demand, with the standard errors of
            their simulation. `profit`, `stderr`, `fill_rate` and `level` are read from it.
        next_order: to be placed now; None if the stock or the orders on their way are not known.
        backtest: None if the history is too short.
        forecast, forecast_sd: of demand in each coming period.
        forecast_stderr: of the first period's mean.
        projected_stock: at the close of each period up to the arrival's, were demand its mean.
        risk_before, risk_on_arrival: the chance of running out before the order comes, and in the
            period in which it does.
        doubt: why the order needs a second look.
        is_tuned: whether the forecast has numbers that were fitted to all items together.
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
        return self.history.item

    @property
    def profit(self) -> float | None:
        return None if self.evaluation is None else float(self.evaluation.profit)

    @property
    def stderr(self) -> float | None:
        return None if self.evaluation is None else float(self.evaluation.stderr)

    @property
    def fill_rate(self) -> float | None:
        return None if self.evaluation is None else float(self.evaluation.fill_rate)

    @property
    def level(self) -> int | None:
        """The mean inventory position just after the rule has ordered."""
        if self.evaluation is None:
            return None
        averages = self.evaluation.averages
        return round(float(averages["ordered_up_to"] / (averages["orders"] + 1e-30)))

    def to_frame(self) -> Frame:
        names = {
            "item": self.item,
            "error": self.error,
            "policy": self.policy and spec_of(self.policy),
        }
        own = vars(self) | {"level": self.level}
        about = frame(
            names
            | {"next_order": self.next_order}
            | {k: v for k, v in own.items() if np.isscalar(v)}
        )
        return about.join(self.evaluation.to_frame()) if self.evaluation else about

    def __iter__(self) -> Iterator[object]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, place: int | slice) -> object:
        return tuple(self)[place]

    def _asdict(self) -> dict[str, object]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: object) -> Self:
        return cast(Callable[..., Self], dataclasses.replace)(self, **changes)

    def __repr__(self) -> str:
        shown = ["error"] if self.error else ["next_order", "policy", "profit", "stderr", "doubt"]
        return brief(self, "item", *shown)


class ItemOrder(ItemPlan):
    """An `ItemPlan` from a moving forecast. It differs only in what it unpacks to."""

    _fields = (
        *("history", "warnings", "error", "next_order", "forecast", "forecast_sd"),
        *("forecast_stderr", "projected_stock", "risk_before", "risk_on_arrival", "level"),
        *("profit", "fill_rate", "doubt", "patience", "is_tuned", "fit", "backtest"),
    )


class _Periods(NamedTuple):
    orders: np.ndarray
    profits: np.ndarray
    at_once: np.ndarray
    demand: np.ndarray


class Replayed(Extended, _Periods):  # type: ignore[misc]
    """What happened in each period of a replay.

    Attributes:
        orders, profits, demand: in the period.
        at_once: the customers who were served in the period in which they came.
        on_hand, waste: the stock at the close of the period, and what was scrapped.
    """

    _extra = "on_hand", "waste"
    on_hand: np.ndarray
    waste: np.ndarray


@briefly
class ItemReplay(NamedTuple):
    """One item's backtest. `runs` has a `Replayed` for each of `plan`, `textbook` and `steady`."""

    item: str
    warnings: tuple[str, ...]
    error: str | None
    runs: Mapping[str, Replayed] = {}

    def to_frame(self) -> Frame:
        columns = {
            f"{name}_{x}": getattr(run, x)
            for name, run in self.runs.items()
            for x in ("orders", "profits", "on_hand")
        }
        return frame({"item": self.item} | columns)
