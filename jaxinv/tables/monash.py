"""The `.tsf` format of the Monash forecasting archive.

A preamble declares each `@attribute` and the `@frequency`. Below `@data`, a line is one series:
its attributes and then its values, as in `T1:2021-01-01 00-00-00:0,1,?,5`, where `?` is missing.
"""

import re

import numpy as np

from jaxinv.tables.cells import Cells, check_cells

_STEPS = {  # in NumPy's units of time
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
    start = data[: 2**16].lower()
    return all(re.search(x, start, re.M) for x in (rb"^@attribute ", rb"^@data\s*$", rb"^[^#@].*:"))


def tsf_cells(text: str) -> Cells:
    """The series in long form. The first attribute that is no date names the item."""
    lines = [(i, x.strip()) for i, x in enumerate(text.split("\n"), 1)]
    declared = [x.split() for _, x in lines if x.startswith("@")]
    attributes = [x[1:] for x in declared if x[0].lower() == "@attribute" and x[1:]]
    frequency = next((x[-1].lower() for x in declared if x[0].lower() == "@frequency"), "")
    start = next((j for j, x in enumerate(attributes) if x[-1] == "date"), None)
    others = [j for j in range(len(attributes)) if j != start]
    header = ["item", *(attributes[j][0] for j in others[1:]), "date", "sales"]
    is_dated = start is not None and frequency in _STEPS
    check_cells(text.count(",") * len(header))

    blocks, numbers = [np.array([header], object)], [np.zeros(1, int)]
    for number, line in lines:
        if not line or line[0] in "#@":
            continue
        *about, series = line.split(":")
        try:
            if len(about) != len(attributes):
                raise ValueError(f"it has {len(about)} attributes, not {len(attributes)}")
            values = np.array(series.replace("?", "nan").split(","), float)
            block = np.empty((len(values), len(header)), object)
            block[:, :-2] = [about[j] for j in others] or [f"T{len(blocks)}"]
            block[:, -2], block[:, -1] = np.arange(1, len(values) + 1), values
            if is_dated and start is not None:
                block[:, -2] = _days(about[start], len(values), frequency)
        except ValueError as error:
            raise ValueError(
                f"row {number} is no series ({error}): write it as T1:2021-01-01 00-00-00:0,1,?,5"
            ) from None
        blocks.append(block)
        numbers.append(np.full(len(block), number))
    notes = []
    if start is not None and not is_dated:
        notes.append(f"{attributes[start][0]!r} is left out, as the @frequency is not known")
    grid = np.concatenate(blocks)
    return Cells(grid, np.concatenate(numbers), from_file=False, is_complete=True, notes=notes)


def _days(start: str, count: int, frequency: str) -> np.ndarray:
    """The day on which each of `count` periods starts."""
    day, _, time = start.strip().partition(" ")
    step, unit = _STEPS[frequency]
    first = np.datetime64(f"{day}T{time.replace('-', ':') or '00'}").astype(f"datetime64[{unit}]")
    return (first + step * np.arange(count)).astype("datetime64[D]")
