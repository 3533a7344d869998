"""Output: tables or JSON on standard output; progress and warnings on standard error."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, SupportsFloat

from tabulate import tabulate

from jaxinv import __version__
from jaxinv.tables.words import printable


class Report(NamedTuple):
    """A command's result. Files are written last, and by one process only."""

    data: dict[str, object]
    text: str
    writes: Sequence[Callable[[], None]] = ()
    status: int = 0


def deliver(report: Report, options: Namespace) -> None:
    for write in report.writes:
        write()
    if options.json:
        inputs = {k: v for k, v in vars(options).items() if k not in ("handler", "command", "json")}
        about = {"command": options.command, "inputs": inputs, "version": __version__}
        print(_as_json(report.data | about), flush=True)
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(report.text.encode(encoding, "replace").decode(encoding), flush=True)


def _as_json(data: object) -> str:
    try:  # far quicker, where every number is finite
        return json.dumps(data, allow_nan=False, default=lambda x: x.tolist())
    except ValueError:
        return json.dumps(_plain(data), allow_nan=False)


def _plain(value: object) -> object:
    """JSON's own types, with null for a number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def warn(message: str) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr)


def number(
    value: SupportsFloat | None, stderr: SupportsFloat | None = None, digits: int = 4
) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    if stderr is None or not math.isfinite(stderr):
        return f"{value:z.{digits}f}"
    return f"{value:z.{digits}f} +/- {stderr:.{digits}f}"


def table(rows: Sequence[Sequence[object]]) -> str:
    cells = [[printable("-" if cell is None else str(cell)) for cell in row] for row in rows]
    return tabulate(cells, tablefmt="plain", disable_numparse=True)


@contextmanager
def progress(unit: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """A bar that appears once the work has taken a while."""
    from tqdm import tqdm

    pace = (
        {"delay": 1, "mininterval": 0.2} if sys.stderr.isatty() else {"delay": 5, "mininterval": 5}
    )
    with tqdm(
        total=total, unit=f" {unit}", unit_scale=(total or 0) > 1e5, leave=False, **pace
    ) as bar:
        yield lambda done: bar.update(done if total is None else min(done, total - bar.n))
