"""Results for people: short reprs, small tables, and data frames."""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

if TYPE_CHECKING:
    from pandas import DataFrame

Frame: TypeAlias = "DataFrame"
R = TypeVar("R", bound=NamedTuple)


def brief(owner: object, *names: str) -> str:
    fields = (f"{name}={_text(getattr(owner, name))}" for name in names)
    return f"{type(owner).__name__}({', '.join(fields)})"


def _text(x: object) -> str:
    """Numbers to six digits, and all but the shortest arrays by their shape."""
    if type(x) in (dict, tuple) and isinstance(x, dict | tuple) and x:
        return f"<{len(x)} entries>"
    if isinstance(x, np.ndarray | np.generic | jax.Array) and is_real(x):
        if isinstance(x, jax.core.Tracer) or x.size > 4:
            return f"{x.dtype}{list(x.shape)}"
        return f"[{', '.join(map(_text, np.asarray(x)))}]" if x.ndim else _text(x.item())
    return f"{x:.6g}" if isinstance(x, float) else repr(x)


def is_real(x: object) -> bool:
    return isinstance(x, int | float) or getattr(getattr(x, "dtype", x), "kind", "") in set("biuf")


def briefly(result: type[R]) -> type[R]:
    """Gives a named tuple a short repr."""
    result.__repr__ = lambda self: brief(self, *self._fields)  # type: ignore[method-assign,assignment,attr-defined]
    return result


def frame(columns: Mapping[str, object]) -> Frame:
    """One row for each entry of the columns, which broadcast."""
    try:
        import pandas
    except ImportError:
        raise ValueError("to_frame needs pandas: pip install pandas") from None
    flat = map(np.ravel, np.broadcast_arrays(*map(np.asarray, columns.values())))
    return pandas.DataFrame(dict(zip(columns, flat, strict=True)))


def numbers_of(result: NamedTuple) -> Frame:
    """The fields that are numbers, or arrays of the shape of the first."""
    fields = {k: v for k, v in result._asdict().items() if np.isscalar(v) or hasattr(v, "dtype")}
    return frame({k: v for k, v in fields.items() if np.shape(v) == np.shape(result[0])})


def by_column(named: Mapping[str, object], axes: int) -> dict[str, np.ndarray]:
    """Each pytree as arrays of so many `axes`: one for each leaf, and for each number past them."""
    columns = {}
    for name, tree in named.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            for at in np.ndindex(np.shape(leaf)[axes:]) if is_real(leaf) else ():
                label = name + jax.tree_util.keystr(path) + str(list(at) or "")
                columns[label] = np.asarray(leaf)[(..., *at)]
    return columns


class Table(NamedTuple):
    """A few rows under a title, for a terminal or a notebook."""

    title: str
    columns: Mapping[str, np.ndarray]

    def text(self) -> str:
        return f"{self.title}\n{self._laid_out('plain')}"

    def html(self) -> str:
        return f"<p>{escape(self.title)}</p>\n{self._laid_out('html')}"

    def _laid_out(self, style: str) -> str:
        from tabulate import tabulate

        columns = {name: x.tolist() for name, x in self.columns.items()}
        return str(tabulate(columns, "keys", style, floatfmt=".5g"))
