"""The states of a model within its limits, period by period, and the transitions between them."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import numpy as np
from jax.tree_util import keystr

from jaxinv.core.grid import Grid
from jaxinv.core.model import Model
from jaxinv.exact.memory import check_memory
from jaxinv.exact.outcomes import draws_of
from jaxinv.exact.stages import Question, stages_of
from jaxinv.exact.transition import Transition, transition_of
from jaxinv.simulate.job import Job
from jaxinv.simulate.limits import Limits, counts_of_periods, flattened, unflattened
from jaxinv.simulate.outline import Tree, outline_of

MOST_ROWS = 2**31 - 1  # they are numbered in int32
STATE_BYTES = 48  # values, probabilities and choices, with their copies


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """The exact methods trace a model with JAX's 64-bit types, whatever the user's setting."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


def check_whole(name: str, types: Tree) -> None:
    """Raise `ValueError` for any part that cannot be enumerated."""
    for path, leaf in jax.tree.leaves_with_path(types):
        if leaf.dtype not in (np.int32, np.bool_):
            raise ValueError(
                f"exact methods need whole numbers, but {name}{keystr(path)} is {leaf.dtype}"
            )


class Space:
    """All states within a model's limits.

    Counts of periods are the same in all states of one period, so they are kept apart: a state is
    a period, and a number below `size`.

    Attributes:
        box: the limits.
        size: the number of states in one period.
        lap: the periods in which the counts go round.
        cycle: those in which the seasons that the model draws from do so too.
    """

    def __init__(
        self, model: Model, what: str, instead: str, memory: int, start: Tree | None = None
    ) -> None:
        """`what` is the problem, and `instead` the advice, for the message if it is too large."""
        self.model, self._start = model, start
        self._job = job = Job.of(np.zeros(2, np.uint32), model, start)
        if any(x.method == "key" for x in job.outline.step.sites + job.outline.init.sites):
            raise ValueError(
                "exact methods cannot list the outcomes of chance.key(), or of a demand process: "
                "use chance.draw and chance.thin"
            )
        check_whole("state", job.outline.state)
        self._limits = Limits.of(model, "state_limits", job.outline.state, "exact methods")
        self._parts = Grid.whole(model, as_given=True)
        with in_float64():
            self.outline = outline_of(self._parts, job.lowest_action)
            self._arguments = self.outline.step.fixed_arguments(self._parts)

        self._held, self._memory = 0.0, memory
        self._check = partial(check_memory, what, self._limits.box().size, instead=instead)
        self.reserve(STATE_BYTES * self._limits.box().size)
        self._check_rows(self._limits.box().size)
        self._first_places = self._lap_of_the_counts()
        self.lap = len(self._first_places)
        self.size = int(math.prod(map(int, self.box.sides[~self.box.wraps])))
        self.cycle = math.lcm(self.lap, *(getattr(x, "length", 1) for x in self._arguments))

    def reserve(self, needed: float, for_good: bool = False) -> None:
        """Raise `TooLargeError` unless there is room for so many more bytes."""
        self._check(self._held + needed, self._memory)
        self._held += needed * for_good

    def _check_rows(self, rows: float) -> None:
        self._check(STATE_BYTES * rows, STATE_BYTES * MOST_ROWS)

    def _lap_of_the_counts(self) -> list[int]:
        """Set the box, and give the place of the first state of each period until they repeat."""
        wraps, first = counts_of_periods(self.outline), jax.device_get(self._job.first_state(0))
        self.box = box = self._limits.box(wraps)
        counters = [i for i, flag in enumerate(jax.tree.leaves(wraps)) if flag]
        numbers, places = box.nearest(np.where(box.wraps, flattened(first), box.low)), {}
        while (place := int(box.place_of(numbers))) not in places:
            places[place] = True
            with in_float64():
                state = unflattened(numbers, self.outline.state)
                numbers[box.wraps] = self.outline.step.known_leaves(counters, self._parts, state)
            numbers = box.nearest(numbers)
        if place == next(iter(places)):
            return list(places)
        self.box = self._limits.box()  # they never come back, so they are states like any other
        return [0]

    def first_place(self, period: int) -> int:
        """In the box, of the states of a period."""
        return self._first_places[period % self.lap]

    def states(self, period: int, numbers: np.ndarray) -> Tree:
        """Those of given numbers, along leading axes."""
        return unflattened(self.box.at(self.first_place(period) + numbers), self.outline.state)

    def first_distribution(self) -> np.ndarray:
        """Of the state in period 0."""
        if self._start is None and self.outline.init.sites:
            first = self._transition(Question(self.outline, of_init=True), 0, self._lowest, 1)
            mass, cut = first.forward(slice(None), np.ones(1), self.size)
        else:
            numbers = flattened(jax.device_get(self._job.first_state(0)))
            cut = float(((self.box.nearest(numbers) != numbers) & ~self.box.wraps).any())
            mass = np.asarray(np.arange(self.size) == self.box.place_of(numbers) % self.size, float)
        if cut > 0:
            raise ValueError("the first state must lie within the model's state_limits")
        return mass

    def _lowest(self, rows: np.ndarray) -> list[np.ndarray]:
        return [0 * rows, np.tile(flattened(self._job.lowest_action), (len(rows), 1))]

    def transition(self, period: int, actions: np.ndarray, all_counts: bool = False) -> Transition:
        """Of one period, for each state with each of its `actions`, `[state, choice, number]`.

        The decisions run through the states, for one choice after another.
        """

        def inputs(decisions: np.ndarray) -> list[np.ndarray]:
            choices, states = np.divmod(decisions, self.size)
            return [self.first_place(period) + states, actions[states, choices]]

        question = Question(self.outline, all_counts=all_counts)
        found = self._transition(question, period, inputs, self.size * actions.shape[1])
        self.reserve(found.nbytes + STATE_BYTES * self.size, for_good=True)
        return found

    def _transition(
        self,
        question: Question,
        period: int,
        inputs: Callable[[np.ndarray], list[np.ndarray]],
        decisions: int,
    ) -> Transition:
        def reserve(needed: float) -> None:
            self.reserve(needed)
            self._check_rows(needed / STATE_BYTES)

        with in_float64():
            arguments = self._arguments
            if question.of_init:
                arguments = self.outline.init.fixed_arguments(self._parts)
            draws = list(draws_of(question.sites, arguments, int(self._job.first_period) + period))
            shared = jax.device_put((self._parts, self.box))
            stages = [partial(x, shared) for x in stages_of(question, self._parts, self.box)]
            shape = decisions, question.figures, self.size
            return transition_of(stages, draws, inputs, shape, reserve)

    def reached(self, transitions: Sequence[Transition], first: np.ndarray) -> list[np.ndarray]:
        """For each period of a cycle, which states can come about, from the distribution `first`.

        Raises `ValueError` if the model makes a mistake in one of them. It may in any other, such
        as one with stock and a queue at once; its figures there become 0.
        """
        found = [np.zeros(self.size, bool) for _ in transitions]
        new, period = first > 0, 0
        while new.any():
            found[period] |= new
            transition = transitions[period]
            decisions = np.flatnonzero(np.tile(new, len(transition.cells) // self.size))
            self._check_valid(period, transition, decisions)
            after = transition.forward(decisions, np.ones(len(decisions)), self.size)[0]
            period = (period + 1) % len(transitions)
            new = (after > 0) & ~found[period]
        for transition in transitions:
            transition.figures[~np.isfinite(transition.figures)] = 0
        return found

    def _check_valid(self, period: int, transition: Transition, decisions: np.ndarray) -> None:
        is_wrong = ~np.isfinite(transition.figures[decisions]).all(1)
        if is_wrong.any():
            state = self.states(period, decisions[is_wrong.argmax()] % self.size)
            raise ValueError(
                f"a period goes wrong in the state {jax.tree.map(np.ndarray.tolist, state)}: the "
                "number given to chance.thin is negative, a probability is invalid, a count is "
                "not finite, or a whole number has a fraction"
            )
