"""The structure of a network: which node supplies which, as NumPy arrays of row numbers.

The structure is known when a network is compiled, so `Network.step` can move the stock of all the
nodes with a few array operations whose indices are constants. `build_tree` computes those indices
from a network's columns, and checks that they describe a tree (or several trees side by side).
"""

import functools
from collections import Counter
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import Values

OUTSIDE = -1  # the row number of the outside supplier, which never runs out

# The arguments of `build_tree`: the names, suppliers and lead times, and which nodes have demand.
Layout: TypeAlias = tuple[
    tuple[str, ...], tuple[str | None, ...], tuple[int, ...], tuple[bool, ...]
]
Groups: TypeAlias = tuple[tuple[int, np.ndarray], ...]


class Tree(NamedTuple):
    """The structure of a network, with the operations on stock that depend on it.

    The pipelines of all the nodes lie end to end in one array, `in_transit`, of length
    `sum(lead_times)`. Within a node's pipeline, the first slot arrives first.

    Attributes:
        suppliers: The row of each node's supplier, or `OUTSIDE`. Shape `(nodes,)`.
        lead_times: Each node's lead time from its supplier. Shape `(nodes,)`.
        shops: The rows of the nodes that have customers. Shape `(shops,)`.
        groups: Pairs of a supplier's row and the rows that it supplies, from the top of the tree
            down. The first group is that of `OUTSIDE`.
        destinations: The node to which each slot of `in_transit` belongs.
        serves: 1 where the shop is the node or is downstream of it. Shape `(nodes, shops)`.
        total_lead_times: The sum of the lead times from outside to each node. Shape `(nodes,)`.
    """

    suppliers: np.ndarray
    lead_times: np.ndarray
    shops: np.ndarray
    groups: Groups
    destinations: np.ndarray
    serves: np.ndarray
    total_lead_times: np.ndarray

    def echelon_sums(self, values: Array) -> Array:
        """Returns each node's value plus the values of all the nodes downstream of it."""
        for supplier, nodes in reversed(self.groups[1:]):
            values = values.at[supplier].add(values[nodes].sum(dtype=values.dtype))
        return values

    def arrivals(self, in_transit: Values, periods_ahead: int = 0) -> Array:
        """Returns the units in transit that reach each node `periods_ahead` periods from now."""
        first_slots = np.cumsum(self.lead_times) - self.lead_times
        zero_slot = len(in_transit)  # appended below, for the nodes whose pipeline is too short
        slots = np.where(self.lead_times > periods_ahead, first_slots + periods_ahead, zero_slot)
        return jnp.append(in_transit, 0)[slots]

    def advance(self, in_transit: Values, shipped: Array) -> Array:
        """Moves each pipeline one slot forward, and puts the node's new shipment in the last."""
        slots = np.arange(len(in_transit))
        is_last = slots + 1 == np.cumsum(self.lead_times)[self.destinations]
        sources = np.where(is_last, len(in_transit) + self.destinations, slots + 1)
        return jnp.concatenate([in_transit, shipped])[sources]


@functools.lru_cache(64)
def build_tree(
    names: tuple[str, ...],
    suppliers: tuple[str | None, ...],
    lead_times: tuple[int, ...],
    has_demand: tuple[bool, ...],
) -> Tree:
    """Builds the tree from a network's columns, each of which has an entry for every node.

    Raises:
        ValueError: If a name is repeated, a supplier is unknown, the suppliers form a cycle, or a
            node has neither customers nor a node to supply. The message names the node.
    """
    # Rows are int32, since JAX remembers how it converted an int64 array when x64 is switched on.
    rows = np.arange(len(names), dtype=np.int32)
    supplier_rows = _supplier_rows(names, suppliers)
    groups = _groups_from_the_top(rows, supplier_rows)
    _check_no_cycle(names, supplier_rows, groups)
    for row, name in enumerate(names):
        if not has_demand[row] and row not in supplier_rows:
            raise ValueError(f"the shop {name!r} has no demand, and supplies no other node")

    total_lead_times = np.array(lead_times)
    for supplier, nodes in groups[1:]:
        total_lead_times[nodes] += total_lead_times[supplier]

    shops = rows[list(has_demand)]
    serves = np.equal.outer(rows, shops).astype(np.int32)
    for supplier, nodes in reversed(groups[1:]):
        serves[supplier] += serves[nodes].sum(0)

    return Tree(
        suppliers=supplier_rows,
        lead_times=np.array(lead_times),
        shops=shops,
        groups=groups,
        destinations=np.repeat(rows, lead_times),
        serves=serves,
        total_lead_times=total_lead_times,
    )


def _supplier_rows(names: tuple[str, ...], suppliers: tuple[str | None, ...]) -> np.ndarray:
    """Looks up the row of each node's supplier by its name."""
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"the node {name!r} has more than one row")
    row_of = {None: OUTSIDE} | {name: row for row, name in enumerate(names)}
    for name, supplier in zip(names, suppliers, strict=True):
        if supplier not in row_of:
            raise ValueError(f"the supplier of {name!r}, {supplier!r}, is unknown: it has no row")
    return np.array([row_of[supplier] for supplier in suppliers], np.int32)


def _groups_from_the_top(rows: np.ndarray, supplier_rows: np.ndarray) -> Groups:
    """Groups the nodes by supplier, in the order of a breadth-first search from `OUTSIDE`."""
    groups, to_visit = [], [OUTSIDE]
    while to_visit:
        supplier = to_visit.pop(0)
        nodes = rows[supplier_rows == supplier]
        if len(nodes):
            groups.append((supplier, nodes))
            to_visit += nodes.tolist()
    return tuple(groups)


def _check_no_cycle(names: tuple[str, ...], supplier_rows: np.ndarray, groups: Groups) -> None:
    """A node that the search never reached is on a cycle or downstream of one: name that cycle."""
    reached = {row for _, nodes in groups for row in nodes.tolist()}
    unreached = [row for row in range(len(names)) if row not in reached]
    if not unreached:
        return
    path = [unreached[0]]
    while path[-1] not in path[:-1]:
        path.append(supplier_rows[path[-1]])
    cycle = path[path.index(path[-1]) :]
    raise ValueError("the suppliers form a cycle: " + " <- ".join(repr(names[r]) for r in cycle))
