"""A command's output: its result on standard output, and progress and warnings on standard error.

A command returns a `Report`, which holds its result both as text and as data for `--json`. With
`--json`, standard output is one strict JSON object and nothing else, so that a program can read it.
Text from a user's files passes through `printable`, so that it cannot control the terminal.
"""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, SupportsFloat, TypeAlias

from tabulate import tabulate

from jaxinv import __version__
from jaxinv.tables.messages import printable

Data: TypeAlias = dict[str, object]  # keys and values for JSON
Rows: TypeAlias = list[list[object]]  # the cells of a printed table
Write: TypeAlias = Callable[[], None]  # writes one file

# Seconds before a progress bar appears, and between its updates. They are judgements: a quick
# command should show no bar, and a log file should not fill up with one.
TERMINAL_PACE = {"delay": 1, "mininterval": 0.2}
LOG_PACE = {"delay": 5, "mininterval": 5}


class Report(NamedTuple):
    """The result of a command.

    Attributes:
        data: What `--json` prints.
        text: What is printed otherwise.
        writes: Functions that write the command's files. They are called only once it has
            succeeded, and by one process only.
        status: The exit status.
    """

    data: Data
    text: str
    writes: Sequence[Write] = ()
    status: int = 0


def deliver(report: Report, options: Namespace) -> None:
    """Write the report's files, and print it. The JSON also records the options and the version."""
    for write in report.writes:
        write()
    if options.json:
        inputs = {name: x for name, x in vars(options).items() if name not in ("command", "json")}
        provenance = {"command": options.command, "inputs": inputs, "version": __version__}
        print(_as_json(report.data | provenance), flush=True)
    else:
        encoding = sys.stdout.encoding or "utf-8"  # which may lack the letters of an item's name
        print(report.text.encode(encoding, "replace").decode(encoding), flush=True)


def _as_json(data: object) -> str:
    """Return strict JSON, with null for a number that is not finite."""
    try:  # this is far quicker than converting first, and works if every number is finite
        return json.dumps(data, allow_nan=False, default=lambda array: array.tolist())
    except ValueError:
        return json.dumps(_with_nulls(data), allow_nan=False)


def _with_nulls(value: object) -> object:
    """Convert arrays to lists, and numbers that are not finite to None, at any depth."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_nulls(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def warn(message: str) -> None:
    """Print a warning on standard error."""
    print(f"warning: {printable(message)}", file=sys.stderr)


def number(
    value: SupportsFloat | None, stderr: SupportsFloat | None = None, digits: int = 4
) -> str:
    """Format a number, with its standard error if it has one. A missing number is a dash."""
    if value is None or not math.isfinite(value):
        return "-"
    if stderr is None or not math.isfinite(stderr):
        return f"{value:z.{digits}f}"
    return f"{value:z.{digits}f} +/- {stderr:.{digits}f}"


def table(rows: Sequence[Sequence[object]]) -> str:
    """Align the rows in columns. A cell that is None is a dash."""
    cells = [[printable("-" if cell is None else str(cell)) for cell in row] for row in rows]
    return tabulate(cells, tablefmt="plain", disable_numparse=True)


@contextmanager
def progress_bar(unit: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """Show a bar once the work has taken a while. It yields a `progress` for the library."""
    from tqdm import tqdm

    pace = TERMINAL_PACE if sys.stderr.isatty() else LOG_PACE
    abbreviates = (total or 0) > 1e5
    with tqdm(total=total, unit=f" {unit}", unit_scale=abbreviates, leave=False, **pace) as bar:
        yield lambda done: bar.update(done if total is None else min(done, total - bar.n))
