"""Sources that come as named columns: data frames, mappings, arrays and Parquet files."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from jaxinv.tables.cells import Cells, cell_text, check_cells, check_unpacked

if TYPE_CHECKING:
    import pandas
    import pyarrow

Named = list[tuple[object, object]]  # each column's name, and its values


@runtime_checkable
class _Indexed(Protocol):
    """A mapping, or anything else that gives a column for a name."""

    def __getitem__(self, name: object, /) -> object: ...
    def __iter__(self) -> Iterator[object]: ...


def frame_cells(source: object) -> Cells:
    """The cells of a data frame, a mapping of names to arrays, or one array of sales."""
    if hasattr(source, "reset_index") and not hasattr(source, "compute"):  # pandas, but not Dask
        return _of_columns(_with_index(source))
    if not isinstance(source, Mapping | list | np.ndarray):
        import narwhals

        frame = narwhals.from_native(source, pass_through=True)
        if isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
            source = frame.lazy().collect().to_dict(as_series=False)
    if isinstance(source, _Indexed) and (hasattr(source, "columns") or hasattr(source, "items")):
        names = getattr(source, "columns", None)
        return _of_columns([(x, source[x]) for x in (source if names is None else names)])
    return _of_columns([("sales", source)])


def _with_index(frame: "pandas.DataFrame | pandas.Series") -> Named:
    """The columns of a pandas frame, after the levels of its index that are no row numbers."""
    if frame.ndim == 1:
        frame = frame.to_frame(frame.name if isinstance(frame.name, str) else "sales")
    levels = [(x, frame.index.get_level_values(i)) for i, x in enumerate(frame.index.names)]
    telling = [(name, x) for name, x in levels if name or x.dtype.kind not in "iu"]
    return [(name, x) for name, x in telling if name not in frame.columns] + list(frame.items())


def parquet_cells(data: bytes) -> Cells:
    """The cells of a Parquet file, whose size is checked before it is unpacked."""
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise ValueError("Parquet files need pyarrow: pip install pyarrow") from None
    try:
        about = (file := parquet.ParquetFile(io.BytesIO(data))).metadata
        check_cells(about.num_rows * about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        check_unpacked(sum(x.total_byte_size for x in groups))
        table = file.read()
        named: Named = list(zip(table.column_names, map(_objects, table.columns), strict=True))
    except (ArrowException, OSError) as error:
        raise ValueError(f"the file is not readable Parquet ({error}): export it again") from None
    del table
    return _of_columns(named)


def _objects(column: "pyarrow.ChunkedArray") -> Sequence[object] | np.ndarray:
    """Its values, with one Python object for each distinct one and not for each cell."""
    from pyarrow import ArrowNotImplementedError

    try:
        coded = column.combine_chunks().dictionary_encode()
    except ArrowNotImplementedError:  # lists and records
        return column.to_pylist()
    distinct = np.fromiter([*coded.dictionary.to_pylist(), None], object)
    return distinct[coded.indices.cast("int32").fill_null(-1).to_numpy()]


def _of_columns(named: Named) -> Cells:
    """The names are the first row. A column whose cells are lists or records is left out."""
    columns, nested = [], []
    for name, values in named:
        parts = filter(None, map(cell_text, name if isinstance(name, tuple) else [name]))
        header, cells = "/".join(parts), _cells(name, values)
        check_cells(len(cells) * len(named))
        try:
            hash(tuple(cells))
            columns.append((header, np.fromiter(cells, object, len(cells))))
        except TypeError:
            nested.append(header)
    if nested and not columns:
        raise _not_an_array(nested[0])
    if len({len(cells) for _, cells in columns}) > 1:
        lengths = ", ".join(f"{name!r} has {len(cells)}" for name, cells in columns[:10])
        raise ValueError(f"the columns differ in length ({lengths}): pad them with None")
    grid = np.empty((1 + len(columns[0][1]) if columns else 0, len(columns)), object, order="F")
    for j, (header, column) in enumerate(columns):
        grid[0, j], grid[1:, j] = header, column
    notes = [f"the column {x!r} holds lists or records, and is left out" for x in nested]
    return Cells(grid, np.arange(len(grid)), from_file=False, notes=notes)


def _cells(name: object, values: object) -> list[object]:
    """One column's values as Python objects."""
    if isinstance(kind := getattr(values, "dtype", None), np.dtype) and kind.kind == "M":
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
