"""The optimal policy of a general model, as a look-up table with an action for each state.

`solve` returns a `StateTable`, which runs in `evaluate` and can be saved like any other policy. The
structured solver of `System` returns that model's own `Table` or `Timetable` instead.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.agent import Agent, Memory
from jaxinv.core.checks import MAX_PERIODS, Values, check_count, check_range, check_shape
from jaxinv.core.model import Counts, Model
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import static
from jaxinv.simulate.limits import Box, check_layout, flattened
from jaxinv.simulate.signature import Tree


class StateTable(Policy):
    """A policy that looks its action up in a table.

    It sees the whole state, whatever the model's `observe` hides. A state outside the limits gets
    the action of the nearest one inside.

    The table has several rows if the action depends on time in a way that the state does not show:
    on the position in a season, or on the periods left in a finite horizon. The rows are then used
    in turn, starting again after the last. Stored policies hold the names of these fields.

    Attributes:
        choices: `(rows, states)`, the position in `actions` of each state's action.
        actions: Every possible action, along the first axis of each array.
        box: The limits of the state. A state's index in the box is its column.
        periods_a_row: The number of periods for which each row is used.
        layout: The paths and shapes of the state's leaves, to recognize another model's state.
    """

    is_grid: ClassVar[bool] = False
    choices: Values
    actions: Tree
    box: Box
    periods_a_row: int
    layout: tuple[str, ...] = static()

    def __post_init__(self) -> None:
        action_count = min(map(len, jax.tree.leaves(self.actions)), default=0)
        check_shape("a table needs a column for each state", self.choices, None, int(self.box.size))
        extremes = [self.choices.min(), self.choices.max()]
        check_range("a choice in the table", extremes, 0, action_count - 1)
        check_count("periods_a_row", self.periods_a_row, 1, MAX_PERIODS)

    def order(self, state: Tree, period: int | Array | None = None) -> Tree:
        """Return the action in a state. A table with several rows also needs the period, from 0."""
        if period is None and len(self.choices) > 1:
            raise ValueError("this table depends on the period, which the state does not hold")
        check_layout("table", self.layout, state)
        row = 0 if period is None else period // self.periods_a_row % len(self.choices)
        choice = jnp.asarray(self.choices)[row, self.box.index_of(flattened(state))]
        return jax.tree.map(lambda actions: jnp.asarray(actions)[choice], self.actions)

    def _own_agent(self) -> Agent:
        return TableAgent(self)


class TableAgent(Agent[Tree]):
    """Runs a `StateTable` on the whole state. Its memory is the period, if the table needs it."""

    table: StateTable

    def init(self, key: Array) -> Memory:
        return np.int32(0) if len(self.table.choices) > 1 else None

    def view(self, model: Model, state: Tree) -> Tree:
        return state

    def act(self, memory: Memory, seen: Tree) -> Tree:
        period = None if memory is None else jnp.asarray(memory)
        return self.table.order(seen, period)

    def update(
        self, memory: Memory, model: Model, state: Tree, action: Tree, counts: Counts
    ) -> Memory:
        return jax.tree.map(lambda period: period + 1, memory)
