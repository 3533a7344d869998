"""The states that a model can reach within its limits, and the transitions between them."""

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
from jaxinv.exact.stages import Question, stages_of
from jaxinv.exact.transition import ROW_BYTES, Decisions, Transition, transition_of
from jaxinv.simulate.job import Job
from jaxinv.simulate.limits import Limits, counts_of_periods, flattened, unflattened
from jaxinv.simulate.outline import Tree, outline_of

MOST_ROWS = 2**31 - 1  # they are numbered in int32
MOST_PLACES = 2**57  # in int64, with room to count the leaves that are cut
STATE_BYTES = 48  # values, probabilities and choices, with their copies
FIRST_FRONTIER, FRONTIER_GROWTH = 256, 1.5  # states that a round of the search expands
Decide: TypeAlias = Callable[[int, np.ndarray], Decisions]  # from a period, and places in the box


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
    """The states of a model, period by period.

    Counts of periods are the same in all states of one period, so they are kept apart: a state is
    a period, and a place in the box from that period's first.

    Attributes:
        box: the model's limits; after `explore`, the least box around the states that it found.
        lap: the periods in which the counts go round.
        cycle: those in which the seasons that the model draws from do so too.
        places: after `explore`, those of the states of each period, in order.
        first: after `explore`, the probability of each state of period 0 at the start.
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
        if (size := self._limits.box().size) > MOST_PLACES:
            raise TooLargeError(
                f"{what} has up to {size:.3g} states within its limits, too many to number; "
                f"use {instead}"
            )
        self._parts = Grid.whole(model, as_given=True)
        with in_float64():
            self.outline = outline_of(self._parts, job.lowest_action)
            self._arguments = self.outline.step.fixed_arguments(self._parts)

        self._held, self._memory, self._known_states = 0.0, memory, 1.0
        self._check = partial(check_memory, what, instead=instead)
        self._counts = self._lap_of_the_counts()
        self.lap = len(self._counts)
        self.cycle = math.lcm(self.lap, *(getattr(x, "length", 1) for x in self._arguments))

    def reserve(self, needed: float, for_good: bool = False) -> None:
        """Raise `TooLargeError` unless there is room for so many more bytes."""
        self._check(self._known_states, self._held + needed, self._memory)
        self._held += needed * for_good

    def _lap_of_the_counts(self) -> list[Values]:
        """Set the box, and give a state of each period, flat, until the counts in it repeat."""
        wraps, first = counts_of_periods(self.outline), jax.device_get(self._job.first_state(0))
        self.box = box = self._limits.box(wraps, np.int64)
        counters = [i for i, flag in enumerate(jax.tree.leaves(wraps)) if flag]
        numbers, lap = box.nearest(np.where(box.wraps, flattened(first), box.low)), {}
        while (place := int(box.place_of(numbers))) not in lap:
            lap[place] = numbers.copy()
            self.reserve(STATE_BYTES * ROW_BYTES * len(lap))
            with in_float64():
                state = unflattened(numbers, self.outline.state)
                numbers[box.wraps] = self.outline.step.known_leaves(counters, self._parts, state)
            numbers = box.nearest(numbers)
        if place == next(iter(lap)):
            return list(lap.values())
        # They never come back, so they are states like any other.
        self.box = self._limits.box(dtype=np.int64)
        return [box.low]

    def first_place(self, period: int) -> int:
        """In the box, of the states of a period."""
        counts = self._counts[period % self.lap]
        return int(self.box.place_of(np.where(self.box.wraps, counts, self.box.low)))

    def states(self, places: np.ndarray) -> Tree:
        """Those at places in the box, along leading axes."""
        return unflattened(self.box.at(places), self.outline.state)

    def explore(
        self, periods: int, decide: Decide, of_a_policy: bool = False, cell_bytes: float = 0
    ) -> list[Transition]:
        """Find the states that can come about, and list the transitions of each period.

        Args:
            periods: after which all repeats; a multiple of the `cycle`.
            decide: gives the actions to take.
            of_a_policy: as in `Question`.
            cell_bytes: that the caller will need for each place in the least box.

        Returns:
            The transitions, whose `targets` are numbers among the next period's `places`.
        """

        def transition(period: int, places: np.ndarray) -> Transition:
            decisions = decide(period, self.first_place(period) + places)
            return self._transition(Question(self.outline, False, of_a_policy), period, decisions)

        starts, probabilities = self._first_distribution()
        self._search(periods, starts, transition, cell_bytes, probabilities)
        transitions = []
        for period, places in enumerate(self.places):
            found, following = transition(period, places), self.places[(period + 1) % periods]
            # A target that is no state has no probability: any number may stand for it.
            numbers = following.searchsorted(found.targets).clip(max=len(following) - 1)
            transitions.append(found._replace(targets=numbers))
            self.reserve(found.nbytes + STATE_BYTES * len(places), for_good=True)
        return transitions

    def _search(
        self,
        periods: int,
        starts: np.ndarray,
        transition: Callable[[int, np.ndarray], Transition],
        cell_bytes: float,
        probabilities: np.ndarray,
    ) -> None:
        """Set `places` and `first`, and shrink the box around them.

        The first rounds expand only a few of the newest states. So the search goes deep at once,
        and a problem that is far too large shows its extent before it has taken long.
        """
        found = [starts, *[starts[:0]] * (periods - 1)]
        frontier, extent = list(found), self.box.around(starts)
        for turn in itertools.count():
            period = turn % periods
            if not any(map(len, frontier)):
                break
            if not len(frontier[period]):
                continue
            most = int(FIRST_FRONTIER * FRONTIER_GROWTH ** min(turn // periods, 50))
            frontier[period], chosen = frontier[period][:-most], frontier[period][-most:]
            listed, following = transition(period, chosen), (period + 1) % periods
            self._check_valid(period, chosen, listed)
            new = _missing(listed.reached, found[following])
            found[following] = np.insert(found[following], found[following].searchsorted(new), new)
            frontier[following] = np.append(frontier[following], new)

            extent, states = self.box.around(new, extent), sum(map(len, found))
            self._known_states = extent.size if cell_bytes else states
            options = len(listed.choices[0].figures)
            self.reserve(cell_bytes * extent.size + states * (STATE_BYTES + ROW_BYTES * options))

        self.first = np.zeros(len(found[0]))
        self.first[found[0].searchsorted(starts)] = probabilities
        self.places = [extent.places_from(self.box, x) for x in found]
        self.box, self._known_states = extent, sum(map(len, found))
        self.reserve(cell_bytes * extent.size, for_good=True)

    @property
    def _places_in_a_period(self) -> int:
        return math.prod(map(int, self.box.sides[~self.box.wraps]))

    def _first_distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of the states that period 0 may open in, and their probabilities."""
        if self._start is None and self.outline.init.sites:
            nothing = Decisions(np.zeros(1, np.int64), np.zeros((1, 1, 0), np.int32))
            first = self._transition(Question(self.outline, of_init=True), 0, nothing)
            places = first.reached
            numbers = places.searchsorted(first.targets).clip(max=len(places) - 1)
            cells = first.choices[0].leads_to[0]
            mass, cut = first._replace(targets=numbers).forward(cells, np.ones(1), len(places))
        else:
            numbers = np.asarray(flattened(jax.device_get(self._job.first_state(0))))
            cut = float(((self.box.nearest(numbers) != numbers) & ~self.box.wraps).any())
            places = np.array([self.box.place_of(numbers) % self._places_in_a_period])
            mass = np.ones(1)
        if cut > 0:
            raise ValueError("the first state must lie within the model's state_limits")
        return places, mass

    def _transition(self, question: Question, period: int, decisions: Decisions) -> Transition:
        def reserve(needed: float) -> None:
            self.reserve(needed)
            self._check(self._known_states, needed, ROW_BYTES * MOST_ROWS)

        with in_float64():
            arguments = self._arguments
            if question.of_init:
                arguments = self.outline.init.fixed_arguments(self._parts)
            draws = list(draws_of(question.sites, arguments, int(self._job.first_period) + period))
            shared = jax.device_put((self._parts, self.box))
            stages = [partial(x, shared) for x in stages_of(question, self._parts, self.box)]
            shape = question.figures, self._places_in_a_period
            return transition_of(stages, decisions, draws, shape, reserve)

    def _check_valid(self, period: int, places: np.ndarray, transition: Transition) -> None:
        if (is_wrong := transition.goes_wrong).any():
            state = self.states(self.first_place(period) + places[is_wrong.argmax()])
            raise ValueError(
                f"a period goes wrong in the state {jax.tree.map(np.ndarray.tolist, state)}: the "
                "number given to chance.thin is negative, a probability is invalid, a count is "
                "not finite, or a whole number has a fraction"
            )


def _missing(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Those of `wanted` that are not among the sorted `held`."""
    return wanted[held.searchsorted(wanted) == held.searchsorted(wanted, "right")]
