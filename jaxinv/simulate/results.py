"""The results of `evaluate` and `compare`, and how they print.

`Evaluation` is a named tuple whose fields are the figures of the paper's system, so that programs
can unpack it. All else that a model counts is in its `averages`, and can be read as an attribute.
"""

from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, cast

import numpy as np
from jax import Array

from jaxinv.core.checks import Values, array_module, is_traced
from jaxinv.core.display import (
    Frame,
    Table,
    by_column,
    frame,
    numeric_frame,
    short_repr,
    with_short_repr,
)
from jaxinv.core.grid import member_at
from jaxinv.core.pytree import Extended, Pytree

ROWS_SHOWN, COUNTS_SHOWN = 5, 4  # in a printed table, so that it fits a terminal
# The fields of an evaluation that hold the figure, or the count, of the same name.
FIGURE_FIELDS = "profit", "cost", "fill_rate", "immediate_fill_rate", "cycle_service"
COUNT_FIELDS = "on_hand", "backorders", "lost", "overshoot"


class _EvaluationFields(NamedTuple):
    """The fields that an `Evaluation` unpacks to."""

    profit: Array
    stderr: Array
    cost: Array
    fill_rate: Array
    on_hand: Array
    backorders: Array
    lost: Array
    overshoot: Array
    stderrs: dict[str, Array]
    stable: Array
    settled: Array
    in_range: Array


class Averaged(Extended):
    """A mixin that adds two service measures and `averages` to a result.

    Each entry of `averages` can also be read as an attribute, as in `result.sales`.
    """

    _extra: ClassVar[tuple[str, ...]] = "immediate_fill_rate", "cycle_service", "averages"
    _nested: ClassVar[tuple[str, ...]] = ("averages",)
    immediate_fill_rate: Array = cast(Array, np.nan)
    cycle_service: Array = cast(Array, np.nan)
    averages: Mapping[str, Array] = cast(Mapping[str, Array], None)

    if not TYPE_CHECKING:  # a type checker that saw this would accept any misspelt name

        def __getattr__(self, name: str) -> Array:
            averages = vars(self).get("averages") or {}
            if name in averages:
                return averages[name]
            raise AttributeError(f"{type(self).__name__} has no figure or count {name!r}")


