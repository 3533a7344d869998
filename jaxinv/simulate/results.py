"""What a simulation returns."""

from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, cast

import numpy as np
from jax import Array

from jaxinv.core.checks import Values, array_module, is_traced
from jaxinv.core.display import Frame, Table, brief, briefly, by_column, frame, numbers_of
from jaxinv.core.grid import member_at
from jaxinv.core.pytree import Extended, Pytree

ROWS_SHOWN, COUNTS_SHOWN = 5, 4
# The fields of an evaluation that hold the figure, or the count, of their name.
FIGURE_FIELDS = "profit", "cost", "fill_rate", "immediate_fill_rate", "cycle_service"
COUNT_FIELDS = "on_hand", "backorders", "lost", "overshoot"


class _Averages(NamedTuple):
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
    """Gives a result two measures of service, and each count's average, also as an attribute."""

    _extra: ClassVar[tuple[str, ...]] = "immediate_fill_rate", "cycle_service", "averages"
    _nested: ClassVar[tuple[str, ...]] = ("averages",)
    immediate_fill_rate: Array = cast(Array, np.nan)
    cycle_service: Array = cast(Array, np.nan)
    averages: Mapping[str, Array] = cast(Mapping[str, Array], None)

    if not TYPE_CHECKING:  # which would then accept any misspelt name

        def __getattr__(self, name: str) -> Array:
            if name in (averages := vars(self).get("averages") or {}):
                return averages[name]
            raise AttributeError(f"{type(self).__name__} has no figure or count {name!r}")


