"""Finding the header among the first rows of a sheet.

An export may have a title and remarks above its header, and the header itself may take several
rows, as when stores stand above their products. `find_header` first scores each row, and then joins
any rows next to the best one that are further levels of the same header.
"""

import re
from statistics import median_high
from typing import NamedTuple

from jaxinv.tables.parse.dates import is_date, is_period
from jaxinv.tables.parse.numbers import is_number
from jaxinv.tables.parse.text import normalize_name
from jaxinv.tables.words import kind_of

SEARCHED_ROWS = 50  # the header must lie within these; a judgement, far more than any title takes


class Header(NamedTuple):
    """A sheet's header. Rows are indices into the sheet's grid.

    Attributes:
        names: The name of each column. The levels of a name are joined with `/`.
        start, stop: The header takes the rows in `range(start, stop)`, and the data follow.
        main_row: The row that scored best, which a long report may repeat on every page.
    """

    names: list[str]
    start: int
    stop: int
    main_row: int


def find_header(rows: list[list[str]], expected: set[str]) -> Header:
    """Finds the header in `rows`. `expected` has normalized names that are known to be headers."""
    return _join_levels(rows, _best_row(rows, expected))


def _best_row(rows: list[list[str]], expected: set[str]) -> int:
    """Returns the first of the rows that look most like a header.

    In order of importance, a header is about as wide as the data without looking like data, has
    many of the words that headers use, is wide, and lies just above a number.
    """
    widths = list(map(_filled_width, rows))
    data_width = median_high(widths[len(widths) // 2 :])

    def score(i: int) -> tuple[bool, int, int, bool]:
        row, width = rows[i], widths[i]
        is_wide = width >= data_width or (sum(map(bool, row)) > 1 and 2 * width > data_width)
        has_number = any(re.fullmatch(r"[\d.,]+", cell) for cell in row)
        is_data = has_number and i > 0 and widths[i - 1] >= width
        known = {cell for cell in row[:50] if normalize_name(cell) in expected or kind_of(cell)}
        is_above_number = any(re.match(r"\d", cell) for cell in rows[i + 1])
        return is_wide and not is_data, len(known), min(width, data_width), is_above_number

    return max(range(len(rows) - 1), key=score)


def _filled_width(row: list[str]) -> int:
    """Counts a row's filled cells, and the blank corner that a header may have.

    The corner is the first cell, or all the cells before a run of period labels.
    """

    def starts_periods(j: int) -> bool:
        run = row[j : j + 3]
        are_labels = len(run) > 1 and all(is_period(cell) and not is_number(cell) for cell in run)
        return are_labels or run == ["1", "2", "3"]

    corner = next(filter(starts_periods, range(1, min(len(row), 10))), 1)
    return corner + sum(map(bool, row[corner:]))


def _join_levels(rows: list[list[str]], main_row: int) -> Header:
    """Extends the header from `main_row` to the rows next to it, and joins their names.

    A further level is looked for while the columns of numbers lack distinct names. One of the last
    rows serves as a sample of the data, to show which columns hold the date and the numbers.
    """
    sample = max(reversed(rows[-3:]), key=lambda row: sum(map(bool, row)))
    date_column = next((j for j, cell in enumerate(sample[:9]) if is_date(cell)), 0)
    number_columns = [j for j, cell in enumerate(sample) if j != date_column and is_number(cell)]

    def level(i: int) -> list[str]:
        return [rows[i][j] for j in number_columns]

    def lacks_distinct_names(i: int) -> bool:
        return len(set(level(i)) - {""}) < len(number_columns)

    def may_be_level(i: int) -> bool:
        has_date, *dates_below = (is_date(row[date_column]) for row in rows[i : i + 4])
        has_number = any(map(is_number, rows[i]))
        return any(level(i)) and not has_date and (any(dates_below) or not has_number)

    start, stop = main_row, main_row + 1
    while stop + 1 < len(rows) and lacks_distinct_names(stop - 1) and may_be_level(stop):
        stop += 1
    # Below a header of several levels, pandas writes the name of the index on a row of its own.
    has_index_row = (
        stop + 1 < len(rows) and not any(level(stop)) and kind_of(rows[stop][date_column]) == "date"
    )
    above = level(main_row - 1) if main_row else []
    if any(above) and (lacks_distinct_names(main_row) or (has_index_row and all(above))):
        start -= 1

    names = [lower or upper for lower, upper in zip(rows[stop - 1], rows[start], strict=True)]
    upper_levels = [_fill_right(level(i)) for i in range(start, stop - 1)]
    for j, *parts in zip(number_columns, *upper_levels, level(stop - 1), strict=True):
        if parts[-1]:
            names[j] = "/".join(filter(None, parts))
    if has_index_row:
        names[date_column] = rows[stop][date_column]
        stop += 1
    return Header(names, start, stop, main_row)


def _fill_right(cells: list[str]) -> list[str]:
    """Gives each blank the text to its left. A merged cell has text in its first column only."""
    filled = list(cells)
    for j in range(1, len(filled)):
        filled[j] = filled[j] or filled[j - 1]
    return filled
