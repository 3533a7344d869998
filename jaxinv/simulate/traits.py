"""What an agent's code does, read from its trace: that, and not its class, decides how it runs."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.tree_util import PyTreeDef

from jaxinv.model import State
from jaxinv.policies.agent import Agent
from jaxinv.policies.grid import Grid
from jaxinv.simulate.narrow import CALLS
from jaxinv.simulate.noise import Sampler
from jaxinv.simulate.period import Shop
from jaxinv.simulate.tile import Tile

SMALL_ARRAY = 16  # numbers
_ARITHMETIC = {
    *[
        "add",
        "sub",
        "mul",
        "div",
        "rem",
        "neg",
        "abs",
        "sign",
        "max",
        "min",
        "clamp",
        "floor",
        "ceil",
        "round",
        "integer_pow",
        "square",
    ],
    *[
        "sqrt",
        "rsqrt",
        "exp",
        "log",
        "log1p",
        "expm1",
        "tanh",
        "logistic",
        "pow",
        "sin",
        "cos",
        "is_finite",
    ],
    *[
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
        "and",
        "or",
        "xor",
        "not",
        "select_n",
        "convert_element_type",
        "stop_gradient",
    ],
    *["shift_left", "shift_right_logical", "shift_right_arithmetic", "population_count", "clz"],
    *[
        "slice",
        "squeeze",
        "reshape",
        "broadcast_in_dim",
        "concatenate",
        "stack",
        "unstack",
        "split",
        "rev",
        "pad",
        "iota",
    ],
    *["dynamic_slice", "dynamic_update_slice", "cond"],
    *CALLS,
}
_SMALL_SUMS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_LOOPS = {"while", "scan"}


class Traits(NamedTuple):
    light: bool  # a little arithmetic on a few numbers
    plain: bool  # arithmetic and loops, which a native routine can hold
    branches: bool  # around work that `vmap` would do every time
    words: int  # that one shop's memory takes


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def traits_of(agents: Grid[Agent], source: Sampler, start: State) -> Traits:
    """Tracing also brings any fault in the code to light, before work begins."""
    one = agents.replace(varied=tuple(jax.ShapeDtypeStruct((), x.dtype) for x in agents.varied))
    leaves, structure = jax.tree.flatten((one, source, start))
    return _traits(structure, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))


def _own_work(agents: Grid[Agent], shop: Shop, start: State) -> tuple[Array, Shop]:
    agent = agents.member(agents.varied)
    order = agent.order(shop.memory, start)
    if order.shape:
        raise ValueError(f"an order must be one number, not an array of shape {order.shape}")
    memory = agent.observe(shop.memory, start, order, start.on_hand, start.on_hand)
    return agent.overshoot(start), Tile(agents, jnp.int32(0)).reviewed(shop._replace(memory=memory))


@functools.lru_cache(256)
def _traits(structure: PyTreeDef, *leaves: jax.ShapeDtypeStruct) -> Traits:
    agents, source, start = structure.unflatten(leaves)
    shop = jax.eval_shape(Tile.open, Tile(agents, np.int32(0)), source, start)
    words = sum(x.size for x in jax.tree.leaves(shop.memory))
    function = jax.make_jaxpr(_own_work)(agents, shop, start)
    sizes: dict[str, int] = {}  # of the largest array that each kind of operation touches
    for equation in _equations(function.jaxpr):
        arrays = [x.aval for x in (*equation.invars, *equation.outvars)]
        name = equation.primitive.name
        size = max((x.size for x in arrays if isinstance(x, jax.core.ShapedArray)), default=0)
        if name not in CALLS and name != "dynamic_slice":  # a look-up in a table is no work
            sizes[name] = max(sizes.get(name, 0), size)
    sums = {name for name in _SMALL_SUMS if sizes.get(name, 0) <= SMALL_ARRAY}
    plain = sizes.keys() <= _ARITHMETIC | _LOOPS | sums
    light = plain and not sizes.keys() & _LOOPS and max(sizes.values(), default=0) <= SMALL_ARRAY
    return Traits(light, plain, not light and "cond" in sizes, words)
