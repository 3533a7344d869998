"""The read command, and reading for the others. Nothing here imports JAX."""

import csv
import sys
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from jaxinv.cli.report import Report, table, warn
from jaxinv.history import History
from jaxinv.tables.read import Reading, Understood, understand
from jaxinv.tables.table import listing

SHAPES = {"long": "in long form", "columns": "one to a column", "rows": "one to a row"}


def reading_of(options: Namespace) -> Reading:
    """The flags for reading, as the keywords of `read_sales`."""
    pairs = [pair.partition("=") for pair in options.map or []]
    if not all(header for _, _, header in pairs):
        raise ValueError("--map takes ROLE=HEADER, as in --map sales=Qty")
    return Reading(
        columns=options.columns and next(csv.reader([options.columns], skipinitialspace=True)),
        names={role: header for role, _, header in pairs},
        layout=options.layout,
        date_order=options.date_order,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        in_stock=options.in_stock,
        step=options.step,
        gaps=options.gaps,
    )


def _headline(found: Understood) -> str:
    count, longest = len(found.histories), max(len(x.sales) for x in found.histories)
    dates = [x.dates[[0, -1]] for x in found.histories if x.dates is not None]
    span = f", {np.min(dates)} to {np.max(dates)}" if dates else ""
    items = f"{count:,} item{'s' * (count != 1)}, {SHAPES[found.layout]}"
    return f"{items}; {longest:,} periods, by {found.step}{span}"


def histories_of(options: Namespace) -> list[History]:
    found = understand(options.file, **reading_of(options))
    print(_headline(found), file=sys.stderr if options.json else sys.stdout)
    return found.histories


def by_message(items: Iterable[tuple[str, Iterable[str | None]]]) -> dict[str, str]:
    """A line for each message, which names the items that have it."""
    affected = defaultdict(list)
    for name, messages in items:
        for message in filter(None, messages):
            affected[message].append(name)
    return {
        message: ", ".join(names[:3])
        + f" and {len(names) - 3:,} more" * bool(names[3:])
        + f": {message}"
        for message, names in affected.items()
    }


def read(options: Namespace) -> Report:
    """Show how a file is understood. The notes go to standard error, and into the JSON too."""
    found = understand(options.file, **reading_of(options))
    if all(x.error for x in found.histories):
        raise ValueError(
            "; ".join(list(by_message((x.item, [x.error]) for x in found.histories).values())[:5])
        )
    items = [
        {
            "item": x.item,
            "periods": np.isfinite(x.sales).sum(),
            "total": round(np.nansum(x.sales), 6),
            "sold_out": x.sold_out.sum(),
            "first_date": None if x.dates is None else str(x.dates[0]),
            "attributes": x.attributes,
            "notes": x.notes,
            "error": x.error,
        }
        for x in found.histories
    ]
    roles = defaultdict(list)
    for header, role in found.columns:
        roles[role].append(header)
    rows = [
        [x["item"], x["periods"], f"{x['total']:.12g}", x["sold_out"], x["first_date"]]
        for x in items
    ]
    remarks = by_message((x.item, [*x.notes[len(found.notes) :], x.error]) for x in found.histories)
    for note in (*found.notes, *remarks.values()):
        warn(note)
    parts = [
        _headline(found),
        table([[role, listing(headers, 8)] for role, headers in roles.items()]),
        "" if options.json else table([["item", "periods", "total", "stock-outs", "from"], *rows]),
    ]
    columns = [{"header": header, "role": role} for header, role in found.columns]
    data = {"layout": found.layout, "step": found.step, "columns": columns, "notes": found.notes}
    return Report({**data, "items": items}, "\n\n".join(filter(None, parts)))
