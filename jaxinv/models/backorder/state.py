"""The shop at the start of a period."""

from typing import ClassVar, NamedTuple, Self, cast

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_PERIODS, MAX_UNITS, Given, Number, as_counts, check_shape
from jaxinv.core.pytree import Extended

SHORT_PIPELINE = 16  # orders; up to so many are handled one by one, which fuses best
REALS = np.float32, np.float64  # a state of these has a real period, so that `grad` takes it


class Dated(Extended):
    """Gives a named tuple a `period`."""

    _extra: ClassVar[tuple[str, ...]] = ("period",)
    period: Array = cast(Array, 0)

    @staticmethod
    def _dated(stock: Number | None, period: Number | None) -> Number | None:
        """The first period by default, shaped like the stock, so that both map alike."""
        if period is not None or stock is None:
            return period
        is_real = isinstance(stock, float) or getattr(stock, "dtype", int) in REALS
        first = np.zeros(getattr(stock, "shape", ()), np.float32 if is_real else np.int32)
        return first if hasattr(stock, "shape") else first.item()


class _Stocks(NamedTuple):
    on_hand: Array
    backorders: Array
    pipeline: Array


class State(Dated, _Stocks):  # type: ignore[misc]
    """The shop at the start of a period.

    `pipeline` has shape `(lead_time, ...)`: the orders on their way, the oldest first. With
    a random lead time, an order that has come leaves a 0 in its place.
    `period` counts from 0, warm-up included. `process` is the state of a demand process, which
    no policy sees.
    """

    _extra, _nested = ("period", "process"), ("process",)
    process: chex.ArrayTree | None = None

    def __new__(
        cls,
        on_hand: Number,
        backorders: Number,
        pipeline: Given,
        period: Number | None = None,
        process: chex.ArrayTree | None = None,
    ) -> Self:
        return cls._whole(on_hand, backorders, pipeline, cls._dated(on_hand, period), process)

    @classmethod
    def empty(cls, lead_time: int) -> "State":
        """No stock, no queue, nothing on order."""
        return cls(np.int32(0), np.int32(0), np.zeros(lead_time, np.int32))

    @property
    def on_order(self) -> Array:
        if 0 < len(self.pipeline) <= SHORT_PIPELINE:
            return sum(self.pipeline[1:], start=self.pipeline[0])
        return self.pipeline.sum(0, dtype=self.pipeline.dtype)

    @property
    def position(self) -> Array:
        """Stock on hand and on order, less the customers waiting."""
        return self.on_hand + self.on_order - self.backorders

    def columns(self) -> dict[str, Array]:
        """For the frame of a trajectory, whose pipeline has its orders along the last axis."""
        named = {name: getattr(self, name) for name in ("period", "on_hand", "backorders")}
        return named | {"on_order": self.pipeline.sum(-1)}


class _Visible(NamedTuple):
    on_hand: Array
    pipeline: Array


class Shelf(Dated, _Visible):  # type: ignore[misc]
    """Stock at the start of a `period`, and the orders on their way, the oldest first."""

    def __new__(cls, on_hand: Number, pipeline: Given, period: Number | None = None) -> Self:
        return cls._whole(on_hand, pipeline, cls._dated(on_hand, period))

    @classmethod
    def of(cls, state: State) -> Self:
        return cls(state.on_hand, state.pipeline, state.period)

    def as_state(self) -> State:
        """For a policy that does not look at the queue."""
        return State(self.on_hand, jnp.zeros_like(self.on_hand), self.pipeline, self.period)


def checked_start(start: State | None, lead_time: int) -> State:
    """A user's initial state in int32, or the empty one."""
    if start is None:
        return State.empty(lead_time)
    need = f"a start needs one on_hand, one backorders and a pipeline of {lead_time} orders"
    parts = dict(zip(State._fields, start, strict=True), period=getattr(start, "period", 0))
    for name, part in parts.items():
        check_shape(need, part, *[lead_time] * (name == "pipeline"))
        most = MAX_PERIODS if name == "period" else MAX_UNITS
        parts[name] = as_counts(f"the start's {name}", part, most)
    return State(**parts)
