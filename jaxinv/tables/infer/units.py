"""Finding the column that holds the units sold, in a table in long layout.

A wrong choice, such as the revenue or a customer number, would give plausible but meaningless
plans. So a column is chosen only on evidence. From the strongest to the weakest, that is:

1. Its header says so, as `qty` and `units sold` do.
2. It is the outflow in a stock balance that adds up (see `stock`).
3. Its header names goods that leave, as `issued` does.
4. It is the only count in a panel, which has one row for most items and periods.

Failing those, a transaction log without any quantity has one unit in each row. Otherwise the user
is asked. In an in-stock file or a forecast file, the flag or the mean takes the role of the sales.
"""

import re

import numpy as np

from jaxinv.tables.columns import count_groups
from jaxinv.tables.infer.profile import COUNT_ROWS, KEY_KINDS, Profile
from jaxinv.tables.infer.stock import find_balance
from jaxinv.tables.messages import map_option, quote_names
from jaxinv.tables.parse.numbers import rough_value
from jaxinv.tables.table import SAMPLE_ROWS
from jaxinv.tables.words import OUTFLOW, UNKNOWN, header_words, may_count_goods, word_kinds

_SALES_OPTION = map_option("sales")

# The shares of rows in which revenue must have the sign of the units, and be at least as large.
# They are judgements, which leave room for a few free or discounted sales.
_SAME_SIGN_SHARE = 0.95
_LARGER_SHARE = 0.9


def assign_units(profile: Profile) -> None:
    """Assigns the table's main measure, unless the user has, or raises `ValueError`."""
    if profile.has_units:
        return
    if profile.table.subject == "flags":
        _assign_flags(profile)
    elif profile.table.subject == "forecasts":
        _assign_forecast(profile)
    else:
        _assign_sales(profile)


def _assign_flags(profile: Profile) -> None:
    """Assigns the one column of an in-stock file that holds a flag or the stock."""
    columns = (
        profile.of_kind("sold_out", "in_stock", "stock")
        or profile.unrecognized_columns()
        or profile.with_header("value")
    )
    if len(columns) != 1:
        raise ValueError(
            f"cannot tell which of {quote_names(profile.table.header)} holds the flags: "
            "keep only that column, and rename it to 'in_stock'"
        )
    (column,) = columns
    profile.assign("sold_out" if profile.kinds[column] == "sold_out" else "sales", column)


def _assign_forecast(profile: Profile) -> None:
    """Assigns the mean of a forecast file in which no column is headed `mean`.

    Forecasting tools name that column after the model, beside the model's prediction intervals and
    the observed values `y`.
    """
    table, unrecognized = profile.table, profile.unrecognized_columns()
    not_a_mean = re.compile(r"^y$|\b(lo|hi|lower|upper|low|high)\b")
    forecast = re.compile("forecast|predict|prognose")
    columns = (
        [j for j in unrecognized if not not_a_mean.search(header_words(table.header[j]))]
        or unrecognized
        or [j for j in profile.numeric_columns() if forecast.search(profile.headers[j])]
        or profile.numeric_columns("sold", "units", "sales", "demand")
        or profile.with_header("value")
    )
    if len(columns) != 1:
        raise ValueError(
            f"cannot tell which of {quote_names(table.header)} holds the forecast: "
            "rename that column to 'mean'"
        )
    (column,) = columns
    table.notes.append(
        f"{table.name(column)} is taken as the mean; to use another column, rename it to 'mean'"
    )
    profile.assign("sales", column)


def _assign_sales(profile: Profile) -> None:
    """Assigns the sales by the strongest evidence, in the order that the module's docstring lists.

    Any evidence weaker than a header is reported in a note, with the option that overrides it.
    """
    table = profile.table

    # 1. A header that says so.
    named, revenues = _columns_named_as_units(profile)
    if not named:
        profile.loosen_kinds()
        named, revenues = _columns_named_as_units(profile)
    if len({profile.headers[j] for j in named}) == 1:
        column, kind = named[0], profile.kinds[named[0]]
        if kind == "sales" and _is_mostly_fractional(profile, column):
            _assume_sales(profile, column, "although its fractions suggest money")
        else:
            profile.assign("demand" if kind == "demand" else "sales", column)
        return

    # 2. A stock balance.
    named_kinds = {profile.kinds[j] for j in named}
    has_sales_and_demand = "demand" in named_kinds and len(named_kinds) > 1
    balance = None if has_sales_and_demand else find_balance(profile)
    if balance:
        reason = f"since the stock balance in {table.name(balance.stock)} adds up with it"
        _assume_sales(profile, balance.outflow, reason)
        if "stock" not in profile.roles:
            profile.assign("stock", balance.stock)
        return

    # 3. A header for goods that leave.
    candidates = named or _outflow_columns(profile)
    if len(candidates) == 1:
        _assume_sales(profile, candidates[0], "because of its name")
    elif candidates:
        cause = "several columns may be the units"
        if has_sales_and_demand:
            cause = "there is both a sales and a demand column"
        raise ValueError(
            f"{cause} ({table.names(candidates)}): "
            f"choose with {_SALES_OPTION} or {map_option('demand')}"
        )
    elif revenues:
        raise _no_units_error(f"{table.name(revenues[0])} seems to be money")
    else:
        _assign_sales_by_shape(profile)


