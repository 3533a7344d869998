"""Quantities as people write them: 204, 204.0, 204,0, 1,234, 1.234, 1 234."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

MAX_QUANTITY = 1_000_000
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none"})
_TRUE = "true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "in stock"
_FALSE = "false", "no", "n", "f", "falsch", "nein", "faux", "non", "out of stock"
FLAGS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
OTHER_MARK = {".": ",", ",": "."}
USUAL_MARK: dict[str | None, str] = {",": ".", ";": ","}  # beside each separator of cells
DECIMAL_OPTION = "decimal= (--decimal)"
UNSAVED_FORMULA = "#UNSAVED FORMULA!"  # stands for a formula that was saved without its result
# #REF!, #DIV/0! and #NAME? in any language, LibreOffice's Err:502, and a column too narrow.
_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/ ]*[!?]|#N/?[ADV]|#GETTING_DATA|Err:\d{3}|###+")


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


def rough_value(text: str) -> float:
    """A number without its currency, for telling columns apart; 0 if there is none."""
    return min(readings(re.sub(r"[^\d.,-]", "", text)).values(), default=0, key=abs)


def is_error(text: str) -> bool:
    """Whether it is what a spreadsheet shows for a formula that failed."""
    return bool(_ERROR.fullmatch(text))


def is_missing(text: str) -> bool:
    return text.lower() in MISSING or is_error(text)


def is_ambiguous(text: str) -> bool:
    """Whether the value depends on the decimal mark, as that of 1,234 does."""
    return not text.isdecimal() and len(set(readings(text).values())) > 1


@lru_cache(4096)
def is_number(text: str) -> bool:
    return bool(readings(text)) or text.lower() in FLAGS


def shown_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks of those numbers that can be read only one way, as 3.25 and 1.234,5 can."""
    written = (readings(x) for x in texts if not x.isdecimal())
    return {next(iter(marks)) for marks in written if len(marks) == 1}


def infer_decimal(cells: Iterable[str], delimiter: str | None) -> str | None:
    """The mark that the numbers show. Failing that, the one that all weaker clues agree on."""
    texts = set(cells)
    if shown := shown_marks(texts):
        return shown.pop() if len(shown) == 1 else None
    clues = {USUAL_MARK.get(delimiter)}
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
        raise ValueError(f"is above the limit of {most:,.0f}: correct it, or count in larger units")
    return round(value, 9)  # a spreadsheet formula leaves rounding error
