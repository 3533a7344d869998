"""Finding where a table keeps its periods.

Either the headers are periods, and each item has a row, or one column holds the period of each
row. That column may need others to complete it, as a week number needs its year. A table may also
have no periods at all. This module only collects the labels, and `parse.dates` reads them later.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

from jaxinv.tables.columns import Column
from jaxinv.tables.infer.profile import Profile
from jaxinv.tables.messages import map_option
from jaxinv.tables.parse.dates import is_counted_back, is_date, is_period, is_present, is_timestamp
from jaxinv.tables.words import UNKNOWN

# Among several columns of dates, the first of these headers is taken as the date of the sale.
_PREFERRED_DATE_HEADERS = (
    r"date|ds",
    r"(order|sales?|invoice|transaction) ?date|.*start.*",
    r"created( at| on)?|(posting|purchase) ?date|order purchase timestamp",
    r"period|day|week|month",
)
_YEAR, _MONTH = "year|yr|jahr", "month|monat"
# For a column that holds part of a date, from the finest part: how to spell the whole date.
_DATE_TEMPLATES = {
    "day|tag": "{year}-{month}-{part}",
    "week|wk|woche|kw": "{year}-W{part}",
    _MONTH: "{year}-{part}",
    "quarter": "{year}-Q{part}",
}


def find_periods(profile: Profile) -> None:
    """Records in the profile its period columns, or else its date column and each row's label."""
    profile.period_columns = _periods_across_header(profile)
    if "date" not in profile.roles and not profile.period_columns:
        candidates = _date_candidates(profile)
        if candidates:
            profile.assign("date", candidates[0])
    if "date" in profile.roles:
        profile.labels = _row_labels(profile)


# Periods in the header


def period_headers(profile: Profile) -> list[int]:
    """Returns the columns whose headers are periods, without any yearly or quarterly subtotals."""
    header = profile.table.header
    # R puts an X before a header that starts with a digit.
    columns = [
        j for j in profile.kinds if is_period(header[j]) or re.fullmatch(r"X[\d.]+", header[j])
    ]
    if any(is_counted_back(header[j]) for j in columns):
        columns = sorted({*columns, *(j for j in profile.kinds if is_present(header[j]))})
    dated = [j for j in columns if is_date(header[j])]
    if 2 * len(dated) > len(columns):
        columns = dated
    return [j for j in columns if "q" not in profile.headers[j]] or columns


def _periods_across_header(profile: Profile) -> list[int]:
    """Returns the period headers if they show that each item has a row, and otherwise none.

    They do not if some column is evidently the sales or the date, as in long layout.
    """
    table = profile.table
    if profile.has_units or "date" in profile.roles:
        return []
    columns = period_headers(profile)
    labels = [table.header[j] for j in columns]
    if len(labels) < 2 or profile.with_header("sales", "demand"):
        return []
    few_are_dates = sum(map(is_date, labels[:9])) < 3
    if few_are_dates and any(table.mostly(j, is_date) for j in profile.kinds):
        return []

    numbers = [int(label) for label in labels if label.isdecimal()]
    if profile.has_item or not numbers:
        return columns
    # Plain numbers may be item codes. As periods they must be consecutive, and have names beside.
    are_consecutive = all(later == earlier + 1 for earlier, later in pairwise(numbers))
    has_names = bool(profile.kinds.keys() - profile.numeric)
    has_period_column = any(profile.headers[j] != "year" for j in profile.numeric_columns("date"))
    return columns if are_consecutive and has_names and not has_period_column else []


def header_labels(profile: Profile) -> Column:
    """Returns the period labels of a table that has a row for each item.

    Usually there is one label for each period column. If each row is instead one year of twelve
    months, there is a label for every cell, row by row, and the year becomes part of the date.
    """
    table = profile.table
    labels = [table.header[j].removeprefix("X") for j in profile.period_columns]
    is_year = re.compile(r"(19|20)\d\d$").match
    year_columns = [j for j in profile.with_header("year", "") if table.mostly(j, is_year)]
    if not year_columns or len(labels) != 12 or any(map(is_date, labels)):
        return Column.encode(labels)
    profile.date_parts.append(year_columns[0])
    del profile.kinds[year_columns[0]]
    years = table.column(year_columns[0]).map(str, object)
    return Column.encode([f"{year}-{month}" for year in years for month in labels])