class Evaluation(Averaged, _Averages):  # type: ignore[misc]
    """Long-run averages per period, each with the shape of the policy grid.

    A figure that the model does not have is None. It prints as a table of the best policies.

    Attributes:
        profit, stderr: the profit and its standard error, which is also that of `cost`.
            With a demand process, whose mean is not known, the cost's is smaller.
        averages: the average of each of the model's counts, and of any further figure, by name.
        stderrs: the standard errors of those, and of the measures of service.
        cost: the model's `ideal_profit` less profit; for `System`, `price * mean demand - profit`.
        fill_rate: the share of customers who are served, at once or after waiting.
        immediate_fill_rate: the share served in the period they come. Those who wait go first.
        cycle_service: the share of periods in which nobody is left unserved.
        on_hand, backorders: stock and waiting customers at the end of a period.
        lost: customers who leave.
        overshoot: how far the inventory position is above the policy's level `s`.
        stable: false if a count, such as the queue, grows without bound. Averages are then NaN.
        settled: false if one still drifted after the warm-up, which biases the averages.
        in_range: false if an order was not a whole number from 0, or a quantity passed the
            limit, or a traced input was invalid. Averages are then NaN.
    """

    _policy: Pytree | None = None  # that was evaluated; JAX's transformations drop it

    @classmethod
    def of(
        cls,
        counts: dict[str, Array],
        count_errors: dict[str, Array],
        figures: dict[str, Array],
        figure_errors: dict[str, Array],
        **flags: Array,
    ) -> Self:
        """From the averages of the counts and the figures made of them, with their errors."""
        fields = {name: figures.get(name, counts.get(name)) for name in COUNT_FIELDS}
        fields |= {name: figures.get(name) for name in FIGURE_FIELDS}
        averages = counts | {name: x for name, x in figures.items() if name not in fields}
        stderr = figure_errors.pop("profit")
        stderr = array_module(stderr).maximum(stderr, figure_errors.pop("cost", stderr))
        stderrs = count_errors | figure_errors
        return cls(**fields, **flags, stderr=stderr, stderrs=stderrs, averages=averages)

    def __getstate__(self) -> dict[str, object]:
        """Without the policy, whose class may not pickle."""
        return {name: x for name, x in vars(self).items() if name != "_policy"}

    @property
    def best_index(self) -> tuple[int | Array, ...]:
        """Where in the grid the highest profit is, among the policies that have one."""
        xp = array_module(self.profit)
        profit = xp.asarray(self.profit)
        if xp is np and np.isnan(profit).all():
            raise ValueError(
                "none of these policies has a long-run profit: see stable and in_range"
            )
        place = xp.unravel_index(xp.where(xp.isnan(profit), -np.inf, profit).argmax(), profit.shape)
        return tuple(map(int, place)) if xp is np else place

    def best(self, policy: Pytree | None = None) -> Pytree:
        """The member of the grid with the highest profit. An `argmax` would pick a NaN.

        Args:
            policy: the grid that was evaluated. It is needed only for a result that has passed
                through one of JAX's transformations.

        Returns:
            One policy, or learner, of the grid's class.
        """
        if (policy := self._policy if policy is None else policy) is None:
            raise ValueError("this result has lost its policies to a transformation: give the grid")
        return member_at(policy, self.best_index)

    def to_frame(self, policy: Pytree | None = None) -> Frame:
        """A row for each policy of the grid, led by its parameters if the `policy` is given."""
        figures = {k: x for k, x in self._asdict().items() if k != "stderrs" and x is not None}
        columns = {**_parameters(policy), **self._numbers(figures)}
        errors = {f"{k}_stderr": x for k, x in self._numbers(self.stderrs).items()}
        columns |= {k: x for k, x in errors.items() if k.removesuffix("_stderr") in figures}
        others = {k: x for k, x in (self.averages or {}).items() if k not in COUNT_FIELDS}
        return frame(columns | self._beside(columns, others) | errors)

    def _beside(self, taken: Container[str], counts: Mapping[str, object]) -> dict[str, np.ndarray]:
        return {f"{k}_count" if k in taken else k: x for k, x in self._numbers(counts).items()}

    def _numbers(self, named: Mapping[str, object]) -> dict[str, np.ndarray]:
        return by_column(named, np.ndim(self.profit))

    def _table(self) -> Table | None:
        profit = self.profit
        if is_traced(self) or not isinstance(profit, np.ndarray | np.generic | Array):
            return None
        places = {"index": np.arange(profit.size).reshape(profit.shape)} if profit.ndim else {}
        shown = {name: getattr(self, name) for name in ("profit", "stderr", "cost", "fill_rate")}
        usual = {name: getattr(self, name) for name in ("on_hand", "backorders", "lost")}
        counts = usual if all(x is not None for x in usual.values()) else self.averages or {}
        columns: dict[str, Values] = {
            **(_parameters(self._policy) or places),
            **self._numbers(shown),
        }
        columns |= list(self._beside(columns, counts).items())[:COUNTS_SHOWN]
        ranked = np.argsort(-np.ravel(profit), kind="stable")[:ROWS_SHOWN]
        rows = {k: np.broadcast_to(x, profit.shape).ravel()[ranked] for k, x in columns.items()}
        title = f"Evaluation, {profit.dtype}{list(profit.shape)}" if profit.ndim else "Evaluation"
        title += f": the best {len(ranked)} of {profit.size:,}" * (profit.size > ROWS_SHOWN)
        stable, settled, in_range = (np.asarray(x, bool) for x in self[-3:])
        flags = {
            "unstable": ~stable,
            "out of range": stable & ~in_range,
            "still drifting": stable & in_range & ~settled,
        }
        notes = [f"{x.sum():,} {name}" for name, x in flags.items() if x.any()]
        return Table("; ".join([title, *notes]), rows)

    def __repr__(self) -> str:
        table = self._table()
        return brief(self, *self._asdict()) if table is None else table.text()

    def _repr_html_(self) -> str | None:
        table = self._table()
        return None if table is None else table.html()


def _parameters(policy: Pytree | None) -> dict[str, Array]:
    fields = vars(policy) if getattr(policy, "is_grid", False) else {}
    return {k: v for k, v in fields.items() if np.isscalar(v) or hasattr(v, "ndim")}


@briefly
class Difference(NamedTuple):
    """The profit of one policy less that of another, and its paired standard error."""

    profit: Array
    stderr: Array

    def to_frame(self) -> Frame:
        return numbers_of(self)
