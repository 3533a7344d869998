"""Period labels as people write them: dates, weeks, months, quarters or plain numbers."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from itertools import pairwise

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
_TIME = re.compile(
    r"[t ,]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|gmt)?([+-][\d:]+)?$"
)
_FILLER = re.compile(
    r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b"
    r"|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b|[年月日]"
    r"|(?<=\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$"  # the end of a range, as pandas writes weeks
)
_NUMBERED = re.compile(  # a spreadsheet's day may have its time as a fraction
    r"(?:(?:period|day|week|wk|month|[pdwmt])[ _]?|(?:period|day|week|wk|month)-)?"
    r"(\d{1,9})(?:[.,]0+|(?<=\b[345]\d{4})[.,]\d+)?",
    re.I,
)
_UNIT = "(?:period|day|week|wk|month|quarter|year)"
_PRESENT = re.compile(rf"(?:latest|last|current|this|now|today)(?:[ _]{_UNIT})?|[tnmw]", re.I)
_COUNTED_BACK = re.compile(  # without the space, Week-1 is more likely the first week
    rf"(?:{_PRESENT.pattern}|{_UNIT} |(?=-))[ _]?(?:-|minus)[ _]?(\d{{1,4}})"
    rf"|(\d{{1,4}})[ _]{_UNIT}s?[ _](?:ago|back)",
    re.I,
)


@dataclass(frozen=True)
class Periods:
    """Where each readable label lies in time: days since 1970 if `dated`, else its number."""

    position: dict[str, int]
    dated: bool
    notes: tuple[str, ...] = ()


def parse_periods(
    labels: Iterable[str], date_order: str | None, where: Callable[[str], str]
) -> Periods:
    """Read all the labels of a file together, since one alone may not show how it is meant."""
    distinct = [label for label in dict.fromkeys(labels) if label]
    if back := _counted_back(distinct):
        oldest, latest = min(back, key=back.__getitem__), max(back, key=back.__getitem__)
        note = f"periods are counted back: {oldest!r} is the oldest, and {latest!r} the latest"
        return Periods(back, dated=False, notes=(note,))
    numbers = {label: int(m[1]) for label in distinct if (m := _NUMBERED.fullmatch(label))}
    dmy, mdy = _days(distinct, "dmy"), _days(distinct, "mdy")
    if len(numbers) > len(dmy | mdy):
        coded = _coded_days(numbers)
        return Periods(coded or numbers, dated=bool(coded))
    if not dmy and not mdy:
        return Periods(_months_in_turn(distinct), dated=False)
    if date_order:
        return Periods(dmy if date_order == "dmy" else mdy, dated=True)
    return Periods(dmy, dated=True) if dmy == mdy else _settle_order(dmy, mdy, where)


@lru_cache(4096)
def is_date(label: str) -> bool:
    return any(_day(label, order) is not None for order in ("dmy", "mdy"))


def is_period(label: str) -> bool:
    is_numbered = _NUMBERED.fullmatch(label) or is_counted_back(label)
    return bool(is_numbered) or plain(label) in _MONTHS or is_date(label)


def is_counted_back(label: str) -> bool:
    return bool(_COUNTED_BACK.fullmatch(label))


def is_present(label: str) -> bool:
    """Whether it may name the period from which others are counted back."""
    return bool(_PRESENT.fullmatch(label))


def _counted_back(labels: list[str]) -> dict[str, int]:
    """Labels such as `latest`, `last -1`, `t-2` or `3 months ago`, as 0, -1, -2 and -3."""
    back = {x: -int(m[1] or m[2]) for x in labels if (m := _COUNTED_BACK.fullmatch(x))}
    present = [x for x in labels if is_present(x)]
    if not back or 2 * (len(back) + len(present)) <= len(labels):
        return {}
    # Beside this month, last month is the one before.
    return back | {x: -1 if present[1:] and "last" in x.lower() else 0 for x in present}


def _settle_order(dmy: dict[str, int], mdy: dict[str, int], where: Callable[[str], str]) -> Periods:
    """Choose between day first and month first, or refuse to."""
    day_first = next((label for label in dmy if label not in mdy), None)
    month_first = next((label for label in mdy if label not in dmy), None)
    if day_first and month_first:
        raise ValueError(
            f"{where(day_first)}: {day_first!r} has the day first, but {month_first!r} "
            f"({where(month_first)}) has the month first: correct one, or give {_ORDER_OPTION}"
        )
    days = mdy if month_first else dmy
    label = day_first or month_first or next(label for label in dmy if dmy[label] != mdy[label])
    ymd = _days(days, "ymd")
    if len(ymd) == len(days) and _span(ymd) < _span(days) and (day_first or month_first):
        raise ValueError(
            f"{where(label)}: {label!r} may have the year first: write years in full, "
            f"or if the year is last give {_ORDER_OPTION}"
        )
    if day_first or month_first:
        return Periods(days, dated=True)
    if re.match(r"\d+\. ?\d+\. ?\d{4}", label):  # where dots are usual, the day comes first
        note = f"dates such as {label} are read day first; if not, give {_ORDER_OPTION}"
        return Periods(dmy, dated=True, notes=(note,))
    raise ValueError(
        f"{where(label)}: {label!r} may have the day or the month first: give {_ORDER_OPTION}"
    )


def _span(days: dict[str, int]) -> int:
    return max(days.values()) - min(days.values())


def plain(label: str) -> str:
    """Lower case, without accents or a final full stop."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label.lower())).rstrip(".")