def _assign_sales_by_shape(profile: Profile) -> None:
    """Takes the only count of a panel as the sales, or counts the rows of a log, or else raises."""
    table, unexplained = profile.table, _unexplained_numbers(profile)
    if len(unexplained) == 1 and _is_panel_of_counts(profile, unexplained[0]):
        _assume_sales(profile, unexplained[0], "since it is the only column of counts")
    elif not unexplained and _is_log_of_single_units(profile):
        profile.counts_rows = True
        table.notes.append(
            "there is no quantity, so each row is taken as one unit sold; "
            f"if there is one, give {_SALES_OPTION}"
        )
    else:
        headers = quote_names(table.header)
        raise _no_units_error(f"cannot tell which of {headers} holds the units sold")


def _assume_sales(profile: Profile, column: int, reason: str) -> None:
    profile.table.notes.append(
        f"{profile.table.name(column)} is taken as the units sold, {reason}; "
        f"if not, give {_SALES_OPTION}"
    )
    profile.assign("sales", column)


def _no_units_error(cause: str) -> ValueError:
    return ValueError(
        f"{cause}: name the units with {_SALES_OPTION}, "
        f"or count each row as one with --map sales={COUNT_ROWS}"
    )


# Evidence from headers


def _columns_named_as_units(profile: Profile) -> tuple[list[int], list[int]]:
    """Returns the columns whose headers say that they hold units, and the columns of revenue.

    A column headed `sales` can be either, and its numbers decide.
    """
    headers = profile.headers

    def counts_of_kind(kind: str) -> list[int]:
        columns = [j for j in profile.of_kind(kind) if j in profile.numeric or headers[j] == kind]
        return [j for j in columns if may_count_goods(profile.table.header[j])]

    units = counts_of_kind("sold") or counts_of_kind("units")
    if not units and "ds" in headers:  # forecasting tools call the date ds, and the series y
        units = profile.with_header("y")
    if len({headers[j] for j in units}) > 1 and _are_all_equal(profile, units):
        units = units[:1]

    sales = counts_of_kind("sales")
    sales = [j for j in sales if headers[j] == "sales"] or sales
    if len(units) == 1:
        revenues = [j for j in sales if _is_revenue_of(profile, j, units[0])]
    else:
        revenues = [j for j in sales if _is_revenue(profile, j)]
    return units + [j for j in sales if j not in revenues] + counts_of_kind("demand"), revenues


def _outflow_columns(profile: Profile) -> list[int]:
    """Returns the columns named for goods that leave, such as `issued`, or else weaker candidates.

    Those are a column headed `value`, then one such as `order quantity`, then one such as
    `item_cnt_day`, whose last word makes it look like part of the date.
    """
    leaving, ordered, per_period = [], [], []
    for j in profile.numeric_columns():
        header, kind = profile.table.header[j], profile.kinds[j]
        if not may_count_goods(header):
            continue
        words = header_words(header)
        if kind in (UNKNOWN, "flow", "stock", "item", "units", "id", "log"):
            if OUTFLOW.search(words):
                leaving.append(j)
        elif kind == "order" and re.search("qu|qty", words):
            ordered.append(j)
        elif kind == "date" and "units" in word_kinds(words):
            per_period.append(j)
    return leaving or profile.with_header("value") or ordered or per_period


# Evidence from the numbers


def _sample(profile: Profile, column: int) -> np.ndarray:
    return profile.table.rough_values(column, slice(SAMPLE_ROWS))


def _are_all_equal(profile: Profile, columns: list[int]) -> bool:
    first, *others = (profile.table.column(j).map(rough_value, float) for j in columns)
    return all(np.array_equal(first, other) for other in others)


