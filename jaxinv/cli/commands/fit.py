"""`jaxinv fit`: estimates each item's demand and its customers' patience from a sales file."""

from argparse import Namespace
from typing import Any

from jaxinv.cli.reading import histories_of
from jaxinv.cli.report import Report, number, progress_bar, table
from jaxinv.cli.sales import fit_data, report_problems
from jaxinv.sales import fit_sales

HEADER = "item", "periods", "mean", "variance", "stock-outs", "patience (95% interval)"


def run(options: Namespace) -> Report:
    """Fit each item, and report its estimates. The JSON also has the pmf of its demand."""
    histories = histories_of(options)
    with progress_bar("items", len(histories)) as progress:
        items = fit_sales(histories, progress=progress)
    report_problems(items)
    data = [fit_data(item) | {"pmf": item.fit and item.fit.demand.pmf} for item in items]
    return Report({"items": data}, table([HEADER, *map(_row, data)]))


def _row(item: dict[str, Any]) -> list[object]:
    patience = None if item["error"] else "cannot tell"
    if item["patience"] is not None:
        low, high = item["patience_interval"]
        patience = f"{item['patience']:.2f} ({low:.2f} to {high:.2f})"
    mean = number(item["mean"], item["mean_stderr"], digits=2)
    variance = number(item["variance"], digits=2)
    return [item["item"], item["periods"], mean, variance, item["stockouts"], patience]
