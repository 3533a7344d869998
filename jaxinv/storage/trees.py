"""Any policy as JSON, field by field.

None, flags, strings and finite numbers stand for themselves. Anything else is an object whose
`type` is `array`, `float`, `tuple`, `list`, `dict`, `namedtuple`, `object` or `function`.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, cast

import jax
import numpy as np

from jaxinv.core.changing import Season
from jaxinv.core.checks import is_traced
from jaxinv.core.demand import Demand
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import Pytree
from jaxinv.exact.table import StateTable
from jaxinv.models.dual_sourcing import Orders
from jaxinv.models.network_neural import NeuralEchelon, Weights
from jaxinv.search.networks import Inputs, NeuralAction, NeuralChoice
from jaxinv.simulate.limits import Box
from jaxinv.storage.builtin import NAMES

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"
Named: TypeAlias = type | Callable[..., object]
# Files hold these names, so a class that is renamed must keep its entry.
OURS: dict[str, Named] = {
    f"jaxinv.{x.__name__}": x
    for x in (
        StateTable,
        Box,
        NeuralAction,
        NeuralChoice,
        NeuralEchelon,
        Weights,
        Orders,
        Inputs,
        Demand,
        Season,
        *NAMES,
    )
}


def stored(policy: Policy) -> Json:
    return _encoded(policy, type(policy).__name__)


def _name(thing: Named) -> str:
    return next((name for name, x in OURS.items() if x is thing), thing.__name__)


def _fields(fields: Mapping[str, object], place: str) -> Json:
    return {name: _encoded(value, f"{place}.{name}") for name, value in fields.items()}


def _encoded(value: object, place: str) -> Json:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _array(value, place)
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or type(value) in (bool, int, float, str):
        return cast(Json, value)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        fields = _fields(value._asdict(), place)
        return {"type": "namedtuple", "name": _name(type(value)), "fields": fields}
    if isinstance(value, tuple | list):
        items = [_encoded(x, f"{place}[{i}]") for i, x in enumerate(value)]
        return {"type": "tuple" if isinstance(value, tuple) else "list", "items": items}
    if isinstance(value, dict):
        pairs = [[_encoded(y, f"{place}[{k!r}]") for y in (k, x)] for k, x in value.items()]
        return {"type": "dict", "items": cast(Json, pairs)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = _fields({x.name: getattr(value, x.name) for x in dataclasses.fields(value)}, place)
        return {"type": "object", "name": _name(type(value)), "fields": fields}
    if callable(value) and (name := getattr(value, "__name__", "")).isidentifier():
        return {"type": "function", "name": name}
    raise ValueError(f"cannot save {place}, which is {value!r}: hold numbers, arrays or names")


def _array(value: np.ndarray | np.generic | jax.Array, place: str) -> Json:
    if is_traced(value) or not any(
        jax.dtypes.issubdtype(value.dtype, x) for x in (np.integer, np.floating, np.bool_)
    ):
        raise ValueError(f"cannot save {place}, which is traced or of type {value.dtype}")
    array = np.asarray(value)
    numbers = array.ravel().tolist()
    if not np.isfinite(array).all():  # JSON has no such numbers
        numbers = [x if math.isfinite(x) else str(x) for x in numbers]
    return {"type": "array", "dtype": array.dtype.name, "shape": [*array.shape], "values": numbers}


def rebuilt(node: Json, classes: Sequence[Named]) -> Policy:
    """Only our own classes and the given ones are built."""
    known = OURS | {x.__name__: x for x in classes}
    policy = _decoded(node, known)
    if not isinstance(policy, Policy):
        raise ValueError(f"it holds no policy, but a {type(policy).__name__}")
    return policy


def _decoded(node: Json, known: Mapping[str, Named]) -> object:
    match node:
        case None | bool() | int() | float() | str():
            return node
        case {"type": "float", "value": str(text)}:
            return float(text)
        case {"type": "array", "dtype": str(name), "shape": list(shape), "values": list(values)}:
            numbers = [float(x) if isinstance(x, str) else x for x in values]
            if (array := np.array(numbers, np.dtype(name))).dtype.kind not in "biufV":
                raise ValueError(f"an array cannot be of type {name}")
            return array.reshape(cast(list[int], shape))
        case {"type": "tuple" | "list" as kind, "items": list(items)}:
            decoded = [_decoded(x, known) for x in items]
            return tuple(decoded) if kind == "tuple" else decoded
        case {"type": "dict", "items": list(pairs)}:
            return {
                _decoded(k, known): _decoded(x, known) for k, x in cast(list[list[Json]], pairs)
            }
        case {"type": "namedtuple", "name": str(name), "fields": dict(fields)}:
            kind_or_like = known.get(name) or collections.namedtuple(name, fields)  # type: ignore[misc]
            return kind_or_like(**{k: _decoded(x, known) for k, x in fields.items()})
        case {"type": "object" | "function", "name": str(name)} if name not in known:
            raise ValueError(f"it needs your {name}: pass that too, as load_policy(path, {name})")
        case {"type": "function", "name": str(name)}:
            return known[name]
        case {"type": "object", "name": str(name), "fields": dict(fields)}:
            return _built(
                cast(type, known[name]), {k: _decoded(x, known) for k, x in fields.items()}
            )
    raise ValueError(f"it holds something unknown: {str(node)[:60]}")


def _built(kind: type, fields: dict[str, object]) -> object:
    """As it was: a user's `__post_init__` may have changed the fields, and must not do so twice."""
    defaults = {x.name: x.default for x in dataclasses.fields(kind)}
    fields = {k: x for k, x in defaults.items() if x is not dataclasses.MISSING} | fields
    if missing := [name for name in defaults if name not in fields]:
        raise ValueError(f"its {kind.__name__} lacks the fields {missing}")
    if kind in OURS.values() and issubclass(kind, Policy):
        return kind(**fields)
    tree: object = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(tree, name, value)
    if isinstance(tree, Pytree):
        Pytree.__post_init__(tree)  # which only checks the fields' bounds
    return tree
