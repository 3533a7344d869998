"""The results of a regret study: mean curves, regret on each path, and the study that holds them.

All are measured at *checkpoints*, the numbers of periods in `Study.periods`. In the shapes below,
`grid` is the shape of a grid of learners, and is empty for a single learner.
"""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import numpy as np

from jaxinv.core.display import Frame, frame, numeric_frame, short_repr, with_short_repr
from jaxinv.core.grid import member_at
from jaxinv.core.learner import Learner
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Extended
from jaxinv.core.setting import LearnerSetting
from jaxinv.search.scoring import SearchResult


@with_short_repr
class Regret(NamedTuple):
    """One learner's mean profit and regret over the first `n` periods, for `n` in `Study.periods`.

    Each field has shape `(*grid, checkpoints)`, where `grid` is the shape of the learner's fields.
    The means are over the sample paths, with total demand as a control variate. The percentages are
    of the best policy's long-run profit, and are NaN if no policy earns a profit.

    Attributes:
        average_profit: The learner's profit per period.
        profit_stderr: Its standard error.
        regret_pct: The paper's regret, the shortfall from the best policy's long-run profit.
        regret_stderr: Its standard error, including the error in that long-run profit.
        excess_regret_pct: The shortfall from what the best policy earned on the same paths, from
            the same start. It leaves out the cost of the start, which no learner could avoid.
        excess_regret_stderr: Its standard error.
    """

    average_profit: np.ndarray
    profit_stderr: np.ndarray
    regret_pct: np.ndarray
    regret_stderr: np.ndarray
    excess_regret_pct: np.ndarray
    excess_regret_stderr: np.ndarray

    def to_frame(self) -> Frame:
        """Returns a pandas frame with a column for each field, and a row for each entry."""
        return numeric_frame(self)


@with_short_repr
class PathRegret(NamedTuple):
    """One learner's regret on each sample path, in money, after each `n` in `Study.periods`.

    Each field has shape `(*grid, paths, checkpoints)`. No control variate is applied.

    Attributes:
        total: `n` times the best policy's long-run profit, less the learner's profit in the first
            `n` periods.
        average: `total` divided by `n`.
        total_excess: The best policy's profit in those periods on the same path, less the
            learner's.
        average_excess: `total_excess` divided by `n`.
    """

    total: np.ndarray
    average: np.ndarray
    total_excess: np.ndarray
    average_excess: np.ndarray


class Member(NamedTuple):
    """A single learner of a study, which may be one of a grid.

    Attributes:
        name: The name under which it, or its grid, was given.
        place: Its index in the grid; empty if there is none.
        fields: The values of the fields that vary over the grid.
    """

    name: str
    place: tuple[int, ...]
    fields: dict[str, float]

    @property
    def label(self) -> str:
        """A label for a legend, such as `ucb, chi1 = 0.1`."""
        values = [f"{name} = {value:g}" for name, value in self.fields.items()]
        return ", ".join([str(self.name), *values])


class _StudyFields(NamedTuple):
    """The fields that a `Study` unpacks to."""

    periods: np.ndarray
    regrets: dict[str, Regret]
    best: SearchResult
    setting: LearnerSetting


class Study(Extended, _StudyFields):
    """The result of `regret_study`: each learner's regret over time, and the best policy.

    As a tuple, it unpacks to its first four fields.

    Attributes:
        periods: `(checkpoints,)`, the numbers of periods after which everything is measured. There
            are about ten for each power of ten, and the last is the length of the paths.
        regrets: Each learner's `Regret`, by its name.
        best: The search result for the best policy of the family, under the true model.
        setting: What the learners were told.
        by_path: Each learner's `PathRegret`, by its name.
        records: What each learner's `record` returned at each checkpoint, if the study was run with
            `record=True`. `records[learner][name]` has shape `(*grid, paths, checkpoints, ...)`.
        learners: The learners, as they were given.
    """

    _extra = _nested = "by_path", "records", "learners"
    by_path: Mapping[str, PathRegret] = MappingProxyType({})
    records: Mapping[str, Mapping[str, np.ndarray]] = MappingProxyType({})
    learners: Mapping[str, Learner | Policy] = MappingProxyType({})

    def __repr__(self) -> str:
        return short_repr(self, *self._fields)

    def members(self) -> Iterator[Member]:
        """Internal: yields each learner's name, place in its grid, fields and label."""
        for name, regret in self.regrets.items():
            for place in np.ndindex(np.shape(regret.average_profit)[:-1]):
                yield Member(name, place, _varying_fields(self.learners.get(name), place))

    def to_frame(self) -> Frame:
        """Returns a pandas frame with a row for each learner and checkpoint.

        The columns are `learner`, each field that varies over a grid, `periods`, and the fields of
        `Regret`.
        """
        members = list(self.members())
        columns: dict[str, object] = {"learner": [[member.name] for member in members]}
        reserved = "learner", "periods", *Regret._fields
        for field in dict.fromkeys(name for member in members for name in member.fields):
            heading = f"learner.{field}" if field in reserved else field
            columns[heading] = [[member.fields.get(field, np.nan)] for member in members]
        columns["periods"] = self.periods
        for curve in Regret._fields:
            columns[curve] = [
                getattr(self.regrets[member.name], curve)[member.place] for member in members
            ]
        return frame(columns)


def _varying_fields(learner: Learner | Policy | None, place: tuple[int, ...]) -> dict[str, float]:
    """Returns the value at `place` of each field that varies over a grid of learners."""
    if learner is None or not place:
        return {}
    member_leaves = jax.tree.leaves_with_path(member_at(learner, place))
    fields = {}
    for (path, value), grid_leaf in zip(member_leaves, jax.tree.leaves(learner), strict=True):
        if np.shape(value) != np.shape(grid_leaf):
            fields[jax.tree_util.keystr(path).lstrip(".")] = value
    return fields
