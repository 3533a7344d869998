"""Loading sources that come as named columns: data frames, mappings, arrays and Parquet files.

Each becomes a list of (name, values) pairs, and then a grid whose first row holds the names. No
frame library is required. A pandas frame is recognized by its methods, and narwhals converts the
frames of other libraries.
"""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from jaxinv.tables.load.cells import Cells, check_cell_count, check_unpacked_size
from jaxinv.tables.parse.text import cell_text

if TYPE_CHECKING:
    import pandas
    import pyarrow

NamedColumns = list[tuple[object, object]]  # the name and the values of each column


@runtime_checkable
class _Subscriptable(Protocol):
    """A mapping, or any other object that gives a column for a name."""

    def __getitem__(self, name: object, /) -> object: ...
    def __iter__(self) -> Iterator[object]: ...


def load_frame(source: object) -> Cells:
    """Loads a data frame, a mapping from names to arrays, or a single array of sales.

    A lazy frame is collected first. Raises `ValueError` if a column is not one-dimensional.
    """
    if hasattr(source, "reset_index") and not hasattr(source, "compute"):  # pandas, but not Dask
        return _columns_to_cells(_pandas_columns(source))
    if not isinstance(source, Mapping | list | np.ndarray):
        import narwhals

        frame = narwhals.from_native(source, pass_through=True)
        if isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
            source = frame.lazy().collect().to_dict(as_series=False)
    has_names = hasattr(source, "columns") or hasattr(source, "items")
    if has_names and isinstance(source, _Subscriptable):
        names = getattr(source, "columns", None)
        if names is None:
            names = source
        return _columns_to_cells([(name, source[name]) for name in names])
    return _columns_to_cells([("sales", source)])


def _pandas_columns(frame: "pandas.DataFrame | pandas.Series") -> NamedColumns:
    """Returns the levels of a frame's index, unless they are mere row numbers, and its columns."""
    if frame.ndim == 1:
        frame = frame.to_frame(frame.name if isinstance(frame.name, str) else "sales")
    columns: NamedColumns = []
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        is_row_number = not name and values.dtype.kind in "iu"
        if not is_row_number and name not in frame.columns:
            columns.append((name, values))
    return columns + list(frame.items())


def load_parquet(data: bytes) -> Cells:
    """Loads a Parquet file with pyarrow, which is an optional dependency.

    The size that the file's metadata declare is checked before anything is unpacked.
    """
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise ValueError("Parquet files need pyarrow: pip install pyarrow") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        metadata = file.metadata
        check_cell_count(metadata.num_rows * metadata.num_columns)
        row_groups = map(metadata.row_group, range(metadata.num_row_groups))
        check_unpacked_size(sum(group.total_byte_size for group in row_groups))
        table = file.read()
        values = map(_arrow_values, table.columns)
        columns: NamedColumns = list(zip(table.column_names, values, strict=True))
    except (ArrowException, OSError) as error:
        raise ValueError(f"the file is not readable Parquet ({error}): export it again") from None
    del table  # frees its memory before the grid is allocated
    return _columns_to_cells(columns)


def _arrow_values(column: "pyarrow.ChunkedArray") -> Sequence[object] | np.ndarray:
    """Returns a column's values, with one Python object shared by all the cells that are equal."""
    from pyarrow import ArrowNotImplementedError

    try:
        encoded = column.combine_chunks().dictionary_encode()
    except ArrowNotImplementedError:  # lists and records
        return column.to_pylist()
    distinct = np.fromiter([*encoded.dictionary.to_pylist(), None], object)
    return distinct[encoded.indices.cast("int32").fill_null(-1).to_numpy()]


def _columns_to_cells(named_columns: NamedColumns) -> Cells:
    """Stacks columns into a grid whose first row holds their names.

    The levels of a hierarchical name are joined with `/`. A column of lists or records is left
    out, with a note.
    """
    columns, nested = [], []
    for name, values in named_columns:
        levels = name if isinstance(name, tuple) else [name]
        header = "/".join(filter(None, map(cell_text, levels)))
        cells = _to_list(name, values)
        check_cell_count(len(cells) * len(named_columns))
        try:
            hash(tuple(cells))  # fails for lists and records, which cannot be encoded
            columns.append((header, np.fromiter(cells, object, len(cells))))
        except TypeError:
            nested.append(header)
    if nested and not columns:
        raise _not_an_array(nested[0])
    if len({len(cells) for _, cells in columns}) > 1:
        lengths = ", ".join(f"{header!r} has {len(cells)}" for header, cells in columns[:10])
        raise ValueError(f"the columns differ in length ({lengths}): pad them with None")

    height = 1 + len(columns[0][1]) if columns else 0
    grid = np.empty((height, len(columns)), object, order="F")
    for j, (header, column) in enumerate(columns):
        grid[0, j], grid[1:, j] = header, column
    notes = [f"the column {header!r} holds lists or records, and is left out" for header in nested]
    return Cells(grid, np.arange(len(grid)), starts_with_header=True, notes=notes)


def _to_list(name: object, values: object) -> list[object]:
    """Returns one column's values as Python objects, with NumPy's datetimes as dates."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "M":
        values = np.asarray(values).astype("datetime64[D]")
    if getattr(values, "ndim", 1) == 1 and not isinstance(values, str | bytes | set | dict):
        if hasattr(values, "tolist"):
            return values.tolist()
        if isinstance(values, Iterable):
            return list(values)
    raise _not_an_array(name)


def _not_an_array(name: object) -> ValueError:
    return ValueError(
        f"{name!r} is not a 1-D array: give a path, a data frame, "
        "a mapping of column names to arrays, or one array of sales"
    )
