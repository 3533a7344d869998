"""The entry points for reading sales from a file, a data frame or arrays.

This module checks the options, runs the source through `pipeline`, and adds the flags of an
in-stock file if there is one. `read_sales` is the public function. `understand` also reports how
the source was interpreted, which is what `jaxinv read` prints.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

from jaxinv.history import History
from jaxinv.tables.in_stock import add_in_stock_flags
from jaxinv.tables.infer.profile import ROLES
from jaxinv.tables.messages import quote_names
from jaxinv.tables.pipeline import Reading, Understood, read_histories

__all__ = ["Reading", "Understood", "read_sales", "understand"]

_CHOICES = {
    "layout": ("long", "columns", "rows"),
    "date_order": ("dmy", "mdy"),
    "decimal": (".", ","),
    "step": ("day", "week", "month"),
    "gaps": ("zero", "missing"),
}


def read_sales(
    source: object,
    *,
    columns: Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    layout: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    in_stock: object = None,
    step: str | None = None,
    gaps: str | None = None,
) -> list[History]:
    """Reads the sales history of each item from a file, a data frame or arrays.

    The reader infers the header, the layout, the role of each column, the spelling of numbers and
    dates, and the length of a period. Each option overrides one such inference, so most sources
    need none. Whatever was dropped or assumed is recorded in each history's `notes`.

    Args:
        source: The path of a CSV, TSV, Parquet or tsf file or of a workbook; a data frame; a
            mapping from column names to arrays; or a single array of sales.
        columns: The items to read. These are headers if each item has its own column, and item
            names otherwise. By default all items are read.
        names: The header of the column that has each role, as in `{"sales": "Qty"}`. The roles
            are `sales`, `demand`, `date`, `item`, `stock`, `order`, `in_stock` and `sold_out`.
            With `{"sales": "1"}`, each row counts as one unit sold.
        layout: `"long"` if a row holds one item in one period, `"columns"` if each item has a
            column, or `"rows"` if each item has a row.
        date_order: `"dmy"` or `"mdy"`, for ambiguous dates such as 01/02/2024.
        decimal: The decimal mark, `"."` or `","`, for ambiguous numbers such as 1,234.
        encoding: The encoding of a text file, such as `"cp1250"`.
        sheet: The sheet of a workbook, by its name or by its number, counting from 1.
        in_stock: A second source, in any layout, of flags that are false where an item was out
            of stock.
        step: `"week"` or `"month"`, to add daily sales up to periods of that length.
        gaps: `"zero"` or `"missing"`: the value of a period in which an item has no row. With
            `"zero"`, a blank cell is zero too.

    Returns:
        One `History` for each item, in the order of the source or of `columns`. An item that
        cannot be read has its `error` set, and does not stop the others from being read.

    Raises:
        ValueError: If the source as a whole cannot be read, or is ambiguous. The message names
            the option or the edit that resolves the problem.

    Examples:
        >>> import jaxinv as ji
        >>> table = {
        ...     "date": ["2024-01-15", "2024-01-16", "2024-01-18"],
        ...     "tea": [4, 7, 5],
        ...     "coffee": [9, 0, 8],
        ... }
        >>> tea, coffee = ji.read_sales(table)
        >>> tea.sales.tolist()  # 17 January has no row
        [4.0, 7.0, nan, 5.0]
        >>> ji.read_sales(table, columns=["tea"], gaps="zero")[0].sales.tolist()
        [4.0, 7.0, 0.0, 5.0]
    """
    understood = understand(
        source,
        columns=columns,
        names=names,
        layout=layout,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        in_stock=in_stock,
        step=step,
        gaps=gaps,
    )
    return understood.histories


def understand(source: object, **options: Unpack[Reading]) -> Understood:
    """Reads a source as `read_sales` does, and also reports how it was interpreted.

    The notes on the whole source are in the result, and also lead the notes of each history.
    """
    understood = read_histories(source, "sales", _checked(options))
    histories, notes = understood.histories, understood.notes
    if options.get("in_stock") is not None:
        histories, flag_notes = add_in_stock_flags(histories, options)
        notes = notes + flag_notes
    if notes:
        histories = [replace(history, notes=(*notes, *history.notes)) for history in histories]
    return understood._replace(histories=histories, notes=notes)


def _checked(options: Reading) -> Reading:
    """Validates the options, and returns them with the roles in `names` in lower case.

    Raises `TypeError` for an unknown option, and `ValueError` for an unknown value or role.
    """
    if unknown := options.keys() - Reading.__annotations__.keys():
        raise TypeError(f"unexpected keyword arguments: {sorted(unknown)}")
    for name, choices in _CHOICES.items():
        value = options.get(name)
        if value not in (None, *choices):
            raise ValueError(
                f"{name} (--{name.replace('_', '-')}) "
                f"must be one of {quote_names(choices)}, not {value!r}"
            )
    names = {role.strip().lower(): header for role, header in (options.get("names") or {}).items()}
    if unknown := names.keys() - set(ROLES):
        raise ValueError(
            f"a role in names (--map) must be one of {quote_names(ROLES)}, not {min(unknown)!r}"
        )
    return {**options, "names": names}
