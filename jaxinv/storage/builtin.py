"""The built-in policies as text: their spellings on the command line, and their fields in a file.

Each has a family name, such as `sq` or `table`, which files and scripts depend on. A file may have
been edited by hand, so everything that is read from one is checked.
"""

from typing import Any

import jax
import numpy as np

from jaxinv.core.checks import (
    MAX_LEAD_TIME,
    MAX_UNITS,
    NumberOrList,
    Values,
    check_count,
    check_range,
)
from jaxinv.core.policy import Policy
from jaxinv.core.rule import Rule
from jaxinv.models.backorder.array_policies import Neural, SeasonalBaseStock, Table, Timetable
from jaxinv.models.backorder.rules import FAMILIES
from jaxinv.models.dual_sourcing import BaseSurge, DualIndex
from jaxinv.models.network import Echelon
from jaxinv.models.perishable import WasteAdjusted

# The policies that have a spelling, by the names of their families.
RULES: dict[str, type[Rule]] = FAMILIES | {
    rule.family: rule for rule in (WasteAdjusted, DualIndex, BaseSurge, Echelon)
}
_SPECS = ", ".join(f"{name}:{','.join(rule.parameter_names())}" for name, rule in RULES.items())
# All the policies that a file stores under a family name, and the reverse look-up.
_CLASSES = RULES | {
    "table": Table,
    "timetable": Timetable,
    "neural": Neural,
    "seasonal": SeasonalBaseStock,
}
NAMES = {kind: name for name, kind in _CLASSES.items()}


def parse(spec: str) -> Policy:
    """Return the rule with this spelling, which is a family name, a colon and whole numbers.

    Commas separate the parameters, and semicolons the base-stock levels of a season.
    """
    name, _, text = spec.partition(":")
    name = name.strip().lower()
    is_seasonal = name == "base-stock" and ";" in text
    try:
        numbers = [int(number) for number in text.split(";" if is_seasonal else ",")]
    except ValueError:
        numbers = []
    if is_seasonal and numbers:
        return SeasonalBaseStock(numbers)
    if name == "echelon" and numbers:  # it has a level for each node, however many there are
        return Echelon(tuple(numbers))
    if name == "min-max" and len(numbers) == 2 and numbers[0] > numbers[1]:
        raise ValueError(
            f"in min-max:s,S the reorder point s must be at most S, not as in {spec!r}"
        )
    omits_cap = name == "dual-index" and len(numbers) == 2
    if name in RULES and (omits_cap or len(numbers) == len(RULES[name].parameter_names())):
        return RULES[name](*numbers)
    raise ValueError(
        f"cannot read the policy {spec!r}: write {_SPECS} or file:PATH, in whole numbers"
    )


def encode(policy: Policy) -> object:
    """Return the fields of a built-in policy, by name, as numbers and nested lists."""
    fields = vars(policy.in_whole_units())
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), fields)


def decode(family: str, fields: dict[str, Any]) -> Policy:
    """Rebuild a built-in policy from the name of its family and the result of `encode`."""
    if family == "table":
        return _decode_table(**fields)
    if family == "timetable":
        pack = check_count("pack", fields.pop("pack"), 1, MAX_UNITS)
        return Timetable(**vars(_decode_table(**fields, period_axes=1)), pack=pack)
    if family == "neural":
        return _decode_network(**fields)
    if family not in _CLASSES:
        raise ValueError(f"the family {family!r} is unknown")
    return _CLASSES[family](**fields).in_whole_units()


def _decode_table(orders: Values, lowest: int, lead_time: int, period_axes: int = 0) -> Table:
    """Check a table of orders, which has `period_axes` axes before those of the state."""
    orders = np.asarray(orders)
    check_range("an order", orders, 0, MAX_UNITS, whole=True)
    check_range("lowest", lowest, -MAX_UNITS, MAX_UNITS, whole=True)
    check_range("lead_time", lead_time, 0, MAX_LEAD_TIME, whole=True)
    if orders.ndim != period_axes + max(lead_time, 1) or orders.size == 0:
        raise ValueError(f"a table of shape {orders.shape} does not suit lead time {lead_time}")
    return Table(orders.astype(np.int32), int(lowest), int(lead_time))


def _decode_network(layers: list[list[Values]], centre: list[float], scale: float) -> Neural:
    """Check that a network's weights are finite in float32, and that its layers fit together."""

    def as_float32(values: NumberOrList) -> np.ndarray:
        check_range("a weight", values, -1e30, 1e30)
        return np.asarray(values, np.float32)

    arrays = tuple((as_float32(weights), as_float32(biases)) for weights, biases in layers)
    network = Neural(arrays, as_float32(centre), as_float32(scale))
    width = network.centre.shape
    for weights, biases in network.layers:
        if weights.ndim != 2 or weights.shape != width + biases.shape:
            raise ValueError("the network's layers do not fit together")
        width = biases.shape
    if not network.layers or width != (2,) or network.scale.shape != () or network.scale <= 0:
        raise ValueError("the network needs two outputs and one positive scale")
    return network
