"""A single decision or a single period, for many items at once.

`simulation` runs whole sample paths in compiled code. A backtest must return to Python in every
period instead, since its orders come from a new forecast. These functions map the methods of
`ItemModel` over the items, which lie along the first axis of every array, and return NumPy arrays.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Values
from jaxinv.core.family import Family
from jaxinv.core.model import Counts, profit_of_counts
from jaxinv.fit.batch import padded_size
from jaxinv.plan.model import ItemModel, PresampledChance, Stock
from jaxinv.plan.simulation import decide, take_items
from jaxinv.simulate import tuning

T = TypeVar("T")
MIN_PADDED_ITEMS = 128  # a judgement: all small files then share their code, at little cost


def family_orders(family: Family, model: ItemModel, stock: Stock, parameters: Values) -> Values:
    """Returns the feasible order of each item's rule. `parameters` is `(items, parameters)`."""
    return _map_items(_family_order, (model, stock, parameters), family)


def feasible_orders(model: ItemModel, stock: Stock, orders: Values) -> Values:
    """Rounds each item's order to its lots, and cuts it to its cap."""
    return _map_items(ItemModel.feasible_order, (model, stock, orders))


def step_items(
    model: ItemModel, stock: Stock, orders: Values, demand: Values, blocks: Sequence[Values] = ()
) -> tuple[Stock, Counts]:
    """Runs one period, with `blocks` as in `PresampledChance`. The counts include `profit`."""
    return _map_items(_step_item, (model, stock, orders, demand, blocks))


def _family_order(model: ItemModel, stock: Stock, parameters: Array, family: Family) -> Array:
    order, _ = decide(family, jnp.unstack(parameters), model.observe(stock))
    return model.feasible_order(stock, order)


def _step_item(
    model: ItemModel, stock: Stock, order: Array, demand: Array, blocks: Sequence[Array]
) -> tuple[Stock, Counts]:
    stock, counts = model.step(stock, order, PresampledChance(demand, blocks))
    return stock, {**counts, "profit": profit_of_counts(model.prices(), counts)}


def _map_items(function: Callable[..., T], by_item: tuple[object, ...], *static: object) -> T:
    """Calls `function(*item, *static)` for every item. Padding makes few sizes compile."""
    count = len(jax.tree.leaves(by_item)[0])
    padded = take_items(
        by_item, np.arange(padded_size(count, MIN_PADDED_ITEMS)).clip(max=count - 1)
    )
    return jax.tree.map(lambda x: np.asarray(x)[:count], _vmapped(function, static, padded))


@partial(tuning.compiled, static=("function", "static"))
def _vmapped(
    function: Callable[..., T], static: tuple[object, ...], by_item: tuple[object, ...]
) -> T:
    return jax.vmap(lambda item: function(*item, *static))(by_item)