def _days(labels: Iterable[str], order: str) -> dict[str, int]:
    return {label: day for label in labels if (day := _day(label, order)) is not None}


def _day(label: str, order: str) -> int | None:
    """Days since 1970 of the date, or of the start of the week, month or quarter."""
    if len(label) > 60:
        return None
    words = re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", _TIME.sub("", plain(label))))
    if len(words) not in (2, 3):
        return None
    try:
        return _date(words, order).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _date(words: list[str], order: str) -> date:
    match words:
        case [y, "w" | "wk" | "week" | "kw", n] | ["w" | "wk" | "week" | "kw", n, y]:
            return date.fromisocalendar(_year(y), int(n), 1)
        case [y, "q", n] | ["q", n, y]:
            return date(_year(y), 3 * int(n) - 2, 1)
        case [y, m] | [y, "m", m] if len(y) == 4 and y.isdecimal():
            return date(_year(y), _month(m), 1)
        case [m, y] if len(y) == 4 or m in _MONTHS:
            return date(_year(y), _month(m), 1)
        case [y, m, d] if y.isdecimal() and (len(y) == 4 or order == "ymd"):
            return date(_year(y), _month(m), int(d))
        case [m, d, y] if m in _MONTHS or (order == "mdy" and d not in _MONTHS):
            return date(_year(y), _month(m), int(d))
        case [d, m, y]:
            return date(_year(y), _month(m), int(d))
    raise ValueError("not a date")


def _month(word: str) -> int:
    return _MONTHS.get(word) or int(word)


def _year(word: str) -> int:
    if len(word) not in (2, 4):
        raise ValueError("not a year")
    year = int(word)
    return year if len(word) == 4 else year + (2000 if year < 70 else 1900)


def _coded_days(numbers: dict[str, int]) -> dict[str, int]:
    """Whole numbers that stand for dates: 20240131, 202401, or a spreadsheet's 45322."""
    middle = sorted(numbers.values())[len(numbers) // 2]
    if 30_000 <= middle < 60_000:  # 1982 to 2064
        return {label: n + _SPREADSHEET_EPOCH for label, n in numbers.items()}
    if 1900_00_00 <= middle < 2100_00_00:
        spelling = "{}-{}-{}"
    elif 1900_00 <= middle < 2100_00:
        weekly = any(n % 100 > 12 for n in numbers.values())
        spelling = "{}-W{}" if weekly else "{}-{}"
    else:
        return {}
    parts = {label: (str(n)[:4], str(n)[4:6], str(n)[6:]) for label, n in numbers.items()}
    days = {label: _day(spelling.format(*part), "ymd") for label, part in parts.items()}
    return {label: day for label, day in days.items() if day is not None}


def _months_in_turn(labels: list[str]) -> dict[str, int]:
    """Month names without a year, which have an order only if each follows the one before."""
    months = {label: _MONTHS[plain(label)] for label in labels if plain(label) in _MONTHS}
    if all((later - earlier) % 12 == 1 for earlier, later in pairwise(months.values())):
        return {label: number for number, label in enumerate(months, 1)}
    return {}
