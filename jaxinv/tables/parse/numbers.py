"""Parsing numbers in their local spellings: 204, 204.0, 204,0, 1,234, 1.234 or 1 234.

The difficulty is the decimal mark. A text such as 3.25 is a number under one mark only, whereas
1.234 is a number under both, and means 1234 if the mark is a comma. `possible_values` gives the
value under each mark, `infer_decimal_mark` chooses a mark for a whole file, and `parse_quantity`
applies it. This module also recognizes missing values, flags and spreadsheet errors.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

# A judgement: a larger quantity is more likely a barcode or a typing error than a sale.
MAX_QUANTITY = 1_000_000

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none"})
_TRUE = "true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "in stock"
_FALSE = "false", "no", "n", "f", "falsch", "nein", "faux", "non", "out of stock"
FLAGS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)

OTHER_MARK = {".": ",", ",": "."}
USUAL_MARK: dict[str | None, str] = {",": ".", ";": ","}  # the decimal mark, by cell delimiter

UNSAVED_FORMULA = "#UNSAVED FORMULA!"  # stands for a formula that was saved without its result
# #REF!, #DIV/0! and #NAME? in any language, LibreOffice's Err:502, and a column too narrow (###).
_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/ ]*[!?]|#N/?[ADV]|#GETTING_DATA|Err:\d{3}|###+")


def _number_pattern(mark: str) -> re.Pattern[str]:
    """Matches a number with this decimal mark, as its sign, whole part, fraction and exponent."""
    separator = f"[{OTHER_MARK[mark]} '\u2019]"
    # Inner groups may have two digits, as in the Indian 1,00,000.
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{2,3}})*{separator}\d{{3}}"
    return re.compile(rf"([+-]?)({grouped}|\d+|(?=[{mark}]\d))(?:[{mark}](\d*))?([eE][+-]?\d+)?")


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def possible_values(text: str) -> dict[str, float]:
    """Returns the value of `text` under each decimal mark that makes it a number."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    values = {}
    for mark, pattern in _NUMBER.items():
        if match := pattern.fullmatch(text):
            sign, whole, fraction, exponent = match.groups("")
            digits = re.sub(r"\D", "", whole)
            values[mark] = float(f"{sign}{digits}.{fraction}{exponent}")
    return values


def rough_value(text: str) -> float:
    """Parses leniently, for comparing columns: ignores units, and gives 0 if there is no number."""
    return min(possible_values(re.sub(r"[^\d.,-]", "", text)).values(), default=0, key=abs)


def is_error(text: str) -> bool:
    """Returns whether `text` is what a spreadsheet shows for a formula that failed."""
    return bool(_ERROR.fullmatch(text))


def is_missing(text: str) -> bool:
    """Returns whether `text` is a blank, a word such as NA, or a spreadsheet error."""
    return text.lower() in MISSING or is_error(text)


def is_ambiguous(text: str) -> bool:
    """Returns whether the value of `text` depends on the decimal mark, as that of 1,234 does."""
    return not text.isdecimal() and len(set(possible_values(text).values())) > 1


@lru_cache(4096)
def is_number(text: str) -> bool:
    """Returns whether `text` is a number, or a flag such as yes or false."""
    return bool(possible_values(text)) or text.lower() in FLAGS


def evident_marks(texts: Iterable[str]) -> set[str]:
    """Returns the decimal marks of the numbers that admit only one, such as 3.25 and 1.234,5."""
    marks: set[str] = set()
    for text in texts:
        if not text.isdecimal():
            values = possible_values(text)
            if len(values) == 1:
                marks.update(values)
    return marks


def ambiguous_separators(texts: Iterable[str]) -> set[str]:
    """Returns the points and commas that precede the last three digits of ambiguous numbers."""
    return {text[-4] for text in texts if is_ambiguous(text)} & {".", ","}


def infer_decimal_mark(cells: Iterable[str], delimiter: str | None) -> str | None:
    """Infers the decimal mark of a file, or returns None if the evidence is absent or conflicts.

    A number that admits only one mark is decisive. Failing that, the delimiter between cells and
    the look of the other numbers are weaker clues, which must agree.
    """
    texts = set(cells)
    if evident := evident_marks(texts):
        return evident.pop() if len(evident) == 1 else None

    clues = {USUAL_MARK.get(delimiter)}
    ambiguous = [text for text in texts if is_ambiguous(text)]
    separators = ambiguous_separators(ambiguous)
    if any(text.isdecimal() for text in texts):  # beside 987, the point of 1.234 marks thousands
        clues |= {OTHER_MARK[separator] for separator in separators}
    elif all(text.endswith("000") for text in ambiguous):  # 12.000 throughout is a fixed format
        clues |= separators
    clues.discard(None)
    return clues.pop() if len(clues) == 1 else None


def parse_quantity(text: str, decimal: str | None, limit: float = MAX_QUANTITY) -> float:
    """Parses a number with the given decimal mark, and returns NaN for a missing value.

    Raises:
        ValueError: If the text is no number, is ambiguous while `decimal` is None, or exceeds
            `limit`. The message lacks its subject, so that the caller can say which cell it was.
    """
    if is_missing(text):
        return float("nan")
    values = possible_values(text)
    if not values:
        raise ValueError("is not a number (write 0 for none, and leave it blank if unknown)")
    if decimal is None and is_ambiguous(text):
        raise ValueError(
            f"may be {values['.']:g} or {values[',']:g}: give the decimal mark, "
            "with decimal='.' or ',' (--decimal . or --decimal ,)"
        )
    value = values[decimal] if decimal in values else next(iter(values.values()))
    if abs(value) > limit:
        raise ValueError(
            f"is above the limit of {limit:,.0f}: correct it, or count in larger units"
        )
    return round(value, 9)  # a spreadsheet formula leaves rounding error
