"""Policies as text: the command line's SPEC, and versioned JSON files."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxinv.core.checks import MAX_LEAD_TIME, MAX_UNITS, Given, Values, check_count, check_range
from jaxinv.core.policy import Policy
from jaxinv.models.backorder.fitted import Neural, SeasonalBaseStock, Table, Timetable
from jaxinv.models.backorder.rules import FAMILIES
from jaxinv.tables.files import FilePath, replacing

FORMAT, FORMAT_VERSION = "jaxinv-policy", 1
MAX_FILE_BYTES = 2**30
_SPECS = ", ".join(f"{k}:{','.join(v.parameter_names())}" for k, v in FAMILIES.items())
_KINDS = FAMILIES | {
    "table": Table,
    "timetable": Timetable,
    "neural": Neural,
    "seasonal": SeasonalBaseStock,
}


def parse_policy(spec: str) -> Policy:
    """A policy from its spelling on the command line, such as `sq:28,3` or `file:best.json`."""
    name, _, text = spec.partition(":")
    name = name.strip().lower()
    if name == "file" and text:
        return load_policy(text)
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
    if name not in FAMILIES or len(numbers) != len(FAMILIES[name].parameter_names()):
        raise ValueError(
            f"cannot read the policy {spec!r}: write {_SPECS} or file:PATH, in whole numbers"
        )
    return FAMILIES[name](*numbers)


def save_policy(path: FilePath, policy: Policy) -> None:
    """Write a built-in policy to `path` as JSON, atomically."""
    kinds = {kind: name for name, kind in _KINDS.items()}
    if type(policy) not in kinds:
        raise ValueError(f"only built-in policies can be saved, not a {type(policy).__name__}")
    policy = policy.in_whole_units()
    fields = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), vars(policy))
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "family": kinds[type(policy)]}
    text = json.dumps({**header, "parameters": fields}, separators=(",", ":"), allow_nan=False)
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def load_policy(path: FilePath) -> Policy:
    """Read a policy that `save_policy` or `--save` wrote."""
    file = Path(path)
    if not file.is_file():
        raise ValueError(f"cannot read the policy file {path}: there is no such file")
    if file.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"cannot read the policy file {path}: it is larger than 1 GB")
    try:
        stored = json.loads(file.read_bytes())
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError("it is not a jaxinv policy")
        if stored["format_version"] != FORMAT_VERSION:
            raise ValueError(f"its format version {stored['format_version']} needs a newer jaxinv")
        return _rebuilt(stored["family"], stored["parameters"])
    except KeyError as error:
        raise ValueError(f"cannot read the policy file {path}: {error} is missing") from None
    except (OSError, ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"cannot read the policy file {path}: {error}") from None


def _rebuilt(family: str, fields: dict[str, Any]) -> Policy:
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
