"""The fit command, and what the commands on sales files share."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from jaxinv.cli.inputs import check_outputs
from jaxinv.cli.reading import by_message, histories_of, reading_of
from jaxinv.cli.report import Report, number, progress, table, warn
from jaxinv.plan.items import ItemFit
from jaxinv.plan.records import ItemPlan, ItemReplay
from jaxinv.sales import Defaults, Options, Prepared, fit_sales, prepared
from jaxinv.tables.write import check_table_path


def report_problems(items: Sequence[ItemFit | ItemPlan | ItemReplay]) -> None:
    """Warn of each problem once, naming its items; it is an error if no item is left."""
    lines = by_message((x.item, [*x.warnings, x.error]) for x in items)
    if all(item.error for item in items):
        raise ValueError("; ".join(list(dict.fromkeys(lines[str(x.error)] for x in items))[:5]))
    for line in lines.values():
        warn(line)


def fit_data(item: ItemFit | ItemPlan) -> dict[str, Any]:
    """The keys that `fit` and `plan` share."""
    fit = item.fit
    return {
        "item": item.item,
        "periods": int(np.isfinite(item.history.sales).sum()),
        "mean": fit and fit.demand.mean,
        "mean_stderr": fit and fit.mean_stderr,
        "variance": fit and fit.demand.variance,
        "patience": fit and fit.patience,
        "patience_interval": fit and fit.patience_interval,
        "stockouts": fit and fit.patience_interval and fit.stockouts,
        "warnings": item.warnings,
        "error": item.error,
    }


def prepared_from(options: Namespace) -> tuple[Prepared, dict[str, object]]:
    """The items with their terms; and the JSON key for those that only one of the files has."""
    for source in filter(None, (options.file, options.items, options.in_stock, options.forecast)):
        check_outputs(options, source)
    if options.out:
        check_table_path(options.out)
    if isinstance(options.lead_time, str):
        raise ValueError(f"{options.command} cannot take a random lead time: give --lead-time N")
    terms = {x: getattr(options, x) for x in (*Defaults.__annotations__, "items")}
    given = cast(Options, {**reading_of(options), **terms})
    found = prepared(histories_of(options), given, options.forecast)
    if options.holding is options.unit_cost is options.holding_rate is None:
        options.holding = 1.0
    return found, {"unmatched": {"only_in_sales": found.unlisted, "only_in_items": found.unknown}}


def fit(options: Namespace) -> Report:
    histories = histories_of(options)
    with progress("items", len(histories)) as report:
        items = fit_sales(histories, progress=report)
    report_problems(items)
    data: list[dict[str, Any]] = [fit_data(x) | {"pmf": x.fit and x.fit.demand.pmf} for x in items]
    rows: list[list[object]] = [
        ["item", "periods", "mean", "variance", "stock-outs", "patience (95%)"]
    ]
    for x in data:
        patience = None if x["error"] else "cannot tell"
        if x["patience"] is not None:
            patience = "{:.2f} ({:.2f} to {:.2f})".format(x["patience"], *x["patience_interval"])
        moments = number(x["mean"], x["mean_stderr"], 2), number(x["variance"], digits=2)
        rows.append([x["item"], x["periods"], *moments, x["stockouts"], patience])
    return Report({"items": data}, table(rows))
