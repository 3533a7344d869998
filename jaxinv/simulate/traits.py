"""What an agent's code does, read from its trace: that, and not its class, decides how it runs."""

import functools
from collections.abc import Set
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.tree_util import PyTreeDef

from jaxinv.model import State
from jaxinv.policies.agent import Agent, Memory
from jaxinv.policies.grid import Grid
from jaxinv.policies.learner import Observation, Shelf
from jaxinv.simulate.narrow import CALLS
from jaxinv.simulate.period import member
from jaxinv.simulate.tile import Tile

SMALL_ARRAY = 16  # numbers
_ARITHMETIC = frozenset(
    """add sub mul div rem neg abs sign max min clamp floor ceil round integer_pow square
    sqrt rsqrt exp log log1p expm1 tanh logistic pow sin cos is_finite
    eq ne lt le gt ge and or xor not select_n convert_element_type stop_gradient
    shift_left shift_right_logical shift_right_arithmetic population_count clz
    slice squeeze reshape broadcast_in_dim concatenate stack unstack split rev pad iota
    dynamic_update_slice cond""".split()  # noqa: SIM905
)
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_LOOPS = {"while", "scan"}


class Traits(NamedTuple):
    light: bool  # a little arithmetic on a few numbers
    plain: bool  # arithmetic and loops, which a native routine can hold
    branches: bool  # around work that `vmap` would do every time
    straight: bool  # apart from reviews, it is arithmetic with no loop
    words: int  # that one shop's memory takes


def traits_of(agents: Grid[Agent], start: State) -> Traits:
    """Tracing also brings any fault in the code to light, before work begins."""
    one = agents.replace(varied=tuple(np.zeros((), x.dtype) for x in agents.varied))
    leaves, structure = jax.tree.flatten((one, start))
    return _traits(structure, *map(jax.typeof, leaves))


def _in_a_period(agent: Grid[Agent], memory: Memory, start: State) -> tuple[Array, Memory]:
    one, stock = member(agent), start.on_hand
    order = one.order(memory, start)
    if order.shape:
        raise ValueError(f"an order must be one number, not an array of shape {order.shape}")
    return one.overshoot(start), one.observe(
        memory, Observation(Shelf.of(start), order, stock, stock)
    )


@functools.lru_cache(256)
def _traits(structure: PyTreeDef, *types: jax.core.ShapedArray) -> Traits:
    leaves = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    agent, start = jax.tree.unflatten(structure, leaves)
    tile = Tile(agent, jax.ShapeDtypeStruct((), jnp.int32))  # type: ignore[arg-type]
    shop = jax.eval_shape(lambda x, y: x.open(jax.random.key(0), y), tile, start)
    period = _work(jax.make_jaxpr(_in_a_period)(agent, shop.memory, start).jaxpr)
    work = period | _work(jax.make_jaxpr(Tile.reviewed)(tile, shop).jaxpr)
    reviews = jax.eval_shape(Tile.periods_to_review, tile, shop) is not None

    def holds_only(names: Set[str], work: set[tuple[str, bool]]) -> bool:
        return all(x in names or (x in _REDUCTIONS and is_small) for x, is_small in work)

    light = holds_only(_ARITHMETIC, work) and all(is_small for _, is_small in work) and not reviews
    return Traits(
        light=light,
        plain=holds_only(_ARITHMETIC | _LOOPS, work),
        branches=not light and any(name == "cond" for name, _ in work),
        straight=holds_only(_ARITHMETIC, period),
        words=sum(x.size for x in jax.tree.leaves(shop.memory)),
    )


def _work(jaxpr: Jaxpr) -> set[tuple[str, bool]]:
    """The operations, each with whether its arrays are small. A look-up in a table is no work."""
    found = set()
    for equation in jaxpr.eqns:
        if (name := equation.primitive.name) not in (*CALLS, "dynamic_slice"):
            sizes = [getattr(x.aval, "size", 0) for x in (*equation.invars, *equation.outvars)]
            found.add((name, max(sizes, default=0) <= SMALL_ARRAY))
        for inner in jaxprs_in_params(equation.params):
            found |= _work(inner)
    return found
