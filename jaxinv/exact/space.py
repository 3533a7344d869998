"""The states that a model can reach within its limits, and the transitions between them.

A state is a pytree of whole numbers. Laid end to end, they are a point in the box that the model's
`state_limits` span, and the point's flat *index* in that box identifies the state. Most points are
usually unreachable, so `StateSpace.explore` searches outward from the first state, and keeps a
sorted list of the indices that it finds. Arrays of values and probabilities follow that list.

Transitions may change with the period, because demand has a season or because the state holds a
*period counter*, such as the day of the week. A counter has the same value in all states of one
period. It is therefore left out of the index, and each period of the cycle gets its own list of
states and its own `Transition`.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import jax
import numpy as np
from jax.tree_util import keystr

from jaxinv.core.checks import Values
from jaxinv.core.grid import Grid
from jaxinv.core.model import Model
from jaxinv.exact.memory import TooLargeError, check_memory
from jaxinv.exact.outcomes import draws_of
from jaxinv.exact.stages import Task, stages_of
from jaxinv.exact.transition import BRANCH_BYTES, Decisions, Transition, build_transition
from jaxinv.simulate.limits import Box, Limits, flattened, period_counters, unflattened
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.signature import Tree, signature_of

MAX_BRANCHES = 2**31 - 1  # branches are numbered in int32
MAX_INDICES = 2**57  # indices are int64, with six bits to spare for counting the leaves cut
STATE_BYTES = 48  # an estimate: a value, a probability and a choice, each with a copy

# The first round of the search expands at most `FIRST_ROUND_SIZE` states, and each cycle of rounds
# multiplies that by `ROUND_GROWTH`. Both are judgements. Small rounds reveal sooner that a problem
# is too large, and large ones list a feasible problem with less overhead.
FIRST_ROUND_SIZE, ROUND_GROWTH = 256, 1.5
MAX_GROWTH_STEPS = 50  # by then a round is larger than any state space; it prevents an overflow

# Both take a period, and the indices of some of its states.
Decide: TypeAlias = Callable[[int, np.ndarray], Decisions]
Expand: TypeAlias = Callable[[int, np.ndarray], Transition]


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """Trace with JAX's 64-bit types, whatever the user's settings are."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


def check_whole(name: str, types: Tree) -> None:
    """Raise `ValueError` if a leaf of the state or the action is not a whole number or a flag."""
    for path, leaf in jax.tree.leaves_with_path(types):
        if leaf.dtype not in (np.int32, np.bool_):
            raise ValueError(
                f"exact methods need whole numbers, but {name}{keystr(path)} is {leaf.dtype}"
            )


