"""What a regret study returns."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import numpy as np

from jaxinv.core.display import Frame, brief, briefly, frame, numbers_of
from jaxinv.core.grid import member_at
from jaxinv.core.learner import Learner
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Extended
from jaxinv.core.setting import LearnerSetting
from jaxinv.search.scoring import SearchResult


@briefly
class Regret(NamedTuple):
    """One learner's curves: averages over the first `n` periods, for each `n` in `Study.periods`.

    Each has the shape `(*grid, marks)`, where the grid is that of the learner's fields. They are
    means over the paths, with the noise of demand taken out by a regression.

    `regret_pct` is the paper's: the shortfall from the best policy's long-run profit, as a share
    of it. `excess_regret_pct` is the shortfall from what that policy earned on the same paths from
    the same start, which leaves out the cost of the start. Both are NaN if no policy earns.
    """

    average_profit: np.ndarray
    profit_stderr: np.ndarray
    regret_pct: np.ndarray
    regret_stderr: np.ndarray
    excess_regret_pct: np.ndarray
    excess_regret_stderr: np.ndarray

    def to_frame(self) -> Frame:
        return numbers_of(self)


@briefly
class PathRegret(NamedTuple):
    """One learner's regret on each path, in money. Each has the shape `(*grid, paths, marks)`.

    Attributes:
        total: `n` times the best policy's long-run profit, less what the first `n` periods earned.
        total_excess: what the best policy earned in those periods on the same path, less that.
        average, average_excess: the same, divided by `n`.
    """

    total: np.ndarray
    average: np.ndarray
    total_excess: np.ndarray
    average_excess: np.ndarray


class Member(NamedTuple):
    """One learner of a study, at its place in its grid."""

    name: str
    place: tuple[int, ...]
    fields: dict[str, float]  # those that vary over the grid

    @property
    def label(self) -> str:
        values = [f"{name} = {value:g}" for name, value in self.fields.items()]
        return ", ".join([str(self.name), *values])


class _Curves(NamedTuple):
    periods: np.ndarray
    regrets: dict[str, Regret]
    best: SearchResult
    setting: LearnerSetting


class Study(Extended, _Curves):  # type: ignore[misc]
    """The learners of a `regret_study`, beside the best policy.

    Attributes:
        periods: the marks at which all is measured, about ten to a decade.
        regrets: each learner's curves, by its name.
        best: the best policy of the family, for the true model.
        setting: what the learners were told.
        by_path: each learner's regret on each path.
        records: with `record=True`, what each learner records of itself at each mark, by name:
            arrays of shape `(*grid, paths, marks, ...)`.
        learners: as they were given.
    """

    _extra = _nested = "by_path", "records", "learners"
    by_path: Mapping[str, PathRegret] = MappingProxyType({})
    records: Mapping[str, Mapping[str, np.ndarray]] = MappingProxyType({})
    learners: Mapping[str, Learner | Policy] = MappingProxyType({})

    def __repr__(self) -> str:
        return brief(self, *self._fields)

    def members(self) -> Iterator[Member]:
        """Each learner, with the grids laid out flat."""
        for name, regret in self.regrets.items():
            for place in np.ndindex(np.shape(regret.average_profit)[:-1]):
                yield Member(name, place, _varied(self.learners.get(name), place))

    def to_frame(self) -> Frame:
        """A row for each learner and mark. A field that varies over a grid has a column."""
        members = list(self.members())
        columns: dict[str, object] = {"learner": [[x.name] for x in members]}
        for field in dict.fromkeys(name for x in members for name in x.fields):
            name = f"learner.{field}" if field in ("learner", "periods", *Regret._fields) else field
            columns[name] = [[x.fields.get(field, np.nan)] for x in members]
        columns["periods"] = self.periods
        for curve in Regret._fields:
            columns[curve] = [getattr(self.regrets[x.name], curve)[x.place] for x in members]
        return frame(columns)


def _varied(learner: Learner | Policy | None, place: tuple[int, ...]) -> dict[str, float]:
    if learner is None or not place:
        return {}
    given, member = jax.tree.leaves(learner), jax.tree.leaves_with_path(member_at(learner, place))
    return {
        jax.tree_util.keystr(path).lstrip("."): value
        for (path, value), leaf in zip(member, given, strict=True)
        if np.shape(value) != np.shape(leaf)
    }
