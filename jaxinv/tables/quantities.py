"""Quantities as people write them: 204, 204.0, 204,0, 1,234, 1.234, 1 234."""

import re
import unicodedata
from collections.abc import Iterable

MAX_QUANTITY = 1_000_000
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none"})
_TRUE = "true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "in stock"
_FALSE = "false", "no", "n", "f", "falsch", "nein", "faux", "non", "out of stock"
FLAGS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
OTHER_MARK = {".": ",", ",": "."}


def _pattern(mark: str) -> re.Pattern[str]:
    group = f"[{OTHER_MARK[mark]} '\u2019]"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}"  # pairs, as in 1,00,000
    return re.compile(rf"([+-]?)({grouped}|\d+|(?=[{mark}]\d))(?:[{mark}](\d*))?([eE][+-]?\d+)?")


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that makes it a number."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    values = {}
    for mark, pattern in _NUMBER.items():
        if match := pattern.fullmatch(text):
            sign, whole, fraction, exponent = match.groups("")
            digits = re.sub(r"\D", "", whole)
            values[mark] = float(f"{sign}{digits}.{fraction}{exponent}")
    return values


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_ambiguous(text: str) -> bool:
    """Whether the value depends on the decimal mark, as that of 1,234 does."""
    return not text.isdecimal() and len(set(readings(text).values())) > 1


def is_number(text: str) -> bool:
    return bool(readings(text)) or text.lower() in FLAGS


def infer_decimal(cells: Iterable[str], delimiter: str | None) -> str | None:
    """The decimal mark that every clue agrees on, or None."""
    texts = set(cells)
    clues = {{",": ".", ";": ","}.get(delimiter or "")}
    clues |= {next(iter(marks)) for marks in map(readings, texts) if len(marks) == 1}
    ambiguous = [text for text in texts if is_ambiguous(text)]
    written = {text[-4] for text in ambiguous} & {".", ","}
    if any(text.isdecimal() for text in texts):  # 1.234 beside 987 is a thousands separator
        clues |= {OTHER_MARK[mark] for mark in written}
    elif all(text.endswith("000") for text in ambiguous):  # 12.000 throughout is a fixed format
        clues |= written
    clues.discard(None)
    return clues.pop() if len(clues) == 1 else None


def parse_quantity(text: str, decimal: str | None, most: float = MAX_QUANTITY) -> float:
    """A number of units, NaN if missing, or `ValueError` saying what is wrong with it."""
    if is_missing(text):
        return float("nan")
    values = readings(text)
    if not values:
        raise ValueError("is not a number (write 0 for none, and leave it blank if unknown)")
    if decimal is None and is_ambiguous(text):
        raise ValueError(
            f"may be {values['.']:g} or {values[',']:g}: give the decimal mark, "
            "with decimal='.' or ',' (--decimal . or --decimal ,)"
        )
    value = values[decimal] if decimal in values else next(iter(values.values()))
    if abs(value) > most:
        raise ValueError(f"is above the limit of {most:,.0f}")
    return round(value, 9)  # a spreadsheet formula leaves rounding error
