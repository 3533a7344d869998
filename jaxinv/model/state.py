"""The shop at the start of a period."""

from typing import NamedTuple, Self, cast

import numpy as np
from jax import Array

from jaxinv.model.checks import MAX_PERIODS, MAX_UNITS, Given, Number, as_counts, check_shape
from jaxinv.model.pytree import Extended

SHORT_PIPELINE = 16  # orders; up to so many are handled one by one, which fuses best
REALS = np.float32, np.float64  # a state of these has a real period, so that `grad` takes it


class Dated(Extended):
    """Gives a named tuple a `period`."""

    _extra = ("period",)
    period: Array = cast(Array, 0)

    @classmethod
    def _from_zero(cls, *fields: Given, period: Number | None) -> Self:
        """The first period by default, shaped like the first field, so that both map alike."""
        if period is None and fields[0] is not None:
            is_real = isinstance(fields[0], float) or getattr(fields[0], "dtype", int) in REALS
            period = np.zeros(getattr(fields[0], "shape", ()), np.float32 if is_real else np.int32)
            period = period if hasattr(fields[0], "shape") else period.item()
        return cls._whole(*fields, period)


class _Stocks(NamedTuple):
    on_hand: Array
    backorders: Array
    pipeline: Array


class State(Dated, _Stocks):  # type: ignore[misc]
    """The shop at the start of a period.

    `pipeline` has shape `(lead_time, ...)`: the orders on their way, the oldest first. With
    a random lead time, an order that has come leaves a 0 in its place.
    `period` counts from 0, warm-up included.
    """

    def __new__(
        cls, on_hand: Number, backorders: Number, pipeline: Given, period: Number | None = None
    ) -> Self:
        return cls._from_zero(on_hand, backorders, pipeline, period=period)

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
