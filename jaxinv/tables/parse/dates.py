"""Parsing period labels: dates, weeks, months, quarters or plain period numbers.

A period label is any text that says when a sale happened. `parse_periods` maps each label to a
position in time, which is a count of days since 1970-01-01 if the labels are dates, and otherwise
a period number. A week, a month or a quarter has the position of its first day.

All the labels of a file are parsed together, because one may settle the meaning of another:
01/02/2024 is ambiguous alone, but not beside 13/02/2024.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from itertools import pairwise

from jaxinv.tables.parse.text import fold

_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal() - _EPOCH
_ORDER_OPTION = "date_order='dmy' or 'mdy' (--date-order dmy or mdy)"

# English, German, French and Spanish, without accents. Any prefix of three letters will do.
_MONTH_NAMES = (
    "january januar janvier enero",
    "february februar fevrier febrero",
    "march marz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august aout agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember decembre diciembre",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}
_TIME_OF_DAY = re.compile(
    r"[t ,]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|gmt)?([+-][\d:]+)?$"
)
_FILLER = re.compile(  # parts of a date that carry no information
    r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b"
    r"|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b|[年月日]"
    r"|(?<=\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$"  # the end of a range, as pandas writes weeks
)
# 7, Week 7 or P7. The serial number of a day in a spreadsheet may have the time as a fraction.
_NUMBERED = re.compile(
    r"(?:(?:period|day|week|wk|month|[pdwmt])[ _]?|(?:period|day|week|wk|month)-)?"
    r"(\d{1,9})(?:[.,]0+|(?<=\b[345]\d{4})[.,]\d+)?",
    re.I,
)
_UNIT = "(?:period|day|week|wk|month|quarter|year)"
_PRESENT = re.compile(rf"(?:latest|last|current|this|now|today)(?:[ _]{_UNIT})?|[tnmw]", re.I)
# t-2, last -1 or 3 months ago. "Week -1" needs its space, since Week-1 is the first week.
_COUNTED_BACK = re.compile(
    rf"(?:{_PRESENT.pattern}|{_UNIT} |(?=-))[ _]?(?:-|minus)[ _]?(\d{{1,4}})"
    rf"|(\d{{1,4}})[ _]{_UNIT}s?[ _](?:ago|back)",
    re.I,
)


@dataclass(frozen=True)
class Periods:
    """The parsed period labels of a file.

    Attributes:
        position: The position in time of each label that could be parsed.
        dated: Whether positions are days since 1970, rather than period numbers.
        notes: What was assumed in parsing.
    """

    position: dict[str, int]
    dated: bool
    notes: tuple[str, ...] = ()


def parse_periods(
    labels: Iterable[str], date_order: str | None, locate: Callable[[str], str]
) -> Periods:
    """Parses all the period labels of a file, in the convention that fits most of them.

    Args:
        labels: The labels. Those that do not fit the convention are absent from the result.
        date_order: "dmy", "mdy", or None to infer the order.
        locate: Gives the row and column of a label, for error messages.

    Raises:
        ValueError: If the order of day and month matters and cannot be inferred.
    """
    distinct = [label for label in dict.fromkeys(labels) if label]
    if offsets := _counted_back(distinct):
        oldest = min(offsets, key=lambda label: offsets[label])
        latest = max(offsets, key=lambda label: offsets[label])
        note = f"periods are counted back: {oldest!r} is the oldest, and {latest!r} the latest"
        return Periods(offsets, dated=False, notes=(note,))

    numbers = {label: int(match[1]) for label in distinct if (match := _NUMBERED.fullmatch(label))}
    dmy, mdy = _parse_days(distinct, "dmy"), _parse_days(distinct, "mdy")
    if len(numbers) > len(dmy | mdy):
        days = _numbers_as_days(numbers)
        return Periods(days or numbers, dated=bool(days))
    if not dmy and not mdy:
        return Periods(_consecutive_months(distinct), dated=False)
    if date_order:
        return Periods(dmy if date_order == "dmy" else mdy, dated=True)
    return Periods(dmy, dated=True) if dmy == mdy else _infer_date_order(dmy, mdy, locate)


@lru_cache(4096)
def is_date(label: str) -> bool:
    """Returns whether a label is a calendar date, week, month or quarter, with its year."""
    return any(_parse_day(label, order) is not None for order in ("dmy", "mdy"))


def is_timestamp(label: str) -> bool:
    """Returns whether a label is a date followed by a time of day."""
    start_of_time = max(label.find(":") - 2, 0)
    return is_date(label[:start_of_time].rstrip("T ,"))


def is_period(label: str) -> bool:
    """Returns whether a label is a period of any kind: a date, a month name or a number."""
    is_numbered = _NUMBERED.fullmatch(label) or is_counted_back(label)
    return bool(is_numbered) or fold(label) in _MONTHS or is_date(label)


def is_counted_back(label: str) -> bool:
    """Returns whether a label counts back from the present, as t-2 and "3 months ago" do."""
    return bool(_COUNTED_BACK.fullmatch(label))


def is_present(label: str) -> bool:
    """Returns whether a label may name the present period, as t and "this month" do."""
    return bool(_PRESENT.fullmatch(label))


def _counted_back(labels: list[str]) -> dict[str, int]:
    """Maps labels such as latest, t-1 and t-2 to 0, -1 and -2, if most labels are of that kind."""
    offsets = {}
    for label in labels:
        if match := _COUNTED_BACK.fullmatch(label):
            offsets[label] = -int(match[1] or match[2])
    present = [label for label in labels if is_present(label)]
    if not offsets or 2 * (len(offsets) + len(present)) <= len(labels):
        return {}
    for label in present:
        # Alone, "last month" is the latest period. Beside "this month", it is the one before.
        offsets[label] = -1 if len(present) > 1 and "last" in label.lower() else 0
    return offsets


def _infer_date_order(
    dmy: dict[str, int], mdy: dict[str, int], locate: Callable[[str], str]
) -> Periods:
    """Chooses between the labels parsed day first and month first, or raises `ValueError`.

    A label that is a date in one order only is decisive, unless the labels would span less time
    if they had a two-digit year first. Without such a label, only dotted dates are accepted.
    """
    day_first = next((label for label in dmy if label not in mdy), None)
    month_first = next((label for label in mdy if label not in dmy), None)
    if day_first and month_first:
        raise ValueError(
            f"{locate(day_first)}: {day_first!r} has the day first, but {month_first!r} "
            f"({locate(month_first)}) has the month first: correct one, or give {_ORDER_OPTION}"
        )

    if decisive := day_first or month_first:
        days = mdy if month_first else dmy
        ymd = _parse_days(days, "ymd")
        if len(ymd) == len(days) and _span(ymd) < _span(days):
            raise ValueError(
                f"{locate(decisive)}: {decisive!r} may have the year first: write years in full, "
                f"or if the year is last give {_ORDER_OPTION}"
            )
        return Periods(days, dated=True)

    label = next(label for label in dmy if dmy[label] != mdy[label])
    if re.match(r"\d+\. ?\d+\. ?\d{4}", label):  # countries that use dots put the day first
        note = f"dates such as {label} are read day first; if not, give {_ORDER_OPTION}"
        return Periods(dmy, dated=True, notes=(note,))
    raise ValueError(
        f"{locate(label)}: {label!r} may have the day or the month first: give {_ORDER_OPTION}"
    )


def _span(days: dict[str, int]) -> int:
    return max(days.values()) - min(days.values())


def _parse_days(labels: Iterable[str], order: str) -> dict[str, int]:
    """Returns the day of each label that is a date in this order."""
    return {label: day for label in labels if (day := _parse_day(label, order)) is not None}


def _parse_day(label: str, order: str) -> int | None:
    """Returns the days from 1970 to the start of the period, or None if the label is no date."""
    if len(label) > 60:  # longer than any spelling of a date
        return None
    words = re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", _TIME_OF_DAY.sub("", fold(label))))
    if len(words) not in (2, 3):
        return None
    try:
        return _date(words, order).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _date(words: list[str], order: str) -> date:
    """Returns the date that two or three words spell, or raises `ValueError`.

    A four-digit year or a month name fixes the order. Otherwise `order` ("dmy", "mdy" or "ymd")
    decides.
    """
    match words:
        case [year, "w" | "wk" | "week" | "kw", week] | ["w" | "wk" | "week" | "kw", week, year]:
            return date.fromisocalendar(_year(year), int(week), 1)
        case [year, "q", quarter] | ["q", quarter, year]:
            return date(_year(year), 3 * int(quarter) - 2, 1)
        case [year, month] | [year, "m", month] if len(year) == 4 and year.isdecimal():
            return date(_year(year), _month(month), 1)
        case [month, year] if len(year) == 4 or month in _MONTHS:
            return date(_year(year), _month(month), 1)
        case [year, month, day] if year.isdecimal() and (len(year) == 4 or order == "ymd"):
            return date(_year(year), _month(month), int(day))
        case [month, day, year] if month in _MONTHS or (order == "mdy" and day not in _MONTHS):
            return date(_year(year), _month(month), int(day))
        case [day, month, year]:
            return date(_year(year), _month(month), int(day))
    raise ValueError("not a date")


def _month(word: str) -> int:
    return _MONTHS.get(word) or int(word)


def _year(word: str) -> int:
    """Parses a year. One of two digits lies between 1970 and 2069."""
    if len(word) not in (2, 4):
        raise ValueError("not a year")
    year = int(word)
    return year if len(word) == 4 else year + (2000 if year < 70 else 1900)


def _numbers_as_days(numbers: dict[str, int]) -> dict[str, int]:
    """Reads whole numbers as dates: 20240131, 202401, or a spreadsheet's serial number 45322.

    The median number decides the spelling. The result is empty if they are plain period numbers.
    """
    median = sorted(numbers.values())[len(numbers) // 2]
    if 30_000 <= median < 60_000:  # 1982 to 2064
        return {label: number + _SPREADSHEET_EPOCH for label, number in numbers.items()}
    if 1900_00_00 <= median < 2100_00_00:
        template = "{}-{}-{}"
    elif 1900_00 <= median < 2100_00:
        is_weekly = any(number % 100 > 12 for number in numbers.values())
        template = "{}-W{}" if is_weekly else "{}-{}"
    else:
        return {}

    days = {}
    for label, number in numbers.items():
        digits = str(number)
        day = _parse_day(template.format(digits[:4], digits[4:6], digits[6:]), "ymd")
        if day is not None:
            days[label] = day
    return days


def _consecutive_months(labels: list[str]) -> dict[str, int]:
    """Numbers month names from 1. Without years, they have an order only if consecutive."""
    months = {label: _MONTHS[fold(label)] for label in labels if fold(label) in _MONTHS}
    if all((later - earlier) % 12 == 1 for earlier, later in pairwise(months.values())):
        return {label: number for number, label in enumerate(months, 1)}
    return {}
