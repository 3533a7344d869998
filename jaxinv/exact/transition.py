"""One period's transition probabilities and rewards, in factored form.

Think of a period as a decision tree. It starts from a state, branches on each component of the
action, and then branches on the outcome of each draw. A *branch* is a path from the root to some
depth. `build_transition` grows the tree one stage at a time (see `stages`), and after each stage
merges the branches that have the same future. What remains is a table for each component of the
action, and a sparse matrix for each draw:

    state --choices--> post-decision state --matrices--> next state

The state and the action fix some leaves of the next state at once, such as a pipeline. We call
those its *fixed part*, and the other leaves its *random part*. The post-decision state holds all
that the rest of the period depends on, and usually that excludes the fixed part. Arrange the next
states' values in a matrix, with random parts down the rows and fixed parts across the columns. All
expected values are then one product,

    matrices[0] @ matrices[1] @ ... @ values[targets]

whose entries we call *cells*: a cell is a pair of a post-decision state and a fixed part. Each
state and action leads to one cell, where its expected value is looked up.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxinv.core.checks import Values
from jaxinv.exact.outcomes import Draw, outcomes_of
from jaxinv.exact.rows import group_rows, map_rows, sorted_unique
from jaxinv.exact.stages import StageOutput

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The fixed part gets its own axis only if that makes at most this many cells per pair of state and
# action. It makes more when the fixed part and the post-decision state are strongly dependent, and
# most cells are then never used. The number is a judgement.
MAX_CELLS_PER_DECISION = 4

# Estimates for the memory check, from the sizes of the arrays involved.
BRANCH_BYTES = 56  # the codes, groups and temporaries of merging, beside the branch's own variables
CELL_BYTES = 32.0  # four float64 arrays of cells at once
SPARSE_ENTRY_BYTES = 12  # a float64 probability and an int32 column

BoundStage: TypeAlias = Callable[[Sequence[Values]], StageOutput]  # with its constants filled in


class Choice(NamedTuple):
    """The effect of choosing one component of the action.

    The branches of the first choice are the states.

    Attributes:
        rewards: `(options, branches, rewards)`, the rewards that the choice adds. Those of the last
            choice include the expected rewards of all the draws.
        leads_to: `(options, branches)`, the branch of the next choice; after the last, the cell.
    """

    rewards: np.ndarray
    leads_to: np.ndarray


class Transition(NamedTuple):
    """The transitions from the states of one period to those of the next.

    Attributes:
        choices: One for each component of the action; or a single one, under a given policy.
        matrices: For each draw, the probabilities `(branches before, branches after)`.
        targets: `(random parts, fixed parts)`, the next state.
        is_cut: Of the same shape: whether that state replaces one outside the model's limits.
    """

    choices: list[Choice]
    matrices: list["csr_array"]
    targets: np.ndarray
    is_cut: np.ndarray

    def expected_values(self, next_values: np.ndarray) -> np.ndarray:
        """Return the expected value of the next state from each cell, as a flat array."""
        expected = next_values[self.targets]
        for matrix in reversed(self.matrices):
            expected = matrix @ expected
        return expected.ravel()

    def forward(
        self, cells: np.ndarray, mass: np.ndarray, next_state_count: int
    ) -> tuple[np.ndarray, float]:
        """Move a distribution on by one period.

        Args:
            cells: `(states,)`, the cell that each state's action leads to.
            mass: `(states,)`, the probability of each state.
            next_state_count: The number of states in the next period.

        Returns:
            The probability of each next state, and the probability that the state is cut.
        """
        target_mass = self._target_mass(cells, mass)
        next_mass = np.bincount(self.targets.ravel(), target_mass.ravel(), next_state_count)
        return next_mass, float(target_mass[self.is_cut].sum())

    def _target_mass(self, cells: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return the probability of each entry of `targets`, given the `mass` in these cells."""
        rows = self.matrices[0].shape[0] if self.matrices else self.targets.shape[0]
        columns = self.targets.shape[1]
        mass = np.bincount(cells, mass, rows * columns).reshape(rows, columns)
        for matrix in self.matrices:
            mass = matrix.T @ mass
        return mass

    def reachable_targets(self) -> np.ndarray:
        """Return, in order, the next states that some state and action can lead to."""
        cells = self.choices[-1].leads_to.ravel()
        return sorted_unique(self.targets[self._target_mass(cells, np.ones(len(cells))) > 0])

    def has_mistake(self) -> np.ndarray:
        """Return, for each state, whether some action leads to a reward that is not finite."""
        is_wrong = None
        for rewards, leads_to in reversed(self.choices):
            is_wrong_later = False if is_wrong is None else is_wrong[leads_to]
            is_wrong = (~np.isfinite(rewards).all(-1) | is_wrong_later).any(0)
        return np.asarray(is_wrong)

    def renumbered(self, next_indices: np.ndarray) -> "Transition":
        """Replace each target, an index in the box, by its position in the sorted `next_indices`.

        A target that is not among them has no probability, so any position may stand for it.
        """
        positions = next_indices.searchsorted(self.targets).clip(max=len(next_indices) - 1)
        return self._replace(targets=positions)

    @property
    def nbytes(self) -> int:
        """The memory that its arrays and matrices take."""
        arrays = jax.tree.leaves((self.choices, self.targets, self.is_cut))
        sparse_entries = sum(matrix.nnz for matrix in self.matrices)
        return sum(array.nbytes for array in arrays) + SPARSE_ENTRY_BYTES * sparse_entries


