"""The policy that the general solver finds: an action for each state."""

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
from jaxinv.simulate.outline import Tree


class StateTable(Policy):
    """Look the action up. A state outside the limits gets that of the nearest one inside.

    It sees the whole state, whatever the model's `observe` hides. If the state does not tell the
    place in the season, or in a finite horizon, it counts the periods of a run itself.

    Attributes:
        choices: `(rows, states)`: numbers of actions. The rows take turns, over and over.
        actions: all the actions, along the first axis of each array.
        box: the limits of the state, which give each state its column.
        periods_a_row: how long each row lasts.
        layout: of the state that it was made for.
    """

    is_grid: ClassVar[bool] = False
    choices: Values
    actions: Tree
    box: Box
    periods_a_row: int
    layout: tuple[str, ...] = static()

    def __post_init__(self) -> None:
        count = min(map(len, jax.tree.leaves(self.actions)), default=0)
        check_shape("a table needs a column for each state", self.choices, None, int(self.box.size))
        check_range("a choice in the table", [self.choices.min(), self.choices.max()], 0, count - 1)
        check_count("periods_a_row", self.periods_a_row, 1, MAX_PERIODS)

    def order(self, state: Tree, period: int | Array | None = None) -> Tree:
        """The action in a state. A table of several rows needs the `period` too, from 0."""
        if period is None and len(self.choices) > 1:
            raise ValueError("this table depends on the period, which the state does not hold")
        check_layout("table", self.layout, state)
        row = 0 if period is None else period // self.periods_a_row % len(self.choices)
        choice = jnp.asarray(self.choices)[row, self.box.place_of(flattened(state))]
        return jax.tree.map(lambda x: jnp.asarray(x)[choice], self.actions)

    def _own_agent(self) -> Agent:
        return LookingUp(self)


class LookingUp(Agent[Tree]):
    """Its memory is the period, if the table needs that."""

    table: StateTable

    def init(self, key: Array) -> Memory:
        return np.int32(0) if len(self.table.choices) > 1 else None

    def view(self, model: Model, state: Tree) -> Tree:
        return state

    def act(self, memory: Memory, seen: Tree) -> Tree:
        return self.table.order(seen, memory)  # type: ignore[arg-type]

    def update(
        self, memory: Memory, model: Model, state: Tree, action: Tree, counts: Counts
    ) -> Memory:
        return jax.tree.map(lambda period: period + 1, memory)
