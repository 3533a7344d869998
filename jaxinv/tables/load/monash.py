"""Loading the `.tsf` format of the Monash time series forecasting archive.

A preamble declares each `@attribute` and the `@frequency`. Below `@data`, each line is one series:
its attributes and then its values, as in `T1:2021-01-01 00-00-00:0,1,?,5`, where `?` is a missing
value. The loader turns the series into a table in long layout.
"""

import re

import numpy as np

from jaxinv.tables.load.cells import Cells, check_cell_count

_STEPS = {  # the length of a period at each frequency, in NumPy's units of time
    "yearly": (12, "M"),
    "quarterly": (3, "M"),
    "monthly": (1, "M"),
    "weekly": (7, "D"),
    "daily": (1, "D"),
    "hourly": (60, "m"),
    "half_hourly": (30, "m"),
    "10_minutes": (10, "m"),
    "minutely": (1, "m"),
    "4_seconds": (4, "s"),
}


def is_tsf(data: bytes) -> bool:
    """Returns whether a text starts with an attribute, the `@data` line and a series."""
    start = data[: 2**16].lower()
    patterns = rb"^@attribute ", rb"^@data\s*$", rb"^[^#@].*:"
    return all(re.search(pattern, start, re.M) for pattern in patterns)


def load_tsf(text: str) -> Cells:
    """Returns the series as a table with the columns item, any other attributes, date and sales.

    The first attribute that is not a date names the item. Periods are numbered from 1 unless the
    file has both a start date and a known frequency.
    """
    lines = [line.strip() for line in text.split("\n")]
    attributes, frequency = _parse_preamble(lines)
    start = next((j for j, words in enumerate(attributes) if words[-1] == "date"), None)
    others = [j for j in range(len(attributes)) if j != start]
    header = ["item", *(attributes[j][0] for j in others[1:]), "date", "sales"]
    check_cell_count(text.count(",") * len(header))

    blocks, row_numbers = [np.array([header], object)], [np.zeros(1, int)]
    for number, line in enumerate(lines, 1):
        if not line or line[0] in "#@":
            continue
        *fields, series = line.split(":")
        try:
            if len(fields) != len(attributes):
                raise ValueError(f"it has {len(fields)} attributes, not {len(attributes)}")
            sales = np.array(series.replace("?", "nan").split(","), float)
            block = np.empty((len(sales), len(header)), object)
            block[:, :-2] = [fields[j] for j in others] or [f"T{len(blocks)}"]
            if start is not None and frequency in _STEPS:
                block[:, -2] = _period_dates(fields[start], len(sales), frequency)
            else:
                block[:, -2] = np.arange(1, len(sales) + 1)
            block[:, -1] = sales
        except ValueError as error:
            raise ValueError(
                f"row {number} is not a series ({error}): "
                "write it as T1:2021-01-01 00-00-00:0,1,?,5"
            ) from None
        blocks.append(block)
        row_numbers.append(np.full(len(block), number))

    notes = []
    if start is not None and frequency not in _STEPS:
        notes.append(f"{attributes[start][0]!r} is left out, as the @frequency is not known")
    grid, numbers = np.concatenate(blocks), np.concatenate(row_numbers)
    return Cells(grid, numbers, starts_with_header=True, is_complete=True, notes=notes)


def _parse_preamble(lines: list[str]) -> tuple[list[list[str]], str]:
    """Returns the words of each attribute (its name first and its type last), and the frequency."""
    attributes, frequency = [], ""
    for line in lines:
        if line.startswith("@"):
            words = line.split()
            if words[0].lower() == "@attribute" and len(words) > 1:
                attributes.append(words[1:])
            elif words[0].lower() == "@frequency" and not frequency:
                frequency = words[-1].lower()
    return attributes, frequency


def _period_dates(start: str, count: int, frequency: str) -> np.ndarray:
    """Returns the day on which each of `count` periods starts."""
    day, _, time = start.strip().partition(" ")
    step, unit = _STEPS[frequency]
    first = np.datetime64(f"{day}T{time.replace('-', ':') or '00'}").astype(f"datetime64[{unit}]")
    return (first + step * np.arange(count)).astype("datetime64[D]")