class StateSpace:
    """The reachable states of a model, period by period, with an account of the memory in use.

    Attributes:
        model: The model.
        signature: Its types and its calls on `chance`, traced in 64 bits.
        box: The limits of the state. `explore` shrinks it to fit the reachable states.
        counter_cycle: The number of periods after which the period counters repeat.
        cycle: The number of periods after which both the counters and the seasons repeat.
        indices: For each period, the sorted indices of its states. `explore` sets it.
        initial_distribution: The probability of starting in each state of period 0. `explore` sets
            it.
    """

    box: Box

    def __init__(
        self, model: Model, problem: str, advice: str, memory: int, start: Tree | None = None
    ) -> None:
        """Check that the model can be enumerated, and find its box and its cycle.

        Args:
            model: The model.
            problem, advice: For the message of a `TooLargeError`: what is being solved, and what
                to use instead.
            memory: The limit, in bytes.
            start: The first state; by default, the model's.
        """
        self.model, self._start = model, start
        self._job = prepared = PreparedModel.of(np.zeros(2, np.uint32), model, start)
        if any(
            site.method == "key"
            for site in prepared.signature.step.sites + prepared.signature.init.sites
        ):
            raise ValueError(
                "exact methods cannot list the outcomes of chance.key(), or of a demand process: "
                "use chance.draw and chance.thin"
            )
        check_whole("state", prepared.signature.state)
        self._limits = Limits.of(model, "state_limits", prepared.signature.state, "exact methods")
        if (size := self._limits.box().size) > MAX_INDICES:
            raise TooLargeError(
                f"{problem} has up to {size:.3g} states within its limits, too many to number; "
                f"use {advice}"
            )
        self._grid = Grid.whole(model, as_given=True)
        with _in_float64():
            self.signature = signature_of(self._grid, prepared.lowest_action)
            self._fixed_arguments = self.signature.step.fixed_arguments(self._grid)

        self._memory, self._bytes_held = memory, 0.0
        self._estimated_states = 1.0  # for the message only
        self._check_memory = partial(check_memory, problem, advice=advice)

        self._counter_values = self._follow_counters()
        self.counter_cycle = len(self._counter_values)
        season_lengths = [getattr(argument, "length", 1) for argument in self._fixed_arguments]
        self.cycle = math.lcm(self.counter_cycle, *season_lengths)

    def check_room(self, needed: float) -> None:
        """Raise `TooLargeError` unless `needed` more bytes fit beside those already reserved."""
        self._check_memory(self._estimated_states, self._bytes_held + needed, self._memory)

    def reserve(self, needed: float) -> None:
        """Check that `needed` more bytes fit, and count them as in use from now on."""
        self.check_room(needed)
        self._bytes_held += needed

    def offset(self, period: int) -> int:
        """Return what the period counters add to a state's index in the box, in this period."""
        counters = self._counter_values[period % self.counter_cycle]
        return int(self.box.index_of(np.where(self.box.wraps, counters, self.box.low)))

    def states_at(self, indices: np.ndarray) -> Tree:
        """Return the states at these indices, which include the `offset`, along leading axes."""
        return unflattened(self.box.at(indices), self.signature.state)

    def state_count(self, period: int) -> int:
        """Return the number of reachable states in a period, which may be past the first cycle."""
        return len(self.indices[period % len(self.indices)])

    def explore(
        self,
        periods: int,
        decide: Decide,
        evaluates_policy: bool = False,
        bytes_per_index: float = 0,
    ) -> list[Transition]:
        """Find the reachable states, and build the transitions of each period.

        Args:
            periods: The number of periods after which everything repeats; a multiple of `cycle`.
            decide: Gives the actions to enumerate in some states.
            evaluates_policy: As in `Task`.
            bytes_per_index: The memory that the caller will need for each point of the final box,
                reachable or not.

        Returns:
            A transition for each period. Its `targets` are positions in the next period's
            `indices`.
        """
        task = Task(self.signature, evaluates_policy=evaluates_policy)

        def expand(period: int, indices: np.ndarray) -> Transition:
            return self._build(task, period, decide(period, self.offset(period) + indices))

        starts, probabilities = self._initial_states()
        self._search(periods, starts, probabilities, expand, bytes_per_index)

        transitions = []
        for period, indices in enumerate(self.indices):
            transition = expand(period, indices)
            self.reserve(transition.nbytes + STATE_BYTES * len(indices))
            transitions.append(transition.renumbered(self.indices[(period + 1) % periods]))
        return transitions

    def _search(
        self,
        periods: int,
        starts: np.ndarray,
        probabilities: np.ndarray,
        expand: Expand,
        bytes_per_index: float,
    ) -> None:
        """Search the graph of states, set `indices` and `initial_distribution`, and shrink the box.

        The early rounds expand only a few of the newest states, as a depth-first search would. A
        problem that is far too large thus shows its extent, and is refused, before it has taken
        long. Later rounds grow until the search is breadth-first.
        """
        visited = [starts] + [starts[:0]] * (periods - 1)  # sorted indices, for each period
        frontier = list(visited)  # the visited states that have not been expanded yet
        extent = self.box.around(starts)
        for turn in itertools.count():
            if not any(map(len, frontier)):
                break
            period, next_period = turn % periods, (turn + 1) % periods
            if not len(frontier[period]):
                continue
            size = int(FIRST_ROUND_SIZE * ROUND_GROWTH ** min(turn // periods, MAX_GROWTH_STEPS))
            frontier[period], newest = frontier[period][:-size], frontier[period][-size:]
            transition = expand(period, newest)
            self._check_for_mistakes(period, newest, transition)

            known = visited[next_period]
            new = _not_among(transition.reachable_targets(), known)
            visited[next_period] = np.insert(known, known.searchsorted(new), new)
            frontier[next_period] = np.append(frontier[next_period], new)

            extent, state_count = self.box.around(new, extent), sum(map(len, visited))
            self._estimated_states = extent.size if bytes_per_index else state_count
            bytes_per_state = STATE_BYTES + BRANCH_BYTES * len(transition.choices[0].rewards)
            self.check_room(bytes_per_index * extent.size + state_count * bytes_per_state)

        self.initial_distribution = np.zeros(len(visited[0]))
        self.initial_distribution[visited[0].searchsorted(starts)] = probabilities
        self.indices = [extent.indices_from(self.box, indices) for indices in visited]
        self.box, self._estimated_states = extent, sum(map(len, visited))
        self.reserve(bytes_per_index * extent.size)

    def _follow_counters(self) -> list[Values]:
        """Set `box`, and step the period counters from their first values until they repeat.

        Returns:
            A flattened state for each period of the counters' cycle; only its counters matter. If
            they never return to their first values, they are treated like any other part of the
            state, and the cycle is one period long.
        """
        is_counter = period_counters(self.signature)
        counter_leaves = [leaf for leaf, flag in enumerate(jax.tree.leaves(is_counter)) if flag]
        self.box = box = self._limits.box(is_counter, np.int64)

        first_state = flattened(jax.device_get(self._job.first_state(0)))
        point = box.nearest(np.where(box.wraps, first_state, box.low))
        points: dict[int, Values] = {}  # by index, in the order of the periods
        while (index := int(box.index_of(point))) not in points:
            points[index] = point.copy()
            # Each period will need arrays of its own, so a very long cycle is refused here.
            self.check_room(STATE_BYTES * BRANCH_BYTES * len(points))
            with _in_float64():
                state = unflattened(point, self.signature.state)
                point[box.wraps] = self.signature.step.known_leaves(
                    counter_leaves, self._grid, state
                )
            point = box.nearest(point)

        if index == next(iter(points)):
            return list(points.values())
        self.box = self._limits.box(dtype=np.int64)
        return [box.low]

    @property
    def _indices_per_period(self) -> int:
        return math.prod(map(int, self.box.sides[~self.box.wraps]))

    def _initial_states(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted indices of the states that period 0 may start in, and their chances.

        A random `init` is enumerated like a period with one state and no action.
        """
        if self._start is None and self.signature.init.sites:
            no_action = Decisions(np.zeros(1, np.int64), np.zeros((1, 1, 0), np.int32))
            init = self._build(Task(self.signature, is_init=True), 0, no_action)
            indices, cells = init.reachable_targets(), init.choices[0].leads_to[0]
            probabilities, cut = init.renumbered(indices).forward(cells, np.ones(1), len(indices))
        else:
            point = np.asarray(flattened(jax.device_get(self._job.first_state(0))))
            cut = float(((self.box.nearest(point) != point) & ~self.box.wraps).any())
            indices = np.array([self.box.index_of(point) % self._indices_per_period])
            probabilities = np.ones(1)
        if cut > 0:
            raise ValueError("the first state must lie within the model's state_limits")
        return indices, probabilities

    def _build(self, task: Task, period: int, decisions: Decisions) -> Transition:
        """Build the transition from some states of a period: gather its stages and its draws, and
        call `build_transition` under the memory limit."""

        def check_room(needed: float) -> None:
            self.check_room(needed)
            self._check_memory(self._estimated_states, needed, BRANCH_BYTES * MAX_BRANCHES)

        with _in_float64():
            arguments = self._fixed_arguments
            if task.is_init:
                arguments = self.signature.init.fixed_arguments(self._grid)
            draws = list(draws_of(task.sites, arguments, int(self._job.first_period) + period))
            constants = jax.device_put((self._grid, self.box))
            stages = [partial(stage, constants) for stage in stages_of(task, self._grid, self.box)]
            return build_transition(
                stages, decisions, draws, task.reward_count, self._indices_per_period, check_room
            )

    def _check_for_mistakes(self, period: int, indices: np.ndarray, transition: Transition) -> None:
        """Raise `ValueError`, naming a state, if the model's `step` goes wrong in one of these."""
        has_mistake = transition.has_mistake()
        if has_mistake.any():
            state = self.states_at(self.offset(period) + indices[has_mistake.argmax()])
            raise ValueError(
                f"a period goes wrong in the state {jax.tree.map(np.ndarray.tolist, state)}: the "
                "number given to chance.thin is negative, a probability is invalid, a count is "
                "not finite, or a whole number has a fraction"
            )


def _not_among(candidates: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the candidates that are not in the sorted array `known`."""
    return candidates[known.searchsorted(candidates) == known.searchsorted(candidates, "right")]
