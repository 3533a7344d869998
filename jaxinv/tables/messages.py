"""Pieces that many of the reader's notes and errors share.

A message names an option both as a Python keyword and as a command-line flag, since the same text
reaches users of either.
"""

from collections.abc import Sequence

COLUMNS_OPTION = "columns=[...] (--columns A,B)"
DECIMAL_OPTION = "decimal= (--decimal)"


def map_option(role: str) -> str:
    """Spells the option that assigns `role` to a column."""
    return f"names={{'{role}': HEADER}} (--map {role}=HEADER)"


def gaps_option(value: str) -> str:
    """Spells the option that gives periods without a row this value, "zero" or "missing"."""
    return f"gaps='{value}' (--gaps {value})"


def guessed_decimal_note(text: str, value: float, column: str, count: int, remedy: str) -> str:
    """Says how an ambiguous number such as 1.204 was read, and how many its column has."""
    return (
        f"{text} is read as {value:.10g} in column {column}, and the same decimal mark is used "
        f"for all such numbers ({count:,}); if that is wrong, {remedy}"
    )


def quote_names(names: Sequence[str], limit: int = 30) -> str:
    """Quotes the first `limit` names and counts the rest, as in `'a', 'b' and 3 more`."""
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(repr(name[:60]) for name in names[:limit]) + rest


def printable(text: str) -> str:
    """Replaces control characters, with which a name from a file could control the terminal."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else " " for character in text)
