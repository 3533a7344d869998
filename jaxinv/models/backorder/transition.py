"""`jaxinv.step`: one period of a `System`, with the randomness supplied by the caller.

`System.step` draws its demand and its thinning from a `Chance`, which only the library's own loops
provide. The function here runs the same period from a given demand and a given thinning rule, on
integers or on real numbers, so that users can call it by hand or write their own loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import Number, is_traced
from jaxinv.models.backorder.prices import profit_of
from jaxinv.models.backorder.state import State
from jaxinv.models.backorder.supplier import Due, receive
from jaxinv.models.backorder.system import System, check_is_a_system


class Outcome(NamedTuple):
    """The sales, lost customers and profit of one period, as `jaxinv.step` returns them.

    Attributes:
        sales: The units sold, to new and to waiting customers.
        lost: The unserved customers who left.
        profit: The margin on the sales, less the holding, backorder and order costs.
    """

    sales: Array
    lost: Array
    profit: Array


def positive_part(x: Number) -> Array:
    return jnp.maximum(x, 0)


def step(
    system: System,
    state: State,
    order: Number,
    demand: Number,
    stayers: Callable[[Array], Array],
    positive: Callable[[Array], Array] = positive_part,
    due: Due | None = None,
) -> tuple[State, Outcome]:
    """Runs one period of a `System`, with a demand and a thinning that you supply.

    The order is placed, the oldest order arrives, and then

        unserved    = positive(backorders + demand - on_hand - arrival)
        sales       = backorders + demand - unserved
        backorders' = stayers(unserved)

    The quantities may be integers or real numbers, and may share trailing batch axes.

    Args:
        system: The system, which gives the prices and the lot sizes. Its demand and its patience
            are not used.
        state: The state at the start of the period.
        order: The units ordered, before they are rounded to a lot.
        demand: The number of new customers.
        stayers: A function from the number of unserved customers to the number who wait, such as
            a binomial draw, or `lambda n: patience * n` for a fluid model.
        positive: The function `max(x, 0)`, which is the period's only kink. Pass a smooth one for
            smooth gradients.
        due: With a random lead time, whether each order arrives in this period: those in the
            pipeline, the oldest first, and then the new one.

    Returns:
        The next state, and the period's `Outcome`.

    Raises:
        ValueError: If the system is a subclass with its own dynamics, or if it has a random lead
            time and `due` is missing.

    Examples:
        >>> import jax.numpy as jnp, jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> state = ji.State(on_hand=3, backorders=0, pipeline=jnp.array([5, 9]))
        >>> state, outcome = ji.step(system, state, order=7, demand=12, stayers=lambda n: n // 2)
        >>> int(outcome.sales), int(outcome.lost), int(state.backorders), state.pipeline.tolist()
        (8, 2, 2, [9, 7])
    """
    check_is_a_system(system, "jaxinv.step")
    if system.overrides:
        raise ValueError("this system has methods of its own: call its step, with a chance")
    if system.lead_pmf and due is None:
        raise ValueError("with a random lead time, step must be told which orders are `due`")

    order = system.supplier.rounded(order)
    arrival, pipeline = receive(state.pipeline, order, due)
    supply, wanted = state.on_hand + arrival, state.backorders + demand
    unserved = positive(wanted - supply)
    sales = wanted - unserved
    next_state = State(supply - sales, stayers(unserved), pipeline, state.period + 1)

    profit = profit_of(system, sales, next_state.on_hand, next_state.backorders, order > 0)
    if is_traced(system):  # its fields could not be checked when it was built
        profit = jnp.where(system._fields_are_valid(), profit, jnp.nan)
    return next_state, Outcome(sales, unserved - next_state.backorders, profit)
