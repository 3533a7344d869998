"""Any policy as JSON, encoded field by field.

None, flags, strings and finite numbers are stored as they are. Any other value becomes a JSON
object with a `type`, and with further keys that depend on it:

    type                   keys
    float                  value, which is "inf", "-inf" or "nan"
    array                  dtype, shape, and the values in row-major order
    tuple, list            items
    dict                   items, as pairs of a key and a value
    namedtuple, object     name, fields
    function               name

Classes and functions are stored by name alone. The reader looks those names up among the library's
classes and the ones that its caller passes in.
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
Named: TypeAlias = type | Callable[..., object]  # a class or a function

# The library's classes that a file may hold. Existing files contain these names, so a name must
# stay as it is even if its class is renamed.
LIBRARY_CLASSES: dict[str, Named] = {
    "jaxinv.StateTable": StateTable,
    "jaxinv.Box": Box,
    "jaxinv.NeuralAction": NeuralAction,
    "jaxinv.NeuralChoice": NeuralChoice,
    "jaxinv.NeuralEchelon": NeuralEchelon,
    "jaxinv.Weights": Weights,
    "jaxinv.Orders": Orders,
    "jaxinv.Inputs": Inputs,
    "jaxinv.Demand": Demand,
    "jaxinv.Season": Season,
    **{f"jaxinv.{kind.__name__}": kind for kind in NAMES},
}


def encode(policy: Policy) -> Json:
    """Return a policy as a value that `json.dumps` can write."""
    return _encode(policy, type(policy).__name__)


def decode(node: Json, classes: Sequence[Named]) -> Policy:
    """Rebuild a policy from the result of `encode`, using the library's classes and `classes`."""
    policy = _decode(node, LIBRARY_CLASSES | {named.__name__: named for named in classes})
    if not isinstance(policy, Policy):
        raise ValueError(f"it holds no policy, but a {type(policy).__name__}")
    return policy


def _encode(value: object, path: str) -> Json:
    """Encode a value and, recursively, all that it holds.

    `path` locates the value within the policy for error messages, as in `MyPolicy.weights[0]`.
    """
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _encode_array(value, path)
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or type(value) in (bool, int, float, str):
        return cast(Json, value)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return _encode_record("namedtuple", type(value), value._asdict(), path)
    if isinstance(value, tuple | list):
        items = [_encode(item, f"{path}[{i}]") for i, item in enumerate(value)]
        return {"type": "tuple" if isinstance(value, tuple) else "list", "items": items}
    if isinstance(value, dict):
        pairs: list[Json] = []
        for key, item in value.items():
            item_path = f"{path}[{key!r}]"
            pairs.append([_encode(key, item_path), _encode(item, item_path)])
        return {"type": "dict", "items": pairs}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return _encode_record("object", type(value), fields, path)
    name = getattr(value, "__name__", "")
    if callable(value) and name.isidentifier():  # which a lambda's name is not
        return {"type": "function", "name": name}
    raise ValueError(f"cannot save {path}, which is {value!r}: hold numbers, arrays or names")


def _encode_record(tag: str, kind: type, fields: Mapping[str, object], path: str) -> Json:
    """Encode a named tuple or a dataclass, as the name of its class and its fields."""
    library_names = (name for name, named in LIBRARY_CLASSES.items() if named is kind)
    encoded = {name: _encode(value, f"{path}.{name}") for name, value in fields.items()}
    return {"type": tag, "name": next(library_names, kind.__name__), "fields": encoded}


def _encode_array(value: np.ndarray | np.generic | jax.Array, path: str) -> Json:
    kinds = np.integer, np.floating, np.bool_
    if is_traced(value) or not any(jax.dtypes.issubdtype(value.dtype, kind) for kind in kinds):
        raise ValueError(f"cannot save {path}, which is traced or of type {value.dtype}")
    array = np.asarray(value)
    numbers = array.ravel().tolist()
    if not np.isfinite(array).all():  # JSON has no infinity and no NaN
        numbers = [number if math.isfinite(number) else str(number) for number in numbers]
    return {"type": "array", "dtype": array.dtype.name, "shape": [*array.shape], "values": numbers}


def _decode(node: Json, known: Mapping[str, Named]) -> object:
    """Invert `_encode`, looking up the names of classes and functions in `known`.

    An unknown named tuple gets a new class with the same fields. Any other unknown name raises.
    """

    def decode_fields(fields: dict[str, Json]) -> dict[str, object]:
        return {name: _decode(value, known) for name, value in fields.items()}

    match node:
        case None | bool() | int() | float() | str():
            return node
        case {"type": "float", "value": str(text)}:
            return float(text)
        case {"type": "array", "dtype": str(dtype), "shape": list(shape), "values": list(values)}:
            numbers = [float(value) if isinstance(value, str) else value for value in values]
            array = np.array(numbers, np.dtype(dtype))
            if array.dtype.kind not in "biufV":  # "V" is the kind of bfloat16
                raise ValueError(f"an array cannot be of type {dtype}")
            return array.reshape(cast(list[int], shape))
        case {"type": "tuple" | "list" as tag, "items": list(items)}:
            decoded = [_decode(item, known) for item in items]
            return tuple(decoded) if tag == "tuple" else decoded
        case {"type": "dict", "items": list(items)}:
            pairs = cast(list[list[Json]], items)
            return {_decode(key, known): _decode(item, known) for key, item in pairs}
        case {"type": "namedtuple", "name": str(name), "fields": dict(fields)}:
            kind = known.get(name) or collections.namedtuple(name, fields)
            return kind(**decode_fields(fields))
        case {"type": "object" | "function", "name": str(name)} if name not in known:
            raise ValueError(f"it needs your {name}: pass that too, as load_policy(path, {name})")
        case {"type": "function", "name": str(name)}:
            return known[name]
        case {"type": "object", "name": str(name), "fields": dict(fields)}:
            return _build_dataclass(cast(type, known[name]), decode_fields(fields))
    raise ValueError(f"it holds something unknown: {str(node)[:60]}")


def _build_dataclass(kind: type, stored: dict[str, object]) -> object:
    """Build a dataclass from its stored fields, with its defaults for any that are missing.

    The library's policies go through their constructors, which check them. A user's class does not,
    since its `__post_init__` may already have transformed the fields before they were stored.
    """
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    fields = {name: x for name, x in defaults.items() if x is not dataclasses.MISSING} | stored
    if missing := [name for name in defaults if name not in fields]:
        raise ValueError(f"its {kind.__name__} lacks the fields {missing}")
    if kind in LIBRARY_CLASSES.values() and issubclass(kind, Policy):
        return kind(**fields)
    instance: object = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    if isinstance(instance, Pytree):
        Pytree.__post_init__(instance)  # which only checks `field_bounds`
    return instance
