"""The state of a `System` at the start of a period, and the part of it that a learner can see.

A `State` holds the stock, the backorders and the pipeline. A `Shelf` is the same without the
backorders, which a real shop does not observe. Giving learners a type of their own makes it
impossible for them to read what they should not know.

Both are named tuples with extra attributes (see `Extended`): they unpack to their quantities alone,
and carry the number of the period besides.
"""

from typing import ClassVar, NamedTuple, Self, cast

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_PERIODS, MAX_UNITS, Number, NumberOrList, as_counts, check_shape
from jaxinv.core.pytree import Extended

# A pipeline of up to this many orders is summed by explicit additions, which XLA can fuse with the
# rest of the period. A longer one is summed by a reduction, which keeps the compiled code small.
# The threshold is a judgement.
SHORT_PIPELINE = 16


class _WithPeriod(Extended):
    """A mixin that adds the attribute `period` to a named tuple."""

    _extra: ClassVar[tuple[str, ...]] = ("period",)
    period: Array = cast(Array, 0)


def _period_or_zero(period: Number | None, on_hand: Number | None) -> Number | None:
    """Returns the period if it is given, and otherwise a 0 with the shape and type of the stock.

    With the same shape, `jax.vmap` maps over both alike. With the same type, `jax.grad` accepts a
    real-valued state. A stock of None, as in the `in_axes` of `vmap`, gives None.
    """
    if period is not None or on_hand is None:
        return period
    dtype = getattr(on_hand, "dtype", int)
    is_real = isinstance(on_hand, float) or dtype in (np.float32, np.float64)
    zeros = np.zeros(getattr(on_hand, "shape", ()), np.float32 if is_real else np.int32)
    return zeros if hasattr(on_hand, "shape") else zeros.item()


class _StateFields(NamedTuple):
    on_hand: Array
    backorders: Array
    pipeline: Array


class State(_WithPeriod, _StateFields):
    """The state of a `System` at the start of a period, before the order is placed.

    It unpacks to `(on_hand, backorders, pipeline)`; `period` and `process` are attributes only. All
    the fields may share trailing batch axes.

    Args:
        on_hand: The units in stock.
        backorders: The customers who are waiting.
        pipeline: The outstanding orders, the oldest first, with shape `(lead_time, ...)`. With a
            fixed lead time the first arrives in this period. With a random one, an order that has
            already arrived leaves a 0 in its place.
        period: The number of the period, counted from 0 and including the warm-up. It sets the
            phase of a season. The default is 0.
        process: The state of a demand process, if the system has one. No policy sees it.

    Examples:
        >>> import jax.numpy as jnp, jaxinv as ji
        >>> state = ji.State(on_hand=0, backorders=5, pipeline=jnp.array([12, 9]))
        >>> int(state.on_order), int(state.position)
        (21, 16)
    """

    _extra = "period", "process"
    _nested = ("process",)
    process: chex.ArrayTree | None = None

    def __new__(
        cls,
        on_hand: Number,
        backorders: Number,
        pipeline: NumberOrList,
        period: Number | None = None,
        process: chex.ArrayTree | None = None,
    ) -> Self:
        return cls._from_all_fields(
            on_hand, backorders, pipeline, _period_or_zero(period, on_hand), process
        )

    @classmethod
    def empty(cls, lead_time: int) -> "State":
        """Returns the state with no stock, no backorders and a pipeline of `lead_time` zeros."""
        return cls(np.int32(0), np.int32(0), np.zeros(lead_time, np.int32))

    @property
    def on_order(self) -> Array:
        """The units on order: the sum of the pipeline."""
        if 0 < len(self.pipeline) <= SHORT_PIPELINE:
            return sum(self.pipeline[1:], start=self.pipeline[0])
        return self.pipeline.sum(0, dtype=self.pipeline.dtype)

    @property
    def position(self) -> Array:
        """The inventory position, `on_hand + on_order - backorders`."""
        return self.on_hand + self.on_order - self.backorders

    def columns(self) -> dict[str, Array]:
        """Internal: returns the columns of a trajectory's frame. The pipeline's axis is last."""
        return {
            "period": self.period,
            "on_hand": self.on_hand,
            "backorders": self.backorders,
            "on_order": self.pipeline.sum(-1),
        }


class _ShelfFields(NamedTuple):
    on_hand: Array
    pipeline: Array


class Shelf(_WithPeriod, _ShelfFields):
    """What a learner sees of a `System` at the start of a period: the stock and the pipeline.

    It is a `State` without the backorders, and it unpacks to `(on_hand, pipeline)`.

    Args:
        on_hand: The units in stock.
        pipeline: The outstanding orders, the oldest first, with shape `(lead_time, ...)`.
        period: The number of the period, counted from 0. The default is 0.
    """

    def __new__(cls, on_hand: Number, pipeline: NumberOrList, period: Number | None = None) -> Self:
        return cls._from_all_fields(on_hand, pipeline, _period_or_zero(period, on_hand))

    @classmethod
    def of(cls, state: State) -> Self:
        """Returns the visible part of a `State`."""
        return cls(state.on_hand, state.pipeline, state.period)

    def as_state(self) -> State:
        """Returns a `State` with no backorders, on which a policy such as `SQ` can be run."""
        return State(self.on_hand, jnp.zeros_like(self.on_hand), self.pipeline, self.period)


def checked_start(start: State | None, lead_time: int) -> State:
    """Checks a user's initial state and converts it to int32. None stands for the empty state."""
    if start is None:
        return State.empty(lead_time)
    need = f"a start needs one on_hand, one backorders and a pipeline of {lead_time} orders"
    fields = dict(zip(State._fields, start, strict=True), period=getattr(start, "period", 0))
    for name, value in fields.items():
        shape = (lead_time,) if name == "pipeline" else ()
        check_shape(need, value, *shape)
        most = MAX_PERIODS if name == "period" else MAX_UNITS
        fields[name] = as_counts(f"the start's {name}", value, most)
    return State(**fields)
