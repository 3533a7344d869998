"""`jaxinv read`: shows how a sales file is understood, so that a user can check before planning."""

from argparse import Namespace
from collections import defaultdict
from typing import Any

import numpy as np

from jaxinv.cli.reading import MAX_ERRORS_SHOWN, group_by_message, headline, reading_of
from jaxinv.cli.report import Data, Report, Rows, table, warn
from jaxinv.history import History
from jaxinv.tables.messages import quote_names
from jaxinv.tables.read import Understood, understand

MAX_HEADERS_SHOWN = 8  # for each role; a wide file has a column of sales for every item


def run(options: Namespace) -> Report:
    """Read the file, and report the role of each column and a summary of each item.

    The reader's notes go to standard error, and into the JSON too. It is an error if no item can be
    read.
    """
    contents = understand(options.file, **reading_of(options))
    histories = contents.histories
    if all(history.error for history in histories):
        errors = group_by_message((history.item, [history.error]) for history in histories)
        raise ValueError("; ".join(list(errors.values())[:MAX_ERRORS_SHOWN]))

    shared = len(contents.notes)  # each item's notes begin with those of the whole file
    item_notes = group_by_message((x.item, [*x.notes[shared:], x.error]) for x in histories)
    for note in *contents.notes, *item_notes.values():
        warn(note)

    items = [_summarize(history) for history in histories]
    data: Data = {
        "layout": contents.layout,
        "step": contents.step,
        "columns": [{"header": header, "role": role} for header, role in contents.columns],
        "notes": contents.notes,
        "items": items,
    }
    return Report(data, "" if options.json else _as_text(contents, items))


def _summarize(history: History) -> dict[str, Any]:
    return {
        "item": history.item,
        "periods": np.isfinite(history.sales).sum(),
        "total": round(np.nansum(history.sales), 6),
        "sold_out": history.sold_out.sum(),
        "first_date": None if history.dates is None else str(history.dates[0]),
        "attributes": history.attributes,
        "notes": history.notes,
        "error": history.error,
    }


def _as_text(contents: Understood, items: list[dict[str, Any]]) -> str:
    """Return the headline, a table of the columns by role, and a table of the items."""
    headers_by_role = defaultdict(list)
    for header, role in contents.columns:
        headers_by_role[role].append(header)
    roles = [
        [role, quote_names(names, MAX_HEADERS_SHOWN)] for role, names in headers_by_role.items()
    ]

    rows: Rows = [["item", "periods", "total", "stock-outs", "from"]]
    for item in items:
        total = f"{item['total']:.12g}"
        rows.append([item["item"], item["periods"], total, item["sold_out"], item["first_date"]])
    return "\n\n".join(filter(None, [headline(contents), table(roles), table(rows)]))
