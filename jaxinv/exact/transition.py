"""One period's transitions: a table for each number of the action, a sparse matrix for each draw.

A state and an action settle some leaves of the next state at once, such as a pipeline, and lead to
a post-decision state: all that the rest of the period depends on. Chance takes that to the other
leaves. So an expected value is one product `matrices @ values`, with the random leaves down the
rows and the settled ones across, and then a look-up of the cell that each decision leads to.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxinv.core.checks import Values
from jaxinv.exact.histories import distinct, for_each_row, sorted_set
from jaxinv.exact.outcomes import Draw, outcomes_of
from jaxinv.exact.stages import Handed

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The settled leaves get an axis of their own, unless that makes more cells than this for each
# decision, as it does when they go hand in hand with the post-decision state.
MOST_CELLS = 4
ROW_BYTES = 56  # that merging takes for each row, beside the row's own
Stage = Callable[[Sequence[Values]], Handed]


class Choice(NamedTuple):
    """Of one number of the action. Before the first, a history is a state."""

    figures: np.ndarray  # [option, history, figure]: what it adds; the last includes all of chance
    leads_to: np.ndarray  # [option, history]: the next choice's history; after the last, a cell


class Transition(NamedTuple):
    """From the states of one period to those of the next."""

    choices: list[Choice]
    matrices: list["csr_array"]
    targets: np.ndarray  # [random leaves, settled leaves]: the next state
    is_cut: np.ndarray  # likewise: whether that stands in for one outside the limits

    def expected(self, values: np.ndarray) -> np.ndarray:
        """For each cell of [post-decision state, settled leaves], the next state's mean value."""
        means = values[self.targets]
        for matrix in reversed(self.matrices):
            means = matrix @ means
        return means.ravel()

    def arrivals(self, cells: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """From the probability of some cells: that of each of the `targets`."""
        rows, columns = self.targets.shape
        rows = self.matrices[0].shape[0] if self.matrices else rows
        mass = np.bincount(cells, mass, rows * columns).reshape(rows, columns)
        for matrix in self.matrices:
            mass = matrix.T @ mass
        return mass

    def forward(self, cells: np.ndarray, mass: np.ndarray, states: int) -> tuple[np.ndarray, float]:
        """From the probability of some cells: that of each next state, and that of a cut."""
        mass = self.arrivals(cells, mass)
        after = np.bincount(self.targets.ravel(), mass.ravel(), states)
        return after, float(mass[self.is_cut].sum())

    @property
    def reached(self) -> np.ndarray:
        """The next states that some state and action can lead to, in order."""
        cells = self.choices[-1].leads_to.ravel()
        return sorted_set(self.targets[self.arrivals(cells, np.ones(len(cells))) > 0])

    @property
    def goes_wrong(self) -> np.ndarray:
        """For each state, whether the model makes a mistake after some action."""
        is_wrong = None
        for figures, leads_to in reversed(self.choices):
            later = False if is_wrong is None else is_wrong[leads_to]
            is_wrong = (~np.isfinite(figures).all(-1) | later).any(0)
        return np.asarray(is_wrong)

    @property
    def nbytes(self) -> int:
        arrays = jax.tree.leaves((self.choices, self.targets, self.is_cut))
        return sum(x.nbytes for x in arrays) + 12 * sum(x.nnz for x in self.matrices)


class Decisions(NamedTuple):
    """The actions to list in each of some states."""

    places: np.ndarray  # of the states
    first: np.ndarray  # [option, state, number]: what the first stage takes of the action
    later: Sequence[np.ndarray] = ()  # the options for each further number


def transition_of(
    stages: Sequence[Stage],
    decisions: Decisions,
    draws: Sequence[Draw],
    shape: tuple[int, int],
    reserve: Callable[[float], None],
) -> Transition:
    """Enumerate a period, stage by stage, merging after each the histories that have come together.

    Args:
        stages: of the step: those of the `decisions`, and then one for each of the `draws`.
        decisions: the states and the actions.
        draws: in the order of the stages.
        shape: the number of figures, and that of the places in a period.
        reserve: is told the bytes that are about to be in use, and raises if they are too many.

    Returns:
        The transition, whose `targets` are places.
    """
    figures, places = shape
    listing = _Listing(iter(stages), figures, reserve)
    handed = listing.first_choice(decisions)
    for options in decisions.later:
        handed = listing.next_choice(handed, options)
    settled, cells, histories = _post_decision(handed)
    listing.close_choice(handed, cells)
    for draw in draws:
        histories = listing.draw(histories, draw)

    widest = max([len(histories.place), *(x.shape[0] for x in listing.matrices)])
    listing.reserve(32.0 * widest * len(settled))
    expected = np.zeros((len(histories.place), figures))
    for matrix, gain in zip(reversed(listing.matrices), reversed(listing.gains), strict=True):
        expected = gain + matrix @ expected
    last = listing.choices[-1]
    last.figures[:] += expected[last.leads_to // len(settled)]
    cuts, targets = np.divmod(np.add.outer(histories.place, settled), places)
    return Transition(listing.choices, listing.matrices, targets, cuts > 0)


class _Listing:
    """A transition as it is built. Each method runs the next stage on all histories."""

    def __init__(
        self, stages: Iterator[Stage], figures: int, reserve: Callable[[float], None]
    ) -> None:
        self._stages, self._figures, self._reserve = stages, figures, reserve
        self._held, self._options = 0.0, 1
        self.choices: list[Choice] = []
        self.matrices: list[csr_array] = []
        self.gains: list[np.ndarray] = []  # [history, figure]: the mean of what each draw adds

    def reserve(self, needed: float) -> None:
        self._reserve(self._held + needed)

    def _next_stage(self, inputs: Callable[[np.ndarray], list[Values]], rows: int) -> Handed:
        stage = next(self._stages)
        self.reserve(rows * ROW_BYTES)

        def reserve(row_bytes: int) -> None:
            self.reserve(rows * (ROW_BYTES + row_bytes))

        return for_each_row(lambda numbers: stage(inputs(numbers)), rows, reserve)

    def first_choice(self, decisions: Decisions) -> Handed:
        self._options, states = decisions.first.shape[:2]

        def inputs(rows: np.ndarray) -> list[Values]:
            option, state = np.divmod(rows, states)
            return [decisions.places[state], *decisions.first[option, state].T]

        return self._next_stage(inputs, self._options * states)

    def next_choice(self, handed: Handed, options: np.ndarray) -> Handed:
        groups, histories = _merged(handed)
        self.close_choice(handed, groups)
        self._options, count = len(options), len(histories.place)

        def inputs(rows: np.ndarray) -> list[Values]:
            option, earlier = np.divmod(rows, count)
            return [*(x[earlier] for x in histories.live), options[option]]

        handed = self._next_stage(inputs, len(options) * count)
        return handed._replace(place=handed.place + np.tile(histories.place, len(options)))

    def close_choice(self, handed: Handed, leads_to: np.ndarray) -> None:
        figures = np.zeros((len(leads_to), self._figures))
        for number, values in handed.figures.items():
            figures[:, number] = values
        shape = self._options, len(leads_to) // self._options
        self.choices.append(Choice(figures.reshape(*shape, -1), leads_to.reshape(shape)))
        self._held += figures.nbytes + leads_to.nbytes

    def draw(self, histories: Handed, draw: Draw) -> Handed:
        from scipy.sparse import csr_array

        count = len(histories.place)
        outcomes, is_valid = outcomes_of(
            draw, histories.arguments, count, lambda rows: self.reserve(rows * ROW_BYTES)
        )
        parents = np.repeat(np.arange(count, dtype=np.int32), np.diff(outcomes.indptr))

        def inputs(rows: np.ndarray) -> list[Values]:
            earlier = parents[rows]
            return [*(x[earlier] for x in histories.live), outcomes.indices[rows].astype(np.int32)]

        handed = self._next_stage(inputs, outcomes.nnz)
        handed = handed._replace(place=handed.place + histories.place[parents])
        gain = np.where(is_valid[:, None], np.zeros(self._figures), np.nan)
        for number, values in handed.figures.items():
            gain[:, number] += np.add.reduceat(values * outcomes.data, outcomes.indptr[:-1])
        groups, merged = _merged(handed)
        matrix = csr_array((outcomes.data, groups, outcomes.indptr), (count, len(merged.place)))
        matrix.sum_duplicates()
        self.matrices.append(matrix.copy())  # which lets go of the room that the duplicates took
        self.gains.append(gain)
        self._held += 12.0 * matrix.nnz + gain.nbytes
        return merged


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