class Evaluation(Averaged, _EvaluationFields):
    """Long-run averages per period, as `evaluate` estimates them.

    Each array has the shape of the policy grid, followed by any axes of the count itself. A figure
    that the model does not have is None. An evaluation prints as a table of its best policies.

    It unpacks as a tuple of its fields, except for `immediate_fill_rate`, `cycle_service` and
    `averages`.

    Attributes:
        profit: The average profit.
        stderr: The standard error of `profit`, which is also that of `cost`. With a demand
            process, whose mean is not known, the error of `cost` is smaller.
        cost: The model's `ideal_profit` less `profit`. For a `System` that is
            `price * mean demand - profit`.
        fill_rate: The share of customers who are served, at once or after waiting.
        immediate_fill_rate: The share of customers who are served in the period they arrive.
            Customers who are already waiting are served first.
        cycle_service: The share of periods in which nobody is left unserved.
        on_hand: The stock on hand at the end of a period.
        backorders: The customers waiting at the end of a period.
        lost: The customers who leave without being served.
        overshoot: How far the inventory position is above the policy's order-up-to level `s`.
        averages: The average of each of the model's counts, and of any further figure, by name.
            Each is also an attribute, as in `result.sales`.
        stderrs: The standard errors of `averages` and of the service measures, by name.
        stable: False if a count, such as the backorders, grows without bound. The averages are
            then NaN.
        settled: False if a count was still drifting after the warm-up, which biases the averages.
        in_range: False if an order was negative or fractional, a quantity passed its limit, or a
            traced input was invalid. The averages are then NaN.
    """

    _policy: Pytree | None = None  # the grid that was evaluated; JAX's transformations drop it

    @classmethod
    def of(
        cls,
        counts: dict[str, Array],
        count_errors: dict[str, Array],
        figures: dict[str, Array],
        figure_errors: dict[str, Array],
        *,
        stable: Array,
        settled: Array,
        in_range: Array,
    ) -> Self:
        """Internal: build an evaluation from averages and standard errors that are given by name.

        `figures` are the quantities that are computed from the counts, and include the profit.
        """
        fields = {name: figures.get(name, counts.get(name)) for name in COUNT_FIELDS}
        fields |= {name: figures.get(name) for name in FIGURE_FIELDS}
        averages = counts | {name: x for name, x in figures.items() if name not in fields}
        stderr = figure_errors.pop("profit")
        stderr = array_module(stderr).maximum(stderr, figure_errors.pop("cost", stderr))
        return cls(
            **fields,
            stderr=stderr,
            stderrs=count_errors | figure_errors,
            averages=averages,
            stable=stable,
            settled=settled,
            in_range=in_range,
        )

    def __getstate__(self) -> dict[str, object]:
        """Leave the policy out of a pickle, since its class may not pickle."""
        return {name: x for name, x in vars(self).items() if name != "_policy"}

    @property
    def best_index(self) -> tuple[int | Array, ...]:
        """The index in the grid of the highest profit that is not NaN."""
        xp = array_module(self.profit)
        profit = xp.asarray(self.profit)
        if xp is np and np.isnan(profit).all():
            raise ValueError(
                "none of these policies has a long-run profit: see stable and in_range"
            )
        index = xp.unravel_index(xp.where(xp.isnan(profit), -np.inf, profit).argmax(), profit.shape)
        return tuple(map(int, index)) if xp is np else index

    def best(self, policy: Pytree | None = None) -> Pytree:
        """Return the member of the grid with the highest profit.

        Unlike an `argmax`, it skips the policies whose profit is NaN.

        Args:
            policy: The grid that was evaluated. It is needed only for a result that has passed
                through one of JAX's transformations.

        Returns:
            One policy, or learner, of the grid's class.

        Raises:
            ValueError: If every profit is NaN, or the grid is needed and not given.
        """
        if policy is None:
            policy = self._policy
        if policy is None:
            raise ValueError("this result has lost its policies to a transformation: give the grid")
        return member_at(policy, self.best_index)

    def to_frame(self, policy: Pytree | None = None) -> Frame:
        """Return the averages and their standard errors as a table.

        Args:
            policy: The grid that was evaluated. If it is given, its parameters lead the columns.

        Returns:
            A pandas `DataFrame` with a row for each policy of the grid.
        """
        figures = {
            name: x for name, x in self._asdict().items() if name != "stderrs" and x is not None
        }
        columns = {**_parameters(policy), **self._columns(figures)}
        # The errors of the figures come straight after them, and those of other counts last.
        errors = {f"{name}_stderr": x for name, x in self._columns(self.stderrs).items()}
        columns |= {
            name: x for name, x in errors.items() if name.removesuffix("_stderr") in figures
        }
        others = {name: x for name, x in (self.averages or {}).items() if name not in COUNT_FIELDS}
        return frame(columns | self._count_columns(others, taken=columns) | errors)

    def _columns(self, named: Mapping[str, object]) -> dict[str, np.ndarray]:
        """Split arrays into columns that each have the shape of the grid."""
        return by_column(named, np.ndim(self.profit))

    def _count_columns(
        self, counts: Mapping[str, object], taken: Container[str]
    ) -> dict[str, np.ndarray]:
        """Return the columns of `counts`, with `_count` added to a name that is `taken`."""
        columns = self._columns(counts)
        return {f"{name}_count" if name in taken else name: x for name, x in columns.items()}

    def _table(self) -> Table | None:
        """Return the best few policies as a table, or None if the fields hold no concrete numbers.

        A row has the policy's parameters, the main figures, and the first few counts.
        """
        profit = self.profit
        if is_traced(self) or not isinstance(profit, np.ndarray | np.generic | Array):
            return None
        index = {"index": np.arange(profit.size).reshape(profit.shape)} if profit.ndim else {}
        figures = {name: getattr(self, name) for name in ("profit", "stderr", "cost", "fill_rate")}
        usual = {name: getattr(self, name) for name in ("on_hand", "backorders", "lost")}
        counts = usual if all(x is not None for x in usual.values()) else self.averages or {}
        columns: dict[str, Values] = {
            **(_parameters(self._policy) or index),
            **self._columns(figures),
        }
        columns |= list(self._count_columns(counts, taken=columns).items())[:COUNTS_SHOWN]
        best = np.argsort(-np.ravel(profit), kind="stable")[:ROWS_SHOWN]
        rows = {name: np.broadcast_to(x, profit.shape).ravel()[best] for name, x in columns.items()}
        return Table(self._title(), rows)

    def _title(self) -> str:
        """Return the title of the table, which says how many policies were flagged, and why."""
        profit, title = self.profit, "Evaluation"
        if profit.ndim:
            title += f", {profit.dtype}{list(profit.shape)}"
        if profit.size > ROWS_SHOWN:
            title += f": the best {ROWS_SHOWN} of {profit.size:,}"
        stable, settled, in_range = (
            np.asarray(flag, bool) for flag in (self.stable, self.settled, self.in_range)
        )
        flagged = {
            "unstable": ~stable,
            "out of range": stable & ~in_range,
            "still drifting": stable & in_range & ~settled,
        }
        notes = [f"{flags.sum():,} {reason}" for reason, flags in flagged.items() if flags.any()]
        return "; ".join([title, *notes])

    def __repr__(self) -> str:
        table = self._table()
        return short_repr(self, *self._asdict()) if table is None else table.text()

    def _repr_html_(self) -> str | None:
        table = self._table()
        return None if table is None else table.html()


def _parameters(policy: Pytree | None) -> dict[str, Array]:
    """Return the fields of a grid of policies that are numbers or arrays."""
    fields = vars(policy) if getattr(policy, "is_grid", False) else {}
    return {name: x for name, x in fields.items() if np.isscalar(x) or hasattr(x, "ndim")}


@with_short_repr
class Difference(NamedTuple):
    """The difference in profit between two policies, as `compare` estimates it.

    Attributes:
        profit: The first policy's profit per period less the second's, in the shape of the grids.
        stderr: The standard error of that difference, from paired sample paths.
    """

    profit: Array
    stderr: Array

    def to_frame(self) -> Frame:
        """Return the differences as a table.

        Returns:
            A pandas `DataFrame` with a row for each pair of policies.
        """
        return numeric_frame(self)
