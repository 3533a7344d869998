"""The text of a cell, and the normal forms in which texts are compared.

A cell may arrive as bytes from a CSV file, a float from a workbook, or any object from a data
frame. The reader converts each to text first, so that one set of rules reads every source.
"""

import re
import unicodedata
from decimal import Decimal

import numpy as np

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_ALREADY_CLEAN = re.compile("[!-<>-~]+( [!-~]+)*")  # printable ASCII, single spaces, no formula
_QUOTED = re.compile(r'^ *"(.*)" *$')


def cell_text(cell: object) -> str:
    """Returns any cell as one line of text, with single spaces and no invisible characters.

    Bytes are a raw field of a CSV file, and lose their quotes. None, NaN and NaT become "".
    """
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
        if '"' in cell:
            cell = _QUOTED.sub(lambda match: match[1].replace('""', '"'), cell)
    if isinstance(cell, str) and _ALREADY_CLEAN.fullmatch(cell):
        return cell
    if isinstance(cell, Decimal):
        cell = int(cell) if cell.is_finite() and cell == int(cell) else float(cell)
    if isinstance(cell, float | np.floating):
        return _float_text(cell)
    if cell is None or (not isinstance(cell, str) and str(cell) in ("NaT", "<NA>")):
        return ""
    text = _CONTROL.sub(" ", _INVISIBLE.sub("", unicodedata.normalize("NFC", str(cell))))
    return re.sub(r'^="(.*)"$', r"\1", " ".join(text.split()))  # ="007" keeps zeros in Excel


def _float_text(number: float | np.floating) -> str:
    """Writes a float unambiguously: 1.234 becomes 1.2340, as the former can also mean 1234."""
    if number != number:  # NaN
        return ""
    if number.is_integer():
        return str(int(number))
    return re.sub(r"\.\d{3}$", r"\g<0>0", str(number))


def normalize_name(name: str) -> str:
    """Returns a header or an item's name in lower case, with underscores as spaces."""
    return " ".join(cell_text(name).casefold().replace("_", " ").split())


def fold(text: str) -> str:
    """Returns a text in lower case, without accents or a final full stop."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.lower())).rstrip(".")
