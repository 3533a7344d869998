"""The built-in policies: their spelling on the command line, and their families in a file."""

from typing import Any

import jax
import numpy as np

from jaxinv.core.checks import MAX_LEAD_TIME, MAX_UNITS, Given, Values, check_count, check_range
from jaxinv.core.policy import Policy
from jaxinv.core.rule import Rule
from jaxinv.models.backorder.fitted import Neural, SeasonalBaseStock, Table, Timetable
from jaxinv.models.backorder.rules import FAMILIES
from jaxinv.models.dual_sourcing import BaseSurge, DualIndex
from jaxinv.models.network import Echelon
from jaxinv.models.perishable import WasteAdjusted

RULES: dict[str, type[Rule]] = FAMILIES | {
    x.family: x for x in (WasteAdjusted, DualIndex, BaseSurge, Echelon)
}
_SPECS = ", ".join(f"{k}:{','.join(v.parameter_names())}" for k, v in RULES.items())
_KINDS = RULES | {
    "table": Table,
    "timetable": Timetable,
    "neural": Neural,
    "seasonal": SeasonalBaseStock,
}
NAMES = {kind: name for name, kind in _KINDS.items()}


def parsed(spec: str) -> Policy:
    name, _, text = spec.partition(":")
    name = name.strip().lower()
    is_seasonal = name == "base-stock" and ";" in text
    try:
        numbers = [int(number) for number in text.split(";" if is_seasonal else ",")]
    except ValueError:
        numbers = []
    if is_seasonal and numbers:
        return SeasonalBaseStock(numbers)
    if name == "min-max" and len(numbers) == 2 and numbers[0] > numbers[1]:
        raise ValueError(
            f"in min-max:s,S the reorder point s must be at most S, not as in {spec!r}"
        )
    if name == "echelon" and numbers:
        return Echelon(tuple(numbers))
    size = len(numbers) + (name == "dual-index" and len(numbers) == 2)  # its cap may be left out
    if name not in RULES or size != len(RULES[name].parameter_names()):
        raise ValueError(
            f"cannot read the policy {spec!r}: write {_SPECS} or file:PATH, in whole numbers"
        )
    return RULES[name](*numbers)


def stored(policy: Policy) -> tuple[str, object]:
    """Its family and its parameters."""
    fields = vars(policy.in_whole_units())
    return NAMES[type(policy)], jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), fields)


def rebuilt(family: str, fields: dict[str, Any]) -> Policy:
    if family == "table":
        return _table(**fields)
    if family == "timetable":
        pack = check_count("pack", fields.pop("pack"), 1, MAX_UNITS)
        return Timetable(**vars(_table(**fields, front=1)), pack=pack)
    if family == "neural":
        return _network(**fields)
    if family not in _KINDS:
        raise ValueError(f"the family {family!r} is unknown")
    return _KINDS[family](**fields).in_whole_units()


def _table(orders: Values, lowest: int, lead_time: int, front: int = 0) -> Table:
    orders = np.asarray(orders)
    check_range("an order", orders, 0, MAX_UNITS, whole=True)
    check_range("lowest", lowest, -MAX_UNITS, MAX_UNITS, whole=True)
    check_range("lead_time", lead_time, 0, MAX_LEAD_TIME, whole=True)
    if orders.ndim != front + max(lead_time, 1) or orders.size == 0:
        raise ValueError(f"a table of shape {orders.shape} does not suit lead time {lead_time}")
    return Table(orders.astype(np.int32), int(lowest), int(lead_time))


def _network(layers: list[list[Values]], centre: list[float], scale: float) -> Neural:
    def real(values: Given) -> np.ndarray:
        check_range("a weight", values, -1e30, 1e30)
        return np.asarray(values, np.float32)

    network = Neural(tuple((real(w), real(b)) for w, b in layers), real(centre), real(scale))
    width = network.centre.shape
    for weights, biases in network.layers:
        if weights.ndim != 2 or weights.shape != width + biases.shape:
            raise ValueError("the network's layers do not fit together")
        width = biases.shape
    if not network.layers or width != (2,) or network.scale.shape != () or network.scale <= 0:
        raise ValueError("the network needs two outputs and one positive scale")
    return network