class Decisions(NamedTuple):
    """Some states, and the actions to enumerate in each of them.

    Attributes:
        indices: `(states,)`, the indices of the states in the box.
        first_options: `(options, states, components)`, the components of the action that the first
            stage receives: All of them under a given policy, and otherwise only the first.
        later_options: The possible values of each further component, the same in every state.
    """

    indices: np.ndarray
    first_options: np.ndarray
    later_options: Sequence[np.ndarray] = ()


def build_transition(
    stages: Sequence[BoundStage],
    decisions: Decisions,
    draws: Sequence[Draw],
    reward_count: int,
    index_count: int,
    check_room: Callable[[float], None],
) -> Transition:
    """Enumerate a period stage by stage, and merge equal branches after each stage.

    Args:
        stages: Those of the action's components, and then one for each draw.
        decisions: The states and the actions.
        draws: The period's random numbers, in the order of the stages.
        reward_count: The number of rewards.
        index_count: The number of indices that the box has for one period.
        check_room: Is called with the bytes about to be in use, and raises if they are too many.

    Returns:
        The transition. Its `targets` are indices in the box.
    """
    tree = _TreeBuilder(stages, reward_count, check_room)
    branches = tree.branch_on_first_choice(decisions)
    for options in decisions.later_options:
        branches = tree.branch_on_choice(branches, options)
    fixed_parts, cells, post_decision = _split_post_decision(branches)
    tree.record_choice(branches, cells)

    branches = post_decision
    for draw in draws:
        branches = tree.branch_on_draw(branches, draw)
    random_parts = branches.next_index

    most_branches = max([len(random_parts), *(matrix.shape[0] for matrix in tree.matrices)])
    tree.check_room(CELL_BYTES * most_branches * len(fixed_parts))

    # Fold the expected rewards of the draws back into the last choice.
    expected = np.zeros((len(random_parts), reward_count))
    for matrix, rewards in zip(reversed(tree.matrices), reversed(tree.draw_rewards), strict=True):
        expected = rewards + matrix @ expected
    last_choice = tree.choices[-1]
    last_choice.rewards[:] += expected[last_choice.leads_to // len(fixed_parts)]

    cut_leaves, targets = np.divmod(np.add.outer(random_parts, fixed_parts), index_count)
    return Transition(tree.choices, tree.matrices, targets, is_cut=cut_leaves > 0)


class _TreeBuilder:
    """Grows a period's tree. Each `branch_on` method runs the next stage on all branches.

    Attributes:
        choices, matrices: As in `Transition`, so far.
        draw_rewards: For each draw, the expected rewards that it adds, `(branches, rewards)`.
    """

    def __init__(
        self, stages: Sequence[BoundStage], reward_count: int, check_room: Callable[[float], None]
    ) -> None:
        self._stages, self._reward_count, self._check_room = iter(stages), reward_count, check_room
        self._bytes_held = 0.0
        self._option_count = 1  # of the choice that was branched on last
        self.choices: list[Choice] = []
        self.matrices: list[csr_array] = []
        self.draw_rewards: list[np.ndarray] = []

    def check_room(self, needed: float) -> None:
        """Raise unless there is room for `needed` bytes beside the tree so far."""
        self._check_room(self._bytes_held + needed)

    def _run_next_stage(
        self, inputs_of: Callable[[np.ndarray], list[Values]], branch_count: int
    ) -> StageOutput:
        """Run the next stage. `inputs_of` gathers its inputs for a batch of the new branches."""
        stage = next(self._stages)

        def check_row_size(row_bytes: int) -> None:
            self.check_room(branch_count * (BRANCH_BYTES + row_bytes))

        check_row_size(0)
        return map_rows(lambda rows: stage(inputs_of(rows)), branch_count, check_row_size)

    def branch_on_first_choice(self, decisions: Decisions) -> StageOutput:
        """Return a branch for each pair of a first option and a state."""
        self._option_count, state_count = decisions.first_options.shape[:2]

        def inputs_of(rows: np.ndarray) -> list[Values]:
            option, state = np.divmod(rows, state_count)
            return [decisions.indices[state], *decisions.first_options[option, state].T]

        return self._run_next_stage(inputs_of, self._option_count * state_count)

    def branch_on_choice(self, branches: StageOutput, options: np.ndarray) -> StageOutput:
        """Merge the branches of the previous choice, and split each of them on the next one."""
        groups, parents = _merge(branches)
        self.record_choice(branches, groups)
        self._option_count, parent_count = len(options), len(parents.next_index)

        def inputs_of(rows: np.ndarray) -> list[Values]:
            option, parent = np.divmod(rows, parent_count)
            return [*(variable[parent] for variable in parents.live), options[option]]

        children = self._run_next_stage(inputs_of, len(options) * parent_count)
        inherited = np.tile(parents.next_index, len(options))
        return children._replace(next_index=children.next_index + inherited)

    def record_choice(self, branches: StageOutput, leads_to: np.ndarray) -> None:
        """Store the last choice's rewards, and where each of its branches leads."""
        rewards = np.zeros((len(leads_to), self._reward_count))
        for number, terms in branches.rewards.items():
            rewards[:, number] = terms
        shape = self._option_count, len(leads_to) // self._option_count
        self.choices.append(Choice(rewards.reshape(*shape, -1), leads_to.reshape(shape)))
        self._bytes_held += rewards.nbytes + leads_to.nbytes

    def branch_on_draw(self, parents: StageOutput, draw: Draw) -> StageOutput:
        """Split each branch on the outcomes of a draw, and return the new branches, merged.

        The probabilities of going from the old branches to the merged ones are added to `matrices`.
        """
        from scipy.sparse import csr_array

        parent_count = len(parents.next_index)
        outcomes, is_valid = outcomes_of(
            draw, parents.draw_arguments, parent_count, lambda n: self.check_room(n * BRANCH_BYTES)
        )
        # There is one child for each stored entry of the sparse matrix `outcomes`.
        parent_of = np.repeat(np.arange(parent_count, dtype=np.int32), np.diff(outcomes.indptr))

        def inputs_of(rows: np.ndarray) -> list[Values]:
            parent, outcome = parent_of[rows], outcomes.indices[rows].astype(np.int32)
            return [*(variable[parent] for variable in parents.live), outcome]

        children = self._run_next_stage(inputs_of, outcomes.nnz)
        children = children._replace(next_index=children.next_index + parents.next_index[parent_of])

        rewards = np.where(is_valid[:, None], np.zeros(self._reward_count), np.nan)
        for number, terms in children.rewards.items():
            rewards[:, number] += np.add.reduceat(terms * outcomes.data, outcomes.indptr[:-1])
        self.draw_rewards.append(rewards)

        groups, merged = _merge(children)
        shape = parent_count, len(merged.next_index)
        matrix = csr_array((outcomes.data, groups, outcomes.indptr), shape)
        matrix.sum_duplicates()
        self.matrices.append(matrix.copy())  # the copy frees the room that the duplicates took
        self._bytes_held += SPARSE_ENTRY_BYTES * matrix.nnz + rewards.nbytes
        return merged


def _merge(branches: StageOutput) -> tuple[np.ndarray, StageOutput]:
    """Merge branches that differ in past rewards only. Return their groups, and one per group."""
    branches = branches._replace(rewards={})
    representatives, groups = group_rows(jax.tree.leaves(branches), len(branches.next_index))
    return groups, jax.tree.map(lambda array: array[representatives], branches)


def _split_post_decision(branches: StageOutput) -> tuple[Values, np.ndarray, StageOutput]:
    """Split the branches after the last choice into fixed parts and post-decision states.

    Returns:
        Each distinct fixed part's contribution to the next index; the cell of each branch; and the
        post-decision states. If the split would make too many cells, there is a single fixed part,
        0, and the post-decision states carry the contributions themselves.
    """
    branch_count = len(branches.next_index)
    representatives, columns = group_rows([branches.next_index], branch_count)
    rows, post_decision = _merge(branches._replace(next_index=np.zeros(branch_count, np.int8)))
    cell_count = len(post_decision.next_index) * len(representatives)
    if cell_count <= MAX_CELLS_PER_DECISION * branch_count:
        cells = rows * np.int64(len(representatives)) + columns
        return branches.next_index[representatives], cells, post_decision
    rows, post_decision = _merge(branches)
    return np.zeros(1, np.int64), rows.astype(np.int64), post_decision
