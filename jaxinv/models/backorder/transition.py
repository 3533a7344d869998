"""A period whose demand and thinning are given, on whole or real numbers.

This is `jaxinv.step`. `System.step` is the same period, with a `Chance`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import Number, is_traced
from jaxinv.models.backorder.prices import profit_of
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.supplier import Due, delivered
from jaxinv.models.backorder.system import System, check_is_a_system


class Outcome(NamedTuple):
    """What a period brought."""

    sales: Array
    lost: Array
    profit: Array


Stayers = Callable[[Array], Array]  # from the unserved to those who stay: a period's coins
Kink = Callable[[Array], Array]


def positive_part(x: Number) -> Array:
    return jnp.maximum(x, 0)


def step(
    system: System,
    state: State,
    order: Number,
    demand: Number,
    stayers: Stayers,
    positive: Kink = positive_part,
    due: Due | None = None,
) -> tuple[State, Outcome]:
    """One period: the oldest order arrives, demand comes, and the unserved stay or leave.

    `stayers` maps the number of unserved customers to the number who stay, and so carries the
    period's coins. `positive` is the model's one kink, which a caller may smooth. All
    arguments may share trailing batch axes. With a random lead time, `due` says whether each
    order of the pipeline, and last the new one, comes in this period.
    """
    check_is_a_system(system, "jaxinv.step")
    if system.overrides:
        raise ValueError("this system has methods of its own: call its step, with a chance")
    if system.lead_pmf and due is None:
        raise ValueError("with a random lead time, step must be told which orders are `due`")
    order = system.supplier.rounded(order)
    arrival, pipeline = delivered(state.pipeline, order, due)
    supply, wanted = state.on_hand + arrival, state.backorders + demand
    unserved = positive(wanted - supply)
    sales = wanted - unserved
    after = State(supply - sales, stayers(unserved), pipeline, state.period + 1)
    profit = profit_of(system, sales, after.on_hand, after.backorders, order > 0)
    if is_traced(system):
        profit = jnp.where(system._fields_are_valid(), profit, jnp.nan)
    return after, Outcome(sales, unserved - after.backorders, profit)
