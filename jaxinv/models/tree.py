"""Who supplies whom in a network, as arrays of row numbers."""

import functools
from collections import Counter
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Values

OUTSIDE = -1  # stands for the supplier of a node that has none in the network


class Tree(NamedTuple):
    """Units in transit lie in one array: node after node, each in the order of arrival.

    Attributes:
        suppliers, lead_times: of each node.
        shops: the nodes that have customers.
        groups: each supplier with the nodes that it supplies, from the top down.
        destinations: for each place in transit.
        serves: `[node, shop]`: 1 if the shop is the node or lies below it.
        depths: the periods that stock takes from outside to each node.
    """

    suppliers: np.ndarray
    lead_times: np.ndarray
    shops: np.ndarray
    groups: tuple[tuple[int, np.ndarray], ...]
    destinations: np.ndarray
    serves: np.ndarray
    depths: np.ndarray

    def summed_downstream(self, values: Array) -> Array:
        """For each node, its own value plus those of all nodes below it."""
        for supplier, nodes in reversed(self.groups[1:]):
            values = values.at[supplier].add(values[nodes].sum(dtype=values.dtype))
        return values

    def due(self, in_transit: Values, periods: int = 0) -> Array:
        """What arrives at each node so many periods from now."""
        firsts = np.cumsum(self.lead_times) - self.lead_times
        places = np.where(self.lead_times > periods, firsts + periods, len(in_transit))
        return jnp.append(in_transit, 0)[places]

    def moved_on(self, in_transit: Values, sent: Array) -> Array:
        """A period later: what was due is gone, and what was `sent` is at the end of its line."""
        places = np.arange(len(in_transit))
        is_last = places + 1 == np.cumsum(self.lead_times)[self.destinations]
        sources = np.where(is_last, len(in_transit) + self.destinations, places + 1)
        return jnp.concatenate([in_transit, sent])[sources]


@functools.lru_cache(64)
def tree_of(
    names: tuple[str, ...],
    suppliers: tuple[str | None, ...],
    lead_times: tuple[int, ...],
    has_demand: tuple[bool, ...],
) -> Tree:
    """From a network's columns, or `ValueError` with the node that is at fault.

    A breadth-first search from the outside supplier puts the nodes in order from the top down. A
    node that it never reaches lies on a cycle, or below one.
    """
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"the node {twice[0]!r} has more than one row")
    rows = {None: OUTSIDE} | {name: row for row, name in enumerate(names)}
    for name, given in zip(names, suppliers, strict=True):
        if given not in rows:
            raise ValueError(f"the supplier of {name!r}, {given!r}, is unknown: it has no row")
    above = np.array([rows[x] for x in suppliers], np.int32)

    # In int32, since JAX remembers what it made of an int64 array when x64 is switched on.
    numbers = np.arange(len(names), dtype=np.int32)
    groups, waiting = [], [OUTSIDE]
    for supplier in waiting:  # which grows as it goes
        if len(nodes := numbers[above == supplier]):
            groups.append((supplier, nodes))
            waiting += nodes.tolist()
    if cut_off := sorted(set(range(len(names))) - set(waiting)):
        path = [cut_off[0]]
        while path[-1] not in path[:-1]:
            path.append(above[path[-1]])
        cycle = " <- ".join(repr(names[row]) for row in path[path.index(path[-1]) :])
        raise ValueError(f"the suppliers form a cycle: {cycle}")
    if idle := [x for row, x in enumerate(names) if not (has_demand[row] or row in above)]:
        raise ValueError(f"the shop {idle[0]!r} has no demand, and supplies no other node")

    times, shops = np.array(lead_times), numbers[list(has_demand)]
    depths, serves = times.copy(), np.equal.outer(numbers, shops).astype(np.int32)
    for supplier, nodes in groups[1:]:
        depths[nodes] += depths[supplier]
    for supplier, nodes in reversed(groups[1:]):
        serves[supplier] += serves[nodes].sum(0)
    destinations = np.repeat(numbers, times)
    return Tree(above, times, shops, tuple(groups), destinations, serves, depths)
