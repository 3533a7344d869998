"""Helpers that present results: short reprs, small tables and pandas frames.

A result may hold arrays with millions of entries, so its repr shows an array by its type and shape.
pandas and tabulate are imported only when they are used, which keeps `import jaxinv` fast.
"""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

if TYPE_CHECKING:
    from pandas import DataFrame

Frame: TypeAlias = "DataFrame"
R = TypeVar("R", bound=NamedTuple)

MAX_ENTRIES_SHOWN = 4  # of an array in a repr; a judgement of what fits on a line


def short_repr(owner: object, *names: str) -> str:
    """Return a short repr of `owner` that shows these attributes."""
    fields = (f"{name}={_abbreviate(getattr(owner, name))}" for name in names)
    return f"{type(owner).__name__}({', '.join(fields)})"


def _abbreviate(value: object) -> str:
    """Show a number to six digits, a container by its length, and a long array by its shape."""
    if type(value) in (dict, tuple) and isinstance(value, dict | tuple) and value:
        return f"<{len(value)} entries>"
    if isinstance(value, np.ndarray | np.generic | jax.Array) and is_real(value):
        if isinstance(value, jax.core.Tracer) or value.size > MAX_ENTRIES_SHOWN:
            return f"{value.dtype}{list(value.shape)}"
        if value.ndim == 0:
            return _abbreviate(value.item())
        return f"[{', '.join(map(_abbreviate, np.asarray(value)))}]"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def is_real(x: object) -> bool:
    """Return whether `x` is a flag, an integer or a real number, or an array of those."""
    return isinstance(x, int | float) or getattr(getattr(x, "dtype", x), "kind", "") in set("biuf")


def with_short_repr(result: type[R]) -> type[R]:
    """Decorate the class of a named tuple, to give it a short repr."""

    def __repr__(self: NamedTuple) -> str:
        return short_repr(self, *self._fields)

    setattr(result, __repr__.__name__, __repr__)
    return result


def frame(columns: Mapping[str, object]) -> Frame:
    """Return a pandas frame of these columns, broadcast against each other and flattened."""
    try:
        import pandas
    except ImportError:
        raise ValueError("to_frame needs pandas: pip install pandas") from None
    flat = map(np.ravel, np.broadcast_arrays(*map(np.asarray, columns.values())))
    return pandas.DataFrame(dict(zip(columns, flat, strict=True)))


def numeric_frame(result: NamedTuple) -> Frame:
    """Return a frame of those numbers and arrays in `result` that are shaped as its first field."""
    columns = {}
    for name, value in result._asdict().items():
        is_numeric = np.isscalar(value) or hasattr(value, "dtype")
        if is_numeric and np.shape(value) == np.shape(result[0]):
            columns[name] = value
    return frame(columns)


def by_column(named: Mapping[str, object], axes: int) -> dict[str, np.ndarray]:
    """Split pytrees of arrays into the columns of a table.

    Args:
        named: Pytrees by name, whose arrays all have the same leading axes.
        axes: The number of those leading axes, which index the table's rows.

    Returns:
        A column for each leaf and each index of its other axes, labelled as in `stock['held'][2]`.
    """
    columns = {}
    for name, tree in named.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            if not is_real(leaf):
                continue
            label = name + jax.tree_util.keystr(path)
            for index in np.ndindex(np.shape(leaf)[axes:]):
                suffix = str(list(index)) if index else ""
                columns[label + suffix] = np.asarray(leaf)[(..., *index)]
    return columns


class Table(NamedTuple):
    """A few rows under a title, which print as text in a terminal or as HTML in a notebook."""

    title: str
    columns: Mapping[str, np.ndarray]

    def text(self) -> str:
        return f"{self.title}\n{self._format('plain')}"

    def html(self) -> str:
        return f"<p>{escape(self.title)}</p>\n{self._format('html')}"

    def _format(self, style: str) -> str:
        from tabulate import tabulate

        columns = {name: column.tolist() for name, column in self.columns.items()}
        return str(tabulate(columns, "keys", style, floatfmt=".5g"))