# Periods in a column


def _date_candidates(profile: Profile) -> list[int]:
    """Returns the columns that may hold each row's period, the best first.

    A column of dates is better than one of numbered periods. Raises `ValueError` if several columns
    hold dates, and none has a preferred header.
    """
    table, headers = profile.table, profile.headers
    if named := profile.with_header("date"):
        return named
    never_dates = "item", "sku", "sales", "demand", "stock"
    dated = [j for j in profile.kinds if headers[j] not in never_dates and table.mostly(j, is_date)]
    plausible = [j for j in dated if profile.kinds[j] in ("date", "log", UNKNOWN)]
    dated = plausible or [j for j in dated if j == 0]

    for pattern in _PREFERRED_DATE_HEADERS:
        preferred = [j for j in dated if re.fullmatch(pattern, headers[j])]
        if preferred:
            if len(dated) > 1:
                option = table.remedy(f"; if not, give {map_option('date')}", "")
                table.notes.append(f"{table.name(preferred[0])} is taken as the date{option}")
            return preferred
    if len(dated) > 1:
        remedy = table.remedy(f"choose with {map_option('date')}", "rename the right one to 'date'")
        raise ValueError(f"several columns hold dates ({table.names(dated)}): {remedy}")
    return dated or _date_candidates_by_header(profile)


def _date_candidates_by_header(profile: Profile) -> list[int]:
    """Returns the columns headed as a date, or else those of numbered periods, the finest first."""
    headers = profile.headers
    named = [j for j in profile.of_kind("date") if re.search("dat|stamp|fecha", headers[j])]
    stamps = [j for j in profile.numeric_columns("log") if "stamp" in headers[j]]  # "time stamp"
    if named or stamps:
        return named or stamps
    numbered = [j for j in profile.of_kind("date") if profile.table.mostly(j, is_period)]
    units = "period|ds|date", *_DATE_TEMPLATES, _YEAR
    columns = [_find_date_part(profile, unit, numbered) for unit in units]
    return [j for j in columns if j is not None]


def _find_date_part(profile: Profile, unit: str, columns: Sequence[int]) -> int | None:
    """Returns the first of `columns` that is headed by a unit of time, as `ISO week no` is."""
    pattern = re.compile(f"(iso )?({unit})( no| nr| num.*)?")
    return next((j for j in columns if pattern.fullmatch(profile.headers[j])), None)


def _row_labels(profile: Profile) -> Column:
    """Returns each row's period label, without any time of day, and joined to a separate year.

    It records in the profile whether there were times of day, and which columns were joined.
    """
    table, date = profile.table, profile.roles["date"]
    if table.mostly(date, is_timestamp):
        profile.has_timestamps = True
        return table.dates_without_times(date)
    if not profile.receipt_columns() and table.is_outline(date):
        table.fill_down(date)

    templates = [
        template
        for unit, template in _DATE_TEMPLATES.items()
        if _find_date_part(profile, unit, [date]) is not None
    ]
    year = _find_date_part(profile, _YEAR, profile.of_kind("date"))
    month = _find_date_part(profile, _MONTH, profile.of_kind("date"))
    if not templates or year is None or table.mostly(date, is_date):
        return table.column(date)
    if "{month}" in templates[0] and month is None:
        return table.column(date)
    profile.date_parts = [year] if month is None else [year, month]
    return _join_date_parts(profile, templates[0], [year, date if month is None else month, date])


def _join_date_parts(profile: Profile, template: str, columns: list[int]) -> Column:
    """Spells each row's date from three columns: the year, the month and the finest part."""
    decoration = re.compile(r"^[QW]|[.,]0+$")  # a column with a blank is often saved as 2024.0
    years, months, parts = (
        profile.table.column(j).map(lambda text: decoration.sub("", text), object) for j in columns
    )
    labels = [
        template.format(year=year, month=month, part=part) if year and part else year or part
        for year, month, part in zip(years, months, parts, strict=True)
    ]
    return Column.encode(labels)