def _are_whole(numbers: np.ndarray) -> bool:
    return np.allclose(numbers, np.round(numbers))


def _is_mostly_fractional(profile: Profile, column: int) -> bool:
    return bool(np.mean(_sample(profile, column) % 1 > 0) > 0.5)


def _is_revenue_of(profile: Profile, column: int, units_column: int) -> bool:
    """Returns whether a column has the sign of the units, and is either larger or has cents."""
    amounts, units = _sample(profile, column), _sample(profile, units_column)
    has_same_sign = np.mean(np.sign(units) == np.sign(amounts)) > _SAME_SIGN_SHARE
    is_larger = np.mean(abs(amounts) >= abs(units)) > _LARGER_SHARE
    return bool(has_same_sign and (is_larger or (amounts % 1).any()))


def _is_revenue(profile: Profile, column: int) -> bool:
    """Returns whether a column is money, when there is no column of units to compare it with.

    It is if it has fractions and is a whole multiple of a price. It also is if it is mostly
    fractional, and the table has receipts or an outflow.
    """
    amounts = _sample(profile, column)
    if (amounts % 1).any():
        for j in profile.of_kind("money"):
            prices = _sample(profile, j)
            if (prices > 0).all() and _are_whole(amounts / prices):
                return True
    return _is_mostly_fractional(profile, column) and bool(
        profile.receipt_columns() or _outflow_columns(profile)
    )


def _unexplained_numbers(profile: Profile) -> list[int]:
    """Returns the numeric columns with an unknown header that might be quantities."""
    header = profile.table.header
    return [
        j
        for j in profile.numeric_columns(UNKNOWN)
        if header[j] and may_count_goods(header[j]) and not _depends_only_on_date(profile, j)
    ]


def _depends_only_on_date(profile: Profile, column: int) -> bool:
    """Returns whether a column has one value for each date, as a fiscal week has."""
    labels, values, rows = profile.labels, profile.table.column(column), len(profile.table.cells)
    if labels is None:
        return False
    if len(values.texts) == 1:  # a constant fits any date, so only its header can tell
        return bool(re.search("year|quarter|month|week", profile.headers[column]))
    return count_groups([labels.codes, values.codes], rows) == len(labels.texts) < rows


def _is_panel_of_counts(profile: Profile, column: int) -> bool:
    """Returns whether the table is a panel, and `column` holds counts.

    A panel has a row for more than half of all items and periods, and never two. Such a table
    exists to record its one number. That number is no count if it has fractions or negative values,
    as a measurement may, or if all its values are large and of the same length, as codes are.
    """
    values = _sample(profile, column)
    if profile.receipt_columns() or profile.has_varying_times:
        return False
    if (values % 1).any() or values.min() < 0:
        return False
    if values.min() >= 1_000 and len(f"{values.min():.0f}") == len(f"{values.max():.0f}"):
        return False
    if profile.labels is None:
        return not profile.table.is_row_counter(column)
    items = profile.provisional_items()
    pairs = count_groups([items, profile.labels.codes], len(items))
    possible_pairs = (items.max() + 1) * len(profile.labels.texts)
    return pairs == len(items) and 2 * pairs > possible_pairs


def _is_log_of_single_units(profile: Profile) -> bool:
    """Returns whether each row is evidently one unit sold.

    The table needs an item and a date, and must show no trace of a quantity. It must also have
    signs of a transaction log, or else no numbers other than keys and dates.
    """
    table = profile.table
    if not profile.has_item or profile.labels is None:
        return False
    for j in profile.of_kind("units", "sold"):
        if may_count_goods(table.header[j]) and table.mostly(j, re.compile(r"\d").match):
            return False  # a quantity written as text, such as "2 kg"
    if _amounts_imply_quantities(profile):
        return False
    has_only_keys = set(profile.numeric_columns()) <= set(profile.of_kind(*KEY_KINDS, "date"))
    return profile.is_log or has_only_keys


def _amounts_imply_quantities(profile: Profile) -> bool:
    """Returns whether one column of money is a varying whole multiple of another, its price."""
    samples = [_sample(profile, j) for j in profile.numeric_columns("money")]
    samples = [sample for sample in samples if (sample > 0).any()]
    for amounts in samples:
        for prices in samples:
            quantities = amounts[prices > 0] / prices[prices > 0]
            if _are_whole(quantities) and quantities.max() > 1.5 and np.ptp(quantities) > 0.5:
                return True
    return False
