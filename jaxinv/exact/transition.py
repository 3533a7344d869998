"""One period's transition probabilities, as a product of sparse matrices: one for each draw.

A decision is a state with an action. It settles some leaves of the next state at once, such as a
pipeline, and leads to a post-decision state: all that the rest of the period depends on. Chance
takes that to the other leaves. So an expected value is one product `matrices @ values`, with the
random leaves down the rows and the settled ones across, and then a look-up for each decision.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxinv.core.checks import Values
from jaxinv.exact.histories import distinct, for_each_row
from jaxinv.exact.outcomes import Draw, outcomes_of
from jaxinv.exact.stages import Handed

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The settled leaves get an axis of their own, unless that makes more cells than this for each
# decision, as it does when they go hand in hand with the post-decision state.
MOST_CELLS = 4
ROW_BYTES = 56  # that merging takes for each row, beside the row's own
Stage = Callable[[Sequence[Values]], Handed]


class Transition(NamedTuple):
    """From decisions to the states of the next period."""

    figures: np.ndarray  # [decision, figure]: expected in this period
    cells: np.ndarray  # [decision]: its place in the matrix [post-decision state, settled leaves]
    matrices: list["csr_array"]
    targets: np.ndarray  # [random leaves, settled leaves]: the next state
    is_cut: np.ndarray  # likewise: whether that stands in for one outside the limits

    def expected(self, values: np.ndarray) -> np.ndarray:
        """For each decision, the mean of the next state's value."""
        means = values[self.targets]
        for matrix in reversed(self.matrices):
            means = matrix @ means
        return means.ravel()[self.cells]

    def forward(
        self, decisions: np.ndarray | slice, mass: np.ndarray, states: int
    ) -> tuple[np.ndarray, float]:
        """From the probability of some decisions: that of each next state, and that of a cut."""
        rows, columns = self.targets.shape
        rows = self.matrices[0].shape[0] if self.matrices else rows
        mass = np.bincount(self.cells[decisions], mass, rows * columns).reshape(rows, columns)
        for matrix in self.matrices:
            mass = matrix.T @ mass
        after = np.bincount(self.targets.ravel(), mass.ravel(), states)
        return after, float(mass[self.is_cut].sum())

    @property
    def nbytes(self) -> int:
        arrays = self.figures, self.cells, self.targets, self.is_cut
        return sum(x.nbytes for x in arrays) + 12 * sum(x.nnz for x in self.matrices)


def transition_of(
    stages: Sequence[Stage],
    draws: Sequence[Draw],
    inputs: Callable[[np.ndarray], list[np.ndarray]],
    shape: tuple[int, int, int],
    reserve: Callable[[float], None],
) -> Transition:
    """Enumerate a period, draw by draw, merging after each the histories that have come together.

    Args:
        stages: of the step; one more than its `draws`.
        draws: in the order of the stages.
        inputs: those of the first stage, for the decisions of given numbers.
        shape: the numbers of decisions, of figures, and of states in a period.
        reserve: is told the bytes that are about to be in use, and raises if they are too many.
    """
    from scipy.sparse import csr_array

    decisions, figures, states = shape
    matrices: list[csr_array] = []

    def computed(function: Callable[[np.ndarray], Handed], rows: int) -> Handed:
        one = for_each_row(function, 1)
        reserve(held() + rows * (ROW_BYTES + sum(x.nbytes for x in jax.tree.leaves(one))))
        return for_each_row(function, rows)

    def held() -> float:
        return decisions * (8 + 8 * figures) + 12.0 * sum(x.nnz for x in matrices)

    handed = computed(lambda rows: stages[0](inputs(rows)), decisions)
    at_once, (settled, cells, histories) = handed.figures, _post_decision(handed)
    gains = []
    for stage, draw in zip(stages[1:], draws, strict=True):
        count = len(histories.place)
        outcomes, is_valid = outcomes_of(
            draw, histories.arguments, count, lambda rows: reserve(held() + rows * ROW_BYTES)
        )
        parents = np.repeat(np.arange(count, dtype=np.int32), np.diff(outcomes.indptr))

        def extended(rows: np.ndarray) -> Handed:
            earlier, outcome = parents[rows], outcomes.indices[rows].astype(np.int32)  # noqa: B023
            return stage([*(x[earlier] for x in histories.live), outcome])  # noqa: B023

        handed = computed(extended, outcomes.nnz)
        handed = handed._replace(place=handed.place + histories.place[parents])
        gain = np.where(is_valid[:, None], np.zeros(figures), np.nan)
        for number, values in handed.figures.items():
            gain[:, number] += np.add.reduceat(values * outcomes.data, outcomes.indptr[:-1])
        groups, histories = _merged(handed)
        matrix = csr_array((outcomes.data, groups, outcomes.indptr), (count, len(histories.place)))
        matrix.sum_duplicates()
        matrices.append(matrix.copy())  # which lets go of the room that the duplicates took
        gains.append(gain)

    widest = max([len(histories.place), *(x.shape[0] for x in matrices)])
    reserve(held() + 32.0 * widest * len(settled))
    expected = np.zeros((len(histories.place), figures))
    for matrix, gain in zip(reversed(matrices), reversed(gains), strict=True):
        expected = gain + matrix @ expected
    expected = expected[cells // len(settled)]
    for number, values in at_once.items():
        expected[:, number] += values
    cuts, targets = np.divmod(np.add.outer(histories.place, settled), states)
    return Transition(expected, cells, matrices, targets, cuts > 0)


def _merged(handed: Handed) -> tuple[np.ndarray, Handed]:
    """The group of each history, and one history for each group."""
    handed = handed._replace(figures={})
    examples, groups = distinct(jax.tree.leaves(handed), len(handed.place))
    return groups, jax.tree.map(lambda x: x[examples], handed)


def _post_decision(handed: Handed) -> tuple[Values, np.ndarray, Handed]:
    """The places of the settled leaves; each decision's cell; and the post-decision states."""
    decisions = len(handed.place)
    examples, columns = distinct([handed.place], decisions)
    rows, histories = _merged(handed._replace(place=np.zeros(decisions, np.int8)))
    if len(histories.place) * len(examples) <= MOST_CELLS * decisions:
        return handed.place[examples], rows * np.int64(len(examples)) + columns, histories
    rows, histories = _merged(handed)
    return np.zeros(1, np.int64), rows.astype(np.int64), histories
