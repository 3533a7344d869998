"""Inferring whether a table is long or wide.

    Layout    Header                       One row holds
    long      date,item,sales              one item in one period, or a single transaction
    columns   date,tea,coffee              all the items in one period
    rows      item,2024-01-15,2024-01-16   one item in all periods

The last is evident from its headers, which `periods` has already examined. The work here is to tell
the first two apart, since an unknown header may be either an item or a name for the sales.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxinv.tables.columns import count_groups
from jaxinv.tables.infer.periods import period_headers
from jaxinv.tables.infer.profile import KEY_KINDS, Profile
from jaxinv.tables.infer.stock import find_balance
from jaxinv.tables.messages import COLUMNS_OPTION, map_option, quote_names
from jaxinv.tables.parse.numbers import possible_values
from jaxinv.tables.parse.text import normalize_name
from jaxinv.tables.words import UNKNOWN, kind_of, word_kinds

# A measure is a quantity that an item has in each period. This is the role for each kind of header.
MEASURE_ROLES = {
    "sold": "sales",
    "units": "sales",
    "sales": "sales",
    "demand": "demand",
    "stock": "stock",
    "order": "order",
}

# These are judgements.
_MAX_DISTINCT_DATES = 0.8  # per row; with fewer distinct dates, items seem to share them
_MAX_NEGATIVE_SHARE = 0.2  # of a column's distinct values; with more, it seems not to be sales
_SAMPLE = 200  # columns, and distinct values of each, from which counts are recognized


def infer_layout(
    profile: Profile, requested: str | None, selected: Sequence[str] | None
) -> tuple[str, list[int]]:
    """Infers the layout, and removes the columns that it explains from `profile.kinds`.

    Args:
        profile: The column profile.
        requested: The user's `layout` option.
        selected: The user's `columns` option.

    Returns:
        The layout, and its wide columns: one for each item in the layout "columns", one for each
        period in the layout "rows", and none in the layout "long".
    """
    table = profile.table
    if requested:
        profile.period_columns = period_headers(profile) if requested == "rows" else []
    if profile.period_columns:
        for j in profile.period_columns:
            del profile.kinds[j]
        return "rows", profile.period_columns
    if requested == "rows":
        raise ValueError(
            f"with a row for each item, headers must be periods, not {quote_names(table.header)}: "
            "use dates or 1, 2, 3 as headers, or leave layout= (--layout) out"
        )

    selected_headers = set(map(normalize_name, selected or ())) & set(profile.headers)
    if requested:
        layout = requested
    elif not profile.has_item and selected_headers - {"sales", "demand"}:
        layout = "columns"
    else:
        layout = _long_or_columns(profile)
    if layout == "long":
        return "long", []

    items = find_names(table.header, selected, "column") if selected else _item_columns(profile)
    profile.kinds = {j: "place" for j in profile.of_kind("place") if j not in items}
    return "columns", items


def _long_or_columns(profile: Profile) -> str:
    """Chooses between the layouts "long" and "columns".

    Items are in columns only if some headers are unrecognized and nothing points to long layout.
    """
    table = profile.table
    if _has_single_data_column(profile):
        (column,) = profile.kinds
        holds_text = column not in profile.numeric and not table.is_empty(column)
        if holds_text and _repeats_dates(profile):  # a log that gives only a date and a name
            profile.has_item = True
            return "long"
        profile.kinds[column] = UNKNOWN  # a single item, named by its header
        return "columns"
    if _has_measures_in_header(profile):
        for j in profile.kinds:
            if "/" in table.header[j]:
                profile.kinds[j] = UNKNOWN
        return "columns"
    if profile.has_item or profile.has_units:
        return "long"
    if _has_item_names(profile):
        profile.has_item = True
        return "long"
    return "columns" if _unrecognized_are_items(profile) else "long"


def _has_single_data_column(profile: Profile) -> bool:
    """Returns whether a sales table has just one column beside its date, and it may be an item."""
    if len(profile.kinds) != 1 or profile.table.subject != "sales":
        return False
    if profile.has_item or profile.has_units or profile.with_header("sales", "demand"):
        return False
    return bool(profile.of_kind("sold", "units", "sales", "demand", "order", UNKNOWN))


def _has_measures_in_header(profile: Profile) -> bool:
    """Returns whether the headers have levels that name measures, as in tea/sales and tea/stock."""
    joined = [name for name in profile.table.header if "/" in name]
    if profile.has_item or len(joined) < 2:
        return False
    levels = {level for name in joined for level in name.split("/")}
    return any(kind_of(level) in MEASURE_ROLES for level in levels)


def _has_item_names(profile: Profile) -> bool:
    """Returns whether some column names the items, although its header's kind is not "item".

    It does if it is headed like `product name`, or if it tells apart the rows that have the same
    date and place.
    """
    table = profile.table
    if profile.labels is None:
        return False
    if any("item" in word_kinds(table.header[j]) for j in profile.text_columns("name")):
        return True
    if not _repeats_dates(profile):
        return False

    # An hourly log with a column for each item may also have a text, such as who was serving.
    is_hourly = (
        profile.is_log and not profile.of_kind("money") and len(profile.unrecognized_columns()) > 1
    )
    candidates = profile.text_columns("name") + ([] if is_hourly else profile.text_columns(UNKNOWN))
    if not profile.has_timestamps:
        candidates += [
            j for j in profile.numeric_columns(UNKNOWN) if profile.headers[j].endswith(" id")
        ]
    keys = [profile.labels.codes, *(table.column(j).codes for j in profile.of_kind("place"))]
    rows = len(table.cells)
    groups = count_groups(keys, rows)
    return any(count_groups([*keys, table.column(j).codes], rows) > groups for j in candidates)


def _unrecognized_are_items(profile: Profile) -> bool:
    """Returns whether the columns with unknown headers are items, rather than measures of one.

    They are measures if another column is headed as the sales, if a single one stands beside keys
    or stock, or if they satisfy a stock balance.
    """
    unrecognized = profile.unrecognized_columns()
    if not unrecognized:
        return False
    for j in profile.of_kind("sold", "units", "sales", "demand"):
        if j in profile.numeric or profile.headers[j] in MEASURE_ROLES:
            return False
    if len(unrecognized) == 1:
        has_keys = bool(set(profile.text_columns(*KEY_KINDS, UNKNOWN)) - set(unrecognized))
        has_stock = bool(profile.of_kind("stock", "in_stock", "sold_out"))
        if has_stock or (has_keys and _repeats_dates(profile)):
            return False
    may_balance = profile.of_kind("stock") and profile.table.subject == "sales"
    return not (may_balance and find_balance(profile))


def _repeats_dates(profile: Profile) -> bool:
    labels = profile.labels
    return labels is not None and len(labels.texts) < _MAX_DISTINCT_DATES * len(labels.codes)


def _item_columns(profile: Profile) -> list[int]:
    """Returns the columns that are items, or raises `ValueError` if that is not evident.

    Several columns need a date column beside them. They are in doubt if one is often negative, or
    if only some hold counts while the table has covariates such as the weather.
    """
    table = profile.table
    columns = profile.unrecognized_columns()
    if not columns and len(profile.kinds) == 1:
        columns = list(profile.kinds)

    sampled, counts, is_in_doubt = columns[:_SAMPLE], [], False
    for j in sampled:
        parsed = map(possible_values, table.column(j).texts[:_SAMPLE])
        values = [min(by_mark.values()) for by_mark in parsed if by_mark]
        if not any(value % 1 for value in values) and set(values) != {0, 1}:
            counts.append(j)
        if values and np.mean(np.less(values, 0)) > _MAX_NEGATIVE_SHARE:
            is_in_doubt = True
    if profile.numeric_columns("feature") and 0 < len(counts) < len(sampled):
        is_in_doubt = True
    if len(columns) == 1 or (columns and "date" in profile.roles and not is_in_doubt):
        return columns

    remedy = table.remedy(
        f"choose them with {COLUMNS_OPTION}, "
        f"or name the one that holds sales with {map_option('sales')}",
        "keep a column named 'date' and one for each item, and remove the others",
    )
    headers = table.names(counts) or "none"
    raise ValueError(
        f"cannot tell which columns are items (columns of whole numbers: {headers}): {remedy}"
    )


def find_names(names: Sequence[str], selected: Sequence[str], noun: str) -> list[int]:
    """Returns the index in `names` of each name that the user selected.

    An exact match is preferred to one that ignores case and spacing. Raises `ValueError`, which
    calls a name a `noun`, if there is no match or more than one.
    """
    exact = {name: i for i, name in enumerate(names)}
    loose = defaultdict(set)
    for name, i in exact.items():
        loose[normalize_name(name)].add(i)
    indices: list[int] = []
    for name in selected:
        matches = {exact[name]} if name in exact else loose[normalize_name(name)]
        if len(matches) != 1:
            cause = f"several {noun}s are named like" if matches else f"there is no {noun}"
            raise ValueError(f"{cause} {name!r}: {COLUMNS_OPTION} takes {quote_names(names)}")
        indices.extend(matches)
    return list(dict.fromkeys(indices))
